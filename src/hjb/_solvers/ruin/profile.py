"""A diffusion or a rate that depends on the surplus, as a typical value times a profile f(x).

The solver's scales come from the typical values. In the equation, a term with a profile is the
Galerkin form of the term without it, multiplied on each panel by the matrix of the integrals of
f P_a P_b. That keeps the order of the method, since the adjoint's part is projected alike.
"""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np

from hjb._expressions import Coefficient, Node
from hjb._numerics.arrays import Array
from hjb._numerics.polynomials import add_moments, from_moments, gauss, legendre, norms

from .tables import NODES

#: In typical amounts: where a typical value is sought, and two points that stand for infinity.
_NEAR, _FAR = np.append([1.0, 0.0], np.geomspace(1e-3, 1e12, 61)), np.array([1e20, 1e29])
_ROUNDING = 1e-12  # of a mean square that is summed over thousands of cells


class Profile:
    """A function of x >= 0 in each state, over its `typical` value there. `key` names it.

    The typical value is that at a large surplus, if it settles there. It is 0 only in a state where
    the function is the constant 0.
    """

    @np.errstate(all="ignore")
    def __init__(self, trees: Sequence[Node], key: str, scale: float) -> None:
        self.trees = list(trees)
        self._own = {tree: Coefficient.of(tree, key) for tree in trees}
        typical = {}
        for tree, function in self._own.items():
            near, far = (function.evaluate({"x": scale * x}) + 0 * x for x in (_NEAR, _FAR))
            found = np.concatenate([far[: int(far[0] == far[1])], near, [float(bool(tree.names))]])
            typical[tree] = next(iter(found[(found > 0) & (found < np.inf)]), 0.0)
        self.typical = np.array([typical[tree] for tree in trees])
        self.units = np.where(self.typical > 0, self.typical, 1.0)

    def __call__(self, x: Array, checked: bool = True) -> Array:
        """The profile in each state, along a new first axis. Unless `checked`, it may be NaN."""
        found = {}
        for tree, function in self._own.items():
            found[tree] = values = function.evaluate({"x": x}) + np.zeros(x.shape)
            if checked:
                good = (values >= 0) & (values < np.inf)
                function.require(good, values, {"x": x}, "finite and at least 0")
        return np.array([found[t] / unit for t, unit in zip(self.trees, self.units, strict=True)])

    @np.errstate(all="ignore")
    def bounds(self, lo: Array, hi: Array) -> Array:
        """The least and the greatest value, by interval and state."""
        found = [np.broadcast_arrays(*tree.bound({"x": (lo, hi)}), lo)[:2] for tree in self.trees]
        return np.fmin(np.transpose(found, (1, 2, 0)) / self.units, 1e150)

    def multiplier(self, edges: Array, knots: Array, size: int) -> Array:
        """By panel and state, the matrix that multiplies a Legendre series by the profile."""
        weights = panel_weights(self, edges, knots, 2 * size).swapaxes(0, 1)
        return (weights @ _products(size)).reshape(*weights.shape[:2], size, size)


@cache
def _products(size: int) -> Array:
    values = legendre(gauss(2 * size).nodes, size)
    return ((norms(size)[:, None] * values)[:, None] * values).reshape(size**2, -1).T


def ripple(function: Callable[[Array], Array], edges: Array, knots: Array, size: int) -> Array:
    """By panel and state, the mean square of what `size` modes lack of a function, over its size.

    A Galerkin solution feels only the mean of a fast ripple in a drift or a diffusion, whereas
    the process feels the harmonic mean. This is the difference, to second order.
    """

    def with_square(x: Array) -> Array:
        values = np.clip(function(x), -1e150, 1e150)
        return np.concatenate([values, values**2])

    plain, squares = np.split(panel_weights(with_square, edges, knots, size), 2)
    whole = squares.sum(axis=2) + 1e-300
    seen = (plain @ legendre(gauss(size).nodes, size).T) ** 2 @ norms(size)
    return (np.maximum(1 - seen / whole - _ROUNDING, 0) * np.sqrt(whole)).T


def panel_weights(
    function: Callable[[Array], Array], edges: Array, knots: Array, count: int
) -> Array:
    """Weights at `count` Gauss nodes that average against a function, by state and panel.

    The function is a polynomial between `knots`, to rounding.
    """
    widths = np.diff(edges)
    knots = np.union1d(edges, knots[knots < edges[-1]])
    panel = np.searchsorted(edges, knots[:-1], side="right") - 1
    nodes, weights = gauss((count + NODES) // 2)
    offsets = knots[:-1] - edges[panel] + np.diff(knots) * nodes[:, None]
    shares = weights[:, None] * np.diff(knots) / widths[panel]
    values = function(edges[panel] + offsets)
    moments = np.zeros((len(values), len(widths), count))
    for total, row in zip(moments, values, strict=True):
        add_moments(total, panel, offsets / widths[panel], row * shares)
    return moments @ from_moments(count)
