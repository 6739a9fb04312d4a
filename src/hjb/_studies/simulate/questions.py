"""Turn a problem's reports into experiments, one for each number."""

import dataclasses
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from hjb._expressions import Coefficient
from hjb._laws import typical_size
from hjb._solvers.control.equation.integers import guarded
from hjb._statements.control import ControlProblem
from hjb._statements.control_terms import Terms
from hjb._statements.criteria import Average
from hjb._statements.dates import snapped
from hjb._statements.own_policy import NoPolicy
from hjb._statements.problem import Problem
from hjb._statements.process import Coordinate, End
from hjb._statements.requests import Report
from hjb._statements.ruin import RuinProblem
from hjb._statements.ruin_premium import per_regime
from hjb._statements.ruin_questions import on_atoms, read_question
from hjb._studies.simulate.experiment import Experiment, Policy, Start

EXPECTATIONS = ("value", "ruin_probability", "gerber_shiu", "average", "mean", "variance")

Trial = tuple[Experiment, Start]


def control_trials(problem: ControlProblem, report: Report, policy: Policy) -> Iterator[Trial]:
    """Yield the experiment and start of each of a report's points."""
    if report.of == "average":
        yield _average_trial(problem, policy)
        return
    process = guarded(problem).process
    experiment = Experiment(process, problem.terms, policy)
    x = np.array([report.at[name] for name in process.names], dtype=float)
    times = np.broadcast_to(report.at.get("t", 0.0), x.shape[1:])
    times = snapped(times, problem.terms.dates, problem.terms.horizon)
    regimes = np.broadcast_to(report.at.get("regime", ""), x.shape[1:])
    for point, t, regime in zip(x.T, times, regimes, strict=True):
        key = f"report.{report.name}.at.regime"
        index = problem.scope.regime_index(str(regime), key) if regime else 0
        yield experiment, Start(point, float(t), np.eye(process.regime_count)[index])


def is_simulated(problem: Problem, report: Report) -> bool:
    """Return whether a report is an expectation over paths, which a relative value is not."""
    average = isinstance(problem, ControlProblem) and isinstance(problem.terms.criterion, Average)
    return report.of == "average" if average else report.of in EXPECTATIONS


def _average_trial(problem: ControlProblem, policy: Policy) -> Trial:
    """Return the experiment, with the range over which its paths start, and the middle of that."""
    from hjb._solvers.control import settled_criterion

    average, regimes = settled_criterion(problem), problem.process.regime_count
    terms = dataclasses.replace(problem.terms, criterion=average)
    start = Start(np.array(average.reference), 0.0, np.full(regimes, 1 / regimes))
    return Experiment(problem.process, terms, policy), start


def ruin_trials(problem: RuinProblem, report: Report) -> Iterator[Trial]:
    """Yield the experiment and start of each of a report's points."""
    given = {"regime": "stationary", **report.at, **report.options}
    question = read_question(problem.scope, problem.terms, given, f"report.{report.name}.")
    (surplus,), zero = problem.process.states, Coefficient(0, "")
    surplus = _as_simulated(surplus, question.oscillation)
    penalty = Coefficient.of(problem.terms.in_process(question.penalty), question.penalty.key)
    unit = max((typical_size(jump.size) for jump in problem.process.jumps), default=1.0)
    settlement = on_atoms(penalty, unit, ("before", "deficit"))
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
        yield Experiment(process, terms, NoPolicy(), penalty, settlement), start


def _as_simulated(surplus: Coordinate, oscillation: NDArray) -> Coordinate:
    """Return the surplus with the trees that its coefficients now have, and its payoff at 0."""
    return dataclasses.replace(
        surplus,
        drift=surplus.drift.fixed(),
        volatility=surplus.volatility.fixed(),
        lower=End("value", "x", Coefficient.of(per_regime(oscillation), "oscillation")),
    )
