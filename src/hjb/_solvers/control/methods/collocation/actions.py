"""What stopping, singular controls and impulses are worth, given the value elsewhere."""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hjb._expressions import Coefficient
from hjb._solvers.control.adapt.goal import Declined
from hjb._solvers.control.discrete.actions import CONTINUE
from hjb._solvers.control.methods.collocation.basis import SOLVING
from hjb._solvers.control.methods.collocation.panels import Panels
from hjb._statements.control import ControlProblem
from hjb._statements.control_terms import Move, Push


class Landing(NamedTuple):
    """Ending or jumping is worth `paid`, plus the value at `t` in `panel` where it is `inside`."""

    paid: NDArray
    inside: NDArray
    panel: NDArray
    t: NDArray

    def worth(self, forms: NDArray) -> NDArray:
        """Return the whole worth."""
        if not self.inside.any():
            return self.paid
        weights = SOLVING.matrix(self.t.ravel()).T
        there = np.einsum("ij,ij->i", forms[self.panel.ravel()], weights).reshape(self.t.shape)
        return self.paid + self.inside * there


class PanelActions:
    """The actions of a problem by their labels, in the order of ``Terms.action_names``."""

    def __init__(self, problem: ControlProblem) -> None:
        terms, self._state = problem.terms, problem.process.states[0]
        self._sign = terms.sign
        listed = [*([terms.stop] if terms.stop else []), *terms.singular, *terms.impulses]
        self.actions: dict[int, Any] = dict(enumerate(listed, 1))
        #: The labels above this are those of impulses.
        self.first_impulse = len(listed) - len(terms.impulses)

    def payoff(self, label: int) -> Coefficient:
        """Return what an action pays."""
        action = self.actions[label]
        return action if isinstance(action, Coefficient) else action.payoff

    def pushes(self, label: int) -> bool:
        """Return whether this is a singular control."""
        return isinstance(self.actions.get(label), Push)

    def at(self, x: Any, regime: Any) -> dict[str, Any]:
        """Return the arguments of an action's coefficients."""
        return {self._state.name: x, "regime": regime, "t": np.float64(0.0)}

    def slope(self, label: int, x: NDArray, regime: NDArray) -> tuple[NDArray, NDArray]:
        """Return the slope that a singular control gives the value, and its direction."""
        push, at = self.actions[label], self.at(x, regime)
        speed = push.direction[self._state.name].evaluate(at) + np.zeros(x.shape)
        return -self._sign * push.payoff.evaluate(at) / speed, np.sign(speed)

    def landing(self, label: int, panels: Panels, x: NDArray, regime: NDArray) -> Landing:
        """Return the outcome of stopping, or of an impulse. A forbidden one pays minus infinity."""
        action, state, at = self.actions[label], self._state, self.at(x, regime)
        nothing = np.zeros(x.shape)
        if isinstance(action, Coefficient):
            paid = self._sign * action.evaluate(at) + nothing
            return Landing(paid, nothing > 0, nothing.astype(int), nothing)
        y = action.to[state.name].evaluate(at) + nothing if action.to else x
        then = np.broadcast_to(regime if action.next is None else action.next, x.shape)
        paid, inside = self._sign * action.payoff.evaluate(at) + 0 * y, nothing == 0
        for end, edge, past in (
            (state.lower, state.lo, y < state.lo),
            (state.upper, state.hi, y > state.hi),
        ):
            if not past.any():
                continue
            if end.data is None:
                beyond: Any = -np.inf
            elif end.kind == "value":
                beyond = self._sign * end.data.evaluate(self.at(y, then))
                inside &= ~past
            else:
                beyond = self._sign * end.data.evaluate(self.at(np.float64(edge), then))
                beyond = beyond * (y - edge)
            paid = paid + np.where(past, beyond, 0.0)
        return Landing(paid, inside, *panels.locate(y, then))

    def regions(self, panels: Panels) -> list[tuple[int, slice]]:
        """Return the runs of panels with one action, those of impulses last."""
        if not panels.acts:
            return []
        starts = sorted({*panels.first, *(panels.before + 1).tolist()})
        runs = [(int(panels.label[a]), slice(a, b)) for a, b in pairwise(starts)]
        runs = [(label, run) for label, run in runs if label != CONTINUE]
        return sorted(runs, key=lambda run: run[0])

    def fill(self, panels: Panels, forms: NDArray) -> None:
        """Complete `forms`, which hold the panels of continuing."""
        for label, run in self.regions(panels):
            x, regime = panels.points(SOLVING.nodes, run), panels.regime[run, None]
            if self.pushes(label):
                self._integrate(label, panels, run, forms)
                continue
            landing = self.landing(label, panels, x, regime)
            if isinstance(self.actions[label], Move):
                further = panels.label[landing.panel[landing.inside]].max(initial=0)
                if isinstance(self.actions.get(int(further)), Move):
                    raise Declined("one impulse follows another at once")
            worth = landing.worth(forms)
            # Without its first value, a constant has derivatives of exactly 0.
            forms[run] = (worth - worth[:, :1]) @ SOLVING.fit
            forms[run, :2] += worth[:, :1]

    def barrier(self, panels: Panels, run: slice) -> int:
        """Return the panel of continuing that a singular control on `run` pushes toward."""
        regime = panels.regime[run.start]
        lowest, highest = run.start == panels.first[regime], run.stop == panels.first[regime + 1]
        if lowest == highest:
            raise Declined("a singular control does more than reflect")
        return run.stop if lowest else run.start - 1

    def _integrate(self, label: int, panels: Panels, run: slice, forms: NDArray) -> None:
        beside = self.barrier(panels, run)
        slope, way = self.slope(label, panels.points(SOLVING.nodes, run), panels.regime[run, None])
        if not (way == (1 if beside == run.stop else -1)).all():
            raise Declined("a singular control does more than reflect")
        rise = panels.half[run, None] * slope
        own = (rise - rise[:, :1]) @ SOLVING.primitive
        rises = own[:, 1] + 2 * rise[:, 0]
        if beside == run.stop:
            own[:, 0] = forms[beside, 0] - rises[::-1].cumsum()[::-1]
            own[:, 1] = [*own[1:, 0], forms[beside, 0]]
        else:
            own[:, 1] = forms[beside, 1] + rises.cumsum()
            own[:, 0] = [forms[beside, 1], *own[:-1, 1]]
        forms[run] = own
