"""Recompute every published figure of the catalogue with the general solvers."""

import os
import warnings
from collections.abc import Iterable, Iterator, Sequence

from hjb._errors import HJBWarning, InputError, SolveError, collect_warnings
from hjb._results import progress
from hjb._solvers import solve
from hjb._statements.model import Model, Published
from hjb._studies.catalogue import find_model
from hjb._studies.catalogue import models as catalogue
from hjb._studies.explicit import explicit_reports
from hjb._studies.validate.checks import Check, judge, unsolved
from hjb._studies.validate.result import Section, Validation

__all__ = ["Validation", "validate"]


def validate(
    models: Iterable[str | Model] | str | Model | None = None,
    *,
    out: str | os.PathLike[str] | None = None,
) -> Validation:
    """Recompute the published figures of catalogue models, and judge each one.

    A miss raises nothing: look at `Validation.passed`.

    Parameters
    ----------
    models : names or Model objects, optional
        By default every model that has something published.
    out : path, optional
        A folder for a self-contained ``index.html`` with the tables and figures.
    """
    if models is None:
        models = [m for m in catalogue().values() if m.published or m.figures or m.errata]
    given = [models] if isinstance(models, str | Model) else list(models)
    chosen = [entry if isinstance(entry, Model) else find_model(entry) for entry in given]
    sections = []
    for index, model in enumerate(chosen):
        progress.report(model.name, index / len(chosen))
        with progress.listening(None), collect_warnings() as messages, warnings.catch_warnings():
            warnings.simplefilter("ignore", HJBWarning)  # they are shown with their model
            checks = list(_checks(model))
        sections.append(Section(model, checks, messages))
    validation = Validation(sections)
    if out is not None:
        validation.write(out)
    return validation


def _checks(model: Model) -> Iterator[Check]:
    """Yield the model's checks in its own order, with one solve for each distinct setting."""
    settings: dict[str, list[int]] = {}
    for index, entry in enumerate(model.published):
        settings.setdefault(repr((entry.parameters, entry.solver)), []).append(index)
    found: dict[int, list[Check]] = {}
    for indices in settings.values():
        entries = [model.published[index] for index in indices]
        found.update(zip(indices, _recompute(model, entries), strict=True))
    for index in sorted(found):
        yield from found[index]


def _recompute(model: Model, entries: Sequence[Published]) -> list[list[Check]]:
    try:
        problem = model.problem(**entries[0].parameters)
        problem = problem.replace(
            solver={**problem.solver, **entries[0].solver},
            report={f"figure{i}": entry.report for i, entry in enumerate(entries)},
        )
        computed = solve(problem).report()
    except (InputError, SolveError) as error:
        return [[unsolved(model, entry, str(error))] for entry in entries]
    explicit = explicit_reports(problem, problem.reports)
    return [
        judge(model, entry, report, computed[report.name], explicit.get(report.name), problem)
        for entry, report in zip(entries, problem.reports, strict=True)
    ]
