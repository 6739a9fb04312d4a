"""Values that diverge because an action can be repeated, or a payoff runs, without end.

Each test exhibits one policy whose payoff is unbounded, from the leading terms of the coefficients.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from hjb._expressions import ONE, ZERO, Node, calculus, derivative, substitute, variable
from hjb._expressions import operations as ops
from hjb._expressions.growth import NOTHING, Growth, growth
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
from hjb._statements.control_terms import Decision, Move, Push
from hjb._statements.process import Event, landings_of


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
    """Return why a control can carry the state cheaply to ever larger payoffs, if it can."""
    terms = field.problem.terms
    for control, way, push in _unbounded_pushes(field):
        if control.name in terms.running.uses:
            for key, order in _rewards(field, control, way, push):
                if order > 0:
                    return (
                        f"{control.key} has no bound, and {toward(field)} {key} grows "
                        "faster than its cost. Bound it, or charge more for it"
                    )
            continue
        noisy = any(control.name in jump.rate.uses for jump in field.problem.process.jumps)
        if push.trend or noisy or math.isfinite(field.edge):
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


def can_be_chased(field: FarField) -> bool:
    """Return whether a gain far out is of the same order as the cost of driving the state there."""
    pushes = _unbounded_pushes(field)
    return any(order >= 0 for push in pushes for _, order in _rewards(field, *push))


def _unbounded_pushes(field: FarField) -> Iterator[tuple[Decision, int, Growth]]:
    """Yield the controls that do nothing but drive z as fast as is wished, perhaps at a cost.

    With each come the sign that it needs, and the speed that a unit of it gives. It may do so by
    the drift, or by the rate of a jump of one size, since many such jumps act as a drift.
    """
    problem, state = field.problem, field.state
    steps = [j for j in problem.process.jumps if _is_plain_step(j, state.name)]
    speed = state.drift.tree + sum(
        (j.rate.tree * substitute(j.to[state.name].tree, {state.name: 0.0}) for j in steps), ZERO
    )
    own = [state.drift, problem.terms.running, *(jump.rate for jump in steps)]
    others = [c for c in local_coefficients(problem) if not any(c is mine for mine in own)]
    others += [to for jump in problem.process.jumps for to in landings_of(jump)]
    for control in problem.terms.controls:
        if control.discrete or control.name not in speed.names:
            continue
        unit = derivative(speed, control.name) * derivative(field.z, state.name)
        if unit.names - {state.name} or any(control.name in c.uses for c in others):
            continue
        push = shape_of(field, unit, NO_CONTROLS)
        bound = control.values[-1 if push.sign > 0 else 0].tree
        endless = push.sign and not bound.names and math.isinf(bound.value)
        if endless and (not unit.names or field.reached(field.moderate)):
            yield control, push.sign, push.order


def _is_plain_step(jump: Event, name: str) -> bool:
    """Return whether a jump adds a constant to this state, and does nothing else."""
    if list(jump.to) != [name] or jump.regime is not None or jump.next is not None:
        return False
    to = jump.to[name].tree
    return to.names == {name} and derivative(to, name) is ONE


def _rewards(
    field: FarField, control: Decision, way: int, push: Growth
) -> Iterator[tuple[str, int]]:
    """Yield each growing gain, and how its order compares with the cost of a quick drive to z."""
    terms, z = field.problem.terms, variable(Z)
    if push.exponent or push.logs or push.power > 1:
        return
    if field.motion(field.moderate, 0)[0].compare(LINEAR) > 0:
        return
    others = [s for s in field.problem.process.states if s is not field.state]
    dragged = any(field.state.name in s.drift.uses | s.volatility.uses for s in others)
    if dragged or field.growth(terms.discount, field.moderate, 0).trend > 0:
        return  # the way there has costs that the payoffs in z do not show
    # A push in proportion to z takes a control of some multiple of log z, which this exceeds.
    size = z ** (1 - push.power) if push.power < 1 else ops.log(z) ** 2
    steered = Controls({**field.moderate.trees, control.name: way * size}, {})
    running, terminal = (terms.sign * c.tree for c in (terms.running, terms.terminal))
    charged = calculus.terms(running, [control.name])
    earned = [t for t in calculus.terms(running, [field.state.name]) if control.name not in t.names]
    for key, gain, losses in (
        ("terminal", terminal, [running]),
        ("running", sum(earned, ZERO), [terminal, *charged]),
    ):
        reward = shape_of(field, gain, steered)
        if reward.sign > 0 and reward.trend > 0:
            cost = sum((shape_of(field, loss, steered) for loss in losses), NOTHING)
            if not (reward.exponent and cost.exponent):
                yield key, reward.compare(cost)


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
