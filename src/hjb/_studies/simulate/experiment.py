"""What is simulated: a process, a policy, what is paid, and where paths start.

Every simulated report is an expectation of the form

    E[ integral of D(t) f(X_t) dt + sum of D(t_k) g_k ],   D(t) = exp(-integral of the discount),

where f is the running payoff and the g_k are paid at actions, reflections and the end of the path.
A path that never ends has no final payoff, unless it tends to an infinite end that has a value.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from hjb._expressions import Coefficient, Node, substitute, variable
from hjb._statements.control_terms import Move, Push, Terms
from hjb._statements.own_policy import Values
from hjb._statements.process import End, Process
from hjb._studies.simulate.edges import Surface


class Policy(Protocol):
    """A feedback rule.

    Attributes
    ----------
    acts : bool
        Whether it ever stops, pushes or gives an impulse, other than at dates alone.
    timed : bool
        Whether its actions may depend on time.
    steady : bool
        Whether its controls do not.
    computed : bool
        A solver's policy respects the domain only up to its interpolation error, which is
        forgiven. Any other that leaves the domain is refused.
    decisions, conditions : mapping of Node
        Its formulas, if it has any: for each decision by name, and for each action by index.
    nodes : array
        If it has none: values of the first state between which it changes at most once.
    """

    acts: bool
    timed: bool
    steady: bool
    computed: bool
    decisions: Mapping[str, Node]
    conditions: Mapping[int, Node]
    nodes: NDArray

    def controls(self, values: Values, checked: bool = True) -> Values:
        """Return the value of each control. Unless `checked`, it may be out of bounds."""

    def action(self, values: Values) -> NDArray:
        """Return an index into `Terms.action_names`, or `CONTINUE`, for each point."""

    def choices(self, move: Move, values: Values, checked: bool = True) -> Values:
        """Return the ``choose`` variables of an impulse, at points where it is taken."""


@dataclass(frozen=True)
class Start:
    """Where paths begin. `regimes` holds the probability of each.

    For a stationary law they are spread around `x`, unless the user has `given` it.
    """

    x: NDArray
    t: float
    regimes: NDArray
    given: bool = True


@dataclass(frozen=True)
class Experiment:
    """An expected discounted payoff.

    `penalty` is a ruin problem's: it is paid in place of the lower end's value when a jump passes
    that end, and takes the surplus ``before`` the jump and the ``deficit`` after it. `settlement`
    is the same function as it is read on a path, where an atom may lie on one of its steps.
    """

    process: Process
    terms: Terms
    policy: Policy
    penalty: Coefficient | None = None
    settlement: Coefficient | None = None
    #: Whether nothing is known of where a long run settles, so that its scales are a guess.
    unsurveyed: bool = False

    @property
    def actions(self) -> tuple[Push | Move | None, ...]:
        """The actions in the order of `Terms.action_names`; None is stopping."""
        stop = () if self.terms.stop is None else (None,)
        theirs = () if self.terms.opponent_stop is None else (None,)
        return (*stop, *self.terms.singular, *theirs, *self.terms.impulses)

    @property
    def ends(self) -> list[tuple[int, End, float, int]]:
        """For each end: the index of its state, itself, its position, and -1 or 1 for its side."""
        states = list(enumerate(self.process.states))
        return [(i, s.lower, s.lo, -1) for i, s in states] + [
            (i, s.upper, s.hi, 1) for i, s in states
        ]

    @cached_property
    def surfaces(self) -> list[Surface]:
        """The boundaries of the process."""
        return [Surface(edge, self.process.names) for edge in self.process.boundaries]

    @property
    def payoffs(self) -> list[Coefficient]:
        """Everything that can be paid."""
        terms = self.terms
        found = [terms.running, terms.terminal, self.penalty]
        found += [end.data for _, end, _, _ in self.ends]
        found += [edge.paid for edge in self.process.boundaries]
        if self.policy.acts:
            found += [*terms.stops.values(), *(action.payoff for action in self.actions if action)]
        if len(terms.dates):
            found += [terms.stop, *(move.payoff for move in (*terms.impulses, *terms.events))]
        found += [jump.payoff for jump in self.process.jumps]
        return [payoff for payoff in found if payoff is not None]

    def values(self, x: Any, t: Any, regime: Any) -> dict[str, Any]:
        """Name the arguments of a coefficient. `x` has a row for each state."""
        return {**dict(zip(self.process.names, x, strict=True)), "t": t, "regime": regime}

    def tree(self, coefficient: Coefficient) -> Node:
        """Return a coefficient's tree, with the policy's formulas in place of its decisions."""
        tree = substitute(coefficient.tree, self.policy.decisions)
        if coefficient is self.penalty:
            return substitute(tree, {"deficit": -variable("x")})
        return tree

    def exit_payoff(self, end: End, values: Values, before: NDArray | None) -> NDArray:
        """Return what is paid at an end with a value. `before` is where a jump past it began."""
        if before is not None and self.payoff_past(end) is self.penalty:
            assert self.settlement is not None
            return self.settlement(before=before[0], deficit=-values["x"], regime=values["regime"])
        assert end.data is not None
        return end.data(**values)

    def payoff_past(self, end: End) -> Coefficient:
        """Return the payoff for a jump that lands past an end with a value."""
        assert end.data is not None
        return self.penalty if self.penalty and end is self.process.states[0].lower else end.data

    def limit(self, x: NDArray, t: Any, regime: Any, beyond: list[NDArray]) -> NDArray:
        """Return the value at infinity, given which points are `beyond` each of the `ends`."""
        found = np.zeros(x.shape[1:])
        for (_, end, position, _), there in zip(self.ends, beyond, strict=True):
            if np.isinf(position) and end.kind == "value" and end.data is not None:
                stated = end.data.evaluate(self.values(x, t, regime))
                found = np.where(there & np.isfinite(stated), stated, found)
        return found
