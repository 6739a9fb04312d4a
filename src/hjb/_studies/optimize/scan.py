"""A survey of the whole box, which picks the starts of the local searches.

A point is a start if none of its neighbours ranks before it: the topographical method of Torn and
Viitanen (1992). Half of the points are evenly spread, and half evenly in their logarithms, since a
range such as 0 to 1e6 mostly says that the scale of the answer is not known.
"""

import itertools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import optimize

from hjb._studies.optimize.landscape import SURELY, Landscape, Trial

#: Points of each half at first: with one parameter, with two, and with more.
_POINTS = (16, 32, 64)
#: Times that the points are doubled, while the survey shows either no slope or many valleys.
_DOUBLINGS = 3
_POINTS_PER_VALLEY = 8
#: Decades of a range that reaches 0 which the logarithmic half covers.
_DECADES = 5
MOST_STARTS, _MOST_CROSSINGS = 12, 4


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


def _neighbours(trials: list[Trial]) -> list[list[Trial]]:
    """Return the points next to each. Distances are in ranks, which are even along every axis."""
    points = np.array([trial.point for trial in trials])
    ranks = np.array([np.searchsorted(np.sort(axis), axis) for axis in points.T]).T
    found, dimension = [], points.shape[1]
    for own in ranks:
        distance = np.linalg.norm(ranks - own, axis=1)
        near = np.argsort(distance, kind="stable")[1 : 3 * dimension + 1]
        found.append([trials[k] for k in near if dimension > 1 or distance[k] <= 1])
    return found


def _starts(landscape: Landscape, trials: list[Trial]) -> list[Start]:
    starts, taken = [], set[Trial]()
    pairs = zip(trials, _neighbours(trials), strict=True)
    for trial, near in sorted(pairs, key=lambda pair: landscape.rank(pair[0])):
        # Errors alone make no valley, so a plateau, as of certain ruin, has starts only at its rim.
        if trial.failure or not any(landscape.is_worse(other, trial, SURELY) for other in near):
            continue
        if taken.isdisjoint(near) and not any(landscape.is_worse(trial, o, SURELY) for o in near):
            reach = np.abs([other.point - trial.point for other in near]).max(axis=0)
            radius = np.maximum(reach / min(len(reach), 2), landscape.scales(trial.point) / 100)
            starts.append(Start(trial, radius))
            taken.add(trial)
    return starts


def crossings(landscape: Landscape, survey: list[Trial], found: list[Trial]) -> list[Start]:
    """Return starts for a calibration, between points whose misfits have opposite signs.

    A valley may be far narrower than the survey's cells, but it shows in such a change of sign.
    """
    best = min(found, key=landscape.rank)
    matched = [trial.point for trial in found if landscape.is_matched(trial)]
    solved = [trial for trial in survey if not trial.failure]
    k = int(np.abs(best.residual).argmax())
    if len(landscape.lo) == 1:
        pairs = [
            (one, other)
            for one, other in itertools.pairwise(sorted(solved, key=lambda trial: trial.point[0]))
            if not any(one.point <= point <= other.point for point in matched)
        ]
    else:
        pairs = [] if matched else [(best, trial) for trial in solved]
    pairs = [(one, other) for one, other in pairs if one.residual[k] * other.residual[k] < 0]
    pairs.sort(key=lambda pair: pair[0].cost + pair[1].cost)
    trials = [_crossing(landscape, one, other, k) for one, other in pairs[:_MOST_CROSSINGS]]
    return [
        Start(trial, np.sqrt(landscape.aim) * landscape.scales(trial.point)) for trial in trials
    ]


def _crossing(landscape: Landscape, one: Trial, other: Trial, k: int) -> Trial:
    """Return the point between two at which misfit `k` changes its sign, or a solve fails."""

    def at(share: float) -> Trial:
        return other if share == 1 else landscape(one.point + share * (other.point - one.point))

    def misfit(share: float) -> float:
        return 0.0 if (trial := at(share)).failure else float(trial.residual[k])

    return at(optimize.brentq(misfit, 0, 1, xtol=landscape.aim, disp=False))
