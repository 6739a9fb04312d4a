"""Tail probabilities, partial moments and quantiles of a total, each from a `Window` near it."""

from __future__ import annotations

import math

import numpy as np

from hjb._errors import SolveError

from ..measure import Measure
from ..table import EPS, Array
from .random_sum import ROUNDING, RandomSum
from .tilting import Chernoff
from .window import Reading, Window

LATTICE_SIZES = (2**10, 2**11, 2**12, 2**13, 2**15, 2**17, 2**19, 2**21)
"""The numbers of nodes to try in turn."""

_SHARED = 8  # a window serves amounts down to this factor below its centre, from its start
_MOST_KEPT = 64
_PROBES = 48
# A window may span a tiny part of the first bracket, so probes also close in on both its ends.
_SHARES = np.r_[np.linspace(0, 1, _PROBES), 1 - 3.0 ** -np.arange(4, 16), 1e-2 ** np.arange(1, 9)]
_TIE = 1e-10  # probabilities of atoms that agree so closely are equal
_WIDE = 1e-3  # of a bracket over its top: a quantile that is less certain would be refused
_FARTHEST = 1e290


class Windows:
    """Reads the distribution of `total`. A window is shared while its rounding is far below `aim`.

    Every method takes the number of `nodes`, and returns values and errors.
    """

    def __init__(self, total: RandomSum, aim: float) -> None:
        self.total, self._aim = total, aim
        self._windows: list[Window] = []
        self._brackets: dict[float, tuple[float, float, Window]] = {}
        self._last: Window | None = None
        self._coarse = False

    def could_improve(self) -> bool:
        """Tell whether the lattice limited any reading since this was last asked."""
        coarse, self._coarse = self._coarse, False
        return coarse

    def _new(self, centre: float) -> Window:
        if not 1 / _FARTHEST < centre < _FARTHEST:
            raise SolveError(f"An amount of {centre:.3g} is beyond the range of floating point.")
        self._windows = [*self._windows[1 - _MOST_KEPT :], Window(self.total, centre, self._aim)]
        return self._windows[-1]

    def _read(self, window: Window, x: Array, order: int, upper: bool, nodes: int) -> Reading:
        if self._last is not None and self._last is not window:
            self._last.release()
        self._last = window
        return window.read(x, order, upper, nodes)

    @np.errstate(all="ignore")
    def partial(self, x: Array, order: int, upper: bool, nodes: int) -> tuple[Array, Array]:
        """Return E[(S - x)+**order], or else E[(x - S)+**order]; P(S > x) or P(S <= x) for 0."""
        value, error = np.zeros((2, x.size))
        low, high = self.total.thinned.support
        below, above = (x < low) | (x <= 0), x >= high
        if (whole := ~above & below if upper else above).any():
            value[whole], error[whole] = self._about(x[whole], order)
        if order == 0 and high > 0:
            none, some = self._chances_of_claims()
            value[x == 0], error[x == 0] = (part := some if upper else none), ROUNDING * part
        pending = ~(below | above)
        if upper and self.total.diverges(order):
            return np.where(above, 0.0, math.inf), np.zeros(x.size)
        known = iter(sorted(self._windows, key=lambda window: window.centre))
        while pending.any():
            window = next(known, None) or self._new(float(x[pending].max()))
            k = np.flatnonzero(pending & _serves(window, x))
            if k.size:
                found = self._read(window, x[k], order, upper, nodes)
                good = (found.floor <= 0.01 * self._aim * (found.value - found.error)) | _is_own(
                    window, x[k]
                )
                value[k[good]], error[k[good]] = found.value[good], found.error[good]
                pending[k[good]] = False
                self._coarse |= bool((found.error > 2 * found.floor)[good].any())
        return value, error

    def _chances_of_claims(self) -> tuple[float, float]:
        count = self.total.thinned.count
        return math.exp(count.log_chances(np.zeros(1))[0]), count.some(-math.inf)

    def _about(self, x: Array, order: int) -> tuple[Array, Array]:
        """Return E[|S - x|**order] for amounts that are all on one side of the total."""
        if order == 0:
            return np.ones(x.size), np.zeros(x.size)
        mean, error = self.total.mean()
        gap = np.abs(mean - x)
        if order == 1:
            return gap, error + EPS * gap
        variance, its_error = self.total.variance()
        return variance + gap**2, its_error + 2 * gap * (error + EPS * gap)

    @np.errstate(all="ignore")
    def quantile(self, tail: float, nodes: int) -> tuple[float, float]:
        """Return the least x with P(S > x) <= `tail`, from a bracket that the errors allow."""
        total = self.total.thinned
        level = tail * (1 + (8 * ROUNDING if total.size._continuous else _TIE))
        if total.is_zero or self._chances_of_claims()[1] <= level:
            return 0.0, 0.0
        if tail not in self._brackets:
            high = self._above_quantile(tail)
            if high <= 1 / _FARTHEST:
                return 0.0, 1 / _FARTHEST
            known = (window for window in self._windows if _serves(window, np.array(high)))
            start = np.nextafter(total.support[0], 0)
            self._brackets[tail] = start, high, next(known, None) or self._new(high)
        low, high, window = self._brackets[tail]
        while True:
            low, high, root, slope, stale = self._narrowed(window, level, low, high, nodes)
            if high - low <= 0.1 * self._aim * high:
                break
            if not stale or _is_own(window, np.array(high)):
                # A window at the top of a wide bracket has too few digits for a tie further down.
                if total.size._continuous or high - low < max(_WIDE * high, 2 / _FARTHEST):
                    break
                probe = np.array([root if low < root < high else (low + high) / 2])
                found = self._read(Window(self.total, probe[0], _TIE), probe, 0, True, nodes)
                if found.value[0] - found.error[0] > level:
                    low = float(probe[0])
                    continue
                if not found.value[0] + found.error[0] <= level:
                    break
                high = float(probe[0])
            if high <= 1 / _FARTHEST:
                return 0.0, high
            window = self._new(high)
        self._brackets[tail] = low, high, window
        # The level was raised so that a tie counts as reached, which moves a root on a slope.
        moved = min((level - tail) / slope, 4 * (high - low)) if slope else 4 * (high - low)
        error = max(high - root, root - low) + 2 * EPS * root
        return root, error + moved * total.size._continuous

    def _above_quantile(self, tail: float) -> float:
        """Return an amount that is exceeded with less than this chance."""
        size, count = self.total.thinned.size, self.total.thinned.count
        large = float(size.isf(min(tail / (2 * count.mean()), 0.5)))
        if count.support[1] > 1 and 1 / _FARTHEST < large < _FARTHEST:
            claims, reach = Measure.below(size, large)
            large = max(Chernoff(claims, count, reach).quantile(math.log(tail / 2), True), large)
        return min(large * (1 + 1e-9), self.total.thinned.support[1])

    def _narrowed(
        self, window: Window, tail: float, low: float, high: float, nodes: int
    ) -> tuple[float, float, float, float, bool]:
        """Return a narrower bracket, a guess in it, the density, and whether to move the window."""
        atoms = window.atoms(nodes)
        while True:
            inside = atoms[atoms.searchsorted(low, "right") : atoms.searchsorted(high, "right")]
            inside = inside[:: inside.size // _PROBES + 1]
            even = low + (high - low) * _SHARES
            x = np.unique(np.clip([low, high, *even, *inside, *np.nextafter(inside, 0)], low, high))
            found = self._read(window, x, 0, True, nodes)
            before = high - low
            high = float(x[found.value + found.error <= tail].min(initial=high))
            low = float(x[(found.value - found.error > tail) & (x < high)].max(initial=low))
            # Go on past the aim while an atom may yet be the answer.
            done = high - low <= 0.02 * self._aim * high and not inside.size
            if done or not high - low < 0.9 * before or high <= np.nextafter(low, math.inf):
                break
        k = np.flatnonzero((x >= low) & (x <= high))
        last = k[np.append(found.value[k[:-1]] <= tail, True).argmax()]
        root, first = float(x[last]), max(last - 1, k[0])
        if (fall := found.value[first] - found.value[last]) > 0 and root not in inside:
            root -= (root - x[first]) * min(max((tail - found.value[last]) / fall, 0.0), 1.0)
        self._coarse |= bool((found.error > 2 * found.floor)[k].any())
        far = high - window.start < (window.centre - window.start) / 2
        rounded = found.floor[k].max() >= max(found.error[k].min() / 2, 0.01 * self._aim * tail)
        slope = (found.value[k[0]] - found.value[k[-1]]) / max(high - low, 5e-324)
        return low, high, root, max(float(slope), 0.0), bool(far or rounded)


def _serves(window: Window, x: Array) -> Array:
    near = (x <= window.top) & (x - window.start >= (window.centre - window.start) / _SHARED)
    return near & (x <= 2 * window.centre) | _is_own(window, x)


def _is_own(window: Window, x: Array) -> Array:
    """Tell where a new window would be no better than this one."""
    return np.abs(x - window.centre) <= 1e-3 * max(window.centre - window.start, 0.0)
