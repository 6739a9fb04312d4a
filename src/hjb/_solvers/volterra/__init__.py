"""Linear Volterra equations of the second kind, integro-differential ones, and systems.

The solver marches across the domain with a Legendre polynomial on each panel, collocated at Gauss
points. Panels end at the breaks of the coefficients and narrow wherever the polynomial's last
terms are not negligible, which grades them toward singularities of any form.
"""

import numpy as np

from hjb._solvers.volterra.solution import VolterraSolution
from hjb._statements.requests import Settings
from hjb._statements.volterra import VolterraProblem

__all__ = ["VolterraSolution", "solve"]


def solve(problem: VolterraProblem, settings: Settings) -> VolterraSolution:
    """Solve, and make sure of the tolerance on the window if there is one."""
    window = settings.window.get("x")
    if window is not None:
        problem._terms._check_points(window, "window.x")
    solution = VolterraSolution(problem, settings)
    if window is not None:
        solution.value(np.linspace(*window, 65))
    return solution
