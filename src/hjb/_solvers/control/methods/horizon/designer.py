"""Choose the grid, its cuts and the time steps, from a few coarse trial runs.

A cut starts several standard deviations from the wanted points. It moves out until a second march,
between cuts further out still, changes the wanted values by a small share of the tolerance.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

import grids
from hjb._errors import InputError, SolveError
from hjb._solvers.control.adapt.goal import Goal
from hjb._solvers.control.adapt.truncation import HORIZON_SAFETY, Check, endless_growth
from hjb._solvers.control.discrete.evaluation import Diverged
from hjb._solvers.control.discrete.stepping import CheckSchedule
from hjb._solvers.control.discrete.timeline import MOST_ORDER, Timeline
from hjb._solvers.control.equation.dates import between_dates, is_linear, landings
from hjb._solvers.control.equation.drives import remote_prize
from hjb._solvers.control.equation.marks import time_marks
from hjb._solvers.control.methods.horizon.boundary import Boundary
from hjb._solvers.control.methods.horizon.field import MarchField
from hjb._solvers.control.methods.horizon.impulse_cells import (
    cycle_cells,
    landing_cells,
    landing_points,
)
from hjb._solvers.control.methods.horizon.layout import Design, Layout
from hjb._solvers.control.methods.horizon.linear import contour_points
from hjb._solvers.control.methods.horizon.spacing import Spacing
from hjb._solvers.control.methods.horizon.spread import Spread
from hjb._solvers.control.methods.horizon.target import Target

_STEPS, _MOST_TRIAL_STEPS = 8, 500  # of a trial run
_MOST_FOLDS = 0.7  # e-folds of growth in a step of a trial run
_STIFF = 4.0  # e-folds of decay in the first step, beyond which a trial run may run off
_MOST_TRAVEL = 4  # times the steps of a trial run, where a drift carries kinks across many cells
_FAN_START = 0.01  # of the horizon: the time left that the steps resolve in a fan; empirical
_CUT_SHARE = 0.05  # of the tolerance, for the cuts
#: Drift squared times the horizon, over the variance. Above it, the eigenvalues of the generator
#: lie too near the imaginary axis for BDF4, which is stable only within 73 degrees of the real one.
_DRIFT_DOMINATES = 300.0
_CONTOUR_DRIFT = 1.0  # drift squared times the time, over the variance, that one contour can cross
_MOST_CONTOURS = 256  # in a horizon: as much work as the time steps that they replace
_WIDER = 1.5  # how much further, in standard deviations, the cuts are moved to test them
_MOST_WIDENINGS, _MOST_CONFIRMATIONS = 9, 3
_LANDINGS = 9  # points across the range into which dates lead
#: A threshold that crosses less than this share of a trial's cell gets cells so many times
#: narrower, and if it still does, once more. They are empirical, and set only the cost.
_AT_REST, _NARROWER, _NARROWINGS = 0.25, 4, 2
_MOST_DEVIATIONS = 38.0  # beyond which a normal tail underflows


def smallest_size(values: NDArray) -> float:
    """Return the size of the smallest of `values` that is not 0."""
    size = np.abs(values)
    return float(size[size > 1e-40 * size.max()].min()) if size.any() else 1e-280


class _TooCoarse(Exception):
    """A trial run failed, or its controls ran off, which a finer grid may cure."""


class Designer:
    """Finds a `Design` for a target."""

    def __init__(self, goal: Goal, target: Target) -> None:
        problem = goal.problem
        self.goal, self.problem, self.settings, self.target = goal, problem, goal.settings, target
        (self.name,), horizon = problem.process.names, problem.terms.horizon
        self.spread = Spread(problem)
        times = np.unique([*target.probes["t"], *target.boundary_times, 0.0])
        sample = {self.name: float(np.mean(target.window))}
        breaks = time_marks(problem, sample)
        count = int(np.clip(4 * (self.spread.time_variation(sample) - len(breaks)), _STEPS, 256))
        self._plan = partial(Timeline.plan, horizon, count, list(breaks))
        self.times, self.timeline = list(times), self._plan(list(times))
        self.soonest = max(horizon - times[times < horizon].max(), 1e-8 * horizon)
        dates = problem.terms.dates
        gaps = (dates[:, None] - times).ravel()  # each date leaves a new kink
        self.soonest = max(gaps[gaps > 0].min(initial=self.soonest), 1e-8 * horizon)
        self.span, self.watched = (
            landings(problem, {self.name: target.window})[self.name],
            target.probes,
        )
        self._cycles: list[tuple[NDArray, NDArray]] = []  # points, and the widths wanted there
        self._prizes: list[float] = []  # remote places to which the controls may lead
        self.spacing, self._narrowings = self._new_spacing(), 0
        self.floor, self.finer, self._schedule = 1e-290, 1, CheckSchedule()
        self.shaped = bool(problem.terms.controls) and not between_dates(problem).terms.action_names
        self.too_near = self.span  # cuts that have been found to matter
        local = not (problem.process.jumps or problem.process.regime_changes)
        self._exact = len(dates) > 0 and local and is_linear(problem)
        self._longest = np.inf  # lowered when a contour has failed

    def _new_spacing(self) -> Spacing:
        """Return a spacing that is fine at the watched points, and where dates lead from them."""
        x = self.watched[self.name]
        lo, hi = landings(self.problem, {self.name: (x.min(), x.max())})[self.name]
        led = np.linspace(lo, hi, _LANDINGS)
        points = np.append(x, led[(led < x.min()) | (led > x.max())])
        spacing = Spacing(self.spread, np.append(points, self._prizes), self.soonest)
        for request in self._cycles:
            spacing.request(*request)
        return spacing

    def design(self) -> Design:
        """Return a design whose cuts have no effect within the tolerance."""
        while True:
            try:
                return self._design()
            except Diverged:
                # Under a negative discount r, an implicit step longer than 1 / |r| is unstable.
                terms = self.problem.terms
                varies = terms.discount.uses or terms.of_role("tangent")
                if self.timeline.count > _MOST_TRIAL_STEPS or not varies:
                    raise
                self._plan = partial(
                    Timeline.plan, self.spread.horizon, 4 * self._plan.args[1], self._plan.args[2]
                )
                self.timeline = self._plan(self.times)
            except _TooCoarse:
                self.spread.used.clear()
                self.finer, self.too_near = 2 * self.finer, self.span

    def confirmed(self, design: Design, space: int) -> Design:
        """Return a design whose cuts have been checked with `space` times as many cells.

        A trial that does not resolve the value has one-sided differences, which carry nothing
        against the drift. So it may feel nothing of a cut that the noise reaches.
        """
        for left in reversed(range(_MOST_CONFIRMATIONS)):
            layout = replace(design.layout, order=2, step_share=Layout.step_share, drifting=False)
            check = Check(layout.trial(space), layout.trial(space, wide=True), HORIZON_SAFETY)
            design = replace(design, finer_check=check)
            size, allowed = self._allowed(check.used)
            noise = 30 * check.used.iteration_error * size
            if not left or (design.truncation(self.watched) <= _CUT_SHARE * allowed + noise).all():
                break
            self.too_near = float(layout.nodes[0]), float(layout.nodes[-1])
            design = self.design()
        return design

    def _allowed(self, trial: MarchField) -> tuple[NDArray, NDArray]:
        """Return the sizes of the watched values, and the errors that are allowed in them."""
        size = np.maximum(np.abs(trial.value(self.watched)), 1e-3 * self._nearby(trial))
        return size, self.settings.atol + self.settings.tol * size + 1e-300

    def _trial(self, layout: Layout, wide: bool = False) -> MarchField:
        """Run a coarse march. Unbounded controls can exploit its roughness, and run off."""
        if not self.shaped or self.finer >= 4:
            return layout.trial(wide=wide)
        try:
            trial = layout.trial(wide=wide)
        except (SolveError, InputError):
            raise _TooCoarse from None
        if self._first_folds(trial) > _STIFF:
            return trial  # it is repeated with shorter steps
        inside = np.abs(trial.x - np.clip(trial.x, *self.span)) <= trial.width(trial.x)
        for choice in trial.choices.values():
            size = np.abs(choice[1:][..., inside])
            if size.max() > 300 * np.quantile(size, 0.7) > 0:
                raise _TooCoarse
        return trial

    def _design(self) -> Design:
        deviations, adaptations, changes = 3.5 - np.log10(self.settings.tol) / 3, 0, []
        finer = self.finer
        impulses = self.problem.terms.impulses
        if self.target.boundary_times or any(not m.times or (m.choose and m.to) for m in impulses):
            self._find_thresholds(deviations)
        while True:
            # Until the controls are known, their whole range makes the state seem to go far.
            unknown = bool(self.problem.terms.controls) and not self.spread.used
            layout = self._layout(deviations / 3 if unknown else deviations)
            zone = layout.zone
            layout = self._with_contours(layout)
            narrow = self._trial(layout)
            self._exact, layout = narrow.exact, replace(layout, exact=narrow.exact)
            if self._shorten_start(narrow):
                continue
            values = narrow.value(self.watched)
            self.floor = 1e-3 * smallest_size(values)
            if (
                adaptations < 4
                and self.finer == finer
                and self._adapt(narrow, zone, 1e3 * self.floor)
            ):
                adaptations += 1
                continue
            if self._span_prizes(zone):
                adaptations = 0
                continue
            whole = layout.last - layout.first == len(layout.nodes) - 1 and not layout.exact
            design = Design(layout, narrow, narrow if whole else self._trial(layout, True), zone)
            size, allowed = self._allowed(narrow)
            change = design.truncation(self.watched)
            unseen = self._beyond(layout, deviations * _WIDER)
            if (
                unseen > _CUT_SHARE * allowed.min()
                and size.min() > 0
                and deviations < _MOST_DEVIATIONS
            ):
                deviations *= _WIDER
                continue
            if (change <= _CUT_SHARE * allowed + 30 * narrow.iteration_error * size).all():
                order = self._order(layout)
                layout = replace(
                    layout, floor=self.floor, order=order, step_share=1e-2, drifting=order == 3
                )
                return replace(design, layout=self._clear_of_jumps(layout), unseen=unseen)
            if layout.exact and not self._contour_holds(design, _CUT_SHARE * allowed / 2):
                self._longest = layout.longest / 4
                continue
            if layout.exact and self._order(layout) < MOST_ORDER:
                self._exact = False  # under a strong drift, central differences ripple from a cut
                continue
            changes.append(change.max())
            fall = (1 if len(changes) == 2 else 10) * changes[-1]
            if len(changes) > 1 and fall > changes[-2] and self.finer < 4:
                # A coarse grid's numerical diffusion may be what carries the state to the cuts.
                self.finer, changes, deviations = 2 * self.finer, [], deviations / _WIDER
                self.too_near = self.span
                continue
            if len(changes) == _MOST_WIDENINGS or (
                len(changes) > 2 and changes[-1] > 1e6 * changes[0]
            ):
                raise self._unbounded(changes)
            deviations *= _WIDER
            self.too_near = float(layout.nodes[0]), float(layout.nodes[-1])

    def _span_prizes(self, zone: tuple[float, float]) -> bool:
        """Widen the span to the prizes beyond a trial's `zone`. Return whether there are any."""
        found = (
            remote_prize(self.problem, 0, {self.name: start}, cut, self.spacing.kinks)
            for start, cut in zip(self.target.window, zone, strict=True)
        )
        if not (prizes := [x for x in found if x is not None and x not in self._prizes]):
            return False
        self.span = min(self.span[0], *prizes), max(self.span[1], *prizes)
        self._prizes += prizes
        self.spread.used.clear()
        self.spacing = self._new_spacing()
        return True

    def _with_contours(self, layout: Layout) -> Layout:
        """Return the layout with contours short enough for its drift, or none if they are many."""
        if not self._exact:
            return layout
        x = layout.nodes[(layout.nodes > layout.zone[0]) & (layout.nodes < layout.zone[1])]
        drift, _, brownian = self.spread.motion(np.append(x, np.mean(self.span)))
        rates = (drift**2 / (brownian + 1e-300)).max(axis=0)
        period = max(p.end - p.start for p in layout.timeline.periods)
        longest = min(period, self._longest, _CONTOUR_DRIFT / (np.quantile(rates, 0.75) + 1e-300))
        self._exact = bool(longest == period or self.spread.horizon <= _MOST_CONTOURS * longest)
        return replace(layout, exact=self._exact, longest=float(longest))

    def _contour_holds(self, design: Design, allowed: NDArray) -> bool:
        """Return whether a better contour leaves the narrow trial as it is.

        It may not under a strong drift, or far in a tail.
        """
        better = design.narrow.with_options(contour=contour_points(self.settings.tol, spare=1))
        change = Check(design.narrow, better, HORIZON_SAFETY).effect(
            lambda f: f.value(self.watched)
        )
        return bool((change <= allowed).all())

    def _beyond(self, layout: Layout, deviations: float) -> float:
        """Return a bound on what features of the data beyond the widest cuts may add."""
        kinks, total = self.spacing.kinks, 0.0
        for side, start, cut in (
            (-1, self.span[0], layout.nodes[0]),
            (1, self.span[1], layout.nodes[-1]),
        ):
            if (side * (kinks - cut) >= 0).any():
                total += self.spread.tail(start, cut, side, deviations)
        return total

    def _clear_of_jumps(self, layout: Layout) -> Layout:
        """Use the wide cut on each side to which a jump can lead under control.

        The best control may aim jumps past a cut, for its wrong data. Coarse runs hardly show that.
        """
        lo, hi = self.span
        if self.problem.terms.controls and self.spread.after_jump(lo, -1, 3) < lo:
            layout = replace(layout, first=0)
        if self.problem.terms.controls and self.spread.after_jump(hi, 1, 3) > hi:
            layout = replace(layout, last=len(layout.nodes) - 1)
        return layout

    def _shorten_start(self, trial: MarchField) -> bool:
        """Shorten the first steps if controls remove over a tenth of the value within one.

        Later steps would overshoot, and could turn a cost into a gain. Return whether it did.
        """
        horizon, x = self.spread.horizon, self.watched[self.name]
        first = horizon - trial.timeline.times[1]
        if not self.problem.terms.controls or first < 1e-8 * horizon:
            return False
        before, after = np.abs(
            trial.v[:2, :, np.searchsorted(trial.x, x).clip(max=len(trial.x) - 1)]
        )
        folds = self._first_folds(trial)
        if folds <= _STIFF and (before - after).sum() <= 0.1 * before.sum():
            return False
        self.times.append(horizon - first / (10 * folds if folds > _STIFF else 4))
        self.timeline = self._plan(self.times)
        return True

    def _first_folds(self, trial: MarchField) -> float:
        """Return the e-folds of a cost that the first step removes, at the horizon's own pace."""
        x, v = trial.x, trial.v[0]
        at = {name: choice[0] for name, choice in trial.choices.items()}
        at |= {self.name: x, "t": self.spread.horizon, "regime": np.arange(len(v))[:, None]}
        rise = self.spread.state.drift.evaluate(at) * np.gradient(v, x, axis=1)
        nodes = np.searchsorted(x, self.watched[self.name]).clip(max=len(x) - 1)
        costs = v[:, nodes] < 0
        pace = rise[:, nodes][costs].sum() / (1e-300 - v[:, nodes][costs].sum())
        return float(pace * (self.spread.horizon - trial.timeline.times[1]))

    def _order(self, layout: Layout) -> int:
        """Return the highest order in time that is stable. High ones need noise to damp waves."""
        x = layout.nodes[(layout.nodes > layout.zone[0]) & (layout.nodes < layout.zone[1])]
        drift, _, brownian = self.spread.motion(np.append(x, np.mean(self.span)))
        waves = (drift**2).mean(axis=0) * self.spread.horizon > _DRIFT_DOMINATES * brownian.mean(
            axis=0
        )
        if waves.mean() < 0.25:
            return 4
        return 2 if len(layout.knots) else 3

    def _nearby(self, trial: MarchField) -> NDArray:
        x = self.watched[self.name]
        beside = [np.clip(x + side * trial.width(x), *trial.x[[0, -1]]) for side in (-1, 1)]
        return np.abs([trial.value({**self.watched, self.name: y}) for y in beside]).max(axis=0)

    def _unbounded(self, changes: list[float]) -> SolveError:
        if changes[-1] >= changes[-2] >= changes[-3] or changes[-1] > 1e6 * changes[0]:
            return endless_growth(f"along {self.name}")
        return SolveError(
            f"The value still changes by {changes[-1]:.1e} when the range of {self.name} is "
            "widened. Loosen solver.tol, or give the domain finite ends."
        )

    def _cuts(self, deviations: float) -> tuple[float, float]:
        (lo, hi), state = self.span, self.spread.state
        cuts = self.spread.cut(lo, -1, deviations), self.spread.cut(hi, 1, deviations)
        terms = self.problem.terms
        if any(move.times and move.to for move in (*terms.impulses, *terms.events)):
            # A date can magnify the spread that the state has by then.
            near = [
                self.spread.cut(x, side, deviations)
                for x, side in zip(self.target.window, (-1, 1), strict=True)
            ]
            led = landings(self.problem, {self.name: (near[0], near[1])})[self.name]
            cuts = (
                self.spread.toward(cuts[0], min(cuts[0], led[0])),
                self.spread.toward(cuts[1], max(cuts[1], led[1])),
            )
        if self.spread.used or np.isfinite(self.spread.largest_control(np.array(self.span))):
            return cuts
        # Nothing is known yet of the size of an unbounded control, but it can suit the state's.
        room = 1.5 * max(abs(lo), abs(hi))
        return (
            min(cuts[0], lo - room) if np.isinf(state.lo) else cuts[0],
            max(cuts[1], hi + room) if np.isinf(state.hi) else cuts[1],
        )

    def _steps_for(self, growth: float) -> int:
        """Return into how many steps each must be split, since an e-fold in one is unstable."""
        folds = growth * self.timeline.lengths.max()
        return int(min(np.ceil(folds / _MOST_FOLDS), _MOST_TRIAL_STEPS / self.timeline.count))

    def _layout(self, deviations: float, cuts: tuple[float, float] | None = None) -> Layout:
        lo, hi = cuts or self._cuts(deviations)
        state, ends = self.spread.state, [lo, hi]
        if cuts is None:
            lo, hi = min(lo, self.too_near[0]), max(hi, self.too_near[1])
            far = self._cuts(deviations * _WIDER)
            ends = [
                min(far[0], self.spread.further(self.span[0], lo, -1)),
                max(far[1], self.spread.further(self.span[1], hi, 1)),
            ]
        nodes, knots = self.spacing.axis(*ends)
        if self.finer > 1:
            nodes, knots = grids.refine(nodes, self.finer, list(knots)), knots * self.finer
        # The wide grid must be wider by whole cells, or the two would agree by construction.
        spare = [
            2 * self.finer * (cuts is None and x != edge)
            for x, edge in ((lo, state.lo), (hi, state.hi))
        ]
        below, above = np.searchsorted(nodes, [lo, self.span[0]], "right").tolist()
        first = max(min(max(below - 1, spare[0]), above - 3), 0)
        below, above = np.searchsorted(nodes, [self.span[1], hi]).tolist()
        last = min(max(min(above, len(nodes) - 1 - spare[1]), below + 2), len(nodes) - 1)
        travel = int(min(self.spacing.travel / 1.5, _MOST_TRAVEL))
        timeline = self.timeline
        if self.spacing.opens_fans:
            # A fan looks alike on every scale of time, so its steps should be nearly geometric.
            timeline, travel = self._plan([*self.times, (1 - _FAN_START) * timeline.horizon]), 2
        split = wide = max(travel, self.finer)
        if cuts is None:
            carried = self.spread.carried_growth(nodes[first : last + 1])
            split = max(split, self._steps_for(max(self.spread.growth(nodes), carried)))
            wide = max(split, self._steps_for(self.spread.carried_growth(nodes)))
        return Layout(
            self.goal,
            nodes,
            knots,
            first,
            last,
            timeline.refined(split),
            self._cuts(deviations / 2) if cuts is None else (lo, hi),
            self.floor,
            self.shaped,
            self._schedule,
            exact=self._exact,
            fans=self.spacing.opens_fans,
            loose_kinks=self.spacing.loose_kinks,
            trial_steps=-(-wide // split),
        )

    def _adapt(self, trial: MarchField, zone: tuple[float, float], floor: float) -> bool:
        """Adapt to a trial run, and return whether it has to be repeated."""
        first, self.spread.used_in = not self.spread.used, self.span
        inside = np.abs(trial.x - np.clip(trial.x, *self.span)) <= trial.width(trial.x)
        inside[[0, -1]] = False
        before = self.spread.length(np.array(self.span), self.spread.horizon)
        for control in self.problem.terms.controls:
            weights = -np.diff(trial.timeline.times)[:, None, None] * (trial.labels[1:] == 0)
            total = (weights * trial.choices[control.name][1:]).sum(axis=0)
            running = inside & weights.any(axis=0)
            mean = total[running] / weights.sum(axis=0)[running]
            lo, hi = np.quantile(mean if len(mean) else trial.choices[control.name][-1], [0, 1])
            self.spread.used[control.name] = float(lo), float(hi)
        ratio = self.spread.length(np.array(self.span), self.spread.horizon) / before
        again = bool(self.problem.terms.controls) and (first or np.abs(np.log(ratio)).max() > 1)
        if again:
            self.spacing = self._new_spacing()
            return True
        coarse = self.spacing.adapt(trial, zone, floor, self.settings.tol)
        return self._resolve_resting(trial, zone, floor) or coarse

    def _resolve_resting(self, trial: MarchField, zone: tuple[float, float], floor: float) -> bool:
        """Ask for finer cells at each threshold of stopping that has come to rest. Say if any has.

        The loss from stopping at a node goes as the square of the cell. It does not average out
        over time there, so no extrapolation removes it.
        """
        if not between_dates(self.problem).terms.stops or self._narrowings >= _NARROWINGS:
            return False
        boundary = Boundary(trial, 1e-12 * floor)
        regimes = range(self.problem.process.regime_count)
        x = np.concatenate([boundary.resting(j, zone, _AT_REST) for j in regimes])
        self._narrowings += bool(len(x))
        if len(x):
            self.spacing.request(x, trial.width(x) / _NARROWER)
        return bool(len(x))

    def _find_thresholds(self, deviations: float) -> None:
        """Widen the span to the thresholds and landings that a march on a very wide grid shows."""
        try:
            trial = self._layout(deviations, self.spread.everywhere(*self.span)).solve()
        except (SolveError, InputError):
            return  # the far range is no part of the question; real faults recur nearer by
        boundary = Boundary(trial, 1e-12 * smallest_size(trial.value(self.watched)))
        lo, hi = self.spread.clear_of(trial.x)
        found: list[tuple[float, float, int]] = []
        times = {
            *self.target.boundary_times,
            *self.timeline.times[1::2],
            *self.problem.terms.dates,
            0.0,
        }
        for t, regime in ((t, j) for t in times for j in range(self.problem.process.regime_count)):
            regions = boundary.at(regime, t)
            found += [
                (x, t, regime) for x in regions.edges[~np.isnan(regions.uncertainty)] if lo < x < hi
            ]
        x, when, regimes = np.array(found).reshape(-1, 3).T
        wanted = np.isin(when, self.target.boundary_times)
        self.spacing.resolve(x[wanted], 0.1, self.soonest)
        extra = {self.name: x[wanted], "t": when[wanted], "regime": regimes[wanted].astype(int)}
        self.watched = {key: np.append(self.watched[key], extra[key]) for key in extra}
        for request in (
            *cycle_cells(trial, self.spread, x[when == 0], regimes[when == 0].astype(int)),
            *landing_cells(trial, self.spread, self.span, (lo, hi)),
        ):
            self._cycles.append(request)
            self.spacing.request(*request)
        x = np.append(x, landing_points(trial, self.spread, np.append(x, self.span)))
        x = x[(x > lo) & (x < hi)]
        reached = np.clip([*(x - trial.width(x)), *(x + trial.width(x))], lo, hi)
        self.span = min([self.span[0], *reached]), max([self.span[1], *reached])
