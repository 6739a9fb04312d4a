"""Collocate on all panels at once, and bound the error by the residual.

The error solves the same equation with the residual as its forcing. The residual is measured
between the nodes, and the inverse of the collocation matrix stands for the resolvent. Both are
taken in absolute value, so that no cancellation is relied on.
"""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np

from hjb._numerics.arrays import EPS, Array
from hjb._numerics.polynomials import gauss_panel
from hjb._solvers.volterra.equation import Equation
from hjb._solvers.volterra.smooth.sampling import Samples
from hjb._solvers.volterra.smooth.tables import ORDER, tables


class Piecewise(NamedTuple):
    """A polynomial on each of some equal panels."""

    low: float
    width: float
    values: Array
    """Panel, unknown, node."""
    errors: Array
    """Each holds from the start of the panel up to its node, and the last up to the end."""
    sizes: Array
    """Panel, unknown, 1."""

    @property
    def nodes(self) -> int:
        """How many nodes there are."""
        return len(self.values) * ORDER

    @property
    def last_error(self) -> float:
        """The largest relative error on the last panel."""
        return float(max(self.errors[-1, :, -1] / (self.sizes[-1, :, 0] + 1e-300)))

    def excess(self, tol: float, atol: float) -> float:
        """Return the largest error over what is allowed, overlooking the zeros of the solution."""
        sizes = abs(self.values).reshape(-1, ORDER // 4).max(axis=1)
        errors = self.errors.reshape(-1, ORDER // 4)[:, -1]
        return float((errors / (tol * sizes + (atol + 1e-300))).max())

    def evaluate(self, x: Array) -> tuple[Array, Array]:
        """Return values and errors, indexed by point and unknown."""
        u = (x - self.low) / self.width
        panel = np.minimum(u.astype(np.intp), len(self.values) - 1)
        u -= panel
        value = (self.values[panel] @ gauss_panel(ORDER).lagrange(u)[..., None])[..., 0]
        return value, self.errors[panel, :, tables().points[: ORDER - 1].searchsorted(u)]


def collocate(equation: Equation, samples: Samples) -> Piecewise:
    """Solve the sampled equation."""
    table, width = tables(), samples.width
    count, d, rows = shape = samples.forcing.shape
    unknowns = count * d * ORDER
    operator = samples.operator.reshape(*shape, unknowns)
    matrix, known = operator[:, :, :ORDER], samples.forcing[..., :ORDER]
    if equation.initial is not None:
        initial = equation.initial[:, None]
        matrix = _primitive(matrix, width, ORDER)
        known = initial + _primitive(known[..., None], width, ORDER)[..., 0]
    matrix, known = matrix.reshape(unknowns, unknowns), known.ravel()
    inverse = _resolvent(matrix, d * ORDER)
    flat = inverse.dot(known)
    flat += inverse.dot(known + matrix.dot(flat) - flat)
    y = flat.reshape(count, d, ORDER)

    operator, magnitude = operator.reshape(-1, unknowns), abs(flat)
    size = magnitude.reshape(y.shape).max(axis=-1, keepdims=True)
    sides = samples.forcing + operator.dot(flat).reshape(shape)
    noise = 4 * EPS * abs(operator).dot(magnitude)
    noise += samples.operator_noise.reshape(-1, count * d).dot(size.ravel())
    noise = (noise.reshape(shape) + samples.forcing_noise[..., None])[..., :ORDER]
    if equation.initial is not None:
        slope = sides[..., :ORDER]
        noise = noise + abs(slope @ table.to_points - sides).max(-1, keepdims=True)
        noise = abs(_primitive(noise[..., None], width, ORDER)[..., 0]) + EPS * abs(initial)
        sides = initial + _primitive(slope[..., None], width, rows)[..., 0]
    residual = abs(y @ table.to_points - sides).max(axis=-1, keepdims=True)
    source = noise + residual
    errors = source + abs(inverse).dot(source.ravel()).reshape(y.shape)
    # Interpolating rounds both the result and the position.
    errors += 6 * EPS * size + count * EPS * abs(y @ table.to_slopes)
    return Piecewise(equation.low, width, y, np.maximum.accumulate(errors, axis=-1), size)


def _primitive(values: Array, width: float, rows: int) -> Array:
    """Integrate from the lower end to each panel's first points: panel, equation, node, column."""
    result = tables().integral[:rows] @ values
    if len(values) > 1:
        result[1:] += np.cumsum(tables().weights @ values[:-1], axis=0)[:, :, None]
    return width * result


def _resolvent(matrix: Array, block: int) -> Array:
    """Return the inverse of 1 - `matrix`, which is lower triangular by blocks."""
    identity = _identity(block)
    if len(matrix) == block:
        return np.linalg.inv(identity - matrix)
    inverse = np.zeros(matrix.shape)
    for start in range(0, len(matrix), block):
        own, past = slice(start, start + block), slice(start)
        inverse[own, own] = np.linalg.inv(identity - matrix[own, own])
        inverse[own, past] = inverse[own, own] @ (matrix[own, past] @ inverse[past, past])
    return inverse


@cache
def _identity(size: int) -> Array:
    return np.eye(size)
