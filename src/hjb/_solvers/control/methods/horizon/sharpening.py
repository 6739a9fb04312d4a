"""Solve again for the points of a read that the probes of the first solve did not stand for.

Refinement judges a window at a few probes. If it is many times wider than the state moves, all
that happens may lie between two of them. And marches that are designed for time 0 step over the
moments just before a date, in which a kink has hardly spread, so their differences say nothing of
the error there. Both cost a further solve only once such a point is read.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hjb._errors import SolveError, warn
from hjb._results import Estimate
from hjb._solvers.control.equation.points import Points, select
from hjb._solvers.control.methods.horizon.estimates import MarchEstimates
from hjb._solvers.control.methods.horizon.spread import Spread
from hjb._solvers.control.methods.horizon.target import Target, target_among

#: Of the least time before a date that a target has. Steps are even in the root of that time, so
#: the coarser marches cross this much in about three: too few to interpolate clear of the kink.
_UNRESOLVED = 0.04
_FELT = np.array([-32, -8, -2, 0, 2, 8, 32])  # standard deviations, as far as a normal tail goes
_ROUNDING = 1e-14  # of the largest value in the window
_MOST_SOLVES = 3  # that one read may start, and that are kept for later reads


class Solved(NamedTuple):
    """The estimates for a target, and which points lie beyond their reach."""

    target: Target
    estimates: MarchEstimates
    unserved: Callable[[Points], NDArray]


class Sharpener:
    """Improves the reads of a `first` solve, in place, from further runs of `solve`."""

    def __init__(self, first: Solved, solve: Callable[[Target], Solved]) -> None:
        self._first, self._solve = first, solve
        self._goal, self._name = first.estimates.design.layout.goal, first.estimates.name
        self._dates = np.union1d(first.estimates.terms.dates, [first.estimates.terms.horizon])
        self._kept: list[Solved] = []
        self._gave_up = False

    def between_probes(self, at: Points, found: Estimate) -> None:
        """Make the values within the window meet the tolerance."""
        (which,) = np.nonzero(self._first.target.between_probes(self._name, at))
        which, kept, solves = which[self._misses(at, found, which)], self._kept.copy(), 0
        while len(which) and (kept or not self._gave_up):
            own, solves = select(at, which), solves + (not kept)
            worst = int((found.error[which] / (np.abs(found.value[which]) + 1e-300)).argmax())
            try:
                source = kept.pop() if kept else self._further(own, worst)
            except SolveError:
                solves = _MOST_SOLVES
            else:
                served = which[~source.unserved(own)]
                _improve(found, served, source.estimates.value, at)
            before, which = len(which), which[self._misses(at, found, which)]
            if len(which) and solves and (solves == _MOST_SOLVES or len(which) == before):
                self._gave_up = True
                warn(
                    f"Some values near {self._name} = {at[self._name][which[0]]:.3g} miss the "
                    "tolerance, even after a solve for those points. Their stated errors hold."
                )

    def before_dates(self, at: Points, found: Estimate, order: int) -> None:
        """Replace the values or derivatives at times that the marches step over."""
        (which,) = np.nonzero(self._too_soon(self._first, at) & (found.error > 0))
        if len(which) and self._starts_rough():
            own = select(at, which)
            usable = (s for s in self._kept if not (self._too_soon(s, own) | s.unserved(own)).any())
            source = next(usable, None) or self._further(own, *self._latest(own))
            new = source.estimates.value(own, order)
            found.value[which], found.error[which] = new.value, new.error

    def _starts_rough(self) -> bool:
        """Return whether the horizon or a date may leave a kink, or a clash with an end's data."""
        terms, (state,) = self._goal.problem.terms, self._goal.problem.process.states
        given = any(end.kind != "natural" for end in (state.lower, state.upper))
        knots = self._first.estimates.fields[-1].knots
        return bool(len(knots) or given or terms.action_names or len(terms.dates))

    def _further(self, at: Points, *needed: int) -> Solved:
        solved = self._solve(target_among(self._name, at, *needed))
        self._kept = [*self._kept, solved][-_MOST_SOLVES:]
        return solved

    def _time_left(self, at: Points) -> tuple[NDArray, NDArray]:
        """Return the next date's index, and the time to it, which is infinite on the date."""
        index = np.minimum(np.searchsorted(self._dates, at["t"]), len(self._dates) - 1)
        left = self._dates[index] - at["t"]
        return index, np.where(left > 0, left, np.inf)

    def _latest(self, at: Points) -> list[int]:
        """Return the last of the points before each date."""
        index, left = self._time_left(at)
        order = np.argsort(left)
        return list(order[np.unique(index[order], return_index=True)[1]])

    def _too_soon(self, solved: Solved, at: Points) -> NDArray:
        least = np.diff(self._dates, prepend=0.0)
        np.minimum.at(least, *self._time_left(solved.target.probes))
        index, left = self._time_left(at)
        return left < _UNRESOLVED * least[index]

    def _misses(self, at: Points, found: Estimate, which: NDArray) -> NDArray:
        """Return `which` values miss the tolerance, and are not nearly 0 beside those around."""
        settings, problem = self._goal.settings, self._goal.problem
        size, error = np.abs(found.value[which]), found.error[which]
        misses = error > settings.atol + settings.tol * size
        if misses.any():
            own, finest = select(at, which[misses]), self._first.estimates.fields[-1]
            x = own[self._name]
            near = x + _FELT[:, None] * Spread(problem).length(x, problem.terms.horizon)
            around = [finest.value({**own, self._name: y}) for y in near.clip(*finest.x[[0, -1]])]
            largest = np.abs(finest.value(self._first.target.probes)).max()
            nil = settings.tol * np.abs(around).max(axis=0) + _ROUNDING * largest
            misses[misses] = (size + error)[misses] > nil
        return misses


def _improve(
    found: Estimate, which: NDArray, read: Callable[[Points], Estimate], at: Points
) -> None:
    """Take what `read` gives at some of the points, wherever its error is the smaller."""
    if len(which):
        new = read(select(at, which))
        better = new.error < found.error[which]
        found.value[which[better]] = new.value[better]
        found.error[which[better]] = new.error[better]
