"""The integral of K(x, s) y(s) over the solved panels, at the points x of the next one.

On each panel y is a Legendre series, so the integral is a sum of its coefficients times the
kernel's moments there (product integration).
"""

from __future__ import annotations

import numpy as np

from hjb._numerics.arrays import EPS, Array
from hjb._solvers.volterra.equation import Equation
from hjb._solvers.volterra.mesh import Mesh
from hjb._solvers.volterra.panel import BIAS, TERMS, Integrals
from hjb._solvers.volterra.quadrature import moments

_PAIRS = 20_000  # of a point and a panel, in one call of the quadrature


def direct(equation: Equation, mesh: Mesh, right: float, points: Array) -> Integrals:
    """Integrate over every panel anew: O(n) work for each."""
    edges = np.append(mesh.edges, right)
    guess = mesh.sizes[-1] if mesh.count else np.zeros(equation.size)
    if equation.initial is None and (not mesh.count or edges[-2] in equation.breaks):
        guess = np.maximum(guess, abs(equation.forcing(edges[-2] + points[8:9])[0]))
    found = moments(equation, edges[-2], points, edges, TERMS, np.vstack([mesh.sizes, guess]))
    past, noise = _applied(found.weights[:, :, :-1], found.noise[:, :, :-1], mesh, mesh.count)
    if not equation.convolution and mesh.count and mesh.misfits[0].any():
        # A polynomial's misfit cancels under a smooth kernel, but not under a pole at the start,
        # which shows in the weight of the last term.
        past[..., BIAS] += abs(found.weights[:, :, 0, -1]) @ mesh.misfits[0]
    return Integrals(past, noise, found.weights[:, :, -1], found.noise[:, :, -1])


def over_mesh(
    equation: Equation, mesh: Mesh, count: int, base: Array | float, points: Array
) -> tuple[Array, Array]:
    """Return the integrals over the first panels at ``base + points``, and their noise."""
    if count == 0:
        return np.zeros((len(points), equation.size, 4)), np.zeros((len(points), equation.size))
    parts, step = [], max(1, _PAIRS // count)
    bases, edges = np.broadcast_to(base, points.shape), mesh.edges[: count + 1]
    for i in range(0, len(points), step):
        some = slice(i, i + step)
        found = moments(equation, bases[some], points[some], edges, TERMS, mesh.sizes[:count])
        parts.append(_applied(found.weights, found.noise, mesh, count))
    past, noise = zip(*parts, strict=True)
    return np.concatenate(past), np.concatenate(noise)


def of_misfit(equation: Equation, mesh: Mesh, x: Array) -> Array:
    """Bound what the integral up to each x takes from the misfit of the panel that holds it.

    Over a whole panel that misfit nearly cancels, and over a part it does not.
    """
    bounds, panels = np.zeros((len(x), equation.size)), mesh.locate(x)
    for panel in np.unique(panels[mesh.rough(x)]):
        some, edges = panels == panel, mesh.edges[panel : panel + 2]
        found = moments(equation, x[some], np.zeros(some.sum()), edges, TERMS)
        bounds[some] = abs(found.weights[:, :, 0, 0]) @ mesh.misfits[panel]
    return bounds


def _applied(weights: Array, noise: Array, mesh: Mesh, count: int) -> tuple[Array, Array]:
    shape = (*weights.shape[:2], count * weights.shape[-1])
    past = weights.reshape(*shape[:2], shape[2] * TERMS) @ mesh.series[:count].reshape(-1, 4)
    return past, noise.reshape(shape) @ mesh.sizes[:count].ravel()


class Run:
    """Equal panels under a convolution kernel, whose integrals depend only on their distance.

    Whenever a block of 2**k panels is finished, one FFT adds its effect to the next 2**k, so n
    panels take O(n log(n)**2) (the scheme of Hairer, Lubich and Schlichte).
    """

    def __init__(
        self, equation: Equation, mesh: Mesh, width: float, count: int, points: Array
    ) -> None:
        self._equation, self._mesh, self._width, self._points = equation, mesh, width, points
        self._first, self._count = mesh.count, count
        d = equation.size
        self._weights = np.zeros((0, len(points) * d, TERMS * d))
        self._noise = np.zeros((0, d, d))
        self._spectra: dict[int, tuple[Array, Array]] = {}
        self._past = np.zeros((count, len(points), d, 4))
        self._past_noise = np.zeros((count, len(points), d))
        self._ready = 0

    def integrals(self) -> Integrals:
        """Return the integrals for the next panel; the one before must be in the mesh."""
        i, d = self._mesh.count - self._first, self._equation.size
        if i:
            self._spread(i)
        if i == self._ready:
            self._ready = min(self._count, i + min(max(i, 8), 256))
            base = self._mesh.edges[self._first]
            points = self._flat(i, self._ready)
            past, noise = over_mesh(self._equation, self._mesh, self._first, base, points)
            self._past[i : self._ready] += past.reshape(self._ready - i, -1, d, 4)
            self._past_noise[i : self._ready] += noise.reshape(self._ready - i, -1, d)
        self._extend(1)
        own = self._weights[0].reshape(-1, d, TERMS, d)
        return Integrals(self._past[i], self._past_noise[i], own, self._noise[:1])

    def _flat(self, first: int, last: int) -> Array:
        return (self._width * np.arange(first, last)[:, None] + self._points).ravel()

    def _extend(self, distances: int) -> None:
        d, edges = self._equation.size, np.array([0, self._width])
        weights, noise = [self._weights], [self._noise]
        for first in range(len(self._weights), distances, 512):
            last = min(first + 512, distances)
            found = moments(self._equation, 0.0, self._flat(first, last), edges, TERMS)
            weights.append(found.weights.reshape(last - first, -1, TERMS * d))
            noise.append(found.noise.reshape(last - first, -1, d, d).max(axis=1))
        if len(weights) > 1:
            self._weights, self._noise = np.concatenate(weights), np.concatenate(noise)

    def _spread(self, i: int) -> None:
        block = i & -i
        if block not in self._spectra:
            self._extend(min(2 * block, self._count))
            weights, noise = self._weights[: 2 * block].copy(), self._noise[: 2 * block].copy()
            weights[0] = noise[0] = 0
            self._spectra[block] = (
                np.fft.rfft(weights, 2 * block, axis=0),
                np.fft.rfft(noise, 2 * block, axis=0),
            )
        done = slice(self._first + i - block, self._first + i)
        series = self._mesh.series[done].reshape(block, -1, 4)
        past, noise = (
            np.fft.irfft(spectrum @ np.fft.rfft(data, 2 * block, axis=0), axis=0)
            for spectrum, data in zip(
                self._spectra[block], (series, self._mesh.sizes[done, :, None]), strict=True
            )
        )
        reached = min(block, self._count - i)
        ahead = slice(block, block + reached)
        self._past[i : i + reached] += past[ahead].reshape(reached, *self._past.shape[1:])
        # An FFT spreads the rounding of its largest term over all of them.
        rounding = EPS * abs(past[..., 0]).reshape(-1, self._equation.size).max(axis=0)
        self._past_noise[i : i + reached] += abs(noise[ahead]).transpose(0, 2, 1) + rounding / 2
