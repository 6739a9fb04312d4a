"""Mixtures, and the plain pieces that derived laws are mixed from."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hjb._caching import cached

from .affine import Affine
from .atoms import Atoms, decimal_sum
from .density import Density, Outline
from .discrete import Discrete
from .law import Law, Tail
from .table import Array, Function

_BLOCK = 50_000  # numbers that stay in cache


def joined_notes(laws: Iterable[Law]) -> tuple[str, ...]:
    """Collect the laws' notes, each once."""
    return tuple(dict.fromkeys(note for law in laws for note in law.notes))


def law_mix(laws: Sequence[Law], weights: ArrayLike) -> Law:
    """Return the law that is each of `laws` with a probability in proportion to its weight."""
    pairs = [(w, law) for w, law in zip(np.asarray(weights, float), laws, strict=True) if w > 0]
    if len(pairs) == 1:
        return pairs[0][1]
    mix = Mix(pairs)
    if all(type(law) is Discrete for _, law in pairs):
        return Discrete(mix._atoms, mix.notes, mix.error)
    return mix


class Mix(Law):
    """A weighted average of laws."""

    def __init__(self, pairs: Sequence[tuple[float, Law]]) -> None:
        total = math.fsum(w for w, _ in pairs)
        self._parts = [(float(w) / total, law) for w, law in pairs if w > 0]
        laws = [law for _, law in self._parts]
        self.support = min(law.support[0] for law in laws), max(law.support[1] for law in laws)
        self.breaks = np.unique(np.concatenate([law.breaks for law in laws]))
        self.notes = joined_notes(laws)
        self._left = Tail.heaviest([law._left for law in laws])
        self._right = Tail.heaviest([law._right for law in laws])
        self._continuous = any(law._continuous for law in laws)
        self._atoms = Atoms(
            np.concatenate([law.atoms[0] for law in laws]),
            np.concatenate([w * law.atoms[1] for w, law in self._parts]),
        )
        self._label = f"mix of {len(laws)} laws"

    def _without_atoms(self) -> tuple[float, Law]:
        """Return `continuous_part`. The parts keep their own formulas and errors."""
        parts = [(w, *continuous_part(law)) for w, law in self._parts if law._continuous]
        pairs = [(w * share, law) for w, share, law in parts]
        smooth = pairs[0][1] if len(pairs) == 1 else Mix(pairs)
        return math.fsum(weight for weight, _ in pairs), smooth

    def _average(self, f: Callable[[Law], Any]) -> Any:
        return sum(w * f(law) for w, law in self._parts)

    @property
    def error(self) -> float:
        """The average of the parts' errors."""
        return self._average(lambda law: law.error)

    @property
    def _inherited(self) -> float:
        return max(self.error - self._average(lambda law: law.error), 0.0)

    def _error_above(self, x: Array) -> Array:
        return self._average(lambda law: law._error_above(x)) + self._inherited

    def _error_within(self, low: Array, high: Array) -> Array:
        own = self._average(lambda law: law._error_within(low, high) if law.error else 0.0)
        return own + self._inherited * self._exposure(low, high)

    def _find_floor(self) -> float:
        return self._average(lambda law: law._tail_floor)

    def _far_error(self, x: Array) -> Array:
        return self._average(lambda law: law._far_error(x))

    @property
    def phase_type(self) -> tuple[Array, Array] | None:
        """The parts' phases side by side, if they all have some."""
        forms = [form for _, law in self._parts if (form := law.phase_type) is not None]
        if len(forms) < len(self._parts):
            return None
        from scipy.linalg import block_diag

        initial = [w * form[0] for (w, _), form in zip(self._parts, forms, strict=True)]
        return np.concatenate(initial), block_diag(*(form[1] for form in forms))

    @cached
    def _density(self) -> Density:
        return Density.mixed([(w, law._density) for w, law in self._parts if law._continuous])

    def _log_pdf(self, x: Array) -> Array:
        logs = [math.log(w) + law._log_pdf(x) for w, law in self._parts if law._continuous]
        return np.logaddexp.reduce([np.full(x.size, -math.inf), *logs])

    def _pdf(self, x: Array) -> Array:
        return self._average(lambda law: law._pdf(x))

    def _cdf(self, x: Array) -> Array:
        return np.where(x >= self.support[1], 1.0, self._average(lambda law: law._cdf(x)))

    def _sf(self, x: Array) -> Array:
        return np.where(x < self.support[0], 1.0, self._average(lambda law: law._sf(x)))

    def _limited(self, x: Array, order: float) -> Array:
        return self._average(lambda law: law.limited_mean(x, order))

    def _excess(self, x: Array, order: int) -> Array:
        return self._average(lambda law: law.stop_loss(x, order))

    def _moment(self, order: float) -> float:
        return self._average(lambda law: law.moment(order))

    def _mgf(self, s: Array) -> Array:
        return self._average(lambda law: law.mgf(s))

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        """Draw n independent values."""
        chosen = rng.choice(len(self._parts), n, p=[w for w, _ in self._parts])
        values = np.empty(n)
        for i, (_, law) in enumerate(self._parts):
            values[chosen == i] = law.sample(rng, int(np.count_nonzero(chosen == i)))
        return values


class Tabulated(Law):
    """A density table, scaled to mass 1. It may have been cut off where `floor` is left."""

    def __init__(
        self,
        density: Density,
        support: tuple[float, float] | None = None,
        breaks: Array | None = None,
        tails: tuple[Tail, Tail] = (Tail(), Tail()),
        floor: float = 0.0,
    ) -> None:
        self._density, self._floor = density.scaled(1 / density.mass), floor / density.mass
        self.support = support or (float(density.edges[0]), float(density.edges[-1]))
        self._left, self._right = tails
        if breaks is not None:
            self.breaks = breaks

    @property
    def error(self) -> float:
        """The table's error, unless that is mere rounding."""
        return self._density.error if self._density.error > 1e-13 else 0.0

    def _find_floor(self) -> float:
        return self._floor or super()._find_floor()

    def _require_known(self, order: float) -> None:
        """A table is a part of some law, which answers for the moments."""

    @cached
    def _errors_from_edges(self) -> tuple[Array, Array]:
        """From each edge on, the largest error and the integral of the error."""
        local, widths = np.asarray(self._density.local_error), np.diff(self._density.edges)
        integral = np.append(np.cumsum((local * widths)[::-1])[::-1], 0.0)
        return np.maximum.accumulate(local[::-1])[::-1], integral

    def _error_above(self, x: Array) -> Array:
        if self._density.local_error is None:
            return super()._error_above(x)
        return self._errors_from_edges[0][self._density.edges[1:-1].searchsorted(x)]

    def _error_within(self, low: Array, high: Array) -> Array:
        if self._density.local_error is None:
            return super()._error_within(low, high)
        start, end = np.interp([low, high], self._density.edges, self._errors_from_edges[1])
        return start - end


def moved(law: Law, shift: float) -> Law:
    """Return a listed law, which may have a continued tail, plus a constant."""
    if isinstance(law, Mix):
        return Mix([(weight, moved(part, shift)) for weight, part in law._parts])
    if law._continuous:
        return Affine(law, shift, 1.0, law._label)
    atoms = Atoms(decimal_sum(law.atoms[0], shift), law.atoms[1])
    lo, hi = decimal_sum(law.support, shift).tolist()
    return Discrete(atoms, law.notes, law.error, (lo, hi), (law._left, law._right))


def continuous_part(law: Law) -> tuple[float, Law]:
    """Return the probability of missing every atom, and the law given that."""
    if not len(law._atoms):
        return 1.0, law
    assert isinstance(law, Mix)
    return law._without_atoms()


class Shifted(Law):
    """A law without atoms, moved by one of `shifts` at random."""

    def __init__(self, law: Law, shifts: Atoms) -> None:
        self._law, self._shifts, self._chances = law, shifts.values, shifts.weights / shifts.mass
        self.support = law.support[0] + shifts.values[0], law.support[1] + shifts.values[-1]
        self.breaks = np.unique(np.add.outer(shifts.values, law.breaks))
        self._left, self._right = law._left, law._right

    def _average(self, f: Callable[[Array], Array], x: Array) -> Array:
        """Average `f` of x less the shift, which it is given with a column for each shift."""
        rows = max(_BLOCK // len(self._shifts), 1)
        moved = (x[i : i + rows, None] - self._shifts for i in range(0, max(x.size, 1), rows))
        return np.concatenate([f(y) @ self._chances for y in moved])

    def _of_law(self, f: Function, x: Array) -> Array:
        return self._average(lambda y: f(y.ravel()).reshape(y.shape), x)

    def _outline(self) -> Outline:
        base = self._law._outline()
        middle = self._shifts[np.searchsorted(np.cumsum(self._chances), 0.5)]
        # Where the law has no break, nothing else would show where its copies lie.
        marks = self.breaks if self.breaks.size else base.centre + self._shifts
        left, right = (
            far and far.shifted(1.0, np.abs(self._shifts).max()) for far in self._law._density.far
        )
        centre = base.centre + middle
        return Outline(*self.support, centre, base.spread, marks, base.indices, (left, right))

    @property
    def error(self) -> float:
        """That of the law that is moved."""
        return self._law.error

    def _error_above(self, x: Array) -> Array:
        return self._law._error_above(x - self._shifts[-1])

    def _error_within(self, low: Array, high: Array) -> Array:
        starts, ends = ((x[:, None] - self._shifts).ravel() for x in (low, high))
        errors = self._law._error_within(starts, ends)
        return errors.reshape(low.size, len(self._shifts)) @ self._chances

    def _find_floor(self) -> float:
        return self._law._tail_floor

    def _far_error(self, x: Array) -> Array:
        return self._law._far_error(x - self._shifts[-1])

    def _pdf(self, x: Array) -> Array:
        return self._of_law(self._law._pdf, x)

    def _cdf(self, x: Array) -> Array:
        return self._of_law(self._law._cdf, x)

    def _sf(self, x: Array) -> Array:
        return self._of_law(self._law._sf, x)

    def _excess(self, x: Array, order: int) -> Array:
        return self._average(lambda y: self._law.stop_loss(y, order), x)

    def _limited(self, x: Array, order: float) -> Array:
        if order % 1 or self._shifts[0] < 0:
            return super()._limited(x, order)
        k, law = int(order), self._law

        def binomial(y: Array) -> Array:
            terms = (
                math.comb(k, j) * self._shifts ** (k - j) * law.limited_mean(y, j)
                for j in range(1, k + 1)
            )
            return sum(terms, np.zeros(y.shape) + self._shifts**k)

        return self._average(binomial, x)
