"""Conditions at the cuts that single out the expectation among the solutions of the equation.

Paying nothing at a cut is always right in the limit. Other data only speed that up, and are wrong
where the state can get arbitrarily far in a bounded time with a chance that falls no faster than
the payoff grows: a strict local martingale, or an explosion. There a cut must pay nothing. So it
must where a control can drive the state to any cut, at a cost of the same order as the data there.
"""

import contextlib
import dataclasses
import math
from collections.abc import Sequence
from typing import Literal

import numpy as np

from hjb._expressions import Coefficient
from hjb._expressions.growth import NOTHING, Growth, Unknown
from hjb._solvers.control.equation.data import restated
from hjb._solvers.control.infinity.endless import can_be_chased
from hjb._solvers.control.infinity.far_field import LINEAR, FarField
from hjb._solvers.control.infinity.shapes import shape_of
from hjb._statements.control import ControlProblem
from hjb._statements.process import End


@np.errstate(all="ignore")
def with_unpaid_cuts(problem: ControlProblem, fields: Sequence[FarField]) -> ControlProblem:
    """Return the problem with the value 0 at each infinite end where other data would stay felt."""
    for field in fields:
        with contextlib.suppress(Unknown):
            cut = math.isinf(field.edge) and field.end.kind == "natural"
            lasting = math.isinf(problem.terms.horizon) and problem.terms.is_plain
            if cut and (loses_mass(field) or (lasting and can_be_chased(field))):
                problem = with_end(problem, field, "value")
    return problem


def loses_mass(field: FarField) -> bool:
    """Return whether paths that run off toward this end carry a share of the expected payoff."""
    terms, controls = field.problem.terms, field.moderate
    if field.state.name not in field.state.drift.uses | field.state.volatility.uses:
        return False
    paid = [
        terms.terminal,
        terms.running,
        *([terms.stop] if terms.stop and terms.stop_times else []),
    ]
    paid += [m.payoff for m in (*terms.impulses, *terms.events) if m.times and not m.choose]
    for j in field.regimes:
        drift, variance = field.motion(controls, j)
        if field.pace(controls, j).order.compare(Growth(1, 1, 0, 2)) <= 0 or (
            variance == NOTHING and drift.sign < 0
        ):
            continue
        # The way out takes a bounded time, so no discount acts. By the scale function, the
        # chance of reaching z is about z**-power.
        outward = (drift * LINEAR * variance**-1).limit[1] if variance.sign > 0 else math.inf
        power = max(1 - 2 * outward, 0.0)
        payoffs = [shape_of(field, c.tree, controls) for c in paid]
        if any(
            payoff.compare(Growth(1, 1, power * (1 - 1e-9))) >= 0
            for payoff in payoffs
            if power < math.inf
        ):
            return True
    return False


def with_end(
    problem: ControlProblem,
    field: FarField,
    kind: Literal["value", "slope", "natural"],
    data: float = 0.0,
) -> ControlProblem:
    """Return the problem with a condition of this `kind`, and this `data`, at one end."""
    states, end = (
        list(problem.process.states),
        End(kind, field.end.key, None if kind == "natural" else Coefficient(data, field.end.key)),
    )
    own = states[field.axis]
    states[field.axis] = (
        dataclasses.replace(own, lower=end)
        if field.side < 0
        else dataclasses.replace(own, upper=end)
    )
    return restated(problem, process=dataclasses.replace(problem.process, states=tuple(states)))
