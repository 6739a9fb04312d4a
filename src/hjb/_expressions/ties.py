"""Read a tree on its steps, where rounding would otherwise choose the side."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hjb._expressions import operations as ops
from hjb._expressions.functions import opaque
from hjb._expressions.tree import ZERO, Node, rewrite, substitute, variable

_PROBE = 0.25  # of the slack: a move this short leaves an inner tie as it is


def _snapped(value: Any, level: Any, slack: Any) -> Any:
    return np.where((np.abs(value - level) < slack) & (slack < np.inf), level, value)


_SNAP = opaque("tie", _snapped)


def tied(tree: Node, slacks: Mapping[str, Node]) -> Node:
    """Return a tree, for evaluation only, in which a near tie is an exact one.

    Each variable in `slacks` is known only to within its slack. A comparison, sign or rounding
    that a move so small would bring to its step is on it. Those in other variables are as before.
    """
    known = {*slacks, "regime"}

    def rule(node: Node, args: list[Node]) -> Node | None:
        if node.op in ops.COMPARISONS:
            level = args[1]
        elif node.op in (ops.floor, ops.ceil, ops.sign):
            level = ZERO if node.op is ops.sign else ops.floor(args[0] + 0.5)
        else:
            return None
        if not node.names <= known:
            return None
        gap, slack = args[0] - args[1] if len(args) > 1 else args[0], ZERO
        for name in sorted(gap.names.intersection(slacks)):
            moved = substitute(gap, {name: variable(name) + _PROBE * slacks[name]})
            slack += ops.absolute(moved - gap) / _PROBE
        assert node.op is not None
        return node.op(_SNAP(args[0], level, slack), *args[1:])

    return rewrite(tree, rule)
