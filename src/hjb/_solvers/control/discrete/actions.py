"""The actions besides continuing: stopping or leaving, singular controls, and impulses.

Each is one term under the maximum of the quasi-variational inequality (Bensoussan and Lions): an
obstacle ``g - V``, a gradient constraint ``d . grad V + c``, or an intervention
``max over z of (V(to(x, z)) + c(x, z)) - V``.
"""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from grids import Links, Operator, Stencil
from hjb._solvers.control.discrete.jumps.arrival import Arrival, Targets
from hjb._solvers.control.discrete.mesh import Mesh
from hjb._solvers.control.maximise.search import Search, SearchOptions
from hjb._statements.control_terms import Move, Push
from hjb._statements.process import landings_of, next_regime

CONTINUE = 0
#: Landings that every scan of an impulse tries: spread over the axis, and again between its knots.
_AIMS = 28
_VALUE_ROUNDING = 1e-15  # of an interpolated value plus a payoff
_FURTHEST = 1e12  # narrowest cells from 0, within which rounding loses no move across one
_BLOCK = 1024  # nodes searched at once: each trial holds the weights of an interpolation


class Action:
    """Something that can be done at the nodes where `open` is true.

    Its `rows` are scaled so that their residual is the gain from taking it once. `label` is
    `CONTINUE` for whatever the process does by itself, and otherwise 1 plus the position in
    `Terms.action_names`.
    """

    rows: Operator
    open: NDArray
    label: int = CONTINUE
    search: Search | None = None
    #: How much of the action one step takes: for a singular control, what reaches the next node.
    units: NDArray | float = 1.0
    #: Where it costs something and leaves the state at its node.
    futile: NDArray | None = None

    def improve(self, v: NDArray, thorough: bool) -> None:
        """Choose this action's own decisions, if it has any, and update `rows`."""


class Obstacle(Action):
    """Take a payment and end."""

    def __init__(self, open_: NDArray, amount: NDArray, label: int) -> None:
        self.open, self.label = open_, label
        self.rows = Operator(open_.astype(float), np.where(open_, amount, 0.0))


class GradientConstraint(Action):
    """A singular control: move to the next nodes along its direction, in no time."""

    def __init__(
        self, push: Push, mesh: Mesh, stencil: Stencil, sign: float, t: float, label: int
    ) -> None:
        place = mesh.at(slice(None), t)
        self.label, self.rows = label, Operator.empty(mesh.size)
        self.open = (
            np.ones(mesh.size, bool) if push.regime is None else place["regime"] == push.regime
        )
        moving = [
            (n, d)
            for n, d in zip(mesh.process.names, stencil.directions, strict=True)
            if n in push.direction
        ]
        # Coefficients are taken half-way through the move, which makes it second order.
        halfway, total = dict(place), np.zeros(mesh.size)
        speeds = {name: push.direction[name](**place) for name, _ in moving}
        for name, d in moving:
            self.open &= np.where(speeds[name] > 0, d.right > 0, (speeds[name] == 0) | (d.left > 0))
            total += np.abs(speeds[name]) * np.where(speeds[name] > 0, d.per_right, d.per_left)
        self.open &= total > 0
        duration = self.open / np.where(self.open, total, 1.0)
        for name, _ in moving:
            halfway[name] = place[name] + speeds[name] * duration / 2
        for name, d in moving:
            speed = np.abs(push.direction[name](**halfway))
            for side, per_width in ((-1, d.per_left), (1, d.per_right)):
                weights = np.where(side * speeds[name] > 0, speed * per_width, 0.0)
                if weights.any():
                    self.rows.add_band(side * d.stride, weights)
        payoff = np.broadcast_to(push.payoff.evaluate(halfway), mesh.size)
        push.payoff.require(np.isfinite(payoff) | ~self.open, payoff, halfway, "a finite number")
        total = self.rows.outflow()
        self.open &= total > 0
        duration = self.open / np.where(self.open, total, 1.0)
        self.units = duration
        self.rows.source = sign * np.where(self.open, payoff, 0.0) * duration
        self.rows.bands = {offset: band * duration for offset, band in self.rows.bands.items()}
        if (weight := mesh.process.weight) is not None:
            own = weight.evaluate(place)
            self.rows.bands = {k: w * np.roll(own, -k) / own for k, w in self.rows.bands.items()}
            self.rows.kill, self.rows.source = (
                self.open - self.rows.outflow(),
                self.rows.source / own,
            )


class Intervention(Action):
    """An impulse: jump to a chosen point, in no time."""

    def __init__(
        self, move: Move, targets: Targets, t: float, label: int, brief: bool = False
    ) -> None:
        self.move, self.targets, self.label = move, targets, label
        self.mesh: Mesh = targets.mesh
        regime = self.mesh.place["regime"]
        self.nodes = (
            np.flatnonzero(regime == move.regime)
            if move.regime is not None
            else np.arange(len(regime))
        )
        self.place = self.mesh.at(self.nodes, t)
        # Far out a move is lost in rounding, which must not hide an endless gain from repeating it.
        pairs = zip(self.mesh.process.names, self.mesh.axes, strict=True)
        near = [
            np.abs(self.place[name]) < _FURTHEST * np.diff(x).min(initial=np.inf)
            for name, x in pairs
        ]
        self._exact = np.all(near, axis=0)
        if move.choose:
            options = SearchOptions(block=_BLOCK)
            moved = [name for name, to in move.to.items() if move.choose[0].name in to.uses]
            if moved and len(move.choose) == 1 and not move.choose[0].discrete:
                options = replace(options, scan=7, guide=functools.partial(self._aimed, moved[0]))
            options = replace(options, rounds=3, sweeps=2) if brief else options
            self.search = Search(move.choose, self.place, options)
            trees = [c.tree for c in (move.payoff, *landings_of(move))]
            free = [k for k, decision in enumerate(move.choose) if not decision.discrete]
            self.search.mark(trees, free, self.place)
        self.assemble()

    def _aimed(self, state: str, which: NDArray) -> NDArray:
        """Return the choices that land near a spread of nodes.

        Seen from far away, the amounts that land in a good region are a tiny share of the range.
        """
        assert self.search is not None
        axis = self.mesh.process.names.index(state)
        nodes, knots, bounds = self.mesh.axes[axis], self.mesh.knots[axis], self.search.ranges[0]
        spread = np.linspace(0, len(nodes) - 1, min(len(nodes), _AIMS)).astype(int)
        # A narrow feature of the value lies between two knots, so each such stretch gets a try.
        between = (knots[1:] + knots[:-1])[:_AIMS] // 2
        aims = nodes[np.concatenate([spread, between]), None]
        start = {name: v[which] if np.ndim(v) else v for name, v in self.place.items()}
        lo, hi = bounds.lo[which], bounds.hi[which]
        ends = bounds.scan(self.search.choice[0][which], which, 2)
        a, b = (np.broadcast_to(end, (len(aims), len(which))) for end in ends[[0, -1]])
        miss_a, miss_b = (
            self.move.to[state].evaluate({**start, self.search.names[0]: z}) - aims for z in (a, b)
        )
        # The secant method: exact at once for the usual affine map.
        for _ in range(4):
            z = np.clip(b - miss_b * (b - a) / (miss_b - miss_a), lo, hi)
            a, miss_a, b = b, miss_b, np.where(np.isfinite(z), z, b)
            miss_b = self.move.to[state].evaluate({**start, self.search.names[0]: b}) - aims
        return b

    def _outcome(self, choice: Sequence[NDArray], which: Any) -> tuple[Arrival, NDArray]:
        """Return the arrival and the payoff, which is minus infinity if the move is forbidden."""
        move = self.move
        start = {name: v[which] if np.ndim(v) else v for name, v in self.place.items()}
        values = {**start, **{d.name: c for d, c in zip(move.choose, choice, strict=True)}}
        shape = np.broadcast_shapes(start["regime"].shape, *[c.shape for c in choice])
        landing = {}
        for name, coefficient in move.to.items():
            landing[name] = np.broadcast_to(coefficient.evaluate(values), (1, *shape))
            coefficient.require(~np.isnan(landing[name]), landing[name], values, "a number")
        regime = next_regime(move, values)
        arrival = self.targets.locate(start, landing, np.ones((1, *shape)), regime)
        payoff = self.targets.sign * move.payoff.evaluate(values)
        if not move.choose:
            move.payoff.require(
                payoff < np.inf, self.targets.sign * payoff, values, "a finite number"
            )
        return arrival, np.where(
            arrival.barred | arrival.astray | np.isnan(payoff), -np.inf, payoff
        )

    def assemble(self) -> None:
        """Build `rows` for the incumbent amounts."""
        arrival, payoff = self._outcome(self.search.choice if self.search else [], slice(None))
        allowed = np.isfinite(payoff) & ~self.mesh.outside[self.nodes]
        for bounds in self.search.ranges if self.search else ():
            allowed &= ~bounds.empty
        self.open = np.zeros(self.mesh.size, dtype=bool)
        self.open[self.nodes] = allowed
        self.rows = Operator.empty(self.mesh.size)
        self.rows.kill[self.nodes] = arrival.gone
        self.rows.source[self.nodes] = np.where(allowed, payoff + arrival.paid, 0.0)
        self.rows.links.append(Links(self.nodes, arrival.columns, arrival.weights))
        moved = ((arrival.weights != 0) & (arrival.columns != self.nodes)).any(axis=0)
        futile = ~moved & (arrival.gone == 0) & (payoff < 0) & self._exact
        self.futile = (
            np.isin(np.arange(self.mesh.size), self.nodes[futile]) if futile.any() else None
        )

    def decisions(self) -> dict[str, NDArray]:
        """Return the incumbent amounts at every node, with 0 in the regimes where it is closed."""
        found = {decision.name: np.zeros(self.mesh.size) for decision in self.move.choose}
        for whole, choice in zip(
            found.values(), self.search.choice if self.search else (), strict=True
        ):
            whole[self.nodes] = choice
        return found

    def improve(self, v: NDArray, thorough: bool) -> None:
        """Choose the best amounts."""
        if self.search is None:
            return

        def objective(choice: Sequence[NDArray], which: NDArray) -> NDArray:
            arrival, payoff = self._outcome(choice, which)
            return arrival.worth(v) + payoff

        noise = _VALUE_ROUNDING * (np.abs(v[self.nodes]) + np.abs(self.rows.source[self.nodes]))
        self.search.improve(objective, noise, thorough)
        self.assemble()
