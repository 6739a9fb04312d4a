"""Conditions at cuts that leave unbounded controls nothing to exploit.

A state is turned back at its cuts if controls move only the others. Letting everything rest there
would spare the controlled states the cost of their controls, as if one could consume for free.
Unbounded controls run off beside such data. A state that no control moves cannot be used to profit
from a reflection.
"""

from hjb._solvers.control.actions import Payment
from hjb._solvers.control.horizon.stepping import StepScheme
from hjb._solvers.control.scheme import Scheme


class TurningScheme(Scheme):
    """The scheme of a stationary problem."""

    def _exit(self) -> Payment:
        controls, faces = {control.name for control in self.terms.controls}, self.faces
        steered = [
            bool((state.drift.uses | state.volatility.uses) & controls)
            for state in self.mesh.process.states
        ]
        if any(steered):  # a face without a wall reflects
            self.faces = [
                f for f in faces if steered[f.axis] or not f.cut or f.end.data is not None
            ]
        leaving, self.faces = super()._exit(), faces
        return leaving


class TurningStepScheme(TurningScheme, StepScheme):
    """The scheme of a time step."""
