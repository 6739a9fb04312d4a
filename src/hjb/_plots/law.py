"""A law beside its data: the survival function, the quantiles and the mean excess."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

from hjb._errors import InputError, SolveError
from hjb._laws import Discrete, Law, to_law
from hjb._plots.style import GREY, Figure, color, legend, new_figure

_MOST_MARKS = 600
_RAREST = 1e-4  # where the curves end without data
_FEWEST_ABOVE = 5  # claims that make a mean excess worth showing


def plot(law: Law, data: Any = None) -> Figure:
    """Draw the law, and `data` or else the sample that it was fitted to."""
    sample = law._data if data is None else to_law(data)
    if sample is not None and not (isinstance(sample, Discrete) and sample.observations):
        raise InputError("plot: data must be a sample, such as a list of amounts or a claims file.")
    figure, panels = new_figure(
        1, 2 if sample is None else 3, size=(8.4 if sample is None else 12, 3.8)
    )
    rarest = _RAREST if sample is None else 0.2 / sample.observations
    positive = float(law.sf(0.0)) if law.support[0] >= 0 else 0.0
    levels = np.union1d(np.geomspace(rarest, 0.5, 200), np.linspace(0.5, 0.999, 100))
    x = np.unique(law.isf(levels * (positive or 1.0)))
    x = np.union1d(x, np.nextafter(x[1:], -np.inf))  # both sides of an atom
    _survival(panels[0], law, x, logarithmic=positive > 0)
    _mean_excess(panels[-1], law, x)
    if sample is not None:
        _data(panels, law, sample)
    legend(panels[0])
    return figure


def _survival(axes: Axes, law: Law, x: NDArray, logarithmic: bool) -> None:
    chances = law.sf(x)
    axes.plot(x[chances > 0], chances[chances > 0], color=color(0), label="law", zorder=3)
    axes.set(xscale="log" if logarithmic else "linear", yscale="log", title="Survival function")
    axes.set(xlabel="amount", ylabel="chance of a larger one")


def _mean_excess(axes: Axes, law: Law, x: NDArray) -> None:
    axes.set(title="Mean excess", xlabel="threshold", ylabel="mean of the excesses over it")
    x = x[law.sf(x) > 0]
    try:
        excess = law.stop_loss(x) / law.sf(x)
    except SolveError:
        excess = np.full(x.size, np.nan)
    if np.isfinite(excess).all():
        axes.plot(x, excess, color=color(0), zorder=3)
    else:
        what = "infinite" if np.isinf(excess).any() else "not known"
        axes.set_title(f"Mean excess (the law's is {what})")


def _data(panels: list[Axes], law: Law, sample: Discrete) -> None:
    n = sample.observations
    # All the largest claims, and fewer of the others.
    ranks = np.unique(np.rint([*np.geomspace(1, n, _MOST_MARKS), *np.linspace(1, n, _MOST_MARKS)]))
    chances = (ranks - 0.5) / n
    claims = sample.isf(chances)
    marks: dict[str, Any] = {"marker": ".", "linestyle": "", "color": color(1), "markersize": 4}
    panels[0].plot(claims, chances, label="data", **marks)
    expected = law.isf(chances)
    ends = [min(claims[-1], expected[-1]), max(claims[0], expected[0])]
    scale = "log" if ends[0] > 0 and ends[1] > 30 * ends[0] else "linear"
    panels[1].plot(ends, ends, color=GREY, linewidth=0.8)
    panels[1].plot(expected, claims, **marks)
    panels[1].set(
        title="Quantiles", xlabel="of the law", ylabel="of the data", xscale=scale, yscale=scale
    )
    shown = claims[sample.sf(claims) * n > _FEWEST_ABOVE - 0.5]
    excess = sample.stop_loss(shown) / sample.sf(shown)
    panels[2].plot(shown, excess, **marks)
    if shown.size > 1 and (span := shown[0] - shown[-1]) > 0:
        panels[2].set_xlim(shown[-1] - 0.03 * span, shown[0] + 0.2 * span)
        curves = [line.get_xydata() for line in panels[2].lines]
        top = max(
            np.asarray(c)[np.asarray(c)[:, 0] <= shown[0] + 0.2 * span, 1].max(initial=0)
            for c in curves
        )
        panels[2].set_ylim(0, 1.1 * top)
