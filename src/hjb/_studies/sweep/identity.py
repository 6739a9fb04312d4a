"""A fingerprint of what a sweep computes, so that a resume cannot mix two problems.

Format 1 fixes it for everything that a file can state: the same problem keeps its fingerprint
under any version of hjb, in any folder, and however its file is laid out. A Python function
counts by its bytecode and by the values that it refers to.
"""

import functools
import hashlib
import numbers
import os
import types
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from hjb._results import Solution
from hjb._statements.problem import Problem

_LIBRARIES = ("numpy", "scipy", "pandas", "hjb", "builtins", "math")
_DEEPEST = 40


def fingerprint(*parts: Any) -> str:
    """Return twelve hex digits that stand for these values."""
    digest = hashlib.sha256()
    for word in _words(parts, ()):
        digest.update(word.encode(errors="replace") + b"\0")
    return digest.hexdigest()[:12]


def _words(item: Any, within: tuple[int, ...]) -> Iterator[str]:
    if id(item) in within or len(within) > _DEEPEST:
        yield "..."
        return
    inner = functools.partial(_words, within=(*within, id(item)))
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
            yield from inner(_content(item[key]) if key == "file" else item[key])
        yield "}"
    elif isinstance(item, list | tuple | range | set | frozenset):
        yield "["
        for entry in sorted(item, key=repr) if isinstance(item, set | frozenset) else item:
            yield from inner(entry)
        yield "]"
    else:
        yield from inner(_description(item))


def _content(path: Any) -> Any:
    """A claims file counts by what it holds, not by where it is."""
    if isinstance(path, str | os.PathLike) and os.path.isfile(path := os.path.expanduser(path)):
        return hashlib.sha256(Path(path).read_bytes()).hexdigest()
    return path


def _description(item: Any) -> Any:
    """Return simpler values that say what an object is."""
    if isinstance(item, Problem):
        table = item.to_dict()
        if item.model is not None:
            asked = {key: table.get(key, {}) for key in ("solver", "report")}
            return ["model", item.model.name, item.model_parameters, asked]
        # A correlation matrix follows the order of the states, which a sorted table loses.
        return [item.kind, table, list(table.get("states", ()))]
    if isinstance(item, Solution):
        return ["solution", item.problem, item.settings]
    if isinstance(item, types.FunctionType):
        return _function(item)
    if isinstance(item, types.CodeType):
        return [item.co_code, item.co_consts, item.co_names, item.co_varnames]
    if isinstance(item, types.MethodType):
        return [item.__self__, item.__func__]
    if isinstance(item, functools.partial):
        return [item.func, item.args, item.keywords]
    if isinstance(item, types.ModuleType | type | types.BuiltinFunctionType | np.ufunc):
        return item.__name__
    if isinstance(item, os.PathLike):
        return os.fspath(item)
    if hasattr(item, "__array__"):
        array = np.asarray(item)
        if array.dtype.kind not in "fiub" or array.size < 1000:
            return array.tolist()
        return [array.shape, hashlib.sha256(array.astype("<f8").tobytes()).hexdigest()]
    if hasattr(item, "dist") and hasattr(item, "kwds"):  # A frozen law of scipy.stats.
        return [type(item.dist), item.args, item.kwds, getattr(item.dist, "xk", None), _law(item)]
    if hasattr(item, "icdf"):
        return [type(item), _law(item)]
    return [type(item), _attributes(item)]


def _law(law: Any) -> Any:
    """Some quantiles tell apart laws whose parameters are out of sight, as a histogram's are."""
    inverse = getattr(law, "icdf", None) or law.ppf
    return [f"{value:.9g}" for value in np.ravel(inverse(np.linspace(0.01, 0.99, 15)))]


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
    used = {name: scope[name] for name in _global_names(function.__code__) if name in scope}
    return [function.__code__, function.__defaults__, function.__kwdefaults__, enclosed, used]


def _global_names(code: types.CodeType) -> Iterator[str]:
    import dis

    yield from (step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL")
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _global_names(constant)
