"""The discrete solution on one mesh, and reading it at any point and time."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

import grids
from grids import nearest_nodes, widths_at
from hjb._results import Level
from hjb._solvers.control.discrete.actions import CONTINUE
from hjb._solvers.control.discrete.dates import Date
from hjb._solvers.control.discrete.mesh import Mesh
from hjb._solvers.control.discrete.timeline import Timeline
from hjb._solvers.control.equation.points import Points
from hjb._statements.dates import USED

_BLOCK = 4096  # points read at once, which bounds the memory of their weights


class Field:
    """What every method on grids stores of a solve.

    Its arrays run over the *frames* and then over the nodes of `mesh`, flat or shaped. There is a
    frame for each step of `timeline`, the last at t = 0; or only one, if there is no horizon.

    Attributes
    ----------
    v : ndarray
        The value, signed so that more is better.
    solved : ndarray
        What to start another solve from: the scheme's unknowns, at least in the last frame. They
        differ from `v` only at ends where paths turn back.
    labels : ndarray
        `CONTINUE`, or else 1 plus the position in `Terms.action_names`.
    choices : dict
        The controls and the ``choose`` variables.
    later : dict
        By frame and used-up impulses, as in `Date`: the best choice for the rest of a date.
    level : Level
        The size of the solve, and its iterations.
    """

    level: Level

    def __init__(
        self,
        mesh: Mesh,
        timeline: Timeline | None,
        v: NDArray,
        labels: NDArray,
        choices: dict[str, NDArray],
    ) -> None:
        self.mesh, self.timeline = mesh, timeline
        self.v, self.labels, self.choices = v, labels, choices
        self.solved = v
        self.later: dict[tuple[int, int], tuple[NDArray, dict[str, NDArray]]] = {}

    def keep_later(self, frame: int, date: Date) -> None:
        """Record what is best at a date once some of its impulses are used up."""
        self.later |= {(frame, used): (c.labels, c.choices) for used, c in date.later.items()}

    def amend(self, at: Points, action: NDArray, decisions: dict[str, NDArray]) -> None:
        """Change a policy at the points whose entry `USED` says that impulses are used up."""
        if not self.later or USED not in at:
            return
        frames, nodes = self.nearest(at)
        for frame, used in set(zip(frames.tolist(), at[USED].tolist(), strict=True)):
            if (frame, used) in self.later:
                labels, choices = self.later[frame, used]
                here = (frames == frame) & (at[USED] == used)
                action[here] = labels[nodes[here]] - 1
                for name, choice in choices.items():
                    decisions[name] = decisions[name].copy()
                    decisions[name][here] = choice[nodes[here]]

    @cached_property
    def grid(self) -> grids.TensorGrid:
        """The grid of one regime."""
        return grids.TensorGrid(self.mesh.axes)

    def _frames(self, at: Points, count: int) -> tuple[NDArray, NDArray]:
        """Return `count` frames around each time, and weights that interpolate between them."""
        size = len(at["regime"])
        if self.timeline is None or not at["t"].any():
            last = self.timeline.count - 1 if self.timeline else 0
            return np.full((1, size), last), np.ones((1, size))
        index, weights = self.timeline.stencil(at["t"], count)
        return index.T, weights.T

    def read(self, values: NDArray, at: Points, degree: int, orders: Sequence[int] = ()) -> NDArray:
        """Interpolate `values` at `at`, or their derivative of these `orders` along the axes.

        No polynomial reaches across a knot. If `values` is a single frame, it holds at all times.
        """
        mesh, values = self.mesh, values.reshape(-1, self.mesh.size)
        frames, shares = self._frames(at, degree + 1)
        frames, result = np.minimum(frames, len(values) - 1), np.empty(len(at["regime"]))
        for start in range(0, len(result), _BLOCK):
            part = slice(start, start + _BLOCK)
            points = [at[name][part] for name in mesh.process.names]
            index, weights = self.grid.weights(points, degree, mesh.knots, orders)
            index = index + at["regime"][part] * mesh.per_layer
            local = np.einsum("kp,kjp->jp", shares[:, part], values[frames[:, None, part], index])
            # Relative to one node, so that a constant is returned exactly.
            base = local[np.abs(weights).argmax(axis=0), np.arange(local.shape[1])]
            result[part] = (weights * (local - base)).sum(axis=0) + (0 if any(orders) else base)
        return result

    def value(self, at: Points, orders: Sequence[int] = ()) -> NDArray:
        """Return the signed value, or its derivative of these `orders` along the axes."""
        # Several states have coarse axes, on which only a second derivative gains from quintics.
        quintic = len(self.mesh.axes) == 1 or 2 in orders
        return self.read(self.v, at, 5 if quintic else 3, orders)

    def nearest(self, at: Points) -> tuple[NDArray, NDArray]:
        """Return the frame and the node nearest to each point."""
        mesh, (frames, shares) = self.mesh, self._frames(at, 2)
        node = at["regime"] * mesh.per_layer
        for name, axis, stride in zip(mesh.process.names, mesh.axes, mesh.strides, strict=True):
            node = node + stride * nearest_nodes(axis, at[name])
        return frames[shares.argmax(axis=0), np.arange(len(node))], node

    def decision(self, name: str, at: Points, degree: int) -> NDArray:
        """Return a decision: the nearest for `degree` 0, and never outside those around it."""
        choices = self.choices[name].reshape(-1, self.mesh.size)
        if degree == 0:
            return choices[self.nearest(at)].astype(float)
        found = self.read(choices, at, degree)
        if degree == 1:
            return found
        index = self.grid.weights([at[name] for name in self.mesh.process.names], 1)[0]
        around = choices[
            self._frames(at, 2)[0][:, None], index + at["regime"] * self.mesh.per_layer
        ]
        return np.clip(found, around.min(axis=(0, 1)), around.max(axis=(0, 1)))

    def action(self, at: Points) -> NDArray:
        """Return the label at the node nearest to each point."""
        return self.labels.reshape(-1, self.mesh.size)[self.nearest(at)].astype(int)

    def edges(self, regime: int, t: float) -> tuple[NDArray, NDArray]:
        """Return, for one state, the inner cells where continuing ends, and the other label."""
        (x,), (name,) = self.mesh.axes, self.mesh.process.names
        at = {name: x[1:-1], "t": np.full(len(x) - 2, t), "regime": np.full(len(x) - 2, regime)}
        labels = self.action(at)
        (cells,) = np.nonzero(np.diff(labels == CONTINUE))
        return grids.middles(x)[cells + 1], np.maximum(labels[cells], labels[cells + 1])

    def onto(self, mesh: Mesh, values: NDArray, degree: int) -> NDArray:
        """Return one frame's `values` at the nodes of another mesh; degree 0 takes the nearest."""
        shaped = values.reshape(self.mesh.shape)
        if degree:
            return self.grid.resample(shaped, mesh.axes, degree, self.mesh.knots).ravel()
        pairs = zip(self.mesh.axes, mesh.axes, strict=True)
        picks = [nearest_nodes(old, new) for old, new in pairs]
        return shaped[np.ix_(np.arange(len(shaped)), *picks)].ravel()

    def guess(self, mesh: Mesh) -> NDArray:
        """Return the last frame's value on another mesh: cubic, unless that overshoots."""
        last = self.solved.reshape(-1, self.mesh.size)[-1]
        cubic, linear = (self.onto(mesh, last, degree) for degree in (3, 1))
        return np.where(np.abs(cubic - linear) <= 0.3 * np.abs(linear), cubic, linear)

    def around(self, at: Points, cells: float = 1.0) -> dict[str, NDArray]:
        """Return the points, followed by copies moved either way along each axis.

        A move is of `cells` cells, but goes at most a quarter of the way to an end, and is not made
        if it would pass a boundary.
        """
        names = self.mesh.process.names
        near = {name: x[None].repeat(2 * len(names) + 1, axis=0) for name, x in at.items()}
        for k, (name, axis) in enumerate(zip(names, self.mesh.axes, strict=True)):
            x = at[name]
            room = np.maximum(np.minimum(x - axis[0], axis[-1] - x), 0)
            move = np.minimum(cells * widths_at(axis, x), room / 4)
            near[name][2 * k + 1] -= move
            near[name][2 * k + 2] += move
        for edge in self.mesh.process.boundaries:
            beyond = edge.outside.evaluate(near) > 0
            near |= {name: np.where(beyond, at[name], near[name]) for name in names}
        return {name: x.ravel() for name, x in near.items()}
