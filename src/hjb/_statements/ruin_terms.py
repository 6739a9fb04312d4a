"""A ruin statement, checked and reduced to the shared `Process`."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from hjb._errors import InputError
from hjb._expressions import Coefficient
from hjb._statements import keys
from hjb._statements.markov import long_run
from hjb._statements.process import Coordinate, End, Event, Process
from hjb._statements.regimes import regime_generator
from hjb._statements.ruin_streams import (
    Move,
    by_regime,
    check_magnitude,
    hidden_chain,
    read_stream,
    state_name,
)
from hjb._statements.scope import Scope

if TYPE_CHECKING:
    from hjb._statements.ruin import RuinProblem

_ROUNDING = 1e-14  # relative, of a mean times a rate and a loading


@dataclass(frozen=True)
class RuinTerms:
    """What a `Process` does not say about a surplus.

    The process's regimes include waiting phases and pending by-claims. `visible` gives the
    declared regime of each, and the other 1-D arrays have an entry for each. The drift is
    ``premium + interest * x - dividend_rate * (x >= dividend_level)``, where `premium` takes
    ``x`` and the declared ``regime``.
    """

    regimes: tuple[str, ...]
    visible: NDArray
    premium: Coefficient
    interest: NDArray
    volatility: NDArray
    dividend_level: NDArray
    dividend_rate: NDArray
    #: The law of the process's regime at a fresh start in each declared regime.
    starts: NDArray
    #: The long-run law of the declared regime, or None if that depends on the start.
    stationary: NDArray | None
    #: What was read from files.
    notes: tuple[str, ...]

    def drift(self, x: Any, regime: Any) -> NDArray:
        """Return the drift in the process's `regime`."""
        paid = self.dividend_rate[regime] * (x >= self.dividend_level[regime])
        return self.premium(x=x, regime=self.visible[regime]) - paid + self.interest[regime] * x

    @cached_property
    def creeps(self) -> NDArray:
        """Whether the surplus can pass through 0 without a jump."""
        return (self.volatility > 0) | (self.drift(np.zeros(1), np.arange(len(self.visible))) < 0)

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
                f"others. Name the one to start in ({', '.join(self.regimes)}), or give "
                "regimes.generator."
            )
        return self.stationary @ self.starts


def _per_regime(values: NDArray, key: str) -> Coefficient:
    if (values == values[0]).all():
        return Coefficient(float(values[0]), key)
    return Coefficient(lambda regime: values[regime], key, ("regime",))


def _cessions(moves: list[Move], occupation: NDArray, visible: NDArray) -> tuple[NDArray, NDArray]:
    """Return what is ceded per unit time in the long run, and its price in each declared regime."""
    ceded, price = np.zeros((2, len(occupation)))
    for move in moves:
        if move.stream is not None:
            flow = occupation[:, move.source] * move.rate * move.stream.ceded[visible[move.source]]
            ceded += flow
            price += (1 + move.stream.price_loading) * flow
    return ceded, price


def _less_price(premium: Coefficient, price: NDArray) -> Coefficient:
    """Take the price of reinsurance off the premium."""
    if not price.any():
        return premium
    if "x" in premium.uses:
        due = _per_regime(price, premium.key)
        if due.uses or "regime" in premium.uses:
            return Coefficient(
                lambda x, regime: premium(x=x, regime=regime) - due(regime=regime),
                premium.key,
                ("x", "regime"),
            )
        return Coefficient(lambda x: premium(x=x) - price[0], premium.key, ("x",))
    net = premium(regime=np.arange(len(price))) - price
    # Ceding everything at the insurer's own loading leaves 0, and its sign decides ruin.
    return _per_regime(net * (np.abs(net) > _ROUNDING * price), premium.key)


def _loaded_premium(
    loading: NDArray, moves: list[Move], occupation: NDArray, ceded: NDArray
) -> Coefficient:
    """`occupation` is the long-run law of the hidden regime, from each declared one."""
    outgo = ceded.copy()
    for move in moves:
        claim = move.stream is not None and move.stream.key.startswith("claims")
        if claim and move.stream and move.size and occupation[:, move.source].any():
            if not np.isfinite(mean := move.size.mean()):
                raise InputError(
                    f"loading: the claims of {move.stream.key} have an infinite mean, so no "
                    "premium is a multiple of it. Give premium instead, or cap the claims."
                )
            outgo += occupation[:, move.source] * move.rate * mean
    with np.errstate(over="ignore"):
        return _per_regime((1 + loading) * outgo, "loading")


def _drift(terms: RuinTerms) -> Coefficient:
    """The drift, naming no more variables than it depends on."""
    if "x" in terms.premium.uses or terms.interest.any() or terms.dividend_rate.any():
        return Coefficient(terms.drift, "premium", ("x", "regime"))
    return _per_regime(terms.drift(0.0, np.arange(len(terms.visible))), "premium")


def _dividends(spec: Any, scope: Scope) -> tuple[NDArray, NDArray]:
    names = ("above", "rate")
    given = keys.table({"above": 0, "rate": 0} if spec is None else spec, "dividends", names, names)
    level = by_regime(scope, given["above"], "dividends.above", least=0, infinite=True)
    rate = by_regime(scope, given["rate"], "dividends.rate", least=0)
    return level, np.where(np.isfinite(level), rate, 0.0)


def _events(moves: list[Move], single: bool) -> tuple[Event, ...]:
    shifts = {
        kind: {"x": Coefficient(text, kind, ("x", "size"))}
        for kind, text in (("claims", "x - size"), ("income", "x + size"))
    }
    return tuple(
        Event(
            move.stream.key,
            Coefficient(move.rate, f"{move.stream.key}.rate"),
            move.size,
            shifts[move.stream.key.partition("[")[0]],
            None if single else move.source,
            None if single else move.target,
        )
        for move in moves
        if move.stream is not None and move.size is not None
    )


def read_ruin(problem: "RuinProblem", scope: Scope) -> tuple[Process, RuinTerms]:
    """Check a ruin problem's own keys."""
    if problem.premium is not None and problem.loading is not None:
        raise InputError("premium and loading both set the premium. Remove one of them.")
    generator = regime_generator(problem.regimes, scope)
    streams = [
        read_stream(scope, spec, f"{kind}[{i}]")
        for kind in ("claims", "income")
        for i, spec in enumerate(keys.items(getattr(problem, kind), kind))
    ]
    volatility = by_regime(scope, problem.volatility, "volatility", least=0)
    states, moves, starts = hidden_chain(streams, generator)
    visible = np.array([regime for regime, _ in states])
    rates, quiet = np.zeros((2, len(states), len(states)))
    for move in moves:
        rates[move.source, move.target] += move.rate
        quiet[move.source, move.target] += move.rate * (move.stream is None)
    chances, class_laws = long_run(rates)
    occupation = starts @ chances @ class_laws
    shares = occupation @ (visible[:, None] == np.arange(len(generator)))

    ceded, price = _cessions(moves, occupation, visible)
    if problem.loading is None:
        spec = 0 if problem.premium is None else problem.premium
        premium = scope.coefficient(spec, "premium", ("x",))
    else:
        loading = by_regime(scope, problem.loading, "loading", least=-1)
        premium = _loaded_premium(loading, moves, occupation, ceded)
    premium = _less_price(premium, price)
    level, paid = _dividends(problem.dividends, scope)
    laws = [law for stream in streams for law in (*stream.sizes, *stream.by_sizes)]
    terms = RuinTerms(
        regimes=scope.regimes,
        visible=visible,
        premium=premium,
        interest=by_regime(scope, problem.interest, "interest")[visible],
        volatility=volatility[visible],
        dividend_level=level[visible],
        dividend_rate=paid[visible],
        starts=starts,
        stationary=shares[0] if np.allclose(shares, shares[0], rtol=1e-9, atol=0) else None,
        notes=tuple(dict.fromkeys(note for law in laws for note in law.notes)),
    )
    at_zero = premium(x=np.zeros(len(generator)), regime=np.arange(len(generator)))
    check_magnitude(at_zero, "premium")
    if not problem.claims and not (volatility.any() or (problem.income and terms.creeps.any())):
        raise InputError("claims is missing. Add [[claims]] with a rate and a size, or volatility.")
    surplus = Coordinate(
        "x",
        0.0,
        np.inf,
        _drift(terms),
        _per_regime(terms.volatility, "volatility"),
        End("value", "x", Coefficient(1, "x")),
        End("natural", "x"),
    )
    single = len(states) == 1 and not scope.regimes
    names = () if single else tuple(state_name(s, streams, scope.regimes) for s in states)
    process = Process((surplus,), names, quiet - np.diag(quiet.sum(axis=1)), _events(moves, single))
    return process, terms
