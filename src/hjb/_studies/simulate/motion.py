"""Carry out a proposed step against the walls, and pay for the time that it takes.

Between its ends a step is a Brownian bridge, which says whether and when a wall is touched. The
running payoff is integrated by the trapezoidal rule on its expected values. If it may have a peak
that steps cannot locate, it is instead sampled at a uniformly random time on the bridge, which has
no bias whatever its shape.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from hjb._errors import InputError
from hjb._expressions.intervals import magnitude
from hjb._statements.control_terms import Push
from hjb._studies.simulate import bridge
from hjb._studies.simulate.dynamics import Dynamics
from hjb._studies.simulate.edges import Surface
from hjb._studies.simulate.paths import Observer, Paths
from hjb._studies.simulate.proposal import Proposal, inside
from hjb._studies.simulate.regions import ARRIVE, EXIT, HOLD, SLOPE, SOFT

NO_EXIT = -1
_JUST_BEFORE = 1 - 1e-9  # of a step: a boundary that jumps at its end has not done so yet


def _at(field: Any, which: NDArray) -> NDArray:
    return field[which] if np.ndim(field) else np.full(len(which), field)


class Motion:
    """One step of a batch of paths.

    Attributes
    ----------
    arrived : ndarray of bool
        Which paths a wall stopped early.
    exits : ndarray
        ``2 * state + side`` for those at an end with a value, and otherwise `NO_EXIT`.
    absorbed : ndarray
        The index of the boundary at which a path has ended, or `NO_EXIT`.
    """

    def __init__(
        self, dynamics: Dynamics, paths: Paths, step: Proposal, rng: np.random.Generator
    ) -> None:
        self.dynamics, self.paths, self.step, self.rng = dynamics, paths, step, rng
        self.target = paths.x + step.move
        self.share = np.ones(len(paths))
        self.arrived = np.zeros(len(paths), dtype=bool)
        self.exits = np.full(len(paths), NO_EXIT)
        self.absorbed = np.full(len(paths), NO_EXIT)
        self._pushes: list[tuple[int, int, NDArray, NDArray]] = []
        self._stops: list[tuple[int, int, NDArray, NDArray]] = []
        self._sampled = False

    def sample_running(self) -> float:
        """Have the running payoff sampled. Return the most that a step could then be paid."""
        paths, step, experiment = self.paths, self.step, self.dynamics.experiment
        self._sampled = True
        lo, hi = np.minimum(paths.x, self.target), np.maximum(paths.x, self.target)
        box = [(a - abs(s), b + abs(s)) for a, b, s in zip(lo, hi, step.spread, strict=True)]
        values = self.dynamics.controlled(paths.x, paths.t, paths.regime)
        values |= experiment.values(box, (paths.t, paths.t + step.duration), paths.regime)
        size = magnitude(experiment.tree(experiment.terms.running).bound(values))
        most = paths.weight * step.duration * size
        return float(most[np.isfinite(most)].max(initial=0.0))

    def _running_at_a_random_time(self, h: NDArray) -> NDArray:
        paths, step = self.paths, self.step
        share = self.rng.random(len(h))
        x = paths.x + share * (self.target - paths.x)
        normals = self.rng.standard_normal(x.shape) * np.sqrt(share * (1 - share) * self.share)
        for i, row in enumerate(step.mixing):
            noise = step.spread[i] * sum(row[j] * normals[j] for j in range(i + 1))
            x[i] = inside(x[i] + noise, paths.x[i], step.walls[i])
        values = self.dynamics.controlled(x, paths.t + share * h, paths.regime)
        return self.dynamics.fields(values).running * np.exp(-step.discount * h * share)

    def run(self, observe: Observer) -> None:
        """Move the paths, their clocks and their accounts."""
        paths, step = self.paths, self.step
        for i, side, which in step.overshoots:
            if len(which):
                self._check_uncrossable(i, side, which)
        for i in range(len(paths.x)):
            for side in (0, 1):
                self._meet(i, side)
        met = [self._meet_boundary(surface) for surface in self.dynamics.experiment.surfaces]
        h = step.duration * self.share
        decay = step.discount * h
        fading = bool(np.any(step.discount))
        # The mean discount over the step, for what is paid evenly in it.
        mean = -np.expm1(-decay) / np.where(decay == 0, 1, decay) + (decay == 0) if fading else 1.0
        first, last = step.running
        if not self._sampled and (np.any(first) or np.any(last)):
            paths.paid += (
                paths.weight * h * mean * ((first + last) / 2 - (last - first) * decay / 12)
            )
        pushed = [self._reflect(*push, h, mean) for push in self._pushes]
        for i, walls in enumerate(step.walls):
            self.target[i] = inside(self.target[i], paths.x[i], walls, edge=True)
        for stop in self._stops:
            self._arrive(*stop)
        for k, (which, amount) in enumerate(met):
            pushed += [[self._at_boundary(k, which, amount, h, mean)]] if len(which) else []
        if self._sampled:
            paths.paid += paths.weight * h * self._running_at_a_random_time(h)
        elif self._stops and step.running_response and len(paths.x) == 1:
            self._pay_for_stopping_early(h)
        paths.x, paths.t = self.target, paths.t + h
        if fading:
            paths.weight *= np.exp(-decay)
        for events in pushed:
            for which, name in events:
                observe(paths, which, name)

    def _pay_for_stopping_early(self, h: NDArray) -> None:
        """Correct the running payoff for the fact that a noise stopped at a wall has no mean of 0.

        With the step stopped at s, the mean of the integral of W is that of (s - step) W(s).
        """
        paths, step = self.paths, self.step
        which = np.flatnonzero(self.arrived & (step.spread[0] != 0))
        noise = (self.target[0, which] - paths.x[0, which]) / step.spread[0][which]
        first, last = (_at(value, which) for value in step.running)
        left = step.duration[which] - h[which]
        unspent = (last - first) * self.share[which] / 2
        paths.pay(which, -left * (step.running_response[0][which] * noise + unspent))

    def _meet(self, i: int, side: int) -> None:
        """Find the paths that touch one wall."""
        wall, sign = self.step.walls[i][side], -1.0 if side else 1.0
        if np.isinf(wall.position).all():
            return
        before, after = (sign * (x[i] - wall.position) for x in (self.paths.x, self.target))
        spread = np.abs(self.step.spread[i]) * (wall.kind > SOFT)
        near = np.flatnonzero(bridge.within_reach(before, after, spread))
        if not len(near):
            return
        before, after, spread = before[near], after[near], _at(spread, near)
        at_wall: Any = 1.0
        if (vol_slope := self.step.vol_slope[i]) is not None:
            # Measure distances in units of the local volatility, as Lamperti's transform does.
            vol_slope = np.where(spread > 0, sign * vol_slope[near], 0.0)
            at_wall, at_end = (
                np.clip(1 + vol_slope * d, 0.05, 20) for d in (-before, after - before)
            )
            before, after = before / np.sqrt(at_wall), after / np.sqrt(at_wall * at_end)
        depth = at_wall * bridge.overshoot(before, after, spread, self.rng)
        kind = np.where(depth > 0, _at(wall.kind, near), SOFT - 9)
        if (back := kind >= SLOPE).any():
            self._pushes.append((i, side, near[back], depth[back]))
        if (stop := (kind == ARRIVE) | (kind == EXIT)).any():
            which = near[stop]
            share = bridge.passage(before[stop], after[stop], spread[stop], self.rng)
            self.share[which] = np.minimum(self.share[which], share)
            self.arrived[which] = True
            self._stops.append((i, side, which, share))
        if (soft := (kind <= SOFT) & (depth > 0)).any():
            self._check_uncrossable(i, side, near[soft])

    def _meet_boundary(self, surface: Surface) -> tuple[NDArray, NDArray]:
        """Return the paths that touch a boundary, with the share of the step until they do.

        At a reflecting boundary, it is how far its level would rise above 0 instead.
        """
        paths, step = self.paths, self.step
        end = paths.t + _JUST_BEFORE * step.duration
        now, then = ({"t": t, "regime": paths.regime} for t in (paths.t, end))
        before = np.maximum(-surface.level(paths.x, now), 0.0)
        after = -surface.level(self.target, then)
        sizes = [
            size if slope is None else size * np.clip(1 + slope * move / 2, 0.25, 4)
            for size, slope, move in zip(step.spread, step.vol_slope, step.move, strict=True)
        ]
        spread = surface.spread((paths.x + self.target) / 2, now, sizes, step.mixing)
        near = np.flatnonzero(bridge.within_reach(before, after, spread))
        depth = bridge.overshoot(before[near], after[near], spread[near], self.rng)
        which, depth = near[depth > 0], depth[depth > 0]
        if surface.edge.push:
            return which, depth
        share = bridge.passage(before[which], after[which], spread[which], self.rng)
        self.share[which], self.arrived[which] = np.minimum(self.share[which], share), True
        return which, share

    def _at_boundary(
        self, index: int, which: NDArray, amount: NDArray, h: NDArray, mean: Any
    ) -> tuple[NDArray, str]:
        """Push back the paths that have met a boundary, or put them on it. Return those pushed."""
        paths, step, surface = self.paths, self.step, self.dynamics.experiment.surfaces[index]
        kept = ~self.arrived[which] if surface.edge.push else amount == self.share[which]
        which, amount = which[kept], amount[kept]
        x, when = paths.x[:, which], {"t": paths.t[which] + h[which], "regime": paths.regime[which]}
        sizes = np.array([_at(size, which) for size in step.spread])
        moves = np.array([move[which] for move in step.move])
        weights = sizes**2 + moves**2 * ~sizes.any(axis=0)
        if surface.edge.push:
            there = surface.onto(x + moves / 2, when, weights)
            move, paid = surface.push(there, when, amount)
            self.target[:, which] += move
            paths.pay(which, _at(mean, which) * paid)
            return which, "reflection"
        mixing = np.array([[_at(entry, which) for entry in row] for row in step.mixing])
        normals = self.rng.standard_normal(x.shape) * np.sqrt(amount * (1 - amount))
        free = x + amount * moves + sizes * (mixing * normals).sum(axis=1)
        covariance = np.einsum("ikp,jkp,ip,jp->ijp", mixing, mixing, sizes, sizes)
        # The bridge is conditioned on the level being 0, and Newton's method removes the rest.
        normal = surface.normal(free, when)
        lean = (covariance * normal).sum(axis=1)
        variance = (lean * normal).sum(axis=0)
        free -= lean * surface.level(free, when) / np.where(variance > 0, variance, np.inf)
        self.target[:, which] = surface.onto(free, when, weights)
        self.absorbed[which] = index
        return which[:0], ""

    def _reflect(
        self, i: int, side: int, which: NDArray, depth: NDArray, h: NDArray, mean: Any
    ) -> list[tuple[NDArray, str]]:
        """Push paths back from a wall at its price; return those of each singular control."""
        paths, experiment, wall = self.paths, self.dynamics.experiment, self.step.walls[i][side]
        # A path that another state's wall stops early gets its part of the push.
        depth = depth * (self.share[which] if len(paths.x) > 1 else ~self.arrived[which])
        self.target[i, which] += -depth if side else depth
        state, kinds = experiment.process.states[i], _at(wall.kind, which)
        events = []
        for kind in np.unique(kinds[kinds != HOLD]):
            some, amount = which[kinds == kind], depth[kinds == kind]
            x = (paths.x[:, some] + self.target[:, some]) / 2
            for j, other in enumerate(experiment.process.states):
                x[j] = _at(wall.position, some) if j == i else np.clip(x[j], other.lo, other.hi)
            values = experiment.values(x, paths.t[some] + h[some] / 2, paths.regime[some])
            if kind == SLOPE:
                slope = (state.upper if side else state.lower).data
                assert slope is not None
                price, name = (1 if side else -1) * slope(**values), "reflection"
            else:
                push = experiment.actions[kind]
                assert isinstance(push, Push)
                price = push.payoff(**values) / np.abs(push.direction[state.name](**values))
                name = push.name
            paths.pay(some, _at(mean, some) * price * amount)
            events.append((some[amount > 0], name))
        return events

    def _arrive(self, i: int, side: int, which: NDArray, share: NDArray) -> None:
        """Put paths on the wall that they met first, with their other states as they then were."""
        first = share == self.share[which]
        which, share = which[first], share[first]
        step, wall = self.step, self.step.walls[i][side]
        position, x = _at(wall.position, which), self.paths.x[:, which]
        if len(x) > 1:
            mixing = np.array([[_at(entry, which) for entry in row] for row in step.mixing])
            spread = np.array([_at(size, which) for size in step.spread])
            normals = self.rng.standard_normal(x.shape) * np.sqrt(share * (1 - share))
            straight = x + share * np.array([move[which] for move in step.move])
            free = straight + spread * (mixing * normals).sum(axis=1)
            # Condition the bridge on state i being at its wall.
            lean = (mixing * mixing[i]).sum(axis=1) * spread
            lean /= np.where(spread[i] == 0, np.inf, spread[i])
            free += lean * (position - free[i])
            for j, state in enumerate(self.dynamics.experiment.process.states):
                self.target[j, which] = np.clip(free[j], state.lo, state.hi)
        self.target[i, which] = position
        self.exits[which] = np.where(_at(wall.kind, which) == EXIT, 2 * i + side, NO_EXIT)

    def _check_uncrossable(self, i: int, side: int, which: NDArray) -> None:
        """Refuse a process that does cross an end without a condition; a step may overshoot one."""
        paths, experiment = self.paths, self.dynamics.experiment
        if experiment.policy.computed:
            return
        state, x = experiment.process.states[i], paths.x[:, which]
        x[i] = state.hi if side else state.lo
        values = self.dynamics.controlled(x, paths.t[which], paths.regime[which])
        fields, h = self.dynamics.fields(values, checked=False), self.step.duration[which]
        push = (1 if side else -1) * fields.drift[i] * h
        # An infinite drift inward holds against any noise.
        outward = np.maximum(push, 0) + np.abs(fields.volatility[i]) * np.sqrt(h) * (push > -np.inf)
        if (outward > 1e-6 * np.abs(self.step.move[i][which])).any():
            raise crossing_error(state.upper.key if side else state.lower.key, "The motion")


def crossing_error(key: str, cause: str) -> InputError:
    """Return the error for a path that leaves the domain where it may not."""
    return InputError(
        f"{key}: {cause.lower()} carries the state past this end, which may not be crossed. "
        "Change the policy so that it stays inside, or give the end a value or a slope."
    )
