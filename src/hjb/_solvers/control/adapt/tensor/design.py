"""Coarse solves that settle the base grid, the cuts, the time steps and the quadrature.

Each round solves on a coarse mesh, and spaces the axes anew by its adjoint. Once the spacing has
settled, the same mesh is continued beyond its cuts and solved again. If that changes the answers
by more than their share of the tolerance, the cuts move out and the rounds go on. The last such
change is the truncation error. The constants are empirical: they affect the time taken, while the
error is measured whatever they are.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from grids import middles, widths_at
from hjb._results import progress
from hjb._solvers.control.adapt.tensor import limits
from hjb._solvers.control.adapt.tensor.adjoint import Influence, influence, marginal, respaced
from hjb._solvers.control.adapt.tensor.discretisation import Discretisation, TensorField
from hjb._solvers.control.adapt.tensor.estimate import (
    change_around,
    compared,
    excess_of,
    magnitudes,
)
from hjb._solvers.control.adapt.tensor.layout import (
    COARSE,
    Line,
    first_lines,
    mesh_of,
    wider_mesh,
    within_growth,
)
from hjb._solvers.control.adapt.tensor.steps import Steps
from hjb._solvers.control.adapt.truncation import Check, endless_growth
from hjb._solvers.control.discrete.faces import Face, faces, is_reflecting_cut
from hjb._solvers.control.discrete.mesh import Mesh
from hjb._solvers.control.discrete.timeline import Timeline
from hjb._solvers.control.equation.data import moderate
from hjb._solvers.control.equation.points import Points
from hjb._solvers.control.equation.resting_steps import refuse_slanted_ties
from hjb._statements.control import ControlProblem
from hjb._statements.requests import Settings

_FURTHER, _NEARER = 8.0, 2.5  # how many times as far out the cuts lie in the solve that checks them
_LEAST = 1.5  # likewise, for a cut that is known to matter little
CUT_SHARE = 0.04  # of the tolerance, for the cuts
_QUICK = 0.003  # of the most work that is attempted: below it, coarse meshes may be finer
_MOST_ROUNDS = 18
_MOST_QUADRATURE = 12


@dataclass
class Plan:
    """The base grid and time steps, with a solution to start from and the checks made on it.

    `solved` holds any levels that were solved on the way, by their factor.
    """

    lines: list[Line]
    timeline: Timeline | None
    field: TensorField
    checks: list[Check[TensorField]]
    solved: dict[int, TensorField]


def plan(
    method: Discretisation, settings: Settings, at: Points, lengths: Sequence[float] = ()
) -> Plan:
    """Return the plan for answers at the points `at`. `lengths` are as for `first_lines`."""
    return _Designer(method, settings, at, lengths).run()


class _Designer:
    def __init__(
        self, method: Discretisation, settings: Settings, at: Points, lengths: Sequence[float]
    ) -> None:
        self.method, self.settings, self.at = method, settings, at
        self.problem = problem = method.problem
        focus = {n: (float(at[n].min()), float(at[n].max())) for n in problem.process.names}
        refuse_slanted_ties(problem, at)
        self.lines = first_lines(problem, focus, lengths)
        centre = {name: (lo + hi) / 2 for name, (lo, hi) in focus.items()}
        self.timed = math.isfinite(problem.terms.horizon)
        self.steps = Steps(method, at, centre) if self.timed else None
        self.allowed = np.ones(len(at["t"]))
        self.changes: list[float] = []
        self.reach = np.ones((len(self.lines), 2))

    def _solve(self, mesh: Mesh, start: TensorField | None) -> TensorField:
        timeline = self.steps.coarse if self.steps else None
        return self.method.solve(mesh, timeline, start, coarse=True)

    def run(self) -> Plan:
        method, settings = self.method, self.settings
        field, checks, rounds_unmoved = None, [], 0
        for count in range(_MOST_ROUNDS):
            progress.report("choosing the grid")
            factor = self._factor()
            mesh = mesh_of(self.problem.process, self.lines, factor)
            field = self._solve(mesh, field)
            if count == 0 and self.steps:
                field = self.steps.with_short_start(field)
            sizes = magnitudes(field, self.at)
            method.floor = max(1e-2 * float(sizes.min()), settings.atol, 1e-290)
            self.allowed = settings.atol + settings.tol * sizes
            found = influence(field, method.stages, self.at, self.allowed)
            used, self.lines = self.lines, respaced(self.lines, mesh, found)
            last = count == _MOST_ROUNDS - 1
            settled = (
                last or rounds_unmoved >= 3 or (count > 0 and _spacing_settled(used, self.lines))
            )
            rounds_unmoved += 1
            if any(face.cut for face in faces(mesh)) and (settled or count == 0):
                widen = functools.partial(wider_mesh, mesh, used, factor=factor)
                checks = [
                    compared(field, self._solve(widen(self._reach(used, field, found)), field))
                ]
                if not last and self._move_cuts(checks[0], found.visits, widen):
                    field, rounds_unmoved = checks[0].other, 3 if count else 2
                    continue
            if settled:
                break
        assert field is not None
        checks += self._quadrature(field)
        if self.steps is None:
            return Plan(self.lines, None, field, checks, {})
        timeline, solved = self.steps.balanced(self.lines, self.allowed)
        return Plan(self.lines, timeline, field, checks, solved)

    def _factor(self) -> int:
        """Return the refinement of the next coarse mesh: more than the least if that is quick.

        It is worth more time once cuts keep failing, since a few wide cells carry a cut's effect
        many times further than the process does.
        """
        for factor in () if self.timed else (4, 3):
            cost = limits.cost(self.method, [line.nodes(factor)[0] for line in self.lines], None)
            if len(self.lines) == 2 and cost.work < _QUICK:
                return factor
            if factor == 3 and len(self.changes) > 1 and cost.cheap:
                return factor
        return COARSE

    def _reach(self, lines: Sequence[Line], field: TensorField, found: Influence) -> NDArray:
        """Return how many times as far out to check each cut.

        A cut's effect may fade as slowly as a small power, but not before a horizon, nor if the
        process hardly ever comes near or moves no faster out there. Then a short extension will
        do, and is better resolved.
        """
        mesh, self.reach = field.mesh, np.ones((len(lines), 2))
        sizes, terms = mesh.nearby(field.v[-1]), self.problem.terms
        exposure = found.visits * sizes
        for face in (face for face in faces(mesh) if face.cut):
            fast = self.timed or _bounded_speed(self.problem, lines, face)
            remote = fast or exposure[_layers(face, mesh)].sum() < 0.1 * CUT_SHARE
            times = _NEARER if remote else _FURTHER
            # No control moves this state, so the time spent at its cut measures the cut's effect.
            # A short extension is safer, since the best controls may be vast further out.
            if fast and not terms.action_names and is_reflecting_cut(face, mesh.process, terms):
                stay = found.mass[face.nodes] @ sizes[face.nodes]
                times = _LEAST if stay < self.allowed.min() else times
            times = within_growth(self.problem, lines, face, times)
            self.reach[face.axis, int(face.side > 0)] = times
        return self.reach

    def _move_cuts(
        self, check: Check[TensorField], visits: NDArray, widen: Callable[[NDArray], Mesh]
    ) -> bool:
        """Move out the cuts that change the answers, and return whether there were any.

        `widen` gives the mesh of the check, with each cut so many times as far out.
        """
        near, wide = check.used, check.other
        # With three states, another round soon costs more than a larger share of the tolerance.
        costly = len(self.lines) > 2 and len(self.changes) > 1
        if excess_of(check, self.at, self.allowed) <= CUT_SHARE * (3 if costly else 1):
            return False
        cuts = [face for face in faces(near.mesh) if face.cut]
        self.changes.append(float(change_around(check, self.at).max()))
        refuse_growth(self.changes, cuts)
        reach = influence(wide, self.method.stages, self.at, self.allowed).visits
        exposure = reach * wide.mesh.nearby(wide.v[-1])
        needs = [self._needed(face, wide, exposure) for face in cuts]
        influential, failed = _influential(cuts, near, wide, visits), len(self.changes)
        reaches = [self.reach[face.axis, int(face.side > 0)] for face in cuts]
        # The data at a reflecting cut are wrong but seldom matter, so the other cuts move first.
        others_first = failed < 4 and any(
            matters and tried > _LEAST for matters, tried in zip(influential, reaches, strict=True)
        )
        if len(self.lines) > 2:
            influential, others_first = [True] * len(cuts), False
        elif failed > 1 and (axis := self._only_axis(check, cuts, widen)) is not None:
            own = [face for face in cuts if face.axis == axis]
            shown = iter(_influential(own, near, wide, visits))
            influential = [face.axis == axis and next(shown) for face in cuts]
            needs = [
                need if face.axis == axis else 1.0 for face, need in zip(cuts, needs, strict=True)
            ]
            others_first, failed = False, 2
        for face, need, matters, tried in zip(cuts, needs, influential, reaches, strict=True):
            if tried == _LEAST and others_first:
                continue
            # The adjoint can point to the wrong cut, so after two failures all of them move.
            if matters or need >= tried or failed == 3:
                fades = self.timed or self.reach.max() <= _NEARER
                times = max(need, 1.5 * (min(failed, 2) if fades else failed))
                times = times ** max(1, failed - (4 if fades else 2))
                times = within_growth(self.problem, self.lines, face, min(times, 1e4))
                self.lines[face.axis] = self.lines[face.axis].widened(face.side, times)
        return True

    def _only_axis(
        self, check: Check[TensorField], cuts: Sequence[Face], widen: Callable[[NDArray], Mesh]
    ) -> int | None:
        """Return the one of two axes whose cuts cause the change, by widening only the first.

        Where a payoff grows exponentially, a cut that moves without need does harm.
        """
        if len({face.axis for face in cuts}) < 2 or not self.timed:
            return None
        between = self._solve(widen(np.array([self.reach[0], [1, 1]])), check.used)
        pairs = (check.used, between), (between, check.other)
        first, second = (excess_of(compared(*pair), self.at, self.allowed) for pair in pairs)
        return (
            None if min(first, second) > max(CUT_SHARE, first, second) / 3 else int(second > first)
        )

    def _needed(self, face: Face, wide: TensorField, exposure: NDArray) -> float:
        """Return how many times as far out a cut must lie for little to be at stake beyond it."""
        line, x = self.lines[face.axis], wide.mesh.axes[face.axis]
        layers = marginal(wide.mesh, exposure, face.axis)
        for times in np.geomspace(1, self.reach[face.axis, int(face.side > 0)], 10):
            if layers[face.side * (x - line.further(face.side, times)) >= 0].sum() < CUT_SHARE:
                break
        return float(times)

    def _quadrature(self, field: TensorField) -> list[Check[TensorField]]:
        """Raise the points for jump sizes until more change nothing, and return that check."""
        method = self.method
        if not self.problem.process.jumps:
            return []
        used = field
        while True:
            points = method.quadrature
            method.quadrature += 2
            check = compared(used, self._solve(field.mesh, field), "discretisation")
            if (
                excess_of(check, self.at, self.allowed) <= 3 * CUT_SHARE
                or points >= _MOST_QUADRATURE
            ):
                method.quadrature = points
                return [check]
            used = check.other


def _spacing_settled(old: Sequence[Line], new: Sequence[Line]) -> bool:
    """Return whether no line wants much narrower cells anywhere than it had."""
    for before, after in zip(old, new, strict=True):
        x, y = before.nodes(1)[0], after.nodes(1)[0]
        if (widths_at(x, middles(y)) > 2 * np.diff(y)).any():
            return False
    return True


def _bounded_speed(problem: ControlProblem, lines: Sequence[Line], face: Face) -> bool:
    """Return whether the speed toward a cut is bounded, so that its effect decays exponentially."""
    process, line = problem.process, lines[face.axis]
    state = process.states[face.axis]
    if not face.endless or process.jumps or process.slants or problem.terms.action_names:
        return False
    point: dict[str, Any] = {n: x.focus[0] for n, x in zip(process.names, lines, strict=True)}
    point[state.name] = np.array([line.further(face.side, k) for k in (1, _FURTHER)])
    at = moderate(problem, {**point, "regime": np.arange(process.regime_count)[:, None]})
    with np.errstate(all="ignore"):
        drift = np.broadcast_to(face.side * state.drift.evaluate(at), at["t"].shape)
        paced = (np.diff(drift) <= 0).all() and (problem.terms.discount.evaluate(at) > 0).all()
    return bool(paced) and not state.volatility.uses - {"regime"}


def _layers(face: Face, mesh: Mesh) -> NDArray:
    """Return a cut's nodes and those beside them, since a policy may avoid the cut itself."""
    return np.append(face.nodes, face.nodes - face.side * mesh.strides[face.axis])


def _influential(
    cuts: Sequence[Face], near: TensorField, wide: TensorField, visits: NDArray
) -> list[bool]:
    """Return for each cut whether its data may be what changes the answers."""
    mesh = near.mesh
    wrong = np.abs(wide.onto(mesh, wide.v[-1], 0) - near.v[-1])
    shares = []
    for face in cuts:
        layers = _layers(face, mesh)
        shares.append(float(visits[layers] @ wrong[layers]))
    unexplained = max(shares) < 0.1 * CUT_SHARE
    return [unexplained or share >= min(0.05 * max(shares), CUT_SHARE) for share in shares]


def refuse_growth(changes: Sequence[float], cuts: Sequence[Face]) -> None:
    """Refuse a value whose `changes` do not shrink as the cuts move out."""
    if len(changes) > 5 and all(changes[-k] > 0.95 * changes[-k - 1] for k in range(1, 5)):
        raise endless_growth("toward " + " and ".join(face.end.key for face in cuts))
