"""What a stated error is made of."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    import pandas as pd

PARTS = ("discretisation", "truncation", "optimality", "iteration", "penalty", "data", "rounding")


@dataclass(frozen=True, eq=False, repr=False)
class ErrorBudget(Mapping[str, Any]):
    """The parts of the value's stated error at some points. They add up to `total`.

    It is also a mapping from the parts' names. Call it with points, as you call ``value``, for the
    budget there.

    Attributes
    ----------
    at : dict
        The points.
    discretisation : ndarray
        Of the grid or the panels, the time steps, interpolation and quadrature.
    truncation : ndarray
        Of cutting off an infinite or singular end.
    optimality : ndarray
        What better controls might add, by branch and bound.
    iteration : ndarray
        Of stopping the iteration.
    penalty : ndarray
        Of the penalty method's finite factor.
    data : ndarray
        Of laws that are known only numerically, and of solutions that the problem reads.
    rounding : ndarray
    """

    at: Mapping[str, Any]
    discretisation: NDArray
    truncation: NDArray
    optimality: NDArray
    iteration: NDArray
    penalty: NDArray
    data: NDArray
    rounding: NDArray
    _elsewhere: Callable[..., "ErrorBudget"]

    @property
    def total(self) -> NDArray:
        """The stated error."""
        return np.sum(list(self.values()), axis=0)

    def __call__(self, /, **at: Any) -> "ErrorBudget":
        """Return the budget at other points."""
        return self._elsewhere(**at) if at else self

    def __getitem__(self, part: str) -> NDArray:
        return {name: getattr(self, name) for name in PARTS}[part]

    def __iter__(self) -> Iterator[str]:
        return iter(PARTS)

    def __len__(self) -> int:
        return len(PARTS)

    def to_frame(self) -> "pd.DataFrame":
        """Return a table with a row for each point, and a column for each part and the total."""
        import pandas as pd

        columns = [*self.at.items(), *self.items(), ("total", self.total)]
        flat = np.broadcast_arrays(*(np.asarray(column) for _, column in columns))
        table = pd.DataFrame(dict(enumerate(map(np.ravel, flat))))
        return table.set_axis([name for name, _ in columns], axis=1)

    def __str__(self) -> str:
        rows = [*self.items(), ("total", self.total)]
        lines = [f"  {name:15}{np.max(part, initial=0.0):.1e}" for name, part in rows]
        return "\n".join([f"The largest error at {np.size(self.total)} points:", *lines])

    __repr__ = __str__
