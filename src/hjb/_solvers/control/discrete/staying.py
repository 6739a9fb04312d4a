"""Where the controls can keep the process from ever ending, at no cost.

Such a path collects nothing more, so the value there is at least 0. Without a discount the equation
cannot tell: ``V(x) = V(x)`` holds for a frozen state, whatever V is. So staying is offered as an
action of its own, on the largest set of nodes that some choice at each never leaves.
"""

import contextlib
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hjb._expressions import degree
from hjb._laws import typical_range
from hjb._numerics import TooManyRoots, roots
from hjb._numerics.extent import level_sets
from hjb._solvers.control.discrete.actions import CONTINUE, Obstacle
from hjb._solvers.control.discrete.faces import faces
from hjb._solvers.control.discrete.mesh import Mesh
from hjb._solvers.control.discrete.oblique_ends import oblique_ends
from hjb._solvers.control.equation.data import motion_of
from hjb._solvers.control.maximise.search import Search
from hjb._statements.control import ControlProblem

_TRIALS = {1: 9, 2: 5}  # of each control, by their number; 3 for more
_MOST_ROUNDS = 50  # of removing the choices that lead out of the set
_MANY = 10_000  # nodes, above which a sample of them is tried first
_ROUNDING = 1e-15  # of a drift or a volatility at its root


class Staying(Obstacle):
    """Stay for ever, under the controls `choices`."""

    def __init__(self, open_: NDArray, choices: Mapping[str, NDArray]) -> None:
        super().__init__(open_, np.zeros(len(open_)), CONTINUE)
        self.choices = choices


@np.errstate(all="ignore")
def staying(
    problem: ControlProblem, mesh: Mesh, given: Mapping[str, NDArray] | None = None
) -> Staying | None:
    """Return the action of staying for ever, if we can whatever an opponent does.

    `given` holds the values at each node of any controls that the problem does not list.
    """
    process, terms = problem.process, problem.terms
    if terms.criterion or not (terms.controls and (terms.discount.uses or terms.discount.is_zero)):
        return None
    if terms.of_role("tangent"):
        return None  # the equation is no expectation, so it alone says what staying is worth
    if len(mesh.axes) == 1 and mesh.per_layer > _MANY and given is None:
        # The trials take much memory, so a sample of the nodes, with those at knots, goes first.
        (x,), (knots,) = mesh.axes, mesh.knots
        beside = np.clip(np.add.outer([0, *knots, len(x) - 1], [-1, 0, 1]), 0, len(x) - 1)
        some = np.union1d(np.arange(0, len(x), 1 + len(x) // 1000), beside)
        if len(some) <= _MANY and staying(problem, Mesh(process, [x[some]])) is None:
            return None
    values = {**mesh.at(slice(None), 0.0), **(given or {})}
    search = Search(terms.controls, values)
    if terms.discount.uses:
        tried = dict(zip(search.names, search.samples(np.arange(mesh.size), 3), strict=True))
        if terms.discount.evaluate(values | tried).all():
            return None
    trials, replies = _trials(problem, search, values)
    values.update(zip(search.names, trials, strict=True))
    free = (terms.sign * terms.running.evaluate(values) >= 0) | np.zeros(trials[0].shape, bool)
    free &= ~mesh.outside
    if not (free & (terms.discount.evaluate(values) == 0)).any():
        return None
    for jump in process.jumps:
        still = [
            to.evaluate({"size": s, **values}) == values[n]
            for n, to in jump.to.items()
            for s in typical_range(jump.size)
        ]
        idle = (jump.rate.evaluate(values) == 0) | (values["regime"] != jump.regime) & (
            jump.regime is not None
        )
        free &= idle | (np.all(np.broadcast_arrays(True, *still), axis=0) & (jump.next is None))
    motion, steps = motion_of(process, values), {}
    for end in oblique_ends(mesh, 0.0):
        motion = end.slide(motion, slice(None))
    for k, stride in enumerate(mesh.strides):
        for side in (-1, 1):
            steps[side * stride] = (
                ~(motion.diffusion[k] <= _ROUNDING**2 * _largest(motion.diffusion[k]))
                | ~(side * motion.drift[k] <= _ROUNDING * _largest(motion.drift[k]))
                | np.zeros(free.shape, bool)
            )
    inner = mesh.interior()
    for face in faces(mesh):
        outward = steps[face.side * mesh.strides[face.axis]]
        harmless = face.end.data.is_zero and face.end.kind == "slope" if face.end.data else face.cut
        if not harmless and not (free & ~outward).any():
            return None  # every choice leads on toward this end
        free[:, face.nodes] &= harmless | ~outward[:, face.nodes]
        outward[:, face.nodes] = False
    # If every free choice moves both ways, the chain is irreducible and needs no such action.
    if not (free & ~np.all(list(steps.values()), axis=0))[:, inner].any():
        return None
    for (i, j), rate in np.ndenumerate(process.generator):
        if rate > 0:
            steps[(j - i) * mesh.per_layer] = (
                steps.get((j - i) * mesh.per_layer, False)
                | (values["regime"] == i)
                | np.zeros(free.shape, bool)
            )
    if replies > 1:
        shape, trials = (-1, replies, mesh.size), [trial[::replies] for trial in trials]
        free = free.reshape(shape).all(axis=1)
        steps = {offset: taken.reshape(shape).any(axis=1) for offset, taken in steps.items()}
    kept = _closed(free, steps)
    if not kept.any():
        return None
    first = kept.argmax(axis=0), np.arange(mesh.size)
    return Staying(
        np.asarray(kept.any(axis=0)),
        {name: trial[first] for name, trial in zip(search.names, trials, strict=True)},
    )


def _trials(
    problem: ControlProblem, search: Search, place: Mapping[str, Any]
) -> tuple[list[NDArray], int]:
    """Return choices (trial, node): a scan of each control, and where it stops a state's motion.

    The second result is the number of successive trials that differ only in the opponent's.
    """
    nodes, scans = np.arange(len(search.choice[0])), []
    at = {**place, **dict(zip(search.names, search.choice, strict=True))}
    for name, own, choice in zip(search.names, search.ranges, search.choice, strict=True):
        scan = [own.scan(choice, nodes, _TRIALS.get(len(search.names), 3))]
        for state in problem.process.states if own.choices is None else ():
            tree = (state.volatility if name in state.volatility.uses else state.drift).tree
            ends = [tree.evaluate({**at, name: bound}) for bound in (own.lo, own.hi)]
            if name not in tree.names or (
                degree(tree, [name]) == 1 and np.all(ends[0] * ends[1] >= 0)
            ):
                continue
            for vanishing in level_sets(tree, [0.0]):
                for level in vanishing.levels if name in vanishing.node.names else ():
                    with contextlib.suppress(TooManyRoots):
                        rows, x = roots(vanishing.node - level, name, own.lo, own.hi, at, most=4)
                        scan.append(choice[None].copy())
                        scan[-1][0, rows] = x
        scans.append(np.concatenate(scan))
    picks = np.indices([len(scan) for scan in scans]).reshape(len(scans), -1)
    replies = math.prod(map(len, scans[len(problem.terms.of_role("ours")) :]))
    return [scan[pick] for scan, pick in zip(scans, picks, strict=True)], replies


def _largest(part: NDArray) -> Any:
    """Return the largest finite size over the trials, or 0 if they all give the same."""
    return np.nan_to_num(np.abs(part), posinf=0).max(axis=0) if np.ndim(part) > 1 else 0.0


def _closed(free: NDArray, steps: Mapping[int, Any]) -> NDArray:
    """Return the choices (trial, node) that lead only to nodes which have such a choice too."""
    from scipy import sparse
    from scipy.sparse.csgraph import breadth_first_order

    size = free.shape[1]
    for _ in range(_MOST_ROUNDS):
        if not free.any():
            break
        # Remove a node if every choice at it can step to a node that is removed.
        forced = {
            offset: np.flatnonzero((taken | ~free).all(axis=0) & free.any(axis=0))
            for offset, taken in steps.items()
        }
        removed = np.flatnonzero(~free.any(axis=0))
        heads = np.concatenate(
            [np.full(len(removed), size), *(nodes + k for k, nodes in forced.items())]
        )
        tails = np.concatenate([removed, *forced.values()])
        graph = sparse.csr_array((np.ones(len(heads)), (heads, tails)), (size + 1, size + 1))
        safe = np.ones(size + 1, bool)
        safe[breadth_first_order(graph, size, return_predecessors=False)] = False
        kept = free & safe[:size]
        for offset, taken in steps.items():
            kept &= ~taken | np.roll(safe[:size], -offset)
        if (kept == free).all():
            return kept
        free = kept
    return np.zeros_like(free)
