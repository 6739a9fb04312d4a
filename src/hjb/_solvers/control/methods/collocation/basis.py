"""Polynomials on the panel [-1, 1], held as their two end values and their second derivative.

This is spectral integration (Greengard, 1991). In that form a collocation matrix is close to the
identity, and the end values are exact.
"""

from collections.abc import Sequence

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import NDArray

from hjb._numerics import polynomials

#: The outer nodes stay this far inside, so that each panel sees its own side of a kink.
_INSET = 2e-8


class Basis:
    """The polynomials of degree ``count + 1``, collocated at `count` Lobatto nodes.

    A polynomial's *form* is its values at -1 and 1, and then its second derivative at `nodes`.

    Attributes
    ----------
    nodes, weights : ndarray
        A quadrature rule.
    own : ndarray
        ``form @ own[k]`` is the derivative of order k at the nodes.
    ends : ndarray
        Likewise at -1 and 1, up to order 3.
    series : ndarray
        ``values @ series`` is the Chebyshev series through values at the nodes.
    fit : ndarray
        ``values @ fit`` is the form of that polynomial.
    primitive : ndarray
        ``values @ primitive`` is the form of its integral from -1.
    """

    def __init__(self, count: int) -> None:
        inner = 2 * polynomials.lobatto(count).nodes[1:-1] - 1
        self.nodes = np.concatenate([[_INSET - 1], inner, [1 - _INSET]])
        self.count = count
        self._degrees = np.arange(count + 2.0)
        series = polynomials.to_chebyshev((self.nodes + 1) / 2)
        self.series = series.T.copy()
        whole = np.zeros((count + 2, count + 2))
        whole[:, 2:] = chebyshev.chebint(series, 2)
        lower, upper = chebyshev.chebval(np.array([-1.0, 1.0]), whole).T
        whole[:2] -= (upper + lower) / 2, (upper - lower) / 2
        # Less its chord, the polynomial is (1 - t**2) q(t). Storing q keeps the digits at the ends.
        bubble = np.linalg.lstsq(_times_bubble(count), whole, rcond=None)[0]
        whole[:2, :2] = [[0.5, 0.5], [-0.5, 0.5]]
        parts = [bubble, *(chebyshev.chebder(whole, order) for order in (1, 2, 3))]
        self._parts = np.array([np.pad(p, ((0, count + 2 - len(p)), (0, 0))).T for p in parts])
        self.own = self.matrices(self.nodes)[:3]
        self.own[2] = np.eye(count + 2, count, -2)
        self.ends = self.matrices(np.array([-1.0, 1.0]))
        self.fit = self._form(series)
        self.primitive = self._form(chebyshev.chebint(series, lbnd=-1))
        self.primitive[:, 0] = 0.0
        self.weights = self.primitive[:, 1].copy()

    def _form(self, series: NDArray) -> NDArray:
        ends = chebyshev.chebval(np.array([-1.0, 1.0]), series)
        return np.hstack([ends, chebyshev.chebval(self.nodes, chebyshev.chebder(series, 2))])

    def _chebyshev(self, t: NDArray) -> NDArray:
        # For the few points of a read, one cosine is faster than the recurrence.
        return np.cos(self._degrees[:, None] * np.arccos(t))

    def matrix(self, t: NDArray, order: int = 0, gaps: Sequence[NDArray] = ()) -> NDArray:
        """Return the matrix that takes forms to a derivative at the points `t`.

        Their `gaps` to the two ends keep the digits that `t` has lost, for a value that is 0 there.
        """
        matrix = self._parts[order] @ self._chebyshev(t)
        if not order:
            above, below = gaps or (1 + t, 1 - t)
            matrix *= below * above
            matrix[0], matrix[1] = below / 2, above / 2
        return matrix

    def matrices(self, t: NDArray) -> NDArray:
        """Return `matrix` for the orders 0 to 3."""
        return np.array([self.matrix(t, order) for order in range(4)])

    def through(self, t: NDArray) -> NDArray:
        """Return the matrix that takes values at the nodes to their polynomial at `t`."""
        return self.series @ self._chebyshev(t)[: self.count]


def _times_bubble(count: int) -> NDArray:
    """Return the matrix that multiplies a Chebyshev series by ``1 - t**2``."""
    matrix = np.zeros((count + 2, count))
    for k in range(count):
        matrix[k, k] += 0.5
        matrix[k + 2, k] -= 0.25
        matrix[abs(k - 2), k] -= 0.25
    return matrix


#: The equation is solved at the nodes of one basis, and checked at those of the other.
SOLVING, CHECKING = Basis(14), Basis(22)
