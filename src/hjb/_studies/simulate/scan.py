"""Find where a function of one variable changes abruptly, to the last bit."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

Along = Callable[[NDArray, NDArray], NDArray]
"""Takes points, and the line that each is on."""

_HALVINGS = 64
_MOST_AT_ONCE = 8


def changes(label: Along, grid: NDArray, lines: int) -> tuple[NDArray, NDArray]:
    """Return the lines and the first points at which a piecewise constant `label` is new."""
    line, points = np.repeat(np.arange(lines), len(grid)), np.tile(grid, lines)
    labels = label(points, line)
    at = np.flatnonzero((labels[1:] != labels[:-1]) & (line[1:] == line[:-1]))
    line, left, end, old, last = line[at], points[at], points[at + 1], labels[at], labels[at + 1]
    found = [(line[:0], left[:0])]
    for _ in range(_MOST_AT_ONCE):
        if not len(line):
            break
        right = end
        for _ in range(_HALVINGS):
            middle = left + (right - left) / 2
            if ((middle == left) | (middle == right)).all():
                break
            same = label(middle, line) == old
            left, right = np.where(same, middle, left), np.where(same, right, middle)
        found.append((line, right))
        new = label(right, line)
        more = new != last  # A third label lay between two points of the grid.
        line, left, end, old, last = line[more], right[more], end[more], new[more], last[more]
    return np.concatenate([f[0] for f in found]), np.concatenate([f[1] for f in found])


def jumps(function: Along, grid: NDArray, lines: int) -> tuple[NDArray, NDArray]:
    """Return the lines and the first points past each discontinuity of `function`.

    It returns a row for each of several components.
    """
    values = function(np.tile(grid, lines), np.repeat(np.arange(lines), len(grid)))
    values = values.reshape(len(values), lines, len(grid))
    with np.errstate(all="ignore"):
        rise = np.abs(np.diff(values))
        slope = np.pad(rise / np.diff(grid), ((0, 0), (0, 0), (1, 1)))
        steep = slope[..., 1:-1] > 1.5 * np.maximum(slope[..., :-2], slope[..., 2:])
        steep &= (rise > 1e-6 * np.abs(values[..., 1:])) & (rise < np.inf)
        part, line, at = np.nonzero(steep)
        left, right, first = grid[at], grid[at + 1], rise[part, line, at]
        low, high = values[part, line, at], values[part, line, at + 1]
        for _ in range(_HALVINGS):
            middle = left + (right - left) / 2
            if ((middle == left) | (middle == right)).all():
                break
            value = function(middle, line)[part, np.arange(len(part))]
            above = np.abs(value - low) < np.abs(high - value)
            left, low = np.where(above, middle, left), np.where(above, value, low)
            right, high = np.where(above, right, middle), np.where(above, high, value)
            keep = np.abs(high - low) > 0.05 * first
            part, line, first = part[keep], line[keep], first[keep]
            left, right, low, high = left[keep], right[keep], low[keep], high[keep]
    return line, right
