"""Sum the tail of a series that falls geometrically."""

import numpy as np

NEGLIGIBLE = 1e-5
"""Relative to the whole bound, a term that does not matter."""

_SLOWEST_DECAY = 0.95  # from one term to the next


def rest_of_series(before: float, last: float, whole: float) -> float:
    """Return the sum of the terms after these two: infinite if they matter and do not fall."""
    if last < _SLOWEST_DECAY * before:
        return last**2 / (before - last)
    return 0.0 if last <= NEGLIGIBLE * whole else np.inf
