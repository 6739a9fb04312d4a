"""Move a state that has no noise along its characteristics (a semi-Lagrangian step).

Over a time s, ``V_t + b V_a = 0`` gives each node the value at the *foot* ``a + s b``, by
interpolation. Differences would smear a kink over many cells, and need steps so short that it
crosses about one cell in each. This step may be of any length, and its error is that of the
interpolation.
"""

import dataclasses

import numpy as np
from numpy.typing import NDArray

from grids import Interpolator
from hjb._expressions import Coefficient
from hjb._solvers.control.discrete.mesh import Mesh
from hjb._solvers.control.equation.data import restated
from hjb._statements.control import ControlProblem

_DEGREE = 5


def transported_axis(problem: ControlProblem) -> int | None:
    """Return the first state that drifts without noise, and has no data at its ends."""
    for k, state in enumerate(problem.process.states):
        free = state.lower.kind == state.upper.kind == "natural"
        if free and state.volatility.is_zero and not state.drift.is_zero:
            return k
    return None


def without_drift(problem: ControlProblem, axis: int) -> ControlProblem:
    """Return what is left of a problem when one state stands still."""
    states = list(problem.process.states)
    states[axis] = dataclasses.replace(states[axis], drift=Coefficient(0, states[axis].drift.key))
    return restated(problem, process=dataclasses.replace(problem.process, states=tuple(states)))


class Transport:
    """The motion along one axis of a mesh. At a cut the state stays where it is."""

    def __init__(self, mesh: Mesh, axis: int) -> None:
        self.mesh, self.axis, self._state = mesh, axis, mesh.process.states[axis]
        x = mesh.axes[axis]
        # Beside a cut a polynomial would lean downwind, which is unstable, so it is a line there.
        rough = np.zeros(len(x), bool)
        rough[1], rough[-2] = mesh.is_cut(axis, -1), mesh.is_cut(axis, 1)
        self._interpolator = Interpolator(x, _DEGREE, rough=rough)
        stride = mesh.strides[axis]
        self._line_starts = np.arange(mesh.size) - stride * mesh.spread(axis, np.arange(len(x)))
        self._drift: tuple[float, NDArray, NDArray] | None = None
        self._weights: tuple[tuple[float, float], NDArray, NDArray] | None = None

    def drift(self, t: float) -> tuple[NDArray, NDArray]:
        """Return the drift at each node, and its slope along the axis."""
        mesh, t = self.mesh, t * ("t" in self._state.drift.uses)
        if self._drift is None or self._drift[0] != t:
            with np.errstate(all="ignore"):
                b = np.broadcast_to(self._state.drift.evaluate(mesh.at(slice(None), t)), mesh.size)
            b = np.where(np.isfinite(b), b, 0.0)
            slope = np.gradient(b.reshape(mesh.shape), mesh.axes[self.axis], axis=self.axis + 1)
            self._drift = t, b, slope.ravel()
        return self._drift[1:]

    def _feet(self, t: float, span: float) -> tuple[NDArray, NDArray]:
        """Return the nodes and weights that interpolate at the feet, for a `span` around `t`."""
        key = t * ("t" in self._state.drift.uses), span
        if self._weights is None or self._weights[0] != key:
            b, slope = self.drift(t)
            # Euler's exponential rule: of second order, and exact for a drift that is linear.
            z = np.minimum(span * slope, 50.0)
            growth = np.divide(np.expm1(z), z, out=np.ones(len(z)), where=z != 0)
            feet = self.mesh.place[self._state.name] + span * b * growth
            index, weights = self._interpolator.weights(feet)
            self._weights = key, self._line_starts + index * self.mesh.strides[self.axis], weights
        return self._weights[1:]

    def __call__(self, v: NDArray, t: float, span: float) -> NDArray:
        """Return the value a time `span` earlier, with the drift at the time `t` in between."""
        nodes, weights = self._feet(t, span)
        return np.einsum("ij,ij->j", weights, v[nodes])

    def transposed(self, mass: NDArray, t: float, span: float) -> NDArray:
        """Return where a `mass` at the nodes has gone after that time."""
        nodes, weights = self._feet(t, span)
        return np.bincount(nodes.ravel(), (weights * mass).ravel(), len(mass))
