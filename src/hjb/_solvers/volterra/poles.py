"""The mass beside a pole at a panel's end, which the panel's Gauss points miss.

However narrow the panel is, x**-0.99 has most of its integral below the first point, and a second
rule misses nearly the same. So that integral is summed over dyadic shells, and extrapolated.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from hjb._budget import spend
from hjb._numerics.arrays import EPS, Array
from hjb._numerics.polynomials import gauss_panel
from hjb._solvers.volterra.diagonal import SHELLS, innermost

_NEAREST = 1e-280  # to a pole at 0: 1/x is still far from overflow
_ROUNDINGS = 2.0**12  # from any other pole, so that the points of a shell stay apart
_RULES = 14, 11  # Gauss points on a shell; for a power, the second still errs only by rounding


def unbounded(values: Array, distances: Array) -> Array:
    """Tell which functions grow toward an end at least like a logarithm.

    The first axis of `values` is for three increasing `distances` from that end.
    """
    near, far = -np.diff(abs(values), axis=0) / np.diff(np.log(distances))[:, None]
    return (near > 0.9 * abs(far)) & (near > 1e3 * EPS * abs(values[0]))


def power_mass(values: Array, distances: Array) -> Array:
    """Return the integral up to the second of `distances`, of the power through the first two."""
    power = np.log(abs(values[0] / values[1])) / np.log(distances[1] / distances[0])
    return abs(values[1]) * distances[1] / np.maximum(1 - power, 1e-6)


def integral_beside(
    function: Callable[[Array], Array], pole: float, width: float, room: float
) -> tuple[Array, Array]:
    """Integrate over the signed `width` from `pole`; return the values and their errors.

    `function` puts its entries on a new first axis, and is smooth for the distance `room`.
    """
    depth = max(int(np.log2(abs(width) / max(_ROUNDINGS * EPS * abs(pole), _NEAREST))), 0)
    starts = abs(width) * 2.0 ** np.arange(-depth, max(SHELLS - depth, 0))
    spend(500 + len(starts))
    fine, rough = (_shells(function, pole, np.sign(width), starts, room, n) for n in _RULES)
    # A formula may give out before the floats do.
    first = np.flatnonzero(~np.isfinite(fine + rough)[:, :depth].all(axis=0)).max(initial=-1) + 1
    deepest = np.full((len(fine), SHELLS), np.nan)
    deepest[:, : len(starts) - first] = fine[:, first : first + SHELLS]
    value, error, _ = innermost(deepest)
    error += abs(value) * _slowing(deepest)
    inside = fine[:, first:depth]
    error += (abs(inside - rough[:, first:depth]) + 2 * EPS * abs(inside)).sum(axis=1)
    return value + inside.sum(axis=1), error


def _slowing(shells: Array) -> Array:
    """Return the share that extrapolation lacks if the shells fall ever more slowly.

    Under 1/(x log(x)**2) the number of shells in which they fall by a factor e grows by s with each
    shell. The rest of the series is then that of a geometric one, over 1 - s.
    """
    deep, middle, outer = np.log(abs(shells[:, [0, 12, 24]])).T
    s = np.nan_to_num(1 / (middle - deep) - 1 / (outer - middle), posinf=0, neginf=0)
    s = np.clip(s, 0, 1 - 1e-6)
    return s / (1 - s)


def _shells(
    function: Callable[[Array], Array],
    pole: float,
    sign: float,
    starts: Array,
    room: float,
    order: int,
) -> Array:
    """Integrate over the distances from each of `starts` to twice that; NaN beyond `room`."""
    rule = gauss_panel(order)
    wanted = np.minimum(starts[:, None] * (1 + rule.nodes), room)
    x = pole + sign * wanted
    values = function(x)
    if pole:  # rounding has moved each point by a known amount
        values = values + values @ rule.derivative.T * ((wanted - abs(x - pole)) / starts[:, None])
    return np.where(2 * starts <= room, values @ rule.weights * starts, np.nan)
