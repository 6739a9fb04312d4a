"""High-order derivatives of values on an uneven axis, by findiff."""

import numpy as np
from numpy.typing import NDArray


def derivative(values: NDArray, nodes: NDArray, order: int = 1, axis: int = -1) -> NDArray:
    """Return the derivative at every node, to fourth order where there are enough nodes."""
    # findiff loads sympy, which takes longer than most solves.
    from findiff import Diff

    if len(nodes) < 6:
        for _ in range(order):
            values = np.gradient(values, nodes, axis=axis, edge_order=2 if len(nodes) > 2 else 1)
        return values
    # Its weights come from Vandermonde systems, which need nodes of moderate size.
    unit = float(np.median(np.diff(nodes)))
    scaled = (nodes - nodes[np.abs(nodes).argmin()]) / unit
    operator = Diff(axis % values.ndim, scaled, acc=4 if len(nodes) >= 10 else 2) ** order
    return operator(values) / unit**order
