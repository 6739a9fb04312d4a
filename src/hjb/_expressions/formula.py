"""A traced function that no longer needs the code that it came from."""

import inspect
from collections.abc import Sequence
from typing import Any

import numpy as np

from hjb._expressions.trace import Symbol, as_node
from hjb._expressions.tree import Node, Operation, constant, substitute, variable

Step = str | float | tuple[Operation, list[int]]
"""A variable, a number, or an operation on the results of earlier steps."""


class Formula:
    """A function of the arguments `names`, which computes `tree`. It is plain data."""

    def __init__(self, tree: Node, names: Sequence[str]) -> None:
        self.tree, self.names = tree, sorted(names)
        kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
        self.__signature__ = inspect.Signature([inspect.Parameter(n, kind) for n in self.names])

    def __call__(self, /, **values: Any) -> Any:
        """Return its value on arrays, or its tree on symbols."""
        if any(isinstance(value, Symbol) for value in values.values()):
            return Symbol(substitute(self.tree, {n: as_node(v) for n, v in values.items()}))
        result = self.tree.evaluate(values)
        if len(self.tree.names) == len(self.names):
            return result
        return np.broadcast_arrays(result, *values.values())[0].copy()

    def steps(self) -> list[Step]:
        """Return the tree as a flat list, which can be stored however deep the tree is."""
        places = {node: place for place, node in enumerate(self.tree.program.nodes)}
        return [(n.op, [places[a] for a in n.args]) if n.op else n.value for n in places]

    def __reduce__(self) -> tuple[Any, ...]:
        return _from_steps, (self.steps(), self.names)

    def __repr__(self) -> str:
        return f"<traced function of {', '.join(self.names)}>"


def _from_steps(steps: Sequence[Step], names: Sequence[str]) -> Formula:
    nodes: list[Node] = []
    for step in steps:
        if isinstance(step, tuple):
            nodes.append(step[0](*[nodes[place] for place in step[1]]))
        else:
            nodes.append(variable(step) if isinstance(step, str) else constant(step))
    return Formula(nodes[-1], names)
