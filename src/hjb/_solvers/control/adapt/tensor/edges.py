"""Where a line along one state crosses the free boundaries of several.

A grid knows a boundary by the actions at its nodes, as a staircase. So a crossing is the mean of
those of some parallel lines within a cell. Its error is a cell, the spread of those lines, and the
distance to the crossings of the two grids before.
"""

import itertools
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from grids import middles, widths_at
from hjb._solvers.control.adapt.approximation import Crossings, Line
from hjb._solvers.control.adapt.tensor.discretisation import TensorField
from hjb._solvers.control.adapt.truncation import Check
from hjb._solvers.control.discrete.actions import CONTINUE

_BESIDE = (0.0, -0.8, -0.4, 0.4, 0.8)  # cells across the line, at which the parallel ones lie


def _on_one_line(
    field: TensorField, line: Line, shifts: Sequence[float]
) -> tuple[NDArray, NDArray]:
    """Return the crossings, and the action's label at each, signed by the side that it is on."""
    names, x = field.mesh.process.names, field.mesh.axes[line.axis]
    at = {name: np.full(len(x), value) for name, value in line.at.items()}
    others = (k for k in range(len(names)) if k != line.axis)
    for k, shift in zip(others, shifts, strict=True):
        axis, own = field.mesh.axes[k], at[names[k]]
        room = np.minimum(own - axis[0], axis[-1] - own)
        at[names[k]] = own + shift * np.minimum(widths_at(axis, own), room)
    labels = field.action({**at, names[line.axis]: x})
    labels[[0, -1]] = labels[[1, -2]]  # what is done just at an end makes no region
    (cells,) = np.nonzero(np.diff(labels == CONTINUE))
    return middles(x)[cells], labels[cells + 1] - labels[cells]


def _nearest(edges: NDArray, kinds: NDArray, other: tuple[NDArray, NDArray]) -> NDArray:
    """Return for each crossing the way to the nearest of its kind in `other`, or NaN."""
    ways = np.where(kinds[:, None] == other[1], other[0] - edges[:, None], np.inf)
    ways = np.append(ways, np.full((len(edges), 1), np.inf), axis=1)
    found = ways[np.arange(len(edges)), np.abs(ways).argmin(axis=1)]
    return np.where(np.isfinite(found), found, np.nan)


def _smoothed(field: TensorField, line: Line) -> tuple[NDArray, NDArray, NDArray]:
    """Return the mean crossings of the parallel lines, their kinds, and their spread."""
    shifts = itertools.product(_BESIDE, repeat=len(field.mesh.axes) - 1)
    (edges, kinds), *others = (_on_one_line(field, line, shift) for shift in shifts)
    ways = np.array([0 * edges, *(_nearest(edges, kinds, other) for other in others)])
    # A line that misses the region runs along its boundary, and the crossing may be anywhere.
    spread = np.where(np.isnan(ways).any(axis=0), np.diff(line.within), np.ptp(ways, axis=0))
    return edges + np.nan_to_num(ways).mean(axis=0), kinds, spread


def crossings(
    fields: Sequence[TensorField], checks: Sequence[Check[TensorField]], line: Line
) -> Crossings:
    """Return the crossings of the finest field that lie within the line's range."""
    edges, kinds, spread = _smoothed(fields[-1], line)
    kept = (edges >= line.within[0]) & (edges <= line.within[1])
    edges, kinds, whole = edges[kept], kinds[kept], line.within[1] - line.within[0]

    def distance(field: TensorField) -> NDArray:
        return _nearest(edges, kinds, _smoothed(field, line)[:2])

    error = widths_at(fields[-1].mesh.axes[line.axis], edges) + spread[kept] / 2
    if len(fields) < 3:
        return Crossings(edges, error + np.inf, kinds)
    moved = np.abs([distance(field) for field in fields[-3:-1]])
    error += np.nan_to_num(moved, nan=whole).max(axis=0)
    for check in checks:
        error += np.nan_to_num(np.abs(distance(check.used) - distance(check.other)))
    order = np.argsort(edges)
    return Crossings(edges[order], error[order], kinds[order])
