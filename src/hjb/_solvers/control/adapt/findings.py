"""What is checked and noted once a game, or an equation that is nonlinear in the value, is solved.

We choose first, so the value is that of ``max min H``. If ``min max H`` is the same at the solution
(Isaacs' condition), the value also solves the game in which the opponent goes first.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hjb._budget import suspended
from hjb._errors import InputError, SolveError
from hjb._solvers.control.adapt.approximation import Approximation
from hjb._solvers.control.discrete.actions import CONTINUE
from hjb._solvers.control.discrete.isaacs import IsaacsGenerator
from hjb._solvers.control.discrete.mesh import Mesh
from hjb._solvers.control.discrete.scheme import Scheme
from hjb._solvers.control.discrete.staying import staying
from hjb._solvers.control.equation.data import restated
from hjb._solvers.control.equation.linearise import mirrored
from hjb._solvers.control.equation.reply import Reply
from hjb._solvers.control.maximise.search import Search

_NODES = {1: 120, 2: 24, 3: 10}  # about the most along each axis, by the number of states
_CHECKED, _NESTED = 24, 6  # nodes that are tried for a saddle point, and then by a nested search
_SEARCHES = 3  # each may take an unbounded control only so far
#: Of the sizes of the Hamiltonian's terms: a smaller difference may be the searches' own.
_MATTERS = 1e-5
_NEAR_END = 1e-4  # of the window: a control of that size is still found to about `_MATTERS`
_ACTING = 1e-7  # of the value: an action that loses less is taken to be the one in force


@np.errstate(all="ignore")
def examine(found: Approximation) -> None:
    """Add the notes to `found`, or raise if it leaves the range of its own coefficients."""
    process, terms = found.problem.process, found.problem.terms
    tangents = [c.name for c in terms.of_role("tangent")]
    both = bool(terms.of_role("ours") and terms.of_role("opponent"))
    coupled = both and not Reply(process, terms).separable
    endless = both and math.isinf(terms.horizon) and (terms.discount.uses or terms.discount.is_zero)
    gaps = []
    with suspended():
        for scheme, v, nodes in _samples(found) if tangents or coupled or endless else ():
            generator = scheme.generator
            assert isinstance(generator, IsaacsGenerator)
            generator.reply(v)
            if len(astray := nodes[generator.astray[nodes]]):
                raise SolveError(
                    f"No solution was found: at {_named(scheme, astray[0])} the iteration ends "
                    f"where a coefficient is not defined for {' and '.join(tangents)}. Check the "
                    "payoffs at the ends, and give solver.guess."
                )
            if endless:
                _refuse_staying(found, scheme, v, nodes)
            if coupled and len(nodes := _clear_of_ends(found, scheme.mesh, nodes)):
                nodes = nodes[np.unique(np.linspace(0, len(nodes) - 1, _CHECKED).astype(int))]
                gaps.append((*_isaacs_gap(generator, v, nodes), scheme))
    if both:
        found.notes.append(_order_note(gaps) if coupled else _SEPARATE)
    if tangents and math.isinf(terms.horizon):
        found.notes.append(
            f"The coefficients use {' and '.join(tangents)}, so the equation may have other "
            "solutions. This is the one that Newton's method reaches from "
            f"{'its first guess' if terms.guess else 'a value of 0'}. It is stable: values near it "
            "return to it as a horizon recedes."
        )


def _clear_of_ends(found: Approximation, mesh: Mesh, nodes: NDArray) -> NDArray:
    """Leave out the nodes so near an end that the best controls may be too small to find afresh."""
    for state in mesh.process.states:
        x, width = mesh.place[state.name][nodes], np.ptp(found.window[state.name])
        nodes = nodes[np.minimum(x - state.lo, state.hi - x) > _NEAR_END * width]
    return nodes


def _refuse_staying(found: Approximation, scheme: Scheme, v: NDArray, nodes: NDArray) -> None:
    """Refuse a value that the opponent could take away, by keeping the process from ending."""
    mesh, problem = scheme.mesh, mirrored(found.problem)
    ours = found.policy({**mesh.place, "t": np.zeros(mesh.size)}).decisions
    terms = replace(problem.terms, controls=problem.terms.of_role("ours"))
    stay = staying(restated(problem, terms=terms), mesh, ours)
    if stay is not None and len(lost := nodes[(stay.open & (v > 0))[nodes]]):
        raise InputError(
            f"Not supported: at {_named(scheme, lost[0])} the opponent gains by keeping the "
            "process from ever ending. Add a discount, or noise that no control can switch off."
        )


_SEPARATE = "The order of choosing does not matter, since no term holds controls of both sides."


def _order_note(gaps: Sequence[tuple[float, int, Scheme]]) -> str:
    if not gaps:
        return "The opponent chooses knowing our controls. The game stops at every point checked."
    gap, node, scheme = max(gaps, key=lambda entry: entry[0])
    if gap <= _MATTERS:
        return "The order of choosing does not matter at the points that were checked."
    return (
        f"The order of choosing matters, as at {_named(scheme, node)}. This is the value if the "
        "opponent chooses knowing our controls. We would do better if it had to choose first."
    )


def _named(scheme: Scheme, node: int) -> str:
    mesh = scheme.mesh
    parts = [f"{name} = {mesh.place[name][node]:.4g}" for name in mesh.process.names]
    return ", ".join(parts + [f"t = {scheme.t:.4g}"] * math.isfinite(scheme.terms.horizon))


def _samples(found: Approximation) -> Iterator[tuple[Scheme, NDArray, NDArray]]:
    """Yield schemes of central differences, their values, and the inner nodes that continue."""
    problem, horizon = found.problem, found.problem.terms.horizon
    most = _NODES[len(found.grid)]
    axes = [np.append(x[: -1 : 1 + len(x) // most], x[-1]) for x in found.grid.values()]
    mesh = Mesh(problem.process, axes)
    inner = mesh.interior()
    for k, (name, x) in enumerate(zip(found.grid, axes, strict=True)):
        # A quarter of the nodes beside each cut, but not the window, may show the cut's data.
        lo = min(x[len(x) // 4], found.window[name][0]) if mesh.is_cut(k, -1) else x[0]
        hi = max(x[-1 - len(x) // 4], found.window[name][1]) if mesh.is_cut(k, 1) else x[-1]
        inner &= (mesh.place[name] >= lo) & (mesh.place[name] <= hi)

    def central(mesh: Mesh) -> Any:
        stencil = mesh.cross_stencil(guarded=False).resolve_all()
        stencil.peclet = math.inf
        return stencil

    for t in (0.0, 0.5 * horizon, 0.9 * horizon) if math.isfinite(horizon) else (0.0,):
        v = problem.terms.sign * found.rough_value({**mesh.place, "t": np.full(mesh.size, t)})
        step = (1 / horizon, v) if math.isfinite(horizon) else None
        scheme = Scheme(problem, mesh, guess=v, t=t, time_term=step, stencil=central, quadrature=4)
        acting = np.zeros(mesh.size, bool)
        for action in (action for action in scheme.actions if action.label != CONTINUE):
            action.improve(v, True)
            acting |= action.open & (np.abs(action.rows.residual(v)) <= _ACTING * np.abs(v))
        yield scheme, v, np.flatnonzero(inner & (mesh.nearby(acting) == 0))


def _isaacs_gap(generator: IsaacsGenerator, v: NDArray, nodes: NDArray) -> tuple[float, int]:
    """Return the largest ``min max H - max min H``, relative to the terms of H, and its node."""
    for count in range(_SEARCHES):
        generator.improve(v, thorough=not count)
    objective, size = generator.hamiltonian(v)
    terms, choice = generator.terms, generator.search.choice
    ours, theirs = terms.of_role("ours"), terms.of_role("opponent")
    split = len(ours), len(ours) + len(theirs)

    def best(controls: Any, start: Sequence[NDArray], at: NDArray, height: Any) -> NDArray:
        search = Search(controls, generator.mesh.at(at, float(generator.place["t"])))
        search.choice = [c[at] for c in start]
        search.improve(height, 1e-3 * _MATTERS * size[at], thorough=False)
        return height([c[None] for c in search.choice], np.arange(len(at)))[0]

    def answered(against: Sequence[NDArray], at: NDArray) -> NDArray:
        """Return H under our best controls, if the opponent has chosen first."""
        shape = np.broadcast_shapes(at.shape, *(w.shape for w in against))
        at, *against = (np.broadcast_to(part, shape).ravel() for part in (at, *against))
        others = [*against, *(c[at] for c in choice[split[1] :])]

        def height(own: Sequence[NDArray], k: NDArray) -> NDArray:
            return objective([*own, *(c[k] for c in others)], at[k])

        return best(ours, choice[: split[0]], at, height).reshape(shape)

    lower, reply = objective([c[None, nodes] for c in choice], nodes)[0], choice[slice(*split)]
    gaps = np.nan_to_num((answered([w[nodes] for w in reply], nodes) - lower) / size[nodes])
    # A reply need not be unique, so one that makes no saddle point does not settle it.
    worst = np.argsort(-gaps)[:_NESTED]
    if gaps[worst[0]] > _MATTERS:
        at = nodes[worst]
        upper = -best(theirs, reply, at, lambda w, k: -answered(w, at[k]))
        gaps[:] = 0.0
        gaps[worst] = np.nan_to_num((upper - lower[worst]) / size[at])
    return float(gaps.max()), int(nodes[gaps.argmax()])
