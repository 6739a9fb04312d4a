"""The solution of a Volterra problem."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hjb._budget import Exhausted
from hjb._errors import SolveError
from hjb._numerics.arrays import EPS, Array
from hjb._results import Estimate, Level
from hjb._results.on_demand import OnDemand, reading
from hjb._solvers.inherited import quantity
from hjb._solvers.volterra import history, smooth, trapezoid
from hjb._solvers.volterra.equation import Equation
from hjb._solvers.volterra.marching import March
from hjb._solvers.volterra.mesh import Mesh, error_of
from hjb._solvers.volterra.panel import SOLUTION, TERMS, Accuracy
from hjb._statements.requests import Report, Settings
from hjb._statements.volterra import VolterraProblem

_FINEST = 2e-15  # relative: ten roundings, the least that a panel is asked for
# A value is "nearly 0" if this much smaller than the solution has been, and rounding limits it.
_NEARLY_ZERO = 1e-3
_ROUNDING = 1e-11
# Of the mean forcing: how far the tails of a narrow spike are followed. Those of a Gaussian would
# take 300 panels to reach underflow, and take 20 to reach this.
_SPIKE_TAIL = 1e-24


class VolterraSolution(OnDemand):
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
        terms = equation.terms
        self._note_opaque(terms.kernel + terms.forcing + terms.coefficient)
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
        self._solved = time.monotonic()

    @quantity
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
        tol, atol = self.settings.tol, self.settings.atol
        with np.errstate(all="ignore"):
            if (found := self._smooth) is not None:
                value, error = self._evaluate_smooth(found, flat)
                if (error <= atol + tol * abs(value))[:, chosen].all():
                    return shaped(value, error)
            return self._refined_value(flat, chosen, shaped)

    @reading
    def _refined_value(
        self, x: Array, chosen: slice | int, shaped: Callable[[Array, Array], Estimate]
    ) -> Estimate:
        value, error, missed, why = self._refined(x, chosen)
        result, missed = shaped(value, error), missed[:, chosen]
        if missed.any():
            names = (f"y at x = {x[i]:.6g}" for i in np.nonzero(missed)[0])
            self._fall_short(result, missed, why, names)
        return result

    def _refined(self, x: Array, chosen: slice | int) -> tuple[Array, Array, Array, str]:
        """Return values and errors, which of them miss the tolerance even so, and why."""
        tol, atol = self.settings.tol, self.settings.atol
        why = "the equation magnifies rounding, or is too singular there"
        if (found := self._smooth) is not None:
            try:
                self._first_march()
            except SolveError as failure:
                value, error = self._evaluate_smooth(found, x)
                why = str(failure.__cause__ or why)
                return value, error, error > atol + tol * abs(value), why
        value, error = self._evaluate(x)
        faded = (error < 1e3 * self._negligible) & self._good_enough(x, value, error)
        missed = ((error > atol + tol * abs(value)) & ~faded)[:, chosen]
        least = np.maximum(abs(value) - error, 0)[:, chosen][missed].min(initial=np.inf)
        try:
            if missed.any() and self._refine(x[missed.reshape(len(x), -1).any(axis=1)], least):
                value, error = self._evaluate(x)
        except SolveError as failure:
            # The coarser solution stands, and its errors are judged as they are.
            why = str(failure if isinstance(failure, Exhausted) else why)
        return value, error, ~self._good_enough(x, value, error), why

    def __call__(self, x: ArrayLike) -> Array:
        """Return y at `x`, without its errors."""
        return self.value(x).value

    def __reduce__(self) -> tuple[Any, ...]:
        # Coefficients hold closures, and solving again is cheap.
        state = {"notes": self.notes, "warnings": self.warnings}
        return type(self), (self.problem, self.settings), state

    @property
    def _negligible(self) -> float:
        """An error that need not be lowered, unless a value that is asked for is as small."""
        equation = self._equation
        span = 1.0 if equation.initial is None else equation.high - equation.low
        return _SPIKE_TAIL * span * float(equation.typical.min()) * (len(equation.narrow) > 0)

    def _first_march(self) -> None:
        relative = float(np.clip(2e-3 * self.settings.tol, _FINEST, 1e-8))
        reach = 1e-3 * (self._equation.high - self._equation.low)
        absolute = max(1e-4 * self.settings.atol, self._negligible)
        march = March(self._equation, Accuracy(relative, reach, absolute))
        try:
            self._march(march, np.zeros(0))
        except Exhausted as reason:
            if not march.mesh.count:
                raise
            end = march.mesh.edges[-1:]
            best = Estimate(*march.mesh.evaluate(end))[0, 0]
            raise SolveError(
                f"The solution reaches only x = {end[0]:.6g}, where y is {best}, since {reason}. "
                "Shorten the domain, or solve on a grid of your own."
            ) from reason
        self._smooth = None

    def _march(self, march: March, marks: Array) -> None:
        march.run(marks)
        self._accuracy, self._marks = march.accuracy, marks
        self._mesh: Mesh = march.mesh
        error = self._mesh.evaluate(self._mesh.edges[-1:])[1] / (self._mesh.sizes[-1] + 1e-300)
        self.levels.append(Level(TERMS * self._mesh.count, error=float(error.max())))

    def _refine(self, x: Array, least: float) -> bool:
        """Solve again, as finely as these points can use; tell whether that was done.

        No value that is wanted there is smaller than `least`.
        """
        equation = self._equation
        starts = np.union1d(equation.breaks, [equation.low])
        apart = x - starts[np.maximum(np.searchsorted(starts, x) - 1, 0)]
        reach = 1e-4 * apart[apart > 0].min(initial=equation.high - equation.low)
        # A panel has one error, so small values need panels that end soon after them.
        _, first = np.unique(np.floor(np.log2(apart[apart > 0])), return_index=True)
        marks = np.unique(x if len(x) <= 32 else x[apart > 0][first])
        marks = np.union1d(self._marks, marks[~self._near_break(marks)])
        before = self._accuracy
        absolute = min(self._negligible, _FINEST * least, before.absolute)
        if (before.relative, before.absolute, len(self._marks)) == (_FINEST, absolute, len(marks)):
            return False
        self._march(March(equation, Accuracy(_FINEST, min(reach, before.reach), absolute)), marks)
        return True

    def _evaluate_smooth(self, found: smooth.Piecewise, x: Array) -> tuple[Array, Array]:
        equation = self._equation
        value, error = found.evaluate(x)
        if (start := x == equation.low).any():
            if equation.initial is None:
                value[start] = equation.first_forcing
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
        unreliable = (self._near_break(x) | mesh.rough(x)) & (x - equation.low > 1e-290)
        if not len(some := np.flatnonzero(unreliable | start)):
            return value, error
        forcing = np.tile(equation.first_forcing, (len(some), 1))
        forcing[~start[some]] = equation.bare_forcing(x[some][~start[some]])
        if np.isinf(forcing).any():
            where = x[some][np.isinf(forcing).any(axis=1)][0]
            raise SolveError(f"The value is infinite at x = {where:.6g}, as the forcing is.")
        again, spread = forcing, 2 * EPS * abs(forcing)
        if not start[some].all():
            try:
                past, noise = history.over_mesh(
                    equation, mesh, mesh.count, x[some], np.zeros(len(some))
                )
                noise += history.of_misfit(equation, mesh, x[some])
            except Exhausted:
                # Beside a jump the polynomial may be that of the wrong side.
                error[self._near_break(x)] = np.inf
                return value, error
            again, spread = forcing + past[..., SOLUTION], spread + 2 * (error_of(past) + noise)
            spread += 16 * EPS * abs(again) * ~start[some, None]
        agree = abs(again - value[some]) <= spread + error[some]
        # A kernel like 1/sqrt(x**2 - s**2) keeps its mass as x nears the lower end, where the
        # polynomial therefore gives the limit and the empty integral does not.
        better = np.where(agree, spread < error[some], unreliable[some, None]) & ~np.isnan(again)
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
            scale = np.minimum(scale, 1e3 * (self._equation.typical + mesh.sizes[-1]))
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
        if (found := self._smooth) is not None:
            x = np.linspace(self._equation.low, self._equation.high, max(count, 4 * found.nodes))
            return x, *found.evaluate(x)
        mesh = self._mesh
        edges = mesh.edges
        each = int(np.clip(20 * count // len(edges), 1, 16))
        within = edges[:-1, None] + np.diff(edges)[:, None] * (np.arange(each) + 0.01) / each
        x = np.union1d(np.linspace(edges[0], edges[-1], count), within)
        if mesh.rough(edges[:1])[0]:
            x = x[x >= edges[0] + 1e-4 * (edges[-1] - edges[0])]
        return x, *mesh.evaluate(x)
