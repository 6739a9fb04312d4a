"""The points of a sweep: a product of ranges, lists and scenarios."""

import itertools
import math
import numbers
import unicodedata
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from hjb._errors import InputError, suggest, warn
from hjb._expressions import Coefficient
from hjb._statements.problem import Problem
from hjb._statements.variation import variables
from hjb._studies.sweep import cells
from hjb._studies.sweep.cells import Cell
from hjb._studies.sweep.table import CLOSING

MOST_POINTS = 10_000_000
SCENARIO = "scenario"

Row = tuple[Any, ...]
"""Labels and their values in turn: far smaller than a `Point`, for a long axis."""


@dataclass(frozen=True, slots=True)
class Point:
    """The cells that name a point in the table, and the values that they stand for."""

    labels: Mapping[str, Cell]
    values: Mapping[str, Any]


class Points:
    """All the points, the last name varying fastest. They are made as they are needed."""

    def __init__(self, problem: Problem, over: Any, scenarios: list[Point] | None) -> None:
        if over is not None and not isinstance(over, Mapping):
            raise InputError(
                'over must map names to values, as in {"cost": [0.1, 0.2]}. '
                "A table of points goes in scenarios."
            )
        known = variables(problem)
        self._axes: list[list[Row]] = []
        self.names = list(scenarios[0].labels) if scenarios else []
        self._label_only = set(self.names) - set(known)
        if scenarios is not None:
            rows = [
                tuple(x for n, label in p.labels.items() for x in (label, p.values.get(n, label)))
                for p in scenarios
            ]
            self._axes.append(_distinct(rows, "scenarios"))
        for given, values in (over or {}).items():
            name, key = unicodedata.normalize("NFKC", str(given)), f"over.{given}"
            if name not in known:
                raise InputError(f"{key} is not a parameter or a law. {suggest(name, known)}")
            self.names.append(name)
            self._axes.append(_distinct(list(_entries(values, key)), key))
        if not self._axes:
            raise InputError("over is missing. Name a parameter to sweep, or give scenarios.")
        for name in self.names:
            if self.names.count(name) > 1:
                raise InputError(f"over.{name} is swept twice. Give all its values in one place.")
            if name in CLOSING:
                raise InputError(f"over.{name}: the table has its own column {name}. Rename it.")
        if (count := math.prod(map(len, self._axes))) > MOST_POINTS:
            raise InputError(f"over makes {count:,} points; the most is {MOST_POINTS:,}.")

    def __len__(self) -> int:
        return math.prod(map(len, self._axes))

    def __iter__(self) -> Iterator[Point]:
        for parts in itertools.product(*self._axes):
            flat = [item for part in parts for item in part]
            labels, values = (dict(zip(self.names, flat[i::2], strict=True)) for i in (0, 1))
            yield Point(labels, {n: v for n, v in values.items() if n not in self._label_only})

    def meanings(self) -> dict[str, Any]:
        """Return the values for which the table holds only a label."""
        found, names = {}, iter(self.names)
        for axis in self._axes:
            for at, name in zip(range(0, len(axis[0]), 2), names, strict=False):
                for label, value in (row[at : at + 2] for row in axis):
                    if not (isinstance(value, str | float) and value == label):
                        found[f"{name}={label}"] = value
        return found


def _distinct(axis: list[Row], key: str) -> list[Row]:
    kept: dict[str, Row] = {}
    for row in axis:
        kept.setdefault("\n".join(cells.normal(cells.spell(label)) for label in row[::2]), row)
    if not kept:
        raise InputError(f"{key} has no values. Give at least one.")
    if len(kept) < len(axis):
        warn(f"{key} repeats {len(axis) - len(kept)} of its points; each is solved once.")
    return list(kept.values())


def entry(value: Any, key: str, position: int) -> tuple[Cell, Any]:
    """Return a value's label, and the value as the problem is to get it."""
    if isinstance(value, str):
        try:
            value = float(value)
        except ValueError:
            return value, value
    if isinstance(value, bool | np.bool_) or value is None:
        return str(value), value
    if isinstance(value, numbers.Real):
        if value != value:
            raise InputError(f"{key} holds NaN. Every value must be a number.")
        return (float(cells.number(float(value))),) * 2
    if isinstance(value, Mapping) and len(text := _inline(value)) <= 200:
        return text, value
    return f"{getattr(getattr(value, 'dist', None), 'name', 'value')} {position + 1}", value


def _inline(spec: Any) -> str:
    """Spell a law's table without the punctuation of a file; too long if it cannot be spelled."""
    if isinstance(spec, Mapping):
        parts = [
            v if k == "law" and isinstance(v, str) else f"{k}={_inline(v)}" for k, v in spec.items()
        ]
        return " ".join(parts)
    if isinstance(spec, list | tuple):
        parts = [f"({_inline(v)})" if isinstance(v, Mapping) else _inline(v) for v in spec]
        return f"[{' '.join(parts)}]"
    return str(spec) if isinstance(spec, str | numbers.Real) else " " * 999


def _entries(values: Any, key: str) -> list[tuple[Cell, Any]]:
    if isinstance(values, Mapping):
        return [(str(label), value) for label, value in values.items()]
    if isinstance(values, str) and ":" in values:
        values = spaced(values, key)
    elif isinstance(values, str) or not isinstance(values, Iterable):
        values = [values]
    elif isinstance(values, np.ndarray):
        values = np.atleast_1d(values)
    some = itertools.islice(values, MOST_POINTS + 1)
    return [entry(value, key, position) for position, value in enumerate(some)]


def spaced(text: str, key: str) -> list[float]:
    """Return the points of ``first:last:count``, or of ``first:last:count:log``."""
    parts = [part.strip() for part in text.split(":")]
    if len(parts) < 3 or parts[3:] not in ([], ["log"]):
        raise InputError(
            f"{key}: a range is first:last:count, as in 0.1:2:20, or first:last:count:log, "
            f"not {text!r:.60}."
        )
    first, last, count = (float(Coefficient(part, key)()) for part in parts[:3])
    if count != int(count) or not 1 + (first != last) <= count <= MOST_POINTS:
        raise InputError(
            f"{key}: the third part of {text!r:.60} is the number of points, not a step. "
            f"Make it a whole number from 2 to {MOST_POINTS:,}."
        )
    if parts[3:]:
        if np.sign(first) * np.sign(last) <= 0:
            raise InputError(f"{key}: a logarithmic range cannot reach 0. Give ends of one sign.")
        values = np.geomspace(first, last, int(count))
    else:
        values = np.linspace(first, last, int(count))
        values[np.abs(values) < 1e-14 * abs(last - first)] = 0.0
    # Rounding makes the middle of 0.1:0.5:3 the 0.3 that a reader will look up.
    inner = [float(f"{value:.14g}") for value in values[1:-1]]
    return [first, *inner, last][: int(count)]
