"""Laws made of atoms alone: given values, samples of losses and counts of claims."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy

from hjb._caching import cached

from .atoms import Atoms
from .geometric import Geometric, fit_geometric
from .law import Law, Tail
from .table import EPS, Array

_RAREST = 1e-60  # of the likeliest count's probability


def _from_ratios(ratios: Array) -> Array:
    """Return probabilities with these falling ratios of each to the one before.

    Multiplying outwards from the mode loses nothing to large logarithms.
    """
    mode = int(np.count_nonzero(ratios > 1))
    down, up = np.cumprod(1 / ratios[:mode][::-1])[::-1], np.cumprod(ratios[mode:])
    weights = np.concatenate([down, [1.0], up])
    return weights / weights.sum()


class Discrete(Law):
    """Listed values; the weights are scaled to sum to 1.

    A list that was cut short is given the `support` and `tails` of the whole law.
    """

    _continuous = False

    def __init__(
        self,
        atoms: Atoms,
        notes: tuple[str, ...] = (),
        error: float = 0.0,
        support: tuple[float, float] | None = None,
        tails: tuple[Tail, Tail] = (Tail(), Tail()),
    ) -> None:
        self._atoms = Atoms(atoms.values, atoms.weights / atoms.mass)
        self.support = support or (float(atoms.values[0]), float(atoms.values[-1]))
        self._left, self._right = tails
        self.notes, self._error = notes, error
        self._label = f"{len(atoms)} values from {self.support[0]:g} to {self.support[1]:g}"

    @property
    def error(self) -> float:
        """The probability left out when the values were listed."""
        return self._error

    def _search(self, p: Array, q: Array) -> Array:
        atoms, small = self._atoms, np.minimum(p, q)
        # 1 - 0.995 is 0.005 only to the rounding of 1.
        slack = 16 * EPS * small + EPS * (small > 1e-9)
        from_top = (-atoms.tails()[1:]).searchsorted(-q - slack)
        from_bottom = atoms.heads()[1:].searchsorted(p - slack)
        return atoms.values.take(np.where(q <= p, from_top, from_bottom), mode="clip")

    def _mgf(self, s: Array) -> Array:
        values, weights = self.atoms
        total = np.array([np.exp(one * values + np.log(weights)).sum() for one in s])
        if not 0 < self._right.rate < math.inf:
            return total
        # A list that was cut short goes on geometrically, but for a power that counts near the end.
        rest = np.exp(s * values[-1] + np.log(weights[-1])) / np.expm1(self._right.rate - s)
        for i in np.flatnonzero(rest > EPS**2 * total):
            if self._rest is not None and s[i] < self._rest.rate:
                rest[i] = self._rest.mgf(s[i])
        return total + rest

    @cached
    def _rest(self) -> Geometric | None:
        return fit_geometric(self._atoms)

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        """Draw n independent values."""
        chosen = self._atoms.heads()[1:].searchsorted(rng.random(n), side="right")
        return self._atoms.values.take(chosen, mode="clip")

    def thinned(self, kept: float, dropped: float) -> Discrete:
        """Return the law of what is left of this count, if each unit stays with the chance `kept`.

        `dropped` is 1 - `kept`, given so that neither loses digits.
        """
        values, weights = self.atoms
        some = (values > 0) & (weights > _RAREST * weights[values > 0].max())
        means = values[some] * kept
        widths = 15 * np.sqrt(means * dropped) + 50
        left = np.zeros(int(min(values[some][-1], means[-1] + widths[-1])) + 1)
        left[0] = weights[values == 0].sum()
        for n, weight, mean, width in zip(values[some], weights[some], means, widths, strict=True):
            k = np.arange(int(max(mean - width, 0)), int(min(mean + width, n)) + 1)
            chances = _from_ratios((n - k[:-1]) / k[1:] * (kept / dropped))
            left[k] += weight * chances
        tail = Tail(self._right.index, math.log1p(math.expm1(self._right.rate) / kept))
        support = 0.0, self.support[1]
        return Discrete(Atoms(np.arange(left.size), left), support=support, tails=(Tail(), tail))

    def pgf(self, z: Any) -> Any:
        """Return E[z**X] for a law on the whole numbers; z may be complex."""
        values, weights = self.atoms
        keep = weights > 1e-20 * (np.abs(z).max(initial=0.0) <= 1)
        values, weights = values[keep].astype(int), weights[keep]
        total = np.zeros_like(z)
        for weight, gap in zip(weights[::-1], np.diff(values, prepend=0)[::-1], strict=True):
            total += weight
            total *= z if gap == 1 else z**gap
        return total


class Panjer(Discrete):
    """Poisson, negative binomial and binomial counts, by mean and `contagion`.

    The variance is mean + contagion * mean**2, so contagion is 0, 1/n and -1/n respectively.
    """

    def __init__(self, mean: float, contagion: float, label: str) -> None:
        self._mean, self._contagion, self._label, self._error = mean, contagion, label, 0.0
        self.notes = ()
        self.support = 0.0, float(round(-1 / contagion)) if contagion < 0 else math.inf
        if contagion > 0:
            self._right = Tail(rate=math.log1p(1 / (contagion * mean)))

    def reach(self) -> tuple[int, int]:
        """Return the counts outside which the probability is below about 1e-40."""
        odds = self._contagion * self._mean
        width = 15 * math.sqrt(self._mean * (1 + odds)) + 100 * (1 + max(odds, 0))
        return int(max(self._mean - width, 0)), int(min(self._mean + width, self.support[1]))

    @cached
    def _atoms(self) -> Atoms:
        first, last = self.reach()
        k, c, m = np.arange(first, last + 1.0), self._contagion, self._mean
        weights = _from_ratios(m * (1 + c * k[:-1]) / ((1 + c * m) * k[1:]))
        return Atoms(k, np.where(weights > _RAREST * min(m, 1) * weights.max(), weights, 0.0))

    def thinned(self, kept: float, dropped: float) -> Discrete:
        """Return the law of the same kind with a smaller mean."""
        return Panjer(self._mean * kept, self._contagion, self._label)

    def pgf(self, z: Any) -> Any:
        """Return E[z**X]; z may be complex."""
        if self._contagion == 0:
            return np.exp(self._mean * (z - 1))
        return np.exp(
            -scipy.special.log1p(self._contagion * self._mean * (1 - z)) / self._contagion
        )

    def _mgf(self, s: Array) -> Array:
        return self.pgf(np.exp(s))
