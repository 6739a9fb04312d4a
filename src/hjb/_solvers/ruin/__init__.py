"""Ruin probabilities and Gerber-Shiu functions, for any laws.

In each state i of the process, the expected discounted penalty m solves

    D_i(x) m_i'' + b_i(x) m_i' - discount m_i + sum over events of r(x) (E m_j(x -+ Z) - m_i) = 0,

for the diffusion D, the drift b and the rates r, where m is the penalty below 0. This is solved as
one boundary-value problem by a discontinuous Galerkin method on an adaptive mesh. It stops when
each wanted value's estimated error, from the mesh, the cut, the laws and rounding together, is
within the tolerance.
"""

from hjb._errors import InputError
from hjb._statements.requests import Settings
from hjb._statements.ruin import RuinProblem

from .levy import LevySolution
from .solution import RuinSolution

__all__ = ["RuinSolution", "solve"]


def solve(problem: RuinProblem, settings: Settings) -> RuinSolution:
    """Return a solution that computes each quantity when it is asked for."""
    if settings.grid is not None:
        raise InputError("grid: a ruin problem chooses its own mesh for each report. Remove it.")
    return (LevySolution if problem._is_cut else RuinSolution)(problem, settings)
