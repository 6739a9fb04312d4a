"""Values that diverge because an action can be repeated, or a payoff runs, without end.

Each test exhibits one policy whose payoff is unbounded, from the leading terms of the coefficients.
"""

import math
from collections.abc import Sequence

import numpy as np

from hjb._expressions import ZERO, Node, derivative, substitute, variable
from hjb._expressions.growth import growth
from hjb._solvers.control.equation.data import local_coefficients
from hjb._solvers.control.infinity.far_field import LINEAR, Controls, FarField, Z
from hjb._solvers.control.infinity.shapes import (
    NO_CONTROLS,
    action_shapes,
    running_shape,
    shape_of,
    toward,
)
from hjb._statements.control import ControlProblem
from hjb._statements.control_terms import Move, Push
from hjb._statements.process import landings_of


def repeated_action(field: FarField) -> str | None:
    """Return why an action that leads outward can be repeated for ever at a profit, if it can."""
    terms, name = field.problem.terms, field.state.name
    steps: list[tuple[Move | Push, Node]] = [
        (m, m.to[name].tree - variable(name))
        for m in terms.impulses
        if list(m.to) == [name] and not m.choose and m.next is None and m.times is None
    ]
    steps += [
        (push, push.direction[name].tree)
        for push in terms.singular
        if list(push.direction) == [name]
    ]
    for action, move in steps if math.isinf(field.edge) else ():
        step = shape_of(field, field.side * move, NO_CONTROLS)
        if action.regime is None and step.sign > 0 and step.compare(LINEAR) <= 0:
            gain = shape_of(field, terms.sign * action.payoff.tree, NO_CONTROLS) * step**-1 * LINEAR
            accrued = running_shape(field, field.moderate)
            ends = field.problem.terms.terminal, field.end.data
            harmless = accrued.sign >= 0 and all(c is None or not c.uses for c in ends)
            if gain.sign > 0 and gain.trend >= 0 and harmless and field.reached(field.moderate):
                return f"{action.key} can be repeated without end at a profit. Check its payoff"
    return None


def free_drift(field: FarField) -> str | None:
    """Return why a control can carry the state at no cost to ever larger payoffs, if it can."""
    problem, terms = field.problem, field.problem.terms
    others = [c for c in local_coefficients(problem) if c is not field.state.drift]
    others += [to for jump in problem.process.jumps for to in landings_of(jump)]
    for control in terms.controls if math.isinf(field.edge) else ():
        users = [c for c in others if control.name in c.uses]
        priced = users == [terms.running] and math.isfinite(terms.horizon)
        if control.name not in field.state.drift.uses or (users and not priced):
            continue
        push = derivative(field.state.drift.tree, control.name)
        bound = control.values[0 if push.names or field.side * push.value < 0 else -1].tree
        if (
            push is ZERO
            or push.names
            or bound.names
            or control.discrete
            or math.isfinite(bound.value)
        ):
            continue
        if priced:
            # A constant control of size z carries the state about as far by the horizon.
            way = variable(Z) * (field.side * np.sign(push.value))
            steered = Controls({**field.moderate.trees, control.name: way}, {})
            cost = shape_of(field, terms.running.tree, steered)
            reward = shape_of(field, terms.sign * terms.terminal.tree, steered)
            pull = field.motion(field.moderate, 0)[0]
            plain = not (reward.exponent and cost.exponent) and pull.compare(LINEAR) <= 0
            if plain and reward.sign > 0 and reward.trend > 0 and reward.compare(cost) > 0:
                return (
                    f"{control.key} has no bound, and {toward(field)} terminal grows "
                    "faster than its cost. Bound it, or charge more for it"
                )
            continue
        payoffs = [terms.running, terms.terminal, *([terms.stop] if terms.stop else [])]
        shapes = [shape_of(field, terms.sign * c.tree, field.moderate) for c in payoffs]
        if any(s.sign > 0 and s.trend > 0 for s in shapes) and not any(
            s.sign <= 0 < s.trend for s in shapes
        ):
            return (
                f"{control.key} has no bound, and moves the state at no cost toward ever "
                "larger payoffs. Bound it, or charge for it"
            )
    return None


def endless_control(problem: ControlProblem, point: dict[str, float]) -> str | None:
    """Return why more of a control that moves nothing pays without bound, if it does."""
    terms = problem.terms
    moving = [c for c in local_coefficients(problem) if c is not terms.running]
    moving += [to for jump in problem.process.jumps for to in landings_of(jump)]
    for control in terms.controls:
        if (
            control.discrete
            or control.name not in terms.running.uses
            or any(control.name in c.uses for c in moving)
        ):
            continue
        for side, bound in zip((-1, 1), control.values, strict=True):
            if not bound.uses and math.isinf(bound.evaluate({})):
                at = {**point, "t": 0.0, "regime": 0}
                at |= {
                    c.name: float(
                        np.clip(c.unit, *np.sort([c.values[k].evaluate(at) for k in (0, -1)]))
                    )
                    for c in terms.controls
                }
                payoff = substitute(
                    terms.sign * terms.running.tree, {control.name: side * variable(Z)}
                )
                if growth(payoff, Z, at).limit[0] == math.inf:
                    return (
                        f"{control.key} has no bound, and ever more of it pays ever "
                        "more. Bound it, or charge for it"
                    )
    return None


def endless_stay(problem: ControlProblem, fields: Sequence[FarField]) -> str | None:
    """Return why a process that always comes back, undiscounted, collects without bound."""
    process, terms = problem.process, problem.terms
    state = process.states[0]
    if (
        math.isfinite(terms.horizon)
        or not terms.discount.is_zero
        or process.jumps
        or len(process.states) > 1
    ):
        return None
    reflecting = [
        e
        for e, x in ((state.lower, state.lo), (state.upper, state.hi))
        if e.kind == "slope" and math.isfinite(x)
    ]
    if len(fields) + len(reflecting) < 2 or any(e.data and not e.data.is_zero for e in reflecting):
        return None
    controls = fields[0].moderate if fields else NO_CONTROLS
    box = {state.name: (state.lo, state.hi), "regime": (0, process.regime_count)}
    box |= {
        c.name: (c.values[0].tree.bound(box)[0], c.values[-1].tree.bound(box)[1])
        for c in terms.controls
    }
    if not np.all(
        np.abs(np.sign(substitute(state.volatility.tree, controls.trees).bound(box)).sum()) == 2
    ):
        return None
    if not all(field.recurrent(controls) for field in fields):
        return None
    least, most = (terms.sign * terms.running.tree).bound(box)
    unavoidable = not (terms.controls or terms.action_names)
    if (least >= 0 < most and terms.running.uses.isdisjoint(c.name for c in terms.controls)) or (
        unavoidable and most <= 0 > least
    ):
        return (
            "the process never ends, and nothing discounts its running payoff. Add a discount, "
            "or a way to end"
        )
    for field in fields if least >= 0 else ():
        for key, shape in action_shapes(field):
            if shape.limit[0] == math.inf:
                return (
                    f"the process reaches every point in the end, and {key} pays without bound "
                    f"{toward(field)}. Add a discount"
                )
    return None
