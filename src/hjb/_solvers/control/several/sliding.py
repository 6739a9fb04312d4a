"""A singular control that moves several states at once."""

import numpy as np
from numpy.typing import NDArray

from hjb._solvers.control.actions import Action, Pushing
from hjb._solvers.control.rows import Rows
from hjb._solvers.control.scheme import Scheme
from hjb._solvers.control.several.cross import CrossStencil
from hjb._statements.control_terms import Push


class Sliding(Action):
    """A push along a slanted direction, to second order where the value is resolved.

    Stepping to the next node along each axis in turn spreads the state across the direction,
    which is an error of first order. It is taken away again with second differences at the nodes
    stepped to, so that each axis has the three-point one-sided difference.
    """

    def __init__(self, plain: Action, stencil: CrossStencil) -> None:
        self.open, self.label = plain.open, plain.label
        self._plain, self._stencil = plain.rows, stencil
        self._built_for: tuple[object, object] = (None, None)
        self._assemble()

    def improve(self, v: NDArray, thorough: bool) -> None:
        """Follow the stencil, if it has been frozen or resolved afresh."""
        exact, frozen = self._built_for
        if exact is not self._stencil.exact or frozen is not self._stencil.frozen:
            self._assemble()

    def _assemble(self) -> None:
        self._built_for = self._stencil.exact, self._stencil.frozen
        plain, stencil = self._plain, self._stencil
        bands = {offset: band.copy() for offset, band in plain.bands.items()}
        self.rows = Rows(plain.kill, plain.source.copy(), bands)
        for d in stencil.directions:
            for side, width in ((-1, d.left), (1, d.right)):
                band = plain.bands.get(side * d.stride)
                if band is not None:
                    (nodes,) = np.nonzero((band > 0) & d.shifted(d.inner & stencil.exact, side))
                    spread = band[nodes] * width[nodes] ** 2 / 2
                    stencil.remove_spread(self.rows, d, side, nodes, spread)


def slide(scheme: Scheme) -> None:
    """Replace the scheme's slanted pushes by `Sliding` ones."""
    terms = scheme.terms
    first = 1 + (terms.stop is not None)
    pushes: dict[int, Push] = dict(enumerate(terms.singular, first))
    assert isinstance(scheme.stencil, CrossStencil)
    for k, action in enumerate(scheme.actions):
        if isinstance(action, Pushing) and len(pushes[action.label].direction) > 1:
            scheme.actions[k] = Sliding(action, scheme.stencil)
