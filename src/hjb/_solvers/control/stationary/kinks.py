"""Find the points where the data of a one-state problem are not smooth."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hjb._expressions import Coefficient
from hjb._solvers.control.staircase import FEW_ATOMS
from hjb._solvers.control.stationary.survey import arguments
from hjb._statements.control import ControlProblem

MOST_KINKS = 48

Curve = Callable[[NDArray], NDArray]


def kinks_near(problem: ControlProblem, x: NDArray, centre: float, length: float) -> NDArray:
    """Return `data_kinks`; if they never end, those within a few times `length` of `centre`."""
    kinks, reach = data_kinks(problem, x), 8 * length
    state = problem.process.states[0]
    while len(kinks) >= MOST_KINKS and reach >= length and np.isinf(state.hi - state.lo):
        kinks, reach = data_kinks(problem, x[np.abs(x - centre) < reach]), reach / 2
    return kinks


def data_kinks(problem: ControlProblem, x: NDArray) -> NDArray:
    """Return the kinks and jumps that the increasing samples `x` reveal."""
    process, terms, state = problem.process, problem.terms, problem.process.states[0]
    coefficients = [state.drift, state.volatility, terms.discount, terms.running]
    coefficients += [c for control in terms.controls for c in control.values]
    coefficients += [jump.rate for jump in process.jumps] + ([terms.stop] if terms.stop else [])
    coefficients += [c for push in terms.singular for c in (push.payoff, *push.direction.values())]
    fixed = [move for move in terms.impulses if not move.choose]
    coefficients += [c for move in fixed for c in (move.payoff, *move.to.values())]
    controls = {control.name for control in terms.controls}
    found: list[float] = []
    with np.errstate(all="ignore"):
        for c in coefficients:
            if state.name in c.uses:
                for regime in range(process.regime_count if "regime" in c.uses else 1):
                    found += _own_kinks(problem, c, regime, x, bool(c.uses & controls))
        # A landing that passes an end breaks the value there, and less so one jump further on.
        maps = [(move.to[state.name], 0.0, 1) for move in fixed if move.to]
        for jump in process.jumps:
            if jump.to and not jump.to[state.name].uses & controls:
                edges = np.setdiff1d([*jump.size.support, *jump.size.breaks], [0, -np.inf, np.inf])
                for sizes, depth in ((jump.size.atoms[0], 3), (edges, 1)):
                    if len(sizes) <= FEW_ATOMS and len(jump.size.atoms[0]) <= FEW_ATOMS:
                        maps += [(jump.to[state.name], size, depth) for size in sizes]
        targets = [end for end in (state.lo, state.hi) if np.isfinite(end)]
        for generation in range(3 if maps else 0):
            targets = [
                root
                for to, size, depth in maps
                for target in (targets if generation < depth and len(found) < MOST_KINKS else ())
                for regime in range(process.regime_count if "regime" in to.uses else 1)
                for root in _roots(
                    functools.partial(_overshoot, to, state.name, regime, size, target), x
                )
            ]
            found += targets
    if not found:
        return np.empty(0)
    kinks = np.unique([point for point in found if state.lo < point < state.hi])
    apart = np.diff(kinks, prepend=-np.inf) > 1e-10 * np.abs(kinks)
    return kinks[apart][:MOST_KINKS]


def _overshoot(
    to: Coefficient, name: str, regime: int, size: float, target: float, x: NDArray
) -> NDArray:
    landing = to.evaluate({name: x, "regime": regime, "size": np.float64(size), "t": 0.0})
    return np.broadcast_to(landing - target, x.shape)


def _own_kinks(
    problem: ControlProblem, c: Coefficient, regime: int, x: NDArray, steered: bool
) -> list[float]:
    def at(points: NDArray, shift: float) -> dict[str, Any]:
        if not steered:
            return {problem.process.names[0]: points, "regime": regime, "t": 0.0}
        own = slice(regime * len(points), (regime + 1) * len(points))
        values = {n: v[own] if np.ndim(v) else v for n, v in arguments(problem, points).items()}
        for control in problem.terms.controls:
            values[control.name] = values[control.name] * (1 + shift) + shift
        return values

    def under(shift: float) -> list[float]:
        if callable(c.spec):
            return _corners(
                lambda points: np.broadcast_to(c.evaluate(at(points, shift)), points.shape), x
            )
        count = len(c.switches(**at(x[:1], shift)))
        curves = [lambda points, k=k: c.switches(**at(points, shift))[k] for k in range(count)]
        return [root for curve in curves for root in _roots(curve, x)]

    found = under(0.0)
    if steered and found:
        # A kink that moves with the control is none of the value's.
        again = np.array(under(1e-3))
        found = [point for point in found if (np.abs(again - point) <= 1e-9 * abs(point)).any()]
    return found


def _roots(curve: Curve, x: NDArray) -> list[float]:
    y = curve(x)
    (cells,) = np.nonzero(((y[:-1] > 0) != (y[1:] > 0)) & np.isfinite(y[:-1] + y[1:]))
    roots = []
    for cell in cells[:MOST_KINKS]:
        lo, hi = x[cell], x[cell + 1]
        for _ in range(8):
            points = np.linspace(lo, hi, 129)
            positive = curve(points) > 0
            k = max(1, int((positive != positive[0]).argmax()))
            lo, hi = points[k - 1], points[k]
        roots.append(_tidy(lo, x[cell + 1] - x[cell]))
    return roots


def _corners(curve: Curve, x: NDArray) -> list[float]:
    """Return where a function, known only by its values, has a kink or a jump."""
    y = curve(x)
    turn = (
        np.abs(np.diff(np.diff(np.diff(y) / np.diff(x)) / (x[2:] - x[:-2]))) * np.diff(x)[1:-1] ** 2
    )
    around = np.maximum(np.append(turn[4:], np.zeros(4)), np.append(np.zeros(4), turn[:-4]))
    size = np.maximum(np.abs(y[3:]), np.abs(y[:-3]))
    suspects = np.flatnonzero(turn > 30 * around + 1e-11 * size + 1e-200)
    corners = []
    for group in np.split(suspects, np.flatnonzero(np.diff(suspects) > 3) + 1)[:MOST_KINKS]:
        if not len(group) or group[0] < 3 or group[-1] > len(turn) - 4:
            continue
        lo, hi = x[group[0]], x[group[-1] + 3]
        width = hi - lo
        for _ in range(8):
            points = np.linspace(lo, hi, 129)
            k = int(np.nan_to_num(np.abs(np.diff(curve(points), 2))).argmax())
            lo, hi = points[k], points[k + 2]
        corners.append(_tidy((lo + hi) / 2, width))
    return corners


def _tidy(point: float, width: float) -> float:
    """Return the short decimal that `point` is a rounding of, if there is one."""
    short = float(f"{point:.10g}") if abs(point) > 1e-12 * width else 0.0
    return short if abs(short - point) <= 1e-13 * abs(point) + 1e-12 * width else float(point)
