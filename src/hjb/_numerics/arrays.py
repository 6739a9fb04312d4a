"""Array types, the unit of rounding, and ragged ranges."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Index = NDArray[np.intp]
EPS = float(np.finfo(float).eps)


def ranges(first: Index, stop: Index) -> tuple[Index, Index]:
    """Join all the ranges ``first[k]:stop[k]``. Return each entry's `k`, and the entry."""
    counts = np.maximum(stop - first, 0)
    owner = np.arange(len(first)).repeat(counts)
    return owner, np.arange(len(owner)) - (counts.cumsum() - counts - first)[owner]
