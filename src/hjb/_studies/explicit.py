"""The explicit solution of a catalogue model, evaluated for a problem's reports."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hjb._statements.problem import Problem
from hjb._statements.requests import Report

Formulas = Mapping[str, Callable[..., Any]]

#: How far, relatively, a formula evaluated in floating point may itself be out.
ROUNDING = 1e-12
_NUMERIC_OPTIONS = ("discount", "horizon", "maximum", "probability", "before", "order")


def formulas_of(problem: Problem) -> Formulas:
    """Return the catalogue's formula for each quantity that has one."""
    if problem.model is None or problem.model.exact is None:
        return {}
    try:
        return problem.model.exact(**problem.model_parameters)
    except NotImplementedError:
        return {}


def evaluate(formulas: Formulas, problem: Problem, report: Report) -> NDArray | None:
    """Return a report's explicit values as a 1-D array, or None if there is no formula for it."""
    if report.of not in formulas:
        return None
    arguments = {**report.options, **report.at}
    for name in _NUMERIC_OPTIONS:
        if isinstance(report.options.get(name), str):
            key = f"report.{report.name}.{name}"
            arguments[name] = problem.scope.number(report.options[name], key, infinite=True)
    try:
        inspect.signature(formulas[report.of]).bind(**arguments)
    except TypeError:
        return None
    try:
        return np.ravel(np.asarray(formulas[report.of](**arguments), dtype=float))
    except NotImplementedError:
        return None


def explicit_reports(problem: Problem, reports: Iterable[Report]) -> dict[str, NDArray]:
    """Return the explicit values of those reports that have any, by name."""
    formulas = formulas_of(problem)
    values = {report.name: evaluate(formulas, problem, report) for report in reports}
    return {name: value for name, value in values.items() if value is not None}


def distance(first: ArrayLike, second: ArrayLike) -> NDArray:
    """Return ``|first - second|``, with equal infinities and two absent values counted as equal."""
    a, b = np.asarray(first, dtype=float), np.asarray(second, dtype=float)
    with np.errstate(invalid="ignore"):
        gap = np.abs(a - b)
    return np.where((a == b) | (np.isnan(a) & np.isnan(b)), 0.0, np.where(gap >= 0, gap, np.inf))
