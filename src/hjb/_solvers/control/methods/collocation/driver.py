"""Check that the value should be smooth, find a first policy, and solve by collocation."""

import contextlib
import copy
import math

import numpy as np

import grids
from grids import middles
from hjb._solvers.control.adapt.goal import Declined, Goal
from hjb._solvers.control.adapt.one_state import survey, tails
from hjb._solvers.control.adapt.one_state.accuracy import read_goal
from hjb._solvers.control.adapt.one_state.layout import MOST_CELLS, Layout
from hjb._solvers.control.adapt.one_state.level import (
    FIRST_CREEP,
    FIRST_TOL,
    LEAST_FLOOR,
    Effort,
    solve_on,
)
from hjb._solvers.control.discrete.evaluation import Outgrown
from hjb._solvers.control.discrete.mesh import Mesh
from hjb._solvers.control.discrete.staying import staying
from hjb._solvers.control.methods.collocation.approximation import PanelApproximation
from hjb._solvers.control.methods.collocation.attempt import Attempt
from hjb._solvers.control.methods.collocation.panels import PanelPolicy
from hjb._statements.control import ControlProblem

_STAY_NODES = 24  # at which it is checked whether a control can freeze the state


@np.errstate(all="ignore")  # far tails overflow and underflow; the errors tell if that matters
def solve(goal: Goal) -> PanelApproximation:
    """Return the answer, or raise `Declined` if there is none to vouch for."""
    problem, terms = goal.problem, goal.problem.terms
    if goal.settings.grid is not None:
        raise Declined("a grid is given")
    if problem.process.weight is not None and (terms.singular or terms.impulses):
        raise Declined("the payoffs of an action grow nearly as fast as they are discounted")
    layout, accuracy = read_goal(goal)
    if layout.wells:
        raise Declined("the process lingers in a well")
    if _may_stay(layout) or _noise_dies_inside(layout):
        raise Declined("the noise can die out")
    if not _needs_coarse_solve(problem):
        count = problem.process.regime_count
        policy = PanelPolicy([np.empty(0)] * count, [np.zeros(1, int)] * count)
        attempt = Attempt(goal, copy.copy(layout), accuracy, policy)
        try:
            return attempt.run()
        except Declined:
            if attempt.settled:  # then a better start would change nothing
                raise
    elif _fits(start := goal.settings.start, layout):
        # The attempt checks the whole inequality, so a stale policy is amended or declined.
        with contextlib.suppress(Declined):
            return Attempt(goal, copy.copy(layout), accuracy, copy.deepcopy(start)).run()
    return Attempt(goal, layout, accuracy, _coarse_policy(layout)).run()


def _noise_dies_inside(layout: Layout) -> bool:
    """Return whether the noise dies at an inner point, across which panels would join smoothly."""
    if not len(layout.kinks):
        return False
    at = survey.arguments(layout.problem, layout.kinks)
    noise = np.abs(layout.problem.process.states[0].volatility.evaluate(at))
    return bool(noise.min() <= 1e-12 * noise.max()) and bool(noise.ndim)


def _may_stay(layout: Layout) -> bool:
    """Return whether the control can keep the process from ending, which only grids allow for."""
    problem = layout.problem
    if not problem.terms.controls or not (
        problem.terms.discount.uses or problem.terms.discount.is_zero
    ):
        return False
    x = np.union1d(np.linspace(*layout.core, _STAY_NODES), layout.near_kinks)
    x = np.union1d(x, middles(x)) if len(layout.near_kinks) else x
    return staying(problem, Mesh(problem.process, [x])) is not None


def _needs_coarse_solve(problem: ControlProblem) -> bool:
    """Return whether a monotone grid must first show the regions, or what an end means."""
    return bool(problem.terms.action_names) or _has_unclear_end(problem)


def _has_unclear_end(problem: ControlProblem) -> bool:
    state = problem.process.states[0]
    ends = (state.lower, state.lo), (state.upper, state.hi)
    if problem.terms.discount.is_zero and any(end.kind != "value" for end, _ in ends):
        return True
    return any(end.data is None and math.isfinite(edge) for end, edge in ends)


def _fits(start: object, layout: Layout) -> bool:
    """Return whether a nearby solve's policy can stand in for that of the coarse grid."""
    problem = layout.problem
    if not isinstance(start, PanelPolicy) or _has_unclear_end(problem):
        return False
    points, (lo, hi) = np.concatenate(start.thresholds), layout.ends
    is_inside = bool(((lo < points) & (points < hi)).all())
    return is_inside and len(start.labels) == problem.process.regime_count


def _coarse_policy(layout: Layout) -> PanelPolicy:
    """Return the policy that the monotone scheme finds on a coarse grid."""
    base = layout.base(layout.kinks.tolist(), None, MOST_CELLS)
    knots = np.flatnonzero(np.isin(base[1:-1], layout.kinks)) + 1
    floor = np.full(layout.problem.process.regime_count, LEAST_FLOOR)
    effort = Effort(None, FIRST_TOL, floor / 100, floor, core=layout.trusted, creep=FIRST_CREEP)
    try:
        field = solve_on(layout.problem, grids.refine(base, 1, knots.tolist()), knots, None, effort)
    except Outgrown:
        raise Declined("a coarse grid shows no way of ending") from None
    features = tails.credible(field, layout, floor, tails.MARGIN)
    policy, middle = PanelPolicy([], []), field.nearest_inner(np.array([sum(layout.window) / 2]))
    for j, labels in enumerate(field.labels):
        own = sorted((f for f in features if f.regime == j), key=lambda f: f.position)
        # A coarse grid may put a threshold on a kink that is only near it.
        aside = [np.sign(f.right - f.left) * f.width * (f.position in layout.kinks) for f in own]
        policy.thresholds.append(np.add([f.position for f in own], 0.3 * np.array(aside)))
        regions = [own[0].left, *(f.right for f in own)] if own else labels[middle]
        policy.labels.append(np.array(regions, dtype=int))
        # Far down a tail the grid's controls are rounding, and at a cut they are artificial.
        size = np.abs(field.v[j])
        felt = size >= 1e-4 * size[middle]
        felt[[0, -1]] = field.x[[0, -1]] == layout.ends
        felt[middle] = True
        kept = slice(felt.argmax(), len(felt) - felt[::-1].argmax())
        policy.x.append(field.x[kept])
        policy.choices.append(next(iter(field.choices.values()), 0 * field.v)[j, kept])
    return policy
