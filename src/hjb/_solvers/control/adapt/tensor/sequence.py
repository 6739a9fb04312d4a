"""Refine a tensor grid, with or without a horizon.

Coarse solves choose a base grid and check its cuts. Then ever finer meshes are solved, each from
the last, until the differences between them put the error within the tolerance.
"""

import dataclasses
import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from hjb._errors import InputError, SolveError
from hjb._results import Level, progress
from hjb._solvers.control.adapt.goal import Goal, given_axes
from hjb._solvers.control.adapt.refinement import Refinement, refine
from hjb._solvers.control.adapt.tensor import design, limits, survey
from hjb._solvers.control.adapt.tensor.approximation import TensorApproximation
from hjb._solvers.control.adapt.tensor.discretisation import Discretisation, TensorField
from hjb._solvers.control.adapt.tensor.estimate import magnitudes
from hjb._solvers.control.discrete.mesh import Mesh
from hjb._solvers.control.discrete.timeline import Timeline
from hjb._solvers.control.equation.dates import between_dates
from hjb._solvers.control.equation.marks import time_marks
from hjb._solvers.control.equation.points import Points, reported_points
from hjb._statements.requests import Settings

#: The cells for each base cell, by level: two steps double them. One state can afford more levels.
_FACTORS = tuple(k * 2**j for j in range(10) for k in (2, 3))
_MOST_LEVELS_FOR_SEVERAL = 12
#: With three states, these smaller steps still double the work from level to level.
_CLOSE_FACTORS = (2, 3, 4, 5, 6, 8, 10, 12, 16, 20, 24, 32, 40, 48, 64)
_NEGLIGIBLE = 1e-3  # of the largest value wanted: smaller ones may settle for absolute accuracy
_CLEARLY_MET = 0.1  # of the tolerance: an error that three coarse grids are enough to show

Planner = Callable[[Discretisation, Settings, Points], design.Plan]


def solve(goal: Goal, method: Discretisation, plan: Planner = design.plan) -> TensorApproximation:
    """Solve on the user's own grid, or on those that `plan` designs until the tolerance is met."""
    if goal.settings.grid is not None:
        return _on_given_grid(goal, method)
    return refine(_Meshes(goal, method, plan))


class _Meshes(Refinement[TensorApproximation]):
    extra_levels = 8  # a level has only 1.4 times the cells of the last, and stays cheap

    def __init__(self, goal: Goal, method: Discretisation, plan: Planner) -> None:
        super().__init__(goal)
        self._window: survey.Window = {}
        self._binding: Points
        if goal.points is None:
            self._window, wanted, reported = survey.targets(self.problem, self.settings)
            self._binding = (reported_points(self.problem, "value") if reported else None) or wanted
        else:
            self._binding = wanted = survey.thinned(goal.points)
        self._method, self._plan = method, plan(method, self.settings, wanted)
        count = len(self._plan.lines)
        self._factors = _FACTORS[: _MOST_LEVELS_FOR_SEVERAL if count > 1 else None]
        if count > 2 and not method.split:
            self._factors = _CLOSE_FACTORS
        self._fields: list[TensorField] = []
        self._levels: list[Level] = []
        self._costs: list[limits.Cost] = []

    def _next(self) -> tuple[int, tuple[NDArray, ...], tuple[NDArray, ...], Timeline | None]:
        """Return the factor, the axes, their knots and the time steps of the next level."""
        factor, base = self._factors[len(self._levels)], self._plan.timeline
        axes, knots = zip(*(line.nodes(factor) for line in self._plan.lines), strict=True)
        return factor, axes, knots, base and base.refined(_time_factor(self._method, factor))

    def obstacle(self, excess: float, optional: bool) -> str:
        count = len(self._levels)
        if count > 4 and not self.settings.acceptable and self._costs[-1].out_of_reach(excess):
            return "no grid of a workable size would reach it"
        if count == len(self._factors):
            return "the finest grid is reached"
        _, axes, _, timeline = self._next()
        self._costs.append(cost := limits.cost(self._method, axes, timeline))
        reason = cost.obstacle(count >= 3, excess)
        if reason and not count:
            raise SolveError(f"Even the coarsest grid is too large: {reason}. {limits.ADVICE}")
        return reason or "a finer grid would take long" * (optional and not cost.cheap)

    def advance(self) -> TensorApproximation:
        (factor, axes, knots, timeline), plan = self._next(), self._plan
        progress.report(f"{self._costs[-1].nodes} nodes")
        mesh, start = Mesh(self.problem.process, axes, knots), (self._fields or [plan.field])[-1]
        field = plan.solved.get(factor) or self._method.solve(mesh, timeline, start)
        field.factor = factor
        self._fields, self._levels = [*self._fields[-4:], field], [*self._levels, field.level]
        found = TensorApproximation(self.goal, self._method, self._fields, plan.checks)
        found.window, found.levels = self._window, self._levels
        found.describe_scheme()
        return found

    def binding(self, found: TensorApproximation) -> tuple[Points, NDArray]:
        return self._binding, magnitudes(found.finest, self._binding)

    def confirmed(self, excess: float) -> bool:
        return len(self._levels) > 3 or excess <= _CLEARLY_MET

    def excess(self, found: TensorApproximation, lenient: bool) -> float:
        if len(found.levels) < 3:
            return math.inf
        settings, (at, sizes) = self.settings, self.binding(found)
        value, orders = found.value_and_order(at)
        if lenient or not self._costs[-1].cheap:
            sizes = np.maximum(sizes, _NEGLIGIBLE * settings.tol * sizes.max())
        excess = value.error / (settings.atol + settings.tol * sizes)
        error, order = float((value.error / sizes).max()), float(orders[excess.argmax()])
        found.levels[-1] = dataclasses.replace(
            found.levels[-1],
            error=error if math.isfinite(error) else None,
            order=order if order > 0 else None,
        )
        return float(excess.max())


def _time_factor(method: Discretisation, factor: int) -> int:
    """Return how many times to split each base step.

    Split steps blur a free boundary that bends the value along several axes. That small error is
    of first order, so on fine grids the steps must shrink with the square of the cells.
    """
    stop, names = between_dates(method.problem).terms.stop, set(method.problem.process.names)
    blurs = method.split and stop is not None and len(stop.uses & names) > 1
    return max(factor, factor**2 // 8) if blurs else factor


def _on_given_grid(goal: Goal, method: Discretisation) -> TensorApproximation:
    """Return the plain discrete solution on an expert's grid, reached through thinned copies."""
    problem, axes = goal.problem, given_axes(goal, 5)
    process, horizon = problem.process, problem.terms.horizon
    timeline = None
    if math.isfinite(horizon):
        centre = {name: float(np.median(x)) for name, x in zip(process.names, axes, strict=True)}
        steps = max(8, max(map(len, axes)) // 2)
        timeline = Timeline.plan(horizon, steps, time_marks(problem, centre))
    method.quadrature = 5
    cost = limits.cost(method, axes, timeline)
    if cost.memory > limits.memory_available():
        raise InputError(f"grid is too large: {cost.obstacle(False)}. Give fewer nodes.")
    sequence = [axes]
    while timeline is None and max(map(len, sequence[-1])) > 24:
        sequence.append([np.append(x[:-1:2], x[-1]) if len(x) > 16 else x for x in sequence[-1]])
    field = None
    for nodes in reversed(sequence):
        progress.report(f"{math.prod(map(len, nodes))} nodes")
        field = method.solve(Mesh(process, nodes), timeline, field)
        method.floor = max(1e-9 * float(np.median(np.abs(field.v[-1]))), 1e-290)
    assert field is not None
    found = TensorApproximation(goal, method, [field])
    spans = {name: (float(x[0]), float(x[-1])) for name, x in found.grid.items()}
    found.window = {name: goal.settings.window.get(name, span) for name, span in spans.items()}
    found.levels = [field.level]
    found.describe_scheme()
    return found
