"""The figures of a year's loss as an actuary sets them out: gross, ceded and net side by side."""

from __future__ import annotations

import html
import math
from typing import TYPE_CHECKING

import numpy as np

from hjb._caching import cached
from hjb._errors import SolveError
from hjb._results.estimate import format_number
from hjb._results.solution import Solution
from hjb._statements.loss import PARTS
from hjb._statements.requests import Report

if TYPE_CHECKING:
    from hjb._statements.loss import LossProblem

_USUAL_TAILS = np.array([0.1, 0.01, 0.005])  # the last is that of Solvency II
_DIGITS = 6
# With a report of another kind, such as a sensitivity, the usual list is printed.
_FIGURES = ("mean", "std", "var", "tvar", "sf", "stop_loss", "premium")


def usual_reports(problem: LossProblem) -> list[Report]:
    """Return what is shown of a problem that has no ``[report]``."""
    parts = PARTS[:1] if problem.reinsurance is None else PARTS
    reports = [
        Report(f"{part}_{of}", of, {"tail": _USUAL_TAILS} if "var" in of else {}, {"part": part})
        for of in ("mean", "std", "var", "tvar")
        for part in parts
    ]
    return reports + [Report("premium", "premium")] * (problem.reinsurance is not None)


def label(of: str, point: float) -> str:
    """Return the name of a figure, at a tail probability or an amount."""
    if of in ("var", "tvar"):
        name = "VaR" if of == "var" else "TVaR"
        return f"{name} {100 * (1 - point):.12g}%" if point > 1e-9 else f"{name} at tail {point:g}"
    if of in ("sf", "stop_loss"):
        return f"{'chance' if of == 'sf' else 'stop loss'} above {point:,.12g}"
    return {"std": "standard deviation", "premium": "base premium"}.get(of, of)


def amount(value: float, error: float) -> str:
    """Return a number in plain digits, with its error if that reaches the last of them."""
    if not (math.isfinite(error) and (value == 0 or 1e-4 <= abs(value) < 1e15)):
        shown = f"{value:.{_DIGITS}g}"
        return shown if error <= 10.0**-_DIGITS * abs(value) else format_number(value, error)
    if value == 0:
        return format_number(value, error)
    places = max(_DIGITS - 1 - int(f"{value:.{_DIGITS - 1}e}".partition("e")[2]), 0)
    if error <= 10.0**-places / 2:
        return f"{value:,.{places}f}"
    places = min(max(1 - math.floor(math.log10(error)), 0), places + 1)
    return f"{value:,.{places}f} ± {math.ceil(error * 10**places) / 10**places:,.{places}f}"


class LossTable(Solution):
    """Prints the reports of a loss problem, whether they were computed or simulated."""

    @cached
    def _infinite_reports(self) -> list[Report]:
        """The default reports that were left out, because they diverge."""
        return []

    def _table(self) -> tuple[list[list[str]], list[str]]:
        """Return the rows of text, the header first, and the notes."""
        try:
            results = self.report()
        except SolveError as error:
            return [], [*self.notes, str(error)]
        rows: dict[tuple[str, float], dict[str, str]] = {}
        reports = [*self.reports, *self._infinite_reports]
        if not self.problem.all_reports:
            reports.sort(key=lambda report: _FIGURES.index(report.of))
        for report in reports:
            part = "ceded" if report.of == "premium" else report.options.get("part", "gross")
            points = next(iter(report.at.values()), np.zeros(1))
            found = results.get(report.name)
            for i, point in enumerate(points):
                row = rows.setdefault((report.of, point), {})
                row[part] = "infinite" if found is None else amount(found.value[i], found.error[i])
                if self.problem.all_reports:
                    row["report"] = ", ".join(filter(None, [row.get("report"), report.name]))
        columns = [name for name in (*PARTS, "report") if any(name in row for row in rows.values())]
        body = [
            [label(*key), *(row.get(name, "") for name in columns)] for key, row in rows.items()
        ]
        return [["", *columns], *body], [
            *self.notes,
            "An error is shown where it reaches the last digit.",
        ]

    def __str__(self) -> str:
        if any(report.of not in _FIGURES for report in self.problem.all_reports):
            return super().__str__()
        rows, notes = self._table()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = [
            "  ".join(
                cell.rjust(width + 1) if name in PARTS else cell.ljust(width)
                for cell, width, name in zip(row, widths, rows[0], strict=True)
            )
            for row in rows
        ]
        return "\n".join([self._heading(), *(f"  {line}".rstrip() for line in lines), *notes])

    def _repr_html_(self) -> str:
        if any(report.of not in _FIGURES for report in self.problem.all_reports):
            return super()._repr_html_()
        rows, notes = self._table()
        body = "".join(
            "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row) + "</tr>"
            for row, tag in zip(rows, ["th"] + ["td"] * len(rows), strict=False)
        )
        below = "".join(f"<p>{html.escape(note)}</p>" for note in (*notes, *self.warnings))
        return f"<p><b>{html.escape(self._heading())}</b></p><table>{body}</table>{below}"
