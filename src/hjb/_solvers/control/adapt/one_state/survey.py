"""What the coefficients alone say about a one-state problem: lengths, singular ends, growth."""

import functools
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hjb._expressions import Coefficient
from hjb._laws import typical_range
from hjb._solvers.control.equation.data import is_absorbing, motion_of
from hjb._solvers.control.equation.layers import decay_length
from hjb._solvers.control.maximise.ranges import Range, moderate
from hjb._solvers.control.maximise.search import Search
from hjb._statements.control import ControlProblem

GROWTH = 0.4  # how fast cells of the coarsest grid may widen, per unit of distance
_TOWARD_NOTHING = np.array([1, 1e-3, 1e-6, 1e-9])  # well above the rounding of a drift that is 0
_HUGE = 1e150
_HUNDRED = np.linspace(0, 1, 100)
_HALVINGS = 0.5 ** np.arange(12)
_ROOM = 8.0  # steps, which hold the nearest cut and the one that checks it
_DECADES = np.geomspace(1, 1e30, 31)


def arguments(problem: ControlProblem, x: NDArray, sample: int | None = None) -> dict[str, Any]:
    """Return flat arguments at `x` in every regime, under moderate controls or a `sample`."""
    count = problem.process.regime_count
    values: dict[str, Any] = {
        problem.process.names[0]: np.concatenate([x] * count),
        "regime": np.arange(count).repeat(len(x)),
        "t": np.float64(0.0),
    }
    controls = problem.terms.controls
    if controls and sample:
        choice = Search(controls, values).samples(np.arange(len(x) * count), sample)
    else:
        choice = [moderate(control, values) for control in controls]
    return values | {control.name: own for control, own in zip(controls, choice, strict=True)}


def origin(problem: ControlProblem, points: Sequence[float]) -> float:
    """Return where distances are measured from: a finite end, or else amid `points`."""
    state = problem.process.states[0]
    for end in (state.lo, state.hi):
        if math.isfinite(end):
            return end
    return (min(points) + max(points)) / 2 if len(points) else 0.0


def natural_length(problem: ControlProblem, start: float) -> float:
    """Return the longest distance at which two effects balance, or 0 if there is none."""
    process, state = problem.process, problem.process.states[0]
    if math.isfinite(state.hi - state.lo):
        return state.hi - state.lo
    nearest = max(1e-15, 1e-10 * abs(start))
    distance = nearest * (1e18 / nearest) ** _HUNDRED
    values = arguments(problem, start + (distance if math.isinf(state.hi) else -distance))
    d = np.concatenate([distance] * process.regime_count)
    with np.errstate(all="ignore"):
        motion = motion_of(process, values)
        spread, drift = motion.diffusion[0] / d**2, np.abs(motion.drift[0]) / d
        balances = [
            (spread, drift),
            (spread + drift, np.abs(problem.terms.discount.evaluate(values))),
        ]
        for jump in process.jumps:
            for size in typical_range(jump.size) if jump.to else ():
                landing = jump.to[state.name].evaluate({**values, "size": size})
                balances.append((np.abs(landing - values[state.name]), d))
        lengths = [0.0]
        for a, b in balances:
            if not b.any():
                continue
            side = np.log(a / b).reshape(-1, len(distance))
            clear = np.isfinite(side) & (np.abs(side) > 1e-6)
            crossed = clear[:, 1:] & clear[:, :-1] & (side[:, 1:] * side[:, :-1] < 0)
            # With round numbers the two may balance just on a sample, which is on neither side.
            on_sample = clear[:, 2:] & clear[:, :-2] & (np.abs(side[:, 1:-1]) <= 1e-6)
            crossed[:, :-1] |= on_sample & (side[:, 2:] * side[:, :-2] < 0)
            lengths += [distance[row.argmax() + 1] for row in crossed if row.any()]
    return float(max(lengths))


def is_singular(problem: ControlProblem, side: int) -> bool:
    """Return whether the equation cannot be posed at a finite end, so that grids stop short."""
    state, terms = problem.process.states[0], problem.terms
    edge, end = (state.lo, state.lower) if side < 0 else (state.hi, state.upper)
    if math.isinf(edge):
        return False
    if terms.criterion is not None and is_absorbing(problem, 0, side):
        return True  # a node there would be a closed class, with an average of its own
    values = arguments(problem, np.array([edge]))
    if terms.stop is not None and not np.all(terms.sign * terms.stop.evaluate(values) < np.inf):
        return True
    if (theirs := terms.opponent_stop) and not np.all(
        terms.sign * theirs.evaluate(values) > -np.inf
    ):
        return True
    if end.kind == "value" and (np.abs(state.volatility.evaluate(values)) > 1e-150).any():
        return False
    if end.kind == "value" and any(c.name in state.drift.uses for c in terms.of_role("tangent")):
        return False
    values = arguments(problem, np.array([edge]), 5)
    for control in terms.controls:
        # A small income allows only a small consumption, so the samples also close in on 0.
        tried = values[control.name]
        least = Range(control, values).nearest(0 * tried[0])
        shares = _TOWARD_NOTHING[:, None, None] ** (not control.discrete)
        values[control.name] = (least + shares * (tried - least)).reshape(-1, len(least))
    with np.errstate(all="ignore"):
        motion = motion_of(problem.process, values)
        b, a = motion.drift[0], motion.diffusion[0]
        discount, payoff = terms.discount.evaluate(values), terms.running.evaluate(values)
        leaves = (a > 0) | (side * b > 0)
        fine = np.isfinite(b + a + discount + payoff)
    if end.kind == "value" and np.any(leaves):
        return False
    endless = (b == 0) & ((discount < 0) | ((discount == 0) & (payoff != 0)))
    endless = endless & (terms.criterion is None)
    usable = fine if end.kind == "slope" or np.all(leaves) else fine & ~leaves & ~endless
    # One regime without a usable choice is enough, as at a natural borrowing limit.
    count = problem.process.regime_count
    return not (usable | np.zeros(count, bool)).reshape(-1, count).any(axis=0).all()


def layer_width(
    problem: ControlProblem, x: float, side: int, values: dict[str, Any] | None = None
) -> float:
    """Return the width of the layer that noise toward `side` forms at `x`.

    The controls are moderate, unless the arguments' `values` are given.
    """
    values = values or arguments(problem, np.array([x]))
    motion = motion_of(problem.process, values)
    with np.errstate(all="ignore"):
        a, b = motion.diffusion[0], motion.drift[0]
        r = np.maximum(problem.terms.discount.evaluate(values), 0)
        widths = np.ravel(np.where(a > 0, decay_length(a, side * b, r), np.inf))
    return float(widths[widths > 0].min(initial=np.inf))


@np.errstate(all="ignore")
def travel(problem: ControlProblem, x: NDArray, values: dict[str, Any] | None = None) -> NDArray:
    """Return roughly how far the state goes from `x` before the discount r ends its life.

    That is ``|b| / r + sqrt(a / r)`` and the jumps' share, or infinite if nothing is discounted.
    The controls are moderate, unless the arguments' `values` are given.
    """
    values, name = values or arguments(problem, x), problem.process.names[0]
    motion, r = motion_of(problem.process, values), problem.terms.discount.evaluate(values)
    speed = np.abs(motion.drift[0])
    for jump in (jump for jump in problem.process.jumps if jump.to):
        landing = jump.to[name].evaluate({**values, "size": typical_range(jump.size)[:, None]})
        leap = np.abs(np.atleast_2d(landing) - values[name]).max(axis=0)
        speed = speed + jump.rate.evaluate(values) * leap
    length = speed / r + np.sqrt(motion.diffusion[0] / r) + 0 * values[name]
    return np.where(length > 0, length, np.inf).reshape(-1, len(x)).max(axis=0)


def _coefficients(problem: ControlProblem) -> tuple[list[Coefficient], list[Coefficient]]:
    state, terms = problem.process.states[0], problem.terms
    payoffs = [terms.running, *terms.stops.values()]
    payoffs += [push.payoff for push in terms.singular]
    payoffs += [move.payoff for move in terms.impulses if not move.choose]
    others = [
        state.drift,
        state.volatility,
        terms.discount,
        *[j.rate for j in problem.process.jumps],
    ]
    return payoffs, others


def _finite(a: NDArray) -> NDArray:
    return np.where(np.isfinite(a), a, 0.0)


def _within_reach(problem: ControlProblem, x: NDArray, reach: float) -> NDArray:
    """Return the logarithmic growth of the payoffs along `x`, as far as a cut may go.

    A cut stops short if the payoffs grow so fast that it has the same effect as one at `reach`
    would have under a power, or if the coefficients overflow.
    """
    payoffs, others = _coefficients(problem)
    bounds = [c for control in problem.terms.controls for c in control.values]
    constant = all(problem.process.names[0] not in c.uses for c in (*payoffs, *others, *bounds))
    discount = problem.terms.discount
    if constant and not discount.uses and discount.evaluate({}) >= 0:
        return np.zeros(len(x))
    values = arguments(problem, x)
    nothing = np.zeros(problem.process.regime_count * len(x))

    def largest(parts: Iterable[NDArray]) -> NDArray:
        return functools.reduce(np.maximum, parts, nothing).reshape(-1, len(x)).max(axis=0)

    drift, _, rate, *_ = motion = [c.evaluate(values) for c in others]
    running, *actions = (np.abs(c.evaluate(values)) for c in payoffs)
    # An action that is closed in some regime pays an infinite loss all along it: no overflow.
    lines = (np.reshape(part + nothing, (-1, len(x))) for part in actions)
    size = largest(
        [running, *(np.where(np.isinf(p).all(1, keepdims=True), 0, p).ravel() for p in lines)]
    )
    usable = (size < _HUGE) & (largest(map(np.abs, motion)) < math.sqrt(_HUGE))
    growth = np.log(np.maximum.accumulate(np.maximum(size, size[:5].max())))
    growth = _finite(growth - growth[0])
    if (rate < 0).any():
        # A negative discount makes the value grow too, for as long as the drift takes to pass.
        pace = largest([_finite(-rate / np.abs(drift))])
        growth += 3 * np.cumsum(pace * np.abs(np.diff(x, prepend=x[0])))
    last = len(x) - 1
    if not usable[5:].all():
        # Keep room for the larger reach that checks this one.
        last = max(2, 4 + int(usable[5:].argmin()) - round(8 / math.log10(reach)))
    return growth[: 1 + min(last, max(6, int(np.searchsorted(growth, 4 * math.log(reach)))))]


def _jump_range(problem: ControlProblem, edge: float, step: float) -> float:
    """Return how many `step`s from `edge` rounding begins to swallow a jump; it may never."""
    name, distance = problem.process.names[0], _DECADES
    jumps = [jump for jump in problem.process.jumps if jump.to and "size" in jump.to[name].uses]
    values, least = arguments(problem, edge + step * distance) if jumps else {}, math.inf
    for jump in jumps:
        sizes, x = typical_range(jump.size)[:, None], values[name]
        leap = np.abs(jump.to[name].evaluate({**values, "size": sizes}) - x).max(axis=0)
        lost = (leap < 1e-13 * np.abs(x)).reshape(-1, len(distance))
        least = min(least, distance[(lost & ~lost[:, :1]).any(axis=0)].min(initial=math.inf))
    return least


def _step_with_room(problem: ControlProblem, edge: float, step: float) -> float:
    """Return `step`, halved until the running payoff does not overflow within a few of them."""
    steps = step * _HALVINGS
    size = np.abs(problem.terms.running.evaluate(arguments(problem, edge + _ROOM * steps)))
    fits = np.broadcast_to(size < _HUGE, len(steps) * problem.process.regime_count)
    return float(steps[fits.reshape(-1, len(steps)).all(axis=0).argmax()])


def far_field(
    problem: ControlProblem, edge: float, step: float, reach: float
) -> tuple[NDArray, NDArray]:
    """Return positions from `edge` to a cut `reach` signed `step`s away, and spacings for them."""
    with np.errstate(all="ignore"):
        step = _step_with_room(problem, edge, step)
        # Each reach keeps room for the larger one that checks it.
        limit = max(_jump_range(problem, edge, step), 1e6) ** (1 - 2 / math.log10(reach))
        folds = math.log(min(reach, limit))
        count = 20 + round(6 * folds)
        distance = np.expm1(np.arange(count) * (folds / (count - 1)))
        growth = _within_reach(problem, edge + step * distance, reach)
        distance = distance[: len(growth)]
        resolving = np.gradient(distance) / np.gradient(growth) if growth.any() else np.inf
    spacing = np.minimum(GROWTH * (distance + 0.25), resolving)
    return edge + step * distance, abs(step) * np.maximum(spacing, 0.01 * (1 + distance))


def near_field(
    problem: ControlProblem, end: float, room: float, reach: float
) -> tuple[NDArray, NDArray]:
    """Return positions from the signed `room` inside a singular `end` to a cut, and spacings."""
    least = 1e-12 * abs(end / room) * (1 + 30 / math.log(reach))
    share = np.geomspace(1, max(1 / reach, least, 1e-60), 20 + round(3 * math.log(reach)))
    with np.errstate(all="ignore"):
        share = share[: len(_within_reach(problem, end + room * share, reach))]
    return end + room * share, GROWTH * abs(room) * share
