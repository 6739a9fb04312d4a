"""Quantities of tempered stable processes from their transforms, and ruin of an invested surplus.

The scale function W of a process without upward jumps has the Laplace transform 1 / (psi - q),
where psi is its Laplace exponent and q the discount. It is inverted on Talbot's contour.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import mpmath as mp

precise = mp.workdps(30)


@dataclass(frozen=True)
class Tempered:
    """Jumps of one `sign`, with the density ``weight * exp(-decay*z) / z**(1 + index)``."""

    weight: float
    decay: float
    index: float
    sign: int = -1

    def exponent(self, s: Any) -> Any:
        """The integral of exp(s y) - 1 - s y over the jumps y."""
        s, m, a = -self.sign * s, mp.mpf(self.decay), mp.mpf(self.index)
        if a == 0:
            return self.weight * (s / m - mp.log(1 + s / m))
        if a == 1:
            return self.weight * ((m + s) * mp.log(1 + s / m) - s)
        return self.weight * mp.gamma(-a) * ((m + s) ** a - m**a - s * a * m ** (a - 1))

    def moment(self, order: int) -> float:
        """The integral of the size to this power, which must exceed the index."""
        return float(
            self.weight * mp.gamma(order - self.index) * self.decay ** (self.index - order)
        )


@dataclass(frozen=True)
class Levy:
    """A process whose increments have this `mean` per unit time."""

    mean: float
    volatility: float
    jumps: Sequence[Tempered]

    def exponent(self, s: Any) -> Any:
        own = self.mean * s + (self.volatility * s) ** 2 / 2
        return own + sum(jumps.exponent(s) for jumps in self.jumps)

    def root(self, discount: float) -> Any:
        """The positive s at which the exponent equals a positive `discount`."""
        hi = mp.mpf(1)
        while self.exponent(hi) < discount:
            hi *= 2
        while self.exponent(hi / 2) > discount:
            hi /= 2
        return mp.findroot(lambda s: self.exponent(s) - discount, (hi / 2, hi), solver="anderson")

    def ruin(self, x: float, discount: float = 0.0, power: float = 0.0) -> Any:
        """The discounted mean of exp(power X) on first falling below 0."""
        tilt = self.exponent(power)
        ratio = (discount - tilt) / (self.root(discount) - power) if discount else self.mean

        def transform(s: Any) -> Any:
            psi = self.exponent(s)
            return ((psi - tilt) / (s - power) - ratio) / (psi - discount)

        return _invert(transform, x)

    def scale(self, discount: float) -> Callable[..., Any]:
        """Return W, or with an `order` its derivative."""
        shift = self.root(discount)

        def function(x: Any, order: int = 0) -> Any:
            # The terms that W(0) adds are polynomials in s, which the contour ignores.
            def transform(s: Any) -> Any:
                return (s + shift) ** order / (self.exponent(s + shift) - discount)

            return mp.exp(shift * x) * _invert(transform, x)

        return function

    def put(self, x: float, horizon: float) -> Any:
        """The mean of max(1 - exp(X), 0) at the horizon, by Lewis's (2001) integral.

        Its path is bent toward where the integrand decays, which a gamma process needs.
        """
        finite = [j for j in self.jumps if j.index < 1]
        slope = x + horizon * (self.mean - sum(j.sign * j.moment(1) for j in finite))
        turn = mp.expjpi(0.5 + mp.sign(slope) / 12)

        def integrand(u: Any) -> Any:
            s = 0.5 + u * turn
            return (turn * mp.exp(s * x + horizon * self.exponent(s)) / (s * (1 - s))).imag

        return 1 - mp.quad(integrand, [0, *(4.0**k for k in range(14)), mp.inf]) / mp.pi


def _invert(transform: Callable[[Any], Any], x: Any) -> Any:
    return mp.invertlaplace(transform, x, method="talbot", degree=40)


def invested_ruin(x: float, interest: float, volatility: float, rate: float) -> Any:
    """Ruin of dX = X (interest dt + volatility dW) less exponential claims of mean 1.

    The slope of the probability solves Kummer's equation.
    """
    a, claims = 2 * mp.mpf(interest) / volatility**2, 2 * mp.mpf(rate) / volatility**2
    p = (1 - a + mp.sqrt((a - 1) ** 2 + 4 * claims)) / 2
    first, second = p + a - 1, 2 * p + a
    whole = mp.gammaprod([p + 1, a - 1, second], [first, second - p])
    return 1 - mp.mpf(x) ** p * mp.hyp2f2(first, p, second, p + 1, -x) / whole
