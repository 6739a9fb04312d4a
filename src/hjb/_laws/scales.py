"""The sizes at which a law's draws count.

A solver meets a law at some rate, so the median may say nothing: most claims to a high layer are 0,
and most of a gamma shape of 0.001 are below 1e-100. What the draws of about a distance d from the
median add up to is in proportion to d P(|X - median| > d), whatever the rate. The scales of a law
are the peaks of that function. Where the mean is infinite, d is raised to the tail's index.
"""

from __future__ import annotations

import math
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from .density import doublings
from .law import Law
from .table import Array, Function

_WITHIN = 4  # a distance counts from where its weight is within this factor of a peak's
_DIP = 2  # between two peaks, the weight falls by this factor at least
_FIRST_LOOK = 128  # doublings, after which most tails have died
_RAREST = 1e-30  # of the draws that leave the median; tables end not far below


class Scale(NamedTuple):
    """A `distance` from the median, the `chance` of a greater one, and the `weight` of its peak."""

    distance: float
    chance: float
    weight: float


_KNOWN: WeakKeyDictionary[Law, list[Scale]] = WeakKeyDictionary()


def scales(law: Law) -> list[Scale]:
    """Return the law's scales about its median in increasing order; none if it is one atom."""
    if law not in _KNOWN:
        _KNOWN[law] = _about_the_median(law)
    return _KNOWN[law]


def _about_the_median(law: Law) -> list[Scale]:
    low, centre, high = law.quantile([0.25, 0.5, 0.75])
    below = math.nextafter(centre, -math.inf)

    def chance(d: Array) -> Array:
        return law.sf(centre + d) + law.cdf(np.minimum(centre - d, below))

    first = max(high - centre, centre - low) / 2
    index = min(law._left.index, law._right.index)
    return _peaks(chance, max(first, 1e-15 * abs(centre)), index)


def typical_size(law: Law) -> float:
    """Return the median of the positive draws, or more if those up to it add up to little."""
    if not (mass := float(law.sf(0.0))):
        return 0.0
    return _main(_peaks(law.sf, float(law.isf(mass / 2)), law.tail_index, inclusive=True)).distance


def significant_share(law: Law) -> float:
    """Return the share of the draws that count: 1, unless most are lost beside the rest."""
    found = scales(law)
    chance = _main(found).chance if found else 1.0
    return 1.0 if chance > 0.1 else 2 * chance


def typical_range(law: Law) -> Array:
    """Return the first and last deciles of the law, and of those of its draws that count."""
    levels = np.unique([0.1, 0.1 * significant_share(law)])
    return np.concatenate([law.quantile(levels), law.isf(levels)])


def strata(law: Law, count: int, draws: float) -> tuple[Array, Array]:
    """Return the medians and the probabilities of `count` equally likely strata of the law.

    The outermost are halved again, as far as the draws that count are met among so many `draws`.
    """
    share = max(significant_share(law), 1 / max(draws, 1.0))
    halves = doublings(share, 0.5) if share < 0.5 else np.empty(0)
    edges = np.concatenate([[0.0], halves, np.arange(1, count // 2 + 1)])
    levels, chances = (edges[1:] + edges[:-1]) / (2 * count), np.diff(edges) / count
    return np.append(law.quantile(levels), law.isf(levels)), np.tile(chances, 2)


def _main(found: list[Scale]) -> Scale:
    most = max(scale.weight for scale in found)
    return next(scale for scale in found if scale.weight >= most / _WITHIN)


def _peaks(chance: Function, first: float, index: float, inclusive: bool = False) -> list[Scale]:
    """Return the peaks of d**index * chance(d) over doubling distances d from `first`."""
    d = doublings(max(first, 1e-300))
    # With `inclusive`, an atom at the distance itself counts.
    chances = chance(d[:_FIRST_LOOK] * (1 - 1e-12 * inclusive))
    if not chances[0] > 0:
        return []
    if chances[-1] > _RAREST * chances[0]:
        chances = np.append(chances, chance(d[_FIRST_LOOK:]))
    chances = chances[: np.count_nonzero(chances > _RAREST * chances[0])]
    weights = d[: chances.size] ** min(index, 1.0) * chances
    found, start = [], 0
    while start < weights.size:
        rest = weights[start:]
        fallen = np.append(rest < np.maximum.accumulate(rest) / _DIP, True).argmax()
        peak = rest[:fallen].max()
        k = start + int((rest >= peak / _WITHIN).argmax())
        found.append(Scale(float(d[k]), float(chances[k]), float(peak)))
        rest = rest[fallen:]
        start += int(fallen + np.append(rest > _DIP * np.minimum.accumulate(rest), True).argmax())
    return found
