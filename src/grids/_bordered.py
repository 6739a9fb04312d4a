"""Solve the equations of a chain that never ends, whose matrix is singular.

The bordered system is ``residual(v) = gain * border`` with ``v[pin] = 0``. With the node `pin` made
absorbing, two ordinary solves give the payoff and the length of a trip from each node to it, and
the gain is their ratio over one cycle: the renewal-reward theorem.
"""

import dataclasses
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike, NDArray

from grids._direct import Factor, factor
from grids._iterative import factor_transposed
from grids._mesh import Mesh
from grids._operator import Operator


def factor_bordered(
    operator: Operator, mesh: Mesh, pin: int, border: ArrayLike = 1.0, factor: Factor = factor
) -> Callable[[NDArray], tuple[NDArray, float]]:
    """Return a function that solves the bordered system for any source, as `solve_bordered` does.

    It makes one solve for each source, and leaves any iterative refinement to its caller.
    """
    pinned = operator.with_values([pin], 0.0)
    solve, moves = factor(pinned, mesh), dataclasses.replace(operator, source=0 * operator.source)

    def trips(load: NDArray) -> tuple[NDArray, float]:
        """Return what `load` adds up to until the pin is reached, and over one whole cycle."""
        trip = solve(np.where(np.arange(mesh.size) == pin, 0.0, load))
        return trip, load[pin] + moves.residual(trip)[pin]

    lengths, cycle = trips(np.broadcast_to(np.asarray(border, float), mesh.size))

    def solve_for(source: NDArray) -> tuple[NDArray, float]:
        payoffs, total = trips(source)
        return payoffs - total / cycle * lengths, float(total / cycle)

    return solve_for


def solve_bordered(
    operator: Operator, mesh: Mesh, pin: int, border: ArrayLike = 1.0, factor: Factor = factor
) -> tuple[NDArray, float]:
    """Return ``(v, gain)`` with ``operator.residual(v) = gain * border`` and ``v[pin] = 0``.

    For a generator and a `border` of 1, the gain is the long-run average of the source. It is most
    accurate if the chain often visits `pin`.
    """
    solve = factor_bordered(operator, mesh, pin, border, factor)
    v, gain = solve(operator.source)
    change, more = solve(operator.residual(v) - gain * np.asarray(border))
    return v + change, gain + more


def stationary_law(operator: Operator, mesh: Mesh, pin: int) -> NDArray:
    """Return the stationary probabilities of a generator that reaches `pin` from every node."""
    rows, columns, weights = operator.entries()
    leaves = (rows == pin) & (columns != pin)
    starts = np.bincount(columns[leaves], weights[leaves], mesh.size)
    # The time spent at each node in a cycle, for each unit of time spent at the pin.
    time = factor_transposed(operator.with_values([pin], 0.0), mesh)(starts)
    time[pin] = 1.0
    return time / time.sum()
