"""Metastability: profit below and losses above hold the surplus for an exponentially long time.

Each minimum of the stationary density's exponent has a basin, which the surplus leaves at a rate
of the order of exp(-height of the barrier) (Freidlin and Wentzell, 1984). Whether it leaves by ruin
or upward turns on the ratio of two such rates. A panel over which the potential changes by much
overstates the rate on every degree alike, so the mesh follows the potential up both sides. Where
one barrier is far the higher that is needless, and often impossible: the surplus takes the other.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hjb._numerics.arrays import Array

from .potential import Potential

METASTABLE = (
    5.0  # the logarithm of the stay, in waits between events, from which a basin needs edges
)
_DECISIVE = 40.0  # between the heights of the two sides: the higher is then crossed below rounding
_FALL = 3.0  # of the potential, over one panel
_MOST_FALLS = 2000  # more panels than any mesh has


class Basin(NamedTuple):
    """The basin from `lo` to `hi` in some `states`, with its `bottom`, and edges for its sides."""

    lo: float
    bottom: float
    hi: float
    states: Array
    depth: float
    edges: Array


@dataclass(frozen=True)
class Metastability:
    """What a task must do about the basins.

    Its mesh resolves the `basins`. Ruin is certain up to the surplus `certain_below`, by state.
    From `safe` on, its probability is at most `neglected`.
    """

    basins: tuple[Basin, ...] = ()
    certain_below: Array | None = None
    safe: float = np.inf
    neglected: float = 0.0
    potentials: tuple[Potential, ...] = ()

    @property
    def edges(self) -> Array:
        """The points that the mesh must have."""
        certain_below = (
            np.zeros(0)
            if self.certain_below is None
            else self.certain_below[self.certain_below > 0]
        )
        return np.unique(np.concatenate([certain_below, *(basin.edges for basin in self.basins)]))


def find_basins(
    potentials: list[Potential], x: float, maximum: float, stay: float, plain: bool, panels: int
) -> Metastability:
    """Decide by which side each basin is left, or else lay out edges on both.

    Parameters
    ----------
    x : float
        The largest initial surplus.
    stay : float
        The logarithm of the number of events that the discount or the horizon leaves time for.
    plain : bool
        Whether certain ruin pays a known amount.
    panels : int
        As many as can be spent on the sides.
    """
    found = Metastability(potentials=tuple(potentials))
    for potential in potentials:
        places = np.append(potential.x[potential.x < maximum], min(maximum, potential.x[-1]))
        heights, uncertainty = (
            np.interp(places, potential.x, y) for y in (potential.heights, potential.uncertainty)
        )
        turns = _turns(heights)
        own: list[Basin] = []
        for lo, bottom, hi in zip(turns[:-2:2], turns[1::2], turns[2::2], strict=False):
            below = np.argmin(heights[:bottom])
            # The barrier above is at least, and at most, this high.
            least = heights[bottom] - (heights + uncertainty - uncertainty[bottom])[bottom:].min()
            most = heights[bottom] - (heights - uncertainty + uncertainty[bottom])[bottom:].min()
            ruin, slack = heights[bottom] - heights[below], uncertainty[bottom] - uncertainty[below]
            if plain and least - ruin - slack > _DECISIVE and not potential.heavy_income:
                certain_below = (
                    np.zeros(len(potential.law))
                    if found.certain_below is None
                    else found.certain_below
                )
                found, own = (
                    replace(
                        found, certain_below=np.where(potential.law, places[bottom], certain_below)
                    ),
                    [],
                )
                continue
            span = slice(lo, hi + 1)
            floor = (
                heights[below] - _DECISIVE if stay == np.inf else heights[bottom] - stay - _DECISIVE
            )
            sides = np.where(
                places[span] > places[bottom], np.maximum(heights[span], floor), heights[span]
            )
            edges = _edges(places[span], sides, places[bottom])
            chance = np.exp(-max(ruin - slack - min(most, stay) - _DECISIVE / 4, 0))
            remote = chance < np.exp(-_DECISIVE / 2) and not potential.heavy_claims
            if (remote and potential.only_class) and (
                len(edges) > panels or chance < 1e-16 * potential.ruin(x, least=True) + 1e-215
            ):
                found = replace(found, safe=places[bottom], neglected=chance)
                break
            depth = min(heights[bottom] - max(heights[lo], heights[hi]), stay)
            states = potential.law > 0
            own.append(Basin(places[lo], places[bottom], places[hi], states, depth, edges))
        found = replace(found, basins=(*found.basins, *own))
    return found


def _turns(heights: Array) -> list[int]:
    """The indices of the minima and maxima in turn, leaving out what is not `METASTABLE`."""
    extremes = np.flatnonzero(np.diff(np.sign(np.diff(heights)))) + 1
    turns, sign = [0], -1
    for k in [*extremes.tolist(), len(heights) - 1]:
        change = sign * (heights[k] - heights[turns[-1]])
        if change > 0:
            turns[-1] = k
        elif change < -METASTABLE:
            turns, sign = [*turns, k], -sign
    return turns


def _edges(places: Array, heights: Array, bottom: float) -> Array:
    """Points between which the potential changes by at most `_FALL`."""
    climbed = np.append(0.0, np.cumsum(np.minimum(np.abs(np.diff(heights)), _FALL * _MOST_FALLS)))
    climbed -= np.interp(bottom, places, climbed)
    falls = np.arange(*np.clip(np.ceil(climbed[[0, -1]] / _FALL), -_MOST_FALLS, _MOST_FALLS))
    return np.unique(np.append(np.interp(_FALL * falls[falls != 0], climbed, places), bottom))
