"""The expected total of payoffs: the Feynman-Kac equation ``w_t + L w - r w + f = 0``.

Without a horizon that is one linear solve. With one, it is marched back by BDF2. The same equation
with the payoffs' magnitudes gives the size that errors are relative to, and shows whether the
expectation exists at all.
"""

import dataclasses
from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import NDArray

import grids
from hjb._budget import spend
from hjb._errors import SolveError
from hjb._solvers.control.discrete.actions import CONTINUE
from hjb._solvers.control.discrete.algebra import Krylov, direct, transposed
from hjb._solvers.control.discrete.mesh import Mesh
from hjb._solvers.control.discrete.stepping import Memory, terminal_values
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

_STEP_WORK, _NODE_WORK = 150.0, 0.2
#: Of the largest size at the points: a smaller one settles for absolute accuracy.
_NEGLIGIBLE = {False: 1e-30, True: 1e-6}


class Expectation(Measure):
    """The expectation from each of the points."""

    def unbounded(self, escaping: bool) -> SolveError:
        """Return the error for an infinite expectation."""
        why = (
            "the process may come to rest at an end, where it is paid for ever"
            if escaping
            else "it grows without bound as paths are followed further out"
        )
        return self._infinite(why)

    def _infinite(self, why: str) -> SolveError:
        what = "The value is infinite under this policy"
        if self.question.of == "expectation":
            what = "The expectation is infinite"
        return SolveError(f"{what}: {why}. Give it a discount or a horizon.")

    def read(self, policy: Feedback, mesh: Mesh, factor: int, probing: bool = False) -> Reading:
        """Return the reading on a mesh."""
        found = (self._march if self.marching else self._solve)(policy, mesh, factor, probing)
        found.values = self.problem.terms.sign * found.values.reshape(-1, len(self.at["t"])) + 0.0
        least = _NEGLIGIBLE[self.marching or len(mesh.axes) > 1] * found.sizes.max()
        found.sizes = np.maximum(found.sizes, least)
        return found

    def _solve(self, policy: Feedback, mesh: Mesh, factor: int, probing: bool) -> Reading:
        chain = self.chain(policy, mesh, 0.0, factor)
        rows, _ = chain.scaled()
        trapped = np.zeros(mesh.size)
        if not (chain.rows.kill[chain.flowing] > 0).all():
            rows, trapped = self._without_closed_classes(chain, rows)
        w, size, escaped = self._solved(chain, rows, [rows.source, np.abs(rows.source), trapped])
        own = _Reader(chain, self.at, policy)
        values = (_Reader(chain, self.around(mesh), policy) if self.aside else own)(w)
        found = Reading(values, np.abs(own(size)), chain, escaped=float(own(escaped).max()))
        if probing:
            found.fields, found.felt = [size], self._felt(mesh, rows, size, found.sizes)
            if len(mesh.axes) == 1 and not chain.rows.kill[chain.flowing].any():
                found.wells = Graph(chain).wells_and_exits()
        return found

    def _without_closed_classes(
        self, chain: Chain, rows: grids.Operator
    ) -> tuple[grids.Operator, NDArray]:
        """Return rows that give 0 where paths never end, and the paid traps among those nodes."""
        graph = Graph(chain)
        closed = graph.closed_classes() >= 0
        if not closed.any():
            return rows, np.zeros(len(closed))
        starts = spread(chain.mesh, self.at, np.ones(len(self.at["t"]))) > 0
        paid = closed & (rows.source != 0)
        # A mesh reaches a singular end even if the process does not, so the cuts decide on those.
        traps = paid & chain.trapped & ~starts
        (endless,) = np.nonzero(paid & ~traps & graph.reached_from(starts))
        if len(endless):
            raise self._infinite("some paths never end, and go on being paid")
        return rows.with_values(np.flatnonzero(closed), 0.0), 1.0 * traps

    def _solved(self, chain: Chain, rows: grids.Operator, sources: list[NDArray]) -> list[NDArray]:
        """Return the solution for each source."""
        mesh = chain.mesh
        solve = _solver(mesh)(rows, mesh)

        def solved(source: NDArray) -> NDArray:
            w = solve(source)
            # The residual is in difference form, which restores what rounding takes at twins.
            for _ in range(2 if _is_narrow(mesh) else 1):
                w = w + solve(dataclasses.replace(rows, source=source).residual(w))
            return w

        def seldom_ending(source: NDArray) -> NDArray:
            w, _, endless = grids.regenerative_solve(dataclasses.replace(rows, source=source))
            if endless and not (chain.rows.kill[~chain.cut] > 0).any():
                raise self._infinite("the paths never end, and go on being paid")
            return w

        if (rows.kill < 0).any():
            visits = solved(np.ones(mesh.size))
            if not visits.min() > 0:
                raise self._infinite("the negative discount outweighs the chance of an end")
        # Paths surely end, so the chance of that shows what elimination has lost.
        elif not np.abs(solve(rows.kill) - 1).max() < grids.LARGEST_DEFECT:
            solved = seldom_ending
        w = solved(sources[0]) if sources[0].any() else sources[0]
        one_sign = sources[0].min() >= 0 or sources[0].max() <= 0
        size = np.abs(w) if one_sign else solved(sources[1])
        return [w, size, solved(sources[2]) if sources[2].any() else sources[2]]

    def _felt(self, mesh: Mesh, rows: grids.Operator, size: NDArray, sizes: NDArray) -> NDArray:
        """Return the visits to each node times the size there, relative to that at the points."""
        loads = np.divide(1.0, sizes, out=np.zeros(len(sizes)), where=sizes > 1e-290)
        return np.abs(transposed(rows, for_transposing(mesh))(spread(mesh, self.at, loads)) * size)

    def _march(self, policy: Feedback, mesh: Mesh, factor: int, probing: bool) -> Reading:
        terms, times = self.problem.terms, self.at["t"]
        horizon, wanted = terms.horizon, np.unique(times).tolist()
        # A policy may stop at the very last moment only, as the holder of a call does.
        last = [horizon] * bool(
            policy.timed and terms.stops and horizon == policy.problem.terms.horizon
        )
        dates, breaks = [*terms.dates.tolist(), *last], [*self.dates(policy), *last]
        timeline = Timeline.plan(horizon, self.steps, breaks, wanted).refined(factor)
        near, solver = self.around(mesh), _solver(mesh)
        steps, shares = timeline.stencil(near["t"], 4)
        final, chains = terminal_values(self.problem, mesh), self.chains(policy, mesh, factor)
        memories, fields = (Memory(final), Memory(np.abs(final))), []
        found, chain, reader = np.zeros((2, len(shares))), None, None
        for k, step in enumerate(timeline.steps()):
            if k > steps.max():
                break
            spend(_STEP_WORK + _NODE_WORK * mesh.size)
            date = not step.length and step.t in dates
            if chain is not (chain := chains(step.t, date)):
                reader = None
            passage = Passage(chain, policy) if date else None
            rows, diagonal = chain.scaled(step.mass)
            advance = partial(_step, rows, solver(rows, mesh), step.mass * chain.flowing / diagonal)
            share = (shares * (steps == k)).sum(axis=1)
            for j, memory in enumerate(memories if factor <= 2 else memories[:1]):
                history, size = memory.combine(step.past), bool(j)
                w = advance(passage.whole(history, size) if passage else history, size, mesh)
                memory.add(w)
                if share.any():
                    reader = reader or _Reader(chain, near, policy)
                    values = reader(w)
                    if passage:
                        # The result may jump beside a point, but each option is smooth.
                        labels = passage.labels({**near, "t": np.full(len(share), step.t)})
                        for label, option in passage.options.items():
                            own = reader(advance(option(history, size), size, mesh))
                            is_open = (
                                label == CONTINUE or reader(chain.actions[label].open * 1.0) > 0.5
                            )
                            values = np.where((labels == label) & is_open, own, values)
                    found[j] += share * values
            if probing and share.max() > 0.5:
                fields.append(np.abs(w))
        assert chain is not None
        (over,) = np.nonzero((near["t"] == horizon) & (horizon not in dates))
        if len(over):
            found[0, over] = self.problem.terms.sign * self.problem.terms.terminal(
                **select(near, over)
            )
        reading = Reading(found[0], np.abs(found[:, : len(times)]).max(axis=0), chain)
        if probing:
            reading.fields = fields[:: 1 + len(fields) // 4] or [np.abs(w)]
            rows = chain.scaled(1 / (horizon - times.min() or horizon))[0]
            reading.felt = self._felt(mesh, rows, np.max(reading.fields, axis=0), reading.sizes)
        return reading


def _is_narrow(mesh: Mesh) -> bool:
    """Return whether at most one state is continuous, so that elimination is cheap."""
    return len(mesh.axes) - len(mesh.process.integers) <= 1


def _solver(mesh: Mesh) -> Callable[[grids.Operator, Mesh], grids.Solver]:
    return direct if _is_narrow(mesh) else Krylov()


def _step(
    rows: grids.Operator, solve: grids.Solver, mass: NDArray, past: NDArray, size: bool, mesh: Mesh
) -> NDArray:
    """Return the values one step earlier; for a `size`, with the magnitudes of the payoffs."""
    source = (np.abs(rows.source) if size else rows.source) + mass * past
    w = solve(source)
    return (
        w + solve(dataclasses.replace(rows, source=source).residual(w)) if _is_narrow(mesh) else w
    )


class _Reader:
    """Interpolates at points. Where a region ends between nodes, it keeps to the point's side."""

    def __init__(self, chain: Chain, at: Points, policy: Feedback) -> None:
        mesh = chain.mesh
        self._nodes, self._weights = weights_at(mesh, at, 5 if len(mesh.axes) == 1 else 3)
        if not policy.fitted and chain.labels.any():
            acting = chain.labels[self._nodes] != CONTINUE
            (mixed,) = np.nonzero(acting.any(axis=0) & ~acting.all(axis=0))
            if len(mixed):
                nodes, weights = weights_at(mesh, select(at, mixed), 1)
                self._weights[:, mixed] = 0.0
                self._nodes[: len(nodes), mixed], self._weights[: len(nodes), mixed] = (
                    nodes,
                    weights,
                )

    def __call__(self, w: NDArray) -> NDArray:
        local = w[self._nodes]
        # Relative to one node, so that a constant is returned exactly.
        base = np.take_along_axis(local, np.abs(self._weights).argmax(axis=0)[None], 0)[0]
        return base + (self._weights * (local - base)).sum(axis=0)
