"""What may still happen to the paths that are running."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from hjb._studies.simulate.engine import Engine
from hjb._studies.simulate.experiment import CONTINUE
from hjb._studies.simulate.paths import Paths
from hjb._studies.simulate.regions import ARRIVE, NATURAL, SOFT, Line

_FAR = 3.0  # Natural lengths from the start.
_SCOUTS = 48
# Edges of cells of tail probability, on which a jump's size is taken at the worse end.
_TAIL = np.geomspace(0.5, 1e-14, 80)


def _largest(*amounts: Any) -> float:
    sizes = np.abs(np.concatenate([np.ravel(amount) for amount in (0.0, *amounts)]))
    return float(sizes[np.isfinite(sizes)].max())


class Prospects:
    """Rough sizes and chances, used only for errors and for when to give up.

    Attributes
    ----------
    prize : float
        The size of the payoff for reaching a wall, which may be too rare for any path to show.
    """

    def __init__(self, engine: Engine) -> None:
        self.engine, self.experiment = engine, engine.experiment
        self._sizes: dict[int, NDArray] = {}
        self.prize = self._wall_payoffs()

    def _wall_payoffs(self) -> float:
        engine, experiment = self.engine, self.experiment
        regime = np.arange(experiment.process.regime_count)
        x, t = engine.start.x[:, None] + 0.0 * regime, engine.start.t + 0.0 * regime
        amounts = []
        for i, state in enumerate(experiment.process.states):
            for end, position, sign in ((state.lower, state.lo, -1), (state.upper, state.hi, 1)):
                if end.kind == "value" and np.isfinite(position):
                    at = x.copy()
                    at[i] = position
                    if engine.dynamics.noisy or not experiment.process.jumps:
                        values = experiment.values(at, t, regime)
                        amounts.append(experiment.exit_payoff(end, values, None))
                    for depth in self._typical_jumps(i, x, t, regime):
                        before, after = at.copy(), at.copy()
                        before[i], after[i] = position - sign * depth, position + sign * depth
                        values = experiment.values(after, t, regime)
                        amounts.append(experiment.exit_payoff(end, values, before))
        if isinstance(engine.regions, Line) and experiment.terms.stop is not None:
            for wall in engine.regions.walls(x, t, regime, np.array(False))[0]:
                at = np.where(wall.kind == ARRIVE, wall.position, np.nan) + 0 * x
                stop = experiment.terms.stop.evaluate(experiment.values(at, t, regime))
                amounts.append(stop)
        return _largest(*amounts)

    def _typical_jumps(self, i: int, x: NDArray, t: NDArray, regime: NDArray) -> list[float]:
        """Return some distances by which a jump may pass an end of state i."""
        name = self.experiment.process.names[i]
        values = self.engine.dynamics.controlled(x, t, regime)
        depths = []
        for jump in self.experiment.process.jumps:
            if name in jump.to:
                sizes = jump.size.quantile(np.array([[0.1], [0.5], [0.9]]))
                depths.append(_largest(jump.to[name].evaluate({"size": sizes, **values}) - x[i]))
        return [depth * share for depth in depths if depth for share in (0.05, 0.3, 1.0)]

    def hidden(self) -> float:
        """Return the size of the nearest payoff that is not 0, for when no path was paid."""
        engine, terms = self.engine, self.experiment.terms
        start, states = engine.start, self.experiment.process.states
        corners = np.array(np.meshgrid(*[np.linspace(-1, 1, 9)] * len(states)))
        corners = corners.reshape(len(states), -1, 1) * engine.scales.length[:, None, None]
        regime = np.arange(self.experiment.process.regime_count)
        when = start.t if np.isinf(terms.horizon) else terms.horizon
        for reach in 2.0 ** np.arange(-1, 30):
            x = start.x[:, None, None] + reach * corners + 0.0 * regime
            x = np.array([np.clip(row, s.lo, s.hi) for row, s in zip(x, states, strict=True)])
            values = engine.dynamics.controlled(x, when, regime)
            amounts = [terms.running.evaluate(values) * engine.scales.time]
            amounts += [c.evaluate(values) for c in (terms.terminal, terms.stop) if c is not None]
            if self.experiment.policy.acts:
                length = reach * engine.scales.length.max()
                amounts += [push.payoff.evaluate(values) * length for push in terms.singular]
                acting = [move for move in terms.impulses if not move.choose]
                amounts += [move.payoff.evaluate(values) for move in acting]
            if size := _largest(*amounts):
                return size
        return 0.0

    def limit(self, paths: Paths) -> Any:
        """Return the stated limit at the infinite end that each path is heading for, or 0."""
        worth, best = np.zeros(len(paths)), np.full(len(paths), -np.inf)
        if np.isfinite(self.experiment.terms.horizon):
            return worth
        for i, state in enumerate(self.experiment.process.states):
            for end, position in ((state.lower, state.lo), (state.upper, state.hi)):
                if np.isinf(position):
                    lead = (paths.x[i] - self.engine.start.x[i]) / self.engine.scales.length[i]
                    lead *= np.sign(position)
                    value: Any = 0.0
                    if end.kind == "value" and end.data is not None:
                        values = self.experiment.values(paths.x, paths.t, paths.regime)
                        value = np.nan_to_num(end.data.evaluate(values), posinf=0, neginf=0)
                    worth, best = np.where(lead > best, value, worth), np.maximum(lead, best)
        return worth

    def size(self, paths: Paths, elapsed: float) -> float:
        """Return the rough size of what a running path has yet to be paid, before its weight."""
        scouts = paths.where(np.arange(len(paths)) < _SCOUTS)
        values = self.engine.dynamics.controlled(scouts.x, scouts.t, scouts.regime)
        fields = self.engine.dynamics.fields(values)
        flow = np.abs(fields.running) / np.maximum(fields.discount, 1 / elapsed)
        return max(self.prize, float(np.mean(flow)), _largest(self.limit(scouts)))

    def outlook(self, paths: Paths, earlier: NDArray, elapsed: float) -> tuple[float, float]:
        """Return the share of weight that is not gone for good, and a gone path's chance to return.

        `earlier` is where the paths were after half the time.
        """
        engine = self.engine
        if elapsed < 5 * engine.scales.memory:
            return 1.0, 0.0
        if not (self.experiment.pays_once or self.experiment.terms.discount.is_zero):
            return 1.0, 0.0
        still = (paths.x == earlier).all(axis=0) & (not engine.dynamics.events)
        share = paths.weight[~(still | self._gone(paths))].sum() / (paths.weight.sum() + 1e-300)
        return float(share), self._return_by_jump(paths, earlier, elapsed)

    def _gone(self, paths: Paths) -> NDArray:
        """Tell which paths have moved far off, with no wall or action ahead of them."""
        engine, states = self.engine, self.experiment.process.states
        # The edges in a computed policy's cells may be mere noise, far outside its window.
        quiet = np.array(not self.experiment.policy.computed)
        walls = engine.regions.walls(paths.x, paths.t, paths.regime, quiet)
        lead = paths.x - engine.start.x[:, None]
        away = np.zeros(lead.shape, dtype=bool)
        for i, length in enumerate(engine.scales.length):
            for wall, sign in zip(walls[i], (-1, 1), strict=True):
                away[i] |= (sign * lead[i] > _FAR * length) & np.isinf(wall.position)
                away[i] |= (wall.kind == NATURAL) & (abs(paths.x[i] - wall.position) < length / 1e3)
        if isinstance(engine.regions, Line):
            return away[0]
        exposed = [i for i, pair in enumerate(walls) if any(w.kind > SOFT for w in pair)]
        gone: Any = away[exposed].all(axis=0) if exposed else away.any(axis=0)
        for reach in (1, 4, 30, 1000) if self.experiment.policy.acts else ():
            ahead = np.clip(
                paths.x + reach * lead, [[s.lo] for s in states], [[s.hi] for s in states]
            )
            gone &= engine.regions.action(ahead, paths.t, paths.regime) == CONTINUE
        return gone

    def _return_by_jump(self, paths: Paths, earlier: NDArray, elapsed: float) -> float:
        """Return the chance that a single jump undoes a path's escape, as heavy tails make it.

        A path that moves off at speed v meets jumps longer than its lead d at the rate of their
        tail, which sums to rate * E[(length - d)+] / v.
        """
        engine, process = self.engine, self.experiment.process
        pick = np.linspace(0, len(paths) - 1, min(_SCOUTS, len(paths))).astype(int)
        x, regimes = paths.x[:, pick], np.bincount(paths.regime, minlength=process.regime_count)
        chance = 0.0
        for regime in np.flatnonzero(regimes):
            values = engine.dynamics.controlled(x, paths.t[pick], np.full(len(pick), regime))
            for rate, (jump, _) in zip(
                engine.dynamics.rates(values), engine.dynamics.events, strict=True
            ):
                if jump is None or not rate.any():
                    continue
                if id(jump) not in self._sizes:
                    sides = [jump.size.isf(_TAIL[1:]), jump.size.quantile(_TAIL[1:])]
                    self._sizes[id(jump)] = np.concatenate(sides)[:, None]
                for name, to in jump.to.items():
                    i = process.names.index(name)
                    speed = float(np.median(paths.x[i] - earlier[i])) / (elapsed / 2)
                    state = process.states[i]
                    home = state.lo if speed > 0 else state.hi
                    home = home if np.isfinite(home) else engine.start.x[i]
                    landing = to.evaluate({"size": self._sizes[id(jump)], **values})
                    past = (
                        np.maximum(np.sign(speed) * (home - landing), 0) + 0 * self._sizes[id(jump)]
                    )
                    excess = np.tile(-np.diff(_TAIL), 2) @ np.nan_to_num(past)
                    share = regimes[regime] / len(paths)
                    chance += share * float(np.mean(rate * excess)) / (abs(speed) + 1e-300)
        return min(1.5 * chance, 1.0)
