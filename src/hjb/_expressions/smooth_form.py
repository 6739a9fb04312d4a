"""What is left of a tree between two breaks, where each choice in it has one outcome."""

import numpy as np

from hjb._expressions.calculus import derivative
from hjb._expressions.operations import COMPARISONS
from hjb._expressions.tree import Node, constant, rewrite, variable

#: The operations that are constant between their breaks.
STEPS = {"floor", "ceil", "sign", *(test.name for test in COMPARISONS)}
_LARGEST = 1e300  # stands for an infinite end, whose bounds may be no numbers


def smooth_form(tree: Node, name: str, x: float) -> Node:
    """Return the smooth tree that a tree of the one variable `name` equals around x."""

    def rule(node: Node, args: list[Node]) -> Node | None:
        if node.kind in STEPS:
            return constant(node.evaluate({name: x}))
        if node.kind in ("min", "max"):
            first, second = (arg.evaluate({name: x}) for arg in args)
            return (
                None
                if np.isnan(first - second)
                else args[int((first > second) == (node.kind == "min"))]
            )
        if node.kind == "abs":
            return args[0] if args[0].evaluate({name: x}) >= 0 else -args[0]
        if node.kind == "interp" and node.op:
            place = args[0].evaluate({name: x})
            slope = derivative(node.op(variable(name)), name).evaluate({name: place})
            value = node.evaluate({name: x})
            return float(slope) * (args[0] - float(place)) + float(value)
        return None

    return rewrite(tree, rule)


def decided(tree: Node, name: str, lo: float, hi: float) -> Node:
    """Return the tree without the choices that its bounds settle from `lo` to `hi`."""
    box = {name: (max(lo, -_LARGEST), min(hi, _LARGEST))}

    def rule(node: Node, args: list[Node]) -> Node | None:
        if node.kind in STEPS:
            least, most = node.bound(box)
            return constant(least) if least == most else None
        if node.kind in ("min", "max"):
            for small, large in (args, args[::-1]):
                if small.bound(box)[1] <= large.bound(box)[0]:
                    return small if node.kind == "min" else large
        return None

    with np.errstate(all="ignore"):
        return rewrite(tree, rule)
