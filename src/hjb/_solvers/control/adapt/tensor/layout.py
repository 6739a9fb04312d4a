"""The base grid: for each axis its ends, its kinks and its spacing. Every mesh refines it."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

import grids
from hjb._solvers.control.adapt.tensor import survey
from hjb._solvers.control.discrete.faces import Face
from hjb._solvers.control.discrete.mesh import Mesh
from hjb._solvers.control.equation.data import is_absorbing, moderate, motion_of
from hjb._solvers.control.equation.dates import landings
from hjb._solvers.control.equation.edges import box_of
from hjb._solvers.control.equation.resting_steps import step_marks, with_limits
from hjb._solvers.control.equation.waiting import openings
from hjb._statements.control import ControlProblem
from hjb._statements.criteria import Average, MeanVariance
from hjb._statements.process import Process

#: By the number of states: the base cells of an axis, and the logarithm of the largest ratio of
#: neighbouring cells. They keep the coarsest mesh to a few thousand nodes.
CELLS = {1: 24, 2: 11, 3: 6}
_GROWTH = {1: 0.4, 2: 0.9, 3: 1.2}
COARSE = 2  # the factor of the coarsest meshes
_LAYER_CELL = (
    2.0  # widths of a layer in the base cell beside it: one in a cell of the coarsest mesh
)
_FURTHEST = 1e9  # lengths, within which the cuts take in where an action begins to pay
_MOST_FOLDS = 1.2  # e-folds of the payoffs in a base cell: the coarsest mesh resolves half of it
_MOST_GROWTH = 1e3  # of the payoffs, from one cut to the next


@dataclass(frozen=True)
class Line:
    """One axis of the base grid.

    Attributes
    ----------
    ends : (float, float)
        Of the axis. They are cuts where they fall short of `domain`.
    focus : (float, float)
        The range in which answers are wanted.
    length : float
        A typical distance that the state travels from there.
    at, spacing : ndarray
        The width of cell wanted at some positions.
    widest : (float, float)
        The most that a cell may span below the focus, and above it.
    steps : (ndarray, float)
        The `step_marks`. Those inside the axis are among the `kinks`.
    """

    domain: tuple[float, float]
    ends: tuple[float, float]
    focus: tuple[float, float]
    kinks: tuple[survey.Kink, ...]
    length: float
    growth: float
    at: NDArray
    spacing: NDArray
    widest: tuple[float, float]
    steps: tuple[NDArray, float]

    def distance(self, x: NDArray) -> NDArray:
        """Return how far points are from the focus."""
        return np.maximum(np.maximum(self.focus[0] - x, x - self.focus[1]), 0.0)

    @cached_property
    def _base(self) -> tuple[NDArray, list[survey.Kink]]:
        """The base axis, and the kinks inside it."""
        lo, hi = self.ends
        kinks = [kink for kink in self.kinks if lo < kink.position < hi]
        pins = np.array([lo, *(kink.position for kink in kinks), hi])
        at = np.union1d(self.at[(self.at > lo) & (self.at < hi)], self.ends)
        spacing = np.where((at < self.at[0]) | (at > self.at[-1]), hi - lo, 0.0)
        spacing = np.maximum(spacing, np.interp(at, self.at, self.spacing))
        for side, index in ((-1, 0), (1, -1)):
            outside = side * (at - self.focus[index]) > 0
            spacing[outside] = np.minimum(spacing[outside], self.widest[index])
            if 0 < (gap := side * (self.domain[index] - self.ends[index])) < math.inf:
                spacing[index] = min(spacing[index], self.growth * gap)
        widths = {kink.position: kink.layer for kink in self.kinks}
        layers = _LAYER_CELL * np.array([widths.get(x, np.inf) for x in pins.tolist()])
        if (thin := layers < np.interp(pins, at, spacing)).any():
            at, spacing = np.union1d(at, pins), np.interp(np.union1d(at, pins), at, spacing)
            spacing[np.searchsorted(at, pins[thin])] = layers[thin]
        base = grids.through(pins, spacing, at, growth=self.growth, least=1 if kinks else 4)
        base, limits = with_limits(base, *self.steps)
        return base, sorted([*kinks, *(survey.Kink(x, False) for x in limits.tolist())])

    def nodes(self, factor: int) -> tuple[NDArray, NDArray]:
        """Return the axis with `factor` cells for each base cell, and its kinks' indices."""
        (lo, hi), (base, kinks) = self.ends, self._base
        positions = [kink.position for kink in kinks]
        marks = np.searchsorted(base, positions)
        if not any(kink.gap for kink in kinks):
            return grids.refine(base, factor, marks.tolist()), marks * factor
        # A node on a jump of the equation belongs to one side, an error of first order. So the
        # nodes are the middles of the cells, with a pair set evenly about each kink.
        x = np.concatenate([[lo], grids.refine(base, 2 * factor, marks.tolist())[1::2], [hi]])
        for mark, position in zip(marks * factor, positions, strict=True):
            half = min(position - x[mark], x[mark + 1] - position)
            x[mark : mark + 2] = position - half, position + half
        return x, marks[:0]

    def further(self, side: int, times: float) -> float:
        """Return where the cut on `side` lies once it is `times` as far out."""
        index = int(side > 0)
        end, limit = self.ends[index], self.domain[index]
        if math.isfinite(limit):
            return limit + (end - limit) / times
        return self.focus[index] + times * (end - self.focus[index])

    def widened(self, side: int, times: float) -> "Line":
        """Return the line with one cut moved out."""
        end = self.further(side, times)
        return dataclasses.replace(
            self, ends=(end, self.ends[1]) if side < 0 else (self.ends[0], end)
        )

    def beyond(self, x: NDArray, reach: Sequence[float], factor: int) -> tuple[NDArray, int]:
        """Return the axis `x` continued to `reach` times each cut, and the nodes put in front."""
        parts = []
        for side, end, beside in ((-1, x[0], x[1]), (1, x[-1], x[-2])):
            limit, times = self.domain[side > 0], reach[side > 0]
            ratio = math.exp(self.growth / factor)
            if end == limit or times == 1:
                parts.append(x[:0])
            elif math.isfinite(limit):
                count = math.ceil(math.log(times) / math.log(ratio))
                parts.append(limit + (end - limit) / ratio ** np.arange(1, count + 1))
            else:
                widths = abs(end - beside) * ratio ** np.arange(1, 80)
                steps = np.cumsum(np.minimum(widths, self.widest[side > 0] / factor))
                room = abs(self.further(side, times) - end)
                steps = steps[: np.searchsorted(steps, room) + 1]
                parts.append(end + side * steps * (room / steps[-1]))
        return np.concatenate([parts[0][::-1], x, parts[1]]), len(parts[0])


def first_lines(
    problem: ControlProblem, focus: survey.Window, lengths: Sequence[float] = ()
) -> list[Line]:
    """Return a base grid from the coefficients alone, unless the states' `lengths` are known."""
    states = problem.process.states
    centre = {name: (lo + hi) / 2 for name, (lo, hi) in focus.items()}
    lines, lengths = [], lengths or survey.spreads(problem, focus)
    led = landings(problem, focus)
    around = {
        s.name: (max(focus[s.name][0] - length, s.lo), min(focus[s.name][1] + length, s.hi))
        for s, length in zip(states, lengths, strict=True)
    }
    spread = landings(problem, around)
    for k, (state, length) in enumerate(zip(states, lengths, strict=True)):
        lo, hi = led[state.name]
        # Dates can pass the spread of one state on to another.
        length = max(length, float(np.ptp(spread[state.name]) - (hi - lo)) / 2)
        length = max(length, (hi - lo) / 20, 1e-9 * abs(lo))
        kinks = survey.kinks(problem, k, centre, length + hi - lo)
        kinks = survey.with_layers(problem, k, kinks, focus, length)
        close = [kink.position for kink in kinks]
        far = survey.slanted_kinks(problem, k, centre)
        far += openings(problem, k, centre) if math.isinf(problem.terms.horizon) else []
        close += [x for x in far if abs(x - centre[state.name]) < _FURTHEST * length]
        ends = []
        for side, limit, last in (
            (-1, state.lo, min([lo, *close])),
            (1, state.hi, max([hi, *close])),
        ):
            if math.isinf(limit):
                last = side * max(side * x for x in (last, *_nearest_landings(problem, focus, k)))
                ends.append(last + side * (4 * length + abs(last - centre[state.name]) / 2))
            elif last != limit and is_singular(problem, k, side, centre):
                ends.append(limit + (last - limit) / 30)
            else:
                ends.append(limit)
        known = np.array([kink.position for kink in kinks])
        marks, gap = step_marks(problem, k, ends[0], ends[1], known)
        kinks = sorted(kinks + [survey.Kink(x, False) for x in np.setdiff1d(marks, known).tolist()])
        steps = length * np.expm1(np.arange(0, 350, 0.5))
        at = np.unique(np.concatenate([lo - steps, hi + steps, ends]))
        at = at[(at >= ends[0]) & (at <= ends[1])]
        line = Line(
            (state.lo, state.hi),
            (ends[0], ends[1]),
            (lo, hi),
            (*kinks, *survey.end_layers(problem, k, focus, length)),
            length,
            _GROWTH[len(states)],
            at,
            at,
            (_widest(problem, focus, k, -length), _widest(problem, focus, k, length)),
            (marks, gap),
        )
        spacing = length + line.distance(at)
        spacing *= np.trapezoid(1 / spacing, at) / CELLS[len(states)]
        lines.append(dataclasses.replace(line, spacing=spacing))
    return lines


@np.errstate(all="ignore")
def _nearest_landings(problem: ControlProblem, focus: survey.Window, axis: int) -> list[float]:
    """Return the nearest points to which each impulse can lead from the ends of the focus.

    An impulse may not land beyond a cut, so two cuts that are both nearer would agree without it.
    """
    name, found = problem.process.names[axis], []
    for move in (move for move in problem.terms.impulses if name in move.to):
        for x in focus[name]:
            box = box_of(problem) | focus | {name: (x, x)}
            for decision in move.choose:
                ends = [end for c in decision.values for end in c.tree.bound(box)]
                box[decision.name] = np.min(ends), np.max(ends)
            found.append(float(np.clip(x, *move.to[name].tree.bound(box))))
    return [x for x in found if math.isfinite(x)]


def _payoff_sizes(problem: ControlProblem, focus: survey.Window, name: str, x: NDArray) -> NDArray:
    """Return the size of the payoffs where one state is `x` and the others are in `focus`."""
    terms, ends = problem.terms, {other: np.array(pair)[:, None] for other, pair in focus.items()}
    at = moderate(problem, {**ends, name: x})
    on_edges = [edge.paid for edge in problem.process.boundaries]
    for state in (state for state in problem.process.states if state.name != name):
        sides = (state.lower, state.lo), (state.upper, state.hi)
        on_edges += [end.data for end, edge in sides if end.data and math.isfinite(edge)]
    with np.errstate(all="ignore"):
        payoffs = [
            np.abs(c.evaluate(at)) for c in (terms.running, terms.terminal, *terms.stops.values())
        ]
        # These are read away from their edges, where they need not be defined.
        payoffs += [np.fmax(np.abs(c.evaluate(at)), 0.0) for c in on_edges if name in c.uses]
        return np.broadcast_to(sum(payoffs), (2, len(x))).max(axis=0)


def _widest(problem: ControlProblem, focus: survey.Window, axis: int, length: float) -> float:
    """Return the widest base cell toward an infinite end, which the sign of `length` picks.

    There is a limit only if the payoffs grow like ``exp(k x)``. A cell of width h turns a drift b
    into a growth at the rate ``b (exp(k h) - 1) / h``, so wide cells make far values explode.
    """
    state, index = problem.process.states[axis], int(length > 0)
    if math.isfinite((state.lo, state.hi)[index]):
        return math.inf
    x = focus[state.name][index] + length * np.array([8, 16, 24])
    with np.errstate(all="ignore"):
        first, second = np.diff(np.log(_payoff_sizes(problem, focus, state.name, x)))
    # A power would gain only 0.6 times as much in the second step.
    exponential = first > 0 and 0.95 * first < second < 1.05 * first
    return _MOST_FOLDS * 8 * abs(length) / second if exponential else math.inf


def is_singular(problem: ControlProblem, axis: int, side: int, centre: dict[str, float]) -> bool:
    """Return whether an end is one where the process cannot stay with finite data."""
    state, terms = problem.process.states[axis], problem.terms
    if (state.lower if side < 0 else state.upper).kind not in ("natural", "constrained"):
        return False
    if isinstance(terms.criterion, Average) and is_absorbing(problem, axis, side):
        return True  # nodes there would be a closed class, with an average of its own
    at = survey.sampled(problem, {**centre, state.name: state.lo if side < 0 else state.hi})
    with np.errstate(all="ignore"):
        motion = motion_of(problem.process, at)
        data = [
            c.evaluate(at)
            for c in (terms.running, terms.discount, terms.terminal, *terms.stops.values())
        ]
        finite = np.isfinite(sum([*motion.drift, *motion.diffusion, *data]))
        stays = ~((motion.diffusion[axis] > 0) | (side * motion.drift[axis] > 0))
        if isinstance(terms.criterion, MeanVariance) and np.any(stays):
            finite = finite & np.isfinite(terms.criterion.aversion.evaluate(at))
            # A stock whose volatility dies with its price would pay a riskless premium there.
            pairs = zip(problem.process.states, motion.drift, motion.diffusion, strict=True)
            riskless = (s is not state and np.ptp(b) > 0 and not np.any(a) for s, b, a in pairs)
            if is_absorbing(problem, axis, side) and any(riskless):
                return True
    return not np.any(finite & stays if np.any(stays) else finite)


def mesh_of(process: Process, lines: Sequence[Line], factor: int) -> Mesh:
    """Return the mesh with `factor` cells for each base cell."""
    axes, knots = zip(*(line.nodes(factor) for line in lines), strict=True)
    return Mesh(process, axes, knots)


def within_growth(
    problem: ControlProblem, lines: Sequence[Line], face: Face, times: float
) -> float:
    """Return `times`, or less if the payoffs would grow vastly with a cut that far out.

    Wide cells cannot follow exponential growth, and their errors would swamp everything else.
    """
    names, line = problem.process.names, lines[face.axis]
    trials = times ** np.linspace(0, 1, 33)
    focus = {name: other.focus for name, other in zip(names, lines, strict=True)}
    x = np.array([*line.focus, *(line.further(face.side, k) for k in trials)])
    size = _payoff_sizes(problem, focus, names[face.axis], x)
    with np.errstate(all="ignore"):
        excessive = size[3:] > _MOST_GROWTH * (size[:3].max() or np.inf)
    return float(trials[1:][excessive.argmax()]) if excessive.any() else times


def wider_mesh(mesh: Mesh, lines: Sequence[Line], reach: NDArray, factor: int) -> Mesh:
    """Return `mesh` with nodes added beyond its cuts, to ``reach[axis, end]`` times as far out."""
    found = [line.beyond(mesh.axes[k], reach[k].tolist(), factor) for k, line in enumerate(lines)]
    knots = [k + added for k, (_, added) in zip(mesh.knots, found, strict=True)]
    return Mesh(mesh.process, [x for x, _ in found], knots)
