"""Starts for the points of a dense sweep that do not depend on the order of the solves.

Each point starts from the solution at its anchor: its own numbers, rounded to a fixed lattice. So a
row is the same whichever worker solves it, and whatever that worker has solved before.
"""

import dataclasses
import itertools
import math
from collections.abc import Mapping
from typing import Any

from hjb._errors import InputError, SolveError, muted
from hjb._solvers import make_settings, solve_with
from hjb._statements.control import ControlProblem
from hjb._statements.problem import Problem
from hjb._statements.variation import change
from hjb._studies.sweep.points import Points

_PER_OCTAVE = 4  # nodes of the lattice, so that an anchor is within 9% of its points
#: A start saves about half of a solve, and an anchor costs a whole one in each worker.
_LEAST_POINTS_PER_ANCHOR = 6
_COUNTED, _KEPT = 20_000, 1024


def anchor_of(values: Mapping[str, Any]) -> dict[str, Any]:
    """Return a point with each of its numbers rounded to the lattice."""

    def rounded(x: float) -> float:
        return math.copysign(2 ** (round(_PER_OCTAVE * math.log2(abs(x))) / _PER_OCTAVE), x)

    return {
        n: rounded(v) if type(v) is float and 0 < abs(v) < 1e300 else v for n, v in values.items()
    }


def are_worthwhile(problem: Problem, points: Points) -> bool:
    """Tell whether the problem's method takes a start, and enough points share each anchor."""
    if not (isinstance(problem, ControlProblem) and problem.terms.action_names):
        return False
    anchors = [repr(anchor_of(point.labels)) for point in itertools.islice(points, _COUNTED)]
    is_dense = len(anchors) >= _LEAST_POINTS_PER_ANCHOR * len(set(anchors))
    return is_dense and problem.settings.method in (None, "collocation")


class Anchors:
    """The starts that one worker has found so far."""

    def __init__(self) -> None:
        self._starts: dict[str, Any] = {}

    def start(self, problem: Problem, key: str, anchor: Mapping[str, Any], window: Any) -> Any:
        """Return the start at an `anchor`, which `key` identifies, or None if there is none."""
        starts = self._starts
        if key not in starts:
            try:
                with muted():
                    moved = change(problem, anchor)
                    settings = make_settings(moved, window=window)
                    found = solve_with(moved, dataclasses.replace(settings, method="collocation"))
                starts[key] = found._start
            except (InputError, SolveError):
                starts[key] = None
            if len(starts) > _KEPT:
                self._starts = {key: starts[key]}
        return starts[key]
