"""Axes: increasing arrays of nodes, and their refinement."""

import itertools
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray


def as_axis(nodes: ArrayLike) -> NDArray:
    """Return `nodes` as a float array, or raise `ValueError` if they do not form an axis."""
    axis = np.asarray(nodes, dtype=float)
    if axis.ndim != 1 or len(axis) < 2 or not np.isfinite(axis).all():
        raise ValueError("an axis is a list of at least two finite numbers")
    if not (axis[1:] > axis[:-1]).all():
        raise ValueError("the nodes of an axis must increase")
    return axis


def uniform(lo: float, hi: float, cells: int) -> NDArray:
    """Return the axis that cuts ``[lo, hi]`` into equal cells."""
    return as_axis(np.linspace(lo, hi, cells + 1))


def stretched(lo: float, hi: float, cells: int, centre: float, width: float) -> NDArray:
    """Return an axis that is nearly uniform within `width` of `centre`, and geometric beyond."""
    ends = np.arcsinh((np.array([lo, hi]) - centre) / width)
    nodes = centre + width * np.sinh(np.linspace(ends[0], ends[1], cells + 1))
    nodes[[0, -1]] = lo, hi
    return as_axis(nodes)


def through(
    points: ArrayLike,
    spacing: ArrayLike,
    at: ArrayLike | None = None,
    *,
    growth: float = 0.3,
    least: int = 1,
) -> NDArray:
    """Return an axis from the first to the last of `points`, with a node on each.

    Parameters
    ----------
    points : array_like
        Increasing.
    spacing : float or array_like
        The widest cell wanted: everywhere, or at each of the increasing positions `at`.
    growth : float
        Cells widen by at most this much per unit of distance.
    least : int
        The fewest cells between two of the points.
    """
    fixed = as_axis(points)
    given = fixed if at is None else np.asarray(at, dtype=float)
    x = np.union1d(fixed, given[(given > fixed[0]) & (given < fixed[-1])])
    widest = np.broadcast_to(spacing, given.shape)
    size = np.interp(x, given, widest)
    marks = np.searchsorted(x, fixed)
    for ends in (marks[:-1], marks[1:]):
        size[ends] = np.minimum(size[ends], np.diff(fixed) / least)
    gaps = np.diff(x)
    limited, steps = size.tolist(), (growth * gaps).tolist()
    for i, step in enumerate(steps):
        limited[i + 1] = min(limited[i + 1], limited[i] + step)
    for i in reversed(range(len(steps))):
        limited[i] = min(limited[i], limited[i + 1] + steps[i])
    size = np.array(limited)
    # Between two narrow places far apart, cells widen and narrow again.
    middle, finer = x[:-1] + gaps / 2, np.minimum(size[:-1], size[1:])
    peak = np.minimum(np.interp(middle, given, widest), finer + growth * gaps / 2)
    (k,) = np.nonzero(peak > size[:-1] + size[1:])
    if len(k):
        x, size = np.insert(x, k + 1, middle[k]), np.insert(size, k + 1, peak[k])
        marks, gaps = np.searchsorted(x, fixed), np.diff(x)

    # The spacing is linear between samples, so the count of cells integrates in closed form.
    log_ratio = np.log(size[1:] / size[:-1])
    log_ratio[log_ratio == 0] = 1e-30
    counts = gaps / size[:-1] * log_ratio / np.expm1(log_ratio)
    index = np.concatenate([[0.0], np.cumsum(counts)])
    parts = [fixed[:1]]
    for a, b in itertools.pairwise(marks):
        cells = max(least, int(np.ceil(index[b] - index[a] - 1e-9)))
        wanted = np.linspace(index[a], index[b], cells + 1)[1:-1]
        k = np.clip(np.searchsorted(index, wanted) - 1, a, b - 1)
        share, rate = (wanted - index[k]) / counts[k], log_ratio[k]
        # Measure from the finer end of the interval, which may be many orders the smaller.
        forward = x[k] + gaps[k] * np.expm1(rate * share) / np.expm1(rate)
        backward = x[k + 1] - gaps[k] * np.expm1(rate * (share - 1)) / np.expm1(-rate)
        parts += [np.where(rate > 0, forward, backward), x[b : b + 1]]
    return as_axis(np.concatenate(parts))


def refine(nodes: ArrayLike, factor: int = 2, keep: Sequence[int] = ()) -> NDArray:
    """Return an axis with `factor` times as many cells, spaced like `nodes`.

    For all factors the nodes are equally spaced samples of one smooth curve (the cubic B-spline
    of `nodes`), which is what Richardson extrapolation needs. The two ends and the nodes whose
    indices are in `keep` stay where they are; the others may move by a fraction of a cell.
    """
    axis = as_axis(nodes)
    t = np.arange(factor) / factor
    basis = (
        np.array([(1 - t) ** 3, (3 * t - 6) * t**2 + 4, ((3 - 3 * t) * t + 3) * t + 1, t**3]) / 6
    )
    marks = sorted({0, len(axis) - 1, *keep})
    parts = []
    for a, b in itertools.pairwise(marks):
        x = axis[a : b + 1]
        padded = np.concatenate([[2 * x[0] - x[1]], x, [2 * x[-1] - x[-2]]])
        around = np.column_stack([padded[j : j + b - a] - x[:-1] for j in range(4)])
        part = (x[:-1, None] + around @ basis).ravel()
        part[0] = x[0]
        parts.append(part)
    return np.concatenate([*parts, axis[-1:]])
