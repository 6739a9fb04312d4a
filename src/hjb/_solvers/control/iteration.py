"""Solve a scheme's equation by policy iteration or by the penalty method.

Both are Newton's method. Policy iteration takes the best action outright. The penalty method
always continues, and adds the gain of the best other action, where it is positive, times a large
factor. Either stops when the step called for by the residual of the whole equation is negligible.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hjb._errors import SolveError
from hjb._solvers.control import direct
from hjb._solvers.control.actions import CONTINUE
from hjb._solvers.control.rows import Rows
from hjb._solvers.control.scheme import Scheme

_TIE = 4e-16  # gains that differ by less, relative to the value, are equal
_NOISY = 1e-8  # steps that stop shrinking below this are rounding
_PATIENCE = 12  # iterations after which a second-order correction is frozen


class Diverged(SolveError):
    """The values of successive policies grew without bound."""

    def __init__(self) -> None:
        super().__init__(
            "The value is infinite: better and better policies earn without bound. Check the "
            "discount, unbounded controls, and actions that can be repeated at a profit."
        )


class Unsettled(SolveError):
    """The iteration did not converge."""


@dataclass
class Discrete:
    """The solution of a scheme, signed so that more is better.

    `taken` indexes the scheme's actions and `labels` gives their labels. `gains` holds the gain
    of each action at each node. `residual` is the last step, relative to the value.
    """

    v: NDArray
    taken: NDArray
    labels: NDArray
    gains: NDArray
    choices: dict[str, NDArray]
    iterations: int
    residual: float


def iterate(
    scheme: Scheme,
    guess: NDArray | None = None,
    *,
    method: str = "policy-iteration",
    tol: float = 1e-10,
    floor: float | NDArray = 1e-290,
    factor: direct.Factor = direct.factor,
    thorough: bool = True,
) -> Discrete:
    """Return the solution of `scheme`.

    Parameters
    ----------
    tol : float
        The relative step at which to stop. The penalty's own error is kept below it too.
    floor : float or ndarray
        Values smaller than this are not needed to relative accuracy.
    thorough : bool
        Whether to scan the whole range of each decision, as is needed unless the searches start
        from the solution of a nearly equal problem.
    """
    mesh, actions = scheme.mesh, scheme.actions
    v = np.zeros(mesh.size) if guess is None else guess
    every = np.arange(mesh.size)
    searching = any(action.search is not None for action in actions)
    taken: NDArray | None = None
    step, stalled, cautious = np.inf, 0, guess is None
    # A cold start moves a boundary by about one node per iteration.
    limit = 200 + 2 * sum(map(len, mesh.axes))
    for iteration in range(1, min(limit, 5000)):
        if iteration == _PATIENCE and guess is not None and scheme.stencil.frozen is None:
            scheme.freeze(v)
            step = np.inf
        scanned = (thorough and iteration == 1) or (iteration > 1 and step > 1e-2)
        with np.errstate(all="ignore"):
            for action in actions:
                action.improve(v, scanned)
            gains = np.array([np.where(a.open, a.rows.residual(v), -np.inf) for a in actions])
        size = mesh.nearby(v)
        before = taken
        taken, base = _choose(
            scheme, gains, before, _TIE * size, method, cautious and before is None
        )
        if (gains[taken, every] == -np.inf).any():
            raise scheme.flow.no_way_out(int(np.argmax(gains[taken, every] == -np.inf)))
        matters = np.maximum(size, gains[taken, every]) > floor
        switched = before is None or bool(((taken != before) & matters).any())
        if not switched and not searching and step <= tol:
            return _result(scheme, v, taken, gains, iteration - 1, step)

        rows = _combine(scheme, taken, base, tol if method == "penalty" else 0.0)
        try:
            new, moved, left = _evaluate(rows, factor(rows, mesh), v, scheme, floor, tol)
        except (direct.SingularPolicy, Diverged):
            # The actions that suit a mere guess can form a loop, which true values never allow.
            if before is not None or cautious:
                raise
            taken, cautious = None, True
            continue
        v, previous = new, step
        step = moved if searching else left
        stalled = stalled + 1 if previous / 2 < moved < _NOISY else 0
        if (searching and not switched and moved <= tol) or stalled >= 3:
            return _result(scheme, v, taken, gains, iteration, moved)
        if not searching and step > tol:
            step = moved
    raise Unsettled(
        f"The iteration did not converge on {mesh.size} nodes: after {iteration} steps the value "
        f"still changes by {step:.1e}. Check that the best policy exists, and bound the controls."
    )


def _result(
    scheme: Scheme, v: NDArray, taken: NDArray, gains: NDArray, iterations: int, residual: float
) -> Discrete:
    return Discrete(
        v, taken, scheme.labels[taken], gains, scheme.choices(taken), iterations, residual
    )


def _choose(
    scheme: Scheme,
    gains: NDArray,
    before: NDArray | None,
    tie: NDArray,
    method: str,
    cautious: bool,
) -> tuple[NDArray, NDArray]:
    """Return the action at each node, and the best way to continue there."""
    every = np.arange(len(tie))
    natural = scheme.labels == CONTINUE
    base = _best(gains, np.flatnonzero(natural), before, tie)
    if natural.all():
        return base, base
    other = _best(gains, np.flatnonzero(~natural), before, tie)
    go_on, act = gains[base, every], gains[other, every]
    if cautious:
        acting = go_on == -np.inf
    elif before is None:
        acting = act > go_on + tie
    elif method == "penalty":
        # Under the penalty the gain is too small to see, but it has the opposite sign to go_on.
        acting = np.where(natural[before], act > tie, (act > tie) | (go_on <= tie)) & (
            act > -np.inf
        )
        acting |= go_on == -np.inf
    else:
        acting = np.where(natural[before], act > go_on + tie, act >= go_on - tie)
    return np.where(acting, other, base), base


def _best(gains: NDArray, among: NDArray, before: NDArray | None, tie: NDArray) -> NDArray:
    best, top = np.full(len(tie), among[0]), gains[among[0]]
    for k in among[1:]:
        margin = tie if before is None else np.where(before == k, -tie, tie)
        wins = gains[k] > top + margin
        best, top = np.where(wins, k, best), np.where(wins, gains[k], top)
    return best


def _combine(scheme: Scheme, taken: NDArray, base: NDArray, softness: float) -> Rows:
    """Return the equations of a policy; with `softness`, of continuing under a penalty."""
    rows = Rows.empty(len(taken))
    for k, action in enumerate(scheme.actions):
        share = (taken == k).astype(float)
        if softness and action.label == CONTINUE:
            share += softness * ((base == k) & (taken != k) & action.open)
        if share.any():
            rows.add(action.rows, share)
    return rows


def _evaluate(
    rows: Rows, solve: direct.Solver, v: NDArray, scheme: Scheme, floor: float | NDArray, tol: float
) -> tuple[NDArray, float, float]:
    """Return the policy's value, how far it is from `v`, and how far it may be from exact."""
    if (rows.kill < 0).any() and not (solve(np.ones(len(v))) > 0).all():
        raise Diverged  # a negative discount outweighs every way of ending
    new, moved, left = v, 0.0, np.inf
    with np.errstate(all="ignore"):
        for sweep in range(8):
            change = solve(rows.residual(new))
            new = new + change
            if not np.isfinite(new).all():
                raise Diverged
            if sweep == 0:
                size = np.maximum(scheme.mesh.nearby(new), floor)
            previous, left = left, float((np.abs(change) / size).max())
            moved = moved or left
            # Rounding in the matrix costs at most this share of a step.
            if left * min(1.0, 1e-15 * len(v) ** 2 + 1e-9) <= tol * 1e-2 and left < 1e-2:
                return new, moved, min(left, tol)
            size = np.maximum(scheme.mesh.nearby(new), floor)
            if sweep > 1 and previous / 3 < left < np.inf:
                break
    if left > 1e-2 and (np.abs(change) > 1e-2 * np.abs(new).max()).any():
        if change[np.abs(change).argmax()] > 0 or not scheme.labels.any() or v.any():
            raise Diverged
    return new, moved, left
