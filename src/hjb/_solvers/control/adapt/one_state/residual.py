"""Put a solution into the differential equation itself, with none of the scheme's differences."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hjb._expressions import ONE, derivative
from hjb._solvers.control.equation.data import motion_of
from hjb._solvers.control.equation.landings import landing_rule
from hjb._solvers.control.maximise.search import Search, SearchOptions
from hjb._statements.control import ControlProblem
from hjb._statements.control_terms import Decision
from hjb._statements.criteria import Average

#: Takes flat positions inside the domain and their regimes.
Value = Callable[[NDArray, NDArray], NDArray]
#: The terms of an action's equation, from the arguments of its coefficients.
Equation = Callable[[Mapping[str, Any]], list[Any]]

_GAUSS_POINTS = 16
_POINT = "#"  # the index of each point travels with the arguments, under a name no user can take


def residual(
    problem: ControlProblem,
    at: Mapping[str, NDArray],
    value: Value,
    derivatives: Sequence[NDArray],
    kinks: NDArray,
) -> NDArray:
    """Return the best action's gain at each point, relative to the terms of its equation."""
    process, terms, state = problem.process, problem.terms, problem.process.states[0]
    v, (slope, curvature) = value(at[state.name], at["regime"]), derivatives
    breaks = {state.name: np.sort([state.lo, state.hi, *kinks])}
    gain = 0.0
    if isinstance(average := terms.criterion, Average):
        level = float(value(np.array(average.reference), np.zeros(1, int))[0])
        gain = level / average.time - average.offset

    def worth(values: Mapping[str, Any], landing: Any, regime: Any) -> NDArray:
        x, regime = np.broadcast_arrays(landing, values["regime"] if regime is None else regime)
        found = value(np.clip(x, state.lo, state.hi).ravel(), regime.ravel()).reshape(x.shape)
        for side, end, edge in ((-1, state.lower, state.lo), (1, state.upper, state.hi)):
            place = {**values, "regime": regime, state.name: x if end.kind == "value" else edge}
            data = -terms.sign * np.inf if end.data is None else end.data.evaluate(place)
            beyond = found + data * (x - edge) if end.kind == "slope" else data
            found = np.where(side * (x - edge) > 0, beyond, found)
        return found * process.weight_ratio(values, {state.name: x})

    def continuing(values: Mapping[str, Any]) -> list[Any]:
        motion, own = motion_of(process, values), values[_POINT]
        parts = [motion.drift[0] * slope[own], motion.diffusion[0] * curvature[own]]
        parts += [terms.running.evaluate(values), -terms.discount.evaluate(values) * v[own]]
        parts += [-gain]
        for j, rates in enumerate(process.generator.T):
            rate = np.maximum(rates[values["regime"]], 0)
            parts += [rate * worth(values, values[state.name], j), -rate * v[own]]
        for jump in process.jumps:
            rate = jump.rate.evaluate(values) * _is_open(jump.regime, values)
            landing, chance = landing_rule(jump, values, breaks, _GAUSS_POINTS)
            columns = {name: part[:, None] for name, part in values.items()}
            after = chance * worth(columns, landing[state.name], jump.next)
            parts += [rate * np.where(chance > 0, after, 0).sum(axis=1), -rate * v[own]]
        return parts

    def best(equation: Equation, decisions: Sequence[Decision], regime: int | None) -> NDArray:
        parts = _at_best(equation, decisions, {**at, _POINT: np.arange(len(v))}, terms.sign)
        size = sum(np.abs(part) for part in parts)
        share = terms.sign * sum(parts) / np.where(size > 0, size, 1.0)
        return np.where(_is_open(regime, at) & ~np.isnan(share), share, -np.inf)

    gains = [best(continuing, terms.controls, None)]
    if (stop := terms.stop) is not None:
        gains.append(best(lambda values: [stop.evaluate(values), -v], (), None))
    for push in terms.singular:

        def pushing(values: Mapping[str, Any], push: Any = push) -> list[Any]:
            speed = push.direction[state.name].evaluate(values)
            weight = ONE if process.weight is None else process.weight
            own, change = weight.evaluate(values), derivative(weight, state.name).evaluate(values)
            return [push.payoff.evaluate(values), speed * (own * slope + change * v)]

        gains.append(best(pushing, (), push.regime))
    for move in terms.impulses:

        def moving(values: Mapping[str, Any], move: Any = move) -> list[Any]:
            x = move.to[state.name].evaluate(values) if move.to else values[state.name]
            return [move.payoff.evaluate(values), worth(values, x, move.next), -v[values[_POINT]]]

        gains.append(best(moving, move.choose, move.regime))
    return np.max(gains, axis=0)


def _is_open(regime: int | None, values: Mapping[str, Any]) -> Any:
    return True if regime is None else values["regime"] == regime


def _at_best(
    equation: Equation, decisions: Sequence[Decision], at: Mapping[str, NDArray], sign: float
) -> list[Any]:
    """Return the terms of `equation` under decisions that are searched for afresh."""
    if not decisions:
        return equation(at)
    search = Search(decisions, at, SearchOptions(scan=33, block=64))

    def objective(choice: Sequence[NDArray], which: NDArray) -> NDArray:
        values = {name: part[which] for name, part in at.items()}
        values.update(zip(search.names, choice, strict=True))
        arrays = np.broadcast_arrays(*values.values())
        total = sign * sum(equation(dict(zip(values, map(np.ravel, arrays), strict=True))))
        return np.where(np.isnan(total), -np.inf, total).reshape(arrays[0].shape)

    for _ in range(4):
        search.improve(objective, np.zeros(len(at["regime"])), True)
    return equation({**at, **dict(zip(search.names, search.choice, strict=True))})
