"""Polynomials on the reference panel [0, 1]: quadrature, interpolation and transforms.

A polynomial is held by its values at nodes, or by its coefficients in the shifted Legendre or
Chebyshev polynomials P_k(2t - 1) and T_k(2t - 1). Its *moments* are its integrals against the
Legendre polynomials, so moment k is coefficient k over 2k + 1. Interpolation at any nodes uses
the second barycentric formula (Berrut and Trefethen, 2004).

`count` is always a number of nodes or coefficients: one more than the degree. Cached results are
shared, so they are read-only.
"""

import math
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev as _chebyshev
from numpy.polynomial import legendre as _legendre

from hjb._numerics.arrays import Array, Index

#: Points in one pass of a recurrence: three rows of this length fit in a 512 kB cache.
_CACHED_POINTS = 12_000
#: An interpolant is about ten times further off at an end than its last coefficients are large.
_END_WEIGHT = 0.1


def _shared(array: Array) -> Array:
    array.flags.writeable = False
    return array


# The two families, and the transforms between them.


def chebyshev(t: Array, count: int) -> Array:
    """Return the first Chebyshev polynomials at `t`, along a new first axis."""
    table = np.empty((max(count, 2), np.size(t)))
    table[0], table[1] = 1, 2 * np.ravel(t) - 1
    rows, twice = list(table), 2 * table[1]
    for k in range(2, count):
        np.subtract(twice * rows[k - 1], rows[k - 2], out=rows[k])
    return table[:count].reshape(count, *np.shape(t))


def legendre(t: Array, count: int) -> Array:
    """Return the first Legendre polynomials at `t`, along a new first axis."""
    # Chebyshev's recurrence has no coefficients, so it takes a third of the array operations.
    table = legendre_to_chebyshev(count).T @ chebyshev(np.ravel(t), count)
    return table.reshape(count, *np.shape(t))


def legendre_vander(t: Array, count: int) -> Array:
    """Return the first Legendre polynomials at `t`, along a new last axis."""
    table = chebyshev(np.ravel(t), count).T @ legendre_to_chebyshev(count)
    return table.reshape(*np.shape(t), count)


@cache
def legendre_to_chebyshev(count: int) -> Array:
    """Return the matrix from Legendre to Chebyshev coefficients. Each column sums to 1."""
    shares = [math.comb(2 * k, k) / 4**k for k in range(count)]
    matrix = np.zeros((count, count))
    for n in range(count):
        for k in range(n + 1):
            matrix[abs(n - 2 * k), n] += shares[k] * shares[n - k]
    return _shared(matrix)


@cache
def chebyshev_to_powers(count: int, origin: int = 0) -> Array:
    """Return the matrix from Chebyshev coefficients to those of the powers of u.

    u is t for an `origin` of -1, 2t - 1 for 0, and 1 - t for 1.
    """
    constant, slope = (origin, -2 * origin) if origin else (0, 1)
    matrix = np.zeros((count + 1, count + 1))
    matrix[0, 0], matrix[:2, 1] = 1, (constant, slope)
    for k in range(2, count):
        product = constant * matrix[:, k - 1] + slope * np.roll(matrix[:, k - 1], 1)
        matrix[:, k] = 2 * product - matrix[:, k - 2]
    return _shared(matrix[:count, :count].copy())


def to_legendre(nodes: Array) -> Array:
    """Return the matrix from values at `nodes` to Legendre coefficients."""
    # Inverting, not using orthogonality, makes interpolation exact for the nodes as rounded.
    return np.linalg.inv(legendre_vander(nodes, len(nodes)))


def to_chebyshev(nodes: Array) -> Array:
    """Return the matrix from values at `nodes` to Chebyshev coefficients."""
    return np.linalg.inv(chebyshev(nodes, len(nodes)).T)


@cache
def norms(count: int) -> Array:
    """Return 2k + 1, the factors that turn moments into Legendre coefficients."""
    return _shared(2.0 * np.arange(count) + 1)


@cache
def signs(count: int) -> Array:
    """Return the polynomials of either family at 0. At 1 they are all 1."""
    return _shared((-1.0) ** np.arange(count))


@cache
def derivative(count: int) -> Array:
    """Return the matrix from Legendre coefficients to those of the derivative."""
    gap = np.arange(count) - np.arange(count)[:, None]
    return _shared(np.where((gap > 0) & (gap % 2 == 1), 2 * norms(count)[:, None], 0.0))


@cache
def primitive(count: int) -> Array:
    """Return the matrix from Legendre coefficients to the ``count + 1`` of the integral from 0."""
    return _shared(_legendre.legint(np.eye(count), lbnd=-1) / 2)


# Nodes and quadrature.


class Rule(NamedTuple):
    """A quadrature rule on [0, 1]."""

    nodes: Array
    weights: Array


@cache
def gauss(count: int) -> Rule:
    """Return the Gauss-Legendre rule, which is exact below the degree ``2 * count``."""
    points = _legendre.leggauss(count)[0]
    # Christoffel's sums: NumPy's own weights integrate a steep function up to 40 roundings out.
    weights = 1 / (_legendre.legvander(points, count - 1) ** 2 @ norms(count))
    return Rule(_shared((points + 1) / 2), _shared(weights / weights.sum()))


@cache
def lobatto(count: int) -> Rule:
    """Return the Gauss-Lobatto rule: it has both ends, and is exact below ``2 * count - 2``."""
    # The inner nodes are the eigenvalues of a Jacobi matrix (Golub and Welsch, 1969).
    k = np.arange(1, count - 2)
    inner = np.linalg.eigvalsh(np.diag(np.sqrt(k * (k + 2) / ((2 * k + 2) ** 2 - 1)), -1))
    points = np.concatenate([[-1.0], inner[: count - 2], [1.0]])
    weights = 1 / (count * (count - 1) * _legendre.legvander(points, count - 1)[:, -1] ** 2)
    return Rule(_shared((points + 1) / 2), _shared(weights))


@cache
def lobatto_to_legendre(count: int) -> Array:
    """Return the matrix from values at the Lobatto nodes to Legendre coefficients."""
    return _shared(to_legendre(lobatto(count).nodes))


@cache
def chebyshev_points(count: int, ends: bool = True) -> Array:
    """Return the extrema of a Chebyshev polynomial, or without `ends` the zeros of one."""
    points = _chebyshev.chebpts2(count) if ends else _chebyshev.chebpts1(count)
    return _shared((points + 1) / 2)


@cache
def _affine(count: int) -> Array:
    return np.column_stack([np.ones(count), gauss(count).nodes])


def gauss_nodes(count: int, start: Array, width: Array) -> Array:
    """Return the Gauss nodes of each interval, along a new first axis."""
    return _affine(count) @ np.array([start, width])


@cache
def projection(points: int, count: int) -> Array:
    """Return the matrix such that ``values @ matrix`` are moments, from values at Gauss nodes."""
    nodes, weights = gauss(points)
    return _shared(weights[:, None] * legendre_vander(nodes, count))


@cache
def from_moments(count: int) -> Array:
    """Return the matrix such that ``moments @ matrix`` are masses at Gauss nodes with them."""
    return _shared(norms(count)[:, None] * projection(count, count).T)


def add_moments(total: Array, owner: Index, t: Array, weights: Array) -> None:
    """Add to ``total[owner[j]]`` the moments of masses at ``t[:, j]``. `owner` is sorted."""
    count = total.shape[1]
    step = max(1, _CACHED_POINTS // len(t))
    ones = np.ones(len(t))
    for start in range(0, len(owner), step):
        part = slice(start, start + step)
        twice = 4 * t[:, part] - 2
        # Chebyshev's recurrence, summed as it goes, so that no table of all degrees is kept.
        sums = np.empty((count, twice.shape[1]))
        earlier = weights[:, part]
        current = earlier * twice / 2
        np.dot(ones, earlier, out=sums[0])
        for k in range(1, count):
            if k > 1:
                later = twice * current
                later -= earlier
                earlier, current = current, later
            np.dot(ones, current, out=sums[k])
        who = owner[part]
        heads = np.concatenate([[True], who[1:] != who[:-1]]).nonzero()[0]
        total[who[heads]] += np.add.reduceat(sums, heads, axis=1).T @ legendre_to_chebyshev(count)


# Interpolation at any nodes.


def barycentric(nodes: Array) -> Array:
    """Return the barycentric weights of distinct nodes, along the last axis like them."""
    count = nodes.shape[-1]
    gaps = nodes[..., :, None] - nodes[..., None, :]
    # An interval of length 4 has capacity 1, so the products neither overflow nor vanish.
    scale = 4 / np.ptp(nodes, axis=-1)[..., None, None] if count > 1 else 1.0
    return 1 / (gaps * scale + np.eye(count)).prod(axis=-1)


def lagrange(nodes: Array, t: Array, weights: Array | None = None) -> Array:
    """Return the weights that interpolate from `nodes` to `t`, along a new last axis.

    `nodes` is one set, or a set for each of `t`. Pass their barycentric `weights` to save time.
    """
    gaps = np.asarray(t)[..., None] - nodes
    on_node = gaps == 0
    terms = (barycentric(nodes) if weights is None else weights) / (gaps + on_node)
    if on_node.any():
        terms = np.where(on_node.any(axis=-1, keepdims=True), on_node, terms)
    return terms / terms.sum(axis=-1, keepdims=True)


@dataclass(frozen=True)
class GaussPanel:
    """Gauss nodes, and the matrices that act from the left on a function's values there."""

    nodes: Array
    weights: Array
    barycentric: Array
    to_series: Array
    """To Legendre coefficients."""
    to_ends: Array
    """To the interpolant at 0 and 1."""
    derivative: Array
    integral: Array
    """To the primitive that is 0 at 0, in the weak sense that damps stiff equations."""

    def lagrange(self, t: Array) -> Array:
        """Return the weights that interpolate to `t`, along a new last axis."""
        return lagrange(self.nodes, t, self.barycentric)


@cache
def gauss_panel(count: int) -> GaussPanel:
    """Return the panel with this many nodes."""
    nodes, weights = gauss(count)
    values, to_series = legendre_vander(nodes, count), to_legendre(nodes)
    integral = primitive(count) @ to_series
    # Discontinuous Galerkin: fold the top degree into the one below, which keeps the right end.
    integral[-2] += integral[-1]
    matrices = (
        barycentric(nodes),
        to_series,
        legendre_vander(np.array([0.0, 1.0]), count) @ to_series,
        values @ (derivative(count) @ to_series),
        values @ integral[:-1],
    )
    return GaussPanel(nodes, weights, *map(_shared, matrices))


@cache
def roughness_test(count: int, inset: float = 0.0) -> Array:
    """Return the matrix such that ``samples @ matrix`` vanishes if a polynomial describes them.

    The samples are at the Gauss nodes and then `inset` from both ends. The ends catch a jump or a
    thin layer that lies outside the outermost nodes.
    """
    to_series = gauss_panel(count).to_series
    test = np.zeros((count + 2, 4))
    test[:count, :2] = to_series[-2:].T
    to_ends = legendre_vander(np.array([inset, 1 - inset]), count) @ to_series
    test[:count, 2:] = _END_WEIGHT * to_ends.T
    test[count:, 2:] = -_END_WEIGHT * np.eye(2)
    return _shared(test)
