"""The closed forms of a `Surplus`, under the names and keywords of a ruin solution's methods."""

import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .exponentials import below_maximum, on_half_line, slowest_term
from .series import with_interest
from .stages import Surplus

Explicit = Mapping[str, Callable[..., Any]]


def explicit(surplus: Surplus, regimes: Sequence[str] = ()) -> Explicit:
    """Return the formulas. Without `regimes` the states are hidden, and the first is the start."""
    formulas = _Formulas(surplus, regimes)
    names = ["ruin_probability", "gerber_shiu", "capital"]
    if not surplus.interest and surplus.dividends is None:
        names += ["adjustment_coefficient", "cramer_lundberg_constant"]
        names += ["lundberg_bound"] if regimes or len(surplus.premiums) == 1 else []
    return {name: getattr(formulas, name) for name in names}


def _floats(value: Any) -> NDArray:
    try:
        return np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise NotImplementedError("There is a formula for numbers only.") from None


def _penalties(penalty: Any, oscillation: Any) -> tuple[float, float]:
    oscillation = penalty if oscillation is None else oscillation
    if not isinstance(penalty, numbers.Real) or not isinstance(oscillation, numbers.Real):
        raise NotImplementedError("There is a formula for constant penalties only.")
    return float(penalty), float(oscillation)


class _Formulas:
    def __init__(self, surplus: Surplus, regimes: Sequence[str]) -> None:
        self._surplus = surplus
        states = np.eye(len(surplus.premiums))
        self._starts = dict(zip(regimes, states, strict=False))
        self._starts["stationary"] = surplus.stationary if regimes else states[0]

    def _start(self, regime: Any) -> NDArray:
        starts = np.array([self._starts[name] for name in np.ravel(regime)])
        return starts.reshape((*np.shape(regime), -1))

    def _mixed(self, by_state: Callable[[NDArray], NDArray], x: Any, regime: Any) -> NDArray:
        points = _floats(x)
        values = by_state(points.ravel()).reshape((*points.shape, -1))
        return np.sum(values * self._start(regime), axis=-1)

    def _require_decay(self, discount: float) -> None:
        if discount == 0 and self._surplus.profit <= 0 and not self._surplus.interest:
            raise NotImplementedError("Ruin is certain.")

    def gerber_shiu(
        self,
        x: Any,
        regime: Any = "stationary",
        *,
        discount: float = 0.0,
        penalty: Any = 1.0,
        oscillation: Any = None,
    ) -> NDArray:
        surplus, paid = self._surplus, _penalties(penalty, oscillation)
        certain = discount == 0 and surplus.profit <= 0 and not surplus.interest
        if certain and (paid[0] == paid[1] or not surplus.sigma):
            return np.full(np.broadcast_shapes(np.shape(x), np.shape(regime)), paid[0])
        form = with_interest if surplus.interest else on_half_line
        return self._mixed(lambda u: form(surplus, u, float(discount), paid), x, regime)

    def ruin_probability(
        self, x: Any, regime: Any = "stationary", *, cause: Any = None, maximum: Any = None
    ) -> NDArray:
        surplus, paid = self._surplus, (float(cause != "oscillation"), float(cause != "claim"))
        if maximum is None or np.all(np.isinf(_floats(maximum))):
            return self.gerber_shiu(x, regime, penalty=paid[0], oscillation=paid[1])
        if np.size(maximum) > 1 or surplus.interest or surplus.dividends:
            raise NotImplementedError("There is a formula for one maximum and a constant drift.")
        top = float(_floats(maximum).item())
        return self._mixed(lambda u: below_maximum(surplus, u, top, paid), x, regime)

    def adjustment_coefficient(self, *, discount: float = 0.0) -> float:
        self._require_decay(discount)
        return slowest_term(self._surplus, discount, (1.0, 1.0))[0]

    def cramer_lundberg_constant(
        self,
        regime: Any = "stationary",
        *,
        discount: float = 0.0,
        penalty: Any = 1.0,
        oscillation: Any = None,
    ) -> NDArray:
        self._require_decay(discount)
        constants = slowest_term(self._surplus, discount, _penalties(penalty, oscillation))[1]
        return self._start(regime) @ constants

    def lundberg_bound(self, x: Any, regime: Any = "stationary") -> NDArray:
        self._require_decay(0.0)
        rate, constants = slowest_term(self._surplus, 0.0, (1.0, 1.0))
        return self._start(regime) @ constants / constants.min() * np.exp(-rate * _floats(x))

    def capital(self, probability: Any, regime: Any = "stationary") -> NDArray:
        from scipy.optimize import brentq

        self._require_decay(0.0)

        def least(level: float, start: str) -> float:
            def excess(x: float) -> float:
                return math.log(max(float(self.ruin_probability(x, start)), 1e-300) / level)

            top = max(abs(sum(move.means)) for move in self._surplus.moves)
            if excess(0.0) <= 0:
                return 0.0
            while excess(top) > 0:
                top *= 2
            return brentq(excess, 0.0, top, xtol=1e-15 * top, rtol=1e-15)

        return np.vectorize(least, otypes=[float])(_floats(probability), regime)
