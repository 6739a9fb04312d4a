"""Solve the scheme on the whole numbers themselves.

Without a horizon, policy iteration (Howard, 1960) gives the value up to rounding. With one, the
equation is a system of ordinary differential equations. It is marched by BDF4, and the steps are
halved until Richardson extrapolation meets the tolerance.
"""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from grids import Stencil
from hjb._errors import InputError
from hjb._numerics.extrapolation import observed_order
from hjb._results import Level, progress
from hjb._solvers.control.adapt.goal import Goal
from hjb._solvers.control.adapt.refinement import Refinement, refine
from hjb._solvers.control.discrete.dates import Choice, Date
from hjb._solvers.control.discrete.effort import SearchEffort
from hjb._solvers.control.discrete.iteration import iterate
from hjb._solvers.control.discrete.mesh import Mesh
from hjb._solvers.control.discrete.scheme import Scheme
from hjb._solvers.control.discrete.stepping import CheckSchedule, march, terminal_values
from hjb._solvers.control.discrete.timeline import MOST_ORDER, Timeline
from hjb._solvers.control.equation.dates import decides_between_dates
from hjb._solvers.control.equation.marks import time_marks
from hjb._solvers.control.equation.points import Points, reported_points
from hjb._solvers.control.methods.chain.approximation import ChainApproximation, ChainField
from hjb._solvers.control.methods.chain.steps import factor, linear_march

_STEPS = 8  # of the coarsest march
_FEWEST_MARCHES = 4  # one extrapolation leaves three values, the fewest that show an order
_MOST_STORED = 40_000_000  # numbers, in one march
_CHEAP_STEPS = 600  # of a march that only sharpens controls
_ITERATION_SHARE = 1e-2  # of the tolerance
_STEP_ROUNDING = 2e-15  # relative
_QUADRATURE = 8  # Gauss points per panel, for a size that moves no whole number


def solve(goal: Goal) -> ChainApproximation:
    """Solve a problem whose states are whole numbers on finite ranges."""
    if goal.settings.grid is not None:
        raise InputError("grid does not apply when every state is a whole number. Remove it.")
    return refine(_Marches(goal))


class _Marches(Refinement[ChainApproximation]):
    """Halves the time steps. Without a horizon there is one level."""

    def __init__(self, goal: Goal) -> None:
        super().__init__(goal)
        problem, process = self.problem, self.problem.process
        problem._check_points({"t": np.array(self.settings.window.get("t", 0.0))}, "window.")
        self._mesh = Mesh(process, [np.arange(s.lo, s.hi + 1) for s in process.states])
        self._window, self._probes = self._targets()
        self._timeline, self._schedule = None, CheckSchedule()
        if math.isfinite(horizon := problem.terms.horizon):
            centre = {name: float(np.rint(sum(ends) / 2)) for name, ends in self._window.items()}
            wanted = np.unique(self._probes["t"]).tolist()
            self._timeline = Timeline.plan(horizon, _STEPS, time_marks(problem, centre), wanted)
        self._fields: list[ChainField] = []
        self._levels: list[Level] = []
        self._floor = max(self.settings.atol, 1e-290)

    def _targets(self) -> tuple[dict[str, tuple[float, float]], Points]:
        """Return the window, and the points at which the tolerance binds."""
        mesh, given, reported = self._mesh, self.settings.window, reported_points(self.problem)
        window = {s.name: given.get(s.name, (s.lo, s.hi)) for s in mesh.process.states}
        if reported is not None and not given:
            return window, reported
        inside = np.all(
            [(mesh.place[n] >= a) & (mesh.place[n] <= b) for n, (a, b) in window.items()], 0
        )
        if not inside.any():
            raise InputError("window holds no whole number. Widen it.")
        times = np.unique(np.linspace(*given.get("t", (0.0, 0.0)), 3))
        at = {name: np.tile(x[inside], len(times)) for name, x in mesh.place.items()}
        at["t"] = np.repeat(times, inside.sum())
        return window, {n: np.append(x, reported[n]) for n, x in at.items()} if reported else at

    def obstacle(self, excess: float, optional: bool) -> str:
        if self._timeline is None:
            return "rounding allows no more" * len(self._fields)
        steps = self._timeline.count * 2 ** len(self._levels)
        stored = steps * self._mesh.size * (1 + len(self.problem.terms.decision_names))
        if stored > _MOST_STORED or (optional and steps > _CHEAP_STEPS):
            return f"a march of {steps} steps would take too much room"
        return ""

    def advance(self) -> ChainApproximation | None:
        timeline = self._timeline and self._timeline.refined(2 ** len(self._levels))
        field = self._once() if timeline is None else self._march(timeline)
        self._fields = [*self._fields[-5:], field]
        values = np.array([own.value(self._probes) for own in self._fields])
        sizes = np.abs(values[-1])
        self._floor = (
            max(1e-3 * sizes[sizes > 0].min(initial=np.inf), self.settings.atol)
            if sizes.any()
            else self._floor
        )
        order = observed_order(values, sizes + 1e-300, np.median)
        self._levels.append(dataclasses.replace(field.level, order=order))
        if timeline is not None and len(self._fields) < _FEWEST_MARCHES:
            return None
        found = ChainApproximation(self.goal, self._fields)
        found.window, found.levels = self._window, list(self._levels)
        return found

    def _once(self) -> ChainField:
        mesh, tol = self._mesh, _ITERATION_SHARE**2 * self.settings.tol
        scheme = Scheme(self.problem, mesh, quadrature=_QUADRATURE, effort=SearchEffort.within(tol))
        found = iterate(
            scheme, penalty=self.goal.penalty, tol=tol, floor=self._floor, factor=factor
        )
        field = ChainField(self.problem, mesh, None)
        field.store(0, Choice(found.v, found.labels, found.choices))
        field.missed += found.missed
        # A search is inexact, so its steps stop shrinking as fast as the residual assumes.
        last = found.history[-1] if self.problem.terms.decision_names else 0.0
        field.iteration_error = max(tol, found.residual, last)
        field.level = Level(mesh.size, found.iterations, found.residual, history=found.history)
        return field

    def _march(self, timeline: Timeline) -> ChainField:
        mesh, tol = self._mesh, _ITERATION_SHARE * self.settings.tol
        field = ChainField(self.problem, mesh, timeline)
        if decides_between_dates(self.problem):
            steps = self._iterated(field, timeline, tol)
        else:
            steps, tol = linear_march(self.problem, mesh, timeline, _QUADRATURE), 0.0
        for k, (best, date) in enumerate(steps):
            progress.report(f"{mesh.size} points, {timeline.count} steps", k / timeline.count)
            field.store(k, best)
            if date is not None:
                field.keep_later(k, date)
        field.iteration_error = tol + _STEP_ROUNDING * timeline.count
        counts = tuple(field.iterations) or (1,) * timeline.count
        field.level = Level(mesh.size, sum(counts), tol, steps=timeline.count, history=counts)
        return field

    def _iterated(
        self, field: ChainField, timeline: Timeline, tol: float
    ) -> Iterator[tuple[Choice, Date | None]]:
        for _, found, date in march(
            self.problem,
            self._mesh,
            timeline,
            penalty=self.goal.penalty,
            tol=tol,
            floor=self._floor,
            quadrature=_QUADRATURE,
            stencil=Stencil,
            factor=factor,
            terminal=terminal_values(self.problem, self._mesh),
            settle=iterate,
            reflects=lambda _: False,
            schedule=self._schedule,
            effort=SearchEffort.within,
            order=MOST_ORDER,
        ):
            field.missed += found.missed
            field.iterations.append(found.iterations)
            yield Choice(found.v, found.labels, found.choices), date

    def binding(self, found: ChainApproximation) -> tuple[Points, NDArray]:
        """Take a value's own size, unless it is lost beside its neighbours, as near a zero."""
        own, near = np.abs(found.finest.value(self._probes)), found.size(self._probes)
        return self._probes, np.maximum(own, _ITERATION_SHARE * near)

    def excess(self, found: ChainApproximation, lenient: bool) -> float:
        at, sizes = self.binding(found)
        sizes = (
            np.maximum(sizes, (lenient or len(self._levels) > 6) * self.settings.tol * sizes.max())
            + 1e-300
        )
        error = found.value(at).error
        found.levels[-1] = dataclasses.replace(found.levels[-1], error=float((error / sizes).max()))
        return float((error / (self.settings.atol + self.settings.tol * sizes)).max())
