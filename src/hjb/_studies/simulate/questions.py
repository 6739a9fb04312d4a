"""Turn a problem's reports into experiments, one for each number."""

import dataclasses
import functools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hjb._expressions import ONE, ZERO, Coefficient, Node, constant, variable
from hjb._expressions.operations import absolute, greater_equal
from hjb._laws import typical_size
from hjb._numerics import breaks
from hjb._numerics.roots import FARTHEST
from hjb._solvers.control.equation.data import restated
from hjb._solvers.control.equation.edges import in_pieces, without_covered_ends
from hjb._solvers.control.equation.integers import guarded
from hjb._solvers.control.equation.points import Points, read_points, reported_points
from hjb._statements import control_questions
from hjb._statements.control import ControlProblem
from hjb._statements.control_questions import QUESTIONS
from hjb._statements.control_terms import Terms
from hjb._statements.criteria import Average
from hjb._statements.intensity import Cutoff
from hjb._statements.own_policy import NoPolicy
from hjb._statements.problem import Problem
from hjb._statements.process import Coordinate, End
from hjb._statements.requests import Report
from hjb._statements.ruin import RuinProblem
from hjb._statements.ruin_premium import per_regime
from hjb._statements.ruin_questions import Question, on_atoms, read_question
from hjb._studies.simulate.experiment import Experiment, Policy, Start
from hjb._studies.simulate.setting import Setting

_MANY_JUMPS = 8  # a path then meets none of them with the chance exp(-8) = 3e-4
_ROUNDING = 1e-10  # relative: what the steps of one path may add up to
EXPECTATIONS = (
    "value",
    "ruin_probability",
    "gerber_shiu",
    "average",
    "mean",
    "variance",
    *QUESTIONS.keys() - {"atoms"},
)
#: The natural time may span many times of mean reversion. Stretches that begin too short double.
_PACE = 8.0

Trial = tuple[Experiment, Start]


def control_trials(problem: ControlProblem, report: Report, policy: Policy) -> Iterator[Trial]:
    """Yield the experiment and start of each of a report's points."""
    if report.of == "average":
        yield _average_trial(problem, policy)
        return
    asked, given = problem, None
    if report.of in QUESTIONS:
        question = control_questions.read_question(problem, report.of, report.options)
        asked, given = (
            restated(problem, process=question.process, terms=question.terms),
            question.start,
        )
    experiment = Experiment(
        without_covered_ends(in_pieces(guarded(asked))).process, asked.terms, policy
    )
    if report.of not in ("density", "atoms", "long_run"):
        for start in _starts(problem, report.at):
            stationary = isinstance(asked.terms.criterion, Average)
            yield (_settling(problem, experiment, start) if stationary else experiment), start
        return
    start = _middle(problem, report) if given is None else _start_at(problem, given, 0)
    if np.isinf(asked.terms.horizon):
        experiment = _settling(problem, experiment, start)
    yield from [(experiment, start)] * max(map(np.size, report.at.values()), default=1)


def density_points(problem: ControlProblem, report: Report) -> list[tuple[NDArray, int | None]]:
    """Return the states and the regime of each of a density's points. None is their sum."""
    named = "regime" in report.at
    return [(s.x, int(s.regimes.argmax()) if named else None) for s in _starts(problem, report.at)]


def is_simulated(problem: Problem, report: Report) -> bool:
    """Return whether a report is an expectation over paths, which a relative value is not."""
    if report.of == "atoms" and isinstance(problem, ControlProblem):
        return problem.process.all_whole and problem.process.names[0] in report.at
    average = isinstance(problem, ControlProblem) and isinstance(problem.terms.criterion, Average)
    return report.of in EXPECTATIONS and not (average and report.of == "value")


def _starts(problem: ControlProblem, at: Mapping[str, Any]) -> list[Start]:
    points = read_points(problem, at)[0]
    return [_start_at(problem, points, k) for k in range(len(points["t"]))]


def _start_at(problem: ControlProblem, points: Points, k: int) -> Start:
    x = np.array([points[name][k] for name in problem.process.names], dtype=float)
    return Start(
        x, float(points["t"][k]), np.eye(problem.process.regime_count)[points["regime"][k]]
    )


def _middle(problem: ControlProblem, report: Report) -> Start:
    """Return a start amid the points of a report, or else of the problem's reports."""
    points, x = {**(reported_points(problem) or {}), **report.at}, []
    for state in problem.process.states:
        room = min((state.hi - state.lo) / 2, 1.0)
        own = np.mean(points.get(state.name, np.clip(0, state.lo + room, state.hi - room)))
        x.append(np.rint(own) if state.integer else own)
    regimes = problem.process.regime_count
    return Start(np.array(x), 0.0, np.full(regimes, 1 / regimes), given=False)


def _settling(problem: ControlProblem, experiment: Experiment, start: Start) -> Experiment:
    """Return the experiment as a long-run average, with the scales that the problem's own has."""
    if surveyed := isinstance(problem.terms.criterion, Average):
        own = _average_trial(problem, experiment.policy)[0].terms.criterion
    else:
        with np.errstate(all="ignore"):
            scales = Setting(dataclasses.replace(experiment, terms=problem.terms), start).scales
        own = Average(tuple(start.x), widths=tuple(scales.local), pace=_PACE / scales.time)
    terms = dataclasses.replace(experiment.terms, criterion=own)
    return dataclasses.replace(experiment, terms=terms, unsurveyed=not surveyed)


def _average_trial(problem: ControlProblem, policy: Policy) -> Trial:
    """Return the experiment, with the range over which its paths start, and the middle of that."""
    from hjb._solvers.control import settled_criterion

    average, regimes = settled_criterion(problem), problem.process.regime_count
    terms = dataclasses.replace(problem.terms, criterion=average)
    start = Start(np.array(average.reference), 0.0, np.full(regimes, 1 / regimes), given=False)
    return Experiment(guarded(problem).process, terms, policy), start


def ruin_trials(problem: RuinProblem, report: Report, cutoff: Cutoff) -> Iterator[Trial]:
    """Yield the experiment and start of each of a report's points."""
    given = {"regime": "stationary", **report.at, **report.options}

    @functools.cache
    def reduced(length: float) -> tuple[RuinProblem, Question]:
        own = problem._with_cutoff(cutoff._replace(length=length)) if problem._is_cut else problem
        return own, read_question(own.scope, own.terms, given, f"report.{report.name}.")

    _, question = reduced(np.inf)
    for row in range(len(question.x)):
        yield _ruin_trial(*reduced(_length(problem, question, row)), row)


def _length(problem: RuinProblem, question: Question, row: int) -> float:
    """Return the size of the jumps that decide a point's answer, if it is below the typical one.

    Replacing small jumps has a bias in proportion to the cutoff only if they are shorter than the
    distance to ruin, both at the start and where the drift leads in the time that matters, or if
    many larger ones come in that time.
    """
    terms, x, horizon = problem.terms, question.x[row], question.horizon[row]
    regimes = np.flatnonzero((question.starts[row] > 0) & ~((x == 0) & terms.ruined_at_zero))
    if not (problem._is_cut and horizon and len(regimes)):
        return np.inf
    length = question.maximum[row] / 4
    if pace := max(1 / horizon, question.discount):
        distance = x
        # Under infinite variation the drift mostly compensates jumps, and carries no path away.
        if not terms.variances[1:].any():
            carried = np.abs(x + terms.drift(np.full(1, x), regimes) / pace).min()
            distance = min(x or np.inf, carried)
        length = min(length, max(distance, problem._surplus.size_at_rate(_MANY_JUMPS * pace, x)))
    return float(length) if length < max(terms.typical.values(), default=0.0) else np.inf


def _ruin_trial(problem: RuinProblem, question: Question, row: int) -> Trial:
    (surplus,), zero = problem.process.states, Coefficient(0, "")
    x, regimes, maximum = question.x[row], question.starts[row], question.maximum[row]
    paid = question.oscillation
    if x == 0 and (falls := problem.terms.falls).any():
        # The smallest claims ruin at once. A drift at 0 alone does so for the process without them.
        drift = surplus.drift.tree - per_regime(1.0 * falls) * greater_equal(ZERO, variable("x"))
        surplus = dataclasses.replace(surplus, drift=Coefficient.of(drift, "premium"))
        paid = np.where(falls, question.at_zero, paid)
    if x == 0 and problem.terms.ruined_at_zero[regimes > 0].all():
        paid = question.at_zero
    surplus, horizon = _as_simulated(surplus, paid), float(question.horizon[row])
    drift = surplus.drift.tree * _moving(problem, question, row)
    if 0 < horizon < np.inf:
        # Ruin at the horizon itself counts. But under incessant income no path falls at full speed.
        horizon *= 1 + _ROUNDING
        drift *= per_regime(1 - 10 * _ROUNDING * problem.terms.lifted)
    surplus = dataclasses.replace(surplus, drift=Coefficient.of(drift, surplus.drift.key))
    penalty = Coefficient.of(problem.terms.in_process(question.penalty), question.penalty.key)
    unit = max((typical_size(jump.size) for jump in problem.process.jumps), default=1.0)
    settlement = on_atoms(penalty, unit, ("before", "deficit"))
    if np.isfinite(maximum):
        # To stand at the maximum is to have reached it, and landings are allowed rounding.
        top = float(maximum * (1 - _ROUNDING))
        surplus = dataclasses.replace(surplus, hi=top, upper=End("value", "maximum", zero))
    process = dataclasses.replace(problem.process, states=(surplus,))
    discount = Coefficient(question.discount, "discount")
    terms = Terms(1.0, discount, zero, horizon, zero, None, (), (), ())
    start = Start(np.array([x]), 0.0, regimes / regimes.sum())
    return Experiment(process, terms, NoPolicy(), penalty, settlement), start


def _moving(problem: RuinProblem, question: Question, row: int) -> Node:
    """Return a factor of the drift, which is 0 just beside those of its zeros that matter.

    Without noise, a path neither reaches nor leaves a point where the drift vanishes smoothly. By
    rounding it would, and that matters at the start, at the maximum and at a step of the penalty.
    """
    terms, x, factor = problem.terms, variable("x"), ONE
    if "x" not in problem.process.states[0].drift.uses:
        return factor
    regimes, points = np.arange(len(terms.visible)), [question.x[row], question.maximum[row]]
    if "before" in question.penalty.uses and not question.penalty.tree.opaque:
        at = {"regime": terms.visible.tolist()}
        points += breaks(question.penalty.tree, "before", 0.0, FARTHEST, at).points.tolist()
    for point in {point for point in points if 0 < point < np.inf}:
        around = point * (1 - 1e-6 * np.arange(3.0)[:, None])
        on, near, further = np.abs(terms.drift(around, regimes))
        still = (on < 1e-6 * near) & (further > 1.9 * near)
        still &= terms.volatility(x=point, regime=terms.visible) == 0
        if still.any():
            beside = greater_equal(constant(10 * _ROUNDING * point), absolute(x - point))
            factor *= 1 - per_regime(1.0 * still) * beside
    return factor


def _as_simulated(surplus: Coordinate, oscillation: NDArray) -> Coordinate:
    """Return the surplus with the trees that its coefficients now have, and its payoff at 0."""
    return dataclasses.replace(
        surplus,
        drift=surplus.drift.fixed(),
        volatility=surplus.volatility.fixed(),
        lower=End("value", "x", Coefficient.of(per_regime(oscillation), "oscillation")),
    )
