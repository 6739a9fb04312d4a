"""Solutions that do their work when they are read.

Such a read changes the tables or the mesh that the solution keeps, so reads take turns. Each has
the time limit to itself, except that `report` continues the solve and has what that left.
"""

import functools
import math
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from hjb._budget import limited, sparing
from hjb._errors import collect_warnings
from hjb._expressions import Coefficient
from hjb._results.estimate import Estimate, format_number
from hjb._results.shortfall import fall_short
from hjb._results.solution import Solution
from hjb._statements.problem import Problem
from hjb._statements.requests import Report, Settings

_SPARED = 1 / 3  # of the time that is left, for rough answers to the questions still to come

_Method = TypeVar("_Method", bound=Callable[..., Any])


def reading(method: _Method) -> _Method:
    """Let a method of an `OnDemand` have the solution to itself, within the limits of one read."""

    @functools.wraps(method)
    def read(self: "OnDemand", *args: Any, **given: Any) -> Any:
        settings = self.settings
        with (
            self._lock,
            collect_warnings(self.warnings),
            limited(settings.work, settings.time_limit),
        ):
            return method(self, *args, **given)

    return cast(_Method, read)


class OnDemand(Solution):
    """Base of the ruin and Volterra solutions."""

    def __init__(self, problem: Problem, settings: Settings, method: str) -> None:
        super().__init__(problem, settings, method)
        self._began = self._solved = time.monotonic()

    def report(self) -> dict[str, Estimate]:
        """Return the problem's ``[report]``, or a useful default, as 1-D estimates by name."""
        with self._lock:
            if self.settings.time_limit == math.inf:
                return super().report()
            with limited(math.inf, self.settings.time_limit, self._solved - self._began):
                return super().report()

    def _compute(self, report: Report) -> Estimate:
        if self.settings.time_limit == math.inf:
            return super()._compute(report)
        with self._one_of_several(last=report.name == self.reports[-1].name):
            return super()._compute(report)

    @contextmanager
    def _one_of_several(self, last: bool) -> Iterator[None]:
        """Give one equation its own allowance of work. An aim must not use up the others' time."""
        share = 0.0 if last or not self.settings.acceptable else _SPARED
        with limited(self.settings.work, math.inf), sparing(share):
            yield

    def _note_opaque(self, coefficients: Iterable[Coefficient]) -> None:
        for key in (c.key for c in coefficients if c.uses and c.tree.opaque):
            self._note(
                f"{key} could not be traced, so it is known only where it was sampled, and a very "
                "narrow feature could be missed. An expression, or plain NumPy, is read exactly."
            )

    def _fall_short(
        self, result: Estimate, missed: NDArray, why: str, names: Iterable[str]
    ) -> None:
        """Warn of, or refuse, the numbers that `missed` the tolerance, which have these `names`."""
        value, error = (np.ravel(part)[missed.ravel()] for part in (result.value, result.error))
        with np.errstate(all="ignore"):
            shares = np.nan_to_num((error - self.settings.atol) / np.abs(value), nan=np.inf)
        k = int(np.argmax(shares))
        best = f"{list(names)[k]} is {format_number(value[k], error[k])}"
        fall_short(self.settings, why, best if error[k] < np.inf else "", shares[k], result)
