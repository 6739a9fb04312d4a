"""Checks on the shape of a statement's tables, with messages that name the full key."""

import dataclasses
import keyword
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NoReturn

import numpy as np

from hjb._errors import InputError, suggest


class FrozenTable(dict[str, Any]):
    """A dictionary that cannot be changed."""

    #: If it names a claims file: what that gave. Copies of the statement do not read it again.
    reading: Any = None

    def _refuse(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise TypeError("A statement cannot be changed. Use with_parameters for a changed copy.")

    __setitem__ = __delitem__ = __ior__ = _refuse
    clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return FrozenTable, (dict(self),), vars(self) or None


class Entry:
    """Base of the small dataclasses that stand for a table of a problem file."""

    def to_dict(self) -> dict[str, Any]:
        """Return the keys that were given."""
        fields = {f.name: getattr(self, f.name) for f in dataclasses.fields(self)}  # type: ignore[arg-type]
        return {name: value for name, value in fields.items() if value is not None}


def freeze(value: Any, depth: int = 0) -> Any:
    """Return a copy in which tables are frozen, lists are tuples and arrays are read-only."""
    if depth > 50:
        raise InputError("The statement is nested more than 50 deep.")
    if isinstance(value, Entry):
        value = value.to_dict()
    if isinstance(value, FrozenTable):
        return value
    if isinstance(value, Mapping):
        return FrozenTable({name: freeze(item, depth + 1) for name, item in value.items()})
    if isinstance(value, list | tuple):
        return tuple(v if type(v) is float else freeze(v, depth + 1) for v in value)
    if isinstance(value, np.ndarray) and value.flags.writeable:
        value = value.copy()
        value.flags.writeable = False
    return value


def table(
    spec: Any, key: str, allowed: Collection[str] | None = None, required: Collection[str] = ()
) -> Mapping[str, Any]:
    """Return `spec` if it is a table with the `required` keys and none but the `allowed`."""
    prefix = f"{key}." if key else ""
    if not isinstance(spec, Mapping):
        keys = f" with the keys {', '.join(allowed)}" if allowed else ""
        raise InputError(f"{key} must be a table{keys}, not {spec!r:.60}.")
    for name in spec:
        if not isinstance(name, str):
            raise InputError(f"{key}: the key {name!r} must be text.")
        if allowed is not None and name not in allowed:
            raise InputError(f"{prefix}{name} is not a known key. {suggest(name, allowed)}")
    for name in required:
        if spec.get(name) is None:
            raise InputError(f"{prefix}{name} is missing. Add it.")
    return spec


def items(spec: Any, key: str, length: int | None = None) -> Sequence[Any]:
    """Return `spec` as a sequence, if it is a list (of `length` entries)."""
    if isinstance(spec, np.ndarray) and spec.ndim:
        spec = spec.tolist()
    if not isinstance(spec, list | tuple) or length not in (None, len(spec)):
        size = f" of {length} entries" if length is not None else ""
        hint = f" In a file, write [[{key}]]." if isinstance(spec, Mapping) and not size else ""
        raise InputError(f"{key} must be a list{size}, not {spec!r:.60}.{hint}")
    return spec


def choice(spec: Any, key: str, options: Collection[str]) -> str:
    """Return `spec` if it is one of `options`."""
    if not isinstance(spec, str) or spec not in options:
        raise InputError(f"{key} cannot be {spec!r:.60}. {suggest(spec, options)}")
    return spec


def identifier(name: Any, key: str) -> str:
    """Return `name` in normal form, if it can be used in an expression."""
    normal = unicodedata.normalize("NFKC", name) if isinstance(name, str) else ""
    if keyword.iskeyword(normal):
        instead = "lam or λ" if normal == "lambda" else f"{normal}_"
        raise InputError(f"{key}: '{name}' cannot be a name. Use {instead}.")
    if not normal.isidentifier():
        raise InputError(f"{key}: a name is made of letters, digits and '_', with no digit first.")
    if normal in ("t", "regime"):
        raise InputError(f"{key}: the name '{normal}' is reserved. Choose another.")
    return normal


def named(spec: Any, key: str) -> dict[str, Any]:
    """Return a table whose keys are names, with those in normal form."""
    result = {identifier(name, f"{key}.{name}"): v for name, v in table(spec, key).items()}
    if len(result) < len(spec):
        raise InputError(f"{key}: two names are different spellings of the same one.")
    return result
