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
from hjb._laws import Law, law_sum
from hjb._statements import keys
from hjb._statements.scope import Scope
from hjb._statements.treaty import Cover, read_treaty

MAX_HIDDEN = 200

#: The declared regime, then each stream's phase and the regime its pending by-claim arose in.
State = tuple[int, tuple[tuple[int, int | None], ...]]


@dataclass(frozen=True)
class Stream:
    """One entry of ``claims`` or ``income``. Each sequence has an item per declared regime.

    Sizes are net of reinsurance. `ceded` is the mean that is ceded with each claim, its by-claim
    included, and `price_loading` the reinsurer's loading on that.
    """

    key: str
    sizes: tuple[Law, ...]
    waits: tuple[tuple[NDArray, NDArray], ...]
    next: int | None
    by_sizes: tuple[Law, ...]
    at_once: NDArray
    ceded: NDArray
    price_loading: NDArray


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


def _waits(scope: Scope, spec: Any, key: str) -> list[tuple[NDArray, NDArray]]:
    if (spec.get("rate") is None) == (spec.get("waiting") is None):
        if key.startswith("income"):
            raise InputError(f"{key}.rate is missing. Add it.")
        raise InputError(f"{key} needs {key}.rate or {key}.waiting. Give one of them, not both.")
    if spec.get("rate") is not None:
        rates = by_regime(scope, spec["rate"], f"{key}.rate", least=0)
        return [(np.ones(1), np.array([[-rate]])) for rate in rates]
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


def read_stream(scope: Scope, spec: Any, key: str) -> Stream:
    """Check one entry of ``claims`` or ``income``."""
    extra = ("waiting", "by_claim", "reinsurance") if key.startswith("claims") else ()
    keys.table(spec, key, ("size", "rate", *extra, "regime", "next"), ("size",))
    only, following = (
        None if spec.get(name) is None else scope.regime_index(spec[name], f"{key}.{name}")
        for name in ("regime", "next")
    )
    waits = _waits(scope, spec, key)
    waits = [(a, rates * (only in (None, i))) for i, (a, rates) in enumerate(waits)]
    by_sizes: tuple[Law, ...] = ()
    at_once = np.ones(len(waits))
    if spec.get("by_claim") is not None:
        names = ("size", "at_once")
        by = keys.table(spec["by_claim"], f"{key}.by_claim", names, names)
        by_sizes = _sizes(scope, by["size"], f"{key}.by_claim.size")
        at_once = by_regime(scope, by["at_once"], f"{key}.by_claim.at_once", least=0, most=1)
    sizes = _sizes(scope, spec["size"], f"{key}.size")
    ceded, loading = np.zeros((2, len(waits)))
    if spec.get("reinsurance") is not None:
        where = f"{key}.reinsurance"
        covers = [
            read_treaty(scope.in_regime(i), spec["reinsurance"], where, yearly=False)
            for i in range(len(waits))
        ]
        loading += [cover.loading for cover in covers]
        sizes, ceded = _netted(sizes, covers, where)
        if by_sizes:
            by_sizes, more = _netted(by_sizes, covers, where)
            ceded += more
    return Stream(key, sizes, tuple(waits), following, by_sizes, at_once, ceded, loading)


def _netted(
    sizes: tuple[Law, ...], covers: list[Cover], key: str
) -> tuple[tuple[Law, ...], NDArray]:
    """Return the law that is kept and the mean that is ceded, in each regime."""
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
