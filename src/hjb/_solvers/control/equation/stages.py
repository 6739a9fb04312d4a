"""Boundaries that step in time, restated as boundaries that differ by regime.

Between two steps the boundaries stand still, in one of a few arrangements called *stages*. The
stage is a whole-number state that an event changes at each step, and `as_regimes` makes regimes of
it. A process that the new stage leaves outside is absorbed, as after any event.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hjb._errors import InputError
from hjb._expressions import Coefficient, Node, constant, variable
from hjb._expressions import operations as ops
from hjb._expressions.smooth_form import STEPS
from hjb._expressions.tree import rewrite
from hjb._numerics import breaks
from hjb._solvers.control.equation.data import restated
from hjb._solvers.control.equation.edges import with_level
from hjb._solvers.control.equation.integers import Layers, as_regimes
from hjb._solvers.control.equation.points import Points, read_points
from hjb._statements.boundaries import Edge
from hjb._statements.control import ControlProblem
from hjb._statements.control_terms import Move
from hjb._statements.dates import MOST_DATES, SAME_DATE, snapped
from hjb._statements.process import Coordinate, End
from hjb._statements.requests import Report

_STAGE = "stage of the boundaries"  # no user's name has a space, and messages may show this one
_MOST_STAGES = 64  # each is marched over the whole horizon
_NOTHING = Coefficient(0.0, "boundaries")


def _is_step(node: Node) -> bool:
    return node.kind in STEPS and node.names == {"t"}


def time_steps(problem: ControlProblem) -> list[Node]:
    """Return the parts of the boundaries' conditions that step in time."""
    edges = problem.process.boundaries
    return [node for edge in edges for node in edge.level.program.nodes if _is_step(node)]


def _frozen(edge: Edge, t: float) -> Node:
    """Return an edge's level with each step held as it is at the time `t`."""
    return rewrite(edge.level, lambda n, _: constant(n.evaluate({"t": t})) if _is_step(n) else None)


class Stages(Layers):
    """The stages of a problem's boundaries. Each point lies in the layer that its time gives it."""

    @np.errstate(all="ignore")
    def __init__(self, problem: ControlProblem) -> None:
        self._problem, horizon, edges = problem, problem.terms.horizon, problem.process.boundaries
        steps = breaks(time_steps(problem), "t", 0.0, horizon, most=MOST_DATES)
        exact = np.union1d(steps.points, [0.0, horizon])
        known = np.union1d(problem.terms.dates, [0.0, horizon])
        dates = snapped(exact, known, horizon)
        distinct = np.append(True, np.diff(dates) > SAME_DATE * horizon)
        self._dates, exact = dates[distinct], exact[distinct]
        times = np.interp(np.arange(2 * len(exact) - 1) / 2, np.arange(len(exact)), exact)
        levels = [tuple(_frozen(edge, t) for edge in edges) for t in times.tolist()]
        self._levels = list(dict.fromkeys(levels))
        if len(self._levels) > _MOST_STAGES or steps.within != (0.0, horizon):
            raise InputError(
                f"boundaries may step at most {MOST_DATES} times, between at most {_MOST_STAGES} "
                "positions. State a boundary that moves smoothly, or check it at dates by an event."
            )
        #: The stage at the first date, after it, at the second date, and so on.
        self._stages = np.array([self._levels.index(level) for level in levels])
        end = End("constrained", "boundaries")
        stage = Coordinate(_STAGE, 0, len(self._levels) - 1, _NOTHING, _NOTHING, end, end, True)
        process = problem.process
        super().__init__(dataclasses.replace(process, states=(*process.states, stage)))

    def _with_stage(self, at: Mapping[str, Any]) -> dict[str, Any]:
        if _STAGE in at:
            return dict(at)
        place = sum(np.searchsorted(self._dates, at["t"], side) for side in ("left", "right"))
        return {**at, _STAGE: self._stages[np.clip(place - 1, 0, len(self._stages) - 1)]}

    def index(self, at: Mapping[str, Any]) -> Any:
        """Return the layer of each point."""
        return super().index(self._with_stage(at))

    def points(self, at: Points) -> dict[str, NDArray]:
        """Return the points of the layered problem."""
        return super().points(self._with_stage(at))

    def layered(self) -> ControlProblem:
        """Return the problem whose boundaries differ by regime instead."""
        problem, terms = self._problem, self._problem.terms
        at, between = self._stages[::2], self._stages[1::2]
        early = np.append(False, at[1:] != between)  # the new stage holds at the date itself
        self._refuse_actions(self._dates[early])
        late = between != at[:-1]
        events = (
            *_changes(self._dates[early], at[early], "at"),
            *terms.events,
            *_changes(self._dates[:-1][late], between[late], "after"),
        )
        edges = tuple(
            with_level(edge, ops.pick(variable(_STAGE), *levels))
            for edge, *levels in zip(problem.process.boundaries, *self._levels, strict=True)
        )
        staged = restated(
            problem,
            process=dataclasses.replace(self.process, boundaries=edges),
            terms=dataclasses.replace(terms, events=events),
            reports=(),
        )
        reports = tuple(map(self._report, problem.reports))
        return restated(as_regimes(staged, self), reports=reports)

    def _refuse_actions(self, dates: NDArray) -> None:
        """Refuse dated actions that would have to follow an event of their own date."""
        for times in filter(None, self._problem.terms.action_times):
            if len(shared := np.intersect1d(times, dates)):
                raise InputError(
                    f"Not supported: an action with the date {shared[0]:g}, at which a step of the "
                    "boundaries has already come. Let the step follow the action: write "
                    f"t <= {shared[0]:g} for before it, or t > {shared[0]:g} for after it."
                )

    def _report(self, report: Report) -> Report:
        problem = self._problem
        given = {s.name: np.clip(0, s.lo, s.hi) for s in problem.process.states} | dict(report.at)
        points = self.points(read_points(problem, given)[0])
        at = {name: x for name, x in points.items() if name in report.at}
        regimes = np.array(self.names)[points["regime"]]
        return dataclasses.replace(report, at=at | {"regime": regimes})


def _changes(dates: NDArray, stages: NDArray, when: str) -> list[Move]:
    """Return the events that lead to each of the `stages`, "at" or "after" its date."""
    return [
        Move(
            name=_STAGE,
            key=f"boundaries, step {when} t = {dates[stages == stage][0]:.12g}",
            choose=(),
            to={_STAGE: Coefficient(float(stage), "boundaries")},
            payoff=_NOTHING,
            regime=None,
            next=None,
            times=tuple(dates[stages == stage].tolist()),
        )
        for stage in np.unique(stages)
    ]
