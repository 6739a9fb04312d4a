"""Plots: a module for each kind of result, each loaded on first use."""

import importlib
import inspect
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hjb._errors import InputError, suggest

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from hjb._results import Solution
    from hjb._studies.validate import Validation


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


def write_validation(validation: "Validation", folder: Path) -> Path:
    """Write the page of a validation into `folder`, and return its path."""
    from hjb._plots.validation import page

    path = folder / "index.html"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        path.write_text(page(validation), encoding="utf-8")
    except OSError as error:
        raise InputError(f"out: cannot write {path}: {error.strerror}") from None
    return path
