"""Find, to the last bit, where a piecewise constant function changes between two given points.

A wall must lie on the very number at which the policy or a coefficient changes, or a path that is
put on it would go on as before. The brackets come from the finder of breaks, or from the nodes of a
computed policy, and bisection closes them.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

Label = Callable[[NDArray, NDArray], NDArray]
"""Takes points, and the line that each is on."""

_HALVINGS = 65  # one to find the sign, and one for each bit
_MOST_IN_A_BRACKET = 8  # changes between two points; a finder of breaks leaves one or two


def _between(left: NDArray, right: NDArray) -> NDArray:
    """Return the middle one of the floating-point numbers between two, or 0 if it is one."""
    low, high = (np.abs(end).view(np.int64) for end in (left, right))
    middle = np.copysign((low + (high - low) // 2).view(np.float64), left + right)
    return np.where((left < 0) & (right > 0), 0.0, middle)


def changes(label: Label, line: NDArray, points: NDArray) -> tuple[NDArray, NDArray]:
    """Return the lines and the first points at which `label` is new. `points` rise on each line."""
    labels = label(points, line)
    at = np.flatnonzero((labels[1:] != labels[:-1]) & (line[1:] == line[:-1]))
    line, left, end, old, last = line[at], points[at], points[at + 1], labels[at], labels[at + 1]
    found = [(line[:0], left[:0])]
    for _ in range(_MOST_IN_A_BRACKET):
        if not len(line):
            break
        right = end
        for _ in range(_HALVINGS):
            middle = _between(left, right)
            if ((middle == left) | (middle == right)).all():
                break
            same = label(middle, line) == old
            left, right = np.where(same, middle, left), np.where(same, right, middle)
        found.append((line, right))
        new = label(right, line)
        more = new != last  # A third label lay between the two points.
        line, left, end, old, last = line[more], right[more], end[more], new[more], last[more]
    return np.concatenate([f[0] for f in found]), np.concatenate([f[1] for f in found])
