"""Resolve a function that is known only by its values, after Pachón, Platte and Trefethen (2010).

Stretches are sampled evenly, and the search closes in on each peak of the fourth difference. That
shrinks like the step to the fourth power where the function is smooth, like the step at a kink,
and not at all at a jump. A feature that falls between all the first samples is missed.
"""

import bisect
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hjb._expressions import Node

_EPS = np.finfo(float).eps
_ACROSS = np.linspace(0, 1, 41)
_STRETCHES = 400
_STRIDES = (1, 8, 64)  # of the marks, for longer stretches
_REACH = 1e7  # lengths from the centre, beyond which a function of the user's may well fail
_MOST_PEAKS = 1400
_STANDS_OUT = 30.0  # times the median of its stretch
_ROUNDS = 18  # each narrows a bracket by 8, so they end at rounding


class Edges(NamedTuple):
    """Points where a function changes fast: `sharp` at a kink or jump, or else over a `width`."""

    points: NDArray
    sharp: NDArray
    jumps: NDArray
    widths: NDArray


def edges(node: Node, name: str, lo: float, hi: float, centre: float, length: float) -> Edges:
    """Return the edges of `node`, which depends on `name` alone."""
    return node.cached(
        (name, lo, hi, centre, length), lambda: _edges(node, name, lo, hi, centre, length)
    )


@np.errstate(all="ignore")
def _edges(node: Node, name: str, lo: float, hi: float, centre: float, length: float) -> Edges:
    def roughness(a: NDArray, b: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        x = a[:, None] + (b - a)[:, None] * _ACROSS
        f = np.broadcast_to(node.evaluate({name: x.ravel()}), x.size).reshape(x.shape)
        slope = np.abs(np.diff(f)).min(axis=1) / (x[:, 1] - x[:, 0])
        noise = 64 * _EPS * (np.abs(f).max(axis=1) + slope * np.abs(x).max(axis=1))
        return x, np.nan_to_num(np.abs(np.diff(f, 4)), posinf=0.0), noise + 1e-290

    marks = _stretches(lo, hi, centre, length)
    # A smooth feature stands out only on a stretch that is a few dozen times its width.
    scales = [np.append(marks[:-1:stride], marks[-1]) for stride in _STRIDES]
    starts, stops = (np.concatenate([m[k] for m in scales]) for k in (np.s_[:-2], np.s_[2:]))
    x, rough, noise = roughness(starts, stops)
    beside = np.pad(rough, ((0, 0), (1, 1)))
    peak = rough > _STANDS_OUT * np.maximum(np.median(rough, axis=1), noise)[:, None]
    peak &= (rough >= beside[:, :-2]) & (rough >= beside[:, 2:])
    peak[:, [0, -1]] = False  # the next stretch has these in its middle
    row, column = np.nonzero(peak)
    nearest = np.argsort(np.abs(x[row, column] - centre))[:_MOST_PEAKS]
    row, column = row[nearest], column[nearest]
    a, b, height = x[row, column], x[row, column + 4], rough[row, column]
    first, fall, open_ = b - a, np.ones(len(a)), np.arange(len(a))
    smooth = np.zeros(len(a), bool)
    for _ in range(_ROUNDS):
        if not len(open_):
            break
        pad = (b - a)[open_] / 8
        x, rough, noise = roughness(
            np.maximum(a[open_] - pad, marks[0]), np.minimum(b[open_] + pad, marks[-1])
        )
        every, column = np.arange(len(open_)), rough.argmax(axis=1)
        top = rough[every, column]
        # A step 8 times shorter divides it by 8 at a kink, by 64 where the curvature jumps.
        smooth[open_] = (top < height[open_] / 500) & (height[open_] > 1e4 * noise)
        goes_on = ~smooth[open_] & (top > noise)
        k, open_ = every[goes_on], open_[goes_on]
        fall[open_], height[open_] = top[k] / height[open_], top[k]
        a[open_], b[open_] = x[k, column[k]], x[k, column[k] + 4]
        open_ = open_[b[open_] - a[open_] > 200 * _EPS * np.abs(b[open_])]
    sharp = ~smooth & (b - a < 1e-3 * first)
    points = np.array([_tidy(*ends) for ends in zip(a, b, strict=True)])
    found = np.flatnonzero(sharp | smooth)
    kept = found[_narrowest(points[found], (b - a)[found])]
    return Edges(points[kept], sharp[kept], fall[kept] > 0.3, (b - a)[kept])


def _narrowest(points: NDArray, widths: NDArray) -> NDArray:
    """Return in order the indices of the points that have no narrower one within two widths."""
    taken: list[tuple[float, int]] = []
    for k in np.argsort(widths).tolist():
        after = bisect.bisect(taken, (points[k], k))
        if all(abs(x - points[k]) > 2 * widths[k] for x, _ in taken[max(after - 1, 0) : after + 1]):
            taken.insert(after, (points[k], k))
    return np.array([k for _, k in taken], dtype=int)


def _stretches(lo: float, hi: float, centre: float, length: float) -> NDArray:
    """Return marks that are even near the centre, and geometric far from it."""
    unit = hi - lo if hi - lo < 100 * length else length / 100
    ends = np.arcsinh(np.clip([lo - centre, hi - centre], -_REACH * length, _REACH * length) / unit)
    steps = np.linspace(ends[0], ends[1], _STRETCHES)
    # Ends are left out, and so are round numbers, where a kink would look like none.
    steps += 1e-3 * (steps[1] - steps[0]) * np.linspace(1, -0.7, _STRETCHES)
    return centre + unit * np.sinh(steps)


def _tidy(lo: float, hi: float) -> float:
    """Return the number with the fewest digits between two."""
    short = (float(f"{(lo + hi) / 2:.{digits}e}") for digits in range(17))
    return 0.0 if lo <= 0 <= hi else next(x for x in short if lo <= x <= hi)
