"""Puts that may be exercised at dates only: once (Bermudan), or several times (swing).

The comparison goes back from date to date. The value of waiting is an integral against the normal
density of the log price, taken by Gauss's rule on panels that meet at the exercise boundary.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray

import hjb

from .perpetual_put import PARAMETERS, stock
from .shared import Explicit, not_negative, points, positive, require

_TAIL = 9.0  # standard deviations, beyond which the normal law has no mass in floating point
_PANEL, _NODES = 3.0, 14  # a panel's width in standard deviations, and its nodes for 13 digits
_MOST_DATES = 1000

Curve = Callable[[NDArray], NDArray]


def _nothing(y: NDArray) -> NDArray:
    return np.zeros(np.shape(y))


class _Swing:
    """Rights to sell at 1, at most one at each date, as functions of the log price y."""

    def __init__(self, r: float, q: float, sigma: float, years: float, dates: int) -> None:
        self.r, self.trend, self.sigma = r, r - q - sigma**2 / 2, sigma
        self.times, self.gap = years * np.arange(1, dates + 1) / dates, years / dates
        self.reach = 2 * _TAIL * sigma * years**0.5 + abs(self.trend) * years
        self.waiting, self.boundary = cache(self._waiting), cache(self._boundary)

    def _waiting(self, date: int, rights: int) -> Curve:
        """Return the value just after a date."""
        last = date + 1 == len(self.times)
        return _nothing if last or not rights else self.before(date + 1, rights, self.gap)

    def _boundary(self, date: int, rights: int) -> float:
        """Return the log price below which a right is used at a date."""
        from scipy.optimize import brentq

        used, kept = self.waiting(date, rights - 1), self.waiting(date, rights)
        lo = -self.reach / 2

        def gain(y: float) -> float:
            return float(-np.expm1(y) + used(np.array(y)) - kept(np.array(y)))

        return 0.0 if gain(0.0) >= 0 else lo if gain(lo) <= 0 else brentq(gain, lo, 0, xtol=1e-14)

    def at_date(self, date: int, rights: int, y: NDArray) -> NDArray:
        """Return the value at a date."""
        found, uses = np.empty(y.shape), y < self.boundary(date, rights)
        found[uses] = self.waiting(date, rights - 1)(y[uses]) - np.expm1(y[uses])
        found[~uses] = self.waiting(date, rights)(y[~uses])
        return found

    def before(self, date: int, rights: int, lag: float) -> Curve:
        """Return the value a time `lag` before a date."""
        spread, (unit, weights) = self.sigma * lag**0.5, legendre.leggauss(_NODES)
        count = int(self.reach / (_PANEL * spread)) + 1
        panels = np.arange(-count, count)[:, None] + (unit + 1) / 2
        nodes = self.boundary(date, rights) + _PANEL * spread * panels.ravel()
        masses = self.at_date(date, rights, nodes) * np.tile(weights, 2 * count)
        masses *= np.exp(-self.r * lag) * _PANEL / np.sqrt(8 * np.pi)
        band = np.arange(min(int(2 * _TAIL / _PANEL + 1) * _NODES, len(nodes)))

        def curve(y: NDArray) -> NDArray:
            mean = y[..., None] + self.trend * lag
            near = np.minimum(np.searchsorted(nodes, mean - _TAIL * spread), len(nodes) - len(band))
            z = (nodes[near + band] - mean) / spread
            return (masses[near + band] * np.exp(-(z**2) / 2)).sum(axis=-1)

        return curve

    def next_date(self, t: float, rights: int) -> tuple[int, float]:
        """Return the first date from t on and the time to it. Solve all from there on."""
        date = int(np.searchsorted(self.times, t - 1e-9 * self.gap))
        for later in reversed(range(date, len(self.times))):
            for held in range(1, rights + 1):
                self.boundary(later, held)
        lag = self.times[date] - t
        return date, lag * (lag > 1e-9 * self.gap)

    def price(self, s: float, t: float, rights: float) -> float:
        """Return the value, or NaN so far from the strike that the panels do not reach."""
        if not rights or not s > 0 or abs(np.log(s)) > self.reach / 2:
            return np.nan if rights else 0.0
        (date, lag), held = self.next_date(t, int(rights)), int(rights)
        curve = self.before(date, held, lag) if lag else partial(self.at_date, date, held)
        return float(curve(np.log([s]))[0])


def _exact(
    strike: float, r: float, q: float, sigma: float, years: float, dates: float, rights: float = 1
) -> Explicit:
    swing = _Swing(r, q, sigma, years, int(dates))

    def value(s: Any, t: Any = 0.0, n: Any = rights, **_: Any) -> NDArray:
        return strike * np.vectorize(swing.price, [float])(np.divide(s, strike), t, n)

    def thresholds(t: Any = 0.0, n: Any = rights, **_: Any) -> NDArray:
        cases = [(*swing.next_date(time, int(k)), int(k)) for time, k in np.broadcast(t, n)]
        return strike * np.exp([swing.boundary(date, k) for date, lag, k in cases if k and not lag])

    return {"value": value, "thresholds": thresholds}


def _count(name: str, value: float) -> int:
    whole = 1 <= value <= _MOST_DATES and value % 1 == 0
    require(whole, name, value, f"a whole number from 1 to {_MOST_DATES}")
    return int(value)


def _shared(
    strike: float, r: float, q: float, sigma: float, years: float, dates: float, **held: float
) -> tuple[list[float], dict[str, Any]]:
    """Return the dates, and the keys that both options have."""
    positive(strike=strike, r=r, sigma=sigma, years=years)
    not_negative(q=q)
    times = [years * (k + 1) / dates for k in range(_count("dates", dates))]
    return times, {
        "sense": "max",
        "parameters": {"strike": strike, "r": r, "q": q, "sigma": sigma},
        "discount": "r",
        "horizon": years,
        "report": {
            "price": {"of": "value", "at": {"s": points(strike, (1,)), **held}},
            "exercise_at": {"of": "thresholds", "at": {"t": times[0], **held}},
        },
    }


def _bermudan(**parameters: float) -> hjb.ControlProblem:
    times, keys = _shared(**parameters)
    return hjb.ControlProblem(
        states={"s": stock()}, stop="max(strike - s, 0)", stop_times=times, **keys
    )


def _swing(rights: float, **parameters: float) -> hjb.ControlProblem:
    times, keys = _shared(**parameters, n=_count("rights", rights))
    return hjb.ControlProblem(
        states={"s": stock(), "n": hjb.State((0, rights), integer=True)},
        impulses=[
            hjb.Impulse(name="exercise", times=times, to={"n": "n - 1"}, payoff="strike - s")
        ],
        **keys,
    )


_PARAMETERS = {
    **PARAMETERS,
    "years": (1.0, "time to expiry"),
    "dates": (4.0, "number of exercise dates, evenly spaced up to expiry"),
}
_BETWEEN = """\
dS = (r - q) S dt + sigma S dW
V_t + (r - q) s V_s + (sigma s)^2 V_ss/2 - r V = 0  between the dates
"""
_COMPARISON = (
    "\n\nThere is no closed form. The comparison is backward quadrature from date to date."
)

BERMUDAN = hjb.Model(
    name="bermudan-put",
    title="The Bermudan put",
    equation=_BETWEEN + "V(t, s) = max( V(t+, s),  strike - s )  at each date" + _COMPARISON,
    parameters=_PARAMETERS,
    build=_bermudan,
    exact=_exact,
)

SWING = hjb.Model(
    name="swing-option",
    title="A swing option: several rights to sell, one at a date",
    equation=_BETWEEN
    + "V(t, s, n) = max( V(t+, s, n),  strike - s + V(t+, s, n - 1) )  at each date"
    + _COMPARISON,
    parameters={**_PARAMETERS, "rights": (2.0, "number of rights")},
    build=_swing,
    exact=_exact,
)
