"""Time steps of a linear equation whose tridiagonal matrix does not change.

That is the whole problem between the dates of a Bermudan or a swing option. Each step is then one
call of LAPACK, with none of the book-keeping of policy iteration. A whole period of length s can
also be crossed at once. With the residual ``r = A v + source``, the values change by

    s phi(s A) r,    phi(a) = (exp(a) - 1) / a = 1 / (2 pi i) * integral of exp(z) / z / (z - a) dz,

along a contour around the negative axis. On Talbot's contour the midpoint rule with n points has an
error of about ``3.89**-n`` (Trefethen, Weideman and Schmelzer, 2006), and each point is a solve.
"""

import functools
import math

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from hjb._budget import spend
from hjb._solvers.control.discrete.evaluation import Diverged
from hjb._solvers.control.discrete.scheme import EXIT
from hjb._solvers.control.methods.horizon.scheme import LineScheme

_CANCELS = 1e3  # times the new values: a larger change has lost three digits of them
_STEP_WORK, _NODE_WORK = 40.0, 0.04  # of a step: in all, and for each node
_GAIN_PER_POINT = 3.89
_CONTOUR_SHARE = 1e-6  # of the tolerance: stiff modes and many periods cost about three digits
_MOST_POINTS = 26  # beyond which rounding outweighs the gain


class NotLinear(Exception):
    """A march was to cross whole periods, but its scheme has no `LinearSteps`."""


def contour_points(tol: float, spare: int = 0) -> int:
    """Return an even number of points that suits a tolerance, with some pairs to `spare`."""
    pairs = math.ceil(math.log(_CONTOUR_SHARE * tol) / math.log(_GAIN_PER_POINT) / -2)
    return 2 * (min(pairs, _MOST_POINTS // 2 - 1) + spare)


@functools.cache
def _contour(points: int) -> tuple[NDArray, NDArray]:
    """Return the points above the real axis, and weights that count their conjugates too."""
    angle = np.pi * np.arange(1, points, 2) / points
    cot = 1 / np.tan(0.6407 * angle)
    z = points * (0.5017 * angle * cot - 0.6122 + 0.2645j * angle)
    slope = 0.5017 * (cot - 0.6407 * angle * (1 + cot**2)) + 0.2645j
    return z, -2j * np.exp(z) / z * slope


class LinearSteps:
    """Solves ``A v + source + mass (history - v) = 0``, with given values at the ends."""

    def __init__(self, scheme: LineScheme) -> None:
        leaving, rows = scheme.actions[EXIT], scheme.generator.unscaled(scheme.generator.open)
        rows.kill[leaving.open], rows.source[leaving.open] = 1.0, leaving.rows.source[leaving.open]
        self._flowing = 1.0 * scheme.generator.open
        for nodes, discount, running in scheme.rests:
            rows.kill[nodes], rows.source[nodes], self._flowing[nodes] = discount, running, 1.0
        self._kill, self._source = rows.kill, rows.source
        self._down, self._up = rows.bands[-1][1:], rows.bands[1][:-1]
        self._diagonal = -(rows.kill + rows.outflow())
        self._factored: tuple[float, int, list[NDArray]] = 0.0, 0, []

    @classmethod
    def of(cls, scheme: LineScheme) -> "LinearSteps | None":
        """Return the steps of a scheme, if it has nothing to decide and never changes."""
        generator, rows = scheme.generator, scheme.generator.rows
        plain = scheme.steady and len(scheme.actions) == 2 and generator.search is None
        plain &= rows.bands.keys() == {-1, 1} and not (rows.links or rows.blocks)
        return (
            cls(scheme) if plain and (generator.open != scheme.actions[EXIT].open).all() else None
        )

    def _loss(self, v: NDArray) -> NDArray:
        """Return minus the residual, from differences, which keeps rounding small."""
        rise, loss = v[1:] - v[:-1], self._kill * v - self._source
        loss[:-1] -= self._up * rise
        loss[1:] += self._down * rise
        return loss

    def solve(self, mass: float, history: NDArray) -> NDArray:
        """Return the values after a step."""
        spend(_STEP_WORK + _NODE_WORK * len(history))
        diagonal, loss = self._diagonal - mass * self._flowing, self._loss(history)
        v = history
        while True:
            *_, change, info = lapack.dgtsv(self._down, diagonal, self._up, loss)
            if info or not (largest := np.abs(change).max()) < np.inf:
                raise Diverged
            v = v + change
            # A change that cancels nearly all of a value leaves mostly its own rounding.
            if largest <= _CANCELS * np.abs(v).max() + 1e-290:
                return v
            loss = self._loss(v) - mass * self._flowing * (history - v)

    def across(self, length: float, v: NDArray, points: int, longest: float) -> NDArray:
        """Return the values a time `length` earlier, by a contour with so many `points`.

        A drift carries the spectrum toward the contour, so no part of the way exceeds `longest`.
        """
        parts = max(math.ceil(length / longest - 1e-9), 1)
        for _ in range(parts):
            v = self._flow(length / parts, v, points)
        return v

    @np.errstate(all="ignore")
    def _flow(self, length: float, v: NDArray, points: int) -> NDArray:
        spend(_STEP_WORK + _NODE_WORK * len(v) * points)
        z, weights = _contour(points)
        before, own, factors = self._factored
        # Evenly spaced dates share their factors. The systems of all the points are stacked in one.
        if own != points or abs(length - before) > 1e-12 * length:
            down, up = (np.tile(np.append(b, 0j), len(z))[:-1] for b in (self._down, self._up))
            diagonal = (self._diagonal - z[:, None] / length * self._flowing).ravel()
            factors = lapack.zgttrf(down, diagonal, up, 1, 1, 1)[:-1]
            self._factored = length, points, factors
        loads = np.tile(self._loss(v) + 0j, len(z))
        solved = lapack.zgttrs(*factors, loads, overwrite_b=1)[0].reshape(len(z), -1)
        change = (weights[:, None] * solved).real.sum(axis=0) * self._flowing
        if not abs(change.sum()) < np.inf:
            raise Diverged
        return v + change

    def forget(self) -> None:
        """Free the factors."""
        self._factored = 0.0, 0, []
