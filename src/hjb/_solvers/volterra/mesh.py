"""The panels solved so far, and the piecewise polynomial that they hold."""

from __future__ import annotations

import numpy as np

from hjb._numerics.arrays import EPS, Array, Index
from hjb._numerics.polynomials import legendre_vander
from hjb._solvers.volterra.panel import BIAS, SCATTER, SECOND, SOLUTION, TERMS, Panel


class Mesh:
    """Growing arrays of edges and of each panel's series, size and misfit."""

    def __init__(self, low: float, size: int) -> None:
        self.count = 0
        self._edges = np.full(17, low)
        self._series = np.zeros((16, TERMS, size, 4))
        self._sizes, self._misfits = np.zeros((2, 16, size))

    @property
    def edges(self) -> Array:
        """The ends of the panels."""
        return self._edges[: self.count + 1]

    @property
    def series(self) -> Array:
        """Legendre coefficients, indexed by panel, polynomial, unknown and series."""
        return self._series[: self.count]

    @property
    def sizes(self) -> Array:
        """A bound on each unknown on each panel."""
        return self._sizes[: self.count]

    @property
    def misfits(self) -> Array:
        """How far each unknown may be from its polynomial, where that converges only slowly."""
        return 20 * self._misfits[: self.count]

    def add(self, right: float, panel: Panel) -> None:
        """Append a panel that ends at `right`."""
        n = self.count
        if n == len(self._sizes):
            self._edges, self._series, self._sizes, self._misfits = (
                np.concatenate([held, held])
                for held in (self._edges, self._series, self._sizes, self._misfits)
            )
        self._edges[n + 1], self._series[n] = right, panel.series
        self._sizes[n], self._misfits[n] = panel.size, panel.misfit
        self.count += 1

    def locate(self, x: Array) -> Index:
        """Return the panel of each point; an edge belongs to the panel that it ends."""
        return np.clip(np.searchsorted(self.edges, x) - 1, 0, self.count - 1)

    def rough(self, x: Array) -> np.ndarray:
        """Tell which points lie in panels where the polynomial converges only slowly."""
        return self._misfits[self.locate(x)].max(axis=1) > 0

    def evaluate(self, x: Array) -> tuple[Array, Array]:
        """Return values and errors, indexed by point and unknown."""
        panel = self.locate(x)
        left, right = self.edges[panel], self.edges[panel + 1]
        u = (x - left) / (right - left)
        value = np.einsum(
            "nk,nkd->nd", legendre_vander(u, TERMS), self.series[panel, :, :, SOLUTION]
        )
        # Bernstein's bound on each polynomial: the errors' own zeros are not to be trusted.
        bulge = np.pi * np.sqrt(abs(u * (1 - u)))[:, None] * np.arange(TERMS)
        error = np.einsum("nk,nkd->nd", np.maximum(bulge, 1) ** -0.5, error_of(self.series)[panel])
        return value, error + 2 * EPS * self.sizes[panel] + self.misfits[panel]


def error_of(series: Array) -> Array:
    """Return the error that the four series, along the last axis, imply."""
    apart = abs(series[..., SOLUTION] - series[..., SECOND])
    return 2 * apart + 1.5 * abs(series[..., BIAS]) + 0.5 * abs(series[..., SCATTER])
