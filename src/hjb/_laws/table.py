"""Piecewise polynomials that follow a function to nearly full relative accuracy."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hjb._numerics.polynomials import chebyshev_points, chebyshev_to_powers, to_chebyshev

Array = NDArray[Any]
Function = Callable[[Array], Array]

EPS = float(np.finfo(float).eps)
POINTS = 16
_MOST_NEW_PANELS = 8000
_LOUDEST_NOISE = 1e-7  # relative; a density that is itself a quadrature has about 1e-8
_CHUNK = 16384  # keeps Horner's temporaries in cache


@cache
def _rule(closed: bool) -> tuple[Array, Array]:
    nodes = chebyshev_points(POINTS, closed)
    return nodes, to_chebyshev(nodes)


class Piecewise:
    """Powers of the scaled distance from each panel's left end, middle or right end.

    Measuring from the end where an integral starts keeps that integral relatively accurate
    where it is tiny. Outside the edges the value is that at the nearest edge.
    """

    def __init__(self, edges: Array, powers: Array, origin: int) -> None:
        self.edges, self.powers, self.origin = edges, np.ascontiguousarray(powers), origin
        width = np.diff(edges)
        self._start = (edges[:-1], edges[:-1] + width / 2, edges[1:])[origin + 1]
        self._unit = width * (1.0, 0.5, -1.0)[origin + 1]

    @classmethod
    def from_series(cls, edges: Array, series: Array, origin: int = 0) -> Piecewise:
        """Build from Chebyshev coefficients, a column per panel."""
        return cls(edges, chebyshev_to_powers(len(series), origin) @ series, origin)

    def __call__(self, x: Array) -> Array:
        """Evaluate at the points of a flat array."""
        if x.size > _CHUNK:
            return np.concatenate([self(x[i : i + _CHUNK]) for i in range(0, x.size, _CHUNK)])
        x = np.minimum(np.maximum(x, self.edges[0]), self.edges[-1])
        panel = self.edges[1:-1].searchsorted(x, side="right")
        u = (x - self._start[panel]) / self._unit[panel]
        total = self.powers[-1].take(panel)
        for row in self.powers[-2::-1]:
            total *= u
            total += row.take(panel, mode="clip")
        return total

    def times_x(self) -> Piecewise:
        """Multiply by x, exactly."""
        zero = np.zeros((1, self.powers.shape[1]))
        powers = np.vstack([self.powers * self._start, zero])
        powers[1:] += self.powers * self._unit
        return Piecewise(self.edges, powers, self.origin)

    def integral(self, start: float = 0.0) -> Piecewise:
        """Integrate away from the side the powers are measured from, beginning at `start`."""
        powers = self.powers * np.diff(self.edges) / np.arange(1, len(self.powers) + 1)[:, None]
        order = slice(None, None, -self.origin)
        steps = np.concatenate([[start], powers.sum(axis=0)[order][:-1]])
        before = np.cumsum(steps, dtype=np.longdouble).astype(float)[order]
        return Piecewise(self.edges, np.vstack([before, powers]), self.origin)


@dataclass(frozen=True)
class Fit:
    """Chebyshev `series` (a column per panel) and each panel's absolute `error`."""

    edges: Array
    series: Array
    error: Array


def fit(
    f: Function,
    edges: Array,
    *,
    closed: bool,
    floor: float,
    kinks: Array | None = None,
    finest: float = 0.0,
) -> Fit:
    """Split panels until `f` is resolved to rounding on each.

    A `closed` fit interpolates at the panels' ends, so it suits continuous functions, and
    `floor` is a negligible error. An open fit allows jumps at the edges, and `floor` is a
    negligible error in the integral. Panels that touch one of `kinks` shrink towards it faster,
    and none is split below the width `finest`.
    """
    nodes, transform = _rule(closed)
    left, right = edges[:-1], edges[1:]
    before, parent = np.full(left.size, np.inf), np.arange(left.size)
    finest = finest or max(1e-100 * np.median(np.diff(edges)), 1e-300)
    budget, depth, done = _MOST_NEW_PANELS + left.size, 0, []
    while left.size:
        width = right - left
        x = left + width * nodes[:, None]
        if closed:
            x[-1] = right
        values = f(x.ravel()).reshape(x.shape)
        values = np.where(np.isfinite(values), values, 0.0)
        # Taking out a constant keeps the rounding of the transform out of the derivative.
        series = transform @ (values - values[0])
        series[0] += values[0]
        error, size = np.abs(series[-2:]).sum(axis=0), np.abs(values).max(axis=0) + 1e-305
        reach = np.maximum(np.abs(left), np.abs(right))
        # Rounding in x alone moves f by its slope times eps |x|.
        noise = EPS * (12 * size + 2 * np.ptp(values, axis=0) * np.minimum(reach / width, 1e9))
        relative = error / size
        good = (error <= noise) | ((error if closed else error * width) <= floor)
        good |= (relative < 1e-11) & (relative > 0.6 * before)  # f's own noise
        # Halving helps one half at least of a panel with a kink, and neither of a noisy one.
        noisy = np.bincount(parent, relative < before / 3)[parent] == 0
        # A tail that falls too steeply for both halves is no noise, however little mass it has.
        steep = (np.diff(values, axis=0) <= 0).all(axis=0) | (np.diff(values, axis=0) >= 0).all(
            axis=0
        )
        steep &= values.min(axis=0) < size / 10
        slight = (relative < _LOUDEST_NOISE) | (~steep & (not closed) & (error * width < EPS))
        good |= noisy & (slight | (width < 1e-9 * reach))
        good |= (width <= np.maximum(64 * EPS * reach, finest)) | (error < 1e-300)
        budget -= left.size
        if budget <= 0:
            good[:] = True
        done.append((left[good], series[:, good], error[good]))
        depth += 1
        left, right, parent = _split(left[~good], right[~good], kinks if depth > 2 else None)
        before = relative[~good][parent]
    starts, series, error = (np.concatenate(part, axis=-1) for part in zip(*done, strict=True))
    order = np.argsort(starts)
    return Fit(np.append(starts[order], edges[-1]), series[:, order], error[order])


def _split(left: Array, right: Array, kinks: Array | None) -> tuple[Array, Array, Array]:
    """Return the ends of the new panels, and the one that each came from."""
    cuts = np.tile([0.0] + [0.5] * 6 + [1.0], (left.size, 1))
    if kinks is not None:
        graded = np.append(0.0, 2.0 ** np.arange(-6, 1))
        roomy = right - left > 1e-11 * np.abs(left)
        cuts[np.isin(right, kinks) & roomy] = 1 - graded[::-1]
        cuts[np.isin(left, kinks) & roomy] = graded
    points = left[:, None] + (right - left)[:, None] * cuts
    points[:, -1] = right
    keep = points[:, 1:] > points[:, :-1]
    return points[:, :-1][keep], points[:, 1:][keep], np.nonzero(keep)[0]


def panel_integrals(edges: Array, series: Array) -> Array:
    """Integrate a Chebyshev series over each panel."""
    even = np.arange(0, len(series), 2)
    return (1 / (1.0 - even**2)) @ series[::2] * np.diff(edges)
