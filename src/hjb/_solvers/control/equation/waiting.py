"""How far from a kink or an end it pays to wait, where acting at once is best all around.

Let g be the worth of acting and H its Hamiltonian, ``f - r g + b g' + a g''``. Waiting pays where
H is positive. A convex kink J adds a mass ``a J`` to H, and so pays within ``a J / |H|`` of itself.
"""

import contextlib
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from hjb._expressions import Node, derivative, substitute, variable
from hjb._numerics import TooManyRoots, roots
from hjb._solvers.control.equation.data import moderate
from hjb._solvers.control.equation.hamiltonian import squared
from hjb._solvers.control.equation.linearise import mirrored
from hjb._statements.control import ControlProblem

_SHARES = np.geomspace(1e-9, 1, 46)  # of the length, at which H is tried beside an end


def hamiltonian_of(problem: ControlProblem, axis: int, g: Node) -> Node:
    """Return H along one axis, signed so that more is better."""
    state, terms = problem.process.states[axis], problem.terms
    slope = derivative(g, state.name)
    tree = terms.running.tree - terms.discount.tree * g + state.drift.tree * slope
    return terms.sign * (tree + squared(state.volatility.tree) / 2 * derivative(slope, state.name))


@np.errstate(all="ignore")
def openings(problem: ControlProblem, axis: int, centre: Mapping[str, float]) -> list[float]:
    """Return the nearest points to each side where an action that does not pay here begins to.

    A cut that is nearer sees nothing of the action, and nor does a cut a little beyond it.
    """
    state, terms, at = problem.process.states[axis], problem.terms, moderate(problem, centre)
    gains = [terms.sign * a.payoff.tree for a in terms.impulses if not a.choose]
    if terms.stop is not None:
        gains.append(terms.sign * (terms.discount.tree * terms.stop.tree - terms.running.tree))
    found = openings(mirrored(problem), axis, centre) if terms.opponent_stop else []
    for gain in gains:
        if state.name in gain.names and not gain.opaque and (gain.evaluate(at) < 0).all():
            with contextlib.suppress(TooManyRoots):
                x = roots(gain, state.name, state.lo, state.hi, at, most=8)[1]
                here = centre[state.name]
                found += [*x[x < here][-1:].tolist(), *x[x > here][:1].tolist()]
    return found


@np.errstate(all="ignore")
def waits(
    problem: ControlProblem, axis: int, kinks: NDArray, centre: Mapping[str, float], length: float
) -> list[tuple[float, float]]:
    """Return points along one axis, each with the width of the region of waiting there."""
    state, terms = problem.process.states[axis], problem.terms
    name, diffusion = state.name, squared(state.volatility.tree) / 2

    def at(x: NDArray) -> dict:
        regimes = np.arange(problem.process.regime_count)[:, None, None]
        return moderate(problem, {**centre, name: x, "regime": regimes})

    def hamiltonian(g: Node, place: dict) -> NDArray:
        return hamiltonian_of(problem, axis, g).evaluate(place) + np.zeros(place[name].shape)

    found = waits(mirrored(problem), axis, kinks, centre, length) if terms.opponent_stop else []
    stops = [terms.stop.tree] if terms.stop is not None and name in terms.stop.uses else []
    for g in stops if len(kinks) else ():
        place = at(kinks + 1e-10 * np.maximum(np.abs(kinks), length) * np.array([[-1], [1]]))
        slopes = terms.sign * derivative(g, name).evaluate(place) + np.zeros(place[name].shape)
        mass = (diffusion.evaluate(place) * np.diff(slopes, axis=1)).max(axis=1)
        widths = mass / -hamiltonian(g, place).max(axis=1)
        widths = np.where((mass > 0) & (widths > 0), widths, np.inf).min(axis=0)
        found += zip(kinks.tolist(), widths.tolist(), strict=True)
    for inward, end, edge in ((1, state.lower, state.lo), (-1, state.upper, state.hi)):
        if end.kind != "value" or end.data is None or np.isinf(edge):
            continue
        # Pushing the state out through the end is worth the end's value and the payoff on the way.
        pushed = [
            substitute(end.data.tree, {name: edge})
            - substitute(push.payoff.tree / push.direction[name].tree, {name: edge})
            * (variable(name) - edge)
            for push in terms.singular
            if list(push.direction) == [name]
        ]
        for g in stops + pushed:
            gains = hamiltonian(g, at(edge + inward * length * _SHARES)).max(axis=(0, 1)) > 0
            if gains[0] and not gains.all():
                found.append((edge, length * float(_SHARES[gains.argmin()])))
    return found
