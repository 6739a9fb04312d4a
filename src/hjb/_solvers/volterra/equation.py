"""A statement's coefficients as arrays, and what can be learnt about them before solving.

The equation is y(x), or y'(x) - coefficient(x) y(x), = forcing(x) + the integral of K(x, s) y(s)
over s from the lower end to x.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np

from hjb._caching import cached
from hjb._errors import SolveError
from hjb._expressions import Coefficient, Node
from hjb._numerics import Marks, Triangle, marks
from hjb._numerics.arrays import EPS, Array, Index
from hjb._numerics.polynomials import gauss_panel
from hjb._solvers.volterra.diagonal import Diagonal, examine
from hjb._solvers.volterra.features import (
    check_integrable,
    joined,
    propagated_breaks,
    propagated_pulses,
)
from hjb._solvers.volterra.lags import with_lags
from hjb._statements.volterra import Terms

_MOST_BREAKS = 50_000  # of the coefficients; the march could not afford more panels
#: Shares of the domain at which a kernel is probed. None is round, so no feature is likely there.
GENERIC = np.array([0.2713, 0.5391, 0.7717, 0.9871])
_INSIDE = 1e-13  # the share of a line, at each end, on which a break is that end itself


class Equation:
    """A system of ``size`` equations; a single one is a system of size 1."""

    def __init__(self, terms: Terms) -> None:
        inner = terms.low + GENERIC[1] * (terms.high - terms.low)
        self.terms = terms = dataclasses.replace(
            terms,
            forcing=tuple([_frozen(entry, entry.tree) for entry in terms.forcing]),
            kernel=tuple([_frozen(entry, with_lags(entry.tree, inner)) for entry in terms.kernel]),
            coefficient=tuple([_frozen(entry, entry.tree) for entry in terms.coefficient]),
        )
        self.low, self.high, self.size = terms.low, terms.high, len(terms.forcing)
        self.initial = None if terms.initial is None else np.array(terms.initial)
        self.convolution = all(entry.uses <= {"lag"} for entry in terms.kernel)
        #: False if the kernel may subtract s from x itself, so that small lags get rounded.
        self.exact_lag = all(entry.uses != {"x", "s"} for entry in terms.kernel)
        self.constant_coefficient = not any(entry.uses for entry in terms.coefficient)

    @property
    def finest(self) -> float:
        """The width of the narrowest feature of any coefficient; 0 for a break."""
        terms, widths = self.terms, [np.inf]
        for entry in terms.forcing + terms.coefficient + terms.kernel:
            for name in entry.uses:
                lo, hi = (0.0, self.high - self.low) if name == "lag" else (self.low, self.high)
                widths.append(_finest(entry.tree, name, lo, hi))
        return min(widths) if self.convolution or not self.curved else 0.0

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

    def bare_forcing(self, x: Array) -> Array:
        """Return the same without checks, so that it may be infinite."""
        return _stacked(self.terms.forcing, x=x).T

    def local_terms(self, x: Array) -> Array:
        """Return the forcing, then any coefficient of y, along a new first axis and unchecked."""
        more = self.terms.coefficient if self.initial is not None else ()
        return _stacked(self.terms.forcing + more, x=x)

    def room(self, x: float, sign: int) -> float:
        """Return how far those are smooth from x, to the right if `sign` is 1 or else the left."""
        own = self._own.positions[self._own.sharp]
        apart = sign * (np.append(own, [self.low, self.high]) - x)
        return float(apart[apart > 64 * EPS * abs(x)].min(initial=self.high - self.low))

    @cached
    def first_forcing(self) -> Array:
        """That at the lower end. It is kept, since it may read a long chain of other solutions."""
        return self.bare_forcing(np.array([self.low]))[0]

    def coefficient(self, x: Array) -> Array:
        """Return the coefficient of y, indexed by point, equation and unknown."""
        values = np.stack([entry(x=x) for entry in self.terms.coefficient], axis=-1)
        return values.reshape(len(x), self.size, self.size)

    def kernel(self, x: Array, s: Array, lag: Array) -> Array:
        """Return the kernel's entries along a new first axis; they may not be finite."""
        x = x if x.shape == lag.shape else np.broadcast_to(x, lag.shape)
        return _stacked(self.terms.kernel, x=x, s=s, lag=lag)

    def resolution(self, x: Array, s: Array, lag: Array) -> Array:
        """Return how far rounding may move a point as the kernel sees it."""
        if self.convolution:
            return EPS * lag
        if self.exact_lag:
            return EPS * np.minimum(np.maximum(abs(s), lag), 1e3 * np.minimum(abs(s), lag))
        own = EPS * np.minimum(np.maximum(abs(s), abs(x)), 1e3 * abs(s))
        return (
            np.maximum(own, np.minimum(self._lost_lag(x), 1e-3 * lag)) if self._lost_lags else own
        )

    def least_lag(self, x: Array) -> Array:
        """Return the smallest lag at which the kernel's value still means something."""
        if self.exact_lag:
            return np.zeros_like(x)
        return 32 * (
            np.maximum(EPS * abs(x), self._lost_lag(x)) if self._lost_lags else EPS * abs(x)
        )

    def _lost_lag(self, x: Array) -> Array:
        apart, lost = self._lost_lags
        return np.exp(np.interp(np.log(x - self.low + 1e-300), apart, lost))

    @cached
    def _lost_lags(self) -> tuple[Array, ...]:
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

    @cached
    def diagonal(self) -> Diagonal:
        """The kernel's behaviour as s nears x."""
        length = self.high - self.low
        if self.convolution:
            return examine(lambda lag: self.kernel(lag, lag, lag), length, 0.0)
        x = self.low + length * GENERIC[:, None]

        def sampled(lag: Array) -> Array:
            lags = np.broadcast_to(lag, (len(x), len(lag)))
            return self.kernel(x, x - lags, lags).reshape(-1, len(lag))

        return examine(sampled, length / 4, float(self.least_lag(x).max()))

    @cached
    def cost(self) -> float:
        """The work of integrating the kernel over one piece."""
        return sum(0.5 + len(entry.tree.program.nodes) / 20 for entry in self.terms.kernel)

    @cached
    def typical(self) -> Array:
        """The mean absolute value of each forcing."""
        edges = np.union1d(np.linspace(self.low, self.high, 97), self._own.positions)
        rule, widths = gauss_panel(14), np.diff(edges)
        values = _stacked(self.terms.forcing, x=edges[:-1, None] + widths[:, None] * rule.nodes)
        values = np.where(np.isfinite(values), abs(values), 0.0)
        return values @ rule.weights @ widths / (self.high - self.low)

    @cached
    def _own(self) -> Marks:
        """The features of the forcing and the coefficient."""
        entries, ends = self.terms.forcing + self.terms.coefficient, [self.low, self.high]
        trees = [entry.tree for entry in entries]
        found, end = marks(trees, "x", self.low, self.high, self.high - self.low, _MOST_BREAKS)
        if end < self.high:
            raise _too_many("the forcing or the coefficient", "x", end)
        check_integrable(entries, "x", np.union1d(found.positions[found.sharp], ends), *ends)
        return found

    @cached
    def _triangle(self) -> Triangle:
        trees, length = [entry.tree for entry in self.terms.kernel], self.high - self.low
        return Triangle(trees, ("x", "s", "lag"), self.low, self.high, length, _MOST_BREAKS)

    @property
    def curved(self) -> bool:
        """Whether the kernel has a feature elsewhere than at a fixed x, s or lag."""
        return self._triangle.curved

    def _lines(self, name: str) -> Marks:
        found = self._triangle.lines(name)
        if name in self._triangle.incomplete:
            raise _too_many("the kernel", name, self._triangle.incomplete[name])
        return found

    @cached
    def lag_cuts(self) -> Array:
        """The lags at which every integral of the kernel must be cut."""
        _, lags, sharp = self._lines("lag")
        poles = lags[sharp & (lags > 0)]
        check_integrable(self.terms.kernel, "lag", poles, 0.0, self.high - self.low)
        return lags

    def cuts(self, x: Array) -> tuple[Index, Array]:
        """Return indices into x, and the other lags at which the integral up to it must be cut."""
        fixed = self._lines("s").positions
        rows, which = np.nonzero((x[:, None] > fixed) & (fixed > self.low))
        lags = x[rows] - fixed[which]
        if not self.curved:
            return rows, lags
        span = x - self.low
        more = self._triangle.cuts("lag", "x", x, _INSIDE * span, (1 - _INSIDE) * span)
        return np.append(rows, more.rows), np.append(lags, more.positions)

    def _across(self, s: Array) -> Marks:
        """Return the x at which the kernel has features, on the line through each s."""
        _, lags, sharp = self._lines("lag")
        rows, which = np.nonzero((s[:, None] + lags < self.high) & (lags > 0))
        found = [Marks(rows, s[rows] + lags[which], sharp[which])]
        if not self.convolution and self.curved:
            start = s + _INSIDE * np.maximum(self.high - s, abs(s))
            rows, x, sharp = self._triangle.cuts("x", "s", s, start, np.full(len(s), self.high))
            # A ridge of one factor has no image where another factor is 0.
            live = sharp | self.kernel(x, s[rows], x - s[rows]).any(axis=0)
            found.append(Marks(rows[live], x[live], sharp[live]))
        return Marks(*map(np.concatenate, zip(*found, strict=True)))

    @cached
    def _sources(self) -> tuple[Array, Array]:
        """The x at which the coefficients themselves make y break, and change quickly."""
        own, others = self._own, [self._lines("x")[1:], self._lines("s")[1:]]
        others.append(self._triangle.points[::2])
        x, sharp = map(np.concatenate, zip(*others, strict=True))
        breaks = np.union1d(own.positions[own.sharp], others[0][0][others[0][1]])
        narrow = np.append(own.positions[~own.sharp], x[~sharp])
        return joined(breaks, x[sharp], self.low, self.high), narrow

    @cached
    def breaks(self) -> Array:
        """The sorted points where the solution may not be smooth, as far as can be foreseen."""
        # A panel costs far more under a general kernel.
        most = 1000 if self.convolution else 100
        return propagated_breaks(self._sources[0], self._across, self.low, self.high, most)

    @cached
    def narrow(self) -> Array:
        """Points on the short stretches where the solution may change quickly."""
        own = self._sources[1]
        images = propagated_pulses(np.union1d(self.breaks, own), self._across, self.low, self.high)
        return np.union1d(own, images)


def _frozen(entry: Coefficient, tree: Node) -> Coefficient:
    """Return a coefficient that keeps to `tree`, whatever a function may read later."""
    plain = isinstance(entry.spec, str | float | int) and tree is entry.tree
    return entry if plain else Coefficient.of(tree, entry.key)


def _finest(tree: Node, name: str, lo: float, hi: float) -> float:
    def make() -> float:
        (_, x, sharp), end = marks([tree], name, lo, hi, hi - lo, most=8)
        return 0.0 if sharp.any() or end < hi else float(np.diff([lo, *x, hi]).min())

    return tree.cached(("finest", name, lo, hi), make)


def _too_many(what: str, name: str, end: float) -> SolveError:
    return SolveError(
        f"There are too many jumps and kinks in {what}: {_MOST_BREAKS} reach only {name} = "
        f"{end:.6g}. Shorten the domain, or solve on a grid of your own."
    )


def _stacked(entries: Sequence[Coefficient], **variables: Array) -> Array:
    values = np.empty((len(entries), *variables["x"].shape))
    for i, entry in enumerate(entries):
        values[i] = entry.evaluate(variables)
    return values
