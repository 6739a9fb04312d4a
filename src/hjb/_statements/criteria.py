"""Criteria other than the expected discounted payoff, as the key ``criterion`` states them."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from hjb._errors import InputError
from hjb._expressions import Coefficient
from hjb._statements import keys
from hjb._statements.process import End, Process
from hjb._statements.scope import Scope

if TYPE_CHECKING:
    from hjb._statements.control_terms import Terms


@dataclass(frozen=True)
class Average:
    """The long-run average g of the payoffs per unit time.

    Its relative value is defined up to a constant. The solver fills in the fields, and its unknown
    is then the relative value that equals ``time * (g + offset)`` at `reference`, in the first
    regime. So one unknown holds both, and one error estimate serves both.

    Attributes
    ----------
    widths : tuple of float
        How far each state typically is from `reference`.
    pace : float
        About the rate at which the process crosses that distance.
    """

    reference: tuple[float, ...] = ()
    time: float = 1.0
    offset: float = 0.0
    widths: tuple[float, ...] = ()
    pace: float = 1.0


@dataclass(frozen=True)
class MeanVariance:
    """The mean of the final payoff, less ``aversion / 2`` times its variance."""

    aversion: Coefficient


Criterion = Average | MeanVariance | None

#: The reports that only one criterion has, and how that is stated.
_OWN_REPORTS = {
    "average": (Average, '"average"'),
    **dict.fromkeys(
        ("mean", "variance"), (MeanVariance, '{ type = "mean-variance", aversion = .. }')
    ),
}


def average_of(terms: "Terms") -> Average:
    """Return the criterion of terms that are known to be of a long-run average."""
    assert isinstance(terms.criterion, Average)
    return terms.criterion


def squared_about(process: Process, terms: "Terms", centre: float) -> tuple[Process, "Terms"]:
    """Return both with each final payoff replaced by its squared distance from `centre`."""

    def square(payoff: Coefficient) -> Coefficient:
        return Coefficient.of((payoff.tree - centre) ** 2, payoff.key)

    def end_of(end: End) -> End:
        pays = end.data and end.kind == "value"
        return dataclasses.replace(end, data=square(end.data)) if end.data and pays else end

    states = tuple(
        dataclasses.replace(s, lower=end_of(s.lower), upper=end_of(s.upper)) for s in process.states
    )
    squared = dataclasses.replace(terms, terminal=square(terms.terminal))
    return dataclasses.replace(process, states=states), squared


def read_criterion(spec: Any, scope: Scope, place: Sequence[str]) -> Criterion:
    """Return the criterion, or None for the expected payoff. `place` names the states and time."""
    if spec is None:
        return None
    table = spec if isinstance(spec, Mapping) else {"type": spec}
    keys.table(table, "criterion", ("type", "aversion"), ("type",))
    key = "criterion.type" if table is spec else "criterion"
    if keys.choice(table["type"], key, ("average", "mean-variance")) == "average":
        keys.table(table, "criterion", ("type",))
        return Average()
    if "aversion" not in table:
        raise InputError(
            'criterion.aversion is missing. Write { type = "mean-variance", aversion = .. }.'
        )
    aversion = scope.coefficient(table["aversion"], "criterion.aversion", place)
    if not aversion.uses:
        scope.number(table["aversion"], "criterion.aversion", least=0)
    return MeanVariance(aversion)


def check_criterion(process: Process, terms: "Terms") -> None:
    """Refuse, by name, the keys that have no meaning under the criterion."""
    ends = [end for state in process.states for end in (state.lower, state.upper) if end.data]
    faults: dict[str, tuple[Any, str]] = {}
    if isinstance(terms.criterion, Average):
        name, endless = "a long-run average", "The process must go on for ever, so"
        faults = {
            "discount": (not terms.discount.is_zero, "Remove one of the two"),
            "horizon": (math.isfinite(terms.horizon), "Remove one of the two"),
            "stop": (terms.stop, f"{endless} state it as an impulse that starts afresh"),
        }
        for end in ends:
            advice = f'{endless} give that end a slope, make it "constrained", or leave it out'
            faults[f"{end.key}.value"] = end.kind == "value", advice
    elif isinstance(terms.criterion, MeanVariance):
        if math.isinf(terms.horizon):
            raise InputError("criterion: mean-variance needs a finite horizon. Add horizon.")
        name, final = "mean-variance", "Only the final payoff counts, so"
        faults = {
            "running": (not terms.running.is_zero, f"{final} let a state collect it"),
            "discount": (not terms.discount.is_zero, f"{final} put the factor into terminal"),
            "stop": (terms.stop, "Remove it"),
            "singular": (terms.singular, "State it as a bounded control"),
            "impulses": (terms.impulses, "Remove them"),
        }
        for end in ends:
            pays = end.kind == "slope" and end.data and not end.data.is_zero
            faults[f"{end.key}.slope"] = pays, f"{final} make it 0"
    for key, (present, advice) in faults.items():
        if present:
            raise InputError(f"{key} does not go with {name} as the criterion. {advice}.")


def require_criterion(criterion: Criterion, of: str, key: str) -> None:
    """Refuse a quantity that belongs to another criterion."""
    if of in _OWN_REPORTS and not isinstance(criterion, _OWN_REPORTS[of][0]):
        raise InputError(f"{key}: {of} needs criterion = {_OWN_REPORTS[of][1]}. Add that.")
