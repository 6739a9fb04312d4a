"""One equation to solve, and the numbers wanted from it.

The unknown is m_i(x) = E[exp(-discount T) penalty; T <= horizon, maximum not reached], for the
time of ruin T from the surplus x in the state i (Gerber and Shiu, 1998).
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from hjb._caching import cached
from hjb._numerics.arrays import Array

from .chain import Chain
from .holds import Holds, find_holds
from .metastability import Metastability
from .penalty import Penalty
from .resonances import standing_waves
from .resting import Excess, Resting

_UNSMOOTHED = 0.7  # the `roughness` from which the drift moves under a sixth of a jump in a wait
_CANCELLED = 1e-10  # of a polynomial: the rounding in its value at an end, with the error's margin


@dataclass(frozen=True)
class Task:
    """Expected discounted penalties from the points `x`, with states drawn from `starts`.

    With `before` the penalty is a unit spike at that surplus, one for each point. Ruin counts
    only up to the time `horizon`, and only if `maximum` was not reached first. Ruin without a jump
    pays `oscillation`, or `at_zero` from a start at 0.
    """

    chain: Chain
    x: Array
    starts: Array
    penalty: Penalty
    oscillation: Array
    at_zero: Array
    discount: float = 0.0
    before: Array | None = None
    maximum: float = np.inf
    horizon: float = np.inf
    metastability: Metastability = field(default_factory=Metastability)

    def part(self, rows: Any) -> "Task":
        """The same equation, for some of the points."""
        before = None if self.before is None else self.before[rows]
        return replace(self, x=self.x[rows], starts=self.starts[rows], before=before)

    @cached
    def holds(self) -> Holds:
        """The points of rest that need a panel of their own."""
        return find_holds(self.chain, self.x, self.maximum)

    @cached
    def levels(self) -> Array:
        """The positive surpluses at which a coefficient or the penalty is not smooth."""
        spikes = () if self.before is None else self.before
        breaks = self.chain.drift.levels, self.holds.ends, self.penalty.breaks.before
        levels = np.concatenate([*breaks, spikes])
        return levels[(levels > 0) & (levels < self.maximum)]

    @cached
    def rests(self) -> bool:
        """Whether the surplus all but stands still between jumps at some point, in some state."""
        chain = self.chain
        stops = (chain.drift(self.x) == 0).any(axis=1) | (chain.first_drift == 0)
        return bool(
            (stops & chain.smooth_paths(np.append(0.0, self.x)).any(axis=0)).any()
            or chain.roughness > _UNSMOOTHED
        )

    @cached
    def waves(self) -> list[tuple[float, float]]:
        """The `standing_waves` that may reach the wanted points."""
        return standing_waves(self.chain, float(self.x.max()))

    @cached
    def _excesses(self) -> dict[bytes, Excess]:
        return {}

    def excess(self, points: Array) -> Excess:
        """By how much the value at points of rest exceeds its limit from above."""
        if (key := points.tobytes()) not in self._excesses:
            resting = Resting(self.chain, self.penalty, self.discount)
            self._excesses[key] = resting.excess(points, self.penalty.accuracy)
        return self._excesses[key]

    @property
    def plain(self) -> bool:
        """Whether ruin pays one amount, whenever and however it comes."""
        paid, timeless = self.penalty.constant, self.discount == 0 and self.horizon == np.inf
        same = paid is not None and (self.oscillation[self.chain.creeps] == paid).all()
        return bool(same and timeless and self.before is None)

    @property
    def conserved(self) -> bool:
        """Whether the equation can be integrated from the cut to infinity in closed form."""
        plain = self.discount == 0 and self.maximum == self.horizon == np.inf
        return plain and self.chain.profitable


@dataclass(frozen=True)
class Outcome:
    """Values from one mesh, with the parts of their errors.

    `local` has a row for each panel, and refinement lowers it. `cut` falls as the mesh is
    extended. `fixed`, from rounding and the laws, is helped by neither.
    """

    value: Array
    local: Array
    cut: Array
    fixed: Array
    #: The largest value on the mesh, which is what an exact 0 is measured against.
    size: float
    #: What `fixed` is mostly made of.
    obstacle: str = "rounding"
    #: Where the surplus rests, the size of the terms whose sum is each value.
    summands: Array | float = 0.0

    @property
    def cancels(self) -> Array:
        """Whether a value is 0, as far as the sum that gives it can tell."""
        return (np.abs(self.value) <= self.error) & (self.error < _CANCELLED * self.summands)

    @property
    def error(self) -> Array:
        """The whole error."""
        return self.local.sum(axis=0) + self.cut + self.fixed
