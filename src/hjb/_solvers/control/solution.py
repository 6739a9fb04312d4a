"""The solution of a control problem, as users see it, whichever method has found it."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

import grids
from hjb._errors import InputError, SolveError
from hjb._results import Estimate
from hjb._results.budget import PARTS, ErrorBudget
from hjb._solvers.control.adapt.approximation import Approximation, Policy
from hjb._solvers.control.adapt.distant import joined
from hjb._solvers.control.discrete.chain import fixed_scheme, markov_generator
from hjb._solvers.control.discrete.mesh import Mesh
from hjb._solvers.control.equation.integers import cut, guarded
from hjb._solvers.control.equation.points import Points, read_points, select
from hjb._solvers.control.questions.solution import Questions
from hjb._solvers.inherited import aimed_quantity, quantity
from hjb._statements import keys
from hjb._statements.control import ControlProblem
from hjb._statements.criteria import Average, MeanVariance, require_criterion
from hjb._statements.requests import Report

#: The fewest cells of a generator's axis, without jumps and with them. Collocation needs few nodes,
#: but a monotone scheme is accurate only on many.
_LEAST_CELLS, _LEAST_CELLS_WITH_JUMPS = 2000, 400


class ControlSolution(Questions):
    """The value and the optimal policy of a `ControlProblem`.

    Points are given by keyword: each state, ``t`` (default 0) and ``regime`` (a name; default the
    first). Arrays broadcast against each other. Threads may share a solution.

    Attributes
    ----------
    window : dict
        For each state, the range in which the tolerance holds.
    grid : dict
        For each state, the nodes of the finest grid.
    monotone : ndarray of bool or None
        With several states, over the regimes and the nodes of `grid`: false where the finest scheme
        had a negative weight, at any time.
    """

    problem: ControlProblem

    def __init__(self, found: Approximation) -> None:
        super().__init__(found.problem, found.settings, found.method)
        self._found = found
        self.window, self.grid, self.monotone = found.window, found.grid, found.monotone
        self.levels, self.notes = found.levels, found.notes

    @property
    def _start(self) -> Any:
        return self._found.start()

    def _read(self, quantity: str, at: dict[str, Any], *options: Any) -> Estimate:
        points, shape = read_points(self.problem, at)
        try:
            return _shaped(self._found.read(quantity, points, *options), shape)
        except SolveError as failure:
            failure.partial = None  # it is of a solve for other points than the problem's
            raise

    def _policy(self, at: Points) -> Policy:
        """Return the policy without errors, for the simulator and the plots."""
        return self._found.policy(at)

    def _policy_anywhere(self, at: Points) -> Policy:
        """Return `_policy`, with the actions that only a solve far from the window finds."""
        action, decisions = self._policy(at)
        for source, which in self._outlying(at):
            far = source.policy(select(at, which))
            action[which] = far.action
            for name, own in far.decisions.items():
                decisions[name] = np.array(decisions[name])
                decisions[name][which] = own
        return Policy(action, decisions)

    def _rough_value(self, at: Points) -> NDArray:
        """Return the value without errors, for the plots."""
        return self._found.covering(at).rough_value(at)

    @quantity
    def value(self, /, **at: Any) -> Estimate:
        """Return the value."""
        return self._read("value", at)

    @quantity
    def average(self) -> Estimate:
        """Return the long-run average payoff per unit time, under ``criterion = "average"``."""
        require_criterion(self.problem.terms.criterion, "average", "criterion")
        return self._found.average()

    @aimed_quantity
    def mean(self, /, **at: Any) -> Estimate:
        """Return the mean of the final payoff under the equilibrium of mean-variance."""
        require_criterion(self.problem.terms.criterion, "mean", "criterion")
        return self._read("moment", at, "mean")

    @aimed_quantity
    def variance(self, /, **at: Any) -> Estimate:
        """Return the variance of the final payoff under the equilibrium of mean-variance."""
        require_criterion(self.problem.terms.criterion, "variance", "criterion")
        return self._read("moment", at, "variance")

    def derivative(self, along: Any = None, order: int = 1, **at: Any) -> Estimate:
        """Return the first or second derivative of the value `along` a state, or a list of two."""
        axis, count = self.problem._check_derivative("derivative", along, order)
        return self._checked_derivative(axis, count, **at)

    @aimed_quantity
    def _checked_derivative(self, axis: int, order: int, /, **at: Any) -> Estimate:
        return self._read("derivative", at, axis, order)

    def control(self, name: str, **at: Any) -> Estimate:
        """Return the best value of a control, or of an impulse's ``choose`` variable.

        Where another action is taken, a control is the best one for continuing all the same. A
        ``choose`` variable is NaN wherever its impulse is not taken.
        """
        return self._named_decision(name, **at)

    @aimed_quantity
    def _named_decision(self, name: str, /, **at: Any) -> Estimate:
        terms = self.problem.terms
        name = keys.choice(keys.identifier(name, "name"), "name", terms.chosen_names)
        found = self._read("decision", at, name)
        used = self._found.chooses(read_points(self.problem, at)[0], name).reshape(found.shape)
        return Estimate(np.where(used, found.value, np.nan), np.where(used, found.error, 0))

    def thresholds(
        self,
        action: str | None = None,
        *,
        regime: Any = None,
        t: Any = 0.0,
        along: str | None = None,
        within: Any = None,
        **others: Any,
    ) -> Estimate:
        """Return the sorted points where continuing gives way to another action, or back.

        Parameters
        ----------
        action : str, optional
            Keep only those of one action: ``"stop"``, or the name of a singular control or impulse.
        regime, t : optional
            With several of either, the thresholds of each follow one another.
        along, within : optional
            With several states: the one that a line follows, and the range ``(lo, hi)`` of it.
        **others
            The other states, which fix the line. Several lines follow one another.
        """
        options = {"action": action, "along": along, "within": within}
        return self._thresholds(options, regime=regime, t=t, **others)

    @aimed_quantity
    def _thresholds(self, options: Mapping[str, Any], /, **at: Any) -> Estimate:
        problem, action = self.problem, options.get("action")
        needed, optional = problem._check_options("thresholds", options)
        keys.table(at, "", (*needed, *optional), needed)
        line = options.get("along"), options.get("within")
        if problem._threshold_state() is None:
            from hjb._solvers.control.questions.edges import lines_of

            lines = lines_of(self._asker, *line, at, sharp=True)
            found = [own.of(problem.terms.action_names, action) for _, own in lines]
        else:
            axis, (lo, hi) = problem._check_line(*line)
            state = problem.process.states[axis]
            points = read_points(problem, {**at, state.name: np.clip(0, state.lo, state.hi)})[0]
            each = (
                dict(zip(points, row, strict=True)) for row in zip(*points.values(), strict=True)
            )
            found = [self._every_threshold(point, action) for point in each]
            found = [own[(own.value >= lo) & (own.value <= hi)] for own in found]
        return Estimate(
            np.concatenate([e.value for e in found]), np.concatenate([e.error for e in found])
        )

    def _every_threshold(self, point: Mapping[str, Any], action: str | None) -> Estimate:
        def read(found: Approximation) -> Estimate:
            return found.thresholds_at(point, action)

        further = self._further(point) if self.problem.terms.action_names else []
        return joined(read(self._found), further, read)

    def action(self, /, **at: Any) -> Any:
        """Return the name of the best action: ``"continue"``, ``"stop"``, or another's name."""
        points, shape = read_points(self.problem, at)
        names = np.array([*self.problem.terms.action_names, "continue"])
        with self._lock:
            return names[self._policy_anywhere(points).action].reshape(shape)[()]

    def _outlying(self, at: Points) -> Iterator[tuple[Approximation, NDArray]]:
        """Yield the further solves that hold the action at some of the points, with those."""
        state = self.problem._threshold_state()
        if state is None or not self.problem.terms.action_names:
            return
        x, (lo, hi) = at[state.name], self.window[state.name]
        # A further solve holds every time, so one search serves them all.
        far, others = (x < lo) | (x > hi), [name for name in at if name not in (state.name, "t")]
        for row in set(zip(*(at[name][far] for name in others), strict=True)):
            point = dict(zip(others, row, strict=True))
            same = np.all([at[name] == point[name] for name in others], axis=0)
            for stretch in self._further({**point, state.name: lo, "t": 0.0}):
                if (which := same & stretch.holds(x)).any():
                    yield stretch.found, which

    def residual(self, /, **at: Any) -> Any:
        """Return how far the solution is from satisfying its equation at points inside the domain.

        This is the gain of the best action, relative to the size of the terms in its equation,
        and is 0 for the exact value. Derivatives come from findiff and decisions from a fresh
        search, so it checks the scheme. It needs one state and no horizon.
        """
        points, shape = read_points(self.problem, at)
        with self._lock:
            return self._found.covering(points).residual(points).reshape(shape)[()]

    @property
    def error_budget(self) -> ErrorBudget:
        """The parts of the value's stated error, where it is reported. Call it for other points."""
        wanted = [r for r in self.reports if r.of == "value"]
        wanted = wanted or [r for r in self._default_reports() if r.of == "value"]
        each = [read_points(self.problem, report.at)[0] for report in wanted]
        at = {name: np.concatenate([points[name] for points in each]) for name in each[0]}
        regimes = self.problem.process.regimes
        if math.isinf(self.problem.terms.horizon):
            del at["t"]
        regime = at.pop("regime")
        return self._budget(**at, **({"regime": np.array(regimes)[regime]} if regimes else {}))

    def _budget(self, /, **at: Any) -> ErrorBudget:
        stated = np.ravel(self.value(**at).error)
        points, shape = read_points(self.problem, at)
        parts = {name: np.zeros(len(stated)) for name in PARTS}
        with self._lock, np.errstate(invalid="ignore"):
            own = self._found.read("value", points).error
            for source, which in self._found.shares(points):
                for name, part in source.error_parts(select(points, which)).items():
                    parts[name][which] = part
            others = np.sum(list(parts.values()), axis=0)
            # An error that is known better than by its parts, as at a given value, caps them.
            share = np.where(others > own, own / others, 1.0)
            parts = {name: share * part for name, part in parts.items()}
            parts["discretisation"] += np.where(others < own, own - others, 0.0)
            parts["data"] += np.where(stated > own, stated - own, 0.0)
        shaped = {name: part.reshape(shape)[()] for name, part in parts.items()}
        return ErrorBudget(at, **shaped, _elsewhere=self._budget)

    def generator(self, t: float = 0.0) -> tuple[Any, dict[str, NDArray]]:
        """Return the monotone generator of the optimally controlled process on a grid, at time `t`.

        It holds no discount. A node where the process has stopped or left has a row of zeros, and
        a jump out of the domain makes its row sum to less than zero. Whatever enters a node of a
        singular control or an impulse goes on at once to where the action leads.

        Returns
        -------
        matrix : scipy.sparse.csr_array
        points : dict
            For each state, its value at each row; with regimes, their names under ``"regime"``.
        """
        process = self.problem.process
        if process.boundaries:
            raise InputError("Not supported: generator, for a problem with boundaries.")
        if np.ndim(t):
            raise InputError("t must be one time.")
        t = float(read_points(self.problem, {"t": t}, states=False)[0]["t"][0])
        axes = list(self.grid.values())
        problem = self._found.cutoffs[-1].problem if process.densities else self.problem
        if process.integers:
            ranges = {s.name: self.grid[s.name][[0, -1]].tolist() for s in process.integers}
            problem = cut(guarded(problem), ranges, False)
        elif len(axes) == 1 and self.settings.grid is None:
            (x,), least = axes, _LEAST_CELLS_WITH_JUMPS if problem.process.jumps else _LEAST_CELLS
            parts = math.ceil(least / (len(x) - 1))
            axes = [grids.refine(x, parts, range(len(x)))]
        mesh = Mesh(problem.process, axes)
        if t in problem.terms.dates and t < problem.terms.horizon:
            t = float(np.nextafter(t, np.inf))  # a date takes no time, and so has no generator
        with self._lock, np.errstate(all="ignore"):
            action, decisions = self._policy({**mesh.place, "t": np.full(mesh.size, t)})
            matrix = markov_generator(fixed_scheme(problem, mesh, decisions, t), action + 1)
        points = {name: mesh.place[name].copy() for name in process.names}
        if process.regimes:
            points["regime"] = np.array(process.regimes)[mesh.place["regime"]]
        return matrix, points

    def _compute(self, report: Report) -> Estimate:
        # A state may be called `name` or `order`, so options and points are kept apart.
        if report.of == "control":
            return self._named_decision(report.options["name"], **report.at)
        if report.of == "derivative":
            axis, count = self.problem._check_derivative(report.name, **report.options)
            return self._checked_derivative(axis, count, **report.at)
        if report.of == "thresholds":
            return self._thresholds(report.options, **report.at)
        return super()._compute(report)

    def _default_reports(self) -> Sequence[Report]:
        process, terms = self.problem.process, self.problem.terms
        at = {name: _round_points(*self.window[name]) for name in process.names}
        at |= {state.name: np.rint(at[state.name]) for state in process.integers}
        at = {name: np.unique(x) for name, x in at.items()} if len(at) == 1 else at
        reports = [Report("average", "average")] * isinstance(terms.criterion, Average)
        for regime in process.regimes or (None,):
            tag, where = (f"_{regime}", {"regime": regime}) if regime else ("", {})
            reports.append(Report(f"value{tag}", "value", {**at, **where}))
            for of in ("mean", "variance") * isinstance(terms.criterion, MeanVariance):
                reports.append(Report(f"{of}{tag}", of, {**at, **where}))
            for name in terms.chosen_names:
                reports.append(
                    Report(f"control_{name}{tag}", "control", {**at, **where}, {"name": name})
                )
            if terms.action_names and len(process.states) == 1:
                reports.append(Report(f"thresholds{tag}", "thresholds", where))
        return reports


def _round_points(lo: float, hi: float) -> NDArray:
    points = lo + (hi - lo) * np.array([0.1, 0.25, 0.5, 0.75, 1.0])
    digits = 2 - int(np.floor(np.log10(hi - lo))) if hi > lo else 15
    return np.clip(np.round(points, digits), lo, hi)


def _shaped(estimate: Estimate, shape: tuple[int, ...]) -> Estimate:
    return Estimate(np.reshape(estimate.value, shape), np.reshape(estimate.error, shape))
