"""The solution of a Volterra equation, above its estimated error."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from hjb._plots.style import Figure, color, legend, new_figure

if TYPE_CHECKING:
    from hjb._solvers.volterra import VolterraSolution


def plot(solution: VolterraSolution) -> Figure:
    """Draw each unknown across the domain."""
    x, values, errors = solution._curve(600)
    figure, panels = new_figure(2 if errors.size else 1, sharex=True)
    several = values.shape[1] > 1
    for i, y in enumerate(values.T):
        panels[0].plot(x, y, color=color(i), label=f"y{i}" if several else None)
        if errors.size:
            panels[1].plot(x, np.where(errors[:, i] > 0, errors[:, i], np.nan), color=color(i))
    if values.min() > 0 and values.max() > 1e4 * np.median(values):
        panels[0].set_yscale("log")
    panels[0].set_ylabel("y")
    if errors.size:
        panels[1].set_ylabel("estimated error")
        if errors.max() > 0:
            panels[1].set_yscale("log")
    panels[-1].set_xlabel("x")
    legend(panels[0])
    return figure
