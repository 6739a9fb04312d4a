"""The continuous part of a law as a table, from which all its integrals follow."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.polynomial import chebyshev

from hjb._caching import cached
from hjb._errors import SolveError

from .asymptote import Asymptote
from .table import Array, Function, Piecewise, fit, panel_integrals

DEEP = 1e-280
"""Tail probability down to which a function that is cheap to evaluate is tabulated."""

_FARTHEST = 1e300  # panels beyond this would overflow
_POWER_REACH = 1e40  # spreads; corrections to a power that fall as y**-0.4 are gone by then
_LONG = 1e20  # spreads; a table as long as this may have ended for want of floats
_WORST_MOMENT = 1e-4  # a moment whose tail is less certain than this share of it is refused
_FALL = 32.0  # of a density over one panel, which then keeps all but two of its digits
_NEAREST = 1e-11  # to an end, of its size: nearer than this, rounding in x costs half the digits

Far = tuple[Asymptote | None, Asymptote | None]
"""How a density goes on to the left and to the right of its table."""


@dataclass(frozen=True)
class Outline:
    """What must be known of a density before tabulating it.

    `indices` are those of the left and the right tail, and `far` their asymptotes if known.
    `marks` are points where it is smooth, but has mass that the centre gives no hint of.
    Values closer than `resolution` differ by rounding.
    """

    lo: float
    hi: float
    centre: float
    spread: float
    breaks: Array
    indices: tuple[float, float] = (math.inf, math.inf)
    far: Far = (None, None)
    marks: Array = field(default_factory=lambda: np.empty(0))
    resolution: float = 0.0

    @property
    def finest(self) -> float:
        """The width below which no panel is split."""
        return max(1e-100 * self.spread, 1 / _FARTHEST, self.resolution)

    def is_wide(self, edges: Array) -> Array:
        """Tell panels from the slivers round a pole, whose inner shape no integral can feel."""
        least = max(1e-60 * self.spread, 10 * self.resolution)
        return np.diff(edges) > np.maximum(1e-11 * np.abs(edges[1:]), least)

    def edges(self, weight: Function, floor: float) -> Array:
        """Panels that double in width away from the centre, as far as `weight` exceeds `floor`."""
        sides = []
        for sign, end, index, far in zip(
            (-1, 1), (self.lo, self.hi), self.indices, self.far, strict=True
        ):
            reach = min(_POWER_REACH * self.spread, _FARTHEST)
            if far is not None:
                reach = min(max(reach, far.start), _FARTHEST)
            points = self._ladder(sign, end, reach)
            if math.isfinite(end) or (math.isinf(index) and weight(points[-1:])[0] > floor):
                points = self._ladder(sign, end, _FARTHEST)
            if math.isinf(end):
                # The density, which is about the weight over the distance, must not underflow.
                least = np.maximum(floor, np.abs(points) / _FARTHEST)
                alive = np.flatnonzero(weight(points) > least)
                points = points[: alive[-1] + 2 if alive.size else 1]
                if far is not None:  # a formula may fail just past where it was fitted
                    points = sign * np.minimum(sign * points, far.last)
            sides.append(points)
        edges = np.concatenate([*sides, [self.lo, self.centre, self.hi], self.breaks, self.marks])
        return np.unique(edges[np.isfinite(edges) & (edges >= self.lo) & (edges <= self.hi)])

    def towards(self, end: float, pdf: Function, floor: float) -> Array:
        """Edges that close in on a finite `end` at which `pdf` vanishes, down to a mass of `floor`.

        A polynomial is accurate beside its largest value, so one panel could fit such a density
        exactly, and yet lose all the digits of the tail.
        """
        nearest, room = max(_NEAREST * abs(end), 1e-16 * self.spread), abs(end - self.centre)
        if not 2 * nearest < room < math.inf:
            return np.empty(0)
        gaps = doublings(max(nearest, 10 * self.resolution), room / 2)[::-1]
        points = end + np.sign(self.centre - end) * gaps
        heights = pdf(points)
        alive = np.logical_and.accumulate((heights * gaps > floor) & (heights < math.inf))
        points, heights = points[alive], np.minimum.accumulate(heights[alive])
        falls = np.floor(np.log(heights[:1] / heights) / math.log(_FALL))
        return points[np.diff(falls, prepend=0) > 0]

    def _ladder(self, sign: int, end: float, reach: float) -> Array:
        steps = doublings(self.spread / 2, min(2 * reach, abs(end - self.centre)))
        points = self.centre + sign * steps
        return points[sign * (end - points) > 0.25 * steps]


def doublings(first: float, last: float = _FARTHEST) -> Array:
    """Return first, 2 first, 4 first and so on, up to `last`."""
    count = math.floor(math.log2(max(last, first)) - math.log2(first)) + 1
    return np.ldexp(first, np.arange(count))


def bulk(lo: float, quartiles: Array, sf: Function) -> tuple[float, float]:
    """Return a centre and a spread for the outline of a law that starts at `lo`.

    Where the mass crowds at `lo` over countless orders of magnitude, as for a gamma shape of
    0.001, the quartiles say nothing of where it thins out, so that is looked for.
    """
    low, centre, high = quartiles
    spread = max(min(high - centre, centre - low), 1e-3 * (high - low), 1e-14 * abs(centre))
    if math.isinf(lo) or centre - lo > 1e-12 * (high - lo):
        return centre, spread
    steps = doublings(max(1e-15 * abs(lo), 1 / _FARTHEST))
    masses = np.nan_to_num(-np.diff(sf(lo + steps)))
    # All that floats cannot resolve lies in one step, which must not set the level.
    return lo, float(steps[np.flatnonzero(masses >= np.sort(masses)[-3] / 2)[-1]])


class Density:
    """A piecewise polynomial density, continued on either side by the asymptotes `far`.

    `error` bounds that of its integrals, and `local_error` that of those ending in each panel.
    `noise` is what the noise of its formula may add to the mass of each panel.
    """

    def __init__(
        self,
        edges: Array,
        series: Array,
        far: Far = (None, None),
        error: float = 0.0,
        local_error: Array | None = None,
        noise: Array | None = None,
    ) -> None:
        self.edges, self.series, self.far = edges, series, far
        self.error, self.local_error, self.noise = error, local_error, noise
        self.mass = math.fsum(panel_integrals(edges, series)) + self._far(0, 0) + self._far(1, 0)
        self._heads: dict[float, Piecewise] = {}
        self._tails: dict[int, Piecewise] = {}
        self._known: set[float] = set()

    @classmethod
    def from_tails(
        cls,
        cdf: Function,
        sf: Function,
        outline: Outline,
        floor: float = DEEP,
        grain: float = 1e-20,
    ) -> Density:
        """Differentiate a fit of `cdf` below the centre and of `sf` above it.

        Every panel then has exactly its mass, however singular the density. Probabilities are
        followed down to `floor` towards an infinite end and to `grain` towards a finite one.
        """

        def nearer_tail(x: Array) -> Array:
            return sf(x) if x.size and x[0] > outline.centre else cdf(x)

        edges = outline.edges(nearer_tail, floor)
        low, high = (floor if math.isinf(end) else grain for end in (outline.lo, outline.hi))
        last = outline.towards(outline.hi, lambda x: sf(x) / (outline.hi - x), max(grain, floor))
        edges, halves, finest = np.union1d(edges, last), [], outline.finest
        for f, sign, part, least in (
            (cdf, 1, edges[edges <= outline.centre], low),
            (sf, -1, edges[edges >= outline.centre], high),
        ):
            if part.size > 1:
                half = fit(f, part, closed=True, floor=least, kinks=outline.breaks, finest=finest)
                series = sign * 2 * chebyshev.chebder(half.series) / np.diff(half.edges)
                wide = outline.is_wide(half.edges)
                # A polynomial that fails to follow a pole swings below 0, so keep only its mass.
                wild = ~wide & (half.error > 1e-6 * np.abs(half.series[1]))
                series[0, wild] = (panel_integrals(half.edges, series) / np.diff(half.edges))[wild]
                series[1:, wild] = 0.0
                halves.append((half.edges[:-1], series, half.error * wide))
        starts, series, error = (np.concatenate(p, axis=-1) for p in zip(*halves, strict=True))
        far = _continued(outline, edges, lambda y: cdf(-y), sf, 0.0)
        return cls(np.append(starts, edges[-1]), series, far, float(error.max()))

    @classmethod
    def from_pdf(
        cls,
        pdf: Function,
        outline: Outline,
        between: Callable[[Array, Array], Array] | None = None,
        floor: float = DEEP,
        grain: float = 0.0,
    ) -> Density:
        """Fit `pdf` as far as `floor` of the mass, and no finer than to `grain` in any panel.

        `between(a, b)` gives the mass of panels too near a pole to be resolved.
        """
        edges = outline.edges(lambda x: pdf(x) * np.abs(x - outline.centre), floor)
        grain, finest = max(floor, grain), outline.finest
        for end in (outline.lo, outline.hi):
            edges = np.union1d(edges, outline.towards(end, pdf, grain))
        table = fit(pdf, edges, closed=False, floor=grain, kinks=outline.breaks, finest=finest)
        edges, series = table.edges, table.series
        doubt = table.error * np.diff(edges)
        rough = np.flatnonzero(doubt > 2e-15)
        if between is not None and rough.size:
            mass = between(edges[rough], edges[rough + 1])
            wild = table.error[rough] > 1e-6 * np.abs(series[0, rough])
            series[1:, rough[wild]] = 0
            missing = mass - panel_integrals(edges, series)[rough]
            series[0, rough] += missing / np.diff(edges)[rough]
            doubt *= outline.is_wide(edges)
        far = _continued(outline, edges, lambda y: y * pdf(-y), lambda y: y * pdf(y), 1.0)
        return cls(edges, series, far, float(doubt.sum()), noise=doubt)

    @classmethod
    def mixed(cls, parts: Sequence[tuple[float, Density]]) -> Density:
        """Tabulate a weighted sum of tables. Beyond them all, the heaviest tail stands for all."""
        if len(parts) == 1:
            return parts[0][1].scaled(parts[0][0])
        edges = np.unique(np.concatenate([part.edges for _, part in parts]))
        table = fit(
            lambda x: np.sum([w * part.pdf(x) for w, part in parts], axis=0),
            edges,
            closed=False,
            floor=math.inf,
        )
        far: list[Asymptote | None] = [None, None]
        for side, end in enumerate((-edges[:1], edges[-1:])):
            tails = [(w, tail) for w, part in parts if (tail := part.far[side]) is not None]
            masses = [w * float(tail.moment_beyond(end, 0)[0]) for w, tail in tails]
            if any(masses):
                _, mass, weight, tail = min(
                    ((t.index, -m, w, t) for (w, t), m in zip(tails, masses, strict=True) if m),
                    key=lambda entry: entry[:2],
                )
                share = -mass / sum(masses)
                far[side] = replace(tail.scaled(weight / share), misfit=tail.misfit + 1 - share)
        return cls(table.edges, table.series, (far[0], far[1]))

    def scaled(self, factor: float) -> Density:
        """Return the same shape with `factor` times the mass."""
        local = None if self.local_error is None else self.local_error * factor
        left, right = (tail and tail.scaled(factor) for tail in self.far)
        error, noise = self.error * factor, None if self.noise is None else self.noise * factor
        return Density(self.edges, self.series * factor, (left, right), error, local, noise)

    @cached
    def _values(self) -> Piecewise:
        return Piecewise.from_series(self.edges, self.series)

    def _end(self, side: int) -> Array:
        """The distance from 0 at which the left or the right asymptote takes over."""
        return self.edges[-1:] if side else -self.edges[:1]

    def _far(self, side: int, order: float, excess: bool = False) -> float:
        """The absolute moment of what lies beyond one end of the table."""
        tail = self.far[side]
        return 0.0 if tail is None else float(tail.moment_beyond(self._end(side), order, excess)[0])

    def far_error(self, x: Array, order: float = 1) -> Array:
        """Estimate what the asymptotes add to the error of `tail`; at -inf, of the moment."""
        left, right = self.far
        error = np.zeros(x.size)
        if right is not None and order < right.infinite_from:
            error += right.error(self._end(1), order)
            beyond = x > self.edges[-1]
            error[beyond] = right.error(x[beyond], order)
        if left is not None and order < left.infinite_from:
            error[x == -math.inf] += left.error(self._end(0), order)
        return error

    def noise_above(self, x: Array) -> Array:
        """Estimate what the formula's noise adds to the first moment beyond x."""
        if self.noise is None:
            return np.zeros(x.size)
        moments = np.append(np.cumsum((self.noise * np.abs(self.edges[1:]))[::-1])[::-1], 0.0)
        return moments[self.edges[1:].searchsorted(x, side="right")]

    def require_moment(self, order: float) -> None:
        """Raise `SolveError` if too much of this moment lies where the density is not known."""
        if self.far == (None, None) or order in self._known:
            return
        error = float(self.far_error(np.array([-math.inf]), order)[0])
        reach = np.maximum(np.abs(self.edges[1:]), np.abs(self.edges[:-1]))
        masses = np.abs(panel_integrals(self.edges, self.series))
        size = np.exp(order * np.log(reach) + np.log(masses)).sum()
        size += sum(far for side in (0, 1) if (far := self._far(side, order)) < math.inf)
        require_known(order, size, error)
        self._known.add(order)

    def pdf(self, x: Array) -> Array:
        """Evaluate the density."""
        values = np.maximum(self._values(x), 0.0)
        for tail, beyond in zip(self.far, (x < self.edges[0], x > self.edges[-1]), strict=True):
            if beyond.any():
                values[beyond] = 0.0 if tail is None else np.exp(tail.log_pdf(np.abs(x[beyond])))
        return values

    def head(self, x: Array, order: float = 0) -> Array:
        """Integrate y**order times the density over y <= x."""
        if order not in self._heads:
            if order % 1:
                table = fit(
                    lambda y: y**order * self._values(y), self.edges, closed=False, floor=DEEP
                )
                integrand = Piecewise.from_series(table.edges, table.series, -1)
            else:
                integrand = Piecewise.from_series(self.edges, self.series, -1)
                for _ in range(int(order)):
                    integrand = integrand.times_x()
            self._heads[order] = integrand.integral(self._far(0, order) * (-1 if order % 2 else 1))
        values, (left, right) = self._heads[order](x), self.far
        if left is not None and (beyond := x < self.edges[0]).any():
            values[beyond] = left.moment_beyond(-x[beyond], order) * (-1 if order % 2 else 1)
        if right is not None and (beyond := x > self.edges[-1]).any():
            values[beyond] += right.moment_between(self.edges[-1], x[beyond], order)
        return values

    def _tail_table(self, order: int) -> Piecewise:
        if order not in self._tails:
            lower = (
                self._tail_table(order - 1)
                if order
                else Piecewise.from_series(self.edges, self.series, 1)
            )
            self._tails[order] = lower.integral(self._far(1, order, True) / math.factorial(order))
        return self._tails[order]

    def tail(self, x: Array, order: int = 0) -> Array:
        """Integrate (y - x)**order times the density over y > x."""
        values, (left, right) = self._tail_table(order)(x), self.far
        gap = self.edges[0] - x
        below = gap > 0
        if order and below.any():
            for j in range(order):
                first = self._tail_table(j)(self.edges[:1])
                values[below] += first * gap[below] ** (order - j) / math.factorial(order - j)
        values = np.maximum(values * math.factorial(order), 0.0)
        if left is not None and below.any():
            for j in range(order + 1):
                passed = left.moment_between(-self.edges[0], -x[below], j)
                values[below] += (
                    (-1) ** j * math.comb(order, j) * (-x[below]) ** (order - j) * passed
                )
        if right is not None and (beyond := x > self.edges[-1]).any():
            values[beyond] = right.moment_beyond(x[beyond], order, excess=True)
        return values


def require_known(order: float, size: float, error: float) -> None:
    """Raise `SolveError` if a moment of this `size` has too large an `error` from its far tail."""
    if error > _WORST_MOMENT * size:
        name = "mean" if order == 1 else f"moment of order {order:g}"
        raise SolveError(
            f"A law's {name} cannot be found: too much of it lies so far out that the law cannot "
            'be computed there. Cap the law, as in { of = ..., map = "min(size, 1e12)" }.'
        )


def _continued(
    outline: Outline, edges: Array, left: Function, right: Function, slopes: float
) -> Far:
    """Return the asymptotes of a table that ends at `edges`.

    `left` and `right` give the mass beyond a distance from 0, or its slope in the logarithm of that
    distance if `slopes` is 1. Where no asymptote is known, the tail goes on as a power, whose error
    is read from the index that is seen at the table's end.
    """
    found = list(outline.far)
    for side, (f, end, limit) in enumerate(
        ((left, -edges[0], outline.lo), (right, edges[-1], outline.hi))
    ):
        index = outline.indices[side]
        if math.isfinite(limit) or end <= 0:
            found[side] = None
        elif (known := found[side]) is not None and end >= known.start:
            continue
        elif index > 0 and (math.isfinite(index) or end > _LONG * outline.spread):
            found[side] = None
            before, last = f(np.array([end / 2, end]))
            if before > last > 0:
                seen = math.log2(before / last)
                mass = last / seen**slopes
                # A tail lighter than any power lies between nothing and the power seen.
                lighter = index if math.isfinite(index) else 100 + 2 * seen
                found[side] = Asymptote.power(end, mass, lighter, seen)
    return found[0], found[1]
