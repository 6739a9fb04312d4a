"""The expressions and laws of a statement, in LaTeX.

An expression is typeset from its syntax and not from the solver's tree, which has the parameters'
values in it and has lost the order and the brackets that its author chose.
"""

import ast
import math
import re

GREEK = "alpha beta gamma delta epsilon eta theta kappa mu nu xi pi rho sigma tau phi psi omega"
SYMBOLS = {name: "\\" + name for name in GREEK.split()} | {
    "lam": r"\lambda",
    "inf": r"\infty",
    "size": "Y",
    "value": "V",
}
RELATIONS = {ast.Lt: "<", ast.LtE: r"\le", ast.Gt: ">", ast.GtE: r"\ge", ast.Eq: "="}
FUNCTIONS = {
    "sqrt": r"\sqrt{%s}",
    "abs": r"\left| %s \right|",
    "exp": r"\exp\left({%s}\right)",
    "log": r"\log\left(%s\right)",
    "min": r"\min\left(%s\right)",
    "max": r"\max\left(%s\right)",
    "mean": r"\mathbb{E}\left[%s\right]",
}
# How tightly each form binds. A part needs brackets inside a form that binds more tightly.
RELATION, SUM, PRODUCT, FRACTION, POWER, ATOM = range(6)


def latex(expression, within=RELATION):
    """Return a number or an expression, in brackets if a form of strength `within` needs them."""
    return _part(ast.parse(str(expression), mode="eval").body, within)


def term(coefficient, symbol=""):
    """Return ``coefficient * symbol`` with its sign in front, or nothing if that is 0."""
    if coefficient == 0:
        return ""
    text = latex(coefficient, SUM if not symbol else PRODUCT)
    if symbol:
        text = {"1": "", "-1": "-"}.get(text, _before(text, symbol)) + symbol
    return "- " + text[1:] if text.startswith("-") else "+ " + text


def total(terms):
    """Return the sum of some `term`s."""
    return " ".join(filter(None, terms)).removeprefix("+ ") or "0"


def interval(name, bounds):
    """Return the inequalities that keep `name` within its `bounds`."""
    lower, upper = (None if end in (-math.inf, math.inf) else latex(end) for end in bounds)
    if lower and upper:
        return rf"{lower} \le {latex(name)} \le {upper}"
    if lower or upper:
        return latex(name) + (rf" \ge {lower}" if lower else rf" \le {upper}")
    return rf"{latex(name)} \in \mathbb{{R}}"


def law(spec):
    """Return words for a law, with its parameters typeset."""
    match dict(spec):
        case {"law": "expon", **rest} if rest.keys() <= {"scale"}:
            return f"exponential, with the expectation ${latex(rest.get('scale', 1))}$"
        case {"law": "poisson", "mu": mean}:
            return f"Poisson, with the expectation ${latex(mean)}$"
        case {"law": name, **rest}:
            keywords = " and ".join(f"`{key}` $= {latex(value)}$" for key, value in rest.items())
            return f"of SciPy's law `{name}`, with {keywords}"
        case {"sum": parts}:
            return "the sum of independent amounts, one " + " and one ".join(map(law, parts))
    raise NotImplementedError(f"The gallery cannot typeset the law {spec}.")


def _name(name):
    if name in SYMBOLS or len(name) == 1:
        return SYMBOLS.get(name, name)
    if indexed := re.fullmatch(r"(\w+?)(?:_([a-z])|(\d))", name):
        return f"{_name(indexed[1])}_{{{indexed[2] or indexed[3]}}}"
    return rf"\text{{{name.replace('_', ' ')}}}"


def _before(first, second):
    """Return the first factor of a product, with a dot where words or digits would run together."""
    dot = re.search(r"\\text\{[^}]*\}$", first) or re.match(r"\\text|\\frac|\d", second)
    return first + (r" \cdot " if dot else r"\,")


def _part(node, within):
    text, strength = _form(node)
    return rf"\left({text}\right)" if strength < within else text


def _signed(node, within):
    """Return a part that follows an operator, where a minus sign needs brackets."""
    text = _part(node, within)
    return rf"\left({text}\right)" if text.startswith("-") else text


def _form(node):
    """Return the LaTeX of a node, and how tightly it binds."""
    match node:
        case ast.Constant(value=number):
            digits, _, power = f"{number:g}".partition("e")
            return (rf"{digits} \cdot 10^{{{int(power)}}}", PRODUCT) if power else (digits, ATOM)
        case ast.Name(id=name):
            return _name(name), ATOM
        case ast.UnaryOp(op=ast.USub(), operand=operand):
            return "-" + _signed(operand, PRODUCT), PRODUCT
        case ast.BinOp(left=left, op=ast.Add(), right=right):
            return f"{_part(left, SUM)} + {_signed(right, SUM)}", SUM
        case ast.BinOp(left=left, op=ast.Sub(), right=right):
            return f"{_part(left, SUM)} - {_signed(right, PRODUCT)}", SUM
        case ast.BinOp(left=left, op=ast.Mult(), right=right):
            first, second = _part(left, PRODUCT), _signed(right, PRODUCT)
            return _before(first, second) + second, PRODUCT
        case ast.BinOp(left=left, op=ast.Div(), right=right):
            above, below = _part(left, RELATION), _part(right, RELATION)
            if isinstance(left, ast.UnaryOp):
                return rf"-\frac{{{above[1:]}}}{{{below}}}", PRODUCT
            return rf"\frac{{{above}}}{{{below}}}", FRACTION
        case ast.BinOp(left=left, op=ast.Pow(), right=right):
            return f"{{{_part(left, ATOM)}}}^{{{_part(right, RELATION)}}}", POWER
        case ast.Compare(left=left, ops=[op], comparators=[right]):
            return f"{_part(left, SUM)} {RELATIONS[type(op)]} {_part(right, SUM)}", RELATION
        case ast.Call(func=ast.Name(id="limited_mean"), args=[claim, limit, order]):
            kept = rf"\min\left({_part(claim, SUM)}, {_part(limit, SUM)}\right)"
            power = _part(order, SUM)
            return FUNCTIONS["mean"] % (kept if power == "1" else f"{{{kept}}}^{{{power}}}"), ATOM
        case ast.Call(func=ast.Name(id=name), args=arguments):
            pattern = FUNCTIONS.get(name, _name(name) + r"\left(%s\right)")
            return pattern % ", ".join(_part(a, RELATION) for a in arguments), POWER
    raise NotImplementedError(f"The gallery cannot typeset {ast.unparse(node)}.")
