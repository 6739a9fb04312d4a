"""Any scipy.stats law, by name or as an object.

What a law is made of is taken as it stands: a mixture's parts, a histogram's bins, listed values, a
shift and a scale. What is left is tabulated from its density, or listed from its probabilities.
"""

from __future__ import annotations

import copyreg
from collections.abc import Mapping
from typing import Any

import numpy as np

from hjb._errors import InputError, suggest

from .affine import Affine
from .atoms import Atoms
from .density import Density
from .discrete import Discrete
from .law import Law
from .mix import Tabulated, law_mix, moved
from .scipy_calls import call
from .scipy_continuous import Continuous
from .scipy_discrete import listed
from .table import Array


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


def _arguments(frozen: Any) -> dict[str, Any]:
    names = [*shape_names(frozen.dist), "loc", "scale"]
    return {**dict(zip(names, frozen.args, strict=False)), **frozen.kwds}


def frozen_arguments(frozen: Any) -> Mapping[str, Any] | None:
    """Return a frozen law as a table, if its family is one of scipy's own."""
    from scipy import stats

    family: Any = getattr(frozen, "dist", None)
    if family is None or not hasattr(stats, family.name):
        return None
    own = type(family) is type(getattr(stats, family.name))
    return {"law": family.name, **_arguments(frozen)} if own else None


def is_scipy_law(spec: Any) -> bool:
    """Tell whether `spec` looks like a law of scipy.stats, old style or new."""
    return not isinstance(spec, type) and hasattr(spec, "cdf") and hasattr(spec, "support")


def mend_pickling() -> None:
    """Keep a pickled stats.Normal from silently becoming the standard normal."""
    from scipy import stats

    copyreg.pickle(stats.Normal, lambda normal: (object.__new__, (stats.Normal,), vars(normal)))


def from_scipy(dist: Any, key: str, label: str | None = None) -> Law:
    """Wrap a law whose parameters are all given."""
    if getattr(dist, "numargs", 0):
        raise InputError(f"{key}: give the law its parameters ({dist.shapes}), by calling it.")
    if not hasattr(dist, "ppf"):
        mend_pickling()
    ends = call(dist, "support")
    if ends.shape != (2,):
        raise InputError(f"{key}: the law's parameters must be single numbers, not arrays.")
    if np.isnan(ends).any():
        raise InputError(f"{key}: scipy.stats does not allow these parameters: {label or dist}.")
    label = label or "from scipy.stats"
    if hasattr(dist, "components"):
        return law_mix([from_scipy(part, key) for part in dist.components], dist.weights)
    standard, loc, scale = _standardised(dist)
    if loc or scale != 1:
        law = from_scipy(standard, key, label)
        return moved(law, loc) if _is_discrete(dist) else Affine(law, loc, scale, label)
    family = getattr(dist, "dist", dist)
    if hasattr(family, "xk"):
        return Discrete(Atoms(family.xk, family.pk))
    if hasattr(family, "_hbins"):
        return _histogram(family._hbins, family._hpdf[1:-1], key)
    if _is_discrete(dist):
        return listed(dist, ends, key)
    if getattr(family, "name", "") == "vonmises":
        raise InputError(
            f"{key}: vonmises is a law of angles, whose density repeats for ever. "
            'On the line, use law = "vonmises_line".'
        )
    return Continuous(dist, (float(ends[0]), float(ends[1])), key, label)


def _is_discrete(dist: Any) -> bool:
    family = getattr(dist, "dist", dist)
    return not hasattr(family, "pdf") or any("Discrete" in c.__name__ for c in type(dist).__mro__)


def _standardised(dist: Any) -> tuple[Any, float, float]:
    """Return the law before its shift and scale, and those."""
    if hasattr(dist, "kwds"):
        given = _arguments(dist)
        loc, scale = float(given.pop("loc", 0)), float(given.pop("scale", 1))
        return dist.dist(**given) if loc or scale != 1 else dist, loc, scale
    if type(dist).__name__ == "ShiftedScaledDistribution" and dist.scale > 0:
        return dist._dist, float(dist.loc), float(dist.scale)
    return dist, 0.0, 1.0


def _histogram(edges: Array, heights: Array, key: str) -> Law:
    if not (np.isfinite(heights).all() and heights.min() >= 0 and (np.diff(edges) > 0).all()):
        raise InputError(f"{key}: a histogram needs increasing edges, and counts of 0 or more.")
    first, last = np.flatnonzero(heights)[[0, -1]]
    edges, heights = np.asarray(edges[first : last + 2], dtype=float), heights[first : last + 1]
    steps = np.diff(heights, prepend=0.0, append=0.0) != 0
    law = Tabulated(Density(edges, heights[None]), breaks=edges[steps])
    law._label = f"histogram of {len(heights)} bins"
    return law
