"""A first policy for reaching the better end of the domain, before any value is known."""

import numpy as np
from numpy.typing import NDArray

from hjb._solvers.control.methods.collocation.control import PanelControl


def head(steering: PanelControl, way: NDArray, decay: float) -> None:
    """Steer `way`, which is 1 or -1 for each regime. The slope may `decay` at about that rate.

    With no running payoff, the best policy has the most drift per variance at every point.
    """
    jets, unpaid = np.zeros((3, *steering.x.shape)), steering.problem.terms.running.is_zero
    jets[1] = way
    if not (unpaid and steering.take_best(lambda terms: way * terms[2] / terms[3])):
        for length in (1, 8, 64, 512):
            jets[2] = -way * decay / length
            steering.improve(jets, length > 1 or not steering.bounded)
            if not decay or (steering.terms[2] * way > 0).any():
                break
    # This is Dinkelbach's method for that ratio.
    for _ in range(4 if unpaid else 0):
        _, _, b, a = steering.terms
        jets[2] = -way * b / a
        if not np.abs(jets[2]).max() < np.inf:
            break
        if (steering.improve(jets) <= 1e-3 * np.abs(steering.terms[2])).all():
            break
