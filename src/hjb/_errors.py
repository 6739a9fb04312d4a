"""The two errors and the one warning that every part of the package uses."""

import difflib
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any


class InputError(ValueError):
    """The input is wrong. The message names the key and what to change."""


class SolveError(RuntimeError):
    """There is no trustworthy answer. The message says why.

    Attributes
    ----------
    partial : Solution, Estimate or None
        The best result so far, with its error estimates, where there is one.
    """

    def __init__(self, message: str, partial: Any = None) -> None:
        super().__init__(message)
        self.partial = partial


class HJBWarning(UserWarning):
    """The answer stands, but something about it or its input needs attention."""


_collectors: ContextVar[tuple[list[str], ...]] = ContextVar("collectors", default=())
_muted: ContextVar[list[str] | None] = ContextVar("muted", default=None)


def warn(message: str) -> None:
    """Issue an `HJBWarning`, and record it for every enclosing `collect_warnings`."""
    if (dropped := _muted.get()) is not None:
        dropped.append(message)
        return
    for collected in _collectors.get():
        if message not in collected:
            collected.append(message)
    warnings.warn(message, HJBWarning, stacklevel=3)


@contextmanager
def collect_warnings(into: list[str] | None = None) -> Iterator[list[str]]:
    """Record the messages given to `warn`, whatever Python's warning filters do with them."""
    collected = [] if into is None else into
    token = _collectors.set((*_collectors.get(), collected))
    try:
        yield collected
    finally:
        _collectors.reset(token)


@contextmanager
def muted() -> Iterator[list[str]]:
    """Hold back and list the warnings of this thread, for work that the user does not see."""
    dropped: list[str] = []
    token = _muted.set(dropped)
    try:
        yield dropped
    finally:
        _muted.reset(token)


def suggest(word: object, options: Iterable[str]) -> str:
    """Return a sentence that offers the option nearest to `word`, or else lists the options."""
    choices = list(options)
    by_case = {choice.lower(): choice for choice in choices}
    near = difflib.get_close_matches(str(word)[:100].lower(), by_case, n=1)
    if near:
        return f"Did you mean '{by_case[near[0]]}'?"
    if not choices:
        return "None is defined."
    return f"Choose from: {', '.join(choices[:30])}{', ...' if len(choices) > 30 else ''}."
