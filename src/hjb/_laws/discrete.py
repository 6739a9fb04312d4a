"""Laws made of atoms alone: given values, samples of losses and counts of claims."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy

from hjb._budget import spend
from hjb._caching import cached
from hjb._errors import InputError

from .atoms import Atoms
from .geometric import Geometric, fit_geometric
from .law import Law, Tail
from .table import EPS, Array

_RAREST = 1e-60  # of the likeliest count's probability
_MOST_COUNTS = 2_000_000  # that are listed
_FROM_ZERO = 100  # counts whose probabilities are multiplied up from that of 0
_ROUNDING_DEPTH = 46  # a term of exp(-46) times the largest is lost in a sum
_LONG_LIST = 5000  # counts, beyond which a product of matrices is quicker than Horner's rule
_POINTS_AT_ONCE = 2000  # keeps those matrices to a few megabytes


def _from_ratios(ratios: Array) -> Array:
    """Return probabilities with these falling ratios of each to the one before.

    Multiplying outwards from the mode loses nothing to large logarithms.
    """
    mode = int(np.count_nonzero(ratios > 1))
    down, up = np.cumprod(1 / ratios[:mode][::-1])[::-1], np.cumprod(ratios[mode:])
    weights = np.concatenate([down, [1.0], up])
    return weights / weights.sum()


def _log_sum(logs: Array) -> float:
    """Return the logarithm of the sum of their exponentials, without those lost in rounding."""
    peak = logs.max()
    return float(peak + np.log(np.exp(logs[logs > peak - _ROUNDING_DEPTH] - peak).sum()))


def _series(weights: Array, w: Array) -> Array:
    """Return the sum of ``weights[k] exp(k w)``, in blocks (Paterson and Stockmeyer)."""
    block, flat = math.isqrt(weights.size) + 1, w.ravel()
    spend(flat.size * (0.0003 * weights.size + 0.1 * block), ahead=True)
    table = np.append(weights, np.zeros(block**2 - weights.size)).reshape(block, block).T
    sums = []
    for part in np.array_split(flat, 1 + flat.size // _POINTS_AT_ONCE):
        exponents = np.outer(part, np.arange(block))
        sums.append((np.exp(exponents) @ table * np.exp(block * exponents)).sum(axis=1))
    return np.concatenate(sums).reshape(w.shape)


class Discrete(Law):
    """Listed values; the weights are scaled to sum to 1.

    A list that was cut short is given the `support` and `tails` of the whole law.
    """

    _continuous = False
    #: If it is a sample, the number of amounts in it.
    observations = 0
    #: The law that it was selected or mapped from, whose claims file must not be written over.
    origin: Law | None = None
    #: As a count: whether its generating function is a formula, and whether `atoms` may be asked.
    has_formula, is_listable = False, True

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

    @classmethod
    def of_sample(cls, values: Array, notes: tuple[str, ...] = ()) -> Discrete:
        """Return the law under which each of `values` is equally likely."""
        law = cls(Atoms(values, np.ones(values.size)), notes)
        law.observations = values.size
        return law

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
        spend(20.0 * widths.size + 0.03 * widths.sum(), ahead=True)
        left = np.zeros(int(min(values[some][-1], means[-1] + widths[-1])) + 1)
        left[0] = weights[values == 0].sum()
        for n, weight, mean, width in zip(values[some], weights[some], means, widths, strict=True):
            k = np.arange(int(max(mean - width, 0)), int(min(mean + width, n)) + 1)
            chances = _from_ratios((n - k[:-1]) / k[1:] * (kept / dropped))
            left[k] += weight * chances
        tail = Tail(self._right.index, math.log1p(math.expm1(self._right.rate) / kept))
        support = 0.0, self.support[1]
        return Discrete(Atoms(np.arange(left.size), left), support=support, tails=(Tail(), tail))

    def variance(self) -> float:
        """Return the variance of the listed values."""
        values, weights = self.atoms
        return float(weights @ (values - weights @ values) ** 2)

    # The rest is for a law on the whole numbers, with generating function P.

    def log_chances(self, counts: Array) -> Array:
        """Return the logarithm of the probability of each of `counts`."""
        values, weights = self.atoms
        k = np.minimum(values.searchsorted(counts), values.size - 1)
        return np.where(values[k] == counts, np.log(weights[k]), -math.inf)

    def cumulant(self, w: Array) -> Array:
        """Return log P(exp(w)). Where w is complex, it is accurate beside the largest of them."""
        values, logs = self.atoms[0], np.log(self.atoms[1])
        if not np.iscomplexobj(w) and values.size > _LONG_LIST:
            return np.array([_log_sum(logs + one * values) for one in w.ravel()])
        if not np.iscomplexobj(w):
            terms = logs + np.outer(w, values)
            peaks = terms.max(axis=1, initial=-math.inf)
            return peaks + np.log(np.exp(terms - peaks[:, None]).sum(axis=1))
        top = w.real.max()
        logs = logs + values * top
        keep = logs > logs.max() - _ROUNDING_DEPTH
        values, weights = values[keep], np.exp(logs[keep] - logs.max())
        if values.size > _LONG_LIST and np.ptp(values) < 2 * values.size:
            dense = np.bincount((values - values[0]).astype(int), weights)
            return logs.max() + values[0] * (w - top) + np.log(_series(dense, w - top) + 1e-300)
        spend(0.004 * w.size * values.size, ahead=True)
        z, total = np.exp(w - top), np.full(w.shape, weights[-1], complex)
        for weight, gap in zip(weights[-2::-1], np.diff(values)[::-1], strict=True):
            total *= z if gap == 1 else np.exp(gap * (w - top))
            total += weight
        return logs.max() + values[0] * (w - top) + np.log(total + 1e-300)

    def pgf(self, z: Any) -> Any:
        """Return P(z) for complex z."""
        return np.exp(self.cumulant(np.log(z + 1e-300)))

    def some(self, log_miss: float) -> float:
        """Return the chance of a hit, if each unit misses with the chance exp(`log_miss`)."""
        values, weights = self.atoms
        return float(weights[values > 0] @ -np.expm1(values[values > 0] * log_miss))

    def others(self) -> Discrete:
        """Return the law of the number of units beside a given one: P'(z) / P'(1)."""
        values, weights = self.atoms
        return Discrete(Atoms(values - 1, values * weights))

    def tilted(self, w: float) -> Discrete:
        """Return the law whose probabilities are in proportion to these times exp(w n)."""
        values, weights = self.atoms
        logs = np.log(weights) + w * values
        return Discrete(Atoms(values, np.exp(logs - logs.max())))


class Panjer(Discrete):
    """Poisson, negative binomial and binomial counts, by mean and `contagion`.

    The variance is mean + contagion * mean**2, so contagion is 0, 1/n and -1/n respectively.
    """

    has_formula = True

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

    @property
    def is_listable(self) -> bool:  # type: ignore[override]
        """Whether it spreads over few enough values for `atoms`."""
        return bool(np.ptp(self.reach()) <= _MOST_COUNTS)

    @cached
    def _atoms(self) -> Atoms:
        if not self.is_listable:
            raise InputError(
                f"The law {self._label} spreads over too many values to list. Use a continuous law."
            )
        first, last = self.reach()
        k, c, m = np.arange(first, last + 1.0), self._contagion, self._mean
        weights = _from_ratios(m * (1 + c * k[:-1]) / ((1 + c * m) * k[1:]))
        return Atoms(k, np.where(weights > _RAREST * min(m, 1) * weights.max(), weights, 0.0))

    def thinned(self, kept: float, dropped: float) -> Discrete:
        """Return the law of the same kind with a smaller mean."""
        return Panjer(self._mean * kept, self._contagion, self._label)

    def _moment(self, order: float) -> float:
        return self._mean if order == 1 else super()._moment(order)

    def _far_error(self, x: Array) -> Array:
        return np.zeros(x.size)

    def variance(self) -> float:
        """Return the variance."""
        return self._mean * (1 + self._contagion * self._mean)

    def log_chances(self, counts: Array) -> Array:
        """Return the logarithm of the probability of each of `counts`, however small."""
        c, m, last = self._contagion, self._mean, self.support[1]
        if counts.max() < _FROM_ZERO:
            k = np.arange(min(counts.max(), last))
            steps = np.log(m * (1 + c * k) / ((1 + c * m) * (k + 1)))
            logs = self._log_pgf(-1.0) + np.concatenate([[0.0], np.cumsum(steps), [-math.inf]])
            return logs.take(counts.astype(int), mode="clip")
        # A law that is tilted to have its mean among these counts lists them all.
        middle = min(float(counts.mean()), last - 0.5)
        w = math.log(middle * (1 + c * m) / (m * (1 + c * middle)))
        level = self._log_pgf(math.expm1(w))
        return Discrete.log_chances(self.tilted(w), counts) + level - w * counts

    def cumulant(self, w: Array) -> Array:
        """Return log P(exp(w)), which is infinite beyond the pole of a negative binomial law."""
        return self._log_pgf(np.expm1(w))

    def _log_pgf(self, change: Any) -> Any:
        """Return log P(1 + change)."""
        if self._contagion == 0:
            return self._mean * change
        argument = -self._contagion * self._mean * change
        logs = -scipy.special.log1p(argument) / self._contagion
        return logs if np.iscomplexobj(change) else np.where(argument < -1, math.inf, logs)

    def pgf(self, z: Any) -> Any:
        """Return P(z); z may be complex."""
        return np.exp(self._log_pgf(z - 1))

    def some(self, log_miss: float) -> float:
        """Return the chance of a hit, if each unit misses with the chance exp(`log_miss`)."""
        return -math.expm1(self._log_pgf(math.expm1(log_miss)))

    def others(self) -> Discrete:
        """Return the law of the same kind with one trial fewer, or one success more."""
        c = self._contagion
        if c == -1:
            return Discrete(Atoms([0.0], [1.0]))
        return Panjer(self._mean * (1 + c), c / (1 + c), self._label)

    def tilted(self, w: float) -> Discrete:
        """Return the law of the same kind whose probabilities are tilted by exp(w n)."""
        mean = self._mean * math.exp(w) / (1 - self._contagion * self._mean * math.expm1(w))
        if mean >= self.support[1] * (1 - 4 * EPS):
            return Discrete(Atoms([self.support[1]], [1.0]))
        return Panjer(max(mean, 1e-300), self._contagion, self._label)

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        """Draw n independent values."""
        if self.is_listable or self._contagion < 0:
            return super().sample(rng, n)
        shape = 1 / self._contagion if self._contagion else 0.0
        return 1.0 * rng.poisson(
            rng.gamma(shape, self._mean / shape, n) if shape else self._mean, n
        )

    def _mgf(self, s: Array) -> Array:
        return self.pgf(np.exp(s))
