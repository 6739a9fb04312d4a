"""A sequence of ever finer marches, and the estimates that it supports.

The error of a value is that of Richardson extrapolation over the marches, plus what the cuts, the
iterations and rounding add. How far extrapolation is trusted depends on the free boundaries.
"""

import copy
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from hjb._expressions import switches
from hjb._numerics.extrapolation import MOVING, SMOOTH, STILL, extrapolate_beside, predicted_error
from hjb._results import Estimate
from hjb._solvers.control.adapt.approximation import Parts
from hjb._solvers.control.discrete.dates import leaves_kinks
from hjb._solvers.control.equation.dates import between_dates, may_stop, moves_at_horizon
from hjb._solvers.control.equation.points import Points
from hjb._solvers.control.maximise.ranges import Range
from hjb._solvers.control.methods.horizon.boundary import Boundary
from hjb._solvers.control.methods.horizon.field import MarchField
from hjb._solvers.control.methods.horizon.layout import Design

_KEPT = 6  # marches: `extrapolate` reads no more
_FEW_CELLS = 8  # a threshold that crosses more averages out where it falls between the nodes
_BESIDE = np.array([0, -2.7, -1.3, 1.3, 2.7])  # neighbours, in cells of the finest grid


class MarchEstimates:
    """The marches of a design. Each has twice the cells and steps of the one before."""

    def __init__(self, design: Design) -> None:
        self.design, self.problem = design, design.layout.goal.problem
        (self.name,), self.terms = self.problem.process.names, self.problem.terms
        self._always = between_dates(self.problem).terms
        self.fields: list[MarchField] = []
        self.kind = SMOOTH
        self.boundaries: list[Boundary] = []

    def extended(self, field: MarchField, noise: float) -> "MarchEstimates":
        """Return the estimates with one more march. Gains below `noise` do not count."""
        new = copy.copy(self)
        new.fields = [*self.fields, field][-_KEPT:]
        new.boundaries = [*self.boundaries, Boundary(field, noise)][-3:]
        if len(new.fields) > 2:
            new.kind = new._kind()
        return new

    def _kind(self) -> int:
        """Return how regularly the values can be expected to converge."""
        finest, (lo, hi) = self.fields[-1], self.design.zone
        kind = MOVING if self.design.layout.loose_kinks else SMOOTH
        inside = (finest.x > lo) & (finest.x < hi)
        for choice in (finest.choices[name] for name in self._always.decision_names):
            sample = choice[len(choice) // 4 :: 4][..., inside]
            leap = np.abs(np.diff(sample)).max(initial=0)
            # A control that is all but constant varies only by the error of its search.
            if leap and leap > max(0.3 * np.ptp(sample), 0.02 * np.abs(sample).max()):
                kind = MOVING  # a control that jumps bends the value less than an action does
        # The curvature jumps at the edges of a fan, and grows without bound toward its tip.
        if leaves_kinks(self.problem) or self.design.layout.fans:
            return STILL
        # No noise smooths a step of the payoff, and it moves across the points of a quadrature.
        stepped = any(switch.jumps for switch in switches(self.terms.terminal.tree))
        if stepped and self.design.layout.order == 2 and self.problem.process.jumps:
            kind = MOVING
        if not self._always.action_names or not finest.labels[..., inside].any():
            return kind
        regimes = range(self.problem.process.regime_count)
        return STILL if any(len(self._resting(regime)) for regime in regimes) else MOVING

    def _resting(self, regime: int) -> NDArray:
        """Return the thresholds at time 0 that cross only a few cells in half the horizon."""
        return self.boundaries[-1].resting(regime, self.design.zone, _FEW_CELLS)

    def _samples(self, read: Callable[[MarchField, Points], NDArray], at: Points) -> NDArray:
        """Return readings of shape (levels, neighbours, points)."""
        finest, x = self.fields[-1], at[self.name]
        beside = np.clip(x + _BESIDE[:, None] * finest.width(x), finest.x[0], finest.x[-1])
        spread = {key: np.tile(part, len(_BESIDE)) for key, part in at.items()}
        spread[self.name] = beside.ravel()
        return np.array([read(field, spread).reshape(beside.shape) for field in self.fields])

    def _threshold_error(self, size: NDArray) -> NDArray:
        """Return what may be lost by taking impulses from a node instead of their threshold.

        The nearest node can stay the same for several marches, so their differences miss that.
        """
        (coarse, fine), (lo, hi) = self.fields[-2:], self.design.zone
        inside = (coarse.x >= lo) & (coarse.x <= hi)
        values = coarse.v[-1][:, inside]
        change = np.quantile(np.abs(fine.v[-1][:, ::2][:, inside] - values), 0.75)
        return 0.2 * change * np.minimum(size / (np.median(np.abs(values)) + 1e-300), 1.0)

    def _pasting_error(self, size: NDArray) -> NDArray:
        """Return what is lost by acting from a node, a distance d from a threshold that rests.

        With smooth fit that is ``J d**2 / 2`` at the threshold, where the curvature jumps by J. It
        too is the same on all marches with the same nearest node. It fades as the value does.
        """
        finest, error = self.fields[-1], np.zeros(len(size))
        for regime in range(self.problem.process.regime_count):
            for edge in self._resting(regime):
                x = np.clip(edge + _BESIDE[[0, 1, -1]] * finest.width(edge), *finest.x[[0, -1]])
                at = {self.name: x, "t": np.zeros(3), "regime": np.full(3, regime)}
                _, below, above = finest.value(at, [2])
                lost = abs(above - below) * np.abs(finest.x - edge).min() ** 2 / 2
                there = np.maximum(size, abs(finest.value(at)[0]) + 1e-300)
                error += lost * size / there
        return error

    def error_parts(self, at: Points, value: NDArray, order: int = 0) -> Parts:
        """Return what the iterations, the cuts and rounding add to the error of a `value`."""
        finest = self.fields[-1]
        size = np.abs(finest.value(at) if order else value)
        return {
            "iteration": 2 * finest.iteration_error * np.abs(value),
            "truncation": self.design.truncation(at, order),
            "rounding": 1e-15 * size * (4 / finest.width(at[self.name])) ** order,
        }

    def value(self, at: Points, order: int = 0) -> Estimate:
        """Return the value or a derivative."""
        finest, x = self.fields[-1], at[self.name]
        samples = self._samples(lambda field, points: field.value(points, [order]), at)
        on_end = np.isin(x, finest.x[[0, -1]]) & (samples[-2:, 0] == samples[-3, 0]).all(axis=0)
        samples[:, 1:, on_end] = samples[:, :1, on_end]  # a given value is exact
        value, error = extrapolate_beside(samples, self.kind)
        if self.kind == STILL and self._always.impulses and not order:
            error = np.maximum(error, self._threshold_error(np.abs(value)) * ~on_end)
        if self.kind == STILL and self._always.stops and not order:
            error = error + self._pasting_error(np.abs(value)) * ~on_end
        error += sum(self.error_parts(at, value, order).values())
        value = self.terms.sign * value + 0.0
        last = at["t"] == self.terms.horizon
        if not order and last.any() and not moves_at_horizon(self.problem):
            final = {key: part[last] for key, part in at.items()}
            payoff = self.terms.terminal(**final)
            if self.terms.opponent_stop is not None:
                stop = self.terms.opponent_stop.evaluate(final)
                payoff = np.where(self.terms.sign * (stop - payoff) < 0, stop, payoff)
            if self.terms.stop is not None and may_stop(self.problem, final["t"]).all():
                stop = self.terms.stop.evaluate(final)
                payoff = np.where(self.terms.sign * (stop - payoff) > 0, stop, payoff)
            # A singular control or an impulse at the last moment may do better still.
            lifted = self.terms.sign * (value[last] - payoff) > error[last]
            lifted &= bool(self._always.singular or self._always.impulses)
            value[last], error[last] = np.where(lifted, value[last], payoff), lifted * error[last]
        return Estimate(value, error)

    def predicted_error(self, at: Points) -> NDArray:
        """Return the error of the value that one more march is likely to leave."""
        return predicted_error(self._samples(MarchField.value, at), self.kind)

    def decision(self, name: str, at: Points) -> Estimate:
        """Return a control or a ``choose`` variable."""
        owners = [decision for decision in self.terms.decisions if decision.name == name]
        degree = 0 if owners[0].discrete else 3
        samples = self._samples(lambda field, points: field.decision(name, points, degree), at)
        last = samples[-2:].reshape(-1, samples.shape[-1])
        if degree:
            value, error = extrapolate_beside(samples, MOVING)
            # A search sees the objective, which is flat at the best choice.
            error += 1e-6 * np.abs(value)
            error += self.design.check.effect(lambda field: field.decision(name, at, 1))
            settled = np.ptp(last, axis=0) == 0
            value, error = np.where(settled, last[0], value), np.where(settled, 0.0, error)
        else:
            value = samples[-1, 0]
            error = np.abs(last - value).max(axis=0)
        if len(owners) == 1:
            bounds = Range(owners[0], at)
            value = bounds.nearest(value)
        return Estimate(value, error)

    def thresholds(self, regime: int, t: float, action: str | None) -> Estimate:
        """Return the thresholds at one time."""
        lo, hi = self.design.zone
        levels = []
        for boundary in self.boundaries:
            labels, edges, uncertainty = boundary.at(regime, t)
            kinds = np.diff(labels)  # the action's label, signed by the side it lies on
            kept = ~np.isnan(uncertainty) & (edges > lo) & (edges < hi)
            if action is not None:
                names = np.array(["", *self.terms.action_names])
                kept &= names[np.abs(kinds)] == action
            levels.append((kinds[kept], edges[kept], uncertainty[kept]))
        kinds, edges, uncertainty = levels[-1]
        width, path = self.fields[-1].width(edges), [edges]
        for others, places, _ in levels[-2::-1]:
            apart = np.where(kinds[:, None] == others, np.abs(edges[:, None] - places), np.inf)
            # One that a coarser grid missed is known only to lie within that grid's cells.
            nearest = places[apart.argmin(axis=1)] if len(places) else edges
            path.append(np.where(np.isfinite(apart).any(axis=1), nearest, path[-1] + 4 * width))
        steps = np.abs(np.diff(path, axis=0)) * np.array([1.5, 0.5])[: len(path) - 1, None]
        error = steps.max(axis=0) + uncertainty + 1e-12 * np.abs(edges)
        distinct = np.diff(edges, prepend=-np.inf) > 0  # a single point has one threshold
        return Estimate(edges[distinct], error[distinct])
