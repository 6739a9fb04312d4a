"""How the iteration on a game is kept on course, far from the solution.

Nesting (Hoffman and Karp) converges from any policy of ours that has a value. Against a poor one,
an opponent without bounds can win as much as the mesh allows. Such a game goes through phases:

1. We improve against a moderate opponent, which is plain policy iteration.
2. Both sides improve at once, in steps that are damped while they are large.
3. If that has not converged, or it cycles, the opponent's problem is nested inside ours.
"""

import math

from numpy.typing import NDArray

from hjb._solvers.control.discrete.isaacs import IsaacsGenerator
from hjb._solvers.control.discrete.scheme import Scheme

_MOST_STEPS = 60  # of each of the first two phases: a step may do no more than halve an error
_SMALL = 0.1  # a relative step that ends the first phase, or needs no damping
_POOR = 0.5  # a first step that shows an inherited policy to be no better than none


class Phases:
    """The phase of an iteration on `scheme`, which may have a `cold` start.

    Attributes
    ----------
    generators : list of IsaacsGenerator
    nested : bool
        Whether each of our policies is to be valued against the opponent's best controls.
    exact : bool
        Whether that must hold even where the value is negligible. The opponent's iterates overshoot
        there, and without a discount we could take an overshoot for a gain and never end.
    """

    def __init__(self, scheme: Scheme, cold: bool) -> None:
        self.generators = [g for g in scheme.generators if isinstance(g, IsaacsGenerator)]
        self._exploitable = any(generator.exploitable for generator in self.generators)
        self._stationary = scheme.time_term is None
        self.nested = bool(scheme.terms.of_role("opponent")) and not self._exploitable
        self.exact = self.nested and self._stationary and scheme.terms.undiscounted
        self._held, self._released, self._steps = False, False, 0
        if cold and self._exploitable:
            self._hold()

    def _hold(self) -> None:
        self._held = True
        for generator in self.generators:
            generator.hold_opponent()

    def before_step(self, v: NDArray, moved: float) -> None:
        """Damp the step from `v`, if the last one has `moved` far."""
        if self._released and moved > _SMALL:
            self.damp(v)

    def damp(self, v: NDArray) -> None:
        """Make the step from `v` one in time."""
        for generator in self.generators:
            generator.damp(v)

    def after_step(self, moved: float, cycles: bool) -> float:
        """Go on to the next phase if it is due. Return `moved`, or infinity if the game changed."""
        if not self._exploitable:
            return moved
        self._steps += 1
        if self._held:
            if moved > _SMALL and self._steps < _MOST_STEPS:
                return moved
            self._held, self._released, self._steps = False, True, 0
            for generator in self.generators:
                generator.release_opponent()
            return math.inf
        if self._stationary and not self._released and moved > _POOR:
            self._hold()
            return math.inf
        self.nested |= cycles or self._steps > _MOST_STEPS
        return moved
