"""Streams of claims and income, and the hidden regimes that make the surplus Markov.

A hidden regime holds the declared regime and, for each stream, the phase of its wait and which
by-claim is pending. Only those that can be reached from a fresh start are kept.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hjb._errors import InputError
from hjb._expressions import ONE, Coefficient, variable
from hjb._expressions.operations import pick
from hjb._laws import Law, law_sum, to_law
from hjb._statements import intensity, keys
from hjb._statements.intensity import Cutoff, Intensity
from hjb._statements.scope import Scope
from hjb._statements.treaty import Cover, read_treaty

MAX_HIDDEN = 200

#: The declared regime, then each stream's phase and the regime its pending by-claim arose in.
State = tuple[int, tuple[tuple[int, int | None], ...]]


@dataclass(frozen=True)
class Stream:
    """One entry of ``claims`` or ``income``. Each sequence has an item per declared regime.

    Sizes are net of reinsurance. `ceded` is the mean that is ceded with each claim, its by-claim
    included, and `price_loading` the reinsurer's loading on that. A Levy density adds a
    `compensation` to the drift and a `variance`, and has a `typical` size that its law does not
    show. Its rates, the compensation and the variance are all multiplied by `factor`, if that is
    given, which takes ``x`` and the declared ``regime``. `index` is Blumenthal and Getoor's, of
    the jumps that are kept. It is below 0 if they are finitely many.
    """

    key: str
    sizes: tuple[Law, ...]
    waits: tuple[tuple[NDArray, NDArray], ...]
    next: int | None
    by_sizes: tuple[Law, ...]
    at_once: NDArray
    ceded: NDArray
    price_loading: NDArray
    compensation: NDArray
    variance: NDArray
    factor: Coefficient | None = None
    typical: float | None = None
    index: NDArray | float = -np.inf

    @property
    def is_claim(self) -> bool:
        """Whether its jumps lead down."""
        return self.key.startswith("claims")

    def reduced(self, cutoff: Cutoff) -> "Stream":
        """Return itself, since its rate is finite."""
        return self


@dataclass(frozen=True)
class LevyStream:
    """An entry with an ``intensity``, which runs `only` in one regime if that is given."""

    intensity: Intensity
    only: int | None
    next: int | None
    covers: list[Cover]

    def reduced(self, cutoff: Cutoff) -> Stream:
        """Return the stream of finite rate that stands for it."""
        key, count = self.intensity.key, len(self.covers)
        # Small jumps are to stay on one piece of the treaty.
        kinks = [size for c in self.covers for size in (c.attachment, c.limit) if size > 0]
        cutoff = cutoff._replace(length=min([cutoff.length, *kinks]))
        rates, means, variance = np.zeros((3, count))
        laws: list[Law] = [to_law([0.0])] * count
        factors, typical, index = [ONE] * count, [], np.full(count, -np.inf)
        for i, sides in enumerate(self.intensity.sides):
            for side in sides if self.only in (None, i) else ():
                rates[i], laws[i], variance[i] = side.reduced(cutoff)
                means[i] = laws[i].mean() if self.intensity.compensated else 0.0
                factors[i] = side.factor
                typical += [side.typical(cutoff)] * side.measure.is_cut
                cover = self.covers[i]
                if cover.attachment > 0 or cover.share < 1 or cover.is_void:
                    index[i] = side.measure.index
                if variance[i] and cover.attachment == 0 and not cover.is_void:
                    raise InputError(
                        f"{key}.reinsurance cedes a share of every claim, but they have no finite "
                        "sum, so its price is infinite. Give it an attachment above 0."
                    )
        if np.isinf(means).any():
            raise InputError(
                f"{key}.compensated takes the mean of all jumps off the drift, but the large ones "
                "have none. Put those in an entry of their own, which is not compensated."
            )
        sizes, ceded = _netted(tuple(laws), self.covers, f"{key}.reinsurance")
        factor = pick(variable("regime"), *factors)
        return Stream(
            key,
            sizes,
            tuple(_poisson(rates)),
            self.next,
            (),
            np.ones(count),
            ceded,
            np.array([cover.loading for cover in self.covers]),
            rates * means * (1 if key.startswith("claims") else -1),
            variance,
            None if factor is ONE else Coefficient.of(factor, f"{key}.intensity"),
            min(max(typical), max(law.support[1] for law in sizes)) if typical else None,
            index,
        )


@dataclass(frozen=True)
class Move:
    """A change of hidden regime, with a jump if it belongs to a `stream`."""

    source: int
    target: int
    rate: float
    stream: Stream | None = None
    size: Law | None = None


def check_magnitude(values: NDArray, key: str) -> None:
    """Refuse finite numbers so large that their products would overflow."""
    if (huge := values[np.isfinite(values) & (np.abs(values) > 1e60)]).size:
        raise InputError(f"{key} is {huge[0]:g}, but may be at most 1e60 in size. Use other units.")


def by_regime(scope: Scope, spec: Any, key: str, **limits: Any) -> NDArray:
    """Return a number for each declared regime."""
    count = max(1, len(scope.regimes))
    values = np.array([scope.in_regime(i).number(spec, key, **limits) for i in range(count)])
    check_magnitude(values, key)
    return values


def _sizes(scope: Scope, spec: Any, key: str) -> tuple[Law, ...]:
    laws = scope.laws_by_regime(spec, key)
    for law in laws:
        if law.support[0] < 0:
            raise InputError(
                f"{key} can be negative (down to {law.support[0]:g}), but a size cannot. Use "
                'another law, or cut this one: { of = ..., map = "max(size, 0)" }.'
            )
    return laws


def _poisson(rates: NDArray) -> list[tuple[NDArray, NDArray]]:
    return [(np.ones(1), np.array([[-rate]])) for rate in rates]


def of_surplus(scope: Scope, spec: Any, key: str) -> Coefficient | NDArray:
    """Return a coefficient of ``x`` or, if it does not use that, a number >= 0 for each regime."""
    coefficient = scope.coefficient(spec, key, ("x",))
    if "x" not in coefficient.uses:
        return by_regime(scope, spec, key, least=0)
    regimes = np.arange(max(1, len(scope.regimes)))
    check_magnitude(coefficient(x=0.0 * regimes, regime=regimes), key)
    return coefficient


def _arrivals(
    scope: Scope, spec: Any, key: str
) -> tuple[list[tuple[NDArray, NDArray]], Coefficient | None]:
    """Return the phase-type law of the waits in each regime, and any factor on their rates."""
    if (spec.get("rate") is None) == (spec.get("waiting") is None):
        if key.startswith("income"):
            raise InputError(f"{key}.rate is missing. Add it.")
        raise InputError(f"{key} needs {key}.rate or {key}.waiting. Give one of them, not both.")
    if spec.get("rate") is None:
        return _waits(scope, spec, key), None
    rate = of_surplus(scope, spec["rate"], f"{key}.rate")
    if isinstance(rate, Coefficient):
        return _poisson(np.ones(max(1, len(scope.regimes)))), rate
    return _poisson(rate), None


def _waits(scope: Scope, spec: Any, key: str) -> list[tuple[NDArray, NDArray]]:
    waits = []
    for law in scope.laws_by_regime(spec["waiting"], f"{key}.waiting"):
        form = law.phase_type
        if form is None or abs(form[0].sum() - 1) > 1e-9:
            raise InputError(
                f"{key}.waiting must be exponential, Erlang, gamma of whole shape or phase-type, "
                "with no shift and no mass at 0. Fit one of those to it."
            )
        waits.append((form[0] / form[0].sum(), form[1]))
    if len({len(initial) for initial, _ in waits}) > 1:
        raise InputError(f"{key}.waiting must have the same number of phases in every regime.")
    return waits


def read_stream(scope: Scope, spec: Any, key: str) -> Stream | LevyStream:
    """Check one entry of ``claims`` or ``income``."""
    extra = ("waiting", "by_claim", "reinsurance") if key.startswith("claims") else ()
    keys.table(spec, key, ("size", "rate", *extra, "regime", "next", *intensity.KEYS))
    only, following = (
        None if spec.get(name) is None else scope.regime_index(spec[name], f"{key}.{name}")
        for name in ("regime", "next")
    )
    where, count = f"{key}.reinsurance", max(1, len(scope.regimes))
    covers = [Cover(share=0.0)] * count
    if (treaty := spec.get("reinsurance")) is not None:
        covers = [read_treaty(scope.in_regime(i), treaty, where, False) for i in range(count)]
    if density := intensity.read_intensity(scope, spec, key, ("x",), least=0):
        return LevyStream(density, only, following, covers)
    keys.table(spec, key, None, ("size",))
    waits, factor = _arrivals(scope, spec, key)
    waits = [(a, rates * (only in (None, i))) for i, (a, rates) in enumerate(waits)]
    by_sizes: tuple[Law, ...] = ()
    at_once, ceded = np.ones(count), np.zeros(count)
    if spec.get("by_claim") is not None:
        names = ("size", "at_once")
        by = keys.table(spec["by_claim"], f"{key}.by_claim", names, names)
        by_sizes, ceded = _netted(_sizes(scope, by["size"], f"{key}.by_claim.size"), covers, where)
        at_once = by_regime(scope, by["at_once"], f"{key}.by_claim.at_once", least=0, most=1)
    sizes, more = _netted(_sizes(scope, spec["size"], f"{key}.size"), covers, where)
    loading, none = np.array([cover.loading for cover in covers]), np.zeros(count)
    parts = sizes, tuple(waits), following, by_sizes, at_once, ceded + more, loading
    return Stream(key, *parts, none, none, factor)


def _netted(
    sizes: tuple[Law, ...], covers: list[Cover], key: str
) -> tuple[tuple[Law, ...], NDArray]:
    """Return the law that is kept and the mean that is ceded, in each regime."""
    if all(cover.is_void for cover in covers):
        return sizes, np.zeros(len(sizes))
    pairs = list(zip(sizes, covers, strict=True))
    # Regimes that share a law and a treaty must go on sharing one object.
    kept = {(law, cover): cover.kept(law, key) for law, cover in set(pairs)}
    ceded = {(law, cover): cover.share * cover.layer(law, key).mean() for law, cover in kept}
    if math.inf in ceded.values():
        raise InputError(
            f"{key} cedes claims of infinite mean, so its price is infinite. Give it a limit."
        )
    return tuple(kept[pair] for pair in pairs), np.array([ceded[pair] for pair in pairs])


def _fresh(streams: list[Stream], regime: int) -> Iterator[tuple[State, float]]:
    initials = [stream.waits[regime][0] for stream in streams]
    for phases in itertools.product(*[np.flatnonzero(a).tolist() for a in initials]):
        chance = math.prod(a[phase] for a, phase in zip(initials, phases, strict=True))
        yield (regime, tuple((phase, None) for phase in phases)), chance


def _exits(
    state: State, streams: list[Stream], generator: NDArray
) -> Iterator[tuple[State, float, Stream | None, list[Law]]]:
    regime, memory = state
    for other in np.flatnonzero(generator[regime] > 0).tolist():
        yield (other, memory), generator[regime, other], None, []
    for k, (stream, (phase, pending)) in enumerate(zip(streams, memory, strict=True)):
        left, right = memory[:k], memory[k + 1 :]
        rates = stream.waits[regime][1][phase]
        for other in np.flatnonzero(rates > 0).tolist():
            yield (regime, (*left, (other, pending), *right)), rates[other], None, []
        if -rates.sum() <= -1e-14 * rates[phase]:
            continue
        due = [stream.sizes[regime]] + ([] if pending is None else [stream.by_sizes[pending]])
        outcomes: list[tuple[float, list[Law], int | None]] = [(1.0, due, None)]
        if stream.by_sizes:
            by_size, now = stream.by_sizes[regime], stream.at_once[regime]
            origin = [id(law) for law in stream.by_sizes].index(id(by_size))
            outcomes = [(now, [*due, by_size], None), (1 - now, due, origin)]
        after = regime if stream.next is None else stream.next
        for other, restart in enumerate(stream.waits[after][0]):
            for chance, parts, owed in outcomes:
                if restart * chance > 0:
                    target = (after, (*left, (other, owed), *right))
                    yield target, -rates.sum() * restart * chance, stream, parts


def hidden_chain(
    streams: list[Stream], generator: NDArray
) -> tuple[list[State], list[Move], NDArray]:
    """Return the hidden regimes, their moves, and their law at a start in each declared regime."""
    states: list[State] = []
    index: dict[State, int] = {}

    def position(state: State) -> int:
        if state not in index:
            if len(states) == MAX_HIDDEN:
                raise InputError(
                    f"claims: regimes, phases of waiting and pending by-claims make more than "
                    f"{MAX_HIDDEN} combinations. Use fewer phases or regimes."
                )
            index[state] = len(states)
            states.append(state)
        return index[state]

    starts = np.zeros((len(generator), MAX_HIDDEN))
    for regime in range(len(generator)):
        for state, chance in _fresh(streams, regime):
            starts[regime, position(state)] = chance
    moves = []
    sums: dict[tuple[int, ...], Law] = {}
    for source, state in enumerate(states):  # grows as new ones are found
        for target, rate, stream, parts in _exits(state, streams, generator):
            name = tuple(map(id, parts))
            if parts and name not in sums:
                sums[name] = parts[0] if len(parts) == 1 else law_sum(parts)
            moves.append(Move(source, position(target), float(rate), stream, sums.get(name)))
    return states, moves, starts[:, : len(states)]


def state_name(state: State, streams: list[Stream], regimes: tuple[str, ...]) -> str:
    """Return a readable name for a hidden regime."""
    regime, memory = state
    parts = list(regimes[regime : regime + 1])
    for stream, (phase, pending) in zip(streams, memory, strict=True):
        if len(stream.waits[0][0]) > 1:
            parts.append(f"{stream.key} in phase {phase + 1}")
        if pending is not None:
            parts.append(
                f"{stream.key} owes a by-claim{f' of {regimes[pending]}' if regimes else ''}"
            )
    return ", ".join(parts) or "nothing pending"
