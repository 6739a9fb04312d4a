"""Singular controls that move several states at once.

Stepping to the next node along each axis in turn spreads the state across the direction, which is
an error of first order. What the spread is worth is estimated from a guess at the value, and taken
out of the payoff. The matrix stays monotone: second-order differences inside it would let the
policy earn from ripples.
"""

import itertools

import numpy as np
from numpy.typing import NDArray

from hjb._solvers.control.actions import Action, Pushing
from hjb._solvers.control.rows import Rows
from hjb._solvers.control.scheme import Scheme
from hjb._solvers.control.several.cross import CrossStencil


class Sliding(Action):
    """A push along a slanted direction, whose `plain` rows are corrected by `slide`."""

    def __init__(self, plain: Action) -> None:
        self.open, self.label = plain.open, plain.label
        self.plain = self.rows = plain.rows

    def spread(self, stencil: CrossStencil, v: NDArray) -> tuple[NDArray, NDArray]:
        """Return what the spread of a step is worth at `v`, and how uncertain that is."""
        worth, doubt = np.zeros(len(v)), np.zeros(len(v))
        for d in stencil.directions:
            raw = d.curvature(v) * d.smooth
            total, count = raw, d.smooth.astype(float)
            for e in stencil.directions:
                total, count = (
                    2 * a + e.shifted(a, -1) * (e.left > 0) + e.shifted(a, 1) * (e.right > 0)
                    for a in (total, count)
                )
            second = total / np.maximum(count, 1) * (d.smooth | ~d.inner)
            for side, width in ((-1, d.left), (1, d.right)):
                if side * d.stride in self.plain.bands:
                    share = self.plain.bands[side * d.stride] * width**2 / 2
                    worth += share * second
                    doubt += share * np.abs(d.shifted(second, side) - second)
        return worth, doubt


def slide(scheme: Scheme, guess: NDArray) -> None:
    """Correct the scheme's slanted pushes, wherever that is safe."""
    terms, stencil = scheme.terms, scheme.stencil
    pushes = dict(enumerate(terms.singular, 1 + (terms.stop is not None)))
    assert isinstance(stencil, CrossStencil)
    for k, action in enumerate(scheme.actions):
        if isinstance(action, Pushing) and len(pushes[action.label].direction) > 1:
            scheme.actions[k] = Sliding(action)
    slidings = [action for action in scheme.actions if isinstance(action, Sliding)]
    spreads = [action.spread(stencil, guess) for action in slidings]
    gains = [a.plain.residual(guess) - s[0] for a, s in zip(slidings, spreads, strict=True)]
    # Where the doubt exceeds the cost of a round trip, as in buying and selling, two corrected
    # pushes could make money. There only the one that is clearly better is corrected.
    for (i, one), (j, other) in itertools.permutations(enumerate(slidings), 2):
        if set(one.plain.bands) & {-offset for offset in other.plain.bands}:
            unsafe = spreads[i][1] + spreads[j][1] > -(gains[i] + gains[j])
            spreads[i][0][unsafe & other.open & (gains[j] >= gains[i])] = 0.0
    for action, (worth, _) in zip(slidings, spreads, strict=True):
        action.rows = Rows(action.plain.kill, action.plain.source - worth, action.plain.bands)
