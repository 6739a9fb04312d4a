"""The solution of a control problem with several states."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from hjb._budget import limited
from hjb._errors import InputError
from hjb._results import Estimate
from hjb._solvers.control.cells import widths_at
from hjb._solvers.control.equation.data import restated
from hjb._solvers.control.maximise.ranges import Range
from hjb._solvers.control.several import survey
from hjb._solvers.control.several.estimate import Check, estimate, read_value
from hjb._solvers.control.several.sheet import Sheet
from hjb._solvers.control.solution import ControlSolution, Points, Policy
from hjb._statements.control import ControlProblem
from hjb._statements.control_terms import Decision
from hjb._statements.requests import Settings


class SeveralSolution(ControlSolution):
    """A `ControlSolution` with two or three states.

    Attributes
    ----------
    monotone : ndarray of bool
        Over the regimes and the nodes of `grid`: false where the finest scheme had a negative
        weight, at any time.
    """

    def __init__(
        self, problem: ControlProblem, settings: Settings, method: str, checks: Sequence[Check] = ()
    ) -> None:
        super().__init__(problem, settings, method)
        self.monotone: NDArray = np.ones(0, dtype=bool)
        self._sheets: list[Sheet] = []
        self._checks = checks
        self._wider: SeveralSolution | None = None
        terms = problem.terms
        chosen = [decision for move in terms.impulses for decision in move.choose]
        self._decisions = {decision.name: decision for decision in (*terms.controls, *chosen)}

    def _add(self, sheet: Sheet) -> None:
        """Take in the solution on a finer mesh."""
        self._sheets = [*self._sheets[-4:], sheet]
        self.grid = dict(zip(self.problem.process.names, sheet.mesh.axes, strict=True))
        self.monotone = ~sheet.negative.reshape(sheet.mesh.shape)

    def _covering(self, at: Points) -> "SeveralSolution":
        """Return this solution, or one solved afresh if some points lie beyond its grid."""
        far = np.zeros(len(at["t"]), dtype=bool)
        for state in self.problem.process.states:
            nodes, x = self.grid[state.name], at[state.name]
            outside = (x < nodes[0]) | (x > nodes[-1])
            if outside.any() and self.settings.grid is not None:
                raise InputError(f"{state.name} lies outside the given grid. Extend the grid.")
            far |= outside
        if not far.any():
            return self
        if self._wider is None:
            from hjb._solvers.control.several import solve_at

            some = survey.thinned(at)
            with limited(self.settings.work, self.settings.time_limit):
                self._wider = solve_at(
                    restated(self.problem, reports=()), self.settings, {}, some, some
                )
        return self._wider._covering(at)

    def _sketch(self, at: Points) -> NDArray:
        """Return the value on the finest grid, without errors, for plots."""
        return self.problem.terms.sign * read_value(self._covering(at)._sheets[-1], at)

    def _value_and_order(self, at: Points) -> tuple[Estimate, NDArray]:
        terms, finest = self.problem.terms, self._sheets[-1]
        found, order = estimate(self._sheets, self._checks, read_value, at)
        value = found.value
        error = found.error + finest.read(finest.doubt[None], at, 1)
        (over,) = np.nonzero(at["t"] == terms.horizon)
        if len(over):
            value[over] = terms.sign * terms.terminal(**{n: x[over] for n, x in at.items()})
            error[over] = 0.0
        if terms.stop is not None:
            value = np.fmax(value, terms.sign * terms.stop.evaluate(at))
        return Estimate(terms.sign * value + 0.0, error), order

    def _value(self, at: Points) -> Estimate:
        return self._covering(at)._value_and_order(at)[0]

    def _derivative(self, at: Points, axis: int, order: int) -> Estimate:
        if (other := self._covering(at)) is not self:
            return other._derivative(at, axis, order)
        found, _ = estimate(
            self._sheets, self._checks, lambda sheet, x: sheet.derivative(x, axis, order), at
        )
        # The iteration's own error is smooth, so it varies over the window rather than a cell.
        finest, name = self._sheets[-1], self.problem.process.names[axis]
        width = widths_at(self.grid[name], at[name])
        rounding = 1e-14 * np.abs(read_value(finest, at)) / width**order
        doubt = finest.read(finest.doubt[None], at, 1) / (width * finest.factor) ** order
        return Estimate(self.problem.terms.sign * found.value, found.error + doubt + rounding)

    def _choice(self, sheet: Sheet, decision: Decision, at: Points) -> NDArray:
        choices = sheet.choices[decision.name]
        found = choices[sheet.nearest(at)] if decision.discrete else sheet.read(choices, at, 1)
        return Range(decision, at).nearest(found.astype(float))

    def _scale(self, decision: Decision, at: Points) -> NDArray:
        """Return the width of a decision's range, or if that is infinite its size nearby."""
        finest, bounds = self._sheets[-1], Range(decision, at)
        near = self._choice(finest, decision, finest.around(at, 2 * finest.factor))
        size = np.abs(near).reshape(2 * len(self.grid) + 1, -1).max(axis=0)
        return np.where(np.isfinite(bounds.hi - bounds.lo), bounds.hi - bounds.lo, size)

    def _decision(self, name: str, at: Points) -> Estimate:
        if (other := self._covering(at)) is not self:
            return other._decision(name, at)
        decision = self._decisions[name]
        found, _ = estimate(
            self._sheets, self._checks, lambda s, x: self._choice(s, decision, x), at, smooth=False
        )
        bounds = Range(decision, at)
        # The search stops at a small gain, so it finds a smooth peak only to the root of that.
        search = 0.01 * self.settings.tol**0.5 * self._scale(decision, at) * (not decision.discrete)
        error = found.error + search
        if self.settings.grid is None:
            error = np.minimum(error, bounds.hi - bounds.lo)
        return Estimate(found.value, error)

    def _policy(self, at: Points) -> Policy:
        finest = self._sheets[-1]
        decisions = {name: self._choice(finest, d, at) for name, d in self._decisions.items()}
        return Policy(finest.labels[finest.nearest(at)].astype(int) - 1, decisions)

    def _describe_scheme(self) -> None:
        """Add a note on where the finest scheme was not monotone."""
        rough = ~self.monotone
        if not rough.any():
            self.notes.append("The scheme was monotone at every node.")
            return
        ranges = []
        for k, (name, x) in enumerate(self.grid.items()):
            found = x[rough.any(axis=tuple(j for j in range(rough.ndim) if j != k + 1))]
            ranges.append(f"{name} in [{found[0]:.3g}, {found[-1]:.3g}]")
        self.notes.append(
            f"To keep second order, the scheme was not monotone at {rough.sum()} of {rough.size} "
            f"nodes, within {' and '.join(ranges)}."
        )
