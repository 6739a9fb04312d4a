"""Show from the model that an expectation diverges. Nothing else may call a value infinite.

A gain diverges if one policy makes it so, and a loss only if every policy does. Each test is
sufficient and none is necessary: where none applies, the solver tries, and may refuse.
"""

import contextlib
import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from hjb._errors import SolveError
from hjb._expressions import Node, variable
from hjb._expressions.growth import Growth, Unknown
from hjb._expressions.operations import absolute, exp
from hjb._solvers.control.infinity.affine import choices, payoff_sign, riccati
from hjb._solvers.control.infinity.endless import (
    endless_control,
    endless_stay,
    free_drift,
    repeated_action,
)
from hjb._solvers.control.infinity.far_field import LINEAR, Controls, FarField, Z
from hjb._solvers.control.infinity.moments import missing_moment
from hjb._solvers.control.infinity.numeraire import Numeraire, in_proportion, numeraires
from hjb._solvers.control.infinity.sections import sections
from hjb._solvers.control.infinity.shapes import (
    action_shapes,
    running_shape,
    shape_of,
    toward,
)
from hjb._statements.control import ControlProblem


@np.errstate(all="ignore")
def refuse_infinite(
    problem: ControlProblem,
    fields: Sequence[FarField],
    point: dict[str, float],
    what: str = "value",
) -> None:
    """Raise `SolveError` if the value at `point`, which is wanted, is shown to be infinite."""
    tests = [partial(endless_control, problem, point), partial(endless_stay, problem, fields)]
    in_finite_time = [outgrown_tail, _exploding_discount]
    in_the_long_run = [_outgrown_discount] * math.isinf(problem.terms.horizon)
    at_ends = repeated_action, free_drift, *in_the_long_run, *in_finite_time
    tests += [partial(test, field) for field in fields for test in at_ends]
    held = [section for field in fields for section in sections(field)]
    tests += [partial(test, section) for section in held for test in in_finite_time]
    tests += [partial(missing_moment, problem, jump, point) for jump in problem.process.jumps]
    tests += [partial(_exploding_moment, numeraire) for numeraire in numeraires(fields)]
    scaled = numeraires(list(in_proportion(fields)))
    tests += [partial(_exploding_moment, own) for own in scaled if own.shape.sign > 0]
    tests += [partial(_infinite_end, problem, 0, side, point) for side in (-1, 1)]
    diverted = any(e.to or e.next is not None for e in problem.terms.events)
    if problem.terms.stop_times == (0.0,) or diverted or problem.process.boundaries:
        tests = tests[:1]  # the others rest on where the process gets to by itself
    for test in tests:
        with contextlib.suppress(Unknown):
            if reason := test():
                raise SolveError(f"The {what} is infinite: {reason}.")


def _outgrown_discount(field: FarField) -> str | None:
    """Return why a payoff phi has ``L phi >= r phi`` far out (Khasminskii), if it has."""
    terms = field.problem.terms
    running = terms.sign * terms.running.tree
    growing = [("running", running)] * (not terms.running.is_zero)
    shapes = dict(action_shapes(field))
    gains = {key: shape for key, shape in shapes.items() if shape.sign > 0 and shape.trend > 0}
    for key, payoff in growing + [(key, _tree_like(field, shape)) for key, shape in gains.items()]:
        for controls in field.fastest_choices(payoff):
            accrued = running_shape(field, controls)
            shape = gains.get(key, accrued)
            if (
                shape.sign > 0
                and shape.trend > 0
                and (accrued.sign > 0 or shape.compare(accrued) > 0)
            ):
                critical = key == "running" and _exactly_critical(field, shape, controls)
                if (critical or field.excess(shape, controls) > 0) and field.reached(controls):
                    return _outgrows(field, key)
    if terms.running.is_zero or terms.action_names:
        return None
    for controls in field.every_choice():
        accrued = running_shape(field, controls)
        if not (accrued.sign < 0 and accrued.trend > 0):
            return None
        if not (
            field.excess(accrued, controls) > 0 or _exactly_critical(field, accrued, controls)
        ) or not field.reached(controls):
            return None
    return _outgrows(field, "running")


def _outgrows(field: FarField, key: str) -> str:
    return (
        f"{toward(field)}, the payoff of {key} grows at least as fast as it is discounted. "
        "Raise the discount, or limit the growth"
    )


def _tree_like(field: FarField, shape: Growth) -> Node:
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
    constant = all(part.names <= at.keys() and np.ptp(part.bound(at)[0]) < 1e-15 for part in parts)
    plain = shape.logs >= 0 and (
        not shape.exponent or (shape.exponent[0][0] == 1 and shape.power >= 0)
    )
    return constant and plain and rate.trend == 0 and math.isinf(field.edge)


def outgrown_tail(field: FarField) -> str | None:
    """Return why a payoff outgrows the tail of the state's law at some time, if it does."""
    terms = field.problem.terms
    paid = {"terminal": terms.terminal, "running": terms.running, "stop": terms.stop}
    for key, payoff in (*((key, c.tree) for key, c in paid.items() if c), *field.exits):
        if field.state.name not in payoff.names:
            continue
        shape = shape_of(field, terms.sign * payoff, field.moderate)
        if not shape.exponent or shape.trend <= 0 or not shape.sign:
            continue
        if shape.sign < 0 and (terms.action_names or key == "stop"):
            continue
        cases = [field.moderate] if shape.sign > 0 else field.every_choice()
        if all(_outgrows_normal(field, terms.sign * payoff, shape.sign, c) for c in cases):
            return f"{toward(field)}, {key} grows faster than the chance of getting there falls"
    return None


def _outgrows_normal(field: FarField, payoff: Node, sign: int, controls: Controls) -> bool:
    """With a volatility like z**s, the chance falls as a normal tail in ``z**(1 - s)``."""
    shape = shape_of(field, payoff, controls)
    if shape.sign != sign or not shape.exponent or not field.reached(controls):
        return False
    (p, a), terms = shape.exponent[0], field.problem.terms
    for j in field.regimes:
        drift, variance = field.motion(controls, j)
        if variance.sign <= 0 or variance.exponent or variance.logs or variance.power > 2:
            return False
        least, pull = 2 - variance.power, drift.compare(LINEAR) if drift.sign <= 0 else -1
        discount = field.growth(terms.discount, controls, j)
        kills = discount.sign >= 0 < discount.trend and discount.compare(LINEAR**least) >= 0
        if kills or pull > 0 or p < least:
            return False
        time = (terms.stop_times or [terms.horizon])[-1]
        if not pull and (rate := least * drift.lo):  # the variance of Ornstein and Uhlenbeck
            time = float(np.expm1(rate * time) / rate)
        # Another state that moves with this one could offset it in the payoff.
        alone = field.tree(payoff, controls, j).names.isdisjoint(field.problem.process.names)
        if p == least and not (alone and a * variance.lo * least**2 / 2 * time > 1):
            return False
    return True


def _pays_to_go_far(gain: Growth, drift: Growth, variance: Growth) -> bool:
    """Return whether ``E exp(integral of gain)`` is infinite over any time, however short.

    With a variance like z**s, the chance of going to z is about ``exp(-z**(2 - s))``. Staying there
    against a drift b has the chance ``exp(-b**2 / (2 variance))`` for each unit of time. A drift
    that explodes needs no staying, if enough is gained on the way.
    """
    going = LINEAR**2 * variance.order**-1 * Growth(1, 1, 0, 2)
    staying = gain - drift * drift * variance**-1 * 0.5
    if staying.sign > 0 and staying.compare(going) > 0:
        return True
    return drift.sign > 0 and drift.power > 1 and (gain * LINEAR * drift**-1).compare(going) > 0


def _exploding_moment(numeraire: Numeraire) -> str | None:
    """Return why a price of random volatility lacks the moment that the payoffs need, if so."""
    field, sign = numeraire.field, numeraire.shape.sign
    terms = field.problem.terms
    steered = not terms.running.uses.isdisjoint(terms.decision_names)
    if not sign or (sign < 0 and (terms.action_names or steered)) or not numeraire.unhindered:
        return None
    for controls in field.constant_choices() if steered else ():
        running = shape_of(field, terms.sign * terms.running.tree, controls)
        if running.sign <= 0 and running.compare(numeraire.shape) > 0:
            return None  # the controls under which it explodes may cost still more
    for end in numeraire.other_ends():
        with contextlib.suppress(Unknown):
            if _exploding_discount(end):
                return (
                    f"{toward(end)}, {field.state.name} moves so fast that the payoffs have no "
                    "mean. Bound the payoffs, or its volatility and drift"
                )
    return None


def _infinite_end(
    problem: ControlProblem, axis: int, side: int, point: dict[str, float]
) -> str | None:
    """Return why an end that noise leads to pays an infinite amount, if it does."""
    field, terms = FarField(problem, axis, side, point), problem.terms
    state, end = field.state, field.end
    if end.kind != "value" or not end.data or not end.data.uses or math.isinf(field.edge):
        return None
    if terms.controls or terms.action_names or len(problem.process.states) > 1:
        return None
    at = {"t": (0.0, terms.horizon), "regime": np.array(field.regimes)}
    way = tuple(sorted((point[state.name], field.edge)))
    noisy = np.all(absolute(state.volatility.tree).bound({**at, state.name: way})[0] > 0)
    paid = end.data.evaluate({**at, "t": 0.0, state.name: np.float64(field.edge)})
    if noisy and "t" not in end.data.uses and np.isinf(paid).all():
        return (
            f"{end.key} pays an infinite amount, and noise can lead there. Give it a finite value"
        )
    return None


def _exploding_discount(field: FarField) -> str | None:
    """Return why ``E exp(-integral of r)`` is infinite under a negative discount r, if it is."""
    terms = field.problem.terms
    if field.state.name not in terms.discount.uses or terms.action_names:
        return None
    if not (sign := payoff_sign(field)):
        return None
    cases, some = choices(field, sign), any if sign > 0 else all
    for j in field.regimes:
        found = riccati(field, cases, sign, j)
        if found and found.explosion_time() < terms.horizon:
            explodes = some(map(field.reached, cases))
        else:
            explodes = some(_explodes_at_once(field, controls, j) for controls in cases)
        if not explodes:
            return None
    return (
        f"{toward(field)}, the negative discount earns more than the chance of getting there "
        "costs. Bound the discount from below"
    )


def _explodes_at_once(field: FarField, controls: Controls, regime: int) -> bool:
    gain = -field.growth(field.problem.terms.discount, controls, regime)
    drift, variance = field.motion(controls, regime)
    if gain.sign <= 0 or variance.sign <= 0 or variance.exponent or variance.power > 2:
        return False
    return _pays_to_go_far(gain, drift, variance) and field.reached(controls)
