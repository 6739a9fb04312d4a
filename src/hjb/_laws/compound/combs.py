"""Ripples in a total that are finer than a lattice, and so alike on every coarse one.

Claims in round amounts, or of nearly one size, give a total whose density is a comb. Its
transform then has peaks at the multiples of 2 pi over the spacing, and so has the claim's. These
are sought in the claim's transform, which needs a far shorter lattice than the total's.
"""

from __future__ import annotations

import math

import numpy as np

from ..atoms import Atoms
from ..lattice import common_unit
from ..measure import Measure
from ..table import Array

_CELLS = 512  # across the bulk of the claims; eight times as many for a sample
_PADDING = 8  # frequencies in one turn of the largest claim's phase
_BULK = 0.99
_ROUND = np.outer(10.0 ** np.arange(-12, 1), [1, 2, 2.5, 5]).ravel()
_MOST_ATOMS = 500  # that are tested for round amounts


def combs(claims: Measure, coarse: Atoms, tilt: float, longest: float) -> Array:
    """Return rows of the spacings below `longest` at which the claims' transform peaks.

    The other two rows bound the sizes there of the tilted transforms of the atoms and the density.
    `coarse` is a rough copy of the claims.
    """
    found = [_round_amounts(claims.atoms, tilt)]
    tilted = coarse.weights * np.exp(tilt * coarse.values)
    tops = [
        coarse.values[np.cumsum(weights).searchsorted(_BULK * weights.sum())]
        for weights in (tilted * coarse.values, tilted)
    ]
    cells = _CELLS * (8 if len(claims.atoms) > 10 else 1)
    for top in tops[: 1 + (tops[1] < tops[0] / _PADDING)]:
        if 0 < 4 * top / cells < longest:
            found.append(_scanned(claims, tilt, top * (1 + 1e-9), cells))
    peaks = np.hstack(found)
    return peaks[:, peaks[0] < longest]


def _scanned(claims: Measure, tilt: float, top: float, cells: int) -> Array:
    """Find the peaks on a lattice. The mass beyond it is taken to be in step with them."""
    step, n = top / cells, _PADDING * cells
    parts = Measure(claims.atoms), Measure(Atoms(), claims.density)
    atoms, smooth = (part.spline(step, top).transform(tilt, n)[: n // 4] for part in parts)
    peaks = np.zeros(n // 4 - 2, bool)
    for height in (np.abs(atoms + smooth), (atoms + smooth).real):
        peaks |= (height[1:-1] > height[:-2]) & (height[1:-1] >= height[2:])
    k = np.flatnonzero(peaks) + 1
    x, weights = claims.points()
    beyond = max(weights @ np.exp(tilt * x) - (atoms[0] + smooth[0]).real, 0.0)
    # Between two frequencies a parabola rises by at most an eighth of its second difference.
    atoms, smooth = (
        np.maximum(size[k], (size[k] + np.maximum(size[k - 1], size[k + 1])) / 2)
        + np.abs(np.diff(size, 2))[k - 1] / 4
        for size in (np.abs(atoms), np.abs(smooth))
    )
    return np.array([n * step / k, atoms, smooth + beyond])


def _round_amounts(atoms: Atoms, tilt: float) -> Array:
    """Test the units in which amounts are rounded, however small."""
    if len(atoms) < 2:
        return np.empty((3, 0))
    weights, top = atoms.weights * np.exp(tilt * atoms.values), atoms.values[-1]
    units = np.append(
        _ROUND * 10.0 ** math.floor(math.log10(top)), common_unit(atoms.values, 2**30) or top
    )
    # Equal steps in the running weight meet every heavy atom.
    running = np.cumsum(weights)
    chosen = running.searchsorted(running[-1] * (np.arange(_MOST_ATOMS) + 0.5) / _MOST_ATOMS)
    values, shares = atoms.values[chosen], np.full(_MOST_ATOMS, running[-1] / _MOST_ATOMS)
    if len(atoms) <= _MOST_ATOMS:
        values, shares = atoms.values, weights
    sizes = np.abs(np.exp(2j * np.pi * (values / units[:, None] % 1)) @ shares)
    # Amounts in no order give about the root of the sum of squares, which is no comb.
    plain = sizes > min(3 * math.sqrt(shares @ shares), 0.9 * running[-1])
    return np.array([units, sizes, np.zeros(units.size)])[:, plain]
