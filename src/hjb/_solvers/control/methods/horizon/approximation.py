"""The answer to a one-state problem with a horizon."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hjb._budget import limited
from hjb._results import Estimate, Level
from hjb._solvers.control.adapt.approximation import Approximation, Parts, Policy
from hjb._solvers.control.adapt.goal import Goal
from hjb._solvers.control.discrete.actions import CONTINUE
from hjb._solvers.control.discrete.penalty import Penalty
from hjb._solvers.control.equation.data import decision_range
from hjb._solvers.control.equation.points import Points
from hjb._solvers.control.methods.horizon.boundary import Boundary
from hjb._solvers.control.methods.horizon.estimates import MarchEstimates
from hjb._solvers.control.methods.horizon.field import MarchField
from hjb._solvers.control.methods.horizon.sharpening import Sharpener, Solved
from hjb._solvers.control.methods.horizon.target import Target, target_among

_ZONE_WIDTHS = 10  # the zone that the cuts leave undisturbed is about ten standard deviations wide


class MarchApproximation(Approximation):
    """The `estimates` of a sequence of marches. Other targets get a run of `solve_for`."""

    def __init__(
        self,
        goal: Goal,
        target: Target,
        estimates: MarchEstimates,
        levels: list[Level],
        solve_for: Callable[[Goal, Target], "MarchApproximation"],
    ) -> None:
        super().__init__(goal, goal.iteration)
        (self._name,), self._target, self._solve_for = goal.problem.process.names, target, solve_for
        self.estimates, self.levels = estimates, levels
        self.window, self.grid = {self._name: target.window}, {self._name: estimates.fields[-1].x}
        self._with_thresholds = estimates if target.boundary_times else None

    def value(self, at: Points) -> Estimate:
        """Return the value."""
        return self.estimates.value(at)

    def error_parts(self, at: Points) -> Parts:
        """Return the parts of the value's error."""
        return self.estimates.error_parts(at, self.read("value", at).value)

    def derivative(self, at: Points, axis: int, order: int) -> Estimate:
        """Return a derivative of the value."""
        return self.estimates.value(at, order)

    def decision(self, at: Points, name: str) -> Estimate:
        """Return a control or a ``choose`` variable."""
        return self.estimates.decision(name, at)

    def thresholds(self, regime: int, t: float, action: str | None) -> Estimate:
        """Return where continuing gives way to an action, or back."""
        if not self.problem.terms.action_names:
            return Estimate(np.empty(0))
        return self._searched().thresholds(regime, t, action)

    def policy(self, at: Points) -> Policy:
        """Return the policy without errors."""
        estimates = self._searched() if self.problem.terms.action_names else self.estimates
        return _policy(estimates.boundaries[-1], at, estimates.design.zone)

    def unserved(self, at: Points) -> NDArray:
        """Return where the cuts are too near."""
        design, x = self.estimates.design, at[self._name]
        outside = (x < design.zone[0]) | (x > design.zone[1])
        if outside.any():
            allowed = self.settings.atol + self.settings.tol * np.abs(design.narrow.value(at))
            outside &= design.truncation(at) > allowed
            outside |= (x < design.narrow.x[0]) | (x > design.narrow.x[-1])
        return outside

    def widened(self, at: Points) -> "MarchApproximation":
        """Solve for a spread of the points."""
        return self._another(target_among(self._name, at))

    def sharpen(self, found: Estimate, quantity: str, at: Points, *options: Any) -> None:
        """Solve again for values between the probes, and for reads just before a date."""
        if quantity in ("value", "derivative"):
            self._sharpener.before_dates(at, found, options[1] if options else 0)
        if quantity == "value" and self.goal.points is None and not self.fell_short:
            self._sharpener.between_probes(at, found)

    @functools.cached_property
    def _sharpener(self) -> Sharpener:
        return Sharpener(self._solved(), self._solved_for)

    def _solved(self) -> Solved:
        return Solved(self._target, self.estimates, self.unserved)

    def _solved_for(self, target: Target) -> Solved:
        return self._another(target)._solved()

    def repeated(self, penalty: Penalty | None) -> MarchField:
        """Return the finest march by the given iteration."""
        finest = self.estimates.fields[-1]
        return finest if penalty is None else finest.with_options(penalty=penalty)

    def _another(self, target: Target) -> "MarchApproximation":
        with limited(self.settings.work, self.settings.time_limit):
            return self._solve_for(replace(self.goal, points=target.probes), target)

    def _searched(self) -> MarchEstimates:
        """Return estimates whose grid holds every threshold."""
        if self._with_thresholds is None:
            target = replace(self._target, boundary_times=(0.0,))
            self._with_thresholds = self._another(target).estimates
        return self._with_thresholds

    @property
    def length(self) -> float:
        """The width of the zone that the cuts leave undisturbed."""
        return float(np.ptp(self.estimates.design.zone))

    def derivative_scale(self, at: Points, axis: int, order: int, found: Estimate) -> Any:
        """Return the derivative's size, or a small share of what the value's size suggests."""
        least = np.abs(self.estimates.fields[-1].value(self._target.probes)).min()
        return np.maximum(np.abs(found.value), 1e-2 * least * (_ZONE_WIDTHS / self.length) ** order)

    def decision_scale(self, at: Points, name: str, found: Estimate) -> Any:
        """Return a decision's size or range, where it is in force."""
        bounds = decision_range(self.problem, name, at)
        is_control = any(control.name == name for control in self.problem.terms.controls)
        width = np.nan_to_num(bounds.hi - bounds.lo, posinf=0.0) * is_control
        in_force = (self.estimates.boundaries[-1].action(at) == CONTINUE) == is_control
        return np.where(in_force, np.maximum(np.abs(found.value).max(), width), np.inf)


class PlainMarch(Approximation):
    """The discrete solution on the user's own grid. Its errors are unknown."""

    def __init__(self, goal: Goal, field: MarchField) -> None:
        super().__init__(goal, goal.iteration)
        (name,), self._field, self._sign = (
            goal.problem.process.names,
            field,
            goal.problem.terms.sign,
        )
        self._boundary = Boundary(field, 1e-15 * float(np.median(np.abs(field.v))))
        self.levels, self.grid = [field.level], {name: field.x}
        self._ends = float(field.x[0]), float(field.x[-1])
        self.window = {name: goal.settings.window.get(name, self._ends)}

    def value(self, at: Points) -> Estimate:
        """Return the value."""
        return self.derivative(at, 0, 0)

    def error_parts(self, at: Points) -> Parts:
        """Return none, since nothing is measured."""
        return {}

    def derivative(self, at: Points, axis: int, order: int) -> Estimate:
        """Return a derivative of the value."""
        return Estimate(self._sign * self._field.value(at, [order]) + 0.0, np.inf)

    def decision(self, at: Points, name: str) -> Estimate:
        """Return a control or a ``choose`` variable."""
        return Estimate(self.policy(at).decisions[name], np.inf)

    def thresholds(self, regime: int, t: float, action: str | None) -> Estimate:
        """Return where continuing gives way to an action, or back."""
        labels, edges, errors = self._boundary.at(regime, t)
        names = np.array(["", *self.problem.terms.action_names])[np.abs(np.diff(labels))]
        return Estimate(edges[~np.isnan(errors) & ((names == action) | (action is None))], np.inf)

    def policy(self, at: Points) -> Policy:
        """Return the policy."""
        return _policy(self._boundary, at, self._ends)

    def unserved(self, at: Points) -> NDArray:
        """Return the points outside the grid."""
        return self.outside_grid(at)


def _policy(boundary: Boundary, at: Points, zone: tuple[float, float]) -> Policy:
    problem = boundary.field.problem
    terms, (name,) = problem.terms, problem.process.names
    near, decisions = {**at, name: np.clip(at[name], *zone)}, {}
    for own in terms.decision_names:
        choice = boundary.field.decision(own, near, int(not terms.decision(own).discrete))
        decisions[own] = decision_range(problem, own, at).nearest(choice)
    acting = boundary.action(near) if terms.action_names else np.zeros(len(at["t"]), dtype=int)
    policy = Policy(acting - 1, decisions)
    boundary.field.amend(near, *policy)
    return policy
