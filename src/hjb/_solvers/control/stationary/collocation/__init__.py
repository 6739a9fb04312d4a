"""Solve for a diffusion by piecewise polynomials, with the thresholds among the unknowns.

Where the noise does not vanish, the value is smooth between thresholds, and a few panels do the
work of thousands of nodes. Nothing here has to succeed: a result stands only if it satisfies the
whole inequality within a bounded error, and otherwise the monotone grids go on.
"""

import copy
import math
from collections.abc import Sequence

import numpy as np

from hjb._solvers.control.cells import middles
from hjb._solvers.control.mesh import Mesh
from hjb._solvers.control.stationary import survey
from hjb._solvers.control.stationary.collocation.attempt import Attempt
from hjb._solvers.control.stationary.collocation.panels import Plan
from hjb._solvers.control.stationary.collocation.solution import PanelSolution
from hjb._solvers.control.stationary.features import Feature
from hjb._solvers.control.stationary.ladder import Ladder
from hjb._solvers.control.stationary.layout import Layout
from hjb._solvers.control.stationary.rung import Rung
from hjb._solvers.control.staying import staying
from hjb._statements.control import ControlProblem
from hjb._statements.requests import Settings

_STAY_NODES = 24


def suits(problem: ControlProblem) -> bool:
    """Return whether each regime has a differential equation of second order, with few choices."""
    process, terms = problem.process, problem.terms
    if process.jumps or process.generator.any() or process.states[0].volatility.is_zero:
        return False
    if process.weight is not None and (terms.singular or terms.impulses):
        return False
    return len(terms.controls) < 2 and not any(move.choose for move in terms.impulses)


def solve(ladder: Ladder, settings: Settings) -> PanelSolution | None:
    """Return the solution, or None if there is none to vouch for. `ladder` may gain a rung."""
    layout, accuracy = ladder.layout, ladder.accuracy
    if layout.wells or _may_stay(layout) or _is_parted(layout):
        return None
    if not _needs_sketch(layout.problem):
        count = layout.problem.process.regime_count
        plan = Plan([np.empty(0)] * count, [np.zeros(1, int)] * count)
        attempt = Attempt(copy.copy(layout), settings, accuracy, plan)
        # Once the iteration has settled, a better start would change nothing.
        if (found := attempt.run()) or attempt.settled:
            return found
    plan = _plan_of(*ladder.sketch(), layout)
    return Attempt(copy.copy(layout), settings, accuracy, plan).run()


def _is_parted(layout: Layout) -> bool:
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


def _needs_sketch(problem: ControlProblem) -> bool:
    """Return whether a monotone grid must first show the regions, or what an end means."""
    state = problem.process.states[0]
    ends = (state.lower, state.lo), (state.upper, state.hi)
    if problem.terms.discount.is_zero and any(end.kind != "value" for end, _ in ends):
        return True
    return bool(problem.terms.action_names) or any(
        end.data is None and math.isfinite(edge) for end, edge in ends
    )


def _plan_of(rung: Rung, features: Sequence[Feature], layout: Layout) -> Plan:
    """Return the policy that a grid has found."""
    plan, middle = Plan([], []), rung.nearest(np.array([sum(layout.window) / 2]))
    for j, labels in enumerate(rung.labels):
        own = sorted((f for f in features if f.regime == j), key=lambda f: f.position)
        # A coarse grid may put a threshold on a kink that is only near it.
        aside = [np.sign(f.right - f.left) * f.width * (f.position in layout.kinks) for f in own]
        plan.thresholds.append(np.add([f.position for f in own], 0.3 * np.array(aside)))
        regions = [own[0].left, *(f.right for f in own)] if own else labels[middle]
        plan.labels.append(np.array(regions, dtype=int))
        # The grid's choices are worthless far down a tail, and at a cut.
        size = np.abs(rung.v[j])
        felt = size >= 1e-4 * size[middle]
        felt[[0, -1]] = rung.x[[0, -1]] == layout.ends
        felt[middle] = True
        kept = slice(felt.argmax(), len(felt) - felt[::-1].argmax())
        plan.x.append(rung.x[kept])
        plan.choices.append(next(iter(rung.choices.values()), 0 * rung.v)[j, kept])
    return plan
