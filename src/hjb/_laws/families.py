"""The common families in closed form, under scipy.stats's names but without importing it."""

from __future__ import annotations

import math
from typing import ClassVar

import numpy as np
import scipy

from . import incomplete_gamma
from .law import Law, Tail
from .table import Array

_ROOT_TWO_PI = math.sqrt(2 * math.pi)


class Family(Law):
    """The law of loc + scale * Z. The methods that end in `_z` describe Z on its range."""

    _closed_form = True
    shape_name: ClassVar[str | None] = None
    _range: ClassVar[tuple[float, float]] = (0.0, math.inf)

    def __init__(self, shape: float = 1.0, loc: float = 0.0, scale: float = 1.0) -> None:
        self.shape, self.loc, self.scale = shape, loc, scale
        self.support = loc + scale * self._range[0], loc + scale * self._range[1]
        self.breaks = np.array([end for end in self.support if math.isfinite(end)])
        tail = self._tail_z()
        self._right = Tail(tail.index, tail.rate / scale)
        given = {self.shape_name: shape, "loc": loc or None, "scale": scale}
        words = [f"{name}={value:g}" for name, value in given.items() if name and value]
        self._label = ", ".join([type(self).__name__.lower(), *words])

    def _tail_z(self) -> Tail:
        return Tail()

    def _log_pdf_z(self, z: Array) -> Array:
        raise NotImplementedError

    def _log_sf_z(self, z: Array) -> Array:
        raise NotImplementedError

    def _from_log_sf_z(self, log_sf: Array) -> Array:
        raise NotImplementedError

    def _moment_z(self, order: float) -> float:
        raise NotImplementedError

    def _z(self, x: Array) -> Array:
        return np.minimum(np.maximum((x - self.loc) / self.scale, self._range[0]), self._range[1])

    def _log_pdf(self, x: Array) -> Array:
        inside = (x >= self.support[0]) & (x <= self.support[1]) & np.isfinite(x)
        return np.where(inside, self._log_pdf_z(self._z(x)) - math.log(self.scale), -math.inf)

    def _pdf(self, x: Array) -> Array:
        inside = (x >= self.support[0]) & (x <= self.support[1]) & np.isfinite(x)
        return np.where(inside, np.exp(self._log_pdf_z(self._z(x))) / self.scale, 0.0)

    def _cdf(self, x: Array) -> Array:
        return 0.0 - np.expm1(self._log_sf_z(self._z(x)))

    def _sf(self, x: Array) -> Array:
        return np.exp(self._log_sf_z(self._z(x)))

    def _quantile(self, p: Array) -> Array:
        return self.loc + self.scale * self._from_log_sf_z(np.log1p(-p))

    def _isf(self, q: Array) -> Array:
        return self.loc + self.scale * self._from_log_sf_z(np.log(q))

    def _moment(self, order: float) -> float:
        scale = np.float64(self.scale)
        if self.loc == 0:
            return scale**order * self._moment_z(order)
        if order % 1:
            return super()._moment(order)
        k = int(order)
        return sum(
            math.comb(k, j) * self.loc ** (k - j) * scale**j * self._moment_z(j)
            for j in range(k + 1)
        )

    def _shifted_excess(self, x: Array, order: int, inside: list[Array]) -> Array:
        """Extend stop-loss moments of orders 0 to `order` to points below the support."""
        gap = np.maximum(self.support[0] - x, 0.0)
        if not gap.any():
            return inside[order]
        terms = [math.comb(order, j) * gap ** (order - j) * inside[j] for j in range(order + 1)]
        return np.sum(terms, axis=0)


class Gamma(Family):
    """Gamma laws, which include Erlang's."""

    shape_name = "a"

    def _tail_z(self) -> Tail:
        return Tail(rate=1.0)

    @property
    def phase_type(self) -> tuple[Array, Array] | None:
        """A chain of equal phases, when the shape is whole."""
        if self.loc or self.shape % 1 or self.shape > 200:
            return None
        n = int(self.shape)
        return np.eye(n)[0], (np.eye(n, k=1) - np.eye(n)) / self.scale

    def _log_pdf_z(self, z: Array) -> Array:
        return incomplete_gamma.log_density(self.shape, z)

    def _cdf(self, x: Array) -> Array:
        return incomplete_gamma.lower(self.shape, self._z(x))

    def _sf(self, x: Array) -> Array:
        return incomplete_gamma.upper(self.shape, self._z(x))

    def _quantile(self, p: Array) -> Array:
        return self.loc + self.scale * scipy.special.gammaincinv(self.shape, p)

    def _isf(self, q: Array) -> Array:
        return self.loc + self.scale * scipy.special.gammainccinv(self.shape, q)

    def _moment_z(self, order: float) -> float:
        return scipy.special.poch(self.shape, order)

    def _head(self, x: Array, order: float) -> Array:
        if self.loc:
            return super()._head(x, order)
        return self._moment(order) * incomplete_gamma.lower(self.shape + order, self._z(x))

    def _mgf(self, s: Array) -> Array:
        return np.exp(s * self.loc - self.shape * np.log1p(-s * self.scale))

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        """Draw n independent values."""
        return self.loc + rng.gamma(self.shape, self.scale, n)


class Expon(Gamma):
    """The exponential law."""

    shape_name = None  # type: ignore[assignment]
    _cdf, _sf, _quantile, _isf = Family._cdf, Family._sf, Family._quantile, Family._isf

    def _log_pdf_z(self, z: Array) -> Array:
        return -z

    _log_sf_z = _from_log_sf_z = _log_pdf_z  # type: ignore[assignment]

    def _limited(self, x: Array, order: float) -> Array:
        if order == 1:
            return self.loc + self.scale * self._cdf(x)
        if self.loc:
            return super()._limited(x, order)
        return self._moment(order) * scipy.special.gammainc(order, self._z(x))

    def _excess(self, x: Array, order: int) -> Array:
        tail = self._sf(x)
        return self._shifted_excess(
            x, order, [math.factorial(j) * self.scale**j * tail for j in range(order + 1)]
        )


class Weibull(Family):
    """Weibull's law of minima."""

    shape_name = "c"

    def _tail_z(self) -> Tail:
        return Tail(rate=0.0 if self.shape < 1 else 1.0 if self.shape == 1 else math.inf)

    def _log_pdf_z(self, z: Array) -> Array:
        return math.log(self.shape) + scipy.special.xlogy(self.shape - 1, z) - z**self.shape

    def _log_sf_z(self, z: Array) -> Array:
        return -(z**self.shape)

    def _from_log_sf_z(self, log_sf: Array) -> Array:
        return (-log_sf) ** (1 / self.shape)

    def _moment_z(self, order: float) -> float:
        return scipy.special.gamma(1 + order / self.shape)

    def _limited(self, x: Array, order: float) -> Array:
        if self.loc or not order:
            return super()._limited(x, order)
        return self._moment(order) * scipy.special.gammainc(
            order / self.shape, self._z(x) ** self.shape
        )


class Lomax(Family):
    """Pareto's law of the second kind."""

    shape_name = "c"

    def _tail_z(self) -> Tail:
        return Tail(self.shape, 0.0)

    def _far_error(self, x: Array) -> Array:
        return np.zeros(x.size)

    def _log_ratio(self, z: Array) -> Array:
        return np.log1p(z - self._range[0])

    def _log_pdf_z(self, z: Array) -> Array:
        return math.log(self.shape) - (self.shape + 1) * self._log_ratio(z)

    def _log_sf_z(self, z: Array) -> Array:
        return -self.shape * self._log_ratio(z)

    def _from_log_sf_z(self, log_sf: Array) -> Array:
        return self._range[0] + np.expm1(-log_sf / self.shape)

    def _moment_z(self, order: float) -> float:
        if order % 1 == 0:
            return math.prod(j / (self.shape - j) for j in range(1, int(order) + 1))
        return self.shape * scipy.special.beta(order + 1, self.shape - order)

    def _limited(self, x: Array, order: float) -> Array:
        if order != 1:
            return super()._limited(x, order)
        span = self._log_ratio(self._z(x))
        return self.support[0] + self.scale * span * scipy.special.exprel((1 - self.shape) * span)

    def _excess(self, x: Array, order: int) -> Array:
        span = self._log_ratio(self._z(x))
        needed = range(order + 1) if (x < self.support[0]).any() else [order]
        moments = [
            Lomax._moment_z(self, j) * self.scale**j * np.exp((j - self.shape) * span)
            for j in needed
        ]
        return self._shifted_excess(x, order, moments) if len(moments) > 1 else moments[0]


class Pareto(Lomax):
    """Pareto's law of the first kind, which starts at its scale."""

    shape_name = "b"
    _range = (1.0, math.inf)

    def _moment_z(self, order: float) -> float:
        return self.shape / (self.shape - order)


class Uniform(Family):
    """The uniform law from loc to loc + scale."""

    _range = (0.0, 1.0)

    def _log_pdf_z(self, z: Array) -> Array:
        return np.zeros(z.size)

    def _cdf(self, x: Array) -> Array:
        return self._z(x)

    def _sf(self, x: Array) -> Array:
        return np.clip((self.support[1] - x) / self.scale, 0.0, 1.0)

    def _from_log_sf_z(self, log_sf: Array) -> Array:
        return -np.expm1(log_sf)

    def _moment_z(self, order: float) -> float:
        return 1 / (order + 1)

    def _mgf(self, s: Array) -> Array:
        end = np.where(s > 0, self.support[1], self.loc)
        return np.exp(s * end) * scipy.special.exprel(-np.abs(s) * self.scale)


class Norm(Family):
    """The normal law."""

    _range = (-math.inf, math.inf)

    def _score(self, x: Array) -> Array:
        return self._z(x)

    def _from_score(self, score: Array) -> Array:
        return self.loc + self.scale * score

    def _log_pdf_z(self, z: Array) -> Array:
        return -z * z / 2 - math.log(_ROOT_TWO_PI)

    def _cdf(self, x: Array) -> Array:
        return scipy.special.ndtr(self._score(x))

    def _sf(self, x: Array) -> Array:
        return scipy.special.ndtr(-self._score(x))

    def _quantile(self, p: Array) -> Array:
        return self._from_score(scipy.special.ndtri(p))

    def _isf(self, q: Array) -> Array:
        return self._from_score(-scipy.special.ndtri(q))

    def _moment_z(self, order: float) -> float:
        return 0.0 if order % 2 else math.prod(range(1, int(order), 2))

    def _mgf(self, s: Array) -> Array:
        return np.exp(s * self.loc + (s * self.scale) ** 2 / 2)

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        """Draw n independent values."""
        return self._from_score(rng.standard_normal(n))


class Lognorm(Norm):
    """The lognormal law: log Z is normal with standard deviation s."""

    shape_name = "s"
    _range = (0.0, math.inf)
    _mgf = Family._mgf

    def _tail_z(self) -> Tail:
        return Tail(rate=0.0)

    def _score(self, x: Array) -> Array:
        return np.log(self._z(x)) / self.shape

    def _from_score(self, score: Array) -> Array:
        return self.loc + self.scale * np.exp(self.shape * score)

    def _log_pdf_z(self, z: Array) -> Array:
        log = np.log(np.maximum(z, 5e-324))
        return -((log / self.shape) ** 2) / 2 - log - math.log(self.shape * _ROOT_TWO_PI)

    def _moment_z(self, order: float) -> float:
        return np.exp((order * self.shape) ** 2 / 2)

    def _head(self, x: Array, order: float) -> Array:
        if self.loc:
            return super()._head(x, order)
        return self._moment(order) * scipy.special.ndtr(self._score(x) - order * self.shape)


FAMILIES: dict[str, type[Family]] = {
    "expon": Expon,
    "gamma": Gamma,
    "erlang": Gamma,
    "weibull_min": Weibull,
    "lomax": Lomax,
    "pareto": Pareto,
    "uniform": Uniform,
    "norm": Norm,
    "lognorm": Lognorm,
}
