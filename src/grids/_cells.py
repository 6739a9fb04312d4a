"""Small facts about the cells of one axis `x`."""

import numpy as np
from numpy.typing import NDArray


def middles(x: NDArray) -> NDArray:
    """Return the middle of each cell."""
    return (x[1:] + x[:-1]) / 2


def widths_at(x: NDArray, points: NDArray) -> NDArray:
    """Return the width of the cells around some points."""
    return np.interp(points, middles(x), np.diff(x))


def nearest_nodes(x: NDArray, points: NDArray) -> NDArray:
    """Return the index of the node nearest to each point."""
    return np.searchsorted(middles(x), points)


def second_differences(x: NDArray, v: NDArray) -> NDArray:
    """Return them at the inner nodes, along the last axis of `v`."""
    return 2 * np.diff(np.diff(v) / np.diff(x)) / (x[2:] - x[:-2])


def continued(x: NDArray, second: NDArray, third: NDArray) -> NDArray:
    """Return the value at the first node, on the line through those at the next two."""
    return second + (second - third) * ((x[0] - x[1]) / (x[1] - x[2]))
