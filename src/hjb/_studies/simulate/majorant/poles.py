"""What a ruin penalty pays so near its poles that no path may have come there.

The variance is then often infinite, and the paths say nothing of what they missed. For each size
of claim, the surplus before ruin crosses the poles with the density that the coarse chain gives.
"""

import numpy as np
from numpy.typing import NDArray

from hjb._expressions import Node, substitute, switches, variable
from hjb._numerics.roots import TooManyRoots, roots
from hjb._statements.ruin_questions import TIE
from hjb._studies.simulate.experiment import Experiment
from hjb._studies.simulate.majorant.lattice import Lattice
from hjb._studies.simulate.majorant.series import rest_of_series
from hjb._studies.simulate.strata import strata_of

#: Distances from a pole, in claims. Rounding leaves six digits of the last.
_GAPS = 10.0 ** -np.arange(0, 10.1, 0.25)
_BLOCK = 12  # gaps, or three decades, that make one term of the series toward a pole
_GROWTH = 1.05  # over the last such block, from which a point is a pole


def near_poles(experiment: Experiment, lattice: Lattice, time: NDArray, chance: float) -> float:
    """Return the worth of the ruins nearest to a pole, which together have this `chance`.

    `time` is what the chain spends at each node.
    """
    if experiment.penalty is None:
        return 0.0
    tree, borders = experiment.penalty.tree, lattice.borders[0]
    if not tree.names - {"regime"}:
        return 0.0
    # A node at an end has a cell of next to no width, but holds the time of a whole step.
    widths = np.maximum(np.diff(borders), np.gradient(lattice.axes[0]) / 2)
    densities = time.reshape(lattice.shape) / widths
    found = []
    for jump in (jump for jump in experiment.process.jumps if not jump.key.startswith("income")):
        own = substitute(tree, {"regime": jump.regime or 0})
        edges = np.union1d(borders, strata_of(jump).span)
        box = dict.fromkeys(("before", "deficit"), (0.0, edges[-1]))
        if not own.opaque and np.isfinite(own.bound(box)).all():
            continue
        masses = -np.diff(jump.size.sf(edges))
        claims, masses = edges[1:][masses > 0], masses[masses > 0]
        row, x = _singular(own, claims)
        cell = np.clip(borders.searchsorted(x) - 1, 0, len(borders) - 2)
        density = float(jump.rate()) * masses[row] * densities[jump.regime or 0, cell]
        for side in (-1, 1):
            gaps = claims[row, None] * _GAPS
            before, deficit = x[:, None] + side * gaps, (claims[row] - x)[:, None] - side * gaps
            inside = (before >= 0) & (deficit >= 0)
            size = np.abs(own.evaluate({"before": before, "deficit": deficit}))
            size = np.where(inside & np.isfinite(size), size, 0.0)
            pole = size[:, -1] > _GROWTH * size[:, -1 - _BLOCK]
            chances = density[:, None] * gaps * inside
            found.append(np.array([chances[pole], size[pole]]))
    if not found:
        return 0.0
    within, size = np.concatenate(found, axis=1)
    return _worth(within, size, chance)


def _singular(tree: Node, claims: NDArray) -> tuple[NDArray, NDArray]:
    """Return rows of `claims`, and the surpluses at which the penalty for each is not smooth."""
    rows, places = [np.arange(len(claims))] * 2, [0 * claims, claims]
    along = substitute(tree, {"deficit": variable("size") - variable("before")})
    for switch in (switch for switch in switches(along) if "before" in switch.node.names):
        for level in switch.levels or ():
            try:
                row, x = roots(switch.node - level, "before", 0 * claims, claims, {"size": claims})
            except TooManyRoots:
                continue
            inner = (x > TIE * claims[row]) & (x < (1 - TIE) * claims[row])
            rows.append(row[inner])
            places.append(x[inner])
    row, x = np.unique([np.concatenate(rows), np.concatenate(places)], axis=1)
    return row.astype(int), x


def _worth(within: NDArray, size: NDArray, chance: float) -> float:
    """Return the largest worth of a `chance`, from that `within` each gap and the `size` there."""
    if not len(size):
        return 0.0
    # Each shell is paid the size at its inner side.
    shells, size = np.maximum(-np.diff(within), 0), size[:, 1:]
    terms = (shells * size).sum(axis=0)
    core = rest_of_series(terms[-2 * _BLOCK : -_BLOCK].sum(), terms[-_BLOCK:].sum(), terms.sum())
    order = np.argsort(-size, axis=None)
    shells, size = shells.ravel()[order], size.ravel()[order]
    return float(np.clip(chance - (shells.cumsum() - shells), 0, shells) @ size + core)
