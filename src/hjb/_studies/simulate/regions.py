"""Where a policy acts, and the walls that a path meets on its way there.

With one state the line is cut into cells, at the policy's thresholds and at the jumps of the
coefficients, so that a path knows its two walls exactly. With several states only the ends of the
domain are walls, and the policy is asked at each point.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hjb._statements.control_terms import Push
from hjb._statements.process import End
from hjb._studies.simulate import scan
from hjb._studies.simulate.dynamics import Dynamics
from hjb._studies.simulate.experiment import CONTINUE, Start

# What a wall does. A singular control's wall has the index of that action, and reflects.
HOLD = -1  # The drift points at it from both sides.
SLOPE = -2  # Reflects, at the end's price.
ARRIVE = -3  # Ends the step: an action or a new cell begins there.
EXIT = -4
SOFT = -5  # A constrained end, or none.
NATURAL = -6
_OF_END = {"value": EXIT, "slope": SLOPE, "constrained": SOFT, "natural": NATURAL}


class Wall(NamedTuple):
    """One side of one state: its position and what it does, for each path or for all."""

    position: NDArray
    kind: NDArray


def _end_wall(position: float, end: End) -> tuple[float, int]:
    return position, _OF_END[end.kind] if np.isfinite(position) else SOFT


def _line_through(centre: float, lo: float, hi: float, landmarks: NDArray) -> NDArray:
    """Return points that are dense near the start and the ends, and reach very far."""
    anchors = [point for point in (centre, lo, hi) if np.isfinite(point)]
    unit = np.ptp(anchors) or abs(centre) or 1.0
    offsets = unit * np.geomspace(1e-9, 1e9, 700)
    parts = [a + sign * offsets for a in anchors for sign in (-1, 1)]
    parts += [centre + unit * np.linspace(-4, 4, 1601), np.array(anchors)]
    parts += [landmarks * (1 - 1e-9), landmarks * (1 + 1e-9)]
    points = np.unique(np.concatenate(parts))
    return points[(points >= lo) & (points <= hi)]


def time_marks(dynamics: Dynamics, start: Start, fineness: float) -> NDArray:
    """Return the times at which every step ends, the horizon last.

    They crowd towards the horizon, where thresholds move fastest, and include the times at which
    a coefficient or the policy jumps.
    """
    experiment = dynamics.experiment
    horizon, policy = experiment.terms.horizon, experiment.policy
    if not start.t < horizon < np.inf:
        return np.array([horizon])
    grid, regimes = np.linspace(start.t, horizon, 513), experiment.process.regime_count
    x = start.x[:, None]

    def fields(t: NDArray, regime: NDArray) -> NDArray:
        values = dynamics.controlled(x + 0 * t, t, regime)
        return np.array(np.broadcast_arrays(t, *dynamics.fields(values, False).flat())[1:])

    marks = [np.array([horizon]), scan.jumps(fields, grid, regimes)[1]]
    if policy.acts and policy.timed:
        marks.append(horizon - (horizon - start.t) * np.arange(0, 1, fineness / 2) ** 2)
    if policy.acts and policy.timed and not policy.computed:
        states = experiment.process.states
        spread = x + (np.abs(x) + (x == 0)) * np.array([-4, -0.9, -0.3, 0, 0.3, 1, 4, 30])
        spread = np.clip(spread, [[s.lo] for s in states], [[s.hi] for s in states])

        def action(t: NDArray, line: NDArray) -> NDArray:
            return policy.action(experiment.values(spread[:, line // regimes], t, line % regimes))

        marks.append(scan.changes(action, grid, regimes * spread.shape[1])[1])
    return np.unique(np.concatenate(marks))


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
        self, x: NDArray, t: NDArray, regime: NDArray, quiet: NDArray
    ) -> list[tuple[Wall, Wall]]:
        """Return the lower and upper wall of each state, for paths that are continuing."""
        return self._walls


class Line:
    """The cells of one state, in a row for each regime and stretch of time.

    Cell i of a row is ``edges[i - 1] <= x < edges[i]``. Only a path without noise (a quiet one)
    is stopped by an edge at which the action stays the same.

    Attributes
    ----------
    exact : bool
        Whether a step of any length has exactly the right law.
    holds : bool
        Whether there is a `HOLD` wall.
    """

    def __init__(self, dynamics: Dynamics, start: Start, marks: NDArray) -> None:
        self.dynamics, self.experiment, self.marks = dynamics, dynamics.experiment, marks
        policy, self._state = self.experiment.policy, self.experiment.process.states[0]
        self._regimes = self.experiment.process.regime_count
        self._timed = policy.acts and policy.timed
        # A moving threshold stands, between two marks, where it is half way between them.
        middles = np.append((np.append(start.t, marks[:-1]) + marks) / 2, marks[-1])
        self._times = middles if self._timed else np.array([start.t])
        rows = len(self._times) * self._regimes
        grid = _line_through(start.x[0], self._state.lo, self._state.hi, policy.landmarks)
        found = [scan.changes(self._action_on, grid, rows)] if policy.acts else []
        flat = dynamics.constant
        if not flat and dynamics.steady:
            kinks, flat = self._kinks(grid, rows)
            found += kinks
        edges = [
            self._with_resting_cells(row, [points[line == row] for line, points in found], grid)
            for row in range(rows)
        ]
        self._tabulate(edges, grid)
        hard = np.isfinite(self._position[0]) & (self._actions == CONTINUE)
        simple = not (hard.all(axis=0) | (hard & (self._kind[0] >= HOLD - 1)).any(axis=0)).any()
        self.holds = bool((self._kind == HOLD).any())
        self.exact = not (self._timed or self.holds) and (
            dynamics.constant and simple if dynamics.noisy else flat
        )

    def _action_on(self, x: NDArray, row: NDArray) -> NDArray:
        t, regime = self._times[row // self._regimes], row % self._regimes
        return self.experiment.policy.action(self.experiment.values(x[None], t, regime))

    def _fields_on(self, x: NDArray, row: NDArray) -> NDArray:
        t, regime = self._times[row // self._regimes], row % self._regimes
        fields = self.dynamics.fields(self.dynamics.controlled(x[None], t, regime), checked=False)
        return np.array(np.broadcast_arrays(x, *fields.flat())[1:])

    def _kinks(self, grid: NDArray, rows: int) -> tuple[list[tuple[NDArray, NDArray]], bool]:
        """Return the fields' jumps and the drift's turns, and whether all is flat between them."""
        values = self._fields_on(np.tile(grid, rows), np.repeat(np.arange(rows), len(grid)))
        if self.experiment.policy.computed and (values[1] != 0).mean() > 0.5:
            return [], False
        jumps = scan.jumps(self._fields_on, grid, rows)
        turns = scan.changes(lambda x, row: self._fields_on(x, row)[0] > 0, grid, rows)
        values = values.reshape(len(values), rows, len(grid))
        steps = (values[..., 1:] != values[..., :-1]).any(axis=0)
        steps[jumps[0], grid.searchsorted(jumps[1]) - 1] = False
        return [jumps, turns], not steps.any()

    def _direction(self, action: int, x: float, row: int) -> float:
        """Return the sign of a singular control's direction; 0 for any other action."""
        push = None if action == CONTINUE else self.experiment.actions[action]
        if not isinstance(push, Push):
            return 0.0
        t, regime = self._times[row // self._regimes], row % self._regimes
        values = self.experiment.values(np.array([[x]]), t, regime)
        return float(np.sign(push.direction[self._state.name].evaluate(values)).flat[0])

    def _with_resting_cells(
        self, row: int, found: list[NDArray], grid: NDArray
    ) -> tuple[NDArray, NDArray]:
        """Return a row's edges and actions, with a cell of one point wherever pushing must end."""
        firsts = np.unique(np.concatenate([grid[:1], *found]))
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

    def _tabulate(self, rows: list[tuple[NDArray, NDArray]], grid: NDArray) -> None:
        width = max(len(actions) for _, actions in rows)
        self._edges = np.full((width - 1, len(rows)), np.inf)
        self._actions = np.full((len(rows), width), CONTINUE - 1)
        # Indexed by quiet, side, row and cell.
        self._position = np.zeros((2, 2, len(rows), width))
        self._kind = np.full((2, 2, len(rows), width), SOFT)
        self._beyond = np.zeros((2, len(rows), width))
        for row, (edges, actions) in enumerate(rows):
            self._edges[: len(edges), row], self._actions[row, : len(actions)] = edges, actions
            below = np.nextafter(edges, -np.inf)
            self._beyond[:, row, : len(actions)] = np.append(-np.inf, below), [*edges, np.inf]
            holding = np.zeros(len(edges), dtype=bool)
            if len(edges) and not self.dynamics.constant:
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
        noisy = quiet = _end_wall(*((state.hi, state.upper) if side else (state.lo, state.lower)))
        order = list(range(len(actions)))[:: -1 if side else 1]
        for count, cell in enumerate(order):
            if count:
                edge, action = cell - 1 + side, actions[order[count - 1]]
                if self._direction(action, outside[edge], row) == (-1 if side else 1):
                    quiet = inside[edge], action
                elif action == CONTINUE and holding[edge]:
                    quiet = inside[edge], HOLD
                else:
                    quiet = outside[edge], ARRIVE
                noisy = noisy if action == CONTINUE else quiet
            for index, wall in enumerate((noisy, quiet)):
                self._position[index, side, row, cell], self._kind[index, side, row, cell] = wall

    def _cell(self, x: NDArray, t: NDArray, regime: NDArray) -> NDArray:
        """Return the index of each point's cell among those of all rows."""
        row = (
            regime + self._regimes * self.marks.searchsorted(t, "right") if self._timed else regime
        )
        cell = row * self._actions.shape[1]
        for edges in self._edges:
            cell += x[0] >= edges[row]
        return cell

    def action(self, x: NDArray, t: NDArray, regime: NDArray) -> NDArray:
        """Return the policy's action at each point."""
        return self._actions.take(self._cell(x, t, regime))

    def beyond(self, x: NDArray, t: NDArray, regime: NDArray, upward: NDArray) -> NDArray:
        """Return the first point outside each point's cell, in the given direction."""
        return self._beyond.take(self._cell(x, t, regime) + upward * self._actions.size)

    def walls(
        self, x: NDArray, t: NDArray, regime: NDArray, quiet: NDArray
    ) -> list[tuple[Wall, Wall]]:
        """Return the lower and upper wall, for paths that are continuing."""
        size = self._actions.size
        at = np.array(0)
        if self._actions.shape[1] > 1:
            at = self._cell(x, t, regime) + 2 * size * quiet
        lower, upper = (Wall(self._position.take(i), self._kind.take(i)) for i in (at, at + size))
        return [(lower, upper)]
