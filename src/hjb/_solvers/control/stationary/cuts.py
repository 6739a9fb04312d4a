"""Measure what cutting off the domain does, by solving again with the cuts much further out."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

import grids
from hjb._errors import SolveError
from hjb._solvers.control.stationary import survey
from hjb._solvers.control.stationary.layout import Layout
from hjb._solvers.control.stationary.rung import Rung

LAST_REACH = 1e48
#: The further cut has an effect of its own, which may be most of the nearer one's.
SAFETY = 5.0

Solve = Callable[[NDArray, NDArray, Rung | None], Rung]


@dataclass(frozen=True)
class CutCheck:
    """Two solutions that differ only in where the domain is cut."""

    near: Rung
    far: Rung

    def effect(self, measure: Callable[[Rung], NDArray]) -> NDArray:
        """Return a bound on what the nearer cut does to a quantity."""
        return SAFETY * np.abs(measure(self.far) - measure(self.near))


def extended(
    layout: Layout, x: NDArray, knots: NDArray, reach: float, factor: int
) -> tuple[NDArray, NDArray]:
    """Return the axis `x` carried on to `reach`, with `factor` cells per coarse one, and its knots."""
    pieces = []
    for side in (-1, 1):
        at, spacing = layout.outskirts(side, reach)
        own, new = (x[0], at[0]) if side < 0 else (x[-1], at[-1])
        if side * (new - own) <= 1e-3 * np.interp(own, at, spacing):
            pieces.append(np.empty(0))
            continue
        piece = grids.through(
            sorted([own, new]), spacing / factor, at, growth=survey.GROWTH / factor
        )
        pieces.append(piece[:-1] if side < 0 else piece[1:])
    return np.concatenate([pieces[0], x, pieces[1]]), knots + len(pieces[0])


def find_reach(
    layout: Layout,
    rung: Rung,
    prior: Rung | None,
    solve: Solve,
    factor: int,
    probes: NDArray,
    allowed: NDArray,
) -> CutCheck:
    """Raise `layout.reach` until the cuts change the value at `probes` by less than `allowed`.

    `rung` was solved from `prior`. Both solutions of a pair start from the same one, so that
    their schemes agree wherever their nodes do.
    """
    near, changes = rung, []
    while True:
        x, knots = extended(layout, near.x, near.knots, layout.reach**2, factor)
        check = CutCheck(near, solve(x, knots, prior))
        before, after = near.values(probes, 1), check.far.values(probes, 1)
        if (SAFETY * np.abs(after - before) <= allowed + 1e-14 * np.abs(after)).all():
            return check
        changes.append(float(np.abs(after - before).max()))
        huge = np.abs(after).max() > 1e30 * np.abs(rung.values(probes, 1)).max() > 0
        if layout.reach >= LAST_REACH or huge or len(x) == len(near.x):
            _refuse_if_growing(changes, huge)
            return check
        layout.reach **= 2
        prior = solve(x, knots, check.far)
        near = solve(x, knots, prior)


def _refuse_if_growing(changes: Sequence[float], huge: bool) -> None:
    if huge or (len(changes) > 1 and changes[-1] > 0.9 * changes[-2]):
        raise SolveError(
            "The value is infinite: it keeps growing as the domain is extended. The payoffs grow "
            "faster than they are discounted, so raise the discount or limit the growth."
        )
