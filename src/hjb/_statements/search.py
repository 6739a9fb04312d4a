"""What `optimize` and `calibrate` are asked: a box of parameters, and what to seek in it."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from hjb._errors import InputError, suggest
from hjb._expressions import parse
from hjb._expressions.parser import CONSTANTS
from hjb._statements import keys
from hjb._statements.variation import present_value, variables

if TYPE_CHECKING:
    from hjb._statements.problem import Problem

MOST_PARAMETERS = 6
_MOST_TARGETS = 10_000  # each is an expression, which is evaluated after every solve
_RELATION = re.compile(r"[<>=!]=|[<>=≤≥()]")


@dataclass(frozen=True)
class Term:
    """An expression of reports and parameters.

    Attributes
    ----------
    text : str
        As the user wrote it.
    formula : str
        The same, with an identifier in place of any name that is none, such as ``claim.scale``.
    reports : mapping
        For each name in `formula` that is a report: that report, and the index of the number in
        it, or None if it must hold only one.
    parameters : mapping
        For each name in `formula` that is searched, or is a catalogue model's: that parameter.
    """

    key: str
    text: str
    formula: str
    reports: Mapping[str, tuple[str, int | None]]
    parameters: Mapping[str, str]


@dataclass(frozen=True)
class Search:
    """A checked question.

    An optimisation minimises `sign` times the first of `terms`, and the others come in pairs of
    which the first may not exceed the second. A calibration has one of `targets` for each term.
    `start` holds the problem's own values.
    """

    names: tuple[str, ...]
    lo: tuple[float, ...]
    hi: tuple[float, ...]
    start: tuple[float, ...]
    terms: tuple[Term, ...]
    sign: float = 1.0
    targets: tuple[float, ...] = ()

    @property
    def constraints(self) -> list[str]:
        """Each constraint in words."""
        sides = [] if self.targets else [term.text for term in self.terms[1:]]
        return [f"{small} <= {large}" for small, large in zip(sides[::2], sides[1::2], strict=True)]


def read_optimization(
    problem: Problem, reports: Collection[str], given: Mapping[str, Any], prefix: str = ""
) -> Search:
    """Return the search that ``over``, ``minimize``, ``maximize`` and ``subject_to`` state."""
    names, lo, hi, start = _box(problem, reports, given.get("over"), f"{prefix}over")
    aims = [aim for aim in ("minimize", "maximize") if given.get(aim) is not None]
    if len(aims) != 1:
        raise InputError(
            f"{prefix}minimize: give either minimize or maximize, with a report of one number, a "
            "parameter or an expression of them."
        )
    terms = [_term(problem, reports, names, given[aims[0]], prefix + aims[0])]
    key, limits = f"{prefix}subject_to", given.get("subject_to")
    limits = () if limits is None else [limits] if isinstance(limits, str) else limits
    for text in keys.items(limits, key):
        terms += [_term(problem, reports, names, side, key) for side in _sides(text, key)]
    return Search(names, lo, hi, start, tuple(terms), sign=1.0 if aims == ["minimize"] else -1.0)


def read_calibration(
    problem: Problem, reports: Collection[str], given: Mapping[str, Any], prefix: str = ""
) -> Search:
    """Return the search that ``over`` and ``match`` state."""
    names, lo, hi, start = _box(problem, reports, given.get("over"), f"{prefix}over")
    key, terms, targets = f"{prefix}match", [], list[float]()
    if not given.get("match"):
        raise InputError(f"{key} is missing. Name a report, and the number that it is to be.")
    for text, wanted in keys.table(given["match"], key).items():
        listed = isinstance(wanted, list | tuple) or bool(getattr(wanted, "ndim", 0))
        entries = keys.items(wanted, f"{key}.{text}") if listed else [wanted]
        if listed and text not in reports:
            raise InputError(f"{key}.{text}: only a report takes a list. {suggest(text, reports)}")
        if (count := len(targets) + len(entries)) > _MOST_TARGETS:
            raise InputError(f"{key} has {count:,} numbers; the most is {_MOST_TARGETS:,}.")
        for index, entry in enumerate(entries, 1):
            terms.append(_term(problem, reports, names, f"{text}_{index}" if listed else text, key))
            targets.append(problem.scope.number(entry, f"{key}.{text}"))
    if len(targets) < len(names):
        raise InputError(
            f"{key} has {len(targets)} of the {len(names)} numbers that are needed to determine "
            f"{', '.join(names)}. Match more numbers, or vary fewer parameters."
        )
    return Search(names, lo, hi, start, tuple(terms), targets=tuple(targets))


def _box(
    problem: Problem, reports: Collection[str], over: Any, key: str
) -> tuple[Any, Any, Any, Any]:
    """Return the parameters' names, their lower ends, their upper ends and their own values."""
    if over is None or not keys.table(over, key):
        raise InputError(f"{key} is missing. Name a parameter, and the range in which to search.")
    if len(over) > MOST_PARAMETERS:
        raise InputError(f"{key} has {len(over)} parameters; the most is {MOST_PARAMETERS}.")
    rows = []
    for name, ends in over.items():
        where, start = f"{key}.{name}", present_value(problem, name, key)
        if name in reports:
            raise InputError(f"{where}: a report has this name too. Rename the report.")
        if isinstance(ends, str) and len(ends := ends.split(":")) != 2:
            raise InputError(f"{where}: a range is LO:HI, as in 0.05:1, not '{over[name]:.60}'.")
        lo, hi = (problem.scope.number(end, where) for end in keys.items(ends, where, 2))
        if not 0 < hi - lo < float("inf"):
            raise InputError(f"{where} is {lo:g} to {hi:g}. Give a finite range, lower end first.")
        rows.append((unicodedata.normalize("NFKC", name), lo, hi, start))
    names, lows, highs, starts = zip(*rows, strict=True)
    return names, lows, highs, starts


def _sides(text: Any, key: str) -> list[str]:
    """Return the smaller and the larger side of each inequality in `text`, in turn."""
    example = "Write an inequality such as 'ruin <= 0.01'."
    if not isinstance(text, str):
        raise InputError(f"{key} holds {text!r:.60}. {example}")
    depth, signs = 0, []
    for found in _RELATION.finditer(text):
        depth += (found[0] == "(") - (found[0] == ")")
        signs += [found] * (not depth and found[0] not in "()")
    if not signs or any(sign[0] in ("=", "==", "!=") for sign in signs):
        raise InputError(f"{key}: '{text:.60}' is not an inequality. {example}")
    cuts = [0, *(place for sign in signs for place in sign.span()), len(text)]
    parts = [text[a:b].strip() for a, b in zip(cuts[::2], cuts[1::2], strict=True)]
    if not all(parts):
        raise InputError(f"{key}: '{text:.60}' lacks a side. {example}")
    pairs = [parts[i : i + 2][:: 1 if sign[0][0] in "<≤" else -1] for i, sign in enumerate(signs)]
    return [side for pair in pairs for side in pair]


def _term(
    problem: Problem, reports: Collection[str], searched: Collection[str], text: Any, key: str
) -> Term:
    if not isinstance(text, str):
        raise InputError(f"{key} must be a name or an expression, not {text!r:.60}.")
    known = variables(problem)
    formula = unicodedata.normalize("NFKC", text.strip())
    meant = {unicodedata.normalize("NFKC", name): name for name in (*searched, *reports)}
    for i, name in enumerate(sorted((n for n in meant if not n.isidentifier()), key=len)[::-1]):
        formula = re.sub(rf"(?<![\w.]){re.escape(name)}(?=_\d|\W|$)", f"_name{i}", formula)
        meant[f"_name{i}"] = meant[name]
    expression = parse(formula, key)
    own: dict[str, tuple[str, int | None]] = {}
    parameters = {}
    for name in sorted(expression.names):
        stem, _, index = name.rpartition("_")
        is_parameter = name in known or name in problem.scope.parameter_names
        if meant.get(name) in reports:
            if is_parameter:
                raise InputError(f"{key}: '{name}' is a report and a parameter. Rename the report.")
            own[name] = meant[name], None
        elif name in meant or (problem.model is not None and type(known.get(name)) is float):
            parameters[name] = meant.get(name, name)
        elif not is_parameter and meant.get(stem) in reports and index.isdecimal() and int(index):
            own[name] = meant[stem], int(index) - 1
        elif not is_parameter and name in problem.report:
            raise InputError(f"{key}: the report '{name}' is a search itself. Use another.")
        elif not is_parameter and name not in CONSTANTS:
            hint = suggest(name, [*reports, *known])
            raise InputError(f"{key}: '{name}' is neither a report nor a parameter. {hint}")
    if "regime" in problem.scope.coefficient(formula, key, [*own, *parameters]).uses:
        raise InputError(f"{key}: '{text:.60}' differs by regime. Make it one number.")
    return Term(key, text.strip(), formula, own, parameters)
