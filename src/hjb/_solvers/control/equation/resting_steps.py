"""Steps of the value along a state that moves only by jumps.

Nothing smooths a step of the final payoff there, and the state can lie exactly on it: it may start
there, or get there by moves of a fixed size, such as a claim that is capped. The value steps too at
each point from which such moves lead there. So a grid has three nodes close together at each, for
the value on the step and its two limits.
"""

import contextlib
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hjb._errors import InputError
from hjb._expressions import Node, substitute, switches
from hjb._laws import strata, typical_range
from hjb._numerics import TooManyRoots, breaks, roots
from hjb._solvers.control.equation.data import moderate
from hjb._solvers.control.equation.landings import FEW_ATOMS
from hjb._solvers.control.equation.points import Points
from hjb._statements.control import ControlProblem
from hjb._statements.process import Event

_MOST = 24  # steps and copies; each adds three cells to the coarsest grid
_GAP = 1e-7  # of the farthest step: cells this narrow can be halved often before rounding counts
_STRATA, _DRAWS = 12, 1e6  # of the sizes that are tried for a move that stays the same
_MOST_JUMPS, _MOST_POINTS = 60, 5000  # that are followed from the starts, in a few milliseconds
_TIE = 1e-12  # the rounding of a sum of that many moves


def _resting(problem: ControlProblem) -> set[str]:
    """Return the states that nothing but jumps moves before a horizon."""
    process, terms = problem.process, problem.terms
    if math.isinf(terms.horizon) or terms.action_names or process.boundaries or process.slants:
        return set()
    still = (s for s in process.states if s.drift.is_zero and s.volatility.is_zero)
    return {s.name for s in still if not s.integer and any(s.name in j.to for j in process.jumps)}


def payoff_steps(problem: ControlProblem, axis: int) -> tuple[NDArray, float]:
    """Return the steps of the final payoff, if the state only jumps, and the gap to the limits."""
    process, terms = problem.process, problem.terms
    state, tree = process.states[axis], terms.terminal.tree
    if state.name not in _resting(problem) or not any(s.jumps for s in switches(tree)):
        return np.empty(0), 0.0
    tree = substitute(tree, {"t": terms.horizon})
    at = {"regime": np.arange(process.regime_count)}
    found = breaks([tree], state.name, state.lo, state.hi, at, most=_MOST)
    steps = found.points[found.jumps]
    if not len(steps):
        return steps, 0.0
    at = moderate(problem, dict.fromkeys(process.names, steps[0]))
    with np.errstate(all="ignore"):
        landings = [
            np.ravel(jump.to[state.name].evaluate({**at, "size": typical_range(jump.size)}))
            for jump in process.jumps
            if state.name in jump.to
        ]
    # The steps give the unit of length, unless the only one is at 0.
    places = np.abs(steps if steps.any() else np.concatenate(landings))
    return steps, _GAP * float(places[np.isfinite(places)].max(initial=0))


def step_marks(
    problem: ControlProblem, axis: int, lo: float, hi: float, known: NDArray
) -> tuple[NDArray, float]:
    """Return those steps and their first copies from `lo` to `hi`, and the gap to the limits.

    A point that is one of the `known` marks, to rounding, becomes that mark.
    """
    steps, gap = payoff_steps(problem, axis)
    if not gap:
        return np.empty(0), 0.0
    name = problem.process.names[axis]
    moves = _fixed_moves(problem, name, float(steps[0]))
    found = steps[(steps >= lo) & (steps <= hi)].tolist()
    for y in found:  # which grows meanwhile
        for move in moves if len(found) < _MOST else ():
            with contextlib.suppress(TooManyRoots):
                for x in roots(move - y, name, lo - gap, hi + gap, most=_MOST)[1]:
                    found += [x] if np.abs(np.array(found) - x).min() > 4 * gap else []
    found = [next((y for y in (lo, hi, *known) if abs(x - y) <= gap), x) for x in found]
    return np.unique(found), gap


def with_limits(nodes: NDArray, marks: NDArray, gap: float) -> tuple[NDArray, NDArray]:
    """Return an axis with a node at `gap` to each side of the `marks`, and those new nodes."""
    limits = np.concatenate([marks - gap, marks + gap])
    limits = np.sort(limits[(limits > nodes[0]) & (limits < nodes[-1])])
    return np.union1d(nodes, limits), limits


@np.errstate(all="ignore")
def refuse_slanted_ties(problem: ControlProblem, starts: Points) -> None:
    """Refuse a step across several axes on which the states can lie, since grids give its mean."""
    process, resting = problem.process, _resting(problem)
    tree = substitute(problem.terms.terminal.tree, {"t": problem.terms.horizon})
    steps = [s for s in switches(tree) if s.jumps and len(s.node.names) > 1]
    if not (steps := [s for s in steps if s.levels and s.node.names <= resting]):
        return
    names = process.names
    points = np.unique(np.transpose([starts[name] for name in names]), axis=0)
    first = moderate(problem, dict(zip(names, points[0], strict=True)))
    moves = [(jump, size) for jump in process.jumps for size in _fixed_sizes(jump, jump.to, first)]
    for _ in range(_MOST_JUMPS):
        at, reached = moderate(problem, dict(zip(names, points.T, strict=True))), [points]
        for jump, size in moves:
            landed = at | {n: to.evaluate({**at, "size": size}) for n, to in jump.to.items()}
            reached.append(np.transpose(np.broadcast_arrays(*(landed[n] for n in names))))
        if len(points := np.unique(np.vstack(reached), axis=0)) > _MOST_POINTS:
            break
    # On a face of the box a node takes the payoff itself.
    lo, hi = np.transpose([(state.lo, state.hi) for state in process.states])
    points = points[((points > lo) & (points < hi)).all(axis=1)]
    for step in steps:
        values = step.node.evaluate(dict(zip(names, points.T, strict=True)))
        for point in points[np.isclose(values[:, None], step.levels or (), _TIE, _TIE).any(axis=1)][
            :1
        ]:
            where = ", ".join(f"{name} = {x:g}" for name, x in zip(names, point, strict=True))
            raise InputError(
                f"terminal steps at {where}, where the states may lie exactly, and along a line "
                "that no grid follows. Move the step off such points, as in x + y > 3.5 for whole "
                "amounts, or make the expression that it compares a state."
            )


@np.errstate(all="ignore")
def _fixed_sizes(jump: Event, names: Iterable[str], start: Mapping[str, Any]) -> list[float]:
    """Return the likeliest atoms of a size, and one for each landing that many sizes share."""
    values, weights = jump.size.atoms
    found = values[np.argsort(-weights)[:FEW_ATOMS]].tolist()
    sizes = np.unique(strata(jump.size, _STRATA, _DRAWS)[0])
    for name in names:
        landings = jump.to[name].evaluate({**start, "size": sizes}) + 0 * sizes
        _, first, count = np.unique(landings, return_index=True, return_counts=True)
        found += sizes[first[count > 1]].tolist()
    return found


def _fixed_moves(problem: ControlProblem, name: str, step: float) -> list[Node]:
    """Return the landings that have a chance of their own, as functions of one state alone."""
    process = problem.process
    start = moderate(problem, dict.fromkeys(process.names, step))
    trees = (
        substitute(jump.to[name].tree, {"size": size, "regime": regime})
        for jump in process.jumps
        if name in jump.to
        for size in _fixed_sizes(jump, [name], start)
        for regime in range(process.regime_count)
    )
    return [tree for tree in dict.fromkeys(trees) if tree.op and tree.names == {name}]
