"""The surplus process as the solver uses it: rates by law, scales, and its long-run behaviour.

The surplus and its state form a Markov additive process (Asmussen and Albrecher, 2010). In a closed
class of states with the stationary law p, the net drift is the sum of p_i times the drift and the
mean jumps per unit time. Ruin there is certain unless that is positive at a large surplus.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from hjb._caching import cached
from hjb._errors import SolveError
from hjb._expressions import ZERO, substitute
from hjb._numerics.arrays import EPS, Array, Index
from hjb._statements.markov import long_run
from hjb._statements.process import Event, Process
from hjb._statements.ruin_terms import RuinTerms

from .drift import Drift
from .far_field import FarField
from .jumps import JumpBlocks
from .potential import Potential, potentials
from .profile import Profile
from .tail import Tail


@dataclass(frozen=True)
class Jumps:
    """Jumps of one law and direction. `rates[i, j]` is for those in state i that lead to j.

    With a `profile` those are typical rates, which it multiplies.
    """

    tail: Tail
    up: bool
    rates: Array
    profile: Profile | None = None

    def factor(self, x: Array, checked: bool = True) -> Array:
        """The rates at `x` over the typical ones, by state and point."""
        return self.profile(x, checked) if self.profile else np.ones((len(self.rates), *x.shape))


def _conservative(moves: Array) -> Array:
    """The generators that have these rates off their diagonals."""
    eye = np.eye(moves.shape[-1])
    moves = moves * (1 - eye)
    return moves - moves.sum(axis=-1)[..., None] * eye


def _grouped(events: Sequence[Event], states: Index, tails: Mapping[int, Tail]) -> list[Jumps]:
    """The events that start in some `states`, gathered by law, direction and profile."""
    place = {state: k for k, state in enumerate(states.tolist())}
    groups: dict[tuple[int, bool, str], list[Event]] = {}
    for event in events:
        if (event.regime or 0) in place and tails[id(event.size)].mass > 0:
            varying = event.rate.key if event.rate.uses else ""
            name = id(event.size), event.key.startswith("income"), varying
            groups.setdefault(name, []).append(event)
    found = []
    for (law, up, key), group in groups.items():
        rates, profile = np.zeros((len(states),) * 2), None
        sources, targets = ([place[getattr(e, n) or 0] for e in group] for n in ("regime", "next"))
        if key:
            # The events of one stream that leave one state differ by constant factors.
            each = Profile([event.rate.tree for event in group], key, tails[law].scale)
            trees = dict(zip(sources, each.trees, strict=True))
            profile = Profile([trees.get(i, ZERO) for i in place.values()], key, tails[law].scale)
        typical = each.typical if key else [float(event.rate()) for event in group]
        np.add.at(rates, (sources, targets), typical)
        found += [Jumps(tails[law], up, rates, profile)] * bool(rates.any())
    return found


class Chain:
    """The process restricted to `states`, a set of its regimes that it never leaves.

    `generator` holds every change of state, whether or not a jump comes with it. It has the typical
    rates, and `diffusion` is the typical half variance, which `profile` multiplies.
    """

    def __init__(
        self, process: Process, terms: RuinTerms, states: Index, tails: dict[int, Tail]
    ) -> None:
        self.terms, self.states, self.count = terms, states, len(states)
        for event in process.jumps:
            if id(event.size) not in tails:
                tails[id(event.size)] = Tail(event.size, terms.typical.get(event.key))
        self.jumps = _grouped(process.jumps, states, tails)
        self.claims = [jumps for jumps in self.jumps if not jumps.up]
        self._switches = switches = process.generator[np.ix_(states, states)]
        #: The changes of state whose rates do not depend on the surplus.
        self.fixed_generator = _conservative(
            switches + sum(jumps.rates for jumps in self.jumps if not jumps.profile)
        )
        self.generator = _conservative(switches + sum(jumps.rates for jumps in self.jumps))
        moves = self.generator - np.diag(self.generator.diagonal())
        #: The drift and the diffusion at 0.
        self.first_drift = terms.drift(np.zeros(self.count), states)
        self.diffusion = self.first_diffusion = terms.variances[:, states].sum(axis=0) / 2
        #: Whether a solution can have a layer at 0 that is far thinner than the jumps.
        self.layered = bool(self.first_diffusion.any())
        self.creeps, self.ruined_at_zero = terms.creeps[states], terms.ruined_at_zero[states]
        self.chances, self.class_laws = long_run(moves)
        self.activity = moves.sum(axis=1) + sum(
            j.rates.diagonal() * j.tail.mass for j in self.jumps
        )
        self.profile, volatilities = None, []
        if "x" in terms.volatility.uses:
            tree, regimes = terms.volatility.tree, terms.visible[states]
            volatilities = [substitute(tree, {"regime": regime}) for regime in regimes]
            self.profile = Profile([v * v / 2 for v in volatilities], "volatility", self.scale)
            self.diffusion = self.profile.typical
        self.profiles = [p for p in (self.profile, *(jumps.profile for jumps in self.jumps)) if p]
        self.drift = Drift(terms, states, self.scale, self.first_drift, self.profiles, volatilities)
        self._blocks: dict[int, list[JumpBlocks]] = {}
        if self.profile:
            self._check_steps()

    def _check_steps(self) -> None:
        """Refuse a point at which the diffusion ends abruptly, and the drift does not lead up."""
        sides = self.drift.breaks * (1 + np.array([[-1e-9], [1e-9], [-1e-5], [1e-5]]))
        diffusion, drift = self.diffusion_at(sides, False), self.drift(sides[:2], checked=False)
        abrupt = (diffusion[:, :2] > diffusion[:, 2:] / 2)[:, ::-1] & (diffusion[:, :2] == 0)
        if (bad := (abrupt & (drift <= 0)).any(axis=(0, 1))).any():
            raise SolveError(
                f"volatility steps to 0 at x = {self.drift.breaks[bad][0]:.6g}, on a side where "
                "the drift is not positive, and that is not supported. Let it fall to 0 "
                "continuously, or to a small positive value."
            )

    def diffusion_at(self, x: Array, checked: bool = True) -> Array:
        """Half the variance, by state and point."""
        factor = self.profile(x, checked) if self.profile else np.ones(x.shape)
        return self.diffusion.reshape(-1, *[1] * x.ndim) * factor

    def smooth_paths(self, x: Array) -> Array:
        """Whether there is no diffusion, by point and state."""
        return self.diffusion_at(x, checked=False).T == 0

    def generator_at(self, x: Array) -> Array:
        """The generator at each point."""
        varying = (j.factor(x, False).T[..., None] * j.rates for j in self.jumps if j.profile)
        return self.fixed_generator + _conservative(
            sum(varying, np.zeros((len(x), *self.generator.shape)))
        )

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
            diffusion = self.first_diffusion
            layers = [diffusion / speed, np.sqrt(diffusion / rate), speed / rate]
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
        """How little the motion smooths the steps that the jumps cause."""
        return self.unsmoothed(self.span if self.atomic and self.span else self.scale)

    def unsmoothed(self, length: float) -> float:
        """What the motion between two jumps keeps of a wave: |E exp(2 pi i motion / length)|."""
        wave = 2 * np.pi / length
        blur = self.diffusion * wave**2 + 1j * wave * self.first_drift
        rates = sum((j.rates.sum(axis=1) * j.tail.share for j in self.jumps), np.zeros(self.count))
        rates, blur = self.class_laws @ rates, self.class_laws @ blur
        return float((rates / np.maximum(np.abs(rates + blur), 1e-300)).max())

    @cached
    def stepwise(self) -> bool:
        """Whether the surplus only ever hops along a lattice."""
        moves = self.diffusion.any() or self.drift.samples[1].any()
        return bool(not moves and self.atomic and self.span)

    def _flows(self, law: Array) -> list[tuple[float, Tail]]:
        """The long-run rate of each kind of jump that happens, with the sign of its direction."""
        rates = [float(law @ j.rates.sum(axis=1)) * (1 if j.up else -1) for j in self.jumps]
        return [(rate, j.tail) for rate, j in zip(rates, self.jumps, strict=True) if rate]

    def jump_drift(self, law: Array, x: Array) -> Array:
        """The gain per unit time from jumps at each point, if the states have this law."""
        gain = np.zeros(len(x))
        for jumps in self.jumps:
            if (rate := law * jumps.rates.sum(axis=1) @ jumps.factor(x, checked=False)).any():
                gain += np.where(rate > 0, rate * jumps.tail.law.mean(), 0) * (2 * jumps.up - 1)
        return gain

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
    def always_exposed(self) -> Array:
        """Whether, in each closed class, the surplus can fall from any level, 0 included."""
        if not self.profiles:
            return np.ones(len(self.class_laws), dtype=bool)
        x, drift = self.drift.samples
        falls = (self.diffusion_at(x, checked=False) > 0) | (drift < 0)
        for jumps in self.claims:
            for point in x, x + 1e-9 * (x + self.scale):  # a rate may vanish at single points
                falls |= jumps.rates.sum(axis=1)[:, None] * jumps.factor(point, False) > 0
        return (self.class_laws @ falls > 0).all(axis=1)

    @cached
    def has_far_field(self) -> bool:
        """Whether the variance competes with the net profit at a large surplus.

        It may if that or a rate depends on the surplus, or if the net profit fades to 0.
        """
        fades = self.drift.curved and self.count == 1 and self.drift.settled == np.inf
        return bool(self.profiles or (fades and self.net_drift[0] == 0))

    @cached
    def far_fields(self) -> list[FarField]:
        """That of each closed class."""
        return [FarField(self, law) for law in self.class_laws]

    def power(self, start: float, discount: float) -> tuple[float, float] | None:
        """Bounds on p, if solutions fall as x**-p from `start` on."""
        if not self.has_far_field or len(self.class_laws) > 1:
            return None
        return self.far_fields[0].power(start, discount, bool(self.certain_share.all()))

    @cached
    def safe(self) -> Array:
        """Whether a state lies in a closed class from which ruin is impossible."""
        sinking = self.class_laws @ (self.drift.least < 0) > 0
        return (~self._exposed & ~sinking) @ self.class_laws > 0

    def _wanders(self, law: Array) -> bool:
        """Whether a closed class without a net drift lets the surplus stray ever further.

        It does unless each state has a level, and every jump is the difference of two of those.
        """
        own = law > 0
        if self.diffusion[own].any() or self.drift.far[own].any():
            return True
        moves = [(self._switches > 0, 0.0)]
        for jumps in (jumps for jumps in self.jumps if jumps.rates[own].any()):
            if np.ptp(sizes := jumps.tail.law.support):
                return True
            moves.append((jumps.rates > 0, sizes[0] * (1 if jumps.up else -1) / self.scale))
        links = [(i, j, z) for made, z in moves for i, j in np.argwhere(made & own[:, None])]
        if not links:
            return True
        sources, targets, changes = map(np.array, zip(*links, strict=True))
        matrix = np.eye(self.count)[targets] - np.eye(self.count)[sources]
        return bool(np.abs(matrix @ np.linalg.lstsq(matrix, changes)[0] - changes).max() > 1e-12)

    @cached
    def certain_share(self) -> Array:
        """Each state's chance of ending in a closed class where ruin is certain."""
        if self.drift.settled == np.inf and self.has_far_field:
            lost = np.array([field.recurrent for field in self.far_fields])
        else:
            gain = self.net_drift
            lost = (gain < 0) | ((gain == 0) & np.isfinite(self.drift.settled))
            lost &= [
                bool(g) or self._wanders(law) for g, law in zip(gain, self.class_laws, strict=True)
            ]
        lost &= self._exposed & self.always_exposed
        return np.where(self.chances[:, ~lost].any(axis=1), self.chances @ lost, 1.0)

    @cached
    def profitable(self) -> bool:
        """Whether there is one closed class, and it has a finite, positive net drift."""
        if self.profiles and self.drift.settled == np.inf:
            return False
        return bool(
            len(self.net_drift) == 1 and 0 < self.net_drift[0] < np.inf and self._exposed[0]
        )
