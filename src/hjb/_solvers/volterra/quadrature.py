"""Integrals of the kernel against polynomials on panels, for many points x at once.

Each pair of a point and a panel is cut at the kernel's known breaks, graded toward a singular
diagonal, and then split until a polynomial describes the kernel on every piece. A piece knows its
distance both from the panel's left edge and from x, so neither a small s nor a small lag is lost
to rounding.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hjb._budget import spend
from hjb._errors import InputError
from hjb._numerics.arrays import EPS, Array, Index, ranges
from hjb._numerics.polynomials import gauss_panel, legendre_vander, projection, roughness_test
from hjb._solvers.volterra.diagonal import SHELLS, innermost
from hjb._solvers.volterra.equation import Equation

_ACCURACY = 1e-14  # of a piece, relative to the whole integral: about 50 roundings
_ROUNDS = 120  # of cuts by 256 toward an end, which reach `_NARROWEST`
_NARROWEST = 1e-280  # a pole like 1/s is still a number at the samples of such a piece
_GEOMETRIC = np.array([0, 1 / 256, 1 / 32, 1 / 4, 1])
_SPLITS = np.array([[0, 0.25, 0.5, 0.75, 1], _GEOMETRIC, 1 - _GEOMETRIC[::-1]])


@dataclass(frozen=True)
class Moments:
    """Arrays indexed by point, equation, panel, (polynomial,) unknown."""

    weights: Array
    noise: Array
    """A bound on the error of rounding and quadrature, for an unknown of size 1."""


class _Pieces(NamedTuple):
    pair: Index
    start: Array
    """From the panel's left edge to the piece's."""
    lag: Array
    """From the piece's right edge to x."""
    width: Array

    def take(self, chosen: np.ndarray) -> _Pieces:
        return _Pieces(self.pair[chosen], self.start[chosen], self.lag[chosen], self.width[chosen])


def moments(
    equation: Equation,
    base: Array | float,
    offsets: Array,
    edges: Array,
    terms: int,
    sizes: Array | None = None,
    order: int = 20,
) -> Moments:
    """Integrate kernel times Legendre polynomials over the part of each panel left of each x.

    The points are ``x = base + offsets``. ``sizes`` (panel, unknown) are rough magnitudes of the
    solution: they say which panels matter.
    """
    d, count, panels = equation.size, len(offsets), len(edges) - 1
    x, widths = base + offsets, np.diff(edges)
    reach = (np.reshape(base, (-1, 1)) - edges) + offsets[:, None]
    pieces, floor = _first_pieces(equation, x, reach, widths)
    weights = np.zeros((d * d, count * panels, terms))
    mass, noise = np.zeros((2, d * d, count * panels))
    shells = np.zeros((d * d, count * SHELLS))
    rule = gauss_panel(order)
    whole = projection(order, terms)
    scale = np.ones((d * d, panels))
    if sizes is not None:
        scale = np.tile(np.maximum(sizes / (sizes.max(axis=0) + 1e-300), 1e-200).T, (d, 1))
    before, budget = np.full(1, np.inf), 20 * len(pieces.pair) + 1500 * count
    for round_ in range(_ROUNDS + 1):
        if not len(pieces.pair):
            break
        spend(250 + len(pieces.pair) * equation.cost)
        point, panel = np.divmod(pieces.pair, panels)
        values, resolution = _sample(equation, x[point], edges[panel], pieces, order)
        miss = abs(roughness_test(order).T @ values).max(axis=1)
        inner = values[:, :order]
        held = (rule.weights @ abs(inner)) * pieces.width
        total = mass + _summed(held, pieces.pair, count * panels)
        total = (total.reshape(d * d, count, panels) * scale[:, None]).sum(axis=2)
        fine = miss * pieces.width * scale[:, panel] <= _ACCURACY * total[:, point]
        share = np.where(fine, 0.05, 0.3)
        # Rounding in the kernel or in its arguments leaves a misfit that splitting cannot remove.
        rounded = miss * pieces.width <= np.ptp(inner, axis=1) * resolution
        if _undoes_rounding(equation) and not equation.diagonal.singular:
            # Most of it has been undone, so terms that still fall steeply are not rounding.
            rounded &= abs(rule.to_series[-6:-4] @ inner).max(axis=1) <= 10 * miss
        fine |= rounded
        fine |= (miss * pieces.width <= 1e-9 * held) & (miss > 0.5 * before)
        budget -= len(point)
        fits = fine.all(axis=0)
        narrow = pieces.width <= np.maximum(16 * resolution, _NARROWEST)
        done = fits | narrow | (budget < 0) | (round_ == _ROUNDS)
        error = np.where(fits, share, 1.0) * miss * pieces.width

        if not (round_ or equation.convolution):
            # A cut is placed only to the rounding of x, which matters on a tiny piece.
            cut = pieces.width < widths[panel]
            if len(equation.breaks):  # the lower end is exact, though a pole makes it a break
                cut |= (np.isin(edges, equation.breaks) & (edges > equation.low))[panel]
            cut &= pieces.lag > 1e-3 * reach[point, 0]
            moved = abs(values[:, order:]).sum(axis=1) * (EPS * abs(x[point]) * cut)
            noise += _summed(moved, pieces.pair, count * panels)
        elif not round_ and len(equation.lag_cuts):
            # Likewise a cut at a fixed lag, whose rounding matters in a thin band.
            ends = pieces.lag + np.array([[1], [0]]) * pieces.width
            cut = np.isin(ends, equation.lag_cuts)
            moved = (abs(values[:, order:]) * (EPS / 2 * ends * cut)).sum(axis=1)
            noise += _summed(moved, pieces.pair, count * panels)

        entire = done & (pieces.width == widths[panel])
        weights[:, pieces.pair[entire]] += (
            inner[:, :, entire].transpose(0, 2, 1) @ whole * pieces.width[entire, None]
        )
        if (part := done & ~entire).any():
            some = pieces.take(part)
            u = (some.start + some.width * rule.nodes[:, None]) / widths[panel[part]]
            weighted = inner[:, :, part] * (rule.weights[:, None] * some.width)
            found = (weighted.transpose(2, 0, 1) @ legendre_vander(u.T, terms)).transpose(1, 0, 2)
            _add(weights, some.pair, found)
            if equation.diagonal.singular:
                depth = np.floor(np.log2((some.lag + some.width / 2) / floor[point[part]]))
                shell = (depth >= 0) & (depth < SHELLS)
                slot = point[part][shell] * SHELLS + depth[shell].astype(int)
                shells += _summed(found[:, shell, 0], slot, count * SHELLS)
                # The innermost part is a limit less these shells, so their errors nearly cancel.
                error[:, np.flatnonzero(part)[shell]] *= 2.0 ** (depth[shell] - SHELLS)
        mass += _summed(held * done, pieces.pair, count * panels)
        noise += _summed(error * done, pieces.pair, count * panels)
        if done.all():
            break
        before = np.repeat(miss[:, ~done], 4, axis=1)
        pieces = _split(pieces.take(~done), edges[panel[~done]] == equation.low, round_)

    noise += 2 * EPS * mass
    if equation.diagonal.singular and len(own := np.flatnonzero(np.isfinite(floor))):
        panel = (reach[own] > 0).sum(axis=1) - 1
        span = np.minimum(reach[own, panel], equation.diagonal.lag)
        outside = floor[own, None] * 2.0 ** np.arange(1, SHELLS + 1) > span[:, None]
        value, error, centre = innermost(
            np.where(outside, np.nan, shells.reshape(d * d, count, SHELLS)[:, own])
        )
        u = (reach[own, panel] - centre * floor[own]) / widths[panel]
        weights[:, own * panels + panel] += value[..., None] * legendre_vander(u, terms)
        noise[:, own * panels + panel] += error + EPS * abs(value)
    return Moments(
        weights.reshape(d, d, count, panels, terms).transpose(2, 0, 3, 4, 1),
        noise.reshape(d, d, count, panels).transpose(2, 0, 3, 1),
    )


def _first_pieces(
    equation: Equation, x: Array, reach: Array, widths: Array
) -> tuple[_Pieces, Array]:
    """Return the pieces to start from, and per point the lag below which they are extrapolated."""
    panels = len(widths)
    pair = np.flatnonzero(reach[:, :-1] > 0)
    point, panel = np.divmod(pair, panels)
    far, near = reach[point, panel], np.maximum(reach[point, panel + 1], 0)
    floor = np.full(len(x), np.inf)
    diagonal = equation.diagonal
    if diagonal.singular:
        own = near == 0
        top = 2.0 ** np.floor(np.log2(np.minimum(far[own], diagonal.lag)))
        least = 2.0 ** np.ceil(np.log2(equation.least_lag(x[point[own]]) + 1e-320))
        near[own] = floor[point[own]] = np.minimum(np.maximum(top / 2**SHELLS, least), top / 2)
    width = np.where(near > np.maximum(reach[point, panel + 1], 0), far - near, widths[panel])
    width = np.where(near == 0, far, width)
    owners, cuts = [], []
    if np.isfinite(diagonal.lag):
        lowest = near if diagonal.singular else np.maximum(near, 0.75 * diagonal.lag)
        first = np.floor(np.log2(lowest)).astype(int) + 1
        last = np.where(far > 2 * near, np.ceil(np.log2(far)).astype(int), first)
        owner, exponent = ranges(first, last)
        owners.append(owner)
        cuts.append(2.0**exponent)
    if len(lags := equation.lag_cuts):
        owner, which = ranges(np.searchsorted(lags, near, "right"), np.searchsorted(lags, far))
        owners.append(owner)
        cuts.append(lags[which])
    if not equation.convolution and len(pair):
        rows, lags = equation.cuts(x)
        holder = (reach[rows] > lags[:, None]).sum(axis=1) - 1
        owner = np.minimum(np.searchsorted(pair, rows * panels + holder), len(pair) - 1)
        # A break on a panel's edge comes out a few roundings to either side.
        rounding = 4 * EPS * abs(x[rows])
        inside = (
            (point[owner] == rows)
            & (near[owner] < lags - rounding)
            & (lags + rounding < far[owner])
        )
        owners.append(owner[inside])
        cuts.append(lags[inside])
    if not owners:
        return _Pieces(pair, np.zeros(len(pair)), near, width), floor
    owner, lag = np.concatenate([np.arange(len(pair)), *owners]), np.concatenate([near, *cuts])
    ranked = np.lexsort((lag, owner))
    owner, lag = owner[ranked], lag[ranked]
    upper = np.where(np.append(owner[1:] != owner[:-1], True), far[owner], np.roll(lag, -1))
    uncut = (lag == near[owner]) & (upper == far[owner])
    pieces = _Pieces(
        pair[owner], far[owner] - upper, lag, np.where(uncut, width[owner], upper - lag)
    )
    return pieces.take(pieces.width > 0), floor


def _sample(
    equation: Equation, x: Array, edge: Array, pieces: _Pieces, order: int
) -> tuple[Array, Array]:
    """Return the kernel (entry, sample, piece) and how finely each piece's position is known."""
    rule = gauss_panel(order)
    resolution = equation.resolution(
        x, edge + pieces.start + pieces.width, pieces.lag + pieces.width
    )
    # The ends are sampled just inside: the kernel may jump or be infinite on them.
    inset = np.clip(8 * resolution / pieces.width, 2.0**-40, 2.0**-9)
    u = np.empty((order + 2, len(x)))
    u[:order], u[order], u[order + 1] = rule.nodes[:, None], inset, 1 - inset
    lag = pieces.lag + pieces.width * (1 - u)
    s = lag if equation.convolution else edge + (pieces.start + pieces.width * u)
    if not equation.exact_lag:
        s = np.minimum(np.where(lag < abs(s), x - lag, s), np.nextafter(x, -np.inf))
    if equation.low and not equation.convolution:
        s = np.maximum(s, np.nextafter(equation.low, np.inf))
    values = equation.kernel(x, s, lag)
    if not np.isfinite(values).all():
        bad = ~np.isfinite(values)
        wide = pieces.width > 1e-9 * (equation.high - equation.low)
        if (bad[:, :order].sum(axis=1) > np.where(wide, 1, order - 1)).any():
            _, sample, piece = np.argwhere(bad)[np.count_nonzero(bad) // 2]
            where = f"x = {x[piece]:.6g}, s = {x[piece] - lag[sample, piece]:.6g}"
            if equation.convolution:
                where = f"lag = {lag[sample, piece]:.6g}"
            raise InputError(f"kernel: it is not a finite number at {where}; correct it there")
        values = np.where(bad, 0.0, values)
    slope = rule.derivative @ values[:, :order]
    at_ends = rule.to_ends @ slope
    values[:, order] -= at_ends[:, 0] * inset
    values[:, order + 1] += at_ends[:, 1] * inset
    if _undoes_rounding(equation):
        moved = np.where(lag < abs(s), (x - s) - lag, 0.0) / pieces.width
        values += moved * np.concatenate([slope, at_ends], axis=1)
    return values, resolution


def _undoes_rounding(equation: Equation) -> bool:
    """Tell whether rounding s moves each sample of a kernel that is steep enough to mind."""
    return not equation.exact_lag and bool(np.isfinite(equation.diagonal.lag))


def _split(pieces: _Pieces, first_panel: np.ndarray, round_: int) -> _Pieces:
    """Cut pieces in four: evenly, or toward an end of the range that is still rough."""
    style = np.where(pieces.lag == 0, 2, first_panel & (pieces.start == 0)) * (round_ >= 2)
    marks, width = _SPLITS[style], pieces.width[:, None]
    return _Pieces(
        np.repeat(pieces.pair, 4),
        (pieces.start[:, None] + width * marks[:, :-1]).ravel(),
        (pieces.lag[:, None] + width * (1 - marks[:, 1:])).ravel(),
        (width * np.diff(marks)).ravel(),
    )


def _summed(values: Array, slots: Index, length: int) -> Array:
    if len(values) == 1:
        return np.bincount(slots, values[0], length)[None]
    return np.array([np.bincount(slots, row, length) for row in values], dtype=float)


def _add(total: Array, slots: Index, values: Array) -> None:
    """Add along the second axis; equal slots are next to each other."""
    starts = np.flatnonzero(np.append(True, slots[1:] != slots[:-1]))
    total[:, slots[starts]] += np.add.reduceat(values, starts, axis=1)
