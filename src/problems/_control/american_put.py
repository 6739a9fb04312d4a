"""The American put with an expiry, and its price from the early-exercise integral equation."""

from functools import cache
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev, legendre
from numpy.typing import NDArray

import hjb

from .perpetual_put import PARAMETERS, stock
from .shared import Explicit, not_negative, points, positive


def _build(strike: float, r: float, q: float, sigma: float, years: float) -> hjb.ControlProblem:
    positive(strike=strike, r=r, sigma=sigma, years=years)
    not_negative(q=q)
    return hjb.ControlProblem(
        sense="max",
        parameters={"strike": strike, "r": r, "q": q, "sigma": sigma, "years": years},
        discount="r",
        horizon="years",
        terminal="max(strike - s, 0)",
        stop="max(strike - s, 0)",
        states={"s": stock()},
        report={
            "price": {"of": "value", "at": {"s": points(strike, (1,))}},
            "exercise_at": {"of": "thresholds"},
        },
    )


class _Put:
    """A put of strike 1: the European price plus the interest earned below the boundary."""

    def __init__(self, r: float, q: float, sigma: float, years: float) -> None:
        self.r, self.q, self.sigma, self.years = r, q, sigma, years
        self.last = r / max(r, q)  # the boundary at expiry
        # The lag is (time left) sin^2, which removes the square roots at both ends.
        nodes, weights = legendre.leggauss(240)
        angle = np.pi / 4 * (nodes + 1)
        self.lags, self.weights = np.sin(angle) ** 2, np.pi / 4 * weights * np.sin(2 * angle)
        marks = chebyshev.chebpts2(49)
        fit = np.linalg.inv(chebyshev.chebvander(marks, 48))
        left = years * ((marks[1:] + 1) / 2) ** 3
        earlier = chebyshev.chebvander(self._mark(left[:, None] * (1 - self.lags)), 48)
        edge = self.last * np.exp(-sigma * np.sqrt(left) / (1 + np.sqrt(left / years)))
        for _ in range(500):
            self.series = fit @ np.append(0, np.log(edge / self.last) ** 2)
            before = self.last * np.exp(-np.sqrt(np.abs(earlier @ self.series)))
            cash, shares = self._legs(edge, left, before, 1)
            edge, change = np.minimum(cash / shares, self.last), np.abs(cash / shares / edge - 1)
            if change.max() < 1e-13:
                break

    def _mark(self, left: NDArray) -> NDArray:
        return 2 * np.cbrt(left / self.years) - 1

    def boundary(self, left: NDArray) -> NDArray:
        depth = np.sqrt(np.abs(chebyshev.chebval(self._mark(left), self.series)))
        return self.last * np.exp(-np.where(left > 0, depth, 0))

    def _legs(self, s: NDArray, left: NDArray, edges: NDArray, side: int) -> list[NDArray]:
        """Discounted chances of lying above (`side` 1) or below the boundary, for both assets."""
        from scipy.special import ndtr

        lag, legs = left[..., None] * self.lags, []
        for rate, half in ((self.r, -0.5), (self.q, 0.5)):
            trend = self.r - self.q + half * self.sigma**2
            at_expiry = ndtr(side * (np.log(s) + trend * left) / (self.sigma * np.sqrt(left)))
            distance = np.log(s[..., None] / edges) + trend * lag
            on_the_way = ndtr(side * distance / (self.sigma * np.sqrt(lag))) * np.exp(-rate * lag)
            legs.append(
                np.exp(-rate * left) * at_expiry + rate * left * (on_the_way @ self.weights)
            )
        return legs

    def price(self, s: NDArray, left: NDArray) -> NDArray:
        held = (s > self.boundary(left)) & (left > 0)
        safe, left = np.where(held, s, 1), np.where(held, left, self.years)
        cash, shares = self._legs(safe, left, self.boundary(left[..., None] * (1 - self.lags)), -1)
        return np.where(held, cash - safe * shares, np.maximum(1 - s, 0))


def _exact(strike: float, r: float, q: float, sigma: float, years: float) -> Explicit:
    put = cache(lambda: _Put(r, q, sigma, years))

    def value(s: Any, t: Any = 0.0, **_: Any) -> NDArray:
        return strike * put().price(*np.broadcast_arrays(np.divide(s, strike), years - np.array(t)))

    def thresholds(t: Any = 0.0, **_: Any) -> NDArray:
        return strike * put().boundary(years - np.atleast_1d(t))

    return {"value": value, "thresholds": thresholds}


MODEL = hjb.Model(
    name="american-put",
    title="The American put with an expiry",
    equation="""\
dS = (r - q) S dt + sigma S dW
max( V_t + (r - q) s V_s + (sigma s)^2 V_ss/2 - r V,  strike - s - V ) = 0
V = max(strike - s, 0) at t = years

There is no closed form. The comparison is the European price plus the early-exercise premium,
with the boundary from its integral equation, good to about 1e-9 of the strike.""",
    parameters={
        **PARAMETERS,
        "r": (0.1, "interest rate"),
        "sigma": (0.2, "volatility"),
        "years": (0.25, "time to expiry"),
    },
    build=_build,
    exact=_exact,
    published=[
        hjb.Published(
            label="Price at the money",
            report={"of": "value", "at": {"s": 100}},
            solver={"tol": 1e-5},
            reference=["3.0701067"],
        )
    ],
)
