"""Reports that solve the problem again at other parameters. Every kind of problem has them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from hjb._errors import InputError
from hjb._statements import keys
from hjb._statements.requests import Report
from hjb._statements.search import Search, read_calibration, read_optimization
from hjb._statements.variation import present_value

if TYPE_CHECKING:
    from hjb._statements.problem import Problem

#: The keys of each besides ``of``: those that it needs, and the others.
STUDIES = {
    "sensitivity": (("report", "to"), ()),
    "optimize": (("over",), ("minimize", "maximize", "subject_to", "report")),
    "calibrate": (("over", "match"), ("report",)),
}


def is_study(spec: Any) -> bool:
    """Tell whether an entry of ``[report]`` is one of these."""
    return isinstance(spec, Mapping) and isinstance(spec.get("of"), str) and spec["of"] in STUDIES


def read_studies(table: Mapping[str, Any], others: Sequence[Report]) -> list[Report]:
    """Return these entries of ``[report]``. A sensitivity has the points of its subject."""
    specs = {name: spec for name, spec in table.items() if is_study(spec)}
    for name, spec in specs.items():
        needed, optional = STUDIES[spec["of"]]
        keys.table(spec, f"report.{name}", ("of", *needed, *optional), needed)
        if spec["of"] == "sensitivity":
            keys.choice(spec["report"], f"report.{name}.report", table)
    points = {report.name: report.at for report in others}
    return [
        Report(
            name,
            spec["of"],
            points.get(_chain(table, name)[-1], {}),
            {key: value for key, value in spec.items() if key != "of"},
        )
        for name, spec in specs.items()
    ]


def _chain(table: Mapping[str, Any], name: str) -> list[str]:
    """Return a report's name, that of the report which it differentiates, and so on."""
    chain = [name]
    while table[chain[-1]]["of"] == "sensitivity":
        chain.append(table[chain[-1]]["report"])
        if chain[-1] in chain[:-1]:
            raise InputError(f"report.{name} is a sensitivity of itself ({' -> '.join(chain)}).")
    return chain


def subject_of(table: Mapping[str, Any], name: str) -> Mapping[str, Any]:
    """Return the entry that a report is a derivative of, or its own if it is none."""
    return table[_chain(table, name)[-1]]


def searchable(problem: Problem) -> list[str]:
    """Return the names of the reports that a search may use: those that are no search."""
    return [name for name in problem.report if not is_study(subject_of(problem.report, name))]


def read_search(problem: Problem, report: Report) -> Search:
    """Return the search that a report of ``optimize`` or ``calibrate`` states."""
    read = read_optimization if report.of == "optimize" else read_calibration
    key, names = f"report.{report.name}.", searchable(problem)
    search = read(problem, names, report.options, key)
    if "report" in report.options:
        known = [*search.names, *names, *["objective"] * (not search.targets)]
        keys.choice(report.options["report"], f"{key}report", known)
    return search


def check_studies(problem: Problem) -> None:
    """Refuse wrong names of parameters.

    A statement cannot do so while it is built, since it may yet be linked to a catalogue model,
    whose parameters are other than its own.
    """
    for report in problem.studies:
        if report.of == "sensitivity":
            present_value(problem, report.options["to"], f"report.{report.name}.to")
        else:
            read_search(problem, report)
