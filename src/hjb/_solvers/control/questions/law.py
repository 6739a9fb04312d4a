"""The law of the state: the Fokker-Planck equation ``p_t = L* p``, as the chain's transpose.

The transposed solve gives the expected visits to each node. Where the process flows, those times
the length of a visit are masses. At a node of an action they are the flux through it, which gives
the rate at which the action is paid. A density is a node's mass over the volume of its cell.
"""

import functools
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from hjb._budget import spend
from hjb._errors import SolveError
from hjb._solvers.control.discrete.actions import CONTINUE
from hjb._solvers.control.discrete.algebra import transposed
from hjb._solvers.control.discrete.mesh import Mesh
from hjb._solvers.control.discrete.stepping import Memory
from hjb._solvers.control.discrete.timeline import Timeline
from hjb._solvers.control.equation.points import Points, select
from hjb._solvers.control.questions.chain import Chain
from hjb._solvers.control.questions.classes import Graph
from hjb._solvers.control.questions.dates import Passage
from hjb._solvers.control.questions.feedback import Feedback
from hjb._solvers.control.questions.measure import (
    Measure,
    Reading,
    for_transposing,
    spread,
    weights_at,
)
from hjb._solvers.control.questions.stationary import stationary_flux, transposed_work

#: In `at["regime"]`: the sum over the regimes.
EVERY_REGIME = -1
_TAIL = 1e-4  # of a typical density: a smaller one settles for absolute accuracy
_SMALL_ATOM = 1e-2  # likewise, a mass
_MOST_CLASSES = 32  # closed classes whose laws are mixed; each takes two solves
_OUTER_CELLS = 1.5  # base cells beside a cut, whose mass counts as having escaped
_OUTER_NUMBERS = 0.05  # likewise, a share of the whole numbers


class Law(Measure):
    """The density or the atoms at the points, or a long-run average."""

    def unbounded(self, escaping: bool) -> SolveError:
        """Return the error for a law that does not exist, or an average that is infinite."""
        if escaping:
            return self._none("the state drifts away or spreads out for ever")
        return SolveError(
            "The long-run average is infinite: the tail of the stationary law is too heavy for "
            "this payoff."
            if self.question.of == "long_run"
            else "The density is infinite at this point. Ask beside it, or for the atoms."
        )

    def _none(self, why: str) -> SolveError:
        advice = (
            "Ask for an expectation instead."
            if self.question.of == "long_run"
            else "Give start and after, for the law after a time."
        )
        return SolveError(f"The process has no stationary law: {why}. {advice}")

    def marks(self, axis: int) -> NDArray:
        """Return the start, and the points that may be atoms."""
        start = (self.question.start or {}).get(self.names[axis], np.empty(0))
        own = self.at.get(self.names[axis], start) if self.question.of == "atoms" else start
        return np.append(start if self.marching else [], own if self.question.of == "atoms" else [])

    def read(self, policy: Feedback, mesh: Mesh, factor: int, probing: bool = False) -> Reading:
        """Return the reading on a mesh."""
        if self.marching:
            chain, mass, visited = self._after(policy, mesh, factor)
        else:
            chain = self.chain(policy, mesh, 0.0, factor)
            classes = self._recurrent(chain)
            fluxes, roundings = zip(*(stationary_flux(chain, own) for own in classes), strict=True)
            flux = self._chances(chain, classes) @ np.array(fluxes)
            # Where the process acts, a node's visits are its share of all actions.
            acts = np.abs(flux[chain.labels != CONTINUE]).sum() + 1e-300
            visited = flux * np.where(chain.labels == CONTINUE, chain.flowing, 1 / acts)
            mass = flux * chain.flowing
        volume = functools.reduce(np.multiply, (_widths(mesh, k) for k in range(len(mesh.axes))))
        density = mass / volume
        if self.question.of == "long_run":
            paid = self.problem.terms.sign * flux * chain.rows.source
            values, sizes = paid.sum(keepdims=True)[None], np.abs(paid).sum(keepdims=True)
            felt = np.maximum(np.abs(visited), np.abs(paid) / (sizes + 1e-300))
        elif self.question.of == "atoms":
            values = self._by_regime(mesh, self.at, lambda at: _atoms(mesh, at, mass, density))[
                None
            ]
            sizes, felt = np.maximum(np.abs(values[0]), _SMALL_ATOM), visited
        else:
            values = self._by_regime(
                mesh, self.around(mesh), lambda at: _density(chain, policy, at, density)
            ).reshape(-1, len(self.at["t"]))
            typical = _typical(density, mass)
            sizes = np.maximum(np.abs(values[0]), _TAIL * typical)
            felt = visited * max(typical / (sizes.min() + 1e-300), 1.0)
        found = Reading(values, sizes, chain, [np.abs(density)], 30 * np.abs(felt))
        if not self.marching:
            found.escaped = float(np.abs(mass[_beside_cuts(mesh, factor)]).sum())
            found.rounding = max(roundings)
            if probing and any(np.any(noise) for noise in chain.motion.diffusion):
                found.wells, found.joined = Graph(chain).wells(classes)
        return found

    def _by_regime(self, mesh: Mesh, at: Points, read: Callable[[Points], NDArray]) -> NDArray:
        total = np.zeros(len(at["t"]))
        for regime in range(mesh.shape[0]):
            own = (at["regime"] == regime) | (at["regime"] == EVERY_REGIME)
            if own.any():
                total[own] += read({**select(at, own), "regime": np.full(own.sum(), regime)})
        return total

    def _chances(self, chain: Chain, classes: NDArray) -> NDArray:
        """Return the chance that a path from the start ends up in each of the closed classes."""
        if len(classes) == 1:
            return np.ones(1)
        mesh, graph, start = chain.mesh, Graph(chain), self.question.start
        assert start is not None
        spend(transposed_work(mesh))
        rows = chain.scaled()[0].with_values(np.flatnonzero(graph.closed_classes() >= 0), 0.0)
        arrivals = classes @ transposed(rows, for_transposing(mesh))(spread(mesh, start, [1.0], 3))
        return arrivals / arrivals.sum()

    def _recurrent(self, chain: Chain) -> NDArray:
        """Return a row for each closed class in which paths stay, or refuse."""
        graph, start = Graph(chain), self.question.start
        classes = graph.closed_classes()
        reached = graph.reached_from(
            chain.flowing if start is None else spread(chain.mesh, start, [1]) > 0
        )
        closed = np.unique(classes[reached & (classes >= 0)])
        depends = " from some points. If it stays from others, give one as start" * (start is None)
        if not len(closed) or (chain.rows.kill[reached] > 0).any():
            raise self._none(f"it can stop or leave the domain{depends * bool(len(closed))}")
        members = classes == closed[: _MOST_CLASSES + 1, None]
        # Single nodes, or lines of several states, may stand for a continuum of classes.
        apart = (members.sum(1) > 2) | (members & chain.trapped).any(1)
        few = len(closed) <= _MOST_CLASSES and len(self.names) == 1 and apart.all()
        if len(closed) > 1 and (start is None or not few):
            first, second = (chain.place(int((classes == k).argmax())) for k in closed[:2])
            regimes = ", or in different regimes" * (first == second)
            raise SolveError(
                f"The process has more than one stationary law: it may stay for ever around "
                f"{first} or around {second}{regimes}. Give a start from which only one of them "
                "is reached, or ask for the law after a time."
            )
        return members

    def _after(self, policy: Feedback, mesh: Mesh, factor: int) -> tuple[Chain, NDArray, NDArray]:
        """Return the last chain, the masses, and what each node holds or passes on."""
        start, end = self.question.start, self.problem.terms.horizon
        assert start is not None
        begin = float(start["t"][0])
        # A timeline runs back from its horizon, so its times are mirrored.
        breaks = {end - t: t for t in self.dates(policy) if begin <= t <= end}
        timeline = Timeline.plan(end - begin, self.steps, list(breaks)).refined(factor)
        mass, chains = spread(mesh, start, [1.0], 3), self.chains(policy, mesh, factor)
        line = for_transposing(mesh)
        memory, visited, chain = Memory(mass), np.zeros(mesh.size), None
        for step in timeline.steps():
            spend(transposed_work(mesh))
            t = breaks.get(step.t, end - step.t)
            date = not step.length and t in self.problem.terms.dates
            chain = chains(t, date)
            rows, diagonal = chain.scaled(step.mass)
            visits = transposed(rows, line)(memory.combine(step.past))
            mass = visits * chain.flowing * (step.mass / diagonal)
            if date:
                mass = Passage(chain, policy).whole.matrix.T @ mass
            memory.add(mass)
            visited = np.maximum(visited, mass) + visits * (chain.labels != CONTINUE)
        assert chain is not None
        return chain, mass, visited


def _widths(mesh: Mesh, axis: int) -> NDArray:
    """Return the width of each node's cell along one axis."""
    if mesh.process.states[axis].integer:
        return np.ones(mesh.size)
    cells = np.diff(mesh.axes[axis])
    return mesh.spread(axis, (np.append(cells, 0) + np.append(0, cells)) / 2)


def _typical(density: NDArray, mass: NDArray) -> float:
    """Return the density that a fifth of the mass lies below, which no pole inflates."""
    order = np.argsort(density)
    total = np.abs(mass[order]).cumsum()
    return float(np.abs(density[order][total.searchsorted(0.2 * total[-1])]))


def _beside_cuts(mesh: Mesh, factor: int) -> NDArray:
    """Return the nodes in the outermost cells toward an infinite end."""
    near = np.zeros(mesh.size, bool)
    for state, x in zip(mesh.process.states, mesh.axes, strict=True):
        depth = int(_OUTER_NUMBERS * len(x) if state.integer else round(_OUTER_CELLS * factor))
        near |= np.isinf(state.lo) & (mesh.place[state.name] <= x[depth])
        near |= np.isinf(state.hi) & (mesh.place[state.name] >= x[-1 - depth])
    return near


def _density(chain: Chain, policy: Feedback, at: Points, density: NDArray) -> NDArray:
    """Return the density at points. On a mark, it is the larger of the two limits."""
    mesh, found = chain.mesh, []
    for side in (-1, 1):
        beside = dict(at)
        for name, x, knots in zip(mesh.process.names, mesh.axes, mesh.knots, strict=True):
            if len(knots):
                cell = np.clip(x.searchsorted(at[name], "right") - 1, 0, len(x) - 2)
                ends = np.append(knots, [0, len(x) - 1])
                gap = np.isin(cell, ends) & np.isin(cell + 1, ends)
                edge = x[cell + 1] if side > 0 else np.nextafter(x[cell], -np.inf)
                beside[name] = np.where(gap & (edge > x[0]) & (edge < x[-1]), edge, at[name])
        nodes, weights = weights_at(mesh, beside, 5 if len(mesh.axes) == 1 else 3, inset=1)
        found.append((density[nodes] * weights).sum(axis=0))
    acting: NDArray | bool = False
    if not policy.fitted:
        acting = policy.labels({**at, "t": np.full(len(at["t"]), chain.at["t"][0])}) != CONTINUE
    return np.where(acting, 0.0, np.maximum(*found))


def _atoms(mesh: Mesh, at: Points, mass: NDArray, density: NDArray) -> NDArray:
    """Return the mass of the nodes on each point, less that of the density beside them."""
    if mesh.process.all_whole:
        nodes, weights = weights_at(mesh, at, 1)
        return (mass[nodes] * weights).sum(axis=0)
    (name,), (x,), (knots,) = mesh.process.names, mesh.axes, mesh.knots
    special, found = np.union1d(knots, [0, len(x) - 1]), np.zeros(len(at["t"]))
    for k, (point, regime) in enumerate(zip(at[name], at["regime"], strict=True)):
        nearest = special[np.abs(x[special] - point).argmin()]
        own = special[np.abs(special - nearest) <= 1]
        found[k] = mass[regime * len(x) + own].sum()
        for node, side in ((own[0], -1), (own[-1], 1)):
            if 0 <= node + side < len(x):
                beside = density[regime * len(x) + node + side]
                found[k] -= beside * abs(x[node + side] - x[node]) / 2
    return found
