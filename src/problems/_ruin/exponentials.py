"""Closed forms without interest: sums of exponentials, whose rates are the system's eigenvalues.

They are kept as ``basis @ expm(rates * u) @ weights``, which holds for repeated rates too.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .stages import Surplus, System

Curve = Callable[[NDArray], NDArray]


class Modes(NamedTuple):
    """The solutions ``basis @ expm(rates * u)``; `slowest` is the largest real part of a rate."""

    basis: NDArray
    rates: NDArray
    slowest: float

    def at(self, u: NDArray | float, tilt: float = 0.0) -> NDArray:
        """Return the solutions times ``exp(-tilt * u)``."""
        from scipy.linalg import expm

        exponent = np.multiply.outer(u, self.rates - tilt * np.eye(len(self.rates)))
        return self.basis @ expm(exponent)


def modes(matrix: NDArray, count: int, lowest: bool = True) -> Modes:
    """Return the solutions of the `count` lowest rates, or those of all the others."""
    from scipy.linalg import matrix_balance, schur

    matrix, (scale, _) = matrix_balance(matrix, permute=False, separate=True)
    parts = np.sort(np.linalg.eigvals(matrix).real)
    if parts[count] - parts[count - 1] < 1e-7 * np.abs(parts).max():
        raise NotImplementedError("The decaying and growing solutions cannot be told apart.")
    divide = (parts[count - 1] + parts[count]) / 2
    rates, basis, n = schur(matrix, sort=lambda real, _: (real < divide) == lowest)
    return Modes(scale[:, None] * basis[:, :n], rates[:n, :n], float(np.diag(rates)[:n].max()))


def decaying(system: System, conservative: bool) -> Modes:
    """Return the solutions that are bounded; `conservative` means undiscounted and profitable."""
    matrix = system.matrix
    if conservative:
        # Moving the constant solution's rate away from 0 leaves the decaying solutions as they
        # are, and keeps a small adjustment coefficient from being confused with it.
        left = np.linalg.svd(matrix)[0][:, -1]
        matrix = matrix + np.abs(np.diag(matrix)).max() * np.outer(left, left)
    return modes(matrix, len(system.fixed))


def at_zero(system: System, penalty: float, oscillation: float) -> NDArray:
    """Return the values of the components that are fixed at 0."""
    return np.array([penalty] * len(system.claims) + [oscillation] * len(system.oscillation))


def on_half_line(
    surplus: Surplus, x: NDArray, discount: float, penalties: tuple[float, float]
) -> NDArray:
    """Return the penalty function, a column per state."""
    level, paid = surplus.dividends or (0.0, 0.0)
    system = surplus.system(discount, -paid)
    far = decaying(system, discount == 0 and surplus.profit > 0)
    if level == 0:
        weights = np.linalg.solve(far.basis[system.fixed], at_zero(system, *penalties))
        return _decayed(far, x, weights) @ system.values.T
    # The vector is continuous at the dividend level, so there it lies among the far solutions.
    from scipy.linalg import null_space

    below = _between(surplus.system(discount), level, null_space(far.basis.T).T, penalties)
    weights = np.linalg.lstsq(far.basis, below(np.array([level]))[0])[0]
    y = np.where(
        (x < level)[:, None],
        below(np.minimum(x, level)),
        _decayed(far, np.maximum(x - level, 0), weights),
    )
    return y @ system.values.T


def below_maximum(
    surplus: Surplus, x: NDArray, maximum: float, penalties: tuple[float, float]
) -> NDArray:
    """Return the expected penalty of a ruin that comes before the level `maximum`."""
    system = surplus.system(0.0)
    below = _between(system, maximum, np.eye(len(system.matrix))[system.upper], penalties)
    return below(np.minimum(x, maximum)) @ system.values.T * (x < maximum)[:, None]


def _decayed(found: Modes, x: NDArray, weights: NDArray) -> NDArray:
    return found.at(x, found.slowest) @ weights * np.exp(found.slowest * x)[:, None]


def _between(
    system: System, top: float, vanishing: NDArray, penalties: tuple[float, float]
) -> Curve:
    """Solve on [0, top] with ``vanishing @ y(top) = 0``; each mode starts where it is largest."""
    count = len(system.fixed)
    low, high = modes(system.matrix, count), modes(system.matrix, count, lowest=False)
    # What the far end reflects is as small as what reaches it, and is solved for at that scale.
    small = np.exp(low.slowest * top)
    equations = np.block([
        [low.basis[system.fixed], small * high.at(-top)[system.fixed]],
        [vanishing @ low.at(top, low.slowest), vanishing @ high.basis],
    ])  # fmt: skip
    given = np.append(at_zero(system, *penalties), np.zeros(len(vanishing)))
    forward, backward = np.split(np.linalg.solve(equations, given), [count])
    return lambda x: _decayed(low, x, forward) + small * high.at(x - top) @ backward


def slowest_term(
    surplus: Surplus, discount: float, penalties: tuple[float, float]
) -> tuple[float, NDArray]:
    """Return R and, for each state, C in ``m(u) ~ C exp(-R u)``."""
    from scipy.linalg import eig

    system = surplus.system(discount)
    found = decaying(system, discount == 0)
    weights = np.linalg.solve(found.basis[system.fixed], at_zero(system, *penalties))
    rates, left, right = eig(found.rates, left=True)
    i = int(rates.real.argmax())
    share = (left[:, i].real @ weights) / (left[:, i].real @ right[:, i].real)
    return -float(rates[i].real), system.values @ found.basis @ right[:, i].real * share
