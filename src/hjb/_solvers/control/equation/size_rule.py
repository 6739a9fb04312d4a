"""Quadrature for a law, split at different sizes in each row.

The density is covered once by Gauss panels, chosen adaptively and each mapped logarithmically
where that helps (towards a singular point, along a heavy tail). A row's cuts split only the panels
they fall in. Beyond the last edge a Gauss-Laguerre rule follows the tail's own decay, so an
expectation beyond a cut keeps its relative accuracy however improbable the cut is.

The rule multiplies a rate that may be huge, so its error is judged against the draws that count at
each of the law's scales, however small a share of all draws they are.
"""

from __future__ import annotations

from functools import lru_cache
from itertools import pairwise

import numpy as np
from numpy.polynomial.laguerre import laggauss
from numpy.polynomial.legendre import leggauss
from numpy.typing import NDArray

from hjb._laws import Law, continuous_part, scales

from .atom_rule import AtomRule

Array = NDArray[np.float64]

_MOST_PANELS = 32  # for each scale
_MOST_BREAKS = 24  # of a density; with more, each is slight and the panels ignore them
_RAREST = 1e-18  # a scale that fewer draws reach is left to the rule for the tail
_STRAIGHT = 1e15  # a map whose pole is this many scales away is linear
#: Panels in a tail end where its probability has fallen by so many powers of 10.
_TAIL_DIGITS = np.array([6, 9, 13, 18, 25, 34, 46, 60])
LEAST_CHANCE = 10.0 ** -int(_TAIL_DIGITS[-1])


def accuracy(points: int) -> float:
    """Return the relative error at which the panels of so many Gauss `points` aim."""
    return max(10.0 ** (-3 - 2 * points / 3), 1e-14)


class SizeRule:
    """Nodes and weights for a law's atoms and density together."""

    def __init__(self, law: Law, points: int) -> None:
        self.parts: list[AtomRule | _DensityRule] = []
        values, weights = (np.asarray(a, dtype=float) for a in law.atoms)
        if values.size:
            self.parts.append(AtomRule(values, weights, points))
        if law._continuous:
            self.parts.append(_DensityRule(*continuous_part(law), points))
        #: Sizes between which to look for cuts; empty when cuts change nothing.
        self.probes = np.unique(np.concatenate([part.probes for part in self.parts]))

    def between(self, cuts: Array) -> tuple[Array, Array]:
        """Sizes and weights, with no panel across a row's `cuts` (N, k; NaN for none)."""
        pieces = [part.between(cuts) for part in self.parts]
        sizes, weights = (np.hstack(arrays) for arrays in zip(*pieces, strict=True))
        used = weights > 0
        # Callers evaluate payoffs at every point, so unused ones must be harmless.
        heaviest = np.take_along_axis(sizes, weights.argmax(axis=1)[:, None], 1)
        sizes = np.where(used, sizes, heaviest)
        keep = used.any(axis=0)
        if not keep.all():
            sizes, weights = sizes[:, keep], weights[:, keep]
        return sizes, weights / weights.sum(axis=1, keepdims=True)


@lru_cache(maxsize=32)
def size_rule(law: Law, points: int) -> SizeRule:
    """The rule for `law`, built once."""
    return SizeRule(law, points)


class _DensityRule:
    """The rule for a `law` without atoms, with weights that sum to `share`."""

    def __init__(self, share: float, law: Law, points: int) -> None:
        self.share, self.law = share, law
        self.target = max(accuracy(points), law.error)
        nodes, weights = leggauss(points)
        self.gauss = (nodes + 1) / 2, weights / 2
        nodes, weights = laggauss(points)
        self.laguerre = nodes, weights * np.exp(nodes)
        self.open = np.isinf(law.support)
        with np.errstate(all="ignore"):
            self._measure()
            self._lay_panels()
            self.nodes, self.weights = self._panels(
                self.edges[:-1], self.edges[1:], np.arange(self.poles.size), 0.0
            )
        self.probes = self.edges

    def _measure(self) -> None:
        """Find the centre, and the lengths on which the law counts, with the share of each."""
        low, self.centre, high = self.law.quantile([0.25, 0.5, 0.75])
        found = [scale for scale in scales(self.law) if scale.chance > _RAREST]
        bulk = [(high - low or abs(self.centre) or 1.0, 1.0)]
        # A scale's distance is where it starts to count, about an eighth of the way to its peak.
        rare = [(8 * scale.distance, scale.chance) for scale in found if scale.chance < 0.1]
        self.lengths, self.chances = np.array(bulk * (not rare or found[0].chance >= 0.1) + rare).T
        self.scale = float(self.lengths[0])

    def _lay_panels(self) -> None:
        law = self.law
        lo, hi = law.support
        breaks = np.asarray(law.breaks, dtype=float)
        breaks = breaks[np.isfinite(breaks)] if breaks.size <= _MOST_BREAKS else np.empty(0)
        breaks = np.union1d(breaks, [end for end in (lo, hi) if np.isfinite(end)])
        tail = np.append(1e-4, 10.0**-_TAIL_DIGITS) * self.chances[-1]
        below = self._outward(law.quantile(tail), -1) if self.open[0] else np.array([lo])
        above = self._outward(law.isf(tail), 1) if self.open[1] else np.array([hi])
        self.core = min([below[0], *breaks]), max([above[0], *breaks])
        edges = np.unique([*self.core, *breaks])
        if self.open[0] or (edges.size == 2 and not self.open[1] and self.chances[0] == 1):
            edges = np.union1d(edges, self.centre)
        panels = [self._best_map(a, b, breaks) for a, b in pairwise(edges)]
        while len(panels) < _MOST_PANELS * self.lengths.size:
            worst = max(panels)
            error, a, b, pole = worst
            middle = self._middle(a, b, pole, breaks)
            if error <= self.target or not a < middle < b:
                break
            panels.remove(worst)
            panels += [self._best_map(a, middle, breaks), self._best_map(middle, b, breaks)]
        panels.sort(key=lambda panel: panel[1])
        below, above = below[below < self.core[0]][::-1], above[above > self.core[1]]
        self.edges = np.concatenate([below, [p[1] for p in panels], [self.core[1]], above])
        behind = self.centre - self.scale * (self.chances[0] < 1)
        self.poles = np.array(
            [2 * self.centre - behind] * below.size + [p[3] for p in panels] + [behind] * above.size
        )

    def _outward(self, quantiles: Array, side: int) -> Array:
        """The leading tail quantiles that the law resolves; the first is at a safe distance."""
        distance = side * (np.asarray(quantiles, dtype=float) - self.centre)
        good = np.isfinite(distance) & (distance < 1e100 * self.scale)
        good &= self.law.pdf(np.where(good, quantiles, self.centre)) > 0
        distance = distance[np.logical_and.accumulate(good)]
        distance = np.unique(np.maximum(distance, self.scale)) if distance.size else [self.scale]
        return self.centre + side * np.asarray(distance)

    def _middle(self, a: float, b: float, pole: float, breaks: Array) -> float:
        """Where to split a panel: close to an end at which the density is singular."""
        for end, other in ((a, b), (b, a)):
            if end in breaks and abs(other - end) <= self.scale:
                near = self.law.pdf(end + (other - end) * np.array([1e-6, 1e-7]))
                power = np.log10(near[0] / near[1])
                if abs(power - np.round(power)) > 1e-3 or not power > -0.5:
                    return end + (other - end) * (0.02 if power < 1 else 0.15)
        # Mass that the nodes step over is a narrow peak. Close in on it from either side.
        (mass,), ends = self._mass(np.array([a]), np.array([b])), np.array([a, b])
        if (
            self._mapped(ends[:1], ends[1:], np.log1p((b - a) / (ends[:1] - pole)))[1].sum()
            < mass / 2
        ):
            upper = a >= self.centre
            level, inverse = (
                (self.law.sf, self.law.isf) if upper else (self.law.cdf, self.law.quantile)
            )
            first, last = inverse(
                level(a) + (-1 if upper else 1) * mass * np.array([1e-9, 1 - 1e-9])
            )
            if max(first - a, b - last) > (b - a) / 4:
                return float(first if first - a > b - last else last)
        if abs(pole - a) > 1e6 * (b - a):
            pole = min(a, self.centre) - self.scale if b > self.centre else b + self.scale
        return float(pole + (a - pole) * np.sqrt((b - pole) / (a - pole)))

    def _best_map(self, a: float, b: float, breaks: Array) -> tuple[float, float, float, float]:
        """A panel's error under the best of the candidate maps, its edges, and that map's pole."""
        outside = [*breaks[breaks < a][-1:], *breaks[breaks > b][:1]]
        behind = min(a, self.centre) - self.scale if b > self.centre else b + self.scale
        poles = np.array([a - _STRAIGHT * self.lengths[-1], behind, *outside])
        bend = np.log1p((b - a) / (a - poles))
        nodes, weights = self._mapped(np.full(bend.size, a), np.full(bend.size, b), bend)
        split = np.r_[0, 0.25 ** np.arange(10, 0, -1), 0.5]
        fine = a + (b - a) * np.r_[split, 1 - split[-2::-1]]
        close, fine_weights = self._mapped(fine[:-1], fine[1:], np.zeros(fine.size - 1))
        masses = self._mass(fine[:-1], fine[1:])
        fine_weights = self._with_mass(fine_weights, masses)
        weights = self._with_mass(weights, masses.sum(keepdims=True))
        # Stand-ins for a value function that varies on each of the law's lengths.
        lengths, shifts = 3 * self.lengths[:, None, None, None], np.arange(-1.0, 2)[:, None, None]
        tests = [np.arcsinh((s - self.centre) / lengths + shifts) for s in (nodes, close)]
        origin = tests[0][..., :1, :1]  # taken out, or its rounding would drown a rare scale
        exact = (fine_weights * (tests[1] - origin)).sum(axis=(2, 3))
        miss = (weights * (tests[0] - origin)).sum(axis=3) - exact[..., None]
        error = (np.abs(miss).max(axis=1) / self.chances[:, None]).max(axis=0)
        best = int(np.argmin(error))
        return float(error[best]), a, b, float(poles[best])

    def _mapped(self, a: Array, b: Array, bend: Array) -> tuple[Array, Array]:
        """Gauss nodes on each [a, b] whose spacing grows by exp(bend) across it, and weights."""
        bend = np.where(np.abs(bend) < 1e-12, 1e-12, bend)[:, None]
        rise = np.expm1(bend * self.gauss[0])
        stretch = (b - a)[:, None] / np.expm1(bend)
        nodes = a[:, None] + stretch * rise
        density = np.nan_to_num(self.law.pdf(nodes), posinf=0.0)
        return nodes, np.maximum(stretch * bend * (rise + 1) * self.gauss[1] * density, 0)

    def _mass(self, a: Array, b: Array) -> Array:
        """The density's integral over each [a, b], from the tail that does not cancel."""
        ends, upper = np.stack([a, b]), a > self.centre
        levels = np.empty(ends.shape)
        levels[:, upper] = -self.law.sf(ends[:, upper])
        levels[:, ~upper] = self.law.cdf(ends[:, ~upper])
        return np.maximum(levels[1] - levels[0], 0)

    def _with_mass(self, weights: Array, mass: Array) -> Array:
        """Scale each row of weights to its `mass`; evenly where the nodes met no density."""
        weights = np.where(weights.sum(axis=1, keepdims=True) > 1e-300, weights, self.gauss[1])
        return weights / weights.sum(axis=1, keepdims=True) * mass[:, None]

    def _panels(
        self, a: Array, b: Array, parent: NDArray[np.intp], extra: Array | float
    ) -> tuple[Array, Array]:
        nodes, weights = self._mapped(a, b, np.log1p((b - a) / (a - self.poles[parent])) + extra)
        # Exact masses rescaled singular panels. In the tails they would spoil the rule for the
        # product of a falling density and a rising integrand, which is smoother than either.
        core = (a >= self.core[0]) & (b <= self.core[1])
        mass, total = self._mass(a[core], b[core]), weights[core].sum(axis=1)
        rounding = 4e-16 * np.where(a[core] > self.centre, self.law.sf(a[core]), 1.0)
        rescaled = (np.abs(mass - total) > rounding)[:, None]
        weights[core] = np.where(rescaled, self._with_mass(weights[core], mass), weights[core])
        return nodes, weights

    def between(self, cuts: Array) -> tuple[Array, Array]:
        rows = len(cuts)
        cuts = np.where((cuts > self.edges[0]) & (cuts < self.edges[-1]), cuts, np.nan)
        least = np.fmin.reduce(cuts, axis=1, initial=self.centre)[:, None]
        most = np.fmax.reduce(cuts, axis=1, initial=self.centre)[:, None]
        start, end = np.minimum(least, self.core[0]), np.maximum(most, self.core[1])
        fixed = np.broadcast_to(self.edges, (rows, self.edges.size))
        edges = np.hstack([fixed, cuts, self._approach(least), self._approach(most)])
        edges = np.sort(np.clip(np.where(np.isnan(edges), np.inf, edges), start, end), axis=1)
        a, b = edges[:, :-1], edges[:, 1:]
        count = int((b > a).sum(axis=1).max())
        order = np.argsort(b <= a, axis=1, kind="stable")[:, :count]
        a, b = np.take_along_axis(a, order, 1), np.take_along_axis(b, order, 1)
        parent = np.minimum(np.searchsorted(self.edges, a, "right") - 1, self.poles.size - 1)
        nodes, weights = self.nodes[parent], self.weights[parent]
        weights[b <= a] = 0
        fresh = (b > a) & ((a != self.edges[parent]) | (b != self.edges[parent + 1]))
        with np.errstate(all="ignore"):
            # The value varies fastest where the landing nears the break: crowd the nodes there.
            gap = np.maximum(2 * self.scale, 1e-9 * np.maximum(most, -least))  # above rounding
            pole = np.where(a >= self.centre, most + gap, least - gap)
            before = (a >= least) & (b <= most) & ((a >= self.centre) | (b <= self.centre))
            extra = np.where(before, np.log1p((b - a) / (a - pole)), 0.0)
            if fresh.any():
                nodes[fresh], weights[fresh] = self._panels(
                    a[fresh], b[fresh], parent[fresh], extra[fresh]
                )
            pieces = [(nodes.reshape(rows, -1), weights.reshape(rows, -1))]
            for side, edge, is_open in zip((-1, 1), (start, end), self.open, strict=True):
                if is_open:
                    pieces.append(self._tail(edge[:, 0], side))
        return np.hstack([p[0] for p in pieces]), self.share * np.hstack([p[1] for p in pieces])

    def _approach(self, cut: Array) -> Array:
        """Edges that close in geometrically on a cut far out in a tail."""
        reach = np.abs(cut - self.centre) / self.scale
        ratio = np.maximum(4.0, (reach / 4) ** (1 / 4))
        distance = 0.6 * reach / ratio ** np.arange(4)
        edges = np.where(
            distance > 2, cut - np.sign(cut - self.centre) * distance * self.scale, np.nan
        )
        return edges[:, (distance > 2).any(axis=0)]

    def _tail(self, edge: Array, side: int) -> tuple[Array, Array]:
        """Gauss-Laguerre in the log-probability of the generalised Pareto law that fits there."""
        edge, row = np.unique(edge, return_inverse=True)
        beyond = self.law.sf if side > 0 else self.law.cdf
        mass = beyond(edge)
        length = mass / self.law.pdf(edge)
        length = np.where(np.isfinite(length) & (length > 0), length, self.scale)
        further = edge + side * 2 * length
        shape = (beyond(further) / self.law.pdf(further) - length) / (2 * length)
        shape = np.clip(np.nan_to_num(shape, posinf=0.0), 1e-12, 2.0)[:, None]
        rise = np.expm1(shape * self.laguerre[0])
        nodes = edge[:, None] + side * length[:, None] * rise / shape
        weights = np.nan_to_num(self.law.pdf(nodes)) * (rise + 1) * self.laguerre[1]
        weights *= (mass / np.maximum(weights.sum(axis=1), 1e-300))[:, None]
        return nodes[row], weights[row]
