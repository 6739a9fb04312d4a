"""March a control problem back from its horizon, on a mesh of any number of states.

Each implicit step is the stationary equation with a larger discount and the later values as a
running payoff, so the scheme and the iteration are the stationary ones. This module keeps what
does not change from step to step.
"""

import dataclasses
import itertools
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

import grids
from grids import Stencil
from hjb._expressions import Coefficient
from hjb._solvers.control.discrete.actions import Obstacle
from hjb._solvers.control.discrete.cell_means import mean_correction
from hjb._solvers.control.discrete.dates import Choice, Date, Dates
from hjb._solvers.control.discrete.effort import SearchEffort
from hjb._solvers.control.discrete.faces import Face
from hjb._solvers.control.discrete.iteration import DiscreteSolution
from hjb._solvers.control.discrete.jumps.arrival import Targets
from hjb._solvers.control.discrete.jumps.term import JumpTerm
from hjb._solvers.control.discrete.mesh import Mesh
from hjb._solvers.control.discrete.penalty import Penalty
from hjb._solvers.control.discrete.scheme import Scheme
from hjb._solvers.control.discrete.timeline import MOST_ORDER, Step, Timeline
from hjb._solvers.control.equation.data import coefficients
from hjb._solvers.control.equation.resting_steps import payoff_steps
from hjb._statements.control import ControlProblem

TimeTerm = tuple[float, NDArray]

_CHECKS = 24  # by branch and bound, in one march
SCAN_EVERY = 4  # steps between full scans of the decisions


def knot_sides(
    coefficient: Coefficient, mesh: Mesh, t: float
) -> Iterator[tuple[NDArray, NDArray, NDArray, NDArray, float]]:
    """Yield the nodes on each knot, and at which of them the coefficient jumps.

    Then follow its limits from below and from above, and the lower cell's share of the two.
    """
    for k, (name, axis) in enumerate(zip(mesh.process.names, mesh.axes, strict=True)):
        for knot in mesh.knots[k][(mesh.knots[k] > 0) & (mesh.knots[k] < len(axis) - 1)]:
            (nodes,) = np.nonzero(mesh.place[name] == axis[knot])
            at, widths = mesh.at(nodes, t), np.diff(axis[knot - 1 : knot + 2])
            gap = max(1e-7 * widths.min(), 1e-12 * abs(axis[knot]))
            at[name] = at[name] + gap * np.array([[-9], [-1], [1], [9]])
            sides = np.broadcast_to(coefficient.evaluate(at), at[name].shape)
            with np.errstate(invalid="ignore"):
                jumps = ~(np.abs(sides[2] - sides[1]) <= 0.5 * np.abs(sides[3] - sides[0]))
            yield nodes, jumps, sides[1], sides[2], widths[0] / widths.sum()


def terminal_values(problem: ControlProblem, mesh: Mesh) -> NDArray:
    """Return the signed payoff at the horizon: at a break, its mean around the node."""
    terms = problem.terms
    values = np.array(terms.terminal(**mesh.at(slice(None), terms.horizon)))
    for nodes, jumps, low, high, share in knot_sides(terms.terminal, mesh, terms.horizon):
        values[nodes] = np.where(jumps, share * low + (1 - share) * high, values[nodes])
    correction = mean_correction(terms.terminal.tree, mesh, terms.horizon)
    if correction is not None:
        plain = terms.terminal(**mesh.at(slice(None), terms.horizon))
        values = np.where(correction == 0, values, plain + correction)
    for axis, name in enumerate(mesh.process.names):
        steps, gap = payoff_steps(problem, axis)
        for step, side in itertools.product(steps.tolist() if gap else (), (-1, 1)):
            # Between a step and its limit every grid has the same straight line.
            shares = side * (mesh.place[name] - step) / gap
            if np.isclose(shares, 1).any():
                (nodes,) = np.nonzero((shares > -1e-6) & (shares < 1))
                at = mesh.at(nodes, terms.horizon)
                on, limit = (terms.terminal(**{**at, name: x}) for x in (step, step + side * gap))
                values[nodes] = on + shares[nodes] * (limit - on)
    return terms.sign * values


class Memory:
    """The latest values and their last few differences, from which a multistep formula goes on."""

    def __init__(self, terminal: NDArray) -> None:
        self._latest, self._changes = terminal, np.zeros((MOST_ORDER, len(terminal)))

    def add(self, v: NDArray) -> None:
        """Record a step's values."""
        self._changes[1:] = self._changes[:-1]
        self._changes[0], self._latest = v - self._latest, v

    def combine(self, weights: NDArray) -> NDArray:
        """Return the latest values plus their last changes, latest first, times `weights`."""
        return self._latest + weights @ self._changes[: len(weights)]


class CheckSchedule:
    """Says at which time steps branch and bound checks the controls.

    That is at the start of each period and at `_CHECKS` times in all. Once a check in mid-period
    has found a peak that was missed, it is at every step, of this march and of those that follow.
    """

    def __init__(self) -> None:
        self.alarmed = False
        self._since = 0

    def before(self, scheme: Scheme, step: Step, count: int, steps: int) -> None:
        """Prepare the generators for step `count` of so many `steps`."""
        self._since = self._since + 1 if step.length else 0
        regular = count % max(SCAN_EVERY, steps // _CHECKS) == 0 or count == steps - 1
        for generator in scheme.generators:
            generator.check_due, generator.missed_peak = (
                self._since > 0 and (self.alarmed or regular or self._since < 3),
                False,
            )

    def after(self, scheme: Scheme) -> None:
        """Note what the step has found."""
        self.alarmed |= self._since > 1 and any(
            generator.missed_peak for generator in scheme.generators
        )


class Rest(NamedTuple):
    """Nodes on a cut, where the state rests with this `discount` and `running` payoff."""

    nodes: NDArray
    discount: NDArray
    running: NDArray

    def worth(self, time_term: TimeTerm | None) -> NDArray:
        """Return the value after one more step."""
        assert time_term is not None
        mass, history = time_term
        return (self.running + mass * history[self.nodes]) / (self.discount + mass)

    def without(self, dropped: NDArray) -> "Rest":
        """Return it at fewer nodes."""
        return Rest(*(part[~dropped] for part in self))


class StepScheme(Scheme):
    """A scheme that can go on to the next step when no coefficient depends on time."""

    def __init__(
        self, problem: ControlProblem, mesh: Mesh, jumps: list[JumpTerm], **options: Any
    ) -> None:
        self._jumps = jumps
        self.rests: list[Rest] = []
        super().__init__(problem, mesh, **options)

    def _jump_terms(self, whole: bool) -> list[JumpTerm]:
        return self._jumps if whole else super()._jump_terms(whole)

    def _resting_value(self, face: Face, nodes: NDArray) -> tuple[NDArray, NDArray]:
        values = self.generator.values(None, nodes)
        discount = np.nan_to_num(self.terms.discount.evaluate(values), posinf=0)
        running = self.terms.sign * self.terms.running.evaluate(values)
        if self.generator.search is not None:
            # The controls' payoff comes here without their cost in the drift. Paying it would make
            # the cut worth gambling for, so the payoff is at most that of the idle controls.
            idle = [
                bounds.nearest(np.zeros(self.mesh.size))[nodes]
                for bounds in self.generator.search.ranges
            ]
            least = self.terms.sign * self.terms.running.evaluate(
                self.generator.values(idle, nodes)
            )
            running = np.where(np.isfinite(least), np.minimum(least, running), running)
        parts = np.maximum(discount, 0), np.nan_to_num(running, posinf=0, neginf=0)
        self.rests.append(Rest(nodes, *(np.broadcast_to(part, nodes.shape) for part in parts)))
        return self.rests[-1].worth(self.time_term), np.zeros(len(nodes), bool)

    def _exit(self) -> Obstacle:
        self._leaving = super()._exit()
        # A given value may have overwritten the corner that its face shares with a cut.
        open_, paid = self._leaving.open, self._leaving.rows.source
        self.rests = [
            rest.without(~open_[rest.nodes] | (paid[rest.nodes] != rest.worth(self.time_term)))
            for rest in self.rests
        ]
        return self._leaving

    def resting(self) -> list[tuple[NDArray, NDArray]]:
        """Return the nodes on each cut, and what leaving pays there in this step."""
        return [(rest.nodes, rest.worth(self.time_term)) for rest in self.rests if len(rest.nodes)]

    def advance(self, time_term: TimeTerm, guess: NDArray) -> None:
        """Become the scheme of the next step."""
        self.time_term = time_term
        for nodes, amounts in self.resting():
            self._leaving.rows.source[nodes] = amounts
        for generator in self.generators:
            generator.stencil.frozen, generator.time_term = None, time_term
            generator.stencil.resolve(guess)
            if generator.search is None:  # otherwise the search assembles it
                generator.assemble()


def march(
    problem: ControlProblem,
    mesh: Mesh,
    timeline: Timeline,
    *,
    penalty: Penalty | None,
    tol: float,
    floor: float,
    quadrature: int,
    stencil: Callable[[Mesh], Stencil],
    factor: grids.Factor,
    terminal: NDArray,
    settle: Callable[..., DiscreteSolution],
    reflects: Callable[[Face], bool],
    schedule: CheckSchedule,
    effort: Callable[[float], SearchEffort],
    order: int | None = None,
) -> Iterator[tuple[Scheme, DiscreteSolution, Date | None]]:
    """Yield the scheme, its solution and any date at each of ``timeline.steps(order)``.

    `tol` is the relative error that the iterations of all the steps may add up to, and `settle`
    works like `iterate`. `effort` takes one step's share of `tol`. The scheme is reused, so read it
    before going on.
    """
    dates = Dates(problem, mesh)
    problem, terms = dates.between, problem.terms
    timed = any("t" in c.uses for c in coefficients(problem))
    targets = Targets(mesh, terms.sign, np.zeros(mesh.size, dtype=bool), 3)
    controls = {control.name for control in terms.controls}
    jumps = [JumpTerm(jump, targets, controls, quadrature) for jump in problem.process.jumps]
    memory, step_tol = Memory(terminal), max(tol / timeline.count, 1e-14)
    last: list[tuple[StepScheme, DiscreteSolution]] = []

    def solve(step: Step, count: int, history: NDArray, guess: NDArray | None = None) -> Choice:
        time_term, guess = (step.mass, history), history if guess is None else guess
        if not last or timed:
            scheme = StepScheme(
                problem,
                mesh,
                jumps,
                guess=guess,
                choices=last[0][1].choices if last else {},
                t=step.t,
                time_term=time_term,
                quadrature=quadrature,
                stencil=stencil,
                reflects=reflects,
                effort=effort(step_tol),
            )
        else:
            scheme = last[0][0]
            scheme.advance(time_term, guess)
        schedule.before(scheme, step, count, timeline.count)
        solved = settle(
            scheme,
            guess,
            penalty=penalty,
            tol=step_tol,
            floor=floor,
            factor=factor,
            thorough=not len(step.ahead) or count % SCAN_EVERY == 0,
        )
        schedule.after(scheme)
        last[:] = [(scheme, solved)]
        return Choice(solved.v, solved.labels, solved.choices)

    for count, step in enumerate(timeline.steps(order)):
        history, date = memory.combine(step.past), None
        if step in dates:
            date = dates.before(step.t, history, partial(solve, step, count))
            best = date.best
        else:
            best = solve(step, count, history, memory.combine(step.ahead))
            best = best._replace(labels=dates.labels[best.labels])
        memory.add(date.carried if date else best.v)
        scheme, solved = last[0]
        choices = dates.choices | best.choices
        yield scheme, dataclasses.replace(solved, labels=best.labels, choices=choices), date
