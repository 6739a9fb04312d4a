"""The policy of a solve whose states are all whole numbers.

Its regions end on nodes. With a horizon, an action or a discrete decision changes at some moment
between two steps of the solve's finest march. That moment is taken to be their middle, and it is a
break of the question's own march. Two variants move every such moment to either of the steps.
"""

import copy
import math
from collections.abc import Iterator, Mapping

import numpy as np
from numpy.typing import NDArray

from hjb._solvers.control.adapt.approximation import Approximation
from hjb._solvers.control.discrete.mesh import Mesh
from hjb._solvers.control.equation.data import decision_range
from hjb._solvers.control.equation.points import Points
from hjb._solvers.control.questions.feedback import Feedback
from hjb._solvers.control.questions.optimal import Optimal
from hjb._statements.dates import USED

_SHIFTED = 0.01, 0.99  # of the way from one step to the next: where the variants change


class OnWholeNumbers(Optimal):
    """The policy of an approximation, which between two `dates` is that of one of its steps."""

    def __init__(self, found: Approximation, centre: Mapping[str, float]) -> None:
        super().__init__(found, centre)
        self.fitted, self._share = True, 0.5
        self._stepped = {d.name for d in self._terms.decisions if d.discrete}
        #: The last step before each change, and the first after it.
        self._changes = np.empty((2, 0))
        if self.timed:
            self._find_changes()
            self._varied = tuple(name for name in self._decided if name not in self._stepped)
        self.gradual = self.timed and any(c.name not in self._stepped for c in self._terms.controls)

    def _find_changes(self) -> None:
        times = np.setdiff1d(self.found.step_times(), [*self._terms.dates, self._terms.horizon])
        mesh = Mesh(self.problem.process, [np.arange(lo, hi + 1) for lo, hi in self.known])
        names = [c.name for c in self._terms.controls if c.name in self._terms.chosen_names]
        changed: dict[str, list[bool]] = {name: [] for name in ("", *self._terms.chosen_names)}
        extreme, last = set(names), dict[str, NDArray]()
        for t in times:
            at = {**mesh.place, "t": np.full(mesh.size, t)}
            action, decisions = self.found.policy(at)
            now = {**decisions, "": action}
            for name, own in changed.items():
                own += [bool((now[name] != last[name]).any())] if last else []
            for name in tuple(extreme):
                bounds = decision_range(self.problem, name, at)
                if not ((now[name] == bounds.lo) | (now[name] == bounds.hi)).all():
                    extreme.remove(name)
            last = now
        self._stepped |= extreme  # a control that leaps from bound to bound
        (steps,) = np.nonzero(np.any([changed[name] for name in ("", *self._stepped)], axis=0))
        self._changes = np.array([times[steps], times[steps + 1]])

    def dates(self) -> list[float]:
        """Return the moments at which an action or a discrete decision changes."""
        before, after = self._changes
        return (before + self._share * (after - before)).tolist()

    def stage(self, t: float) -> float:
        """Return the time of a step whose actions and discrete decisions hold at `t`."""
        return t if self.gradual else self._step(t)

    def _step(self, t: float) -> float:
        if not self._changes.size:
            return self._terms.horizon / math.pi if self.timed else 0.0  # any time but a date
        steps = np.append(self._changes[0], self._changes[1, -1])
        return float(steps[np.searchsorted(self.dates(), t)])

    def _held(self, at: Points) -> Points:
        if USED in at or not self.timed or not len(at["t"]):
            return at
        return {**at, "t": np.full(len(at["t"]), self._step(float(at["t"][0])))}

    def labels(self, at: Points) -> NDArray:
        """Return the best action."""
        return super().labels(self._held(at))

    def decisions(self, at: Points, needed: Mapping[str, NDArray]) -> dict[str, NDArray]:
        """Return the best decisions."""
        if not self.timed:
            return super().decisions(at, needed)
        held = super().decisions(self._held(at), needed) if self._stepped else {}
        own = super().decisions(at, needed) if held.keys() != self._stepped or not held else {}
        return own | {name: held[name] for name in self._stepped}

    def variants(self) -> Iterator[Feedback]:
        """Yield the copies with other decisions, and those that change earlier and later."""
        yield from super().variants()
        for share in _SHIFTED if self._changes.size else ():
            variant = copy.copy(self)
            variant._share = share
            yield variant
