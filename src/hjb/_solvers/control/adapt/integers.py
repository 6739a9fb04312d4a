"""Solve a problem with whole-number states, and cut any infinite range of them.

A cut is checked, like any other, by solving again with the cut further out. The nearer cut pays
nothing from there on, and the further one holds the state back. So the two agree only if the
process seldom gets there in time to matter. With neither a horizon nor a discount every time
matters, and holding back would turn a process that escapes into one that returns. Then both pay
nothing, which is right in the limit. Under a long-run average nothing ends, so both hold back.
Where such cuts converge too slowly, the value is continued beyond them as a power.
"""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hjb._budget import limited, suspended
from hjb._errors import InputError, SolveError, muted, warn
from hjb._results import Estimate
from hjb._solvers.control.adapt.approximation import Adjusted, Approximation, Parts, Policy
from hjb._solvers.control.adapt.goal import Goal
from hjb._solvers.control.adapt.integer_cuts import (
    after_one_move,
    first_reach,
    ranges_at,
    singled_out,
)
from hjb._solvers.control.adapt.truncation import STATIONARY_SAFETY, endless_growth
from hjb._solvers.control.equation.continuation import continued, payoff_power
from hjb._solvers.control.equation.integers import (
    Layers,
    Ranges,
    as_regimes,
    cut,
    guarded,
    near_origin,
)
from hjb._solvers.control.equation.points import Points, differ, reference_point, reported_points
from hjb._statements.control import ControlProblem
from hjb._statements.criteria import Average
from hjb._statements.integers import most_points
from hjb._statements.requests import Settings

Solver = Callable[[ControlProblem, Settings], Approximation]

_THRESHOLD_REACH = 2000  # how far out thresholds are sought, where a finite chain costs little
_WIDER = 1.5  # the reach of the further cut, over that of the nearer
_FAR_OFF = 0.05  # a relative change between the cuts that one doubling seldom removes
_SHARE = 0.5  # of the tolerance, for each of the two solves
_MOST_SHARE = 0.9  # of the tolerance, for a solve that cannot reach its share


def solve_with_integers(
    problem: ControlProblem, settings: Settings, wanted: Ranges, solver: Solver
) -> Approximation:
    """Return the answer in the ranges `wanted`. `solver` takes problems with finite ranges."""
    states = problem.process.integers
    if len(problem.process.states) == 1 and not (problem.reports or settings.window):
        wanted = {state.name: near_origin(state) for state in states}
    if all(math.isfinite(state.hi - state.lo) for state in states):
        return _solve(problem, settings, {s.name: (s.lo, s.hi) for s in states}, False, solver)
    if not (power := payoff_power(problem)):
        return _between_cuts(problem, settings, wanted, solver, 0.0)
    try:
        with muted() as messages:
            found = _between_cuts(problem, settings, wanted, solver, 0.0)
        if not found.fell_short:
            for message in messages:
                warn(message)
            return found
    except SolveError as failure:
        if not isinstance(failure.partial, Truncated):
            raise
    return _between_cuts(problem, settings, wanted, solver, power)


def _between_cuts(
    problem: ControlProblem, settings: Settings, wanted: Ranges, solver: Solver, power: float
) -> "Truncated":
    """Move two cuts out until they agree. With a `power`, the value is continued beyond both."""
    core, most = singled_out(problem, wanted), most_points(problem.process)
    reach = first_reach(problem, wanted, core, settings.tol)
    if (
        len(problem.process.states) == 1
        and problem.terms.action_names
        and math.isinf(problem.terms.horizon)
    ):
        reach = np.maximum(reach, _THRESHOLD_REACH)
    while reach.max() > 1 and _count(problem, ranges_at(problem, core, _WIDER * reach)) > most / 2:
        reach = reach / 2  # the guess may be too cautious, and leaves room for a second round
    changes: list[float] = []
    found, ends, tol = None, problem.terms.criterion is None and not power, settings.tol
    while True:
        own = dataclasses.replace(settings, tol=_SHARE * tol, atol=_SHARE * settings.atol)
        near, far = (ranges_at(problem, core, k * reach) for k in (1, _WIDER))
        if not ends or _lasts_for_ever(problem):
            # Cuts of one kind do the same to a jump that passes them both, and so hide it.
            led = after_one_move(problem, {**wanted, **near}, problem.process.jumps)
            led = ranges_at(problem, led, 0 * reach)
            far = {n: (min(lo, led[n][0]), max(hi, led[n][1])) for n, (lo, hi) in far.items()}
        if _count(problem, far) > most:
            return _out_of_room(problem, found, changes)
        with muted():
            try:
                wide = _solve(problem, own, far, ends and _lasts_for_ever(problem), solver, power)
            except SolveError as failure:
                wide = _within_whole_tolerance(failure, settings, wanted, solver)
            found = Truncated(Goal(problem, settings, wide.goal.solver), wide, wide, wanted, solver)
            # A cut that is too near leaves tiny values, whose own digits are of no use.
            least = own.atol + own.tol * float(found.sizes(found.probes()).min()) / 2
            loose = dataclasses.replace(own, atol=least)
            narrow = _solve(problem, loose, near, ends, solver, power)
        found = Truncated(Goal(problem, settings, wide.goal.solver), wide, narrow, wanted, solver)
        at = found.probes()
        value, other = wide.read("value", at), narrow.read("value", at)
        change, sizes = np.abs(value.value - other.value), found.sizes(at)
        room = settings.atol + settings.tol * sizes - value.error
        scouting, tol = tol > settings.tol, settings.tol
        if scouting and (change <= value.error + other.error).all():
            continue  # these cuts may do, which only an accurate solve can show
        changes.append(float(change.max()))
        if (
            not scouting
            and (
                change <= np.maximum(room / STATIONARY_SAFETY, (value.error + other.error) / 2)
            ).all()
        ):
            if (STATIONARY_SAFETY * change > room).any():
                found.fall_short("the solves with two cuts are not accurate enough", at, sizes)
            for message in wide.warnings:
                warn(message)
            return found
        reach = 2 * reach
        if math.isfinite(problem.terms.horizon) and (change > _FAR_OFF * sizes).any():
            tol = max(tol, _FAR_OFF**2)  # a rough march shows that a cut is still too near


def _within_whole_tolerance(
    failure: SolveError, settings: Settings, wanted: Ranges, solver: Solver
) -> "Whole":
    """Return an answer that missed its share of the tolerance but leaves room for the cuts."""
    if not isinstance(wide := failure.partial, Whole):
        raise failure
    found = Truncated(Goal(wide.problem, settings, wide.goal.solver), wide, wide, wanted, solver)
    with suspended():
        value = wide.read("value", found.probes())
    if (value.error > _MOST_SHARE * (settings.atol + settings.tol * np.abs(value.value))).any():
        raise failure
    return wide


def _count(problem: ControlProblem, ranges: Ranges) -> float:
    return problem.process.regime_count * math.prod(hi - lo + 1 for lo, hi in ranges.values())


def _lasts_for_ever(problem: ControlProblem) -> bool:
    box: dict[str, Any] = {s.name: (s.lo, s.hi) for s in problem.process.states}
    box |= dict.fromkeys(problem.terms.decision_names, (-math.inf, math.inf))
    with np.errstate(all="ignore"):
        least = problem.terms.discount.tree.bound(
            box | {"t": 0.0, "regime": np.arange(problem.process.regime_count)}
        )[0]
    return math.isinf(problem.terms.horizon) and not np.all(least > 0)


def _out_of_room(
    problem: ControlProblem, found: "Truncated | None", changes: list[float]
) -> "Truncated":
    """Return the last answer with a warning, if it will do. Otherwise raise."""
    names = " and ".join(s.name for s in problem.process.integers if math.isinf(s.hi - s.lo))
    why = f"the range of {names} would need over {most_points(problem.process):,} combinations"
    if found is None or len(changes) < 2:
        raise SolveError(f"There is no answer, since {why}. Give it finite ends.")
    if changes[-1] >= changes[-2]:
        if len(changes) > 6:
            raise endless_growth(f"along {names}")
        raise SolveError(f"There is no answer, since {why}. Give it finite ends.")
    # If the change falls as a power of the reach, this is the sum of those still to come.
    ratio = (changes[-1] / changes[-2]) ** math.log2(_WIDER)
    found.safety = max(found.safety, 2 * ratio / (1 - ratio))
    at = found.probes()
    found.fall_short(why, at, found.sizes(at))
    return found


def _solve(
    problem: ControlProblem,
    settings: Settings,
    ranges: Ranges,
    killing: bool,
    solver: Solver,
    power: float = 0.0,
) -> "Whole":
    """Return the answer with the whole numbers kept within finite ranges."""
    inner, layers = guarded(problem), None
    if power:
        ((_, last),) = ranges.values()
        inner = continued(inner, last, power)
    inner = cut(inner, ranges, killing)
    if len(ranges) < len(problem.process.states):
        layers = Layers(inner.process)
        inner = as_regimes(inner, layers)
        window = {name: ends for name, ends in settings.window.items() if name not in ranges}
        own = dataclasses.replace(settings, window=window)
    try:
        found = solver(inner, own if layers else settings)
    except SolveError as failure:
        if isinstance(failure.partial, Approximation) and not killing:
            failure.partial = Whole(problem, settings, failure.partial, ranges, layers)
        else:
            failure.partial = None
        raise
    return Whole(problem, settings, found, ranges, layers)


class Whole(Adjusted):
    """The answer within `ranges`. The `layers`, if any, are the regimes of `inner`."""

    def __init__(
        self,
        problem: ControlProblem,
        settings: Settings,
        inner: Approximation,
        ranges: Ranges,
        layers: Layers | None,
    ) -> None:
        super().__init__(Goal(problem, settings, inner.goal.solver), inner)
        self.ranges, self._layers, self.warnings = ranges, layers, inner.warnings
        if layers is not None:
            names, self.monotone = problem.process.names, None
            grid = inner.grid | {name: np.arange(lo, hi + 1) for name, (lo, hi) in ranges.items()}
            window = {**inner.window, **ranges, **settings.window}
            self.grid, self.window = {n: grid[n] for n in names}, {n: window[n] for n in names}

    def _at(self, at: Points) -> Points:
        return at if self._layers is None else self._layers.points(at)

    def unserved(self, at: Points) -> NDArray:
        """Return those of `inner`."""
        return self.inner.unserved(self._at(at))

    def widened(self, at: Points) -> "Whole":
        """Solve again for other values of the continuous states."""
        inner = self.inner.widened(self._at(at))
        return Whole(self.problem, self.settings, inner, self.ranges, self._layers)

    def value(self, at: Points) -> Estimate:
        """Return the value. A relative one gets the normalisation of this problem's criterion."""
        found = self.inner.read("value", self._at(at))
        if not isinstance(criterion := self.problem.terms.criterion, Average):
            return found
        reference, average = reference_point(self.problem), self.inner.average()
        level, apart = self.inner.read("value", self._at(reference)), differ(at, reference)
        return Estimate(
            apart * (found.value - level.value) + criterion.time * average.value,
            apart * (found.error + level.error) + criterion.time * average.error,
        )

    def rough_value(self, at: Points) -> NDArray:
        """Return the value without errors, and a relative one up to a constant."""
        return self.inner.rough_value(self._at(at))

    def error_parts(self, at: Points) -> Parts:
        """Return the parts of the value's error."""
        return self.inner.error_parts(self._at(at))

    def derivative(self, at: Points, axis: int, order: int) -> Estimate:
        """Return a derivative along a continuous state."""
        own = self.inner.problem.process.names.index(self.problem.process.names[axis])
        return self.inner.read("derivative", self._at(at), own, order)

    def decision(self, at: Points, name: str) -> Estimate:
        """Return a control or a ``choose`` variable."""
        return self.inner.read("decision", self._at(at), name)

    def policy(self, at: Points) -> Policy:
        """Return the policy at the nearest whole numbers."""
        return self.inner.policy(self._at(at))

    def thresholds_at(self, at: Mapping[str, Any], action: str | None) -> Estimate:
        """Return the thresholds of the one other state, at one point of the whole numbers."""
        if self._layers is None:
            return super().thresholds_at(at, action)
        return self.inner.thresholds(round(self._layers.index(at)), at["t"], action)

    def residual(self, at: Points) -> NDArray:
        """Refuse, since the check is of a differential equation."""
        raise InputError("residual does not apply to whole-number states. Use hjb.simulate.")


class Truncated(Adjusted):
    """The answer between far cuts, `inner`, with errors that cover its change from `narrow`."""

    inner: Whole

    def __init__(
        self, goal: Goal, inner: Whole, narrow: Whole, wanted: Ranges, solver: Solver
    ) -> None:
        super().__init__(goal, inner)
        self._narrow, self._wanted, self._solver = narrow, wanted, solver
        self.safety, self.window = STATIONARY_SAFETY, dict(inner.window)
        for state in self.problem.process.integers:
            if math.isinf(state.hi - state.lo):
                lo, hi = wanted[state.name]
                self.window[state.name] = math.floor(lo), math.ceil(hi)
                ends = ", ".join(f"{x:g}" for x in inner.ranges[state.name])
                self.notes = [*self.notes, f"The range of {state.name} was cut to [{ends}]."]

    def probes(self) -> Points:
        """Return the points at which the tolerance binds: the reported ones, and the corners."""
        reported = reported_points(self.problem)
        if reported is not None and not self.settings.window and self.goal.points is None:
            return reported
        process = self.problem.process
        lines: dict[str, NDArray] = {
            name: np.unique(ends) * 1.0 for name, ends in self.window.items()
        }
        lines |= {"t": np.unique(self.settings.window.get("t", 0.0)) * 1.0}
        lines |= {"regime": np.arange(process.regime_count)}
        lines |= {state.name: np.rint(lines[state.name]) for state in process.integers}
        corners = np.meshgrid(*lines.values(), indexing="ij")
        found = {name: x.ravel() for name, x in zip(lines, corners, strict=True)}
        return {n: np.append(x, reported[n]) for n, x in found.items()} if reported else found

    def sizes(self, at: Points) -> NDArray:
        """Return what the tolerance is relative to. A value of about 0 has no size of its own."""
        found = self.inner.read("value", at)
        size, accepted = np.abs(found.value), found.error / (_SHARE * self.settings.tol)
        return np.where(size <= found.error, (1 + STATIONARY_SAFETY) * accepted, size)

    def _checked(self, quantity: str, at: Points, *options: Any) -> Estimate:
        found, other = (part.read(quantity, at, *options) for part in (self.inner, self._narrow))
        return Estimate(found.value, found.error + self.safety * np.abs(found.value - other.value))

    def unserved(self, at: Points) -> NDArray:
        """Return the points beyond those whole numbers at which the cuts were checked."""
        ends = [(at[name], *self.window[name]) for name in self.inner.ranges]
        outside = [(x < lo) | (x > hi) for x, lo, hi in ends]
        endless = [math.isinf(state.hi - state.lo) for state in self.problem.process.integers]
        return np.any(np.array(outside)[endless], axis=0)

    def widened(self, at: Points) -> Approximation:
        """Solve again, with cuts that are checked at the points too."""
        wanted = dict(self._wanted)
        window = dict(self.settings.window)
        for name in self.inner.ranges:
            lo, hi = wanted[name]
            wanted[name] = window[name] = min(lo, at[name].min()), max(hi, at[name].max())
        settings = dataclasses.replace(self.settings, window=window)
        with limited(settings.work, settings.time_limit), muted():
            try:
                return solve_with_integers(self.problem, settings, wanted, self._solver)
            except SolveError as failure:
                if isinstance(failure.partial, Truncated):
                    return failure.partial  # a read beyond the window gets whatever error there is
                raise

    def value(self, at: Points) -> Estimate:
        """Return the value."""
        return self._checked("value", at)

    def average(self) -> Estimate:
        """Return the long-run average, which the value at the reference point holds."""
        return Approximation.average(self)

    def rough_value(self, at: Points) -> NDArray:
        """Return the value without errors."""
        return self.inner.covering(at).rough_value(at)

    def error_parts(self, at: Points) -> Parts:
        """Return the parts of the value's error."""
        parts = self.inner.covering(at).error_parts(at)
        beyond = self.value(at).error - self.inner.read("value", at).error
        return {**parts, "truncation": parts.get("truncation", 0.0) + beyond}

    def derivative(self, at: Points, axis: int, order: int) -> Estimate:
        """Return a derivative along a continuous state."""
        return self._checked("derivative", at, axis, order)

    def decision(self, at: Points, name: str) -> Estimate:
        """Return a control or a ``choose`` variable."""
        return self._checked("decision", at, name)

    def policy(self, at: Points) -> Policy:
        """Return the policy between the far cuts."""
        return self.inner.policy(at)

    def thresholds_at(self, at: Mapping[str, Any], action: str | None) -> Estimate:
        """Return the thresholds that both cuts show."""
        if len(self.problem.process.states) > 1:
            point = {name: np.array([x]) for name, x in at.items()}
            if (source := self.covering(point)) is not self:
                return source.thresholds_at(at, action)
        found, other = (part.thresholds_at(at, action) for part in (self.inner, self._narrow))
        apart = np.abs(found.value[:, None] - other.value).min(axis=1, initial=np.inf)
        if len(self.problem.process.states) > 1:
            return Estimate(found.value, found.error + self.safety * apart)
        # Near a cut the policy answers to the cut, and moves with it.
        ((lo, hi),) = self._narrow.ranges.values()
        kept = (apart == 0) & (found.value >= lo) & (found.value <= hi)
        return Estimate(found.value[kept], found.error[kept])
