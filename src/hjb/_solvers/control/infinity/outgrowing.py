"""Show that a payoff outgrows the law of a single state, whether or not that takes whole numbers.

If the logarithm of the state rises at a rate like ``z**s``, with ``s > 0``, the state explodes. Its
chance to be of the order z at a given time is ``z**-s``, so ``z**p`` has no mean if ``p >= s``.
A stationary diffusion has the density ``exp(integral(2 b / variance)) / variance``.
"""

import contextlib
import math
from collections.abc import Mapping

import numpy as np

from hjb._errors import SolveError
from hjb._expressions import substitute
from hjb._expressions.growth import NOTHING, Growth, Unknown
from hjb._solvers.control.infinity.affine import payoff_sign
from hjb._solvers.control.infinity.far_field import LINEAR, FarField, far_fields
from hjb._solvers.control.infinity.shapes import NO_CONTROLS, shape_of, toward
from hjb._statements.control import ControlProblem
from hjb._statements.criteria import Average

_SLIGHT = 1e-6  # a power of z that stands for its logarithm
_LEAST_MOVE = 1e-6  # a smaller mean move of the jumps may be the error of their quadrature
_WAY = np.append(np.arange(100.0), np.rint(np.geomspace(100, 1e12, 400)))  # distances from a start


@np.errstate(all="ignore")
def refuse_outgrowing(problem: ControlProblem, wanted: Mapping[str, tuple[float, float]]) -> None:
    """Raise `SolveError` if there is nothing to decide, and a payoff is shown to have no mean."""
    process, terms = problem.process, problem.terms
    decides = terms.decision_names or terms.action_names or len(terms.dates) or not terms.is_plain
    if decides or len(process.states) > 1 or process.regime_count > 1 or process.densities:
        return
    if any(jump.payoff is not None for jump in process.jumps):
        return  # those may make up for the others
    average = isinstance(terms.criterion, Average)
    for field in far_fields(problem, wanted):
        with contextlib.suppress(Unknown):
            if (_outgrows_density if average else _outgrows_paths)(field):
                raise SolveError(
                    f"The {'average' if average else 'value'} is infinite: {toward(field)}, the "
                    "payoffs grow faster than the chance of getting there falls. Bound the "
                    "payoffs, or give the domain a finite end."
                )


def _outgrows_density(field: FarField) -> bool:
    """Return whether the stationary law has a power tail that is too heavy for the payoff."""
    if field.problem.process.jumps:
        return False
    drift, variance = field.motion(NO_CONTROLS, 0)
    power, _ = (drift * LINEAR * variance**-1 * 2).limit
    if not math.isfinite(power):
        return False
    tail = LINEAR ** (power + 1) * variance**-1
    paid = shape_of(field, field.problem.terms.running.tree, NO_CONTROLS)
    diverges = tail.trend < 0 and paid.sign != 0 and (paid * tail).trend >= 0
    return diverges and field.reached(NO_CONTROLS) and _stays(field)


def _stays(field: FarField) -> bool:
    """Return whether the state cannot drift off toward the other end, or be absorbed there."""
    other = FarField(field.problem, 0, -field.side, field.start)
    if other.end.kind == "slope":
        return True
    drift, variance = other.motion(NO_CONTROLS, 0)
    return (drift * LINEAR * variance**-1).limit[1] <= 0.5


def _outgrows_paths(field: FarField) -> bool:
    """Return whether the state gets far too fast for the payoffs, by exploding or by jumps."""
    terms = field.problem.terms
    if math.isfinite(field.edge) or not payoff_sign(field):
        return False
    paid = sum(
        (shape_of(field, c.tree, NO_CONTROLS) for c in (terms.running, terms.terminal)), NOTHING
    )
    if paid.trend <= 0:
        return False
    rates = _rates_of_outward_jumps(field)
    if paid.exponent and rates != NOTHING:
        # A run of z jumps has a chance of about exp(-z log(z) - their total rate).
        jumps = field.problem.process.jumps
        lost = [field.growth(c, NO_CONTROLS, 0) for c in (terms.discount, *(j.rate for j in jumps))]
        steady = field.state.integer and not any(g.exponent for g in (rates, *lost))
        if steady and paid.exponent[0][0] > max(1, *(g.power for g in lost)):
            return True
    rise = field.rate(LINEAR**_SLIGHT, NO_CONTROLS, 0)
    discount = field.growth(terms.discount, NO_CONTROLS, 0)
    if (
        rise.lo <= _SLIGHT * _LEAST_MOVE * rates.hi
        or rise.trend <= 0
        or discount.compare(rise) >= 0
    ):
        return False
    explodes = rise.power > 0 or bool(rise.exponent)
    diverges = paid.compare(rise) >= 0 and (explodes or math.isinf(terms.horizon))
    noisy = not field.state.volatility.is_zero and field.reached(NO_CONTROLS)
    return diverges and (noisy or rates != NOTHING)


def _rates_of_outward_jumps(field: FarField) -> Growth:
    """Return the total rate of those jumps that can carry the state all the way to the end."""
    name, total = field.state.name, NOTHING
    start = round(field.start[name]) if field.state.integer else field.start[name]
    x = start + field.side * _WAY
    for jump in (jump for jump in field.problem.process.jumps if name in jump.to):
        box = {
            name: tuple(np.sort([x[:-1], x[1:]], axis=0)),
            "t": (0.0, field.problem.terms.horizon),
        }
        to = substitute(jump.to[name].tree, {"t": 0.0, "regime": 0})
        sizes = jump.size.quantile(np.array([[0.01], [0.99]]))
        outward = field.side * (to.evaluate({name: x, "size": sizes}) - x) + 0 * sizes > 0
        if outward.all(axis=1).any() and np.all(jump.rate.tree.bound({**box, "regime": 0})[0] > 0):
            total += field.growth(jump.rate, NO_CONTROLS, 0)
    return total
