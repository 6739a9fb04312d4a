"""Convolutions too big for quadrature: FFTs on nested lattices, extrapolated in the step.

One summand keeps its exact cell masses and the others are spread over the nodes with their mean
kept, so the error is a series in the step squared. A sum of non-negative terms on [0, L] depends
only on the terms there, so each scale of a long tail gets a lattice of its own.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .density import Density
from .measure import Measure
from .table import Array

_RATIO = 8
_PADDING = 4
# Cells in a lattice, and the error above which the next size is worth its cost.
_SIZES = ((2**14, 2e-11), (2**17, 1e-8), (2**20, math.inf))


Combine = Callable[[Any, Sequence[Any]], Any]
"""From the first measure's cell transform and every measure's node transform to the result's."""


def _cells(bins: list[Array], combine: Combine, tilt: float) -> Array:
    n = bins[0].shape[1]
    damping = np.exp(-tilt / _PADDING * np.arange(n) / n)  # keeps what wraps round negligible

    def transform(masses: Array) -> Any:
        return np.fft.rfft(masses * damping, _PADDING * n)

    nodes = [transform(mass - moment + np.append(0.0, moment[:-1])) for mass, moment in bins]
    # Passing mass between neighbours puts each cell's mean right, which removes the fractional
    # powers of the step that a pole would bring. Some goes to a cell below 0, and returns after.
    mass, moment = bins[0]
    lean = moment - mass / 2
    flow = (np.append(0.0, lean) + np.append(lean, lean[-1])) / 2
    cells = np.zeros(_PADDING * n)
    cells[:n], cells[-1] = (mass - np.diff(flow)) * damping, -flow[0] / damping[1]
    result = np.fft.irfft(combine(np.fft.rfft(cells), nodes))
    result[0] += result[-1] * damping[1]
    return result[:n] / damping


def _non_negative(masses: Array) -> Array:
    """Let each negative cell take from those before it, so that the tail's mass is kept."""
    above = np.cumsum(masses[::-1])
    lifted = np.maximum.accumulate(np.maximum(above, 0.0)) - above
    return np.maximum(masses + np.diff(lifted, prepend=0.0)[::-1], 0.0)


def _quadratics(masses: Array) -> Array:
    """Chebyshev series of non-negative quadratics with these means, not fitted across jumps."""
    n = masses.size
    bend = np.concatenate([[np.inf] * 2, np.diff(masses, 2), [np.inf] * 2])
    roughness = np.abs([2 * bend[:-2], bend[1:-1], 2 * bend[2:]])
    centre = np.arange(n) + roughness.argmin(axis=0) - 1
    bend = bend[centre + 1]
    slope = (masses[centre + 1] - masses[centre - 1]) / 2 + bend * (np.arange(n) - centre)
    swing = np.abs(slope) / 2 + np.abs(bend) / 12
    limit = np.divide(masses, swing, out=np.ones(n), where=swing > masses)
    return np.array([masses + limit * bend / 48, limit * slope / 2, limit * bend / 16])


def _level(
    measures: Sequence[Measure], combine: Combine, length: float, tilt: float
) -> tuple[Array, Array]:
    """Return the masses of equal cells of [0, length], and how a coarser lattice's differ."""
    before = math.inf
    for n, enough in _SIZES:
        bins, results = [measure.binned(length, n) for measure in measures], []
        for _ in range(3):
            results.append(_cells(bins, combine, tilt))
            bins = [np.array([m[::2] + m[1::2], (f[::2] + f[1::2] + m[1::2]) / 2]) for m, f in bins]
        fine, coarse = ((4 * (a[::2] + a[1::2]) - b) / 3 for a, b in (results[:2], results[1:]))
        fine, coarse = _non_negative(fine), _non_negative(coarse)
        lean = _quadratics(coarse)[1] / 4
        halves = np.column_stack([coarse / 2 - lean, coarse / 2 + lean]).ravel()
        worst = _above(fine - halves)[fine.size // _RATIO :].max()
        # Atoms that are spread out leave an error that no finer lattice removes. A large error
        # that falls slowly is another matter: the step is still too long for a narrow bulk.
        if worst <= enough or before / 30 < worst < 1e-4:
            break
        before = worst
    return fine, fine - halves


def _above(differences: Array) -> Array:
    """Return the error of the mass above each node."""
    return np.abs(np.cumsum(differences[::-1])[::-1])


def _joined(masses: Array, differences: Array, coarser: Array) -> tuple[Array, Array]:
    """Give a lattice the mass that the next one has in its range; return it and its errors.

    The coarser lattice is wrong only locally, so what they differ by belongs at the join.
    Left out, it would shift every probability below that.
    """
    lacking, last = coarser[: coarser.size // _RATIO].sum() - masses.sum(), 4 * _RATIO
    if abs(lacking) < 1e-11:
        return masses, _above(differences) + abs(lacking)
    if abs(lacking) > masses[-last:].sum():
        # Only what lies at the join can be misplaced there. The rest is the coarser one's own.
        return masses, _above(differences) + masses[-last:].sum()
    masses, error = masses.copy(), np.abs(np.cumsum(differences) - differences)
    masses[-last:] *= 1 + lacking / masses[-last:].sum()
    error[-last:] += abs(lacking)
    # The total is now right, so a probability can be counted from either side.
    return masses, np.minimum(error, _above(differences) + abs(lacking))


def convolved(
    measures: Sequence[Measure],
    combine: Combine,
    length: float,
    far_tail: Callable[[float], float],
    terms: float = 2,
) -> Density:
    """Tabulate the result, whose bulk lies below `length`, until `far_tail` can take over.

    `far_tail(x)` approximates the mass more than x above the origin, as x grows. The
    transform's noise, in a tail probability, grows with the usual number of `terms`.
    """
    noise = 2e-14 + 2e-15 * terms
    levels = [(length, *_level(measures, combine, length, 14.0))]
    while len(levels) < 40:
        top, masses, _ = levels[-1]
        far = far_tail(top / 2)
        if far < 2e-9 and masses[masses.size // 2 :].sum() < 1e-12 + 10 * noise + 2 * far:
            break
        levels.append((top * _RATIO, *_level(measures, combine, top * _RATIO, 14.0)))
    for _ in range(12):
        bottom, masses, differences = levels[0]
        elsewhere = max(_above(d)[d.size // _RATIO :].max() for _, _, d in levels)
        if _above(differences)[: masses.size // _RATIO].max() <= max(1e-12, elsewhere / 2):
            break
        levels.insert(0, (bottom / _RATIO, *_level(measures, combine, bottom / _RATIO, 34.0)))

    starts, series, errors = [], [], []
    for i, (top, masses, differences) in enumerate(levels):
        first, last, step = masses.size // _RATIO * (i > 0), masses.size, top / masses.size
        if i < len(levels) - 1:
            masses, error = _joined(masses, differences, levels[i + 1][1])
        else:  # drop what is only the transform's noise
            error = _above(differences)
            signal = np.flatnonzero(np.cumsum(masses[::-1])[::-1] > noise)
            last = min(max(signal[-1] + 2 if signal.size else 0, first + 1), last)
        starts.append(step * np.arange(first, last))
        series.append(_quadratics(masses)[:, first:last] / step)
        errors.append(error[first:last])
    edges = np.append(np.concatenate(starts), step * last) + sum(m.origin for m in measures)
    # Errors are seen at nodes only. An atom spread over a cell does more harm inside and after it.
    seen = np.pad(np.concatenate(errors), 3)
    seen = np.max([seen[k : k + len(edges) - 1] for k in range(7)], axis=0)
    margin = 4 if any(len(measure.atoms) for measure in measures) else 2
    local, table = margin * seen + max(2e-13, 2 * noise), np.concatenate(series, axis=1)
    if all(measure.density is None for measure in measures):
        # Whole cents add up to whole cents: steps far finer than any lattice here can see.
        local += 0.6 * table[0] * _decimal_unit(np.concatenate([m.atoms.values for m in measures]))
    return Density(edges, table, error=local.max(), local_error=local)


def _decimal_unit(values: Array) -> float:
    """Return the largest amount of which all `values`, as written, are multiples; else 0."""
    digits = math.floor(math.log10(np.abs(values).max() + 1e-280))
    place = values / 10.0 ** (digits - 10)
    if np.abs(place - np.rint(place)).max() > 1e-4:
        return 0.0
    return float(np.gcd.reduce(np.rint(place).astype(np.int64))) * 10.0 ** (digits - 10)


def common_unit(values: Array, most: float) -> float | None:
    """Return the step of a lattice through `values` with at most `most` steps, if there is one."""
    from fractions import Fraction

    values = np.abs(values[values != 0])
    if not values.size:
        return None
    top, steps = float(values.max()), 1
    while steps <= most:
        place = values * (steps / top)
        off = np.flatnonzero(np.abs(place - np.rint(place)) > 4e-15 * place)
        if not off.size:
            return top / steps
        finer = Fraction(float(place[off[0]])).limit_denominator(int(most)).denominator
        steps *= max(finer, 2)
    return None


def aligned(length: float, points: Array) -> float:
    """Lengthen `length` so that lattices on it pass through `points`, where that is possible."""
    unit = common_unit(points, 256) or length
    return unit * 2.0 ** math.ceil(math.log2(length / unit))
