"""The objective against the retention, with the optimum marked."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING

import numpy as np

from hjb._errors import SolveError
from hjb._plots.style import GREY, Figure, color, legend, new_figure, text
from hjb._statements.retention import JointRisk

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from hjb._solvers.retention import RetentionSolution


def plot(solution: RetentionSolution) -> Figure:
    """Draw the objective over the retentions that matter."""
    contract = solution.problem._contract
    criterion, law = contract.criterion, contract.loss
    try:
        optimum = solution._optimum
        best, upper = float(optimum.retention.value), float(optimum.upper.value)
        title = solution.advice
    except SolveError as error:
        best, upper, title = np.nan, np.nan, str(error)
    joint = isinstance(criterion, JointRisk)
    if isinstance(criterion, JointRisk):
        tails = [criterion.insurer.tail, criterion.reinsurer.tail]
    else:
        tails = [1 - criterion.confidence]
    marks = np.array([*law.isf([*tails, 0.1]), best, upper])
    marks = marks[np.isfinite(marks)]
    end = 1.0 if contract.proportional else 1.3 * marks.max() or 1.0
    x = np.union1d(np.linspace(0, end, 801), [*marks, *(marks * (1 + 1e-9))])
    x = x[x <= end]

    figure, (axes,) = new_figure()
    axes.plot(x, np.where(np.isfinite(y := solution._curve(x)), y, np.nan), color=color(0))
    axes.set_xlabel("share kept" if contract.proportional else "amount kept")
    axes.set_ylabel("weighted risk" if joint else "probability of meeting the target")
    axes.set_xlim(-0.02 * end, 1.02 * end)
    if not isinstance(criterion, JointRisk):
        axes.axhline(criterion.confidence, color=GREY, linestyle=":", label="confidence")
    if not np.isnan(best):
        _mark(axes, solution, best, min(upper, end))
    axes.set_title(text(textwrap.fill(title, 80)), fontsize="small")
    legend(axes)
    return figure


def _mark(axes: Axes, solution: RetentionSolution, best: float, upper: float) -> None:
    given = solution._optimum.objective
    level = float(solution._curve(np.array(best)) if given is None else given.value)
    if np.isinf(best):
        axes.axhline(level, color=color(1), linestyle="--", label="optimum: no reinsurance")
        return
    if upper > best:
        axes.plot([best, upper], [level, level], color=color(1), linewidth=4, alpha=0.5)
    axes.plot([best], [level], "o", color=color(1), label=f"optimum: {best:.6g}")
