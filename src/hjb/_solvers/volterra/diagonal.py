"""The kernel as the lag tends to 0: whether it is singular there, and its innermost mass.

No form of singularity is assumed. The integrals over the shells [t/2, t] of any sum of powers and
logarithms form a sum of geometric sequences, whose limit Wynn's epsilon algorithm finds.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from hjb._errors import InputError
from hjb._numerics.arrays import EPS, Array
from hjb._numerics.polynomials import gauss_panel, legendre_vander

SHELLS = 26  # dyadic: eight decades, and enough terms for ten columns of the epsilon table
_ORDER = 16  # as for a panel
_DEPTH = 100  # halvings of the lag that are examined: 30 decades


@dataclass(frozen=True)
class Diagonal:
    """How to cut the lag axis near 0."""

    singular: bool
    lag: float
    """Below this the kernel is like a polynomial or, if singular, like a power."""


@cache
def _toward_zero() -> Array:
    return (legendre_vander(0.5 ** np.arange(_DEPTH), _ORDER) @ gauss_panel(_ORDER).to_series).T


def examine(kernel: Callable[[Array], Array], top: float, least: float) -> Diagonal:
    """Classify a kernel from its values at lags between ``least`` and ``top``.

    ``kernel(lag)`` puts any number of samples (entries, values of x) on a new first axis.
    """
    top = 2.0 ** np.floor(np.log2(top))
    depth = _DEPTH if least == 0 else int(np.clip(np.log2(top / least), 4, _DEPTH))
    lags = top * 0.5 ** np.arange(depth)
    dyadic = kernel(lags)
    dyadic = np.clip(np.where(np.isnan(dyadic), 0.0, dyadic), -1e300, 1e300)
    for level in range(0, max(min(depth - 10, 41), 1), 2):
        values = kernel(lags[level] * gauss_panel(_ORDER).nodes)
        count = depth - level
        miss = abs(values @ _toward_zero()[:, :count] - dyadic[:, level:]) * lags[:count] / top
        rounding = 1e-12 + min(least / lags[level], 1e-8)
        if (miss.max(axis=1) <= rounding * abs(values).max(axis=1)).all():
            return Diagonal(False, np.inf if level <= 4 else lags[level])
    power = np.diff(np.log2(np.maximum(abs(dyadic), 1e-300)), axis=1)
    last = np.median(power[:, -8:], axis=1)
    if last.max() > 0.9995:
        raise InputError(
            f"kernel: it grows like lag**-{last.max():.3g} as s nears x, so its integral is "
            "infinite; a singularity must be weaker than 1/lag"
        )
    unsettled = np.flatnonzero((abs(power - last[:, None]) > 0.3).any(axis=0))
    level = min(unsettled[-1] + 1, max(depth - 24, 0)) if len(unsettled) else 0
    return Diagonal(True, lags[level])


def innermost(shells: Array) -> tuple[Array, Array, Array]:
    """Return the integral below the deepest shell, its error, and its centre as a fraction.

    The last axis holds the integrals over the shells, deepest first; missing ones are NaN.
    """
    sums = -np.cumsum(shells, axis=-1)
    sums = np.concatenate([sums[..., ::-1], np.zeros((*shells.shape[:-1], 1))], axis=-1)
    ratio = np.clip(np.nan_to_num(shells[..., 2] / shells[..., 6], nan=0.0), 0, 0.9999) ** 0.25
    older, column = np.zeros_like(sums), sums
    values, errors = [], []
    for step in range(11):
        if step % 2 == 0:
            a, b, c, d = (column[..., k : column.shape[-1] - 3 + k] for k in range(4))
            spread = np.maximum(np.maximum(abs(a - d), abs(b - d)), abs(c - d))
            values.append(d)
            errors.append(spread + EPS * (abs(d) + abs(sums[..., : d.shape[-1]])))
        older, column = column, older[..., 1 : column.shape[-1]] + 1 / np.diff(column, axis=-1)
    value = np.concatenate(values, axis=-1)
    error = np.concatenate(errors, axis=-1) * np.maximum(2, 1 / (1 - ratio))[..., None]
    # Outer shells may converge neatly to a wrong limit, if the kernel changes its form inside.
    uncertainty = 100 * np.fmin(errors[1][..., -1:], errors[0][..., -1:]) / (1 - ratio[..., None])
    error = np.where(abs(value - values[1][..., -1:]) > uncertainty, np.inf, error)
    error = np.where(np.isnan(error), np.inf, error)
    best = error.argmin(axis=-1)[..., None]
    exponent = -np.log2(np.maximum(ratio, 1e-3))
    return (
        np.nan_to_num(np.take_along_axis(value, best, -1)[..., 0]),
        np.take_along_axis(error, best, -1)[..., 0],
        exponent / (1 + exponent),
    )
