"""A numerical solution against its reference, the errors, and the convergence."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import NullFormatter
from numpy.typing import ArrayLike, NDArray

from hjb._plots.style import GREY, Figure, color, legend, new_figure, suits_log, text
from hjb._studies.compare.result import Comparison, Point
from hjb._studies.tables import place


def plot(comparison: Comparison) -> Figure:
    """Return the figure of a comparison."""
    converges, penalised = len(comparison.convergence) > 1, len(comparison.penalties) > 1
    columns = 2 + converges + penalised
    figure, panels = new_figure(1, columns, size=(4.3 * columns, 3.9))
    figure.suptitle(text(comparison.solution._heading()), fontsize="medium")
    curve = comparison._curve
    if comparison.against == "exact" and len(curve.axes) == 1 and curve.reference.size > 20:
        _curves(panels[0], panels[1], comparison)
    else:
        _points(panels[0], panels[1], comparison)
    if converges:
        _convergence(panels[2], comparison)
    if penalised:
        _penalties(panels[-1], comparison)
    for axes in panels:
        legend(axes)
    return figure


def _curves(values: Axes, errors: Axes, comparison: Comparison) -> None:
    curve = comparison._curve
    along = curve.report.at[curve.axes[0]]
    values.plot(along, curve.reference, color=color(0), label="exact")
    marks = {"color": color(1), "fillstyle": "none", "label": "numerical"}
    values.plot(along[::8], curve.computed.value[::8], "o", **marks)  # type: ignore[arg-type]
    values.set(ylabel=text(curve.report.name))
    values.set_yscale("log" if suits_log(curve.reference) else "linear")
    _errors(errors, along, curve.differences, curve.computed.error, "-", ("true", "estimated"))
    for axes in (values, errors):
        axes.set_xlabel(text(curve.axes[0]))


def _points(values: Axes, errors: Axes, comparison: Comparison) -> None:
    curve, exact = comparison._curve, comparison.against == "exact"
    points = [p for p in comparison.points if p.report == curve.report.name]
    along = _abscissae(points, curve.axes, (values, errors))
    theirs, ours = _finite([p.reference for p in points]), _finite([p.value for p in points])
    spread = _finite([p.reference_error for p in points])
    label = "exact" if exact else "simulated"
    values.errorbar(along, theirs, None if exact else spread, fmt=".", capsize=3, label=label)
    values.plot(along, ours, "o", color=color(1), fillstyle="none", label="numerical")
    values.set_ylabel(text(curve.report.name))
    allowed = [p.error + p.reference_error for p in points]
    names = ("true", "estimated") if exact else ("difference", "stated errors")
    _errors(errors, along, [p.difference for p in points], allowed, "o", names)


def _abscissae(points: list[Point], varying: list[str], panels: tuple[Axes, Axes]) -> NDArray:
    """Label the horizontal axes, by the one coordinate that varies or else point by point."""
    if len(varying) == 1 and all(varying[0] in p.at for p in points):
        for axes in panels:
            axes.set_xlabel(text(varying[0]))
        return np.array([p.at[varying[0]] for p in points])
    along = np.arange(len(points))
    every = 1 + len(points) // 9
    labels = [text(place(p.at).replace(", ", "\n")) for p in points]
    for axes in panels:
        axes.set_xticks(along[::every], labels[::every], fontsize="small")
    return along


def _errors(
    axes: Axes,
    along: NDArray,
    true: ArrayLike,
    stated: ArrayLike,
    line: str,
    names: tuple[str, str],
) -> None:
    sides = [_finite(true), _finite(stated)]
    if any((side > 0).any() for side in sides):
        sides = [np.where(side > 0, side, np.nan) for side in sides]
        axes.set_yscale("log")
    axes.plot(along, sides[0], line, color=color(1), markersize=4, label=names[0])
    axes.plot(along, sides[1], "--" if line == "-" else "_", color=GREY, label=names[1])
    axes.set_ylabel("absolute error")


def _convergence(axes: Axes, comparison: Comparison) -> None:
    steps = comparison.convergence
    plain = steps[0].tol is None
    along = np.array([step.nodes if plain else step.tol for step in steps], dtype=float)
    series = {"maximum": "max_error", "mean": "mean_error", "estimated": "estimated_error"}
    for index, (label, name) in enumerate(series.items()):
        errors = _finite([getattr(step, name) for step in steps])
        if (errors > 0).any():
            axes.loglog(along, np.where(errors > 0, errors, np.nan), "o-", label=label)
            axes.lines[-1].set_color((color(1), color(0), GREY)[index])
    if plain and 0 < steps[-1].max_error < np.inf:
        slope = 2 / max(len(comparison.solution.grid), 1)  # type: ignore[attr-defined]
        guide = 2 * steps[-1].max_error * (along[-1] / along) ** slope
        axes.loglog(along, guide, ":", color=GREY, label="order 2")
    axes.set_xticks(along, [f"{size:g}" for size in along])
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.set(xlabel="nodes of a plain grid" if plain else "tolerance", ylabel="absolute error")
    axes.xaxis.set_inverted(not plain)


def _penalties(axes: Axes, comparison: Comparison) -> None:
    steps = [step for step in comparison.penalties if step.penalty < np.inf]
    factors, errors = np.array([(step.penalty, step.max_error) for step in steps]).T
    axes.loglog(factors, errors, "o-", color=color(1), label="maximum")
    axes.loglog(factors, 2 * errors[0] * factors[0] / factors, ":", color=GREY, label="1/penalty")
    if (last := comparison.penalties[-1]).penalty == np.inf and last.max_error > 0:
        axes.axhline(last.max_error, color=color(0), label="policy iteration")
    axes.set(xlabel="penalty", ylabel="absolute error")


def _finite(values: ArrayLike) -> NDArray:
    array = np.array(values, dtype=float)
    return np.where(np.isfinite(array), array, np.nan)
