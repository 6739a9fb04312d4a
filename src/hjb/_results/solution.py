"""What the solutions of all kinds of problem have in common."""

import functools
import html
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from hjb._budget import limited
from hjb._caching import Turns
from hjb._errors import InputError, SolveError, collect_warnings
from hjb._results.estimate import Estimate, format_number
from hjb._sources import as_data, as_user
from hjb._statements.problem import Problem
from hjb._statements.requests import Report, Settings
from hjb._statements.studies import STUDIES

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Level:
    """One discretisation on the way to a solution.

    Attributes
    ----------
    nodes, iterations : int
    residual : float or None
        Of the discrete equation, relative to the value.
    error : float or None
        The largest estimated relative error in the window, once this level was in.
    order : float or None
        The order of convergence observed up to this level.
    steps : int or None
        Time steps, with a horizon.
    history : tuple of float
        For a control problem on a grid, the relative change that each iteration made. With a
        horizon, the number of iterations in each time step instead.
    """

    nodes: int
    iterations: int = 1
    residual: float | None = None
    error: float | None = None
    order: float | None = None
    steps: int | None = None
    history: tuple[float, ...] = ()


class Solution:
    """Base of the solutions. Each has a method for every quantity that can be reported.

    Attributes
    ----------
    problem : Problem
    method : str
    levels : list of Level
        How the solution was reached.
    notes : list of str
        What a reader of the results should know, such as what was read from a file.
    warnings : list of str
    """

    def __init__(self, problem: Problem, settings: Settings, method: str = "") -> None:
        self.problem = problem
        self.settings = settings
        self.method = method
        self.levels: list[Level] = []
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self._reported: dict[str, Estimate] = {}
        self._seconds = 0.0  # of the time limit, that the solve and its studies have used
        self._lock = Turns()  # a read may refine the solution in place

    @property
    def _underlying(self) -> "Solution":
        """What the solver itself returned: this, unless it is the result of a search."""
        return self

    @property
    def _start(self) -> Any:
        """What a solve at nearby parameters may begin from, as `Settings.start`; or None."""
        return None

    def _default_reports(self) -> Sequence[Report]:
        """Return what is worth showing when the problem has no ``[report]``."""
        raise NotImplementedError

    def _compute(self, report: Report) -> Estimate:
        if report.of in STUDIES:
            from hjb._studies.reports import compute

            return compute(self, report)
        return getattr(self, report.of)(**report.options, **report.at)

    @property
    def reports(self) -> Sequence[Report]:
        """What `report` computes."""
        return self.problem.all_reports or self._default_reports()

    def report(self) -> dict[str, Estimate]:
        """Return the problem's ``[report]``, or a useful default, as 1-D estimates by name."""
        results = {report.name: self._result(report) for report in self.reports}
        return {name: self._as_data(result, name, {}) for name, result in results.items()}

    def _result(self, report: Report) -> Estimate:
        """Return one of `reports` as a 1-D estimate. Each is computed once."""
        if report.name not in self._reported:
            try:
                with collect_warnings(self.warnings):
                    result = as_user(functools.partial(self._compute, report))
            except InputError as error:
                if str(error).startswith("report."):
                    raise
                raise InputError(f"report.{report.name}: {error}") from None
            self._reported[report.name] = Estimate(np.ravel(result.value), np.ravel(result.error))
        return self._reported[report.name]

    def sensitivity(self, report: Any, to: str) -> Estimate:
        """Return the derivative of each number of a report with respect to a parameter.

        The optimal policy moves with the parameter. The result aims at 100 times the tolerance,
        or 1000 times for a threshold.

        Parameters
        ----------
        report : str, mapping or callable
            The name of a report, an entry as ``[report]`` would hold it, or a function that takes
            a solution and returns an `Estimate`.
        to : str
            A parameter, an entry of a named law such as ``"claim.scale"``, or one regime's value
            such as ``"mu.storm"``.

        Raises
        ------
        SolveError
            If the report jumps at this value of the parameter, or has an infinite slope.
        """
        from hjb._studies.sensitivity import sensitivity

        with collect_warnings(self.warnings), limited(math.inf, self.settings.time_limit):
            found = as_user(functools.partial(sensitivity, self, report, to))
        return self._as_data(found, "sensitivity", {"report": str(report), "to": to})

    def _as_data(self, found: Estimate, name: str, arguments: Mapping[Any, Any]) -> Estimate:
        """Return a result as it is to be read, if that is by a function of another problem."""
        tol = self.settings.tol if self.settings.grid is None else math.inf
        value = as_data(self, tol, name, arguments, found.value, found.error)
        return found if value is found.value else Estimate(value, found.error)

    def _note(self, note: str) -> None:
        self.notes += [note] * (note not in self.notes)

    def _rows(self) -> list[tuple[str, dict[str, Any], float, float]]:
        rows = []
        for report, result in zip(self.reports, self.report().values(), strict=True):
            for i in range(len(result)):
                at = {
                    name: np.ravel(points)[i if np.size(points) == len(result) else 0]
                    for name, points in report.at.items()
                    if np.size(points) in (1, len(result))
                }
                rows.append((report.name, at, result.value[i], result.error[i]))
        return rows

    def to_frame(self) -> "pd.DataFrame":
        """Return `report` as a table with a row for each number."""
        import pandas as pd

        rows = self._rows()
        axes = list(dict.fromkeys(name for _, at, _, _ in rows for name in at))
        cells = [[name, *map(at.get, axes), value, error] for name, at, value, error in rows]
        return pd.DataFrame(cells, columns=["report", *axes, "value", "error"])

    def plot(self, path: Any = None, **options: Any) -> "Figure":
        """Draw the solution, save it to `path` if that is given, and return the figure."""
        from hjb._plots import plot_solution

        return plot_solution(self, path, **options)

    def _heading(self) -> str:
        model = self.problem.model
        parts = [model.name if model else f"{self.problem.kind} problem", self.method]
        parts.append(f"tol {self.settings.tol:g}" if self.settings.grid is None else "given grid")
        return ", ".join(part for part in parts if part)

    def _cells(self) -> list[tuple[str, str, str]]:
        cells = [
            (
                name,
                ", ".join(f"{n} = {p if isinstance(p, str) else f'{p:g}'}" for n, p in at.items()),
                format_number(value, error),
            )
            for name, at, value, error in self._rows()
        ]
        return cells + [(name, "", "none") for name, r in self.report().items() if not len(r)]

    def _summary(self) -> tuple[list[tuple[str, str, str]], list[str]]:
        try:
            return self._cells(), self.notes
        except SolveError as error:
            return [], [*self.notes, str(error)]

    def __str__(self) -> str:
        cells, notes = self._summary()
        widths = [max((len(row[i]) for row in cells), default=0) for i in (0, 1)]
        lines = [f"  {name:{widths[0]}}  {at:{widths[1]}}  {number}" for name, at, number in cells]
        return "\n".join([self._heading(), *lines, *notes])

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self._heading()}>"

    def _repr_html_(self) -> str:
        cells, notes = self._summary()
        rows = "".join(
            "<tr>" + "".join(f"<td>{html.escape(cell)}</td>" for cell in row) + "</tr>"
            for row in cells
        )
        below = "".join(f"<p>{html.escape(note)}</p>" for note in (*notes, *self.warnings))
        return f"<p><b>{html.escape(self._heading())}</b></p><table>{rows}</table>{below}"
