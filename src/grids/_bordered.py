"""Solve the equations of a chain that never ends, whose matrix is singular.

The bordered system is ``residual(v) = gain * border`` with ``v[pin] = 0``. With the node `pin` made
absorbing, two ordinary solves give the payoff and the length of a trip from each node to it, and
the gain is their ratio over one cycle: the renewal-reward theorem.
"""

import dataclasses

import numpy as np
from numpy.typing import ArrayLike, NDArray

from grids._direct import Factor, factor
from grids._iterative import factor_transposed
from grids._mesh import Mesh
from grids._operator import Operator


def solve_bordered(
    operator: Operator, mesh: Mesh, pin: int, border: ArrayLike = 1.0, factor: Factor = factor
) -> tuple[NDArray, float]:
    """Return ``(v, gain)`` with ``operator.residual(v) = gain * border`` and ``v[pin] = 0``.

    For a generator and a `border` of 1, the gain is the long-run average of the source. It is most
    accurate if the chain often visits `pin`.
    """
    pinned = operator.with_values([pin], 0.0)
    solve, trips, cycles = factor(pinned, mesh), [], []
    for load in (operator.source, np.broadcast_to(np.asarray(border, float), mesh.size)):
        inner = np.where(np.arange(mesh.size) == pin, 0.0, load)
        trip = solve(inner)
        trip += solve(dataclasses.replace(pinned, source=inner).residual(trip))
        trips.append(trip)
        cycles.append(dataclasses.replace(operator, source=load).residual(trip)[pin])
    gain = float(cycles[0] / cycles[1])
    return trips[0] - gain * trips[1], gain


def stationary_law(operator: Operator, mesh: Mesh, pin: int) -> NDArray:
    """Return the stationary probabilities of a generator that reaches `pin` from every node."""
    rows, columns, weights = operator.entries()
    leaves = (rows == pin) & (columns != pin)
    starts = np.bincount(columns[leaves], weights[leaves], mesh.size)
    # The time spent at each node in a cycle, for each unit of time spent at the pin.
    time = factor_transposed(operator.with_values([pin], 0.0), mesh)(starts)
    time[pin] = 1.0
    return time / time.sum()
