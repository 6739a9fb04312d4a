"""Stochastic control and ruin problems, solved from a statement of the model.

State a `ControlProblem`, `RuinProblem`, `LossProblem`, `RetentionProblem` or `VolterraProblem`, or
get one from `load` or `model`, and hand it to `solve`. Every number comes back with an error
estimate.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from hjb._errors import HJBWarning, InputError, SolveError
    from hjb._laws import Law, to_law
    from hjb._plots.sweep import plot_sweep
    from hjb._results import Estimate, Solution
    from hjb._results.budget import ErrorBudget
    from hjb._solvers import solve
    from hjb._solvers.control import ControlSolution
    from hjb._solvers.control.methods.own import GridEquation, Method
    from hjb._solvers.loss import LossSolution
    from hjb._solvers.retention import RetentionSolution
    from hjb._solvers.ruin import RuinSolution
    from hjb._solvers.volterra import VolterraSolution
    from hjb._statements.control import (
        Boundary,
        ControlProblem,
        Event,
        Impulse,
        Jump,
        Opponent,
        Singular,
        Slope,
        State,
        Value,
    )
    from hjb._statements.loss import LossProblem
    from hjb._statements.model import Model, Published
    from hjb._statements.problem import Problem
    from hjb._statements.regimes import Regimes
    from hjb._statements.retention import RetentionProblem
    from hjb._statements.ruin import RuinProblem
    from hjb._statements.treaty import Treaty
    from hjb._statements.volterra import VolterraProblem
    from hjb._studies.catalogue import model, models
    from hjb._studies.compare import Comparison, compare
    from hjb._studies.files import load
    from hjb._studies.optimize import Optimum, calibrate, optimize
    from hjb._studies.simulate import Simulation, simulate
    from hjb._studies.sweep import sweep
    from hjb._studies.validate import Validation, validate

__version__ = "0.1.0"

# Names load on first use, so that `hjb --help` and small solves start quickly.
_HOMES = {
    "_errors": "HJBWarning InputError SolveError",
    "_laws": "Law to_law",
    "_plots.sweep": "plot_sweep",
    "_results": "Estimate Solution",
    "_solvers": "solve",
    "_solvers.control": "ControlSolution",
    "_solvers.control.methods.own": "GridEquation Method",
    "_results.budget": "ErrorBudget",
    "_solvers.loss": "LossSolution",
    "_solvers.retention": "RetentionSolution",
    "_solvers.ruin": "RuinSolution",
    "_solvers.volterra": "VolterraSolution",
    "_statements.control": (
        "Boundary ControlProblem Event Impulse Jump Opponent Singular Slope State Value"
    ),
    "_statements.loss": "LossProblem",
    "_statements.model": "Model Published",
    "_statements.problem": "Problem",
    "_statements.regimes": "Regimes",
    "_statements.retention": "RetentionProblem",
    "_statements.ruin": "RuinProblem",
    "_statements.treaty": "Treaty",
    "_statements.volterra": "VolterraProblem",
    "_studies.catalogue": "model models",
    "_studies.compare": "Comparison compare",
    "_studies.files": "load",
    "_studies.optimize": "Optimum calibrate optimize",
    "_studies.simulate": "Simulation simulate",
    "_studies.sweep": "sweep",
    "_studies.validate": "Validation validate",
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names.split()}

__all__ = [
    "Boundary",
    "Comparison",
    "ControlProblem",
    "ControlSolution",
    "ErrorBudget",
    "Estimate",
    "Event",
    "GridEquation",
    "HJBWarning",
    "Impulse",
    "InputError",
    "Jump",
    "Law",
    "LossProblem",
    "LossSolution",
    "Method",
    "Model",
    "Opponent",
    "Optimum",
    "Problem",
    "Published",
    "Regimes",
    "RetentionProblem",
    "RetentionSolution",
    "RuinProblem",
    "RuinSolution",
    "Simulation",
    "Singular",
    "Slope",
    "Solution",
    "SolveError",
    "State",
    "Treaty",
    "Validation",
    "Value",
    "VolterraProblem",
    "VolterraSolution",
    "calibrate",
    "compare",
    "load",
    "model",
    "models",
    "optimize",
    "plot_sweep",
    "simulate",
    "solve",
    "sweep",
    "to_law",
    "validate",
]


def __getattr__(name: str) -> Any:
    if name not in _HOME_OF:
        raise AttributeError(f"module 'hjb' has no attribute '{name}'")
    globals()[name] = getattr(importlib.import_module(f"hjb.{_HOME_OF[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
