"""The policy of a solve with one continuous state beside whole numbers.

Each combination of whole numbers and regime is a layer, with thresholds of its own. Those are known
far better than to a cell, so the regions follow them, and a variant moves them by their errors.
"""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from hjb._solvers.control.adapt.approximation import Approximation
from hjb._solvers.control.discrete.actions import CONTINUE
from hjb._solvers.control.equation.points import Points, select
from hjb._solvers.control.questions.optimal import Optimal


class InLayers(Optimal):
    """The policy of an approximation whose thresholds are few: fixed, or at dates only."""

    def __init__(self, found: Approximation, centre: Mapping[str, float]) -> None:
        super().__init__(found, centre)
        states = self.problem.process.states
        (self._axis,) = (k for k, state in enumerate(states) if not state.integer)
        self._layers: dict[tuple[float, ...], tuple[NDArray, NDArray, NDArray]] = {}

    def _layer(self, point: Mapping[str, float]) -> tuple[NDArray, NDArray, NDArray]:
        """Return the thresholds of a layer, their errors, and the labels between them."""
        if (key := tuple(point.values())) not in self._layers:
            name = self._names[self._axis]
            (lo, hi), grid = self.known[self._axis], self.found.grid[name]
            edges = self.found.thresholds_at({**point, name: self._centre[name]}, None)
            first = min(lo, (edges.value.min(initial=hi) + grid[0]) / 2)
            last = max(hi, (edges.value.max(initial=lo) + grid[-1]) / 2)
            bounds = np.concatenate([[first], edges.value, [last]])
            x = (bounds[1:] + bounds[:-1]) / 2
            at = {own: np.full(len(x), value) for own, value in point.items()}
            at |= {"regime": at["regime"].astype(int), name: x}
            self._layers[key] = edges.value, edges.error, self.found.policy(at).action + 1
        return self._layers[key]

    def _in_space(self, at: Points) -> NDArray:
        # Beyond the window a layer's thresholds would take a further solve.
        whole = [state.name for state in self.problem.process.integers]
        pairs = [(name, np.rint(self.found.window[name])) for name in whole]
        inside = np.all([(at[n] >= lo) & (at[n] <= hi) for n, (lo, hi) in pairs], axis=0)
        names, rough = ("t", "regime", *whole), super()._in_space(at)
        own, labels = select(at, inside), rough[inside]
        keys, layer = np.unique([own[name] for name in names], axis=1, return_inverse=True)
        for k, key in enumerate(keys.T.tolist()):
            here = layer.ravel() == k
            edges, errors, regions = self._layer(dict(zip(names, key, strict=True)))
            if self._change.region is not None:
                label, _, side = self._change.region
                grows = regions[1:] if side > 0 else regions[:-1]
                edges = np.sort(edges - side * errors * (grows == label))
            found = regions[edges.searchsorted(own[self._names[self._axis]][here])]
            # The thresholds do not part two actions.
            both = (found != CONTINUE) & (labels[here] != CONTINUE)
            labels[here] = np.where(both, labels[here], found)
        rough[inside] = labels
        return rough
