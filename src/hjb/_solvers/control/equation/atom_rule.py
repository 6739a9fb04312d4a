"""Quadrature for a law's atoms: exact when they are few, compressed when they are many.

Many atoms are grouped into bins, a row's cuts split the bins exactly, and each piece is replaced by
the two points that keep its first four moments. They lie between the piece's own atoms, so the
probability of landing on each side of a break stays exact.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


class AtomRule:
    """Nodes and weights for atoms at `values`; there are about 16 per Gauss point at most."""

    def __init__(self, values: Array, weights: Array, points: int) -> None:
        self.values, index = np.unique(values, return_inverse=True)
        self.weights = np.bincount(index, weights)
        self.probes = np.empty(0)
        if self.values.size <= 16 * points:
            return
        values, weights = self.values, np.asarray(self.weights, dtype=float)
        share = np.cumsum(weights) / weights.sum()
        low, centre, high = values[np.searchsorted(share, [0.25, 0.5, 0.75])]
        spread = np.arcsinh((values - centre) / (4 * (high - low) or np.ptp(values) / 25))
        # Bins hold equal parts of a blend of probability and (logarithmic) distance.
        blend = share / 4 + 3 / 4 * (spread - spread[0]) / np.ptp(spread)
        inner = np.searchsorted(blend, np.linspace(0, 1, 7 * points + 1)[1:-1])
        self.starts = np.unique([0, *inner, values.size])
        self.probes = np.unique(values[np.minimum(self.starts, values.size - 1)])
        self.origins = values[self.starts[:-1]]
        self.widths = np.maximum(values[self.starts[1:] - 1] - self.origins, 1e-300)
        home = np.repeat(np.arange(self.origins.size), np.diff(self.starts))
        local = (values - self.origins[home]) / self.widths[home]
        moments = weights * local ** np.arange(4)[:, None]
        # Summed from the top, so that a light upper tail keeps its relative accuracy.
        self.sums = np.hstack([np.cumsum(moments[:, ::-1], axis=1)[:, ::-1], np.zeros((4, 1))])

    def between(self, cuts: Array) -> tuple[Array, Array]:
        """Sizes and weights, with no group of atoms across a row's `cuts`."""
        rows = len(cuts)
        if not self.probes.size:
            return np.tile(self.values, (rows, 1)), np.tile(self.weights, (rows, 1))
        # Atoms on a cut form their own piece: the caller decides which side they are on.
        slack = 1e-14 * np.abs(cuts)
        below = np.searchsorted(self.values, cuts - slack)
        above = np.searchsorted(self.values, cuts + slack, "right")
        splits = [np.tile(self.starts, (rows, 1)), below, above[:, (above > below).any(axis=0)]]
        edges = np.sort(np.hstack(splits), axis=1)
        a, b = edges[:, :-1], edges[:, 1:]
        first = np.minimum(a, self.values.size - 1)
        home = np.searchsorted(self.starts, first, "right") - 1
        mass, *raw = self.sums[:, a] - self.sums[:, b]
        mean, second, third = (m / np.maximum(mass, 1e-300) for m in raw)
        variance = np.maximum(second - mean**2, 1e-14)
        skew = np.clip((third - 3 * mean * second + 2 * mean**3) / (2 * variance), -1, 1)
        half = np.sqrt(skew**2 + variance)
        local = np.hstack([mean + skew - half, mean + skew + half])
        lower = (1 + skew / half) / 2
        sizes = np.tile(self.origins[home], 2) + np.tile(self.widths[home], 2) * local
        least, most = self.values[first], self.values[np.maximum(b - 1, first)]
        sizes = np.clip(sizes, np.tile(least, 2), np.tile(most, 2))
        return sizes, np.maximum(np.hstack([mass * lower, mass * (1 - lower)]), 0)
