"""Refuse by name a problem whose extreme sizes break floating point.

A number that is lost in rounding beside 1, or beside which 1 is lost, is often harmless, as a cap
that is never reached is. So it is allowed. But with such a number, an overflow that no solver has
foreseen ends the solve, as does a grid whose nodes cannot be told apart.
"""

import re
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from hjb._errors import InputError, SolveError
from hjb._statements.problem import Problem

_EXTREME = 1e15  # about the reciprocal of the rounding of a float
_LONGEST = 1000  # a longer list holds data, and no scale of the model
_MOST_NAMED = 3
_LITERAL = re.compile(r"(?<![\w.])(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?")

_stated: "WeakKeyDictionary[Problem, list[tuple[str, float]]]" = WeakKeyDictionary()


@contextmanager
def refusing_extremes(problem: Problem, given: Mapping[str, Any]) -> Iterator[None]:
    """Turn a failure of arithmetic into a `SolveError`, if an extreme number explains it.

    That number is one of the statement, or of the arguments that are `given` with it.
    """
    if problem not in _stated:
        table = {**problem.to_dict(), "parameters": problem.scope.values, "solver": None}
        _stated[problem] = list(_extremes(table, ""))
    if not (found := [*_stated[problem], *_extremes(given, "")]):
        yield
        return
    try:
        with np.errstate(over="raise", invalid="raise", divide="raise"):
            yield
    except InputError:
        raise
    except (ArithmeticError, ValueError, IndexError) as failure:
        found.sort(key=lambda entry: -abs(np.log(entry[1])))
        named = ", and ".join(f"{key} holds {size:g}" for key, size in found[:_MOST_NAMED])
        raise SolveError(
            f"The solve has left the range or the precision of floating point: {named}. Choose "
            "units in which the sizes are nearer to 1, or write 0 or inf if that is meant."
        ) from failure


def _extremes(spec: Any, key: str) -> Iterator[tuple[str, float]]:
    """Yield the key and the size of each extreme number. Of an array, only the largest counts."""
    if isinstance(spec, Mapping):
        for name, entry in spec.items():
            yield from _extremes(entry, f"{key}.{name}" if key else str(name))
    elif isinstance(spec, list | tuple):
        for entry in spec if len(spec) <= _LONGEST else ():
            yield from _extremes(entry, key)
    elif isinstance(spec, str):
        for literal in _LITERAL.findall(spec):
            yield from _extremes(float(literal), key)
    elif isinstance(spec, np.ndarray) and spec.dtype.kind == "f":
        yield from _extremes(np.abs(spec).max(where=np.isfinite(spec), initial=0.0), key)
    elif isinstance(spec, int | float):
        size = abs(spec)
        if 0 < size < 1 / _EXTREME or _EXTREME < size <= sys.float_info.max:
            yield key, float(size)
