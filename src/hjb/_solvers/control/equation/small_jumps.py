"""Restate the Levy densities of a control problem as jumps of finite rate and a diffusion.

`hjb._laws.levy` replaces the sizes below a cutoff. If a jump of size z moves the states by m(z),
the variance v that stands for small sizes adds v m'(0) m'(0)^T to their covariance. Compensation
takes the rate times the mean of m off the drift, so the replaced jumps need no drift of their own.
"""

import dataclasses
import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from hjb._errors import InputError, SolveError
from hjb._expressions import ZERO, Coefficient, Node, derivative, substitute, variable
from hjb._expressions import operations as ops
from hjb._solvers.control.equation.data import moderate, restated
from hjb._solvers.control.equation.jump_payoffs import mean_tree
from hjb._solvers.control.equation.points import Ranges
from hjb._statements.control import ControlProblem
from hjb._statements.intensity import Cutoff, Side
from hjb._statements.process import Event, LevyJumps, Process

_SIZE, _REGIME = variable("size"), variable("regime")
_TINY = 1e-100  # a size at which a move and its slope have their limits from above
_VANISHES = 1e-20  # a move of that size is less than this, even if it goes as a cube root
_STEEPEST = 1e20  # of a slope there: a power below 0.8 exceeds it
#: The cutoff follows the distance from a point to an end down to this share of a typical jump.
_NEAREST = 1 / 16
#: Under infinite variation two more moments are kept, and each level multiplies the rate by 4 to
#: 16. So the first cutoff is this many times larger.
_HIGHER_ORDER = 64.0
_LARGEST_SHARE = 4.0  # of a typical jump: far larger cutoffs would all replace the same

#: By pair of states.
Covariance = dict[tuple[int, int], Node]


@np.errstate(all="ignore")
def with_cutoff(problem: ControlProblem, wanted: Ranges, cutoff: Cutoff) -> ControlProblem:
    """Return the problem of finite rates, for answers that are `wanted` in these ranges."""
    process = problem.process
    point = {name: (lo + hi) / 2 for name, (lo, hi) in wanted.items()}
    at = {name: np.ravel(x) for name, x in moderate(problem, point).items()}
    jumps, drifts = list(process.jumps), dict.fromkeys(process.names, ZERO)
    covariance: Covariance = defaultdict(lambda: ZERO)
    for entry in process.densities:
        for side, only in _sides(entry, process.regime_count):
            turned = {"size": side.sign * _SIZE}
            to = {name: _substituted(c, turned) for name, c in entry.to.items()}
            payoff = entry.payoff and _substituted(entry.payoff, turned)
            moves = {name: c.tree - variable(name) for name, c in to.items()}
            below = 0.0
            if side.measure.is_cut:
                _check_small(entry, moves, payoff, at)
                first = _first_cutoff(problem, side, cutoff.share, moves, wanted, at)
                below = side.measure.cutoff(first, cutoff.level)
            rate, law, variance = side.measure.reduced(below)
            frequency = Coefficient.of(rate * side.factor, f"{entry.key}.intensity")
            jumps.append(Event(entry.key, frequency, law, to, only, entry.next, payoff))
            if variance:
                slopes = {process.names.index(n): _slope(moves[n], to[n].key, at) for n in to}
                for i, j in itertools.combinations_with_replacement(sorted(slopes), 2):
                    covariance[i, j] += variance * side.factor * slopes[i] * slopes[j]
            for name, move in moves.items() if entry.intensity.compensated else ():
                drifts[name] -= frequency.tree * _mean_move(move, law, to[name].key, at)
    process = dataclasses.replace(process, jumps=tuple(jumps), densities=())
    return restated(problem, process=_with_motion(process, drifts, covariance))


def _substituted(coefficient: Coefficient, values: Mapping[str, Any]) -> Coefficient:
    return Coefficient.of(substitute(coefficient.tree, values), coefficient.key)


def _sides(entry: LevyJumps, regimes: int) -> Iterator[tuple[Side, int | None]]:
    """Yield each measure once, with its factor in all regimes, and any only regime it is in."""
    factors: dict[tuple[int, Any], dict[int, Node]] = defaultdict(dict)
    for regime, sides in enumerate(entry.intensity.sides):
        for side in sides if entry.regime in (None, regime) else ():
            factors[side.sign, side.measure][regime] = side.factor
    for (sign, measure), own in factors.items():
        factor = ops.pick(_REGIME, *(own.get(regime, ZERO) for regime in range(regimes)))
        yield Side(sign, measure, factor), min(own) if len(own) == 1 < regimes else None


def _share(side: Side, share: float) -> float:
    """Return the first cutoff over the typical jump, given that for finite variation."""
    if side.measure.finite_variation:
        return share
    # Toward an index of 2 the typical jump shrinks by this factor, but the value stays as smooth.
    return min(_HIGHER_ORDER * share, _LARGEST_SHARE) / (2 - side.measure.index)


def _check_small(
    entry: LevyJumps, moves: Mapping[str, Node], payoff: Coefficient | None, at: Mapping[str, Any]
) -> None:
    """Refuse a move or a payoff that does not vanish with the size."""
    trees = {entry.to[name].key: move for name, move in moves.items()}
    for key, tree in (trees | ({payoff.key: payoff.tree} if payoff else {})).items():
        # A second point, since a move may vanish at the first by chance.
        shifted = {n: x if n == "regime" else 1.01 * x + 0.01 for n, x in at.items()}
        for values in at, shifted:
            rounding = 1e-14 * max(np.abs(values[name]).max() for name in (*moves, "t"))
            if (np.abs(tree.evaluate({**values, "size": _TINY})) > _VANISHES + rounding).any():
                raise InputError(
                    f"{key} must change nothing as size tends to 0, since {entry.key}.intensity "
                    "has too many small jumps to count. Change it, or let sizes start above 0."
                )


def _mean_move(move: Node, law: Any, key: str, at: dict[str, Any]) -> Node:
    try:
        return mean_tree(move, law, key, at)
    except SolveError:
        raise InputError(
            f"compensated takes the mean move of {key} off the drift, but the large jumps have "
            "none. Put those in an entry of their own, which is not compensated."
        ) from None


def _slope(move: Node, key: str, at: Mapping[str, Any]) -> Node:
    """Return the derivative of a move in the size, as that tends to 0."""
    if not move.opaque:
        slope = substitute(derivative(move, "size"), {"size": _TINY})
        if np.all(np.abs(slope.evaluate(at)) < _STEEPEST):
            return slope
    raise InputError(
        f"{key} must be a formula with a finite slope at size 0, since jumps of infinite variation "
        "act through that slope. State the density in the size of the move itself."
    )


def _first_cutoff(
    problem: ControlProblem,
    side: Side,
    share: float,
    moves: Mapping[str, Node],
    wanted: Ranges,
    at: Mapping[str, Any],
) -> float:
    """Return the cutoff of level 0, from a `share` of the size of the jumps that matter.

    That is the density's own scale. It is less if jumps of that size come less than once in the
    time that matters, or lead from a wanted point to beyond an end.
    """
    measure, terms, process = side.measure, problem.terms, problem.process
    pace = max(1 / terms.horizon, float(np.max(terms.discount.evaluate(at))))
    factor = float(np.max(side.factor.evaluate({**at, "regime": np.arange(process.regime_count)})))
    length, gap = measure.scale, math.inf
    if pace > 0 and factor > 0 and (math.isinf(length) or not measure.finite_variation):
        length = min(length, measure.size_at_rate(pace / factor))
    probe = _NEAREST * (length if length < math.inf else 1.0)
    for state in (s for s in process.states if s.name in moves):
        slope = np.abs(moves[state.name].evaluate({**at, "size": probe})).max() / probe
        distances = np.abs(np.subtract.outer([state.lo, state.hi], wanted[state.name])) / slope
        gap = min(gap, distances[distances > 0].min(initial=math.inf))
    gap = max(gap, probe if length < math.inf else 0.0)
    size = min(length, gap)
    # Errors fall regularly only once the replaced jumps are too short to reach the end.
    return min(_share(side, share) * (size if size < math.inf else 1.0), gap / 2)


def _with_motion(process: Process, drifts: Mapping[str, Node], added: Covariance) -> Process:
    """Return the process with more drift and covariance."""
    states = list(process.states)
    for k, state in enumerate(process.states):
        changes = {}
        if drifts[state.name] is not ZERO:
            changes["drift"] = Coefficient.of(
                state.drift.tree + drifts[state.name], state.drift.key
            )
        if added[k, k] is not ZERO:
            tree = ops.sqrt(state.volatility.tree**2 + added[k, k])
            changes["volatility"] = Coefficient.of(tree, state.volatility.key)
        states[k] = dataclasses.replace(state, **changes)  # type: ignore[arg-type]
    correlation = dict(process.correlation)
    for i, j in itertools.combinations(range(len(states)), 2):
        if added[i, i] is ZERO and added[j, j] is ZERO:
            continue
        own = correlation[i, j].tree if (i, j) in correlation else ZERO
        before, after = (
            s[i].volatility.tree * s[j].volatility.tree for s in (process.states, states)
        )
        if (shared := own * before + added[i, j]) is not ZERO:
            tree = ops.where(ops.equal(after, 0), ZERO, shared / after)
            correlation[i, j] = Coefficient.of(ops.maximum(ops.minimum(tree, 1), -1), "correlation")
    return dataclasses.replace(process, states=tuple(states), correlation=correlation)
