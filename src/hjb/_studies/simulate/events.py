"""What happens in no time: jumps, changes of regime, exits and the policy's actions.

When a path's clock for the total rate rings, one event is drawn in proportion to its own rate
(Gillespie, 1977).
"""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from hjb._errors import InputError, SolveError
from hjb._expressions import Coefficient
from hjb._statements.control_terms import Move, Push
from hjb._statements.dates import USED
from hjb._statements.own_policy import CONTINUE, Values
from hjb._statements.process import next_regime
from hjb._studies.simulate.dynamics import Dynamics
from hjb._studies.simulate.forcing import Branches, Forcing
from hjb._studies.simulate.motion import crossing_error
from hjb._studies.simulate.paths import EXITED, RUNNING, STOPPED, Observer, Paths, unobserved
from hjb._studies.simulate.pushes import push_along_line, push_through_box
from hjb._studies.simulate.regions import Box, Line

_NONE = -1
_ROUNDING = 1e-12  # relative: a landing that is no further past an end is on it
_MOST_ACTIONS = 2000  # In one instant.


class Events:
    """Applies events to some of a batch's paths, given by their positions in it."""

    def __init__(
        self, dynamics: Dynamics, regions: Box | Line, stride: NDArray, observe: Observer
    ) -> None:
        self.dynamics, self.experiment, self.regions = dynamics, dynamics.experiment, regions
        self.stride, self.observe = stride, observe
        penalty = self.experiment.penalty
        self._untraced = penalty is not None and penalty.tree.opaque
        # Hidden regimes repeat the same few jumps many times over; each is drawn in one call.
        alike = [
            (id(j.size), id(j.to)) if j and (j.to or j.payoff) else None for j, _ in dynamics.events
        ]
        jumps = {key: j for key, (j, _) in zip(alike, dynamics.events, strict=True) if key and j}
        self._jumps = list(jumps.values())
        # The last entries are for a path at which every rate has fallen to 0.
        self._kinds = np.array([list(jumps).index(k) if k else _NONE for k in (*alike, None)])
        targets = [regime for _, regime in dynamics.events]
        self._targets = np.array([_NONE if r is None else r for r in (*targets, None)])

    def values(self, paths: Paths, which: NDArray) -> dict[str, NDArray]:
        """Return the arguments of a coefficient at some paths."""
        return self.experiment.values(paths.x[:, which], paths.t[which], paths.regime[which])

    def fire(
        self, paths: Paths, which: NDArray, rng: np.random.Generator, forcing: Forcing | None
    ) -> Branches | None:
        """Give each path one event, in proportion to their rates where it stands."""
        before = paths.x[:, which]
        values = self.dynamics.controlled(before, paths.t[which], paths.regime[which])
        rates = self.dynamics.rates(values)
        if len(rates) == 1:
            chosen = (rates[0] == 0).astype(int)
        else:
            total = rates.cumsum(axis=0)
            chosen = (total <= rng.random(len(which)) * total[-1]).sum(axis=0)
        branches, sizes = forcing.branch(paths, which, chosen, rng) if forcing else (None, None)
        kinds = self._kinds[chosen]
        for kind, jump in enumerate(self._jumps):
            if len(picked := np.flatnonzero(kinds == kind)):
                own = {name: v[picked] if np.ndim(v) else v for name, v in values.items()}
                size = jump.size.sample(rng, len(picked))
                if sizes is not None:
                    size = np.where(np.isnan(sizes[picked]), size, sizes[picked])
                own.setdefault("size", size)
                if jump.payoff is not None:
                    paths.pay(which[picked], jump.payoff(**own))
                self._land(paths, which[picked], jump.to, own)
                if self._untraced and len(atoms := jump.size.atoms[0]):
                    # The penalty may compare before + deficit with an atom, so that is made exact.
                    start, end = before[0, picked], paths.x[0, which[picked]]
                    off = (end < 0) & (start - end != size) & np.isin(size, atoms)
                    before[0, picked] = np.where(off, size + end, start)
        if self._targets.max() != _NONE:
            targets = self._targets[chosen]
            paths.regime[which] = np.where(targets == _NONE, values["regime"], targets)
        if self.observe is not unobserved:
            self.observe(paths, which[kinds != _NONE], "jump")
            self.observe(paths, which[kinds == _NONE], "regime")
        self.cross_ends(paths, which, before, "A jump")
        return branches

    def _land(
        self, paths: Paths, which: NDArray, to: Mapping[str, Coefficient], values: Values
    ) -> None:
        landings = {name: coefficient(**values) for name, coefficient in to.items()}
        for name, landing in landings.items():
            paths.x[self.experiment.process.names.index(name), which] = landing

    def cross_ends(self, paths: Paths, which: NDArray, before: NDArray, cause: str) -> None:
        """Deal with the paths that have landed outside the domain."""
        self.cross_boundaries(paths, which)
        ends = self.experiment.ends
        for i, end, position, sign in sorted(ends, key=lambda entry: entry[1].kind == "value"):
            if np.isinf(position):
                continue
            excess = paths.x[i, which] - position
            outside = np.flatnonzero(sign * excess > 0)
            outside = outside[paths.fate[which[outside]] == RUNNING]
            if not len(outside):
                continue
            some, excess = which[outside], excess[outside]
            if end.kind == "value":
                # To keep exactly the surplus is often optimal, and rounding must not make it ruin.
                gone = abs(excess) > _ROUNDING * np.maximum(abs(before[i, outside]), abs(position))
                paths.x[i, some[~gone]] = position
                some, outside = some[gone], outside[gone]
                values = self.values(paths, some)
                paths.pay(some, self.experiment.exit_payoff(end, values, before[:, outside]))
                self._end(paths, some, EXITED)
                continue
            paths.x[i, some] = position
            if end.data is not None:
                paths.pay(some, end.data(**self.values(paths, some)) * excess)
                self.observe(paths, some, "reflection")
            elif not self.experiment.policy.computed and abs(excess).max() > 1e-9 * self.stride[i]:
                raise crossing_error(end.key, cause)

    def cross_boundaries(self, paths: Paths, which: NDArray) -> None:
        """End or push back the paths that are beyond a boundary, in the order of those."""
        for k, surface in enumerate(self.experiment.surfaces):
            which = which[paths.fate[which] == RUNNING]
            some = which[surface.beyond(paths.x[:, which], self.values(paths, which))]
            if not surface.edge.push:
                self.absorb(paths, some, np.full(len(paths), k))
            elif len(some):
                paths.x[:, some], paid = surface.pushed_back(
                    paths.x[:, some], self.values(paths, some)
                )
                paths.pay(some, paid)
                self.observe(paths, some, "reflection")

    def absorb(self, paths: Paths, which: NDArray, boundaries: NDArray) -> None:
        """End some paths at a boundary, whose index is in `boundaries` for every path."""
        for k in np.unique(boundaries[which]):
            some = which[boundaries[which] == k]
            paths.pay(some, self.experiment.surfaces[k].edge.paid(**self.values(paths, some)))
            self._end(paths, some, EXITED)

    def leave(self, paths: Paths, which: NDArray, exits: NDArray) -> None:
        """End the paths that have come to an end with a value, unless the policy acts there."""
        if isinstance(self.regions, Box) and self.experiment.policy.acts:
            at = paths.x[:, which]
            idle = self.regions.action(at, paths.t[which], paths.regime[which]) == CONTINUE
            self.act(paths, which[~idle])
            stayed = (paths.x[:, which] == at).all(axis=0) & (paths.fate[which] == RUNNING)
            which, exits = which[stayed], exits[stayed]
        for code in np.unique(exits):
            state, some = self.experiment.process.states[code // 2], which[exits == code]
            end = state.upper if code % 2 else state.lower
            paths.pay(some, self.experiment.exit_payoff(end, self.values(paths, some), None))
            self._end(paths, some, EXITED)

    def _end(self, paths: Paths, which: NDArray, fate: int) -> None:
        paths.fate[which] = fate
        self.observe(paths, which, "exit" if fate == EXITED else "stop")

    def act(self, paths: Paths, which: NDArray) -> None:
        """Take the policy's actions until every path has ended or is to continue."""
        if not self.experiment.policy.acts:
            return
        for _ in range(_MOST_ACTIONS):
            which = which[paths.fate[which] == RUNNING]
            if not len(which):
                return
            actions = self.regions.action(paths.x[:, which], paths.t[which], paths.regime[which])
            again = [which[:0]]
            for index in np.unique(actions[actions != CONTINUE]):
                again.append(self.take(paths, which[actions == index], int(index)))
            which = np.concatenate(again)
        raise self.endless("acts again and again without any time passing")

    def pass_date(self, paths: Paths, which: NDArray) -> None:
        """Take the policy's actions at a date, each impulse once at most, and then the events."""
        terms, policy = self.experiment.terms, self.experiment.policy
        used, acting = np.zeros(len(paths), int), which
        for _ in range(_MOST_ACTIONS):
            if not len(acting := acting[paths.fate[acting] == RUNNING]):
                break
            actions = policy.action(self.values(paths, acting) | {USED: used[acting]})
            again = [acting[:0]]
            for index in np.unique(actions[actions != CONTINUE]).tolist():
                some = acting[actions == index]
                again.append(self.take(paths, some, index, used[some]))
                used[some] |= (terms.action_times[index] is not None) << index
            acting = np.concatenate(again)
        else:
            raise self.endless("acts again and again without any time passing")
        for event in terms.events:
            due = np.isin(paths.t[which], event.times or ()) & (paths.fate[which] == RUNNING)
            due &= (paths.regime[which] == event.regime) | (event.regime is None)
            if due.any():
                self._move(paths, which[due], event, self.values(paths, which[due]), "An event")

    def _move(self, paths: Paths, which: NDArray, move: Move, values: Values, cause: str) -> None:
        before = paths.x[:, which]
        paths.pay(which, move.payoff(**values))
        self.observe(paths, which, move.name)
        self._land(paths, which, move.to, values)
        paths.regime[which] = next_regime(move, values)
        self.observe(paths, which, "")
        self.cross_ends(paths, which, before, cause)

    def take(
        self, paths: Paths, which: NDArray, index: int, used: NDArray | None = None
    ) -> NDArray:
        """Take one action, and return the paths that may need another."""
        action, values = self.experiment.actions[index], self.values(paths, which)
        if isinstance(action, Move):
            asked = values if used is None else values | {USED: used}
            values.update(self.experiment.policy.choices(action, asked))
            self._move(paths, which, action, values, "An impulse")
            return which
        if isinstance(action, Push):
            if isinstance(self.regions, Line):
                moved = push_along_line(self.regions, paths, which, action)
            else:
                moved = push_through_box(self.regions, paths, which, index, self.stride)
            if not np.isfinite(paths.x[:, which]).all():
                raise self.endless(f"pushes the state without end under {action.name}")
            self.observe(paths, which, action.name)
            self.cross_boundaries(paths, which)
            return moved
        paths.pay(which, self.experiment.terms.stops[index](**values))
        self._end(paths, which, STOPPED)
        return which[:0]

    def endless(self, what: str) -> Exception:
        """Return the error for a policy that does not define a process."""
        if self.experiment.policy.computed:
            return SolveError(
                f"The computed policy {what}, at a point that paths reach. Solve with a window "
                "that covers where they go."
            )
        return InputError(f"policy: it {what}. An action must lead to where the policy waits.")
