"""The semi-closed form with interest: power series, continued from centre to centre.

Multiplied by ``c + r u``, the system is linear in u, so its Taylor coefficients obey a recurrence
of three terms. The solutions that decay are those that dominate on the way back from far out.
"""

import numpy as np
from numpy.typing import NDArray

from .exponentials import at_zero, modes
from .stages import Surplus

_TERMS = 40
_MOST_STEPS = 20_000
_FORGOTTEN = 40.0  # the error of the far start has shrunk by exp(-40) when it reaches the points


def with_interest(
    surplus: Surplus, x: NDArray, discount: float, penalties: tuple[float, float]
) -> NDArray:
    """Return the penalty function, a column per state. The states share one premium."""
    c, r, n = surplus.premiums[0], surplus.interest, len(surplus.premiums)
    system = surplus.system(discount)
    count = len(system.fixed)
    stages = np.vstack([np.zeros_like(system.matrix[:n]), system.matrix[n:]])
    balance = c * (system.matrix - stages)

    def matrix(u: float) -> NDArray:
        return balance / (c + r * u) + stages

    centres, forgotten = [0.0], 0.0
    while forgotten < _FORGOTTEN:
        if len(centres) > _MOST_STEPS:
            raise NotImplementedError("The series needs too many centres.")
        u = centres[-1]
        step = min(2 / np.linalg.norm(matrix(u), np.inf), 0.3 * (c + r * u) / r)
        if u >= x.max(initial=0.0):
            rates = np.sort(np.linalg.eigvals(matrix(u)).real)
            forgotten += step * (rates[count] - rates[count - 1])
        centres.append(u + step)

    basis, pieces = modes(matrix(centres[-1]), count).basis, []
    for u, step in zip(centres[:0:-1], -np.diff(centres)[::-1], strict=True):
        income, here = c + r * u, matrix(u)
        terms = [basis, step * here @ basis]
        for k in range(1, _TERMS):
            lagging = r / income * (step * stages @ terms[k - 1] - k * terms[k])
            terms.append(step * (here @ terms[k] + lagging) / (k + 1))
        basis, growth = np.linalg.qr(np.sum(terms[::-1], axis=0))
        pieces.append((u, step, np.array(terms), growth))

    weights = np.linalg.solve(basis[system.fixed], at_zero(system, *penalties))
    values = np.zeros((x.size, n))
    home = np.searchsorted(centres, x, side="right") - 1
    for i, (u, step, series, growth) in enumerate(pieces[: -2 - home.max(initial=0) : -1]):
        weights = np.linalg.solve(growth, weights)
        powers = np.vander((x[home == i] - u) / step, _TERMS + 1, increasing=True)
        values[home == i] = powers @ (series @ weights)[:, :n]
    return values
