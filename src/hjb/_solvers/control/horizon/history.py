"""One march on one grid, kept so that it can be read at any point and time."""

import math
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

import grids
from hjb._results import Level, progress
from hjb._solvers.control.horizon.gains import Gains
from hjb._solvers.control.horizon.marching import March, Method
from hjb._solvers.control.horizon.timeline import Timeline
from hjb._solvers.control.mesh import Mesh
from hjb._solvers.control.solution import Points
from hjb._statements.control import ControlProblem

_BLOCK = 20_000


class History:
    """The discrete solution at every step. Arrays have the shape (steps, regimes, nodes).

    Attributes
    ----------
    values : ndarray
        In the user's sign.
    labels : ndarray
        0 for continuing, else 1 plus the position in `Terms.action_names`.
    gains : Gains
        Empty if there are no actions.
    choices : dict
    slip : float
        A bound on the relative error that the iterations have left.
    rounds : int
        The searches, or passes over the jumps, that it took.
    costly : int
        The jumps that needed a quadrature for each trial of a control.
    """

    def __init__(
        self,
        problem: ControlProblem,
        x: NDArray,
        knots: NDArray,
        timeline: Timeline,
        how: Method,
        slack: NDArray | None = None,
    ) -> None:
        self.problem, self.x, self.knots, self.timeline = problem, x, knots, timeline
        terms, mesh = problem.terms, Mesh(problem.process, [x], [knots])
        shape, acting = (timeline.count, *mesh.shape), len(terms.action_names)
        self.values = np.empty(shape)
        self.labels = np.zeros(shape, dtype=np.min_scalar_type(-1 - acting))
        self.gains = Gains(self.values, self.labels, acting)
        self.choices = {name: np.zeros(shape) for name in terms.decision_names}
        slack = mesh.spread(0, np.ones(len(x)) if slack is None else slack)
        march = March(problem, mesh, timeline, how, slack)
        for k, frame in enumerate(march):
            self.values[k] = frame.v.reshape(mesh.shape)
            if acting:
                self.labels[k] = frame.labels[frame.taken].reshape(mesh.shape)
                self.gains.add(k, frame.gains)
            for name, choice in frame.choices.items():
                self.choices[name][k] = choice.reshape(mesh.shape)
            if k % 32 == 31:
                progress.report(f"{len(x)} nodes, {timeline.count} steps", k / timeline.count)
        self.values *= terms.sign
        iterated = march.rounds or how.name == "penalty"
        self.slip = (how.tol if iterated else 0.0) + march.unsettled + timeline.count * 2e-15
        self.rounds, self.costly = march.rounds, march.costly
        self.level = Level(len(x), march.iterations, march.residual, steps=timeline.count)

    def width(self, x: NDArray) -> NDArray:
        """Return the width of the cell at each point."""
        cell = np.clip(np.searchsorted(self.x, x), 1, len(self.x) - 1)
        return self.x[cell] - self.x[cell - 1]

    def value(self, at: Points, order: int = 0) -> NDArray:
        """Return the value, or its derivative of this order."""
        return self._read(self.values, at, 5, order)

    def decision(self, name: str, at: Points, degree: int) -> NDArray:
        """Return a decision: the nearest for `degree` 0, and never outside those around it."""
        field = self.choices[name]
        if degree == 1:
            return self._read(field, at, 1)
        index, weights = self.timeline.stencil(at["t"], 2)
        nodes, shares = grids.Interpolator(self.x, 1).weights(at[self.problem.process.names[0]])
        around = field[index.T[:, None], at["regime"], nodes].reshape(4, -1)
        if degree == 0:
            nearest = (weights.T[:, None] * shares).reshape(4, -1).argmax(axis=0)
            return around[nearest, np.arange(len(nearest))]
        return np.clip(self._read(field, at, degree), around.min(axis=0), around.max(axis=0))

    def _read(
        self, field: NDArray, at: Mapping[str, NDArray], degree: int, order: int = 0
    ) -> NDArray:
        x, t, regime = at[self.problem.process.names[0]], at["t"], at["regime"]
        result = np.empty(len(x))
        interpolator = grids.Interpolator(self.x, degree, self.knots)
        for start in range(0, len(x), _BLOCK):
            part = slice(start, start + _BLOCK)
            nodes, shares = interpolator.weights(x[part])
            if order:
                shares = _derivative_weights(self.x[nodes], x[part], order)
            if t[part].any():
                index, weights = self.timeline.stencil(t[part], degree + 1)
                local = field[index.T[:, None], regime[part], nodes]
                local = np.einsum("pk,kjp->jp", weights, local)
            else:
                local = field[-1, regime[part], nodes]
            # Relative to one node, so that a constant is returned exactly.
            base = local[np.abs(shares).argmax(axis=0), np.arange(local.shape[1])]
            result[part] = (shares * (local - base)).sum(axis=0) + (0 if order else base)
        return result


def _derivative_weights(nodes: NDArray, x: NDArray, order: int) -> NDArray:
    """Return the weights on `nodes` (count, points) of their polynomial's derivative at `x`."""
    unit = nodes[-1] - nodes[0]
    powers = ((nodes - x) / unit).T[:, None, :] ** np.arange(len(nodes))[:, None]
    return np.linalg.inv(powers)[:, :, order].T * math.factorial(order) / unit**order
