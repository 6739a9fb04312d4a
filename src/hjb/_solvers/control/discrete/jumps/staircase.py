"""Jumps whose law has too many atoms for a node each, such as a file of claims.

The chance of passing an end is then a staircase in the starting point, and sampling it at the
nodes costs an erratic error of first order. Its mean over each node's cell does not.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from grids import middles
from hjb._solvers.control.discrete.jumps.arrival import Arrival, Targets
from hjb._solvers.control.equation.landings import FEW_ATOMS, size_onto
from hjb._statements.process import Event


def averaged(
    arrival: Arrival, jump: Event, targets: Targets, start: Mapping[str, Any], regime: Any
) -> Arrival:
    """Return `arrival`, from the flat `start`, with the chance of leaving averaged over cells."""
    mesh = targets.mesh
    if len(mesh.axes) > 1 or not jump.to or len(jump.size.atoms[0]) <= FEW_ATOMS:
        return arrival
    state, nodes = mesh.process.states[0], mesh.axes[0]
    to, x = jump.to[state.name], start[state.name]
    walls = np.concatenate([nodes[:1], middles(nodes), nodes[-1:]])
    node = np.searchsorted(nodes, x)
    order = np.argsort(jump.size.atoms[0])
    sizes, chances = (np.asarray(part)[order] for part in jump.size.atoms)
    probes = np.array([2 * sizes[0] - sizes[-1], sizes[0], sizes[-1], 2 * sizes[-1] - sizes[0]])
    for side, end, edge in ((-1, state.lower, state.lo), (1, state.upper, state.hi)):
        if end.kind != "value" or end.data is None or mesh.is_cut(0, side):
            continue
        low, own, high = (
            size_onto(to, {**start, state.name: at}, probes, edge)
            for at in (walls[node], x, walls[node + 1])
        )
        with np.errstate(all="ignore"):
            large, small = (to.evaluate({**start, "size": size}) for size in sizes[[-1, 0]])
            way = np.sign(side * (large - small))  # whether it is larger sizes that pass
            below, mean = _below(sizes, chances, own + way * 1e-13 * np.abs(own), low, high)
            more = np.nan_to_num(way * (below - mean), posinf=0.0, neginf=0.0)
        paid = end.data(**{**start, state.name: np.float64(edge), "regime": regime})
        last = np.broadcast_to(regime * len(nodes) + (len(nodes) - 1) * (side > 0), x.shape)
        arrival = arrival._replace(
            columns=np.vstack([arrival.columns, last]),
            weights=np.vstack([arrival.weights, -more]),
            paid=arrival.paid + more * targets.sign * paid,
            gone=arrival.gone + more,
        )
    return arrival


def _below(
    sizes: NDArray, chances: NDArray, at: NDArray, low: NDArray, high: NDArray
) -> tuple[NDArray, NDArray]:
    """Return the chance of the atoms below `at`, and the mean of that between `low` and `high`."""
    total, moment = (np.append(0, np.cumsum(part)) for part in (chances, chances * sizes))
    i, j = np.searchsorted(sizes, low), np.searchsorted(sizes, high)
    between = (high * (total[j] - total[i]) - (moment[j] - moment[i])) / (high - low)
    return total[np.searchsorted(sizes, at)], total[i] + between
