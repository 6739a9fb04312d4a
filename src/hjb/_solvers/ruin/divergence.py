"""Show from the model that an expected penalty diverges. Nothing else may call it infinite.

The penalty's leading term z^p log(z)^k exp(a z^q) is compared with the claims' tail. Against a
tail of index b, the expectation diverges if a > 0, or if (p, k) >= (b, 0).
"""

import math
from typing import Any

import numpy as np

from hjb._errors import SolveError
from hjb._expressions import Node, substitute, variable
from hjb._expressions.growth import Growth, Unknown, growth

from .tail import Tail

INFINITE = (
    "The expected penalty does not converge in the tail of the claims: the value is infinite."
)
UNSETTLED = (
    "The expected penalty is not known, and may be infinite: the share of the largest claims that "
    "can be followed has not begun to fall. Cap the penalty or the claims at a smaller amount."
)
OVERFLOW = (
    "The penalty exceeds 1e300 for claims that can occur, so its expectation cannot be computed, "
    "and may be infinite. Cap the penalty."
)
_EXPONENTIAL = {"exp", "expm1", "cosh", "sinh", "power"}
_FAR = np.array([1e60, 1e90])  # typical claims, at which only the leading terms count
_CANCELLED = np.array([1e4, 1e6])  # exponents that still leave ten digits when they cancel


def require_convergence(tree: Node, name: str, tail: Tail, regime: int) -> None:
    """Refuse a penalty that outgrows the tail's decay, when it is integrated along `name`."""
    law, other = tail.law, "deficit" if name == "before" else "before"
    exponential = any(node.kind in _EXPONENTIAL for node in tree.program.nodes)
    if law.support[1] < np.inf or not (exponential or law.tail_index < np.inf):
        return
    if _diverges(_growth(tree, name, {other: tail.scale / math.e, "regime": regime}), tail, 0):
        raise SolveError(INFINITE)
    if name == "before" and law.tail_index < np.inf:
        # Over all surpluses, a wedge of the plane adds one to the power.
        wedge = substitute(tree, {"deficit": variable("#slope") * variable("before")})
        if _diverges(_growth(wedge, name, {"#slope": (0.6, 0.7), "regime": regime}), tail, 1):
            raise SolveError(INFINITE)


def _growth(tree: Node, name: str, at: dict[str, Any]) -> Growth | None:
    try:
        return growth(tree, name, at)
    except Unknown:
        return None


def _diverges(found: Growth | None, tail: Tail, more: int) -> bool:
    """Tell whether a claim has no expectation of this order, raised by `more` powers."""
    law = tail.law
    if found is None or not found.sign:
        return False
    if not found.exponent:
        return (found.power + more, found.logs) >= (law.tail_index, 0)
    if found.trend <= 0:
        return False
    order, rate = found.exponent[0]
    with np.errstate(all="ignore"):
        z = tail.scale * _FAR
        wins = (rate * z**order > -1.001 * law._log_pdf(z)).all()
        if found.exponent == ((1, law.mgf_limit),) and found.logs >= 0:
            # The exponentials cancel, and what is left must fall faster than 1 / z.
            z = _CANCELLED / rate
            wins |= np.diff(rate * z + law._log_pdf(z) + (found.power + 1) * np.log(z))[0] > 0
    outgrows = (order, rate) > (1, law.mgf_limit) and law.mgf_limit < np.inf
    return bool(wins or outgrows or law.tail_index < np.inf)
