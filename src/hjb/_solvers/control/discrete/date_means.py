"""Landings and payoffs at a date with more steps than the grid has nodes on, as rounding has.

Read at the nodes, the steps give an error that varies erratically with the grid. So the march goes
on from the mean under each node's hat function, as it does from a final payoff in `cell_means`.
"""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from hjb._expressions import Coefficient, switches
from hjb._solvers.control.discrete.cell_means import Samples, cell_samples
from hjb._solvers.control.discrete.jumps.arrival import Targets
from hjb._solvers.control.discrete.mesh import Mesh
from hjb._statements.control_terms import Move
from hjb._statements.process import next_regime


class Steps:
    """A coefficient at the time `t`, on those cells of a single state that hold a step of it."""

    @np.errstate(all="ignore")
    def __init__(self, coefficient: Coefficient, mesh: Mesh, t: float) -> None:
        self._coefficient, self._mesh, self._t = coefficient, mesh, t
        tree, name = coefficient.tree, mesh.process.names[0]
        plain = len(mesh.axes) == 1 and tree.names <= {name, "t", "regime"}
        stepped = any(s.jumps and name in s.node.names for s in switches(tree))
        self._samples: list[Samples] = []
        if plain and stepped and not mesh.process.integers:
            self._samples = list(cell_samples(tree, mesh, t))

    def __bool__(self) -> bool:
        return bool(self._samples)

    def _mean(self, values: Iterable[NDArray], elsewhere: NDArray) -> NDArray:
        """Return the mean of `values`, which hold a number for each piece, where it is finite."""
        total, mass = np.zeros((2, self._mesh.size))
        for samples, own in zip(self._samples, values, strict=True):
            total += np.bincount(samples.nodes, own, len(total))
            mass += np.bincount(samples.nodes, samples.weights.sum(axis=0), len(total))
        return np.divide(total, mass, out=elsewhere.copy(), where=(mass > 0) & np.isfinite(total))

    def paid(self, sign: float, paid: NDArray) -> NDArray:
        """Return the mean of a payoff, whose signed values at the nodes are `paid`."""
        return self._mean((sign * (s.values * s.weights).sum(axis=0) for s in self._samples), paid)

    def landed(self, event: Move, targets: Targets, v: NDArray, landed: NDArray) -> NDArray:
        """Return the mean of `v` at an event's landings, which is `landed` from the nodes."""

        def worth(samples: Samples) -> NDArray:
            at, mass = self._mesh.at(samples.nodes, self._t), samples.weights.sum(axis=0)
            landing = {self._mesh.process.names[0]: samples.values}
            arrival = targets.locate(at, landing, samples.weights / mass, next_regime(event, at))
            return mass * arrival.worth(v)

        return self._mean(map(worth, self._samples), landed)

    @np.errstate(all="ignore")
    def gained(self, sign: float, gain: NDArray, gained: NDArray) -> NDArray:
        """Return the mean of ``max(gain, 0)`` for an action with this payoff, or else `gained`."""
        mesh, (x,) = self._mesh, self._mesh.axes
        rest = gain - sign * self._coefficient.evaluate(mesh.at(slice(None), self._t))

        def positive(samples: Samples) -> NDArray:
            node = samples.nodes % len(x)
            side = np.where(samples.x < x[node], -1, 1)
            share = (samples.x - x[node]) / (x[node + side] - x[node])
            between = (1 - share) * rest[samples.nodes] + share * rest[samples.nodes + side]
            return (np.maximum(sign * samples.values + between, 0) * samples.weights).sum(axis=0)

        return self._mean(map(positive, self._samples), gained)
