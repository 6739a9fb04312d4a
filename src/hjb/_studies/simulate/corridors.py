"""Make steps see the peaks of the coefficients, however narrow.

A path cannot afford to resolve a corridor of width w: that takes about 1/w steps. But from outside,
a diffusion feels only the corridor's means under its speed measure m = 1 / volatility^2 (without
noise, 1 / |drift|): those of the drift, the running payoff, the discount and the rates, with the
harmonic mean of the variance. So a narrow peak is spread over hat functions of half-width e, which
keeps those means and their first moments. The bias vanishes with e, which is proportional to the
fineness, and so shows in the difference between two runs. Steps shorten near what remains.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hjb._numerics.polynomials import gauss
from hjb._statements.own_policy import Values
from hjb._studies.simulate.dynamics import Dynamics, Fields
from hjb._studies.simulate.features import POINT_WIDTH, Features, Peak

_GAUSS, _GAUSS_WEIGHTS = gauss(3)
#: The half-width of a hat, in lengths per unit of fineness.
_HAT = 2.0
#: A step's deviation is at most its distance from a peak over this: 1% of steps then reach it.
_CLEARANCE = 2.5
#: The radians through which a wave may turn in a step, per unit of fineness.
_ANGLE = 10.0
_MOST_ENTRIES = 2_000_000  # of the quadrature, at once
_TINY = 1e-300


@dataclass(frozen=True)
class Band:
    """Evenly spaced `knots`, and for each the `weights` of its hat at the quadrature's `nodes`."""

    knots: NDArray
    nodes: NDArray
    weights: NDArray


def _half_width(features: Features, i: int, peak: Peak, length: float, fineness: float) -> float:
    """Return e. It shrinks near an end that paths do not come back from."""
    ends = features.experiment.ends
    gaps = [abs(peak.position - at) for k, end, at, _ in ends if k == i and end.kind != "slope"]
    return _HAT * fineness * min([length, *(2 * gap for gap in gaps)])


def _band(lo: float, hi: float, half: float, breaks: NDArray, peaks: Sequence[Peak]) -> Band:
    knots = np.linspace(lo, hi, max(round((hi - lo) / half), 2) + 1)
    edges = [knots, breaks]
    for peak in peaks:
        if peak.smooth or peak.pole:
            # Panels double in length away from it; a pole is approached as far as rounding lets.
            first = max(peak.width * (1e-6 if peak.pole else 0.5), 1e-15 * abs(peak.position))
            distances = first * 2.0 ** np.arange(np.log2(half / first) + 1)
            edges += [peak.position - distances, peak.position + distances]
    panels = np.unique(np.clip(np.concatenate(edges), lo, hi))
    radius = np.diff(panels)[:, None] / 2
    nodes = (panels[:-1, None] + 2 * radius * _GAUSS).ravel()
    hats = np.maximum(1 - np.abs(nodes - knots[:, None]) / (knots[1] - knots[0]), 0)
    weights = hats * (2 * radius * _GAUSS_WEIGHTS).ravel()
    return Band(knots, nodes, weights / weights.sum(axis=1, keepdims=True))


def _bands(
    half_widths: Mapping[Peak, float], breaks: NDArray, domain: tuple[float, float]
) -> list[Band]:
    """Return the bands around some peaks, in order. Those that overlap are joined."""
    groups: list[tuple[float, float, float, list[Peak]]] = []
    for peak, half in sorted(half_widths.items()):
        lo, hi, own = peak.position - half, peak.position + half, [peak]
        while groups and lo < groups[-1][1]:
            first, last, other, more = groups.pop()
            lo, hi, half, own = min(lo, first), max(hi, last), min(half, other), own + more
        groups.append((lo, hi, half, own))
    return [
        _band(max(lo, domain[0]), min(hi, domain[1]), half, breaks, own)
        for lo, hi, half, own in groups
    ]


class Averaged(Dynamics):
    """Dynamics whose narrow peaks along state i are spread over `bands`."""

    def __init__(self, inner: Dynamics, i: int, bands: Sequence[Band]) -> None:
        super().__init__(inner.experiment, inner.factors)
        self._inner, self._axis, self._bands = inner, i, bands
        self._edges = np.ravel([band.knots[[0, -1]] for band in bands])

    def fields(self, values: Values, checked: bool = True) -> Fields:
        """Return the fields, averaged inside the bands."""
        raw, count = self._inner.fields(values, False), len(self.experiment.process.states)
        variance = count + self._axis
        flat = self._average(values, raw.flat(), lambda _, fields: fields.flat(), variance)
        if checked and not all(np.isfinite(part).all() for part in flat):
            self._inner.fields(values)
        return Fields(flat[:count], flat[count:-3], *flat[-3:])

    def rates(self, values: Values, checked: bool = True) -> NDArray:
        """Return the rates of the events, averaged inside the bands."""
        raw = self._inner.rates(values, checked)
        if not self._varying:
            return raw
        means = self._average(values, list(raw), lambda at, _: self._inner.rates(at, False), None)
        return np.array(means)

    def _average(
        self,
        values: Values,
        raw: list[Any],
        parts: Callable[[Values, Fields], Any],
        variance: int | None,
    ) -> list[Any]:
        names = (*self.experiment.process.names, "t", "regime")
        shape = np.broadcast_shapes(*(np.shape(values[name]) for name in names))
        x = np.broadcast_to(values[names[self._axis]], shape).ravel()
        place = self._edges.searchsorted(x)
        inside = np.flatnonzero(place % 2)
        if not len(inside):
            return raw
        # A field with fewer entries than the points does not depend on the state.
        own = np.shape(values[names[self._axis]])
        varies = [np.size(part) >= math.prod(own) and np.ndim(part) > 0 for part in raw]
        found = [
            np.broadcast_to(p, shape).flatten() if v else p
            for p, v in zip(raw, varies, strict=True)
        ]
        for index in np.unique(place[inside]):
            band, members = self._bands[index // 2], inside[place[inside] == index]
            for some in np.array_split(
                members, 1 + len(members) * len(band.nodes) // _MOST_ENTRIES
            ):
                at = {name: _some(values[name], shape, some) for name in names}
                means, usable = self._means(band, x[some], at, parts, varies, variance)
                for k, mean in means.items():
                    found[k][some] = np.where(usable, mean, found[k][some])
        return [part.reshape(shape) if v else part for part, v in zip(found, varies, strict=True)]

    def _means(
        self,
        band: Band,
        x: NDArray,
        at: dict[str, Any],
        parts: Callable[[Values, Fields], Any],
        varies: Sequence[bool],
        variance: int | None,
    ) -> tuple[dict[int, NDArray], NDArray]:
        """Return the means at some points of one band, and where there is a speed measure."""
        names, i = self.experiment.process.names, self._axis
        across = [band.nodes[:, None] if k == i else at[name] for k, name in enumerate(names)]
        t = at["t"][:1] if self.steady else at["t"]
        values = self.controlled(across, t, at["regime"], False)
        fields = self._inner.fields(values, False)
        position = (x - band.knots[0]) / (band.knots[1] - band.knots[0])
        cell = np.clip(position.astype(int), 0, len(band.knots) - 2)
        share, column = position - cell, np.arange(len(x))
        nodes = np.zeros((len(band.nodes), 1))

        def mean(part: Any) -> NDArray:
            hats = np.broadcast_to(band.weights @ (part + nodes), (len(band.knots), len(x)))
            return (1 - share) * hats[cell, column] + share * hats[cell + 1, column]

        drift, noise = fields.drift[i] + nodes, fields.volatility[i] + nodes
        noisy = (noise != 0).all(axis=0)
        speed = 1 / np.where(noisy, noise**2, np.abs(drift))
        mass = mean(speed)
        means = {
            k: np.sign(mean(noise)) / np.sqrt(mass) if k == variance else mean(speed * part) / mass
            for k, part in enumerate(parts(values, fields))
            if varies[k]
        }
        passes = (noise == 0).all(axis=0) & ((drift > 0).all(axis=0) | (drift < 0).all(axis=0))
        return means, noisy | passes


def _some(value: Any, shape: tuple[int, ...], which: NDArray) -> Any:
    """Return some entries of a broadcast array, or one number if they are all the same."""
    entries = np.broadcast_to(value, shape).flat[which]
    return entries[:1] if (entries == entries[0]).all() else entries


class Clearance:
    """The longest step from each point of one variable that cannot pass over a feature unseen.

    Each feature is a zone (lo, hi) with a width. Inside it a step moves a share of that width which
    falls with the fineness; outside, no further than the zone.
    """

    def __init__(self, zones: Sequence[tuple[float, float, float]], fineness: float) -> None:
        lo, hi, width = np.array(zones).T
        self._drift = self._table(lo, hi, 2 * fineness * width)
        self._noise = self._table(lo, hi, 2 * np.sqrt(fineness) * width * _CLEARANCE)

    @staticmethod
    def _table(lo: NDArray, hi: NDArray, least: NDArray) -> tuple[NDArray, NDArray]:
        corners = np.unique([lo - least, hi + least])
        x = np.union1d(corners, (corners[1:] + corners[:-1]) / 2)
        reach = np.full(len(x), np.inf)
        for a, b, c in zip(lo, hi, least, strict=True):
            reach = np.minimum(reach, np.maximum(np.maximum(a - x, x - b), c))
        return x, reach

    def step(self, x: NDArray, drift: Any, volatility: Any = 0.0) -> NDArray:
        """Return the longest step from `x`."""
        limit = self._reach(x, *self._drift) / (np.abs(drift) + _TINY)
        if not np.any(volatility):
            return limit
        noise = self._reach(x, *self._noise) / (_CLEARANCE * np.abs(volatility) + _TINY)
        return np.minimum(limit, noise**2)

    @staticmethod
    def _reach(x: NDArray, knots: NDArray, reach: NDArray) -> NDArray:
        outside = np.maximum(np.maximum(knots[0] - x, x - knots[-1]), 0)
        return np.interp(x, knots, reach) + outside


class Resolution:
    """What one run needs to see the features: its averaged `dynamics`, and a limit on its steps."""

    def __init__(
        self, dynamics: Dynamics, features: Features, length: NDArray, fineness: float
    ) -> None:
        self.dynamics, self.features, self._fineness = dynamics, features, fineness
        # On a line, a path without noise begins a new step at every break.
        stops = len(length) == 1 and dynamics.steady and not dynamics.noisy
        self._clearances: dict[int, Clearance] = {}
        for i, along in enumerate(features.fixed):
            halves = {p: _half_width(features, i, p, length[i], fineness) for p in along.peaks}
            point = 2 * POINT_WIDTH * features.length[i]
            narrow = {p: e for p, e in halves.items() if p.width < (min(e, point) if stops else e)}
            if bands := _bands(narrow, along.breaks, features.range(i)):
                self.dynamics = Averaged(self.dynamics, i, bands)
            zones = [] if stops else [(x, x, length[i]) for x in along.breaks[along.jumps]]
            zones += [(b.knots[0], b.knots[-1], b.knots[1] - b.knots[0]) for b in bands]
            zones += [_zone(peak) for peak, e in halves.items() if e and peak not in narrow]
            if zones:
                self._clearances[i] = Clearance(zones, fineness)
        zones = [_zone(Peak(*spike, smooth=True)) for spike in features.time_spikes]
        self._in_time = Clearance(zones, fineness) if zones else None

    def longest_step(self, values: Values, fields: Fields) -> Any:
        """Return the longest step that sees every peak and wave."""
        x, t = [values[name] for name in self.dynamics.experiment.process.names], values["t"]
        limit: Any = np.inf if self._in_time is None else self._in_time.step(t, 1.0)
        for i, clearance in self._clearances.items():
            limit = np.minimum(limit, clearance.step(x[i], fields.drift[i], fields.volatility[i]))
        for in_time, *in_states in self.features.phases:
            # Equal steps could sample a wave at one phase, unless noise scatters them.
            turning, scatter = in_time.evaluate(values), 0.0
            for slope, drift, noise in zip(in_states, fields.drift, fields.volatility, strict=True):
                along = slope.evaluate(values)
                turning, scatter = turning + along * drift, scatter + (along * noise) ** 2
            longest = _ANGLE * self._fineness / (np.abs(turning) + _TINY)
            limit = np.fmin(limit, np.where(scatter > np.abs(turning), np.inf, longest))
        for i, width in enumerate(self.features.moving_width):
            if width < np.inf:
                # A peak that moves may be anywhere, so every step must resolve it.
                speed, noise = np.abs(fields.drift[i]) + _TINY, fields.volatility[i] ** 2 + _TINY
                limit = np.minimum(
                    limit, self._fineness * np.minimum(2 * width / speed, 4 * width**2 / noise)
                )
        return np.minimum(limit, 2 * self._fineness * self.features.moving_duration)


def _zone(peak: Peak) -> tuple[float, float, float]:
    radius = peak.width * (3 if peak.smooth else 0.5)
    return peak.position - radius, peak.position + radius, peak.width
