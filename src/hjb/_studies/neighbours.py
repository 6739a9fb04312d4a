"""Solves of one problem at other values of its parameters, for derivatives and searches."""

import dataclasses
import math
from collections import deque
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from hjb._budget import limited, spend, work_spent
from hjb._errors import SolveError, muted
from hjb._results import Solution, progress
from hjb._solvers import solve_with
from hjb._statements.problem import Problem
from hjb._statements.requests import Settings
from hjb._statements.variation import change

_T = TypeVar("_T")

#: Rounding keeps most solves from a lower tolerance than this.
_TIGHTEST = 1e-12
#: A solve that misses its tolerance still serves, with its own error, if that is below this.
_OF_USE = 1e-3
#: A tightened solve may take this many times the work of a plain one, or else about 0.2 s. It is
#: what a method of second order needs for two more digits with one state.
_MORE_WORK, _LEAST_WORK = 12.0, 2e5
#: A solve starts from the nearest of the last few, if no parameter differs by more than this share.
_NEAR, _REMEMBERED = 0.1, 16


class Neighbours:
    """Solves a problem with some numbers changed, silently, and counts the work.

    Attributes
    ----------
    count, work : int, float
        The solves so far, and their work in the units of `hjb._budget`.
    """

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self.problem, self.settings = problem, settings
        self.count, self.work = 0, 0.0
        self._plain_work = 0.0
        self._starts: deque[tuple[Mapping[str, float], Any]] = deque(maxlen=_REMEMBERED)

    def remember(self, values: Mapping[str, float], solution: Solution) -> None:
        """Let later solves start from this one, which has these `values`."""
        if (start := solution._start) is not None:
            self._starts.append((values, start))

    def _nearest_start(self, values: Mapping[str, float]) -> Any:
        def distance(known: Mapping[str, float]) -> float:
            return max(
                abs(x - known[n]) / (max(abs(x), abs(known[n])) or 1) for n, x in values.items()
            )

        known, start = min(self._starts, key=lambda pair: distance(pair[0]), default=(values, None))
        return start if distance(known) <= _NEAR else None

    def tightened(self, tol: float, factor: float) -> float:
        """Return a tolerance that is `factor` times lower, as far as rounding allows."""
        return min(tol, max(tol / factor, _TIGHTEST))

    def read(self, values: Mapping[str, float], tol: float, read: Callable[[Solution], _T]) -> _T:
        """Return what `read` finds in the solution with these `values`.

        A `tol` below the problem's own is an aim, which gets a bounded amount of work.
        """
        own = dataclasses.replace(self.settings, start=self._nearest_start(values))
        plain = dataclasses.replace(own, acceptable=max(own.acceptable, own.tol, _OF_USE))
        with muted(), progress.listening(None):
            problem = change(self.problem, values)
            if tol < own.tol:
                tight = dataclasses.replace(
                    own,
                    tol=tol,
                    atol=own.atol * tol / own.tol,
                    acceptable=own.tol,
                    most_work=max(_MORE_WORK * self._plain_work, _LEAST_WORK),
                )
                try:
                    return self._read(values, problem, tight, read)
                except SolveError:
                    spend()  # raises if it was the caller's time that ran out
            before = self.work
            found = self._read(values, problem, plain, read)
            self._plain_work = self.work - before
            return found

    def _read(
        self,
        values: Mapping[str, float],
        problem: Problem,
        settings: Settings,
        read: Callable[[Solution], _T],
    ) -> _T:
        self.count += 1
        with limited(math.inf, settings.time_limit):
            try:
                solution = solve_with(problem, settings)
                self.remember(values, solution)
                return read(solution)
            finally:
                self.work += work_spent()
