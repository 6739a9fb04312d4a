"""Paths to look at, and the law of the time at which they end."""

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hjb._expressions import Coefficient
from hjb._statements.process import End
from hjb._studies.simulate.engine import Engine
from hjb._studies.simulate.estimator import BATCH, generator
from hjb._studies.simulate.experiment import Experiment, Start
from hjb._studies.simulate.importance import Importance
from hjb._studies.simulate.majorant import find_majorant
from hjb._studies.simulate.paths import EXITED, RUNNING, STOPPED, Paths
from hjb._studies.simulate.runner import Runner
from hjb._studies.simulate.setting import FINENESS, Setting

_FRAMES = 500  # times at which a drawn path is recorded: about one for each pixel
_ENDINGS, _DRAWING = 100, 101  # Streams of the seed that the estimates do not use.


def _unpaid(experiment: Experiment) -> Experiment:
    """Return the experiment that pays 1 when a path exits or stops, and nothing else."""
    zero, terms = Coefficient(0, ""), experiment.terms

    def free(end: End, position: float) -> End:
        paid = Coefficient(float(end.kind == "value" and np.isfinite(position)), "")
        return dataclasses.replace(end, data=paid) if end.data is not None else end

    states = tuple(
        dataclasses.replace(s, lower=free(s.lower, s.lo), upper=free(s.upper, s.hi))
        for s in experiment.process.states
    )
    terms = dataclasses.replace(
        terms,
        discount=zero,
        running=zero,
        terminal=zero,
        stop=terms.stop and Coefficient(1, ""),
        opponent_stop=terms.opponent_stop and Coefficient(1, ""),
        singular=tuple(dataclasses.replace(push, payoff=zero) for push in terms.singular),
        impulses=tuple(dataclasses.replace(move, payoff=zero) for move in terms.impulses),
        events=tuple(dataclasses.replace(event, payoff=zero) for event in terms.events),
    )
    jumps = tuple(dataclasses.replace(jump, payoff=None) for jump in experiment.process.jumps)
    process = dataclasses.replace(experiment.process, states=states, jumps=jumps)
    return Experiment(process, terms, experiment.policy)


def endings(experiment: Experiment, start: Start, count: int, seed: int) -> dict[str, NDArray]:
    """Return the sorted times at which paths exit or stop, with each one's probability."""
    ends = [(s.lower, s.lo) for s in experiment.process.states]
    ends += [(s.upper, s.hi) for s in experiment.process.states]
    can_end = bool(experiment.terms.stops)
    can_end |= any(end.kind == "value" and np.isfinite(position) for end, position in ends)
    count = min(count, BATCH) if can_end else 0
    if not count:
        return {"t": np.empty(0), "event": np.empty(0, str), "probability": np.empty(0)}
    with np.errstate(all="ignore"):
        setting = Setting(_unpaid(experiment), start)
        importance = Importance(find_majorant(setting), count)
        runner = Runner(Engine(setting, FINENESS[1], importance.forcing), importance, 0.15)
        batch = runner.run(count, generator(seed, _ENDINGS))
    nothing = np.empty((3, 0))
    times, fates, weights = map(np.concatenate, zip(nothing, *batch.endings, strict=True))
    ended = np.flatnonzero(np.isin(fates, (EXITED, STOPPED)))
    ended = ended[np.argsort(times[ended])]
    return {
        "t": times[ended],
        "event": np.where(fates[ended] == EXITED, "exit", "stop"),
        "probability": weights[ended] / count,
    }


def natural_span(experiment: Experiment, start: Start, ended: dict[str, NDArray]) -> float:
    """Return a time by which most of what matters has happened."""
    with np.errstate(all="ignore"):
        engine = Engine(Setting(experiment, start), FINENESS[1])
        values = engine.dynamics.controlled(start.x[:, None], start.t, np.zeros(1, int))
        discount = float(np.max(engine.dynamics.fields(values).discount))
    if np.isfinite(experiment.terms.horizon):
        return experiment.terms.horizon
    late = ended["t"] > start.t
    span = 3 / discount if discount > 0 else np.inf if late.any() else 30 * engine.scales.time
    if late.any():
        mass = np.cumsum(ended["probability"][late])
        span = min(span, 1.2 * ended["t"][late][mass.searchsorted(0.85 * mass[-1])] - start.t)
    return float(start.t + span)


def advance(engine: Engine, paths: Paths, until: float, rng: np.random.Generator) -> Paths:
    """Return those of the paths that still run at the time `until`."""
    done = []
    while len(paths := paths.where(paths.fate == RUNNING)):
        done.append(paths.where(paths.t >= until))
        if len(paths := paths.where(paths.t < until)):
            engine.step(paths, until, rng)
    return Paths.join([*done, paths])


def sample_paths(
    experiment: Experiment, start: Start, count: int, until: float, seed: int
) -> dict[str, Any]:
    """Return columns that describe some paths: where each was, and what had just happened."""
    notes: list[tuple[NDArray, ...]] = []

    def observe(paths: Paths, which: NDArray, event: str) -> None:
        arrays = (paths.number, paths.t, paths.regime, *paths.x)
        notes.append((*(array[which] for array in arrays), np.full(len(which), event, object)))

    rng = generator(seed, _DRAWING)
    with np.errstate(all="ignore"):
        engine = Engine(Setting(experiment, start), FINENESS[1], observe=observe)
        paths = engine.begin(count, rng, start.regimes)
        for frame in np.linspace(start.t, min(until, experiment.terms.horizon), _FRAMES)[1:]:
            paths = advance(engine, paths, frame, rng)
    number, t, regime, *x, event = map(np.concatenate, zip(*notes, strict=True))
    columns = {"path": number, "t": t, **dict(zip(experiment.process.names, x, strict=True))}
    order = np.argsort(number, kind="stable")
    return {name: c[order] for name, c in (columns | {"regime": regime, "event": event}).items()}
