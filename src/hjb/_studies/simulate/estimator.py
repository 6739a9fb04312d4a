"""Estimate one expectation, with an error for sampling, for the step and for the cut-off."""

from dataclasses import dataclass

import numpy as np

from hjb._errors import SolveError
from hjb._studies.simulate.engine import OVERHEAD, Engine
from hjb._studies.simulate.experiment import Experiment, Start
from hjb._studies.simulate.runner import Runner
from hjb._studies.simulate.sampling import NORMAL_QUANTILE, Sample
from hjb._studies.simulate.setting import FINENESS, Setting

BATCH = 2**14
_STEPS_WORTH_REFINING = 2500  # Per path, as foreseen for the next run.


@dataclass(frozen=True)
class Result:
    """A mean and the three parts of its error.

    `hits` counts the paths that were paid, and `moved` tells whether any outlived the start.
    """

    value: float
    sampling: float
    step: float
    cutoff: float
    hits: int
    heavy_tailed: bool
    moved: bool
    largest_payoff: float

    @property
    def error(self) -> float:
        """The whole error, rounding included."""
        return self.sampling + self.step + self.cutoff + 1e-11 * abs(self.value)


@dataclass(frozen=True)
class _Level:
    sample: Sample
    allowance: float
    cutoff: float
    work: float


def generator(seed: int, *stream: int) -> np.random.Generator:
    """Return one of the seed's independent streams."""
    return np.random.Generator(np.random.SFC64(np.random.SeedSequence(seed, spawn_key=stream)))


def estimate(experiment: Experiment, start: Start, paths: int, seed: int) -> Result:
    """Return the mean payoff of `paths` paths.

    Unless steps are exact, the same number are also run with steps four times as long. For a
    scheme of weak order 1/2 or more the difference bounds the bias. Where it stands out from the
    noise, the steps are shortened again.
    """
    # Far paths overflow harmlessly on the way; what reaches a result is checked to be finite.
    with np.errstate(all="ignore"):
        setting = Setting(experiment, start)
        engine = Engine(setting, FINENESS[1])
        fine = _run(engine, paths, seed, 1)
        if engine.exact or not engine.work:
            return _result(fine, 0.0)
        coarse = _run(Engine(setting, FINENESS[0]), paths, seed, 0)
        for level in range(2, len(FINENESS)):
            noise = np.hypot(fine.sample.standard_error, coarse.sample.standard_error)
            harmless = 5 * noise + fine.allowance + fine.cutoff + coarse.cutoff
            gap = abs(fine.sample.mean - coarse.sample.mean)
            if gap <= max(harmless, 1e-3 * abs(fine.sample.mean)):
                break
            if fine.work**2 > coarse.work * _STEPS_WORTH_REFINING * (fine.sample.count + OVERHEAD):
                break
            coarse, fine = (
                fine,
                _run(Engine(setting, FINENESS[level]), paths, seed, level),
            )
    # At order 1, the truth is (4 fine - coarse)/3 up to this much noise.
    spread = np.hypot(4 * fine.sample.standard_error, coarse.sample.standard_error) / 3
    step = abs(fine.sample.mean - coarse.sample.mean)
    step += NORMAL_QUANTILE * (spread - fine.sample.standard_error)
    return _result(fine, float(step))


def _run(engine: Engine, paths: int, seed: int, level: int) -> _Level:
    paths = paths if engine.random else 1
    runner, sample, cutoff = Runner(engine, paths), Sample(), 0.0
    batches = -(-paths // BATCH)
    for index in range(batches):
        count = paths // batches + (index < paths % batches)
        batch = runner.run(count, generator(seed, level, index))
        if not np.isfinite(batch.payoffs).all():
            raise SolveError("A path's payoff overflowed: the value may be infinite.")
        sample.add(batch.payoffs)
        cutoff += batch.remainder * count / paths
    allowance = 0.0
    # Paths that all ended at the start, in the same way, leave nothing to chance.
    if engine.random and (batch.times.max() > engine.start.t or engine.start.regimes.max() < 1):
        unseen = max(runner.prospects.prize, engine.largest_sample)
        if not sample.deviation:
            unseen = max(unseen or runner.prospects.hidden(), abs(sample.mean))
        allowance = sample.skew_allowance(unseen)
    return _Level(sample, allowance, cutoff, engine.work)


def _result(level: _Level, step: float) -> Result:
    sample = level.sample
    sampling = NORMAL_QUANTILE * sample.standard_error + level.allowance
    facts = sample.hits, sample.heavy_tailed, level.work > 0, sample.largest_payoff
    return Result(sample.mean, sampling, step, level.cutoff, *facts)
