"""Where a chain can go: its closed classes, and the nodes that lead to given ones.

Whether an expectation is finite, or a law stationary, is a question about this graph. Elimination
cannot answer it, since rounding lends every chain a small chance of ending.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from hjb._solvers.control.questions.chain import Chain

_ROUNDING = 1e-13  # of a row's weights: what is left of one that upwinding has cancelled


class Graph:
    """The moves of a chain, or with `instant` only those that take no time."""

    def __init__(self, chain: Chain, instant: bool = False) -> None:
        mesh, (rows, columns, weights) = chain.mesh, chain.rows.entries()
        # The gap between twins has a huge rate, so a jump is judged beside the other jumps.
        local = np.isin(np.abs(columns - rows), mesh.strides)
        size = np.bincount(rows, np.abs(weights) * local, mesh.size)
        kept = weights > _ROUNDING * size[rows] * local
        self._chain, self._weighted = chain, np.array([rows[kept], columns[kept]])
        # Noise leads both ways, even where a coarse cell has let the drift swamp it.
        self._moves = np.hstack([self._weighted, *self._by_noise(against_drift=True)])
        self._ending = (chain.rows.kill > 0) | (chain.flowing & instant)

    def _by_noise(self, against_drift: bool) -> list[NDArray]:
        """Return the steps to neighbours that noise makes."""
        chain, steps = self._chain, []
        for d, drift, noise in zip(chain.scheme.stencil.directions, *chain.motion[:2], strict=True):
            for side, width in ((-1, d.left), (1, d.right)):
                allowed = against_drift | (side * drift >= 0)
                (nodes,) = np.nonzero(chain.flowing & (noise > 0) & (width > 0) & allowed)
                steps.append(np.array([nodes, nodes + side * d.stride]))
        return steps

    def _matrix(self, moves: NDArray) -> Any:
        from scipy import sparse

        return sparse.csr_array((np.ones(moves.shape[1]), tuple(moves)), (len(self._ending),) * 2)

    def _closed(self, moves: NDArray) -> NDArray:
        from scipy.sparse import csgraph

        count, owner = csgraph.connected_components(self._matrix(moves), connection="strong")
        open_, (before, after) = np.zeros(count, bool), owner[moves]
        open_[before[before != after]] = True
        open_[owner[self._ending]] = True
        return np.where(open_[owner], -1, owner)

    def closed_classes(self) -> NDArray:
        """Return for each node the number of its closed class, or -1 if it is in none."""
        return self._closed(self._moves)

    def reached_from(self, starts: NDArray) -> NDArray:
        """Return the nodes that can be reached from those where `starts` is true."""
        from scipy.sparse import csgraph

        matrix, indices = self._matrix(self._moves), np.flatnonzero(starts)
        return np.isfinite(csgraph.dijkstra(matrix, indices=indices, min_only=True))

    def _wells(self) -> NDArray:
        """Return each node's well, or -1: a set that only noise against the drift leads out of."""
        chain, (before, after) = self._chain, self._weighted
        noisy = np.zeros(len(before), bool)
        for d, noise in zip(chain.scheme.stencil.directions, chain.motion.diffusion, strict=True):
            noisy |= (np.abs(after - before) == d.stride) & (chain.flowing & (noise > 0))[before]
        downhill = np.hstack([self._weighted[:, ~noisy], *self._by_noise(against_drift=False)])
        return self._closed(downhill)

    def wells_and_exits(self) -> NDArray:
        """Return the nodes of the wells that paths leave, if any, and those where paths end."""
        left = (self._wells() >= 0) & (self.closed_classes() < 0)
        ends = self._ending & ~self._chain.cut
        edges = ends & self._chain.scheme.stencil.directions[0].widened(~ends, 1)
        return np.flatnonzero((left | edges) & left.any())

    def wells(self, classes: NDArray) -> tuple[NDArray, bool]:
        """Return the nodes of the wells, and whether the chain's weights lead between them.

        They count if one of the closed `classes`, each a row of its members, has several.
        """
        well, found, joined = self._wells(), [np.empty(0, int)], True
        for members in classes:
            (nodes,) = np.nonzero(members & (well >= 0))
            if len(np.unique(well[nodes])) > 1:
                found.append(nodes)
                owner = self._closed(self._weighted)[nodes]
                joined &= bool(0 <= owner.min() == owner.max())
        return np.concatenate(found), joined
