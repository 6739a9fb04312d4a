"""Choices that a scan must try where no tree bounds the objective, as when they move a jump.

The objective is smooth in a decision between the breaks of its coefficients. So a scan takes both
sides of each break, the middle of each piece, and the top of each narrow peak.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hjb._expressions import Node, switches
from hjb._numerics import TooManyRoots, breaks, roots, spikes
from hjb._solvers.control.maximise.ranges import Range

_MOST = 24  # breaks of one switch or one opaque function: each adds six points to every scan
#: Each side of a break, and a step further, which shows whether the objective rises from it.
_SIDES = 1 + np.array([-1e-3, -1e-14, 0, 1e-14, 1e-3])[:, None, None]


@np.errstate(all="ignore")
def landmarks(trees: Sequence[Node], name: str, bounds: Range, at: Mapping[str, Any]) -> NDArray:
    """Return choices (count, node) of the decision `name`; `at` holds all other variables."""
    trees, count = [tree for tree in trees if name in tree.names], len(bounds.lo)
    found = [np.empty((0, count))]
    # Tables, smooth peaks and opaque functions are examined at one typical node.
    typical = {key: v[count // 2] if np.ndim(v) else v for key, v in at.items()}
    where = name, float(bounds.lo.min()), float(bounds.hi.max()), typical
    scale: dict[str, Any] = {"centre": np.clip(0, *where[1:3]), "length": bounds.unit[count // 2]}
    listed = [s for tree in trees for s in switches(tree) if name in s.node.names]
    moving = [s for s in listed if len(s.node.names) > 1 and s.node.names <= {*at, name}]
    fixed = breaks(trees, *where, most=_MOST, **scale).points.tolist()
    fixed += [
        x
        for s in spikes(trees, *where, **scale)
        for x in s.position + s.width * np.array([-2, 0, 2])
    ]
    found.append(np.outer([x for x in fixed if where[1] < x < where[2]], np.ones(count)))
    for node in (s.node - s.levels[0] for s in moving if s.levels and len(s.levels) == 1):
        try:
            rows, x = roots(node, name, bounds.lo, bounds.hi, at, most=_MOST)
        except TooManyRoots:
            continue
        rank = np.arange(len(rows)) - np.searchsorted(rows, rows)
        found.append(np.tile(bounds.reference(), (rank.max(initial=-1) + 1, 1)))
        found[-1][rank, rows] = x
    points = np.sort(np.concatenate(found), axis=0)
    if not len(points):
        return points
    edges = np.concatenate([[bounds.lo], points, [bounds.hi]])
    middles = (edges[1:] + edges[:-1]) / 2
    middles = np.where(np.isfinite(middles), middles, 2 * points[[0, *range(len(points))]])
    return np.clip(np.concatenate([*(points * _SIDES), middles]), bounds.lo, bounds.hi)
