"""A jump law as the solver sees it: integrals of its survival function over any interval.

The survival function is bounded whatever the law, so atoms and singular densities need no
special rule in the equations, and no mass can leak through quadrature.
"""

import math
from functools import partial

import numpy as np

from hjb._budget import spend
from hjb._caching import cached
from hjb._laws import Law, continuous_part, error_within, lost_tail, typical_size
from hjb._numerics.arrays import EPS, Array
from hjb._numerics.polynomials import from_moments, gauss

from .atoms import Atoms
from .tables import GROWTH, NODES, Table, distinct, tabulate_tail

FLOOR = 1e-290  # probabilities below this count as 0
_MOST_BREAKS = 5000  # that start as knots; halving finds the others
_CHUNK = 4000  # intervals at once, so that their nodes stay in cache
_PEAK = 2.5  # the density of the logarithm of the size, above which a peak is narrow
_NEGLIGIBLE = 700.0  # e-folds, after which a float underflows
_LARGEST_GROWTH = 1e100  # so that its products with rates are numbers
_QUADRATURE = 30 * EPS  # the rounding in a matrix entry, as a relative error of the law


class Tail:
    """The survival function of `law`, tabulated as far out as it is asked for.

    The small jumps of a Levy density hide its `typical` size, so that is given.
    """

    def __init__(self, law: Law, typical: float | None = None) -> None:
        self.law = law
        values, weights = (np.asarray(part, dtype=float) for part in law.atoms)
        positive = (values > 0) & (weights > 0)
        self.atoms = Atoms(values[positive], weights[positive]) if positive.any() else None
        self.continuous = law._continuous
        self.mass = float(law.sf(0.0))
        self.scale = (
            typical_size(law)
            if typical is None
            else float(law.isf(max(law.sf(typical), law.sf(typical / 2) / 100)))
        )
        #: The share of the jumps that count: the positive ones, unless most of those are tiny.
        self.share = min(self.mass, 8 * float(law.sf(self.scale * (1 - 1e-12))))
        self.end = float(law.support[1]) if self.continuous else float(values.max())
        breaks = np.concatenate([np.asarray(law.breaks, dtype=float), law.support])
        self.breaks = distinct(breaks[np.isfinite(breaks) & (breaks > 0) & self.continuous], 0.0)
        self._table = Table(np.zeros(1), np.zeros((NODES, 0)), np.zeros(0))
        self._integrated_error = np.zeros(1)

    @cached
    def without_atoms(self) -> tuple[float, "Tail"]:
        """The chance of a jump from the density, and the tail of such a jump."""
        share, law = continuous_part(self.law)
        return share, self if law is self.law else Tail(law)

    def _smooth_part(self, z: Array) -> tuple[Array, Array]:
        whole = np.asarray(self.law.sf(z.ravel())).reshape(z.shape)
        return (whole if self.atoms is None else whole - self.atoms.above(z)), whole

    def cover(self, reach: float) -> None:
        """Tabulate up to `reach`, which lowers `end` if the tail dies out on the way."""
        start = self._table.knots[-1]
        if not self.continuous or start >= min(reach, self.end):
            return
        first = GROWTH * start if start else self.scale / 2
        count = max(math.log(min(reach, self.end) / first, GROWTH), 0) + 3
        knots = first * GROWTH ** np.arange(count)
        dead = np.asarray(self.law.sf(knots)) < FLOOR
        if dead.any():
            last = knots[np.argmax(dead)] * np.linspace(0.5, 1, 65)[1:]
            self.end = min(self.end, float(last[np.argmax(self.law.sf(last) < FLOOR)]))
        stop = min(knots[-1], self.end)
        if stop <= start:
            return
        stride = len(self.breaks) // _MOST_BREAKS + 1
        knots = distinct(np.concatenate([knots, self.breaks[::stride]]), 4 * EPS)
        knots = np.concatenate([[start], knots[(knots > start) & (knots < stop)], [stop]])
        uncertainty, rough = partial(error_within, self.law), min(self.law.error / 1000, 2e-9)
        length = self.scale * self.share / self.mass
        further = tabulate_tail(self._smooth_part, uncertainty, knots, length, FLOOR, rough)
        self._table = table = self._table.joined(further)
        errors = (table.errors + _QUADRATURE * np.abs(table.coefficients[0])) * table.widths
        errors += error_within(self.law, table.knots[:-1], table.knots[1:])
        self._integrated_error = np.append(np.cumsum(errors[::-1])[::-1], 0.0)

    @property
    def smooth(self) -> bool:
        """Whether the law has no atom, no break and no peak narrow enough to act like an atom."""
        if self.atoms is not None or len(self.breaks):
            return False
        table = self._table
        nodes, values = gauss(NODES)[0], table.at_nodes(NODES)
        slopes = (values[:-1] - values[1:]) / (nodes[1:] - nodes[:-1])[:, None]
        return bool((slopes * table.knots[:-1] < _PEAK * self.share * table.widths).all())

    @property
    def gentle(self) -> bool:
        """Whether it is `smooth` and has no second peak, however rare, as far as tabulated."""
        table = self._table
        ends = table.at_nodes(NODES)[[0, -1]]
        alive = ends[1] > 1e-14 * self.mass
        # The slope of the survival function, in logarithms of both, falls again only after a peak.
        slopes = np.log(ends[0, alive] / ends[1, alive]) * (table.knots[1:] / table.widths)[alive]
        steepest = np.maximum.accumulate(slopes)
        return self.smooth and not ((steepest > _PEAK) & (slopes < steepest / 2)).any()

    def at(self, z: Array) -> Array:
        """The probability of a jump above `z`."""
        result = np.zeros(z.shape) if self.atoms is None else self.atoms.above(z)
        if self.continuous:
            self.cover(1.01 * z.max(initial=self.scale))
            knots = self._table.knots
            inside = z < knots[-1]
            cell = np.searchsorted(knots, z[inside], side="right") - 1
            t = (z[inside] - knots[cell]) / self._table.widths[cell]
            result[inside] += self._table.evaluate(cell, 2 * t - 1)
        return result

    def moments(self, start: Array, width: Array, count: int) -> Array:
        """Averages of the survival function against each interval's Legendre polynomials."""
        if len(start) > _CHUNK:
            parts = [slice(k, k + _CHUNK) for k in range(0, len(start), _CHUNK)]
            return np.concatenate([self.moments(start[k], width[k], count) for k in parts])
        spend(200 + len(start) * (2 if self.atoms is None else 2 + len(self.atoms.values) ** 0.25))
        if self.atoms is None:
            result = np.zeros((len(start), count))
        else:
            result = self.atoms.moments(start, width, count)
        if self.continuous and len(start):
            self.cover(1.01 * (start + width).max())
            self._table.add_moments(result, start, width)
        return result

    @np.errstate(all="ignore")
    def growth(self, s: Array) -> Array:
        """E exp(s Z) - 1 for many s, to a few digits: s times the integral of exp(s z) P(Z > z).

        That does not cancel where nearly all jumps are tiny, and needs no table for each s.
        """
        if self.atoms is not None or self.law.phase_type is not None:
            return np.fmin(self.law.mgf(s), _LARGEST_GROWTH) - 1
        finite = (s != 0) & (s < self.law.mgf_limit)
        rates = np.abs(s[finite])
        self.cover(_NEGLIGIBLE / min([self.law.mgf_limit or np.inf, 1 / self.scale, *rates]))
        knots = self._table.knots
        doublings = 2.0 ** np.arange(np.log2(knots[-1] * rates.max(initial=1 / knots[-1])) + 1)
        knots, (nodes, weights) = np.union1d(knots, knots[-1] / doublings), gauss(NODES)
        z = knots[:-1] + np.diff(knots) * nodes[:, None]
        logs = np.log(np.maximum(self.at(z), 0) * weights[:, None] * np.diff(knots)).ravel()
        found = np.where(s == 0, 0.0, np.inf)
        found[finite] = s[finite] * np.exp(np.outer(s[finite], z.ravel()) + logs).sum(axis=1)
        return np.fmin(found, _LARGEST_GROWTH)

    def weights(self, start: Array, width: Array, count: int) -> Array:
        """Weights at each interval's Gauss nodes that average against the survival function."""
        return self.moments(start, width, count) @ from_moments(count)

    @cached
    def _lost(self) -> tuple[float, float, float]:
        return lost_tail(self.law)

    def integrated_error(self, z: Array) -> Array:
        """The integral from `z` on of the survival function's own error, as far as tabulated."""
        if self.continuous:
            uncertainty = np.interp(z, self._table.knots, self._integrated_error)
        else:
            uncertainty = self.law.error * np.maximum(2 * self.end - z, 0)
        if self.atoms is not None:
            uncertainty += _QUADRATURE * self.atoms.excess(z)
        end, floor, length = self._lost
        if floor:
            uncertainty += floor * length * np.exp(-np.maximum(z - end, 0) / length)
        return uncertainty
