"""Solve the equations of a chain that ends so seldom that elimination would lose the rate.

A few much visited nodes are made absorbing, which leaves a well conditioned system for the trips
between them. Its solutions are sums of positive terms, so each chance of ending on a trip keeps its
digits however small it is. The chain of those few nodes is then solved without a subtraction, as by
Grassmann, Taksar and Heyman (1985).
"""

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import NDArray

from grids._operator import Operator

#: A solver may be this far from showing that the chain surely ends, and refinement still mends it.
LARGEST_DEFECT = 1e-4
_MOST_PINS = 16
_SOUND = 1e-8  # the defect at which no further node is made absorbing
_LEAK = 1e-13  # of each row, while the much visited nodes are sought
_ROUNDING = 4e-16  # the chance of ending that is lent to a chain that has none


class _Censored:
    """The chain as seen at its `pins` alone, which are then eliminated from the last to the first.

    Attributes
    ----------
    trips : ndarray
        From each node to a pin: the payoff, the chance of ending, and that of each pin.
    source, moves, totals : ndarray
        Of each pin, when it was eliminated: its payoff, its moves, and its chance of not returning.
    """

    def __init__(self, rows: Operator) -> None:
        matrix = rows.matrix()
        self._choose_pins(rows, matrix)
        pins, free, lu = self.pins, self.free, self.lu
        loads = np.zeros((len(free), 2 + len(pins)))
        loads[:, 0], loads[:, 1] = free * rows.source, free * rows.kill
        loads[pins, 2 + np.arange(len(pins))] = 1.0
        self.trips = lu.solve(loads)
        for load, trip in zip(loads.T, self.trips.T, strict=True):
            # One step of refinement, from differences, removes the rounding of the diagonal.
            trip += lu.solve(free * dataclasses.replace(rows, source=load).residual(trip))
        # One step from each pin, and then a trip. A return to the same pin is left out.
        self.steps = -matrix.tocsr()[pins]
        after = self.steps @ self.trips
        source, kill = rows.source[pins] + after[:, 0], rows.kill[pins] + after[:, 1]
        moves, totals, self.endless = after[:, 2:], np.empty(len(pins)), False
        for k in reversed(range(len(pins))):
            totals[k] = kill[k] + moves[k, :k].sum()
            if not abs(totals[k]) > 1e-290:
                totals[k], self.endless = _ROUNDING, self.endless or source[k] != 0
            share = moves[:k, k] / totals[k]
            source[:k], kill[:k] = source[:k] + share * source[k], kill[:k] + share * kill[k]
            moves[:k, :k] += np.outer(share, moves[k, :k])
        self.source, self.moves, self.totals = source, moves, totals

    def _choose_pins(self, rows: Operator, matrix: Any) -> None:
        """Make the most visited nodes absorbing, until the trips between them are short."""
        from scipy.sparse.linalg import splu

        size, held, row = len(rows.kill), matrix.copy(), matrix.indices
        diagonal = row == np.arange(size).repeat(np.diff(matrix.indptr))
        pins: list[int] = []
        free = np.ones(size)

        def factors(leak: float) -> Any:
            held.data = matrix.data * free[row] + diagonal * (1 - free[row] + leak)
            return splu(held, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})

        defect = np.inf
        while defect > _SOUND and len(pins) < _MOST_PINS:
            visits = np.abs(factors(_LEAK).solve(np.ones(size), "T")) * free
            if pins and visits.max() < size**2 and defect < LARGEST_DEFECT:
                break
            pins.append(int(visits.argmax()))
            free[pins] = 0.0
            lu = factors(0.0)
            defect = float(np.abs(lu.solve(np.where(free, rows.kill, 1.0)) - 1).max())
        self.pins, self.free, self.lu, self.defect = pins, free, lu, defect


def regenerative_law(rows: Operator) -> tuple[NDArray, float]:
    """Return the stationary probabilities of the one closed class, and their relative error."""
    chain = _Censored(rows)
    shares = np.ones(len(chain.pins))
    for k in range(1, len(shares)):
        shares[k] = shares[:k] @ chain.moves[:k, k] / chain.totals[k]
        shares[: k + 1] /= shares[: k + 1].sum()
    time = chain.lu.solve(chain.free * (shares @ chain.steps), "T")
    time[chain.pins] = shares
    return time / time.sum(), 2 * chain.defect


def regenerative_solve(rows: Operator) -> tuple[NDArray, float, bool]:
    """Return the solution, its relative error, and whether the chain can never end somewhere."""
    chain = _Censored(rows)
    trips, values = chain.trips, np.empty(len(chain.pins))
    for k in range(len(values)):
        values[k] = (chain.source[k] + chain.moves[k, :k] @ values[:k]) / chain.totals[k]
    # Where a pin is almost sure to be reached, one less the other chances has the better digits.
    chances, likeliest = trips[:, 2:], trips[:, 2:].argmax(axis=1)
    sure = chances.max(axis=1) > 0.5
    base = np.where(sure, values[likeliest], 0.0)
    v = base + (trips[:, 0] - base * trips[:, 1] + (chances * (values - base[:, None])).sum(axis=1))
    return v, 100 * chain.defect**2 + 1e-14, bool(chain.endless or (chain.totals < 0).any())
