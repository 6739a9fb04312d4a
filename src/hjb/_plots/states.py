"""Plots of a control problem with two or three states: maps of a plane, and slices."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, LogNorm
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from numpy.typing import NDArray

from hjb._errors import InputError
from hjb._plots.boundaries import ranges_with_boundaries
from hjb._plots.criteria import value_label, with_average
from hjb._plots.style import GREY, color, legend, new_figure, suits_log, text
from hjb._solvers.control.equation.points import read_points
from hjb._statements import keys

_PIXELS = 161
_SLICES = 4
_REACHES = (0.25, 0.15, 0.08)  # shares of the nodes left out at each end, until actions show
_CONTINUING = "#F2F2F2"


def plot(
    solution: Any,
    *,
    axes: Sequence[str] | None = None,
    at: Mapping[str, Any] | None = None,
    window: Mapping[str, tuple[float, float]] | None = None,
) -> Figure:
    """Return maps of the value, the policy and the action regions, and slices of the value.

    Parameters
    ----------
    axes : (str, str), optional
        The states that span the maps; by default the first two.
    at : mapping, optional
        Where the third state, ``t`` and ``regime`` are held.
    window : mapping, optional
        The range to show of each state.
    """
    problem = solution.problem
    names, terms = problem.process.names, problem.terms
    pair = [keys.choice(name, "axes", names) for name in keys.items(axes or names[:2], "axes", 2)]
    if pair[0] == pair[1]:
        raise InputError("axes must name two different states.")
    others = [name for name in names if name not in pair]
    held = {name: sum(solution.window[name]) / 2 for name in others}
    whole = {state.name for state in problem.process.integers}
    held |= {name: round(held[name]) for name in whole & held.keys()}
    held |= keys.table(at or {}, "at", (*others, "t", "regime"))
    if np.isfinite(terms.horizon):
        # Dated actions show only at a date.
        held.setdefault("t", min((times[0] for times in terms.action_times if times), default=0))
    ranges = keys.table(window or {}, "window", pair)
    for reach in _REACHES:
        shown = {name: _range(solution, name, reach) for name in pair}
        if problem.process.boundaries:
            shown = ranges_with_boundaries(solution, shown, held, _REACHES[0] / reach)
        spans = [ranges.get(name) or shown[name] for name in pair]
        x, y = (
            np.unique(np.rint(np.linspace(span[0], span[1], _PIXELS)))
            if n in whole
            else _pixels(np.empty(0) if problem.process.boundaries else solution.grid[n], *span)
            for n, span in zip(pair, spans, strict=True)
        )
        points, shape = read_points(problem, {**held, pair[0]: x, pair[1]: y[:, None]})
        policy = solution._policy(points)
        if not terms.action_names or np.ptp(policy.action):
            break
    value = solution._rough_value(points).reshape(shape)
    cells = [
        int(np.ptp(np.searchsorted(solution.grid[n], z))) for n, z in zip(pair, (x, y), strict=True)
    ]
    cells = [0 if name in whole else count for name, count in zip(pair, cells, strict=True)]
    shares = _shares(policy.action.reshape(shape), len(terms.action_names), cells[::-1])
    action = shares.argmax(axis=0) - 1

    if (outside := np.isnan(value)).all():
        raise InputError("The plane of this plot lies outside the boundaries. Change window or at.")
    maps = {value_label(solution): value}
    for name in terms.chosen_names:
        choice = policy.decisions[name]
        taken = _where_chosen(terms, name, policy.action.reshape(shape)) & ~outside
        if taken.any():
            maps[f"best {terms.label(name)}"] = np.where(taken, choice.reshape(shape), np.nan)
    count = len(maps) + 1 + bool(terms.action_names)
    columns = count if count < 4 else 2 if count == 4 else 3
    rows = -(-count // columns)
    figure, panels = new_figure(rows, columns, size=(4.7 * columns, 0.3 + 3.7 * rows))
    for panel in panels[count:]:
        panel.remove()
    for panel, (title, heights) in zip(panels, maps.items(), strict=False):
        _heat(figure, panel, x, y, heights, title)
    if terms.action_names:
        _regions(panels[len(maps)], x, y, np.ma.masked_where(outside, action), terms.action_names)
    for panel in panels[: count - 1]:
        if whole.isdisjoint(pair):
            _boundaries(panel, x, y, np.where(outside, np.nan, shares))
        for edge in problem.process.boundaries:
            level = (edge.level.evaluate(points) + np.zeros(value.size)).reshape(shape)
            if np.nanmin(level) < 0 < np.nanmax(level):
                panel.contour(x, y, level, [0], colors=GREY, linewidths=1.5)
        panel.set(xlabel=text(pair[0]), ylabel=text(pair[1]))
        for axis, name, z in zip("xy", pair, (x, y), strict=True):
            half = np.array([-0.5, 0.5]) * (name in whole)
            panel.set(**{f"{axis}lim": z[[0, -1]] + half})
            if name in whole:
                panel.locator_params(cast(Literal["x", "y"], axis), integer=True)
        panel.grid(False)
    _slices(panels[count - 1], x, y, value, pair)
    if problem.process.regimes:
        held.setdefault("regime", problem.process.regimes[0])
    place = [f"{n} = {v if isinstance(v, str) else f'{v:g}'}" for n, v in held.items()]
    title = ", ".join([*([problem.model.title] if problem.model else []), *place])
    figure.suptitle(text(with_average(title, solution)))
    return figure


def _range(solution: Any, name: str, reach: float) -> tuple[float, float]:
    """Return the window, widened to the middle nodes: they lie where things happen."""
    nodes, (lo, hi) = solution.grid[name], solution.window[name]
    if name in solution.settings.window and lo < hi:
        return lo, hi
    state = solution.problem.process.states[solution.problem.process.names.index(name)]
    if np.isfinite(state.hi - state.lo):
        return nodes[0], nodes[-1]
    low, high = np.quantile(nodes, [reach, 1 - reach])
    if lo < hi:
        # A geometric grid has half its nodes far away, where it is too coarse to draw.
        most = (hi - lo) * (_REACHES[0] / reach) ** 4
        low, high = max(low, lo - most), min(high, hi + most)
    margin = (hi - lo) / 10
    return max(min(low, lo - margin), nodes[0]), min(max(high, hi + margin), nodes[-1])


def _pixels(nodes: NDArray, lo: float, hi: float) -> NDArray:
    """Return points from `lo` to `hi`, equally many in each cell of the grid."""
    if not lo < hi:
        raise InputError("window: a plot needs ranges with the lower end first.")
    inner = np.union1d(nodes[(nodes > lo) & (nodes < hi)], [lo, hi])
    return np.interp(np.linspace(0, len(inner) - 1, _PIXELS), np.arange(len(inner)), inner)


def _shares(action: NDArray, count: int, cells: Sequence[int]) -> NDArray:
    """Return each action's share around each pixel. That takes the grid's steps out of outlines."""
    from scipy.ndimage import gaussian_filter

    blur = [_PIXELS / max(n, 20) if n else 0.0 for n in cells]  # whole numbers have no cells
    return np.array(
        [gaussian_filter(1.0 * (action == k), blur, mode="nearest") for k in range(-1, count)]
    )


def _where_chosen(terms: Any, name: str, action: NDArray) -> NDArray:
    first = len(terms.action_names) - len(terms.impulses)
    owners = [k for k, m in enumerate(terms.impulses, first) if name in [d.name for d in m.choose]]
    return np.isin(action, owners or [-1])


def _heat(figure: Figure, panel: Axes, x: NDArray, y: NDArray, z: NDArray, title: str) -> None:
    is_value = not title.startswith("best ")
    look: dict[str, Any] = {"cmap": "viridis" if is_value else "cividis"}
    low, high = np.nanmin(z), np.nanmax(z)
    size = max(abs(low), abs(high)) or 1.0
    if is_value and suits_log(z):
        look["norm"] = LogNorm()
    elif not is_value and high - low < 0.2 * size:
        # A constant control would otherwise show its numerical noise in full colour.
        look |= {"vmin": (low + high) / 2 - 0.1 * size, "vmax": (low + high) / 2 + 0.1 * size}
    figure.colorbar(panel.pcolormesh(x, y, z, rasterized=True, **look), ax=panel)
    panel.set_title(text(title))


def _regions(panel: Axes, x: NDArray, y: NDArray, action: NDArray, names: Sequence[str]) -> None:
    colors = [_CONTINUING, *map(color, range(len(names)))]
    limits: dict[str, Any] = {"vmin": -1.5, "vmax": len(names) - 0.5}
    panel.pcolormesh(x, y, action, cmap=ListedColormap(colors), rasterized=True, **limits)
    labels = ["continue", *names]
    shown = [
        Patch(facecolor=colors[k + 1], edgecolor=GREY, label=text(labels[k + 1]))
        for k in np.unique(np.ma.compressed(action))
    ]
    panel.legend(handles=shown, loc="best", fontsize="small", framealpha=0.9)
    panel.set_title("best action")


def _boundaries(panel: Axes, x: NDArray, y: NDArray, shares: NDArray) -> None:
    for share in shares[1:]:
        if np.nanmin(share) < 0.5 < np.nanmax(share):
            panel.contour(x, y, share, [0.5], colors="black", linewidths=1)


def _slices(panel: Axes, x: NDArray, y: NDArray, value: NDArray, pair: Sequence[str]) -> None:
    rows = np.linspace(0, len(y) - 1, 2 * _SLICES + 1).astype(int)[1::2]
    for row in rows if len(y) > 2 * _SLICES else range(len(y)):
        panel.plot(x, value[row], label=f"{y[row]:.3g}")
    panel.set(xlabel=text(pair[0]), title="slices of the value")
    if suits_log(value):
        panel.set_yscale("log")
    legend(panel, title=text(pair[1]))
