"""Read values, derivatives, decisions and thresholds off a ladder, with their errors."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

import grids
from hjb._results import Estimate
from hjb._solvers.control.actions import CONTINUE
from hjb._solvers.control.maximise.ranges import Range
from hjb._solvers.control.solution import Points, Policy
from hjb._solvers.control.stationary.cuts import CutCheck
from hjb._solvers.control.stationary.extrapolate import extrapolate
from hjb._solvers.control.stationary.features import Feature
from hjb._solvers.control.stationary.reading import SEARCH, OneStateSolution
from hjb._solvers.control.stationary.rung import Rung
from hjb._statements.control import ControlProblem
from hjb._statements.requests import Settings

_ROUNDING = 5e-14  # relative, of a solved value
_SLOPE_ROUNDING = 2e-16  # of the difference of two values, relative to them
_PICKED = 2.5  # the margin on the least of several estimates, which may be small by chance


@dataclasses.dataclass(frozen=True)
class Located:
    """A feature at its best position, with the error of that."""

    feature: Feature
    position: float
    error: float


class StationarySolution(OneStateSolution):
    """The solution for one state and no horizon. With a single rung, errors are infinite."""

    def __init__(
        self,
        problem: ControlProblem,
        settings: Settings,
        method: str,
        rungs: Sequence[Rung],
        features: Sequence[Located],
        cut: CutCheck | None = None,
    ) -> None:
        super().__init__(problem, settings, method)
        self._rungs, self._features, self._cut = list(rungs[-6:]), list(features), cut
        self.grid = {self._name: rungs[-1].x}
        self._trusted = rungs[-1].x[0], rungs[-1].x[-1]
        self._lopsided = any(rung.lopsided for rung in self._rungs)
        softness = min(1e-3 * settings.tol, 1e-7) * (method == "penalty")
        laws = [jump.size.error for jump in problem.process.jumps]
        self._noise = _ROUNDING + 2 * max(r.residual for r in rungs[-3:]) + 30 * sum(laws)
        rounding, self._blur = self._tie_at_barriers()
        self._noise += softness + rounding

    def _tie_at_barriers(self) -> tuple[float, float]:
        """Return the rounding of the slope that a singular control sets, which scales the value.

        A barrier lies where the value reaches a level, so the second result is how far that moves.
        """
        last, rounding, blur = self._rungs[-1], 0.0, 0.0
        for feature in (located.feature for located in self._features):
            if feature.lean:
                node = int(np.searchsorted(last.x, feature.position))
                below, above = last.v[feature.regime, node - 1 : node + 1]
                cells = abs(above) / max(abs(above - below), 1e-300)
                rounding = max(rounding, _SLOPE_ROUNDING * cells)
                blur = max(blur, _SLOPE_ROUNDING * cells**2 * (last.x[node] - last.x[node - 1]))
        return rounding, blur

    def _trusts(self, at: Points) -> bool:
        x = at[self._name]
        return bool(self._trusted[0] <= x.min() and x.max() <= self._trusted[1])

    def _estimate(
        self, measure: Callable[[Rung], NDArray], noise: Callable[[NDArray], NDArray]
    ) -> Estimate:
        levels = np.array([measure(rung) for rung in self._rungs])
        value, error = extrapolate(levels, noise(levels[-1]), self._lopsided)
        return Estimate(value, error + (self._cut.effect(measure) if self._cut else 0.0))

    def _own_value(self, at: Points) -> Estimate:
        x, regime = at[self._name], at["regime"]
        last, every = self._rungs[-1], np.arange(len(x))
        cell = np.clip(np.searchsorted(last.x, x), 1, len(last.x) - 1)
        beside = np.maximum(np.abs(last.v[regime, cell]), np.abs(last.v[regime, cell - 1]))
        # Toward an end, the noise of the other nodes fades with their weights.
        share = np.minimum(
            *[(x - last.x[a]) / (last.x[b] - last.x[a]) for a, b in ((0, 1), (-1, -2))]
        )
        found = self._estimate(
            lambda rung: rung.values(x)[regime, every],
            lambda v: self._noise * np.minimum(beside, np.abs(v) + 8 * np.abs(share) * beside),
        )
        missed = np.maximum(last.missed[regime, cell], last.missed[regime, cell - 1])
        return Estimate(self.problem.terms.sign * found.value + 0.0, found.error + missed)

    def _own_derivative(self, at: Points, order: int) -> Estimate:
        x, regime = at[self._name], at["regime"]
        every = np.arange(len(x))

        def measure(rung: Rung) -> NDArray:
            return _derivatives(rung, x, order)[regime, every]

        levels = np.array([measure(rung) for rung in self._rungs])
        value, error = levels[-1], np.full(len(x), np.inf)
        # Rounding grows as the grid is refined, so the finest rungs are not always the best.
        for count in range(min(3, len(levels)), len(levels) + 1):
            rung = self._rungs[count - 1]
            width = np.interp(x, rung.x[1:], np.diff(rung.x))
            noise = 1e-14 * np.abs(rung.values(x, 1)[regime, every]) / width**order
            found, bound = extrapolate(
                levels[:count], noise + self._noise * np.abs(levels[-1]), self._lopsided
            )
            better = (bound < error) | (np.abs(found - value) > bound + error)
            value, error = np.where(better, found, value), np.where(better, bound, error)
        error = _PICKED * error + (self._cut.effect(measure) if self._cut else 0.0)
        sides = self._either_side(
            at, lambda p: _derivatives(self._rungs[-1], p, order)[regime, every]
        )
        return Estimate(self.problem.terms.sign * value + 0.0, error + sides)

    def _anywhere(self, x: NDArray, regime: NDArray) -> NDArray:
        levels = np.array([rung.values(x)[regime, np.arange(len(x))] for rung in self._rungs])
        return self.problem.terms.sign * extrapolate(levels)[0]

    def _knots(self) -> NDArray:
        return self._rungs[-1].x[self._rungs[-1].knots]

    def _either_side(self, at: Points, measure: Callable[[NDArray], NDArray]) -> NDArray:
        """Return the jump in a quantity, at points that may be on either side of a feature."""
        x, last = at[self._name], self._rungs[-1]
        jump = np.zeros(len(x))
        for located in self._features if len(self._rungs) > 1 else ():
            knot = last.x[np.abs(last.x - located.position).argmin()]
            doubt = located.error + min(abs(knot - located.position), located.feature.width)
            near = np.abs(x - located.position) <= doubt
            if near.any():
                step = 2 * doubt + 1e-6 * located.feature.width
                jump = np.maximum(jump, near * np.abs(measure(x + step) - measure(x - step)))
        return jump

    def _own_decision(self, name: str, at: Points) -> Estimate:
        x, regime = at[self._name], at["regime"]
        bounds, every = self._bounds(name, at), np.arange(len(x))

        def measure(rung: Rung, points: NDArray = x, degree: int = 3) -> NDArray:
            choice, node = rung.choices[name], rung.nearest(points)
            if bounds.choices is not None:
                return choice[regime, np.clip(node, 1, len(rung.x) - 2)]
            inner = grids.Interpolator(rung.x, degree, rung.knots, inset=1)(choice, points)
            return np.clip(inner[regime, every], bounds.lo, bounds.hi)

        last = self._rungs[-1]
        if bounds.choices is not None:
            value = measure(last)
            error = np.abs(value - measure(self._rungs[-2])) if len(self._rungs) > 1 else np.inf
            return Estimate(
                bounds.nearest(value), error + self._either_side(at, lambda p: measure(last, p))
            )
        # A decision of 0 is found no better than a small share of what it could be.
        inside = (last.x >= self._trusted[0]) & (last.x <= self._trusted[1])
        scale = np.abs(last.choices[name][:, inside]).max(initial=0.0)
        scale = np.maximum(scale, self._sweep(name, at))
        scale = np.minimum(scale, bounds.hi - bounds.lo)
        found = self._estimate(measure, lambda a: SEARCH * (np.abs(a) + 0.1 * scale))
        value = np.clip(found.value, bounds.lo, bounds.hi)
        for bound in (bounds.lo, bounds.hi):
            value = np.where(np.abs(value - bound) <= 1e-14 * np.abs(value), bound, value)
        shape = np.abs(measure(last) - measure(last, degree=2))
        # The iteration stops on the value, in which a decision's error is of second order.
        error = 2 * found.error + shape + self._either_side(at, lambda p: measure(last, p))
        return Estimate(value, error)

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

    def _thresholds(self, regime: int, t: float, action: str | None) -> Estimate:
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

    def _policy(self, at: Points) -> Policy:
        x, regime, last = at[self._name], at["regime"], self._rungs[-1]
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
            decisions[name] = self._bounds(name, at).nearest(decisions[name])
        return Policy(labels - 1, decisions)

    def _labels(self, regime: int, changes: Sequence[Located], x: NDArray) -> NDArray:
        """Return the actions at `x`: whether to act from `changes`, and how from the grid."""
        last = self._rungs[-1]
        inner = last.labels[regime, 1:-1]

        def nearest(points: Any) -> NDArray:
            return inner[np.clip(last.nearest(np.atleast_1d(points)) - 1, 0, len(inner) - 1)]

        first = changes[0].feature.left if changes else nearest(np.mean(self.window[self._name]))[0]
        regions = np.array([first, *[k.feature.right for k in changes]])
        edges = np.sort([k.position for k in changes])
        labels = np.maximum(*[regions[np.searchsorted(edges, x, s)] for s in ("left", "right")])
        if len(self.problem.terms.action_names) > 1:
            own = nearest(x)
            labels = np.where((labels != CONTINUE) & (own != CONTINUE), own, labels)
        return labels


def _derivatives(rung: Rung, x: NDArray, order: int) -> NDArray:
    """Return a derivative of every regime's value at `x`, never differencing across a knot."""
    marks = np.array([0, *rung.knots, len(rung.x) - 1])
    cell = np.clip(np.searchsorted(rung.x, x, side="right") - 1, 0, len(rung.x) - 2)
    piece = np.searchsorted(marks, cell, side="right") - 1
    result = np.empty((len(rung.v), len(x)))
    # findiff is slow per node, so only stretches around the points are differenced.
    groups = piece * len(rung.x) + cell // 64
    for group in np.unique(groups):
        own = groups == group
        lo = max(marks[piece[own][0]], cell[own].min() - 9)
        hi = min(marks[piece[own][0] + 1], cell[own].max() + 10) + 1
        slopes = grids.derivative(rung.v[:, lo:hi], rung.x[lo:hi], order)
        result[:, own] = grids.Interpolator(rung.x[lo:hi], 5)(slopes, x[own])
    return result
