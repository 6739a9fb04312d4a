"""Coarse solves that settle the base grid, the cuts and the quadrature of jumps."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hjb._errors import SolveError
from hjb._results import progress
from hjb._solvers.control.ends import Face, faces
from hjb._solvers.control.horizon.timeline import Timeline
from hjb._solvers.control.several import survey
from hjb._solvers.control.several.equation import Equation
from hjb._solvers.control.several.estimate import Check, magnitudes
from hjb._solvers.control.several.influence import influence, respaced
from hjb._solvers.control.several.layout import Line, first_lines, mesh_of, wider_mesh
from hjb._solvers.control.several.sheet import Sheet
from hjb._solvers.control.solution import Points
from hjb._statements.requests import Settings

FACTOR = 2  # of the coarse meshes
_FURTHER = 12.0  # how many times as far out the cuts lie in the solve that checks them
_SHARE = 0.04  # of the tolerance, for each of the cuts and the quadrature
_MOST_ROUNDS = 16
_MOST_QUADRATURE = 12


@dataclass
class Plan:
    """The base grid and time steps, with a solution to start from and the checks made on it."""

    lines: list[Line]
    timeline: Timeline | None
    sheet: Sheet
    checks: list[Check]


def plan(equation: Equation, settings: Settings, at: Points) -> Plan:
    """Return the plan for answers at the points `at`."""
    problem = equation.problem
    process, horizon = problem.process, problem.terms.horizon
    focus = {name: (float(at[name].min()), float(at[name].max())) for name in process.names}
    lines, timeline = first_lines(problem, focus), None
    if math.isfinite(horizon):
        centre = {name: (lo + hi) / 2 for name, (lo, hi) in focus.items()}
        breaks = survey.time_breaks(problem, centre)
        timeline = Timeline.plan(horizon, 4, breaks, np.unique(at["t"]).tolist())

    sheet, history, calm = None, [], 0
    for count in range(_MOST_ROUNDS):
        progress.report("choosing the grid")
        mesh = mesh_of(process, lines, FACTOR)
        sheet = equation.solve(mesh, timeline, sheet, record=True)
        sizes = magnitudes(sheet, at)
        equation.floor = max(1e-2 * float(sizes.min()), settings.atol, 1e-290)
        allowed = settings.atol + settings.tol * sizes
        found = influence(sheet, equation.stages, at, allowed)
        better = respaced(lines, mesh, found)
        steady = count > 0 and _steady(lines, better)
        calm = calm + 1
        cuts = [face for face in faces(mesh) if face.cut]
        checks: list[Check] = []
        if cuts and (steady or calm > 2 or count == 0):
            wide = equation.solve(wider_mesh(mesh, lines, _FURTHER, FACTOR), timeline, sheet)
            checks = [Check(sheet, wide)]
            change = checks[0].value_change(at)
            excess = float((change / allowed).max()) / _SHARE
            if excess > 1 and count < _MOST_ROUNDS - 1:
                history.append(float(change.max()))
                _refuse_growth(history, cuts)
                for face in _to_blame(cuts, sheet, wide, found.visits):
                    times = 3.0 if excess < 10 else 6.0 if excess < 300 else _FURTHER
                    times = times**2 if len(history) > 3 else times
                    better[face.axis] = better[face.axis].widened(face.side, times)
                lines, calm = better, 2
                continue
        lines = better
        if steady or calm > 2:
            break
    assert sheet is not None
    return Plan(lines, timeline, sheet, checks + _quadrature(equation, sheet, at, allowed))


def _steady(old: Sequence[Line], new: Sequence[Line]) -> bool:
    """Return whether no line wants much narrower cells anywhere than it had."""
    for before, after in zip(old, new, strict=True):
        x, y = before.nodes(1)[0], after.nodes(1)[0]
        had = np.interp((y[1:] + y[:-1]) / 2, (x[1:] + x[:-1]) / 2, np.diff(x))
        if (had > 2 * np.diff(y)).any():
            return False
    return True


def _to_blame(cuts: Sequence[Face], near: Sheet, wide: Sheet, visits: NDArray) -> list[Face]:
    """Return the cuts whose data change the answers."""
    mesh = near.mesh
    wrong = np.abs(wide.onto(mesh, wide.v[-1], 0) - near.v[-1])
    shares = []
    for face in cuts:
        # A policy may shun a cut whose data are poor, so the layer beside it counts too.
        layers = np.append(face.nodes, face.nodes - face.side * mesh.strides[face.axis])
        shares.append(float(visits[layers] @ wrong[layers]))
    if max(shares) < 0.1 * _SHARE:
        return list(cuts)
    return [face for face, share in zip(cuts, shares, strict=True) if share >= 0.05 * max(shares)]


def _refuse_growth(changes: Sequence[float], cuts: Sequence[Face]) -> None:
    if len(changes) > 5 and all(changes[-k] > 0.95 * changes[-k - 1] for k in range(1, 5)):
        ends = " and ".join(face.end.key for face in cuts)
        raise SolveError(
            f"The value is infinite: it keeps growing as the grid is extended toward {ends}. "
            "Check that the discount outweighs the growth of the payoffs."
        )


def _quadrature(equation: Equation, sheet: Sheet, at: Points, allowed: NDArray) -> list[Check]:
    """Raise the number of points for jump sizes until more change nothing; return the check."""
    if not equation.problem.process.jumps:
        return []
    while True:
        points = equation.quadrature
        equation.quadrature += 2
        check = Check(sheet, equation.solve(sheet.mesh, sheet.timeline, sheet))
        if (check.value_change(at) <= 3 * _SHARE * allowed).all() or points >= _MOST_QUADRATURE:
            equation.quadrature = points
            return [check]
        sheet = check.other
