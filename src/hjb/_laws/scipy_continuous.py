"""A continuous law of scipy.stats, tabulated from its density and checked against the rest of it.

The density is the most reliable of its formulas: tail probabilities are often 1 - cdf, and moments
can be wrong where they are infinite. The table is made again for as long as the distribution
function points to mass that it lacks. What is never found counts in the error by where it lies.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from hjb._errors import InputError

from .density import Density, Outline, bulk
from .law import Law
from .scipy_calls import call, has_formula
from .scipy_tails import Side, read_side, true_end
from .shortfall import ROUNDING, Shortfall, in_sliver, own_masses
from .table import Array, panel_integrals

_FLOOR = 1e-200
_GRAIN = 1e-16  # of the mass: how closely a formula that loses its digits is followed
_WORST_MASS = 1e-4  # a density whose integral misses 1 by more is refused
_WORST_MEAN = 1e-7  # some of SciPy's formulas for the mean are quadratures to 1.5e-8
_MOST_ROUNDS = 12
_FLANK = 2.0 ** np.arange(-2, 12)  # edges round a peak that was found, in its widths


class Continuous(Law):
    """A continuous law of scipy.stats. Only `sample`, `mgf` and poles call it once it is built."""

    def __init__(self, dist: Any, support: tuple[float, float], key: str, label: str) -> None:
        self._dist, self.support, self._label = dist, support, label
        with np.errstate(all="ignore"):
            quartiles = call(dist, "ppf", [0.25, 0.5, 0.75])
            self._centre, self._spread = bulk(support[0], quartiles, lambda x: call(dist, "sf", x))
            if not 0 < self._spread < math.inf:
                raise InputError(f"{key}: scipy.stats cannot find the quartiles of this law.")
            self.breaks = np.array([end for end in support if math.isfinite(end)])
            self._marks = np.empty(0)
            self._sides = [self._side(k, self._centre, self._spread) for k in (0, 1)]
            self._density, shortfall = self._accounted()
            if not abs(self._density.mass - 1) < _WORST_MASS:
                raise InputError(f"{key}: the law's density integrates to {self._density.mass:g}.")
            self.support = self._end(0), self._end(1)
            self._misplaced = self._misplaced_mean(shortfall, key)
            self._left, self._right = (side.tail for side in self._sides)
            self.breaks = np.union1d(list(filter(math.isfinite, self.support)), self._kinks())

    def __getstate__(self) -> dict[str, Any]:
        import cloudpickle  # classes from scipy.stats.make_distribution defeat plain pickle

        return {**vars(self), "_dist": cloudpickle.dumps(self._dist)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        import pickle

        vars(self).update(state, _dist=pickle.loads(state["_dist"]))

    @property
    def error(self) -> float:
        """The table's error, unless that is mere rounding."""
        error = self._density.error + abs(self._density.mass - 1)
        return error if error > ROUNDING else 0.0

    def _far_error(self, x: Array) -> Array:
        return self._density.far_error(x) + self._density.noise_above(x) + self._misplaced

    def _side(self, k: int, origin: float, unit: float) -> Side:
        endless = math.isinf(self.support[k])
        return read_side(self._dist, 2 * k - 1, origin, unit) if endless else Side()

    def _outline(self) -> Outline:
        left, right = self._sides
        indices, far = (left.tail.index, right.tail.index), (left.far, right.far)
        return Outline(
            *self.support, self._centre, self._spread, self.breaks, indices, far, self._marks
        )

    def _accounted(self) -> tuple[Density, Shortfall | None]:
        """Return the table, and what it still lacks if the law can tell."""

        def between(a: Array, b: Array) -> Array:
            return own_masses(self._dist, self._centre, np.array([a, b]))[0][0]

        for _ in range(_MOST_ROUNDS):
            grain = _GRAIN * any(side.noisy for side in self._sides)
            table = Density.from_pdf(self._formula, self._outline(), between, _FLOOR, grain)
            if not has_formula(self._dist, "cdf"):
                return table, None
            shortfall = Shortfall(self._dist, table, self._outline())
            peaks = [peak for peak in shortfall.peaks() if peak[0] not in self._marks]
            if not peaks:
                break
            flanks = [x + width * np.r_[-_FLANK, 0, _FLANK] for x, width in peaks]
            self._marks = np.union1d(self._marks, flanks)
            for k, outermost in enumerate((min(peaks), max(peaks))):
                new, old = self._side(k, *outermost), self._sides[k]
                if (new.tail.index, new.tail.rate) < (old.tail.index, old.tail.rate):
                    self._sides[k] = new
                elif old.dead is not None and new.dead is None:  # the law had not ended after all
                    self._sides[k] = replace(old, dead=None)
        return table, shortfall

    def _end(self, k: int) -> float:
        """Return the lower or upper end of the support, which SciPy may state too wide."""
        edges, stated = self._density.edges, self.support[k]
        panel = np.flatnonzero(panel_integrals(edges, self._density.series) > 0)[-k]
        side, outside = self._sides[k], edges[-k]
        if edges[panel + k] == stated or (math.isinf(stated) and side.dead is None):
            return stated
        outside = (min, max)[k](outside, outside if side.dead is None else side.dead)
        inward = edges[: panel + 2][::-1][:50] if k else edges[panel:][:50]
        inside = inward[(self._formula(inward) > 0).argmax()]
        if (found := true_end(self._dist, inside, outside)) is None:
            return stated
        self._sides[k] = Side()
        return float(found)

    def _misplaced_mean(self, shortfall: Shortfall | None, key: str) -> float:
        """Estimate what the mean lacks, from the mass that the table lacks and where that lies."""
        table, missing = self._density, 1 - self._density.mass
        placed = error = 0.0
        if shortfall is not None and abs(missing) > ROUNDING:
            gaps = np.abs(shortfall.gaps) * (np.abs(shortfall.gaps) < 2 * abs(missing))
            placed, error = float(gaps.sum()), float(gaps @ shortfall.distances)
        unplaced = missing > max(10 * table.error + ROUNDING, 2 * placed)
        if math.isfinite(width := self.support[1] - self.support[0]):
            return max(error, unplaced * missing * width)
        if min(side.tail.index for side in self._sides) <= 1:
            return 0.0
        doubtful = unplaced or any(side.cut_short for side in self._sides)
        if doubtful and has_formula(self._dist, "mean"):
            ours = float(table.head(np.array([math.inf]), 1)[0])
            differ = abs(float(call(self._dist, "mean").flat[0]) - ours)
            if math.isfinite(differ):
                telling = unplaced or differ > _WORST_MEAN * (abs(ours) + self._spread)
                return error + differ * telling
        if unplaced:
            raise InputError(
                f"{key}: the law's density integrates to 1 - {missing:.3g}, and nothing says where "
                "the rest lies. Correct its constant, give it a _cdf, or write it as a mix."
            )
        return error

    def _kinks(self) -> Array:
        """Find where the table's panels shrank to nothing, or meet at an angle."""
        edges, series = self._density.edges, self._density.series
        width, k = np.diff(edges), np.arange(len(series))
        near = np.maximum(np.abs(edges[1:]), self._spread)
        tiny = width < 1e-7 * near
        runs = np.flatnonzero(np.diff(np.concatenate([[False], tiny, [False]]))).reshape(-1, 2)
        found = [edges[a + width[a:b].argmin()] for a, b in runs if a > 0 and b < len(width)]
        before, after = k**2 @ series / width, -((-1.0) ** k * k**2) @ series / width
        step = np.abs(series.sum(axis=0)[:-1] - ((-1.0) ** k @ series)[1:])
        bend = np.abs(before[:-1] - after[1:]) * np.minimum(width[1:], width[:-1])
        level = np.maximum(series[0, 1:], series[0, :-1])
        sharp = (
            (step + bend > 1e-5 * level) & (level * self._spread > 1e-6) & ~tiny[1:] & ~tiny[:-1]
        )
        kinks = np.concatenate([found, edges[1:-1][sharp]])
        kinks = kinks[self._formula(kinks) + self._formula(kinks - 1e-6 * self._spread) > 1e-30]
        kinks[np.abs(kinks) < 1e-11 * self._spread] = 0.0
        for end, inward in zip(self.support, (1, -1), strict=True):
            kinks = kinks[inward * (kinks - end) > 1e-10 * np.abs(kinks)]
        return np.array([float(f"{x:.11e}") for x in kinks[:1000]])

    def _formula(self, x: Array) -> Array:
        values = np.array(call(self._dist, "pdf", x))
        # Where a power in the density overflows, the formula for its logarithm may still hold.
        if (failed := ~(values > 0)).any():
            values[failed] = np.exp(call(self._dist, "logpdf", np.asarray(x)[failed]))
        return np.nan_to_num(values, nan=0.0, posinf=math.inf)

    def _pdf(self, x: Array) -> Array:
        values, rough = self._density.pdf(x), in_sliver(self._density, x, self._spread)
        if rough.any():
            values[rough] = self._formula(x[rough])
        return values

    def _crowded(self, x: Array) -> Array:
        """Tell where the first panel, which floats cannot split, holds mass that matters."""
        edges = self._density.edges
        inside = (x > edges[0]) & (x < edges[1])
        matters = inside.any() and self._density.head(edges[1:2])[0] > ROUNDING
        return inside & matters & in_sliver(self._density, x, self._spread)

    def _cdf(self, x: Array) -> Array:
        values = super()._cdf(x)
        if (near := self._crowded(x)).any() and has_formula(self._dist, "cdf"):
            values[near] = call(self._dist, "cdf", x[near])
        return values

    def _sf(self, x: Array) -> Array:
        values = super()._sf(x)
        if (near := self._crowded(x)).any() and has_formula(self._dist, "cdf"):
            values[near] = call(self._dist, "sf", x[near])
        return values

    def _log_pdf(self, x: Array) -> Array:
        logs = call(self._dist, "logpdf", x)
        for side, y in zip(self._sides, (-x, x), strict=True):
            if side.far is not None:
                logs[y > side.far.last] = side.far.log_pdf(y[y > side.far.last])
        return logs

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        """Draw n independent values."""
        if hasattr(self._dist, "rvs"):
            return np.asarray(self._dist.rvs(size=n, random_state=rng), dtype=float)
        return np.asarray(self._dist.sample(n, rng=rng), dtype=float)
