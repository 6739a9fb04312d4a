"""The potential of the surplus, which says how rarely it crosses a stretch against the drift.

Freeze the coefficients at x, and let R(x) be the nonzero root of Lundberg's equation: positive
where the business makes a profit, and negative where it loses. The integral of R is the quasi-
potential of Freidlin and Wentzell (1984). To exponential order the probability of ruin falls at the
rate exp(-potential), so it is the integral of that above x over the integral above 0. Against a
heavy tail there is no root, and the stretch is crossed in one jump.

The potential only lays out the mesh and bounds what is left out of it.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from hjb._budget import spend
from hjb._numerics.arrays import Array

from .far_field import local_moments

if TYPE_CHECKING:
    from .chain import Chain, Jumps

#: The share by which a root may be out, since it is interpolated and the drift is not frozen.
SLACK = 0.03
_RATES = np.geomspace(1e-6, 1e10, 387)  # over the typical jump; each is 1.1 times the last
_IMPASSABLE = 2000.0  # a fall by this, and by twice all the rises before it, is never passed
_LARGEST = 1e100  # of a coefficient, so that its products with the rates are numbers
_MOST_CELLS = 20_000  # each needs three roots
_SHARES = np.arange(1, 65) * (np.sqrt(5) - 1) / 2 % 1  # of a cell; multiples of an irrational


def potentials(chain: Chain) -> list[Potential]:
    """The potentials of those closed classes of states in which the root may fall steeply."""
    return [Potential(chain, law) for law in chain.class_laws if _falls(chain, law)]


@np.errstate(all="ignore")
def _falls(chain: Chain, law: Array) -> bool:
    x, drift = chain.drift.samples
    net = law @ drift + chain.jump_drift(law, x)
    if chain.profiles:  # a rising variance lowers the root as a falling profit does
        return bool((net > 1e-10 * np.abs(law @ drift)).any())
    best = np.maximum.accumulate(net)
    return bool(((best > 0) & (net < best / 10)).any())


class _Roots:
    """The root of Lundberg's equation at any surplus, in one closed class of states."""

    def __init__(self, chain: Chain, law: Array) -> None:
        self._chain, self._law, self._own = chain, law, law > 0
        self.jumps = [jumps for jumps in chain.jumps if (law @ jumps.rates).any()]
        self.bounded_above = not (law @ chain.diffusion or any(jumps.up for jumps in self.jumps))
        sides = []
        for up in (True, False):
            limit = min((j.tail.law.mgf_limit for j in self.jumps if j.up == up), default=np.inf)
            rates = _RATES / chain.scale
            sides.append(np.unique(rates / (1 + rates / limit)) if limit else rates[:0])
        self._rates = s = np.concatenate([-sides[0][::-1], [0.0], sides[1]])
        self._growths = [jumps.tail.growth(-s if jumps.up else s) for jumps in self.jumps]

    def _excess(self, k: Array, x: Array, rows: Array) -> Array:
        """Lundberg's function over the rate, which rises with the rate, at the rates `k`.

        `rows` are the drift, the diffusion and the jumps' factors, by state and point.
        """
        own, shared, count = self._own, rows[0, 0], len(rows[0])
        # The part of the drift that all states share only shifts the eigenvalues.
        keys = np.vstack([k, rows[0] - shared, *rows[1:]])
        _, first, case = np.unique(keys, return_index=True, return_inverse=True, axis=1)
        tops = []
        for some in np.array_split(first, len(first) * count**3 // 10**7 + 1):
            spend(200 + len(some) * (1 + count**2))
            s, (drift, diffusion, *factors) = (
                self._rates[k[some], None],
                rows[..., some].swapaxes(1, 2),
            )
            matrices = self._chain.generator_at(x[some])[:, own][..., own]
            for jumps, growth, factor in zip(self.jumps, self._growths, factors, strict=True):
                matrices += (growth[k[some], None] * factor)[..., None] * jumps.rates[own][:, own]
            diagonal = s * (s * diffusion - (drift - shared[some, None]))
            matrices += diagonal[:, :, None] * np.eye(count)
            matrices = np.nan_to_num(matrices)
            roots = np.linalg.eigvals(matrices).real if count > 1 else matrices[:, 0]
            tops.append(roots.max(axis=1) / s[:, 0])
        net = self._law[own] @ rows[0] + self._chain.jump_drift(self._law, x)
        return np.where(self._rates[k] == 0, -net, np.concatenate(tops)[case.ravel()] - shared)

    def __call__(self, x: Array) -> Array:
        """The root at each point; the end of its range, where there is none."""
        chain = self._chain
        rows = [chain.drift(x, False), chain.diffusion_at(x, False)]
        rows += [jumps.factor(x, False) for jumps in self.jumps]
        values = np.clip(np.nan_to_num(np.array(rows)[:, self._own]), -_LARGEST, _LARGEST)
        _, each, column = np.unique(
            values.reshape(-1, len(x)), return_index=True, return_inverse=True, axis=1
        )
        at = x[each], values[..., each]
        lo, hi = np.zeros(len(each), int), np.full(len(each), len(self._rates) - 1)
        while (hi - lo > 1).any():
            middle = (lo + hi) // 2
            below = self._excess(middle, *at) < 0
            lo, hi = np.where(below, middle, lo), np.where(below, hi, middle)
        first, last = self._excess(lo, *at), self._excess(hi, *at)
        share = np.clip(np.nan_to_num(first / (first - last), nan=0.0), 0, 1)
        share = np.where(last < 0, 1.0, np.where(first > 0, 0.0, share))
        return (self._rates[lo] + share * (self._rates[hi] - self._rates[lo]))[column.ravel()]


class Potential:
    """The potential in the closed class of states that has this stationary `law`.

    Attributes
    ----------
    x, heights : ndarray
        Points from 0 outward, and the potential there.
    uncertainty : ndarray
        How far each height may be out.
    heavy_claims, heavy_income : bool
        Whether a profitable or a losing stretch can be crossed in one jump.
    """

    @np.errstate(all="ignore")
    def __init__(self, chain: Chain, law: Array) -> None:
        self._chain, self.law = chain, law
        self.only_class = len(chain.class_laws) == 1
        self._roots = roots = _Roots(chain, law)
        self.heavy_claims, self.heavy_income = (
            any(j.up == up and j.tail.law.mgf_limit == 0 for j in roots.jumps)
            for up in (False, True)
        )
        self.x, slopes, spread = self._cells()
        widths, middles = np.diff(self.x), self.x[:-1] / 2 + self.x[1:] / 2
        steps = slopes * widths
        if roots.bounded_above:
            stops = (chain.drift(self.x[1:], checked=False)[law > 0] <= 0).all(axis=0)
            steps[stops] = -np.inf
        # An impassable fall is capped, so that the heights beyond it keep their digits.
        steps = np.maximum(steps, -_IMPASSABLE - 2 * np.cumsum(np.maximum(steps, 0)))
        net = law @ chain.drift(middles, checked=False) + chain.jump_drift(law, middles)
        unresolved = self.x[1:] > chain.drift.resolved
        self.heights = self._with_single_jumps(
            steps, net, np.where(unresolved & (slopes != 0), slopes, net)
        )
        uncertainties = SLACK * np.abs(np.diff(self.heights)) + spread * widths
        self.uncertainty = np.append(0.0, np.cumsum(uncertainties))

    def _cells(self) -> tuple[Array, Array, Array]:
        """Edges, the mean root on each cell, and how uncertain that is."""
        chain, law = self._chain, self.law
        x, drift = chain.drift.samples
        # Beyond where the net profit fades into rounding, nothing is known of it.
        net = law @ drift + chain.jump_drift(law, x)
        if chain.profiles:  # their ratio is lost where the coefficients are clipped
            sizes = [
                drift,
                chain.diffusion_at(x, False),
                *(j.factor(x, False) for j in chain.jumps),
            ]
            net *= np.logical_and.accumulate(np.abs(sizes).max(axis=(0, 1)) < _LARGEST / 1e3)
        x = x[: np.flatnonzero(np.abs(net) > 1e-10 * np.abs(law @ drift))[-1] + 2]
        resolved = chain.drift.resolved
        x = np.union1d(x, chain.drift.knots[chain.drift.knots < min(x[-1], resolved)])
        while True:
            points = x[:-1] + np.diff(x) * np.array([[1e-3], [0.5], [1 - 1e-3]])
            found = self._roots(points.ravel()).reshape(3, -1)
            slopes = np.array([1, 4, 1]) / 6 @ found
            change = np.ptp(found, axis=0)
            split = (change * np.diff(x) > 0.3) & (change > np.abs(slopes) / 4)
            split &= (x[1:] <= resolved) & (np.diff(x) > 1e-11 * x[1:])
            if not split.any() or len(x) > _MOST_CELLS:
                break
            x = np.union1d(x, x[:-1][split] + np.diff(x)[split] * np.arange(1, 8)[:, None] / 8)
        spread, unresolved = change * split, x[1:] > resolved
        if unresolved.any():
            points = x[:-1][unresolved] + np.diff(x)[unresolved] * _SHARES[:, None]
            found = self._roots(points.ravel()).reshape(points.shape)
            # Those are as good as random, so a cell shares the samples of its neighbours.
            means = np.pad(found.mean(axis=0), 4, mode="edge")
            slopes[unresolved] = np.median(
                np.lib.stride_tricks.sliding_window_view(means, 9), axis=1
            )
            same = np.ptp(np.sign(found), axis=0) == 0
            slopes[unresolved] = np.where(same, found.mean(axis=0), slopes[unresolved])
            spread[unresolved] = found.std(axis=0) / 8
        return x, slopes, spread

    def _with_single_jumps(self, steps: Array, net: Array, signs: Array) -> Array:
        """Add up the `steps`, but make no stretch harder to cross than one jump does."""
        x, heights = self.x, np.zeros(len(self.x))
        gains = signs > 0
        turns = np.flatnonzero(np.diff(gains)) + 1
        for first, stop in zip(np.append(0, turns), np.append(turns, len(steps)), strict=True):
            up, distance = not gains[first], x[first + 1 : stop + 1] - x[first]
            climb = np.cumsum(steps[first:stop]) * (-1 if up else 1)
            if self.heavy_income if up else self.heavy_claims:
                at = x[first + 1 : stop + 1]
                rate = sum(self._rate(j, at, distance) for j in self._roots.jumps if j.up == up)
                # The time spent at each surplus goes as one over the net drift.
                speed = np.abs(net[first:stop])
                climb = np.maximum(-np.log(rate * self._chain.scale / speed + 1e-300), 0)
                far = rate < 1e-250
                climb = np.where(
                    far, climb[~far].max(initial=0) + 3 * np.log(distance / distance[0]), climb
                )
                if self._chain.profiles:  # a volatility that grows may cross it more easily
                    drift, _, diffusion, _ = self.law @ local_moments(self._chain, at)
                    diffusion += self.law @ self._chain.diffusion_at(at, checked=False)
                    widths = np.diff(x[first : stop + 1])
                    climb = np.fmin(climb, np.cumsum(np.abs(drift) / diffusion * widths))
            heights[first + 1 : stop + 1] = heights[first] + (-climb if up else climb)
        return heights

    def _rate(self, jumps: Jumps, x: Array, distance: Array) -> Array:
        rate = self.law * jumps.rates.sum(axis=1) @ jumps.factor(x, checked=False)
        return rate * jumps.tail.law.sf(distance)

    @np.errstate(all="ignore")
    def ruin(self, x: float, least: bool = False) -> float:
        """The order of the probability of ruin from `x`: at most, or else at `least`."""
        heights = self.heights + (self.uncertainty if least else -self.uncertainty)
        widths, rises = np.diff(self.x), np.abs(np.diff(self.heights)) + 1e-9
        masses = np.log(widths * -np.expm1(-rises) / rises / self._chain.scale)
        masses -= np.minimum(heights[:-1], heights[1:])
        # What lies beyond the last point is taken for a power, and is infinite unless that falls.
        k = min(int(self.x.searchsorted(self.x[-1] / 1e3)), len(self.x) - 2)
        power = (self.heights[-1] - self.heights[k]) / np.log(self.x[-1] / self.x[k])
        rest = np.log(self.x[-1] / self._chain.scale / max(power - 1, 0)) - heights[-1]
        cell = min(int(self.x.searchsorted(x, "right")) - 1, len(masses) - 1)
        within = np.log(widths[cell] / self._chain.scale) - np.interp(x, self.x, heights)
        above = [rest, min(within, masses[cell]) if rises[cell] > 1 else masses[cell]]
        above = np.logaddexp.reduce([*above, *masses[cell + 1 :]])
        below = np.logaddexp.reduce(
            [0.0, *(masses - 2 * self.uncertainty[1:] * (not least))[:cell]]
        )
        return float(np.exp(-np.logaddexp(0, below - above)))
