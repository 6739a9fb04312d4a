"""The equations of one time step with one state, as bands, and policy iteration on them.

Whatever links a node to distant ones (jumps, changes of regime, impulses) is held at given values.
That leaves a banded problem, in which an impulse is one more payoff of stopping. For impulses this
is iterated optimal stopping (Bensoussan and Lions), and for jumps a fixed-point iteration.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from grids import Operator
from hjb._solvers.control.discrete.actions import CONTINUE, Action
from hjb._solvers.control.discrete.evaluation import Diverged
from hjb._solvers.control.discrete.generator import Generator
from hjb._solvers.control.discrete.opposition import Opposition
from hjb._solvers.control.discrete.penalty import Penalty

_GAIN, _SOURCE, _KILL, _BANDS = range(4)
_OFFSETS = (-1, 1, -2, 2)
_TIE = 2e-15  # gains that differ by less, relative to the value, are equal
_FAST_ITERATIONS = 5  # in which a boundary may move many nodes; after them, only one at a time
_MOST_ITERATIONS = 60


class Table:
    """The rows of every action of a scheme, and the action `taken` at each node.

    Parameters
    ----------
    penalty : Penalty or None
        None for policy iteration.
    tol : float
        Of a step, from which an automatic penalty follows.

    Attributes
    ----------
    distant : dict
        For each action that has them, its links to distant nodes and their total weight.
    """

    def __init__(self, actions: Sequence[Action], penalty: Penalty | None, tol: float) -> None:
        self.actions, self._penalty, self._tol, size = actions, penalty, tol, len(actions[0].open)
        self._rate = np.ones(size)  # that the rows of continuing are divided by
        self.taken, self.iterations = np.zeros(size, dtype=np.intp), 0
        self.distant: dict[int, tuple[Operator, NDArray]] = {}
        self._every = self._switched = np.arange(size)
        self._steady = np.zeros((_BANDS + len(_OFFSETS), len(actions), size))
        self._now = np.zeros_like(self._steady)
        self._factors = np.zeros((len(self._steady) - 1, size))
        self._factors[0] = 1.0
        self._shares: dict[int, NDArray] = {}
        self._wide = [False] * len(actions)
        self._acts = np.array([action.label != CONTINUE for action in actions])
        self._opposition = Opposition.among(actions)
        if self._opposition is not None:
            self._acts &= ~self._opposition.passive
        for k in range(len(actions)):
            self.load(k)

    @property
    def gains(self) -> NDArray:
        """The gain of each action at each node, if any but continuing can be taken."""
        return self._now[_GAIN]

    def load(self, k: int) -> None:
        """Read the rows of action `k` anew. Those of a generator count from the next `prepare`."""
        action, rows, own = self.actions[k], self.actions[k].rows, self._steady[:, k]
        own[_SOURCE], own[_KILL] = np.where(action.open, rows.source, -np.inf), rows.kill
        for j, offset in enumerate(_OFFSETS):
            own[_BANDS + j] = rows.bands.get(offset, 0.0)
        self._wide[k] = len(rows.bands) > 1 and bool(own[_BANDS + 2 :].any())
        far = {offset: band for offset, band in rows.bands.items() if offset not in _OFFSETS}
        if far or rows.links or rows.blocks:
            zero = np.zeros(len(self.taken))
            links = Operator(zero, zero, far, rows.links, rows.blocks)
            self.distant[k] = links, links.outflow()
            own[_KILL] += self.distant[k][1]
        else:
            self.distant.pop(k, None)
        self._now[:, k] = own

    def pay(self, k: int, nodes: NDArray, amounts: NDArray) -> None:
        """Change what action `k` pays at some nodes."""
        self._now[_SOURCE, k, nodes] = amounts

    def prepare(self, mass: float, history: NDArray, v: NDArray, owed: NDArray | float) -> None:
        """Add ``mass * (history - value)`` to each generator, and hold distant nodes at `v`.

        For the generators they are held higher by `owed`.
        """
        top = _BANDS + (4 if any(self._wide) else 2)
        for k, action in enumerate(self.actions):
            generators = isinstance(action, Generator)
            if not generators and k not in self.distant:
                continue
            own = self._now[_SOURCE:top, k]
            own[:] = self._steady[_SOURCE:top, k]
            if k in self.distant:
                links, outflow = self.distant[k]
                held = v + owed if generators else v
                own[0] += links.residual(held) + outflow * held
            if isinstance(action, Generator) and action.time_term is not None:
                extra = mass - action.time_term[0]
                part = 1 / (action.rate + extra)
                self._shares[k] = action.rate * part
                if k == 0 and self._penalty is not None:
                    self._rate = 1 / part
                own *= self._shares[k]
                own[0] += mass * part * history
                own[1] += extra * part

    def coupling(self) -> float:
        """Return the chance of a jump or a change of regime within the step."""
        if 0 not in self.distant:
            return 0.0
        outflow = np.abs(self.distant[0][1]) * self._shares[0]
        return float((outflow / np.maximum(self._now[_KILL, 0], outflow + 1e-300)).max())

    def solve(self, v: NDArray, floor: float, least: float) -> NDArray | None:
        """Return the solution, starting from the policy `taken`, or None if none is found.

        Where the value is below `floor`, gains below `least` are overlooked.
        """
        top, size = _BANDS + (4 if any(self._wide) else 2), len(v)
        now, factors = self._now[:top], self._factors[: top - 1]
        for iteration in range(_MOST_ITERATIONS):
            np.negative(v, out=factors[1])
            for j in range(2, top - 1, 2):
                reach = j // 2
                np.subtract(v[:-reach], v[reach:], out=factors[j, reach:])
                np.negative(factors[j, reach:], out=factors[j + 1, :-reach])
            np.einsum("jan,jn->an", now[_SOURCE:], factors, out=now[_GAIN])
            if self._opposition is not None:
                if self._settled_against(self._opposition, v, floor, least, iteration):
                    return v
            elif iteration and not self._switch(v, floor, least, iteration):
                return v
            rows = now.reshape(top, -1).take(self.taken * size + self._every, axis=1)
            if not rows[_GAIN].min() > -np.inf:
                closed = ~(rows[_GAIN] > -np.inf)
                self.taken[closed] = self.gains[:, closed].argmax(axis=0)
                rows = now.reshape(top, -1).take(self.taken * size + self._every, axis=1)
                if not rows[_GAIN].min() > -np.inf:
                    return None
            if self._penalty is not None:
                units = sum((self.taken == k) * a.units for k, a in enumerate(self.actions))
                weight = self._penalty.weight(self._rate, units, self._tol)
                soft = self._acts[self.taken] & (now[_GAIN, 0] > -np.inf)
                np.add(rows, weight * now[:, 0], out=rows, where=soft)
            change = _solve_bands(rows)
            if change is None:
                return None
            v, self.iterations = v + change, self.iterations + 1
            if len(self.actions) == 2 and self.actions[0].search is None:
                return v  # continuing and leaving exclude each other
        return None

    def _settled_against(
        self, opposition: Opposition, v: NDArray, floor: float, least: float, iteration: int
    ) -> bool:
        """Improve the opponent's stopping, or if that is best our actions. Say if both are best."""
        gains, stopped = self.gains.copy(), self.taken == opposition.index
        stops = opposition.stops(gains, self.taken, _TIE * np.abs(v)) if iteration else stopped
        self.gains[:] = opposition.offered(gains, stops)
        if (changed := opposition.passive[self.taken] & (stops != stopped)).any():
            passive = np.where(opposition.passive[:, None], self.gains[:, changed], -np.inf)
            self.taken[changed] = passive.argmax(axis=0)
        if not iteration or changed.any() or self._switch(v, floor, least, iteration):
            return False
        self.gains[:] = opposition.judged(gains, self.taken)
        return True

    def _switch(self, v: NDArray, floor: float, least: float, iteration: int) -> bool:
        """Take the best action at each node. Return whether that changed anything."""
        gains, size = self.gains, np.abs(v)
        best = gains.max(axis=0)
        (nodes,) = (best > _TIE * size).nonzero()
        if not len(nodes):
            return False
        best, size = best[nodes], size[nodes]
        matters = (size > floor) | (best > least)
        nodes = nodes[matters & (best - gains[self.taken[nodes], nodes] > _TIE * size)]
        if iteration >= _FAST_ITERATIONS:
            # The second-order correction can make a boundary hop back and forth for ever.
            hops, self._switched = np.array_equal(nodes, self._switched), nodes
            if hops and iteration > _FAST_ITERATIONS:
                nodes = nodes[self._acts[self.taken[nodes]]]
        if not len(nodes):
            return False
        before, self.taken[nodes] = self.taken[nodes], gains[:, nodes].argmax(axis=0)
        if iteration < _FAST_ITERATIONS:
            freed = self._acts[before] & (self.taken[nodes] == 0)
            if np.count_nonzero(freed) <= 8:
                for node, k in zip(nodes[freed].tolist(), before[freed].tolist(), strict=True):
                    self._free_run(node, k)
        return True

    def _free_run(self, node: int, k: int) -> None:
        """Free as many nodes beyond `node` as policy iteration would, one by one.

        A freed node raises its neighbour's gain by about its own, so the gains add up along a run.
        """
        if self.actions[k].rows.bands:
            return
        for side in (-1, 1):
            gains, taken = self.gains[0, node::side], self.taken[node::side]
            if len(taken) > 2 and taken[1] == k and gains[0] + gains[1] > 0:
                frees = (gains.cumsum()[1:] > 0) & (taken[1:] == k)
                taken[1 : 1 + frees.argmin()] = 0


def _solve_bands(rows: NDArray) -> NDArray | None:
    """Return the change of the values that cancels the gains of `rows`; None if it is singular."""
    diagonal = rows[_KILL:].sum(axis=0)
    if len(rows) == _BANDS + 2:
        # All four arguments are negated, which saves negating the two bands.
        *_, change, info = lapack.dgtsv(
            rows[_BANDS, 1:], -diagonal, rows[_BANDS + 1, :-1], -rows[_GAIN], 1, 1, 1, 1
        )
    else:
        packed = np.zeros((7, len(diagonal)), order="F")
        packed[4] = diagonal
        for j, offset in enumerate(_OFFSETS):
            packed[4 + offset] = -rows[_BANDS + j]
        packed, pivots, info = lapack.dgbtrf(packed, 2, 2, overwrite_ab=True)
        change = lapack.dgbtrs(packed, 2, 2, rows[_GAIN], pivots, trans=1)[0]
    if info:
        return None
    if not abs(change.sum()) < np.inf:
        raise Diverged
    return change
