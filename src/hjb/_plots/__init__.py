"""Plots: a module for each kind of result, each loaded on first use."""

import importlib
import inspect
from typing import TYPE_CHECKING, Any

from hjb._errors import InputError, suggest

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from hjb._results import Solution


def plot_solution(solution: "Solution", path: Any = None, **options: Any) -> "Figure":
    """Draw a solution of any kind, and save it if `path` is given."""
    return draw(solution.problem.kind, solution, path, **options)


def draw(module: str, result: Any, path: Any = None, /, **options: Any) -> "Figure":
    """Draw `result` with the `plot` of one of this folder's modules, and save it to `path`."""
    from hjb._plots.style import save

    figure = call_plot(module, result, options)
    if path is not None:
        save(figure, path)
    return figure


def call_plot(module: str, result: Any, options: dict[str, Any]) -> "Figure":
    """Call a module's `plot`, after refusing the options that it does not have."""
    plot = importlib.import_module(f"{__name__}.{module}").plot
    _, *known = inspect.signature(plot).parameters.values()
    if not any(option.kind is option.VAR_KEYWORD for option in known):
        names = [option.name for option in known]
        for name in options.keys() - set(names):
            raise InputError(f"plot: {name} is not an option of this plot. {suggest(name, names)}")
    return plot(result, **options)
