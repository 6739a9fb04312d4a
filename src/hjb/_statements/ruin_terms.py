"""A ruin statement, checked and reduced to the shared `Process`."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from hjb._errors import InputError
from hjb._expressions import ONE, Coefficient, Node, substitute, variable
from hjb._expressions.operations import greater_equal, sqrt
from hjb._statements import keys
from hjb._statements.intensity import Cutoff
from hjb._statements.markov import long_run
from hjb._statements.process import Coordinate, End, Event, Process
from hjb._statements.regimes import regime_generator
from hjb._statements.ruin_premium import Derived, LongRun, net_premium, per_regime
from hjb._statements.ruin_streams import (
    LevyStream,
    Move,
    Stream,
    by_regime,
    check_magnitude,
    hidden_chain,
    of_surplus,
    read_stream,
    state_name,
)
from hjb._statements.scope import Scope

if TYPE_CHECKING:
    from hjb._statements.ruin import RuinProblem

_X = variable("x")
_NEVER_BELOW = (
    "volatility is 0 at x = 0, where the premium is not negative, and there are no claims. So the "
    "surplus is never below 0, and never ruined. Add [[claims]]. Or, for the chance that it "
    "touches 0, state a control problem whose lower end has the value 1."
)


@dataclass(frozen=True)
class RuinTerms:
    """What a `Process` does not say about a surplus.

    The process's regimes include waiting phases and pending by-claims. `visible` gives the
    declared regime of each, and the other 1-D arrays have an entry for each. The drift is
    ``premium + interest * x - dividend_rate * (x >= dividend_level)``, where `premium` and
    `volatility` take ``x`` and the declared ``regime``.
    """

    regimes: tuple[str, ...]
    visible: NDArray
    premium: Coefficient
    #: The rounding in the price of treaties, which may be large beside what is left of `premium`.
    premium_error: NDArray
    interest: NDArray
    volatility: Coefficient
    dividend_level: NDArray
    dividend_rate: NDArray
    #: The law of the process's regime at a fresh start in each declared regime.
    starts: NDArray
    #: The long-run law of the declared regime, or None if that depends on the start.
    stationary: NDArray | None
    #: What was read from files.
    notes: tuple[str, ...]
    #: Three rows of variances at x = 0: the user's own, and those for small claims and income.
    variances: NDArray
    #: Whether claims at x = 0 are infinitely many, and the smallest outweigh the smallest income.
    incessant: NDArray
    #: Whether income at x = 0 is infinitely frequent, and its smallest amounts outweigh the claims.
    lifted: NDArray
    #: For each stream with a Levy density, the size of the jumps that matter.
    typical: Mapping[str, float]

    def in_process(self, coefficient: Coefficient) -> Node:
        """Restate a coefficient of the declared regime in the regimes of the process."""
        if coefficient.uses <= {"regime"}:
            return per_regime(coefficient(regime=self.visible))
        return substitute(coefficient.tree, {"regime": per_regime(self.visible)})

    def drift(self, x: Any, regime: Any) -> NDArray:
        """Return the drift in the process's `regime`."""
        paid = self.dividend_rate[regime] * (x >= self.dividend_level[regime])
        return self.premium(x=x, regime=self.visible[regime]) - paid + self.interest[regime] * x

    @cached_property
    def creeps(self) -> NDArray:
        """Whether the surplus can pass through 0 without a jump."""
        drift = self.drift(np.zeros(1), np.arange(len(self.visible)))
        return self.variances.any(axis=0) | (drift < 0)

    @cached_property
    def falls(self) -> NDArray:
        """Whether small claims ruin a surplus of 0 at once, since no drift lifts it from there."""
        drift = self.drift(np.zeros(1), np.arange(len(self.visible)))
        return self.incessant & (drift == 0) & ~self.creeps

    @property
    def ruined_at_zero(self) -> NDArray:
        """Whether a surplus of 0 is ruined at once, by either cause."""
        return self.creeps | self.falls

    def start(self, regime: str = "stationary", key: str = "regime") -> NDArray:
        """Return the law of the process's regime at time 0."""
        if regime != "stationary":
            if not self.regimes:
                raise InputError(f"{key}: the problem has no regimes. Remove this.")
            keys.choice(regime, key, (*self.regimes, "stationary"))
            return self.starts[self.regimes.index(regime)]
        if self.stationary is None:
            raise InputError(
                f"{key}: the regimes have no single stationary law, because some never lead to "
                "others, or a rate that depends on x changes them. Name the one to start in "
                f"({', '.join(self.regimes)}), or give regimes.generator."
            )
        return self.stationary @ self.starts


def _drift(terms: RuinTerms) -> Node:
    """The drift, in the regimes of the process."""
    paid = per_regime(terms.dividend_rate) * greater_equal(_X, per_regime(terms.dividend_level))
    return terms.in_process(terms.premium) - paid + per_regime(terms.interest) * _X


def _dividends(spec: Any, scope: Scope) -> tuple[NDArray, NDArray]:
    names = ("above", "rate")
    given = keys.table({"above": 0, "rate": 0} if spec is None else spec, "dividends", names, names)
    level = by_regime(scope, given["above"], "dividends.above", least=0, infinite=True)
    rate = by_regime(scope, given["rate"], "dividends.rate", least=0)
    return level, np.where(np.isfinite(level), rate, 0.0)


def _events(moves: list[Move], visible: NDArray, single: bool) -> tuple[Event, ...]:
    down, up = (
        {"x": Coefficient(text, kind, ("x", "size"))}
        for kind, text in (("claims", "x - size"), ("income", "x + size"))
    )

    def rate(move: Move, stream: Stream) -> Coefficient:
        if (factor := stream.factor) is None:
            return Coefficient(move.rate, f"{stream.key}.rate")
        at = {"regime": visible[move.source]}
        return Derived(lambda: move.rate * substitute(factor.tree, at), factor.key)

    return tuple(
        Event(
            move.stream.key,
            rate(move, move.stream),
            move.size,
            down if move.stream.is_claim else up,
            None if single else move.source,
            None if single else move.target,
        )
        for move in moves
        if move.stream is not None and move.size is not None
    )


class Surplus:
    """The checked keys of a ruin problem."""

    def __init__(self, problem: "RuinProblem", scope: Scope) -> None:
        if problem.premium is not None and problem.loading is not None:
            raise InputError("premium and loading both set the premium. Remove one of them.")
        self._regimes, self._generator = scope.regimes, regime_generator(problem.regimes, scope)
        self._streams = [
            read_stream(scope, spec, f"{kind}[{i}]")
            for kind in ("claims", "income")
            for i, spec in enumerate(keys.items(getattr(problem, kind), kind))
        ]
        volatility = of_surplus(scope, problem.volatility, "volatility")
        if not isinstance(volatility, Coefficient):
            volatility = Coefficient.of(per_regime(volatility), "volatility")
        self._volatility = volatility
        self._gross: Coefficient | NDArray
        densities = [s.intensity for s in self._streams if isinstance(s, LevyStream)]
        if problem.loading is None:
            spec = 0 if problem.premium is None else problem.premium
            self._gross = scope.coefficient(spec, "premium", ("x",))
        else:
            self._gross = by_regime(scope, problem.loading, "loading", least=-1)
            for density in (d for d in densities if d.compensated and d.key.startswith("claims")):
                raise InputError(
                    f"loading is a share of the mean claims, but {density.key} is compensated, so "
                    "its mean is paid already. Give premium, which is then the net profit."
                )
        self._dividends = _dividends(problem.dividends, scope)
        self._interest = by_regime(scope, problem.interest, "interest")
        #: Whether small jumps are replaced, so that `reduced` depends on its cutoff.
        self.is_cut = any(density.is_cut for density in densities)
        #: The coefficients that the user gave.
        self.given = [self._gross, volatility, *(getattr(s, "factor", None) for s in self._streams)]

    def reduced(self, cutoff: Cutoff) -> tuple[Process, RuinTerms]:
        """Return the Markov process of finite rates that stands for the surplus."""
        streams, count = [s.reduced(cutoff) for s in self._streams], len(self._generator)
        states, moves, starts = hidden_chain(streams, self._generator)
        visible = np.array([regime for regime, _ in states])
        rates, quiet = np.zeros((2, len(states), len(states)))
        for move in moves:
            rates[move.source, move.target] += move.rate * (move.source != move.target)
            quiet[move.source, move.target] += move.rate * (move.stream is None)
        chances, class_laws = long_run(rates)
        occupation = starts @ chances @ class_laws
        shares = occupation @ (visible[:, None] == np.arange(count))
        # A rate that depends on the surplus, and changes the regime, leaves that no law of its own.
        steered = any(stream.factor and stream.next is not None for stream in streams)
        unique = np.allclose(shares, shares[0], rtol=1e-9, atol=0) and not (steered and count > 1)
        laws = [law for stream in streams for law in (*stream.sizes, *stream.by_sizes)]
        long_laws = LongRun(occupation, shares, visible)
        premium, premium_error = net_premium(self._gross, streams, moves, long_laws)
        claims, income = self._indices_at_zero(streams)[:, visible]
        terms = RuinTerms(
            regimes=self._regimes,
            visible=visible,
            premium=premium,
            premium_error=premium_error[visible],
            interest=self._interest[visible],
            volatility=self._with_small_jumps(streams),
            dividend_level=self._dividends[0][visible],
            dividend_rate=self._dividends[1][visible],
            starts=starts,
            stationary=shares[0] if unique else None,
            notes=tuple(dict.fromkeys(note for law in laws for note in law.notes)),
            variances=self._variances_at_zero(streams)[:, visible],
            incessant=claims >= np.maximum(income, 0),
            lifted=(income >= 0) & (income > claims),
            typical={s.key: s.typical for s in streams if s.typical},
        )
        check_magnitude(terms.premium(x=np.zeros(count), regime=np.arange(count)), "premium")
        moved = any(not s.is_claim for s in streams) or "x" in terms.volatility.uses
        moved |= bool(self._generator.any())
        if not (any(s.is_claim for s in streams) or terms.variances.any()) and not (
            moved and terms.creeps.any()
        ):
            if "x" in terms.volatility.uses:
                raise InputError(_NEVER_BELOW)
            raise InputError(
                "claims is missing. Add [[claims]] with a rate and a size, or a volatility that is "
                "not 0 at x = 0."
            )
        surplus = Coordinate(
            "x",
            0.0,
            np.inf,
            Derived(lambda: _drift(terms), "premium"),
            Derived(lambda: terms.in_process(terms.volatility), "volatility"),
            End("value", "x", Coefficient(1, "x")),
            End("natural", "x"),
        )
        single = len(states) == 1 and not self._regimes
        names = () if single else tuple(state_name(s, streams, self._regimes) for s in states)
        generator = quiet - np.diag(quiet.sum(axis=1))
        return Process((surplus,), names, generator, _events(moves, visible, single)), terms

    def size_at_rate(self, rate: float, x: float) -> float:
        """Return the least size at which a Levy density's jumps from `x` come at this rate."""
        sizes = [np.inf]
        for stream in (s for s in self._streams if isinstance(s, LevyStream)):
            for side in (side for sides in stream.intensity.sides for side in sides):
                if side.measure.is_cut and (factor := float(side.factor.evaluate({"x": x}))) > 0:
                    sizes.append(side.measure.size_at_rate(rate / factor))
        return min(sizes)

    def _with_small_jumps(self, streams: list[Stream]) -> Coefficient:
        """Return the volatility, with the diffusion that stands for small jumps."""
        if not (small := [stream for stream in streams if stream.variance.any()]):
            return self._volatility

        def build() -> Node:
            added = (per_regime(s.variance) * (s.factor.tree if s.factor else ONE) for s in small)
            return sqrt(sum(added, self._volatility.tree**2))

        return Derived(build, "volatility")

    def _indices_at_zero(self, streams: list[Stream]) -> NDArray:
        """Return the highest `Stream.index` of the claims and of the income, by regime."""
        at = {"x": np.zeros(len(self._generator)), "regime": np.arange(len(self._generator))}
        claims, income = indices = np.full((2, len(self._generator)), -np.inf)
        for stream in streams:
            runs = stream.factor(**at) > 0 if stream.factor else True
            highest = claims if stream.is_claim else income
            np.maximum(highest, stream.index, out=highest, where=runs)
        return indices

    def _variances_at_zero(self, streams: list[Stream]) -> NDArray:
        at = {"x": np.zeros(len(self._generator)), "regime": np.arange(len(self._generator))}
        found = np.outer([1, 0, 0], self._volatility(**at) ** 2)
        for stream in streams:
            factor = stream.factor(**at) if stream.factor else 1.0
            if stream.factor:
                stream.factor.require(factor >= 0, factor, at, "at least 0")
            found[1 if stream.is_claim else 2] += stream.variance * factor
        return found
