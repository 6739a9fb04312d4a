"""Solve a problem with boundaries in the states of a chart, and read the answer in the user's.

A point beyond an absorbing boundary is worth that boundary's value. One beyond a reflecting
boundary is worth the point that it is pushed back to, plus the payoff of the push.
"""

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hjb._errors import InputError, SolveError
from hjb._expressions import ZERO, Node, derivative, substitute, variable
from hjb._expressions import operations as ops
from hjb._expressions.expansion import simplest
from hjb._numerics import roots
from hjb._results import Estimate
from hjb._solvers.control.adapt.approximation import (
    Adjusted,
    Approximation,
    Crossings,
    Line,
    Parts,
    Policy,
)
from hjb._solvers.control.adapt.goal import Goal
from hjb._solvers.control.equation.chart import Chart, straightened
from hjb._solvers.control.equation.data import restated
from hjb._solvers.control.equation.edges import (
    in_pieces,
    is_straight,
    overall_level,
    pushed_back,
    with_first_values,
    with_landings_inside,
)
from hjb._solvers.control.equation.extent import with_bounding_box
from hjb._solvers.control.equation.points import Points, read_points, select
from hjb._statements.control import ControlProblem
from hjb._statements.control_questions import QUESTIONS
from hjb._statements.requests import Report, Settings

Solver = Callable[[ControlProblem, Settings], Approximation]

_ROUNDING = 1e-12  # relative: a point that is no further beyond an edge is on it
_IMAGE = "#image"  # under a name that no user can take
_SAMPLES = 9  # along each axis of a window, whose images give the window of the new states


def solve_with_boundaries(
    problem: ControlProblem, settings: Settings, point: Mapping[str, float], solver: Solver
) -> Approximation:
    """Return the answer around `point`. `solver` takes problems whose boundaries cut cells."""
    pieces = in_pieces(problem)
    inner = with_first_values(with_landings_inside(pieces))
    if settings.grid is None:
        chart = straightened(inner, point)
    else:
        same = {name: variable(name) for name in problem.process.names}
        chart = Chart(inner, same, same)
    if chart.problem.process.boundaries:
        _refuse_unsupported(chart.problem)
        if settings.grid is None:
            at = {**point, "t": 0.0}
            with np.errstate(all="ignore"):
                centre = {n: float(np.nan_to_num(f.evaluate(at))) for n, f in chart.forward.items()}
            chart = chart._replace(problem=with_bounding_box(chart.problem, centre))
    atlas = _Atlas(problem, pieces, chart)
    own = dataclasses.replace(settings, window=atlas.window(settings.window, point))
    try:
        found = solver(restated(chart.problem, reports=tuple(atlas.reports())), own)
    except SolveError as failure:
        if isinstance(failure.partial, Approximation):
            failure.partial = Charted(atlas, settings, failure.partial, point)
        raise
    return Charted(atlas, settings, found, point)


def _refuse_unsupported(problem: ControlProblem) -> None:
    leaps = problem.process.jumps or problem.terms.impulses or problem.terms.events
    for edge in problem.process.boundaries:
        beside = {
            "a push and jumps, impulses or events": edge.push and leaps,
            "a push and a condition that differs by regime": edge.push
            and "regime" in edge.outside.uses,
            "t in its condition": "t" in edge.outside.uses,
            "singular controls": problem.terms.singular,
        }
        for what in (what for what, held in beside.items() if held):
            raise InputError(
                f"Not supported: {edge.key} with {what}, where no change of variables makes the "
                "domain a box. State each boundary as a bound on one state, such as x > f(y, t), "
                "and give no grid."
            )


class _Atlas:
    """Leads from the user's points, inside the domain or not, to those of a chart."""

    def __init__(self, problem: ControlProblem, pieces: ControlProblem, chart: Chart) -> None:
        self.problem, self.chart, self._edges = problem, chart, pieces.process.boundaries
        self.names = chart.problem.process.names
        self._curved = [edge for edge in self._edges if edge.push and not is_straight(edge)]
        landing = pushed_back([edge for edge in self._edges if edge not in self._curved], {})
        #: The new states, and what is paid on the way to them, as trees in the user's.
        self.forward = {name: substitute(chart.forward[name], landing.to) for name in self.names}
        self.payoff = landing.payoff
        #: Whether the process ends at once, and all that it is then paid.
        self.ended, self.value = ZERO, ZERO
        for edge in reversed(problem.process.boundaries):
            if edge.value is not None:
                ends = ops.truth(substitute(edge.outside.tree, landing.to))
                paid = self.payoff + substitute(edge.value.tree, landing.to)
                self.ended, self.value = (
                    ops.maximum(ends, self.ended),
                    ops.where(ends, paid, self.value),
                )

    @np.errstate(all="ignore")
    def read(self, tree: Node, at: Points) -> NDArray:
        """Return a tree at the user's points."""
        return tree.evaluate(at) + np.zeros(len(at["t"]))

    def inside(self, at: Points) -> NDArray:
        """Return the points at which the process does not end at once."""
        return self.read(self.ended, at) == 0

    def beyond(self, at: Points, edges: Sequence[Any]) -> NDArray:
        """Return the points that lie beyond some edges by more than rounding."""
        level = overall_level(edges)
        size = sum(np.abs(self.read(derivative(level, n) * variable(n), at)) for n in level.names)
        return self.read(level, at) > _ROUNDING * size

    def points(self, at: Points, checked: bool = True) -> dict[str, NDArray]:
        """Return the points of the chart."""
        if checked and (lost := self.beyond(at, self._curved)).any():
            place = ", ".join(f"{n} = {at[n][lost][0]:g}" for n in self.problem.process.names)
            raise InputError(
                f"{place} lies beyond {self._curved[0].key}, which is curved along its push. "
                "Ask at a point inside the domain."
            )
        found = {name: x for name, x in at.items() if name not in self.problem.process.names}
        for state in self.chart.problem.process.states:
            x = np.nan_to_num(self.read(self.forward[state.name], at))
            found[state.name] = np.clip(x, state.lo, state.hi)
        return found

    def reports(self) -> Iterator[Report]:
        """Yield the reports that the solve in the chart should aim at."""
        problem, regimes = self.problem, np.array(self.problem.process.regimes)
        for report in problem.reports:
            if report.of in QUESTIONS:
                continue  # each is a problem of its own
            if not report.at.keys() >= set(problem.process.names):
                yield from self._reports_on_lines(report)
                continue
            at = read_points(problem, report.at)[0]
            own = self.points(select(at, self.inside(at)))
            regime = own.pop("regime")
            own |= {"regime": regimes[regime]} if len(regimes) else {}
            options = [report.options] * bool(len(regime))
            if report.of == "derivative" and options:
                asked = problem._check_derivative(report.name, **report.options)
                parts = self.chain_rule(_names_along(problem, *asked), self.chart.forward)
                options = [{"along": n[0], "order": len(n)} for n in parts if len(set(n)) == 1]
            yield from (dataclasses.replace(report, at=own, options=o) for o in options)

    def _reports_on_lines(self, report: Report) -> Iterator[Report]:
        """Yield what stands in the chart for a report of thresholds or switches."""
        problem, options = self.problem, dict(report.options)
        if report.of not in ("thresholds", "switches"):
            return
        at = {name: x for name, x in report.at.items() if name in ("t", "regime")}
        if len(self.names) == 1:
            kept = {key: value for key, value in options.items() if key not in ("along", "within")}
            yield dataclasses.replace(report, at=at, options=kept)
            return
        axis, span = problem._check_line(options["along"], options["within"])
        points = read_points(problem, {**report.at, problem.process.names[axis]: span[0]})[0]
        for k in range(len(points["t"])):
            line = self.line(Line(axis, span, {name: x[k] for name, x in points.items()}))
            regime = line.at.pop("regime")
            at = {name: np.array([x]) for name, x in line.at.items()}
            if problem.process.regimes:
                at["regime"] = np.array([problem.process.regimes[regime]])
            options |= {"along": self.names[line.axis], "within": line.within}
            if line.within[0] < line.within[1]:
                yield dataclasses.replace(report, at=at, options=dict(options))

    def line(self, line: Line) -> Line:
        """Return a line along one of the user's states as one along a state of the chart."""
        name = self.problem.process.names[line.axis]
        moving = [own for own in self.names if name in self.chart.forward[own].names]
        if len(moving) > 1:
            raise InputError(
                f"Not supported: thresholds along {name}, from which the solver measures "
                f"{' and '.join(own for own in moving if own != name)}. Ask along another state."
            )
        (along,), at = moving or self.names[:1], {**line.at, name: np.array(line.within)}
        images = {}
        for state in self.chart.problem.process.states:
            with np.errstate(all="ignore"):
                image = np.nan_to_num(self.chart.forward[state.name].evaluate(at)) + np.zeros(2)
            images[state.name] = np.sort(np.clip(image, state.lo, state.hi))
        lo, hi = images.pop(along).tolist()
        held = {own: x[0] for own, x in images.items()} | {n: at[n] for n in ("t", "regime")}
        return Line(self.names.index(along), (lo, hi), held)

    def chain_rule(
        self, along: Sequence[str], forward: Mapping[str, Node]
    ) -> dict[tuple[str, ...], Node]:
        """Return the factor of each derivative in the chart, in one along the user's states."""
        parts: dict[tuple[str, ...], Node] = {(): ops.ONE}
        for name in along:
            before, parts = parts, {}
            for taken, factor in before.items():
                new = [(taken, derivative(factor, name))]
                new += [((*taken, n), factor * derivative(forward[n], name)) for n in self.names]
                for key, tree in new:
                    key = tuple(sorted(key, key=self.names.index))
                    parts[key] = parts.get(key, ZERO) + tree
        return {key: tree for key, tree in parts.items() if simplest(tree) is not ZERO}

    def window(
        self, given: Mapping[str, tuple[float, float]], point: Mapping[str, float]
    ) -> dict[str, tuple[float, float]]:
        """Return the window of the new states that covers the user's."""
        self.problem._check_points({n: np.array(ends) for n, ends in given.items()}, "window.")
        ranges = {n: given.get(n, (x, x)) for n, x in {**point, "t": 0.0}.items()}
        lattice = np.meshgrid(*(np.unique(np.linspace(*r, _SAMPLES)) for r in ranges.values()))
        at = dict(zip(ranges, map(np.ravel, lattice), strict=True))
        own = self.points({**at, "regime": np.zeros(len(at["t"]), int)}, checked=False)
        asked = [name for name in self.names if self.chart.forward[name].names & given.keys()]
        found = {name: (float(own[name].min()), float(own[name].max())) for name in asked}
        return {n: ends for n, ends in given.items() if n not in point} | found


def _names_along(problem: ControlProblem, axis: Any, order: int) -> list[str]:
    axes = axis if isinstance(axis, tuple) else [axis] * order
    return [problem.process.names[k] for k in axes]


class Charted(Adjusted):
    """The answer to the user's problem, read from `inner`, which is in the states of a chart."""

    def __init__(
        self, atlas: _Atlas, settings: Settings, inner: Approximation, point: Mapping[str, float]
    ) -> None:
        super().__init__(Goal(atlas.problem, settings, inner.goal.solver), inner)
        self._atlas, self._point, chart = atlas, point, atlas.chart
        changed = [name for name, tree in chart.forward.items() if tree is not variable(name)]
        idle = [name for name in point if name not in atlas.names]
        if changed:
            self.notes = [
                f"The solver measured {' and '.join(changed)} from the boundaries"
                + (f"; the value then does not depend on {' or '.join(idle)}." if idle else "."),
                *inner.notes,
            ]
        if changed or idle:
            self.monotone = None
            self.grid, self.window = self._ranges(idle, settings)

    @np.errstate(all="ignore")
    def _ranges(self, idle: list[str], settings: Settings) -> tuple[dict[str, Any], dict[str, Any]]:
        """Return the user's states along the axes of the grid, and over the window."""
        inner, chart = self.inner, self._atlas.chart
        at = {**self._point, "t": 0.0}
        middle = at | {
            name: np.nan_to_num(tree.evaluate(at)) for name, tree in chart.forward.items()
        }
        middle |= {name: sum(ends) / 2 for name, ends in inner.window.items() if name != "t"}
        corners = np.meshgrid(*(inner.window[name] for name in self._atlas.names))
        corner = middle | dict(zip(self._atlas.names, corners, strict=True))
        grid, window = {}, {}
        for state in self.problem.process.states:
            name, back = state.name, chart.back[state.name]
            if name in idle:
                # Nothing depends on it, so it takes the spacing of a state that it is tied to.
                tied = [n for n in inner.grid if name in chart.forward[n].names] or [*inner.grid]
                nodes = middle[name] + inner.grid[tied[0]] - middle[tied[0]]
            else:
                nodes = inner.grid[name]
            nodes = back.evaluate(middle | {name: nodes})
            grid[name] = np.unique(np.clip(nodes[np.isfinite(nodes)], state.lo, state.hi))
            ends = np.clip(np.nan_to_num(back.evaluate(corner)), state.lo, state.hi)
            window[name] = settings.window.get(name, (float(ends.min()), float(ends.max())))
        return grid, window

    def _inside(self, at: Points) -> tuple[NDArray, dict[str, NDArray]]:
        """Return where the process goes on, and those points in the chart."""
        inside = self._atlas.inside(at)
        return inside, self._atlas.points(select(at, inside))

    def unserved(self, at: Points) -> NDArray:
        """Return no points, since `inner` solves again by itself."""
        return np.zeros(len(at["t"]), bool)

    def _paid(self, at: Points, along: Sequence[str] = ()) -> NDArray:
        """Return what is paid at once, or a derivative of that."""
        tree = ops.where(self._atlas.ended, self._atlas.value, self._atlas.payoff)
        for name in along:
            tree = derivative(tree, name)
        found = self._atlas.read(tree, at)
        if not np.isfinite(found).all():
            k = int(np.isfinite(found).argmin())
            place = ", ".join(f"{name} = {at[name][k]:g}" for name in self._point)
            raise InputError(f"boundaries: what is paid at {place} is not a finite number.")
        return found

    def value(self, at: Points) -> Estimate:
        """Return the value."""
        (inside, own), found = self._inside(at), Estimate(self._paid(at))
        part = self.inner.read("value", own)
        found.value[inside] += part.value
        found.error[inside] = part.error
        return found

    def rough_value(self, at: Points) -> NDArray:
        """Return the value without errors, and NaN outside the domain."""
        within = ~self._atlas.beyond(at, self.problem.process.boundaries)
        found, own = np.full(len(within), np.nan), self._atlas.points(select(at, within))
        if within.any():
            found[within] = self.inner.covering(own).rough_value(own)
        return found

    def error_parts(self, at: Points) -> Parts:
        """Return the parts of the value's error."""
        (inside, own), parts = self._inside(at), Parts()
        for source, which in self.inner.shares(own) if inside.any() else ():
            for name, part in source.error_parts(select(own, which)).items():
                parts.setdefault(name, np.zeros(len(inside)))[np.flatnonzero(inside)[which]] = part
        return parts

    def derivative(self, at: Points, axis: Any, order: int) -> Estimate:
        """Return a derivative, by the chain rule. On a reflecting edge it is that from inside."""
        atlas, along = self._atlas, _names_along(self.problem, axis, order)
        (inside, own), found = self._inside(at), Estimate(self._paid(at, along))
        at = select(at, inside)
        pushed = atlas.beyond(at, self.problem.process.boundaries)
        found.value[np.flatnonzero(inside)[~pushed]] = 0.0
        plain, beyond = (atlas.chain_rule(along, f) for f in (atlas.chart.forward, atlas.forward))
        for names in plain | beyond:
            factors = (atlas.read(parts.get(names, ZERO), at) for parts in (beyond, plain))
            if (factor := np.where(pushed, *factors)).any():
                axes = tuple(map(atlas.names.index, names))
                part = self.inner.read(
                    "derivative", own, axes[0] if axes[0] == axes[-1] else axes, len(axes)
                )
                found.value[inside] += factor * part.value
                found.error[inside] += np.abs(factor) * part.error
        return found

    def mixed(self, at: Points, first: int, second: int) -> Estimate:
        """Return the derivative along two different states."""
        return self.derivative(at, (first, second), 2)

    def decision(self, at: Points, name: str) -> Estimate:
        """Return a decision. Where the process has ended there is none, and it is NaN."""
        (inside, own), found = self._inside(at), Estimate(np.full(len(at["t"]), np.nan))
        part = self.inner.read("decision", own, name)
        found.value[inside], found.error[inside] = part.value, part.error
        return found

    def policy(self, at: Points) -> Policy:
        """Return the policy. No action is taken where the process has ended."""
        action, decisions = self.inner.policy(self._atlas.points(at, checked=False))
        return Policy(np.where(self._atlas.inside(at), action, -1), decisions)

    def thresholds(self, regime: int, t: float, action: str | None) -> Estimate:
        """Return those of the only state."""
        found, ((name, back),) = (
            self.inner.thresholds(regime, t, action),
            self._atlas.chart.back.items(),
        )
        value, moved = (
            back.evaluate({name: x, "t": t}) for x in (found.value, found.value + found.error)
        )
        return Estimate(value, np.abs(moved - value))

    def crossings(self, line: Line) -> Crossings:
        """Return where continuing gives way to an action along a line, inside the domain."""
        atlas, own = self._atlas, self._atlas.line(line)
        name, along = self.problem.process.names[line.axis], atlas.names[own.axis]
        if own.within[0] == own.within[1]:
            return Crossings(np.empty(0), np.empty(0), np.empty(0, int))
        ends = {n: np.full(2, x) for n, x in own.at.items()} | {along: np.array(own.within)}
        if len(atlas.names) > 1:
            found = self.inner.covering(ends).crossings(own)
        else:
            found = self._crossings_of_one_state(own)
        forward = atlas.chart.forward[along]
        which, x = roots(
            forward - variable(_IMAGE), name, *line.within, {**line.at, _IMAGE: found.position}
        )
        at = {n: np.full(len(x), held) for n, held in line.at.items()} | {name: x}
        slope, kept = atlas.read(derivative(forward, name), at), atlas.inside(at)
        parts = (
            x,
            found.error[which] / np.abs(slope),
            found.label[which] * np.sign(slope).astype(int),
        )
        return Crossings(*(part[kept][np.argsort(x[kept])] for part in parts))

    def _crossings_of_one_state(self, line: Line) -> Crossings:
        (name,), regime, t = self._atlas.names, int(line.at["regime"]), float(line.at["t"])
        parts: list[tuple[NDArray, ...]] = [(np.empty(0), np.empty(0), np.empty(0, int))]
        for k, action in enumerate(self.problem.terms.action_names):
            x = self.inner.thresholds(regime, t, action)
            at = {
                name: x.value + 2 * x.error,
                "t": np.full(len(x), t),
                "regime": np.full(len(x), regime),
            }
            above = self.inner.policy(at).action == k
            parts.append((x.value, x.error, np.where(above, k + 1, -k - 1)))
        return Crossings(*map(np.concatenate, zip(*parts, strict=True)))

    def residual(self, at: Points) -> NDArray:
        """Return the residual of the equation in the chart, and 0 where the process has ended."""
        (inside, own), found = self._inside(at), np.zeros(len(at["t"]))
        found[inside] = self.inner.covering(own).residual(own)
        return found
