"""March the mean and the variance back together, on the meshes of `adapt.tensor`.

Each step chooses the controls that suit a second-order guess at both. It then makes two linear
solves with one matrix: for the mean, and for the variance with the new mean's Q as its source.
"""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

import grids
from hjb._errors import SolveError
from hjb._results import progress
from hjb._solvers.control.adapt.goal import Goal
from hjb._solvers.control.adapt.tensor import design, sequence
from hjb._solvers.control.adapt.tensor.approximation import TensorApproximation
from hjb._solvers.control.adapt.tensor.discretisation import Discretisation, Stage, TensorField
from hjb._solvers.control.discrete.algebra import Krylov, SingularPolicy, direct, transposed
from hjb._solvers.control.discrete.coefficients import no_way_out
from hjb._solvers.control.discrete.effort import SearchEffort
from hjb._solvers.control.discrete.evaluation import policy_rows
from hjb._solvers.control.discrete.faces import is_open_cut
from hjb._solvers.control.discrete.jumps.term import JumpTerm
from hjb._solvers.control.discrete.mesh import Mesh
from hjb._solvers.control.discrete.runaway import Runaway, refuse_runaway
from hjb._solvers.control.discrete.scheme import EXIT
from hjb._solvers.control.discrete.stepping import (
    SCAN_EVERY,
    CheckSchedule,
    Memory,
    terminal_values,
)
from hjb._solvers.control.discrete.timeline import Step, Timeline
from hjb._solvers.control.equation.data import coefficients
from hjb._solvers.control.equation.hamiltonian import Hamiltonian
from hjb._solvers.control.equation.points import Points
from hjb._solvers.control.equation.size_rule import accuracy
from hjb._solvers.control.methods.equilibrium.cuts import (
    Continuation,
    ContinuedTargets,
    continuations,
    continue_at_cuts,
)
from hjb._solvers.control.methods.equilibrium.reach import lengths_under_controls
from hjb._solvers.control.methods.equilibrium.scheme import Equilibrium, EquilibriumScheme
from hjb._statements.criteria import MeanVariance
from hjb._statements.requests import Settings

#: The relative error that a search leaves in a control, and so in the variance. It is the root of
#: rounding where the Hamiltonian is a parabola, and else the square of the probes' spacing.
_OF_A_PARABOLA, _OF_ANY_PEAK = 2e-7, 1e-6
_OF_ITS_AIM = 0.1  # the error of a quadrature in the first two moments; empirical, on common laws
_MOST_SEARCHES = 12  # in one step; each can raise a control sixteenfold


def solve(goal: Goal) -> TensorApproximation:
    """Solve a mean-variance problem."""
    try:
        return sequence.solve(goal, _March(goal), _plan)
    except SingularPolicy:
        raise _no_equilibrium("a control grows without bound") from None


def _plan(method: Discretisation, settings: Settings, at: Points) -> design.Plan:
    return design.plan(method, settings, at, lengths_under_controls(method, at))


class _March(Discretisation):
    def __init__(self, goal: Goal) -> None:
        super().__init__(goal, "equilibrium")
        process, terms = goal.problem.process, goal.problem.terms
        assert isinstance(terms.criterion, MeanVariance)
        self._aversion, self._schedule = terms.criterion.aversion, CheckSchedule()
        self._timed = any("t" in c.uses for c in coefficients(goal.problem))
        if len(process.states) == 1:  # a point more for every two digits
            self.quadrature += round(-math.log10(goal.settings.tol) / 2)
        self._search_error = 0.0
        if any(not control.discrete for control in terms.controls):
            tree = Hamiltonian.of(process, terms)
            self._search_error = _OF_ANY_PEAK if tree.hard or tree.unread else _OF_A_PARABOLA

    def _solve(
        self, mesh: Mesh, timeline: Timeline | None, start: TensorField | None, coarse: bool
    ) -> TensorField:
        assert timeline is not None
        problem, terms = self.problem, self.problem.terms
        cuts, field = continuations(terms, mesh), TensorField(problem, mesh, timeline)
        targets = ContinuedTargets(mesh, terms.sign, cuts)
        names = {control.name for control in terms.controls}
        jumps = [JumpTerm(jump, targets, names, self.quadrature) for jump in problem.process.jumps]
        idle = np.zeros(mesh.size, dtype=bool)
        for cut in cuts:
            idle[cut.face.nodes] = True
        factor = direct if len(mesh.axes) == 1 else Krylov()
        means, variances = Memory(terminal_values(problem, mesh)), Memory(np.zeros(mesh.size))
        field.moments = {name: np.empty_like(field.v) for name in ("mean", "variance")}
        scheme, counts = None, np.zeros(mesh.size)
        choices: dict[str, NDArray] = {}
        for k, step in enumerate(timeline.steps()):
            progress.report(f"{mesh.size} nodes, {timeline.count} steps", k / timeline.count)
            time_term = step.mass, means.combine(step.past)
            if scheme is None or self._timed:
                scheme = EquilibriumScheme(
                    problem,
                    mesh,
                    jumps,
                    choices=choices,
                    t=step.t,
                    time_term=time_term,
                    stencil=lambda mesh: mesh.cross_stencil(guarded=False),
                    reflects=is_open_cut,
                    effort=SearchEffort(idle=idle),
                )
                scheme.generator.weight = self._weight(scheme)
            scheme.generator.time_term = time_term
            self._schedule.before(scheme, step, k, timeline.count)
            taken = self._choose(scheme, step, k, means, variances)
            self._schedule.after(scheme)
            mean, variance = self._step(scheme, step, taken, cuts, factor, means, variances)
            field.v[k] = mean - scheme.generator.weight * variance
            field.moments["mean"][k], field.moments["variance"][k] = terms.sign * mean, variance
            field.missed += np.where(idle, 0.0, scheme.generator.gap) / step.mass
            counts += step.length * sum(j.rate(scheme.generator.values()) for j in jumps)
            choices = scheme.choices(taken)
            for name, choice in choices.items():
                field.choices[name][k] = _from_inside(scheme, choice, idle | (taken == EXIT))
            if coarse:
                self.stages.append(_stage(scheme, taken, field.v[k], step))
        assert scheme is not None
        self._add_unseen_errors(field, scheme.generator.weight, counts)
        return field

    def _weight(self, scheme: EquilibriumScheme) -> NDArray:
        """Return half the aversion. It does not count on an end where the process leaves."""
        place = scheme.mesh.at(slice(None), scheme.t)
        with np.errstate(all="ignore"):
            aversion = np.broadcast_to(self._aversion.evaluate(place), scheme.mesh.size)
        good, leaves = (aversion >= 0) & (aversion < np.inf), scheme.actions[EXIT].open
        self._aversion.require(good | leaves, aversion, place, "finite and not negative")
        return np.where(good, aversion / 2, 0.0)

    @np.errstate(all="ignore")
    def _choose(
        self, scheme: EquilibriumScheme, step: Step, count: int, means: Memory, variances: Memory
    ) -> NDArray:
        """Choose the controls of a step, and return whether each node continues or leaves."""
        generator, leaving = scheme.generator, scheme.actions[EXIT]
        guess, generator.variance = means.combine(step.ahead), variances.combine(step.ahead)
        scheme.stencil.resolve(guess)
        if (search := generator.search) is None:
            generator.assemble()
        else:
            _search(generator, guess, not len(step.ahead) or count % SCAN_EVERY == 0)
        if not (generator.open | leaving.open).all():
            raise no_way_out(generator, int((generator.open | leaving.open).argmin()))
        stays = generator.open.copy()
        if search is not None and len(both := np.flatnonzero(stays & leaving.open)):
            later = means.combine(step.past) - generator.weight * variances.combine(step.past)
            gain = generator.hamiltonian(guess)[0]([c[both] for c in search.choice], both)
            stays[both] = gain + step.mass * (later - leaving.rows.source)[both] > 0
        return np.where(stays, 0, EXIT)

    @np.errstate(all="ignore")
    def _step(
        self,
        scheme: EquilibriumScheme,
        step: Step,
        taken: NDArray,
        cuts: list[Continuation],
        factor: grids.Factor,
        means: Memory,
        variances: Memory,
    ) -> tuple[NDArray, NDArray]:
        """Return the new mean and variance, which also join their memories."""
        generator, rows = scheme.generator, policy_rows(scheme, taken)
        inner = taken != EXIT
        continue_at_cuts(rows, cuts, scheme.mesh, inner)
        for cut in cuts:
            inner[cut.face.nodes] = False
        solve = factor(rows, scheme.mesh)
        mean, variance = means.combine(step.ahead), variances.combine(step.ahead)
        mean = mean + solve(rows.residual(mean))
        source = step.mass * variances.combine(step.past) + generator.variance_rate(mean)
        rows = replace(rows, source=np.where(inner, source / generator.rate, 0.0))
        variance = variance + solve(rows.residual(variance))
        if not np.isfinite(mean + variance).all():
            raise _no_equilibrium("the mean or the variance grows without bound")
        means.add(mean)
        variances.add(variance)
        return mean, variance

    def _add_unseen_errors(self, field: TensorField, weight: NDArray, counts: NDArray) -> None:
        """Record the errors that are alike on all meshes. `counts` are of the jumps on a path."""
        variance = np.abs(field.moments["variance"]).max(axis=0)
        # At the best controls, a change of them moves the mean by `weight` times the variance's.
        searched = self._search_error * variance
        # The quadrature that checks the one in use has an error too, in every jump.
        share = accuracy(self.quadrature + 2) * _OF_ITS_AIM * (counts > 0)
        in_mean, in_variance = share * np.sqrt(counts * variance), share * variance
        field.moment_errors = {
            "mean": weight * searched + in_mean + field.missed,
            "variance": searched + in_variance,
        }
        # Under one aversion for all, every later self maximises the same value, which is level.
        field.unsettled = in_mean + weight * (in_variance + searched * bool(self._aversion.uses))


def _search(generator: Equilibrium, mean: NDArray, thorough: bool) -> None:
    """Improve the controls, and again while an unbounded one keeps doubling."""
    search = generator.search
    assert search is not None
    for _ in range(_MOST_SEARCHES):
        before = [np.abs(choice) for choice in search.choice]
        generator.improve(mean, thorough)
        growing = [
            name
            for name, r, old, new in zip(
                search.names, search.ranges, before, search.choice, strict=True
            )
            if (np.isinf(r.hi - r.lo) & (np.abs(new) > 2 * old) | r.exhausted(new)).any()
        ]
        if not growing:
            return
    refuse_runaway(generator)
    raise _no_equilibrium(f"controls.{growing[0]} has no bound, and ever more of it is better")


def _no_equilibrium(why: str) -> SolveError:
    return Runaway(
        f"No equilibrium was found: {why}. Bound the controls, or check that the aversion is "
        "positive and that terminal does not reward noise."
    )


def _from_inside(scheme: EquilibriumScheme, choice: NDArray, unsearched: NDArray) -> NDArray:
    """Return a control, with that of the next node on the faces where it has no meaning."""
    choice = choice.copy()
    for face in scheme.faces:
        nodes = face.nodes[unsearched[face.nodes]]
        choice[nodes] = choice[nodes - face.side * scheme.mesh.strides[face.axis]]
    return choice


def _stage(scheme: EquilibriumScheme, taken: NDArray, v: NDArray, step: Step) -> Stage:
    rows, generator = policy_rows(scheme, taken), scheme.generator
    return Stage(
        lambda starts: transposed(rows, scheme.mesh)(starts),
        v,
        (taken != EXIT) / generator.rate,
        generator.motion,
        step.mass,
    )
