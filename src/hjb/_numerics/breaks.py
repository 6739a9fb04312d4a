"""The one finder of breaks: the points along a variable where a tree kinks, jumps or is singular.

They are the roots of its switches. A switch that depends on a variable that is left free, such as
a control, moves with it, and marks no fixed point.
"""

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hjb._expressions import (
    Node,
    Switch,
    degree,
    derivative,
    rounding,
    substitute,
    switches,
    variable,
)
from hjb._numerics.edges import edges
from hjb._numerics.roots import FARTHEST, TooManyRoots, roots

_LEVEL = "#level"  # a variable under a name that no user can take
_SAME = 1e-13  # relative: breaks that are closer differ by rounding
_UNDERFLOW = 1e-290


class Breaks(NamedTuple):
    """Increasing `points`, and at which of them the value itself may jump.

    They are all that there are `within` a range: the one asked for, unless that held too many.
    """

    points: NDArray
    jumps: NDArray
    within: tuple[float, float]


def breaks(
    trees: Node | Iterable[Node],
    name: str,
    lo: float,
    hi: float,
    at: Mapping[str, Any] | None = None,
    *,
    centre: float = 0.0,
    length: float = 1.0,
    most: int = 1000,
) -> Breaks:
    """Return the breaks of some trees along `name`, from `lo` to `hi` inclusive.

    Parameters
    ----------
    at : mapping, optional
        Numbers for other variables. If ``regime`` is a list, it stands for each of its entries.
    centre, length : float
        Where the answer matters most, and on what scale. An opaque function is sampled from there.
    most : int
        If there are more, the range shrinks toward `centre`.
    """
    given = fixed_trees(trees, name, at)
    listed = (s for tree in given for s in switches(tree) if s.node.names == {name})
    own = list(
        {(s.node, s.jumps, tuple(s.levels or ()), s.levels is None): s for s in listed}.values()
    )
    hidden = [node for node in opaque_parts(given) if node.names == {name}]
    if not own and not hidden:
        return Breaks(np.empty(0), np.empty(0, bool), (lo, hi))
    centre, reach, failed = min(max(centre, lo), hi), math.inf, 0.0
    sampled = [edges(node, name, lo, hi, centre, length) for node in hidden]
    while True:
        within = max(lo, centre - reach), min(hi, centre + reach)
        try:
            found = _search(own, name, *within, most)
            for edge in sampled:
                inside = (edge.points >= within[0]) & (edge.points <= within[1])
                found.append((edge.points[inside & edge.sharp], edge.jumps[inside & edge.sharp]))
            points, jumps = _merged(found)
            if len(points) > most:
                reach, failed = float(np.sort(np.abs(points - centre))[most]) * (1 - 1e-9), 0.0
            elif len(points) < most / 4 and failed > 4 * reach:
                reach = math.sqrt(reach * failed)  # it shrank too far
            else:
                return Breaks(points, jumps, within)
        except TooManyRoots:
            failed = reach = min(reach, max(hi - centre, centre - lo), FARTHEST)
            reach = math.sqrt(reach * length) if reach > 16 * length else reach / 2


def fixed_trees(
    trees: Node | Iterable[Node], name: str, at: Mapping[str, Any] | None
) -> list[Node]:
    """Return the distinct trees that depend on `name`, once the values `at` are put in."""
    given = [tree for tree in ([trees] if isinstance(trees, Node) else trees) if name in tree.names]
    values = {key: value for key, value in (at or {}).items() if key != name}
    cases = (
        [{**values, "regime": j} for j in np.ravel(values["regime"])]
        if "regime" in values
        else [values]
    )
    return list(dict.fromkeys(substitute(tree, case) for tree in given for case in cases))


def opaque_parts(trees: Iterable[Node]) -> list[Node]:
    """Return the nodes that are known only by their values."""
    parts = (node for tree in trees for node in tree.program.nodes if node.op and node.op.opaque)
    return list(dict.fromkeys(parts))


@np.errstate(all="ignore")
def _search(
    own: list[Switch], name: str, lo: float, hi: float, most: int
) -> list[tuple[NDArray, NDArray]]:
    found: list[tuple[NDArray, NDArray]] = []
    for switch in own:
        kinks = [x for points, _ in found for x in points] if switches(switch.node) else []
        if switch.node.opaque:
            kinks = list(np.linspace(max(lo, -FARTHEST), min(hi, FARTHEST), 257))
        points = _passages(switch, name, lo, hi, kinks, most)
        found.append((points, np.full(len(points), switch.jumps)))
    return found


def _passages(
    switch: Switch, name: str, lo: float, hi: float, kinks: list[float], most: int
) -> NDArray:
    """Return where a switch passes one of its levels, or touches it and turns back."""
    node, levels = switch.node, np.asarray(() if switch.levels is None else switch.levels, float)
    if len(levels) != 1:
        least, greatest = map(float, node.bound({name: (max(lo, -FARTHEST), min(hi, FARTHEST))}))
        if switch.levels is None and not greatest - least <= 4 * most:
            # An unbounded switch is one with a pole, which no smaller range would lose.
            if not np.isfinite(greatest - least):
                return np.empty(0)
            raise TooManyRoots
        if switch.levels is None:
            levels = np.arange(math.ceil(least), math.floor(greatest) + 1.0)
        levels = levels[(levels >= least) & (levels <= greatest)]
        if len(levels) > 4 * most:
            raise TooManyRoots
    excess = node - (levels[0] if len(levels) == 1 else variable(_LEVEL))
    if node.opaque:  # it may fail outside its range
        return roots(excess, name, lo, hi, {_LEVEL: levels}, kinks=kinks, most=4 * most)[1]
    # A root at an end counts, so the search runs a little past it.
    lo, hi, ends = lo - _SAME * abs(lo) - 1e-300, hi + _SAME * abs(hi) + 1e-300, (lo, hi)
    _, points = roots(excess, name, lo, hi, {_LEVEL: levels}, kinks=kinks, most=4 * most)
    if degree(node, [name]) > 1 and len(levels):
        _, turns = roots(derivative(node, name), name, lo, hi, kinks=kinks, most=8 * most)
        values, noise = node.evaluate({name: turns}), rounding(node).evaluate({name: turns})
        touches = _gaps(values, levels) <= 4 * noise
        points = np.append(points, turns[touches])
        # Far out, a tree can reach a level by rounding alone, and stay there.
        around = points[:, None] * np.array([0.5, 2.0]) + (points == 0)[:, None] * np.array([-1, 1])
        values, noise = node.evaluate({name: around}), rounding(node).evaluate({name: around})
        flat = (_gaps(values, levels) <= 100 * noise + _UNDERFLOW).all(axis=1)
        slope = np.abs(derivative(node, name).evaluate({name: points}) * points)
        points = points[~flat | (slope > 1e4 * np.max(noise + 0 * around, axis=1) + _UNDERFLOW)]
    return np.clip(points, *ends)


def _gaps(values: NDArray, levels: NDArray) -> NDArray:
    """Return the distance from each value to the nearest level."""
    padded = np.concatenate([[-np.inf], np.sort(levels), [np.inf]])
    after = np.clip(padded.searchsorted(values), 1, len(levels) + 1)
    return np.minimum(values - padded[after - 1], padded[after] - values)


def _merged(found: list[tuple[NDArray, NDArray]]) -> tuple[NDArray, NDArray]:
    points, jumps = (np.concatenate(part) for part in zip(*found, strict=True))
    order = np.argsort(points, kind="stable")
    points, jumps = points[order], jumps[order]
    (starts,) = np.nonzero(np.diff(points, prepend=-np.inf) > _SAME * np.abs(points))
    if len(starts) == len(points):
        return points, jumps
    # Of equal points, keep one where the value jumps: it may count at exactly that number.
    groups = np.split(np.arange(len(points)), starts[1:])
    kept = [group[jumps[group].argmax()] for group in groups]
    return points[kept], jumps[kept]
