"""Boundaries that are no ends of the box: each is a condition that holds outside the domain.

A condition is read as a *level*: a continuous function that is positive outside and negative
inside. The level of ``a > b`` is ``a - b``, that of "or" is the larger of two levels, and that of
"and" is the smaller (Osher and Sethian). A test of the time alone switches a level on or off.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

from hjb._errors import InputError
from hjb._expressions import ONE, ZERO, Coefficient, Node, constant
from hjb._expressions import operations as ops


@dataclass(frozen=True)
class Edge:
    """Where `outside` begins to hold, the process ends and is paid `value`, or is pushed back.

    `push` has a coefficient for each state that it moves, and `payoff` is paid for each unit of it.
    """

    key: str
    outside: Coefficient
    value: Coefficient | None = None
    push: Mapping[str, Coefficient] = field(default_factory=dict)
    payoff: Coefficient | None = None

    @property
    def level(self) -> Node:
        """A continuous function that is positive outside."""
        return _level(self.outside.tree, self.outside.key)

    @property
    def paid(self) -> Coefficient:
        """The `value`, or else the `payoff`."""
        found = self.value or self.payoff
        assert found is not None
        return found

    @property
    def coefficients(self) -> list[Coefficient]:
        """Everything that it is stated with."""
        return [self.outside, self.paid, *self.push.values()]


def outward_push(edge: Edge) -> InputError:
    """Return the error for a push that does not lower the level."""
    return InputError(f"{edge.key}.push does not lead back into the domain. Turn it inward.")


def _is_timed(test: Node) -> bool:
    return test.names == {"t"} and ops.is_test(test)


def _level(test: Node, key: str) -> Node:
    match test.kind, test.args:
        case "number", _:
            return constant(1 if test.value else -1)
        case _ if _is_timed(test):
            return ops.where(test, 1.0, -1.0)
        case "min" | "multiply", (a, b) if _is_timed(a) or _is_timed(b):
            when, other = (a, b) if _is_timed(a) else (b, a)
            return ops.where(when, _level(other, key), -1.0)
        case "greater" | "greater_equal", (a, b):
            return a - b
        case "less" | "less_equal", (a, b):
            return b - a
        case "max" | "add", (a, b):
            return ops.maximum(_level(a, key), _level(b, key))
        case "min" | "multiply", (a, b):
            return ops.minimum(_level(a, key), _level(b, key))
        case "equal" | "not_equal", (a, b) if b is ZERO:
            return _level(a, key) if test.kind == "not_equal" else -_level(a, key)
        case "subtract", (a, b) if a is ONE and ops.is_test(b):
            return -_level(b, key)
        case "where", (a, b, c) if b is ONE and c is ZERO:
            return _level(a, key)
    raise InputError(
        f"{key} must be an inequality, such as \"x + y < 0\". Multiply inequalities for 'and', and "
        "take their max for 'or'. A function may use only NumPy's operations."
    )
