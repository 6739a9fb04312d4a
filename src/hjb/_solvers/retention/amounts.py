"""Numbers that carry their errors, and searches that work on step functions."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hjb._errors import SolveError

Array = NDArray[Any]

EPS = float(np.finfo(float).eps)
TIE = 1e-11
"""Amounts that differ by their errors are equal only if those are within this share of them."""


@dataclass(frozen=True)
class Amount:
    """Values with a bound on their errors. Nothing times infinity is nothing."""

    value: Any
    error: Any = 0.0

    def __add__(self, other: Amount) -> Amount:
        total = self.value + other.value
        return Amount(total, self.error + other.error + _rounding(total))

    def __sub__(self, other: Amount) -> Amount:
        return self + Amount(-other.value, other.error)

    def __mul__(self, factor: Any) -> Amount:
        value = np.where(factor == 0, 0.0, factor * self.value)
        return Amount(
            value, np.where(factor == 0, 0.0, abs(factor) * self.error) + _rounding(value)
        )

    def where(self, keep: Any) -> Amount:
        """Return these amounts where `keep` holds, and 0 elsewhere."""
        return Amount(np.where(keep, self.value, 0.0), np.where(keep, self.error, 0.0))


def _rounding(value: Any) -> Any:
    """An infinite value is exact."""
    return EPS * np.where(np.isinf(value), 0.0, abs(value))


@dataclass(frozen=True)
class Optimum:
    """The best retention, and the far end of the stretch of equally good ones that it starts."""

    retention: Amount
    upper: Amount
    objective: Amount | None = None
    """Given where evaluating at the rounded retention could fall on the wrong side of a jump."""
    others: tuple[float, ...] = ()
    """Equally good retentions that are apart from that stretch."""


def unaffordable() -> SolveError:
    """Return the error for an optimum that would buy cover at an infinite price."""
    return SolveError(
        "The value is infinite: the best retention cedes a tail of loss whose premium is infinite. "
        "Cap the loss, or use a lighter tail or a weaker distortion."
    )


def last_true(test: Callable[[Array], Any], good: float, bad: float) -> float:
    """Return the float nearest `bad` at which `test` holds, for numbers that are not negative.

    The search is over the floats' ranks, so it needs no scale and lands exactly on a jump.
    """
    first, last = (int(rank) for rank in (np.array([good, bad]) + 0.0).view(np.int64))
    while abs(last - first) > 1:
        ways = min(abs(last - first), 128)
        step = abs(last - first) // ways * (1 if last > first else -1)
        ranks = first + step * np.arange(1, ways, dtype=np.int64)
        held = int(np.append(test(ranks.view(np.float64)), False).argmin())
        first, last = first + step * held, last if held == ways - 1 else int(ranks[held])
    return float(np.array([first], dtype=np.int64).view(np.float64)[0])
