"""`Simulation`: the results of running the process itself."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from hjb._errors import InputError, warn
from hjb._results import Estimate, Solution, progress
from hjb._statements.control import ControlProblem
from hjb._statements.criteria import Average
from hjb._statements.requests import Report
from hjb._studies.simulate import histories
from hjb._studies.simulate.density import densities
from hjb._studies.simulate.estimator import Result, estimate
from hjb._studies.simulate.experiment import Experiment, Start
from hjb._studies.simulate.moments import Moments
from hjb._studies.simulate.questions import Trial, density_points
from hjb._studies.simulate.small_jumps import estimate_limit
from hjb._studies.simulate.time_average import time_average

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


def whole_number(value: Any, key: str, least: int) -> int:
    """Return `value` if it is a whole number, `least` or more."""
    number = isinstance(value, int | float | np.integer) and not isinstance(value, bool)
    if not (number and least <= value < np.inf and value == int(value)):
        raise InputError(f"{key} must be a whole number, at least {least}, not {value!r:.60}.")
    return int(value)


class Simulation(Solution):
    """Simulated expectations, as `simulate` returns them.

    `report` gives them. Each error covers sampling at 99.9%, what no path met, and the bias
    of the time step and of giving up paths that do not end. It is infinite if nothing in the model
    bounds what rare paths are paid.

    Attributes
    ----------
    paths, seed : int
    skipped : list of str
        The reports that are not expectations.
    """

    def __init__(
        self,
        problem: Any,
        reports: Sequence[Report],
        trials_at: Callable[[int], Mapping[str, Sequence[Trial]]],
        paths: int,
        seed: int,
    ) -> None:
        super().__init__(problem, problem.settings, "simulation")
        # The trials differ by level only where the small jumps of a Levy density are replaced.
        self._trials_at = functools.cache(trials_at)
        trials = self._trials_at(1)
        self.paths, self.seed = paths, seed
        self.skipped = [report.name for report in reports if report.name not in trials]
        self._kept = [report for report in reports if report.name in trials]
        self._trials, self._terms = trials, problem.terms
        self._results: dict[str, list[Result]] = {}
        self._densities: dict[tuple[str, int], list[Result]] = {}
        self._moments: dict[tuple, Moments] = {}
        self.notes += getattr(problem.terms, "notes", ())
        if self.skipped:
            self.notes.append(f"Skipped, as not expectations: {', '.join(self.skipped)}.")

    @property
    def reports(self) -> Sequence[Report]:
        """The reports that were simulated."""
        return self._kept

    def _compute(self, report: Report) -> Estimate:
        total = sum(map(len, self._trials.values()))
        results = self._results[report.name] = []
        trials = self._trials[report.name]
        for point in range(len(trials)):
            progress.report("simulating", sum(map(len, self._results.values())) / total)
            run = functools.partial(self._at_level, report, point)
            results.append(estimate_limit(run, self.paths) if self.problem._is_cut else run(1))
        stationary = any(isinstance(own.terms.criterion, Average) for own, _ in trials)
        if stationary and np.isinf(results[0].error):
            warn(
                f"report.{report.name}: the paths did not forget their starts in the time that "
                "was run. The average may depend on the start, be infinite, or take far longer."
            )
        else:
            self._remark(report.name, results)
        return Estimate([r.value for r in results], [r.error for r in results])

    def sensitivity(self, report: Any, to: str) -> Estimate:
        """Refuse, since derivatives come from solves."""
        raise InputError("sensitivity needs a solution, and not a simulation. Call hjb.solve.")

    def _at_level(self, report: Report, point: int, level: int) -> Result:
        trial = self._trials_at(level)[report.name][point]
        if report.of not in ("density", "atoms"):
            return self._estimate(report.of, *trial, level)
        if (report.name, level) not in self._densities:  # one run of paths serves every point
            assert isinstance(self.problem, ControlProblem)
            points = density_points(self.problem, report)
            self._densities[report.name, level] = densities(*trial, points, self.paths, self.seed)
        return self._densities[report.name, level][point]

    def _estimate(self, of: str, experiment: Experiment, start: Start, level: int) -> Result:
        if isinstance(experiment.terms.criterion, Average):
            return time_average(experiment, start, self.paths, self.seed)
        if experiment.terms.criterion is None:
            return estimate(experiment, start, self.paths, self.seed)
        key = id(experiment.policy), start.x.tobytes(), start.t, start.regimes.tobytes(), level
        moments = self._moments.setdefault(key, Moments(experiment, start, self.paths, self.seed))
        return getattr(moments, "value" if of == "policy_value" else of)

    def _vague(self, name: str) -> list[bool]:
        """Tell at which points of a report the error exceeds all that any path was paid."""
        return [result.error > result.largest_payoff for result in self._results[name]]

    def _remark(self, name: str, results: Sequence[Result]) -> None:
        if any(not result.hits and not result.value and result.error for result in results):
            self.notes.append(f"{name}: where it is 0 no path was paid, and the error is a bound.")
        if any(np.isinf(result.error) for result in results):
            warn(
                f"report.{name}: nothing in the model bounds what rare paths would be paid, so "
                "the mean of those that were run has no finite error. The value may be infinite."
            )
        if any(np.inf > r.cutoff > max(2 * r.sampling, 1e-3 * abs(r.value)) for r in results):
            warn(
                f"report.{name}: paths had to be given up while they still mattered, which makes "
                "up most of the error. More paths will not reduce it."
            )

    def _heading(self) -> str:
        model = self.problem.model
        name = model.name if model else f"{self.problem.kind} problem"
        return f"{name}, simulation of {self.paths:,} paths, seed {self.seed}"

    def to_frame(self) -> "pd.DataFrame":
        """Return a row for each number, with the three parts of its error."""
        frame = super().to_frame()
        results = [result for results in self._results.values() for result in results]
        for part in ("sampling", "step", "cutoff"):
            frame[f"{part}_error"] = [getattr(result, part) for result in results]
        return frame

    @functools.cached_property
    def _shown(self) -> Trial:
        """The trial to draw: the middle one of the first report's whose paths get under way."""
        name = self._kept[0].name
        trials = [
            t for t, r in zip(self._trials[name], self._results[name], strict=True) if r.moved
        ]
        trials = trials or list(self._trials[name])
        return trials[(len(trials) - 1) // 2]

    @functools.cached_property
    def _endings(self) -> dict[str, NDArray]:
        ended = histories.endings(*self._shown, self.paths, self.seed)
        return ended | {"event": self._named(ended["event"])}

    def _named(self, events: NDArray) -> NDArray:
        if self.problem.kind != "ruin":
            return events
        capped = np.isfinite(self._shown[0].process.states[0].hi)
        return np.where(events == "exit", "ruin or maximum" if capped else "ruin", events)

    def end_times(self) -> "pd.DataFrame":
        """Return the law of the time of ruin, exit or stopping, from the start of `sample_paths`.

        Returns
        -------
        DataFrame
            A row for each path that ended, in order of ``t``, with the ``event`` that ended it
            and its ``probability``. The running sum of those is the distribution function.
        """
        import pandas as pd

        return pd.DataFrame(self._endings)

    def sample_paths(self, count: int = 6, until: float | None = None) -> "pd.DataFrame":
        """Return some paths from the middle point of the first report.

        Parameters
        ----------
        count : int
        until : float, optional
            The last time. By default, one by which most of what matters has happened.

        Returns
        -------
        DataFrame
            With the columns ``path``, ``t``, the states, ``regime`` if there are any, and
            ``event``: a jump, an ending, the name of an action, or empty for an ordinary step.
        """
        import pandas as pd

        count, (experiment, start) = whole_number(count, "count", 1), self._shown
        if until is None:
            until = histories.natural_span(experiment, start, self._endings)
        until = self.problem.scope.number(until, "until", least=start.t)
        columns = histories.sample_paths(experiment, start, count, until, self.seed)
        columns["event"] = self._named(columns["event"])
        if names := self.problem.scope.regimes:
            visible = getattr(self._terms, "visible", np.arange(len(names)))
            columns["regime"] = np.array(names)[visible[columns["regime"]]]
        else:
            del columns["regime"]
        return pd.DataFrame(columns)

    def plot(self, path: Any = None, **options: Any) -> "Figure":
        """Draw `sample_paths` (which takes the options) and `end_times`; save them to `path`."""
        from hjb._plots import draw

        return draw("simulation", self, path, **options)
