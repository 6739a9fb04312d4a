"""What a solution loses because its free boundaries must lie on nodes.

By smooth fit, an action's gain touches 0 at the true boundary, like ``-c (x - b)**2``. A policy
that acts from a node at the distance d from b loses ``c d**2`` each time that it acts. That is of
second order, but d does not shrink evenly with the cells. Where a boundary runs along a grid line,
the same node can be the nearest on several grids, and their differences then show nothing of it.
A singular control is spared that: it starts at the middle of a cell, which the grids do not share.
"""

import numpy as np
from numpy.typing import NDArray

import grids
from hjb._solvers.control.discrete.actions import CONTINUE, Action, GradientConstraint
from hjb._solvers.control.discrete.iteration import DiscreteSolution, policy_rows
from hjb._solvers.control.discrete.mesh import Mesh
from hjb._solvers.control.discrete.scheme import Scheme


def misplacement(scheme: Scheme, found: DiscreteSolution, factor: grids.Factor) -> NDArray:
    """Return what the value would gain at each node, if its boundaries could lie between nodes."""
    load, waits = np.zeros(scheme.mesh.size), found.taken == 0
    for k, action in enumerate(scheme.actions):
        if action.label != CONTINUE and not isinstance(action, GradientConstraint):
            load += _loss_on_acting(scheme.mesh, action, found.v, found.taken == k, waits)
    return factor(policy_rows(scheme, found.taken), scheme.mesh)(load) if load.any() else load


@np.errstate(all="ignore")
def _loss_on_acting(
    mesh: Mesh, action: Action, v: NDArray, acts: NDArray, waits: NDArray
) -> NDArray:
    """Return ``c d**2`` at the nodes that act, from the gains there and at two nodes that wait.

    Those lie along the axis on which the gain falls most, which is the nearest to the normal.
    """
    gain = action.rows.residual(v)
    nodes, waits = np.flatnonzero(acts), waits & action.open
    loss, steepest = np.zeros((2, mesh.size))
    for x, stride in zip(mesh.axes, mesh.strides, strict=True):
        index = nodes // stride % len(x)
        for side in (-1, 1):
            room = (index + 2 * side >= 0) & (index + 2 * side < len(x))
            at, i, step = nodes[room], index[room], side * stride
            edge = waits[at + step] & waits[at + 2 * step]
            at, i = at[edge], i[edge]
            near, far = (np.abs(x[i + n * side] - x[i]) for n in (1, 2))
            first, second = (gain[at + n * step] - gain[at] for n in (1, 2))
            c = (first / near - second / far) / (far - near)
            d = (first / near + c * near) / (2 * c)
            # A top further than a cell away shows that the fit is not smooth there.
            own = np.where(np.abs(d) < near, c * np.minimum(np.abs(d), near / 2) ** 2, 0.0)
            steeper = np.abs(first) > steepest[at]
            loss[at[steeper]], steepest[at[steeper]] = own[steeper], np.abs(first[steeper])
    return loss
