"""A bound U on the size of what a path has yet to be paid, computed from the model alone.

U is the value of a coarse chain (`chain`) that is paid interval bounds on the absolute payoffs. It
decides which paths are cut, split or forced, and goes into the error. It never goes into a value.

Where paths tend to an end at infinity that has a value c, it is the distance from c that dies
away. So there is a bound for each of a few such `centres`, of which 0 is the first.
"""

import copy
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from hjb._studies.simulate.corridors import Resolution
from hjb._studies.simulate.events import Events
from hjb._studies.simulate.majorant.beyond import Occupation, beyond_reach
from hjb._studies.simulate.majorant.chain import Chain
from hjb._studies.simulate.majorant.lattice import Lattice
from hjb._studies.simulate.majorant.moves import action_moves, date_moves
from hjb._studies.simulate.majorant.payoffs import HUGE, largest_terminal, within_poles
from hjb._studies.simulate.majorant.series import rest_of_series
from hjb._studies.simulate.paths import Paths, unobserved
from hjb._studies.simulate.regions import Box
from hjb._studies.simulate.setting import FINENESS, Setting

_TIME_STEPS = 32  # for each of which the bound is kept
#: Implicit Euler overstates growth, so each is divided: as often as this number of entries of the
#: chain's matrix allows, up to a limit.
_ENTRIES, _MOST_SUBSTEPS = 400_000, 16
_MOST_PERIODS = 16  # between dates: each needs a chain and its factors
_MOST_CENTRES = 4  # each needs a solve, and a table
_LEAK = 1e-13  # of its moves end the chain, so that its equations can be solved
_STAY_AT_INFINITY = 1e3  # moves of the slowest state, for which the chain stays at infinity
_NEGLIGIBLE = 1e-4  # of the bound at the start
_SETTLED = 1e-3  # of that too: what may lie beyond the reach without a second look
_UNCONFIRMED = 0.05  # and what may lie there without a second look that confirms it


@dataclass
class _Period:
    """A chain, the factors of its implicit step, and the numbers of the steps that it takes."""

    chain: Chain
    factors: SuperLU
    steps: range
    leak: NDArray
    escape: NDArray
    substeps: int
    rate: float  # of the substeps; 0 without a horizon


@dataclass(frozen=True)
class Contribution:
    """What each stratum of one event means for the bound U at the start.

    Attributes
    ----------
    share : ndarray
        The part of U that comes by way of it.
    gain, rate : ndarray
        The factor by which it raises the bound of a path, and its rate. Both are means over where
        it happens, weighted by what comes of it.
    """

    share: NDArray
    gain: NDArray
    rate: NDArray


def find_majorant(setting: Setting) -> "Majorant":
    """Return the bound. If it has not settled within the lattice's reach, try once further out."""
    found = Majorant(setting, 1.0)
    if found.beyond <= _SETTLED * found.start:
        return found
    # If the value is finite, less of it lies beyond a longer reach.
    further = Majorant(setting, 2.0, found.beyond)
    if not further.finite and found.beyond > _UNCONFIRMED * found.start:
        return found.without_end()
    # The error takes in all that is beyond, and about a fiftieth of the bound itself.
    return min(found, further, key=lambda one: one.beyond + one.start * one.finite / 50)


class Majorant:
    """The bound, on a lattice whose reach is multiplied by `stretch`.

    It is not finite if the growth of payoffs beyond that reach would add more than `most`.

    Attributes
    ----------
    start : float
        The bound at the start, about the best `centre` there.
    by_regime : ndarray
        The same for a start in each regime.
    beyond : float
        What lies beyond the last node and the rarest stratum may add to it. That is infinite if
        payoffs do not die away there, or with time.
    stalls : bool
        Whether paths may wait for their payoff longer than any simulation can run.
    table : ndarray
        The least bound of any centre, at each node during each step of time.
    occupation : ndarray
        The discounted time that the chain spends at each node.
    contributions : list of Contribution
        For each of the dynamics' events.
    """

    def __init__(self, setting: Setting, stretch: float, most: float = np.inf) -> None:
        self.setting, self.experiment = setting, setting.experiment
        self.lattice = lattice = Lattice(setting, stretch)
        self._limits = self._values_at_infinity()
        self.centres = np.zeros(1)
        if np.isinf(self.experiment.terms.horizon):
            others = np.unique(self._limits[self._limits != 0])
            self.centres = np.append(0.0, others if len(others) <= _MOST_CENTRES else [])
        self._periods: list[_Period] = []
        self._bounds = self._solve()
        self.table = self._bounds.min(axis=0)
        regimes = np.arange(lattice.shape[0])
        corners, weights = lattice.corners(setting.start.x[:, None] + 0.0 * regimes, regimes)
        first = np.bincount(
            corners.ravel(), (weights * setting.start.regimes).ravel(), lattice.size
        )
        at_start = self._bounds[:, 0] @ first
        self.stalls = bool(self._waits @ first > _UNCONFIRMED)
        self._best = int(at_start.argmin())
        self.start, self.centre = float(at_start[self._best]), float(self.centres[self._best])
        self.by_regime = (self._bounds[self._best, 0, corners] * weights).sum(axis=0)
        self.noise = np.max([np.abs(part.chain.noise) for part in self._periods], axis=0)
        self._follow_forward(first, most)
        self._periods = []

    @property
    def finite(self) -> bool:
        """Whether the model bounds the payoffs at all."""
        return bool(self.beyond < np.inf)

    def without_end(self) -> "Majorant":
        """Return the same table, as a bound that is not finite."""
        other = copy.copy(self)
        other.beyond = np.inf
        return other

    def share_above(self, level: float) -> float:
        """Return the share of the bound at the start that is paid where it exceeds `level`."""
        rare = self._paid[self.table.max(axis=0) > level].sum()
        rare += sum(part.share[part.gain * self.start > level].sum() for part in self.contributions)
        return float(rare / self.start) if self.start else 0.0

    def depth_above(self, level: float) -> float:
        """Return by how many e-folds the bound exceeds `level`, on average, where that is paid."""
        highest = self.table.max(axis=0)
        paid = self._paid * (highest > level)
        depth = np.log(np.maximum(highest / level, 1.0))
        return float(paid @ depth / paid.sum()) if level and paid.any() else 0.0

    def locate(self, paths: Paths) -> tuple[NDArray, NDArray]:
        """Return the places in a flattened `table`, and the weights, that interpolate at paths."""
        corners, weights = self.lattice.corners(paths.x, paths.regime)
        if len(self.times) > 1:
            corners += self.lattice.size * (self.times.searchsorted(paths.t, "right") - 1)
        return corners, weights

    def remaining(self, paths: Paths) -> tuple[NDArray, NDArray]:
        """Return a baseline for what each path has yet to be paid, and a bound on its error."""
        corners, weights = self.locate(paths)
        bounds = np.array([(table.take(corners) * weights).sum(axis=0) for table in self._bounds])
        return paths.weight * self.centres[bounds.argmin(axis=0)], paths.weight * bounds.min(axis=0)

    def _values_at_infinity(self) -> NDArray:
        lattice = self.lattice
        last = [len(axis) - 1 for axis in lattice.axes]
        there = [lattice.index[i] == (sign > 0) * last[i] for i, *_, sign in self.experiment.ends]
        return self.experiment.limit(lattice.x, self.setting.start.t, lattice.regime, there)

    def _marks(self) -> NDArray:
        """Return the times between which the model is taken not to change."""
        experiment, features = self.experiment, self.setting.features
        first, horizon = self.setting.start.t, experiment.terms.horizon
        steady = self.setting.dynamics.steady and not experiment.policy.timed
        trees = [*map(experiment.tree, experiment.payoffs)]
        trees += [
            experiment.tree(to) for jump in experiment.process.jumps for to in jump.to.values()
        ]
        if (
            steady
            and not len(experiment.terms.dates)
            and not any("t" in tree.names for tree in trees)
        ):
            return np.array([first, horizon])
        spikes = [at + k * width for at, width in features.time_spikes for k in (-4, 4)]
        marks = np.unique(np.clip([*features.marks, *spikes], first, horizon))
        marks = marks[:: 1 + len(marks) // _MOST_PERIODS]
        return np.union1d(
            marks, np.linspace(first, horizon, 5 if len(self.lattice.axes) == 1 else 3)
        )

    def _solve(self) -> NDArray:
        """Return the bounds by centre, step of time and node."""
        setting, lattice, experiment = self.setting, self.lattice, self.experiment
        first, horizon = setting.start.t, experiment.terms.horizon
        scales, regions = setting.scales, setting.regions(FINENESS[1])
        dynamics = Resolution(
            setting.dynamics, setting.features, scales.local, FINENESS[0]
        ).dynamics
        events = Events(dynamics, regions, FINENESS[0] * scales.length, unobserved)
        self.times, self._waits = np.array([first]), np.zeros(lattice.size)
        if not first < horizon < np.inf:
            chain = Chain(setting, lattice, dynamics, events, (first, first), self.centres)
            period, source = self._period(chain, range(1), 1, 0.0)
            *bounds, leaked = _valid(period.factors.solve(np.vstack([source, period.leak]).T).T)
            # What leaks stands for a wait too long to compute, which may end in any payoff.
            self._waits = leaked * (leaked > _NEGLIGIBLE) * (chain.moves.sum(axis=1) > 0)
            return (bounds + self._waits * chain.lump.max(axis=1)[:, None])[:, None]
        marks = self._marks()
        counts = np.ceil(_TIME_STEPS * np.diff(marks) / (horizon - first)).astype(int)
        steps = np.append(0, counts.cumsum())
        self.times = np.interp(np.arange(steps[-1]), steps, marks)
        bound = np.maximum(largest_terminal(setting, lattice), np.abs(self._limits))
        self._terminal, tables = bound, []
        dated = Events(dynamics, Box(dynamics, regions.marks), events.stride, unobserved)
        dates = np.union1d(setting.features.dates, horizon) if experiment.policy.acts else marks[:0]
        declared = experiment.terms.dates
        for k in reversed(range(len(counts))):
            lo, hi = marks[k : k + 2]
            for date in dates[(dates > lo) & (dates <= hi)][::-1]:
                moves, bound = action_moves(dated, lattice, date, self.centres), bound.copy()
                bound[moves.origin] = np.maximum(bound[moves.origin], moves.worth(bound, 0))
            bound = self._across_dates(dated, declared[(declared > lo) & (declared <= hi)], bound)
            inside = lo + 1e-6 * (hi - lo), hi - 1e-6 * (hi - lo)
            chain = Chain(setting, lattice, dynamics, events, inside, self.centres)
            parts = int(
                np.clip(
                    _ENTRIES // (chain.moves.nnz * len(lattice.axes) ** 2 + 1), 1, _MOST_SUBSTEPS
                )
            )
            rate = parts * counts[k] / (hi - lo)
            period, source = self._period(chain, range(*steps[k : k + 2]), parts, rate)
            for _ in period.steps:
                later = bound
                for _ in range(parts):
                    bound = _valid(period.factors.solve(source[0] + rate * bound))
                tables.append(np.maximum(later, bound))
        self._periods.reverse()
        tables[-1] = self._across_dates(dated, declared[declared == first], tables[-1])
        return np.array(tables[::-1])[None]

    def _across_dates(self, events: Events, dates: NDArray, bound: NDArray) -> NDArray:
        """Return a bound that holds both before and after some dates."""
        for date in dates[::-1]:
            moves, bound = date_moves(events, self.lattice, date), bound.copy()
            bound[moves.origin] = np.maximum(bound[moves.origin], moves.worth(bound, 0))
            self._terminal = self._terminal.copy()
            np.maximum.at(self._terminal, moves.origin, moves.payoff[0])
        return bound

    def _period(
        self, chain: Chain, steps: range, substeps: int, rate: float
    ) -> tuple[_Period, NDArray]:
        """Factor a chain's implicit step, and return it with what is paid in unit time."""
        out = chain.moves.sum(axis=1) + chain.ending + rate
        # Far out, a negative discount may outrun any chain, though not the process.
        discount = np.maximum(chain.discount, -out / 2)
        fading = (discount > _LEAK * out) | (rate > 0)
        leak = _LEAK * np.where(out > 0, out, 1 / self.setting.scales.time) * ~fading
        escape = self._escape_rate(chain) * ~fading
        leak *= escape == 0
        final = np.abs(np.where(escape > 0, self._limits, 0.0) - self.centres[:, None])
        source = chain.source + (escape + leak) * final
        # A path may explode, and be paid the value at infinity in spite of a discount.
        source += fading * np.maximum(discount, 0) * np.abs(self._limits)
        matrix = sparse.diags_array(out + discount + leak + escape) - chain.moves
        # Without pivots, the factors of an M-matrix keep the digits of tiny values.
        order = "NATURAL" if self.lattice.size == len(self.lattice.axes[0]) else "MMD_AT_PLUS_A"
        factors = splu(sparse.csc_array(matrix), order, diag_pivot_thresh=0.0)
        self._periods.append(_Period(chain, factors, steps, leak, escape, substeps, rate))
        return self._periods[-1], source

    def _escape_rate(self, chain: Chain) -> NDArray:
        """Return the rate at which the chain ends where a state has come to an open end."""
        lattice = self.lattice
        inner, there = np.arange(lattice.size), np.zeros(lattice.size, bool)
        for i, sides in enumerate(lattice.open_ends):
            for is_open, k, inward in zip(
                sides, (0, len(lattice.axes[i]) - 1), (1, -1), strict=True
            ):
                stuck = is_open & (lattice.index[i] == k) & (chain.pace[i] == 0)
                inner, there = inner + inward * lattice.strides[i] * stuck, there | stuck
        pace = chain.pace[:, inner]
        slowest = np.where(pace > 0, pace, np.inf).min(axis=0)
        return np.where(there & (slowest < np.inf), slowest / _STAY_AT_INFINITY, 0.0)

    def _follow_forward(self, first: NDArray, most: float) -> None:
        """Follow the chain forward from the start, to see where the bound comes from."""
        lattice, best = self.lattice, self._best
        (paid, flow, lump), mass, unending = np.zeros((3, lattice.size)), first, 0.0
        sums: list[NDArray] = []
        self.occupation = np.zeros(lattice.size)
        for part in self._periods:
            chain, time, bounds = part.chain, np.zeros(lattice.size), self._bounds[best, part.steps]
            for _ in range(len(part.steps) * part.substeps):
                spent = _valid(part.factors.solve(mass, "T"))
                time, mass = time + spent, part.rate * spent
            self.occupation += time
            paid += time * chain.source[best]
            flow, lump = np.maximum(flow, chain.flow), np.maximum(lump, chain.lump[best])
            bound = bounds.max(axis=0)
            unending += (time * part.leak) @ np.maximum(bound - 2 * chain.lump[best].max(), 0)
            found = [self._sums(chain, k, time, bound) for k in range(len(chain.events))]
            sums = [a + b for a, b in zip(sums, found, strict=True)] if sums else found
        if part.rate:
            paid, lump = paid + mass * self._terminal, np.maximum(lump, self._terminal)
        fading = (chain.discount > 0) | (part.rate > 0)
        self.contributions = [
            Contribution(row[0], *np.nan_to_num(row[1:] / row[0])) for row in sums
        ]
        occupation = Occupation(bound, time, paid, flow, lump, fading, time * part.escape)
        self.beyond = beyond_reach(chain, occupation, most) + within_poles(
            self.setting, lattice, paid
        )
        for added, strata in zip(self.contributions, self.setting.dynamics.strata, strict=True):
            for k in strata.deepest if strata else ():
                self.beyond += rest_of_series(added.share[k - 2], added.share[k - 1], self.start)
        if not (self.start < np.sqrt(HUGE) and unending <= _NEGLIGIBLE * self.start):
            self.beyond = np.inf
        self._paid = paid

    def _sums(self, chain: Chain, event: int, time: NDArray, bound: NDArray) -> NDArray:
        """Return what comes by way of each stratum of an event: alone, and times gain and rate."""
        moves, strata = chain.events[event], self.setting.dynamics.strata[event]
        worth = moves.worth(bound, self._best)
        share = time[moves.origin] * moves.rate * worth
        gain = worth / np.maximum(bound[moves.origin], max(self.start, 1e-300))
        count, points = (len(strata.probability), 2) if strata else (1, 1)
        parts = (share, share * gain, share * points * moves.rate)
        return np.array([np.bincount(moves.stratum, part, count) for part in parts])


def _valid(solution: NDArray) -> NDArray:
    """Return a solution of the chain's equations. A negative one stands for an infinite value."""
    return np.where(solution >= 0, np.minimum(solution, HUGE), HUGE)
