"""Write a kernel in terms of the lag x - s, which is exact however small it is.

That also reveals a convolution, in an expression or a traced function alike.
"""

from hjb._expressions import Node, degree, derivative, substitute, switches, variable
from hjb._expressions.tree import rewrite

_LAG = variable("lag")


def with_lags(tree: Node, x: float) -> Node:
    """Return `tree` with its differences of x and s as lags. `x` is any point of the domain."""
    return tree.cached(("lags", x), lambda: _rewritten(tree, x)) if "s" in tree.names else tree


def _rewritten(tree: Node, x: float) -> Node:
    new = rewrite(tree, _as_lag)
    # In exp(s - x)/sqrt(x**2 - s**2) the singular part still feels the rounding of s.
    diagonal = {"x": x, "s": x, "lag": 0.0}
    sides = (s.node for s in switches(new) if s.node.names >= {"x", "s"} and not s.node.opaque)
    return tree if any(side.evaluate(diagonal) == 0 for side in sides) else new


def _as_lag(node: Node, args: list[Node]) -> Node | None:
    if node.names != {"x", "s"} or degree(node, node.names) != 1:
        return None
    along_x, along_s = derivative(node, "x"), derivative(node, "s")
    if along_x.names or along_s.names or along_x.value != -along_s.value:
        return None
    return along_x * _LAG + substitute(node, {"x": 0.0, "s": 0.0})
