"""The answer of the solutions on a sequence of tensor grids."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from grids import widths_at
from hjb._results import Estimate
from hjb._solvers.control.adapt.approximation import Approximation, Crossings, Line, Parts, Policy
from hjb._solvers.control.adapt.goal import Goal
from hjb._solvers.control.adapt.tensor.discretisation import Discretisation, TensorField
from hjb._solvers.control.adapt.tensor.edges import crossings
from hjb._solvers.control.adapt.tensor.estimate import ROUNDING, change_around, estimate
from hjb._solvers.control.adapt.truncation import Check
from hjb._solvers.control.discrete.penalty import Penalty
from hjb._solvers.control.equation.data import decision_range
from hjb._solvers.control.equation.dates import may_stop, moves_at_horizon
from hjb._solvers.control.equation.points import Points, select

_EDGE_CELLS = 1.5  # the error of a threshold that is known only by the actions at the nodes


class TensorApproximation(Approximation):
    """Extrapolates over the `fields`, and adds what the `checks` of cuts and quadrature found."""

    def __init__(
        self,
        goal: Goal,
        method: Discretisation,
        fields: Sequence[TensorField],
        checks: Sequence[Check[TensorField]] = (),
    ) -> None:
        super().__init__(goal, method.name)
        self._method, self._fields, self._checks = method, fields, checks
        self.finest = fields[-1]
        self.grid = dict(zip(goal.problem.process.names, self.finest.mesh.axes, strict=True))

    def unserved(self, at: Points) -> NDArray:
        """Return the points outside the grid."""
        return self.outside_grid(at)

    def repeated(self, penalty: Penalty | None) -> TensorField:
        """Solve the finest grid again, from the one before."""
        if penalty is None:
            return self.finest
        method = copy.copy(self._method)
        method.penalty = penalty
        return method.solve(self.finest.mesh, self.finest.timeline, self._fields[-2:][0])

    def rough_value(self, at: Points) -> NDArray:
        """Return the value on the finest grid."""
        return self.problem.terms.sign * self.finest.value(at)

    def value_and_order(self, at: Points) -> tuple[Estimate, NDArray]:
        """Return the value, and the order at which it converges."""
        terms, finest = self.problem.terms, self.finest
        # The user's own grid gets the plain discrete solution.
        read = TensorField.corrected_value if self.settings.grid is None else TensorField.value
        found, order = estimate(self._fields, self._checks, read, at)
        value, error = (
            found.value,
            found.error + finest.read(finest.unsettled + finest.missed, at, 1),
        )
        (over,) = np.nonzero(at["t"] == terms.horizon)
        if len(over) and not moves_at_horizon(self.problem):
            value[over], error[over] = terms.sign * terms.terminal(**select(at, over)), 0.0
        if terms.opponent_stop is not None and len(over):
            value[over] = np.fmin(value, terms.sign * terms.opponent_stop.evaluate(at))[over]
        if terms.stop is not None and self.settings.penalty is None:
            payoff = terms.sign * terms.stop.evaluate(at)
            value = np.fmax(value, np.where(may_stop(self.problem, at["t"]), payoff, -np.inf))
        return Estimate(terms.sign * value + 0.0, error), order

    def value(self, at: Points) -> Estimate:
        """Return the value."""
        return self.value_and_order(at)[0]

    def moment(self, at: Points, name: str) -> Estimate:
        """Return the mean or the variance of the final payoff, under mean-variance."""
        terms, finest, degree = self.problem.terms, self.finest, 5 if len(self.grid) == 1 else 3
        found, _ = estimate(
            self._fields, self._checks, lambda f, x: f.read(f.moments[name], x, degree), at
        )
        value, error = found.value, found.error + finest.read(finest.moment_errors[name], at, 1)
        if len(over := np.flatnonzero(at["t"] == terms.horizon)):
            value[over], error[over] = terms.terminal(**select(at, over)) * (name == "mean"), 0.0
        return Estimate(value if name == "mean" else np.maximum(value, 0.0), error)

    def error_parts(self, at: Points) -> Parts:
        """Return the parts of the value's error."""
        finest = self.finest
        return {
            **{check.part: check.safety * change_around(check, at) for check in self._checks},
            "iteration": finest.read(finest.unsettled, at, 1),
            "optimality": finest.read(finest.missed, at, 1),
            "rounding": ROUNDING * np.abs(finest.value(at)),
        }

    def derivative(self, at: Points, axis: int, order: int) -> Estimate:
        """Return a derivative of the value."""
        return self._derivative(at, self._orders(axis, order))

    def mixed(self, at: Points, first: int, second: int) -> Estimate:
        """Return the derivative along two states."""
        return self._derivative(at, self._orders((first, second), 2))

    def _orders(self, axis: Any, order: int) -> list[int]:
        """Return the order along each state. A pair as `axis` stands for a mixed derivative."""
        axes = axis if isinstance(axis, tuple) else (axis,) * order
        return [axes.count(k) for k in range(len(self.grid))]

    def _derivative(self, at: Points, orders: Sequence[int]) -> Estimate:
        found, _ = estimate(self._fields, self._checks, lambda field, x: field.value(x, orders), at)
        finest, pairs = self.finest, zip(self.grid.items(), orders, strict=True)
        cell = np.prod([widths_at(x, at[name]) ** order for (name, x), order in pairs], axis=0)
        rounding = 1e-14 * np.abs(finest.value(at)) / cell
        # The iteration's own error is smooth, so it varies over a base cell rather than a cell.
        left = finest.read(finest.unsettled + finest.missed, at, 1) / (
            cell * finest.factor ** sum(orders)
        )
        return Estimate(self.problem.terms.sign * found.value, found.error + left + rounding)

    def derivative_scale(self, at: Points, axis: int, order: int, found: Estimate) -> Any:
        """Return the derivative's largest size within a base cell of the points."""
        finest, orders = self.finest, self._orders(axis, order)
        return np.abs(finest.value(finest.around(at, finest.factor), orders)).max()

    def crossings(self, line: Line) -> Crossings:
        """Return where the line meets the free boundaries."""
        return crossings(self._fields, self._checks, line)

    def _choice(self, field: TensorField, name: str, at: Points) -> NDArray:
        found = field.decision(name, at, int(not self.problem.terms.decision(name).discrete))
        return decision_range(self.problem, name, at).nearest(found)

    def _size(self, name: str, at: Points) -> NDArray:
        """Return the width of a decision's range, or if that is infinite its size nearby."""
        finest, bounds = self.finest, decision_range(self.problem, name, at)
        near = self._choice(finest, name, finest.around(at, 2 * finest.factor))
        size = np.abs(near).reshape(2 * len(self.grid) + 1, -1).max(axis=0)
        return np.where(np.isfinite(bounds.hi - bounds.lo), bounds.hi - bounds.lo, size)

    def decision_scale(self, at: Points, name: str, found: Estimate) -> Any:
        """Return a decision's size, where it is in force."""
        return np.where(self.chooses(at, name), self._size(name, at).max(), np.inf)

    def decision(self, at: Points, name: str) -> Estimate:
        """Return a control or a ``choose`` variable."""
        found, _ = estimate(
            self._fields, self._checks, lambda f, x: self._choice(f, name, x), at, smooth=False
        )
        error, bounds = found.error, decision_range(self.problem, name, at)
        if not self.problem.terms.decision(name).discrete:
            # The search stops at a small gain, so it finds a smooth peak only to the root of that.
            error = error + 0.01 * self.settings.tol**0.5 * self._size(name, at)
        if self.settings.grid is None:
            error = np.minimum(error, bounds.hi - bounds.lo)
        return Estimate(found.value, error)

    def thresholds(self, regime: int, t: float, action: str | None) -> Estimate:
        """Return, for one state, the cells where the action changes."""
        (x,), (edges, labels) = self.grid.values(), self.finest.edges(regime, t)
        if action is not None:
            edges = edges[np.array(self.problem.terms.action_names)[labels - 1] == action]
        error = _EDGE_CELLS * widths_at(x, edges) if len(self._fields) > 2 else np.inf
        for field in self._fields[-3:-1]:
            others = field.edges(regime, t)[0]
            error = error + np.abs(edges[:, None] - others).min(axis=1, initial=np.inf)
        return Estimate(edges, error)

    def policy(self, at: Points) -> Policy:
        """Return the policy on the finest grid."""
        names = self.problem.terms.decision_names
        decisions = {name: self._choice(self.finest, name, at) for name in names}
        policy = Policy(self.finest.action(at) - 1, decisions)
        self.finest.amend(at, *policy)
        return policy

    def describe_scheme(self) -> None:
        """Set `monotone`, and add a note on where the finest scheme was not."""
        if self.finest.negative is None:
            return
        rough = self.finest.negative.reshape(self.finest.mesh.shape)
        self.monotone = ~rough
        if not rough.any():
            self.notes.append("The scheme was monotone at every node.")
            return
        ranges = []
        for k, (name, x) in enumerate(self.grid.items()):
            found = x[rough.any(axis=tuple(j for j in range(rough.ndim) if j != k + 1))]
            ranges.append(f"{name} in [{found[0]:.3g}, {found[-1]:.3g}]")
        self.notes.append(
            f"To keep second order, the scheme was not monotone at {rough.sum()} of {rough.size} "
            f"nodes, within {' and '.join(ranges)}."
        )
