"""The surplus process as the solver uses it: rates by law, scales, and its long-run behaviour."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hjb._errors import SolveError
from hjb._statements.markov import long_run
from hjb._statements.ruin import RuinProblem

from .jumps import JumpBlocks
from .legendre import EPS, Array, Index
from .tables import distinct, sign_changes, smooth_pieces
from .tail import Tail

_FAR = 1e30  # in units of the largest scale: where the drift has reached its limit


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

    def __init__(self, problem: RuinProblem, states: Index, tails: dict[int, Tail]) -> None:
        self.terms, self.states, self.count = problem.terms, states, len(states)
        process, inside = problem.process, np.ix_(states, states)
        grouped: dict[tuple[int, bool], Array] = {}
        for event in process.jumps:
            if id(event.size) not in tails:
                tails[id(event.size)] = Tail(event.size)
            name = id(event.size), event.key.startswith("income")
            rates = grouped.setdefault(name, np.zeros(process.generator.shape))
            rates[event.regime or 0, event.next or 0] += float(event.rate())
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
        self.curved = "x" in self.terms.premium.uses
        #: Whether a solution can have a layer at 0 that is far thinner than the jumps.
        self.layered = bool(self.diffusion.any())
        self.interest = self.terms.interest[states]
        self._pays = self.terms.dividend_rate[states] > 0
        #: Whether the drift is the same at every surplus, as far as the statement shows.
        self.steady = not (self.curved or self.interest.any() or self._pays.any())
        #: The drift at 0.
        self.first_drift = self.terms.drift(np.zeros(self.count), states)
        self.creeps = self.terms.creeps[states]
        self.chances, self.class_laws = long_run(moves)
        self.activity = moves.sum(axis=1) + sum(
            j.rates.diagonal() * j.tail.mass for j in self.jumps
        )
        self._blocks: dict[int, list[JumpBlocks]] = {}

    def blocks(self, size: int) -> list[JumpBlocks]:
        """The Galerkin blocks of each of `jumps`, for polynomials with `size` coefficients."""
        if size not in self._blocks:
            self._blocks[size] = [JumpBlocks(j.tail, j.up, size, self.layered) for j in self.jumps]
        return self._blocks[size]

    def drift(self, x: Array) -> Array:
        """The drift in each state, stacked along a new first axis."""
        if self.steady:
            return self.first_drift.repeat(x.size).reshape(self.count, *x.shape)
        return self.terms.drift(x[None], self.states.reshape(-1, *[1] * x.ndim))

    def _sampled_drift(self, x: Array) -> Array:
        """The drift where the solution may never go, so that overflow is no fault."""
        terms, states = self.terms, self.states.reshape(-1, *[1] * x.ndim)
        x = np.broadcast_to(x, (self.count, *x.shape))
        premium = terms.premium.evaluate({"x": x, "regime": terms.visible[states]})
        paid = terms.dividend_rate[states] * (x >= terms.dividend_level[states])
        return np.clip(premium, -1e150, 1e150) - paid + terms.interest[states] * x

    def lengths(self, discount: float) -> Array:
        """The distances over which a solution can change, near 0."""
        speed, rate = np.abs(self.first_drift), self.activity + discount + np.abs(self.interest)
        with np.errstate(all="ignore"):
            layers = [self.diffusion / speed, np.sqrt(self.diffusion / rate), speed / rate]
        lengths = np.concatenate([*layers, [jumps.tail.scale for jumps in self.jumps]])
        lengths = lengths[np.isfinite(lengths) & (lengths > 0)]
        return lengths if len(lengths) else np.ones(1)

    @cached_property
    def scale(self) -> float:
        """A typical amount of money."""
        sizes = [jumps.tail.scale for jumps in self.jumps]
        return max(sizes) if sizes else float(self.lengths(0).min())

    @cached_property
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

    @cached_property
    def sharpness(self) -> float:
        """How much of a staircase, with steps as far apart as the jumps, outlasts one wait."""
        wave = 2 * np.pi / (self.span if self.atomic and self.span else self.scale)
        blur = self.diffusion * wave**2 + 1j * wave * self.first_drift
        rates = sum((j.rates.sum(axis=1) * j.tail.share for j in self.jumps), np.zeros(self.count))
        rates, blur = self.class_laws @ rates, self.class_laws @ blur
        return float((rates / np.maximum(np.abs(rates + blur), 1e-300)).max())

    @cached_property
    def stepwise(self) -> bool:
        """Whether the surplus only ever hops along a lattice."""
        moves = self.diffusion.any() or self.settled > 0 or self.far_drift.any()
        return bool(not moves and self.atomic and self.span)

    @cached_property
    def _grid(self) -> Array:
        near = np.geomspace(1e-8, 1e8, 1600, endpoint=False)
        return self.scale * np.concatenate([[0], near, np.geomspace(1e8, _FAR, 100)])

    @cached_property
    def _pieces(self) -> tuple[Array, Array, float]:
        terms, resolved = self.terms, np.inf
        if self.steady:
            return np.zeros(1), np.zeros(0), resolved
        knots, breaks = [np.zeros(1)], [terms.dividend_level[self.states][self._pays]]
        for regime in np.unique(terms.visible[self.states]) if self.curved else ():
            premium, at = terms.premium, {"regime": regime}
            for k in range(len(premium.switches(x=0.0, **at))):
                switch = lambda x, k=k, at=at: premium.switches(x=x, **at)[k]  # noqa: B023, E731
                breaks.append(sign_changes(switch, self._grid))
            seeds = distinct(np.concatenate([self._grid[1::20], *breaks[1:]]))
            function = lambda x, at=at: premium.evaluate({"x": x, **at}) + 0 * x  # noqa: B023, E731
            found = smooth_pieces(function, np.append(0.0, seeds))
            knots.append(found[0])
            breaks.append(found[1])
            resolved = min(resolved, found[2])
        if self.curved or terms.interest.any():
            for state in np.unique(terms.visible[self.states], return_index=True)[1]:
                drift = lambda x, state=state: self._sampled_drift(x)[state]  # noqa: E731
                breaks.append(sign_changes(drift, self._grid))
        every = np.concatenate(breaks)
        return np.unique(np.concatenate(knots)), distinct(every[every > 0], 1e-11), resolved

    @property
    def knots(self) -> Array:
        """Points between which the drift is a polynomial to rounding, if it is `curved`."""
        return self._pieces[0]

    @property
    def breaks(self) -> Array:
        """Positive points where the drift jumps, bends or changes sign."""
        return self._pieces[1]

    def drift_doubt(self, edges: Array) -> Array:
        """By panel and state, how wrong the drift may be where it is too wild to be resolved."""
        wild = edges[1:] > self._pieces[2]
        doubt = np.zeros((len(wild), self.count))
        if wild.any():
            x = edges[:-1][wild] + np.diff(edges)[wild] * np.linspace(0, 1, 23)[:, None] ** 1.1
            trend = self.interest[:, None, None] * x
            doubt[wild] = np.ptp(self._sampled_drift(x) - trend, axis=1).T
        return doubt

    @cached_property
    def _samples(self) -> tuple[Array, Array]:
        """Points from 0 to far out, and the drift at them."""
        grid = self._grid if self.curved else np.array([0, _FAR * self.scale])
        if self.steady:
            return grid, self.drift(grid)
        x = np.sort(np.concatenate([grid, self.breaks * (1 - 1e-10), self.breaks * (1 + 1e-10)]))
        drift = self._sampled_drift(x)
        known = ~np.isnan(drift).any(axis=0)
        return x[known], drift[:, known]

    @cached_property
    def far_drift(self) -> Array:
        """The drift at a very large surplus; the highest, if a premium keeps swinging there."""
        x, drift = self._samples
        swings = self._pieces[2] < np.inf
        return drift[:, x >= x[-1] * (1e-10 if swings else 1)].max(axis=1)

    @property
    def least_drift(self) -> Array:
        """The least drift of each state."""
        return self._samples[1].min(axis=1)

    @cached_property
    def settled(self) -> float:
        """The surplus from which the drift is constant; infinite if there is none."""
        x, drift = self._samples
        far = drift[:, -1:]
        differs = np.flatnonzero((np.abs(drift - far) > 2 * EPS * np.abs(far)).any(axis=0))
        if not len(differs):
            return 0.0
        level = float(np.append(x, np.inf)[differs[-1] + 1])
        return level if level < 1e12 * self.scale else np.inf

    @cached_property
    def net_drift(self) -> Array:
        """The long-run gain per unit time at a large surplus, in each closed class of states.

        It is 0 if that is so to rounding, and NaN if infinite means leave it open.
        """
        gains = []
        for law in self.class_laws:
            flows, doubt = [float(law @ self.far_drift)], 0.0
            for jumps in self.jumps:
                if rate := float(law @ jumps.rates.sum(axis=1)):
                    flows.append(rate * jumps.tail.law.mean() * (1 if jumps.up else -1))
                    doubt += rate * jumps.tail.law.mean_error
            gain = sum(flows)
            if flows[0] > 1e-10 * _FAR * self.scale * self.activity.max():
                gain = np.inf  # growth by interest outruns claims of any tail index
            elif np.isfinite(gain) and abs(gain) <= 8 * EPS * sum(map(abs, flows)):
                gain = 0.0
            elif abs(gain) < doubt:
                raise SolveError(
                    "Whether the premium covers the claims is not known: their mean has an error "
                    f"of {doubt:.1e}, from a tail too far out to compute. Cap the claims."
                )
            gains.append(gain)
        return np.array(gains)

    @cached_property
    def _exposed(self) -> Array:
        """Whether each closed class has claims or diffusion."""
        risks = self.diffusion + sum(jumps.rates.sum(axis=1) for jumps in self.claims)
        return self.class_laws @ risks > 0

    @cached_property
    def safe(self) -> Array:
        """Whether a state lies in a closed class from which ruin is impossible."""
        sinking = self.class_laws @ (self.least_drift < 0) > 0
        return (~self._exposed & ~sinking) @ self.class_laws > 0

    @cached_property
    def lost_share(self) -> Array:
        """Each state's chance of ending in a closed class where ruin is certain."""
        gain = self.net_drift
        lost = self._exposed & ((gain < 0) | ((gain == 0) & np.isfinite(self.settled)))
        return np.where(self.chances[:, ~lost].any(axis=1), self.chances @ lost, 1.0)

    @cached_property
    def profitable(self) -> bool:
        """Whether there is one closed class, and it has a finite, positive net drift."""
        return bool(
            len(self.net_drift) == 1 and 0 < self.net_drift[0] < np.inf and self._exposed[0]
        )
