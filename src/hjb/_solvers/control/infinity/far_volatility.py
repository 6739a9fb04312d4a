"""What paths of vast volatility are worth, where a state x has the volatility ``c(y) x**b``.

With b below 1, a payoff ``x**p`` has a part that grows like ``(c**2 time)**n``, where
``n = (p - 1) / (2 (1 - b))``. If n is large, the mean of that part comes from values of y so remote
that two cuts agree while both leave it out. So it is estimated from the chance of getting there
(Freidlin and Wentzell). For b = 1, see `numeraire`.
"""

import contextlib
import itertools
import math
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from hjb._expressions import Node, substitute
from hjb._expressions.growth import NOTHING, Unknown
from hjb._solvers.control.infinity.far_field import LINEAR, FarField
from hjb._solvers.control.infinity.shapes import shape_of
from hjb._statements.control import ControlProblem

_STEPS = np.exp(np.arange(-6, 100, 0.1))  # along y, in units of the distance to its cut
_ENERGIES = np.geomspace(1e-2, 1e6, 100)  # of a path, times the horizon
_STAYS = np.geomspace(1e-4, 0.5, 25)  # at the top, as shares of the horizon
#: Factors on the variance of that stay, for the way there and back, and on the result. They are
#: fitted so that the estimate is above the exact moments of the SABR model, for n from 2 to 50.
_WAY_THERE, _MARGIN = 9.0, 3.0
_MOST_FOLDS = 600.0  # which floating point can hold


@np.errstate(all="ignore")
def beyond_volatility(
    problem: ControlProblem, point: Mapping[str, float], grid: Mapping[str, NDArray]
) -> float:
    """Return about what a volatility beyond the `grid` adds to the value at `point`."""
    states, total = problem.process.states, 0.0
    if math.isinf(problem.terms.horizon) or problem.terms.controls or problem.process.integers:
        return total
    for (i, x), (j, y) in itertools.permutations(enumerate(states), 2):
        alone = not (y.drift.uses | y.volatility.uses) & set(problem.process.names) - {y.name}
        if y.name in x.volatility.uses and alone and math.isinf(x.hi):
            for side, edge in ((-1, y.lo), (1, y.hi)):
                with contextlib.suppress(Unknown):
                    if math.isinf(edge):
                        cut = float(grid[y.name][-(side > 0)])
                        total += _remote_peak(FarField(problem, i, 1, point), j, cut)
    return total


def _remote_peak(field: FarField, axis: int, cut: float) -> float:
    """Return the payoff times its chance at their peak, if that lies beyond the `cut` of y."""
    process, terms, start = field.problem.process, field.problem.terms, field.start
    x, y, horizon = field.state, process.states[axis], terms.horizon

    def at_start(tree: Node) -> Node:
        return substitute(tree, {name: v for name, v in start.items() if name != x.name})

    payoffs = (at_start(tree) for tree in (terms.terminal.tree, horizon * terms.running.tree))
    payoff = sum((shape_of(field, tree, field.moderate) for tree in payoffs), NOTHING)
    noise = shape_of(field, at_start(x.volatility.tree), field.moderate)
    pull = shape_of(field, at_start(x.drift.tree), field.moderate)
    if payoff.exponent or noise.exponent or pull.compare(LINEAR) > 0:
        return 0.0
    if not (payoff.power > 1 and 0 < noise.power < 1 and start[x.name] > 0):
        return 0.0
    room, side = 1 - noise.power, np.sign(cut - start[y.name])
    n = (payoff.power - 1) / (2 * room)

    z = start[y.name] + (cut - start[y.name]) * np.append(0, _STEPS)
    at = {**start, "t": horizon / 2, "regime": np.arange(process.regime_count)[:, None], y.name: z}
    c, b, sigma = (
        (tree.evaluate(at) + np.zeros((process.regime_count, len(z)))).max(axis=0)
        for tree in (x.volatility.tree, side * y.drift.tree, y.volatility.tree)
    )
    c, widths = c / start[x.name] ** noise.power, np.abs(np.gradient(z))
    variance = sigma**2
    b = b - side * np.gradient(variance, z) / 4  # Stratonovich's drift
    if rho := process.correlation.get((min(field.axis, axis), max(field.axis, axis))):
        # Where the noise of y would carry x to 0, the noise of x has to offset it.
        together = np.max(rho.evaluate(at)) * side
        carried = np.cumsum(together * c / sigma * widths) < -(start[x.name] ** room) / room
        variance = variance * (1 - carried * together**2)

    # The least action to get to z in a given time, by Maupertuis's principle.
    energy, stay = _ENERGIES[:, None] / horizon, _STAYS[:, None] * horizon
    way = np.cumsum((np.sqrt(2 * energy * variance + b**2) - b) / variance * widths, axis=1)
    action = (way - energy * (horizon - stay[:, None])).max(axis=1)
    reach = 2 * n * _WAY_THERE * stay * (room * c) ** 2
    worth = np.nan_to_num(n * (np.log(reach) - 1) - action, nan=-np.inf, posinf=-np.inf).max(axis=0)
    peak = int(worth.argmax())
    if side * (z[peak] - cut) <= 0:
        return 0.0
    size = _MARGIN * max(-payoff.lo, payoff.hi) * start[x.name]
    return size * math.exp(min(worth[peak], _MOST_FOLDS))
