"""The drift of each state as a function of the surplus: its breaks, its spikes and its limit.

All are read from its tree, over the whole range of floating point. The features of a volatility and
of rates that depend on the surplus are found with them.
"""

from collections.abc import Sequence

import numpy as np

from hjb._caching import cached
from hjb._expressions import Node, rounding, substitute, variable
from hjb._expressions.operations import absolute
from hjb._numerics import NARROW, Spike, breaks, spikes
from hjb._numerics.arrays import EPS, Array, Index
from hjb._numerics.roots import FARTHEST
from hjb._statements.ruin_terms import RuinTerms

from .profile import Profile
from .tables import distinct, polynomial_cells

_X = variable("x")
_MOST_BREAKS = 300  # each is a panel's edge
_SPIKE_REACH = 64.0  # widths of a spike, beyond which only its area matters
_FAR_FOR_A_FUNCTION = 1e30  # in typical amounts: one that is not traced may fail further out
_NOISES = 10.0 ** -np.arange(4, 13)  # relative
#: In typical amounts. Whatever is narrower than these steps is a break or a spike.
_GRID = np.append(np.geomspace(1e-8, 1e16, 800, endpoint=False), np.geomspace(1e16, 1e216, 400))


@np.errstate(all="ignore")
def _excludes(tree: Node, level: float) -> bool:
    least, greatest = tree.bound({"x": (0.0, FARTHEST)})
    return bool(least > level or greatest < level)


class Drift:
    """The drift in some `states` of the process. `scale` is a typical amount of money.

    `first` is the drift at 0. The `profiles` are those of the other coefficients, which also break
    where one of the `volatilities` is 0.
    """

    def __init__(
        self,
        terms: RuinTerms,
        states: Index,
        scale: float,
        first: Array,
        profiles: Sequence[Profile],
        volatilities: Sequence[Node],
    ) -> None:
        premium, self._profiles = terms.premium, profiles
        self._others = list({tree: 0 for p in profiles for tree in p.trees if tree.names})
        self._zeros = [absolute(tree) for tree in set(volatilities) if not _excludes(tree, 0.0)]
        self._premium, self._scale, self._regimes = premium, scale, terms.visible[states]
        self.interest, self.rounding = terms.interest[states], terms.premium_error[states]
        self._level, self._paid = terms.dividend_level[states], terms.dividend_rate[states]
        #: Whether the premium depends on the surplus.
        self.curved = "x" in premium.uses
        #: Whether that or another coefficient does.
        self._varies = self.curved or bool(profiles)
        self.steady = not (self._varies or self.interest.any() or self._paid.any())
        #: Whether it plainly never falls as the surplus grows.
        self.rising = not (self._varies or (self.interest < 0).any() or self._paid.any())
        opaque = any(tree.opaque for tree in (premium.tree, *self._others))
        self._farthest = _FAR_FOR_A_FUNCTION * scale if opaque else FARTHEST
        self.first = first
        #: The dividends that start above 0.
        self._later = self._paid * ((self._level > 0) & (self._level < np.inf))

    def __call__(self, x: Array, checked: bool = True) -> Array:
        """The drift in each state, stacked along a new first axis.

        Unless it is `checked` it may be infinite or NaN, as is no fault where no path ever goes.
        """
        if self.steady:
            return self.first.repeat(x.size).reshape(len(self.first), *x.shape)
        each = (slice(None), *[None] * x.ndim)
        at = {"x": x[None], "regime": self._regimes[each]}
        premium = self._premium(**at) if checked else self._premium.evaluate(at)
        return premium - self._paid[each] * (x >= self._level[each]) + self.interest[each] * x

    @cached
    def _trees(self) -> dict[int, Node]:
        """The premium and interest of each declared regime, by a state that is in it."""
        regimes, states = np.unique(self._regimes, return_index=True)
        return {
            state: substitute(self._premium.tree, {"regime": regime}) + self.interest[state] * _X
            for regime, state in zip(regimes, states.tolist(), strict=True)
        }

    @property
    def _all_trees(self) -> list[Node]:
        return [*self._trees.values(), *self._others]

    def _search(self, trees: list[Node], start: float = 0.0) -> tuple[Array, float]:
        """The breaks of some trees, and the point up to which none is missing."""
        where = {"length": self._scale, "most": _MOST_BREAKS}
        found = breaks(trees, "x", start, self._farthest, **where)  # type: ignore[arg-type]
        return found.points, found.within[1] if found.within[1] < self._farthest else np.inf

    @cached
    def _breaks(self) -> tuple[Array, float]:
        if self.steady:
            return np.zeros(0), np.inf
        points, end = self._search([*self._all_trees, *(t for t in self._zeros if not t.opaque)])
        found = [points, self._level[self._paid > 0]]
        for state, tree in self._trees.items():
            for paid in {0.0, self._paid[state]} if "x" in tree.names else ():
                if not tree.opaque and _excludes(tree, paid):
                    continue
                zeros, last = self._search(
                    [absolute(tree - paid)], tree.opaque * self._scale * _GRID[0]
                )
                found.append(zeros[self._paid[state] * (zeros >= self._level[state]) == paid])
                end = min(end, last)
        every = np.concatenate(found)
        return distinct(every[(every > 0) & (every <= end)], 1e-11), end

    @property
    def breaks(self) -> Array:
        """Positive points where the drift jumps, bends or is 0."""
        return self._breaks[0]

    @cached
    def _spikes(self) -> list[Spike]:
        found: dict[float, Spike] = {}
        # A pattern that repeats for ever is sought again on a range where it can be resolved.
        for reach in (self._farthest, 1e3 * self._scale) if self._varies else ():
            each = spikes(self._all_trees, "x", 0.0, reach, length=self._scale, most=_MOST_BREAKS)
            found |= {float(f"{spike.position:.10e}"): spike for spike in each}
        return list(found.values())

    @cached
    def marks(self) -> Array:
        """Points on and around the narrow spikes."""
        found = [np.zeros(0)]
        narrow = [s for s in self._spikes if s.width < NARROW * max(s.position, self._scale)]
        for spike in narrow:
            found += [spike.marks(_SPIKE_REACH * spike.width), np.array([spike.position])]
            found[-2] = found[-2][np.abs(found[-2] - spike.position) < max(*spike, self._scale)]
        marks = distinct(np.concatenate(found), 1e-11)
        return marks[marks > 0]

    @cached
    def _cells(self) -> tuple[Array, float, float]:
        knots, end, noise = np.zeros(1), self._breaks[1], 0.0
        if len(self.marks) > _MOST_BREAKS:
            end = min(end, self.marks[_MOST_BREAKS])
        grid = self._scale * np.append(_GRID[:800:10], _GRID[800::4])
        seeds = distinct(np.concatenate([[0.0], grid, self.breaks, self.marks]))
        seeds = seeds[seeds <= min(end, self._farthest)]
        for tree in [*self._trees.values()] * self.curved + self._others:
            function = lambda x, tree=tree: tree.evaluate({"x": x}) + 0 * x  # noqa: E731
            (found, last), own = polynomial_cells(function, seeds), 0.0
            # A function that is itself computed is smooth only down to its own error.
            for accuracy in _NOISES if tree.opaque and last < np.inf else ():
                if (rougher := polynomial_cells(function, seeds, accuracy))[1] < np.inf:
                    break
                (found, last), own = rougher, accuracy
            knots, end, noise = np.union1d(knots, found), min(end, last), max(noise, own)
        return knots, end, noise

    @property
    def knots(self) -> Array:
        """Points between which the drift is a polynomial to rounding, and so are the others."""
        return self._cells[0]

    @property
    def resolved(self) -> float:
        """The surplus beyond which the drift changes too often for the knots to follow it."""
        return self._cells[1] if self._varies else np.inf

    @cached
    def levels(self) -> Array:
        """The points that a mesh must have."""
        levels = np.append(self.breaks, self.marks)
        return levels[levels <= self.resolved]

    def uncertainty(self, edges: Array) -> Array:
        """By panel and state, the error of a drift that is noisy or not `resolved`."""
        unresolved = edges[1:] > self.resolved
        uncertainty = np.tile(self.rounding, (len(unresolved), 1))
        if self.curved and (noise := self._cells[2]):
            sizes = np.abs(self._premium.evaluate({"x": edges[:, None], "regime": self._regimes}))
            uncertainty += noise * np.maximum(sizes[:-1], sizes[1:])
        if unresolved.any():
            at = {
                "x": (edges[:-1][unresolved, None], edges[1:][unresolved, None]),
                "regime": self._regimes,
            }
            with np.errstate(all="ignore"):
                least, greatest = self._premium.tree.bound(at)
                uncertainty[unresolved] = np.fmin(greatest - least, 1e150)
        return uncertainty

    def variation(self, profile: Profile, edges: Array) -> Array:
        """By panel and state, the error of a profile that is noisy or not `resolved`."""
        least, greatest = profile.bounds(edges[:-1], edges[1:])
        unresolved = (edges[1:] > self.resolved)[:, None]
        return np.where(unresolved, greatest - least, self._cells[2] * greatest)

    @cached
    @np.errstate(all="ignore")
    def samples(self) -> tuple[Array, Array]:
        """Points from 0 outward that show every feature, and the drift at them.

        They end where its formula overflows, or cancels to nothing but rounding.
        """
        if self.steady:
            return np.array([0, FARTHEST]), self(np.zeros(2))
        sharp, grid = self._breaks[0], self._scale * (_GRID if self._varies else _GRID[::10])
        if self.resolved < np.inf:
            # The breaks that never end have cut the search short for all the others.
            nodes = {n for tree in self._all_trees for n in tree.program.nodes if n.op}
            each = [self._search([n]) for n in nodes if n.op and n.op.switches(*n.args)]
            sharp = np.concatenate([sharp, self._level, *(x for x, end in each if end == np.inf)])
        around = [s.position + s.width * np.arange(-3, 3.1, 0.5) for s in self._spikes]
        beside = np.outer(sharp, 1 + np.array([-1e-12, 0, 1e-12])).ravel()
        x = np.unique(np.concatenate([[0.0], grid, beside, self.marks, *around]))
        x = x[(x >= 0) & (x <= self._farthest)]
        drift = self(x, checked=False)
        known = np.isfinite(drift).all(axis=0)
        for profile in self._profiles:
            known &= np.isfinite(profile(x, checked=False)).all(axis=0)
        if self.curved and not self._premium.tree.opaque:
            noise = rounding(self._premium.tree).evaluate(
                {"x": x, "regime": self._regimes[:, None]}
            )
            size = np.abs(drift) + np.abs(self.first)[:, None]
            known &= ~(np.atleast_2d(noise) > 1e-6 * size.max(axis=0)).any(axis=0)
        return x[known], drift[:, known]

    @np.errstate(all="ignore")
    def limit(self, weights: Array) -> float:
        """The limit of an average over the states; its upper limit, if it keeps swinging."""
        if not self.curved:
            gain = weights @ self.interest
            return float(gain * np.inf if gain else weights @ (self.first - self._later))
        x, drift = self.samples
        last = weights @ drift[:, x >= 1e-6 * x[-1]]
        if last[-1] > 0 and (np.diff(last) > 0).all() and last[-1] > 1.001 * last[0]:
            return np.inf
        if x[-1] > FARTHEST / 10 and self.settled == np.inf:
            own = weights > 0
            beyond = weights[own] @ self(np.array(np.inf), checked=False)[own]
            if not np.isnan(beyond):
                return float(beyond)
        return float(last[-1] if self.settled < np.inf else last.max())

    @property
    def far(self) -> Array:
        """The drift from where it is `settled`."""
        return self.samples[1][:, -1]

    @property
    def least(self) -> Array:
        """The least drift of each state."""
        return self.samples[1].min(axis=1)

    def fastest_fall(self, top: float) -> float:
        """A bound on the speed at which it lowers a surplus of at most `top`."""
        with np.errstate(all="ignore"):
            least = self._premium.tree.bound({"x": (0.0, top), "regime": self._regimes})[0]
        return float(np.max(self._paid - least - np.minimum(self.interest, 0) * top))

    @cached
    def settled(self) -> float:
        """The surplus from which all coefficients are constant; infinite if there is none."""
        if not self._varies:
            return (
                np.inf
                if self.interest.any()
                else float(self._level[self._later > 0].max(initial=0))
            )
        x, drift = self.samples
        for profile in self._profiles:
            factors = profile(x, checked=False)[profile.typical > 0]
            if (np.abs(factors[:, -1] - 1) > 2 * EPS).any():
                return np.inf
            drift = np.vstack([drift, factors])
        far = drift[:, -1:]
        differs = np.flatnonzero((np.abs(drift - far) > 2 * EPS * np.abs(far)).any(axis=0))
        if not len(differs):
            return 0.0
        before, level = x[differs[-1] : differs[-1] + 2]
        # A power fades into rounding, and never settles. A step or an exponential ends abruptly.
        earlier = drift[:, x.searchsorted(before / 4)] - far[:, 0]
        sudden = level < before * (1 + 1e-11) or (np.abs(earlier) > 1e-10 * np.abs(far[:, 0])).any()
        ends = (sudden or level < 1e12 * self._scale) and level < x[-1] / 1e3
        return float(level) if ends and level < self.resolved else np.inf
