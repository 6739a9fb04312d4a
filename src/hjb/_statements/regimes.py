"""The ``regimes`` key, which control and ruin problems share."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hjb._errors import InputError
from hjb._statements import keys
from hjb._statements.scope import Scope

MAX_REGIMES = 32


@dataclass(frozen=True)
class Regimes(keys.Entry):
    """Named regimes that follow a Markov chain.

    Parameters
    ----------
    names : sequence of str
    generator : matrix, optional
        Rates of change from row to column; each row sums to 0. Without it regimes never change
        by themselves.
    """

    names: Sequence[str]
    generator: Any = None


def regime_names(spec: Any) -> tuple[str, ...]:
    """Return the declared names; none if `spec` is None."""
    if spec is None:
        return ()
    keys.table(spec, "regimes", ("names", "generator"), ("names",))
    names = tuple(keys.items(spec["names"], "regimes.names"))
    if not all(isinstance(name, str) and name for name in names) or len(set(names)) < len(names):
        raise InputError('regimes.names must be distinct words, such as ["calm", "storm"].')
    if not 1 <= len(names) <= MAX_REGIMES:
        raise InputError(f"regimes.names must hold 1 to {MAX_REGIMES} names.")
    if "stationary" in names:
        raise InputError("regimes.names: 'stationary' is reserved. Choose another name.")
    return names


def regime_generator(spec: Any, scope: Scope) -> NDArray:
    """Return the chain's generator: a 1 by 1 zero without regimes."""
    count, key = max(1, len(scope.regimes)), "regimes.generator"
    if spec is None or spec.get("generator") is None:
        return np.zeros((count, count))
    rates = np.array(
        [
            [scope.in_regime(i).number(q, key) for q in keys.items(row, f"{key}[{i}]", count)]
            for i, row in enumerate(keys.items(spec["generator"], key, count))
        ]
    )
    for name, row in zip(scope.regimes, rates, strict=True):
        if abs(row.sum()) > 1e-9 * np.abs(row).max():
            raise InputError(
                f"{key}: the row of '{name}' sums to {row.sum():g}, but must sum to 0. It holds "
                "rates, not probabilities: the diagonal is minus the sum of the rest."
            )
    np.fill_diagonal(rates, 0.0)
    if (rates < 0).any():
        raise InputError(f"{key}: rates off the diagonal cannot be negative.")
    return rates - np.diag(rates.sum(axis=1))
