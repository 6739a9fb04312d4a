"""Payoffs that grow with a price whose volatility or drift depends on another state.

Let ``du / u = m dt + s dW``, where m and s depend on the other states and the controls alone. Under
the measure that has ``u**p`` as numeraire, those states gain the drift ``p s`` times their
covariance with W, and ``u**p`` grows at the rate ``p m + p (p - 1) s**2 / 2``. So a moment of u is
a problem in the other states, which shows whether it is infinite (Lions and Musiela), or whether u
is a strict local martingale (Sin). No test of u alone can show either.
"""

import contextlib
import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from hjb._expressions import ONE, ZERO, Coefficient, Node, degree, polynomial, substitute, variable
from hjb._expressions import operations as ops
from hjb._expressions.growth import NOTHING, Growth, Unknown
from hjb._solvers.control.equation.data import restated
from hjb._solvers.control.equation.hamiltonian import squared
from hjb._solvers.control.infinity.far_field import FarField, far_fields
from hjb._solvers.control.infinity.shapes import shape_of
from hjb._statements.control import ControlProblem


class Numeraire(NamedTuple):
    """The `weight` ``u**p`` of a price u that grows toward the end `field`.

    `shape` is the leading term of the signed payoffs there. `rate` and `volatility` are the drift
    and the volatility of the weight, over the weight.
    """

    field: FarField
    weight: Node
    shape: Growth
    rate: Node
    volatility: Node

    def moment(self, running: Node = ZERO, terminal: Node = ZERO) -> ControlProblem:
        """Return the problem of ``V / weight``, without jumps, for payoffs that are per weight."""
        process, terms = self.field.problem.process, self.field.problem.terms
        own, states = self.field.axis, []
        for k, state in enumerate(process.states):
            rho = process.correlation.get((min(k, own), max(k, own)))
            tilt = rho.tree * self.volatility * state.volatility.tree if rho else ZERO
            drift = Coefficient.of(state.drift.tree + tilt, state.drift.key)
            states += [dataclasses.replace(state, drift=drift)] * (k != own)
        correlation = {
            (i - (i > own), j - (j > own)): rho
            for (i, j), rho in process.correlation.items()
            if own not in (i, j)
        }
        return restated(
            self.field.problem,
            reports=(),
            process=dataclasses.replace(
                process, states=tuple(states), jumps=(), correlation=correlation
            ),
            terms=dataclasses.replace(
                terms,
                discount=Coefficient.of(terms.discount.tree - self.rate, terms.discount.key),
                running=Coefficient.of(running, terms.running.key),
                terminal=Coefficient.of(terminal, terms.terminal.key),
                stop=None,
                singular=(),
                impulses=(),
            ),
        )

    def other_ends(self) -> list[FarField]:
        """Return the other states' ends, in the problem of the weight's own gain or loss."""
        wanted = {name: (x, x) for name, x in self.field.start.items()}
        sign = self.field.problem.terms.sign * (self.shape.sign or 1)
        return far_fields(self.moment(terminal=sign * ONE), wanted)

    @property
    def unhindered(self) -> bool:
        """Whether the price never meets the other end of its domain."""
        state, upward = self.field.state, self.field.side > 0
        edge = state.lo if upward else state.hi
        return math.isinf(edge) or (edge == 0 and not self.shape.exponent)


def numeraires(fields: Sequence[FarField]) -> Iterator[Numeraire]:
    """Yield the prices of a random volatility with which the payoffs grow."""
    for field in fields:
        with contextlib.suppress(Unknown):
            if found := _numeraire(field):
                yield found


def in_proportion(fields: Sequence[FarField]) -> Iterator[FarField]:
    """Yield each end again, with the amounts that move its state as multiples of that state.

    An amount is a control whose bounds are 0 or infinite. So the policies are among those allowed.
    """
    for field in fields:
        process, terms, state = field.problem.process, field.problem.terms, field.state
        moving = state.drift.uses | state.volatility.uses
        amounts = {
            c.name: variable(c.name) * variable(state.name)
            for c in terms.controls
            if c.name in moving
            and not c.discrete
            and all(not b.uses and abs(b.tree.value) in (0, math.inf) for b in c.values)
        }
        rest = [c for s in process.states if s is not state for c in (s.drift, s.volatility)]
        rest += [*process.correlation.values(), terms.discount]
        if not amounts or state.lo < 0 or process.jumps or any(c.uses & {*amounts} for c in rest):
            continue
        drift, volatility, running = (
            Coefficient.of(substitute(c.tree, amounts), c.key)
            for c in (state.drift, state.volatility, terms.running)
        )
        own = dataclasses.replace(state, drift=drift, volatility=volatility)
        states = tuple(own if s is state else s for s in process.states)
        problem = restated(
            field.problem,
            process=dataclasses.replace(process, states=states),
            terms=dataclasses.replace(terms, running=running),
        )
        yield FarField(problem, field.axis, field.side, field.start)


@np.errstate(all="ignore")
def _numeraire(field: FarField) -> Numeraire | None:
    """Return the price that the state is, or whose reciprocal or logarithm it is, if any."""
    process, terms, state = field.problem.process, field.problem.terms, field.state
    others = [s for s in process.states if s is not state]
    driven = (state.volatility.uses | state.drift.uses) & {s.name for s in others}
    if process.integers or not driven or (terms.controls and not terms.is_plain):
        return None
    rest = [c for s in others for c in (s.drift, s.volatility)]
    rest += [bound for control in terms.controls for bound in control.values]
    if any(state.name in c.uses for c in (*rest, *process.correlation.values(), terms.discount)):
        return None
    if len(terms.dates) or any(jump.rate.uses & set(process.names) for jump in process.jumps):
        return None
    payoffs = (terms.running, terms.terminal)
    shape = sum((shape_of(field, terms.sign * c.tree, field.moderate) for c in payoffs), NOTHING)
    if shape.trend <= 0:
        return None
    drift, noise = state.drift.tree, state.volatility.tree
    if state.name not in drift.names | noise.names:
        if math.isfinite(field.edge) or [p for p, _ in shape.exponent] != [1]:
            return None
        a = shape.exponent[0][1]
        rate = a * field.side * drift + a * a / 2 * squared(noise)
        return Numeraire(field, ops.exp(a * field.z), shape, rate, a * field.side * noise)
    mean, spread = (per_unit(tree, state.name) for tree in (drift, noise))
    if mean is None or spread is None or shape.exponent or field.edge not in (0, math.inf):
        return None
    p = shape.power * field.side
    rate = p * mean + p * (p - 1) / 2 * squared(spread)
    return (
        Numeraire(field, field.z**shape.power, shape, rate, p * spread) if state.lo >= 0 else None
    )


def per_unit(tree: Node, name: str) -> Node | None:
    """Return ``tree / x`` for the variable x of this name, if that is free of x."""
    if tree is ZERO:
        return ZERO
    if degree(tree, [name]) != 1:
        return None
    constant, slope = polynomial(tree, name)
    return slope if constant is ZERO else None
