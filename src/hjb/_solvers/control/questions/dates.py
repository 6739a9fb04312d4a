"""What a fixed policy does at a date: an affine map from the values after it to those before.

Each option (stopping, a dated impulse, or waiting for the events) is such a map, and each node
takes the policy's. Where the option changes between two nodes, the result jumps there. Each of the
two nodes then gets the mean of both sides under its hat function, which is all that later steps can
see of it. So the error is of second order wherever the edge lies. The transposed map moves a law.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from hjb._solvers.control.discrete.actions import CONTINUE
from hjb._solvers.control.discrete.dates import Dates
from hjb._solvers.control.equation.points import Points, select
from hjb._solvers.control.questions.chain import Chain
from hjb._solvers.control.questions.feedback import Feedback, edge_shares
from hjb._statements.dates import USED

_ROUNDS = 8  # which find an edge to 2e-10 of a cell, and so see the error of a threshold


class Affine(NamedTuple):
    """The map ``w -> matrix @ w + paid``."""

    matrix: Any
    paid: NDArray

    def after(self, later: "Affine") -> "Affine":
        """Return the map that applies `later` first, as going back in time does."""
        return Affine(self.matrix @ later.matrix, self.matrix @ later.paid + self.paid)

    def __call__(self, w: NDArray, size: bool = False) -> NDArray:
        """Return the values before; for a `size`, with the magnitudes of the payoffs."""
        return self.matrix @ w + (np.abs(self.paid) if size else self.paid)


class Passage:
    """The passage of the date of `chain` under a policy.

    Attributes
    ----------
    options : dict of Affine
        By label, each of those that the date offers.
    whole : Affine
    """

    def __init__(self, chain: Chain, policy: Feedback) -> None:
        self._chain, self._policy, self._t = chain, policy, float(chain.at["t"][0])
        self._waiting = self._events()
        self.options, self.whole = self._choose(0)

    def _events(self) -> Affine:
        problem, mesh = self._chain.fixed, self._chain.scheme.mesh
        size = mesh.size
        found = Affine(sparse.eye_array(size, format="csr"), np.zeros(size))
        for event in problem.terms.events:
            if self._t in (event.times or ()):
                nodes, arrival, payoff = Dates(problem, mesh).event(event, self._t)
                starts = np.broadcast_to(nodes, arrival.columns.shape).ravel()
                entries = arrival.weights.ravel(), (starts, arrival.columns.ravel())
                stays, paid = np.ones(size), np.zeros(size)
                stays[nodes], paid[nodes] = 0.0, payoff + arrival.paid
                moves = sparse.csr_array(entries, (size, size)) + sparse.diags_array(stays)
                found = found.after(Affine(moves, paid))
        return found

    def labels(self, at: Points, used: int = 0) -> NDArray:
        """Return the policy's action at points, once the impulses `used` are taken."""
        return self._policy.labels({**at, USED: np.full(len(at["t"]), used)})

    def _choose(self, used: int) -> tuple[dict[int, Affine], Affine]:
        chain, options = self._chain, {CONTINUE: self._waiting}
        terms, size = chain.problem.terms, chain.mesh.size
        offered = [k for k in chain.deferred if not used >> k - 1 & 1]
        wanted = self.labels(chain.at, used) if offered else np.zeros(size, int)
        labels = np.zeros(size, int)
        for label in offered:
            action = chain.actions[label]
            if (taken := (wanted == label) & action.open).any():
                labels[taken] = label
                own = Affine(sparse.eye_array(size) - action.rows.matrix(), action.rows.source)
                stops = label - 1 in terms.stops
                options[label] = own if stops else own.after(self._choose(used | 1 << label - 1)[1])
        if len(options) == 1:
            return options, self._waiting
        shares = self._shares(labels, wanted, used)
        parts = [Affine(shares[k], np.zeros(size)).after(own) for k, own in options.items()]
        return options, Affine(sum(p.matrix for p in parts), np.sum([p.paid for p in parts], 0))

    def _crossed(self, labels: NDArray, wanted: NDArray) -> tuple[int, NDArray]:
        """Return the axis along which most cells hold an edge, and the first nodes of those.

        The means along one axis make each line's integral right, so a second would count twice.
        """
        mesh, found = self._chain.mesh, []
        for k, d in enumerate(self._chain.scheme.stencil.directions):
            knot = np.isin(np.arange(len(mesh.axes[k])), mesh.knots[k])
            gap = mesh.spread(k, knot & np.roll(knot, -1))  # between twins, an edge has no error
            (i,) = np.nonzero((d.right > 0) & ~gap & (not mesh.process.states[k].integer))
            j = i + d.stride
            found.append((k, i[(labels[i] != labels[j]) & (wanted[i] != wanted[j])]))
        return max(found, key=lambda pair: len(pair[1]))

    def _shares(self, labels: NDArray, wanted: NDArray, used: int) -> dict[int, Any]:
        """Return for each label the matrix by which its option enters the nodes."""
        chain, size = self._chain, len(labels)
        nodes, mesh, read = np.arange(size), chain.mesh, partial(self.labels, used=used)
        is_open = np.ones((labels.max() + 1, size), bool)
        for label in np.unique(labels[labels != CONTINUE]).tolist():
            is_open[label] = chain.actions[label].open
        # Each entry is a label, a row, a column and a weight.
        entries = [np.array([labels, nodes, nodes, np.ones(size)])]
        axis, i = self._crossed(labels, wanted)
        d, name = chain.scheme.stencil.directions[axis], mesh.process.names[axis]
        j, x = i + d.stride, chain.at[name]
        line = {name: (x[i], x[j])}
        s = edge_shares(read, select(chain.at, i), wanted[i], line, _ROUNDS)
        for near, far, rest in ((i, j, 1 - s), (j, i, s)):
            # The integrals of the near hat times either hat, over the far side of the edge.
            volume = (d.left[near] + d.right[near]) / 2 / d.right[i]
            for owner, sign in ((far, 1), (near, -1)):
                for node, weight in ((near, rest**3 / 3), (far, rest**2 / 2 - rest**3 / 3)):
                    column = np.where(is_open[labels[owner], node], node, owner)
                    entries.append(np.array([labels[owner], near, column, sign * weight / volume]))
        every = np.concatenate(entries, axis=1)
        found = {}
        for label in (CONTINUE, *np.unique(labels).tolist()):
            _, rows, columns, weights = every[:, every[0] == label]
            places = rows.astype(int), columns.astype(int)
            found[label] = sparse.csr_array((weights, places), (size, size))
        return found
