"""What a method returns: the value and the policy at any point, with errors."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hjb._budget import suspended
from hjb._errors import InputError
from hjb._results import Estimate, Level
from hjb._results.shortfall import fall_short
from hjb._solvers.control.adapt.goal import Goal
from hjb._solvers.control.discrete.field import Field
from hjb._solvers.control.discrete.penalty import Penalty
from hjb._solvers.control.equation.points import Points, reference_point, select
from hjb._statements.criteria import Average, average_of

#: Parts of an error, by their names in `hjb.ErrorBudget`.
Parts = dict[str, Any]

_MOST_KEPT, _MOST_KEPT_POINTS = 32, 2000  # reads that are remembered, and the points of one


class Policy(NamedTuple):
    """What to do at some points, by plain interpolation.

    `action` indexes `Terms.action_names`, and is -1 for continuing. `decisions` holds every
    control and ``choose`` variable, defined everywhere.
    """

    action: NDArray
    decisions: dict[str, NDArray]


class Line(NamedTuple):
    """A line along the state `axis`, `within` a range. `at` holds the other coordinates."""

    axis: int
    within: tuple[float, float]
    at: dict[str, Any]


class Crossings(NamedTuple):
    """Where a line meets free boundaries. A `label` is negative if its action lies below."""

    position: NDArray
    error: NDArray
    label: NDArray

    def of(self, names: tuple[str, ...], action: str | None) -> Estimate:
        """Return the thresholds of one of the actions `names`, or of all."""
        own = action is None or np.abs(self.label) == 1 + names.index(action)
        kept = np.ones(len(self.label), bool) & own
        return Estimate(self.position[kept], self.error[kept])


class Approximation(ABC):
    """A method's answer. Its readers take flat points, and give estimates in the user's sign.

    Attributes
    ----------
    window, grid : dict
        For each state, the range in which the tolerance holds, and the finest nodes.
    levels : list of Level
    notes, warnings : list of str
    monotone : ndarray or None
        Where the finest scheme had no negative weight, if the method keeps track of that.
    fell_short : bool
        Whether the tolerance was missed, and the user has been told.
    binding : (Points, ndarray) or None
        Where refinement judged the tolerance, and the sizes that it was relative to.
    """

    def __init__(self, goal: Goal, method: str) -> None:
        self.goal, self.method = goal, method
        self.problem, self.settings = goal.problem, goal.settings
        self.window: dict[str, tuple[float, float]] = {}
        self.grid: dict[str, NDArray] = {}
        self.levels: list[Level] = []
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self.monotone: NDArray | None = None
        self.fell_short = False
        #: With Levy densities, the answers to the problems of finite rates that this is read from.
        self.cutoffs: list[Approximation] = []
        self.binding: tuple[Points, NDArray] | None = None
        self._kept: dict[tuple, Estimate] = {}
        self._outlying: Approximation | None = None

    def start(self) -> object:
        """Return what the method can begin from at nearby parameters, or None."""
        return None

    def step_times(self) -> NDArray:
        """Return the times of the finest march, if every state is a whole number."""
        return np.zeros(1)

    @abstractmethod
    def value(self, at: Points) -> Estimate:
        """Return the value."""

    @abstractmethod
    def error_parts(self, at: Points) -> Parts:
        """Return the parts of the value's error. Whatever else it holds is discretisation."""

    @abstractmethod
    def derivative(self, at: Points, axis: int, order: int) -> Estimate:
        """Return a derivative of the value along one state."""

    @abstractmethod
    def decision(self, at: Points, name: str) -> Estimate:
        """Return a control or a ``choose`` variable, whichever action is taken."""

    @abstractmethod
    def thresholds(self, regime: int, t: float, action: str | None) -> Estimate:
        """Return, for one state, where continuing gives way to an action, or back."""

    @abstractmethod
    def policy(self, at: Points) -> Policy:
        """Return the policy without errors, at any point of the domain."""

    @abstractmethod
    def unserved(self, at: Points) -> NDArray:
        """Return which points lie beyond the reach of this solve."""

    def widened(self, at: Points) -> "Approximation":
        """Solve again, for points that are `unserved`."""
        return self.goal.again(at)

    def sharpen(self, found: Estimate, quantity: str, at: Points, *options: Any) -> None:  # noqa: B027
        """Improve in place what has been `found` at served points, if a method can do that."""

    def average(self) -> Estimate:
        """Return the long-run average, under that criterion."""
        average, level = average_of(self.problem.terms), self.value(reference_point(self.problem))
        value, error = level.value[0] / average.time, level.error[0] / abs(average.time)
        return Estimate(value - average.offset, error)

    def moment(self, at: Points, name: str) -> Estimate:
        """Return the ``"mean"`` or the ``"variance"`` of the final payoff, under mean-variance."""
        raise InputError(f"{self.method} does not give the {name}.")

    def thresholds_at(self, at: Mapping[str, Any], action: str | None) -> Estimate:
        """Return `thresholds` at one time, regime and value of any other whole-number state."""
        return self.thresholds(int(at["regime"]), float(at["t"]), action)

    def crossings(self, line: Line) -> Crossings:
        """Return, for several states, where continuing gives way to an action along a line."""
        raise InputError(f"{self.method} gives no thresholds along a line for this problem.")

    def mixed(self, at: Points, first: int, second: int) -> Estimate:
        """Return the derivative of the value along two different states."""
        raise InputError(f"{self.method} gives no mixed derivative for this problem.")

    def rough_value(self, at: Points) -> NDArray:
        """Return the value without errors, for plots."""
        return self.value(at).value

    def residual(self, at: Points) -> NDArray:
        """Return the relative residual of the differential equation."""
        raise InputError("residual needs one state and no horizon. Check it with hjb.simulate.")

    def repeated(self, penalty: Penalty | None) -> Field:
        """Return the solution on the finest grid by the given iteration."""
        raise InputError(f"solver.penalty does not apply to {self.method}. Remove it.")

    # What the aims of thresholds, derivatives and decisions are relative to.

    @property
    def length(self) -> float:
        """The length of the range in which thresholds matter."""
        return max(hi - lo for lo, hi in self.window.values())

    def derivative_scale(self, at: Points, axis: int, order: int, found: Estimate) -> Any:
        """Return the size of a derivative, which is not 0 where that happens to vanish."""
        return np.abs(found.value)

    def decision_scale(self, at: Points, name: str, found: Estimate) -> Any:
        """Return the size of a decision; infinite where it is not in force."""
        used = self.chooses(at, name)
        return np.where(used, np.abs(found.value[used]).max(initial=0.0) or 1.0, np.inf)

    def chooses(self, at: Points, name: str) -> NDArray:
        """Return where a ``choose`` variable's impulse is taken; all points, for a control."""
        terms = self.problem.terms
        moves = enumerate(terms.impulses, len(terms.action_names) - len(terms.impulses))
        owners = [k for k, move in moves if name in [d.name for d in move.choose]]
        return np.isin(self.policy(at).action, owners) if owners else np.ones(len(at["t"]), bool)

    def covering(self, at: Points) -> "Approximation":
        """Return this approximation if it serves the points, or else one that does."""
        if not len(at["t"]) or not self.unserved(at).any():
            return self
        if self.settings.grid is not None:
            name, x = next((n, x) for n, x in self.grid.items() if _outside(at[n], x).any())
            raise InputError(
                f"{name} lies outside the given grid, [{x[0]:g}, {x[-1]:g}]. Extend the grid."
            )
        if self._outlying is None or self._outlying.unserved(at).any():
            self._outlying = (self._outlying or self).widened(at)
        return self._outlying

    def outside_grid(self, at: Points) -> NDArray:
        """Return which points lie beyond the finest grid."""
        return np.any([_outside(at[name], x) for name, x in self.grid.items()], axis=0)

    def shares(self, at: Points) -> list[tuple["Approximation", NDArray | slice]]:
        """Return the approximations that serve the points, each with those that it serves."""
        if not len(at["t"]) or not (far := self.unserved(at)).any():
            return [(self, slice(None))]
        own: list[tuple[Approximation, NDArray | slice]] = [] if far.all() else [(self, ~far)]
        return [*own, (self.covering(select(at, far)), far)]

    def read(self, quantity: str, at: Points, *options: Any) -> Estimate:
        """Return a `value`, `derivative`, `decision` or `moment`, solving again if need be."""
        # Refinement has asked for most reports already, to see whether they meet their aims.
        if quantity == "derivative" and isinstance(options[0], tuple):
            quantity, options = "mixed", options[0]
        key = (quantity, *options, *(at[name].tobytes() for name in sorted(at)))
        if key in self._kept:
            return self._kept[key]
        found = Estimate(np.empty(len(at["t"])))
        for source, which in self.shares(at) if len(found) else ():
            own = select(at, which)
            part = getattr(source, quantity)(own, *options)
            source.sharpen(part, quantity, own, *options)
            found.value[which], found.error[which] = part.value, part.error
        if len(self._kept) < _MOST_KEPT and len(found) <= _MOST_KEPT_POINTS:
            self._kept[key] = found
        return found

    def fall_short(self, why: str, at: Points, sizes: NDArray) -> None:
        """Raise or warn that the tolerance is missed, with the worst of the values `at`."""
        with suspended():
            found = self.value(at)
        errors = np.fmin(np.maximum(found.error - self.settings.atol, 0) / (sizes + 1e-300), np.inf)
        k, process = int(errors.argmax()), self.problem.process
        names = (*process.names, *["t"] * math.isfinite(self.problem.terms.horizon))
        place = ", ".join(f"{name} = {at[name][k]:.6g}" for name in names)
        weight = process.weight
        scale = 1.0 if weight is None else weight.evaluate({n: x[k] for n, x in at.items()})
        best = f"the value at {place} is {Estimate(scale * found.value[k], scale * found.error[k])}"
        if isinstance(self.problem.terms.criterion, Average):
            with suspended():
                best = f"the average is {self.average()}, if it is finite and the same from every "
            best += f"start, and the relative value at {place} has an error of {found.error[k]:.1e}"
        self.fell_short = True
        fall_short(self.settings, why, best, float(errors[k]), self)


def _outside(points: NDArray, axis: NDArray) -> NDArray:
    return (points < axis[0]) | (points > axis[-1])


class Adjusted(Approximation):
    """An approximation that is read from another, `inner`. It passes on what it does not change."""

    def __init__(self, goal: Goal, inner: Approximation) -> None:
        super().__init__(goal, inner.method)
        self.inner, self.window, self.grid = inner, inner.window, inner.grid
        self.levels, self.notes, self.monotone = inner.levels, inner.notes, inner.monotone

    def thresholds(self, regime: int, t: float, action: str | None) -> Estimate:
        """Return those of `inner`."""
        return self.inner.thresholds(regime, t, action)

    def start(self) -> object:
        """Return that of `inner`."""
        return self.inner.start()

    def step_times(self) -> NDArray:
        """Return those of `inner`."""
        return self.inner.step_times()

    def moment(self, at: Points, name: str) -> Estimate:
        """Return that of `inner`."""
        return self.inner.read("moment", at, name)

    def average(self) -> Estimate:
        """Return that of `inner`."""
        return self.inner.average()

    def crossings(self, line: Line) -> Crossings:
        """Return those of `inner`."""
        return self.inner.crossings(line)

    def unserved(self, at: Points) -> NDArray:
        """Return those of `inner`."""
        return self.inner.unserved(at)

    def residual(self, at: Points) -> NDArray:
        """Return that of `inner`."""
        return self.inner.residual(at)
