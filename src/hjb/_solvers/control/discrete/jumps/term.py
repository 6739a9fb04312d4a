"""The jump term of the equation: a rate times the expected change of value."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from grids import Links, Operator
from hjb._budget import spend
from hjb._errors import InputError
from hjb._expressions import switches
from hjb._solvers.control.discrete.jumps.arrival import Arrival, Targets
from hjb._solvers.control.discrete.jumps.staircase import averaged
from hjb._solvers.control.equation.landings import choices_onto, landing_rule
from hjb._statements.process import Event

_LEAP_WORK, _LANDING_WORK = 800.0, 0.15  # of a quadrature: in all, and for each landing


class Transition(NamedTuple):
    """Where a jump leads, and the `mean` and halved mean square (`spread`) of its short outcomes.

    Short outcomes stay within a cell. They join the drift and the diffusion before those are
    upwinded: upwinding a premium apart from the claims that nearly cancel it would turn an
    exponential tail into a heavy one.
    """

    arrival: Arrival
    mean: Any = 0.0
    spread: Any = 0.0


class JumpTerm:
    """One kind of jump. Its landings are computed once unless a control or time moves them."""

    def __init__(self, jump: Event, targets: Targets, controls: set[str], points: int) -> None:
        self.jump, self.targets, self.points = jump, targets, points
        uses = {name for c in jump.to.values() for name in c.uses}
        ends = [e.data for s in targets.mesh.process.states for e in (s.lower, s.upper) if e.data]
        self.steering, self.idle = sorted(uses & controls), controls - uses
        self.steered = bool(self.steering)
        #: Whether each trial of a control needs a quadrature of its own.
        self.costly = self.steered
        self.timed = "t" in uses or any("t" in data.uses for data in ends)
        self._breaks = targets.breaks()
        self._fixed: Transition | None = None
        self._time = 0.0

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

    def transition(self, values: Mapping[str, Any], points: int) -> Transition:
        """Return what the jump does from each of the broadcast `values`.

        A search can make do with half the `points`, since a peak is flat.
        """
        shape = np.broadcast_shapes(*[np.shape(value) for value in values.values()])
        flat = {
            n: np.broadcast_to(v, shape).ravel() if np.ndim(v) else v for n, v in values.items()
        }
        landing, chance = landing_rule(self.jump, flat, self._breaks, points)
        spend(_LEAP_WORK + _LANDING_WORK * chance.size * 4 ** (len(self.jump.to) - 1))
        for name, coefficient in self.jump.to.items():
            if np.isnan(landing[name]).any():
                raise InputError(f"{coefficient.key} is not a number for some sizes. Change it.")
        moved = {name: np.ascontiguousarray(landing[name].T) for name in self.jump.to}

        def corrected(found: Arrival, regime: Any) -> Arrival:
            found = averaged(found, self.jump, self.targets, flat, regime)
            return found._replace(barred=found.barred | self._strays(flat))

        return self._arrive(flat, moved, np.ascontiguousarray(chance.T), shape, corrected)

    def _arrive(
        self,
        start: Mapping[str, Any],
        landing: dict[str, NDArray],
        chance: NDArray,
        shape: tuple[int, ...],
        corrected: Callable[[Arrival, Any], Arrival] = lambda found, _: found,
    ) -> Transition:
        """Return the transition, of this `shape`, from the flat `start` to weighted landings."""
        regime = start["regime"] if self.jump.next is None else self.jump.next
        moments = [part.reshape(shape) for part in self._take_short(start, landing, chance)]
        found = corrected(self.targets.locate(start, landing, chance, regime), regime)
        parts: list[Any] = [part.reshape(*part.shape[:-1], *shape) for part in found[:-1]]
        return Transition(Arrival._make([*parts, found.crossed]), *moments)

    def expected(self, v: NDArray, own: NDArray, values: Mapping[str, Any]) -> "ExpectedChange":
        """Return the expected change of `v`, which is `own` at the nodes of `values`."""
        return ExpectedChange(self, v, own, values)

    def landmarks(self, values: Mapping[str, Any]) -> dict[str, tuple[NDArray, NDArray]]:
        """Return, for some controls, choices for a scan to try, and others for every search."""
        return {}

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
        if len(mesh.axes) > 1 or self.jump.next is not None or mesh.process.weight is not None:
            return []
        name, nodes = mesh.process.names[0], mesh.axes[0]
        x = start[name]
        node = np.searchsorted(nodes, x)
        rough = self.targets.shortened[start["regime"] * len(nodes) + node]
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
        """Return `transition` at every node, from a cache if no control steers it."""
        if self._fixed is None or self.steered or (self.timed and values["t"] != self._time):
            self._fixed, self._time = self.transition(values, self.points), values["t"]
        return self._fixed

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
        rows.links.append(Links(nodes, arrival.columns, weights))
        return rate * arrival.gone + np.abs(weights).sum(axis=0), barred


class ExpectedChange:
    """What a jump is expected to do to the value `v`, which is `own` at the nodes of a search.

    The last answer at each node is kept, since a search often moves only controls that do not
    steer the jump.
    """

    def __init__(self, jump: JumpTerm, v: NDArray, own: NDArray, values: Mapping[str, Any]) -> None:
        self.jump, self._v, self._own = jump, v, own
        self._asked = np.full((len(jump.steering), len(own)), np.nan)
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
        found = self._read(
            self.jump.transition(needed, self.jump.points // 2 + 1), self._own[which]
        )
        if single:
            self._asked[:, which] = steering
            for kept, part in zip(self._kept, found, strict=True):
                kept[which] = np.ravel(part)
        return found
