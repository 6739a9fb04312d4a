"""Limits and errors from a sequence of grids, each twice as fine in space and in time."""

import numpy as np
from numpy.typing import NDArray

from hjb._solvers.control.stationary.extrapolate import extrapolate as eliminate

_SAFETY = 2.0


def extrapolate(values: NDArray, smooth: bool) -> tuple[NDArray, NDArray]:
    """Return the limit and its error, from `values` of shape (levels, neighbours, points).

    The first neighbour is the point itself. The others lie beside it, and keep the estimate from
    being small by chance. Each term of the error series is removed only where the last levels
    show it; with a free boundary, which is not `smooth`, the series ends after the first.
    """
    size = np.abs(values[-1])
    # A neighbour with a much larger value, as in a tail, has a larger error in proportion.
    weight = np.where(
        size > 4 * size[0], np.maximum(4 * size[0] / np.maximum(size, 1e-300), 0.05), 1
    )
    if smooth:
        limits, errors = eliminate(values)
        return limits[0], np.maximum(errors[0], 0.5 * (errors * weight).max(axis=0))
    plain = _remainder(values, weight, 2.5)
    if len(values) < 4:
        return values[-1, 0], plain
    column = values[1:] + np.diff(values, axis=0) / 3
    error = _remainder(column, weight, 2.0**2.5)
    return np.where(error < plain, column[-1, 0], values[-1, 0]), np.minimum(error, plain)


def _remainder(column: NDArray, weight: NDArray, fastest: float) -> NDArray:
    """Bound the error of the last entry, trusting no step to shrink more than `fastest`-fold."""
    steps = (np.abs(np.diff(column[-4:], axis=0)) * weight).max(axis=1)
    if len(steps) < 2:
        return _SAFETY * steps[-1]
    last = np.maximum(steps[-1], steps[-2] / fastest)
    span = min(len(steps) - 1, 2)
    ratio = (steps[-1 - span] / np.maximum(last, 1e-300)) ** (1 / span)
    # The steps to come add up to last / (ratio - 1), if they go on shrinking as they have.
    return last * np.maximum(_SAFETY / (np.clip(ratio, 1.25, 3.0) - 1), 1.0)


def observed_order(values: NDArray) -> float | None:
    """Return the order of convergence over the last three of `values` (levels, points)."""
    if len(values) < 3:
        return None
    steps = np.abs(np.diff(values[-3:], axis=0))
    seen = (steps > 1e-12 * np.abs(values[-1])).all(axis=0)
    return float(np.median(np.log2(steps[0, seen] / steps[1, seen]))) if seen.any() else None
