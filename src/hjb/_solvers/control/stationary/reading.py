"""What the solutions for one state and no horizon share, whether from grids or from panels."""

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hjb._budget import limited
from hjb._errors import InputError, SolveError
from hjb._results import Estimate
from hjb._solvers.control.maximise.ranges import Range
from hjb._solvers.control.solution import ControlSolution, Points
from hjb._solvers.control.stationary.residual import residual
from hjb._statements.control import ControlProblem
from hjb._statements.requests import Report, Settings

SEARCH = 1e-6  # relative error of a decision at a smooth peak


class OneStateSolution(ControlSolution):
    """Answers at the points that it trusts, and solves again on a wider window for others."""

    def __init__(self, problem: ControlProblem, settings: Settings, method: str) -> None:
        super().__init__(problem, settings, method)
        self._name = problem.process.names[0]
        self._computed: dict[str, Estimate] = {}
        self._wider: OneStateSolution | None = None

    def _trusts(self, at: Points) -> bool:
        raise NotImplementedError

    def _own_value(self, at: Points) -> Estimate:
        raise NotImplementedError

    def _own_derivative(self, at: Points, order: int) -> Estimate:
        raise NotImplementedError

    def _own_decision(self, name: str, at: Points) -> Estimate:
        raise NotImplementedError

    def _anywhere(self, x: NDArray, regime: NDArray) -> NDArray:
        """Return the bare value, even at points that are not trusted."""
        raise NotImplementedError

    def _knots(self) -> NDArray:
        """Return the points at which the value may not be smooth."""
        raise NotImplementedError

    def _compute(self, report: Report) -> Estimate:
        if not any(report is own for own in self.problem.reports):
            return super()._compute(report)
        # Refinement has asked for most reports already, to see whether they meet their aims.
        if report.name not in self._computed:
            self._computed[report.name] = super()._compute(report)
        return self._computed[report.name]

    def _solved_again(self, **changes: Any) -> "OneStateSolution":
        from hjb._solvers.control.stationary import solve

        with limited(self.settings.work, self.settings.time_limit):
            return solve(self.problem, dataclasses.replace(self.settings, **changes))

    def _covering(self, at: Points) -> "OneStateSolution":
        """Return this solution, or one solved on a wider window if `at` lies beyond its reach."""
        x = at[self._name]
        if not len(x) or self._trusts(at):
            return self
        if self.settings.grid is not None:
            raise InputError(f"{self._name} lies outside the given grid. Extend the grid.")
        if self._wider is None:
            lo, hi = self.window[self._name]
            window = {self._name: (min(lo, float(x.min())), max(hi, float(x.max())))}
            if window == self.window:
                raise SolveError(
                    "The equation does not hold at this end of the domain. Ask for "
                    f"{self._name} strictly inside it."
                )
            self._wider = self._solved_again(window=window)
        return self._wider._covering(at)

    def _value(self, at: Points) -> Estimate:
        return self._covering(at)._own_value(at)

    def _derivative(self, at: Points, axis: int, order: int) -> Estimate:
        return self._covering(at)._own_derivative(at, order)

    def _decision(self, name: str, at: Points) -> Estimate:
        return self._covering(at)._own_decision(name, at)

    @np.errstate(all="ignore")
    def _residual(self, at: Points) -> NDArray:
        own = self._covering(at)
        if np.isin(at[self._name], own.grid[self._name][[0, -1]]).any():
            raise InputError(
                f"The equation holds inside the domain. Move {self._name} off its end."
            )
        derivatives = [own._own_derivative(at, order).value for order in (1, 2)]
        return residual(self.problem, at, own._anywhere, derivatives, own._knots())

    def _bounds(self, name: str, at: Points) -> Range:
        terms = self.problem.terms
        decisions = [*terms.controls, *(d for move in terms.impulses for d in move.choose)]
        ranges = [Range(decision, at) for decision in decisions if decision.name == name]
        # Impulses may share the name of a variable.
        for other in ranges[1:]:
            ranges[0].lo, ranges[0].hi = (
                np.minimum(ranges[0].lo, other.lo),
                np.maximum(ranges[0].hi, other.hi),
            )
            ranges[0].choices = None
        return ranges[0]
