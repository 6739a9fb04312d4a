"""The solution of a retention problem."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hjb._caching import cached
from hjb._errors import SolveError, warn
from hjb._results import Estimate, Solution
from hjb._results.shortfall import fall_short
from hjb._solvers.inherited import aimed_quantity, quantity
from hjb._solvers.retention.amounts import Amount, Array, Optimum, unaffordable
from hjb._solvers.retention.joint import Joint
from hjb._solvers.retention.loss import Loss
from hjb._solvers.retention.premium import Premium
from hjb._solvers.retention.target import Target
from hjb._statements.requests import Report, Settings
from hjb._statements.retention import JointRisk, RetentionProblem

_THRESHOLD_SLACK = 10  # a retention is a threshold: its error may be this many times tol
_ROUNDING = 1e-12
_OF_USE = 1e-3  # a retention or a premium with a larger relative error supports no advice
_NOTES = threading.Lock()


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
            optimum = self._criterion.optimum()
            kept = np.array(optimum.retention.value)
            if np.isinf(self._criterion.ceded_premium(kept).value):
                raise unaffordable()
        return optimum

    @aimed_quantity
    def retention(self) -> Estimate:
        """Return the best share or amount to keep: the least if several are equally good.

        0 means cede everything; infinity (or a share of 1) means buy no reinsurance.
        """
        return self._checked("retention", self._optimum.retention, _THRESHOLD_SLACK)

    @aimed_quantity
    def interval(self) -> Estimate:
        """Return both ends of the stretch of best retentions; they are equal if there is one."""
        ends = self._optimum.retention, self._optimum.upper
        both = Amount(np.array([e.value for e in ends]), np.array([e.error for e in ends]))
        return self._checked("interval", both, _THRESHOLD_SLACK)

    @quantity
    def objective(self, retention: ArrayLike | None = None) -> Estimate:
        """Return the weighted risk, or the probability of meeting the profit target."""
        if retention is None and self._optimum.objective is not None:
            return self._checked("objective", self._optimum.objective)
        # The weighted risk is stationary at its minimum, or has a kink there with a known error.
        return self._at("objective", self._criterion.objective, retention)

    @quantity
    def ceded_premium(self, retention: ArrayLike | None = None) -> Estimate:
        """Return the premium for the part of the loss that is ceded."""
        return self._at("ceded premium", self._criterion.ceded_premium, retention)

    @quantity
    def insurer_risk(self, retention: ArrayLike | None = None) -> Estimate:
        """Return the insurer's measure of its kept loss plus the ceded premium."""
        return self._at("insurer's risk", self._joint("insurer_risk").insurer_risk, retention)

    @quantity
    def reinsurer_risk(self, retention: ArrayLike | None = None) -> Estimate:
        """Return the reinsurer's measure of the ceded loss less the ceded premium."""
        return self._at("reinsurer's risk", self._joint("reinsurer_risk").reinsurer_risk, retention)

    @property
    def advice(self) -> str:
        """What to buy, in words."""
        optimum, share = self._optimum, self._contract.proportional
        kept, upper = float(optimum.retention.value), float(optimum.upper.value)
        whole = 1.0 if share else self._contract.loss.support[1]
        error = float(optimum.retention.error)
        if not error <= max(_OF_USE * min(kept, whole, 1e300), self._floor(share)):
            return (
                f"No advice: the best retention is {kept:.6g} ± {error:.1e}, as closely as the law "
                "of the loss and its premium are known."
            )
        if kept >= whole:
            return "Buy no reinsurance: keep the whole loss."

        def shown(retention: float) -> str:
            return f"{100 * retention:.6g}%" if share else _money(retention, error)

        if kept == 0:
            words = "Cede the whole loss"
        elif share:
            words = f"Buy a quota share: keep {shown(kept)} of the loss and cede {shown(1 - kept)}"
        else:
            what = "each claim" if self.problem.treaty == "excess-of-loss" else "the loss"
            words = (
                f"Buy {self.problem.treaty} cover: keep {what} up to {shown(kept)}, cede the rest"
            )
        price = self._at_optimum(self._criterion.ceded_premium)
        known = price.error <= _OF_USE * price.value + self._floor(False)
        words += f", for a premium of {_money(price.value, price.error)}." if known else "."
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
        if retention is None:
            found = self._at_optimum(function)
        else:
            with np.errstate(all="ignore"):
                found = function(self._contract.check_retention(retention, "retention"))
        if not np.isfinite(found.value).all():
            raise SolveError(
                f"The value is infinite: the tail of loss is too heavy for the {name} to be "
                "finite. Cap the loss, or use a lighter tail or a weaker distortion."
            )
        return self._checked(name, found)

    def _at_optimum(self, function: Callable[[Array], Amount]) -> Amount:
        """Return a function of the best retention, with what the retention's error adds."""
        best, top = self._optimum.retention, 1 if self._contract.proportional else np.inf
        with np.errstate(all="ignore"):
            points = best.value + np.array([0, -best.error, best.error])
            near = function(np.clip(np.nan_to_num(points, nan=0.0, posinf=np.inf), 0, top))
            error = np.broadcast_to(near.error, 3)[0] + abs(near.value - near.value[0]).max()
        return Amount(near.value[0], error)

    def _floor(self, pure: bool) -> float:
        """Return the error that is accepted of a `pure` number, or an amount, near 0.

        A difference of two risks may be 0, and cannot then be known to a relative tolerance.
        """
        floor = min(self.settings.tol, _ROUNDING)
        return floor if pure else max(floor, 1e-4 * self.settings.tol) * self._scale

    def _checked(self, name: str, found: Amount, slack: float = 1) -> Estimate:
        result = Estimate(found.value, found.error)
        pure = name == "objective" and isinstance(self._criterion, Target)
        pure |= slack > 1 and self._contract.proportional
        size = np.where(np.isfinite(result.value), abs(result.value), 0.0)
        allowed = self.settings.atol + slack * self.settings.tol * size
        missed = np.flatnonzero(~(result.error <= np.maximum(allowed, self._floor(pure))))
        if not missed.size:
            return result
        with np.errstate(all="ignore"):
            errors = np.nan_to_num(np.ravel(result.error / size)[missed], nan=np.inf, posinf=np.inf)
        i, relative = missed[errors.argmax()], float(errors.max())
        why = "the law of the loss and rounding allow no better"
        best = f"the {name} is {np.ravel(result.value)[i]:.10g} ± {np.ravel(result.error)[i]:.1e}"
        # As for any threshold, a miss is only a warning, while the figure is still of use.
        if slack > 1 and relative <= _OF_USE:
            warn(f"The tolerance {self.settings.tol:g} was not reached, since {why}: {best}.")
        else:
            fall_short(self.settings, why, best, relative, result)
        return result

    @cached
    def _scale(self) -> float:
        law = self._loss.law
        return max(float(law.isf(law.sf(0.0) / 100)), self._loss.scale * (law.support[1] > 0))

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
                with _NOTES:
                    if (note := f"{name} is left out. {error}") not in self.notes:
                        self.notes.append(note)
        return names

    def _curve(self, retention: Array) -> Array:
        """Return the objective for a plot, whatever its accuracy."""
        with np.errstate(all="ignore"):
            return self._criterion.objective(retention).value


def _money(amount: float, error: float) -> str:
    """Return an amount with up to six digits, and none that its error leaves open."""
    if error > 0 and amount > 0:
        amount = round(float(amount), -math.ceil(math.log10(error)))
    return f"{amount:,.0f}" if 1e5 <= amount < 1e15 else f"{amount:.6g}"
