"""The natural length and time of an experiment, so that nothing depends on its units.

Each term of the generator has a rate: |drift| / length, (volatility / length)^2, the discount, the
rate of events, and 1 / horizon. The natural time is the inverse of the largest, and spans at most a
few times of mean reversion. A length is the distance to the walls or, if that is less, how far the
state moves in the natural time.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hjb._statements.criteria import Average
from hjb._studies.simulate.dynamics import Dynamics
from hjb._studies.simulate.experiment import Start

_STIFF = 16.0  # times of mean reversion that the natural time may span
_MOST_TRIALS = 16  # times that the natural time may be divided by `_STIFF`: 19 decades in all


@dataclass(frozen=True)
class Scales:
    """A `length` for each state, and the shortest `time` in which anything happens.

    `travel` is how far each state moves by the horizon, or before the discount ends its story; it
    is `length` if there is neither.
    """

    length: NDArray
    time: float
    travel: NDArray

    @property
    def local(self) -> NDArray:
        """The distance over which the law of the paths changes markedly."""
        return np.minimum(self.length, self.travel)


def measure_scales(
    dynamics: Dynamics, start: Start, walls: Sequence[Any] = (), features: Sequence[Any] = ()
) -> Scales:
    """Return the scales seen from the start, over all regimes.

    `walls` holds the positions of each state's walls, besides the ends. `features` holds some
    distances for each state, of which the least is used if nothing else gives a time.
    """
    first = scales = _scales(dynamics, start, walls, features, np.inf)
    for _ in range(_MOST_TRIALS):
        if _reversion(dynamics, start, scales.length) * scales.time <= _STIFF:
            return scales
        scales = _scales(dynamics, start, walls, features, scales.time / _STIFF)
    return first  # The drift jumps at the start, and no scale resolves that.


def _reversion(dynamics: Dynamics, start: Start, length: NDArray) -> float:
    """Return the fastest rate at which a drift pulls its state back towards the start."""
    x, values = _around(dynamics, start, length)
    drifts = [
        drift + 0 * row for drift, row in zip(dynamics.fields(values, False).drift, x, strict=True)
    ]
    rates = [(d[0] - d[2]) / (row[2] - row[0]) for d, row in zip(drifts, x, strict=True)]
    return _largest(np.maximum(rates, 0))


def _scales(
    dynamics: Dynamics, start: Start, walls: Sequence[Any], features: Sequence[Any], longest: float
) -> Scales:
    states, terms = dynamics.experiment.process.states, dynamics.experiment.terms
    given = np.zeros(len(states))
    for i, state in enumerate(states):
        lo, hi, when = state.lo, state.hi, {"t": start.t, "regime": int(start.regimes.argmax())}
        for surface in dynamics.experiment.surfaces:
            below, above = surface.room(start.x, when, i)
            lo, hi = max(lo, below), min(hi, above)
        near = np.clip(np.append([lo, hi], walls[i] if walls else []), lo, hi)
        given[i] = _largest(near - start.x[i])
    if isinstance(terms.criterion, Average):  # the process keeps within these, for ever
        given = np.array(terms.criterion.widths)
    length = given
    # One state may move only once another has, so the lengths are passed on, state by state.
    for _ in range(len(states) + 1):
        drift, noise, jumps, frequencies, discount, rate = _sizes(dynamics, start, length)
        slow = max(discount, 1 / (terms.horizon - start.t) if terms.horizon > start.t else 0.0)
        if not (slow or rate or given.any()):
            given = _intrinsic_lengths(drift, noise, start, features)
        known = given > 0
        rates = [*drift[known] / given[known], *(noise[known] / given[known]) ** 2, slow, rate]
        time = min(1 / (max(rates) or 1.0), longest)
        # A jump counts by the chance that it comes in that time.
        jump = (jumps * np.minimum(frequencies * time, 1)).max(axis=1)
        length = np.max([given, drift * time, noise * np.sqrt(time), jump], axis=0)
    length = _with_pushes(dynamics, start, length)
    length = np.where(length > 0, length, np.where(start.x != 0, np.abs(start.x), 1.0))
    if not slow:
        return Scales(length, time, length)
    fields = dynamics.fields(_around(dynamics, start, length)[1], checked=False)
    share = _time_shares(dynamics, start, slow)
    drift = np.minimum(drift, [_typical(part * share) for part in fields.drift])
    noise = np.minimum(noise, [_typical(part * np.sqrt(share)) for part in fields.volatility])
    counts = frequencies / slow
    jump = (jumps * np.minimum(counts, np.sqrt(counts))).max(axis=1)
    travel = np.max([drift / slow, noise / np.sqrt(slow), jump], axis=0)
    travel = _with_pushes(dynamics, start, travel)
    return Scales(length, time, np.where(travel > 0, travel, length))


def _with_pushes(dynamics: Dynamics, start: Start, length: NDArray) -> NDArray:
    """Return the lengths, with those of states that only a boundary moves taken from the others."""
    when, names = {"t": start.t, "regime": 0}, dynamics.experiment.process.names
    for surface in dynamics.experiment.surfaces:
        normal = np.abs(surface.normal(start.x, when))
        pushed = np.isin(names, list(surface.edge.push)) & (length == 0) & (normal > 0)
        length = np.where(pushed, normal @ length / np.where(pushed, normal, 1.0), length)
    return length


def _time_shares(dynamics: Dynamics, start: Start, slow: float) -> NDArray:
    """Return the time spent in each regime, relative to the most; 1 if the state has a say."""
    process, moves = dynamics.experiment.process, dynamics.experiment.terms.impulses
    if any(jump.next is not None for jump in process.jumps) or any(
        m.next is not None for m in moves
    ):
        return np.ones(process.regime_count)
    times = np.linalg.solve(
        slow * np.eye(process.regime_count) - process.generator.T, start.regimes
    )
    return np.maximum(times / times.max(), 0)


def _intrinsic_lengths(
    drift: NDArray, noise: NDArray, start: Start, features: Sequence[Any]
) -> NDArray:
    """Return lengths for states that have neither walls nor a clock to measure them by."""
    found = np.where((drift > 0) & (noise > 0), noise**2 / np.maximum(drift, 1e-300), 0.0)
    for i, distances in enumerate(features):
        found[i] = min((d for d in distances if d > 0), default=found[i])
    return np.where(found > 0, found, np.abs(start.x))


def _around(dynamics: Dynamics, start: Start, length: NDArray) -> tuple[NDArray, dict[str, Any]]:
    """Return the start and a point on each side, by state, point and regime, and their values."""
    process = dynamics.experiment.process
    regime = np.arange(process.regime_count)
    x = start.x[:, None, None] + 0.1 * length[:, None, None] * np.array([[-1.0], [0.0], [1.0]])
    for i, state in enumerate(process.states):
        x[i] = np.clip(x[i], (state.lo + start.x[i]) / 2, (state.hi + start.x[i]) / 2)
    x = x + 0.0 * regime
    return x, dynamics.controlled(x, np.full(len(regime), start.t), regime, False)


def _sizes(
    dynamics: Dynamics, start: Start, length: NDArray
) -> tuple[NDArray, NDArray, NDArray, NDArray, float, float]:
    """Return each state's drift, volatility and jumps, their rates, the discount and the rate."""
    process = dynamics.experiment.process
    # Coefficients may vanish at the start itself, so look a little to each side of it too.
    x, values = _around(dynamics, start, length)
    fields = dynamics.fields(values, checked=False)
    drift, noise = (np.array([_typical(f) for f in part]) for part in fields[:2])
    jumps = np.zeros((len(x), len(process.jumps) + 1))
    medians: dict[int, float] = {}
    for k, jump in enumerate(process.jumps):
        if id(jump.size) not in medians:
            medians[id(jump.size)] = _largest(jump.size.quantile([0.25, 0.75]))
        for name, to in jump.to.items():
            i = process.names.index(name)
            jumps[i, k] = _largest(to.evaluate({"size": medians[id(jump.size)], **values}) - x[i])
    frequencies = np.array([*(_typical(j.rate.evaluate(values)) for j in process.jumps), 0.0])
    return drift, noise, jumps, frequencies, _typical(fields.discount), _typical(fields.rate)


def _typical(field: NDArray) -> float:
    """Return the largest size, unless that is a narrow peak at the start: the middle row."""
    return (_largest(field[::2]) if np.ndim(field) == 2 else 0.0) or _largest(field)


def _largest(field: Any) -> float:
    size = np.abs(np.ravel(field))
    return float(size[np.isfinite(size)].max(initial=0.0))
