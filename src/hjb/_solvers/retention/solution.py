"""The solution of a retention problem."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hjb._caching import cached
from hjb._errors import SolveError, warn
from hjb._results import Estimate, Solution
from hjb._solvers.retention.amounts import Amount, Array, Optimum
from hjb._solvers.retention.joint import Joint
from hjb._solvers.retention.loss import Loss
from hjb._solvers.retention.premium import Premium
from hjb._solvers.retention.target import Target
from hjb._statements.requests import Report, Settings
from hjb._statements.retention import JointRisk, RetentionProblem

_THRESHOLD_SLACK = 10  # a retention is a threshold: its error may be this many times tol
_ROUNDING = 1e-12


class RetentionSolution(Solution):
    """The best retention, and what any retention costs.

    The methods that take ``retention`` default to the optimum.
    """

    problem: RetentionProblem

    def __init__(self, problem: RetentionProblem, settings: Settings) -> None:
        super().__init__(problem, settings, problem.treaty)
        self._contract = contract = problem._contract
        self._loss = Loss(contract.loss)
        self.notes += contract.loss.notes
        premium = Premium(self._loss, contract.loading, contract.distortion)
        self._criterion: Joint | Target
        with np.errstate(all="ignore"):
            if isinstance(contract.criterion, JointRisk):
                self._criterion = Joint(contract.criterion, premium, contract.proportional)
            else:
                self._criterion = Target(contract.criterion, premium, contract.proportional)

    @cached
    def _optimum(self) -> Optimum:
        with np.errstate(all="ignore"):
            return self._criterion.optimum()

    def retention(self) -> Estimate:
        """Return the best share or amount to keep: the least if several are equally good.

        0 means cede everything; infinity (or a share of 1) means buy no reinsurance.
        """
        return self._checked("retention", self._optimum.retention, _THRESHOLD_SLACK)

    def interval(self) -> Estimate:
        """Return both ends of the stretch of best retentions; they are equal if there is one."""
        ends = self._optimum.retention, self._optimum.upper
        both = Amount(np.array([e.value for e in ends]), np.array([e.error for e in ends]))
        return self._checked("interval", both, _THRESHOLD_SLACK)

    def objective(self, retention: ArrayLike | None = None) -> Estimate:
        """Return the weighted risk, or the probability of meeting the profit target."""
        if retention is None and self._optimum.objective is not None:
            return self._checked("objective", self._optimum.objective)
        # The weighted risk is stationary at its minimum, or has a kink there with a known error.
        return self._at("objective", self._criterion.objective, retention)

    def ceded_premium(self, retention: ArrayLike | None = None) -> Estimate:
        """Return the premium for the part of the loss that is ceded."""
        return self._at("ceded premium", self._criterion.ceded_premium, retention)

    def insurer_risk(self, retention: ArrayLike | None = None) -> Estimate:
        """Return the insurer's measure of its kept loss plus the ceded premium."""
        return self._at("insurer's risk", self._joint("insurer_risk").insurer_risk, retention)

    def reinsurer_risk(self, retention: ArrayLike | None = None) -> Estimate:
        """Return the reinsurer's measure of the ceded loss less the ceded premium."""
        return self._at("reinsurer's risk", self._joint("reinsurer_risk").reinsurer_risk, retention)

    @property
    def advice(self) -> str:
        """What to buy, in words."""
        optimum, share = self._optimum, self._contract.proportional
        kept, upper = float(optimum.retention.value), float(optimum.upper.value)
        whole = 1.0 if share else self._contract.loss.support[1]
        if kept >= whole:
            return "Buy no reinsurance: keep the whole loss."

        def shown(retention: float) -> str:
            return f"{100 * retention:.6g}%" if share else _money(retention)

        if kept == 0:
            words = "Cede the whole loss"
        elif share:
            words = f"Buy a quota share: keep {shown(kept)} of the loss and cede {shown(1 - kept)}"
        else:
            what = "each claim" if self.problem.treaty == "excess-of-loss" else "the loss"
            words = (
                f"Buy {self.problem.treaty} cover: keep {what} up to {shown(kept)}, cede the rest"
            )
        with np.errstate(all="ignore"):
            price = float(self._criterion.ceded_premium(np.array(kept)).value)
        words += f", for a premium of {_money(price)}." if np.isfinite(price) else "."
        if upper >= whole:
            words += " Any larger retention is equally good, and so is no reinsurance."
        elif upper > kept:
            words += f" Any retention from {shown(kept)} to {shown(upper)} is equally good."
        for other in optimum.others:
            also = "No reinsurance" if other >= whole else f"A retention of {shown(other)}"
            words += f" {also} is equally good."
        return words

    def __reduce__(self) -> tuple[Any, ...]:
        # Coefficients hold closures, and solving again is cheap.
        state = {"notes": self.notes, "warnings": self.warnings}
        return type(self), (self.problem, self.settings), state

    def _joint(self, key: str) -> Joint:
        self._contract.check_measured(key)
        assert isinstance(self._criterion, Joint)
        return self._criterion

    def _at(
        self, name: str, function: Callable[[Array], Amount], retention: ArrayLike | None
    ) -> Estimate:
        with np.errstate(all="ignore"):
            if retention is not None:
                found = function(self._contract.check_retention(retention, "retention"))
            else:
                best = self._optimum.retention
                top = 1 if self._contract.proportional else np.inf
                near = function(np.clip(best.value + best.error * np.array([0, -1, 1]), 0, top))
                error = np.broadcast_to(near.error, 3)[0] + abs(near.value - near.value[0]).max()
                found = Amount(near.value[0], error)
        if not np.isfinite(found.value).all():
            raise SolveError(
                f"The value is infinite: the tail of loss is too heavy for the {name} to be "
                "finite. Cap the loss, or use a lighter tail or a weaker distortion."
            )
        return self._checked(name, found)

    def _checked(self, name: str, found: Amount, slack: float = 1) -> Estimate:
        result = Estimate(found.value, found.error)
        pure = name == "objective" and isinstance(self._criterion, Target)
        pure |= slack > 1 and self._contract.proportional
        # A difference of two risks may be 0, and cannot then be known to a relative tolerance.
        floor = min(self.settings.tol, _ROUNDING)
        floor = floor if pure else max(floor, 1e-4 * self.settings.tol) * self._scale
        allowed = self.settings.atol + slack * self.settings.tol * abs(result.value)
        missed = ~(result.error <= np.maximum(allowed, floor))
        if missed.any():
            i = np.flatnonzero(missed)[0]
            message = (
                f"The tolerance {self.settings.tol:g} was not reached: the {name} is "
                f"{np.ravel(result.value)[i]:.10g} ± {np.ravel(result.error)[i]:.1e}, as closely "
                "as the law of the loss and rounding allow. Raise solver.tol or solver.atol."
            )
            # As for any threshold, a miss is only a warning, while the figure is still of use.
            if slack == 1 or not np.ravel(result.error)[i] <= 1e-3 * np.ravel(result.value)[i]:
                raise SolveError(message, partial=result)
            warn(message)
        return result

    @cached
    def _scale(self) -> float:
        return float(self._contract.loss.isf(self._contract.loss.sf(0.0) / 100))

    def _default_reports(self) -> Sequence[Report]:
        return [Report(name, name) for name in self._worth_showing]

    @cached
    def _worth_showing(self) -> list[str]:
        names = ["retention", "objective"]
        if self._optimum.upper.value > self._optimum.retention.value:
            names.insert(1, "interval")
        for name in ("ceded_premium", "insurer_risk", "reinsurer_risk"):
            try:
                if hasattr(self._criterion, name):
                    getattr(self, name)()
                    names.append(name)
            except SolveError as error:
                self.notes.append(f"{name} is left out. {error}")
        return names

    def _curve(self, retention: Array) -> Array:
        """Return the objective for a plot, whatever its accuracy."""
        with np.errstate(all="ignore"):
            return self._criterion.objective(retention).value


def _money(amount: float) -> str:
    return f"{amount:,.0f}" if 1e5 <= amount < 1e15 else f"{amount:.6g}"
