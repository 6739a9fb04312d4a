"""Remote prizes: places beyond a cut to which it may pay to drive the state.

A solve between nearer cuts sees nothing of such a place, so its controls do not lead there, and
cuts a little further out agree with it. So each place is scored as if there were no noise: by the
payoffs there, less the cost of the cheapest control that gets there at an even speed.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from grids import middles
from hjb._expressions import derivative
from hjb._solvers.control.equation.data import moderate
from hjb._solvers.control.maximise.ranges import Range
from hjb._statements.control import ControlProblem
from hjb._statements.control_terms import Decision

#: Times the distance to the cut. A feature that is narrower than these steps of 3% has marks.
_DISTANCES = np.geomspace(0.1, 1e3, 310)
_DURATIONS = np.array([[1.0], [1 / 3]])  # of a drive, in horizons; the rest is spent at the place
#: Only this share of a drive's cost is charged, since noise helps some paths part of the way.
_CHARGED = 0.6


@np.errstate(all="ignore")
def remote_prize(
    problem: ControlProblem, axis: int, start: Mapping[str, float], cut: float, marks: NDArray
) -> float | None:
    """Return the place of the best score, if that lies beyond the `cut` and behind a trough."""
    process, terms, state = problem.process, problem.terms, problem.process.states[axis]
    if not terms.is_plain or terms.criterion or process.boundaries or process.weight:
        return None
    steering = [c for c in terms.controls if c.name in state.drift.uses - state.volatility.uses]
    first, reach = start[state.name], cut - start[state.name]
    if not (steering and reach) or not state.lo < cut < state.hi:
        return None
    horizon = terms.horizon
    if math.isinf(horizon):  # the discount stands for one
        horizon = float(1 / np.max(terms.discount.evaluate(moderate(problem, start))))
    if not 0 < horizon < math.inf:
        return None
    distances = np.union1d(_DISTANCES, (marks - first) / reach)
    x = first + reach * distances[distances > 0]
    x = np.append(first, x[(x > state.lo) & (x < state.hi)])

    there = moderate(problem, {**start, state.name: x, "t": horizon / 2})
    there |= {control.name: Range(control, there).nearest(0 * x) for control in steering}
    halfway, times = {**there, state.name: (x + first) / 2}, horizon * _DURATIONS
    final = terms.sign * terms.terminal.evaluate({**there, "t": horizon}) + 0 * x
    staying = terms.sign * terms.running.evaluate(there) + 0 * x
    going = np.append(staying[0], np.cumsum(middles(staying) * np.diff(x)) / (x[1:] - first))
    cost = np.min([_cost(problem, axis, c, halfway, (x - first) / times) for c in steering], axis=0)
    scores = final + (horizon - times) * staying + times * (going - _CHARGED * cost)
    score = np.fmax(scores, -np.inf).max(axis=0)

    best, worth = int(score.argmax()), final + horizon * staying
    beyond = (x - cut) * reach > 0
    # A score that rises all the way is followed by the controls, and so by the cuts.
    hidden = (np.diff(score[: best + 1]) <= 0).any()
    prize = beyond[best] and best < len(x) - 1 and worth[best] > worth[~beyond].max()
    return float(x[best]) if prize and hidden else None


def _cost(
    problem: ControlProblem, axis: int, control: Decision, at: dict[str, Any], speeds: NDArray
) -> NDArray:
    """Return what it costs per unit time to reach each of the signed `speeds` by one control.

    The choices tried are the one in `at`, the bounds, and the one that suits a linear drift.
    """
    terms, drift = problem.terms, problem.process.states[axis].drift
    bounds, idle = Range(control, at), at[control.name]
    unit = derivative(drift.tree, control.name).evaluate(at)
    exact = [bounds.nearest(idle + (speed - drift.evaluate(at)) / unit) for speed in speeds]
    choices = np.array(np.broadcast_arrays(idle, bounds.lo, bounds.hi, exact))
    steered = {**at, control.name: choices}
    cost = terms.sign * (terms.running.evaluate(at) - terms.running.evaluate(steered))
    enough = drift.evaluate(steered) * speeds >= (1 - 1e-6) * speeds**2
    return np.where(enough & np.isfinite(cost + choices), cost, np.inf).min(axis=0)
