"""The part of a total that needs no lattice, because it has atoms or jumps in its density.

Write a claim's law as atoms a and a density c, and let P be the count's generating function. Then
P(a) holds the total's atoms, and c P'(a) the totals with one claim from the density. What is left
has a continuous density. Where there are too many atoms to list, only the first counts are taken.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hjb._budget import spend
from hjb._caching import cached

from ..atoms import Atoms
from ..density import Density
from ..discrete import Discrete
from ..measure import Measure
from ..table import Array

_NEGLIGIBLE = 1e-22  # of the tilted total: a million such atoms are still below rounding
_STEP = 200  # pairs that cost as much as one more convolution
_MOST_TERMS = 300  # of a polynomial that is evaluated at every frequency
_BLOCK = 200_000
LOG_ZERO = -700.0
"""Stands for the logarithm of a mass of 0, which would make 0 times infinity."""


@dataclass(frozen=True)
class Listing:
    """The `totals` of atoms alone, and the `density` after each of the totals `before`.

    They stand for the counts of the law `counts`, which have the probability `chance`.
    """

    totals: Atoms = field(default_factory=Atoms)
    before: Atoms = field(default_factory=Atoms)
    density: Density | None = None
    counts: Discrete | None = None
    chance: float = 0.0
    #: Whether a larger budget would add nothing.
    complete: bool = True

    def transform(self, log_atoms: Any, smooth: Any, unit: float) -> Any:
        """Return its transform over exp(`unit`), from those of the claim's atoms and density."""
        if self.counts is None:
            return np.zeros_like(smooth)
        scale = math.log(self.chance) - unit
        total = np.exp(scale + self.counts.cumulant(log_atoms))
        if self.density is not None and (mean := self.counts.mean()):
            total += smooth * mean * np.exp(scale + self.counts.others().cumulant(log_atoms))
        return total

    def partial(self, x: Array, order: int, upper: bool) -> Array:
        """Return the integral of |y - x|**order over y > x, or else over y <= x."""
        values = partial_moment(self.totals, x, order, upper)
        if self.density is None or not len(self.before):
            return values
        spend(0.05 * x.size * len(self.before))
        table, sign = (self.density, 1) if upper else (self._mirrored, -1)
        rows = max(_BLOCK // len(self.before), 1)
        for i in range(0, x.size, rows):
            gaps = sign * (x[i : i + rows, None] - self.before.values)
            shares = table.tail(gaps.ravel(), order).reshape(gaps.shape)
            values[i : i + rows] += shares @ self.before.weights
        return values

    @cached
    def _mirrored(self) -> Density:
        assert self.density is not None
        series = self.density.series[:, ::-1]
        return Density(-self.density.edges[::-1], series * (-1) ** np.arange(len(series))[:, None])


def partial_moment(atoms: Atoms, x: Array, order: int, upper: bool) -> Array:
    """Return the sum of |value - x|**order times weight over values > x, or else over the rest."""
    if upper:
        return atoms.tail(x, order)
    return atoms.mirrored.tail(-x, order) if order else atoms.head(x)


def listing(claims: Measure, count: Discrete, tilt: float, unit: float, budget: float) -> Listing:
    """List what matters beside exp(`unit`) under this `tilt`, from `budget` pairs of atoms."""
    atoms, density = claims.atoms, claims.density
    if not len(atoms) or count.support[1] <= 1:
        chances = np.exp(count.log_chances(np.arange(2.0)))
        totals = joined(
            [Atoms([0.0], chances[:1]), Atoms(atoms.values, chances[1] * atoms.weights)]
        )
        counts = Discrete(Atoms([0, 1], chances)) if chances.any() else None
        return Listing(totals, Atoms([0.0], chances[1:]), density, counts, float(chances.sum()))
    growth = float(np.logaddexp.reduce(np.log(atoms.weights) + tilt * atoms.values))
    if float(count.cumulant(np.array([growth]))[0]) - unit < math.log(_NEGLIGIBLE) - 20:
        return Listing()
    tilted = count.tilted(growth)
    if not tilted.is_listable:
        return Listing()
    # One claim more than the totals that matter may still come from the density.
    wanted = tilted.atoms[0][tilted.atoms[1] > _NEGLIGIBLE]
    wanted = np.union1d(wanted, wanted + (density is not None))
    logs = count.log_chances(wanted)
    wanted, logs = wanted[logs > -math.inf], logs[logs > -math.inf]
    if len(atoms) == 1:
        weights, value = np.exp(logs + wanted * math.log(atoms.mass)), atoms.values[0]
        totals = Atoms(wanted * value, weights, rounded=True)
        before = Atoms((wanted - 1) * value, wanted * weights / atoms.mass, rounded=True)
        return Listing(totals, before, density, count, 1.0)
    if wanted[0] * (wanted[0] * len(atoms) ** 2 / 2 + _STEP) > max(budget, len(atoms) ** 2):
        return Listing(complete=False)
    alone, after, done = _convolved(atoms, tilt, growth, wanted, np.exp(logs), budget)
    if done == wanted.size:
        return Listing(joined(alone), joined(after), density, count, 1.0)
    done = min(done, _MOST_TERMS)
    first = Atoms(wanted[:done], np.exp(logs[:done]))
    if not len(first):
        return Listing(complete=False)
    totals, before = joined(alone[:done]), joined(after[:done])
    return Listing(totals, before, density, Discrete(first), first.mass, complete=False)


def _convolved(
    atoms: Atoms, tilt: float, growth: float, wanted: Array, chances: Array, budget: float
) -> tuple[list[Atoms], list[Atoms], int]:
    """Return each count's terms of P(a) and P'(a), and for how many counts the budget sufficed."""
    alone: list[Atoms] = []
    after: list[Atoms] = []
    previous, power, n = Atoms(), Atoms([0.0], [1.0]), 0
    for count, chance in zip(wanted, chances, strict=True):
        while n < count:
            pairs = len(power) * len(atoms) + _STEP if n else 0
            if (budget := budget - pairs) < 0:
                return alone, after, len(alone)
            spend(0.2 * pairs)
            previous, power, n = power, power.plus(atoms), n + 1
            shares = np.log(power.weights) + tilt * power.values - n * growth
            if n > 1 and (rare := shares < math.log(_NEGLIGIBLE)).any():
                power = Atoms(power.values[~rare], power.weights[~rare])
        alone.append(Atoms(power.values, chance * power.weights))
        after.append(Atoms(previous.values, n * chance * previous.weights))
    return alone, after, len(alone)


def joined(parts: Sequence[Atoms]) -> Atoms:
    """Add up lists of atoms."""
    values, weights = zip(*((part.values, part.weights) for part in parts), strict=True)
    return Atoms(np.concatenate(values), np.concatenate(weights), rounded=True)
