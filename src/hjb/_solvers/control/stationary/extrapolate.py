"""Richardson extrapolation over grids that halve, with an error that covers the true one.

The error of a sequence is taken as three or more times what its last difference and its order
imply, and the difference before guards against one that is small by chance. A power of
the spacing is eliminated only at points where the differences show it.
"""

import numpy as np
from numpy.typing import NDArray

#: After eliminating a power of the spacing (0 at the start), which may come next.
_NEXT = {0: (2, 1), 1: (2,), 2: (4, 3), 3: (4,), 4: (6, 5)}
#: One-sided differences add odd powers.
_NEXT_LOPSIDED = {0: (2, 1), 1: (2,), 2: (4, 3), 3: (4,)}
_MIXED = 1.4  # the margin on what is left of those two powers together


def extrapolate(
    levels: NDArray, noise: NDArray | float = 0.0, lopsided: bool = False
) -> tuple[NDArray, NDArray]:
    """Return the best value at each point and its error.

    Parameters
    ----------
    levels : ndarray
        One row per grid, coarsest first. With fewer than three the error is infinite.
    noise : float or ndarray
        Rounding in the entries. It is included in the error.
    lopsided : bool
        Whether the scheme is not symmetric, so that a low odd power may hide behind an even one.
    """
    following, highest = (_NEXT_LOPSIDED, 4) if lopsided else (_NEXT, 6)
    value, error = levels[-1].copy(), np.full(levels.shape[1:], np.inf)
    columns = [(levels[-6:], 0, np.ones(levels.shape[1:], dtype=bool))]
    with np.errstate(all="ignore"):
        while columns:
            column, power, supported = columns.pop()
            if len(column) < 3:
                continue
            last, before = column[-1] - column[-2], column[-2] - column[-3]
            ratio = before / last
            expected = following.get(power, (highest,))[0]
            estimate = _error(np.abs(last), np.abs(before), ratio, expected, noise)
            if power == 0:
                # A jump in a coefficient leaves a first power, which the second cancels for a time.
                estimate = np.maximum(estimate, _MIXED * np.abs(5 * last - before) / 3)
            elif lopsided and len(column) == 3:
                estimate = 1.5 * estimate  # one ratio cannot tell two near powers apart
            if len(levels) == 3:  # nothing shows that the first of them is past the erratic start
                estimate = np.where((ratio > 2.5) & (ratio < 6.5), estimate, estimate + abs(before))
            better = supported & (estimate < error)
            value, error = np.where(better, column[-1], value), np.where(better, estimate, error)
            for order in following.get(power, ()):
                factor = 2**order
                # A sequence on its way up to second order passes the first, so that must be exact.
                low, high = (0.85, 1.17) if order == 1 else (0.75, 1.35)
                shown = supported & (ratio > low * factor) & (ratio < high * factor)
                freed = column[1:] + np.diff(column, axis=0) / (factor - 1)
                columns += [(freed, order, shown)] if shown.any() else []
                if (power, order) == (0, 2) and len(freed) > 2:
                    estimate = _unmasked_error(freed) + noise
                    better = estimate < error
                    value = np.where(better, freed[-1], value)
                    error = np.where(better, estimate, error)
    return value, error


def _unmasked_error(freed: NDArray) -> NDArray:
    """Return the error once the square is eliminated, where a higher power hid it until then."""
    last, before = freed[-1] - freed[-2], freed[-2] - freed[-3]
    falls = (before / last > 3.5) & (before / last < 22)
    return np.where(falls, np.maximum(np.abs(last), np.abs(before) / 5), np.inf)


def _error(
    last: NDArray, before: NDArray, ratio: NDArray, order: int, noise: NDArray | float
) -> NDArray:
    regular = (ratio > 0) & (ratio < 1.6 * 2**order)
    erratic = np.maximum(1.5 * last, before / np.where(ratio > 0, 4, 2))
    # Below first order, the differences still to come add up to more than the last one.
    tail = np.where((ratio < 2.5) & (last > noise), 1.5 / np.maximum(ratio - 1, 0.1), 1.0)
    if order > 2:
        # Short of its order, the column may be a high power on its way to hiding a low one.
        tail = np.where((ratio >= 2.5) & (ratio <= 6.5), 1.5, tail)
    # Where the order is high and confirmed, that still leaves a margin of five or more.
    tail = np.where(ratio > 6.5, np.maximum(3 / (np.minimum(ratio, 2**order) - 1), 0.8), tail)
    return np.where(regular, np.maximum(last, before / 2**order) * tail, erratic) + noise


def observed_order(levels: NDArray, scale: NDArray) -> float | None:
    """Return the order of convergence that the last three rows show, relative to `scale`."""
    if len(levels) < 3:
        return None
    before, last = (np.abs(np.diff(levels[-3:], axis=0)) / scale).max(axis=1)
    return float(np.log2(before / last)) if min(before, last) > 1e-14 else None
