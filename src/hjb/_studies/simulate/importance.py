"""Spend paths where the payoff comes from, however rarely the process goes there.

This is a weight window, with splitting and Russian roulette (Kahn and Harris, 1951). A path's
weighted bound is its weight times the bound on what it has yet to be paid. That is kept under a
ceiling in two ways, neither of which has a bias. A path that passes the ceiling is split into
several, and an event that would take a path past it at one stroke is forced (`forcing`).

A path does something that none of n others did with a probability under `UNSEEN` / n. So what no
path met is worth at most that much of the highest weighted bound, plus the events that never came.
"""

import numpy as np
from numpy.typing import NDArray

from hjb._studies.simulate.forcing import Forcing
from hjb._studies.simulate.majorant import Majorant
from hjb._studies.simulate.paths import DROPPED, RUNNING, Paths
from hjb._studies.simulate.sampling import UNSEEN

#: The ceiling over the bound at the start, per square root of the number of paths. What no path
#: met is then worth at most 1.5 / sqrt(n) of that bound, which is of the order of the noise.
_CEILING = 0.2
#: The same ratio where that is too high, because this share of the payoff comes from above it.
_LOWEST_CEILING, _RARE_SHARE = 3.0, 0.05
_MOST_COPIES = 32  # in one split; a path that needs more is split again at its next step
_FORCED_RATE = 2.0  # the most that forcing adds, in natural rates
_WORTH_KEEPING = 0.05  # of the bound at the start, where splitting or forcing makes new paths
#: A step's deviation is at most a third of the way to a bound above the ceiling and e^3 times
#: its own. The paths that carry the mean of such a step are then common enough to be seen.
_DEVIATIONS, _RISE = 3.0, np.exp(3.0)


class Importance:
    """The splitting and forcing for one estimate from `total` paths.

    Attributes
    ----------
    ceiling : float
    is_rare : bool
        Whether much of the payoff comes from rare paths.
    watches : bool
        Whether a weighted bound can pass the ceiling.
    forcing : Forcing or None
    odds : ndarray
        With which paths begin in each regime.
    """

    def __init__(self, majorant: Majorant, total: int) -> None:
        self.majorant, self.total = majorant, total
        self._ratio = max(_CEILING * np.sqrt(total), _LOWEST_CEILING)
        self.is_rare = majorant.share_above(self._ratio * majorant.start) > _RARE_SHARE
        if self.is_rare:
            self._ratio = _LOWEST_CEILING
        self.ceiling = self._ratio * majorant.start
        self.splits = majorant.finite and total > 1 and majorant.table.max() > self.ceiling > 0
        boosts = self._boosts()
        self.forcing = None
        if majorant.finite and any((boost > 1).any() for boost in boosts):
            self.forcing = Forcing(majorant.setting.dynamics.strata, boosts, majorant.centre)
        self._of_events, self._of_copies = self._missed_events(boosts), self._missed_copies(boosts)
        gain = majorant.by_regime / (majorant.start or 1.0)
        odds = majorant.setting.start.regimes * np.where(
            majorant.finite & (gain > self._ratio), gain, 1
        )
        self.odds = odds / odds.sum()
        if self.splits:
            self._longest = self._longest_steps()
            lattice = majorant.lattice
            gaps = np.array([lattice.gaps(i).min(axis=0) for i in range(len(lattice.axes))])
            crossing = ((gaps / _DEVIATIONS / majorant.noise) ** 2).min(axis=0)
            self._crossing = np.tile(crossing, len(majorant.table))

    def _boosts(self) -> list[NDArray]:
        """Return the factor on the rate of each stratum of each event."""
        majorant, contributions = self.majorant, self.majorant.contributions
        matters = majorant.start / self.total / 10
        wanted = [
            (s.gain - 1) * ((s.gain > self._ratio) & (s.share > matters)) for s in contributions
        ]
        added = sum(float(more @ s.rate) for more, s in zip(wanted, contributions, strict=True))
        allowed = _FORCED_RATE / majorant.setting.scales.time
        return [1 + np.nan_to_num(more * min(allowed / (added or allowed), 1.0)) for more in wanted]

    def _missed_events(self, boosts: list[NDArray]) -> float:
        """Return a bound on the worth of the events that no path met.

        Those up to some bound count as that bound does, and the others by their whole share.
        """
        pairs = list(zip(self.majorant.contributions, boosts, strict=True))
        weighted_bounds = np.concatenate([[0.0], *(part.gain / boost for part, boost in pairs)])
        shares = np.concatenate([[0.0], *(part.share for part, _ in pairs)])
        order = np.argsort(-weighted_bounds, kind="stable")
        above = np.cumsum(shares[order]) - shares[order]
        return float(
            (UNSEEN * weighted_bounds[order] * self.majorant.start / self.total + above).min()
        )

    def _missed_copies(self, boosts: list[NDArray]) -> float:
        """Return a bound on what is lost if all the copies of the split paths die out.

        They are a critical branching process. A family that gets through d e-folds of the bound,
        as few do, is paid about d times the ceiling. E-folds that forcing takes it do not count.
        """
        majorant = self.majorant
        if not (rare := majorant.share_above(self.ceiling) * majorant.start):
            return 0.0
        pairs = zip(majorant.contributions, boosts, strict=True)
        forced = sum(part.share @ np.log(boost) for part, boost in pairs) / majorant.start
        depth = max(majorant.depth_above(self.ceiling) - forced, 0.0)
        return min(UNSEEN * self.ceiling * depth / self.total, 2 * rare)

    def _longest_steps(self) -> NDArray:
        """Return the longest step from each entry of the majorant's table."""
        lattice, table = self.majorant.lattice, self.majorant.table
        longest = np.full(table.shape, np.inf)
        for i, axis in enumerate(lattice.axes):
            if not self.majorant.noise[i].any():
                continue
            gaps = np.abs(axis[:, None] - axis) + np.diag(np.full(len(axis), np.inf))
            for row, now in zip(longest, table, strict=True):
                level = np.maximum(_RISE * now, self.ceiling)
                here, there = (
                    np.moveaxis(a.reshape(lattice.shape), i + 1, -1) for a in (level, now)
                )
                nearest = np.where(there[..., None, :] > here[..., None], gaps, np.inf).min(axis=-1)
                room = np.moveaxis(nearest, -1, i + 1).ravel() / _DEVIATIONS
                np.minimum(row, (room / self.majorant.noise[i]) ** 2, out=row)
        # A step that reaches a later time must suit that time too.
        for k, wait in reversed(list(enumerate(np.diff(self.majorant.times)))):
            longest[k] = np.minimum(longest[k], longest[k + 1] + wait)
        return longest

    def unseen(self, highest_bound: float) -> float:
        """Return the bound whose `UNSEEN` / n bounds the worth of all that no path met."""
        missed = self._of_events + self._of_copies * (highest_bound >= self.ceiling)
        return max(highest_bound, missed * self.total / UNSEEN)

    def weighted_bounds(self, paths: Paths) -> tuple[NDArray, NDArray]:
        """Return the weighted bound of each path, and the longest step that it may take."""
        corners, weights = self.majorant.locate(paths)
        around = self.majorant.table.take(corners)
        bounds, longest = (around * weights).sum(axis=0), self._longest.take(corners).min(axis=0)
        # Beside an exit the bound falls to 0, and so rises many times within the path's own cell.
        level, top = np.maximum(_RISE * bounds, self.ceiling), around.max(axis=0)
        (steep,) = np.nonzero(top > level)
        share = (level - bounds)[steep] / np.ptp(around[:, steep], axis=0)
        within = self._crossing.take(corners[:, steep]).min(axis=0) * share**2
        longest[steep] = np.fmin(longest[steep], within)
        return paths.weight * bounds, longest

    def copies(self, weighted_bounds: NDArray, room: int) -> NDArray:
        """Return into how many each path is split, if there is `room` for so many more."""
        copies = np.where(
            weighted_bounds > self.ceiling,
            np.minimum(2 * weighted_bounds / self.ceiling, _MOST_COPIES),
            1,
        )
        copies = copies.astype(int)
        return np.where(np.cumsum(copies - 1) <= room, copies, 1)

    def idle(self, weighted_bounds: NDArray) -> NDArray:
        """Return the positions of the paths to thin, so that splitting has room."""
        return np.flatnonzero(
            self.is_rare & (weighted_bounds < _WORTH_KEEPING * self.majorant.start / 2)
        )

    def thin(self, paths: Paths, which: NDArray, rng: np.random.Generator) -> None:
        """Drop at random those of some paths whose weighted bound is small."""
        which = which[paths.fate[which] == RUNNING]
        baseline, weighted_bounds = self.majorant.remaining(paths.take(which))
        chance = np.clip(weighted_bounds / (_WORTH_KEEPING * self.majorant.start), 1e-3, 1.0)
        roulette(paths, which, chance, baseline, rng)


def roulette(
    paths: Paths, which: NDArray, chance: NDArray, baseline: NDArray, rng: np.random.Generator
) -> None:
    """Keep each of some paths with this `chance`, and weight it up.

    Each is paid the `baseline` at its worth either way, so that only the rest is left to chance.
    """
    factor = (rng.random(len(which)) < chance) / chance
    paths.paid[which] += (1 - factor) * baseline
    paths.weight[which] *= factor
    paths.fate[which[factor == 0]] = DROPPED
