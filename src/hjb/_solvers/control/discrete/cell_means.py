"""Data on a mesh that cannot follow their breaks: slanted, curved or moving ones.

Sampled at the nodes, such data give errors that vary erratically with the grid, and a narrow strip
is missed altogether. So a node whose cells a break may cross takes the mean of the data under its
hat function, as in the finite element method. Along one axis that integral is split at the exact
roots of the switches, and so holds a strip of any width.
"""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hjb._expressions import Node, Switch, derivative, switches, variable
from hjb._numerics import TooManyRoots, roots
from hjb._solvers.control.discrete.mesh import Mesh

_LEVEL = "#level"
_BLOCK = 20_000  # lines integrated at once
_INSET = 1e-7  # of a cell, so that a break on a node crosses none
_MOST_ROOTS = 40  # along a line; with more, evenly spaced pieces give the mean
_LINES = {1: 1, 2: 12, 3: 4}  # across each other axis, by the number of axes
_GOLDEN = (5**0.5 - 1) / 2  # its multiples spread evenly modulo 1, and repeat no pattern
_GAUSS = (1 + np.array([-1, 1]) / np.sqrt(3)) / 2
#: Where a smooth function of a fast argument is cut into pieces that two Gauss points follow.
_STEEP = {
    "exp": (-14.0, -8.0, -4.5, -2.0, -0.8, -0.2),
    **dict.fromkeys(["tanh", "erf", "erfc", "normal_cdf"], (-5.0, -2.5, -1.0, 0.0, 1.0, 2.5, 5.0)),
}
#: Likewise for an algebraic spike, in its widths.
_WIDTHS = np.sinh(np.linspace(-7.5, 7.5, 31))


def _splitting_switches(tree: Node, mesh: Mesh) -> list[tuple[Switch, float]]:
    """Return the switches in the states, each with the least change across a cell that counts."""
    states = set(mesh.process.names)
    found = [(switch, 0.0) for switch in switches(tree)]
    for node in tree.program.nodes:
        if node.kind in _STEEP and len(node.names - {"regime"}) > 1:
            found.append((Switch(node.args[0], False, _STEEP[node.kind]), 4.0))
        elif node.kind == "add" and len(node.names - {"regime"}) > 1:
            # A root or a power of w**2 + u**2 changes over the width w in u.
            floor, square = sorted(node.args, key=lambda arg: len(arg.names))
            if square.kind == "square" and not floor.names and floor.value > 0:
                width = float(np.sqrt(floor.value))
                found.append((Switch(square.args[0], False, tuple(width * _WIDTHS)), 2 * width))
    return [(switch, least) for switch, least in found if switch.node.names & states]


def _support(mesh: Mesh, axis: int) -> tuple[NDArray, NDArray]:
    """Return the widths of the cells below and above each node."""
    widths = np.diff(mesh.axes[axis])
    return mesh.spread(axis, np.append(0, widths)), mesh.spread(axis, np.append(widths, 0))


def _crossed(tree: Node, mesh: Mesh, t: float, splits: list[tuple[Switch, float]]) -> NDArray:
    """Return the nodes beside a cell that a break may run through."""
    if tree.opaque and len(tree.names - {"regime"}) > 1:
        return np.arange(mesh.size)
    cells: dict[str, Any] = {"t": np.float64(t)}
    index = np.ix_(*(np.arange(count - (k > 0)) for k, count in enumerate(mesh.shape)))
    cells["regime"] = index[0]
    for name, x, k in zip(mesh.process.names, mesh.axes, index[1:], strict=True):
        inset = np.maximum(_INSET * np.diff(x), 4 * np.spacing(np.abs(x[1:])))[k]
        cells[name] = x[k] + inset, x[k + 1] - inset
    crossed = np.zeros([k.size for k in index], bool)
    for switch, least in splits:
        if len(own := switch.node.names - {"regime"}) == 1:
            # The axis has nodes on such breaks, unless they are an endless pattern.
            (name,) = own
            lo, hi = np.sort([switch.node.evaluate({**cells, name: x}) for x in cells[name]], 0)
        else:
            lo, hi = switch.node.bound(cells)
        if switch.levels is None:
            passes = np.floor(hi) > np.floor(lo)
        else:
            passes = np.searchsorted(switch.levels, lo, "right") < np.searchsorted(
                switch.levels, hi
            )
        crossed |= passes & (hi - lo > least)
    for axis in range(1, crossed.ndim):
        pads = (
            [(side, 1 - side) if k == axis else (0, 0) for k in range(crossed.ndim)]
            for side in (0, 1)
        )
        crossed = np.logical_or(*(np.pad(crossed, pad) for pad in pads))
    return np.flatnonzero(crossed)


def _pieces(
    splits: list[tuple[Switch, float]], name: str, at: Mapping[str, Any], lo: NDArray, hi: NDArray
) -> tuple[NDArray, NDArray, NDArray]:
    """Return the line, the start and the end of each smooth piece between `lo` and `hi`."""
    every = np.arange(len(lo))
    cuts = [(every, lo), (every, at[name]), (every, hi)]
    for switch, _ in splits:
        least, most = (end + 0 * lo for end in switch.node.bound({**at, name: (lo, hi)}))
        if switch.levels is None:
            first, count = np.ceil(least), np.floor(most) - np.ceil(least) + 1
        else:
            first = np.searchsorted(switch.levels, least)
            count = np.searchsorted(switch.levels, most, "right") - first
        count = np.where(count > 0, count, 0) * (name in switch.node.names)
        crowded = count > _MOST_ROOTS
        lines = every.repeat(np.where(crowded, 0, count).astype(int))
        level = first[lines] + np.arange(len(lines)) - np.searchsorted(lines, lines)
        level = level if switch.levels is None else np.asarray(switch.levels)[level]
        own = {key: v[lines] if np.ndim(v) else v for key, v in at.items()} | {_LEVEL: level}
        try:
            rows, x = roots(
                switch.node - variable(_LEVEL), name, lo[lines], hi[lines], own, most=_MOST_ROOTS
            )
            cuts.append((lines[rows], x))
        except TooManyRoots:
            crowded[lines] = True
        if crowded.any():
            shares = np.arange(1, 5 * _MOST_ROOTS) * _GOLDEN % 1
            x = lo[crowded, None] + (hi - lo)[crowded, None] * shares
            cuts.append((every[crowded].repeat(len(shares)), x.ravel()))
    line, x = (np.concatenate(part) for part in zip(*cuts, strict=True))
    order = np.lexsort((x, line))
    line, x = line[order], x[order]
    (k,) = np.nonzero((line[1:] == line[:-1]) & (x[1:] > x[:-1]))
    return line[k], x[k], x[k + 1]


class Samples(NamedTuple):
    """For pieces of the cells of `nodes`: the Gauss points `x`, and if each piece is `thin`."""

    nodes: NDArray
    x: NDArray
    values: NDArray
    weights: NDArray
    thin: NDArray


def cell_samples(tree: Node, mesh: Mesh, t: float) -> Iterator[Samples]:
    """Yield the values of `tree` on the smooth pieces of the cells that a break may cross."""
    splits, names = _splitting_switches(tree, mesh), mesh.process.names
    if not (splits or tree.opaque):
        return
    nodes = _crossed(tree, mesh, t, splits)
    supports = [_support(mesh, k) for k in range(len(names))]
    # Integrate exactly along the axis that the breaks lie most across.
    across = np.zeros((len(names), len(nodes)))
    for (switch, _), (axis, name) in itertools.product(splits, enumerate(names)):
        slope = derivative(switch.node, name).evaluate(mesh.at(nodes, t))
        across[axis] += np.nan_to_num(np.abs(slope) * np.add(*supports[axis])[nodes])
    count = _LINES[len(names)]
    line = (np.arange(count) + 0.5) * 2 / count - 1
    offsets = np.array(list(itertools.product(line, repeat=len(names) - 1)))
    for inner, name in enumerate(names):
        own = nodes[across.argmax(axis=0) == inner]
        for some in np.array_split(own, 1 + len(own) * len(offsets) // _BLOCK) if len(own) else ():
            owner = some.repeat(len(offsets))
            at, weight = mesh.at(owner, t), np.ones(len(owner))
            outer = [k for k in range(len(names)) if k != inner]
            for axis, share in zip(outer, np.tile(offsets, (len(some), 1)).T, strict=True):
                step = _radius(supports[axis], owner) * share
                at[names[axis]], weight = at[names[axis]] + step, weight * (1 - np.abs(share))
            below, above = (
                side[owner] * (_radius(supports[inner], owner) > 0) for side in supports[inner]
            )
            centre = at[name]
            k, a, b = _pieces(splits, name, at, centre - below, centre + above)
            x = a + (b - a) * _GAUSS[:, None]
            hat = 1 - np.abs(x - centre[k]) / np.where(x < centre[k], below[k], above[k])
            place = {key: v[k] if np.ndim(v) else v for key, v in at.items()}
            values = np.broadcast_to(tree.evaluate({**place, name: x}), x.shape)
            between = (a > (centre - below)[k]) & (b < (centre + above)[k])
            yield Samples(
                owner[k],
                x,
                values,
                weight[k] * hat * (b - a),
                between & (a != centre[k]) & (b != centre[k]),
            )


def _radius(support: tuple[NDArray, NDArray], nodes: NDArray) -> NDArray:
    """Return the half width of an even hat, which is 0 on a face."""
    below, above = (side[nodes] for side in support)
    return np.minimum(below, above)


@np.errstate(all="ignore")
def mean_correction(tree: Node, mesh: Mesh, t: float) -> NDArray | None:
    """Return what to add to `tree` at each node to get its mean, or None if no break needs it."""
    if mesh.process.integers:
        return None  # a whole number stands for itself, and not for a cell
    total, mass = None, np.zeros(())
    for nodes, _, values, weights, _ in cell_samples(tree, mesh, t):
        total = np.bincount(nodes, (values * weights).sum(axis=0), mesh.size) + (
            0 if total is None else total
        )
        mass = mass + np.bincount(nodes, weights.sum(axis=0), mesh.size)
    if total is None:
        return None
    correction = total / mass - tree.evaluate(mesh.at(slice(None), t))
    return np.where(np.isfinite(correction), correction, 0.0)


@np.errstate(all="ignore")
def with_thin_strips(tree: Node, mesh: Mesh, t: float, values: NDArray) -> NDArray:
    """Return `values` of a payoff, raised to its best on any strip that passes between nodes."""
    values = values.copy()
    strips = has_slanted_jumps(tree) and not mesh.process.integers
    for nodes, _, found, weights, thin in cell_samples(tree, mesh, t) if strips else ():
        near = thin & (weights.max(axis=0) > 0)
        np.fmax.at(values, nodes[near], found.max(axis=0)[near])
    return values


@np.errstate(all="ignore")
def moving_steps(tree: Node, mesh: Mesh, t: float) -> Iterator[tuple[int, float, float, float]]:
    """Yield the jumps of `tree` that move in time along a single axis.

    Each has the node above it, its place, and the limits from below and from above.
    """
    (name,), (x,) = mesh.process.names, mesh.axes
    for switch in switches(tree):
        if not (switch.jumps and switch.levels and {name, "t"} <= switch.node.names):
            continue
        for level, first in itertools.product(switch.levels, range(0, mesh.size, len(x))):
            at = {"t": np.float64(t), "regime": mesh.place["regime"][first]}
            gap = switch.node.evaluate({**at, name: x}) - level
            for k in np.flatnonzero((gap[:-1] > 0) != (gap[1:] > 0)).tolist():
                inset = max(_INSET * (x[k + 1] - x[k]), 1e-12 * abs(x[k]))
                for place in roots(switch.node - level, name, x[k] - inset, x[k + 1] + inset, at)[
                    1
                ]:
                    low, high = tree.evaluate({**at, name: place + inset * np.array([-1, 1])})
                    yield first + k + 1, float(np.clip(place, x[k], x[k + 1])), low, high


def has_slanted_jumps(tree: Node) -> bool:
    """Return whether `tree` has a jump that depends on several of the states and the time."""
    return any(s.jumps and len(s.node.names - {"regime"}) > 1 for s in switches(tree))
