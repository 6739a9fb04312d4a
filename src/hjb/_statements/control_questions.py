"""The questions that follow the solve of a control problem, read and checked.

Each asks about the problem's process under a fixed policy. So a question is that process with
other payoffs, which the solver and the simulator both take as they take the problem's own.
"""

import dataclasses
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from hjb._errors import InputError
from hjb._expressions import Coefficient
from hjb._statements import keys
from hjb._statements.control_terms import Decision, Terms
from hjb._statements.dates import snapped
from hjb._statements.own_policy import OwnPolicy, is_one_sided, opposing_names
from hjb._statements.process import End, Process

if TYPE_CHECKING:
    from hjb._statements.control import ControlProblem

_LAW = ("start", "after", "policy")
#: Each question, with its keys besides ``of`` and ``at``.
QUESTIONS = {
    "expectation": (
        *("running", "exit", "stop", "terminal", "actions"),
        *("discount", "horizon", "policy"),
    ),
    "policy_value": ("policy",),
    "density": _LAW,
    "atoms": _LAW,
    "long_run": ("running", "actions", "start", "policy"),
}


@dataclasses.dataclass(frozen=True)
class Question:
    """The `process` and the payoffs in `terms` that a question is about.

    Attributes
    ----------
    rules : OwnPolicy or None
        The policy to follow, if it is not the optimal one.
    one_sided : bool
        Whether the rules are ours alone, against the opponent's computed policy.
    start : dict or None
        Each state, ``t`` and the index ``regime``, as arrays of one number.
    """

    of: str
    process: Process
    terms: Terms
    rules: OwnPolicy | None
    one_sided: bool
    start: Mapping[str, Any] | None = None

    @property
    def binding(self) -> bool:
        """Whether the tolerance binds it. No computed policy then moves it at first order."""
        return self.of == "policy_value" and not self.one_sided

    @property
    def stationary(self) -> bool:
        """Whether it is about the stationary law."""
        return self.of in ("density", "atoms", "long_run") and math.isinf(self.terms.horizon)


def read_question(problem: "ControlProblem", of: str, given: Mapping[str, Any]) -> Question:
    """Return the question `of` with these options. One that is None is not given."""
    given = {key: value for key, value in given.items() if value is not None}
    process, terms = problem.process, problem.terms
    if process.boundaries and of in ("density", "atoms", "long_run"):
        raise InputError(
            f"Not supported: {of}, for a problem with boundaries. Ask for an expectation."
        )
    if of == "density" and process.all_whole:
        raise InputError("Whole numbers have no density. Ask for atoms, their probabilities.")
    if of == "policy_value":
        keys.table(given, "", None, ("policy",))
    rules, one_sided = None, False
    if "policy" in given or not (terms.controls or terms.action_names):
        table = keys.table(given.get("policy", {}), "policy")
        one_sided = is_one_sided(terms, table)
        rules = OwnPolicy(problem, table, opposing_names(terms) if one_sided else ())
    if of == "policy_value":
        return Question(of, process, terms, rules, one_sided)
    start = read_start(problem, given["start"]) if "start" in given else None
    horizon = _on_date(problem, _horizon(problem, of, given, start))
    return Question(of, *_with_payoffs(problem, given, horizon), rules, one_sided, start)


def followed_controls(problem: "ControlProblem") -> tuple[Decision, ...]:
    """Return the controls of both sides, and the value or its slope if the motion uses it."""
    process = problem.process
    motion = [state.drift for state in process.states] + [jump.rate for jump in process.jumps]
    used = {name for coefficient in motion for name in coefficient.uses}
    return tuple(c for c in problem.terms.controls if c.role != "tangent" or c.name in used)


def read_start(problem: "ControlProblem", spec: Any) -> dict[str, Any]:
    """Return the point at which the process begins, as `Question.start`."""
    names, scope = problem.process.names, problem.scope
    states = dict(keys.table(spec, "start"))
    others = {key: states.pop(key) for key in ("t", "regime") if key in states}
    given = keys.table(
        keys.named(states, "start") | others, "start", (*names, "t", "regime"), names
    )
    start = {n: np.array([scope.number(given.get(n, 0), f"start.{n}")]) for n in (*names, "t")}
    start["t"][0] = _on_date(problem, start["t"][0])
    problem._check_points(start, "start.")
    regime = scope.regime_index(given["regime"], "start.regime") if "regime" in given else 0
    return {**start, "regime": np.array([regime])}


def _on_date(problem: "ControlProblem", t: float) -> float:
    return float(snapped(np.array(t), problem.terms.dates, problem.terms.horizon))


def _horizon(
    problem: "ControlProblem", of: str, given: Mapping[str, Any], start: Mapping[str, Any] | None
) -> float:
    """Return the time at which the paths are cut short."""
    own, scope = problem.terms.horizon, problem.scope
    if of == "expectation":
        horizon = scope.number(given.get("horizon", own), "horizon", infinite=True, above=0)
        if horizon > own:
            raise InputError(f"horizon is {horizon:g}, but the problem ends at {own:g}. Lower it.")
        if "terminal" in given and math.isinf(horizon):
            raise InputError("terminal needs a finite horizon. Add horizon, or remove terminal.")
        return horizon
    if "after" not in given:
        if math.isfinite(own):
            advice = "Use expectation." if of == "long_run" else "Give start and after."
            raise InputError(f"A problem with a horizon has no stationary law. {advice}")
        return own
    if start is None:
        raise InputError("after needs start, the point at which the process begins.")
    end = float(start["t"][0]) + scope.number(given["after"], "after", above=0)
    if end > own * (1 + 1e-12):
        raise InputError(f"after leads to t = {end:g}, but the problem ends at {own:g}. Lower it.")
    return min(end, own)


def _with_payoffs(
    problem: "ControlProblem", given: Mapping[str, Any], horizon: float
) -> tuple[Process, Terms]:
    """Return the problem's process and actions, paid what is `given` and nothing else."""
    process, terms, zero = problem.process, problem.terms, Coefficient(0, "")
    place = (*process.names, *["t"] * math.isfinite(horizon))
    moving = (*place, *(control.name for control in terms.controls if control.role != "tangent"))

    def read(key: str, variables: tuple[str, ...] = place) -> Coefficient:
        return problem.scope.coefficient(given.get(key, 0), key, variables)

    def end(own: End, position: float) -> End:
        if math.isinf(position):
            return End("natural", own.key)
        data = {"value": leaving, "slope": zero}.get(own.kind)
        return dataclasses.replace(own, data=data)

    leaving, paid = read("exit"), _action_payoffs(problem, given.get("actions", {}))
    if "stop" in given and not terms.stops:
        raise InputError("stop is given, but the problem cannot stop. An end pays exit.")

    def paying(action: Any) -> Any:
        variables = (*place, *(decision.name for decision in getattr(action, "choose", ())))
        spec, key = paid.get(action.name, 0), f"actions.{action.name}"
        return dataclasses.replace(action, payoff=problem.scope.coefficient(spec, key, variables))

    states = tuple(
        dataclasses.replace(s, lower=end(s.lower, s.lo), upper=end(s.upper, s.hi))
        for s in process.states
    )
    jumps = tuple(
        dataclasses.replace(jump, payoff=None)
        for jump in process.jumps
        if jump.to or jump.next is not None
    )
    edges = tuple(
        dataclasses.replace(e, payoff=zero) if e.push else dataclasses.replace(e, value=leaving)
        for e in process.boundaries
    )
    process = dataclasses.replace(process, states=states, jumps=jumps, boundaries=edges)
    return process, dataclasses.replace(
        terms,
        sign=1.0,
        criterion=None,
        controls=followed_controls(problem),
        opponent_stop=None if terms.opponent_stop is None else read("stop"),
        discount=read("discount", moving),
        running=read("running", moving),
        horizon=horizon,
        terminal=read("terminal"),
        stop=None if terms.stop is None else read("stop"),
        singular=tuple(map(paying, terms.singular)),
        impulses=tuple(map(paying, terms.impulses)),
        events=tuple(dataclasses.replace(event, payoff=zero) for event in terms.events),
    )


def _action_payoffs(problem: "ControlProblem", spec: Any) -> dict[str, Any]:
    """Return the payoffs by the names of the actions. The only one of its kind may go by that."""
    terms = problem.terms
    names = [push.name for push in terms.singular] + [move.name for move in terms.impulses]
    kinds: dict[str, Any] = {"singular": terms.singular, "impulse": terms.impulses}
    short = {kind: own[0].name for kind, own in kinds.items() if len(own) == 1}
    given = keys.table(spec, "actions")
    if given and not names:
        raise InputError("actions is given, but the problem has no singular control or impulse.")
    paid = {n if n in names else short.get(n, n): payoff for n, payoff in given.items()}
    return dict(keys.table(paid, "actions", names))
