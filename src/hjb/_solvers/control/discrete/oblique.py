"""Singular controls that move several states at once.

A step follows the direction to the far side of its cell, and shares the landing point between the
nodes beside it. That spreads the state across the direction, an error of first order. What the
spread is worth is estimated from a guess at the value, and taken out of the payoff. The matrix
stays monotone: second-order differences inside it would let the policy earn from ripples.
"""

import itertools

import numpy as np
from numpy.typing import NDArray

from grids import Direction, Operator, Stencil
from hjb._solvers.control.discrete.actions import Action, GradientConstraint
from hjb._solvers.control.discrete.scheme import Scheme
from hjb._statements.control_terms import Push


class ObliqueConstraint(Action):
    """A push along a slanted direction, in place of the axis-by-axis one `crude`.

    Attributes
    ----------
    plain : Operator
        The equations before `use_oblique` corrects them.
    sides : ndarray
        For each axis and node, the sign of the move.
    """

    def __init__(self, crude: Action, push: Push, scheme: Scheme) -> None:
        self.open, self.label = crude.open, crude.label
        mesh, directions = scheme.mesh, scheme.stencil.directions
        place, zero = mesh.at(slice(None), scheme.t), np.zeros(mesh.size)

        def speeds(at: dict[str, NDArray]) -> NDArray:
            given = [push.direction.get(name) for name in mesh.process.names]
            return np.array([zero if c is None else np.where(self.open, c(**at), 0) for c in given])

        def crossing(speed: NDArray) -> tuple[NDArray, NDArray]:
            cells = np.maximum(self.sides * speed, 0) / widths
            duration = self.open / np.where(cells.any(axis=0), cells.max(axis=0), 1.0)
            return cells * duration, duration

        speed = speeds(place)
        self.sides = np.sign(speed).astype(int)
        pairs = zip(self.sides, directions, strict=True)
        widths = np.array([np.where(s > 0, d.right, np.where(s < 0, d.left, 1)) for s, d in pairs])
        moves = speed * crossing(speed)[1] / 2
        halfway = {
            **place,
            **{n: place[n] + m for n, m in zip(mesh.process.names, moves, strict=True)},
        }
        shares, duration = crossing(speeds(halfway))
        self.units = duration
        self._variances = shares * (1 - shares) * widths**2

        payoff = np.where(self.open, push.payoff.evaluate(halfway), 0.0)
        self.plain = self.rows = Operator(zero, scheme.terms.sign * payoff * duration)
        # The corners of the simplex that holds the landing point: add one axis at a time.
        order = np.argsort(-shares, axis=0)
        strides = np.array(mesh.strides)[:, None] * self.sides
        offsets = np.take_along_axis(strides, order, 0).cumsum(axis=0)
        weights = -np.diff(np.take_along_axis(shares, order, 0), axis=0, append=0.0)
        for offset, weight in zip(offsets, weights, strict=True):
            for k in np.unique(offset[weight > 0]):
                self.plain.add_band(int(k), weight * (offset == k))

    def spread(self, curvatures: list[NDArray]) -> NDArray:
        """Return what the spread of a step is worth, given the value's second differences."""
        return (self._variances * curvatures).sum(axis=0) / 2


def _smooth_curvature(stencil: Stencil, d: Direction, v: NDArray) -> NDArray:
    """Return second differences averaged over the resolved neighbours, and 0 if unresolved."""
    total, count = d.curvature(v) * d.smooth, d.smooth.astype(float)
    for e in stencil.directions:
        total, count = (
            2 * a + e.shifted(a, -1) * (e.left > 0) + e.shifted(a, 1) * (e.right > 0)
            for a in (total, count)
        )
    return total / np.maximum(count, 1) * (d.smooth | ~d.inner)


def use_oblique(scheme: Scheme, guess: NDArray | None) -> None:
    """Give slanted pushes the oblique rows, corrected from `guess` where that is safe."""
    terms, stencil = scheme.terms, scheme.stencil
    pushes = dict(enumerate(terms.singular, 1 + (terms.stop is not None)))
    for k, action in enumerate(scheme.actions):
        if isinstance(action, GradientConstraint) and len(pushes[action.label].direction) > 1:
            scheme.actions[k] = ObliqueConstraint(action, pushes[action.label], scheme)
    obliques = [action for action in scheme.actions if isinstance(action, ObliqueConstraint)]
    if guess is None or not obliques:
        return
    curvatures = [_smooth_curvature(stencil, d, guess) for d in stencil.directions]
    spreads = [action.spread(curvatures) for action in obliques]
    gains = [a.plain.residual(guess) - s for a, s in zip(obliques, spreads, strict=True)]
    safe = [np.ones(len(guess), dtype=bool) for _ in obliques]
    # Opposed pushes, as in buying and selling, form a cycle that gains if the corrections err by
    # more than a round trip costs. Where that cost is small, only the better push is corrected.
    for (i, one), (j, other) in itertools.permutations(enumerate(obliques), 2):
        opposed = (one.sides == -other.sides).all(axis=0) & other.open
        cheap = -(gains[i] + gains[j]) < 0.5 * np.abs(spreads[i] + spreads[j])
        worse = opposed & cheap & (gains[j] >= gains[i])
        for d in stencil.directions:
            worse = d.widened(worse, 1)
        safe[i] &= ~worse
    for action, spread, where in zip(obliques, spreads, safe, strict=True):
        plain = action.plain
        action.rows = Operator(plain.kill, plain.source - spread * where, plain.bands)
