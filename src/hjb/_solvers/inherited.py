"""The error that a solution inherits from the solutions that its problem reads as data.

The problem is solved again with that data moved by its errors, and the change in each result is
the error that it inherits. This is small-sample condition estimation (Kenney and Laub, 1994), and
it needs nothing of the solver. The moves are in `hjb._sources`.
"""

import dataclasses
import functools
import math
import time
from collections.abc import Callable
from typing import Any, TypeVar, cast
from weakref import WeakKeyDictionary

import numpy as np

from hjb._budget import charged, limited
from hjb._errors import InputError, SolveError, collect_warnings, muted, warn
from hjb._other_threads import note_read
from hjb._results import Estimate, Solution
from hjb._results.shortfall import fall_short
from hjb._solvers.extremes import refusing_extremes
from hjb._sources import Wave, for_function, in_function, solving

#: A constant, and a pair a quarter turn apart, with about three periods over the points read.
_WAVES = (Wave(0.0, 0.0), Wave(6.0, 0.0), Wave(6.0, math.pi / 2))
_WHY = "the solutions that it reads as data are not accurate enough; give those a lower tolerance"

_Method = TypeVar("_Method", bound=Callable[..., Estimate])
_copies: "WeakKeyDictionary[Solution, list[Solution] | str]" = WeakKeyDictionary()


def quantity(method: _Method, aimed: bool = False) -> _Method:
    """Mark a solution's method: it inherits errors, passes them on, and serves threads in turn."""

    @functools.wraps(method)
    def read(self: Solution, /, *args: Any, **given: Any) -> Estimate:
        if solving() is not None:
            return method(self, *args, **given)
        if not in_function():
            note_read(self, owned=False)
            with refusing_extremes(self.problem, given):
                return _read(self, lambda s: method(s, *args, **given), aimed)
        with charged(self.settings.work), for_function():
            # The reader takes on whatever error there is, and judges its own results.
            found = _read(self, lambda s: method(s, *args, **given), aimed=True)
        return self._as_data(found, method.__name__, {**dict(enumerate(args)), **given})

    return cast(_Method, read)


def aimed_quantity(method: _Method) -> _Method:
    """As `quantity`, for one that only aims at the tolerance, and so is never refused."""
    return quantity(method, aimed=True)


def perturbed_copies(solution: Solution) -> list[Solution] | str:
    """Return the solution's perturbed copies, or why there are none. Each is solved once."""
    from hjb._solvers import solve_with

    problem, settings = solution.problem, solution.settings
    if solution not in _copies and settings.grid is None and problem.scope.sources.tol < math.inf:
        # A copy that misses the tolerance still shows a change that is larger than its error.
        lenient = dataclasses.replace(settings, acceptable=1.0)
        try:
            with muted():
                each = (problem.scope.sources.perturbed(wave) for wave in _WAVES)
                _copies[solution] = [
                    solve_with(s.run(None, problem.replace), lenient) for s in each
                ]
        except (InputError, SolveError) as failure:
            _copies[solution] = str(failure)
    return _copies.get(solution, [])


def _own(solution: Solution, read: Callable[[Solution], Estimate]) -> Estimate:
    with solution._lock:
        return solution.problem.scope.sources.run(None, read, solution)


def _read(solution: Solution, read: Callable[[Solution], Estimate], aimed: bool) -> Estimate:
    scope, began = solution.problem.scope, time.monotonic()
    before = sum(scope.sources.readers.values())
    found = _own(solution, read)
    # A function that is given with the question, such as a penalty, counts for this read alone.
    if not (scope.reads_solutions or sum(scope.sources.readers.values()) > before):
        return found
    seconds = solution.settings.time_limit, time.monotonic() - began
    with limited(math.inf, *seconds), collect_warnings(solution.warnings):
        return _with_inherited(solution, found, read, aimed)


def _with_inherited(
    solution: Solution, own: Estimate, read: Callable[[Solution], Estimate], aimed: bool
) -> Estimate:
    settings, sources = solution.settings, solution.problem.scope.sources
    if settings.grid is not None:
        return own
    if sources.tol == math.inf:
        warn(
            "The problem reads a solution on a grid of your own, or in another thread, so its "
            "errors are not estimated. Run a thread's read by contextvars.copy_context().run."
        )
        return Estimate(own.value, np.inf)
    solution._note("The errors include those of the solutions that the problem reads as data.")
    allowed = np.maximum(settings.atol + settings.tol * np.abs(own.value), own.error)
    try:
        if isinstance(copies := perturbed_copies(solution), str):
            raise SolveError(copies)
        with muted():
            moved = [_own(copy, read) for copy in copies]
    except (InputError, SolveError) as failure:
        raise SolveError(
            "The effect of the errors in the solutions that the problem reads is not known. Give "
            f"those a lower tolerance. With their values moved by their errors: {failure}",
            Estimate(own.value, np.inf),
        ) from failure
    level, first, second = (_change(own, other, allowed) for other in moved)
    # Where errors cancel, one frequency shows only a part of what others would: that is doubled.
    change = np.fmax(level, 2 * np.hypot(first, second) - np.minimum(level, 1e300))
    # Both parts have their margins, so the larger covers one that is less than half its size.
    result = Estimate(own.value, np.minimum(own.error + change, np.maximum(own.error, 2 * change)))
    # No accuracy of the data would bring a zero within a relative tolerance.
    zero = (np.abs(own.value) <= result.error) & (sources.tol <= settings.tol)
    if not aimed and (missed := np.ravel((result.error > allowed) & ~zero)).any():
        value, error = np.ravel(result.value)[missed], np.ravel(result.error)[missed]
        shares = (error - settings.atol) / (np.abs(value) + 1e-300)
        k = int(shares.argmax())
        fall_short(settings, _WHY, f"a result is {Estimate(value[k], error[k])}", shares[k], result)
    return result


@np.errstate(all="ignore")
def _change(own: Estimate, other: Estimate, allowed: Any) -> Any:
    """Return how far `other` is from `own`. It is infinite if a threshold has come or gone."""
    if own.shape != other.shape:
        return np.full(own.shape, np.inf)
    # NaN marks an action that is not taken, and infinities may agree.
    change = np.nan_to_num(np.abs(other.value - own.value), nan=0.0, posinf=np.inf)
    return change + np.where(other.error > 2 * allowed, other.error, 0.0)
