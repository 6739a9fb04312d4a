"""The boundaries of a problem as smooth pieces, and what happens to a point that lies beyond them.

A point beyond a reflecting edge of level f is pushed back along d by ``s = f / -(d . grad f)``,
which is exact where f is affine along d (Skorokhod's map). It is paid s times the payoff.
"""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from hjb._errors import InputError
from hjb._expressions import (
    ONE,
    ZERO,
    Coefficient,
    Node,
    constant,
    derivative,
    substitute,
    switches,
    variable,
)
from hjb._expressions import operations as ops
from hjb._expressions.expansion import expanded, simplest
from hjb._solvers.control.equation.data import restated
from hjb._statements.boundaries import Edge
from hjb._statements.control import ControlProblem
from hjb._statements.process import Coordinate, End, Event

Box = dict[str, Any]


def box_of(problem: ControlProblem) -> Box:
    """Return the range of each variable of a coefficient."""
    box: Box = {state.name: (state.lo, state.hi) for state in problem.process.states}
    box |= {"t": (0.0, problem.terms.horizon), "regime": (0, problem.process.regime_count - 1)}
    return box | dict.fromkeys(problem.terms.decision_names, (-math.inf, math.inf))


@np.errstate(all="ignore")
def sign_on(tree: Node, box: Box) -> int:
    """Return 1 if a tree is nowhere negative in a box, -1 if it is nowhere positive, or else 0."""
    lo, hi = tree.bound(box)
    return -1 if hi <= 0 else 1 if lo >= 0 else 0


def with_level(edge: Edge, level: Node) -> Edge:
    """Return the edge that acts where `level` is positive."""
    return dataclasses.replace(
        edge, outside=Coefficient.of(ops.greater(level, ZERO), edge.outside.key)
    )


def with_edges(problem: ControlProblem, edges: Sequence[Edge]) -> ControlProblem:
    """Return the problem with other boundaries, less those that lie wholly beyond its box.

    One that lies on an end without a condition is kept, since it is that end's condition.
    """
    box = box_of(problem)
    bare = [
        {state.name: x}
        for state in problem.process.states
        for end, x in ((state.lower, state.lo), (state.upper, state.hi))
        if end.kind == "natural" and math.isfinite(x)
    ]
    kept = tuple(
        edge
        for edge in edges
        if sign_on(edge.level, box) >= 0 or any(substitute(edge.level, at) is ZERO for at in bare)
    )
    return restated(problem, process=dataclasses.replace(problem.process, boundaries=kept))


def in_pieces(problem: ControlProblem) -> ControlProblem:
    """Return the problem with an edge for each alternative in a condition, in its simplest form."""
    box, edges = box_of(problem), problem.process.boundaries
    pieces = [with_level(e, level) for e in edges for level in _excesses(e.level, ZERO, box)]
    return with_edges(problem, pieces)


def _excesses(a: Node, b: Node, box: Box) -> list[Node]:
    """Return levels of which one is positive just where ``a > b``."""
    if a.kind == "subtract" and b is ZERO:
        return _excesses(a.args[0], a.args[1], box)
    for own, other, sign in ((a, b, 1), (b, a, -1)):
        if own.names == {"t"} and own.kind in ("max", "min", "abs"):
            continue  # one edge that turns at some time, which a chart can follow
        pairs: list[tuple[Node, Node]] = []
        match own.kind, own.args:
            case "max" | "min", parts if (own.kind == "max") == (sign > 0):
                pairs = [(part, other) for part in parts]
            case "abs", (u,) if sign > 0:
                pairs = [(u, other), (-u, other)]
            case "square", (u,) if sign > 0 and not other.names and other.value > 0:
                pairs = [(ops.absolute(u), ops.sqrt(other))]
            case "log", (u,) if not other.names:
                pairs = [(u, ops.exp(other))]
            case "exp", (u,) if not other.names and other.value > 0:
                pairs = [(u, ops.log(other))]
            case "subtract", (u, w) if u.kind == w.kind == "log" and not other.names:
                pairs = [(u.args[0], ops.exp(other) * w.args[0])]
            case "divide", (u, w) if sign_on(w, box) > 0:
                pairs = [(u, other * w)]
            case "subtract", (u, w) if not u.names and not other.names:
                pairs = [(u - other, w)]
        if pairs:
            return [e for u, w in pairs for e in _excesses(*((u, w) if sign > 0 else (w, u)), box)]
    return [simplest(a - b)]


def along_push(edge: Edge, tree: Node) -> Node:
    """Return the rate at which a tree changes under an edge's push."""
    return expanded(sum((c.tree * derivative(tree, n) for n, c in edge.push.items()), ZERO))


def is_straight(edge: Edge) -> bool:
    """Return whether `pushed_back` is exact for this edge."""
    constants = [along_push(edge, edge.level), along_push(edge, edge.paid.tree)]
    constants += [c.tree for c in edge.push.values()]
    return all(along_push(edge, tree) is ZERO for tree in constants)


class Landing(NamedTuple):
    """Where the states end up, and what the pushes on the way pay."""

    to: dict[str, Node]
    payoff: Node


def pushed_back(edges: Sequence[Edge], to: Mapping[str, Node]) -> Landing:
    """Return what becomes of the states at `to`. The first edge that they lie beyond acts first."""
    to, payoff, alive = dict(to), ZERO, ONE
    for edge in edges:
        level = substitute(edge.level, to)
        if not edge.push:
            alive = alive * ops.less_equal(level, ZERO)
            continue
        amount = alive * ops.maximum(level, ZERO) / -substitute(along_push(edge, edge.level), to)
        moves = {name: amount * substitute(c.tree, to) for name, c in edge.push.items()}
        half = {name: to.get(name, variable(name)) + move / 2 for name, move in moves.items()}
        payoff = payoff + amount * substitute(edge.paid.tree, to | half)
        to |= {name: to.get(name, variable(name)) + move for name, move in moves.items()}
    return Landing(to, payoff)


def with_landings_inside(problem: ControlProblem) -> ControlProblem:
    """Return the problem whose jumps, impulses and events include the push that follows them."""
    process, terms, box = problem.process, problem.terms, box_of(problem)

    def amended(move: Any) -> Any:
        to = {name: c.tree for name, c in move.to.items()}
        sizes = {"size": move.size.support} if isinstance(move, Event) else {}

        def passes(edge: Edge) -> bool:
            rise = expanded(substitute(edge.level, to) - edge.level)
            changes = move.next is not None and "regime" in edge.level.names
            if sizes and math.isfinite(least := sizes["size"][0]) and not _may_step(rise):
                # Bounds miss that x*exp(-size) - x is negative, but not that it falls from 0.
                parts = expanded(substitute(rise, {"size": least})), derivative(rise, "size")
                if all(sign_on(part, sizes | box) < 0 for part in parts):
                    return changes
            return changes or sign_on(rise, sizes | box) >= 0

        edges = [edge for edge in process.boundaries if not edge.push or passes(edge)]
        for edge in edges:
            if edge.push and not is_straight(edge):
                raise InputError(
                    f"Not supported: {move.key} can land beyond {edge.key}, which is curved along "
                    "its push, or has a push that changes on the way back. Keep the landing inside."
                )
        if not any(edge.push for edge in edges):
            return move
        landing = pushed_back(edges, to)
        payoff = landing.payoff + (move.payoff.tree if move.payoff else ZERO)
        return dataclasses.replace(
            move,
            to={n: Coefficient.of(tree, f"{move.key}.to.{n}") for n, tree in landing.to.items()},
            payoff=move.payoff if landing.payoff is ZERO else Coefficient.of(payoff, move.key),
        )

    return restated(
        problem,
        process=dataclasses.replace(process, jumps=tuple(map(amended, process.jumps))),
        terms=dataclasses.replace(
            terms,
            impulses=tuple(map(amended, terms.impulses)),
            events=tuple(map(amended, terms.events)),
        ),
    )


def _may_step(tree: Node) -> bool:
    return tree.opaque or any(switch.jumps for switch in switches(tree))


def with_first_values(problem: ControlProblem) -> ControlProblem:
    """Return the problem in which each edge pays, beyond an earlier one, what that one pays."""
    if not (problem.process.jumps or problem.terms.impulses or problem.terms.events):
        return problem
    edges = list(problem.process.boundaries)
    for k, edge in enumerate(edges):
        if edge.value is not None:
            tree = edge.value.tree
            for earlier in reversed(problem.process.boundaries[:k]):
                if earlier.value is not None:
                    tree = ops.where(earlier.outside.tree, earlier.value.tree, tree)
            edges[k] = dataclasses.replace(edge, value=Coefficient.of(tree, edge.value.key))
    return with_edges(problem, edges)


def without_covered_ends(problem: ControlProblem) -> ControlProblem:
    """Return the problem without the bare ends that noise leads to, but that lie wholly outside."""
    box, level = box_of(problem), overall_level(problem.process.boundaries)

    def moved(state: Coordinate, end: End, x: float, side: int) -> float:
        if end.kind != "natural" or math.isinf(x) or not problem.process.boundaries:
            return x
        noisy = substitute(state.volatility.tree, {state.name: x}) is not ZERO
        return side * math.inf if noisy and sign_on(-level, box | {state.name: x}) < 0 else x

    states = tuple(
        dataclasses.replace(s, lo=moved(s, s.lower, s.lo, -1), hi=moved(s, s.upper, s.hi, 1))
        for s in problem.process.states
    )
    return restated(problem, process=dataclasses.replace(problem.process, states=states))


def overall_level(edges: Sequence[Edge]) -> Node:
    """Return a level that is positive beyond any of some edges."""
    return ops.fold(ops.maximum, [edge.level for edge in edges] or [constant(-1)])
