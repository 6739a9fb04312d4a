"""The whole law of a total, as atoms and a table of its density."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy

from .. import incomplete_gamma
from ..atoms import Atoms
from ..density import Density, Outline
from ..discrete import Discrete, Panjer
from ..families import Gamma
from ..lattice import aligned, common_unit, convolved
from ..law import Law, Tail
from ..measure import Measure
from ..mix import Tabulated, continuous_part
from ..sums import Parts, Total, split_heaviest, with_far_tail
from ..table import Array
from .crowded import crowded, is_crowded
from .listing import joined
from .random_sum import RandomSum

_NEGLIGIBLE = 1e-40  # a premium's distortion may take the square root of a probability, or more
_DEPTH = -math.log(_NEGLIGIBLE)
_ROUNDING_DEPTH = 42  # exp(-42) is below the FFT's noise
_MOST_PAIRS = 3_000_000
_MOST_GAMMAS, _MOST_TERMS = 12_000, 25  # of a series that is summed at every point
_LONGEST_LATTICE = 2**22


class Compound(Total):
    """The sum of `count` draws from the non-negative `size`.

    Losses of 0 are left out of the count. The atoms and the totals of few losses are exact. Gamma
    sizes give a series of gamma laws, and other sizes go through lattices.
    """

    def __init__(self, total: RandomSum) -> None:
        size, count = total.size, total.count
        self._total, self._size, self._count = total, size, count
        with np.errstate(all="ignore"):
            right = Tail(min(size._right.index, count._right.index), self._rate())
            positive, fewer = total.thinned.size, total.thinned.count
            parts = isinstance(positive, Gamma) and _gamma_series(positive, fewer, right)
            if not parts and is_crowded(total.thinned, _LONGEST_LATTICE):
                parts = crowded(total.thinned)
            super().__init__(parts or _general(positive, fewer))
        self.support, self._right, self.notes = total.support, right, total.notes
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

    def _inherited_mean_error(self) -> float:
        size, count = self._size, self._count
        return size.mean_error * count.mean() + (
            count.mean_error and count.mean_error * size.mean()
        )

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
        """Draw n independent totals."""
        return self._total.sample(rng, n)


def _gamma_series(size: Gamma, count: Discrete, right: Tail) -> Parts:
    """Return the total as a mixture of gamma laws; nothing if they are shifted or too many."""
    counts, chances = count.atoms
    some = (counts > 0) & (chances > 1e-45 * chances[counts > 0].max())
    none, mass = float(chances[counts == 0].sum()), float(chances[some].sum())
    counts, chances = counts[some], chances[some]
    if isinstance(count, Panjer) and counts[0] > 1 and counts[-1] < count.support[1]:
        # The terms are smooth in n on a scale w, so every (w / 4)th gives their sum to rounding.
        width = min(np.ptp(counts) / 60, math.sqrt(counts[0] / size.shape), math.sqrt(counts[0]))
        counts, chances = (part[:: max(int(width / 4), 1)] for part in (counts, chances))
    if size.loc or len(counts) > _MOST_GAMMAS:
        return []
    shapes, weights = counts[:, None] * size.shape, chances / chances.sum()
    mean = float(weights @ shapes[:, 0])
    spread = math.sqrt(mean + weights @ (shapes[:, 0] - mean) ** 2)
    # A small shape crowds the mass at 0, and the distribution function then has no digits to give.
    centre = mean * size.scale * (mean > 0.1)
    density = Density.from_tails(
        lambda x: weights @ incomplete_gamma.lower(shapes, x / size.scale),
        lambda x: weights @ incomplete_gamma.upper(shapes, x / size.scale),
        Outline(0.0, math.inf, centre, spread * size.scale, np.zeros(1)),
        floor=1e-40 * min(mean, 1),
    )
    rest = Tabulated(density, (0.0, math.inf), np.zeros(1), (Tail(), right))
    return [(none, Discrete(Atoms([0], [1]))), (mass, rest)]


def _general(size: Law, count: Discrete) -> Parts:
    # Totals of the `listed` atoms are kept as atoms. So are those of `few` losses of any size.
    for most in (len(size._atoms), 3, 1):
        listed, others = split_heaviest(size._atoms, most)
        totals = _totals(listed, count)
        if totals is not None:
            break
    assert totals is not None
    counts, chances = count.atoms
    chance = dict(zip(counts[counts < 100].tolist(), chances[counts < 100].tolist(), strict=True))
    spread = Measure(others, size._density if size._continuous else None)
    mixed, power, pure, few = others, size._atoms, listed, 1
    exact = [(1.0, totals), (chance.get(1, 0.0), others)]
    while len(others) and not size._continuous and counts[0] <= few < min(counts[-1], 99):
        if (len(mixed) + len(pure)) * len(power) > _MOST_PAIRS // 3:
            break
        # The totals of one more loss, of which at least one is from `others`.
        more = mixed.plus(power), pure.plus(others)
        mixed, pure, few = joined(more), pure.plus(listed), few + 1
        exact.append((chance.get(few, 0.0), mixed))
    atoms = joined([Atoms(part.values, weight * part.weights) for weight, part in exact])
    parts: Parts = [(atoms.mass, Discrete(atoms))] if len(atoms) else []
    if size._continuous:
        share, smooth = continuous_part(size)
        parts.append((chance.get(1, 0.0) * share, smooth))
    later = counts > few
    if spread.mass > 0 and later.any():
        some = -np.expm1(counts[later] * np.log1p(-min(spread.mass, 1.0)))
        if (mass := float(chances[later] @ some)) > _NEGLIGIBLE:
            parts += _several(size, count, few, spread, Measure(listed), mass)
    return parts


def _several(
    size: Law, count: Discrete, few: int, spread: Measure, listed: Measure, mass: float
) -> Parts:
    """Tabulate totals of more than `few` losses, of which at least one is from `spread`."""
    counts, chances = count.atoms
    mean, later = float(counts @ chances), counts > few
    small, rest = 1e-5 / mean, float(chances[later].sum())
    # Where such totals are rare, taking the first terms from the whole series would leave noise.
    wanted = later & (chances > 1e-17 * rest)
    direct = rest < 1e-2 and counts[wanted][-1] < few + _MOST_TERMS
    terms = np.bincount(*(p[wanted if direct else ~later] for p in (counts.astype(int), chances)))
    unit = rest if direct else 1.0

    def combine(cells: Any, nodes: Sequence[Any]) -> Any:
        # (P(a + c) - P(a)) / c is what one loss from `spread` is added to. P is the count's pgf.
        c, a = nodes
        series, value = 0.0, terms[-1] / unit if terms.size else 0.0
        for term in terms[-2::-1]:  # Horner's rule for a divided difference
            series, value = series * (a + c) + value, value * a + term / unit
        if direct:
            return cells * series
        step = np.where(np.abs(c) < small, small, c)
        start = a + (c - step) / 2
        return cells * ((count.pgf(start + step) - count.pgf(start)) / step - series)

    large = max(float(size.isf(min(0.01 / max(mean, 1), 0.01 * spread.mass))), 1e-300)
    many = float(count.isf(1e-7 * unit))
    length = many * size.limited_mean(large) + 6 * math.sqrt(many * size.limited_mean(large, 2))
    length = aligned(length + 2 * large, np.append(listed.atoms.values, size.breaks))
    # Far out, a heavy-tailed total is one large loss and the usual amount of the others.
    weight = float(counts[later] @ chances[later])
    others = float((counts * (counts - 1))[later] @ chances[later])
    density = convolved(
        [spread, listed], combine, length, lambda x: weight / unit * size.sf(x), mean
    ).scaled(unit)
    usual = others / weight * float(size.limited_mean(density.edges[-1]))
    shift = usual * (size.sf(density.edges[-1] - usual) * weight <= 1e-8 * unit)
    return with_far_tail(density, mass, size, shift, weight, usual)


def _totals(atoms: Atoms, count: Discrete) -> Atoms | None:
    """Return the part of the compound law made of `atoms` alone, or None if it is too big."""
    counts, chances = count.atoms
    chances = chances * atoms.mass**counts
    counts, chances = counts[chances > _NEGLIGIBLE], chances[chances > _NEGLIGIBLE]
    if len(atoms) <= 1 or not counts.size:
        return Atoms(counts * atoms.values.sum(), chances, rounded=True)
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
    tilts = 2.0 ** np.arange(-20, 7, 0.125) / steps[-1]
    growth = np.log(count.mgf(np.log([atoms.weights @ np.exp(s * steps) for s in tilts])) + 1e-300)

    def reach(depth: float, k: int | None = None) -> float:
        """Chernoff's bound on where exp(-depth) is left, of the law or of its kth tilted copy."""
        later = slice(0 if k is None else k + 1, None)
        tilt, level = (0.0, 0.0) if k is None else (tilts[k], growth[k])
        bounds = (growth[later] - level + depth) / (tilts[later] - tilt)
        return max(bounds.min(initial=math.inf), steps[-1]) + 2

    deep = reach(_DEPTH) < _LONGEST_LATTICE / 4
    if not deep and reach(_ROUNDING_DEPTH) > _LONGEST_LATTICE:
        return None
    centred = {int(np.argmin((growth + depth) / tilts)) for depth in (12, 35, 65) if deep}
    # A tilted copy has a longer tail, which must not wrap round either.
    copies = {k: reach(_ROUNDING_DEPTH, k) for k in sorted(centred) if growth[k] < 600}
    copies = {k: length for k, length in copies.items() if length <= _LONGEST_LATTICE}
    needed = max([reach(_DEPTH if deep else _ROUNDING_DEPTH), *copies.values()])
    n = 2 ** math.ceil(math.log2(needed))
    masses, noise = np.zeros(n), np.full(n, np.inf)
    for tilt in [0.0, *tilts[list(copies)]]:
        sizes = np.bincount(steps, atoms.weights * np.exp(tilt * steps), n)
        tilted = np.fft.irfft(count.pgf(np.fft.rfft(sizes)), n)
        level = max(-4 * tilted.min(), 1e-16 * tilted.max())
        back = level * np.exp(-tilt * np.arange(n))
        masses = np.where(back < noise, tilted / level * back, masses)
        noise = np.minimum(back, noise)
    return Atoms(
        np.arange(n) * unit, masses * (masses > np.maximum(noise, _NEGLIGIBLE)), rounded=True
    )
