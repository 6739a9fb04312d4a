"""The points of a panel, on the unit interval, and the matrices that act on values there."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np

from hjb._solvers.volterra.basis import Array, basis, roughness_test

ORDER = 32


@dataclass(frozen=True)
class Tables:
    """What is the same for every panel of every problem."""

    points: Array
    """The Gauss nodes, then points between them and on both ends, where a residual peaks."""
    samples: Array
    """Where an integral samples the kernel: the nodes, then both ends."""
    weights: Array
    roughness: Array
    s: Array
    """For each point, the samples of the integral from 0 up to it."""
    lag: Array
    past_lag: Array
    """From the samples of a whole panel to each point."""
    product: Array
    """Point, sample, node: integrates a kernel against the interpolant, up to the point."""
    integral: Array
    to_points: Array
    """Node, point: interpolates."""
    to_slopes: Array


@cache
def tables() -> Tables:
    """Return the tables."""
    rule = basis(ORDER)
    between = np.sin(np.pi / 2 * np.arange(ORDER + 1) / ORDER) ** 2
    points, samples = np.append(rule.nodes, between), np.append(rule.nodes, [0.0, 1.0])
    s = points[:, None] * samples
    product = lagrange(s[:, :ORDER]) * (points[:, None] * rule.weights)[..., None]
    return Tables(
        points,
        samples,
        rule.weights,
        roughness_test(ORDER).T.copy(),
        s,
        points[:, None] * (1 - samples),
        points[:, None] - samples,
        product,
        product.sum(axis=1),
        lagrange(points).T.copy(),
        rule.derivative.T.copy(),
    )


def lagrange(u: Array) -> Array:
    """Return the weights that interpolate from the nodes to `u`, along a new last axis."""
    apart = u[..., None] - basis(ORDER).nodes
    apart[apart == 0] = 1e-200
    terms = _barycentric() / apart
    return terms / terms.sum(axis=-1, keepdims=True)


@cache
def _barycentric() -> Array:
    nodes = basis(ORDER).nodes
    return 1 / (4 * (nodes[:, None] - nodes) + np.eye(ORDER)).prod(axis=1)


@cache
def probes(count: int) -> tuple[Array, Array]:
    """Return where to probe `count` panels, in widths from the start, and how to interpolate.

    Each panel's row starts with its `points`. Layers of any thinness are common at the start,
    so the probes close in on it by halves.
    """
    ends = np.append(0.5 ** np.arange(4.0, 100), 1 - 0.5 ** np.arange(10.0, 50, 5))
    u = np.concatenate([tables().points, ends])
    return np.arange(count)[:, None] + u, np.ascontiguousarray(lagrange(u).T)
