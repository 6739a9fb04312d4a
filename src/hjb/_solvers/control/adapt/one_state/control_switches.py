"""Locate where a control jumps or reaches a bound, and where a motion without noise comes to rest.

The action is the same on both sides of these points, but the grid needs a node on each.
"""

import numpy as np
from numpy.typing import NDArray

import grids
from hjb._solvers.control.adapt.one_state.features import Feature, Place
from hjb._solvers.control.adapt.one_state.level import AxisField
from hjb._solvers.control.discrete.actions import CONTINUE

_MOST_CONTROL_FEATURES = 24


def control_features(field: AxisField, lo: float, hi: float) -> list[Feature]:
    """Return where a control jumps or reaches a bound, while continuing, between `lo` and `hi`."""
    search, x = field.scheme.generator.search, field.x
    if search is None or len(x) < 12:
        return []
    shape = field.v.shape
    free = (
        (field.labels == CONTINUE)
        & (x >= lo)
        & (x <= hi)
        & (x > x[0])
        & (x < x[-1])
        & (field.v != 0)
    )
    # Where the correction of the scheme ends, the best control jumps for no reason of the model's.
    d = field.scheme.stencil.directions[0]
    drift, diffusion = (part[0] for part in field.scheme.generator.motion[:2])
    upwinded = grids.added_diffusion(drift, diffusion, d.left, d.right) > 0
    free &= ~(upwinded & d.inner & ~d.smooth & (diffusion > 0)).reshape(shape)
    # So it does where the scheme begins to add diffusion, if the control sets the volatility.
    if field.scheme.mesh.process.states[0].volatility.uses & set(search.names):
        strain = np.abs(drift) * d.span / 4
        free &= ~((strain > 0.7 * diffusion) & (strain < 1.5 * diffusion)).reshape(shape)
    inside = _eroded(free[:, 1:] & free[:, :-1], 2)
    jumps = np.zeros_like(inside)
    saturations = []
    for choice, bounds in zip(search.choice, search.ranges, strict=True):
        a = choice.reshape(shape)
        step = np.zeros((len(a), len(x) + 3))
        step[:, 2:-2] = np.abs(np.diff(a))
        own, size = step[:, 2:-2], np.maximum(np.abs(a[:, 1:]), np.abs(a[:, :-1]))
        alone = own > 6 * np.maximum(step[:, :-4], step[:, 4:]) + 1e-3 * size
        jumps |= inside & alone & (own > step[:, 1:-3]) & (own >= step[:, 3:-1])
        for bound in (bounds.lo, bounds.hi) if bounds.choices is None else ():
            slack = a - bound.reshape(shape)
            saturations.append((slack, inside & ((slack[:, 1:] == 0) != (slack[:, :-1] == 0))))
    clear = _eroded(~jumps, 2)
    if (
        jumps.sum() + sum((cells & clear).sum() for _, cells in saturations)
        > _MOST_CONTROL_FEATURES
    ):
        return []
    found = []
    for j, i in np.argwhere(jumps):
        place = Place(field, int(j), int(i))
        found.append(place.feature(_indifference(place)))
    for slack, cells in saturations:
        for j, i in np.argwhere(cells & clear):
            place = Place(field, int(j), int(i))
            nodes = place.nodes(1 if slack[j, i] == 0 else -1, 4, 1)
            position = (
                place.root(place.fit(x[nodes], slack[j, nodes])) if slack[j, nodes].all() else None
            )
            if position is not None:
                found.append(place.feature(position))
    return found


def steady_states(field: AxisField, lo: float, hi: float) -> list[Feature]:
    """Return the points between `lo` and `hi` that a motion without noise approaches for ever.

    A grid can rest only on a node, and the distance to that shrinks erratically.
    """
    generator, x, found = field.scheme.generator, field.x, []
    drift, diffusion = (part[0].reshape(field.v.shape) for part in generator.motion[:2])
    if diffusion[:, 1:-1].all():
        return []
    quiet = _eroded((diffusion == 0) & (field.labels == CONTINUE) & (x >= lo) & (x <= hi), 4)
    for j, b in enumerate(drift):
        # The nodes right beside it may rest too, or creep either way.
        (cells,) = np.nonzero(quiet[j, 4:-4] & (b[:-8] > 0) & (b[8:] < 0))
        groups = np.split(cells + 4, np.flatnonzero(np.diff(cells) > 4) + 1) if len(cells) else []
        for group in groups[:_MOST_CONTROL_FEATURES]:
            i = int(group[np.abs(b[group]).argmin()])
            place, nodes = Place(field, j, i), i + np.array([-4, -3, 3, 4])
            if (position := place.root(place.fit(x[nodes], b[nodes]))) is not None:
                found.append(place.feature(position))
    return found


def _eroded(mask: NDArray, steps: int) -> NDArray:
    for _ in range(steps):
        inner = mask[:, 1:-1] & mask[:, :-2] & mask[:, 2:]
        mask = np.zeros_like(mask)
        mask[:, 1:-1] = inner
    return mask


def _indifference(place: Place) -> float | None:
    """Return where the controls of the two sides of a jump are equally good."""
    generator, x = place.field.scheme.generator, place.x
    assert generator.search is not None
    beside = place.offset + place.cell + np.array([-2, 3])
    drift, diffusion = (part[0][beside] for part in generator.motion[:2])
    # Where both sides rush to a steady state, they become equally good to second order.
    steady = bool(drift[0] > 0 > drift[1] and not diffusion.any())
    if not steady and (corner := place.corner()) is not None:
        return corner
    objective, _ = generator.hamiltonian(place.field.v.ravel())
    for side in (-1, 1):
        own, other = place.nodes(side, 4, 1 + steady), place.nodes(-side, 2, 1 + steady)
        if len(own) < 3 or len(other) < 2:
            continue
        share = (x[own] - x[other[0]]) / (x[other[1]] - x[other[0]])
        rival = []
        for choice, bounds in zip(generator.search.choice, generator.search.ranges, strict=True):
            near, far = choice[place.offset + other]
            carried = near + (far - near) * share * (bounds.choices is None)
            nodes = place.offset + own
            rival.append(
                np.array([choice[nodes], np.clip(carried, bounds.lo[nodes], bounds.hi[nodes])])
            )
        with np.errstate(all="ignore"):
            kept, switched = objective(rival, place.offset + own)
            position = place.root(place.fit(x[own], kept - switched), steady)
        if position is not None:
            return position
    return None
