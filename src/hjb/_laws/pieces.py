"""The ranges of a loss on which a map is smooth and monotone.

The range is cut at the map's breaks and at the roots of its derivative. Between two cuts every
`min`, `max`, `where` and rounding has one outcome, so the map reduces to a simpler tree. Its degree
says whether it is constant, straight or curved, and its values at the cuts are the limits there.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from itertools import groupby, pairwise

import numpy as np

from hjb._expressions import Node, degree, derivative, rounding, substitute, variable
from hjb._expressions.smooth_form import decided, smooth_form
from hjb._numerics import TooManyRoots, breaks, roots
from hjb._numerics.roots import FARTHEST

from .density import doublings
from .table import EPS, Array

MOST_CUTS = 2000
_SAMPLED_REACH = 1e6  # lengths, within what one search of an opaque function covers
_OPAQUE_MARGIN = 1e-9  # relative: a kink that was found by sampling is no closer
_PASSED = 1e-6  # of a curve's change towards an end: more than the noise of its values


@dataclass(frozen=True)
class Piece:
    """The map is `tree` from `lo` to `hi`. It is a line if it has a `slope`, which may be 0."""

    lo: float
    hi: float
    tree: Node
    slope: float = math.nan
    intercept: float = math.nan
    #: For a curve, a ladder of points inside at which it is a number.
    seen: Array = field(default_factory=lambda: np.empty(0))

    def at(self, x: Array) -> Array:
        """Return the map's values, which may be infinite or NaN."""
        if not math.isnan(self.slope):
            return self.intercept + (self.slope * x if self.slope else np.zeros(x.shape))
        return np.broadcast_to(self.tree.evaluate({"size": x}), x.shape)


def pieces(
    tree: Node,
    lo: float,
    hi: float,
    centre: float,
    spread: float,
    seen: tuple[float, float],
    kinks: Array | None = None,
) -> list[Piece] | None:
    """Return the pieces of the map from `lo` to `hi`; None if there are too many.

    An opaque map, which may fail on huge numbers, is called only within the range `seen`. If all
    its `kinks` are given, they are not sought.
    """
    first, last = (max(lo, seen[0]), min(hi, seen[1])) if tree.opaque else (lo, hi)
    cuts = _breaks(tree, first, last, centre, spread) if kinks is None else np.unique(kinks)
    if cuts is None:
        return None
    if last > FARTHEST and not tree.opaque and kinks is None:
        cuts = np.union1d(cuts, _farthest_breaks(tree))
    found: list[Piece] = []
    edges = [first, *cuts[(cuts > first) & (cuts < last)].tolist(), last]
    for a, b, own in _smooth_forms(tree, edges, spread):
        if degree(own, ["size"]) <= 1:
            slope, intercept = (t.evaluate({"size": 0.0}) for t in (derivative(own, "size"), own))
            found.append(Piece(a, b, own, float(slope), float(intercept)))
            continue
        x = _ladder(
            own,
            a if a > first else lo,
            b if b < last else hi,
            centre,
            spread,
            _OPAQUE_MARGIN,
            (a, b),
        )
        if (level := _level(own, x)) is not None:
            found.append(Piece(a, b, own, 0.0, level))
            continue
        if (turns := _turns(own, x)) is None:
            return None
        for start, end in pairwise([a, *turns, b]):
            ends = start if start > first else lo, end if end < last else hi
            found.append(
                Piece(start, end, own, seen=_ladder(own, *ends, centre, spread, 1e-14, (a, b)))
            )
    found[0] = replace(found[0], lo=lo)
    found[-1] = replace(found[-1], hi=hi)
    return found


def _smooth_forms(tree: Node, edges: list[float], spread: float) -> list[tuple[float, float, Node]]:
    """Return the ranges between `edges` with the map's form on each, joined where it is one.

    A break in a branch that is not taken, as in where(x < 20, ceil(x), x), is none of the map's.
    """
    forms: list[tuple[float, float, Node]] = []
    ranges = (
        (a, b, smooth_form(tree, "size", inner_point(a, b, spread))) for a, b in pairwise(edges)
    )
    for own, same in groupby(ranges, key=lambda part: part[2]):
        starts, ends, _ = zip(*same, strict=True)
        inner = list(starts[1:])
        if inner and not own.opaque:  # the form may still have a pole
            poles = breaks(own, "size", inner[0], inner[-1], most=MOST_CUTS).points
            inner = poles.tolist() if poles.size < len(inner) else inner
        forms += [(a, b, own) for a, b in pairwise([starts[0], *inner, ends[-1]])]
    return forms


def resolution(piece: Piece) -> float:
    """Return how closely a curve's values are known near 0, where floats are finer than that."""
    if not piece.seen.size:
        return 0.0
    x = piece.seen[[0, -1]]
    noise = np.broadcast_to(rounding(piece.tree).evaluate({"size": x}), 2)
    return 100 * float(np.where(np.abs(piece.at(x)) < 1e6 * noise, noise, 0.0).max())


def limits(piece: Piece, levels: Array) -> tuple[float, float]:
    """Return the map's limits at the ends of a piece; one of `levels`, if that is as good."""
    ends = np.array([piece.lo, piece.hi])
    values = (
        np.full(2, math.nan) if piece.seen.size and piece.tree.opaque else piece.at(ends).copy()
    )
    errors = 8 * EPS * np.abs(piece.slope * ends) * (piece.slope != 0)
    passed = np.zeros((2, levels.size), bool)
    if math.isnan(piece.slope):
        y = piece.at(piece.seen)
        for k, near in enumerate((y[::-1], y)):
            values[k], errors[k] = _limit(near, values[k], piece.tree.opaque)
            if near.size:  # however unsure a limit is, it is no level that the map has passed
                span = near[-1] - near[near.size // 2]
                passed[k] = (near[-1] - levels) * np.sign(span) > _PASSED * abs(span)
    for k in np.flatnonzero(np.isfinite(values) & np.isfinite(errors)).tolist():
        nearest = np.abs(levels - values[k]).argmin()
        if not passed[k, nearest] and abs(levels[nearest] - values[k]) <= (
            errors[k] + 4 * EPS * abs(values[k])
        ):
            values[k] = levels[nearest]
    return float(values[0]), float(values[1])


def _limit(near: Array, at_end: float, opaque: bool) -> tuple[float, float]:
    """Return the limit of values at points that close in on an end geometrically, and its error."""
    if near.size < 3 or math.isinf(near[-1]):
        return (float(near[-1]) if near.size else at_end), 0.0
    if math.isinf(at_end):  # its sign may be that of a zero, as in 1 / abs(x)
        return math.copysign(math.inf, near[-1] - near[-2] or at_end), 0.0
    before, last = np.abs(np.diff(near[-3:]))
    # A pole at the end may be missed by rounding, as tan(pi / 2) misses it.
    if not math.isnan(at_end) and not last > max(
        before, 1e-3 * abs(at_end), 1e3 * abs(near[near.size // 2])
    ):
        return at_end, 2 * last
    outward = math.copysign(math.inf, near[-1] - near[0])
    if last > 0.99 * before and last > 1e-6 * max(
        abs(near[-1] - near[near.size // 2]), 1e-3 * abs(near[-1])
    ):
        return outward, 0.0
    rest = last**2 / (before - last) if before > 1.01 * last else 0.0
    error = 10 * last + _OPAQUE_MARGIN * abs(near[-1] - near[near.size // 2]) * opaque
    return float(near[-1]) + math.copysign(rest, outward), error


def _ladder(
    tree: Node,
    lo: float,
    hi: float,
    centre: float,
    spread: float,
    margin: float,
    within: tuple[float, float],
) -> Array:
    """Return points that close in geometrically on both ends, as far as the map keeps its digits.

    An opaque map is kept a relative `margin` from the ends, and to the points that span `within`.
    """
    middle = inner_point(lo, hi, spread) if math.isfinite(hi - lo) else min(max(centre, lo), hi)
    steps = doublings(spread / 2) if math.isinf(hi - lo) else np.empty(0)
    points = [np.array([middle]), middle - steps, middle + steps]
    for end, inward in ((lo, 1), (hi, -1)):
        if math.isfinite(end):
            reach = min(hi - lo, max(abs(middle - end), spread))
            least = margin * (abs(end) + spread) * tree.opaque * (end != 0 or margin > 1e-12)
            least = max(least, 4 * EPS * abs(end), 1e-300)
            points.append(end + inward * doublings(min(least, reach / 4), reach))
    x = np.unique(np.concatenate(points))
    x = x[(x > lo) & (x < hi)]
    x = x[max(x.searchsorted(within[0], "right") - 1, 0) : x.searchsorted(within[1]) + 1]
    y, noise = (np.broadcast_to(t.evaluate({"size": x}), x.shape) for t in (tree, rounding(tree)))
    good = np.flatnonzero(np.isfinite(y) & ~(noise > np.abs(y)))
    if good.size < 3:
        return x
    # The first value that overflows still bounds the search for an inverse.
    first, last = (
        good[0] - np.isinf(y[max(good[0] - 1, 0)]),
        good[-1] + np.isinf(y[min(good[-1] + 1, x.size - 1)]),
    )
    return x[first : last + 1]


def inner_point(lo: float, hi: float, spread: float) -> float:
    """Return a point well inside a range, which may be endless."""
    if math.isfinite(hi - lo):
        return lo + (hi - lo) * 0.437  # not round, lest a map be special at just that point
    if math.isinf(lo) and math.isinf(hi):
        return 0.437 * spread
    step = 0.437 * (spread + min(abs(lo), abs(hi)))
    return lo + step if math.isfinite(lo) else hi - step


def _farthest_breaks(tree: Node) -> Array:
    """Return the breaks beyond the usual search, such as a cap at 1e200, by a change of unit."""
    if smooth_form(tree, "size", FARTHEST) is smooth_form(tree, "size", np.finfo(float).max):
        return np.empty(0)
    found = breaks(substitute(tree, {"size": FARTHEST * variable("size")}), "size", 1.0, FARTHEST)
    return FARTHEST * found.points if found.within == (1.0, FARTHEST) else np.empty(0)


def _breaks(
    tree: Node, lo: float, hi: float, centre: float, spread: float, most: int = MOST_CUTS
) -> Array | None:
    found, length = np.empty(0), spread
    while True:
        more = breaks(tree, "size", lo, hi, centre=centre, length=length, most=most)
        found = np.union1d(
            found, more.points[np.abs(more.points - centre) >= length * (length > spread)]
        )
        # Steps may go on for ever where they no longer count, as in min(ceil(x), 40).
        for a, b in ((lo, more.within[0]), (more.within[1], hi)):
            if a < b:
                simpler = decided(tree, "size", a, b)
                stuck = simpler is tree and (found.size >= most or not more.points.size)
                left = max(most - found.size, 1)
                if stuck or (rest := _breaks(simpler, a, b, centre, spread, left)) is None:
                    return None
                found = np.union1d(found, [*rest, *more.within])
        length *= _SAMPLED_REACH
        # An opaque function is sampled, so a long range needs a search at each scale.
        if not tree.opaque or length > min(max(hi - centre, centre - lo), 1e30 * spread):
            break
    if tree.opaque and found.size:
        # Far out, a difference such as x - (x - r) steps by its own rounding.
        y = tree.evaluate({"size": found * np.array([[0.999], [1], [1.001]])})
        found = found[
            (found == 0) | ~(np.abs(np.diff(y, 2, axis=0)[0]) <= 64 * EPS * np.abs(found))
        ]
    return found


def _noise(tree: Node, x: Array) -> Array:
    """Return the rounding of the map. An opaque one may be a difference, such as x - (x - r)."""
    return 8 * (rounding(tree).evaluate({"size": x}) + EPS * np.abs(x) * tree.opaque)


def _level(tree: Node, x: Array) -> float | None:
    """Return the map's value if it is constant, though its form does not show that."""
    y, near = np.broadcast_to(tree.evaluate({"size": x}), x.shape), int(np.abs(x).argmin())
    noise = np.broadcast_to(_noise(tree, x), x.shape)
    # Otherwise any map that is small beside the loss would pass for a constant.
    allowed = (noise + noise[near]) * (abs(y[near]) > 1e3 * noise[near])
    return float(y[near]) if (np.abs(y - y[near]) <= allowed).all() else None


def _turns(tree: Node, x: Array) -> list[float] | None:
    """Return where a smooth map turns between the first and the last of `x`, by more than noise."""
    x = x[np.isfinite(np.broadcast_to(tree.evaluate({"size": x}), x.shape))]
    if x.size < 2:
        return []
    seeds = np.linspace(x[:-1], x[1:], 8, endpoint=False).ravel() if tree.opaque else ()
    try:
        _, found = roots(derivative(tree, "size"), "size", x[0], x[-1], kinks=seeds)
    except TooManyRoots:
        if not tree.opaque:
            return None
        found = np.asarray(seeds)  # its differences are noise, so its values must show the turns
    knots = np.union1d(found, x)
    y, noise = tree.evaluate({"size": knots}), _noise(tree, knots)
    change = np.diff(y)
    moving = np.flatnonzero(np.abs(change) > noise[1:] + noise[:-1])
    turns = []
    for k in np.flatnonzero(np.diff(np.sign(change[moving]))):
        between = np.arange(moving[k] + 1, moving[k + 1] + 1)
        roots_between = between[np.isin(knots[between], found)]
        between = roots_between if roots_between.size else between
        turns.append(float(knots[between[(np.sign(change[moving[k]]) * y[between]).argmax()]]))
    return turns if len(turns) <= MOST_CUTS else None
