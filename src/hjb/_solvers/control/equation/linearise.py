"""Restatements of games, and of equations whose coefficients use the value's slope.

With q the slope at which Newton's method linearises, a Hamiltonian ``H(p)`` becomes
``H(q) + H'(q) (p - q)``. That is a control problem with the drift ``H'(q)``, so the monotone scheme
upwinds along the characteristics. For a convex H it is the Legendre transform, with q the control.
"""

import dataclasses
import math
from collections.abc import Mapping

import numpy as np

from hjb._errors import InputError
from hjb._expressions import ZERO, Coefficient, derivative, substitute, variable
from hjb._expressions.parser import slope_of
from hjb._solvers.control.equation.data import local_coefficients, moderate, restated
from hjb._statements.control import ControlProblem
from hjb._statements.control_terms import Terms
from hjb._statements.recursion import VALUE


def mirrored(problem: ControlProblem) -> ControlProblem:
    """Return the problem as the opponent sees it: with its aim, and its stopping alone."""
    terms = problem.terms
    swap = {"ours": "opponent", "opponent": "ours", "tangent": "tangent"}
    controls = tuple(dataclasses.replace(c, role=swap[c.role]) for c in terms.controls)
    return restated(
        problem,
        terms=dataclasses.replace(
            terms,
            sign=-terms.sign,
            stop=terms.opponent_stop,
            opponent_stop=None,
            controls=controls,
            singular=(),
            impulses=(),
        ),
    )


def with_one_player(problem: ControlProblem) -> ControlProblem:
    """Return the opponent's own control problem, if it alone has anything to decide."""
    terms = problem.terms
    alone = terms.controls and terms.controls == terms.of_role("opponent")
    return mirrored(problem) if alone and not terms.action_names else problem


def refuse_unsupported(problem: ControlProblem) -> None:
    """Refuse a state constraint that the opponent, or the value's slope, has a part in keeping."""
    others = {c.name for c in problem.terms.controls if c.role != "ours"}
    for state in problem.process.states:
        moves = [j.to[state.name] for j in problem.process.jumps if state.name in j.to]
        used = others & state.drift.uses.union(*(c.uses for c in (state.volatility, *moves)))
        for end in (state.lower, state.upper):
            if used and end.kind == "constrained":
                raise InputError(
                    f"Not supported: {end.key} is constrained, while {min(used)} moves that state. "
                    "Give the end a value or a slope."
                )


def linearised(problem: ControlProblem, point: Mapping[str, float]) -> ControlProblem:
    """Return the problem with the tangents' drifts, and with the guess as each tangent's start."""
    process = problem.process
    if not problem.terms.of_role("tangent"):
        return problem
    terms = _with_usable_start(problem, point)
    running, states = terms.running.tree, list(process.states)
    for k, state in enumerate(process.states):
        slope = slope_of(state.name)
        extra = derivative(terms.running.tree, slope)
        extra -= derivative(terms.discount.tree, slope) * variable(VALUE)
        for other in process.states:
            extra += derivative(other.drift.tree, slope) * variable(slope_of(other.name))
        if extra is not ZERO:
            drift = Coefficient.of(state.drift.tree + extra, state.drift.key)
            states[k] = dataclasses.replace(state, drift=drift)
            running -= extra * variable(slope)
    return restated(
        problem,
        process=dataclasses.replace(process, states=tuple(states)),
        terms=dataclasses.replace(terms, running=Coefficient.of(running, terms.running.key)),
    )


def _with_usable_start(problem: ControlProblem, point: Mapping[str, float]) -> Terms:
    """Return the terms with the tangents' starts. If a default of 0 will not do, 1 or -1 may."""
    terms, faults = problem.terms, []
    with np.errstate(all="ignore"):
        running = terms.running.evaluate({**moderate(problem, point), VALUE: np.float64(0.0)})
    by_default = terms.guess is None and np.isfinite(running).all()
    if math.isfinite(terms.horizon):
        # Unless a payoff moves it off 0, the value may leave at any time, as under sqrt(value).
        by_default = by_default and terms.terminal.is_zero and running.all()
    others = [Coefficient(level, "solver.guess") for level in (1.0, -1.0) if by_default]
    for guess in (terms.guess, *others):
        start = ZERO
        if guess is not None or math.isfinite(terms.horizon):
            start = substitute((guess or terms.terminal).tree, {"t": terms.horizon})
        starts = {
            VALUE: start,
            **{slope_of(n): derivative(start, n) for n in problem.process.names},
        }
        controls = tuple(
            dataclasses.replace(c, values=(Coefficient.of(starts[c.name], "solver.guess"),) * 2)
            if c.role == "tangent"
            else c
            for c in terms.controls
        )
        started = dataclasses.replace(terms, controls=controls, guess=guess)
        try:
            _check_start(restated(problem, terms=started), point)
        except InputError as fault:
            faults.append(fault)
        else:
            return started
    raise faults[0]


@np.errstate(all="ignore")
def _check_start(problem: ControlProblem, point: Mapping[str, float]) -> None:
    """Refuse a start at which a coefficient has no tangent."""
    at, terms = moderate(problem, point), problem.terms
    for coefficient in local_coefficients(problem):
        used = [c.name for c in terms.of_role("tangent") if c.name in coefficient.uses]
        trees = [coefficient.tree, *(derivative(coefficient.tree, name) for name in used)]
        if used and not all(np.isfinite(tree.evaluate(at)).all() for tree in trees):
            start = ", ".join(f"{name} = {at[name][0]:.6g}" for name in (*point, *used))
            raise InputError(
                f"{coefficient.key} or its derivative is not a finite number at {start}, where "
                f"Newton's method starts. {'Change' if terms.guess else 'Give'} solver.guess: an "
                "expression with the sign and the rough shape of the value."
            )
