"""The improvement step of policy iteration: choose an action at each node, from their gains.

A tie goes to the action in use, so that rounding cannot make the iteration cycle.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hjb._solvers.control.discrete.actions import CONTINUE, Action
from hjb._solvers.control.discrete.isaacs import IsaacsGenerator
from hjb._solvers.control.discrete.opposition import OpponentStop, Opposition
from hjb._solvers.control.discrete.penalty import Penalty
from hjb._solvers.control.discrete.scheme import Scheme

_MOST_SWEEPS = 24  # over the pushes: together they cost about one linear solve


def choose(
    scheme: Scheme,
    gains: NDArray,
    before: NDArray | None,
    tie: NDArray,
    penalty: Penalty | None,
    start: NDArray | None,
) -> tuple[NDArray, NDArray]:
    """Return the action at each node, and the best way to continue there."""
    every = np.arange(len(tie))
    natural = np.array([a.label == CONTINUE or isinstance(a, OpponentStop) for a in scheme.actions])
    base = _best(gains, np.flatnonzero(natural), before, tie)
    if natural.all():
        return base, base.copy()
    other = _best(gains, np.flatnonzero(~natural), before, tie)
    go_on, act = gains[base, every], gains[other, every]
    if start is not None:
        for k in np.flatnonzero(~natural):
            other[(start == scheme.labels[k]) & (gains[k] > -np.inf)] = k
        acting = (go_on == -np.inf) | ((start == scheme.labels[other]) & (act > -np.inf))
    elif before is None:
        acting = act > go_on + tie
    elif penalty is not None:
        # Where it acted, go_on + factor * act = 0. The large factor hides act in rounding, so
        # its sign is read from go_on, unless a search has just raised act above that.
        acting = np.where(natural[before], act > tie, go_on <= np.maximum(act, tie))
        acting = (acting & (act > -np.inf)) | (go_on == -np.inf)
    else:
        acting = np.where(natural[before], act > go_on + tie, act >= go_on - tie)
    return np.where(acting, other, base), base


def _best(gains: NDArray, among: NDArray, before: NDArray | None, tie: NDArray) -> NDArray:
    best, top = np.full(len(tie), among[0], np.int16), gains[among[0]]
    for k in among[1:]:
        margin = tie if before is None else np.where(before == k, -tie, tie)
        wins = gains[k] > top + margin
        best, top = np.where(wins, np.int16(k), best), np.where(wins, gains[k], top)
    return best


@np.errstate(all="ignore")
def oppose(scheme: Scheme, v: NDArray, taken: NDArray, base: NDArray, tie: NDArray) -> bool:
    """Improve the opponent's policy, in place. Say whether its stopping has changed."""
    for generator in scheme.generators if scheme.terms.of_role("opponent") else ():
        assert isinstance(generator, IsaacsGenerator)
        generator.reply(v)
    actions, opposition = scheme.actions, Opposition.among(scheme.actions)
    gains = np.array([np.where(a.open, a.rows.residual(v), -np.inf) for a in actions])
    passive, before = scheme.labels == CONTINUE, base.copy()
    if opposition is not None:
        gains = opposition.offered(gains, opposition.stops(gains, base, tie))
        passive = opposition.passive
    closed = np.take_along_axis(gains, base[None], 0)[0] == -np.inf
    base[closed] = _best(gains[:, closed], np.flatnonzero(passive), None, tie[closed])
    changed = passive[taken] & (base != before)
    taken[changed] = base[changed]
    return bool(changed.any())


def after_pushes(scheme: Scheme, v: NDArray, tie: float) -> NDArray:
    """Return the value of a policy, raised to that of the best short chain of pushes before it.

    Which of several pushes is best is a problem of shortest paths, whose answer Howard's iteration
    spreads by only one cell for each linear solve. Bellman's sweeps do that far more cheaply.
    """
    terms = scheme.terms
    labels = range(first := 1 + (terms.stop is not None), first + len(terms.singular))
    pushes = [action for action in scheme.actions if action.label in labels]
    least = tie * np.abs(v)
    for _ in range(_MOST_SWEEPS if len(pushes) > 1 else 0):
        gain = np.max([push.open * push.rows.residual(v) for push in pushes], axis=0)
        if not (better := gain > least).any():
            break
        v = v + gain * better
    return v


def without_futile(actions: Sequence[Action], gains: NDArray) -> NDArray:
    """Close the impulses that go nowhere, wherever the process can continue.

    One loses only its cost, so it would win where `v` is too high, and then be repeated for ever.
    """
    for k, action in enumerate(actions):
        if action.futile is not None:
            gains = gains.copy()
            gains[k, action.futile & (gains[0] > -np.inf)] = -np.inf
    return gains


def advances(
    scheme: Scheme,
    gains: NDArray,
    before: NDArray | None,
    best: NDArray,
    least: float | NDArray,
    slack: Any,
) -> bool:
    """Return whether a threshold still moves for a real gain, though the steps are tiny."""
    if before is None or scheme.time_term is not None or len(scheme.mesh.axes) > 1:
        return False
    return bool(
        ((best - np.take_along_axis(gains, before[None], 0)[0] > least) & (slack == 1)).any()
    )
