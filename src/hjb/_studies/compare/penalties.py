"""The penalty method's true error as its factor grows, beside policy iteration."""

import dataclasses
import itertools
import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hjb._errors import SolveError, muted
from hjb._results import Solution, progress
from hjb._solvers import solve_with
from hjb._statements.control import ControlProblem
from hjb._statements.requests import Report
from hjb._studies.explicit import distance
from hjb._studies.tables import TextTable, number, small

_MIDDLE_FACTOR = 1e3  # if the user gave none
_DECADES = range(-2, 3)  # around it
_LONGEST_HISTORY = 20  # iterations shown


@dataclass(frozen=True)
class PenaltyStep:
    """One solve of the finest grid. A `penalty` of infinity stands for policy iteration.

    `order` is that of the error in 1 / penalty, and `history` is that of `hjb.Solution.levels`.
    """

    penalty: float
    max_error: float
    estimated_error: float
    iterations: int
    history: tuple[float, ...]
    order: float | None = None


def penalty_steps(solution: Solution, report: Report, exact: Any) -> list[PenaltyStep]:
    """Solve again under factors from a hundredth of the user's to a hundred times it, and none."""
    settings, problem = solution.settings, solution.problem
    if not (
        settings.method == "penalty"
        and isinstance(problem, ControlProblem)
        and problem.terms.action_names
    ):
        return []
    middle = settings.penalty if math.isfinite(settings.penalty or math.inf) else None
    steps: list[PenaltyStep] = []
    for factor in (*((middle or _MIDDLE_FACTOR) * 10.0**k for k in _DECADES), math.inf):
        progress.report(f"penalty table, row {len(steps) + 1}")
        try:
            with muted():  # small factors miss the tolerance on purpose
                trial = solve_with(
                    problem, dataclasses.replace(settings, penalty=factor, acceptable=1.0)
                )
                found = trial._compute(report)
        except SolveError:
            continue
        if np.size(found.value) != np.size(exact):
            continue
        error, level = float(distance(np.ravel(found.value), exact).max()), trial.levels[-1]
        order = None
        if steps and math.isfinite(factor) and min(error, steps[-1].max_error) > 0:
            order = math.log(steps[-1].max_error / error) / math.log(factor / steps[-1].penalty)
        stated = float(np.max(found.error))
        steps.append(PenaltyStep(factor, error, stated, level.iterations, level.history, order))
    return steps


def _name(step: PenaltyStep) -> str:
    return "policy iteration" if math.isinf(step.penalty) else f"penalty {number(step.penalty, 3)}"


def penalty_parts(steps: Sequence[PenaltyStep], timed: bool) -> list[str | TextTable]:
    """Return the tables of the errors and of the iterations' histories, with their headings."""
    if not steps:
        return []
    rows = [
        (
            _name(step),
            small(step.max_error),
            small(step.estimated_error),
            "" if step.order is None else f"{step.order:.2f}",
            str(step.iterations),
        )
        for step in steps
    ]
    header = ("method", "maximum error", "estimated error", "order in 1/penalty", "iterations")
    if timed:
        counts = [Counter(step.history) for step in steps]
        heading, first = "Time steps, by the iterations that they took:", "iterations"
        history = [(f"{k:g}", *(str(c[k]) for c in counts)) for k in sorted(set().union(*counts))]
    else:
        columns = itertools.zip_longest(*(map(small, step.history) for step in steps), fillvalue="")
        heading, first = "The relative change of the value in each iteration:", "iteration"
        history = [(str(k), *row) for k, row in enumerate(columns, 1)]
    return [
        "The penalty method and policy iteration, on the finest grid:",
        TextTable(header, rows),
        heading,
        TextTable((first, *map(_name, steps)), history[:_LONGEST_HISTORY]),
    ]
