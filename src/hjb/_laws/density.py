"""The continuous part of a law as a table, from which all its integrals follow."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import chebyshev

from .table import Array, Function, Piecewise, fit, panel_integrals

DEEP = 1e-280
"""Tail probability down to which a function that is cheap to evaluate is tabulated."""


@dataclass(frozen=True)
class Outline:
    """What must be known of a density before tabulating it."""

    lo: float
    hi: float
    centre: float
    spread: float
    breaks: Array
    index: float = math.inf

    def edges(self, weight: Function, floor: float) -> Array:
        """Panels that double in width away from the centre, as far as `weight` exceeds `floor`."""
        steps = self.spread * 2.0 ** np.arange(-1, 134)
        sides = []
        for sign, end in ((-1, self.lo), (1, self.hi)):
            points = self.centre + sign * steps
            points = points[sign * (end - points) > 0.25 * steps]
            if math.isinf(end):
                alive = np.flatnonzero(weight(points) > floor)
                points = points[: alive[-1] + 2 if alive.size else 1]
            sides.append(points)
        edges = np.concatenate([*sides, [self.lo, self.centre, self.hi], self.breaks])
        return np.unique(edges[np.isfinite(edges) & (edges >= self.lo) & (edges <= self.hi)])


class Density:
    """A piecewise polynomial density, continued as a power law of `index` with mass `beyond`.

    `error` bounds that of its integrals, and `local_error` that of those ending in each panel.
    """

    def __init__(
        self,
        edges: Array,
        series: Array,
        beyond: float = 0.0,
        index: float = math.inf,
        error: float = 0.0,
        local_error: Array | None = None,
    ) -> None:
        self.local_error = local_error
        self.edges, self.series, self.index, self.error = edges, series, index, error
        self.beyond = beyond if math.isfinite(index) and edges[-1] > 0 else 0.0
        self.mass = math.fsum(panel_integrals(edges, series)) + self.beyond
        self._heads: dict[float, Piecewise] = {}
        self._tails: dict[int, Piecewise] = {}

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
        halves = []
        for f, sign, part, least in (
            (cdf, 1, edges[edges <= outline.centre], low),
            (sf, -1, edges[edges >= outline.centre], high),
        ):
            if part.size > 1:
                half = fit(f, part, closed=True, floor=least, kinks=outline.breaks)
                series = sign * 2 * chebyshev.chebder(half.series) / np.diff(half.edges)
                halves.append((half.edges[:-1], series, half.error * _is_wide(half.edges)))
        starts, series, error = (np.concatenate(p, axis=-1) for p in zip(*halves, strict=True))
        beyond = float(sf(edges[-1:])[0])
        return cls(np.append(starts, edges[-1]), series, beyond, outline.index, float(error.max()))

    @classmethod
    def from_pdf(
        cls,
        pdf: Function,
        outline: Outline,
        between: Callable[[Array, Array], Array] | None = None,
        floor: float = DEEP,
    ) -> Density:
        """Fit `pdf`; `between(a, b)` gives the mass of panels too near a pole to be resolved."""
        edges = outline.edges(lambda x: pdf(x) * np.abs(x - outline.centre), floor)
        table = fit(pdf, edges, closed=False, floor=floor, kinks=outline.breaks)
        edges, series = table.edges, table.series
        doubt = table.error * np.diff(edges)
        rough = np.flatnonzero(doubt > 2e-15)
        if between is not None and rough.size:
            mass = between(edges[rough], edges[rough + 1])
            wild = table.error[rough] > 1e-6 * np.abs(series[0, rough])
            series[1:, rough[wild]] = 0
            missing = mass - panel_integrals(edges, series)[rough]
            series[0, rough] += missing / np.diff(edges)[rough]
            doubt *= _is_wide(edges)
        beyond = float(pdf(edges[-1:])[0]) * edges[-1] / outline.index if outline.index else 0.0
        return cls(edges, series, beyond, outline.index, float(doubt.sum()))

    @classmethod
    def resampled(cls, pdf: Function, edges: Array, beyond: float, index: float) -> Density:
        """Tabulate a density that is already a polynomial between `edges`."""
        table = fit(pdf, edges, closed=False, floor=math.inf)
        return cls(table.edges, table.series, beyond, index)

    def scaled(self, factor: float) -> Density:
        """Return the same shape with `factor` times the mass."""
        local = None if self.local_error is None else self.local_error * factor
        series, beyond, error = self.series * factor, self.beyond * factor, self.error * factor
        return Density(self.edges, series, beyond, self.index, error, local)

    @cached_property
    def _values(self) -> Piecewise:
        return Piecewise.from_series(self.edges, self.series)

    def _far(self, x: Array, order: int) -> Array:
        """Stop-loss moments of the power tail."""
        factor = math.prod(j / (self.index - j) for j in range(1, order + 1))
        end = self.edges[-1]
        return self.beyond * factor * end**order * (x / end) ** (order - self.index)

    def pdf(self, x: Array) -> Array:
        """Evaluate the density."""
        values = np.maximum(self._values(x), 0.0)
        far = x > self.edges[-1]
        values[far | (x < self.edges[0])] = 0.0
        if self.beyond:
            values[far] = self._far(x[far], 0) * self.index / x[far]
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
            self._heads[order] = integrand.integral()
        values = self._heads[order](x)
        if self.beyond:
            end, power = self.edges[-1], order - self.index
            far = x > end
            span = np.log(x[far] / end)
            growth = np.expm1(power * span) / power if power else span
            values[far] += self.beyond * self.index * end**order * growth
        return values

    def _tail_table(self, order: int) -> Piecewise:
        if order not in self._tails:
            lower = (
                self._tail_table(order - 1)
                if order
                else Piecewise.from_series(self.edges, self.series, 1)
            )
            start = float(self._far(self.edges[-1:], order)[0]) if self.beyond else 0.0
            self._tails[order] = lower.integral(start / math.factorial(order))
        return self._tails[order]

    def tail(self, x: Array, order: int = 0) -> Array:
        """Integrate (y - x)**order times the density over y > x."""
        values = self._tail_table(order)(x)
        gap = self.edges[0] - x
        below = gap > 0
        if order and below.any():
            for j in range(order):
                first = self._tail_table(j)(self.edges[:1])
                values[below] += first * gap[below] ** (order - j) / math.factorial(order - j)
        values = np.maximum(values * math.factorial(order), 0.0)
        if self.beyond:
            far = x > self.edges[-1]
            values[far] = self._far(x[far], order)
        return values


def _is_wide(edges: Array) -> Array:
    """Zero for the slivers round a pole, whose inner shape no integral can feel; else one."""
    width = np.diff(edges)
    return (width > np.maximum(1e-11 * np.abs(edges[1:]), 1e-60 * np.median(width))) * 1.0
