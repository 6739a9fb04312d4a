"""The axes on which a question is answered.

An axis has a node on every mark: a break of the data, a threshold or a switch. That node is split
in two, a tiny gap apart. Each twin then takes the coefficients and the action of its own side, and
the differences across the gap are those of a transmission condition. So the error is of second
order in the spacing, whatever jumps at the mark.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

import grids
from hjb._solvers.control.discrete.mesh import Mesh
from hjb._statements.process import Coordinate, Process

GROWTH = 0.6  # of base cells, for each unit of distance. Every mesh has at least two cells to one.
#: Half a gap, in base cells, times the square of the factor of refinement. So its own effect is a
#: small part of the second-order error, and is extrapolated away with it.
_GAP = 1e-4


@dataclasses.dataclass(frozen=True)
class Axis:
    """The base `nodes` of one state. They hold the `marks`, which get twins if `twinned`.

    Attributes
    ----------
    core : (float, float)
        The range from which cuts are moved away.
    graded : (bool, bool)
        The finite ends at which the motion dies or blows up, toward which the cells shrink.
    held : (bool, bool)
        The ends at which a singular control may hold the state. They get a twin too.
    least : int
        The fewest cells between two marks.
    widest : (float, float)
        The widest cell toward each cut. It is finite where a payoff grows exponentially, since on
        wider cells a chain's tail would be heavy enough to make that payoff's mean infinite.
    """

    state: Coordinate
    nodes: NDArray
    marks: NDArray
    core: tuple[float, float]
    graded: tuple[bool, bool]
    held: tuple[bool, bool]
    twinned: bool
    least: int
    widest: tuple[float, float]

    @property
    def truncated(self) -> bool:
        """Whether it has a cut, or a last cell that stands for a singular end."""
        return any(self.graded) or math.isinf(self.state.hi - self.state.lo)

    def refined(self, factor: int) -> tuple[NDArray, NDArray]:
        """Return the nodes with `factor` cells to each base cell, and the knots among them."""
        knots = self.nodes.searchsorted(self.marks)
        x, knots = grids.refine(self.nodes, factor, knots.tolist()), factor * knots
        if not self.twinned:
            return x, knots
        cells = np.diff(self.nodes)
        beside = np.minimum(np.append(cells, np.inf), np.append(np.inf, cells))
        gaps = np.maximum(_GAP * beside / factor**2, 64 * np.spacing(np.abs(self.nodes)))
        own = gaps[knots // factor]
        twins = [*(self.marks - own), *(self.marks + own)]
        twins += [x[0] + gaps[0]] * self.held[0] + [x[-1] - gaps[-1]] * self.held[1]
        x = np.union1d(np.delete(x, knots), twins)
        return x, x.searchsorted(np.sort(twins))

    def rounding(self, factor: int) -> float:
        """Return the relative error of a law that comes from rounding at the twins.

        Their rates exceed the others by the ratio of a cell to a gap. The mass that rounding leaks
        there has all the cells to cross. The factor 3 is a margin over what was measured.
        """
        twins = self.twinned and (len(self.marks) or any(self.held))
        return 3 * np.finfo(float).eps * factor / _GAP * factor * len(self.nodes) * bool(twins)

    def with_spacing(self, at: NDArray, spacing: NDArray) -> "Axis":
        """Return it with base cells no wider than `spacing`, at the increasing points `at`."""
        points = [self.nodes[0], *self.marks, self.nodes[-1]]
        nodes = grids.through(points, spacing, at, growth=GROWTH, least=self.least)
        return dataclasses.replace(self, nodes=nodes)

    def with_marks_moved(self, move: Callable[[NDArray], NDArray]) -> tuple["Axis", float]:
        """Return it with the marks moved, and how many times too far for their order they went."""
        moved = move(self.marks)
        if np.array_equal(moved, self.marks):
            return self, 0.0
        old, new = (
            np.concatenate([self.nodes[:1], m, self.nodes[-1:]]) for m in (self.marks, moved)
        )
        excess = float(np.max(1 - np.diff(new) / np.diff(old)))
        nodes = self.nodes + np.interp(self.nodes, old, new - old)
        nodes[self.nodes.searchsorted(self.marks)] = moved
        return dataclasses.replace(self, nodes=nodes, marks=moved), excess

    def widened(self, times: float) -> "Axis":
        """Return it with each cut so many `times` further away, or nearer to its singular end."""
        nodes, state = self.nodes, self.state
        for k, (side, end) in enumerate(((-1, state.lo), (1, state.hi))):
            x = nodes[::side]
            if math.isinf(end):
                width, distance = abs(x[-1] - x[-2]), abs(x[-1] - self.core[k]) * (times - 1)
                count = math.ceil(math.log1p(distance * GROWTH / width) / GROWTH)
                cells = width * np.exp(GROWTH * np.arange(1, count + 1))
                if math.isfinite(self.widest[k]):
                    cells = np.minimum(cells, self.widest[k]).repeat(2)
                x = np.append(x, x[-1] + side * cells.cumsum())
            elif self.graded[k]:
                last = len(x) - 1 - (x[-1] == end)
                count = math.ceil(math.log(times) / GROWTH)
                gaps = abs(end - x[last]) * np.exp(-GROWTH * np.arange(1, count + 1))
                gaps = gaps[gaps > 1e-9 * abs(end)]  # finer cells would be lost to rounding
                x = np.concatenate([x[: last + 1], end - side * gaps, x[last + 1 :]])
            nodes = x[::side]
        return dataclasses.replace(self, nodes=nodes)


def distinct(points: NDArray, lo: float, hi: float) -> NDArray:
    """Return the sorted points between `lo` and `hi` that are apart by more than rounding."""
    points = np.unique(points[(points > lo) & (points < hi)])
    # Twins must fit between two marks, on the finest mesh.
    room = 1e-9 * np.abs(points) + 1e-13 * min(np.abs(points).max(initial=0.0), hi - lo)
    kept = (np.diff(points, prepend=lo) > room) & (hi - points > room)
    return points[kept]


def mesh_of(process: Process, axes: Sequence[Axis], factor: int) -> Mesh:
    """Return the mesh with `factor` cells to each base cell."""
    nodes, knots = zip(*(axis.refined(factor) for axis in axes), strict=True)
    return Mesh(process, nodes, knots)
