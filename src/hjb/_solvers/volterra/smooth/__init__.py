"""Smooth equations, solved at once on a few equal panels of high degree.

With no breaks to find and no widths to choose, the work is a few products with tables that depend
on no problem. Whatever this cannot resolve is left to the march.
"""

from __future__ import annotations

import numpy as np

from hjb._solvers.volterra.equation import Equation
from hjb._solvers.volterra.smooth.collocation import Piecewise, collocate
from hjb._solvers.volterra.smooth.sampling import sample

__all__ = ["Piecewise", "solve"]

_MOST_BLOCKS = 12  # panels times unknowns; the work grows as their cube
_MARGIN = 0.1  # of the tolerance, since it is checked at the nodes and read anywhere
_VISIBLE = 100  # spikes to a panel: one of its points then comes within 1.25 widths of each


def solve(equation: Equation, tol: float, atol: float) -> Piecewise | None:
    """Return a solution that is well within the tolerance everywhere, if one is found."""
    count, before, finest = 1, np.inf, equation.finest
    while count * equation.size <= _MOST_BLOCKS:
        visible = equation.high - equation.low <= _VISIBLE * count * finest
        if visible and (samples := sample(equation, count)) is not None:
            found = collocate(equation, samples)
            excess = found.excess(_MARGIN * tol, _MARGIN * atol)
            if excess <= 1:
                return found
            if not excess < before / 10:
                break
            before = excess
        count *= 2
    return None
