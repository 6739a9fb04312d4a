"""What solvers return."""

from hjb._results.estimate import Estimate
from hjb._results.solution import Level, Solution

__all__ = ["Estimate", "Level", "Solution"]
