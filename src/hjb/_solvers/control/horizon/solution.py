"""The solution of a one-state problem with a horizon."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from hjb._budget import limited
from hjb._errors import InputError, warn
from hjb._results import Estimate
from hjb._solvers.control.horizon.boundary import Boundary
from hjb._solvers.control.horizon.history import History
from hjb._solvers.control.horizon.ladder import Ladder
from hjb._solvers.control.horizon.refinement import Refinement
from hjb._solvers.control.horizon.target import Target
from hjb._solvers.control.maximise.ranges import Range
from hjb._solvers.control.solution import ControlSolution, Points, Policy, read_points
from hjb._statements.control import ControlProblem
from hjb._statements.requests import Settings


class HorizonSolution(ControlSolution):
    """A solution with estimated errors. Points beyond its grid get a run of their own."""

    def __init__(self, problem: ControlProblem, settings: Settings, target: Target) -> None:
        super().__init__(problem, settings, settings.method or "policy-iteration")
        (self._name,), self._target = problem.process.names, target
        self.window = {self._name: target.window}
        self._run = Refinement(problem, settings, target).run(
            lambda ladder: not self._short(ladder)
        )
        self.levels, self.grid = self._run.levels, {self._name: self._run.ladder.rungs[-1].x}
        self._outlying: Ladder | None = None
        self._surveyed = self._run.ladder if target.boundary_times else None

    def _short(self, ladder: Ladder) -> list[str]:
        """Return a message for each threshold, derivative or control that misses its aim."""
        problem, tol, messages = self.problem, self.settings.tol, []
        probes, width = self._target.probes, float(np.ptp(ladder.design.zone)) / 10
        for report in self.reports:
            if report.of == "value":
                continue
            at = read_points(problem, report.at, states=report.of != "thresholds")[0]
            if report.of == "thresholds":
                action, pairs = (
                    report.options.get("action"),
                    zip(at["regime"], at["t"], strict=True),
                )
                found = [ladder.thresholds(int(j), float(t), action) for j, t in pairs]
                error = np.concatenate([e.error for e in found])
                aim = (
                    100
                    * tol
                    * np.maximum(np.abs(np.concatenate([e.value for e in found])), width / 10)
                )
            elif report.of == "derivative":
                order = problem._check_derivative(report.name, **report.options)[1]
                slope = ladder.value(at, order)
                natural = np.abs(ladder.rungs[-1].value(probes)).min() / width**order
                error, aim = (
                    slope.error,
                    100 * tol * np.maximum(np.abs(slope.value), 1e-2 * natural),
                )
            else:
                choice = ladder.decision(report.options["name"], at)
                error = choice.error * (self._uses(report.options["name"], ladder, at))
                aim = (
                    tol**0.5
                    / 10
                    * np.maximum(
                        np.abs(choice.value).max(), self._range(report.options["name"], at)
                    )
                )
            if (error > aim).any():
                messages.append(
                    f"report.{report.name} has an error of {error[error > aim].max():.1e}, which "
                    "is more than the solver aims at. A smaller solver.tol may sharpen it."
                )
        return messages

    def _uses(self, name: str, ladder: Ladder, at: Points) -> NDArray:
        """Return where a decision is in force: a control if continuing, else if acting."""
        is_control = any(control.name == name for control in self.problem.terms.controls)
        return (ladder.boundaries[-1].action(at) == 0) == is_control

    def _range(self, name: str, at: Points) -> NDArray | float:
        for control in self.problem.terms.controls:
            if control.name == name:
                bounds = Range(control, at)
                return np.nan_to_num(bounds.hi - bounds.lo, posinf=0.0)
        return 0.0

    def _warn(self) -> None:
        for message in self._short(self._run.ladder) if self.problem.reports else ():
            warn(message)
        if self._run.faint and self._target.named:
            warn(
                "Some values are so near 0 that they meet the tolerance only relative to the "
                "larger ones around them. Their stated errors hold."
            )

    def _unserved(self, ladder: Ladder, at: Points) -> NDArray:
        """Return where the cuts of `ladder` are too near."""
        design, x = ladder.design, at[self._name]
        outside = (x < design.zone[0]) | (x > design.zone[1])
        if outside.any():
            allowed = self.settings.atol + self.settings.tol * np.abs(design.narrow.value(at))
            outside &= design.truncation(at) > allowed
            outside |= (x < design.narrow.x[0]) | (x > design.narrow.x[-1])
        return outside

    def _read(self, at: Points, method: str, *before: str, **options: int) -> Estimate:
        value, error = np.empty((2, len(at["t"])))
        far = self._unserved(self._run.ladder, at)
        for part in (~far, far):
            if part.any():
                points = {key: values[part] for key, values in at.items()}
                ladder = self._ladder_for(points) if part is far else self._run.ladder
                found = getattr(ladder, method)(*before, points, **options)
                value[part], error[part] = found.value, found.error
        return Estimate(value, error)

    def _another(self, target: Target) -> Ladder:
        with limited(self.settings.work, self.settings.time_limit):
            return Refinement(self.problem, self.settings, target).run(lambda _: True, False).ladder

    def _ladder_for(self, at: Points) -> Ladder:
        if self._outlying is None or self._unserved(self._outlying, at).any():
            x = at[self._name]
            picks = np.argsort(x)[np.unique(np.linspace(0, len(x) - 1, 25).astype(int))]
            probes = {key: values[picks] for key, values in at.items()}
            target = Target(probes, 0, (float(x.min()), float(x.max())))
            self._outlying = self._another(target)
        return self._outlying

    def _value(self, at: Points) -> Estimate:
        return self._read(at, "value")

    def _derivative(self, at: Points, axis: int, order: int) -> Estimate:
        return self._read(at, "value", order=order)

    def _decision(self, name: str, at: Points) -> Estimate:
        return self._read(at, "decision", name)

    def _searched(self) -> Ladder:
        """Return a ladder whose grid holds every threshold."""
        if self._surveyed is None:
            self._surveyed = self._another(replace(self._target, boundary_times=(0.0,)))
        return self._surveyed

    def _thresholds(self, regime: int, t: float, action: str | None) -> Estimate:
        if not self.problem.terms.action_names:
            return Estimate(np.empty(0))
        return self._searched().thresholds(regime, t, action)

    def _policy(self, at: Points) -> Policy:
        ladder = self._searched() if self.problem.terms.action_names else self._run.ladder
        return _policy(ladder.boundaries[-1], at, ladder.design.zone)


class GridSolution(ControlSolution):
    """The plain discrete solution on the user's own grid. Its errors are unknown."""

    def __init__(self, problem: ControlProblem, settings: Settings, history: History) -> None:
        super().__init__(problem, settings, settings.method or "policy-iteration")
        (self._name,), self._history = problem.process.names, history
        self._boundary = Boundary(history, 1e-15 * float(np.median(np.abs(history.values))))
        self.levels, self.grid = [history.level], {self._name: history.x}
        self._ends = float(history.x[0]), float(history.x[-1])
        self.window = {self._name: settings.window.get(self._name, self._ends)}

    def _inside(self, at: Points) -> Points:
        lo, hi = self._ends
        if ((at[self._name] < lo) | (at[self._name] > hi)).any():
            raise InputError(f"{self._name} must lie within the given grid, [{lo:g}, {hi:g}].")
        return at

    def _value(self, at: Points) -> Estimate:
        return Estimate(self._history.value(self._inside(at)), np.inf)

    def _derivative(self, at: Points, axis: int, order: int) -> Estimate:
        return Estimate(self._history.value(self._inside(at), order), np.inf)

    def _decision(self, name: str, at: Points) -> Estimate:
        return Estimate(self._policy(self._inside(at)).decisions[name], np.inf)

    def _thresholds(self, regime: int, t: float, action: str | None) -> Estimate:
        labels, edges, doubt = self._boundary.at(regime, t)
        names = np.array(["", *self.problem.terms.action_names])[np.abs(np.diff(labels))]
        return Estimate(edges[~np.isnan(doubt) & ((names == action) | (action is None))], np.inf)

    def _policy(self, at: Points) -> Policy:
        return _policy(self._boundary, at, self._ends)


def _policy(boundary: Boundary, at: Points, zone: tuple[float, float]) -> Policy:
    history = boundary.history
    terms, (name,) = history.problem.terms, history.problem.process.names
    near = {**at, name: np.clip(at[name], *zone)}
    decisions = {}
    for decision in (*terms.controls, *(d for move in terms.impulses for d in move.choose)):
        choice = history.decision(decision.name, near, 0 if decision.discrete else 1)
        decisions[decision.name] = Range(decision, at).nearest(choice)
    acting = boundary.action(near) if terms.action_names else np.zeros(len(at["t"]), dtype=int)
    return Policy(acting - 1, decisions)
