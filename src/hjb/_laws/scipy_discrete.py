"""A law of scipy.stats on the whole numbers, listed value by value.

A tail too long to list goes on as a density through the probabilities, from half a step past the
last value. By the Euler-Maclaurin formula that keeps the tail's moments, and moves the
distribution function by at most half the probability of one value.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from hjb._errors import InputError

from .asymptote import Asymptote
from .atoms import Atoms
from .density import Density, Outline, doublings
from .discrete import Discrete
from .geometric import with_fitted_rate
from .law import Law, Tail
from .mix import Mix, Tabulated
from .scipy_calls import call
from .table import Array
from .tails import falling, read_tail

_MOST_VALUES = 500_000
_MOST_LOST = 1e-6  # of the probability, unaccounted for


def listed(dist: Any, ends: Array, key: str) -> Law:
    """Return the law, whose support lies within `ends`."""
    centre = float(call(dist, "ppf", 0.5))
    if not abs(centre) < 1e15:
        raise _too_many(key)
    sides = [_side(dist, centre, sign, end) for sign, end in zip((-1, 1), ends, strict=True)]
    values, weights = _list(dist, centre, ends, math.isfinite(sides[1][0].index))
    alive = np.flatnonzero(weights > 1e-280)
    if not alive.size:
        raise _too_many(key)
    support, tails = [float(ends[0]), float(ends[1])], [sides[0][0], sides[1][0]]
    for side, outermost in enumerate(alive[[0, -1]]):
        # SciPy's support may be too wide. Probabilities that underflow get small first.
        beyond = weights[outermost + 1 :] if side else weights[:outermost]
        if beyond.size and not beyond.any() and weights[outermost] > 1e-200:
            support[side], tails[side] = float(values[outermost]), Tail()
    atoms, rest = Atoms(values[alive], weights[alive]), None
    if math.isinf(support[1]):
        tails[1] = with_fitted_rate(tails[1], atoms)
    if values[-1] < support[1] and weights[-1] > (0 if math.isfinite(tails[1].index) else 1e-45):
        rest = _continued(dist, values[-1] + 0.5, support[1], tails[1], sides[1][1])
    lost = abs(1 - math.fsum(atoms.weights) - (rest.mass if rest else 0.0))
    if lost > _MOST_LOST or (rest and rest.error > _MOST_LOST):
        raise _too_many(key)
    error = lost if lost > 1e-13 else 0.0
    if rest is None or not rest.mass:
        return Discrete(atoms, (), error, (support[0], support[1]), (tails[0], tails[1]))
    head = Discrete(atoms, (), error, (support[0], float(atoms.values[-1])), (tails[0], Tail()))
    tail = Tabulated(rest, (values[-1] + 0.5, support[1]), None, (Tail(), tails[1]))
    return Mix([(atoms.mass, head), (rest.mass, tail)])


def _too_many(key: str) -> InputError:
    return InputError(f"{key}: the law spreads over too many values to list. Use a continuous law.")


def _side(dist: Any, centre: float, sign: int, end: float) -> tuple[Tail, Asymptote | None]:
    if math.isfinite(end):
        return Tail(), None
    steps = doublings(16.0)
    logs = call(dist, "logpmf", centre + sign * steps)
    known = falling(logs)
    return read_tail(sign * centre + steps[known], steps[known], logs[known], 1.0)


def _list(dist: Any, centre: float, ends: Array, power: bool) -> tuple[Array, Array]:
    width = 64
    while True:
        values = np.arange(max(ends[0], centre - width), min(ends[1], centre + width) + 0.5)
        weights = np.nan_to_num(call(dist, "pmf", values))
        rim = np.where(values[[0, -1]] == ends, 0.0, weights[[0, -1]]).max()
        # Exponential moments feel the far tail, so it is listed while that is cheap.
        least = 1e-250 if values.size < 2000 else 1e-15 if power and values.size > 3e4 else 1e-45
        # Nothing at the rim may be only a gap, with mass beyond it.
        whole = (values[[0, -1]] == ends).all() or rim > 0 or math.fsum(weights) > 1 - 1e-13
        if (rim < least and whole) or values.size > _MOST_VALUES:
            return values, weights
        width *= 4


def _continued(dist: Any, start: float, end: float, tail: Tail, far: Asymptote | None) -> Density:
    def pdf(x: Array) -> Array:
        k = np.minimum(np.rint(x), end - 1)
        before, at, after = (call(dist, "logpmf", k + j) for j in (-1, 0, 1))
        slope, bend = (after - before) / 2, after - 2 * at + before
        return np.nan_to_num(np.exp(at + (x - k) * (slope + (x - k) * bend / 2)))

    with np.errstate(all="ignore"):
        outline = Outline(
            start, end, start, abs(start) / 8, np.empty(0), (math.inf, tail.index), (None, far)
        )
        table = Density.from_pdf(pdf, outline, floor=1e-200)
        steps = table.pdf(table.edges[:-1]) / 2 + table.error * table.tail(table.edges[:-1]) / (
            table.mass or 1.0
        )
    return Density(table.edges, table.series, table.far, float(steps.max()), steps, table.noise)
