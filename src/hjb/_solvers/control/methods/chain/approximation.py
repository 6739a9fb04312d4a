"""The answer to a problem whose states are all whole numbers."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from hjb._errors import InputError
from hjb._numerics.extrapolation import SMOOTH, STILL, eliminate, extrapolate_beside
from hjb._results import Estimate
from hjb._solvers.control.adapt.approximation import Approximation, Parts, Policy
from hjb._solvers.control.adapt.goal import Goal
from hjb._solvers.control.discrete.actions import CONTINUE
from hjb._solvers.control.discrete.dates import Choice
from hjb._solvers.control.discrete.field import Field
from hjb._solvers.control.discrete.mesh import Mesh
from hjb._solvers.control.discrete.timeline import Timeline
from hjb._solvers.control.equation.data import decision_range
from hjb._solvers.control.equation.dates import between_dates
from hjb._solvers.control.equation.points import Points
from hjb._statements.control import ControlProblem

_ROUNDING = 1e-14  # relative to the values around a point
_SECOND_ORDER = 3.0  # the least ratio of successive changes that shows it
_RISING = 1.3  # from one such ratio to the next: more than a settled order varies by
_FOURTH_ORDER = 11.0, 20.0  # the ratios of successive changes that count as 16
#: Of the last change. A third-order part that those ratios let pass leaves less than half of this.
_LEFT = 0.08
_SEARCH_SHARE = 0.02  # of the root of the tolerance: how well a search locates a flat peak


class ChainField(Field):
    """A field on whole numbers.

    Attributes
    ----------
    iteration_error : float
        A bound on the relative error that the iterations have left.
    missed : ndarray
        For each node, what better controls might add.
    iterations : list of int
        Of each step that needed any.
    """

    def __init__(self, problem: ControlProblem, mesh: Mesh, timeline: Timeline | None) -> None:
        shape = timeline.count if timeline else 1, mesh.size
        choices = {name: np.empty(shape) for name in problem.terms.decision_names}
        super().__init__(mesh, timeline, np.empty(shape), np.zeros(shape, np.int16), choices)
        self.iteration_error, self.missed = 0.0, np.zeros(mesh.size)
        self.iterations: list[int] = []

    def store(self, frame: int, found: Choice) -> None:
        """Keep the solution of one step."""
        self.v[frame], self.labels[frame] = found.v, found.labels
        for name, choice in found.choices.items():
            self.choices[name][frame] = choice

    def read(self, values: NDArray, at: Points, degree: int, orders: Sequence[int] = ()) -> NDArray:
        """Return `values` at the nearest whole numbers, interpolated in time."""
        values, (frames, shares) = values.reshape(-1, self.mesh.size), self._frames(at, degree + 1)
        return (shares * values[np.minimum(frames, len(values) - 1), self.nearest(at)[1]]).sum(
            axis=0
        )

    def value(self, at: Points, orders: Sequence[int] = ()) -> NDArray:
        """Return the signed value."""
        return self.read(self.v, at, 5)


class ChainApproximation(Approximation):
    """The one solution without a horizon, or else what ever shorter steps converge to."""

    def __init__(self, goal: Goal, fields: Sequence[ChainField]) -> None:
        super().__init__(goal, goal.iteration)
        self._fields, self.finest = fields, fields[-1]
        self.grid = dict(zip(self.problem.process.names, self.finest.mesh.axes, strict=True))
        # A decision that changes at some moment bends the value there, between two steps.
        always, mesh = between_dates(self.problem).terms, self.finest.mesh
        bounds = [c.evaluate(mesh.at(slice(None), 0.0)) for d in always.controls for c in d.values]
        switches = always.action_names or any(np.isfinite(bound).any() for bound in bounds)
        self._kind = STILL if switches else SMOOTH

    def step_times(self) -> NDArray:
        """Return the times of the finest march."""
        return self.finest.timeline.times if self.finest.timeline else super().step_times()

    def _beside(self, at: Points) -> Points:
        """Return the points, followed by their neighbours along each axis."""
        steps = np.vstack(
            [np.zeros(len(self.grid)), *np.eye(len(self.grid)), *-np.eye(len(self.grid))]
        )
        near = {name: np.tile(x, len(steps)) for name, x in at.items()}
        for name, step in zip(self.grid, steps.T, strict=True):
            near[name] = near[name] + np.repeat(step, len(at["t"]))
        return near

    def size(self, at: Points) -> NDArray:
        """Return the largest size of the value at each point and its neighbours."""
        return np.abs(self.finest.value(self._beside(at))).reshape(-1, len(at["t"])).max(axis=0)

    def _limit(self, read: Callable[[ChainField, Points], NDArray], at: Points) -> Estimate:
        if len(self._fields) == 1:
            return Estimate(read(self.finest, at), 0.0)
        near = self._beside(at)
        samples = np.array([read(field, near).reshape(-1, len(at["t"])) for field in self._fields])
        value, error = extrapolate_beside(samples, self._kind)
        # BDF4 has no error of second order to remove, so its own order may show much sooner.
        steps = np.diff(samples[-4:], axis=0)
        with np.errstate(all="ignore"):
            ratios = steps[:-1, 0] / steps[1:, 0]
        # A smooth system shows a low order only until the steps resolve its start, and that order
        # drifts, so it cannot be extrapolated away.
        if self._kind == SMOOTH and len(ratios):
            early = np.abs(ratios[-1]) < _SECOND_ORDER
            error = np.where(early, np.maximum(error, np.abs(steps[-1, 0])), error)
            # On its way up the order passes the second, and what is removed for that is not there.
            rising = (ratios[-1] > _RISING * ratios[0]) & (ratios[-1] < _FOURTH_ORDER[0])
            error = np.maximum(error, rising * np.abs(value - samples[-1, 0]))
        shown = ((ratios > _FOURTH_ORDER[0]) & (ratios < _FOURTH_ORDER[1])).all(axis=0)
        own = _LEFT * np.maximum(np.abs(steps[-1, 0]), np.abs(steps[-2, 0]) / 16)
        better = shown & (own < error) & (len(samples) > 4)
        freed = eliminate(samples[:, 0], 4)[-1]
        return Estimate(np.where(better, freed, value), np.where(better, own, error))

    def value(self, at: Points) -> Estimate:
        """Return the value."""
        found = self._limit(ChainField.value, at)
        error = found.error + sum(self.error_parts(at).values())
        return Estimate(self.problem.terms.sign * found.value + 0.0, error)

    def rough_value(self, at: Points) -> NDArray:
        """Return the value of the last march."""
        return self.problem.terms.sign * self.finest.value(at)

    def error_parts(self, at: Points) -> Parts:
        """Return the parts of the value's error."""
        finest, size = self.finest, self.size(at)
        return {
            "iteration": finest.iteration_error * np.maximum(np.abs(finest.value(at)), size / 1e3),
            "optimality": finest.read(finest.missed, at, 1),
            "rounding": _ROUNDING * size,
        }

    def derivative(self, at: Points, axis: int, order: int) -> Estimate:
        """Refuse: a whole number has no derivative."""
        raise InputError("A value has no derivative along whole numbers. Take a difference.")

    def decision(self, at: Points, name: str) -> Estimate:
        """Return a control or a ``choose`` variable."""
        if self.problem.terms.decision(name).discrete:
            last = np.array([field.decision(name, at, 0) for field in self._fields[-2:]])
            return Estimate(last[-1], np.ptp(last, axis=0))
        bounds = decision_range(self.problem, name, at)
        last = np.array([field.read(field.choices[name], at, 3) for field in self._fields[-3:]])
        error = np.abs(np.diff(last, axis=0)) * np.array([[0.25], [1.0]])[3 - len(last) :]
        near = self.finest.read(self.finest.choices[name], self._beside(at), 1)
        size = np.median(np.abs(near).reshape(-1, len(at["t"])), axis=0)
        size = np.where(
            np.isfinite(bounds.hi - bounds.lo),
            bounds.hi - bounds.lo,
            np.maximum(size, np.abs(last[-1])),
        )
        search = _SEARCH_SHARE * self.settings.tol**0.5 * size
        return Estimate(bounds.nearest(last[-1]), error.max(axis=0, initial=0.0) + search)

    def decision_scale(self, at: Points, name: str, found: Estimate) -> NDArray:
        """Return a decision's range, or else its size."""
        bounds = decision_range(self.problem, name, at)
        width = np.nan_to_num(bounds.hi - bounds.lo, posinf=0.0)
        return np.maximum(super().decision_scale(at, name, found), width)

    def thresholds(self, regime: int, t: float, action: str | None) -> Estimate:
        """Return the whole numbers at which an action is taken, while a neighbour continues."""
        ((name, x),), names = self.grid.items(), np.array(["", *self.problem.terms.action_names])
        at = {name: x, "t": np.full(len(x), t), "regime": np.full(len(x), regime)}
        found = []
        for field in self._fields[-2:]:
            labels = field.action(at)
            waits = np.pad(labels == CONTINUE, 1)
            edge = (labels != CONTINUE) & (waits[2:] | waits[:-2])
            found.append(x[edge & ((names[labels] == action) | (action is None))])
        apart = np.abs(found[-1][:, None] - found[0]).min(axis=1, initial=np.inf)
        return Estimate(found[-1], apart)

    def policy(self, at: Points) -> Policy:
        """Return the policy at the nearest whole numbers."""
        finest, decisions = self.finest, {}
        at = {
            **at,
            **{name: np.clip(np.rint(at[name]), x[0], x[-1]) for name, x in self.grid.items()},
        }
        for name in self.problem.terms.decision_names:
            discrete = self.problem.terms.decision(name).discrete
            choice = finest.decision(name, at, int(not discrete))
            decisions[name] = decision_range(self.problem, name, at).nearest(choice)
        policy = Policy(finest.action(at) - 1, decisions)
        finest.amend(at, *policy)
        return policy

    def unserved(self, at: Points) -> NDArray:
        """Return none, since every whole number is a node."""
        return np.zeros(len(at["t"]), bool)
