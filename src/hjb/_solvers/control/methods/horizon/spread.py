"""How far the state can move before the horizon: the scale of the grid, and where to cut it.

A cut k standard deviations out lies where the integral of ``dx / (k sigma sqrt(T) + drift T)``
reaches 1, which for constant coefficients is the usual normal tail. These are first guesses only:
`layout` checks every cut by moving it.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hjb._expressions import substitute
from hjb._laws import significant_share, strata
from hjb._solvers.control.equation.data import coefficients, moderate
from hjb._solvers.control.maximise.search import Search
from hjb._statements.control import ControlProblem

_SCALES = 2.0 ** (np.arange(-120, 361) / 4)
_CHARACTERISTIC_STEPS = 12
_BESIDE = 1e-6  # lengths: a step to either side of a kink
_HUGE = 1e120  # payoffs beyond this would overflow in the scheme


class Spread:
    """Rough sizes of the motion of the one state, over all regimes, times and controls.

    Attributes
    ----------
    used : dict
        For each control, the least and the greatest choice in a trial run, once there is one.
    used_in : tuple
        The range of the state in which those were chosen.
    """

    def __init__(self, problem: ControlProblem) -> None:
        self.problem = problem
        (self.state,), self.horizon = problem.process.states, problem.terms.horizon
        self.used: dict[str, tuple[float, float]] = {}
        self.used_in = self.state.lo, self.state.hi
        self._strata = [strata(jump.size, 12, self._draws(jump)) for jump in problem.process.jumps]

    def _draws(self, jump: Any, x: float | None = None) -> float:
        """Return about how often `jump` happens by the horizon, from `x` or a moderate state."""
        x = np.clip(1.0, self.state.lo, self.state.hi) if x is None else x
        with np.errstate(all="ignore"):
            rates = np.abs(jump.rate.evaluate(self._values(np.array([x]))[0]))
        return self.horizon * float(np.nan_to_num(rates, posinf=0.0).max())

    def _values(self, x: NDArray, every: bool = False) -> tuple[dict[str, Any], tuple[int, int]]:
        """Return arguments of shape (sample choices, settings times len(x)), and that shape."""
        regimes, terms = self.problem.process.regime_count, self.problem.terms
        times = self.horizon * np.array([0.02, 0.4, 0.97])
        t, regime, points = (
            a.ravel() for a in np.meshgrid(times, range(regimes), x, indexing="ij")
        )
        values = {self.state.name: points, "t": t, "regime": regime}
        if not terms.controls:
            return values, (1, len(points))
        search = Search(terms.controls, values)
        samples = search.samples(np.arange(len(points)), 3)
        for name, bounds, sample in zip(search.names, search.ranges, samples, strict=True):
            middle, endless = bounds.nearest(np.zeros(len(points))), np.isinf(bounds.hi - bounds.lo)
            sample = np.where(endless, np.clip(sample, middle - 1, middle + 1), sample)
            if name in self.used and not every:
                lo, hi = self.used[name]
                span = np.ptp(sample, axis=0)
                share = (sample - sample.min(axis=0)) / np.where(span > 0, span, 1.0)
                sample = (lo + share * (hi - lo)) * self._fading(name, points)
            values[name] = np.clip(sample, bounds.lo, bounds.hi)
        return values, samples[0].shape

    def _fading(self, control: str, x: NDArray) -> NDArray | float:
        """Return the share of its `used` size that a control keeps at `x`.

        One that could carry the state across a natural end, as consumption can, must fade there.
        """
        state, share = self.state, np.ones(len(x))
        lo, hi = self.used_in
        for end, edge, far in ((state.lower, state.lo, hi), (state.upper, state.hi, lo)):
            if end.kind == "natural" and np.isfinite(edge) and far != edge:
                trees = (
                    substitute(c.tree, {state.name: edge}) for c in (state.drift, state.volatility)
                )
                if any(control in tree.names for tree in trees):
                    share = np.minimum(share, (x - edge) / (far - edge))
        return share

    def motion(self, x: NDArray, every: bool = False) -> tuple[NDArray, NDArray, NDArray]:
        """Return the mean rate of change, the variance rate and its Brownian part, per sample.

        The samples span the controls that were used, or else `every` one.
        """
        values, shape = self._values(x, every)
        with np.errstate(all="ignore"):
            drift = self.state.drift.evaluate(values)
            variance = brownian = self.state.volatility.evaluate(values) ** 2
            for jump, (sizes, chances) in zip(
                self.problem.process.jumps, self._strata, strict=True
            ):
                if self.state.name in jump.to:
                    moves = self._moves(jump, values, sizes)
                    rate = np.abs(jump.rate.evaluate(values))
                    drift = drift + rate * np.tensordot(chances, moves, 1)
                    variance = variance + rate * np.tensordot(chances, moves**2, 1)
        parts = [np.broadcast_to(p, shape).reshape(-1, len(x)) for p in (drift, variance, brownian)]
        drift, variance, brownian = (np.where(np.isfinite(p), p, 0.0) for p in parts)
        return drift, variance, brownian

    def _moves(self, jump: Any, values: Mapping[str, Any], sizes: NDArray) -> NDArray:
        name = self.state.name
        landing = jump.to[name].evaluate({"size": sizes[:, None, None], **values})
        return (landing - values[name]) * np.ones((len(sizes), 1, 1))

    def length(self, x: NDArray, time: float) -> NDArray:
        """Return the distance over which the value is expected to vary, with `time` left."""
        drift, variance, brownian = self.motion(x)
        values, shape = self._values(x)
        discount = np.broadcast_to(self.problem.terms.discount.evaluate(values), shape)
        discount = np.nan_to_num(discount, posinf=0).reshape(-1, len(x)).mean(axis=0)
        span = time / np.maximum(discount * time, 1)  # what is discounted away is not felt
        spread = np.sqrt(variance.mean(axis=0) * span)
        smoothing = np.sqrt(brownian.mean(axis=0) * span)
        spread = np.where(smoothing > 0.1 * spread, smoothing, spread)
        length = np.maximum(spread, 0.25 * np.abs(drift).mean(axis=0) * span)
        fallback = length.max() or 0.25 * np.abs(x).max() or 0.25
        length = np.where(length > 0, length, fallback)
        return np.minimum(length, (self.state.hi - self.state.lo) / 3)

    @np.errstate(all="ignore")
    def _gain(self, x: NDArray) -> NDArray:
        """Return what a negative discount earns at `x`, if it depends on the state."""
        discount = self.problem.terms.discount
        if self.state.name not in discount.uses or self.problem.terms.of_role("tangent"):
            return np.zeros(len(x))
        values, shape = self._values(x)
        gain = np.broadcast_to(-discount.evaluate(values), shape)
        return np.fmax(gain.min(axis=0).reshape(-1, len(x)).max(axis=0), 0.0)

    @np.errstate(all="ignore")
    def steepness(self, x: NDArray) -> NDArray:
        """Return for each cell of `x` the slope that a negative discount gives the value's log.

        It is the horizon times the gain's slope, unless a drift leads back. Then it is the lesser
        root k of ``variance k**2 / 2 - |drift| k + gain = 0``.
        """
        gain = self._gain(x)
        if not gain.any():
            return gain[1:]
        slope, gain = np.diff(gain) / np.diff(x), gain[1:]
        drift, variance, _ = self.motion(x[1:])
        back = np.maximum((-np.sign(slope) * drift).min(axis=0), 0)
        root = 2 * gain / (back + np.sqrt(back**2 - 2 * gain * variance.max(axis=0)))
        steepness = np.fmin(self.horizon * np.abs(slope), root)
        return np.where(np.isfinite(steepness) & (gain * self.horizon > 1), steepness, 0.0)

    @np.errstate(all="ignore")
    def growth(self, x: NDArray) -> float:
        """Return the fastest rate at which a negative discount makes the value grow, along `x`.

        Staying at a point against a drift b costs ``b**2 / (2 variance)`` of that rate.
        """
        if not (gain := self._gain(x)).any():
            return 0.0
        drift, variance, _ = self.motion(x)
        net = gain - (drift**2 / (2 * variance)).min(axis=0)
        return float(np.max(net, where=np.isfinite(net), initial=0.0))

    @np.errstate(all="ignore")
    def carried_growth(self, x: NDArray) -> float:
        """Return the rate at which the drift makes the terminal payoff grow, at the ends of `x`.

        That is the drift times the slope of the payoff's logarithm, if both lead out to infinity.
        """
        ends, inner = x[[0, -1]], x[[1, -2]]
        folds = np.log(np.abs(self.payoffs(ends) / self.payoffs(inner))).max(axis=0)
        rates = (self.motion(ends)[0] * folds / (ends - inner)).min(axis=0)
        endless = np.isinf([self.state.lo, self.state.hi])
        return float(np.max(rates, where=endless & (folds > 0) & np.isfinite(rates), initial=0.0))

    def largest_control(self, x: NDArray) -> float:
        """Return the largest size that any control may take at `x`."""
        values, _ = self._values(x)
        bounds = [bound for control in self.problem.terms.controls for bound in control.values]
        return max((float(np.abs(bound.evaluate(values)).max()) for bound in bounds), default=0.0)

    def layer(self, x: NDArray) -> NDArray:
        """Return the width of the layer that drift and noise can form at an end."""
        drift, variance, _ = self.motion(x)
        width = variance.mean(axis=0) / np.maximum(2 * np.abs(drift).mean(axis=0), 1e-100)
        return np.where(width > 0, width, np.inf)

    @np.errstate(all="ignore")
    def fan(self, x: NDArray) -> NDArray:
        """Return the width of the tip of the fan into which a control can open a kink at `x`.

        Up to that width the noise outruns the drift. It is infinite if no control moves the drift.
        """
        if not len(x) or not any(
            c.name in self.state.drift.uses for c in self.problem.terms.controls
        ):
            return np.full(len(x), np.inf)
        step = _BESIDE * self.length(x, self.horizon)
        drift, variance, _ = self.motion(np.concatenate([x - step, x + step]))
        speed, variance = (
            np.abs(part).reshape(-1, len(x)).mean(axis=0) for part in (drift, variance)
        )
        return np.where(speed > 0, variance / (2 * speed), np.inf)

    def characteristics(self, x: NDArray) -> tuple[NDArray, NDArray]:
        """Return where the drift carries kinks at `x` as the time left grows, and their widths."""
        places, widths, step = [], [], self.horizon / _CHARACTERISTIC_STEPS
        for count in range(1, _CHARACTERISTIC_STEPS + 1):
            drift, _, brownian = self.motion(x)
            x = np.clip(x - step * drift.mean(axis=0), self.state.lo, self.state.hi)
            places.append(x)
            least = np.abs(drift.mean(axis=0)) * self.horizon / 8
            widths.append(np.maximum(np.sqrt(brownian.mean(axis=0) * step * count), least))
        return np.array(places), np.array(widths)

    def travel(self, x: NDArray) -> NDArray:
        """Return how many of its final widths a kink at `x` travels."""
        drift, variance, _ = self.motion(x)
        spread = np.sqrt(variance.mean(axis=0) / self.horizon)
        speed = np.abs(drift.mean(axis=0))
        return speed / np.maximum(spread, speed / 8 + 1e-300)

    def cut(self, start: float, side: int, deviations: float) -> float:
        """Return a point that the state is unlikely to pass from `start`, or else the end."""
        state = self.state
        end, edge = (state.lower, state.lo) if side < 0 else (state.upper, state.hi)
        if start == edge or (np.isfinite(edge) and end.kind != "natural" and self._finite_at(edge)):
            return edge
        length = float(self.length(np.array([start]), self.horizon)[0])
        x = start + side * length * _SCALES
        if np.isfinite(edge):
            gap = abs(edge - start)
            near = edge - side * gap * _SCALES[_SCALES < 0.5][::-1]
            x = np.concatenate([x[np.abs(x - start) < gap / 2], near[near != edge]])
        x = x[np.logical_and.accumulate(self._usable(x))]
        if len(x) < 2:
            return start + side * min(length, abs(edge - start))
        drift, variance, _ = self.motion(x)
        steps = np.abs(np.diff(x, prepend=start))
        spread = np.sqrt(variance.max(axis=0) * self.horizon)
        outward = (side * drift).max(axis=0)
        speed = (
            deviations * spread + (0.7 + deviations / 10) * np.maximum(outward, 0) * self.horizon
        )
        speed += 1e-300 + 0.2 * deviations * length * (speed.max() == 0)
        first = np.searchsorted(side * x, side * self.after_jump(start, side, deviations))
        steps[:first] = 0
        with np.errstate(all="ignore"):
            # Against an inward drift b, the chance to get out is exp(-integral(2 b / variance)).
            # Where a negative discount earns g, the value's growth offsets that: b**2 is in
            # effect b**2 - 2 g variance.
            pull = np.maximum(-outward, 0) ** 2 - 2 * self._gain(x) * variance.max(axis=0)
            climb = np.nan_to_num(2 * np.sqrt(pull) * self.horizon / spread**2) * steps
            passed = (np.cumsum(steps / speed) >= 1) | (np.cumsum(climb) >= deviations**2)
        least = min(deviations * length, abs(edge - start) * deviations / (deviations + 5)) / 3
        passed &= np.abs(x - start) >= least
        if passed.any():
            return float(x[passed.argmax()])
        return edge if np.isfinite(edge) and self._usable(np.array([edge]))[0] else float(x[-1])

    def tail(self, start: float, cut: float, side: int, deviations: float) -> float:
        """Return a bound on the payoffs beyond a `cut` that lies so many `deviations` out.

        Each further stretch adds the chance of reaching it times the payoffs' bound on it.
        """
        terms, total = self.problem.terms, 0.0
        box: dict[str, Any] = {
            "t": (0.0, self.horizon),
            "regime": (0, self.problem.process.regime_count),
        }
        while True:
            chance = np.exp(-2.5 * deviations if self._strata else -(deviations**2) / 2)
            if chance < 1e-280:
                return total
            deviations *= 1.15
            further = self.cut(start, side, deviations)
            box[self.state.name] = min(cut, further), max(cut, further)
            at = moderate(self.problem, {self.state.name: further})
            payoffs = [terms.terminal.tree, self.horizon * terms.running.tree]
            payoffs += [
                len(m.times) * m.payoff.tree
                for m in (*terms.impulses, *terms.events)
                if m.times and not m.choose
            ]
            for tree in payoffs + [stop.tree for stop in terms.stops.values()]:
                with np.errstate(all="ignore"):
                    size = np.abs(tree.bound(at | box))
                total += chance * float(np.max(size, where=np.isfinite(size), initial=0.0))
            cut = further

    def time_variation(self, point: Mapping[str, float]) -> float:
        """Return the largest total variation in time of a coefficient, over its range."""
        if not any("t" in c.uses for c in coefficients(self.problem)):
            return 0.0
        place = moderate(self.problem, {**point, "t": np.linspace(0, self.horizon, 2049)})
        most = 0.0
        for coefficient in coefficients(self.problem):
            if "t" in coefficient.uses and coefficient.uses <= place.keys():
                values = np.ravel(coefficient.evaluate(place))
                values = values[np.isfinite(values)]
                if len(values) and np.ptp(values) > 1e-6 * np.abs(values).max():
                    most = max(most, np.abs(np.diff(values)).sum() / np.ptp(values))
        return most

    def _finite_at(self, edge: float) -> bool:
        """Return whether an end can be a node: log utility, for one, is infinite at 0."""
        return bool(np.isfinite(self.payoffs(np.array([edge]))).all())

    def further(self, start: float, cut: float, side: int) -> float:
        """Return a cut clearly beyond `cut`, as far as the payoffs allow."""
        edge = self.state.lo if side < 0 else self.state.hi
        if np.isinf(edge):
            points = cut + (cut - start) * np.array([0.2, 0.5, 0.9])
        else:
            points = edge + (cut - edge) * np.array([0.9, 0.75])
        points = points[np.logical_and.accumulate(self._usable(points))]
        return float(points[-1]) if len(points) else cut

    def toward(self, cut: float, wanted: float) -> float:
        """Return `wanted`, or else a point on the way from `cut` where the data are usable."""
        points = wanted + (cut - wanted) * np.array([0, 0.01, 0.1, 0.5, 1])
        return float(points[self._usable(points).argmax()]) if wanted != cut else cut

    def everywhere(self, lo: float, hi: float) -> tuple[float, float]:
        """Return cuts so far from [lo, hi] that every threshold of interest lies between them."""
        cuts, state = [], self.state
        for side, start, edge in ((-1, lo, state.lo), (1, hi, state.hi)):
            cut = self.cut(start, side, 12)
            if np.isinf(edge):
                further = cut + side * max(abs(lo), abs(hi), hi - lo) * np.geomspace(1e-3, 1e3, 40)
            else:
                further = edge + (cut - edge) * np.geomspace(1, 1e-3, 40)
            further = further[np.logical_and.accumulate(self._usable(further))]
            cuts.append(float(further[-1]) if len(further) else cut)
        return cuts[0], cuts[1]

    def clear_of(self, nodes: NDArray) -> tuple[float, float]:
        """Return the part of an axis that its cuts leave undisturbed."""
        bounds, still = [], not any(part.any() for part in self.motion(nodes))
        for x, edge in ((nodes, self.state.lo), (nodes[::-1], self.state.hi)):
            lengths = np.cumsum(np.abs(np.diff(x)) / self.length(x[1:], self.horizon))
            index = np.clip(0 if still else np.searchsorted(lengths, 4.0) + 1, 4, len(x) - 1)
            bounds.append(float(edge if x[0] == edge else x[index]))
        return bounds[0], bounds[1]

    def after_jump(self, start: float, side: int, deviations: float) -> float:
        """Return how far one unlikely jump can lead."""
        furthest, chance = 0.0, np.exp(-2.5 * deviations)
        for jump in self.problem.process.jumps:
            if self.state.name in jump.to:
                values, _ = self._values(np.array([start]))
                level = chance * max(
                    significant_share(jump.size), 1 / (1 + self._draws(jump, start))
                )
                sizes = np.array([jump.size.quantile(level), jump.size.isf(level)])
                with np.errstate(all="ignore"):
                    moves = side * self._moves(jump, values, sizes)
                furthest = max(furthest, moves[np.isfinite(moves)].max(initial=0.0))
        return start + side * furthest

    def payoffs(self, x: NDArray) -> NDArray:
        """Return the terminal payoff in each regime."""
        regime = np.arange(self.problem.process.regime_count)[:, None]
        place = {
            self.state.name: x + 0.0 * regime,
            "t": self.horizon,
            "regime": regime + 0 * x.astype(bool),
        }
        return np.broadcast_to(self.problem.terms.terminal.evaluate(place), (len(regime), len(x)))

    @np.errstate(all="ignore")
    def _usable(self, x: NDArray) -> NDArray:
        """Return where the data are of a size that can be computed with."""
        values, shape = self._values(x)
        running = np.broadcast_to(np.abs(self.problem.terms.running.evaluate(values)), shape)
        finite = ~(running.reshape(-1, len(x)) > _HUGE).all(axis=0)
        motion = self.state.drift.evaluate(values) + self.state.volatility.evaluate(values)
        finite &= np.isfinite(np.broadcast_to(motion, shape)).reshape(-1, len(x)).any(axis=0)
        return finite & ~(np.abs(self.payoffs(x)) > _HUGE).any(axis=0)
