"""Monotone three-point differences for ``drift * f' + diffusion * f''`` on an uneven axis."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from grids._axes import as_axis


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


def generator_matrix(nodes: ArrayLike, drift: ArrayLike, diffusion: ArrayLike) -> Any:
    """Return the generator of a Markov chain on `nodes`, reflected at both ends.

    It approximates ``drift * f' + diffusion * f''``: to second order where central differences
    are monotone, and to first order elsewhere. The result is a SciPy sparse array.
    """
    from scipy import sparse

    widths = np.diff(as_axis(nodes))
    left, right = np.append(0.0, widths), np.append(widths, 0.0)
    b, a = np.asarray(drift, dtype=float), np.asarray(diffusion, dtype=float)
    down, up = slope_weights(b, a + added_diffusion(b, a, left, right), left, right)
    down, up = np.maximum(down[1:], 0) / widths, np.maximum(up[:-1], 0) / widths
    diagonal = -np.append(0.0, down) - np.append(up, 0.0)
    return sparse.diags_array([down, diagonal, up], offsets=[-1, 0, 1], format="csr")
