"""What a Brownian bridge does between the two ends of a step.

Distances are measured from a wall, positive on the path's side: `before` at the start of the step
and `after` at its end. `spread` is the step's standard deviation, and may be 0.
"""

import numpy as np
from numpy.typing import NDArray

_TINY = 1e-300


def within_reach(before: NDArray, after: NDArray, spread: NDArray) -> NDArray:
    """Tell which paths touch the wall with a probability above exp(-40)."""
    return (after < 0) | (before * after < 20 * spread**2)


def overshoot(
    before: NDArray, after: NDArray, spread: NDArray, rng: np.random.Generator
) -> NDArray:
    """Draw how far past the wall each path gets; negative if it stays clear.

    This is also the push that a reflecting wall gives (Skorokhod's formula).
    """
    reach = np.sqrt((after - before) ** 2 + 2 * spread**2 * rng.standard_exponential(len(before)))
    return np.where(spread > 0, (reach - before - after) / 2, -after)


def passage(before: NDArray, after: NDArray, spread: NDArray, rng: np.random.Generator) -> NDArray:
    """Draw the share of the step that passes before the wall is first touched, given that it is.

    The odds of that share are inverse Gaussian, drawn in a form that survives a spread of 0.
    """
    after = np.abs(after)
    noise = (spread * rng.standard_normal(len(before))) ** 2
    half = noise / (2 * before * after + 1e-100 * noise + _TINY)
    stretch = 1 + half + np.sqrt(half * (half + 2))
    late = rng.random(len(before)) * (1 + stretch) < 1
    ahead = before * np.where(late, stretch, 1 / stretch)
    return ahead / (ahead + after + _TINY)
