"""The equations of a fixed policy on a mesh: one action of the `Scheme` at each node.

The edge of a region may lie between two nodes, a share s of the way from the one that continues
to the one that acts. The first then also acts, at (1 - s) / s times its rate of moving to the
second. For stopping, this is the second-order scheme of Gibou, Fedkiw, Cheng and Kang (2002). For a
singular control it holds between the middles of the two steps, where their slopes are centred.
"""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

import grids
from hjb._budget import spend
from hjb._errors import InputError
from hjb._expressions import Coefficient, variable
from hjb._expressions.functions import opaque
from hjb._solvers.control.discrete.actions import CONTINUE, Action, Intervention, Obstacle
from hjb._solvers.control.discrete.faces import Face
from hjb._solvers.control.discrete.generator import Generator
from hjb._solvers.control.discrete.jumps.term import JumpTerm
from hjb._solvers.control.discrete.mesh import Mesh
from hjb._solvers.control.discrete.oblique import use_oblique
from hjb._solvers.control.discrete.scheme import EXIT, Scheme
from hjb._solvers.control.equation.data import restated
from hjb._solvers.control.equation.integers import cut, guarded
from hjb._solvers.control.equation.points import Points, select
from hjb._solvers.control.questions.feedback import Feedback, edge_shares
from hjb._statements.control import ControlProblem
from hjb._statements.control_terms import Decision
from hjb._statements.dates import USED
from hjb._statements.process import End

#: The scheme is that of a time step of endless length, in which a node may rest without a value.
_NO_RATE = 1e-200
_ROUNDS = 3  # which find an edge to 1/4096 of a cell
_CHAIN_WORK, _NODE_WORK = 1500.0, 1.0
_CELL_POINTS = 3  # Gauss points, which are exact for a cubic interpolant times a parabola
_NO_SLOPE = End("slope", "", Coefficient(0, ""))


@dataclasses.dataclass(frozen=True)
class Ends:
    """What becomes of paths at the ends of a mesh, and where they jump.

    Attributes
    ----------
    stationary : bool
        Whether no mass may be lost at a cut, nor be trapped at an end that paths never reach.
    reached : mapping
        For each axis and side at which the motion dies: whether a path that rests there has left.
    by_cells : bool
        Whether jumps are integrated cell by cell. That costs the square of the number of nodes.
    """

    stationary: bool
    reached: Mapping[tuple[int, int], bool]
    by_cells: bool


class Chain:
    """The policy's equations for the payoffs of `problem`, at the time `t`.

    Attributes
    ----------
    rows : Operator
        For each unit of time where the process is `flowing`, and for each step elsewhere.
    flowing, cut, trapped : ndarray of bool
        Where time passes, where paths end at a cut, and where they rest at a singular end.
    labels : ndarray
    motion : Motion
    fixed : ControlProblem
        That of the `scheme`, whose only choices are the policy's and whose cuts reflect.
    actions : dict
        By label.
    deferred : list of int
        If `t` is taken as a date, the labels of the dated actions then open and of stopping. They
        are not in the rows, but left to a `Passage`.
    """

    def __init__(
        self,
        problem: ControlProblem,
        policy: Feedback,
        mesh: Mesh,
        t: float,
        factor: int,
        ends: Ends,
        date: bool = False,
    ) -> None:
        spend(_CHAIN_WORK + _NODE_WORK * mesh.size * len(mesh.axes))
        self.problem, self.mesh, self._policy, self._ends = problem, mesh, policy, ends
        self.at: Points = {**mesh.place, "t": np.full(mesh.size, t)}
        times, stops = problem.terms.action_times, problem.terms.stops
        self._left_out = [k + 1 for k, own in enumerate(times) if own or (date and k in stops)]
        self.deferred = [k for k in self._left_out if date and t in (times[k - 1] or (t,))]
        if date:
            self.at = {**self.at, USED: np.zeros(mesh.size, int)}
        self.labels = self._labels()
        self._stencil = mesh.cross_stencil(guarded=False, peclet=2 / factor)
        self.scheme = scheme = self._scheme(t, factor)
        self.motion = scheme.generator.motion
        self.actions = {
            a.label: a for a in scheme.actions[EXIT + 1 :] if not isinstance(a, Generator)
        }
        self.rows = grids.Operator.empty(mesh.size)
        self.cut, self.trapped = np.zeros((2, mesh.size), bool)
        self._assemble()
        if ends.by_cells:
            self.rows.links = [_merged(self.rows.links, mesh.size)]

    def _instant(self, at: Points) -> NDArray:
        """Return the policy's action, if it is one that the rows hold."""
        if len(self._left_out) == len(self.problem.terms.action_names):
            return np.zeros(len(at["t"]), int)
        labels = self._policy.labels(at)
        return np.where(np.isin(labels, self._left_out), CONTINUE, labels)

    def _labels(self) -> NDArray:
        """Return the action at each node. One that is taken just on a mark goes to its twins."""
        labels, mesh = self._instant(self.at), self.mesh
        marked = self._policy.fitted or (self._policy.computed and len(mesh.axes) == 1)
        if marked and self.problem.terms.action_names and not mesh.process.integers:
            (name,), knots = mesh.process.names, mesh.knots[0]
            marks = self._policy.moved(self._policy.marks(0, 0.0, 1.0)) if len(knots) else knots
            marks = marks[(marks > mesh.axes[0][0]) & (marks < mesh.axes[0][-1])]
            above = np.add.outer(
                mesh.per_layer * np.arange(mesh.shape[0]), mesh.axes[0].searchsorted(marks)
            ).ravel()
            alone = (labels[above] == CONTINUE) & (labels[above - 1] == CONTINUE)
            if alone.any():
                at = {**select(self.at, above), name: np.tile(marks, mesh.shape[0])}
                own = self._instant(select(at, alone))
                labels[above[alone]] = labels[above[alone] - 1] = own
        return labels

    def _beside(self, nodes: NDArray) -> NDArray:
        """Return the nodes, with their neighbours if the edges of regions lie between nodes."""
        for d in () if self._policy.fitted else self._stencil.directions:
            nodes = d.widened(nodes, 1)
        return nodes

    def _scheme(self, t: float, factor: int) -> Scheme:
        """Return the scheme of the problem whose only choice is the policy's."""
        problem, mesh = self.problem, self.mesh
        if whole := problem.process.integers:
            ranges = {s.name: (self.at[s.name].min(), self.at[s.name].max()) for s in whole}
            problem = cut(guarded(problem), ranges, killing=False)
        terms = problem.terms
        labels = self._policy.labels(self.at) if self.deferred else self.labels
        needed = {c.name: self._beside(self.labels == CONTINUE) for c in terms.controls}
        first = 1 + len(terms.action_names) - len(terms.impulses)
        for label, move in enumerate(terms.impulses, first):
            for name in (decision.name for decision in move.choose):
                needed[name] = needed.get(name, False) | self._beside(labels == label)
        tables = self._policy.decisions(self.at, needed) if needed else {}

        def fixed(decisions: Sequence[Decision]) -> tuple[Decision, ...]:
            return tuple(_tabled(d, mesh, tables[d.name]) for d in decisions)

        moves = tuple(dataclasses.replace(m, choose=fixed(m.choose)) for m in terms.impulses)
        terms = dataclasses.replace(terms, controls=fixed(terms.controls), impulses=moves)
        self._stencil.resolve_all()
        acting = self.labels != CONTINUE
        for d in () if self._policy.fitted else self._stencil.directions:
            d.smooth &= ~d.widened(acting, 1)
        # The scheme sees each cut as a reflecting end, and `_at_cut` decides what else it is.
        states = tuple(
            s
            if s.integer
            else dataclasses.replace(
                s, lower=self._end(k, -1, s.lower), upper=self._end(k, 1, s.upper)
            )
            for k, s in enumerate(problem.process.states)
        )
        process = dataclasses.replace(problem.process, states=states)
        own = Mesh(process, mesh.axes, mesh.knots)
        self.fixed = restated(problem, process=process, terms=terms)
        scheme = (_ByCells if self._ends.by_cells else _WithoutHolding)(
            self.fixed,
            own,
            t=t,
            time_term=(_NO_RATE, np.zeros(mesh.size)),
            # The rule grows with the mesh, so that the differences of the levels hold its error.
            quadrature=(6 if len(states) - len(whole) <= 1 else 2) + round(math.log2(factor)),
            stencil=lambda _: self._stencil,
        )
        if len(states) > 1:
            use_oblique(scheme, None)
        return scheme

    def _end(self, axis: int, side: int, end: End) -> End:
        state = self.problem.process.states[axis]
        if math.isinf(state.lo if side < 0 else state.hi):
            return end if end.kind == "slope" else _NO_SLOPE
        forgiven = self._policy.computed or self.mesh.is_cut(axis, side)
        return _NO_SLOPE if end.data is None and forgiven else end

    def _assemble(self) -> None:
        scheme, labels, rows = self.scheme, self.labels, self.rows
        for label, action in self.actions.items():
            self._check_open(label, action)
        probes = {} if self._policy.fitted else self._probes()
        self._leaving = np.zeros(self.mesh.size, bool)
        for face in scheme.faces:
            if self.mesh.process.states[face.axis].integer:
                self._at_last_number(face)
            else:
                (self._at_cut if face.endless and face.cut else self._at_end)(face)
        self._pass_corners()
        self.flowing = (labels == CONTINUE) & ~self._leaving
        if not scheme.generator.open[self.flowing].all():
            raise self._no_way_on(int(np.flatnonzero(self.flowing & ~scheme.generator.open)[0]))
        rows.add(scheme.generator.unscaled(self.flowing), np.ones(self.mesh.size))
        rows.kill[np.abs(rows.kill) < _NO_RATE] = 0.0
        early = {label: self._early(label, probe) for label, probe in probes.items()}
        for label, action in self.actions.items():
            rows.add(action.rows, (labels == label) + early.get(label, 0.0))

    def _pass_corners(self) -> None:
        """Step inward from a corner at which a coefficient is infinite, as at no wealth at all."""
        faces, size = self.scheme.faces, self.mesh.size
        stuck = (self.labels == CONTINUE) & ~self._leaving & ~self.scheme.generator.open
        stuck &= np.bincount(np.concatenate([face.nodes for face in faces]), minlength=size) > 1
        for face in faces if stuck.any() else ():
            inward = -face.side * self.mesh.strides[face.axis]
            self.rows.add_band(inward, 1.0, face.nodes[stuck[face.nodes]])
        self._leaving |= stuck

    def _check_open(self, label: int, action: Action) -> None:
        """Go on where an action would lead off the mesh, and refuse a rule for a barred one."""
        closed = (self.labels == label) & ~action.open
        (inner,) = np.nonzero(closed & self.mesh.interior() & (not self._policy.computed))
        bounded = self.mesh.process.integers or any(face.cut for face in self.scheme.faces)
        if len(inner) and isinstance(action, Obstacle if bounded else Obstacle | Intervention):
            name, where = self.problem.terms.action_names[label - 1], self.place(inner[0])
            raise InputError(f"policy.{name} holds at {where}, where that action is not allowed.")
        self.labels[closed] = CONTINUE

    def _probes(self) -> dict[int, NDArray]:
        """Return the points that decide on each action: for a push, the middle of its step."""
        names, probes = self.mesh.process.names, {}
        for label, action in self.actions.items():
            (nodes,) = np.nonzero(self.labels == label)
            if not len(nodes):
                continue
            probes[label] = probe = np.array([self.at[name] for name in names])
            if not isinstance(action, Obstacle | Intervention):
                probe += np.array([action.rows.residual(x) - action.rows.source for x in probe]) / 2
                nodes = nodes[self.mesh.interior()[nodes] & self.scheme.generator.open[nodes]]
                at = {**select(self.at, nodes), **dict(zip(names, probe[:, nodes], strict=True))}
                self.labels[nodes[self._instant(at) == CONTINUE]] = CONTINUE
        return probes

    def _early(self, label: int, probe: NDArray) -> NDArray:
        """Return the rate at which an action is taken at the nodes just before its region."""
        action, mesh, pairs = self.actions[label], self.mesh, [np.empty((3, 0))]
        for offset, band in self.rows.bands.items():
            if abs(offset) < mesh.per_layer:
                (nodes,) = np.nonzero(self.flowing & action.open & (band != 0))
                nodes = nodes[self.labels[nodes + offset] == label]
                pairs.append(np.array([nodes, nodes + offset, band[nodes]]))
        first, second, rate = np.concatenate(pairs, axis=1)
        i, j = first.astype(int), second.astype(int)
        lines = {name: (x[i], x[j]) for name, x in zip(mesh.process.names, probe, strict=True)}
        share = edge_shares(self._instant, select(self.at, i), self.labels[i], lines, _ROUNDS)
        units = np.broadcast_to(action.units, mesh.size)
        rates = rate * (1 - share) / share * units[j] / units[i]
        return np.maximum(np.bincount(i, rates, mesh.size), 0.0)

    def _leave(self, nodes: NDArray, payoff: Any) -> None:
        self._leaving[nodes] = True
        self.rows.kill[nodes], self.rows.source[nodes] = 1.0, payoff

    def _free(self, face: Face) -> NDArray:
        return face.nodes[(self.labels[face.nodes] == CONTINUE) & ~self._leaving[face.nodes]]

    def _stated(self, face: Face, problem: ControlProblem) -> End:
        state = problem.process.states[face.axis]
        return state.lower if face.side < 0 else state.upper

    def _at_last_number(self, face: Face) -> None:
        """End the paths at a cut of the whole numbers, unless no mass may be lost."""
        if self.mesh.is_cut(face.axis, face.side) and not self._ends.stationary:
            nodes = self._free(face)
            self.cut[nodes] = True
            self._leave(nodes, 0.0)

    def _at_cut(self, face: Face) -> None:
        """End the paths at a cut, unless the drift brings them back.

        Nothing is paid at infinity, so an expectation is the limit of those up to the cuts.
        """
        end, name = self._stated(face, self.problem), self.mesh.process.names[face.axis]
        if self._ends.stationary or end.kind == "slope":
            return
        nodes, x = self._free(face), self.mesh.axes[face.axis]
        if not any(name in jump.to for jump in self.problem.process.jumps):
            # With a drift of -k a / x, the scale function x**(k + 1) is unbounded.
            inward = -face.side * self.motion.drift[face.axis][nodes] * (x[-1] - x[0]) / 2
            nodes = nodes[inward <= 2 * self.motion.diffusion[face.axis][nodes]]
        self.cut[nodes] = True
        paid = 0.0 if end.data is None else end.data(**select(self.at, nodes))
        self._leave(nodes, self.problem.terms.sign * paid)

    def _at_end(self, face: Face) -> None:
        """Let the paths leave at a finite end, or hold them with a singular control."""
        scheme, end, nodes = self.scheme, self._stated(face, self.problem), self._free(face)
        if end.kind == "value" and self._policy.computed:
            own, at = self._stated(face, self._policy.problem).data, select(self.at, nodes)
            assert own is not None
            stays = self._policy.beats(at, own(**at))
        else:
            stays = np.full(len(nodes), end.kind != "value")
        if self._policy.computed and stays.any():
            self._hold(face, nodes[stays])
        still = self._still(face, nodes)
        if end.data is not None and end.kind == "value":
            reached = still & ~stays & self._ends.reached.get((face.axis, face.side), True)
            gone = (self.labels[nodes] == CONTINUE) & (~scheme.generator.open[nodes] | reached)
            self._leave(
                nodes[gone], self.problem.terms.sign * end.data(**select(self.at, nodes[gone]))
            )
        resting = nodes[still & (self.labels[nodes] == CONTINUE) & ~self._leaving[nodes]]
        if (face.axis, face.side) in self._ends.reached and len(resting) == len(face.nodes):
            self.trapped[resting] = True
            if self._ends.stationary and not self._ends.reached[face.axis, face.side]:
                self._leaving[resting] = True
                self.rows.add_band(-face.side * self.mesh.strides[face.axis], 1.0, resting)

    def _still(self, face: Face, nodes: NDArray) -> NDArray:
        """Return where the motion across an end is none, or only the rounding of none."""
        beside, still = (
            nodes - face.side * self.mesh.strides[face.axis],
            self.scheme.generator.open[nodes],
        )
        for part in (self.motion.drift[face.axis], self.motion.diffusion[face.axis]):
            still = still & (np.abs(part[nodes]) <= 1e-9 * np.abs(part[beside]))
        return still

    def _hold(self, face: Face, nodes: NDArray) -> None:
        """Push back at an end with the cheapest singular control, if the motion would leave."""
        own, name = self._policy.problem, self.mesh.process.names[face.axis]
        outward = face.side * self.motion.drift[face.axis][nodes] > 0
        nodes = nodes[
            outward
            | (self.motion.diffusion[face.axis][nodes] > 0)
            | ~self.scheme.generator.open[nodes]
        ]
        at, end, sign = select(self.at, nodes), self._stated(face, own), own.terms.sign
        # Payoffs for each unit that the state is moved inward.
        best = np.full(len(nodes), -np.inf)
        if end.kind == "slope" and end.data is not None:
            best = sign * face.side * end.data(**at)
        for label, push in enumerate(own.terms.singular, 1 + (own.terms.stop is not None)):
            if name in push.direction:
                inward = -face.side * push.direction[name](**at)
                payoff = sign * push.payoff.evaluate(at) / inward
                better = self.actions[label].open[nodes] & (inward > 0) & (payoff > best)
                self.labels[nodes[better]], best = label, np.where(better, payoff, best)

    def place(self, node: int) -> str:
        """Return a node's states, in words."""
        return ", ".join(f"{n} = {self.at[n][node]:.6g}" for n in self.mesh.process.names)

    def _no_way_on(self, node: int) -> InputError:
        if self.mesh.interior()[node] or self._policy.computed:
            return InputError(
                f"Under this policy, a coefficient is not finite at {self.place(node)}, or a jump "
                "from there crosses a constrained end. Change the policy or the payoff."
            )
        return InputError(
            f"policy: at {self.place(node)} it carries the state past an end that must not be "
            "crossed. Change the rule there."
        )

    def scaled(self, rate: float = 0.0) -> tuple[grids.Operator, NDArray]:
        """Return the rows with a further discount `rate`, over their diagonal; and that."""
        rows = self.rows
        kill = rows.kill + rate * self.flowing
        diagonal = self._outflow + np.abs(kill)
        diagonal = np.where(diagonal > 0, diagonal, 1.0)
        own = grids.Operator.empty(self.mesh.size)
        own.add(dataclasses.replace(rows, kill=kill), 1 / diagonal)
        return own, diagonal

    @functools.cached_property
    def _outflow(self) -> NDArray:
        return np.abs(self.rows.outflow())


class _WithoutHolding(Scheme):
    """A scheme in which an end is held by a step to its twin, and so needs no equation for that."""

    def _holding(self, *_: Any, **__: Any) -> None:
        return None


class _ByCells(_WithoutHolding):
    def _jump_terms(self, whole: bool) -> list[JumpTerm]:
        terms = super()._jump_terms(whole)
        for term in terms:
            term.by_cells(_CELL_POINTS)
        return terms


def _merged(links: Sequence[grids.Links], size: int) -> grids.Links:
    """Return the links with one weight for each pair of nodes."""
    weights, nodes = np.zeros(size**2), np.arange(size)
    for own in links:
        weights += np.bincount(
            (own.columns * size + own.rows).ravel(), own.weights.ravel(), size**2
        )
    return grids.Links(nodes, nodes.repeat(size).reshape(size, size), weights.reshape(size, size))


def _tabled(decision: Decision, mesh: Mesh, table: NDArray) -> Decision:
    """Return a decision whose only choice at each node is that in `table`."""

    def look_up(regime: NDArray, *states: NDArray) -> NDArray:
        node = np.asarray(regime).astype(int) * mesh.per_layer
        for axis, stride, x in zip(mesh.axes, mesh.strides, states, strict=True):
            node = node + stride * np.minimum(axis.searchsorted(x), len(axis) - 1)
        return table[node]

    tree = opaque(decision.key, look_up)(*map(variable, ("regime", *mesh.process.names)))
    return dataclasses.replace(
        decision, values=(Coefficient.of(tree, decision.key),), discrete=True, role="ours"
    )
