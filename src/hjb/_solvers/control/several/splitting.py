"""Time steps of a stopping problem by operator splitting, with one linear solve each.

This is the method of Ikonen and Toivanen. A step continues everywhere, with the last step's gain
from stopping as an extra income; then value and gain are corrected node by node. Its error
vanishes with the time step, so the comparison of grids covers it.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hjb._solvers.control.actions import CONTINUE
from hjb._solvers.control.iteration import Discrete
from hjb._solvers.control.linear import Algebra
from hjb._solvers.control.rows import Rows
from hjb._solvers.control.scheme import Scheme
from hjb._statements.control import ControlProblem


def suits(problem: ControlProblem) -> bool:
    """Return whether the problem has a horizon, and no decision but when to stop."""
    terms = problem.terms
    decides = terms.controls or terms.singular or terms.impulses
    return math.isfinite(terms.horizon) and not decides


class Splitting:
    """Stands in for `iterate` through the steps of one march."""

    doubt: Any = 0.0

    def __init__(self) -> None:
        self._income: Any = 0.0

    def __call__(
        self, scheme: Scheme, guess: NDArray, *, tol: float, floor: float, factor: Algebra, **_: Any
    ) -> Discrete:
        """Return the value after the step that `scheme` stands for."""
        assert scheme.inertia is not None
        flow, (_, leaving, *stopping), mass = scheme.flow, scheme.actions, scheme.inertia[0]
        flowing = flow.open & ~leaving.open
        stuck = ~(flowing | leaving.open)
        closed = stuck & ~stopping[0].open if stopping else stuck
        if closed.any():
            raise flow.no_way_out(int(closed.argmax()))
        rows = Rows.empty(len(guess))
        rows.add(flow.rows, flowing.astype(float))
        rows.add(leaving.rows, np.ones(len(guess)))
        rows.source += flowing * self._income / flow.rate
        taken = np.where(flowing, 0, 1)
        payoff = np.full(len(guess), -np.inf)
        for stop in stopping:
            payoff[stop.open] = stop.rows.source[stop.open]
            rows.kill[stuck] = 1.0
            rows.source = np.where(flowing, rows.source, np.maximum(rows.source, payoff))
            rows.source[stuck] = payoff[stuck]

        factor.aim(np.maximum(scheme.mesh.nearby(guess), floor), tol)
        v = guess + factor(rows, scheme.mesh)(rows.residual(guess))
        if stopping:
            going_on = np.where(flowing, v - self._income / mass, v)
            v = np.maximum(going_on, payoff)
            self._income = mass * (v - going_on) * flowing
            margin = 1e-9 * np.abs(v) + 1e-6 * floor
            left = np.where(flowing, going_on, np.where(stuck, -np.inf, leaving.rows.source))
            taken[payoff > left + margin] = 2
        self.doubt = 0.3 * tol * np.abs(v)
        labels = np.where(taken == 2, 1, CONTINUE)
        return Discrete(v, taken, labels, np.empty(0), {}, 1, 0.0)
