"""The driver for two and three states, with or without a horizon.

Coarse solves choose a base grid and check its cuts (`pilot`). Then ever finer meshes are solved,
each from the last, until the differences between them put the error within the tolerance.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

import grids
from hjb._budget import Exhausted
from hjb._errors import InputError, SolveError, warn
from hjb._results import Level, progress
from hjb._solvers.control import linear
from hjb._solvers.control.equation.marks import time_marks
from hjb._solvers.control.horizon.timeline import Timeline
from hjb._solvers.control.mesh import Mesh
from hjb._solvers.control.several import limits, pilot, splitting, survey
from hjb._solvers.control.several.equation import Equation
from hjb._solvers.control.several.estimate import magnitudes
from hjb._solvers.control.several.sheet import Sheet
from hjb._solvers.control.several.solution import SeveralSolution
from hjb._solvers.control.solution import Points, read_points, reported_points
from hjb._statements import keys
from hjb._statements.control import ControlProblem
from hjb._statements.requests import Settings

_FACTORS = (2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96)
_NEGLIGIBLE = 1e-3  # of the largest value wanted: smaller ones may settle for absolute accuracy


def solve(problem: ControlProblem, settings: Settings) -> SeveralSolution:
    """Solve a control problem with several states."""
    if settings.grid is not None:
        return _on_given_grid(_equation(problem, settings), settings)
    window, wanted, reported = survey.targets(problem, settings)
    binding = (reported_points(problem, "value") if reported else None) or wanted
    return solve_at(problem, settings, window, wanted, binding)


def _equation(problem: ControlProblem, settings: Settings) -> Equation:
    split = settings.method is None and splitting.suits(problem)
    method = settings.method or "policy-iteration"
    return Equation(problem, method, min(1e-2 * settings.tol, 1e-4), split=split)


def solve_at(
    problem: ControlProblem,
    settings: Settings,
    window: survey.Window,
    wanted: Points,
    binding: Points,
) -> SeveralSolution:
    """Solve on grids suited to the points `wanted`, until the tolerance holds at `binding`."""
    equation = _equation(problem, settings)
    plan = pilot.plan(equation, settings, wanted)
    solution = SeveralSolution(problem, settings, equation.name, plan.checks)
    solution.window = window
    sheet, excess, obstacle = plan.sheet, math.inf, "the finest grid is reached"
    for factor in _FACTORS:
        axes, knots = zip(*(line.nodes(factor) for line in plan.lines), strict=True)
        timeline = plan.timeline and plan.timeline.refined(_time_factor(equation, factor))
        cost = limits.cost(equation, axes, timeline)
        if reason := cost.obstacle(len(solution.levels) >= 3, excess):
            obstacle = reason
            break
        # While it is cheap, a finer grid confirms three coarse ones, or improves the controls.
        unconfirmed = len(solution.levels) == 3 and excess > 0.1
        if excess <= 1 and not (cost.cheap and (unconfirmed or _missed_aims(solution))):
            break
        try:
            progress.report(f"{cost.nodes} nodes")
            mesh = Mesh(problem.process, axes, knots)
            sheet = plan.solved.get(factor) or equation.solve(mesh, timeline, sheet)
        except Exhausted as stop:
            if not solution.levels:
                raise
            obstacle = str(stop)
            break
        sheet.factor = factor
        solution._add(sheet)
        excess, level = _judge(solution, binding, not cost.cheap)
        solution.levels.append(level)
        if len(solution.levels) > 4 and not settings.acceptable and cost.hopeless(excess):
            obstacle = "no grid of a workable size would reach it"
            break
    if not solution.levels:
        raise SolveError(f"Even the coarsest grid is too large: {obstacle}. {limits.ADVICE}")
    solution._describe_scheme()
    if excess > 1 and _judge(solution, binding, True)[0] > 1:
        solution._fall_short(obstacle, binding, magnitudes(sheet, binding))
    for message in _missed_aims(solution):
        warn(message)
    return solution


def _time_factor(equation: Equation, factor: int) -> int:
    """Return how many times to split each base step.

    Split steps blur a free boundary that bends the value along several axes. That small error is
    of first order, so on fine grids the steps must shrink with the square of the cells.
    """
    stop, names = equation.problem.terms.stop, set(equation.problem.process.names)
    blurs = equation.split and stop is not None and len(stop.uses & names) > 1
    return max(factor, factor**2 // 8) if blurs else factor


def _judge(solution: SeveralSolution, at: Points, lenient: bool) -> tuple[float, Level]:
    """Return the largest ratio of an error to what is allowed, and the finest level's record."""
    settings, sheet = solution.settings, solution._sheets[-1]
    if len(solution._sheets) < 3:
        return math.inf, _level(sheet)
    found, orders = solution._value_and_order(at)
    sizes = magnitudes(sheet, at)
    if lenient:
        sizes = np.maximum(sizes, _NEGLIGIBLE * settings.tol * sizes.max())
    excess = found.error / (settings.atol + settings.tol * sizes)
    error, order = float((found.error / sizes).max()), float(orders[excess.argmax()])
    known = math.isfinite(error)
    return float(excess.max()), _level(
        sheet, error if known else None, order if order > 0 else None
    )


def _level(sheet: Sheet, error: float | None = None, order: float | None = None) -> Level:
    steps = sheet.timeline.count if sheet.timeline else None
    return Level(sheet.mesh.size, sheet.iterations, sheet.residual, error, order, steps)


def _missed_aims(solution: SeveralSolution) -> list[str]:
    """Return a message for each reported control or derivative that is less accurate than hoped."""
    problem, tol, messages = solution.problem, solution.settings.tol, []
    sheet = solution._sheets[-1]
    for report in problem.reports:
        if report.of == "value":
            continue
        found, at = solution._compute(report), read_points(problem, report.at)[0]
        if report.of == "control":
            decision = solution._decisions[keys.identifier(report.options["name"], report.name)]
            aim = math.sqrt(tol) / 10 * float(solution._scale(decision, at).max())
        else:
            axis, order = problem._check_derivative(report.name, **report.options)
            near = sheet.derivative(sheet.around(at, sheet.factor), axis, order)
            aim = 100 * tol * float(np.abs(near).max())
        if (found.error > aim).any():
            messages.append(
                f"report.{report.name} has an error of {np.max(found.error):.1e}, above the "
                f"{aim:.1e} aimed at. Tighten solver.tol if that matters."
            )
    return messages


def _on_given_grid(equation: Equation, settings: Settings) -> SeveralSolution:
    """Return the plain discrete solution on an expert's grid, reached through thinned copies."""
    problem = equation.problem
    process, horizon = problem.process, problem.terms.horizon
    given = keys.table(settings.grid, "grid", process.names, process.names)
    axes = [_given_axis(problem, given, name) for name in process.names]
    timeline = None
    if math.isfinite(horizon):
        centre = {name: float(np.median(x)) for name, x in zip(process.names, axes, strict=True)}
        steps = max(8, max(map(len, axes)) // 2)
        timeline = Timeline.plan(horizon, steps, time_marks(problem, centre))
    equation.quadrature = 5
    cost = limits.cost(equation, axes, timeline)
    if cost.memory > linear.memory_available():
        raise InputError(f"grid is too large: {cost.obstacle(False)}. Give fewer nodes.")
    ladder = [axes]
    while timeline is None and max(map(len, ladder[-1])) > 24:
        ladder.append([np.append(x[:-1:2], x[-1]) if len(x) > 16 else x for x in ladder[-1]])
    solution, sheet = SeveralSolution(problem, settings, equation.name), None
    for nodes in reversed(ladder):
        progress.report(f"{math.prod(map(len, nodes))} nodes")
        sheet = equation.solve(Mesh(process, nodes), timeline, sheet)
        equation.floor = max(1e-9 * float(np.median(np.abs(sheet.v[-1]))), 1e-290)
    assert sheet is not None
    solution._add(sheet)
    solution.levels.append(_level(sheet))
    spans = {name: (float(x[0]), float(x[-1])) for name, x in solution.grid.items()}
    solution.window = {name: settings.window.get(name, span) for name, span in spans.items()}
    solution._describe_scheme()
    return solution


def _given_axis(problem: ControlProblem, given: Mapping[str, Any], name: str) -> NDArray:
    try:
        x = grids.as_axis(given[name])
    except (TypeError, ValueError) as error:
        raise InputError(f"grid.{name}: {error}.") from None
    if len(x) < 5:
        raise InputError(f"grid.{name} needs at least 5 nodes.")
    problem._check_points({name: x}, "grid.")
    return x
