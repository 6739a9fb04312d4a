"""Turn a problem's reports into experiments, one for each number."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hjb._expressions import Coefficient
from hjb._statements.control import ControlProblem
from hjb._statements.control_terms import Terms
from hjb._statements.process import End
from hjb._statements.requests import Report
from hjb._statements.ruin import RuinProblem
from hjb._statements.ruin_questions import read_question
from hjb._studies.simulate.experiment import Experiment, Policy, Start, Values
from hjb._studies.simulate.own_policy import NoPolicy

EXPECTATIONS = ("value", "ruin_probability", "gerber_shiu")

Trial = tuple[Experiment, Start]


def control_trials(problem: ControlProblem, report: Report, policy: Policy) -> Iterator[Trial]:
    """Yield the experiment and start of each of a report's points."""
    process = problem.process
    experiment = Experiment(process, problem.terms, policy)
    x = np.array([report.at[name] for name in process.names], dtype=float)
    times = np.broadcast_to(report.at.get("t", 0.0), x.shape[1:])
    regimes = np.broadcast_to(report.at.get("regime", ""), x.shape[1:])
    for point, t, regime in zip(x.T, times, regimes, strict=True):
        key = f"report.{report.name}.at.regime"
        index = problem.scope.regime_index(str(regime), key) if regime else 0
        yield experiment, Start(point, float(t), np.eye(process.regime_count)[index])


def ruin_trials(problem: RuinProblem, report: Report) -> Iterator[Trial]:
    """Yield the experiment and start of each of a report's points."""
    given = {"regime": "stationary", **report.at, **report.options}
    question = read_question(problem.scope, problem.terms, given, f"report.{report.name}.")
    (surplus,), visible = problem.process.states, problem.terms.visible
    zero = Coefficient(0, "")
    penalty = functools.partial(_penalty, question, surplus.lower, visible)
    for x, regimes, horizon, maximum in zip(
        question.x, question.starts, question.horizon, question.maximum, strict=True
    ):
        state = surplus
        if np.isfinite(maximum):
            # To stand at the maximum is to have reached it, and landings are allowed rounding.
            top = float(maximum * (1 - 1e-10))
            state = dataclasses.replace(surplus, hi=top, upper=End("value", "maximum", zero))
        process = dataclasses.replace(problem.process, states=(state,))
        discount = Coefficient(question.discount, "discount")
        terms = Terms(1.0, discount, zero, float(horizon), zero, None, (), (), ())
        start = Start(np.array([x]), 0.0, regimes / regimes.sum())
        yield Experiment(process, terms, NoPolicy(), penalty), start


def _penalty(
    question: Any, ruin: End, visible: NDArray, end: End, values: Values, before: NDArray | None
) -> Any:
    regime = values["regime"]
    if end is not ruin:
        return np.zeros(len(regime))
    if before is None:
        return question.oscillation[regime]
    return question.penalty(before=before[0], deficit=-values["x"], regime=visible[regime])
