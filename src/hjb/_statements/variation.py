"""The same problem at other values of its parameters and laws."""

from __future__ import annotations

import numbers
import unicodedata
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from hjb._errors import InputError, suggest

if TYPE_CHECKING:
    from hjb._statements.problem import Problem


def variables(problem: Problem) -> dict[str, Any]:
    """Return what may be varied, with its present value; ``name.key`` is an entry of a table."""
    given = {**problem.parameters, **problem.laws}
    if problem.model is not None:
        given = dict(problem.model_parameters)
    found = {unicodedata.normalize("NFKC", name): value for name, value in given.items()}
    for name, value in list(found.items()):
        if isinstance(value, Mapping):
            found |= {f"{name}.{key}": entry for key, entry in value.items()}
    return found


def merged(current: Mapping[str, Any], values: Mapping[str, Any]) -> dict[str, Any]:
    """Return a point's values, with each ``name.key`` put into its table."""
    changes = {name: value for name, value in values.items() if "." not in name}
    for path in values.keys() - changes.keys():
        name, _, key = path.partition(".")
        changes[name] = {**changes.get(name, current[name]), key: values[path]}
    return changes


def change(problem: Problem, values: Mapping[str, Any]) -> Problem:
    """Return the problem at one point."""
    changes = merged(variables(problem), values)
    if problem.model is not None:
        return _at_same_points(problem.with_parameters(**changes), problem)
    normal = {n: unicodedata.normalize("NFKC", n) for n in (*problem.parameters, *problem.laws)}
    laws = {normal[name]: law for name, law in problem.laws.items()}
    # A law that is swept over names may keep its own, or take that of another swept law.
    new_laws = {
        name: laws.get(law, law) if isinstance(law, str) else law
        for name, law in changes.items()
        if name in laws
    }
    parameters = {normal[n]: changes.get(normal[n], v) for n, v in problem.parameters.items()}
    return problem.replace(parameters=parameters, laws=laws | new_laws)


def _at_same_points(changed: Problem, original: Problem) -> Problem:
    """A model's own report moves with its parameters, but a column must mean one thing."""
    moved = {
        name: {**entry, "at": original.report[name]["at"]}
        for name, entry in changed.report.items()
        if "at" in original.report.get(name, ())
        and repr(entry.get("at")) != repr(original.report[name]["at"])
    }
    return changed.replace(report={**changed.report, **moved}) if moved else changed


def present_value(problem: Problem, name: Any, key: str) -> float:
    """Return the number that a parameter, or an entry such as ``claim.scale``, now has."""
    known = variables(problem)
    normal = unicodedata.normalize("NFKC", name) if isinstance(name, str) else None
    if normal not in known:
        hint = suggest(name, [n for n in known if not n.endswith(".law")])
        if normal and isinstance(known.get(normal.partition(".")[0]), Mapping):
            hint += " An entry that is left at its default must be written out."
        raise InputError(f"{key}: {name!r:.60} is not a parameter. {hint}")
    spec = known[normal]
    if isinstance(spec, Mapping):
        entries = ", ".join(f"{normal}.{k}" for k in spec if k != "law")
        raise InputError(f"{key}: {name} is a table. Name one of its numbers: {entries}.")
    is_number = isinstance(spec, numbers.Real) and not isinstance(spec, bool)
    if not (is_number or isinstance(spec, str) or callable(spec)):
        raise InputError(f"{key}: {name} is {spec!r:.60}, and not a number that can be varied.")
    regime = normal.partition(".")[2]
    scope = problem.scope
    if regime in scope.regimes:
        scope = scope.in_regime(scope.regime_index(regime, key))
    try:
        return float(spec) if is_number else scope.number(spec, name, infinite=True)
    except InputError as error:
        raise InputError(f"{key}: {name} is not a single number. {error}") from None
