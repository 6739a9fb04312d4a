"""One march on one grid, kept so that it can be read at any point and time."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hjb._budget import suspended
from hjb._results import Level, progress
from hjb._solvers.control.discrete.field import Field
from hjb._solvers.control.discrete.mesh import Mesh
from hjb._solvers.control.discrete.timeline import Timeline
from hjb._solvers.control.equation.points import Points, select
from hjb._solvers.control.methods.horizon.gains import Gains
from hjb._solvers.control.methods.horizon.marching import March, MarchOptions
from hjb._statements.control import ControlProblem


class MarchField(Field):
    """The discrete solution at every step. Arrays have the shape (steps, regimes, nodes).

    Attributes
    ----------
    gains : Gains
        Empty if there are no actions.
    iteration_error : float
        A bound on the relative error that the iterations have left.
    rounds : int
        The searches, or passes over the jumps, that it took.
    costly : int
        The jumps that needed a quadrature for each trial of a control.
    exact : bool
        Whether it crossed each period in one step without an error in time.
    """

    timeline: Timeline

    def __init__(
        self,
        problem: ControlProblem,
        x: NDArray,
        knots: NDArray,
        timeline: Timeline,
        options: MarchOptions,
        slack: NDArray | None = None,
    ) -> None:
        terms, mesh = problem.terms, Mesh(problem.process, [x], [knots])
        shape, acting = (timeline.count, *mesh.shape), len(terms.action_names)
        labels = np.zeros(shape, dtype=np.min_scalar_type(-1 - acting))
        choices = {name: np.zeros(shape) for name in terms.decision_names}
        super().__init__(mesh, timeline, np.empty(shape), labels, choices)
        self.problem, self.x, self.knots, self._options, self._slack = (
            problem,
            x,
            knots,
            options,
            slack,
        )
        self.gains = Gains(self.v, self.labels, acting)
        slack = mesh.spread(0, np.ones(len(x)) if slack is None else slack)
        march = March(problem, mesh, timeline, options, slack)
        dates = march.dates
        for k, (best, gains, date) in enumerate(march):
            self.v[k] = best.v.reshape(mesh.shape)
            if date is not None:
                self.keep_later(k, date)
            if acting and (date or gains is not None):
                own = best.labels if date else dates.labels[best.labels]
                self.labels[k] = own.reshape(mesh.shape)
            if acting:
                self.gains.add(k, gains, dates.labels, date.gains if date else {})
            for name, choice in (dates.choices | best.choices).items():
                self.choices[name][k] = choice.reshape(mesh.shape)
            if k % 32 == 31:
                progress.report(f"{len(x)} nodes, {timeline.count} steps", k / timeline.count)
        iterated = march.rounds or options.penalty is not None
        self.iteration_error = (
            (options.tol if iterated else 0.0) + march.unsettled + timeline.count * 2e-15
        )
        self.rounds, self.costly, self.exact = march.rounds, march.costly, options.contour > 0
        self._linear = march.linear if self.exact else None
        if self._linear is not None:
            self._linear.forget()
        self.level = Level(
            len(x),
            march.iterations,
            march.residual,
            steps=timeline.count,
            history=tuple(np.diff(march.totals).tolist()),
        )

    def value(self, at: Points, orders: Sequence[int] = ()) -> NDArray:
        """Return the signed value or a derivative. An `exact` march steps to each time afresh."""
        found, periods = super().value(at, orders), self.timeline.periods
        if self._linear is None:
            return found
        ends = np.array([period.end for period in periods])
        for t in np.setdiff1d(at["t"], [0, *ends]).tolist():
            k, here = int((ends > t).sum()) - 1, at["t"] == t
            opening = self.v[self.timeline.openings[k]].ravel()
            with suspended():
                v = self._linear.across(
                    ends[k] - t, opening, self._options.contour, self._options.longest
                )
            found[here] = self.read(v, select(at, here), 5, orders)
        self._linear.forget()
        return found

    def width(self, x: NDArray) -> NDArray:
        """Return the width of the cell at each point."""
        cell = np.clip(np.searchsorted(self.x, x), 1, len(self.x) - 1)
        return self.x[cell] - self.x[cell - 1]

    def with_options(self, **changes: Any) -> "MarchField":
        """Return the same march with some of its `MarchOptions` changed."""
        options = dataclasses.replace(self._options, **changes)
        return MarchField(self.problem, self.x, self.knots, self.timeline, options, self._slack)
