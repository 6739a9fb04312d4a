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

from grids import Block, Operator
from hjb._expressions import Coefficient, switches
from hjb._numerics.polynomials import barycentric, lagrange
from hjb._solvers.control.discrete.jumps.term import JumpTerm, Transition
from hjb._solvers.control.maximise.ranges import Range
from hjb._solvers.control.methods.horizon.stack import Stack
from hjb._statements.control_terms import Decision
from hjb._statements.regimes import MAX_REGIMES

_DEGREE = 7  # of the interpolation between tables
_BATCH = 600  # rows tabled at once


class _Blend(NamedTuple):
    """The arrival from `nodes`, as `weights` on `entries` of the tables. It is a matrix too."""

    jump: "SteeredJump"
    nodes: NDArray
    entries: NDArray
    weights: NDArray
    barred: bool = False
    crossed: str = ""

    @property
    def size(self) -> int:
        """The number of weights, by which the work of a product is counted."""
        return self.weights.size

    def of(self, table: NDArray) -> NDArray:
        return np.einsum("i...,i...->...", self.weights, table[self.entries])

    def worth(self, v: NDArray) -> NDArray:
        moved = self.jump.searched.times(v, self.entries, self.weights)
        return self.of(moved + self.jump.staying(v))

    def __matmul__(self, v: NDArray) -> NDArray:
        result = np.zeros(len(v))
        stack = self.jump.searched if self.jump.searched.holds(v) else self.jump.chosen
        result[self.nodes] = self.of(stack.times(v, self.entries, self.weights))
        return result

    def tocsr(self) -> sparse.csr_array:
        where = np.tile(self.nodes, len(self.entries)), self.entries.ravel()
        matrix = self.jump.chosen.matrix
        picks = sparse.csr_array((self.weights.ravel(), where), matrix.shape[::-1])
        return picks @ matrix

    def toarray(self) -> NDArray:
        return self.tocsr().toarray()


class SteeredJump(JumpTerm):
    """A jump with `count` tables across the range of its control, crowded toward the bounds.

    Attributes
    ----------
    searched, chosen : Stack
        Each table's weights on other nodes: for searches, and for the controls in use.
    usable : bool
        Whether every tabled value of the control is allowed.
    """

    def __init__(self, term: JumpTerm, control: Decision, count: int) -> None:
        super().__init__(term.jump, term.targets, {control.name}, term.points)
        mesh, every = self.targets.mesh, np.arange(self.targets.mesh.size)
        place = mesh.at(slice(None), 0.0)
        bounds, shares = Range(control, place), np.sin(np.linspace(0, np.pi / 2, count)) ** 2
        self._name, self._lo, self._span = control.name, bounds.lo, bounds.hi - bounds.lo
        self._shares, self._stencil = shares, np.arange(_DEGREE + 1)
        self._around = shares[np.arange(count - _DEGREE)[:, None] + self._stencil]
        self._barycentric = barycentric(self._around)
        parts, blocks, self.usable = [], [], True
        for some in np.array_split(shares, min(1 + count * mesh.size // _BATCH, count)):
            values = {**place, control.name: self._lo + some[:, None] * self._span}
            found = super().transition(values, self.points).arrival
            self.usable &= not found.barred.any()
            away = found.weights * (found.columns != every)
            parts.append((found.paid, found.gone, (found.weights - away).sum(0), away.sum(0)))
            blocks.append(_matrix(found.columns, away))
        totals = np.concatenate(parts, axis=1).reshape(4, -1)
        self._paid, self._gone, self._stay, self._away = totals
        matrix = sparse.vstack(blocks, format="csr")
        self.searched, self.chosen = Stack(matrix, True), Stack(matrix, False)

    def staying(self, v: NDArray) -> NDArray:
        """Return for each entry the part of its worth that no other node has a share in."""
        return (self._stay.reshape(-1, len(v)) * v).ravel() + self._paid

    def transition(self, values: Mapping[str, Any], points: int) -> Transition:
        """Return what the jump does from each of the broadcast `values`."""
        mesh = self.targets.mesh
        nodes = np.searchsorted(mesh.axes[0], values[mesh.process.names[0]])
        nodes = nodes + values["regime"] * mesh.per_layer
        share = (values[self._name] - self._lo[nodes]) / np.maximum(self._span[nodes], 1e-300)
        first, weights = self._weights(np.fmin(np.fmax(share, 0.0), 1.0))
        entries = np.add.outer(self._stencil * mesh.size, first * mesh.size + nodes)
        blend: Any = _Blend(self, nodes, entries, weights)
        return Transition(blend)

    def fixed(self, values: Mapping[str, Any]) -> Transition:
        """Blend the tables afresh, which costs no quadrature and suits any set of nodes."""
        return self.transition(values, self.points)

    def _weights(self, share: NDArray) -> tuple[NDArray, NDArray]:
        """Return the first table of each stencil, and the weights that interpolate."""
        half = (_DEGREE + 1) // 2
        first = self._shares[half:-half].searchsorted(share, "right")
        weights = lagrange(self._around[first], share, self._barycentric[first])
        return first, np.moveaxis(weights, -1, 0)

    def assemble(
        self, values: Mapping[str, Any], arrival: Any, rows: Operator, nodes: NDArray
    ) -> tuple[NDArray, NDArray]:
        """Add the term to `rows`. Return its rate of moving, and where it is forbidden."""
        rate = self.checked_rate(values, nodes)
        for stack in (self.searched, self.chosen):
            stack.expect(arrival.entries, arrival.weights)
        gone, (total, scale) = arrival.of(self._gone), np.zeros((2, len(rows.kill)))
        total[nodes], scale[nodes] = arrival.of(self._away), rate
        rows.kill[nodes] += rate * gone
        rows.source[nodes] += rate * arrival.of(self._paid)
        rows.blocks.append(Block(arrival, total, scale))
        return rate * (np.abs(gone) + np.abs(total[nodes])), np.zeros(len(nodes), dtype=bool)


def _matrix(columns: NDArray, weights: NDArray) -> sparse.csr_array:
    """Return the rows of some tables from their weights (outcome, table, node)."""
    _, tables, size = columns.shape
    # Adding up in a full array is faster than sorting each row.
    starts = size * np.arange(tables * size + 1)
    places = columns + starts[:-1].reshape(tables, size)
    full = np.bincount(places.ravel(), weights.ravel(), starts[-1])
    (used,) = (full != 0).nonzero()
    where = (index.astype(np.int32) for index in (used % size, used.searchsorted(starts)))
    return sparse.csr_array((full[used], *where), (tables * size, size))


def tabled(term: JumpTerm, controls: tuple[Decision, ...], count: int) -> JumpTerm:
    """Return a `SteeredJump` for `term` if its worth is smooth in one bounded control."""
    jump, mesh = term.jump, term.targets.mesh
    (state,), place = mesh.process.states, mesh.at(slice(None), 0.0)
    if isinstance(jump.next, Coefficient) or mesh.shape[0] > MAX_REGIMES:
        return term
    (to,) = jump.to.values()
    control, *others = (c for c in controls if c.name in to.uses)
    if others or control.discrete or any("t" in bound.uses for bound in control.values):
        return term
    bounds = Range(control, place)
    if not np.isfinite(bounds.hi - bounds.lo).all():
        return term
    atoms = bool(len(jump.size.atoms[0]))
    capped = to.tree.opaque or bool(switches(to.tree))
    # A likely landing that crosses an end or a cap makes a cliff or a kink.
    ends = any(end.kind != "natural" for end in (state.lower, state.upper))
    if atoms + capped + ends > 1:
        return term
    steered = SteeredJump(term, control, count)
    return steered if steered.usable else term
