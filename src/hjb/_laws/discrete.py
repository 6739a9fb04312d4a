"""Laws made of atoms alone: given values, samples of losses and counts of claims."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from .atoms import Atoms
from .law import Law, Tail
from .table import EPS, Array


class Discrete(Law):
    """Finitely many values; the weights are scaled to sum to 1."""

    _continuous = False

    def __init__(self, atoms: Atoms, notes: tuple[str, ...] = (), error: float = 0.0) -> None:
        self._atoms = Atoms(atoms.values, atoms.weights / atoms.mass)
        self.support = float(atoms.values[0]), float(atoms.values[-1])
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
        if 0 < self._right.rate < math.inf:  # a list that was cut short goes on geometrically
            total += np.exp(s * values[-1] + np.log(weights[-1])) / np.expm1(self._right.rate - s)
        return total

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        """Draw n independent values."""
        chosen = self._atoms.heads()[1:].searchsorted(rng.random(n), side="right")
        return self._atoms.values.take(chosen, mode="clip")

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

    @cached_property
    def _atoms(self) -> Atoms:  # type: ignore[override]
        first, last = self.reach()
        k, c, m = np.arange(first, last + 1.0), self._contagion, self._mean
        # Ratios of neighbours, multiplied outwards from the mode, lose nothing to large logarithms.
        ratio = m * (1 + c * k[:-1]) / ((1 + c * m) * k[1:])
        mode = int(np.count_nonzero(ratio > 1))
        down, up = np.cumprod(1 / ratio[:mode][::-1])[::-1], np.cumprod(ratio[mode:])
        weights = np.concatenate([down, [1.0], up])
        return Atoms(k, np.where(weights > 1e-60, weights, 0.0) / weights.sum())

    def pgf(self, z: Any) -> Any:
        """Return E[z**X]; z may be complex."""
        if self._contagion == 0:
            return np.exp(self._mean * (z - 1))
        return np.exp(
            -scipy.special.log1p(self._contagion * self._mean * (1 - z)) / self._contagion
        )

    def _mgf(self, s: Array) -> Array:
        return self.pgf(np.exp(s))
