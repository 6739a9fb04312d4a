"""What can be learnt before any solve: where answers are wanted, kinks, and rough scales."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hjb._errors import InputError
from hjb._expressions import Coefficient
from hjb._laws import strata
from hjb._numerics import TooManyRoots, breaks, roots
from hjb._solvers.control.discrete.mesh import Mesh
from hjb._solvers.control.equation.data import moderate, motion_of
from hjb._solvers.control.equation.extent import obstacle_marks
from hjb._solvers.control.equation.layers import layer_widths
from hjb._solvers.control.equation.marks import state_marks
from hjb._solvers.control.equation.points import Points, reported_points, select
from hjb._solvers.control.maximise.search import Search
from hjb._statements.control import ControlProblem
from hjb._statements.requests import Settings

Window = dict[str, tuple[float, float]]

_MOST_KINKS, _MOST_EQUILIBRIA = 24, 6
_LEAST_REST = 1e-150  # a distance whose square is about the least number
_PROBES = {1: 25, 2: 9, 3: 5}  # along each axis of a window, by the number of states
_MOST_PROBES = 2000
_STRATA = 12  # sizes that stand for a jump's law in a rough distance
_THINNEST = 1e-5  # lengths: what lands in a thinner layer is below any tolerance within reach
_FELT = 4  # lengths from the focus: as far as the first cuts lie


class Kink(NamedTuple):
    """A place on one axis where the data are not smooth. `gap` if the equation jumps there.

    `layer` is the width over which the value rounds it off, if a grid has to resolve that.
    """

    position: float
    gap: bool
    layer: float = math.inf


def sampled(problem: ControlProblem, point: Mapping[str, Any]) -> dict[str, Any]:
    """Return the arguments of a coefficient at `point`, with a first axis over the controls."""
    at = moderate(problem, point)
    if problem.terms.controls:
        search = Search(problem.terms.controls, at)
        at.update(zip(search.names, search.samples(np.arange(len(at["t"]))), strict=True))
    return at


def check_correlation(problem: ControlProblem, mesh: Mesh) -> None:
    """Refuse a correlation that is impossible at some node, time or choice of the controls."""
    pairs, terms, count = problem.process.correlation, problem.terms, len(mesh.axes)
    uses = sorted({name for c in pairs.values() for name in c.uses} - {"regime"})
    nodes = np.arange(0, mesh.size, 1 + mesh.size // _MOST_PROBES)
    for t in np.linspace(0, terms.horizon, 9) if "t" in uses else [0.0] if uses else []:
        at = sampled(problem, mesh.at(nodes, t))
        shape = np.broadcast_shapes(*map(np.shape, at.values()))
        matrices = np.tile(np.eye(count), (*shape, 1, 1))
        for (i, j), c in pairs.items():
            matrices[..., j, i] = np.clip(np.nan_to_num(c.evaluate(at)), -9, 9)
        least = np.linalg.eigvalsh(matrices)[..., 0]
        if least.min() < -1e-9:
            worst = np.unravel_index(least.argmin(), shape)
            point = ", ".join(f"{n} = {np.broadcast_to(at[n], shape)[worst]:.6g}" for n in uses)
            raise InputError(
                f"correlation is not positive semi-definite at {point}, so no Brownian motions "
                "have it. Bring the entries off the diagonal closer to 0 there."
            )


def kinks(
    problem: ControlProblem, axis: int, centre: Mapping[str, float], length: float
) -> list[Kink]:
    """Return the kinks of the data that lie across one axis, whatever the other states are."""
    marks = state_marks(problem, axis, centre, length, _MOST_KINKS)
    found = dict.fromkeys(obstacle_marks(problem, axis, centre), False)
    found |= zip(marks.points.tolist(), marks.jumps.tolist(), strict=True)
    return sorted(map(Kink, found, found.values()))


def slanted_kinks(problem: ControlProblem, axis: int, centre: Mapping[str, float]) -> list[float]:
    """Return where the line along a state that jumps first meets a kink of a payoff, each way.

    Jumps can reach it from afar, and two cuts that are both nearer would agree without it.
    """
    state, terms, found = problem.process.states[axis], problem.terms, []
    if any(state.name in jump.to for jump in problem.process.jumps):
        trees = [c.tree for c in (terms.terminal, terms.running) if state.name in c.uses]
        at, here = moderate(problem, centre), centre[state.name]
        at = {name: np.ravel(x)[0] for name, x in at.items() if name != state.name}
        x = breaks(trees, state.name, state.lo, state.hi, at, centre=here, most=_MOST_KINKS).points
        found = [*x[x < here][-1:].tolist(), *x[x > here][:1].tolist()]
    return found


def with_layers(
    problem: ControlProblem, axis: int, found: list[Kink], focus: Window, length: float
) -> list[Kink]:
    """Return the kinks, each with its layer if that is within a few `length`s of the focus."""
    x, gaps = np.array([k.position for k in found]), [k.gap for k in found]
    lo, hi = focus[problem.process.names[axis]]
    widths = layer_widths(problem, axis, x, gaps, focus, length)
    widths[np.maximum(lo - x, x - hi) > _FELT * length] = math.inf
    return [kink._replace(layer=w) for kink, w in zip(found, widths.tolist(), strict=True)]


def end_layers(problem: ControlProblem, axis: int, focus: Window, length: float) -> list[Kink]:
    """Return the ends with given values, and their layers, if a jump can land in those.

    Otherwise a layer at an end has no effect beyond itself.
    """
    state = problem.process.states[axis]
    if not any(state.name in jump.to for jump in problem.process.jumps):
        return []
    ends = (state.lo, state.lower), (state.hi, state.upper)
    found = [Kink(x, True) for x, end in ends if math.isfinite(x) and end.kind == "value"]
    found = with_layers(problem, axis, found, focus, length) if found else []
    return [kink._replace(layer=max(kink.layer, _THINNEST * length)) for kink in found]


def equilibria(problem: ControlProblem, axis: int, centre: Mapping[str, float]) -> list[float]:
    """Return where a state's drift changes sign, if it does so only a few times."""
    state, at = problem.process.states[axis], moderate(problem, centre)
    try:
        found = roots(state.drift.tree, state.name, state.lo, state.hi, at, most=_MOST_EQUILIBRIA)[
            1
        ]
    except TooManyRoots:
        return []
    return [x for x in found.tolist() if state.lo < x < state.hi]


def spreads(problem: ControlProblem, window: Window) -> list[float]:
    """Return a rough distance that each state travels while it matters.

    A state may be driven by another, so each is tried again with the others spread out.
    """
    states, (lengths, still) = problem.process.states, _own_spreads(problem, window)
    wide = {}
    for state, length in zip(states, lengths, strict=True):
        lo, hi = window[state.name]
        low, high = max(lo - length, (lo + state.lo) / 2), min(hi + length, (hi + state.hi) / 2)
        wide[state.name] = low, high
    driven = [
        _own_spreads(problem, {**wide, state.name: window[state.name]})[0][k]
        for k, state in enumerate(states)
    ]
    trios = zip(lengths, driven, still, strict=True)
    return [new if guessed or new > 1.5 * old else old for old, new, guessed in trios]


def _own_spreads(problem: ControlProblem, window: Window) -> tuple[list[float], list[bool]]:
    """Return the distances, and which are mere guesses because the state does not move there."""
    process, terms = problem.process, problem.terms
    corners = np.meshgrid(*[np.linspace(*window[name], 3) for name in process.names])
    point = {name: np.ravel(x) for name, x in zip(process.names, corners, strict=True)}
    at = moderate(problem, point)
    with np.errstate(all="ignore"):
        motion = motion_of(process, at)
        drift, diffusion = ([_typical(part) for part in parts] for parts in motion[:2])
        pace = _typical(terms.discount.evaluate(at)) + 1 / terms.horizon
    sizes = []
    for state in process.states:
        lo, hi = window[state.name]
        ends = [d for d in (hi - state.lo, state.hi - lo) if 0 < d < math.inf]
        sizes.append(min(ends, default=max(hi - lo, abs(lo), abs(hi))))
    if pace == 0:
        rates = [(a / d + b) / d for a, b, d in zip(diffusion, drift, sizes, strict=True) if d]
        pace = max(rates, default=0.0) or 1.0
    lengths = []
    for state, a, b, size in zip(process.states, diffusion, drift, sizes, strict=True):
        rate = pace + _reversion(state.drift, state.name, at, 1e-6 * (size or 1.0))
        spread = math.sqrt(2 * a / rate)
        # A drift seldom keeps its size for long, least of all under control.
        length = spread + min(b / rate / 4, 10 * max(spread, size) or math.inf)
        # Jumps set the scale if nothing else does, or if they pass the first cuts.
        jumped = _jump_spread(problem, state.name, at, rate)
        length = jumped if not length or jumped > _FELT * max(length, size) else length
        lengths.append(min(length or size or 1.0, state.hi - state.lo))
    for state, a, b in zip(process.states, diffusion, drift, strict=True):
        # A state that an oblique end pushes, such as a running maximum, goes as far as that state.
        for name, along in {**state.lower.along, **state.upper.along}.items():
            k = process.names.index(name)
            pushed = _typical(along.evaluate(at)) * (math.sqrt(2 * a / pace) + b / pace / 4)
            lengths[k] = max(pushed, lengths[k] * (diffusion[k] + drift[k] > 0)) or lengths[k]
    return lengths, [a + b == 0 for a, b in zip(diffusion, drift, strict=True)]


@np.errstate(all="ignore")
def _jump_spread(problem: ControlProblem, name: str, at: Mapping[str, Any], rate: float) -> float:
    """Return how far jumps take a state in a time 1 / `rate`, on the paths that have one."""
    mean, square, count = 0.0, 0.0, 0.0
    for jump in (jump for jump in problem.process.jumps if name in jump.to):
        often = _typical(jump.rate.evaluate(at))
        sizes, chances = strata(jump.size, _STRATA, often / rate)
        moves = jump.to[name].evaluate({"size": sizes[:, None], **at}) - at[name]
        moves = np.nan_to_num(moves + 0 * sizes[:, None], posinf=0, neginf=0).reshape(
            len(sizes), -1
        )
        mean += often * (chances @ moves).mean()
        square += often * (chances @ moves**2).mean()
        count += often
    if not square:
        return 0.0
    # A drift that offsets the jumps, as a premium does, leaves only their scatter.
    drift = problem.process.states[problem.process.names.index(name)].drift.evaluate(at)
    net = min(abs(mean), _typical(drift + mean))
    return math.sqrt(square / min(rate, count)) + net / rate / 4


def _reversion(drift: Coefficient, name: str, at: Mapping[str, Any], step: float) -> float:
    """Return the least rate at which a state's drift pulls it back."""
    with np.errstate(all="ignore"):
        rates = (drift.evaluate(at) - drift.evaluate({**at, name: at[name] + step})) / step
    return max(float(np.nan_to_num(rates, posinf=0.0).min()), 0.0)


def _typical(values: NDArray) -> float:
    finite = np.abs(values[np.isfinite(values)] if np.ndim(values) else np.nan_to_num(values))
    return float(np.mean(finite)) if np.size(finite) else 0.0


def _default_window(problem: ControlProblem, given: Window) -> Window:
    """Complete a window with ranges around kinks, points of rest, or else the unit."""
    states = problem.process.states
    centre = {}
    for s in states:
        plain = min(max(0.0, s.lo + 1), s.hi - 1) if math.isinf(s.hi - s.lo) else (s.lo + s.hi) / 2
        centre[s.name] = sum(given[s.name]) / 2 if s.name in given else plain
    for k, s in enumerate(states):
        if s.name not in given and math.isinf(s.hi - s.lo):
            marks = [kink.position for kink in kinks(problem, k, centre, 1.0)]
            if math.isfinite(s.lo) or math.isfinite(s.hi) or not s.drift.uses - {s.name}:
                # Nearer to 0, a change of sign is that of a term that has overflowed.
                marks = marks or [
                    x for x in equilibria(problem, k, centre) if not 0 < abs(x) < _LEAST_REST
                ]
            centre[s.name] = float(np.median(marks)) if marks else centre[s.name]
    lengths = spreads(problem, {name: (x, x) for name, x in centre.items()})
    window = {}
    for s, length in zip(states, lengths, strict=True):
        x = centre[s.name]
        room = min(x - s.lo, s.hi - x)
        reach = 0.8 * room if math.isfinite(s.hi - s.lo) else min(length / 2, room / 2)
        reach = float(f"{reach:.1g}") if float(f"{reach:.1g}") < room else reach
        window[s.name] = given.get(s.name, (x - reach, x + reach))
    return window


def targets(problem: ControlProblem, settings: Settings) -> tuple[Window, dict[str, NDArray], bool]:
    """Return the window, the points that stand for it, and whether they are all reported ones."""
    process = problem.process
    given = dict(settings.window)
    problem._check_points({name: np.array(ends) for name, ends in given.items()}, "window.")
    if "t" in given and math.isinf(problem.terms.horizon):
        raise InputError("window.t needs a horizon. Remove it.")
    times = np.unique(np.linspace(*given.pop("t", (0.0, 0.0)), 4))
    reported = reported_points(problem)
    hull = {n: (float(x.min()), float(x.max())) for n, x in (reported or {}).items()}
    if reported is not None and not settings.window:
        return {name: hull[name] for name in process.names}, thinned(reported), True
    window = _default_window(problem, {**hull, **given})
    count = _PROBES[len(window)]
    lines: dict[str, NDArray] = {n: np.unique(np.linspace(*at, count)) for n, at in window.items()}
    lines |= {"t": times, "regime": np.arange(process.regime_count)}
    lattice = np.meshgrid(*lines.values(), indexing="ij")
    points = {name: x.ravel() for name, x in zip(lines, lattice, strict=True)}
    for edge in process.boundaries:
        points = select(points, edge.level.evaluate(points) + 0 * points["t"] <= 0)
    if reported is None and not len(points["t"]):
        raise InputError("The window lies outside the boundaries. Give a report inside them.")
    if reported is not None:
        points = {name: np.append(x, thinned(reported)[name]) for name, x in points.items()}
    return window, points, False


def thinned(points: Points) -> dict[str, NDArray]:
    """Return a sample of many points, with the extremes of each coordinate."""
    count = len(points["t"])
    kept = np.linspace(0, count - 1, min(count, _MOST_PROBES)).round().astype(int)
    kept = np.union1d(kept, [k for x in points.values() for k in (x.argmin(), x.argmax())])
    return {name: x[kept] for name, x in points.items()}
