"""The law of a jump's size, cut into strata that grow rarer far into both tails.

Each stratum is a range of tail probability, and is sampled by inversion.
"""

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from hjb._expressions import Node
from hjb._numerics import breaks, spikes
from hjb._numerics.polynomials import gauss
from hjb._statements.process import Event

if TYPE_CHECKING:
    from hjb._laws import Law

#: The tail probabilities at which strata end, on each side of the median.
_EDGES = np.concatenate([np.linspace(0.5, 1 / 16, 8), 0.25 ** np.arange(3, 34)])
_EXTREME_ATOMS = 24  # on each side, which get a stratum each
_MOST_BREAKS = 48  # of a landing: about as many strata again
_GAUSS = gauss(2).nodes[:, None]
_SAME = 1e-9  # relative: sizes that are closer need no strata between them


class Strata:
    """Ranges of tail probability, from `far` to `near`, each in the `upper` tail or the lower.

    They also end wherever one of the `landings` has a break or a spike in the size.

    Attributes
    ----------
    probability : ndarray
    points : ndarray
        Two rows of sizes: Gauss's rule for the mean over each stratum.
    span : (ndarray, ndarray)
        The least and the greatest size in each.
    deepest : list of int
        The last stratum of each tail that goes on beyond it.
    """

    def __init__(self, law: "Law", landings: Sequence[Node] = ()) -> None:
        self.law = law
        low, median, high = law.quantile(np.array([0.25, 0.5, 0.75]))
        where = (landings, "size", *law.support)
        scale: dict[str, Any] = {"centre": median, "length": high - low or abs(median) or 1.0}
        around = [at + k * width for at, width in spikes(*where, **scale) for k in (-3, -1, 1, 3)]
        self._features = np.append(breaks(*where, **scale, most=_MOST_BREAKS).points, around)
        sides = [self._edges(upper) for upper in (False, True)]
        self.near = np.concatenate(sides)
        self.far = np.concatenate([np.append(edges[1:], 0.0) for edges in sides])
        self.upper = np.repeat([False, True], [len(edges) for edges in sides])
        self.probability = self.near - self.far
        self.points = self._size(self.far + _GAUSS * self.probability, self.upper)
        inside = np.array([self.near * (1 - _SAME), self.far * (1 + _SAME)])
        ends = self._size(np.where(inside > 0, inside, _GAUSS[0] * self.near), self.upper)
        self.span = ends.min(axis=0), ends.max(axis=0)
        self.deepest = np.flatnonzero(self.near == _EDGES[-1]).tolist()

    def _size(self, tail: NDArray, upper: NDArray) -> NDArray:
        tail, upper = np.broadcast_arrays(tail, upper)
        sizes = np.empty(tail.shape)
        sizes[upper], sizes[~upper] = self.law.isf(tail[upper]), self.law.quantile(tail[~upper])
        return sizes

    def _edges(self, upper: bool) -> NDArray:
        atoms = self.law.atoms[0][:: -1 if upper else 1][:_EXTREME_ATOMS]
        rough = np.concatenate([atoms, self.law.breaks[:_EXTREME_ATOMS], self._features])
        tails = self.law.sf(rough) if upper else self.law.cdf(rough)
        edges = np.union1d(_EDGES, tails[(tails > _EDGES[-1]) & (tails < 0.5)])[::-1]
        sizes = self._size(edges * (1 - _SAME), np.array(upper))
        edges, sizes = edges[np.isfinite(sizes)], sizes[np.isfinite(sizes)]
        moving = np.abs(sizes - sizes[-1]) > _SAME * np.abs(sizes)
        return edges[: moving.sum() + 1]

    def draw(self, strata: NDArray, rng: np.random.Generator) -> NDArray:
        """Return a size from each of the given strata."""
        tail = self.near[strata] - rng.random(len(strata)) * self.probability[strata]
        return self._size(tail, self.upper[strata])


_strata = functools.lru_cache(maxsize=32)(Strata)


def strata_of(jump: Event) -> Strata:
    """Return the strata of a jump's size."""
    return _strata(jump.size, tuple(landing.tree for landing in jump.to.values()))
