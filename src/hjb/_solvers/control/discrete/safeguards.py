"""Amend the controls that a search has found, where a poor first value misleads it.

Howard's iteration can rest at such controls, or take very many steps to leave them.
"""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from hjb._solvers.control.discrete.generator import Generator

_TURNS = (1.0, 2.0, 8.0)  # times the control beside a cut, where the drift may be that much larger
_VAST = 1e3  # times a control's likely size: below it, rounding cannot hide the control's effect
_GROWTH = 1.25  # the factor by which a damped search may raise an unbounded control
NO_LOSS = 1e-13  # a residual, relative to the value, that is only rounding


@np.errstate(all="ignore")
def turn_back(generator: "Generator", objective: Any) -> None:
    """On the `turning_cuts`, try multiples of the next node's controls.

    A cut that reflects ignores an outward drift, so doing nothing is a local optimum there.
    Under a long-run average that would leave a closed class on the cut.
    """
    search = generator.search
    assert search is not None
    for face in generator.turning_cuts:
        nodes, shift = face.nodes, face.side * generator.mesh.strides[face.axis]
        trials = [
            np.vstack([own[nodes], *(r.nearest(k * np.roll(own, shift))[nodes] for k in _TURNS)])
            for own, r in zip(search.choice, search.ranges, strict=True)
        ]
        best = objective(trials, nodes).argmax(axis=0)
        for own, trial in zip(search.choice, trials, strict=True):
            own[nodes] = trial[best, np.arange(len(nodes))]


@np.errstate(all="ignore")
def limit_growth(generator: "Generator", objective: Any, before: list[NDArray]) -> None:
    """Let an unbounded control that sets the noise grow only a little beyond its neighbours'.

    Beside a jump of another control, a poor first value can be convex for one iteration. The
    best noise is then vast, and Newton's method takes an iteration for each halving of it.
    """
    search = generator.search
    noise = {n for s in generator.mesh.process.states for n in s.volatility.uses}
    assert search is not None
    for k, (name, bounds) in enumerate(zip(search.names, search.ranges, strict=True)):
        most = _GROWTH * generator.mesh.nearby(before[k])
        wild = np.isinf(bounds.hi - bounds.lo) & (np.abs(search.choice[k]) > most) & (most > 0)
        if name in noise and len(nodes := np.flatnonzero(wild)):
            tamed = bounds.nearest(np.clip(search.choice[k], -most, most))[nodes]
            pairs = [
                np.array([a[nodes], b[nodes]]) for a, b in zip(before, search.choice, strict=True)
            ]
            pairs[k][1] = tamed
            held, offered = objective(pairs, nodes)
            search.choice[k][nodes[offered >= held]] = tamed[offered >= held]


@np.errstate(all="ignore")
def keep_above_rounding(generator: "Generator", v: NDArray) -> None:
    """Hold back an unbounded control whose drift would cross a cell in no measurable time.

    The value would then be the same on both sides of the cell. Against that slope of 0 a vast
    drift seems best for ever, however poor it is.
    """
    search, states = generator.search, generator.mesh.process.states
    assert search is not None
    for name, bounds, choice in zip(search.names, search.ranges, search.choice, strict=True):
        moved = [k for k, state in enumerate(states) if name in state.drift.uses]
        if not moved or not len(nodes := np.flatnonzero(np.abs(choice) > _VAST * bounds.unit)):
            continue
        motion, discount, payoff, _ = generator.local(generator.values(None, nodes), nodes)
        at = generator.nodes[nodes]
        pace = sum(
            np.abs(motion.drift[k]) / generator.stencil.directions[k].span[at] for k in moved
        )
        discount = np.abs(discount) + (generator.time_term[0] if generator.time_term else 0.0)
        change = (discount + np.abs(payoff / v[at])) / pace
        lost = (discount > 0) & (change < NO_LOSS) & np.isinf(bounds.hi - bounds.lo)[nodes]
        slower = choice.copy()
        slower[nodes] *= np.where(lost, change / NO_LOSS, 1.0)
        choice[nodes[lost]] = bounds.nearest(slower)[nodes[lost]]
