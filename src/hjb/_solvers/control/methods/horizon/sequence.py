"""Refine a march in space and time until its estimated error meets the tolerance.

Each level halves the cells and the steps, so that Richardson extrapolation applies. Where one of
the two errors is far the larger, the sequence starts again with that one alone refined.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from hjb._errors import SolveError
from hjb._numerics.extrapolation import observed_order
from hjb._results import Level
from hjb._solvers.control.adapt.goal import Goal
from hjb._solvers.control.adapt.refinement import Refinement, refine
from hjb._solvers.control.equation.data import coefficients
from hjb._solvers.control.equation.dates import between_dates
from hjb._solvers.control.equation.points import Points
from hjb._solvers.control.methods.horizon.approximation import MarchApproximation
from hjb._solvers.control.methods.horizon.designer import Designer, smallest_size
from hjb._solvers.control.methods.horizon.estimates import MarchEstimates
from hjb._solvers.control.methods.horizon.field import MarchField
from hjb._solvers.control.methods.horizon.spread import Spread
from hjb._solvers.control.methods.horizon.target import Target

_LEAST_LEVELS = 4  # one extrapolation leaves three values, the fewest that show an order
MOST_UNKNOWNS = 40_000_000  # numbers that one march may store
_MOST_AT_ALL = 150_000_000  # those of the fewest marches that give an estimate: 1.2 GB
_MOST_WORK = 3e7  # of one march, in rough microseconds
_MOST_EXTRA_WORK = 2e6  # of one that only sharpens thresholds, controls or derivatives
_CHEAP_WORK = 2e6  # of one that is always worth trying
_MOST_FOR_DATES = 4  # times the cells, for close dates
_CONTOUR_WORK = 0.3  # for each node and step of an exact march
_MISSED = 0.5  # of the value: a trial run that errs by more does not show even a cut's size
_BEST_GAIN = 64.0  # no refinement shrinks the error by more


def solve_for(goal: Goal, target: Target) -> MarchApproximation:
    """Return the answer that meets the goal at the target's probes."""
    return refine(_Marches(goal, target))


class _Marches(Refinement[MarchApproximation]):
    """Halves cells and steps together, or one of them alone where its error is far the larger."""

    def __init__(self, goal: Goal, target: Target) -> None:
        super().__init__(goal)
        problem, settings, self.target = goal.problem, goal.settings, target
        self._designer = Designer(goal, target)
        design = self._designer.design()
        self.estimates, self.layout = MarchEstimates(design), design.layout
        self.levels: list[Level] = []
        self._missed, self._accepted = "", False
        self._space = self._time = 1  # of the finest march
        self._readings: list[NDArray] = []
        self._marches: dict[tuple[int, int], MarchField] = {}
        #: For each time factor: the space factor and the excess before more cells alone were tried.
        self._before: dict[int, tuple[int, float]] = {}
        terms, size = between_dates(problem).terms, design.narrow.v[0].size
        self._costly_nodes = bool(problem.process.jumps or terms.decision_names)
        # A step's cost is mostly overhead below this many nodes, so coarser grids save nothing.
        least = 30 if self._costly_nodes else 60 + 40 * bool(terms.action_names)
        while size * self._space < least * min(1.0, (1e-5 / settings.tol) ** 0.25):
            self._space *= 2
        first, timeline = 2 ** (_LEAST_LEVELS - 1), design.narrow.timeline
        stored = first * size * timeline.refined(1 if self.layout.exact else first).count
        if stored > _MOST_AT_ALL:
            raise SolveError(
                f"Even the coarsest marches are too large: they would hold {stored:.2g} numbers, "
                f"and the limit is {_MOST_AT_ALL:.2g}. Use fewer dates, regimes or whole numbers."
            )
        if len(dates := problem.terms.dates) > 1:
            # A kink must spread over a cell or so between two dates, for errors to be regular.
            x = target.probes[problem.process.names[0]]
            spread = Spread(problem).length(x, float(np.median(np.diff(dates))))
            while (
                self._space < min(_MOST_FOR_DATES, MOST_UNKNOWNS / stored / 2)
                and (design.narrow.width(x) > self._space * spread).any()
            ):
                self._space *= 2

    def _march(self, space: int, time: int) -> MarchField:
        """Return the march with these factors. Small ones are kept for later sequences."""
        field = self._marches.get((space, time)) or self.layout.solve(space, time)
        if field.v.size < MOST_UNKNOWNS / 50:
            self._marches[space, time] = field
        return field

    def _restart(self, space: int, time: int) -> None:
        """Start the sequence afresh, and refine it up to the march with these factors."""
        self.estimates, self.levels, self._readings = MarchEstimates(self.estimates.design), [], []
        for k in reversed(range(min(time.bit_length(), space.bit_length(), _LEAST_LEVELS + 1))):
            self._space, self._time = space >> k, time >> k
            self._add(self._march(self._space, self._time))

    def _confirm_cuts(self) -> None:
        """Check the cuts again if the first marches show that the trial runs missed the value."""
        design, values = self.estimates.design, self._readings[-1]
        missed = np.abs(design.narrow.value(self.target.probes) - values)
        size = np.maximum(np.abs(values), self.settings.atol / self.settings.tol)
        if design.narrow.exact or design.wide is design.narrow or (missed <= _MISSED * size).all():
            return
        confirmed = self._designer.confirmed(design, self._space)
        if confirmed.layout is not design.layout:
            self.layout, self._marches = confirmed.layout, {}
        self.estimates = MarchEstimates(confirmed)
        self._restart(self._space, self._time)

    def _rebalance(self) -> bool:
        """Refine space or time alone if its error far outweighs the other's. Say whether it did."""
        space, time, (coarse, fine) = self._space, self._time, self.estimates.fields[-3:-1]
        fewer, excess = self._before.get(time, (space, np.inf))
        if self._excess > excess / 2:  # more cells did not help, so try more steps
            self._restart(2 * fewer, 2 * time)
            return True
        probes = self.target.probes
        between = self._march(space // 4, time // 2)
        a, b, c = (np.vstack([h.value(probes), self._beside(h)]) for h in (coarse, between, fine))
        # One point's error can vanish by chance, so its surroundings count too.
        in_time, in_space = (
            (np.abs(b - other).max(axis=0) / self._allowed).max() for other in (a, c)
        )
        in_time /= 16  # BDF4 gains this much from the halving that has since been made
        blamed = in_space > self._excess / 2
        if blamed and in_time < max(self._excess / 8, 0.5) and self._levels_left(_MOST_WORK):
            self._before[time] = space, self._excess
            factor = 2 if self._costly_nodes and self._excess < 4 else 4
            self._restart(factor * space, time)
        elif in_time > in_space / (2 if self._costly_nodes else 0.5):
            self._restart(space, 2 * time)
        else:
            return False
        return True

    def _far_to_go(self) -> bool:
        """Return whether enough work lies ahead to be worth sharing between space and time."""
        # While the steps' own overhead is most of the cost, there is little to choose.
        if self.layout.exact or self._excess <= 8 or len(self.levels) <= _LEAST_LEVELS:
            return False
        # The excess may be owed to a coarse march, which the next estimate will leave behind.
        return bool((self.estimates.predicted_error(self.target.probes) > self._allowed).any())

    def _unstable(self) -> bool:
        """Return whether steps of a high order seem to amplify waves that no noise damps."""
        before, last = (np.abs(np.diff(self._readings[-3:], axis=0)) / self._allowed).max(axis=1)
        growth = {3: 0.7, 4: 4.0}.get(self.layout.order, np.inf)
        return bool(last > max(growth * float(before + 1e-300), 30))

    def _beside(self, field: MarchField) -> NDArray:
        """Return the value a few coarse cells to each side of each probe."""
        (name,), probes = self.problem.process.names, self.target.probes
        reach = 2 * self.estimates.design.narrow.width(probes[name])
        points = [np.clip(probes[name] + side * reach, *field.x[[0, -1]]) for side in (-1, 1)]
        return np.array([field.value({**probes, name: x}) for x in points])

    def _add(self, field: MarchField) -> None:
        values = field.value(self.target.probes)
        self.layout = replace(
            self.layout, floor=min(self.layout.floor, 1e-3 * smallest_size(values))
        )
        self.estimates = self.estimates.extended(field, 1e-9 * self.layout.floor)
        self._readings = [*self._readings, values]
        order = observed_order(np.array(self._readings), np.abs(values) + 1e-300, np.median)
        self.levels = [*self.levels, replace(field.level, order=order)]

    def _deepen(self) -> None:
        self._space, self._time = 2 * self._space, 2 * self._time
        self._add(self._march(self._space, self._time))

    def _levels_left(self, most_work: float) -> int:
        """Return how many more marches there is room for."""
        problem, finest = between_dates(self.problem), self.estimates.fields[-1]
        terms, size, steps = problem.terms, finest.v[0].size, len(finest.v)
        controls = {control.name for control in terms.controls}
        searched, rounds = len(terms.decision_names), max(finest.rounds / steps, 1.0)
        timed = any("t" in c.uses for c in coefficients(problem))
        fixed = 200 + 500 * timed + 1500 * searched * rounds
        each = 0.15 + (1.5 * searched + 4 * len(terms.impulses)) * rounds
        for jump in problem.process.jumps:
            steered = any(c.uses & controls for c in jump.to.values())
            # A jump that changes only the regime, or a whole number, has one landing on a node.
            each += rounds * (15 if steered else 1.5 if jump.to else 0.1)
        each += _CONTOUR_WORK * finest.exact * max(terms.horizon / self.layout.longest / steps, 1)
        each += 85 * rounds * finest.costly
        stored = 1 + len(self.problem.terms.decision_names)
        left = 0
        while True:
            size, steps = 2 * size, steps if finest.exact else 2 * steps
            if stored * size * steps > MOST_UNKNOWNS or steps * (fixed + size * each) > most_work:
                return left
            left += 1

    def obstacle(self, excess: float, optional: bool) -> str:
        if optional:
            return "" if self._levels_left(_MOST_EXTRA_WORK) else "another march would take long"
        return self._missed

    def advance(self) -> MarchApproximation:
        if not self.levels:
            first = 2 ** (_LEAST_LEVELS - 1)
            self._restart(first * self._space, first)
            self._confirm_cuts()
        elif self._accepted:
            self._deepen()
        elif self._unstable():
            self.layout, self._marches = replace(self.layout, order=2), {}
            self._restart(self._space, self._time)
        elif not (self._far_to_go() and self._rebalance()):
            self._deepen()
        return MarchApproximation(self.goal, self.target, self.estimates, self.levels, solve_for)

    def binding(self, found: MarchApproximation) -> tuple[Points, NDArray]:
        return self.target.probes, self._sizes

    def excess(self, found: MarchApproximation, lenient: bool) -> float:
        self.estimates, self.levels = found.estimates, found.levels
        # A read beyond the first solve's window is worth less work.
        most = _MOST_WORK if self.goal.points is None else _MOST_EXTRA_WORK
        self._accepted, faint = self._judge(0 if lenient else self._levels_left(most))
        if faint and self.target.named:
            found.warnings.append(
                "Some values are so near 0 that they meet the tolerance only relative to the "
                "larger ones around them. Their stated errors hold."
            )
        return 0.0 if self._accepted else max(self._excess, 2.0)

    def _judge(self, left: int) -> tuple[bool, bool]:
        """Return whether the values will do, with room for `left` more marches.

        The second result says whether some value is taken as 0, and will do only for that reason.
        """
        target, settings = self.target, self.settings
        found = self.estimates.value(target.probes)
        size, error = np.abs(found.value), found.error
        beside = self._beside(self.estimates.fields[-1])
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
        unreachable = ~met & (error > allowed * (3.0 if slow else _BEST_GAIN) ** left)
        self._sizes = size
        # The default tolerance is only an aim, so the best answer is worth the work that is left.
        unreachable &= left == 0 or not settings.acceptable
        unreachable &= left == 0 or self._levels_left(_CHEAP_WORK) == 0
        scale = settings.tol * max(
            size.max(), np.abs(self.estimates.design.narrow.v[-1]).min(), local.max()
        )
        scale = max(scale, settings.tol * self._payoff_scale())
        tiny = (size + error <= scale) | (crosses & (error <= settings.tol * local))
        may_be_tiny = (size - error <= scale) | crosses
        relative = np.divide(error, size, out=np.zeros(len(size)), where=size > 0)
        self.levels[-1] = replace(self.levels[-1], error=float(relative.max()))
        failed = unreachable & ~tiny & (~may_be_tiny | (left == 0))
        self._missed = ""
        if failed.any():
            level = self.levels[-1]
            order = "" if level.order is None else f" converge at order {level.order:.1f} and"
            extent = f"{level.nodes} nodes and {level.steps} time steps"
            self._missed = f"the marches{order} would take too long beyond {extent}"
        return bool((met | (unreachable & tiny)).all()), bool((unreachable & tiny).any())

    def _payoff_scale(self) -> float:
        """Return the size of the value where the state is likely to go."""
        design = self.estimates.design
        inside = (design.narrow.x >= design.zone[0]) & (design.narrow.x <= design.zone[1])
        return float(np.median(np.abs(design.narrow.v[-1][:, inside])))
