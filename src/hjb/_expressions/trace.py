"""Turn a NumPy function into a tree, by calling it on symbols that record what is done to them."""

import warnings
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from hjb._expressions import operations as ops
from hjb._expressions.functions import LAW_FUNCTIONS, interpolation, law_function, opaque
from hjb._expressions.tree import ONE, OPERATIONS, ZERO, Node, constant

#: What to write in place of a function that reduces an array.
_ELEMENTWISE = {
    "max": "np.maximum(a, b)",
    "min": "np.minimum(a, b)",
    "sum": "a + b",
    "prod": "a * b",
}
_REDUCTIONS = {"amax": "max", "amin": "min", "nanmax": "max", "nanmin": "min"}
_REDUCTIONS |= {
    name: name for name in (*_ELEMENTWISE, "mean", "median", "std", "cumsum", "any", "all")
}

#: Where a tree is compared with its function: both signs and many sizes, none of them round.
_CHECKS = np.concatenate([-np.geomspace(1.3e-3, 7.7e4, 12), np.geomspace(1.7e-6, 9.1e8, 35)])


class Untraceable(Exception):
    """The function did something to a symbol that no tree records.

    Attributes
    ----------
    advice : str
        If it reduced an array: what to write instead.
    """

    def __init__(self, reduction: str = "") -> None:
        instead = _ELEMENTWISE.get(reduction)
        self.advice = f"np.{reduction} combines all the points of an array." if reduction else ""
        self.advice += f" Write {instead} to combine two values at each point." if instead else ""


def as_node(value: Any) -> Node:
    """Return the tree of a symbol or of a number."""
    if isinstance(value, Symbol):
        return value.node
    if isinstance(value, complex) or np.ndim(value):
        raise Untraceable
    return constant(value)


def _exclusive(a: Node, b: Node) -> Node:
    return ops.not_equal(ops.truth(a), ops.truth(b))


_UFUNCS: dict[str, Callable[..., Node]] = {
    **OPERATIONS,
    **dict.fromkeys(["absolute", "fabs"], ops.absolute),
    **dict.fromkeys(["maximum", "fmax"], ops.maximum),
    **dict.fromkeys(["minimum", "fmin"], ops.minimum),
    **dict.fromkeys(["logical_and", "bitwise_and"], lambda a, b: ops.truth(a) * ops.truth(b)),
    **dict.fromkeys(
        ["logical_or", "bitwise_or"], lambda a, b: ops.maximum(ops.truth(a), ops.truth(b))
    ),
    **dict.fromkeys(["logical_not", "invert"], lambda a: ops.equal(a, 0)),
    **dict.fromkeys(["logical_xor", "bitwise_xor"], _exclusive),
    "float_power": OPERATIONS["power"],
    "positive": lambda a: a,
    "reciprocal": lambda a: 1 / a,
    "exp2": lambda a: constant(2) ** a,
    "hypot": lambda a, b: ops.sqrt(a**2 + b**2),
    "floor_divide": lambda a, b: ops.floor(a / b),
    "remainder": lambda a, b: a - b * ops.floor(a / b),
    "rint": lambda a: ops.floor(a + 0.5),
    "trunc": lambda a: ops.sign(a) * ops.floor(ops.absolute(a)),
    "heaviside": lambda a, b: ops.where(ops.equal(a, 0), b, ops.greater(a, 0)),
    "logaddexp": lambda a, b: (
        ops.maximum(a, b) + OPERATIONS["log1p"](ops.exp(-ops.absolute(a - b)))
    ),
    "expit": lambda a: 1 / (1 + ops.exp(-a)),
    "ndtr": OPERATIONS["normal_cdf"],
    "ndtri": OPERATIONS["normal_quantile"],
    "gammaln": OPERATIONS["lgamma"],
}


def _clip(a: Any, a_min: Any = None, a_max: Any = None, **named: Any) -> Node:
    lo, hi = named.pop("min", a_min), named.pop("max", a_max)
    if named:
        raise Untraceable
    node = as_node(a) if lo is None else ops.maximum(as_node(a), as_node(lo))
    return node if hi is None else ops.minimum(node, as_node(hi))


def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Node:
    node = as_node(default)
    for test, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        node = ops.where(as_node(test), as_node(choice), node)
    return node


def _interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None) -> Node:
    at, xp, fp = as_node(x), np.array(xp, dtype=float), np.array(fp, dtype=float)
    if not (np.diff(xp) > 0).all():
        raise Untraceable
    node = interpolation(xp, fp)(at)
    node = node if left is None else ops.where(ops.less(at, xp[0]), as_node(left), node)
    return node if right is None else ops.where(ops.greater(at, xp[-1]), as_node(right), node)


def _polyval(p: Any, x: Any) -> Node:
    node = ZERO
    for coefficient in p:
        node = node * as_node(x) + as_node(coefficient)
    return node


def _isclose(a: Any, b: Any, rtol: float = 1e-5, atol: float = 1e-8) -> Node:
    return ops.less_equal(
        ops.absolute(as_node(a) - as_node(b)), atol + rtol * ops.absolute(as_node(b))
    )


_FUNCTIONS: dict[str, Callable[..., Node]] = {
    "where": lambda test, yes, no: ops.where(as_node(test), as_node(yes), as_node(no)),
    "clip": _clip,
    "select": _select,
    "interp": _interp,
    "polyval": _polyval,
    "isclose": _isclose,
    "isin": lambda element, test_elements: ops.fold(
        ops.maximum, [ops.equal(as_node(element), float(x)) for x in np.ravel(test_elements)]
    ),
    "zeros_like": lambda a, dtype=None: ZERO,
    "ones_like": lambda a, dtype=None: ONE,
    "full_like": lambda a, fill_value, dtype=None: as_node(fill_value),
    "copy": as_node,
}


class Symbol(NDArrayOperatorsMixin):
    """Stands for an array. Whatever would look at its numbers raises `Untraceable`."""

    def __init__(self, node: Node) -> None:
        self.node = node

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        (target,) = options.pop("out", (None,))
        if method != "__call__" or options or ufunc.nout != 1:
            raise Untraceable
        known = _UFUNCS.get(ufunc.__name__) or opaque(ufunc.__name__, ufunc)
        result = Symbol(known(*map(as_node, inputs)))
        if isinstance(target, Symbol):  # as in `y += 1`
            target.node = result.node
        return result if target is None else target

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        if function.__name__ not in _FUNCTIONS:
            raise Untraceable(_REDUCTIONS.get(function.__name__, ""))
        return Symbol(_FUNCTIONS[function.__name__](*args, **options))

    def astype(self, dtype: Any) -> "Symbol":
        """Return itself, unless the conversion would round."""
        if np.dtype(dtype) != float and not ops.is_test(self.node):
            raise Untraceable
        return self

    def clip(self, min: Any = None, max: Any = None) -> "Symbol":
        """Return it within bounds."""
        return Symbol(_clip(self, min, max))

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        raise Untraceable(_REDUCTIONS.get(name, ""))

    def _refuse(self, *_: Any, **__: Any) -> Any:
        raise Untraceable

    __array__ = __bool__ = __float__ = __index__ = __len__ = __iter__ = __getitem__ = _refuse


class _TracedLaw:
    """Stands for a law, and records those of its functions that expressions have."""

    def __init__(self, law: Any) -> None:
        self._law = law

    def __getattr__(self, name: str) -> Any:
        if name not in LAW_FUNCTIONS:
            return getattr(self._law, name)
        return lambda *args, **named: Symbol(
            law_function(name, self._law, *map(as_node, (*args, *named.values())))
        )


def trace(
    function: Callable[[Mapping[str, Any]], Any],
    variables: Mapping[str, Node],
    fixed: Mapping[str, Any],
    laws: Collection[str],
    regimes: int,
) -> Node:
    """Return the tree of `function`, which takes the `variables` and the `fixed` values by name.

    Raises
    ------
    Untraceable
        Also if the tree and the function disagree at some points.
    """
    symbols = {name: Symbol(node) for name, node in variables.items()}
    standing = {name: _TracedLaw(value) if name in laws else value for name, value in fixed.items()}
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            tree = as_node(function({**standing, **symbols}))
            names = sorted({name for node in variables.values() for name in node.names})
            # The length of the checks is prime, so each stride takes them all in another order.
            every = np.arange(len(_CHECKS))
            at = {n: _CHECKS[every * (1 + 6 * k) % len(every)] for k, n in enumerate(names)}
            at["regime"] = every % regimes
            arrays = {name: node.evaluate(at) + 0 * _CHECKS for name, node in variables.items()}
            expected, found = np.asarray(function({**fixed, **arrays}), float), tree.evaluate(at)
            differs = np.abs(found - expected) > 1e-9 * np.abs(expected) + 1e-300
    except Untraceable:
        raise
    except Exception as error:
        raise Untraceable from error
    if (differs | (np.isnan(found) != np.isnan(expected))).any():
        raise Untraceable
    return tree
