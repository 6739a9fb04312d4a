"""Conditions at cuts that leave unbounded controls nothing to exploit.

A state is turned back at its cuts if controls move only the others. Letting everything rest there
would spare the controlled states the cost of their controls, as if one could consume for free.
Unbounded controls run off beside such data. A state that no control moves cannot be used to profit
from a reflection.
"""

from hjb._solvers.control.actions import Payment
from hjb._solvers.control.ends import Face
from hjb._solvers.control.horizon.stepping import StepScheme
from hjb._solvers.control.scheme import Scheme
from hjb._statements.control_terms import Terms
from hjb._statements.process import Process


def turns(face: Face, process: Process, terms: Terms) -> bool:
    """Return whether a face is a cut that turns its state back."""
    controls = {control.name for control in terms.controls}
    steered = [bool((s.drift.uses | s.volatility.uses) & controls) for s in process.states]
    return face.cut and face.end.data is None and any(steered) and not steered[face.axis]


class TurningScheme(Scheme):
    """The scheme of a stationary problem."""

    def _exit(self) -> Payment:
        faces = self.faces
        # A face without a wall reflects.
        self.faces = [face for face in faces if not turns(face, self.mesh.process, self.terms)]
        leaving, self.faces = super()._exit(), faces
        return leaving


class TurningStepScheme(TurningScheme, StepScheme):
    """The scheme of a time step."""
