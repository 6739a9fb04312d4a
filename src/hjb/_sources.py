"""The solutions that a problem's Python functions read, and their values moved by their errors.

While such a function runs, each read of a solution passes through `as_data`. For the problem itself
that only records the read. For a perturbed copy it moves the values by their errors, times a wave
in the coordinates: a constant one finds most of the effect, and the others what cancels in that.
"""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeVar
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from hjb._other_threads import Call, note_read, refers_to

_T = TypeVar("_T")
_KEPT, _MOST_KEPT = 16, 4096  # points of one read, and of all, from which its errors are described
_COVERED = (
    0.95  # of those points; the rest lie at jumps and singular ends, which the reads seek out
)
_VAGUE = 0.1  # a relative error from which a value cannot be told from 0
_FAINT = 1e-8  # of the largest value that was read
_OUTLYING = 5.0  # times the profile: a larger error is followed as it is
_GOLDEN = math.pi * (3 - math.sqrt(5))  # the angle that keeps the phases of sources furthest apart


class Wave(NamedTuple):
    """The cosine of `frequency` times the scaled coordinates, plus `phase`."""

    frequency: float
    phase: float


class _Profile(NamedTuple):
    """A smooth bound hypot(share * value, floor) on nearly all errors, and where they were read."""

    share: float
    floor: float
    centres: NDArray
    spreads: NDArray


class _Reads:
    """A sample of the reads of one quantity: columns of a value, its error and coordinates."""

    def __init__(self, number: int) -> None:
        self.number, self._columns = number, list[NDArray]()
        self._count, self._stride = 0, 1

    def add(self, value: NDArray, error: NDArray, points: list[NDArray]) -> None:
        self._count += 1
        if self._count % self._stride or not value.size:
            return
        some = np.linspace(0, value.size - 1, min(value.size, _KEPT)).astype(int)
        self._columns += list(np.array([part.flat[some] for part in (value, error, *points)]).T)
        if len(self._columns) > _MOST_KEPT:
            self._columns, self._stride = self._columns[::2], 2 * self._stride

    def profile(self, coordinates: int, tol: float) -> _Profile:
        columns = np.nan_to_num(self._columns or [np.zeros(2 + coordinates)], posinf=0, neginf=0)
        value, error, points = columns[:, 0], columns[:, 1], columns[:, 2:]
        centres = np.median(points, axis=0)
        spreads = np.median(np.abs(points - centres), axis=0)
        # Beside a zero the error is that of the values around it. In a tail it is relative.
        floor = float(np.median(error)) if value.min() < 0 < value.max() else 0.0
        # Far in a tail it may be absolute again, which says nothing of the other values.
        vague = np.where(np.abs(value) < _FAINT * np.abs(value).max(), min(tol, _VAGUE), _VAGUE)
        shares = (error / np.abs(value))[(error > floor) & (error < vague * np.abs(value))]
        share = float(np.quantile(shares, _COVERED)) if len(shares) else 0.0
        return _Profile(share, floor, centres, np.where(spreads > 0, spreads, 1.0))


class Sources:
    """What the functions of one problem have read.

    Attributes
    ----------
    readers : dict
        For the key of each such function, how many reads it has made.
    tol : float
        The loosest tolerance of those solutions; infinite if one has no estimate of its errors,
        or was read where its errors cannot be followed.
    wave : Wave or None
        Given for a perturbed copy of the problem.
    """

    def __init__(self, wave: Wave | None = None) -> None:
        self.readers: dict[str, int] = {}
        self.tol, self.wave = 0.0, wave
        self._reads: WeakKeyDictionary[Any, dict[Hashable, _Reads]] | None = None
        self._profiles: dict[_Reads, _Profile] = {}
        self._numbers = 0
        self._judged: set[tuple[str, int]] = set()

    def __reduce__(self) -> tuple[Any, ...]:
        return Sources, (self.wave,)

    def perturbed(self, wave: Wave) -> Sources:
        """Return the sources of a copy of the problem, whose reads are moved along `wave`."""
        copy = Sources(wave)
        copy._reads, copy._numbers = self._table(), self._numbers
        return copy

    def run(self, key: str | None, function: Callable[..., _T], /, *args: Any, **given: Any) -> _T:
        """Call the user's function at `key`; or a part of the solver, if that is None."""
        token = _running.set((self, key))
        try:
            if key is None:
                return function(*args, **given)
            with Call() as call:
                result = function(*args, **given)
            if call.elsewhere:
                self._judge(key, function, call.elsewhere - call.here)
            return result
        finally:
            _running.reset(token)

    def _judge(self, key: str, function: Callable[..., Any], read: set[Any]) -> None:
        """Give up the errors if other threads have `read` a solution for this function."""
        for source in read:
            if (key, id(source)) in self._judged:
                continue
            # Moving such reads might move those of a thread that has nothing to do with this one.
            if refers_to(function, source):
                self.readers[key], self.tol = self.readers.get(key, 0) + 1, math.inf
                return
            self._judged.add((key, id(source)))

    def _table(self) -> WeakKeyDictionary[Any, dict[Hashable, _Reads]]:
        if self._reads is None:
            self._reads = WeakKeyDictionary()
        return self._reads

    def _of(self, source: Any, quantity: Hashable) -> _Reads:
        known = self._table().setdefault(source, {})
        if quantity not in known:
            known[quantity], self._numbers = _Reads(self._numbers), self._numbers + 1
        return known[quantity]

    def _moved(
        self, reads: _Reads, tol: float, value: NDArray, error: NDArray, points: list[NDArray]
    ) -> Any:
        assert self.wave is not None
        if reads not in self._profiles:
            self._profiles[reads] = reads.profile(len(points), tol)
        share, floor, centres, spreads = self._profiles[reads]
        scaled = [np.arcsinh((x - c) / s) for x, c, s in zip(points, centres, spreads, strict=True)]
        angle = sum(np.nan_to_num(x, posinf=0.0) * math.sqrt(k + 1) for k, x in enumerate(scaled))
        angle = self.wave.frequency * angle + _GOLDEN * reads.number * (self.wave.frequency > 0)
        # Stated errors are ragged, and a solver would spend long on resolving that.
        size, error = np.hypot(share * value, floor), np.where(error < np.inf, error, abs(value))
        size = np.where(error > _OUTLYING * size, error, size)
        moved = value + np.where(error > 0, size * np.cos(angle + self.wave.phase), 0.0)
        # A probability or a share must stay one.
        return np.where((value >= 0) & (value <= 1), np.clip(moved, 0, 1), moved)


_running: ContextVar[tuple[Sources, str | None] | None] = ContextVar("running", default=None)
_serving: ContextVar[bool] = ContextVar("serving", default=False)
_recording = threading.Lock()


def solving() -> Sources | None:
    """Return the sources of the problem at work, unless the user's own code is running."""
    running = _running.get()
    return running[0] if running and running[1] is None else None


def in_function() -> bool:
    """Tell whether a function of some problem is running, so that what it reads is data."""
    running = _running.get()
    return running is not None and running[1] is not None


@contextmanager
def for_function() -> Iterator[None]:
    """Mark the enclosed read as one that a function of some problem makes."""
    token = _serving.set(True)
    try:
        yield
    finally:
        _serving.reset(token)


def serving() -> bool:
    """Tell whether the read at work is for such a function, which takes on any error."""
    return _serving.get()


def as_user(function: Callable[[], _T]) -> _T:
    """Call `function` as a user's program would, and not as a function of some problem."""
    token = _running.set(None if in_function() else _running.get())
    try:
        return function()
    finally:
        _running.reset(token)


def as_data(
    source: Any,
    tol: float,
    name: str,
    arguments: Mapping[Any, Any],
    value: NDArray,
    error: NDArray,
) -> NDArray:
    """Return the `value` that a read of the quantity `name` is to give to whoever is reading."""
    sources, key = _running.get() or (None, None)
    note_read(source, owned=sources is not None)
    if sources is None or key is None:
        return value
    points = _coordinates(arguments.values(), np.shape(value))
    quantity = name, len(points), *(a for a in arguments.values() if isinstance(a, str))
    with _recording, np.errstate(all="ignore"):
        reads = sources._of(source, quantity)
        if sources.wave is not None:
            return sources._moved(reads, tol, value, error, points)
        sources.readers[key], sources.tol = sources.readers.get(key, 0) + 1, max(sources.tol, tol)
        reads.add(np.asarray(value), np.asarray(error), points)
    return value


def _coordinates(arguments: Iterable[Any], shape: tuple[int, ...]) -> list[NDArray]:
    """Return the numbers among the arguments, and the index on any further axis of the result."""
    arrays = [a for a in map(np.asarray, arguments) if a.dtype.kind in "fiu"]
    common = np.broadcast_shapes(*(a.shape for a in arrays))
    if common != shape[: len(common)]:
        return []
    further = [np.newaxis] * (len(shape) - len(common))
    arrays = [a[(..., *further)] for a in arrays] + list(np.indices(shape)[len(common) :])
    return [np.broadcast_to(a, shape) for a in arrays]
