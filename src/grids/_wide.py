"""A monotone stencil that keeps the whole covariance, by steps to nodes further away.

Seven points are monotone only while the cells' shape suits the correlation. Elsewhere they have to
give up a share of the covariance that no refinement wins back. But in units of the cells, any
covariance matrix in two or three dimensions is a sum of ``weight * e e'`` over a few integer
vectors e, with weights that are not negative (Selling; Fehrenbach and Mirebeau). Each e is a step
of the chain, to either side.
"""

import itertools

import numpy as np
from numpy.typing import NDArray

from grids._mixed import CrossStencil
from grids._operator import Links, Operator
from grids._stencil import Motion

#: Over the fewest nodes of an axis: the least eigenvalue of a correlation matrix that is
#: decomposed. It bounds the steps under a correlation of 1, for an error of first order.
_LEAST_EIGENVALUE = 0.25


class WideStencil(CrossStencil):
    """The monotone stencil, with long steps wherever seven points would give up covariance.

    Only where those would leave the grid is some still given up, in a rim that refinement thins.
    """

    def assemble(self, motion: Motion, rows: Operator) -> NDArray:
        """Add the operator to `rows`, and return its total rate."""
        short = np.zeros(self.mesh.size, dtype=bool)
        if self.pairs:
            short |= self._share(motion, slice(None)) < 1
        (nodes,) = np.nonzero(short & np.all(self._within, axis=0))
        if not len(nodes):
            return super().assemble(motion, rows)
        links, moves = self._long_steps(motion, nodes)
        nodes, weights = links.rows, links.weights

        def without(part: NDArray, taken: NDArray) -> NDArray:
            rest = np.full(self.mesh.size, part)
            rest[nodes] -= taken
            return rest

        means, spreads = (weights * moves).sum(axis=1), (weights * moves**2).sum(axis=1) / 2
        rest = Motion(
            [without(b, mean) for b, mean in zip(motion.drift, means, strict=True)],
            [np.maximum(without(a, s), 0) for a, s in zip(motion.diffusion, spreads, strict=True)],
            {pair: c * without(np.ones(1), np.ones(1)) for pair, c in motion.covariance.items()},
        )
        rows.links.append(links)
        return without(super().assemble(rest, rows), -weights.sum(axis=0))

    def _long_steps(self, motion: Motion, nodes: NDArray) -> tuple[Links, NDArray]:
        """Return the slanted steps from those `nodes` that have room, and each axis's moves."""
        axes, size = self.mesh.axes, self.mesh.size
        count, shape = len(axes), np.array([len(axis) for axis in axes])
        sigma = np.sqrt(2 * np.array([np.full(size, a)[nodes] for a in motion.diffusion])).T
        correlation = np.tile(np.eye(count), (len(nodes), 1, 1))
        for (i, j), c in motion.covariance.items():
            both = np.maximum(sigma[:, i] * sigma[:, j], 1e-300)
            correlation[:, i, j] = correlation[:, j, i] = np.full(size, c)[nodes] / both
        # Half of what the correlation leaves stays on the axes, to keep the drift central.
        least = np.linalg.eigvalsh(np.nan_to_num(correlation))[:, 0]
        kept = least - np.maximum(least / 2, _LEAST_EIGENVALUE / shape.min())
        correlation -= kept[:, None, None] * np.eye(count)
        speed = sigma / np.array([d.span[nodes] / 2 for d in self.directions]).T
        steps, weights, found = _selling(
            correlation * speed[:, None] * speed[..., None], shape.max()
        )
        weights = weights * (np.count_nonzero(steps, axis=-1) > 1)
        steps = steps * (weights > 0)[..., None]

        strides = np.array([d.stride for d in self.directions])
        index = nodes[:, None] // strides % shape
        found &= (np.abs(steps) <= np.minimum(index, shape - 1 - index)[:, None]).all(axis=(1, 2))
        nodes, index, steps, weights = nodes[found], index[found], steps[found], weights[found]
        steps, weights = np.concatenate([steps, -steps], axis=1).T, np.tile(weights, 2).T / 2
        moves = np.array([x[i + e] - x[i] for x, i, e in zip(axes, index.T, steps, strict=True)])
        # On an uneven grid the steps are not quite multiples of the node's own cells.
        wanted = [np.full(size, c)[nodes] for c in motion.covariance.values()]
        got = [(weights * moves[i] * moves[j]).sum(axis=0) for i, j in motion.covariance]
        weights = weights * np.abs(wanted).sum(axis=0) / np.maximum(np.abs(got).sum(axis=0), 1e-300)
        return Links(nodes, nodes + np.tensordot(strides, steps, 1), weights), moves


def _selling(matrix: NDArray, most_rounds: int) -> tuple[NDArray, NDArray, NDArray]:
    """Return integer steps and weights whose ``weight * e e'`` sum to each matrix, and where found.

    A superbase is a basis of the integer lattice with minus its sum. Selling's exchanges make every
    pair in it obtuse under the matrix. Each pair then gives the step that is normal to the others.
    """
    size, count = matrix.shape[:2]
    base = np.tile(np.vstack([np.eye(count, dtype=int), -np.ones(count, int)]), (size, 1, 1))
    pairs = list(itertools.combinations(range(count + 1), 2))
    others = [[k for k in range(count + 1) if k not in pair] for pair in pairs]

    def product(which: NDArray, i: int, j: int) -> NDArray:
        return np.einsum("ni,nij,nj->n", base[which, i], matrix[which], base[which, j])

    active = np.arange(size)
    for _ in range(most_rounds):
        changed = np.zeros(size, dtype=bool)
        for (i, j), rest in zip(pairs, others, strict=True):
            acute = active[product(active, i, j) > 0]
            for k in rest:
                base[acute, k] += 2 // len(rest) * base[acute, i]
            base[acute, i] *= -1
            changed[acute] = True
        if not len(active := np.flatnonzero(changed)):
            break
    weights = np.array([-product(np.arange(size), i, j) for i, j in pairs]).T
    if count == 2:
        steps = [base[:, k, ::-1] * [1, -1] for (k,) in others]
    else:
        steps = [np.cross(base[:, k], base[:, m]) for k, m in others]
    return np.stack(steps, axis=1), weights, weights.min(axis=1) >= 0
