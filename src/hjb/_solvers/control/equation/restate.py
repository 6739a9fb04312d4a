"""Restatements that leave every decision in a box of its own, and of a known size."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from hjb._expressions import Coefficient, Node, substitute, variable
from hjb._expressions import operations as ops
from hjb._laws import typical_range
from hjb._numerics import TooManyRoots, roots
from hjb._solvers.control.equation.data import coefficients, restated
from hjb._statements.boundaries import Edge
from hjb._statements.control import ControlProblem
from hjb._statements.control_terms import Decision, Move, Terms
from hjb._statements.process import Coordinate, End, Event, Process

#: Sizes are rounded to powers of this. A search spans more than that many times either way.
_SIZE_STEP = 100.0


def mapped(part: Any, change: Callable[[Any], Any]) -> Any:
    """Return part of a statement with `change` made to each coefficient and decision in it."""
    if isinstance(part, Coefficient | Decision):
        return change(part)
    if isinstance(part, Process | Terms | Coordinate | End | Event | Move | Edge):
        fields = dataclasses.fields(part)
        return type(part)(**{f.name: mapped(getattr(part, f.name), change) for f in fields})
    if isinstance(part, Mapping):
        return {key: mapped(value, change) for key, value in part.items()}
    return tuple(mapped(item, change) for item in part) if isinstance(part, tuple) else part


def with_shares(problem: ControlProblem) -> tuple[ControlProblem, dict[str, Node]]:
    """Replace each decision whose bounds use others by its share of the way between them.

    Return the problem, and each such decision's amount as a tree in the new ones.
    """
    names, terms = set(problem.terms.decision_names), problem.terms
    if not any(c.uses & names for decision in problem.terms.decisions for c in decision.values):
        return problem, {}
    amounts: dict[str, Node] = {}

    def shared(
        own: Sequence[Decision], payoff: Coefficient
    ) -> tuple[tuple[Decision, ...], Coefficient]:
        found, tree = [], payoff.tree
        for decision in own:
            values, share = (
                [substitute(c.tree, amounts) for c in decision.values],
                variable(decision.name),
            )
            if not any(value.names & names for value in values):
                found.append(decision)
                continue
            lo, hi = values[0], values[-1]
            finite = [v.names or math.isfinite(v.value) for v in (lo, hi)]
            bounds: Sequence[float] = (0, 1 if all(finite) else math.inf)
            if decision.discrete:
                amounts[decision.name], bounds = ops.pick(share, *values), range(len(values))
            elif all(finite):
                amounts[decision.name] = lo + share * (hi - lo)
                if not _never_empty(problem, found, hi - lo):
                    tree = ops.where(
                        ops.greater_equal(*(c.tree for c in decision.values[::-1])),
                        tree,
                        (1 if decision.role == "opponent" else -1) * terms.sign * math.inf,
                    )
            else:
                amounts[decision.name] = lo + share if finite[0] else hi - share
            found.append(
                dataclasses.replace(
                    decision, values=tuple(Coefficient(b, decision.key) for b in bounds)
                )
            )
        return tuple(found), Coefficient.of(tree, payoff.key)

    def change(part: Any) -> Any:
        own = isinstance(part, Coefficient) and part.uses & amounts.keys()
        return Coefficient.of(substitute(part.tree, amounts), part.key) if own else part

    controls, running = shared(terms.controls, terms.running)
    chosen = [shared(move.choose, move.payoff) for move in terms.impulses]
    moves = [
        dataclasses.replace(m, choose=c, payoff=p)
        for m, (c, p) in zip(terms.impulses, chosen, strict=True)
    ]
    terms = dataclasses.replace(terms, controls=controls, running=running, impulses=tuple(moves))
    return restated(
        problem, process=mapped(problem.process, change), terms=mapped(terms, change)
    ), amounts


@np.errstate(all="ignore")
def _never_empty(problem: ControlProblem, earlier: Sequence[Decision], width: Node) -> bool:
    box: dict[str, Any] = {s.name: (s.lo, s.hi) for s in problem.process.states}
    box |= {"t": (0, problem.terms.horizon), "regime": (0, problem.process.regime_count)}
    for decision in earlier:
        ends = np.array([c.tree.bound(box) for c in decision.values], float)
        box[decision.name] = ends.min(), ends.max()
    return bool(width.bound(box)[0] >= 0)


@np.errstate(all="ignore")
def with_sizes(problem: ControlProblem, point: Mapping[str, float]) -> ControlProblem:
    """Give each unbounded decision its likely size near `point`, so that units do not matter.

    That is where a term with the decision balances the term beside it, such as a retention against
    a claim. Of all such balances, the median is taken.
    """
    at: dict[str, Any] = {**point, "t": 0.0, "regime": 0}
    every, sizes = problem.terms.decisions, {}
    bounds = {d.name: np.sort([d.values[k].evaluate(at) for k in (0, -1)]) for d in every}
    endless = [name for name, (lo, hi) in bounds.items() if math.isinf(hi - lo)]
    if not endless:
        return problem
    at |= {
        name: np.clip(0, lo, hi) if name in endless else (lo + hi) / 2
        for name, (lo, hi) in bounds.items()
    }
    trees = [c.tree for c in coefficients(problem) if "size" not in c.uses or "size" in at]
    for jump in problem.process.jumps:
        typical = {"size": np.abs(typical_range(jump.size)).mean()}
        trees += [substitute(to.tree, typical) for to in jump.to.values()]
    for name in endless:
        found = [
            abs(x - at[name]) for tree in trees for x in _balances(tree, name, at, *bounds[name])
        ]
        if logs := [math.log(x, _SIZE_STEP) for x in found if 0 < x < 1e100]:
            sizes[name] = _SIZE_STEP ** round(float(np.median(logs)))
    if set(sizes.values()) <= {1}:
        return problem

    def change(part: Any) -> Any:
        own = isinstance(part, Decision) and part.name in sizes
        return dataclasses.replace(part, unit=sizes[part.name]) if own else part

    return restated(problem, terms=mapped(problem.terms, change))


def _balances(tree: Node, name: str, at: Mapping[str, Any], lo: float, hi: float) -> list[float]:
    found: list[float] = []
    if name not in tree.names or tree.opaque:
        return found
    for node in substitute(tree, {k: v for k, v in at.items() if k != name}).program.nodes:
        if node.kind in ("add", "subtract", "min", "max") and name in node.names:
            difference = ops.absolute(node.args[0]) - ops.absolute(node.args[1])
        elif node.op and node.op.recipe and hasattr(law := node.op.recipe[1][1], "quantile"):
            difference = node.args[0] - (
                0.5 if node.kind == "quantile" else typical_range(law).mean()
            )
        elif node.kind == "exp":
            difference = ops.absolute(node.args[0]) - 1
        else:
            continue
        try:
            found += roots(difference, name, lo, hi, most=4)[1].tolist()
        except TooManyRoots:
            continue
    return found
