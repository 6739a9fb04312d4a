"""Restatements of a problem with whole-number states.

`guarded` makes a jump that would leave the domain not happen, and `cut` gives every range finite
ends. What is left is a finite Markov decision process if every state is a whole number. Otherwise
`as_regimes` makes a regime of each combination of whole numbers, so that any method can solve it.
"""

import copy
import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from hjb._expressions import ONE, ZERO, Coefficient, Node, constant, substitute, variable
from hjb._expressions import operations as ops
from hjb._solvers.control.equation.data import restated
from hjb._solvers.control.equation.points import Points, Ranges, read_points
from hjb._solvers.control.equation.restate import mapped
from hjb._statements.control import ControlProblem
from hjb._statements.control_questions import read_start
from hjb._statements.control_terms import Decision, Move
from hjb._statements.process import Coordinate, End, Event, Process
from hjb._statements.requests import Report

Mover = TypeVar("Mover", Event, Move)

_REGIME = variable("regime")
_SHOWN = 10  # whole numbers to each side of 0, in a default window
_RAREST = 1e-30  # the chance of a size that is left out: far below rounding, even for a rare ruin


def _edit(coefficient: Coefficient, change: Callable[[Node], Node]) -> Coefficient:
    return Coefficient.of(change(coefficient.tree), coefficient.key)


def _only_if(test: Node, coefficient: Coefficient, otherwise: Node | float) -> Coefficient:
    return _edit(coefficient, lambda tree: ops.where(test, tree, otherwise))


def _within(to: Mapping[str, Coefficient], ranges: Ranges) -> Node:
    """Return the test that a move lands within the ranges."""
    tests = [
        compare(to[name].tree, end)
        for name, ends in ranges.items()
        for compare, end in zip(
            (ops.greater, ops.less), (ends[0] - 0.5, ends[1] + 0.5), strict=True
        )
        if name in to and math.isfinite(end)
    ]
    return functools.reduce(ops.minimum, tests) if tests else ONE


def _staying_unless(test: Node, move: Mover) -> Mover:
    """Return a move that changes and pays nothing where `test` fails."""
    then = move.next
    if then is not None and test is not ONE:
        tree = then.tree if isinstance(then, Coefficient) else constant(then)
        then = Coefficient.of(ops.where(test, tree, _REGIME), f"{move.key}.next")
    to = {name: _only_if(test, c, variable(name)) for name, c in move.to.items()}
    payoff = move.payoff and _only_if(test, move.payoff, ZERO)
    return dataclasses.replace(move, to=to, next=then, payoff=payoff)


def near_origin(state: Coordinate) -> tuple[float, float]:
    """Return a short range of whole numbers, for when the problem asks for none."""
    origin = min(max(0.0, state.lo), state.hi)
    return max(origin - _SHOWN, state.lo), min(origin + _SHOWN, state.hi)


def guarded(problem: ControlProblem) -> ControlProblem:
    """Return the problem with the jumps that would leave a range of whole numbers taken out."""
    process, jumps = problem.process, []
    domains = {state.name: (state.lo, state.hi) for state in process.integers}
    for jump in process.jumps:
        inside = _within(jump.to, domains)
        if "size" in inside.names and "size" not in process.names:
            jumps.append(_staying_unless(inside, jump))
        else:
            own = _staying_unless(inside, dataclasses.replace(jump, next=None))
            rate = _only_if(inside, jump.rate, ZERO)
            jumps.append(dataclasses.replace(own, rate=rate, next=jump.next))
    if not domains:
        return problem
    return restated(problem, process=dataclasses.replace(process, jumps=tuple(jumps)))


def cut(problem: ControlProblem, ranges: Ranges, killing: bool) -> ControlProblem:
    """Return a `guarded` problem with its whole numbers kept within `ranges`.

    A jump or an event that would pass a cut lands on it, and an impulse may not. If the cuts are
    `killing`, nothing is paid from there on.
    """
    process, terms, sign = problem.process, problem.terms, problem.terms.sign
    cuts, allowed = {}, {}
    for state in process.integers:
        lo, hi = ranges[state.name]
        cuts[state.name] = lo if lo > state.lo else -math.inf, hi if hi < state.hi else math.inf
        allowed[state.name] = lo + killing * (lo > state.lo), hi - killing * (hi < state.hi)
    here = {name: Coefficient.of(variable(name), name) for name in cuts}
    inner = {name: (lo + 1, hi - 1) for name, (lo, hi) in cuts.items()}
    alive = _within(here, inner) if killing else ONE

    def clipped(move: Mover) -> Mover:
        to = dict(move.to)
        for name in to.keys() & cuts.keys():
            for extreme, end in zip((ops.maximum, ops.minimum), cuts[name], strict=True):
                if math.isfinite(end):
                    to[name] = Coefficient.of(extreme(to[name].tree, end), to[name].key)
        return dataclasses.replace(move, to=to)

    def jump(own: Event) -> Event:
        if any("size" in own.to[name].uses for name in own.to.keys() & cuts.keys()):
            sizes, chances = own.size.atoms
            if not (kept := chances > _RAREST).all():
                table = {"values": sizes[kept].tolist(), "weights": chances[kept].tolist()}
                own = dataclasses.replace(own, size=problem.scope.law(table, own.key))
        return dataclasses.replace(clipped(own), rate=_only_if(alive, own.rate, ZERO))

    def impulse(move: Move) -> Move:
        if move.to.keys().isdisjoint(cuts):
            return move
        open_ = ops.minimum(alive, _within(move.to, allowed))
        to = {n: _only_if(open_, c, variable(n)) if n in cuts else c for n, c in move.to.items()}
        if not move.times and move.next is None and to.keys() <= cuts.keys():
            # Staying put gains nothing, and taken as an action it would make a closed loop.
            moves = [ops.not_equal(c.tree, variable(name)) for name, c in to.items()]
            moves.append(ops.greater(sign * move.payoff.tree, 0.0))
            open_ = ops.minimum(open_, functools.reduce(ops.maximum, moves))
        return dataclasses.replace(
            move, to=to, payoff=_only_if(open_, move.payoff, -sign * math.inf)
        )

    def bounded(own: Coordinate) -> Coordinate:
        if own.integer:
            lower, upper = (End("constrained", end.key) for end in (own.lower, own.upper))
            lo, hi = ranges[own.name]
        else:
            lower, upper = (
                dataclasses.replace(end, data=end.data and _only_if(alive, end.data, ZERO))
                for end in (own.lower, own.upper)
            )
            lo, hi = own.lo, own.hi
        return dataclasses.replace(own, lo=lo, hi=hi, lower=lower, upper=upper)

    return restated(
        problem,
        process=dataclasses.replace(
            process,
            states=tuple(map(bounded, process.states)),
            jumps=tuple(map(jump, process.jumps)),
        ),
        terms=dataclasses.replace(
            terms,
            running=_only_if(alive, terms.running, ZERO),
            terminal=_only_if(alive, terms.terminal, ZERO),
            stop=terms.stop and _only_if(alive, terms.stop, -sign * math.inf),
            opponent_stop=terms.opponent_stop
            and _only_if(alive, terms.opponent_stop, sign * math.inf),
            impulses=tuple(map(impulse, terms.impulses)),
            events=tuple(_staying_unless(alive, clipped(event)) for event in terms.events),
        ),
    )


class Layers:
    """Numbers each combination of whole numbers and regime. The regime changes fastest."""

    def __init__(self, process: Process) -> None:
        self.process, self.strides, self.count = process, {}, process.regime_count
        for state in process.integers:
            self.strides[state.name] = self.count
            self.count *= round(state.hi - state.lo + 1)
        self._starts = {state.name: state.lo for state in process.integers}
        parts = [
            [f"{state.name} = {n:.15g}" for n in np.arange(state.lo, state.hi + 1)]
            for state in reversed(process.integers)
        ]
        parts += [list(process.regimes)] * bool(process.regimes)
        self.names = tuple(", ".join(own[::-1]) for own in itertools.product(*parts))

    def index(self, at: Mapping[str, Any]) -> Any:
        """Return the layer of each point, for numbers or for trees."""
        return at["regime"] + sum((at[n] - self._starts[n]) * k for n, k in self.strides.items())

    def points(self, at: Points) -> dict[str, NDArray]:
        """Return the points of the layered problem. Others go to the nearest whole numbers."""
        whole = {s.name: np.clip(np.rint(at[s.name]), s.lo, s.hi) for s in self.process.integers}
        found = {name: x for name, x in at.items() if name not in whole}
        return found | {"regime": self.index({**at, **whole}).astype(int)}

    def trees(self) -> dict[str, Node]:
        """Return the regime and each whole number as a tree of the layer."""
        strides = [1, *self.strides.values(), self.count]
        above = [
            _REGIME if k == 1 else ZERO if k == self.count else ops.floor(_REGIME / k)
            for k in strides
        ]
        starts = {"regime": 0.0, **self._starts}
        return {
            name: ZERO
            if strides[k] == strides[k + 1]
            else above[k] - strides[k + 1] // strides[k] * above[k + 1] + start
            for k, (name, start) in enumerate(starts.items())
        }


def as_regimes(problem: ControlProblem, layers: Layers) -> ControlProblem:
    """Return a `cut` problem in its continuous states alone."""
    process, terms, trees = problem.process, problem.terms, layers.trees()
    ranges = {state.name: (state.lo, state.hi) for state in process.integers}

    def in_regime(only: int | None) -> Node:
        return ONE if only is None else ops.equal(_REGIME, only)

    def layered(move: Mover, checked: bool = False) -> Mover:
        to = {name: c for name, c in move.to.items() if name not in ranges}
        if len(to) == len(move.to) and move.next is None:
            return dataclasses.replace(move, regime=None)
        then = _REGIME if move.next is None else move.next
        landing = {n: move.to[n].tree if n in move.to else variable(n) for n in ranges}
        index = layers.index({**landing, "regime": getattr(then, "tree", then)})
        index = ops.where(_within(move.to, ranges), index, math.nan) if checked else index
        return dataclasses.replace(
            move, to=to, regime=None, next=Coefficient.of(index, f"{move.key}.to")
        )

    def change(part: Any) -> Any:
        if isinstance(part, Decision):
            return dataclasses.replace(part, values=tuple(map(change, part.values)))
        return (
            _edit(part, lambda tree: substitute(tree, trees)) if part.uses & trees.keys() else part
        )

    kept = [k for k, state in enumerate(process.states) if not state.integer]
    process = dataclasses.replace(
        process,
        states=tuple(process.states[k] for k in kept),
        regimes=layers.names,
        generator=np.kron(np.eye(layers.count // process.regime_count), process.generator),
        jumps=tuple(
            layered(dataclasses.replace(j, rate=_only_if(in_regime(j.regime), j.rate, ZERO)))
            for j in process.jumps
        ),
        correlation={
            (kept.index(i), kept.index(j)): c for (i, j), c in process.correlation.items()
        },
    )
    closed = -terms.sign * math.inf
    terms = dataclasses.replace(
        terms,
        singular=tuple(
            dataclasses.replace(
                push,
                direction={
                    n: _only_if(in_regime(push.regime), c, ZERO) for n, c in push.direction.items()
                },
                regime=None,
            )
            for push in terms.singular
        ),
        impulses=tuple(
            layered(dataclasses.replace(m, payoff=_only_if(in_regime(m.regime), m.payoff, closed)))
            for m in terms.impulses
        ),
        events=tuple(layered(_staying_unless(in_regime(e.regime), e), True) for e in terms.events),
    )
    scope = copy.copy(problem.scope)
    scope.regimes = layers.names
    reports = tuple(_layered_report(problem, layers, report) for report in problem.reports)
    return restated(
        problem,
        process=mapped(process, change),
        terms=mapped(terms, change),
        scope=scope,
        reports=reports,
    )


def _layered_report(problem: ControlProblem, layers: Layers, report: Report) -> Report:
    if "start" in report.options:
        start = layers.points(read_start(problem, report.options["start"]))
        own = {name: x.item() for name, x in start.items()}
        own["regime"] = layers.names[own["regime"]]
        report = dataclasses.replace(report, options={**report.options, "start": own})
    if not layers.strides.keys() <= report.at.keys():
        return report
    given = {s.name: np.clip(0, s.lo, s.hi) for s in problem.process.states} | dict(report.at)
    points = layers.points(read_points(problem, given)[0])
    at = {name: x for name, x in points.items() if name in report.at}
    return dataclasses.replace(report, at=at | {"regime": np.array(layers.names)[points["regime"]]})
