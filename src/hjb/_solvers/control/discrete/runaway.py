"""Diagnose an unbounded control that has run off to infinity.

If a control enters the Hamiltonian linearly, or its payoff grows without bound, its supremum is
not attained. The search then ends at the limit of floating point, which these tests recognise.
"""

import numpy as np
from numpy.typing import NDArray

from hjb._errors import SolveError
from hjb._solvers.control.discrete.generator import Generator

#: A control has run off if its term in a drift is this many times the rest of that drift.
_RUNAWAY = 1e9
#: Any smooth term looks linear in a control near 0, so it is also tried at this multiple.
_FAR_OUT = 1e20
#: A control that steers may run off at up to this share of the nodes, all of them beside a cut.
_NEAR_CUTS = 0.4


class Runaway(SolveError):
    """An unbounded control has no best value."""


def refuse_runaway(generator: Generator, among: NDArray | None = None) -> None:
    """Raise `Runaway` if an unbounded control that enters linearly has run off to infinity.

    Only the nodes that the mask `among` marks count, if it is given.
    """
    search, process, terms = generator.search, generator.mesh.process, generator.terms
    if search is None:
        return
    linear = [terms.running, *(state.drift for state in process.states)]
    others = [state.volatility for state in process.states]
    # Dividing the value by a weight puts each drift into the discount.
    others += [terms.discount] if process.weight is None else []
    others += [c for jump in process.jumps for c in (jump.rate, *jump.to.values())]
    for name, choice, bounds in zip(search.names, search.choice, search.ranges, strict=True):
        if any(name in c.uses for c in others) or np.isfinite(bounds.hi - bounds.lo).all():
            continue
        values, tried = generator.values(), np.outer([1.0, _FAR_OUT], choice)
        with np.errstate(all="ignore"):
            half, whole, twice = (
                np.array(np.broadcast_arrays(tried, *[c.evaluate(at) for c in linear])[1:])
                for at in ({**values, name: share * tried} for share in (0.5, 1.0, 2.0))
            )
            step = twice - whole
            affine = np.abs(step - 2 * (whole - half)) <= 1e-9 * np.abs(whole)
            dominant = np.abs(step) > _RUNAWAY * np.abs(whole - step)
        gone = affine.all(axis=(0, 1)) & dominant[1:, 0].any(axis=0)
        if (gone if among is None else gone & among[generator.nodes]).any():
            if (control := terms.decision(name)).key.startswith("opponent"):
                raise Runaway(
                    f"{control.key} has no bound and enters linearly, so no finite choice is best "
                    "for the opponent. Bound it, or charge for it."
                )
            raise Runaway(
                f"controls.{name} has no bound and enters linearly, so no finite choice is best. "
                "State it as a singular control, with its direction and its payoff per unit, or "
                "bound it."
            )


def refuse_endless_gain(generator: Generator) -> None:
    """Raise `Runaway` if only the range of floating point has stopped a control's payoff."""
    search, terms = generator.search, generator.terms
    if search is None:
        return
    for name, choice, bounds in zip(search.names, search.choice, search.ranges, strict=True):
        if not (at_limit := bounds.exhausted(choice)).any():
            continue
        # The data at a cut can flatten the value there, and then nothing limits such a control.
        motion = [
            c for state in generator.mesh.process.states for c in (state.drift, state.volatility)
        ]
        if at_limit.mean() < _NEAR_CUTS and any(name in c.uses for c in motion):
            continue
        refuse_runaway(generator)
        values = generator.values()
        with np.errstate(all="ignore"):
            now, more = (terms.running.evaluate({**values, name: k * choice}) for k in (1, 2))
            control = terms.decision(name)
            sign = -terms.sign if control.role == "opponent" else terms.sign
            if (at_limit & (sign * (more - now) > 1e-9 * np.abs(now))).any():
                raise Runaway(
                    f"No best policy was found: {control.key} has no bound, and ever more of it "
                    "pays more. Bound it, or charge for it."
                )
