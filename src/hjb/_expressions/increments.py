"""Rewrite a tree so that it keeps its digits where its variable is small.

Each node is split into its value c at 0, a number, and its increment d from there, a tree. A
function of c + d has its own formula for the increment: (c + d)**p - c**p is
c**p expm1(p log1p(d / c)). The constants then cancel exactly, once, so 1 - (1 - s)**3 becomes
-expm1(3 log1p(-s)). Increments that cancel each other, as in exp(s) - 1 - s, still do.
"""

import math
from typing import NamedTuple

import numpy as np

from hjb._expressions.calculus import derivative
from hjb._expressions.operations import absolute, less, where
from hjb._expressions.smooth_form import STEPS
from hjb._expressions.tree import OPERATIONS, ZERO, Node, substitute, variable

_EPS = float(np.finfo(float).eps)
_SHORT = 1e-3  # an increment up to this is an integral of the slope, by Gauss's rule of 3 points
_GAUSS = (0.5 - math.sqrt(0.15), 5 / 18), (0.5, 8 / 18), (0.5 + math.sqrt(0.15), 5 / 18)
_ROUGH = {*STEPS, "pick", "interp"}
_expm1, _log1p = OPERATIONS["expm1"], OPERATIONS["log1p"]


class _Split(NamedTuple):
    """A node is `start` + `rest`. If it starts at infinity, `rest` is all of it."""

    start: float
    rest: Node

    @property
    def whole(self) -> Node:
        return self.rest + self.start if math.isfinite(self.start) else self.rest


@np.errstate(all="ignore")
def without_cancellation(tree: Node, name: str) -> Node:
    """Return a tree of the one variable `name` with the same values, but for rounding near 0."""
    splits: dict[Node, _Split] = {}
    for node in tree.program.nodes:
        if node.op is None:
            splits[node] = _Split(0.0, node) if node.names else _Split(float(node.value), ZERO)
            if not math.isfinite(splits[node].start):
                splits[node] = _Split(float(node.value), node)
            continue
        args = [splits[arg] for arg in node.args]
        start = (
            math.nan
            if node.op.opaque
            else float(node.op.call(*(np.float64(a.start) for a in args)))
        )
        found = _increment(node, start, args, name) if math.isfinite(start) else None
        if found is None and node.kind == "normal_quantile" and args[0].start == 1:
            found = _Split(start, -node.op(-args[0].rest))
        whole = node.op(*(arg.whole for arg in args))
        splits[node] = found or _Split(start if math.isinf(start) else 0.0, whole)
    return splits[tree].whole


def _increment(node: Node, start: float, args: list[_Split], name: str) -> _Split | None:
    assert node.op is not None
    (c, d), (c2, d2), kind = args[0], args[-1], node.kind
    if math.isinf(c) and len(args) == 1:
        if kind == "normal_cdf" and c > 0:
            return _Split(1.0, -node.op(-d))
        return _Split(start, -start * OPERATIONS["erfc"](start * d)) if kind == "erf" else None
    if kind in _ROUGH or not all(math.isfinite(arg.start) for arg in args):
        return None
    match kind:
        case "add" | "subtract":
            cancels = abs(start) <= 4 * _EPS * (abs(c) + abs(c2))
            return _Split(0.0 if cancels else start, node.op(d, d2))
        case "negative":
            return _Split(start, -d)
        case "multiply" | "square":
            return _Split(start, c * d2 + d * args[-1].whole)
        case "divide":
            return _Split(start, (d - start * d2) / args[1].whole)
        case "min" | "max":
            return _Split(start, node.op(d + (c - start), d2 + (c2 - start)))
        case "where":
            start = args[1 if node.args[0].evaluate({name: 1e-300}) else 2].start
            return _Split(
                start, where(args[0].whole, *(a.rest + (a.start - start) for a in args[1:]))
            )
        case "power" | "sqrt" if c > 0:
            power = args[1] if kind == "power" else _Split(0.5, ZERO)
            growth = power.whole * _log1p(d / c) + power.rest * math.log(c)
            return _Split(start, start * _expm1(growth))
        case "exp" if start:
            return _Split(start, start * _expm1(d))
        case "log":
            return _Split(start, _log1p(d / c))
    if len(args) > 1 or not (c or start):
        return None
    x = variable("#increment")
    slope = derivative(node.op(x), "#increment")
    if not np.isfinite(slope.evaluate({"#increment": c})):
        return None
    mean = sum((w * substitute(slope, {"#increment": c + t * d}) for t, w in _GAUSS), ZERO)
    short = less(absolute(d), _SHORT * min(abs(c) or 1.0, 1.0))
    return _Split(start, where(short, d * mean, node.op(args[0].whole) - start))
