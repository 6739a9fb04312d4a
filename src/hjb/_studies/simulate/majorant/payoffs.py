"""Interval bounds on the payoffs over the cells of a lattice, so that none is overlooked."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hjb._expressions import Node
from hjb._numerics import Spike
from hjb._statements.own_policy import Values
from hjb._studies.simulate.majorant.lattice import Lattice
from hjb._studies.simulate.majorant.series import rest_of_series
from hjb._studies.simulate.setting import Setting

#: Stands for a payoff that overflows.
HUGE = 1e200
_INSIDE = 0.382  # of the way across a box: not its middle, where a pole is apt to be
_MOST_CUTS = {1: 20_000, 2: 200, 3: 24}  # of one axis at features, by the number of states


def distance(tree: Node, box: Mapping[str, Any], centres: NDArray, count: int) -> NDArray:
    """Return, for each centre, a row of bounds on |tree - centre| over `count` boxes.

    Where the bounds are infinite, as at a pole, a point inside the box stands for it.
    """
    lo, hi = tree.bound(box)
    if not (finite := np.isfinite(lo) & np.isfinite(hi)).all():
        middle = {
            name: v[0] + _INSIDE * (v[1] - v[0]) if isinstance(v, tuple) else v
            for name, v in box.items()
        }
        value = np.nan_to_num(tree.evaluate(middle), posinf=HUGE, neginf=HUGE)
        lo, hi = np.where(finite, lo, value), np.where(finite, hi, value)
    gap = np.maximum(hi - centres[:, None], centres[:, None] - lo)
    return np.minimum(gap, HUGE) + np.zeros(count)


def mean_running(
    setting: Setting, lattice: Lattice, values: Values, times: tuple[float, float]
) -> NDArray:
    """Return a bound on the mean of |running| over each cell. `values` are at the nodes."""
    tree = setting.experiment.tree(setting.experiment.terms.running)
    node, size, share = _over_parts(tree, setting, lattice, values, times)
    return np.bincount(node, size * share, lattice.size)


def largest_terminal(setting: Setting, lattice: Lattice) -> NDArray:
    """Return a bound on |terminal| over each cell."""
    terms, found = setting.experiment.terms, np.zeros(lattice.size)
    node, size, _ = _over_parts(terms.terminal.tree, setting, lattice, {}, (terms.horizon,) * 2)
    np.maximum.at(found, node, size)
    return found


def within_poles(setting: Setting, lattice: Lattice, paid: NDArray) -> float:
    """Return what the running payoff adds so close to its poles that floating point cannot tell.

    `paid` is what each node adds to the whole.
    """
    experiment, found = setting.experiment, 0.0
    tree = experiment.tree(experiment.terms.running)
    for i, (along, borders) in enumerate(zip(setting.features.fixed, lattice.borders, strict=True)):
        for at in {
            p.position for p in along.peaks if p.pole and borders[0] < p.position < borders[-1]
        }:
            cell = lattice.index[i] == borders.searchsorted(at) - 1
            node = np.flatnonzero(cell)[paid[cell].argmax()]
            gaps = (abs(at) + setting.scales.local[i]) * np.array([1e-3, 1e-8, 1e-13])
            x = np.repeat(lattice.x[:, node, None], 3, axis=1)
            x[i] = at + gaps
            values = setting.dynamics.controlled(x, setting.start.t, lattice.regime[node], False)
            mass = gaps * np.abs(tree.evaluate(values))
            terms = np.nan_to_num(paid[cell].sum() * mass / mass.sum())
            found += terms[2] + rest_of_series(terms[1], terms[2], paid.sum())
    return found


def _over_parts(
    tree: Node, setting: Setting, lattice: Lattice, values: Values, times: tuple[float, float]
) -> tuple[NDArray, NDArray, NDArray]:
    """Cut the cells at the features. Return each part's node, bound, and share of its cell."""
    experiment = setting.experiment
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
    parts = zip(ranges, lattice.borders, places, strict=True)
    return node, size, np.prod([(hi - lo) / np.diff(b)[k] for (lo, hi), b, k in parts], axis=0)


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
