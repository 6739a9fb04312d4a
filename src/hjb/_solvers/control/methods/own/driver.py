"""Run a user's method on a sequence of grids, whose cuts are checked with that same method."""

import itertools
import math

import numpy as np
from numpy.typing import NDArray

from hjb._budget import spend
from hjb._errors import InputError, SolveError
from hjb._solvers.control.adapt.goal import Goal
from hjb._solvers.control.adapt.tensor import sequence
from hjb._solvers.control.adapt.tensor.approximation import TensorApproximation
from hjb._solvers.control.adapt.tensor.design import CUT_SHARE, Plan, refuse_growth
from hjb._solvers.control.adapt.tensor.discretisation import Discretisation, TensorField
from hjb._solvers.control.adapt.tensor.estimate import change_around, compared, magnitudes
from hjb._solvers.control.adapt.tensor.layout import first_lines, mesh_of, wider_mesh, within_growth
from hjb._solvers.control.discrete.chain import fixed_scheme
from hjb._solvers.control.discrete.faces import faces
from hjb._solvers.control.discrete.mesh import Mesh
from hjb._solvers.control.discrete.timeline import Timeline
from hjb._solvers.control.equation.marks import time_marks
from hjb._solvers.control.equation.needs import FRAMES, GRID_TERMS, needs
from hjb._solvers.control.equation.points import Points
from hjb._solvers.control.methods.own.interface import GridEquation
from hjb._statements import keys
from hjb._statements.requests import Settings

_CHECKED_FACTOR = 3  # the cells for each base cell, in the solves that check the cuts
_FURTHER = 6.0  # how many times as far out the cuts lie in the second of those
_MOST_MOVES = 12
_STEPS = 8  # of the base grid
_SEARCHES = 3  # for the best decisions, since several controls are improved one at a time
_NODE_WORK = 1.0  # for each node and time; what a user's scheme really costs is unknown


def solve(goal: Goal) -> TensorApproximation:
    """Solve by the method in the settings."""
    method, known = _Own(goal), sorted(GRID_TERMS | FRAMES)
    given = getattr(goal.settings.method, "supports", ())
    supports = {keys.choice(kind, f"supports of {method.name}", known) for kind in given}
    if missing := sorted(needs(goal.problem) - supports):
        raise InputError(
            f"solver.method: {method.name} does not support {', '.join(map(repr, missing))}."
            " Add to its supports whatever it does handle."
        )
    return sequence.solve(goal, method, _plan)


class _Own(Discretisation):
    def __init__(self, goal: Goal) -> None:
        self._method = goal.settings.method
        super().__init__(goal, str(getattr(self._method, "name", "own method")))

    def _solve(
        self, mesh: Mesh, timeline: Timeline | None, start: TensorField | None, coarse: bool
    ) -> TensorField:
        field, times = TensorField(self.problem, mesh, timeline), None
        spend(_NODE_WORK * field.v.size)
        if timeline is not None:
            times = np.append(timeline.horizon, timeline.times[timeline.lengths > 0])
        found = np.asarray(self._method.solve(GridEquation(self.problem, mesh, times)), dtype=float)
        shape = (mesh.size,) if times is None else (len(times), mesh.size)
        if found.shape != shape:
            raise InputError(
                f"{self.name} returned the shape {found.shape}, but {shape} is needed."
            )
        if not np.isfinite(found).all():
            raise SolveError(
                f"{self.name} returned values that are not finite, on {mesh.size} nodes."
            )
        # A step of no length repeats the values of the one before.
        frames = found[np.cumsum(timeline.lengths > 0)] if timeline else found
        field.v[:] = self.problem.terms.sign * frames
        if self.problem.terms.decision_names or self.problem.terms.action_names:
            for k, t in enumerate(timeline.times if timeline else [0.0]):
                self._find_policy(field, k, t)
        return field

    @np.errstate(all="ignore")
    def _find_policy(self, field: TensorField, frame: int, t: float) -> None:
        """Store the decisions and the actions that are best for a frame's values."""
        v = field.v[frame]
        scheme = fixed_scheme(self.problem, field.mesh, {}, t, v)
        for action, count in itertools.product(scheme.actions, range(_SEARCHES)):
            action.improve(v, thorough=count == 0)
        gains = np.array([np.where(a.open, a.rows.residual(v), -np.inf) for a in scheme.actions])
        # Continuing gains 0 where it is best, but only to the user's own error. So an action is
        # taken where it loses nothing, and continuing wherever else it is open.
        acting = (scheme.labels > 0)[:, None] & (gains >= -self.tol * np.abs(v))
        going = np.where((scheme.labels == 0)[:, None], gains, -np.inf).argmax(axis=0)
        worthless = (v == 0) & (gains[0] >= 0)
        taken = np.where(acting.any(axis=0) & ~worthless, acting.argmax(axis=0), going)
        field.labels[frame] = scheme.labels[taken]
        for name, choice in scheme.choices(taken).items():
            field.choices[name][frame] = choice


def _plan(method: Discretisation, settings: Settings, at: Points) -> Plan:
    """Return a base grid from the coefficients alone, with cuts that no longer matter."""
    problem = method.problem
    focus = {n: (float(at[n].min()), float(at[n].max())) for n in problem.process.names}
    lines, base = first_lines(problem, focus), None
    if math.isfinite(problem.terms.horizon):
        marks = time_marks(problem, {name: (lo + hi) / 2 for name, (lo, hi) in focus.items()})
        base = Timeline.plan(problem.terms.horizon, _STEPS, marks, np.unique(at["t"]).tolist())
    timeline, changes = base and base.refined(_CHECKED_FACTOR), list[float]()
    while True:
        mesh = mesh_of(problem.process, lines, _CHECKED_FACTOR)
        near, cuts = method.solve(mesh, timeline), [face for face in faces(mesh) if face.cut]
        if not cuts:
            return Plan(lines, base, near, [], {})
        reach: NDArray = np.ones((len(lines), 2))
        for face in cuts:
            reach[face.axis, int(face.side > 0)] = within_growth(problem, lines, face, _FURTHER)
        wider = wider_mesh(mesh, lines, reach, _CHECKED_FACTOR)
        check = compared(near, method.solve(wider, timeline))
        change, allowed = (
            change_around(check, at),
            settings.atol + settings.tol * magnitudes(near, at),
        )
        if (change <= CUT_SHARE * allowed).all() or len(changes) == _MOST_MOVES:
            return Plan(lines, base, near, [check], {})
        changes.append(float(change.max()))
        refuse_growth(changes, cuts)
        for face in cuts:
            times = reach[face.axis, int(face.side > 0)]
            lines[face.axis] = lines[face.axis].widened(face.side, times)
