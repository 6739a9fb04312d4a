"""The standard operations: the value, the bounds, the derivative and the switches of each."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from hjb._expressions import intervals
from hjb._expressions.intervals import Bound, Interval, even, monotone
from hjb._expressions.tree import ONE, OPERATIONS, ZERO, Node, Operation, Switch, constant

_ROOT_PI = math.sqrt(math.pi)


def _define(name: str, *parts: Any, **more: Any) -> Operation:
    OPERATIONS[name] = Operation(name, *parts, **more)
    return OPERATIONS[name]


def _unary(
    name: str,
    call: Callable[[Any], Any],
    derivative: Callable[[Node, Node], Node | float],
    bound: Bound | None = None,
    singular: Sequence[float] = (),
) -> Operation:
    """Define a function from its `derivative`, which takes the argument and the result."""
    return _define(
        name,
        call,
        bound or monotone(call),
        lambda node, da: derivative(node.args[0], node) * da,
        lambda a: [Switch(a, False, singular)] if singular else [],
    )


def _special(name: str, *first: int) -> Callable[[Any], Any]:
    def call(x: Any) -> Any:
        import scipy.special  # slow to import, and seldom needed

        return getattr(scipy.special, name)(*first, x)

    return call


def _zero(*_: Any) -> Any:
    return ZERO.value


def _unbounded_where(crossed: Any) -> Interval:
    size = np.where(crossed, np.inf, 0.0)
    return -size, size


def jump_marker(name: str, crosses: Callable[[Interval], Any]) -> Operation:
    """Return the derivative of a jump: 0 at every point, and unbounded on an interval across it.

    With it, the mean value theorem holds for the bounds on any derivative.
    """
    return Operation(
        name, _zero, lambda a: _unbounded_where(crosses(a) & (a[0] < a[1])), lambda node, _: node
    )


_AT_ZERO = jump_marker("jump", lambda a: (a[0] <= 0) & (a[1] >= 0))
OPERATIONS[_AT_ZERO.name] = _AT_ZERO
_AT_WHOLE = jump_marker("jumps", lambda a: np.floor(a[1]) >= a[0])

negative = _define(
    "negative",
    np.negative,
    intervals.negative,
    lambda _, da: -da,
    shortcut=lambda a: a.args[0] if a.kind == "negative" else None,
)
_define(
    "add",
    np.add,
    intervals.add,
    lambda _, da, db: da + db,
    shortcut=lambda a, b: b if a is ZERO else a if b is ZERO else None,
)
_define(
    "subtract",
    np.subtract,
    intervals.subtract,
    lambda _, da, db: da - db,
    shortcut=lambda a, b: ZERO if a is b else a if b is ZERO else -b if a is ZERO else None,
)


def _simple_product(a: Node, b: Node) -> Node | None:
    if a is ZERO or b is ZERO:
        return ZERO
    return b if a is ONE else a if b is ONE else square(a) if a is b else None


_define(
    "multiply",
    np.multiply,
    intervals.multiply,
    lambda node, da, db: da * node.args[1] + node.args[0] * db,
    shortcut=_simple_product,
)
_define(
    "divide",
    np.divide,
    intervals.divide,
    lambda node, da, db: _over(da, node.args[1]) - _over(node.args[0] * db, square(node.args[1])),
    lambda _, b: [Switch(b, True)],
    lambda a, b: a if b is ONE or a is ZERO else None,
)


def _over(a: Node, b: Node) -> Node:
    return ZERO if a is ZERO else a / b


def _power_slope(node: Node, da: Node, db: Node) -> Node:
    a, b = node.args
    if a is ZERO:
        return _AT_ZERO(b)
    along_base = ZERO if da is ZERO else b * a ** (b - 1) * da
    return along_base if db is ZERO else along_base + node * log(a) * db


def _power_switches(a: Node, b: Node) -> list[Switch]:
    polynomial = not b.names and b.value >= 0 and float(b.value).is_integer()
    return [] if polynomial else [Switch(a, bool(b.names or b.value < 0))]


def _simple_power(a: Node, b: Node) -> Node | None:
    return ONE if b is ZERO else a if b is ONE else square(a) if b is _TWO else None


_TWO = constant(2)
_define("power", np.power, intervals.power, _power_slope, _power_switches, _simple_power)
square: Operation = _unary("square", np.square, lambda a, _: 2 * a, even(np.square))


def _comparison(test: np.ufunc) -> Operation:
    def call(a: Any, b: Any) -> Any:
        # A side that is not a number must not pass for "false".
        return np.where(np.isnan(a) | np.isnan(b), np.nan, holds(a, b))

    def holds(a: Any, b: Any) -> Any:
        if test not in (np.equal, np.not_equal):
            return test(a, b)
        return intervals.meet((a, a), (b, b)) == (test is np.equal)

    return _define(
        test.__name__,
        call,
        intervals.comparison(test),
        lambda node, *_: _AT_ZERO(node.args[0] - node.args[1]),
        lambda a, b: [Switch(a - b, True)],
    )


less, less_equal, greater, greater_equal, equal, not_equal = COMPARISONS = tuple(
    map(_comparison, (np.less, np.less_equal, np.greater, np.greater_equal, np.equal, np.not_equal))
)


#: Whether the first argument is 0 to within the second, which bounds its rounding.
vanishes = _define(
    "vanishes",
    lambda a, noise: np.where(np.isnan(a), np.nan, np.abs(a) <= noise),
    lambda a, noise: (
        np.zeros(np.broadcast(a[0], noise[0]).shape),
        1.0 * ~((a[0] > noise[1]) | (a[1] < -noise[1])),
    ),
    lambda node, *_: _AT_ZERO(node.args[0]),
    lambda a, _: [Switch(a, True)],
)


def truth(test: Node) -> Node:
    """Return a node that is 1 where `test` is not 0, and else 0."""
    return test if is_test(test) else not_equal(test, ZERO)


def is_test(node: Node) -> bool:
    """Return whether a node can only be 0 or 1."""
    joined = node.kind in ("multiply", "max", "min") and all(map(is_test, node.args))
    return node.op in COMPARISONS or joined


def _simple_choice(test: Node, yes: Node, no: Node) -> Node | None:
    if not test.names:
        return yes if test.value else no
    if yes is no:
        return yes
    return None if is_test(test) else where(truth(test), yes, no)


where: Operation = _define(
    "where",
    lambda test, yes, no: np.where(test != 0, yes, no),
    intervals.where,
    # The derivative of a test is 0, or else marks a jump.
    lambda node, marker, dy, dn: where(node.args[0], dy, dn) + marker,
    shortcut=_simple_choice,
)


def _extreme(name: str, call: np.ufunc, first: Operation) -> Operation:
    return _define(
        name,
        call,
        lambda a, b: (call(a[0], b[0]), call(a[1], b[1])),
        lambda node, da, db: where(first(*node.args), da, db),
        lambda a, b: [] if is_test(a) and is_test(b) else [Switch(a - b)],
        lambda a, b: a if a is b else None,
    )


minimum, maximum = _extreme("min", np.minimum, less_equal), _extreme("max", np.maximum, greater)
absolute = _unary("abs", np.abs, lambda a, _: sign(a), intervals.absolute, (0.0,))


def _staircase(call: np.ufunc, marker: Operation, levels: Sequence[float] | None) -> Operation:
    return _define(
        call.__name__,
        call,
        monotone(call),
        lambda node, _: marker(node.args[0]),
        lambda a: [Switch(a, True, levels)],
    )


sign: Operation = _staircase(np.sign, _AT_ZERO, (0.0,))
floor, ceil = _staircase(np.floor, _AT_WHOLE, None), _staircase(np.ceil, _AT_WHOLE, None)

exp = _unary("exp", np.exp, lambda _, f: f)
_unary("expm1", np.expm1, lambda a, _: exp(a))
log = _unary("log", np.log, lambda a, _: 1 / a, monotone(np.log, 0), (0.0,))
_unary("log1p", np.log1p, lambda a, _: 1 / (1 + a), monotone(np.log1p, -1), (-1.0,))
_unary("log2", np.log2, lambda a, _: 1 / math.log(2) / a, monotone(np.log2, 0), (0.0,))
_unary("log10", np.log10, lambda a, _: 1 / math.log(10) / a, monotone(np.log10, 0), (0.0,))
sqrt = _unary("sqrt", np.sqrt, lambda a, _: 0.5 * a**-0.5, monotone(np.sqrt, 0), (0.0,))
_unary("cbrt", np.cbrt, lambda _, f: 1 / (3 * square(f)), singular=(0.0,))

sin = _unary("sin", np.sin, lambda a, _: cos(a), intervals.wave(np.sin, math.pi / 2))
cos: Operation = _unary("cos", np.cos, lambda a, _: -sin(a), intervals.wave(np.cos, 0.0))
_define(
    "tan",
    np.tan,
    intervals.tangent,
    lambda node, da: (1 + square(node)) * da,
    lambda a: [Switch(a / math.pi - 0.5, True, None)],
)
sinh = _unary("sinh", np.sinh, lambda a, _: cosh(a))
cosh: Operation = _unary("cosh", np.cosh, lambda a, _: sinh(a), even(np.cosh))
_unary("tanh", np.tanh, lambda _, f: 1 - square(f))
_UNIT = (-1.0, 1.0)
_unary("arcsin", np.arcsin, lambda a, _: (1 - a**2) ** -0.5, monotone(np.arcsin, *_UNIT), _UNIT)
_unary("arccos", np.arccos, lambda a, _: -((1 - a**2) ** -0.5), monotone(np.arccos, *_UNIT), _UNIT)
_unary("arctan", np.arctan, lambda a, _: 1 / (1 + a**2))
_unary("arcsinh", np.arcsinh, lambda a, _: (1 + a**2) ** -0.5)
_unary("arccosh", np.arccosh, lambda a, _: (a**2 - 1) ** -0.5, monotone(np.arccosh, 1), (1.0,))
_unary("arctanh", np.arctanh, lambda a, _: 1 / (1 - a**2), monotone(np.arctanh, *_UNIT), _UNIT)

_unary("erf", _special("erf"), lambda a, _: 2 / _ROOT_PI * exp(-(a**2)))
_unary("erfc", _special("erfc"), lambda a, _: -2 / _ROOT_PI * exp(-(a**2)))
_unary("erfcx", _special("erfcx"), lambda a, f: 2 * a * f - 2 / _ROOT_PI)
_unary("normal_cdf", _special("ndtr"), lambda a, _: exp(-0.5 * a**2) / math.sqrt(2 * math.pi))
_unary(
    "normal_quantile",
    _special("ndtri"),
    lambda _, f: math.sqrt(2 * math.pi) * exp(0.5 * f**2),
    monotone(_special("ndtri"), 0, 1),
    (0.0, 1.0),
)


@functools.cache
def _polygamma(order: int) -> Operation:
    call = _special("polygamma", order)
    bound = intervals.gamma_like(call, False)
    return _unary(f"polygamma{order}", call, lambda a, _: _polygamma(order + 1)(a), bound)


def _gamma(name: str, call: Callable[[Any], Any], slope: Callable[[Node, Node], Node]) -> None:
    _unary(name, call, slope, intervals.gamma_like(call, True), (0.0,))


_gamma("gamma", _special("gamma"), lambda a, f: f * _polygamma(0)(a))
_gamma("lgamma", _special("gammaln"), lambda a, _: _polygamma(0)(a))


def _pick(index: Any, *choices: Any) -> Any:
    if not any(map(np.ndim, choices)):
        return np.array(choices)[np.asarray(index, dtype=int)]
    return np.select([index == k for k in range(len(choices))], np.broadcast_arrays(*choices))


def _pick_bound(index: Interval, *choices: Interval) -> Interval:
    open_ = [(index[0] <= k) & (k <= index[1]) for k in range(len(choices))]
    pairs = zip(open_, choices, strict=True)
    return intervals.hull(*(np.where(ok, end, np.nan) for ok, ends in pairs for end in ends))


def _simple_pick(index: Node, *choices: Node) -> Node | None:
    if not index.names:
        return choices[int(index.value)]
    return choices[0] if len(set(choices)) == 1 else None


#: Takes an index, such as the regime, and the nodes to choose from.
pick: Operation = _define(
    "pick",
    _pick,
    _pick_bound,
    lambda node, _, *slopes: pick(node.args[0], *slopes),
    shortcut=_simple_pick,
)


def fold(pair: Operation, terms: Sequence[Node]) -> Node:
    """Join `terms` by an associative operation, in a tree of the least depth."""
    half = len(terms) // 2
    return pair(fold(pair, terms[:half]), fold(pair, terms[half:])) if half else terms[0]
