"""Compound laws: the total of a random number of independent losses."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy

from .atoms import Atoms
from .density import Density, Outline
from .discrete import Discrete
from .families import Gamma
from .lattice import Measure, aligned, common_unit, convolved
from .law import Law, Tail
from .mix import Tabulated, continuous_part, joined_notes
from .sums import Parts, Total, split_heaviest, with_far_tail
from .table import Array

_NEGLIGIBLE = 1e-40  # a premium's distortion may take the square root of a probability, or more
_DEPTH = -math.log(_NEGLIGIBLE)
_MOST_PAIRS = 3_000_000
_LONGEST_LATTICE = 2**22


class Compound(Total):
    """The sum of `count` draws from the non-negative `size`.

    The atoms and the term for one loss are exact. Gamma sizes give a series of gamma laws, and
    other sizes go through lattices.
    """

    def __init__(self, size: Law, count: Discrete) -> None:
        self._size, self._count = size, count
        with np.errstate(all="ignore"):
            right = Tail(min(size._right.index, count._right.index), self._rate())
            if isinstance(size, Gamma) and size.loc == 0 and len(count._atoms) < 12_000:
                super().__init__(self._gamma_series(size, right))
            else:
                super().__init__(self._general())
        self.support = size.support[0] * count.support[0], size.support[1] * count.support[1]
        self._right, self.notes = right, joined_notes([size, count])
        self._label = f"total of ({count._label}) losses of ({size._label})"
        if self._continuous:
            jumps = np.add.outer(split_heaviest(self._atoms, 50)[0].values, size.breaks[:20])
            self.breaks = np.union1d(self.breaks, jumps)

    @property
    def error(self) -> float:
        """The lattices' error, and that of the size and the count."""
        inherited = self._size.error * min(self._count.mean(), self._count.isf(1e-9))
        return super().error + inherited + self._count.error

    @property
    def _moment_error(self) -> float:
        return self._size._moment_error * self._count.mean() + self._count.error

    def _rate(self) -> float:
        size, limit = self._size, self._count.mgf_limit
        if math.isinf(limit) or size.mgf_limit == 0:
            return size.mgf_limit
        if limit == 0:
            return 0.0
        from scipy.optimize import brentq

        top = min(size.mgf_limit, limit / size.mean() * 1.001)  # by Jensen's inequality
        return brentq(
            lambda s: min(math.log(size.mgf(s)), 2 * limit) - limit, 0, top, xtol=1e-16 * top
        )

    def _chance(self, n: int) -> float:
        counts, chances = self._count.atoms
        return float(chances[counts == n].sum())

    def _gamma_series(self, size: Gamma, right: Tail) -> Parts:
        counts, chances = self._count.atoms
        some = (counts > 0) & (chances > 1e-45)
        mass = float(chances[some].sum())
        shapes, weights = counts[some, None] * size.shape, chances[some] / mass
        mean = float(weights @ shapes[:, 0])
        spread = math.sqrt(mean + weights @ (shapes[:, 0] - mean) ** 2)
        density = Density.from_tails(
            lambda x: weights @ scipy.special.gammainc(shapes, x / size.scale),
            lambda x: weights @ scipy.special.gammaincc(shapes, x / size.scale),
            Outline(0.0, math.inf, mean * size.scale, spread * size.scale, np.zeros(1)),
            floor=1e-40,
        )
        rest = Tabulated(density, (0.0, math.inf), np.zeros(1), (Tail(), right))
        return [(self._chance(0), Discrete(Atoms([0], [1]))), (mass, rest)]

    def _general(self) -> Parts:
        size, count, once = self._size, self._count, self._chance(1)
        # Totals of the `listed` atoms are kept as atoms; totals with any other become a density.
        for most in (len(size._atoms), 3, 1):
            listed, others = split_heaviest(size._atoms, most)
            totals = _totals(listed, count)
            if totals is not None:
                break
        assert totals is not None
        parts: Parts = [
            (weight * atoms.mass, Discrete(atoms))
            for weight, atoms in ((1.0, totals), (once, others))
            if len(atoms)
        ]
        if size._continuous:
            share, smooth = continuous_part(size)
            parts.append((once * share, smooth))
        spread = Measure(others, size._density if size._continuous else None)
        mass = 1 - float(count.pgf(np.array([listed.mass]))[0]) - once * spread.mass
        if spread.mass > 0 and mass > 1e-15:
            parts += self._several(spread, Measure(listed), mass)
        return parts

    def _several(self, spread: Measure, listed: Measure, mass: float) -> Parts:
        """Tabulate totals of two or more losses, of which at least one is from `spread`."""
        size, count, once = self._size, self._count, self._chance(1)
        counts, chances = count.atoms
        mean = float(counts @ chances)
        small = 1e-5 / mean

        def combine(cells: Any, nodes: Sequence[Any]) -> Any:
            # (P(a + c) - P(a)) / c is what one loss from `spread` is added to.
            c, a = nodes
            step = np.where(np.abs(c) < small, small, c)
            start = a + (c - step) / 2
            return cells * ((count.pgf(start + step) - count.pgf(start)) / step - once)

        large = max(float(size.isf(min(0.01 / mean, 0.01 * spread.mass))), 1e-300)
        many = float(count.isf(1e-7))
        length = many * size.limited_mean(large) + 6 * math.sqrt(many * size.limited_mean(large, 2))
        length = aligned(length + 2 * large, np.append(listed.atoms.values, size.breaks))
        # Far out, a heavy-tailed total is one large loss and the usual amount of the others.
        weight, others = mean - once, float((counts * (counts - 1)) @ chances)
        density = convolved([spread, listed], combine, length, lambda x: weight * size.sf(x), mean)
        shift = others / weight * float(size.limited_mean(density.edges[-1]))
        if size.sf(density.edges[-1] - shift) * weight > 1e-8:
            shift = 0.0
        return with_far_tail(density, mass, size, shift, weight)

    def _moment(self, order: float) -> float:
        if order % 1:
            return super()._moment(order)
        # The coefficient of t**k / k! in the sum over j of E[C(N, j)] (mgf(t) - 1)**j.
        k = int(order)
        series = [0.0] + [self._size.moment(j) / math.factorial(j) for j in range(1, k + 1)]
        counts, chances = self._count.atoms
        power, total = np.ones(1), 0.0
        for j in range(1, k + 1):
            power = np.convolve(power, series)[: k + 1]
            total += (scipy.special.binom(counts, j) @ chances) * power[k]
        return total * math.factorial(k)

    def _mgf(self, s: Array) -> Array:
        return self._count.mgf(np.log(self._size.mgf(s)))

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        """Draw n independent totals, loss by loss."""
        counts, totals = self._count.sample(rng, n).astype(int), np.zeros(n)
        batch = max(1, int(2e6 / max(counts.mean(), 1))) if n else 1
        for start in range(0, n, batch):
            some = counts[start : start + batch]
            losses = self._size.sample(rng, int(some.sum()))
            owner = np.repeat(np.arange(some.size), some)
            totals[start : start + batch] = np.bincount(owner, losses, some.size)
        return totals


def _totals(atoms: Atoms, count: Discrete) -> Atoms | None:
    """Return the part of the compound law made of `atoms` alone, or None if it is too big."""
    counts, chances = count.atoms
    chances = chances * atoms.mass**counts
    counts, chances = counts[chances > _NEGLIGIBLE], chances[chances > _NEGLIGIBLE]
    if len(atoms) <= 1 or not counts.size:
        return Atoms(counts * atoms.values.sum(), chances)
    one = Atoms(atoms.values, atoms.weights / atoms.mass)
    unit = common_unit(atoms.values, _LONGEST_LATTICE)
    if unit is None:  # with no other way, a shorter tail is better than none
        listed = _by_listing(one, counts, chances, _MOST_PAIRS, _NEGLIGIBLE)
        return listed or _by_listing(one, counts, chances, _MOST_PAIRS, 1e-20)
    listed = _by_listing(one, counts, chances, _MOST_PAIRS // 10, _NEGLIGIBLE)
    return listed or _by_transform(atoms, count, unit)


def _by_listing(
    one: Atoms, counts: Array, chances: Array, budget: int, least: float
) -> Atoms | None:
    values, weights, power, n = [], [], Atoms([0], [1]), 0
    for wanted, chance in zip(counts[chances > least], chances[chances > least], strict=True):
        while n < wanted:
            budget -= len(power) * len(one) + 200
            if budget < 0:
                return None
            power, n = power.plus(one), n + 1
            power = Atoms(power.values, power.weights * (power.weights > least))
        values.append(power.values)
        weights.append(chance * power.weights * (chance * power.weights > least))
    return Atoms(np.concatenate(values), np.concatenate(weights), rounded=True)


def _by_transform(atoms: Atoms, count: Discrete, unit: float) -> Atoms | None:
    """The FFT's noise is absolute, so the tail is read from exponentially tilted copies."""
    steps = np.rint(atoms.values / unit).astype(int)
    tilts = 2.0 ** np.arange(-20, 5, 0.125) / steps[-1]
    growth = np.log(count.mgf(np.log([atoms.weights @ np.exp(s * steps) for s in tilts])) + 1e-300)

    def reach(depth: float) -> float:  # Chernoff's bound on where exp(-depth) is left
        return max(np.min((growth + depth) / tilts), steps[-1]) + 2

    deep = reach(_DEPTH) < _LONGEST_LATTICE / 4
    if not deep and reach(42) > _LONGEST_LATTICE:
        return None
    n = 2 ** math.ceil(math.log2(reach(_DEPTH if deep else 42)))
    centred = [np.argmin((growth + depth) / tilts) for depth in (12, 35, 65) if deep]
    masses, noise = np.zeros(n), np.full(n, np.inf)
    for tilt in [0.0, *(tilts[k] for k in centred if growth[k] < 600)]:
        sizes = np.bincount(steps, atoms.weights * np.exp(tilt * steps), n)
        tilted = np.fft.irfft(count.pgf(np.fft.rfft(sizes)), n)
        level = max(-4 * tilted.min(), 1e-16 * tilted.max())
        back = level * np.exp(-tilt * np.arange(n))
        masses = np.where(back < noise, tilted / level * back, masses)
        noise = np.minimum(back, noise)
    return Atoms(np.arange(n) * unit, masses * (masses > np.maximum(noise, _NEGLIGIBLE)))
