"""What dates do to a problem: its part between them, its final payoff, and where events lead."""

import dataclasses
import math
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from hjb._expressions import Coefficient, constant, substitute, variable
from hjb._expressions import operations as ops
from hjb._solvers.control.equation.data import coefficients, restated
from hjb._statements.control import ControlProblem
from hjb._statements.control_terms import Move

Box = dict[str, tuple[float, float]]

_FURTHEST = 1e100  # a landing beyond which no grid could reach


def between_dates(problem: ControlProblem) -> ControlProblem:
    """Return the problem without its events and its dated actions."""
    terms = problem.terms
    if not len(terms.dates):
        return problem
    plain = dataclasses.replace(
        terms,
        stop=terms.stop if terms.stop_times is None else None,
        stop_times=None,
        impulses=tuple(move for move in terms.impulses if move.times is None),
        events=(),
    )
    return restated(problem, terms=plain)


def is_linear(problem: ControlProblem) -> bool:
    """Return whether nothing is decided between the dates, and nothing changes with time."""
    return not (is_timed(problem) or decides_between_dates(problem))


def is_timed(problem: ControlProblem) -> bool:
    """Return whether the equation between the dates changes with time."""
    return any("t" in c.uses for c in coefficients(between_dates(problem)))


def decides_between_dates(problem: ControlProblem) -> bool:
    """Return whether there is a control, or an action that is always open."""
    terms = between_dates(problem).terms
    return bool(terms.controls or terms.action_names)


def may_stop(problem: ControlProblem, t: NDArray) -> NDArray:
    """Return at which of the times stopping is open."""
    terms = problem.terms
    if terms.stop_times is None:
        return np.full(np.shape(t), terms.stop is not None)
    return np.isin(t, terms.stop_times)


def moves_at_horizon(problem: ControlProblem) -> bool:
    """Return whether an event or a dated impulse comes between the last moment and `terminal`."""
    terms = problem.terms
    return any(terms.horizon in (move.times or ()) for move in (*terms.impulses, *terms.events))


def with_final_events(problem: ControlProblem) -> ControlProblem:
    """Make the events at the horizon part of the terminal payoff, whose kinks then get nodes."""
    terms, events = problem.terms, list(problem.terms.events)
    tree = terms.terminal.tree
    for k, event in reversed(list(enumerate(events))):
        if event.times and event.times[-1] == terms.horizon:
            if not _stays_inside(problem, event):
                break
            landing = {name: to.tree for name, to in event.to.items()}
            if event.next is not None:
                then = event.next
                landing["regime"] = then.tree if isinstance(then, Coefficient) else constant(then)
            after = event.payoff.tree + substitute(tree, landing)
            if event.regime is not None:
                after = ops.where(ops.equal(variable("regime"), event.regime), after, tree)
            tree, events[k] = after, dataclasses.replace(event, times=event.times[:-1])
    if tuple(events) == terms.events:
        return problem
    terminal = Coefficient.of(tree, terms.terminal.key)
    kept = tuple(event for event in events if event.times)
    return restated(problem, terms=dataclasses.replace(terms, terminal=terminal, events=kept))


def _stays_inside(problem: ControlProblem, event: Move) -> bool:
    if problem.process.boundaries:
        return False
    domain = {state.name: (state.lo, state.hi) for state in problem.process.states}
    landed = _image(problem, event, domain, problem.terms.horizon)
    return all(lo <= landed[n][0] and landed[n][1] <= hi for n, (lo, hi) in domain.items())


@np.errstate(all="ignore")
def _image(problem: ControlProblem, move: Move, box: Box, t: float) -> Box:
    at = {**box, "t": t, "regime": np.arange(problem.process.regime_count)}
    bounds = {name: to.tree.bound(at) for name, to in move.to.items()}
    return box | {n: (float(np.min(lo)), float(np.max(hi))) for n, (lo, hi) in bounds.items()}


def _is_reset(move: Move) -> bool:
    fixed = any(name not in to.uses for name, to in move.to.items())
    return fixed and not (move.times or move.choose)


def landings(problem: ControlProblem, start: Mapping[str, tuple[float, float]]) -> Box:
    """Return a box that holds `start`, and wherever the events lead from it, one after another.

    Each dated impulse without a choice may then move the states once. So may, before a horizon,
    each one that resets them: the state may never get to its landing in any other way.
    """
    terms, states = problem.terms, {state.name: state for state in problem.process.states}
    moves = [(t, event) for event in terms.events if event.to for t in event.times or ()]
    moves.sort(key=lambda pair: pair[0])
    moves += [(m.times[0], m) for m in terms.impulses if m.times and m.to and not m.choose]
    if math.isfinite(terms.horizon):
        moves += [(0.0, move) for move in terms.impulses if _is_reset(move)]
    box = dict(start)
    for t, move in moves:
        for name, ends in _image(problem, move, box, t).items():
            inside = np.clip(ends, states[name].lo, states[name].hi).tolist()
            reached = [*box[name], *(x for x in inside if math.fabs(x) < _FURTHEST)]
            box[name] = min(reached), max(reached)
    return box
