"""A family of grids and time steps, and the march on each of them."""

import contextlib
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

import grids
from hjb._solvers.control.adapt.goal import Goal
from hjb._solvers.control.adapt.truncation import HORIZON_SAFETY, Check
from hjb._solvers.control.discrete.stepping import CheckSchedule
from hjb._solvers.control.discrete.timeline import Timeline
from hjb._solvers.control.equation.points import Points
from hjb._solvers.control.methods.horizon.field import MarchField
from hjb._solvers.control.methods.horizon.linear import NotLinear, contour_points
from hjb._solvers.control.methods.horizon.marching import MarchOptions

_CENTRAL = 1e30  # a Peclet threshold that no cell reaches, which keeps the scheme linear


@dataclass(frozen=True)
class Layout:
    """A family of grids. Those in use run from node `first` to node `last` of `nodes`."""

    goal: Goal
    nodes: NDArray
    knots: NDArray
    first: int
    last: int
    timeline: Timeline
    zone: tuple[float, float]
    floor: float
    shaped: bool
    schedule: CheckSchedule
    order: int = 2
    #: As in `MarchOptions`. It is small for trial runs, which differ by far less than they err.
    step_share: float = 1e-4
    #: Whether the drift outweighs the noise, so that differences stay one-sided on every grid.
    drifting: bool = False
    #: Whether to cross each period exactly, so that only the cells need refining.
    exact: bool = False
    #: As in `MarchOptions`.
    longest: float = np.inf
    #: As in `MarchOptions`.
    fans: bool = False
    #: Whether jumps copy a kink to places without a node, and no noise rounds it off.
    loose_kinks: bool = False
    #: How many times as many steps a trial run takes, to be stable between the wide cuts too.
    trial_steps: int = 1

    def trial(self, space: int = 1, wide: bool = False) -> MarchField:
        """March with the steps that the narrow and the wide trial runs share."""
        return self.solve(space, self.trial_steps, wide)

    def solve(self, space: int = 1, time: int = 1, wide: bool = False) -> MarchField:
        """March on the grid with `space` times as many cells and `time` times as many steps."""
        problem, tol = self.goal.problem, self.goal.settings.tol
        (state,) = problem.process.states
        first, last = (0, len(self.nodes) - 1) if wide else (self.first, self.last)
        x = grids.refine(self.nodes, space, list(self.knots))[first * space : last * space + 1]
        knots = (self.knots[(self.knots > first) & (self.knots < last)] - first) * space
        # Towards a cut the values are wrong anyway, and matter ever less.
        index, cut = np.arange(len(x)), (x[0] > state.lo, x[-1] < state.hi)
        lo, hi = np.searchsorted(x, self.zone)
        depth = cut[0] * np.maximum(lo - index, 0) / max(lo, 1)
        depth += cut[1] * np.maximum(index - hi, 0) / max(index[-1] - hi, 1)
        points = 5 + round(1.5 * np.log2(space))
        if self.order == 2 and not problem.terms.controls:
            points = max(points, round(4 * space**0.5))  # no noise smooths the integrand's kinks
        options = MarchOptions(
            self.goal.penalty,
            tol / 200,
            self.floor,
            min(points, 40),
            self.order,
            self.shaped,
            self.step_share,
            round(16 * space**0.25),
            1 / space if self.drifting else 1.0,
            self.schedule,
            fans=self.fans,
        )
        slack = tol ** -(depth**2)
        if self.exact:
            # The narrow trial has the cruder contour, so the check of the cuts covers that too.
            contour = contour_points(tol, spare=wide or space > 1)
            with contextlib.suppress(NotLinear):
                own = replace(options, peclet=_CENTRAL, contour=contour, longest=self.longest)
                return MarchField(problem, x, knots, self.timeline.in_one_step(), own, slack)
        return MarchField(problem, x, knots, self.timeline.refined(time), options, slack)


@dataclass(frozen=True)
class Design:
    """A layout with its trial runs between the cuts in use and between `wide` ones.

    Thresholds outside `zone` are artefacts of a cut. `unseen` bounds the effect of kinks and spikes
    that lie beyond both cuts. `finer_check` stands in for trial runs that proved too coarse.
    """

    layout: Layout
    narrow: MarchField
    wide: MarchField
    zone: tuple[float, float]
    unseen: float = 0.0
    finer_check: Check[MarchField] | None = None

    @property
    def check(self) -> Check[MarchField]:
        """The comparison of the two trial runs."""
        return self.finer_check or Check(self.narrow, self.wide, HORIZON_SAFETY)

    def truncation(self, at: Points, order: int = 0) -> NDArray:
        """Return a bound on what the cuts do to the value, or to a derivative."""
        return self.check.effect(lambda field: field.value(at, [order])) + self.unseen
