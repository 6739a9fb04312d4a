"""Check a sweep before anything is solved or written."""

import itertools
import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from hjb._errors import HJBWarning, InputError, SolveError, warn
from hjb._solvers import make_settings, solve
from hjb._statements.problem import Problem
from hjb._studies.sweep.identity import Identity
from hjb._studies.sweep.job import Job
from hjb._studies.sweep.points import Points, change
from hjb._studies.sweep.resume import restore
from hjb._studies.sweep.snapshot import SweptValues
from hjb._studies.sweep.table import CLOSING, Table
from hjb._studies.tables import place


def make_job(
    problem: Problem, points: Points, swept: SweptValues, measure: Any, exact: bool, window: Any
) -> Job:
    """Return the work of one point, after refusing what would fail at all of them."""
    make_settings(problem, window=window)
    if measure is not None and not callable(measure):
        raise InputError("measure must be a function that takes a solution.")
    if exact and (problem.model is None or problem.model.exact is None):
        raise InputError("exact: only a catalogue model with an explicit solution has one to add.")
    if exact and measure is not None:
        raise InputError("exact adds to the problem's reports, which measure replaces. Drop one.")
    if measure is None and not problem.reports:
        problem = _with_default_report(problem, points, window)
    for report in problem.reports if measure is None else ():
        if report.name in (*points.names, *CLOSING):
            raise InputError(
                f"report.{report.name}: the table already has a column of that name. Rename it."
            )
    return Job(problem, measure, exact, window, swept.held)


def _with_default_report(problem: Problem, points: Points, window: Any) -> Problem:
    """Fix the default report, whose points would otherwise move from row to row."""
    for values in ({}, *(point.values for point in itertools.islice(points, 5))):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", HJBWarning)
                reports = solve(change(problem, values), window=window).reports
        except (InputError, SolveError):
            continue
        table, places = {}, []
        for report in reports:
            at = {name: np.asarray(where).tolist() for name, where in report.at.items()}
            table[report.name] = {"of": report.of, "at": at, **report.options}
            places += [f"{report.name} at {name} = {where}" for name, where in at.items()]
        if places:
            warn(f"There is no [report], so the table holds {'; '.join(places)}.")
        return problem.replace(report=table)
    raise InputError("report is missing, and the first points do not solve. Say what to tabulate.")


def reported_points(job: Job) -> dict[str, str]:
    """Return the point of each column, in the statement's words: an expression may move."""
    found = {}
    for report in job.problem.reports if job.measure is None else ():
        given = job.problem.report[report.name].get("at", {})
        axes = np.broadcast_arrays(*(np.array(where, object, ndmin=1) for where in given.values()))
        points = [place(dict(zip(given, point, strict=True))) for point in zip(*axes, strict=True)]
        if len(points) == 1:
            found[report.name] = points[0]
        elif report.of != "thresholds":  # There may be any number of those at each point.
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
