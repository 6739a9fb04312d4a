"""Time steps of a linear equation whose tridiagonal matrix does not change.

That is the whole problem between the dates of a Bermudan or a swing option. Each step is then one
call of LAPACK, with none of the book-keeping of policy iteration.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from hjb._budget import spend
from hjb._solvers.control.discrete.iteration import Diverged
from hjb._solvers.control.discrete.scheme import EXIT
from hjb._solvers.control.methods.horizon.scheme import LineScheme

_STEP_WORK, _NODE_WORK = 40.0, 0.04  # of a step: in all, and for each node


class LinearSteps:
    """Solves ``A v + source + mass (history - v) = 0``, with given values at the ends."""

    def __init__(self, scheme: LineScheme) -> None:
        leaving, rows = scheme.actions[EXIT], scheme.generator.unscaled(scheme.generator.open)
        rows.kill[leaving.open], rows.source[leaving.open] = 1.0, leaving.rows.source[leaving.open]
        self._flowing = 1.0 * scheme.generator.open
        for nodes, discount, running in scheme.rests:
            rows.kill[nodes], rows.source[nodes], self._flowing[nodes] = discount, running, 1.0
        self._kill, self._source = rows.kill, rows.source
        self._down, self._up = rows.bands[-1][1:], rows.bands[1][:-1]
        self._diagonal = -(rows.kill + rows.outflow())

    @classmethod
    def of(cls, scheme: LineScheme) -> "LinearSteps | None":
        """Return the steps of a scheme, if it has nothing to decide and never changes."""
        generator, rows = scheme.generator, scheme.generator.rows
        plain = scheme.steady and len(scheme.actions) == 2 and generator.search is None
        plain &= rows.bands.keys() == {-1, 1} and not (rows.links or rows.blocks)
        return (
            cls(scheme) if plain and (generator.open != scheme.actions[EXIT].open).all() else None
        )

    def solve(self, mass: float, history: NDArray) -> NDArray:
        """Return the values after a step. Solving for their change keeps rounding small."""
        spend(_STEP_WORK + _NODE_WORK * len(history))
        rise, loss = history[1:] - history[:-1], self._kill * history - self._source
        loss[:-1] -= self._up * rise
        loss[1:] += self._down * rise
        diagonal = self._diagonal - mass * self._flowing
        *_, change, info = lapack.dgtsv(self._down, diagonal, self._up, loss, 0, 1, 0, 1)
        if info or not abs(change.sum()) < np.inf:
            raise Diverged
        return history + change
