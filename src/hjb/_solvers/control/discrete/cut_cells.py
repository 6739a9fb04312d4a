"""Where the boundaries of a process cut the links of a mesh, and what is paid there.

Interval bounds on each level clear most links. On the others its first root is found, so a wall
that is thinner than a cell still stops the process.
"""

import itertools
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

import grids
from hjb._errors import InputError
from hjb._expressions import Node, substitute, variable
from hjb._numerics import TooManyRoots, roots
from hjb._solvers.control.equation.edges import along_push
from hjb._statements.boundaries import Edge, outward_push
from hjb._statements.control_terms import Terms

if TYPE_CHECKING:
    from hjb._solvers.control.discrete.mesh import Mesh

_SHARE = "#share"  # under a name that no user can take


def _limit(edge: Edge, terms: Terms, at: dict[str, Any]) -> NDArray:
    """Return the signed value just inside an absorbing edge, where either side may still stop."""
    value = terms.sign * edge.paid(**at)
    if terms.opponent_stop is not None:
        value = np.fmin(value, terms.sign * terms.opponent_stop.evaluate(at))
    return value if terms.stop is None else np.fmax(value, terms.sign * terms.stop.evaluate(at))


class CutCells:
    """The boundaries on one mesh.

    Attributes
    ----------
    outside : ndarray of bool
        The nodes on or beyond a boundary.
    """

    def __init__(self, mesh: "Mesh") -> None:
        self._mesh, self._edges = mesh, mesh.process.boundaries
        self._owner = np.full(mesh.size, -1)
        with np.errstate(all="ignore"):
            for k, edge in reversed(list(enumerate(self._edges))):
                level = edge.level.evaluate(mesh.place) + np.zeros(mesh.size)
                self._owner[level >= 0] = k
                edge.outside.require(~np.isnan(level), level, mesh.place, "true or false")
        self.outside = self._owner >= 0

    @cached_property
    def extension(self) -> grids.Extension:
        """Continues a solution beyond the boundaries."""
        return grids.Extension(self._mesh, self.outside)

    @cached_property
    def _crossed(self) -> dict[grids.Link, tuple[NDArray, NDArray, NDArray]]:
        """For each link, the nodes where it is cut, at which share, and by which edge."""
        signs, count = (-1, 1), len(self._mesh.axes)
        links: list[grids.Link] = [((k, side),) for k in range(count) for side in signs]
        for (i, j), first, second in itertools.product(
            self._mesh.process.correlation, signs, signs
        ):
            links.append(((i, first), (j, second)))
        near = self._near_edges()
        return {link: self._cross(link, near) for link in links}

    @np.errstate(all="ignore")
    def _near_edges(self) -> list[NDArray]:
        """Return for each edge the nodes inside whose cells it may touch."""
        mesh = self._mesh
        box: dict[str, Any] = {"regime": mesh.place["regime"]}
        for k, (name, x) in enumerate(zip(mesh.process.names, mesh.axes, strict=True)):
            sides = np.append(x[0], x[:-1]), np.append(x[1:], x[-1])
            box[name] = tuple(mesh.spread(k, side) for side in sides)
        return [np.flatnonzero(~(e.level.bound(box)[1] < 0) & ~self.outside) for e in self._edges]

    def _point(self, link: grids.Link, nodes: NDArray, share: Any, t: float) -> dict[str, Any]:
        """Return the points at a share of the way along a link."""
        at = self._mesh.at(nodes, t)
        for (axis, side), width in zip(
            link, grids.link_widths(self._mesh, link, nodes), strict=True
        ):
            name = self._mesh.process.names[axis]
            at[name] = at[name] + side * share * width
        return at

    def _cross(self, link: grids.Link, near: list[NDArray]) -> tuple[NDArray, NDArray, NDArray]:
        mesh = self._mesh
        share, owner = np.full(mesh.size, np.inf), np.zeros(mesh.size, int)
        names = [mesh.process.names[axis] for axis, _ in link]
        # The parameter runs from 1 to 2, where floating-point numbers are evenly spaced.
        line: dict[str, Node] = {
            name: variable(name) + (variable(_SHARE) - 1) * variable(f"#{name}") for name in names
        }
        for k, (edge, nodes) in enumerate(zip(self._edges, near, strict=True)):
            nodes = nodes[grids.link_widths(mesh, link, nodes).all(axis=0)]
            ends = nodes + grids.offset_of(mesh, link)
            at = mesh.at(nodes, 0.0)
            at |= {f"#{name}": mesh.place[name][ends] - at[name] for name in names}
            own = np.where(self._owner[ends] == k, 1.0, np.inf)
            try:
                rows, found = roots(
                    substitute(edge.level, line), _SHARE, np.ones(len(nodes)), 2, at
                )
            except TooManyRoots:
                raise InputError(f"{edge.outside.key} changes too often within a cell.") from None
            np.minimum.at(own, rows, found - 1)
            first = own < share[nodes]
            share[nodes[first]], owner[nodes[first]] = own[first], k
        (nodes,) = np.nonzero(np.isfinite(share))
        return nodes, share[nodes], owner[nodes]

    def ghosts(self, terms: Terms, t: float) -> dict[grids.Link, grids.Ghosts]:
        """Return where each link that is cut leads instead at the time `t`."""
        crossings, names = {}, self._mesh.process.names
        for link, (nodes, share, owner) in self._crossed.items():
            value, direction = np.zeros(len(nodes)), np.zeros((len(names), len(nodes)))
            for k, edge in enumerate(self._edges):
                own = owner == k
                at = self._point(link, nodes[own], share[own], t)
                value[own] = -terms.sign * edge.paid(**at) if edge.push else _limit(edge, terms, at)
                for name, part in edge.push.items():
                    direction[names.index(name), own] = part(**at)
                if edge.push and not np.all(along_push(edge, edge.level).evaluate(at) < 0):
                    raise outward_push(edge)
            crossings[link] = grids.Crossings(nodes, share, value, direction)
        return grids.ghosts(self._mesh, crossings, self.outside)

    @np.errstate(all="ignore")
    def values(self, t: float) -> NDArray:
        """Return what is paid at each node outside; 0 where that is no finite number."""
        found = np.zeros(self._mesh.size)
        for k, edge in enumerate(self._edges):
            (nodes,) = np.nonzero(self._owner == k)
            found[nodes] = edge.paid.evaluate(self._mesh.at(nodes, t))
        return np.nan_to_num(found, posinf=0.0, neginf=0.0)
