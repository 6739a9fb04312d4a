"""The jump term of the equation: a rate times the expected change of value."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from grids import Links, Motion, Operator
from hjb._budget import spend
from hjb._errors import InputError
from hjb._expressions import Coefficient, degree, polynomial, switches
from hjb._solvers.control.discrete.jumps.arrival import Arrival, Targets
from hjb._solvers.control.discrete.jumps.staircase import averaged
from hjb._solvers.control.equation.landings import choices_onto, landing_rule
from hjb._statements.process import Event, landings_of, next_regime

_BATCH = 1024  # nodes: with a thousand weights for each, they stay in the cache
_RULE_WORK, _LANDING_WORK = 800.0, 0.15  # of a quadrature: in all, and for each landing
_FEW_LINKS = 20_000  # for which compacting costs more than it saves
_SCANNED_TAILS = np.array([0.9, 0.7, 0.5, 0.3, 0.15, 0.05, 1e-2, 1e-3])
_RARE = 0.25  # of the nodes


class Transition(NamedTuple):
    """Where a jump leads, and the `mean` and halved mean square (`spread`) of its short outcomes.

    Short outcomes stay within a cell. They join the drift and the diffusion before those are
    upwinded: upwinding a premium apart from the claims that nearly cancel it would turn an
    exponential tail into a heavy one.
    """

    arrival: Arrival
    mean: Any = 0.0
    spread: Any = 0.0

    def replaced(self, nodes: NDArray, new: "Transition") -> "Transition":
        """Return a copy that is `new` at some nodes."""
        old, size = self.arrival, len(self.arrival.paid)
        if len(nodes) == size:
            return new
        count = max(len(old.columns), len(new.arrival.columns))
        parts: list[Any] = []
        for whole, part in zip((*old[:-1], *self[1:]), (*new.arrival[:-1], *new[1:]), strict=True):
            if np.ndim(whole) == 2:  # landings, padded with some of no weight
                merged = np.zeros((count, size), whole.dtype)
                merged[: len(whole)] = whole
                merged[: len(part), nodes], merged[len(part) :, nodes] = part, 0
            else:
                merged = np.array(np.broadcast_to(whole, size))
                merged[nodes] = part
            parts.append(merged)
        arrival = Arrival._make([*parts[:-2], old.crossed or new.arrival.crossed])
        return Transition(arrival, *parts[-2:])


def _compact(links: Links) -> list[Links]:
    """Return the links, with those that few nodes use kept for these nodes alone.

    Every node has room for as many landings as the one with the most.
    """
    if links.weights.size < _FEW_LINKS:
        return [links]
    used = links.weights != 0
    rare = np.count_nonzero(used, axis=1) < _RARE * len(links.rows)
    (few,) = np.nonzero(used[rare].any(axis=0))
    if not rare.any() or len(few) > 2 * _RARE * len(links.rows):
        return [links]
    common, own = (links.columns[~rare], links.weights[~rare]), np.ix_(rare, few)
    parts = (
        Links(links.rows, *common),
        Links(links.rows[few], links.columns[own], links.weights[own]),
    )
    return [part for part in parts if part.weights.size]


class JumpTerm:
    """One kind of jump. Its landings are computed once unless a control or time moves them."""

    def __init__(self, jump: Event, targets: Targets, controls: set[str], points: int) -> None:
        self.jump, self.targets, self.points = jump, targets, points
        uses = {name for c in landings_of(jump) for name in c.uses}
        # A computed regime is one more landing, and whole numbers need every atom of the size.
        self._moving, whole = jump, [jump.to.get(s.name) for s in targets.mesh.process.integers]
        if isinstance(jump.next, Coefficient):
            self._moving = dataclasses.replace(jump, to={**jump.to, "regime": jump.next})
            whole.append(jump.next)
        self._least_points = len(jump.size.atoms[0]) * any(c and "size" in c.uses for c in whole)
        ends = [e.data for s in targets.mesh.process.states for e in (s.lower, s.upper) if e.data]
        ends += [edge.paid for edge in targets.mesh.process.boundaries]
        self.steering, self.idle = sorted(uses & controls), controls - uses
        self.steered = bool(self.steering)
        #: Whether each trial of a control needs a quadrature of its own.
        self.costly = self.steered
        self.timed = "t" in uses or any("t" in data.uses for data in ends)
        #: The axis of its short outcomes. A jump of several states has none.
        self.axis = min(map(targets.mesh.process.names.index, jump.to), default=0)
        self._breaks = targets.breaks()
        self._fixed: Transition | None = None
        self._time, self._asked = 0.0, np.empty(0)

    def by_cells(self, points: int) -> None:
        """Integrate over each cell of one state, so that each node gets its own share of the law.

        A smooth value needs no such care, but a density that only jumps feed does.
        """
        (name,), (nodes,) = self.targets.mesh.process.names, self.targets.mesh.axes
        self._breaks, self.points = {name: nodes}, points

    def rate(self, values: Mapping[str, Any]) -> NDArray:
        """Return the rate, which is 0 in regimes where the jump does not happen."""
        rate = self.jump.rate.evaluate(values)
        only = self.jump.regime
        return rate if only is None else np.where(values["regime"] == only, rate, 0.0)

    def checked_rate(self, values: Mapping[str, Any], nodes: NDArray) -> NDArray:
        """Return the rate at each of `nodes`, or raise `InputError` if it is no rate."""
        rate = np.broadcast_to(self.rate(values), nodes.shape)
        self.jump.rate.require(
            (rate >= 0) & np.isfinite(rate), rate, values, "finite and not negative"
        )
        return rate

    def with_short(self, motion: Motion, rate: NDArray, mean: Any, spread: Any) -> Motion:
        """Return `motion` with the drift and the diffusion of the short outcomes added."""
        if not (np.any(mean) or np.any(spread)):
            return motion
        drift, diffusion = list(motion.drift), list(motion.diffusion)
        drift[self.axis] = drift[self.axis] + rate * mean
        diffusion[self.axis] = diffusion[self.axis] + rate * spread
        return Motion(drift, diffusion, motion.covariance)

    def transition(self, values: Mapping[str, Any], points: int) -> Transition:
        """Return what the jump does from each of the broadcast `values`.

        A search can make do with half the `points`, since a peak is flat.
        """
        shape = np.broadcast_shapes(*[np.shape(value) for value in values.values()])
        flat = {
            n: np.broadcast_to(v, shape).ravel() if np.ndim(v) else v for n, v in values.items()
        }
        landing, chance = self._landings(flat, points)
        spend(_RULE_WORK + _LANDING_WORK * chance.size * 4 ** (len(self.jump.to) - 1))
        for name, coefficient in self.jump.to.items():
            if np.isnan(landing[name]).any():
                raise InputError(f"{coefficient.key} is not a number for some sizes. Change it.")
        moved = {name: np.ascontiguousarray(landing[name].T) for name in self._moving.to}

        def corrected(found: Arrival, regime: Any) -> Arrival:
            if np.ndim(regime) < 2:
                found = averaged(found, self.jump, self.targets, flat, regime)
            return found._replace(barred=found.barred | self._strays(flat))

        return self._arrive(flat, moved, np.ascontiguousarray(chance.T), shape, corrected)

    def _landings(
        self, start: Mapping[str, Any], points: int
    ) -> tuple[dict[str, NDArray], NDArray]:
        levels = [edge.level for edge in self.targets.mesh.process.boundaries]
        return landing_rule(
            self._moving, start, self._breaks, max(points, self._least_points), levels
        )

    def _arrive(
        self,
        start: Mapping[str, Any],
        landing: dict[str, NDArray],
        chance: NDArray,
        shape: tuple[int, ...],
        corrected: Callable[[Arrival, Any], Arrival] = lambda found, _: found,
    ) -> Transition:
        """Return the transition, of this `shape`, from the flat `start` to weighted landings."""
        if "regime" in landing:
            regime = np.rint(landing.pop("regime")).astype(int)
        else:
            regime = next_regime(self.jump, start)
        moments = [part.reshape(shape) for part in self._take_short(start, landing, chance)]
        found = corrected(self.targets.locate(start, landing, chance, regime), regime)
        parts: list[Any] = [part.reshape(*part.shape[:-1], *shape) for part in found[:-1]]
        return Transition(Arrival._make([*parts, found.crossed]), *moments)

    def expected(self, v: NDArray, own: NDArray, values: Mapping[str, Any]) -> "ExpectedChange":
        """Return the expected change of `v`, which is `own` at the nodes of `values`."""
        return ExpectedChange(self, v, own, values)

    def landmarks(self, values: Mapping[str, Any]) -> dict[str, tuple[NDArray, NDArray]]:
        """Return, for some controls, choices for a scan to try, and others for every search.

        Where a control sets a kink in the size, as a retention does, the first are those that put
        it at the law's quantiles. A scan of its range alone would step over most of the law.
        """
        every = (s for to in self.jump.to.values() for s in switches(to.tree))
        kinks = [s.node - s.levels[0] for s in every if s.levels]
        found: dict[str, tuple[NDArray, NDArray]] = {}
        for kink, name in itertools.product(kinks if self.costly else (), self.steering):
            if "size" in kink.names and degree(kink, [name]) == 1:
                at = {**values, "size": self.jump.size.isf(_SCANNED_TAILS)[:, None]}
                with np.errstate(all="ignore"):
                    offset, slope = (part.evaluate(at) for part in polynomial(kink, name))
                    points = np.nan_to_num(-offset / slope) + 0 * values[name]
                found[name] = points, points[:0]
        return found

    def _strays(self, start: Mapping[str, Any]) -> Any:
        """Return where the remotest sizes, which no quadrature holds, cross a constrained end."""
        found: Any = False
        for state in (s for s in self.targets.mesh.process.states if s.name in self.jump.to):
            for side, end, edge in ((-1, state.lower, state.lo), (1, state.upper, state.hi)):
                for size in np.clip(self.jump.size.support, -1e300, 1e300):
                    if end.kind == "constrained":
                        x = self.jump.to[state.name].evaluate({**start, "size": size})
                        found = found | (side * (x - edge) > 4e-16 * np.abs(start[state.name]))
        return found

    def _take_short(
        self, start: Mapping[str, Any], landing: dict[str, NDArray], chance: NDArray
    ) -> list[NDArray]:
        """Make the short outcomes stay put in `landing`, and return their two moments."""
        mesh = self.targets.mesh
        process, shortened = mesh.process, self.targets.shortened[self.axis]
        if len(self.jump.to) != 1 or self.jump.next is not None or process.weight is not None:
            return []
        name, nodes = process.names[self.axis], mesh.axes[self.axis]
        if process.boundaries or (len(mesh.axes) > 1 and process.states[self.axis].integer):
            return []
        x = start[name]
        where = [np.searchsorted(mesh.axes[k], start[n]) for k, n in enumerate(process.names)]
        node = where[self.axis]
        rough = shortened.reshape(mesh.shape)[start["regime"], *where]
        rough &= (node > 0) & (node < len(nodes) - 1)
        if not rough.any():
            return []
        below, above = nodes[node - 1], nodes[np.minimum(node + 1, len(nodes) - 1)]
        step = np.where(
            rough & (landing[name] > below) & (landing[name] < above), landing[name] - x, 0.0
        )
        landing[name] = np.where(step == 0, landing[name], x)
        return [(chance * step).sum(axis=0), (chance * step * step).sum(axis=0) / 2]

    def edge_choices(self, values: Mapping[str, Any], control: str, scan: NDArray) -> NDArray:
        """Return rows of values of `control`, within `scan`, that land an atom on an end.

        The landing has an atom where the size has one, and where the map caps large sizes.
        """
        found = [scan[:0]]
        for state in self.targets.mesh.process.states:
            to = self.jump.to.get(state.name)
            if to is not None and control in to.uses:
                for side, end in ((-1, state.lo), (1, state.hi)):
                    if np.isfinite(end):
                        found += [
                            choices_onto(to, {**values, "size": size}, control, scan, end, side)
                            for size in self._likely_sizes
                        ]
        return np.concatenate(found)

    @functools.cached_property
    def _likely_sizes(self) -> NDArray:
        sizes, chances = (np.asarray(part) for part in self.jump.size.atoms)
        sizes = sizes[chances > 0.05]
        capped = any(to.tree.opaque or switches(to.tree) for to in self.jump.to.values())
        return np.append(sizes, self.jump.size.quantile(1 - 1e-9)) if capped else sizes

    def fixed(self, values: Mapping[str, Any]) -> Transition:
        """Return `transition` at every node. It is computed again only where it has changed."""
        steering = np.array(
            [np.broadcast_to(values[n], values["regime"].shape) for n in self.steering]
        )
        if self._fixed is None or (self.timed and values["t"] != self._time):
            several = len(self.targets.mesh.axes) > 1 and not self.steered
            found = self._merged(values) if several else self.transition(values, self.points)
            self._fixed, self._time = found, values["t"]
        elif self.steered and len(nodes := np.flatnonzero((steering != self._asked).any(axis=0))):
            some = {name: x[nodes] if np.ndim(x) else x for name, x in values.items()}
            self._fixed = self._fixed.replaced(nodes, self.transition(some, self.points))
        self._asked = steering
        return self._fixed

    def _merged(self, values: Mapping[str, Any]) -> Transition:
        """Return `transition` with one weight for each node that is reached.

        It is found for a few nodes at a time, since the weights before merging are many.
        """
        count, parts = len(values["regime"]), []
        moments = np.zeros((2, count))
        for start in range(0, count, _BATCH):
            some = {n: v[start : start + _BATCH] if np.ndim(v) else v for n, v in values.items()}
            arrival, *short = self.transition(some, self.points)
            moments[0, start : start + _BATCH], moments[1, start : start + _BATCH] = short
            parts.append((arrival.matrix(self.targets.mesh.size), *arrival[2:]))
        return Transition(Arrival.joined(parts), *moments)

    def assemble(
        self, values: Mapping[str, Any], arrival: Arrival, rows: Operator, nodes: NDArray
    ) -> tuple[NDArray, NDArray]:
        """Add the term to `rows`. Return its rate of moving, and where it is forbidden."""
        rate = self.checked_rate(values, nodes)
        barred = arrival.barred & (rate > 0)
        if arrival.crossed and barred.any():
            raise InputError(
                f"{arrival.crossed} is missing, but {self.jump.key} can cross that end. Give it "
                '{ value = .. }, { slope = .. } or "constrained".'
            )
        rows.kill[nodes] += rate * arrival.gone
        rows.source[nodes] += rate * arrival.paid
        weights = np.where(arrival.columns == nodes, 0.0, arrival.weights * rate)
        rows.links += _compact(Links(nodes, arrival.columns, weights))
        return rate * arrival.gone + np.abs(weights).sum(axis=0), barred


class ExpectedChange:
    """What a jump is expected to do to the value `v`, which is `own` at the nodes of a search.

    The last answer at each node is kept, since a search often moves only controls that do not
    steer the jump.
    """

    def __init__(self, jump: JumpTerm, v: NDArray, own: NDArray, values: Mapping[str, Any]) -> None:
        self.jump, self._v, self._own = jump, v, own
        self._asked = np.full((len(jump.steering), len(own)), np.nan)
        self._rows: dict[bytes, NDArray] = {}
        if jump.steered:
            self._kept = [np.zeros(len(own), kind) for kind in (float, bool, float, float)]
        else:
            self._kept = self._read(jump.fixed(values), own)

    def _read(self, transition: Transition, own: NDArray) -> list[Any]:
        arrival = transition.arrival
        return [
            arrival.worth(self._v) - own,
            arrival.barred & (not arrival.crossed),
            *transition[1:],
        ]

    def __call__(self, values: Mapping[str, Any], which: NDArray) -> list[Any]:
        """Return the change of value, where the jump is forbidden, and its short moments."""
        steering = [np.ravel(values[name]) for name in self.jump.steering]
        single = all(len(choice) == len(which) for choice in steering)
        if not steering or (single and (self._asked[:, which] == steering).all()):
            return [part[which] if np.ndim(part) else part for part in self._kept]
        needed = {name: value for name, value in values.items() if name not in self.jump.idle}
        found = self._distinct(needed, which)
        if single:
            self._asked[:, which] = steering
            for kept, part in zip(self._kept, found, strict=True):
                kept[which] = np.ravel(part)
        return found

    def _distinct(self, values: Mapping[str, Any], which: NDArray) -> list[Any]:
        """Return `__call__` by one quadrature for each distinct row of the steering controls."""
        names, points = self.jump.steering, self.jump.points // 2 + 1
        rows = np.stack(np.broadcast_arrays(*[np.atleast_2d(values[n]) for n in names]), axis=1)
        keys = [which.tobytes() + row.tobytes() for row in rows]
        if fresh := {
            key: row for key, row in zip(keys, rows, strict=True) if key not in self._rows
        }:
            trial = dict(zip(names, np.stack(list(fresh.values()), axis=1), strict=True))
            found = self._read(self.jump.transition({**values, **trial}, points), self._own[which])
            self._rows.update(
                zip(fresh, np.stack(np.broadcast_arrays(*found), axis=1), strict=True)
            )
        change, barred, *moments = np.stack([self._rows[key] for key in keys], axis=1)
        return [change, barred > 0, *moments]
