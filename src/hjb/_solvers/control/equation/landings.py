"""Where a jump lands: a quadrature over its size, for many starting nodes at once.

The integrand of a jump term is smooth in the size except where the landing crosses a break (an
end of the domain, a free boundary) or the map itself has a kink. This module finds those sizes,
the *cuts*, for each starting node; `size_rule` then integrates the law between them.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from hjb._expressions import Coefficient, Node, substitute, switches
from hjb._expressions.operations import sin

from .size_rule import size_rule

if TYPE_CHECKING:
    from hjb._laws import Law
    from hjb._statements.process import Event

Array = NDArray[np.float64]

#: Up to this many atoms of a law, each kink that they put into the value gets a node.
FEW_ATOMS = 8
_MOST_CUTS = 6  # per break and node; a map that crosses more often converges, but slowly
_MOST_LEVELS = 24  # of a table or a law inside the map; with more, each kink is slight
_GRADED = np.geomspace(1e-5, 0.1, 5)  # shares of the sizes: cuts toward a singular landing
_TOWARD_ZERO = 0.2 ** np.arange(48)  # of a large size: down to where 1 / sqrt(size) leaves 1e-16
_EPS = np.finfo(float).eps


def landing_rule(
    jump: Event,
    values: Mapping[str, Any],
    breaks: Mapping[str, Any],
    points: int,
    levels: Sequence[Node] = (),
) -> tuple[dict[str, Array], Array]:
    """Return landing points and weights for the expectation over one jump.

    Parameters
    ----------
    jump
        Its law `size` and its map `to`.
    values
        States, controls, `t` and `regime`: scalars or arrays of shape (N,).
    breaks
        For each state, the landing positions where the integrand jumps or kinks.
    points
        Gauss points per panel.
    levels
        Functions of the landing, at whose zeros the integrand jumps or kinks too.

    Returns
    -------
    landing, weights
        The landing of each state in `jump.to` or `breaks`, and non-negative weights whose rows
        sum to 1, all of shape (N, m). Points of weight zero repeat a real landing of their row.
    """
    rows = max((np.size(v) for v in values.values() if np.ndim(v)), default=1)
    columns = {k: np.reshape(v, (-1, 1)) if np.ndim(v) else v for k, v in values.items()}
    rule = size_rule(jump.size, points)
    cuts = [np.empty((rows, 0))]
    if rule.probes.size:
        probes = np.broadcast_to(rule.probes, (rows, rule.probes.size))
        for name, to in jump.to.items():
            if "size" in to.uses:
                cuts += _cuts(to, columns, probes, breaks.get(name, ()))
        for level in (substitute(f, {n: to.tree for n, to in jump.to.items()}) for f in levels):
            if "size" in level.names:
                cuts += _cuts(Coefficient.of(level, jump.key), columns, probes, [0.0])
    sizes, weights = rule.between(np.hstack(cuts))
    # A jump without a size leaves that name free for a state or a control.
    landing = {name: to(**{"size": sizes, **columns}) for name, to in jump.to.items()}
    landing |= {name: columns[name] for name in breaks if name not in landing}
    return {name: np.broadcast_to(y, sizes.shape) for name, y in landing.items()}, weights


def mean_over_size(
    coefficient: Coefficient, law: Law, values: Mapping[str, Array], points: int, graded: bool
) -> Array:
    """Return the mean of a coefficient over the size, at flat `values` of its other arguments.

    `graded` panels shrink toward the size 0, where a power or a logarithm is singular.
    """
    rows, rule = max(map(len, values.values()), default=1), size_rule(law, points)
    columns = {name: v[:, None] for name, v in values.items()}
    probes = np.broadcast_to(rule.probes, (rows, rule.probes.size))
    cuts = _cuts(coefficient, columns, probes, ()) if probes.size else []
    if graded:
        toward = np.abs(law.quantile([0.01, 0.99])).max() * _TOWARD_ZERO
        cuts.append(np.tile(np.concatenate([-toward, [0], toward]), (rows, 1)))
    sizes, weights = rule.between(np.hstack([np.empty((rows, 0)), *cuts]))
    return (weights * coefficient.evaluate({**columns, "size": sizes})).sum(axis=1)


def sizes_onto(
    to: Coefficient | Node, values: Mapping[str, Any], probes: Array, levels: Iterable[Any]
) -> Array:
    """Return for each node the sizes among `probes` that land on the `levels`, padded with NaN."""
    columns = {k: np.reshape(v, (-1, 1)) if np.ndim(v) else v for k, v in values.items()}
    rows = max(np.size(v) for v in values.values())

    def landing(size: Array) -> Array:
        return np.broadcast_to(to.evaluate({**columns, "size": size}), size.shape)

    with np.errstate(all="ignore"):
        found = _crossings(landing, np.broadcast_to(probes, (rows, len(probes))), list(levels))
    return np.hstack([*found, np.full((rows, 1), np.nan)])


def size_onto(to: Coefficient | Node, values: Mapping[str, Any], probes: Array, end: Any) -> Array:
    """Return for each node the first size among `probes` that lands on `end`; NaN if none does."""
    return sizes_onto(to, values, probes, [end])[:, 0]


def choices_onto(
    to: Coefficient, values: Mapping[str, Any], control: str, scan: Array, end: float, side: int
) -> Array:
    """Return rows of values of `control` at which `to` reaches `end` without passing it.

    `scan` has increasing rows and a column per node. A node with fewer gets the first of its scan.
    """
    columns = {k: np.reshape(v, (-1, 1)) if np.ndim(v) else v for k, v in values.items()}

    def landing(choice: Array) -> Array:
        return np.broadcast_to(to.evaluate({**columns, control: choice}), choice.shape)

    with np.errstate(all="ignore"):
        root = _bracketed(landing, scan.T, landing(scan.T) - end, end)
        for nudge in (-32 * _EPS, 64 * _EPS):
            root = np.where(side * (landing(root) - end) > 0, root * (1 + nudge), root)
    return np.clip(np.where(np.isnan(root), scan[:1].T, root).T, scan[0], scan[-1])


def _cuts(
    to: Coefficient, columns: dict[str, Any], probes: Array, breaks: Sequence[float]
) -> list[Array]:
    """Sizes at which one state's map kinks or crosses a break; NaN where a node has fewer."""

    def landing(size: Array) -> Array:
        return np.broadcast_to(to.evaluate({**columns, "size": size}), size.shape)

    def switch(node: Node, size: Array) -> Array:
        return np.broadcast_to(node.evaluate({**columns, "size": size}), size.shape)

    found: list[Array] = []
    with np.errstate(all="ignore"):  # the outermost probes lie where exp(size) overflows
        for node, levels in _switches_in_size(to.tree):
            kinks = np.hstack(_crossings(partial(switch, node), probes, levels))
            if kinks.size:
                # With both sides of each kink among the probes, no bracket straddles one.
                found.append(kinks)
                at = np.where(np.isnan(kinks), probes[:, :1], kinks)
                gap = 16 * _EPS * np.abs(at)
                sides = np.clip(np.hstack([at - gap, at + gap]), probes[0, 0], probes[0, -1])
                probes = np.sort(np.hstack([probes, sides]), axis=1)
        levels = [b for b in breaks if np.isfinite(b)]
        if levels:
            found += _crossings(landing, probes, levels)
            # An extreme size may land on an end, as in x*size, and meet a fractional power there.
            ends = probes[:, [0, -1]]
            for k in np.flatnonzero(np.isin(landing(ends), levels).all(axis=0)):
                found.append(ends[:, [k]] + (ends[:, [1 - k]] - ends[:, [k]]) * _GRADED)
    return found


def _switches_in_size(tree: Node) -> list[tuple[Node, Sequence[float]]]:
    own = (s for s in switches(tree) if "size" in s.node.names)
    found = ((sin(np.pi * s.node), [0.0]) if s.levels is None else (s.node, s.levels) for s in own)
    return [(node, levels) for node, levels in found if 0 < len(levels) <= _MOST_LEVELS]


def _crossings(
    function: Callable[[Array], Array], probes: Array, levels: Sequence[float]
) -> list[Array]:
    """For each level, the sizes between the first and last probe where `function` crosses it."""
    heights = function(probes)
    first, last = probes[:, :1], probes[:, -1:]
    slope = (heights[:, -1:] - heights[:, :1]) / (last - first)
    near = int(np.argmin(np.abs(probes[0])))  # the intercept is least rounded here
    origin, height = probes[:, near, None], heights[:, near, None]
    line = slope * (probes - origin)
    if np.all(np.abs(heights - height - line) <= 64 * _EPS * (np.abs(height) + np.abs(line))):
        roots = [origin + (level - height) / slope for level in levels]
        roots = [np.where((r >= first) & (r <= last), r, np.nan) for r in roots]
    else:
        roots = [_bracketed(function, probes, heights - level, level) for level in levels]
    return [r[:, ~np.isnan(r).all(axis=0)] for r in roots]


def _bracketed(
    function: Callable[[Array], Array], probes: Array, excess: Array, level: float
) -> Array:
    """Refine every sign change of `excess` by the Illinois rule, with a bisection now and then."""
    change = np.sign(excess[:, 1:]) != np.sign(excess[:, :-1])
    count = min(int(change.sum(axis=1).max(initial=0)), _MOST_CUTS)
    index = np.argsort(~change, axis=1, kind="stable")[:, :count]
    real = np.take_along_axis(change, index, 1)
    a, b = (np.take_along_axis(probes, index + k, 1) for k in (0, 1))
    fa, fb = (np.take_along_axis(excess, index + k, 1) for k in (0, 1))
    b = np.where(fa == 0, a, b)
    done = ~real | (fa == 0) | (fb == 0)
    noise = 4 * _EPS * (abs(level) + np.minimum(np.abs(fa), np.abs(fb)))
    for step in range(200):
        if done.all():
            break
        c = np.where(abs(fa) < abs(fb), a - fa * (b - a) / (fb - fa), b - fb * (b - a) / (fb - fa))
        inside = (c - a) * (c - b) <= 0
        c = np.where(done, b, np.where(inside & (step % 4 != 3), c, (a + b) / 2))
        fc = function(c) - level
        flipped = np.sign(fc) != np.sign(fb)
        a, fa = np.where(flipped, b, a), np.where(flipped, fb, fa / 2)
        b, fb = c, fc
        done |= (np.abs(fc) <= noise) | (np.abs(b - a) <= 8 * _EPS * np.abs(b))
    return np.where(real, b, np.nan)
