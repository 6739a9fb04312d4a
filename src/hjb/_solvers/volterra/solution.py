"""The solution of a Volterra problem."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hjb._errors import SolveError
from hjb._results import Estimate, Level, Solution
from hjb._solvers.volterra import history, smooth, trapezoid
from hjb._solvers.volterra.basis import EPS, Array
from hjb._solvers.volterra.equation import Equation
from hjb._solvers.volterra.marching import March
from hjb._solvers.volterra.mesh import Mesh, spread_of
from hjb._solvers.volterra.panel import SOLUTION, TERMS, Accuracy
from hjb._statements.requests import Report, Settings
from hjb._statements.volterra import VolterraProblem

_FINEST = 2e-15
# A value is "nearly 0" if this much smaller than the solution has been, and rounding limits it.
_NEARLY_ZERO = 1e-3
_ROUNDING = 1e-11


class VolterraSolution(Solution):
    """The solution of a `VolterraProblem`, anywhere on its domain.

    Called with ``x`` it gives plain values, so it can be a coefficient of another problem.
    """

    problem: VolterraProblem

    def __init__(self, problem: VolterraProblem, settings: Settings) -> None:
        own = settings.grid is not None
        super().__init__(problem, settings, "product trapezoid" if own else "Legendre collocation")
        self._equation = equation = Equation(problem._terms)
        self.notes += [
            note for name in problem.laws for note in problem.scope.law(name, name).notes
        ]
        self._smooth: smooth.Piecewise | None = None
        with np.errstate(all="ignore"):
            if own:
                self._nodes = trapezoid.read_grid(settings.grid, equation)
                self._values = trapezoid.solve_on(equation, self._nodes)
                self.levels.append(Level(len(self._nodes)))
            elif (found := smooth.solve(equation, settings.tol, settings.atol)) is not None:
                self._smooth = found
                self.levels.append(Level(found.nodes, error=found.last_error))
            else:
                self._first_march()

    def value(self, x: ArrayLike, component: int | None = None) -> Estimate:
        """Return y at `x`, refining the solution first if the tolerance needs it.

        Parameters
        ----------
        x : array_like
        component : int, optional
            For a system, which unknown, counting from 0. By default all, along a last axis.
        """
        terms = self.problem._terms
        points = terms._check_points(x, "x")
        terms.check_component(component, "component")
        flat = points.ravel()
        chosen = slice(None) if terms.system and component is None else component or 0

        def shaped(value: Array, error: Array) -> Estimate:
            shape = (*points.shape, self._equation.size)
            return Estimate(value.reshape(shape)[..., chosen], error.reshape(shape)[..., chosen])

        if self.settings.grid is not None:
            value = np.stack([np.interp(flat, self._nodes, y) for y in self._values.T], axis=-1)
            return shaped(value, np.full(value.shape, np.inf))
        with np.errstate(all="ignore"):
            if self._smooth is not None:
                result = shaped(*self._evaluate_smooth(self._smooth, flat))
                allowed = self.settings.atol + self.settings.tol * abs(result.value)
                if (result.error <= allowed).all():
                    return result
                self._first_march()
            value, error = self._evaluate(flat)
            missed = error > self.settings.atol + self.settings.tol * abs(value)
            wanted = missed[:, chosen] if missed[:, chosen].ndim == 1 else missed.any(axis=1)
            if wanted.any() and self._refine(flat[wanted]):
                value, error = self._evaluate(flat)
            missed = ~self._good_enough(flat, value, error)
        result, failed = shaped(value, error), np.flatnonzero(missed[:, chosen])
        if len(failed):
            i = failed[0]
            raise SolveError(
                f"The tolerance {self.settings.tol:g} was not reached at x = "
                f"{flat[i * len(flat) // np.size(result.value)]:.6g}, where y = "
                f"{np.ravel(result.value)[i]:.6g} ± {np.ravel(result.error)[i]:.1e}: the equation "
                "magnifies rounding, or is too singular there. Raise solver.tol or solver.atol.",
                partial=result,
            )
        return result

    def __call__(self, x: ArrayLike) -> Array:
        """Return y at `x`, without its errors."""
        return self.value(x).value

    def __reduce__(self) -> tuple[Any, ...]:
        # Coefficients hold closures, and solving again is cheap.
        state = {"notes": self.notes, "warnings": self.warnings}
        return type(self), (self.problem, self.settings), state

    def _first_march(self) -> None:
        relative = float(np.clip(2e-3 * self.settings.tol, _FINEST, 1e-8))
        reach = 1e-3 * (self._equation.high - self._equation.low)
        self._march(Accuracy(relative, reach, 1e-4 * self.settings.atol), np.zeros(0))
        self._smooth = None

    def _march(self, accuracy: Accuracy, marks: Array) -> None:
        march = March(self._equation, accuracy)
        march.run(marks)
        self._accuracy, self._marks = accuracy, marks
        self._mesh: Mesh = march.mesh
        error = self._mesh.evaluate(self._mesh.edges[-1:])[1] / (self._mesh.sizes[-1] + 1e-300)
        self.levels.append(Level(TERMS * self._mesh.count, error=float(error.max())))

    def _refine(self, x: Array) -> bool:
        """Solve again, as finely as these points can use; tell whether that was done."""
        equation = self._equation
        starts = np.union1d(equation.breaks, [equation.low])
        apart = x - starts[np.maximum(np.searchsorted(starts, x) - 1, 0)]
        reach = 1e-4 * apart[apart > 0].min(initial=equation.high - equation.low)
        # A panel has one error, so small values need panels that end soon after them.
        _, first = np.unique(np.floor(np.log2(apart[apart > 0])), return_index=True)
        marks = np.unique(x if len(x) <= 32 else x[apart > 0][first])
        marks = np.union1d(self._marks, marks[~self._near_break(marks)])
        if self._accuracy.relative == _FINEST and len(marks) == len(self._marks):
            return False
        try:
            self._march(Accuracy(_FINEST, min(reach, self._accuracy.reach)), marks)
        except SolveError:
            return False  # The coarser solution stands, and its errors are judged as they are.
        return True

    def _evaluate_smooth(self, found: smooth.Piecewise, x: Array) -> tuple[Array, Array]:
        equation = self._equation
        value, error = found.evaluate(x)
        if (start := x == equation.low).any():
            if equation.initial is None:
                value[start] = equation.forcing(x[start])
                error[start] = 2 * EPS * abs(value[start])
            else:
                value[start], error[start] = equation.initial, 0.0
        return value, error

    def _evaluate(self, x: Array) -> tuple[Array, Array]:
        equation, mesh = self._equation, self._mesh
        value, error = mesh.evaluate(x)
        start = x == equation.low
        if equation.initial is not None:
            value[start], error[start] = equation.initial, 0.0
            return value, error
        # At and just after a break the equation itself is a better guide than the polynomial.
        doubtful = self._near_break(x) | mesh.rough(x)
        if not len(some := np.flatnonzero(doubtful | start)):
            return value, error
        forcing = np.stack(
            [
                np.broadcast_to(f.evaluate({"x": x[some]}), some.shape)
                for f in equation.terms.forcing
            ],
            axis=-1,
        )
        if np.isinf(forcing).any():
            where = x[some][np.isinf(forcing).any(axis=1)][0]
            raise SolveError(f"The value is infinite at x = {where:.6g}, as the forcing is.")
        again, spread = forcing, 2 * EPS * abs(forcing)
        if not start[some].all():
            past, noise = history.over_mesh(
                equation, mesh, mesh.count, x[some], np.zeros(len(some))
            )
            again, spread = forcing + past[..., SOLUTION], spread + 2 * (spread_of(past) + noise)
            spread += 16 * EPS * abs(again) * ~start[some, None]
        agree = abs(again - value[some]) <= spread + error[some]
        # A kernel like 1/sqrt(x**2 - s**2) keeps its mass as x nears the lower end, where the
        # polynomial therefore gives the limit and the empty integral does not.
        better = np.where(agree, spread < error[some], doubtful[some, None]) & ~np.isnan(again)
        value[some] = np.where(better, again, value[some])
        error[some] = np.where(better, spread, error[some])
        return value, error

    def _near_break(self, x: Array) -> np.ndarray:
        breaks = self._equation.breaks
        close = 64 * EPS * abs(x) + 2.0**-60 * (self._equation.high - self._equation.low)
        return np.searchsorted(breaks, x - close) < np.searchsorted(breaks, x + close, "right")

    def _good_enough(self, x: Array, value: Array, error: Array) -> np.ndarray:
        tol, mesh = self.settings.tol, self._mesh
        scale = np.maximum.accumulate(mesh.sizes, axis=0)[mesh.locate(x)]
        if self._equation.initial is None:
            # The peak of a singular forcing is no measure of the solution's size.
            typical = self._equation.features.typical[: self._equation.size]
            scale = np.minimum(scale, 1e3 * (typical + mesh.sizes[-1]))
        vanishing = (abs(value) <= _NEARLY_ZERO * scale) & (error <= min(tol, _ROUNDING) * scale)
        return (error <= self.settings.atol + tol * abs(value) + 1e-280) | vanishing

    def _default_reports(self) -> Sequence[Report]:
        terms = self.problem._terms
        at = {"x": np.linspace(terms.low, terms.high, 6)[1:]}
        if not terms.system:
            return [Report("y", "value", at)]
        return [Report(f"y{i}", "value", at, {"component": i}) for i in range(len(terms.forcing))]

    def _curve(self, count: int) -> tuple[Array, Array, Array]:
        """Return points, values and errors for a plot, whatever their accuracy."""
        if self.settings.grid is not None:
            step = max(1, len(self._nodes) // (10 * count))
            return self._nodes[::step], self._values[::step], np.zeros((0, 0))
        if self._smooth is not None:
            points = max(count, 4 * self._smooth.nodes)
            x = np.linspace(self._equation.low, self._equation.high, points)
            return x, *self._smooth.evaluate(x)
        edges = self._mesh.edges
        each = int(np.clip(20 * count // len(edges), 1, 16))
        within = edges[:-1, None] + np.diff(edges)[:, None] * (np.arange(each) + 0.01) / each
        x = np.union1d(np.linspace(edges[0], edges[-1], count), within)
        if self._mesh.rough(edges[:1])[0]:
            x = x[x >= edges[0] + 1e-4 * (edges[-1] - edges[0])]
        return x, *self._mesh.evaluate(x)
