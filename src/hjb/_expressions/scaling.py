"""How a tree changes when some of its variables are scaled, and factors that cancel."""

import math
from collections.abc import Mapping

from hjb._expressions.operations import COMPARISONS
from hjb._expressions.tree import ONE, Node

_ANY = math.inf  # the degree of 0 and of infinity, which no scaling changes
_SAME = 1e-12  # degrees that differ by less differ by rounding


def homogeneity(tree: Node, weights: Mapping[str, float]) -> float | None:
    """Return the k for which `tree` gains the factor ``s**k``, for every ``s > 0``.

    That is when each variable in `weights` gains the factor ``s**weight``. The result is infinite
    if any k will do, and None if the tree shows none.
    """
    found: dict[Node, float | None] = {}
    for node in tree.program.nodes:
        parts = [found[arg] for arg in node.args]
        known = [part for part in parts if part is not None]
        found[node] = _degree(node, known, weights) if len(known) == len(parts) else None
    return found[tree]


def common(degrees: list[float]) -> float | None:
    """Return the one degree that all these have, if there is one."""
    own = [k for k in degrees if k != _ANY]
    return None if own and max(own) - min(own) > _SAME else own[0] if own else _ANY


def _degree(node: Node, parts: list[float], weights: Mapping[str, float]) -> float | None:
    match node.kind:
        case "number":
            return _ANY if node.value == 0 or math.isinf(node.value) else 0.0
        case "variable":
            return weights.get(node.value, 0.0)
        case "add" | "subtract" | "negative" | "abs" | "min" | "max":
            return common(parts)
        case "where" | "pick":
            return common(parts[1:]) if common([parts[0], 0.0]) is not None else None
        case "multiply":
            return sum(parts)
        case "divide":
            return _ANY if _ANY in parts else parts[0] - parts[1]
        case "square" | "sqrt" | "cbrt":
            return parts[0] * {"square": 2, "sqrt": 1 / 2, "cbrt": 1 / 3}[node.kind]
        case "power" if not node.args[1].names:
            return _ANY if parts[0] == _ANY else parts[0] * float(node.args[1].value)
    if node.op in COMPARISONS or node.kind == "sign":
        return None if common(parts) is None else 0.0
    return None if common([*parts, 0.0]) is None else 0.0


def cancelled(tree: Node) -> tuple[Node, list[Node]]:
    """Return a product without the factors that it also divides by, and what that neglects.

    People write ``sqrt(s + 1e-30)`` below a line to avoid 0/0. It is cancelled against ``sqrt(s)``
    too, and the list then holds ``1e-30 / s``: the result is good where that is small.
    """
    above, below, stack, neglected = list[Node](), list[Node](), [(tree, True)], []
    while stack:
        node, up = stack.pop()
        if node.kind in ("multiply", "divide"):
            stack += [(node.args[0], up), (node.args[1], up == (node.kind == "multiply"))]
        elif node.kind == "negative":
            stack += [(-ONE, up), (node.args[0], up)]
        else:
            (above if up else below).append(node)
    result = ONE
    for factor in below:
        if factor in above:
            above.remove(factor)
        elif (bare := _without_shift(factor)) and bare[0] in above:
            above.remove(bare[0])
            neglected.append(bare[1])
        else:
            result = result / factor
    return math.prod(above, start=result), neglected


def _without_shift(node: Node) -> tuple[Node, Node] | None:
    """Return ``s`` for ``s + number``, or its root for the root of that; and ``number / s``."""
    if node.kind == "sqrt" and node.op and (inner := _without_shift(node.args[0])):
        return node.op(inner[0]), inner[1]
    if node.kind in ("add", "max"):
        for rest, shift in (node.args, node.args[::-1]):
            if not shift.names and shift.value > 0:
                return rest, shift / rest
    return None
