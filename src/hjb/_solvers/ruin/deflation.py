"""A change of unknowns that keeps the tiny rates at which a basin of the potential is left.

On a basin the solution is a constant, plus a part that is of the order of one over the mean stay
at the bottom. The constant is nearly a null vector of the matrix, so it is deflated: it becomes an
unknown of its own, in place of the value at the bottom. Its column is then a sum of rates of one
sign, as in Grassmann, Taksar and Heyman's elimination, and no large entries have to cancel in it.
"""

import numpy as np

from hjb._numerics.arrays import Array

from .system import System


class Deflation:
    """The `matrix` and `outputs` of a system in the new unknowns."""

    def __init__(self, system: System) -> None:
        self.matrix, self.outputs = system.matrix, system.outputs
        self._replaced: list[tuple[int, Array]] = []
        #: Whether each panel lies in a basin, and the unknowns that are the constants.
        self.panels, self.constants = np.zeros(system.shape[0], bool), np.zeros(0, int)
        # An inversion in time adds shifts to the diagonal, and they end any long stay.
        basins = system.task.metastability.basins if system.task.horizon == np.inf else ()
        if not basins:
            return
        means = np.arange(0, len(system.loads) - system.size, system.size).reshape(system.shape[:2])
        middles, killing, columns = system.edges[:-1] + system.widths / 2, system.killing(), []
        self.outputs = self.outputs.copy()
        for basin in basins:
            panels = (middles >= basin.lo) & (middles < basin.hi)
            if not panels.any():
                continue
            bottom = np.flatnonzero(panels)[np.argmin(np.abs(middles[panels] - basin.bottom))]
            inside = np.zeros(system.shape[:2], bool)
            inside[panels], self.panels = basin.states, self.panels | panels
            parts = np.zeros((len(killing), 2))
            parts[means[inside], 0] = parts[means[~inside], 1] = 1
            entering, leaving = system.matrix.times(parts).T
            rows = np.append(inside.repeat(system.size), np.zeros(system.size, bool))
            columns.append(np.where(rows, killing - leaving, entering))
            bottom_mean = means[bottom, np.argmax(basin.states)]
            self.outputs[bottom_mean] = system.outputs[means[inside]].sum(axis=0)
            self._replaced.append((bottom_mean, np.setdiff1d(means[inside], bottom_mean)))
        self.constants = constants = np.array(
            [bottom_mean for bottom_mean, _ in self._replaced], dtype=int
        )
        self.matrix = system.matrix.with_columns(
            constants, np.reshape(columns, (len(constants), len(killing))).T
        )

    def values(self, unknowns: Array) -> Array:
        """The Legendre coefficients, from the new unknowns."""
        values = unknowns.copy() if self._replaced else unknowns
        for bottom_mean, others in self._replaced:
            values[others] += unknowns[bottom_mean]
        return values
