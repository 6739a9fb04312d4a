"""The maximum principle: a process that gains only as it ends is worth at most its best payoff.

Without a discount, a policy that all but never ends has almost singular equations. Where the value
is flat, rounding can make such a policy seem best, and an iterative solver then returns any
constant for it. Every finer grid inherits that constant, so only this bound shows the fault.
"""

import numpy as np
from numpy.typing import NDArray

from hjb._solvers.control.discrete.actions import Obstacle
from hjb._solvers.control.discrete.scheme import Scheme

_OVERSHOOT = 0.01  # of the values' range: what a second-order scheme may add on a coarse grid


@np.errstate(all="ignore")
def exceeds_every_payoff(scheme: Scheme, v: NDArray) -> bool:
    """Return whether `v` breaks the maximum principle. It is False where none applies."""
    terms, process = scheme.terms, scheme.mesh.process
    ends = [end for s in process.states for end in (s.lower, s.upper) if end.data is not None]
    if terms.singular or terms.impulses or terms.criterion or process.boundaries:
        return False
    box = dict.fromkeys(terms.running.tree.names, (-np.inf, np.inf))
    box |= {state.name: (state.lo, state.hi) for state in process.states}
    if not (terms.undiscounted and np.all((terms.sign * terms.running.tree).bound(box)[1] <= 0)):
        return False
    payoffs = [a.rows.source[a.open] for a in scheme.actions if isinstance(a, Obstacle)]
    for end in ends:
        assert end.data is not None
        if not end.data.uses and (end.kind == "value" or end.data.is_zero):
            payoffs.append(np.ravel(terms.sign * end.data.evaluate({})))
        elif end.kind == "slope" or process.jumps:
            return False  # the nodes do not show all that this end can pay
    every = np.concatenate([[0.0], *payoffs])  # a path that never ends is paid 0
    return bool(v.max() > every.max() + _OVERSHOOT * max(np.ptp(every), -v.min()))
