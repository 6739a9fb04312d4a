"""Show from the model that an expectation diverges. Nothing else may call a value infinite.

A gain diverges if one policy makes it so, and a loss only if every policy does. Each test is
sufficient and none is necessary: where none applies, the solver tries, and may refuse.
"""

import contextlib
import math
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from hjb._errors import SolveError
from hjb._expressions import ZERO, Node, derivative, substitute, variable
from hjb._expressions.growth import NOTHING, Growth, Unknown, growth
from hjb._expressions.operations import exp
from hjb._solvers.control.equation.data import local_coefficients
from hjb._solvers.control.infinity.far_field import LINEAR, Controls, FarField, Z
from hjb._statements.control import ControlProblem
from hjb._statements.control_terms import Move, Push
from hjb._statements.process import Event

_NONE = Controls({}, {})


@np.errstate(all="ignore")
def refuse_infinite(
    problem: ControlProblem, fields: Sequence[FarField], point: dict[str, float]
) -> None:
    """Raise `SolveError` if the value at `point`, which is wanted, is shown to be infinite."""
    growth_test = _wild_tail if math.isfinite(problem.terms.horizon) else _outgrown_discount
    tests = [partial(_endless_control, problem, point), partial(_endless_stay, problem, fields)]
    at_ends = _repeated_action, _free_drift, growth_test, _wild_interest
    tests += [partial(test, field) for field in fields for test in at_ends]
    tests += [partial(_missing_moment, problem, jump, point) for jump in problem.process.jumps]
    for test in tests:
        with contextlib.suppress(Unknown):
            if reason := test():
                raise SolveError(f"The value is infinite: {reason}.")


def _toward(field: FarField) -> str:
    return f"as {field.state.name} tends to {field.edge:g}"


def shape_of(field: FarField, payoff: Node, controls: Controls) -> Growth:
    """Return the leading term of a signed payoff, if its regimes agree on the sign."""
    parts = [field.growth(payoff, controls, j) for j in field.regimes]
    top = sum(parts, NOTHING)
    if any(part.sign != top.sign and part.compare(top) == 0 for part in parts):
        raise Unknown
    return top


def flow_shape(field: FarField, controls: Controls) -> Growth:
    """Return the running payoff times the time spent where z has a given order of magnitude."""
    terms = field.problem.terms
    flow = shape_of(field, terms.sign * terms.running.tree, controls)
    pace = sum((field.pace(controls, j) for j in field.regimes), NOTHING)
    if flow == NOTHING or pace == NOTHING:
        return NOTHING
    return flow * pace.order**-1


def action_shapes(field: FarField) -> Iterator[tuple[str, Growth]]:
    """Yield what stopping pays far out, and what a push or an impulse back from there does."""
    terms, name = field.problem.terms, field.state.name
    if terms.stop is not None:
        yield "stop", shape_of(field, terms.sign * terms.stop.tree, _NONE)
    for push in terms.singular:
        if list(push.direction) == [name] and push.regime is None and math.isinf(field.edge):
            speed = shape_of(field, -field.side * push.direction[name].tree, _NONE)
            if speed.sign > 0:
                gain = shape_of(field, terms.sign * push.payoff.tree, _NONE) * speed**-1
                yield push.key, gain if gain.exponent else gain * LINEAR


def _outgrown_discount(field: FarField) -> str | None:
    terms = field.problem.terms
    running = terms.sign * terms.running.tree
    growing = [("running", running)] * (not terms.running.is_zero)
    shapes = dict(action_shapes(field))
    gains = {key: shape for key, shape in shapes.items() if shape.sign > 0 and shape.trend > 0}
    for key, payoff in growing + [(key, _like(field, shape)) for key, shape in gains.items()]:
        for controls in field.fastest_choices(payoff):
            flow = flow_shape(field, controls)
            shape = gains.get(key, flow)
            if shape.sign > 0 and shape.trend > 0 and (flow.sign > 0 or shape.compare(flow) > 0):
                critical = key == "running" and _exactly_critical(field, shape, controls)
                if (critical or field.excess(shape, controls) > 0) and field.reached(controls):
                    return _outgrows(field, key)
    if terms.running.is_zero or terms.action_names:
        return None
    for controls in field.every_choice():
        flow = flow_shape(field, controls)
        if not (flow.sign < 0 and flow.trend > 0):
            return None
        if not (
            field.excess(flow, controls) > 0 or _exactly_critical(field, flow, controls)
        ) or not field.reached(controls):
            return None
    return _outgrows(field, "running")


def _outgrows(field: FarField, key: str) -> str:
    return (
        f"{_toward(field)}, the payoff of {key} grows at least as fast as it is discounted. "
        "Raise the discount, or limit the growth"
    )


def _like(field: FarField, shape: Growth) -> Node:
    """Return a tree of the state with this order of growth."""
    return field.z**shape.power * exp(sum((a * field.z**p for p, a in shape.exponent), 0.0))


def _exactly_critical(field: FarField, shape: Growth, controls: Controls) -> bool:
    """Return whether the growth equals the discount, in a model that is the same at every scale."""
    rate = field.rate(shape, controls, 0)
    if len(field.regimes) > 1 or field.problem.process.jumps or rate.sign or rate.lo != rate.hi:
        return False
    per = 1 if shape.exponent else variable(Z)
    motion = (field.tree(c, controls, 0) / per for c in (field.state.drift, field.state.volatility))
    parts = (*motion, field.tree(field.problem.terms.discount, controls, 0))
    at = {Z: np.array([1.0, 1e3, 1e9]), **controls.ranges}
    steady = all(part.names <= at.keys() and np.ptp(part.bound(at)[0]) < 1e-15 for part in parts)
    plain = shape.logs >= 0 and (
        not shape.exponent or (shape.exponent[0][0] == 1 and shape.power >= 0)
    )
    return steady and plain and rate.trend == 0 and math.isinf(field.edge)


def _wild_tail(field: FarField) -> str | None:
    """Return why a payoff outgrows the tail of the state's law at the horizon, if it does."""
    terms = field.problem.terms
    for key, payoff in (
        ("terminal", terms.terminal),
        ("running", terms.running),
        ("stop", terms.stop),
    ):
        if payoff is None or field.state.name not in payoff.uses:
            continue
        shape = shape_of(field, terms.sign * payoff.tree, field.moderate)
        if not shape.exponent or shape.trend <= 0 or not shape.sign:
            continue
        if shape.sign < 0 and (terms.action_names or key == "stop"):
            continue
        cases = [field.moderate] if shape.sign > 0 else field.every_choice()
        if all(_outgrows_normal(field, terms.sign * payoff.tree, shape.sign, c) for c in cases):
            return f"{_toward(field)}, {key} grows faster than the chance of getting there falls"
    return None


def _outgrows_normal(field: FarField, payoff: Node, sign: int, controls: Controls) -> bool:
    """With a volatility like z**s, the chance falls as a normal tail in ``z**(1 - s)``."""
    shape = shape_of(field, payoff, controls)
    if shape.sign != sign or not shape.exponent or not field.reached(controls):
        return False
    p, a = shape.exponent[0]
    for j in field.regimes:
        drift, variance = field.motion(controls, j)
        if variance.sign <= 0 or variance.exponent or variance.logs or variance.power > 2:
            return False
        least, pull = 2 - variance.power, drift.compare(LINEAR) if drift.sign <= 0 else -1
        spread = a * variance.lo * least**2 / 2 * field.problem.terms.horizon
        if not ((p > least and pull <= 0) or (p == least and pull < 0 and spread > 1)):
            return False
    return True


def _wild_interest(field: FarField) -> str | None:
    """Return why a negative discount makes rare distant paths worth more than any sum, if it does.

    With a variance like z**s, going to z and staying costs about ``z**(2 - s)`` in the exponent.
    """
    terms = field.problem.terms
    if field.state.name not in terms.discount.uses or terms.controls or terms.action_names:
        return None
    payoffs = [shape_of(field, c.tree, _NONE) for c in (terms.running, terms.terminal)]
    signs = {shape.sign for shape in payoffs if shape != NOTHING}
    if signs not in ({1}, {-1}) or any(shape.exponent and shape.trend < 0 for shape in payoffs):
        return None
    for j in field.regimes:
        gain = -field.growth(terms.discount, _NONE, j)
        drift, variance = field.motion(_NONE, j)
        if gain.sign <= 0 or variance.sign <= 0 or variance.exponent or variance.power > 2:
            return None
        cost = (
            LINEAR**2 * variance.order**-1 * Growth(1, 1, 0, 2)
            + (drift * drift * variance**-1).order
        )
        if gain.compare(cost) <= 0 or not field.reached(_NONE):
            return None
    return (
        f"{_toward(field)}, the negative discount earns more than the chance of getting there "
        "costs. Bound the discount from below"
    )


def _repeated_action(field: FarField) -> str | None:
    """Return why an action that leads outward can be repeated for ever at a profit, if it can."""
    terms, name = field.problem.terms, field.state.name
    steps: list[tuple[Move | Push, Node]] = [
        (m, m.to[name].tree - variable(name))
        for m in terms.impulses
        if list(m.to) == [name] and not m.choose and m.next is None
    ]
    steps += [
        (push, push.direction[name].tree)
        for push in terms.singular
        if list(push.direction) == [name]
    ]
    for action, move in steps if math.isinf(field.edge) else ():
        step = shape_of(field, field.side * move, _NONE)
        if action.regime is None and step.sign > 0 and step.compare(LINEAR) <= 0:
            gain = shape_of(field, terms.sign * action.payoff.tree, _NONE) * step**-1 * LINEAR
            flow = flow_shape(field, field.moderate)
            ends = field.problem.terms.terminal, field.end.data
            harmless = flow.sign >= 0 and all(c is None or not c.uses for c in ends)
            if gain.sign > 0 and gain.trend >= 0 and harmless and field.reached(field.moderate):
                return f"{action.key} can be repeated without end at a profit. Check its payoff"
    return None


def _free_drift(field: FarField) -> str | None:
    """Return why a control can carry the state at no cost to ever larger payoffs, if it can."""
    problem, terms = field.problem, field.problem.terms
    others = [c for c in local_coefficients(problem) if c is not field.state.drift]
    others += [to for jump in problem.process.jumps for to in jump.to.values()]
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
            price = shape_of(field, terms.running.tree, steered)
            prize = shape_of(field, terms.sign * terms.terminal.tree, steered)
            pull = field.motion(field.moderate, 0)[0]
            plain = not (prize.exponent and price.exponent) and pull.compare(LINEAR) <= 0
            if plain and prize.sign > 0 and prize.trend > 0 and prize.compare(price) > 0:
                return (
                    f"controls.{control.name} has no bound, and {_toward(field)} terminal grows "
                    "faster than its cost. Bound it, or charge more for it"
                )
            continue
        payoffs = [terms.running, terms.terminal, *([terms.stop] if terms.stop else [])]
        shapes = [shape_of(field, terms.sign * c.tree, field.moderate) for c in payoffs]
        if any(s.sign > 0 and s.trend > 0 for s in shapes) and not any(
            s.sign <= 0 < s.trend for s in shapes
        ):
            return (
                f"controls.{control.name} has no bound, and moves the state at no cost toward ever "
                "larger payoffs. Bound it, or charge for it"
            )
    return None


def _endless_control(problem: ControlProblem, point: dict[str, float]) -> str | None:
    """Return why more of a control that moves nothing pays without bound, if it does."""
    terms = problem.terms
    moving = [c for c in local_coefficients(problem) if c is not terms.running]
    moving += [to for jump in problem.process.jumps for to in jump.to.values()]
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
                        f"controls.{control.name} has no bound, and ever more of it pays ever "
                        "more. Bound it, or charge for it"
                    )
    return None


def _endless_stay(problem: ControlProblem, fields: Sequence[FarField]) -> str | None:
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
    controls = fields[0].moderate if fields else _NONE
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
                    f"{_toward(field)}. Add a discount"
                )
    return None


def _missing_moment(problem: ControlProblem, jump: Event, point: dict[str, float]) -> str | None:
    """Return why a payoff has no mean after one jump, if it has none."""
    process, terms = problem.process, problem.terms
    regime = jump.regime or 0
    start = {**point, "t": (0.0, terms.horizon), "regime": regime}
    ranges = {}
    for control in terms.controls:
        ends = np.array([c.tree.bound(start) for c in control.values], float)
        ranges[control.name] = ends.min(), ends.max()
    # An unbounded drift without risk could undo any jump.
    undone = any(
        math.isinf(hi - lo)
        and name in state.drift.uses - state.volatility.uses
        and state.name in jump.to
        and any(name in c.uses for c in [terms.running])
        and (lo < 0 or terms.sign < 0)
        for name, (lo, hi) in ranges.items()
        for state in process.states
    )
    some = {
        name: float(np.clip(lo / 2 + hi / 2 if math.isfinite(hi - lo) else 1.0, lo, hi))
        for name, (lo, hi) in ranges.items()
    }
    for way, tail in ((-1, jump.size._left), (1, jump.size._right)):
        if math.isfinite(jump.size.support[way > 0]) or math.isinf(tail.rate):
            continue
        landing = {
            name: substitute(to.tree, {"size": way * variable(Z)}) for name, to in jump.to.items()
        }
        for sign, choice in ((1, some), (-1, ranges)):
            at = {**start, **choice}
            if not jump.rate.tree.bound(at)[0] > 0 or (sign < 0 and undone):
                continue
            for key, payoff in _landing_payoffs(problem, landing, at, sign):
                shape = growth(substitute(terms.sign * payoff, landing), Z, at)
                p, a = shape.exponent[0] if shape.exponent else (0.0, 0.0)
                heavy = a > 0 and (p > 1 or (p == 1 and a > tail.rate) or math.isfinite(tail.index))
                power = (
                    not shape.exponent
                    and shape.logs >= 0
                    and shape.power >= tail.index + 1e-12 * (not jump.size._closed_form)
                )
                if shape.sign == sign and (heavy or power):
                    return (
                        f"the sizes of {jump.key} have so heavy a tail that {key} has no mean "
                        "after one of them. Bound the payoff, or cap the sizes"
                    )
    return None


def _landing_payoffs(
    problem: ControlProblem, landing: dict[str, Node], at: dict, sign: int
) -> Iterator[tuple[str, Node]]:
    """Yield the payoffs that follow a vast jump: gains that can be had, or losses that must be."""
    terms = problem.terms
    for state in problem.process.states:
        far = growth(landing[state.name], Z, at) if state.name in landing else NOTHING
        end, edge = (state.lower, state.lo) if far.sign < 0 else (state.upper, state.hi)
        if far.trend > 0 and far.sign and math.isfinite(edge):
            # Stopping forestalls the jump, but no other action is sure to.
            if end.data is not None and (sign > 0 or not terms.action_names):
                yield end.key, end.data.tree * (1 if end.kind == "value" else variable(state.name))
            return
        motion = (
            growth(substitute(c.tree, landing), Z, at) for c in (state.drift, state.volatility)
        )
        if far.trend > 0 and any(part.compare(far) > 0 for part in motion):
            return  # it comes back too fast to tell
    if sign > 0 or not terms.action_names:
        yield from (("running", terms.running.tree), ("terminal", terms.terminal.tree))
    if sign > 0 and terms.stop is not None:
        yield "stop", terms.stop.tree
