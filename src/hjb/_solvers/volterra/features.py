"""Where the solution may break or change quickly, foreseen from the coefficients.

A break of y at s propagates to each x at which the kernel has one on the line through s, as in a
delay equation (Bellen and Zennaro, 2003). Each such image of a break is smoother than the last. But
the image of a narrow pulse under a narrow kernel is again a pulse, which a wide panel would miss.
"""

from __future__ import annotations

import bisect
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from hjb._budget import spend
from hjb._errors import SolveError
from hjb._expressions import Coefficient
from hjb._numerics import NARROW, Marks
from hjb._numerics.arrays import EPS, Array

#: Takes values of s, and gives the x at which the kernel has features on the line through each.
Across = Callable[[Array], Marks]

_GENERATIONS = 16  # after as many images, a break is as smooth as a panel's polynomial
_ALONE = 1 / 16  # of its lag: a wider image adjoins its source, and the march meets it


def propagated_breaks(found: Array, across: Across, low: float, high: float, most: int) -> Array:
    """Return the breaks `found`, with about `most` of their images and those of the start."""
    newest = np.union1d(found, [low])
    for _ in range(_GENERATIONS):
        if not len(newest) or len(newest) > most / 5 or len(found) > most:
            break
        _, images, sharp = across(newest)
        more = joined(found, images[sharp], low, high)
        found, newest = more, np.setdiff1d(more, found)
    return found


def joined(old: Array, new: Array, low: float, high: float) -> Array:
    """Add the points that are inside the domain and not next to one that is there."""
    close = 1e-12 * max(abs(low), abs(high))
    new = np.sort(new[(new > low + close) & (new < high - close)])
    new = new[np.diff(new, prepend=-np.inf) > close]
    return np.union1d(old, new[old.searchsorted(new - close) == old.searchsorted(new + close)])


def propagated_pulses(marks: Array, across: Across, low: float, high: float) -> Array:
    """Return the ends of the narrow images that the sorted `marks` do not already show."""
    known = np.union1d(marks, [low, high]).tolist()
    pairs = np.column_stack([known[:-1], known[1:]])
    pulses, added = pairs[np.diff(known) < NARROW * (high - low)], []
    pulses, first = np.vstack([[low, low], pulses]), True
    while len(pulses):
        fresh = []
        for lo, hi in sorted(_images(pulses, across, first), key=lambda ends: ends[1] - ends[0]):
            spend(2)
            k, close = bisect.bisect_right(known, lo + (hi - lo) / 64), 1e-12 * abs(hi)
            unmarked = k < len(known) and known[k] >= hi - (hi - lo) / 64 - close
            if unmarked and known[k] - known[k - 1] > 4 * (hi - lo) + close:
                fresh.append((lo, hi))
                bisect.insort(known, lo)
                bisect.insort(known, hi)
        added += fresh
        pulses, first = np.reshape(fresh, (-1, 2)), False
    return np.unique(added)


def _images(pulses: Array, across: Across, first: bool) -> Iterator[tuple[float, float]]:
    """Yield where pulses meet narrow parts of the kernel; at `first`, any of its features."""
    rows, x, _ = across(pulses.ravel())
    order = np.lexsort((x, rows))
    lines = np.split(x[order], rows[order].searchsorted(np.arange(1, pulses.size)))
    for (start, _), one, other in zip(pulses, lines[::2], lines[1::2], strict=True):
        spend(20)
        for a, b in [(one, other)] if len(one) == len(other) else [(one, one), (other, other)]:
            lo, hi = np.minimum(a, b), np.maximum(a, b)
            ends = np.array([lo[:-1], hi[1:]])
            ends = np.hstack([ends, [lo, hi]]) if first else ends
            width = ends[1] - ends[0]
            yield from ends.T[(width > 0) & (width < _ALONE * (ends[0] - start))].tolist()


def check_integrable(
    entries: Sequence[Coefficient], name: str, breaks: Array, low: float, high: float
) -> None:
    """Refuse a coefficient that grows as fast as 1/distance toward one of its breaks."""
    steps = np.maximum(1e5 * EPS * abs(breaks), 1e-15 * (high - low))[:, None] * [1, 16, 256]
    for entry in (entry for entry in entries if entry.uses == {name} and len(breaks)):
        for points in (breaks[:, None] - steps, breaks[:, None] + steps):
            mass = abs(entry.evaluate({name: np.clip(points, low, high)})) * steps
            poles = (mass[:, :-1] > 0.998 * mass[:, 1:]).all(axis=1) & (mass[:, -1] > 0)
            poles &= ((points > low) & (points < high)).all(axis=1)
            # A pole keeps one strength; a thin layer that merely falls steeply does not.
            poles &= abs(np.diff(np.log(mass), 2, axis=1)[:, 0]) < 0.1
            # Away from 0, the least step is known to five digits.
            sure = poles & (mass[:, 0] > (1 - np.where(breaks, 3e-5, 1e-9)) * mass[:, -1])
            if sure.any():
                raise SolveError(
                    f"The value is infinite: {entry.key} has no finite integral near {name} = "
                    f"{breaks[sure][0]:.6g}. A singularity must be weaker than 1/distance."
                )
            if poles.any():
                raise SolveError(
                    f"{entry.key} grows too nearly like 1/distance at {name} = "
                    f"{breaks[poles][0]:.6g} to be integrated. Keep its power above -0.999."
                )
