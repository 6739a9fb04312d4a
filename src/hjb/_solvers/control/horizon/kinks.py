"""Find where the data of a problem kink or jump, in a state or in time."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hjb._expressions import Coefficient
from hjb._solvers.control.horizon.stepping import coefficients
from hjb._solvers.control.ranges import Range
from hjb._solvers.control.stationary.kinks import data_kinks
from hjb._statements.control import ControlProblem

MOST_KINKS = 64
_EPS = np.finfo(float).eps
_ZOOM = np.linspace(0, 1, 65)


def state_kinks(problem: ControlProblem, samples: NDArray) -> NDArray:
    """Return the kinks among the increasing `samples` of the one state that do not move."""
    (name,), terms = problem.process.names, problem.terms
    found = [np.empty(0)]
    data = [c for c in coefficients(problem) if name in c.uses and _is_local(problem, c)]
    for regime in range(problem.process.regime_count):
        place = {name: np.median(samples), "regime": regime, "t": terms.horizon}
        found.append(_kinks(terms.terminal, name, samples, [place]))
        places = [_moderate(problem, {**place, "t": terms.horizon * s}, s) for s in (0.31, 0.83)]
        found += [
            _kinks(c, name, samples, places) for c in data if not regime or "regime" in c.uses
        ]
    stepped = any(len(jump.size.atoms[0]) for jump in problem.process.jumps)
    if stepped or any(move.to and not move.choose for move in terms.impulses):
        found.append(data_kinks(problem, samples))  # where a fixed move first passes an end
    return _distinct(np.concatenate(found))


def time_breaks(problem: ControlProblem, sample: Mapping[str, float]) -> NDArray:
    """Return the times at which a coefficient kinks or jumps, near the states `sample`."""
    horizon, found = problem.terms.horizon, [np.empty(0)]
    timed = [c for c in coefficients(problem) if "t" in c.uses and _is_local(problem, c)]
    for regime in range(problem.process.regime_count if timed else 0):
        places = []
        for share in (0.31, 0.83):
            states = {name: x * (1 + 1e-3 * share) + 1e-9 * share for name, x in sample.items()}
            places.append(_moderate(problem, {**states, "regime": regime, "t": 0.0}, share))
        found += [_kinks(c, "t", np.linspace(0, horizon, 2049), places) for c in timed]
    times = _distinct(np.concatenate(found))
    return times[(times > 1e-9 * horizon) & (times < (1 - 1e-9) * horizon)]


def time_swings(problem: ControlProblem, sample: Mapping[str, float]) -> float:
    """Return how many times the busiest coefficient sweeps its range, near the states `sample`."""
    place = _moderate(problem, {**sample, "regime": 0, "t": 0.0}, 0.6)
    place["t"], most = np.linspace(0, problem.terms.horizon, 2049), 0.0
    for coefficient in coefficients(problem):
        if "t" in coefficient.uses and _is_local(problem, coefficient):
            values = np.ravel(coefficient.evaluate(place))
            values = values[np.isfinite(values)]
            if len(values) and np.ptp(values) > 1e-6 * np.abs(values).max():
                most = max(most, np.abs(np.diff(values)).sum() / np.ptp(values))
    return most


def _is_local(problem: ControlProblem, coefficient: Coefficient) -> bool:
    controls = [control.name for control in problem.terms.controls]
    return coefficient.uses <= {*problem.process.names, *controls, "t", "regime"}


def _moderate(problem: ControlProblem, place: dict[str, Any], share: float) -> dict[str, Any]:
    """Add to `place` a choice of each control, which varies with `share`."""
    at = {name: np.atleast_1d(value) for name, value in place.items()}
    for control in problem.terms.controls:
        bounds = Range(control, at)
        scan = bounds.scan(bounds.reference(), np.zeros(1, dtype=int), 5)[:, 0]
        place[control.name] = np.quantile(scan, share)
    return place


def _distinct(points: NDArray) -> NDArray:
    points = np.unique(points)
    return points[np.diff(points, prepend=-np.inf) > 1e-10 * np.abs(points)]


def _kinks(
    coefficient: Coefficient, name: str, samples: NDArray, places: Iterable[Mapping[str, Any]]
) -> NDArray:
    """Return the kinks along `name` that are the same at all the `places`."""
    common: NDArray | None = None
    if name not in coefficient.uses:
        return np.empty(0)
    with np.errstate(all="ignore"):
        for place in places:
            find = _by_zooming if callable(coefficient.spec) else _by_switches
            points = find(coefficient, name, samples, place)
            if common is not None:
                points = common[np.isclose(common[:, None], points, 1e-9, 0).any(axis=1)]
            common = points
            if coefficient.uses <= {name, "regime"}:
                break
    return np.empty(0) if common is None or len(common) > MOST_KINKS else common


def _by_switches(
    coefficient: Coefficient, name: str, samples: NDArray, place: Mapping[str, Any]
) -> NDArray:
    def switch(index: int, x: NDArray) -> NDArray:
        return coefficient.switches(**{**place, name: x})[index]

    roots = np.empty(0)
    count = len(coefficient.switches(**{**place, name: samples[:1]}))
    # A second pass sees narrow features, such as max(1 - abs(x), 0), from the kink inside them.
    for _ in range(min(count, 2)):
        points = np.union1d(samples, roots)
        roots = np.unique(
            np.concatenate([_roots(partial(switch, k), points) for k in range(count)])
        )
    return roots


def _roots(function: Callable[[NDArray], NDArray], points: NDArray) -> NDArray:
    """Return where `function` changes sign, to the last bit, or starts or stops being 0."""
    sign = np.sign(function(points))
    (cells,) = np.nonzero(np.abs(np.diff(sign)) > 0)
    cells = cells[: 2 * MOST_KINKS + 2]
    if not len(cells):
        return np.empty(0)
    # Each bracket runs from a point that is not a root towards the change.
    outer = np.where(sign[cells] != 0, cells, cells + 1)
    a, b, every = points[outer], points[2 * cells + 1 - outer], np.arange(len(cells))
    least = 1e-17 * np.abs(b - a)
    while (np.abs(b - a) > np.maximum(_EPS * np.abs(b), least)).any():
        x = a[:, None] + (b - a)[:, None] * _ZOOM
        x[:, -1] = b
        first = (np.sign(function(x)) != sign[outer, None]).argmax(axis=1)
        a, b = x[every, first - 1], x[every, first]
    return np.where(np.abs(b) <= least, 0.0, b)


def _by_zooming(
    coefficient: Coefficient, name: str, samples: NDArray, place: Mapping[str, Any]
) -> NDArray:
    """Close in on each peak of the fourth difference; at a kink it shrinks only like the step."""

    def roughness(a: NDArray, b: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        x = a[:, None] + (b - a)[:, None] * _ZOOM
        f = np.broadcast_to(coefficient.evaluate({**place, name: x}), x.shape)
        slope = np.abs(np.diff(f)).min(axis=1) / (x[:, 1] - x[:, 0])
        noise = 64 * _EPS * (np.abs(f).max(axis=1) + slope * np.abs(x).max(axis=1))
        return x, np.nan_to_num(np.abs(np.diff(f, 4)), posinf=0.0), noise

    x, rough, noise = roughness(samples[:-2], samples[2:])
    beside = np.pad(rough, ((0, 0), (5, 5)), mode="reflect")
    peak = rough > 30 * np.maximum(np.median(rough, axis=1), noise)[:, None]
    peak &= (rough >= beside[:, 4:-6]) & (rough >= beside[:, 6:-4])
    row, column = (index[: 16 * MOST_KINKS] for index in np.nonzero(peak))
    a, b, height = x[row, column], x[row, column + 4], rough[row, column]
    rounds, width = np.zeros(len(a)), b - a
    for _ in range(14 if len(a) else 0):
        pad = (b - a) / 8
        x, rough, noise = roughness(a - pad, b + pad)
        every, column = np.arange(len(a)), rough.argmax(axis=1)
        goes_on = rough[every, column] > np.maximum(noise, height / 100)
        goes_on &= b - a > 200 * _EPS * np.abs(b)
        rounds += goes_on
        a, b = np.where(goes_on, x[every, column], a), np.where(goes_on, x[every, column + 4], b)
        height = np.where(goes_on, rough[every, column], np.inf)
    points = ((a + b) / 2)[rounds >= 4]
    inside = (points > samples[0]) & (points < samples[-1])
    points, width = points[inside], width[rounds >= 4][inside]
    order = np.argsort(points)
    return points[order][np.diff(points[order], prepend=-np.inf) > 1e-3 * width[order]]
