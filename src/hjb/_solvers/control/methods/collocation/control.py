"""The equation of continuing at some points, and the control that is best there."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hjb._expressions import ZERO, Program, degree, polynomial
from hjb._solvers.control.adapt.goal import Declined
from hjb._solvers.control.equation.data import local_coefficients
from hjb._solvers.control.equation.hamiltonian import VALUE, Hamiltonian, bend_name, slope_name
from hjb._solvers.control.maximise.ranges import Range
from hjb._solvers.control.maximise.search import Search, SearchOptions
from hjb._statements.control import ControlProblem

#: The signed running payoff, and the factors of the value and of its two derivatives.
Terms = tuple[NDArray, NDArray, NDArray, NDArray]

NOW = np.float64(0.0)
_PROBE = 1e-4  # of a control's size: a step near eps**(1/4), the best for a second difference
_PROBES = np.array([0.0, -1.0, 0.0, 1.0])[:, None, None]
_FINE = np.linspace(0, 1, 65)[:, None, None]
_GAP = 1e-13  # of the size of the terms: what branch and bound need not find
_WIDENING = np.append(0, np.outer([1, -1], 4.0 ** np.arange(12)))[:, None, None]


class PanelControl:
    """The control, if there is one, at the points `x`. They have a row for each of `regime`.

    A bounded control that enters quadratically is found in closed form. Another continuous one
    takes Newton's steps while they gain, and all else is left to the general `Search`. Branch and
    bound checks those. `jets` are the value and its two derivatives at `x`.

    Attributes
    ----------
    choice : ndarray
        Of the shape of `x`; zeros if there is no control.
    terms : Terms
        Under that choice, not broadcast.
    """

    def __init__(
        self, problem: ControlProblem, x: NDArray, regime: NDArray, choice: NDArray | None
    ) -> None:
        self.problem, self._state = problem, problem.process.states[0]
        self.control = problem.terms.controls[0] if problem.terms.controls else None
        self._smooth = self.control is not None and not self.control.discrete
        self._regime, self.bounded = regime[:, None], True
        self._gap: Any = 0.0
        self._quadratic: Program | None = None
        if self.control is not None and self._smooth:
            self._tree, name = Hamiltonian.of(problem.process, problem.terms), self.control.name
            tree = self._tree.tree
            if name not in tree.names:
                raise Declined("the control does nothing")
            if degree(tree, [name]) <= 2:
                parts = [*polynomial(tree, name), ZERO][1:3]
                self._quadratic = tree.cached(("quadratic", name), lambda: Program(parts))
        self.place_at(x, choice)

    def place_at(self, x: NDArray, choice: NDArray | None) -> None:
        """Take the allowed control nearest to `choice` at `x`, or else a moderate one."""
        self.x, self._place = x, {self._state.name: x, "regime": self._regime, "t": NOW}
        if self.control is None:
            return self._take(np.zeros(x.shape))
        self._values = [c.evaluate(self._place) for c in self.control.values]
        if self._smooth:
            self._lo, self._hi = self._values
            self._width = self._hi - self._lo
            if not self._width.min() > 0:
                raise Declined("the control has no room")
            self.bounded = bool(self._width.max() < np.inf)
            if choice is None and self.bounded:
                choice = np.full(x.shape, self._lo + self._width / 2)
            if choice is not None:
                return self._take(self._allowed(choice))
        return self._take(self._search(choice).choice[0].reshape(x.shape))

    def _allowed(self, choice: NDArray) -> NDArray:
        return np.minimum(np.maximum(choice, self._lo), self._hi)

    def _flat(self, which: Any = slice(None)) -> dict[str, Any]:
        regime = self._regime.repeat(self.x.shape[1])
        return {self._state.name: self.x.ravel()[which], "regime": regime[which], "t": NOW}

    def _search(self, choice: NDArray | None) -> Search:
        options = SearchOptions(find_scales_up_to=self.x.size)
        search = Search(self.problem.terms.controls, self._flat(), options)
        if choice is not None:
            search.start_from({search.names[0]: choice.ravel()})
        return search

    def arguments(self, place: dict[str, Any], choice: NDArray) -> dict[str, Any]:
        """Return the arguments of a coefficient at `place` under `choice`."""
        return place if self.control is None else {**place, self.control.name: choice}

    def _terms(self, place: dict[str, Any], choice: NDArray) -> Terms:
        terms, values = self.problem.terms, self.arguments(place, choice)
        sigma = self._state.volatility.evaluate(values)
        return (
            terms.sign * terms.running.evaluate(values),
            -terms.discount.evaluate(values),
            self._state.drift.evaluate(values),
            0.5 * sigma * sigma,
        )

    def _take(self, choice: NDArray) -> None:
        self.choice = choice
        if not self._smooth or (self._quadratic and self.bounded):
            self.terms = self._terms(self._place, choice)
            return
        # The next Newton step needs the terms beside the control too, so they come in one call.
        size = np.abs(choice)
        size += 0.1 * size.max(axis=1, keepdims=True)
        if not size.all():
            size[size == 0] = np.inf if self.bounded else 1.0
        self._probe = _PROBE * np.minimum(size, self._width)
        room = 1.5 * self._probe
        self._centre = np.minimum(np.maximum(choice, self._lo + room), self._hi - room)
        trials = self._centre + _PROBES * self._probe
        trials[0] = choice
        self._trials = self._terms(self._place, trials)
        f, r, b, a = (term[0] if term.ndim == 3 else term for term in self._trials)
        self.terms = f, r, b, a

    def take_best(self, score: Callable[[Terms], NDArray]) -> bool:
        """Take the best `score` in a scan of a bounded range. Return whether there is one."""
        if not (self._smooth and self.bounded):
            return False
        scores = np.fmax(score(self._terms(self._place, self._lo + _FINE * self._width)), -np.inf)
        if scores.ndim == 3:
            best = _FINE.take(scores.argmax(axis=0))
            self._take(self._lo + best * self._width + np.zeros(self.x.shape))
        return scores.ndim == 3

    def hamiltonian(self, jets: NDArray) -> NDArray:
        """Return the sum of the terms."""
        f, r, b, a = self.terms
        return f + r * jets[0] + b * jets[1] + a * jets[2]

    def size(self, jets: NDArray) -> NDArray:
        """Return the sum of their magnitudes."""
        f, r, b, a = self.terms
        return np.abs(f) + np.abs(r * jets[0]) + np.abs(b * jets[1]) + np.abs(a * jets[2])

    def bends(self) -> NDArray:
        """Return the cells between points across which the control jumps or reaches a bound."""
        found = np.zeros((len(self.x), self.x.shape[1] - 1), bool)
        for value in self._values if self.control else ():
            taken = self.choice == value
            found |= taken[:, 1:] != taken[:, :-1]
        return found

    def improve(self, jets: NDArray, thorough: bool = False) -> NDArray:
        """Choose a better control, and return the gain. A `thorough` search leaves none to make."""
        if self.control is None:
            return self.choice
        if self._quadratic and self.bounded:
            return self._solve_quadratic(self._quadratic, jets)
        gain, done = self._climb(jets, thorough) if self._smooth else (0 * self.x, False)
        if done and not thorough:
            return gain
        start = self.hamiltonian(jets)
        # Newton's steps end on the best choice of a concave function, which the tree confirms.
        if not done or self._tree.unread or (self._quadratic and not self._concave(jets)):
            self._search_for(jets, thorough)
        if thorough and self._smooth and self._tree.hard:
            self._branch_and_bound(jets)
        return gain + self.hamiltonian(jets) - start

    def _variables(self, jets: NDArray) -> dict[str, Any]:
        return {**self._place, VALUE: jets[0], slope_name(0): jets[1], bend_name(0, 0): jets[2]}

    def _concave(self, jets: NDArray) -> bool:
        assert self._quadratic is not None
        return bool(np.all(self._quadratic.evaluate(self._variables(jets))[1] < 0))

    def _solve_quadratic(self, coefficients: Program, jets: NDArray) -> NDArray:
        """Take the best of ``slope * u + bend * u**2`` within the bounds, and return the gain."""
        slope, bend = coefficients.evaluate(self._variables(jets))
        end = np.where(slope + bend * (self._lo + self._hi) > 0, self._hi, self._lo)
        best = np.where(bend < 0, self._allowed(-0.5 * slope / bend), end)
        gain = (best - self.choice) * (slope + bend * (best + self.choice))
        if np.isnan(gain).any():
            raise Declined("a coefficient is not a number")
        self._take(np.where(gain > 0, best, self.choice))
        return np.maximum(gain, 0.0)

    def _branch_and_bound(self, jets: NDArray) -> None:
        assert self.control is not None
        flat = {**self._variables(jets.reshape(3, -1)), **self._flat()}
        bounds, every = Range(self.control, flat), np.arange(self.x.size)
        inner = bounds.scan(self.choice.ravel(), every, 5)[1:-1]
        if np.isnan(sum(self._terms(flat, inner))).any():
            raise Declined("a coefficient is not a number")
        enough = (_GAP * self.size(jets) + 1e-300).ravel()
        (best,), gap = self._tree.improve(flat, [bounds], [self.choice.ravel()], enough, every)
        self._gap = gap.reshape(self.x.shape)
        if (best != self.choice.ravel()).any():
            self._take(best.reshape(self.x.shape))

    def _climb(self, jets: NDArray, thorough: bool) -> tuple[Any, bool]:
        """Take Newton's steps, and return their gain and whether they suffice."""
        heights = _steered(self._trials, jets)
        start = heights[0]
        for _ in range(5 if thorough else 1):
            before, probe, (height, below, middle, above) = self.choice, self._probe, heights
            slope = (above - below) / 2
            trust = self._width / probe if self.bounded else 0.8 / _PROBE
            bend = np.maximum(middle + middle - above - below, np.abs(slope) / trust + 5e-324)
            self._take(self._allowed(self._centre + probe * (slope / bend)))
            heights = _steered(self._trials, jets)
            near = np.abs(self.choice - before) < 30 * probe
            # A loss far below what a probe changes is rounding.
            sound = heights[0] >= height - 1e-5 * bend
            if not sound.all():
                self._take(np.where(sound, self.choice, before))
                heights = _steered(self._trials, jets)
                if not (sound | near).all():
                    return heights[0] - start, False
            if near.all():
                break
        else:
            return heights[0] - start, not thorough
        return heights[0] - start, True

    def slack(self, jets: NDArray) -> NDArray:
        """Return the gain that is left unseen: by probes that have a width, and by the bounds."""
        if not self._smooth or (self._quadratic and self.bounded):
            return np.zeros(self.x.shape)
        _, below, middle, above = _steered(self._trials, jets)
        unseen = np.fmax(middle + middle - above - below, 0) * (self.choice == self._centre)
        return 1e-7 * unseen + self._gap

    def bracket(self, jets: NDArray, least: NDArray) -> NDArray:
        """Return a distance of at least `least`, at which the control is surely worse both ways."""
        trials = self._allowed(self.choice + least * _WIDENING)
        heights, noise = _steered(self._terms(self._place, trials), jets), 2e-15 * self.size(jets)
        distance = np.abs(trials - self.choice)
        close = ~(heights < heights[0] - noise) & (distance > 0)
        return np.maximum(least, 4 * (close * distance).max(axis=0))

    def _search_for(self, jets: NDArray, thorough: bool) -> None:
        search, flat = self._search(self.choice), jets.reshape(3, -1)

        def objective(choice: Sequence[NDArray], which: NDArray) -> NDArray:
            f, r, b, a = self._terms(self._flat(which), choice[0])
            total = f + r * flat[0, which] + b * flat[1, which] + a * flat[2, which]
            return np.fmax(total + np.zeros(choice[0].shape), -np.inf)

        if thorough and self._smooth and self._tree.unread:
            search.mark([c.tree for c in local_coefficients(self.problem)], [0], self._flat())
        size = np.nan_to_num(self.size(jets), posinf=0.0).ravel()
        search.improve(objective, 2e-15 * size, thorough)
        self._take(search.choice[0].reshape(self.x.shape))


def _steered(terms: Terms, jets: NDArray) -> NDArray:
    """Return the sum of those terms that depend on the control, for each trial."""
    total: Any = None
    for order, term in enumerate(terms):
        if term.ndim == 3:
            part = term * jets[order - 1] if order else term + 0 * jets[0]
            total = part if total is None else total + part
    if total is None:
        raise Declined("the control does nothing")
    return total
