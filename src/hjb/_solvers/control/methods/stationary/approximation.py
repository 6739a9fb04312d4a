"""Read values, derivatives, decisions and thresholds off a sequence of grids, with errors."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

import grids
from hjb._numerics.extrapolation import extrapolate
from hjb._results import Estimate
from hjb._solvers.control.adapt.approximation import Parts, Policy
from hjb._solvers.control.adapt.goal import Goal
from hjb._solvers.control.adapt.one_state.approximation import SEARCH, OneStateApproximation
from hjb._solvers.control.adapt.one_state.features import Feature
from hjb._solvers.control.adapt.one_state.layout import Layout
from hjb._solvers.control.adapt.one_state.level import AxisField, Effort, solve_on
from hjb._solvers.control.adapt.one_state.shocks import rounding_off
from hjb._solvers.control.adapt.switches import undecided
from hjb._solvers.control.adapt.truncation import Check
from hjb._solvers.control.discrete.actions import CONTINUE
from hjb._solvers.control.discrete.effort import SearchEffort
from hjb._solvers.control.discrete.penalty import Penalty
from hjb._solvers.control.equation.data import decision_range
from hjb._solvers.control.equation.points import Points
from hjb._solvers.control.maximise.ranges import Range

_ROUNDING = 5e-14  # relative, of a solved value
_SLOPE_ROUNDING = 2e-16  # of the difference of two values, relative to them
_PICKED = 2.5  # the margin on the least of several estimates, which may be small by chance
_TURNED = 2.0  # the margin on an error that is computed from a single step


@dataclasses.dataclass(frozen=True)
class Located:
    """A feature at its best position, with the error of that."""

    feature: Feature
    position: float
    error: float


class GridApproximation(OneStateApproximation):
    """The answer of the `fields` on halving grids. With a single grid, errors are infinite.

    Parameters
    ----------
    layout : Layout, optional
        What the grids were designed for. Without it, they are the user's own.
    effort : Effort
        How the finest was solved.
    """

    def __init__(
        self,
        goal: Goal,
        fields: Sequence[AxisField],
        features: Sequence[Located],
        effort: Effort,
        layout: Layout | None = None,
        cut: Check[AxisField] | None = None,
    ) -> None:
        settings, (name,), x = goal.settings, goal.problem.process.names, fields[-1].x
        window = layout.window if layout else settings.window.get(name, (x[0], x[-1]))
        super().__init__(goal, goal.iteration, window, layout.span if layout else x[-1] - x[0])
        self._fields, self._features, self._cut = list(fields[-6:]), list(features), cut
        self.grid, self.finest, self._effort = {name: x}, fields[-1], effort
        self._trusted = layout.trusted if layout else (x[0], x[-1])
        self._one_sided = any(field.one_sided for field in self._fields)
        rounding, self._blur = self._tie_at_barriers()
        graded = layout is not None and min(layout.end_cells) < np.inf
        #: The relative errors that no comparison of grids shows.
        self._unseen = {
            "rounding": _ROUNDING + rounding,
            "iteration": 2 * max(field.residual for field in fields[-3:]),
            "data": 30 * sum(jump.size.error for jump in goal.problem.process.jumps),
            "penalty": min(1e-3 * settings.tol, 1e-7) * (effort.penalty is not None),
            # The first cell beside a fractional power converges too slowly for that.
            "discretisation": 0.1 * settings.tol * graded,
        }
        self._noise = sum(self._unseen.values())

    def _tie_at_barriers(self) -> tuple[float, float]:
        """Return the rounding of the slope that a singular control sets, which scales the value.

        A barrier lies where the value reaches a level, so the second result is how far that moves.
        """
        last, rounding, blur = self.finest, 0.0, 0.0
        for feature in (located.feature for located in self._features):
            if feature.offset_side and not self._is_free(feature):
                node = int(np.searchsorted(last.x, feature.position))
                below, above = last.v[feature.regime, node - 1 : node + 1]
                cells = abs(above) / max(abs(above - below), 1e-300)
                rounding = max(rounding, _SLOPE_ROUNDING * cells)
                blur = max(blur, _SLOPE_ROUNDING * cells**2 * (last.x[node] - last.x[node - 1]))
        return rounding, blur

    def _is_free(self, barrier: Feature) -> bool:
        """Return whether the push at a barrier pays nothing, so that its slope is exactly 0."""
        terms = self.problem.terms
        push = terms.singular[max(barrier.left, barrier.right) - 1 - (terms.stop is not None)]
        at = {self._name: barrier.position, "regime": barrier.regime, "t": 0.0}
        return not push.payoff.evaluate(at)

    def unserved(self, at: Points) -> NDArray:
        """Return the points outside the range that the grids were designed to resolve."""
        return (at[self._name] < self._trusted[0]) | (at[self._name] > self._trusted[1])

    def repeated(self, penalty: Penalty | None) -> AxisField:
        """Solve the finest grid again, from the coarsest that is kept."""
        last, effort = self.finest, dataclasses.replace(self._effort, penalty=penalty)
        with np.errstate(all="ignore"):
            field = solve_on(self.problem, last.x, last.knots, self._fields[0], effort)
        field.release()
        return field

    def _estimate(
        self, measure: Callable[[AxisField], NDArray], noise: Callable[[NDArray], NDArray]
    ) -> Estimate:
        levels = np.array([measure(field) for field in self._fields])
        value, error = extrapolate(levels, noise(levels[-1]), self._one_sided)
        return Estimate(value, error + (self._cut.effect(measure) if self._cut else 0.0))

    def _error_terms(self, at: Points) -> tuple[Callable[[AxisField], NDArray], NDArray, NDArray]:
        """Return the value's reader, the size that scales its noise, and the missed gain."""
        x, regime = at[self._name], at["regime"]
        last, every = self.finest, np.arange(len(x))

        def measure(field: AxisField) -> NDArray:
            return field.values(x)[regime, every]

        cell = np.clip(np.searchsorted(last.x, x), 1, len(last.x) - 1)
        beside = np.maximum(np.abs(last.v[regime, cell]), np.abs(last.v[regime, cell - 1]))
        # Toward an end, the noise of the other nodes fades with their weights.
        share = np.minimum(
            *[(x - last.x[a]) / (last.x[b] - last.x[a]) for a, b in ((0, 1), (-1, -2))]
        )
        size = np.minimum(beside, np.abs(measure(last)) + 8 * np.abs(share) * beside)
        return measure, size, np.maximum(last.missed[regime, cell], last.missed[regime, cell - 1])

    def value(self, at: Points) -> Estimate:
        """Return the value."""
        measure, size, missed = self._error_terms(at)
        levels = np.array([measure(f) + self._change(f, f.barrier_loss, at) for f in self._fields])
        value, error = extrapolate(levels, self._noise * size, self._one_sided)
        if self.finest.turning_effect is not None:
            # Where no order was confirmed, the error rests on the last step. Without the change
            # of differences, a third of that step would be left.
            turned = self._change(self.finest, self.finest.turning_effect, at)
            left = turned + (levels[-1] + turned - levels[-2]) / 3
            error = np.maximum(error, _TURNED * np.abs(left) * (value == levels[-1]))
        error = error + missed + (self._cut.effect(measure) if self._cut else 0.0)
        layers = rounding_off(self.finest.shocks, at[self._name], at["regime"])
        return Estimate(self.problem.terms.sign * value + 0.0, error + layers)

    def _change(self, field: AxisField, change: NDArray | None, at: Points) -> NDArray | float:
        """Return a small `change` of the field's values at some points."""
        return 0.0 if change is None else field.read(change, at, 1)

    def error_parts(self, at: Points) -> Parts:
        """Return the parts of the value's error."""
        measure, size, missed = self._error_terms(at)
        parts = {name: share * size for name, share in self._unseen.items()}
        cut = self._cut.effect(measure) if self._cut else 0.0
        return {**parts, "optimality": missed, "truncation": cut}

    def derivative(self, at: Points, axis: int, order: int) -> Estimate:
        """Return a derivative of the value."""
        x, regime = at[self._name], at["regime"]
        every = np.arange(len(x))

        def measure(field: AxisField) -> NDArray:
            return _derivatives(field, x, order)[regime, every]

        levels = np.array([measure(field) for field in self._fields])
        value, error = levels[-1], np.full(len(x), np.inf)
        # Rounding grows as the grid is refined, so the finest grids are not always the best.
        for count in range(min(3, len(levels)), len(levels) + 1):
            field = self._fields[count - 1]
            width = np.interp(x, field.x[1:], np.diff(field.x))
            noise = 1e-14 * np.abs(field.values(x, 1)[regime, every]) / width**order
            found, bound = extrapolate(
                levels[:count], noise + self._noise * np.abs(levels[-1]), self._one_sided
            )
            better = (bound < error) | (np.abs(found - value) > bound + error)
            value, error = np.where(better, found, value), np.where(better, bound, error)
        error = _PICKED * error + (self._cut.effect(measure) if self._cut else 0.0)
        sides = self._either_side(at, lambda p: _derivatives(self.finest, p, order)[regime, every])
        return Estimate(self.problem.terms.sign * value + 0.0, error + sides)

    def _anywhere(self, x: NDArray, regime: NDArray) -> NDArray:
        levels = np.array([field.values(x)[regime, np.arange(len(x))] for field in self._fields])
        return self.problem.terms.sign * extrapolate(levels)[0]

    def _knots(self) -> NDArray:
        return self.finest.x[self.finest.knots]

    def _either_side(self, at: Points, measure: Callable[[NDArray], NDArray]) -> NDArray:
        """Return the jump in a quantity, at points that may be on either side of a feature."""
        x, last = at[self._name], self.finest
        jump = np.zeros(len(x))
        for located in self._features if len(self._fields) > 1 else ():
            knot = last.x[np.abs(last.x - located.position).argmin()]
            uncertainty = located.error + min(abs(knot - located.position), located.feature.width)
            near = np.abs(x - located.position) <= uncertainty
            if near.any():
                step = 2 * uncertainty + 1e-6 * located.feature.width
                jump = np.maximum(jump, near * np.abs(measure(x + step) - measure(x - step)))
        return jump

    def decision(self, at: Points, name: str) -> Estimate:
        """Return a control or a ``choose`` variable. Where rounding sets it, it may be anything."""
        found, x = self._decision(at, name), self.finest.x
        if all(control.name != name for control in self.problem.terms.controls):
            return found  # an impulse chooses by values, and not by their differences
        if name not in self._undecided:
            place = {self._name: x, "t": np.zeros(len(x))}
            regimes = (np.full(len(x), j) for j in range(len(self.finest.v)))
            self._undecided[name] = np.array(
                [undecided(self, name, {**place, "regime": j}) for j in regimes]
            )
        unknown = self._undecided[name][at["regime"], self.finest.nearest_inner(at[self._name])]
        if not unknown.any():
            return found
        bounds = decision_range(self.problem, name, at)
        return Estimate(found.value, np.where(unknown, bounds.hi - bounds.lo, found.error))

    @functools.cached_property
    def _undecided(self) -> dict[str, NDArray]:
        return {}

    def _decision(self, at: Points, name: str) -> Estimate:
        x, regime = at[self._name], at["regime"]
        bounds, every = decision_range(self.problem, name, at), np.arange(len(x))

        def measure(field: AxisField, points: NDArray = x, degree: int = 3) -> NDArray:
            choice, node = field.choices[name], field.nearest_inner(points)
            if bounds.choices is not None:
                return choice[regime, np.clip(node, 1, len(field.x) - 2)]
            inner = grids.Interpolator(field.x, degree, field.knots, inset=1)(choice, points)
            return np.clip(inner[regime, every], bounds.lo, bounds.hi)

        last = self.finest
        if bounds.choices is not None:
            value = measure(last)
            error = np.abs(value - measure(self._fields[-2])) if len(self._fields) > 1 else np.inf
            return Estimate(
                bounds.nearest(value), error + self._either_side(at, lambda p: measure(last, p))
            )
        # A search finds a flat peak only to a share of the decision's typical size, also where the
        # peak is at 0.
        inside = (last.x >= self._trusted[0]) & (last.x <= self._trusted[1])
        scale = np.abs(last.choices[name][:, inside]).max(initial=0.0)
        scale = np.maximum(scale, self._sweep(name, at))
        scale = np.minimum(scale, bounds.hi - bounds.lo)
        share = self._search_share()
        found = self._estimate(measure, lambda a: share * (np.abs(a) + 0.1 * scale))
        value = np.clip(found.value, bounds.lo, bounds.hi)
        for bound in (bounds.lo, bounds.hi):
            value = np.where(np.abs(value - bound) <= 1e-14 * np.abs(value), bound, value)
        shape = np.abs(measure(last) - measure(last, degree=2))
        # The iteration stops on the value, in which a decision's error is of second order.
        error = 2 * found.error + shape + self._either_side(at, lambda p: measure(last, p))
        return Estimate(value, error)

    def _search_share(self) -> float:
        """Return the relative error of a search: at a peak, the root of the gain that it leaves."""
        controls = {control.name for control in self.problem.terms.controls}
        if any(
            to.uses & controls for jump in self.problem.process.jumps for to in jump.to.values()
        ):
            left = SearchEffort.within(self._effort.tol).jump_precision
            return max(SEARCH, (2 * left) ** 0.5)
        return SEARCH

    def _sweep(self, name: str, at: Points) -> Any:
        """Return about how much of a ``choose`` variable moves the landing across the grid."""
        for move in self.problem.terms.impulses:
            if self._name in move.to and name in move.to[self._name].uses:
                values = {**at, **{d.name: Range(d, at).reference() for d in move.choose}}
                step = 1e-3 * (np.abs(values[name]) + 1)
                here, there = (
                    move.to[self._name].evaluate({**values, name: values[name] + k * step})
                    for k in (0, 1)
                )
                moved = np.nan_to_num(np.abs(there - here))
                return np.ptp(self._trusted) * step / np.where(moved > 0, moved, np.inf)
        return 0.0

    def thresholds(self, regime: int, t: float, action: str | None) -> Estimate:
        """Return where continuing gives way to an action, or back."""
        names = self.problem.terms.action_names
        kept: list[Located] = []
        for located in self._features:
            f = located.feature
            if f.regime != regime or not f.changes_action or CONTINUE not in (f.left, f.right):
                continue
            # A region that is a single point has one threshold.
            again = bool(kept) and located.position == kept[-1].position
            if action in (None, names[max(f.left, f.right) - 1]) and not again:
                kept.append(located)
        kept.sort(key=lambda located: located.position)
        distinct: list[Located] = []
        for located in kept:
            if distinct and located.position - distinct[-1].position < self._blur:
                distinct.pop()  # a region that rounding has made
            else:
                distinct.append(located)
        return Estimate([k.position for k in distinct], [k.error + self._blur for k in distinct])

    def policy(self, at: Points) -> Policy:
        """Return the policy without errors."""
        x, regime, last = at[self._name], at["regime"], self.finest
        labels = np.zeros(len(x), dtype=int)
        decisions = {name: np.zeros(len(x)) for name in last.choices}
        for j in range(len(last.v)):
            own = regime == j if len(last.v) > 1 else slice(None)
            changes = [
                k for k in self._features if k.feature.regime == j and k.feature.changes_action
            ]
            labels[own] = self._labels(j, changes, x[own])
            state = self.problem.process.states[0]
            for k, end in ((0, state.lo), (-1, state.hi)):
                if last.x[k] == end and last.labels[j, k]:
                    labels[(x == end) & (regime == j)] = last.labels[j, k]
            for name, choice in last.choices.items():
                decisions[name][own] = np.interp(x[own], last.x[1:-1], choice[j, 1:-1])
        for name in decisions:
            decisions[name] = decision_range(self.problem, name, at).nearest(decisions[name])
        return Policy(labels - 1, decisions)

    def _labels(self, regime: int, changes: Sequence[Located], x: NDArray) -> NDArray:
        """Return the actions at `x`: whether to act from `changes`, and how from the grid."""
        last = self.finest
        inner = last.labels[regime, 1:-1]

        def nearest(points: Any) -> NDArray:
            return inner[np.clip(last.nearest_inner(np.atleast_1d(points)) - 1, 0, len(inner) - 1)]

        first = changes[0].feature.left if changes else nearest(np.mean(self.window[self._name]))[0]
        regions = np.array([first, *[k.feature.right for k in changes]])
        edges = np.sort([k.position for k in changes])
        below, above = (np.searchsorted(edges, x, side) for side in ("left", "right"))
        # An edge belongs to the action beside it, even if that region is this single point.
        labels = regions[[below, np.minimum(below + 1, above), above]].max(axis=0)
        if len(self.problem.terms.action_names) > 1:
            own = nearest(x)
            labels = np.where((labels != CONTINUE) & (own != CONTINUE), own, labels)
        return labels


def _derivatives(field: AxisField, x: NDArray, order: int) -> NDArray:
    """Return a derivative of every regime's value at `x`, never differencing across a knot."""
    marks = np.array([0, *field.knots, len(field.x) - 1])
    cell = np.clip(np.searchsorted(field.x, x, side="right") - 1, 0, len(field.x) - 2)
    piece = np.searchsorted(marks, cell, side="right") - 1
    result = np.empty((len(field.v), len(x)))
    # findiff is slow per node, so only stretches around the points are differenced.
    groups = piece * len(field.x) + cell // 64
    for group in np.unique(groups):
        own = groups == group
        lo = max(marks[piece[own][0]], cell[own].min() - 9)
        hi = min(marks[piece[own][0] + 1], cell[own].max() + 10) + 1
        slopes = grids.derivative(field.v[:, lo:hi], field.x[lo:hi], order)
        result[:, own] = grids.Interpolator(field.x[lo:hi], 5)(slopes, x[own])
    return result
