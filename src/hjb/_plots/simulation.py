"""Sample paths with their actions marked, and the law of the time at which paths end."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hjb._plots import style

if TYPE_CHECKING:
    import pandas as pd

    from hjb._studies.simulate import Simulation

_UNMARKED = ("", "jump", "regime")
_ENDINGS = {"ruin": "X", "exit": "X", "ruin or maximum": "X", "stop": "s"}
_ACTIONS = "v^D<>p"


def plot(simulation: "Simulation", count: int = 6, until: float | None = None) -> Figure:
    """Return a panel of paths for each state and, if any path ends, one for when they do."""
    paths, ended = simulation.sample_paths(count, until), simulation.end_times()
    states = [name for name in paths.columns[2:-1] if name != "regime"]
    rows = len(states) + (len(ended) > 0)
    figure, panels = style.new_figure(rows, size=(7.5, 1.2 + 2.6 * rows))
    for axes, state in zip(panels, states, strict=False):
        _draw_paths(axes, paths, state)
    style.legend(panels[0])
    start = ", ".join(f"{style.text(name)} = {paths[name].iloc[0]:g}" for name in states)
    panels[0].set_title(f"Paths from {start}", loc="left", fontsize="medium")
    if len(ended):
        _draw_endings(panels[-1], ended, paths["t"].min())
    return figure


def _draw_paths(axes: Axes, paths: "pd.DataFrame", state: str) -> None:
    for index, (_, path) in enumerate(paths.groupby("path")):
        axes.plot(path["t"], path[state], color=style.color(index), linewidth=0.8)
    marked = paths[~paths["event"].isin(_UNMARKED)]
    for index, (event, rows) in enumerate(marked.groupby("event")):
        axes.plot(
            rows["t"],
            rows[state],
            linestyle="none",
            marker=_ENDINGS.get(str(event), _ACTIONS[index % len(_ACTIONS)]),
            markersize=6 if len(rows) < 60 else 2.5,
            markeredgewidth=0,
            color="black",
            label=style.text(event),
        )
    axes.set(xlabel="t", ylabel=style.text(state))


def _draw_endings(axes: Axes, ended: "pd.DataFrame", start: float) -> None:
    total = ended["probability"].cumsum()
    # The last few paths would stretch the axis until nothing else could be seen.
    last = ended["t"][total >= 0.98 * total.iloc[-1]].iloc[0]
    for event, rows in ended.groupby("event"):
        t = np.concatenate([[start], rows["t"], [ended["t"].max()]])
        mass = np.concatenate([[0], rows["probability"], [0]]).cumsum()
        axes.step(t, mass, where="post", label=f"{event} ({mass[-1]:.3g} by t = {t[-1]:.3g})")
    if last > start:
        axes.set_xlim(start, last + 0.02 * (last - start))
    axes.set_ylim(bottom=0)
    axes.set(xlabel="t", ylabel="probability by time t")
    style.legend(axes)
