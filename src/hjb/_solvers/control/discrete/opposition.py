"""The opponent's right to stop (Dynkin).

With g what our actions are worth and h what the opponent's stopping pays, the equation is
``max(g - V, min(h - V, H)) = 0``. We act first, so the opponent chooses only between stopping and
letting the process continue.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from hjb._solvers.control.discrete.actions import CONTINUE, Action, Obstacle


class OpponentStop(Obstacle):
    """The opponent ends the game."""


class Opposition:
    """Reads a table of gains (action, node) for the actions of a scheme.

    Attributes
    ----------
    index : int
        The position of the opponent's stopping.
    continuing, passive : ndarray of bool
        Which actions are ways to continue, and which are those or the opponent's stopping.
    """

    def __init__(self, actions: Sequence[Action], index: int) -> None:
        self.index = index
        self.continuing = np.array([action.label == CONTINUE for action in actions])
        self.passive = self.continuing | (np.arange(len(actions)) == index)

    @classmethod
    def among(cls, actions: Sequence[Action]) -> "Opposition | None":
        """Return the opposition, if the opponent may stop."""
        found = [k for k, action in enumerate(actions) if isinstance(action, OpponentStop)]
        return cls(actions, found[0]) if found else None

    def stops(self, gains: NDArray, taken: NDArray | None, tie: NDArray) -> NDArray:
        """Return where the opponent stops, unless we act. A `tie` keeps what was `taken`."""
        own, going = gains[self.index], gains[self.continuing].max(axis=0)
        margin = -tie if taken is None else np.where(taken == self.index, tie, -tie)
        return (own > -np.inf) & (own < going + margin)

    def offered(self, gains: NDArray, stops: NDArray) -> NDArray:
        """Return the gains of the actions that the opponent leaves open to us."""
        closed = self.continuing[:, None] & stops
        closed[self.index] = ~stops
        return np.where(closed, -np.inf, gains)

    def judged(self, gains: NDArray, taken: NDArray) -> NDArray:
        """Return each gain as the side that could switch to it sees it, so that none is positive.

        Free boundaries are then located in the same way, whichever side's they are.
        """
        found, own = gains.copy(), gains[self.index]
        found[self.index] = np.where(own > -np.inf, -own, -np.inf)
        stopped = self.continuing[:, None] & (taken == self.index) & (gains > -np.inf)
        found[stopped] *= -1
        forestalled = ~self.passive[taken] & (own > -np.inf) & (own <= 0)
        found[self.passive[:, None] & forestalled & (found > 0)] = -np.inf
        return found
