"""Vouch for stored rows where the fingerprint cannot, by solving a few of their points again."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from hjb._errors import InputError
from hjb._studies.sweep import cells
from hjb._studies.sweep.identity import Identity
from hjb._studies.sweep.job import Job, without_time_limit
from hjb._studies.sweep.points import Point, Points
from hjb._studies.sweep.resume import START_AGAIN
from hjb._studies.sweep.table import OK, Record, Table

# A plain number from `measure` has no error. In a table of format 1 it may come from another
# version's solver, and be one that the tolerance does not govern, such as a policy.
_ACROSS_VERSIONS = 1e-3
_ROUNDING = 1e-14  # of a cell's 15 digits


def recheck(
    table: Table,
    identity: Identity,
    job: Job,
    points: Points,
    keys: Sequence[str],
    send: Callable[[Mapping[str, Any]], Any],
) -> None:
    """Refuse a table unless its first, middle and last points give the same numbers again.

    `send` turns a point's values into what the job takes.
    """
    if identity.format == 1:
        return
    groups: dict[tuple[bool, bool], list[str]] = {}
    stored = [key for key in keys if table.is_finished(key)]
    for key, row in zip(stored, table.records(stored), strict=True):
        is_older = row["check"].startswith("hjb1-")
        if is_older or identity.is_partial:
            has_numbers = row["status"] == OK or any(row[name] for name in table.results)
            groups.setdefault((is_older, has_numbers), []).append(key)
    job = dataclasses.replace(job, problem=without_time_limit(job.problem))

    def solved(point: Point) -> Record:
        scratch = Table(table.parameters, table.stamp, None)
        scratch.results = table.results
        scratch.add(point.labels, job(send(point.values)))
        return next(scratch.records([table.key(point.labels)]))

    for (is_older, has_numbers), members in groups.items():
        sample = {members[0], members[len(members) // 2], members[-1]}
        chosen = [(key, point) for key, point in zip(keys, points, strict=True) if key in sample]
        if not has_numbers:
            # The user may have mended what made these points fail.
            if not is_older and any(solved(point)["status"] == OK for _, point in chosen):
                table.reopen(members)
            continue
        tol = max(2 * job.problem.settings.tol, _ACROSS_VERSIONS * is_older)
        for key, point in chosen:
            (old,), new = table.records([key]), solved(point)
            if differing := _differing(old, new, table, tol):
                # A time, or a simulation without a seed, differs on every run and shows nothing.
                again = solved(point)
                for name in differing:
                    if again.get(name) == new.get(name):
                        raise _refusal(table, name, old, new)


def _differing(old: Record, new: Record, table: Table, tol: float) -> list[str]:
    """Return the columns in which two rows differ by more than their errors."""
    found = []
    for name in old | new:
        before, now = old.get(name, ""), new.get(name, "")
        if f"{name}_error" not in (*table.results, *new) or before == now:
            continue
        if not before or not now:
            found += [name] * bool(before or old["status"] == OK)
            continue
        a, b = _number(before), _number(now)
        errors = [_number(row.get(f"{name}_error", "")) for row in (old, new)]
        slack = tol * abs(a) if math.isnan(sum(errors)) else sum(errors) + _ROUNDING * abs(a)
        if math.isinf(a - b) or abs(a - b) > slack:
            found.append(name)
    return found


def _number(cell: str) -> float:
    return float(cells.read(cells.normal(cell)))


def _refusal(table: Table, name: str, old: Record, new: Record) -> InputError:
    point = ", ".join(f"{column} = {old[column]}" for column in table.parameters)
    now = new.get(name) or ("nothing" if new["status"] == OK else f"nothing ({new['status']})")
    return InputError(
        f"resume: {table.path} is from a different problem, or holds a result that hjb has since "
        f"corrected: at {point} it has {name} = {old.get(name) or 'nothing'}, but solving again "
        f"gives {now}; {START_AGAIN}"
    )
