"""The coefficients of a control problem, by their part in the equation."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np

from hjb._expressions import Coefficient
from hjb._solvers.control.maximise.ranges import Range
from hjb._statements.control import ControlProblem
from hjb._statements.control_terms import Decision


def local_coefficients(problem: ControlProblem) -> list[Coefficient]:
    """Return the coefficients of the equation for continuing, apart from where jumps land."""
    process, terms = problem.process, problem.terms
    motion = [c for state in process.states for c in (state.drift, state.volatility)]
    rates = [jump.rate for jump in process.jumps]
    return [*motion, *process.correlation.values(), *rates, terms.discount, terms.running]


def decisions(problem: ControlProblem) -> list[Decision]:
    """Return the controls, and then the ``choose`` variables."""
    return [*problem.terms.controls, *(d for move in problem.terms.impulses for d in move.choose)]


def coefficients(problem: ControlProblem) -> list[Coefficient]:
    """Return every coefficient that acts before the horizon."""
    process, terms = problem.process, problem.terms
    found: list[Coefficient | None] = [*local_coefficients(problem), terms.stop]
    found += [end.data for state in process.states for end in (state.lower, state.upper)]
    found += [to for jump in process.jumps for to in jump.to.values()]
    found += [c for push in terms.singular for c in (push.payoff, *push.direction.values())]
    found += [c for move in terms.impulses for c in (move.payoff, *move.to.values())]
    found += [c for decision in decisions(problem) for c in decision.values]
    return [c for c in found if c is not None]


def moderate(problem: ControlProblem, point: Mapping[str, Any]) -> dict[str, Any]:
    """Return the arguments of a coefficient at `point`, with a moderate value for each control."""
    point = {"t": 0.0, "regime": 0, **point}
    at = dict(zip(point, np.broadcast_arrays(*map(np.atleast_1d, point.values())), strict=True))
    return {**at, **{c.name: Range(c, at).reference() for c in problem.terms.controls}}


def restated(problem: ControlProblem, **parts: Any) -> ControlProblem:
    """Return an equivalent problem for the solver's own use, with another `process` or `terms`."""
    new = object.__new__(ControlProblem)
    vars(new).update(copy.copy(vars(problem)), **parts)
    return new


def opaque_keys(problem: ControlProblem) -> list[str]:
    """Return the keys of the functions that could not be traced."""
    every = (*coefficients(problem), problem.terms.terminal)
    return list(dict.fromkeys(c.key for c in every if c.uses and c.tree.opaque))
