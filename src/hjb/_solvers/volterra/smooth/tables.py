"""The points of a panel, on the unit interval, and the matrices that act on values there."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np

from hjb._numerics.arrays import Array
from hjb._numerics.polynomials import chebyshev_points, gauss_panel, roughness_test

ORDER = 32  # nodes: they follow 24 e-folds to rounding, and their matrix inverts in microseconds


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
    rule = gauss_panel(ORDER)
    between = chebyshev_points(ORDER + 1)
    points, samples = np.append(rule.nodes, between), np.append(rule.nodes, [0.0, 1.0])
    s = points[:, None] * samples
    product = rule.lagrange(s[:, :ORDER]) * (points[:, None] * rule.weights)[..., None]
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
        rule.lagrange(points).T.copy(),
        rule.derivative.T.copy(),
    )


@cache
def probes(count: int) -> tuple[Array, Array]:
    """Return where to probe `count` panels, in widths from the start, and how to interpolate.

    Each panel's row starts with its `points`. Layers of any thinness are common at the start,
    so the probes close in on it by halves.
    """
    ends = np.append(0.5 ** np.arange(4.0, 100), 1 - 0.5 ** np.arange(10.0, 50, 5))
    u = np.concatenate([tables().points, ends])
    return np.arange(count)[:, None] + u, np.ascontiguousarray(gauss_panel(ORDER).lagrange(u).T)
