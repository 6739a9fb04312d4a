"""Measure what cutting off the domain does, by solving again with the cuts much further out."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

import grids
from hjb._errors import SolveError
from hjb._solvers.control.stationary import survey
from hjb._solvers.control.stationary.layout import LAST_REACH, Layout
from hjb._solvers.control.stationary.rung import Rung

#: The further cut has an effect of its own, which may be most of the nearer one's.
SAFETY = 5.0
_MOVED = 0.8  # the nearer cut is at most this share of the way to the further one

Solve = Callable[[NDArray, NDArray, Rung | None], Rung]


@dataclass(frozen=True)
class CutCheck:
    """Two solutions that differ only in where the domain is cut."""

    near: Rung
    far: Rung

    def effect(self, measure: Callable[[Rung], NDArray]) -> NDArray:
        """Return a bound on what the nearer cut does to a quantity."""
        safety = SAFETY
        if self.near.bandwidth:
            # Rounding may leave jumps little room, in which a heavy tail hardly falls.
            safety *= max(1.0, 3 / np.log(max(np.ptp(self.far.x) / np.ptp(self.near.x), 1.5)))
        return safety * np.abs(measure(self.far) - measure(self.near))


def extended(
    layout: Layout, x: NDArray, knots: NDArray, reach: float, factor: int
) -> tuple[NDArray, NDArray]:
    """Return `x` carried on to `reach`, with `factor` cells per coarse one, and its knots."""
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


def _room_made(layout: Layout, near: Rung, x: NDArray) -> tuple[NDArray, NDArray] | None:
    """Return a shorter axis and its knots, if overflow has kept a cut from moving out to `x`.

    Two cuts at nearly one place would agree, whatever their effect.
    """
    kept = np.ones(len(near.x), bool)
    for k, side in ((0, -1), (-1, 1)):
        room, distance = side * (x[k] - layout.core[k]), side * (near.x - layout.core[k])
        if np.isinf(layout.ends[k]) and distance[k] > _MOVED * room:
            kept &= distance < max(_MOVED * room, np.sort(distance[distance > 0])[:3].max())
    knots = near.knots[kept[near.knots - 1] & kept[near.knots + 1]]
    return None if kept.all() else (near.x[kept], knots - kept.argmax())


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

    def change(check: CutCheck) -> NDArray:
        return np.abs(check.far.values(probes, 1) - check.near.values(probes, 1))

    def small(check: CutCheck) -> bool:
        rounding = 1e-14 * np.abs(check.far.values(probes, 1))
        return bool((SAFETY * change(check) <= allowed + rounding).all())

    near, changes = rung, []
    size = np.abs(rung.values(probes, 1)).max()
    while True:
        x, knots = extended(layout, near.x, near.knots, layout.reach**2, factor)
        if (short := _room_made(layout, near, x)) is not None:
            near = solve(*short, prior)
        check = CutCheck(near, solve(x, knots, prior))
        if small(check):
            return check
        # The new stretch was solved to first order only, which may have made the difference.
        prior = solve(x, knots, check.far)
        check = CutCheck(solve(near.x, near.knots, prior), solve(x, knots, prior))
        if small(check):
            return check
        changes.append(float(change(check).max()))
        last = layout.reach >= LAST_REACH or len(x) == len(near.x) or short is not None
        growing = len(changes) > 1 and changes[-1] > max(0.9 * changes[-2], 0.05 * size)
        if changes[-1] > 1e30 * size > 0 or (last and growing):
            raise SolveError(
                "No finite value was found: it keeps growing as the domain is extended. If the "
                "payoffs grow as fast as they are discounted, raise the discount or limit them."
            )
        if last:
            return check
        layout.reach **= 2
        near = check.far
