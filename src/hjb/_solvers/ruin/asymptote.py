"""The Cramer-Lundberg constant, as the limit that defines it."""

from dataclasses import replace

import numpy as np

from hjb._errors import SolveError
from hjb._results import Estimate, Level
from hjb._statements.requests import Settings

from .adapt import solve_task
from .legendre import EPS
from .lundberg import Martingale, growth_slope
from .task import Task

_SPACING = np.array([0.5, 0.62, 0.79, 1.0])  # uneven, so that an oscillation cannot hide


def _by_residue(task: Task, found: Martingale) -> tuple[float, float]:
    """With one state and no jumps up, the constant is the net profit over Lundberg's slope."""
    chain = task.chain
    (slope, doubt), gain = growth_slope(chain, found.rate), float(chain.net_drift[0])
    nearby = growth_slope(chain, found.rate * (1 - 1e-6))[0]
    doubt += abs(slope - nearby) * found.error / (1e-6 * found.rate)
    value = (task.penalty.constant or 0.0) * gain / slope
    return value, abs(value) * (doubt / slope + 8 * EPS * abs(chain.far_drift[0]) / gain)


def limit_constant(
    task: Task, found: Martingale, settings: Settings, levels: list[Level]
) -> tuple[float, float]:
    """Follow exp(R x) m(x) outward until it stops changing. The task has one starting law."""
    chain, paid = task.chain, task.penalty.constant
    simple = chain.count == 1 and chain.settled == 0 and len(chain.claims) == len(chain.jumps)
    plain = task.discount == 0 and (task.oscillation[chain.creeps] == paid).all()
    if simple and plain and paid is not None:
        return _by_residue(task, found)
    start = max(task.chain.settled, task.levels.max(initial=0), task.penalty.breaks.reach)
    starts = np.repeat(task.starts, len(_SPACING), axis=0)
    inner = replace(settings, tol=settings.tol / 8, atol=0.0)
    distance, best = min(30 * task.chain.scale, 16 / found.rate), None
    while found.rate * (start + distance) < 520:
        x = start + distance * _SPACING
        answer = solve_task(replace(task, x=x, starts=starts), inner, levels)
        values, errors = np.exp(found.rate * x) * [answer.value, answer.error]
        errors += np.abs(values) * x * found.error
        changes = np.abs(values[:-1] - values[-1])
        # What remains is less than the last changes only if they are dying out.
        dying = changes[-1] < 0.2 * changes[0] or changes.max() < 3 * errors.max()
        error = errors[-1] + (2 * changes[1:].max() if dying else 100 * changes.max())
        if best is None or error < best.error:
            best = Estimate(values[-1], error)
        if dying and error <= settings.atol + settings.tol * abs(values[-1]):
            return float(values[-1]), float(error)
        if not answer.good.all():
            break
        distance *= 2.5
    raise SolveError(
        "The Cramer-Lundberg constant was not found to the tolerance: exp(R x) times the "
        "probability of ruin settles too slowly, or not at all. Raise solver.tol.",
        best,
    )
