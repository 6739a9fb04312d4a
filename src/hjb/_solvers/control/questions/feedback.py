"""A policy as a chain reads it, and the user's own rules in that form."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping

import numpy as np
from numpy.typing import NDArray

from hjb._expressions import Node, substitute
from hjb._numerics import breaks, spikes
from hjb._solvers.control.discrete.actions import CONTINUE
from hjb._solvers.control.equation.data import coefficients
from hjb._solvers.control.equation.marks import MOST_DATES
from hjb._solvers.control.equation.points import Points, select
from hjb._solvers.control.maximise.ranges import Range
from hjb._statements.control import ControlProblem
from hjb._statements.own_policy import OwnPolicy

MOST_MARKS = 200  # along one state; of an endless pattern, the nearest are kept
_SECTIONS = np.linspace(0, 1, 17)[1:]  # of a cell, in each round of the search for an edge
_MOST_CASES = 100  # combinations of whole numbers, for each of which the breaks of rules are found


class Feedback(ABC):
    """A policy for `problem`. Its readers take flat points that all have the same time.

    Attributes
    ----------
    timed : bool
        Whether it depends on time, apart from what it does at the problem's dates.
    gradual : bool
        Whether it changes with time between its `dates`, if the states are all whole numbers.
    fitted : bool
        Whether its regions end only on its `marks`, so that a mesh can follow them.
    computed : bool
        Whether a solver found it. It then keeps the state in its domain only up to its error.
    weight : float
        Of a variant: the error that it stands for, over the distance by which it is moved.
    """

    timed = gradual = fitted = computed = False
    weight = 1.0

    def __init__(self, problem: ControlProblem) -> None:
        self.problem = problem

    @abstractmethod
    def labels(self, at: Points) -> NDArray:
        """Return `CONTINUE`, or else 1 plus the position in `Terms.action_names`."""

    @abstractmethod
    def decisions(self, at: Points, needed: Mapping[str, NDArray]) -> dict[str, NDArray]:
        """Return every decision. It need be accurate only at the points `needed` under its name."""

    @abstractmethod
    def marks(self, axis: int, centre: float, length: float) -> NDArray:
        """Return the points along a state at which the policy kinks or jumps, at all times."""

    def dates(self) -> list[float]:
        """Return the times at which it jumps."""
        return []

    def stage(self, t: float) -> float:
        """Return a number that is the same for two times only if the policy is."""
        return t if self.timed else 0.0

    def reach(self, axis: int) -> list[float]:
        """Return more points along a state that a mesh should resolve."""
        return []

    def beats(self, at: Points, payoff: NDArray) -> NDArray:
        """Return where it is worth more to stay at an end than to leave for `payoff`."""
        return np.zeros(len(payoff), bool)

    def variants(self) -> Iterator["Feedback"]:
        """Yield copies that are each off by one part of its error."""
        return iter(())

    def moved(self, marks: NDArray) -> NDArray:
        """Return where a variant has the `marks` of the policy that it was made from."""
        return marks


class Rules(Feedback):
    """The user's own policy, which has no error."""

    def __init__(self, problem: ControlProblem, rules: OwnPolicy) -> None:
        super().__init__(problem)
        self._rules = rules
        self.timed = rules.timed or not rules.steady
        self.timed |= any("t" in tree.names for tree in rules.decisions.values())
        self.gradual, process = self.timed, problem.process
        self.fitted = process.all_whole or (len(process.states) == 1 and not rules.timed)
        steered = [c.tree for c in coefficients(problem) if c.uses & rules.decisions.keys()]
        self._trees: list[Node] = [
            *rules.tests.values(),
            *rules.decisions.values(),
            *(substitute(tree, rules.decisions) for tree in steered),
        ]
        self._regimes = {"regime": np.arange(process.regime_count)}

    def labels(self, at: Points) -> NDArray:
        """Return the first action whose condition holds."""
        return self._rules.action(at) + 1

    def decisions(self, at: Points, needed: Mapping[str, NDArray]) -> dict[str, NDArray]:
        """Return what the rules say, after checking them where they are needed."""
        rules, terms, zero = self._rules, self.problem.terms, np.zeros(len(at["t"]))
        found = dict(rules.controls(at, checked=False))
        if terms.controls:
            rules.controls(select(at, needed[terms.controls[0].name]))
        labels = self.labels(at) if any(move.choose for move in terms.impulses) else zero
        first = 1 + len(terms.action_names) - len(terms.impulses)
        for label, move in enumerate(terms.impulses, first):
            if move.choose and label - 1 in rules.tests:
                found |= rules.choices(move, at, checked=False)
                rules.choices(move, select(at, labels == label))
        return {name: found.get(name, 0.0) + zero for name in terms.chosen_names}

    def marks(self, axis: int, centre: float, length: float) -> NDArray:
        """Return the breaks of the rules, and points around their narrow peaks."""
        state = self.problem.process.states[axis]
        trees = _by_numbers(self.problem, self._trees, state.name)
        where = trees, state.name, state.lo, state.hi, self._regimes
        found = [breaks(*where, centre=centre, length=length, most=MOST_MARKS).points]
        found += [peak.marks(length / 8) for peak in spikes(*where, centre=centre, length=length)]
        return np.concatenate(found)

    def dates(self) -> list[float]:
        """Return the breaks of the rules in time."""
        if not self.timed:
            return []
        where = "t", 0.0, self.problem.terms.horizon, self._regimes
        return breaks(
            _by_numbers(self.problem, self._trees, "t"), *where, most=MOST_DATES
        ).points.tolist()


def _by_numbers(problem: ControlProblem, trees: list[Node], along: str) -> list[Node]:
    """Return the trees that vary `along` a variable, at each combination of whole numbers.

    Of very many combinations, those nearest to 0 are taken.
    """
    lines = {}
    for state in problem.process.integers:
        count = int(_MOST_CASES ** (1 / len(problem.process.integers)))
        first = max(state.lo, min(-(count // 2) if state.lo < 0 else 0, state.hi - count))
        lines[state.name] = np.arange(first, min(first + count, state.hi) + 1.0).tolist()
    cases = [dict(zip(lines, own, strict=True)) for own in itertools.product(*lines.values())]
    varying = (tree for tree in trees if along in tree.names)
    return list(dict.fromkeys(substitute(tree, case) for tree in varying for case in cases))


def edge_shares(
    labels: Callable[[Points], NDArray],
    at: Points,
    own: NDArray,
    lines: Mapping[str, tuple[NDArray, NDArray]],
    rounds: int,
) -> NDArray:
    """Return the share of the way along each line at which the `labels` stop being `own`.

    `lines` holds both ends for the states that move, and `at` the other coordinates.
    """
    lo, width = np.zeros(len(own)), 1.0
    at = {name: x.repeat(len(_SECTIONS)) for name, x in at.items()}
    for _ in range(rounds if len(own) else 0):
        shares = lo[:, None] + width * _SECTIONS
        moved = {n: (a[:, None] + (b - a)[:, None] * shares).ravel() for n, (a, b) in lines.items()}
        other = labels({**at, **moved}).reshape(shares.shape) != own[:, None]
        other[:, -1], width = True, width / len(_SECTIONS)
        lo = lo + width * other.argmax(axis=1)
    return lo + width / 2


class OneSided(Feedback):
    """The user's own rules for our side, against the opponent's part of a computed policy."""

    def __init__(self, ours: Rules, theirs: Feedback) -> None:
        super().__init__(ours.problem)
        self._ours, self._theirs = ours, theirs
        self.timed, self.fitted = ours.timed or theirs.timed, ours.fitted and theirs.fitted
        self.gradual, self.weight = ours.gradual or theirs.gradual, theirs.weight

    def labels(self, at: Points) -> NDArray:
        """Return our action, or where we have none the opponent's stopping."""
        ours, terms = self._ours.labels(at), self.problem.terms
        if terms.opponent_stop is None:
            return ours
        stop = 1 + max(terms.stops)
        return np.where((ours == CONTINUE) & (self._theirs.labels(at) == stop), stop, ours)

    def decisions(self, at: Points, needed: Mapping[str, NDArray]) -> dict[str, NDArray]:
        """Return our decisions by the rules, and the opponent's within the bounds that they set."""
        found = self._ours.decisions(at, needed)
        if opposing := self.problem.terms.of_role("opponent"):
            computed = self._theirs.decisions(at, needed)
            for control in opposing:
                found[control.name] = Range(control, {**at, **found}).nearest(
                    computed[control.name]
                )
        return found

    def marks(self, axis: int, centre: float, length: float) -> NDArray:
        """Return those of both sides."""
        return np.concatenate([p.marks(axis, centre, length) for p in (self._ours, self._theirs)])

    def dates(self) -> list[float]:
        """Return those of both sides."""
        return [*self._ours.dates(), *self._theirs.dates()]

    def reach(self, axis: int) -> list[float]:
        """Return those of the computed policy."""
        return self._theirs.reach(axis)

    def variants(self) -> Iterator[Feedback]:
        """Yield the rules against each variant of the computed policy."""
        return (OneSided(self._ours, variant) for variant in self._theirs.variants())

    def moved(self, marks: NDArray) -> NDArray:
        """Return where the computed policy has them."""
        return self._theirs.moved(marks)
