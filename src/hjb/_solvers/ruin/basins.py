"""A change of unknowns that keeps the tiny rates at which a well is left.

On a well's basin the solution is a constant, plus a part that is as tiny at the bottom as the stay
is long. The constant becomes an unknown of its own, in place of the value at the bottom. Its column
is then a sum of rates of one sign, as in Grassmann, Taksar and Heyman's elimination, and no large
entries have to cancel in it.
"""

import numpy as np

from hjb._numerics.arrays import Array

from .system import System


class Basins:
    """The `matrix` and `outputs` of a system in the new unknowns."""

    def __init__(self, system: System) -> None:
        self.matrix, self.outputs = system.matrix, system.outputs
        self._basins: list[tuple[int, Array]] = []
        #: Whether each panel lies in a basin, and the unknowns that are the constants.
        self.panels, self.pins = np.zeros(system.shape[0], bool), np.zeros(0, int)
        # An inversion in time adds shifts to the diagonal, and they end any long stay.
        wells = system.task.wells.open if system.task.horizon == np.inf else ()
        if not wells:
            return
        means = np.arange(0, len(system.loads) - system.size, system.size).reshape(system.shape[:2])
        middles, killing, columns = system.edges[:-1] + system.widths / 2, system.killing(), []
        self.outputs = self.outputs.copy()
        for well in wells:
            panels = (middles >= well.lo) & (middles < well.hi)
            if not panels.any():
                continue
            bottom = np.flatnonzero(panels)[np.argmin(np.abs(middles[panels] - well.bottom))]
            inside = np.zeros(system.shape[:2], bool)
            inside[panels], self.panels = well.states, self.panels | panels
            parts = np.zeros((len(killing), 2))
            parts[means[inside], 0] = parts[means[~inside], 1] = 1
            entering, leaving = system.matrix.times(parts).T
            rows = np.append(inside.repeat(system.size), np.zeros(system.size, bool))
            columns.append(np.where(rows, killing - leaving, entering))
            pinned = means[bottom, np.argmax(well.states)]
            self.outputs[pinned] = system.outputs[means[inside]].sum(axis=0)
            self._basins.append((pinned, np.setdiff1d(means[inside], pinned)))
        self.pins = pins = np.array([pinned for pinned, _ in self._basins], dtype=int)
        self.matrix = system.matrix.with_columns(
            pins, np.reshape(columns, (len(pins), len(killing))).T
        )

    def values(self, unknowns: Array) -> Array:
        """The Legendre coefficients, from the new unknowns."""
        values = unknowns.copy() if self._basins else unknowns
        for pinned, others in self._basins:
            values[others] += unknowns[pinned]
        return values
