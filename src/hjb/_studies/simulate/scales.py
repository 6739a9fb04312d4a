"""The natural length and time of an experiment, so that nothing depends on its units."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hjb._studies.simulate.dynamics import Dynamics
from hjb._studies.simulate.experiment import Start
from hjb._studies.simulate.regions import Box, Line


@dataclass(frozen=True)
class Scales:
    """A `length` for each state, and the shortest `time` in which anything happens.

    `memory` is how long it takes to have seen every regime.
    """

    length: NDArray
    time: float
    memory: float


def measure_scales(dynamics: Dynamics, regions: Box | Line, start: Start) -> Scales:
    """Return the scales seen from the start, over all regimes."""
    process, terms = dynamics.experiment.process, dynamics.experiment.terms
    regime = np.arange(process.regime_count)
    x, t = np.repeat(start.x[:, None], len(regime), axis=1), np.full(len(regime), start.t)
    length = np.zeros(len(x))
    for i, walls in enumerate(regions.walls(x, t, regime, np.array(False))):
        state = process.states[i]
        near = [np.ravel(wall.position) for wall in walls] + [np.array([state.lo, state.hi])]
        distances = np.abs(np.concatenate(near) - start.x[i])
        length[i] = distances[np.isfinite(distances)].max(initial=0.0)
    # Coefficients may vanish at the start itself, so look a little to each side of it too.
    aside = x[:, None] + 0.1 * length[:, None, None] * np.array([[-1.0], [0.0], [1.0]])
    for i, state in enumerate(process.states):
        aside[i] = np.clip(aside[i], (state.lo + x[i]) / 2, (state.hi + x[i]) / 2)
    fields = dynamics.fields(dynamics.controlled(aside, t, regime), checked=False)
    drift, noise = (np.array([_largest(f) for f in part]) for part in fields[:2])
    known = length > 0
    speeds = [*drift[known] / length[known], *(noise[known] / length[known]) ** 2]
    speeds += [_largest(fields.discount), _largest(fields.rate)]
    if terms.horizon > start.t:
        speeds.append(1 / (terms.horizon - start.t))
    time = 1 / (max(speeds) or 1.0)
    length = np.maximum(length, np.maximum(drift * time, noise * np.sqrt(time)))
    length = np.where(length > 0, length, np.where(start.x != 0, np.abs(start.x), 1.0))
    return Scales(length, time, _memory(dynamics, dynamics.controlled(x, t, regime)))


def _largest(field: NDArray) -> float:
    size = np.abs(np.ravel(field))
    return float(size[np.isfinite(size)].max(initial=0.0))


def _memory(dynamics: Dynamics, values: dict) -> float:
    """Return the slowest relaxation time of the chain of regimes."""
    count = len(values["regime"])
    chain = np.zeros((count, count))
    if count > 1:
        for rates, (_, target) in zip(dynamics.rates(values), dynamics.events, strict=True):
            if target is not None:
                chain[:, target] += rates
    decay = -np.linalg.eigvals(chain - np.diag(chain.sum(axis=1))).real
    decay = decay[decay > 1e-12 * chain.max()]
    return 1 / float(decay.min()) if len(decay) else 0.0
