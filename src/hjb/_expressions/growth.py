"""The leading term of a tree as one variable z grows without bound (Hardy's orders of infinity).

A `Growth` stands for ``c exp(a z**p) z**power log(z)**logs``. The factor c is known to an interval,
which holds other variables' ranges and bounded oscillation. Where that interval holds 0, as after a
cancellation, the sign is unknown and the order is only an upper bound.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hjb._expressions import intervals
from hjb._expressions import operations as ops
from hjb._expressions.calculus import degree, polynomial
from hjb._expressions.tree import Node

_SAME = 1e-12  # exponents that are closer differ by rounding
_MOST_DEGREE = 8
_SOME = 1e-300, math.inf  # a positive factor of unknown size


@dataclass(frozen=True)
class Growth:
    """A factor between `lo` and `hi`, times an order. `exponent` lists (p, a), highest p first."""

    lo: float
    hi: float
    power: float = 0.0
    logs: float = 0.0
    exponent: tuple[tuple[float, float], ...] = ()

    @property
    def sign(self) -> int:
        """The sign that the tree has in the end, or 0 if that is not known."""
        return int(self.lo > 0) - int(self.hi < 0)

    @property
    def trend(self) -> int:
        """1 if the order tends to infinity, -1 if it tends to 0, and else 0."""
        parts = [*(a for _, a in self.exponent), self.power, self.logs]
        return next((1 if part > 0 else -1 for part in parts if abs(part) > _SAME), 0)

    @property
    def order(self) -> "Growth":
        """The order alone, with a factor of 1."""
        return replace(self, lo=1.0, hi=1.0)

    @property
    def limit(self) -> tuple[float, float]:
        """Bounds on its values far out."""
        if self.trend <= 0:
            return (self.lo, self.hi) if self.trend == 0 else (0.0, 0.0)
        return (math.inf if self.sign > 0 else -math.inf), (
            -math.inf if self.sign < 0 else math.inf
        )

    def compare(self, other: "Growth") -> int:
        """Return 1 if its order is the higher, -1 if it is the lower, and else 0."""
        if NOTHING in (self, other):
            return (self != NOTHING) - (other != NOTHING)
        return (self.order * other.order**-1).trend

    def __neg__(self) -> "Growth":
        return replace(self, lo=-self.hi, hi=-self.lo)

    def __add__(self, other: "Growth") -> "Growth":
        if higher := self.compare(other):
            return self if higher > 0 else other
        lo, hi = self.lo + other.lo, self.hi + other.hi
        # What cancels to rounding has no sign.
        noise = 1e-14 * min(abs(self.lo), abs(self.hi))
        return replace(self, lo=lo * (not 0 < lo < noise), hi=hi * (not -noise < hi < 0))

    def __sub__(self, other: "Growth") -> "Growth":
        return self + -other

    def __mul__(self, other: "Growth | float") -> "Growth":
        other = other if isinstance(other, Growth) else number(other)
        if NOTHING in (self, other):
            return NOTHING
        products = [
            a * b if a and b else 0.0 for a in (self.lo, self.hi) for b in (other.lo, other.hi)
        ]
        rates = dict(self.exponent)
        for p, a in other.exponent:
            total = rates.get(p, 0.0) + a
            rates[p] = total if abs(total) > _SAME * abs(a) else 0.0
        exponent = tuple(sorted(((p, a) for p, a in rates.items() if a), reverse=True))
        return Growth(
            min(products), max(products), self.power + other.power, self.logs + other.logs, exponent
        )

    def __pow__(self, p: float) -> "Growth":
        if p < 0 and not self.sign:
            raise Unknown
        with np.errstate(all="ignore"):
            lo, hi = intervals.power(
                (np.float64(self.lo), np.float64(self.hi)), (q := np.float64(p), q)
            )
        if np.isnan(lo):
            raise Unknown
        return Growth(
            float(lo),
            float(hi),
            self.power * p,
            self.logs * p,
            tuple((q, a * p) for q, a in self.exponent),
        )


class Unknown(Exception):
    """The leading term cannot be told, as for an opaque function."""


NOTHING = Growth(0.0, 0.0, -math.inf)


def number(lo: float, hi: float | None = None) -> Growth:
    """Return the growth of a constant, or of anything that stays between two."""
    hi = lo if hi is None else hi
    if math.isnan(lo) or math.isnan(hi):
        raise Unknown
    return Growth(float(lo), float(hi)) if lo or hi else NOTHING


@np.errstate(all="ignore")
def growth(tree: Node, name: str, at: Mapping[str, Any] | None = None) -> Growth:
    """Return the leading term as `name` tends to plus infinity, or raise `Unknown`.

    `at` gives each other variable as a number or as a pair of bounds. For another limit, first
    substitute ``-z``, or ``end + 1/z``.
    """
    return _Reader(name, at or {}).read(tree)


class _Reader:
    def __init__(self, name: str, at: Mapping[str, Any]) -> None:
        self.name, self.at = name, at
        self._known: dict[Node, Growth] = {}

    def read(self, node: Node) -> Growth:
        if node not in self._known:
            self._known[node] = self._read(node)
        return self._known[node]

    def _coefficients(self, node: Node) -> list[Growth]:
        return [self.read(part) for part in polynomial(node, self.name)]

    def _final(self, node: Node) -> Node:
        """Return `node` with each choice that settles far out replaced by its outcome."""
        if self.name not in node.names or node.op is None:
            return node
        a, b = node.args[0], node.args[-1]
        if node.kind in ("max", "min") and (sign := self.read(a - b).sign):
            return self._final(a if (sign > 0) == (node.kind == "max") else b)
        if node.kind == "abs" and (sign := self.read(a).sign):
            return self._final(a if sign > 0 else -a)
        if node.op in ops.COMPARISONS and (sign := self.read(a - b).sign):
            return node.op(sign, 0)
        return node.op(*map(self._final, node.args))

    def _read(self, node: Node) -> Growth:
        if self.name not in node.names:
            return number(*map(float, node.bound(self.at)))
        if node.op is None:
            return Growth(1.0, 1.0, 1.0)
        if node.op.opaque:
            raise Unknown
        if (final := self._final(node)) is not node:
            return self.read(final)
        parts = [self.read(arg) for arg in node.args]
        a, b = parts[0], parts[-1]
        match node.kind:
            case "add" | "subtract":
                total = a + b if node.kind == "add" else a - b
                if not total.sign and degree(node, [self.name]) <= _MOST_DEGREE:
                    terms = (
                        c * Growth(1.0, 1.0, k) for k, c in enumerate(self._coefficients(node))
                    )
                    return sum(terms, NOTHING)
                return total
            case "negative":
                return -a
            case "multiply":
                return a * b
            case "divide":
                return a * b**-1
            case "square" | "sqrt":
                return a ** (2 if node.kind == "square" else 0.5)
            case "power" if self.name not in node.args[1].names and b.lo == b.hi:
                return a**b.lo
            case "power":
                return self.read(ops.exp(node.args[1] * ops.log(node.args[0])))
            case "exp":
                return self._exponential(node.args[0])
            case "abs" | "max" | "min" | "where" | "pick":
                return _either(node, parts)
        return self._function(node, parts)

    def _exponential(self, u: Node) -> Growth:
        if u.kind in ("add", "subtract", "negative"):
            first = number(1) if u.kind == "negative" else self._exponential(u.args[0])
            return first * self._exponential(u.args[-1]) ** (1 if u.kind == "add" else -1)
        inner = self.read(u)
        if inner.trend <= 0:
            return number(*np.maximum(np.exp(inner.limit), _SOME[0]))
        if inner.exponent and inner.sign < 0:
            return Growth(0.0, 1.0, exponent=((math.inf, -1.0),))
        if inner.lo != inner.hi or not inner.sign or inner.exponent:
            raise Unknown
        if degree(u, [self.name]) <= _MOST_DEGREE:
            first, *rest = self._coefficients(u)
            if all(c.lo == c.hi for c in rest):
                exponent = tuple((float(k), c.lo) for k, c in enumerate(rest, 1) if c.lo)[::-1]
                lo, hi = np.maximum(np.exp(first.limit), _SOME[0]).tolist()
                return Growth(lo, hi, exponent=exponent)
        if (inner.power, inner.logs) == (0, 1):
            return Growth(*_SOME, inner.lo)
        if inner.logs:
            raise Unknown
        return Growth(*_SOME, exponent=((inner.power, inner.lo),))

    def _function(self, node: Node, parts: list[Growth]) -> Growth:
        assert node.op is not None
        a, u = parts[0], node.args[0]
        endless = a.trend > 0 and a.sign != 0
        if node.kind in ("log", "log2", "log10") and a.trend and a.sign > 0:
            base = float(node.op.call(math.e))
            if a.exponent:
                return Growth(1.0, 1.0, a.exponent[0][0]) * (a.exponent[0][1] * base)
            if not a.power:
                raise Unknown
            return Growth(1.0, 1.0, 0.0, 1.0) * (a.power * base)
        if endless and node.kind in ("log1p", "arcsinh", "arccosh"):
            return self.read(ops.log(a.sign * u)) * a.sign
        if endless and node.kind in ("cosh", "sinh", "expm1"):
            other = 1.0 if node.kind == "expm1" else ops.exp(-u) * (-1) ** (node.kind == "cosh")
            return self.read(ops.exp(u) - other) * (1.0 if node.kind == "expm1" else 0.5)
        if a.trend > 0 and node.kind in ("floor", "ceil"):
            return a
        if node.kind == "cbrt" and a.sign:
            return (a * a.sign) ** (1 / 3) * a.sign
        if a.trend < 0 and node.kind in ("sin", "tan", "sinh", "tanh", "expm1", "log1p", "arctan"):
            return a
        if node.kind in ("sin", "cos") and a.trend > 0:
            return number(-1, 1)
        if node.op in ops.COMPARISONS:
            return number(0, 1)
        lo, hi = node.op.bound(*(tuple(map(np.float64, part.limit)) for part in parts))
        if not np.isfinite(lo - hi):
            raise Unknown
        return Growth(float(lo), float(hi))


def _either(node: Node, parts: list[Growth]) -> Growth:
    """Return the growth of a choice that does not settle, or whose outcome is not known."""
    if node.kind == "abs":
        return replace(parts[0], lo=0.0, hi=max(-parts[0].lo, parts[0].hi))
    if node.kind in ("where", "pick"):
        if parts[0].lo == parts[0].hi:
            return (
                parts[1 + int(parts[0].lo)] if node.kind == "pick" else parts[2 - int(parts[0].lo)]
            )
        parts = parts[1:]
    top = sum(parts, NOTHING)
    ends = [(p.lo, p.hi) if p.compare(top) == 0 else (0.0, 0.0) for p in parts]
    lows, highs = zip(*ends, strict=True)
    return replace(
        top,
        lo=(max if node.kind == "max" else min)(lows),
        hi=(min if node.kind == "min" else max)(highs),
    )
