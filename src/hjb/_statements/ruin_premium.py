"""The premium of a ruin problem: as given or by its loading, less reinsurance, plus compensation.

A loading and a price are for the long run over the regimes. Where a stream's rate depends on the
surplus, they follow that rate.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hjb._errors import InputError
from hjb._expressions import ZERO, Coefficient, Node, substitute, variable
from hjb._expressions.operations import pick
from hjb._statements.ruin_streams import Move, Stream

_ROUNDING = 1e-14  # relative, of a mean times a rate and a loading
_REGIME = variable("regime")


class Derived(Coefficient):
    """A coefficient that is built from others' trees, and so follows them if they are retraced."""

    def __init__(self, build: Callable[[], Node], key: str) -> None:
        super().__init__(0.0, key)
        self._build, self._constant, self.uses = build, None, build().names

    @property
    def tree(self) -> Node:
        """Its tree, as the others now stand."""
        return self._build()


def per_regime(values: NDArray) -> Node:
    """Return the tree that has one of these values in each regime."""
    return pick(_REGIME, *values)


@dataclass(frozen=True)
class LongRun:
    """The long-run laws of the hidden and of the declared regime, from each declared one."""

    hidden: NDArray
    declared: NDArray
    visible: NDArray


def net_premium(
    gross: Coefficient | NDArray, streams: Sequence[Stream], moves: Sequence[Move], laws: LongRun
) -> tuple[Coefficient, NDArray]:
    """Return the income between jumps, and in each regime the rounding that treaties leave in it.

    `gross` is the premium, or the loading in each regime.
    """
    loaded = isinstance(gross, np.ndarray)
    loading = gross if isinstance(gross, np.ndarray) else np.full(len(laws.declared), -1.0)
    fixed, size, error = np.zeros((3, len(loading)))
    #: For each stream whose rate varies: its factor, and the weights of that in each regime.
    varying: list[tuple[Coefficient, NDArray]] = []
    for stream in streams:
        kept, ceded = _flows(stream, moves, laws, loaded and stream.is_claim)
        with np.errstate(over="ignore"):
            price = (1 + stream.price_loading[:, None]) * ceded
            # The loadings are subtracted first, or ceding nearly everything would cancel.
            margin = (loading - stream.price_loading)[:, None] * ceded
            weights = (1 + loading[:, None]) * kept + margin
        if weights.any() and any(s.factor and s.next is not None for s in streams):
            raise InputError(
                f"{'loading' if loaded else f'{stream.key}.reinsurance'} needs the long-run law of "
                "the regimes, but a rate that depends on x changes them. Give a net premium."
            )
        weights += np.diag(stream.compensation)
        if stream.factor is None:
            fixed, size = fixed + weights.sum(axis=1), size + price.sum(axis=1)
            error += _ROUNDING * np.abs(margin).sum(axis=1)
        elif weights.any():
            varying.append((stream.factor, weights))
    if isinstance(gross, Coefficient):
        if not (fixed.any() or varying):
            return gross, error
        if "x" not in gross.uses:
            fixed, gross = fixed + gross(regime=np.arange(len(fixed))), np.zeros(0)
    # Ceding everything at the insurer's own loading leaves 0, and its sign decides ruin.
    left = ~(np.abs(fixed) <= _ROUNDING * size)
    constant = per_regime(fixed * left)

    def build() -> Node:
        total = gross.tree if isinstance(gross, Coefficient) else ZERO
        for factor, weights in varying:
            if "regime" not in factor.uses:
                total += per_regime(weights.sum(axis=1)) * factor.tree
                continue
            for regime, column in enumerate(weights.T):
                total += per_regime(column) * substitute(factor.tree, {"regime": regime})
        return total + constant

    return Derived(build, "loading" if loaded else "premium"), error * left


def _flows(stream: Stream, moves: Sequence[Move], laws: LongRun, kept: bool) -> NDArray:
    """Return what is `kept`, if wanted, and what is ceded per unit time, without the factor.

    The rows of each are for the regime at the start, and the columns for that of the claim.
    """
    flows = np.zeros((2, *laws.declared.shape))
    if stream.factor is None:
        own = [(m, laws.visible[m.source]) for m in moves if m.stream is stream and m.size]
        parts = [(laws.hidden[:, m.source] * m.rate, regime, [m.size]) for m, regime in own]
    else:
        # Which by-claim is pending depends on the rate, but every claim brings one in the end.
        parts = [
            (
                laws.declared[:, i] * -wait[1][0, 0],
                i,
                [stream.sizes[i], *stream.by_sizes[i : i + 1]],
            )
            for i, wait in enumerate(stream.waits)
        ]
    for rate, regime, sizes in parts:
        mean = sum(law.mean() for law in sizes if law) if kept and rate.any() else 0.0
        if not np.isfinite(mean):
            raise InputError(
                f"loading: the claims of {stream.key} have an infinite mean, so no premium is a "
                "multiple of it. Give premium instead, or cap the claims."
            )
        flows[:, :, regime] += np.outer([mean, stream.ceded[regime]], rate)
    return flows
