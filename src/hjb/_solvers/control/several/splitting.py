"""March a problem with no decision but when to stop, one axis at a time.

A step is that of Hundsdorfer and Verwer: the whole operator is applied twice, and its parts along
the axes are inverted to keep the step stable. It is of second order, and costs a few tridiagonal
solves. Stopping follows Ikonen and Toivanen: a step continues everywhere, with the last step's gain
from stopping as an extra income; then value and gain are corrected node by node. Both errors vanish
with the time step, so the comparison of grids covers them.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from hjb._budget import spend
from hjb._errors import SolveError
from hjb._results import progress
from hjb._solvers.control import linear
from hjb._solvers.control.equation.data import coefficients, moderate
from hjb._solvers.control.horizon.stepping import terminal_values
from hjb._solvers.control.horizon.timeline import INSTANT, Timeline
from hjb._solvers.control.mesh import Mesh
from hjb._solvers.control.rows import Rows
from hjb._solvers.control.scheme import Scheme
from hjb._solvers.control.several.cross import CrossStencil
from hjb._solvers.control.several.influence import Stage
from hjb._solvers.control.several.lines import Lines
from hjb._solvers.control.several.sheet import Sheet
from hjb._solvers.control.stencil import Stencil
from hjb._statements.control import ControlProblem

_IMPLICIT = 0.5 + math.sqrt(3) / 6  # the least share that is stable under a strong drift
_STEP_WORK, _NODE_WORK = 150.0, 0.15  # of a step: in all, and for each node
_MOST_EVENTS = 100  # expected jumps and changes of regime; each needs a step of its own


def suits(problem: ControlProblem) -> bool:
    """Return whether the problem has a horizon, no decision but when to stop, and few jumps."""
    process, terms = problem.process, problem.terms
    if math.isinf(terms.horizon) or terms.controls or terms.singular or terms.impulses:
        return False
    if any(jump.rate.uses & {*process.names, "t"} for jump in process.jumps):
        return False
    return _event_rate(problem) * terms.horizon <= _MOST_EVENTS


def _event_rate(problem: ControlProblem) -> float:
    process = problem.process
    at = moderate(problem, {"regime": np.arange(process.regime_count)})
    rates = sum(jump.rate.evaluate(at) for jump in process.jumps) - np.diag(process.generator)
    return float(np.max(rates))


class _Operator:
    """The equation at one time, as a rate of change of the value with the time left.

    Attributes
    ----------
    given, paid : ndarray
        The nodes whose value is set by an end or by having to stop, and those values.
    payoff : ndarray or None
        Of stopping.
    """

    def __init__(
        self, problem: ControlProblem, mesh: Mesh, t: float, quadrature: int, v: NDArray
    ) -> None:
        terms, mass = problem.terms, 1 / problem.terms.horizon
        # No decision can profit from a ripple, so the scheme is of second order everywhere.
        scheme = Scheme(
            problem,
            mesh,
            t=t,
            inertia=(mass, v),
            quadrature=quadrature,
            stencil=lambda mesh: CrossStencil(mesh, guarded=False).resolve_all(),
        )
        flow, (leaving, *stopping) = scheme.flow, scheme.actions[1:]
        self.flowing, self.motion, self.rate = flow.open & ~leaving.open, flow.motion, flow.rate
        self.payoff = None
        given, paid = np.zeros(mesh.size, dtype=bool), np.where(leaving.open, 0.0, -np.inf)
        for face in scheme.faces:
            given[face.nodes] |= face.end.kind == "value"
        resting = leaving.open & ~given
        paid += leaving.rows.source
        for stop in stopping:
            self.payoff = np.where(stop.open, stop.rows.source, -np.inf)
            paid = np.where(leaving.open, paid, self.payoff)
        (self.given,) = np.nonzero(~(self.flowing | resting))
        self.paid = paid[self.given]
        if np.isinf(self.paid).any():
            raise flow.no_way_out(int(self.given[self.paid.argmin()]))

        rows = Rows.empty(mesh.size)
        rows.add(flow.rows, self.flowing * flow.rate)
        rows.kill -= self.flowing * mass
        rows.source -= self.flowing * mass * v
        at = mesh.at(resting, t)
        rows.kill[resting] = np.maximum(np.nan_to_num(terms.discount.evaluate(at), posinf=0), 0)
        rows.source[resting] = terms.sign * np.nan_to_num(
            terms.running.evaluate(at), posinf=0, neginf=0
        )
        self._matrix, self._source = linear.multiplier(rows), rows.source
        self.negative = np.any([band < -1e-12 * flow.rate for band in rows.bands.values()], axis=0)

        self._mesh, self._rows, axial = mesh, rows, Rows(rows.kill, np.zeros(mesh.size))
        Stencil.assemble(scheme.stencil, flow.motion, axial)
        for band in axial.bands.values():
            band *= self.flowing
        self.lines = Lines(axial, mesh, self.flowing | resting)

    def __call__(self, v: NDArray) -> NDArray:
        return self._source - self._matrix @ v

    def stage(self, v: NDArray, stopped: NDArray, length: float) -> Stage:
        """Return a step of this `length` for the adjoint, which can do without the correlation."""
        moving, mesh = self.flowing & ~stopped, self._mesh
        events = Rows(np.zeros(mesh.size), np.zeros(mesh.size), links=self._rows.links)
        events.bands = {k: w for k, w in self._rows.bands.items() if abs(k) >= mesh.per_regime}

        def visits(starts: NDArray) -> NDArray:
            if events.links or events.bands:
                share = min(length, 1 / max(events.outflow().max(), 1e-300))
                starts = starts - share * (linear.multiplier(events).T @ (starts * moving))
            ends = self.lines.transposed(starts, length, moving)
            return ends * np.where(moving, length * self.rate, 1.0)

        return Stage(visits, v, moving / self.rate, self.motion, 1 / length)


class Splitter:
    """Marches on one mesh, which share their first operator whatever their steps."""

    def __init__(self, problem: ControlProblem, mesh: Mesh, quadrature: int) -> None:
        self.problem, self.mesh, self.quadrature = problem, mesh, quadrature
        terms = problem.terms
        self._instant = INSTANT * terms.horizon
        self._terminal = terminal_values(problem, mesh)
        opening = terms.horizon - self._instant
        self._first = _Operator(problem, mesh, opening, quadrature, self._terminal)

    def march(self, timeline: Timeline, record: Callable[[Stage], None] | None = None) -> Sheet:
        """Return the solution at every step of `timeline`, and `record` each for the adjoint."""
        problem, mesh, instant = self.problem, self.mesh, self._instant
        timed, events = any("t" in c.uses for c in coefficients(problem)), _event_rate(problem)
        v, income, new = self._terminal, np.zeros(mesh.size), self._first
        if timeline.closed:
            new = _Operator(problem, mesh, timeline.horizon, self.quadrature, v)
        sheet = Sheet.blank(mesh, timeline, ())
        sheet.negative, sheet.iterations = new.negative, timeline.count
        lengths = timeline.lengths
        stage, stopped = f"{mesh.size} nodes, {timeline.count} steps", np.zeros(mesh.size, bool)
        for k, length in enumerate(lengths.tolist()):
            progress.report(stage, k / len(lengths))
            spend(_STEP_WORK + _NODE_WORK * mesh.size)
            parts = max(1, math.ceil(length * events))
            for part in reversed(range(parts)):
                old, t = new, timeline.times[k] + part * length / parts
                if timed and k:
                    new = _Operator(problem, mesh, t, self.quadrature, v)
                v = going_on = _step(old, new, v, income, length / parts) if length else v.copy()
                v[new.given] = new.paid
                if new.payoff is not None:
                    v = np.maximum(going_on, new.payoff)
                    gain = v - going_on
                    income = gain * (parts / length if length else 0.0) * new.flowing
            if new.payoff is not None:
                stopped = _stopped(v, gain)
            sheet.v[k], sheet.labels[k] = v, stopped
            if record is not None:
                record(new.stage(v, stopped, max(length, instant)))
        if not np.isfinite(v).all():
            raise SolveError("The value is too large for floating point. Check the rates.")
        return sheet


def _stopped(v: NDArray, gain: NDArray) -> NDArray:
    """Return where stopping is best. If it pays nothing, the scheme's ripples are no reason to."""
    size = np.abs(v)
    return (gain > 1e-9 * size) & ((v != 0) | (gain > 1e-3 * size.sum() / len(v)))


def _step(old: _Operator, new: _Operator, v: NDArray, income: NDArray, length: float) -> NDArray:
    """Return the value of continuing for a time `length`."""
    solve = new.lines.solver(_IMPLICIT * length)
    before = old(v)
    explicit = length * (before + income)
    explicit[new.given] = new.paid - v[new.given]
    first = solve(explicit)
    ahead = v + first
    rest = explicit - first + length / 2 * (new(ahead) - before)
    if new.payoff is not None:
        # The second half of the step can use what the first has shown of the gain from stopping.
        change = np.maximum(new.payoff - ahead, -length * income) * new.flowing
        rest, income = rest + change, income + change / length
    rest[new.given] = 0.0
    return ahead + solve(rest) - length * income
