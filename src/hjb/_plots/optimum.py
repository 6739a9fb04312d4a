"""The points that a search solved, with its optimum."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

from hjb._plots.style import GREY, Figure, color, legend, new_figure, text
from hjb._studies.optimize.landscape import FEASIBLE, INFEASIBLE, UNSOLVED

if TYPE_CHECKING:
    from hjb._studies.optimize import Optimum


def plot(optimum: "Optimum") -> Figure:
    """Draw a column for each parameter, and a row for the objective and for each constraint."""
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
        if search.lo[i] > 0 and search.hi[i] > 30 * search.lo[i]:
            axes.set_xscale("log")
        shown = values[np.isfinite(values[:, k]), k]
        if shown.min() > 0 and shown.max() > 20 * best.terms.value[k]:
            axes.set_yscale("log")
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
