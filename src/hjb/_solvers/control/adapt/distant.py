"""Follow the policy of one state beyond the range in which a solve has searched for its changes.

A cut is far enough once the value in the window no longer feels it. That says nothing of the policy
further out. So wherever the model's terms balance out there, the problem is solved again.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hjb._errors import warn
from hjb._results import Estimate
from hjb._solvers.control.adapt.approximation import Approximation
from hjb._solvers.control.adapt.one_state.tails import ZONE
from hjb._solvers.control.equation.balances import balances
from hjb._statements.process import Coordinate

#: Solves the problem on a window, or returns None if it cannot.
Solve = Callable[[dict[str, tuple[float, float]]], Approximation | None]

#: The half-width of a further solve's window, over its distance: the gap between two samples.
_AROUND = 0.25


class Stretch(NamedTuple):
    """The part of the domain to one `side` of `start`, in which `found` holds the policy."""

    found: Approximation
    side: int
    start: float

    def holds(self, x: NDArray) -> NDArray:
        """Return which points lie in it."""
        return self.side * (x - self.start) > 0


def stretches(found: Approximation, point: Mapping[str, Any], solve: Solve) -> list[Stretch]:
    """Return the further solves that the policy needs at one `point` of the other coordinates.

    On each side, the nearest comes first.
    """
    state, result = found.problem._threshold_state(), list[Stretch]()
    if state is None or found.settings.grid is not None or found.problem.process.boundaries:
        return result
    for side in (-1, 1):
        last = found
        while (beyond := _unsearched(last, state, side, point)) is not None:
            start, x = beyond
            end = state.hi if side > 0 else state.lo
            room = _AROUND * min(abs(x - np.mean(last.window[state.name])), abs(x - end))
            window = np.rint([x, x]) if state.integer else (x - room, x + room)
            if (further := solve({state.name: (float(window[0]), float(window[1]))})) is None:
                warn(
                    f"The policy may also change near {state.name} = {x:.2g}, where the problem "
                    "could not be solved."
                )
                break
            result.append(Stretch(last := further, side, start))
    return result


def _unsearched(
    found: Approximation, state: Coordinate, side: int, point: Mapping[str, Any]
) -> tuple[float, float] | None:
    """Return where a solve's search ends to one side, and the first balance beyond it, if any."""
    k, problem, window = int(side > 0), found.problem, found.window[state.name]
    end, cut = (state.lo, state.hi)[k], found.grid[state.name][-k]
    edges = found.thresholds_at(point, None).value if problem.terms.action_names else ()
    near = min((window[0], *edges)), max((window[1], *edges))
    value = math.nan
    if problem.terms.stops and near[k] == window[k]:
        at = {name: np.array([x]) for name, x in {**point, state.name: near[k]}.items()}
        value = float(found.rough_value(at)[0])
    x = balances(problem, state, side, near, point, value)
    if math.isinf(end):
        length = max(near[1] - near[0], found.length)
        start = near[k] + side * np.clip(side * (cut - near[k]), _AROUND * length, ZONE * length)
    else:
        room = abs(near[k] - end) or near[1] - near[0]
        start = end - side * np.clip(abs(cut - end), room / ZONE, (1 - _AROUND) * room)
    x = x[side * (x - start) > 0]
    return (float(start), float(x[0])) if len(x) else None


def joined(
    own: Estimate, further: list[Stretch], read: Callable[[Approximation], Estimate]
) -> Estimate:
    """Return some sorted points of a solve, and those that are `read` in each further stretch."""
    for stretch in further:
        more = read(stretch.found)
        again = np.abs(more.value[:, None] - own.value) <= more.error[:, None] + own.error
        more = more[stretch.holds(more.value) & ~again.any(axis=1)]
        x, error = np.append(own.value, more.value), np.append(own.error, more.error)
        own = Estimate(x, error)[np.argsort(x)]
    return own
