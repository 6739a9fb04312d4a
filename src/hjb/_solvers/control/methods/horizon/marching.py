"""March a problem with one state back from its horizon.

Each implicit step solves ``max(H(v) + mass (history - v), gains of the actions) = 0`` by policy
iteration (Howard, 1960). It starts from values and decisions extrapolated from the last steps, so
one or two rounds bring it well below the error of the step itself, which refinement measures.

Each round holds the landings of jumps at the values of the round before. What the last round leaves
out in that way has the same sign step after step, and its share of the step's error changes with
the number of rounds, which extrapolation cannot remove. So the next step makes up for it.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hjb._budget import spend
from hjb._solvers.control.discrete.actions import CONTINUE, GradientConstraint, Intervention
from hjb._solvers.control.discrete.dates import Choice, Date, Dates
from hjb._solvers.control.discrete.effort import SearchEffort
from hjb._solvers.control.discrete.generator import Generator
from hjb._solvers.control.discrete.inner_limits import with_inner_limits
from hjb._solvers.control.discrete.isaacs import IsaacsGenerator
from hjb._solvers.control.discrete.iteration import iterate
from hjb._solvers.control.discrete.jumps.arrival import Targets
from hjb._solvers.control.discrete.jumps.capped import jump_term
from hjb._solvers.control.discrete.jumps.layers import boundary_layers
from hjb._solvers.control.discrete.kinks import kink_correction
from hjb._solvers.control.discrete.mesh import Mesh
from hjb._solvers.control.discrete.opposition import OpponentStop
from hjb._solvers.control.discrete.penalty import Penalty
from hjb._solvers.control.discrete.runaway import refuse_endless_gain
from hjb._solvers.control.discrete.scheme import EXIT, stop_payoff
from hjb._solvers.control.discrete.stepping import (
    SCAN_EVERY,
    CheckSchedule,
    Memory,
    terminal_values,
)
from hjb._solvers.control.discrete.timeline import Step, Timeline
from hjb._solvers.control.maximise.search import SearchOptions
from hjb._solvers.control.methods.horizon.linear import LinearSteps, NotLinear
from hjb._solvers.control.methods.horizon.scheme import (
    FrontStencil,
    LineScheme,
    is_costly,
    jumps_erase_kinks,
    stepped_stop,
)
from hjb._solvers.control.methods.horizon.shape import shape_at_cut
from hjb._solvers.control.methods.horizon.table import Table
from hjb._solvers.control.methods.horizon.tabled_jump import TabledJump
from hjb._solvers.control.methods.horizon.tracking import Tracker, extrapolate_choices
from hjb._statements.control import ControlProblem

#: At the tip of a fan, n steps of Euler leave ``|x|**(2 - 2**-n)``. Until that is near its limit,
#: the value falls so fast from step to step that a multistep formula would carry it past 0.
_FAN_STEPS = 5
_FREEZE_AFTER = 8  # rounds after which the second-order correction is frozen
_STEP_WORK, _NODE_WORK = 150.0, 0.05  # of a solve: in all, and for each node and action
_ENTRY_WORK = 5e-4  # of each entry of a tabled jump, in one product with it
_MOST_ROUNDS = 40  # after which the step goes to the slower, fully coupled iteration
#: Where a control switches the noise on, the next nodes may follow. The change still to come is
#: then taken as this many times the last one. It is empirical, like the next two.
_FRONT = 3.0
_LAG = 0.03  # the contraction of the jump term above which it is iterated between searches
_LARGE = 1e-2  # a relative change after which the controls are scanned again


@dataclass(frozen=True)
class MarchOptions:
    """How to march.

    Attributes
    ----------
    tol : float
        The relative error that the iterations of all the steps may always add up to.
    floor : float
        Smaller values are not needed to relative accuracy.
    order : int
        Of the steps in time.
    shaped : bool
        Whether cuts continue the value in the shape of the payoffs.
    step_share : float
        The share of a step's own error that its iteration may leave, on top of `tol`.
    tables : int
        For how many values of its control a jump is tabled.
    peclet : float
        As in `Stencil`.
    contour : int
        If not 0, each step is exact in time, by a contour with so many points.
    longest : float
        The most time that one such contour may cross.
    fans : bool
        Whether a control spreads a kink into a fan, on cells that are graded toward its tip.
    """

    penalty: Penalty | None
    tol: float
    floor: float
    quadrature: int
    order: int = 2
    shaped: bool = False
    step_share: float = 1e-2
    tables: int = 48
    peclet: float = 1.0
    schedule: CheckSchedule = field(default_factory=CheckSchedule)
    contour: int = 0
    longest: float = np.inf
    fans: bool = False


class Frame(NamedTuple):
    """The solution of one step, and the gains of the scheme's actions, if it has any to take.

    Off a `date`, labels are those of the problem between the dates.
    """

    best: Choice
    gains: NDArray | None
    date: Date | None


class March:
    """Yields a `Frame` for each step. `slack` multiplies the tolerance at each node.

    Attributes
    ----------
    iterations, rounds : int
        The linear solves so far, and the searches or passes over the jumps.
    totals : list of int
        The linear solves before each step, and after the last.
    costly : int
        The jumps that need a quadrature for each trial of a control.
    residual : float
        The largest relative change with which a step ended.
    unsettled : float
        The relative error left by the steps that would not settle.
    """

    scheme: LineScheme
    table: Table

    def __init__(
        self,
        problem: ControlProblem,
        mesh: Mesh,
        timeline: Timeline,
        options: MarchOptions,
        slack: NDArray,
    ) -> None:
        self.dates = Dates(problem, mesh)
        problem = self.dates.between
        self.problem, self.mesh, self.timeline, self.options = problem, mesh, timeline, options
        self.slack, self.step_tol = slack, max(options.tol / timeline.count, 1e-14)
        self.iterations, self.rounds, self.residual, self.unsettled = 0, 0, 0.0, 0.0
        terms = problem.terms
        targets = Targets(mesh, terms.sign, np.zeros(mesh.size, dtype=bool), 3)
        targets.layers = boundary_layers(problem, mesh, 0.0)
        controls = {control.name for control in terms.controls}
        self._jumps = [
            jump_term(j, targets, controls, options.quadrature) for j in problem.process.jumps
        ]
        for k, term in enumerate(self._jumps):
            if not (term.steered or term.timed):
                self._jumps[k] = TabledJump(term.jump, targets, controls, options.quadrature)
            elif not term.timed:
                from hjb._solvers.control.methods.horizon.control_tables import tabled

                self._jumps[k] = tabled(term, terms.controls, options.tables)
        self.costly = sum(map(is_costly, self._jumps))
        self._shapes = {
            side: shape_at_cut(problem, mesh, side) for side in (-1, 1) if options.shaped
        }
        self._searching = bool(terms.decision_names)
        self._fleeting = len(timeline.periods) == 1 and jumps_erase_kinks(problem, mesh)
        self.totals = [0]
        self.linear: LinearSteps | None = None
        self._continuing = np.full(mesh.size, CONTINUE, np.int16)
        self._rise: NDArray | float = 0.0  # of the values, in the last step of no length
        self._recent: list[dict[str, NDArray]] = []
        #: The change of the values that the jumps have not seen, times the time for which they have
        #: not: in the step before, and in the latest round of this one.
        self._owed: NDArray | float = 0.0
        self._lagging: NDArray | float = 0.0

    def __iter__(self) -> Iterator[Frame]:
        problem, (state,) = self.problem, self.problem.process.states
        carried, stepped = terminal_values(problem, self.mesh), stepped_stop(problem)
        memory = Memory(carried)
        # A multistep formula overshoots at a jump of the data. A control that freezes the state
        # would lock that gain in, so the first steps then have a lower order.
        rough = len(self.mesh.knots[0]) or "value" in (state.lower.kind, state.upper.kind)
        careful = bool(problem.terms.controls and (rough or len(self.timeline.periods) > 1))
        unused = _FAN_STEPS if self.options.fans else int(careful)
        for count, step in enumerate(self.timeline.steps(self.options.order, unused)):
            history, date = memory.combine(step.past), None
            with np.errstate(all="ignore"):
                if step in self.dates:
                    date = self.dates.before(step.t, history, partial(self._step, step, count))
                    found, carried = date.best, date.carried
                else:
                    if stepped is not None:
                        # Where a jump has swept past, extrapolation overshoots its payoff.
                        paid = stop_payoff(stepped, problem.terms.sign, self.mesh, step.t)
                        history = np.where(carried <= paid, np.minimum(history, paid), history)
                    guess = history if self.linear else memory.combine(step.ahead)
                    found = self._step(step, count, history, guess)
                    carried = found.v
                memory.add(carried if step.length else carried + self._kink_correction())
            self.totals.append(self.iterations)
            if self.scheme.undecided:
                found = found._replace(v=with_inner_limits(self.scheme, found.v, found.labels))
            yield Frame(found, self.table.gains if problem.terms.action_names else None, date)

    def _step(self, step: Step, count: int, history: NDArray, guess: Any = None) -> Choice:
        """Solve one step of the problem between the dates."""
        guess = history if guess is None else guess
        if self.linear is None:
            self._enter(step, history, guess, not self.iterations)
            self.linear = None if self.iterations else LinearSteps.of(self.scheme)
        if self.linear is not None:
            self.iterations += 1
            if self.options.contour and step.length:
                v = self.linear.across(
                    step.length, history, self.options.contour, self.options.longest
                )
            else:
                v = self.linear.solve(step.mass, history)
            return Choice(v, self._continuing, {})
        if self.options.contour:
            raise NotLinear
        self._linearise(guess)
        self._owed, self._lagging = self._lagging if step.length else 0.0, 0.0
        self.options.schedule.before(self.scheme, step, count, self.timeline.count)
        v = self._settle(step, history, guess, count % SCAN_EVERY == 0)
        self.options.schedule.after(self.scheme)
        refuse_endless_gain(self.scheme.generator)
        if np.any(gap := self.scheme.generator.gap):
            size = np.maximum(self.mesh.nearby(v), self.options.floor) * self.slack
            self.unsettled += float((gap * step.length / size).max())
        choices = self.scheme.choices(self.table.taken) if self._searching else {}
        self._recent = [choices, *self._recent[: 2 * bool(len(step.ahead))]]
        self.iterations, self.table.iterations = self.iterations + self.table.iterations, 0
        self._rise = v - history if not step.length else 0.0
        return Choice(v, self.scheme.labels[self.table.taken], choices)

    def _kink_correction(self) -> Any:
        """Return the correction for the kink that stopping or an impulse has left at an instant."""
        if self.linear is not None:
            return 0.0
        actions, penalty = self.scheme.actions, self.options.penalty
        kinked = (self.scheme.labels > 0) & [
            not isinstance(a, GradientConstraint | OpponentStop) for a in actions
        ]
        if not kinked.any() or (penalty and penalty.factor):
            return 0.0
        gain = self._rise + self.table.gains[kinked].max(axis=0)
        return kink_correction(self.mesh, gain, bool(self.problem.terms.controls), lasting=True)

    def _enter(self, step: Step, history: NDArray, guess: NDArray, first: bool) -> None:
        """Set up the scheme and its table for a step."""
        controls = self.problem.terms.controls
        if not first and self.scheme.lasts(step.t):
            search = self.scheme.generator.search
            if isinstance(self.scheme.generator, IsaacsGenerator):
                search, controls = self.scheme.generator.ours, self.problem.terms.of_role("ours")
            moved, wanted = False, np.abs(guess) >= self.options.floor
            if isinstance(search, Tracker) and len(self._recent) == 3:
                recent = [[choices[c.name] for choices in self._recent] for c in controls]
                moved = extrapolate_choices(search, recent, wanted)
            self.scheme.move_to(step.t, (step.mass, history), guess, moved, wanted)
            return
        self.scheme = LineScheme(
            self.problem,
            self.mesh,
            self._jumps,
            self._shapes,
            stencil=partial(FrontStencil, peclet=self.options.peclet, fleeting=self._fleeting),
            guess=guess,
            choices=None if first else self._recent[0],
            t=step.t,
            time_term=(step.mass, history),
            quadrature=self.options.quadrature,
            effort=SearchEffort(
                gap=max(1e-12, 0.1 * self.options.tol),
                jump_precision=SearchEffort.within(self.step_tol).jump_precision,
                block=None if self.costly else SearchOptions.block,
            ),
        )
        table = Table(self.scheme.actions, self.options.penalty, self.step_tol)
        if not first and len(table.actions) == len(self.table.actions):
            table.taken = self.table.taken
        self.table = table

    def _linearise(self, guess: NDArray) -> None:
        """Start a step from the tangents at `guess`, and the opponent's reply to it."""
        for generator in self.scheme.generators:
            if isinstance(generator, IsaacsGenerator):
                generator.reply(guess)
                self.scheme.renewed_generators()

    def _solve(self, step: Step, history: NDArray, v: NDArray) -> NDArray | None:
        for k in self.scheme.stale:
            self.table.load(k)
        self.scheme.stale.clear()
        for nodes, amounts in self.scheme.resting():
            self.table.pay(EXIT, nodes, amounts)
        spend(_STEP_WORK + _NODE_WORK * self.mesh.size * len(self.scheme.actions))
        blocks = (block for links, _ in self.table.distant.values() for block in links.blocks)
        spend(_ENTRY_WORK * sum(block.matrix.size for block in blocks))
        self.table.prepare(step.mass, history, v, step.mass * self._owed)
        # The gains of a singular control add up from node to node.
        share = 1 / self.mesh.size if self.problem.terms.singular else 100.0
        floor = self.options.floor
        found = self.table.solve(v, floor, share * self.options.tol * floor)
        if found is not None and step.length and 0 in self.table.distant:
            self._lagging = (found - v) / step.mass
        return found

    def _settle(self, step: Step, history: NDArray, guess: NDArray, scan: bool) -> NDArray:
        """Return the solution of a step."""
        scheme, opening = self.scheme, not step.length
        if scheme.terms.of_role("tangent") and scheme.generator.discount().min() <= -step.mass:
            # Newton's step may then lead to an unstable root, which only `iterate` tests for.
            return self._iterate(step, history, guess)
        v = self._solve(step, history, guess)
        if v is not None and not (self._searching or self.table.distant):
            return v
        coupling = self.table.coupling()
        if v is None or coupling > (0.3 if self._searching and self.mesh.size < 200 else 0.8):
            return self._iterate(step, history, guess)
        size = np.maximum(self.mesh.nearby(v), self.options.floor) * self.slack
        # Holding distant nodes fixed contracts by `coupling`, which leaves this share undone.
        lag = coupling / (1 - coupling)
        relaxes = lag > _LAG and scheme.generator.search is not None
        contraction = max(_LAG if relaxes else lag, 0.1 * bool(scheme.terms.impulses), 0.01)
        # A guess of full order misses by about the step's own error.
        step_share = 0.0 if opening else self.options.step_share
        step_share = step_share if len(step.ahead) == self.options.order else min(step_share, 1e-4)
        miss = self.mesh.nearby(v - guess) / size
        miss = np.minimum(miss + np.sort(miss[:: 1 + len(miss) // 15])[:8][-1], 1.0)
        allowed = (self.step_tol + step_share * miss) * size
        scan, large = scan or len(step.ahead) < 2, False
        if scheme.terms.impulses and len(step.ahead) > 1:
            scheme.refit_landings(guess)
        if relaxes and (v := self._relax(step, history, guess, v, lag, allowed)) is None:
            return self._iterate(step, history, guess)
        for count in range(_MOST_ROUNDS):
            self.rounds += 1
            if count == _FREEZE_AFTER and scheme.generator.search is not None:
                scheme.freeze(v)
            switched_on = self._improve(v, step, allowed, scan or large)
            before, v = v, self._solve(step, history, v)
            if relaxes:
                v = self._relax(step, history, before, v, lag, allowed)
            if v is None:
                break
            change = np.abs(v - before)
            moved, scan = float((change / size).max()), False
            # A large first change does not yet show fast convergence, so it needs a second round.
            to_come = change * np.where(switched_on, max(contraction, _FRONT), contraction)
            if (to_come <= allowed).all() and (moved < _LARGE or count):
                self.residual = max(self.residual, moved * contraction)
                return v
            if opening and not scheme.terms.impulses:
                return v  # controls can do nothing in no time
            large, contraction = moved > _LARGE, max(contraction, 0.1 * min(count, 5))
            size = np.maximum(size, np.abs(v))
            if count >= _FREEZE_AFTER:
                # A few nodes in a cycle, as beside a singular end, add little to the total.
                share = min(self.step_tol * 3.0 ** (count - _FREEZE_AFTER), self.options.tol)
                allowed = np.maximum(allowed, share * np.maximum(size, 1e3 * self.options.floor))
        # Two controls on a ridge of the Hamiltonian can creep along it for ever.
        return self._iterate(step, history, guess, creep=self.options.tol)

    def _relax(
        self,
        step: Step,
        history: NDArray,
        before: NDArray,
        v: NDArray | None,
        lag: float,
        allowed: NDArray,
    ) -> NDArray | None:
        """Pass over the jumps under the same controls, which costs far less than a search."""
        for _ in range(_MOST_ROUNDS):
            if v is None or (lag * np.abs(v - before) <= allowed / 2).all():
                break
            before, v = v, self._solve(step, history, v)
        return v

    def _improve(self, v: NDArray, step: Step, allowed: NDArray, thorough: bool) -> NDArray:
        """Choose the best decisions for `v`, up to an `allowed` loss of value.

        Return where the variance has grown more than tenfold.
        """
        scheme, before = self.scheme, self.scheme.generator.motion.diffusion[0]
        for k, action in enumerate(scheme.actions):
            if not isinstance(action, Generator | Intervention) or action.search is None:
                continue
            search = action.ours if isinstance(action, IsaacsGenerator) else action.search
            if search and step.length and all(bounds.choices is None for bounds in search.ranges):
                search = search if isinstance(search, Tracker) else Tracker(search)
                if isinstance(action, IsaacsGenerator):
                    action.ours = search
                else:
                    action.search = search
                if isinstance(action, Generator):
                    search.negligible = step.mass * allowed[action.nodes]
                else:  # an impulse that is far from worthwhile need not be sized exactly
                    loss = np.nan_to_num(-self.table.gains[k], posinf=0.0)
                    search.negligible = np.maximum(allowed, 0.02 * loss)[action.nodes]
                    search.rough = True
            action.improve(v, thorough)
            scheme.stale.add(k)
        if scheme.generator.search is not None:
            scheme.renewed_generators()
        return scheme.generator.motion.diffusion[0] > 10 * before

    def _iterate(self, step: Step, history: NDArray, guess: NDArray, creep: float = 0.0) -> NDArray:
        """Settle a step with every link inside the solve: surer, and much slower."""
        scheme, self._lagging = self.scheme, 0.0
        scheme.assemble_with((step.mass, history))
        least = np.maximum(self.mesh.nearby(guess), self.options.floor) * self.slack
        solved = iterate(
            scheme,
            guess,
            penalty=self.options.penalty,
            tol=self.step_tol,
            floor=least if self._searching else self.options.floor,
            labels=scheme.labels[self.table.taken],
            creep=creep,
        )
        scheme.assemble_with(None)
        self.table.taken, self.table.gains[:] = solved.taken, solved.gains
        self.iterations += solved.iterations
        self.rounds += solved.iterations
        self.unsettled += solved.residual * (creep > 0)
        self.residual = max(self.residual, solved.residual)
        return solved.v
