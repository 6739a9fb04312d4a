"""The value at an end where no `Contest` can say if paths leave, as when its slope is in the drift.

The scheme pays the end's value g at such a node, so that either side can reach it from the next
one. If the side that loses by leaving can prevent it, the value tends to another limit than g. That
side can turn back at the end itself too, so the value there is this limit. It is the boundary
condition in the viscosity sense: at the end, either ``V = g`` or the equation holds.
"""

import numpy as np
from numpy.typing import NDArray

from hjb._errors import InputError
from hjb._solvers.control.discrete.actions import CONTINUE
from hjb._solvers.control.discrete.scheme import Scheme

#: A variance this small, relative to that chosen a node further in, is avoided on purpose. One that
#: merely fades with the distance from the end falls by less on any mesh that is used.
_AVOIDED = 1e-4
#: A last change this many times the one before is a jump. A root ``x**p`` has ``1 / (2**p - 1)``.
_JUMP = 30.0


@np.errstate(all="ignore")
def with_inner_limits(scheme: Scheme, v: NDArray, labels: NDArray) -> NDArray:
    """Return the solution `v` of a scheme, continued to the ends at which paths turn back."""
    generator, mesh = scheme.generator, scheme.mesh
    for face in scheme.undecided.values():
        x, axis = mesh.axes[face.axis][:: -face.side], face.axis
        if len(x) < 4 or generator.search is None:
            continue
        end, first, second = (face.nodes - k * face.side * mesh.strides[axis] for k in range(3))
        noise, further = (
            generator.moving(
                generator.values([c[nodes] for c in generator.search.choice], end), end
            ).diffusion[axis]
            for nodes in (first, second)
        )
        rise = v[first] - v[second]
        # A search finds the control that just holds the state only to within its precision.
        held = face.side * generator.motion.drift[axis][first] <= 0
        held |= np.abs(v[end] - v[first]) > _JUMP * np.abs(rise)
        acting = (labels[end] != CONTINUE) & (labels[end] == labels[first])
        turns = held & (noise <= _AVOIDED * further) & ~acting
        turns &= ~(mesh.outside[end] | mesh.outside[first] | mesh.outside[second])
        # Noise that fades as the root of the distance can reach an end that the drift leads from.
        drift, spread = (part[axis][first] for part in generator.motion[:2])
        inward = -face.side * drift * abs(x[1] - x[0])
        if (turns & (further == 0) & (inward > 0) & (inward < spread)).any():
            raise InputError(
                f"Not supported: {face.end.key} has a value, the noise reaches it while the drift "
                "leads away, and that drift depends on a derivative of the value or on several "
                "controls of the opponent's. State a single control for it."
            )
        if turns.any():
            v = v.copy()
            v[end[turns]] = (v[first] + rise * (x[0] - x[1]) / (x[1] - x[2]))[turns]
    return v
