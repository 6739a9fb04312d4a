"""The true error at rising resolution, and the order of convergence that it shows."""

import dataclasses
import math
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from hjb._errors import HJBWarning, InputError, SolveError
from hjb._results import Solution, progress
from hjb._solvers import solve
from hjb._statements.control import ControlProblem
from hjb._studies.compare.result import Curve, Step
from hjb._studies.explicit import distance

# Intervals along each axis, by the number of states.
_INTERVALS = {1: (64, 128, 256, 512, 1024), 2: (8, 16, 32, 64), 3: (6, 12, 24)}


def convergence_steps(solution: Solution, curve: Curve, notes: list[str]) -> list[Step]:
    """Solve again on plain grids where the solver takes them, and else at falling tolerances."""
    if solution.problem.kind == "retention":
        return []  # an optimum is a root, found to rounding: nothing is discretised
    grid = getattr(solution, "grid", None)
    if grid and isinstance(solution.problem, ControlProblem) and solution.problem.boundaries:
        grid = None  # the solver's own may lie in other states than the user's
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", HJBWarning)  # coarse solves are poor on purpose
        steps = _run(solution, curve, _on_grids(grid)) if grid else []
        steps = steps or _run(solution, curve, _at_tolerances(solution))
    if not steps:
        notes.append("There is no convergence table: no coarser solve succeeded.")
    return steps


def _on_grids(grid: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    """Yield nested grids that keep the ends and the grading of the solver's own."""
    for count in _INTERVALS[len(grid)]:
        share = np.linspace(0, 1, count + 1)
        yield {
            "grid": {
                name: np.interp(share, np.linspace(0, 1, len(nodes)), nodes)
                for name, nodes in grid.items()
            }
        }


def _at_tolerances(solution: Solution) -> Iterator[dict[str, Any]]:
    final = solution.settings.tol
    factor = 10.0 if final >= 1e-5 else 100.0
    looser = [final * factor**k for k in (3, 2, 1) if final * factor**k <= 0.11]
    return ({"tol": tol} for tol in (*looser, final))


def _run(solution: Solution, curve: Curve, plans: Iterator[dict[str, Any]]) -> list[Step]:
    kept = ("tol", "atol", "method", "window", "time_limit")
    common = {name: getattr(solution.settings, name) for name in kept}
    if solution.settings.penalty is not None:
        common["penalty"] = math.inf  # its error would hide the grid's, and has a table of its own
    steps: list[Step] = []
    previous = 0.0
    for plan in plans:
        progress.report(f"convergence table, row {len(steps) + 1}")
        try:
            trial = solve(solution.problem, **(common | plan))
            computed = trial._compute(curve.report)
        except (InputError, SolveError):
            continue
        if np.size(computed.value) != curve.reference.size:
            continue
        misses = distance(np.ravel(computed.value), curve.reference)
        if "grid" in plan:
            sizes = [len(nodes) for nodes in plan["grid"].values()]
            nodes, axes, estimated = math.prod(sizes), len(sizes), None
            spacing = 1 / (sizes[0] - 1)
        else:
            nodes = max((int(level.nodes) for level in trial.levels), default=0)
            axes, estimated = len(curve.axes) or 1, float(np.max(computed.error))
            spacing = max(nodes, 1) ** (-1 / axes)
        step = Step(nodes, plan.get("tol"), float(misses.max()), float(misses.mean()), estimated)
        if steps:
            order = _order(steps[-1].max_error, step.max_error, previous / spacing, curve)
            step = dataclasses.replace(step, order=order)
        steps.append(step)
        previous = spacing
    return steps


def _order(before: float, after: float, refinement: float, curve: Curve) -> float | None:
    rounding = 1e-14 * np.max(np.abs(curve.reference))
    if refinement <= 1 or not rounding < min(before, after) <= max(before, after) < math.inf:
        return None
    return math.log(before / after) / math.log(refinement)
