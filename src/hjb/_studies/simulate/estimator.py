"""Estimate one expectation, with an error for sampling, for the step and for the cut-off.

The bias of a scheme of weak order p is C h^p (Talay and Tubaro, 1990). Two runs whose steps differ
by a factor of 4 differ by (4^p - 1) times the finer one's bias, which bounds that for p >= 1/2.
"""

from dataclasses import dataclass

import numpy as np

from hjb._errors import SolveError
from hjb._studies.simulate.engine import OVERHEAD, Engine
from hjb._studies.simulate.experiment import Experiment, Start
from hjb._studies.simulate.importance import Importance
from hjb._studies.simulate.majorant import find_majorant
from hjb._studies.simulate.majorant.poles import near_poles
from hjb._studies.simulate.runner import MARGIN, Runner
from hjb._studies.simulate.sampling import NORMAL_QUANTILE, UNSEEN, Sample
from hjb._studies.simulate.setting import FINENESS, Setting

BATCH = 2**14  # paths at once: ten times the `OVERHEAD` of a step, and still in cache
STEPS_WORTH_REFINING = 2500  # Per path, as foreseen for the next run.


@dataclass(frozen=True)
class Result:
    """A mean and the three parts of its error.

    `hits` counts the paths that were paid, and `moved` tells whether any outlived the start.
    `work` is the steps of all paths, where they were counted.
    """

    value: float
    sampling: float
    step: float
    cutoff: float
    hits: int
    moved: bool
    largest_payoff: float
    work: float = 0.0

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
        importance = Importance(find_majorant(setting), paths if engine.random else 1)
        fine = _run(importance, seed, 1)
        if engine.exact or not fine.work or not importance.majorant.finite:
            return _result(fine, 0.0)
        coarse = _run(importance, seed, 0)
        for level in range(2, len(FINENESS)):
            noise = np.hypot(fine.sample.standard_error, coarse.sample.standard_error)
            harmless = 5 * noise + fine.allowance + fine.cutoff + coarse.cutoff
            gap = abs(fine.sample.mean - coarse.sample.mean)
            if gap <= max(harmless, 1e-3 * abs(fine.sample.mean)):
                break
            if fine.work**2 > coarse.work * STEPS_WORTH_REFINING * (fine.sample.count + OVERHEAD):
                break
            coarse, fine = fine, _run(importance, seed, level)
    return _result(fine, step_error(fine.sample, coarse.sample))


def step_error(fine: Sample, coarse: Sample) -> float:
    """Return a bound on the bias of `fine`, from a sample with steps four times as long."""
    # At order 1, the truth is (4 fine - coarse)/3 up to this much noise.
    spread = np.hypot(4 * fine.standard_error, coarse.standard_error) / 3
    return float(abs(fine.mean - coarse.mean) + NORMAL_QUANTILE * (spread - fine.standard_error))


def _run(importance: Importance, seed: int, level: int) -> _Level:
    majorant, paths = importance.majorant, importance.total
    engine = Engine(majorant.setting, FINENESS[level], importance.forcing)
    runner, sample, cutoff = Runner(engine, importance), Sample(), 0.0
    batches = -(-paths // BATCH)
    for index in range(batches):
        count = paths // batches + (index < paths % batches)
        batch = runner.run(count, generator(seed, level, index))
        sample.add(batch.payoffs)
        cutoff += batch.remainder * count / paths
        unbounded = not engine.random or batch.remainder > abs(sample.mean) / 10
        if not np.isfinite(sample.mean) or (engine.work and unbounded and not majorant.finite):
            raise SolveError(
                "The payoffs of the paths show no sign of dying away: the value may be infinite, "
                "or the discount too small for how often events happen."
            )
    allowance = 0.0
    cutoff += MARGIN * majorant.beyond if engine.work else 0.0
    # Paths that all ended at the start, in the same way, leave nothing to chance.
    if engine.random and (engine.work or engine.start.regimes.max() < 1):
        unseen = max(importance.unseen(runner.highest_bound), engine.largest_sample)
        allowance = sample.skew_allowance(unseen)
        where = majorant.experiment, majorant.lattice, majorant.occupation
        allowance += near_poles(*where, UNSEEN / paths)
    return _Level(sample, allowance, cutoff, engine.work)


def _result(level: _Level, step: float) -> Result:
    sample = level.sample
    sampling = NORMAL_QUANTILE * sample.standard_error + level.allowance
    facts = sample.hits, level.work > 0, sample.largest_payoff
    return Result(sample.mean, sampling, step, level.cutoff, *facts, level.work)
