"""The outer loop: solve on the panels, then divide them or move the regions, until accurate."""

import numpy as np
from numpy.typing import NDArray

from hjb._results import Level, progress
from hjb._solvers.control.adapt.aims import missed_aims
from hjb._solvers.control.adapt.goal import Declined, Goal
from hjb._solvers.control.adapt.one_state.accuracy import UNDERFLOW, Accuracy
from hjb._solvers.control.adapt.one_state.layout import Layout
from hjb._solvers.control.adapt.one_state.tails import DEEPEST
from hjb._solvers.control.equation.points import read_points
from hjb._solvers.control.methods.collocation import newton, refine
from hjb._solvers.control.methods.collocation.actions import PanelActions
from hjb._solvers.control.methods.collocation.approximation import PanelApproximation
from hjb._solvers.control.methods.collocation.basis import CHECKING, SOLVING
from hjb._solvers.control.methods.collocation.bounds import Bounds
from hjb._solvers.control.methods.collocation.complementarity import Complementarity
from hjb._solvers.control.methods.collocation.control import PanelControl
from hjb._solvers.control.methods.collocation.design import Designer
from hjb._solvers.control.methods.collocation.panels import PanelPolicy, Panels

#: Limits that keep a failed attempt cheaper than the grids that follow it.
_MOST_ROUNDS, _MOST_ITERATIONS = 9, 32
_LAST_REACH = 1e24  # core lengths to a cut, after two squarings of the first reach
_ITERATION_SHARE = 0.03  # of the tolerance, which leaves the rest to the discretisation
_RESTART_GAIN = 0.3  # of the value: if a global search gains this much, the panels are redesigned
_TO_CHECKING = SOLVING.through(CHECKING.nodes)


class Attempt:
    """An attempt to solve from `policy`. It changes that, and `layout`.

    Attributes
    ----------
    settled : bool
        Whether the iteration has converged on any panels.
    """

    def __init__(self, goal: Goal, layout: Layout, accuracy: Accuracy, policy: PanelPolicy) -> None:
        self._goal, self._layout, self._accuracy, self._policy = goal, layout, accuracy, policy
        self._acting = PanelActions(layout.problem)
        self._designer = Designer(layout, self._acting, accuracy.tol)
        self._levels: list[Level] = []
        self._stricter = 1.0
        self.settled = False

    def run(self) -> PanelApproximation:
        """Return the answer, or raise `Declined` if there is none to vouch for."""
        panels = None
        for _ in range(_MOST_ROUNDS):
            found = self._round(panels or self._designer.panels(self._policy))
            if isinstance(found, PanelApproximation):
                return found
            panels = found
            if sum(level.iterations for level in self._levels) > _MOST_ITERATIONS:
                break
        raise Declined("the panels do not reach the tolerance")

    def _round(self, panels: Panels) -> PanelApproximation | Panels | None:
        """Return the solution; or else finer panels; or None, for panels from the new policy."""
        layout = self._layout
        bounds, level = self._solve(panels)
        if bounds is None or self._window_moved(bounds):
            self._levels.append(Level(*level))
            return None
        self.settled = True
        scale, inside = refine.scale_of(bounds), refine.in_window(bounds.x, layout.window)
        worst = (bounds.errors[0] / (scale + UNDERFLOW)).max(where=inside, initial=0.0)
        self._levels.append(Level(*level, float(worst)))
        excess = refine.excess_of(bounds, layout, self._accuracy, scale, inside)
        if self._acting.actions:
            floor = DEEPEST * _least(panels, scale, inside)
            check = Complementarity(bounds, self._acting, floor, self._designer.zone)
            if check.violated:
                self._policy = bounds.policy()
                check.amend(self._policy, layout.inner)
                return None
            excess = np.maximum(excess, 30.0 * check.undecided)
        if excess.max() <= 1:
            solution = PanelApproximation(self._goal, layout, bounds, scale)
            if not self._misses(solution):
                solution.levels = self._levels
                return solution
            if self._stricter < 1:
                raise Declined("a report misses its aim")
            self._stricter, excess = 1e-3, np.where(inside.any(axis=1), 1e3, 0.0)
        self._policy = bounds.policy()
        finer = refine.refined(bounds, self._designer, excess, self._accuracy.tol)
        if finer is None:
            if self._designer.reach >= _LAST_REACH:
                raise Declined("the cuts cannot be moved far enough")
            self._designer.reach **= 2
        return finer

    def _solve(self, panels: Panels) -> tuple[Bounds | None, tuple[int, int, float]]:
        """Return the solution on `panels`, if they still suit it, and the facts of its `Level`."""
        problem, free = self._layout.problem, panels.free
        progress.report(f"{len(panels.half)} panels")
        x, regime = panels.points(SOLVING.nodes, free), panels.regime[free]
        if not len(x):
            raise Declined("the process never continues")
        chooser = PanelControl(problem, x, regime, self._policy.control(x, regime))
        watched = np.zeros(len(panels.edges), bool)
        near = (panels.hi >= self._layout.inner[0]) & (panels.lo <= self._layout.inner[1])
        watched[panels.left[near]] = watched[panels.right[near]] = True
        tol = _ITERATION_SHARE * self._stricter * min(self._accuracy.tol, 1e-4)
        cold = not self._levels and not problem.terms.discount.is_zero
        settled = newton.iterate(panels, self._acting, chooser, watched, tol, cold)
        level = x.size, settled.iterations, settled.residual

        x, choice = panels.points(CHECKING.nodes), chooser.choice @ _TO_CHECKING
        if panels.acts:
            own, choice = choice, self._policy.control(x, panels.regime)
            choice[free] = own
        if settled.needs_new_panels:
            self._policy = panels.policy(x, choice)
            return None, level
        chooser = PanelControl(problem, x, panels.regime, choice)
        bounds = Bounds(panels, self._acting, settled.chain, chooser)
        if bounds.gained.any() and settled.chain.far_change(bounds.gained, watched) > _RESTART_GAIN:
            self._policy = bounds.policy()
            return None, level
        return bounds, level

    def _window_moved(self, bounds: Bounds) -> bool:
        """Pick a window if none was given, and return whether it calls for other panels."""
        layout, panels = self._layout, bounds.panels
        if layout.given:
            return False
        layout.pick_window(bounds.x, np.abs(bounds.jets[0]), panels.hi[panels.before].tolist())
        if layout.core[0] <= layout.window[0] and layout.window[1] <= layout.core[1]:
            return False
        self._policy = bounds.policy()
        return True

    def _misses(self, solution: PanelApproximation) -> bool:
        """Return whether a reported value misses its tolerance, or anything else its aim."""
        tol, atol = self._accuracy.tol, self._accuracy.atol + UNDERFLOW
        for report in solution.problem.reports:
            if report.of == "value":
                found = solution.read("value", read_points(solution.problem, report.at)[0])
                size, error = np.abs(found.value), found.error
                # No relative tolerance can be met at a zero, so the window around it decides.
                if ((error > atol + tol * (size - error)) & (size > 2 * error)).any():
                    return True
        return bool(missed_aims(solution, 0.25))


def _least(panels: Panels, scale: NDArray, inside: NDArray) -> NDArray:
    """Return each regime's least value in the window, or at a threshold."""
    wanted = inside.copy()
    wanted[panels.before, -1] = True
    least = np.where(wanted & (scale > 0), scale, np.inf).min(axis=1)
    least = np.minimum.reduceat(least, panels.first[:-1])
    return np.where(least < np.inf, least, 0.0)
