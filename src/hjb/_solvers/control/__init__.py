"""The solver of control problems.

A statement is first read: `infinity` decides whether its value exists and what holds at the cuts,
and `equation` restates it where that helps. The first of `methods` that supports the restated
problem returns an `Approximation`, and `ControlSolution` reads the user's answers from that.
"""

import functools
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from hjb._budget import limited, work_left
from hjb._errors import SolveError
from hjb._expressions import Node
from hjb._solvers.control import criteria, methods
from hjb._solvers.control.adapt.approximation import Approximation
from hjb._solvers.control.adapt.findings import examine
from hjb._solvers.control.adapt.goal import Goal
from hjb._solvers.control.adapt.moment import solve_by_numeraire
from hjb._solvers.control.adapt.penalised import Penalised
from hjb._solvers.control.adapt.restated import Restated
from hjb._solvers.control.discrete.runaway import Runaway
from hjb._solvers.control.equation.data import opaque_keys
from hjb._solvers.control.equation.dates import with_final_events
from hjb._solvers.control.equation.jump_payoffs import with_jump_payoffs
from hjb._solvers.control.equation.linearise import linearised, refuse_unsupported, with_one_player
from hjb._solvers.control.equation.loops import refuse_loops
from hjb._solvers.control.equation.points import reported_points
from hjb._solvers.control.equation.restate import with_shares, with_sizes
from hjb._solvers.control.infinity.affine import without_explosive_growth
from hjb._solvers.control.infinity.blow_up import refuse_blow_up
from hjb._solvers.control.infinity.conditions import with_unpaid_cuts
from hjb._solvers.control.infinity.divergence import refuse_infinite
from hjb._solvers.control.infinity.endings import with_sure_ending, without_unreached_values
from hjb._solvers.control.infinity.far_field import far_fields
from hjb._solvers.control.infinity.far_jumps import beyond_cuts
from hjb._solvers.control.infinity.far_volatility import beyond_volatility
from hjb._solvers.control.infinity.outgrowing import refuse_outgrowing
from hjb._solvers.control.infinity.weight import growing_ends, guessed_ends, weighted
from hjb._solvers.control.solution import ControlSolution
from hjb._statements.control import ControlProblem
from hjb._statements.criteria import Average
from hjb._statements.intensity import Cutoff
from hjb._statements.requests import Settings

__all__ = ["ControlSolution", "settled_criterion", "solve", "with_finite_rates"]

#: The work allowed after a control has run off. A cut may be to blame, but mostly the model is.
_SECOND_TRY = 4e6


class _Statement(NamedTuple):
    """The user's problem, the controls that became shares, and a point where answers are wanted."""

    problem: ControlProblem
    settings: Settings
    amounts: Mapping[str, Node]
    point: Mapping[str, float]


def solve(problem: ControlProblem, settings: Settings) -> ControlSolution:
    """Solve a control problem."""
    try:
        return ControlSolution(approximate(problem, settings))
    except SolveError as failure:
        if isinstance(failure.partial, Approximation):
            failure.partial = ControlSolution(failure.partial)
        raise


def approximate(problem: ControlProblem, settings: Settings) -> Approximation:
    """Read a problem, restate it, and solve that."""
    if problem.process.densities:
        from hjb._solvers.control.adapt.small_jumps import solve_with_densities

        return solve_with_densities(problem, settings, _wanted(problem, settings), approximate)
    criteria.refuse_unsupported(problem, settings.method)
    if problem.process.boundaries:
        from hjb._solvers.control.adapt.boundaries import solve_with_boundaries
        from hjb._solvers.control.adapt.stages import solve_in_stages
        from hjb._solvers.control.equation.stages import time_steps

        point = {name: (lo + hi) / 2 for name, (lo, hi) in _wanted(problem, settings).items()}
        within = solve_in_stages if time_steps(problem) else solve_with_boundaries
        return within(problem, settings, point, _approximate)
    if settings.grid is None:
        refuse_outgrowing(problem, _wanted(problem, settings))
    if problem.process.integers and isinstance(problem.terms.criterion, Average):
        from hjb._solvers.control.adapt.average.whole_numbers import solve_whole_average

        return solve_whole_average(problem, settings, _wanted(problem, settings), _approximate)
    if problem.process.integers:
        from hjb._solvers.control.adapt.integers import solve_with_integers

        return solve_with_integers(problem, settings, _wanted(problem, settings), _approximate)
    return _approximate(problem, settings)


def _approximate(problem: ControlProblem, settings: Settings) -> Approximation:
    """Solve a problem whose states are all continuous, or all whole numbers on finite ranges."""
    wanted = _wanted(problem, settings)
    point = {name: (lo + hi) / 2 for name, (lo, hi) in wanted.items()}
    point |= {state.name: round(point[state.name]) for state in problem.process.integers}
    boxed, amounts = with_shares(with_jump_payoffs(problem, point))
    stated = _Statement(problem, settings, amounts, point)
    boxed = with_sizes(linearised(with_one_player(boxed), point), point)
    refuse_unsupported(boxed)
    boxed = with_final_events(boxed)
    refuse_loops(boxed, settings)
    if settings.grid is not None or problem.terms.criterion is not None:
        return _solve(stated, boxed)
    boxed = without_unreached_values(boxed, point)
    fields = far_fields(boxed, wanted)
    if boxed.terms.is_plain:
        refuse_infinite(boxed, fields, point)
    if not problem.terms.is_plain:
        refuse_blow_up(boxed, fields)
    plain = with_sure_ending(with_unpaid_cuts(boxed, fields), fields)
    if math.isfinite(problem.terms.horizon):
        by_parts = solve_by_numeraire(Goal(plain, settings, methods.solve), fields, _approximate)
        if by_parts:
            return _as_stated(stated, by_parts)
        return _solve(stated, without_explosive_growth(plain, fields))
    # That test lets all controls strive for growth, so it shows nothing of a game.
    if boxed.terms.is_plain and (ends := growing_ends(fields, critical=True)):
        return _solve(stated, weighted(plain, ends))
    # Under controls, only the solution shows how near to critical the growth of a loss is.
    # Several controls also make each move of a cut costly, and the weight spares most of those.
    guessed = guessed_ends(fields)
    growing = functools.cache(lambda: guessed or growing_ends(fields, critical=False))
    attempts = [lambda: plain, lambda: weighted(plain, growing())]
    steered = len(boxed.terms.of_role("ours")) > 1 and len(problem.process.states) == 1
    if not boxed.terms.is_plain and not steered:
        bounds = (c.tree for control in boxed.terms.controls for c in control.values)
        bounded = all(bound.names or math.isfinite(bound.value) for bound in bounds)
        steered = bounded and bool(growing_ends(fields, critical=True))
    first, second = attempts[::-1] if steered or guessed else attempts
    try:
        return _solve(stated, first())
    except SolveError as failure:
        work = min(work_left(), _SECOND_TRY if isinstance(failure, Runaway) else math.inf)
        if work <= 0 or not growing():
            raise
        try:
            with limited(work, math.inf):
                return _solve(stated, second())
        except SolveError:
            raise failure from None


def with_finite_rates(problem: ControlProblem, cutoff: Cutoff) -> ControlProblem:
    """Return the problem with its Levy densities restated as jumps and a diffusion."""
    if not problem.process.densities:
        return problem
    from hjb._solvers.control.equation.small_jumps import with_cutoff

    return with_cutoff(problem, _wanted(problem, problem.settings), cutoff)


def settled_criterion(problem: ControlProblem) -> Average:
    """Return a long-run average's criterion, with the range where the process settles."""
    from hjb._solvers.control.adapt.average.settling import at_origin, settle

    criteria.refuse_unsupported(problem, None)
    wanted = _wanted(problem, problem.settings)
    if problem.process.integers:
        return at_origin(problem, wanted)
    point = {name: (lo + hi) / 2 for name, (lo, hi) in wanted.items()}
    boxed = with_sizes(with_shares(with_jump_payoffs(problem, point))[0], point)
    return settle(boxed, problem.settings, False).average


def _solve(stated: _Statement, inner: ControlProblem) -> Approximation:
    """Return the answer to the user's problem from that to its restatement `inner`."""
    settings = stated.settings
    try:
        goal = Goal(inner, settings, methods.solve)
        if inner.terms.criterion is None:
            found = methods.solve(goal)
        else:
            found = criteria.solve(goal, _wanted(inner, settings))
        if not inner.terms.is_plain:
            examine(found)
        if settings.penalty is not None and settings.grid is None:
            found = Penalised(found, settings.penalty)
            found.judge()
    except SolveError as failure:
        partial = failure.partial
        failure.partial = (
            _as_stated(stated, partial) if isinstance(partial, Approximation) else None
        )
        raise
    return _as_stated(stated, found)


def _as_stated(stated: _Statement, found: Approximation) -> Approximation:
    problem, inner = stated.problem, found.problem
    found.notes[:0] = [
        f"{key} is a function that could not be traced, so it is known only where it was "
        "sampled. A feature narrower than about 1e-4 of the window may be missed."
        for key in opaque_keys(problem)
    ]
    unseen = (
        beyond_cuts(inner, stated.point, found.grid)
        if inner.process.jumps and not inner.terms.criterion
        else 0.0
    )
    cause = "the tail of the jumps reaches beyond any grid"
    remote = 0.0 if inner.terms.criterion else beyond_volatility(inner, stated.point, found.grid)
    if remote > unseen:
        unseen, cause = remote, "paths of a volatility beyond any grid hold a share of the value"
    if inner is problem and not unseen:
        return found
    restated = Restated(problem, found, stated.amounts, unseen)
    restated.judge_unseen(stated.point, cause)
    return restated


def _wanted(problem: ControlProblem, settings: Settings) -> dict[str, tuple[float, float]]:
    """Return for each state the range in which answers are wanted, or else some inner point."""
    reported, found = reported_points(problem) or {}, {}
    for state in problem.process.states:
        points = [*reported.get(state.name, ()), *settings.window.get(state.name, ())]
        if not points:
            lo, hi = state.lo, state.hi
            inside = np.clip(
                0,
                lo + max(abs(lo), 1) * math.isfinite(lo) if lo > -math.inf else lo,
                hi - max(abs(hi), 1) if hi < math.inf else hi,
            )
            points = [(lo + hi) / 2 if math.isfinite(hi - lo) else inside]
        found[state.name] = tuple(np.clip([min(points), max(points)], state.lo, state.hi).tolist())
    return found
