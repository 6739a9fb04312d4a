"""Change variables so that boundaries become ends of a box.

Where the domain is ``L(y, t) <= x <= U(y, t)``, the state x is replaced by ``x - L``, by ``x - U``,
or by ``(x - L) / (U - L)`` (Landau's transformation), and Ito's formula gives its motion. The new
state keeps the old name. A push along d becomes the oblique condition ``d . grad V + payoff = 0``
at an end. A state on which nothing depends any more is left out.
"""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from hjb._errors import InputError
from hjb._expressions import (
    ONE,
    ZERO,
    Coefficient,
    Node,
    constant,
    degree,
    derivative,
    polynomial,
    substitute,
    variable,
)
from hjb._expressions import operations as ops
from hjb._expressions.expansion import expanded, simplest
from hjb._expressions.smooth_form import STEPS
from hjb._solvers.control.equation.data import coefficients, moderate, restated
from hjb._solvers.control.equation.edges import (
    Box,
    box_of,
    overall_level,
    sign_on,
    with_edges,
    with_level,
)
from hjb._solvers.control.equation.hamiltonian import squared
from hjb._solvers.control.equation.restate import mapped
from hjb._statements.boundaries import Edge, outward_push
from hjb._statements.control import ControlProblem
from hjb._statements.control_terms import Decision
from hjb._statements.process import Coordinate, End, Process

_JUMPS, _KINKS = {*STEPS, "where", "pick"}, {"min", "max", "abs", "interp"}
_FAR, _NEAR = 1e30, 1e-30  # stand for an end that is never reached: infinite, or at 0
_CLOSED = 1e-12  # of its first width: what is left of a domain that has shrunk to a point
_TINY = 1e-300  # keeps a correlation a number where there is no noise


class Chart(NamedTuple):
    """A restated `problem`. `forward` gives each new state in the old ones; `back`, the reverse."""

    problem: ControlProblem
    forward: dict[str, Node]
    back: dict[str, Node]


class _Limit(NamedTuple):
    """A bound on one state: an `edge`, or else an end of the box."""

    position: Node
    edge: Edge | None = None


def straightened(problem: ControlProblem, point: Mapping[str, float]) -> Chart:
    """Return a chart that leaves no boundary, or else one that leaves only absorbing ones.

    Failing both, only the boundaries across an axis become ends. `point` is where noise is judged.
    """
    same = {name: variable(name) for name in problem.process.names}
    first = _tightened(Chart(problem, same, same))
    at = moderate(problem, point)
    with np.errstate(all="ignore"):
        level = overall_level(first.problem.process.boundaries[:1])
        shares = [s.volatility.tree * derivative(level, s.name) for s in problem.process.states]
        noise = [float(np.nan_to_num(np.abs(tree.evaluate(at))).max()) for tree in shares]
    # Replacing the state that moves most across the edge leaves the weakest correlation.
    axes = sorted(range(len(noise)), key=lambda k: -noise[k])
    usable = first if not _reflects(first) else None
    for chart in _charts(first, axes):
        if not chart.problem.process.boundaries:
            return _without_idle_states(chart)
        usable = usable or (None if _reflects(chart) else chart)
    return _without_idle_states(usable) if usable else first


def _reflects(chart: Chart) -> bool:
    return any(edge.push for edge in chart.problem.process.boundaries)


def _charts(chart: Chart, axes: list[int]) -> Iterator[Chart]:
    """Yield a chart, and all that follow from it by replacing some of the states `axes`."""
    yield chart
    problem = chart.problem
    if len(problem.process.boundaries) > 2 * len(problem.process.states) and not _reflects(chart):
        return  # a box has too few ends
    for k in axes:
        for lower, upper in itertools.product(*_limits(problem, k)):
            if (lower.edge or upper.edge) and (step := _step(chart, k, lower, upper)):
                yield from _charts(_tightened(step), [axis for axis in axes if axis != k])


def _tightened(chart: Chart) -> Chart:
    """Return the chart with each edge that lies across an axis as an end of that axis."""
    for k, state in enumerate(chart.problem.process.states):
        fixed = [[b for b in side if not b.position.names] for side in _limits(chart.problem, k)]
        lower = max(fixed[0], key=lambda bound: bound.position.value)
        upper = min(fixed[1], key=lambda bound: bound.position.value)
        if not lower.position.value < upper.position.value:
            raise InputError(f"boundaries leave no room for {state.name}. Check each inequality.")
        if lower.edge or upper.edge:
            chart = _step(chart, k, lower, upper) or chart
    return chart


def _limits(problem: ControlProblem, axis: int) -> tuple[list[_Limit], list[_Limit]]:
    """Return the lower bounds on a state, and the upper ones. The ends of the box come last."""
    state, box = problem.process.states[axis], box_of(problem)
    found: tuple[list[_Limit], list[_Limit]] = [], []
    for edge in problem.process.boundaries:
        level = edge.level
        if _obeys_ito(level) and degree(level, [state.name]) == 1 and "regime" not in level.names:
            offset, slope = polynomial(level, state.name)
            if side := sign_on(slope, box):
                found[side > 0].append(_Limit(simplest(-offset / slope), edge))
    found[0].append(_Limit(constant(state.lo)))
    found[1].append(_Limit(constant(state.hi)))
    return found


def _obeys_ito(level: Node) -> bool:
    """Return whether a level is smooth in the states, and continuous in time."""
    return not level.opaque and not any(
        node.kind in _JUMPS or (node.kind in _KINKS and node.names != {"t"})
        for node in level.program.nodes
    )


def _reachable_box(problem: ControlProblem) -> Box:
    """Return the box without the ends that no noise leads to, where a chart may be singular."""
    box = box_of(problem)
    for state in problem.process.states:
        ends = []
        for side, end, x in ((-1, state.lower, state.lo), (1, state.upper, state.hi)):
            if math.isinf(x):
                x = side * _FAR
            elif (
                end.kind == "natural" and substitute(state.volatility.tree, {state.name: x}) is ZERO
            ):
                x -= side * max(_NEAR, 1e-12 * abs(x))
            ends.append(x)
        box[state.name] = tuple(ends)
    return box


@np.errstate(all="ignore")
def _step(chart: Chart, axis: int, lower: _Limit, upper: _Limit) -> Chart | None:
    """Return the chart with one more state replaced, if the two limits allow that."""
    problem, state = chart.problem, chart.problem.process.states[axis]
    box, x = _reachable_box(problem), variable(state.name)
    for side, limit, end in ((-1, lower, state.lo), (1, upper, state.hi)):
        gap = expanded(side * (limit.position - end)) if math.isfinite(end) else ZERO
        if limit.edge and (
            sign_on(gap, box) >= 0 or not np.isfinite(limit.position.bound(box)).all()
        ):
            return None
    lo, hi = lower.position, upper.position
    width = expanded(hi - lo) if all(b.names or math.isfinite(b.value) for b in (lo, hi)) else None
    if width is not None and not width.bound(box)[0] > 0:
        if (width := _kept_open(width, state, lower, upper)) is None:
            return None
        # Limits may meet at an infinite speed at the horizon, as those of a parabola do.
        sooner = {"t": ops.minimum(variable("t"), (1 - _CLOSED) * problem.terms.horizon)}
        lo, width = substitute(lo, sooner), substitute(width, sooner)
    if not lo.names | hi.names:
        forward, back, ends = x, x, (lo.value, hi.value)
    elif width is None:
        shift, ends = (lo, (0, math.inf)) if lo.names else (hi, (-math.inf, 0))
        forward, back = x - shift, x + shift
    elif not width.names:
        forward, back, ends = x - lo, x + lo, (0, width.value)
    else:
        forward, back, ends = (x - lo) / width, lo + x * width, (0, 1)
    if forward is not x and problem.terms.of_role("tangent"):
        return None  # a coefficient may hold a derivative along the old state
    change = _Change(problem, axis, forward, back)
    new = change.problem(lower, upper, float(ends[0]), float(ends[1]))
    if new is None:
        return None
    return Chart(
        new,
        chart.forward | {state.name: simplest(substitute(forward, chart.forward))},
        {name: change.tree(tree) for name, tree in chart.back.items()},
    )


def _kept_open(width: Node, state: Coordinate, lower: _Limit, upper: _Limit) -> Node | None:
    """Return the width between two absorbing limits that meet in time, as one that stays positive.

    Every path has ended before they meet, so the sliver that is left changes only the last digits.
    """
    limits = (lower, state.lower), (upper, state.upper)
    absorbing = all(b.edge.value if b.edge else end.kind == "value" for b, end in limits)
    if width.names != {"t"} or not absorbing:
        return None
    first = float(width.evaluate({"t": 0.0}))
    return ops.maximum(width, _CLOSED * first) if first > 0 else None


class _Change:
    """Replaces the state of one axis by `forward`, whose inverse is `back`."""

    def __init__(self, problem: ControlProblem, axis: int, forward: Node, back: Node) -> None:
        self.old, self.axis, self.forward, self.back = problem, axis, forward, back
        self.name = problem.process.names[axis]
        self.slopes = {name: derivative(forward, name) for name in problem.process.names}

    def tree(self, tree: Node) -> Node:
        new = substitute(tree, {self.name: self.back})
        return tree if new is tree else simplest(new)

    def coefficient(self, part: Any) -> Any:
        if isinstance(part, Decision):
            return dataclasses.replace(part, values=tuple(map(self.coefficient, part.values)))
        moved = self.name in part.uses and self.back is not self.forward
        return Coefficient.of(self.tree(part.tree), part.key) if moved else part

    def direction(self, push: Mapping[str, Coefficient]) -> dict[str, Coefficient]:
        """Return a direction in the new states."""
        own = simplest(self.tree(sum((self.slopes[n] * c.tree for n, c in push.items()), ZERO)))
        key = push.get(self.name, next(iter(push.values()))).key
        found = mapped(push, self.coefficient) | {self.name: Coefficient.of(own, key)}
        return {name: c for name, c in found.items() if not c.is_zero}

    def move(self, move: Any) -> Any:
        new, to = mapped(move, self.coefficient), {name: c.tree for name, c in move.to.items()}
        if self.forward.names.isdisjoint(to) or self.forward is self.back:
            return new
        landing = simplest(self.tree(substitute(self.forward, to)))
        own = Coefficient.of(landing, f"{move.key}.to.{self.name}")
        return dataclasses.replace(new, to={**new.to, self.name: own})

    def problem(self, lower: _Limit, upper: _Limit, lo: float, hi: float) -> ControlProblem | None:
        """Return the problem in which the two limits lie at `lo` and `hi`."""
        process, terms = self.old.process, self.old.terms
        states = [mapped(state, self.coefficient) for state in process.states]
        states[self.axis] = dataclasses.replace(states[self.axis], lo=lo, hi=hi)
        for (k, state), side in itertools.product(enumerate(process.states), ("lower", "upper")):
            limit = (lower if side == "lower" else upper) if k == self.axis else _Limit(ZERO)
            end = getattr(state, side)
            new = self._end(
                states[k], side, limit.edge or self._at_corner(state, side, lower, upper)
            )
            leaps = process.jumps or terms.impulses or terms.events
            if leaps and not limit.edge and new.along and not end.along:
                return None  # a landing beyond it would be pushed back along the wrong direction
            states[k] = dataclasses.replace(states[k], **{side: new})
        correlation = mapped(process.correlation, self.coefficient)
        if self.forward is not self.back:
            states[self.axis], own = self._motion(states[self.axis])
            correlation = {
                pair: c for pair, c in correlation.items() if self.axis not in pair
            } | own
        correlation = _pairs_on_faces(states, correlation) | correlation
        new_terms = dataclasses.replace(
            mapped(terms, self.coefficient),
            singular=tuple(
                dataclasses.replace(
                    p, direction=self.direction(p.direction), payoff=self.coefficient(p.payoff)
                )
                for p in terms.singular
            ),
            impulses=tuple(map(self.move, terms.impulses)),
            events=tuple(map(self.move, terms.events)),
        )
        jumps = tuple(map(self.move, process.jumps))
        edges = [
            dataclasses.replace(
                with_level(mapped(edge, self.coefficient), self.tree(edge.level)),
                push=edge.push and self.direction(edge.push),
            )
            for edge in process.boundaries
            if edge is not lower.edge and edge is not upper.edge
        ]
        new_process = dataclasses.replace(
            process, states=tuple(states), jumps=jumps, correlation=correlation
        )
        return with_edges(restated(self.old, process=new_process, terms=new_terms), edges)

    def _at_corner(self, state: Coordinate, side: str, lower: _Limit, upper: _Limit) -> End:
        """Return an end of a state, or if it has no condition the value of one that it touches.

        With x below its maximum m, and both below b, the end x = b is met only where m = b.
        """
        end, position = getattr(state, side), state.lo if side == "lower" else state.hi
        own = self.old.process.states[self.axis]
        for limit, other, x in ((lower, own.lower, own.lo), (upper, own.upper, own.hi)):
            valued = limit.edge and limit.edge.push and other.kind == "value" and math.isfinite(x)
            there = substitute(limit.position, {state.name: position})
            if valued and end.kind == "natural" and limit.position.names and there is constant(x):
                return other
        return end

    def _end(self, state: Coordinate, side: str, old: Edge | End) -> End:
        """Return the condition at one end of a new state."""
        position = state.lo if side == "lower" else state.hi
        if isinstance(old, Edge) and old.value is not None:
            return End("value", old.key, self.coefficient(old.value))
        if isinstance(old, Edge):
            push, slope = old.push, -old.paid.tree
        elif old.kind == "slope" and old.data and math.isfinite(position):
            push, slope = {**old.along, state.name: Coefficient(1.0, old.key)}, old.data.tree
        else:
            return mapped(old, self.coefficient)

        def at_end(tree: Node) -> Node:
            return simplest(substitute(tree, {state.name: position}))

        parts = {name: at_end(c.tree) for name, c in self.direction(push).items()}
        across = parts.pop(state.name, ZERO)
        inward = across if side == "lower" else -across
        if isinstance(old, Edge) and sign_on(inward, _reachable_box(self.old)) < 0:
            raise outward_push(old)
        along = {n: Coefficient.of(simplest(d / across), old.key) for n, d in parts.items()}
        data = Coefficient.of(simplest(at_end(self.tree(slope)) / across), old.key)
        return End("slope", old.key, data, {n: c for n, c in along.items() if not c.is_zero})

    def _motion(self, state: Coordinate) -> tuple[Coordinate, dict[tuple[int, int], Coefficient]]:
        """Return the new state with its drift and volatility, and its correlations."""
        process, pairs = self.old.process, {}
        states, noisy = process.states, [not s.volatility.is_zero for s in process.states]
        drift = derivative(self.forward, "t")
        drift += sum((self.slopes[s.name] * s.drift.tree for s in states), ZERO)
        for (i, one), (j, other) in itertools.product(enumerate(states), repeat=2):
            covariance = _rho(process, i, j) * one.volatility.tree * other.volatility.tree
            drift += 0.5 * derivative(self.slopes[one.name], other.name) * covariance
        loads = [simplest(self.tree(self.slopes[s.name] * s.volatility.tree)) for s in states]
        used = [i for i, load in enumerate(loads) if load is not ZERO]
        if len(used) < 2:
            volatility = sum(loads, ZERO)
            shares = {i: ONE for i in used}
        else:
            variance = sum((squared(load) for load in loads), ZERO)
            for i, j in itertools.combinations(used, 2):
                variance += 2 * self.tree(_rho(process, i, j)) * loads[i] * loads[j]
            variance = simplest(variance)
            box = dict.fromkeys(variance.names, (-math.inf, math.inf))
            # Rounding can make a variance negative where the noises cancel.
            safe = sign_on(variance, box) > 0
            volatility = ops.sqrt(variance if safe else ops.absolute(variance))
            shares = {i: loads[i] for i in used}
        for j in (j for j in range(len(states)) if j != self.axis and noisy[j]):
            rho = sum((self.tree(_rho(process, i, j)) * part for i, part in shares.items()), ZERO)
            if len(used) > 1 and volatility is not ZERO:
                rho = rho / (
                    ops.sqrt(volatility.args[0] + _TINY) if volatility.names else volatility
                )
            if rho is not ZERO and volatility is not ZERO:
                pairs[min(j, self.axis), max(j, self.axis)] = Coefficient.of(rho, "correlation")
        return dataclasses.replace(
            state,
            drift=Coefficient.of(simplest(self.tree(drift)), state.drift.key),
            volatility=Coefficient.of(volatility, state.volatility.key),
        ), pairs


def _pairs_on_faces(
    states: list[Coordinate], correlation: Mapping[tuple[int, int], Coefficient]
) -> dict[tuple[int, int], Coefficient]:
    """Return a correlation of 0 for each pair to which an oblique end passes on a mixed term."""
    names, found = [state.name for state in states], {}
    for k, state in enumerate(states):
        pushed = {names.index(name) for name in (*state.lower.along, *state.upper.along)}
        for j, i in itertools.product(pushed, (sum(p) - k for p in correlation if k in p)):
            if i != j:
                found[min(i, j), max(i, j)] = Coefficient(0.0, "correlation")
    return found


def _rho(process: Process, i: int, j: int) -> Node:
    given = process.correlation.get((min(i, j), max(i, j)))
    return ONE if i == j else given.tree if given else ZERO


def _without_idle_states(chart: Chart) -> Chart:
    """Return the chart without the states that neither pay nor end nor move anything else."""
    for axis in reversed(range(len(chart.problem.process.states))):
        state = chart.problem.process.states[axis]
        free = state.lower.kind == state.upper.kind == "natural"
        if free and len(chart.problem.process.states) > 1:
            problem = _without_state(chart.problem, axis)
            terms = problem.terms
            used = (*coefficients(problem), terms.terminal, terms.guess or terms.terminal)
            acting = all(push.direction for push in terms.singular) and all(
                move.to or move.next is not None for move in terms.impulses
            )
            if acting and terms.is_plain and not any(state.name in c.uses for c in used):
                chart = chart._replace(problem=problem)
    return chart


def _without_state(problem: ControlProblem, axis: int) -> ControlProblem:
    process, terms, name = problem.process, problem.terms, problem.process.names[axis]

    def without(part: Any, field: str) -> Any:
        kept = {other: c for other, c in getattr(part, field).items() if other != name}
        return dataclasses.replace(part, **{field: kept})

    states = tuple(
        dataclasses.replace(s, lower=without(s.lower, "along"), upper=without(s.upper, "along"))
        for s in process.states
        if s.name != name
    )
    pairs = {
        (i - (i > axis), j - (j > axis)): c
        for (i, j), c in process.correlation.items()
        if axis not in (i, j)
    }
    jumps = (without(jump, "to") for jump in process.jumps)
    felt = tuple(jump for jump in jumps if jump.to or jump.payoff or jump.next is not None)
    return restated(
        problem,
        process=dataclasses.replace(process, states=states, correlation=pairs, jumps=felt),
        terms=dataclasses.replace(
            terms,
            singular=tuple(without(push, "direction") for push in terms.singular),
            impulses=tuple(without(move, "to") for move in terms.impulses),
            events=tuple(without(move, "to") for move in terms.events),
        ),
    )
