"""The unknowns of a system of equations on a tensor grid, flattened into one vector."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Nodes = NDArray | slice


class Mesh:
    """Several `layers` of one tensor grid, such as one for each regime, in C order.

    Parameters
    ----------
    axes : sequence of ndarray
    knots : sequence of index arrays, optional
        For each axis, the nodes where the solution may not be smooth.
    layers : int

    Attributes
    ----------
    shape : tuple of int
        The layers, then the nodes of each axis.
    size, per_layer : int
    strides : tuple of int
        For each axis, the distance in the vector between neighbours along it.
    """

    def __init__(self, axes: Sequence[NDArray], knots: Any = None, layers: int = 1) -> None:
        self.axes = tuple(axes)
        self.knots = tuple(np.asarray(k, dtype=int) for k in knots or [()] * len(axes))
        self.shape = (layers, *map(len, axes))
        self.size = math.prod(self.shape)
        self.per_layer = self.size // layers
        self.strides = tuple(math.prod(self.shape[k + 2 :]) for k in range(len(axes)))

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

    def interior(self) -> NDArray:
        """Return a mask of the nodes that lie on no face."""
        inner = np.zeros(self.shape, dtype=bool)
        inner[(slice(None), *[slice(1, -1)] * len(self.axes))] = True
        return inner.ravel()

    def is_cut(self, axis: int, side: int) -> bool:
        """Return whether a face only truncates a larger domain, so that its data are arbitrary."""
        return False

    def nearby(self, v: NDArray) -> NDArray:
        """Return the largest magnitude among each node and its neighbours."""
        size = np.abs(v).reshape(self.shape)
        for axis in range(1, size.ndim):
            own, size = size, size.copy()
            low, high = ((slice(None),) * axis + (s,) for s in (slice(-1), slice(1, None)))
            np.maximum(size[low], own[high], out=size[low])
            np.maximum(size[high], own[low], out=size[high])
        return size.ravel()
