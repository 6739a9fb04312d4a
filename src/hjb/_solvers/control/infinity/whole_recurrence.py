"""Whether a single whole-number state comes back from far away, as a long-run average needs.

A chain whose mean move leads outward everywhere beyond some point drifts off for good. One whose
mean move turns inward again has a well there. Cuts before a high barrier would show neither.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hjb._errors import SolveError
from hjb._laws import strata
from hjb._solvers.control.equation.data import moderate
from hjb._solvers.control.equation.jump_payoffs import with_jump_payoffs
from hjb._solvers.control.maximise.search import Search
from hjb._statements.control import ControlProblem

_DISTANCES = np.unique(np.rint(np.geomspace(1, 1e12, 1000)))  # whole numbers, 3% apart
_STRATA = 48  # sizes that stand for a law
_CLEAR = 0.02  # of the mean length of the moves: a drift that those sizes cannot get wrong
_GROWS = 1.5  # times, over the last three decades: a payoff that has no finite limit


def _arguments(problem: ControlProblem, side: int, distances: NDArray) -> dict[str, Any]:
    """Return the arguments of a coefficient, by control, then by regime and distance together."""
    (state,), count = problem.process.states, problem.process.regime_count
    n = np.clip(0, state.lo, state.hi) + side * distances
    regimes = np.repeat(np.arange(count), len(n))
    at = moderate(problem, {state.name: np.tile(n, count), "regime": regimes})
    if problem.terms.controls:
        search = Search(problem.terms.controls, at)
        at.update(zip(search.names, search.samples(np.arange(len(regimes))), strict=True))
    return at


def _is_read(problem: ControlProblem) -> bool:
    """Return whether there is one state, and sampled controls show all that can be done to it."""
    moving = {n for j in problem.process.jumps for c in (j.rate, *j.to.values()) for n in c.uses}
    bounds = [c for d in problem.terms.controls if d.name in moving for c in d.values]
    unbounded = any(not c.uses and math.isinf(c.tree.value) for c in bounds)
    return len(problem.process.states) == 1 and not (unbounded or problem.terms.impulses)


@np.errstate(all="ignore")
def outward_reach(problem: ControlProblem) -> dict[int, float]:
    """Return, by the side of each infinite end, the last point where every policy leads toward it.

    That is infinite if the chain drifts off. Sides without such a point are left out.
    """
    state, found = problem.process.states[0], {}
    for side, edge in ((-1, state.lo), (1, state.hi)):
        if math.isfinite(edge) or not _is_read(problem):
            continue
        at = _arguments(problem, side, _DISTANCES)
        n = at[state.name]
        excess = np.zeros((1, len(n)))
        for jump in (jump for jump in problem.process.jumps if state.name in jump.to):
            rate = jump.rate.evaluate(at) * (jump.regime is None or at["regime"] == jump.regime)
            for size, chance in zip(*strata(jump.size, _STRATA, 1.0), strict=True):
                move = side * (jump.to[state.name].evaluate({"size": size, **at}) - n)
                excess = excess + chance * rate * (move - _CLEAR * np.abs(move))
        outward = excess.reshape(-1, len(_DISTANCES)).min(axis=0) > 0
        if outward.any():
            found[side] = side * math.inf if outward[-1] else float(n[np.flatnonzero(outward)[-1]])
    return found


@np.errstate(all="ignore")
def remote_payoff(problem: ControlProblem, side: int) -> tuple[str, float, float]:
    """Return an end that the chain drifts off to, and bounds on the payoff per unit time there."""
    (state,) = problem.process.states
    where = f"as {state.name} tends to {side * math.inf}"
    flowing = with_jump_payoffs(problem, {state.name: float(np.clip(0, state.lo, state.hi))})
    at = _arguments(problem, side, np.array([1e9, 1e12]))
    payoffs = (flowing.terms.running.evaluate(at) + np.zeros(at["regime"].shape)).reshape(-1, 2)
    near, far = payoffs.T
    if (np.abs(far) > _GROWS * np.abs(near)).all() and np.ptp(np.sign(far)) == 0:
        raise SolveError(
            "The average is infinite: nothing keeps the process from drifting off, and running "
            f"grows without bound {where}. Add a jump or an action that brings it back."
        )
    if not flowing.terms.running.uses <= {state.name, "regime"}:
        return where, -math.inf, math.inf  # the best controls may lie between the samples
    left = np.abs(far - near).max()
    return where, float(far.min() - left), float(far.max() + left)
