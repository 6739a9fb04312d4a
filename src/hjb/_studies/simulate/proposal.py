"""Propose each path's next step: how long it is, and where it would end without walls.

The scheme is Platen's derivative-free one of weak order 2, without Levy areas. It looks at the
coefficients around the end of the step before any noise is drawn, so the same look can refuse a
step as too long without biasing the path. Every limit on the step is proportional to one number,
the fineness, so that two runs with different values of it reveal the bias.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hjb._statements.criteria import Average
from hjb._statements.own_policy import CONTINUE, Values
from hjb._studies.simulate.corridors import Resolution
from hjb._studies.simulate.crossings import Crossings
from hjb._studies.simulate.dynamics import Fields
from hjb._studies.simulate.edges import longest_step
from hjb._studies.simulate.paths import Paths
from hjb._studies.simulate.regions import ARRIVE, NATURAL, SOFT, Box, Line, Wall
from hjb._studies.simulate.scales import Scales

_PROBE = np.sqrt(3.0)  # Gauss-Hermite's node, in standard deviations.
_CLEARANCE = 3.0  # Standard deviations within which a region of action shortens a step.
_SAFE = 4.0  # Standard deviations from a closed end, beyond which a step is normal.
_INSTANT = 4e-15  # Relative: beyond the rounding that `==` allows, and so past a date.
_TINY = 1e-300

Walls = list[tuple[Wall, Wall]]


@dataclass
class Proposal:
    """A step of each path.

    `spread` is each state's standard deviation, and `vol_slope` its relative growth per unit that
    the state moves. `running` is a pair: its value now, and that expected at the end.
    `overshoots` holds a state, a side and the paths whose normal step would pass that closed end.
    """

    duration: NDArray
    move: list[NDArray]
    spread: list[Any]
    vol_slope: list[NDArray | None]
    mixing: list[list[Any]]
    running: tuple[Any, Any]
    running_response: list[NDArray]
    discount: Any
    fires: NDArray
    walls: Walls
    overshoots: list[tuple[int, int, NDArray]]


@dataclass
class _Change:
    """A field's expected change over the step, response to each unit normal, and curvature."""

    change: Any
    response: list[Any]
    curvature: NDArray | None = None

    def shorten(self, share: NDArray) -> None:
        self.change = self.change * share
        self.response = [part * np.sqrt(share) for part in self.response]

    def given(self, normals: NDArray) -> Any:
        return self.change + sum(r * z for r, z in zip(self.response, normals, strict=False))


def inside(
    point: NDArray, origin: NDArray, walls: tuple[Wall, Wall], edge: bool = False
) -> NDArray:
    """Bring points back between the walls, and clear of those where coefficients may not hold.

    With `edge`, a point may lie on the first point of the next cell, or however near to an end.
    """
    for wall, limit, inward in zip(walls, (np.maximum, np.minimum), (np.inf, -np.inf), strict=True):
        position = wall.position
        if position.ndim == 0 and np.isinf(position):
            continue
        if (wall.kind == NATURAL).any():
            clear = (15 * position + origin) / 16
            if edge:
                clear = np.where(np.sign(inward) * (point - position) > 0, position, clear)
            position = np.where(wall.kind == NATURAL, clear, position)
        if not edge and (wall.kind == ARRIVE).any():
            position = np.where(wall.kind == ARRIVE, np.nextafter(position, inward), position)
        point = limit(point, position)
    return point


def _keep_inside(
    x: NDArray, move: NDArray, law: tuple[NDArray, NDArray, NDArray], wall: Wall, side: int
) -> NDArray:
    """Make moves lognormal near an end that may not be passed. Return those that would have.

    `law` holds each move's mean, its deviation and its normal variable. The first two are kept.
    Clipping would add to the mean, by a bias that hardly falls with the step if the end is reached.
    """
    sign = -1.0 if side else 1.0
    gap = sign * (x - wall.position)
    mean, deviation, normal = gap + sign * law[0], law[1], sign * law[2]
    near = np.flatnonzero((wall.kind <= SOFT) & (mean > 0) & (mean < _SAFE * deviation))
    passing = near[gap[near] + sign * move[near] < 0]
    spread = np.sqrt(np.log1p(np.minimum(deviation[near] / mean[near], 1e100) ** 2))
    move[near] = sign * (mean[near] * np.exp(spread * (normal[near] - spread / 2)) - gap[near])
    return passing


class Proposer:
    """Chooses and draws steps. `origin` is the time at which paths start."""

    def __init__(
        self,
        resolution: Resolution,
        regions: Box | Line,
        crossings: Crossings | None,
        scales: Scales,
        origin: float,
        fineness: float,
    ) -> None:
        self.dynamics = dynamics = resolution.dynamics
        self.resolution, self.regions, self.crossings, self.scales = (
            resolution,
            regions,
            crossings,
            scales,
        )
        self.origin, self.fineness = origin, fineness
        self._surfaces = dynamics.experiment.surfaces
        self._endless = isinstance(dynamics.experiment.terms.criterion, Average)
        self.shortest = fineness**2 * scales.time
        self.exact = isinstance(regions, Line) and regions.exact and not self._surfaces
        self._probes_actions = isinstance(regions, Box) and dynamics.experiment.policy.acts
        if self._probes_actions:
            # Short steps are cheap unless paths linger at the region's edge, as pushed ones do.
            self.shortest *= 4 if dynamics.experiment.terms.singular else 1 / 50

    def propose(self, paths: Paths, until: NDArray, rng: np.random.Generator) -> Proposal:
        """Return a step for each path that ends no later than `until`; it may have length 0."""
        dynamics = self.dynamics
        # What holds at a date alone lasts no time, so a step starts just after it.
        t = paths.t if dynamics.steady else paths.t + _INSTANT * np.maximum(paths.t, 1e-200)
        values = dynamics.controlled(paths.x, t, paths.regime)
        now, mixing = dynamics.fields(values), dynamics.mixing(values)
        walls = self.regions.walls(paths.x, paths.t, paths.regime, now.volatility[0] == 0)
        h = np.minimum(until - paths.t, self._limit(paths, values, now, walls))
        count = len(paths.x)
        ahead: list[_Change | None] = [None] * (2 * count + 3)
        if not (self.exact or (dynamics.constant and not self._probes_actions)):
            ahead, local_error = self._look_ahead(paths, now, mixing, walls, h)
            h = self._accept(paths, h, local_error)
        h, fires = self._next_event(now.rate, ahead, h, rng)
        root = np.sqrt(h)
        normals = rng.standard_normal((count if dynamics.noisy else 0, len(paths)))
        move, spread, vol_slope, overshoots = [], [], [], []
        for i, row in enumerate(mixing):
            of_drift, of_noise = ahead[i], ahead[count + i]
            drift = now.drift[i] if of_drift is None else now.drift[i] + of_drift.given(normals) / 2
            move.append(drift * h)
            size = (
                now.volatility[i] if of_noise is None else now.volatility[i] + of_noise.change / 2
            )
            spread.append(size * root)
            own = [r * c for r, c in zip(of_noise.response, row, strict=False)] if of_noise else []
            vol_slope.append(sum(own) / (size * spread[i] + _TINY) if own else None)
            if dynamics.noisy:
                noise = sum(row[j] * normals[j] for j in range(i + 1))
                move[i] += spread[i] * noise
                for j, response in enumerate(() if of_noise is None else of_noise.response):
                    move[i] += response * root * (normals[j] * noise - row[j]) / 2
                for side, wall in enumerate(walls[i]):
                    if np.any((wall.kind <= SOFT) & np.isfinite(wall.position)):
                        # The first two moments of the move above, by its terms in 1, W and W^2.
                        mean = (now.drift[i] + (of_drift.change / 2 if of_drift else 0)) * h
                        pull = sum(map(np.multiply, of_drift.response, row)) if of_drift else 0.0
                        deviation = np.hypot(spread[i] + pull * h / 2, sum(own) * root / np.sqrt(2))
                        normal = noise * np.sign(spread[i])
                        passing = _keep_inside(
                            paths.x[i], move[i], (mean, deviation, normal), wall, side
                        )
                        overshoots.append((i, side, passing))
        running, discount = ahead[-3:-1]
        return Proposal(
            duration=h,
            move=move,
            spread=spread,
            vol_slope=vol_slope,
            mixing=mixing,
            running=(now.running, now.running + (0.0 if running is None else running.change)),
            running_response=[] if running is None else running.response,
            discount=now.discount + (0.0 if discount is None else discount.given(normals) / 2),
            fires=fires,
            walls=walls,
            overshoots=overshoots,
        )

    def _limit(self, paths: Paths, values: Values, now: Fields, walls: Walls) -> Any:
        fine = self.fineness
        limit: Any = np.inf
        if not self.exact:
            pace = np.maximum(np.abs(now.discount), now.rate / 10)
            pace = np.maximum(pace, 1 / (paths.t - self.origin + self.scales.time))
            limit = np.minimum(paths.step, fine / pace)
            for x, (lower, upper), drift, noise in zip(
                paths.x, walls, now.drift, now.volatility, strict=True
            ):
                width = upper.position - lower.position
                if self.dynamics.noisy and np.isfinite(width).any():
                    # The two walls are treated one at a time, so a step must not reach both.
                    room = np.sqrt(fine) * width
                    crossing = np.minimum(
                        0.8 * (room / (np.abs(noise) + _TINY)) ** 2, room / (np.abs(drift) + _TINY)
                    )
                    limit = np.minimum(limit, np.where(noise == 0, np.inf, crossing))
                if self._endless:
                    limit = np.minimum(limit, self._approach(x, lower, upper, drift, noise))
            if self._surfaces:
                mixing = self.dynamics.mixing(values)
                limit = np.minimum(
                    limit, longest_step(self._surfaces, values, paths.x, now, mixing, fine)
                )
            limit = np.maximum(limit, np.minimum(self.shortest, fine / pace))
            limit = np.minimum(limit, self.resolution.longest_step(values, now))
        near = 1e-11 if self.exact else 1e-3 * fine
        for x, (lower, upper), drift, noise, length in zip(
            paths.x, walls, now.drift, now.volatility, self.scales.length, strict=True
        ):
            if (noise == 0).any():
                # Without noise a path is taken just to the wall, so that it pays from then on.
                gap = np.where(drift > 0, upper.position - x, x - lower.position)
                soft = np.where(drift > 0, upper.kind, lower.kind) < SOFT
                wait = (1 + 1e-12) * gap / (np.abs(drift) + _TINY)
                apt = (noise == 0) & ~soft & (gap > near * length)
                limit = np.minimum(limit, np.where(apt, wait, np.inf))
        return limit

    def _approach(self, x: NDArray, lower: Wall, upper: Wall, drift: Any, noise: Any) -> NDArray:
        """Return the longest step of a noisy path that the drift carries toward a wall.

        Steps grow with the time, as a free path's distance does. Such a path stays by its wall.
        """
        gap = np.where(drift > 0, upper.position - x, x - lower.position)
        held = (np.where(drift > 0, upper.kind, lower.kind) > SOFT) & (noise != 0)
        wait = np.sqrt(self.fineness) * gap / (np.abs(drift) + _TINY)
        layer = np.maximum(noise**2 / (drift**2 + _TINY), self.scales.time)
        return np.where(held, np.maximum(wait, self.fineness * layer), np.inf)

    def _probes(
        self, paths: Paths, now: Fields, mixing: list[list[Any]], h: NDArray, z: float
    ) -> NDArray:
        """Return the step's centre, then points `z` deviations up and down along each noise."""
        count = len(paths.x)
        points = np.empty((count, 1 + 2 * count * self.dynamics.noisy, len(paths)))
        root = z * np.sqrt(h)
        for i, x in enumerate(paths.x):
            points[i] = x + now.drift[i] * h
            for j in range(i + 1 if self.dynamics.noisy else 0):
                offset = now.volatility[i] * mixing[i][j] * root
                points[i, 1 + 2 * j] += offset
                points[i, 2 + 2 * j] -= offset
        return points

    def _mirror(self, points: NDArray, paths: Paths, now: Fields, walls: Walls) -> Any:
        """Move probes between the walls, and return the sign with which each one counts.

        The bridge needs the free motion, so coefficients are continued linearly past a wall: a
        probe beyond one is mirrored in the path's position. Merely clipping it gives order 1/2.
        """
        beyond: Any = False
        for row, noise, (lower, upper) in zip(points, now.volatility, walls, strict=True):
            for wall, past in ((lower, np.less), (upper, np.greater)):
                if np.any(felt := (wall.kind > SOFT) & (noise != 0)):
                    beyond = beyond | (past(row, wall.position) & felt)
        when = {"t": paths.t, "regime": paths.regime}
        for surface in self._surfaces:
            beyond = beyond | (surface.level(points, when) > 0)
        for i, x in enumerate(paths.x):
            row = np.where(beyond, 2 * x - points[i], points[i]) if np.any(beyond) else points[i]
            points[i] = inside(row, x, walls[i])
        for surface in self._surfaces:  # a probe along a curved boundary is outside on both sides
            points[:] = np.where(surface.level(points, when) > 0, paths.x[:, None], points)
        return 1.0 - 2.0 * beyond

    def _look_ahead(
        self, paths: Paths, now: Fields, mixing: list[list[Any]], walls: Walls, h: NDArray
    ) -> tuple[list[_Change | None], NDArray]:
        """Return how each field changes, and an estimate of the local error per unit time."""
        points = self._probes(paths, now, mixing, h, _PROBE)
        sign = self._mirror(points, paths, now, walls)
        # Just short of a mark, at which a coefficient may jump.
        t = np.maximum((paths.t + h) * (1 - _INSTANT), paths.t + h / 2)
        later = self.dynamics.fields(self.dynamics.controlled(points, t, paths.regime))
        ahead: list[_Change | None] = []
        variation: list[Any] = []
        for first, then in zip(now.flat(), later.flat(), strict=True):
            rise = then - first
            if not rise.any():
                ahead.append(None)
                variation.append(0.0)
            elif rise.ndim < 2:
                ahead.append(_Change(rise, []))
                variation.append(np.abs(rise))
            else:
                rise = rise * sign
                up, down = rise[1::2], rise[2::2]
                curvature = (up + down - 2 * rise[0]).sum(axis=0)
                change = rise[0] + curvature / (2 * _PROBE**2)
                ahead.append(_Change(change, list((up - down) / (2 * _PROBE)), np.abs(curvature)))
                variation.append(np.abs(rise).max(axis=0) / (_PROBE if len(up) else 1.0))
        count, root = len(paths.x), np.sqrt(h)
        local_error = variation[-2] * h + np.minimum(
            variation[-1] * h, variation[-1] / (now.rate + _TINY)
        )
        close = list(map(self._near_closed_end, paths.x, now.volatility, walls))
        for i in range(count):
            # No step resolves a volatility that vanishes at an end, and a lognormal one need not.
            leeway = np.sqrt(self.fineness) * self.scales.local[i]
            travel = np.abs(now.drift[i]) * h + np.abs(now.volatility[i]) * root
            travel += np.where(now.volatility[i] == 0, 1e-2, 1e-4) * self.scales.length[i]
            travel += np.sqrt(self.fineness) * self._driven_travel(i, now, h)
            travel = np.maximum(travel, leeway * (sum(close[:i] + close[i + 1 :]) > 0))
            error = variation[i] * h / travel
            of_drift = ahead[i] if self.resolution.features.drift_jumps else None
            if of_drift is not None and of_drift.curvature is not None:
                # Across a jump of the drift, noise averages the error, so its square counts.
                rough = (of_drift.curvature > 0.8 * variation[i]) & (now.volatility[i] != 0)
                error = np.where(rough, np.minimum(error, 2 * error**2), error)
            travel = np.maximum(travel, leeway * close[i])
            error = error + (variation[count + i] * root / travel) ** 2
            local_error = np.maximum(local_error, error)
        if self._probes_actions:
            points = self._probes(paths, now, mixing, h, _CLEARANCE)
            points = np.array(list(map(inside, points, paths.x, walls)))
            acting = (self.regions.action(points, t, paths.regime) != CONTINUE).any(axis=0)
            if self.crossings:
                lo, hi = np.minimum(points.min(1), paths.x), np.maximum(points.max(1), paths.x)
                acting |= self.crossings.possible(lo, hi, (paths.t, t), paths.regime)
            local_error = np.where(
                acting, np.maximum(local_error, 2.5 * self.fineness), local_error
            )
        return ahead, local_error

    def _near_closed_end(self, x: NDArray, noise: NDArray, walls: tuple[Wall, Wall]) -> Any:
        """Tell which paths are about to reach an end that they may not pass, as a root does."""
        close: Any = False
        for wall in walls:
            if np.any((wall.kind <= SOFT) & np.isfinite(wall.position)):
                soon = (x - wall.position) ** 2 * _SAFE < noise**2 * self.scales.time
                close = close | ((wall.kind <= SOFT) & (soon | (x == wall.position)))
        return close

    def _driven_travel(self, i: int, now: Fields, h: NDArray) -> Any:
        """Return travel to credit to a noiseless state that others drive, as its drift turns."""
        if len(now.drift) == 1:
            return 0.0
        return (now.volatility[i] == 0) * self.scales.length[i] * h / self.scales.time

    def _accept(self, paths: Paths, h: NDArray, local_error: NDArray) -> NDArray:
        """Set each path's next trial step, and return the steps with 0 for those refused."""
        room = 0.8 * self.fineness / (local_error + _TINY)
        paths.step = np.where(room < 2, h * np.maximum(room, 0.2), np.maximum(paths.step, 2 * h))
        return np.where((room < 0.4) & (h > self.shortest), 0.0, h)

    def _next_event(
        self, rate: NDArray, ahead: list[_Change | None], h: NDArray, rng: np.random.Generator
    ) -> tuple[NDArray, NDArray]:
        """End the steps at their events. The wait has no memory, so each step draws it anew."""
        if not self.dynamics.events:
            return h, np.zeros(len(h), dtype=bool)
        clock, hazard = rng.standard_exponential(len(h)), rate * h
        if ahead[-1] is None:
            fires = clock < hazard
            share = np.where(fires, clock / (hazard + _TINY), 1.0)
        else:
            growth = ahead[-1].change * h
            fires = clock < hazard + growth / 2
            root = np.sqrt(np.maximum(hazard**2 + 2 * growth * clock, 0.0))
            share = np.where(fires, 2 * clock / (hazard + root + _TINY), 1.0)
        for field in filter(None, ahead):
            field.shorten(share)
        return h * share, fires
