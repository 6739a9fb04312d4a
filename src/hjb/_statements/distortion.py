"""The distortion of Wang's premium principle: checked, and made accurate near 0."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hjb._errors import InputError
from hjb._statements import keys
from hjb._statements.scope import Scope

KEY = "premium.distortion"

_NAMED = {
    "power": "s**{!r}",
    "dual_power": "-expm1({!r}*log1p(-s))",
    "wang": "normal_cdf(normal_quantile(s) + {!r})",
}
_EPS = float(np.finfo(float).eps)
_SMALL = 2.0**-10


class Distortion:
    """An increasing function from [0, 1] onto [0, 1].

    Attributes
    ----------
    coefficient : Coefficient
    identity : bool
    rounding : float
        Its relative error where it is small.
    """

    def __init__(self, spec: Any, scope: Scope) -> None:
        self.coefficient = scope.coefficient(_spelled_out(spec, scope), KEY, ["s"])
        self.rounding = 0.0
        self._near_zero: NDArray | None = None
        s = np.union1d(np.linspace(0, 1, 1025)[1:], 10.0 ** -np.arange(3, 300, 0.5))
        values = self.coefficient(s=s)
        at_zero = float(self.coefficient.evaluate({"s": np.zeros(1)}).ravel()[0])
        # A formula like s*(1 - log(s)) has only a limit at 0.
        start = values[0] if np.isnan(at_zero) else at_zero
        if abs(start) > 1e-12 or abs(values[-1] - 1) > 1e-9:
            raise InputError(
                f"{KEY} must increase from 0 at s = 0 to 1 at s = 1, but it goes from "
                f"{start:.6g} to {values[-1]:.6g}. An example is s**0.8."
            )
        falls = np.flatnonzero(values < np.maximum.accumulate(np.maximum(values, 0)) - 1e-12)
        if len(falls):
            raise InputError(
                f"{KEY} must increase from 0 to 1, but it falls at s = {s[falls[0]]:.3g}."
            )
        self.identity = bool((values == s).all())
        if not self.identity:
            self._repair()

    def __call__(self, s: ArrayLike) -> NDArray:
        """Return the distorted probabilities."""
        s = np.clip(np.asarray(s, dtype=float), 0, 1)
        if self.identity:
            return s
        safe = np.maximum(s, 1e-305)
        values = np.clip(self.coefficient(s=safe), 0, 1)
        if self._near_zero is not None:
            power, *series = self._near_zero
            fitted = safe**power * np.exp(np.polyval(series[::-1], 32 * np.minimum(s, _SMALL)))
            values = np.where(s < _SMALL, fitted, values)
        return np.where(s > 0, values, 0.0)

    def _repair(self) -> None:
        """Replace, near 0, a formula like 1 - (1 - s)**3 by the series that it stands for.

        Such a formula is 0 below s = 1e-16, which would drop the far tail from the premium.
        """
        s = np.geomspace(2.0**-45, 2.0**-5, 801)
        values = self.coefficient(s=s)
        if (values <= 0).any():
            return
        design = np.column_stack([np.log(s), np.vander(32 * s, 8, increasing=True)])
        fit = np.linalg.lstsq(design * s[:, None], np.log(values) * s)[0]
        if abs(fit[0] - round(fit[0], 4)) < 1e-9:
            fit[0] = round(fit[0], 4)
            rest = np.log(values / s ** fit[0])
            fit[1:] = np.linalg.lstsq(design[:, 1:] * s[:, None], rest * s)[0]
        misfit = abs(design @ fit - np.log(values))
        if (misfit * s).max() < 100 * _EPS and misfit[:100].max() > 1e-7:
            self._near_zero, self.rounding = fit, 2e-12 if fit[0] == round(fit[0], 4) else 1e-9


def _spelled_out(spec: Any, scope: Scope) -> Any:
    if not isinstance(spec, Mapping):
        return spec
    if len(keys.table(spec, KEY, _NAMED)) != 1:
        raise InputError(f"{KEY} must name one of {', '.join(_NAMED)}, as in {{ power = 0.8 }}.")
    ((name, value),) = spec.items()
    number = scope.number(value, f"{KEY}.{name}", above=None if name == "wang" else 0)
    return _NAMED[name].format(number)
