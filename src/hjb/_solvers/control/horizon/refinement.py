"""Refine a march in space and time until its estimated error meets the tolerance."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from hjb._budget import Exhausted
from hjb._results import Level
from hjb._solvers.control.equation.data import coefficients
from hjb._solvers.control.horizon.history import History
from hjb._solvers.control.horizon.ladder import Ladder
from hjb._solvers.control.horizon.layout import Designer, smallest_size
from hjb._solvers.control.horizon.richardson import observed_order
from hjb._solvers.control.horizon.target import Target
from hjb._statements.control import ControlProblem
from hjb._statements.requests import Settings

_LEAST_LEVELS = 4
MOST_UNKNOWNS = 40_000_000  # numbers that one march may store
_MOST_WORK = 3e7  # of one march, in rough microseconds
_MOST_EXTRA_WORK = 2e6  # of one that only sharpens thresholds, controls or derivatives
_CHEAP_WORK = 2e6  # of one that is always worth trying
_BEST_GAIN = 64.0  # no refinement shrinks the error by more


class Refinement:
    """Solves for a target.

    Attributes
    ----------
    ladder : Ladder
    levels : list of Level
    missed : str
        Why the tolerance was not met, if it was not.
    sizes : ndarray
        What the tolerance is relative to, at each probe.
    faint : bool
        Whether some value was taken as 0, and met the tolerance only in absolute terms.
    """

    def __init__(self, problem: ControlProblem, settings: Settings, target: Target) -> None:
        self.problem, self.settings, self.target = problem, settings, target
        design = Designer(problem, settings, target).design()
        self.ladder, self.layout = Ladder(design), design.layout
        self.levels: list[Level] = []
        self.missed, self.faint = "", False
        self._space = self._time = 1  # of the finest march
        self._readings: list[NDArray] = []
        self._marches: dict[tuple[int, int], History] = {}
        #: For each time factor: the space factor and the excess before more cells alone were tried.
        self._before: dict[int, tuple[int, float]] = {}
        terms, size = problem.terms, design.narrow.values[0].size
        self._costly_nodes = bool(problem.process.jumps or terms.decision_names)
        # Small grids cost no less per step than this one.
        least = 30 if self._costly_nodes else 60 + 40 * bool(terms.action_names)
        while size * self._space < least * min(1.0, (1e-5 / settings.tol) ** 0.25):
            self._space *= 2

    def _march(self, space: int, time: int) -> History:
        """Return the march with these factors. Small ones are kept for later ladders."""
        history = self._marches.get((space, time)) or self.layout.solve(space, time)
        if history.values.size < MOST_UNKNOWNS / 50:
            self._marches[space, time] = history
        return history

    def _climb(self, space: int, time: int) -> None:
        """Start a ladder afresh, and climb it up to the march with these factors."""
        self.ladder, self.levels, self._readings = Ladder(self.ladder.design), [], []
        for k in reversed(range(min(time.bit_length(), space.bit_length(), _LEAST_LEVELS + 1))):
            self._space, self._time = space >> k, time >> k
            self._add(self._march(self._space, self._time))

    def _rebalance(self) -> bool:
        """Refine space or time alone if its error far outweighs the other's. Say whether it did."""
        space, time, (coarse, fine) = self._space, self._time, self.ladder.rungs[-3:-1]
        fewer, excess = self._before.get(time, (space, np.inf))
        if self._excess > excess / 2:  # they were wasted, and would take the room of more steps
            self._climb(2 * fewer, 2 * time)
            return True
        probes = self.target.probes
        between = self._march(space // 4, time // 2)
        a, b, c = (np.vstack([h.value(probes), self._beside(h)]) for h in (coarse, between, fine))
        # One point's error can vanish by chance, so its surroundings count too.
        in_time, in_space = (
            (np.abs(b - other).max(axis=0) / self._allowed).max() for other in (a, c)
        )
        in_time /= 16  # its part in the estimate, which also rests on the coarser marches
        blamed = in_space > self._excess / 2
        if blamed and in_time < max(self._excess / 8, 0.5) and self._levels_left(_MOST_WORK):
            self._before[time] = space, self._excess
            factor = 2 if self._costly_nodes and self._excess < 4 else 4
            self._climb(factor * space, time)
        elif in_time > in_space / (2 if self._costly_nodes else 0.5):
            self._climb(space, 2 * time)
        else:
            return False
        return True

    def _far_to_go(self) -> bool:
        """Return whether enough work lies ahead to be worth sharing between space and time."""
        # While the steps' own overhead is most of the cost, there is little to choose.
        if self._excess <= 8 or len(self.levels) <= _LEAST_LEVELS:
            return False
        # The excess may be owed to a coarse march, which the next estimate will leave behind.
        return bool((self.ladder.prospect(self.target.probes) > self._allowed).any())

    def _unstable(self) -> bool:
        """Return whether steps of a high order seem to amplify waves that no noise damps."""
        before, last = (np.abs(np.diff(self._readings[-3:], axis=0)) / self._allowed).max(axis=1)
        growth = {3: 0.7, 4: 4.0}.get(self.layout.order, np.inf)
        return bool(last > max(growth * float(before + 1e-300), 30))

    def _beside(self, history: History) -> NDArray:
        """Return the value a few coarse cells to each side of each probe."""
        (name,), probes = self.problem.process.names, self.target.probes
        reach = 2 * self.ladder.design.narrow.width(probes[name])
        points = [np.clip(probes[name] + side * reach, *history.x[[0, -1]]) for side in (-1, 1)]
        return np.array([history.value({**probes, name: x}) for x in points])

    def _add(self, history: History) -> None:
        values = history.value(self.target.probes)
        self.layout = replace(
            self.layout, floor=min(self.layout.floor, 1e-3 * smallest_size(values))
        )
        self.ladder.add(history, 1e-9 * self.layout.floor)
        self._readings = [*self._readings, values]
        self.levels.append(replace(history.level, order=observed_order(np.array(self._readings))))

    def _deepen(self) -> None:
        self._space, self._time = 2 * self._space, 2 * self._time
        self._add(self._march(self._space, self._time))

    def _levels_left(self, most_work: float) -> int:
        """Return how many more marches there is room for."""
        problem, finest = self.problem, self.ladder.rungs[-1]
        terms, size, steps = problem.terms, finest.values[0].size, len(finest.values)
        controls = {control.name for control in terms.controls}
        searched, rounds = len(terms.decision_names), max(finest.rounds / steps, 1.0)
        timed = any("t" in c.uses for c in coefficients(problem))
        fixed = 200 + 500 * timed + 1500 * searched * rounds
        each = 0.15 + (1.5 * searched + 4 * len(terms.impulses)) * rounds
        for jump in problem.process.jumps:
            each += rounds * (15 if any(c.uses & controls for c in jump.to.values()) else 1.5)
        each += 85 * rounds * finest.costly
        stored = 1 + searched
        left = 0
        while True:
            size, steps = 2 * size, 2 * steps
            if stored * size * steps > MOST_UNKNOWNS or steps * (fixed + size * each) > most_work:
                return left
            left += 1

    def run(self, aims_met: Callable[[Ladder], bool], strict: bool = True) -> "Refinement":
        """Refine until the values are good enough, and then a little more for `aims_met`."""
        first = 2 ** (_LEAST_LEVELS - 1)
        self._climb(first * self._space, first)
        try:
            self._refine(aims_met, _MOST_WORK if strict else _MOST_EXTRA_WORK)
        except Exhausted as reason:
            self.ladder, self.levels = self._judged
            self._judge(0)
            self.missed = self.missed and str(reason)
        return self

    def _refine(self, aims_met: Callable[[Ladder], bool], most_work: float) -> None:
        while not self._judge(self._levels_left(most_work)):
            if self._unstable():
                self.layout, self._marches = replace(self.layout, order=2), {}
                self._climb(self._space, self._time)
            elif not (self._far_to_go() and self._rebalance()):
                self._deepen()
        for _ in range(0 if self.missed else min(self._levels_left(_MOST_EXTRA_WORK), 3)):
            if aims_met(self.ladder):
                break
            self._deepen()
            self._judge(self._levels_left(0))

    def _judge(self, left: int) -> bool:
        """Return whether refinement is over, with room for `left` more marches."""
        target, settings = self.target, self.settings
        self._judged = self.ladder, self.levels
        found = self.ladder.value(target.probes)
        size, error = np.abs(found.value), found.error
        beside = self._beside(self.ladder.rungs[-1])
        local = np.abs(beside).max(axis=0)
        crosses = beside.prod(axis=0) < -1e-4 * local**2
        # Where the value changes sign, no relative accuracy can hold throughout.
        share = np.where(np.arange(len(size)) < target.named, 1e-2 * (size <= error), 0.2)
        size = np.maximum(size, crosses * share * local)
        margin = np.where(np.arange(len(size)) < target.named, 1.0, 0.7)
        allowed = margin * (settings.atol + settings.tol * size)
        met = error <= allowed
        self._allowed = np.where(met | (allowed == 0), np.inf, allowed)
        self._excess = float((error / self._allowed).max())
        orders = [level.order for level in self.levels[-3:]]
        slow = len(self.levels) > 4 and all(order is not None and order < 1.2 for order in orders)
        hopeless = ~met & (error > allowed * (3.0 if slow else _BEST_GAIN) ** left)
        self.sizes = size
        # The default tolerance is only an aim, so the best answer is worth the work that is left.
        hopeless &= left == 0 or not settings.acceptable
        hopeless &= left == 0 or self._levels_left(_CHEAP_WORK) == 0
        scale = settings.tol * max(
            size.max(), np.abs(self.ladder.design.narrow.values[-1]).min(), local.max()
        )
        scale = max(scale, settings.tol * self._payoff_scale())
        tiny = (size + error <= scale) | (crosses & (error <= settings.tol * local))
        may_be_tiny = (size - error <= scale) | crosses
        relative = np.divide(error, size, out=np.zeros(len(size)), where=size > 0)
        self.levels[-1] = replace(self.levels[-1], error=float(relative.max()))
        failed = hopeless & ~tiny & (~may_be_tiny | (left == 0))
        self.faint, self.missed = bool((hopeless & tiny).any()), ""
        if failed.any():
            level = self.levels[-1]
            order = "" if level.order is None else f" converge at order {level.order:.1f} and"
            extent = f"{level.nodes} nodes and {level.steps} time steps"
            self.missed = f"the marches{order} would take too long beyond {extent}"
        return bool(failed.any() or (met | (hopeless & tiny)).all())

    def _payoff_scale(self) -> float:
        """Return the size of the value where the state is likely to go."""
        design = self.ladder.design
        inside = (design.narrow.x >= design.zone[0]) & (design.narrow.x <= design.zone[1])
        return float(np.median(np.abs(design.narrow.values[-1][:, inside])))
