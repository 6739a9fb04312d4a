"""A Markov chain on a lattice that spreads at least as fast as the process, and is paid more.

Drift and noise move it to a neighbour by exponential fitting (Scharfetter and Gummel), which keeps
both the mean and the chance of moving against the drift. A jump lands between nodes by linear
interpolation, which keeps the mean and only adds variance. At an infinite end a state stays put.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from hjb._expressions import Coefficient
from hjb._expressions.intervals import magnitude
from hjb._statements.control_terms import Push
from hjb._statements.own_policy import Values
from hjb._studies.simulate.dynamics import Dynamics
from hjb._studies.simulate.edges import Surface
from hjb._studies.simulate.events import Events
from hjb._studies.simulate.majorant.lattice import Lattice
from hjb._studies.simulate.majorant.moves import Moves, ShortJumps, action_moves, event_moves
from hjb._studies.simulate.majorant.payoffs import HUGE, distance, mean_running
from hjb._studies.simulate.regions import Line
from hjb._studies.simulate.setting import Setting

_AT_ONCE = 1e9  # times the other rates: an exit, or stopping
#: The same for a push or an impulse. With several states two pushes between coarse nodes may undo
#: each other, so their rate is lower, and time still passes.
_SOON = {True: 1e5, False: 30.0}
_STEEPEST = 40.0  # e-folds against the drift in one cell; more would underflow over many cells
_ROUNDING = 1e-11  # relative to its neighbours', a drift that stands for 0
_BISECTIONS = 8


class Chain:
    """The chain during a stretch of time.

    Attributes
    ----------
    moves : sparse array
        The rates from each node to the others.
    ending, discount : ndarray
        The rate at which the chain ends at each node, and the discount.
    source : ndarray
        For each centre c, a bound on the rate at which payoffs that differ from c are made.
    events : list of Moves
        Those of each of the dynamics' events.
    noise, pace : ndarray
        For each state, its volatility at the nodes, and the rate at which it steps.
    flow, lump : ndarray
        At each node, the size of what is paid in unit time, and of what may be paid at once. The
        latter has a row for each centre.
    """

    def __init__(
        self,
        setting: Setting,
        lattice: Lattice,
        dynamics: Dynamics,
        events: Events,
        times: tuple[float, float],
        centres: NDArray,
    ) -> None:
        self.setting, self.lattice, self.times, self.centres = setting, lattice, times, centres
        self.experiment = experiment = setting.experiment
        t, size = (times[0] + times[1]) / 2, lattice.size
        x = _resting_sides(dynamics, lattice, np.full(size, t))
        values = dynamics.controlled(x, np.full(size, t), lattice.regime, False)
        fields, rates = dynamics.fields(values, False), dynamics.rates(values, False)
        self.discount, self.noise = self._finite(fields.discount), self._finite(fields.volatility)
        if times[0] < times[1]:
            rates = self._at_their_highest(values, rates)
        self.ending, self.lump = np.zeros(size), np.zeros((len(centres), size))
        self.source = np.abs(centres[:, None] * self.discount)
        self._entries: list[tuple[NDArray, NDArray, NDArray]] = []
        found = [
            event_moves(experiment, lattice, event, rate, values, times, centres)
            for event, rate in zip(dynamics.events, rates, strict=True)
        ]
        self.events = [moves for moves, _ in found]
        drift, variance = self._finite(fields.drift), self._add_correlations(values)
        self.pace = np.zeros_like(drift)
        shorts = [short for _, short in found]
        steps = [self._steps(i, drift[i], variance[i] / 2, shorts) for i in range(len(drift))]
        total = self.pace.sum(axis=0) + np.abs(self.discount) + self._finite(fields.rate)
        running, here = mean_running(setting, lattice, values, times), self._finite(fields.running)
        # A path that rests at a node is paid what is there, and not the mean over the cell.
        turns = (drift[0] * np.roll(drift[0], 1) < 0) | (drift[0] * np.roll(drift[0], -1) < 0)
        still, held = ~self.pace.any(axis=0), turns & (variance[0] == 0) & (len(drift) == 1)
        running = np.where(still | held, np.maximum(running, np.abs(here)), running)
        for_ever = still & ~rates.any(axis=0) & np.isfinite(fields.running) & (times[0] == times[1])
        self.flow = np.where(for_ever, np.abs(here), running)
        self.source += self.flow
        total += 1 / setting.scales.time * (total == 0)
        for i, (down, up) in enumerate(steps):
            self._add_steps(i, down, up, total)
        for moves in self.events:
            self._add(moves)
        for surface in experiment.surfaces:
            self._add_boundary(surface, t, total)
        if experiment.policy.acts:
            self._add_actions(events, t, total)
        origin, target, rate = map(np.concatenate, zip(*self._entries, strict=True))
        real = (origin != target) & (rate > 0)
        self.moves = sparse.csr_array((rate[real], (origin[real], target[real])), (size, size))
        self.source = np.minimum(self.source, HUGE)
        self._entries = []

    def _finite(self, field: NDArray | Sequence[NDArray]) -> NDArray:
        """Return a field, or several, at every node, with 0 where it is no number."""
        if isinstance(field, list):
            return np.array([self._finite(part) for part in field])
        return np.where(np.abs(field) < 1e100, field, 0.0) + np.zeros(self.lattice.size)

    def _at_their_highest(self, values: Values, rates: NDArray) -> NDArray:
        """Raise noises and rates that change with time, as seasons make them, to their bounds."""
        experiment, box = self.experiment, {**values, "t": self.times}

        def highest(coefficient: Coefficient) -> NDArray:
            tree = experiment.tree(coefficient)
            return self._finite(magnitude(tree.bound(box)) if "t" in tree.names else np.zeros(1))

        noise = np.array([highest(state.volatility) for state in experiment.process.states])
        self.noise = np.copysign(np.maximum(np.abs(self.noise), noise), self.noise)
        for k, (jump, _) in enumerate(self.setting.dynamics.events):
            if jump is not None:
                possible = jump.regime is None or self.lattice.regime == jump.regime
                rates[k] = np.maximum(rates[k], highest(jump.rate) * possible)
        return rates

    def _add_correlations(self, values: Values) -> NDArray:
        """Add diagonal steps for the correlated noises, and return each state's other variance.

        Where cells are too oblong for that, independent noises outweigh the rest (Gershgorin).
        """
        lattice, variance = self.lattice, self.noise**2
        for pair, correlation in self.experiment.process.correlation.items():
            both = list(pair)
            rho = self._finite(correlation.evaluate(values)) * np.sign(self.noise[both].prod(0))
            step = np.array([lattice.gaps(i).min(axis=0) for i in pair])
            speed = np.abs(self.noise[both]) / step
            k, last = lattice.index[both], np.array(lattice.shape[1:])[both, None] - 1
            wanted = np.abs(rho) * speed.prod(axis=0)
            rate = np.minimum(wanted, 2 * speed.min(axis=0) ** 2) * ((k > 0) & (k < last)).all(0)
            left = np.where(wanted > 0, 1 - rate / wanted, 0.0)
            variance[both] += left * np.abs(rho) * self.noise[both] ** 2 - rate * step**2
            for sign in (-1, 1):
                x = lattice.x.copy()
                x[both] += sign * step * [np.ones(len(rho)), np.sign(rho)]
                landing = lattice.corners(x, lattice.regime)
                self._add(Moves(np.arange(len(rho)), rate / 2, *landing, 0 * self.source))
        return np.maximum(variance, self.noise**2 / 100)

    def _steps(
        self, i: int, drift: NDArray, diffusion: NDArray, shorts: Sequence[ShortJumps]
    ) -> tuple[NDArray, NDArray]:
        """Return the rates of a step down and of one up, along state i."""
        lattice = self.lattice
        stride, k = lattice.strides[i], lattice.index[i]
        beside = np.minimum(np.abs(np.roll(drift, stride)), np.abs(np.roll(drift, -stride)))
        drift = np.where(np.abs(drift) < _ROUNDING * beside, 0.0, drift)
        if shorts:
            drift, diffusion = _with_short_jumps(i, drift, diffusion, shorts)
        gaps = lattice.gaps(i)
        behind, ahead = np.where(drift > 0, gaps, gaps[::-1])
        peclet = np.clip(np.nan_to_num(np.abs(drift) * behind / diffusion), 1e-10, _STEEPEST)
        back = diffusion / (behind * gaps.mean(axis=0)) * peclet / np.expm1(peclet)
        forth = (np.abs(drift) + back * behind) / ahead
        state, axis = self.experiment.process.states[i], lattice.axes[i]
        beyond = (k == 0) & (axis[0] > state.lo) | (k == len(axis) - 1) & (axis[-1] < state.hi)
        down, up = np.where(drift > 0, [back, forth], [forth, back]) * ~beyond
        self.pace[i] = down + up
        return down, up

    def _add_steps(self, i: int, down: NDArray, up: NDArray, total: NDArray) -> None:
        """Add the steps along state i. One that would pass an end exits, or pays for reflection."""
        lattice, experiment = self.lattice, self.experiment
        sides = [entry for entry in experiment.ends if entry[0] == i]
        for (_, end, position, sign), rate, gap in zip(
            sides, (down, up), lattice.gaps(i), strict=True
        ):
            last = lattice.index[i] == (0 if sign < 0 else len(lattice.axes[i]) - 1)
            inner = np.flatnonzero(~last)
            self._entries.append((inner, inner + sign * lattice.strides[i], rate[inner]))
            nodes = np.flatnonzero(last & (rate > 0) & (lattice.x[i] == position))
            if end.data is None or not len(nodes):
                continue
            ranges = lattice.cells(nodes)
            ranges[i] = (lattice.x[i, nodes],) * 2
            box = experiment.values(ranges, self.times, lattice.regime[nodes])
            if end.kind == "value":
                payoff = distance(end.data.tree, box, self.centres, len(nodes))
                self._end(nodes, _AT_ONCE * total[nodes], payoff)
            else:
                price = distance(end.data.tree, box, np.zeros(1), len(nodes))
                self.source[:, nodes] += price * (rate * gap)[nodes]
                self.flow[nodes] += price[0] * (rate * gap)[nodes]

    def _add_boundary(self, surface: Surface, t: float, total: NDArray) -> None:
        """End the chain, or push it back, where it is well beyond a boundary.

        It ends only at nodes whose whole cell lies outside, so it lasts longer than the process.
        """
        lattice, edge = self.lattice, surface.edge
        box = self.experiment.values(
            lattice.cells(np.arange(lattice.size)), self.times, lattice.regime
        )
        level = surface.level(lattice.x, {"t": t, "regime": lattice.regime})
        (nodes,) = np.nonzero((level if edge.push else edge.level.bound(box)[0] + 0 * level) > 0)
        x, when = lattice.x[:, nodes], {"t": t, "regime": lattice.regime[nodes]}
        there = surface.onto(x, when)
        paid = [
            np.nan_to_num(
                edge.paid.evaluate(surface.values(y, when | {"t": s})) + 0 * nodes,
                posinf=0,
                neginf=0,
            )
            for y in (x, there)
            for s in self.times
        ]
        if not edge.push:
            payoff = np.abs(np.array(paid)[:, None] - self.centres[:, None]).max(axis=0)
            self._end(nodes, _AT_ONCE * total[nodes], np.minimum(payoff, HUGE))
            return
        way = surface.direction(there, when)
        amount = np.abs(np.nan_to_num(level[nodes] / (way * surface.normal(x, when)).sum(axis=0)))
        payoff = np.minimum(amount * np.abs(paid).max(axis=0), HUGE) + 0 * self.centres[:, None]
        landing = lattice.corners(np.nan_to_num(x + amount * way), when["regime"])
        self._add(Moves(nodes, _SOON[False] * total[nodes], *landing, payoff))

    def _end(self, nodes: NDArray, rate: NDArray, payoff: NDArray) -> None:
        self.ending[nodes] += rate
        self.source[:, nodes] += rate * payoff
        self.lump[:, nodes] = np.maximum(self.lump[:, nodes], payoff)

    def _add(self, moves: Moves) -> None:
        size, ends = self.lattice.size, ~moves.weights.any(axis=0)
        for corner, weight in zip(moves.corners, moves.weights, strict=True):
            self._entries.append((moves.origin, corner, moves.rate * weight))
        self.ending += np.bincount(moves.origin, moves.rate * ends, size)
        paid = np.array([np.bincount(moves.origin, moves.rate * row, size) for row in moves.payoff])
        self.source += paid
        # The mean over the moves that pay.
        paying = np.bincount(moves.origin, moves.rate * moves.payoff.any(axis=0), size)
        self.lump = np.maximum(self.lump, np.nan_to_num(paid / paying))

    def _add_actions(self, events: Events, t: float, total: NDArray) -> None:
        line, policy = isinstance(events.regions, Line), self.experiment.policy
        moves = action_moves(events, self.lattice, t, self.centres)
        # An action comes before an exit at the same node.
        base = total + self.ending
        moves.rate = base[moves.origin] * np.where(moves.weights.any(axis=0), _SOON[line], _AT_ONCE)
        self._add(moves)
        if not line or policy.timed:
            self._add_actions_between_nodes(
                np.setdiff1d(np.arange(len(total)), moves.origin), total
            )

    def _add_actions_between_nodes(self, nodes: NDArray, total: NDArray) -> None:
        """Pay for an action at each visit to a cell in some part of which it may be taken."""
        lattice, experiment = self.lattice, self.experiment
        for index, condition in experiment.policy.conditions.items():
            box = experiment.values(lattice.cells(nodes), self.times, lattice.regime[nodes])
            some = nodes[np.broadcast_to(condition.bound(box)[1] > 0, len(nodes))]
            box = experiment.values(lattice.cells(some), self.times, lattice.regime[some])
            if (action := experiment.actions[index]) is None:
                payoff = distance(experiment.terms.stops[index].tree, box, self.centres, len(some))
                self._end(some, total[some], payoff)
                continue
            amount = distance(experiment.tree(action.payoff), box, np.zeros(1), len(some))
            if isinstance(action, Push):
                name, direction = next(iter(action.direction.items()))
                width = lattice.gaps(experiment.process.names.index(name))[0, some]
                speed = distance(direction.tree, box, np.zeros(1), len(some))
                amount = amount * np.where(speed > 0, width / speed, 0.0)
            self.source[:, some] += total[some] * amount


def _resting_sides(dynamics: Dynamics, lattice: Lattice, t: NDArray) -> NDArray:
    """Return the nodes, with each at which a path is held put on the side where it spends longer.

    A node on a break is the first point above it. If the drift there points down, and just below
    vanishes or turns back, a path without noise stays. The chain must not go on to the next node.
    """
    if len(lattice.x) > 1 or dynamics.constant:
        return lattice.x
    below = np.maximum(np.nextafter(lattice.x, -np.inf), lattice.axes[0][0])
    under, over = (
        dynamics.fields(dynamics.controlled(x, t, lattice.regime, False), False)
        for x in (below, lattice.x)
    )
    held = (under.drift[0] >= 0) & (under.drift[0] < -over.drift[0])
    return np.where(held & (under.volatility[0] == 0), below, lattice.x)


def _with_short_jumps(
    i: int, drift: NDArray, diffusion: NDArray, shorts: Sequence[ShortJumps]
) -> tuple[NDArray, NDArray]:
    """Return a drift and a diffusion that take in the short jumps along state i.

    The chance of getting a distance d against the net drift b is exp(-R d), where R is the root of
    Lundberg's equation. A diffusion of |b| / R gives the same.
    """
    origin, rate = (np.concatenate([getattr(s, n) for s in shorts]) for n in ("origin", "rate"))
    steps, size = np.concatenate([short.step for short in shorts], axis=1), len(drift)
    moving = steps[i] != 0
    origin, rate, step = origin[moving], rate[moving], steps[i, moving]
    drift = drift + np.bincount(origin, rate * step, size)
    rate = rate * (steps[:, moving] != 0).sum(axis=0)  # as for correlated noises
    least = diffusion + np.bincount(origin, rate * step**2 / 2, size)
    against = -np.sign(drift[origin]) * step
    lo, hi = np.zeros(size), np.full(size, 8.0)  # log(diffusion / least)
    for _ in range(_BISECTIONS):
        trial = least * np.exp((lo + hi) / 2)
        z = np.clip(np.nan_to_num(np.abs(drift) / trial)[origin] * against, -1e10, 300)
        excess = np.where(np.abs(z) < 1e-4, 0.5, (np.expm1(z) - z) / z**2)
        enough = diffusion + np.bincount(origin, rate * step**2 * excess, size) <= trial
        lo, hi = np.where(enough, lo, (lo + hi) / 2), np.where(enough, (lo + hi) / 2, hi)
    return drift, least * np.exp(hi)
