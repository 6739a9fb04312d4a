"""What it is worth to land at given points: inside the mesh, or beyond one of its ends."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

import grids
from hjb._numerics import breaks, spikes
from hjb._solvers.control.discrete.mesh import Mesh
from hjb._statements.process import Coordinate

_MOST_BEYOND = 24


class Arrival(NamedTuple):
    """The expected value on landing is ``sum(weights * v[columns], axis=0) + paid``.

    `gone` is the probability of leaving for good. `barred` marks where the landing may cross an
    end that allows no crossing, `crossed` names such an end that has no condition at all, and
    `astray` marks where it may pass a cut.
    """

    columns: NDArray
    weights: NDArray
    paid: NDArray
    gone: NDArray
    barred: NDArray
    astray: NDArray
    crossed: str

    def worth(self, v: NDArray) -> NDArray:
        """Return the expected value on landing."""
        return np.einsum("i...,i...->...", self.weights, v[self.columns]) + self.paid

    def matrix(self, size: int) -> Any:
        """Return the weights on a mesh of this `size` as a sparse matrix, with a row per start."""
        from scipy import sparse

        used = self.weights.T != 0
        starts = np.append(0, np.cumsum(used.sum(axis=1)))
        entries = self.weights.T[used], self.columns.T[used], starts
        matrix = sparse.csr_array(entries, shape=(len(used), size))
        matrix.sum_duplicates()
        return matrix

    @classmethod
    def joined(cls, parts: Sequence[tuple[Any, ...]]) -> "Arrival":
        """Return the arrival from several sets of starts: each a `matrix` and the other fields."""
        from scipy import sparse

        matrices, *others, crossed = zip(*parts, strict=True)
        matrix = sparse.vstack(matrices, format="csr")
        counts = np.diff(matrix.indptr)
        used = np.arange(max(counts.max(), 1)) < counts[:, None]
        columns, weights = np.zeros(used.shape, int), np.zeros(used.shape)
        columns[used], weights[used] = matrix.indices, matrix.data
        paid, gone, barred, astray = map(np.concatenate, others)
        return cls(columns.T, weights.T, paid, gone, barred, astray, max(crossed))


def _marks_beyond(state: Coordinate, regimes: int) -> list[float]:
    """Return where the payoff of landing beyond an end kinks, jumps or has a narrow peak."""
    found: list[float] = []
    for end, lo, hi in ((state.lower, -np.inf, state.lo), (state.upper, state.hi, np.inf)):
        if end.kind == "value" and end.data and lo < hi and state.name in end.data.uses:
            edge = hi if end is state.lower else lo
            where = end.data.tree, state.name, lo, hi, {"regime": np.arange(regimes)}
            found += breaks(*where, centre=edge, most=_MOST_BEYOND).points.tolist()
            for spike in spikes(*where, centre=edge):
                marks = spike.marks(abs(spike.position - edge) / 4)
                found += marks.tolist() if spike.width < abs(spike.position - edge) / 8 else []
    return found


class Targets:
    """Turns landing points into weights on nodes, with polynomials where the value is resolved."""

    def __init__(self, mesh: Mesh, sign: float, rough: NDArray, degree: int) -> None:
        self.mesh, self.sign, self.rough = mesh, sign, rough
        #: By state: more landing positions at which a quadrature should start a new panel.
        self.layers: dict[str, list[float]] = {}
        #: For each axis: the nodes whose jumps within a cell count as drift and diffusion.
        self.shortened = [rough & (len(mesh.axes) == 1)] * len(mesh.axes)
        #: The axes and sides of finite ends with no way back. To land on their cut would give one.
        self.dead_ends: set[tuple[int, int]] = set()
        shaped = rough.reshape(mesh.shape)
        degree = 1 if rough.all() else degree
        self._interpolators = []
        for k, nodes in enumerate(mesh.axes):
            lines: Any = np.moveaxis(shaped, k + 1, 0).reshape(len(nodes), mesh.shape[0], -1)
            unresolved = lines.all(2).any(1)
            own = 1 if mesh.process.states[k].integer else degree
            self._interpolators.append(grids.Interpolator(nodes, own, mesh.knots[k], unresolved))

    def breaks(self) -> dict[str, NDArray]:
        """Return for each state the landing positions where the worth is not smooth."""
        found = {}
        for state, nodes, knots in zip(
            self.mesh.process.states, self.mesh.axes, self.mesh.knots, strict=True
        ):
            ends = [end for end in (state.lo, state.hi) if np.isfinite(end)]
            more = self.layers.get(state.name, []) + _marks_beyond(state, self.mesh.shape[0])
            found[state.name] = np.sort(np.concatenate([ends, nodes[knots], more]))
        return found

    def locate(
        self, start: Mapping[str, Any], landing: Mapping[str, NDArray], chance: NDArray, regime: Any
    ) -> Arrival:
        """Return the arrival from nodes `start` at `landing` in `regime`.

        `chance` and the entries of `landing` have a first axis over the outcomes. States that
        `landing` leaves out stay on their node.
        """
        mesh, shape = self.mesh, chance.shape[1:]
        place = {**start, **landing, "regime": regime}
        paid, gone = np.zeros(shape), np.zeros(shape)
        barred, astray = np.zeros(shape, dtype=bool), np.zeros(shape, dtype=bool)
        crossed = ""
        if mesh.process.weight is not None:
            weighted = chance * mesh.process.weight_ratio(start, landing)
            gone, chance = (chance - weighted).sum(axis=0), weighted
        for boundary in mesh.process.boundaries:
            past = (boundary.outside.evaluate(place) > 0) & (chance > 0)
            data = boundary.paid.evaluate(place)
            boundary.paid.require(np.isfinite(data) | ~past, data, place, "a finite number")
            paid += self.sign * (chance * np.where(past, data, 0)).sum(axis=0)
            gone, chance = gone + (chance * past).sum(axis=0), chance * ~past
        for k, state in enumerate(mesh.process.states):
            if state.name not in landing:
                continue
            x, nodes = landing[state.name], mesh.axes[k]
            for side, end, edge in ((-1, state.lower, state.lo), (1, state.upper, state.hi)):
                last = nodes[0] if side < 0 else nodes[-1]
                past = (x < last if side < 0 else x > last) & (chance > 0)
                if not past.any():
                    continue
                if np.isinf(edge) or (k, side) in self.dead_ends:
                    astray |= past.any(axis=0)
                    if end.kind != "slope":
                        continue
                    edge = last
                # Choosing all that there is, as in x - z with z = x, must not count as crossing.
                past &= side * (x - edge) > 4e-16 * np.abs(start[state.name])
                if end.data is None:
                    barred |= past.any(axis=0)
                    crossed = end.key if end.kind == "natural" and past.any() else crossed
                    continue
                at = place if end.kind == "value" else {**place, state.name: np.float64(edge)}
                data = end.data.evaluate(at)
                end.data.require(np.isfinite(data) | ~past, data, at, "a finite number")
                with np.errstate(all="ignore"):
                    worth = chance * (data if end.kind == "value" else data * (x - edge))
                paid += self.sign * np.where(past, worth, 0).sum(axis=0)
                if end.kind == "value":
                    gone += (chance * past).sum(axis=0)
                    chance = chance * ~past

        columns, weights = np.broadcast_to(regime * mesh.per_layer, chance.shape), chance
        for k, name in enumerate(mesh.process.names):
            if name in landing:
                index, share = self._interpolators[k].weights(
                    np.broadcast_to(landing[name], chance.shape)
                )
                lift = (slice(None),) + (None,) * (columns.ndim - chance.ndim)
                columns, weights = columns + index[lift] * mesh.strides[k], weights * share[lift]
            else:
                columns = columns + np.searchsorted(mesh.axes[k], start[name]) * mesh.strides[k]
        flat = (-1, *shape)
        return Arrival(
            columns.reshape(flat), weights.reshape(flat), paid, gone, barred, astray, crossed
        )
