"""Measure what cutting off the domain does, by solving again with the cuts further out."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

from hjb._errors import SolveError
from hjb._solvers.control.discrete.field import Field

#: The further cut has an effect of its own, which may be most of the nearer one's. Without a
#: horizon it fades only as a power, and with one as a normal tail.
STATIONARY_SAFETY, HORIZON_SAFETY = 5.0, 3.0
#: With several states, where the change is also the largest over each point's neighbours.
TENSOR_SAFETY = 2.5

Solved = TypeVar("Solved", bound=Field)


@dataclass(frozen=True)
class Check(Generic[Solved]):
    """Two solutions that differ in one approximation, and its `part` of the error budget."""

    used: Solved
    other: Solved
    safety: float
    part: str = "truncation"

    def change(self, measure: Callable[[Solved], NDArray]) -> NDArray:
        """Return how far apart the two are in a quantity."""
        found = measure(self.used)
        return np.abs((found if self.other is self.used else measure(self.other)) - found)

    def effect(self, measure: Callable[[Solved], NDArray]) -> NDArray:
        """Return a bound on what the approximation does to a quantity."""
        return self.safety * self.change(measure)


class KeepsGrowing(SolveError):
    """The value changes ever more as the cuts move out, or as the grid is refined."""


def endless_growth(direction: str) -> SolveError:
    """Return the error for a value that changes ever more as the cuts move `direction`."""
    return KeepsGrowing(
        f"No finite value was found: it keeps growing as the domain is extended {direction}. If "
        "the payoffs grow as fast as they are discounted, raise the discount, limit them, or bound "
        "the controls."
    )
