"""Estimate a long-run average by the mean payoff per unit time over a late stretch of many paths.

Paths start spread widely over where the process may settle, and in every well of the drift, since
no sample shows a passage between wells that is too rare. They run for stretches that double in
length. The last stretch is measured, and all before it is burn-in. A path has forgotten its start
once its averages over two stretches are uncorrelated (after Gelman and Rubin, 1992), and the change
of the mean between the two stretches bounds what is left of the start. Stretches that are far too
short agree as well. So the events must have had time to happen, and where no solve has shown the
scales, the states must have forgotten the start too.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hjb._statements.criteria import average_of
from hjb._studies.simulate.engine import OVERHEAD, Engine
from hjb._studies.simulate.estimator import Result, generator, step_error
from hjb._studies.simulate.experiment import Experiment, Start
from hjb._studies.simulate.histories import advance
from hjb._studies.simulate.majorant.lattice import Lattice, on_the_line
from hjb._studies.simulate.paths import Paths
from hjb._studies.simulate.sampling import NORMAL_QUANTILE, Sample
from hjb._studies.simulate.setting import FINENESS, Setting

_SPREAD = 2.0  # widths to each side, over which paths start
_FIRST = 8.0  # the length of the first stretch, in times of crossing a width
_FORGOTTEN = 0.15  # a correlation of two stretches, at which the first spans some four memories
_SAME = 1e-3  # of the mean: paths whose averages differ less need not forget anything
_STEPS_PER_PATH = 5000  # after which paths that have not forgotten their start are given up
_MOST_STRETCHES = 60
_EVENTS = 100  # in a stretch, over all paths: their effect is then known to a tenth
_MOST_PATHS = 2**15  # more are spent on a longer last stretch, which needs no more burn-in


class _Run(NamedTuple):
    sample: Sample
    bias: float
    paths: Paths


def time_average(experiment: Experiment, start: Start, paths: int, seed: int) -> Result:
    """Return the long-run average. Its error is infinite if paths do not forget their start."""
    with np.errstate(all="ignore"):
        setting = Setting(experiment, start)
        engine = Engine(setting, FINENESS[1])
        sample, bias, _ = _run(engine, paths, generator(seed, 1))
        step = 0.0
        if not engine.exact and math.isfinite(bias):
            coarse = _run(Engine(setting, FINENESS[0]), paths, generator(seed, 0))
            step = step_error(sample, coarse.sample)
    sampling = NORMAL_QUANTILE * sample.standard_error + sample.skew_allowance(_unseen(experiment))
    return Result(sample.mean, sampling, step, bias, sample.hits, True, sample.largest_payoff)


def settled_paths(engine: Engine, count: int, rng: np.random.Generator) -> Paths | None:
    """Return paths that have forgotten their starts, or None if they do not."""
    sizes = np.diff([*range(0, count, _MOST_PATHS), count]).tolist()
    runs = [_run(engine, size, rng) for size in sizes]
    settled = all(math.isfinite(run.bias) for run in runs)
    return Paths.join([run.paths for run in runs]) if settled else None


def _unseen(experiment: Experiment) -> float:
    """Return the most that a path might earn per unit time where none went, if that is bounded."""
    process, running = experiment.process, experiment.tree(experiment.terms.running)
    box = {state.name: (state.lo, state.hi) for state in process.states}
    box |= {name: (-math.inf, math.inf) for name in running.names - box.keys()}
    lo, hi = running.bound(box | {"regime": (0, process.regime_count - 1)})
    return float(hi - lo) if np.isfinite(hi - lo) else 0.0


def _starts(engine: Engine, count: int, rng: np.random.Generator) -> NDArray:
    """Return points spread evenly around the start, and less than all the way to any end."""
    experiment, rows = engine.experiment, []
    widths = average_of(experiment.terms).widths
    for state, x, width in zip(experiment.process.states, engine.start.x, widths, strict=True):
        lo, hi = x - _SPREAD * width, x + _SPREAD * width
        own = rng.uniform(max(lo, (state.lo + x) / 2), min(hi, (state.hi + x) / 2), count)
        rows.append(np.rint(own) if state.integer else own)
    return np.array(rows)


def _wells(setting: Setting) -> NDArray:
    """Return a column for each point to which the drift leads, where a state has several.

    They are sought along each state, as far from the start as its noise reaches.
    """
    start, found = setting.start.x, [np.empty((len(setting.start.x), 0))]
    states = setting.experiment.process.states
    for i, x in enumerate(Lattice(setting, 1.0).axes):
        values = on_the_line(setting, i, x)
        fields, zero = setting.dynamics.fields(values, False), 0.0 * values["regime"] + 0.0 * x
        here = min(int(x.searchsorted(start[i])), len(x) - 1)
        for drift, noise in zip(fields.drift[i] + zero, fields.volatility[i] + zero, strict=True):
            # An end that reflects turns the drift back.
            rises = np.concatenate([[states[i].lower.kind == "slope"], drift > 0])
            falls = np.concatenate([drift <= 0, [states[i].upper.kind == "slope"]])
            turns = np.minimum(np.flatnonzero(rises & falls), len(x) - 1)
            silences = np.cumsum(noise * np.append(noise[0], noise[:-1]) <= 0)
            turns = turns[silences[turns] == silences[here]]
            if len(turns) > 1:
                found.append(
                    np.where(np.arange(len(start))[:, None] == i, x[turns], start[:, None])
                )
    return np.hstack(found)


def _run(engine: Engine, wanted: int, rng: np.random.Generator) -> _Run:
    count, wells = min(wanted, _MOST_PATHS), _wells(engine.setting)
    starts = None if engine.start.given else _starts(engine, count, rng)
    if wells.size:
        starts = engine.start.x[:, None].repeat(count, axis=1) if starts is None else starts
        starts[:, ::2] = wells[:, rng.integers(wells.shape[1], size=starts[:, ::2].shape[1])]
    paths = engine.begin(count, rng, engine.start.regimes, starts)
    time, length, earlier = 0.0, _FIRST / average_of(engine.experiment.terms).pace, None
    budget = _STEPS_PER_PATH * (max(count, OVERHEAD) + OVERHEAD)
    for _ in range(_MOST_STRETCHES):
        before, span = _places(paths), length
        paths, later = _stretch(engine, paths, time, length, rng)
        time = length = time + length
        if len(paths) < count or not np.isfinite(later).all():
            break  # some paths have run off to infinity
        settled = earlier is not None and _forgotten(earlier, later)
        spent, settled = engine.work > budget, settled and _eventful(engine, paths, span)
        if settled and engine.experiment.unsurveyed and engine.random:
            # A state that goes round in a fixed time never forgets, though its payoffs do.
            varied = spent and np.mean(later == np.median(later)) < 0.5
            settled = varied or _mixed(engine, before, paths)
        if settled and earlier is not None:
            change = abs(float(earlier.mean() - later.mean()))
            if wanted > count:
                later = _stretch(engine, paths, time, time / 2 * wanted / count, rng)[1]
            return _Run(Sample().add(later), change, paths)
        earlier = later
        if spent:
            break
    return _Run(Sample().add(np.nan_to_num(later)), math.inf, paths)


def _stretch(
    engine: Engine, paths: Paths, time: float, length: float, rng: np.random.Generator
) -> tuple[Paths, NDArray]:
    """Return the paths after one more stretch, and what each was paid per unit time in it."""
    averages, paths.paid = np.zeros(len(paths)), np.zeros(len(paths))
    paths = advance(engine, paths, time + length, rng)
    averages[paths.number] = paths.paid / length
    return paths, averages


def _places(paths: Paths) -> NDArray:
    """Return the states, in the order of the paths' numbers."""
    return paths.x[:, paths.number.argsort()]


def _eventful(engine: Engine, paths: Paths, length: float) -> bool:
    """Return whether a stretch shows the events as a whole, and each that has a fixed rate."""
    if not engine.dynamics.events:
        return True
    rates = engine.dynamics.rates(engine.dynamics.controlled(paths.x, paths.t, paths.regime))
    counts = length * np.append(rates.sum(), rates[np.ptp(rates, axis=1) == 0].sum(axis=1))
    return bool((counts[counts > 0] >= min(_EVENTS, len(paths))).all())


def _mixed(engine: Engine, before: NDArray, paths: Paths) -> bool:
    """Return whether each state has forgotten where it was `before`. Ranks allow heavy tails."""
    widths = average_of(engine.experiment.terms).widths
    for first, last, width in zip(before, _places(paths), widths, strict=True):
        both = np.rint(np.array([first, last]) / (_SAME * width))
        if not _forgotten(*np.sort(both, axis=None).searchsorted(both).astype(float)):
            return False
    return True


def _persistent(earlier: NDArray, later: NDArray) -> float:
    """Return the standard deviation of what a path's averages over two stretches share."""
    return float(np.sqrt(abs(np.mean((earlier - earlier.mean()) * (later - later.mean())))))


def _forgotten(earlier: NDArray, later: NDArray) -> bool:
    """Return whether the paths have forgotten their starts, and their mean has stopped moving."""
    same, shared = _SAME * abs(later.mean()), _persistent(earlier, later)
    change, noise = (later - earlier).mean(), (later - earlier).std() / math.sqrt(len(later))
    uncorrelated = shared**2 <= _FORGOTTEN * earlier.std() * later.std()
    return bool((uncorrelated or shared <= same) and abs(change) <= NORMAL_QUANTILE * noise + same)
