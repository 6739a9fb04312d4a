"""The solution of a loss problem."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hjb._budget import Exhausted
from hjb._caching import cached
from hjb._errors import InputError, SolveError
from hjb._laws import LATTICE_SIZES, typical_size
from hjb._results import Estimate
from hjb._results.loss_table import LossTable, label, usual_reports
from hjb._results.on_demand import OnDemand, reading
from hjb._results.solution import Level
from hjb._solvers.inherited import quantity
from hjb._solvers.loss.payout import Payout
from hjb._solvers.loss.year import Year
from hjb._statements import keys
from hjb._statements.loss import PARTS, LossProblem
from hjb._statements.requests import Report, Settings

#: An error below this meets any tolerance: of a probability, or of an amount in typical claims.
_NEGLIGIBLE = 1e-30
#: Under the default tolerance, a figure that is of use gets a longer lattice than this only if
#: that could meet the aim. Where atoms limit it, four times the nodes gain at most this much.
_WORTH_AN_AIM, _MOST_GAIN = 2**19, 8
_FOR_A_PLOT = 2**13  # nodes

_Figure = Callable[[NDArray, int], Estimate]


class LossSolution(LossTable, OnDemand):
    """The figures of a year's loss. Each is computed, to the tolerance, when it is asked for.

    ``part`` is ``"gross"``, ``"ceded"`` or ``"net"``: losses only, without premiums.
    """

    problem: LossProblem

    def __init__(self, problem: LossProblem, settings: Settings) -> None:
        super().__init__(problem, settings, "tilted FFT")
        self._year = Year(problem, settings.tol)
        self.notes += problem._total.notes

    @quantity
    @reading
    def mean(self, part: str = "gross") -> Estimate:
        """Return the expected loss."""

        def added(_: NDArray, nodes: int) -> Estimate:
            means = [payout.mean(nodes) for payout in self._payouts(part)]
            return Estimate(sum(m.value for m in means), sum(m.error for m in means))

        return self._refined("mean", part, added)

    @quantity
    @reading
    def std(self, part: str = "gross") -> Estimate:
        """Return the standard deviation of the loss."""
        payout = self._payout(part)
        return self._refined("std", part, lambda _, nodes: payout.std(nodes))

    @quantity
    @reading
    def var(self, tail: ArrayLike, part: str = "gross") -> Estimate:
        """Return the value at risk: the least amount exceeded with a chance of at most `tail`."""
        return self._refined(
            "var", part, self._payout(part).var, self.problem._tails(tail, "tail", "var")
        )

    @quantity
    @reading
    def tvar(self, tail: ArrayLike, part: str = "gross") -> Estimate:
        """Return the tail value at risk: the mean loss of the worst `tail` of the years."""
        tails = self.problem._tails(tail, "tail", "tvar")
        return self._refined("tvar", part, self._payout(part).tvar, tails)

    @quantity
    @reading
    def sf(self, x: ArrayLike, part: str = "gross") -> Estimate:
        """Return the probability that the loss exceeds x."""
        return self._refined("sf", part, self._payout(part).sf, _amounts(x))

    @quantity
    @reading
    def stop_loss(self, x: ArrayLike, part: str = "gross") -> Estimate:
        """Return the expected excess of the loss over x."""
        return self._refined("stop_loss", part, self._payout(part).stop_loss, _amounts(x))

    @quantity
    @reading
    def premium(self) -> Estimate:
        """Return the treaty's base premium.

        With it the expected premiums, those for reinstatements included, are ``1 + loading`` times
        the expected cession.
        """
        return self._refined("premium", "ceded", lambda _, nodes: self._year.premium(nodes))

    def _payouts(self, part: str) -> tuple[Payout, ...]:
        if keys.choice(part, "part", PARTS) == "net":
            return self._year.net
        return (self._year.gross if part == "gross" else self._year.ceded,)

    def _payout(self, part: str) -> Payout:
        if len(payouts := self._payouts(part)) > 1:
            raise InputError(
                'part = "net" has only a mean under an aggregate_deductible or a limit on '
                "reinstatements, since it then depends on two totals at once. Remove those terms, "
                "or estimate it with hjb simulate."
            )
        return payouts[0]

    def _refined(self, of: str, part: str, figure: _Figure, at: NDArray | None = None) -> Estimate:
        """Read a figure on ever finer lattices, at the points that still miss the tolerance."""
        points = np.zeros(1) if at is None else at.ravel()
        value, error = np.zeros(points.size), np.full(points.size, math.inf)
        missed, why = np.ones(points.size, bool), "the finest lattice is reached"
        # The shortest lattice seldom meets a tight tolerance.
        for nodes in LATTICE_SIZES[int(self.settings.tol < 1e-5) :]:
            k = np.flatnonzero(missed)
            try:
                with np.errstate(all="ignore"):
                    found = figure(points[k], nodes)
            except Exhausted as reason:
                why = str(reason)
                break
            if np.isinf(found.value).any():
                raise self._infinite(of, part, points[k])
            better = found.error < error[k]
            value[k[better]], error[k[better]] = found.value[better], found.error[better]
            could_improve = self._year.could_improve()
            missed = self._misses(of, value, error)
            self._record(nodes, value, error)
            if not missed.any():
                break
            if not could_improve:
                why = "the laws and rounding allow no better"
                break
            settings, shares = self.settings, error[missed] / value[missed].clip(1e-300)
            hopeless = shares.min() > _MOST_GAIN * settings.tol
            if nodes >= _WORTH_AN_AIM and hopeless and shares.max() <= settings.acceptable:
                why = "it would take a very long lattice"
                break
        shape = () if at is None else at.shape
        result = Estimate(value.reshape(shape), error.reshape(shape))
        if missed.any():
            names = (f"the {part} {label(of, point)}" for point in points[missed])
            self._fall_short(result, missed, why, names)
        return result

    def _misses(self, of: str, value: NDArray, error: NDArray) -> NDArray:
        missed = ~(error <= self.settings.atol + self.settings.tol * np.abs(value))
        if not missed.any():
            return missed
        floor = math.sqrt(_NEGLIGIBLE) if of == "std" else _NEGLIGIBLE
        return missed & ~(error <= floor * (1.0 if of == "sf" else self._typical_claim))

    @cached
    def _typical_claim(self) -> float:
        return typical_size(self.problem._total.size)

    def _record(self, nodes: int, value: NDArray, error: NDArray) -> None:
        worst = float((error[value > 0] / value[value > 0]).max(initial=0.0))
        levels = {level.nodes: level for level in self.levels}
        if nodes not in levels or worst > (levels[nodes].error or 0.0):
            levels[nodes] = Level(nodes, error=worst)
        self.levels = sorted(levels.values(), key=lambda level: level.nodes)

    def _infinite(self, of: str, part: str, points: NDArray) -> SolveError:
        if of == "stop_loss" and np.isneginf(points).any():
            return _Infinite("The value is infinite: so is the excess over x = -inf.")
        index = self.problem._total.size.tail_index
        return _Infinite(
            f"The value is infinite: the claims' tail, of index {index:.4g}, is too heavy for the "
            f'{of} of the {part} loss. Ask for "var", or cap the claims.'
        )

    def _default_reports(self) -> Sequence[Report]:
        return self._finite_reports

    @cached
    def _finite_reports(self) -> list[Report]:
        reports = []
        for report in usual_reports(self.problem):
            part = report.options.get("part")
            if part == "net" and report.of != "mean" and self.problem._net_is_joint:
                self._note(
                    "Under terms for the year, only the mean of the net loss is computed. "
                    "hjb simulate gives the rest."
                )
                continue
            try:
                self._result(report)
                reports.append(report)
            except _Infinite:
                self._infinite_reports.append(report)
        return reports

    @reading
    def _curve(self, part: str) -> tuple[NDArray, NDArray]:
        """Return amounts, and the chances of exceeding them, well enough for a plot."""
        payout, nodes = self._payout(part), _FOR_A_PLOT
        with np.errstate(all="ignore"):
            some = float(payout.sf(np.zeros(1), nodes).value[0])
            ends = payout.var(max(some, 1e-290) * np.array([0.999, 1e-4]), nodes).value
            x = np.linspace(ends[0], ends[1], 400)
            if ends[1] > 0:
                x = np.union1d(x, np.geomspace(max(ends[0], 1e-8 * ends[1]), ends[1], 200))
            x = np.union1d(x, [0.0, ends[1] * (1 - 1e-9), ends[1] * (1 + 1e-9)])
            return x, np.minimum.accumulate(payout.sf(x, nodes).value)

    def __reduce__(self) -> tuple[Any, ...]:
        # Coefficients hold closures, and solving again is cheap.
        state = {"notes": self.notes, "warnings": self.warnings}
        return type(self), (self.problem, self.settings), state


class _Infinite(SolveError):
    """A figure that is shown to diverge."""


def _amounts(x: ArrayLike) -> NDArray:
    try:
        points = np.asarray(x, dtype=float)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"x must be a number or a list of numbers, not {x!r:.60}.") from None
    if np.isnan(points).any():
        raise InputError("x is nan, but must be a number.")
    return points
