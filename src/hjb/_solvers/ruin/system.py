"""The linear system of one task on one mesh.

The unknowns are Legendre coefficients by panel, state and mode, then one more block whose first
entry is the value beyond the last edge. That value is 0, unless the equation can be integrated
from there to infinity: a balance of fluxes then fixes it, however heavy the tails. Where solutions
fall as a power (`far_field`), the value there is a multiple of that at the last edge but one.
"""

import numpy as np

from hjb._numerics.arrays import Array, Index
from hjb._numerics.polynomials import legendre, norms, signs

from .chain import Jumps
from .linear import Blocks, Matrix
from .motion import motion
from .resting import at_rest
from .task import Task

#: The power must hold from the last edge over this, since the solution is checked against it there.
POWER_SPAN = 16.0


class System:
    """``(matrix + shift) u = loads``, with ``offsets + sum(outputs * u)`` the values wanted.

    `outside` has two columns for each state: the loads from a unit value beyond the last edge,
    as reached by motion and by income.
    """

    def __init__(self, task: Task, edges: Array, size: int) -> None:
        chain = task.chain
        self.task, self.edges, self.size, self.widths = task, edges, size, edges[1:] - edges[:-1]
        self.shape = (len(self.widths), chain.count, size)
        self.closed = task.conserved and edges[-1] >= chain.drift.settled
        self._block = np.arange(len(self.widths) * chain.count).reshape(self.shape[:2])
        self._last = self._block.size
        self._motion = motion(chain, task.holds, edges, size)
        self._jumps = [
            (jumps, blocks.on(edges))
            for jumps, blocks in zip(chain.jumps, chain.blocks(size), strict=True)
        ]
        self._multipliers = {
            jumps.profile: task.holds.multiplier(jumps.profile, edges, chain.drift.knots, size)
            for jumps in chain.jumps
            if jumps.profile
        }
        self.outside = self._outside()
        #: Bounds on the power that ties the value beyond the last edge to the last panel, if any.
        self.power, self._tie = None, 0.0
        if task.horizon == task.maximum == np.inf and not self.closed:
            self.power = chain.power(edges[-1] / POWER_SPAN, task.discount)
        if self.power:
            self._tie = (edges[-2] / edges[-1]) ** np.mean(self.power)
        # Where ruin is certain it may as well come at once, which removes the long stay.
        certain_below = task.metastability.certain_below
        self._absorption = np.zeros(self.shape[:2])
        if certain_below is not None:
            self._absorption += chain.event_rate * (edges[1:, None] <= certain_below * (1 + 1e-9))
        # An idle path is never ruined, so it may as well end unpaid.
        self._ending, (panels, holds) = self._absorption.copy(), task.holds.on(edges)
        self._ending[panels] += chain.event_rate * task.holds.idle[holds]
        terms = [*self._local_terms(), *self._jump_terms(), *self._closure_terms()]
        terms += self._power_terms()
        self.matrix = Matrix.from_blocks(terms, self._last + 1, size)
        self.load_errors, self.balance_error = np.zeros(self.shape[:2]), 0.0
        #: The part of the loads that is paid on coming to rest.
        self.arrivals = self._columns(1)
        self.loads = self._penalty_loads() if task.before is None else self._spikes(task.before)
        self.offset_errors = np.zeros(len(task.x))
        self.outputs, self.offsets = self._outputs()

    def by_panel(self, columns: Array) -> Array:
        """A view of columns of unknowns by panel, state and mode, without the last block."""
        return columns[: -self.size].reshape(*self.shape, -1)

    def _columns(self, count: int) -> Array:
        return np.zeros(((self._last + 1) * self.size, count))

    def _local_terms(self) -> list[Blocks]:
        chain, block, moving, size = self.task.chain, self._block, self._motion, self.size
        # Where ruin is impossible any rate of discount gives the value 0, and none is singular.
        rates = self.task.discount + chain.safe * chain.event_rate
        rates, eye = np.diag(rates) - chain.fixed_generator, np.eye(size)
        terms = [
            (
                block,
                block,
                (rates.diagonal() + self._ending)[..., None, None] * eye - moving.own,
            ),
            (block[:-1], block[1:], -moving.above[:-1]),
            (block[1:], block[:-1], -moving.below[1:]),
        ]
        if chain.count > 1:
            i, j = np.nonzero(chain.fixed_generator > 0)
            switching = np.tile(rates[i, j], len(block))[:, None, None] * eye
            terms.append((block[:, i], block[:, j], switching))
        return [(i.ravel(), j.ravel(), part.reshape(-1, size, size)) for i, j, part in terms]

    def _jump_terms(self) -> list[Blocks]:
        block, terms = self._block, []
        for jumps, mesh in self._jumps:
            for i, j in zip(*jumps.rates.nonzero(), strict=True):
                blocks = mesh.blocks
                if jumps.profile:
                    factor = self._multipliers[jumps.profile][:, i]
                    blocks, switching = factor[mesh.source] @ blocks, jumps.rates[i, j] * factor
                    if i != j:
                        terms.append((block[:, i], block[:, i], switching))
                        terms.append((block[:, i], block[:, j], -switching))
                sources, targets = block[mesh.source, i], block[mesh.target, j]
                terms.append((sources, targets, -jumps.rates[i, j] * blocks))
        return terms

    def _scaled(self, jumps: Jumps, series: Array) -> Array:
        """A series on each panel times the profile of some jumps, by panel, state and mode."""
        if jumps.profile:
            return (self._multipliers[jumps.profile] @ series[:, None, :, None])[..., 0]
        return np.broadcast_to(series[:, None], self.shape)

    def greatest(self, jumps: Jumps) -> Array:
        """By panel and state, about the largest value of the profile of some jumps."""
        if jumps.profile:
            return np.abs(self._multipliers[jumps.profile][..., 0]).sum(axis=2)
        return np.ones(self.shape[:2])

    def _power_terms(self) -> list[Blocks]:
        if not self.power:
            return []
        count = self.shape[1]
        columns = (self.outside[:, :count] + self.outside[:, count:]).reshape(-1, self.size, count)
        rows, states = np.nonzero(columns.any(axis=1))
        blocks = -self._tie * columns[rows, :, states][..., None] * signs(self.size)
        return [(rows, self._block[-1, states], blocks)]

    def _outside(self) -> Array:
        chain, states = self.task.chain, np.arange(self.task.chain.count)
        columns = self._columns(2 * chain.count)
        inside, balance = self.by_panel(columns), columns[-self.size]
        inside[-1, states, :, states] = self._motion.cut
        if self.closed:
            balance[states] = -chain.class_laws[0] * self._motion.flux_outside
        for jumps, mesh in self._jumps:
            if jumps.up:
                inside[..., chain.count :] += (
                    self._scaled(jumps, mesh.leaving)[..., None] * jumps.rates[:, None]
                )
                if self.closed and (flow := chain.class_laws[0] @ jumps.rates).any():
                    balance[chain.count :] -= flow * jumps.tail.law.mean()
        return columns

    def reaching(self, dual: Array) -> Array:
        """The weight in each wanted value of each polynomial where income lands beyond the mesh.

        The axes are for panels there, which repeat the first ones, states, modes and values.
        """
        chain, count = self.task.chain, len(self.widths)
        pairs = zip(chain.jumps, chain.blocks(self.size), strict=True)
        income = [(jumps, blocks) for jumps, blocks in pairs if jumps.up]
        ends = self.edges[: self.edges.searchsorted(max(j.tail.end for j, _ in income)) + 1]
        widths, inside = np.diff(ends), self.by_panel(dual)
        weights = np.zeros((len(widths), *inside.shape[1:]))
        for jumps, blocks in income:
            mesh = blocks.on(np.append(self.edges, self.edges[-1] + ends[1:]))
            out = (mesh.source < count) & (mesh.target >= count)
            parts = inside[mesh.source[out]], jumps.rates, mesh.blocks[out]
            landed = np.einsum("pimv,ij,pmn->pjnv", *parts, optimize=True)
            np.add.at(weights, mesh.target[out] - count, landed)
            flux = jumps.tail.moments(ends[:-1], widths, self.size) * widths[:, None]
            flow = chain.class_laws[0] @ jumps.rates
            weights -= np.einsum("pn,j,v->pjnv", flux, flow, dual[-self.size])
        return weights

    def _closure_terms(self) -> list[Blocks]:
        chain, size, last = self.task.chain, self.size, self._last
        corner: Index = np.array([last])
        if not self.closed:
            return [(corner, corner, np.eye(size)[None])]
        law = chain.class_laws[0]
        flux = np.zeros(self.shape)
        flux[-1] = law[:, None] * self._motion.flux_inside
        for jumps, mesh in self._jumps:
            if not jumps.up:
                flux -= mesh.entering[:, None] * (law @ jumps.rates)[:, None]
        row, column = np.zeros((last, size, size)), np.zeros((last + 1, size, size))
        row[:, 0] = flux.reshape(last, size)
        column[-1] = np.eye(size)
        column[..., 0] = -self.outside.sum(axis=1).reshape(-1, size)
        used = np.flatnonzero(column.any(axis=(1, 2)))
        return [
            (np.full(last, last), np.arange(last), row),
            (used, np.full(len(used), last), column[used]),
        ]

    def killing(self) -> Array:
        """The matrix times the constant 1, as a sum of the rates at which paths end."""
        task, chain = self.task, self.task.chain
        rates = self._columns(1)
        inside = self.by_panel(rates)[..., 0]
        inside += self._motion.origin
        inside[..., 0] += task.discount + self._ending + chain.safe * chain.event_rate
        for jumps, mesh in self._jumps:
            leaving = self._scaled(jumps, mesh.leaving)
            inside += leaving * jumps.rates.sum(axis=1)[:, None] * (not jumps.up)
        return rates[:, 0] + (1 - self._tie) * self.outside.sum(axis=1)

    def _penalty_loads(self) -> Array:
        task, chain = self.task, self.task.chain
        loads = self._columns(1)
        inside = self.by_panel(loads)[..., 0]
        inside += self._motion.origin * task.oscillation[:, None]
        inside[..., 0] += self._absorption * (task.penalty.constant or 0.0)
        visible = chain.terms.visible[chain.states]
        for jumps, mesh in self._jumps:
            rates = jumps.rates.sum(axis=1)
            for state in () if jumps.up else rates.nonzero()[0]:
                claim = jumps.tail, visible[state]
                if task.penalty.constant is None:
                    paid, error = task.penalty.loads(*claim, self.edges, self.size)
                    self.load_errors[:, state] += (
                        rates[state] * error * self.greatest(jumps)[:, state]
                    )
                else:
                    paid = task.penalty.constant * mesh.leaving
                inside[:, state] += rates[state] * self._scaled(jumps, paid)[:, state]
                if self.closed and (flow := chain.class_laws[0, state] * rates[state]):
                    total, uncertainty = task.penalty.beyond(*claim, self.edges[-1])
                    loads[-self.size] += flow * total
                    self.balance_error += flow * uncertainty
        if task.penalty.stepped and not chain.drift.steady:
            self._add_arrivals(self.by_panel(self.arrivals)[..., 0])
            loads += self.arrivals
        return loads

    def _add_arrivals(self, loads: Array) -> None:
        """Add what the penalty's steps pay at the edges where the drift brings paths to rest."""
        task, chain, size = self.task, self.task.chain, self.size
        k = np.flatnonzero(np.isclose(self.edges[1:-1, None], chain.drift.levels, 1e-11, 0).any(1))
        rising = np.maximum(self._motion.right_drift[k], 0) / self.widths[k, None]
        still = at_rest(chain, self.edges[k + 1])
        rising, waits = rising * still, self._motion.waits[k + 1] & ~still
        if not (rows := ((rising > 0) | waits).any(axis=1)).any():
            return
        k, rising, waits = k[rows], rising[rows], waits[rows]
        excess = task.excess(self.edges[k + 1])
        # The panel below takes its value from above the edge, which lacks the excess.
        loads[k] += (rising * excess.value)[..., None] * norms(size)
        self.load_errors[k] += rising * size**2 * excess.error
        # Where the surplus waits there is none, and the step gives the slope that is otherwise 0.
        loads[k + 1] += (waits * excess.rate)[..., None] * norms(size) * signs(size) / size**2
        self.load_errors[k + 1] += waits * chain.event_rate * excess.error

    def _locate(self, x: Array) -> tuple[Index, Array]:
        """The panel that holds each point, or starts at it, and the point's place in that."""
        panel = np.searchsorted(self.edges, x * (1 + 1e-11), side="right") - 1
        panel = np.minimum(panel, len(self.widths) - 1)
        offset = x - self.edges[panel]
        return panel, np.where(offset > 1e-11 * x, offset, 0.0) / self.widths[panel]

    def _ruin_rates(self, x: Array) -> Array:
        """The rate of ruinous claims, by point and state."""
        rates = np.zeros((len(x), self.shape[1]))
        for jumps in self.task.chain.claims:
            rates += np.outer(jumps.tail.at(x), jumps.rates.sum(axis=1)) * jumps.factor(x).T
        return rates

    def _spikes(self, before: Array) -> Array:
        chain, size = self.task.chain, self.size
        loads = self._columns(len(before))
        panel = self._locate(before)[0]
        # A spike on an edge belongs to the panel from which the surplus comes to it.
        below = np.vstack([self._motion.left_drift[:1], self._motion.right_drift])[panel]
        left = (below > 0) & chain.smooth_paths(before)
        rates = self._ruin_rates(before) * (panel[:, None] >= left)
        panels = np.maximum(panel[:, None] - left, 0)
        shape = np.where(left[..., None], 1.0, signs(size)) * norms(size)
        columns, states = np.arange(len(before))[:, None], np.arange(chain.count)
        spikes = shape * (rates / self.widths[panels])[..., None]
        self.by_panel(loads)[panels, states, :, columns] = spikes
        return loads

    def _outputs(self) -> tuple[Array, Array]:
        task, chain = self.task, self.task.chain
        outputs = self._columns(len(task.x))
        panel, t = self._locate(task.x)
        drift = self._motion.left_drift[panel]
        smooth = (t == 0)[:, None] & chain.smooth_paths(task.x)
        still = (
            at_rest(chain, task.x) if task.penalty.stepped else np.zeros(drift.shape, dtype=bool)
        )
        from_left = smooth & (drift < 0) & (panel > 0)[:, None]
        from_left &= ~(still | self._motion.waits[panel])
        at_once = (task.x == 0)[:, None] & chain.ruined_at_zero
        shape = np.where(from_left[..., None], 1.0, legendre(t, self.size).T[:, None])
        columns, states = np.arange(len(t))[:, None], np.arange(chain.count)
        weights = (task.starts * ~at_once)[..., None]
        self.by_panel(outputs)[panel[:, None] - from_left, states, :, columns] = shape * weights
        offsets = (task.starts * at_once) @ task.at_zero
        if (rows := (shares := task.starts * ~at_once * still).any(axis=1)).any():
            excess = task.excess(task.x[rows])
            offsets[rows] += (shares[rows] * excess.value).sum(axis=1)
            self.offset_errors[rows] += excess.error.max(axis=1)
        if task.before is not None:
            # The density steps where `before` passes `x`. On the step it is taken from above.
            on_step = smooth & (drift > 0) & np.isclose(task.x, task.before, 1e-11, 0)[:, None]
            steps = self._ruin_rates(task.before) / np.where(on_step, drift, np.inf)
            offsets = offsets + (task.starts * steps).sum(axis=1)
        return outputs, offsets
