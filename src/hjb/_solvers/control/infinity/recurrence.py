"""Whether a process that never ends keeps away from an end, as a long-run average needs.

A diffusion with the drift b and the variance s has a stationary density in proportion to the speed
density ``exp(integral(2 b / s)) / s``. If that has no finite integral toward an end, the process
spends almost all of the long run there, however high a barrier it must first cross. No grid shows
a barrier of more than about 30 e-folds, so this is read from the coefficients.
"""

import contextlib
import itertools
import math
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from hjb._errors import SolveError
from hjb._expressions import ZERO, Node, calculus
from hjb._expressions.growth import NOTHING, Unknown
from hjb._solvers.control.infinity.divergence import outgrown_tail
from hjb._solvers.control.infinity.endless import endless_control
from hjb._solvers.control.infinity.far_field import LINEAR, Controls, FarField
from hjb._solvers.control.infinity.moments import missing_moment
from hjb._solvers.control.infinity.sections import sections
from hjb._solvers.control.infinity.shapes import shape_of, toward
from hjb._statements.control import ControlProblem


@np.errstate(all="ignore")
def refuse_infinite_average(
    problem: ControlProblem, fields: Sequence[FarField], point: dict[str, float]
) -> None:
    """Raise `SolveError` if the payoff of a finite time is shown to have no mean."""
    tests = [partial(endless_control, problem, point)]
    tests += [partial(missing_moment, problem, jump, point) for jump in problem.process.jumps]
    tests += [partial(outgrown_tail, end) for field in fields for end in (field, *sections(field))]
    for test in tests:
        with contextlib.suppress(Unknown):
            if reason := test():
                raise SolveError(f"The average is infinite: {reason}.")


@np.errstate(all="ignore")
def limits_at_ends(fields: Sequence[FarField]) -> list[tuple[str, float, float]]:
    """Return the ends where the process stays in the long run, with bounds on the payoff there.

    Raise `SolveError` if that makes the average infinite, or dependent on which end is reached.
    """
    found, held = [], []
    for field in fields:
        with contextlib.suppress(Unknown):
            if _holds_the_process(field):
                held.append(field)
                found.append((toward(field), *_payoff_limits(field)))
    infinite = [(where, lo) for where, lo, hi in found if lo == hi and math.isinf(lo)]
    if len({lo for _, lo in infinite}) == 1:
        raise SolveError(
            "The average is infinite: nothing keeps the process from drifting off, and running "
            f"grows without bound {infinite[0][0]}. Add a drift or an action that brings it back."
        )
    for lower, upper in itertools.pairwise(held):
        with contextlib.suppress(Unknown):
            if lower.axis == upper.axis and _limits_differ(lower, upper):
                raise SolveError(
                    f"No single average was found: {lower.state.name} drifts off toward either "
                    "end, and running has different limits there, so the average depends on the "
                    "start or on chance. Add a drift or an action that brings it back."
                )
    return found


def _limits_differ(lower: FarField, upper: FarField) -> bool:
    """Return whether the part of the payoff that holds their state has two different limits."""
    name, running = lower.state.name, lower.problem.terms.running.tree
    own = sum((term for term in calculus.terms(running, [name]) if name in term.names), ZERO)
    (a, b), (c, d) = (_limits(field, own) for field in (lower, upper))
    return a > d or c > b


def _limits(field: FarField, payoff: Node) -> tuple[float, float]:
    """Return bounds on a payoff far toward the end, whatever the controls and the regime are."""
    limits = [
        field.growth(payoff, controls, j).limit
        for controls in _choices(field, payoff.names)
        for j in field.regimes
    ]
    return min(limit[0] for limit in limits), max(limit[1] for limit in limits)


def _choices(field: FarField, names: frozenset[str]) -> Iterator[Controls]:
    """Yield ranges that hold every choice of the controls, if any is among the `names`."""
    steered = any(control.name in names for control in field.problem.terms.controls)
    return field.every_choice() if steered else iter([field.moderate])


def _holds_the_process(field: FarField) -> bool:
    """Return whether, under every policy, the process gets to the end and has no mean return."""
    process, terms, state = field.problem.process, field.problem.terms, field.state
    moves = [*(jump.to for jump in process.jumps), *(move.to for move in terms.impulses)]
    if any(state.name in move for move in moves):
        return False
    for push in (push for push in terms.singular if state.name in push.direction):
        if shape_of(field, field.side * push.direction[state.name].tree, field.moderate).sign <= 0:
            return False
    return all(
        all(_has_infinite_mass(field, controls, j) for j in field.regimes)
        and field.reached(controls)
        for controls in _choices(field, state.drift.uses | state.volatility.uses)
    )


def _has_infinite_mass(field: FarField, controls: Controls, regime: int) -> bool:
    drift, variance = field.motion(controls, regime)
    if variance == NOTHING:
        return drift.sign > 0
    if variance.sign <= 0 or variance.exponent or variance.logs:
        raise Unknown
    # The speed density is then like z to the power 2 b z / s, less the power of s.
    return 2 * (drift * LINEAR * variance**-1).limit[0] - variance.power >= -1


def _payoff_limits(field: FarField) -> tuple[float, float]:
    """Return bounds on the payoff per unit time far toward the end."""
    terms = field.problem.terms
    states = [state for state in field.problem.process.states if state is not field.state]
    lo, hi = _limits(field, terms.running.tree)
    if any(end.data and not end.data.is_zero for s in states for end in (s.lower, s.upper)):
        return -math.inf, math.inf  # reflections at other ends may pay too
    if terms.singular or terms.impulses:  # they may add to it, in the controller's favour
        return (lo, math.inf) if terms.sign > 0 else (-math.inf, hi)
    return lo, hi
