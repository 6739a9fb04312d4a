"""Ruin within a horizon, by inverting the Laplace transform in time.

The transform of the probability is the discounted one, over the discount rate. It is inverted on
a vertical line by the trapezoidal rule with Euler summation (Abate and Whitt, 1995). That needs
no decay in the left half plane, which a drift denies. The result is a fixed combination of
stationary solutions, so their error terms combine in the same way.

The error of the series is measured by how its sum changes with the number of terms. That is taken
in modulus, since the real part alone vanishes at some phases of an oscillation or a kink. Terms are
added until they have passed every resonance that is large enough to matter. One that is a wave in
the surplus too counts against each panel that is too wide to resolve it.

A negative drift brings the paths without jumps to ruin all at once, so the probability steps in
time. Each term is then a wave in the surplus, and the mesh drops those beyond some frequency as
the series does. Both losses are measured by the last band that is kept, and in modulus.
"""

import numpy as np
import scipy

from hjb._numerics.arrays import EPS, Array

from . import resonances
from .estimate import Estimator, SolvedOnLine
from .system import System
from .task import Outcome, Task

_MOST_TERMS = 600  # each costs a solve, and Euler summation of a smooth function needs under 60
_SAFETY = 3.0  # as for the mesh
_RADIANS_PER_MODE = (
    1.5  # radians of a wave per coefficient, beyond which both degrees lose it alike
)
#: A step J changes the sum by J log(r) / pi over a band of frequencies in the ratio r, and leaves
#: an error of J / 2. These are that error over the change: with a margin of a half for 7 in 10 of
#: the terms, and for the 8 in 10 of them that a mesh still carries at the lower degree.
_STEP_IN_SERIES, _STEP_IN_MESH = np.pi / 2 * np.array([1.5, 1]) / -np.log([0.7, 0.8])
#: The mesh shifts the phases of the waves that it damps, so the real parts show some of a step:
#: measured, over a quarter. Moduli beyond this many times them are from a step at another time.
_MOST_HIDDEN = 8.0
_SAME_WAVE = 2e-3  # relative: the spacing of the wavenumbers at which resonances are sought
_NARROWEST_BAND = 4  # terms
_BATCH = 10.0  # the length of line that one pole serves, over twice its distance from the axis


def _taper(k: Array, terms: int) -> Array:
    """The share of the `k`-th half wave that Euler summation keeps."""
    beyond = np.minimum(k, terms + 1).astype(int) - (terms - terms // 2)
    return np.where(
        beyond > 0, scipy.special.bdtrc(np.maximum(beyond - 1, 0), terms // 2, 0.5), 1.0
    )


class Inversion:
    """The line and the number of terms, which adapt as the meshes do."""

    def __init__(self, task: Task, tol: float, atol: float) -> None:
        self.horizon, self.tol, self.atol = task.horizon, tol, atol
        self._task, self._rarity = task, 0.0
        self._drifts_down = bool((task.chain.drift.least < 0).any())
        # A longer period needs more terms, but magnifies rounding less.
        self.period = 1 if tol > 5e-7 else 2 if tol > 5e-11 else 3
        self.damping = np.log(300 / tol)
        self.terms = self._fewest = 2 * int(1.1 * np.log(1 / tol) + 2)

    def _weights(self, terms: int) -> tuple[Array, Array]:
        """The shifts, and the weights of the discounted probabilities at them."""
        k = np.arange(self.period * terms + 1)
        shifts = (self.damping / 2 + 1j * np.pi * k) / (self.period * self.horizon)
        taper = _taper(-(-k // self.period), terms)
        taper[0] = 0.5
        growth = np.exp(self.damping / (2 * self.period)) / (self.period * self.horizon)
        phase = np.exp(1j * np.pi * (k % (2 * self.period)) / self.period)
        return shifts, growth * taper * phase / shifts

    def _bounds(self, estimator: Estimator) -> tuple[Array, Array, Array, Array, Array]:
        """Bounds on aliasing, the cut, the data and ripples, from the best of a few real rates.

        The solution at the last rate comes last. It bounds those on the line of inversion.
        """
        bounds: list[Array] = []
        ripples = []
        span = 2 * self.period
        rates = np.append(1 / span, self.damping / span * np.array([0.15, 0.4, 0.7]))
        for rate in rates:
            solved = estimator.solve(rate / self.horizon)
            if not bounds:
                self._visits = estimator.visits(solved)
            ratio = np.exp(span * rate - self.damping)
            alias = np.abs(solved.value) * ratio / (1 - ratio)
            data = estimator.data_error(solved) + estimator.staircase(solved).sum(axis=0)
            parts = [alias, estimator.cut(solved), data]
            bounds.append(np.exp(rate) * np.array(parts))
            ripples.append(np.exp(rate) * estimator.ripples(solved))
        alias, cut, data = np.min(bounds, axis=0)
        best = np.sum(ripples, axis=1).argmin(axis=0)
        return alias, cut, data, np.choose(best, ripples), solved.primal

    def _extended(
        self, estimator: Estimator, parts: list[SolvedOnLine], envelope: Array
    ) -> SolvedOnLine:
        """Add to `parts` the shifts that they lack, in batches that each share a pole."""
        shifts = self._weights(self.terms)[0]
        width = max(int(_BATCH * self.damping / np.pi), 8)
        for start in range(sum(len(part.value) for part in parts), len(shifts), width):
            batch = shifts[start : start + width]
            # A real pole is cheaper, and is as near to the first shifts as a complex one.
            pole = batch.mean() + np.ptp(batch.imag) / 3 + batch[0].real / 2
            pole = pole if start else 0.6 * abs(batch[-1])
            parts.append(estimator.sweep(batch, pole, envelope, self.tol))
        return SolvedOnLine(*map(np.concatenate, zip(*parts, strict=True)))

    def _sums(self, values: Array, terms: int) -> Array:
        """The probability and the rate of ruin. They are the real parts of these."""
        shifts, weights = self._weights(terms)
        return np.array([weights, weights * shifts]) @ values[: len(weights)]

    def _find_resonances(self, allowed: Array) -> None:
        """They depend on how rare a path can be and still matter."""
        rarity, task = -np.log(allowed.min() / 100), self._task
        if rarity > self._rarity:
            self._rarity = rarity = min(rarity + 3, 700.0)
            self._cycles = resonances.of_states(task.chain, task.horizon, rarity)
            self._lattices = resonances.of_lattices(task.chain, task.horizon, task.x.max(), rarity)
            # The wave of the atoms' own lattice, about which longer waves say nothing. Its
            # amplitude is a bound, and needs no margin.
            turns = self._lattices.waves * task.chain.span / (2 * np.pi)
            self._fundamental = (np.abs(turns - 1) < _SAME_WAVE) / _SAFETY

    def _heights(self, found: resonances.Resonances, terms: int) -> tuple[Array, Array]:
        """Each resonance's amplitude for a unit rate of ruin, and the share that is kept."""
        kept = _taper(np.ceil(found.fastest * self.horizon / np.pi) + 2, terms)
        # The first half of the terms have full weight, so only a higher frequency can be missed.
        return found.sizes / np.maximum(found.slowest, np.pi * terms / 2 / self.horizon), kept

    def _left(self, found: resonances.Resonances, terms: int) -> float:
        """What `terms` leave of some resonances in the probability, for a unit rate of ruin."""
        if not len(found.sizes):
            return 0.0
        heights, kept = self._heights(found, terms)
        return float(heights @ (1 - kept))

    def _unresolved(self, system: System, rate: Array, strength: Array) -> Array:
        """By panel, the resonances that the terms have passed but that the mesh has flattened."""
        found = self._lattices
        if not len(found.sizes):
            return np.zeros(self._visits.shape)
        heights = self._heights(found, self._fewest)[0] * self._heights(found, self.terms)[1]
        wide = system.widths[:, None] * found.waves > _RADIANS_PER_MODE * system.size
        # `strength` is measured, so it holds for the largest resonance only if that is resolved.
        main = np.maximum(found.sizes == found.sizes.max(), self._fundamental)
        lost = np.outer(wide @ heights, strength)
        lost += np.outer(wide @ (heights * main), rate - strength)
        # A path can lose an amplitude only once, so the shares add up to 1 at most.
        shares = self._visits * wide.any(axis=1)[:, None]
        return _SAFETY * lost * shares / np.maximum(shares.sum(axis=0), 1)

    def _series_error(self, values: Array) -> tuple[Array, Array, Array, Array]:
        """The error of ending the series, and the part of it that no number of terms removes.

        Then come the rate of ruin, and the part of it that the lattices' resonances have shown.
        """
        terms, lattices = self.terms, self._lattices
        whole, rate = self._sums(values, terms)
        # A lattice has harmonics at all multiples of a frequency. Once the terms pass the first,
        # their upper half always holds one, so the comparison goes back that far.
        counts = [terms * tenths // 10 for tenths in range(5 if len(lattices.sizes) else 7, 10)]
        shorter = np.array([self._sums(values, count) for count in (*counts, self._fewest)])
        changes = np.abs(whole - shorter[:-1, 0])
        # Between two bursts the rate is nearly 0, but fewer terms give its mean.
        rate = np.maximum(np.abs(rate.real), np.abs(shorter[:, 1].real).max(axis=0))
        left = self._left(lattices, terms)
        seen = self._left(lattices, counts[0]) - left
        # Harmonics that are still to come are scaled by how the last ones really turned out.
        strength = np.minimum(rate, changes.max(axis=0) / seen) if seen > left / 10 else rate
        unseen = strength * left + rate * self._left(self._cycles, terms)
        if len(lattices.sizes):
            # Harmonics shrink, so a resonance that exceeds all that were passed has another cause.
            heights, kept = self._heights(lattices, terms)
            new = lattices.sizes > lattices.sizes[kept > 0.9].max(initial=0)
            new = np.maximum(new, self._fundamental)
            unseen = unseen + (rate - strength) * ((heights * (1 - kept)) @ new)
        never = strength * self._left(lattices, _MOST_TERMS) * (seen <= left / 10)
        never = never + rate * self._left(self._cycles, _MOST_TERMS)
        ending = (_STEP_IN_SERIES if self._drifts_down else _SAFETY) * changes[-3:].max(axis=0)
        return ending + _SAFETY * unseen, _SAFETY * never, rate, strength

    def _flattened(self, values: Array, terms: Array) -> Array:
        """By panel, the part of a step in time that lies in waves too short for the mesh.

        Near the step the real parts of the error's `terms` vanish, but their moduli do not. A band
        counts as far as the mesh loses its `values`: one that it carries hides nothing.
        """
        bands: list[Array] = []
        count, moduli = self.terms, np.array([np.abs(terms).sum(axis=(1, 2, 3)), np.abs(values)])
        while not bands or count >= _NARROWEST_BAND:
            weights, slower = self._weights(count)[1], self._weights(count // 2)[1]
            weights[: len(slower)] -= slower
            band = np.abs(np.tensordot(weights, terms[: len(weights)], 1)).sum(axis=(1, 2))
            lost, whole = np.abs(weights) @ moduli[:, : len(weights)]
            bands.append(band * np.minimum(_SAFETY * lost / np.maximum(whole, 1e-300), 1))
            count //= 2
        return _STEP_IN_MESH * np.max(bands, axis=0)

    def outcome(self, estimator: Estimator) -> Outcome:
        """The outcome on one mesh."""
        parts: list[SolvedOnLine] = []
        while True:
            if not parts:
                alias, cut, data, ripples, envelope = self._bounds(estimator)
            values, terms, noise = self._extended(estimator, parts, envelope)
            weights, value = self._weights(self.terms)[1], self._sums(values, self.terms)[0].real
            allowed = self.atol + self.tol * np.abs(value) + 1e-300
            self._find_resonances(allowed)
            series, irreducible, rate, strength = self._series_error(values)
            local = estimator.local(np.tensordot(weights, terms, 1).real)
            if self._drifts_down:
                hidden = self._flattened(values, terms)
                seen = _MOST_HIDDEN * local.sum(axis=0) / np.maximum(hidden.sum(axis=0), 1e-300)
                local = np.maximum(local, hidden * np.minimum(seen, 1))
            noise += 4 * EPS * np.abs(values)
            rounding = np.hypot.reduce(np.abs(weights)[:, None] * noise, axis=0)
            # Nothing is gained by making these much smaller than the errors that remain.
            enough = np.maximum(0.2 * allowed, np.maximum(0.1 * local.sum(axis=0), rounding))
            if (alias > enough).any() and self.damping < 600 * self.period:
                self.damping += 2 + 1.5 * np.log((alias / enough).max())
                self.damping, parts = min(self.damping, 600 * self.period), []
            elif (series > enough + 2 * irreducible).any() and self.terms < _MOST_TERMS:
                self.terms = 2 * int(0.7 * self.terms)
            else:
                fixed, size = rounding + data, float(np.abs(envelope).max())
                # Too few terms or too little damping count against the mesh until that is good.
                limit = "time" if (series > np.maximum(fixed, allowed / 2)).any() else "rounding"
                local = local + ripples + self._unresolved(estimator.system, rate, strength)
                return Outcome(value, local, cut, fixed + alias + series, size, limit)
