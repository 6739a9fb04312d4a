"""Local searches over some of the parameters, by SciPy's optimisers.

Least squares go to the Gauss-Newton method, and other costs to COBYQA (Ragonneau and Zhang), which
needs no derivatives and keeps to the box. Both assume smoothness, so a search along each parameter
follows, and the simplex method of Nelder and Mead where they have been seen to stall.
"""

import functools
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import optimize

from hjb._studies.optimize.landscape import FEASIBLE, Landscape, Trial
from hjb._studies.optimize.line import Line

_RESTARTS = 8


def descend(
    landscape: Landscape, start: NDArray, radius: NDArray, free: Sequence[int], reading: float
) -> Trial:
    """Return the best point near `start` that differs from it only in the `free` parameters."""
    best, free = landscape(start), list(free)
    if best.failure and len(free) > 1:
        steps = [side * radius * np.eye(len(start))[i] for i in free for side in (-1, 1)]
        best = next((t for t in (landscape(start + s) for s in steps) if not t.failure), best)
    if free and not best.failure and (landscape.search.targets or len(free) > 1):
        method = _gauss_newton if landscape.search.targets else _cobyqa
        first, best = best, method(landscape, best, radius, free, reading)
        if landscape.search.targets and best.cost <= best.error:
            return best
        if best is not first or len(free) > 1:
            radius = 1e3 * landscape.resolution(best.point)
    for index in free:
        best = along(landscape, best.point, index, radius[index], reading)
    if landscape.rough and len(free) > 1:
        best = nelder_mead(landscape, best, np.abs(best.point - start) + radius, free, reading)
    return best


def along(
    landscape: Landscape,
    start: NDArray,
    index: int,
    radius: float,
    reading: float,
    at: Callable[[NDArray], Trial] | None = None,
) -> Trial:
    """Search along one parameter. `at` may put a search of the others in place of one solve."""

    def trial(x: float) -> Trial:
        return (at or landscape)(np.where(np.arange(len(start)) == index, x, start))

    ends = landscape.lo[index], landscape.hi[index]
    sizes = landscape.resolution(start)[index], landscape.scales(start)[index]
    line = Line(landscape, reading, trial, ends, sizes[0], sizes[1])
    return line.search(float(start[index]), float(radius))


class _Scaled:
    """The free parameters, in `units` and from `origin`, with the points that were visited."""

    def __init__(
        self, landscape: Landscape, origin: Trial, units: NDArray, free: list[int]
    ) -> None:
        self._landscape, self._origin, self._free = landscape, origin.point, free
        self._units = units[free]
        self.lo, self.hi = ((end - origin.point)[free] / self._units for end in self._ends)
        self.resolution = float((landscape.resolution(origin.point)[free] / self._units).min())
        self.visited = [origin]

    @property
    def _ends(self) -> tuple[NDArray, NDArray]:
        return self._landscape.lo, self._landscape.hi

    def __call__(self, u: NDArray) -> Trial:
        point, (lo, hi) = self._origin.copy(), (end[self._free] for end in self._ends)
        moved = point[self._free] + u * self._units
        point[self._free] = np.where(u <= self.lo, lo, np.where(u >= self.hi, hi, moved))
        self.visited.append(self._landscape(point))
        return self.visited[-1]


def _gauss_newton(
    landscape: Landscape, start: Trial, radius: NDArray, free: list[int], reading: float
) -> Trial:
    if start.cost <= start.error:
        return start
    at = _Scaled(landscape, start, landscape.scales(start.point), free)

    def residual(u: NDArray) -> NDArray:
        trial = at(u)
        return np.full(len(start.residual), 2.0) if trial.failure else trial.residual / start.cost

    def jacobian(u: NDArray) -> NDArray:
        here = at(u)
        with np.errstate(all="ignore"):
            noise = np.nan_to_num(here.terms.error / np.abs(here.terms.value), posinf=0.0).max()
        # A forward difference is best with a step of the root of the relative error.
        step = np.sqrt(np.clip(noise, 1e-15, landscape.tol))
        columns = np.zeros((len(u), len(start.residual)))
        for i, unit in enumerate(np.eye(len(u))):
            for h in (h for h in (step, -step) if at.lo[i] <= u[i] + h <= at.hi[i]):
                if not (moved := at(u + h * unit)).failure:
                    columns[i] = (moved.residual - here.residual) / (h * start.cost)
                    break
        return columns.T

    optimize.least_squares(
        residual,
        np.zeros(len(free)),
        jacobian,
        (at.lo, at.hi),
        method="dogbox",
        ftol=float(np.clip(start.error / start.cost, 1e-14, 1e-3)),
        xtol=max(np.sqrt(at.resolution), 1e-7),
        gtol=1e-15,
        max_nfev=60,
    )
    return min(at.visited, key=landscape.rank)


def _cobyqa(
    landscape: Landscape, start: Trial, radius: NDArray, free: list[int], reading: float
) -> Trial:
    at = _Scaled(landscape, start, np.minimum(radius, (landscape.hi - landscape.lo) / 4), free)
    near = [at(np.clip(unit, at.lo, at.hi)) for unit in np.eye(len(free))]
    unit = max(abs(trial.cost - start.cost) for trial in (start, *near) if not trial.failure)
    unit = unit or abs(start.cost) or 1.0

    def cost(u: NDArray) -> float:
        return min(float(np.arcsinh((at(u).cost - start.cost) / unit / 10)), 10.0)

    def excess(u: NDArray) -> NDArray:
        return np.minimum(landscape.excess(at(u), reading), 10.0)

    limits = [optimize.NonlinearConstraint(excess, -np.inf, 0.0)] * bool(len(landscape.units))
    last = min(max(100 * at.resolution, 1e-8), 1e-2)
    found = optimize.minimize(
        cost,
        np.zeros(len(free)),
        method="COBYQA",
        bounds=optimize.Bounds(at.lo, at.hi),
        constraints=limits,
        options={"final_tr_radius": last, "maxfev": 100 * len(free), "feasibility_tol": 1e-9},
    )
    rank = functools.partial(landscape.rank, reading=reading)
    end, best = at(found.x), min(at.visited, key=rank)
    # The method ends just outside a constraint as often as not, and a line search mends that.
    is_near = not end.failure and rank(end)[0] != FEASIBLE and rank(end)[1] < 1e-4
    return end if is_near and end.cost < best.cost else best


def nelder_mead(
    landscape: Landscape, best: Trial, radius: NDArray, free: list[int], reading: float
) -> Trial:
    """Return the best feasible point that simplices find, started afresh while they gain."""
    rank = functools.partial(landscape.rank, reading=reading)
    for _ in range(_RESTARTS if rank(best)[0] == FEASIBLE else 0):
        at = _Scaled(landscape, best, radius, free)
        inward = np.diag(np.where(at.hi >= -at.lo, np.minimum(at.hi, 1), np.maximum(at.lo, -1)))
        optimize.minimize(
            lambda u, at=at: trial.cost if rank(trial := at(u))[0] == FEASIBLE else 1e300,
            np.zeros(len(free)),
            method="Nelder-Mead",
            bounds=optimize.Bounds(at.lo, at.hi),
            options={
                "initial_simplex": np.vstack([np.zeros(len(free)), inward]),
                "xatol": 30 * at.resolution,
                "fatol": np.inf,
                "maxfev": 150 * len(free),
            },
        )
        before, best = best, min(at.visited, key=rank)
        if not landscape.is_worse(before, best, reading, 1e-2 * landscape.aim * abs(best.cost)):
            break
    return best
