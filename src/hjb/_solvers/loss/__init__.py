"""A year's loss under a treaty, as a reduction to the compound laws."""

from hjb._errors import InputError
from hjb._solvers.loss.solution import LossSolution
from hjb._statements.loss import LossProblem
from hjb._statements.requests import Settings

__all__ = ["LossSolution", "solve"]


def solve(problem: LossProblem, settings: Settings) -> LossSolution:
    """Return a solution that computes each number when it is asked for."""
    if settings.grid is not None:
        raise InputError("grid: a loss problem chooses its own lattices. Remove it.")
    return LossSolution(problem, settings)
