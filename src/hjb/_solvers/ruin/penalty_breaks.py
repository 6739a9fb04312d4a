"""Where a penalty jumps or bends, in the plane of the surplus before ruin and the deficit."""

from functools import partial

import numpy as np

from hjb._expressions import Coefficient

from .legendre import Array, Index
from .tables import distinct, sign_changes, smooth_pieces

_OTHERS = np.array([1.3e-3, 2.9e-3, 0.61, 0.67, 7.1, 7.9, 1.1e3, 1.2e3])


class Breaks:
    """The breaks at a fixed surplus `before` ruin, a fixed `deficit` and a fixed `claim`.

    They are sought along a few lines. Any others lie on curves, and are left to bisection.
    """

    def __init__(self, function: Coefficient, regimes: Index, scale: float) -> None:
        self._function, self._scale, self._curved = function, scale, False
        found: dict[str, list[Array]] = {k: [np.zeros(0)] for k in ("before", "deficit", "claim")}
        others, names = scale * _OTHERS, function.uses - {"regime"}
        for regime in np.unique(regimes) if "regime" in function.uses else [0]:
            for name in names:
                if len(names) == 1:
                    found[name].append(self._along(name, others[0], regime))
                    continue
                lines = [self._along(name, other, regime) for other in others]
                sums = [line + other for line, other in zip(lines, others, strict=True)]
                straight = np.zeros(sum(map(len, lines)), dtype=bool)
                for kind, places in (
                    (name, np.concatenate(lines)),
                    ("claim", np.concatenate(sums)),
                ):
                    order = np.argsort(places)
                    same = np.diff(places[order]) <= 1e-12 * places[order[1:]]
                    found[kind].append(places[order[1:][same]])
                    straight[order[1:][same]] = straight[order[:-1][same]] = True
                self._curved |= not straight.all()
        self.before, self.deficit, self.claim = (
            distinct(np.concatenate(part), 1e-11) for part in found.values()
        )

    @property
    def reach(self) -> float:
        """The largest claim at which the penalty is known to jump or bend."""
        return float(self.claim.max(initial=0))

    def _along(self, name: str, other: float, regime: int) -> Array:
        """The breaks in the variable `name`, with the other one fixed."""
        function = self._function

        def at(values: Array) -> dict[str, object]:
            fixed = np.full(values.shape, other)
            return {"before": fixed, "deficit": fixed, name: values, "regime": regime}

        def switch(k: int, values: Array) -> Array:
            return function.switches(**at(values))[k]

        grid = self._scale * np.geomspace(1e-9, 1e9, 1800)
        if callable(function.spec):
            return smooth_pieces(lambda v: function.evaluate(at(v)) + 0 * v, grid[::6])[1]
        found = [grid[:0]]
        for k in range(len(function.switches(**at(grid[:1])))):
            found.append(sign_changes(partial(switch, k), grid))
            grid = np.union1d(grid, found[-1])  # a narrow window opens round an inner switch
        return np.concatenate(found)

    def grazed(self, before: Array, deficit: Array, regime: int) -> Array:
        """Whether a curved break may cross each column of nodes twice, between two of them."""
        near = np.zeros(before.shape[1], dtype=bool)
        if not self._curved:
            return near
        steps = np.diff(before, axis=0)
        for switch in self._function.switches(before=before, deficit=deficit, regime=regime):
            with np.errstate(all="ignore"):
                # The parabola through three nodes has its vertex among them, and dips towards 0.
                heights = switch * np.sign(switch[0])
                slopes = np.diff(heights, axis=0) / steps
                bend = np.diff(slopes, axis=0) / (steps[1:] + steps[:-1])
                vertex = -(slopes[:-1] + bend * steps[:-1]) / (2 * bend)
                lowest = heights.min(axis=0)
                dips = (bend > 0) & (heights[1:-1] - bend * vertex**2 < 0.9 * lowest)
            near |= (lowest > 0) & (dips & (vertex > -steps[:-1]) & (vertex < steps[1:])).any(
                axis=0
            )
        return near
