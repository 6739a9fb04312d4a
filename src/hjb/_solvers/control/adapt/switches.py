"""Where a control of one state jumps, or reaches or leaves a bound.

The control is read on the nodes of the solve. A cell in which it passes a bound, or changes far
more than in those beside it, is searched by multisection. A switch's error is the distance, on each
side, to the first point at which the control's own error leaves no doubt about the side.
"""

import numpy as np
from numpy.typing import NDArray

from hjb._results import Estimate
from hjb._solvers.control.adapt.approximation import Approximation
from hjb._solvers.control.discrete.actions import CONTINUE
from hjb._solvers.control.equation.data import decision_range
from hjb._solvers.control.equation.points import Points

_MOST_NODES = 1500  # of the scan
_SECTIONS = np.linspace(0, 1, 33)
_ROUNDS = 5  # which narrow a cell down to 3e-8 of its width
_STANDS_OUT = 4.0  # times the slopes beside it: a cell that may hold a jump
_DISTANCES = 2.0 ** np.arange(-26, 5)  # in cells, at which the sides are looked at
#: Shares of the value and of its range, below which it counts as constant. The first leaves room
#: for second differences on a fine grid, the second for a value with a large constant part.
_FLAT, _FLAT_IN_RANGE = 1e-10, 1e-6
_INSIDE, _LOWER, _UPPER = range(3)


class _Line:
    """One control along the state, in one regime and at one time."""

    def __init__(self, found: Approximation, name: str, regime: int, t: float) -> None:
        self._found, self._name, self._regime, self._t = found, name, regime, t
        self.discrete = found.problem.terms.decision(name).discrete

    def at(self, x: NDArray) -> dict[str, NDArray]:
        (state,) = self._found.problem.process.names
        return {state: x, "t": np.full(len(x), self._t), "regime": np.full(len(x), self._regime)}

    def read(self, x: NDArray) -> tuple[NDArray, NDArray, NDArray, NDArray]:
        """Return the control, its error, its bound or choice, and its distance from the bounds."""
        at, terms = self.at(x.ravel()), self._found.problem.terms
        own = self._found.decision(at, self._name)
        used = {n for c in terms.decision(self._name).values for n in c.uses}
        at |= {n: self._found.decision(at, n).value for n in used & set(terms.decision_names)}
        bounds, u = decision_range(self._found.problem, self._name, at), own.value
        room = np.minimum(u - bounds.lo, bounds.hi - u)
        if bounds.choices is not None:
            kind = np.abs(bounds.choices - u).argmin(axis=0)
        else:
            kind = np.where(u - bounds.lo <= bounds.hi - u, _LOWER, _UPPER)
            kind = np.where(room <= 1e-12 * np.abs(u), kind, _INSIDE)
        value, error, kind, room = (part.reshape(x.shape) for part in (u, own.error, kind, room))
        return value, error, kind, room


@np.errstate(all="ignore")
def switches(found: Approximation, name: str, regime: int, t: float, within: NDArray) -> Estimate:
    """Return the sorted switches of a control that lie `within` a range, where it is in force."""
    line, (nodes,) = _Line(found, name, regime, t), found.grid.values()
    x = np.union1d(nodes[(nodes > within[0]) & (nodes < within[1])], within)
    x = x[np.unique(np.linspace(0, len(x) - 1, _MOST_NODES).astype(int))]
    x, in_force = _where_in_force(found, line, x, regime, t)
    in_force &= ~undecided(found, name, line.at(x))
    u, error, kind = np.zeros((3, len(x)))
    if in_force.any():
        u[in_force], error[in_force], kind[in_force], _ = line.read(x[in_force])
    both = in_force[1:] & in_force[:-1]
    slope = np.abs(np.diff(u)) / np.diff(x) * both
    beside = np.minimum(np.append(np.inf, slope[:-1]), np.append(slope[1:], np.inf))
    steep = (slope > _STANDS_OUT * beside) & (np.abs(np.diff(u)) > 1e-4 * np.abs(u[1:]))
    passes = both & (kind[1:] != kind[:-1])
    (cells,) = np.nonzero(passes | (steep & (not line.discrete)))
    if not len(cells):
        return Estimate(np.empty(0))
    width = np.diff(x)[cells]
    position, jump, reached = _narrowed(line, x[cells], x[cells + 1], passes[cells])
    errors = _errors(line, position, width, jump, within)
    # A control that is on a bound only at an end of the domain has no interior switch.
    kept = (passes[cells] | jump) & (errors < np.inf)
    for edge in (*within, *found.thresholds(regime, t, None).value):
        kept &= np.abs(position - edge) > np.maximum(errors, 2 * reached)
    return _merged(position[kept], errors[kept] + reached[kept])


def undecided(found: Approximation, name: str, at: Points) -> NDArray:
    """Return which of some sorted points lie in a tail where only rounding sets the control.

    There the value has reached its limit, so a control that acts through the motion alone is chosen
    by differences that are noise.
    """
    terms, jumps = found.problem.terms, found.problem.process.jumps
    direct = [terms.running, terms.discount, *(jump.payoff for jump in jumps)]
    direct += [move.payoff for move in terms.impulses]
    direct += [bound for control in terms.controls for bound in control.values]
    if any(c is not None and name in c.uses for c in direct):
        return np.zeros(len(at["t"]), bool)
    v = found.rough_value(at)

    def leading(v: NDArray) -> NDArray:
        noise = min(_FLAT * abs(v[0]), _FLAT_IN_RANGE * np.ptp(v))
        flat = np.logical_and.accumulate(np.abs(v - v[0]) <= noise)
        return flat & (flat.sum() > 2)

    return leading(v) | leading(v[::-1])[::-1]


def _where_in_force(
    found: Approximation, line: _Line, x: NDArray, regime: int, t: float
) -> tuple[NDArray, NDArray]:
    """Return the points with more beside each threshold, and at which the process continues."""
    if not found.problem.terms.action_names:
        return x, np.ones(len(x), bool)
    edges = found.thresholds(regime, t, None)
    room = 2 * edges.error + 1e-9 * np.abs(edges.value)
    near = (np.abs(x[:, None] - edges.value) <= room).any(axis=1)
    more = np.concatenate([edges.value - room, edges.value + room])
    x = np.union1d(x[~near], more[(more > x[0]) & (more < x[-1])])
    return x, found.policy(line.at(x)).action + 1 == CONTINUE


def _narrowed(
    line: _Line, lo: NDArray, hi: NDArray, passes: NDArray
) -> tuple[NDArray, NDArray, NDArray]:
    """Return the switch in each cell, whether the control jumps there, and the last width."""
    every, changes = np.arange(len(lo)), []
    for _ in range(_ROUNDS):
        x = lo[:, None] + (hi - lo)[:, None] * _SECTIONS
        u, _, kind, _ = line.read(x)
        steps = np.abs(np.diff(u))
        k = np.where(passes, (kind[:, 1:] != kind[:, :1]).argmax(axis=1), steps.argmax(axis=1))
        changes.append(np.abs(u[:, -1] - u[:, 0]))
        lo, hi, last = x[every, k], x[every, k + 1], steps[every, k]
    return (lo + hi) / 2, last > 0.1 * changes[0], hi - lo


def _errors(
    line: _Line, position: NDArray, width: NDArray, jump: NDArray, within: NDArray
) -> NDArray:
    """Return how far from each switch the control is surely on one side of it."""
    distances = width[:, None] * _DISTANCES
    x = np.clip(position[:, None] + np.array([-1, 1])[:, None, None] * distances, *within)
    u, error, kind, room = line.read(x)
    # Beside a jump, the error must be well below it. Beside a kink, the side that is off the bound
    # must be so by more than its error.
    height = np.abs(u[1] - u[0])
    sure_of_jump = (error < height / 4).all(axis=0)
    sure_of_kink = ((kind == _INSIDE) & (room > 2 * error)).any(axis=0) & (kind[0] != kind[1])
    sure = np.where(jump[:, None] | line.discrete, sure_of_jump, sure_of_kink | sure_of_jump)
    return np.where(sure.any(axis=1), distances[np.arange(len(width)), sure.argmax(axis=1)], np.inf)


def _merged(position: NDArray, errors: NDArray) -> Estimate:
    """Return the switches, as one where their errors overlap."""
    (starts,) = np.nonzero(position - errors > np.append(-np.inf, (position + errors)[:-1]))
    if not len(starts):
        return Estimate(np.empty(0))
    lo = np.minimum.reduceat(position - errors, starts)
    hi = np.maximum.reduceat(position + errors, starts)
    return Estimate((lo + hi) / 2, (hi - lo) / 2)
