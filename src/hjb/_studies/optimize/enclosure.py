"""A box that holds the true optimum, given that every cost is known only to within its error.

Fix one parameter a distance from the best point, and optimise the others: that is its profile, as
in a profile likelihood. If the profile is worse than the best point by more than both errors, or
cannot be feasible, then the optimum of this valley lies nearer than that. The least such distance
is the parameter's error. The argument needs no derivative, so it holds at kinks and at bounds, and
on a plateau it gives the plateau's width.
"""

import math
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from hjb._studies.optimize.descent import along, descend
from hjb._studies.optimize.landscape import FEASIBLE, POSSIBLY, SURELY, Landscape, Trial

_WIDER, _NARROWER = 4.0, 16.0  # factors between the distances that are tried
_GAP = 2.01  # the ratio of a distance that bounds the optimum to one that does not, at the end
_MOST_MOVES = 8
_CUSP_RATIO = 0.125  # of two falls in a row: twice that of a kink, and that of the power 3/4
#: Resolutions from the best point, at which a cusp is measured: well beyond its offset from it.
_CUSP_STEPS = 16.0 * 4.0 ** np.arange(3, -1, -1)
_MOST_GROWTH = 0.75  # halfway from that of 1/log|x| to that of log|x|, which has no floor


@dataclass
class Enclosure:
    """The best point, and how far the true optimum may lie `below` and `above` it.

    Attributes
    ----------
    margin : float
        The difference in cost that the local searches do not resolve.
    rise : float
        The most that the cost changes up to a side with no point that could not be ruled out.
    jumps : list of (int, int)
        The parameters and sides where that change does not shrink with the distance.
    failures : list of (int, int)
        Those where the box is bounded by a point that could not be solved.
    outside, inside : list of Trial
        The points of the profiles that bound the box, and those that could not be ruled out.
    """

    best: Trial
    margin: float
    below: NDArray
    above: NDArray
    rise: float = 0.0
    jumps: list[tuple[int, int]] = field(default_factory=list)
    failures: list[tuple[int, int]] = field(default_factory=list)
    outside: list[Trial] = field(default_factory=list)
    inside: list[Trial] = field(default_factory=list)

    @property
    def errors(self) -> NDArray:
        """The error of each parameter."""
        return np.maximum(self.below, self.above)

    @property
    def cost_error(self) -> float:
        """The error of the least cost. A convex cost falls within the box by less than it rises."""
        # The points that were not ruled out reach half way across, or more.
        unsure = [_GAP * abs(t.cost - self.best.cost) + t.error for t in self.inside]
        return self.best.error + self.margin + max([self.rise, *unsure])

    @property
    def is_pole(self) -> bool:
        """Whether the cost falls without settling, up to a point or up to unsolved points."""
        both = any((index, -side) in self.jumps + self.failures for index, side in self.jumps)
        return both or math.isinf(self.rise)

    def holds(self, point: NDArray) -> bool:
        """Tell whether `point` lies in the box."""
        offset = point - self.best.point
        return bool(((offset >= -self.below) & (offset <= self.above)).all())


def unresolved(landscape: Landscape, best: Trial) -> float:
    """Return by how much the cost changes over the last steps of a local search."""
    steps = np.diag(landscape.resolution(best.point)) * (4 if len(best.point) < 3 else 25)
    inward = np.where(best.point - landscape.lo < landscape.hi - best.point, 1, -1)

    def change(step: NDArray) -> float:
        return abs(landscape(best.point + step).cost - best.cost)

    total = 0.0
    for step in inward * steps:
        # A large change that does not grow with the step is a jump, or an unsolved point.
        for way in (step, -step):
            size = change(way)
            if size <= landscape.aim * abs(best.cost) or 2 * size < change(_NARROWER * way):
                total += size
                break
    return total


def enclose(landscape: Landscape, best: Trial) -> Enclosure:
    """Return the enclosure of `best`, or of a better point that its profiles lead to."""
    for move in range(_MOST_MOVES + 1):
        count = len(best.point)
        box = Enclosure(best, unresolved(landscape, best), np.zeros(count), np.zeros(count))
        for index in range(count):
            landscape.stage, landscape.done = "bounding the errors", index / count
            known = len(box.inside)
            box.below[index], box.above[index] = (_reach(landscape, box, index, s) for s in (-1, 1))
            lowest = min([best, *box.inside[known:]], key=lambda trial: trial.cost)
            if move < _MOST_MOVES and (better := _follow(landscape, box, index, lowest)):
                best, landscape.rough = better, True
                break
        else:
            break
    return box


def _others(point: NDArray, index: int) -> list[int]:
    return [other for other in range(len(point)) if other != index]


def _profile(
    landscape: Landscape, best: Trial, known: list[Trial], index: int, x: float, reading: float
) -> Trial:
    """Return the best point with one parameter at `x`. It starts on the line to a `known` one."""
    step, scales = x - best.point[index], landscape.scales(best.point)
    start = best.point.copy()
    guides = [t.point - start for t in known if not t.failure and t.point[index] != start[index]]
    if guides:
        guide = min(guides, key=lambda offset: abs(offset[index] - step))
        start += guide * np.clip(step / guide[index], -_WIDER, _WIDER)
    start[index] = x
    start = np.clip(start, landscape.lo, landscape.hi)
    radius = scales * min(abs(step) / scales[index], 0.25)
    found = descend(landscape, start, radius, _others(start, index), reading)
    known.append(found)
    return found


def _reach(landscape: Landscape, box: Enclosure, index: int, side: int) -> float:
    """Return how far the optimum may lie to one `side` of the best point, in one parameter."""
    best, tol = box.best, landscape.aim
    x, scale = best.point[index], landscape.scales(best.point)[index]
    end = (landscape.hi if side > 0 else landscape.lo)[index]
    room, finest = abs(end - x), _NARROWER * landscape.resolution(best.point)[index]
    if room <= finest:
        return room
    aim = max(math.sqrt(tol) * scale / 4, finest)
    allowed = math.inf if landscape.search.targets else tol * abs(best.cost) / 4
    inner, outer, rise, is_sharp = 0.0, math.inf, math.nan, True
    distance, bound, known, is_jump = aim, best, list[Trial](), False
    # With many parameters each point of a profile is dear, and only a constraint asks for more.
    is_dear = len(best.point) > 2 and not (landscape.search.targets or len(landscape.units))
    rises: list[float] = []
    while True:
        distance = min(distance, room)
        place = end if distance == room else x + side * distance
        found = _profile(landscape, best, known, index, place, POSSIBLY)
        if landscape.is_worse(found, best, POSSIBLY, box.margin):
            change = 0.0 if found.failure else abs(found.cost - best.cost)
            # At a smooth optimum the rise is quadratic. At a constraint or a kink it is linear.
            is_smooth = outer < math.inf and change <= rise * (distance / outer) ** 1.5
            is_sharp = landscape.rank(found, POSSIBLY)[0] != FEASIBLE or not is_smooth
            is_jump = change > rise / 2 and distance < outer / 8
            outer, rise, bound = distance, change, found
            rises += [change] * (not inner)
        else:
            box.inside.append(found)
            inner = distance
            if distance == room:
                return room
            is_sharp &= landscape.rank(bound, POSSIBLY)[0] != FEASIBLE or outer < aim
        is_met = rise <= allowed and outer <= (2 * tol * scale if is_sharp and not is_dear else aim)
        if is_met or outer <= max(_GAP * inner, finest):
            box.outside.append(bound)
            box.jumps += [(index, side)] * bool(is_jump and not inner and rise > allowed)
            box.failures += [(index, side)] * bool(bound.failure)
            box.rise = max(
                box.rise, 0.0 if inner or (is_jump and rise > allowed) else rise + bound.error
            )
            if _is_cusp(rises, best.error):
                box.rise = max(box.rise, _depth_of_cusp(landscape, best, index))
            return outer
        if outer == math.inf:
            distance *= _WIDER
        else:
            distance = math.sqrt(inner * outer) if inner else outer / _NARROWER


def _is_cusp(rises: list[float], noise: float) -> bool:
    """Tell whether the `rises` at shrinking distances fall more slowly than at a kink."""
    falls = -np.diff(rises)[-3:]
    return bool(((falls[1:] > _CUSP_RATIO * falls[:-1]) & (falls[1:] > 4 * noise)).any())


def _depth_of_cusp(landscape: Landscape, best: Trial, index: int) -> float:
    """Return how far the cost may fall below the best, or infinity if its profile does not settle.

    Most of the fall lies nearer than any search looks. At |x|**0.1 the falls over shrinking
    distances have a fixed ratio q, and sum to ``1 / (1 - q)`` times the first (Aitken). At a
    sharper cusp, such as 1/log|x|, that factor grows by some s with each distance. The sum is then
    larger by ``1 / (1 - s)``, and infinite from s = 1 on (Raabe).
    """
    x, distances = best.point[index], _CUSP_STEPS * landscape.resolution(best.point)[index]
    lines = []
    for places in (x - distances, x + distances):
        if landscape.lo[index] <= places[0] <= landscape.hi[index]:
            known = list[Trial]()
            line = [_profile(landscape, best, known, index, own, POSSIBLY) for own in places]
            if all(landscape.rank(trial, POSSIBLY)[0] == FEASIBLE for trial in line):
                lines.append([trial.cost - best.cost for trial in line])
    if not lines:
        return 0.0
    rises = np.mean(lines, axis=0)  # in which the best point's offset from the cusp cancels
    falls = -np.diff(rises)
    if min(falls.min(), np.abs(np.diff(falls)).min()) <= 4 * best.error:
        return 0.0
    before, factor = falls[:-1] / (falls[:-1] - falls[1:])
    doubt = 8 * best.error * factor**2 / falls[-1]
    if min(before, factor) < 0 or factor - before > _MOST_GROWTH + doubt:
        return math.inf
    growth = np.clip(factor - before + doubt, 0, _MOST_GROWTH)
    return 2 * float(falls[-1] * (factor / (1 - growth) - 1) - rises[-1])


def _follow(landscape: Landscape, box: Enclosure, index: int, lowest: Trial) -> Trial | None:
    """Return a better point along a profile, if its `lowest` point suggests that there is one."""
    best = box.best
    if not landscape.is_worse(best, lowest, POSSIBLY, box.margin):
        return None
    known = [lowest]

    def at(point: NDArray) -> Trial:
        if point[index] == best.point[index]:
            return best
        return _profile(landscape, best, known, index, point[index], SURELY)

    radius = abs(lowest.point[index] - best.point[index])
    found = along(landscape, lowest.point, index, radius, SURELY, at)
    return found if landscape.is_worse(best, found, SURELY, box.margin) else None
