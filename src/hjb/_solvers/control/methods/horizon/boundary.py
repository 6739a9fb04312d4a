"""The free boundaries of a march, located between its nodes.

Beside a boundary with smooth fit, the loss from acting too early touches zero like a parabola. The
grid shifts that parabola up or down by its own error, which moves its roots by a whole cell but
its vertex hardly at all. So the boundary is the vertex.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hjb._numerics.polynomials import lagrange
from hjb._solvers.control.discrete.actions import CONTINUE
from hjb._solvers.control.equation.points import Points
from hjb._solvers.control.methods.horizon.field import MarchField


class Regions(NamedTuple):
    """The `labels` of the regions at one time, the `edges` between them, and their `uncertainty`.

    The uncertainty is the part of a cell that is unknown. It is NaN if the edge is no threshold.
    """

    labels: NDArray
    edges: NDArray
    uncertainty: NDArray


class Boundary:
    """Reads regions from a `MarchField`. Gains below `noise` do not make an action region."""

    def __init__(self, field: MarchField, noise: float) -> None:
        self.field, self.noise = field, noise
        self._slices: dict[tuple[int, int], Regions] = {}

    def at(self, regime: int, t: float) -> Regions:
        """Return the regions at any time."""
        (steps,), (weights,) = self._stencil(np.array([t]))
        first, second = (self._slice(int(step), regime) for step in steps)
        if not np.array_equal(first.labels, second.labels):
            return first if weights[0] >= 0.5 else second
        edges = first.edges + weights[1] * (second.edges - first.edges)
        return Regions(first.labels, edges, np.maximum(first.uncertainty, second.uncertainty))

    def resting(self, regime: int, zone: tuple[float, float], cells: float) -> NDArray:
        """Return the thresholds at time 0 that cross under so many `cells` in half the horizon."""
        now, later = (self.at(regime, t) for t in (0, self.field.timeline.horizon / 2))
        edges = now.edges[(now.uncertainty > 0) & (now.edges > zone[0]) & (now.edges < zone[1])]
        moved = np.abs(edges[:, None] - later.edges).min(axis=1, initial=np.inf)
        return edges[moved < cells * self.field.width(edges)]

    def action(self, at: Points) -> NDArray:
        """Return the label at many points."""
        labels, edges, pattern = self._table
        (steps, weights), regime = self._stencil(at["t"]), at["regime"]
        steps[at["t"] == self.field.timeline.horizon] = 0  # where acting beats the final payoff
        near = np.where(weights[:, 0] >= 0.5, steps[:, 0], steps[:, 1])
        far = steps.sum(axis=1) - near
        share = weights.min(axis=1) * (pattern[near, regime] == pattern[far, regime])
        between = edges[near, regime] + share[:, None] * (edges[far, regime] - edges[near, regime])
        x = np.clip(at[self.field.problem.process.names[0]], *self.field.x[[0, -1]])
        on_a_point = (x[:, None] == between).sum(axis=1) > 1  # a region without width
        return labels[near, regime, (x[:, None] > between).sum(axis=1) + on_a_point]

    def _stencil(self, t: NDArray) -> tuple[NDArray, NDArray]:
        steps, weights = self.field.timeline.stencil(t, 2)
        # Over a step of no length, continuing and acting differ only by rounding.
        opening = np.isin(steps[:, 0], self.field.timeline.openings)
        steps[opening, 0] = steps[opening, 1]
        return steps, weights

    @cached_property
    def _table(self) -> tuple[NDArray, NDArray, NDArray]:
        shape = self.field.labels.shape[:2]
        slices = {index: self._slice(*index) for index in np.ndindex(shape)}
        most = max(len(regions.edges) for regions in slices.values())
        labels, edges = np.zeros((*shape, most + 1), dtype=int), np.full((*shape, most), 1e300)
        pattern, patterns = np.zeros(shape, dtype=int), dict[bytes, int]()
        for index, regions in slices.items():
            labels[index][: len(regions.labels)] = regions.labels
            edges[index][: len(regions.edges)] = regions.edges
            pattern[index] = patterns.setdefault(regions.labels.tobytes(), len(patterns))
        return labels, edges, pattern

    def _slice(self, step: int, regime: int) -> Regions:
        if (step, regime) not in self._slices:
            self._slices[step, regime] = self._find(step, regime)
        return self._slices[step, regime]

    def _find(self, step: int, regime: int) -> Regions:
        field, x = self.field, self.field.x
        labels = field.labels[step, regime].copy()
        if labels.any():
            matters = field.gains.margins(step, regime) > self.noise
            run = np.cumsum(np.diff(labels, prepend=labels[0]) != 0)
            labels[~matters[run]] = CONTINUE
        (state,) = field.problem.process.states
        for end, inner, edge in ((0, 1, state.lo), (-1, -2, state.hi)):
            if x[end] != edge:  # a cut has no policy of its own
                labels[end] = labels[inner]
        (cells,) = np.nonzero(np.diff(labels))
        starts = np.concatenate([[0], cells + 1, [len(x)]])
        edges, uncertainty = (x[cells] + x[cells + 1]) / 2, np.full(len(cells), np.nan)
        for k, cell in enumerate(cells.tolist()):
            if cell == 0:
                edges[k] = x[0]
            elif cell == len(x) - 2:
                edges[k] = np.nextafter(x[-1], -np.inf)
            elif labels[cell + 1] == CONTINUE:
                nodes = np.arange(cell + 1, min(cell + 5, starts[k + 2]))
                edges[k], uncertainty[k] = self._locate(step, regime, cell, nodes)
            elif labels[cell] == CONTINUE:
                nodes = np.arange(cell, max(cell - 4, starts[k] - 1), -1)
                edges[k], uncertainty[k] = self._locate(step, regime, cell + 1, nodes)
        return Regions(labels[starts[:-1]], np.maximum.accumulate(edges), uncertainty)

    def _locate(self, step: int, regime: int, acting: int, nodes: NDArray) -> tuple[float, float]:
        """Return the edge between the node `acting` and the continuing `nodes`, and its error."""
        field, x = self.field, self.field.x
        label = field.labels[step, regime, acting]
        loss, places = -field.gains.beside(label, step, regime, nodes), x[nodes]
        origin, unit = x[acting], x[nodes[0]] - x[acting]
        direction = self._direction(label, regime, origin, step)
        if direction:  # a push is judged over the cell that it crosses
            reached = x[np.clip(nodes + direction, 0, len(x) - 1)]
            loss, places = (
                loss / np.maximum(np.abs(reached - places), 1e-300),
                (places + reached) / 2,
            )
            origin = (origin + x[acting + direction]) / 2
        usable = np.logical_and.accumulate(np.isfinite(loss))
        u, loss = (places[usable] - origin) / unit, loss[usable]
        if field.problem.terms.action_times[label - 1]:
            return self._crossing(step, regime, acting, nodes[usable])
        if len(u) >= 3 and loss.any():
            c = np.zeros(4)
            c[: len(u)] = np.linalg.solve(np.vander(u, increasing=True), loss / np.abs(loss).max())
            square = c[2] ** 2 - 3 * c[1] * c[3]
            if square > 0 and (bend := c[2] + square**0.5) > 0:
                vertex = -c[1] / bend
                if -1.5 < vertex < 1.5 and abs(c @ vertex ** np.arange(4)) < 1.5 * square**0.5:
                    return origin + unit * vertex, abs(unit) * (0.03 if len(u) == 4 else 0.3)
            if acting in field.knots and abs(c[0]) < 0.05 * abs(c[1]):
                return x[acting], 0.0  # the payoff kinks there, and holds the boundary
            if c[1] > 0 and -0.5 < (root := -c[0] / c[1]) < 1.2:
                return origin + unit * root, abs(unit) * 0.5
        return origin + unit / 2, abs(unit)

    def _crossing(self, step: int, regime: int, acting: int, nodes: NDArray) -> tuple[float, float]:
        """Return `_locate` for a dated action, whose gain crosses 0 without smooth fit."""
        field, x = self.field, self.field.x
        label, nodes = field.labels[step, regime, acting], np.append(acting, nodes[:3])
        gain = field.gains.beside(label, step, regime, nodes)
        gain = gain - field.gains.beside(CONTINUE, step, regime, nodes)
        cell = x[nodes[:2]] if len(nodes) > 1 else x[[acting, acting]]
        held = [k for k in nodes[:2] if k in field.knots]
        if len(nodes) == 4 and (np.diff(gain) < 0).all():
            cubic, square = (float(lagrange(gain[:k], np.zeros(())) @ x[nodes[:k]]) for k in (4, 3))
            if cell.min() <= cubic <= cell.max() and abs(cubic - square) < np.ptp(cell) / 20:
                return cubic, float(np.ptp(cell)) if held else abs(cubic - square)
        if held and np.ptp(gain[1:]) <= 1e-9 * gain[0] >= np.abs(gain[1:]).max():
            return float(
                x[held[-1]]
            ), 0.0  # the payoff kinks there, and acting gains nothing beyond
        return float(x[held[0]] if held else cell.mean()), float(field.width(cell).max())

    def _direction(self, label: int, regime: int, x: float, step: int) -> int:
        """Return which way the action pushes, or 0 if it is not a singular control."""
        problem = self.field.problem
        terms, (name,) = problem.terms, problem.process.names
        index = label - 1 - (terms.stop is not None)
        if not 0 <= index < len(terms.singular):
            return 0
        at = {name: x, "regime": regime, "t": self.field.timeline.times[step]}
        return int(np.sign(terms.singular[index].direction[name].evaluate(at)))
