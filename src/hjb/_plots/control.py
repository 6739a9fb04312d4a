"""Choose the plot of a control problem by its number of states and its horizon."""

import math
from typing import Any

from matplotlib.figure import Figure

from hjb._plots import call_plot


def plot(solution: Any, **options: Any) -> Figure:
    """Return the figure of a control problem's solution."""
    problem = solution.problem
    if "show" in options:
        return call_plot("questions", solution, options)
    if len(problem.process.states) > 1:
        return call_plot("states", solution, options)
    if problem.process.integers:
        return call_plot("integers", solution, options)
    has_horizon = math.isfinite(problem.terms.horizon)
    return call_plot("horizon" if has_horizon else "stationary", solution, options)
