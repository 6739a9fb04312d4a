"""The smallest box around the points at which a level is not positive, by interval bounds.

The box is divided into cells, and those on which the level is surely positive are dropped (Moore).
The first cells grow geometrically away from a point, so that no unit of length is assumed.
"""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hjb._errors import InputError
from hjb._expressions import Coefficient, Node, derivative
from hjb._numerics import roots
from hjb._solvers.control.equation.data import restated
from hjb._solvers.control.equation.edges import box_of, overall_level
from hjb._statements.control import ControlProblem
from hjb._statements.process import End

Ranges = dict[str, tuple[float, float]]

_CELLS = {1: 600, 2: 300, 3: 48}  # along each axis, by the number of states: about 1e5 in all
_NEAREST, _FARTHEST = 1e-9, 1e12  # distances from the point, between which the first cells grow
_ROUNDS = 4  # each narrows a box by the number of cells
_MARGIN = 1e-3  # of the domain's width, by which its box is widened to lie wholly outside


@np.errstate(all="ignore")
def extent(problem: ControlProblem, level: Node, centre: Mapping[str, float]) -> Ranges | None:
    """Return the range of each state in which `level` may be at most 0; None if it is nowhere."""
    names, box = problem.process.names, box_of(problem)
    found: Ranges = {name: box[name] for name in names}
    cells = _CELLS[len(names)]
    steps = np.geomspace(_NEAREST, _FARTHEST, cells // 2)
    for _ in range(_ROUNDS):
        axes: list[NDArray] = []
        for name, (lo, hi) in found.items():
            spread = centre[name] + np.concatenate([-steps, steps])
            inner = np.linspace(lo, hi, cells) if math.isfinite(hi - lo) else spread
            axes.append(np.unique(np.clip([-_FARTHEST * 2, *inner, _FARTHEST * 2], lo, hi)))
        lows, highs = (np.ix_(*(x[part] for x in axes)) for part in (slice(-1), slice(1, None)))
        least = level.bound(box | dict(zip(names, zip(lows, highs, strict=True), strict=True)))[0]
        possible = np.nonzero(~np.broadcast_to(least > 0, [len(x) - 1 for x in axes]))
        if not len(possible[0]):
            return None
        for name, x, index in zip(names, axes, possible, strict=True):
            (lo, hi), first, last = found[name], index.min(), index.max() + 1
            found[name] = (
                float(x[first]) if first else lo,
                float(x[last]) if x[last] < x[-1] else hi,
            )
    return found


@np.errstate(all="ignore")
def stretch_inside(level: Node, name: str, at: Mapping[str, Any]) -> tuple[float, float]:
    """Return the nearest zeros of a level along one state, below and above the point `at`."""
    zeros = roots(level, name, -math.inf, math.inf, at)[1]
    rising = derivative(level, name).evaluate({**at, name: zeros}) + 0 * zeros > 0
    here = np.isclose(zeros, at[name], 1e-12, 0)
    above = np.where(here, rising, zeros > at[name])
    return float(zeros[~above].max(initial=-math.inf)), float(zeros[above].min(initial=math.inf))


def with_bounding_box(problem: ControlProblem, centre: Mapping[str, float]) -> ControlProblem:
    """Return the problem on a box that is only just larger than its domain."""
    process = problem.process
    ranges = extent(problem, overall_level(process.boundaries), centre)
    if ranges is None:
        raise InputError("boundaries leave no point inside the domain. Check each inequality.")
    states, unreached = [], End("value", "boundaries", Coefficient(0.0, "boundaries"))
    for state in process.states:
        lo, hi = ranges[state.name]
        sizes = [size for size in (hi - lo, abs(lo), abs(hi)) if 0 < size < math.inf]
        margin = _MARGIN * [*sizes, _NEAREST][0]
        if lo - margin > state.lo:
            state = dataclasses.replace(state, lo=lo - margin, lower=unreached)
        if hi + margin < state.hi:
            state = dataclasses.replace(state, hi=hi + margin, upper=unreached)
        states.append(state)
    return restated(problem, process=dataclasses.replace(process, states=tuple(states)))


def obstacle_marks(problem: ControlProblem, axis: int, centre: Mapping[str, float]) -> list[float]:
    """Return the ends and the middle of each hole in the domain, which a grid must not miss."""
    state, found = problem.process.states[axis], []
    for edge in problem.process.boundaries:
        lo, hi = (extent(problem, -edge.level, centre) or {}).get(state.name, (state.lo, state.hi))
        if state.lo < lo and hi < state.hi:
            found += [lo, (lo + hi) / 2, hi]
    return found
