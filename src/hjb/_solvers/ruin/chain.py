"""The surplus process as the solver uses it: rates by law, scales, and its long-run behaviour.

The surplus and its state form a Markov additive process (Asmussen and Albrecher, 2010). In a closed
class of states with the stationary law p, the net drift is the sum of p_i times the drift and the
mean jumps per unit time. Ruin there is certain unless that is positive at a large surplus.
"""

from dataclasses import dataclass
from typing import cast

import numpy as np

from hjb._caching import cached
from hjb._errors import SolveError
from hjb._expressions import Coefficient
from hjb._numerics.arrays import EPS, Array, Index
from hjb._statements.markov import long_run
from hjb._statements.ruin import RuinProblem

from .drift import Drift
from .jumps import JumpBlocks
from .potential import Potential, potentials
from .tail import Tail


@dataclass(frozen=True)
class Jumps:
    """Jumps of one law and direction. `rates[i, j]` is for those in state i that lead to j."""

    tail: Tail
    up: bool
    rates: Array


class Chain:
    """The process restricted to `states`, a set of its regimes that it never leaves.

    `generator` holds every change of state, whether or not a jump comes with it.
    """

    def __init__(
        self, problem: RuinProblem, premium: Coefficient, states: Index, tails: dict[int, Tail]
    ) -> None:
        self.terms, self.states, self.count = problem.terms, states, len(states)
        process, inside = problem.process, np.ix_(states, states)
        grouped: dict[tuple[int, bool], Array] = {}
        for event in process.jumps:
            if id(event.size) not in tails:
                tails[id(event.size)] = Tail(event.size)
            name = id(event.size), event.key.startswith("income")
            rates = grouped.setdefault(name, np.zeros(process.generator.shape))
            rates[event.regime or 0, cast(int, event.next or 0)] += float(event.rate())
        self.jumps = [
            Jumps(tails[law], up, rates[inside])
            for (law, up), rates in grouped.items()
            if rates[inside].any() and tails[law].mass > 0
        ]
        self.claims = [jumps for jumps in self.jumps if not jumps.up]
        moves = (process.generator + sum(grouped.values()))[inside]
        np.fill_diagonal(moves, 0.0)
        self.generator = moves - np.diag(moves.sum(axis=1))
        self.diffusion = self.terms.volatility[states] ** 2 / 2
        #: Whether a solution can have a layer at 0 that is far thinner than the jumps.
        self.layered = bool(self.diffusion.any())
        #: The drift at 0.
        self.first_drift = self.terms.drift(np.zeros(self.count), states)
        self.creeps = self.terms.creeps[states]
        self.chances, self.class_laws = long_run(moves)
        self.activity = moves.sum(axis=1) + sum(
            j.rates.diagonal() * j.tail.mass for j in self.jumps
        )
        self.drift = Drift(self.terms, premium, states, self.scale, self.first_drift)
        self._blocks: dict[int, list[JumpBlocks]] = {}

    def blocks(self, size: int) -> list[JumpBlocks]:
        """The Galerkin blocks of each of `jumps`, for polynomials with `size` coefficients."""
        if size not in self._blocks:
            self._blocks[size] = [JumpBlocks(j.tail, j.up, size, self.layered) for j in self.jumps]
        return self._blocks[size]

    def lengths(self, discount: float) -> Array:
        """The distances over which a solution can change, near 0."""
        speed = np.abs(self.first_drift)
        rate = self.activity + discount + np.abs(self.terms.interest[self.states])
        with np.errstate(all="ignore"):
            layers = [self.diffusion / speed, np.sqrt(self.diffusion / rate), speed / rate]
        lengths = np.concatenate([*layers, [jumps.tail.scale for jumps in self.jumps]])
        lengths = lengths[np.isfinite(lengths) & (lengths > 0)]
        return lengths if len(lengths) else np.ones(1)

    @cached
    def scale(self) -> float:
        """A typical amount of money."""
        sizes = [jumps.tail.scale for jumps in self.jumps]
        return max(sizes) if sizes else float(self.lengths(0).min())

    @cached
    def event_rate(self) -> float:
        """The most events per unit time, or typical amounts crossed if that is more."""
        motion = np.abs(self.first_drift) / self.scale + self.diffusion / self.scale**2
        return float(max(self.activity.max(), motion.max()))

    @cached
    def potentials(self) -> list[Potential]:
        """Those of the closed classes in which the net profit falls steeply."""
        return potentials(self)

    @cached
    def eigenvalues(self) -> Array:
        """Those of the generator."""
        return np.linalg.eigvals(self.generator)

    @cached
    def span(self) -> float:
        """The longest step of which every atom and break is a multiple; 0 if there is none."""
        atoms = [jumps.tail.atoms.values for jumps in self.jumps if jumps.tail.atoms is not None]
        if not atoms:
            return 0.0
        places = np.concatenate([*atoms, *[jumps.tail.breaks for jumps in self.jumps]])
        counts = np.arange(1, 2001)
        trials = np.outer(counts, places[:: len(places) // 40 + 1] / places.min())
        for count in counts[np.abs(trials - np.rint(trials)).max(axis=1) < 1e-7][:3]:
            steps = places * (count / places.min())
            if (np.abs(steps - np.rint(steps)) < 32 * EPS * steps).all():
                return float(places.min() / count)
        return 0.0

    @property
    def atomic(self) -> bool:
        """Whether every jump's law is made of atoms alone."""
        return not any(jumps.tail.continuous for jumps in self.jumps)

    @cached
    def roughness(self) -> float:
        """How little the motion smooths between two jumps: |E exp(2 pi i motion / jump)|."""
        wave = 2 * np.pi / (self.span if self.atomic and self.span else self.scale)
        blur = self.diffusion * wave**2 + 1j * wave * self.first_drift
        rates = sum((j.rates.sum(axis=1) * j.tail.share for j in self.jumps), np.zeros(self.count))
        rates, blur = self.class_laws @ rates, self.class_laws @ blur
        return float((rates / np.maximum(np.abs(rates + blur), 1e-300)).max())

    @cached
    def stepwise(self) -> bool:
        """Whether the surplus only ever hops along a lattice."""
        moves = self.diffusion.any() or self.first_drift.any() or self.drift.settled > 0
        return bool(not moves and self.atomic and self.span)

    def _flows(self, law: Array) -> list[tuple[float, Tail]]:
        """The long-run rate of each kind of jump that happens, with the sign of its direction."""
        rates = [float(law @ j.rates.sum(axis=1)) * (1 if j.up else -1) for j in self.jumps]
        return [(rate, j.tail) for rate, j in zip(rates, self.jumps, strict=True) if rate]

    def jump_drift(self, law: Array) -> float:
        """The gain per unit time from jumps, if the states have this law."""
        return sum(rate * tail.law.mean() for rate, tail in self._flows(law))

    @cached
    def net_drift(self) -> Array:
        """The long-run gain per unit time at a large surplus, in each closed class of states.

        It is 0 if that is so to rounding, and NaN if infinite means leave it open.
        """
        gains = []
        for law in self.class_laws:
            jumps = self._flows(law)
            flows = [self.drift.limit(law), *(rate * tail.law.mean() for rate, tail in jumps)]
            gain, uncertainty = (
                sum(flows),
                sum(abs(rate) * tail.law.mean_error for rate, tail in jumps),
            )
            if np.isfinite(gain) and abs(gain) <= 8 * EPS * sum(map(abs, flows)):
                gain = 0.0
            elif abs(gain) < uncertainty:
                raise SolveError(
                    "Whether the premium covers the claims is not known: their mean has an error "
                    f"of {uncertainty:.1e}, from a tail too far out to compute. Cap the claims."
                )
            gains.append(gain)
        return np.array(gains)

    @cached
    def _exposed(self) -> Array:
        """Whether each closed class has claims or diffusion."""
        risks = self.diffusion + sum(jumps.rates.sum(axis=1) for jumps in self.claims)
        return self.class_laws @ risks > 0

    @cached
    def safe(self) -> Array:
        """Whether a state lies in a closed class from which ruin is impossible."""
        sinking = self.class_laws @ (self.drift.least < 0) > 0
        return (~self._exposed & ~sinking) @ self.class_laws > 0

    @cached
    def certain_share(self) -> Array:
        """Each state's chance of ending in a closed class where ruin is certain."""
        gain = self.net_drift
        lost = self._exposed & ((gain < 0) | ((gain == 0) & np.isfinite(self.drift.settled)))
        return np.where(self.chances[:, ~lost].any(axis=1), self.chances @ lost, 1.0)

    @cached
    def profitable(self) -> bool:
        """Whether there is one closed class, and it has a finite, positive net drift."""
        return bool(
            len(self.net_drift) == 1 and 0 < self.net_drift[0] < np.inf and self._exposed[0]
        )
