"""What follows from the structure of a tree: derivatives, polynomials, terms and switches."""

import math
from collections.abc import Collection

import numpy as np

from hjb._expressions.operations import absolute
from hjb._expressions.tree import ONE, ZERO, Node, Switch, substitute

_EPS = float(np.finfo(float).eps)


def derivative(tree: Node, name: str) -> Node:
    """Return the exact derivative. Across a jump it is 0 at points, and has no finite bounds."""

    def make() -> Node:
        slopes: dict[Node, Node] = {}
        for node in tree.program.nodes:
            if name not in node.names:
                slopes[node] = ZERO
            else:
                slopes[node] = node.op.slope(node, *map(slopes.get, node.args)) if node.op else ONE
        return slopes[tree]

    return tree.cached(("derivative", name), make)


def degree(tree: Node, names: Collection[str]) -> float:
    """Return its degree as a polynomial in `names`, or infinity if it is none."""

    def make() -> float:
        found: dict[Node, float] = {}
        for node in tree.program.nodes:
            own = not node.names.isdisjoint(names)
            found[node] = _degree(node, [found[a] for a in node.args]) if own else 0
        return found[tree]

    return tree.cached(("degree", frozenset(names)), make)


def _degree(node: Node, parts: list[float]) -> float:
    match node.kind:
        case "variable":
            return 1
        case "negative" | "add" | "subtract":
            return max(parts)
        case "multiply":
            return sum(parts)
        case "square":
            return 2 * parts[0]
        case "divide" if not parts[1]:
            return parts[0]
        case "where" | "pick" if not parts[0]:
            return max(parts)
        case "power" if not (p := node.args[1]).names and p.value > 0 and p.value % 1 == 0:
            return parts[0] * float(p.value)
    return math.inf


def polynomial(tree: Node, name: str) -> list[Node]:
    """Return the coefficients, lowest first, of a tree whose `degree` in `name` is finite."""

    def make() -> list[Node]:
        found, part = [], tree
        for order in range(int(degree(tree, [name])) + 1):
            found.append(substitute(part, {name: 0.0}) / math.factorial(order))
            part = derivative(part, name)
        return found

    return tree.cached(("polynomial", name), make)


def terms(tree: Node, names: Collection[str]) -> list[Node]:
    """Return those terms of `tree` that use `names`, multiplied out by factors that do not."""
    found, stack = [], [(ONE, tree)]
    while stack:
        factor, node = stack.pop()
        own = [not arg.names.isdisjoint(names) for arg in node.args]
        if node.names.isdisjoint(names):
            continue
        if node.kind in ("add", "subtract"):
            stack += [
                (factor if node.kind == "add" else -factor, node.args[1]),
                (factor, node.args[0]),
            ]
        elif node.kind == "negative":
            stack.append((-factor, node.args[0]))
        elif node.kind == "multiply" and not all(own):
            stack.append((factor * node.args[own[0]], node.args[not own[0]]))
        elif node.kind == "divide" and not own[1]:
            stack.append((factor / node.args[1], node.args[0]))
        else:
            found.append(factor * node)
    return found


def switches(tree: Node) -> list[Switch]:
    """Return the switches between which `tree` is smooth, inner ones first.

    A product passes 0 where a factor does, so ``a * (x - 1)`` gives one in `a` and one in `x`.
    """

    def make() -> list[Switch]:
        found = []
        for node in tree.program.nodes:
            for switch in node.op.switches(*node.args) if node.op else ():
                at_zero = switch.levels is not None and list(switch.levels) == [0]
                parts = _factors(switch.node) if at_zero else [switch.node]
                found += [Switch(part, switch.jumps, switch.levels) for part in parts if part.names]
        return found

    return tree.cached("switches", make)


def _factors(node: Node) -> list[Node]:
    match node.kind:
        case "multiply" | "divide":
            return _factors(node.args[0]) + _factors(node.args[1])
        case "negative" | "square" | "abs" | "sqrt" | "cbrt":
            return _factors(node.args[0])
        case "power" if not node.args[1].names:
            return _factors(node.args[0])
        case "exp":
            return []
    return [node]


def rounding(tree: Node) -> Node:
    """Return a first-order bound on the rounding in its value, if the variables are exact.

    It is large beside the value where a formula cancels.
    """

    def make() -> Node:
        errors: dict[Node, Node] = {}
        for node in tree.program.nodes:
            errors[node] = _EPS * absolute(node) if node.op else ZERO
            for k, arg in enumerate(node.args):
                if node.op and errors[arg] is not ZERO:
                    unit = [errors[arg] if j == k else ZERO for j in range(len(node.args))]
                    exact = node.kind in ("where", "pick") and k == 0
                    errors[node] += ZERO if exact else absolute(node.op.slope(node, *unit))
        return errors[tree]

    return tree.cached("rounding", make)
