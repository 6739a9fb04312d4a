"""The Cramer-Lundberg constant: the limit C of exp(R x) m(x), for the adjustment coefficient R.

With one state and claims alone, C is the residue of the Laplace transform at -R. Otherwise
exp(R x) m(x) is computed at ever larger x, until its changes die out.
"""

from dataclasses import replace

import numpy as np

from hjb._numerics.arrays import EPS
from hjb._results import Estimate, Level
from hjb._statements.requests import Settings

from .adapt import OBSTACLES, solve_task
from .lundberg import Martingale, growth_slope
from .task import Task

_SPACING = np.array([0.5, 0.62, 0.79, 1.0])  # uneven, so that an oscillation cannot hide


def _by_residue(task: Task, found: Martingale) -> tuple[float, float]:
    """With one state and no jumps up, the constant is the net profit over Lundberg's slope."""
    chain = task.chain
    (slope, uncertainty), gain = growth_slope(chain, found.rate), float(chain.net_drift[0])
    nearby = growth_slope(chain, found.rate * (1 - 1e-6))[0]
    uncertainty += abs(slope - nearby) * found.error / (1e-6 * found.rate)
    value = (task.penalty.constant or 0.0) * gain / slope
    return value, abs(value) * (uncertainty / slope + 8 * EPS * abs(chain.drift.far[0]) / gain)


def limit_constant(
    task: Task, found: Martingale, settings: Settings, levels: list[Level]
) -> tuple[Estimate, str]:
    """Follow exp(R x) m(x) outward until it stops changing. The task has one starting law.

    The second result says why the tolerance is missed, if it is.
    """
    chain = task.chain
    simple = chain.count == 1 and chain.drift.settled == 0 and len(chain.claims) == len(chain.jumps)
    if simple and task.plain:
        value, error = _by_residue(task, found)
        good = error <= settings.atol + settings.tol * abs(value)
        return Estimate(value, error), "" if good else OBSTACLES["rounding"]
    start = max(task.chain.drift.settled, task.levels.max(initial=0), task.penalty.breaks.reach)
    starts = np.repeat(task.starts, len(_SPACING), axis=0)
    inner = replace(settings, tol=settings.tol / 8, atol=0.0)
    distance, best = min(30 * task.chain.scale, 16 / found.rate), Estimate(0.0, np.inf)
    while found.rate * (start + distance) < 520:
        x = start + distance * _SPACING
        answer = solve_task(replace(task, x=x, starts=starts), inner, levels)
        values, errors = np.exp(found.rate * x) * [answer.value, answer.error]
        errors += np.abs(values) * x * found.error
        changes = np.abs(values[:-1] - values[-1])
        # What remains is less than the last changes only if they are dying out.
        dying = changes[-1] < 0.2 * changes[0] or changes.max() < 3 * errors.max()
        error = errors[-1] + (2 * changes[1:].max() if dying else 100 * changes.max())
        if error < best.error:
            best = Estimate(values[-1], error)
        if dying and error <= settings.atol + settings.tol * abs(values[-1]):
            return Estimate(values[-1], error), ""
        if not answer.good.all():
            return best, answer.why
        distance *= 2.5
    return best, "exp(R x) times the value settles too slowly, or not at all"
