"""Where the tolerance must hold, and how much error it allows there."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hjb._errors import SolveError
from hjb._solvers.control.adapt.goal import Goal
from hjb._solvers.control.adapt.one_state.layout import Layout
from hjb._solvers.control.adapt.one_state.level import AxisField
from hjb._solvers.control.adapt.one_state.survey import travel
from hjb._solvers.control.equation.points import reported_points

UNDERFLOW = 1e-270
_NEARBY = 1 / 50  # of a range


@functools.lru_cache(maxsize=8)
def _spread(lo: float, hi: float, origin: float) -> NDArray:
    """Return points across a window: even, and geometric too if it lies apart from `origin`."""
    apart: ArrayLike = (
        [] if lo <= origin <= hi else origin + np.geomspace(lo - origin, hi - origin, 20)
    )
    return np.concatenate([np.linspace(lo, hi, 41), apart])


def _size_around(field: AxisField, layout: Layout, x: NDArray) -> float:
    """Return the least, over `x`, of the largest value within the distance that the state travels.

    Those values place a threshold at `x`, however large the rest of a wide window's are.
    """
    if not len(x):
        return np.inf
    near = x + travel(layout.problem, x) * np.array([[-1], [0], [1]])
    sizes = np.interp(near, field.x, np.abs(field.v).max(axis=0)).max(axis=0)
    return float(sizes[sizes > 0].min(initial=np.inf))


@dataclass(frozen=True)
class Accuracy:
    """The tolerances, and the points at which values are reported."""

    tol: float
    atol: float
    points: NDArray

    def probes(self, layout: Layout, extra: Sequence[float] = ()) -> NDArray:
        """Return points that stand for the whole window."""
        spread = _spread(*layout.window, layout.origin)
        small = [scale.probes(*layout.window) for scale in layout.scales]
        return np.unique(
            np.concatenate([spread, *small, self.points[:: 1 + len(self.points) // 500], extra])
        )

    def scale(
        self, field: AxisField, layout: Layout, x: NDArray, share: ArrayLike = 1e-2
    ) -> NDArray:
        """Return the size that the error at `x` is relative to, in every regime.

        That is the value itself, except beside a zero, where no relative error can be had: there
        it is at least a `share` of the values nearby. Those lie no further than the process goes,
        however wide its domain is.
        """
        scale = np.abs(field.values(x, 1))
        for own, size in zip(scale, np.abs(field.v), strict=True):
            ends = [np.inf if field.x[k] == layout.ends[k] else -1.0 for k in (0, -1)]
            beside = np.concatenate([ends[:1], size, ends[1:]])
            lowest = (size <= beside[:-2]) & (size <= beside[2:])
            beside[[0, -1]] = size[[-1, 0]]
            zeros = field.x[lowest & (size <= 0.6 * np.maximum(beside[:-2], beside[2:]))]
            if len(zeros):
                asked = (layout.window[1] - layout.window[0]) * _NEARBY
                reach = np.clip(travel(layout.problem, x), asked, max(asked, layout.span * _NEARBY))
                for small in layout.scales:
                    reach = np.minimum(reach, small.around(x))
                near = np.searchsorted(zeros, x - 2 * reach) < np.searchsorted(zeros, x + 2 * reach)
                around = np.maximum(
                    *[np.interp(x + step, field.x, size) for step in (-reach, reach)]
                )
                own[near] = np.maximum(own, share * around)[near]
        return scale

    def allowed(self, field: AxisField, layout: Layout, x: NDArray, share: float = 1e-2) -> NDArray:
        """Return the error allowed at `x`, in every regime."""
        return self.atol + self.tol * self.scale(field, layout, x, share) + UNDERFLOW

    def floor(self, field: AxisField, layout: Layout, thresholds: Sequence[float]) -> NDArray:
        """Return, for each regime, the size below which values need not be resolved."""
        x = self.probes(layout, thresholds)
        given = np.isin(x, self.points) & (x != layout.ends[0]) & (x != layout.ends[1])
        scale = self.scale(field, layout, x, np.where(given, 1e-2, 1.0))
        # Where an action pays exactly 0 there is nothing to resolve.
        exact = (scale == 0) & (field.labels[:, field.nearest_inner(x)] != 0)
        floor = np.where(exact, np.inf, scale).min(axis=1)
        floor = np.minimum(floor, _size_around(field, layout, np.array(thresholds)))
        return np.maximum(np.where(floor < np.inf, floor, 1.0), max(1e-280, self.atol / self.tol))


def read_goal(goal: Goal) -> tuple[Layout, Accuracy]:
    """Return the layout that suits the window and the reports, and the accuracy wanted on it."""
    problem, settings, (name,) = goal.problem, goal.settings, goal.problem.process.names
    window = np.array(settings.window.get(name, ()))
    if len(window):
        problem._check_points({name: window}, "window.")
    points = (reported_points(problem) or {}).get(name, np.empty(0))
    layout = Layout(problem, [*window, *((points.min(), points.max()) if len(points) else ())])
    for end, singular in zip(layout.ends, layout.singular, strict=True):
        if singular and end in points:
            raise SolveError(
                f"The equation does not hold at {name} = {end:g}, where the coefficients are not "
                "finite. Ask for points strictly inside the domain."
            )
    return layout, Accuracy(settings.tol, settings.atol, points)
