"""Evaluate a policy under the long-run average: Howard's (1960) equations ``f + L v = g``.

The gain g is one more unknown, and v is fixed up to a constant, which `Average` chooses. The
bordered system is solved by trips to a *pivot*, a node where the chain spends much of its time.

A policy on the way to the best may split the mesh into closed classes, and then has no single
gain. It is evaluated under a discount instead, which shrinks whenever that problem is solved,
until a policy leads to the best class. If the classes remain however small the discount is, and
their gains differ, the average depends on the start.
"""

import functools
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

import grids
from grids import Operator
from hjb._solvers.control.discrete.algebra import SingularPolicy, Unsettled, transposed
from hjb._solvers.control.discrete.generator import Generator
from hjb._solvers.control.discrete.scheme import Scheme
from hjb._solvers.control.discrete.stabilise import stabilise
from hjb._statements.criteria import Average, average_of

#: Takes a change and the new values, and returns the relative size of that change.
Distance = Callable[[NDArray, NDArray], float]
Solve = Callable[[NDArray], tuple[NDArray, float]]

#: Discounts, in units of `Average.pace`. The last is near the rounding of a row's diagonal.
_FIRST_DISCOUNT, _SHRINK, _LAST_DISCOUNT = 0.5, 8.0, 1e-12
_SETTLED = 1e-2  # a step under one discount, below which that shrinks
_ROUNDS = 4  # of inverse iteration for the stationary law
#: A walk crosses n nodes in n**2 steps. It counts as long after so many more, within rounding.
_LONG, _LONGEST = 1e4, 1e14
_AT_CUTS = 1e-3  # of the time: a chain that spends more on the cuts is held there
_SELDOM = 1e-4  # of a node's even share of the time: a pivot with less is replaced
_MOST_SWEEPS, _MOST_TILTS = 8, 3
_SOLVED = 1e-7  # refinement that stalls at a larger relative step has met a singular system


class Separated(SingularPolicy):
    """The best policy leaves closed classes whose gains differ."""

    def __init__(self) -> None:
        super().__init__(
            "No single average was found: it depends on the start. The process can settle in "
            "separate regions, and passes between them never, or too seldom to be computed. "
            "Restrict the domain to one of them, or add noise or a control that joins them."
        )


def holding_times(scheme: Scheme, taken: NDArray) -> NDArray:
    """Return the time that a step from each node lasts. An instant action takes none."""
    times = np.zeros(len(taken))
    for k, action in enumerate(scheme.actions):
        if isinstance(action, Generator):
            times += (taken == k) / action.rate
    return times


def discounted(rows: Operator, times: NDArray, rate: float) -> Operator:
    """Return the equations of a policy with a discount `rate` added."""
    return replace(rows, kill=rows.kill + rate * times)


def long_run_visits(scheme: Scheme, rows: Operator, times: NDArray) -> NDArray:
    """Return how often each node is visited in a unit of time, long after an even start."""
    steps = min(_LONG * max(map(len, scheme.mesh.axes)) ** 2, _LONGEST)
    solve = transposed(replace(rows, kill=rows.kill + 1 / steps), scheme.mesh)
    visits = np.ones(len(times))
    # Each round leaves 1 / steps of the start, which counts where the payoff is huge.
    for _ in range(_ROUNDS):
        visits = np.abs(np.nan_to_num(solve(visits / visits.max())))
    return visits / (visits @ times)


def adjoint(scheme: Scheme, rows: Operator, times: NDArray) -> grids.Solver:
    """Return a function that gives, from some starts, about what a load on each row adds there.

    That is `Average.time` times the visits in the long run, and as long a stretch of early visits.
    """
    time = abs(average_of(scheme.terms).time)
    early = transposed(discounted(rows, times, 1 / time), scheme.mesh)
    late = time * long_run_visits(scheme, rows, times)
    return lambda starts: early(starts) + starts.sum() * late


class Bordered:
    """Evaluates the policies of one scheme in turn, and keeps its generators charged with g."""

    def __init__(self, scheme: Scheme, average: Average, factor: grids.Factor) -> None:
        self._scheme, self._average, self._factor, mesh = scheme, average, factor, scheme.mesh
        # These are the weights with which a `Field` is read.
        degree = 5 if len(mesh.axes) == 1 else 3
        grid = grids.TensorGrid(mesh.axes)
        self._nodes, self._weights = grid.weights(average.reference, degree, mesh.knots)
        self._pivot = int(self._nodes[self._weights.argmax()])
        self._discount, self._under_discount = _FIRST_DISCOUNT, False
        self._tilts = 0
        self._stabilised = stabilise(scheme)
        self._decides = bool(scheme.terms.controls or scheme.terms.action_names)

    @classmethod
    def of(cls, scheme: Scheme, factor: grids.Factor, guess: NDArray) -> "Bordered | None":
        """Return the evaluator if the criterion is an average, charged with the guess's gain."""
        if not isinstance(average := scheme.terms.criterion, Average):
            return None
        bordered = cls(scheme, average, factor)
        bordered.charge(bordered._gain(guess) if guess.any() else 0.0)
        return bordered

    def _level(self, v: NDArray) -> float:
        return float(self._weights @ v[self._nodes])

    def _normalised(self, v: NDArray, gain: float) -> NDArray:
        offset = self._scheme.terms.sign * self._average.offset
        return v - self._level(v) + self._average.time * (gain + offset)

    def _gain(self, v: NDArray) -> float:
        return self._level(v) / self._average.time - self._scheme.terms.sign * self._average.offset

    def charge(self, gain: float | NDArray) -> None:
        """Take `gain` off the running payoff of every way of continuing."""
        for generator in self._scheme.generators:
            generator.charge(gain)

    def _solver(self, rows: Operator, times: NDArray, size: float) -> Solve | None:
        """Return a solver, unless the pivot is seldom visited. Gains are of about this `size`."""
        mesh, pivot = self._scheme.mesh, self._pivot
        try:
            # An iterative solver stops by the size of the values, so times get that size too.
            solve = grids.factor_bordered(rows, mesh, pivot, size * times, self._factor)
            share = solve(np.where(np.arange(mesh.size) == pivot, size * times, 0.0))[1]
        except (SingularPolicy, Unsettled):
            return None
        if not _SELDOM / mesh.size < share < 2:
            return None

        def in_units(load: NDArray) -> tuple[NDArray, float]:
            change, gain = solve(load)
            return change, gain * size

        return in_units

    def _pivoted(self, rows: Operator, times: NDArray, v: NDArray) -> Solve | None:
        size = abs(self._level(v) / self._average.time) or 1.0
        if (solve := self._solver(rows, times, size)) is None:
            self._pivot = int((long_run_visits(self._scheme, rows, times) * times).argmax())
            solve = self._solver(rows, times, size)
        return solve

    @np.errstate(all="ignore")
    def evaluate(
        self, rows: Operator, taken: NDArray, v: NDArray, distance: Distance, tol: float
    ) -> tuple[NDArray, float, float]:
        """Return the policy's value, how far it is from `v`, and how far it may be from exact."""
        scheme, times = self._scheme, holding_times(self._scheme, taken)
        rows = replace(rows, source=rows.source + scheme.generator.gain * times)
        # The first policy is arbitrary, and its average would be set by what happens at the cuts.
        cold = self._decides and not (v.any() or self._under_discount or self._stabilised)
        cold = cold and self._discount == _FIRST_DISCOUNT
        if not cold and (solve := self._pivoted(rows, times, v)):
            new, gain, steps = v, self._gain(v), []
            for sweep in range(_MOST_SWEEPS):
                change, more = solve(rows.residual(new) - gain * times)
                last, gain = new, gain + more
                new = self._normalised(last + change, gain)
                steps.append(distance(new - last, new))
                if steps[-1] <= tol / 100 or (sweep > 1 and not steps[-1] < steps[-2] / 3):
                    break
            if steps[-1] <= max(tol, _SOLVED):
                self.charge(gain)
                self._discount /= _SHRINK if self._under_discount else 1.0
                self._under_discount = False
                return new, distance(new - v, new), steps[-1]
        for search in (generator.search for generator in scheme.generators if generator.search):
            # The control that leaves a closed class may be of quite another size.
            options = replace(search.options, idle=None, watched=None, find_scales_up_to=len(v))
            search.options = options
        new = self._discounted(rows, times, v)
        moved, self._under_discount = distance(new - v, new), True
        if scheme.terms.controls and not cold and self._tilts < _MOST_TILTS:
            self._tilts += 1
            return self._toward_best_class(rows, times, new), 1.0, 1.0
        if self._decides and np.abs(new - v).max() > _SETTLED * np.abs(new).max():
            return new, moved, moved
        # Where the classes have one gain, the values converge as the discount vanishes.
        self._discount /= _SHRINK
        later = self._discounted(rows, times, new)
        # A class counts in full however far out it lies, which `distance` would not let it.
        left = float(np.fmax.reduce(np.abs(later - new) / scheme.mesh.nearby(later), initial=0.0))
        return later, max(distance(later - v, later), left), left

    def _toward_best_class(self, rows: Operator, times: NDArray, v: NDArray) -> NDArray:
        """Return values under which the controls steer toward the best class from everywhere.

        The value is level over all the nodes that lead to a worse class, so an improvement would
        win back only one of them at a time. A tilt wins them all, and any policy will do to go on.
        """
        mesh, law = self._scheme.mesh, long_run_visits(self._scheme, rows, times) * times
        best = int(np.where(law > _SELDOM * law.max(), v, -np.inf).argmax())
        index = np.indices(mesh.shape).reshape(len(mesh.shape), -1)[1:]
        steps = np.abs(index - index[:, [best]]).sum(axis=0)
        return v - _SHRINK * np.maximum(v[best] - v, 0) * steps / steps.max()

    def _discounted(self, rows: Operator, times: NDArray, v: NDArray) -> NDArray:
        """Return the value under the discount r, less about ``g / r``."""
        if self._discount < _LAST_DISCOUNT:
            law = long_run_visits(self._scheme, rows, times) * times
            held = sum(law[face.nodes].sum() for face in self._scheme.faces if face.endless)
            raise SingularPolicy if held > _AT_CUTS else Separated
        rate = self._discount * self._average.pace
        gain, relative = self._gain(v) if v.any() else 0.0, v - self._level(v)
        solve = self._factor(discounted(rows, times, rate), self._scheme.mesh)
        for _ in range(2):
            relative = relative + solve(rows.residual(relative) - (gain + rate * relative) * times)
            level = self._level(relative)
            gain, relative = gain + rate * level, relative - level
        if not np.isfinite(relative).all():
            raise SingularPolicy
        self.charge(gain + rate * relative)
        return self._normalised(relative, gain)

    def worth(self, taken: NDArray, v: NDArray) -> grids.Factor:
        """Return a `Factor` whose solutions bound what a positive load adds to the solution `v`."""
        times, time = holding_times(self._scheme, taken), abs(self._average.time)

        @np.errstate(all="ignore")
        def effect(rows: Operator, load: NDArray) -> NDArray:
            if (solve := self._pivoted(rows, times, v)) is None:
                return np.full(len(v), time * np.fmax.reduce(load / times))
            change, gain = solve(load)
            return np.abs(change - self._level(change)) + time * abs(gain)

        return lambda rows, _: functools.partial(effect, rows)
