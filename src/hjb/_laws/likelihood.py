"""Maximum likelihood for a family of scipy.stats, with a check that the maximum was reached.

SciPy's optimisers stop at about four digits, and report success on a likelihood that rises for
ever. So theirs is only the start for Newton's method, which must end with a step at rounding and a
negative definite Hessian. Derivatives are differences along the axes of the confidence ellipsoid.
"""

from __future__ import annotations

import itertools
import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from hjb._errors import InputError

from . import incomplete_gamma
from .atoms import Atoms
from .scipy_laws import shape_names
from .table import Array

_STARTING_SAMPLE = 2000  # quantiles on which the search begins
_GUESSES = (0.1, 0.5, 0.9, 2.0, 10.0)
_MOST_STEPS = 60
_STEP = 0.1  # standard errors
_LONGEST_STEP = 0.01  # of a parameter, or of 1
_SLOPE = np.array([4 / 5, -1 / 5, 4 / 105, -1 / 280])  # a central difference of order 8
_SETTLED = 1e-6  # a Newton step in units of the differences, after which one more is rounding
_EDGE = 1e-9  # a parameter that cannot move so far sits where the sample ends

Objective = Callable[[Array], float]


@dataclass(frozen=True)
class Fit:
    """All `parameters`, the standard `errors` of those that were fitted, and the likelihood.

    A parameter that the end of the sample decides has no standard error, which is then NaN.
    """

    parameters: dict[str, float]
    errors: dict[str, float]
    log_likelihood: float


def parameter_names(family: Any) -> list[str]:
    """Return the names of a family's shapes, its shift and, if it has one, its scale."""
    return [*shape_names(family), "loc", "scale"][: None if hasattr(family, "pdf") else -1]


def maximum_likelihood(
    family: Any,
    sample: Atoms,
    fixed: Mapping[str, float],
    within: tuple[float, float],
    key: str,
    advice: str = "Choose another family, or fix a parameter.",
) -> Fit:
    """Fit `family`, truncated to `within`, to a sample whose weights are counts."""
    free = [name for name in parameter_names(family) if name not in fixed]
    # A power of 2 changes the unit without rounding.
    sizes = np.abs(sample.values - fixed.get("loc", 0.0))
    typical = float(np.median(sizes[sizes > 0])) if sizes.any() else 1.0
    unit = 2.0 ** round(math.log2(typical)) if hasattr(family, "pdf") else 1.0
    units = {name: unit if name in ("loc", "scale") else 1.0 for name in (*free, *fixed)}
    given = {name: value / units[name] for name, value in fixed.items()}
    scaled, ends = Atoms(sample.values / unit, sample.weights), np.divide(within, unit)
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        cost = _cost(family, scaled, given, free, ends)
        start = _start(family, scaled, given, free, ends)
        if not cost(start) < math.inf:
            raise InputError(
                f"{key}: no {family.name} law with {_shown(fixed) or 'any parameters'} can give "
                f"all the amounts, which range from {sample.values[0]:g} to {sample.values[-1]:g}. "
                "Choose another family or another fix, or select amounts with between."
                + " A parameter that is a whole number must be fixed."
                * (not hasattr(family, "pdf"))
            )
        inner = np.array([not _at_edge(cost, start, k) for k in range(len(free))], bool)

        # The logarithm of a scale straightens the ridge along which it trades against a shape. A
        # tiny or huge shape, as that of a law with little spread, needs its logarithm too.
        logged = inner & np.equal(free, "scale")
        best, errors = _polished(cost, start, inner, logged)
        extreme = inner & np.isin(free, shape_names(family))
        extreme &= np.abs(np.log(start)) > -math.log(_LONGEST_STEP)
        if extreme.any() and not np.isfinite(errors[inner]).all():
            best, errors = _polished(cost, start, inner, logged | extreme)
        level = -cost(best) - sample.mass * math.log(unit)
    found = {name: float(value) * units[name] for name, value in zip(free, best, strict=True)}
    if not np.isfinite(errors[inner]).all():
        raise InputError(
            f"{key}: the fit of {family.name} failed, since its likelihood has no maximum that "
            f"could be reached. The search ended at {_shown(found)}. The sample may be too small, "
            f"or lie at a limit of the family. {advice}"
        )
    spreads = {name: float(error) * units[name] for name, error in zip(free, errors, strict=True)}
    return Fit({**found, **fixed}, spreads, level)


def _polished(cost: Objective, start: Array, inner: Array, logged: Array) -> tuple[Array, Array]:
    """Return the minimum over the `inner` parameters, some `logged`, and its standard errors."""

    def restored(point: Array) -> Array:
        whole = start.copy()
        whole[inner] = point
        return np.where(logged, np.exp(whole), whole)

    origin, errors = np.where(logged, np.log(start), start)[inner], np.full(start.size, math.nan)
    point, errors[inner] = _newton(lambda point: cost(restored(point)), origin)
    best = restored(point)
    return best, np.where(logged, errors * best, errors)


def _shown(parameters: Mapping[str, float]) -> str:
    return ", ".join(f"{name} = {value:.6g}" for name, value in parameters.items())


def _cost(
    family: Any, sample: Atoms, fixed: Mapping[str, float], free: list[str], within: Array
) -> Objective:
    """Return minus the log-likelihood, which is infinite where the parameters are not allowed."""
    log_density = family.logpdf if hasattr(family, "pdf") else family.logpmf
    if family.name == "gamma":
        log_density = _gamma_log_density

    def cost(point: Array) -> float:
        given = {**fixed, **dict(zip(free, point, strict=True))}
        logs = log_density(sample.values, **given)
        if np.isfinite(within).any():
            above, below = family.sf(within, **given), family.cdf(within, **given)
            logs = logs - np.log(
                above[0] - above[1] if above[0] < below[1] else below[1] - below[0]
            )
        total = -float(np.sum(sample.weights * logs))
        return total if math.isfinite(total) else math.inf

    return cost


def _gamma_log_density(x: Array, a: float, loc: float, scale: float) -> Array:
    """SciPy's formula is a difference of terms of the size a log(a), too noisy for slopes."""
    if not (0 < a < math.inf and scale > 0 and x.min() >= loc):
        return np.full(x.size, -math.inf)
    return incomplete_gamma.log_density(a, (x - loc) / scale) - math.log(scale)


def _start(
    family: Any, sample: Atoms, fixed: Mapping[str, float], free: list[str], within: Array
) -> Array:
    """Return a point near the maximum: the better of SciPy's fit and a search from a grid."""
    from scipy import optimize, stats

    count = min(round(sample.mass), _STARTING_SAMPLE)
    ranks = np.linspace(0.5, sample.mass - 0.5, count)
    draws = sample.values.take(sample.heads()[1:].searchsorted(ranks), mode="clip")
    cost = _cost(family, Atoms(draws, np.ones(count)), fixed, free, within)
    shapes = _GUESSES if len(free) < 4 else _GUESSES[1::2]
    ranges = {
        "loc": [draws[0] - draws.std(), draws.mean()],
        "scale": [1.0, 2 * np.abs(draws).max()],
    }
    grid = itertools.product(*(ranges.get(name, [*shapes, draws.mean()]) for name in free))
    starts = [min(map(np.array, grid), key=cost)]
    if hasattr(family, "pdf"):
        try:
            values = family.fit(draws, **{f"f{name}": value for name, value in fixed.items()})
            own = dict(zip(parameter_names(family), values, strict=True))
            starts.insert(0, np.array([own[name] for name in free], dtype=float))
        except (stats.FitError, ValueError, ArithmeticError):
            pass  # the grid's point remains
    options = {"xatol": 1e-4, "fatol": 1e-4, "maxfev": 400 * len(free)}
    for start in list(starts):
        if cost(start) < math.inf:
            starts.append(optimize.minimize(cost, start, method="Nelder-Mead", options=options).x)
    return min(starts, key=cost)


def _at_edge(cost: Objective, point: Array, k: int) -> bool:
    """Tell whether a bounded likelihood is greatest where parameter k puts the sample's end."""
    step = np.zeros(point.size)
    step[k] = _EDGE * max(abs(point[k]), 1e-3)
    here = cost(point)
    low, high = sorted([cost(point - step) - here, cost(point + step) - here])
    return high == math.inf and (low == math.inf or 0 < low < 1e3 * _EDGE * (1 + abs(here)))


def _newton(cost: Objective, point: Array) -> tuple[Array, Array]:
    """Return the minimum and its standard errors, which are NaN if it is not reached."""
    if not point.size:
        return point, point
    axes = np.diag(1e-3 * np.maximum(np.abs(point), 1e-2))
    settled = 0
    for _ in range(_MOST_STEPS):
        slope, curvature = _derivatives(cost, point, axes)
        if not (np.isfinite(slope).all() and np.isfinite(curvature).all()):
            axes = axes / 4  # the differences left the parameters' range
            continue
        values, vectors = np.linalg.eigh(curvature)
        spread = axes @ vectors / np.sqrt(np.maximum(np.abs(values), 1e-300))
        step = -vectors @ (vectors.T @ slope / np.maximum(np.abs(values), 1e-300))
        settled = (settled + 1) * bool(values[0] > 0 and np.abs(step).max() < _SETTLED)
        move, here = axes @ step, cost(point)
        if settled == 2:
            return point + move, np.sqrt((spread**2).sum(axis=1))
        for _ in range(40 * bool(np.abs(step).max() > 1e-2)):
            if cost(point + move) <= here:
                break
            move = move / 2
        point = point + move
        longest = np.abs(spread) / (_LONGEST_STEP * np.maximum(np.abs(point), 1.0))[:, None]
        wanted = spread * np.minimum(_STEP, 1 / longest.max(axis=0))
        # Axes that had to be shortened to stay in range grow back only while they still do.
        for _ in range(30):
            if all(cost(point + reach * a) < math.inf for a in wanted.T for reach in (-40, 40)):
                break
            wanted = wanted / 2
        axes = wanted
    return point, np.full(point.size, math.nan)


def _derivatives(cost: Objective, point: Array, axes: Array) -> tuple[Array, Array]:
    """Return the gradient and the Hessian, in units of the columns of `axes`."""
    here, steps = cost(point), np.arange(1, _SLOPE.size + 1)
    ahead, behind = (
        np.array([[cost(point + sign * k * axis) - here for k in steps] for axis in axes.T])
        for sign in (1, -1)
    )
    curvature = np.diag((ahead + behind) @ (2 * _SLOPE / steps))
    for i, j in itertools.combinations(range(point.size), 2):
        both, apart = axes[:, i] + axes[:, j], axes[:, i] - axes[:, j]
        mixed = cost(point + both) + cost(point - both) - cost(point + apart) - cost(point - apart)
        curvature[i, j] = curvature[j, i] = mixed / 4
    return (ahead - behind) @ _SLOPE, curvature
