"""The stationary law of a closed class of a chain, however seldom it passes between its parts.

Elimination lends each step a chance of about 1e-16 of ending, which may outweigh that of a rare
passage. A chain that steps only to its neighbours needs none: the flux across each cell is the same
both ways, ``p[i] up[i] = p[i + 1] down[i + 1]``. For any other, elimination is checked, and is done
again without subtraction if it has lost paths.
"""

import numpy as np
from numpy.typing import NDArray

import grids
from hjb._budget import spend
from hjb._solvers.control.discrete.algebra import transposed
from hjb._solvers.control.discrete.mesh import Mesh
from hjb._solvers.control.questions.chain import Chain
from hjb._solvers.control.questions.measure import for_transposing

_SOLVE_WORK, _NODE_WORK = 400.0, (1.0, 6.0, 30.0)  # of a transposed solve, by the number of states
_DENSE_WORK = (0.15, 1e-4)  # for the square and the cube of the size, where jumps fill the matrix
_REGENERATIVE_SOLVES = 6  # what elimination without subtraction costs, with three pins
_LEAK = 1e-11  # of each visit, while the most visited node is sought
_MOST_LOST = 1e-6  # the share of the paths that elimination may lose: 1% of the usual aim
_NO_WEIGHT = 1e-300  # stands for a weight that upwinding has cancelled


def stationary_flux(chain: Chain, members: NDArray) -> tuple[NDArray, float]:
    """Return the flux through each node under the law of the class, and its relative rounding."""
    rows, diagonal = chain.scaled()
    rows = rows.with_values(np.flatnonzero(~members), 0.0)
    spend(2 * transposed_work(chain.mesh))
    visits, rounding = _by_balance(rows, members), 0.0
    if visits is None:
        visits, rounding = _by_elimination(rows, chain.mesh, members)
    flux = visits * members / diagonal
    return flux / flux[chain.flowing].sum(), rounding


def _by_balance(rows: grids.Operator, members: NDArray) -> NDArray | None:
    """Return the shares of the visits if the chain steps only to neighbours, and otherwise None."""
    if rows.links or rows.blocks or not {-1, 1} <= rows.bands.keys():
        return None
    if any(band.any() for offset, band in rows.bands.items() if abs(offset) > 1):
        return None
    (nodes,) = np.nonzero(members)
    up, down = rows.bands[1][nodes[:-1]], rows.bands[-1][nodes[1:]]
    rises = np.log(np.maximum(up, _NO_WEIGHT) / np.maximum(down, _NO_WEIGHT))
    # The sums start at the peak, since those from a far tail would be large and lose digits.
    peak = int(np.append(0.0, rises.cumsum()).argmax())
    logs = np.concatenate([-rises[:peak][::-1].cumsum()[::-1], [0.0], rises[peak:].cumsum()])
    visits = np.zeros(len(members))
    visits[nodes] = np.exp(logs)
    return visits


def _by_elimination(rows: grids.Operator, mesh: Mesh, members: NDArray) -> tuple[NDArray, float]:
    """Return the visits to each node between two to the most visited one, and their rounding."""
    line = for_transposing(mesh)
    leaking = grids.Operator(rows.kill + _LEAK, rows.source, rows.bands, rows.links, rows.blocks)
    pin = int((np.abs(transposed(leaking, line)(1.0 * members)) * members).argmax())
    solve = transposed(rows.with_values([pin], 0.0), line)
    # A path from any node surely reaches the pin.
    lost = abs(float(solve(members / members.sum())[pin]) - 1)
    if not lost < _MOST_LOST:
        spend(_REGENERATIVE_SOLVES * transposed_work(mesh))
        return grids.regenerative_law(rows)
    starts, ends, weights = rows.entries()
    leaves = (starts == pin) & (ends != pin)
    visits = solve(np.bincount(ends[leaves], weights[leaves], mesh.size))
    visits[pin] = 1.0
    return visits, lost


def transposed_work(mesh: Mesh) -> float:
    """Return the work of one transposed solve."""
    dense = len(mesh.axes) == 1 and bool(mesh.process.jumps) and not mesh.process.integers
    filled = _DENSE_WORK[0] * mesh.size**2 + _DENSE_WORK[1] * mesh.size**3
    return dense * filled + _SOLVE_WORK + _NODE_WORK[len(mesh.axes) - 1] * mesh.size
