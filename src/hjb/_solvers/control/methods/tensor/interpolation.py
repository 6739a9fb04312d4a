"""Where an impulse lands, when the value is resolved in some parts of the mesh only."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from grids import Stencil
from hjb._solvers.control.discrete.actions import Intervention
from hjb._solvers.control.discrete.jumps.arrival import Arrival, Targets
from hjb._solvers.control.discrete.mesh import Mesh
from hjb._solvers.control.discrete.scheme import Scheme


class GuardedTargets(Targets):
    """Cubic interpolation, but linear wherever the cubic would rest on an unresolved node.

    A cubic overshoots there, and the search for the best impulse would find the overshoot.
    """

    def __init__(self, mesh: Mesh, stencil: Stencil, sign: float) -> None:
        everywhere = np.ones(mesh.size, dtype=bool)
        super().__init__(mesh, sign, ~everywhere, 3)
        self._stencil, self._linear = stencil, Targets(mesh, sign, everywhere, 1)

    def locate(
        self, start: Mapping[str, Any], landing: Mapping[str, NDArray], chance: NDArray, regime: Any
    ) -> Arrival:
        """Return the arrival from nodes `start` at `landing` in `regime`."""
        found = super().locate(start, landing, chance, regime)
        rough = self._stencil.rough[found.columns].any(axis=0)
        if not landing or not rough.any():
            return found

        def picked(values: Any) -> Any:
            return np.broadcast_to(values, chance.shape)[:, rough]

        linear = self._linear.locate(
            {name: picked(x)[0] for name, x in start.items()},
            {name: picked(x) for name, x in landing.items()},
            picked(chance),
            picked(regime)[0],
        )
        columns, weights, count = found.columns.copy(), found.weights * ~rough, len(linear.columns)
        columns[:count, rough], weights[:count, rough] = linear.columns, linear.weights
        return found._replace(columns=columns, weights=weights)


def guard_impulses(scheme: Scheme) -> None:
    """Give the scheme's impulses `GuardedTargets`."""
    for action in scheme.actions:
        if isinstance(action, Intervention) and not isinstance(action.targets, GuardedTargets):
            action.targets = GuardedTargets(scheme.mesh, scheme.stencil, scheme.terms.sign)
            action.assemble()
