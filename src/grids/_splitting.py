"""The parts of an operator along each axis, for alternating-direction steps.

Each part couples only the nodes of a line, so its systems are tridiagonal.
"""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from grids._direct import Solver
from grids._mesh import Mesh
from grids._operator import Operator

_LEAST_RATIO = 1e-16  # of the weights either way between two nodes, so that they can be balanced
_WIDEST = 460  # the logarithm of the range of scales along a line, a third of floating point's


class AxisOperators:
    """The parts ``A_k`` of some equations: the weights along axis k, and a share of the discount.

    A second-order one-sided difference reaches two nodes. Its far weight joins the near one, which
    keeps the diagonal and leaves each part monotone.
    """

    def __init__(self, rows: Operator, mesh: Mesh, moving: NDArray) -> None:
        index = np.arange(mesh.size).reshape(mesh.shape)
        decay = np.maximum(rows.kill, 0) * moving / len(mesh.axes)
        self._parts = []
        for k, (stride, x) in enumerate(zip(mesh.strides, mesh.axes, strict=True), 1):
            nodes = index.swapaxes(k, -1).reshape(-1, len(x))
            down, up = (
                moving * np.maximum(rows.bands[step] + rows.bands.get(2 * step, 0.0), 0)
                for step in (-stride, stride)
            )
            self._parts.append((nodes, down[nodes], up[nodes], decay[nodes]))

    @cached_property
    def _systems(self) -> list["_System"]:
        return [_System(*part) for part in self._parts]

    def solver(self, length: float) -> Solver:
        """Return a function that applies the inverse of each ``1 - length * A_k`` in turn."""
        inverses = [system.inverse(length) for system in self._systems]

        def solve(b: NDArray) -> NDArray:
            for inverse in inverses:
                b = inverse(b)
            return b

        return solve

    def transposed(self, b: NDArray, length: float, moving: NDArray) -> NDArray:
        """Apply the transposes of those inverses, with every node held that is not `moving`."""
        from scipy.linalg import lapack

        b = b.copy()
        for nodes, *rates in self._parts:
            span = -length * moving[nodes]
            down, up, decay = ((span * rate).ravel() for rate in rates)
            order = nodes.ravel()
            b[order] = lapack.dgtsv(up[:-1], 1 - down - up - decay, down[1:], b[order])[3]
        return b


class _System:
    """One part, from arrays over ``(line, node)``.

    Scaling the unknowns makes a line's matrix symmetric, which LAPACK solves twice as fast. Lines
    that are nearly all drift would need scales beyond floating point. They come last, unscaled.
    """

    def __init__(self, nodes: NDArray, down: NDArray, up: NDArray, decay: NDArray) -> None:
        least = _LEAST_RATIO * np.maximum(up[:, :-1], down[:, 1:]) + 1e-300
        down, up, logs = down.copy(), up.copy(), np.zeros(nodes.shape)
        onward, back = (np.maximum(w, least, out=w) for w in (up[:, :-1], down[:, 1:]))
        np.cumsum(np.log(onward / back) / 2, axis=1, out=logs[:, 1:])
        low, high = logs.min(axis=1, keepdims=True), logs.max(axis=1, keepdims=True)
        scalable = high - low < _WIDEST
        lines = np.argsort(~scalable[:, 0], kind="stable")
        self._scale = np.exp((logs - (low + high) / 2) * scalable)[lines].ravel()
        self._order, self._places = nodes[lines].ravel(), np.empty(nodes.size, dtype=int)
        self._places[self._order] = np.arange(nodes.size)
        self._count = count = int(scalable.sum()) * nodes.shape[1]
        down, up, self._total = (w[lines].ravel() for w in (down, up, down + up + decay))
        self._mean = np.sqrt(up[:count][:-1]) * np.sqrt(down[:count][1:])
        self._down, self._up = down[count + 1 :], up[count:-1]

    def inverse(self, length: float) -> Solver:
        """Return a function that applies the inverse of ``1 - length * A``."""
        from scipy.linalg import lapack

        count, diagonal = self._count, 1 + length * self._total
        symmetric = general = None
        if count:
            symmetric = lapack.dpttrf(diagonal[:count], -length * self._mean, True, True)[:-1]
        if count < len(diagonal):
            bands = -length * self._down, diagonal[count:], -length * self._up
            general = lapack.dgttrf(*bands, True, True, True)[:-1]

        def solve(b: NDArray) -> NDArray:
            x = b[self._order]
            x *= self._scale
            if symmetric:
                x[:count] = lapack.dpttrs(*symmetric, x[:count], True)[0]
            if general:
                x[count:] = lapack.dgttrs(*general, x[count:], "N", True)[0]
            x /= self._scale
            return x[self._places]

        return solve
