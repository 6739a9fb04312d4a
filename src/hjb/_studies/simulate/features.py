"""Where the coefficients of an experiment change abruptly, read from their trees.

Steps sample the coefficients, so they would miss whatever lies between two samples. The finder of
breaks gives every kink, jump and smooth spike along each state and in time. Those at which a
coefficient rises and falls again are peaks: a corridor, a spike, a pole or a single point. A peak
is fixed if its place along one state does not depend on the other states or on time.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hjb._expressions import Node, degree, derivative, substitute, switches, variable
from hjb._numerics import Spike, TooManyRoots, breaks, roots, spikes
from hjb._studies.simulate.dynamics import Dynamics
from hjb._studies.simulate.experiment import Start

#: The width given to a single point or a pole, relative to the state's length.
POINT_WIDTH = 1e-9
#: How far the middle of a peak exceeds both its sides, at least.
_PROMINENCE = 1.25
#: Where lines through other places pass, in lengths and in shares of the time left. Nothing round.
_OTHER_LINES = ((0.37, 0.41), (-0.61, 0.83))
#: With no more jumps than this along a state, any two neighbours may bound a corridor.
_FEW_JUMPS = 16
#: The most gaps between breaks that one peak is sought across.
_SPAN = 4
_POLES = {"divide", "power", "tan"}
_NONLINEAR = {"exp", "expm1", "tanh", "cosh", "erf", "erfc", "normal_cdf", "arctan", "divide"}


class Peak(NamedTuple):
    """A stretch of this `width` around `position`, over which a coefficient rises and falls."""

    position: float
    width: float
    smooth: bool = False
    pole: bool = False


@dataclass
class Along:
    """What some trees do along one variable: their `breaks`, which of them jump, and so on."""

    breaks: NDArray = field(default_factory=lambda: np.empty(0))
    jumps: NDArray = field(default_factory=lambda: np.empty(0, bool))
    spikes: list[Spike] = field(default_factory=list)
    peaks: list[Peak] = field(default_factory=list)


class Features:
    """The features of an experiment, seen from its start.

    Attributes
    ----------
    fields : list of Node
        The trees of what acts between events, under the policy.
    fixed : list of Along
        For each state, the fixed features of the `fields`.
    everything : list of Along
        For each state, the features of all coefficients and conditions, on some lines along it.
    moving_width : ndarray
        For each state, the narrowest peak that is not fixed, in a field other than the running
        payoff; infinite if there is none.
    moving_duration : float
        The shortest time for which such a peak lasts at one place.
    running_moves : bool
        Whether the running payoff may have a peak that is not fixed.
    phases : list of list of Node
        For each sine or cosine in the `fields`, how fast its angle turns in time and in each state.
    drift_jumps : bool
        Whether a drift may jump from one finite value to another.
    thin_actions : bool
        Whether the policy acts in a region that a step could pass through.
    marks, dates : ndarray
        The times at which anything kinks or jumps, the horizon last; and those at which it jumps.
    time_spikes : list of Spike
    """

    def __init__(self, dynamics: Dynamics, start: Start, length: NDArray) -> None:
        self.experiment = experiment = dynamics.experiment
        self.start, self.length = start, length
        process, terms, tree = experiment.process, experiment.terms, experiment.tree
        self._regimes = {"regime": list(range(process.regime_count))}
        self._coordinates = {*process.names, "t"}
        noise = [tree(state.volatility) for state in process.states]
        others = [tree(c) for c in (terms.discount, *(state.drift for state in process.states))]
        others += [*noise, *(tree(jump.rate) for jump in process.jumps)]
        running = tree(terms.running)
        self.fields = [running, *others]
        # Paths linger where the volatility dips, so that counts as a peak too.
        others += [1 / volatility for volatility in noise if volatility.names]
        before = {"before": variable(process.names[0])} if experiment.penalty else {}
        conditions = list(experiment.policy.conditions.values())
        rest = [substitute(tree(payoff), before) for payoff in experiment.payoffs] + conditions
        rest += [tree(to) for jump in process.jumps for to in jump.to.values()]
        rest += [tree(to) for event in terms.events for to in event.to.values()]
        self._lines = self._choose_lines(dynamics, [*self.fields, *rest])

        count = len(process.states)
        self.fixed = [self._fixed([running, *others], i) for i in range(count)]
        self.everything = [self._on_lines([*others, *rest], i) for i in range(count)]
        self.moving_width = np.array([self._narrowest_moving(others, i) for i in range(count)])
        self.running_moves = bool(self._curved_parts([running])) or self._has_strip(running)
        nodes = dict.fromkeys(node for part in self.fields for node in part.program.nodes)
        angles = [node.args[0] for node in nodes if node.kind in ("sin", "cos")]
        self.phases = [
            [derivative(angle, name) for name in ("t", *process.names)]
            for angle in angles
            if angle.names <= {*self._coordinates, "regime"}
        ]
        drifts = [tree(state.drift) for state in process.states]
        self.drift_jumps = any(map(self._may_jump, drifts))
        self.thin_actions = any(
            peak.width < length[i]
            for i in range(count)
            for peak in self._on_lines(conditions, i).peaks
        )
        self.marks, self.dates = np.array([terms.horizon]), np.empty(0)
        self.time_spikes: list[Spike] = []
        self.moving_duration = np.inf
        if start.t < terms.horizon < np.inf:
            self._read_time([*self.fields, *rest, *(e.outside.tree for e in process.boundaries)])
            if np.isfinite(self.moving_width).any():
                self.moving_duration = self._shortest_peak_in_time(others)

    def range(self, i: int) -> tuple[float, float]:
        """Return the domain of state i."""
        state = self.experiment.process.states[i]
        return state.lo, state.hi

    def along(self, trees: Sequence[Node], i: int, at: Mapping[str, Any] | None = None) -> Along:
        """Return the breaks and spikes of some trees along state i, with other variables `at`."""
        where = (
            trees,
            self.experiment.process.names[i],
            *self.range(i),
            self._regimes | {**(at or {})},
        )
        scale: dict[str, Any] = {"centre": float(self.start.x[i]), "length": float(self.length[i])}
        found = breaks(*where, **scale)
        return Along(found.points, found.jumps, spikes(*where, **scale))

    def _read_time(self, trees: Sequence[Node]) -> None:
        first, horizon = self.start.t, self.experiment.terms.horizon
        where = (trees, "t", first, horizon, self._regimes)
        found = breaks(*where, centre=first, length=horizon - first, most=100_000)
        self.marks = np.union1d(found.points[found.points > first], [horizon])
        declared = self.experiment.terms.dates
        self.marks = np.union1d(self.marks, declared[declared > first])
        self.dates = found.points[found.jumps]
        self.time_spikes = spikes(self.fields, *where[1:], centre=first, length=horizon - first)

    def _shortest_peak_in_time(self, trees: Sequence[Node]) -> float:
        """Return the least gap between two breaks, or width of a spike, on lines through time."""
        found, horizon = [np.inf], self.experiment.terms.horizon
        moving = [t for t in trees if any("t" in p.names for p in self._mixed_parts(t))]
        for line in self._lines:
            where = (moving, "t", -horizon, 2 * horizon, self._regimes | line)
            found += [*np.diff(breaks(*where).points), *(spike.width for spike in spikes(*where))]
        return min(found)

    def _may_jump(self, tree: Node) -> bool:
        if tree.opaque or tree.names - self._coordinates - {"regime"}:
            return True  # It is known only by its values, as under a computed policy.
        nodes = (node for node in tree.program.nodes if node.kind not in _POLES)
        return any(s.jumps for node in nodes if node.op for s in node.op.switches(*node.args))

    def _mixed(self, node: Node) -> bool:
        return len(node.names & self._coordinates) > 1

    def _mixed_parts(self, tree: Node) -> list[Node]:
        """Return the switches, and arguments of steep functions, that mix several coordinates."""
        nodes = tree.program.nodes
        found = [switch.node for switch in switches(tree)]
        found += [node.args[-1] for node in nodes if node.kind in _NONLINEAR]
        found += [node for node in nodes if node.op and node.op.opaque]
        return list(filter(self._mixed, found))

    def _curved_parts(self, trees: Iterable[Node]) -> list[Node]:
        """Return those mixed parts that can make a disc, a ridge or a spike by themselves."""
        parts = (part for tree in trees for part in self._mixed_parts(tree))
        return [part for part in parts if degree(part, self._coordinates) > 1]

    def _has_strip(self, tree: Node) -> bool:
        """Tell whether a tree has switches enough to make an oblique corridor."""
        found = {switch.node for switch in switches(tree)}
        return len(found) > 1 and any(map(self._mixed, found))

    def _choose_lines(self, dynamics: Dynamics, trees: Sequence[Node]) -> list[dict[str, float]]:
        """Return points: the start, two more, and the extreme point of each curved part."""
        experiment, start = self.experiment, self.start
        names, horizon = experiment.process.names, experiment.terms.horizon
        left = horizon - start.t if np.isfinite(horizon) else 0.0
        lo, hi = np.array([self.range(i) for i in range(len(names))]).T
        places = [(start.x, start.t)]
        if any(map(self._mixed, trees)):
            for shift, share in _OTHER_LINES:
                x = np.clip(start.x + shift * self.length, (lo + start.x) / 2, (hi + start.x) / 2)
                places.append((x, start.t + share * left))
        first = experiment.values(start.x, start.t, 0)
        for part in self._curved_parts(trees):
            if part.names <= first.keys() and not part.opaque:
                places.append((self._turning_point(part, first), start.t))
        lines = []
        for x, t in {(tuple(x), t): (x, t) for x, t in places}.values():
            values = dynamics.controlled(x[:, None], np.array([t]), np.zeros(1, int), False)
            lines.append({n: float(np.ravel(v)[0]) for n, v in values.items() if n != "regime"})
        return lines

    def _turning_point(self, part: Node, first: Mapping[str, Any]) -> NDArray:
        point = dict(first)
        for i, name in enumerate(self.experiment.process.names):
            try:
                _, turns = roots(derivative(part, name), name, *self.range(i), point, most=8)
            except TooManyRoots:
                continue
            if len(turns):
                point[name] = turns[np.abs(turns - first[name]).argmin()]
        return np.array([point[name] for name in self.experiment.process.names])

    def _fixed(self, trees: Sequence[Node], i: int) -> Along:
        found = self.along(trees, i)
        found.peaks = self._peaks(trees, i, found, self._lines)
        edges = found.breaks[found.jumps]
        if any(map(self._mixed, trees)) and len(edges) <= _FEW_JUMPS:
            # A factor in the other coordinates may hide a corridor from all the lines.
            pairs = zip(edges[:-1].tolist(), edges[1:].tolist(), strict=True)
            found.peaks = sorted({*found.peaks, *(Peak((a + b) / 2, b - a) for a, b in pairs)})
        return found

    def _on_lines(self, trees: Sequence[Node], i: int) -> Along:
        parts = [self._fixed(trees, i)]
        mixed = list(filter(self._mixed, trees))
        for line in self._lines if mixed else ():
            parts.append(self.along(mixed, i, line))
            parts[-1].peaks = self._peaks(mixed, i, parts[-1], [line])
        points, first = np.unique(np.concatenate([p.breaks for p in parts]), return_index=True)
        return Along(
            points,
            np.concatenate([part.jumps for part in parts])[first],
            sorted({spike for part in parts for spike in part.spikes}),
            sorted({peak for part in parts for peak in part.peaks}),
        )

    def _narrowest_moving(self, trees: Sequence[Node], i: int) -> float:
        fixed = self.fixed[i].peaks
        widths = [
            peak.width
            for peak in self._on_lines(list(filter(self._mixed, trees)), i).peaks
            if peak.width > 2 * POINT_WIDTH * self.length[i]
            and not any(np.allclose(peak[:2], other[:2], 0, peak.width / 2) for other in fixed)
        ]
        return min(widths, default=np.inf)

    def _peaks(
        self, trees: Sequence[Node], i: int, found: Along, lines: Sequence[Mapping[str, float]]
    ) -> list[Peak]:
        """Return those breaks, gaps between breaks and spikes at which some tree has a peak."""
        points, gaps = found.breaks, np.diff(found.breaks)
        if not len(points) and not found.spikes:
            return []
        least = np.maximum(POINT_WIDTH * self.length[i], 1e3 * np.spacing(np.abs(points)))
        nearest = np.minimum(np.append(gaps, np.inf), np.append(np.inf, gaps))[: len(points)]
        centres, widths = np.reshape(found.spikes, (-1, 2)).T
        # A peak may have breaks inside it, as abs(x) < w has at 0.
        first = np.concatenate([points[:-k] for k in range(1, _SPAN + 1)])
        last = np.concatenate([points[k:] for k in range(1, _SPAN + 1)])
        position = np.concatenate([points, points, (first + last) / 2, centres])
        width = np.concatenate(
            [least, np.where(nearest < np.inf, nearest, 0), last - first, widths]
        )
        smooth = np.arange(len(position)) >= len(position) - len(centres)
        reach, (lo, hi) = np.where(smooth, 3, 1) * width, self.range(i)
        below, above = position - reach, position + reach
        x = np.array(
            [position, np.where(below < lo, above, below), np.where(above > hi, below, above)]
        )
        name, regimes = self.experiment.process.names[i], self._regimes["regime"]
        peak, pole = np.zeros((2, len(position)), bool)
        for line in lines:
            at = {**line, name: np.clip(x, lo, hi), "regime": np.reshape(regimes, (-1, 1, 1))}
            for tree in dict.fromkeys(trees):
                if name in tree.names and tree.names <= at.keys():
                    size = np.broadcast_to(np.abs(tree.evaluate(at)), (len(regimes), *x.shape))
                    peak |= (size[:, 0] > _PROMINENCE * size[:, 1:].max(axis=1)).any(axis=0)
                    pole |= (np.isinf(size[:, 0]) & np.isfinite(size[:, 1])).any(axis=0)
        columns = (part[peak].tolist() for part in (position, width, smooth, pole))
        return sorted(set(map(Peak, *columns)))
