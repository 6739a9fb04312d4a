"""Find the rough places of a function of two variables, when only its values are known.

Parallel lines are sampled, and a sample is rough if its fourth difference stands
out from those around it. Where a rough patch ends between two lines, the figure narrows to a tip
that the samples would lose, so ever smaller windows follow it there. A figure that falls between
all the first samples is missed.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hjb._budget import spend
from hjb._caching import cached

_LINES = 500
_BLOCK = 45  # fourth differences that share a median
#: The shares of a line at which it is sampled. They crowd toward its ends, and leave those out.
_ALONG = np.sin(np.pi / 2 * np.linspace(0.003, 0.997, 17 * _BLOCK + 4)) ** 2
_ACROSS = np.linspace(0, 1, _BLOCK + 4)
_STANDS_OUT = 30.0  # times the median, as for `edges`
_NOISE = 1e-9  # relative: the function may itself be a quadrature
_SLACK = 6  # samples by which a patch may move between two lines, and still be the same one
_MOST_TIPS = 24
_ROUNDS = 60


class _Window(NamedTuple):
    """The lines from `first` to `last`, in either order, and the shares at which to sample them."""

    first: float
    last: float
    shares: NDArray


class Scan:
    """The samples of ``function(line, share)``: the position of a line, and a share of its length.

    The lines run from `low` to `high`, evenly within `unit` of `low` and geometrically beyond.
    """

    def __init__(
        self, function: Callable[[NDArray, NDArray], NDArray], low: float, high: float, unit: float
    ) -> None:
        self._function, self._low = function, low
        reach = np.arcsinh((high - low) / unit)
        self._lines = low + unit * np.sinh(reach * (np.arange(_LINES) + 0.63) / _LINES)

    @property
    def rough(self) -> bool:
        """Whether any sample is rough."""
        return bool(self._first.any())

    @property
    def tips(self) -> NDArray:
        """The lines and the shares at the tips of figures."""
        last = [(path[-1].first, path[-1].shares.mean()) for path in self._paths]
        return np.reshape(last, (-1, 2)).T

    def cuts(self, lines: NDArray) -> tuple[NDArray, NDArray]:
        """Return rows and shares, at the roughest samples on the lines at `lines`."""
        busy = np.pad(self._first.any(axis=1), 1, mode="edge")
        after = self._lines.searchsorted(lines)
        windows = [(busy[after] | busy[after + 1], _ALONG)]
        for first, last, shares in (window for path in self._paths for window in path):
            windows.append(((lines - first) * (lines - last) <= 0, shares))
        rows, shares_found = [np.zeros(0, int)], [np.zeros(0)]
        for inside, shares in windows:
            if inside.any():
                distinct, line = np.unique(lines[inside], return_inverse=True)
                rough = self._roughness(distinct, shares)
                beside = np.pad(rough, ((0, 0), (1, 1)))
                peak = (rough > 0) & (rough >= beside[:, :-2]) & (rough >= beside[:, 2:])
                row, column = np.nonzero(peak[line])
                rows.append(np.flatnonzero(inside)[row])
                shares_found.append(shares[column + 2])
        return np.concatenate(rows), np.concatenate(shares_found)

    @np.errstate(all="ignore")
    def _roughness(self, lines: NDArray, shares: NDArray) -> NDArray:
        """Return the fourth differences along some lines, or 0 where they do not stand out."""
        spend(100 + len(lines) * len(shares) / 10)
        values = self._function(lines.repeat(len(shares)), np.tile(shares, len(lines)))
        values = np.nan_to_num(values + np.zeros(len(lines) * len(shares)), posinf=0, neginf=0)
        values = values.reshape(len(lines), -1)
        rough = np.abs(np.diff(values, 4))
        blocks = rough.reshape(len(lines), -1, _BLOCK)
        sizes = np.abs(values[:, 2:-2]).reshape(blocks.shape).max(axis=2)
        usual = np.maximum(_STANDS_OUT * np.median(blocks, axis=2), _NOISE * sizes + 1e-290)
        return np.where(rough > usual.repeat(_BLOCK, axis=1), rough, 0.0)

    @cached
    def _first(self) -> NDArray:
        parts = np.array_split(self._lines, 12)  # a slow function then heeds a time limit
        rough = np.vstack([self._roughness(part, _ALONG) for part in parts])
        # A patch at the end of a line is a singular side, which quadrature finds for itself.
        for side in (rough, rough[:, ::-1]):
            side[np.cumprod(side > 0, axis=1) > 0] = 0
        return rough

    @cached
    def _paths(self) -> list[list[_Window]]:
        """For each tip, the windows that lead to it."""
        flags, tips = self._first > 0, []
        steps = np.diff(flags.astype(int), axis=1, prepend=0, append=0)
        (line, start), (_, stop) = np.nonzero(steps > 0), np.nonzero(steps < 0)
        patches = np.bincount(line, minlength=_LINES)
        before = np.pad(np.cumsum(flags, axis=1), ((0, 0), (1, 0)))
        left, right = np.maximum(start - _SLACK, 0), np.minimum(stop + _SLACK, flags.shape[1])
        for step in (-1, 1):
            beside = np.clip(line + step, 0, _LINES - 1)
            ends = (before[beside, right] == before[beside, left]) & (
                patches[beside] < patches[line]
            )
            for k in np.flatnonzero(ends):
                last = self._lines[np.clip(line[k] + 2 * step, 0, _LINES - 1)]
                lo, hi = _ALONG[left[k]], _ALONG[right[k] + 3]
                window = _Window(self._lines[line[k]], last, lo + (hi - lo) * _ACROSS)
                tips.append((self._first[line[k], start[k] : stop[k]].max(), window))
        tips.sort(key=lambda tip: -tip[0])
        return [self._follow(window) for _, window in tips[:_MOST_TIPS]]

    def _follow(self, window: _Window) -> list[_Window]:
        path = [window]
        while len(path) < _ROUNDS:
            first, last, shares = path[-1]
            lines = np.linspace(first, last, 17)
            flags = self._roughness(lines, shares) > 0
            if not flags.any() or abs(last - first) < 1e-11 * (first - self._low):
                break
            line = np.flatnonzero(flags.any(axis=1))[-1]
            rough = np.flatnonzero(flags[line])
            lo, hi = shares[rough[0]], shares[rough[-1] + 4]
            middle, width = (lo + hi) / 2, shares[-1] - shares[0]
            # Toward a round tip an edge moves as the root of the distance, so the window narrows
            # by 2 as it shortens by 4. It widens if the edge may have left through its side.
            leaves = abs(middle - shares.mean()) > width / 4
            width = 1.5 * width if leaves else max(width / 2, 2 * (hi - lo))
            lo, hi = np.clip([middle - width / 2, middle + width / 2], 1e-9, 1 - 1e-9)
            # If the figure outlasts the window, the next is as long.
            ahead = lines[line] + (last - first) / (1 if line == 16 else 2 if leaves else 4)
            ahead = np.clip(ahead, *self._lines[[0, -1]])
            path.append(_Window(lines[line], ahead, lo + (hi - lo) * _ACROSS))
        return path
