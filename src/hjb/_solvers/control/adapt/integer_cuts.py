"""A first guess at where to cut an infinite range of whole numbers.

A cut lies a *reach* beyond all that the problem singles out. With jumps of mean rate b and variance
rate a, k standard deviations are passed in a time T where the sum over the whole numbers of
``1 / (k sqrt(a T) + b T)`` reaches 1. The guess sets only the cost, since every cut is checked.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hjb._laws import strata
from hjb._solvers.control.equation.data import moderate
from hjb._solvers.control.equation.dates import landings
from hjb._solvers.control.equation.integers import Ranges
from hjb._solvers.control.equation.marks import state_marks
from hjb._statements.control import ControlProblem
from hjb._statements.control_terms import Move
from hjb._statements.process import Event

_MOST_MARKS = 24
_LEAST_REACH, _MOST_REACH = 4, 5000
_STEERED = 3.0  # controls of the rates mostly keep the state nearer, and make far nodes costly
_STRATA = 12  # sizes that stand for a law


@np.errstate(all="ignore")
def singled_out(problem: ControlProblem, wanted: Ranges) -> Ranges:
    """Return ranges that hold the wanted points, the data's breaks, and where one move can lead."""
    process, terms = problem.process, problem.terms
    centre = {name: (lo + hi) / 2 for name, (lo, hi) in wanted.items()}
    led = after_one_move(problem, wanted, [*process.jumps, *terms.impulses])
    dated, found = landings(problem, wanted), {}
    for axis, state in enumerate(process.states):
        if state.integer:
            marks = state_marks(problem, axis, centre, 1.0, _MOST_MARKS).points
            points = [x for x in (*led[state.name], *dated[state.name], *marks) if math.isfinite(x)]
            found[state.name] = math.floor(min(points)), math.ceil(max(points))
    return found


@np.errstate(all="ignore")
def after_one_move(problem: ControlProblem, start: Ranges, moves: Sequence[Event | Move]) -> Ranges:
    """Return the ranges of whole numbers that hold `start`, and where one move from it can lead."""
    box: dict[str, Any] = {**start, "t": (0.0, problem.terms.horizon)}
    box["regime"] = np.arange(problem.process.regime_count)
    for decision in problem.terms.decisions:
        ends = [end for c in decision.values for end in c.tree.bound(box)]
        box[decision.name] = min(map(np.min, ends)), max(map(np.max, ends))
    found = {}
    for name in (state.name for state in problem.process.integers):
        points = list(start[name])
        for move in (move for move in moves if name in move.to):
            law = getattr(move, "size", None)
            sizes = {"size": (law.quantile(1e-9), law.isf(1e-9))} if law else {}
            points += [x for end in move.to[name].tree.bound(sizes | box) for x in np.ravel(end)]
        points = [x for x in points if math.isfinite(x)]
        found[name] = math.floor(min(points)), math.ceil(max(points))
    return found


@np.errstate(all="ignore")
def first_reach(problem: ControlProblem, wanted: Ranges, core: Ranges, tol: float) -> NDArray:
    """Return for each whole-number state the reach of its lower cut and of its upper one."""
    process, digits = problem.process, math.log(100 / tol)
    centre = {name: (lo + hi) / 2 for name, (lo, hi) in wanted.items()}
    discount = float(np.max(problem.terms.discount.evaluate(moderate(problem, centre))))
    time = min(problem.terms.horizon, digits / discount if discount > 0 else math.inf)
    # Before a horizon the tail is about normal. Under a discount, the time allows for it already.
    deviations = math.sqrt(2 * digits) if time == problem.terms.horizon else 1.0
    controls = {control.name for control in problem.terms.controls}
    found = np.full((len(process.integers), 2), 2.0 * _LEAST_REACH)
    for k, state in enumerate(process.integers if math.isfinite(time) else ()):
        for end, side in enumerate((-1, 1)):
            start = round(wanted[state.name][end])
            n = start + side * np.arange(float(_MOST_REACH))
            regimes = np.arange(process.regime_count)[:, None]
            at = moderate(problem, {**centre, state.name: n, "regime": regimes})
            drift, variance, longest = np.zeros((3, *at["t"].shape))
            for jump in (jump for jump in process.jumps if state.name in jump.to):
                rate = np.nan_to_num(jump.rate.evaluate(at), posinf=0.0)
                for size, chance in zip(*strata(jump.size, _STRATA, 1.0), strict=True):
                    move = side * (jump.to[state.name].evaluate({"size": size, **at}) - n)
                    drift, variance = (
                        drift + chance * rate * move,
                        variance + chance * rate * move**2,
                    )
                    longest = np.fmax(longest, move * (rate > 0))
            drift, variance = drift.max(axis=0), variance.max(axis=0)
            speed = deviations * np.sqrt(variance * time) + np.maximum(drift, 0) * time
            # Against an inward drift, the chance to get out is exp(-sum(2 b / variance)).
            climb = np.cumsum(np.nan_to_num(2 * np.maximum(-drift, 0) / variance))
            passed = ~(np.cumsum(1 / speed) < 1) | (climb >= digits)
            # A few jumps have a longer tail than the normal one.
            reach = passed.argmax() + deviations**2 / 6 * longest[:, 0].max() if passed.any() else 0
            reach /= _STEERED if any(controls & jump.rate.uses for jump in process.jumps) else 1
            found[k, end] = max(reach - abs(core[state.name][end] - start), _LEAST_REACH)
    return found


def ranges_at(problem: ControlProblem, core: Ranges, reach: NDArray) -> Ranges:
    """Return the ranges whose cuts lie at this `reach` beyond `core`."""
    return {
        s.name: (
            s.lo if math.isfinite(s.lo) else float(min(core[s.name][0], s.hi) - math.ceil(below)),
            s.hi if math.isfinite(s.hi) else float(max(core[s.name][1], s.lo) + math.ceil(above)),
        )
        for s, (below, above) in zip(problem.process.integers, reach.tolist(), strict=True)
    }
