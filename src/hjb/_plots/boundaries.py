"""The part of a plane to show, for a problem with boundaries."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from hjb._expressions import derivative
from hjb._solvers.control.equation.edges import overall_level
from hjb._solvers.control.equation.extent import Ranges, extent, stretch_inside

_MARGIN = 1.3  # times the distance to a boundary, so that the boundary shows


@np.errstate(all="ignore")
def ranges_with_boundaries(
    solution: Any, usual: Ranges, held: Mapping[str, Any], zoom: float
) -> Ranges:
    """Return the whole domain if it is bounded, and otherwise ranges that reach its boundaries.

    They are at least `zoom` times the `usual` ones. A state that has no noise, such as a running
    maximum, has nodes far out, so its range is taken from that of the other state instead.
    """
    problem = solution.problem
    states = {state.name: state for state in problem.process.states}
    at = {name: sum(ends) / 2 for name, ends in solution.window.items()} | {"t": 0.0, **held}
    at["regime"] = problem.scope.regime_index(held["regime"], "regime") if "regime" in held else 0
    edges = problem.process.boundaries
    level = overall_level(edges)
    whole, reach = extent(problem, level, at) or usual, {}
    for name, ends in usual.items():
        sides = [x for edge in edges for x in stretch_inside(edge.level, name, at)]
        gaps = [_MARGIN * abs(x - at[name]) for x in sides if math.isfinite(x)]
        reach[name] = max([zoom * abs(x - at[name]) for x in ends] + gaps)
    for name, other in (tuple(usual), tuple(usual)[::-1]):
        if states[name].volatility.is_zero and not states[other].volatility.is_zero:
            own, across = (abs(derivative(level, n).evaluate(at)) for n in (name, other))
            reach[name] = float(reach[other] * across / own) if own * across > 0 else reach[name]
    found = {}
    for name, (lo, hi) in ((name, whole[name]) for name in usual):
        near = max(lo, at[name] - reach[name]), min(hi, at[name] + reach[name])
        found[name] = (lo, hi) if math.isfinite(hi - lo) else near
    return found | {name: ends for name, ends in solution.settings.window.items() if name in usual}
