"""Derivatives of a function whose values have errors, by differences on one stencil.

The error of a difference formula has two parts. `noise` is its weights applied to the errors of
the values. `truncation` is read from the two highest differences that the n points allow side by
side, of order n - 2, times a constant. By Peano's kernel theorem, what the formula misses is a sum
of what it misses of the functions max(x - c, 0)**k. The constant is the worst ratio of that to the
differences, over all c and k, so it holds for a kink or a step between the points too.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

_EPS = float(np.finfo(float).eps)
#: A function counts as smooth on a stencil if the truncation is below this share of its variation.
#: That of a kink is 0.2 or more, and that of exp(x) reaches it at a step of 0.3.
_SMOOTH = 0.02
#: The truncation converges if it falls below this share of that of a step at least twice as long.
#: At a kink it stays the same, up to the inverse of this.
_FALLING = 0.8


@dataclass(frozen=True)
class Differences:
    """One formula applied to each number of a function. Arrays have an entry for each.

    Attributes
    ----------
    step : float
    width : int
        The stencil has ``2 * width + 1`` points.
    side : int
        0 if they lie evenly around the point, or else the side on which they lie.
    blur : ndarray
        The most that the values' errors could add to `truncation`.
    is_smooth : ndarray
        Whether the stencil is short beside the function's features, as far as it shows.
    is_blind : ndarray
        Whether it shows no change at all, and is too long for that to bound the slope.
    left, right : ndarray
        The slopes from each side alone, if it has two.
    """

    step: float
    width: int
    side: int
    slope: NDArray
    noise: NDArray
    truncation: NDArray
    blur: NDArray
    is_smooth: NDArray
    is_blind: NDArray
    left: NDArray
    right: NDArray

    @property
    def is_resolved(self) -> NDArray:
        """Whether the truncation stands out from the values' errors."""
        return self.truncation > self.blur


def offsets(width: int, side: int) -> list[int]:
    """Return the points of a stencil in order, in steps from the point itself."""
    return [side * k for k in range(2 * width + 1)] if side else list(range(-width, width + 1))


@functools.cache
def _formula(points: tuple[int, ...]) -> tuple[NDArray, NDArray, float]:
    """Return the weights of the slope, those of the two high differences, and their constant."""
    x, n = np.array(points, dtype=float), len(points)
    weights = np.linalg.solve(np.vander(x, increasing=True).T, np.eye(n)[1])
    high = np.diff(np.eye(n), n - 2, axis=0)
    if n == 3:
        return weights, high, math.nan
    # On one side, nothing bounds what a kink right beside the point does. `judged` sees to that.
    places = np.linspace(0.0 if x[0] else 0.25, np.abs(x).max(), 400, endpoint=False)
    ramps = np.maximum(x * np.sign(x[-1]) - places[:, None], 0.0)
    shapes = np.vstack([np.sign(ramps), *(ramps**k for k in range(1, n - 2))])
    return weights, high, float((np.abs(shapes @ weights) / np.abs(shapes @ high.T).max(1)).max())


def noise_gain(width: int, side: int) -> float:
    """Return the error of a stencil's slope, if its step and the errors of its values are 1."""
    return float(np.abs(_formula(tuple(offsets(width, side)))[0]).sum())


def differences(
    x: float, step: float, side: int, values: NDArray, errors: NDArray, scale: float
) -> Differences:
    """Differentiate at `x`, from a row of `values` and `errors` for each of the `offsets`.

    `scale` is the distance over which the function is expected to change.
    """
    width = len(values) // 2
    points = offsets(width, side)
    weights, high, constant = _formula(tuple(points))
    rises = values - values[points.index(0)]
    variation = np.abs(rises).max(axis=0) / (step * max(map(abs, points)))
    # The points are rounded, and so are values that come with no error.
    errors = errors + 4 * _EPS * (np.abs(values) + abs(x) * variation)
    slope, noise = weights @ rises / step, np.abs(weights) @ errors / step
    is_blind = (np.abs(rises) <= 4 * errors.max(axis=0)).all(axis=0) & (step > scale / 4)
    if width == 1:
        # The slope of a convex or concave function lies between those of its two chords. That
        # needs a curvature which is plain, and not so small that the point could be an inflection.
        left, right = -rises[0] / step, rises[2] / step
        truncation, blur = np.abs(right - left) / 2, (np.array([1, 2, 1]) @ errors) / (2 * step)
        is_curved = truncation > np.maximum(2 * blur, 1e-2 * np.abs(slope) * step / scale)
        is_smooth = is_curved & (truncation <= _SMOOTH * variation) | (variation <= blur)
        noise = 2 * blur
    else:
        truncation = constant * np.abs(high @ rises).max(axis=0) / step
        blur = constant * (np.abs(high) @ errors).max(axis=0) / step
        left, right = (
            slope if side else s * (4 * rises[width + s] - rises[width + 2 * s]) / (2 * step)
            for s in (-1, 1)
        )
        is_smooth = truncation - blur <= _SMOOTH * variation
    return Differences(
        step, width, side, slope, noise, truncation, blur, is_smooth, is_blind, left, right
    )


@dataclass(frozen=True)
class Judged:
    """What several stencils show together, for each number.

    Attributes
    ----------
    error : ndarray
        Infinite where no stencil can be trusted.
    source : ndarray
        The index of the stencil that `slope` comes from.
    kinks : ndarray
        How many of the shortest stencils in a row show the same kink.
    """

    slope: NDArray
    error: NDArray
    source: NDArray
    kinks: NDArray


def judged(stencils: Sequence[Differences]) -> Judged:
    """Return the best slope that the stencils support.

    A central stencil is trusted if the function is smooth on it. Any other is trusted if its
    truncation is lost in the noise, or has been seen to fall with the step; then what remains of
    that fall is summed, as for x**1.1 at 0. At a kink the error spans the slopes of both sides.
    """
    order = sorted(range(len(stencils)), key=lambda i: -stencils[i].step)
    errors = np.empty((len(stencils), len(stencils[0].slope)))
    kinks = np.zeros(errors.shape[1], dtype=int)
    doubted: dict[int, NDArray] = {}  # where a stencil has shown that the function is not smooth
    for i in order:
        own = stencils[i]
        errors[i] = own.noise + own.truncation
        if own.width == 1:
            errors[i, ~own.is_smooth] = np.inf
            continue
        is_plain = ~own.is_resolved | (own.is_smooth & (own.side == 0))
        longer = [
            j
            for j in doubted
            if (stencils[j].width, stencils[j].side) == (own.width, own.side)
            and stencils[j].step >= 2 * own.step
        ]
        for j in (j for j in doubted if stencils[j].side == own.side):
            # Noise that swallows a truncation which hardly falls does not make it converge.
            is_faint = (stencils[j].truncation < 8 * own.blur) & ~own.is_resolved
            is_plain &= ~(doubted[j] & is_faint)
        doubted[i] = ~own.is_smooth & (own.side != 0)
        if longer:
            wide = stencils[longer[-1]]
            error, is_kink = _against(own, wide)
            doubted[i] = ~is_plain & ~(own.truncation < wide.truncation / 4)
            errors[i] = np.where(is_plain, errors[i], error)
            kinks = np.where(is_kink & ~is_plain, kinks + 1, np.where(own.is_resolved, 0, kinks))
        else:
            errors[i, ~is_plain] = np.inf
        errors[i, own.is_blind] = np.inf
    for i in order:
        # A shorter step sees features that a longer one passes over.
        for j in (j for j in order if stencils[j].step < stencils[i].step):
            short = stencils[j]
            reach = np.where(errors[j] < np.inf, errors[j], short.noise + short.truncation)
            errors[i, np.abs(short.slope - stencils[i].slope) > errors[i] + reach] = np.inf
    source, each = errors.argmin(axis=0), np.arange(errors.shape[1])
    slopes = np.array([stencil.slope for stencil in stencils])
    return Judged(slopes[source, each], errors[source, each], source, kinks)


@np.errstate(all="ignore")
def _against(own: Differences, wide: Differences) -> tuple[NDArray, NDArray]:
    """Return the error that a longer stencil supports, and where the two show the same kink."""
    change, most = np.abs(own.slope - wide.slope), own.truncation + own.blur
    rate = own.truncation / wide.truncation
    is_kink = (own.side == 0) & (rate > _FALLING) & (rate < 1 / _FALLING)
    is_kink &= own.is_resolved & (change < own.truncation / 10 + own.noise)
    rate = most / np.maximum(wide.truncation - wide.blur, 0)
    rest = 2 * (change + own.noise + wide.noise) * rate / (1 - rate)
    rest = np.where(rate <= _FALLING, rest, np.where(is_kink, change, np.inf))
    return own.noise + np.maximum(most, rest), is_kink
