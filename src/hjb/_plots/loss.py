"""The chance that a year's gross, ceded and net loss exceed each amount."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.ticker import FuncFormatter

from hjb._errors import InputError
from hjb._plots.style import GREY, Figure, color, legend, new_figure
from hjb._statements.loss import PARTS

_SOLVENCY = 0.005
_RAREST = 1e-4


def plot(solution: Any) -> Figure:
    """Draw the exceedance curves of a `LossSolution`, or of its simulation."""
    figure, (axes,) = new_figure()
    curves = {}
    for part in PARTS if solution.problem.reinsurance is not None else PARTS[:1]:
        try:
            curves[part] = solution._curve(part)
        except InputError:
            axes.set_title(
                "Under terms for the year, simulate draws the net loss too.", fontsize="small"
            )
    for index, (part, (x, chances)) in enumerate(curves.items()):
        # A curve that falls to 0 at a limit leaves the plot there.
        axes.plot(x[x >= 0], np.maximum(chances[x >= 0], 1e-300), color=color(index), label=part)
    x, chances = curves["gross"]
    highest = max(float(chances.max()), 1e-290)
    axes.set(yscale="log", ylim=(_RAREST * highest, min(1.5 * highest, 1.2)))
    axes.set(xlabel="loss of a year", ylabel="chance of a larger one")
    middle, end = (x[chances >= share * highest].max(initial=0.0) for share in (0.5, _RAREST))
    if end > 50 * middle > 0:
        axes.set(xscale="log", xlim=(middle / 30, end))
    elif end > 0:
        axes.set_xlim(0, 1.03 * end)
        axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.12g}"))
        axes.locator_params(axis="x", nbins=6)
    if highest > _SOLVENCY:
        axes.axhline(_SOLVENCY, color=GREY, linestyle=":", linewidth=1, label="1 year in 200")
    legend(axes)
    return figure
