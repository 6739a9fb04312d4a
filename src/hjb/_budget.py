"""Bounds on the work and the time of a solve.

Work is counted, so that an answer does not depend on the machine's speed. Its unit is about a
microsecond of one core: each costly loop calls `spend` with what its sizes are known to cost.
"""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from hjb._errors import SolveError

_GRACE = 0.3  # seconds


class Exhausted(SolveError):
    """The work or the time is used up. A solver catches this, and offers its best result so far."""


@dataclass
class _Budget:
    work: float
    seconds: float
    deadline: float
    spent: float = 0.0


_budget: ContextVar[_Budget | None] = ContextVar("budget", default=None)


@contextmanager
def limited(work: float, seconds: float, elapsed: float = 0.0) -> Iterator[None]:
    """Let the enclosed code `spend` this much. An enclosing limit on time still holds."""
    own, outer = _Budget(work, seconds, time.monotonic() + seconds - elapsed), _budget.get()
    if outer is not None and outer.deadline < own.deadline:
        own.seconds, own.deadline = outer.seconds, outer.deadline
    token = _budget.set(own)
    try:
        yield
    finally:
        _budget.reset(token)
        if outer is not None:
            outer.spent += own.spent


@contextmanager
def charged(work: float) -> Iterator[None]:
    """Give the enclosed code an allowance of its own, and then count all that it has spent."""
    budget = _budget.get() or _Budget(math.inf, math.inf, math.inf)
    before = budget.spent
    with limited(work, math.inf):
        yield
    used, budget.spent = budget.spent - before, before
    spend(used)


@contextmanager
def sparing(share: float) -> Iterator[None]:
    """Keep a `share` of the time that is left from the enclosed code."""
    budget = _budget.get() or _Budget(math.inf, math.inf, math.inf)
    deadline, now = budget.deadline, time.monotonic()
    budget.deadline = now + (1 - share) * (deadline - now)
    try:
        yield
    finally:
        budget.deadline = deadline


@contextmanager
def suspended() -> Iterator[None]:
    """Lift the limits, so that a result can still be read once they are used up."""
    token = _budget.set(None)
    try:
        yield
    finally:
        _budget.reset(token)


def spend(work: float = 0.0, ahead: bool = False) -> None:
    """Count `work`, and raise `Exhausted` if that or the time has run out.

    Work that lies `ahead` in one piece is also refused if it would end well after the time limit.
    """
    budget = _budget.get()
    if budget is not None:
        budget.work -= work
        budget.spent += work
        if time.monotonic() + ahead * max(1e-6 * work - _GRACE, 0) > budget.deadline:
            raise Exhausted(f"the time limit of {budget.seconds:g} s is used up")
        if budget.work < 0:
            raise Exhausted("the work allowed for one solve is used up")


def time_left() -> float:
    """Return the seconds that are left."""
    budget = _budget.get()
    return math.inf if budget is None else budget.deadline - time.monotonic()


def work_left() -> float:
    """Return the work that may still be spent."""
    budget = _budget.get()
    return math.inf if budget is None else budget.work


def work_spent() -> float:
    """Return the work done within the innermost `limited`, that of finished inner ones included."""
    budget = _budget.get()
    return 0.0 if budget is None else budget.spent
