"""A function of a few decisions, as smooth pieces with the constraints that bound each.

Every kink or jump that a decision can cross is a test ``g >= 0``. Fixing the outcomes of the tests
leaves a smooth function f and constraints ``c = ±g >= 0``: a small nonlinear program.
"""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hjb._expressions import Node, Program, derivative, variable
from hjb._expressions import operations as ops
from hjb._expressions.tree import rewrite

_MOST_TESTS = 5  # the pieces double with each; further ones stay in f, and weaken its bounds


class Jet(NamedTuple):
    """Values (function, row), gradients (function, decision, row) and Hessians: f, then each c."""

    value: NDArray
    gradient: NDArray
    hessian: NDArray


class Pieces:
    """The pieces of `tree` in the decisions `names`.

    Attributes
    ----------
    outcomes : ndarray
        For each test and piece, 1 if it holds there and else 0.
    jumps : ndarray of bool
        The tests at which the function itself may jump. They hold at ``g = 0`` too.
    """

    def __init__(self, tree: Node, names: Sequence[str]) -> None:
        self.tree, self.names = tree, list(names)
        self._tests: dict[Node, bool] = {}
        smooth = rewrite(tree, self._opened)
        self.jumps = np.array(list(self._tests.values()), bool)
        count = len(self._tests)
        self.outcomes = np.array(list(itertools.product((0.0, 1.0), repeat=count))).T
        functions = [smooth, *(g * (2 * variable(f"#{j}") - 1) for j, g in enumerate(self._tests))]
        slopes = [derivative(f, name) for f in functions for name in names]
        bends = [derivative(slope, name) for slope in slopes for name in names]
        self._program = Program([*functions, *slopes, *bends])

    def _holds(self, g: Node, jumps: bool) -> Node:
        self._tests[g] = self._tests.get(g, False) or jumps
        return variable(f"#{list(self._tests).index(g)}")

    def _opened(self, node: Node, args: list[Node]) -> Node | None:
        """Return a node with a variable for the outcome of its test."""
        if all(arg.names.isdisjoint(self.names) for arg in args) or len(self._tests) >= _MOST_TESTS:
            return None
        a, b = args[0], args[-1]
        match node.kind:
            case "max" | "min":
                return ops.where(
                    self._holds(a - b, False), *((a, b) if node.kind == "max" else (b, a))
                )
            case "abs":
                return ops.where(self._holds(a, False), a, -a)
            case "sign":
                return self._holds(a, True) - self._holds(-a, True)
            case "greater_equal" | "less":
                holds = self._holds(a - b, True)
                return 1 - holds if node.kind == "less" else holds
            case "less_equal" | "greater":
                holds = self._holds(b - a, True)
                return 1 - holds if node.kind == "greater" else holds
            case "equal" | "not_equal":
                holds = self._holds(a - b, True) * self._holds(b - a, True)
                return holds if node.kind == "equal" else 1 - holds
        return None

    def _arguments(self, at: Mapping[str, Any], outcomes: NDArray, u: Any) -> dict[str, Any]:
        tests = {f"#{j}": outcome for j, outcome in enumerate(outcomes)}
        return {**at, **tests, **dict(zip(self.names, u, strict=True))}

    def _jet(self, parts: Sequence[Any], rows: int) -> Jet:
        flat, count, k = np.empty((len(parts), rows)), 1 + len(self.jumps), len(self.names)
        for row, part in zip(flat, parts, strict=True):
            row[:] = part
        slopes, bends = flat[count : count * (1 + k)], flat[count * (1 + k) :]
        return Jet(flat[:count], slopes.reshape(count, k, rows), bends.reshape(count, k, k, rows))

    def at(self, at: Mapping[str, Any], outcomes: NDArray, u: NDArray) -> Jet:
        """Return the jet at the points `u` (decision, row)."""
        return self._jet(self._program.evaluate(self._arguments(at, outcomes, u)), u.shape[1])

    def over(
        self, at: Mapping[str, Any], outcomes: NDArray, lo: NDArray, hi: NDArray
    ) -> tuple[Jet, Jet]:
        """Return lower and upper bounds on the jet over some boxes."""
        found = self._program.bound(self._arguments(at, outcomes, zip(lo, hi, strict=True)))
        least, most = zip(*found, strict=True)
        return self._jet(least, lo.shape[1]), self._jet(most, lo.shape[1])

    def height(self, at: Mapping[str, Any], u: NDArray) -> NDArray:
        """Return the function itself, with minus infinity where it is not a number."""
        found = self.tree.evaluate({**at, **dict(zip(self.names, u, strict=True))})
        return np.fmax(found, np.full(u.shape[1], -np.inf))
