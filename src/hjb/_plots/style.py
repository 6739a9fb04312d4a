"""What every plot shares: figures, colours, labels and saving.

Figures are built without pyplot, so nothing here touches a backend or the user's settings.
"""

from __future__ import annotations

import io
import os
from pathlib import Path
from typing import Any

import matplotlib.figure
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from numpy.typing import ArrayLike

from hjb._errors import InputError

# Okabe and Ito's palette, which readers with any kind of colour blindness can tell apart.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
GREY = "#666666"
STYLE: dict[Any, Any] = {
    "axes.prop_cycle": f"cycler(color={list(COLORS)})",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "axes.grid": True,
    "grid.color": "#E6E6E6",
    "grid.linewidth": 0.6,
    "legend.frameon": False,
}


class Figure(matplotlib.figure.Figure):
    """A figure that shows in a notebook even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        return render(self, "png", dpi=100)


def new_figure(
    rows: int = 1,
    columns: int = 1,
    *,
    sharex: bool = False,
    size: tuple[float, float] | None = None,
) -> tuple[Figure, list[Axes]]:
    """Return a figure and its axes, row by row, in the house style."""
    figure = Figure(figsize=size or (2.2 + 4.4 * columns, 1.9 + 2.1 * rows), layout="constrained")
    panels = list(figure.subplots(rows, columns, sharex=sharex, squeeze=False).flat)
    for axes in panels:
        axes.set_prop_cycle(color=COLORS)
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(color="#E6E6E6", linewidth=0.6)
        axes.set_axisbelow(True)
    return figure, panels


def color(index: int) -> str:
    """Return the colour of the curve with this index."""
    return COLORS[index % len(COLORS)]


def text(label: object) -> str:
    """Return a label that matplotlib prints as it is: no mathtext, and not hidden from a legend."""
    shown = "".join(c if c.isprintable() or c == "\n" else " " for c in str(label))
    shown = shown.replace("$", r"\$")
    return " " + shown if shown.startswith("_") else shown


def suits_log(values: ArrayLike) -> bool:
    """Tell whether most of a curve would be lost on a linear scale, as a decaying tail is."""
    finite = np.asarray(values, dtype=float).ravel()
    finite = finite[np.isfinite(finite)]
    if finite.size == 0 or finite.min() <= 0:
        return False
    return bool(finite.max() > 100 * finite.min() and np.median(finite) < 0.1 * finite.max())


def legend(axes: Axes, title: str | None = None) -> None:
    """Add a legend that names each label once, if anything is labelled."""
    handles, labels = axes.get_legend_handles_labels()
    unique = dict(zip(labels, handles, strict=True))
    if unique:
        look: dict[str, Any] = {
            "loc": "best",  # named, so that Matplotlib does not warn when the search is slow
            "frameon": True,
            "edgecolor": "none",
            "framealpha": 0.8,
            "fontsize": "small",
        }
        axes.legend(unique.values(), unique.keys(), title=title, **look)


def render(figure: matplotlib.figure.Figure, kind: str, dpi: int = 150) -> bytes:
    """Return the figure as the bytes of a file of this kind."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format=kind, dpi=dpi)
    return buffer.getvalue()


def file_kind(path: str | os.PathLike[str]) -> str:
    """Return the picture format that a path asks for; refuse one that cannot be written."""
    kind = Path(path).suffix.lstrip(".").lower()
    # PGF needs a TeX installation, and the raw formats are not pictures.
    kinds = sorted(set(FigureCanvasBase.get_supported_filetypes()) - {"pgf", "raw", "rgba"})
    if kind not in kinds:
        raise InputError(f"plot: the name {os.fspath(path)!r} must end in .{', .'.join(kinds)}")
    return kind


def save(figure: matplotlib.figure.Figure, path: str | os.PathLike[str]) -> None:
    """Write the figure in the format of the path's ending, making its folder if need be."""
    content = render(figure, file_kind(path))
    try:
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        Path(path).write_bytes(content)
    except OSError as error:
        raise InputError(f"plot: cannot write {os.fspath(path)}: {error.strerror}") from None
