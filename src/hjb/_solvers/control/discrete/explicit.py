"""Apply the closed form of the best controls on a mesh.

The closed form maximises the Hamiltonian for given derivatives, and is fed the differences that
suit the present controls. Without upwinding that is the scheme's own maximum. With it, other
controls may meet other differences. Where the value is smooth they differ by the discretisation
error, and so does the gain that is missed. At a convex kink (Skiba's) the slopes on the two sides
each have a peak of their own, so those nodes are left to the search.
"""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from grids import added_diffusion
from hjb._solvers.control.equation.hamiltonian import Hamiltonian, slope_name
from hjb._solvers.control.maximise.search import Objective

if TYPE_CHECKING:
    from hjb._solvers.control.discrete.generator import Generator

#: The shares of a step that are tried where the whole step loses, or is forbidden.
_BACKTRACK = np.append(0, 0.5 * 0.2 ** np.arange(9))[:, None]
_BLOCK = 2**15  # nodes tested at once, which bounds the memory on a large grid
_MOST_RISE = 50.0
_SHARES = 0.9 ** np.arange(120)[:, None]  # of a step: the first with a moderate rate is taken
_ROUNDING = 1e-13  # of a control: a step this short is taken without a test


@np.errstate(all="ignore")
def take_explicit(
    generator: "Generator",
    tree: Hamiltonian,
    v: NDArray,
    objective: Objective,
    at: Mapping[str, Any],
) -> NDArray:
    """Take the closed form's controls where they gain. Return where to search all the same."""
    search, mesh = generator.search, generator.mesh
    assert search is not None
    old = np.array(search.choice)
    new, concave = tree.best(at, search.ranges, old)
    left = np.isnan(new).any(axis=0)
    if len(mesh.axes) == 1:  # wanted to so many digits that only the scheme's own maximum will do
        left |= ~concave | (False if mesh.process.integers else _upwinded(generator))
    else:
        left |= _reversible(generator, tree, v, at, old)
    if left.all():
        return left
    new = np.where(left, old, new)
    if mesh.process.integers:
        new = _with_moderate_rates(generator, old, new)
        if not (left.any() or generator.walls):  # without differences, the closed form is exact
            search.choice = list(new)
            return left
    blocks = np.array_split(np.arange(len(left)), 1 + len(left) // _BLOCK)
    held, offered = np.hstack(
        [objective(list(np.stack([old[:, k], new[:, k]], 1)), k) for k in blocks]
    )
    active = ~left if search.options.idle is None else ~left & ~search.options.idle
    short = (np.abs(new - old) <= _ROUNDING * np.abs(old)).all(axis=0)
    taken = ((offered >= held) | short) & (offered > -np.inf) & active
    search.choice = list(np.where(taken, new, old))
    if len(mesh.axes) == 1:
        return ~taken
    left |= offered == -np.inf
    if len(some := np.flatnonzero(active & ~taken & (held > -np.inf))):
        trials = old[:, None, some] + _BACKTRACK * (new - old)[:, None, some]
        heights = objective(list(trials), some)
        for choice, trial in zip(search.choice, trials, strict=True):
            choice[some] = trial[heights.argmax(axis=0), np.arange(len(some))]
        if len(old) == 1:  # a concave function is at its best against the wall that stops it
            left[some] &= ~(concave[some] & (heights[1:] == -np.inf).all(axis=0))
    # At the cut of an infinite end the process can always leave, so no way to stay is sought.
    for wall in generator.walls:
        state = mesh.process.states[wall.axis]
        if math.isinf(state.lo if wall.side < 0 else state.hi):
            left &= ~(wall.mask[generator.nodes] & (held == -np.inf))
    return left


def _with_moderate_rates(generator: "Generator", old: NDArray, new: NDArray) -> NDArray:
    """Shorten the steps that would raise a node's rate of leaving more than `_MOST_RISE` times.

    From a rate that is too high, Newton's method on an exponential comes down by a factor of only
    e in each iteration. A part of the step to a single peak still gains.
    """

    def moderate(choice: NDArray, nodes: Any) -> NDArray:
        values = generator.values(list(choice), nodes)
        rate = sum(jump.rate(values) for jump in generator.jumps)
        return np.asarray(rate <= _MOST_RISE * generator.rate[nodes])

    if len(some := np.flatnonzero(~moderate(new, slice(None)))):
        trials = old[:, None, some] + _SHARES * (new - old)[:, None, some]
        first = np.broadcast_to(moderate(trials, some), trials.shape[1:]).argmax(axis=0)
        new[:, some] = trials[:, first, np.arange(len(some))]
    return new


def _upwinded(generator: "Generator", axis: int = 0) -> NDArray:
    """Return where the present drift along an axis outweighs its noise, or nearly."""
    d, motion, nodes = generator.stencil.directions[axis], generator.motion, generator.nodes
    b, a = motion.drift[axis], motion.diffusion[axis]
    return (added_diffusion(2 * b, a, d.left[nodes], d.right[nodes]) > 0) | (a == 0)


def _reversible(
    generator: "Generator", tree: Hamiltonian, v: NDArray, at: Mapping[str, Any], old: NDArray
) -> NDArray:
    """Return where the slope on either side of an axis calls for a drift toward that side."""
    search, nodes = generator.search, generator.nodes
    assert search is not None
    found = np.zeros(len(nodes), bool)
    for k, state in enumerate(generator.mesh.process.states):
        if state.drift.uses.isdisjoint(search.names):
            continue
        d = generator.stencil.directions[k]
        below, above = (slope[nodes] for slope in d.slopes(v))
        both = (above > below) & (d.left * d.right > 0)[nodes] & _upwinded(generator, k)
        for side, slope in ((-1, below), (1, above)):
            if both.any():
                best = tree.best({**at, slope_name(k): slope}, search.ranges, old)[0]
                both &= side * state.drift.evaluate(generator.values(list(best))) > 0
        found |= both
    return found
