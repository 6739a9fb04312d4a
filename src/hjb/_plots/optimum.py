"""The points that a search solved, with its optimum."""

import contextlib
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray
from scipy.interpolate import griddata
from scipy.spatial import QhullError

from hjb._plots.style import GREY, Figure, color, legend, new_figure, text
from hjb._studies.optimize.landscape import FEASIBLE, INFEASIBLE, UNSOLVED

if TYPE_CHECKING:
    from hjb._studies.optimize import Optimum


def plot(optimum: "Optimum") -> Figure:
    """Draw the objective, each constraint or each target against the parameters.

    Two parameters make maps. Any other number make a column each.
    """
    search, trials, best = optimum._search, optimum._trials, optimum._best
    points, kinds = np.array([trial.point for trial in trials]), np.array(optimum._kinds)
    absent = np.full(len(search.terms), np.nan)
    values = np.array([absent if trial.failure else trial.terms.value for trial in trials])
    levels = dict(enumerate(search.targets))
    rows = [k for k, term in enumerate(search.terms) if not k or term.reports or term.parameters]
    for k in rows[1:] if not search.targets else ():
        if (other := k + 1 if k % 2 else k - 1) not in rows:
            levels[k] = best.terms.value[other]
    # A parameter against itself shows nothing.
    rows = [k for k in rows if search.terms[k].text not in search.names] or rows[:1]
    count = len(search.names)
    if count == 2:
        figure, panels = new_figure(1, len(rows), size=(0.4 + 5.2 * len(rows), 4.2))
        for axes, k in zip(panels, rows, strict=True):
            _draw_map(axes, optimum, points, values[:, k], levels.get(k), k)
        return figure
    size = (2.6 + 3.6 * count, 1.5 + 2.1 * len(rows))
    figure, panels = new_figure(len(rows), count, size=size)
    for index, axes in enumerate(panels):
        k, i = rows[index // count], index % count
        _draw_points(axes, points[:, i], values[:, k], kinds, joined=count == 1)
        if k in levels:
            label = "target" if search.targets else "limit"
            axes.axhline(levels[k], color=GREY, linestyle="--", linewidth=1, label=label)
        found = best.point[i], best.terms.value[k]
        axes.plot(*found, "*", color=color(1), markersize=13, label="best")
        axes.set(xscale=_range_scale(optimum, i), yscale=_value_scale(values[:, k], found[1]))
        axes.set(xlabel=text(search.names[i]), ylabel=text(search.terms[k].text))
        if not i:
            legend(axes)
    return figure


def _draw_points(axes: Axes, x: NDArray, y: NDArray, kinds: NDArray, joined: bool) -> None:
    if joined:
        order = np.argsort(x)
        axes.plot(x[order], y[order], color="#BBBBBB", linewidth=1)
    for kind, label, shade in ((INFEASIBLE, "breaks a constraint", 4), (FEASIBLE, "solved", 0)):
        if (own := kinds == kind).any():
            axes.plot(x[own], y[own], ".", color=color(shade), markersize=5, label=label)
    if (failed := kinds == UNSOLVED).any():
        foot = np.full(failed.sum(), 0.03), "x"
        place = axes.get_xaxis_transform()
        axes.plot(x[failed], *foot, color=GREY, transform=place, label="not solved")


def _range_scale(optimum: "Optimum", i: int) -> str:
    lo, hi = optimum._search.lo[i], optimum._search.hi[i]
    return "log" if lo > 0 and hi > 30 * lo else "linear"


def _value_scale(values: NDArray, best: float) -> str:
    shown = values[np.isfinite(values)]
    return "log" if shown.size and shown.min() > 0 and shown.max() > 20 * best else "linear"


def _draw_map(
    axes: Axes, optimum: "Optimum", points: NDArray, values: NDArray, level: float | None, k: int
) -> None:
    """Colour the solved points by one term, and interpolate the line of its `level`."""
    search, best, solved = optimum._search, optimum._best, np.isfinite(values)
    scale = _value_scale(values, best.terms.value[k])
    x, y = points[solved].T
    dots = axes.scatter(x, y, c=values[solved], s=30, norm=scale, cmap="viridis")
    axes.figure.colorbar(dots, ax=axes, label=text(search.terms[k].text))
    if level is not None and solved.any() and values[solved].min() < level < values[solved].max():
        lo, width = np.array(search.lo), np.subtract(search.hi, search.lo)
        mesh = np.stack(np.meshgrid(*[np.linspace(0, 1, 120)] * 2), axis=-1)
        with contextlib.suppress(QhullError):  # the solved points may lie on one line
            height = griddata((points[solved] - lo) / width, values[solved], mesh)
            axes.contour(*(lo + width * mesh).T, height.T, [level], colors=GREY, linestyles="--")
            axes.plot([], [], "--", color=GREY, label="target" if search.targets else "limit")
    if not solved.all():
        axes.plot(*points[~solved].T, "x", color=GREY, label="not solved")
    axes.use_sticky_edges = False
    axes.plot(*best.point, "*", color=color(1), markersize=14, label="best")
    axes.set(xlabel=text(search.names[0]), ylabel=text(search.names[1]))
    axes.set(xscale=_range_scale(optimum, 0), yscale=_range_scale(optimum, 1))
    legend(axes)
