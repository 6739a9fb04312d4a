"""Check a sweep before anything is solved or written."""

import copy
import dataclasses
import itertools
import os
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from hjb._errors import HJBWarning, InputError, SolveError, warn
from hjb._results import Solution
from hjb._solvers import make_settings, solve
from hjb._solvers.control import ControlSolution
from hjb._statements.problem import Problem
from hjb._statements.requests import report_table
from hjb._statements.studies import subject_of
from hjb._statements.variation import change
from hjb._studies.sweep.anchors import Anchors, are_worthwhile
from hjb._studies.sweep.identity import Identity
from hjb._studies.sweep.job import Job
from hjb._studies.sweep.points import Points
from hjb._studies.sweep.resume import restore, stored_stamp
from hjb._studies.sweep.snapshot import SweptValues, with_formulas
from hjb._studies.sweep.table import CLOSING, Table
from hjb._studies.tables import place


def make_job(
    problem: Problem,
    points: Points,
    swept: SweptValues,
    measure: Any,
    exact: bool,
    window: Any,
    resumed: Any = None,
) -> Job:
    """Return the work of one point, after refusing what would fail at all of them.

    `resumed` is the path of a table to carry on with.
    """
    make_settings(problem, window=window)
    if measure is not None and not callable(measure):
        raise InputError("measure must be a function that takes a solution.")
    if exact and (problem.model is None or problem.model.exact is None):
        raise InputError("exact: only a catalogue model with an explicit solution has one to add.")
    if exact and measure is not None:
        raise InputError("exact adds to the problem's reports, which measure replaces. Drop one.")
    if measure is None and not problem.report:
        stored = stored_stamp(resumed) if window is None else None

        def fits(reporting: Problem) -> bool:
            given = Job(reporting, measure, exact, window, swept.held)
            traced = dataclasses.replace(given, problem=with_formulas(reporting))
            return Identity(given, traced, points.names, swept).began(stored)

        problem = _with_default_report(problem, points, window, fits)
    for report in problem.all_reports if measure is None else ():
        if report.name in (*points.names, *CLOSING):
            raise InputError(
                f"report.{report.name}: the table already has a column of that name. Rename it."
            )
    anchors = Anchors() if are_worthwhile(problem, points) else None
    return Job(problem, measure, exact, window, swept.held, anchors)


def _with_default_report(
    problem: Problem, points: Points, window: Any, fits: Callable[[Problem], bool]
) -> Problem:
    """Fix the default report, whose points would otherwise move from row to row."""
    for values in ({}, *(point.values for point in itertools.islice(points, 5))):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", HJBWarning)
                solution = solve(change(problem, values), window=window)
        except (InputError, SolveError):
            continue
        first = problem.replace(report=report_table(solution.reports))
        others = (problem.replace(report=table) for table in _other_windows(solution))
        found = next(filter(fits, itertools.chain([first], others)), first)
        if places := [
            f"{name} at {key} = {list(where) if isinstance(where, tuple) else where}"
            for name, report in found.report.items()
            for key, where in report["at"].items()
        ]:
            warn(f"There is no [report], so the table holds {'; '.join(places)}.")
        return found
    raise InputError("report is missing, and the first points do not solve. Say what to tabulate.")


def _other_windows(solution: Solution) -> Iterator[dict[str, Any]]:
    """Yield the default reports of the windows that another version may have picked, nearest first.

    A table does not store their points, but its fingerprint tells the right ones. With one state, a
    window reaches from a finite end, or else from 0, for a length of two digits.
    """
    if not isinstance(solution, ControlSolution) or len(solution.window) > 1:
        return
    (state,), solution = solution.problem.process.states, copy.copy(solution)
    origin = next((end for end in (state.lo, state.hi) if np.isfinite(end)), 0.0)
    offsets = np.subtract(solution.window[state.name], origin)
    own = np.abs(offsets).max()
    decades = int(np.floor(np.log10(own))) + np.arange(-4, 2)
    lengths = [float(f"{digits}e{k}") for k in decades for digits in range(10, 100)]
    for length in sorted(lengths, key=lambda length: abs(np.log(length / own))):
        lo, hi = (origin + offsets / own * length).tolist()
        if state.lo <= lo and hi <= state.hi:
            solution.window = {state.name: (lo, hi)}
            yield report_table(solution._default_reports())


def reported_points(job: Job) -> dict[str, str]:
    """Return the point of each column, in the statement's words: an expression may move."""
    found = {}
    for report in job.problem.all_reports if job.measure is None else ():
        subject = subject_of(job.problem.report, report.name)
        given = subject.get("at", {})
        axes = np.broadcast_arrays(*(np.array(where, object, ndmin=1) for where in given.values()))
        points = [place(dict(zip(given, point, strict=True))) for point in zip(*axes, strict=True)]
        if len(points) == 1:
            found[report.name] = points[0]
        elif subject["of"] not in ("thresholds", "switches"):  # A point has any number of those.
            found |= {f"{report.name}_{i}": point for i, point in enumerate(points, 1)}
    return found


def open_table(
    points: Points, identity: Identity, out: Any, resume: bool, overwrite: bool
) -> tuple[Table, list[str]]:
    """Return the table to fill, with the rows of a resumed file, and the keys of the points."""
    table = Table(points.names, identity.stamp, _checked_path(out, resume, overwrite))
    keys = [table.key(point.labels) for point in points]
    if resume and table.path is not None and table.path.exists():
        restore(table, table.path, identity, keys)
    return table, keys


def _checked_path(out: Any, resume: bool, overwrite: bool) -> Path | None:
    if resume and overwrite:
        raise InputError("resume and overwrite contradict each other. Keep one.")
    if out is None:
        if resume:
            raise InputError("resume needs out: the file to carry on with.")
        return None
    if not isinstance(out, str | os.PathLike) or not os.fspath(out) or "\0" in os.fspath(out):
        raise InputError(f"out must be the path of a CSV file, not {out!r:.60}.")
    path = Path(os.path.expanduser(out))
    if path.suffix.lower() in (".xlsx", ".xls", ".toml", ".json", ".parquet", ".gz", ".png"):
        raise InputError(
            f"out: the table is written as CSV. End its name in .csv, not {path.suffix}."
        )
    if path.exists() and not path.is_file():
        raise InputError(f"out: {path} is not an ordinary file. Name one, such as sweep.csv.")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        if not (resume or overwrite):
            path.touch(exist_ok=False)
    except OSError as error:
        if path.is_file():
            raise InputError(
                f"out: {path} exists. Add --resume to finish it, or --overwrite to replace it "
                "(in Python, resume=True or overwrite=True)."
            ) from None
        raise InputError(f"out: cannot write {path}: {error.strerror}.") from None
    return path
