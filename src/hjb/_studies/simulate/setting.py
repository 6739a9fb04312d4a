"""What all the runs of one estimate share: the dynamics, their features, and their scales."""

import numpy as np
from numpy.typing import NDArray

from hjb._studies.simulate.dynamics import Dynamics
from hjb._studies.simulate.experiment import Experiment, Start
from hjb._studies.simulate.features import Features
from hjb._studies.simulate.regions import Box, Line, time_marks
from hjb._studies.simulate.scales import measure_scales

FINENESS = (0.2, 0.05, 0.0125, 0.003125)
"""Of successive runs. Every limit on a step's length is proportional to it."""


class Setting:
    """An experiment seen from one start."""

    def __init__(self, experiment: Experiment, start: Start) -> None:
        self.experiment, self.start = experiment, start
        self.dynamics = dynamics = Dynamics(experiment)
        self.features = Features(dynamics, start, measure_scales(dynamics, start).local)
        distances = [
            [*np.abs(along.breaks - x), *(max(abs(at - x), width) for at, width in along.spikes)]
            for along, x in zip(self.features.everything, start.x, strict=True)
        ]
        self._regions: dict[int, Box | Line] = {}
        regime = np.arange(experiment.process.regime_count)
        x, t = start.x[:, None] + 0.0 * regime, start.t + 0.0 * regime
        walls = self.regions(FINENESS[1]).walls(x, t, regime, np.array(False))
        positions: list[NDArray] = [np.append(lo.position, hi.position) for lo, hi in walls]
        self.scales = measure_scales(dynamics, start, positions, distances)

    def regions(self, fineness: float) -> Box | Line:
        """Return the regions of the policy's actions, for a run of this fineness."""
        marks = time_marks(self.features, fineness)
        if len(marks) not in self._regions:
            one = len(self.start.x) == 1
            found = Line(self.dynamics, self.features, marks) if one else Box(self.dynamics, marks)
            self._regions[len(marks)] = found
        return self._regions[len(marks)]
