"""The global maximum of a tree in a box of decisions, at many points: branch and bound.

Each *row* is a point, a smooth piece and a box. On it, for any multipliers m >= 0, the function is
at most the Lagrangian ``f + m c``, which Taylor's theorem bounds with interval Hessians (Hansen
and Walster, 2004). With the multipliers of `newton` that bound is tight to second order at a peak,
even on a kink. Rows that cannot beat the best value found are dropped, and the others are divided.
"""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hjb._budget import spend
from hjb._solvers.control.maximise.newton import newton_step
from hjb._solvers.control.maximise.pieces import Jet, Pieces

#: An unbounded range is searched to so many times a decision's size. If the best point is over a
#: thousandth of the way there, the function is taken to have no maximum, and the start is kept.
_ENDLESS = 1e15
_MOST_ROUNDS = 70  # enough to halve a box down to rounding
_MOST_ROWS = 60_000  # in one round; then the bounds so far give the gap
_BLOCK_ROWS = 2000  # at the start of a block of points
_NEWTON_STEPS, _FREE_STEPS = 10, 3  # the most in a piece, and how many of them need not gain
_MARGIN = 1e-14  # by which a candidate keeps to its own side of a jump


class Peak(NamedTuple):
    """The best `choice` (decision, point), its `gain` on the start, and the `gap` to the bound."""

    choice: NDArray
    gain: NDArray
    gap: NDArray


class Box(NamedTuple):
    """Arrays (decision, point): the bounds, and the size of a decision that is 0.

    `choices` maps each discrete decision to its values (count, point).
    """

    lo: NDArray
    hi: NDArray
    unit: NDArray
    choices: Mapping[int, NDArray]


class _Rows(NamedTuple):
    point: NDArray
    outcomes: NDArray
    lo: NDArray
    hi: NDArray

    def take(self, which: Any) -> "_Rows":
        return _Rows(*(part[..., which] for part in self))


@np.errstate(all="ignore")
def maximise(
    pieces: Pieces, at: Mapping[str, Any], box: Box, start: NDArray, enough: NDArray, bound: bool
) -> Peak:
    """Return the best choice at each point, to within `enough` unless the gap says otherwise.

    `at` holds the other variables. Without `bound`, only Newton's steps from `start` are taken.
    """
    count = start.shape[1]
    at = {name: at[name] for name in pieces.tree.names.difference(pieces.names)}
    given = [*at.values(), box.lo, box.hi, *box.choices.values()]
    if count > 1 and all(not np.ndim(v) or np.allclose(v, v[..., :1], 1e-14, 0) for v in given):
        # The same function everywhere needs one search.
        first = _Search(pieces, at, box, start, np.full(count, enough.min()), np.zeros(1, int))
        peak = first.run(bound)
        choice = peak.choice.repeat(count, axis=1)
        gain = pieces.height(at, choice) - pieces.height(at, start)
        return Peak(choice, np.where(gain > 0, gain, 0.0), peak.gap.repeat(count))
    width = pieces.outcomes.shape[1] * int(np.prod([len(c) for c in box.choices.values()]))
    blocks = np.array_split(np.arange(count), min(count, 1 + count * width // _BLOCK_ROWS))
    peaks = [_Search(pieces, at, box, start, enough, some).run(bound) for some in blocks]
    return Peak(*(np.concatenate(part, axis=-1) for part in zip(*peaks, strict=True)))


class _Search:
    def __init__(
        self,
        pieces: Pieces,
        at: Mapping[str, Any],
        box: Box,
        start: NDArray,
        enough: NDArray,
        points: NDArray,
    ) -> None:
        self.pieces, self._at = pieces, {n: v[points] if np.ndim(v) else v for n, v in at.items()}
        self.start, self.enough = start[:, points], enough[points]
        self.best, self.height = self.start.copy(), pieces.height(self._at, self.start)
        self._first_height = self.height.copy()
        lo, hi = box.lo[:, points], box.hi[:, points]
        self.unit = np.minimum(np.maximum(box.unit[:, points], np.abs(self.start)), hi - lo)
        self._far = np.where(np.isinf(hi - lo), _ENDLESS * self.unit, np.inf)
        lo, hi = np.maximum(lo, self.start - self._far), np.minimum(hi, self.start + self._far)
        cases = itertools.product(pieces.outcomes.T, *(c[:, points] for c in box.choices.values()))
        parts = []
        for outcome, *picks in cases:
            own = _Rows(
                np.arange(len(points)),
                np.outer(outcome, np.ones(len(points))),
                lo.copy(),
                hi.copy(),
            )
            for k, pick in zip(box.choices, picks, strict=True):
                own.lo[k] = own.hi[k] = pick
            parts.append(own)
        self.rows = _joined(parts)
        self._margin = _MARGIN * pieces.jumps[:, None]

    def at(self, rows: _Rows) -> dict[str, Any]:
        return {name: v[rows.point] if np.ndim(v) else v for name, v in self._at.items()}

    def run(self, bound: bool) -> Peak:
        self._newton_from_best(self.rows)
        gap, rows = np.zeros(len(self.height)), self.rows
        for count in range(_MOST_ROUNDS if bound else 0):
            before = self.height.copy()
            rows, upper = self._bounded(rows)
            if (improved := self.height > before + self.enough).any():
                self._newton_from_best(self.rows.take(improved[self.rows.point]))
            excess = upper - self.height[rows.point]
            level = (
                self.enough[rows.point]
                + 1e-13 * np.abs(np.nan_to_num(self.height, neginf=0))[rows.point]
            )
            kept = (excess > level) & ~self._ran_off()[rows.point]
            # A box that rounding no longer divides holds nothing but the points already tried.
            kept &= (
                rows.hi - rows.lo > 1e-14 * np.abs(rows.hi) + 1e-40 * self.unit[:, rows.point]
            ).any(0)
            rows, excess = rows.take(kept), excess[kept]
            if not len(excess):
                break
            if len(excess) > _MOST_ROWS / 4 or count == _MOST_ROUNDS - 1:
                np.maximum.at(gap, rows.point, excess)
                break
            rows = self._divided(rows, count == 0)
        lost = self._ran_off()
        gain = np.where(
            lost | ~(self.height > self._first_height), 0.0, self.height - self._first_height
        )
        return Peak(np.where(lost, self.start, self.best), gain, np.where(lost, 0.0, gap))

    def _ran_off(self) -> NDArray:
        return (np.abs(self.best - self.start) > 1e-3 * self._far).any(axis=0) | (
            self.height == np.inf
        )

    def _offer(self, rows: _Rows, u: NDArray) -> None:
        """Keep the points `u` where they are the best so far."""
        height = self.pieces.height(self.at(rows), u)
        (better,) = np.nonzero(height > self.height[rows.point])
        better = better[np.argsort(height[better])]  # the last of a point's rows is the one stored
        self.best[:, rows.point[better]], self.height[rows.point[better]] = (
            u[:, better],
            height[better],
        )

    def _step(
        self, rows: _Rows, u: NDArray, jet: Jet, multipliers: NDArray
    ) -> tuple[NDArray, NDArray]:
        unit = np.minimum(np.maximum(np.abs(u), 1e-3 * self.unit[:, rows.point]), rows.hi - rows.lo)
        # On an unbounded range a nearly linear function would call for an infinite step.
        reach = np.where(np.isinf(self._far[:, rows.point]), np.inf, 4e3 * unit)
        below, above = np.maximum(rows.lo - u, -reach), np.minimum(rows.hi - u, reach)
        margin = self._margin * np.maximum(np.abs(u) / np.maximum(unit, 1e-300), 1).max(axis=0)
        step, multipliers = newton_step(jet, multipliers, below, above, unit, margin)
        ahead = np.where(
            step == rows.lo - u, rows.lo, np.where(step == rows.hi - u, rows.hi, u + step)
        )
        return np.clip(ahead, rows.lo, rows.hi), multipliers

    def _newton_from_best(self, rows: _Rows) -> None:
        """Take Newton's steps from the best choice, in every piece."""
        u = np.clip(self.best[:, rows.point], rows.lo, rows.hi)
        multipliers, jet = (
            np.zeros(rows.outcomes.shape),
            self.pieces.at(self.at(rows), rows.outcomes, u),
        )
        for count in range(_NEWTON_STEPS):
            before = self.height[rows.point]
            spend(400 + 3 * u.size)
            ahead, multipliers = self._step(rows, u, jet, multipliers)
            self._offer(rows, ahead)
            promise = np.abs(jet.gradient[0] * (ahead - u)).sum(axis=0, where=ahead != u)
            # After a few steps, a row that no longer gains is left to the bounds.
            gains = (self.height[rows.point] > before) | (count < _FREE_STEPS)
            (k,) = np.nonzero((promise > self.enough[rows.point]) & gains)
            if not len(k):
                return
            rows, u, ahead, multipliers = rows.take(k), u[:, k], ahead[:, k], multipliers[:, k]
            jet = self.pieces.at(self.at(rows), rows.outcomes, ahead)
            if (singular := ~np.isfinite(jet.hessian[0].sum(axis=(0, 1)) + jet.value[0])).any():
                # A root or a logarithm at the bound: go most of the way there.
                ahead = np.where(singular, u + 0.9 * (ahead - u), ahead)
                jet = self.pieces.at(self.at(rows), rows.outcomes, ahead)
            u = ahead

    def _bounded(self, rows: _Rows) -> tuple[_Rows, NDArray]:
        """Return the rows with allowed points, shrunk where f is monotone, and their bounds."""
        spend(600 + 4 * rows.lo.size)
        least, most = self.pieces.over(self.at(rows), rows.outcomes, rows.lo, rows.hi)
        strict = self.pieces.jumps[:, None] & (rows.outcomes == 0)
        possible = np.where(strict, most.value[1:] > 0, most.value[1:] >= 0).all(axis=0)
        (k,) = np.nonzero(possible & (most.value[0] > (self.height + self.enough)[rows.point]))
        rows, least, most = rows.take(k), _columns(least, k), _columns(most, k)
        crossing = ~(least.value[1:] >= 0)
        # If f and every constraint that may bind rise with a decision, its upper face is best.
        counted = np.vstack([np.ones(len(k), bool), crossing])[:, None]
        finite = most.value[0] < np.inf
        rises = ((least.gradient >= 0) | ~counted).all(axis=0) & finite
        falls = ((most.gradient <= 0) | ~counted).all(axis=0) & finite
        lo = np.where(rises, rows.hi, rows.lo)
        rows = rows._replace(lo=lo, hi=np.where(falls, lo, rows.hi))
        best, width = self.best[:, rows.point], rows.hi - rows.lo
        near = (np.abs(np.clip(best, rows.lo, rows.hi) - best) <= 0.1 * width).all(axis=0)
        u = np.where(near, np.clip(best, rows.lo, rows.hi), self._between(rows, 0.5))
        jet = self.pieces.at(self.at(rows), rows.outcomes, u)
        self._offer(rows, u)
        multipliers = np.zeros(rows.outcomes.shape)
        if len(j := np.flatnonzero(crossing.any(axis=0))):
            ahead, multipliers[:, j] = self._step(
                rows.take(j), u[:, j], _columns(jet, j), multipliers[:, j]
            )
            self._offer(rows.take(j), ahead)
        taylor = _taylor_bound(jet, least, most, multipliers * crossing, rows.lo - u, rows.hi - u)
        return rows, np.fmin(most.value[0], taylor)

    def _between(self, rows: _Rows, share: float) -> NDArray:
        """Return points across boxes: by ratios where those span orders of magnitude."""
        unit = np.maximum(1e-3 * self.unit[:, rows.point], 1e-300)
        lo, hi = np.arcsinh(rows.lo / unit), np.arcsinh(rows.hi / unit)
        wide = np.clip(unit * np.sinh(lo + share * (hi - lo)), rows.lo, rows.hi)
        plain = rows.hi - rows.lo < 8 * np.maximum(self.unit, np.abs(self.best))[:, rows.point]
        return np.where(plain, rows.lo + share * (rows.hi - rows.lo), wide)

    def _divided(self, rows: _Rows, around_best: bool) -> _Rows:
        """Return smaller boxes. The first division gives the best choice a box of its own."""
        count = len(rows.lo)
        widths = (rows.hi - rows.lo) / np.maximum(
            np.abs(rows.hi) + np.abs(rows.lo) + self.unit[:, rows.point], 1e-300
        )
        for k in np.argsort(-widths.mean(axis=1))[:3]:
            if around_best:
                best = self.best[k, rows.point]
                half = np.where(best == 0, self.unit[k, rows.point] / 8, np.abs(best) / 2)
                inner = [np.clip(best + side * half, rows.lo[k], rows.hi[k]) for side in (-1, 1)]
            else:
                inner = [
                    self._between(rows, s)[k] for s in ((0.25, 0.5, 0.75) if count == 1 else (0.5,))
                ]
            edges, parts = [rows.lo[k], *inner, rows.hi[k]], [rows.take(rows.lo[k] == rows.hi[k])]
            for a, b in itertools.pairwise(edges):
                parts.append(rows.take(a < b))
                parts[-1].lo[k], parts[-1].hi[k] = a[a < b], b[a < b]
            rows = _joined(parts)
        return rows


def _joined(parts: Sequence[_Rows]) -> _Rows:
    return _Rows(*(np.concatenate(part, axis=-1) for part in zip(*parts, strict=True)))


def _columns(jet: Jet, which: NDArray) -> Jet:
    return Jet(*(part[..., which] for part in jet))


def _taylor_bound(
    jet: Jet, least: Jet, most: Jet, multipliers: NDArray, below: NDArray, above: NDArray
) -> NDArray:
    """Return a bound on the Lagrangian for steps between `below` and `above` from the `jet`."""

    def lagrangian(parts: NDArray) -> NDArray:
        weights = multipliers.reshape(len(multipliers), *[1] * (parts.ndim - 2), parts.shape[-1])
        return parts[0] + np.where(weights > 0, weights * parts[1:], 0.0).sum(axis=0)

    radius = np.maximum(-below, above)
    moves, unit = radius > 0, np.where(radius > 0, radius, 1.0)
    rises = np.where(above > 0, lagrangian(most.gradient) * above, 0.0)
    rises = np.maximum(rises, np.where(below < 0, lagrangian(least.gradient) * below, 0.0))
    bounds = [np.maximum(rises, 0).sum(axis=0)]
    slope = np.where(moves, lagrangian(jet.gradient) * radius, 0.0)
    low, high = (
        np.where(moves * moves[:, None], lagrangian(b.hessian) * radius * radius[:, None], 0.0)
        for b in (least, most)
    )
    every, size = range(len(radius)), np.maximum(-low, high)
    size[every, every] = 0.0
    bends = [high[every, every] + size.sum(axis=1)]  # Gershgorin's discs
    if len(radius) > 1:
        low[every, every] = high[every, every]
        middle, spread = (high + low) / 2, (high - low) / 2
        finite = np.isfinite(middle).all(axis=(0, 1))
        top = np.linalg.eigvalsh(np.where(finite, middle, 0.0).transpose(2, 0, 1))[:, -1]
        bends.append(np.where(finite, top + spread.sum(axis=1), np.nan))
    for bend in bends:
        vertex = np.clip(np.where(bend < 0, -slope / bend, 0.0), below / unit, above / unit)
        trials = np.array([below / unit, above / unit, vertex])
        gains = np.where(trials == 0, 0.0, trials * (slope + bend * trials / 2))
        bounds.append(gains.max(axis=0).sum(axis=0))
    return lagrangian(jet.value) + np.fmin.reduce(bounds)
