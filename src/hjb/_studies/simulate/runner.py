"""Run paths that may never end, and give them up only where the payoff to come is bounded.

Time is cut into epochs that double in length. After each, the majorant bounds what the paths that
still run may yet be paid. They are given up once that is small beside the noise. Until then, those
whose bound is small are thinned at random and the rest weighted up, which adds no bias.
"""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from hjb._errors import SolveError
from hjb._studies.simulate.engine import OVERHEAD, Engine
from hjb._studies.simulate.importance import Importance, roulette
from hjb._studies.simulate.paths import RUNNING, Paths
from hjb._studies.simulate.sampling import NORMAL_QUANTILE, UNSEEN, Sample

#: On the majorant, for the error of its coarse lattice.
MARGIN = 2.0

#: The work of a batch, in steps of one path: 1e8 of them take some ten seconds.
_STEPS_PER_PATH, _LEAST_BUDGET = 5000, 1e8
_MOST_EPOCHS = 100  # they span 1e30 natural times
_RUNAWAY = 1e20  # times a bound that has no end, at which a mean is not followed further
_DIGITS = 1e-7  # the relative remainder to which a process without chance is followed
_FEWEST_PATHS = 200  # Thinning fewer saves nothing beside the cost of a step itself.
_MOST_SPLIT = 4  # times the paths that began, beyond which none is split
_LEAST_CHANCE = 0.25  # of outlasting one thinning


@dataclass
class Batch:
    """The payoff of each path that began, with those of all that were split from it.

    Attributes
    ----------
    remainder : float
        A bound on the mean that is missing, because paths were given up.
    endings : list of (ndarray, ndarray, ndarray)
        The times, fates and weights of the paths that ended.
    """

    payoffs: NDArray
    remainder: float = 0.0
    endings: list[tuple[NDArray, NDArray, NDArray]] = field(default_factory=list)

    def settle(self, paths: Paths) -> Paths:
        """Record the paths that have ended, and return the others."""
        running = paths.fate == RUNNING
        if running.all():
            return paths
        ended = np.flatnonzero(~running)
        np.add.at(self.payoffs, paths.number[ended], paths.paid[ended])
        self.endings.append((paths.t[ended], paths.fate[ended], paths.weight[ended]))
        return paths.where(running)


class Runner:
    """Runs the batches of one estimate.

    Attributes
    ----------
    highest_bound : float
        The largest weighted bound that any path has had.
    """

    def __init__(self, engine: Engine, importance: Importance, work_share: float = 1.0) -> None:
        self.engine, self.importance, self.majorant = engine, importance, importance.majorant
        unbounded = self.majorant.stalls or not self.majorant.finite
        self.work_share = work_share / 10 if unbounded else work_share
        # The majorant sees what changes with time at a few times only.
        self._may_cut = engine.dynamics.steady and not engine.experiment.policy.timed
        everywhere = min(float(self.majorant.table.max()), importance.ceiling)
        self.highest_bound = self.majorant.start if importance.splits else everywhere

    def run(self, count: int, rng: np.random.Generator) -> Batch:
        """Return one batch of `count` paths."""
        engine, horizon = self.engine, self.engine.experiment.terms.horizon
        allowed = max(_STEPS_PER_PATH * (count + OVERHEAD), _LEAST_BUDGET)
        budget, limit = engine.work + self.work_share * allowed, engine.work + 10 * allowed
        batch, mean = Batch(np.zeros(count)), 0.0
        paths = batch.settle(engine.begin(count, rng, self.importance.odds))
        for epoch in range(1, _MOST_EPOCHS + 1):
            elapsed, spent = engine.scales.time * 2.0**epoch, engine.work
            paths = self._advance(batch, paths, min(engine.start.t + elapsed, horizon), rng, limit)
            if not len(paths):
                return batch
            baseline, weighted_bounds = self.majorant.remaining(paths)
            payoffs = batch.payoffs + np.bincount(paths.number, paths.paid + baseline, count)
            sample, remainder = Sample().add(payoffs), MARGIN * float(weighted_bounds.sum()) / count
            if not self.majorant.finite:
                # The bound then says nothing, and paths are followed while their mean moves.
                remainder, mean = max(remainder, abs(sample.mean - mean)), sample.mean
            cost, near_horizon = engine.work - spent, horizon - engine.start.t <= 8 * elapsed
            affordable = engine.work + 2 * cost * (horizon - engine.start.t) / elapsed < limit
            exhausted = engine.work + cost > budget and not affordable
            settled = self._may_cut and not (near_horizon or remainder > self._aim(sample))
            if (
                settled
                or exhausted
                or epoch == _MOST_EPOCHS
                or abs(mean) > _RUNAWAY * self.majorant.start
            ):
                break
            # An epoch costs twice the last. Thinning keeps it in the budget, for some variance.
            thinning = min(12 * cost / (self.work_share * allowed), 2.0, len(paths) / OVERHEAD * 2)
            if sample.deviation and len(paths) > _FEWEST_PATHS and not near_horizon:
                chance = np.minimum(
                    self._chance(paths, weighted_bounds, sample), 1 / max(thinning, 1.0)
                )
                roulette(paths, np.arange(len(paths)), chance, baseline, rng)
                paths = batch.settle(paths)
        batch.payoffs, batch.remainder = payoffs, remainder
        return batch

    def _aim(self, sample: Sample) -> float:
        """Return a remainder that is small beside the error of sampling."""
        total, least = self.importance.total, _DIGITS * abs(sample.mean)
        if not self.majorant.finite:
            return abs(sample.mean) / 100  # No error will be finite, so a rough mean will do.
        noise = NORMAL_QUANTILE * sample.deviation / np.sqrt(total)
        noise += UNSEEN * self.highest_bound / total if self.engine.random else 0.0
        return max(0.3 * noise, least, 1e-12 * self.majorant.start)

    def _chance(self, paths: Paths, weighted_bounds: NDArray, sample: Sample) -> NDArray:
        """Return chances to go on that add at most a ninth to the variance."""
        # A small bound may be a small chance of a payoff as large as those seen so far.
        size = np.maximum(
            weighted_bounds, np.minimum(paths.weight * sample.outlier, self.importance.ceiling)
        )
        return np.clip(3 * np.sqrt(weighted_bounds * size) / sample.deviation, _LEAST_CHANCE, 1.0)

    def _advance(
        self, batch: Batch, paths: Paths, until: float, rng: np.random.Generator, limit: float
    ) -> Paths:
        """Return the paths that still run at the time `until`, and record the others."""
        waiting: list[Paths] = []
        room = _MOST_SPLIT * len(batch.payoffs)
        while len(paths):
            if self.engine.work > limit:
                raise SolveError(
                    f"The simulation needs too many steps: some paths are still at t = "
                    f"{paths.t.min():.4g} on the way to {until:.4g}. Events are too frequent for "
                    "the time that matters; use a shorter horizon or a diffusion approximation."
                )
            end: float | NDArray = until
            if self.importance.splits:
                paths, longest = self._rebalance(batch, paths, room - len(paths), rng)
                if not len(paths):
                    break
                end = np.minimum(until, paths.t + np.maximum(longest, 1e-9 * paths.t))
            branches = self.engine.step(paths, end, rng)
            if branches is not None:
                self.importance.thin(paths, branches.forced, rng)
                paths = Paths.join([paths, branches.copies])
            paths = batch.settle(paths)
            if (there := paths.t >= until).any():
                waiting.append(paths.where(there))
                paths, room = paths.where(~there), room - len(waiting[-1])
        return Paths.join([*waiting, paths])

    def _rebalance(
        self, batch: Batch, paths: Paths, room: int, rng: np.random.Generator
    ) -> tuple[Paths, NDArray]:
        """Split the paths whose weighted bound is large, and thin those where it is small.

        Return those that go on, with the longest step of each.
        """
        importance = self.importance
        weighted_bounds, longest = importance.weighted_bounds(paths)
        if (highest := weighted_bounds.max()) > importance.ceiling:
            copies = importance.copies(weighted_bounds, room)
            paths.weight, paths.paid = paths.weight / copies, paths.paid / copies
            highest = max((weighted_bounds / copies).max(), importance.ceiling)
            which = np.arange(len(paths)).repeat(copies)
            paths, weighted_bounds, longest = (
                paths.take(which),
                weighted_bounds[which],
                longest[which],
            )
        self.highest_bound = max(self.highest_bound, float(highest))
        if len(idle := importance.idle(weighted_bounds)):
            importance.thin(paths, idle, rng)
        return batch.settle(paths), longest[paths.fate == RUNNING]
