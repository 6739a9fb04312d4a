"""Turn text into a tree of closures. Only the syntax named here can ever be evaluated."""

import ast
import functools
import itertools
import keyword
import re
import unicodedata
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from hjb._errors import InputError, suggest
from hjb._expressions.functions import FUNCTIONS, LAW_FUNCTIONS, Function

MAX_LENGTH = 10_000
MAX_DEPTH = 100

Node = Callable[[Mapping[str, Any]], Any]

_ARITHMETIC: dict[type, np.ufunc] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
}
_COMPARISONS: dict[type, np.ufunc] = {
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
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
    """A parsed expression.

    Attributes
    ----------
    names, laws : set of str
        The names that it uses as numbers, and as laws.
    switches : list of callables
        The expression is smooth wherever none of these changes sign.
    """

    def __init__(self, text: str) -> None:
        self.names: set[str] = set()
        self.laws: set[str] = set()
        self.switches: list[Node] = []
        self.evaluate = self._node(_syntax_tree(text), 0)

    def _node(self, node: ast.AST, depth: int) -> Node:
        if depth > MAX_DEPTH:
            raise ValueError(f"it is nested more than {MAX_DEPTH} deep. Name parts as parameters")
        inner = functools.partial(self._node, depth=depth + 1)
        match node:
            case ast.Constant(value=int() | float() as number):
                constant = np.float64(number)
                return lambda values: constant
            case ast.Name(id=name):
                self.names.add(name)
                return lambda values: values[name]
            case ast.UnaryOp(op=ast.UAdd(), operand=operand):
                return inner(operand)
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                return _apply(np.negative, [inner(operand)])
            case ast.BinOp(left=left, op=ast.Pow(), right=ast.Constant(value=2)):
                return _apply(np.square, [inner(left)])
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _ARITHMETIC:
                return _apply(_ARITHMETIC[type(op)], [inner(left), inner(right)])
            case ast.Compare(ops=ops) if all(type(op) in _COMPARISONS for op in ops):
                return self._comparison(ops, [inner(n) for n in (node.left, *node.comparators)])
            case ast.Call(func=ast.Name(id=name), args=args, keywords=[]):
                return self._call(name, args, inner)
        hint = _HINTS.get(type(getattr(node, "op", None))) or _HINTS.get(type(node))
        raise ValueError(hint or "only numbers, names, + - * / **, comparisons and calls may occur")

    def _comparison(self, ops: list[ast.cmpop], terms: list[Node]) -> Node:
        tests = [_COMPARISONS[type(op)] for op in ops]
        self.switches += [_apply(np.subtract, list(pair)) for pair in itertools.pairwise(terms)]

        def compare(values: Mapping[str, Any]) -> Any:
            result: Any = np.float64(1.0)
            sides = itertools.pairwise([term(values) for term in terms])
            for test, (a, b) in zip(tests, sides, strict=True):
                # A side that is not a number must not pass for "false".
                result = result * np.where(np.isnan(a) | np.isnan(b), np.nan, test(a, b))
            return result

        return compare

    def _call(self, name: str, args: list[ast.expr], inner: Callable[[ast.AST], Node]) -> Node:
        if name in LAW_FUNCTIONS:
            if not args or not isinstance(args[0], ast.Name):
                raise ValueError(f"the first argument of {name} must be the name of a law")
            law, function = args[0].id, LAW_FUNCTIONS[name]
            self.laws.add(law)
            _check_count(name, function, len(args) - 1, 1)
            terms = [inner(arg) for arg in args[1:]]
            return lambda values: values[law](function.call, *[term(values) for term in terms])
        if name not in FUNCTIONS:
            hint = suggest("log" if name == "ln" else name, [*FUNCTIONS, *LAW_FUNCTIONS])
            raise ValueError(f"'{name}' is not a function (a product needs '*'). {hint[:-1]}")
        _check_count(name, FUNCTIONS[name], len(args), 0)
        terms = [inner(arg) for arg in args]
        if name in ("min", "max", "clip"):
            pairs = itertools.combinations(terms, 2)
            self.switches += [_apply(np.subtract, list(pair)) for pair in pairs]
        elif name in ("abs", "sign"):
            self.switches += terms
        elif name in ("floor", "ceil"):
            self.switches.append(_apply(lambda x: np.sin(np.pi * x), terms))
        return _apply(FUNCTIONS[name].call, terms)


def _apply(function: Callable[..., Any], terms: list[Node]) -> Node:
    if len(terms) == 1:
        (only,) = terms
        return lambda values: function(only(values))
    if len(terms) == 2:
        first, second = terms
        return lambda values: function(first(values), second(values))
    return lambda values: function(*[term(values) for term in terms])


def _check_count(name: str, function: Function, count: int, extra: int) -> None:
    if not function.least <= count <= function.most:
        least, most = function.least + extra, function.most + extra
        wanted = str(least) if least == most else f"{least} to {most}"
        raise ValueError(f"{name} takes {wanted} argument(s), not {count + extra}")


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
