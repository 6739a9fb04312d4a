"""Where a chain can go: its closed classes, and the nodes that lead to given ones.

Whether an expectation is finite, or a law stationary, is a question about this graph. Elimination
cannot answer it, since rounding lends every chain a small chance of ending.
"""

import numpy as np
from numpy.typing import NDArray

from hjb._solvers.control.questions.chain import Chain

_ROUNDING = 1e-13  # of a row's weights: what is left of one that upwinding has cancelled


class Graph:
    """The moves of a chain, or with `instant` only those that take no time."""

    def __init__(self, chain: Chain, instant: bool = False) -> None:
        from scipy import sparse

        mesh, (rows, columns, weights) = chain.mesh, chain.rows.entries()
        # The gap between twins has a huge rate, so a jump is judged beside the other jumps.
        local = np.isin(np.abs(columns - rows), mesh.strides)
        size = np.bincount(rows, np.abs(weights) * local, mesh.size)
        kept = weights > _ROUNDING * size[rows] * local
        moves = [np.array([rows[kept], columns[kept]])]
        for d, noise in zip(chain.scheme.stencil.directions, chain.motion.diffusion, strict=True):
            # Noise leads both ways, even where a coarse cell has let the drift swamp it.
            for side, width in ((-1, d.left), (1, d.right)):
                (nodes,) = np.nonzero(chain.flowing & (noise > 0) & (width > 0))
                moves.append(np.array([nodes, nodes + side * d.stride]))
        self._from, self._to = np.concatenate(moves, axis=1)
        self._ending = (chain.rows.kill > 0) | (chain.flowing & instant)
        shape = (mesh.size, mesh.size)
        self._matrix = sparse.csr_array((np.ones(len(self._to)), (self._from, self._to)), shape)

    def closed_classes(self) -> NDArray:
        """Return for each node the number of its closed class, or -1 if it is in none."""
        from scipy.sparse import csgraph

        count, owner = csgraph.connected_components(self._matrix, connection="strong")
        open_ = np.zeros(count, bool)
        open_[owner[self._from[owner[self._from] != owner[self._to]]]] = True
        open_[owner[self._ending]] = True
        return np.where(open_[owner], -1, owner)

    def reached_from(self, starts: NDArray) -> NDArray:
        """Return the nodes that can be reached from those where `starts` is true."""
        from scipy.sparse import csgraph

        indices = np.flatnonzero(starts)
        return np.isfinite(csgraph.dijkstra(self._matrix, indices=indices, min_only=True))
