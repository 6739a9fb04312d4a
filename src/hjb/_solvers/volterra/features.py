"""Find where a function of one variable jumps, kinks, blows up or varies quickly."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hjb._solvers.volterra.basis import EPS, Array, Index, basis, roughness_test

_ORDER = 14
_START = 96
_MOST_PIECES = 60_000


@dataclass(frozen=True)
class Features:
    """The result of a scan."""

    breaks: Array
    """Points where the function is not smooth."""
    narrow: Array
    """Points on the short stretches where it is smooth but changes quickly."""
    typical: Array
    """Its mean absolute value, per component."""


def sign_changes(function: Callable[[Index, Array], Array], grid: Array) -> tuple[Index, Array]:
    """Locate to rounding the sign changes along each row of a grid.

    ``function(rows, points)`` gives the values for those rows. Returns rows and positions.
    """
    above = function(np.arange(len(grid)), grid) > 0
    rows, columns = np.nonzero(above[:, 1:] != above[:, :-1])
    low, high = grid[rows, columns], grid[rows, columns + 1]
    first, each = above[rows, columns, None], np.arange(len(rows))
    steps = np.linspace(0, 1, 65)
    for _ in range(10 if len(rows) else 0):
        points = low[:, None] + (high - low)[:, None] * steps
        points[:, -1] = high
        changed = (function(rows, points) > 0) != first
        column = np.maximum(changed.argmax(axis=1), 1)
        low, high = points[each, column - 1], points[each, column]
    exact = function(rows, high[:, None])[:, 0] == 0 if len(rows) else np.zeros(0, bool)
    return rows, np.where(exact, high, low)


def switch_points(switches: Callable[[Array], list[Array]], low: float, high: float) -> Array:
    """Return the points of an interval at which any of an expression's switches changes sign."""
    found = np.zeros(0)
    count = len(switches(np.array([high])))
    if count:
        scan = np.linspace(low, high, 4097)
        # A second pass sees windows like abs(x - c) < 1e-9, whose middle the first one finds.
        for _ in range(2):
            grid = np.union1d(scan, found)[None]
            roots = [
                sign_changes(lambda _, x, k=k: switches(x)[k], grid)[1]  # type: ignore[misc]
                for k in range(count)
            ]
            found = np.unique(np.concatenate(roots))
    return found


def scan(function: Callable[[Array], Array], low: float, high: float, known: Array) -> Features:
    """Bisect until a polynomial fits every piece; where that never happens there is a break.

    ``function`` puts components on a new first axis. ``known`` are breaks found already.
    """
    length = high - low
    # Uneven edges, so that a kink at a round number does not hide on one.
    inner = low + length * (np.arange(1, _START) + 0.137) / _START
    edges = np.unique(np.concatenate([[low, high], inner, known]))
    left, right = edges[:-1], edges[1:]
    points = np.append(basis(_ORDER).nodes, [0.0, 1.0])
    leaves: list[Array] = []
    total, typical = 0, np.zeros(1)
    while len(left):
        width = right - left
        grain = np.maximum(EPS * np.maximum(abs(left), abs(right)), 2.0**-64 * length)
        x = left[:, None] + width[:, None] * points
        x[:, -1] = right
        if len(known):
            x[:, -2] += np.where(np.isin(left, known), np.minimum(4 * grain, width / 2), 0)
            x[:, -1] -= np.where(np.isin(right, known), np.minimum(4 * grain, width / 2), 0)
        values = function(x)
        finite = np.isfinite(values)
        values = np.where(finite, values, 0.0)
        typical = np.maximum(typical, abs(values[..., :_ORDER]).mean(axis=-1) @ width / length)
        noise = 1e-12 * np.maximum(abs(values).max(axis=-1), 1e-2 * typical[:, None]) + 1e-290
        noise += 2 * np.ptp(values, axis=-1) * np.minimum(grain / width, 1e-3)
        if not leaves:
            busy = _peaks(abs(values[..., :_ORDER] @ basis(_ORDER).to_series[7:9].T), noise)
        miss = abs(values @ roughness_test(_ORDER)).max(axis=-1)
        fits = (miss <= noise).all(axis=0) & finite.all(axis=(0, 2))
        total += len(left)
        done = fits | (width <= 6 * grain) | ~finite.any(axis=2).all(axis=0)
        done |= total > _MOST_PIECES
        leaves.append(np.stack([left[done], right[done], fits[done]]))
        cuts = left[~done, None] + width[~done, None] * np.array([0, 0.23, 0.49, 0.76, 1])
        cuts[:, -1] = right[~done]
        left, right = cuts[:, :-1].ravel(), cuts[:, 1:].ravel()
    left, right, fitted = np.concatenate(leaves, axis=1)
    breaks = _breaks(left, right, fitted, known, low, high) if len(leaves) > 1 else known
    narrow = []
    for start, end in zip(edges[busy], edges[busy + 1], strict=True):
        i = np.where((left >= start) & (right <= end), right - left, np.inf).argmin()
        if not len(breaks) or abs(breaks - left[i]).min() > 12 * (right[i] - left[i]):
            narrow += [left[i], (left[i] + right[i]) / 2, right[i]]
    return Features(breaks, np.unique(narrow), typical)


def _peaks(series: Array, noise: Array) -> Index:
    """Return the pieces whose high-degree terms stand far above those a little way off."""
    level = series.max(axis=-1)
    if (level <= 100 * noise).all():
        return np.zeros(0, dtype=np.intp)
    around = np.lib.stride_tricks.sliding_window_view(np.pad(level, ((0, 0), (8, 8))), 17, axis=1)
    background = np.maximum(np.median(around, axis=-1), noise)
    standing = (level >= around[..., 7:10].max(axis=-1)) & (level > 10 * background)
    return np.flatnonzero(standing.any(axis=0))


def _breaks(
    left: Array, right: Array, fitted: Array, known: Array, low: float, high: float
) -> Array:
    """Read the breaks off the finished pieces: each lies where their widths all but vanish."""
    width = right - left
    found = list(known)
    # Measured against the distance from the start, where smooth layers are common.
    small = np.flatnonzero(
        (width < 1e-6 * (np.where(left == low, high, left) - low)) | (fitted == 0)
    )
    # Narrowest first, each piece claims the cascade of ever wider ones that leads down to it.
    while len(small) and len(found) < len(known) + 2000:
        i = small[(width * (1 + 7 * fitted))[small].argmin()]
        middle = (left[i] + right[i]) / 2
        apart = max(12 * width[i], 2**13 * EPS * abs(middle))
        if not found or abs(np.array(found) - middle).min() > apart:
            near = [p for p in (low, high, 0.0) if abs(p - middle) <= 4 * width[i]]
            found.append(near[0] if near else middle)
        small = small[np.maximum(left[small] - middle, middle - right[small]) > 12 * width[small]]
    return np.unique(found)
