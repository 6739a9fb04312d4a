"""Solve the discrete equation on one mesh: once, or at each step back from the horizon."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from grids import Stencil, continued
from hjb._results import progress
from hjb._solvers.control.adapt.goal import Goal
from hjb._solvers.control.adapt.tensor import sequence
from hjb._solvers.control.adapt.tensor.approximation import TensorApproximation
from hjb._solvers.control.adapt.tensor.discretisation import Discretisation, Stage, TensorField
from hjb._solvers.control.discrete.algebra import Krylov, SingularPolicy, transposed
from hjb._solvers.control.discrete.bordered import adjoint, holding_times
from hjb._solvers.control.discrete.dates import Date
from hjb._solvers.control.discrete.evaluation import Diverged, policy_rows
from hjb._solvers.control.discrete.faces import Face, faces, is_reflecting_cut
from hjb._solvers.control.discrete.inner_limits import with_inner_limits
from hjb._solvers.control.discrete.iteration import DiscreteSolution, iterate
from hjb._solvers.control.discrete.mesh import Mesh
from hjb._solvers.control.discrete.misplacement import misplacement
from hjb._solvers.control.discrete.oblique import use_oblique
from hjb._solvers.control.discrete.scheme import EXIT, Scheme
from hjb._solvers.control.discrete.stepping import CheckSchedule, march, terminal_values
from hjb._solvers.control.discrete.timeline import Step, Timeline
from hjb._solvers.control.methods.tensor.correction import (
    DeferredCorrection,
    brief_searches,
    upwind_plainly,
)

_MONOTONE_TOL = 1e-3  # of the solve that only shows where the value is resolved
#: A solve's scheme, its solution, how far that may be from exact, its time step and its date.
Frame = tuple[Scheme, DiscreteSolution, Any, Step | None, Date | None]


def solve(goal: Goal) -> TensorApproximation:
    """Solve a control problem with several states."""
    return sequence.solve(goal, _Implicit(goal))


class _Implicit(Discretisation):
    def __init__(self, goal: Goal) -> None:
        super().__init__(goal, goal.iteration)
        self._schedule = CheckSchedule()

    def _solve(
        self, mesh: Mesh, timeline: Timeline | None, start: TensorField | None, coarse: bool
    ) -> TensorField:
        field, negative = TensorField(self.problem, mesh, timeline), np.zeros(mesh.size, bool)
        frames = (
            self._once(field, start, coarse) if timeline is None else self._march(mesh, timeline)
        )
        counts, residual = [], 0.0
        for k, (scheme, found, unsettled, step, date) in enumerate(frames):
            found = _beyond_boundaries(found, mesh)
            field.v[k] = with_inner_limits(scheme, found.v, found.labels)
            field.labels[k], field.solved = found.labels, found.v
            for name, choice in _inner_choices(scheme, found).items():
                largest = np.finfo(field.choices[name].dtype).max
                field.choices[name][k] = np.clip(choice, -largest, largest)
            if date is not None:
                field.keep_later(k, date)
            field.unsettled += unsettled
            field.missed += found.missed
            field.misplaced += found.misplaced
            counts.append(found.iterations)
            residual = max(residual, found.residual)
            negative |= _negative(scheme, found.taken)
            if coarse:
                stage = _stage(scheme, found, step)
                self.stages.append(stage._replace(forward=date.forward) if date else stage)
        history = tuple(counts) if timeline else found.history
        field.negative = negative
        field.level = replace(
            field.level, iterations=sum(counts), residual=residual, history=history
        )
        return field

    def _stencil(self, mesh: Mesh) -> Stencil:
        stencil = mesh.cross_stencil(guarded=bool(self.problem.terms.controls))
        stencil.reflecting = {(f.axis, f.side) for f in faces(mesh) if self._reflects(f)}
        return stencil

    def _reflects(self, face: Face) -> bool:
        return is_reflecting_cut(face, self.problem.process, self.problem.terms)

    def _once(self, field: TensorField, start: TensorField | None, afresh: bool) -> Iterator[Frame]:
        mesh = field.mesh

        def scheme_for(**options: Any) -> Scheme:
            return Scheme(
                self.problem,
                mesh,
                quadrature=self.quadrature,
                stencil=self._stencil,
                reflects=self._reflects,
                **options,
            )

        options: dict[str, Any] = {"penalty": self.penalty, "floor": self.floor}
        guess, labels, choices = None, None, None
        if start is not None:
            guess, labels = start.guess(mesh), start.onto(mesh, start.labels[-1], 0)
            choices = {name: start.onto(mesh, c[-1], 1) for name, c in start.choices.items()}
        try:
            if guess is None or afresh:
                # The monotone solution says where the value is resolved, whatever `start` is.
                scheme = scheme_for(choices=choices, effort=brief_searches(_MONOTONE_TOL))
                use_oblique(scheme, None)
                solver, terms = Krylov(), self.problem.terms
                if guess is not None and not (terms.singular or terms.impulses):
                    solver.aim(np.maximum(mesh.nearby(guess), self.floor), _MONOTONE_TOL)
                plain = iterate(
                    scheme,
                    guess,
                    tol=_MONOTONE_TOL,
                    factor=solver,
                    labels=labels,
                    tie=1e-9,
                    **options,
                )
                guess, choices, labels = plain.v, plain.choices, plain.labels
                field.monotone = _as_in(start, mesh, guess)
            resolved = guess if field.monotone is None else field.monotone
            scheme = scheme_for(guess=resolved, choices=choices, effort=brief_searches(self.tol))
            if labels is not None:
                upwind_plainly(scheme, labels)
            settle, solver = DeferredCorrection(), Krylov()
            found = settle(scheme, guess, tol=self.tol, factor=solver, labels=labels, **options)
            if not afresh and self.problem.terms.criterion is None:
                found.misplaced = misplacement(scheme, found, solver)
        except (Diverged, SingularPolicy):
            if start is None:
                raise
            # Interpolated controls can form a closed cycle, which is singular without a discount.
            yield from self._once(field, None, afresh)
        else:
            yield scheme, found, settle.unsettled, None, None

    def _march(self, mesh: Mesh, timeline: Timeline) -> Iterator[Frame]:
        settle, largest = DeferredCorrection(), np.zeros(mesh.size)
        steps = march(
            self.problem,
            mesh,
            timeline,
            penalty=self.penalty,
            tol=3 * self.tol,
            floor=self.floor,
            quadrature=self.quadrature,
            stencil=self._stencil,
            factor=Krylov(),
            terminal=terminal_values(self.problem, mesh),
            settle=settle,
            reflects=self._reflects,
            schedule=self._schedule,
            effort=brief_searches,
        )
        for k, ((scheme, found, date), step) in enumerate(
            zip(steps, timeline.steps(), strict=True)
        ):
            progress.report(f"{mesh.size} nodes, {timeline.count} steps", k / timeline.count)
            # The sum over the steps is the largest that the carried error has been.
            yield (
                scheme,
                found,
                settle.unsettled + np.maximum(settle.carried - largest, 0),
                step,
                date,
            )
            largest = np.maximum(largest, settle.carried)


def _as_in(start: TensorField | None, mesh: Mesh, monotone: NDArray) -> NDArray:
    """Return the `monotone` values, but those of `start` on its nodes if `mesh` has them all.

    Two such solves are compared, to check a cut or a quadrature. A node that counted as resolved
    in only one of them would add its error of first order to their difference.
    """
    if start is None or start.monotone is None:
        return monotone
    shared = [np.isin(x, old) for x, old in zip(mesh.axes, start.mesh.axes, strict=True)]
    if tuple(map(np.count_nonzero, shared)) != start.mesh.shape[1:]:
        return monotone
    joined = monotone.reshape(mesh.shape).copy()
    joined[np.ix_(np.arange(mesh.shape[0]), *shared)] = start.monotone.reshape(start.mesh.shape)
    return joined.ravel()


def _beyond_boundaries(found: DiscreteSolution, mesh: Mesh) -> DiscreteSolution:
    """Return the solution continued smoothly past any boundaries, for interpolation."""
    if mesh.cut_cells is None:
        return found
    extension = mesh.cut_cells.extension
    choices = {name: extension.flat(choice) for name, choice in found.choices.items()}
    return replace(
        found, v=extension.smooth(found.v), labels=extension.flat(found.labels), choices=choices
    )


def _inner_choices(scheme: Scheme, found: DiscreteSolution) -> dict[str, NDArray]:
    """Return the decisions, with controls continued to the faces where the process leaves."""
    choices = dict(found.choices)
    for control in scheme.terms.controls:
        choice = choices[control.name] = choices[control.name].copy()
        for face in scheme.faces:
            nodes = face.nodes[found.taken[face.nodes] == EXIT]
            step = face.side * scheme.mesh.strides[face.axis]
            x, beside = scheme.mesh.axes[face.axis][:: -face.side], choice[nodes - step]
            flat = control.discrete or face.cut
            choice[nodes] = beside if flat else continued(x, beside, choice[nodes - 2 * step])
    return choices


def _negative(scheme: Scheme, taken: NDArray) -> NDArray:
    negative = np.zeros(len(taken), dtype=bool)
    for k, action in enumerate(scheme.actions):
        here = taken == k
        for band in action.rows.bands.values():
            negative |= here & (band < -1e-12)
    return negative


def _stage(scheme: Scheme, found: DiscreteSolution, step: Step | None) -> Stage:
    rows, holding_time = policy_rows(scheme, found.taken), holding_times(scheme, found.taken)

    def visits(starts: NDArray) -> NDArray:
        if scheme.terms.criterion is not None:
            return adjoint(scheme, rows, holding_time)(starts)
        return transposed(rows, scheme.mesh)(starts)

    return Stage(
        visits,
        found.v,
        holding_time,
        scheme.generator.motion,
        step.mass if step else 0.0,
    )
