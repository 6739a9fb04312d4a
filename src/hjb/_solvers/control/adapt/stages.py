"""Solve a problem whose boundaries step in time, and read each point in the stage of its time."""

from collections.abc import Mapping

from hjb._errors import InputError, SolveError
from hjb._results import Estimate
from hjb._solvers.control.adapt.approximation import Approximation, Crossings, Line
from hjb._solvers.control.adapt.boundaries import Solver, solve_with_boundaries
from hjb._solvers.control.adapt.integers import Whole
from hjb._solvers.control.equation.points import Points
from hjb._solvers.control.equation.stages import Stages
from hjb._statements.control import ControlProblem
from hjb._statements.requests import Settings


def solve_in_stages(
    problem: ControlProblem, settings: Settings, point: Mapping[str, float], solver: Solver
) -> Approximation:
    """Return the answer around `point`. `solver` takes problems whose boundaries cut cells."""
    stages = Stages(problem)
    for edge in problem.process.boundaries:
        if edge.push and stages.count > problem.process.regime_count:
            raise InputError(
                f"Not supported: {edge.key}.push together with a boundary that steps in time."
            )
    try:
        found = solve_with_boundaries(stages.layered(), settings, point, solver)
    except SolveError as failure:
        if isinstance(failure.partial, Approximation):
            failure.partial = Staged(problem, settings, failure.partial, stages)
        raise
    return Staged(problem, settings, found, stages)


class Staged(Whole):
    """The answer to the user's problem, read from `inner`, whose regimes are the `stages`."""

    def __init__(
        self, problem: ControlProblem, settings: Settings, inner: Approximation, stages: Stages
    ) -> None:
        super().__init__(problem, settings, inner, {}, stages)
        self._stages = stages

    def mixed(self, at: Points, first: int, second: int) -> Estimate:
        """Return the derivative along two different states."""
        return self.inner.read("mixed", self._at(at), first, second)

    def thresholds(self, regime: int, t: float, action: str | None) -> Estimate:
        """Return those of the only state."""
        return self.thresholds_at({"regime": regime, "t": t}, action)

    def crossings(self, line: Line) -> Crossings:
        """Return where continuing gives way to an action along a line."""
        layer = round(self._stages.index(line.at))
        return self.inner.crossings(line._replace(at=line.at | {"regime": layer}))
