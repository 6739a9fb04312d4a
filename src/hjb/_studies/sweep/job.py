"""Solve one point of a sweep, and turn whatever happens into a row."""

import contextlib
import dataclasses
import math
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hjb._budget import limited
from hjb._errors import HJBWarning, InputError, SolveError, collect_warnings
from hjb._results import Estimate, Solution, progress
from hjb._results.on_demand import OnDemand
from hjb._solvers import make_settings, solve_with
from hjb._statements.problem import Problem
from hjb._statements.studies import check_studies
from hjb._statements.variation import change
from hjb._studies.explicit import distance, explicit_reports
from hjb._studies.sweep import cells
from hjb._studies.sweep.anchors import Anchors, anchor_of
from hjb._studies.sweep.snapshot import Held
from hjb._studies.sweep.table import INTERRUPTED, OK, Outcome

_LONGEST_MESSAGE = 1000


@dataclass(frozen=True)
class Job:
    """What is done at every point. It is sent to each worker once."""

    problem: Problem
    measure: Callable[[Any], Any] | None
    exact: bool
    window: Any
    held: Sequence[Any]
    anchors: Anchors | None = None

    def __call__(self, values: Mapping[str, Any]) -> Outcome:
        """Return the outcome at the point with these values. Only Ctrl-C gets through."""
        key = repr(anchor_of(values)) if self.anchors else ""
        values = {n: self.held[v.place] if type(v) is Held else v for n, v in values.items()}
        with collect_warnings() as messages, warnings.catch_warnings(), progress.listening(None):
            warnings.simplefilter("ignore", HJBWarning)
            try:
                problem, start = change(self.problem, values), None
                if self.anchors:
                    start = self.anchors.start(self.problem, key, anchor_of(values), self.window)
                outcome = self._solve(problem, start)
            except InputError as error:
                outcome = Outcome(f"bad input: {error}")
            except SolveError as error:
                outcome = Outcome(f"not solved: {error}")
            except MemoryError:
                outcome = Outcome(f"{INTERRUPTED}: there was not enough memory")
            except Exception as error:
                outcome = Outcome(f"failed: {type(error).__name__}: {error}")
        outcome.status = outcome.status[:_LONGEST_MESSAGE]
        outcome.warnings = " ".join(messages)[:_LONGEST_MESSAGE]
        return outcome

    def _solve(self, problem: Problem, start: Any) -> Outcome:
        began = time.monotonic()
        check_studies(problem)
        settings = make_settings(problem, window=self.window)
        solution = solve_with(problem, dataclasses.replace(settings, start=start))
        # Some solutions work when they are read. All their reads share the point's time.
        rest = limited(math.inf, problem.settings.time_limit, time.monotonic() - began)
        with rest if isinstance(solution, OnDemand) else contextlib.nullcontext():
            status, results = (OK, self.measure(solution)) if self.measure else _reports(solution)
        if not isinstance(results, Mapping):
            results = {"value": results}
        exact = explicit_reports(problem, solution.reports) if self.exact else {}
        return Outcome(
            status, {n: _cells(n, result, exact.get(n)) for n, result in results.items()}
        )


def without_time_limit(problem: Problem) -> Problem:
    """Return the problem less its time limit, which is no part of what is computed."""
    if "time_limit" not in problem.solver:
        return problem
    with warnings.catch_warnings(action="ignore", category=HJBWarning):
        return problem.replace(
            solver={k: v for k, v in problem.solver.items() if k != "time_limit"}
        )


def _reports(solution: Solution) -> tuple[str, dict[str, Estimate]]:
    """Return the status and the reports. One that does not exist leaves the others standing."""
    try:
        return OK, solution.report()
    except SolveError as error:
        status = f"not solved: {error}"
    results: dict[str, Estimate] = {}
    for report in solution.reports[::-1] if len(solution.reports) > 1 else ():
        try:
            results = {report.name: solution._result(report)} | results
        except SolveError as error:
            status = f"not solved: report.{report.name}: {error}"
    return status, results


def _cells(name: Any, result: Any, exact: Any) -> list[dict[str, str]]:
    """Return the cells of each of a report's values, by the ending of their columns' names."""
    if (
        not isinstance(name, str)
        or not name
        or cells.text(name).lstrip("'") != name
        or name[0] in "=+-@"
    ):
        raise InputError(f"report: {name!r:.60} cannot head a column. Begin it with a letter.")
    entries = result if isinstance(result, list | tuple) else [result]
    pairs = [(e.value, e.error) if isinstance(e, Estimate) else (e, np.nan) for e in entries]
    try:
        arrays = [np.array(np.broadcast_arrays(*pair), float).reshape(2, -1) for pair in pairs]
    except (TypeError, ValueError):
        raise InputError(
            f"measure: {name} is {result!r:.60}, not an Estimate or numbers."
        ) from None
    values, errors = np.hstack([np.empty((2, 0)), *arrays])
    # A report with no values, such as a policy without thresholds, still has its columns.
    count = max(len(values), 1, 0 if exact is None else len(exact))
    values, errors = _padded(values, count), _padded(errors, count)
    rows = [
        {"": cells.number(value), "_error": cells.error(error, value)}
        for value, error in zip(values.tolist(), errors.tolist(), strict=True)
    ]
    if exact is not None:
        gaps = distance(values, _padded(exact, count))
        gaps[np.flatnonzero(np.isnan(exact))] = np.nan  # The formula says nothing there.
        for row, truth, gap in zip(rows, _padded(exact, count), gaps, strict=True):
            row |= {"_exact": cells.number(truth), "_true_error": cells.number(float(f"{gap:.3g}"))}
    return rows


def _padded(values: Any, count: int) -> Any:
    return np.concatenate([values, np.full(count - len(values), np.nan)])
