"""Divide the value by its growth.

Where a payoff grows like phi almost as fast as it is discounted, no cut is far enough. The solver
then finds ``W = V / phi`` (Doob's transform), which tends to a constant, and gives it the slope 0.
"""

import contextlib
import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from hjb._expressions import ONE, ZERO, Coefficient, Node, derivative, variable
from hjb._expressions import operations as ops
from hjb._expressions.growth import Growth, Unknown, number
from hjb._expressions.tree import OPERATIONS
from hjb._solvers.control.equation.data import restated
from hjb._solvers.control.equation.hamiltonian import squared
from hjb._solvers.control.infinity.conditions import loses_mass, with_end
from hjb._solvers.control.infinity.far_field import Controls, FarField
from hjb._solvers.control.infinity.shapes import action_shapes, running_shape, shape_of
from hjb._statements.control import ControlProblem
from hjb._statements.process import End

#: Growth is near critical if one this much faster would diverge. Cuts can lie some 100 e-folds of
#: a payoff out, so slower growth leaves them an effect below exp(-25).
_NEAR_CRITICAL = 1.25


@np.errstate(all="ignore")
def growing_ends(fields: Sequence[FarField], critical: bool) -> list[tuple[FarField, Growth]]:
    """Return the ends where the value grows as a power or an exponential, with that growth.

    If `critical`, only those where the growth is nearly as fast as the discount.
    """
    found = []
    for field in fields:
        with contextlib.suppress(Unknown):
            unpaid = math.isinf(field.edge) and loses_mass(field)
            if field.end.kind == "natural" and not unpaid:
                found += [(field, shape)] if (shape := _value_shape(field, critical)) else []
    return found


@np.errstate(all="ignore")
def guessed_ends(fields: Sequence[FarField]) -> list[tuple[FarField, Growth]]:
    """Return the ends toward which the user's guess is like a power or a logarithm, with that.

    An equation in the value may have 0 as a second solution, which a cut that pays 0 would select.
    In a game with several controls of ours, the running payoff stands in for a missing guess, since
    the search is slow in the boundary layer that any other data at a cut would make.
    """
    found = []
    for field in fields:
        terms = field.problem.terms
        steered = len(terms.of_role("ours")) > 1 and len(field.problem.process.states) == 1
        slow = steered and terms.of_role("opponent")
        guess = terms.guess or (terms.running if slow and not terms.of_role("tangent") else None)
        if guess and not terms.action_names:
            with contextlib.suppress(Unknown):
                shape = shape_of(field, guess.tree, field.moderate)
                sloped = (shape.power or shape.logs > 0) and not shape.exponent
                if field.end.kind == "natural" and sloped:
                    found.append((field, shape))
    return found


def _value_shape(field: FarField, critical: bool) -> Growth | None:
    terms = field.problem.terms
    if terms.running.is_zero or (terms.singular and len(field.problem.process.states) > 1):
        return None
    for controls in field.fastest_choices(terms.running.tree):
        shape = shape_of(field, terms.running.tree, controls)
        if shape.trend <= 0 or not shape.sign or not _self_similar(field, shape, controls):
            continue
        # An action sets the growth if it gains faster than the running payoff, or loses less.
        sign = running_shape(field, controls).sign
        orders = [(own.sign, own.compare(shape)) for _, own in action_shapes(field)]
        if any(
            order > 0 if own > 0 and sign > 0 else sign < 0 and (own > 0 or order < 0)
            for own, order in orders
        ):
            continue
        if (sign < 0 and (terms.singular or terms.impulses)) or not field.reached(controls):
            continue
        # The best policy avoids the controls under which a loss grows fastest, so skip those.
        gains = sign > 0 or not terms.controls
        if not critical or (gains and field.excess(shape.order**_NEAR_CRITICAL, controls) > 0):
            return shape
    return None


def _self_similar(field: FarField, shape: Growth, controls: Controls) -> bool:
    """Return whether the rate of growth has a finite limit, as it has for a price or its log."""
    plain = not shape.exponent or (len(shape.exponent) == 1 and shape.exponent[0][0] == 1)
    rates = (field.rate(shape, controls, j) + number(1) for j in field.regimes)
    return (
        plain
        and (shape.exponent != () or shape.power > 0)
        and all(rate.trend <= 0 for rate in rates)
    )


def weighted(problem: ControlProblem, ends: Sequence[tuple[FarField, Growth]]) -> ControlProblem:
    """Return the problem of ``V / phi``, where phi is 1 at the wanted points and grows beyond."""
    if not ends:
        return problem
    weight = ONE
    for field, shape in ends:
        weight += ops.exp(_log_weight(field, shape)) - 1
        problem = with_end(problem, field, "slope")
    process, terms = problem.process, problem.terms
    names, noise = process.names, [state.volatility.tree for state in process.states]
    slopes = [derivative(weight, name) for name in names]
    drifts, discount = [state.drift.tree for state in process.states], terms.discount.tree
    for i, state in enumerate(process.states):
        discount -= state.drift.tree * (slopes[i] / weight)
        for j in range(len(names)):
            rho = process.correlation.get((min(i, j), max(i, j)))
            covariance = (
                squared(noise[i]) if i == j else rho.tree * noise[i] * noise[j] if rho else ZERO
            )
            drifts[i] += covariance * (slopes[j] / weight)
        discount -= squared(noise[i]) * (_curvature(ends, i) / (2 * weight))

    def over(coefficient: Coefficient) -> Coefficient:
        return Coefficient.of(coefficient.tree / weight, coefficient.key)

    def end_of(end: End) -> End:
        return dataclasses.replace(end, data=over(end.data)) if end.data else end

    states = tuple(
        dataclasses.replace(
            s, drift=Coefficient.of(b, s.drift.key), lower=end_of(s.lower), upper=end_of(s.upper)
        )
        for s, b in zip(process.states, drifts, strict=True)
    )
    return restated(
        problem,
        process=dataclasses.replace(process, states=states, weight=weight),
        terms=dataclasses.replace(
            terms,
            discount=Coefficient.of(discount, terms.discount.key),
            running=over(terms.running),
            stop=terms.stop and over(terms.stop),
            opponent_stop=terms.opponent_stop and over(terms.opponent_stop),
            impulses=tuple(dataclasses.replace(m, payoff=over(m.payoff)) for m in terms.impulses),
        ),
    )


def _log_weight(field: FarField, shape: Growth) -> Node:
    """Return the log of the weight: 0 up to a little beyond the wanted points, then its growth."""
    state, start = field.state, field.start[field.state.name]
    x = variable(state.name)
    if shape.exponent:
        rate = shape.exponent[0][1]
        first = field.z.evaluate(field.start) + 1 / rate
        return ops.where(ops.greater(field.z, first), _smooth_ramp(rate * (field.z - first)), 0)
    origin = field.edge if math.isfinite(field.edge) else (state.hi if field.side < 0 else state.lo)
    if math.isinf(origin) or origin == start:
        origin = start - field.side * (abs(start) or 1.0) * (1 + math.isinf(origin))
    ratio = (
        (x - origin) / (start - origin)
        if math.isinf(field.edge)
        else (start - origin) / (x - origin)
    )
    first = origin + (start - origin) * (2 if math.isinf(field.edge) else 0.5)
    ramp = _smooth_ramp(ops.log(ratio / 2))
    growth = shape.power * ramp if shape.power else shape.logs * ops.log(1 + ramp)
    return ops.where(ops.greater(field.side * x, field.side * first), growth, 0)


def _smooth_ramp(s: Node) -> Node:
    """Return a function with two derivatives that vanish at 0, and soon the slope 1."""
    return s - OPERATIONS["tanh"](s)


def _curvature(ends: Sequence[tuple[FarField, Growth]], axis: int) -> Node:
    """Return the weight's second derivative along an axis."""
    own = (ops.exp(_log_weight(field, shape)) for field, shape in ends if field.axis == axis)
    names = [field.state.name for field, _ in ends if field.axis == axis]
    return derivative(derivative(sum(own, ZERO), names[0]), names[0]) if names else ZERO
