"""Estimates with errors, from the solutions on a sequence of grids.

A difference between two grids can vanish by accident at one point, as when both put it in the
same action region. So every difference is the largest over the point and its neighbours.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hjb._results import Estimate
from hjb._solvers.control.several.sheet import Sheet
from hjb._solvers.control.solution import Points

Reader = Callable[[Sheet, Points], NDArray]

_ORDERS = np.linspace(0.5, 3, 51)


def read_value(sheet: Sheet, at: Points) -> NDArray:
    """Return the signed value."""
    return sheet.read(sheet.v, at)


class Check(NamedTuple):
    """Two coarse solutions that differ in one approximation: the cuts, or a quadrature."""

    used: Sheet
    other: Sheet

    def change(self, read: Reader, at: Points) -> NDArray:
        """Return the largest difference between the two around each point."""
        near = self.used.around(at)
        change = np.abs(read(self.other, near) - read(self.used, near))
        return change.reshape(-1, len(at["t"])).max(axis=0)

    def excess(self, at: Points, allowed: NDArray) -> float:
        """Return the largest ratio of a change in the value to what is `allowed`."""
        return float((self.change(read_value, at) / allowed).max())


def magnitudes(sheet: Sheet, at: Points) -> NDArray:
    """Return the size against which the error at each point is relative.

    That is the value's own, except where it passes through 0 or is lost beside its neighbours.
    """
    near = np.abs(read_value(sheet, sheet.around(at, sheet.factor / 2))).reshape(-1, len(at["t"]))
    own, largest = near[0], near.max(axis=0)
    sizes = np.where(own < 0.02 * largest, largest, own)
    return np.maximum(sizes, max(1e-14 * float(largest.max()), 1e-290))


def _norm(change: NDArray) -> NDArray:
    return np.abs(change).max(axis=0)


def observed_order(values: Sequence[NDArray], factors: Sequence[int]) -> NDArray:
    """Return the order that three of the last levels show, as far apart as may be, or NaN."""
    a, b = (-5, -3) if len(values) > 4 else (-len(values), -2)
    widths = np.array([factors[a], factors[b], factors[-1]], dtype=float)[:, None] ** -_ORDERS
    expected = (widths[0] - widths[1]) / (widths[1] - widths[2])
    early, late = _norm(values[a] - values[b]), _norm(values[b] - values[-1])
    order = np.interp(early / np.maximum(late, 1e-9 * early + 1e-300), expected, _ORDERS)
    # Changes that turn back show noise, whatever their ratio.
    agree = (np.sign(values[a] - values[b]) * (values[b] - values[-1])).sum(axis=0) >= 0
    return np.where(agree, order, np.nan)


def converge(
    values: Sequence[NDArray], factors: Sequence[int], powers: Sequence[float]
) -> tuple[NDArray, NDArray, NDArray]:
    """Return the limit, its error and the order, from arrays ``(neighbours, points)`` by level.

    The limit is extrapolated where the order is near one of `powers`.
    """
    order, last = observed_order(values, factors), values[-1]

    def correction(i: int, j: int, p: NDArray | float) -> NDArray:
        return (values[j] - values[i]) / ((factors[j] / factors[i]) ** p - 1)

    cautious = np.clip(np.nan_to_num(order, nan=1.0), 0.7, 2)
    error = np.maximum(_norm(correction(-2, -1, 2)), _norm(correction(-3, -1, cautious)))
    # A free boundary may fall well on several grids in a row.
    error = np.maximum(error, _norm(correction(max(len(values) - 4, 0), -1, 2)))
    # Changes that shrink too fast, or turn back, may be two errors that cancel for a while.
    error = np.where(order < 2.4, error, np.maximum(error, _norm(correction(0, -1, 1.5))))
    error = error * {3: 3.0, 4: 2.0}.get(len(values), 1.7)
    best = last[0]
    for p in powers:
        fits, step = np.abs(order - p) < 0.2 * p, correction(-3, -1, p)
        if len(values) > 3:
            # Other pairs of levels must lead to much the same limit.
            apart = 1 if len(values) == 4 else 2
            others = [values[j] + correction(j - apart, j, p) for j in (-2, -3)]
            others.append(last + correction(-2, -1, p))
            drift, size = np.max([_norm(last + step - x) for x in others], axis=0), _norm(step)
            if len(values) == 4:
                fits &= drift < 1.5 * size
                left = 3 * drift + 0.5 * size if p == 2 else error
            else:
                left = 1.5 * drift + 0.3 * size
            error = np.where(fits, np.minimum(error, left), error)
        best = np.where(fits, last[0] + step[0], best)
    return best, error, order


def _powers(sheets: Sequence[Sheet]) -> tuple[float, ...]:
    """Return the orders that the errors of these levels may have.

    Once the steps shrink faster than the cells, what was of first order speeds up to the second.
    """
    paces = {s.timeline.periods[0].count / s.factor for s in sheets if s.timeline}
    return (2,) if len(paces) > 1 else (1, 2)


def estimate(
    sheets: Sequence[Sheet], checks: Sequence[Check], read: Reader, at: Points, smooth: bool = True
) -> tuple[Estimate, NDArray]:
    """Return what `read` converges to, and its order. Only `smooth` things are extrapolated."""
    count = len(at["t"])
    if len(sheets) < 3 or not count:
        return Estimate(read(sheets[-1], at), np.inf), np.full(count, np.nan)
    sheets = sheets[-5:]
    near = sheets[-3].around(at, 0.7)
    values = [read(sheet, near).reshape(-1, count) for sheet in sheets]
    factors = [sheet.factor for sheet in sheets]
    best, error, order = converge(values, factors, _powers(sheets) if smooth else ())
    error = error + sum(2.5 * check.change(read, at) for check in checks)
    return Estimate(best, error + 1e-12 * np.abs(best)), order
