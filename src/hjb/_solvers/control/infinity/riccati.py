"""Show that a linear-quadratic game in several states has an infinite value.

With the drift ``F x + G c`` and the payoff ``x Q x / 2 + x S c + c R c / 2`` in the controls c of
both sides, the value's quadratic part ``x A x / 2`` follows Riccati's equation as the horizon
recedes. That is linear in X and Y if ``A = Y / X``. Once X has been singular, the game is past a
conjugate point, and one side can win without bound from any start.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from hjb._expressions import Node, degree, derivative
from hjb._statements.control import ControlProblem

_LINE = [-math.inf, math.inf]
_STEP = 0.05  # of the fastest time scale: too short for X to turn singular twice
_MOST_STEPS = 4000  # a game that holds out longer is left to the solver


def quadratic_winner(problem: ControlProblem) -> float:
    """Return 1 or -1 if the signed value is shown to be plus or minus infinity, and else 0."""
    if not _is_linear_quadratic(problem):
        return 0.0
    process, terms, count = problem.process, problem.terms, len(problem.process.states)
    names = [*process.names, *(control.name for control in terms.controls)]
    payoff = terms.sign * _hessian(terms.running.tree, names)
    drift = _jacobian([state.drift.tree for state in process.states], names)
    x, c, split = slice(count), slice(count, None), count + len(terms.of_role("ours"))
    ours, theirs = slice(count, split), slice(split, None)
    if not (_is_positive(-payoff[ours, ours]) and _is_positive(payoff[theirs, theirs])):
        return 0.0
    gain = np.linalg.inv(payoff[c, c])
    pull = drift[:, x] - drift[:, c] @ gain @ payoff[c, x]
    pull -= terms.discount.tree.value / 2 * np.eye(count)
    earned = payoff[x, x] - payoff[x, c] @ gain @ payoff[c, x]
    flow = np.block([[-pull, drift[:, c] @ gain @ drift[:, c].T], [earned, pull.T]])
    if math.isfinite(terms.horizon):
        last = terms.sign * _hessian(terms.terminal.tree, process.names)
        return _first_blow_up(flow, last, terms.horizon)
    # The winner must be able to keep its gain afterwards, by doing nothing.
    sign = _first_blow_up(flow, np.zeros((count, count)), math.inf)
    rest = np.delete(np.arange(len(names)), ours if sign > 0 else theirs)
    return sign * bool((np.linalg.eigvalsh(sign * payoff[np.ix_(rest, rest)]) >= 0).all())


def _is_linear_quadratic(problem: ControlProblem) -> bool:
    process, terms = problem.process, problem.terms
    names = [*process.names, *(control.name for control in terms.controls)]
    free = all(
        not control.discrete and [b.tree.names or b.tree.value for b in control.values] == _LINE
        for control in terms.controls
    )
    whole = all(
        [s.lo, s.hi] == _LINE and s.lower.kind == s.upper.kind == "natural" for s in process.states
    )
    degrees = [(terms.running, 2), (terms.discount, 0)]
    degrees += [(terms.terminal, 2)] if math.isfinite(terms.horizon) else []
    degrees += [pair for s in process.states for pair in ((s.drift, 1), (s.volatility, 0))]
    polynomial = all(c.uses <= {*names} and degree(c.tree, names) <= most for c, most in degrees)
    return bool(terms.controls) and free and whole and polynomial and not process.integers


def _jacobian(trees: Sequence[Node], names: Sequence[str]) -> NDArray:
    origin = dict.fromkeys(names, 0.0)
    return np.array([[float(derivative(t, n).evaluate(origin)) for n in names] for t in trees])


def _hessian(tree: Node, names: Sequence[str]) -> NDArray:
    return _jacobian([derivative(tree, name) for name in names], names)


def _is_positive(matrix: NDArray) -> bool:
    return bool((np.linalg.eigvalsh(matrix) > 0).all())


def _first_blow_up(flow: NDArray, square: NDArray, horizon: float) -> float:
    """Return the sign with which the matrix `square` blows up within the horizon, or 0."""
    from scipy.linalg import expm

    if not (pace := max(np.abs(np.linalg.eigvals(flow)).max(), 1 / horizon)):
        return 0.0
    count, step = len(square), _STEP / pace
    advance = expm(step * flow)
    for _ in range(int(min(horizon / step, _MOST_STEPS))):
        below, above = np.split(advance[:, :count] + advance[:, count:] @ square, 2)
        if not np.isfinite(below).all():
            break
        roots, directions = np.linalg.eig(below)
        if roots.real.min() <= 0:
            direction = directions[:, roots.real.argmin()].real
            return float(np.sign(direction @ square @ direction))
        square, before = above @ np.linalg.inv(below), square
        if np.allclose(square, before, rtol=1e-9, atol=0):
            break
    return 0.0
