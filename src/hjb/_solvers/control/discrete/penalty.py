"""The penalty method (Bensoussan and Lions; Forsyth and Vetzal).

In place of ``max(H(v), G(v)) = 0`` it solves ``H(v) + factor * max(G(v), 0) = 0``, where H is the
Hamiltonian of continuing, and G the best gain from acting once, or per unit of a singular control.
So an action can be taken only at a rate of `factor`, and the value falls short by O(1 / factor).
"""

from dataclasses import dataclass
from typing import Any

_BELOW_TOLERANCE = 1e-2  # the share of the iteration's tolerance that an automatic factor costs


@dataclass(frozen=True)
class Penalty:
    """The `factor`, per unit time. Without one, it is so large that its error cannot be seen."""

    factor: float | None = None

    def weight(self, rate: Any, units: Any, tol: float) -> Any:
        """Return the weight of the row of continuing, beside that of an action which gains.

        The first row is ``H / rate``, and the second is the gain of so many `units` of the action.
        """
        return _BELOW_TOLERANCE * tol if self.factor is None else rate * units / self.factor
