"""Jumps whose landings one control moves, tabled once for a range of its values.

A search tries many values at every node and step, and each would need a quadrature of its own.
Interpolating between tables instead costs one sparse product. Finer marches have more tables, so
that this error falls with the others.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

import grids
from hjb._solvers.control.jumps import JumpTerm, Leap
from hjb._solvers.control.ranges import Range
from hjb._solvers.control.rows import Block, Rows
from hjb._statements.control_terms import Decision

_DEGREE = 7


class _Blend(NamedTuple):
    """The arrival from `nodes`, as `weights` on `entries` of the tables. It is a matrix too."""

    jump: "SteeredJump"
    nodes: NDArray
    entries: NDArray
    weights: NDArray
    barred: bool = False
    crossed: str = ""

    def of(self, table: NDArray) -> NDArray:
        return np.einsum("i...,i...->...", self.weights, table[self.entries])

    def worth(self, v: NDArray) -> NDArray:
        return self.of(self.jump.worth(v))

    def __matmul__(self, v: NDArray) -> NDArray:
        result = np.zeros(len(v))
        result[self.nodes] = self.of(self.jump.elsewhere(v))
        return result

    def toarray(self) -> NDArray:
        where = np.tile(self.nodes, len(self.entries)), self.entries.ravel()
        picks = sparse.csr_array((self.weights.ravel(), where), self.jump.matrix.shape[::-1])
        return (picks @ self.jump.matrix).toarray()


class SteeredJump(JumpTerm):
    """A jump with `count` tables across the range of its control, crowded toward the bounds.

    Attributes
    ----------
    matrix : sparse array
        The weights on other nodes: a row for each table and node.
    usable : bool
        Whether every tabled value of the control is allowed.
    """

    def __init__(self, term: JumpTerm, control: Decision, count: int) -> None:
        super().__init__(term.jump, term.targets, {control.name}, term.points)
        mesh, every = self.targets.mesh, np.arange(self.targets.mesh.size)
        place = mesh.at(slice(None), 0.0)
        bounds, shares = Range(control, place), np.sin(np.linspace(0, np.pi / 2, count)) ** 2
        self._name, self._lo, self._span = control.name, bounds.lo, bounds.hi - bounds.lo
        self._interpolator = grids.Interpolator(shares, _DEGREE)
        parts, blocks, self.usable = [], [], True
        for share in shares:
            values = {**place, control.name: self._lo + share * self._span}
            found = super().leap(values, self.points).arrival
            self.usable &= not found.barred.any()
            away = found.weights * (found.columns != every)
            parts.append((found.paid, found.gone, (found.weights - away).sum(0), away.sum(0)))
            where = (
                np.tile(every, len(away)).astype(np.int32),
                found.columns.ravel().astype(np.int32),
            )
            blocks.append(sparse.csr_array((away.ravel(), where), (mesh.size, mesh.size)))
            blocks[-1].eliminate_zeros()
        self._paid, self._gone, self._stay, self._away = np.concatenate(parts, axis=1)
        self.matrix = sparse.vstack(blocks, format="csr")
        self._last = np.empty(0), np.empty(0), np.empty(0)

    def elsewhere(self, v: NDArray) -> NDArray:
        """Return `matrix` times `v`."""
        if not np.array_equal(v, self._last[0]):
            product = self.matrix @ v
            own = (self._stay.reshape(-1, len(v)) * v).ravel()
            self._last = v.copy(), product, product + own + self._paid
        return self._last[1]

    def worth(self, v: NDArray) -> NDArray:
        """Return the expected value on landing, for each table and node."""
        self.elsewhere(v)
        return self._last[2]

    def leap(self, values: Mapping[str, Any], points: int) -> Leap:
        """Return what the jump does from each of the broadcast `values`."""
        mesh = self.targets.mesh
        nodes = np.searchsorted(mesh.axes[0], values[mesh.process.names[0]])
        nodes = nodes + values["regime"] * mesh.per_regime
        share = (values[self._name] - self._lo[nodes]) / np.maximum(self._span[nodes], 1e-300)
        index, weights = self._interpolator.weights(np.nan_to_num(share))
        blend: Any = _Blend(self, nodes, index * mesh.size + nodes, weights)
        return Leap(blend)

    def assemble(
        self, values: Mapping[str, Any], arrival: Any, rows: Rows, nodes: NDArray
    ) -> tuple[NDArray, NDArray]:
        """Add the term to `rows`. Return its rate of moving, and where it is forbidden."""
        rate = self.checked_rate(values, nodes)
        gone, (total, scale) = arrival.of(self._gone), np.zeros((2, len(rows.kill)))
        total[nodes], scale[nodes] = arrival.of(self._away), rate
        rows.kill[nodes] += rate * gone
        rows.source[nodes] += rate * arrival.of(self._paid)
        rows.blocks.append(Block(arrival, total, scale))
        return rate * (np.abs(gone) + np.abs(total[nodes])), np.zeros(len(nodes), dtype=bool)


def tabled(term: JumpTerm, controls: tuple[Decision, ...], count: int) -> JumpTerm:
    """Return a `SteeredJump` for `term` if its worth is smooth in one bounded control."""
    jump, mesh = term.jump, term.targets.mesh
    (state,), place = mesh.process.states, mesh.at(slice(None), 0.0)
    (to,) = jump.to.values()
    control, *others = (c for c in controls if c.name in to.uses)
    if others or control.discrete or any("t" in bound.uses for bound in control.values):
        return term
    bounds = Range(control, place)
    if not np.isfinite(bounds.hi - bounds.lo).all():
        return term
    atoms = bool(len(jump.size.atoms[0]))
    capped = callable(to.spec) or bool(to.switches(**{**place, control.name: 1.0, "size": 1.0}))
    # A likely landing that crosses an end or a cap makes a cliff or a kink.
    ends = any(end.kind != "natural" for end in (state.lower, state.upper))
    if atoms + capped + ends > 1:
        return term
    steered = SteeredJump(term, control, count)
    return steered if steered.usable else term
