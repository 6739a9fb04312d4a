"""What can be learnt before any solve: where answers are wanted, kinks, and rough scales."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hjb._errors import InputError
from hjb._expressions import Coefficient
from hjb._solvers.control.flow import motion_of
from hjb._solvers.control.horizon.stepping import coefficients
from hjb._solvers.control.mesh import Mesh
from hjb._solvers.control.ranges import Range
from hjb._solvers.control.search import Search
from hjb._solvers.control.solution import Points, reported_points
from hjb._statements.control import ControlProblem
from hjb._statements.requests import Settings

Window = dict[str, tuple[float, float]]

_MOST_KINKS = 6
_MOST_PROBES = 2000


class Kink(NamedTuple):
    """A place on one axis where the data are not smooth. `gap` if the equation jumps there."""

    position: float
    gap: bool


def _local(problem: ControlProblem) -> list[Coefficient]:
    """Return the coefficients of the equation for continuing."""
    process, terms = problem.process, problem.terms
    motion = [c for state in process.states for c in (state.drift, state.volatility)]
    rates = [jump.rate for jump in process.jumps]
    return [*motion, *process.correlation.values(), *rates, terms.discount, terms.running]


def moderate(problem: ControlProblem, point: Mapping[str, Any]) -> dict[str, Any]:
    """Return the arguments of a coefficient at `point`, with a moderate value for each control."""
    point = {"t": 0.0, "regime": 0, **point}
    at = dict(zip(point, np.broadcast_arrays(*map(np.atleast_1d, point.values())), strict=True))
    return {**at, **{c.name: Range(c, at).reference() for c in problem.terms.controls}}


def sampled(problem: ControlProblem, point: Mapping[str, Any]) -> dict[str, Any]:
    """Return the arguments of a coefficient at `point`, with a first axis over the controls."""
    at = moderate(problem, point)
    if problem.terms.controls:
        search = Search(problem.terms.controls, at, 5, 1)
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


def _roots(function: Any, x: NDArray) -> list[float]:
    """Return where `function` changes sign between the increasing points `x`."""
    signs = np.sign(function(x))
    x, signs = x[np.abs(signs) == 1], signs[np.abs(signs) == 1]
    (cells,) = np.nonzero(signs[1:] != signs[:-1])
    if not 0 < len(cells) <= _MOST_KINKS:
        return []
    lo, hi, width = x[cells], x[cells + 1], x[cells + 1] - x[cells]
    shares = np.linspace(0, 1, 1025)[:, None]
    for _ in range(6):
        trials = lo + shares * (hi - lo)
        passed = np.sign(function(trials.ravel())).reshape(trials.shape) != signs[cells]
        passed[0], passed[-1] = False, True
        first, each = passed.argmax(axis=0), np.arange(len(cells))
        lo, hi = trials[first - 1, each], trials[first, each]
    return np.where(np.abs(hi) < 1e-15 * width, 0.0, hi).tolist()


def _scan(lo: float, hi: float, centre: float) -> NDArray:
    steps = np.geomspace(1e-12, 1e13, 300)
    parts = [centre - steps, centre + steps, lo + steps, hi - steps]
    if math.isfinite(hi - lo):
        parts.append(np.linspace(lo, hi, 200))
    x = np.unique(np.concatenate(parts))
    return x[(x > lo) & (x < hi)]


def kinks(problem: ControlProblem, axis: int, centre: Mapping[str, float]) -> list[Kink]:
    """Return the kinks of the data that lie across one axis, whatever the other states are."""
    process, terms = problem.process, problem.terms
    state, local = process.states[axis], _local(problem)
    x = _scan(state.lo, state.hi, centre[state.name])
    elsewhere = {n: c * 1.0137 + (0.0171 if c == 0 else 0) for n, c in centre.items()}
    ends = [e.data for s in process.states for e in (s.lower, s.upper) if e.data is not None]
    found: dict[float, bool] = {}
    for c in (*local, terms.terminal, *([terms.stop] if terms.stop else []), *ends):
        t = terms.horizon if c is terms.terminal and math.isfinite(terms.horizon) else 0.0
        for regime in range(process.regime_count if "regime" in c.uses else 1):

            def along(y: Any, base: Any = centre, t: float = t, j: int = regime) -> dict[str, Any]:
                return moderate(problem, {**base, state.name: y, "t": t, "regime": j})

            for k in range(len(c.switches(**along(x[:1]))) if state.name in c.uses else 0):
                here, there = (
                    _roots(lambda y, b=base, c=c, k=k, f=along: c.switches(**f(y, b))[k], x)
                    for base in (centre, elsewhere)
                )
                for root in set(here) & set(there):
                    sides = root + np.array([-1e-6, -1e-12, 1e-12, 1e-6]) * (abs(root) or 1e-3)
                    f = np.broadcast_to(c.evaluate(along(sides)), 4)
                    gap = c in local and abs(f[2] - f[1]) > 0.5 * abs(f[3] - f[0])
                    root = next((r for r in found if abs(r - root) <= 1e-9 * abs(root)), root)
                    found[root] = found.get(root, False) or bool(gap)
    return [Kink(*entry) for entry in sorted(found.items())]


def time_breaks(problem: ControlProblem, centre: Mapping[str, float]) -> list[float]:
    """Return the times at which a coefficient has a kink or a jump."""
    times, breaks = np.linspace(0, problem.terms.horizon, 257), set()
    known = {*centre, "t", "regime", *(control.name for control in problem.terms.controls)}
    for c in coefficients(problem):
        if "t" in c.uses and c.uses <= known:

            def switches(t: Any, c: Coefficient = c) -> list[NDArray]:
                return c.switches(**moderate(problem, {**centre, "t": t}))

            for k in range(len(switches(times[:1]))):
                breaks.update(_roots(lambda t, k=k, f=switches: f(t)[k], times))
    return sorted(breaks)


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
        lengths.append(min(length or size or 1.0, state.hi - state.lo))
    return lengths, [a + b == 0 for a, b in zip(diffusion, drift, strict=True)]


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

            def drift(x: NDArray, s: Any = s) -> NDArray:
                at = moderate(problem, {**centre, s.name: x})
                return np.broadcast_to(s.drift.evaluate(at), x.shape)

            marks = [kink.position for kink in kinks(problem, k, centre)]
            if math.isfinite(s.lo) or math.isfinite(s.hi) or not s.drift.uses - {s.name}:
                marks = marks or _roots(drift, _scan(s.lo, s.hi, centre[s.name]))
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
    count = 9 if len(window) == 2 else 5
    lines: dict[str, NDArray] = {n: np.unique(np.linspace(*at, count)) for n, at in window.items()}
    lines |= {"t": times, "regime": np.arange(process.regime_count)}
    lattice = np.meshgrid(*lines.values(), indexing="ij")
    points = {name: x.ravel() for name, x in zip(lines, lattice, strict=True)}
    if reported is not None:
        points = {name: np.append(x, thinned(reported)[name]) for name, x in points.items()}
    return window, points, False


def thinned(points: Points) -> dict[str, NDArray]:
    """Return a sample of many points, with the extremes of each coordinate."""
    count = len(points["t"])
    kept = np.linspace(0, count - 1, min(count, _MOST_PROBES)).round().astype(int)
    kept = np.union1d(kept, [k for x in points.values() for k in (x.argmin(), x.argmax())])
    return {name: x[kept] for name, x in points.items()}
