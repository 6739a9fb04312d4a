"""Mass that a table of a density lacks, by the law's own distribution function.

A density is only sampled, so a narrow or distant peak can be stepped over. The table's mass is
compared with the law's interval by interval, and a shortfall is followed into ever shorter
intervals until the density shows it.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .density import Density, Outline, doublings
from .scipy_calls import call
from .table import EPS, Array

ROUNDING = 1e-13
"""The rounding in a table's total mass."""

_MOST_COMPARED, _MOST_FOLLOWED, _WAYS = 100, 32, 8
_SHARES = np.linspace(0, 1, _WAYS + 1)[:, None]


def own_masses(dist: Any, centre: float, edges: Array) -> tuple[Array, Array]:
    """Return the law's mass between successive rows of `edges`, and its noise."""
    upper = np.broadcast_to(edges[0] >= centre, edges.shape)
    levels = np.empty(edges.shape)
    levels[upper] = -call(dist, "sf", edges[upper])
    levels[~upper] = call(dist, "cdf", edges[~upper])
    size = np.maximum(np.abs(levels[1:]), np.abs(levels[:-1]))
    # A probability that came from a subtraction is a multiple of the spacing of floats near 1.
    coarse = (levels % (EPS / 16) == 0).all(axis=0)
    return np.diff(levels, axis=0), 64 * EPS * size + 4 * EPS * coarse


def in_sliver(table: Density, x: Array, spread: float) -> Array:
    """Tell where the table has the right mass but not the right shape, as beside a pole."""
    width = np.diff(table.edges)[table.edges[1:-1].searchsorted(x)]
    inside = (x >= table.edges[0]) & (x <= table.edges[-1])
    return inside & (width < 1e-7 * np.maximum(np.abs(x), spread))


class Shortfall:
    """The intervals from `low` to `high` in which `table` lacks the masses `gaps` of `dist`."""

    def __init__(self, dist: Any, table: Density, outline: Outline) -> None:
        self._dist, self._table, self._outline = dist, table, outline
        steps = doublings(outline.spread)[::16]
        outer = np.clip(outline.centre + np.array([-steps, steps]), outline.lo, outline.hi)
        outer = outer[(outer < table.edges[0]) | (outer > table.edges[-1])]
        inner = table.edges[:: table.edges.size // _MOST_COMPARED + 1]
        edges = np.unique(np.concatenate([inner, outer, [outline.centre, table.edges[-1]]]))
        (gaps,), (noise,) = self._compared(np.array([edges[:-1], edges[1:]]))
        # The total bounds what can be missing, so anything more is the distribution function's
        # fault, unless a dip makes up for a peak.
        size = np.abs(gaps)
        possible = (size > 1e-6) & (edges[:-1] >= table.edges[0]) & (edges[1:] <= table.edges[-1])
        possible |= size < 2 * abs(1 - table.mass) + ROUNDING
        wrong = np.flatnonzero((size > noise) & possible)
        self.low, self.high, self.gaps = edges[wrong], edges[wrong + 1], gaps[wrong]

    @property
    def distances(self) -> Array:
        """How far from the centre each interval reaches."""
        return np.abs(np.array([self.low, self.high]) - self._outline.centre).max(axis=0)

    def _compared(self, edges: Array) -> tuple[Array, Array]:
        """Return the mass that the table lacks between rows of `edges`, and the noise in that."""
        table, centre = self._table, self._outline.centre
        masses, noise = own_masses(self._dist, centre, edges)
        above, below, density = (
            f(edges.ravel()).reshape(edges.shape) for f in (table.tail, table.head, table.pdf)
        )
        held = np.diff(np.where(edges[0] >= centre, -above, below), axis=0)
        # With the total right, only a tail can lack mass, and it is then a visible share of it.
        noise += np.abs(held) * (1e-10 if abs(1 - table.mass) > ROUNDING else 1e-6) + 1e-190
        noise += 4 * EPS * (np.abs(edges) * density).max(axis=0)
        return np.nan_to_num(masses - held), noise

    def peaks(self) -> list[tuple[float, float]]:
        """Return places where the density has mass that the table lacks, each with a width."""
        centre, spread = self._outline.centre, self._outline.spread
        order = np.argsort(-np.abs(self.gaps))[:_MOST_FOLLOWED]
        low, high, first = self.low[order], self.high[order], np.abs(self.gaps[order])
        found: list[tuple[float, float]] = []
        while low.size:
            near, ratio = low - centre, (high - centre) / (low - centre)
            wide = np.isfinite(np.log(ratio)) & (np.abs(np.log(ratio)) > 2)
            edges = np.where(wide, centre + near * ratio**_SHARES, low + (high - low) * _SHARES)
            edges[0], edges[-1] = low, high
            gaps, noise = self._compared(edges)
            best, columns = np.abs(gaps).argmax(axis=0), np.arange(low.size)
            low, high = edges[best, columns], edges[best + 1, columns]
            gap, x = np.abs(gaps[best, columns]), np.array([low, (low + high) / 2, high])
            # A gap that thins out like the interval is a disagreement, and no hidden peak.
            real = gap > np.maximum(noise[best, columns], first / 1000)
            seen = self._unexplained(x.ravel()).reshape(x.shape)
            shown = real & (seen.max(axis=0) * (high - low) > gap / 4)
            found += zip(x[seen.argmax(axis=0), columns][shown], (high - low)[shown], strict=True)
            going = real & ~shown & (high - low > 1e3 * EPS * np.abs(high) + 1e-100 * spread)
            low, high, first = low[going], high[going], first[going]
        return found

    def _unexplained(self, x: Array) -> Array:
        """Return how far the density is from the table, beyond the table's own error."""
        table = self._table
        fitted, formula = table.pdf(x), call(self._dist, "pdf", x)
        known = np.abs(table.series[-2:]).sum(axis=0)[table.edges[1:-1].searchsorted(x)]
        excess = np.abs(formula - fitted) - 1e-9 * fitted - 100 * known * (fitted > 0)
        trusted = np.isfinite(excess) & ~in_sliver(table, x, self._outline.spread)
        for tail, y in zip(table.far, (-x, x), strict=True):
            # Past where it failed, a formula can show only a peak far above the asymptote.
            trusted &= tail is None or (y <= tail.last) | (formula > 100 * fitted)
        return np.where(trusted, excess, 0.0)
