"""Tensor grids: their points, interpolation on them, and the operator of a diffusion."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from grids._axes import as_axis
from grids._direct import SingularOperator, factor
from grids._interpolation import Interpolator
from grids._iterative import KrylovSolver
from grids._mesh import Mesh
from grids._mixed import CrossStencil
from grids._operator import Operator
from grids._stencil import Motion
from grids._wide import WideStencil

_REFINEMENTS = 2  # of a solve; a Krylov solver leaves about 1e-7 of each residual
_SETTLED = 1e-4  # of the solution: a last step above this is no rounding


class TensorGrid:
    """The product of some axes. Flat arrays run over its nodes in C order.

    Attributes
    ----------
    axes : tuple of ndarray
    shape : tuple of int
    size : int
    """

    def __init__(self, axes: Sequence[ArrayLike]) -> None:
        self.axes = tuple(as_axis(axis) for axis in axes)
        self.shape = tuple(len(axis) for axis in self.axes)
        self.size = math.prod(self.shape)

    @functools.cached_property
    def mesh(self) -> Mesh:
        """The grid as the stencils and the solvers take it."""
        return Mesh(self.axes)

    def boundary(self) -> NDArray:
        """Return the flat indices of the nodes on the edges."""
        return np.flatnonzero(~self.mesh.interior())

    def points(self) -> list[NDArray]:
        """Return each coordinate of every node, as flat arrays."""
        return [x.ravel() for x in np.meshgrid(*self.axes, indexing="ij")]

    def weights(
        self,
        points: Sequence[ArrayLike],
        degree: int = 3,
        breaks: Sequence[Any] | None = None,
        orders: Sequence[int] = (),
    ) -> tuple[NDArray, NDArray]:
        """Return flat node indices and interpolation weights, with a first axis to sum over.

        `points` holds one array per coordinate. No polynomial reaches across the nodes whose
        indices are in `breaks`, one list per axis. Points outside get the nearest edge's value.
        With `orders`, one for each axis, the weights give that derivative of the polynomial.
        """
        coordinates = np.broadcast_arrays(*[np.asarray(x, dtype=float) for x in points])
        shape = coordinates[0].shape
        index, weight = np.zeros((1, *shape), dtype=int), np.ones((1, *shape))
        for k, (axis, x) in enumerate(zip(self.axes, coordinates, strict=True)):
            along = Interpolator(axis, degree, breaks[k] if breaks else ())
            own, share = along.weights(x, orders[k] if orders else 0)
            count = len(index) * len(own)
            index = (index[:, None] * len(axis) + own).reshape(count, *shape)
            weight = (weight[:, None] * share).reshape(count, *shape)
        return index, weight

    def resample(
        self,
        values: NDArray,
        axes: Sequence[NDArray],
        degree: int = 3,
        breaks: Sequence[Any] | None = None,
    ) -> NDArray:
        """Interpolate `values`, whose last axes run over this grid, onto the product of `axes`."""
        lead = values.ndim - len(self.axes)
        for k, (old, new) in enumerate(zip(self.axes, axes, strict=True)):
            along = Interpolator(old, degree, breaks[k] if breaks else ())
            values = np.moveaxis(along(np.moveaxis(values, lead + k, -1), new), -1, lead + k)
        return values

    def operator(
        self,
        drift: Sequence[ArrayLike],
        diffusion: Sequence[ArrayLike],
        covariance: Mapping[tuple[int, int], ArrayLike] | None = None,
        *,
        kill: ArrayLike = 0.0,
        source: ArrayLike = 0.0,
        monotone: bool = True,
    ) -> Operator:
        """Return the equations ``L f - kill * f + source = 0``, with a slope of 0 at the edges.

        Here ``L f = sum_i (drift[i] f_i + diffusion[i] f_ii) + sum covariance[i, j] f_ij``, where
        ``i < j`` and each coefficient is a number or a flat array.

        Parameters
        ----------
        monotone : bool
            If true, L generates a Markov chain: wherever a rate would be negative, diffusion
            is added and slanted steps are made longer. If false, it is exact for quadratics.
        """

        def flat(values: ArrayLike) -> NDArray:
            return np.full(self.size, values, dtype=float)

        mixed = {pair: flat(c) for pair, c in (covariance or {}).items()}
        kind = WideStencil if monotone and len(self.axes) <= 3 else CrossStencil
        stencil = kind(self.mesh, dict.fromkeys(mixed, 0.0), peclet=1.0 if monotone else math.inf)
        stencil.exact[:] = not monotone
        operator = Operator(flat(kill), flat(source))
        stencil.assemble(Motion([*map(flat, drift)], [*map(flat, diffusion)], mixed), operator)
        for band in operator.bands.values() if monotone else ():
            np.maximum(band, 0.0, out=band)  # a weight that is given up whole leaves rounding
        return operator

    def solve(self, operator: Operator) -> NDArray:
        """Return the solution of `operator`: by elimination, or by multigrid on a large 3-D grid.

        Raises
        ------
        ArithmeticError
            If it has none, or many: some node has no way to a given value, and no `kill`.
        """
        solve = (factor if len(self.axes) == 1 else KrylovSolver())(operator, self.mesh)
        f = solve(operator.source)
        for _ in range(_REFINEMENTS):
            step = solve(operator.residual(f))
            f = f + step
        if not (operator.kill.any() and np.abs(step).max() <= _SETTLED * np.abs(f).max()):
            raise SingularOperator
        return f

    def generator_matrix(
        self,
        drift: Sequence[ArrayLike],
        diffusion: Sequence[ArrayLike],
        covariance: Mapping[tuple[int, int], ArrayLike] | None = None,
        *,
        monotone: bool = True,
    ) -> Any:
        """Return the L of `operator` as a SciPy sparse array."""
        return self.operator(drift, diffusion, covariance, monotone=monotone).generator()


def generator_matrix(nodes: ArrayLike, drift: ArrayLike, diffusion: ArrayLike) -> Any:
    """Return the generator of a Markov chain on `nodes`, reflected at both ends.

    It approximates ``drift * f' + diffusion * f''``: to second order where central differences
    are monotone, and to first order elsewhere. The result is a SciPy sparse array.
    """
    return TensorGrid([nodes]).generator_matrix([drift], [diffusion])
