"""Where the exact values of a comparison come from, and at which points they are wanted."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hjb._errors import InputError, suggest
from hjb._results import Solution
from hjb._statements.problem import Problem
from hjb._statements.requests import Report
from hjb._statements.scope import Scope
from hjb._studies.explicit import evaluate, formulas_of

# What a bare formula stands for: the first of these that is reported.
_MAIN = ("value", "ruin_probability", "gerber_shiu", "sf", "retention", "objective")
# Points along each axis of the window, by the number of axes.
_DENSITY = {1: 201, 2: 21, 3: 9}


class Reference:
    """The exact values of reports, from the user's formulas or else from the catalogue's."""

    def __init__(self, solution: Solution, exact: Any) -> None:
        self._problem = solution.problem
        self.reports: Sequence[Report] = solution.reports
        self._formulas = formulas_of(self._problem) if exact is None else {}
        self._scope = self._problem.scope if exact is None else _scope_of(self._problem)
        self._given: dict[str, Any] = {}
        if isinstance(exact, Mapping):
            for name, spec in exact.items():
                self._given |= dict.fromkeys(self._named(name), spec)
        elif exact is not None:
            if not any(report.of in _MAIN for report in self.reports):
                self.reports = solution._default_reports()
            main = self.main(self.reports)
            alike = [r for r in self.reports if (r.of, r.options) == (main.of, main.options)]
            self._given = {report.name: exact for report in alike}

    def _named(self, name: str) -> list[str]:
        names = [report.name for report in self.reports]
        found = [name] if name in names else [r.name for r in self.reports if r.of == name]
        if not found:
            raise InputError(f"exact.{name} is not the name of a report. {suggest(name, names)}")
        return found

    @staticmethod
    def main(reports: Sequence[Report]) -> Report:
        """Return the report that stands for the solution as a whole."""
        return min(reports, key=lambda r: (*_MAIN, r.of).index(r.of))

    def __call__(self, report: Report) -> NDArray | None:
        """Return the exact values of a report, or None if they are not known."""
        if report.name not in self._given:
            return evaluate(self._formulas, self._problem, report)
        spec, scope = self._given[report.name], self._scope
        size = max((np.size(points) for points in report.at.values()), default=1)
        if isinstance(spec, list | tuple | np.ndarray):
            if report.at and report.of not in ("thresholds", "switches") and len(spec) != size:
                raise InputError(f"exact must hold {size} numbers for {report.name}.")
            return np.array([scope.number(entry, "exact", infinite=True) for entry in spec])
        if not report.at and not scope.regimes:
            return np.array([scope.number(spec, "exact", infinite=True)])
        at = {name: points for name, points in report.at.items() if name != "regime"}
        if getattr(self._problem, "horizon", None) is not None:
            at.setdefault("t", np.zeros(size))
        formula = scope.coefficient(spec, "exact", list(at))
        if "regime" in formula.uses:
            default = "stationary" if self._problem.kind == "ruin" else scope.regimes[0]
            names = np.broadcast_to(report.at.get("regime", default), size).tolist()
            at["regime"] = np.array([scope.regime_index(n, "exact: at.regime") for n in names])
        return np.ravel(formula(**at))


def _scope_of(problem: Problem) -> Scope:
    """Return the names that a formula may use: also those a model's statement has renamed."""
    known = {*problem.scope.parameter_names, *problem.scope.law_names, "t", "regime"}
    values = problem.model_parameters
    more = {name: v for name, v in values.items() if type(v) is float and name not in known}
    if not more:
        return problem.scope
    return Scope({**more, **problem.parameters}, problem.laws, problem.scope.regimes)


def across_window(solution: Solution, report: Report) -> Report | None:
    """Return `report` at points that fill the window, or None if it is not a function of any."""
    window = getattr(solution, "window", None) or solution.settings.window
    problem: Any = solution.problem
    ranges = {}
    for name, points in report.at.items():
        if name not in ("regime", "t"):
            lo, hi = window.get(name) or (np.min(points), np.max(points))
            if name not in window and problem.kind in ("ruin", "volterra"):
                lo = problem._terms.low if problem.kind == "volterra" else 0.0
            if lo == hi and problem.kind == "control":
                lo, hi = _around(lo, getattr(solution, "grid", {}).get(name, [lo]))
            if lo < hi < np.inf:
                ranges[name] = (lo, hi)
    if not ranges:
        return None
    axes = [np.linspace(lo, hi, _DENSITY[len(ranges)]) for lo, hi in ranges.values()]
    mesh = [points.ravel() for points in np.meshgrid(*axes, indexing="ij")]
    at = {name: np.ravel(points)[0] for name, points in report.at.items()}
    at = {n: str(p) if n == "regime" else np.full(mesh[0].size, p) for n, p in at.items()}
    return dataclasses.replace(report, at=at | dict(zip(ranges, mesh, strict=True)))


def _around(point: float, nodes: Any) -> tuple[float, float]:
    """Return a tenth of the grid to each side: at one point alone, the order is erratic."""
    place = np.searchsorted(nodes, point) + np.array([-1, 1]) * (len(nodes) // 10)
    lo, hi = np.take(nodes, place, mode="clip")
    return float(lo), float(hi)
