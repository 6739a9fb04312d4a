"""Move the cuts out, each time to the square of their distance, until that changes nothing."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

import grids
from hjb._solvers.control.adapt.one_state import survey
from hjb._solvers.control.adapt.one_state.layout import LAST_REACH, Layout
from hjb._solvers.control.adapt.one_state.level import AxisField
from hjb._solvers.control.adapt.truncation import STATIONARY_SAFETY, Check, endless_growth

_MOVED = 0.8  # the nearer cut is at most this share of the way to the further one

Solve = Callable[[NDArray, NDArray, AxisField | None], AxisField]


def _compared(near: AxisField, far: AxisField) -> Check[AxisField]:
    safety = STATIONARY_SAFETY
    if near.bandwidth:
        # A jump cannot be added to a huge state, which limits how far the cut moves. A power tail
        # falls little over that distance, so the margin grows.
        safety *= max(1.0, 3 / np.log(max(np.ptp(far.x) / np.ptp(near.x), 1.5)))
    return Check(near, far, safety)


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


def _room_made(layout: Layout, near: AxisField, x: NDArray) -> tuple[NDArray, NDArray] | None:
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
    field: AxisField,
    prior: AxisField | None,
    solve: Solve,
    factor: int,
    probes: NDArray,
    allowed: NDArray,
) -> Check[AxisField]:
    """Raise `layout.reach` until the cuts change the value at `probes` by less than `allowed`.

    `field` was solved from `prior`. Both solutions of a pair start from the same one, so that
    their schemes agree wherever their nodes do.
    """

    def change(check: Check[AxisField]) -> NDArray:
        return check.change(lambda field: field.values(probes, 1))

    def small(check: Check[AxisField]) -> bool:
        rounding = 1e-14 * np.abs(check.other.values(probes, 1))
        return bool((STATIONARY_SAFETY * change(check) <= allowed + rounding).all())

    near, changes = field, []
    size = np.abs(field.values(probes, 1)).max()
    while True:
        x, knots = extended(layout, near.x, near.knots, layout.reach**2, factor)
        if (short := _room_made(layout, near, x)) is not None:
            near = solve(*short, prior)
        check = _compared(near, solve(x, knots, prior))
        if small(check):
            return check
        # The new stretch was solved to first order only, which may have made the difference.
        prior = solve(x, knots, check.other)
        check = _compared(solve(near.x, near.knots, prior), solve(x, knots, prior))
        if small(check):
            return check
        changes.append(float(change(check).max()))
        last = layout.reach >= LAST_REACH or len(x) == len(near.x) or short is not None
        growing = len(changes) > 1 and changes[-1] > max(0.9 * changes[-2], 0.05 * size)
        if changes[-1] > 1e30 * size > 0 or (last and growing):
            raise endless_growth(f"along {layout.problem.process.names[0]}")
        if last:
            return check
        layout.reach **= 2
        near = check.other
