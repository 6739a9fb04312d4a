"""Interval bounds on the payoffs over the cells of a lattice, so that none is overlooked."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hjb._expressions import Node
from hjb._numerics import Spike
from hjb._studies.simulate.experiment import Values
from hjb._studies.simulate.majorant.lattice import Lattice
from hjb._studies.simulate.setting import Setting

#: Stands for a payoff that overflows.
HUGE = 1e200
_MOST_CUTS = {1: 20_000, 2: 200, 3: 24}  # of one axis at features, by the number of states


def distance(tree: Node, box: Mapping[str, Any], centres: NDArray, count: int) -> NDArray:
    """Return, for each centre, a row of bounds on |tree - centre| over `count` boxes.

    Where the bounds are infinite, as at a pole, the middle of the box stands for it.
    """
    lo, hi = tree.bound(box)
    if not (finite := np.isfinite(lo) & np.isfinite(hi)).all():
        middle = {name: (v[0] + v[1]) / 2 if isinstance(v, tuple) else v for name, v in box.items()}
        value = np.nan_to_num(tree.evaluate(middle), posinf=HUGE, neginf=HUGE)
        lo, hi = np.where(finite, lo, value), np.where(finite, hi, value)
    gap = np.maximum(hi - centres[:, None], centres[:, None] - lo)
    return np.minimum(gap, HUGE) + np.zeros(count)


def mean_running(
    setting: Setting, lattice: Lattice, values: Values, times: tuple[float, float]
) -> NDArray:
    """Return a bound on the mean of |running| over each cell. `values` holds the nodes' controls.

    Cells are first cut at the features, so that a narrow peak counts by its width.
    """
    experiment = setting.experiment
    tree = experiment.tree(experiment.terms.running)
    if not tree.names:
        return np.full(lattice.size, abs(float(tree.value)))
    edges = [_cut(setting, i, borders) for i, borders in enumerate(lattice.borders)]
    owners = [
        b.searchsorted(e[:-1], "right") - 1 for b, e in zip(lattice.borders, edges, strict=True)
    ]
    shape = (lattice.shape[0], *map(len, owners))
    regime, *index = np.indices(shape).reshape(len(shape), -1)
    places = [owner[k] for owner, k in zip(owners, index, strict=True)]
    node = np.ravel_multi_index((regime, *places), lattice.shape)
    ranges = [(e[k], e[k + 1]) for e, k in zip(edges, index, strict=True)]
    box = {name: np.broadcast_to(value, lattice.size)[node] for name, value in values.items()}
    size = distance(tree, box | experiment.values(ranges, times, regime), np.zeros(1), len(node))[0]
    for (lo, hi), borders, place in zip(ranges, lattice.borders, places, strict=True):
        size = size * ((hi - lo) / np.diff(borders)[place])
    return np.bincount(node, size, lattice.size)


def _cut(setting: Setting, i: int, borders: NDArray) -> NDArray:
    along, length = setting.features.everything[i], setting.scales.local[i]
    points = along.breaks[(along.breaks > borders[0]) & (along.breaks < borders[-1])]
    aside = 1e-13 * (np.abs(points) + length)  # the rounding of a break's position
    cuts = [np.column_stack([points - aside, points + aside]).ravel()]
    cuts += [spike.marks(min(length, 20 * spike.width)) for spike in along.spikes]
    poles = [peak for peak in along.peaks if peak.pole and peak.position in points]
    cuts += [Spike(pole.position, 1e-12 * length).marks(length) for pole in poles]
    kept = np.concatenate(cuts)[: _MOST_CUTS[len(setting.start.x)]]
    return np.union1d(borders, np.clip(kept, borders[0], borders[-1]))
