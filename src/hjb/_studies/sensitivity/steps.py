"""The choice of steps for a derivative, where each value costs a solve.

Accurate solves need only two more, one on each side. Others get five points, or seven, with the
step that balances their errors against the truncation. Then the step follows what the differences
show: it shrinks past a kink, grows out of the noise, and the solves are tightened if neither does.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hjb._numerics.differences import Differences, Judged, differences, judged, noise_gain, offsets
from hjb._results import Estimate

#: Takes a point and a tolerance, and returns the numbers there, or None if there are none.
Function = Callable[[float, float], Estimate | None]

_MOST_STENCILS = 12
_KINK_SEEN = 2  # times in a row, after which a kink is taken to lie at the point itself
#: The size of a parameter below this may say nothing of its scale, as for a rate of 1e-9.
_SMALL = 1e-2
_ROUNDED_ZERO = 1e-14  # what arithmetic leaves of a 0, as in 0.1 + 0.2 - 0.3
_LONGEST = 0.3  # share of any other parameter that a stencil may reach
#: A chord checks the slopes if its noise is this factor below the aim at a step that is shorter
#: than theirs by the second. Only solves that are exact to rounding pay for that.
_OUT_OF_NOISE, _WORTH_A_CHORD = 10.0, 1000.0
# These predict a stencil's error and cost from another's. They steer, and enter no stated error.
_PLANNED = 0.8  # of the goal
_SEVEN_FROM_FIVE = 10.0  # times the square of the relative truncation; 1 to 17 in the catalogue
_NOISE_IN_ALL = 1.3  # the noise, with what it typically adds to the truncation
_TIGHTENINGS, _COST_OF_DIGITS = (1.0, 8.0, 64.0, 512.0), 0.4  # grids take tol**-0.4 of work
_EPS = float(np.finfo(float).eps)


class _Plan(NamedTuple):
    step: float
    width: int


class _Option(NamedTuple):
    """A plan, with its cost in solves and its predicted error as a multiple of the goal."""

    plan: _Plan
    tightening: float
    cost: float
    miss: float


class Derivative:
    """The derivative at `x` of a `function` whose numbers there are `centre`.

    `tighten` takes a tolerance and a factor, and returns the lower tolerance that can be had.
    `may_go_on` takes whether there is an answer yet, and tells whether more work is allowed.
    """

    def __init__(
        self,
        function: Function,
        x: float,
        centre: Estimate,
        tol: float,
        aim: float,
        atol: float,
        tighten: Callable[[float, float], float],
        may_go_on: Callable[[bool], bool],
    ) -> None:
        self._function, self._x, self._tighten, self._may_go_on = function, x, tighten, may_go_on
        self._tol, self._aim, self._atol = tol, min(aim, 0.1), atol
        self._is_zero = abs(x) < _ROUNDED_ZERO
        self._scale = 1.0 if self._is_zero else abs(x)
        self._centre, self._size = centre, np.abs(centre.value)
        self._samples: dict[float, Estimate | None] = {0.0: centre}
        self._can_tighten = True
        self._sides: tuple[int, ...] = (0, 1, -1)
        self._tried: set[tuple[_Plan, float]] = set()
        self.stencils: list[Differences] = []

    def find(self) -> Judged | None:
        """Return the slopes, or None if the function has too few values on either side."""
        found = self._refined(self._first_plan())
        if found is not None and (step := self._step_of_missed_feature(found)):
            self.stencils.clear()
            return self._refined(_Plan(step, 2))
        return found

    def _step_of_missed_feature(self, found: Judged) -> float:
        """Return a far shorter step whose chord contradicts the slopes, or else 0.

        A staircase or a ripple that is finer than a stencil can look like a straight line on it.
        """
        step = self._scale * _OUT_OF_NOISE * self._relative_error() / self._aim
        shortest = min(self.stencils, key=lambda stencil: stencil.step)
        offset = (self._x + (shortest.side or 1) * step) - self._x
        if step > shortest.step / _WORTH_A_CHORD or (near := self._sample(offset)) is None:
            return 0.0
        gap = np.abs(near.value - self._centre.value - found.slope * offset)
        noise = near.error + self._centre.error + 4 * _EPS * self._scale * np.abs(found.slope)
        return step * bool((gap > (found.error + self.goals(found)) * step + 2 * noise).any())

    def _refined(self, first: _Plan) -> Judged | None:
        # A solve may also fail because a step is so short, as for a volatility next to 0.
        for factor in (1, 1 / 8, 32 if abs(self._x) < _SMALL else 1 / 64, 1 / 512, 2**-15):
            if self._apply(first._replace(step=first.step * factor)) or not self._may_go_on(False):
                break
        if not self.stencils:
            return None
        found, settled = judged(self.stencils), np.zeros(len(self._size), dtype=bool)
        while (unmet := ~settled & self._is_open(found)).any():
            with np.errstate(all="ignore"):
                k = int(np.where(unmet, found.error / self.goals(found), -1).argmax())
            last = self.stencils[found.source[k] if found.error[k] < np.inf else -1]
            while self._is_open(found)[k] and len(self._tried) < _MOST_STENCILS:
                if not self._may_go_on(bool(np.isfinite(found.error).all())):
                    break
                plan = self._next_plan(last, found, k)
                if plan is None or not self._apply(plan):
                    break
                last, found = self.stencils[-1], judged(self.stencils)
            settled[k] = True
        return found

    def goals(self, found: Judged) -> NDArray:
        """Return the errors that are aimed at. A slope of 0 is measured by the number itself."""
        size = np.where(self._size > 0, self._size, self._size.max()) / self._scale
        size = np.where(np.abs(found.slope) > found.error, np.abs(found.slope), size)
        return self._aim * size + self._atol / self._scale

    def _is_open(self, found: Judged) -> NDArray:
        is_open = (found.error > self.goals(found)) & (found.kinks < _KINK_SEEN)
        return is_open | self._may_be_unseen(found)

    def _may_be_unseen(self, found: Judged) -> NDArray:
        """Return where a slope may look like 0 only because the parameter's scale is far larger."""
        is_blank = all(
            (np.abs(s.slope) <= s.noise).all() and (np.abs(s.right - s.left) <= s.blur).all()
            for s in self.stencils
        ) and not any(s.is_resolved.any() for s in self.stencils)
        return (found.error > 0) & (is_blank and abs(self._x) < _SMALL and len(self._tried) < 4)

    def _relative_error(self) -> float:
        """Return the largest relative error at the point, of the numbers that are plainly not 0."""
        value, error = np.abs(self._centre.value), self._centre.error
        plain = value > 10 * error
        return max(float((error[plain] / value[plain]).max(initial=0.0)), 4 * _EPS)

    def _first_plan(self) -> _Plan:
        aim = self._aim
        noise = min(self._relative_error(), aim / 25)
        if noise <= aim**2 / 30 and not self._is_zero:
            # The chords differ by about the step, which must stand out from noise / step.
            return _Plan(self._scale * max(min(aim / 10, 1e-3), 5 * math.sqrt(noise)), 1)
        step = max(4 * noise / aim, min(noise ** (1 / 3), math.sqrt(aim) / 4))
        return _Plan(
            self._scale * (max(step / 4, 1e-4) if self._is_zero else min(step, _LONGEST / 3)), 2
        )

    def _next_plan(self, last: Differences, found: Judged, k: int) -> _Plan | None:
        """Return the stencil to follow `last`, for the sake of number `k`."""
        if self._may_be_unseen(found)[k]:
            return _Plan(max(1024 * last.step, 1e-7), max(last.width, 2))
        last = self.stencils[found.source[k]] if last.is_blind[k] else last
        slope, error = np.abs(last.slope), last.noise + last.truncation
        goals = np.maximum(np.where(slope > error, self._aim * slope, self.goals(found)), 1e-300)
        if side := self._side_without_jump(found, k):
            self._sides = (side,)
            self._tried.clear()
            return self._first_plan()._replace(width=2)
        if last.width == 1:
            growth = min(last.noise[k] / goals[k], self._room(last.step, 2, True), 1024)
            return _Plan(last.step * _power_of_two(growth, 1), 2)
        is_trusted = found.error[k] <= 4 * (error + last.blur)[k]
        if last.is_resolved[k] and not (last.is_smooth[k] and is_trusted):
            return self._shorter(last, k, goals[k], is_trusted)
        # One stencil for all the numbers that still need one, if there is such a stencil.
        for wanted in (self._is_open(found) & last.is_smooth, np.arange(len(goals)) == k):
            options = list(self._options(last, goals, wanted)) if wanted[k] else []
            if good := [option for option in options if option.miss <= _PLANNED]:
                best = min(good, key=lambda option: (option.cost, option.miss))
                break
        else:
            best = min(options, key=lambda option: option.miss * option.cost**0.25)
            if best.miss * goals[k] > found.error[k] / 1.5:
                return None
        if best.tightening > 1 and not self._tightened(best.tightening):
            return self._next_plan(last, found, k)
        return best.plan

    def _side_without_jump(self, found: Judged, k: int) -> int:
        """Return the side on which the slope stays moderate while the other's grows, or 0."""
        central = [s for s in self.stencils if s.width > 1 and not s.side]
        if len(self._sides) == 1 or len(central) < 2 or found.error[k] < np.inf:
            return 0
        (left, right), (was_left, was_right) = ((s.left[k], s.right[k]) for s in central[:-3:-1])
        for side, own, other, was in ((1, right, left, was_left), (-1, left, right, was_right)):
            if abs(other) > max(20 * abs(own), 2 * abs(was)):
                return side
        return 0

    def _room(self, step: float, width: int, is_seen: bool) -> float:
        """Return the factor by which a step may grow, given whether any slope `is_seen`."""
        is_free = is_seen and abs(self._x) < _SMALL
        return math.inf if is_free else _LONGEST * self._scale / (step * width)

    def _shorter(self, last: Differences, k: int, goal: float, is_trusted: bool) -> _Plan | None:
        """Return a step that may leave out the kink, jump or pole that `last` has met."""
        shrink = 32.0 if not is_trusted and len(self.stencils) > 2 else 8.0
        noise, truncation = last.noise[k], last.truncation[k]
        if noise * shrink > goal and not self._tightened(3 * noise * shrink / goal):
            shrink = min(shrink, _power_of_two(truncation / noise / 4, 1 if is_trusted else 2))
        step = last.step / shrink
        return _Plan(step, last.width) if step > 64 * _EPS * abs(self._x) else None

    def _options(self, last: Differences, goals: NDArray, wanted: NDArray) -> Iterator[_Option]:
        """Yield the stencils that could follow, with the errors that `last` predicts of them."""
        noise, truncation = last.noise[wanted], last.truncation[wanted]
        slope = np.maximum(np.abs(last.slope[wanted]), goals[wanted] / self._aim)
        # What does not stand out from the noise may be noise itself, which does not grow with the
        # step. It is then taken to be at most that of an exponential over a tenth of the scale.
        scale = np.maximum(self._scale, self._size[wanted] / slope * (abs(self._x) < _SMALL))
        usual = slope * (10 * last.step / scale) ** (2 * last.width - 2)
        real = np.where(last.is_resolved[wanted], truncation, np.minimum(truncation / 2, usual))
        is_seen = bool((np.abs(last.slope) > last.noise)[wanted].any())
        tightenings = _TIGHTENINGS if self._can_tighten else (1.0,)
        for width, growth, tightening in itertools.product(
            range(last.width, 4), 2.0 ** np.arange(-6, 6), tightenings
        ):
            plan = _Plan(last.step * float(growth), width)
            is_new = tightening > 1 or (plan, self._tol) not in self._tried
            if not is_new or growth > max(self._room(last.step, width, is_seen), 1):
                continue
            gain = noise_gain(width, last.side) / noise_gain(last.width, last.side)
            missed = real * growth ** (2 * last.width - 2)
            if width > last.width:
                missed = _SEVEN_FROM_FIVE * missed**2 / slope
            error = missed + _NOISE_IN_ALL * noise * gain / (growth * tightening)
            places = [n * plan.step for n in offsets(width, last.side)]
            count = sum(tightening > 1 or place not in self._samples for place in places)
            cost = count * tightening**_COST_OF_DIGITS
            yield _Option(plan, tightening, cost, float((error / goals[wanted]).max()))

    def _tightened(self, factor: float) -> bool:
        """Lower the tolerance, if that makes the numbers at the point more accurate."""
        solved = [sample for sample in self._samples.values() if sample is not None]
        before = np.max([sample.error for sample in solved], axis=0)
        with np.errstate(all="ignore"):
            reached = min(self._tol, float(np.nanmax([0.0, *(before / self._size)])))
        factor = min(max(factor, _TIGHTENINGS[1]), _TIGHTENINGS[-1])
        tol = self._tighten(reached, factor)
        centre = self._function(self._x, tol) if self._can_tighten and tol < reached else None
        if centre is None or not (centre.error < before / 2).any():
            self._can_tighten = False
            return False
        # A solver that fell well short this time has met its limit of work, or of rounding.
        self._can_tighten = bool((centre.error <= 4 * before / factor).all())
        failed = {place: None for place, sample in self._samples.items() if sample is None}
        self._tol, self._centre, self._samples = tol, centre, {**failed, 0.0: centre}
        return True

    def _apply(self, plan: _Plan) -> bool:
        """Add the plan's stencil: a central one, or else one on the side that has values."""
        if (plan, self._tol) in self._tried:
            return False
        self._tried.add((plan, self._tol))
        for side in self._sides:
            places = [k * plan.step for k in offsets(max(plan.width, 2 * abs(side)), side)]
            if all(self._sample(place) is not None for place in sorted(places, key=abs)):
                rows = [row for place in places if (row := self._samples[place]) is not None]
                values, errors = np.array([(row.value, row.error) for row in rows]).swapaxes(0, 1)
                if not self.stencils:  # a number that is 0 is measured by those beside it
                    is_plain = self._size > errors.max(axis=0)
                    self._size = np.where(is_plain, self._size, np.abs(values).max(axis=0))
                self.stencils.append(
                    differences(self._x, plan.step, side, values, errors, self._scale)
                )
                return True
        return False

    def _sample(self, offset: float) -> Estimate | None:
        if offset not in self._samples:
            self._samples[offset] = self._function(self._x + offset, self._tol)
        return self._samples[offset]


def _power_of_two(factor: float, least: float) -> float:
    """Round a factor between steps, so that their stencils share points."""
    return 2.0 ** round(math.log2(max(factor, least)))
