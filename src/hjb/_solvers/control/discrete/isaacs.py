"""Continuing against an opponent, or with the value and its slope in the coefficients.

The equation is ``max over u of min over w of H(u, w, V, grad V) = 0`` (Isaacs). Our search ranks
each u by what it guarantees, which is H under the opponent's reply to it. The value and its slope
are linearised at *tangents*, so that solving the policy's equations is a step of Newton's method.

Where the drift is upwinded, the scheme reads a one-sided slope, and which one depends on the
choice. So a reply and a tangent are each the best of those that suit the central slope and the
one-sided ones. For a Hamiltonian that is convex or concave in the slope, that is Godunov's flux.
"""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

import grids
from grids import Motion
from hjb._errors import SolveError
from hjb._expressions import ONE, derivative
from hjb._expressions.parser import slope_of
from hjb._solvers.control.discrete.actions import Obstacle
from hjb._solvers.control.discrete.algebra import Unsettled
from hjb._solvers.control.discrete.contest import Contest
from hjb._solvers.control.discrete.generator import Generator, Reading
from hjb._solvers.control.equation.hamiltonian import (
    VALUE,
    Hamiltonian,
    bend_name,
    jump_name,
    slope_name,
)
from hjb._solvers.control.equation.reply import Reply
from hjb._solvers.control.maximise.search import Search
from hjb._statements import recursion

_MOST_HALVINGS = 12  # of a tangent's step, to keep it where the coefficients are defined
_INEXACT = 1e-2  # of a new choice's loss: far more than an unfinished reply leaves the old one
_NEARLY_UPWINDED = 2.0  # times the drift: a margin for what a change of choice may add to it


def _with_incumbent(trials: NDArray, incumbent: NDArray) -> NDArray:
    """Return one more trial: the incumbent, or the nearest point in the range of the others.

    The best choice may lie between the trials, on a kink. Losing it again could make a cycle.
    """
    kept = np.minimum(np.maximum(incumbent, trials.min(axis=0)), trials.max(axis=0))
    return np.concatenate([trials, kept[None]])


class IsaacsGenerator(Generator):
    """A generator whose `search` holds our controls, then the opponent's, then the tangents.

    Attributes
    ----------
    ours : Search or None
        Searches our controls alone.
    opponent : Reply or None
    astray : ndarray of bool
        The nodes at which the coefficients are not defined for the latest values.
    """

    search: Search

    def _prepare_search(self, steered: bool, precision: float) -> None:
        terms, process, count = self.terms, self.mesh.process, len(self.nodes)
        ours, theirs = terms.of_role("ours"), terms.of_role("opponent")
        options = self._options(steered, precision)
        self.search = Search(terms.controls, self.place, options)
        self._tree = Hamiltonian.of(process, dataclasses.replace(terms, controls=ours))
        self.opponent = Reply(process, terms) if theirs else None
        self._ours, self._theirs = slice(len(ours)), slice(len(ours), len(ours) + len(theirs))
        self.ours: Search | None = None
        coupled = self.opponent is not None and not self.opponent.separable
        unread = list(range(len(ours)) if coupled else self._tree.unread)
        if self.opponent is not None and self.opponent.steers:
            unread += [len(ours) + k for k in self.opponent.hamiltonian.unread]
        self._mark(unread)
        if ours:
            self.ours = self.search.among(self._ours, options)
            self.ours.multimodal = self.search.multimodal
        if self.opponent is not None and self.opponent.steers:
            self._direct = self.search.among(self._theirs, dataclasses.replace(options, guide=None))
        self._tangents = {c.name: terms.controls.index(c) for c in terms.of_role("tangent")}
        #: What Newton's method adds to the discount, and the values at which that has no effect.
        self._stiffness, self._around = np.zeros((2, count))
        #: Likewise for each axis, from a jump's rate: the drift, and the slope.
        self._carried: dict[int, tuple[NDArray, NDArray]] = {}
        self.astray = np.zeros(count, dtype=bool)
        self._pays_for_ever &= not self._tangents
        self._contests: Sequence[Contest] = ()

    def contest(self, contests: Sequence[Contest], leaving: Obstacle) -> None:
        """Play for some ends. There `leaving` is open only if the incumbent controls do leave."""
        self._contests, self._leaving = contests, leaving

    def assemble(self) -> None:
        """Build `rows` for the incumbent controls."""
        super().assemble()
        for contest in self._contests:
            self._leaving.open[contest.face.nodes] = ~self.open[contest.face.nodes]

    @property
    def exploitable(self) -> bool:
        """Whether the opponent has a control without a bound, and a payoff that may grow."""
        unbounded = any(np.isinf(r.hi - r.lo).any() for r in self.search.ranges[self._theirs])
        return unbounded and not self.terms.running.uses.isdisjoint(self.mesh.process.names)

    def hold_opponent(self) -> None:
        """Give the opponent moderate controls, and keep them until `release_opponent`."""
        self._held, self.opponent = self.opponent, None
        self.search.choice[self._theirs] = [r.reference() for r in self.search.ranges[self._theirs]]
        self.assemble()

    def release_opponent(self) -> None:
        """Let the opponent reply again."""
        self.opponent = self._held

    def local(self, values: Mapping[str, Any], which: Any) -> tuple[Motion, Any, Any, Any]:
        motion, discount, payoff, barred = super().local(values, which)
        if self._stiffness.any():
            discount = discount + self._stiffness[which]
            payoff = payoff + (self._stiffness * self._around)[which]
        for k, (speed, slope) in self._carried.items():
            drift = [b + speed[which] if j == k else b for j, b in enumerate(motion.drift)]
            motion, payoff = motion._replace(drift=drift), payoff - (speed * slope)[which]
        return motion, discount, payoff, barred

    def certified(self, v: NDArray) -> bool:
        """Return whether branch and bound finds nothing better for either side."""
        return not self._needs_bounds() or not self._improve(v, None, True)

    def _needs_bounds(self) -> bool:
        return bool(self._tree.hard or (self.opponent and self.opponent.hamiltonian.hard))

    @np.errstate(all="ignore")
    def reply(self, v: NDArray) -> None:
        """Keep our controls, and take the tangents at `v` and the opponent's best reply."""
        reading = self._reading(v)
        objective, size, variables = self._objective(v, reading)
        self._touch(reading, objective)
        self._take_reply(self._guarantee(reading, objective, size), objective, size)
        self._differentiate(variables)
        self.assemble()

    @np.errstate(all="ignore")
    def _improve(self, v: NDArray, thorough: bool | None, bound: bool) -> bool:
        steered = any(jump.steered for jump in self.jumps)
        # Beside an end, a discount is as nothing against the rates of a finely graded mesh.
        ends = any("value" in (s.lower.kind, s.upper.kind) for s in self.mesh.process.states)
        fragile = steered or self._undiscounted or (ends and self.opponent is not None)
        guarded = self.time_term is None and self.ours and fragile
        if guarded:
            self.reply(v)  # the rows of the incumbents, for the guards to compare with
        before, reading = [c.copy() for c in self.search.choice], self._reading(v)
        objective, size, variables = self._objective(v, reading)
        self._touch(reading, objective)
        guarantee, gained = self._guarantee(reading, objective, size), False

        def guaranteed(choice: Sequence[NDArray], which: NDArray) -> NDArray:
            return guarantee(choice[self._ours], which, False)[0]

        if self.ours is not None and thorough is not None:
            self.ours.choice = self.search.choice[self._ours]  # the same arrays
            self.ours.improve(guaranteed, self._precision * size, thorough)
        self._take_reply(guarantee, objective, size)
        if any(bound or part.kinked for part in self._tree.hard):
            # Against the present reply, H bounds what any control guarantees.
            at = {**variables(), **self.values()}
            gained = bool(len(self._consult_tree(guaranteed, size, at, bound)))
            self._take_reply(guarantee, objective, size)
        elif bound:
            self.gap = 0.0
        if bound and self.opponent is not None and self.opponent.hamiltonian.hard:
            gained |= self._bound_reply(objective, size, variables())
        if self.ours is not None or self.opponent is not None:
            self._touch(reading, objective)  # the direction of upwinding may have changed
        self._differentiate(variables)
        self._reassemble(v, before if guarded else None)
        return gained

    def _lost_nothing(self, old: NDArray, new: NDArray, v: NDArray) -> NDArray:
        """Allow for the residual that is left, since the opponent's problem is solved inexactly."""
        return super()._lost_nothing(old, new, v) | (old > _INEXACT * new)

    def _derivatives(self, reading: Reading, axes: Sequence[int]) -> dict[str, NDArray]:
        """Return the value's derivatives (variant, node): central, then one-sided along `axes`."""
        stencil, nodes, count = self.stencil, self.nodes, len(self.mesh.axes)
        still = [np.zeros(())] * count
        central = Motion(still, [np.ones(())] * count, self.motion.covariance)
        variants = [central]
        for k in axes:
            d, speed = stencil.directions[k], _NEARLY_UPWINDED * np.abs(self.motion.drift[k])
            counted, width = self.motion.diffusion[k] * stencil.peclet, np.maximum(d.left, d.right)
            if (grids.added_diffusion(speed, counted, width[nodes], width[nodes]) > 0).any() or (
                not counted.all()
            ):
                drifts = ([side * (j == k) + b for j, b in enumerate(still)] for side in (1, -1))
                variants += [Motion(drift, still, central.covariance) for drift in drifts]
        each = [stencil.derivatives(motion, reading.differences, nodes) for motion in variants]
        return {
            (slope_name if len(key) == 1 else bend_name)(*key): np.array([d[key] for d in each])
            for key in each[0]
        }

    # The opponent.

    def _guarantee(self, reading: Reading, objective: Any, size: NDArray) -> Callable[..., Any]:
        """Return the function that gives H under the best reply to our choices, and that reply."""
        search, opponent, every = self.search, self.opponent, np.arange(len(self.nodes))
        if opponent is None or opponent.steers:

            def unopposed(ours: Sequence[NDArray], which: NDArray, keep: bool) -> Any:
                choice = [*ours, *(c[which] for c in search.choice[self._ours.stop :])]
                heights = objective(choice, which)
                for contest in self._contests:
                    heights = contest.heights(choice, which, reading.own[which], heights)
                return heights, []

            return unopposed
        theirs = {name: -d for name, d in self._derivatives(reading, opponent.axes).items()}
        count = len(theirs[slope_name(0)])
        ranges, noise = search.ranges[self._theirs], self._precision * size

        def replies(values: dict[str, Any], changes: list[Any], which: NDArray) -> list[NDArray]:
            at = values | {name: d[:, None, which] for name, d in theirs.items()}
            at[VALUE] = -reading.own[which]
            for k, (change, _, mean, spread) in enumerate(changes):
                only, i = self.jumps[k].jump.regime, self.jumps[k].axis
                change = mean * at[slope_name(i)] + spread * at[bend_name(i, i)] - change
                at[jump_name(k)] = change if only is None else change * (at["regime"] == only)
            return opponent.best(at, ranges, search.choice[self._theirs], which, noise)

        fixed: list[NDArray] = []
        if opponent.separable:
            now = self.values()
            fixed = replies(now, [change(now, every) for change in reading.expected], every)

        def answered(
            ours: Sequence[NDArray], which: NDArray, keep: bool, contest: Contest | None = None
        ) -> Any:
            choice = [*ours, *(c[which] for c in search.choice[self._ours.stop :])]
            values = self.values(choice, which)
            changes = [change(values, which) for change in reading.expected]
            found = [w[..., which] for w in fixed] or replies(values, changes, which)
            found = [w[(None,) * (3 - w.ndim)] for w in found]
            if any(len(w) > 1 for w in found):
                pairs = zip(found, choice[self._theirs], strict=True)
                found = [_with_incumbent(w.repeat(count // len(w), axis=0), c) for w, c in pairs]
            choice[self._theirs] = found
            if contest is not None:
                choice = contest.replies(choice, which)
            heights, found = objective(choice, which, changes), choice[self._theirs]
            if contest is not None:
                heights = contest.heights(choice, which, reading.own[which], heights)
                # A trial at which the coefficients are not defined is no reply.
                undefined = heights == -np.inf
                heights = np.where(undefined & ~undefined.all(axis=0), np.inf, heights)
            if not keep:
                shape = np.broadcast_shapes(which.shape, *(c.shape for c in ours))
                return heights.min(axis=0).reshape(shape), []
            pick = heights[:, 0].argmin(axis=0), 0, np.arange(len(which))
            return None, [np.broadcast_to(w, heights.shape)[pick] for w in found]

        def guarantee(ours: Sequence[NDArray], which: NDArray, keep: bool) -> Any:
            height, reply = answered(ours, which, keep)
            for contest in self._contests:
                if len(here := np.flatnonzero(contest.wall.mask[which])):
                    own = [c[..., here] if c.shape[-1] > 1 else c for c in ours]
                    at_end, replied = answered(own, which[here], keep, contest)
                    for whole, part in zip(reply or [height], replied or [at_end], strict=True):
                        whole[..., here] = part
            return height, reply

        return guarantee

    def _take_reply(self, guarantee: Callable[..., Any], objective: Any, size: NDArray) -> None:
        choice, every = self.search.choice, np.arange(len(self.nodes))
        if self.opponent is None:
            return
        if not self.opponent.steers:
            choice[self._theirs] = guarantee(choice[self._ours], every, True)[1]
            return

        def loss(theirs: Sequence[NDArray], which: NDArray) -> NDArray:
            trial = [c[which] for c in choice]
            trial[self._theirs] = theirs
            height = objective(trial, which)
            return np.where(height > -np.inf, -height, -np.inf)

        self._direct.choice = choice[self._theirs]
        self._direct.improve(loss, self._precision * size, thorough=False)

    def _bound_reply(self, objective: Any, size: NDArray, variables: Mapping[str, Any]) -> bool:
        """Check the reply by branch and bound, and add its gap. Return whether it was bettered."""
        assert self.opponent is not None
        search, (points,) = self.search, np.nonzero(self.open[self.nodes])
        at = {name: -v if name[0] == "#" else v for name, v in variables.items()} | self.values()
        if self.opponent.is_certain(at, search.ranges[self._theirs]):
            return False
        enough = np.maximum(self._precision, self.effort.gap) * size + 1e-300
        theirs = search.choice[self._theirs]
        found, gap = self.opponent.hamiltonian.improve(
            at, search.ranges[self._theirs], theirs, enough, points
        )
        self.gap = self.gap + np.bincount(self.nodes[points], gap, self.mesh.size)
        pairs = [c[None, points] for c in search.choice]
        pairs[self._theirs] = [np.array([c[points], w]) for c, w in zip(theirs, found, strict=True)]
        held, offered = objective(pairs, points)
        better = (offered < held - 10 * enough[points]) & (offered > -np.inf)
        for own, w in zip(theirs, found, strict=True):
            own[points[better]] = w[better]
        self.missed_peak |= bool(better.any())
        return bool(better.any())

    # The tangents.

    def _touch(self, reading: Reading, objective: Any) -> None:
        """Move the tangents to the values of `reading`, as far as the coefficients are defined."""
        self._stiffness, self._around, self._carried = 0 * self._stiffness, reading.own, {}
        if not self._tangents:
            return
        process, choice, every = self.mesh.process, self.search.choice, np.arange(len(self.nodes))
        weight, old = process.weight or ONE, {k: choice[k] for k in self._tangents.values()}
        scale = self.terms.sign * weight.evaluate(self.place)
        if (k := self._tangents.get(recursion.VALUE)) is not None:
            choice[k] = scale * reading.own
        slopes = {}
        for axis, name in enumerate(process.names):
            if (k := self._tangents.get(slope_of(name))) is not None:
                growth = self.terms.sign * derivative(weight, name).evaluate(self.place)
                inner = self._derivatives(reading, [axis])[slope_name(axis)]
                slopes[axis, k] = scale * inner + growth * reading.own
                choice[k] = slopes[axis, k][0]
        for (axis, k), trials in slopes.items():
            if len(trials) > 1:
                tried = [trials if j == k else c for j, c in enumerate(choice)]
                speeds = process.states[axis].drift.evaluate(self.values(tried)) + 0 * trials
                # Where the two sides drift apart or together, the slope that stands still counts.
                share = np.clip(np.nan_to_num(speeds[1] / (speeds[1] - speeds[2])), 0, 1)
                sonic = trials[1] + share * (trials[2] - trials[1])
                tried[k] = trials = _with_incumbent(np.vstack([trials, sonic]), old[k])
                heights = objective(tried, every)
                # H is convex in the slope if its derivative, the drift, rises with it.
                concave = self.terms.sign * (speeds[1] - speeds[2]) * (trials[1] - trials[2]) < 0
                heights = np.where(concave & (heights > -np.inf), -heights, heights)
                choice[k] = trials[heights.argmax(axis=0), every]
        self.astray = undefined = self._undefined()
        for count in range(_MOST_HALVINGS + 1):
            if not undefined.any():
                break
            share = 0.5 * (count < _MOST_HALVINGS)
            for k, start in old.items():
                choice[k] = np.where(undefined, start + share * (choice[k] - start), choice[k])
            undefined = self._undefined()
        if (k := self._tangents.get(recursion.VALUE)) is not None and self.astray.any():
            self._around = np.where(self.astray, choice[k] / scale, reading.own)

    def _undefined(self) -> NDArray:
        """Return where the tangents give a coefficient, or its derivative, no usable number."""
        values, terms = self.values(), self.terms
        local = [terms.running, terms.discount, *(s.drift for s in self.mesh.process.states)]
        total = np.zeros(len(self.nodes))
        for tree in (c.tree for c in local if not c.uses.isdisjoint(self._tangents)):
            total = (
                total + tree.evaluate(values) + derivative(tree, recursion.VALUE).evaluate(values)
            )
        for jump in self.jumps:
            total = total + np.sqrt(jump.rate(values))
        return ~np.isfinite(total)

    def _differentiate(self, variables: Callable[[], dict[str, Any]]) -> None:
        """Find the terms of Newton's method that the coefficients do not hold themselves."""
        if not self._tangents:
            return
        process, at = self.mesh.process, {**variables(), **self.values()}
        scale = self.terms.sign * (process.weight or ONE).evaluate(self.place)

        def finite(part: Any) -> NDArray:
            return np.nan_to_num(part + np.zeros(len(self.nodes)), posinf=0.0, neginf=0.0)

        self._stiffness = finite(-scale * derivative(self._tree.tree, recursion.VALUE).evaluate(at))
        for axis, name in enumerate(process.names):
            rates = [
                (k, j.rate) for k, j in enumerate(process.jumps) if slope_of(name) in j.rate.uses
            ]
            if rates:
                parts = (
                    derivative(r.tree, slope_of(name)).evaluate(at) * at[jump_name(k)]
                    for k, r in rates
                )
                self._carried[axis] = finite(scale * sum(parts)), at[slope_name(axis)]

    def _infinite_payoff(self) -> SolveError:
        return Unsettled(
            "No finite value was found: the iteration ran off on a grid. One side may be able to "
            "win without bound, or nearly so. Bound the controls, or charge more for them."
        )

    def _value_frozen_nodes(self, rows: grids.Operator, rate: NDArray, stuck: NDArray) -> None:
        """Let the value move by at most its own size where the present iterate does not hold it.

        That it would earn for ever shows nothing, since a tangent or a reply is yet to change.
        """
        if not self._tangents:
            super()._value_frozen_nodes(rows, rate, stuck & (rows.source <= 0))
            stuck = stuck & (rows.source > 0)
        around = np.bincount(self.nodes, self._around, self.mesh.size)[stuck]
        pull = np.abs(rows.source[stuck]) / (np.abs(self._around).max() or 1.0) + 1e-300
        rows.kill[stuck], rate[stuck] = pull, pull
        rows.source[stuck] += pull * around

    @np.errstate(all="ignore")
    def damp(self, v: NDArray) -> None:
        """Turn Newton's step from `v` into an implicit step in time, so that it has a solution.

        This is pseudo-transient continuation (Kelley and Keyes). The step is short enough to
        outweigh a negative discount, and to change no value by much more than its own size.
        """
        own, size = v[self.nodes], self.mesh.nearby(v)[self.nodes]
        excess = np.abs(self.rate * self.rows.residual(v))[self.nodes]
        pace = excess / np.where(size > 0, size, size.max() or 1.0)
        pace = pace + 2 * np.maximum(-self.discount()[self.nodes], 0.0)
        self._stiffness, self._around = self._stiffness + np.nan_to_num(pace, posinf=0.0), own
        self.assemble()
