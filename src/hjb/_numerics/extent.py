"""Where several level sets meet, in any number of variables, by subdivision (Moore, 1966).

A box is dropped once bounds on some tree exclude all its levels. The boxes that are left close in
on each isolated point, however small the figure that it belongs to. Where the sets meet in more
than a point they multiply instead, and such a cluster is returned as one box.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hjb._budget import spend
from hjb._expressions import Node, Program, derivative

_EPS = np.finfo(float).eps
_BITS = 52  # of the finest lattice along a side, which then has the spacing of floating point
_BATCH = 1000  # boxes that cost NumPy little more than one does
_CROWD = 4000


class LevelSet(NamedTuple):
    """The points where `node` has one of the increasing `levels`."""

    node: Node
    levels: NDArray


def level_sets(node: Node, levels: Sequence[float] | NDArray) -> Iterator[LevelSet]:
    """Yield simpler sets that hold this one between them, by inverting its outer operations.

    So the two edges of ``abs(f) < 0.1`` become levels of `f`, which plainly never meet.
    """
    levels = np.unique(levels)
    levels = levels[np.isfinite(levels)]
    if not node.names or not len(levels):
        return
    a, b = (*node.args, node, node)[:2]
    (own, other), positive = (a, b) if a.names else (b, a), levels[levels >= 0]
    match node.kind:
        case "negative":
            parts = [(a, -levels)]
        case "add" if not other.names:
            parts = [(own, levels - other.value)]
        case "subtract" if not other.names:
            parts = [(own, other.value + (levels if own is a else -levels))]
        case "subtract" if not levels.any() and (sides := _unwrapped(a, b) or _unwrapped(b, a)):
            parts = [(side, levels) for side in sides]
        case "multiply" if not other.names:
            parts = [(own, levels / other.value)]
        case "multiply" if not levels.any():
            parts = [(a, levels), (b, levels)]
        case "divide" if not b.names:
            parts = [(a, levels * b.value)]
        case "divide" if len(levels) <= 2:
            parts = [(a - level * b, np.zeros(1)) for level in levels]
        case "abs":
            parts = [(a, np.append(-positive, positive))]
        case "square":
            parts = [(a, np.append(-np.sqrt(positive), np.sqrt(positive)))]
        case "sqrt":
            parts = [(a, positive**2)]
        case "exp":
            parts = [(a, np.log(levels[levels > 0]))]
        case "min" | "max":
            parts = [(a, levels), (b, levels)]
        case _:
            yield LevelSet(node, levels)
            return
    for part in parts:
        yield from level_sets(*part)


def _unwrapped(a: Node, b: Node) -> list[Node]:
    """Return trees of which one is 0 wherever `a` equals `b`, if that is a root or a choice."""
    if b.kind == "sqrt":
        return [(a.args[0] if a.kind == "abs" else a) ** 2 - b.args[0]]
    return [a - side for side in b.args] if b.kind in ("min", "max") else []


@np.errstate(all="ignore")
def extent(
    sets: Sequence[LevelSet], box: Mapping[str, tuple[float, float]], unit: float
) -> tuple[NDArray, NDArray]:
    """Return the lower and upper corners of boxes that hold every point of all the `sets`.

    Parameters
    ----------
    box : mapping
        The finite range of each variable. The results have a column for each, in this order.
    unit : float
        Boxes are even within this distance of the lower ends, and geometric beyond it.
    """
    low, high = np.array(list(box.values()), dtype=float).T
    reach, sides = np.arcsinh((high - low) / unit), len(box)

    def position(index: NDArray) -> NDArray:
        return np.minimum(low + unit * np.sinh(reach * np.ldexp(index, -bits)), high)

    cells, bits, found = np.zeros((1, sides), dtype=np.int64), 0, []
    while len(cells) and bits < _BITS:
        more = min(max(int(np.log2(_BATCH / len(cells)) / sides), 1), _BITS - bits)
        corners = np.indices((2**more,) * sides).reshape(sides, -1).T
        cells, bits = ((cells[:, None] << more) + corners).reshape(-1, sides), bits + more
        for one in sets:
            cells = cells[_may_hold(one, list(box), position(cells), position(cells + 1))]
        if len(cells) > _CROWD or (bits == _BITS and len(cells)):
            cluster = _clusters(cells)
            sizes = np.bincount(cluster)
            done = sizes > _CROWD / 8
            done |= bits == _BITS or sizes[~done].sum() > _CROWD
            order, starts = np.argsort(cluster), np.cumsum(sizes) - sizes
            first, last = (f.reduceat(cells[order], starts)[done] for f in (np.minimum, np.maximum))
            found.append(np.array([position(first), position(last + 1)]))
            cells = cells[~done[cluster]]
    lower, upper = np.concatenate([np.zeros((2, 0, sides)), *found], axis=1)
    return lower, upper


def _may_hold(one: LevelSet, names: list[str], lo: NDArray, hi: NDArray) -> NDArray:
    """Return whether the set may pass through each box."""
    node, levels = one
    program = node.cached(
        ("gradient", *names), lambda: Program([node, *(derivative(node, n) for n in names)])
    )
    spend(len(program.nodes) * (10 + len(lo) / 30))
    (least, greatest), *slopes = program.bound(
        {name: (a, b) for name, a, b in zip(names, lo.T, hi.T, strict=True)}
    )
    middle = node.evaluate(dict(zip(names, (lo / 2 + hi / 2).T, strict=True)))
    change = sum(np.maximum(-a, b) * w for (a, b), w in zip(slopes, (hi - lo).T / 2, strict=True))
    # The plain bounds add up the moves of all the terms, and so does rounding.
    moves = np.fmin(np.abs(hi) / (hi - lo), 1 / _EPS).max(axis=1)
    noise = 4 * _EPS * np.nan_to_num((greatest - least) * moves + np.abs(middle), posinf=0.0)
    below = np.maximum(least, np.fmax(least, middle - change)) - noise
    above = np.minimum(greatest, np.fmin(greatest, middle + change)) + noise
    # A tree that is constant on a box has no curve there.
    return (levels.searchsorted(below) < levels.searchsorted(above, "right")) & (
        (least < greatest) | (hi - lo < 1e-10 * np.abs(hi)).any(axis=1)
    )


def _clusters(cells: NDArray) -> NDArray:
    """Number the groups of cells that gaps along the axes keep apart."""
    cluster = np.zeros(len(cells), dtype=np.intp)
    for side in [*cells.T, *cells.T]:
        order = np.lexsort((side, cluster))
        gaps = (np.diff(side[order]) > 2) | (np.diff(cluster[order]) > 0)
        cluster[order] = np.append(0, np.cumsum(gaps))
    return cluster
