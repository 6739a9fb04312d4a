"""The law of a function of a loss, such as the part kept under a treaty.

The range of the loss is cut where the function has a kink, a jump or a turn. Where it is
constant it makes an atom; elsewhere it is monotone and is inverted.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np
from numpy.polynomial import chebyshev

from hjb._caching import cached
from hjb._errors import InputError

from .atoms import Atoms
from .density import Density, Outline
from .discrete import Discrete
from .law import Law, Tail, least
from .mix import Mix, continuous_part
from .table import EPS, Array, Function, fit

if TYPE_CHECKING:
    from hjb._expressions import Coefficient

_MOST_PIECES = 200
_UNSEEN = 1e-100  # the function is not examined where less probability than this remains


class Mapped(Mix):
    """The law of function(size=X)."""

    def __init__(self, law: Law, function: Coefficient, key: str) -> None:
        self._law, self._function = law, function
        values, weights = list(function(size=law.atoms[0])), list(law.atoms[1])
        parts: list[tuple[float, Law]] = []
        if law._continuous:
            share, smooth = continuous_part(law)
            with np.errstate(all="ignore"):
                for piece in _pieces(smooth, self._at, key):
                    mass = share * float(_between(smooth, piece.lo, np.array([piece.hi]))[0])
                    if piece.slope == 0:
                        values.append(piece.intercept)
                        weights.append(mass)
                    elif mass > 0:
                        parts.append((mass, Image(smooth, piece, function)))
        atoms = Atoms(values, weights, rounded=True)
        super().__init__([*parts, (atoms.mass, Discrete(atoms))] if len(atoms) else parts)
        self.notes, self._label = law.notes, f"function of ({law._label})"

    def _at(self, x: Array) -> Array:
        return self._function(size=x)

    @property
    def error(self) -> float:
        """The error of the law mapped, and of any curved piece that its table fails to follow."""
        curved = [(w, p) for w, p in self._parts if isinstance(p, Image) and not p._straight]
        with np.errstate(all="ignore"):
            own = sum(weight * part._density.error for weight, part in curved)
        return self._law.error + (own if own > 1e-11 else 0.0)

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        """Draw n independent values."""
        return self._at(self._law.sample(rng, n))


@dataclass(frozen=True)
class Piece:
    """A range of the loss, the part of it `seen`, and the function's line there if it is one."""

    lo: float
    hi: float
    seen: tuple[float, float]
    ends: tuple[float, float]
    slope: float = math.nan
    intercept: float = math.nan


def _between(law: Law, a: float | Array, b: Array) -> Array:
    """P(a < X <= b), from the tail that does not cancel."""
    above, below = law.sf(a), law.cdf(b)
    return np.maximum(np.where(above < below, above - law.sf(b), below - law.cdf(a)), 0.0)


def _tidy(x: float, within: float) -> float:
    """Prefer the short decimal the user probably wrote to a float found by search."""
    for digits in (0, 3, 6, 9):
        short = float(f"{x:.{digits}e}")
        if abs(short - x) <= within:
            return short
    return x


def _pieces(law: Law, g: Function, key: str) -> list[Piece]:
    outline = law._outline()
    edges = outline.edges(lambda x: np.minimum(law._cdf(x), law._sf(x)), _UNSEEN)
    # The function may be infinite at the very ends, as a logarithm is.
    for end, beside in ((0, 1), (-1, -2)):
        edges[end] += (edges[beside] - edges[end]) * (1e-100 if edges[end] == 0 else 1e-14)
    if edges[0] < 0 < edges[-1]:
        edges = np.union1d(edges, [0.0])
    cuts = _cuts(g, edges, outline.spread, key)
    pieces = []
    for a, b in pairwise([edges[0], *cuts, edges[-1]]):
        lo, hi = law.support[0] if a == edges[0] else a, law.support[1] if b == edges[-1] else b
        inner = edges[(edges > a) & (edges < b)]
        x = np.concatenate([inner, a + (b - a) * np.array([0.013, 0.3, 0.5, 0.7, 0.987])])
        margin = 1e-11 * (a != edges[0]) * abs(a), 1e-11 * (b != edges[-1]) * abs(b)
        seen = (
            a + max(margin[0], 1e-100 * outline.spread),
            b - max(margin[1], 1e-100 * outline.spread),
        )
        x = np.unique(np.clip(x, *seen))
        pieces.append(_classified(lo, hi, seen, x, g))
    return pieces


def _classified(lo: float, hi: float, seen: tuple[float, float], x: Array, g: Function) -> Piece:
    y = g(x)
    # The loss's own size counts in the noise: size - max(size - r, 0) is r only to its rounding.
    noise = 8 * EPS * np.abs(y)
    near = int(np.abs(x).argmin())
    for allowed in (noise, noise + 8 * EPS * np.abs(x)):
        if (np.abs(y - y[near]) <= allowed + allowed[near]).all() and (
            allowed is noise or abs(y[near]) > 1e3 * allowed[near]
        ):
            return Piece(lo, hi, seen, (y[near],) * 2, 0.0, _tidy(y[near], allowed[near]))
    far = int(np.abs(x - x[near]).argmax())
    slope = (y[far] - y[near]) / (x[far] - x[near])
    slope = _tidy(slope, (noise[far] + noise[near]) / abs(x[far] - x[near]))
    noise = noise + 8 * EPS * np.abs(slope * x)
    intercept = y[near] - slope * x[near]
    intercept = 0.0 if abs(intercept) <= noise[near] else _tidy(intercept, noise[near])
    if slope and (np.abs(intercept + slope * x - y) <= 2 * (noise + noise[near])).all():
        ends = []
        for end in (lo, hi):
            value, doubt = intercept + slope * end, 1e-13 * abs(slope * end)
            ends.append(value if math.isinf(end) else _tidy(value * (abs(value) > doubt), doubt))
        return Piece(lo, hi, seen, (ends[0], ends[1]), slope, intercept)
    first, last = g(np.array(seen))
    return Piece(lo, hi, seen, (float(first), float(last)))


def _cuts(g: Function, edges: Array, spread: float, key: str) -> list[float]:
    """Find kinks and jumps as the places where panels shrink without end, and turns as roots."""
    table = fit(g, edges, closed=True, floor=0.0, finest=1e-13 * spread, formula=True)
    left, width = table.edges[:-1], np.diff(table.edges)
    reach = np.maximum(np.abs(left), 1e-3 * spread)
    tiny = width < 1e-7 * reach
    cuts = []
    runs = np.flatnonzero(np.diff(np.concatenate([[False], tiny, [False]]))).reshape(-1, 2)
    for first, last in runs:
        if first > 0 and last < len(width):
            best = first + int(width[first:last].argmin())
            cuts.append(_located(g, left[best] + width[best] / 2, 4 * width[best], reach[best]))
    # A kink that falls on an edge leaves no trace in the panels' widths.
    slopes = 2 * chebyshev.chebder(table.series) / width
    doubt = 1e4 * EPS * np.abs(table.series).sum(axis=0) / width + 1e3 * table.error / width
    doubt += 1e4 * np.spacing(reach) / width * (g(left) % (np.spacing(reach) / 4) == 0)
    rims = chebyshev.chebval(np.array([1.0, -1.0]), slopes)
    before, after = rims[:-1, 0], rims[1:, 1]
    kinked = np.abs(after - before) > 10 * (doubt[1:] + doubt[:-1]) + 1e-6 * np.abs(after)
    cuts += list(left[1:][kinked & ~tiny[1:] & ~tiny[:-1]])
    cuts += _turns(slopes, doubt, table.edges, tiny, np.array(cuts))
    # With very many jumps the fit gives up before any panel is tiny.
    unresolved = ~tiny & (table.error > 1e-3 * np.abs(table.series[1:]).sum(axis=0))
    unresolved &= table.error > 1e-6 * (np.abs(table.series[0]) + np.median(abs(table.series[0])))
    unresolved &= table.error > 100 * EPS * reach  # else it is a difference's rounding
    if len(cuts) > _MOST_PIECES or len(width) > 7000 or unresolved.sum() > 10:
        raise InputError(
            f"{key} has too many kinks, jumps or turns over the range of the loss "
            f"(at most {_MOST_PIECES} are allowed). Simplify it, or cap it with min()."
        )
    ordered = np.unique(cuts)
    apart = np.diff(ordered, prepend=-math.inf) > 1e-9 * np.maximum(np.abs(ordered), 1e-3 * spread)
    return list(ordered[apart])


def _located(g: Function, x: float, doubt: float, reach: float) -> float:
    """Sharpen a kink to where the lines on its two sides meet."""
    h = max(1e-8 * reach, 4 * doubt)
    a, b, c, d = g(x + h * np.array([-2.0, -1.0, 1.0, 2.0]))
    move = h * ((2 * c - d) - (2 * b - a)) / ((b - a) - (d - c))
    if abs(move) <= max(doubt, 1e-11 * reach):
        x += move
    return 0.0 if abs(x) < 1e-9 * reach else _tidy(x, 1e-13 * reach)


def _turns(slopes: Array, doubt: Array, edges: Array, tiny: Array, cuts: Array) -> list[float]:
    t = np.linspace(-1, 1, 17)
    values = chebyshev.chebval(t, slopes)
    panel, point = np.nonzero((np.abs(values) > doubt[:, None]) & ~tiny[:, None])
    x, sign = (
        edges[panel] + np.diff(edges)[panel] * (t[point] + 1) / 2,
        np.sign(values[panel, point]),
    )

    def slope(at: Array) -> Array:
        i = edges[1:-1].searchsorted(at)
        u = 2 * (at - edges[i]) / np.diff(edges)[i] - 1
        return chebyshev.chebval(u, slopes[:, i], tensor=False)

    turns = []
    for i in np.flatnonzero(sign[1:] != sign[:-1])[: _MOST_PIECES + 1]:
        pad = 1e-9 * abs(x[i])
        if not ((cuts >= x[i] - pad) & (cuts <= x[i + 1] + pad)).any():
            rising = sign[i + 1]
            bounds = x[i], max(x[i], x[i + 1])
            turn = least(lambda at, s=rising: s * slope(at), np.zeros(1), bounds)[0]  # type: ignore[misc]
            turns.append(0.0 if abs(turn) < 1e-10 * np.ptp(bounds) else float(turn))
    return turns


class Image(Law):
    """The law of a strictly monotone function of X, given that X lies in one piece."""

    def __init__(self, law: Law, piece: Piece, function: Coefficient) -> None:
        self._law, self._piece, self._function = law, piece, function
        self._mass = float(_between(law, piece.lo, np.array([piece.hi]))[0])
        self._rising, self._straight = piece.ends[1] > piece.ends[0], not math.isnan(piece.slope)
        ends, tails = list(piece.ends), [Tail(), Tail()]
        for i, (end, tail) in enumerate(((piece.lo, law._left), (piece.hi, law._right))):
            if math.isinf(end) and self._straight:
                tails[i] = Tail(tail.index, tail.rate / abs(piece.slope))
            elif not self._straight:
                ends[i], tails[i] = self._curved_end(i, end, tail)
        order = slice(None, None, 1 if self._rising else -1)
        self.support = float(ends[order][0]), float(ends[order][1])
        self._left, self._right = tails[order]
        inner = law.breaks[(law.breaks > piece.seen[0]) & (law.breaks < piece.seen[1])]
        self.breaks = np.unique([*function(size=inner), *filter(math.isfinite, ends)])

    def _curved_end(self, side: int, end: float, tail: Tail) -> tuple[float, Tail]:
        """Tell whether the function runs off to infinity at one end, and if so how fast."""
        from .tails import tail_of

        value, seen = self._piece.ends[side], self._piece.seen[side]
        if math.isfinite(end):
            exact = float(self._function.evaluate({"size": np.array([end])}).ravel()[0])
            inward = self._function(size=np.array([end + 3 * (seen - end)]))[0]
            if math.isfinite(exact) and abs(exact - value) <= 1e6 * abs(inward - value):
                return exact, Tail()
            if end not in self._law.support:
                return value, Tail()
            x = end + (seen - end) * np.geomspace(1e4 if end else 1e40, 1, 5)
        else:
            limit = float(self._function.evaluate({"size": np.array([end])}).ravel()[0])
            if math.isfinite(limit):
                return limit, Tail()
            centre = self._law.quantile(0.5)
            x = centre + (seen - centre) * 2.0 ** np.arange(-4, 1)
            x = np.clip(x, *self._piece.seen)
        y = self._function(size=x)
        steps = np.abs(np.diff(y))
        if steps[-1] <= 0.9 * steps[-2] or steps[-1] <= 8 * EPS * abs(y[-1]):
            rest = steps[-1] ** 2 / (steps[-2] - steps[-1]) if steps[-2] > steps[-1] else 0.0
            return value + math.copysign(rest, y[-1] - y[0]), Tail()
        chance = self._law.sf(x) if side else self._law.cdf(x)
        return math.copysign(math.inf, y[-1] - y[0]), tail_of(np.abs(y), np.log(chance), 0.0)

    def _back(self, y: Array) -> Array:
        piece = self._piece
        if self._straight:
            x = (y - piece.intercept) / piece.slope
        else:
            sign = 1.0 if self._rising else -1.0
            x = least(lambda at: sign * self._function(size=at), sign * y, piece.seen)
        first, last = (piece.lo, piece.hi) if self._rising else (piece.hi, piece.lo)
        x = np.where(y <= self.support[0], first, np.where(y >= self.support[1], last, x))
        return np.clip(x, piece.lo, piece.hi)

    def _side(self, y: Array, lower: bool) -> Array:
        x, piece = self._back(y), self._piece
        if lower == self._rising:
            return _between(self._law, piece.lo, x) / self._mass
        return _between(self._law, x, np.full(x.size, piece.hi)) / self._mass

    def _cdf(self, x: Array) -> Array:
        return self._side(x, True) if self._straight else super()._cdf(x)

    def _sf(self, x: Array) -> Array:
        return self._side(x, False) if self._straight else super()._sf(x)

    def _pdf(self, x: Array) -> Array:
        if not self._straight:
            return super()._pdf(x)
        values = self._law._pdf(self._back(x)) / (abs(self._piece.slope) * self._mass)
        return np.where((x >= self.support[0]) & (x < self.support[1]), values, 0.0)

    def _log_pdf(self, x: Array) -> Array:
        if not self._straight:
            return super()._log_pdf(x)
        logs = self._law._log_pdf(self._back(x)) - math.log(abs(self._piece.slope) * self._mass)
        return np.where((x >= self.support[0]) & (x < self.support[1]), logs, -math.inf)

    def _outline(self) -> Outline:
        law, piece = self._law, self._piece
        shares = self._mass * np.array([0.25, 0.5, 0.75])
        if law.cdf(piece.lo) < 0.5:
            x = law.quantile(law.cdf(piece.lo) + shares)
        else:
            x = law.isf(law.sf(piece.hi) + shares)
        low, centre, high = np.sort(self._function(size=np.clip(x, *piece.seen)))
        spread = max(min(high - centre, centre - low), 1e-3 * (high - low), 1e-14 * abs(centre))
        centre = float(np.clip(centre, *self.support))
        return Outline(*self.support, centre, spread or 1e-300, self.breaks, self._indices)

    @cached
    def _density(self) -> Density:
        return Density.from_tails(
            lambda y: self._side(y, True),
            lambda y: self._side(y, False),
            self._outline(),
            floor=1e-200 if self._straight else 1e-80,
            grain=4
            * EPS
            * min(self._law.sf(self._piece.lo), self._law.cdf(self._piece.hi))
            / self._mass,
        )
