"""The solution of a control problem, as users see it."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hjb._budget import suspended
from hjb._errors import InputError
from hjb._results import Estimate, Solution
from hjb._results.shortfall import fall_short
from hjb._solvers.inherited import aimed_quantity, quantity
from hjb._statements import keys
from hjb._statements.control import ControlProblem
from hjb._statements.requests import Report, Settings

#: Flat arrays of one length: each state, ``t``, and the index ``regime``.
Points = Mapping[str, NDArray]


class Policy(NamedTuple):
    """What to do at some points, by plain interpolation, for the simulator.

    `action` indexes `Terms.action_names`, and is -1 for continuing. `decisions` holds every
    control and ``choose`` variable, defined everywhere.
    """

    action: NDArray
    decisions: dict[str, NDArray]


class ControlSolution(Solution):
    """The value and the optimal policy of a `ControlProblem`.

    Points are given by keyword: each state, ``t`` (default 0) and ``regime`` (a name; default the
    first). Arrays broadcast against each other. Threads may share a solution.

    Attributes
    ----------
    window : dict
        For each state, the range in which the tolerance holds.
    grid : dict
        For each state, the nodes of the finest grid.
    """

    problem: ControlProblem

    def __init__(self, problem: ControlProblem, settings: Settings, method: str) -> None:
        super().__init__(problem, settings, method)
        self.window: dict[str, tuple[float, float]] = {}
        self.grid: dict[str, NDArray] = {}

    # Each way of solving provides these five. They return flat estimates, in the user's sign.

    def _value(self, at: Points) -> Estimate:
        raise NotImplementedError

    def _derivative(self, at: Points, axis: int, order: int) -> Estimate:
        raise NotImplementedError

    def _decision(self, name: str, at: Points) -> Estimate:
        raise NotImplementedError

    def _thresholds(self, regime: int, t: float, action: str | None) -> Estimate:
        raise NotImplementedError

    def _policy(self, at: Points) -> Policy:
        raise NotImplementedError

    def _residual(self, at: Points) -> NDArray:
        raise InputError("residual needs one state and no horizon. Check it with hjb.simulate.")

    def _fall_short(self, why: str, at: Points, sizes: NDArray) -> None:
        """Raise or warn that the tolerance is missed, with the worst of the values `at`."""
        with suspended():
            found = self._value(at)
        errors = np.fmin(np.maximum(found.error - self.settings.atol, 0) / (sizes + 1e-300), np.inf)
        k, timed = int(errors.argmax()), np.isfinite(self.problem.terms.horizon)
        place = ", ".join(
            f"{n} = {at[n][k]:.6g}" for n in (*self.problem.process.names, *["t"] * int(timed))
        )
        weight = self.problem.process.weight
        scale = 1.0 if weight is None else weight.evaluate({n: x[k] for n, x in at.items()})
        best = f"the value at {place} is {Estimate(scale * found.value[k], scale * found.error[k])}"
        fall_short(self.settings, why, best, float(errors[k]), self)

    @quantity
    def value(self, /, **at: Any) -> Estimate:
        """Return the value."""
        points, shape = read_points(self.problem, at)
        return _shaped(self._value(points), shape)

    def derivative(self, along: str | None = None, order: int = 1, **at: Any) -> Estimate:
        """Return the first or second derivative of the value `along` a state."""
        axis, count = self.problem._check_derivative("derivative", along, order)
        return self._checked_derivative(axis, count, **at)

    @aimed_quantity
    def _checked_derivative(self, axis: int, order: int, /, **at: Any) -> Estimate:
        points, shape = read_points(self.problem, at)
        return _shaped(self._derivative(points, axis, order), shape)

    def control(self, name: str, **at: Any) -> Estimate:
        """Return the best value of a control, or of an impulse's ``choose`` variable.

        Where another action is taken, a control is the best one for continuing all the same. A
        ``choose`` variable is NaN wherever its impulse is not taken.
        """
        return self._named_decision(name, **at)

    @aimed_quantity
    def _named_decision(self, name: str, /, **at: Any) -> Estimate:
        terms = self.problem.terms
        name = keys.choice(keys.identifier(name, "name"), "name", terms.decision_names)
        points, shape = read_points(self.problem, at)
        found = self._decision(name, points)
        first = len(terms.action_names) - len(terms.impulses)
        owners = [
            first + k for k, m in enumerate(terms.impulses) if name in [d.name for d in m.choose]
        ]
        if owners:
            taken = np.isin(self._policy(points).action, owners)
            found = Estimate(np.where(taken, found.value, np.nan), np.where(taken, found.error, 0))
        return _shaped(found, shape)

    @aimed_quantity
    def thresholds(
        self, action: str | None = None, *, regime: Any = None, t: Any = 0.0
    ) -> Estimate:
        """Return the sorted points where continuing gives way to another action, or back.

        Parameters
        ----------
        action : str, optional
            Keep only those of one action: ``"stop"``, or the name of a singular control or impulse.
        regime, t : optional
            With several of either, the thresholds of each follow one another.
        """
        if len(self.problem.process.states) > 1:
            raise InputError("thresholds need one state. Use action(), or plot the regions.")
        if action is not None:
            keys.choice(action, "action", self.problem.terms.action_names)
        points, _ = read_points(self.problem, {"regime": regime, "t": t}, states=False)
        pairs = zip(points["regime"], points["t"], strict=True)
        found = [self._thresholds(int(j), float(time), action) for j, time in pairs]
        return Estimate(
            np.concatenate([e.value for e in found]), np.concatenate([e.error for e in found])
        )

    def action(self, /, **at: Any) -> Any:
        """Return the name of the best action: ``"continue"``, ``"stop"``, or another's name."""
        points, shape = read_points(self.problem, at)
        names = np.array([*self.problem.terms.action_names, "continue"])
        with self._lock:
            return names[self._policy(points).action].reshape(shape)[()]

    def residual(self, /, **at: Any) -> Any:
        """Return how far the solution is from satisfying its equation at points inside the domain.

        This is the gain of the best action, relative to the size of the terms in its equation,
        and is 0 for the exact value. Derivatives come from findiff and decisions from a fresh
        search, so it checks the scheme. It needs one state and no horizon.
        """
        points, shape = read_points(self.problem, at)
        with self._lock:
            return self._residual(points).reshape(shape)[()]

    def _compute(self, report: Report) -> Estimate:
        # A state may be called `name` or `order`, so options and points are kept apart.
        if report.of == "control":
            return self._named_decision(report.options["name"], **report.at)
        if report.of == "derivative":
            axis, count = self.problem._check_derivative(report.name, **report.options)
            return self._checked_derivative(axis, count, **report.at)
        return super()._compute(report)

    def _default_reports(self) -> Sequence[Report]:
        process, terms = self.problem.process, self.problem.terms
        at = {name: _round_points(*self.window[name]) for name in process.names}
        reports = []
        for regime in process.regimes or (None,):
            tag, where = (f"_{regime}", {"regime": regime}) if regime else ("", {})
            reports.append(Report(f"value{tag}", "value", {**at, **where}))
            for name in terms.decision_names:
                reports.append(
                    Report(f"control_{name}{tag}", "control", {**at, **where}, {"name": name})
                )
            if terms.action_names and len(process.states) == 1:
                reports.append(Report(f"thresholds{tag}", "thresholds", where))
        return reports


def _round_points(lo: float, hi: float) -> NDArray:
    points = lo + (hi - lo) * np.array([0.1, 0.25, 0.5, 0.75, 1.0])
    digits = 2 - int(np.floor(np.log10(hi - lo))) if hi > lo else 15
    return np.clip(np.round(points, digits), lo, hi)


def _shaped(estimate: Estimate, shape: tuple[int, ...]) -> Estimate:
    return Estimate(np.reshape(estimate.value, shape), np.reshape(estimate.error, shape))


def read_points(
    problem: ControlProblem, at: Mapping[str, Any], states: bool = True
) -> tuple[dict[str, NDArray], tuple[int, ...]]:
    """Return checked points as flat arrays, and the shape that they broadcast to."""
    names = problem.process.names if states else ()
    keys.table(at, "", (*names, "t", "regime"), names)
    arrays = {}
    for name in (*names, "t"):
        try:
            arrays[name] = np.asarray(at.get(name, 0.0), dtype=float)
        except (TypeError, ValueError):
            raise InputError(f"{name} must be numbers, not {at[name]!r:.60}.") from None
    problem._check_points({name: a for name, a in arrays.items() if name in at})
    arrays["regime"] = np.zeros((), dtype=int)
    if at.get("regime") is not None:
        given, inverse = np.unique(np.asarray(at["regime"], dtype=str), return_inverse=True)
        indices = np.array([problem.scope.regime_index(str(name), "regime") for name in given], int)
        arrays["regime"] = indices[inverse].reshape(np.shape(at["regime"]))
    try:
        shape = np.broadcast(*arrays.values()).shape
    except ValueError:
        raise InputError(f"{', '.join(at)} must broadcast: give lists of one length.") from None
    return {name: _flat(a, shape) for name, a in arrays.items()}, shape


def _flat(a: NDArray, shape: tuple[int, ...]) -> NDArray:
    return (a if a.shape == shape else np.full(shape, a)).ravel()


def reported_points(problem: ControlProblem, of: str | None = None) -> dict[str, NDArray] | None:
    """Return the points of the problem's reports (of one quantity), or None if there are none."""
    wanted = [r for r in problem.reports if r.of != "thresholds" and of in (None, r.of)]
    points = [read_points(problem, report.at)[0] for report in wanted]
    return (
        {name: np.concatenate([p[name] for p in points]) for name in points[0]} if points else None
    )
