"""The coefficients of a control problem, by their part in the equation."""

import copy
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from grids import Motion
from hjb._expressions import Coefficient
from hjb._laws import typical_range
from hjb._solvers.control.maximise.ranges import Range
from hjb._solvers.control.maximise.search import Search
from hjb._statements.control import ControlProblem
from hjb._statements.criteria import MeanVariance
from hjb._statements.process import Process, landings_of


def local_coefficients(problem: ControlProblem) -> list[Coefficient]:
    """Return the coefficients of the equation for continuing, apart from where jumps land."""
    process, terms = problem.process, problem.terms
    motion = [c for state in process.states for c in (state.drift, state.volatility)]
    rates = [jump.rate for jump in process.jumps]
    return [*motion, *process.correlation.values(), *rates, terms.discount, terms.running]


def coefficients(problem: ControlProblem) -> list[Coefficient]:
    """Return every coefficient that acts before the horizon."""
    process, terms = problem.process, problem.terms
    found: list[Coefficient | None] = [*local_coefficients(problem), terms.stop]
    found.append(terms.opponent_stop)
    found += [end.data for state in process.states for end in (state.lower, state.upper)]
    found += [to for jump in process.jumps for to in landings_of(jump)]
    found += [c for s in process.states for end in (s.lower, s.upper) for c in end.along.values()]
    found += [c for edge in process.boundaries for c in edge.coefficients]
    found += [jump.payoff for jump in process.jumps]
    found += [c for push in terms.singular for c in (push.payoff, *push.direction.values())]
    found += [
        c for move in (*terms.impulses, *terms.events) for c in (move.payoff, *landings_of(move))
    ]
    found += [c for decision in terms.decisions for c in decision.values]
    found += [terms.criterion.aversion] if isinstance(terms.criterion, MeanVariance) else []
    return [c for c in found if c is not None]


def motion_of(process: Process, values: Mapping[str, Any]) -> Motion:
    """Return the coefficients of the motion, unchecked and not broadcast."""
    volatility = [state.volatility.evaluate(values) for state in process.states]
    return Motion(
        [state.drift.evaluate(values) for state in process.states],
        [0.5 * sigma * sigma for sigma in volatility],
        {
            (i, j): rho.evaluate(values) * volatility[i] * volatility[j]
            for (i, j), rho in process.correlation.items()
        },
    )


def moderate(problem: ControlProblem, point: Mapping[str, Any]) -> dict[str, Any]:
    """Return the arguments of a coefficient at `point`, with a moderate value for each control."""
    point = {"t": 0.0, "regime": 0, **point}
    at = dict(zip(point, np.broadcast_arrays(*map(np.atleast_1d, point.values())), strict=True))
    return {**at, **{c.name: Range(c, at).reference() for c in problem.terms.controls}}


@np.errstate(all="ignore")
def is_absorbing(problem: ControlProblem, axis: int, side: int) -> bool:
    """Return whether nothing moves the state off a finite end, whatever the controls are."""
    process, state = problem.process, problem.process.states[axis]
    edge, end = (state.lo, state.lower) if side < 0 else (state.hi, state.upper)
    if math.isinf(edge) or end.data is not None:
        return False
    # Any point will do for the other states, unless the motion happens to vanish there.
    point = {s.name: np.clip(0.37, s.lo + 1e-3 * min(s.hi - s.lo, 1), s.hi) for s in process.states}
    at = moderate(problem, {**point, state.name: edge, "regime": np.arange(process.regime_count)})
    if problem.terms.controls:
        search = Search(problem.terms.controls, at)
        at.update(zip(search.names, search.samples(np.arange(len(at["t"]))), strict=True))
    landings = [
        jump.to[state.name].evaluate({**at, "size": size})
        for jump in process.jumps
        if state.name in jump.to
        for size in typical_range(jump.size)
    ]
    drift, still = side * state.drift.evaluate(at), state.volatility.evaluate(at) == 0
    moves = any(np.any(side * (x - edge) < 0) for x in landings) or np.any(still & (drift < 0))
    return bool(np.any(still & (drift == 0))) and not moves


def decision_range(problem: ControlProblem, name: str, at: Mapping[str, Any]) -> Range:
    """Return the range of a decision: the hull of its ranges, if impulses share the name."""
    first, *others = (Range(d, at) for d in problem.terms.decisions if d.name == name)
    for other in others:
        first.lo, first.hi = np.minimum(first.lo, other.lo), np.maximum(first.hi, other.hi)
        first.choices = None
    return first


def restated(problem: ControlProblem, **parts: Any) -> ControlProblem:
    """Return an equivalent problem for the solver's own use, with another `process` or `terms`."""
    new = object.__new__(ControlProblem)
    vars(new).update(copy.copy(vars(problem)), **parts)
    vars(new)["_restated"] = vars(problem).get("_restated", {}) | parts
    return new


def opaque_keys(problem: ControlProblem) -> list[str]:
    """Return the keys of the functions that could not be traced."""
    every = (*coefficients(problem), problem.terms.terminal)
    return list(dict.fromkeys(c.key for c in every if c.uses and c.tree.opaque))
