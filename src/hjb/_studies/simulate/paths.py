"""A batch of paths, each with its own clock."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import Self

import numpy as np
from numpy.typing import NDArray

from hjb._studies.simulate.experiment import Start

RUNNING, EXITED, STOPPED, FINISHED, ESCAPED, DROPPED = range(6)


@dataclass
class Paths:
    """Arrays with an entry for each path; `x` has a row of them for each state.

    Attributes
    ----------
    number : ndarray
        Which of the paths that began it is, or was split from.
    weight : ndarray
        What a payoff now counts for: the discount so far, times the paths this one stands for.
    step : ndarray
        The next time step to try.
    fate : ndarray
        `RUNNING`, or how the path ended.
    """

    number: NDArray
    x: NDArray
    t: NDArray
    regime: NDArray
    weight: NDArray
    paid: NDArray
    step: NDArray
    fate: NDArray

    @classmethod
    def begin(cls, start: Start, count: int, rng: np.random.Generator, odds: NDArray) -> Self:
        """Return `count` paths at the start. Regimes are drawn by `odds`, and weighted to match."""
        regime = rng.choice(len(odds), count, p=odds)
        paths = cls.at(np.repeat(start.x[:, None], count, axis=1), start.t, regime)
        paths.weight = start.regimes[regime] / odds[regime]
        return paths

    @classmethod
    def at(cls, x: NDArray, t: float, regime: NDArray) -> Self:
        """Return a new path at each of some points."""
        count = len(regime)
        return cls(
            number=np.arange(count),
            x=x,
            t=np.full(count, t),
            regime=regime,
            weight=np.ones(count),
            paid=np.zeros(count),
            step=np.full(count, np.inf),
            fate=np.full(count, RUNNING, dtype=np.int8),
        )

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        """Return the paths of all the parts."""
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts], -1) for f in fields(cls)))

    def __len__(self) -> int:
        return len(self.t)

    def where(self, mask: NDArray) -> Self:
        """Return a copy of some of the paths."""
        return self.take(np.flatnonzero(mask))

    def take(self, which: NDArray) -> Self:
        """Return a copy of the paths at some positions, which may repeat."""
        return type(self)(*(getattr(self, f.name).take(which, -1) for f in fields(self)))

    def pay(self, which: NDArray, amount: NDArray) -> None:
        """Add a payoff, made now, to some paths."""
        self.paid[which] += self.weight[which] * amount


Observer = Callable[[Paths, NDArray, str], None]
"""Is shown some paths, with the name of what has just happened to them ("" for a step)."""


def unobserved(paths: Paths, which: NDArray, event: str) -> None:
    """Watch nothing."""
