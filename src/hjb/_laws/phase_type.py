"""Phase-type laws: the time a Markov chain takes to leave its transient states."""

from __future__ import annotations

import math

import numpy as np

from hjb._caching import cached

from .atoms import Atoms
from .density import Density, Outline
from .discrete import Discrete
from .families import Expon
from .law import Law, Tail
from .mix import law_mix
from .table import EPS, Array


def reachable(start: Array, generator: Array) -> Array:
    """Mark the phases that can follow one with a positive entry in `start`."""
    seen = start > 0
    for _ in range(len(start)):
        seen = seen | (generator[seen] > 0).any(axis=0)
    return seen


def phase_type_law(initial: Array, generator: Array) -> Law:
    """Build the law; what `initial` lacks of 1 is an atom at 0."""
    used = reachable(initial, generator)
    initial, generator, mass = initial[used], generator[np.ix_(used, used)], initial.sum()
    rates = -np.diag(generator)
    if np.count_nonzero(generator) == len(rates):
        law = law_mix([Expon(scale=1 / rate) for rate in rates], initial)
    else:
        law = PhaseType(initial / mass, generator)
    return law if mass > 1 - 1e-12 else law_mix([Discrete(Atoms([0], [1])), law], [1 - mass, mass])


class PhaseType(Law):
    """A phase-type law without an atom, all of whose phases can be reached."""

    def __init__(self, initial: Array, generator: Array) -> None:
        self._initial, self._generator = initial, generator
        self._exits = np.maximum(-generator.sum(axis=1), 0.0)
        self._speed = float(-np.diag(generator).min())
        self.support, self.breaks = (0.0, math.inf), np.zeros(1)
        self._right = Tail(rate=_decay_rate(generator))
        self._label = f"phase-type, {len(initial)} phases"

    @property
    def phase_type(self) -> tuple[Array, Array]:
        """The initial probabilities and the sub-generator."""
        return self._initial, self._generator

    @property
    def error(self) -> float:
        """Rounding in the rates of exit, which counts at each visit to a phase."""
        return self._error

    @cached
    def _error(self) -> float:
        visits = np.linalg.solve(self._generator, np.diag(self._generator)).max()
        error = 4 * EPS * min(float(visits), self._speed / self._right.rate)
        return error if error > 1e-13 else 0.0

    def _exact_pdf(self, x: Array) -> Array:
        """Uniformise within a step and square across steps: no term is negative, none cancels.

        With the absorbing state each row adds up to 1. Keeping it so stops the rounding of a slow
        phase's chance to stay from doubling at each squaring.
        """
        n = len(self._initial) + 1
        jump, initial = np.eye(n), np.append(self._initial, 0.0)
        jump[:-1] += np.column_stack([self._generator, self._exits]) / self._speed
        terms = [np.eye(n)]
        for k in range(1, n + 20):
            terms.append(terms[-1] @ jump / k)
        steps, rest = np.divmod(np.minimum(x, 2000 * n / self._right.rate) * self._speed, 1.0)
        rows = np.vander(rest, len(terms), increasing=True) @ (initial @ np.array(terms))
        rows *= np.exp(-rest)[:, None]
        power = np.sum(terms[::-1], axis=0) / math.e
        while steps.any():
            steps, odd = np.divmod(steps, 2.0)
            rows[odd > 0] = rows[odd > 0] @ power
            power = power @ power
            power /= power.sum(axis=1, keepdims=True)
        return rows[:, :-1] @ self._exits

    @cached
    def _density(self) -> Density:
        mean = self._moment(1)
        # Edges from the fastest phase's scale up, lest a narrow peak at 0 be stepped over.
        fine = 2.0 ** np.arange(max(math.log2(mean * self._speed) - 1, 0)) / self._speed
        outline = Outline(0.0, math.inf, mean, mean, fine)
        return Density.from_pdf(self._exact_pdf, outline)

    def _moment(self, order: float) -> float:
        if order % 1:
            return super()._moment(order)
        vector = np.ones(len(self._initial))
        for k in range(1, int(order) + 1):
            vector = k * np.linalg.solve(-self._generator, vector)
        return float(self._initial @ vector)

    def _mgf(self, s: Array) -> Array:
        matrices = -self._generator - s[:, None, None] * np.eye(len(self._initial))
        return np.linalg.solve(matrices, self._exits[None, :, None])[..., 0] @ self._initial

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        """Draw n independent values by running the chain."""
        rates = -np.diag(self._generator)
        moves = np.cumsum((self._generator + np.diag(rates)) / rates[:, None], axis=1)
        times, alive = np.zeros(n), np.arange(n)
        phase = rng.choice(len(rates), n, p=self._initial)
        while alive.size:
            times[alive] += rng.standard_exponential(alive.size) / rates[phase]
            phase = (moves[phase] <= rng.random(alive.size)[:, None]).sum(axis=1)
            alive, phase = alive[phase < len(rates)], phase[phase < len(rates)]
        return times


def _decay_rate(generator: Array) -> float:
    """Take eigenvalues class by class: repeated ones of the whole matrix are ill-conditioned."""
    reach = np.array([reachable(row, generator) for row in np.eye(len(generator))])
    classes = np.unique(reach & reach.T, axis=0)
    return float(min(-np.linalg.eigvals(generator[np.ix_(c, c)]).real.max() for c in classes))
