"""A Levy measure with a density, and its reduction to jumps of finite rate and a diffusion.

A density v on the sizes z > 0 is a Levy measure if min(z^2, 1) v(z) has a finite integral. If it
grows as z^(-1 - index) toward 0, its jumps are infinitely many for an index of 0 or more, and their
sum, the variation, is infinite for an index of 1 or more.

The jumps above a cutoff e are kept. Those below it act on a smooth function only through their
moments M_k, the integrals of z^k v(z) over (0, e), so they are replaced by something that shares
the first of these:

- With finite variation, by uniform jumps with the same M_1 and M_2. The paths still have no
  Brownian part, which would end them at once on a boundary. The error is of the order of M_3.
- With infinite variation, by a diffusion (Asmussen and Rosinski, 2001), and by uniform jumps that
  restore M_3 and M_4. The error is of the order of M_5, but only of e beside a kink or a boundary.
"""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from hjb._caching import cached
from hjb._errors import InputError
from hjb._expressions import Coefficient, rounding
from hjb._expressions.growth import Unknown, growth
from hjb._numerics import breaks, spikes
from hjb._numerics.arrays import Array
from hjb._numerics.polynomials import gauss

from .density import Density, Outline
from .law import Law, Tail
from .mix import law_mix
from .table import Function
from .tails import falling, read_tail

#: The sizes that are examined. A density of index 2 is still a number at the first.
_SIZES = 2.0 ** np.arange(-300, 301)
#: With a lower index, the mass that a table misses beside the pole at 0 is below rounding.
_TABULATED_INDEX = -0.2
_NOISE = 1e-9  # relative: where a formula cancels by more, it is continued as a power
_SAME_INDEX = 1e-6  # an index that is measured this near to 1 or 2 is taken for that
_LARGEST_ERROR = 1e-6  # of a table's mass: more is left only by a pole that has no integral
_SHELL_NODES = 24  # Gauss nodes on (z, 2z), which integrate a power or a spike's side to rounding
_NEWTON_STEPS, _SETTLED = 3, 1e-8  # a last relative step this short leaves only rounding
#: From one level to the next the cutoff falls by the first factor, and M_3 by the second, at least.
#: With infinite variation M_4 takes the place of M_3.
_CUTOFF_FALL, _MOMENT_FALL = 4.0, 3.9


class Reduction(NamedTuple):
    """Jumps that come at `rate` with a `law` of sizes, and a Brownian `variance` per unit time."""

    rate: float
    law: Law
    variance: float


class LevyMeasure:
    """The measure with the density ``density(size)`` between `lo` >= 0 and `hi`.

    Attributes
    ----------
    index : float
        Blumenthal and Getoor's index, or less than 0 if the mass is finite.
    scale : float
        The size of the jumps that make up most of the variance. A pure power has none: infinity.
    """

    @np.errstate(all="ignore")
    def __init__(self, density: Coefficient, lo: float, hi: float) -> None:
        self._density, self._lo, self._hi, self.key = density, lo, hi, density.key
        tree = density.tree
        grid = _SIZES[(lo < _SIZES) & (hi > _SIZES)]
        if len(grid) < 4:
            grid = lo + (min(hi, 2 * lo + 1) - lo) * gauss(8).nodes
        values = self._formula(grid)
        weights = np.nan_to_num(values * grid**3, posinf=0.0)
        length = float(np.clip(grid[weights.argmax()], 1e-12, 1e12))
        self._breaks = breaks(tree, "size", lo, hi, length=length).points
        self._breaks = self._breaks[(self._breaks > lo) & (self._breaks < hi)]
        around = [s.marks(s.position / 2) for s in spikes(tree, "size", lo, hi, length=length)]
        marks = np.concatenate([self._breaks, *around])
        self._marks = marks[(marks > max(lo, _SIZES[0])) & (marks < hi)]
        self._least, self.index = self._read_pole(grid, values) if lo == 0 else (0.0, -math.inf)
        self._right = self._read_tail(grid, values) if hi == math.inf else Tail()
        self.scale = self._find_scale(np.union1d(grid, self._marks))
        self._reductions: dict[float, Reduction] = {}

    @property
    def is_cut(self) -> bool:
        """Whether its small jumps must be replaced, since they are infinitely many, or nearly."""
        return self.index > _TABULATED_INDEX

    @property
    def finite_variation(self) -> bool:
        """Whether the sizes of its small jumps have a finite sum."""
        return self.index < 1

    def _formula(self, z: Array) -> Array:
        return self._density.evaluate({"size": z}) + np.zeros(z.shape)

    def _values(self, z: Array) -> Array:
        """The density, continued as a power below the least size at which its formula holds."""
        sizes = np.maximum(z, self._least)
        values = self._formula(sizes)
        # Far out a formula may be 0 times infinity, and on a pole infinite.
        good = (values >= 0) | (np.isnan(values) & (sizes > 100 * getattr(self, "scale", 0.0)))
        self._density.require(good, values, {"size": sizes}, "at least 0")
        values = np.where(np.isfinite(values), values, 0.0)
        if self._least and self.index > -math.inf:
            values *= (sizes / z) ** (1 + self.index)
        return values

    def _over(self, rate: float, z: Array) -> Array:
        return self._values(z) / rate

    def _read_pole(self, grid: Array, values: Array) -> tuple[float, float]:
        """Return the least size at which the formula keeps its digits, and the index there."""
        tree = self._density.tree
        noise = 0.0 if tree.opaque else rounding(tree).evaluate({"size": grid})
        # The bound on rounding may itself overflow, where the value has lost nothing.
        usable = np.isfinite(values) & ~((noise > _NOISE * np.abs(values)) & (noise < math.inf))
        runs = np.flatnonzero(np.convolve(usable, np.ones(4), "valid") == 4)
        if not len(runs):
            self._density.require(usable, values, {"size": grid}, "a number")
        k = int(runs[0])
        self._density.require(values[k] >= 0, values[k], {"size": grid[k]}, "at least 0")
        if not values[k : k + 3].all():
            return 0.0, -math.inf
        near, further = np.log2(values[k : k + 2] / values[k + 1 : k + 3]) - 1
        whole = round(near)
        index = whole if abs(near - whole) < _SAME_INDEX else float(near)
        if index >= 2:
            raise InputError(
                f"{self.key} is no Levy density: it grows as size**-{1 + index:.6g} toward 0, so "
                "its small jumps have an infinite variance. The power must be above -3."
            )
        # Under a logarithmic factor the index drifts, and the jumps below all floats may count.
        below = values[k] * grid[k] ** (order := 2 + (index >= 1)) / (order - 1 - index)
        whole_sum = np.nansum((values * grid**order)[usable & (grid <= 1e60 * grid[k])])
        if abs(near - further) / (order - 1 - index) * below > _NOISE * whole_sum:
            raise InputError(
                f"{self.key} cannot be integrated near size 0: it is too close to "
                f"size**-{order} there, and no plain power. Write it as a power times a smooth "
                "function, or let sizes start above 0."
            )
        return float(grid[k]), index

    def _read_tail(self, grid: Array, values: Array) -> Tail:
        """Return how the density falls toward infinity, if it has a finite integral there."""
        try:
            lead = growth(self._density.tree, "size")
        except Unknown:
            lead = None
        if lead is not None and lead.lo == lead.hi == 0:
            return Tail()
        if lead is not None and lead.sign and lead.exponent and lead.trend < 0:
            order, rate = lead.exponent[0]
            return Tail(rate=0.0 if order < 1 else -rate if order == 1 else math.inf)
        if lead is not None and lead.sign:
            tail = Tail(0.0 if lead.exponent else -lead.power - 1, 0.0)
        else:
            known = np.isfinite(values) & (values > 0)
            if not known.any():
                return Tail()
            y = grid[known][-1] * 2.0 ** np.arange(-60, 2, 0.25)
            logs = np.log(self._formula(y := y[y > self._lo]))
            stretch = falling(logs)
            tail = read_tail(y[stretch], y[stretch], logs[stretch], float(y[0]))[0]
            tail = Tail(0.0, 0.0) if known[-1] and values[-1] * grid[-1] > 1e-6 else tail
        if tail.index <= 0:
            raise InputError(
                f"{self.key} is no Levy density: it does not fall faster than 1/size, so large "
                "jumps come at an infinite rate. Make it fall faster, or give sizes a finite end."
            )
        return tail

    def _find_scale(self, grid: Array) -> float:
        weights = self._values(grid) * grid
        if not weights.any():
            raise InputError(f"{self.key} is 0 for all sizes. Remove the entry, or change sizes.")
        index, far = max(self.index, 0.0), self._right.index
        if self.is_cut and far < index + 0.05:
            return math.inf
        # The weight z**power vanishes toward both ends, so it has a peak.
        return float(grid[np.argmax(np.log(weights) + min(2, (index + far) / 2) * np.log(grid))])

    @np.errstate(all="ignore")
    def moments(self, cutoff: float) -> Array:
        """Return M_0 to M_4 of the jumps below `cutoff`, in its units. Some may be infinite."""
        least = min(self._least, cutoff / 2)
        edges = np.concatenate([[least, cutoff], _SIZES, self._marks])
        edges = np.unique(edges[(edges >= least) & (edges <= cutoff)])
        (nodes, weights), orders = gauss(_SHELL_NODES), np.arange(5)
        z = edges[:-1] + np.diff(edges) * nodes[:, None]
        masses = self._values(z) * np.diff(edges) * weights[:, None]
        below = self._values(edges[:1]) * least * (least / cutoff) ** orders
        below = np.where(orders > self.index, below / (orders - self.index), math.inf)
        return below + np.array([math.fsum((masses * (z / cutoff) ** k).ravel()) for k in orders])

    @np.errstate(all="ignore")
    def size_at_rate(self, rate: float) -> float:
        """Return the size, within a factor of 2, of the largest jumps that come at this rate."""
        grid = _SIZES[(self._least <= _SIZES) & (self._hi > _SIZES)]
        rates = np.cumsum((self._values(grid) * grid)[::-1])[::-1] * math.log(2)
        return float(grid[rates >= rate].max(initial=grid[0]))

    def cutoff(self, first: float, level: int) -> float:
        """Return the cutoff of a level, in a sequence that starts at `first` or below."""
        cutoff, k = min(first, self._hi / 2), 3 if self.finite_variation else 4
        for _ in range(level):
            last, moment = cutoff, self.moments(cutoff)[k]
            cutoff /= _CUTOFF_FALL
            # If the small jumps are mostly far smaller still, both levels would replace the same.
            while self.moments(cutoff)[k] * (cutoff / last) ** k > moment / _MOMENT_FALL:
                cutoff /= _CUTOFF_FALL
        return cutoff

    def reduced(self, cutoff: float) -> Reduction:
        """Return what stands for the measure. Unless it `is_cut`, that is the measure itself."""
        if not self.is_cut:
            return self._whole
        if cutoff not in self._reductions:
            rate, large = self._above(cutoff)
            moments, k = self.moments(cutoff), 1 if self.finite_variation else 3
            # Uniform jumps on (0, top) at the rate r have M_k = r top^k / (k + 1).
            top = (k + 2) / (k + 1) * moments[k + 1] / moments[k]
            small = (k + 1) * moments[k] / top**k
            variance = 0.0
            if not self.finite_variation:
                small = min(small, 3 * moments[2] / top**2)
                variance = (moments[2] - small * top**2 / 3) * cutoff**2
            law = law_mix([_uniform(top * cutoff), *large], [small, *[rate] * len(large)])
            self._reductions[cutoff] = Reduction(small + rate, law, max(variance, 0.0))
        return self._reductions[cutoff]

    @cached
    def _whole(self) -> Reduction:
        rate, (law,) = self._above(self._lo)
        return Reduction(rate, law, 0.0)

    @np.errstate(all="ignore")
    def _above(self, lo: float) -> tuple[float, list[Law]]:
        """Return the rate of the jumps above `lo`, and their law if there are any."""
        grid = np.union1d(_SIZES, self._marks)
        grid = np.append(grid[(grid > lo) & (grid < self._hi)], min(2 * lo, (lo + self._hi) / 2))
        weights = self._values(grid) * (grid - lo)
        if not (rough := float(np.nanmax(weights))):
            return 0.0, []
        spread = float(grid[np.nanargmax(weights)] - lo)
        alive = grid[weights > 0].max()
        marks = np.append(self._marks, grid[grid <= min(alive, 1e30 * spread)] if lo else [])
        kinks = np.concatenate([[lo], self._breaks[self._breaks > lo], [self._hi]])
        indices = math.inf, self._right.index
        outline = Outline(lo, self._hi, lo, spread, kinks[kinks < math.inf], indices, marks=marks)
        table = Density.from_pdf(partial(self._over, rough), outline)
        if not table.error < _LARGEST_ERROR * table.mass:
            assert table.noise is not None
            raise InputError(
                f"{self.key} is no Levy density: it has no finite integral, or none that can be "
                f"computed, near size {table.edges[table.noise.argmax()]:.6g}. Only a pole at 0 "
                "may be so strong."
            )
        rate = rough * table.mass
        law = _Tabulated(
            table.scaled(1 / table.mass), outline, self._right, partial(self._over, rate)
        )
        return rate, [law]


def _uniform(top: float) -> Law:
    ends = np.array([0.0, top])
    series = np.zeros((16, 1))
    series[0] = 1 / top
    outline = Outline(0.0, top, 0.0, top, ends)
    return _Tabulated(
        Density(ends, series), outline, Tail(), partial(np.full_like, fill_value=1 / top)
    )


class _Tabulated(Law):
    """The law whose density is `pdf` within its `outline`, and which has this `table`."""

    _label = "jumps of a Levy density"

    def __init__(self, table: Density, outline: Outline, right: Tail, pdf: Function) -> None:
        self._table, self._right, self._formula = table, right, pdf
        self.support, self.breaks = (outline.lo, outline.hi), outline.breaks

    @cached
    def _density(self) -> Density:
        return self._table

    @property
    def error(self) -> float:
        """The noise of the density's formula; 0 if that is only rounding."""
        return self._table.error if self._table.error > 1e-14 else 0.0

    @cached
    def _inverse_table(self) -> tuple[Array, Array]:
        """Rising values of -log P(Z > z), and those z."""
        edges = self._table.edges
        z = (edges[:-1, None] + np.diff(edges)[:, None] * np.linspace(0, 1, 16, False)).ravel()
        above = self.sf(z)
        return np.maximum.accumulate(-np.log(above[above > 0])), z[above > 0]

    def _isf(self, q: Array) -> Array:
        """Invert by Newton's method, since a simulation draws very many of these jumps."""
        z = np.interp(-np.log(q), *self._inverse_table)
        for _ in range(_NEWTON_STEPS):
            step = (self._sf(z) - q) / self._table.pdf(z)
            z = np.clip(z + np.nan_to_num(step), *self.support)
        if (unsettled := ~(np.abs(step) <= _SETTLED * z)).any():
            z[unsettled] = super()._isf(q[unsettled])
        return z

    def _log_pdf(self, x: Array) -> Array:
        inside = (x >= self.support[0]) & (x <= self.support[1])
        logs = np.full(x.size, -math.inf)
        logs[inside] = np.log(self._formula(x[inside]))
        return logs
