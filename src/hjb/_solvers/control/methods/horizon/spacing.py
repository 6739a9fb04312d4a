"""The coarsest grid: fine at kinks, ends and wanted points, and wherever a trial run bends.

Widths are shares of the distance that the state moves in the time that matters. The shares are
empirical. They set the cost only, since refinement measures the error of any grid.
"""

import numpy as np
from numpy.typing import NDArray

import grids
from hjb._solvers.control.equation.layers import layer_widths
from hjb._solvers.control.equation.marks import copied_marks, state_marks
from hjb._solvers.control.equation.resting_steps import step_marks, with_limits
from hjb._solvers.control.methods.horizon.field import MarchField
from hjb._solvers.control.methods.horizon.spread import Spread

_GROWTH = 0.24  # of the width, from one cell to the next
_MOST_NODES, _MOST_KINKS = 600, 100
#: Of the length: the cells where a fan opens without noise. They leave an error of first order, in
#: proportion to their width, which this keeps below that of second order on the finest grids.
_FAN_TIP = 1e-5
_THIN = 0.1  # of the usual cell at a kink: a tip below it is that of a fan, and not of noise
_WIDEST_AT_MARKS = 0.5  # of the distance that the state moves, however many nodes that takes
_FEW_MARKS = 12  # more are a pattern, whose own spacing bounds the cells
_LOGARITHMIC = 2.0  # deviations of the distance's logarithm, which spread a state into any end cell
_FLAT = 1.2  # a power of the distance from an end, clearly above that of a line


class Spacing:
    """Collects requests for the width of cells, and builds an axis that meets them."""

    def __init__(self, spread: Spread, points: NDArray, soonest: float) -> None:
        self.spread, self.soonest = spread, soonest
        self.travel = 0.0  #: how many of its own widths a kink of the last axis travels
        self.opens_fans = False  #: whether a control spreads one of them faster than noise does
        self.loose_kinks = False  #: whether jumps copy them to places without a node
        self._at: list[NDArray] = []
        self._widths: list[NDArray] = []
        self._points = np.unique(points)
        if len(self._points) > 50:
            self._points = np.quantile(self._points, np.linspace(0, 1, 50))
        middle = np.median(self._points, keepdims=True)
        length = float(spread.length(middle, spread.horizon)[0] + np.ptp(self._points))
        centre = {spread.state.name: float(middle[0])}
        marks = state_marks(spread.problem, 0, centre, length, _MOST_KINKS)
        #: The marks of the data, over the whole domain.
        self.kinks = marks.points
        if spread.state.volatility.is_zero:
            # No noise averages out the error of interpolating there, which is erratic.
            self.kinks = np.union1d(self.kinks, _fixed_landings(spread))
        jumps = np.isin(self.kinks, marks.points[marks.jumps])
        self._layers = layer_widths(spread.problem, 0, self.kinks, jumps, {}, length)
        self.resolve(self._points, 0.22, spread.horizon)

    def request(self, at: NDArray, widths: NDArray) -> None:
        """Ask for cells no wider than `widths` at these points."""
        self._at.append(at)
        self._widths.append(np.maximum(widths, 1e-11 * np.abs(at)))

    def resolve(self, at: NDArray, share: float, time: float) -> None:
        """Ask for cells of this share of the distance that the state moves in `time`."""
        if len(at):
            self.request(at, share * self.spread.length(at, time))

    def axis(self, lo: float, hi: float) -> tuple[NDArray, NDArray]:
        """Return the nodes from `lo` to `hi`, and the indices of those on kinks."""
        spread, state = self.spread, self.spread.state
        samples = _around(np.unique([lo, hi, *self._points[[0, -1]], np.clip(0, lo, hi)]), lo, hi)
        within = (self.kinks > lo) & (self.kinks < hi)
        kinks = self.kinks[within]
        ends = [x for x, end in ((lo, state.lower), (hi, state.upper)) if end.kind != "natural"]
        marks = np.array([*kinks, *(x for x in ends if x in (state.lo, state.hi))])
        at, widths, most = [*self._at], [*self._widths], float(_MOST_NODES)
        self.opens_fans, widest = False, np.empty(0)
        if len(marks):
            length = spread.length(marks, self.soonest)
            layer = np.maximum(spread.layer(marks), length / 1e3)
            layer[: len(kinks)] = np.inf
            reach = spread.length(marks, spread.horizon)
            slack = self._slack(marks, reach)
            at.append(marks)
            widths.append(np.minimum(0.12 * length, 0.3 * layer) * slack)
            between = (marks >= self._points[0]) & (marks <= self._points[-1])
            widest = _WIDEST_AT_MARKS * reach * np.where(between, 1.0, slack)
        if len(kinks):
            usual = widths[-1][: len(kinks)]
            layers, tips = self._thin_cells(kinks, self._layers[within])
            self.opens_fans = bool((tips < _THIN * usual).any())
            at.append(kinks)
            widths.append(np.minimum(layers, tips))
            # The cells that grade down to these come on top, since widening them would lose them.
            most += 2 * np.log(np.maximum(usual / widths[-1], 1)).sum() / _GROWTH
        self.travel = float(spread.travel(kinks).max()) if len(kinks) else 0.0
        if self.travel > 1.5:
            places, spreads = spread.characteristics(kinks)
            at.append(places[spreads > 0])
            widths.append(0.25 * spreads[spreads > 0])
        at_all, width_all = np.concatenate(at), np.concatenate(widths)
        inside = (at_all >= lo) & (at_all <= hi)
        x = np.unique(np.concatenate([samples, at_all[inside], kinks]))
        size = np.minimum(self._ceiling(x), (hi - lo) / 12)
        np.minimum.at(size, np.searchsorted(x, at_all[inside]), width_all[inside])
        copies, whole = copied_marks(spread.problem, kinks, (lo, hi), _MOST_KINKS)
        knots, self.loose_kinks = np.union1d(kinks, copies), not whole
        steps, gap = step_marks(spread.problem, 0, lo, hi, knots)
        knots = np.union1d(knots, steps[(steps > lo) & (steps < hi)])
        fixed, most = np.array([lo, *knots, hi]), most + 3 * (len(knots) - len(kinks))
        while len(nodes := grids.through(fixed, size, x, growth=_GROWTH, least=3)) > most:
            size = size * 1.5
        # Cells wider than the state moves would hide what happens at a mark, on every grid alike.
        if len(marks) <= _FEW_MARKS and (size[own := np.searchsorted(x, marks)] > widest).any():
            size[own] = np.minimum(size[own], np.maximum(widest / 2, 1e-11 * np.abs(marks)))
            nodes = grids.through(fixed, size, x, growth=_GROWTH, least=3)
        nodes, limits = with_limits(nodes, steps, gap)
        return nodes, np.searchsorted(nodes, np.union1d(knots, limits))

    def _slack(self, marks: NDArray, reach: NDArray) -> NDArray:
        """Return how many times wider the cells may be at marks that are many a `reach` away.

        A mark far from every wanted point is felt there only faintly.
        """
        away = np.abs(marks[:, None] - self._points).min(axis=1)
        return 1 + np.maximum(away / reach - 2, 0) ** 2

    def _thin_cells(self, kinks: NDArray, layers: NDArray) -> tuple[NDArray, NDArray]:
        """Return the cells that the `layers` at the kinks need, and those for the tips of fans."""
        # The state may hardly move at such a kink, and yet be carried there from a wanted point.
        nearest = self._points[np.abs(kinks[:, None] - self._points).argmin(axis=1)]
        reach = np.maximum(*(self.spread.length(x, self.spread.horizon) for x in (kinks, nearest)))
        slack = self._slack(kinks, reach)
        return slack * layers, slack * np.maximum(self.spread.fan(kinks), _FAN_TIP * reach)

    def _ceiling(self, x: NDArray) -> NDArray:
        """Return the widest cells that keep up with an end never reached and a growing payoff."""
        state, widest = self.spread.state, np.full(len(x), np.inf)
        with np.errstate(all="ignore"):
            size = np.abs(self.spread.payoffs(x))
            known = np.abs(self.spread.payoffs(self._points)).max()
            rate = np.abs(np.diff(np.log(size))) / np.diff(x)
        for edge in (state.lo, state.hi):
            if np.isfinite(edge) and edge not in (x[0], x[-1]):
                # Controls would exploit the scheme wherever it does not resolve a steep power.
                powers = np.nan_to_num(rate, posinf=0) * np.abs(x[1:] - edge)
                power = np.median(powers) * bool(self.spread.problem.terms.controls)
                widest = np.minimum(widest, 0.3 / max(power / 1.2, 1) * np.abs(x - edge))
        rate = np.where(np.isfinite(rate) & (size[:, 1:] > 2 * known) & (known > 0), rate, 0).max(0)
        rate = np.maximum(rate, self.spread.steepness(x))
        widest[1:] = np.minimum(widest[1:], 0.7 / np.maximum(rate, 1e-300))
        return widest

    def adapt(self, trial: MarchField, zone: tuple[float, float], floor: float, tol: float) -> bool:
        """Ask for cells that resolve `trial` within `zone`. Return whether it was too coarse."""
        x, timeline = trial.x, trial.timeline
        smoothed = timeline.horizon - timeline.times >= 0.7 * self.soonest
        if len(trial.problem.terms.dates):
            smoothed &= timeline.ages >= 0.7 * self.soonest
            smoothed[-1 - timeline.periods[-1].dated] = True
        v = trial.v[smoothed]
        widths = np.diff(x)
        slopes, cell = np.diff(v) / widths, (widths[1:] + widths[:-1]) / 2
        steep = np.maximum(np.abs(slopes[..., 1:]), np.abs(slopes[..., :-1]))
        bend = np.maximum(np.abs(np.diff(slopes)) - 1e-9 * steep, 0) / cell
        size = np.maximum(np.abs(v[..., 1:-1]), floor)
        with np.errstate(all="ignore"):
            rate = np.nan_to_num(np.fmin(np.sqrt(bend / size), bend / steep), posinf=0).max((0, 1))
        rate[trial.knots - 1] = 0
        inner = x[1:-1]
        beyond = np.maximum(self._points[0] - inner, inner - self._points[-1])
        room = np.where(
            inner < self._points[0], self._points[0] - zone[0], zone[1] - self._points[-1]
        )
        room = np.maximum(room, 1e-300)
        fade = np.clip(beyond, 0, 2 * room) / room
        wanted = 0.35 * (1 + 3 * fade**2) / np.maximum(rate, 1e-300)
        useful = (fade <= 1) & (wanted < cell)
        self.request(inner[useful], np.maximum(wanted, cell / 6)[useful])
        return self._grade_ends(trial, tol) or bool((wanted < cell / 2)[useful].any())

    def _grade_ends(self, trial: MarchField, tol: float) -> bool:
        """Crowd nodes at an end where the noise can vanish and the first cell's difference is poor.

        That is so if the value is a fractional power there. Without noise it is also so if the
        value is flat there, since the one-sided slope is then wrong by a factor on every grid.
        """
        state, changed = self.spread.state, False
        for edge, first in ((state.lo, [0, 1, 2]), (state.hi, [-1, -2, -3])):
            x, v = trial.x[first], trial.v[-1][:, first]
            if x[0] != edge or self.spread.motion(x[:1], every=True)[2].min() > 0:
                continue
            with np.errstate(all="ignore"):
                power = np.log((v[:, 2] - v[:, 0]) / (v[:, 1] - v[:, 0]))
            power /= np.log((x[2] - x[0]) / (x[1] - x[0]))
            width = tol * self.spread.length(x[2:], self.spread.horizon)
            noisy = self.spread.motion(x[1:2])[2].max() > 0
            steep = (noisy or np.isinf(self.spread.largest_control(x[:1]))) and (power < 0.93).any()
            steep = steep or (noisy and self._spreads_toward(x[:2]))
            flat = not noisy and trial.problem.terms.controls and (power > _FLAT).any()
            width = width if steep else width / np.sqrt(tol)  # its error goes as the width squared
            if (steep or flat) and abs(x[1] - x[0]) > 3 * width[0]:
                self.request(x[:1], width)
                changed = True
        return changed

    def _spreads_toward(self, x: NDArray) -> bool:
        """Return whether the state rests at an end `x[0]`, and spreads over decades beside it.

        The value is then smooth in the logarithm of the distance, but not in the distance.
        """
        drift, variance, _ = self.spread.motion(x)
        spread = np.sqrt(variance[:, 1].mean() * self.spread.horizon)
        return not drift[:, 0].any() and bool(spread > _LOGARITHMIC * abs(x[1] - x[0]))


def _fixed_landings(spread: Spread) -> list[float]:
    """Return the inner points to which impulses reset the state, if they are few."""
    state, found = spread.state, []
    for move in spread.problem.terms.impulses:
        choices = {
            decision.name: np.array([c.evaluate({}) for c in decision.values])
            for decision in move.choose[:1]
            if decision.discrete and not any(c.uses for c in decision.values)
        }
        if (to := move.to.get(state.name)) is not None and to.uses <= choices.keys():
            found += np.ravel(to.evaluate(choices)).tolist()
    return [x for x in found if state.lo < x < state.hi] if len(found) <= _MOST_KINKS else []


def _around(centres: NDArray, lo: float, hi: float) -> NDArray:
    """Return samples of [lo, hi] that are dense on every scale around each of `centres`."""
    gaps = np.diff(centres)
    least = 1e-3 * min(gaps.min(), np.abs(centres[centres != 0]).min())
    distances = np.geomspace(least, hi - lo, int(min(4 * np.log((hi - lo) / least), 400)))
    x = (centres[:, None] + np.concatenate([-distances, distances])).ravel()
    x = np.concatenate([x, np.linspace(lo, hi, 65), centres])
    return np.unique(x[(x >= lo) & (x <= hi)])
