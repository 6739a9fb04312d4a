"""A survey of the whole box, which picks the starts of the local searches.

A point is a start if none of its neighbours ranks before it: the topographical method of Torn and
Viitanen (1992). Half of the points are evenly spread, and half evenly in their logarithms, since a
range such as 0 to 1e6 mostly says that the scale of the answer is not known.
"""

import itertools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hjb._studies.optimize.landscape import SURELY, Landscape, Trial

#: Points of each half at first: with one parameter, with two, and with more.
_POINTS = (16, 32, 64)
#: Times that the points are doubled, while the survey shows either no slope or many valleys.
_DOUBLINGS = 3
_POINTS_PER_VALLEY = 8
#: Decades of a range that reaches 0 which the logarithmic half covers.
_DECADES = 5
MOST_STARTS = 12


class Start(NamedTuple):
    """A point to descend from, and the distances to its neighbours."""

    trial: Trial
    radius: NDArray


def scan(landscape: Landscape) -> tuple[list[Trial], list[Start]]:
    """Return the surveyed points and the starts, each with the best first."""
    lo, hi = landscape.lo, landscape.hi
    own = np.array(landscape.search.start)
    for doubling in range(_DOUBLINGS + 1):
        points = _points(lo, hi, _POINTS[min(len(lo), len(_POINTS)) - 1] * 2**doubling)
        if ((lo <= own) & (own <= hi)).all() and not _is_among(own, points, hi - lo):
            points = np.vstack([points, own])
        trials = []
        for index, point in enumerate(points):
            landscape.stage, landscape.done = "searching the box", index / len(points)
            trials.append(landscape(point))
        _set_units(landscape, trials)
        starts = _starts(landscape, trials)
        if 0 < len(starts) * _POINTS_PER_VALLEY <= len(points):
            break
        if doubling and all(trial.failure for trial in trials):
            break
    trials.sort(key=landscape.rank)
    if not trials[0].failure and not any(start.trial is trials[0] for start in starts):
        starts.insert(0, Start(trials[0], landscape.scales(trials[0].point) / 10))
    return trials, starts


def _is_among(point: NDArray, points: NDArray, width: NDArray) -> bool:
    return bool((np.abs(points - point) <= 1e-9 * np.minimum(width, np.abs(point))).all(1).any())


def _points(lo: NDArray, hi: NDArray, count: int) -> NDArray:
    """Return the corners, and two sequences that go on as `count` is doubled."""
    if len(lo) == 1:
        even = np.arange(1, count)[:, None] / count
        shifted = even + 1 / (_POINTS[0] * 2 ** (_DOUBLINGS + 1))
    else:
        from scipy.stats import qmc

        both = qmc.Sobol(2 * len(lo), scramble=False).random(count)[1:]
        even, shifted = np.hsplit(both, 2)
        shifted = (shifted + 1 / 3) % 1  # or else both halves would begin at the centre
    knee = np.where(lo * hi > 0, np.minimum(abs(lo), abs(hi)) / 10, (hi - lo) / 10**_DECADES)
    a, b = np.arcsinh(lo / knee), np.arcsinh(hi / knee)
    if len(lo) == 1 and lo[0] * hi[0] > 0 and 0.25 < lo[0] / hi[0] < 4:
        spread = lo + (hi - lo) * (even - 0.5 / count)
    else:
        spread = knee * np.sinh(a + (b - a) * shifted)
    corners = np.array(list(itertools.product(*zip(lo, hi, strict=True))))
    return np.unique(np.vstack([corners, lo + (hi - lo) * even, spread]), axis=0)


def _set_units(landscape: Landscape, trials: list[Trial]) -> None:
    """Measure a constraint by its side that does not move, or else by its typical excess."""
    solved = [trial for trial in trials if not trial.failure]
    for k in range(len(landscape.units) if solved else 0):
        sides = np.array([trial.terms.value[2 * k + 1 : 2 * k + 3] for trial in solved])
        fixed = [
            abs(side[0]) for side in sides.T if (side == side[0]).all() and np.isfinite(side[0])
        ]
        typical = np.median([abs(trial.excess.value[k]) for trial in solved])
        landscape.units[k] = max(fixed, default=0.0) or typical or 1.0


def _starts(landscape: Landscape, trials: list[Trial]) -> list[Start]:
    points = np.array([trial.point for trial in trials])
    count, dimension = points.shape
    # In ranks, the points are evenly spread along every axis.
    ranks = np.array([np.searchsorted(np.sort(axis), axis) for axis in points.T]).T
    keys = [(landscape.rank(trial), index) for index, trial in enumerate(trials)]
    starts = []
    for index in sorted(range(count), key=keys.__getitem__):
        trial, distance = trials[index], np.linalg.norm(ranks - ranks[index], axis=1)
        near = np.argsort(distance, kind="stable")[1 : 3 * dimension + 1]
        near = near[distance[near] <= 1] if dimension == 1 else near
        if trial.failure or any(keys[other] < keys[index] for other in near):
            continue
        # On a plateau, such as that of certain ruin, rounding alone makes valleys.
        sloped = any(landscape.is_worse(trials[other], trial, SURELY) for other in near)
        if sloped:
            radius = np.abs(points[near] - trial.point).max(axis=0) / min(dimension, 2)
            starts.append(Start(trial, np.maximum(radius, landscape.scales(trial.point) / 100)))
    return starts
