"""Follow one feature from grid to grid, and extrapolate its position."""

from dataclasses import dataclass

import numpy as np

from hjb._numerics.extrapolation import extrapolate
from hjb._solvers.control.adapt.one_state.features import Feature


@dataclass
class Track:
    """One feature on each grid of the sequence so far."""

    found: list[Feature]
    knot: int | None = None
    cut_effect: float = 0.0
    seen: Feature | None = None  #: on a first try at the next grid

    def estimate(self) -> tuple[float, float]:
        """Return its position and the error of that."""
        positions = np.array([f.position for f in self.found])
        noise = 1e-13 * abs(positions[-1]) + 1e-11 * self.found[0].width
        best, least = float(positions[-1]), np.inf
        # Rounding grows as the grid is refined, so the finest grids are not always the best.
        for count in range(3, len(positions) + 1):
            uncertainties = [
                f.uncertainty * 0.5**k for k, f in enumerate(self.found[count - 3 : count][::-1])
            ]
            # Grids before the last turn follow no power, and could confirm one only by chance.
            (turns,) = np.nonzero(np.diff(np.sign(np.diff(positions[:count]))))
            first = min(turns.max(initial=-1) + 1, max(count - 4, 0))
            value, error = extrapolate(positions[first:count], noise)
            error = 2.5 * error + max(uncertainties)  # a root is less regular than a value
            if error < least or abs(value - best) > error + least:
                best, least = float(value), float(error)
        return best, least + self.cut_effect

    def forecast(self) -> float:
        """Return where its knot belongs on the next grid: where that grid will find it."""
        if self.seen is not None:
            return self.seen.position + self.seen.offset_side * self.seen.width / 2
        last, steps = self.found[-1], np.diff([f.position for f in self.found])
        first_order = len(steps) > 2 and 1.5 < steps[-2] / (steps[-1] or np.inf) < 2.5
        ahead = steps[-1] / (2 if first_order else 4) if len(steps) else 0.0
        return float(last.position + ahead + last.offset_side * last.width / 4)
