"""Continue the mean and the variance beyond a cut, as linear functions of the final payoff.

Data that are merely of the right order would bend the mean beside a cut. A convex mean rewards
noise, so an unbounded control would run off there. This continuation is exact for the mean of a
linear model, and is level where the payoff is.
"""

import numpy as np
from numpy.typing import ArrayLike, NDArray

import grids
from grids import Operator
from hjb._solvers.control.discrete.faces import Face, faces, is_open_cut
from hjb._solvers.control.discrete.jumps.arrival import Targets
from hjb._solvers.control.discrete.mesh import Mesh
from hjb._statements.control_terms import Terms

#: Lengths of an axis. A heavy tail is integrated panel by panel out to the last that it reaches.
_FAR_LANDINGS = 1e3 ** np.arange(1, 6)
_BEYOND = np.geomspace(1.5, 100, 12)  # times as far out as a cut: where the payoff must be monotone


class Continuation:
    """Beyond one cut, ``v = v0 + ratio(x) * (v0 - v1)``, for the values at its last two nodes."""

    @np.errstate(all="ignore")
    def __init__(self, terms: Terms, mesh: Mesh, face: Face) -> None:
        self.face, self._terminal = face, terms.terminal
        state, self._name = mesh.process.states[face.axis], mesh.process.names[face.axis]
        pairs = zip(mesh.process.names, mesh.axes, strict=True)
        self._at = {name: x[len(x) // 2] for name, x in pairs} | {"t": terms.horizon, "regime": 0}
        x, edge = mesh.axes[face.axis][:: -face.side], state.lo if face.side < 0 else state.hi
        self.cut, middle = x[0], self._at[self._name]
        far = middle + (x[0] - middle) * _BEYOND if face.endless else edge + (x[0] - edge) / _BEYOND
        payoffs = self._payoff(np.concatenate([x[2::-1], far]))
        rises = np.diff(payoffs)
        self._last, self._rise = payoffs[2], rises[1]
        distinct = np.abs(rises[:2]).min() > 1e-9 * np.abs(payoffs[:3]).max()
        self._level = not distinct or bool((rises * rises[0] < 0).any())
        #: The last rise over the one before it.
        self.step = 0.0 if self._level else float(rises[1] / rises[0])

    @np.errstate(all="ignore")
    def _payoff(self, x: NDArray) -> NDArray:
        return self._terminal.evaluate({**self._at, self._name: x}) + np.zeros(x.shape)

    def ratio(self, x: NDArray) -> NDArray:
        """Return the payoff's rise from the cut to `x`, over its rise in the last cell."""
        if self._level:
            return np.zeros(x.shape)
        return np.nan_to_num((self._payoff(x) - self._last) / self._rise, posinf=0.0, neginf=0.0)


def continuations(terms: Terms, mesh: Mesh) -> list[Continuation]:
    """Return one for each cut that has no data."""
    return [Continuation(terms, mesh, face) for face in faces(mesh) if is_open_cut(face)]


def continue_at_cuts(rows: Operator, cuts: list[Continuation], mesh: Mesh, free: NDArray) -> None:
    """Replace the equations on the cuts, at the nodes that are `free`, by the continuation."""
    for cut in cuts:
        nodes, kept = cut.face.nodes[free[cut.face.nodes]], np.ones(mesh.size)
        kept[nodes] = 0.0
        rows.scale(kept)
        inward = -cut.face.side * mesh.strides[cut.face.axis]
        rows.add_band(inward, 1 + cut.step, nodes)
        rows.add_band(2 * inward, -cut.step, nodes)


class _Extrapolator(grids.Interpolator):
    def __init__(self, nodes: NDArray, knots: NDArray, cuts: list[Continuation]) -> None:
        super().__init__(nodes, 3, knots)
        self._cuts = cuts

    def weights(self, points: ArrayLike, order: int = 0) -> tuple[NDArray, NDArray]:
        index, weights = super().weights(points, order)
        for cut in self._cuts:
            if (past := cut.face.side * (np.asarray(points) - cut.cut) > 0).any():
                ratio = cut.ratio(np.asarray(points)[past])
                last, beside = weights[:: -cut.face.side][:2]
                last[past] += ratio
                beside[past] -= ratio
        return index, weights


class ContinuedTargets(Targets):
    """Landings that follow the continuations beyond the cuts."""

    def __init__(self, mesh: Mesh, sign: float, cuts: list[Continuation]) -> None:
        super().__init__(mesh, sign, np.zeros(mesh.size, dtype=bool), 3)
        self._interpolators = [
            _Extrapolator(x, mesh.knots[k], [cut for cut in cuts if cut.face.axis == k])
            for k, x in enumerate(mesh.axes)
        ]

    def breaks(self) -> dict[str, NDArray]:
        """Return the breaks, and far ones for heavy tails, which hold much of the variance."""
        found, mesh = super().breaks(), self.mesh
        for jump in mesh.process.jumps:
            heavy = min(jump.size._left.rate, jump.size._right.rate) == 0
            for name in jump.to if heavy else ():
                x = mesh.axes[mesh.process.names.index(name)]
                far = np.ptp(x) * _FAR_LANDINGS
                found[name] = np.union1d(found[name], [x[0] - far, x[-1] + far])
        return found
