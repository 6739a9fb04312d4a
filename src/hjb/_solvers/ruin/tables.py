"""Piecewise Chebyshev tables of a function of one variable.

A cell is halved until the last coefficients of its interpolant are at the level of rounding,
relative to the function on that cell. So a tail keeps its digits however small it is.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache

import numpy as np

from hjb._caching import cached
from hjb._numerics.arrays import EPS, Array, Index, ranges
from hjb._numerics.polynomials import (
    add_moments,
    chebyshev,
    chebyshev_points,
    chebyshev_to_powers,
    gauss,
    gauss_nodes,
    projection,
    to_chebyshev,
)

NODES = 20  # on a cell: with `GROWTH`, the coefficients of a power fall to rounding by then
GROWTH = 1.65  # from knot to knot, which resolves a modest power to rounding
_POINTS = np.concatenate([[0], chebyshev_points(NODES, ends=False), [1]])
_AT_ENDS = chebyshev(np.array([0.0, 1.0]), NODES).T
_TRANSFORM = to_chebyshev(_POINTS[1:-1])
_MOST_CELLS = 40_000  # 6 MB of coefficients
_GRADING = np.append(0.0, GROWTH ** np.arange(-12, 1))  # where the cell at 0 is split
_IN_CACHE = 20_000  # numbers


@cache
def _chebyshev_at_gauss(count: int) -> Array:
    return chebyshev(gauss(count).nodes, NODES).T


@dataclass(frozen=True)
class Table:
    """A polynomial on each cell between `knots`, within `errors` of the function."""

    knots: Array
    coefficients: Array  # (NODES, cells)
    errors: Array
    _at_nodes: dict[int, Array] = field(default_factory=dict)

    @cached
    def widths(self) -> Array:
        """The lengths of the cells."""
        return self.knots[1:] - self.knots[:-1]

    @cached
    def _first_negligible(self) -> Index:
        """For each cell, the first one from which the integral is nothing beside that after it."""
        rest = np.cumsum((np.abs(self.coefficients[0]) * self.widths)[::-1])[::-1]
        after = np.concatenate([rest[1:], [0.0, 0.0]])
        return (-rest).searchsorted(-1e-22 * after, side="right")

    @cached
    def _powers(self) -> Array:
        # Horner's rule is the cheapest, and loses nothing where the coefficients fall to `errors`.
        return chebyshev_to_powers(NODES) @ self.coefficients

    def at_nodes(self, count: int) -> Array:
        """The values at `count` Gauss nodes of every cell."""
        if count not in self._at_nodes:
            self._at_nodes[count] = _chebyshev_at_gauss(count) @ self.coefficients
        return self._at_nodes[count]

    def evaluate(self, cell: Index, s: Array) -> Array:
        """The values at the places `s[..., j]`, from -1 to 1, in the cells `cell[j]`."""
        if s.size > _IN_CACHE and (step := _IN_CACHE * len(cell) // s.size) > 0:
            parts = [slice(k, k + step) for k in range(0, len(cell), step)]
            found = [self.evaluate(cell[k], np.ascontiguousarray(s[..., k])) for k in parts]
            return np.concatenate(found, axis=-1)
        powers = self._powers.take(cell, axis=1)
        values = powers[-1] * s
        for row in powers[-2:0:-1]:
            values += row
            values *= s
        values += powers[0]
        return values

    def add_moments(self, total: Array, start: Array, width: Array) -> None:
        """Add to `total` the averages against each interval's Legendre polynomials."""
        knots, count = self.knots, total.shape[1]
        nodes, weights = gauss((count + NODES) // 2)
        first = knots.searchsorted(start, side="right") - 1
        stop = np.maximum(knots.searchsorted(start + width), first + 1)
        within = (stop == first + 1) & (stop < len(knots))
        alone = within.nonzero()[0]
        # The other intervals are cut into pieces, most of which are whole cells.
        owner, cell = ranges(
            first, np.where(within, first, np.minimum(stop, self._first_negligible[first]))
        )
        origin, length = start[owner], width[owner]
        offset, hi = knots[cell] - origin, knots[cell + 1] - origin
        lo = np.maximum(offset, 0)
        span = np.minimum(hi, length) - lo
        cut = ((offset < 0) | (hi > length)).nonzero()[0]
        cells = np.concatenate([first[alone], cell[cut]])
        begins = np.concatenate([start[alone] - knots[first[alone]], (lo - offset)[cut]])
        spans, half = np.concatenate([width[alone], span[cut]]), self.widths[cells] / 2
        found = self.evaluate(cells, gauss_nodes(len(nodes), begins / half - 1, spans / half))
        total[alone] += found[:, : len(alone)].T @ projection(len(nodes), count)
        if len(owner):
            values = self.at_nodes(len(nodes)).take(cell, axis=1)
            values[:, cut] = found[:, len(alone) :]
            span /= length
            values *= span
            values *= weights[:, None]
            add_moments(total, owner, gauss_nodes(len(nodes), lo / length, span), values)

    def joined(self, other: "Table") -> "Table":
        """This table followed by one that starts where it ends."""
        return Table(
            np.concatenate([self.knots, other.knots[1:]]),
            np.hstack([self.coefficients, other.coefficients]),
            np.concatenate([self.errors, other.errors]),
        )


def tabulate_tail(
    function: Callable[[Array], tuple[Array, Array]],
    uncertainty: Callable[[Array, Array], Array],
    knots: Array,
    scale: float,
    floor: float,
    rough: float,
) -> Table:
    """Tabulate a survival function to rounding, relative to its own size, down to `floor`.

    `function` gives the values and the magnitudes that their rounding is relative to. A function
    with more noise than rounding is tabulated down to its noise, which `errors` then holds, and
    none much below the `uncertainty` of its integral between two points. `scale` is the length
    beside which a cell at 0 is negligible.
    """
    lo, hi = knots[:-1], knots[1:]
    before = np.full(len(lo), np.inf)
    kept: list[tuple[Array, Array, Array]] = []
    cells, halved = len(lo), 0
    while True:
        width = hi - lo
        values, sizes = function(lo + width * _POINTS[:, None])
        coefficients = _TRANSFORM @ values[1:-1]
        # Mass between an end and the nearest node shows only at that end.
        missed = np.abs(_AT_ENDS @ coefficients - values[:: NODES + 1]).max(axis=0)
        error = np.maximum(np.abs(coefficients[-2:]).sum(axis=0), missed / 4)
        top, bottom = np.maximum(sizes.max(axis=0), floor), sizes.min(axis=0)
        gentle = bottom > top / 300
        fall = np.abs(values[0] - values[-1])
        rounding = EPS * (top * (30 - 2 * np.log(top)) + 4 * fall * hi / width)
        # Halving helps one half at least of a cell with a singularity, and neither of a noisy one.
        stalled = error / top > before / 4
        stalled[:halved] = stalled[halved : 2 * halved] = (
            stalled[:halved] & stalled[halved : 2 * halved]
        )
        noisy = stalled & (error < np.maximum(1e-9 * top, 4 * EPS))
        noisy |= error < np.maximum(
            np.minimum(uncertainty(lo, hi) / width, 1e-7 * top), rough * top
        )
        done = (gentle & ((error <= rounding) | noisy)) | (top <= floor) | (width < 1e-12 * hi)
        done |= (lo == 0) & (error * width < 1e-3 * EPS * scale) & gentle
        done |= (top < 1e-30) & (width < 1e-3 * hi)  # where a law's own table gives out
        done |= (width < 1e-17 * scale) | (cells > _MOST_CELLS)
        kept.append((lo[done], coefficients[:, done], error[done]))
        if done.all():
            break
        # A singularity at 0 is the rule, and takes many halvings.
        graded = np.outer(hi[~done & (lo == 0)], _GRADING)
        split = ~done & (lo > 0)
        lo, hi, before = lo[split], hi[split], (error / top)[split]
        middle, halved = (lo + hi) / 2, len(lo)
        lo = np.concatenate([lo, middle, graded[:, :-1].ravel()])
        hi = np.concatenate([middle, hi, graded[:, 1:].ravel()])
        before = np.concatenate([before, before, np.full(len(lo) - 2 * halved, np.inf)])
        cells += len(lo) - halved
    starts, coefficients, errors = (
        np.concatenate(part, axis=-1) for part in zip(*kept, strict=True)
    )
    order = np.argsort(starts)
    return Table(np.append(starts[order], knots[-1]), coefficients[:, order], errors[order])


def polynomial_cells(
    function: Callable[[Array], Array], knots: Array, accuracy: float = 1e-13
) -> tuple[Array, float]:
    """Add knots until a function is a polynomial between them, to a relative `accuracy`.

    If there would be too many, they stop at the point that is returned second.
    """
    lo, hi = knots[:-1], knots[1:]
    # The ends are sampled too, a few roundings inside, so that a jump cannot hide beside one.
    points = chebyshev_points(NODES)[:, None]
    transform = to_chebyshev(points[:, 0])
    found = []
    least = 1e-9 * knots[1]
    end = np.inf
    while len(lo):
        inset = 4 * EPS * hi
        with np.errstate(all="ignore"):
            values = function(lo + inset + (hi - lo - 2 * inset) * points)
            error = np.abs(transform[-3:] @ values).max(axis=0)
            noise = 8 * EPS * np.ptp(values, axis=0) * np.minimum(hi / (hi - lo), 1e9)
            rough = error > accuracy * np.abs(values).max(axis=0) + noise + 1e-200
        rough &= (hi - lo > 24 * EPS * hi) & (hi > least)
        found.append(lo[~rough])
        lo, hi = lo[rough], hi[rough]
        if len(lo) > (room := 300 if sum(map(len, found)) < 8000 else 0):
            end = min(end, float(np.sort(lo)[room]))
        lo, hi = lo[lo < end], hi[lo < end]
        middle = (lo + hi) / 2
        lo, hi = np.concatenate([lo, middle]), np.concatenate([middle, hi])
    starts = np.sort(np.concatenate(found))
    return np.append(starts[starts < end], min(knots[-1], end)), end


def distinct(points: Array, closeness: float = 1e-12) -> Array:
    """The sorted points, without those within a relative `closeness` of the one before."""
    points = np.sort(points, axis=None)
    if len(points) < 2:
        return points
    keep = np.empty(len(points), dtype=bool)
    keep[0] = True
    keep[1:] = points[1:] - points[:-1] > closeness * np.abs(points[1:])
    return points[keep]
