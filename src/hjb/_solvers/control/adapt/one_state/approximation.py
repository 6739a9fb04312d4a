"""What the answers for one state and no horizon share, whether from grids or from panels."""

from abc import abstractmethod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hjb._errors import InputError, SolveError
from hjb._results import Estimate
from hjb._solvers.control.adapt.approximation import Approximation
from hjb._solvers.control.adapt.goal import Goal
from hjb._solvers.control.adapt.one_state.residual import residual
from hjb._solvers.control.equation.points import Points

SEARCH = 1e-6  # relative error of a decision at a smooth peak


class OneStateApproximation(Approximation):
    """Answers for a `window`, within a `core` of some length. Other points get a wider window."""

    def __init__(self, goal: Goal, method: str, window: tuple[float, float], core: float) -> None:
        super().__init__(goal, method)
        (self._name,), self._length = goal.problem.process.names, core
        self.window = {self._name: (float(window[0]), float(window[1]))}

    @abstractmethod
    def _anywhere(self, x: NDArray, regime: NDArray) -> NDArray:
        """Return the bare value, even at points that are not served."""

    @abstractmethod
    def _knots(self) -> NDArray:
        """Return the points at which the value may not be smooth."""

    def widened(self, at: Points) -> Approximation:
        """Solve again, on a window that holds the points too."""
        x, (lo, hi) = at[self._name], self.window[self._name]
        wider = self.goal.again(window={self._name: (min(lo, x.min()), max(hi, x.max()))})
        if wider.unserved(at).any():
            raise SolveError(
                "The equation does not hold at this end of the domain. Ask for "
                f"{self._name} strictly inside it."
            )
        return wider

    @property
    def length(self) -> float:
        """The length of the core."""
        return self._length

    def derivative_scale(self, at: Points, axis: int, order: int, found: Estimate) -> Any:
        """Return the derivative's size, or where it vanishes that of the value over the core."""
        regimes, size = np.arange(self.problem.process.regime_count), np.abs(found.value)
        ends = np.tile(self.window[self._name], len(regimes)), regimes.repeat(2)
        natural = np.abs(self._anywhere(*ends)).max() / self.length**order
        return np.where(size > found.error, size, natural)

    @np.errstate(all="ignore")
    def residual(self, at: Points) -> NDArray:
        """Return the relative residual of the differential equation."""
        if not self.problem.terms.is_plain:
            raise InputError(
                "Not supported: residual, with an opponent or with value or derivative in a "
                "coefficient. Check the solution with hjb.simulate."
            )
        if np.isin(at[self._name], self.grid[self._name][[0, -1]]).any():
            raise InputError(
                f"The equation holds inside the domain. Move {self._name} off its end."
            )
        derivatives = [self.derivative(at, 0, order).value for order in (1, 2)]
        return residual(self.problem, at, self._anywhere, derivatives, self._knots())
