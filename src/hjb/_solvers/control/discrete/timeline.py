"""The time steps of a march back from the horizon.

The scheme is a backward differentiation formula (BDF; Gear), which damps every stiff mode, so a
kink does not ring. Steps grow linearly away from the horizon: in the square root of the time
left, both a smoothed kink and a free boundary move evenly. The first steps are so short that their
lower order costs nothing. Where a coefficient jumps in time, the march starts afresh.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hjb._numerics.polynomials import lagrange

INSTANT = 1e-12  # a share of the horizon that counts as no time at all
#: A step of no length is solved as one of this share of the horizon, the rounding of a time.
_FLOWING = 1e-16
MOST_ORDER = 4
#: The fewest steps of a period, and of all periods together. Between close breaks the value has
#: little time to change, so there the second limit is the one that holds.
_FEWEST, _STEPS_FOR_BREAKS = 4, 64

#: For each order, on even steps: the weights of the last changes, latest first, in the history,
_PASTS = [np.array(w) for w in ([], [], [1 / 3], [7 / 11, -2 / 11], [0.92, -0.52, 0.12])]
#: and in a guess at the next change.
_GUESSES = [np.array(w, dtype=float) for w in ([], [1], [2, -1], [3, -3, 1], [4, -6, 4, -1])]


class Step(NamedTuple):
    """One implicit step: ``-V_t = mass (V - history)``, with coefficients at `t`.

    The history is the latest value plus its last changes, latest first, times `past`. With the
    weights `ahead` instead, that is a guess at V. A `length` of 0 stands for an instant.
    """

    t: float
    length: float
    mass: float
    past: NDArray = _GUESSES[0]
    ahead: NDArray = _GUESSES[0]


@dataclass(frozen=True)
class Period:
    """A stretch of time without breaks, marched from `end` back to `start` in `count` steps.

    A smaller `focus` crowds them further towards `end`. If `start` is `dated`, the data there
    count by themselves, in a step of no length.
    """

    start: float
    end: float
    count: int
    focus: float
    dated: bool

    def elapsed(self) -> NDArray:
        """Return the time marched after each number of steps from 0 to `count`."""
        angle = np.arcsinh(1 / self.focus) * np.linspace(0, 1, self.count + 1)
        return (self.end - self.start) * (np.sinh(angle) / np.sinh(angle[-1])) ** 2


@dataclass(frozen=True)
class Timeline:
    """The periods of a march, latest first. It is `closed` if the horizon is a date too."""

    periods: tuple[Period, ...]
    closed: bool = False

    @classmethod
    def plan(
        cls, horizon: float, count: int, breaks: Sequence[float] = (), wanted: Sequence[float] = ()
    ) -> "Timeline":
        """Share out about `count` steps, so as to resolve the times `wanted` as well as 0."""
        edges = [horizon, *sorted({b for b in breaks if 0 < b < horizon}, reverse=True), 0.0]
        periods, fewest = [], int(np.clip(_STEPS_FOR_BREAKS // (len(edges) - 1), 1, _FEWEST))
        for end, start in pairwise(edges):
            left = [(end - t) / (end - start) for t in wanted if start <= t < end]
            focus = max(1.5 * min(left, default=1.0) ** 0.5, 1e-4)
            share = ((end - start) / horizon) ** 0.5 * max(1.0, np.arcsinh(1 / focus) / 0.9)
            steps = max(_FEWEST if left or not start else fewest, round(count * share))
            periods.append(Period(start, end, steps, focus, start in breaks))
        return cls(tuple(periods), horizon in breaks)

    @property
    def horizon(self) -> float:
        """The time at which the march starts."""
        return self.periods[0].end

    @cached_property
    def count(self) -> int:
        """The number of steps that `steps` yields."""
        return sum(period.count + 1 + period.dated for period in self.periods) + self.closed

    @cached_property
    def times(self) -> NDArray:
        """The time of each step."""
        instant = INSTANT * self.horizon
        parts: list[ArrayLike] = [[self.horizon] * self.closed]
        for period in self.periods:
            last = [period.start + instant, period.start] if period.dated else [0.0]
            parts += [[period.end - instant], period.end - period.elapsed()[1:-1], last]
        return np.concatenate(parts)

    @cached_property
    def lengths(self) -> NDArray:
        """The length of each step, which is 0 at an opening and on a date."""
        parts: list[ArrayLike] = [[0.0] * self.closed]
        for period in self.periods:
            parts += [[0.0], np.diff(period.elapsed()), [0.0] * period.dated]
        return np.concatenate(parts)

    @cached_property
    def openings(self) -> NDArray:
        """The index of each period's first step, which has no length."""
        return np.cumsum([self.closed, *(period.count + 2 for period in self.periods[:-1])])

    def refined(self, factor: int = 2) -> "Timeline":
        """Return the timeline with each step split into `factor`."""
        periods = tuple(replace(period, count=period.count * factor) for period in self.periods)
        return Timeline(periods, self.closed)

    def in_one_step(self) -> "Timeline":
        """Return the timeline that crosses each period in one step."""
        return Timeline(tuple(replace(period, count=1) for period in self.periods), self.closed)

    def steps(self, order: int | None = None, careful: int = 0) -> Iterator[Step]:
        """Yield the steps, latest first: of this `order` in their number, or else BDF2 in time.

        Acting at once can make the value jump, so each period opens with a step of no length, and
        there is another at each break itself. No formula looks back across the first `careful`
        steps of a period, which are therefore of first order.
        """
        instant = _FLOWING * self.horizon
        if self.closed:
            yield Step(self.horizon, 0.0, 1 / instant)
        for period, first in zip(self.periods, self.openings, strict=True):
            lengths = np.diff(period.elapsed())
            opening, *times = self.times[first : first + period.count + 1].tolist()
            yield Step(opening, 0.0, 1 / instant)
            for k, (t, length) in enumerate(zip(times, lengths.tolist(), strict=True)):
                reach = min(order or 2, max(k + 1 - careful, 1))
                ahead = _GUESSES[min(order or 1, max(k - careful, 0))]
                past = _PASTS[reach]
                if reach == 2 and (order or 2) == 2:
                    ratio = length / lengths[k - 1]
                    past = np.array([ratio**2 / (1 + 2 * ratio)])
                if len(ahead) == 1:
                    ahead = ahead * length / lengths[k - 1]
                # This mass makes the step exact for a value that is linear in time.
                mass = 1 / (length - float(past @ lengths[k - len(past) : k][::-1]))
                yield Step(t, length, mass, past, ahead)
            if period.dated:
                yield Step(period.start, 0.0, 1 / instant)

    @cached_property
    def ages(self) -> NDArray:
        """The time marched since the last break, at each step. It is 0 at a break itself."""
        parts: list[ArrayLike] = [[0.0] * self.closed]
        for period in self.periods:
            parts += [period.elapsed(), [0.0] * period.dated]
        return np.concatenate(parts)

    @cached_property
    def _columns(self) -> NDArray:
        return np.array([(p.start, p.end, p.count, p.focus) for p in self.periods]).T

    def stencil(self, t: NDArray, points: int) -> tuple[NDArray, NDArray]:
        """Return, for each time, the indices of `points` steps and weights that interpolate."""
        if t.size > 1 and t.min() == t.max():
            index, weights = self.stencil(t[:1], points)
            return index.repeat(t.size, axis=0), weights.repeat(t.size, axis=0)
        own = np.minimum(np.searchsorted(-self._columns[0], -t, "right"), len(self.periods) - 1)
        (start, end, count, focus), first = self._columns[:, own], self.openings[own]
        root = np.sqrt(np.clip((end - t) / (end - start), 0, 1))
        position = count * np.arcsinh(root / focus) / np.arcsinh(1 / focus)
        widths = np.minimum(points, count + 1).astype(int)
        left = np.clip(np.floor(position - widths / 2 + 1), 0, count + 1 - widths).astype(int)
        index = (first + left)[:, None] + np.minimum(np.arange(points), widths[:, None] - 1)
        weights = np.zeros((t.size, points))
        for width in np.flatnonzero(np.bincount(widths)).tolist():
            here = widths == width
            weights[here, :width] = lagrange(np.arange(float(width)), (position - left)[here])
        on_break = (t == end) & (first > 0)
        index[on_break] = first[on_break, None] - 1
        if self.periods[-1].dated:
            index[t == 0], on_break = self.count - 1, on_break | (t == 0)
        weights[on_break] = np.eye(points)[0]
        return index, weights
