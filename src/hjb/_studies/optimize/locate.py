"""The search as a whole: survey the box, descend into each valley, and enclose the best point."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hjb._errors import InputError, SolveError
from hjb._results import Estimate
from hjb._studies.optimize.descent import descend, nelder_mead
from hjb._studies.optimize.enclosure import Enclosure, enclose, unresolved
from hjb._studies.optimize.landscape import FEASIBLE, POSSIBLY, SURELY, Landscape, Trial
from hjb._studies.optimize.scan import MOST_STARTS, crossings, scan
from hjb._studies.tables import place

#: The tolerance is lowered by this factor, at most so many times, while an aim is missed. The
#: error of a smooth optimum is the root of that of the cost.
_TIGHTENING, _TIGHTENINGS = 100.0, 2


@dataclass
class Located:
    """The enclosure of the best point, the points that are as good, and a count of valleys."""

    box: Enclosure
    ties: list[Trial]
    valleys: int


def locate(landscape: Landscape) -> Located:
    """Search the box. Raise if no point is solved or feasible, or if a target is out of reach."""
    survey, starts = scan(landscape)
    if not starts:
        failures = [trial for trial in survey if isinstance(trial.failure, SolveError)] or survey
        trial = failures[len(failures) // 2]
        kind = InputError if isinstance(trial.failure, InputError) else SolveError
        raise kind(
            f"No point of the box was solved. At {place(landscape.values(trial.point))}: "
            f"{trial.failure}"
        )
    found = _descend_all(landscape, [(s.trial.point, s.radius) for s in starts[:MOST_STARTS]])
    if landscape.search.targets:
        more = [(s.trial.point, s.radius) for s in crossings(landscape, survey, found)]
        found += _descend_all(landscape, more) if more else []
    for tightening in range(_TIGHTENINGS + 1):
        best, rivals = _choose(landscape, found)
        is_feasible = landscape.rank(best)[0] == FEASIBLE
        box = enclose(landscape, best) if is_feasible else None
        if box is not None:
            best = box.best
            rivals = [t for t in rivals if not landscape.is_worse(t, best, SURELY, box.margin)]
            rivals = [t for t in rivals if not box.holds(t.point)]
            if not rivals and not missed_aims(landscape, box).any():
                break
        elif landscape.rank(best, POSSIBLY)[0] != FEASIBLE:
            break
        if tightening == _TIGHTENINGS or not _tighten(landscape, best):
            break
        radius = landscape.scales(best.point) * np.sqrt(landscape.aim)
        radius = radius if box is None else np.minimum(box.errors, 100 * radius) + radius / 100
        found = _descend_all(landscape, [(trial.point, radius) for trial in (best, *rivals)])
    if box is None:
        raise _infeasible(landscape, best)
    _check_reached(landscape, box, survey)
    if box.is_pole:
        raise SolveError(
            f"There is no optimum: {landscape.search.terms[0].text} does not settle toward "
            f"{place(landscape.values(best.point))}, where it has reached {best.terms[0]}. It may "
            f"be unbounded. Narrow the ranges.{passed_over(landscape, ' ')}"
        )
    return Located(box, _distinct(landscape, rivals), len(starts))


def missed_aims(landscape: Landscape, box: Enclosure) -> NDArray:
    """Return which parameters have an error above the root of the tolerance."""
    size = np.abs(box.best.point)
    size = np.where(size > box.errors, size, landscape.hi - landscape.lo)
    return box.errors > np.sqrt(landscape.aim) * size


def _descend_all(landscape: Landscape, starts: list[tuple[NDArray, NDArray]]) -> list[Trial]:
    free, found = list(range(len(landscape.lo))), []
    for index, (point, radius) in enumerate(starts):
        landscape.stage, landscape.done = "descending", index / len(starts)
        found.append(descend(landscape, point, radius, free, SURELY))
    best = min(found, key=landscape.rank)
    # With two parameters a profile is a line search, which no kink stalls. With more it is not.
    if len(free) > 2 and not (landscape.is_matched(best) or best.failure):
        other = nelder_mead(landscape, best, landscape.scales(best.point) / 100, free, SURELY)
        landscape.rough |= landscape.is_worse(best, other, SURELY, unresolved(landscape, other))
        found[found.index(best)] = other
    return found


def _choose(landscape: Landscape, found: list[Trial]) -> tuple[Trial, list[Trial]]:
    """Return the best point and its equals. Of equals, the nearest to the problem's own wins."""
    best = min(found, key=landscape.rank)
    if landscape.rank(best)[0] != FEASIBLE or len(found) == 1:
        return best, []
    feasible = [trial for trial in found if landscape.rank(trial)[0] == FEASIBLE]
    equal = [
        trial
        for trial in feasible
        if not landscape.is_worse(trial, best, SURELY)
        or not landscape.is_worse(trial, best, SURELY, unresolved(landscape, trial))
    ]
    own = np.clip(landscape.search.start, landscape.lo, landscape.hi)
    equal.sort(key=lambda t: float(np.linalg.norm((t.point - own) / (landscape.hi - landscape.lo))))
    return equal[0], equal[1:]


def _tighten(landscape: Landscape, best: Trial) -> bool:
    """Lower the tolerance of the solves, if that makes them more accurate at the best point."""
    before = landscape.tol
    inexact = best.terms.error > 0
    with np.errstate(all="ignore"):
        reached = np.max(best.terms.error / np.abs(best.terms.value), where=inexact, initial=0.0)
    landscape.tol = landscape.neighbours.tightened(min(before, float(reached)), _TIGHTENING)
    if inexact.any() and landscape.tol < min(before, reached):
        again = landscape(best.point)
        if not again.failure and (again.terms.error < best.terms.error / 3).any():
            return True
    landscape.tol = before
    return False


def _distinct(landscape: Landscape, trials: list[Trial]) -> list[Trial]:
    kept: list[Trial] = []
    for trial in trials:
        near = 4 * np.sqrt(landscape.aim) * landscape.scales(trial.point)
        kept += [trial] * all((np.abs(trial.point - other.point) > near).any() for other in kept)
    return kept


def _infeasible(landscape: Landscape, nearest: Trial) -> SolveError:
    search, k = landscape.search, int(landscape.excess(nearest, SURELY).argmax())
    sides = [
        f"{search.terms[i].text} is {nearest.terms[i]}"
        for i in (2 * k + 1, 2 * k + 2)
        if search.terms[i].reports or search.terms[i].parameters
    ]
    is_sure = landscape.rank(nearest, POSSIBLY)[0] != FEASIBLE
    return SolveError(
        f"No point of the box {'meets' if is_sure else 'can be shown to meet'} "
        f"{' and '.join(search.constraints)}. The nearest is "
        f"{place(landscape.values(nearest.point))}{', where ' * bool(sides)}{' and '.join(sides)}. "
        f"Widen the ranges, or loosen the constraint.{passed_over(landscape, ' ')}"
    )


def _check_reached(landscape: Landscape, box: Enclosure, survey: list[Trial]) -> None:
    """Refuse a calibration that has no solution, unless it is one of least squares."""
    search, best = landscape.search, box.best
    if len(search.targets) != len(search.names):
        return
    targets = np.array(search.targets)
    misfit = best.terms.value - targets
    allowed = 2 * best.terms.error + landscape.aim * np.abs(targets)
    allowed += landscape.neighbours.settings.atol
    # No relative tolerance applies to a target of 0. It is met if the number passes through it.
    around = np.array([t.terms.value - targets for t in (best, *box.outside) if not t.failure])
    typical = np.median([np.abs(t.terms.value) for t in survey if not t.failure], axis=0)
    passes = (around.min(axis=0) < 0) & (around.max(axis=0) > 0) | (len(targets) > 1)
    allowed += np.where((targets == 0) & passes, landscape.aim * typical, 0.0)
    if (np.abs(misfit) > allowed).any():
        wanted = [f"{term.text} = {x:g}" for term, x in zip(search.terms, targets, strict=True)]
        got = [f"{term.text} is {best.terms[i]}" for i, term in enumerate(search.terms)]
        raise SolveError(
            f"No point of the box gives {' and '.join(wanted)}. The nearest is "
            f"{place(landscape.values(best.point))}, where {' and '.join(got)}. Widen the ranges, "
            f"or change the target.{passed_over(landscape, ' ')}",
            Estimate(best.point, np.inf),
        )


def passed_over(landscape: Landscape, lead: str = "") -> str:
    """Return a sentence about the points that could not be solved, if there are any."""
    failed = [trial for trial in landscape.trials if trial.failure]
    if not failed:
        return ""
    return (
        f"{lead}{len(failed)} of {len(landscape.trials)} points could not be solved, and were "
        f"passed over. The first is {place(landscape.values(failed[0].point))}: {failed[0].failure}"
    )
