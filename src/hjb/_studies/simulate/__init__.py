"""Run the process itself, and not a grid's chain, as a check that needs no formula."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

from hjb._errors import InputError
from hjb._results import Solution
from hjb._solvers import solve
from hjb._solvers.control import with_finite_rates
from hjb._statements import keys
from hjb._statements.control import ControlProblem
from hjb._statements.criteria import Average
from hjb._statements.intensity import Cutoff
from hjb._statements.loss import LossProblem
from hjb._statements.own_policy import OwnPolicy, is_one_sided
from hjb._statements.problem import Problem
from hjb._statements.requests import Report
from hjb._statements.ruin import RuinProblem
from hjb._studies.simulate.experiment import Policy
from hjb._studies.simulate.questions import Trial, control_trials, is_simulated, ruin_trials
from hjb._studies.simulate.result import Simulation, whole_number
from hjb._studies.simulate.small_jumps import FIRST_SHARE
from hjb._studies.simulate.years import LossSimulation

__all__ = ["Simulation", "simulate"]

DEFAULT_PATHS = 20_000
FEWEST_PATHS = 100


def simulate(
    problem: Problem | Solution,
    *,
    paths: int = DEFAULT_PATHS,
    seed: int = 0,
    policy: Mapping[str, Any] | None = None,
    report: Mapping[str, Any] | None = None,
) -> Simulation:
    """Estimate a control, ruin or loss problem's reports by simulation.

    Parameters
    ----------
    problem : ControlProblem, RuinProblem, LossProblem, or a solution of one
        A control problem is solved first, unless `policy` is given.
    paths : int
        For each reported number. A loss problem's path is a year.
    seed : int
        The same seed gives the same results.
    policy : mapping, optional
        Your own policy. It maps each control and ``choose`` variable to its value, and
        ``"stop"`` or the name of a singular control or impulse to the condition under which that
        is done, as in ``{"a": 0.5, "stop": "x >= 1"}``. Each is a coefficient, or a mapping of
        one per regime. An action that is left out is never taken. If none of the opponent's
        names is given, it follows its computed policy.
    report : mapping, optional
        Replaces the problem's ``report``.

    Returns
    -------
    Simulation
        With the reports that are expectations: ``value``, ``ruin_probability``, ``gerber_shiu``,
        ``expectation``, ``policy_value``, ``long_run`` and ``density``,
        a criterion's ``average``, ``mean`` and ``variance``, and all those of a loss problem.
    """
    paths, seed = whole_number(paths, "paths", FEWEST_PATHS), whole_number(seed, "seed", 0)
    solution = None
    if isinstance(problem, Solution):
        solution = None if isinstance(problem, Simulation) else problem._underlying
        problem = problem.problem
    if not isinstance(problem, ControlProblem | RuinProblem | LossProblem):
        what = f"a {problem.kind} problem" if isinstance(problem, Problem) else f"{problem!r:.60}"
        raise InputError(f"Only control, ruin and loss problems can be simulated, not {what}.")
    if not isinstance(problem, ControlProblem) and policy is not None:
        raise InputError(f"policy: a {problem.kind} problem has nothing to decide. Remove it.")
    if report is not None:
        problem = problem.replace(report=report)
    if isinstance(problem, LossProblem):
        years = LossSimulation(problem, paths, seed)
        years.report()
        return years
    if not (reports := problem.all_reports):
        solution = solution or solve(problem)
        reports = tuple(solution.reports)
    wanted = [entry for entry in reports if is_simulated(problem, entry)]
    if not wanted:
        of = "ruin_probability" if isinstance(problem, RuinProblem) else "value"
        of = "average" if isinstance(getattr(problem.terms, "criterion", None), Average) else of
        raise InputError(
            f"report: nothing in it is an expectation, so nothing can be simulated. Add an entry "
            f'with of = "{of}".'
        )
    rules = (
        _policies(problem, solution, policy, wanted)
        if isinstance(problem, ControlProblem)
        else None
    )
    trials_at = functools.partial(_trials, problem, wanted, rules)
    simulation = Simulation(problem, reports, trials_at, paths, seed)
    simulation.report()
    return simulation


def _trials(
    problem: Any, reports: Sequence[Report], rules: Mapping[str, Policy] | None, level: int
) -> dict[str, list[Trial]]:
    """Return each report's trials, at one level of the cutoff for small jumps."""
    cutoff = Cutoff(share=FIRST_SHARE, level=level)
    if rules is None:
        return {entry.name: list(ruin_trials(problem, entry, cutoff)) for entry in reports}
    problem = with_finite_rates(problem, cutoff)
    return {
        entry.name: list(control_trials(problem, entry, rules[entry.name])) for entry in reports
    }


def _policies(
    problem: ControlProblem, solution: Any, rules: Mapping[str, Any] | None, wanted: list[Report]
) -> dict[str, Policy]:
    """Return the policy that each report follows: its own, or else the common one."""
    from hjb._studies.simulate.computed_policy import AgainstComputed, ComputedPolicy

    solved = functools.cache(lambda: solution or solve(problem))

    def following(own: Mapping[str, Any] | None) -> Policy:
        if own is None and (problem.terms.controls or problem.terms.action_names):
            return ComputedPolicy(solved())
        own = keys.table(own or {}, "policy")
        one_sided = is_one_sided(problem.terms, own)
        return AgainstComputed(solved(), own) if one_sided else OwnPolicy(problem, own)

    common = functools.cache(lambda: following(rules))
    given = {report.name: report.options.get("policy") for report in wanted}
    return {name: common() if own is None else following(own) for name, own in given.items()}
