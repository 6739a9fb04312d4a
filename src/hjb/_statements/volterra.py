"""The statement of a linear Volterra equation, or of a system of them."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from hjb._errors import InputError
from hjb._expressions import Coefficient
from hjb._statements import keys
from hjb._statements.problem import Problem
from hjb._statements.requests import Report
from hjb._statements.scope import Scope


@dataclass(frozen=True)
class Terms:
    """The checked parts of the equation. Matrices are flattened row by row."""

    low: float
    high: float
    forcing: tuple[Coefficient, ...]
    kernel: tuple[Coefficient, ...]
    coefficient: tuple[Coefficient, ...]
    initial: tuple[float, ...] | None
    system: bool

    def _check_points(self, x: Any, key: str) -> np.ndarray:
        """Return `x` as an array, if it lies in the domain."""
        try:
            points = np.asarray(x, dtype=float)
        except (TypeError, ValueError):
            raise InputError(
                f"{key} must be a number or a list of numbers, not {x!r:.60}."
            ) from None
        if points.size and self.low <= points.min() and points.max() <= self.high:
            return points
        slack = 4e-16 * max(abs(self.low), abs(self.high))
        outside = ~((points >= self.low - slack) & (points <= self.high + slack))
        if outside.any():
            raise InputError(
                f"{key} is {points[outside].flat[0]:.15g}, outside the domain "
                f"[{self.low:.15g}, {self.high:.15g}]. Change it, or widen the domain."
            )
        return np.clip(points, self.low, self.high)

    def check_component(self, component: Any, key: str) -> None:
        """Refuse what is neither None nor the index of an unknown."""
        size = len(self.forcing)
        whole = isinstance(component, int | np.integer) and not isinstance(component, bool)
        if component is not None and not (whole and 0 <= component < size):
            raise InputError(
                f"{key} is {component!r:.60}, but must be a whole number from 0 to {size - 1}."
            )


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class VolterraProblem(Problem):
    """A Volterra equation: ``y(x) = forcing(x) + integral from a to x of kernel * y(s) ds``.

    Parameters
    ----------
    domain : (float, float)
        The finite interval ``(a, b)``.
    kernel : coefficient
        In ``x`` and ``s``, or in ``lag`` (which is ``x - s``) alone. It may jump, and may have
        an integrable singularity at ``s = x``. For a system, a square nested list.
    forcing : coefficient, optional
        In ``x``. For a system, a list.
    initial : float, optional
        ``y(a)``. If given, the left side is ``y'(x) - coefficient(x) * y(x)``. For a system, a
        list.
    coefficient : coefficient, optional
        In ``x``; needs `initial`. For a system, a square nested list.
    parameters, laws, solver, report : mapping, optional
        As for every `Problem`.
    """

    kind: ClassVar[str] = "volterra"
    _quantities: ClassVar[Mapping[str, Collection[str]]] = {"value": ("component",)}

    domain: Any
    kernel: Any
    forcing: Any = None
    coefficient: Any = None
    initial: Any = None

    _terms: Terms = field(init=False)

    def _check(self, scope: Scope) -> None:
        low, high = (scope.number(end, "domain") for end in keys.items(self.domain, "domain", 2))
        if not high - low > 1e-9 * max(abs(low), abs(high)):
            raise InputError(
                f"domain is [{low:.15g}, {high:.15g}]. Its upper end must be clearly above the "
                "lower; if the interval is far from 0, shift x."
            )
        if self.initial is None and self.coefficient is not None:
            raise InputError(
                "coefficient belongs to an integro-differential equation. Give initial, the value "
                "at the lower end, or remove coefficient."
            )
        if self.initial is None and self.forcing is None:
            raise InputError("forcing is missing. Add it, or give initial for a derivative.")
        size = len(self.kernel) if _is_list(self.kernel) else None
        if size == 0:
            raise InputError("kernel is an empty list. Give a row for each equation.")
        kernel = [_kernel(*entry, scope) for entry in _entries(self.kernel, "kernel", size, 2)]
        forcing, coefficient = (
            [scope.coefficient(*entry, ["x"]) for entry in _entries(spec, key, size, depth)]
            for spec, key, depth in (
                (self.forcing, "forcing", 1),
                (self.coefficient, "coefficient", 2),
            )
        )
        initial = tuple(scope.number(*e) for e in _entries(self.initial, "initial", size, 1))
        bound = {"x"}.union(*[{"s", "lag"} for entry in kernel if entry.uses])
        for name in sorted(bound):
            scope.declare(name, "kernel" if name != "x" else "the variable x")
        terms = Terms(
            low,
            high,
            tuple(forcing),
            tuple(kernel),
            tuple(coefficient),
            None if self.initial is None else initial,
            size is not None,
        )
        self._set(_terms=terms)

    def _coordinates(self) -> Collection[str]:
        return ("x",)

    def _check_report(self, report: Report) -> None:
        key = f"report.{report.name}"
        if "x" not in report.at:
            raise InputError(f"{key}.at.x is missing. Say where, as in at = {{ x = [1, 2] }}.")
        self._terms._check_points(report.at["x"], f"{key}.at.x")
        self._terms.check_component(report.options.get("component"), f"{key}.component")
        if self._terms.system and "component" not in report.options:
            raise InputError(f"{key}.component is missing. Say which unknown, counting from 0.")


def _is_list(spec: Any) -> bool:
    return isinstance(spec, tuple) or (isinstance(spec, np.ndarray) and spec.ndim > 0)


def _entries(spec: Any, key: str, size: int | None, depth: int) -> list[tuple[Any, str]]:
    """Flatten a vector (depth 1) or a matrix (depth 2) into its entries and their keys."""
    if spec is None:
        return [(0.0, key)] * (size or 1) ** depth
    if size is None and _is_list(spec):
        raise InputError(f"{key} is a list, so kernel must be a square list of lists too.")
    if size is None or depth == 0:
        return [(spec, key)]
    rows = enumerate(keys.items(spec, key, size))
    return [entry for i, row in rows for entry in _entries(row, f"{key}[{i}]", size, depth - 1)]


def _kernel(spec: Any, key: str, scope: Scope) -> Coefficient:
    variables = ["x", "s", "lag"]
    kernel = scope.coefficient(spec, key, variables)
    if "lag" in kernel.uses and len(kernel.uses) > 1:
        raise InputError(f"{key} mixes lag with x or s. Use lag alone, or write lag as (x - s).")
    return kernel
