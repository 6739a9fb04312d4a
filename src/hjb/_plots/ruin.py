"""A ruin solution: ruin against capital, and the laws of the deficit and of the surplus before."""

from __future__ import annotations

import math
import numbers
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

from hjb._errors import HJBWarning, InputError, SolveError
from hjb._plots.style import GREY, Figure, color, legend, new_figure, suits_log, text
from hjb._results import Estimate
from hjb._solvers.ruin import RuinSolution

_VISIBLE = 3e-3  # a relative error that no eye sees in a plot


def plot(
    solution: RuinSolution,
    *,
    window: Any = None,
    x: float | None = None,
    regime: str | None = None,
    at_ruin: bool = True,
) -> Figure:
    """Draw the probability of ruin over `window`, with Lundberg's bound where there is one.

    With `at_ruin`, add the laws of the deficit and of the surplus just before a ruinous claim,
    starting from the surplus `x`. All regimes are drawn unless one `regime` is named.
    """
    terms = solution.problem.terms
    lo, hi = _window(solution, window)
    if x is not None and not (isinstance(x, numbers.Real) and 0 <= float(x) < math.inf):
        raise InputError(f"plot: x must be an initial surplus of at least 0, not {x!r:.60}.")
    names = [regime] if regime is not None else list(terms.regimes) or ["stationary"]
    start = "stationary" if regime is None and terms.stationary is not None else names[0]
    settings = replace(solution.settings, tol=_VISIBLE, atol=0.0)
    rough = type(solution)(solution.problem, settings)
    figure, panels = new_figure(1, 3, size=(12.5, 3.8)) if at_ruin else new_figure()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", HJBWarning)  # the solution itself gives them
        _against_capital(panels[0], rough, np.linspace(lo, hi, 81), names, _horizon(solution))
        if at_ruin:
            x = float(f"{lo + (hi - lo) / 5:.2g}") if x is None else x
            _given_ruin(panels[1:], rough, float(x), start)
    return figure


def _window(solution: RuinSolution, window: Any) -> tuple[float, float]:
    window = window.get("x") if isinstance(window, dict) else window
    window = solution.settings.window.get("x") if window is None else window
    if window is None:
        reported = [np.max(r.at["x"]) for r in solution.reports if "x" in r.at]
        capitals = [r.name for r in solution.reports if r.of == "capital"]
        with suppress(SolveError):  # the curve is of use even where no capital is enough
            reported += [1.2 * np.max(solution.report()[name].value) for name in capitals]
        top = float(max(reported, default=0.0))
        return 0.0, top if 0 < top < math.inf else 20 * _claim_sizes(solution, 0.5)
    try:
        lo, hi = map(float, window)
    except (TypeError, ValueError):
        lo = hi = math.nan
    if not 0 <= lo < hi < math.inf:
        raise InputError(f"plot: window must be two surpluses such as (0, 10), not {window!r:.60}.")
    return lo, hi


def _horizon(solution: RuinSolution) -> Any:
    """The horizon of the first report of ruin or capital that has a single one."""
    for report in solution.reports:
        horizon = report.options.get("horizon", report.at.get("horizon"))
        of_ruin = report.of in ("ruin_probability", "capital")
        if of_ruin and horizon is not None and np.size(horizon) == 1:
            return solution.problem.scope.number(np.ravel(horizon).item(), "horizon", infinite=True)
    return None


def _claim_sizes(solution: RuinSolution, tail: float) -> float:
    """The size that the largest kind of claim exceeds with probability `tail`, if positive."""
    laws = [e.size for e in solution.problem.process.jumps if e.key.startswith("claims") and e.size]
    return max((float(law.isf(tail * law.sf(0))) for law in laws), default=0.0) or 1.0


def _values(compute: Callable[[], Estimate]) -> NDArray:
    """Return the values, with gaps where the error would show."""
    try:
        return compute().value
    except SolveError as error:
        if not isinstance(best := error.partial, Estimate):
            raise
        return np.where(best.error <= 10 * _VISIBLE * np.abs(best.value), best.value, np.nan)


def _against_capital(
    axes: Axes, solution: RuinSolution, x: NDArray, names: list[str], horizon: Any
) -> None:
    starts = np.array(names)[:, None]
    curves = _values(lambda: solution.ruin_probability(x, starts))
    try:
        bounds = solution.lundberg_bound(x, starts).value
    except SolveError:
        bounds = []
    for i, (name, curve) in enumerate(zip(names, curves, strict=True)):
        axes.plot(x, curve, color=color(i), label="ever" if name == "stationary" else text(name))
    for i, bound in enumerate(bounds):
        axes.plot(x, bound, "--", color=color(i), linewidth=1, label="_")
    if len(bounds):
        axes.plot([], [], "--", color=GREY, linewidth=1, label="Lundberg's bound")
    if horizon is not None:
        within = _values(lambda: solution.ruin_probability(x[::4], starts, horizon=horizon))
        for i, curve in enumerate(within):
            axes.plot(x[::4], curve, ":", color=color(i))
        axes.plot([], [], ":", color=GREY, label=f"by time {horizon:g}")
    if suits_log(curves):
        axes.set_yscale("log")
    else:
        axes.set_ylim(
            0, min(1.05, axes.get_ylim()[1]) if np.nanmin(curves, initial=1) < 1 else 1.05
        )
    axes.set(xlabel="initial surplus", ylabel="probability", title="Ruin")
    if len(names) > 1 or len(bounds) or horizon is not None:
        legend(axes)


def _given_ruin(panels: list[Axes], solution: RuinSolution, x: float, regime: str) -> None:
    deficit, before = panels
    given = f"given ruin by a claim from {x:g}"
    deficit.set(title=f"Deficit, {given}", xlabel="deficit", ylabel="probability of a larger one")
    before.set(title=f"Surplus before, {given}", xlabel="surplus before ruin", ylabel="density")
    for axes in panels:
        axes.title.set_fontsize("medium")
    total = float(_values(lambda: solution.ruin_probability(x, regime, cause="claim")))
    if not total > 0:
        for axes in panels:
            axes.text(0.5, 0.5, "no ruin by a claim from here", ha="center", color=GREY)
        return
    # Each point may be out by a small share of the whole, not of itself.
    solution = type(solution)(solution.problem, replace(solution.settings, atol=1e-4 * total))
    reach = _claim_sizes(solution, 0.005)

    def exceeds(level: float) -> float:
        penalty = f"deficit > {level!r}"
        return float(
            _values(lambda: solution.gerber_shiu(x, regime, penalty=penalty, oscillation=0))
        )

    for _ in range(12):  # with a heavy tail, the claims that ruin are far above the usual ones
        if not exceeds(reach) > 0.15 * total:
            break
        reach *= 2
    levels = reach * np.linspace(0, 1, 11) ** 1.5
    tail = [total, *map(exceeds, levels[1:].tolist())]
    deficit.plot(levels, np.divide(tail, total), "o-", markersize=3)
    # The density steps at the initial surplus, so there is a point on each side of it.
    points = np.linspace(0, 1, 41)[1:] ** 1.5 * (reach + min(x, 3 * reach))
    points = np.union1d(points, [x * (1 - 1e-4), x] if 0 < x < points[-1] else [])
    fine = type(solution)(solution.problem, replace(solution.settings, atol=1e-4 * total / reach))
    before.plot(points, _values(lambda: fine.surplus_density(x, regime, before=points)) / total)
    for axes in panels:
        axes.set_ylim(bottom=0)
