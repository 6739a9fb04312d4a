"""Solutions of one system at many shifts of its diagonal, from a single factorisation.

With M the inverse at the shift `pole`, the system at the shift s is ``(M - z) u = -z M b`` for
``z = 1 / (pole - s)``. A Krylov space of M therefore serves every shift, and each needs only a
small Hessenberg system of its own (the full orthogonalisation method).
"""

from collections.abc import Callable

import numpy as np

from hjb._numerics.arrays import Array

_MOST_STEPS = 200


def _coefficients(hessenberg: Array, z: Array, steps: Array) -> Array:
    """Solve ``(H - z) y = e1`` on the first `steps` rows, by column and shift (Hyman's method)."""
    count = int(steps.max())
    y = np.zeros((len(hessenberg), count, len(z)), dtype=complex)
    y[:, -1] = steps == count
    for j in range(count - 1, -1, -1):
        excess = (hessenberg[:, j, None, j:count] @ y[:, j:])[:, 0] - z * y[:, j]
        if j:
            y[:, j - 1] = (steps == j) - excess / hessenberg[:, j, j - 1, None]
    return y / excess[:, None]


def shifted_solutions(
    inverse: Callable[[Array], Array], pole: complex, loads: Array, shifts: Array, accuracy: float
) -> Array | None:
    """Return the solutions by unknown, shift and load, or None if they converge too slowly."""
    start = inverse(loads).T
    columns, unknowns = start.shape
    z = 1 / (pole - shifts)
    lengths = np.linalg.norm(start, axis=1) + 1e-300
    basis = np.empty((columns, _MOST_STEPS + 1, unknowns), dtype=start.dtype)
    hessenberg = np.zeros((columns, _MOST_STEPS + 1, _MOST_STEPS), dtype=start.dtype)
    basis[:, 0] = start / lengths[:, None]
    # Arnoldi's polynomials at each z are the reciprocals of the relative residuals.
    polynomials = np.ones((columns, _MOST_STEPS + 1, len(z)), dtype=complex)
    steps = np.zeros((columns, len(z)), dtype=int)
    for j in range(1, _MOST_STEPS + 1):
        known, entries = basis[:, :j], hessenberg[:, None, :j, j - 1]
        vector = np.ascontiguousarray(inverse(basis[:, j - 1].T).T)[:, None]
        for _ in range(2):
            overlap = (vector.conj() @ known.transpose(0, 2, 1)).conj()
            vector -= overlap @ known
            entries += overlap
        length = np.linalg.norm(vector, axis=2) + 1e-30 / abs(pole)
        hessenberg[:, j, j - 1], basis[:, j] = length[:, 0], vector[:, 0] / length
        latest = (z * polynomials[:, j - 1] - (entries @ polynomials[:, :j])[:, 0]) / length
        steps[(steps == 0) & (np.abs(latest) * accuracy > 1)] = j
        polynomials[:, j] = np.where(steps, 0, latest)
        if steps.all():
            y = _coefficients(hessenberg, z, steps) * (-z * lengths[:, None, None])
            return (basis[:, :j].transpose(0, 2, 1) @ y).transpose(1, 2, 0)
    return None
