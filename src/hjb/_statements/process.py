"""The one description of a stochastic process, shared by solvers and the simulator."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import NDArray

from hjb._errors import InputError
from hjb._expressions import Coefficient, Node
from hjb._statements.boundaries import Edge

if TYPE_CHECKING:
    from hjb._laws import Law
    from hjb._statements.intensity import Intensity


@dataclass(frozen=True)
class End:
    """What happens at one end of a domain. `data` is the value or the slope.

    In a solver's own restatement, the slope may be taken at a slant: `along` then says how far each
    other state moves for each unit of this one.
    """

    kind: Literal["value", "slope", "constrained", "natural"]
    key: str
    data: Coefficient | None = None
    along: Mapping[str, Coefficient] = field(default_factory=dict)


@dataclass(frozen=True)
class Coordinate:
    """One state: ``dX = drift dt + volatility dW`` between `lo` and `hi`.

    An `integer` state takes whole numbers only, and has no drift or volatility.
    """

    name: str
    lo: float
    hi: float
    drift: Coefficient
    volatility: Coefficient
    lower: End
    upper: End
    integer: bool = False


@dataclass(frozen=True)
class Event:
    """A jump: at `rate`, draw a `size` and move the states named in `to`.

    It happens only in `regime` and leads to `next`; None means any, and no change. Where a solver
    has made regimes of whole-number states, `next` is a coefficient. `payoff` is paid at the jump.
    """

    key: str
    rate: Coefficient
    size: "Law"
    to: Mapping[str, Coefficient]
    regime: int | None = None
    next: int | Coefficient | None = None
    payoff: Coefficient | None = None


@dataclass(frozen=True)
class LevyJumps:
    """Jumps whose sizes have a Levy density. The other fields are those of an `Event`."""

    key: str
    intensity: "Intensity"
    to: Mapping[str, Coefficient]
    regime: int | None = None
    next: int | None = None
    payoff: Coefficient | None = None


def landings_of(move: Any) -> list[Coefficient]:
    """Return the coefficients that say where a jump, an impulse or an event leads."""
    return [*move.to.values(), *([move.next] if isinstance(move.next, Coefficient) else [])]


def next_regime(move: Any, values: Mapping[str, Any]) -> Any:
    """Return the index of the regime that a jump, an impulse or an event leads to."""
    if not isinstance(move.next, Coefficient):
        return values["regime"] if move.next is None else move.next
    found = move.next.evaluate(values)
    if np.isnan(found).any():
        raise InputError(f"{move.key}.to leads out of the domain. Keep it inside with min or max.")
    return np.rint(found).astype(int)


@dataclass(frozen=True)
class Process:
    """A regime-switching jump diffusion.

    Coefficients take the states, the controls, ``t`` and the index ``regime``. `regimes` is empty
    if none is declared; `generator` is then 1 by 1. `correlation` holds the pairs ``i < j`` of
    states whose Brownian motions are correlated. A solver's own restatement may have a `weight`:
    its unknown is then the value divided by that function of the states.
    """

    states: tuple[Coordinate, ...]
    regimes: tuple[str, ...]
    generator: NDArray
    jumps: tuple[Event, ...] = ()
    correlation: Mapping[tuple[int, int], Coefficient] = field(default_factory=dict)
    weight: Node | None = None
    boundaries: tuple[Edge, ...] = ()
    #: Solvers and the simulator first restate these as `jumps` and a diffusion.
    densities: tuple[LevyJumps, ...] = ()

    def weight_ratio(self, start: Mapping[str, Any], landing: Mapping[str, Any]) -> Any:
        """Return the weight at the landing over that at the start, which is 1 without a weight."""
        if self.weight is None:
            return 1.0
        with np.errstate(all="ignore"):
            ratio = self.weight.evaluate({**start, **landing}) / self.weight.evaluate(start)
        return np.nan_to_num(ratio, nan=0.0, posinf=0.0)

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The names of the states."""
        return tuple(state.name for state in self.states)

    @cached_property
    def integers(self) -> tuple[Coordinate, ...]:
        """The states that take whole numbers."""
        return tuple(state for state in self.states if state.integer)

    @property
    def all_whole(self) -> bool:
        """Whether every state takes whole numbers."""
        return len(self.integers) == len(self.states)

    @cached_property
    def slants(self) -> bool:
        """Whether some end pushes the state back at a slant."""
        return any(end.along for state in self.states for end in (state.lower, state.upper))

    @cached_property
    def regime_changes(self) -> list[tuple[int, int, float]]:
        """Each pair of regimes that chance leads between, with its rate."""
        pairs = np.argwhere(self.generator > 0).tolist()
        return [(i, j, float(self.generator[i, j])) for i, j in pairs]

    @property
    def regime_count(self) -> int:
        """The number of regimes, at least 1."""
        return len(self.generator)
