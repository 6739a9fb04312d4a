"""Separate one variable from the others: write a tree as a sum of products a_j(others) g_j(z)."""

from hjb._expressions.operations import exp
from hjb._expressions.tree import ONE, Node

_MOST_TERMS = 16  # a product of sums multiplies out, and each term costs its reader an integral

Terms = list[tuple[Node, Node]]


def separated(tree: Node, name: str) -> Terms | None:
    """Return pairs of a factor without `name` and one in `name` alone, or None if none exist."""
    if name not in tree.names:
        return [(tree, ONE)]
    if tree.names == {name}:
        return [(ONE, tree)]
    parts = [separated(arg, name) for arg in tree.args]
    if any(part is None for part in parts):
        return None
    first, second = (part or [] for part in (parts[0], parts[-1]))
    found: Terms | None = None
    match tree.kind:
        case "negative":
            found = [(-a, g) for a, g in first]
        case "add":
            found = first + second
        case "subtract":
            found = first + [(-a, g) for a, g in second]
        case "multiply":
            found = [(a * b, g * h) for a, g in first for b, h in second]
        case "divide" if len(second) == 1:
            found = [(a / second[0][0], g / second[0][1]) for a, g in first]
        case "exp" if all(not (a.names and g.names) for a, g in first):
            own = [a * g for a, g in first if g.names]
            rest = [a * g for a, g in first if not g.names]
            found = [(exp(sum(rest[1:], rest[0])), exp(sum(own[1:], own[0])))]
    return found if found and len(found) <= _MOST_TERMS else None
