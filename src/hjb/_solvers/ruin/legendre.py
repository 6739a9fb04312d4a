"""Legendre polynomials and quadrature rules on [0, 1], the reference panel."""

import math
from functools import cache
from typing import Any

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray

Array = NDArray[Any]
Index = NDArray[np.intp]
EPS = float(np.finfo(float).eps)


def basis(t: Array, count: int) -> Array:
    """The first `count` polynomials at `t`, stacked along a new first axis."""
    s = 2 * np.asarray(t) - 1
    values = np.empty((count, *s.shape))
    values[0] = 1
    values[1:2] = s
    for k in range(2, count):
        product = s * values[k - 1]
        values[k] = product + (1 - 1 / k) * (product - values[k - 2])
    return values


@cache
def norms(count: int) -> Array:
    """The factors that turn averages against the polynomials into coefficients."""
    return 2.0 * np.arange(count) + 1


@cache
def signs(count: int) -> Array:
    """The polynomials at 0. At 1 they are all 1."""
    return (-1.0) ** np.arange(count)


@cache
def derivative(count: int) -> Array:
    """The matrix taking a polynomial's coefficients to its derivative's."""
    gap = np.arange(count) - np.arange(count)[:, None]
    return np.where((gap > 0) & (gap % 2 == 1), 2 * norms(count)[:, None], 0.0)


@cache
def gauss(count: int) -> tuple[Array, Array]:
    """Gauss nodes and weights."""
    nodes, _ = legendre.leggauss(count)
    nodes = (nodes + 1) / 2
    # Christoffel's formula keeps the weights accurate to the last digit or two.
    return nodes, 1 / (norms(count) @ basis(nodes, count) ** 2)


@cache
def lobatto(count: int) -> tuple[Array, Array, Array]:
    """Gauss-Lobatto nodes and weights, and the matrix taking values there to coefficients."""
    inner = legendre.Legendre.basis(count - 1).deriv().roots().real
    nodes = np.concatenate([[0.0], (inner + 1) / 2, [1.0]])
    values = basis(nodes, count)
    return nodes, 1 / (count * (count - 1) * values[-1] ** 2), np.linalg.inv(values.T)


@cache
def from_moments(count: int) -> Array:
    """The matrix taking a measure's moments to weights at the Gauss nodes that share them."""
    nodes, weights = gauss(count)
    return norms(count)[:, None] * basis(nodes, count) * weights


@cache
def projection(points: int, count: int) -> Array:
    """The matrix taking values at Gauss nodes to their averages against the polynomials."""
    nodes, weights = gauss(points)
    return (basis(nodes, count) * weights).T


@cache
def _affine(count: int) -> Array:
    return np.column_stack([np.ones(count), gauss(count)[0]])


def spread(count: int, start: Array, width: Array) -> Array:
    """The Gauss nodes of each interval, along a new first axis."""
    return _affine(count) @ np.array([start, width])


def ranges(first: Index, stop: Index) -> tuple[Index, Index]:
    """All the ranges `first[k]:stop[k]` end to end: each entry's `k`, and the entry."""
    counts = np.maximum(stop - first, 0)
    owner = np.arange(len(first)).repeat(counts)
    return owner, np.arange(len(owner)) - (counts.cumsum() - counts - first)[owner]


@cache
def _from_chebyshev(count: int) -> Array:
    """Each Legendre polynomial as a sum of Chebyshev's. The positive weights add up to 1."""
    shares = [math.comb(2 * k, k) / 4**k for k in range(count)]
    matrix = np.zeros((count, count))
    for n in range(count):
        for k in range(n + 1):
            matrix[n, abs(n - 2 * k)] += shares[k] * shares[n - k]
    return matrix


def add_moments(total: Array, owner: Index, t: Array, weights: Array) -> None:
    """Add to `total[owner[j]]` the moments of the points `t[:, j]`. `owner` is sorted."""
    count = total.shape[1]
    step = max(1, 12_000 // len(t))  # the recurrence stays in cache
    ones = np.ones(len(t))
    for start in range(0, len(owner), step):
        part = slice(start, start + step)
        twice = 4 * t[:, part] - 2
        # Chebyshev's recurrence takes half the work of Legendre's.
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
        total[who[heads]] += np.add.reduceat(sums, heads, axis=1).T @ _from_chebyshev(count).T
