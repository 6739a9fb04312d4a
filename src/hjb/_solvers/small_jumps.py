"""The error of replacing a Levy density's small jumps, from results at ever smaller cutoffs.

Each level divides the cutoff by 4 or more (`hjb._laws.levy`). Where the changes between levels fall
by the ratio r, those still to come add up to r / (1 - r) times the last.
"""

from collections.abc import Sequence

import numpy as np

from hjb._results import Estimate

MOST_LEVELS = 12  # they take the cutoff down by seven decades
SHARE_OF_TOLERANCE = 0.3  # for each level's own solve, whose error counts up to 5 / 3 times
NOTE = (
    "The smallest jumps of a Levy density were replaced by fewer with the same moments, or by a "
    "diffusion. The errors include what that leaves out."
)
WHY = "the result keeps changing as ever smaller jumps of the Levy density are taken in"

_FIRST_ORDER = 1 / 4  # the ratio where the error is proportional to the cutoff, as at a boundary
_FASTEST = 1 / 32  # between orders 2 and 3: a change that falls faster may be small by chance
_SLOWEST = 0.9  # from this ratio on, nothing shows that the changes end


def first_share(tol: float) -> float:
    """Return the first cutoff over a typical jump. The next level's error is then about `tol`."""
    return min(4 * tol ** (1 / 3), 0.25)


@np.errstate(all="ignore")
def limit(levels: Sequence[Estimate]) -> Estimate:
    """Return the last of the results, with an error that covers its distance from their limit."""
    last = levels[-1]
    if len(levels) < 3 or any(other.shape != last.shape for other in levels[-3:]):
        return Estimate(last.value, np.full(last.shape, np.inf))
    first, second = levels[-3:-1]
    before, change = (
        np.nan_to_num(np.abs(b.value - a.value), posinf=np.inf)
        for a, b in ((first, second), (second, last))
    )
    noise = last.error + second.error
    ratio = np.nan_to_num(np.maximum(change - noise, 0) / (before + first.error + second.error))
    # Twice the geometric series, since the ratio may still be rising.
    rest = np.where(ratio < _SLOWEST, 2 * np.maximum(ratio, _FIRST_ORDER) / (1 - ratio), np.inf)
    hidden = noise * _FIRST_ORDER / (1 - _FIRST_ORDER)
    return Estimate(last.value, last.error + hidden + rest * np.maximum(change, _FASTEST * before))
