"""The distortion of Wang's premium principle: checked, and with its error at every probability.

A premium weighs the far tail by g(s) at tiny s, where a formula such as 1 - (1 - s)**3 is 0. Such a
formula is rewritten not to cancel. What it still loses is measured, and where that is more than the
error of an asymptote fitted to its larger values, the asymptote takes over.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hjb._caching import cached
from hjb._errors import InputError
from hjb._expressions import Node, derivative, rounding, variable
from hjb._expressions.increments import without_cancellation
from hjb._expressions.operations import less, where
from hjb._expressions.smooth_form import smooth_form
from hjb._laws.asymptote import Asymptote, fit_asymptote
from hjb._numerics import TooManyRoots, breaks, roots, spikes
from hjb._numerics.polynomials import gauss
from hjb._statements import keys
from hjb._statements.scope import Scope

KEY = "premium.distortion"

_NAMED = {
    "power": "s**{!r}",
    "dual_power": "-expm1({!r}*log1p(-s))",
    "wang": "normal_cdf(normal_quantile(s) + {!r})",
}
_EPS = float(np.finfo(float).eps)
_LEAST = 1e-300
_LADDER = 0.23 * 2.0 ** -np.arange(0, 990, 0.5)[np.r_[0:120, 120:1980:12]]
_SMALL = 0.25  # a formula is rewritten below this
_CANCELS = 1e-11  # more relative rounding than Wang's transform has at 1e-300


class Distortion:
    """An increasing function from [0, 1] onto [0, 1].

    Attributes
    ----------
    identity : bool
    kinks : ndarray
        The probabilities at which it has a kink or a jump, or changes fast.
    steps : ndarray
        Those at which it jumps, apart from 0.
    first_step : float
        Its limit at 0, where it may jump: the weight that the premium gives the largest loss.
    """

    def __init__(self, spec: Any, scope: Scope) -> None:
        coefficient = scope.coefficient(_spelled_out(spec, scope), KEY, ["s"])
        self._tree = coefficient.tree
        self.identity = self._tree is variable("s")
        self.kinks = self.steps = np.empty(0)
        self.first_step, self._relative_errors = 0.0, np.zeros(_LADDER.size)
        #: Below this probability, the asymptote stands for the formula.
        self._reliable = _LEAST
        if self.identity:
            return
        with np.errstate(all="ignore"):
            self._find_kinks()
            s = np.unique(np.concatenate([np.linspace(0, 1, 1025)[1:], _LADDER, self._turns()]))
            self._measure_rounding()
            values = self._formula(s)
            coefficient.require(
                np.isfinite(values) | (s < self._reliable), values, {"s": s}, "a finite number"
            )
            self._check(s, float(coefficient.evaluate({"s": np.zeros(1)}).flat[0]))

    def __call__(self, s: ArrayLike) -> NDArray:
        """Return the distorted probabilities."""
        s = np.clip(np.asarray(s, dtype=float), 0, 1)
        if self.identity:
            return s
        values = np.clip(self._formula(np.maximum(s, self._reliable)), 0, 1)
        if (far := (s < self._reliable) & (s > 0)).any():
            values = np.array(values)
            values[far] = self.first_step + _values_of(self._asymptote, s[far])
        return np.where(s > 0, values, 0.0)

    @property
    def rises(self) -> NDArray:
        """How much it jumps at each of `steps`."""
        return self(self.steps * (1 + 1e-9)) - self(self.steps * (1 - 1e-9))

    def relative_error(self, s: ArrayLike) -> NDArray:
        """Return a bound on the relative error of its values."""
        return self._relative_errors[(-_LADDER[:-1]).searchsorted(-np.asarray(s))] + 4 * _EPS

    def weight_below(self, s: float, growth: float) -> float:
        """Integrate (g(v) - g(0+)) (s / v)**growth / v over 0 < v < s. It may be infinite.

        That is the premium beyond the level s, on a tail whose mean excess there is 1 and grows
        like v**-growth.
        """
        nodes, weights = gauss(12)
        edges = np.minimum(np.append(0, 2.0 ** np.arange(-2, 10, 0.25)), math.log(s / _LEAST))
        edges = np.union1d(edges, np.log(s / self.kinks[self.kinks < s]))
        depth = edges[:-1] + np.diff(edges) * nodes[:, None]
        logs = np.log(np.maximum(self(s * np.exp(-depth)) - self.first_step, 0))
        total = float(weights @ np.exp(logs + growth * depth) @ np.diff(edges))
        if self._asymptote is None:
            return total
        rest = self._asymptote.moment_beyond(np.array([1 / _LEAST]), 1 + growth)[0]
        return total + float(rest) * s**growth if rest < math.inf else math.inf

    def _formula(self, s: NDArray) -> NDArray:
        with np.errstate(all="ignore"):
            return np.broadcast_to(self._tree.evaluate({"s": s}), np.shape(s))

    def _find_kinks(self) -> None:
        found = breaks(self._tree, "s", 0.0, 1.0, length=1e-6)
        if found.within != (0.0, 1.0):
            raise InputError(f"{KEY} has too many kinks and jumps. At most 1000 are allowed.")
        inside = (found.points > 0) & (found.points < 1)
        self.steps = found.points[inside & found.jumps]
        narrow = [
            x for x in spikes(self._tree, "s", 0.0, 1.0, length=1e-6) if x.width < x.position / 50
        ]
        marks = np.concatenate([found.points, *(x.marks(x.position / 10) for x in narrow)])
        self.kinks = np.unique(marks[(marks > 0) & (marks < 1)])

    def _turns(self) -> NDArray:
        """Return points between which the function is monotone."""
        sides = np.outer(self.kinks, [1 - 1e-9, 1, 1 + 1e-9]).ravel()
        if self._tree.opaque:
            return np.minimum(sides, 1)
        try:
            _, turns = roots(derivative(self._tree, "s"), "s", 1e-12, 1.0, kinks=self.kinks)
        except TooManyRoots:
            turns = np.empty(0)
        return np.minimum(np.append(sides, turns), 1)

    def _measure_rounding(self) -> None:
        """Rewrite the formula if it cancels, and find where it can be relied on."""
        errors = self._noise() if self._tree.opaque else _relative_rounding(self._tree)
        if errors.max() > _CANCELS and not self._tree.opaque:
            stable = where(
                less(variable("s"), _SMALL), without_cancellation(self._tree, "s"), self._tree
            )
            if (better := _relative_rounding(stable)).sum() <= errors.sum():
                self._tree, errors = stable, better
        self._relative_errors = errors = np.maximum.accumulate(errors)
        near, nearer = self._formula(np.array([1e-200, _LEAST]))
        if errors[-1] <= _CANCELS:
            self.first_step = self._limit(float(near), float(nearer))
            return
        modelled = np.ones(errors.size)
        if (far := self._asymptote) is not None and far.rival is not None:
            ratio = _values_of(far.rival, _LADDER) / _values_of(far, _LADDER)
            modelled = np.nan_to_num(3 * np.abs(ratio - 1)) + far.misfit + _CANCELS / 100
            modelled[math.exp(-far.first) / far.unit < _LADDER] = math.inf
        first = int(np.append(modelled <= errors, True).argmax()) if far else errors.size
        if first < errors.size:
            self._reliable = float(_LADDER[first])
            self._relative_errors = np.append(errors[: first + 1], modelled[first + 1 :])

    def _limit(self, near: float, nearer: float) -> float:
        """Return g(0+), given g at 1e-200 and at 1e-300."""
        if not nearer > 1e-100:
            return 0.0
        if self._tree.opaque:
            return nearer * (near == nearer)
        limit = float(smooth_form(self._tree, "s", _LEAST).evaluate({"s": np.float64(0)}))
        return limit if math.isfinite(limit) else nearer * (near == nearer)

    def _noise(self) -> NDArray:
        """Return the relative error of an opaque function on the ladder, from its differences."""
        values = self._formula(_LADDER * (1 + 1.1e-3 * np.arange(7)[:, None]))
        noise = np.nan_to_num(np.abs(np.diff(values, 6, axis=0)[0]) / values[0] / 5, posinf=1.0)
        # A kink disturbs one rung, and rounding all the rungs from some point on.
        noise = np.median([np.roll(noise, 1), noise, np.roll(noise, -1)], axis=0)
        noise[[0, -1]] = 0.0
        # A formula that has shown its rounding and then stands still has lost all its digits.
        shown = np.maximum.accumulate(noise) > 1e-8
        stuck = (values[0] == values[1]) | ~(values[0] > 0)
        return np.where(shown & stuck & (values[0] < 1e-3), 1.0, 3 * noise)

    @cached
    def _asymptote(self) -> Asymptote | None:
        """How g(s) - g(0+) goes to 0, as the density g s**2 of 1 / s; None if it is 0 near 0."""
        values, errors = self._formula(_LADDER) - self.first_step, self._relative_errors
        errors = errors * (1 + self.first_step / values) + _EPS * self.first_step / values
        known = np.logical_and.accumulate((values > 1e-290) & (errors < 1e-4))
        s, logs, errors = _LADDER[known], np.log(values[known]), errors[known]
        if s.size < 3 or (
            not known.all() and not values[s.size] and errors[-1] < _CANCELS and logs[-1] > -600
        ):
            return None
        # What it does before its last kink says nothing of how it ends.
        last = slice(min(np.count_nonzero(s > self.kinks.min(initial=1.0)), s.size - 3), None)
        s, logs, errors = s[last], logs[last], errors[last]
        found = fit_asymptote(1 / s, logs + 2 * np.log(s), 1.0, errors)
        if found is not None:
            return found
        rungs = [s.size // 2, 3 * s.size // 4, -1] if s.size > 4 else [-3, -2, -1]
        before, power = np.diff(logs[rungs]) / np.diff(np.log(s[rungs]))
        mass = math.exp(logs[-1] + math.log(s[-1])) / (1 + power)
        return Asymptote.power(1 / s[-1], max(mass, 5e-324), 1 + power, 1 + before)

    def _check(self, s: NDArray, at_zero: float) -> None:
        values = np.where(s < self._reliable, self(s), self._formula(s))
        # A formula like s*(1 - log(s)) has only a limit at 0.
        start = self.first_step if math.isnan(at_zero) else at_zero
        if abs(start) > 1e-12 or abs(values[-1] - 1) > 1e-9:
            raise InputError(
                f"{KEY} must increase from 0 at s = 0 to 1 at s = 1, but it goes from "
                f"{start:.6g} to {values[-1]:.6g}. An example is s**0.8."
            )
        slack = 1e-12 + 2 * np.abs(values) * self.relative_error(s)
        falls = np.flatnonzero(values < np.maximum.accumulate(np.maximum(values, 0)) - slack)
        if len(falls):
            raise InputError(
                f"{KEY} must increase from 0 to 1, but it falls at s = {s[falls[0]]:.3g}."
            )


def _values_of(asymptote: Asymptote | None, s: NDArray) -> NDArray:
    if asymptote is None:
        return np.zeros(s.shape)
    return np.exp(asymptote.log_pdf(1 / np.maximum(s, 1e-308)) - 2 * np.log(s))


def _relative_rounding(tree: Node) -> NDArray:
    """Return the rounding of a tree on the ladder, over its value; at most 1."""
    value, error = (
        np.broadcast_to(t.evaluate({"s": _LADDER}), _LADDER.shape) for t in (tree, rounding(tree))
    )
    # A bound that overflows, beside a value that is a number, comes from a steep inner function.
    relative = np.where((error > 1e-290) & np.isfinite(error), error / np.abs(value), 0.0)
    return np.where(np.isfinite(value), np.minimum(relative, 1.0), 1.0)


def _spelled_out(spec: Any, scope: Scope) -> Any:
    if not isinstance(spec, Mapping):
        return spec
    if len(keys.table(spec, KEY, _NAMED)) != 1:
        raise InputError(f"{KEY} must name one of {', '.join(_NAMED)}, as in {{ power = 0.8 }}.")
    ((name, value),) = spec.items()
    number = scope.number(value, f"{KEY}.{name}", above=None if name == "wang" else 0)
    return _NAMED[name].format(number)
