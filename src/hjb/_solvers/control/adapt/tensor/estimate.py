"""Estimates with errors, from the solutions on a sequence of grids.

A difference between two grids can vanish by accident at one point, as when both put it in the
same action region. So every difference is the largest over the point and its neighbours.
"""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from hjb._numerics.extrapolation import extrapolate_uneven
from hjb._results import Estimate
from hjb._solvers.control.adapt.tensor.discretisation import TensorField
from hjb._solvers.control.adapt.truncation import TENSOR_SAFETY, Check
from hjb._solvers.control.equation.points import Points

ROUNDING = 1e-12  # relative, of a value that an iterative solver has found
Reader = Callable[[TensorField, Points], NDArray]


def compared(used: TensorField, other: TensorField, part: str = "truncation") -> Check[TensorField]:
    """Return the check of two coarse solutions, which differ in the cuts or in a quadrature."""
    return Check(used, other, TENSOR_SAFETY, part)


def change_around(
    check: Check[TensorField], at: Points, read: Reader = TensorField.value
) -> NDArray:
    """Return the largest difference between the two solutions around each point."""
    near = check.used.around(at)
    return check.change(lambda field: read(field, near)).reshape(-1, len(at["t"])).max(axis=0)


def excess_of(check: Check[TensorField], at: Points, allowed: NDArray) -> float:
    """Return the largest ratio of a change in the value to what is `allowed`."""
    return float((change_around(check, at) / allowed).max())


def magnitudes(field: TensorField, at: Points) -> NDArray:
    """Return the size against which the error at each point is relative.

    That is the value's own, except where it passes through 0 or is lost beside its neighbours.
    """
    near = np.abs(field.value(field.around(at, field.factor / 2))).reshape(-1, len(at["t"]))
    own, largest = near[0], near.max(axis=0)
    sizes = np.where(own < 0.02 * largest, largest, own)
    return np.maximum(sizes, max(1e-14 * float(largest.max()), 1e-290))


def _powers(fields: Sequence[TensorField]) -> tuple[float, ...]:
    """Return the orders that the errors of these levels may have.

    Once the steps shrink faster than the cells, what was of first order speeds up to the second.
    """
    paces = {s.timeline.periods[0].count / s.factor for s in fields if s.timeline}
    return (2,) if len(paces) > 1 else (1, 2)


def estimate(
    fields: Sequence[TensorField],
    checks: Sequence[Check[TensorField]],
    read: Reader,
    at: Points,
    smooth: bool = True,
) -> tuple[Estimate, NDArray]:
    """Return what `read` converges to, and its order. Only `smooth` things are extrapolated."""
    count = len(at["t"])
    if len(fields) < 3 or not count:
        return Estimate(read(fields[-1], at), np.inf), np.full(count, np.nan)
    fields = fields[-5:]
    near = fields[-3].around(at, 0.7)
    values = [read(field, near).reshape(-1, count) for field in fields]
    factors = [field.factor for field in fields]
    best, error, order = extrapolate_uneven(values, factors, _powers(fields) if smooth else ())
    error = error + sum(check.safety * change_around(check, at, read) for check in checks)
    return Estimate(best, error + ROUNDING * np.abs(best)), order
