"""The decisions of a solve, at any point of the domain.

A solve knows them on a range, and paths may leave it. Beyond it they are extrapolated, but count as
unknown: the error is the decision's whole range, or its whole size if it has none. If that is felt
in an answer, the problem is solved again wherever the paths go.
"""

import math

import numpy as np
from numpy.typing import NDArray

from hjb._expressions.parser import slope_of
from hjb._solvers.control.adapt.approximation import Approximation
from hjb._solvers.control.adapt.integer_cuts import singled_out
from hjb._solvers.control.equation.data import decision_range
from hjb._solvers.control.equation.points import Points, select

_NEAR_CUT = 0.08  # of the nodes of an axis: those beside a cut, whose data disturb their policy
#: The share of its error by which a variant moves a continuous decision, for the slope of an answer
#: in it. The whole error could turn a tail's drift outward, and so swamp the slope.
_STEP = 0.2
_LEVEL = 0.1  # a decision that changes by less than this share over the last stretch stays put
_MOST_KEPT = 400  # reads; the variants of a march ask for the same ones


def known_range(found: Approximation) -> list[NDArray]:
    """Return for each state the range in which the policy comes from the solve."""
    process, ranges = found.problem.process, []
    for state in process.states:
        x, (lo, hi) = found.grid[state.name], found.window[state.name]
        if state.integer:
            # The policy answers to a cut, so the half of the way that is nearer to it is left out.
            halfway = np.rint(
                (singled_out(found.problem, found.window)[state.name] + x[[0, -1]]) / 2
            )
            first, last = np.where(np.isfinite([state.lo, state.hi]), x[[0, -1]], halfway)
            lo, hi = math.ceil(lo), math.floor(hi)
        elif len(process.states) > 1:
            skip = math.ceil(_NEAR_CUT * len(x))
            first, last = x[skip * (x[0] > state.lo)], x[-1 - skip * (x[-1] < state.hi)]
        else:
            x, count = (
                x[np.unique(np.linspace(0, len(x) - 1, 400).astype(int))],
                len(process.generator),
            )
            at = {state.name: np.tile(x, count), "regime": np.arange(count).repeat(len(x))}
            far = found.unserved({**at, "t": np.zeros(count * len(x))}).reshape(count, -1).any(0)
            below, above = (
                x[far & (x < lo)].max(initial=-np.inf),
                x[far & (x > hi)].min(initial=np.inf),
            )
            served = x[~far & (x > below) & (x < above)]
            first, last = served.min(initial=lo), served.max(initial=hi)
        ranges.append(np.array([min(first, lo), max(last, hi)]))
    return ranges


class KnownDecisions:
    """Reads the decisions of `found`, which holds them within the ranges `known`."""

    def __init__(self, found: Approximation, known: list[NDArray]) -> None:
        self._found, self._known, self._states = found, known, found.problem.process.states
        self._kept: dict[tuple, NDArray] = {}

    def actions(self, at: Points) -> NDArray:
        """Return the labels at points within the known ranges."""
        return self._found.policy(at).action + 1

    def read(self, name: str, at: Points, needed: NDArray, signs: NDArray | None) -> NDArray:
        """Return a decision; with `signs`, moved those ways by its `share` of its error."""
        with_errors = signs is not None or len(self._states) == 1
        key = (name, with_errors, hash(b"".join(x.tobytes() for x in (*at.values(), needed))))
        if (found := self._kept.get(key)) is None:
            found = self._anywhere(name, at, needed, with_errors)
            if len(self._kept) < _MOST_KEPT:
                self._kept[key] = found
        value, error = found
        bounds = decision_range(self._found.problem, name, at) if self._boxed(name) else None
        if signs is not None:
            step = self.share(name) * signs * np.nan_to_num(error, posinf=0.0)
            if bounds is not None:  # at a bound, an error can only be inward
                step = np.where(bounds.nearest(value + step) == bounds.nearest(value), -step, step)
            value = value + step
        return value if bounds is None else bounds.nearest(value)

    def share(self, name: str) -> float:
        """Return the share of its error by which a variant moves a decision."""
        own = self._found.problem.terms.decision(name)
        return 1.0 if own.discrete and own.role != "tangent" else _STEP

    def _boxed(self, name: str) -> bool:
        """Return whether a decision has bounds, which use no other decision."""
        terms = self._found.problem.terms
        own = terms.decision(name)
        plain = all(c.uses.isdisjoint(terms.decision_names) for c in own.values)
        return plain and own.role != "tangent"

    def _inside(self, name: str, at: Points, needed: NDArray, with_errors: bool) -> NDArray:
        if self._found.problem.terms.decision(name).role == "tangent":
            slopes = [slope_of(state.name) for state in self._states]
            own = (
                self._found.derivative(at, slopes.index(name), 1)
                if name in slopes
                else self._found.value(at)
            )
            return np.array([own.value, own.error])
        found = np.zeros((2, len(needed)))
        if not (with_errors and needed.all()):
            found[0] = self._found.policy(at).decisions[name]
        if with_errors and needed.any():
            better = self._found.decision(select(at, needed), name)
            found[:, needed] = better.value, better.error
        return found

    def _anywhere(self, name: str, at: Points, needed: NDArray, with_errors: bool) -> NDArray:
        pairs = zip(self._states, self._known, strict=True)
        near = {**at, **{s.name: np.clip(at[s.name], *known) for s, known in pairs}}
        found = self._inside(name, near, needed, with_errors)
        edge, outside = found[0].copy(), np.zeros(len(needed), bool)
        for state, (lo, hi) in zip(self._states, self._known, strict=True):
            x = at[state.name]
            (beyond,) = np.nonzero(x != near[state.name])
            if not len(beyond) or state.integer:
                continue
            outside[beyond] = True
            x, last, own = x[beyond], near[state.name][beyond], edge[beyond]
            end = np.where(x < last, state.lo, state.hi)
            step = np.sign(last - x) * np.minimum((hi - lo) / 4, np.abs(last - end))
            unread = np.zeros(len(x), bool)
            half, whole = (
                self._inside(
                    name, {**select(near, beyond), state.name: last + k * step}, unread, False
                )[0]
                for k in (0.5, 1.0)
            )
            if_finite = _as_power(own, whole, (x - end) / (last - end), 1 + step / (last - end))
            if_not = _as_trend(own, half, whole, (x - last) / step)
            found[0, beyond] += np.nan_to_num(np.where(np.isfinite(end), if_finite, if_not) - own)
        found[1, outside] = np.abs(found[0, outside])
        if outside.any() and self._boxed(name):
            # One that rests at 0, at a bound or on a choice may leave it just beyond the range.
            bounds = decision_range(self._found.problem, name, at)
            span = np.nan_to_num(bounds.hi - bounds.lo, posinf=0.0)
            found[1] = np.where(outside & (span > 0), span, found[1])
        return found


def _as_power(own: NDArray, inner: NDArray, distance: NDArray, inner_distance: NDArray) -> NDArray:
    """Return a decision as a power of the distance from an end, at which it is `own` at 1."""
    power = np.log(inner / own) / np.log(inner_distance)
    return own * np.abs(distance) ** np.clip(np.round(2 * np.nan_to_num(power)) / 2, 0, 2)


def _as_trend(own: NDArray, half: NDArray, whole: NDArray, steps: NDArray) -> NDArray:
    """Return a decision after some negative `steps`, from its values at 0, 1/2 and 1.

    It stays level, follows a line, or dies away exponentially if that fits the middle better.
    """
    line = own + (whole - own) * steps * (np.abs(whole - own) > _LEVEL * np.abs(own))
    ratio = whole / own
    fits = np.abs(own * np.sqrt(ratio) - half) < np.abs((own + whole) / 2 - half)
    return np.where(fits & (ratio > 1 + _LEVEL), own * ratio**steps, line)
