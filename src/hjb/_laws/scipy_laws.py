"""Any scipy.stats law, by name or as an object.

Only its density is trusted. Its tail probabilities are often 1 - cdf, and its moments can be
wrong where they are infinite, so those come from a table of the density.
"""

from __future__ import annotations

import copyreg
import math
import warnings
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from hjb._errors import InputError, suggest

from .atoms import Atoms
from .density import Density, Outline
from .discrete import Discrete
from .law import Law, Tail
from .table import Array
from .tails import tail_of

_MOST_ATOMS = 2_000_000
_NEW_NAMES = {"ppf": "icdf", "sf": "ccdf", "isf": "iccdf"}


def named_family(name: str, key: str) -> Any:
    """Return the scipy.stats family of this name."""
    from scipy import stats

    kinds = stats.rv_continuous, stats.rv_discrete
    names = [n for n in stats.__all__ if isinstance(getattr(stats, n, None), kinds)]
    if name not in names:
        usual = {"exponential": "expon", "normal": "norm", "lognormal": "lognorm"}
        usual |= {"weibull": "weibull_min", "negative_binomial": "nbinom", "gpd": "genpareto"}
        hint = f"Did you mean '{usual[name.lower()]}'?" if name.lower() in usual else None
        raise InputError(
            f"{key}: scipy.stats has no law {name!r:.60}. {hint or suggest(name, names)}"
        )
    return getattr(stats, name)


def shape_names(family: Any) -> list[str]:
    """Return the names of a family's shape parameters."""
    return (family.shapes or "").replace(",", " ").split()


def frozen_arguments(frozen: Any) -> Mapping[str, Any] | None:
    """Return a frozen law as a table, if its family is one of scipy's own."""
    from scipy import stats

    family = getattr(frozen, "dist", None)
    if family is None:
        return None
    name = family.name
    if type(family) is not type(getattr(stats, name, None)):
        return None
    names = [*shape_names(family), "loc", "scale"]
    return {"law": name, **dict(zip(names, frozen.args, strict=False)), **frozen.kwds}


def is_scipy_law(spec: Any) -> bool:
    """Tell whether `spec` looks like a law of scipy.stats, old style or new."""
    return not isinstance(spec, type) and hasattr(spec, "cdf") and hasattr(spec, "support")


def _call(dist: Any, method: str, *points: Any) -> Any:
    name = method if hasattr(dist, method) else _NEW_NAMES[method]
    # The far points probed overflow inside scipy, which says so in several ways.
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        try:
            return np.asarray(getattr(dist, name)(*points), dtype=float)
        except (ArithmeticError, RuntimeError, ValueError):
            if not points or np.size(points[0]) <= 1:
                return np.full(np.shape(points[0]) if points else 2, math.nan)
    halves = np.array_split(np.ravel(points[0]), 2)
    return np.concatenate([_call(dist, method, half) for half in halves])


def from_scipy(dist: Any, key: str, label: str | None = None) -> Law:
    """Wrap a law whose parameters are all given."""
    if getattr(dist, "numargs", 0):
        raise InputError(f"{key}: give the law its parameters ({dist.shapes}), by calling it.")
    if not hasattr(dist, "ppf"):
        from scipy import stats

        # Unpickled in the usual way, any stats.Normal silently becomes the standard normal.
        copyreg.pickle(stats.Normal, lambda normal: (object.__new__, (stats.Normal,), vars(normal)))
    ends = _call(dist, "support")
    if ends.shape != (2,):
        raise InputError(f"{key}: the law's parameters must be single numbers, not arrays.")
    if np.isnan(ends).any():
        raise InputError(f"{key}: scipy.stats does not allow these parameters: {label or dist}.")
    family = getattr(dist, "dist", dist)
    if hasattr(family, "xk"):
        return Discrete(Atoms(family.xk + (ends[0] - family.xk[0]), family.pk))
    if not hasattr(family, "pdf") or any("Discrete" in c.__name__ for c in type(dist).__mro__):
        return _listed(dist, ends, key)
    return Continuous(dist, (float(ends[0]), float(ends[1])), key, label or "from scipy.stats")


def _listed(dist: Any, ends: Array, key: str) -> Law:
    centre, width = float(_call(dist, "ppf", 0.5)), 64
    while math.isfinite(centre):
        values = np.arange(max(ends[0], centre - width), min(ends[1], centre + width) + 0.5)
        weights = np.nan_to_num(_call(dist, "pmf", values))
        rim = np.where(values[[0, -1]] == ends, 0.0, weights[[0, -1]])
        # Exponential moments feel the far tail, so it is listed while that is cheap.
        if rim.max() < (1e-250 if values.size < 2000 else 1e-45) or values.size > _MOST_ATOMS / 4:
            break
        width *= 4
    lost = abs(1 - math.fsum(weights)) if math.isfinite(centre) else 1.0
    if lost > 1e-6:
        raise InputError(
            f"{key}: the law spreads over too many values to list. Use a continuous law."
        )
    law = Discrete(Atoms(values, weights * (weights > 1e-280)), error=lost if lost > 1e-13 else 0.0)
    law.support = float(ends[0]), float(ends[1])
    far = 2.0 ** np.arange(4, 34)
    law._left, law._right = (
        tail_of(far, _trusted(_call(dist, "logpmf", centre + sign * far)), 1.0)
        if math.isinf(end)
        else Tail()
        for sign, end in zip((-1, 1), ends, strict=True)
    )
    return law


def _trusted(logs: Array) -> Array:
    """Blank the logarithms from where they stop falling or were taken of an underflow."""
    peak = int(np.nanargmax(np.append(logs, -math.inf)))
    bad = ~np.isfinite(logs) | np.append(False, logs[1:] >= logs[:-1])
    bad |= (logs < -700) & np.append(bad[1:], False)
    bad[: peak + 1] = False
    return np.where(np.logical_or.accumulate(bad), math.nan, logs)


class Continuous(Law):
    """A continuous law of scipy.stats."""

    def __init__(self, dist: Any, support: tuple[float, float], key: str, label: str) -> None:
        self._dist, self.support, self._label = dist, support, label
        low, self._centre, high = _call(dist, "ppf", [0.25, 0.5, 0.75])
        self._spread = max(min(high - self._centre, self._centre - low), 1e-3 * (high - low))
        if not 0 < self._spread < math.inf:
            raise InputError(f"{key}: scipy.stats cannot find the quartiles of this law.")
        far = self._spread * 2.0 ** np.arange(0, 100)
        with np.errstate(all="ignore"):
            self._left, self._right = (
                tail_of(far, _trusted(self._log_pdf(self._centre + sign * far)), 1.0)
                if math.isinf(end)
                else Tail()
                for sign, end in zip((-1, 1), support, strict=True)
            )
            self.breaks = np.array([end for end in support if math.isfinite(end)])
            self.breaks = np.union1d(self.breaks, self._kinks())
            if not abs(self._density.mass - 1) < 1e-4:
                raise InputError(f"{key}: the law's density integrates to {self._density.mass:g}.")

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
        return error if error > 1e-13 else 0.0

    def _outline(self) -> Outline:
        return Outline(*self.support, self._centre, self._spread, self.breaks, self._right.index)

    @cached_property
    def _density(self) -> Density:
        def between(a: Array, b: Array) -> Array:
            return _call(self._dist, "cdf", b) - _call(self._dist, "cdf", a)

        return Density.from_pdf(self._pdf, self._outline(), between, floor=1e-200)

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
        kinks = kinks[self._pdf(kinks) + self._pdf(kinks - 1e-6 * self._spread) > 1e-30]
        kinks[np.abs(kinks) < 1e-11 * self._spread] = 0.0
        return np.array([float(f"{x:.11e}") for x in kinks[:1000]])

    def _pdf(self, x: Array) -> Array:
        return np.nan_to_num(_call(self._dist, "pdf", x), nan=0.0, posinf=math.inf)

    def _log_pdf(self, x: Array) -> Array:
        return _call(self._dist, "logpdf", x)

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        """Draw n independent values."""
        if hasattr(self._dist, "rvs"):
            return np.asarray(self._dist.rvs(size=n, random_state=rng), dtype=float)
        return np.asarray(self._dist.sample(n, rng=rng), dtype=float)
