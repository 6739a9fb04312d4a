"""`RuinSolution`: a method for each report, each solving its own equation on demand."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from hjb._budget import Exhausted
from hjb._errors import SolveError, warn
from hjb._expressions import Coefficient, Node
from hjb._numerics.arrays import EPS, Array, Index
from hjb._results import Estimate
from hjb._results.on_demand import OnDemand, reading
from hjb._solvers.inherited import quantity
from hjb._sources import serving
from hjb._statements.markov import reachable
from hjb._statements.requests import Report, Settings
from hjb._statements.ruin import RuinProblem
from hjb._statements.ruin_questions import TIE, Question, read_question

from .adapt import OBSTACLES, Answer, solve_task
from .asymptote import limit_constant
from .capital import least_capital
from .chain import Chain
from .curve import MANY, Curve
from .lundberg import least_weight, martingale
from .penalty import Penalty
from .tail import Tail
from .task import Task

#: A function may read a heavy tail at any distance, where digits cost seconds and seldom count.
#: Below this probability it gets an absolute error, which its own problem inherits.
_LEAST_DATUM = 1e-10
_NO_PROFIT = (
    "at a large surplus, expected income does not exceed expected claims and dividends (no net "
    "profit)."
)
_RECURRENT = (
    "at a large surplus x, the net profit does not exceed the variance over 2 x, so the surplus "
    "always comes back."
)


class RuinSolution(OnDemand):
    """The answers to a `RuinProblem`. Each is computed when asked for, to the tolerance.

    `x` is the initial surplus. `regime` is the name of the initial regime, or ``"stationary"``.
    These, and `horizon`, `maximum`, `before` and `probability`, may be arrays that broadcast.
    """

    problem: RuinProblem

    def __init__(self, problem: RuinProblem, settings: Settings) -> None:
        super().__init__(problem, settings, "discontinuous Galerkin")
        self.notes += problem.terms.notes
        # A function is read once, so the solution stays as it is whatever that reads later.
        terms, process = problem.terms, problem.process
        premium, volatility = terms.premium.fixed(), terms.volatility.fixed()
        self._terms = replace(terms, premium=premium, volatility=volatility)
        jumps = tuple(replace(event, rate=event.rate.fixed()) for event in process.jumps)
        self._process = replace(process, jumps=jumps)
        self._note_opaque(c for c in problem._surplus.given if isinstance(c, Coefficient))
        self._tails: dict[int, Tail] = {}
        self._chains: dict[bytes, Chain] = {}
        self._penalties: dict[tuple[Node, Chain], Penalty] = {}
        self._curves: dict[tuple[Any, ...], Curve] = {}
        moves = problem.process.generator.copy()
        for event in problem.process.jumps:
            moves[event.regime or 0, cast(int, event.next or 0)] = 1.0
        self._paths = reachable(moves)

    def __reduce__(self) -> tuple[Any, ...]:
        # The tables are keyed by the identity of laws, which a copy does not keep.
        return type(self), (self.problem, self.settings)

    @quantity
    @reading
    def ruin_probability(
        self,
        x: Any,
        regime: Any = "stationary",
        *,
        horizon: Any = None,
        cause: str | None = None,
        maximum: Any = None,
    ) -> Estimate:
        """Return the probability of ruin.

        Parameters
        ----------
        horizon : float, optional
            Count only ruin up to this time.
        cause : {"claim", "oscillation"}, optional
            Count only ruin by a claim, or only ruin by passing through 0 without a jump.
        maximum : float, optional
            Count only ruin that comes before the surplus reaches this level.
        """
        question = self._ask(x=x, regime=regime, horizon=horizon, cause=cause, maximum=maximum)
        result = self._expected(question)
        return Estimate(np.clip(result.value, 0, 1), result.error)

    @quantity
    @reading
    def gerber_shiu(
        self,
        x: Any,
        regime: Any = "stationary",
        *,
        discount: Any = 0,
        penalty: Any = 1,
        oscillation: Any = None,
    ) -> Estimate:
        """Return the expected discounted penalty at ruin.

        Parameters
        ----------
        discount : float, optional
        penalty : coefficient, optional
            Of the surplus just `before` ruin and the `deficit` just after. It may be discontinuous.
        oscillation : float, optional
            The penalty for ruin without a jump. By default, `penalty` at 0, 0.
        """
        given = {"discount": discount, "penalty": penalty, "oscillation": oscillation}
        return self._expected(self._ask(x=x, regime=regime, **given))

    @quantity
    @reading
    def surplus_density(
        self, x: Any, regime: Any = "stationary", *, before: Any, discount: Any = 0
    ) -> Estimate:
        """Return the discounted density, at `before`, of the surplus just before a ruinous claim.

        It integrates to the discounted probability of ruin by a claim. Where it steps, as it does
        at ``before = x`` without diffusion, this is its limit from above.
        """
        given = {"before": before, "discount": discount, "penalty": 0}
        result = self._expected(self._ask(x=x, regime=regime, **given), density=True)
        return Estimate(np.maximum(result.value, 0), result.error)

    @quantity
    @reading
    def adjustment_coefficient(self, *, discount: Any = 0) -> Estimate:
        """Return the exponential rate at which ruin becomes less likely as the surplus grows."""
        chain = self._chain(np.ones(len(self._paths), dtype=bool))
        found = martingale(chain, self._ask(discount=discount).discount)
        return self._checked(Estimate(found.rate, found.error), "the adjustment coefficient")

    @quantity
    @reading
    def lundberg_bound(self, x: Any, regime: Any = "stationary") -> Estimate:
        """Return Lundberg's upper bound on the probability of ruin. It is not capped at 1."""
        question = self._ask(x=x, regime=regime)
        value, error = np.zeros((2, len(question.x)))
        for chain, rows in self._groups(question):
            found = martingale(chain, 0.0)
            if chain.profiles:
                raise SolveError(
                    "Lundberg's bound does not hold: the volatility or a rate depends on the "
                    "surplus. Report ruin_probability instead."
                )
            least = least_weight(chain, found.weights)
            if (chain.drift.least < chain.drift.far - 1e-12 * abs(chain.drift.far)).any():
                raise SolveError(
                    "Lundberg's bound does not hold: the premium is lower at some surplus than at "
                    "a large one. Report ruin_probability instead."
                )
            if least < 1e-12:
                raise SolveError("There is no Lundberg bound: some regimes never lead to others.")
            weights = question.starts[np.ix_(rows, chain.states)] @ found.weights / least
            value[rows] = weights * np.exp(-found.rate * question.x[rows])
            uncertainty = question.x[rows] * found.error + 2 * found.uncertainty + 8 * EPS
            error[rows] = value[rows] * uncertainty
        result = Estimate(value.reshape(question.shape), error.reshape(question.shape))
        return self._checked(result, "Lundberg's bound")

    @quantity
    @reading
    def cramer_lundberg_constant(
        self,
        regime: Any = "stationary",
        *,
        discount: Any = 0,
        penalty: Any = 1,
        oscillation: Any = None,
    ) -> Estimate:
        """Return the limit of ``exp(R x)`` times the probability of ruin, or `gerber_shiu`."""
        given = {"discount": discount, "penalty": penalty, "oscillation": oscillation}
        question = self._ask(regime=regime, **given)

        def one(task: Task, _: int) -> tuple[Estimate, str]:
            found = martingale(task.chain, question.discount)
            return limit_constant(task, found, self.settings, self.levels)

        return self._row_by_row(question, one, "the Cramer-Lundberg constant")

    @quantity
    @reading
    def capital(
        self, probability: Any, regime: Any = "stationary", *, horizon: Any = None
    ) -> Estimate:
        """Return the least initial surplus whose probability of ruin is at most `probability`.

        Ruin counts at any time within `horizon`, so this is more than a value at risk at its end.
        """
        question = self._ask(probability=probability, regime=regime, horizon=horizon)
        self._note(
            "Capital guards against ruin at any time within the horizon (for ever, without one), "
            "so it is more than the value at risk at the horizon's end."
        )
        levels = question.probability.tolist()
        return self._row_by_row(
            question, lambda t, row: self._capital(t, levels[row]), "the capital"
        )

    def _row_by_row(
        self, question: Question, one: Callable[[Task, int], tuple[Estimate, str]], name: str
    ) -> Estimate:
        """`one` gives a row's estimate, and why it misses the tolerance if it does."""
        answer = Answer.unknown(len(question.x))
        rows = [(chain, row) for chain, group in self._groups(question) for row in group]
        for chain, row in rows:
            try:
                with self._one_of_several(last=row == rows[-1][1]):
                    found, why = one(self._task(question, chain, np.array([row])), row)
                answer.value[row], answer.error[row] = found.value, found.error
            except Exhausted as reason:
                why = str(reason)
            answer.good[row], answer.obstacle = not why, why or answer.obstacle
        result = Estimate(*(part.reshape(question.shape) for part in (answer.value, answer.error)))
        if not answer.good.all():
            self._fall_short(result, ~answer.good, answer.why, [name] * len(rows))
        return result

    def _capital(self, task: Task, level: float) -> tuple[Estimate, str]:
        chain = task.chain
        if task.horizon == np.inf and (floor := task.starts[0] @ chain.certain_share) > level:
            raise SolveError(
                f"No capital is enough, so the value is infinite: ruin has probability {floor:.6g} "
                "or more at any surplus, for want of a net profit. Raise the premium, or give a "
                "horizon."
            )

        def probability(x: Array, tol: float, atol: float) -> Answer:
            points = replace(task, x=x, starts=np.repeat(task.starts, len(x), axis=0))
            return self._solve(points, replace(self.settings, tol=tol, atol=atol))

        span = chain.span if chain.stepwise and not chain.profiles else 0.0
        return least_capital(probability, level, chain.scale, span, self.settings)

    def _ask(self, **given: Any) -> Question:
        return read_question(self.problem.scope, self.problem.terms, given)

    def _chain(self, members: Any) -> Chain:
        if members.tobytes() not in self._chains:
            chain = Chain(self._process, self._terms, np.flatnonzero(members), self._tails)
            self._chains[members.tobytes()] = chain
        return self._chains[members.tobytes()]

    def _groups(self, question: Question) -> Iterator[tuple[Chain, Index]]:
        """The rows that share an equation, with the states that they can reach."""
        members = question.starts @ self._paths > 0
        keys = np.column_stack([members, question.horizon, question.maximum])
        left = np.arange(len(keys))
        while len(left):
            same = (keys[left] == keys[left[0]]).all(axis=1)
            yield self._chain(members[left[0]]), left[same]
            left = left[~same]

    def _penalty(self, function: Coefficient, chain: Chain) -> Penalty:
        """The penalty with its integrals so far, which reports on one expression share."""
        key = function.tree, chain
        if key in self._penalties:
            return self._penalties[key]
        self._note_opaque([function])
        accuracy = max(1e-4 * self.settings.tol, 1e-14)
        penalty = Penalty(function.fixed(), chain, accuracy)
        if not function.tree.opaque:  # that is another tree on every call
            self._penalties[key] = penalty
        return penalty

    def _task(self, question: Question, chain: Chain, rows: Index) -> Task:
        return Task(
            chain,
            question.x[rows],
            question.starts[rows[:, None], chain.states],
            self._penalty(question.penalty, chain),
            question.oscillation[chain.states] * chain.creeps,
            question.at_zero[chain.states] * chain.ruined_at_zero,
            question.discount,
            maximum=float(question.maximum[rows[0]]),
            horizon=float(question.horizon[rows[0]]),
        )

    def _solve(self, task: Task, settings: Settings) -> Answer:
        """Solve for the points whose values are not plain from the statement."""
        chain, paid, count = task.chain, task.penalty.constant, len(task.x)
        answer = Answer(np.zeros(count), np.zeros(count), np.ones(count, dtype=bool))
        plain = task.x >= task.maximum
        if task.horizon == 0:
            answer.value = (task.x == 0) * (task.starts @ task.at_zero)
            return answer
        if task.horizon < np.inf and not (chain.claims or chain.diffusion.any()):
            # Only the drift lowers the surplus, and it may be too slow.
            plain |= task.x > chain.drift.fastest_fall(task.x.max()) * task.horizon * (1 + TIE)
        endless = task.horizon == task.maximum == np.inf
        if endless and chain.certain_share.any() and not task.holds.idle.any():
            certain = task.starts @ (chain.certain_share < 1) == 0
            reason = _RECURRENT if chain.has_far_field else _NO_PROFIT
            warn(f"Ruin is certain{'' if certain.all() else ' from some regimes'}: {reason}")
            if task.plain:
                answer.value[certain], plain = paid, certain
        if not plain.all():
            rows = np.flatnonzero(~plain)
            answer.error[rows], answer.good[rows] = np.inf, False
            with np.errstate(under="ignore"):
                answer.update(rows, solve_task(task.part(rows), settings, self.levels))
        return answer

    def _read(self, task: Task) -> Answer:
        """Solve a task, with the help of a curve if one is worth making or has been made."""
        chain, paid, settings = task.chain, task.penalty.constant, self.settings
        if not (self._curves or len(task.x) > MANY):
            return self._solve(task, settings)
        # Only a constant penalty is sure to leave no narrow feature between the curve's nodes.
        plain = paid is not None and task.before is None and not task.rests
        if not plain or np.ptp(task.starts, axis=0).any() or chain.certain_share.any():
            return self._solve(task, settings)
        if serving() and any(jumps.tail.law.mgf_limit == 0 for jumps in chain.claims):
            floor = _LEAST_DATUM * settings.tol * abs(paid or 0.0)
            settings = replace(settings, atol=max(settings.atol, floor))
        start = task.part([0])

        def solve(x: Array, settings: Settings) -> Answer:
            points = replace(start, x=x, starts=np.repeat(start.starts, len(x), axis=0))
            return self._solve(points, settings)

        arrays = start.starts.tobytes(), task.oscillation.tobytes()
        key = task.penalty, task.discount, task.horizon, task.maximum, settings.atol, *arrays
        if len(task.x) > MANY:
            self._curves.setdefault(key, Curve(solve, chain.scale, settings))
        if key not in self._curves:
            return self._solve(task, self.settings)
        answer = self._curves[key].read(task.x)
        if len(left := np.flatnonzero(~answer.good)):
            answer.update(left, self._solve(task.part(left), settings))
        return answer

    def _expected(self, question: Question, density: bool = False) -> Estimate:
        answer, groups = Answer.unknown(len(question.x)), list(self._groups(question))
        for chain, rows in groups:
            try:
                with self._one_of_several(last=rows is groups[-1][1]):
                    task = self._task(question, chain, rows)
                    task = replace(task, before=question.before[rows]) if density else task
                    answer.update(rows, self._read(task))
            except Exhausted as reason:
                answer.obstacle = str(reason)
        result = Estimate(
            answer.value.reshape(question.shape), answer.error.reshape(question.shape)
        )
        if not answer.good.all():
            names = (f"the value at x = {x:g}" for x in question.x[~answer.good])
            self._fall_short(result, ~answer.good, answer.why, names)
        return result

    def _checked(self, result: Estimate, name: str) -> Estimate:
        allowed = self.settings.atol + self.settings.tol * abs(result.value)
        if (missed := np.ravel(~(result.error <= allowed))).any():
            self._fall_short(result, missed, OBSTACLES["rounding"], [name] * missed.sum())
        return result

    @reading
    def _default_reports(self) -> Sequence[Report]:
        chain = self._chain(np.ones(len(self._paths), dtype=bool))
        if "x" in self.settings.window:
            x = np.linspace(*self.settings.window["x"], 6)
        else:
            x = float(f"{2 * chain.scale:.0e}") * np.array([0, 1, 2, 5, 10, 20])
        if self.problem.terms.stationary is not None:
            return [Report("ruin_probability", "ruin_probability", {"x": x})]
        return [
            Report(f"ruin_probability_{name}", "ruin_probability", {"x": x, "regime": name})
            for name in self.problem.terms.regimes
        ]
