"""The payoff at the horizon on a mesh that cannot follow its kinks.

Sampled at the nodes, a slanted kink or jump gives errors that vary erratically with the grid.
Averaged over the cells it runs through, it gives regular ones of second order.
"""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hjb._expressions import Coefficient
from hjb._solvers.control.mesh import Mesh

_BLOCK = 256  # cells averaged at once


def cell_means(payoff: Coefficient, mesh: Mesh, t: float) -> NDArray:
    """Return a payoff at the nodes, averaged over each cell that a kink or a jump runs through."""
    names, at = mesh.process.names, mesh.at(slice(None), t)
    values = np.array(payoff(**at))
    radius = [mesh.spread(k, np.r_[0, x[2:] - x[:-2], 0] / 4) for k, x in enumerate(mesh.axes)]

    def moved(nodes: Any, shares: Any) -> Mapping[str, Any]:
        place = mesh.at(nodes, t)
        for name, r, share in zip(names, radius, shares, strict=True):
            place[name] = place[name] + share * r[nodes]
        return place

    crossed = np.full(mesh.size, callable(payoff.spec))  # a function reveals no kinks
    centre = payoff.switches(**at)
    for shares in itertools.product((-1.0, 1.0), repeat=len(names)) if centre else ():
        for own, other in zip(centre, payoff.switches(**moved(slice(None), shares)), strict=True):
            crossed |= np.sign(own) != np.sign(other)
    (nodes,) = np.nonzero(crossed)
    count = 16 if len(names) == 2 else 6
    line = (np.arange(count) + 0.5) * 2 / count - 1
    samples = np.array(list(itertools.product(line, repeat=len(names)))).T[:, :, None]
    for start in range(0, len(nodes), _BLOCK):
        some = nodes[start : start + _BLOCK]
        found = payoff.evaluate(moved(some, samples))
        mean = np.broadcast_to(found, (samples.shape[1], len(some))).mean(axis=0)
        values[some] = np.where(np.isfinite(mean), mean, values[some])
    return values
