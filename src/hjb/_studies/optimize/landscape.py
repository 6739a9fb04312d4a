"""The cost and the constraints of a search, as functions of the parameters, with their errors."""

import math
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from hjb._budget import spend
from hjb._errors import InputError, SolveError
from hjb._results import Estimate, Solution, progress
from hjb._statements.search import Search, Term
from hjb._statements.studies import subject_of
from hjb._statements.variation import variables
from hjb._studies.neighbours import Neighbours

FEASIBLE, INFEASIBLE, UNSOLVED = range(3)
#: How a constraint that holds only within its error is read: as broken, or as holding.
SURELY, POSSIBLY = 1.0, -1.0

_MOST_SOLVES = 30_000
_EPS = float(np.finfo(float).eps)
#: Down to this share of its target, a calibrated number is compared in logarithms. Probabilities
#: span many decades across a box, and are nearly linear on that scale.
_LINEAR_BELOW = 1e-2


class _WrongQuestion(InputError):
    """The question is at fault, and not the point."""


@dataclass(frozen=True, eq=False)
class Trial:
    """What one solve says about a point.

    Attributes
    ----------
    terms : Estimate
        The value of each of the search's terms.
    cost, error : float
        What is minimised: the objective with its sign, or the norm of `residual`.
    excess : Estimate
        By how much each constraint is broken.
    failure : Exception or None
        Why the point could not be solved.
    """

    point: NDArray
    terms: Estimate = field(default_factory=lambda: Estimate([]))
    cost: float = math.inf
    error: float = 0.0
    excess: Estimate = field(default_factory=lambda: Estimate([]))
    residual: NDArray = field(default_factory=lambda: np.empty(0))
    failure: Exception | None = None


class Landscape:
    """Solves each point once, and ranks the points.

    Attributes
    ----------
    trials : list of Trial
        Every point so far.
    stage : str
        What the search is doing, for the progress bar.
    units : ndarray
        The size of each constraint, so that several can be compared.
    rough : bool
        Whether a method for smooth functions has been seen to stall here.
    """

    def __init__(self, search: Search, neighbours: Neighbours) -> None:
        self.search, self.neighbours = search, neighbours
        self.lo, self.hi = np.array(search.lo), np.array(search.hi)
        self.aim = self.tol = neighbours.settings.tol
        self.trials: list[Trial] = []
        self.stage, self.done = "", 0.0
        self.units = np.ones(len(search.constraints))
        self.rough = False
        self._known: dict[tuple[float, bytes], Trial] = {}

    def __call__(self, point: NDArray) -> Trial:
        """Return the trial at `point`, at the present tolerance."""
        point = np.clip(point, self.lo, self.hi) + 0.0
        key = self.tol, point.tobytes()
        if key not in self._known:
            if len(self.trials) >= _MOST_SOLVES:
                raise SolveError(
                    f"The search did not end in {_MOST_SOLVES:,} solves. Vary fewer parameters, "
                    "or narrow their ranges."
                )
            progress.report(f"{self.stage}, solve {len(self.trials) + 1}", self.done)
            self._known[key] = self._trial(point)
            self.trials.append(self._known[key])
        return self._known[key]

    def values(self, point: NDArray) -> dict[str, float]:
        """Return a point's coordinates by name."""
        return dict(zip(self.search.names, point.tolist(), strict=True))

    def scales(self, point: NDArray) -> NDArray:
        """Return the size of each parameter: its own, within limits that its range sets."""
        width = self.hi - self.lo
        least = np.where(self.lo * self.hi > 0, 0.0, np.where(point == 0, 1e-2, 1e-6) * width)
        return np.clip(np.abs(point), least, width)

    def resolution(self, point: NDArray) -> NDArray:
        """Return the distances below which the local searches do not look."""
        return np.maximum(1e-3 * self.aim * self.scales(point), 8 * _EPS * np.abs(point))

    def excess(self, trial: Trial, reading: float) -> NDArray:
        """Return by how much each constraint is broken, on a common scale."""
        if trial.failure:
            return np.full(len(self.units), np.inf)
        return np.arcsinh((trial.excess.value + reading * trial.excess.error) / self.units)

    def rank(self, trial: Trial, reading: float = SURELY) -> tuple[int, float]:
        """Return a key that puts feasible points first, by cost, and then the nearly feasible."""
        if trial.failure:
            return UNSOLVED, 0.0
        worst = float(self.excess(trial, reading).max(initial=0.0))
        return (INFEASIBLE, worst) if worst > 0 else (FEASIBLE, trial.cost)

    def is_worse(self, trial: Trial, than: Trial, reading: float, margin: float = 0.0) -> bool:
        """Tell whether `trial` ranks behind another by more than their errors and a `margin`."""
        own, other = self.rank(trial, reading), self.rank(than, reading)
        if own[0] == other[0] == FEASIBLE:
            return trial.cost - than.cost > trial.error + than.error + margin
        if own[0] == other[0] == INFEASIBLE:
            return self.rank(trial, POSSIBLY) > self.rank(than, SURELY)
        return own[0] > other[0]

    def is_matched(self, trial: Trial) -> bool:
        """Tell whether a calibration has met its targets there, as closely as can be told."""
        if len(self.search.targets) != len(self.lo):
            return bool(self.search.targets) and trial.cost <= trial.error
        return trial.cost <= max(trial.error, self.aim)

    def _trial(self, point: NDArray) -> Trial:
        try:
            terms = self.neighbours.read(self.values(point), self.tol, self._terms)
        except _WrongQuestion as wrong:
            raise InputError(str(wrong)) from None
        except (InputError, SolveError) as failure:
            spend()  # raises if it was the time of the whole search that ran out
            # A traceback, or the best result so far, would keep a whole solution alive.
            kind = InputError if isinstance(failure, InputError) else SolveError
            return Trial(point, failure=kind(str(failure)))
        value, error = terms.value, terms.error
        if not self.search.targets:
            with np.errstate(invalid="ignore"):
                over = np.nan_to_num(value[1::2] - value[2::2], posinf=1e100, neginf=-1e100)
            excess = Estimate(over, error[1::2] + error[2::2])
            return Trial(point, terms, self.search.sign * value[0], error[0], excess)
        residual, low, high = (self._residual(value + side * error) for side in (0, -1, 1))
        doubt, size = np.maximum(high - residual, residual - low), np.abs(residual)
        cost = math.hypot(*size)
        spread = max(math.hypot(*size + doubt) - cost, cost - math.hypot(*(size - doubt).clip(0)))
        return Trial(point, terms, cost, spread, residual=residual)

    def _residual(self, value: NDArray) -> NDArray:
        targets = np.array(self.search.targets)
        if len(targets) > len(self.lo):
            return value - targets
        # As many numbers as parameters: any increasing function of each has the same roots.
        knee = np.where(targets == 0, 1.0, _LINEAR_BELOW * np.abs(targets))
        return np.arcsinh(value / knee) - np.arcsinh(targets / knee)

    def _terms(self, solution: Solution) -> Estimate:
        values, errors = [], []
        for index, term in enumerate(self.search.terms):
            numbers = {
                name: _number(term, solution, *meant) for name, meant in term.reports.items()
            }
            value, error = _evaluate(term, solution, numbers)
            # A constraint may have an infinite side, such as a retention without reinsurance.
            is_side = index > 0 and not self.search.targets
            if not math.isfinite(error) or math.isnan(value) or (math.isinf(value) and not is_side):
                raise SolveError(f"{term.text} is {Estimate(value, error)}.")
            values.append(value)
            errors.append(error)
        return Estimate(values, errors)


def _number(term: Term, solution: Solution, name: str, place: int | None) -> Estimate:
    """Return one number of a report."""
    report = next(report for report in solution.reports if report.name == name)
    found = solution._result(report)
    if len(found) == 1 if place is None else place < len(found):
        return found[place or 0]
    advice = f" Name one, from {name}_1 to {name}_{len(found)}." if len(found) > 1 else ""
    message = f"{name} has {len(found) or 'no'} number{'s' * (len(found) != 1)}.{advice}"
    # Only the thresholds of a policy come and go with the parameters.
    if subject_of(solution.problem.report, name)["of"] in ("thresholds", "switches", "atoms"):
        raise SolveError(message)
    raise _WrongQuestion(f"{term.key}: {message}")


def _evaluate(term: Term, solution: Solution, numbers: dict[str, Estimate]) -> tuple[float, float]:
    """Return a term's value, and its error by interval arithmetic."""
    problem = solution.problem
    known = variables(problem) if term.parameters else {}
    numbers = numbers | {alias: Estimate(known[name]) for alias, name in term.parameters.items()}
    tree = problem.scope.coefficient(term.formula, term.key, list(numbers)).tree
    with np.errstate(all="ignore"):
        value = float(tree.evaluate({name: e.value for name, e in numbers.items()}))
        lo, hi = tree.bound({n: (e.value - e.error, e.value + e.error) for n, e in numbers.items()})
    if math.isinf(value):
        return value, 0.0
    rounding = 4 * _EPS * abs(value) * (tree.kind not in ("number", "variable"))
    return value, float(max(hi - value, value - lo)) + rounding
