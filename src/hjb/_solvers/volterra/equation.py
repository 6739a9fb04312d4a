"""A statement's coefficients as arrays, and what can be learnt about them before solving."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from hjb._errors import SolveError
from hjb._expressions import Coefficient
from hjb._solvers.volterra.basis import EPS, Array, Index
from hjb._solvers.volterra.diagonal import Diagonal, examine
from hjb._solvers.volterra.features import Features, scan, sign_changes, switch_points
from hjb._statements.volterra import Terms

_SHARES = np.concatenate([[1e-13], np.linspace(0, 1, 65)[1:-1], [1 - 1e-13]])


class Equation:
    """A system of ``size`` equations; a single one is a system of size 1."""

    def __init__(self, terms: Terms) -> None:
        self.terms = terms
        self.low, self.high, self.size = terms.low, terms.high, len(terms.forcing)
        self.initial = None if terms.initial is None else np.array(terms.initial)
        self.convolution = all(entry.uses <= {"lag"} for entry in terms.kernel)
        #: False if the kernel may subtract s from x itself, so that small lags get rounded.
        self.exact_lag = all(entry.uses != {"x", "s"} for entry in terms.kernel)
        self.constant_coefficient = not any(entry.uses for entry in terms.coefficient)
        self._switch_count = sum(entry.switch_count for entry in terms.kernel)
        self.has_switches = self._switch_count > 0 and not self.convolution

    @property
    def may_break(self) -> bool:
        """Whether an expression compares, or calls a function with a kink or a jump."""
        others = self.terms.forcing + self.terms.coefficient
        return self._switch_count > 0 or any(entry.switch_count for entry in others)

    def along(self, x: Array, lag: Array) -> Array:
        """Return all that depends on one variable, along a new first axis; it may not be finite.

        That is the forcing, then the coefficient if there is a derivative, then a convolution's
        kernel.
        """
        entries = self.terms.forcing
        entries += self.terms.coefficient if self.initial is not None else ()
        entries += self.terms.kernel if self.convolution else ()
        return _stacked(entries, x=x, lag=lag)

    def forcing(self, x: Array) -> Array:
        """Return the forcing, indexed by point and equation."""
        return np.stack([entry(x=x) for entry in self.terms.forcing], axis=-1)

    def coefficient(self, x: Array) -> Array:
        """Return the coefficient of y, indexed by point, equation and unknown."""
        values = np.stack([entry(x=x) for entry in self.terms.coefficient], axis=-1)
        return values.reshape(len(x), self.size, self.size)

    def kernel(self, x: Array, s: Array, lag: Array) -> Array:
        """Return the kernel's entries along a new first axis; they may not be finite."""
        x = x if x.shape == lag.shape else np.broadcast_to(x, lag.shape)
        return _stacked(self.terms.kernel, x=x, s=s, lag=lag)

    def grain(self, x: Array, s: Array, lag: Array) -> Array:
        """Return how far rounding may move a point as the kernel sees it."""
        if self.convolution:
            return EPS * lag
        if self.exact_lag:
            return EPS * np.minimum(np.maximum(abs(s), lag), 1e3 * np.minimum(abs(s), lag))
        own = EPS * np.minimum(np.maximum(abs(s), abs(x)), 1e3 * abs(s))
        return np.maximum(own, np.minimum(self._blur(x), 1e-3 * lag)) if self._blurs else own

    def least_lag(self, x: Array) -> Array:
        """Return the smallest lag at which the kernel's value still means something."""
        if self.exact_lag:
            return np.zeros_like(x)
        return 32 * (np.maximum(EPS * abs(x), self._blur(x)) if self._blurs else EPS * abs(x))

    def _blur(self, x: Array) -> Array:
        apart, lost = self._blurs
        return np.exp(np.interp(np.log(x - self.low + 1e-300), apart, lost))

    @cached_property
    def _blurs(self) -> tuple[Array, ...]:
        """The logarithms of distances from the lower end, and of the lag lost to rounding there.

        In a kernel like 1/sqrt(exp(x) - exp(s)) that is far more than the rounding of a small x.
        """
        apart = (self.high - self.low) * 2.0 ** np.arange(-30.0, 0.0, 0.25)[:, None]
        lag = apart * 2.0 ** -np.arange(1.0, 54.0)
        x = self.low + apart
        broken = ~np.isfinite(self.kernel(x, x - lag, lag)).all(axis=0) & (lag > 4 * EPS * abs(x))
        if not (broken[:, 1:].any() and not broken[-1, 0]):
            return ()
        lost = np.where(broken, lag, EPS * abs(x) + 1e-300).max(axis=1).reshape(-1, 8).max(axis=1)
        return np.log(apart[3::8, 0]), np.log(2 * lost)

    @cached_property
    def diagonal(self) -> Diagonal:
        """The kernel's behaviour as s nears x."""
        length = self.high - self.low
        if self.convolution:
            return examine(lambda lag: self.kernel(lag, lag, lag), length, 0.0)
        x = self.low + length * np.array([[0.2713], [0.5391], [0.7717], [0.9871]])

        def sampled(lag: Array) -> Array:
            lags = np.broadcast_to(lag, (len(x), len(lag)))
            return self.kernel(x, x - lags, lags).reshape(-1, len(lag))

        return examine(sampled, length / 4, float(self.least_lag(x).max()))

    @cached_property
    def features(self) -> Features:
        """Where the forcing and the coefficient are rough."""
        entries = [*self.terms.forcing, *[c for c in self.terms.coefficient if c.uses]]
        known = switch_points(
            lambda x: [s for entry in entries for s in entry.switches(x=x)], self.low, self.high
        )
        found = scan(lambda x: _stacked(entries, x=x), self.low, self.high, known)
        _check_integrable(entries, "x", found.breaks, self.low, self.high)
        return found

    @cached_property
    def _lag_features(self) -> Features:
        length = self.high - self.low
        known = switch_points(lambda lag: self._switches(lag, lag, lag), 0.0, length)
        found = scan(lambda lag: self.kernel(lag, lag, lag), 0.0, length, known)
        _check_integrable(self.terms.kernel, "lag", found.breaks[found.breaks > 0], 0.0, length)
        return found

    @cached_property
    def lag_cuts(self) -> Array:
        """The lags at which integrals of a convolution kernel must be cut."""
        if not self.convolution:
            return np.zeros(0)
        return np.union1d(self._lag_features.breaks, self._lag_features.narrow)

    def switch_lags(self, x: Array) -> tuple[Index, Array]:
        """Return, for a general kernel, indices into x and the lags at which it has a break."""
        grid = (x - self.low)[:, None] * _SHARES

        def roots(k: int) -> tuple[Index, Array]:
            return sign_changes(
                lambda rows, lag: self._switches(x[rows, None], x[rows, None] - lag, lag)[k], grid
            )

        rows, lags = zip(*map(roots, range(self._switch_count)), strict=True)
        return np.concatenate(rows), np.concatenate(lags)

    @cached_property
    def breaks(self) -> Array:
        """The sorted points where the solution may not be smooth, as far as can be foreseen.

        A break of the kernel passes each break of the solution on, a little smoother each time.
        """
        found = self.features.breaks
        if self.has_switches:
            tiny = 1e-14 * (self.high - self.low)
            along = switch_points(
                lambda x: self._switches(x, x - tiny, np.full_like(x, tiny)), self.low, self.high
            )
            found = self._joined(found, along)
        newest = np.union1d(found, [self.low])
        for _ in range(16):
            if not len(newest) or len(newest) > 200 or len(found) > 1000:
                break
            joined = self._joined(found, self._echoes(newest))
            found, newest = joined, np.setdiff1d(joined, found)
        return found

    def _echoes(self, points: Array) -> Array:
        if self.convolution:
            lags = self._lag_features.breaks
            return (points[:, None] + lags[lags > 1e-6 * (self.high - self.low)][:200]).ravel()
        echoes = [np.zeros(0)]
        for s in points[:8] if self.has_switches else ():
            if s < self.high:
                start = s + 1e-9 * (self.high - s)
                across = lambda x, s=s: self._switches(x, np.full_like(x, s), x - s)  # noqa: E731
                echoes.append(switch_points(across, start, self.high))
        return np.concatenate(echoes)

    def _joined(self, old: Array, new: Array) -> Array:
        """Add the points that are inside the domain and not next to one that is there."""
        if not len(new):
            return old
        close = 1e-12 * max(abs(self.low), abs(self.high))
        new = np.sort(new[(new > self.low + close) & (new < self.high - close)])
        new = new[np.diff(new, prepend=-np.inf) > close]
        apart = np.searchsorted(old, new - close) == np.searchsorted(old, new + close)
        return np.union1d(old, new[apart])

    def _switches(self, x: Array, s: Array, lag: Array) -> list[Array]:
        return [each for k in self.terms.kernel for each in k.switches(x=x, s=s, lag=lag)]


def _check_integrable(
    entries: Sequence[Coefficient], name: str, breaks: Array, low: float, high: float
) -> None:
    """Refuse a coefficient that grows as fast as 1/distance toward one of its breaks."""
    if not len(breaks):
        return
    steps = np.maximum(1e5 * EPS * abs(breaks), 1e-15 * (high - low))[:, None] * [1, 16, 256]
    for entry in entries:
        for points in (breaks[:, None] - steps, breaks[:, None] + steps):
            mass = abs(entry.evaluate({name: np.clip(points, low, high)})) * steps
            poles = (mass[:, :-1] > 0.998 * mass[:, 1:]).all(axis=1) & (mass[:, -1] > 0)
            poles &= ((points > low) & (points < high)).all(axis=1)
            # A pole keeps one strength; a thin layer that merely falls steeply does not.
            poles &= abs(np.diff(np.log(mass), 2, axis=1)[:, 0]) < 0.1
            if poles.any():
                raise SolveError(
                    f"The value is infinite: {entry.key} has no finite integral near {name} = "
                    f"{breaks[poles][0]:.6g}. A singularity must be weaker than 1/distance."
                )


def _stacked(entries: Sequence[Coefficient], **variables: Array) -> Array:
    values = np.empty((len(entries), *variables["x"].shape))
    for i, entry in enumerate(entries):
        values[i] = entry.evaluate(variables)
    return values
