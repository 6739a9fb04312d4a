"""A negative discount that grows as fast as the chance of getting far out falls.

Far out, let the discount be ``-g z**q``, the drift ``b z`` and the variance ``s z**(2 - q)``, as
for a moment of Heston's model. The value then grows like ``exp(B z**q)``. As the horizon recedes,

    B' = F(B) = best over the controls of (g + q b B + q**2 s B**2 / 2),    B(0) = 0.

So B takes the time ``integral of dB / F`` to get anywhere, and the value is infinite once B is
(Andersen and Piterbarg). Before that the solver divides the value by this growth.
"""

import contextlib
import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hjb._expressions import ZERO, Coefficient, Node, derivative, substitute, variable
from hjb._expressions import operations as ops
from hjb._expressions.growth import NOTHING, Unknown
from hjb._solvers.control.equation.data import moderate, restated
from hjb._solvers.control.equation.hamiltonian import squared
from hjb._solvers.control.infinity.far_field import LINEAR, Controls, FarField
from hjb._solvers.control.infinity.shapes import shape_of
from hjb._statements.control import ControlProblem
from hjb._statements.process import End

_EXPONENTS = np.geomspace(1e-7, 1e7, 2000)  # times B's scale; they give the times to about 1e-5
#: An explosion within this many horizons makes the value too steep for a plain grid.
_NEAR = 3.0
_DEGREE = 12  # of the polynomial in the weight
_BETWEEN = 16  # choices in each gap between two samples, which gives F to about 1e-5
_TIMES = 200  # at which the weight is fitted and checked
#: Shares by which the weight may outgrow the value. The first is well above the wiggles of the
#: polynomial, which no time step resolves. Only a kink in F calls for the others.
_EXCESSES = 1e-5, 1e-3, 1e-2, 3e-2


class Riccati(NamedTuple):
    """The equation of B for the `power` q, with a row (g, q b, q**2 s / 2) for each choice."""

    power: float
    rows: NDArray
    sign: int

    def speed(self, x: NDArray) -> NDArray:
        """Return F: the largest over the choices for a gain, and the least for a loss."""
        g, b, c = self.rows.T[..., None]
        return self.sign * (self.sign * (g + x * (b + x * c))).max(axis=0)

    def explosion_time(self) -> float:
        """Return the time in which B becomes infinite."""
        g, b, c = self.rows.T
        if g.max() <= 0 or (c.max() if self.sign > 0 else c.min()) <= 0:
            return math.inf
        lowest = -b[c > 0] / (2 * c[c > 0])  # where F has a root, if anywhere
        x = np.union1d(math.sqrt(g.max() / c.max()) * _EXPONENTS, np.append(lowest[lowest > 0], 0))
        speed = self.speed(x)
        if speed.min() <= 0:
            return math.inf
        return float(np.sum(np.diff(x) / np.sqrt(speed[1:] * speed[:-1])))


def payoff_sign(field: FarField) -> int:
    """Return 1 if the payoffs toward an end can be gains, -1 if they must be losses, or else 0."""
    terms = field.problem.terms
    paid = terms.running, terms.terminal
    shapes = [shape_of(field, terms.sign * c.tree, field.moderate) for c in paid]
    signs = {shape.sign for shape in shapes if shape != NOTHING}
    if len(signs) != 1 or any(shape.exponent and shape.trend < 0 for shape in shapes):
        return 0
    avoidable = signs == {-1} and not terms.running.uses.isdisjoint(terms.decision_names)
    return 0 if avoidable else signs.pop()


def choices(field: FarField, sign: int) -> list[Controls]:
    """Return some choices that may make a gain large, or ranges that hold all for a loss."""
    if sign < 0:
        return list(field.every_choice())
    running = field.problem.terms.sign * field.problem.terms.running.tree
    costs = ((own, shape_of(field, running, own)) for own in field.constant_choices())
    return [own for own, cost in costs if cost.sign > 0 or not cost.exponent]


def riccati(field: FarField, cases: Sequence[Controls], sign: int, regime: int) -> Riccati | None:
    """Return the equation of B, if the model is affine. The `cases` bound F from below."""
    q = 2 - field.motion(field.moderate, regime)[1].power
    if not 0 < q < math.inf:
        return None
    rows = []
    for controls in cases:
        drift, variance = field.motion(controls, regime)
        gain = -field.growth(field.problem.terms.discount, controls, regime)
        parts = (
            gain * LINEAR**-q,
            drift * LINEAR**-1 * q,
            variance * LINEAR ** (q - 2) * (q * q / 2),
        )
        rows.append([part.limit[0] for part in parts])
    table = np.reshape(rows, (-1, 3))
    finite = np.isfinite(table).all(axis=1)
    usable = finite.any() if sign > 0 else finite.all()
    if finite.all() and usable:
        return Riccati(q, _filled_in(field, cases, table), sign)
    return Riccati(q, table[finite], sign) if usable else None


def _filled_in(field: FarField, cases: Sequence[Controls], table: NDArray) -> NDArray:
    """Return the rows of many more choices, if they are quadratic in one continuous control."""
    controls = field.problem.terms.controls
    trees = [tree for case in cases for tree in case.trees.values()]
    if len(controls) != 1 or controls[0].discrete or len(trees) < 4 or any(t.names for t in trees):
        return table
    a = np.array([tree.value for tree in trees])
    a = a / (np.abs(a).max() or 1.0)
    fit = np.linalg.lstsq(np.vander(a, 3), table, rcond=None)[0]
    if (np.abs(np.vander(a, 3) @ fit - table) > 1e-12 * np.abs(table).max(axis=0)).any():
        return table
    finer = np.interp(np.arange(0, len(a) - 1, 1 / _BETWEEN), np.arange(len(a)), np.sort(a))
    return np.vstack([table, np.vander(finer, 3) @ fit])


@np.errstate(all="ignore")
def near_explosion(field: FarField) -> Riccati | None:
    """Return the equation of B, if the value explodes soon after the horizon."""
    terms = field.problem.terms
    if field.state.name in terms.discount.uses and len(field.regimes) == 1:
        with contextlib.suppress(Unknown):
            sign = payoff_sign(field)
            found = riccati(field, list(field.constant_choices()), sign or 1, 0)
            if found and terms.horizon < found.explosion_time() < _NEAR * terms.horizon:
                return found
    return None


def without_explosive_growth(problem: ControlProblem, fields: Sequence[FarField]) -> ControlProblem:
    """Return the problem of ``V / exp(B(t) x**q)``, if the value of one state nearly explodes."""
    process, terms, state = problem.process, problem.terms, problem.process.states[0]
    others = process.jumps or terms.action_names or len(terms.dates) or process.boundaries
    if len(process.states) > 1 or others or not terms.is_plain:
        return problem
    if "slope" in (state.lower.kind, state.upper.kind):
        return problem
    for field in (field for field in fields if math.isinf(field.edge)):
        found = near_explosion(field)
        # The weight must be smooth, and must not vanish toward the other end.
        half = math.isfinite(state.lo if field.side > 0 else state.hi)
        smooth = found and (found.power == 2 or (found.power == 1 and half))
        if found and smooth and (divisor := _divisor(found, terms.horizon)) is not None:
            log = (1 - variable("t") / terms.horizon) / divisor * field.z**found.power
            return _divided(problem, log + _level(field, log, divisor))
    return problem


def _divisor(found: Riccati, horizon: float) -> Node | None:
    """Return a polynomial in time, such that the share of the horizon left, over it, is nearly B.

    That grows a little faster than B, so that what is left of the discount is positive far out.
    """
    from scipy.integrate import solve_ivp

    share, t = 1 - variable("t") / horizon, np.linspace(0, horizon, _TIMES)
    x = np.polynomial.chebyshev.chebpts1(_DEGREE + 1)
    for excess in _EXCESSES:
        pace = (1 + excess) * horizon
        path = solve_ivp(
            lambda _, y, pace=pace: pace * found.speed(y),
            (0, 1),
            [0.0],
            "DOP853",
            (x + 1) / 2,
            rtol=excess / 1e4,
            atol=1e-14 * horizon * found.speed(np.zeros(1))[0],
        )
        if not path.success:
            break
        divisor = ZERO
        for c in np.polynomial.polynomial.polyfit(x, path.t / path.y[0], _DEGREE)[::-1].tolist():
            divisor = divisor * (2 * share - 1) + c
        tree = share / divisor
        exponents, slopes = (part.evaluate({"t": t}) for part in (tree, derivative(tree, "t")))
        if (exponents >= 0).all() and (-slopes >= found.speed(exponents)).all():
            return divisor
    return None


def _level(field: FarField, log: Node, divisor: Node) -> Node:
    """Return a function of time that takes out what growth `log` leaves where the state is 0.

    That is a power of the `divisor` near the explosion, which time steps would follow poorly.
    """
    problem, horizon = field.problem, field.problem.terms.horizon
    x, t = 1 - 2 * variable("t") / horizon, np.linspace(0, horizon, _TIMES)
    basis = [ops.log(divisor), *(x**k for k in range(1, _DEGREE // 2))]
    slopes = np.array([derivative(part, "t").evaluate({"t": t}) + 0 * t for part in basis])
    at = moderate(problem, {**field.start, "t": t})
    at[field.state.name] = np.clip(0 * t, field.state.lo, field.state.hi)
    left = _discount(problem, log).evaluate(at) + 0 * t
    if not np.isfinite(left).all():
        return ZERO
    factors = np.linalg.lstsq(slopes.T, left, rcond=None)[0].tolist()
    level = sum((c * part for c, part in zip(factors, basis, strict=True)), ZERO)
    return level - substitute(level, {"t": horizon})


def _discount(problem: ControlProblem, log: Node) -> Node:
    """Return the discount less the rate at which the mean of ``exp(log)`` grows."""
    (state,) = problem.process.states
    slope, variance = derivative(log, state.name), squared(state.volatility.tree)
    rate = derivative(log, "t") + state.drift.tree * slope
    rate += variance * (derivative(slope, state.name) + slope * slope) / 2
    return problem.terms.discount.tree - rate


def _divided(problem: ControlProblem, log: Node) -> ControlProblem:
    """Return the problem of ``V / exp(log)``, which is exact for any `log` that ends at 0."""
    (state,), terms = problem.process.states, problem.terms
    tilt = squared(state.volatility.tree) * derivative(log, state.name)

    def over(coefficient: Coefficient) -> Coefficient:
        return Coefficient.of(coefficient.tree * ops.exp(-log), coefficient.key)

    def end_of(end: End) -> End:
        return dataclasses.replace(end, data=over(end.data)) if end.data else end

    drift = Coefficient.of(state.drift.tree + tilt, state.drift.key)
    own = dataclasses.replace(
        state, drift=drift, lower=end_of(state.lower), upper=end_of(state.upper)
    )
    discount = Coefficient.of(_discount(problem, log), terms.discount.key)
    return restated(
        problem,
        process=dataclasses.replace(problem.process, states=(own,), weight=ops.exp(log)),
        terms=dataclasses.replace(terms, discount=discount, running=over(terms.running)),
    )
