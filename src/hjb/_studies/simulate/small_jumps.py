"""Simulate a process whose small jumps are replaced, and bound the bias of that.

The bias is proportional to the cutoff, or of a higher order. So, as for the time step, the
difference between two runs whose cutoffs differ by a factor of 4 bounds the finer one's bias.
"""

import dataclasses
import math
from collections.abc import Callable

from hjb._studies.simulate.engine import OVERHEAD
from hjb._studies.simulate.estimator import STEPS_WORTH_REFINING, Result

FIRST_SHARE = 1.0  # of a typical jump: the coarse run's cutoff, since each jump costs a step
_MOST_LEVELS = 6


def estimate_limit(run: Callable[[int], Result], paths: int) -> Result:
    """Return the mean payoff at the first level of the cutoff that changes it only by noise."""
    before, coarse, fine = math.inf, run(0), run(1)
    for level in range(2, _MOST_LEVELS):
        gap = abs(fine.value - coarse.value)
        cheap = fine.work**2 < coarse.work * STEPS_WORTH_REFINING * (paths + OVERHEAD)
        if gap <= max(fine.error + coarse.error, 1e-3 * abs(fine.value)) or not cheap:
            break
        before, coarse, fine = gap, fine, run(level)
    gap = abs(fine.value - coarse.value)
    # At order 1, the truth is (4 fine - coarse) / 3 up to this much more noise.
    bias = gap + math.hypot(4 * fine.error, coarse.error) / 3 - fine.error
    if math.isnan(bias) or gap > before / 2 + fine.error + coarse.error:
        bias = math.inf
    return dataclasses.replace(fine, step=fine.step + bias)
