"""Surplus processes whose jumps are sums of exponential stages, as linear differential systems.

If m is the penalty function, equal to the penalty w below 0, then p(u) = E m(u - Y) for an
exponential Y of rate nu obeys ``p' = nu (m - p)`` with ``p(0) = w``; a further stage does the same
to p. For an upward jump, ``q' = nu (q - m)``. The vector of all these solves ``y' = A y``.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray


class Move(NamedTuple):
    """A change of state at `rate`, with a jump whose stages have these `means` (upward if < 0)."""

    source: int
    target: int
    rate: float
    means: tuple[float, ...] = ()


class System(NamedTuple):
    """``y' = matrix @ y`` and ``m = values @ y``, with the components fixed at each end."""

    matrix: NDArray
    values: NDArray
    #: Those equal at 0 to the penalty for a claim, and to the penalty for oscillation.
    claims: list[int]
    oscillation: list[int]
    #: Those that vanish at an upper barrier.
    upper: list[int]

    @property
    def fixed(self) -> list[int]:
        """The components known at 0: as many as there are decaying solutions."""
        return self.claims + self.oscillation


@dataclass(frozen=True)
class Surplus:
    """A premium rate for each state, the moves between states, and what they have in common."""

    premiums: Sequence[float]
    moves: Sequence[Move]
    sigma: float = 0.0
    interest: float = 0.0
    #: The level above which dividends are paid, and their rate.
    dividends: tuple[float, float] | None = None

    @property
    def stationary(self) -> NDArray:
        """The long-run law of the state."""
        generator = np.zeros((len(self.premiums),) * 2)
        for move in self.moves:
            generator[move.source, move.target] += move.rate
        generator -= np.diag(generator.sum(axis=1))
        generator[:, 0] = 1
        return np.linalg.inv(generator)[0]

    @property
    def profit(self) -> float:
        """The long-run drift at a large surplus, interest aside, over the turnover."""
        law = self.stationary
        flows = [law @ self.premiums, -(self.dividends or (0, 0))[1]]
        flows += [-law[move.source] * move.rate * sum(move.means) for move in self.moves]
        return float(np.sum(flows) / np.abs(flows).sum())

    def system(self, discount: float, extra: float = 0.0) -> System:
        """Return the system where `extra` is added to every premium."""
        n, drift = len(self.premiums), np.add(self.premiums, extra)
        first = 2 * n if self.sigma else n
        moves = [move for move in self.moves if move.rate > 0]
        size = first + sum(len(move.means) for move in moves)
        matrix, balance = np.zeros((size, size)), discount * np.eye(n, size)
        down: list[int] = []
        up: list[int] = []
        for move in moves:
            feed = move.target
            for mean in move.means:
                stage = first + len(down) + len(up)
                (down if mean > 0 else up).append(stage)
                matrix[stage, [feed, stage]] = 1 / mean, -1 / mean
                feed = stage
            balance[move.source, move.source] += move.rate
            balance[move.source, feed] -= move.rate
        states = list(range(n))
        if self.sigma:
            # The slopes are measured per typical jump, so that the unit of money cannot matter.
            unit = max(abs(mean) for move in moves for mean in move.means)
            matrix[:n, n:first] = np.eye(n) / unit
            matrix[n:first] = 2 * unit / self.sigma**2 * balance
            matrix[n:first, n:first] = -2 * np.diag(drift) / self.sigma**2
            return System(matrix, np.eye(n, size), down, states, states + up)
        if drift.any():
            matrix[:n] = balance / drift[:, None]
            return System(matrix, np.eye(n, size), down, [], states + up)
        # With no motion between jumps, m is an average of its values after the next one.
        values = -np.linalg.solve(balance[:, :n], balance[:, n:])
        matrix = matrix[n:, n:] + matrix[n:, :n] @ values
        return System(matrix, values, [i - n for i in down], [], [i - n for i in up])
