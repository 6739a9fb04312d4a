"""Wang's premium for a layer: (1 + loading) times the integral of g(S(x)) across it.

A jump of g at 0 prices every amount up to the largest possible loss, however improbable. That part
is a length, and needs no table.
"""

from __future__ import annotations

from functools import cache

import numpy as np

from hjb._caching import cached
from hjb._numerics.polynomials import gauss, roughness_test
from hjb._solvers.retention.amounts import EPS, Amount, Array
from hjb._solvers.retention.far_layer import FarLayer
from hjb._solvers.retention.loss import LEAST_LEVEL, Loss
from hjb._statements.distortion import Distortion

_MOST_NEW_CELLS = 20_000
_TIE = 64 * EPS  # relative: a probability this close to a step of the distortion is on it


class Premium:
    """The price of the loss above a retention, and of the loss below it."""

    def __init__(self, loss: Loss, loading: float, distortion: Distortion) -> None:
        self.loss, self.factor, self.distortion = loss, 1 + loading, distortion

    def ceded(self, retention: Array) -> Amount:
        """Return the premium on the loss above the retention; it may be infinite."""
        if self.distortion.identity:
            return self.loss.above(retention) * self.factor
        top = self.loss.law.support[1]
        possible = Amount(np.where(retention < top, top - retention, 0.0))
        return (self._table.above(retention) + possible * self.distortion.first_step) * self.factor

    def kept(self, retention: Array) -> Amount:
        """Return the premium on the loss capped at the retention."""
        if self.distortion.identity:
            return self.loss.below(retention) * self.factor
        possible = Amount(np.minimum(retention, self.loss.law.support[1]))
        return (self._table.below(retention) + possible * self.distortion.first_step) * self.factor

    @cached
    def _table(self) -> _Table:
        return _Table(self.loss, self.distortion)


@cache
def _rule() -> tuple[Array, Array, Array]:
    """Return Gauss points with both ends added, their weights, and a test of smoothness."""
    (nodes, weights), inset = gauss(16), 1e-12
    test = roughness_test(len(nodes), inset)
    return np.append(nodes, [inset, 1 - inset]), np.append(weights, [0, 0]), test


class _Table:
    """The integral of g(S) - g(0+) over cells on which it is smooth, summed from either end."""

    def __init__(self, loss: Loss, distortion: Distortion) -> None:
        self._loss, self._g = loss, distortion
        law, kinks = loss.law, distortion.kinks
        edges = np.union1d([0.0], law.atoms[0])
        if loss.discrete:
            cells = list(self._integrals(edges[:-1], edges[1:])[:2])
        else:
            levels = np.concatenate([[0.999, 0.9, 0.5, 0.1, 1e-2, 1e-4, 1e-8], kinks])
            doublings = loss.scale * 2.0 ** np.arange(-8, np.log2(1e300) - np.log2(loss.scale))
            end = min(float(law.isf(LEAST_LEVEL)), doublings[-1])
            # Near a finite end, it is the floats that run out.
            end = law.support[1] if law.support[1] <= end * (1 + 1e-6) else end
            marks = [edges, law.breaks, law.isf(levels * law.sf(0.0)), law.isf(kinks), doublings]
            edges = np.unique(np.concatenate([*marks, [law.support[0], end]]))
            edges, *cells = self._refined(edges[edges <= end])
            # A step of g is at a cell's edge, whose place has the error of a quantile.
            for step, rise in zip(distortion.steps, distortion.rises, strict=True):
                place = loss.exceeded(step)[0]
                cell = min(edges.searchsorted(place.value), len(edges) - 1) - 1
                cells[1][max(cell, 0)] += rise * place.error if place.value < end else 0.0
        self._edges = edges
        self._far = FarLayer(loss, distortion, float(edges[-1]))
        sums = np.cumsum(np.array(cells, dtype=np.longdouble), axis=1)
        self._below = np.pad(sums, ((0, 0), (1, 0))).astype(float)
        sums = np.cumsum(np.array(cells, dtype=np.longdouble)[:, ::-1], axis=1)[:, ::-1]
        self._above = np.pad(sums, ((0, 0), (0, 1))).astype(float)

    def above(self, x: Array) -> Amount:
        """Return the integral from x to infinity."""
        inside = np.minimum(x, self._edges[-1])
        i = np.searchsorted(self._edges, inside)
        part = Amount(*self._integrals(inside, self._edges[i])[:2])
        return (Amount(*self._above[:, i]) + part + self._far.above(x)).where(
            x < self._loss.law.support[1]
        )

    def below(self, x: Array) -> Amount:
        """Return the integral from 0 to x."""
        inside = np.minimum(x, self._edges[-1])
        i = np.searchsorted(self._edges, inside, "right") - 1
        part = Amount(*self._integrals(self._edges[i], inside)[:2])
        return Amount(*self._below[:, i]) + part + self._far.below(x)

    def _integrals(self, left: Array, right: Array) -> tuple[Array, Array, Array]:
        """Return integrals, their errors, and the part of those that splitting would reduce."""
        width, law = np.asarray(right - left), self._loss.law
        nodes, weights, test = _rule()
        if self._loss.discrete:
            nodes, weights, test = np.zeros(1), np.ones(1), np.zeros((1, 1))
        x = np.asarray(left)[..., None] + width[..., None] * nodes
        levels, g = law.sf(x), self._g
        uncertainty = self._loss.uncertainty(levels, x)
        # Where S is flat, a probability that equals a step of g to rounding counts as equal.
        for step in g.steps:
            tied = abs(levels - step) <= (_TIE + self._loss.rounding) * step
            levels, uncertainty = (
                np.where(tied, step, levels),
                np.where(tied & (not law.error), 0, uncertainty),
            )
        whole = g(levels)
        moved = whole - g(np.maximum(levels - uncertainty, 1e-300 * (levels > 0)))
        if law.error:
            moved = np.maximum(moved, g(levels + uncertainty) - np.maximum(whole, g.first_step))
        values = np.maximum(whole - g.first_step, 0.0)
        noise = (abs(moved) + g.relative_error(levels) * whole) @ weights * width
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
