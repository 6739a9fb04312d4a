"""A sweep's table, as families of curves or as heat maps."""

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

from hjb._errors import InputError, suggest
from hjb._plots import style as look

if TYPE_CHECKING:
    import pandas as pd

_MOST_PANELS = 9
_MOST_CURVES = len(look.COLORS)


def plot_sweep(
    table: "pd.DataFrame",
    path: Any = None,
    *,
    show: str | Sequence[str] | None = None,
    style: str | None = None,
) -> Figure:
    """Draw a sweep, with a panel for each report.

    Parameters
    ----------
    table : DataFrame
        From `sweep`, or its file read with ``pandas.read_csv``.
    path : path, optional
        Where to save the figure.
    show : str or list of str, optional
        The reports or single columns to draw. By default, all.
    style : {"curves", "map"}, optional
        By default a heat map if just two parameters vary, both over more than seven numbers.
    """
    parameters, reports = _layout(table)
    varying = [name for name in parameters if table[name].nunique(dropna=False) > 1]
    # In a table of scenarios, one column tells the rows apart and the others follow it.
    for name in varying[:0:-1]:
        others = [other for other in varying if other != name]
        if len(table[others].drop_duplicates()) == len(table[varying].drop_duplicates()):
            varying = others
    varying = varying or parameters[:1]
    varying.sort(key=lambda name: (not _numeric(table[name]), -table[name].nunique()))
    dense = [
        name for name in varying if _numeric(table[name]) and table[name].nunique() > _MOST_CURVES
    ]
    style = style or ("map" if len(dense) == len(varying) == 2 else "curves")
    if style not in ("curves", "map"):
        raise InputError(f"style must be 'curves' or 'map', not {style!r:.60}.")
    if style == "map" and len(varying) != 2:
        raise InputError(f"style: a map needs two parameters that vary, not {len(varying)}.")
    groups = _chosen(reports, show)
    if len(varying) > 1:
        groups = {column: [column] for columns in groups.values() for column in columns}
    groups = {
        name: columns for name, columns in groups.items() if table[columns].notna().any(axis=None)
    }
    if not groups:
        raise InputError("plot: there are no results to draw. See the column 'status'.")
    shown = list(groups.items())[:_MOST_PANELS]
    across = min(len(shown), 2 if len(shown) in (2, 4) else 3)
    down = -(-len(shown) // across)
    figure, panels = look.new_figure(down, across, size=(1.8 + 4.2 * across, 0.8 + 3.2 * down))
    for axes, (name, columns) in zip(panels, shown, strict=False):
        if style == "map":
            along, up = sorted(varying, key=parameters.index)
            _heat_map(axes, table, along, up, name)
        else:
            _curves(axes, table, varying, columns)
            axes.set_ylabel(_title(table, name))
    for axes in panels[len(shown) :]:
        axes.remove()
    if len(groups) > len(shown):
        figure.suptitle(f"The first {len(shown)} of {len(groups)} results", fontsize="medium")
    if path is not None:
        look.save(figure, path)
    return figure


def _layout(table: Any) -> tuple[list[str], dict[str, list[str]]]:
    """Return the parameters, and each report's columns."""
    columns = [str(name) for name in getattr(table, "columns", ())]
    values = [name for name in columns if f"{name}_error" in columns]
    if "status" not in columns or (values and values[0] == columns[0]):
        raise InputError("plot: the table is not that of a sweep.")
    if not values:
        raise InputError("plot: there are no results to draw. See the column 'status'.")
    reports: dict[str, list[str]] = {}
    for column in values:
        stem = re.sub(r"_\d+$", "", column)
        reports.setdefault(stem if f"{stem}_1" in values else column, []).append(column)
    return columns[: columns.index(values[0])], reports


def _chosen(reports: dict[str, list[str]], show: Any) -> dict[str, list[str]]:
    if show is None:
        return reports
    known = reports | {c: [c] for columns in reports.values() for c in columns if c not in reports}
    names = [show] if isinstance(show, str) else list(show)
    for name in names:
        if name not in known:
            raise InputError(f"show: the table has no report {name!r:.60}. {suggest(name, known)}")
    return {name: known[name] for name in names}


def _numeric(column: "pd.Series") -> bool:
    return column.dtype.kind in "fiu" and bool(np.isfinite(column).all())


def _word(value: Any) -> str:
    return look.text(f"{value:g}" if isinstance(value, float) else str(value).removeprefix("'"))


def _title(table: "pd.DataFrame", column: str) -> str:
    """Name a column by its point, which a table read back from a file does not know."""
    at = table.attrs.get("at", {})
    if column not in at:
        return look.text(column)
    stem = re.sub(r"_\d+$", "", column)
    return look.text(f"{stem if f'{stem}_2' in at else column} at {at[column]}")


def _is_geometric(column: "pd.Series") -> bool:
    points = np.unique(column)
    if len(points) < 3 or points[0] <= 0 or points[-1] < 10 * points[0]:
        return False
    ratios = np.diff(np.log(points))
    return bool(ratios.max() < 1.5 * ratios.min())


def _curves(axes: Axes, table: "pd.DataFrame", varying: list[str], columns: list[str]) -> None:
    along, *others = varying
    numeric = _numeric(table[along])
    families: list[tuple[Any, Any]] = [((), table)]
    if others:
        families = list(table.groupby(others, sort=False, dropna=False))
    count = len(families) * len(columns)
    graded = None
    if count > _MOST_CURVES and len(others) == 1 and _numeric(table[others[0]]):
        scale = LogNorm if _is_geometric(table[others[0]]) else Normalize
        graded = ScalarMappable(scale(table[others[0]].min(), table[others[0]].max()), "viridis")
        axes.figure.colorbar(graded, ax=axes, label=look.text(others[0]))
    curves = [(key, rows, column) for key, rows in families for column in columns]
    for index, (key, rows, column) in enumerate(curves):
        rows = rows.sort_values(along) if numeric else rows
        x = rows[along] if numeric else [_word(value) for value in rows[along]]
        y = rows[column].where(np.isfinite(rows[column])).to_numpy()
        error = rows[f"{column}_error"].to_numpy()
        colour: Any = look.color(index)
        if count > _MOST_CURVES:
            colour = graded.to_rgba(key[0]) if graded else colormaps["viridis"](index / count)
        label = ", ".join(map(_word, key)) if others else _title(table, column)
        marker = "o" if len(rows) <= 15 or not numeric or np.isnan(y).any() else None
        line = "-" if numeric else "none"
        axes.plot(x, y, color=colour, label=label, marker=marker, markersize=3.5, linestyle=line)
        if numeric:
            axes.fill_between(x, y - error, y + error, color=colour, alpha=0.2, linewidth=0)
    axes.set_xlabel(look.text(along))
    if not numeric and table[along].nunique() > 4:
        axes.tick_params("x", labelrotation=45)
    if numeric and _is_geometric(table[along]):
        axes.set_xscale("log")
    if look.suits_log(table[columns].to_numpy()):
        axes.set_yscale("log")
    _steady(axes, table, columns)
    if 1 < count <= 20 and graded is None:
        look.legend(axes, title=look.text(", ".join(others)) if others else None)


def _steady(axes: Axes, table: "pd.DataFrame", columns: list[str]) -> None:
    """Draw a result that does not move as a flat line, and not as its magnified errors."""
    values = table[columns].to_numpy()
    values = values[np.isfinite(values)]
    errors = np.nan_to_num(table[[f"{column}_error" for column in columns]].to_numpy(), posinf=0)
    if len(values) and values[0] and np.ptp(values) <= 2 * errors.max() < 0.02 * abs(values[0]):
        axes.set_ylim(*sorted((0.9 * values[0], 1.1 * values[0])))


def _heat_map(axes: Axes, table: "pd.DataFrame", along: str, up: str, column: str) -> None:
    grid = table.drop_duplicates([along, up]).pivot(index=up, columns=along, values=column)
    values = np.ma.masked_invalid(grid.to_numpy(dtype=float))
    edges = []
    for name, points, axis in ((along, grid.columns, axes.xaxis), (up, grid.index, axes.yaxis)):
        axis.set_label_text(look.text(name))
        if not _numeric(table[name]):
            axis.set_ticks(range(len(points)), [_word(point) for point in points])
            edges.append(np.arange(len(points) + 1) - 0.5)
            continue
        logarithmic = _is_geometric(table[name])
        centres = np.log(points.to_numpy()) if logarithmic else points.to_numpy()
        padded = np.pad(centres, 1, "reflect", reflect_type="odd")
        middles = (padded[1:] + padded[:-1]) / 2
        edges.append(np.exp(middles) if logarithmic else middles)
        if logarithmic:
            (axes.set_xscale if name == along else axes.set_yscale)("log")
    norm = LogNorm() if look.suits_log(values.compressed()) else None
    mesh = axes.pcolormesh(*edges, values, norm=norm, cmap="viridis", rasterized=True)
    axes.grid(False)
    axes.figure.colorbar(mesh, ax=axes, label=_title(table, column))
