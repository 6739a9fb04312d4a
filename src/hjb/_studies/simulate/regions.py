"""Where a policy acts, and the walls that a path meets on its way there.

With one state the line is cut into cells, at the policy's thresholds and at the jumps of the
coefficients, so that a path knows its two walls exactly. With several states only the ends of the
domain are walls, and the policy is asked at each point.
"""

import functools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hjb._expressions import switches
from hjb._statements.control_terms import Push
from hjb._statements.own_policy import CONTINUE
from hjb._statements.process import End
from hjb._studies.simulate.dynamics import Dynamics
from hjb._studies.simulate.experiment import Policy
from hjb._studies.simulate.features import POINT_WIDTH, Features
from hjb._studies.simulate.labels import Label, changes

# What a wall does. A singular control's wall has the index of that action, and reflects.
HOLD = -1  # The drift points at it from both sides.
SLOPE = -2  # Reflects, at the end's price.
ARRIVE = -3  # Ends the step: an action or a new cell begins there.
EXIT = -4
SOFT = -5  # A constrained end, or none.
NATURAL = -6
_OF_END = {"value": EXIT, "slope": SLOPE, "constrained": SOFT, "natural": NATURAL}

_ROUNDING = 1e-13  # relative: how far the finder of breaks may be from the true point
_BEYOND_ALL = 1e3  # times the farthest break: a point that stands for the rest of the line


class Wall(NamedTuple):
    """One side of one state: its position and what it does, for each path or for all."""

    position: NDArray
    kind: NDArray


def _end_wall(position: float, end: End) -> tuple[float, int]:
    return position, _OF_END[end.kind] if np.isfinite(position) else SOFT


def time_marks(features: Features, fineness: float) -> NDArray:
    """Return the times at which every step ends, the horizon last.

    If thresholds move with time, the marks crowd towards the horizon, where they move fastest.
    """
    horizon, first = features.experiment.terms.horizon, features.start.t
    if not (first < horizon < np.inf and thresholds_move(features.experiment.policy)):
        return features.marks
    crowd = horizon - (horizon - first) * np.arange(0, 1, fineness / 2) ** 2
    return np.union1d(features.marks, crowd)


def thresholds_move(policy: Policy) -> bool:
    """Tell whether the regions of a policy's actions may change other than at single times."""
    parts = [switch.node for tree in policy.conditions.values() for switch in switches(tree)]
    mixed = any("t" in part.names and part.names - {"t", "regime"} for part in parts)
    hidden = policy.computed or any(tree.opaque for tree in policy.conditions.values())
    return policy.acts and policy.timed and (mixed or hidden)


class Box:
    """The regions of several states."""

    def __init__(self, dynamics: Dynamics, marks: NDArray) -> None:
        self.experiment, self.marks = dynamics.experiment, marks
        self._walls = [
            (
                Wall(*map(np.array, _end_wall(state.lo, state.lower))),
                Wall(*map(np.array, _end_wall(state.hi, state.upper))),
            )
            for state in self.experiment.process.states
        ]

    def action(self, x: NDArray, t: NDArray, regime: NDArray) -> NDArray:
        """Return the policy's action at each point."""
        return self.experiment.policy.action(self.experiment.values(x, t, regime))

    def walls(
        self, x: NDArray, t: NDArray, regime: NDArray, noiseless: NDArray
    ) -> list[tuple[Wall, Wall]]:
        """Return the lower and upper wall of each state, for paths that are continuing."""
        return self._walls


class Line:
    """The cells of one state, in a row for each regime and stretch of time.

    Cell i of a row is ``edges[i - 1] <= x < edges[i]``. Only a path without noise
    is stopped by an edge at which the action stays the same.

    Attributes
    ----------
    exact : bool
        Whether a step of any length has exactly the right law.
    holds : bool
        Whether there is a `HOLD` wall.
    """

    def __init__(self, dynamics: Dynamics, features: Features, marks: NDArray) -> None:
        self.dynamics, self.experiment, self.marks = dynamics, dynamics.experiment, marks
        policy, self._state = self.experiment.policy, self.experiment.process.states[0]
        self._regimes, self._features = self.experiment.process.regime_count, features
        self._timed = policy.acts and policy.timed
        # A moving threshold stands, between two marks, where it is half way between them.
        middles = np.append((np.append(features.start.t, marks[:-1]) + marks) / 2, marks[-1])
        self._times = middles if self._timed else np.array([features.start.t])
        rows = len(self._times) * self._regimes
        grids = [self._grid(t) for t in self._times]
        found = [self._changes(self._action_on, grids)] if policy.acts else []
        flat = dynamics.constant
        if not flat and dynamics.steady:
            found += self._field_edges(grids)
            flat = self._is_piecewise_constant()
        first = grids[0][:1]
        edges = [
            self._with_resting_cells(row, [first, *(x[line == row] for line, x in found)])
            for row in range(rows)
        ]
        self._tabulate(edges)
        hard = np.isfinite(self._position[0]) & (self._actions == CONTINUE)
        simple = not (hard.all(axis=0) | (hard & (self._kind[0] >= HOLD - 1)).any(axis=0)).any()
        self.holds = bool((self._kind == HOLD).any())
        self.exact = not (self._timed or self.holds) and (
            dynamics.constant and simple if dynamics.noisy else flat
        )

    @property
    def steady_edges(self) -> NDArray:
        """The edges in all regimes; none if they move with time."""
        return np.empty(0) if self._timed else np.unique(self._edges[np.isfinite(self._edges)])

    def _action_on(self, x: NDArray, row: NDArray) -> NDArray:
        t, regime = self._times[row // self._regimes], row % self._regimes
        return self.experiment.policy.action(self.experiment.values(x[None], t, regime))

    def _fields_on(self, x: NDArray, row: NDArray) -> NDArray:
        t, regime = self._times[row // self._regimes], row % self._regimes
        fields = self.dynamics.fields(self.dynamics.controlled(x[None], t, regime, False), False)
        return np.array(np.broadcast_arrays(x, *fields.flat())[1:])

    def _grid(self, t: float) -> NDArray:
        """Return points with at most one change of the policy between any two, at time t."""
        features, policy = self._features, self.experiment.policy
        found = features.along(list(policy.conditions.values()), 0, {"t": t}).breaks
        found = np.union1d(found, features.fixed[0].breaks)
        lo, hi = features.range(0)
        middles = (found[1:] + found[:-1]) / 2
        points = np.concatenate([*self._beside(found), middles, policy.nodes, features.start.x])
        far = _BEYOND_ALL * (np.abs(points).max() + features.length[0])
        return np.unique(np.clip(np.append(points, [-far, far]), lo, hi))

    def _beside(self, points: NDArray) -> NDArray:
        """Return rows of points: just below some breaks, at them, and just above."""
        size = np.abs(points) + self._features.length[0]
        return points + _ROUNDING * size * np.array([[-1], [0], [1]])

    def _changes(self, label: Label, grids: list[NDArray]) -> tuple[NDArray, NDArray]:
        each = [grid for grid in grids for _ in range(self._regimes)]
        rows = np.repeat(np.arange(len(each)), [len(grid) for grid in each])
        return changes(label, rows, np.concatenate(each))

    def _field_edges(self, grids: list[NDArray]) -> list[tuple[NDArray, NDArray]]:
        """Return the rows and points at which a path without noise must begin a new step."""
        along, rows = self._features.fixed[0], len(self._times) * self._regimes
        nodes = grids[0][None].repeat(self._regimes, 0)
        noise = self._fields_on(nodes.ravel(), np.arange(self._regimes).repeat(nodes.shape[1]))[1]
        if self.experiment.policy.computed and (noise != 0).mean() > 0.5:
            return []
        found = [self._changes(lambda x, row: self._fields_on(x, row)[0] > 0, grids)]
        for control in self.experiment.terms.controls:
            if control.discrete and self.experiment.policy.computed:
                found.append(self._changes(functools.partial(self._choice_on, control.name), grids))
        kinks, jumps = along.breaks[~along.jumps], along.breaks[along.jumps]
        kinks = kinks[(kinks > self._state.lo) & (kinks < self._state.hi)]
        found.append((np.arange(rows).repeat(len(kinks)), np.tile(kinks, rows)))
        if len(jumps):
            row = np.arange(rows).repeat(len(jumps))
            near = np.clip(self._beside(np.tile(jumps, rows)), self._state.lo, self._state.hi)
            sides = np.array([self._fields_on(x, row) for x in near[[0, 2]]])

            def side(x: NDArray, k: NDArray) -> NDArray:
                gaps = np.abs(self._fields_on(x, row[k]) - sides[..., k])
                return (gaps[1] < gaps[0]).sum(axis=0) > (gaps[0] < gaps[1]).sum(axis=0)

            # Rounding decides on which side of a break its own point is, so ask the fields.
            k, x = changes(side, np.arange(len(row)).repeat(3), near.T.ravel())
            found.append((row[k], x))
        return found

    def _choice_on(self, name: str, x: NDArray, row: NDArray) -> NDArray:
        t, regime = self._times[row // self._regimes], row % self._regimes
        return self.dynamics.controlled(x[None], t, regime)[name]

    def _is_piecewise_constant(self) -> bool:
        """Tell whether the fields are constant between their breaks."""
        features, name = self._features, self._state.name
        if any(tree.opaque or tree.names - {name, "regime"} for tree in features.fields):
            return False
        along = features.fixed[0]
        if any(peak.width < 2 * POINT_WIDTH * features.length[0] for peak in along.peaks):
            return False
        below, _, above = self._beside(along.breaks)
        lo, hi = np.append(self._state.lo, above), np.append(below, self._state.hi)
        cells = {name: (lo[lo < hi], hi[lo < hi]), "regime": np.arange(self._regimes)[:, None]}
        return all(np.all(np.equal(*tree.bound(cells))) for tree in features.fields)

    def _direction(self, action: int, x: float, row: int) -> float:
        """Return the sign of a singular control's direction; 0 for any other action."""
        push = None if action == CONTINUE else self.experiment.actions[action]
        if not isinstance(push, Push):
            return 0.0
        t, regime = self._times[row // self._regimes], row % self._regimes
        values = self.experiment.values(np.array([[x]]), t, regime)
        return float(np.sign(push.direction[self._state.name].evaluate(values)).flat[0])

    def _with_resting_cells(self, row: int, found: list[NDArray]) -> tuple[NDArray, NDArray]:
        """Return a row's edges and actions, with a cell of one point wherever pushing must end."""
        firsts = np.unique(np.concatenate(found))
        actions = np.full(len(firsts), CONTINUE)
        if self.experiment.policy.acts:
            actions = self._action_on(firsts, np.full(len(firsts), row))
        pushes = [self._direction(a, x, row) for a, x in zip(actions, firsts, strict=True)]
        cells: dict[float, int] = {}
        for i, (first, action) in enumerate(zip(firsts, actions, strict=True)):
            cornered = pushes[i - 1] > 0 if i else np.isfinite(self._state.lo)
            cells[first] = action
            if pushes[i] < 0 and cornered:
                cells[first], cells[np.nextafter(first, np.inf)] = CONTINUE, action
        if pushes[-1] > 0 and np.isfinite(self._state.hi):
            cells[self._state.hi] = CONTINUE
        return np.array(list(cells)[1:]), np.array(list(cells.values()))

    def _tabulate(self, rows: list[tuple[NDArray, NDArray]]) -> None:
        width = max(len(actions) for _, actions in rows)
        self._edges = np.full((width - 1, len(rows)), np.inf)
        self._actions = np.full((len(rows), width), CONTINUE - 1)
        # Indexed by noiseless, side, row and cell.
        self._position = np.zeros((2, 2, len(rows), width))
        self._kind = np.full((2, 2, len(rows), width), SOFT)
        self._beyond = np.zeros((2, len(rows), width))
        for row, (edges, actions) in enumerate(rows):
            self._edges[: len(edges), row], self._actions[row, : len(actions)] = edges, actions
            below = np.nextafter(edges, -np.inf)
            self._beyond[:, row, : len(actions)] = np.append(-np.inf, below), [*edges, np.inf]
            holding = np.zeros(len(edges), dtype=bool)
            if len(edges) and self.dynamics.steady and not self.dynamics.constant:
                same = np.full(len(edges), row)
                under, over = self._fields_on(below, same), self._fields_on(edges, same)
                holding = (under[0] > 0) & (over[0] < 0) & (under[1] == 0) & (over[1] == 0)
            for side, sides in enumerate(((edges, below), (below, edges))):
                self._fill_walls(row, side, actions, sides, holding)

    def _fill_walls(
        self,
        row: int,
        side: int,
        actions: NDArray,
        sides: tuple[NDArray, NDArray],
        holding: NDArray,
    ) -> None:
        """Give each cell its wall on one side, working inward from that end of the domain."""
        state, (inside, outside) = self._state, sides
        noisy = noiseless = _end_wall(
            *((state.hi, state.upper) if side else (state.lo, state.lower))
        )
        order = list(range(len(actions)))[:: -1 if side else 1]
        for count, cell in enumerate(order):
            if count:
                edge, action = cell - 1 + side, actions[order[count - 1]]
                if self._direction(action, outside[edge], row) == (-1 if side else 1):
                    noiseless = inside[edge], action
                elif action == CONTINUE and holding[edge]:
                    noiseless = inside[edge], HOLD
                else:
                    noiseless = outside[edge], ARRIVE
                noisy = noisy if action == CONTINUE else noiseless
            for index, wall in enumerate((noisy, noiseless)):
                self._position[index, side, row, cell], self._kind[index, side, row, cell] = wall

    def _cell(self, x: NDArray, t: NDArray, regime: NDArray) -> NDArray:
        """Return the index of each point's cell among those of all rows."""
        row = (
            regime + self._regimes * self.marks.searchsorted(t, "right") if self._timed else regime
        )
        cell = row * self._actions.shape[1]
        # A binary search in each point's own row.
        count = np.zeros(np.shape(cell), int)
        for bit in reversed(range(len(self._edges).bit_length())):
            more = np.minimum(count + 2**bit, len(self._edges))
            count = np.where(x[0] >= self._edges[more - 1, row], more, count)
        return cell + count

    def action(self, x: NDArray, t: NDArray, regime: NDArray) -> NDArray:
        """Return the policy's action at each point."""
        return self._actions.take(self._cell(x, t, regime))

    def beyond(self, x: NDArray, t: NDArray, regime: NDArray, upward: NDArray) -> NDArray:
        """Return the first point outside each point's cell, in the given direction."""
        return self._beyond.take(self._cell(x, t, regime) + upward * self._actions.size)

    def walls(
        self, x: NDArray, t: NDArray, regime: NDArray, noiseless: NDArray
    ) -> list[tuple[Wall, Wall]]:
        """Return the lower and upper wall, for paths that are continuing."""
        size = self._actions.size
        at = np.array(0)
        if self._actions.shape[1] > 1:
            at = self._cell(x, t, regime) + 2 * size * noiseless
        lower, upper = (Wall(self._position.take(i), self._kind.take(i)) for i in (at, at + size))
        return [(lower, upper)]
