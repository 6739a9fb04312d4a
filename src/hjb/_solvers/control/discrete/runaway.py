"""Diagnose an unbounded control that has run off to infinity."""

import numpy as np

from hjb._errors import SolveError
from hjb._solvers.control.discrete.generator import Generator

_RUNAWAY = 1e9  # times its share of the other terms


class Runaway(SolveError):
    """An unbounded control has no best value."""


def refuse_runaway(generator: Generator) -> None:
    """Raise `Runaway` if an unbounded control that enters linearly has run off to infinity."""
    search, process, terms = generator.search, generator.mesh.process, generator.terms
    if search is None:
        return
    linear = [terms.running, *(state.drift for state in process.states)]
    others = [terms.discount, *(state.volatility for state in process.states)]
    others += [c for jump in process.jumps for c in (jump.rate, *jump.to.values())]
    for name, choice, bounds in zip(search.names, search.choice, search.ranges, strict=True):
        if any(name in c.uses for c in others) or np.isfinite(bounds.hi - bounds.lo).all():
            continue
        values = generator.values()
        with np.errstate(all="ignore"):
            half, whole, twice = (
                np.array(np.broadcast_arrays(choice, *[c.evaluate(at) for c in linear])[1:])
                for at in ({**values, name: share * choice} for share in (0.5, 1.0, 2.0))
            )
            step = twice - whole
            straight = np.abs(step - 2 * (whole - half)) <= 1e-9 * np.abs(whole)
            dominant = np.abs(step) > _RUNAWAY * np.abs(whole - step)
        if (straight.all(axis=0) & dominant[1:].any(axis=0)).any():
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
        if not (spent := bounds.exhausted(choice)).any():
            continue
        # Beside a cut, a rough value can be flat enough to let a control that steers run off.
        motion = [
            c for state in generator.mesh.process.states for c in (state.drift, state.volatility)
        ]
        if spent.mean() < 0.4 and any(name in c.uses for c in motion):
            continue
        refuse_runaway(generator)
        values = generator.values()
        with np.errstate(all="ignore"):
            now, more = (terms.running.evaluate({**values, name: k * choice}) for k in (1, 2))
            if (spent & (terms.sign * (more - now) > 1e-9 * np.abs(now))).any():
                raise Runaway(
                    f"No best policy was found: controls.{name} has no bound, and ever more of it "
                    "pays more. Bound it, or charge for it."
                )
