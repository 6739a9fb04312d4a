"""The solution of a control problem with several states."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from hjb._errors import InputError
from hjb._results import Estimate
from hjb._solvers.control.ranges import Range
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
        self.monotone = np.ones(0, dtype=bool)
        self._sheets: list[Sheet] = []
        self._checks = checks
        terms = problem.terms
        chosen = [decision for move in terms.impulses for decision in move.choose]
        self._decisions = {decision.name: decision for decision in (*terms.controls, *chosen)}

    def _add(self, sheet: Sheet) -> None:
        """Take in the solution on a finer mesh."""
        self._sheets = [*self._sheets[-4:], sheet]
        self.grid = dict(zip(self.problem.process.names, sheet.mesh.axes, strict=True))
        self.monotone = ~sheet.negative.reshape(sheet.mesh.shape)

    def _require_inside(self, at: Points) -> None:
        for name, x in self.grid.items():
            outside = at[name][(at[name] < x[0]) | (at[name] > x[-1])]
            if outside.size:
                raise InputError(
                    f"{name} is {outside[0]:g}, beyond the grid, which covers [{x[0]:g}, "
                    f"{x[-1]:g}]. Solve with a window that holds it."
                )

    def _value_and_order(self, at: Points) -> tuple[Estimate, NDArray]:
        self._require_inside(at)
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
        return self._value_and_order(at)[0]

    def _derivative(self, at: Points, axis: int, order: int) -> Estimate:
        self._require_inside(at)
        found, _ = estimate(
            self._sheets, self._checks, lambda sheet, x: sheet.derivative(x, axis, order), at
        )
        # The iteration's own error is smooth, so it varies over the window rather than a cell.
        finest, name = self._sheets[-1], self.problem.process.names[axis]
        x = self.grid[name]
        width = np.interp(at[name], (x[1:] + x[:-1]) / 2, np.diff(x))
        rounding = 1e-14 * np.abs(read_value(finest, at)) / width**order
        doubt = finest.read(finest.doubt[None], at, 1) / (width * finest.factor) ** order
        return Estimate(self.problem.terms.sign * found.value, found.error + doubt + rounding)

    def _choice(self, sheet: Sheet, decision: Decision, at: Points) -> NDArray:
        choices = sheet.choices[decision.name]
        found = choices[sheet.nearest(at)] if decision.discrete else sheet.read(choices, at, 1)
        return Range(decision, at).nearest(found.astype(float))

    def _decision(self, name: str, at: Points) -> Estimate:
        self._require_inside(at)
        decision = self._decisions[name]
        found, _ = estimate(
            self._sheets, self._checks, lambda s, x: self._choice(s, decision, x), at, smooth=False
        )
        bounds = Range(decision, at)
        # The search finds a smooth peak to about the root of the iteration's accuracy.
        search = 0.0 if decision.discrete else 0.1 * self.settings.tol * np.abs(found.value)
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
