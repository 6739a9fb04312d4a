"""One state far toward an end, while the other states stay near given points.

Noise takes a state to any point, and keeps it near there for any finite time, with a positive
chance (Stroock and Varadhan's support theorem). So a mean over a finite time is infinite if it is
so with the other states held. That uses up the part of this state's noise that it shares with them.
"""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from hjb._expressions import Coefficient, Node, substitute
from hjb._expressions import operations as ops
from hjb._expressions.growth import Growth
from hjb._solvers.control.infinity.far_field import Controls, FarField
from hjb._statements.process import Coordinate, Process

#: A state is held this many times further out than it starts, or nearer to a finite end. The
#: exponential of that still fits in floating point.
_FAR = 300.0


class Section(FarField):
    """The end `field`, with other states `held` and only the `share` of its variance left.

    `exits` are the keys and the payoffs of the ends beside which a state is held.
    """

    def __init__(
        self,
        field: FarField,
        held: Mapping[str, float],
        share: float,
        exits: tuple[tuple[str, Node], ...] = (),
    ) -> None:
        super().__init__(field.problem, field.axis, field.side, field.start)
        self.held, self.exits, self._share = held, exits, share

    def tree(self, part: Coefficient | Node, controls: Controls, regime: int) -> Node:
        """Return a coefficient in terms of z, at the held states."""
        return substitute(super().tree(part, controls, regime), self.held)

    def motion(self, controls: Controls, regime: int) -> tuple[Growth, Growth]:
        """Return the drift of z, and the variance rate that is its own."""
        drift, variance = super().motion(controls, regime)
        return drift, variance * self._share


def sections(field: FarField) -> Iterator[Section]:
    """Yield the end with the noisy other states held at the start, or one of them toward an end."""
    process, terms = field.problem.process, field.problem.terms
    others = [state for state in process.states if state is not field.state]
    moving = {field.state.name, *terms.decision_names}
    if any(moving & (state.drift.uses | state.volatility.uses) for state in others):
        return
    noisy = [state for state in others if _noise(field, state, field.start[state.name]) > 0]
    if not noisy or not (share := _own_share(process, field.axis)):
        return
    held = {state.name: field.start[state.name] for state in noisy}
    yield Section(field, held, share)
    for state in noisy:
        start = held[state.name]
        length = abs(start) + _noise(field, state, start) * math.sqrt(min(terms.horizon, 1))
        for side, end, edge in ((-1, state.lower, state.lo), (1, state.upper, state.hi)):
            finite = math.isfinite(edge)
            point = edge + (start - edge) / _FAR if finite else start + side * _FAR * length
            exits: tuple[tuple[str, Node], ...] = ()
            if finite and end.kind == "value" and end.data and _noise(field, state, edge) > 0:
                exits = ((end.key, substitute(end.data.tree, {state.name: edge})),)
            if _noise(field, state, point) > 0:
                yield Section(field, {**held, state.name: point}, share, exits)


def _noise(field: FarField, state: Coordinate, point: float) -> float:
    """Return the least volatility of another state on its way from the start to `point`."""
    way = tuple(sorted((field.start[state.name], point)))
    at = {**field.ranges, "regime": np.array(field.regimes), state.name: way}
    return float(np.min(ops.absolute(state.volatility.tree).bound(at)[0]))


def _own_share(process: Process, axis: int) -> float:
    """Return the variance of one noise given the others, or 0 unless all are free of each other."""
    matrix = np.eye(len(process.states))
    for (i, j), rho in process.correlation.items():
        if rho.uses:
            return 0.0
        matrix[i, j] = matrix[j, i] = rho.tree.value
    free = np.linalg.eigvalsh(matrix)[0] > 1e-12
    return 1 / float(np.linalg.inv(matrix)[axis, axis]) if free else 0.0
