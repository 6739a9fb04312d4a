"""A cut of a whole number n beyond which the value goes on growing as the payoffs do.

If jumps come at rates in proportion to n, as births do, a cut at N that pays nothing or holds the
state back errs by a small power of 1 / N. Where the payoffs grow as ``n**p``, a jump from n to y
beyond the cut is instead worth ``V(N) + V(n) (y**p - N**p) / n**p``. That gains one power of N, and
is the same as a lower discount at n.
"""

import dataclasses
import math

import numpy as np

from hjb._expressions import ONE, ZERO, Coefficient, variable
from hjb._expressions import operations as ops
from hjb._expressions.growth import NOTHING, Unknown, growth
from hjb._solvers.control.equation.data import restated
from hjb._statements.control import ControlProblem


@np.errstate(all="ignore")
def payoff_power(problem: ControlProblem) -> float:
    """Return the power p of a problem to which such a cut applies, or else 0."""
    process, terms = problem.process, problem.terms
    state = process.states[0]
    plain = terms.is_plain and not (terms.controls or terms.action_names or terms.criterion)
    if len(process.states) > 1 or not plain or math.isfinite(terms.horizon) or state.lo < 0:
        return 0.0
    if any("size" in c.uses for jump in process.jumps for c in jump.to.values()):
        return 0.0
    flows = [jump.rate.tree * jump.payoff.tree for jump in process.jumps if jump.payoff]
    if any("size" in flow.names for flow in flows):
        return 0.0
    at = {"regime": (0, process.regime_count - 1)}
    try:
        order = sum(
            (growth(tree, state.name, at) for tree in (terms.running.tree, *flows)), NOTHING
        )
    except Unknown:
        return 0.0
    moves_regime = any(jump.next is not None for jump in process.jumps)
    pure = order.sign and not (order.exponent or order.logs or moves_regime)
    return max(order.power, 0.0) if pure else 0.0


def continued(problem: ControlProblem, last: float, power: float) -> ControlProblem:
    """Return the problem whose discount makes up for holding the state back at `last`."""
    (name,), terms = problem.process.names, problem.terms
    gain = ZERO
    for jump in problem.process.jumps:
        if name in jump.to:
            landing, here = jump.to[name].tree, ops.maximum(variable(name), 1.0)
            beyond = (ops.maximum(landing, last) ** power - last**power) / here**power
            happens = ONE if jump.regime is None else ops.equal(variable("regime"), jump.regime)
            gain = gain + ops.where(
                ops.greater(landing, last), happens * jump.rate.tree * beyond, 0
            )
    discount = Coefficient.of(terms.discount.tree - gain, terms.discount.key)
    return restated(problem, terms=dataclasses.replace(terms, discount=discount))
