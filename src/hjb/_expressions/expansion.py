"""Multiply out a tree, so that terms and factors that cancel are gone.

A tree is written as a sum of numbers times products of whole powers of *atoms*. An atom is a
variable, or any node that is no sum, product or quotient.
"""

import math

from hjb._expressions.tree import ONE, ZERO, Node, constant

Monomial = frozenset[tuple[Node, int]]
Sum = dict[Monomial, float]

_MOST_TERMS = 64  # of a product that is multiplied out
_ROUNDING = 1e-14  # a sum this small beside its terms is 0


def expanded(tree: Node) -> Node:
    """Return the tree multiplied out. It is the same function wherever no divisor is 0."""
    sums: dict[Node, Sum] = {}
    for node in tree.program.nodes:
        sums[node] = _expand(node, [sums[arg] for arg in node.args])
    return _tree(sums[tree])


def simplest(tree: Node) -> Node:
    """Return the tree multiplied out, if that takes fewer variables or no more operations."""
    return min(expanded(tree), tree, key=lambda own: (len(own.names), len(own.program.nodes)))


def _expand(node: Node, parts: list[Sum]) -> Sum:
    if node.op is None:
        return _atom(node)
    finite = all(math.isfinite(c) for part in parts for c in part.values())
    match node.kind if finite else "":
        case "add":
            return _add(*parts)
        case "subtract":
            return _add(parts[0], _times(parts[1], _atom(-ONE)))
        case "negative":
            return _times(parts[0], _atom(-ONE))
        case "multiply" if len(parts[0]) * len(parts[1]) <= _MOST_TERMS:
            return _times(*parts)
        case "square" if len(parts[0]) < 2:
            return _times(parts[0], parts[0])
        case "divide" if parts[1]:
            below = parts[1] if len(parts[1]) == 1 else _atom(_tree(parts[1]))
            return _times(
                parts[0], {frozenset((a, -p) for a, p in m): 1 / c for m, c in below.items()}
            )
    return _atom(node.op(*map(_tree, parts)))


def _atom(node: Node) -> Sum:
    if node.names:
        return {frozenset([(node, 1)]): 1.0}
    return {} if node is ZERO else {frozenset(): float(node.value)}


def _add(first: Sum, second: Sum) -> Sum:
    total = dict(first)
    for monomial, c in second.items():
        total[monomial] = total.get(monomial, 0.0) + c
        if abs(total[monomial]) <= _ROUNDING * abs(c):
            del total[monomial]
    return total


def _times(first: Sum, second: Sum) -> Sum:
    total: Sum = {}
    for one, c in first.items():
        for other, d in second.items():
            powers = dict(one)
            for atom, p in other:
                powers[atom] = powers.get(atom, 0) + p
            total = _add(total, {frozenset(item for item in powers.items() if item[1]): c * d})
    return total


def _tree(total: Sum) -> Node:
    found = ZERO
    for monomial, c in total.items():
        term = constant(c)
        # Any fixed order of the factors will do; that of a set would change the rounding.
        for atom, p in sorted(monomial, key=lambda item: (item[1] < 0, repr(item[0]))):
            term = term * atom ** float(p) if p > 0 else term / atom ** float(-p)
        found = found + term
    return found
