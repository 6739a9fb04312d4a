"""The values that a decision may take at each node, and the points at which to try them.

An unbounded range is measured from its *anchor*: its finite bound, or else 0.
"""

import functools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hjb._statements.control_terms import Decision

# An unbounded range is searched up to a multiple of the incumbent. The cap moves with each
# improvement, so it limits the step and not the answer.
_CAP = 16.0
_MANY = 9999  # nodes: on fewer, full arrays are faster than broadcast ones
_LARGEST = 1e140  # of a choice: its square, times a coefficient, still fits in floating point
#: Multiples of a decision's likely size, from rounding to far beyond any unit: coarse, and fine.
_DECADES, _SCALES = np.geomspace(1e-15, 1e18, 45), np.geomspace(1e-15, 1e18, 400)
#: Multiples of the incumbent at which an unbounded range is scanned.
_MULTIPLES = np.array([0, 1e-4, 0.01, 0.1, 0.3, 0.6, 1.5, 3, 7, _CAP])


class Range:
    """Bounds `lo` and `hi` at each node, and `choices` (count, nodes) for a discrete decision."""

    def __init__(self, decision: Decision, place: Mapping[str, Any]) -> None:
        shape = place["regime"].shape
        values = [c.evaluate(place) for c in decision.values]
        lo, hi = values[0], values[-1]
        if decision.discrete:
            lo, hi = functools.reduce(np.minimum, values), functools.reduce(np.maximum, values)
        if np.isnan(np.maximum(lo, hi)).any():
            for coefficient, row in zip(decision.values, values, strict=True):
                coefficient.require(~np.isnan(row), row, place, "a number")
        anchor = np.where(np.isfinite(lo), lo, np.where(np.isfinite(hi), hi, 0))

        def spread(part: NDArray) -> NDArray:
            # Constant bounds take no memory on a large grid.
            return (
                np.full(shape, part) if math.prod(shape) < _MANY else np.broadcast_to(part, shape)
            )

        self.choices = np.array([spread(row) for row in values]) if decision.discrete else None
        self._tangent = decision.role == "tangent"
        if self._tangent:  # the guess is its one sample, and the solver may set it to anything
            self.choices = np.array([spread(lo)])
        #: Nodes where the bounds cross, so that nothing may be chosen.
        self.empty = spread(lo > hi)
        hi = np.maximum(lo, hi)
        self.lo, self.hi, self._anchor = spread(lo), spread(hi), spread(anchor)
        self._endless = spread(np.isinf(hi - lo))
        self._size = decision.unit

    @property
    def unit(self) -> NDArray:
        """The width of the range at each node, or the decision's likely size if it has none."""
        return np.where(self._endless, self._size, self.hi - self.lo)

    def reference(self) -> NDArray:
        """Return a moderate choice at each node."""
        if self.choices is not None:
            return self.choices[len(self.choices) // 2].copy()
        inward = np.isfinite(self.lo).astype(float) - np.isfinite(self.hi)
        width = np.where(self._endless, 0.0, self.hi - self.lo)
        return self._anchor + width / 2 + inward * self._size

    def nearest(self, wanted: NDArray) -> NDArray:
        """Return the allowed choices nearest to `wanted`."""
        if self._tangent:
            return wanted + np.zeros(self.lo.shape)
        if self.choices is None:
            slack = 1e-13 * np.abs(wanted)  # interpolation leaves a bound off by rounding
            return np.where(
                wanted <= self.lo + slack,
                self.lo,
                np.where(wanted >= self.hi - slack, self.hi, wanted),
            )
        return np.take_along_axis(self.choices, np.abs(self.choices - wanted).argmin(0)[None], 0)[0]

    def _unit(self, incumbent: NDArray, nodes: NDArray | slice) -> NDArray:
        distance = np.abs(incumbent - self._anchor[nodes])
        return np.minimum(np.maximum(distance, self._size), _LARGEST)

    def within_step(self, incumbent: NDArray, wanted: NDArray) -> NDArray:
        """Return `wanted`, but on an unbounded range no further out than one search may go."""
        reach = np.where(self._endless, _CAP * self._unit(incumbent, slice(None)), np.inf)
        return np.clip(wanted, self._anchor - reach, self._anchor + reach)

    def scan(self, incumbent: NDArray, nodes: NDArray, count: int) -> NDArray:
        """Return about `count` increasing points at each of `nodes`, from end to end."""
        if self.choices is not None:
            return self.choices[:, nodes]
        lo, hi = self.lo[nodes], self.hi[nodes]
        if self._endless[nodes].any():
            multiples = (
                _MULTIPLES if count > 5 else _MULTIPLES[[0, 3, 6, 9] if count > 2 else [0, 9]]
            )
            if np.isinf(lo).any():
                multiples = np.concatenate([-multiples[:0:-1], multiples])
            points = self._anchor[nodes] + np.outer(multiples, self._unit(incumbent, nodes))
            even = lo + np.outer(
                np.linspace(0, 1, len(multiples)), np.where(self._endless[nodes], 0, hi - lo)
            )
            return np.clip(np.where(self._endless[nodes], points, even), lo, hi)
        if count == 2:
            return np.array([lo, hi])
        points = lo + np.outer(np.arange(count) / (count - 1), hi - lo)
        points[-1] = hi
        if (lo < 0).any():
            # Exactly 0 is often the only way to switch a volatility off at an end.
            (k,) = np.nonzero((lo < 0) & (hi > 0))
            points[np.clip(np.abs(points[:, k]).argmin(axis=0), 1, count - 2), k] = 0.0
        return points

    def magnitudes(self, nodes: NDArray) -> list[NDArray]:
        """Return a scan over all orders of magnitude toward each infinite bound."""
        lo, hi = self.lo[nodes], self.hi[nodes]
        sides = [side for side, end in ((-1, lo), (1, hi)) if np.isinf(end).any()]
        return [
            np.clip(self._anchor[nodes] + side * self._size * _DECADES[:, None], lo, hi)
            for side in sides
        ]

    def at_scales(self, nodes: NDArray, unit: float) -> NDArray:
        """Return `reference`, with a half-line's choice at all orders of magnitude of `unit`."""
        inward = (np.isfinite(self.lo).astype(float) - np.isfinite(self.hi))[nodes]
        scaled = self._anchor[nodes] + inward * np.outer([unit, self._size], _SCALES).reshape(-1, 1)
        return np.where(inward == 0, self.reference()[nodes], scaled)

    def exhausted(self, choice: NDArray) -> NDArray:
        """Return where a choice on an unbounded range is as large as any search can make it."""
        return self._endless & (np.abs(choice - self._anchor) >= _LARGEST)

    def ran_away(self, before: NDArray, after: NDArray, nodes: NDArray) -> NDArray:
        """Return where a step from `before` to `after` went as far as one step may."""
        far = np.abs(after - self._anchor[nodes]) >= _CAP * self._unit(before, nodes)
        return self._endless[nodes] & far


def moderate(decision: Decision, place: Mapping[str, Any]) -> NDArray:
    """Return `Range.reference`, without the cost of a `Range` where that is its middle."""
    if not decision.discrete:
        lo, hi = (c.evaluate(place) for c in decision.values)
        if ((lo > -np.inf) & (lo <= hi) & (hi < np.inf)).all():
            return np.full(place["regime"].shape, lo + (hi - lo) / 2)
    return Range(decision, place).reference()
