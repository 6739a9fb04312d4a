"""Maximise many functions of one variable at once, from a scan and an incumbent.

Each round fits a parabola through the best point and its two neighbours, and tries its vertex, a
probe to each side of that, and the middle of the longer side. The last guarantees that the bracket
shrinks where the function is no parabola, as in Brent's method.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

#: Takes candidates of shape (count, len(columns)), and the columns they belong to.
Along = Callable[[NDArray, NDArray], NDArray]

_PROBE = 1e-3  # of a choice's size: wide enough to show curvature through rounding
_NARROWEST = 1e-13  # likewise: a bracket this narrow is a few hundred units of rounding


class Line(NamedTuple):
    """The best point and value in each column, and the value at the incumbent.

    `lead` is how far the incumbent's peak is above the best other one.
    """

    best: NDArray
    value: NDArray
    start_value: NDArray
    lead: NDArray


def refine_line(
    along: Along, incumbent: NDArray, scan: NDArray, noise: NDArray, rounds: int
) -> Line:
    """Return the best point in each column, within the range of the increasing `scan`."""
    every = np.arange(len(incumbent))
    lo, hi = scan[0], scan[-1]
    width = hi - lo
    if len(scan) > 2:
        # Where the scan is dense, the function is expected to vary quickly.
        above = np.where(scan > incumbent, scan, hi).min(axis=0)
        width = np.minimum(width, 8 * (above - np.where(scan < incumbent, scan, lo).max(axis=0)))
    probe = _PROBE * _scale(incumbent, width)
    near = [incumbent, np.maximum(incumbent - probe, lo), np.minimum(incumbent + probe, hi)]
    points = np.concatenate([near, scan])
    values = along(points, every)
    start_value = values[0].copy()
    # Probes that differ only by rounding say nothing about where the peak is.
    for k in (1, 2):
        flat = np.abs(values[k] - values[0]) <= 4 * noise
        points[k, flat], values[k, flat] = incumbent[flat], start_value[flat]
    best, value = _narrow_down(along, points, values, every, width, noise, rounds)

    inner = values[3:]
    beside = np.full((len(scan) + 2, len(every)), -np.inf)
    beside[1:-1] = inner
    peak = (inner > beside[:-2] + noise) & (inner > beside[2:] + noise)
    around = np.concatenate([scan[:1], scan, scan[-1:]])
    peak &= (best < around[:-2]) | (best > around[2:])
    (rivals,) = np.nonzero(peak.any(axis=0))
    lead = np.full(len(every), np.inf)
    if len(rivals):
        top = np.where(peak[:, rivals], inner[:, rivals], -np.inf).argmax(axis=0)
        trio = np.clip(top + np.array([[0], [-1], [1]]), 0, len(scan) - 1), rivals
        other, reached = _narrow_down(along, scan[trio], inner[trio], rivals, width, noise, rounds)
        wins = reached > value[rivals]
        lead[rivals] = value[rivals] - reached
        best[rivals[wins]], value[rivals[wins]] = other[wins], reached[wins]
    # If the best point is far from the incumbent, they are on different peaks, even if the scan
    # has stepped over the incumbent's.
    lead[(np.abs(best - incumbent) > width / 8) & (value > start_value + noise)] = 0.0
    keep = ~(value > start_value + noise)
    best[keep], value[keep] = incumbent[keep], start_value[keep]
    return Line(best, value, start_value, lead)


def _scale(point: NDArray, width: NDArray) -> NDArray:
    return np.where(point == 0, width, np.minimum(np.abs(point), width))


def _narrow_down(
    along: Along,
    points: NDArray,
    values: NDArray,
    columns: NDArray,
    width: NDArray,
    noise: NDArray,
    rounds: int,
) -> tuple[NDArray, NDArray]:
    """Shrink a bracket around the best of `points` until no gain is left in it."""
    best, value = np.empty(len(columns)), np.empty(len(columns))
    open_ = np.arange(len(columns))
    for round_ in range(rounds + 1):
        j = np.arange(len(open_))
        top = values.argmax(axis=0)
        centre, height = points[top, j], values[top, j]
        best[open_], value[open_] = centre, height
        offset = points - centre
        below, above = np.where(offset < 0, offset, -np.inf), np.where(offset > 0, offset, np.inf)
        a, b = below.argmax(axis=0), above.argmin(axis=0)
        left, right = below[a, j], above[b, j]
        no_left, no_right = left == -np.inf, right == np.inf
        # At a bound the parabola goes through the two nearest points on the one side there is.
        if no_left.any():
            a = np.where(no_left, np.where(above > right, above, np.inf).argmin(axis=0), a)
            left[no_left] = 0.0
        if no_right.any():
            b = np.where(no_right, np.where(below < left, below, -np.inf).argmax(axis=0), b)
            right[no_right] = 0.0
        da, db = offset[a, j], offset[b, j]
        fa, fb = values[a, j] - height, values[b, j] - height
        bend = (fb / db - fa / da) / (db - da)
        slope = fa / da - bend * da
        fits = np.isfinite(slope)
        step = np.where(
            fits & (bend < 0), np.minimum(np.maximum(-slope / (2 * bend), left), right), 0
        )
        scale = _scale(centre, width[columns[open_]])
        level = noise[columns[open_]] + 4e-16 * np.abs(height)
        narrow = right - left <= 2.5 * _PROBE * scale
        barred_left, barred_right = (fa == -np.inf) & ~no_left, (fb == -np.inf) & ~no_right
        done = (narrow & fits & ((slope + bend * step) * step <= level)) | (
            np.maximum(np.where(no_left, 0, -fa), np.where(no_right, 0, -fb)) <= level
        )
        tiny = 2 * _NARROWEST * scale
        done |= (right - left <= tiny) | ~np.isfinite(height)
        if barred_left.any() or barred_right.any():
            pressed = (barred_left & (-left <= tiny)) | (barred_right & (right <= tiny))
            done |= pressed & (right - left <= 1e-6 * scale)
        (k,) = np.nonzero(~done)
        if not len(k) or round_ == rounds:
            break

        centre, left, right, step = centre[k], left[k], right[k], step[k]
        reach = _PROBE * np.where(
            step == 0, scale[k], _scale(centre + step, width[columns[open_[k]]])
        )
        reach = np.minimum(reach, (right - left) / 8)
        step = np.where(~narrow[k] & (np.abs(step) < 1e-3 * reach), 0, step)
        split = np.where(right > -left, right, left) / 2
        low = np.where(
            barred_left[k], -tiny[k] / 2, step - np.where(barred_right[k], 1e-4, 1) * reach
        )
        high = np.where(
            barred_right[k], tiny[k] / 2, step + np.where(barred_left[k], 1e-4, 1) * reach
        )
        step = np.where(barred_left[k] | barred_right[k], split / 4, step)
        fresh = centre + np.minimum(np.maximum([step, low, high, split], left), right)
        fresh = np.minimum(np.maximum(fresh, points[:, k].min(axis=0)), points[:, k].max(axis=0))
        kept = np.array([top[k], a[k], b[k]]), k
        open_ = open_[k]
        points = np.concatenate([points[kept], fresh])
        values = np.concatenate([values[kept], along(fresh, columns[open_])])
    return best, value
