"""What a march keeps of each action's gains: enough to locate its free boundaries.

In full they would take twice the room of the values or more, and room limits the finest march.
"""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

_BATCH = 2**16  # nodes, over as many steps, that are sifted at a time
_BESIDE = np.arange(-4, 4)  # the nodes kept, from the first of each region


class Gains:
    """The gains beside each change of action, and what acting is worth in each region.

    `values` and `labels` (steps, regimes, nodes) must hold each step by the time it is added.
    """

    def __init__(self, values: NDArray, labels: NDArray, acting: int) -> None:
        self._values, self._labels = values, labels
        self._steps = min(1 + _BATCH // values[0].size, len(values))
        self._batch = np.zeros((acting + 1, self._steps, values[0].size))
        #: For each batch: the regions' first nodes and margins, and the nodes kept and their gains.
        self._kept: list[tuple[NDArray, NDArray, NDArray, NDArray]] = []

    def add(
        self, step: int, gains: NDArray | None, labels: NDArray, dated: Mapping[int, NDArray]
    ) -> None:
        """Record the next step: the gains of a `Frame`, its actions' `labels`, and a `Date`'s."""
        count, place = len(labels), step % self._steps
        own = self._batch[:, place]
        if gains is not None:
            own[labels] = gains[1 : count + 1]
            for other in (0, *range(count + 1, len(gains))):  # the ways to continue
                np.maximum(own[0], gains[other], out=own[0])
        if dated:
            below = 0.0 if gains is None else own[0].copy()
            for label, gain in dated.items():
                own[label] = gain + below
        if place + 1 == self._steps or step + 1 == len(self._values):
            self._compress(slice(step - place, step + 1))

    def _compress(self, steps: slice) -> None:
        labels = self._labels[steps]
        gains = self._batch.reshape(len(self._batch), -1)[:, : labels.size]
        opens = np.ones(labels.shape, dtype=bool)
        opens[..., 1:] = labels[..., 1:] != labels[..., :-1]
        starts = np.flatnonzero(opens)
        margins = np.fmax.reduceat(-gains[0] - 1e-14 * np.abs(self._values[steps]).ravel(), starts)
        near = np.unique(np.clip(starts[:, None] + _BESIDE, 0, labels.size - 1))
        self._kept.append((starts, margins, near, gains[:, near]))

    def _row(self, step: int, regime: int) -> int:
        _, regimes, nodes = self._labels.shape
        return (step % self._steps * regimes + regime) * nodes

    def margins(self, step: int, regime: int) -> NDArray:
        """Return for each region, in order, the most that continuing loses beyond rounding."""
        starts, margins, _, _ = self._kept[step // self._steps]
        row = self._row(step, regime)
        return margins[slice(*starts.searchsorted([row, row + self._labels.shape[2]]))]

    def beside(self, label: int, step: int, regime: int, nodes: NDArray) -> NDArray:
        """Return the gain from taking an action once, at nodes within four of a region's edge."""
        _, _, near, gains = self._kept[step // self._steps]
        return gains[label, near.searchsorted(self._row(step, regime) + nodes)]
