"""The base time steps: where they crowd, and how many there are.

The error is about ``A dt**2 + B h**2``. Halving the steps and refining the mesh, each by itself,
gives the two terms, and the number of steps is chosen to make them equal.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from hjb._solvers.control.adapt.tensor.discretisation import Discretisation, TensorField
from hjb._solvers.control.adapt.tensor.estimate import compared, excess_of
from hjb._solvers.control.adapt.tensor.layout import COARSE, Line, mesh_of
from hjb._solvers.control.discrete.timeline import Timeline
from hjb._solvers.control.equation.marks import time_marks
from hjb._solvers.control.equation.points import Points

_FEWEST = 4  # steps of the base grid
_TOLERATED = 0.9  # that many will do if sqrt(error in time / error in space) is below this


class Steps:
    """Chooses the steps for answers at the points `at`.

    Attributes
    ----------
    coarse : Timeline
        Of the coarse solves.
    """

    def __init__(self, method: Discretisation, at: Points, centre: Mapping[str, float]) -> None:
        self._method, self._at = method, at
        self._horizon = method.problem.terms.horizon
        self._breaks = time_marks(method.problem, centre)
        self._times = np.unique(at["t"]).tolist()
        self._count = 12 if method.split else 6
        self.coarse = self._plan(self._count)

    def _plan(self, count: int) -> Timeline:
        return Timeline.plan(self._horizon, count, self._breaks, self._times)

    def with_short_start(self, field: TensorField) -> TensorField:
        """Shorten the first steps if they cannot follow a fast start, and return the new solution.

        Steps that overshoot can turn a concave value convex, which controls would exploit.
        """
        for share in (1e-2, 1e-3, 1e-4) if self._method.problem.terms.controls else ():
            if not self._overshoots(field):
                break
            self._times.append(self._horizon * (1 - share))
            self.coarse = self._plan(self._count)
            field = self._method.solve(field.mesh, self.coarse, coarse=True)
        return field

    def _overshoots(self, field: TensorField) -> bool:
        """Return whether the value at some point changes most in the first steps."""
        count = self.coarse.periods[0].count
        path = np.array([field.read(v[None], self._at, 1) for v in field.v[: count + 1]])
        pace = np.abs(np.diff(path, axis=0)) / np.diff(-self.coarse.times[: count + 1])[:, None]
        matters = np.abs(path[2] - path[0]) > 0.05 * np.abs(path).max(axis=0)
        return bool((matters & (pace[0] > 4 * pace[2])).any())

    def balanced(
        self, lines: Sequence[Line], allowed: NDArray
    ) -> tuple[Timeline, dict[int, TensorField]]:
        """Return so many steps that they cause about as much error as the grid.

        Any levels that were solved with them on the way come too, by their factor.
        """
        method = self._method
        if method.split and len(lines) == 2:
            return self._balanced_split(lines, allowed)
        coarse, fine = (mesh_of(method.problem.process, lines, k) for k in (COARSE, 3))
        plain = method.solve(coarse, self.coarse)
        in_time, in_space = (
            excess_of(compared(plain, method.solve(*finer)), self._at, allowed)
            for finer in ((coarse, self.coarse.refined(2)), (fine, self.coarse))
        )
        ratio = math.sqrt((in_time * 4 / 3) / max(in_space * 9 / 5, 1 / 4))
        return self._bounded(self._count / COARSE * ratio), {}

    def _balanced_split(
        self, lines: Sequence[Line], allowed: NDArray
    ) -> tuple[Timeline, dict[int, TensorField]]:
        """Return `balanced` from finer meshes, where split steps show their order."""
        method, fewest = self._method, self._plan(_FEWEST)
        coarse, fine = (mesh_of(method.problem.process, lines, k) for k in (3, 4))
        levels = {
            3: method.solve(coarse, fewest.refined(3)),
            4: method.solve(fine, fewest.refined(4)),
        }
        near = levels[4].around(self._at)
        rough, plain, long_steps = (
            field.value(near).reshape(-1, len(allowed)) / allowed
            for field in (*levels.values(), method.solve(fine, fewest.refined(2)))
        )
        in_time = (long_steps - plain) / 3
        in_space = (rough - plain) * 9 / 7 - in_time
        ratio = math.sqrt(np.abs(in_time).max() / max(np.abs(in_space).max(), 1 / 16))
        return (fewest, levels) if ratio <= _TOLERATED else (self._bounded(_FEWEST * ratio), {})

    def _bounded(self, count: float) -> Timeline:
        """Return about `count` steps, or more if they are split, since those are cheap."""
        count = min(1.5 * count, 48) if self._method.split else min(count, 24)
        return self._plan(round(max(count, _FEWEST)))
