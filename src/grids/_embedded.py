"""Differences beside an edge that runs between the nodes (Shortley and Weller, 1938).

A link from a node to a neighbour may cross the edge, at a share s of its length, where the solution
has the value g. The link then leads to a *ghost*: the value at its far end of the parabola through
g, the node, and the point behind the node. The ghost's weights on g and on that point are positive,
so the scheme stays monotone, and it is of second order.

Where the edge prescribes a slope along some direction instead, the ghost is the value of the cubic
that has this slope at the crossing, and fits the nodes around it by weighted least squares.
"""

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from grids._mesh import Mesh
from grids._mixed import CrossStencil
from grids._operator import Links, Operator
from grids._stencil import Direction, Motion

#: A link, as ``(axis, side)`` for each of the one or two axes that it follows.
Link = tuple[tuple[int, int], ...]

_LEAST_SHARE = 1e-6  # a node that is nearer to the edge counts as this near
_PATCH, _DEGREE = 2, 3  # of a fit: the nodes on either side along each axis, and its polynomial
#: Penalties on a fit's coefficients by their degree. Where nodes are too few, it loses the highest.
_RIDGE = (1e-12, 1e-8, 1e-4)
_NARROW = 16  # the most links for each node that `KrylovSolver` factors
_LAYERS = 2  # for each axis: the nodes beyond an edge that a cubic from inside can reach


class Crossings(NamedTuple):
    """The `nodes` at which a link crosses the edge, at which `share` of it, and the `value` there.

    That is the solution's slope along `direction` (axis, node), where this is not 0.
    """

    nodes: NDArray
    share: NDArray
    value: NDArray
    direction: NDArray


class Ghosts(NamedTuple):
    """The ghosts of one link, each less the value at its node, in the form of `Operator`."""

    links: Links
    kill: NDArray
    source: NDArray

    def rise(self, v: NDArray) -> NDArray:
        """Return each ghost less the value at its node."""
        rows, columns, weights = self.links
        return (weights * (v[columns] - v[rows])).sum(axis=0) + self.source - self.kill * v[rows]


def offset_of(mesh: Mesh, link: Link) -> int:
    """Return the distance in the vector from a node to its neighbour along a link."""
    return sum(side * mesh.strides[axis] for axis, side in link)


def link_widths(mesh: Mesh, link: Link, nodes: NDArray) -> NDArray:
    """Return the lengths (axis of the link, node) of a link; 0 where it would leave the mesh."""
    found = []
    for axis, side in link:
        widths, index = np.diff(mesh.axes[axis]), nodes // mesh.strides[axis] % len(mesh.axes[axis])
        found.append(np.concatenate([[0.0], widths, [0.0]])[index + (side > 0)])
    return np.array(found)


def ghosts(mesh: Mesh, crossings: Mapping[Link, Crossings], outside: NDArray) -> dict[Link, Ghosts]:
    """Return the ghosts of each link. With a diagonal link, those along the axes must be given."""
    found = {}
    for link, own in crossings.items():
        found[link] = (nodes, columns, weights), kill, source = _valued(mesh, link, crossings)
        if (sloped := own.direction.any(axis=0)).any():
            *fitted, paid = _sloped(mesh, link, Crossings(*(x[..., sloped] for x in own)), outside)
            more = np.tile(nodes, (len(fitted[0]) - len(columns), 1))
            columns, weights = np.vstack([columns, more]), np.vstack([weights, 0.0 * more])
            columns[:, sloped], weights[:, sloped] = fitted
            kill[sloped], source[sloped] = 0.0, paid
            found[link] = Ghosts(Links(nodes, columns, weights), kill, source)
    return found


def _sloped(
    mesh: Mesh, link: Link, own: Crossings, outside: NDArray
) -> tuple[NDArray, NDArray, NDArray]:
    """Return the columns, weights and sources of ghosts beyond an edge with a given slope."""
    count, nodes = len(mesh.axes), own.nodes
    steps = np.array(list(itertools.product(range(-_PATCH, _PATCH + 1), repeat=count))).T
    columns, usable = nodes + 0 * steps[0, :, None], np.ones((steps.shape[1], len(nodes)), bool)
    places, ends, ways = [], [], []  # from the node, in widths of a cell
    for axis, x in enumerate(mesh.axes):
        index = nodes // mesh.strides[axis] % len(x)
        there, width = np.clip(index + steps[axis, :, None], 0, len(x) - 1), np.gradient(x)[index]
        columns = columns + (there - index) * mesh.strides[axis]
        usable &= there == index + steps[axis, :, None]
        places.append((x[there] - x[index]) / width)
        ends.append((x[index + dict(link).get(axis, 0)] - x[index]) / width)
        ways.append(own.direction[axis] / width)
    place, end, way = np.array(places), np.array(ends), np.array(ways)
    powers = np.array(
        [p for p in itertools.product(range(4), repeat=count) if 0 < sum(p) <= _DEGREE]
    )

    def basis(points: NDArray, powers: NDArray = powers) -> NDArray:
        return (np.moveaxis(points, 0, -1)[..., None, :] ** powers).prod(axis=-1)

    slope = (
        sum(
            way[k, :, None] * powers[:, k] * basis(own.share * end, np.maximum(powers - unit, 0))
            for k, unit in enumerate(np.eye(count, dtype=int))
        )
        / (size := np.linalg.norm(way, axis=0))[:, None]
    )
    trust = usable * ~outside[columns] / (1 + ((place - end[:, None] / 2) ** 2).sum(axis=0)) ** 3
    rows = basis(place)
    system = np.zeros((len(nodes), len(powers) + 1, len(powers) + 1))
    system[:, :-1, :-1] = np.einsum("jn,jna,jnb->nab", trust, rows, rows)
    system[:, :-1, :-1] += np.diag(np.array(_RIDGE)[powers.sum(axis=1) - 1])
    system[:, -1, :-1] = system[:, :-1, -1] = slope
    wanted = np.pad(basis(end), ((0, 0), (0, 1)))
    solved = np.linalg.solve(system, wanted[..., None])[..., 0]
    weights = trust * np.einsum("jna,na->jn", rows, solved[:, :-1])
    return columns, weights * (columns != nodes), solved[:, -1] * own.value / size


def _valued(mesh: Mesh, link: Link, crossings: Mapping[Link, Crossings]) -> Ghosts:
    """Return the ghosts of a link beyond an edge with a given value."""
    nodes, share, value, _ = crossings[link]
    share, back = np.maximum(share, _LEAST_SHARE), tuple((axis, -side) for axis, side in link)
    ratios = link_widths(mesh, back, nodes) / link_widths(mesh, link, nodes)
    behind = ratios.min(axis=0)
    # The line backward leaves its cell between two nodes, and is interpolated there.
    parts = behind / np.where(ratios > 0, ratios, 1.0)
    steps, shares = [back], [parts.prod(axis=0)]
    if len(link) == 2:
        steps += [back[:1], back[1:]]
        shares += [parts[0] * (1 - parts[1]), parts[1] * (1 - parts[0])]
    blocked = np.any([np.isin(nodes, crossings[step].nodes) for step in steps], axis=0)
    other = np.zeros(len(nodes))
    if len(link) == 1:
        index = np.searchsorted(crossings[back].nodes, nodes[blocked])
        behind[blocked] *= np.maximum(crossings[back].share[index], _LEAST_SHARE)
        other[blocked] = crossings[back].value[index]
        behind[blocked] *= ~crossings[back].direction[:, index].any(axis=0)
    curved = (behind > 0) & ~(blocked & (len(link) == 2))
    behind = np.where(curved, behind, 1.0)
    on_edge = np.where(curved, (1 + behind) / (share + behind), 1.0) / share
    on_back = curved * (1 - share) / (behind * (behind + share))
    columns = np.array([nodes + offset_of(mesh, step) * (curved & ~blocked) for step in steps])
    return Ghosts(
        Links(nodes, columns, np.array(shares) * on_back * ~blocked),
        on_edge + on_back * blocked,
        on_edge * value + on_back * other,
    )


class _CutDirection(Direction):
    def __init__(self, mesh: Mesh, axis: int, ghosts: Mapping[Link, Ghosts]) -> None:
        super().__init__(mesh, axis)
        self._ghosts = ghosts[((axis, -1),)], ghosts[((axis, 1),)]
        for own in self._ghosts:
            self.inner[own.links.rows] = False

    def slopes(self, v: NDArray) -> tuple[NDArray, NDArray]:
        (left, right), (below, above) = super().slopes(v), self._ghosts
        left[below.links.rows] = -below.rise(v) * self.per_left[below.links.rows]
        right[above.links.rows] = above.rise(v) * self.per_right[above.links.rows]
        return left, right


class EmbeddedStencil(CrossStencil):
    """A `CrossStencil` whose links to the nodes `outside` lead to `ghosts`.

    Beside an edge with a given value it keeps to the monotone differences. Their error there may
    be of order 1, but the process spends a time of order ``h**2`` at those nodes.
    """

    def __init__(
        self,
        mesh: Mesh,
        correlations: Mapping[tuple[int, int], float],
        guarded: bool,
        outside: NDArray,
        ghosts: Mapping[Link, Ghosts],
    ) -> None:
        super().__init__(mesh, correlations, guarded)
        self.ghosts = ghosts
        self.directions = [_CutDirection(mesh, axis, ghosts) for axis in range(len(mesh.axes))]
        for d in self.directions:
            d.inner &= ~outside
        self._rim = np.unique(np.concatenate([own.links.rows for own in ghosts.values()]))

    def _keep_from_cuts(self) -> None:
        super()._keep_from_cuts()
        for own in self.ghosts.values():
            self.exact[own.links.rows[own.kill > 0]] = False

    def _on_faces(self, pair: tuple[int, int]) -> Any:
        found = super()._on_faces(pair) + np.zeros(self.mesh.size)
        found[self._rim] = 0.0
        return found

    def _rise(self, v: NDArray, link: Link) -> NDArray:
        """Return the change of `v` along a link from each node beside the edge."""
        rim, own = self._rim, self.ghosts[link]
        found = v.take(rim + offset_of(self.mesh, link), mode="clip") - v[rim]
        found[np.searchsorted(rim, own.links.rows)] = own.rise(v)
        return found

    def _mixed(self, v: NDArray, pair: tuple[int, int]) -> tuple[NDArray, NDArray]:
        found, rim = super()._mixed(v, pair), self._rim
        found[0][rim] = found[1][rim] = 0.0
        for sides in itertools.product((-1, 1), repeat=2):
            first, second = zip(pair, sides, strict=True)
            twist = (
                self._rise(v, (first, second)) - self._rise(v, (first,)) - self._rise(v, (second,))
            )
            area = (
                self._per_width[first][rim] * self._per_width[second][rim] * self._inside[pair][rim]
            )
            found[sides[0] != sides[1]][rim] += sides[0] * sides[1] * twist * area / 2
        return found

    def assemble(self, motion: Motion, rows: Operator) -> NDArray:
        """Add the operator to `rows`, which hold no other links yet. Return the total rate."""
        rate = super().assemble(motion, rows)
        for link, ((nodes, columns, weights), kill, source) in self.ghosts.items():
            band = rows.bands.get(offset_of(self.mesh, link))
            if band is not None and len(nodes):
                own = np.where(kill > 0, np.maximum(band[nodes], 0.0), band[nodes])
                band[nodes] = 0.0
                rows.kill[nodes] += own * kill
                rows.source[nodes] += own * source
                # Wide links would be left out of a preconditioner, which would then absorb at the
                # edge, and hide the error of the slowest mode.
                for part in np.array_split(np.arange(len(columns)), 1 + len(columns) // _NARROW):
                    rows.links.append(Links(nodes, columns[part], own * weights[part]))
                rate[nodes] += own * np.maximum(kill + weights.sum(axis=0) - 1, 0.0) * (kill > 0)
        return rate


class Extension:
    """Continues values from the inside to the nearest nodes `outside`, so that cubics can be read.

    Each layer is extrapolated along the axes from the nodes that are known, by the polynomials of
    the highest degree that they allow, up to the third.
    """

    def __init__(self, mesh: Mesh, outside: NDArray) -> None:
        self._layers: list[tuple[NDArray, Any, NDArray]] = []
        known = ~outside
        for _ in range(_LAYERS * len(mesh.axes)):
            self._layers.append(layer := self._layer(mesh, known))
            known = known.copy()
            known[layer[0]] = True

    @staticmethod
    def _layer(mesh: Mesh, known: NDArray) -> tuple[NDArray, Any, NDArray]:
        """Return the next nodes, the matrix that gives their values, and a neighbour of each."""
        from scipy import sparse

        nodes, reach = np.flatnonzero(~known), np.arange(1, 5)[:, None]
        columns, places, usable = [], [], []
        for (axis, x), side in itertools.product(enumerate(mesh.axes), (-1, 1)):
            index = nodes // mesh.strides[axis] % len(x)
            there = np.clip(index + side * reach, 0, len(x) - 1)
            columns.append(nodes + (there - index) * mesh.strides[axis])
            places.append(x[there] - x[index])
            good = (there == index + side * reach) & known[columns[-1]]
            usable.append(np.logical_and.accumulate(good))
        kept = np.array(usable)[:, 0].any(axis=0)
        column, place, used = (np.array(part)[..., kept] for part in (columns, places, usable))
        counts = used.sum(axis=1)
        best = counts == counts.max(axis=0, initial=0)
        weights = used * (best / best.sum(axis=0))[:, None]
        for i, j in itertools.permutations(range(len(reach)), 2):
            both = used[:, i] & used[:, j]
            weights[:, i][both] *= place[:, j][both] / (place[:, j] - place[:, i])[both]
        count = int(kept.sum())
        rows = np.broadcast_to(np.arange(count), column.shape)
        matrix = sparse.csr_array((weights[used], (rows[used], column[used])), (count, mesh.size))
        return nodes[kept], matrix, column[best.argmax(axis=0), 0, np.arange(count)]

    def smooth(self, v: NDArray) -> NDArray:
        """Return `v`, continued by polynomials."""
        v = v.copy()
        for nodes, matrix, _ in self._layers:
            v[nodes] = matrix @ v
        return v

    def flat(self, values: NDArray) -> NDArray:
        """Return `values`, continued by those of a neighbour."""
        values = values.copy()
        for nodes, _, beside in self._layers:
            values[nodes] = values[beside]
        return values
