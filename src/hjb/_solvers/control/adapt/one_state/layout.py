"""Design the coarsest grid: nodes on the kinks, fine where the value bends, geometric far away.

Three-point differences make a relative error of about ``h**2 |V''/V|``. The spacing h makes that
the same at every node (equidistribution, as by de Boor), with V from a rough solution.
"""

import contextlib
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

import grids
from grids import second_differences
from hjb._errors import SolveError
from hjb._numerics import TooManyRoots, roots
from hjb._solvers.control.adapt.one_state import survey
from hjb._solvers.control.adapt.one_state.features import Feature
from hjb._solvers.control.adapt.one_state.level import AxisField
from hjb._solvers.control.adapt.one_state.scales import Scale, small_scales
from hjb._solvers.control.adapt.one_state.wells import Wells, find_wells
from hjb._solvers.control.discrete.actions import CONTINUE
from hjb._solvers.control.equation.data import motion_of
from hjb._solvers.control.equation.layers import layer_widths
from hjb._solvers.control.equation.marks import copied_marks, state_marks
from hjb._statements.control import ControlProblem

_END_CHANGE = (
    1e-7  # of the value: the least change across an end's first cell, at its present slope
)
FIRST_REACH, LAST_REACH = 1e3, 1e48
MOST_CELLS = 6000  # of a coarsest grid
_PER_CELL = 0.35  # e-folds of the value
_FEWEST_CELLS = 12  # across the core
_LAYER = 28  # widths, over which a layer fades to 1e-12
_UNDERFLOWS = 745  # e-folds, from 1 to the least number
_LEAST = 5  # cells between knots, so that one-sided polynomials fit
_NEAR = 1e3  # natural lengths from the origin, within which a kink belongs to the core
_ZOOM = 24  # cells across the three that held a shock, which is known no better than that
_ROUNDED = 1e-10  # of a length: what rounding leaves in a threshold
_MOST_KINKS, _MOST_WELLS = 120, 8
#: Shares of the core, at which a well is sampled that is narrower than the even samples.
_CLOSE = np.outer([-1, 1], np.geomspace(1e-11, 1e-2, 64)).ravel()


class Layout:
    """Where the solution is wanted, and how far the grid must go for that.

    Attributes
    ----------
    window : (float, float)
    core : (float, float)
        The window, widened to the finite ends, the kinks and the thresholds.
    inner : (float, float)
        The range of the window, the kinks and the thresholds alone.
    reach : float
        How far out a cut lies, in units of the core's length; or how near a singular end.
    kinks : ndarray
        Of the data.
    """

    def __init__(self, problem: ControlProblem, points: Sequence[float]) -> None:
        self.problem = problem
        self.ends = problem.process.states[0].lo, problem.process.states[0].hi
        self.singular = survey.is_singular(problem, -1), survey.is_singular(problem, 1)
        self.origin = survey.origin(problem, points)
        self.natural = survey.natural_length(problem, self.origin)
        extent = max((abs(point - self.origin) for point in points), default=0.0)
        length = extent or self.natural or 1.0
        centre = {
            problem.process.names[0]: (min(points) + max(points)) / 2 if points else self.origin
        }
        self.kinks = state_marks(problem, 0, centre, max(length, self.natural), _MOST_KINKS).points
        near = np.abs(self.kinks - self.origin)
        #: The kinks that belong to the core. Others only get a node, and keep the cuts beyond them.
        self.near_kinks = self.kinks[(near < _NEAR * max(length, self.natural)) | (not extent)]
        self.length = extent or near.max(initial=0.0) or self.natural or abs(self.origin) or 1.0
        if extent < self.natural:
            self.length = max(self.length, min(self.natural, 1e3 * self.length) / 30)
        self._kink_layers = layer_widths(problem, 0, self.kinks, True, {}, self.length)
        self.given = bool(len(points))
        self.window = (min(points), max(points)) if self.given else self._around(self.length)
        if self.window[0] == self.ends[0] and self.singular[0]:
            self.window = self.window[0] + (self.window[1] - self.window[0]) / 100, self.window[1]
        if self.window[1] == self.ends[1] and self.singular[1]:
            self.window = self.window[0], self.window[1] - (self.window[1] - self.window[0]) / 100
        self._scales: dict[tuple[float, float], list[Scale]] = {}
        self.reach = FIRST_REACH
        self.end_cells = [math.inf, math.inf]
        self.fineness = 1.0
        self.detail = 12.0  # cells across a region of continuing
        self.wells: Wells | None = None
        self._shock_cells: list[tuple[NDArray, NDArray]] = []
        self._grades_shocks = True
        self.set_core([])
        self.seek_wells()
        while self.reach < 10 * near.max(initial=0.0) / self.span and self.reach < LAST_REACH:
            self.reach **= 2

    def _around(self, length: float) -> tuple[float, float]:
        lo, hi = self.ends
        if not math.isfinite(hi - lo):
            lo, hi = max(lo, self.origin - length), min(hi, self.origin + length)
        margin = (hi - lo) / 100
        return lo + margin * self.singular[0], hi - margin * self.singular[1]

    def pick_window(self, x: NDArray, size: NDArray, thresholds: Sequence[float]) -> None:
        """Choose a window that shows the thresholds, and the decay of a value that decays."""
        if self.given:
            return
        # A threshold that only rounding parts from the origin gives no length.
        apart = [p for p in thresholds if abs(p - self.origin) > _ROUNDED * self.length]
        length = 1.5 * max((abs(p - self.origin) for p in (*apart, *self.near_kinks)), default=0.0)
        if (weight := self.problem.process.weight) is not None:
            size = size * weight.evaluate({self.problem.process.names[0]: x})
        distance = np.abs(x - self.origin)
        fading = distance[size > 1e-3 * size.max()].max(initial=0.0)
        # A value that grows toward an infinite end would lead the window ever further out.
        peak = np.ravel(x)[size.argmax()]
        grows = any(
            math.isinf(self.ends[k]) and side * (peak - self.core[k]) > 0
            for k, side in enumerate((-1, 1))
        )
        if not grows and 0 < fading < (10 * length or distance.max() / 3):
            length = max(length, fading if not length else min(fading, 3 * length))
        length = length or self.natural or self.length
        if not 0.6 < length / self.length <= 1.0:
            self.length = float(f"{1.2 * length:.2g}")
        self.window = self._around(self.length)

    def set_core(self, thresholds: Sequence[float], far_probes: Sequence[float] = ()) -> None:
        """Widen the window to everything that shapes the solution."""
        ends = [end for end in self.ends if math.isfinite(end)]
        inner = [*self.window, *self.near_kinks, *thresholds]
        others = [*ends, *far_probes, *(self.wells.span if self.wells else ())]
        lo, hi = min(*inner, *others), max(*inner, *others)
        self.inner = min(inner), max(inner)
        margin = max(hi - lo, self.length) / 8
        short = max(0.0, self.length - (hi - lo))
        self.core = max(lo - margin - short, self.ends[0]), min(hi + margin + short, self.ends[1])

    def seek_wells(self, field: AxisField | None = None, thresholds: Sequence[float] = ()) -> None:
        """Find the wells of the process under the controls of `field`, or else moderate ones."""
        problem, state = self.problem, self.problem.process.states[0]
        reflects = tuple(
            e.kind == "slope" and math.isfinite(x)
            for e, x in zip((state.lower, state.upper), self.ends, strict=True)
        )
        turns = (
            state.name in state.drift.uses or any(reflects) or (field and problem.terms.controls)
        )
        if problem.process.jumps or problem.process.weight or state.volatility.is_zero or not turns:
            return
        steps = self.span * np.sinh(np.linspace(-12, 12, 481)) / 50
        x = np.union1d(np.linspace(*self.core, 201), np.mean(self.core) + steps)
        x = np.union1d(x, np.mean(self.window) + self.span * _CLOSE)
        if state.drift.uses == {state.name}:  # a well lies around a root, however far away
            with contextlib.suppress(TooManyRoots):
                for rest in roots(state.drift.tree, state.name, *self.ends, most=_MOST_WELLS)[1]:
                    x = np.union1d(x, rest + (rest - np.mean(self.core)) * np.linspace(-1, 2, 151))
                    x = np.union1d(x, rest + self.span * _CLOSE)
        x = np.union1d(x, self.kinks)
        x = x[(x >= self.ends[0]) & (x <= self.ends[1])]
        x = x[(x != self.ends[0]) | (state.lower.data is not None)]
        x = x[(x != self.ends[1]) | (state.upper.data is not None)]
        values = survey.arguments(problem, x) | (field.decisions(x) if field else {})
        motion = motion_of(problem.process, values)
        rates = (c.evaluate(values) for c in (problem.terms.discount, problem.terms.running))
        parts = motion.drift[0], motion.diffusion[0], *rates
        b, a, r, f = (
            np.broadcast_to(part, values["regime"].shape).reshape(-1, len(x)) for part in parts
        )
        exits = [
            x
            for e, x in zip((state.lower, state.upper), self.ends, strict=True)
            if e.kind == "value" and math.isfinite(x)
        ]
        exits += [*thresholds, *(self.near_kinks if problem.terms.action_names else ())]
        sure = field is not None or not (problem.terms.controls or problem.terms.action_names)
        waits = (
            field.labels[:, field.nearest_inner(x)] == CONTINUE if field else np.ones_like(b, bool)
        )
        try:
            found = [
                find_wells(x, b[j], a[j], r[j], f[j], reflects, np.array(exits), waits[j])
                for j in range(len(b))
            ]
        except SolveError:
            if sure and len(b) == 1:
                raise
            return
        self.wells = min(
            filter(None, found), key=lambda wells: wells.spacing.min(), default=self.wells
        )
        self.set_core(thresholds)

    @property
    def span(self) -> float:
        """The length of the core."""
        return self.core[1] - self.core[0]

    def copies(self) -> NDArray:
        """Return the points in and around the core to which jumps copy the kinks of the data."""
        span = self.core[0] - self.span, self.core[1] + self.span
        return copied_marks(self.problem, self.near_kinks, span, _MOST_KINKS)[0]

    @property
    def scales(self) -> list[Scale]:
        """The model's own lengths that are small beside the window, or beside the domain."""
        if self.window not in self._scales:
            self._scales[self.window] = small_scales(self.problem, self.window, self.singular)
        return self._scales[self.window]

    def length_at(self, x: float) -> float:
        """Return the length that distances near `x` are compared with."""
        return min([self.span, *(float(scale.around(np.array(x))) for scale in self.scales)])

    @property
    def trusted(self) -> tuple[float, float]:
        """The range in which the grid is designed to resolve the value."""
        lo, hi = (self.inner[k] if self.singular[k] else self.core[k] for k in (0, 1))
        return lo, hi

    @property
    def has_cut(self) -> bool:
        """Whether the grid stops short of an end."""
        return any(self.singular) or math.isinf(self.ends[1] - self.ends[0])

    def outskirts(self, side: int, reach: float) -> tuple[NDArray, NDArray]:
        """Return increasing positions between the core and one end of the grid, and spacings."""
        k = side > 0
        end = self.ends[k]
        if math.isinf(end):
            step = side * self.span
            x, spacing = survey.far_field(self.problem, self.core[k], step, reach)
            if self.wells:
                climb = np.interp(x, self.wells.at, self.wells.spacing, np.inf, np.inf)
                spacing = np.minimum(spacing, climb)
        elif self.singular[k]:
            room = abs(self.inner[k] - end) or self.span
            x, spacing = survey.near_field(self.problem, end, -side * room, reach)
        else:
            x, spacing = np.array([end]), np.array([min(self.end_cells[k], self.span)])
        return x[::side], spacing[::side]

    def _layers(self) -> list[tuple[NDArray, NDArray]]:
        """Return positions and spacings for the layers at the ends that reach into the window.

        Cells too wide for a layer cut its tail off, and all grids would agree on that.
        """
        found = []
        for k, (end, side) in enumerate(zip(self.ends, (-1, 1), strict=True)):
            if math.isfinite(end) and not self.singular[k]:
                width = survey.layer_width(self.problem, end, side)
                if abs(self.window[k] - end) < _LAYER * width < self.span:
                    at = np.sort([end, end - side * _LAYER * width])
                    found.append((at, np.full(2, 2 * width)))
        # Noise rounds a kink of the data off over such a layer too. With stopping, it is a region
        # of waiting that has a threshold inside it, so it counts wherever it lies.
        for kink, width in zip(self.kinks.tolist(), self._kink_layers.tolist(), strict=True):
            away = max(self.window[0] - kink, kink - self.window[1])
            felt = bool(self.problem.terms.stops) or away < _LAYER * width
            if felt and 1e-9 * abs(kink) < width < self.span / _FEWEST_CELLS:
                found.append((kink + np.array([-width, width]), np.full(2, width)))
        return found

    def base(
        self, knots: Sequence[float], wanted: tuple[NDArray, NDArray] | None, most: int
    ) -> NDArray:
        """Return an axis through `knots` with the `wanted` spacing, or about `most` cells."""
        parts = [self.outskirts(side, self.reach) for side in (-1, 1)]
        even = np.linspace(*self.core, 5), np.full(5, self.span / (_FEWEST_CELLS if wanted else 32))
        parts += [even, *self._layers(), *([wanted] if wanted else [])]
        parts += self._shock_cells
        parts += [(self.wells.at, self.wells.spacing)] if self.wells else []
        lo, hi = parts[0][0][0], parts[1][0][-1]
        small = [scale for scale in self.scales if lo <= scale.at <= hi]
        beside = [np.clip(s.at + s.length * np.array([-1, 0, 1]), lo, hi) for s in small]
        at = np.unique(np.concatenate([*(x for x, _ in parts), *beside]))
        spacing = np.min([np.interp(at, x, s, np.inf, np.inf) for x, s in parts], axis=0)
        spacing = np.minimum(spacing, hi - lo) / self.fineness
        points = [lo, *(knot for knot in knots if lo < knot < hi), hi]
        growth = survey.GROWTH / self.fineness
        # Do not build a huge axis only to learn its size.
        counts = np.diff(at) / np.maximum(spacing[1:], spacing[:-1])
        spacing = spacing * max(1.0, counts.sum() / most)
        # The cells of a small scale come on top, since widening them would lose it.
        for scale in small:
            own = scale.length / (_LEAST * self.fineness)
            spacing = np.minimum(spacing, own + growth * (scale.around(at) - scale.length))
        spacing = np.maximum(spacing, 1e-13 * np.abs(at))
        return grids.through(
            points, spacing, at, growth=growth, least=round(_LEAST * self.fineness)
        )

    def wanted_spacing(
        self, field: AxisField, floor: NDArray, features: Sequence[Feature]
    ) -> tuple[NDArray, NDArray]:
        """Return nodes of `field`, and the spacing that resolves values above `floor` at each."""
        x, v = field.x, field.v
        bend = np.abs(second_differences(x, v))
        own, least = np.abs(v[:, 1:-1]), floor[:, None]
        # Below the floor, the size falls only as the value to the power 3/4, so cells widen
        # gradually: a first-order tail close by would still affect the window.
        tail = ((x < self.inner[0]) & math.isinf(self.ends[0])) | (
            (x > self.inner[1]) & math.isinf(self.ends[1])
        )
        size = np.maximum(own, np.where(tail[1:-1], own**0.75 * least**0.25 + 1e-300, least))
        size = np.maximum(size, np.minimum(np.abs(v[:, 2:]), np.abs(v[:, :-2])))
        size = np.maximum(size, 0.3 * np.maximum(np.abs(v[:, 2:]), np.abs(v[:, :-2])))
        density = np.nan_to_num(np.sqrt((bend / size).max(axis=0)), posinf=0.0)
        # A wide upwind cell can make a tail exactly 0. Its spacing is then carried on from the last
        # nodes that are not 0.
        cut_off = (
            (v[:, 1:-1] == 0) & (field.labels[:, 1:-1] == 0) & (floor[:, None] < 1e-200)
        ).any(axis=0)
        known = ~cut_off
        known[field.knots - 1] = False
        known[[0, -1]] &= ~np.array(field.apart)  # the value may jump there
        changes = (field.labels[:, 1:] != field.labels[:, :-1]).any(axis=0)
        known &= ~(changes[1:] | changes[:-1])
        if not known.any():
            known = cut_off & (density > 0)  # all of it was lost in the first cell
        density = np.interp(x, x[1:-1][known], density[known]) if known.any() else 0 * x
        if cut_off.any() and self.scales and len(alive := x[v.any(axis=0)]):
            # Once such a tail has underflowed, there is nothing left to resolve.
            away = np.maximum(alive[0] - x, x - alive[-1])
            density = np.where(away * density > _UNDERFLOWS, 0.0, density)
        outside = np.maximum(np.maximum(self.core[0] - x, x - self.core[1]), 0.0)
        spacing = np.maximum(_PER_CELL / np.maximum(density, 1e-200), 0.12 * outside)
        # A threshold depends on derivatives, all over the region of continuing beside it.
        resolving = spacing.copy()
        for f in features:
            close = np.abs(x - f.position) < 3 * np.maximum(resolving, f.width).clip(
                max=self.span / 8
            )
            spacing[close] = np.minimum(resolving[close], self.span / _FEWEST_CELLS) / 2
        for f in features:
            if f.changes_action and CONTINUE in (f.left, f.right):
                side = 1 if f.right == CONTINUE else -1
                others = [g.position for g in features if g.regime == f.regime and g.changes_action]
                distances = [side * (p - f.position) for p in (*others, self.core[side > 0])]
                length = min((d for d in distances if d > 0), default=self.span)
                beside = (side * (x - f.position) > -max(f.width, length / 2)) & (
                    side * (x - f.position) < length
                )
                spacing[beside] = np.minimum(spacing[beside], max(length, f.width) / self.detail)
        near = outside <= max(10 * self.span, outside.min())  # a new core may hold no old node
        return x[near], np.minimum(spacing, self.span * 10)[near]

    def grade_shocks(self, field: AxisField, tol: float, coarsest: bool) -> bool:
        """Shrink the cells toward each shock whose layer matters. Return whether any changed.

        If a shock leaves its fine cells when the grid is halved, the error of the other cells moves
        it by more than the layer's width. Fine cells are then of no use, and are given up.
        """
        cells = []
        for regime, lo, hi, width, jump in field.shocks if self._grades_shocks else ():
            away = max(self.window[0] - hi, lo - self.window[1])
            size = abs(np.interp(lo, field.x, field.v[regime]))
            if away < _LAYER * width and jump * width > tol * size and width > 1e-9 * self.span:
                cells.append((np.array([lo, hi]), np.full(2, max(width, (hi - lo) / _ZOOM))))
        if cells and self._shock_cells and not coarsest:
            self._shock_cells, self._grades_shocks = [], False
        else:
            self._shock_cells += cells
        return bool(cells)

    def grade_ends(self, field: AxisField, allowed: float, any_end: bool = False) -> bool:
        """Grade toward each end where the motion dies out and the value is a fractional power.

        The first cell shrinks until its own error is `allowed`. Return whether any did. On a fine
        grid `any_end` may be examined, since a singular density or payoff leaves such a power too.
        """
        motion, changed = field.scheme.generator.motion, False
        for k, (end, step) in enumerate(zip(self.ends, (1, -1), strict=True)):
            if math.isinf(end) or self.singular[k]:
                continue
            # The end's own error can be as large as the bend that is sought.
            skip = int(any_end or field.apart[k])
            own = slice(skip, 5 + skip)
            d, v = np.abs(field.x[::step][own] - end), field.v[:, ::step][:, own]
            b, a = (
                np.abs(part[0]).reshape(field.v.shape)[:, ::step][:, [1, 3]] for part in motion[:2]
            )
            speed = a + b * d[1]
            bend = np.abs(second_differences(d, v))[:, [0, 2]]
            lost = bend * d[[1, 3]] ** 2
            bad = (any_end | (speed[:, 0] < 0.7 * speed[:, 1])) & (bend[:, 0] > 1.25 * bend[:, 1])
            bad &= lost[:, 0] > np.maximum(allowed, 1e-13 * np.abs(v[:, 1]))
            least = max(1e-11 * abs(end), 1e-80 * self.span)
            if any_end and bad.any():
                # The bend may be only the scheme's, and then so fine a cell would hold no digits.
                share = np.abs(field.v[:, ::step][bad, 0]) / (np.ptp(v[bad], axis=1) + 1e-300)
                least = max(least, _END_CHANGE * np.ptp(d) * float(share.min()))
            if bad.any() and d[1] > 10 * least:
                first, second = lost[bad][lost[bad, 0].argmax()]
                power = np.clip(np.log(max(second / first, 1.0)) / np.log(d[3] / d[1]), 0.1, 2)
                # Under controls the power is known only roughly, and far too fine a cell is costly.
                sure = not self.problem.terms.controls
                first /= min(2 * power, 1.0) ** (2 * sure)  # a low power bends little for its loss
                shrink = np.clip((0.3 * allowed / first) ** (1 / power), 1e-12 * (not sure), 0.1)
                self.end_cells[k], changed = max(d[1] * shrink, least), True
        return changed
