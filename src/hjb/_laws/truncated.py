"""The law of a loss, given that it lies in a range."""

from __future__ import annotations

import math

import numpy as np

from hjb._errors import InputError
from hjb._expressions import variable

from .atoms import Atoms
from .discrete import Discrete
from .image import Line, between
from .law import Law, Tail, tail_floor
from .mix import Mix, continuous_part
from .pieces import Piece
from .table import Array

_RAREST = 1e-100  # tables end near 1e-200, and the truncated law needs a tail of its own
_WORST = 1e-4  # an error of the truncated law from which it is refused


def law_between(law: Law, low: float, high: float, key: str) -> Law:
    """Return the law given low < X <= high; messages call the range `key`."""
    if low < law.support[0] and high >= law.support[1]:
        return law
    mass = float(between(law, low, high))
    error = 2 * float(law.error_above(low)) + tail_floor(law)
    if not mass > max(_RAREST, error / _WORST):
        what = f"only a probability of {mass:.2g}" if mass else "nothing"
        raise InputError(
            f"{key}: the law has {what} above {low:g} and up to {high:g}. It ranges from "
            f"{law.support[0]:g} to {law.support[1]:g}. Widen the range."
        )
    values, weights = law.atoms
    inside = (values > low) & (values <= high)
    atoms = Atoms(values[inside], weights[inside])
    if law._continuous:
        return Truncated(law, atoms, low, high, mass)
    # A list that was cut short keeps the tail that it stands for.
    ends = [law.support[0] if low == -math.inf else atoms.values[0]]
    ends.append(law.support[1] if high >= law.support[1] else atoms.values[-1])
    tails = [
        tail if math.isinf(end) else Tail()
        for end, tail in zip(ends, (law._left, law._right), strict=True)
    ]
    kept = Discrete(
        atoms,
        law.notes,
        2 * law.error / mass,
        (float(ends[0]), float(ends[1])),
        (tails[0], tails[1]),
    )
    kept.observations, kept.origin = round(getattr(law, "observations", 0) * mass), law
    return kept


class Truncated(Mix):
    """The `atoms` and the density of a law from `low` to `high`, which have this `mass`."""

    def __init__(self, law: Law, atoms: Atoms, low: float, high: float, mass: float) -> None:
        self._law, self._mass = law, mass
        share, smooth = continuous_part(law)
        low, high = max(low, smooth.support[0]), min(high, smooth.support[1])
        parts: list[tuple[float, Law]] = [(atoms.mass, Discrete(atoms))] if len(atoms) else []
        if low < high and (inside := float(between(smooth, low, high))) > 0:
            piece = Piece(low, high, variable("size"), 1.0, 0.0)
            parts.append((share * inside, _Part(smooth, piece, np.zeros(1))))
        super().__init__(parts)
        self.notes, self._label = law.notes, f"({law._label}) from {low:g} to {high:g}"

    @property
    def error(self) -> float:
        """The error of the whole law, beside the mass that is kept."""
        return (
            2 * float(self._law.error_above(self.support[0])) / self._mass
            if self._law.error
            else 0.0
        )


class _Part(Line):
    """A law without atoms on part of its range."""

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        """Draw n independent values, by the law's own quantiles."""
        law, (low, high), shares = self._law, self.support, self._mass * (1 - rng.random(n))
        if law.cdf(high) < 0.5:
            return np.clip(law.quantile(law.cdf(low) + shares), low, high)
        return np.clip(law.isf(np.minimum(law.sf(high) + shares, 1.0)), low, high)
