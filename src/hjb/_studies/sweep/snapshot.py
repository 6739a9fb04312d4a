"""Fix what a sweep solves, in the caller: functions are traced and files are read, once.

Every point is then solved from the same data, wherever and whenever that happens.
"""

import os
import warnings
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

from hjb._errors import HJBWarning
from hjb._expressions import Formula
from hjb._laws.claims import reading_of
from hjb._statements import keys
from hjb._statements.problem import Problem
from hjb._statements.variation import merged, variables
from hjb._studies.sweep.points import Points


def with_formulas(problem: Problem) -> Problem:
    """Return the problem with a `Formula` in place of each function that has one."""
    if problem.model is not None:  # a model makes its functions anew at each point
        return problem
    formulas: dict[int, Formula | None] = {}
    for coefficient in problem.scope.functions:
        found = coefficient.formula()
        earlier = formulas.setdefault(id(coefficient.spec), found)
        if not (found and earlier and found.names == earlier.names):
            formulas[id(coefficient.spec)] = None
    if not any(formulas.values()):
        return problem

    def swapped(item: Any) -> Any:
        if isinstance(item, Mapping) and not _is_file(item):
            return {name: swapped(entry) for name, entry in item.items()}
        if isinstance(item, tuple):
            return tuple(map(swapped, item))
        return formulas.get(id(item)) or item

    with warnings.catch_warnings(action="ignore", category=HJBWarning):
        return type(problem)(**swapped(problem.to_dict()))


class Held(NamedTuple):
    """Stands for the value at this place of `SweptValues.held`."""

    place: int


class SweptValues:
    """The swept values that are more than a number or a word: laws, tables and functions.

    They go to each worker once, with the job, and a point refers to them.
    """

    def __init__(self, problem: Problem, points: Points) -> None:
        self.held: list[Any] = []
        #: For each name such as ``claim.file``, the digest of the file that each value names.
        self.files: dict[str, dict[str, str]] = {}
        self._places: dict[Hashable, Held] = {}
        self._current = variables(problem)
        self._tables = {name.partition(".")[0] for name in points.names if "." in name}
        #: As `Points.meanings`, with the files read.
        self.meanings = {
            label: self.held[self._hold(id(value), value).place]
            for label, value in points.meanings().items()
        }
        for point in points if self._tables else ():
            self.of(point.values)

    def of(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """Return a point's values as a `Job` takes them."""
        sent = {
            name: value if isinstance(value, float | str) else self._hold(id(value), value)
            for name, value in values.items()
        }
        for name in self._tables:
            own = {path: sent[path] for path in sent if path.partition(".")[0] == name}
            whole = values.get(name, self._current[name])
            if isinstance(whole, Mapping) and (_is_file(whole) or f"{name}.file" in own):
                table = merged(self._current, {path: values[path] for path in own})[name]
                sent = {path: value for path, value in sent.items() if path not in own}
                sent[name] = held = self._hold(tuple(own.items()), table)
                if isinstance(path := own.get(f"{name}.file"), str):
                    digests = self.files.setdefault(f"{name}.file", {})
                    digests[path] = digests.get(path) or reading_of(self.held[held.place]).digest
        return sent

    def _hold(self, key: Hashable, value: Any) -> Held:
        if key not in self._places:
            self._places[key] = Held(len(self.held))
            self.held.append(keys.freeze(value))
            _read_files(self.held[-1])
        return self._places[key]


def _is_file(table: Mapping[str, Any]) -> bool:
    return isinstance(table.get("file"), str | os.PathLike)


def _read_files(item: Any) -> None:
    if isinstance(item, Mapping) and _is_file(item):
        reading_of(item)
    elif isinstance(item, Mapping | tuple):
        for entry in item.values() if isinstance(item, Mapping) else item:
            _read_files(entry)
