"""The solver of control problems.

One discretisation (`scheme`) and one iteration (`iteration`) serve three drivers, which choose
grids and estimate errors: `stationary` and `horizon` for one state, and `several` for more.
"""

import importlib
import math
from functools import cache
from types import ModuleType

from hjb._solvers.control.loops import refuse_loops
from hjb._solvers.control.solution import ControlSolution
from hjb._statements.control import ControlProblem
from hjb._statements.requests import Settings

__all__ = ["ControlSolution", "solve"]


def solve(problem: ControlProblem, settings: Settings) -> ControlSolution:
    """Solve a control problem."""
    refuse_loops(problem, settings)
    if len(problem.process.states) > 1:
        driver = "several"
    else:
        driver = "horizon" if math.isfinite(problem.terms.horizon) else "stationary"
    return _driver(driver).solve(problem, settings)


@cache
def _driver(name: str) -> ModuleType:
    return importlib.import_module(f"{__name__}.{name}")
