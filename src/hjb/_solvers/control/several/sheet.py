"""The discrete solution on one mesh, and reading it at any point."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

import grids
from hjb._solvers.control.cells import (
    continued,
    nearest_nodes,
    second_differences,
    widths_at,
)
from hjb._solvers.control.horizon.timeline import Timeline
from hjb._solvers.control.mesh import Mesh
from hjb._solvers.control.solution import Points

_BLOCK = 4096  # points read at once


@dataclass
class Sheet:
    """Arrays over ``(frame, node)``: a frame for each time step, or one if there is no horizon.

    Attributes
    ----------
    v : ndarray
        The value, signed so that more is better.
    doubt : ndarray
        For each node, how far the iteration may be from the discrete solution.
    negative : ndarray of bool
        The nodes whose equation had a negative weight in some frame.
    factor : int
        How many times finer than the base grid this one is.
    """

    mesh: Mesh
    timeline: Timeline | None
    v: NDArray
    labels: NDArray
    choices: dict[str, NDArray]
    doubt: NDArray
    negative: NDArray
    iterations: int
    residual: float
    factor: int = 1
    grid: grids.TensorGrid = field(init=False)

    def __post_init__(self) -> None:
        self.grid = grids.TensorGrid(self.mesh.axes)

    @classmethod
    def blank(cls, mesh: Mesh, timeline: Timeline | None, decisions: Sequence[str]) -> "Sheet":
        """Return a sheet whose frames are yet to be filled in."""
        shape = (timeline.count if timeline else 1, mesh.size)
        return cls(
            mesh,
            timeline,
            v=np.empty(shape),
            labels=np.empty(shape, dtype=np.int16),
            choices={n: np.empty(shape, np.float32 if timeline else np.float64) for n in decisions},
            doubt=np.zeros(mesh.size),
            negative=np.zeros(mesh.size, dtype=bool),
            iterations=0,
            residual=0.0,
        )

    def _frames(self, t: NDArray, count: int) -> tuple[NDArray, NDArray]:
        if self.timeline is None or not t.any():
            return np.full((1, len(t)), len(self.v) - 1), np.ones((1, len(t)))
        index, weights = self.timeline.stencil(t, count)
        return index.T, weights.T

    def read(
        self,
        values: NDArray,
        at: Points,
        degree: int = 3,
        change: Callable[[NDArray], NDArray] | None = None,
    ) -> NDArray:
        """Interpolate `values` at `at`, after a `change` to each frame that is needed."""
        frames, shares = self._frames(at["t"], degree + 1)
        if len(values) == 1:
            frames = np.zeros_like(frames)
        if change is not None:
            needed, inverse = np.unique(frames, return_inverse=True)
            values, frames = change(values[needed]), inverse.reshape(frames.shape)
        result = np.empty(len(at["t"]))
        for start in range(0, len(result), _BLOCK):
            part = slice(start, start + _BLOCK)
            points = [at[name][part] for name in self.mesh.process.names]
            index, weights = self.grid.weights(points, degree, self.mesh.knots)
            index = index + at["regime"][part] * self.mesh.per_regime
            result[part] = sum(
                share * (weights * values[frame, index]).sum(axis=0)
                for frame, share in zip(frames[:, part], shares[:, part], strict=True)
            )
        return result

    def nearest(self, at: Points) -> tuple[NDArray, NDArray]:
        """Return the frame and the node nearest to each point."""
        frames, shares = self._frames(at["t"], 2)
        node = at["regime"] * self.mesh.per_regime
        mesh = self.mesh
        for name, axis, stride in zip(mesh.process.names, mesh.axes, mesh.strides, strict=True):
            node = node + stride * nearest_nodes(axis, at[name])
        return frames[shares.argmax(axis=0), np.arange(len(node))], node

    def derivative(self, at: Points, axis: int, order: int) -> NDArray:
        """Return a derivative of the signed value."""
        x = self.mesh.axes[axis]

        def differentiate(frames: NDArray) -> NDArray:
            v = np.moveaxis(frames.reshape(-1, *self.mesh.shape), axis + 2, -1)
            if order == 1:
                result = np.gradient(v, x, axis=-1, edge_order=2)
            else:
                inner = second_differences(x, v)
                low = continued(x, inner[..., 0], inner[..., 1])
                high = continued(x[::-1], inner[..., -1], inner[..., -2])
                result = np.concatenate([low[..., None], inner, high[..., None]], axis=-1)
            return np.moveaxis(result, -1, axis + 2).reshape(len(frames), -1)

        return self.read(self.v, at, 3, differentiate)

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
        cubic, linear = (self.onto(mesh, self.v[-1], degree) for degree in (3, 1))
        return np.where(np.abs(cubic - linear) <= 0.3 * np.abs(linear), cubic, linear)

    def around(self, at: Points, cells: float = 1.0) -> dict[str, NDArray]:
        """Return the points, followed by copies moved either way along each axis.

        A move is of `cells` cells, but goes at most a quarter of the way to an end.
        """
        names = self.mesh.process.names
        near = {name: x[None].repeat(2 * len(names) + 1, axis=0) for name, x in at.items()}
        for k, (name, axis) in enumerate(zip(names, self.mesh.axes, strict=True)):
            x = at[name]
            room = np.maximum(np.minimum(x - axis[0], axis[-1] - x), 0)
            move = np.minimum(cells * widths_at(axis, x), room / 4)
            near[name][2 * k + 1] -= move
            near[name][2 * k + 2] += move
        return {name: x.ravel() for name, x in near.items()}
