"""March a problem with no decision but when to stop, one axis at a time.

A step is that of Hundsdorfer and Verwer: the whole operator is applied twice, and its parts along
the axes are inverted to keep the step stable. It is of second order, and costs a few tridiagonal
solves. Stopping follows Ikonen and Toivanen: a step continues everywhere, with the last step's gain
from stopping as an extra income; then value and gain are corrected node by node. Both errors vanish
with the time step, so the comparison of grids covers them.

A state without noise is taken out of the operator, and moved along its characteristics for half a
step before and after (Strang's splitting, also of second order).
"""

import math

import numpy as np
from numpy.typing import NDArray

import grids
from grids import AxisOperators, Operator, Stencil
from hjb._budget import spend
from hjb._errors import SolveError
from hjb._results import progress
from hjb._solvers.control.adapt.goal import Declined, Goal
from hjb._solvers.control.adapt.tensor import sequence
from hjb._solvers.control.adapt.tensor.approximation import TensorApproximation
from hjb._solvers.control.adapt.tensor.discretisation import Discretisation, Stage, TensorField
from hjb._solvers.control.discrete.coefficients import no_way_out
from hjb._solvers.control.discrete.dates import Choice, Dates
from hjb._solvers.control.discrete.mesh import Mesh
from hjb._solvers.control.discrete.scheme import Scheme
from hjb._solvers.control.discrete.stepping import terminal_values
from hjb._solvers.control.discrete.timeline import INSTANT, Step, Timeline
from hjb._solvers.control.equation.data import coefficients, moderate
from hjb._solvers.control.equation.dates import between_dates
from hjb._solvers.control.methods.splitting.transport import (
    Transport,
    transported_axis,
    without_drift,
)
from hjb._statements.control import ControlProblem

_IMPLICIT = 0.5 + math.sqrt(3) / 6  # the least share that is stable under a strong drift
_STEP_WORK, _NODE_WORK = 150.0, 0.15  # of a step: in all, and for each node
_TRANSPORT_WORK = 0.2  # for each node
_MOST_EVENTS = 100  # expected jumps and changes of regime; each needs a step of its own


def solve(goal: Goal) -> TensorApproximation:
    """Solve a problem with several states and a horizon, if it has few jumps."""
    if _event_rate(goal.problem) * goal.problem.terms.horizon > _MOST_EVENTS:
        raise Declined("jumps and changes of regime are too frequent for explicit steps")
    return sequence.solve(goal, _Splitting(goal))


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
        mesh = Mesh(problem.process, mesh.axes, mesh.knots)
        # No decision can profit from a ripple, so the scheme is of second order everywhere.
        scheme = Scheme(
            problem,
            mesh,
            t=t,
            time_term=(mass, v),
            quadrature=quadrature,
            stencil=lambda mesh: mesh.cross_stencil(guarded=False).resolve_all(),
        )
        generator, (leaving, *stopping) = scheme.generator, scheme.actions[1:]
        self.continuing, self.motion, self.rate = (
            generator.open & ~leaving.open,
            generator.motion,
            generator.rate,
        )
        self.payoff = None
        given, paid = np.zeros(mesh.size, dtype=bool), np.where(leaving.open, 0.0, -np.inf)
        for face in scheme.faces:
            given[face.nodes] |= face.end.kind == "value"
        resting = leaving.open & ~given
        paid += leaving.rows.source
        for stop in stopping:
            self.payoff = np.where(stop.open, stop.rows.source, -np.inf)
            paid = np.where(leaving.open, paid, self.payoff)
        (self.given,) = np.nonzero(~(self.continuing | resting))
        self.paid = paid[self.given]
        if np.isinf(self.paid).any():
            raise no_way_out(generator, int(self.given[self.paid.argmin()]))

        rows = generator.unscaled(self.continuing)
        at = mesh.at(resting, t)
        rows.kill[resting] = np.maximum(np.nan_to_num(terms.discount.evaluate(at), posinf=0), 0)
        rows.source[resting] = terms.sign * np.nan_to_num(
            terms.running.evaluate(at), posinf=0, neginf=0
        )
        self._matrix, self._source = grids.multiplier(rows), rows.source
        self.negative = np.any(
            [band < -1e-12 * generator.rate for band in rows.bands.values()], axis=0
        )

        self._mesh, self._rows, axial = mesh, rows, Operator(rows.kill, np.zeros(mesh.size))
        Stencil.assemble(scheme.stencil, generator.motion, axial)
        for band in axial.bands.values():
            band *= self.continuing
        self.lines = AxisOperators(axial, mesh, self.continuing | resting)

    def __call__(self, v: NDArray) -> NDArray:
        return self._source - self._matrix @ v

    def at_once(self, v: NDArray) -> Choice:
        """Return the values once the ends and stopping have acted on them, in no time."""
        best = v.copy() if self.payoff is None else np.maximum(v, self.payoff)
        stopped = _stopped(best, best - v)
        best[self.given] = self.paid
        return Choice(best, stopped.astype(np.int16), {})

    def stage(self, v: NDArray, stopped: NDArray, length: float) -> Stage:
        """Return a step of this `length` for the adjoint, which can do without the correlation."""
        moving, mesh = self.continuing & ~stopped, self._mesh
        events = Operator(np.zeros(mesh.size), np.zeros(mesh.size), links=self._rows.links)
        events.bands = {k: w for k, w in self._rows.bands.items() if abs(k) >= mesh.per_layer}

        def visits(starts: NDArray) -> NDArray:
            if events.links or events.bands:
                share = min(length, 1 / max(events.outflow().max(), 1e-300))
                starts = starts - share * (grids.multiplier(events).T @ (starts * moving))
            ends = self.lines.transposed(starts, length, moving)
            return ends * np.where(moving, length * self.rate, 1.0)

        return Stage(visits, v, moving / self.rate, self.motion, 1 / length)


class _Splitting(Discretisation):
    split = True

    def __init__(self, goal: Goal) -> None:
        super().__init__(goal, "operator splitting")
        self._between = between_dates(self.problem)
        self._start: tuple[Mesh, int, NDArray, _Operator] | None = None
        self._axis = axis = transported_axis(self.problem)
        self._rest = self._between if axis is None else without_drift(self._between, axis)

    def _opening(self, mesh: Mesh) -> tuple[NDArray, _Operator]:
        """Return the final payoff and the first operator, which marches on one mesh share."""
        if self._start is None or self._start[:2] != (mesh, self.quadrature):
            unchecked, self._start = self._start is None, None  # frees the old one first
            v, t = terminal_values(self.problem, mesh), self.problem.terms.horizon * (1 - INSTANT)
            if unchecked and self._axis is not None:
                # This refuses a drift that is no number, or that crosses an end without data.
                for time in (
                    (t, t / 2) if "t" in mesh.process.states[self._axis].drift.uses else (t,)
                ):
                    _Operator(self._between, mesh, time, self.quadrature, v)
            first = _Operator(self._rest, mesh, t, self.quadrature, v)
            self._start = mesh, self.quadrature, v, first
        return self._start[2:]

    def _solve(
        self, mesh: Mesh, timeline: Timeline | None, start: TensorField | None, coarse: bool
    ) -> TensorField:
        assert timeline is not None
        problem, instant = self._rest, INSTANT * timeline.horizon
        dates = Dates(self.problem, mesh)
        timed, events = any("t" in c.uses for c in coefficients(problem)), _event_rate(problem)
        (v, new), income = self._opening(mesh), np.zeros(mesh.size)
        if timeline.closed and timed:
            new = _Operator(problem, mesh, timeline.horizon, self.quadrature, v)
        field = TensorField(self.problem, mesh, timeline)
        field.negative = new.negative
        lengths = timeline.lengths
        transport = None if self._axis is None else Transport(mesh, self._axis)
        stage, stopped = f"{mesh.size} nodes, {timeline.count} steps", np.zeros(mesh.size, bool)
        for k, length in enumerate(lengths.tolist()):
            progress.report(stage, k / len(lengths))
            spend(_STEP_WORK + _NODE_WORK * mesh.size)
            if (step := Step(float(timeline.times[k]), length, 0.0)) in dates:
                if timed:
                    new = _Operator(problem, mesh, step.t, self.quadrature, v)
                date = dates.before(step.t, v, new.at_once)
                field.v[k], field.labels[k], v = date.best.v, date.best.labels, date.carried
                field.keep_later(k, date)
                for name, choice in (dates.choices | date.best.choices).items():
                    field.choices[name][k] = choice
                if coarse:
                    plain = new.stage(v, np.zeros(mesh.size, bool), instant)
                    self.stages.append(plain._replace(forward=date.forward))
                continue
            for name, choice in dates.choices.items():
                field.choices[name][k] = choice
            parts = max(1, math.ceil(length * events))
            for part in reversed(range(parts)):
                old, t = new, timeline.times[k] + part * length / parts
                if timed and k:
                    new = _Operator(problem, mesh, t, self.quadrature, v)
                v = going_on = _whole_step(old, new, transport, v, income, t, length / parts)
                v[new.given] = new.paid
                if new.payoff is not None:
                    v = np.maximum(going_on, new.payoff)
                    gain = v - going_on
                    income = gain * (parts / length if length else 0.0) * new.continuing
            if new.payoff is not None:
                stopped = _stopped(v, gain)
            field.v[k], field.labels[k] = v, stopped
            if coarse:
                last = new.stage(v, stopped, max(length, instant))
                self.stages.append(_carried(last, transport, t, length) if transport else last)
        if not np.isfinite(v).all():
            raise SolveError("The value is too large for floating point. Check the rates.")
        return field


def _stopped(v: NDArray, gain: NDArray) -> NDArray:
    """Return where stopping is best. A gain over 0 that is only the scheme's ripple is none."""
    size = np.abs(v)
    return (gain > 1e-9 * size) & ((v != 0) | (gain > 1e-3 * size.sum() / len(v)))


def _carried(stage: Stage, transport: Transport, t: float, length: float) -> Stage:
    """Return the `stage` of a step from `t`, with the transport added to it."""
    drift, middle = list(stage.motion.drift), t + length / 2
    drift[transport.axis] = transport.drift(middle)[0]

    def visits(starts: NDArray) -> NDArray:
        return stage.visits(transport.transposed(starts, middle, length))

    return stage._replace(visits=visits, motion=stage.motion._replace(drift=drift))


def _whole_step(
    old: _Operator,
    new: _Operator,
    transport: Transport | None,
    v: NDArray,
    income: NDArray,
    t: float,
    length: float,
) -> NDArray:
    """Return the value at `t` of continuing for a time `length`."""
    if not length:
        return v.copy()
    if transport is None:
        return _step(old, new, v, income, length)
    spend(_TRANSPORT_WORK * len(v))
    v = transport(v, t + 0.75 * length, length / 2)
    # What `_step` takes off for the income belongs to the node where the whole step ends.
    v = _step(old, new, v, income, length) + length * income
    return transport(v, t + length / 4, length / 2) - length * income


def _step(old: _Operator, new: _Operator, v: NDArray, income: NDArray, length: float) -> NDArray:
    """Return that value under the operators alone."""
    solve = new.lines.solver(_IMPLICIT * length)
    before = old(v)
    explicit = length * (before + income)
    explicit[new.given] = new.paid - v[new.given]
    first = solve(explicit)
    ahead = v + first
    rest = explicit - first + length / 2 * (new(ahead) - before)
    if new.payoff is not None:
        # The second half of the step can use what the first has shown of the gain from stopping.
        change = np.maximum(new.payoff - ahead, -length * income) * new.continuing
        rest, income = rest + change, income + change / length
    rest[new.given] = 0.0
    return ahead + solve(rest) - length * income
