"""Points around which a tree of several variables may hold a figure too small for any grid.

A disc, or a smooth spike, lies around an extreme of a switch or of a function's argument. A
polygon lies between its corners, where switches cross.
"""

import itertools
from collections.abc import Iterable, Mapping

import numpy as np
from numpy.typing import NDArray

from hjb._expressions import Node, degree, derivative, switches
from hjb._numerics.extent import LevelSet, extent, level_sets
from hjb._numerics.spikes import candidates

_POINT = 1e-6  # of the box: a cluster that is no wider is one point
_MOST_CURVES = 8  # whose corners are sought


@np.errstate(all="ignore")
def foci(trees: Iterable[Node], box: Mapping[str, tuple[float, float]]) -> NDArray:
    """Return such points in a finite `box`, as rows with a column for each of its variables."""
    names, sides = list(box), np.ptp(list(box.values()), axis=1)

    def joint(node: Node) -> bool:
        return len(node.names) > 1 and node.names <= box.keys() and not node.opaque

    def points(sets: Iterable[LevelSet]) -> NDArray:
        lo, hi = extent(list(sets), box, sides.max())
        return ((lo + hi) / 2)[(hi - lo < _POINT * sides).all(axis=1)]

    edges = [s for tree in trees for s in switches(tree) if joint(s.node) and s.levels]
    nodes = [node for tree in trees for node in tree.program.nodes if joint(node)]
    peaked = [s.node for s in edges]
    peaked += [m for node in nodes for name in node.names for _, m in candidates(node, name)]
    found = [np.empty((0, len(names)))]
    for node in dict.fromkeys(peaked):
        if node.names == box.keys() and degree(node, names) > 1:
            found.append(points(LevelSet(derivative(node, name), np.zeros(1)) for name in names))
    curves = {c.node: c for s in edges for c in level_sets(s.node, s.levels or ())}
    if len(names) < len(curves) <= _MOST_CURVES:
        corners = np.vstack([*map(points, itertools.combinations(curves.values(), len(names)))])
        for corner in corners:
            # The middle of a corner and its nearest neighbours is inside the least figure there.
            order = np.abs((corners - corner) / sides).max(axis=1).argsort()
            found.append(corners[order[: len(names) + 1]].mean(axis=0, keepdims=True))
    return np.unique(np.vstack(found), axis=0)
