"""Atoms and a density of any total mass, and how they are put on a lattice."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np

from hjb._numerics.polynomials import gauss

from .atoms import Atoms
from .density import Density, doublings
from .law import Law
from .table import Array, fit

_ORDER = 8  # of the spline: it keeps the first seven moments, once its own are divided out
_BEFORE = _ORDER // 2 - 1  # nodes that a point reaches to the left of its cell


@dataclass(frozen=True)
class Measure:
    """Atoms and a density, of any total mass, measured from `origin`."""

    atoms: Atoms
    density: Density | None = None
    origin: float = 0.0

    @classmethod
    def below(cls, law: Law, top: float, capped: bool = False) -> tuple[Measure, float]:
        """Return a law up to `top`, and where that ends. If `capped`, the rest is put at `top`."""
        values, weights = law.atoms
        values, weights = values[values <= top], weights[values <= top]
        if capped:
            values, weights = np.append(values, top), np.append(weights, law.sf(top))
        atoms, density = Atoms(values, weights), None
        if law._continuous and (whole := law._density).edges[0] < top:
            edges = whole.edges
            if whole.far[1] is not None and 0 < edges[-1] < top:
                edges = np.append(edges, doublings(2 * edges[-1], 2 * top))
            edges = np.unique(np.minimum(edges, top))
            # Only the panels that were cut or added need a new fit.
            kept = min(int(whole.edges.searchsorted(top, side="right")), whole.edges.size) - 1
            series = whole.series[:, :kept]
            if kept < edges.size - 1:
                more = fit(whole.pdf, edges[kept:], closed=False, floor=math.inf).series
                series = np.hstack([np.pad(series, ((0, len(more) - len(series)), (0, 0))), more])
            density = Density(edges, series)
            density = density if density.mass > 0 else None
        end = max(atoms.values.max(initial=0.0), density.edges[-1] if density else 0.0)
        return cls(atoms, density), float(end)

    @property
    def mass(self) -> float:
        """The total mass."""
        return self.atoms.mass + (self.density.mass if self.density else 0.0)

    def points(self) -> tuple[Array, Array]:
        """Return the nodes and the weights of a rule that integrates polynomials against it."""
        if self.density is None:
            return self.atoms.values, self.atoms.weights
        x, masses = _gauss_rule(self.density, self.density.edges, 10)
        return np.append(self.atoms.values, x), np.append(self.atoms.weights, masses)

    def moments(self, grid: Array, count: int, points: int = 10) -> Array:
        """Return the first moments of each cell about its start, in units of its width."""
        n, widths, (values, weights) = (
            grid.size - 1,
            np.diff(grid),
            (self.atoms.values, self.atoms.weights),
        )
        inside = (values >= grid[0]) & (values <= grid[-1])
        parts = []
        if inside.any():
            cell = grid[1:-1].searchsorted(values[inside], side="right")
            parts.append((cell, values[None, inside], weights[None, inside]))
        if self.density is not None:
            own = self.density.edges
            edges = np.union1d(
                grid[(grid > own[0]) & (grid < own[-1])], np.clip(own, grid[0], grid[-1])
            )
            home = grid[1:-1].searchsorted(edges[:-1], side="right")
            parts.append((home, *_gauss_rule(self.density, edges, points)))
        moments = np.zeros((count, n))
        for cell, x, masses in parts:
            place, ones = (x - grid[cell]) / widths[cell], np.ones(len(x))
            for row in moments:
                row += np.bincount(cell, ones @ masses, n)
                masses *= place
        return moments

    def binned(self, length: float, n: int) -> Array:
        """Return each cell's mass, and its first moment about the cell's start in steps."""
        # One cell more takes the atoms at the very end, which lie beyond the lattice.
        grid = self.origin + length / n * np.arange(n + 2)
        return self.moments(grid, 2, 8 if n < 2**16 else 6)[:, :n]

    def spline(self, step: float, top: float) -> Spline:
        """Spread what lies from 0 to `top` over the multiples of `step`."""
        return Spline(step, self.moments(step * np.arange(int(top / step) + 2), _ORDER))


def _gauss_rule(density: Density, edges: Array, points: int) -> tuple[Array, Array]:
    nodes, weights = gauss(points)
    x = edges[:-1] + np.diff(edges) * nodes[:, None]
    return x, density.pdf(x.ravel()).reshape(x.shape) * np.diff(edges) * weights[:, None]


class Spline:
    """A measure that is spread by a B-spline, given the `moments` of its cells.

    Its transform is taken at s = tilt - 2 pi i k / (n step) for k = 0, .., n/2, as by `rfft`.
    """

    def __init__(self, step: float, moments: Array) -> None:
        self._step, self._moments = step, moments

    def transform(self, tilt: float, n: int) -> Array:
        """Return the integral of exp(s y)."""
        if not self._moments.any():
            return np.zeros(n // 2 + 1, complex)
        return self._deconvolved(_weights(self._moments), tilt, n)

    def change(self, tilt: float, n: int) -> tuple[Array, Array]:
        """Return the integral of exp(s y) - 1 by parts, so that nothing cancels; and its scale."""
        if not self._moments.any():
            return np.zeros(n // 2 + 1, complex), np.zeros(1)
        moments = self._moments.copy()
        moments[0, 0] = -moments[0, 1:].sum()  # takes the whole mass away at 0
        tails = np.cumsum(_weights(moments)[:0:-1], dtype=np.longdouble)[::-1].astype(float)
        factor = _factors(tilt * self._step, n)[0]
        size = np.abs(tails) @ np.exp(tilt * self._step * (np.arange(tails.size) - _BEFORE))
        return factor * self._deconvolved(tails, tilt, n), np.abs(factor) * size

    def _deconvolved(self, weights: Array, tilt: float, n: int) -> Array:
        nodes = np.arange(weights.size) - _BEFORE
        folded = np.bincount(nodes % n, weights * np.exp(tilt * self._step * nodes), n)
        return np.fft.rfft(folded) * _factors(tilt * self._step, n)[1]


@lru_cache(maxsize=1)  # a claim's atoms and its density are put on the same lattice in turn
def _factors(real: float, n: int) -> tuple[Array, Array]:
    """Return exp(z) - 1 and one over the spline's transform, at z = real - 2 pi i k / n."""
    angles = -np.pi / n * np.arange(n // 2 + 1)
    cos, sin = np.cos(angles), np.sin(angles)
    sinh = np.sinh(real / 2) * cos + 1j * np.cosh(real / 2) * sin  # of z/2
    return 2 * np.exp(real / 2) * (cos + 1j * sin) * sinh, (
        (real / 2 + 1j * angles) / sinh
    ) ** _ORDER


def _weights(moments: Array) -> Array:
    """Return the weights of the nodes, from `_BEFORE` nodes before the first cell."""
    weights = np.zeros(moments.shape[1] + _ORDER - 1)
    for k, row in enumerate(_pieces() @ moments):
        weights[k : k + row.size] += row
    return weights


@cache
def _pieces() -> Array:
    """Row k is the weight of the kth node that a point reaches, in powers of its place."""
    n = _ORDER - 1
    sums = [
        [
            math.comb(n, m)
            * sum((-1) ** j * math.comb(_ORDER, j) * (i - j) ** (n - m) for j in range(i + 1))
            for m in range(_ORDER)
        ]
        for i in reversed(range(_ORDER))
    ]
    return np.array(sums) / math.factorial(n)
