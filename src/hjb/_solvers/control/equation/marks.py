"""The points of an axis, or of time, that every grid must have a node on.

They are the breaks of the data that lie across the axis, the points from which a fixed move first
passes an end, a graded set around each smooth feature that a grid could step over, and the remote
places to which it may pay to drive the state.
"""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hjb._errors import InputError
from hjb._expressions import Coefficient, Node, derivative, substitute, switches
from hjb._expressions.operations import absolute
from hjb._numerics import TooManyRoots, breaks, roots, spikes
from hjb._numerics.foci import foci
from hjb._numerics.spikes import Spike
from hjb._solvers.control.equation.data import coefficients, local_coefficients, moderate
from hjb._solvers.control.equation.drives import remote_prize
from hjb._solvers.control.equation.landings import FEW_ATOMS
from hjb._solvers.control.equation.waiting import waits
from hjb._statements.control import ControlProblem
from hjb._statements.dates import MOST_DATES, snapped
from hjb._statements.process import landings_of

# Limits on how many marks of a kind are kept. Each mark adds cells to the coarsest grid.
_MOST_LANDINGS = 48
MOST_MARKED_DATES = 64  # at which a break that moves with time gets a mark
_MOST_FOCI = 24
_POINT = 1e-11  # of the length: a spike this narrow is below the accuracy of a focus
_FOCUS_REACH = 1e3  # lengths, within which small figures in several states are sought
_IN_SIGHT = 4.0  # lengths, within which the first grid of any method resolves the payoffs
_NEAREST = 1e-6  # lengths: the nearest mark to a point where the noise dies
_MOST_CASES = 16  # of the controls at their bounds
#: A feature gets marks if it is narrower than this share of the grid's scale where it lies. The
#: coarsest grids have a dozen cells to that scale, so they sample any wider feature.
_NARROW = 0.03
_SAME = 1e-10  # relative: marks that are closer would leave a cell of nothing but rounding


class Marks(NamedTuple):
    """Increasing points strictly inside the domain, and whether the equation `jumps` at each.

    A point may be moved by up to its `room`, which is 0 for a break.
    """

    points: NDArray
    jumps: NDArray
    room: NDArray


def state_marks(
    problem: ControlProblem, axis: int, centre: Mapping[str, float], length: float, most: int
) -> Marks:
    """Return the marks along one state. Of an endless pattern, they are the `most` nearest.

    `centre` is where the answer is wanted, and `length` the scale on which it is.
    """
    process, terms = problem.process, problem.terms
    state = process.states[axis]
    name, own = state.name, (state.lower.data, state.upper.data)
    local = local_coefficients(problem)
    landings = [to for jump in process.jumps for to in landings_of(jump)]
    edges = [c for edge in process.boundaries for c in edge.coefficients]
    others = [c for c in coefficients(problem) if c not in (*local, *own, *edges)]
    final = [substitute(terms.terminal.tree, {"t": terms.horizon})]
    final += _at_dates(problem, name)
    passing = _passing_points(problem, axis)
    found = [Marks(passing, np.zeros(len(passing), bool), 0 * passing)]
    found += _degenerate_points(problem, axis, length)
    found += _narrow_chances(problem, name, (state.lo, state.hi), centre, length)
    for group, more in ((local, []), (others, final), (edges, [])):
        trees = [t for c in group if name in c.uses for t in _cases(problem, c, c in landings)]
        if trees := [tree for tree in (*trees, *more) if name in tree.names]:
            marks = _marks(problem, trees, name, (state.lo, state.hi), centre, length, most)
            found.append(marks._replace(jumps=marks.jumps & (group is local)))
            if group is not edges:  # they are read on the boundaries only, and not around a focus
                found += _around_foci(problem, trees, axis, centre, length)
    if terms.action_names and not state.volatility.is_zero:
        kinks = np.concatenate([marks.points[marks.room == 0] for marks in found])
        for x, width in waits(problem, axis, kinks, centre, length):
            if width < _NARROW * length:
                points = x + width * np.array([-2.0, 2.0])
                found.append(Marks(points, np.zeros(2, bool), np.full(2, width)))
    known = np.concatenate([marks.points for marks in found])
    # Time steps in one state seek prizes from their trial runs, and would take a mark for a kink.
    marched = len(process.states) == 1 and math.isfinite(terms.horizon)
    for cut in () if marched else centre[name] + _IN_SIGHT * length * np.array([-1, 1]):
        prize = remote_prize(problem, axis, centre, cut, known)
        if prize is not None and prize not in known:
            found.append(Marks(np.array([prize]), np.zeros(1, bool), np.zeros(1)))
    every = Marks(*map(np.concatenate, zip(*found, strict=True)))
    points = _distinct(_thinned(every, (state.lo, state.hi)), state.lo, state.hi, 1e-14 * length)
    jumps = np.isclose(points[:, None], every.points[every.jumps], _SAME, 0).any(axis=1)
    return Marks(points, jumps, 0 * points)


def _at_dates(problem: ControlProblem, name: str) -> list[Node]:
    """Return the dated coefficients whose breaks along a state move with time, at each date."""
    terms = problem.terms
    dated = [(terms.stop, terms.stop_times)]
    dated += [
        (c, m.times) for m in (*terms.impulses, *terms.events) for c in (m.payoff, *landings_of(m))
    ]
    return [
        substitute(c.tree, {"t": t})
        for c, times in dated
        if c and times and any({name, "t"} <= s.node.names for s in switches(c.tree))
        for t in times[:MOST_MARKED_DATES]
    ]


def _degenerate_points(problem: ControlProblem, axis: int, length: float) -> Iterator[Marks]:
    """Yield marks toward each inner point where the noise dies, and the value may be singular.

    Without noise or discount, that holds where the drift dies.
    """
    state = problem.process.states[axis]
    silent = state.volatility.is_zero and problem.terms.discount.is_zero
    tree = (state.drift if silent and not problem.process.jumps else state.volatility).tree
    if tree.names - {"regime"} != {state.name} or tree.opaque:
        return
    at = {"regime": np.arange(problem.process.regime_count)}
    zeros = breaks(absolute(tree), state.name, state.lo, state.hi, at, most=_MOST_FOCI).points
    for x in zeros[(zeros > state.lo) & (zeros < state.hi)].tolist():
        near = tree.evaluate({state.name: x + _NEAREST * length * np.array([[-1], [0], [1]]), **at})
        size = np.abs(near + np.zeros((3, 1)))
        if (size[1] < 1e-3 * np.minimum(size[0], size[2])).any():
            points = np.append(x, Spike(x, _NEAREST * length).marks(length / 8))
            yield Marks(points, np.zeros(len(points), bool), np.abs(points - x) / 2)


def _narrow_chances(
    problem: ControlProblem,
    name: str,
    ends: tuple[float, float],
    centre: Mapping[str, float],
    length: float,
) -> Iterator[Marks]:
    """Yield marks in each narrow range in which a payoff or a drift favours another control.

    The data are smooth there, but their maximum over the controls is a bump between two kinks.
    """
    for gain in _gains(problem, name):
        for regime in range(problem.process.regime_count if "regime" in gain.names else 1):
            at = moderate(problem, {**centre, "regime": regime})
            try:
                x = np.unique(roots(gain, name, *ends, at, most=_MOST_FOCI)[1])
            except TooManyRoots:
                continue
            widths, scale = np.diff(x), np.maximum(length, np.abs(x[1:] - centre[name]))
            for k in np.flatnonzero(widths < _NARROW * scale):
                points = x[k] + widths[k] * np.array([-1, 0, 0.5, 1, 2])
                yield Marks(points, np.zeros(5, bool), np.full(5, widths[k] / 8))


def _gains(problem: ControlProblem, name: str) -> Iterator[Node]:
    """Yield how the payoff and the drifts change as a control leaves a bound or a choice."""
    data = [problem.terms.running, *(state.drift for state in problem.process.states)]
    for c, control in itertools.product(data, problem.terms.controls):
        if c.tree.opaque or not {name, control.name} <= c.uses:
            continue
        ends = [v.tree for v in control.values if v.uses or np.isfinite(v.evaluate({}))]
        own = [substitute(c.tree, {control.name: end}) for end in ends[:_MOST_CASES]]
        gains = [second - first for first, second in itertools.pairwise(own)]
        if not control.discrete:
            slope = derivative(c.tree, control.name)
            gains += [substitute(slope, {control.name: end}) for end in ends]
        yield from (gain for gain in dict.fromkeys(gains) if name in gain.names)


def _around_foci(
    problem: ControlProblem,
    trees: Sequence[Node],
    axis: int,
    centre: Mapping[str, float],
    length: float,
) -> Iterator[Marks]:
    """Yield the marks along one axis of each small figure in several states, such as a disc."""
    states, state = problem.process.states, problem.process.states[axis]
    each = [
        substitute(t, {"regime": j}) for t in trees for j in range(problem.process.regime_count)
    ]
    for others in (
        c for n in (1, 2) for c in itertools.combinations(states[:axis] + states[axis + 1 :], n)
    ):
        box = {}
        for s in (state, *others):
            reach = _FOCUS_REACH * (length if s is state else max(length, abs(centre[s.name])))
            box[s.name] = max(s.lo, centre[s.name] - reach), min(s.hi, centre[s.name] + reach)
        for focus in foci(each, box)[:_MOST_FOCI].tolist():
            through = dict(zip(list(box)[1:], focus[1:], strict=True))
            line = [substitute(tree, through) for tree in each if tree.names & through.keys()]
            # The line misses the tip of a cone by the focus's rounding, which looks like a spike.
            where = state.name, box[state.name], centre, length, _MOST_FOCI
            marks = _marks(problem, line, *where, narrowest=_POINT * length)
            offsets = marks.points - focus[0]
            near = np.abs(offsets) < _NARROW * max(length, abs(focus[0] - centre[state.name]))
            if (offsets[near] > 0).any() and (offsets[near] < 0).any():
                kept = near | (marks.room > 0)
                yield Marks(marks.points[kept], np.zeros(kept.sum(), bool), marks.room[kept])
                # The figure may reach further than its chord through the focus.
                beyond = np.ptp(offsets[near]) * np.array([-1.5, 1.5])
                yield Marks(focus[0] + beyond, np.zeros(2, bool), np.abs(beyond) / 4)


def _thinned(marks: Marks, ends: tuple[float, float]) -> NDArray:
    """Return the points, without those that have another within their room."""
    kept, loose = marks.points[marks.room == 0], np.flatnonzero(marks.room)
    for k in loose[np.argsort(marks.room[loose])]:
        if np.abs(np.append(kept, ends) - marks.points[k]).min() > marks.room[k]:
            kept = np.append(kept, marks.points[k])
    return kept


def time_marks(problem: ControlProblem, centre: Mapping[str, float]) -> list[float]:
    """Return the marks in time. They include 0 or the horizon, if that is a date or a jump."""
    horizon, dates = problem.terms.horizon, problem.terms.dates
    return np.union1d(
        snapped(np.array(_time_breaks(problem, centre)), dates, horizon), dates
    ).tolist()


def _time_breaks(problem: ControlProblem, centre: Mapping[str, float]) -> list[float]:
    horizon = problem.terms.horizon
    trees = [c.tree for c in coefficients(problem) if "t" in c.uses]
    if not trees:
        return []
    at = {**centre, "t": horizon / 2}
    marks = _marks(problem, trees, "t", (0.0, horizon), at, horizon, MOST_DATES + 1, True)
    chances = _narrow_chances(problem, "t", (0.0, horizon), at, horizon)
    marks = Marks(*map(np.concatenate, zip(marks, *chances, strict=True)))
    points = _thinned(marks, (0.0, horizon))
    jumps = np.isin(points, marks.points[marks.jumps])
    ends = [
        end for end in (0.0, horizon) if (jumps & (np.abs(points - end) < 1e-14 * horizon)).any()
    ]
    # Only a jump needs its exact time, so it is the one to keep of a close pair.
    dates = points[jumps]
    points = points[jumps | ~np.isclose(points[:, None], dates, 0, _SAME * horizon).any(axis=1)]
    return sorted([*_distinct(points, 0.0, horizon, _SAME * horizon).tolist(), *ends])


def _cases(problem: ControlProblem, coefficient: Coefficient, landing: bool) -> list[Node]:
    """Return its tree, and if a control moves its breaks, also that at each extreme choice."""
    tree, states = coefficient.tree, set(problem.process.names)
    moving = {n for s in switches(tree) if s.node.names & states for n in s.node.names}
    extremes = {
        control.name: [c.tree for c in control.values if c.uses or np.isfinite(c.evaluate({}))]
        for control in problem.terms.controls
        if control.name in moving and not landing
    }
    cases = itertools.islice(itertools.product(*extremes.values()), _MOST_CASES)
    return [tree, *(substitute(tree, dict(zip(extremes, case, strict=True))) for case in cases)]


def _marks(
    problem: ControlProblem,
    trees: Sequence[Node],
    name: str,
    ends: tuple[float, float],
    centre: Mapping[str, float],
    length: float,
    most: int,
    whole: bool = False,
    narrowest: float = 0.0,
) -> Marks:
    regimes = {"regime": np.arange(problem.process.regime_count)}

    def search(trees: Sequence[Node], at: Mapping[str, float]) -> Marks:
        where = name, *ends, {**at, **regimes}
        found = breaks(trees, *where, centre=centre[name], length=length, most=most)
        if whole and found.within != ends:
            raise InputError(f"The data kink or jump at over {MOST_DATES} times. Use fewer dates.")
        graded, room = [np.empty(0)], [0 * found.points]
        for spike in spikes(trees, *where, centre=centre[name], length=length):
            scale = max(min(length, ends[1] - ends[0]), abs(spike.position - centre[name]))
            if narrowest <= spike.width < _NARROW * scale:
                graded.append(spike.marks(scale / 8))
                room.append(np.abs(graded[-1] - spike.position) / 2)
        points = np.concatenate([found.points, *graded])
        return Marks(points, np.isin(points, found.points[found.jumps]), np.concatenate(room))

    hidden = [tree for tree in trees if tree.opaque and tree.names - {name, "regime"}]
    found = search(trees, {})
    if hidden:
        # Of a function that cannot be read, keep the marks that stay put as the rest changes.
        here, there = (search(hidden, _place(problem, centre, share)) for share in (0.31, 0.83))
        kept = np.isclose(here.points[:, None], there.points, 1e-9, 0).any(axis=1)
        found = Marks(*(np.append(a, b[kept]) for a, b in zip(found, here, strict=True)))
    return found


def _place(problem: ControlProblem, centre: Mapping[str, float], share: float) -> dict[str, float]:
    """Return a point near `centre`, in which every variable changes with `share`."""
    place = {
        s.name: float(np.clip(centre[s.name] * (1 + 1e-3 * share) + 1e-9 * share, s.lo, s.hi))
        for s in problem.process.states
    }
    place["t"] = share * problem.terms.horizon if math.isfinite(problem.terms.horizon) else 0.0
    at = moderate(problem, place)
    for control in problem.terms.controls:
        bound = np.ravel(control.values[0].evaluate(at))[0]
        step = (bound if np.isfinite(bound) else 0.0) - at[control.name][0]
        place[control.name] = float(at[control.name][0] + share * step / 2)
    return place


def repeats_kinks(problem: ControlProblem) -> bool:
    """Return whether jumps of a few sizes copy each kink of one state, and no noise rounds them."""
    process = problem.process
    few = any(jump.to and 0 < len(jump.size.atoms[0]) <= FEW_ATOMS for jump in process.jumps)
    return few and process.states[0].volatility.is_zero


def copied_marks(
    problem: ControlProblem, points: NDArray, span: tuple[float, float], most: int
) -> tuple[NDArray, bool]:
    """Return the points of a `span` from which jumps lead to `points`, and whether that is all.

    If the state moves only by such jumps, the value kinks at each, as sharply as at `points`. Those
    that take the fewest jumps come first. A drift would move the copies, so then there are none.
    """
    state = problem.process.states[0]
    if not repeats_kinks(problem) or not len(points):
        return np.empty(0), True
    if not state.drift.is_zero:
        return np.empty(0), False
    moves = [
        substitute(jump.to[state.name].tree, {"size": size})
        for jump in problem.process.jumps
        if jump.to and len(jump.size.atoms[0]) <= FEW_ATOMS
        for size in jump.size.atoms[0]
    ]
    maps = [own for tree in moves for own in _plain_maps(problem, tree)]
    lo, hi = max(min(span[0], *points), state.lo), min(max(span[1], *points), state.hi)
    found, least = list(points), _SAME * (hi - lo)
    for y in found:  # which grows meanwhile
        for tree in maps:
            try:
                starts = roots(tree - y, state.name, lo, hi, most=most)[1]
            except TooManyRoots:
                return np.array(found[len(points) :]), False
            found += [x for x in starts if np.abs(np.array([*found, lo, hi]) - x).min() > least]
        if len(found) > len(points) + most:
            return np.array(found[len(points) :]), False
    return np.array(found[len(points) :]), True


def _plain_maps(problem: ControlProblem, landing: Node) -> list[Node]:
    """Return a landing in each regime, if it is a function of the only state."""
    process = problem.process
    each = {substitute(landing, {"regime": j}) for j in range(process.regime_count)}
    return [
        own for own in each if own.op and len(process.names) == 1 and own.names == {*process.names}
    ]


def _passing_points(problem: ControlProblem, axis: int) -> NDArray:
    """Return where a landing passes an end, and the points from which jumps land on those."""
    process, terms = problem.process, problem.terms
    state = process.states[axis]
    maps = [
        (m.to[state.name].tree, 1) for m in (*terms.impulses, *terms.events) if state.name in m.to
    ]
    for jump in process.jumps if len(process.states) == 1 else ():
        if jump.to and len(jump.size.atoms[0]) <= FEW_ATOMS:
            edges = np.setdiff1d([*jump.size.support, *jump.size.breaks], [0, -np.inf, np.inf])
            for sizes, depth in ((jump.size.atoms[0], 3), (edges, 1)):
                trees = (substitute(jump.to[state.name].tree, {"size": s}) for s in sizes)
                maps += [(tree, depth) for tree in trees] if len(sizes) <= FEW_ATOMS else []
    maps = [(own, depth) for tree, depth in maps for own in _plain_maps(problem, tree)]
    found: list[float] = []
    targets = [end for end in (state.lo, state.hi) if math.isfinite(end)]
    for generation in range(3):
        pairs = [(tree, y) for tree, depth in maps for y in targets if generation < depth]
        try:
            targets = [
                x
                for tree, y in (pairs if len(found) < _MOST_LANDINGS else ())
                for x in roots(tree - y, state.name, state.lo, state.hi, most=_MOST_LANDINGS)[1]
            ]
        except TooManyRoots:
            break
        found += targets
    return np.unique(found)[:_MOST_LANDINGS]


def _distinct(points: NDArray, lo: float, hi: float, least: float) -> NDArray:
    """Return the points inside the range that are apart by more than rounding, and by `least`."""
    points = np.unique(points)
    gap = np.maximum(_SAME * np.abs(points), least)
    kept = (np.diff(points, prepend=-np.inf) > gap) & (points - lo > gap) & (hi - points > gap)
    return points[kept]
