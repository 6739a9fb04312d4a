"""Compute the reports that solve a problem again: sensitivities, optima and calibrations."""

import math
import time
from weakref import WeakKeyDictionary

import numpy as np

from hjb._budget import limited
from hjb._errors import SolveError
from hjb._results import Estimate, Solution
from hjb._statements.requests import Report, report_table
from hjb._statements.studies import read_search

#: For each solution, what its searches have found. Several reports may read the same one.
_searches: "WeakKeyDictionary[Solution, dict[str, dict[str, Estimate]]]" = WeakKeyDictionary()


def compute(solution: Solution, report: Report) -> Estimate:
    """Return such a report. They all share the time that the solve has left."""
    began = time.monotonic()
    try:
        with limited(math.inf, solution.settings.time_limit, solution._seconds):
            return (_sensitivity if report.of == "sensitivity" else _search)(solution, report)
    except SolveError as error:
        if str(error).startswith("report."):
            raise
        raise SolveError(f"report.{report.name}: {error}") from None
    finally:
        solution._seconds += time.monotonic() - began


def _sensitivity(solution: Solution, report: Report) -> Estimate:
    from hjb._studies.sensitivity import sensitivity

    subject = report.options["report"]
    if report.at and not any(report is own for own in solution.reports):  # at other points
        own = next(entry for entry in solution.reports if entry.name == subject)
        subject = report_table([Report(subject, own.of, report.at, own.options)])[subject]
    return sensitivity(solution, subject, report.options["to"], f"report.{report.name}")


def _search(solution: Solution, report: Report) -> Estimate:
    from hjb._studies.optimize import find

    def question(entry: Report) -> str:
        return repr(sorted(item for item in entry.options.items() if item[0] != "report"))

    problem, known = solution.problem, _searches.setdefault(solution, {})
    search = read_search(problem, report)
    if question(report) not in known:
        wanted = [
            r.options.get("report") for r in problem.studies if question(r) == question(report)
        ]
        optimum = find(problem, solution.settings, search, [name for name in wanted if name])
        known[question(report)] = optimum.report()
        if optimum.objective is not None:
            known[question(report)].setdefault("objective", optimum.objective)
        for note in optimum.notes[len(optimum.solution.notes) :]:
            solution._note(f"report.{report.name}: {note}")
    names = [report.options["report"]] if "report" in report.options else search.names
    if missing := [name for name in names if name not in known[question(report)]]:
        raise SolveError(f"{missing[0]} has no value at the optimum.")
    found = [known[question(report)][name] for name in names]
    return Estimate(np.hstack([e.value for e in found]), np.hstack([e.error for e in found]))
