"""What a penalty pays on its steps, where the surplus stands still.

A polynomial on a panel gives the limit of the value from above a point. That is the value
there, unless the surplus rests at the point, as under a barrier, and the penalty steps at it. The
excess c of the value over that limit solves

    (discount + rate of events) c_i(a) = rate of claims times the step of the expected penalty at a
                                         + sum over atoms z of their rate times c_j(a -+ z),

and is 0 wherever the surplus moves. Only atoms lead on, since a density misses every single point.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from hjb._budget import spend
from hjb._numerics.arrays import EPS, Array, Index

from .chain import Chain
from .penalty import Penalty
from .penalty_breaks import BESIDE

_MOST_POINTS = 100_000  # unknowns of one sparse factorisation
_MOST_LINKS = 2_000_000  # points times atoms
_FIRST_POINTS = 400  # to start with; more are added until the excess stops changing
_SAFETY = 3.0  # as for the mesh


class Excess(NamedTuple):
    """By point and state: c, the right side of its equation less its left, and the error of c."""

    value: Array
    rate: Array
    error: Array


def at_rest(chain: Chain, points: Array) -> Array:
    """By point and state, whether there is no diffusion, and no drift just above."""
    step = BESIDE * (points + chain.scale)
    near, further = (chain.drift(points + k * step, checked=False).T for k in (1, 2))
    rounding = 8 * EPS * np.abs(chain.first_drift)
    still = np.abs(2 * near - further) <= 0.1 * np.abs(further - near) + rounding
    return still & chain.smooth_paths(points)


class Resting:
    """The equation for the excess over the limits from above."""

    def __init__(self, chain: Chain, penalty: Penalty, discount: float) -> None:
        self._chain, self._penalty = chain, penalty
        self._atoms = [
            (jumps, atoms.values * (1 if jumps.up else -1), atoms.weights)
            for jumps in chain.jumps
            if (atoms := jumps.tail.atoms) is not None
        ]
        self._moves = np.concatenate([np.zeros(0), *(moves for _, moves, _ in self._atoms)])
        self._most = min(_MOST_POINTS, _MOST_LINKS // (len(self._moves) + 1)) // chain.count
        self._own = np.diag(discount + chain.safe * chain.event_rate) - chain.fixed_generator

    def _keys(self, points: Array) -> Index:
        """Whole numbers that points share if they differ by rounding."""
        return np.rint(np.log1p(points / self._chain.scale) / (BESIDE / 20)).astype(np.intp)

    def _landings(self, points: Array, moves: Array) -> Array:
        """Where each move leads from each point. It is negative if that is ruin."""
        ends = points[:, None] + moves
        on_zero = np.abs(ends) <= BESIDE / 20 * (points[:, None] + self._chain.scale)
        return np.where(on_zero, 0.0, ends)

    def _lattice(self, sources: Array, top: float) -> Array | None:
        """Every point up to `top` that is a whole number of spans from a source, if they fit."""
        span = self._chain.span
        if not span or top / span > self._most:
            return None
        phases = sources - span * np.floor(sources / span + 1e-9)
        phases[np.abs(phases) <= BESIDE / 20 * (sources + span)] = 0.0
        phases = phases[np.unique(self._keys(np.abs(phases)), return_index=True)[1]]
        if len(phases) * top / span > self._most:
            return None
        points = np.add.outer(span * np.arange(top // span + 1), phases).ravel()
        points = points[points >= 0]
        return points[at_rest(self._chain, points).any(axis=1)]

    def _reached(self, sources: Array, top: float, most: int) -> tuple[Array, bool]:
        """Points of rest up to `top` that atoms lead to, and whether more than `most` are so."""
        found, seen, count = [sources], set(self._keys(sources).tolist()), 0
        while len(found[-1]) and count < most:
            ends = self._landings(found[-1], self._moves).ravel()
            spend(150 + len(ends))
            ends = ends[(ends >= 0) & (ends <= top)]
            keys, first = np.unique(self._keys(ends), return_index=True)
            ends = ends[first[[key not in seen for key in keys.tolist()]]]
            seen.update(keys.tolist())
            found.append(ends[at_rest(self._chain, ends).any(axis=1)][: most - count])
            count += len(found[-1])
        return np.concatenate(found), count >= most

    def _solve(self, sources: Array, points: Array) -> Excess:
        """Solve at the `sources`, with no excess anywhere but on these and the `points`."""
        chain, points = self._chain, np.append(sources, points)
        keys, first = np.unique(self._keys(points), return_index=True)
        points, wanted = points[first], keys.searchsorted(self._keys(sources))
        loads = np.zeros((len(points) * chain.count, 2))
        visible = chain.terms.visible[chain.states]
        for jumps in chain.claims:
            rates = jumps.rates.sum(axis=1)
            for regime in np.unique(visible[rates > 0]):
                steps = self._penalty.steps(jumps.tail, regime, points)
                factors = jumps.factor(points).T.reshape(-1, 1)
                loads += factors * np.kron(steps, (rates * (visible == regime))[:, None])
        if not loads.any():
            return Excess(*np.zeros((3, len(sources), chain.count)))
        spend(3000 + len(points) * chain.count * (10 + len(self._moves)))
        each = sparse.eye_array(len(points))
        matrix = sparse.kron(each, self._own, "csr")
        scaled = {id(j): sparse.diags_array(j.factor(points).T.ravel()) for j in chain.jumps}
        for jumps in chain.jumps:
            own = jumps.rates * jumps.tail.mass
            if jumps.profile:
                own += np.diag(jumps.rates.sum(axis=1)) - jumps.rates
            matrix += scaled[id(jumps)] @ sparse.kron(each, own, "csr")
        for jumps, moves, weights in self._atoms:
            ends = self._landings(points, moves)
            row, atom = np.nonzero(ends >= 0)
            targets = self._keys(ends[row, atom])
            # A key may be rounded either way.
            column = np.minimum(keys.searchsorted(targets - 1), len(keys) - 1)
            hit = np.abs(keys[column] - targets) <= 1
            links = weights[atom[hit]], (row[hit], column[hit])
            landing = sparse.csr_array(links, (len(keys),) * 2)
            matrix -= scaled[id(jumps)] @ sparse.kron(landing, jumps.rates, "csr")
        still = np.flatnonzero(at_rest(chain, points))
        solved = np.zeros(loads.shape)
        if len(still):
            inner = sparse.csc_array(matrix[still][:, still])
            factors = splu(inner, diag_pivot_thresh=0.0)
            solved[still, 0] = value = factors.solve(loads[still, 0])
            solved[still, 1] = factors.solve(loads[still, 1] + 4 * EPS * abs(inner) @ np.abs(value))
        parts = solved[:, 0], loads[:, 0] - matrix @ solved[:, 0], np.abs(solved[:, 1])
        return Excess(*(part.reshape(len(points), -1)[wanted] for part in parts))

    def excess(self, sources: Array, accuracy: float) -> Excess:
        """The excess at some points. Ever more points are taken in, until it stops changing."""
        if not len(self._moves):
            return self._solve(sources, sources)
        rises = self._moves.max() > 0
        steps = self._penalty.breaks.before.max(initial=0) + np.abs(self._moves).max()
        top = 2 * (sources.max() + steps) if rises else sources.max()
        most, last = min(_FIRST_POINTS, self._most // 4), None
        while True:
            points, crowded = self._lattice(sources, top), False
            if points is None:
                if last is not None and self._lattice(sources, top / 2) is not None:
                    most = self._most
                points, crowded = self._reached(sources, top, most)
            found = self._solve(sources, points)
            if not (rises or crowded):
                return found
            if last is not None:
                change = np.abs(found.value - last.value)
                change += np.abs(found.rate - last.rate) / self._chain.event_rate
                size = np.abs(found.value) + np.abs(found.rate) / self._chain.event_rate
                # Points that stop short of where claims ruin have not seen the penalty at all.
                blind = crowded and points.min() > steps
                settled = (change <= accuracy * size + found.error).all() and not blind
                if settled or (crowded and most >= self._most):
                    error = found.error + (np.inf if blind else _SAFETY * change)
                    return found._replace(error=error)
            last, top, most = found, 2 * top if rises else top, min(4 * most, self._most)
