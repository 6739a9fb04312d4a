"""Immutable expression trees, and their evaluation on numbers and on intervals.

Equal trees are one object, so a part that occurs twice is evaluated once, and `is` compares them.
"""

import weakref
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hjb._expressions.intervals import Bound, Interval


@dataclass(frozen=True, eq=False)
class Operation:
    """An element-wise function, with all that is known of it.

    Attributes
    ----------
    call, bound : callable
        Its value on arrays, and its bounds on intervals.
    slope : callable
        Takes a node of this operation and the derivatives of its arguments. Returns its derivative.
    switches : callable
        Takes the arguments of a node. Returns the `Switch`es at which it is not smooth.
    shortcut : callable
        Takes them too. Returns a simpler node of the same value, or None.
    opaque : bool
        Whether it is known only by its values. Its bounds are then estimates from samples.
    recipe : tuple, optional
        A function and its arguments that make it again, such as a law. A standard one has none.
    """

    name: str
    call: Callable[..., Any]
    bound: Bound
    slope: Callable[..., "Node"]
    switches: Callable[..., Sequence["Switch"]] = lambda *_: ()
    shortcut: Callable[..., "Node | None"] = lambda *_: None
    opaque: bool = False
    recipe: tuple[Callable[..., "Operation"], tuple[Any, ...]] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return self.recipe or (_standard, (self.name,))

    def __call__(self, *args: "Node | float") -> "Node":
        """Return the node that applies this operation, or its value if that is constant."""
        nodes = tuple([a if isinstance(a, Node) else constant(a) for a in args])
        if not any([node.names for node in nodes]):
            with np.errstate(all="ignore"):
                return constant(self.call(*[node.value for node in nodes]))
        return self.shortcut(*nodes) or _interned((self, nodes), self, nodes, None)


@dataclass(frozen=True, eq=False)
class Switch:
    """A tree is not smooth where `node` passes one of `levels`; None stands for whole numbers."""

    node: "Node"
    jumps: bool = False
    levels: Sequence[float] | None = (0.0,)


@dataclass(frozen=True, eq=False, slots=True, weakref_slot=True, repr=False)
class Node:
    """An operation on other nodes; or, if `op` is None, a number or the name of a variable.

    Attributes
    ----------
    names : frozenset of str
        The variables that it depends on. A node without any is a number.
    """

    op: Operation | None
    args: tuple["Node", ...]
    value: Any
    names: frozenset[str]
    _cache: dict[Any, Any] = field(default_factory=dict)

    def cached(self, key: Any, make: Callable[[], Any]) -> Any:
        """Return something derived from this node, which `make` computes on first use."""
        if key not in self._cache:
            self._cache[key] = make()
        return self._cache[key]

    @property
    def kind(self) -> str:
        """The name of the operation, or else ``"variable"`` or ``"number"``."""
        return self.op.name if self.op else "variable" if self.names else "number"

    @property
    def program(self) -> "Program":
        """The steps that evaluate it."""
        return self.cached("program", lambda: Program([self]))

    @property
    def opaque(self) -> bool:
        """Whether any part of it is known only by its values."""
        return any(node.op and node.op.opaque for node in self.program.nodes)

    def evaluate(self, values: Mapping[str, Any]) -> Any:
        """Return its value, not broadcast."""
        return self.program.evaluate(values)[0]

    def bound(self, values: Mapping[str, Any]) -> Interval:
        """Return bounds on it. A variable is given as an array, or as a tuple ``(lo, hi)``."""
        return self.program.bound(values)[0]

    def __reduce__(self) -> tuple[Any, ...]:
        return (
            (self.op, self.args)
            if self.op
            else (variable if self.names else constant, (self.value,))
        )

    def __repr__(self) -> str:
        if self.op is None:
            return self.value if self.names else repr(float(self.value))
        return f"{self.op.name}({', '.join(map(repr, self.args))})"

    def __neg__(self) -> "Node":
        return OPERATIONS["negative"](self)

    def __add__(self, other: "Node | float") -> "Node":
        return OPERATIONS["add"](self, other)

    def __radd__(self, other: float) -> "Node":
        return OPERATIONS["add"](other, self)

    def __sub__(self, other: "Node | float") -> "Node":
        return OPERATIONS["subtract"](self, other)

    def __rsub__(self, other: float) -> "Node":
        return OPERATIONS["subtract"](other, self)

    def __mul__(self, other: "Node | float") -> "Node":
        return OPERATIONS["multiply"](self, other)

    def __rmul__(self, other: float) -> "Node":
        return OPERATIONS["multiply"](other, self)

    def __truediv__(self, other: "Node | float") -> "Node":
        return OPERATIONS["divide"](self, other)

    def __rtruediv__(self, other: float) -> "Node":
        return OPERATIONS["divide"](other, self)

    def __pow__(self, other: "Node | float") -> "Node":
        return OPERATIONS["power"](self, other)


#: The standard operations by name. The module `operations` defines them.
OPERATIONS: dict[str, Operation] = {}

_NODES: "weakref.WeakValueDictionary[Any, Node]" = weakref.WeakValueDictionary()


def _standard(name: str) -> Operation:
    return OPERATIONS[name]


def _interned(key: Any, op: Operation | None, args: tuple[Node, ...], value: Any) -> Node:
    node = _NODES.get(key)
    if node is None:
        own = [value] if isinstance(value, str) else ()
        node = _NODES[key] = Node(op, args, value, frozenset(own).union(*[a.names for a in args]))
    return node


def constant(number: Any) -> Node:
    """Return the node of a number."""
    return _interned(float(number), None, (), np.float64(number) + 0.0)


def variable(name: str) -> Node:
    """Return the node of a variable."""
    return _interned(name, None, (), name)


ZERO, ONE = constant(0), constant(1)


def ordered(roots: Iterable[Node]) -> list[Node]:
    """Return each distinct node under `roots` once, after its arguments."""
    done: dict[Node, None] = {}
    stack = list(roots)[::-1]
    while stack:
        waiting = [arg for arg in stack[-1].args if arg not in done]
        if waiting:
            stack += waiting[::-1]
        else:
            done[stack.pop()] = None
    return list(done)


def rewrite(tree: Node, rule: Callable[[Node, list[Node]], Node | None]) -> Node:
    """Rebuild `tree` from its leaves. `rule` may replace a node, given its new arguments."""
    new: dict[Node, Node] = {}
    for node in tree.program.nodes:
        args = [new[arg] for arg in node.args]
        new[node] = rule(node, args) or (node.op(*args) if node.op else node)
    return new[tree]


def substitute(tree: Node, values: Mapping[str, Any]) -> Node:
    """Return `tree` with numbers or other trees in place of some variables."""
    if tree.names.isdisjoint(values):
        return tree

    def rule(node: Node, args: list[Node]) -> Node | None:
        if node.names.isdisjoint(values):
            return node
        if node.op:
            return None
        value = values[node.value]
        return value if isinstance(value, Node) else constant(value)

    return rewrite(tree, rule)


class Program:
    """Evaluates several trees together. Call it with NumPy's warnings off."""

    def __init__(self, roots: Sequence[Node]) -> None:
        self.nodes = ordered(roots)
        last = {arg: node for node in self.nodes for arg in node.args}
        slots: dict[Node, int] = {}
        self._start: list[Any] = []
        self._inputs: list[tuple[int, str]] = []
        self._steps: list[tuple[Operation, int, list[int]]] = []
        free: list[int] = []
        for node in self.nodes:
            # Results that are no longer needed give up their slots, and so their memory.
            free += [
                slots[a] for a in set(node.args) if a.op and last[a] is node and a not in roots
            ]
            slots[node] = free.pop() if free and node.op else len(self._start)
            if slots[node] == len(self._start):
                self._start.append(node.value)
            if node.op:
                self._steps.append((node.op, slots[node], [slots[arg] for arg in node.args]))
            elif node.names:
                self._inputs.append((slots[node], node.value))
        self._outputs = [slots[root] for root in roots]

    def evaluate(self, values: Mapping[str, Any]) -> list[Any]:
        """Return the value of each tree."""
        slots = self._start.copy()
        for slot, name in self._inputs:
            slots[slot] = values[name]
        for op, slot, args in self._steps:
            if len(args) == 2:
                slots[slot] = op.call(slots[args[0]], slots[args[1]])
            else:
                slots[slot] = op.call(*[slots[arg] for arg in args])
        return [slots[slot] for slot in self._outputs]

    def bound(self, values: Mapping[str, Any]) -> list[Interval]:
        """Return bounds on each tree, as for `Node.bound`."""
        slots = [(value, value) for value in self._start]
        for slot, name in self._inputs:
            given = values[name]
            if isinstance(given, tuple):
                slots[slot] = np.asarray(given[0], float), np.asarray(given[1], float)
            else:
                slots[slot] = (point := np.asarray(given)), point
        for op, slot, args in self._steps:
            parts = [slots[arg] for arg in args]
            if all([lo is hi for lo, hi in parts]):
                slots[slot] = (point := np.asarray(op.call(*[lo for lo, _ in parts]))), point
            else:
                slots[slot] = op.bound(*parts)
        return [slots[slot] for slot in self._outputs]
