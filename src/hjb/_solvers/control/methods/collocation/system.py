"""The linear equation of one policy, by static condensation.

Inside each panel the solution is a particular one plus two homogeneous ones. Continuity of the
slope then leaves equations for the values at the edges. They are those of a Markov chain that jumps
from each edge to the next that the process reaches. So their inverse is not negative, and it
carries local errors to where they are felt.
"""

import functools

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from hjb._solvers.control.adapt.goal import Declined
from hjb._solvers.control.adapt.one_state.tails import DEEPEST
from hjb._solvers.control.discrete.actions import CONTINUE
from hjb._solvers.control.methods.collocation.actions import PanelActions
from hjb._solvers.control.methods.collocation.basis import SOLVING, Basis
from hjb._solvers.control.methods.collocation.control import Terms
from hjb._solvers.control.methods.collocation.panels import MOST_PANELS, Panels

#: The most e-folds that a panel's polynomial can follow.
MOST_FOLDS = 10.0
_WEIGHTS = 0.5 ** np.arange(2 * MOST_PANELS)


def needed_diffusion(terms: Terms, half: NDArray) -> NDArray:
    """Return the diffusion with which no solution changes faster than a panel can follow.

    Far down a tail it exceeds the true one. What is added there counts as an error.
    """
    step = half * (2 / MOST_FOLDS)
    return (np.abs(terms[2]) + np.abs(terms[1]) * step) * step


def respond(
    basis: Basis, terms: Terms, diffusion: NDArray, half: NDArray, sources: list[NDArray]
) -> NDArray:
    """Return, as columns, the forms of the solutions in each panel.

    The first two are 1 at one end and 0 at the other. Each of the rest answers a source, with 0
    at both ends.
    """
    _, r, b, _ = terms
    scale = half / diffusion
    full = (b * scale)[:, None] * basis.own[1] + basis.own[2]
    scale *= half
    if r.ndim or r:
        full += (r * scale)[:, None] * basis.own[0]
    loads = np.empty((len(half), 2 + len(sources), basis.count))
    loads[:, :2] = full[:, :2]
    for k, source in enumerate(sources, 2):
        loads[:, k] = source * scale
    forms = np.zeros((len(half), basis.count + 2, 2 + len(sources)))
    forms[:, 0, 0] = forms[:, 1, 1] = 1.0
    try:
        forms[:, 2:] = np.linalg.solve(full[:, 2:].swapaxes(1, 2), -loads.swapaxes(1, 2))
    except np.linalg.LinAlgError:
        raise Declined("a panel's equation is singular") from None
    return forms


class Chain:
    """The equations for the values at the edges, under the policy whose `terms` are given.

    Attributes
    ----------
    values : ndarray
        At the edges that touch a panel of continuing.
    forms : ndarray
        The value on every panel.
    diffusion : ndarray
        What the panels of continuing were solved with.
    lands : list of (int, int, float)
        Each threshold of an impulse, as an edge, with the panel and the place where it lands.
    """

    def __init__(self, panels: Panels, acting: PanelActions, terms: Terms) -> None:
        self._panels, free = panels, panels.free
        # With actions, a threshold may lie where the value is this small a share of the rest.
        self._depth = DEEPEST if acting.actions else 1.0
        self._left, self._right = left, right = panels.left[free], panels.right[free]
        half = panels.half[free, None]
        self.diffusion = np.maximum(terms[3], needed_diffusion(terms, half))
        if self.diffusion.shape[1] == 1:
            self.diffusion = self.diffusion.repeat(SOLVING.count, 1)
        modes = respond(SOLVING, terms, self.diffusion, half, [terms[0]])
        lower, upper = (SOLVING.ends[1].T @ modes / half[:, None]).transpose(1, 2, 0)

        count = len(panels.edges)
        matrix, diagonal, load = np.zeros((count, count)), np.zeros(count), np.zeros(count)
        matrix[left, right], matrix[right, left] = -lower[1], upper[0]
        diagonal[left], load[left] = -lower[0], lower[2]
        diagonal[right] += upper[1]
        load[right] -= upper[2]
        given, links = self._conditions(acting, load, diagonal)
        #: Turns a jump in the slope at each edge into a load on its equation.
        self.scale = np.divide(1.0, diagonal, out=diagonal, where=diagonal != 0)
        matrix *= self.scale[:, None]
        load *= self.scale
        matrix.ravel()[:: count + 1] = 1.0
        for edge, value in given:
            load[edge] = value
        self.lands = links
        for edge, k, t in links:
            own = SOLVING.matrix(np.array([t]))[:, 0] @ modes[free.searchsorted(k)]
            matrix[edge, panels.left[k] : panels.right[k] + 1] -= own[:2]
            load[edge] += own[2]
        # Tiny values keep their relative accuracy only without pivoting. Halving each column
        # against the last makes the diagonal the largest entry, so LAPACK exchanges no rows.
        self._weights = _WEIGHTS[:count]
        matrix *= self._weights
        self._lu, self._pivots, info = lapack.dgetrf(matrix.T, overwrite_a=True)
        self.values = self.solve(load)
        if info or not np.isfinite(self.values.sum()):
            raise Declined("the policy has no value")
        self.forms = (
            modes[:, :, 0] * self.values[left, None]
            + modes[:, :, 1] * self.values[right, None]
            + modes[:, :, 2]
        )
        if panels.acts:
            own, self.forms = self.forms, np.zeros((len(panels.half), SOLVING.count + 2))
            self.forms[free] = own
            acting.fill(panels, self.forms)

    def _conditions(
        self, acting: PanelActions, load: NDArray, diagonal: NDArray
    ) -> tuple[list[tuple[int, float]], list[tuple[int, int, float]]]:
        """Add the given slopes to `load`, and return the edges whose value is given or linked."""
        panels, given, links = self._panels, [], []
        for j, conditions in enumerate(panels.conditions):
            for side, condition, k in zip(
                (-1, 1), conditions, (panels.first[j], panels.first[j + 1] - 1), strict=True
            ):
                edge = k + j + (side > 0)
                if panels.label[k] != CONTINUE:
                    continue
                if condition.slope:
                    load[edge] += side * condition.data
                else:
                    given.append((edge, condition.data))
        for k in panels.before.tolist():
            below, above = panels.label[k : k + 2].tolist()
            if CONTINUE not in (below, above):
                raise Declined("two actions meet")
            edge, at = int(panels.right[k]), (panels.hi[k : k + 1], panels.regime[k : k + 1])
            if acting.pushes(below + above):
                load[edge] += (1 if above else -1) * acting.slope(below + above, *at)[0][0]
                continue
            landing = acting.landing(below + above, panels, *at)
            given.append((edge, float(landing.paid[0])))
            if landing.inside[0]:
                if panels.label[landing.panel[0]] != CONTINUE:
                    raise Declined("one action follows another at once")
                links.append((edge, int(landing.panel[0]), float(landing.t[0])))
        for edge, _ in given:
            diagonal[edge] = 0.0
        return given, links

    def solve(self, load: NDArray) -> NDArray:
        """Return the values at the edges that answer `load`."""
        return (lapack.dgetrs(self._lu, self._pivots, load, trans=1)[0].T * self._weights).T

    def gather(self, lower: NDArray, upper: NDArray) -> NDArray:
        """Return the load of jumps in the slope at the two ends of each panel of continuing."""
        load = np.zeros(len(self.scale))
        load[self._left] = lower
        load[self._right] += upper
        return load * self.scale

    @functools.cached_property
    def _size(self) -> NDArray:
        """The size of the value at each edge; beside a zero, a share of its neighbours'."""
        size = np.abs(self.values) + 1e-300
        size[1:] = np.maximum(size[1:], 1e-4 * size[:-1])
        size[:-1] = np.maximum(size[:-1], 1e-4 * size[1:])
        return size

    def near_change(self, flux: NDArray, watched: NDArray) -> float:
        """Return the largest share of the value that a gain adds at the `watched` edges.

        `flux` is the integral of the gain over the diffusion, in each panel of continuing.
        """
        return float((self.solve(self.gather(flux, flux)) / self._size)[watched].max())

    def far_change(self, flux: NDArray, watched: NDArray) -> float:
        """Return the same for all edges, down to values that no longer matter."""
        flux = flux * ~self._panels.near_cut[self._panels.free]
        least = self._depth * self._size[watched].min()
        return float((self.solve(self.gather(flux, flux)) / (self._size + least)).max())

    def inverse(self) -> NDArray:
        """Return the effect on each edge of a unit load on each, which must not be negative."""
        inverse = self.solve(np.eye(len(self.scale)))
        if not (inverse.min() > -1e-6 and inverse.max() < 1e12 and self.scale.min() >= 0):
            raise Declined("the policy never ends, or a negative discount outweighs its end")
        return np.abs(inverse)
