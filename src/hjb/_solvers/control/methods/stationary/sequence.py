"""Solve on a sequence of halving grids, with a node on every feature, until the errors are met.

The coarsest grid is redesigned from the solution so far whenever a feature appears or vanishes, the
value is not resolved, or a cut is too near. On each finer grid, a feature's node moves to its
latest estimate, so that no grid has a kink between its nodes.
"""

import numpy as np
from numpy.typing import NDArray

import grids
from grids import widths_at
from hjb._errors import SolveError
from hjb._numerics.extrapolation import observed_order
from hjb._results import Level, progress
from hjb._solvers.control.adapt.one_state import tails
from hjb._solvers.control.adapt.one_state.accuracy import Accuracy
from hjb._solvers.control.adapt.one_state.between_nodes import hidden_regions
from hjb._solvers.control.adapt.one_state.control_switches import control_features, steady_states
from hjb._solvers.control.adapt.one_state.features import Feature
from hjb._solvers.control.adapt.one_state.irregular import barrier_loss, turning_effect
from hjb._solvers.control.adapt.one_state.layout import MOST_CELLS, Layout
from hjb._solvers.control.adapt.one_state.level import (
    FIRST_CREEP,
    FIRST_TOL,
    LEAST_FLOOR,
    AxisField,
    Effort,
    solve_on,
)
from hjb._solvers.control.adapt.truncation import STATIONARY_SAFETY, Check
from hjb._solvers.control.discrete.actions import CONTINUE
from hjb._solvers.control.discrete.penalty import Penalty
from hjb._solvers.control.discrete.runaway import refuse_runaway
from hjb._solvers.control.methods.stationary.cuts import find_reach
from hjb._solvers.control.methods.stationary.track import Track

MOST_UNKNOWNS = 1_200_000
MOST_DENSE_UNKNOWNS = 25_000  # with jumps of many sizes
MOST_ENTRIES = 160_000_000  # of the band of their matrix
_CLEAR_OF_CUTS = 10.0  # lengths of the core: a hundredth of the way to the nearest cut
_MOST_DESIGNS = 40
_MOST_THRESHOLDS = 60
#: New sequences that may follow the same thresholds. If these still move by many cells after that,
#: the errors of other, coarser cells move them, and finer cells beside them would not help.
_MOST_RESTARTS = 4
_APART = 1e-10  # relative: knots that are closer would leave cells of nothing but rounding
#: New sequences for regions between the nodes. Each shrinks the cells there fivefold.
_MOST_PEAK_SEARCHES = 8
#: Of the core: a threshold that moves less than this with the cut is not caused by the cut.
_STAYS_PUT = 1e-4


class GridSequence:
    """The grids, coarsest first, and the features that were followed from each to the next.

    Attributes
    ----------
    fields, levels, tracks : list
    cut : Check or None
        Of the cuts, once there are two grids.
    effort : Effort
        How the latest grid was solved.
    """

    effort: Effort

    def __init__(self, layout: Layout, accuracy: Accuracy, penalty: Penalty | None) -> None:
        self.layout, self.accuracy, self._penalty = layout, accuracy, penalty
        self.fields: list[AxisField] = []
        self.tracks: list[Track] = []
        self.levels: list[Level] = []
        self.cut: Check[AxisField] | None = None
        problem = layout.problem
        count = problem.process.regime_count
        self._dense = any(
            jump.to and len(jump.size.atoms[0]) != 1 for jump in problem.process.jumps
        )
        self.most = (MOST_DENSE_UNKNOWNS if self._dense else MOST_UNKNOWNS) // count
        self._most_cells = 400 // count if self._dense else MOST_CELLS
        self.floor = np.full(count, LEAST_FLOOR)
        self._designs = self._control_designs = self._restarts = self._new_regions = (
            self._peak_searches
        ) = 0
        self._peaks: list[float] = []
        self._features: list[Feature] = []
        self._far_probes: list[float] = []
        self._followed = False
        self._head_start = 1
        # Errors made near an end that is hard to reach mostly stay there.
        self._end_error = 0.05 * np.sqrt(self.accuracy.tol)
        self._prior: AxisField | None = None
        self._base: NDArray = np.empty(0)
        self._knots: NDArray = np.empty(0, int)

    def _solve(self, x: NDArray, knots: NDArray, prior: AxisField | None) -> AxisField:
        level, tol = len(self.fields), self.accuracy.tol
        quadrature = min(3 + round(-np.log10(tol) / 2) + level, 14)
        # The coarsest grid may be redesigned many times, and counts for little in the end.
        least = FIRST_TOL if prior is None else 1e-14 if level else min(tol, 1e-4)
        self.effort = Effort(
            self._penalty,
            max(min(1e-3 * tol, 1e-7), least),
            self.floor / 100,
            self.floor * tol * 1e-3,
            quadrature,
            self.layout.trusted,
            # With a dense matrix, few grids are affordable, so each node keeps its kind of
            # difference on all of them. Otherwise refinement goes on until every node is central.
            min(1.0, 2.0 ** (2 - level) / self._head_start) if self._dense else 1.0,
            # The first grid's search, and that of a jump's control, take few rounds. Beside a step
            # in the Hamiltonian they converge only linearly, so small steps may end the iteration.
            (FIRST_CREEP, 0.1 * tol, 3e-3 * tol)[min(level, 2)]
            if self._dense or not prior
            else 0.0,
            level >= 2,
        )
        return solve_on(self.layout.problem, x, knots, prior, self.effort)

    def _design(self, features: list[Feature], wanted: tuple[NDArray, NDArray] | None) -> None:
        """Start a new sequence, with knots on the kinks of the data and on `features`."""
        layout = self.layout
        points = [float(kink) for kink in (*layout.kinks, *layout.copies())]
        for f in sorted(features, key=lambda f: not f.changes_action):
            room = (0.02 if f.changes_action else 0.7) * f.width + f.uncertainty / 2
            if all(abs(f.position - point) > room for point in (*points, *layout.ends)):
                points.append(f.position)
        for x in self._peaks:
            least = _APART * (layout.length_at(x) + abs(x))
            if all(abs(x - y) > least for y in (*points, *layout.ends)):
                points.append(x)
        self._base = layout.base(sorted(points), wanted, self._most_cells)
        self._knots = np.flatnonzero(np.isin(self._base[1:-1], points)) + 1
        self._features = features
        self.fields, self.tracks, self.levels, self.cut = [], [], [], None
        self._designs += 1

    def _axis(self) -> tuple[NDArray, NDArray]:
        factor = 2 ** len(self.fields)
        x = grids.refine(self._base, factor, self._knots.tolist())
        marks = np.array([0, *self._knots, len(self._base) - 1])
        own, shifts = self._base[marks], np.zeros(len(marks))
        for track in reversed(self.tracks):
            if track.knot is not None:
                k = track.knot + 1
                room = 0.3 * min(own[k] - own[k - 1], own[k + 1] - own[k])
                shifts[k] = np.clip(track.forecast() - own[k], -room, room)
        if shifts.any():
            # Each stretch is measured from both its ends, since cells there may be minute.
            piece = np.clip(np.searchsorted(own, x), 1, len(own) - 1)
            lo, hi = own[piece - 1], own[piece]
            x = x + ((hi - x) * shifts[piece - 1] + (x - lo) * shifts[piece]) / (hi - lo)
        return x, self._knots * factor

    def can_refine(self) -> bool:
        """Return whether another grid fits within the limit on unknowns."""
        nodes = (len(self._base) - 1) * 2 ** len(self.fields)
        band = self.fields[-1].bandwidth * 2 if self.fields and self._dense else 0
        return nodes < self.most and nodes * len(self.floor) * band <= MOST_ENTRIES

    def _next(self) -> AxisField:
        x, knots = self._axis()
        progress.report(f"grid of {len(x)} nodes")
        return self._solve(x, knots, self._prior)

    def refine(self) -> None:
        """Add a finer grid, or else start again from a better coarsest one."""
        if self._prior is None:
            self._design([], None)
        prior, field = self._prior, self._next()
        self._prior = field
        if prior is not None:  # the first solve is only rough
            near = np.abs(field.x - np.mean(self.layout.core)) < _CLEAR_OF_CUTS * self.layout.span
            refuse_runaway(field.scheme.generator, (near & (field.labels == CONTINUE)).ravel())
        features = self._credible_features(field)
        thresholds = [f.position for f in features if f.changes_action]
        early = len(self.fields) <= 1 and self._designs < _MOST_DESIGNS
        if not self.fields and early:
            self.layout.pick_window(field.x, np.abs(field.v).max(axis=0), thresholds)
        if early:
            self.floor = self.accuracy.floor(field, self.layout, [*thresholds, *self._far_probes])
        self._followed = prior is not None and self._follow(field, features)
        if self._followed and self._misplaced(field):
            field.release()
            return
        stale = not self._followed
        stale |= early and self._unresolved(field)
        if len(self.fields) == (4 if self._head_start < 4 else 3) and self._slow(field):
            self._end_error = 0.05 * self.accuracy.tol
            stale |= self.layout.grade_ends(field, self._end_error * self.floor.min(), True)
        if not stale and not self.fields and early and len(self._far_probes) < 4:
            far_probes = tails.far_probes(
                field, self.layout, self.accuracy.floor(field, self.layout, [])
            )
            far_probes += tails.distant_rests(field, self.layout)
            self._far_probes += far_probes
            stale = bool(far_probes)
        if (
            not stale
            and self.layout.problem.terms.action_names
            and self._peak_searches < _MOST_PEAK_SEARCHES
        ):
            peaks = hidden_regions(field, self.layout.core, self.layout.kinks)
            self._peak_searches += bool(peaks)
            self._peaks += peaks
            stale = bool(peaks)
        if not stale and len(self.fields) == 1 and self.layout.has_cut:
            stale = not self._check_cuts(field, prior, features)
        if stale:
            self._start_again(field, features)
        else:
            field.barrier_loss = barrier_loss(field, features)
            if len(self.fields) >= 2 and not self._dense:
                field.turning_effect = turning_effect(field, self.layout.core)
            self.fields.append(field)
            self.levels.append(field.level)
        field.release()

    def _misplaced(self, field: AxisField) -> bool:
        """Return whether a grid should be solved again, with knots where it found them.

        That is cheaper than the further grid that an irregular one would call for.
        """
        again = False
        for track in self.tracks:
            f, first, track.seen = track.found[-1], track.seen is None, None
            if first and track.knot is not None and f.changes_action and self.fields:
                gap = abs(
                    f.position + f.offset_side * f.width / 2 - field.x[field.knots[track.knot]]
                )
                again |= gap > (0.1 if len(self.fields) == 1 else 0.3) * f.width + f.uncertainty
        for track in self.tracks if again else ():
            track.seen = track.found.pop()
        return again

    def _slow(self, field: AxisField) -> bool:
        """Return whether the values converge below second order, overall or at an end."""
        ends = np.array([r.v[:, [0, -1]].ravel() for r in (*self.fields[-2:], field)])
        finite = np.tile(field.x[[0, -1]] == self.layout.ends, len(field.v))
        at_ends = observed_order(ends * finite, np.abs(ends[-1]) + 1e-300)
        return min(self.levels[-1].order or 2, at_ends or 2) < 1.75

    def _start_again(self, field: AxisField, features: list[Feature]) -> None:
        layout = self.layout
        if self._designs >= _MOST_DESIGNS or len(features) > _MOST_THRESHOLDS:
            raise SolveError(
                "The regions of the actions do not settle as the grid is refined, so the policy "
                "cannot be trusted. Two actions may be equally good over a whole range: give one "
                "of them a small cost."
            )
        if self._designs > 3 and not self._followed:
            layout.detail = min(1.4 * layout.detail, 100)
        # If only a finer grid showed a region, the next coarsest grid must be fine enough to show
        # it too.
        revealed = len(self.fields) >= 2 or (len(self.fields) == 1 and self._new_regions > 1)
        if (revealed and not self._followed) or (self._designs > 12 and self._designs % 4 == 0):
            growth = 2.0 ** max(len(self.fields) - 2, 1)
            layout.fineness *= max(1.0, min(growth, self._most_cells / len(self._base)))
        thresholds = [f.position for f in features if f.changes_action]
        if layout.wells or layout.problem.terms.controls:
            layout.seek_wells(field, thresholds)
        layout.set_core(thresholds, self._far_probes)
        start, self._head_start = self._head_start, self._finer_start(field)
        layout.fineness *= self._head_start / start
        self._design(features, layout.wanted_spacing(field, self.floor, features))

    def _finer_start(self, field: AxisField) -> int:
        """Return how much finer than necessary to start, which spares the coarsest grids.

        A few hundred nodes cost no more than a few dozen. But a threshold moves by a node per
        iteration, so it must be roughly right first; and a graded end has nodes enough.
        """
        (lo, hi), tol = self.layout.core, self.accuracy.tol
        lost = field.rough & (field.x > lo) & (field.x < hi)
        graded = min(self.layout.end_cells) < np.inf
        if field.steered or graded or (self.layout.problem.terms.action_names and lost.sum() > 2):
            return 1
        return 4 if tol < 3e-6 and not self._dense else 2 if tol < 1e-4 else 1

    def _margin(self, level: int) -> int:
        """Return how many nodes beside a cut may show false changes of action."""
        return tails.MARGIN * self._head_start * 2**level

    def _credible_features(self, field: AxisField) -> list[Feature]:
        layout = self.layout
        (lo, hi), (a, b) = layout.core, layout.ends
        # Deep inside a graded end, controls are too small to matter or to be found exactly.
        margins = [
            layout.length_at(at) / 1e5 if at == end else (hi - lo) / 30
            for at, end in ((lo, a), (hi, b))
        ]
        lo, hi = lo + margins[0], hi - margins[1]
        actions = tails.credible(field, layout, self.floor, self._margin(len(self.fields)))
        # Coarse grids show false changes of a control, and each costs a new sequence.
        if field.steered and (self.accuracy.tol > 3e-6 or len(field.x) < 150):
            return actions
        bends = control_features(field, lo, hi)
        # A control that jumps at a steady state has located it already.
        steady = [
            f
            for f in steady_states(field, lo, hi)
            if all(abs(f.position - g.position) > 3 * f.width for g in bends)
        ]
        return actions + bends + steady

    def _follow(self, field: AxisField, features: list[Feature]) -> bool:
        """Extend the tracks by `features`, and return whether the knots still suit them."""
        level, widths = len(self.fields), np.diff(self._base)
        actions = [f for f in features if f.changes_action]
        if level == 0:
            self.tracks = [Track([]) for _ in self._features]
        expected = [track.found[-1] for track in self.tracks] if level else self._features
        if [f.kind for f in actions] != [f.kind for f in expected if f.changes_action]:
            self._restarts, self._new_regions = 0, self._new_regions + (level > 0)
            return False
        fresh = [f for f in features if not f.changes_action]
        suits, drifted = True, False
        for track, old in zip(self.tracks, expected, strict=True):
            cell = widths[
                np.clip(np.searchsorted(self._base, old.position) - 1, 0, len(widths) - 1)
            ]
            if old.changes_action:
                new = actions.pop(0)
                cells = (0.4, 2.5, 1.0)[min(level, 2)]  # the second grid can be solved again
                suits &= abs(new.position - old.position) < cells * cell + new.uncertainty
            else:
                close = [
                    f for f in fresh if f.kind == old.kind and abs(f.position - old.position) < cell
                ]
                new = min(close, key=lambda f: abs(f.position - old.position), default=old)
                fresh = [f for f in fresh if f not in close]
                drifted |= abs(new.position - old.position) > 0.4 * cell + new.uncertainty
            track.found.append(new)
            if level == 0:
                (own,) = np.nonzero(self._base[self._knots] == old.position)
                track.knot = (
                    int(own[0]) if len(own) and old.position not in self.layout.kinks else None
                )
        fresh = [
            f
            for f in fresh
            if np.abs(field.x[field.knots] - f.position).min(initial=np.inf) > f.width
        ]
        if suits and (fresh or drifted) and level <= 2 and self._control_designs < 5:
            self._control_designs += 1
            return False
        self._restarts += not suits
        return bool(suits) or self._restarts > _MOST_RESTARTS or self._designs >= _MOST_DESIGNS // 2

    def _unresolved(self, field: AxisField) -> bool:
        layout = self.layout
        x, wanted = layout.wanted_spacing(field, self.floor, [])
        own = widths_at(self._base, x)
        full = len(self._base) > 0.7 * self._most_cells or self._designs > _MOST_DESIGNS // 2
        inside = (x >= layout.core[0]) & (x <= layout.core[1])
        coarse = not full and bool((own > 1.7 * wanted)[inside].any())
        beyond = layout.window[0] < layout.core[0] or layout.window[1] > layout.core[1]
        graded = layout.grade_ends(field, self._end_error * self.floor.min())
        graded |= not full and layout.grade_shocks(field, self.accuracy.tol / 2, not self.fields)
        return graded or coarse or beyond

    def _check_cuts(
        self, field: AxisField, prior: AxisField | None, features: list[Feature]
    ) -> bool:
        """Measure the cuts' effect, and return whether they are far enough."""
        layout, reach = self.layout, self.layout.reach
        own = [f for f in features if f.changes_action]
        probes = self.accuracy.probes(layout, [f.position for f in own])
        allowed = 0.1 * self.accuracy.allowed(field, layout, probes)
        cut = find_reach(layout, field, prior, self._solve, 2 * self._head_start, probes, allowed)
        near, far = (
            tails.credible(r, layout, self.floor, self._margin(1), np.inf)
            for r in (cut.used, cut.other)
        )
        self._prior = cut.used

        def twin(f: Feature, among: list[Feature]) -> Feature | None:
            room = max(f.width, _STAYS_PUT * layout.length_at(f.position))
            same = [g for g in among if g.kind == f.kind and abs(g.position - f.position) < room]
            return min(same, key=lambda g: abs(g.position - f.position), default=None)

        # A change of action that stays put when the cut moves is real, however far out it is.
        distant = [f for f in near if twin(f, far) and not twin(f, own)]
        distant = [f for f in distant if not layout.core[0] <= f.position <= layout.core[1]]
        moved = [f for f in own if twin(f, far) is None]
        unseen = len(far) > len(near)
        if distant and self._designs < _MOST_DESIGNS // 2:
            features[:] = sorted([*features, *distant], key=lambda f: (f.regime, f.position))
            return False
        if layout.reach == reach and (moved or (unseen and reach < 1e12)) and reach < 1e24:
            layout.reach **= 2
            features[:] = [f for f in features if f not in moved]
        if layout.reach != reach:
            return False
        for track in self.tracks:
            other = twin(track.found[-1], far)
            if other is not None:
                track.cut_effect = STATIONARY_SAFETY * abs(
                    other.position - track.found[-1].position
                )
            elif track.found[-1].changes_action:
                track.cut_effect = np.inf
        cut.other.release()
        self.cut = cut
        return True
