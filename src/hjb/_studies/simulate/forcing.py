"""Events that come more often than they should, with weights that make up for it.

An event comes b times too often. The path takes it with 1/b of its weight, and with probability
1 - 1/b a copy of the path goes on as if nothing had happened.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hjb._studies.simulate.paths import Paths
from hjb._studies.simulate.strata import Strata


class Branches(NamedTuple):
    """The positions of the paths that took a `forced` event, and the `copies` that did not."""

    forced: NDArray
    copies: Paths


class Forcing:
    """A factor, or `boost`, on the rate of each stratum of each event.

    `centre` is a rough value of a path. The weights add up to 1 only on average, so any other
    total is made up for at that value, which lowers the variance.

    Attributes
    ----------
    factors : ndarray
        On the whole rate of each event.
    """

    def __init__(
        self, strata: Sequence[Strata | None], boosts: Sequence[NDArray], centre: float
    ) -> None:
        self._strata, self._boosts, self._centre = strata, boosts, centre
        self._sums = [
            np.cumsum(boost * (own.probability if own else 1.0))
            for own, boost in zip(strata, boosts, strict=True)
        ]
        self._forced = [k for k, boost in enumerate(boosts) if (boost > 1).any()]
        self.factors = np.ones(len(boosts))
        self.factors[self._forced] = [self._sums[k][-1] for k in self._forced]

    def branch(
        self, paths: Paths, which: NDArray, events: NDArray, rng: np.random.Generator
    ) -> tuple[Branches, NDArray]:
        """Weight down some paths that are about to take these events.

        Return the branches, and the sizes of the jumps: NaN for an event that is never forced.
        """
        boost, sizes = np.ones(len(which)), np.full(len(which), np.nan)
        for k in self._forced:
            some, sums = np.flatnonzero(events == k), self._sums[k]
            stratum = sums[:-1].searchsorted(rng.random(len(some)) * sums[-1], "right")
            boost[some] = self._boosts[k][stratum]
            if (strata := self._strata[k]) and len(some):
                sizes[some] = strata.draw(stratum, rng)
        forced, boost = which[boost > 1], boost[boost > 1]
        extra = rng.random(len(forced)) * boost >= 1
        copies = paths.take(forced[extra])
        copies.paid[:] = 0.0
        paths.pay(forced, self._centre * (~extra - 1 / boost))
        paths.weight[forced] /= boost
        return Branches(forced, copies), sizes
