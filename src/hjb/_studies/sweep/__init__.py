"""Solve one problem at many values of its parameters, into a table."""

import contextlib
import dataclasses
import numbers
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

from hjb._errors import InputError, warn
from hjb._statements.problem import Problem
from hjb._statements.variation import variables
from hjb._studies.inputs import protect_inputs
from hjb._studies.sweep import workers
from hjb._studies.sweep.identity import Identity
from hjb._studies.sweep.plan import make_job, open_table, reported_points
from hjb._studies.sweep.points import Point, Points
from hjb._studies.sweep.recheck import recheck
from hjb._studies.sweep.scenarios import read_scenarios
from hjb._studies.sweep.snapshot import SweptValues, with_formulas
from hjb._studies.sweep.table import Table

if TYPE_CHECKING:
    import pandas as pd

_MOST_JOBS = 1024


def sweep(
    problem: Problem,
    over: Mapping[str, Any] | None = None,
    *,
    scenarios: Any = None,
    sheet: str | int | None = None,
    measure: Callable[[Any], Any] | None = None,
    exact: bool = False,
    tol: float | None = None,
    atol: float | None = None,
    method: str | None = None,
    window: Mapping[str, tuple[float, float]] | None = None,
    time_limit: float | None = None,
    jobs: int = 1,
    scheduler: Any = None,
    out: Any = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool | None = None,
) -> "pd.DataFrame":
    """Solve a problem at every combination of some parameters' values.

    Parameters
    ----------
    problem : Problem
    over : mapping, optional
        For each parameter or law: a list of values, a range ``"first:last:count"`` (add ``":log"``
        for a logarithmic one), or a mapping from labels to values.
    scenarios : path, DataFrame or list of mappings, optional
        Points given row by row. Each is combined with every point of `over`. A file may also be
        given as ``{"file": path}``, with ``delimiter``, ``encoding`` or ``skip`` as for claims.
    sheet : str or int, optional
        The sheet that holds the scenarios, if several of a workbook could.
    measure : callable, optional
        Takes a solution and returns estimates by name, in place of the problem's report.
    exact : bool
        Add a catalogue model's explicit solution, and the true error.
    tol, atol, method, window : optional
        As in `solve`.
    time_limit : float, optional
        Seconds for each point. A resume tries again the points that ran out of time.
    jobs : int
        How many processes to use; -1 is one for each core.
    scheduler : str or distributed.Client, optional
        A Dask cluster to run on instead.
    out : path, optional
        A CSV file that gains each row as it finishes.
    resume, overwrite : bool
        If `out` exists: solve only the points that it lacks, or replace it.
    progress : bool, optional
        Whether to show a progress bar. By default, only on a terminal.

    Returns
    -------
    DataFrame
        A row for each point: the parameters, ``NAME`` and ``NAME_error`` for each report
        (``NAME_1``, ``NAME_1_error``, ... if it has several values), ``status`` (``"ok"``, or
        why not) and ``warnings``. Its ``attrs["at"]`` gives the point of each such column.
    """
    if not isinstance(problem, Problem):
        raise InputError(
            f"sweep takes a problem, not {problem!r:.60}. Use hjb.load(path) or hjb.model(name)."
        )
    given = {"tol": tol, "atol": atol, "method": method, "time_limit": time_limit}
    if settings := {name: value for name, value in given.items() if value is not None}:
        problem = problem.replace(solver={**problem.solver, **settings})
    table, keys = fill_table(
        problem,
        over,
        scenarios=scenarios,
        sheet=sheet,
        measure=measure,
        exact=exact,
        window=window,
        jobs=jobs,
        scheduler=scheduler,
        out=out,
        resume=resume,
        overwrite=overwrite,
        progress=progress,
    )
    return table.frame(keys)


def fill_table(
    problem: Problem,
    over: Any,
    *,
    scenarios: Any,
    sheet: str | int | None,
    exact: bool,
    jobs: int,
    scheduler: Any,
    out: Any,
    resume: bool,
    overwrite: bool,
    measure: Any = None,
    window: Any = None,
    progress: bool | None = None,
    plot: str | None = None,
) -> tuple[Table, list[str]]:
    """Run a sweep. Return its table, and the keys of its points in order.

    `plot` is a file that the caller will write afterwards.
    """
    from tqdm.auto import tqdm

    listed = read_scenarios(scenarios, sheet, variables(problem))
    points = Points(problem, over, listed)
    swept = SweptValues(problem, points)
    protect_inputs({"out": out, "plot": plot}, problem, scenarios, swept.held)
    given = make_job(problem, points, swept, measure, exact, window, out if resume else None)
    job = dataclasses.replace(given, problem=with_formulas(given.problem))
    identity = Identity(given, job, points.names, swept)
    with _runner(job, jobs, scheduler) as run:
        table, keys = open_table(points, identity, out, resume, overwrite)
        recheck(table, identity, job, points, keys, swept.of)
        table.write()
        table.at = reported_points(job)
        done = sum(map(table.is_finished, keys))
        if outside := len(table) - sum(key in table for key in keys):
            warn(f"{out} has {outside} rows from outside this sweep; they stay in it.")
        started: dict[int, Point] = {}

        def missing() -> Iterator[workers.Task]:
            for index, point in enumerate(points):
                if not table.is_finished(keys[index]):
                    started[index] = point
                    yield index, swept.of(point.values)

        hidden = None if progress is None else not progress
        bar = tqdm(total=len(keys), initial=done, unit="point", disable=hidden, leave=False)
        with bar, contextlib.closing(run(missing())) as finished:
            for index, outcome in finished if done < len(keys) else ():
                table.add(started.pop(index).labels, outcome)
                bar.update()
    table.sort(keys)
    return table, keys


@contextlib.contextmanager
def _runner(job: workers.Job, jobs: Any, scheduler: Any) -> Iterator[Callable[..., Any]]:
    """Provide the function that runs tasks. What can fail in setting it up fails here."""
    if not (isinstance(jobs, numbers.Integral) and (jobs == -1 or 1 <= int(jobs) <= _MOST_JOBS)):
        raise InputError(f"jobs must be 1 to {_MOST_JOBS}, or -1 for every core, not {jobs!r:.60}.")
    if scheduler is not None and jobs != 1:
        raise InputError("jobs: a Dask cluster has its own workers. Give jobs or scheduler.")
    if scheduler is None and jobs == 1:
        yield lambda tasks: workers.run_here(job, tasks)
        return
    packed = workers.named(job)
    if scheduler is None:
        yield lambda tasks: workers.run_in_processes(packed, tasks, int(jobs))
        return
    client = workers.connect(scheduler)
    try:
        yield lambda tasks: workers.run_on_dask(packed, tasks, client)
    finally:
        if client is not scheduler:
            client.close()
