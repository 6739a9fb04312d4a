"""The solver of control problems.

A statement is first read: `infinity` decides whether its value exists and what holds at the cuts,
and `equation` restates it where that helps. Then one discretisation (`scheme`) and one iteration
(`iteration`) serve three drivers, which choose grids and estimate errors: `stationary` and
`horizon` for one state, and `several` for more.
"""

import importlib
import math
from collections.abc import Mapping
from functools import cache
from types import ModuleType

import numpy as np

from hjb._budget import limited, work_left
from hjb._errors import SolveError
from hjb._expressions import Node
from hjb._solvers.control.equation.data import opaque_keys
from hjb._solvers.control.equation.restate import with_shares, with_sizes
from hjb._solvers.control.infinity.conditions import with_unpaid_cuts
from hjb._solvers.control.infinity.divergence import refuse_infinite
from hjb._solvers.control.infinity.endings import with_sure_ending, without_unreached_values
from hjb._solvers.control.infinity.far_field import far_fields
from hjb._solvers.control.infinity.far_jumps import beyond_cuts
from hjb._solvers.control.infinity.weight import growing_ends, weighted
from hjb._solvers.control.loops import refuse_loops
from hjb._solvers.control.restated_solution import RestatedSolution
from hjb._solvers.control.runaway import Runaway
from hjb._solvers.control.solution import ControlSolution, reported_points
from hjb._statements.control import ControlProblem
from hjb._statements.requests import Settings

__all__ = ["ControlSolution", "solve"]

#: The work allowed after a control has run off. A cut may be to blame, but mostly the model is.
_SECOND_TRY = 4e6


def solve(problem: ControlProblem, settings: Settings) -> ControlSolution:
    """Solve a control problem."""
    wanted = _wanted(problem, settings)
    point = _middle(wanted)
    boxed, amounts = with_shares(problem)
    boxed = with_sizes(boxed, point)
    refuse_loops(boxed, settings)
    if settings.grid is not None:
        return _solve(problem, boxed, amounts, settings)
    boxed = without_unreached_values(boxed, point)
    fields = far_fields(boxed, wanted)
    refuse_infinite(boxed, fields, point)
    plain = with_sure_ending(with_unpaid_cuts(boxed, fields), fields)
    if math.isfinite(problem.terms.horizon):
        return _solve(problem, plain, amounts, settings)
    if ends := growing_ends(fields, critical=True):
        return _solve(problem, weighted(plain, ends), amounts, settings)
    # Under controls, only the solution shows how near to critical the growth of a loss is.
    # Several controls also make each move of a cut costly, and the weight spares most of those.
    attempts = [lambda: plain, lambda: weighted(plain, growing_ends(fields, critical=False))]
    steered = len(problem.terms.controls) > 1 and len(problem.process.states) == 1
    first, second = attempts[::-1] if steered else attempts
    try:
        return _solve(problem, first(), amounts, settings)
    except SolveError as failure:
        work = min(work_left(), _SECOND_TRY if isinstance(failure, Runaway) else math.inf)
        if work <= 0 or not growing_ends(fields, critical=False):
            raise
        try:
            with limited(work, math.inf):
                return _solve(problem, second(), amounts, settings)
        except SolveError:
            raise failure from None


def _solve(
    problem: ControlProblem, inner: ControlProblem, amounts: Mapping[str, Node], settings: Settings
) -> ControlSolution:
    """Return the solution of `problem` from that of its restatement `inner`."""
    point = _middle(_wanted(problem, settings))

    def finished(solution: ControlSolution) -> ControlSolution:
        solution.notes[:0] = [
            f"{key} is a function that could not be traced, so it is known only where it was "
            "sampled. A feature narrower than about 1e-4 of the window may be missed."
            for key in opaque_keys(problem)
        ]
        unseen = beyond_cuts(inner, point, solution.grid) if inner.process.jumps else 0.0
        if inner is problem and not unseen:
            return solution
        return RestatedSolution(problem, solution, amounts, unseen)

    if len(problem.process.states) > 1:
        driver = "several"
    else:
        driver = "horizon" if math.isfinite(problem.terms.horizon) else "stationary"
    try:
        solution = finished(_driver(driver).solve(inner, settings))
    except SolveError as failure:
        failure.partial = failure.partial and finished(failure.partial)
        if isinstance(failure.partial, RestatedSolution):
            failure.partial._judge_unseen(point)
        raise
    if isinstance(solution, RestatedSolution):
        solution._judge_unseen(point)
    return solution


def _middle(ranges: Mapping[str, tuple[float, float]]) -> dict[str, float]:
    return {name: (lo + hi) / 2 for name, (lo, hi) in ranges.items()}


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


@cache
def _driver(name: str) -> ModuleType:
    return importlib.import_module(f"{__name__}.{name}")
