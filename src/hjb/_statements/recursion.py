"""``value`` and ``derivative(x)`` in a coefficient.

Each is a *tangent*: a decision that nobody chooses, since the solver sets it to the value, or to
its slope, at which Newton's method linearises the equation. Whatever reads a policy, such as the
simulator, then finds it beside the controls. A survey of the coefficients takes the guess for it.
"""

import inspect
from collections.abc import Collection, Sequence
from typing import Any

from hjb._expressions import ZERO, Coefficient, calculus, derivative, parse, substitute
from hjb._expressions.parser import slope_of

VALUE = "value"


def built_ins(spec: Any, key: str, states: Sequence[str], taken: Collection[str]) -> list[str]:
    """Return the built-in variables that `spec` names, unless the user's own names hide them."""
    named: Collection[str] = ()
    if isinstance(spec, str):
        named = parse(spec, key).names
    elif callable(spec):
        try:
            arguments = inspect.signature(spec).parameters.values()
        except (TypeError, ValueError):
            return []
        plain = (a for a in arguments if a.kind not in (a.VAR_KEYWORD, a.VAR_POSITIONAL))
        named = [a.name for a in plain if a.default is a.empty]
        named = [*named, *map(slope_of, states if "derivative" in named else ())]
    offered = [VALUE] * (VALUE not in taken)
    offered += map(slope_of, states if "derivative" not in taken else ())
    return [name for name in offered if name in named]


def without_linear_value(
    running: Coefficient, discount: Coefficient, states: Sequence[str]
) -> tuple[Coefficient, Coefficient]:
    """Return both with the terms ``c * value`` of `running` moved into `discount`, as ``-c``."""
    if callable(running.spec) or callable(discount.spec):
        return running, discount  # a function is traced afresh for each solve
    parts = calculus.terms(running.tree, [VALUE])
    linear = all(calculus.degree(part, [VALUE]) == 1 for part in parts)
    if not linear or any(slope_of(name) in part.names for part in parts for name in states):
        return running, discount
    return (
        Coefficient.of(substitute(running.tree, {VALUE: ZERO}), running.key),
        Coefficient.of(discount.tree - derivative(running.tree, VALUE), discount.key),
    )
