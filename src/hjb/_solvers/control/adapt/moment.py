"""Take the growth in a price of random volatility out of the payoffs, and value it apart.

Paths of vast volatility carry the price beyond any grid, yet may hold a share of its moments. The
value is ``V = R + weight * U``. U is that of the payoffs' leading part, and is a problem in the
other states (see `infinity.numeraire`). R is that of the rest, which those paths do not bear on.
"""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from hjb._budget import suspended
from hjb._errors import SolveError, muted
from hjb._expressions import ZERO, Coefficient, Node, constant, derivative, substitute, switches
from hjb._expressions.growth import Unknown
from hjb._results import Estimate
from hjb._solvers.control.adapt.approximation import Adjusted, Approximation, Parts, Policy
from hjb._solvers.control.adapt.goal import Goal
from hjb._solvers.control.equation.data import restated
from hjb._solvers.control.equation.points import Points, reported_points
from hjb._solvers.control.infinity.affine import near_explosion
from hjb._solvers.control.infinity.conditions import loses_mass, with_end
from hjb._solvers.control.infinity.far_field import Controls, FarField
from hjb._solvers.control.infinity.numeraire import Numeraire, numeraires, per_unit
from hjb._solvers.control.infinity.shapes import NO_CONTROLS, shape_of
from hjb._solvers.control.maximise.ranges import Range
from hjb._statements.control import ControlProblem
from hjb._statements.requests import Settings

Solver = Callable[[ControlProblem, Settings], Approximation]

#: Times the tolerance: a share of the price whose loss only adds to the error. Taking the price out
#: of the payoff would cost an option far out of the money its relative accuracy.
_NEGLIGIBLE = 1e-3
_MOMENT_SHARE = 0.03  # of the tolerance, for U, which has a state less and is cheap
_MOST_CANCELLED = 100  # times the tolerance: no grid of two states would gain more
_MARGIN = 2.0  # on the loss, since a cut discounts it otherwise than the price does


class WithMoment(Adjusted):
    """The sum of `inner` and ``weight * moment``; or, unless `counted`, that much more error."""

    def __init__(
        self, goal: Goal, inner: Approximation, weight: Node, moment: Approximation, counted: bool
    ) -> None:
        super().__init__(goal, inner)
        self._weight, self._moment, self._counted = weight, moment, counted

    def widened(self, at: Points) -> "WithMoment":
        """Solve the rest again."""
        inner = self.inner.widened(at)
        return WithMoment(self.goal, inner, self._weight, self._moment, self._counted)

    def _there(self, at: Points) -> Points:
        return {key: at[key] for key in (*self._moment.problem.process.names, "t", "regime")}

    def _part(self, at: Points, axis: int = 0, order: int = 0) -> Estimate:
        """Return what is added to the value, or to a derivative."""
        name, weight = self.problem.process.names[axis], self._weight
        names = self._moment.problem.process.names
        there = self._there(at)
        if order and name in names:
            found = self._moment.read("derivative", there, names.index(name), order)
        else:
            found = self._moment.read("value", there)
            for _ in range(order):
                weight = derivative(weight, name)
        return self._times(weight, at, found)

    def _times(self, weight: Node, at: Points, found: Estimate) -> Estimate:
        with np.errstate(all="ignore"):
            factor = weight.evaluate(at)
        value, error = factor * found.value, np.abs(factor) * found.error
        return Estimate(value, error) if self._counted else Estimate(0 * value, abs(value) + error)

    def value(self, at: Points) -> Estimate:
        """Return the value."""
        rest, part = self.inner.read("value", at), self._part(at)
        return Estimate(rest.value + part.value, rest.error + part.error)

    def rough_value(self, at: Points) -> NDArray:
        """Return the value without errors."""
        return self.inner.rough_value(at) + (self._part(at).value if self._counted else 0.0)

    def error_parts(self, at: Points) -> Parts:
        """Return the parts of the value's error."""
        parts = self.inner.error_parts(at)
        lost = 0.0 if self._counted else self._part(at).error
        return {**parts, "truncation": parts.get("truncation", 0.0) + lost}

    def derivative(self, at: Points, axis: int, order: int) -> Estimate:
        """Return a derivative of the value."""
        rest, part = self.inner.read("derivative", at, axis, order), self._part(at, axis, order)
        return Estimate(rest.value + part.value, rest.error + part.error)

    def mixed(self, at: Points, first: int, second: int) -> Estimate:
        """Return a mixed derivative of the value."""
        names, weight = self._moment.problem.process.names, self._weight
        along = [self.problem.process.names[axis] for axis in (first, second)]
        axes = tuple(names.index(name) for name in along if name in names)
        if len(axes) == 1:
            weight = derivative(weight, next(name for name in along if name not in names))
            found = self._moment.read("derivative", self._there(at), axes[0], 1)
        else:
            found = self._moment.read("derivative", self._there(at), axes)
        own, part = self.inner.mixed(at, first, second), self._times(weight, at, found)
        return Estimate(own.value + part.value, own.error + part.error)

    def decision(self, at: Points, name: str) -> Estimate:
        """Return that of the moment, which holds all the payoffs if there are controls."""
        return self._moment.read("decision", self._there(at), name)

    def policy(self, at: Points) -> Policy:
        """Return that of the moment."""
        return self._moment.policy(self._there(at))

    def excess(self) -> tuple[float, Points, NDArray]:
        """Return the largest error over its tolerance, with the points and the values' sizes."""
        assert self.inner.binding is not None
        at, sizes = self.inner.binding
        with suspended():
            found = self.value(at)
        sizes = np.abs(found.value) if self._counted else sizes
        allowed = self.settings.atol + self.settings.tol * sizes + 1e-300
        return float((found.error / allowed).max()), at, sizes


def solve_by_numeraire(goal: Goal, fields: Sequence[FarField], solve: Solver) -> WithMoment | None:
    """Return the answer, or None if no paths of vast volatility bear on it."""
    if goal.problem.terms.action_names or goal.settings.penalty is not None:
        return None
    for numeraire in numeraires(fields):
        ends = [end for end in numeraire.other_ends() if math.isinf(end.edge)]
        lost, parts = [end for end in ends if _loses_mass(end)], _leading_parts(numeraire)
        if numeraire.field.end.kind != "natural" or not (lost or any(map(_gains, ends))):
            continue
        settings = _moment_settings(goal, numeraire)
        if parts and all(rest is ZERO for _, rest in parts):
            return _summed(goal, numeraire, parts, settings, solve)
        if goal.problem.terms.controls:
            continue  # the value of a sum of payoffs is then not the sum of their values
        if parts and any(map(near_explosion, ends)):
            return _summed(goal, numeraire, parts, settings, solve)
        if lost:
            scale = _MARGIN * max(-numeraire.shape.lo, numeraire.shape.hi)
            least = _NEGLIGIBLE * goal.settings.tol
            rough = dataclasses.replace(settings, tol=0.1, atol=0.01 * least)
            loss = solve(_mass_lost(numeraire, lost), rough)
            if parts and _largest(loss, rough) > least:
                return _summed(goal, numeraire, parts, settings, solve)
            span = 1.0 if goal.problem.terms.running.is_zero else max(goal.problem.terms.horizon, 1)
            weight = scale * span * numeraire.weight
            return _judged(WithMoment(goal, goal.solver(goal), weight, loss, False), numeraire)
    return None


@np.errstate(all="ignore")
def _loses_mass(end: FarField) -> bool:
    """Return whether paths get to this end in a bounded time, and are not discounted away."""
    with contextlib.suppress(Unknown):
        discount = shape_of(end, end.problem.terms.discount.tree, end.moderate)
        damped = discount.sign > 0 and discount.trend > 0
        return end.end.kind == "natural" and not damped and loses_mass(end)
    return False


@np.errstate(all="ignore")
def _gains(end: FarField) -> bool:
    """Return whether the weight grows ever faster toward this end, under some choice."""
    with contextlib.suppress(Unknown):
        discount = end.problem.terms.discount.tree
        shapes = (shape_of(end, discount, controls) for controls in end.constant_choices())
        return any(shape.sign < 0 and shape.trend > 0 for shape in shapes)
    return False


@np.errstate(all="ignore")
def _leading_parts(numeraire: Numeraire) -> list[tuple[Node, Node]]:
    """Return the running and the final payoff, each as a multiple of the weight and a rest.

    The list is empty if the price is not free to scale, or a multiple cannot be told.
    """
    field, weight, found = numeraire.field, numeraire.weight, []
    process, terms, name = field.problem.process, field.problem.terms, field.state.name
    others = [end for s in process.states if s is not field.state for end in (s.lower, s.upper)]
    if process.jumps or not numeraire.unhindered or any(e.data for e in others):
        return []
    for payoff in (terms.running.tree, terms.terminal.tree):
        if _is_multiple(payoff, numeraire):
            found.append((substitute(payoff / weight, {name: 1.0 * (weight.kind != "exp")}), ZERO))
            continue
        if terms.controls:
            return []
        try:
            ratio = field.growth(payoff / weight, NO_CONTROLS, 0)
        except Unknown:
            return []
        lo, hi = ratio.limit
        if lo != hi or math.isinf(lo) or "regime" in payoff.names:
            return []
        found.append((constant(lo), payoff - lo * weight))
    return found


def _is_multiple(payoff: Node, numeraire: Numeraire) -> bool:
    """Return whether a payoff over the weight is analytic in the price, and constant in it."""
    field, name = numeraire.field, numeraire.field.state.name
    if payoff.opaque:
        return False
    for switch in (own for own in switches(payoff) if name in own.node.names):
        # A power breaks only at 0, where a price never is.
        if field.state.lo < 0 or switch.levels != (0.0,) or per_unit(switch.node, name) is None:
            return False
    process, rng = field.problem.process, np.random.default_rng(0)
    at: dict[str, NDArray] = {
        s.name: np.clip(field.start[s.name] + rng.normal(size=(16, 1)), s.lo, s.hi)
        for s in process.states
    }
    at |= {"t": rng.uniform(0, field.problem.terms.horizon, (16, 1))}
    at |= {"regime": np.arange(16)[:, None] % process.regime_count}
    for control in field.problem.terms.controls:
        bounds = Range(control, at)
        at[control.name] = bounds.nearest(
            bounds.reference() + bounds.unit * rng.uniform(size=(16, 1)) / 2
        )
    at[name] = (field.start[name] or 1.0) * np.geomspace(1e-3, 10, 9)
    ratio = (payoff / numeraire.weight).evaluate(at) + np.zeros((16, 9))
    return bool(np.allclose(ratio, ratio[:, :1], 1e-13, 0))


def _moment_settings(goal: Goal, numeraire: Numeraire) -> Settings:
    """Return the settings for U, whose window holds the other states' wanted points."""
    reported, given, window = reported_points(goal.problem) or {}, goal.settings.window, {}
    for name in (*(n for n in goal.problem.process.names if n != numeraire.field.state.name), "t"):
        points = [*reported.get(name, ()), *given.get(name, ())]
        if points and min(points) < max(points):
            window[name] = float(min(points)), float(max(points))
        elif name != "t" or any(points):
            x = float(points[0]) if points else numeraire.field.start[name]
            window[name] = x, x
    tol = _MOMENT_SHARE * goal.settings.tol
    return dataclasses.replace(
        goal.settings, tol=tol, atol=0.0, window=window, method=None, start=None
    )


def _mass_lost(numeraire: Numeraire, ends: Sequence[FarField]) -> ControlProblem:
    """Return the problem whose value is the share of the weight that runs off toward `ends`."""
    problem = numeraire.moment()
    for end in ends:
        problem = with_end(problem, end, "value", 1.0)
    return problem


def _largest(loss: Approximation, settings: Settings) -> float:
    """Return a bound on the value at the corners of the window."""
    process = loss.problem.process
    axes = {name: np.array(settings.window[name]) for name in process.names}
    axes |= {"t": np.zeros(1), "regime": np.arange(process.regime_count)}
    corners = (x.ravel() for x in np.meshgrid(*axes.values()))
    found = loss.read("value", dict(zip(axes, corners, strict=True)))
    return float((np.abs(found.value) + found.error).max())


def _summed(
    goal: Goal,
    numeraire: Numeraire,
    parts: Sequence[tuple[Node, Node]],
    settings: Settings,
    solve: Solver,
) -> WithMoment:
    """Return ``R + weight * U``, solved again more tightly if the two parts partly cancel."""
    terms, ((running, running_rest), (terminal, terminal_rest)) = goal.problem.terms, parts
    rest = _uncontrolled(goal.problem, numeraire.field.moderate)
    rest = restated(
        rest,
        terms=dataclasses.replace(
            rest.terms,
            running=Coefficient.of(running_rest, terms.running.key),
            terminal=Coefficient.of(terminal_rest, terms.terminal.key),
        ),
    )

    def attempt(share: float) -> WithMoment:
        # U's own tolerance is only an aim, since the sum is judged.
        acceptable = max(settings.acceptable, goal.settings.tol)
        own = dataclasses.replace(settings, tol=share * settings.tol, acceptable=acceptable)
        with muted():
            moment = solve(numeraire.moment(running, terminal), own)
        tighter = dataclasses.replace(goal.settings, tol=share * goal.settings.tol)
        inner = goal.solver(dataclasses.replace(goal, problem=rest, settings=tighter))
        return WithMoment(goal, inner, numeraire.weight, moment, True)

    try:
        found = attempt(1.0)
        if found.inner.binding is not None and 1 < (excess := found.excess()[0]) < _MOST_CANCELLED:
            found = attempt(0.5 / excess)
    except SolveError as failure:
        failure.partial = None  # it is the answer to one part only
        raise
    return _judged(found, numeraire)


def _uncontrolled(problem: ControlProblem, choice: Controls) -> ControlProblem:
    """Return the motion under one `choice`. It only lays out a grid for payoffs that are 0."""
    process, terms = problem.process, problem.terms
    if not terms.controls:
        return problem

    def fixed(c: Coefficient) -> Coefficient:
        tree = c.tree
        for name in reversed(list(choice.trees)):  # a bound may use earlier controls
            tree = substitute(tree, {name: choice.trees[name]})
        return Coefficient.of(tree, c.key)

    states = tuple(
        dataclasses.replace(s, drift=fixed(s.drift), volatility=fixed(s.volatility))
        for s in process.states
    )
    correlation = {pair: fixed(rho) for pair, rho in process.correlation.items()}
    return restated(
        problem,
        reports=tuple(report for report in problem.reports if report.of != "control"),
        process=dataclasses.replace(process, states=states, correlation=correlation),
        terms=dataclasses.replace(terms, controls=(), discount=fixed(terms.discount)),
    )


def _judged(found: WithMoment, numeraire: Numeraire) -> WithMoment:
    """Return `found`, after raising or warning if it misses the tolerance."""
    if found.inner.binding is not None:  # else refinement has fallen short already
        excess, at, sizes = found.excess()
        if excess > 1 + _MOMENT_SHARE:
            name = numeraire.field.state.name
            found.fall_short(f"paths of vast volatility hold a share of {name}'s mean", at, sizes)
    return found
