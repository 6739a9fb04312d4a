"""`Optimum`: the best parameters, and the problem's reports there."""

import contextlib
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from hjb._errors import InputError, SolveError, warn
from hjb._results import Estimate, Solution, progress
from hjb._solvers import solve_with
from hjb._statements.requests import Report
from hjb._statements.search import Term
from hjb._statements.variation import change
from hjb._studies.explicit import distance
from hjb._studies.optimize.enclosure import Enclosure
from hjb._studies.optimize.landscape import Landscape
from hjb._studies.optimize.locate import Located, missed_aims, passed_over
from hjb._studies.optimize.scan import MOST_STARTS
from hjb._studies.tables import place

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Optimum(Solution):
    """What `optimize` and `calibrate` return.

    `report` gives the parameters and the problem's reports at the optimum. Their errors cover the
    values at the true optimum, so those of the reports include what the parameters' errors add.

    Attributes
    ----------
    problem : Problem
        The problem with the best parameters.
    solution : Solution
        Its solution, whose own errors take those parameters as exact.
    parameters : dict of Estimate
    objective : Estimate or None
        What was minimised or maximised.
    misfits : dict of Estimate
        For each number of a calibration, its value less its target.
    solves : int
        How many solves the search took.
    """

    def __init__(self, landscape: Landscape, located: Located, wanted: Sequence[str]) -> None:
        search, box, neighbours = landscape.search, located.box, landscape.neighbours
        values = landscape.values(box.best.point)
        self.solution = solve_with(change(neighbours.problem, values), neighbours.settings)
        super().__init__(self.solution.problem, neighbours.settings, self.solution.method)
        self.levels = self.solution.levels
        self.parameters = {
            n: Estimate(values[n], e) for n, e in zip(values, box.errors, strict=True)
        }
        self.objective: Estimate | None = None
        self.misfits: dict[str, Estimate] = {}
        self._search, self._trials, self._best = search, landscape.trials, box.best
        self._kinds = [landscape.rank(trial)[0] for trial in landscape.trials]

        results = _reports_across(landscape, box, self.solution, wanted)
        if search.targets:
            self._add_misfits(landscape, box, results)
        else:
            self.objective = Estimate(box.best.terms.value[0], box.cost_error)
            _sharpen(results, search.terms[0], self.objective)
            self._add_binding(landscape, box, results)
        self._kept = [Report(name, "parameter") for name in values]
        self._kept += [r for r in self.solution.reports if r.name in results]
        self._found = self.parameters | results
        if self.objective is not None and search.terms[0].text not in self._found:
            name = "objective" + "_" * ("objective" in self._found)
            self._kept.insert(len(values), Report(name, "objective"))
            self._found[name] = self.objective
        self.solves = neighbours.count + 1
        self.notes[:0] = self.solution.notes
        self._remark(landscape, located)

    @property
    def reports(self) -> Sequence[Report]:
        """What `report` gives: the parameters, an objective that is an expression, and reports."""
        return self._kept

    @property
    def _underlying(self) -> Solution:
        return self.solution

    def _compute(self, report: Report) -> Estimate:
        return self._found[report.name]

    def sensitivity(self, report: Any, to: str) -> Estimate:
        """Refuse: the parameters may stay as they are, or be searched again."""
        raise InputError(
            "sensitivity: to hold the best parameters fixed, call optimum.solution.sensitivity. To "
            'let them move, differentiate a report with of = "optimize" or "calibrate".'
        )

    def _heading(self) -> str:
        first = self._search.terms[0].text
        aim = f"least {first}" if self._search.sign > 0 else f"greatest {first}"
        aim = "calibration" if self._search.targets else aim
        return f"{super()._heading()}: {aim}, in {self.solves} solves"

    def plot(self, path: Any = None, **options: Any) -> "Figure":
        """Draw the points that the search solved, and save the figure to any `path`."""
        from hjb._plots import draw

        return draw("optimum", self, path, **options)

    def _add_misfits(
        self, landscape: Landscape, box: Enclosure, results: dict[str, Estimate]
    ) -> None:
        search, best = self._search, box.best
        is_exact = len(search.targets) == len(search.names)
        near = [] if is_exact else [t for t in map(landscape, _axes(box)) if not t.failure]
        for i, (term, target) in enumerate(zip(search.terms, search.targets, strict=True)):
            found = best.terms[i]
            moved = sum(abs(t.terms.value[i] - found.value) + t.terms.error[i] for t in near)
            error = found.error + (abs(found.value - target) if is_exact else moved)
            self.misfits[term.text] = Estimate(found.value - target, error)
            _sharpen(results, term, Estimate(found.value, error))
        if not is_exact:
            misfits = ", ".join(f"{name} {misfit}" for name, misfit in self.misfits.items())
            self.notes.append(f"The misfits, each a value less its target, are: {misfits}.")

    def _add_binding(
        self, landscape: Landscape, box: Enclosure, results: dict[str, Estimate]
    ) -> None:
        """A constraint that binds on every profile binds at the optimum: its sides are equal."""
        search, best = self._search, box.best
        near = [trial for trial in (best, *box.outside, *box.inside) if not trial.failure]
        for k, words in enumerate(search.constraints):
            slack = max(abs(trial.excess.value[k]) + trial.excess.error[k] for trial in near)
            if slack > 100 * landscape.aim * landscape.units[k]:
                continue
            self.notes.append(f"The constraint {words} binds.")
            for own, other in ((2 * k + 1, 2 * k + 2), (2 * k + 2, 2 * k + 1)):
                if all(trial.terms.value[other] == best.terms.value[other] for trial in near):
                    _sharpen(results, search.terms[own], Estimate(best.terms.value[other], slack))

    def _remark(self, landscape: Landscape, located: Located) -> None:
        search, box = self._search, located.box
        for i, name in enumerate(search.names):
            x, error = box.best.point[i], box.errors[i]
            if missed_aims(landscape, box)[i]:
                warn(
                    f"{name} is less accurate than its aim: within the errors, any value from "
                    f"{x - box.below[i]:.6g} to {x + box.above[i]:.6g} may be as good."
                )
                continue
            for end, word in ((search.lo[i], "lower"), (search.hi[i], "upper")):
                if abs(x - end) <= error:
                    self.notes.append(f"{name} is at the {word} end of its range.")
        if located.ties:
            others = "; ".join(place(landscape.values(trial.point)) for trial in located.ties)
            warn(
                f"The answer is not unique. Within the errors, these are as good: {others}. The "
                "one given is the nearest to the problem's own values. Narrow the ranges to choose."
            )
        if located.valleys > MOST_STARTS:
            warn(
                f"The box has {located.valleys} local optima or more, and only the best "
                f"{MOST_STARTS} were followed. A better one may be missed. Narrow the ranges."
            )
        for trial in [trial for trial in box.outside if trial.failure][:1]:
            warn(
                "The optimum lies beside points that could not be solved, so there may be a better "
                f"one among them. At {place(landscape.values(trial.point))}: {trial.failure}"
            )
        if note := passed_over(landscape):
            self.notes.append(note)


def _axes(box: Enclosure, shares: Sequence[float] = (1.0,)) -> list[Any]:
    """Return the points at which the axes through the best point leave the enclosure."""
    steps = [*np.diag(-box.below), *np.diag(box.above)]
    return [box.best.point + share * step for step in steps for share in shares if step.any()]


def _reports_across(
    landscape: Landscape, box: Enclosure, solution: Solution, wanted: Sequence[str]
) -> dict[str, Estimate]:
    """Return the reports, with errors that take in how they vary across the enclosure."""
    own = {}
    for report in (report for report in solution.reports if report.name in wanted):
        try:
            own[report.name] = solution._result(report)
        except SolveError as error:
            warn(f"report.{report.name} is left out. At the optimum: {error}")

    def read(other: Solution) -> dict[str, Estimate]:
        found = {}
        for report in (report for report in other.reports if report.name in own):
            with contextlib.suppress(SolveError):
                found[report.name] = other._result(report)
        return found

    # Across a wide box a report need not be monotone, and the profiles' points count too.
    is_wide = missed_aims(landscape, box).any()
    points = _axes(box, (0.25, 0.5, 0.75, 1.0) if is_wide else (1.0,)) if own else []
    points += [trial.point for trial in box.inside] if is_wide and own else []
    # For each report and parameter: how far from the own value the true one may be, along that.
    reach = {name: np.zeros((len(box.errors), len(found))) for name, found in own.items()}
    for count, point in enumerate(np.clip(p, landscape.lo, landscape.hi) for p in points):
        progress.report("reports at the optimum", count / len(points))
        try:
            near = landscape.neighbours.read(landscape.values(point), landscape.aim, read)
        except (InputError, SolveError):
            continue
        axis = int(np.argmax(point != box.best.point))
        for name, found in own.items():
            other, gap = near.get(name), np.inf
            if other is not None and other.shape == found.shape:
                gap = distance(other.value, found.value) + np.maximum(other.error - found.error, 0)
            reach[name][axis] = np.maximum(reach[name][axis], gap)
    return {
        name: Estimate(found.value, found.error + reach[name].sum(axis=0))
        for name, found in own.items()
    }


def _sharpen(results: dict[str, Estimate], term: Term, known: Estimate) -> None:
    """Where a term is just a report, use what is `known` of its value at the true optimum."""
    name, index = term.reports.get(term.formula, ("", None))
    if name in results and (index or 0) < len(results[name]):
        found, k = results[name], index or 0
        found.error[k] = min(found.error[k], abs(found.value[k] - known.value) + known.error)
