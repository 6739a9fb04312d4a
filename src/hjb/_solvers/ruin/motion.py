"""Drift and diffusion in discontinuous Galerkin form: blocks that join neighbouring panels.

The drift takes its value at an edge from the side the surplus moves to. Diffusion is the local
discontinuous Galerkin scheme of Cockburn and Shu (1998), with values from the right and slopes
from the left. Both make the values at edges accurate to twice the order of the polynomials. In a
state whose diffusion vanishes at 0, that term has no condition there.
"""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from hjb._numerics.arrays import Array
from hjb._numerics.polynomials import (
    derivative,
    gauss,
    legendre,
    norms,
    signs,
)

from .chain import Chain
from .holds import Holds
from .profile import panel_weights

_INSET = 2e-11  # relative: twice the distance within which two breaks are merged


@dataclass(frozen=True)
class Motion:
    """Blocks indexed by panel, state, test mode and trial mode.

    `below` and `above` act on the neighbouring panel. `origin` and `cut` are the responses to a
    unit value at 0 and beyond the last edge. The flux of value through the last edge is
    `flux_inside` on the last panel plus `flux_outside` on the value beyond.
    """

    below: Array
    own: Array
    above: Array
    origin: Array
    cut: Array
    flux_inside: Array
    flux_outside: Array
    #: The drift just inside the left and right end of each panel.
    left_drift: Array
    right_drift: Array
    #: Whether the surplus falls to the left end of a panel, and stays there.
    waits: Array


@cache
def _slopes(size: int) -> tuple[Array, Array]:
    """Test polynomials times trial slopes: at Gauss nodes, and averaged against 1/2 and t - 1/2."""
    values = legendre(gauss(2 * size)[0], size)
    products = (values[:, None] * (derivative(size).T @ values)).reshape(size**2, -1).T
    # The averages are exact, so that a constant drift conserves what it carries.
    whole = derivative(size) / norms(size)[:, None]
    k = np.arange(1, size)
    tilt = (np.diag(k / (2 * k - 1), 1) + np.diag(k / (2 * k + 1), -1)) @ whole
    return products, np.array([whole, tilt]).reshape(2, -1) / 2


def _at_ends(chain: Chain, edges: Array) -> Array:
    """The drift at the left and right end of each panel, from inside, by panel and state."""
    ends = np.array([edges[:-1], edges[1:]])
    if chain.drift.steady:
        return chain.drift(ends).transpose(1, 2, 0)
    inset = np.minimum(_INSET * ends, (ends[1] - ends[0]) / 4) * [[1], [-1]]
    near, further = chain.drift(np.array([ends + inset, ends + 2 * inset])).transpose(1, 2, 3, 0)
    return 2 * near - further


def _drift(chain: Chain, holds: Holds, edges: Array, size: int) -> Motion:
    widths = edges[1:] - edges[:-1]
    left, right = _at_ends(chain, edges)
    at_nodes, linear = _slopes(size)
    if chain.drift.curved:
        own = (
            panel_weights(chain.drift, edges, chain.drift.knots, 2 * size).swapaxes(0, 1) @ at_nodes
        )
    else:
        own = (right + left)[..., None] * linear[0] + (right - left)[..., None] * linear[1]
    for panel, hold in zip(*holds.on(edges), strict=True):
        states = ~np.isnan(holds.drift[hold])
        left[panel, states] = right[panel, states] = speed = holds.drift[hold, states]
        own[panel, states] = 2 * speed[:, None] * linear[0]
    own = own.reshape(*left.shape, size, size)
    one, sign = np.ones(size), signs(size)
    rising, falling = (
        part[..., None, None] for part in (np.maximum(right, 0), np.minimum(left, 0))
    )
    # Where the drift above an edge points at it and that below does not lead on, the surplus waits
    # there, so the slope is 0. That is set from above, since a claim of all the surplus is no ruin.
    waits = np.zeros(left.shape, dtype=bool)
    waits[1:] = (left[1:] < 0) & (right[:-1] >= 0) & chain.smooth_paths(edges[1:-1])
    held = waits[..., None, None]
    own = own - rising * one
    own += falling * sign[:, None] * np.where(held, -sign @ derivative(size) / size**2, sign)
    scale = (norms(size) / widths[:, None])[:, None, :, None]
    below = -scale * falling * ~held * (sign[:, None] * one)
    above = scale * rising * sign
    origin = np.zeros(own.shape[:3])
    origin[0] = below[0, ..., 0]
    inside, outside = np.minimum(right[-1], 0)[:, None] * one, np.maximum(right[-1], 0)
    return Motion(
        below, scale * own, above, origin, above[-1, ..., 0], inside, outside, left, right, waits
    )


class _SecondDerivative(NamedTuple):
    """As the first fields of `Motion`, without the axis for the state; then the last slope."""

    below: Array
    own: Array
    above: Array
    origin: Array
    last_slope: Array


def _second_derivative(widths: Array, size: int, absorbing: bool) -> _SecondDerivative:
    """The blocks of m'' on a mesh, with a given value at 0 if that is `absorbing`."""
    one, sign = np.ones(size), signs(size)
    scale = (norms(size) / widths[:, None])[..., None]
    inner = derivative(size) / widths[:, None, None]
    slope_own, slope_above = inner - scale, scale * np.outer(one, sign)
    slope_own[0] += absorbing * scale[0] * np.outer(sign, sign)
    bend_own, bend_below = inner + scale * np.outer(sign, sign), -scale * np.outer(sign, one)
    bend_own[0] = inner[0]
    own, above = bend_own @ slope_own, bend_own @ slope_above
    own[1:] += bend_below[1:] @ slope_above[:-1]
    below, origin = np.zeros(own.shape), np.zeros(own.shape[:2])
    below[1:] = bend_below[1:] @ slope_own[:-1]
    if absorbing:
        lift, pull = scale[0, :, 0] * sign, size**2 / widths[0]
        own[0] -= pull * np.outer(lift, sign)
        origin[0], origin[1] = pull * lift - bend_own[0] @ lift, -bend_below[1] @ lift
    return _SecondDerivative(below, own, above, origin[..., None], one @ slope_own[-1])


def motion(chain: Chain, holds: Holds, edges: Array, size: int) -> Motion:
    """The generator's drift and diffusion terms on a mesh."""
    drift = _drift(chain, holds, edges, size)
    if not chain.diffusion.any():
        return drift
    widths = np.diff(edges)
    second = _second_derivative(widths, size, absorbing=True)
    blocks = [chain.diffusion[:, None, None] * part[:, None] for part in second[:4]]
    if chain.profile:
        free = (chain.first_diffusion == 0)[:, None, None]
        others = _second_derivative(widths, size, absorbing=False)
        multiplier = holds.multiplier(chain.profile, edges, chain.drift.knots, size)
        blocks = [
            multiplier @ np.where(free, chain.diffusion[:, None, None] * other[:, None], block)
            for block, other in zip(blocks, others, strict=False)
        ]
    below, own, above, origin = blocks
    return Motion(
        drift.below + below,
        drift.own + own,
        drift.above + above,
        drift.origin + origin[..., 0],
        drift.cut + above[-1, ..., 0],
        drift.flux_inside + chain.diffusion[:, None] * second.last_slope,
        drift.flux_outside + chain.diffusion * size**2 / widths[-1],
        drift.left_drift,
        drift.right_drift,
        drift.waits,
    )
