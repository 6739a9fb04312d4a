"""What happens at a date, on a mesh: first the dated actions, and then the events.

Going back in time, the value V just after the date becomes ``W(x) = payoff + V(to(x))`` for each
event, the last first. With a set S of the date's impulses used up, the value is then

    U_S = max(W, stop, max over impulses i not in S of  payoff_i + U_{S + i}(to_i)),

together with the actions that are always open. The value at the date is that of the empty set.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from grids import Stencil
from hjb._budget import spend
from hjb._errors import InputError
from hjb._expressions import Coefficient, switches
from hjb._solvers.control.discrete.actions import CONTINUE, Intervention
from hjb._solvers.control.discrete.date_means import Steps
from hjb._solvers.control.discrete.jumps.arrival import Arrival, Targets
from hjb._solvers.control.discrete.kinks import kink_correction
from hjb._solvers.control.discrete.mesh import Mesh
from hjb._solvers.control.discrete.scheme import stop_payoff
from hjb._solvers.control.discrete.timeline import Step
from hjb._solvers.control.equation.dates import between_dates
from hjb._solvers.control.equation.marks import MOST_MARKED_DATES
from hjb._solvers.control.maximise.ranges import Range
from hjb._statements.control import ControlProblem
from hjb._statements.control_terms import Move
from hjb._statements.process import landings_of, next_regime

_OPTION_WORK, _NODE_WORK = 150.0, 0.05  # of an action or an event: in all, and for each node
_TIE = 1e-13  # relative: a smaller gain is no reason to act
#: Where acting pays 0 and the value has died away, the scheme's ripples are no reason either. They
#: stay below this share of the mean value.
_RIPPLE = 1e-3


class Choice(NamedTuple):
    """Signed values, and the `labels` and decisions that attain them."""

    v: NDArray
    labels: NDArray
    choices: dict[str, NDArray]


#: Takes values, and lets the ends and the actions that are always open act on them in no time.
Instant = Callable[[NDArray], Choice]


@dataclasses.dataclass
class Date:
    """The solution at a date.

    Attributes
    ----------
    best : Choice
    carried : ndarray
        The values to march on from. Where they jump at a node, it has the mean of both sides.
    gains : dict
        For continuing and each dated action, by label: what it adds to the best of them.
    later : dict
        The best choice once some impulses are used up. The key has bit k set for action k.
    forward : callable
        Takes a mass on the nodes, and returns where the events put the part that does not stop.
    """

    best: Choice
    carried: NDArray
    gains: dict[int, NDArray]
    later: dict[int, Choice]
    forward: Callable[[NDArray], NDArray]


class Dates:
    """The dates of a problem on one mesh.

    Attributes
    ----------
    between : ControlProblem
        What is left to solve between the dates.
    labels : ndarray
        For each label of that problem, the label in the whole one.
    choices : dict
        The ``choose`` variables of the dated impulses, as last chosen.
    """

    def __init__(self, problem: ControlProblem, mesh: Mesh) -> None:
        self.problem, self.mesh, terms = problem, mesh, problem.terms
        self.between, self._times = between_dates(problem), set(terms.dates.tolist())
        always = (k + 1 for k, times in enumerate(terms.action_times) if times is None)
        self.labels = np.array([CONTINUE, *always], dtype=np.int16)
        self.choices = {
            decision.name: Range(decision, mesh.at(slice(None), move.times[-1])).reference()
            for move in terms.impulses
            if move.times
            for decision in move.choose
        }
        self._plain = _Operators(problem, mesh)
        self._sides = _sides(problem, mesh) if self._times else []

    def __contains__(self, step: Step) -> bool:
        return not step.length and step.t in self._times

    def before(self, t: float, after: NDArray, instant: Instant) -> Date:
        """Return the solution at a date, from the values `after` it.

        `instant` speaks the labels of `between`. Its last call is for the result.
        """

        def relabelled(v: NDArray) -> Choice:
            found = instant(v)
            return found._replace(labels=self.labels[found.labels])

        inner = relabelled if len(self.labels) > 1 else None
        mean = sum(share * side.best(t, after, inner)[0].v for side, share in self._sides)
        stepped = self._plain.has_steps(t)
        smoothed = self._plain.best(t, after, inner, means=True)[0].v if stepped else None
        own, gains, later = self._plain.best(t, after, inner)
        best = _joined(own, relabelled(own.v))
        self.choices |= own.choices
        carried = best.v
        if self._sides:
            carried = np.where(self._sides[0][1] > 0, carried + mean - own.v, carried)
        if smoothed is not None:
            moved = np.abs(smoothed - own.v) > _TIE * np.abs(own.v)
            carried = np.where(moved, best.v + smoothed - own.v, carried)
        return Date(best, carried, gains, later, functools.partial(self._forward, t, best.labels))

    def event(self, event: Move, t: float) -> tuple[NDArray, Arrival, NDArray]:
        """Return the nodes at which an event happens, where it leads, and its signed payoff."""
        return self._plain.event(event, t)

    def _forward(self, t: float, labels: NDArray, mass: NDArray) -> NDArray:
        mass = mass * ((labels != 1) | (self.problem.terms.stop is None))
        for event in self.problem.terms.events:
            if t in (event.times or ()):
                nodes, arrival, _ = self._plain.event(event, t)
                spread = np.maximum(arrival.weights, 0) * mass[nodes]
                mass = mass.copy()
                mass[nodes] = 0.0
                mass += np.bincount(arrival.columns.ravel(), spread.ravel(), len(mass))
        return mass


def _joined(dated: Choice, always: Choice) -> Choice:
    acts = always.labels != CONTINUE
    choices = {**dated.choices, **always.choices}
    for name in dated.choices.keys() & always.choices.keys():
        choices[name] = np.where(acts, always.choices[name], dated.choices[name])
    return Choice(always.v, np.where(acts, always.labels, dated.labels), choices)


def dated_coefficients(problem: ControlProblem) -> list[Coefficient]:
    """Return the payoffs and landings of the dated actions and the events."""
    terms = problem.terms
    moves = [move for move in (*terms.impulses, *terms.events) if move.times]
    found = [c for move in moves for c in (move.payoff, *landings_of(move))]
    return found + ([terms.stop] if terms.stop and terms.stop_times else [])


def may_jump(problem: ControlProblem) -> bool:
    """Return whether a date may leave the value with a jump along some state."""
    names = set(problem.process.names)
    trees = [c.tree for c in dated_coefficients(problem) if c.uses & names]
    if any(event.next is not None for event in problem.terms.events):
        trees += [edge.outside.tree for edge in problem.process.boundaries]
    return any(
        tree.opaque or any(s.jumps and s.node.names & names for s in switches(tree))
        for tree in trees
    )


def leaves_kinks(problem: ControlProblem) -> bool:
    """Return whether a date may leave a kink or a jump between nodes that nothing corrects.

    That is so where the best amount leaps, where two actions meet, and where no noise follows.
    """
    terms, dated = problem.terms, [m for m in problem.terms.impulses if m.times]
    lists = [times for times in terms.action_times if times]
    together = len({t for times in lists for t in times}) < sum(map(len, lists))
    together |= bool(lists) and None in terms.action_times
    silent = bool(lists) and all(state.volatility.is_zero for state in problem.process.states)
    moving = len(terms.dates) > MOST_MARKED_DATES and any(
        s.jumps and "t" in s.node.names and len(s.node.names) > 1
        for c in dated_coefficients(problem)
        for s in switches(c.tree)
    )
    return together or silent or moving or any(move.choose for move in dated)


def _sides(problem: ControlProblem, mesh: Mesh) -> list[tuple["_Operators", NDArray]]:
    """Return the operators just below and just above the knots, with their shares at each node."""
    if not any(map(len, mesh.knots)) or not may_jump(problem):
        return []
    gaps, lower = [np.zeros(len(x)) for x in mesh.axes], np.zeros(mesh.size)
    for axis, (x, knots) in enumerate(zip(mesh.axes, mesh.knots, strict=True)):
        k, share = knots[(knots > 0) & (knots < len(x) - 1)], np.zeros(len(x))
        left, right = x[k] - x[k - 1], x[k + 1] - x[k]
        gaps[axis][k] = np.maximum(1e-7 * np.minimum(left, right), 1e-12 * np.abs(x[k]))
        share[k] = left / (left + right)
        lower = np.where(lower > 0, lower, mesh.spread(axis, share))
    found = []
    for side, share in ((-1, lower), (1, 1 - lower)):
        axes = [x + side * gap for x, gap in zip(mesh.axes, gaps, strict=True)]
        found.append((_Operators(problem, Mesh(mesh.process, axes, mesh.knots)), share))
    return found


class _Operators:
    """The dated actions and events at the nodes of a mesh. What time does not change is kept."""

    def __init__(self, problem: ControlProblem, mesh: Mesh) -> None:
        self.problem, self.terms, self.mesh = problem, problem.terms, mesh
        data = [end.data for s in mesh.process.states for end in (s.lower, s.upper) if end.data]
        self._timed_ends = any("t" in c.uses for c in data)
        self._stop: NDArray | None = None
        self._events: dict[str, tuple[NDArray, Arrival, NDArray]] = {}
        self._impulses: dict[str, Intervention] = {}
        self._steps: dict[str, Steps] = {}

    @functools.cached_property
    def _targets(self) -> Targets:
        degree = 5 if len(self.mesh.axes) == 1 else 3
        return Targets(self.mesh, self.terms.sign, np.zeros(self.mesh.size, bool), degree)

    def _timed(self, move: Move) -> bool:
        own = [move.payoff, *landings_of(move), *(c for d in move.choose for c in d.values)]
        return self._timed_ends or any("t" in c.uses for c in own)

    def event(self, event: Move, t: float) -> tuple[NDArray, Arrival, NDArray]:
        """Return the nodes at which an event happens, where it leads, and its signed payoff."""
        if event.key not in self._events or self._timed(event):
            regime = self.mesh.place["regime"]
            nodes = np.flatnonzero((regime == event.regime) | (event.regime is None))
            at = self.mesh.at(nodes, t)
            landing = {name: to(**at)[None] for name, to in event.to.items()}
            then = next_regime(event, at)
            arrival = self._targets.locate(at, landing, np.ones((1, len(nodes))), then)
            if arrival.barred.any():
                k = arrival.barred.argmax()
                place = ", ".join(f"{n} = {at[n][k]:.6g}" for n in self.mesh.process.names)
                raise InputError(
                    f"{event.key}.to leads out of the domain from {place}. Keep it inside with "
                    "min or max, or give a continuous state's end a value or a slope."
                )
            self._events[event.key] = nodes, arrival, self.terms.sign * event.payoff(**at)
        return self._events[event.key]

    def has_steps(self, t: float) -> bool:
        """Return whether a payoff or an event's landing at this date steps between the nodes."""
        terms = self.terms
        dated = [(terms.stop, terms.stop_times), *((m.payoff, m.times) for m in terms.impulses)]
        dated += [(c, e.times) for e in terms.events for c in (e.payoff, *e.to.values())]
        now = [c for c, times in dated if c is not None and t in (times or ())]
        return any(self._steps_of(c, t) for c in now)

    def _steps_of(self, coefficient: Coefficient, t: float) -> Steps:
        if coefficient.key not in self._steps or "t" in coefficient.uses:
            self._steps[coefficient.key] = Steps(coefficient, self.mesh, t)
        return self._steps[coefficient.key]

    def _after_event(self, event: Move, t: float, v: NDArray, means: bool) -> NDArray:
        """Return the value just before an event, which leaves the value `v`."""
        spend(_OPTION_WORK + _NODE_WORK * self.mesh.size)
        nodes, arrival, payoff = self.event(event, t)
        (landed, paid), found = np.zeros((2, len(v))), v.copy()
        landed[nodes], paid[nodes] = arrival.worth(v), payoff
        if means:
            paid = self._steps_of(event.payoff, t).paid(self.terms.sign, paid)
            for to in event.to.values():
                landed = self._steps_of(to, t).landed(event, self._targets, v, landed)
        found[nodes] = (paid + landed)[nodes]
        return found

    def _impulse(self, move: Move, t: float, label: int, v: NDArray) -> Intervention:
        if move.key not in self._impulses or self._timed(move):
            self._impulses[move.key] = Intervention(move, self._targets, t, label)
        action = self._impulses[move.key]
        if any(not decision.discrete for decision in move.choose):
            # A search would find the overshoot of a polynomial where the value is not resolved.
            stencil = Stencil(self.mesh)
            stencil.resolve(v)
            action.targets = Targets(self.mesh, self.terms.sign, stencil.rough, 3)
        action.improve(v, True)
        return action

    def best(
        self, t: float, after: NDArray, instant: Instant | None, means: bool = False
    ) -> tuple[Choice, dict[int, NDArray], dict[int, Choice]]:
        """Return the best of continuing and the dated actions, with `gains` and `later`.

        With `means`, nodes beside a step of the data take the mean over their cells.
        """
        terms, mesh, waiting = self.terms, self.mesh, after
        charged = np.zeros(mesh.size, bool)
        for event in reversed(terms.events):
            if t in (event.times or ()):
                waiting = self._after_event(event, t, waiting, means)
                nodes, _, payoff = self.event(event, t)
                charged[nodes] |= payoff < 0
        stopping = {}
        if terms.stop is not None and t in (terms.stop_times or ()):
            if self._stop is None or "t" in terms.stop.uses:
                self._stop = stop_payoff(terms.stop, terms.sign, mesh, t)
            stopping[1] = self._stop
        first = len(terms.action_names) - len(terms.impulses)
        moves = {k: m for k, m in enumerate(terms.impulses, first) if t in (m.times or ())}
        later: dict[int, Choice] = {}
        payoffs = {1: terms.stop} if terms.stop is not None and stopping else {}
        payoffs |= {k + 1: move.payoff for k, move in moves.items()}
        steps = {label: self._steps_of(c, t) for label, c in payoffs.items() if means}

        def choose(used: int) -> tuple[Choice, dict[int, NDArray]]:
            options, decisions = dict(stopping), {}
            for k, move in moves.items():
                if (then := used | 1 << k) != used:
                    if then not in later:
                        own = choose(then)[0]
                        later[then] = own if instant is None else _joined(own, instant(own.v))
                    v = later[then].v
                    action = self._impulse(move, t, k + 1, v)
                    options[k + 1] = np.where(action.open, v + action.rows.residual(v), -np.inf)
                    decisions[k + 1] = action.decisions()
            return self._largest(waiting, charged, options, decisions, steps)

        best, gains = choose(0)
        several = len(moves) + len(stopping) > 1 or instant is not None
        return best, gains, later if several else {}

    def _gaining(self, option: NDArray, other: NDArray, charged: NDArray) -> NDArray:
        """Return where an `option` is better than the `other` values, and not by a mere ripple.

        A region is a ripple only if its gain is small throughout, since every gain falls to 0 at a
        threshold. Where waiting is `charged` by an event, its value has not died away.
        """
        gain, size = option - other, np.abs(other)
        gains = gain > _TIE * size
        clear = gains & ((option != 0) | charged | (gain > _RIPPLE * size.mean()))
        if not clear.any() or np.array_equal(clear, gains):
            return clear
        from scipy import ndimage

        beside = ndimage.generate_binary_structure(len(self.mesh.shape), 1)
        beside[[0, 2]] = False  # regimes are no neighbours
        regions = ndimage.label(gains.reshape(self.mesh.shape), beside)[0].ravel()
        return np.isin(regions, regions[clear])

    def _largest(
        self,
        waiting: NDArray,
        charged: NDArray,
        options: dict[int, NDArray],
        decisions: dict[int, dict[str, NDArray]],
        steps: dict[int, Steps],
    ) -> tuple[Choice, dict[int, NDArray]]:
        v, top, labels = waiting, waiting, np.zeros(len(waiting), np.int16)
        choices: dict[str, NDArray] = {}
        for label, option in options.items():
            spend(_OPTION_WORK + _NODE_WORK * len(v))
            acts = self._gaining(option, top, charged)
            correction = kink_correction(self.mesh, option - v, bool(self.terms.controls))
            better, top = np.maximum(v, option) + correction, np.maximum(top, option)
            if steps.get(label):
                better = v + steps[label].gained(self.terms.sign, option - v, better - v)
            v = better
            labels[acts] = label
            for name, choice in decisions.get(label, {}).items():
                choices[name] = np.where(acts, choice, choices.get(name, choice))
        gains = {label: x - top for label, x in {CONTINUE: waiting, **options}.items()}
        return Choice(v, labels, choices), gains
