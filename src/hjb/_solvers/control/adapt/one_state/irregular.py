"""What breaks the expansion of a grid's value in the spacing, and what that is worth.

Extrapolation takes each grid for the one before with its cells halved. Two things differ besides.
A barrier lies only about where its knot was put, and a node turns from one-sided to central
differences once the noise suffices. Each changes the equations by a known amount, whose effect on
the value is that of a running payoff under the same policy.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from grids import Stencil, added_diffusion
from hjb._solvers.control.adapt.one_state.features import Feature
from hjb._solvers.control.adapt.one_state.level import AxisField
from hjb._solvers.control.discrete.actions import CONTINUE
from hjb._solvers.control.discrete.algebra import direct
from hjb._solvers.control.discrete.evaluation import policy_rows

#: Of a cell. A barrier that is placed better loses less than 1e-5 of the grid's own error.
_WELL_PLACED = 3e-3


def barrier_loss(field: AxisField, features: Sequence[Feature]) -> NDArray | None:
    """Return what the value would gain if each barrier were in its place; None for nothing.

    A push starts at the middle of a cell. Its gain there is 0, and by smooth fit it is
    ``c (d**2 - (x - b)**2)`` nearby, where the barrier b is at the distance d. So each push from
    that cell forgoes ``c d**2``, and c follows from the gain in the next cell.
    """
    x, load = field.x, np.zeros(field.v.shape)
    for f in features:
        cell, side = int(np.searchsorted(x, f.position)) - 1, f.offset_side
        acts = cell + (side > 0)
        if not side or not 2 <= acts < len(x) - 2:
            continue
        run = acts - side * np.arange(3)
        d, beyond = np.abs((x[run[:-1]] + x[run[1:]]) / 2 - f.position)
        own, next_ = field.labels[f.regime, run[:2]]
        if own != CONTINUE and next_ == CONTINUE and d > _WELL_PLACED * f.width + f.uncertainty:
            gains = field.gains[field.taken[f.regime, acts]].reshape(load.shape)
            load[f.regime, acts] = -gains[f.regime, run[1]] * d**2 / (beyond**2 - d**2)
    return _worth(field, load.ravel())


def turning_effect(field: AxisField, span: tuple[float, float]) -> NDArray | None:
    """Return what the value would gain under the differences of a grid twice as coarse.

    It is None if no node within `span` has turned central since that grid.
    """
    scheme, generator = field.scheme, field.scheme.generator
    (d,), motion = scheme.stencil.directions, generator.motion
    b, a = motion.drift[0], motion.diffusion[0]
    free = d.inner & (field.taken.ravel() == 0)
    now, before = (added_diffusion(b, share * a, d.left, d.right) > 0 for share in (1, 0.5))
    turned = (free & before & ~now).reshape(field.v.shape)
    if not turned[:, (field.x >= span[0]) & (field.x <= span[1])].any():
        return None
    held, v = Stencil(scheme.mesh, peclet=0.5), field.solved.ravel()
    held.resolve(v)
    parts, every = held.differences(v), slice(None)
    change = held.apply(motion, parts, every) - scheme.stencil.apply(motion, parts, every)
    return _worth(field, np.where(free, change / generator.rate, 0.0))


def _worth(field: AxisField, load: NDArray) -> NDArray | None:
    """Return the value of a `load` under the field's policy. A long-run average has none."""
    scheme = field.scheme
    if scheme.terms.criterion is not None or not load.any() or not np.isfinite(load).all():
        return None
    solve = direct(policy_rows(scheme, field.taken.ravel()), scheme.mesh)
    return solve(load).reshape(field.v.shape)
