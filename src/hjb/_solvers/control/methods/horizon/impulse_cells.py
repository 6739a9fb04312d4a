"""Where the impulses of a trial run lead, and the cells that a march needs there."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from hjb._solvers.control.methods.horizon.field import MarchField
from hjb._solvers.control.methods.horizon.spread import Spread

#: Some points, and the widths of the cells that are wanted there.
Request = tuple[NDArray, NDArray]

_CYCLE_CELLS = 6  # from a threshold to where its impulse leads; empirical, and sets only the cost
_AT_LANDINGS = 0.22  # of the distance that the state moves: a cell there, as at a wanted point


def cycle_cells(
    trial: MarchField, spread: Spread, x: NDArray, regimes: NDArray
) -> Iterator[Request]:
    """Ask for several cells between each threshold `x` at time 0 and where its impulse leads.

    The state crosses that stretch again and again, and each crossing adds the cells' error.
    """
    if not len(x):
        return
    name, nodes = spread.state.name, np.minimum(np.searchsorted(trial.x, x), len(trial.x) - 1)
    at = {own: choice[-1][regimes, nodes] for own, choice in trial.choices.items()}
    at |= {name: trial.x[nodes], "t": np.zeros(len(x)), "regime": regimes}
    for move in spread.problem.terms.impulses:
        if name in move.to and not move.times:
            y = np.broadcast_to(move.to[name].evaluate(at), x.shape)
            length = np.maximum(np.abs(y - x), trial.width(x))
            crossed = length < spread.length(x, spread.horizon)
            for points in (x, y):
                yield points[crossed], length[crossed] / _CYCLE_CELLS


def landing_cells(
    trial: MarchField, spread: Spread, span: tuple[float, float], clear: tuple[float, float]
) -> Iterator[Request]:
    """Ask for fine cells where impulses lead from the `span`, if that is beyond it but `clear`.

    The value at a wanted point may be that at the landing, plus a payoff.
    """
    y = landing_points(trial, spread, np.array(span))
    y = y[(y > clear[0]) & (y < clear[1]) & ((y < span[0]) | (y > span[1]))]
    if len(y):
        points = np.append(np.quantile(y, [0, 0.5, 1]), span)
        yield points, _AT_LANDINGS * spread.length(points, spread.horizon)


def landing_points(trial: MarchField, spread: Spread, x: NDArray) -> NDArray:
    """Return where impulses lead from the nodes beside `x`, whether or not they are taken."""
    name, nodes = spread.state.name, np.minimum(np.searchsorted(trial.x, x), len(trial.x) - 1)
    values = {
        **{own: choice[1:][..., nodes] for own, choice in trial.choices.items()},
        name: trial.x[nodes],
        "t": trial.timeline.times[1:, None, None],
        "regime": np.arange(spread.problem.process.regime_count)[:, None],
    }
    arrays = dict(zip(values, np.broadcast_arrays(*values.values()), strict=True))
    moves = [move for move in spread.problem.terms.impulses if name in move.to]
    return np.concatenate([[], *(np.ravel(m.to[name].evaluate(arrays)) for m in moves)])
