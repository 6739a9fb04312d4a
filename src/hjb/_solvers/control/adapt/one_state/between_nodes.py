"""Regions that fall between the nodes, so that every grid may agree on missing them.

No action may gain anywhere, yet a grid checks that only at its nodes. So each action's gain is
carried between them: to the top of a peak, and up to an end or a kink of the data.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from hjb._solvers.control.adapt.one_state.level import AxisField
from hjb._solvers.control.discrete.actions import CONTINUE, GradientConstraint, Obstacle

_ROUNDING = 1e-13  # of a gain, relative to the value
_STANDS_OUT = 3.0  # times the bends beside it: a gain that is no part of a smooth curve
_IRREGULAR = 1e-3  # of a Hamiltonian: what uneven cells leave in one that rests on solved values


def hidden_regions(field: AxisField, core: tuple[float, float], kinks: NDArray) -> list[float]:
    """Return points that a region between nodes is likely to hold, or to end near."""
    x, scheme, shape = field.x, field.scheme, field.v.shape
    found: list[float] = []
    inside = (x >= core[0]) & (x <= core[1])
    marked = np.flatnonzero(inside & (np.isin(x, kinks) | (x == x[0]) | (x == x[-1]))).tolist()
    paid = [a.label for a in scheme.actions if isinstance(a, Obstacle)]
    for k, action in enumerate(scheme.actions):
        # A push gains over a whole cell, so it misses nothing between the nodes.
        if isinstance(action, GradientConstraint) or (k and action.label == CONTINUE):
            continue
        # In the Hamiltonian's own terms, the gain of continuing does not depend on the cells.
        rate = scheme.generator.rate if k == 0 else 1.0
        gains = (field.gains[k] * rate).reshape(shape)
        noises = (_ROUNDING * np.abs(field.v.ravel()) * rate).reshape(shape)
        for gain, noise, labels in zip(gains, noises, field.labels, strict=True):
            other = (labels != action.label) & np.isfinite(gain)
            found += _peaks(x, gain, noise, other & inside & ~field.special, labels)
            if k == 0 and other.any():
                noise = noise + _IRREGULAR * np.abs(gain) * ~np.isin(labels, paid)
                found += [y for i in marked for y in _beside(field, i, gain, noise, other)]
    return found


def _peaks(x: NDArray, gain: NDArray, noise: NDArray, open_: NDArray, labels: NDArray) -> list:
    """Return where the parabola through three nodes of one other action rises above 0."""
    widths, same = np.diff(x), labels[1:] == labels[:-1]
    slopes = np.diff(gain) / widths
    (i,) = np.nonzero(
        open_[:-2] & open_[1:-1] & open_[2:] & same[:-1] & same[1:]
        & (slopes[:-1] > 0) & (slopes[1:] < 0)
    )  # fmt: skip
    bend = (slopes[i + 1] - slopes[i]) / (x[i + 2] - x[i])
    shift = -(slopes[i] + bend * widths[i]) / (2 * bend)
    return (x[i + 1] + shift)[gain[i + 1] - bend * shift**2 > noise[i + 1]].tolist()


def _beside(
    field: AxisField, i: int, h: NDArray, noise: NDArray, acting: NDArray
) -> Iterator[float]:
    """Yield the likely edges of a region of continuing at node `i`, where `h` is the Hamiltonian.

    With a diffusion a, a convex kink J adds ``a J / width`` to it there, and is worth waiting for
    within ``a J / |h|``. A step S in the value adds ``a S / width**2`` at the next node.
    """
    x, limits = field.x, []
    for side in (-1, 1):
        run = i + side * np.arange(1, 5)
        if not 0 < run[-1] < len(x) - 1 or not acting[run].all() or field.special[run].any():
            continue
        d, own = np.abs(x[run] - x[i]), h[run]
        slope = (own[2] - own[1]) / (d[2] - d[1])
        line = own[1] + slope * (np.append(0, d) - d[1])
        uncertainty = _STANDS_OUT * abs(own[3] - line[4]) + noise[run[0]]
        limits.append((line[0] + uncertainty, side * d[0]))
        if line[0] > noise[run[0]] and slope < 0:
            yield float(x[i] - side * line[0] / slope)
        elif own[0] - line[1] > uncertainty and line[1] < 0:
            yield float(x[i] + side * d[0] * np.sqrt(1 - own[0] / line[1]))
    if len(limits) == 2 and acting[i] and (smooth := max(limits)[0]) + noise[i] < h[i] <= 0:
        yield from (float(x[i] + step * (1 - h[i] / smooth)) for _, step in limits)
