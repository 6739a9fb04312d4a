"""The leading terms of the payoffs toward an end."""

import math
from collections.abc import Iterator

from hjb._expressions import Node
from hjb._expressions.growth import NOTHING, Growth, Unknown
from hjb._solvers.control.infinity.far_field import LINEAR, Controls, FarField, mixes

NO_CONTROLS = Controls({}, {})


def toward(field: FarField) -> str:
    """Return the words that name this end in a message."""
    return f"as {field.state.name} tends to {field.edge:g}"


def shape_of(field: FarField, payoff: Node, controls: Controls) -> Growth:
    """Return the leading term of a signed payoff, if its regimes agree on the sign."""
    parts = [field.growth(payoff, controls, j) for j in field.regimes]
    top = sum(parts, NOTHING)
    if any(part.sign != top.sign and part.compare(top) == 0 for part in parts):
        raise Unknown
    if any(part.compare(top) for part in parts) and not mixes(field.problem):
        raise Unknown  # the regimes that pay most may be left for good, or never reached
    return top


def running_shape(field: FarField, controls: Controls) -> Growth:
    """Return the running payoff times the time spent where z has a given order of magnitude."""
    terms = field.problem.terms
    running = shape_of(field, terms.sign * terms.running.tree, controls)
    pace = sum((field.pace(controls, j) for j in field.regimes), NOTHING)
    if running == NOTHING or pace == NOTHING:
        return NOTHING
    return running * pace.order**-1


def action_shapes(field: FarField) -> Iterator[tuple[str, Growth]]:
    """Yield what stopping pays far out, and what a push or an impulse back from there does."""
    terms, name = field.problem.terms, field.state.name
    if terms.stop is not None:
        yield "stop", shape_of(field, terms.sign * terms.stop.tree, NO_CONTROLS)
    for push in terms.singular:
        if list(push.direction) == [name] and push.regime is None and math.isinf(field.edge):
            speed = shape_of(field, -field.side * push.direction[name].tree, NO_CONTROLS)
            if speed.sign > 0:
                gain = shape_of(field, terms.sign * push.payoff.tree, NO_CONTROLS) * speed**-1
                yield push.key, gain if gain.exponent else gain * LINEAR
