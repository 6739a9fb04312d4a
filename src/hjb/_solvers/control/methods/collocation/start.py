"""A first policy for reaching the better end of the domain, before any value is known."""

import numpy as np
from numpy.typing import NDArray

from hjb._solvers.control.methods.collocation.control import PanelControl


def steer_toward(chooser: PanelControl, way: NDArray, decay: float) -> None:
    """Steer `way`, which is 1 or -1 for each regime. The slope may `decay` at about that rate.

    With no running payoff, the best policy has the most drift per variance at every point.
    """
    jets, unpaid = np.zeros((3, *chooser.x.shape)), chooser.problem.terms.running.is_zero
    jets[1] = way
    if not (unpaid and chooser.take_best(lambda terms: way * terms[2] / terms[3])):
        for length in (1, 8, 64, 512):
            jets[2] = -way * decay / length
            chooser.improve(jets, length > 1 or not chooser.bounded)
            if not decay or (chooser.terms[2] * way > 0).any():
                break
    # Dinkelbach's method for max b / a: maximise b - q a, with q the ratio so far.
    for _ in range(4 if unpaid else 0):
        _, _, b, a = chooser.terms
        jets[2] = -way * b / a
        if not np.abs(jets[2]).max() < np.inf:
            break
        if (chooser.improve(jets) <= 1e-3 * np.abs(chooser.terms[2])).all():
            break
