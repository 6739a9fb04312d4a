"""A coarse tensor grid that holds every feature of a model, and reaches far beyond them.

Nodes are evenly spaced in s, where ds is the larger of dx / (distance to the nearest anchor) and
half the growth of the logarithm of the payoffs. Anchors are the start, the ends and the features.
"""

import itertools
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from hjb._studies.simulate.regions import Line
from hjb._studies.simulate.setting import FINENESS, Setting
from hjb._studies.simulate.strata import strata_of

# By the number of states: the e-folds of distance beyond the last feature, the most nodes in all
# regimes together, and the most features that are anchors. They keep a solve under a second.
_REACH = {1: 16.0, 2: 6.0, 3: 4.0}
_NODES = {1: 4000, 2: 2000, 3: 3400}
_ANCHORS = {1: 12, 2: 2, 3: 1}
_MOST_ON_AN_AXIS = 450
_FINEST = 0.04  # the least ds
_FAR, _FAR_WEIGHT = 400.0, 1 / 3  # On a line, nodes thin out so much beyond so many lengths.
_GROWTH = 4.0  # e-folds of the payoffs that the reach allows, for each of distance
_OFFSETS = np.geomspace(1e-2, 1e30, 1200)


class Lattice:
    """Nodes along each state, in every regime. The regime is the slowest index of a node.

    Attributes
    ----------
    axes, borders : list of ndarray
        The nodes along each state, and the borders of the cells around them.
    x, index : ndarray
        A row for each state: the position of every node, and its place on the axis.
    open_ends : list of (bool, bool)
        Whether each side of an axis stands for what lies beyond, at infinity or a natural end.
    """

    def __init__(self, setting: Setting, stretch: float) -> None:
        process = setting.experiment.process
        count = len(process.states)
        budget = _NODES[count] / process.regime_count / (2 if process.jumps and count > 1 else 1)
        most = int(np.clip(budget ** (1 / count), 9, _MOST_ON_AN_AXIS))
        self.axes = [_axis(setting, i, most, stretch * _REACH[count]) for i in range(count)]
        self.shape = (process.regime_count, *map(len, self.axes))
        self.size = int(np.prod(self.shape))
        indices = np.indices(self.shape).reshape(count + 1, -1)
        self.regime, self.index = indices[0], indices[1:]
        self.x = np.array([axis[k] for axis, k in zip(self.axes, self.index, strict=True)])
        self.strides = [int(np.prod(self.shape[i + 2 :])) for i in range(count)]
        self.borders, self.open_ends = [], []
        for axis, s in zip(self.axes, process.states, strict=True):
            borders = np.concatenate([axis[:1], (axis[1:] + axis[:-1]) / 2, axis[-1:]])
            # No time is spent at an exit, so its neighbour's cell takes nearly all of the gap.
            if axis[0] == s.lo and s.lower.kind == "value":
                borders[1] = axis[0] + (axis[1] - axis[0]) / 100
            if axis[-1] == s.hi and s.upper.kind == "value":
                borders[-2] = axis[-1] - (axis[-1] - axis[-2]) / 100
            self.borders.append(borders)
            lower, upper = s.lower.kind == "natural", s.upper.kind == "natural"
            self.open_ends.append((lower or axis[0] > s.lo, upper or axis[-1] < s.hi))

    def cells(self, nodes: NDArray) -> list[tuple[NDArray, NDArray]]:
        """Return each state's range over the cells around some nodes."""
        pairs = zip(self.borders, self.index[:, nodes], strict=True)
        return [(borders[k], borders[k + 1]) for borders, k in pairs]

    def gaps(self, i: int) -> NDArray:
        """Return two rows: each node's distance to its neighbours along state i."""
        gaps = np.pad(np.diff(self.axes[i]), 1, "edge")
        return np.array([gaps[self.index[i]], gaps[self.index[i] + 1]])

    def corners(self, x: NDArray, regime: NDArray) -> tuple[NDArray, NDArray]:
        """Return rows of nodes and of weights that interpolate at some points."""
        nodes, weights = [regime * (self.size // self.shape[0])], [np.ones(len(regime))]
        for axis, stride, row in zip(self.axes, self.strides, x, strict=True):
            place = np.interp(row, axis, np.arange(len(axis)))
            cell = np.minimum(place.astype(int), len(axis) - 2)
            share, first = place - cell, cell * stride
            nodes = [node + k for node, k in itertools.product(nodes, (first, first + stride))]
            weights = [w * part for w, part in itertools.product(weights, (1 - share, share))]
        return np.array(nodes), np.array(weights)


def _axis(setting: Setting, i: int, most: int, reach: float) -> NDArray:
    state, count = setting.experiment.process.states[i], len(setting.start.x)
    centre, length = np.clip(setting.start.x[i], state.lo, state.hi), setting.scales.local[i]
    along, regions = setting.features.everything[i], setting.regions(FINENESS[1])
    edges = regions.steady_edges if isinstance(regions, Line) else np.empty(0)
    spikes = [at + k * width for at, width in along.spikes for k in (-3, 0, 3)]
    features = np.unique(np.clip([*along.breaks, *spikes, *edges], state.lo, state.hi))
    features = features[np.isfinite(features)]
    nearest = features[np.argsort(np.abs(features - centre))][: _ANCHORS[count]]
    ends = [(at, end) for k, end, at, _ in setting.experiment.ends if k == i and np.isfinite(at)]
    anchors = np.array([centre, *nearest, *(at for at, _ in ends)])
    fine = np.maximum(length / 2, np.abs(anchors - centre) / (20 if count == 1 else 2))
    for k, (at, end) in enumerate(ends, len(anchors) - len(ends)):
        if end.kind == "natural":
            fine[k] = (abs(at - centre) or length) * np.exp(-reach)
    x = (anchors[:, None] + fine[:, None] * np.append(-_OFFSETS, _OFFSETS)).ravel()
    x = np.unique(np.clip(np.append(x, anchors), state.lo, state.hi))
    x = x[np.isfinite(x)]
    landings = np.concatenate([_landings(setting, i), anchors])
    sides = [
        _side(setting, i, part, features, landings, reach)
        for part in (x[x <= centre][::-1], x[x >= centre])
    ]
    x = np.concatenate([sides[0][0][:0:-1], sides[1][0]])
    growth = np.concatenate([sides[0][1][::-1], sides[1][1]])
    middles = (x[1:] + x[:-1]) / 2
    ds = np.diff(x) / (fine[:, None] + np.abs(middles - anchors[:, None])).min(axis=0)
    if count == 1:
        ds *= np.where(np.abs(middles - centre) > _FAR * length, _FAR_WEIGHT, 1.0)
    s = np.append(0.0, np.cumsum(np.maximum(ds, growth * (0.25 if count == 1 else 0.5))))
    even = np.linspace(0, s[-1], int(np.clip(s[-1] / _FINEST, 9, most)))
    # A state without noise may come to rest: on a line at an edge, and otherwise most often at 0.
    fixed = edges if count == 1 else [0.0]
    nodes = np.concatenate([x[:1], np.interp(even[1:-1], s, x), x[-1:]])
    return _with_nodes_at(nodes, fixed, length)


def _side(
    setting: Setting, i: int, x: NDArray, features: NDArray, landings: NDArray, reach: float
) -> tuple[NDArray, NDArray]:
    """Return those of some points, outward from the start, that are within reach.

    With them comes the growth of the logarithm of the payoffs from each to the next.
    """
    if len(x) == 1:
        return x, np.empty(0)
    sign, distance, length = np.sign(x[1] - x[0]), np.abs(x - x[0]), setting.scales.local[i]
    last_feature = (sign * (features - x[0])).max(initial=length)
    far = max(last_feature, (sign * (landings - x[0])).max()) * np.exp(reach / 2)
    values = on_the_line(setting, i, x)
    size = np.zeros(len(x))
    for payoff in setting.experiment.payoffs:
        tree = setting.experiment.tree(payoff)
        if tree.names <= values.keys():
            found = np.abs(tree.evaluate(values)) + 0.0 * values["regime"] + np.zeros(len(x))
            size = np.fmax(size, np.fmax.reduce(found))
    near = distance <= last_feature
    size[near & np.isinf(size)] = 0.0  # a pole
    level = np.log(np.maximum.accumulate(np.clip(size, 1e-300, 1e300)))
    known = level[near][-1]
    if known < np.log(1e-299):
        # Payoffs that begin at the last feature are measured a little way beyond it.
        known = level[distance <= 2 * last_feature][-1]
    kept = (distance <= max(far, length * np.exp(reach))) & (level <= known + _GROWTH * reach)
    kept[1] = True
    # A pole or a jump counts as no more than fast growth, and so does a rise from nearly 0.
    growth = np.diff(np.maximum(level[kept], known - reach / 2))
    return x[kept], np.minimum(growth, 30 * np.diff(np.log(length + distance[kept])))


def on_the_line(setting: Setting, i: int, x: NDArray) -> dict[str, NDArray]:
    """Return the arguments of a coefficient along state i through the start, by regime."""
    process, start = setting.experiment.process, setting.start
    points = np.repeat(start.x[:, None], len(x), axis=1)
    points[i] = x
    regime = np.arange(process.regime_count)[:, None]
    return setting.dynamics.controlled(points, start.t, regime, False)


def _landings(setting: Setting, i: int) -> NDArray:
    """Return where the rarest jumps from the start take state i."""
    name = setting.experiment.process.names[i]
    values, found = on_the_line(setting, i, setting.start.x[i : i + 1]), [np.empty(0)]
    for jump in setting.experiment.process.jumps:
        if name in jump.to:
            sizes = strata_of(jump).points[0]
            found.append(np.ravel(jump.to[name].evaluate({"size": sizes, **values})))
    landings = np.concatenate(found)
    return landings[np.isfinite(landings)]


def _with_nodes_at(nodes: NDArray, points: Sequence[float] | NDArray, length: float) -> NDArray:
    """Return the nodes with some more, less those that these would crowd."""
    points = np.unique(points)
    least = 1e-6 * length
    points = points[np.diff(points, prepend=-np.inf) > least]
    points = points[(points > nodes[0] + least) & (points < nodes[-1] - least)]
    points = points[:: 1 + len(points) // _MOST_ON_AN_AXIS]
    crowded = np.rint(np.interp(points, nodes, np.arange(len(nodes)))).astype(int)
    crowded = crowded[(crowded > 0) & (crowded < len(nodes) - 1)]
    return np.union1d(np.delete(nodes, crowded), points)
