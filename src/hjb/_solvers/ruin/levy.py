"""Ruin under a Levy density, as the limit of the problems that replace its small jumps."""

import functools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hjb._results import Estimate
from hjb._results.on_demand import reading
from hjb._solvers.inherited import quantity
from hjb._solvers.small_jumps import MOST_LEVELS, NOTE, SHARE_OF_TOLERANCE, WHY, first_share, limit
from hjb._statements.intensity import Cutoff
from hjb._statements.requests import Settings
from hjb._statements.ruin import RuinProblem

from .solution import RuinSolution


class _Reduced(RuinSolution):
    """The solution for one cutoff. It records why it misses the tolerance, and does not judge."""

    obstacle = ""

    def _fall_short(
        self, result: Estimate, missed: NDArray, why: str, names: Iterable[str]
    ) -> None:
        self.obstacle = why


def _in_the_limit(method: Callable[..., Estimate]) -> Any:
    @functools.wraps(method)
    def read(self: "LevySolution", *args: Any, **given: Any) -> Estimate:
        named = dict(zip(("x",), args, strict=False)) if "x" in method.__annotations__ else {}
        return self._limit(lambda part: method(part, *args, **given), named | given)

    return quantity(reading(read))


class LevySolution(RuinSolution):
    """A `RuinSolution` whose errors include what replacing the small jumps leaves out."""

    def __init__(self, problem: RuinProblem, settings: Settings) -> None:
        super().__init__(problem, settings)
        self._note(NOTE)
        self._reduced: dict[Cutoff, _Reduced] = {}

    ruin_probability = _in_the_limit(RuinSolution.ruin_probability)
    gerber_shiu = _in_the_limit(RuinSolution.gerber_shiu)
    surplus_density = _in_the_limit(RuinSolution.surplus_density)
    adjustment_coefficient = _in_the_limit(RuinSolution.adjustment_coefficient)
    lundberg_bound = _in_the_limit(RuinSolution.lundberg_bound)
    cramer_lundberg_constant = _in_the_limit(RuinSolution.cramer_lundberg_constant)
    capital = _in_the_limit(RuinSolution.capital)

    def _length(self, given: Mapping[str, Any]) -> float:
        """The least distance in a question. A cutoff above it would hide it on every level."""
        asked = self._ask(**{name: given.get(name) for name in ("x", "before", "maximum")})
        gaps = np.array([asked.x, asked.before, asked.maximum - asked.x, asked.before - asked.x])
        least = np.abs(gaps[gaps != 0]).min(initial=np.inf)
        return float(4 ** np.floor(np.log2(least) / 2))  # so that reads share their reductions

    def _part(self, cutoff: Cutoff) -> _Reduced:
        if cutoff not in self._reduced:
            tol, atol = (SHARE_OF_TOLERANCE * t for t in (self.settings.tol, self.settings.atol))
            settings = replace(self.settings, tol=tol, atol=atol)
            part = self._reduced[cutoff] = _Reduced(self.problem._with_cutoff(cutoff), settings)
            part.levels, part.notes, part.warnings = self.levels, self.notes, self.warnings
        return self._reduced[cutoff]

    def _limit(
        self, read: Callable[[RuinSolution], Estimate], given: Mapping[str, Any]
    ) -> Estimate:
        length, share = self._length(given), first_share(self.settings.tol)
        found, why, best = [], WHY, None
        for level in range(MOST_LEVELS):
            part = self._part(Cutoff(length, share, level))
            part.obstacle = ""
            found.append(read(part))
            result = limit(found)
            if best is not None:
                closer = best.error < result.error
                pairs = (best.value, result.value), (best.error, result.error)
                result = Estimate(*(np.where(closer, *pair) for pair in pairs))
            best, own = result, found[-1]
            allowed = self.settings.atol + self.settings.tol * np.abs(result.value)
            # A value that the solver accepts as 0 has only an absolute error.
            zero = (np.abs(own.value) <= own.error) & (result.error <= 10 * own.error)
            missed = (result.error > allowed) & ~(zero & (not part.obstacle))
            if part.obstacle and level >= 2 and (result.error < 4 * own.error)[missed].all():
                why = part.obstacle
                break
            if not missed.any():
                break
        if missed.any():
            self._fall_short(result, missed, why, ["a result"] * int(missed.sum()))
        return result
