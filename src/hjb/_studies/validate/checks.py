"""The verdict on each published number."""

import decimal
import math
from dataclasses import dataclass

from numpy.typing import NDArray

from hjb._results import Estimate
from hjb._statements.model import Model, Published
from hjb._statements.problem import Problem
from hjb._statements.requests import Report, Settings
from hjb._studies.explicit import ROUNDING, distance
from hjb._studies.tables import place, point_of

AGREES, ERRATUM, MISSES = "agrees", "erratum", "MISSES"


@dataclass(frozen=True, kw_only=True)
class Check:
    """One number: as printed, as computed independently, by formula, and by the solver."""

    model: str
    label: str
    setting: str
    quantity: str
    printed: str = ""
    reference: str = ""
    exact: float | None = None
    value: float | None = None
    true_error: float | None = None
    error: float | None = None
    verdict: str
    reason: str = ""


def unsolved(model: Model, entry: Published, reason: str) -> Check:
    """Return the check of an entry for which there are no numbers to judge."""
    return Check(
        model=model.name,
        label=entry.label,
        setting=_setting(entry),
        quantity=str(entry.report.get("of", "")),
        verdict=MISSES,
        reason=reason,
    )


def judge(
    model: Model,
    entry: Published,
    report: Report,
    computed: Estimate,
    explicit: NDArray | None,
    problem: Problem,
) -> list[Check]:
    """Return a check for each number of an entry."""
    count = len(computed)
    given = [side for side in (entry.printed, entry.reference) if len(side)]
    expected = {len(side) for side in given} | (set() if explicit is None else {len(explicit)})
    if expected - {count}:
        return [unsolved(model, entry, f"The solver gives {count} numbers: {computed}.")]
    checks = []
    for i in range(count):
        printed = entry.printed[i] if entry.printed else ""
        reference = entry.reference[i] if entry.reference else ""
        formula = None if explicit is None else float(explicit[i])
        value, error = float(computed.value[i]), float(computed.error[i])
        # In order of precision: the true error is measured against the first.
        right = {} if formula is None else {"exact": (formula, ROUNDING * abs(formula))}
        right |= {"reference": _figure(reference)} if reference else {}
        right |= {"printed": _figure(printed)} if printed and not entry.erratum else {}
        missed = [n for n, at in right.items() if not _holds(value, error, *at, problem.settings)]
        if missed or not right:
            verdict = MISSES
            reason = f"The solver misses the {' and the '.join(missed)} value."
            reason = reason if right else "There is no right value to check it against."
        elif entry.erratum and not _holds(value, error, *_figure(printed), problem.settings):
            verdict, reason = ERRATUM, entry.erratum
        else:
            verdict, reason = AGREES, ""
        best = next(iter(right.values()), None)
        checks.append(
            Check(
                model=model.name,
                label=entry.label,
                setting=_setting(entry),
                quantity=_quantity(report, i, count),
                printed=printed,
                reference=reference,
                exact=formula,
                value=value,
                true_error=float(distance(value, best[0])) if best else None,
                error=error,
                verdict=verdict,
                reason=reason,
            )
        )
    return checks


def _figure(text: str) -> tuple[float, float]:
    """Return a printed number and one unit of its last digit, since sources also truncate."""
    try:
        figure = decimal.Decimal(text)
    except decimal.InvalidOperation:
        return math.nan, 0.0  # words, such as "none"
    exponent = figure.as_tuple().exponent
    # A whole number written without a point, such as a retention of 1, is exact.
    rounded = isinstance(exponent, int) and not text.lstrip("-").isdigit()
    return float(figure), 10.0 ** int(exponent) if rounded else 0.0


def _holds(value: float, error: float, right: float, doubt: float, settings: Settings) -> bool:
    miss = float(distance(value, right))
    if not math.isfinite(right):
        return miss == 0
    # A generous error estimate must not pass a poor value. Controls have the loosest aim.
    ceiling = settings.atol + math.sqrt(settings.tol) * abs(right) if right else math.inf
    return miss <= min(error, ceiling) + doubt


def _setting(entry: Published) -> str:
    options = {key: v for key, v in entry.report.items() if key not in ("of", "at", "name")}
    return place({**entry.parameters, **entry.solver, **options})


def _quantity(report: Report, index: int, count: int) -> str:
    name, at = report.options.get("name", report.of), place(point_of(report, index, count))
    return f"{name}({at})" if at else name
