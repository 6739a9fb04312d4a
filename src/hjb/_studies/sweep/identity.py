"""A fingerprint of what a sweep computes, so that a resume cannot mix two problems.

Format 1 fixes it for everything that a file can state: the same problem keeps its fingerprint
under any version of hjb, in any folder, and however its file is laid out. Format 2 is for sweeps
that hold more: a traced function counts by its formula, a law by its whole range, and a swept
file by its content. Other code counts by its bytecode and the values that it reaches, also in the
user's own modules and classes. It may read a file too, so some of its rows are solved again.
"""

import functools
import hashlib
import numbers
import os
import sys
import types
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hjb._errors import InputError, SolveError
from hjb._expressions import Formula
from hjb._laws import Law, scipy_laws, to_law
from hjb._results import Solution
from hjb._statements.problem import Problem
from hjb._studies.sweep import cells
from hjb._studies.sweep.job import Job, without_time_limit
from hjb._studies.sweep.reach import all_names, global_names, imported_by, own_modules
from hjb._studies.sweep.snapshot import SweptValues

NEWEST_FORMAT = 2

_LIBRARIES = ("numpy", "scipy", "pandas", "hjb", "builtins", "math")
_DEEPEST = 40
_BODY = np.linspace(0.01, 0.99, 15)
_TAIL = 10.0 ** -np.arange(3, 13)  # beyond these, the moments and the tail's index speak for a law


class Identity:
    """Stamps a sweep's rows, and tells which stored stamps belong to it.

    `given` is the job as the user stated it, and `traced` the one with formulas.

    Attributes
    ----------
    format : int
    is_partial : bool
        Whether the results can change while the stamp does not.
    """

    def __init__(self, given: Job, traced: Job, names: Sequence[str], swept: SweptValues) -> None:
        def parts(job: Job) -> tuple[Any, ...]:
            problem = without_time_limit(job.problem)
            return problem, sorted(names), swept.meanings, job.measure, job.exact, job.window

        first = _Fingerprint(parts(given), 1)
        self.format = 2 if first.is_partial or swept.files else 1
        own = first if self.format == 1 else _Fingerprint(parts(traced), 2)
        self.is_partial = own.is_partial
        self._stamp = own.stamp
        self._older = first.stamp if first.is_lasting else None
        self._files = {
            name: {cells.normal(cells.spell(path)): digest for path, digest in digests.items()}
            for name, digests in sorted(swept.files.items())
        }

    def stamp(self, row: Mapping[str, str]) -> str:
        """Return the format and the fingerprint for the row with these parameters."""
        digests = "".join(files.get(row[name], "") for name, files in self._files.items())
        return self._stamp + hashlib.sha256(digests.encode()).hexdigest()[: 6 * bool(self._files)]

    def began(self, stamp: str | None) -> bool:
        """Tell whether a table with this stamp, or with none yet, may be this sweep's."""
        if stamp is None or (stamp.startswith("hjb1-") and self._older is None):
            return True
        return stamp.startswith((self._stamp, self._older or self._stamp))

    def admits(self, stamp: str, row: Mapping[str, str]) -> bool:
        """Tell whether a stored row may belong to this problem."""
        if stamp.startswith("hjb1-"):
            self._older = self._older or stamp  # if it cannot be computed, all rows must share it
            return stamp == self._older
        if any(row[name] not in files for name, files in self._files.items()):
            return stamp.startswith(self._stamp)  # a file that this sweep leaves out
        return stamp == self.stamp(row)


class _Fingerprint:
    """Twelve hex digits that stand for some values, in one of the formats."""

    def __init__(self, values: Any, format: int) -> None:
        self._format = format
        #: Whether something was met that the digits do not describe in full.
        self.is_partial = False
        #: Whether they are the same in every version: the insides of hjb's objects are not.
        self.is_lasting = True
        #: The attributes that the code met so far may read.
        self._names: set[str] = set()
        while True:  # an attribute may be a function, which names further attributes
            known, digest = len(self._names), hashlib.sha256()
            self._met: dict[int, tuple[int, Any]] = {}
            for word in self._words(values, ()):
                digest.update(word.encode(errors="replace") + b"\0")
            if len(self._names) == known:
                break
        self.stamp = f"hjb{format}-{digest.hexdigest()[:12]}"

    def _words(self, item: Any, within: tuple[int, ...]) -> Iterator[str]:
        if id(item) in within or len(within) > _DEEPEST:
            yield "..."
            return
        inner = functools.partial(self._words, within=(*within, id(item)))
        if item is None or isinstance(item, bool | bytes):
            yield repr(item)
        elif isinstance(item, str):
            yield '"' + "".join(item.split())
        elif isinstance(item, numbers.Real):
            yield float(item).hex()
        elif isinstance(item, Mapping):
            yield "{"
            for key in sorted(item, key=str):
                yield str(key)
                yield from inner(_content(item) if key == "file" else item[key])
            yield "}"
        elif isinstance(item, list | tuple | range | set | frozenset):
            yield "["
            for entry in sorted(item, key=repr) if isinstance(item, set | frozenset) else item:
                yield from inner(entry)
            yield "]"
        else:
            yield from inner(self._description(item))

    def _description(self, item: Any) -> Any:
        """Return simpler values that say what an object is."""
        if isinstance(item, Problem):
            return self._problem(item)
        if isinstance(item, Formula):
            return [_step(step) for step in item.steps()]
        if isinstance(item, os.PathLike):
            return os.fspath(item)
        if self._format > 1 and isinstance(item, types.ModuleType | type | types.FunctionType):
            self.is_partial = True
            return self._reached(item)
        if self._format > 1 and isinstance(item, staticmethod | classmethod | property):
            return item.fget if isinstance(item, property) else item.__func__
        if isinstance(item, types.ModuleType | type):  # these may have any attribute
            self.is_partial = True
            return item.__name__
        if hasattr(item, "__array__"):
            array = np.asarray(item)
            if array.dtype.kind not in "fiub" or array.size < 1000:
                return array.tolist()
            return [array.shape, hashlib.sha256(array.astype("<f8").tobytes()).hexdigest()]
        is_frozen = hasattr(item, "dist") and hasattr(item, "kwds")  # a law of scipy.stats
        if is_frozen and scipy_laws.frozen_arguments(item) is not None:
            return [type(item.dist).__name__, item.args, item.kwds, None, _quantiles(item)]
        self.is_partial = True
        if type(item).__module__.partition(".")[0] == "hjb":
            self.is_lasting = False
        if isinstance(item, Solution):
            settings = item.settings
            asked = settings.tol, settings.atol, settings.method, settings.window, settings.grid
            return ["solution", item.problem, asked, *filter(None, [settings.penalty])]
        if isinstance(item, Law):
            return _whole_law(item) if self._format > 1 else None
        if self._format > 1 and scipy_laws.is_scipy_law(item) and (law := _whole_law(item)):
            return law
        if is_frozen:
            listed = getattr(item.dist, "xk", None)
            return [type(item.dist), item.args, item.kwds, listed, _quantiles(item)]
        return _code(item)

    def _reached(self, item: Any) -> Any:
        """Describe a function, module or class, with what code may read of the user's own."""
        if id(item) in self._met:
            return ["as before", self._met[id(item)][0]]
        self._met[id(item)] = len(self._met), item
        is_module = isinstance(item, types.ModuleType)
        home = item.__name__ if is_module else item.__module__
        is_own = home in ("__main__", None) or home in own_modules() or home not in sys.modules
        if isinstance(item, types.FunctionType):
            if not is_own:
                return _function(item)
            self._names |= all_names(item.__code__)
            return [_function(item), list(imported_by(item).values()), self._read(vars(item))]
        if not is_own:
            return item.__name__
        return [item.__name__, self._read(vars(item)), () if is_module else item.__bases__]

    def _read(self, attributes: Mapping[str, Any]) -> list[Any]:
        """Return the attributes that code names, and the methods that Python calls unnamed."""
        return [
            (name, value)
            for name, value in sorted(attributes.items())
            if (isinstance(value, types.FunctionType) if name[:2] == "__" else name in self._names)
        ]

    def _problem(self, problem: Problem) -> Any:
        table, model = problem.to_dict(), problem.model
        if model is None:
            # A correlation matrix follows the order of the states, which a sorted table loses.
            return [problem.kind, table, list(table.get("states", ()))]
        asked = {key: table.get(key, {}) for key in ("solver", "report")}
        named = ["model", model.name, problem.model_parameters, asked]
        if getattr(model.build, "__module__", "").startswith("problems._"):
            return named
        self.is_partial = True  # a name does not tell the user's own model from its next version
        return [*named, model.build, model.exact] if self._format > 1 else named


def _content(table: Any) -> Any:
    """A claims file counts by what it held when it was read, not by where it is."""
    if digest := getattr(getattr(table, "reading", None), "digest", None):
        return digest
    path = table["file"]
    if isinstance(path, str | os.PathLike) and os.path.isfile(path := os.path.expanduser(path)):
        return hashlib.sha256(Path(path).read_bytes()).hexdigest()
    return path


def _step(step: Any) -> Any:
    if isinstance(step, tuple):
        operation, places = step
        return [operation.name, operation.recipe and operation.recipe[1], places]
    # The last digit of a constant such as exp(0.3) depends on the processor.
    return step if isinstance(step, str) else f"{step:.14g}"


def _whole_law(spec: Any) -> Any:
    """Return a law's atoms, quantiles and moments; None if it is not one that hjb can use."""
    try:
        with warnings.catch_warnings(action="ignore"):
            law = to_law(spec)
            ends = law.quantile(np.append(_TAIL, _BODY)), law.isf(_TAIL), law.support
            sizes = law.tail_index, law.mean(), law.moment(2)
    except (InputError, SolveError):
        return None
    # Six digits, since a tabulated law's later ones depend on the version.
    figures = [f"{value:.6g}" for value in np.hstack([*ends, sizes])]
    return [figures, *(np.round(np.frexp(part), 9) for part in law.atoms)]


def _quantiles(law: Any) -> Any:
    inverse = getattr(law, "icdf", None) or law.ppf
    return [f"{value:.9g}" for value in np.ravel(inverse(_BODY))]


def _code(item: Any) -> Any:
    """Describe a function, or any other object, by what can be seen of it."""
    if isinstance(item, types.FunctionType):
        return _function(item)
    if isinstance(item, types.CodeType):
        return [item.co_code, item.co_consts, item.co_names, item.co_varnames]
    if isinstance(item, types.MethodType):
        return [item.__self__, item.__func__]
    if isinstance(item, functools.partial):
        return [item.func, item.args, item.keywords]
    if isinstance(item, types.BuiltinFunctionType | np.ufunc):
        return item.__name__
    return [type(item), _quantiles(item) if hasattr(item, "icdf") else _attributes(item)]


def _attributes(item: Any) -> dict[str, Any]:
    names = [*getattr(item, "__dict__", ()), *getattr(type(item), "__slots__", ())]
    found = {name: getattr(item, name, None) for name in names}
    own = type(item).__call__ if callable(item) else None
    return found | ({"__call__": own} if isinstance(own, types.FunctionType) else {})


def _function(function: types.FunctionType) -> Any:
    if (function.__module__ or "").partition(".")[0] in _LIBRARIES and not function.__closure__:
        return function.__qualname__
    enclosed = []
    for cell in function.__closure__ or ():
        try:
            enclosed.append(cell.cell_contents)
        except ValueError:
            enclosed.append(None)
    scope = function.__globals__
    used = {name: scope[name] for name in global_names(function.__code__) if name in scope}
    return [function.__code__, function.__defaults__, function.__kwdefaults__, enclosed, used]
