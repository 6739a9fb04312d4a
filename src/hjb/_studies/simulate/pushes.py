"""A singular control moves a path through the region where it acts, in no time.

It is paid the integral of its payoff along that move, by Gauss's rule.
"""

import numpy as np
from numpy.typing import NDArray

from hjb._numerics.polynomials import gauss
from hjb._statements.control_terms import Push
from hjb._studies.simulate.paths import Paths
from hjb._studies.simulate.regions import Box, Line

_NODES, _WEIGHTS = gauss(24).nodes[:, None], gauss(24).weights
_DOUBLINGS = 60  # of a stride, after which a push is taken to have no end
_ACCURACY = 1 / 32  # of the end of a push, in strides


def _rule(uses: frozenset[str]) -> tuple[NDArray, NDArray]:
    """Return nodes and weights along a push, for a price that uses these variables."""
    return (_NODES, _WEIGHTS) if uses - {"t", "regime"} else (np.array([[0.5]]), np.ones(1))


def push_along_line(line: Line, paths: Paths, which: NDArray, push: Push) -> NDArray:
    """Push paths to the edge of their cell, and return them."""
    x, t, regime = paths.x[:, which], paths.t[which], paths.regime[which]
    (direction,) = push.direction.values()
    upward = direction(**line.experiment.values(x, t, regime)) > 0
    target = line.beyond(x, t, regime, upward)
    paths.x[0, which] = target
    if np.isfinite(target).all():
        nodes, weights = _rule(direction.uses | push.payoff.uses)
        values = line.experiment.values((x + nodes * (target - x))[None], t, regime)
        price = weights @ (push.payoff(**values) / np.abs(direction(**values)))
        paths.pay(which, price * np.abs(target - x[0]))
    return which


def push_through_box(
    box: Box, paths: Paths, which: NDArray, index: int, stride: NDArray
) -> NDArray:
    """Push paths in a straight line, and return those that an end did not stop.

    `stride` is a short distance in each state: the longest push along a direction that turns,
    and the shortest one away from an end, where a path would otherwise be caught again at once.
    """
    experiment = box.experiment
    push, states = experiment.actions[index], experiment.process.states
    assert isinstance(push, Push)
    x, t, regime = paths.x[:, which], paths.t[which], paths.regime[which]
    lo, hi = np.array([[s.lo] for s in states]), np.array([[s.hi] for s in states])

    def heading(points: NDArray) -> NDArray:
        values = experiment.values(points, t, regime)
        return np.array(
            [
                push.direction[s.name](**values) if s.name in push.direction else 0 * t
                for s in states
            ]
        )

    def acting(amount: NDArray, some: NDArray) -> NDArray:
        points = np.clip(x[:, some] + amount[some] * direction[:, some], lo, hi)
        return box.action(points, t[some], regime[some]) == index

    direction = heading(x)
    unit = 1 / ((np.abs(direction) / stride[:, None]).max(axis=0) + 1e-300)
    turns = any(set(experiment.process.names) & c.uses for c in push.direction.values())
    if turns:
        direction = heading(np.clip(x + direction * unit / 2, lo, hi))
    room = np.where(direction == 0, np.inf, (np.where(direction > 0, hi, lo) - x) / direction)
    room = room.min(axis=0)
    most = np.minimum(room, unit) if turns else room
    low, high = np.zeros(len(t)), np.minimum(unit, most)
    pending = np.arange(len(t))
    for _ in range(_DOUBLINGS):
        pending = pending[acting(high, pending)]
        low[pending] = high[pending]
        pending = pending[high[pending] < most[pending]]
        if not len(pending):
            break
        high[pending] = np.minimum(2 * high[pending], most[pending])
    high[pending] = np.inf
    if not len(pending):
        while len(wide := np.flatnonzero(high - low > _ACCURACY * unit + 1e-15 * high)):
            middle = (low + high) / 2
            still = acting(middle, wide)
            low[wide[still]], high[wide[~still]] = middle[wide[still]], middle[wide[~still]]
        leaving = ((x == lo) & (direction > 0) | (x == hi) & (direction < 0)).any(axis=0)
        high = np.where(leaving, np.maximum(high, np.minimum(unit / 4, most)), high)
        nodes, weights = _rule(push.payoff.uses)
        along = np.clip(x[:, None] + nodes * high * direction[:, None], lo[:, None], hi[:, None])
        paths.pay(which, high * (weights @ push.payoff(**experiment.values(along, t, regime))))
    paths.x[:, which] = np.clip(x + high * direction, lo, hi)
    return which[high < room]
