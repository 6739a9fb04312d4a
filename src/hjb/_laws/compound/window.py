"""A total's distribution near one amount, as the sum of three parts.

Years with a large claim come from moments (`split`). Of the others, the atoms and the jumps of the
density are exact (`listing`), and the smooth rest comes from its transform (`inversion`).
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from hjb._budget import spend
from hjb._caching import cached

from ..table import EPS, Array
from .inversion import Inversion, Lattice
from .listing import LOG_ZERO, Listing, listing, partial_moment
from .random_sum import ROUNDING, RandomSum
from .split import Split

# Listing a pair of atoms costs an eighth of a node. With a density, each is also read at each x.
_PAIRS_PER_NODE, _MOST_PAIRS, _MOST_PAIRS_WITH_DENSITY = 8, 6e6, 3e5
_EXACT_PER_NODE = 32  # a lattice through the claims is taken this early, since it ends the search
_LONGEST_KEPT = 2**15  # nodes of a lattice that stays in memory while another is in use


@dataclass(frozen=True)
class Reading:
    """Values with their errors. No finer lattice removes the part `floor` of the error."""

    value: Array
    error: Array
    floor: Array


class Window:
    """The distribution of `total` around `centre`, with rounding far below the relative `aim`.

    The total's bulk lies above `start`, and nothing is known of amounts above `top`.
    """

    def __init__(self, total: RandomSum, centre: float, aim: float) -> None:
        spend(3000)
        self._split = split = Split(total, centre)
        self.centre, self.start, self.top = centre, split.start, split.top
        self._listings: dict[float, Listing] = {}
        self._lattices: dict[int, Lattice] = {}
        self._inversion = None
        if split.small.mass > 0 and split.count.support[1] > 1 and split.log_mass > LOG_ZERO:
            self._inversion = Inversion(split, centre, min(max(1e8 * aim, 2), 100))
        #: Whether Chernoff's bound underflows at the centre, so that no lattice can add to it.
        self._is_remote = self._inversion is not None and not self._inversion.size(np.array(centre))

    def read(self, x: Array, order: int, upper: bool, nodes: int) -> Reading:
        """Return E[(S - x)+**order], or else E[(x - S)+**order]; P(S > x) or P(S <= x) for 0."""
        spend(200 + x.size)
        split, inversion = self._split, self._inversion
        # The distance from x over which an error in the distribution function may lie.
        length = np.abs(x - split.moments[1]) + 2 * (inversion.period if inversion else split.cut)
        if inversion is None:
            value, error = self._single.partial(x, order, upper), np.zeros(x.size)
            floor = ROUNDING * value + 1e-300 * length**order * (split.log_mass <= LOG_ZERO)
        else:
            value, error, floor = self._tilted_side(inversion, x, order, nodes)
            floor += inversion.bounds.wrapped(x, inversion.tilt, inversion.period) * length**order
            if upper != (inversion.tilt > 0):
                value, floor = self._other_side(value, floor, x, order, upper)
        if upper and split.large:
            large, rounding = split.with_large(x, order)
            value, floor = value + large, floor + rounding
        floor += split.inherited(x, order, upper, length)
        known = (x <= self.top) & np.isfinite(value + error + floor)
        floor = np.where(known, floor, math.inf)
        value, error = np.where(known, [np.maximum(value, 0.0), error], 0.0)
        return Reading(value, error + floor, floor)

    def atoms(self, nodes: int) -> Array:
        """Return the amounts at which `read` steps."""
        if (inversion := self._inversion) is None:
            return self._single.totals.values
        if self._is_remote:
            return np.empty(0)
        if inversion.exact_nodes <= _EXACT_PER_NODE * nodes:
            return inversion.exact[0].values
        return self._listing(inversion, nodes).totals.values

    def release(self) -> None:
        """Forget the long lattices."""
        self._lattices = {n: kept for n, kept in self._lattices.items() if n <= _LONGEST_KEPT}

    @cached
    def _single(self) -> Listing:
        """All there is, where no two small claims come together."""
        split = self._split
        if split.log_mass <= LOG_ZERO:
            return Listing()
        return listing(split.small, split.count, 0.0, 0.0, 0.0)

    def _tilted_side(
        self, inversion: Inversion, x: Array, order: int, nodes: int
    ) -> tuple[Array, Array, Array]:
        """Return the moment of years without large claims on the side that the tilt favours."""
        upper, error = inversion.tilt > 0, np.zeros(x.size)
        size = math.factorial(order) * inversion.size(x) / abs(inversion.tilt) ** order
        if self._is_remote:
            return np.zeros(x.size), error, size
        if inversion.exact_nodes <= _EXACT_PER_NODE * nodes:
            atoms, noise = inversion.exact
            value = partial_moment(atoms, x, order, upper)
            floor = np.where(np.abs(x - self.centre) > inversion.period / 4, math.inf, size * noise)
        else:
            listed = self._listing(inversion, nodes)
            value, floor = listed.partial(x, order, upper), 8 * EPS * size
            if not (listed.complete and listed.counts and listed.density is None):
                if nodes not in self._lattices:
                    self.release()
                    self._lattices[nodes] = inversion.lattice(nodes, listed)
                rest, error, rounding = self._lattices[nodes].read(x, order)
                value, floor = value + rest, floor + rounding
        return value, error, floor + ROUNDING * np.abs(value)

    def _other_side(
        self, value: Array, floor: Array, x: Array, order: int, upper: bool
    ) -> tuple[Array, Array]:
        """E[(S - x)**k] is the upper moment plus (-1)**k times the lower one."""
        mass, mean, variance = self._split.moments
        gap = np.abs(mean - x)
        floor = (
            floor + ROUNDING * mass * (1.0, mean + gap, variance + gap * (gap + 2 * mean))[order]
        )
        if order == 1:
            return value + mass * (mean - x if upper else x - mean), floor
        return mass * (variance + gap**2 if order else 1.0) - value, floor

    def _listing(self, inversion: Inversion, nodes: int) -> Listing:
        claims, count = self._split.small, self._split.count
        most = _MOST_PAIRS if claims.density is None else _MOST_PAIRS_WITH_DENSITY
        budget = min(_PAIRS_PER_NODE * nodes, most)
        if budget not in self._listings:
            whole = next((found for found in self._listings.values() if found.complete), None)
            self._listings[budget] = whole or listing(
                claims, count, inversion.tilt, inversion.unit, budget
            )
        return self._listings[budget]
