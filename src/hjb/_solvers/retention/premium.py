"""Wang's premium for a layer: (1 + loading) times the integral of g(S(x)) across it."""

from __future__ import annotations

from functools import cache

import numpy as np
from numpy.polynomial import legendre

from hjb._caching import cached
from hjb._solvers.retention.amounts import EPS, Amount, Array, last_true
from hjb._solvers.retention.loss import Loss
from hjb._statements.distortion import Distortion

_MOST_NEW_CELLS = 20_000
_LEAST_LEVEL = 1e-170  # tables of laws are accurate down to here


class Premium:
    """The price of the loss above a retention, and of the loss below it."""

    def __init__(self, loss: Loss, loading: float, distortion: Distortion) -> None:
        self.loss, self.factor, self.distortion = loss, 1 + loading, distortion

    def ceded(self, retention: Array) -> Amount:
        """Return the premium on the loss above the retention; it may be infinite."""
        plain = self.distortion.identity
        return (self.loss.above(retention) if plain else self._table.above(retention)) * self.factor

    def kept(self, retention: Array) -> Amount:
        """Return the premium on the loss capped at the retention."""
        plain = self.distortion.identity
        return (self.loss.below(retention) if plain else self._table.below(retention)) * self.factor

    @cached
    def kinks(self) -> Array:
        """The probabilities at which the distortion's formula changes."""
        switches = self.distortion.coefficient.switches
        s = np.union1d(np.linspace(0, 1, 1025)[1:], np.geomspace(1e-30, 1e-3, 200))
        found = []
        for k, values in enumerate(switches(s=s)):
            for i in np.flatnonzero(np.diff(values > 0))[:100]:
                side = values[i] > 0
                same = lambda p, k=k, side=side: (switches(s=p)[k] > 0) == side  # noqa: E731
                found.append(last_true(same, s[i], s[i + 1]))
        return np.array(found)

    @cached
    def _table(self) -> _Table:
        return _Table(self.loss, self.distortion, self.kinks)


@cache
def _rule() -> tuple[Array, Array, Array]:
    """Return Gauss points with both ends added, their weights, and a test of smoothness."""
    points, weights = legendre.leggauss(16)
    to_series = np.linalg.inv(legendre.legvander(points, 15))
    ends = legendre.legvander([-1 + 2e-12, 1 - 2e-12], 15) @ to_series
    test = np.block([[to_series[-2:], np.zeros((2, 2))], [0.1 * ends, -0.1 * np.eye(2)]])
    return np.append((points + 1) / 2, [1e-12, 1 - 1e-12]), np.append(weights / 2, [0, 0]), test.T


class _Table:
    """The integral of g(S) over cells on which it is smooth, summed from either end."""

    def __init__(self, loss: Loss, distortion: Distortion, kinks: Array) -> None:
        self._loss, self._g = loss, distortion
        law = loss.law
        edges = np.union1d([0.0], law.atoms[0])
        if loss.discrete:
            cells = list(self._integrals(edges[:-1], edges[1:])[:2])
        else:
            levels = np.concatenate([[0.999, 0.9, 0.5, 0.1, 1e-2, 1e-4, 1e-8], kinks])
            ladder = loss.scale * 2.0 ** np.arange(-8, np.log2(1e300) - np.log2(loss.scale))
            reached = np.append(law.sf(ladder) > _LEAST_LEVEL, False).argmin() + 1
            marks = [edges, law.breaks, law.isf(levels * law.sf(0.0)), law.isf(kinks)]
            edges = np.unique(np.concatenate([*marks, ladder[:reached], law.support]))
            edges, *cells = self._refined(edges[np.isfinite(edges) & (edges <= law.support[1])])
        self._edges = edges
        self._rest = self._beyond(edges[-1])
        sums = np.cumsum(np.array(cells, dtype=np.longdouble), axis=1)
        self._below = np.pad(sums, ((0, 0), (1, 0))).astype(float)
        sums = np.cumsum(np.array(cells, dtype=np.longdouble)[:, ::-1], axis=1)[:, ::-1]
        self._above = np.pad(sums, ((0, 0), (0, 1))).astype(float)

    def above(self, x: Array) -> Amount:
        """Return the integral from x to infinity."""
        inside = np.minimum(x, self._edges[-1])
        i = np.searchsorted(self._edges, inside)
        part = Amount(*self._integrals(inside, self._edges[i])[:2])
        return (Amount(*self._above[:, i]) + part + self._rest).where(np.isfinite(x))

    def below(self, x: Array) -> Amount:
        """Return the integral from 0 to x."""
        inside = np.minimum(x, self._edges[-1])
        i = np.searchsorted(self._edges, inside, "right") - 1
        part = Amount(*self._integrals(self._edges[i], inside)[:2])
        return Amount(*self._below[:, i]) + part + self._rest.where(np.isinf(x))

    def _integrals(self, left: Array, right: Array) -> tuple[Array, Array, Array]:
        """Return integrals, their errors, and the part of those that splitting would reduce."""
        width, law = np.asarray(right - left), self._loss.law
        nodes, weights, test = _rule()
        if self._loss.discrete:
            nodes, weights, test = np.zeros(1), np.ones(1), np.zeros((1, 1))
        x = np.asarray(left)[..., None] + width[..., None] * nodes
        levels = law.sf(x)
        values = self._g(levels)
        moved = values - self._g(levels - self._loss.doubt(levels, x))
        if self._loss.discrete:
            # At a jump of the distortion, a probability equal to rounding counts as equal.
            moved = np.minimum(moved, 1e-6 * values)
        rounding = np.where(levels < 1e-3, self._g.rounding, 0.0) + 4 * EPS
        noise = (abs(moved) + rounding * values) @ weights * width
        misfit = abs(values @ test).max(axis=-1) * width
        return values @ weights * width, noise + 0.3 * misfit, np.maximum(misfit - noise, 0)

    def _refined(self, edges: Array) -> tuple[Array, Array, Array]:
        left, right = edges[:-1], edges[1:]
        done, spent = [np.zeros((3, 0))], -len(left)
        wanted = np.zeros(0)
        while len(left):
            value, error, misfit = self._integrals(left, right)
            if not len(wanted):
                # Relative to what lies beyond a cell, so that a high layer is accurate too.
                beyond = np.cumsum(value[::-1])[::-1]
                wanted = 1e-14 * np.clip(beyond, 1e-12 * value.sum(), value.sum())
                wanted = np.minimum(wanted, 1e-14 * np.cumsum(value))
            spent += len(left)
            good = (misfit <= wanted) | (right - left < 1e-13 * right) | (spent > _MOST_NEW_CELLS)
            done.append(np.stack([left, value, error])[:, good])
            cuts = np.linspace(left[~good], right[~good], 5, axis=-1)
            left, right, wanted = cuts[:, :-1].ravel(), cuts[:, 1:].ravel(), wanted[~good].repeat(4)
        table = np.concatenate(done, axis=1)
        left, value, error = table[:, np.argsort(table[0])]
        return np.append(left, edges[-1]), value, error

    def _beyond(self, end: float) -> Amount:
        """Return the integral past the last cell, where only a power tail leaves anything."""
        law = self._loss.law
        if end >= law.support[1] and not law.error:
            return Amount(0.0)
        if self._g(1e-20) == 0 < self._g(1e-13) and np.isfinite(law.tail_index):
            # A formula in 1 - s loses the tail below s = 1e-16: estimate what is lost.
            s = np.array([1e-13, 1e-11])
            x = law.isf(s)
            mass = self._g(s) * x
            decay = np.log(mass[1] / mass[0]) / np.log(x[0] / x[1])
            lost = 3 * mass[0] * (mass[0] / mass[1]) ** 1.5 / decay
            return Amount(0.0, float(lost)) if decay > 1e-3 else Amount(np.inf)
        if np.isinf(law.tail_index):
            # The distortion magnifies what is missing from the end of a light tail.
            s = (self._loss.floor or _LEAST_LEVEL) * np.array([1, 1e6])
            x, g = law.isf(s), self._g(s)
            return Amount(0.0, 2 * g[0] * (x[0] - x[1]) / np.log(g[1] / g[0]) if g[0] else 0.0)
        x = end / 2.0 ** np.array([0, 8, 16])
        mass = self._g(law.sf(x)) * x
        if mass[0] == 0:
            return Amount(0.0, float(mass[1]))
        decay = np.log(mass[1:] / mass[:-1]) / np.log(2.0**8)
        if decay[0] < 1e-9:
            return Amount(np.inf)
        rest = float(mass[0] / decay[0])
        return Amount(rest, rest * (abs(np.diff(decay)[0]) / decay[0] + 1e-14) / min(decay[0], 1))
