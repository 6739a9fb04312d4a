"""What is simulated: a process, a policy, what is paid, and where paths start."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

from numpy.typing import NDArray

from hjb._statements.control_terms import Move, Push, Terms
from hjb._statements.process import End, Process

Values = Mapping[str, Any]
"""The states, ``t`` and the index ``regime``, by name, as arrays that broadcast."""

ExitPayoff = Callable[[End, Values, NDArray | None], NDArray]
"""Takes the end, the landing points, and the states before the jump (None if there was none)."""

CONTINUE = -1


class Policy(Protocol):
    """A feedback rule.

    Attributes
    ----------
    acts : bool
        Whether it ever stops, pushes or gives an impulse.
    timed : bool
        Whether its actions may depend on time.
    steady : bool
        Whether its controls do not.
    computed : bool
        A solver's policy respects the domain only up to its interpolation error, which is
        forgiven. Any other that leaves the domain is refused.
    landmarks : array
        States near which it is known to change.
    """

    acts: bool
    timed: bool
    steady: bool
    computed: bool
    landmarks: NDArray

    def controls(self, values: Values) -> Values:
        """Return the value of each control."""

    def action(self, values: Values) -> NDArray:
        """Return an index into `Terms.action_names`, or `CONTINUE`, for each point."""

    def choices(self, move: Move, values: Values) -> Values:
        """Return the ``choose`` variables of an impulse, at points where it is taken."""


@dataclass(frozen=True)
class Start:
    """Where paths begin. `regimes` holds the probability of each."""

    x: NDArray
    t: float
    regimes: NDArray


def end_value(end: End, values: Values, before: NDArray | None) -> NDArray:
    """Pay an end's stated value, at the landing point."""
    assert end.data is not None
    return end.data(**values)


@dataclass(frozen=True)
class Experiment:
    """An expected discounted payoff, which is what every simulated report is."""

    process: Process
    terms: Terms
    policy: Policy
    exit_payoff: ExitPayoff = end_value

    @property
    def actions(self) -> tuple[Push | Move | None, ...]:
        """The actions in the order of `Terms.action_names`; None is stopping."""
        stop = () if self.terms.stop is None else (None,)
        return (*stop, *self.terms.singular, *self.terms.impulses)

    @property
    def pays_once(self) -> bool:
        """Whether a path is paid only as it ends."""
        terms = self.terms
        ends = [end for state in self.process.states for end in (state.lower, state.upper)]
        flows = [terms.running, *(action.payoff for action in self.actions if action is not None)]
        flows += [end.data for end in ends if end.kind == "slope" and end.data is not None]
        return all(flow.is_zero for flow in flows)

    def values(self, x: NDArray, t: Any, regime: Any) -> dict[str, Any]:
        """Name the arguments of a coefficient. `x` has a row for each state."""
        return {**dict(zip(self.process.names, x, strict=True)), "t": t, "regime": regime}
