"""What a method is asked for."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

from numpy.typing import NDArray

import grids
from hjb._budget import limited
from hjb._errors import InputError
from hjb._solvers.control.discrete.penalty import Penalty
from hjb._solvers.control.equation.points import Points
from hjb._statements import keys
from hjb._statements.control import ControlProblem
from hjb._statements.requests import Settings

if TYPE_CHECKING:
    from hjb._solvers.control.adapt.approximation import Approximation


class Declined(Exception):
    """A method cannot vouch for an answer, and leaves the problem to the next one."""


@dataclasses.dataclass(frozen=True)
class Goal:
    """A problem, with its tolerances, its window and its budget of work in `settings`.

    Attributes
    ----------
    solver : callable
        Chooses a method for a goal, and runs it.
    points : mapping, optional
        Where answers are wanted instead of at the reports, when a solution is read beyond its grid.
    """

    problem: ControlProblem
    settings: Settings
    solver: Callable[["Goal"], "Approximation"]
    points: Points | None = None

    @property
    def penalty(self) -> Penalty | None:
        """The penalty that solves each grid, or None for policy iteration.

        A given factor is applied to the finest grid afterwards, so that its error can be measured.
        """
        settings = self.settings
        if settings.method != "penalty":
            return None
        if settings.penalty is None:
            return Penalty()
        plain = settings.grid is not None and math.isfinite(settings.penalty)
        return Penalty(settings.penalty) if plain else None

    @property
    def iteration(self) -> str:
        """The name of the iteration on grids."""
        return "penalty" if self.settings.method == "penalty" else "policy-iteration"

    def again(self, points: Points | None = None, **changes: Any) -> "Approximation":
        """Solve for other `points`, or with changed settings, on a budget of its own."""
        settings = dataclasses.replace(self.settings, **changes)
        with limited(settings.work, settings.time_limit):
            return self.solver(dataclasses.replace(self, settings=settings, points=points))


def given_axes(goal: Goal, fewest: int, others: Sequence[str] = ()) -> list[NDArray]:
    """Return the checked axes of the user's own grid, whose table may have `others` keys too."""
    names, axes = goal.problem.process.names, []
    given = keys.table(goal.settings.grid, "grid", (*names, *others), names)
    for name in names:
        try:
            axes.append(grids.as_axis(given[name]))
        except (TypeError, ValueError) as error:
            raise InputError(f"grid.{name}: {error}.") from None
        if len(axes[-1]) < fewest:
            raise InputError(f"grid.{name} must have at least {fewest} nodes.")
        goal.problem._check_points({name: axes[-1]}, "grid.")
    return axes
