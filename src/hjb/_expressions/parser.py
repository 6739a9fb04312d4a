"""Turn text into a tree. Only the syntax named here can ever be evaluated."""

import ast
import functools
import itertools
import keyword
import math
import re
import unicodedata
import warnings
from collections.abc import Callable

import numpy as np

from hjb._errors import InputError, suggest
from hjb._expressions import operations as ops
from hjb._expressions.calculus import rounding
from hjb._expressions.functions import LAW_FUNCTIONS, opaque
from hjb._expressions.tree import OPERATIONS, ZERO, Node, constant, variable

MAX_LENGTH = 10_000
MAX_DEPTH = 100

CONSTANTS = {"pi": math.pi, "e": math.e, "inf": math.inf}

_UNARY = """exp expm1 log log1p log2 log10 sqrt cbrt abs sign floor ceil sin cos tan sinh cosh tanh
erf erfc erfcx gamma lgamma normal_cdf normal_quantile"""
_MOST_TERMS = 500  # of min and max: a date for each trading day of a year, and to spare

#: Everything that an expression may call on numbers, with its least and its most arguments.
FUNCTIONS: dict[str, tuple[Callable[..., Node], int, int]] = {
    **{name: (OPERATIONS[name], 1, 1) for name in _UNARY.split()},
    **{
        prefix + name: (OPERATIONS["arc" + name], 1, 1)
        for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")
        for prefix in ("a", "arc")
    },
    "min": (lambda *terms: ops.fold(ops.minimum, terms), 2, _MOST_TERMS),
    "max": (lambda *terms: ops.fold(ops.maximum, terms), 2, _MOST_TERMS),
    "clip": (lambda x, lo, hi: ops.minimum(ops.maximum(x, lo), hi), 3, 3),
    "where": (ops.where, 3, 3),
}
#: These hold the place of a law's functions until a `Coefficient` binds the law.
UNBOUND_LAW = {name: opaque(name, np.asarray) for name in LAW_FUNCTIONS}

_ARITHMETIC: dict[type, str] = {
    ast.Add: "add",
    ast.Sub: "subtract",
    ast.Mult: "multiply",
    ast.Div: "divide",
    ast.Pow: "power",
}


def _equal(a: Node, b: Node) -> Node:
    """Return ``a == b``. A wave misses 0 by the rounding of its phase, and not of its value."""
    waves = any(node.kind in ("sin", "cos") for node in a.program.nodes)
    return ops.vanishes(a, 4 * rounding(a)) if waves and b is ZERO else ops.equal(a, b)


_COMPARISONS: dict[type, Callable[[Node, Node], Node]] = {
    ast.Lt: ops.less,
    ast.LtE: ops.less_equal,
    ast.Gt: ops.greater,
    ast.GtE: ops.greater_equal,
    ast.Eq: _equal,
    ast.NotEq: ops.not_equal,
}
_HINTS: dict[type, str] = {
    ast.BitXor: "'^' is not a power here. Write '**', as in x**2",
    ast.IfExp: "write where(condition, a, b) instead of 'if'",
    ast.BoolOp: "multiply comparisons for 'and', and take their max for 'or'",
    ast.BitAnd: "multiply comparisons for 'and'",
    ast.Attribute: "names have no dots. Write exp(x), not np.exp(x)",
    ast.Tuple: "a comma is out of place. Decimals take a point, as in 0.5",
}
# Text pasted from a paper or a word processor.
_TYPOGRAPHY = str.maketrans({"−": "-", "–": "-", "×": "*", "·": "*", "≤": "<=", "≥": ">="})


class Expression:
    """A parsed expression, in which parameters and laws are still names.

    Attributes
    ----------
    tree : Node
    names, laws : set of str
        The names that it uses as numbers, and as laws.
    """

    def __init__(self, text: str) -> None:
        self.names: set[str] = set()
        self.laws: set[str] = set()
        self.tree = self._node(_syntax_tree(text), 0)

    def _node(self, node: ast.AST, depth: int) -> Node:
        if depth > MAX_DEPTH:
            raise ValueError(f"it is nested more than {MAX_DEPTH} deep. Name parts as parameters")
        inner = functools.partial(self._node, depth=depth + 1)
        match node:
            case ast.Constant(value=int() | float() as number):
                return constant(number)
            case ast.Name(id=name):
                self.names.add(name)
                return variable(name)
            case ast.UnaryOp(op=ast.UAdd(), operand=operand):
                return inner(operand)
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                return -inner(operand)
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _ARITHMETIC:
                return OPERATIONS[_ARITHMETIC[type(op)]](inner(left), inner(right))
            case ast.Compare(ops=tests) if all(type(test) in _COMPARISONS for test in tests):
                sides = itertools.pairwise([inner(n) for n in (node.left, *node.comparators)])
                parts = [_COMPARISONS[type(t)](*pair) for t, pair in zip(tests, sides, strict=True)]
                return ops.fold(OPERATIONS["multiply"], parts)
            case ast.Call(func=ast.Name(id=name), args=args, keywords=[]):
                return self._call(name, args, inner)
        hint = _HINTS.get(type(getattr(node, "op", None))) or _HINTS.get(type(node))
        raise ValueError(hint or "only numbers, names, + - * / **, comparisons and calls may occur")

    def _call(self, name: str, args: list[ast.expr], inner: Callable[[ast.AST], Node]) -> Node:
        if name in LAW_FUNCTIONS:
            if not args or not isinstance(args[0], ast.Name):
                raise ValueError(f"the first argument of {name} must be the name of a law")
            self.laws.add(args[0].id)
            _check_count(name, len(args), *(count + 1 for count in LAW_FUNCTIONS[name]))
            return UNBOUND_LAW[name](variable(args[0].id), *map(inner, args[1:]))
        if name == "derivative":
            if len(args) != 1 or not isinstance(args[0], ast.Name):
                raise ValueError("derivative takes the name of one state, as in derivative(x)")
            self.names.add(slope_of(args[0].id))
            return variable(slope_of(args[0].id))
        if name not in FUNCTIONS:
            hint = suggest("log" if name == "ln" else name, [*FUNCTIONS, *LAW_FUNCTIONS])
            raise ValueError(f"'{name}' is not a function (a product needs '*'). {hint[:-1]}")
        make, least, most = FUNCTIONS[name]
        _check_count(name, len(args), least, most)
        return make(*map(inner, args))


def slope_of(state: str) -> str:
    """Return the name of the variable that ``derivative(state)`` stands for."""
    return f"derivative({state})"


def _check_count(name: str, count: int, least: int, most: int) -> None:
    if not least <= count <= most:
        wanted = str(least) if least == most else f"{least} to {most}"
        raise ValueError(f"{name} takes {wanted} argument(s), not {count}")


def _syntax_tree(text: str) -> ast.expr:
    if len(text) > MAX_LENGTH:
        raise ValueError(f"it is longer than {MAX_LENGTH} characters. Name parts as parameters")
    if re.search("[⁰¹²³⁴⁵⁶⁷⁸⁹]", text):
        raise ValueError("write powers with '**', as in x**2")
    clean = " ".join(unicodedata.normalize("NFKC", text).translate(_TYPOGRAPHY).split())
    if "#" in clean:
        raise ValueError("'#' cannot occur. Put comments outside the quotes")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return ast.parse(clean, mode="eval").body
    except (RecursionError, MemoryError):
        raise ValueError(f"it is nested more than {MAX_DEPTH} deep") from None
    except SyntaxError as error:
        for word in re.findall(r"\w+", clean):
            if keyword.iskeyword(word):
                instead = "lam or λ" if word == "lambda" else f"{word}_"
                raise ValueError(f"'{word}' cannot be a name. Use {instead}") from None
        raise ValueError(f"{error.msg}. Check the brackets, and write products with '*'") from None


_cached = functools.lru_cache(maxsize=1024)(Expression)


def parse(text: str, key: str) -> Expression:
    """Parse `text`, or raise an `InputError` that names `key`."""
    try:
        return _cached(text)
    except (ValueError, OverflowError) as error:
        shown = text if len(text) <= 80 else text[:77] + "..."
        raise InputError(f"{key}: cannot read {shown!r}: {error}.") from None
