"""A policy that the user writes: a rule for each control, and a condition for each action."""

import unicodedata
from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from hjb._errors import InputError, suggest
from hjb._expressions import Coefficient, Node, variable
from hjb._expressions.operations import equal, pick, truth
from hjb._statements import keys
from hjb._statements.control_terms import OPPONENT, Decision, Move, Terms
from hjb._statements.dates import is_open

if TYPE_CHECKING:
    from hjb._statements.control import ControlProblem

Values = Mapping[str, Any]
"""The states, ``t`` and the index ``regime``, by name, as arrays that broadcast."""

CONTINUE = -1


class NoPolicy:
    """The policy of a process in which nothing is decided."""

    acts = timed = computed = False
    steady = True

    def __init__(self) -> None:
        self.decisions: Mapping[str, Node] = {}
        self.conditions: Mapping[int, Node] = {}
        self.nodes: NDArray = np.empty(0)

    def controls(self, values: Values, checked: bool = True) -> Values:
        """Return no controls."""
        return {}

    def action(self, values: Values) -> NDArray:
        """Return that every point continues."""
        return np.full(shape_of(values), CONTINUE)

    def choices(self, move: Move, values: Values, checked: bool = True) -> Values:
        """Return no choices."""
        return {}


def shape_of(values: Values) -> tuple[int, ...]:
    """Return the shape to which the values broadcast."""
    return np.broadcast_shapes(*[np.shape(value) for value in values.values()])


def opposing_names(terms: Terms) -> set[str]:
    """Return the names in a policy that are the opponent's."""
    names = {control.name for control in terms.of_role("opponent")}
    return names if terms.opponent_stop is None else names | {OPPONENT}


def is_one_sided(terms: Terms, rules: Mapping[str, Any]) -> bool:
    """Return whether the rules leave an opponent to its computed policy."""
    theirs = opposing_names(terms)
    return bool(theirs) and theirs.isdisjoint(rules) and not terms.of_role("tangent")


class OwnPolicy(NoPolicy):
    """Rules by name. An action without a rule is never taken; the first that holds is.

    The names in `others` need no rule, since the caller decides those.
    """

    def __init__(
        self, problem: "ControlProblem", rules: Mapping[str, Any], others: Collection[str] = ()
    ) -> None:
        super().__init__()
        self._terms = terms = problem.terms
        self._regimes = problem.process.regimes
        self._scope = problem.scope
        self._place = (*problem.process.names, *(["t"] if np.isfinite(terms.horizon) else []))
        if tangents := terms.of_role("tangent"):
            raise InputError(
                f"Not supported: a policy of your own, with {tangents[0].name} in a coefficient. "
                "State the policy in the coefficients, and solve that problem."
            )
        known = [*terms.decision_names, *terms.action_names]
        short = {"singular": [push.name for push in terms.singular]}
        short["impulse"] = [move.name for move in terms.impulses]
        self._rules: dict[str, list[Coefficient]] = {}
        for given, rule in keys.table(rules, "policy").items():
            name = given if given in known else unicodedata.normalize("NFKC", given)
            if name not in known and len(short.get(name, ())) == 1:
                name = short[name][0]
            if name not in known:
                raise InputError(
                    f"policy.{given} is not a control or an action of the problem. "
                    + suggest(given, known)
                )
            self._rules[name] = self._read(rule, f"policy.{given}")
        if terms.opponent_stop is not None and OPPONENT not in {*self._rules, *others}:
            raise InputError(
                f"policy.{OPPONENT} is missing. Say when the opponent stops, or false."
            )
        self._controls = [control for control in terms.controls if control.name not in others]
        taken = [move for move in terms.impulses if move.name in self._rules]
        for decision in (*self._controls, *(d for move in taken for d in move.choose)):
            if decision.name not in self._rules:
                raise InputError(
                    f"policy.{decision.name} is missing. A policy gives every control, and what "
                    "its impulses choose."
                )
        pairs = zip(terms.action_names, terms.action_times, strict=True)
        always = [name for name, times in pairs if times is None and name in self._rules]
        conditions = [self._rules[name] for name in always]
        controls = [rule for control in self._controls for rule in self._rules[control.name]]
        self.steady = not any("t" in rule.uses for rule in controls)
        self.acts = bool(conditions)
        self.timed = any("t" in rule.uses for rules in conditions for rule in rules)
        self._only: list[int | None] = [None] * (terms.stop is not None)
        self._only += [push.regime for push in terms.singular]
        self._only += [None] * (terms.opponent_stop is not None)
        self._only += [move.regime for move in terms.impulses]
        regime = variable("regime")
        trees = {n: pick(regime, *(rule.tree for rule in each)) for n, each in self._rules.items()}
        self.decisions = {name: trees[name] for name in terms.decision_names if name in trees}
        #: The conditions of all actions that have one, dated or not.
        self.tests = {
            index: truth(trees[name]) * (1 if only is None else equal(regime, only))
            for index, (name, only) in enumerate(zip(terms.action_names, self._only, strict=True))
            if name in trees
        }
        self.conditions = {k: c for k, c in self.tests.items() if terms.action_names[k] in always}

    def _read(self, rule: Any, key: str) -> list[Coefficient]:
        """Return one rule, or one for each regime."""
        if isinstance(rule, Mapping) and self._regimes:
            keys.table(rule, key, self._regimes, self._regimes)
            return [self._read(rule[name], f"{key}.{name}")[0] for name in self._regimes]
        rule = float(rule) if isinstance(rule, bool) else rule
        return [self._scope.coefficient(rule, key, self._place)]

    def _apply(self, name: str, values: Values) -> NDArray:
        results = [rule.evaluate(values) for rule in self._rules[name]]
        return results[0] if len(results) == 1 else np.choose(values["regime"], results)

    def _decide(self, decisions: Sequence[Decision], values: Values, checked: bool) -> Values:
        chosen = {decision.name: self._apply(decision.name, values) for decision in decisions}
        for decision in decisions if checked else ():
            self._check(decision, chosen[decision.name], {**values, **chosen})
        return chosen

    def _check(self, decision: Decision, chosen: NDArray, values: Values) -> None:
        options = [value.evaluate(values) for value in decision.values]
        slack = 1e-9 * np.abs(chosen)
        if decision.discrete:
            allowed = sum(np.abs(chosen - option) <= slack for option in options) > 0
        else:
            allowed = (chosen + slack >= options[0]) & (chosen - slack <= options[1])
        if not np.all(allowed := allowed | (chosen == options[-1])):
            wanted = f"{'one of the choices' if decision.discrete else 'within the bounds'} of "
            rule = self._rules[decision.name][0]
            rule.require(allowed, chosen, values, wanted + decision.key)

    def controls(self, values: Values, checked: bool = True) -> Values:
        """Return the value of each control, which must be one that the problem allows."""
        return self._decide(self._controls, values, checked)

    def choices(self, move: Move, values: Values, checked: bool = True) -> Values:
        """Return the ``choose`` variables of an impulse."""
        return self._decide(move.choose, values, checked)

    def action(self, values: Values) -> NDArray:
        """Return the first action whose condition holds and that is open then and there."""
        terms, result = self._terms, np.full(shape_of(values), CONTINUE)
        for index, name in reversed(list(enumerate(terms.action_names))):
            if name in self._rules:
                holds = np.abs(self._apply(name, values)) > 0
                if (only := self._only[index]) is not None:
                    holds = holds & (values["regime"] == only)
                holds = holds & is_open(terms.action_times[index], index, values)
                result = np.where(holds, index, result)
        return result
