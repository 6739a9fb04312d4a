"""The policy of a solve, and its variants within the stated errors.

The value is stationary in the optimal policy, but other expectations are not: an error in a
threshold or a control moves them at first order. Each variant moves one threshold, or one decision
in one pattern of signs, by its stated error. The changes that the variants make add up to the
policy's part of an answer's error.
"""

import copy
import itertools
import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from grids import widths_at
from hjb._solvers.control.adapt.approximation import Approximation
from hjb._solvers.control.adapt.switches import switches
from hjb._solvers.control.discrete.actions import CONTINUE
from hjb._solvers.control.equation.dates import may_stop, moves_at_horizon, with_final_events
from hjb._solvers.control.equation.points import Points, select
from hjb._solvers.control.questions.feedback import Feedback
from hjb._solvers.control.questions.known import KnownDecisions, known_range
from hjb._statements.control_questions import followed_controls
from hjb._statements.dates import USED

#: With several states the regions are known by the nodes of the finest grid. An edge is within half
#: a cell of the discrete one's, and that is within about a cell of the true one.
_EDGE_CELLS = 1.5
_TIE = 1e-13  # relative: a smaller gain is rounding
_TIMES = (0.0, 0.5, 0.9)  # shares of the horizon at which the thresholds are looked at


class _Regions(NamedTuple):
    """The `labels` of the regions of one state, between `edges` that have these `errors`.

    `on_edges` holds the labels just on them, where a region may be a single point.
    """

    edges: NDArray
    errors: NDArray
    labels: NDArray
    on_edges: NDArray


class _Change(NamedTuple):
    """What a variant moves: a mark, an edge, a region along an axis, or a decision."""

    mark: int | None = None
    edge: tuple[int, int] | None = None
    region: tuple[int, int, int] | None = None
    decision: tuple[str, int | None] | None = None


class Optimal(Feedback):
    """The policy of an approximation. `centre` is a point around which answers are wanted."""

    computed = True

    def __init__(self, found: Approximation, centre: Mapping[str, float]) -> None:
        super().__init__(found.problem)
        self.found, self._centre, self._change = found, centre, _Change()
        self._names, self._terms = found.problem.process.names, found.problem.terms
        self._always = None in self._terms.action_times
        marching = math.isfinite(self._terms.horizon)
        self._line = len(self._names) == 1 and not found.problem.process.integers
        self.timed = marching and bool(self._terms.controls or self._always)
        self.fitted = self._line and not marching
        steering = [c.name for c in followed_controls(found.problem) if c.role == "tangent"]
        self._decided = (*self._terms.chosen_names, *steering)
        self._varied = self._decided  # those that a variant moves by their errors
        self.known = known_range(found)
        self._decisions = KnownDecisions(found, self.known)
        self._regions_at: dict[tuple[int, float], _Regions] = {}
        fixed = self._fixed_marks() if self.fitted else self._lone_points()
        self._marks: NDArray = fixed[0]
        self._errors: NDArray = fixed[1]

    def _fixed_marks(self) -> NDArray:
        """Return the thresholds and the switches, in order, and their errors."""
        found = [np.empty((2, 0))]
        for regime in range(self.problem.process.regime_count):
            found.append(np.array(self._regions(regime, 0.0)[:2]))
            for control in (c for c in self._terms.controls if c.name in self._terms.chosen_names):
                points = switches(self.found, control.name, regime, 0.0, self.known[0])
                found.append(np.array([points.value, points.error]))
        every = np.concatenate(found, axis=1)
        return every[:, np.argsort(every[0])]

    def _lone_points(self) -> NDArray:
        """Return the regions that are one point at some time, which only a mark can catch.

        The kink of a payoff holds such a point, so it has no error.
        """
        points: list[float] = []
        for _, (edges, _, labels, on_edges) in self._sampled():
            left, right = (edges.searchsorted(edges, side) for side in ("left", "right"))
            alone = (labels[left] == CONTINUE) & (labels[right] == CONTINUE)
            points += edges[alone & (on_edges != CONTINUE)].tolist()
        return np.array([np.unique(points), 0 * np.unique(points)])

    def _regions(self, regime: int, t: float) -> _Regions:
        if (regime, t) not in self._regions_at:
            edges = self.found.thresholds(regime, t, None)
            bounds = np.concatenate([self.known[0][:1], edges.value, self.known[0][1:]])
            # A threshold may lie beyond the range in which the controls are known.
            x, step = self.found.grid[self._names[0]], np.ptp(self.known[0])
            if len(edges) and bounds[0] >= bounds[1]:
                bounds[0] = max(bounds[1] - step, x[0])
            if len(edges) and bounds[-1] <= bounds[-2]:
                bounds[-1] = min(bounds[-2] + step, x[-1])
            x = np.append((bounds[1:] + bounds[:-1]) / 2, edges.value)
            at = {"t": np.full(len(x), t), "regime": np.full(len(x), regime), self._names[0]: x}
            labels = np.split(self.found.policy(at).action + 1, [len(edges) + 1])
            self._regions_at[regime, t] = _Regions(edges.value, edges.error, *labels)
        return self._regions_at[regime, t]

    def labels(self, at: Points) -> NDArray:
        """Return the best action."""
        offered = self._always or (self._terms.action_names and USED in at)
        if not offered or not len(at["t"]):
            return np.zeros(len(at["t"]), int)
        labels = self._on_line(at) if self._line else self._in_space(at)
        if USED in at and at["t"][0] == self._terms.horizon:
            return self._at_horizon(at, labels)
        return labels

    def _at_horizon(self, at: Points, labels: NDArray) -> NDArray:
        """Return the labels, with stopping just where it pays more than the final payoff."""
        final = with_final_events(self.problem)
        terms, stop = final.terms, final.terms.stop
        if stop is None or moves_at_horizon(final) or not may_stop(final, at["t"][:1]).all():
            return labels
        stopped, ended = (terms.sign * c.evaluate(at) for c in (stop, terms.terminal))
        better = stopped - ended > _TIE * np.abs(stopped)
        return np.where(labels > 1, labels, better * 1)

    def _on_line(self, at: Points) -> NDArray:
        (state,), labels = self.problem.process.states, np.zeros(len(at["t"]), int)
        x = at[state.name]
        for regime in range(self.problem.process.regime_count):
            edges, errors, regions, on_edges = self._regions(regime, float(at["t"][0]))
            edges, own = self.moved(edges), at["regime"] == regime
            if self._change.edge is not None and self._change.edge[0] == regime:
                edges = np.sort(edges + errors * (np.arange(len(edges)) == self._change.edge[1]))
            left, right = (edges.searchsorted(x[own], side) for side in ("left", "right"))
            beside = np.maximum(regions[left], regions[right])
            alone = (left < right) & (beside == CONTINUE)
            labels[own] = np.where(alone, np.append(on_edges, CONTINUE)[left], beside)
        # The thresholds do not part two actions, nor tell of one that is taken only at an end.
        closer = (labels != CONTINUE) & (len(self._terms.action_names) > 1)
        closer |= (x == state.lo) | (x == state.hi) | np.isin(x, self._marks)
        if closer.any():
            own = self.found.policy(select(at, closer)).action + 1
            labels[closer] = np.where(own == CONTINUE, labels[closer], own)
        return labels

    def _in_space(self, at: Points) -> NDArray:
        # Beside its cuts, a solve's regions are those of the cuts' artificial data.
        at = {**at, **{n: np.clip(at[n], *k) for n, k in zip(self._names, self.known, strict=True)}}
        labels = self._decisions.actions(at)
        if self._change.region is None:
            return labels
        label, axis, side = self._change.region
        name = self._names[axis]
        x = at[name] + side * _EDGE_CELLS * widths_at(self.found.grid[name], at[name])
        beside = self._decisions.actions({**at, name: np.clip(x, *self.known[axis])})
        return np.where((labels == CONTINUE) & (beside == label), label, labels)

    def decisions(self, at: Points, needed: Mapping[str, NDArray]) -> dict[str, NDArray]:
        """Return the best decisions."""
        if len(self._marks):
            # Within the error of a mark, it is not known on which side of it a point lies.
            x, marks = at[self._names[0]], self.moved(self._marks)
            near = np.abs(x[:, None] - marks).argmin(axis=1)
            gap, room = x - marks[near], 2.5 * self._errors[near]
            inside = (np.abs(gap) < room) & ~np.isin(x, self.known[0])
            at = {**at, self._names[0]: np.where(inside, marks[near] + np.sign(gap) * room, x)}
        found = {}
        for name in self._decided:
            signs = None
            if self._change.decision is not None and self._change.decision[0] == name:
                along = self._change.decision[1]
                signs = np.ones(len(at["t"]))
                if along is not None:
                    signs = np.sign(at[self._names[along]] - self._centre[self._names[along]])
            found[name] = self._decisions.read(name, at, needed[name], signs)
        return found

    def marks(self, axis: int, centre: float, length: float) -> NDArray:
        """Return the thresholds and the switches, if they are fixed."""
        return self._marks

    def reach(self, axis: int) -> list[float]:
        """Return some places of the thresholds that move."""
        return [x for regions in self._sampled() for x in regions[1].edges.tolist()]

    def _sampled(self) -> list[tuple[int, _Regions]]:
        if self.fitted or not (self._line and self._terms.action_names):
            return []
        times = [share * self._terms.horizon for share in _TIMES if self._always]
        times += self._terms.dates.tolist()
        cases = itertools.product(range(self.problem.process.regime_count), times)
        return [(j, self._regions(j, t)) for j, t in cases]

    def beats(self, at: Points, payoff: NDArray) -> NDArray:
        """Return where the value is surely better than `payoff`."""
        inside = np.ones(len(payoff), bool)
        for name, (lo, hi) in zip(self._names, self.known, strict=True):
            inside &= (at[name] >= lo) & (at[name] <= hi)
        if inside.any():
            value, given = self.found.value(select(at, inside)), payoff[inside]
            gain = self._terms.sign * (value.value - given)
            inside[inside] = gain > value.error + 1e-12 * np.abs(given)
        return inside

    def moved(self, marks: NDArray) -> NDArray:
        """Return the marks, with the one that is nearest to this variant's moved by its error."""
        if self._change.mark is None or not len(marks):
            return marks
        position, error = self._marks[self._change.mark], self._errors[self._change.mark]
        return marks + error * (np.abs(marks - position) <= error + 1e-9 * abs(position))

    def variants(self) -> Iterator[Feedback]:
        """Yield the copies."""
        axes, actions = range(len(self._names)), range(1, 1 + len(self._terms.action_names))
        changes = [_Change(mark=k) for k in np.flatnonzero(self._errors).tolist()]
        edges = {(j, k) for j, regions in self._sampled() for k in range(len(regions.edges))}
        changes += [_Change(edge=edge) for edge in sorted(edges)]
        if len(axes) > 1:
            smooth = [k for k in axes if not self.problem.process.states[k].integer]
            changes += [_Change(region=r) for r in itertools.product(actions, smooth, (-1, 1))]
        patterns = itertools.product(self._varied, (None, *axes))
        for change in (*changes, *(_Change(decision=pattern) for pattern in patterns)):
            variant = copy.copy(self)
            variant._change = change
            if change.decision is not None:
                variant.weight = 1 / self._decisions.share(change.decision[0])
            yield variant
