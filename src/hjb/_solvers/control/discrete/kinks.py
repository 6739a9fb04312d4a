"""Correct the nodes beside a kink that lies between them.

Acting at one instant adds ``max(p, 0)`` to the value, where p is the gain from acting. Later steps
sum that over the nodes against a smooth weight w. If p crosses 0 a share s of a cell before the
next node, the Euler-Maclaurin formula says that the integral exceeds the sum by

    sum over k >= 1 of  B_k(s) / k * (the coefficient of u**(k - 1) in w p),

where u counts cells from the crossing and B_k is a Bernoulli polynomial. As s changes erratically
from grid to grid, that would spoil extrapolation. So it is added to the nearest nodes, in amounts
that are exact where w and p are polynomials.

If the action stays open, the next step would lift any node that is put below what acting pays. The
amounts then go to the nearest nodes that wait, which have more to spare than they are asked for.
"""

import numpy as np
from numpy.typing import NDArray

from hjb._solvers.control.discrete.mesh import Mesh

#: Row k - 2 holds the coefficients of ``B_k(s) / k``, from the constant upward.
_BERNOULLI = np.array(
    [
        [1 / 12, -1 / 2, 1 / 2, 0, 0, 0],
        [0, 1 / 6, -1 / 2, 1 / 3, 0, 0],
        [-1 / 120, 0, 1 / 4, -1 / 2, 1 / 4, 0],
        [0, -1 / 30, 0, 1 / 3, -1 / 2, 1 / 5],
    ]
)
_AROUND = np.arange(-1, 3)  # the nodes in use, from the first of the cell
#: From values at those nodes to the coefficients of their cubic.
_TO_CUBIC = np.linalg.inv(np.vander(_AROUND, increasing=True))
_ON_KNOT = 1e-9  # of a cell: only rounding parts a nearer crossing from a knot
_NEWTON_STEPS = 3  # from the root of the chord, which is right to second order


@np.errstate(all="ignore")
def kink_correction(mesh: Mesh, gain: NDArray, controlled: bool, lasting: bool = False) -> NDArray:
    """Return what to add to ``max(gain, 0)``, along the noisy axis on which most signs change.

    If the process is `controlled`, only two nodes change. Four would leave a ripple to profit from.
    A `lasting` action can be taken at earlier times too.
    """
    process, found = mesh.process, np.zeros(mesh.size)
    first, clear, stride = np.empty(0, int), np.empty(0, bool), 1
    for axis, state in enumerate(process.states):
        if not state.volatility.is_zero:
            own, away = _crossed_cells(mesh, axis, gain)
            if len(own) > len(first):
                first, clear, stride = own, away, mesh.strides[axis]
    if not len(first):
        return found
    nodes = first + stride * _AROUND[:, None]
    p = gain[nodes]
    rise = p[2] - p[1]
    # Where the slope doubles or turns within a cell, a cubic is no better than the chord.
    resolved = (np.abs(np.diff(p, 2, axis=0)) < np.abs(rise) / 2).all(axis=0)
    resolved &= clear & (not controlled)
    c = np.where(resolved, _TO_CUBIC @ p, [p[1], rise, 0 * rise, 0 * rise])
    q = -p[1] / rise
    for _ in range(_NEWTON_STEPS):
        slope = c[1] + q * (2 * c[2] + 3 * q * c[3])
        q = q - (c[0] + q * (c[1] + q * (c[2] + q * c[3]))) / slope
    # max(p, 0) and max(-p, 0) differ by the smooth p, so either sign has the same correction.
    p1, p2, p3 = np.sign(rise) * [slope, c[2] + 3 * q * c[3], c[3]]
    b = _BERNOULLI @ (1 - q) ** np.arange(6)[:, None]
    m0 = p1 * b[0] + p2 * b[1] + p3 * b[2]
    m1, m2, m3 = p1 * b[1] + p2 * b[2] + p3 * b[3], p1 * b[2] + p2 * b[3], p1 * b[3]
    # The same moments about the first node of the cell, and the masses that have them.
    moments = [
        m0,
        m1 + q * m0,
        m2 + q * (2 * m1 + q * m0),
        m3 + q * (3 * m2 + q * (3 * m1 + q * m0)),
    ]
    two = [0 * m0, m0 - moments[1], moments[1], 0 * m0]
    masses = np.where(resolved, _TO_CUBIC.T @ moments, two)
    if lasting:
        shift = np.where(rise > 0, -2, 2)
        waiting = np.clip(nodes + shift * stride, 0, mesh.size - 1)
        moved = ((gain < 0) & mesh.interior())[waiting].all(axis=0)
        nodes = np.where(moved, waiting, nodes)
        masses = np.where(moved, _shifted(masses, shift, resolved), masses)
    np.add.at(found, nodes, masses)
    return found


def _shifted(masses: NDArray, shift: NDArray, resolved: NDArray) -> NDArray:
    """Return masses with the same moments, on the nodes that lie `shift` further on.

    Unless the gain is `resolved`, the two of these nearest to the crossing keep two moments.
    """
    offsets = _AROUND[:, None] - shift
    moments = np.array([(masses * offsets**k).sum(axis=0) for k in range(len(_AROUND))])
    (m0, m1), zero = moments[:2], np.zeros(len(shift))
    two = np.where(shift > 0, [-m1, m0 + m1, zero, zero], [zero, zero, 2 * m0 - m1, m1 - m0])
    return np.where(resolved, _TO_CUBIC.T @ moments, two)


def _crossed_cells(mesh: Mesh, axis: int, gain: NDArray) -> tuple[NDArray, NDArray]:
    """Return the first nodes of the cells where `gain` crosses 0, and which are clear of knots."""
    count, stride = len(mesh.axes[axis]), mesh.strides[axis]
    inner, knot = np.ones(count, bool), np.zeros(count, bool)
    inner[[0, -2, -1]], knot[mesh.knots[axis]] = False, True
    product = gain * np.roll(gain, -stride)
    first = np.flatnonzero((product < 0) & (product > -np.inf) & mesh.spread(axis, inner))
    below, above = (mesh.spread(axis, knot)[first + k] for k in (0, stride))
    p = gain[first + stride * _AROUND[:, None]]
    rises = np.diff(p, axis=0)
    # The gain may jump at a knot, so the cell on the other side must show the same slope.
    steady = np.abs(np.where(below, rises[2], rises[0]) - rises[1]) < np.abs(rises[1]) / 2
    off_knot = np.abs(np.where(below, p[1], p[2])) > _ON_KNOT * np.abs(rises[1])
    clear = ~(below | above)
    kept = clear | (steady & off_knot)
    return first[kept], clear[kept]
