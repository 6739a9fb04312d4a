"""Answer a question: design its axes, refine them, and add up the errors.

The error has three parts: extrapolation's, the cuts', and the policy's. If the policy's is too
large, the problem is first solved again, more accurately and wherever the paths go.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from grids import widths_at
from hjb._budget import work_left, work_spent
from hjb._errors import SolveError
from hjb._numerics.extrapolation import MOVING, extrapolate, extrapolate_beside, extrapolate_uneven
from hjb._results import Estimate, progress
from hjb._solvers.control.adapt.approximation import Approximation
from hjb._solvers.control.adapt.refinement import Refinement, refine
from hjb._solvers.control.equation.points import Points
from hjb._solvers.control.questions.axes import mesh_of
from hjb._solvers.control.questions.design import COARSEST, Design, design
from hjb._solvers.control.questions.feedback import Feedback, OneSided, Rules
from hjb._solvers.control.questions.first_axes import centre_of, first_axes
from hjb._solvers.control.questions.known import known_range
from hjb._solvers.control.questions.layered_policy import InLayers
from hjb._solvers.control.questions.measure import Measure
from hjb._solvers.control.questions.optimal import Optimal
from hjb._solvers.control.questions.whole_policy import OnWholeNumbers
from hjb._statements.control import ControlProblem

Window = dict[str, tuple[float, float]]
#: Takes an approximation and a window, and returns a more accurate one on it, or None.
Sharpen = Callable[[Approximation, Window], Approximation | None]

#: The cells to each base cell, by level: with one state, and with several.
_FACTORS = (tuple(COARSEST * 2**k for k in range(11)), (COARSEST, 3, 4, 6, 8, 12, 16, 24, 32))
_MOST_NODES = (300_000, 250_000, 250_000)
_MOST_BY_CELLS = 1300  # nodes, whose landings then take about half a gigabyte
_POLICY_SAFETY = 1.25  # the variants are compared on the coarsest mesh
_MOST_SHARPENINGS = 2
#: Before a refusal, the known range grows by so many of its lengths, at most so many times.
_WIDENING, _MOST_WIDENINGS = 3.0, 2
_FELT = 1e-2  # of the aim: a node whose errors are felt more must lie in a new window
#: Lengths of the known range, by which a window may pass it for nodes that are barely felt. Much
#: further out the value may be lost to underflow, and the solve is then slow.
_MOST_REACH = 6.0
_MOST_UNCHECKED = 10.0  # sizes: an error that says that nothing is known
_ROUNDING = 1e-12  # relative
_LARGE_CHANGE = 0.1  # of the largest size: a pulse twice as sharp is 41% higher
_CLEARLY_MET = 0.1  # of the aim: an error that three levels are enough to show


class Answer(NamedTuple):
    """An estimate, the sizes that its aim is relative to, and why it is no better."""

    estimate: Estimate
    sizes: NDArray
    reason: str


class Plan(NamedTuple):
    """A policy, its design, and the part of the error that is the policy's."""

    policy: Feedback
    design: Design
    error: NDArray


@np.errstate(all="ignore")
def plan_for(found: Approximation, measure: Measure, aim: float, sharpen: Sharpen) -> Plan:
    """Return the plan for a relative error of `aim`."""
    best, first = None, found
    for attempt in range(1 + _MOST_SHARPENINGS):
        plan, found = _plan(first, found, measure, aim, sharpen)
        if best is not None and not _excess(plan, aim) < 0.7 * _excess(best, aim):
            return min(best, plan, key=lambda each: _excess(each, aim))
        best = plan
        if _excess(plan, aim) <= 0.7 or attempt == _MOST_SHARPENINGS:
            break
        windows = (_felt_window(found, plan.design, aim, far) for far in (True, False))
        if (sharper := next(filter(None, (sharpen(found, w) for w in windows)), None)) is None:
            break
        found = sharper
    assert best is not None
    return best


def _plan(
    first: Approximation, found: Approximation, measure: Measure, aim: float, sharpen: Sharpen
) -> tuple[Plan, Approximation]:
    """Return a plan, and the solve whose policy it follows.

    Beyond its known range a computed policy is only extrapolated, and that alone can make an answer
    infinite. So a refusal stands only if it survives solves on wider ranges.
    """
    widenings, computed = 0, measure.question.rules is None or measure.question.one_sided
    while True:
        policy = _policy(found, measure)
        try:
            own = design(measure, policy, first_axes(first, measure, policy), aim)
            error = _policy_error(measure, policy, own) + computed * _unchecked(found, own)
            return Plan(policy, own, error), found
        except SolveError:
            decides = found.problem.terms.decision_names or _endless_numbers(found)
            doubtful = computed and decides and work_left() > 0
            window = _wider_window(found) if doubtful and widenings < _MOST_WIDENINGS else {}
            if not window or (wider := sharpen(found, window)) is None:
                raise
            found, widenings = wider, widenings + 1


def _wider_window(found: Approximation) -> Window:
    """Return ranges that pass the known ones toward each infinite end."""
    window = {}
    for state, (lo, hi) in zip(found.problem.process.states, known_range(found), strict=True):
        below, above = (_WIDENING * (hi - lo) * math.isinf(end) for end in (state.lo, state.hi))
        if below or above:
            window[state.name] = (
                float(lo - below) if below else found.window[state.name][0],
                float(hi + above) if above else found.window[state.name][1],
            )
    return window


def _policy(found: Approximation, measure: Measure) -> Feedback:
    rules = measure.question.rules
    if rules is not None and not measure.question.one_sided:
        return Rules(found.problem, rules)
    optimal = _kind(found.problem)(found, centre_of(found, measure))
    return optimal if rules is None else OneSided(Rules(found.problem, rules), optimal)


def _kind(problem: ControlProblem) -> type[Optimal]:
    """Return the class that reads a problem's computed policy most accurately."""
    process, terms = problem.process, problem.terms
    if process.all_whole:
        return OnWholeNumbers
    few = all(terms.action_times) or (math.isinf(terms.horizon) and not terms.singular)
    beside = process.integers and len(process.states) == len(process.integers) + 1
    return InLayers if beside and few else Optimal


def _endless_numbers(found: Approximation) -> list[str]:
    return [s.name for s in found.problem.process.integers if math.isinf(s.hi - s.lo)]


def _unchecked(found: Approximation, own: Design) -> NDArray:
    """Return what is felt of the whole numbers at which the solve has not checked its cuts."""
    chain, beyond = own.reading.chain, np.zeros(own.reading.chain.mesh.size, bool)
    for name in _endless_numbers(found):
        lo, hi = found.window[name]
        beyond |= (chain.at[name] < lo) | (chain.at[name] > hi)
    return min(float(own.reading.felt[beyond].sum()), _MOST_UNCHECKED) * own.reading.sizes


def _excess(plan: Plan, aim: float) -> float:
    return float((plan.error / (aim * plan.design.reading.sizes + 1e-300)).max())


def _felt_window(found: Approximation, own: Design, aim: float, far: bool) -> Window:
    """Return the ranges in which the policy matters, and a further solve must hold.

    If `far`, they hold every node at which it decides the answer, however distant.
    """
    chain = own.reading.chain
    felt = (own.reading.felt >= min(_FELT * aim, own.reading.felt.max())) & chain.mesh.interior()
    names, window, terms = chain.mesh.process.names, Window(), found.problem.terms
    # Jumps carry paths deep into an impulse's region, where its choice then matters.
    moves = enumerate(terms.impulses, 1 + len(terms.action_names) - len(terms.impulses))
    felt &= chain.flowing | np.isin(chain.labels, [label for label, move in moves if move.choose])
    for name, (lo, hi) in zip(names, known_range(found), strict=True):
        if name in _endless_numbers(found):
            x = chain.at[name][own.reading.felt >= _FELT * aim / chain.mesh.size]
            window |= {name: (float(x.min()), float(x.max()))} if len(x) else {}
            continue
        x = chain.at[name][felt]
        if len(names) > 1:
            # A wide window would thin the nodes out where most paths are: it is the last resort.
            x = x[(x < lo) | (x > hi)]
        if len(x):
            x = np.clip(x, lo - _MOST_REACH * (hi - lo), hi + _MOST_REACH * (hi - lo))
            x = np.append(x, chain.at[name][felt & (own.reading.felt >= aim) & far])
            window[name] = float(x.min()), float(x.max())
    return window


def _policy_error(measure: Measure, policy: Feedback, own: Design) -> NDArray:
    """Return the sum of the changes that the policy's variants make."""
    total, process = np.zeros(len(own.reading.sizes)), measure.problem.process
    for variant in policy.variants():
        moved = [axis.with_marks_moved(variant.moved) for axis in own.axes]
        axes = [axis for axis, _ in moved]
        if max(excess for _, excess in moved) > 0.9:
            # Two marks lie within their errors, so the mesh stays and only the regions move.
            axes = own.axes
        try:
            other = measure.read(variant, mesh_of(process, axes, COARSEST), COARSEST)
        except SolveError as failure:
            if work_left() <= 0:
                raise
            raise SolveError(
                "The policy is not known well enough for this question. Lower solver.tol. With "
                f"the policy moved by its error: {failure}"
            ) from None
        total += variant.weight * np.abs(other.values[0] - own.reading.values[0])
    # A variant has no answer if its impulses lead into their own region, and so never end.
    return _POLICY_SAFETY * np.where(np.isnan(total), np.inf, total)


@np.errstate(all="ignore")
def answer(found: Approximation, measure: Measure, plan: Plan, aim: float) -> Answer:
    """Return the answer, refined until it meets the `aim` or can get no better."""
    levels = _Levels(found, measure, plan, aim)
    estimate = refine(levels)
    reason = levels.reason or "the work allowed for one answer is used up"
    missed = estimate.error > aim * levels.sizes
    if (plan.error > 0.5 * estimate.error)[missed].any():
        reason = "the policy is not known more accurately"
    elif (plan.design.truncation > 0.5 * estimate.error)[missed].any():
        reason = "paths from very far out still matter"
    return Answer(estimate, levels.sizes, reason)


class _Levels(Refinement[Any]):
    def __init__(self, found: Approximation, measure: Measure, plan: Plan, aim: float) -> None:
        super().__init__(dataclasses.replace(found.goal, points=measure.at))
        self._measure, self._plan, self._aim = measure, plan, aim
        self._axes, self.sizes = plan.design.axes, plan.design.reading.sizes
        policy, terms = plan.policy, self.problem.terms
        self._count = sum(not axis.state.integer for axis in self._axes)  # of continuous states
        self._factors = _FACTORS[self._count > 1]
        self._exact = not (self._count or measure.marching)
        self._smooth = not policy.gradual
        if self._count:
            self._smooth = len(self._axes) == 1 and not len(terms.dates)
            self._smooth &= policy.fitted or not (terms.action_names or policy.computed)
            self._smooth &= not measure.unsmoothed
        self._values: list[NDArray] = []
        self._errors = np.full(len(self.sizes), np.inf)
        self._work, self.reason = 0.0, ""
        if not self._smooth and measure.question.of not in ("long_run", "atoms"):
            # An error that is erratic may vanish by chance at one point, but not at its neighbours.
            for axis, name in zip(self._axes, measure.names, strict=True):
                x = measure.at[name]
                room = np.minimum(x - axis.nodes[0], axis.nodes[-1] - x) / 4
                step = np.minimum(widths_at(axis.nodes, x) / 6, room)
                measure.aside.append(0 * step if axis.state.integer else step)

    def obstacle(self, excess: float, optional: bool) -> str:
        count, axes = len(self._values), self._axes
        if self._exact and count:
            return "rounding allows no more"
        if count < 3:
            return ""
        if count == len(self._factors):
            self.reason = "the finest grid is reached"
            return self.reason
        ratio = self._factors[count] / self._factors[count - 1]
        nodes = math.prod(len(axis.nodes) for axis in axes) * self._factors[count] ** self._count
        growth = ratio ** (self._count + self._measure.marching + 0.5)
        most = _MOST_BY_CELLS if self._measure.by_cells else _MOST_NODES[len(axes) - 1]
        if nodes > most or growth * self._work > work_left():
            self.reason = "a finer grid would take long"
        return self.reason

    def advance(self) -> Estimate:
        measure, factor, before = self._measure, self._factors[len(self._values)], work_spent()
        if factor == COARSEST and not measure.aside:
            reading = self._plan.design.reading
        else:
            mesh = mesh_of(measure.problem.process, self._axes, factor)
            progress.report(f"{measure.question.of}: {mesh.size} nodes")
            reading = measure.read(self._plan.policy, mesh, factor)
        self._values.append(reading.values)
        self._work, best = work_spent() - before, reading.values[0]
        if len(self._values) >= 3:
            best, self._errors = self._extrapolated()
            if measure.marching and len(self._axes) == 1:
                self._errors = np.maximum(self._errors, self._unsettled(best))
        elif self._exact:
            self._errors = np.zeros(len(best))
        self._others = self._plan.error + self._plan.design.truncation + _ROUNDING * self.sizes
        if measure.question.of not in ("expectation", "policy_value"):  # those correct for it
            rounding = reading.rounding + sum(axis.rounding(factor) for axis in self._axes)
            self._others += rounding * np.abs(best)
        self.sizes = np.where(
            np.abs(best) > 2 * self._errors, np.maximum(self.sizes, np.abs(best)), self.sizes
        )
        return Estimate(best, self._errors + self._others)

    def _extrapolated(self) -> tuple[NDArray, NDArray]:
        values, factors = np.array(self._values), self._factors[: len(self._values)]
        if self._smooth:
            return extrapolate(values[:, 0], _ROUNDING * self.sizes, one_sided=True)
        if self._count <= 1:
            return extrapolate_beside(values, MOVING)
        return extrapolate_uneven(list(values[-5:]), factors[-5:], (1, 2))[:2]

    def _unsettled(self, best: NDArray) -> NDArray:
        """Return the error of values that still change much, as they do while a front is smeared.

        They follow no power yet. If such a change has lately grown, nothing bounds those to come.
        """
        values = np.array(self._values)[-4:, 0]
        changes = np.abs(np.diff(values, axis=0))
        large = changes[1:] > _LARGE_CHANGE * max(self.sizes.max(), np.abs(values[-1]).max())
        growing = (large & (changes[1:] > changes[:-1])).any(axis=0)
        moving = changes[-1] > _LARGE_CHANGE * np.abs(values[-1])
        return np.where(growing, np.inf, moving * np.abs(best - values[-1]))

    def excess(self, found: Estimate, lenient: bool) -> float:
        # Where the other parts miss the aim by themselves, a small share of them is good enough.
        allowed = self.settings.atol + self._aim * self.sizes
        allowed = np.maximum(allowed - self._others, 0.3 * self._others)
        return float(np.nan_to_num(self._errors / (allowed + 1e-300), nan=np.inf).max())

    def confirmed(self, excess: float) -> bool:
        return self._exact or len(self._values) > 3 or excess <= _CLEARLY_MET

    def binding(self, found: Estimate) -> tuple[Points, NDArray]:
        return self._measure.at, self.sizes
