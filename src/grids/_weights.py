"""The weights of the differences on an uneven grid, and what keeps them monotone.

Along an axis, ``drift * f' + diffusion * f''`` takes central three-point differences. A mixed
derivative is the mean of the differences over two opposite cells at a node: the two that lie along
the correlation. Both are exact for quadratics on any grid. The mixed one gives weight to the far
corners of its cells and takes as much from the neighbours on the axes, so it is monotone only while
those have enough to give (Kushner and Dupuis).
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

#: A step of -1 or +1 along an axis, as ``(axis, side)``.
Step = tuple[int, int]


def added_diffusion(drift: Any, diffusion: Any, left: Any, right: Any) -> NDArray:
    """Return the least diffusion to add so that central differences are monotone.

    `left` and `right` are the widths of the cells beside each node.
    """
    return np.maximum(0.5 * np.maximum(drift * right, -drift * left) - diffusion, 0.0)


def slope_weights(drift: Any, diffusion: Any, left: Any, right: Any) -> tuple[NDArray, NDArray]:
    """Return ``(down, up)``, with ``L f = up * (slope on the right) - down * (slope on the left)``.

    The differences are central and exact for quadratics. Both weights are non-negative if
    `diffusion` includes `added_diffusion`.
    """
    span = left + right
    return (2 * diffusion - drift * right) / span, (2 * diffusion + drift * left) / span


def corner_weights(
    covariance: Mapping[tuple[int, int], Any], per_width: Mapping[Step, Any]
) -> Iterator[tuple[Step, Step, NDArray]]:
    """Yield two steps and the weight of the corner they lead to, for ``covariance * f_ij``.

    `per_width` holds the reciprocal width of the cell that each step crosses. The weight of a
    corner is owed by each of the two neighbours that one step leads to.
    """
    for (i, j), c in covariance.items():
        for turn in (1, -1):
            part = np.maximum(turn * c, 0.0) / 2
            if part.any():
                for side in (1, -1):
                    first, second = (i, side), (j, turn * side)
                    yield first, second, part * (per_width[first] * per_width[second])


def monotone_share(
    weights: Mapping[Step, Any], corners: Sequence[tuple[Step, Step, NDArray]]
) -> NDArray:
    """Return the largest share of the `corners` that leaves the axes' `weights` non-negative."""
    owed: dict[Step, Any] = {}
    for first, second, weight in corners:
        for step in (first, second):
            owed[step] = owed.get(step, 0.0) + weight
    share = np.ones(())
    for step, debt in owed.items():
        short = debt > np.maximum(weights[step], 0.0)
        ratio = np.maximum(weights[step], 0.0) / np.where(short, debt, 1.0)
        share = np.minimum(share, np.where(short, ratio, 1.0))
    return share
