"""Penalties that outgrow the claims' tail only beyond where its probability underflows."""

import numpy as np

from hjb._errors import SolveError
from hjb._expressions import Node
from hjb._expressions.growth import Unknown, growth

from .tail import Tail

INFINITE = (
    "The expected penalty does not converge in the tail of the claims: the value is infinite."
)
_EXPONENTIAL = {"exp", "expm1", "cosh", "sinh", "power"}
_FAR = np.array([1e60, 1e90])  # typical claims, at which only the leading terms count


def require_convergence(tree: Node, name: str, tail: Tail, regime: int) -> None:
    """Refuse a penalty whose exponential growth along `name` is faster than the tail's decay.

    A power of `name` needs no such test, since it shows within the range of floating point.
    """
    law, other = tail.law, "deficit" if name == "before" else "before"
    exponential = any(node.kind in _EXPONENTIAL for node in tree.program.nodes)
    if not (exponential and name in tree.names and law.support[1] == np.inf):
        return
    try:
        found = growth(tree, name, {other: tail.scale / np.e, "regime": regime})
    except Unknown:
        return
    if not (found.sign and found.exponent and found.trend > 0):
        return
    order, rate = found.exponent[0]
    with np.errstate(all="ignore"):
        z = tail.scale * _FAR
        wins = (rate * z**order > -1.001 * law._log_pdf(z)).all()
    outgrows = (order, rate) > (1, law.mgf_limit) and law.mgf_limit < np.inf
    if wins or outgrows or law.tail_index < np.inf:
        raise SolveError(INFINITE)
