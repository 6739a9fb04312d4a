"""The moves of a Markov chain on a lattice that stand for jumps and for the policy's actions."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hjb._errors import InputError, SolveError
from hjb._statements.own_policy import CONTINUE, Values
from hjb._statements.process import Event
from hjb._studies.simulate.events import Events
from hjb._studies.simulate.experiment import Experiment
from hjb._studies.simulate.majorant.lattice import Lattice
from hjb._studies.simulate.majorant.payoffs import HUGE, distance
from hjb._studies.simulate.paths import RUNNING, Paths
from hjb._studies.simulate.strata import strata_of

_HALVINGS = 5  # of a set of nodes at some of which an action fails


@dataclass
class Moves:
    """Moves from the nodes `origin`, at a `rate`, to `corners` with `weights`.

    A move that ends the path has weights of 0. `payoff` has a row for each centre, and `stratum`
    tells from which of its law's strata a jump is.
    """

    origin: NDArray
    rate: NDArray
    corners: NDArray
    weights: NDArray
    payoff: NDArray
    stratum: Any = 0

    def worth(self, bound: NDArray, centre: int) -> NDArray:
        """Return what each move pays, and what is to come after it by this `bound` at the nodes."""
        return self.payoff[centre] + (self.weights * bound[self.corners]).sum(axis=0)


@dataclass
class ShortJumps:
    """Jumps that stay within a cell: their nodes and rates, and a row of steps for each state."""

    origin: NDArray
    rate: NDArray
    step: NDArray


def event_moves(
    experiment: Experiment,
    lattice: Lattice,
    event: tuple[Event | None, int | None],
    rates: NDArray,
    values: Values,
    times: tuple[float, float],
    centres: NDArray,
) -> tuple[Moves, ShortJumps]:
    """Return the moves of one event, and apart from them the jumps that are too short for any."""
    (jump, target), names = event, experiment.process.names
    nodes = np.flatnonzero((rates > 0) & (rates < np.inf))
    if jump is None or not (jump.to or jump.payoff):
        origin, rate, stratum, sizes = nodes, rates[nodes], np.zeros(len(nodes), int), {}
    else:
        strata = strata_of(jump)
        count = len(strata.probability)
        origin, point = nodes.repeat(2 * count), np.tile(np.arange(2 * count), len(nodes))
        stratum, sizes = point % count, {"size": strata.points.ravel()[point]}
        rate = rates[origin] * strata.probability[stratum] / 2
    at = {name: np.broadcast_to(v, lattice.size)[origin] for name, v in values.items()}
    before = lattice.x[:, origin]
    after, to = before.copy(), jump.to if jump else {}
    for name, landing in to.items():
        after[names.index(name)] = landing.evaluate(sizes | at)
    after = np.where(np.isnan(after), before, np.clip(after, -HUGE, HUGE))
    regime = lattice.regime[origin] if target is None else np.full(len(origin), target)

    short = (regime == lattice.regime[origin]) & (after != before).any(axis=0)
    for i, axis in enumerate(lattice.axes):
        k = lattice.index[i, origin]
        within = (after[i] > axis[k - 1]) & (after[i] < axis[np.minimum(k + 1, len(axis) - 1)])
        short &= (after[i] == before[i]) | (within & (k > 0) & (k < len(axis) - 1))
    short &= jump is None or jump.payoff is None
    shorts = ShortJumps(origin[short], rate[short], (after - before)[:, short])

    payoff, going = np.zeros((len(centres), len(origin))), np.ones(len(origin), bool)
    if jump is not None and jump.payoff is not None:
        spans: dict[str, Any] = {"size": tuple(edge[stratum] for edge in strata.span)}
        payoff += distance(jump.payoff.tree, spans | at, np.zeros(1), len(origin))
    for i, end, position, sign in experiment.ends:
        out = np.flatnonzero(going & (sign * (after[i] - position) > 1e-12 * np.abs(before[i])))
        if end.data is None or not len(out):
            continue
        ranges = lattice.cells(origin[out])
        box = experiment.values(ranges, times, regime[out]) | {"before": ranges[0]}
        given: dict[str, Any] = {"size": tuple(edge[stratum[out]] for edge in strata.span)}
        given |= {name: value[out] for name, value in at.items()}
        box |= {name: landing.tree.bound(given) for name, landing in to.items()}
        if end.kind == "value":
            nearer = np.maximum if sign > 0 else np.minimum
            box[names[i]] = tuple(nearer(edge, position) for edge in box[names[i]])
            tree = experiment.tree(experiment.payoff_past(end))
            payoff[:, out] += distance(tree, box, centres, len(out))
            going[out] = False
        else:
            price = distance(end.data.tree, box | {names[i]: position}, np.zeros(1), len(out))
            payoff[:, out] += np.minimum(price * np.abs(after[i, out] - position), HUGE)
    kept = ~short
    corners, weights = lattice.corners(after[:, kept], regime[kept])
    moves = Moves(
        origin[kept], rate[kept], corners, weights * going[kept], payoff[:, kept], stratum[kept]
    )
    return moves, shorts


def action_moves(events: Events, lattice: Lattice, t: float, centres: NDArray) -> Moves:
    """Return a move of rate 1 from each node at which the policy acts at time t."""
    experiment = events.experiment
    paths = Paths.at(lattice.x.copy(), t, lattice.regime.copy())
    actions = events.regions.action(paths.x, paths.t, paths.regime)
    taken = [np.empty(0, int)]
    for index in np.unique(actions[actions != CONTINUE]):
        taken += _where_possible(
            partial(events.take, index=int(index)),
            paths,
            np.flatnonzero(actions == index),
            _HALVINGS,
        )
    origin = np.concatenate(taken)
    paid, going = paths.paid[origin], paths.fate[origin] == RUNNING
    payoff = np.minimum(np.abs(paid - centres[:, None] * ~going), HUGE)
    for index, stop in experiment.terms.stops.items():
        stops = np.flatnonzero(actions[origin] == index)
        box = experiment.values(lattice.cells(origin[stops]), t, lattice.regime[origin[stops]])
        payoff[:, stops] = distance(stop.tree, box, centres, len(stops))
    corners, weights = lattice.corners(paths.x[:, origin], paths.regime[origin])
    return Moves(origin, np.ones(len(origin)), corners, weights * going, payoff)


def date_moves(events: Events, lattice: Lattice, t: float) -> Moves:
    """Return a move of rate 1 from each node, for all that happens at a date."""
    paths, every = Paths.at(lattice.x.copy(), t, lattice.regime.copy()), np.arange(lattice.size)
    origin = np.concatenate(
        [every[:0], *_where_possible(events.pass_date, paths, every, _HALVINGS)]
    )
    corners, weights = lattice.corners(paths.x[:, origin], paths.regime[origin])
    payoff, going = np.minimum(np.abs(paths.paid[origin]), HUGE), paths.fate[origin] == RUNNING
    return Moves(origin, np.ones(len(origin)), corners, weights * going, payoff[None])


def _where_possible(
    act: Callable[[Paths, NDArray], Any], paths: Paths, which: NDArray, halvings: int
) -> list[NDArray]:
    """Take an action where that is possible, and return those paths.

    A policy need make no sense where no path comes. If one does come there, it is refused then.
    """
    trial = paths.take(which)
    try:
        act(trial, np.arange(len(which)))
    except (InputError, SolveError):
        halves = np.array_split(which, 2) if halvings and len(which) > 1 else []
        return [done for half in halves for done in _where_possible(act, paths, half, halvings - 1)]
    paths.x[:, which], paths.regime[which] = trial.x, trial.regime
    paths.paid[which], paths.fate[which] = trial.paid, trial.fate
    return [which]
