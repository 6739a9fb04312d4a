"""Find the corners of a value that weak noise rounds off within less than a cell.

Where the best drift b leads away to both sides, or away from the region of an action, the value
without noise has a corner, or *shock*. A diffusion a rounds it off over a layer of width
``w = a / |b|``, which changes the value by at most ``w exp(-distance / w)`` times the jump in its
slope. Wider cells take one-sided differences, so all such grids agree on the value without noise.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

_SHARP = 4  # the jump in slope over its change in the cells beside it, as for any other corner
_FLAT = 1e-6  # of the slope: a smaller jump may be rounding


class Shock(NamedTuple):
    """A corner between `lo` and `hi`, with the `width` of its layer and the `jump` in slope."""

    regime: int
    lo: float
    hi: float
    width: float
    jump: float


def find_shocks(
    x: NDArray, v: NDArray, drift: NDArray, diffusion: NDArray, acting: NDArray
) -> list[Shock]:
    """Return the shocks whose layers `x` does not resolve. The others have a row per regime."""
    found = []
    # The node between the two sides may go either way, or rest.
    left, right = (acting | (drift < 0))[:, 2:-5], (acting | (drift > 0))[:, 4:-3]
    parting = left & right & ~(acting[:, 2:-5] & acting[:, 4:-3])
    parting[:, 1:] &= ~parting[:, :-1]
    for j, i in np.argwhere(parting) + np.array([0, 3]):
        slopes = np.diff(v[j, i - 3 : i + 5]) / np.diff(x[i - 3 : i + 5])
        jump = abs(slopes[5] - slopes[1])
        sides = [k for k in (i - 2, i + 3) if drift[j, k] and not acting[j, k]]
        if sides and jump > _SHARP * np.abs(np.diff(slopes)[[0, -1]]).max() + _FLAT * abs(
            slopes[1]
        ):
            width = float(np.abs(diffusion[j, sides] / drift[j, sides]).max())
            if 0 < width < (x[i + 2] - x[i - 1]) / 3:
                found.append(Shock(int(j), x[i - 1], x[i + 2], width, jump))
    return found


def rounding_off(shocks: Sequence[Shock], x: NDArray, regime: NDArray) -> NDArray:
    """Return a bound on what the layers of `shocks` change in the value at `x`."""
    total = np.zeros(len(x))
    for shock in shocks:
        away = np.maximum(np.maximum(shock.lo - x, x - shock.hi), 0.0)
        total += (regime == shock.regime) * shock.jump * shock.width * np.exp(-away / shock.width)
    return total
