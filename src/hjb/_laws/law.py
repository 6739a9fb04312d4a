"""The one interface to every law: atoms and a density together."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from hjb._caching import cached
from hjb._errors import InputError

from .atoms import Atoms
from .density import Density, Outline, bulk
from .table import EPS, Array, Function, fit, panel_integrals

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_UNDERFLOW = 800.0  # e-folds, after which no float is left


@dataclass(frozen=True)
class Tail:
    """How one tail decays: moments below `index` and exponential ones below `rate` are finite."""

    index: float = math.inf
    rate: float = math.inf

    @staticmethod
    def heaviest(tails: list[Tail]) -> Tail:
        """Return the tail of a sum or mixture."""
        return Tail(min(tail.index for tail in tails), min(tail.rate for tail in tails))


class Law:
    """A probability law on the real line, which may have both atoms and a density.

    Methods take numbers or arrays and return the same shape.

    Attributes
    ----------
    support : (float, float)
        The least and greatest possible values.
    breaks : ndarray
        Sorted points where the density is not smooth, the finite ends of its range included.
    notes : tuple of str
        What was read from files, and what was fitted, to make this law.
    """

    # A subclass sets these, and gives `_density` or else `_cdf` and `_sf`. The other private
    # methods take flat arrays and have general answers, to be replaced where a formula exists.
    support: tuple[float, float]
    breaks: Array = np.empty(0)
    notes: tuple[str, ...] = ()
    #: How it was stated, if that was outside any problem and by functions that read solutions.
    _statement: Any = None
    #: The sample that it was fitted to.
    _data: Law | None = None
    _label: str = "law"
    _atoms: Atoms = Atoms()
    _continuous: bool = True
    _closed_form: bool = False
    _left: Tail = Tail()
    _right: Tail = Tail()

    def __repr__(self) -> str:
        return f"Law({self._label})"

    @property
    def atoms(self) -> tuple[Array, Array]:
        """The sorted values that have positive probability, and those probabilities."""
        return self._atoms.values, self._atoms.weights

    @property
    def error(self) -> float:
        """An estimate of the largest absolute error of `cdf`; 0 if exact to rounding."""
        return 0.0

    @property
    def mean_error(self) -> float:
        """An estimate of the error of `mean` that comes from a tail too far out to compute."""
        return float(stop_loss_error(self, np.array([-math.inf]))[0])

    @property
    def phase_type(self) -> tuple[Array, Array] | None:
        """The initial probabilities and sub-generator, if the law is known to be phase-type."""
        return None

    @property
    def mgf_limit(self) -> float:
        """The supremum of the s at which `mgf` is finite: 0 for a heavy tail."""
        return self._right.rate

    @property
    def tail_index(self) -> float:
        """The order from which the right tail makes moments infinite."""
        return self._right.index

    def error_above(self, x: ArrayLike) -> Any:
        """Return an estimate of the largest absolute error of `sf` from x on."""
        return _apply(lambda y: np.minimum(self._error_above(y), self.error), x)

    def pdf(self, x: ArrayLike) -> Any:
        """Return the density of the continuous part, whose mass is 1 less that of the atoms."""
        return _apply(self._pdf, x)

    def cdf(self, x: ArrayLike) -> Any:
        """Return P(X <= x)."""
        return _apply(lambda y: np.minimum(self._cdf(y), 1.0), x)

    def sf(self, x: ArrayLike) -> Any:
        """Return P(X > x)."""
        return _apply(lambda y: np.minimum(self._sf(y), 1.0), x)

    def quantile(self, p: ArrayLike) -> Any:
        """Return the least x with P(X <= x) >= p; probabilities equal to rounding are equal."""
        return _apply(lambda q: self._inverse(q, upper=False), p)

    def isf(self, q: ArrayLike) -> Any:
        """Return the least x with P(X > x) <= q; probabilities equal to rounding are equal."""
        return _apply(lambda p: self._inverse(p, upper=True), q)

    def mean(self) -> float:
        """Return E[X], which may be infinite."""
        return self.moment(1)

    def moment(self, order: float) -> float:
        """Return E[X**order], which may be infinite."""
        order = self._order(order, whole=self.support[0] < 0)
        if order == 0:
            return 1.0
        if order >= self._right.index:
            return math.inf
        if order >= self._left.index:
            return -math.inf if order % 2 else math.inf
        with np.errstate(all="ignore"):
            return float(self._moment(order))

    def limited_mean(self, r: ArrayLike, order: float = 1) -> Any:
        """Return E[min(X, r)**order]; r may be infinite."""
        order = self._order(order, whole=self.support[0] < 0)

        def limited(x: Array) -> Array:
            if order >= self._left.index:
                return np.full(x.size, -math.inf if order % 2 else math.inf)
            inside = (x > self.support[0]) & (x < self.support[1])
            if inside.all():
                return self._limited(x, order)
            values = x**order
            values[inside] = self._limited(x[inside], order)
            if (x >= self.support[1]).any():
                values[x >= self.support[1]] = self.moment(order)
            return values

        return _apply(limited, r)

    def stop_loss(self, r: ArrayLike, order: int = 1) -> Any:
        """Return E[max(X - r, 0)**order] for a whole order; order 0 gives `sf`."""
        whole = int(self._order(order, whole=True))
        if whole == 0:
            return self.sf(r)

        def excess(x: Array) -> Array:
            inside = (x < self.support[1]) & (x > -math.inf)
            finite = whole < self._right.index
            if finite and inside.all():
                return self._excess(x, whole)
            values = np.where(x >= self.support[1], 0.0, math.inf)
            if finite:
                values[inside] = self._excess(x[inside], whole)
            return values

        return _apply(excess, r)

    def mgf(self, s: ArrayLike) -> Any:
        """Return E[exp(s X)] for real s; infinite from `mgf_limit` on."""

        def transform(x: Array) -> Array:
            values = np.where(x == 0, 1.0, math.inf)
            finite = (x != 0) & (x < self._right.rate) & (x > -self._left.rate)
            values[finite] = self._mgf(x[finite])
            return values

        return _apply(transform, s)

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        """Draw n independent values."""
        return self.isf(1.0 - rng.random(n))

    def plot(self, path: Any = None, data: Any = None) -> Figure:
        """Draw the survival function, the quantiles against a sample's, and the mean excess.

        Parameters
        ----------
        path : str or path, optional
            Where to save the figure, which is also returned.
        data : law, optional
            A sample to compare with. By default, the one that the law was fitted to.
        """
        from hjb._plots import draw

        return draw("law", self, path, data=data)

    def _error_above(self, x: Array) -> Array:
        return np.full(x.size, self.error)

    def _error_within(self, low: Array, high: Array) -> Array:
        return self.error * self._exposure(low, high)

    def _far_error(self, x: Array) -> Array:
        """Return what the tail beyond any table adds to the error of `stop_loss`."""
        if not (self._continuous and 0 in (self._left.rate, self._right.rate)):
            return np.zeros(x.size)
        return self._density.far_error(x) + self._density.noise_above(x)

    def _exposure(self, low: Array, high: Array) -> Array:
        """Return the lengths over which `error` applies in full. In a tail it is relative."""
        return (high - low) * np.minimum(1, 100 * self._sf(low) / self._above_least)

    @cached
    def _above_least(self) -> float:
        """The chance of exceeding the least value, which is tiny for a high layer."""
        return max(float(self.sf(self.support[0])), 1e-300)

    @cached
    def _tail_floor(self) -> float:
        return self._find_floor()

    def _find_floor(self) -> float:
        values, weights = self.atoms
        if not self._continuous:
            return min(10 * len(values) * weights[-1], 1e-13) * (values[-1] < self.support[1])
        if self._closed_form or math.isfinite(self.support[1]):
            return 0.0
        # Formulas go on; quadrature stops near 1e-40, and a transform at its noise.
        levels = np.array([1e-170, 1e-36])
        x = self.isf(levels)
        followed = (self.sf(x * (1 - 1e-9)) < 2 * levels) & (self.sf(x * (1 + 1e-9)) > levels / 2)
        return 0.0 if followed[0] or x[0] == math.inf else 1e-38 if followed[1] else 1e-13

    @property
    def _moment_error(self) -> float:
        return self.error

    def _order(self, order: float, whole: bool) -> float:
        value = float(order)
        if not 0 <= value <= 100 or (whole and value % 1):
            kind = "a whole number" if whole else "a number"
            raise InputError(f"order: must be {kind} from 0 to 100 here, not {value:g}")
        return int(value) if value % 1 == 0 else value

    def _inverse(self, p: Array, upper: bool) -> Array:
        if ((p < 0) | (p > 1)).any():
            bad = p[(p < 0) | (p > 1)][0]
            raise InputError(f"a quantile's probability must lie between 0 and 1, not {bad:g}")
        values = np.where((p == 0) == upper, self.support[1], self.support[0])
        inside = (p > 0) & (p < 1)
        values[inside] = self._isf(p[inside]) if upper else self._quantile(p[inside])
        return np.clip(values, *self.support)

    @cached
    def _density(self) -> Density:
        return Density.from_tails(self._cdf, self._sf, self._outline())

    def _outline(self) -> Outline:
        centre, spread = bulk(self.support[0], self.quantile([0.25, 0.5, 0.75]), self._sf)
        return Outline(*self.support, centre, spread, self.breaks, self._indices)

    @property
    def _indices(self) -> tuple[float, float]:
        return self._left.index, self._right.index

    def _pdf(self, x: Array) -> Array:
        return self._density.pdf(x) if self._continuous else np.zeros(x.size)

    def _log_pdf(self, x: Array) -> Array:
        return np.log(self._pdf(x))

    def _head(self, x: Array, order: float) -> Array:
        values = self._density.head(x, order) if self._continuous else np.zeros(x.size)
        return values + self._atoms.head(x, order) if len(self._atoms) else values

    def _require_known(self, order: float) -> None:
        if order and self._continuous:
            self._density.require_moment(order)

    def _excess(self, x: Array, order: int) -> Array:
        self._require_known(order)
        values = self._density.tail(x, order) if self._continuous else np.zeros(x.size)
        return values + self._atoms.tail(x, order) if len(self._atoms) else values

    def _cdf(self, x: Array) -> Array:
        return np.where(x >= self.support[1], 1.0, np.maximum(self._head(x, 0), 0.0))

    def _sf(self, x: Array) -> Array:
        return np.where(x < self.support[0], 1.0, self._excess(x, 0))

    def _limited(self, x: Array, order: float) -> Array:
        tail = self._sf(x)
        values = self._head(x, order) + np.where(tail > 0, x**order * tail, 0.0)
        if self._narrow_at:
            # Rounding in x moves the table's mass, and each bit of it counts at the full distance.
            values += np.minimum(x, self._narrow_at) ** order * (1 - tail - self._head(x, 0))
        return values

    @cached
    def _narrow_at(self) -> float:
        """The median, if the bulk is far narrower than its distance from 0; else 0."""
        if not self._continuous:
            return 0.0
        low, median, high = self.quantile([0.25, 0.5, 0.75])
        return float(median) if abs(median) > 30 * (high - low) else 0.0

    def _moment(self, order: float) -> float:
        self._require_known(order)
        return float(self._head(np.array([math.inf]), order)[0])

    def _mgf(self, s: Array) -> Array:
        values, weights = self.atoms
        total = np.array([weights @ np.exp(one * values) for one in s])
        if not self._continuous:
            return total
        log_pdf = self._far_log_pdf()
        return total + [self._tilted_mass(one, log_pdf) for one in s]

    def _far_log_pdf(self) -> Function:
        """Return `_log_pdf`, continued where a tilt would bring back what underflows."""
        from .geometric import past_underflow

        if not 0 < self._right.rate < math.inf:
            return self._log_pdf
        return past_underflow(
            self._log_pdf, self._density.edges[-1] + _UNDERFLOW / self._right.rate
        )

    def _tilted_mass(self, s: float, log_pdf: Function) -> float:
        edges = self._density.edges
        # Tilting moves mass out past the table, where `_log_pdf` may still know the density.
        steps = (edges[-1] - edges[0]) * 2.0 ** np.arange(-3, 30)
        near = 2.0 ** np.arange(-2, 8) / abs(s)
        extra = [edges[-1] + steps, edges[0] - steps, edges[0] + near, edges[-1] - near]
        edges = np.unique(np.clip(np.concatenate([edges, *extra]), *self.support))
        peaks = s * edges + log_pdf(edges)
        if peaks[np.isfinite(peaks)].max(initial=0.0) > 700:
            return math.inf
        # The table has the right mass beside a pole, where the formula cannot be integrated.
        bulk = 1e-30 / np.median(np.diff(self._density.edges))

        def tilted(x: Array) -> Array:
            table = self._density.pdf(x)
            logs = np.log(table)
            logs[table < bulk] = log_pdf(x[table < bulk])
            return np.exp(s * x + logs)

        table = fit(tilted, edges, closed=False, floor=1e-40)
        return float(panel_integrals(table.edges, table.series).sum())

    def _quantile(self, p: Array) -> Array:
        return self._search(p, 1 - p)

    def _isf(self, q: Array) -> Array:
        return self._search(1 - q, q)

    def _search(self, p: Array, q: Array) -> Array:
        """Invert whichever of p = cdf and q = sf is the smaller, and so the more accurate."""
        slack = 8 * EPS if len(self._atoms) else 0.0
        values, upper = np.empty(p.size), q <= p
        values[upper] = least(lambda x: -self._sf(x), -q[upper] * (1 + slack), self.support)
        values[~upper] = least(self._cdf, p[~upper] * (1 - slack), self.support)
        return values


def error_within(law: Law, low: Array, high: Array) -> Array:
    """Estimate the integral of the size of the error of `law.sf` over each short interval."""
    if not law.error:
        return np.zeros(low.size)
    with np.errstate(all="ignore"):
        return law._error_within(low, high)


def stop_loss_error(law: Law, x: Array) -> Array:
    """Estimate the part of the error of `law.stop_loss` that `error_within` does not see.

    It comes from beyond the law's table, where a tiny probability may carry much of the mean.
    """
    return _apply(law._far_error, x)


def lost_tail(law: Law) -> tuple[float, float, float]:
    """Return where the right tail is cut off, a bound on the chance beyond, and its mean excess."""
    if not (floor := tail_floor(law)):
        return 0.0, 0.0, 1.0
    end, before = law.isf(np.minimum(floor * np.array([1, 1e6]), 1))
    length = max((end - before) / math.log(1e6), 1e-3 * end)
    if law._above_least < floor:  # a layer so high that nothing of it is tabulated
        length = max(length, law.mean_error / floor, EPS)
    # A table is also noisy for some way before its end.
    return end, 5 * floor, length


def tail_floor(law: Law) -> float:
    """Return the probability below which an endless right tail is cut off; 0 if it never is."""
    return law._tail_floor


def moment_error(law: Law) -> float:
    """Return the part of `law.error` that whole moments and `mgf` share; a sum's own is not."""
    return law._moment_error


def _apply(f: Function, x: ArrayLike) -> Any:
    points = np.asarray(x, dtype=float)
    with np.errstate(all="ignore"):
        values = f(points.ravel())
    unknown = np.isnan(points.ravel())
    if unknown.any():
        values = np.where(unknown, math.nan, values)
    return values.reshape(points.shape)[()]


def least(f: Function, level: Array, bounds: tuple[float, float], trials: int = 256) -> Array:
    """Find the least float at which the increasing `f` reaches `level`.

    Searching the floats by rank lands exactly on an atom and needs no scale. A call of `f` takes
    about as many `trials`, or one for each level.
    """
    sign = np.uint64(1 << 63)

    def number(rank: Any) -> Array:
        return np.where(rank >= sign, rank ^ sign, ~rank).view(np.float64)

    bits = np.array(bounds, dtype=float).view(np.uint64)
    first, last = np.where(bits >= sign, ~bits, bits | sign)
    low, high = np.full(level.size, first - np.uint64(1)), np.full(level.size, last)
    ways = np.uint64(max(2, trials // max(level.size, 1)))
    rows, shares = np.arange(level.size), np.arange(1, ways, dtype=np.uint64)
    while (high - low > 1).any():
        step = np.maximum((high - low) // ways, np.uint64(1))
        trial = np.minimum(low[:, None] + step[:, None] * shares, high[:, None])
        reached = f(number(trial).ravel()).reshape(trial.shape) >= level[:, None]
        reached |= trial == high[:, None]
        short = np.where(reached.any(axis=1), reached.argmax(axis=1), shares.size)
        ladder = np.column_stack([low, trial, high])
        low, high = ladder[rows, short], ladder[rows, short + 1]
    return number(high) + 0.0
