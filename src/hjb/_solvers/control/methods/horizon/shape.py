"""The condition at a cut under controls: the value's differences keep the ratio of the payoffs'.

A fixed value would make the value convex there, which an unbounded volatility exploits. Linear
extrapolation is not monotone, and lets a fast drift toward the cut run off.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hjb._expressions import ZERO, calculus
from hjb._solvers.control.discrete.mesh import Mesh
from hjb._solvers.control.maximise.search import Search
from hjb._statements.control import ControlProblem
from hjb._statements.recursion import VALUE


class Shape(NamedTuple):
    """At `nodes` the value is `share` times the next one's, plus a step that scales with it.

    The step is `rise` times the change over `cell`, a pair of nodes further in. The payoffs' own
    change there is `least`.
    """

    nodes: NDArray
    share: NDArray
    rise: NDArray
    cell: NDArray
    least: NDArray

    def step(self, guess: NDArray) -> NDArray:
        """Return the step. One of the wrong sign would pay for running into the cut."""
        change = guess[self.cell[0]] - guess[self.cell[1]]
        return self.rise * np.where(change * self.least > 0, change, self.least)


def shape_at_cut(problem: ControlProblem, mesh: Mesh, side: int) -> Shape:
    """Return the shape in the regimes whose payoffs have one."""
    terms, count = problem.terms, len(mesh.axes[0])
    depths = np.array([0, 1, 1 + count // 8, 2 + count // 8, count // 2])
    nodes = mesh.face(0, side) - side * depths[:, None]
    values = mesh.at(nodes.ravel(), terms.horizon)
    search = Search(terms.controls, values)
    values.update(zip(search.names, search.choice, strict=True))
    # A payoff in the value's slope jumps where `terminal` kinks, and the value does not.
    slopes = {tangent.name for tangent in terms.of_role("tangent")} - {VALUE}
    summands = calculus.terms(terms.running.tree, terms.running.uses)
    running = (
        sum((part for part in summands if part.names.isdisjoint(slopes)), ZERO)
        if slopes
        else terms.running.tree
    )
    with np.errstate(all="ignore"):
        payoff = terms.terminal.evaluate(values) + terms.horizon * running.evaluate(values)
        payoff = terms.sign * np.broadcast_to(payoff, nodes.size).reshape(nodes.shape)
        changes = payoff[[0, 2]] - payoff[[1, 3]]
        rise, share = changes[0] / changes[1], payoff[0] / payoff[1]
    known = (np.abs(changes) > 1e-9 * np.abs(payoff[[1, 3]])).all(axis=0)
    known &= (rise > 0) & (rise < np.inf)
    # A value that fades needs its level kept right, and not only its slope.
    fades = (share > 0.1) & (share < 1) & (np.abs(payoff[0]) < 0.2 * np.abs(payoff[4]))
    parts = (
        nodes[0],
        np.where(fades, share, 1.0),
        np.where(fades, 0.0, rise),
        nodes[2:4],
        changes[1],
    )
    return Shape(*(part[..., known] for part in parts))
