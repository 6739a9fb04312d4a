"""Optimal retention under a profit target, or under both parties' weighted risk."""

from hjb._errors import InputError
from hjb._solvers.retention.solution import RetentionSolution
from hjb._statements.requests import Settings
from hjb._statements.retention import RetentionProblem

__all__ = ["RetentionSolution", "solve"]


def solve(problem: RetentionProblem, settings: Settings) -> RetentionSolution:
    """Find the optimum, unless only values at given retentions are to be reported."""
    if settings.grid is not None:
        raise InputError("grid: a retention problem uses none. Call solution.objective(grid).")
    solution = RetentionSolution(problem, settings)
    if not problem.reports or not all(report.at for report in problem.reports):
        solution.notes.append(solution.advice)
    return solution
