"""The law of a function of a loss, such as the part kept under a treaty.

Atoms map to atoms. The range of the density is cut into `pieces`: where the function is constant it
makes an atom, and elsewhere an `Image`. An endless list of atoms, or of pieces, stops where little
probability is left. What the function makes of that rest is in the support, the tail and the error.
"""

from __future__ import annotations

import math

import numpy as np

from hjb._caching import cached
from hjb._errors import InputError
from hjb._expressions import Coefficient, Node, derivative, rounding
from hjb._numerics.roots import FARTHEST

from .affine import Affine
from .atoms import Atoms, as_decimals
from .density import require_known
from .discrete import Discrete
from .geometric import with_fitted_rate
from .image import Curve, Line, between
from .law import Law, Tail
from .map_error import MapError
from .mix import Mix, continuous_part
from .pieces import MOST_CUTS, Piece, inner_point, limits, pieces
from .remote import LEAST_DENSITY, remote_moment
from .table import EPS, Array
from .tails import tail_of

_MOST_IMAGES = 200  # each has a table of its own
_UNSEEN = 1e-100  # where less probability than this remains, the function need not be a number
_RESTS = (0.0, _UNSEEN, 1e-45)  # the probabilities that may be left out, to save pieces


def law_map(law: Law, function: Coefficient, key: str, kinks: Array | None = None) -> Law:
    """Return the law of function(size=X); messages call it `key`. Its `kinks` may be known."""
    if type(law) is Discrete and law.support == tuple(law.atoms[0][[0, -1]]):
        values, weights = law.atoms
        values = mapped_decimals(function.tree, values, function(size=values))
        mapped = Discrete(Atoms(values, weights, True), law.notes, law.error)
        mapped.observations, mapped.origin = law.observations, law
        return mapped
    return Mapped(law, function, key, kinks)


class Mapped(Mix):
    """The law of function(size=X)."""

    def __init__(
        self, law: Law, function: Coefficient, key: str, kinks: Array | None = None
    ) -> None:
        self._law, self._function, self._kinks = law, function, kinks
        #: For each end that is cut off, the last values and their probabilities, going outward.
        self._cut_off: list[tuple[Array, Array]] = []
        self._beyond: list[tuple[float, Tail]] = []
        self._cuts = np.empty(0)
        with np.errstate(all="ignore"):
            values, weights = self._map_atoms()
            parts: list[tuple[float, Law]] = []
            if law._continuous:
                share, smooth = continuous_part(law)
                levels, chances, images = self._map_density(smooth, key)
                values, weights = np.append(values, levels), np.append(weights, share * chances)
                parts = [(share * mass, image) for mass, image in images]
        atoms = Atoms(values, weights, rounded=True)
        right = Tail()
        if not law._continuous and any(end == math.inf for end, _ in self._beyond):
            right = with_fitted_rate(right, atoms)
            if right != Tail():
                self._beyond = [(end, right if end > 0 else tail) for end, tail in self._beyond]
        if len(atoms):
            parts.append((atoms.mass, Discrete(atoms, tails=(Tail(), right))))
        super().__init__(parts)
        for end, tail in self._beyond:
            self.support = min(self.support[0], end), max(self.support[1], end)
            self._left = Tail.heaviest([self._left, tail]) if end < 0 else self._left
            self._right = Tail.heaviest([self._right, tail]) if end > 0 else self._right
        self.notes, self._label = law.notes, f"function of ({law._label})"

    def _map_atoms(self) -> tuple[Array, Array]:
        law, (x, weights) = self._law, self._law.atoms
        if not x.size:
            return x, weights
        values = np.broadcast_to(self._function.evaluate({"size": x}), x.shape)
        kept = np.isfinite(values) | (weights > np.where(np.isnan(values), _UNSEEN, EPS))
        self._function(size=x[kept])
        x, weights = x[kept], weights[kept]
        values = mapped_decimals(self._function.tree, x, values[kept])
        for k in () if law._continuous else (0, 1):
            if x[-k] != law.support[k]:
                outward = slice(None, None, 2 * k - 1)
                self._cut(k, x[outward], values[outward], weights[outward])
        return values, weights

    def _map_density(self, law: Law, key: str) -> tuple[Array, Array, list[tuple[float, Law]]]:
        """Return the values and probabilities of the flat pieces, and the others' images."""
        outline = law._outline()
        seen = law.support
        if self._function.tree.opaque:
            edges = outline.edges(lambda x: np.minimum(law._cdf(x), law._sf(x)), _UNSEEN)
            seen = float(edges[0]), float(edges[-1])
        for rest in _RESTS:
            lo, hi = (float(law.quantile(rest)), float(law.isf(rest))) if rest else law.support
            lo, hi = (
                end if math.isfinite(end) else cut
                for end, cut in zip(law.support, (lo, hi), strict=True)
            )
            found = pieces(
                self._function.tree, lo, hi, outline.centre, outline.spread, seen, self._kinks
            )
            if found is not None and sum(piece.slope != 0 for piece in found) <= _MOST_IMAGES:
                break
        else:
            raise InputError(
                f"{key} has too many kinks, jumps or turns over the range of the loss (at most "
                f"{MOST_CUTS} flat pieces and {_MOST_IMAGES} others are allowed). Simplify it, or "
                "cap it with min()."
            )
        edges = np.array([piece.lo for piece in found] + [hi])
        if law.tail_index <= 1 and (lost := (edges > FARTHEST) & (edges < hi)).any():
            # The mean lies just below such a break, and a table needs the density there.
            for edge in edges[lost & (law.pdf(edges) < LEAST_DENSITY)][:1]:
                raise InputError(
                    f"{key} has a break at {edge:g}, where the density of the loss is too small "
                    "for floating point. Put it at a smaller amount."
                )
        self._cuts, masses = edges, between(law, edges[:-1], edges[1:])
        self._require_numbers(law, found, masses)
        flat = np.array([piece.slope == 0 for piece in found])
        levels = np.array([piece.intercept for piece in found])[flat]
        inside = np.array([inner_point(p.lo, p.hi, outline.spread) for p in found])[flat]
        levels = mapped_decimals(self._function.tree, inside, levels)
        snapped = np.append(levels, 0.0)
        images = [
            (mass, _image(law, piece, snapped))
            for piece, mass in zip(found, masses, strict=True)
            if piece.slope != 0 and mass > 1e-300
        ]
        # A piece whose probability underflows still says how far the law goes.
        last = np.flatnonzero(masses > 1e-300)[-1]
        tops = [max(limits(piece, snapped)) for piece in found[last + 1 :]]
        self._beyond += [(top, Tail()) for top in tops if top > max(limits(found[last], snapped))]
        for k, outward in enumerate((slice(None, None, -1), slice(None))):
            if edges[-k] != law.support[k]:
                x = ((edges[1:] + edges[:-1]) / 2)[outward]
                self._cut(k, x, self._function(size=x), masses[outward])
        known = np.isfinite(levels)
        return levels[known], masses[flat][known], images

    def _require_numbers(self, law: Law, found: list[Piece], masses: Array) -> None:
        """Raise `InputError` if the function is no number somewhere that the loss can be."""
        lo, hi = np.array([(piece.lo, piece.hi) for piece in found])[masses > _UNSEEN].T
        below, above = law.cdf(lo), law.sf(hi)
        shares = np.array([[0.02], [0.437], [0.97]]) * masses[masses > _UNSEEN]
        x = np.where(
            below < 0.5,
            law.quantile(np.minimum(below + shares, 1)),
            law.isf(np.minimum(above + shares, 1)),
        )
        self._function(size=x[(x > lo) & (x < hi)])

    def _cut(self, k: int, x: Array, values: Array, weights: Array) -> None:
        """Take note of what lies beyond the last of `x`, which lead to the lower or upper end."""
        self._cut_off.append((values, weights))
        lo, hi = ends = (
            (self._law.support[0], float(x[-1])) if k == 0 else (float(x[-1]), self._law.support[1])
        )
        tree, spread = self._function.tree, abs(x[-1] - x[0]) or 1.0
        found = None if tree.opaque else pieces(tree, lo, hi, x[-1], spread, ends)
        if found is not None:
            reached = np.array([limits(piece, np.zeros(1)) for piece in found]).ravel()
        elif math.isfinite(hi - lo):
            reached = np.ravel(tree.evaluate({"size": np.linspace(lo, hi, MOST_CUTS)}))
        else:
            further = x[-1] + (2 * k - 1) * spread * np.array([0.437, 1.09])
            reached = np.broadcast_to(tree.evaluate({"size": further}), 2)
            growing = (np.diff(np.abs([values[len(x) // 2], values[-1], *reached])) > 0).all()
            reached = reached * (math.inf if growing else 1.0)
        picks = (len(x) * 2.0 ** np.arange(-4, 1)).astype(int).clip(1) - 1
        chances = np.cumsum(weights[::-1])[::-1][picks * 7 // 8]
        tail = tail_of(np.abs(values[picks * 7 // 8]), np.log(chances), 0.0)
        # A formula that turns negative far beyond the list is no reason to call the law so.
        falls = bool(values[-1] == values.min() < values[0])
        least, most = float(np.nanmin(reached)), float(np.nanmax(reached))
        for end in [most] * bool(most > values.max()) + [least] * bool(
            falls and least < values.min()
        ):
            self._beyond.append((end, tail if math.isinf(end) else Tail()))

    def _unlisted(self, order: float) -> float:
        """Estimate what the ends that were cut off add to a moment."""
        rest = 0.0
        for values, weights in self._cut_off:
            terms = np.exp(order * np.log(np.abs(values)) + np.log(weights))
            count = len(terms) // 10 + 1
            before, last = terms[-2 * count : -count].sum(), terms[-count:].sum()
            if last > EPS**2 * terms.sum():
                rest += last**2 / (before - last) if before > last else math.inf
        return 2 * rest

    @property
    def error(self) -> float:
        """The error of the law mapped, and of any curved piece that its table fails to follow."""
        return self._law.error + sum(w * p.error for w, p in self._parts if isinstance(p, Curve))

    def _find_floor(self) -> float:
        floor = Law._find_floor(self) if self._cut_off else super()._find_floor()
        return max(floor, self._law._tail_floor) if self._carried and self._carried.cut else floor

    def _far_error(self, x: Array) -> Array:
        error = super()._far_error(x)
        if min(self._indices) > 1:
            error += self._unlisted(1) + (self._carried.lost_above(x) if self._carried else 0.0)
            endless = (isinstance(p, Curve) and np.isinf(p.support[1]) for _, p in self._parts)
            if self._carried and any(endless):
                # A curve's table integrates the density, so a step in a computed tail is lost.
                error += self._carried.of_moment(1)
        return error

    def _error_within(self, low: Array, high: Array) -> Array:
        own = self._average(lambda law: law._error_within(low, high) if law.error else 0.0)
        return own + (self._carried.within(low, high) if self._carried else np.zeros(low.size))

    @cached
    def _carried(self) -> MapError | None:
        if not (self._law.error or self._law._tail_floor):
            return None
        with np.errstate(all="ignore"):
            return MapError(self._law, self._function.tree, self._cuts)

    def _moment(self, order: float) -> float:
        if (remote := remote_moment(self._law, self._function, self._cuts, order)) is not None:
            value = remote
        else:
            value = super()._moment(order)
        if self._cut_off:
            listed = float(np.abs(self.atoms[0]) ** order @ self.atoms[1])
            require_known(order, listed + abs(value), self._unlisted(order))
        # A straight or bounded map makes errors no greater, so those are left to the solvers.
        curves = [(w, part) for w, part in self._parts if isinstance(part, Curve)]
        sizes = [w * part._bulk[1] ** order for w, part in curves if np.isinf(part.support).any()]
        if sizes and self._carried:
            require_known(order, abs(value) + sum(sizes), self._carried.of_moment(order))
        return value

    def _excess(self, x: Array, order: int) -> Array:
        if self._cut_off and order:
            self._moment(order)
        return super()._excess(x, order)

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        """Draw n independent values."""
        return self._function(size=self._law.sample(rng, n))


def mapped_decimals(tree: Node, x: Array, values: Array) -> Array:
    """Return the map's `values` at x `as_decimals`, allowing for what cancels, as in size - 100."""
    if tree.opaque or not x.size:
        return as_decimals(values)
    with np.errstate(all="ignore"):
        own, slope = (t.evaluate({"size": x}) for t in (rounding(tree), derivative(tree, "size")))
        return as_decimals(values, own + 2 * EPS * np.abs(x * slope))


def _image(law: Law, piece: Piece, levels: Array) -> Law:
    """Return the law of the function on a piece where it is not constant."""
    if piece.slope > 0 and (piece.lo, piece.hi) == law.support:
        return Affine(law, piece.intercept, piece.slope, law._label)
    low, high = sorted(limits(piece, levels))
    if high - low <= 16 * EPS * abs(low) < math.inf:  # a sliver between two cuts that nearly meet
        return Discrete(Atoms([low], [1.0]))
    return (Curve if math.isnan(piece.slope) else Line)(law, piece, levels)
