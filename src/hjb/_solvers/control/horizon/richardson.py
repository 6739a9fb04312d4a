"""Limits and errors from a sequence of grids, each twice as fine in space and in time."""

import numpy as np
from numpy.typing import NDArray

from hjb._solvers.control.stationary.extrapolate import extrapolate as eliminate

#: A value is `SMOOTH`; or it kinks along a boundary that is `MOVING` across many cells, which
#: averages out where it falls between nodes; or along one that is `STILL`, which does not.
SMOOTH, MOVING, STILL = range(3)
#: For each kind, once the second order is eliminated: how many times a step may be trusted to
#: shrink, and the factor of safety.
_ONCE = {SMOOTH: (16.0, 0.8), MOVING: (8.0, 1.25), STILL: (3.0, 4.0)}


def extrapolate(values: NDArray, kind: int) -> tuple[NDArray, NDArray]:
    """Return the limit and its error, from `values` of shape (levels, neighbours, points).

    The first neighbour is the point itself. The others lie beside it, and keep the estimate from
    being small by chance. Unless the value is smooth, its error series ends after the first term.
    """
    weight = _weight(values)
    once = values[1:] + np.diff(values, axis=0) / 3
    found = []
    if kind == SMOOTH:
        limits, errors = eliminate(values)
        found.append((limits[0], np.maximum(errors[0], 0.5 * (errors * weight).max(axis=0))))
        twice = once[1:] + np.diff(once, axis=0) / 15
        columns = [(once, *_ONCE[kind]), (twice, 24.0, 1.0)]
    else:
        columns = [(values, 2.5, 1.0), (once, *_ONCE[kind])]
    found += [(c[-1, 0], _remainder(c, weight, *rule)) for c, *rule in columns if len(c) > 2]
    if kind != SMOOTH and len(values) > 3:
        # A jump of the payoff under a controlled volatility leaves a clean first order.
        steps = np.diff(values[-4:, 0], axis=0)
        halves = (np.abs(steps[:-1] - 2 * steps[1:]) < 0.1 * np.abs(steps[1:])).all(axis=0)
        first = values[1:] + np.diff(values, axis=0)
        found.append((first[-1, 0], np.where(halves, _remainder(first, weight, 3.0, 2.0), np.inf)))
    limits, errors = np.array(found).swapaxes(0, 1)
    best = errors.argmin(axis=0), np.arange(errors.shape[1])
    return limits[best], errors[best]


def prospect(values: NDArray, kind: int) -> NDArray:
    """Return the error that `extrapolate` would give after one more level, if all goes well."""
    once = values[-2:] + np.diff(values[-3:], axis=0) / 3
    fastest, safety = _ONCE[kind]
    return (np.abs(once[1] - once[0]) * _weight(values)).max(axis=0) * safety / fastest


def _weight(values: NDArray) -> NDArray:
    """Discount each neighbour with a much larger value, whose error is larger in proportion."""
    size = np.abs(values[-1])
    return np.maximum(np.minimum(4 * size[0], size) / np.maximum(size, 1e-300), 0.05)


def _remainder(column: NDArray, weight: NDArray, fastest: float, safety: float) -> NDArray:
    """Bound the error of the last entry, trusting no step to shrink more than `fastest`-fold."""
    steps = (np.abs(np.diff(column[-4:], axis=0)) * weight).max(axis=1)
    last = np.maximum(steps[-1], steps[-2] / fastest)
    span = min(len(steps) - 1, 2)
    with np.errstate(over="ignore"):
        ratio = (steps[-1 - span] / np.maximum(last, 1e-300)) ** (1 / span)
    # The steps to come add up to last / (ratio - 1), if they go on shrinking as they have.
    return last * np.maximum(2 / (np.maximum(ratio, 1.25) - 1), safety)


def observed_order(values: NDArray) -> float | None:
    """Return the order of convergence over the last three of `values` (levels, points)."""
    if len(values) < 3:
        return None
    steps = np.abs(np.diff(values[-3:], axis=0))
    seen = (steps > 1e-12 * np.abs(values[-1])).all(axis=0)
    return float(np.median(np.log2(steps[0, seen] / steps[1, seen]))) if seen.any() else None
