"""Operators that act along one axis each, so that their systems are tridiagonal."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from hjb._solvers.control.mesh import Mesh
from hjb._solvers.control.rows import Rows


class Lines:
    """The parts ``A_k`` of some equations: the weights along axis k, and a share of the discount.

    A second-order one-sided difference reaches two nodes. Its far weight joins the near one, which
    keeps the diagonal and leaves each part monotone.
    """

    def __init__(self, rows: Rows, mesh: Mesh, moving: NDArray) -> None:
        self._mesh = mesh
        self._orders = [
            np.moveaxis(np.arange(mesh.size).reshape(mesh.shape), k + 1, -1).ravel()
            for k in range(len(mesh.axes))
        ]
        decay = np.maximum(rows.kill, 0) * moving / len(mesh.axes)
        self._parts = []
        for order, stride in zip(self._orders, mesh.strides, strict=True):
            down, up = (
                moving * np.maximum(rows.bands[step] + rows.bands.get(2 * step, 0.0), 0)
                for step in (-stride, stride)
            )
            self._parts.append((down[order][1:], (down + up + decay)[order], up[order][:-1]))

    def solver(self, length: float, transposed: bool = False) -> Callable[[NDArray], NDArray]:
        """Return a function that applies the inverse of each ``1 - length * A_k`` in turn."""
        factors = [
            lapack.dgttrf(-length * down, 1 + length * total, -length * up, True, True, True)[:-1]
            for down, total, up in self._parts
        ]
        return lambda b: self._sweep(factors, b, "T" if transposed else "N")

    def _sweep(self, factors: Sequence[Sequence[NDArray]], b: NDArray, mode: str) -> NDArray:
        x = b.reshape(self._mesh.shape)
        for k, factor in enumerate(factors, 1):
            along = np.array(np.moveaxis(x, k, -1), order="C")
            solved = lapack.dgttrs(*factor, along.ravel(), mode, True)[0]
            x = np.moveaxis(solved.reshape(along.shape), -1, k)
        return x.ravel()
