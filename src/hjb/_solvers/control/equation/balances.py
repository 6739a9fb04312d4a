"""Where, far from the points of interest, the policy of one state may still change.

Far out every coefficient is one leading term, and while the same terms lead the best action stays
the same. So it can change only near a point of *dominant balance* (Bender and Orszag), at which one
term overtakes another. Those points are read off the coefficients, at every order of magnitude.
"""

import itertools
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hjb._expressions import Node
from hjb._solvers.control.equation.data import coefficients, motion_of
from hjb._solvers.control.equation.waiting import hamiltonian_of
from hjb._solvers.control.maximise.ranges import Range
from hjb._statements.control import ControlProblem
from hjb._statements.process import Coordinate

#: Times the length of the range of interest: ten samples to a decade, for thirty decades.
_FACTORS = np.geomspace(1, 1e30, 301)
_NEAREST = 1e-11  # relative: the least distance from a finite end that keeps some digits
_CLEAR = 1e-9  # relative: terms that differ by less are equal, and neither leads
_DEEPEST = 1e-40  # of the value, below which no solve tells waiting from stopping
_CONTESTS = frozenset({"add", "subtract", "max", "min", "less", "greater"})
_CONTESTS |= {"less_equal", "greater_equal"}


@np.errstate(all="ignore")
def balances(
    problem: ControlProblem,
    state: Coordinate,
    side: int,
    near: tuple[float, float],
    point: Mapping[str, Any],
    value: float,
) -> NDArray:
    """Return the points of dominant balance to one `side` of the range `near`, the nearest first.

    `point` holds the other coordinates, and `value` is the problem's at that end of the range.
    """
    x, distance = _outward(problem, state, side, near, point)
    if len(x) < 2:
        return x[:0]
    changes = np.zeros(len(x) - 1, bool)
    for at in extreme_cases(problem, {**point, state.name: x}):
        for lead in _leads(problem, state, at, distance, value):
            signs = np.nan_to_num(np.sign(lead)) + 0 * x
            (clear,) = np.nonzero(signs)
            changes[clear[1:][np.diff(signs[clear]) != 0] - 1] = True
    return x[1:][changes]


def _outward(
    problem: ControlProblem,
    state: Coordinate,
    side: int,
    near: tuple[float, float],
    point: Mapping[str, Any],
) -> tuple[NDArray, NDArray]:
    """Return samples from `near` toward an end that is never met, and the scale at each."""
    k, ends = int(side > 0), (state.lo, state.hi)
    if math.isinf(ends[k]):
        origin = ends[1 - k] if math.isfinite(ends[1 - k]) else near[1 - k]
        length = abs(near[k] - origin) or abs(near[k]) or 1.0
        return near[k] + side * length * (_FACTORS - 1), length * _FACTORS
    at = next(extreme_cases(problem, {**point, state.name: np.array([ends[k]])}))
    moves = any(np.any(np.abs(c.evaluate(at)) > 0) for c in (state.drift, state.volatility))
    if state.integer or (moves and (state.lower, state.upper)[k].kind != "natural"):
        return np.empty(0), np.empty(0)
    distance = (abs(near[k] - ends[k]) or near[1] - near[0]) / _FACTORS
    distance = distance[distance > _NEAREST * abs(ends[k])]
    return ends[k] - side * distance, distance


def extreme_cases(problem: ControlProblem, point: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    """Yield the arguments in every regime, with the decisions moderate and at each bound."""
    shape = np.broadcast_shapes(*map(np.shape, point.values()))
    bounded = bool(problem.terms.decisions)
    for regime, case in itertools.product(range(problem.process.regime_count), range(3)):
        at = {**point, "regime": np.full(shape, regime)}
        for decision in problem.terms.decisions:
            own = Range(decision, at)
            usual = own.reference()
            choice = (usual, own.lo, own.hi)[case]
            at[decision.name] = np.where(np.isfinite(choice), choice, usual)
        if bounded or not case:
            yield at


def _lead(first: Any, second: Any) -> NDArray:
    """Return which of two terms is clearly the larger, as a sign. Beside a 0 neither is."""
    ratio = np.log(np.abs(first) / np.abs(second))
    return np.where(np.isfinite(ratio) & (np.abs(ratio) > _CLEAR), ratio, 0.0)


def _leads(
    problem: ControlProblem, state: Coordinate, at: dict[str, Any], distance: NDArray, value: float
) -> Iterator[NDArray]:
    """Yield arrays along the samples that change sign at a point of balance."""
    process, terms, axis = problem.process, problem.terms, problem.process.names.index(state.name)
    trees = [c.tree for c in (*coefficients(problem), terms.terminal) if state.name in c.uses]
    # A decision without a bound has no size of its own, and follows that of the terms beside it.
    free = {
        d.name for d in terms.decisions if any(np.isinf(c.evaluate(at)).any() for c in d.values)
    }
    for node in {node for tree in trees for node in tree.program.nodes}:
        if node.kind in _CONTESTS and state.name in node.names and node.names <= at.keys() - free:
            yield _lead(*(part.evaluate(at) for part in node.args))
    if terms.of_role("tangent"):
        return  # the coefficients depend on the value, which is not known out here

    motion = motion_of(process, at)
    drift, diffusion = motion.drift[axis] / distance, motion.diffusion[axis] / distance**2
    discount = np.abs(terms.discount.evaluate(at)) + 1 / terms.horizon
    pace = discount + np.abs(drift) + diffusion
    # What each payoff is worth while the state keeps its order of magnitude.
    worths = [terms.running.evaluate(at) / pace, terms.terminal.evaluate(at)]
    worths += [c.evaluate(at) for c in (*terms.stops.values(), *(m.payoff for m in terms.impulses))]
    for push in (push for push in terms.singular if state.name in push.direction):
        worths.append(push.payoff.evaluate(at) * distance / push.direction[state.name].evaluate(at))
    worths = [worth for worth in worths if np.any(worth)]
    yield from itertools.starmap(_lead, itertools.combinations(worths, 2))
    for stop in terms.stops.values():
        yield from _stopping(
            problem, axis, stop.tree, at, pace, value, (drift, diffusion, discount)
        )


def _stopping(
    problem: ControlProblem,
    axis: int,
    stop: Node,
    at: dict[str, Any],
    pace: NDArray,
    value: float,
    rates: tuple[NDArray, NDArray, NDArray],
) -> Iterator[NDArray]:
    """Yield the gain from waiting a moment, and how it compares with the hope of getting back.

    That hope is the value's excess over the payoff. It fades as the power p of the state for which
    ``a p (p - 1) + b p = r``, in the `rates` b, a and r (Liouville and Green).
    """
    name, (b, a, r) = problem.process.names[axis], rates
    tree = hamiltonian_of(problem, axis, stop)
    payoff, gain = (part.evaluate(at) + 0 * pace for part in (stop, tree))
    yield np.where(np.abs(gain) > _CLEAR * pace * np.abs(payoff), gain, 0.0)
    state, x = problem.process.states[axis], at[name]
    side = np.sign(x[1] - x[0])
    # The drift outward of the logarithm of the distance, by Ito's formula.
    pull = side * b + a * (-1 if math.isinf(state.hi if side > 0 else state.lo) else 1)
    power = (pull + np.sqrt(pull**2 + 4 * a * r)) / (2 * a)
    fading = np.exp(-np.cumsum(np.nan_to_num(power, nan=np.inf)) * math.log(_FACTORS[1]))
    hope = abs(value - payoff[0]) * fading
    yield _lead(hope, np.where((gain < 0) & (fading > _DEEPEST), gain / pace, 0.0))
