"""Estimate a density from where many paths are, by the share of them in a box around each point.

A box of width h has a bias of order h or h**2. So the difference from a box twice as wide bounds
that bias, just as the difference from a run with longer steps bounds that of the step.
"""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from hjb._expressions import ZERO, Coefficient, variable
from hjb._expressions import operations as ops
from hjb._statements.criteria import average_of
from hjb._studies.simulate.engine import Engine
from hjb._studies.simulate.estimator import Result, generator, step_error
from hjb._studies.simulate.experiment import Experiment, Start
from hjb._studies.simulate.paths import FINISHED, RUNNING, Paths
from hjb._studies.simulate.sampling import NORMAL_QUANTILE, Sample
from hjb._studies.simulate.setting import FINENESS, Setting
from hjb._studies.simulate.time_average import settled_paths

#: Half a box is this many interquartile ranges, times ``paths**(-1 / (states + 4))``. For a normal
#: law the two boxes then differ by less than the noise.
_HALF_WIDTH = 0.8


def densities(
    experiment: Experiment,
    start: Start,
    points: Sequence[tuple[NDArray, int | None]],
    paths: int,
    seed: int,
) -> list[Result]:
    """Return the density at the horizon, or else the stationary one.

    Each of the `points` has its states and its regime, which is None for their sum.
    """
    stationary = math.isinf(experiment.terms.horizon)
    with np.errstate(all="ignore"):
        setting = Setting(_watching_states(experiment) if stationary else experiment, start)
        engines = [Engine(setting, FINENESS[1])]
        engines += [] if engines[0].exact else [Engine(setting, FINENESS[0])]
        run = settled_paths if stationary else _at_horizon
        runs = [run(engine, paths, generator(seed, k)) for k, engine in enumerate(engines)]
    ends = [own for own in runs if own is not None]
    if len(ends) < len(runs):
        return [Result(0.0, 0.0, 0.0, math.inf, 0, True, 0.0)] * len(points)
    whole = np.array([state.integer for state in experiment.process.states])
    half = np.where(whole, 0.25, _half_widths(ends[0].x, paths))
    return [_estimate(ends, x, regime, half, whole, paths) for x, regime in points]


def _watching_states(experiment: Experiment) -> Experiment:
    """Return it with a bounded payoff that rises with each state, and so shows a start's memory."""
    average, tree = average_of(experiment.terms), ZERO
    for name, x, width in zip(
        experiment.process.names, average.reference, average.widths, strict=True
    ):
        gap = (variable(name) - x) / width
        tree = tree + gap / (1 + ops.absolute(gap))
    terms = dataclasses.replace(experiment.terms, running=Coefficient.of(tree, "density"))
    return dataclasses.replace(experiment, terms=terms)


def _at_horizon(engine: Engine, count: int, rng: np.random.Generator) -> Paths:
    """Return the paths that have not ended before the horizon."""
    paths, done = engine.begin(count, rng, engine.start.regimes), []
    while True:
        done.append(paths.where(paths.fate == FINISHED))
        if not len(paths := paths.where(paths.fate == RUNNING)):
            return Paths.join(done)
        engine.step(paths, engine.experiment.terms.horizon, rng)


def _half_widths(x: NDArray, paths: int) -> NDArray:
    if not x.size:
        return np.ones(len(x))
    # An atom may hold both quartiles, so each place counts once.
    spread = np.array([np.ptp(np.quantile(np.unique(row), [0.25, 0.75])) for row in x])
    return _HALF_WIDTH * np.where(spread > 0, spread, 1.0) * paths ** (-1 / (len(x) + 4))


def _estimate(
    ends: Sequence[Paths], x: NDArray, regime: int | None, half: NDArray, whole: NDArray, count: int
) -> Result:
    """Return the density at `x`, from the paths of the fine run and perhaps of a coarse one."""
    first, last = (edge(ends[0].x, axis=1) if len(ends[0]) else x for edge in (np.min, np.max))

    def box(paths: Paths, reach: float) -> tuple[NDArray, float]:
        lo, hi = x - reach * half, x + reach * half
        # The law may end at a barrier, so the box keeps to the range of the paths.
        within = (x >= first - half / 20) & (x <= last + half / 20) & (first < last) & ~whole
        lo, hi = np.where(within, np.fmax(lo, first), lo), np.where(within, np.fmin(hi, last), hi)
        inside = ((paths.x >= lo[:, None]) & (paths.x <= hi[:, None])).all(axis=0)
        inside &= regime is None or paths.regime == regime
        height = 1 / float(np.prod(np.where(whole, 1.0, hi - lo)))
        return np.append(height * inside, np.zeros(count - len(paths))), height

    (narrow, height), (wide, _) = box(ends[0], 1), box(ends[0], 2)
    sample, change = Sample().add(narrow), Sample().add(narrow - wide)
    sampling = NORMAL_QUANTILE * sample.standard_error + sample.skew_allowance(height)
    bias = abs(change.mean) + change.standard_error
    bias += step_error(sample, Sample().add(box(ends[1], 1)[0])) if len(ends) > 1 else 0.0
    return Result(sample.mean, sampling, bias, 0.0, sample.hits, True, height)
