"""Legendre polynomials on the unit interval, sampled at Gauss points."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray

Array = NDArray[Any]
Index = NDArray[np.intp]

EPS = float(np.finfo(float).eps)


def polynomials(u: Array, terms: int) -> Array:
    """Return the first Legendre polynomials at points of [0, 1], along a new last axis."""
    # Chebyshev's recurrence has no coefficients, so it takes a third of the array operations.
    table = np.empty((max(terms, 2), np.size(u)))
    table[0], table[1] = 1, 2 * np.ravel(u) - 1
    rows, twice = list(table), 2 * table[1]
    for k in range(2, terms):
        np.subtract(twice * rows[k - 1], rows[k - 2], out=rows[k])
    return (table[:terms].T @ _from_chebyshev(terms)).reshape(*np.shape(u), terms)


@cache
def _from_chebyshev(terms: int) -> Array:
    """Return the Chebyshev coefficients of each Legendre polynomial, as columns."""
    halves = [math.comb(2 * k, k) / 4**k for k in range(terms)]
    matrix = np.zeros((terms, terms))
    for n in range(terms):
        for k in range(n + 1):
            matrix[abs(n - 2 * k), n] += halves[k] * halves[n - k]
    return matrix


@cache
def projection(order: int, terms: int) -> Array:
    """Return the matrix from values at Gauss points to integrals against the polynomials."""
    return basis(order).weights[:, None] * polynomials(basis(order).nodes, terms)


@dataclass(frozen=True)
class Basis:
    """Gauss points and the matrices that act on a function's values there."""

    nodes: Array
    weights: Array
    to_series: Array
    """Values to Legendre coefficients."""
    to_ends: Array
    """Values to the interpolant at 0 and 1."""
    derivative: Array
    integral: Array
    """Values to the primitive that is 0 at 0, in the weak sense that damps stiff equations."""


@cache
def basis(order: int) -> Basis:
    """Return the basis with this many points."""
    points = legendre.leggauss(order)[0]
    # Christoffel's sums: NumPy's own weights integrate a steep function up to 40 roundings out.
    weights = 1 / (legendre.legvander(points, order - 1) ** 2 @ (2.0 * np.arange(order) + 1))
    nodes, weights = (points + 1) / 2, weights / weights.sum()
    # Inverting, not using orthogonality, makes interpolation exact for the nodes as rounded.
    to_series = np.linalg.inv(polynomials(nodes, order))
    to_ends = polynomials(np.array([0.0, 1.0]), order) @ to_series
    derivative = 2 * polynomials(nodes, order - 1) @ legendre.legder(to_series)
    primitive = legendre.legint(to_series, lbnd=-1) / 2
    # Discontinuous Galerkin: fold the top degree into the one below, which keeps the right end.
    primitive[-2] += primitive[-1]
    integral = polynomials(nodes, order) @ primitive[:-1]
    return Basis(nodes, weights, to_series, to_ends, derivative, integral)


@cache
def roughness_test(order: int) -> Array:
    """Return the matrix whose product with samples vanishes if a polynomial describes them.

    The samples are at the Gauss points and then at both ends. The ends catch a jump or a thin
    layer that lies outside the outermost points.
    """
    rule = basis(order)
    test = np.zeros((order + 2, 4))
    test[:order, :2] = rule.to_series[-2:].T
    test[:order, 2:] = 0.1 * rule.to_ends.T
    test[order:, 2:] = -0.1 * np.eye(2)
    return test
