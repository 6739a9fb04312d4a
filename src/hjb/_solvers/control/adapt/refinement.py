"""The refinement loop of every method on grids.

It solves on finer and finer levels until the estimated error of the value meets the tolerance. A
few cheap levels more may sharpen the other reports. An answer stands only until a finer level moves
the value by more than that answer's error.
"""

import math
from abc import ABC, abstractmethod
from typing import Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

from hjb._budget import Exhausted
from hjb._errors import warn
from hjb._results.shortfall import fall_short
from hjb._solvers.control.adapt.aims import missed_aims
from hjb._solvers.control.adapt.approximation import Approximation
from hjb._solvers.control.adapt.goal import Goal
from hjb._solvers.control.equation.points import Points

Found = TypeVar("Found", bound=Approximation)


class Refinement(ABC, Generic[Found]):
    """A method's sequence of levels.

    Attributes
    ----------
    extra_levels : int
        How many may be spent on the other reports, once the values are good.
    control_margin : float
        The share of their aim that controls should reach, while such levels are left.
    """

    extra_levels, control_margin = 3, 1.0

    def __init__(self, goal: Goal) -> None:
        self.goal, self.problem, self.settings = goal, goal.problem, goal.settings

    @abstractmethod
    def obstacle(self, excess: float, optional: bool) -> str:
        """Return why no further level is solved, or nothing. An `optional` one must be cheap."""

    @abstractmethod
    def advance(self) -> Found | None:
        """Solve one more level. Return the approximation, unless there are too few for one."""

    @abstractmethod
    def excess(self, found: Found, lenient: bool) -> float:
        """Return the largest error as a multiple of what is allowed.

        If `lenient`, a value near 0 need be accurate only relative to the values around it.
        """

    @abstractmethod
    def binding(self, found: Found) -> tuple[Points, NDArray]:
        """Return the points at which the tolerance binds, and the sizes that it is relative to."""

    def probes(self, found: Found) -> Points:
        """Return the points at which a finer level may contradict a coarser one."""
        return self.binding(found)[0]

    def confirmed(self, excess: float) -> bool:
        """Return whether the levels so far are enough to believe an `excess` below 1."""
        return True


def refine(sequence: Refinement[Found]) -> Found:
    """Return the first approximation that meets the goal, or else fall short with the best."""
    good, found, reason = _search(sequence)
    if found is None:
        fall_short(sequence.settings, reason, "", math.inf, None)
    assert found is not None
    if good is None and sequence.excess(found, lenient=True) <= 1:
        good = found
    if sequence.goal.points is not None:
        return good or found  # a read beyond the window gets whatever error there is
    if good is None:
        found.fall_short(reason, *sequence.binding(found))
        return found
    if sequence.settings.penalty is not None:
        good.binding = sequence.binding(good)
    for message in (*good.warnings, *(missed_aims(good) if sequence.problem.reports else ())):
        warn(message)
    return good


def _search(sequence: Refinement[Found]) -> tuple[Found | None, Found | None, str]:
    """Return the last approximation that was good enough, the last of all, and why it is that."""
    good: Found | None = None
    found: Found | None = None
    excess, extra = math.inf, 0
    while not (reason := sequence.obstacle(excess, good is not None or excess <= 1)):
        try:
            latest = sequence.advance()
        except Exhausted as stop:
            return good, found, str(stop)
        if latest is None:
            continue
        found, excess = latest, sequence.excess(latest, lenient=False)
        if excess <= 1 and sequence.confirmed(excess):
            good = found
            if sequence.goal.points is not None or not missed_aims(found, sequence.control_margin):
                break
        elif good is not None and _contradicts(good, found, sequence.probes(found)):
            good, extra = None, 0
        if (extra := extra + (good is not None)) > sequence.extra_levels:
            break
    return good, found, reason


def _contradicts(earlier: Approximation, later: Approximation, at: Points) -> bool:
    before, after = earlier.value(at), later.value(at)
    return bool((np.abs(after.value - before.value) > before.error).any())
