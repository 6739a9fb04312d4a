"""Run paths that may never end, and bound what is lost by giving them up.

Time is cut into epochs that double in length. After each, what remains is estimated from the
decay of the epochs' payoffs, from the paths that are neither discounted away nor gone for good,
and from the chance that one large jump brings a far path back. While little remains, paths are
thinned at random and the rest weighted up, which adds no bias.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hjb._errors import SolveError
from hjb._studies.simulate.engine import OVERHEAD, Engine
from hjb._studies.simulate.paths import RUNNING, Paths
from hjb._studies.simulate.prospects import Prospects
from hjb._studies.simulate.sampling import NORMAL_QUANTILE, Sample

_STEPS_PER_PATH = 5000
_LEAST_BUDGET = 1e8
_MOST_EPOCHS = 70
_SLOWEST_DECAY = 0.9
_FEWEST_PATHS = 200


@dataclass
class Batch:
    """Each path's payoff, with when and how it ended, and a bound on the mean that is missing."""

    payoffs: NDArray
    times: NDArray
    fates: NDArray
    weights: NDArray
    remainder: float = 0.0

    def record(self, paths: Paths, worth: NDArray) -> None:
        """Note where some paths stand; `worth` is the guess at what they have yet to be paid."""
        self.payoffs[paths.number] = paths.paid + paths.weight * worth
        self.times[paths.number], self.fates[paths.number] = paths.t, paths.fate
        self.weights[paths.number] = paths.weight


class Runner:
    """Runs the batches of one estimate from `total` paths."""

    def __init__(self, engine: Engine, total: int, patience: float = 1.0) -> None:
        self.engine, self.total, self.patience = engine, total, patience
        self.prospects = Prospects(engine)
        self._epochs = 0

    def run(self, count: int, rng: np.random.Generator) -> Batch:
        """Return one batch of `count` paths."""
        engine, terms = self.engine, self.engine.experiment.terms
        allowed = self.patience * max(_STEPS_PER_PATH * (count + OVERHEAD), _LEAST_BUDGET)
        budget, limit = engine.work + allowed, engine.work + 10 * allowed
        batch = Batch(np.zeros(count), np.zeros(count), np.zeros(count, int), np.zeros(count))
        paths = self._record(batch, engine.begin(count, rng))
        if self._needs_the_horizon():
            self._record(batch, engine.advance(paths, terms.horizon, rng, limit))
            return batch
        before_last, last, thinned = 0.0, 0.0, 1.0
        for epoch in range(1, _MOST_EPOCHS + 1):
            elapsed, earlier, spent = engine.scales.time * 2.0**epoch, paths.x, engine.work
            standing, origin = batch.payoffs.copy(), np.zeros((len(earlier), count))
            origin[:, paths.number] = earlier
            until = min(engine.start.t + elapsed, terms.horizon)
            paths = self._record(batch, engine.advance(paths, until, rng, limit))
            if not len(paths):
                batch.remainder = 0.0
                return batch
            if not np.isfinite(batch.payoffs).all():
                raise _unending()
            gains = np.abs(batch.payoffs - standing)
            sample, gain = Sample().add(batch.payoffs), float(gains.mean())
            if gain > 1e30 * last and last > 1e10 * before_last > 0:
                raise _unending()
            size = max(self.prospects.size(paths, elapsed), abs(sample.mean))
            size = max(size, sample.outlier / thinned)
            alive = float(paths.weight.sum()) / count
            open_share, far = self.prospects.outlook(paths, origin[:, paths.number], elapsed)
            one = size * float(paths.weight.mean()) / self.total * engine.random
            decay = min((gain + one) / (last + 2 * one + 1e-300), _SLOWEST_DECAY)
            trend = (gain + one) * decay / (1 - decay)
            batch.remainder = max(trend, alive * far * size) + alive * open_share * size
            if engine.experiment.pays_once:
                batch.remainder = min(batch.remainder, alive * size)
            aim = 0.3 * NORMAL_QUANTILE * sample.deviation / np.sqrt(self.total)
            aim = max(aim + 3 * one, 1e-7 * abs(sample.mean), 1e-12 * self.prospects.prize)
            settled = alive * open_share <= (0.01 if size else 1e-9)
            if settled and batch.remainder <= aim and epoch >= self._epochs:
                self._epochs = epoch
                return batch
            cost = engine.work - spent
            if engine.work + cost > budget and not self._near_horizon(elapsed):
                break
            # An epoch costs twice the last: beyond its share, noise is better than giving up.
            factor = min(12 * cost / allowed, 2.0, len(paths) / OVERHEAD * 2)
            if gain < last:
                # Thin as far as adds a tenth to the variance.
                risk = float(np.mean(gains**2)) + alive * far * thinned * size**2
                free = min(1 + 0.1 * sample.deviation**2 / (risk + 1e-300), 4.0)
                most = min(len(paths) / _FEWEST_PATHS, np.sqrt(count) / 8 / thinned)
                factor = max(factor, min(free, most))
            if factor > 1.1 and sample.deviation:
                paths, thinned = self._thin(paths, factor, rng), thinned * factor
            before_last, last = last, gain
        if not engine.experiment.pays_once and decay >= _SLOWEST_DECAY:
            raise _unending()
        return batch

    def _needs_the_horizon(self) -> bool:
        """Tell whether late times may differ from early ones, so that none can be left out."""
        experiment = self.engine.experiment
        ends = [end.data for s in experiment.process.states for end in (s.lower, s.upper)]
        plain = self.engine.dynamics.steady and not any(end and "t" in end.uses for end in ends)
        plain &= experiment.terms.terminal.is_zero and not experiment.policy.acts
        return bool(np.isfinite(experiment.terms.horizon)) and not plain

    def _near_horizon(self, elapsed: float) -> bool:
        return self.engine.experiment.terms.horizon - self.engine.start.t <= 8 * elapsed

    def _record(self, batch: Batch, paths: Paths) -> Paths:
        """Record the paths, and return those still running."""
        running = paths.fate == RUNNING
        batch.record(paths, np.where(running, self.prospects.limit(paths), 0.0))
        return paths.where(running)

    def _thin(self, paths: Paths, factor: float, rng: np.random.Generator) -> Paths:
        """Drop paths at random. Each keeps the guess at its worth, so only the rest is scaled."""
        paths = paths.where(rng.random(len(paths)) * factor < 1)
        paths.paid -= (factor - 1) * paths.weight * self.prospects.limit(paths)
        paths.weight *= factor
        return paths


def _unending() -> SolveError:
    return SolveError(
        "The simulated payoffs show no sign of dying away: the value may be infinite, or the "
        "discount too small for how often events happen."
    )
