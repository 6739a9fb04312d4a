"""Jumps whose size is capped by a control, as under excess-of-loss reinsurance.

If the landing is ``F(x, min(Z, r))``, and ``g(z)`` is the worth of landing at ``F(x, z)``, then

    E g(min(Z, r)) = g(z0) + integral from z0 to r of g'(z) P(Z > z) dz.

With g linear between the sizes of a table, each cell adds its rise in g times the mean of P(Z > z),
which is a difference of limited means. So one cumulative sum gives the expectation at every cap,
for a density and a file of claims alike. It serves only the search: the equations keep their
quadrature. The incumbent cap joins the table, so the first-order condition there is exact.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hjb._budget import spend
from hjb._expressions import ZERO, Coefficient, Node, degree, derivative, substitute, variable
from hjb._expressions.tree import rewrite
from hjb._solvers.control.discrete.jumps.arrival import Targets
from hjb._solvers.control.discrete.jumps.term import ExpectedChange, JumpTerm, Transition
from hjb._solvers.control.equation.landings import size_onto, sizes_onto
from hjb._solvers.control.equation.size_rule import size_rule
from hjb._statements.process import Event

#: Sizes in the table, for each Gauss point of the equations' own quadrature: across the law's bulk,
#: down its tail, and on the way to an end of the domain.
_IN_BULK, _IN_TAIL, _TOWARD_END = 3, 2, 1
_BULK, _RAREST = 0.05, 1e-60  # the chances of a larger size, where the tail starts and ends
_BESIDE = 1e-14  # relative: how far to each side of a step in g the table has a size
_THIN = 1e-7  # relative: across a thinner cell, limited means differ mostly by rounding
_SCANNED = 3  # every third size is offered to a scan
_CALL_WORK, _SIZE_WORK = 250.0, 0.25


class Cap(NamedTuple):
    """The tree of the `cap` on a jump's size, and that of the `landing` without it."""

    cap: Node
    landing: Node


def find_cap(jump: Event, controls: set[str]) -> Cap | None:
    """Return the cap, if the size and the controls move the landing only by ``min(size, cap)``."""
    size, retained = variable("size"), variable("#retained")
    if len(jump.to) != 1 or jump.rate.uses & controls or np.isinf(jump.size.support[0]):
        return None
    if isinstance(jump.next, Coefficient):
        return None
    (to,) = jump.to.values()
    for node in (node for node in to.tree.program.nodes if node.names & controls):
        if node.kind == "min" and size in node.args:
            cap, stand_in = node.args[node.args[0] is size], retained
        elif node.kind == "max" and ZERO in node.args:
            ceded = node.args[node.args[0] is ZERO]
            if ceded.kind != "subtract" or ceded.args[0] is not size:
                continue
            cap, stand_in = ceded.args[1], size - retained  # max(Z - r, 0) = Z - min(Z, r)
        else:
            continue
        freed = _replaced(to.tree, node, stand_in)
        cancels = degree(freed, ["size"]) <= 1 and derivative(freed, "size") is ZERO
        if cancels and "size" not in cap.names and freed.names.isdisjoint(controls):
            return Cap(cap, substitute(substitute(freed, {"size": 0.0}), {"#retained": size}))
    return None


def _replaced(tree: Node, old: Node, new: Node) -> Node:
    return rewrite(tree, lambda node, _: new if node is old else None)


class _Table(NamedTuple):
    """Arrays over (size, node): the `sizes`, the law's limited means and tail, and the landings."""

    sizes: NDArray
    means: NDArray
    tails: NDArray
    transition: Transition


class CappedJump(JumpTerm):
    """A jump of one state, with a `Cap`."""

    def __init__(
        self, jump: Event, targets: Targets, controls: set[str], points: int, cap: Cap
    ) -> None:
        super().__init__(jump, targets, controls, points)
        self.cap, (self._name,), self.costly = cap, jump.to, False
        self._table: _Table | None = None
        self._exits = np.empty((0, 0))

    def expected(self, v: NDArray, own: NDArray, values: Mapping[str, Any]) -> ExpectedChange:
        """Return the expected change of `v` under any cap."""
        return _CumulativeChange(self, v, own, values)

    def landmarks(self, values: Mapping[str, Any]) -> dict[str, tuple[NDArray, NDArray]]:
        """Return the caps that a scan should try, and those that just avoid passing an end."""
        if self.cap.cap.op is not None:
            return {}
        return {self.cap.cap.value: (self.table(values).sizes[::_SCANNED], self._exits)}

    def _landings(
        self, start: Mapping[str, Any], points: int
    ) -> tuple[dict[str, NDArray], NDArray]:
        """Return the quadrature below the cap, and one landing for all that are worth as much."""
        rule, at = size_rule(self.jump.size, points), self._start(start)
        if not rule.probes.size:
            return super()._landings(start, points)
        caps = np.broadcast_to(self.cap.cap.evaluate(start), at["regime"].shape)[:, None]
        with np.errstate(all="ignore"):
            levels = self._breaks[self._name]
            cuts = sizes_onto(self.cap.landing, at, rule.probes, levels)
            inside = (caps > rule.probes[0]) & (caps < rule.probes[-1])
            cuts = np.hstack([np.where(cuts < caps, cuts, np.nan), np.where(inside, caps, np.nan)])
        sizes, chance = rule.between(cuts)
        top = np.minimum(caps, sizes.max(axis=1, keepdims=True))
        columns = {name: x[:, None] if np.ndim(x) else x for name, x in at.items()}
        landing, last = (
            np.broadcast_to(self.cap.landing.evaluate({**columns, "size": z}), z.shape)
            for z in (np.minimum(sizes, top), top)
        )
        alike, state = sizes >= caps, self.targets.mesh.process.states[self.axis]
        for side, end, edge in ((-1, state.lower, state.lo), (1, state.upper, state.hi)):
            if end.kind == "value" and end.data and self._name not in end.data.uses:
                slack = _BESIDE * np.abs(columns[self._name])
                alike |= (side * (landing - edge) > slack) & (side * (last - edge) > slack)
        rest, chance = (chance * alike).sum(axis=1, keepdims=True), chance * ~alike
        used = np.argsort(chance == 0, axis=1, kind="stable")[
            :, : np.count_nonzero(chance, 1).max()
        ]
        landing, chance = (np.take_along_axis(part, used, 1) for part in (landing, chance))
        return {self._name: np.hstack([last, landing])}, np.hstack([rest, chance])

    def at_sizes(self, values: Mapping[str, Any], sizes: NDArray) -> _Table:
        """Return what the given sizes do from the nodes of `values`, which are their last axis."""
        start = {
            name: np.broadcast_to(x, sizes.shape).ravel() if np.ndim(x) else x
            for name, x in self._start(values).items()
        }
        spend(_CALL_WORK + _SIZE_WORK * sizes.size)
        landing = self.cap.landing.evaluate({**start, "size": sizes.ravel()})[None]
        found = self._arrive(start, {self._name: landing}, np.ones(landing.shape), sizes.shape)
        law = self.jump.size
        return _Table(sizes, law.limited_mean(sizes), law.sf(sizes), found)

    def table(self, values: Mapping[str, Any]) -> _Table:
        """Return the table for the nodes of `values`, built on first use."""
        if self._table is None:
            with np.errstate(all="ignore"):
                self._table = self.at_sizes(values, self._sizes(values))
        return self._table

    def _sizes(self, values: Mapping[str, Any]) -> NDArray:
        """Return sizes that follow the law, and have one on each side of every step in g."""
        law, mesh, x = self.jump.size, self.targets.mesh, values[self._name]
        lowest = law.support[0]
        logs = np.geomspace(np.log(_BULK), np.log(_RAREST), _IN_TAIL * self.points)
        common = law.isf(
            np.append(np.linspace(1, _BULK, _IN_BULK * self.points)[1:-1], np.exp(logs))
        )
        common = np.union1d([lowest], common[np.abs(common) < 1e100])
        start = self._start(values)
        probes = np.append(lowest - abs(lowest) - np.ptp(common), common)

        def onto(level: Any) -> NDArray:
            return size_onto(self.cap.landing, start, probes, level)

        state, nodes = mesh.process.states[self.axis], mesh.axes[self.axis]
        exits = [onto(end) for end in (state.lo, state.hi) if np.isfinite(end)]
        steps = list(exits)
        if self.targets.shortened[self.axis].any():  # the short outcomes end at the next nodes
            node = np.searchsorted(nodes, x)
            steps += [
                onto(nodes[np.clip(node + side, 0, len(nodes) - 1), None]) for side in (-1, 1)
            ]
        steps = [z for z in steps if np.isfinite(z).any()]
        rows = [common[:, None] + 0 * x]
        rows += [z + np.outer([-1, 1], _BESIDE * (np.abs(z) + np.abs(x)) + 1e-200) for z in steps]
        shares = np.linspace(0, 1, _TOWARD_END * self.points + 1)[1:-1, None]
        rows += [lowest + shares * (z - lowest) for z in exits]
        inside = [z - _BESIDE * np.abs(z) for z in exits]
        self._exits = np.nan_to_num(np.reshape(inside, (-1, len(x))), nan=lowest)
        return np.sort(np.maximum(np.nan_to_num(np.vstack(rows), nan=lowest), lowest), axis=0)

    def _start(self, values: Mapping[str, Any]) -> dict[str, Any]:
        return {name: values[name] for name in (*self.targets.mesh.process.names, "regime", "t")}


def _mean_tail(a: tuple[NDArray, ...], b: tuple[NDArray, ...]) -> NDArray:
    """Return the mean of P(Z > z) between two sizes, each given with its limited mean and tail."""
    least, most = np.minimum(a[2], b[2]), np.maximum(a[2], b[2])
    wide = np.abs(b[0] - a[0]) > _THIN * np.abs(b[0]) + 1e-150
    # Far down the tail the limited means no longer differ, and the tail falls about geometrically.
    known = np.abs(b[1] - a[1]) > _THIN * np.abs(b[1])
    fading = np.nan_to_num((most - least) / np.log(most / least), nan=most)
    mean = np.where(known, (b[1] - a[1]) / (b[0] - a[0]), fading)
    return np.where(wide, np.clip(mean, least, most), least)


class _CumulativeChange(ExpectedChange):
    """Arrays run over the change of value and the two short moments, the sizes, and the nodes."""

    jump: CappedJump

    def __init__(
        self, jump: CappedJump, v: NDArray, own: NDArray, values: Mapping[str, Any]
    ) -> None:
        self.jump, self._v, self._own = jump, v, own
        table, every = jump.table(values), np.arange(len(own))
        self._law, (self._g, barred) = np.array(table[:3]), self._worth(table, every)
        self._barred = np.logical_or.accumulate(barred)
        rises = np.diff(self._g, axis=1) * _mean_tail(
            tuple(self._law[:, :-1]), tuple(self._law[:, 1:])
        )
        self._sums = np.concatenate([self._g[:, :1], rises], axis=1).cumsum(axis=1)
        # The incumbent splits its cell in two, which changes the sums beyond it.
        self._cell, law, g, _ = self._located(values, every)
        below, above = ((slice(None), cell, every) for cell in (self._cell, self._cell + 1))
        self._own_law, self._own_g = law, g
        self._own_sum = self._sums[below] + (g - self._g[below]) * _mean_tail(
            tuple(self._law[below]), tuple(law)
        )
        split = self._own_sum + (self._g[above] - g) * _mean_tail(
            tuple(law), tuple(self._law[above])
        )
        self._shift = split - self._sums[above]

    def _worth(self, table: _Table, which: NDArray) -> tuple[NDArray, NDArray]:
        change, barred, *moments = self._read(table.transition, self._own[which])
        return np.array(np.broadcast_arrays(change, *moments)), barred

    def _located(self, values: Mapping[str, Any], which: NDArray) -> tuple[NDArray, ...]:
        """Return for each cap its cell, the law there, g, and whether that landing is forbidden."""
        sizes = self._law[0][:, which]
        caps = np.minimum(self.jump.cap.cap.evaluate(values), sizes[-1])
        below = sizes[1:-1].reshape(-1, *[1] * (caps.ndim - 1), len(which)) <= caps
        table = self.jump.at_sizes(values, caps)
        return np.count_nonzero(below, axis=0), np.array(table[:3]), *self._worth(table, which)

    def __call__(self, values: Mapping[str, Any], which: NDArray) -> list[Any]:
        cell, law, g, barred = self._located(values, which)
        own, at = cell == self._cell[which], (slice(None), cell, which)

        def anchor(incumbent: NDArray, tabled: NDArray) -> NDArray:
            return np.where(own, _at_nodes(incumbent, which, cell), tabled)

        sums = self._sums[at] + _at_nodes(self._shift, which, cell) * (cell > self._cell[which])
        tail = _mean_tail(tuple(anchor(self._own_law, self._law[at])), tuple(law))
        change, *moments = (
            anchor(self._own_sum, sums) + (g - anchor(self._own_g, self._g[at])) * tail
        )
        return [change, barred | self._barred[cell, which], *moments]


def _at_nodes(parts: NDArray, which: NDArray, like: NDArray) -> NDArray:
    return parts[:, which].reshape(len(parts), *[1] * (like.ndim - 1), len(which))


def jump_term(jump: Event, targets: Targets, controls: set[str], points: int) -> JumpTerm:
    """Return the term of a jump: a `CappedJump` where that applies."""
    term = JumpTerm(jump, targets, controls, points)
    simple = term.steered and not term.timed and not targets.mesh.process.boundaries
    cap = find_cap(jump, controls) if simple else None
    return term if cap is None else CappedJump(jump, targets, controls, points, cap)
