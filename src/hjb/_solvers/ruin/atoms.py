"""Integrals of the step function that a law's atoms add to its survival function.

Against a polynomial of low degree, a block of atoms acts as a few masses at Gauss nodes with the
same moments. A tree of such blocks covers any interval with O(log n) of them.
"""

import numpy as np

from hjb._numerics.arrays import Array, ranges
from hjb._numerics.polynomials import add_moments, derivative, from_moments, gauss

_PROXIES = 21  # a block of atoms is replaced by this many, with the same moments up to order 20


class Atoms:
    """Sorted atoms, with a tree of blocks so that an integral costs O(log n) of them."""

    def __init__(self, values: Array, weights: Array) -> None:
        self.values, self.weights = values, weights
        tail = np.cumsum(weights[::-1], dtype=np.longdouble)[::-1]
        self._tail = np.append(tail.astype(float), 0.0)
        steps = np.diff(values, prepend=0.0) * self._tail[:-1]
        self._excess = np.append(0.0, values), np.append(np.cumsum(steps[::-1])[::-1], 0.0)
        self._levels = [(values[None], weights[None])]
        self._fans: list[int] = []
        span = 1
        while len(values) >= 4 * span * (fan := 4 if self._fans else 64):
            span *= fan
            blocks = len(values) // span
            lo = values[: blocks * span : span]
            width = values[span - 1 : blocks * span : span] - lo
            owner = np.repeat(np.arange(blocks), fan)
            nodes, masses = (part[:, : len(owner)] for part in self._levels[-1])
            moments = np.zeros((blocks, _PROXIES))
            add_moments(moments, owner, (nodes - lo[owner]) / width[owner], masses)
            proxies = lo + width * gauss(_PROXIES)[0][:, None]
            self._levels.append((proxies, (moments @ from_moments(_PROXIES)).T))
            self._fans.append(fan)

    def above(self, z: Array) -> Array:
        """The mass above `z`."""
        return self._tail[np.searchsorted(self.values, z, side="right")]

    def excess(self, z: Array) -> Array:
        """The integral of `above` from `z` on."""
        return np.interp(z, *self._excess)

    def moments(self, start: Array, width: Array, count: int) -> Array:
        """Averages of `above` against the Legendre polynomials of each interval."""
        first = np.searchsorted(self.values, start, side="right")
        stop = np.searchsorted(self.values, start + width, side="right")
        result = np.zeros((len(start), count))
        result[:, 0] = self._tail[stop]
        # An atom at the fraction t adds the integral of P_k up to t, which is written as
        # -t (1 - t) P_k'(t) / (k (k + 1)) to keep its digits in a very long interval.
        bubbles = np.zeros((len(start), count))
        for (nodes, masses), fan in zip(self._levels, [*self._fans, 0], strict=True):
            if fan:
                up_first, up_stop = -(-first // fan), stop // fan
                whole = up_first < up_stop
                left, right = np.where(whole, up_first * fan, stop), up_stop * fan
                parts = [(first, left), (np.where(whole, right, stop), stop)]
                first, stop = up_first * whole, up_stop * whole
            else:
                parts = [(first, stop)]
            for part in parts:
                owner, item = ranges(*part)
                t = np.minimum((nodes[:, item] - start[owner]) / width[owner], 1.0)
                weighted = masses[:, item] * t
                result[:, 0] += np.bincount(owner, weighted.sum(axis=0), len(start))
                add_moments(bubbles, owner, t, weighted * (1 - t))
        order = np.arange(1, count)
        result[:, 1:] = -(bubbles @ derivative(count))[:, 1:] / (order * (order + 1))
        return result
