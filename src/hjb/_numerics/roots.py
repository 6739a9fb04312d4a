"""All the points at which a tree changes sign, by interval bisection (Moore, 1966).

An interval is done with once the tree's bounds exclude 0, or its derivative's bounds show it to be
monotone. Others are divided evenly in the order of floating-point numbers, so at most 16 rounds
lead from the whole line to any root, however narrow or far away its feature is.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hjb._expressions import ZERO, Node, Program, degree, derivative, polynomial

#: Roots are sought up to this size, so that the square of a position is still a number.
FARTHEST = 1e150

_PARTS = 16
#: Intervals to divide in one round, for each row and in all. Bounds that leave more undecided
#: are defeated by cancellation, and the signs at the ends of that many must then do.
_CROWD, _MOST_OPEN = 400, 200_000
_ULPS = np.arange(-3, 4)


class TooManyRoots(Exception):
    """There are more roots than were asked for."""


def _rank(x: NDArray) -> NDArray:
    """Return whole numbers in the order of the floating-point numbers `x`."""
    return np.sign(x).astype(np.int64) * np.abs(x).view(np.int64)


def _number(rank: NDArray) -> NDArray:
    return np.sign(rank) * np.abs(rank).view(np.float64)


def _divided(lo: NDArray, hi: NDArray, parts: int) -> NDArray:
    """Return a row of `parts` + 1 edges for each interval."""
    first, last = _rank(lo)[:, None], _rank(hi)[:, None]
    step = np.maximum(last // parts - first // parts, 1)
    half = np.arange(parts + 1) - parts // 2  # from the middle, so that nothing overflows
    edges = np.clip(first + step * (parts // 2) + step * half, first, last)
    edges[:, -1:] = last
    return _number(edges)


@np.errstate(all="ignore")
def roots(
    tree: Node,
    name: str,
    lo: ArrayLike,
    hi: ArrayLike,
    at: Mapping[str, Any] | None = None,
    *,
    kinks: ArrayLike = (),
    most: int = 10_000,
) -> tuple[NDArray, NDArray]:
    """Return where `tree` changes sign as `name` runs from `lo` to `hi`, in many rows at once.

    Parameters
    ----------
    lo, hi : array_like
        Numbers, or one for each row.
    at : mapping, optional
        The other variables, likewise.
    kinks : array_like, optional
        Known kinks of `tree`. They only save work.
    most : int
        More roots than this in any row raise `TooManyRoots`.

    Returns
    -------
    rows, positions : ndarray
        In that order of precedence. Where rounding leaves a choice, a position is the shortest
        decimal at which the tree is 0.
    """
    others = {key: (at or {})[key] for key in tree.names - {name}}
    sizes = [np.size(part) for part in (lo, hi, *others.values())]
    count = max(sizes) if min(sizes) else 0
    start, end = (np.full(count, np.clip(part, -FARTHEST, FARTHEST), float) for part in (lo, hi))
    rows = np.arange(count)

    def place(rows: NDArray, x: Any) -> dict[str, Any]:
        return {**{k: v[rows] if np.ndim(v) else v for k, v in others.items()}, name: x}

    def sign(rows: NDArray, x: NDArray) -> NDArray:
        return np.sign(tree.evaluate(place(rows[:, None], x))) + np.zeros(x.shape)

    if degree(tree, [name]) <= 1:
        line = [*polynomial(tree, name), ZERO]
        constant, slope = line[0].evaluate(others), line[1].evaluate(others)
        x = np.full(count, -constant / np.float64(slope))
        (rows,) = np.nonzero((x >= start) & (x <= end))
        near = _number(_rank(x[rows])[:, None] + _ULPS)
        zero = sign(rows, near) == 0
        return rows, _shortest(
            np.where(zero.any(axis=1), np.where(zero, near, np.inf).min(axis=1), x[rows]),
            np.where(zero.any(axis=1), np.where(zero, near, -np.inf).max(axis=1), x[rows]),
        )
    rows, x = _isolating_points(tree, name, place, start, end, np.asarray(kinks, float), most)
    signs = sign(rows, x[:, None])[:, 0]
    rows, x, signs = (part[signs != 0] for part in (rows, x, signs))
    (k,) = np.nonzero((signs[1:] == -signs[:-1]) & (rows[1:] == rows[:-1]))
    if len(k) and np.bincount(rows[k]).max() > most:
        raise TooManyRoots
    # Close in from both sides at once: between the two results the tree is 0.
    both, own = np.tile(rows[k], 2), np.concatenate([signs[k], signs[k + 1]])[:, None]
    below, above, upward = np.tile(x[k], 2), np.tile(x[k + 1], 2), np.arange(2 * len(k)) < len(k)
    parts, every = (64 if len(k) < 100 else 2), np.arange(len(both))
    while (np.nextafter(below, np.inf) < above).any():
        edges = _divided(below, above, parts)
        passed = (sign(both, edges) == own) != upward[:, None]
        passed[:, 0], passed[:, -1] = False, True
        first = passed.argmax(axis=1)
        below, above = edges[every, first - 1], edges[every, first]
    ends = above[: len(k)], below[len(k) :]
    return rows[k], _shortest(np.minimum(*ends), np.maximum(*ends))


def _isolating_points(
    tree: Node, name: str, place: Any, lo: NDArray, hi: NDArray, kinks: NDArray, most: int
) -> tuple[NDArray, NDArray]:
    """Return rows and points, in order, with at most one change of sign between neighbours."""
    program = tree.cached(("isolate", name), lambda: Program([tree, derivative(tree, name)]))
    rows, count = np.arange(len(lo)), len(lo)
    beside = _number(_rank(np.append(kinks, 0.0))[:, None] + _ULPS[[0, -1]]).ravel()
    edges = np.sort(np.clip(np.append(beside, [-np.inf, np.inf]), lo[:, None], hi[:, None]))
    found = []
    while len(rows):
        found.append((rows.repeat(edges.shape[1]), edges.ravel()))
        a, b = edges[:, :-1], edges[:, 1:]
        (least, greatest), (fall, rise) = program.bound(place(rows[:, None], (a, b)))
        # A pole has a derivative of one sign too.
        monotone = ((fall >= 0) | (rise <= 0)) & ((least > -np.inf) | (greatest < np.inf))
        open_ = (least < 0) & (greatest > 0) & ~monotone
        # The mean value theorem is the sharper bound on a short interval.
        middle = tree.evaluate(place(rows[:, None], a / 2 + b / 2))
        steepest = np.maximum(-fall, rise) * (b - a)
        open_ = open_ & ~(np.abs(middle) > steepest)
        row, cell = np.nonzero(open_ & (b - a > 64 * np.spacing(np.abs(a))))
        rows, a, b = rows[row], a[row, cell], b[row, cell]
        room = min(_CROWD * count, _MOST_OPEN)
        if len(rows) > room:
            # Where the plain bounds are the sharper, nothing cancels: the tree oscillates.
            kept = (steepest > greatest - least)[row, cell]
            if np.bincount(rows, kept).max() > max(most, _CROWD) or kept.sum() > _MOST_OPEN:
                raise TooManyRoots
            kept[np.argsort(np.abs(np.log(np.abs(a) + np.abs(b))))[: room // _PARTS]] = True
            rows, a, b = rows[kept], a[kept], b[kept]
        edges = _divided(a, b, _PARTS)
    rows, x = (np.concatenate(part) for part in zip(*found, strict=True)) if found else (rows, lo)
    order = np.lexsort((x, rows))
    return rows[order], x[order]


def _shortest(lo: NDArray, hi: NDArray) -> NDArray:
    """Return a number in each interval; if they are few, the one with the fewest digits."""
    found = np.where((lo <= 0) & (hi >= 0), 0.0, lo / 2 + hi / 2)
    for k in np.flatnonzero((lo < hi) & (found != 0)) if len(lo) <= 1000 else ():
        short = (float(f"{found[k]:.{digits}e}") for digits in range(17))
        found[k] = next((x for x in short if lo[k] <= x <= hi[k]), found[k])
    return found
