"""A tensor grid times the regimes, flattened into one vector of unknowns."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hjb._statements.process import Process

Nodes = NDArray | slice


class Mesh:
    """Nodes in C order over ``(regime, *axes)``.

    Parameters
    ----------
    axes : sequence of ndarray
        Where one stops short of its state's domain, that end is a *cut*.
    knots : sequence of index arrays, optional
        For each axis, the nodes where the value may not be smooth.

    Attributes
    ----------
    place : dict
        Each state, and ``regime``, at every node.
    """

    def __init__(self, process: Process, axes: Sequence[NDArray], knots: Any = None) -> None:
        self.process = process
        self.axes = tuple(axes)
        self.knots = tuple(np.asarray(k, dtype=int) for k in knots or [()] * len(axes))
        self.shape = (process.regime_count, *map(len, axes))
        self.size = math.prod(self.shape)
        self.per_regime = self.size // self.shape[0]
        self.strides = tuple(math.prod(self.shape[k + 2 :]) for k in range(len(axes)))
        self.place = {name: self.spread(k, axes[k]) for k, name in enumerate(process.names)}
        #: Kept for `Flow`: a time, and the corrections of the data to their means at it.
        self.means: tuple[Any, ...] | None = None
        self.place["regime"] = np.repeat(np.arange(self.shape[0]), self.per_regime)

    def spread(self, axis: int, values: NDArray) -> NDArray:
        """Return one value per node from one value per node of an axis."""
        outer = self.size // (len(values) * self.strides[axis])
        values = np.repeat(values, self.strides[axis]) if self.strides[axis] > 1 else values
        return np.tile(values, outer) if outer > 1 else values

    def face(self, axis: int, side: int) -> NDArray:
        """Return the nodes at the lower (`side` -1) or upper (+1) end of an axis."""
        count, stride = len(self.axes[axis]), self.strides[axis]
        starts = np.arange(0, self.size, count * stride) + (count - 1) * stride * (side > 0)
        return np.add.outer(starts, np.arange(stride)).ravel()

    def is_cut(self, axis: int, side: int) -> bool:
        """Return whether the mesh stops short of the domain at this end."""
        state, nodes = self.process.states[axis], self.axes[axis]
        return bool(nodes[0] > state.lo if side < 0 else nodes[-1] < state.hi)

    def at(self, nodes: Nodes, t: float) -> dict[str, Any]:
        """Return the arguments of a coefficient at some nodes."""
        return {"t": np.float64(t), **{name: values[nodes] for name, values in self.place.items()}}

    def nearby(self, v: NDArray) -> NDArray:
        """Return the largest magnitude among each node and its neighbours."""
        size = np.abs(v).reshape(self.shape)
        for axis in range(1, size.ndim):
            own, size = size, size.copy()
            low, high = ((slice(None),) * axis + (s,) for s in (slice(-1), slice(1, None)))
            np.maximum(size[low], own[high], out=size[low])
            np.maximum(size[high], own[low], out=size[high])
        return size.ravel()
