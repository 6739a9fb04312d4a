"""What jumps beyond a cut are worth, where a heavy tail meets a growing payoff.

With a tail of index a and a payoff of power p, that part falls only as ``distance**(p - a)``. Two
cuts can then agree while both leave much of it out, so it is summed from the law instead.
"""

import math
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from hjb._solvers.control.equation.data import moderate
from hjb._statements.control import ControlProblem

_SIZES = 2.0 ** np.arange(-200, 500, 0.25)  # up to 1e150, whose square is still a float
_MARGIN = 1.5  # empirical: the sum takes the start and the rate of a jump as fixed


@np.errstate(all="ignore")
def beyond_cuts(
    problem: ControlProblem, point: Mapping[str, float], grid: Mapping[str, NDArray]
) -> float:
    """Return about the most that jumps from `point` to beyond the `grid` add to the value."""
    process, terms = problem.process, problem.terms
    if terms.action_names or process.weight is not None:
        return 0.0
    total, controls = 0.0, {control.name for control in terms.controls}
    for jump, (way, tail) in (
        (j, side) for j in process.jumps for side in ((-1, j.size._left), (1, j.size._right))
    ):
        if tail.rate > 0 or any(to.uses & controls for to in jump.to.values()):
            continue
        start = moderate(problem, {**point, "regime": jump.regime or 0})
        sizes = way * _SIZES
        landed = start | {n: to.evaluate({**start, "size": sizes}) for n, to in jump.to.items()}
        past, pull = np.zeros(len(sizes), bool), np.zeros(len(sizes))
        for state in (state for state in process.states if state.name in jump.to):
            x, (lo, hi) = landed[state.name], grid[state.name][[0, -1]]
            past |= (x < lo) & math.isinf(state.lo) & (state.lower.data is None)
            past |= (x > hi) & math.isinf(state.hi) & (state.upper.data is None)
            pull += np.fmax(-state.drift.evaluate(landed) / x, 0)
        decay = max(float(terms.discount.evaluate(start).min()), 0.0)
        worth = np.abs(terms.running.evaluate(landed)) * np.fmin(1 / (decay + pull), terms.horizon)
        worth = np.nan_to_num(worth, posinf=0.0) + np.abs(terms.terminal.evaluate(landed))
        chance = jump.size.sf(sizes) if way > 0 else jump.size.cdf(sizes)
        parts = np.maximum(np.diff(worth), 0) * chance[:-1] * past[:-1]
        parts = parts[np.isfinite(parts)]
        if len(parts) > 1 and 0 < parts[-1] < parts[-2]:
            parts[-1] /= 1 - parts[-1] / parts[-2]  # the rest of a geometric series
        time = min(terms.horizon, 1 / decay if decay else math.inf)
        if math.isfinite(time):
            total += time * float(jump.rate.evaluate(start).max()) * float(parts.sum())
    return _MARGIN * total
