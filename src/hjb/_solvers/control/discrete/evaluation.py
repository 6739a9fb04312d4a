"""The evaluation step of policy iteration: write a policy's linear equations, and solve them.

The solve is for the change of the value, and is repeated until rounding no longer shows in it.
"""

import numpy as np
from numpy.typing import NDArray

import grids
from grids import LARGEST_DEFECT, Operator, regenerative_solve
from hjb._errors import SolveError
from hjb._solvers.control.discrete.generator import Generator
from hjb._solvers.control.discrete.mesh import Mesh
from hjb._solvers.control.discrete.penalty import Penalty
from hjb._solvers.control.discrete.scheme import Scheme

SELDOM = 1e-10  # a chance of ending in each step, below which elimination is checked for rounding
#: Gains that differ by less, relative to the value, are equal.
TIE = 4e-16
#: A defect at which an iterative solver has overlooked nodes that are seldom left. Their common
#: level hardly shows in a residual, so it would stay that of the guess.
_BLIND = 0.1
LARGE = 1e-2  # after a step this large, decisions are scanned afresh


class Diverged(SolveError):
    """The values of successive policies grew without bound."""

    def __init__(self) -> None:
        super().__init__(
            "No finite value was found: on a grid, a policy earns or loses without bound. The "
            "expectation may not exist. Check the discount, unbounded controls, and actions that "
            "can be repeated at a profit."
        )


class Outgrown(Diverged):
    """A negative discount outweighs every way of ending."""


def policy_rows(scheme: Scheme, taken: NDArray) -> Operator:
    """Return the equations of the policy that takes the actions `taken`."""
    rows = Operator.empty(len(taken))
    for k, action in enumerate(scheme.actions):
        if (here := taken == k).any():
            rows.add(action.rows, here.astype(float))
    return rows


def penalised_rows(
    scheme: Scheme, taken: NDArray, base: NDArray, penalty: Penalty | None, tol: float
) -> Operator:
    """Return the equations of a policy. Under a penalty, the process goes on while it acts."""
    rows = policy_rows(scheme, taken)
    if penalty is not None:
        units = sum((taken == k) * action.units for k, action in enumerate(scheme.actions))
        for k, action in enumerate(scheme.actions):
            if isinstance(action, Generator):
                beside = (base == k) & (taken != k) & action.open
                rows.add(action.rows, beside * penalty.weight(action.rate, units, tol))
    return rows


def relative_step(change: NDArray, v: NDArray, mesh: Mesh, floor: float | NDArray) -> float:
    """Return the largest `change`, relative to the values around it."""
    return float((np.abs(change) / np.maximum(mesh.nearby(v), floor)).max())


@np.errstate(all="ignore")
def _rounding_counts(rows: Operator, solve: grids.Solver, v: NDArray, mesh: Mesh) -> bool:
    """Return whether rounding in the diagonal, which acts as a discount, changes the solution."""
    size = np.maximum(np.abs(solve(rows.source)), np.abs(v))
    return not relative_step(solve(TIE * size), size, mesh, 1e-290) < LARGEST_DEFECT / 100


def evaluate(
    rows: Operator,
    solve: grids.Solver,
    v: NDArray,
    mesh: Mesh,
    floor: float | NDArray,
    tol: float,
    slack: float | NDArray,
    discounted: bool,
) -> tuple[NDArray, float, float]:
    """Return the policy's value, how far it is from `v`, and how far it may be from exact.

    If continuing is `discounted` everywhere, only a cycle of instant actions can fail to end. That
    makes the step huge, so a small step needs no test of the solver's rounding.
    """
    if (rows.kill < 0).any() and not (solve(np.ones(len(v))) > 0).all():
        raise Outgrown
    # The share of a step that rounding in the matrix can cost.
    inaccuracy = min(1.0, 1e-15 * len(v) ** 2 + 1e-9)
    if discounted:
        with np.errstate(all="ignore"):
            change = solve(rows.residual(v))
            step = relative_step(change / slack, v + change, mesh, floor)
        if step < LARGE and step * inaccuracy <= tol / 100:
            return v + change, step, step * inaccuracy
    if rows.kill.min() < SELDOM:
        # Every chain ends for sure, so how far the solver is from saying so measures its rounding.
        scale = float(np.abs(v).max()) or 1.0
        defect = float(np.abs(solve(scale * rows.kill) / scale - 1).max())
        iterative = len(mesh.axes) > 1
        if (iterative and not defect < _BLIND) or (
            not defect < LARGEST_DEFECT
            and not rows.blocks
            and _rounding_counts(rows, solve, v, mesh)
        ):
            with np.errstate(all="ignore"):
                new, error, endless = regenerative_solve(rows)
            if not np.isfinite(new).all() or (endless and (new.max() > -new.min() or v.any())):
                raise Diverged
            return new, relative_step((new - v) / slack, new, mesh, floor), error
        whole = rows.blocks or iterative
        inaccuracy = max(inaccuracy, defect if whole else min(defect, LARGEST_DEFECT))
    new, steps = v, []
    with np.errstate(all="ignore"):
        for sweep in range(8):
            change = solve(rows.residual(new))
            new = new + change
            cancelled = sweep == 0 and bool((np.abs(new) < 1e-6 * np.abs(change)).any())
            if cancelled:
                new = solve(rows.source)  # the sum has lost the small values
            if not np.isfinite(new).all():
                raise Diverged
            steps.append(relative_step(change / slack, new, mesh, floor))
            if not cancelled and steps[-1] < LARGE and steps[-1] * inaccuracy <= tol / 100:
                return new, steps[0], steps[-1] * inaccuracy
            if sweep > 1 and steps[-1] > steps[-2] / 3:
                break
    # Each sweep adds the same huge amount where the policy earns for ever.
    if np.abs(change).max() > LARGE * np.abs(new).max() and (
        change.max() > -change.min() or v.any()
    ):
        raise Diverged
    return new, steps[0], steps[-1]
