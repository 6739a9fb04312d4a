"""The boundaries of a process, as a path meets them.

Over a short step, the level of a boundary moves like a Brownian motion, so `bridge` says whether it
passes 0 and by how much (Gobet's half-space approximation, of weak order 1). Steps are kept short
beside a curved boundary, and where they could reach two.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hjb._expressions import ZERO, Node, derivative
from hjb._solvers.control.equation.extent import stretch_inside
from hjb._statements.boundaries import Edge, outward_push

_NEWTON_STEPS = 4  # toward a curved edge, from a point that is a fraction of its radius away
_CLEARANCE = 3.0  # standard deviations, beyond which the shape of an edge does not matter
_ROUNDING = 1e-12  # relative: a point that is no further beyond an edge is on it
_TINY = 1e-300


class Surface:
    """One boundary. Points `x` have a row for each state, and `when` holds t and the regime."""

    def __init__(self, edge: Edge, names: Sequence[str]) -> None:
        self.edge, self._names, self._level = edge, names, edge.level
        self._slopes = [derivative(self._level, name) for name in names]
        self._bends = [[derivative(slope, name) for name in names] for slope in self._slopes]
        self._curved = any(bend is not ZERO for row in self._bends for bend in row)
        self._push = [edge.push[name].tree if name in edge.push else ZERO for name in names]

    def values(self, x: Any, when: Mapping[str, Any]) -> dict[str, Any]:
        """Return the arguments of a coefficient."""
        return {**when, **dict(zip(self._names, x, strict=True))}

    def _read(self, trees: Sequence[Node], x: NDArray, when: Mapping[str, Any]) -> NDArray:
        values = self.values(x, when)
        return np.array([tree.evaluate(values) + np.zeros(x.shape[1:]) for tree in trees])

    def level(self, x: NDArray, when: Mapping[str, Any]) -> NDArray:
        """Return a number that is positive beyond the boundary."""
        return self._read([self._level], x, when)[0]

    def normal(self, x: NDArray, when: Mapping[str, Any]) -> NDArray:
        """Return the gradient of the level."""
        return np.nan_to_num(self._read(self._slopes, x, when))

    def direction(self, x: NDArray, when: Mapping[str, Any]) -> NDArray:
        """Return the direction of the push."""
        return self._read(self._push, x, when)

    def beyond(self, x: NDArray, when: Mapping[str, Any]) -> NDArray:
        """Tell which points lie beyond the boundary by more than rounding."""
        return self.level(x, when) > _ROUNDING * np.abs(self.normal(x, when) * x).sum(axis=0)

    def spread(self, x: NDArray, when: Mapping[str, Any], sizes: Any, mixing: Any) -> NDArray:
        """Return the level's standard deviation, where those of the states are `sizes`."""
        loads = [slope * size for slope, size in zip(self.normal(x, when), sizes, strict=True)]
        parts = (sum(map(np.multiply, loads, column)) for column in zip(*mixing, strict=True))
        return np.sqrt(sum(part**2 for part in parts))

    def onto(self, x: NDArray, when: Mapping[str, Any], weights: Any = 1.0) -> NDArray:
        """Return the nearest points of the boundary; the states move in proportion to `weights`."""
        for _ in range(_NEWTON_STEPS if self._curved else 1):
            normal = self.normal(x, when)
            way = normal * weights
            x = x - way * self.level(x, when) / np.maximum((way * normal).sum(axis=0), _TINY)
        return x

    def push(self, x: NDArray, when: Mapping[str, Any], depth: NDArray) -> tuple[NDArray, NDArray]:
        """Return the move that lowers the level at `x` by `depth`, and what it pays."""
        way = self.direction(x, when)
        amount = depth / -(way * self.normal(x, when)).sum(axis=0)
        if not (amount >= 0).all():
            raise outward_push(self.edge)
        return amount * way, amount * self.edge.paid(**self.values(x + amount * way / 2, when))

    def pushed_back(self, x: NDArray, when: Mapping[str, Any]) -> tuple[NDArray, NDArray]:
        """Return where points beyond the boundary are pushed to, and what that pays."""
        paid = np.zeros(x.shape[1:])
        for _ in range(_NEWTON_STEPS if self._curved else 1):
            depth = np.maximum(self.level(x, when), 0.0)
            move, payoff = self.push(x, when, depth)
            x, paid = x + move, paid + payoff
        return x, paid

    def times(self, x: NDArray, when: Mapping[str, Any], now: Any, mixing: Any) -> tuple[Any, Any]:
        """Return about how long it takes to get there, and to move by the radius of curvature."""
        noise, normal = self.spread(x, when, now.volatility, mixing), self.normal(x, when)
        gap, speed = np.abs(self.level(x, when)), np.abs(sum(map(np.multiply, normal, now.drift)))
        arrival = np.minimum((gap / (noise + _TINY)) ** 2, gap / (speed + _TINY))
        if not self._curved:
            return arrival, np.inf
        bends = np.abs(np.nan_to_num([self._read(row, x, when) for row in self._bends]))
        sizes, drifts = (np.abs(np.broadcast_arrays(x[0], *part)[1:]) for part in now[1::-1])
        by_noise, by_drift = (
            np.einsum("ijp,ip,jp->p", bends, s, s) + _TINY for s in (sizes, drifts)
        )
        turning = np.where(
            noise > 0, (noise / by_noise) ** 2, np.abs(normal * drifts).sum(0) / by_drift
        )
        return arrival, turning

    def room(self, start: NDArray, when: Mapping[str, Any], axis: int) -> tuple[float, float]:
        """Return the stretch of the line through a point, along one state, that is inside."""
        return stretch_inside(self._level, self._names[axis], self.values(start, when))


def longest_step(
    surfaces: Sequence[Surface],
    values: Mapping[str, Any],
    x: NDArray,
    now: Any,
    mixing: Any,
    fineness: float,
) -> Any:
    """Return the longest step over which at most one boundary matters, and that one is flat."""
    times = [surface.times(x, values, now, mixing) for surface in surfaces]
    limits = [np.maximum(arrival / _CLEARANCE**2, fineness * turning) for arrival, turning in times]
    if len(times) > 1:
        limits.append(2 * fineness * np.sort([arrival for arrival, _ in times], axis=0)[1])
    return np.min(limits, axis=0)
