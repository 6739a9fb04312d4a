"""The first axes of a question, from its points, its marks and the motion under the policy."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

import grids
from hjb._solvers.control.adapt.approximation import Approximation
from hjb._solvers.control.adapt.one_state.survey import travel
from hjb._solvers.control.discrete.actions import CONTINUE
from hjb._solvers.control.equation.data import local_coefficients, motion_of
from hjb._solvers.control.equation.dates import landings
from hjb._solvers.control.equation.landings import FEW_ATOMS
from hjb._solvers.control.equation.marks import state_marks
from hjb._solvers.control.equation.points import Points, select
from hjb._solvers.control.questions.axes import GROWTH, Axis, distinct
from hjb._solvers.control.questions.feedback import MOST_MARKS, Feedback
from hjb._solvers.control.questions.measure import Measure
from hjb._solvers.control.questions.whole_axis import whole_axis

_CORE_CELLS = (8, 5, 3)  # base cells to the length of the core, by the number of states
_FIRST_REACH = (4.0, 1.5, 1.0)  # lengths from the core to a cut, likewise
_FIRST_FOLDS = 4.0  # the most e-folds of a payoff that such a length may span
_FIRST_GAP = (1e-4, 0.03, 0.1)  # and from a singular end to the next node
_MIDDLE = 0.3  # of the cells of the solve: the core is as long as so many of them
_LIVES = 8.0  # and no longer than so many times the distance that the state travels
_PROBES = np.array([0.0, 1e-5, 1e-3])  # lengths from an end, at which its motion is looked at
_WELL_REACH = np.geomspace(0.05, 1e5, 80)  # lengths, at which the drift is looked at for wells
_FAR_REACH = 2.0 ** np.arange(-4, 24)  # lengths, at which the payoffs are looked at
_STEEP = 12.0  # e-folds as the distance doubles, which no power below 17 makes
_GENERATIONS = 3  # of jumps from an end: the density after more has two derivatives
_THINNEST = 1e-3  # cells: a point that is nearer to an edge counts as on it
_FRONT_STEPS, _MOST_FRONTS = 12, 16  # which follow the drift's own path, from so many points
_FRONT_REACH = 6.0  # standard deviations, beyond which a mark is met by one path in 1e9
#: In standard deviations: the travel that the usual mesh can follow, and that any mesh can.
_FAR_TRAVEL, _MOST_TRAVEL = 4.0, 100.0
_CELL_WIDTHS, _STEPS_PER_WIDTH = 0.5, 0.5  # base cells and steps of a front, in its deviations
_SECTIONS, _MOST_SECTIONS = np.linspace(0, 1, 33), 8  # which find a well to 1e-12 of a cell


def centre_of(found: Approximation, measure: Measure) -> dict[str, float]:
    """Return a point around which the question is asked."""
    each = {name: measure.places(k) for k, name in enumerate(measure.names)}
    centre = {n: float(np.mean(x if len(x) else found.window[n])) for n, x in each.items()}
    return centre | {s.name: float(round(centre[s.name])) for s in found.problem.process.integers}


def first_axes(found: Approximation, measure: Measure, policy: Feedback) -> list[Axis]:
    """Return an axis for each state, and tell `measure` which singular ends are reached."""
    centre = centre_of(found, measure)
    places = [np.append(measure.places(k), x) for k, x in enumerate(centre.values())]
    hull = {name: (x.min(), x.max()) for name, x in zip(centre, places, strict=True)}
    led = landings(measure.problem, hull)
    return [
        whole_axis(measure.problem, state, hull)
        if state.integer
        else _Survey(found, measure, policy, centre, k, led[state.name]).axis()
        for k, state in enumerate(measure.problem.process.states)
    ]


class _Survey:
    """Looks at the process along one state, through `centre`. Dates lead within the range `led`."""

    def __init__(
        self,
        found: Approximation,
        measure: Measure,
        policy: Feedback,
        centre: Mapping[str, float],
        axis: int,
        led: tuple[float, float],
    ) -> None:
        self._measure, self._policy, self._centre, self._axis = measure, policy, centre, axis
        self._problem, self._process = measure.problem, measure.problem.process
        self._state = state = self._process.states[axis]
        self._count = len(centre)
        places = measure.places(axis)
        places = np.array(
            [*(places if len(places) else found.window[state.name]), *policy.reach(axis), *led]
        )
        self._hull = float(places.min()), float(places.max())
        grid = found.grid[state.name]
        middle = float(np.ptp(np.quantile(grid, 0.5 + _MIDDLE * np.array([-0.5, 0.5]))))
        cell = grids.widths_at(grid, np.array([centre[state.name]]))[0]
        if self._count == 1:
            # Most nodes may crowd toward an end, far from the points.
            middle = min(max(middle, cell), found.length or math.inf)
            # A remote end says nothing of the lengths around the points.
            middle = min(middle, _LIVES * travel(self._problem, np.array(self._hull)).max())
        else:
            middle = min(middle, _MIDDLE * len(grid) * cell)
        self._length = min(max(self._hull[1] - self._hull[0], middle), state.hi - state.lo)

    def _values(self, x: NDArray) -> tuple[dict[str, Any], NDArray]:
        """Return the arguments of a coefficient at `x` in every regime, and where it continues."""
        regimes = np.arange(self._process.regime_count)
        size = len(regimes) * len(x)
        at = {name: np.full(size, value) for name, value in self._centre.items()}
        t = float(np.min((self._measure.question.start or self._measure.at).get("t", 0.0)))
        at |= {self._state.name: np.tile(x, len(regimes)), "regime": regimes.repeat(len(x))}
        at["t"] = np.full(size, t)
        labels, terms = self._policy.labels(at), self._problem.terms
        controls = {control.name for control in terms.controls}
        needed = {n: (labels == CONTINUE) == (n in controls) for n in terms.decision_names}
        return {**at, **(self._policy.decisions(at, needed) if needed else {})}, labels

    def _motion(self, values: Points) -> tuple[NDArray, NDArray]:
        """Return the drift and the diffusion, by regime and point."""
        motion, zero = motion_of(self._process, values), np.zeros(len(values["t"]))
        parts = motion.drift[self._axis] + zero, motion.diffusion[self._axis] + zero
        drift, noise = (part.reshape(self._process.regime_count, -1) for part in parts)
        return drift, noise

    def _end(self, side: int) -> tuple[bool, bool]:
        """Return whether the motion dies or blows up at an end, and whether it is not finite."""
        end = self._state.lo if side < 0 else self._state.hi
        if math.isinf(end):
            return False, False
        distances = self._length * _PROBES
        values, labels = self._values(end - side * distances)
        drift, noise = self._motion(values)
        flowing = labels.reshape(drift.shape)[:, 1] == CONTINUE
        on_end = select(values, slice(None, None, len(_PROBES)))
        data = [*local_coefficients(self._problem), self._problem.terms.terminal]
        infinite = not all(np.isfinite(c.evaluate(on_end)).all() for c in data)
        silent = noise[:, 2] == 0
        dies = np.where(
            silent, np.abs(drift[:, 0]) < 0.1 * np.abs(drift[:, 2]), noise[:, 0] < 0.1 * noise[:, 2]
        )
        if not (infinite or (dies & flowing).any()):
            return False, False
        # An end is reached if the rate of halving the distance to it grows on the way (Feller).
        rates = noise[:, 1:] / distances[1:] ** 2 + side * drift[:, 1:] / distances[1:]
        reached = bool((rates[:, 0] > 2 * np.abs(rates[:, 1])).any())
        limit = self._measure.question.of == "policy_value" and not self._measure.marching
        self._measure.reached[self._axis, side] = reached or (
            limit and self._problem.terms.discount.is_zero
        )
        return True, infinite

    def _wells(self) -> tuple[list[float], list[float]]:
        """Return the points that the drift leads to, and how far the noise spreads paths there."""
        state, (lo, hi) = self._state, self._hull
        if state.drift.uses <= {"regime"} or self._measure.timed(self._policy):
            return [], []
        out = self._length * _WELL_REACH
        x = np.concatenate([lo - out, np.linspace(lo, hi, 20), hi + out])
        if math.isfinite(state.hi - state.lo):
            x = np.append(x, np.linspace(state.lo, state.hi, 60))
        x = np.unique(x[(x > state.lo) & (x < state.hi)])
        values, labels = self._values(x)
        drift, noise = self._motion(values)
        flowing = labels.reshape(drift.shape) == CONTINUE
        turns = (drift[:, :-1] > 0) & (drift[:, 1:] <= 0) & flowing[:, 1:] & flowing[:, :-1]
        wells, spreads = list[float](), list[float]()
        for regime, k in np.argwhere(turns)[:MOST_MARKS].tolist():
            points, pull, spread = x[k : k + 2], drift[regime, k : k + 2], 0.0
            own = noise[regime, k : k + 2]
            for _ in range(_MOST_SECTIONS):
                # The standard deviation of an Ornstein-Uhlenbeck process with these coefficients.
                spread = math.sqrt(own.max() * np.ptp(points) / np.ptp(pull))
                if np.ptp(points) < spread:
                    break
                points = points[0] + np.ptp(points) * _SECTIONS
                pull, own = (part[regime] for part in self._motion(self._values(points)[0]))
                after = max(int((pull <= 0).argmax()), 1)
                points, pull, own = (part[after - 1 : after + 1] for part in (points, pull, own))
            wells += [points[1]] if not spread else points.tolist()
            spreads += [spread] * (2 if spread else 1)
        return wells, spreads

    def _landings(self, marks: NDArray) -> list[float]:
        """Return where impulses from beside the marks, and jumps to one point, land."""
        name, terms, found = self._state.name, self._problem.terms, list[float]()
        regimes = {"regime": np.arange(self._process.regime_count)}
        for to in (jump.to[name] for jump in self._process.jumps if name in jump.to):
            found += np.ravel(to.evaluate(regimes)).tolist() if to.uses <= {"regime"} else []
        ends = [end for end in (self._state.lo, self._state.hi) if math.isfinite(end)]
        for jump in self._process.jumps if self._measure.unsmoothed else ():
            # Mass may rest at an end, and a jump of a fixed size then leaves a step in the density.
            landing, sizes = jump.to.get(name), jump.size.atoms[0]
            if (
                landing is not None
                and landing.uses <= {name, "size"}
                and 0 < len(sizes) <= FEW_ATOMS
            ):
                x = np.array(ends)
                for _ in range(_GENERATIONS):
                    x = np.unique(landing.evaluate({name: x[:, None], "size": sizes}))[:FEW_ATOMS]
                    found += x.tolist()
        if terms.impulses and self._policy.fitted:
            aside = 1e-11 * self._length * np.array([[-1], [1]])
            x = np.clip(np.append(marks + aside, ends), self._state.lo, self._state.hi)
            values, labels = self._values(x)
            first = 1 + len(terms.action_names) - len(terms.impulses)
            for label, move in enumerate(terms.impulses, first):
                own = select(values, labels == label)
                found += np.ravel(move.to[name](**own)).tolist() if name in move.to else []
        return found

    def _fold(self, side: int) -> float:
        """Return the distance over which a payoff grows e-fold, if it does so exponentially."""
        terms, state = self._problem.terms, self._state
        payoffs = [terms.running, terms.terminal, *terms.stops.values()]
        payoffs = [c for c in payoffs if state.name in c.uses or c.uses & set(terms.decision_names)]
        if not payoffs or math.isfinite(state.lo if side < 0 else state.hi):
            return math.inf
        x = self._hull[side > 0] + side * self._length * _FAR_REACH
        values, logs = self._values(x)[0], np.full(len(x), -np.inf)
        for payoff in payoffs:
            sizes = np.abs(payoff.evaluate(values) + 0.0 * values["t"]).reshape(-1, len(x))
            logs = np.fmax(logs, np.log(sizes.max(axis=0)))
        rises = np.diff(logs)
        (steep,) = np.nonzero((rises > _STEEP) & (rises < np.inf))
        if not len(steep) or logs[-1] < np.inf:
            return math.inf
        return float(abs(np.diff(x)[steep[0]]) / rises[steep[0]])

    def _front(self, marks: NDArray) -> tuple[list[float], list[float]]:
        """Return points and cell widths along the way of a sharp front, and give it time steps.

        Under weak noise the paths from a point keep close to the drift's own, ``x' = b``, with the
        variance ``v' = 2 b' v + 2 a``. If they end near a mark or an end of the domain, an
        expectation rests on a front that has come many times its width.
        """
        from scipy.special import exprel

        measure, state, name = self._measure, self._state, self._state.name
        start = measure.at
        x, span = np.unique(start[name]), self._problem.terms.horizon - float(np.min(start["t"]))
        if state.drift.is_zero or self._process.regime_count > 1 or not span > 0:
            return [], []
        x, step = x[:: 1 + len(x) // _MOST_FRONTS], span / _FRONT_STEPS
        way, variances, nudge = [x], [0 * x], 1e-6 * self._length
        for _ in range(_FRONT_STEPS):
            both = np.clip(np.append(x, x + nudge), state.lo, state.hi)
            drift, noise = (part.reshape(2, -1) for part in self._motion(self._values(both)[0]))
            rate = step * (drift[1] - drift[0]) / nudge
            x = x + step * drift[0] * exprel(rate)
            way.append(x)
            variances.append(
                variances[-1] * np.exp(2 * rate) + 2 * step * noise[0] * exprel(2 * rate)
            )
        path, width = np.array(way), np.sqrt(variances[-1])
        travel = np.abs(path[-1] - path[0]) / width
        targets = [*marks, state.lo, state.hi]
        near = np.abs(path[-1] - np.array(targets)[:, None]).min(axis=0) < _FRONT_REACH * width
        sharp = near & (travel > _FAR_TRAVEL) & (travel < _MOST_TRAVEL)
        if not sharp.any():
            return [], []
        measure.steps = max(measure.steps, math.ceil(_STEPS_PER_WIDTH * travel[sharp].max()))
        lines = np.linspace(path[0, sharp], path[-1, sharp], math.ceil(travel[sharp].max()))
        return lines.ravel().tolist(), (0 * lines + _CELL_WIDTHS * width[sharp]).ravel().tolist()

    def _layers(self, edges: NDArray, cell: float) -> tuple[NDArray, NDArray]:
        """Return the `edges` that have a point within a `cell`, and cells that part the two.

        The transpose of a one-sided scheme is wrong on the first few nodes beside an end or a mark.
        """
        gaps = np.abs(self._measure.at[self._state.name][:, None] - edges)
        nearest = np.where(gaps > _THINNEST * cell, gaps, np.inf).min(axis=0)
        return edges[nearest < cell], nearest[nearest < cell]

    def _boundary_layers(self, cell: float) -> tuple[NDArray, NDArray]:
        """Return the ends with a point in a layer thinner than a `cell`, and cells that suit it.

        Against a drift b, noise with the diffusion a carries what an end pays a distance a / |b|.
        A point in the first cell is read from that payment, so no node's error is felt there.
        """
        ends, gaps = self._layers(np.array([self._state.lo, self._state.hi]), cell)
        if not len(ends):
            return ends, gaps
        drift, noise = self._motion(self._values(ends)[0])
        inward = drift * np.where(ends == self._state.lo, 1, -1)
        widths = np.where((inward > 0) & (noise > 0), noise / inward, np.inf).min(axis=0)
        return ends[widths < cell], np.maximum(widths, gaps)[widths < cell]

    def _spacing(
        self, at: NDArray, spacing: NDArray, lo: float, hi: float
    ) -> tuple[NDArray, NDArray]:
        """Return samples of a spacing that is even in the core, and grows away from `at`."""
        x = np.unique(np.clip(np.append(at, np.linspace(lo, hi, 9)), lo, hi))
        widths = (spacing[:, None] + GROWTH * np.abs(x - at[:, None])).min(axis=0)
        inside = (x >= self._hull[0]) & (x <= self._hull[1])
        return x, np.minimum(widths, np.where(inside, spacing[0], (hi - lo) / 4))

    def axis(self) -> Axis:
        """Return the axis."""
        state, length, count, measure = self._state, self._length, self._count - 1, self._measure
        centre = self._centre[state.name]
        marks = np.concatenate(
            [
                self._policy.marks(self._axis, centre, length),
                state_marks(self._problem, self._axis, self._centre, length, MOST_MARKS).points,
                measure.marks(self._axis),
            ]
        )
        wells, spreads = ([], []) if count else self._wells()
        rests = [x for x, spread in zip(wells, spreads, strict=True) if not spread]
        if measure.question.of in ("density", "atoms"):
            marks = np.append(marks, self._landings(marks))
        marks = distinct(np.append(marks, rests), state.lo, state.hi)
        inner = [*self._hull, *marks, *wells]
        core, ends, graded = (min(inner), max(inner)), [], []
        at, spacing = list(self._hull), [length / _CORE_CELLS[count]] * 2
        if measure.question.stationary:
            narrow = [(x, s) for x, s in zip(wells, spreads, strict=True) if 0 < s < spacing[0]]
            at, spacing = at + [x for x, _ in narrow], spacing + [s for _, s in narrow]
        widest = self._fold(-1), self._fold(1)
        for k, (side, end) in enumerate(((-1, state.lo), (1, state.hi))):
            singular, infinite = self._end(side)
            graded.append(singular)
            if math.isinf(end):
                reach = min(max(length, abs(core[k] - centre) / 4), _FIRST_FOLDS * widest[k])
                end = core[k] + side * _FIRST_REACH[count] * reach
            elif singular:
                gap = _FIRST_GAP[count] * min(length, abs(core[k] - end) or length)
                end -= side * gap * infinite
                at, spacing = [*at, end], [*spacing, GROWTH * gap]
            ends.append(end)
        marks, least = distinct(marks, ends[0], ends[1]), 2 if count else 3
        if measure.marching and not count and measure.question.start is None:
            way, cells_on_way = self._front(marks)
            at, spacing = [*at, *way], [*spacing, *cells_on_way]
        if measure.unsmoothed:
            edges, cells = self._layers(np.array([state.lo, *marks, state.hi]), spacing[0])
            at, spacing = [*at, *edges], [*spacing, *cells]
        elif not count and measure.question.of in ("expectation", "policy_value"):
            edges, cells = self._boundary_layers(spacing[0])
            at, spacing = [*at, *edges], [*spacing, *cells]
        x, widths = self._spacing(np.array(at), np.array(spacing), ends[0], ends[1])
        widths = np.minimum(widths, np.where(x < centre, *widest))
        nodes = grids.through([ends[0], *marks, ends[1]], widths, x, growth=GROWTH, least=least)
        pushed = any(state.name in push.direction for push in self._problem.terms.singular)
        held = [
            pushed and math.isfinite(end) and not g
            for end, g in zip((state.lo, state.hi), graded, strict=True)
        ]
        # The mixed differences of a gap would have huge negative weights.
        twinned = not any(self._axis in pair for pair in self._process.correlation)
        return Axis(
            state,
            nodes,
            marks,
            core,
            (graded[0], graded[1]),
            (held[0], held[1]),
            twinned,
            least,
            widest,
        )
