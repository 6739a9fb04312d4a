"""The axis of a whole-number state. Every number is a node, so only its cuts have an error."""

import dataclasses
import math

import numpy as np
from numpy.typing import NDArray

from hjb._solvers.control.adapt.integer_cuts import singled_out
from hjb._solvers.control.equation.integers import Ranges
from hjb._solvers.control.questions.axes import Axis
from hjb._statements.control import ControlProblem
from hjb._statements.process import Coordinate

#: By the number of states: how far the first cut lies beyond the core, and the most times further
#: that one round moves it. Five rounds then stay within the nodes that a chain may have.
_FIRST_REACH, _MOST_TIMES = (24, 12, 4), (4.0, 2.0, 1.5)


@dataclasses.dataclass(frozen=True)
class WholeAxis(Axis):
    """Whole numbers in a row. A round moves a cut at most `most_times` further away."""

    most_times: float

    def refined(self, factor: int) -> tuple[NDArray, NDArray]:
        """Return the nodes as they are, and no knots."""
        return self.nodes, np.empty(0, int)

    def rounding(self, factor: int) -> float:
        """Return the relative error of a law, which elimination adds up along the axis.

        A walk without drift takes the square of the length to cross it. The divisor leaves a margin
        of 20 over what was measured for a queue in heavy traffic.
        """
        return float(np.finfo(float).eps) * len(self.nodes) * (8 + len(self.nodes) / 16)

    def widened(self, times: float) -> "WholeAxis":
        """Return it with each cut further away."""
        reach = min(times, self.most_times) * np.abs(self.nodes[[0, -1]] - self.core)
        return dataclasses.replace(self, nodes=_numbers(self.state, self.core, *reach))


def whole_axis(problem: ControlProblem, state: Coordinate, hull: Ranges) -> WholeAxis:
    """Return the first axis of a state, for a question that names points within `hull`."""
    lo, hi = np.clip(singled_out(problem, hull)[state.name], state.lo, state.hi).tolist()
    count, neither = len(problem.process.states) - 1, (False, False)
    return WholeAxis(
        state,
        nodes=_numbers(state, (lo, hi), _FIRST_REACH[count], _FIRST_REACH[count]),
        marks=np.empty(0),
        core=(lo, hi),
        graded=neither,
        held=neither,
        twinned=False,
        least=1,
        widest=(1.0, 1.0),
        most_times=_MOST_TIMES[count],
    )


def _numbers(state: Coordinate, core: tuple[float, float], below: float, above: float) -> NDArray:
    lo = state.lo if math.isfinite(state.lo) else core[0] - math.ceil(below)
    hi = state.hi if math.isfinite(state.hi) else core[1] + math.ceil(above)
    return np.arange(lo, hi + 1.0)
