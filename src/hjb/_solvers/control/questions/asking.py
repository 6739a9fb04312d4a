"""Put a question to a solve, and say if the answer misses its aim."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hjb._budget import Exhausted, limited
from hjb._errors import InputError, SolveError, muted, warn
from hjb._results import Estimate
from hjb._results.shortfall import fall_short
from hjb._solvers.control.adapt.aims import DERIVED
from hjb._solvers.control.adapt.approximation import Approximation
from hjb._solvers.control.adapt.distant import stretches
from hjb._solvers.control.adapt.switches import switches
from hjb._solvers.control.equation.data import motion_of, restated
from hjb._solvers.control.equation.needs import FRAMES, GAME_TERMS, GRID_TERMS, needs
from hjb._solvers.control.equation.points import Points, read_points, select
from hjb._solvers.control.questions.answer import Answer, Plan, Window, answer, plan_for
from hjb._solvers.control.questions.criteria import criterion_value
from hjb._solvers.control.questions.expectation import Expectation
from hjb._solvers.control.questions.known import known_range
from hjb._solvers.control.questions.law import EVERY_REGIME, Law
from hjb._solvers.control.questions.measure import Measure
from hjb._solvers.control.questions.within_boundaries import without_decisions
from hjb._statements.control import ControlProblem
from hjb._statements.control_questions import Question
from hjb._statements.requests import Settings

#: The kinds of term, in the words of `equation.needs`, that a chain follows.
SUPPORTS = (
    GRID_TERMS - {"computed regimes"}
    | GAME_TERMS
    | FRAMES
    | {"jump payoffs", "a long-run average", "mean-variance", "whole numbers", "dates"}
)
_AIM_FOR_SEVERAL = 10.0  # tolerances; with one state it is `DERIVED`
#: A solve for a better policy has a tolerance so many times smaller: with one state, and several.
_SHARPER = (30.0, 4.0)
_LEAST_MASS = 1e-12  # of an atom that is listed
_SHARPER_WORK = 4e6  # and may take about four seconds

Solver = Callable[[ControlProblem, Settings], Approximation]


class Asker:
    """Answers the questions about `found`. `solver` solves its problem under other settings."""

    def __init__(self, found: Approximation, solver: Solver) -> None:
        self.found, self._solver = found, solver
        self._problem, self._settings = found.problem, found.settings
        self._several = len(found.problem.process.states) > 1
        #: The atoms that have been listed, by their question.
        self.listed: dict[str, tuple] = {}
        self._sharper: dict[tuple, Approximation | None] = {}

    def ask(
        self, question: Question, at: Mapping[str, Any], rough: float | None = None
    ) -> Estimate:
        """Return the answer at the points `at`, in their shape. A plot gives a `rough` aim."""
        points: Points
        shape: tuple[int, ...]
        if question.of == "long_run":
            points, shape = read_points(self._problem, at, states=False)[0], ()
        else:
            points, shape = self._points(question, at)
        if not len(points["t"]):
            return Estimate(np.empty(shape))
        if self._problem.process.boundaries:
            fixed = without_decisions(self._problem, question, points)
            settings = dataclasses.replace(self._settings, window={}, start=None)
            worth = self._solver(fixed, settings).read("value", points)
            return Estimate(worth.value.reshape(shape), worth.error.reshape(shape))
        aim = rough or aim_of(question, self._settings)

        def ask(own: Question, where: Points, share: float) -> Answer:
            kind = Expectation if own.of in ("expectation", "policy_value") else Law
            measure = kind(self._problem, own, where)
            plan = self._planned(measure, share * aim)
            with limited(self._work, self._settings.time_limit):
                return answer(self.found, measure, plan, share * aim)

        with limited(math.inf, self._settings.time_limit):
            plain = question.terms.criterion is None
            found = ask(question, points, 1.0) if plain else criterion_value(question, points, ask)
        if rough is None:
            judge(question, found, aim, self._settings)
        value, error = found.estimate.value.reshape(shape), found.estimate.error.reshape(shape)
        return Estimate(
            np.maximum(value, 0.0) if question.of in ("density", "atoms") else value, error
        )

    def atoms(self, question: Question, regime: Any) -> tuple[Points, Estimate]:
        """Return the points that carry mass, and their masses."""
        whole = self._problem.process.all_whole
        points = self._numbers(question) if whole else self._resting_points(question)
        masses = self.ask(question, {**points, "regime": regime})
        kept = masses.value > masses.error + _LEAST_MASS
        return select(points, kept), masses[kept]

    def _numbers(self, question: Question) -> Points:
        """Return the whole numbers at which a first look finds any mass."""
        names = self._problem.process.names
        first = question.start or {n: np.ceil(self.found.window[n][0]) for n in names}
        measure = Law(
            self._problem, question, self._points(question, {n: first[n] for n in names})[0]
        )
        reading = self._planned(measure, aim_of(question, self._settings)).design.reading
        mesh, (mass,) = reading.chain.mesh, reading.fields
        (nodes,) = np.nonzero(mass.reshape(-1, mesh.per_layer).sum(axis=0) > _LEAST_MASS)
        return {name: mesh.place[name][nodes] for name in names}

    def _resting_points(self, question: Question) -> Points:
        """Return the points of the one state at which mass can gather."""
        (state,), start = self._problem.process.states, question.start
        self._refuse_unsupported(question)
        # The design of any law finds the points at which mass can gather.
        probe = dataclasses.replace(question, of="density")
        middle = {
            state.name: np.mean(start[state.name] if start else self.found.window[state.name])
        }
        measure = Law(self._problem, probe, self._points(probe, middle)[0])
        plan = self._planned(measure, aim_of(probe, self._settings))
        chain, (axis,) = plan.design.reading.chain, plan.design.axes
        if start is not None and not question.stationary:
            _refuse_moving_atom(self._problem, plan, start)
        x = np.concatenate([axis.nodes[:1], axis.marks, axis.nodes[-1:]])
        noise = np.where(chain.flowing, chain.motion.diffusion[0], np.inf).reshape(chain.mesh.shape)
        near = np.clip(
            chain.mesh.axes[0].searchsorted(x) + np.array([[-1], [0]]), 0, noise.shape[1] - 1
        )
        silent = (noise[:, near] == 0).any(axis=(0, 1))
        silent[[0, -1]] |= np.array(axis.graded)
        x[[0, -1]] = state.lo, state.hi
        return {state.name: x[silent & np.isfinite(x)]}

    def _points(self, question: Question, at: Mapping[str, Any]) -> tuple[Points, tuple[int, ...]]:
        points, shape = read_points(self._problem, at)
        if question.of in ("density", "atoms") and at.get("regime") is None:
            points["regime"] = np.full(len(points["t"]), EVERY_REGIME)
        if (points["t"] > question.terms.horizon).any():
            raise InputError(
                f"t is {points['t'].max():g}, after the horizon {question.terms.horizon:g}."
            )
        return points, shape

    def _refuse_unsupported(self, question: Question) -> None:
        if missing := needs(self._problem) - SUPPORTS:
            raise InputError(
                f"{question.of} is not available for a problem with {', '.join(sorted(missing))}."
            )
        if case := _beyond_dates(self._problem, question):
            raise InputError(f"Not supported: {question.of} {case}. Use hjb.simulate.")
        if self._settings.grid is not None and (question.rules is None or question.one_sided):
            raise InputError(
                f"{question.of} needs the errors of the policy, which a grid of your own does not "
                "give. Remove grid, or give a policy."
            )

    def _planned(self, measure: Measure, aim: float) -> Plan:
        self._refuse_unsupported(question := measure.question)
        with limited(self._work, self._settings.time_limit):
            try:
                computed = question.rules is None or question.one_sided
                return plan_for(self._whole if computed else self.found, measure, aim, self.sharpen)
            except Exhausted as reason:
                raise SolveError(f"There is no {question.of} yet, since {reason}.") from None

    @functools.cached_property
    def _whole(self) -> Approximation:
        """A solve whose window holds the distant thresholds and switches too, if there are any."""
        found, terms, states = self.found, self._problem.terms, self._problem.process.states
        if len(states) > 1 or not (terms.action_names or terms.controls):
            return found
        ((name, window),), distant = found.window.items(), list[float]()
        for regime in range(self._problem.process.regime_count):
            point = {name: window[0], "regime": regime, "t": 0.0}
            for stretch in stretches(found, point, self.elsewhere):
                x = _changes(stretch.found, point)
                distant += x[stretch.holds(x)].tolist()
        if not distant:
            return found
        hull = min(window[0], *distant), max(window[1], *distant)
        if (whole := self.again(self._problem, window={name: hull})) is None:
            raise SolveError(
                f"The policy changes at {name} = {distant[0]:.3g}, and no one solve holds both "
                "that point and the window. Loosen solver.tol, or give a policy."
            )
        return whole

    @property
    def _work(self) -> float:
        return dataclasses.replace(self._settings, grid=None).work

    def sharpen(self, found: Approximation, window: Window) -> Approximation | None:
        """Return a more accurate solve that holds the window too, if one is to be had cheaply."""
        window = {
            name: (min(lo, *window.get(name, (lo,))), max(hi, *window.get(name, (hi,))))
            for name, (lo, hi) in found.window.items()
        }
        tol = max(found.settings.tol / _SHARPER[self._several], 1e-11)
        return self.again(self._problem, tol=tol, window=window)

    def elsewhere(self, window: Window) -> Approximation | None:
        """Return a solve for the policy in a distant window, whose values have another scale."""
        reports = tuple(report for report in self._problem.reports if report.of == "thresholds")
        problem, window = (
            restated(self._problem, reports=reports),
            {**self._settings.window, **window},
        )
        return self.again(problem, window=window, atol=0.0, start=None)

    def again(self, problem: ControlProblem, **changes: Any) -> Approximation | None:
        """Return a further solve under changed settings, or None if it fails or takes long."""
        # An error that misses the new tolerance is still an error, and may still be smaller.
        settings = dataclasses.replace(
            self._settings, acceptable=1.0, most_work=_SHARPER_WORK, **changes
        )
        key = (repr(problem.reports), repr(changes))
        if key not in self._sharper:
            try:
                with muted():
                    self._sharper[key] = self._solver(problem, settings)
            except SolveError:
                self._sharper[key] = None
        return self._sharper[key]


def _changes(found: Approximation, point: Mapping[str, Any]) -> NDArray:
    """Return the thresholds and the switches of one state, at a time and in a regime."""
    terms, where = found.problem.terms, (point["regime"], point["t"], known_range(found)[0])
    each = [found.thresholds_at(point, None).value] if terms.action_names else []
    if not found.problem.process.integers:
        chosen = (c.name for c in terms.controls if c.name in terms.chosen_names)
        each += [switches(found, name, *where).value for name in chosen]
    return np.concatenate([[], *each])


def _beyond_dates(problem: ControlProblem, question: Question) -> str:
    """Return in words what a `Passage` cannot do of a question, if anything."""
    terms, continuous = problem.terms, [s for s in problem.process.states if not s.integer]
    dated = [move for move in terms.impulses if move.times]
    if dated and (terms.singular or len(dated) < len(terms.impulses)):
        return "with dated impulses beside singular controls or impulses that are always open"
    if not (continuous and len(terms.dates)):
        return ""
    offers = [
        sum(t in (own or (t,)) for own in terms.action_times) for m in dated for t in m.times or ()
    ]
    if max(offers, default=0) > 1 and (question.rules is None or question.one_sided):
        return "under the optimal policy, where another action is open at the date of an impulse"
    if question.of == "density" and any(state.volatility.is_zero for state in continuous):
        return "with dates, where a continuous state has no noise"
    if question.of == "density" and question.terms.horizon in terms.dates:
        return "just at a date. Change after, so that it leads to another time"
    return "of a continuous state, with dates" if question.of == "atoms" else ""


def aim_of(question: Question, settings: Settings) -> float:
    """Return the relative error that an answer aims at."""
    if question.binding:
        return settings.tol
    return min(
        (_AIM_FOR_SEVERAL if len(question.process.states) > 1 else DERIVED) * settings.tol, 0.1
    )


def judge(question: Question, found: Answer, aim: float, settings: Settings) -> None:
    """Raise or warn if an answer misses its aim. The value of a policy has a tolerance instead."""
    estimate, of = found.estimate, question.of
    shares = np.nan_to_num((estimate.error - settings.atol) / (found.sizes + 1e-300), nan=np.inf)
    k = int(shares.argmax())
    if shares[k] <= aim:
        return
    if question.binding:
        fall_short(settings, found.reason, f"the value is {estimate[k]}", shares[k], estimate)
    elif not np.isfinite(estimate.error).all() or not np.isfinite(estimate.value).all():
        raise SolveError(f"No {of} with a known error was found, since {found.reason}.")
    else:
        warn(f"The {of} is less accurate than its aim, since {found.reason}: it is {estimate[k]}.")


def _refuse_moving_atom(problem: ControlProblem, plan: Plan, start: Points) -> None:
    """Refuse to list the atoms if the paths that have not jumped yet make one that moves."""
    needed = {name: np.ones(1, bool) for name in problem.terms.decision_names}
    motion = motion_of(problem.process, {**start, **plan.policy.decisions(start, needed)})
    if not np.any(motion.diffusion[0]) and np.any(motion.drift[0]):
        raise InputError(
            "atoms: without noise, the paths that have not yet jumped make an atom that moves, "
            "and a grid cannot hold it. Give at, for the mass of a point at which paths rest."
        )
