"""Notice a solution that a problem's function reads by way of another thread.

A thread does not know for whom it works, and its reads may be anyone's. One is put down to a
function if it fell within a call, and the function refers to that solution but did not read it.
"""

from __future__ import annotations

import gc
import sys
import threading
from collections import deque
from collections.abc import Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any

_MOST_OBJECTS = 20_000  # nearest first; a function's own data is among the first hundreds
#: Their globals lead to every thread and module, and say nothing of one function.
_LIBRARIES = sys.stdlib_module_names | {"hjb", "numpy", "scipy", "pandas"}


class Call:
    """While it is entered, collects the solutions that are read."""

    __slots__ = ("_thread", "elsewhere", "here")

    def __enter__(self) -> Call:
        self._thread = threading.get_ident()
        self.here: set[Any] = set()
        self.elsewhere: set[Any] = set()
        _calls.add(self)
        return self

    def __exit__(self, *_: object) -> None:
        _calls.discard(self)


_calls: set[Call] = set()


def note_read(solution: Any, owned: bool) -> None:
    """Tell the running calls of a read, which is `owned` if it is known to serve some problem."""
    for call in _calls.copy():
        if call._thread == threading.get_ident():
            call.here.add(solution)
        elif not owned:
            call.elsewhere.add(solution)


def refers_to(function: Any, solution: Any) -> bool:
    """Tell whether `solution` is among the objects that `function` holds or names."""
    queue, seen = deque([function]), {id(function): function}
    while queue and len(seen) < _MOST_OBJECTS:
        for held in _held(queue.popleft()):
            if held is solution:
                return True
            # Another solution's data is its own, and a module counts only by what is named of it.
            closed = isinstance(held, ModuleType) or hasattr(type(held), "_as_data")
            if id(held) not in seen and not closed and gc.is_tracked(held):
                seen[id(held)] = held
                queue.append(held)
    return False


def _held(thing: Any) -> list[Any]:
    if not isinstance(thing, FunctionType):
        return gc.get_referents(thing)
    held = [thing.__closure__, thing.__defaults__, thing.__kwdefaults__]
    if (thing.__module__ or "").partition(".")[0] in _LIBRARIES:
        return held
    names = set(_names(thing.__code__))
    held += [thing.__globals__.get(name) for name in names]
    modules = [vars(module) for module in held if isinstance(module, ModuleType)]
    return held + [module.get(name) for module in modules for name in names]


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _names(inner)
