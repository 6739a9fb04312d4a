"""Diagnose instant actions that can bring the process back to where it was, free or at a profit.

The equation has no unique solution then, so this is checked on sample points before any solve.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hjb._errors import InputError, SolveError
from hjb._solvers.control.equation.dates import between_dates
from hjb._solvers.control.equation.points import reported_points
from hjb._solvers.control.maximise.search import Search
from hjb._statements.control import ControlProblem
from hjb._statements.control_terms import Move
from hjb._statements.process import next_regime
from hjb._statements.regimes import MAX_REGIMES
from hjb._statements.requests import Settings

_MOST_PATHS = 20_000  # chains of impulses that are followed at once, which bounds the memory


def refuse_loops(problem: ControlProblem, settings: Settings) -> None:
    """Raise `SolveError` for a loop that makes money, and `InputError` for a free one."""
    problem = between_dates(problem)  # a dated impulse is taken once at most
    terms = problem.terms
    if terms.impulses or terms.singular:
        start = _sample(problem, settings)
        with np.errstate(all="ignore"):
            _opposed_pushes(problem, start)
            _impulse_loops(problem, start)


def _sample(problem: ControlProblem, settings: Settings) -> dict[str, Any]:
    reported = reported_points(problem) or {}
    shares = np.array([0.13, 0.37, 0.59, 0.83])  # uneven, so that none falls on a round threshold
    count = problem.process.regime_count
    start: dict[str, Any] = {"regime": np.repeat(np.arange(count), len(shares)), "t": np.float64(0)}
    for k, state in enumerate(problem.process.states):
        given = np.abs([*reported.get(state.name, ()), *settings.window.get(state.name, ()), 0.0])
        size = 2 * given.max() or 2.0
        lo = state.lo if np.isfinite(state.lo) else min(state.hi, size / 2) - size
        hi = state.hi if np.isfinite(state.hi) else lo + size
        start[state.name] = np.tile(lo + (hi - lo) * np.roll(shares, k), count)
        start[state.name] = np.rint(start[state.name]) if state.integer else start[state.name]
    return start


def _opposed_pushes(problem: ControlProblem, at: Mapping[str, Any]) -> None:
    """Look for a push that is undone at a profit, by another push or by a reflecting end."""
    process, terms = problem.process, problem.terms
    shape = at["regime"].shape

    def vector(push: Any, where: Mapping[str, Any]) -> tuple[NDArray, NDArray]:
        parts = [
            push.direction[n].evaluate(where) if n in push.direction else 0.0 for n in process.names
        ]
        direction = np.array([np.broadcast_to(part, shape) for part in parts])
        length = np.sqrt((direction**2).sum(axis=0))
        open_ = True if push.regime is None else where["regime"] == push.regime
        return direction / length, np.where(
            open_, terms.sign * push.payoff.evaluate(where) / length, np.nan
        )

    for i, push in enumerate(terms.singular):
        direction, gain = vector(push, at)
        for other in terms.singular[:i]:
            back, more = vector(other, at)
            opposed = (direction * back).sum(axis=0) < -1 + 1e-12
            if (opposed & (gain + more > 1e-12 * np.abs(gain))).any():
                raise _profit(f"{other.key} and then {push.key}")
        for k, state in enumerate(process.states):
            for side, end, edge in ((-1, state.lower, state.lo), (1, state.upper, state.hi)):
                if end.kind == "slope" and end.data is not None and np.isfinite(edge):
                    there = {**at, state.name: np.full(shape, edge)}
                    direction, gain = vector(push, there)
                    net = gain + side * terms.sign * end.data.evaluate(there)
                    if ((side * direction[k] == 1) & (net > 1e-12 * np.abs(gain))).any():
                        raise _profit(f"{push.key} against the slope at {end.key}")


def _impulse_loops(problem: ControlProblem, start: Mapping[str, Any]) -> None:
    """Follow short chains of impulses from the sample points, and look for returns."""
    process, moves = problem.process, problem.terms.impulses
    count = len(start["regime"])
    chains: list[tuple] = [((), dict(start), np.arange(count), np.zeros(count), np.zeros(count))]
    free = ""
    for _ in range(np.clip(process.regime_count, 2, MAX_REGIMES)):
        longer: list[tuple] = []
        for path, at, origin, total, turnover in chains:
            for move in moves:
                there, kept, payoff = _after(problem, move, at)
                chain = (*path, move.key)
                source, net, gross = (
                    origin[kept],
                    total[kept] + payoff,
                    turnover[kept] + np.abs(payoff),
                )
                back = there["regime"] == start["regime"][source]
                for name in process.names:
                    back &= np.abs(there[name] - start[name][source]) <= 1e-13 * np.abs(there[name])
                if (back & (net > 1e-12 * gross)).any():
                    raise _profit(" and then ".join(chain))
                # A move that happens to stay put at some points, such as max(x, 1), is harmless.
                costless = np.unique(source[back & (net >= -1e-12 * gross)])
                if len(costless) and (len(chain) > 1 or move.choose) and not free:
                    changes = any(m.next is not None for m in moves if m.key in chain)
                    free = " and then ".join(chain) if changes or move.choose else ""
                if 0 < len(source) <= _MOST_PATHS // len(moves) and len(longer) < 200:
                    longer.append((chain, there, source, net, gross))
        chains = longer
    if free:
        raise InputError(
            f"{free} can be repeated for ever at no cost: this loop of free impulses leaves the "
            "policy undefined. Give an impulse a fixed cost in its payoff, or state the action "
            "as a singular control or an ordinary control."
        )


def _after(
    problem: ControlProblem, move: Move, at: Mapping[str, Any]
) -> tuple[dict[str, Any], NDArray, NDArray]:
    """Return the points after `move` under sample choices, where each came from, and its payoff."""
    regime = at["regime"]
    (index,) = np.nonzero(
        np.full(len(regime), True) if move.regime is None else regime == move.regime
    )
    values = {name: v[index] if np.ndim(v) else v for name, v in at.items()}
    allowed: Any = True
    if move.choose and len(index):
        search = Search(move.choose, values)
        choices = search.samples(np.arange(len(index)), 3)
        allowed = ~np.any([bounds.empty for bounds in search.ranges], axis=0)
        values.update(zip(search.names, choices, strict=True))
    elif move.choose:
        values.update({decision.name: np.empty(0) for decision in move.choose})
    shape = np.broadcast_shapes(*map(np.shape, values.values()))
    payoff = np.broadcast_to(problem.terms.sign * move.payoff.evaluate(values), shape)
    inside = np.isfinite(payoff) & allowed
    there = {"regime": np.broadcast_to(next_regime(move, values), shape)}
    for state in problem.process.states:
        x = move.to[state.name].evaluate(values) if state.name in move.to else values[state.name]
        there[state.name] = np.broadcast_to(x, shape)
        inside = inside & (x >= state.lo) & (x <= state.hi)
    kept = {name: v[inside] for name, v in there.items()}
    return {**kept, "t": at["t"]}, np.broadcast_to(index, shape)[inside], payoff[inside]


def _profit(loop: str) -> SolveError:
    return SolveError(
        f"The value is infinite: {loop} is a loop that ends where it began and makes money. "
        "Check the signs and sizes of the payoffs."
    )
