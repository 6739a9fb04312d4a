"""A loss problem's years, drawn claim by claim, with the treaty applied as it is worded.

Errors cover sampling at 99.9%. Claims and counts too large to have been drawn are bounded by their
laws.
"""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
from numpy.typing import NDArray

from hjb._errors import InputError, warn
from hjb._laws import Law, claim_owners
from hjb._results import Estimate, Solution, progress
from hjb._results.loss_table import LossTable, usual_reports
from hjb._statements.loss import LossProblem
from hjb._statements.requests import Report
from hjb._studies.simulate.estimator import generator
from hjb._studies.simulate.result import Simulation
from hjb._studies.simulate.sampling import NORMAL_QUANTILE, UNSEEN, Sample

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_MOST_CLAIMS = 1e9  # about half a minute
_MOST_YEARS = 10**7  # which are all kept, for the quantiles
_ONE_SIDE = 0.0005


class LossSimulation(LossTable, Simulation):
    """Simulated figures of a year's loss. Each of `paths` is one year."""

    problem: LossProblem

    def __init__(self, problem: LossProblem, paths: int, seed: int) -> None:
        Solution.__init__(self, problem, problem.settings, "simulation")
        most = int(min(_MOST_CLAIMS / max(problem._total.count.mean(), 1.0), _MOST_YEARS))
        if paths > most:
            raise InputError(
                f"paths is {paths:,}, but with so many claims may be at most {most:,}."
            )
        self.paths, self.seed = paths, seed
        self.notes += problem._total.notes
        asked = problem.all_reports or usual_reports(problem)
        # A quantile needs years beyond it, if its error is to have an upper end.
        unknown = [r for r in asked if r.of not in problem._quantities]
        rare = [r for r in asked if np.min(r.at.get("tail", 1.0)) * paths < UNSEEN]
        self.skipped = [report.name for report in (*unknown, *rare)]
        self._kept = [report for report in asked if report.name not in self.skipped]
        if rare:
            needed = math.ceil(UNSEEN / min(np.min(report.at["tail"]) for report in rare))
            self.notes.append(
                f"Skipped, since it takes {needed:,} paths: {', '.join(r.name for r in rare)}."
            )
        if not self._kept:
            raise InputError(
                f"report: nothing in it can be simulated. {self.notes[-1] if rare else ''}"
            )
        self._years = self._drawn()
        if not problem.all_reports:
            self._infinite_reports += [report for report in self._kept if self._diverges(report)]
            self._kept = [report for report in self._kept if not self._diverges(report)]

    def _drawn(self) -> dict[str, NDArray]:
        total, cover, rng = self.problem._total, self.problem._cover, generator(self.seed, 0)
        counts = total.count.sample(rng, self.paths).astype(int)
        gross, layer, outside = sums = np.zeros((3, self.paths))
        for owners in claim_owners(counts):
            progress.report("simulating", owners[0] / self.paths)
            claims = total.size.sample(rng, owners.size)
            excess = np.maximum(claims - cover.attachment, 0.0)
            rest = np.minimum(claims, cover.attachment) + np.maximum(excess - cover.limit, 0.0)
            for row, part in zip(
                sums, (claims, np.minimum(excess, cover.limit), rest), strict=True
            ):
                row[owners[0] : owners[-1] + 1] += np.bincount(owners - owners[0], part)
        paid = np.clip(layer - cover.aggregate_deductible, 0.0, cover.aggregate_limit)
        # Adding up what is kept keeps its digits in a year with a vast claim.
        unpaid = np.minimum(layer, cover.aggregate_deductible)
        unpaid += np.maximum(layer - cover.aggregate_deductible - cover.aggregate_limit, 0.0)
        net = outside + unpaid + (1 - cover.share) * paid
        return {"gross": gross, "ceded": cover.share * paid, "net": net, "paid": paid}

    def _claim(self, part: str) -> Law:
        """Return a law of what one claim can add to this part."""
        size, cover = self.problem._total.size, self.problem._cover
        if part in ("ceded", "paid"):
            return cover.layer(size, "reinsurance")
        # Past a deductible the insurer pays its share alone, and the deductible is bounded.
        unlimited = math.isinf(cover.aggregate_limit)
        return cover.kept(size, "reinsurance") if part == "net" and unlimited else size

    def _diverges(self, report: Report) -> bool:
        order = {"mean": 1, "tvar": 1, "stop_loss": 1, "premium": 1, "std": 2}.get(report.of, 0)
        part = "ceded" if report.of == "premium" else report.options.get("part", "gross")
        return bool(order) and self._claim(part).tail_index <= order

    def _unseen(self, part: str, order: int) -> tuple[float, float]:
        """Return the size of a year that may just have been missed, and what larger ones add."""
        claim, count, years = self._claim(part), self.problem._total.count, self._years[part]
        if not count.mean() or claim.support[1] == 0:
            deductible = self.problem._cover.aggregate_deductible * (part == "net")
            return float(min(deductible, self._years["gross"].max())), 0.0
        large = float(claim.isf(min(UNSEEN / (self.paths * count.mean()), 1.0)))
        beyond = count.mean() * float(claim.stop_loss(large))
        squares = 0.0
        if count.is_listable:
            many = count.isf(UNSEEN / self.paths)
            beyond += float(count.stop_loss(many) * claim.limited_mean(large))
            if order == 2 and (more := float(count.stop_loss(many))):
                squares = float(count.stop_loss(many, 2)) * claim.mean() ** 2
                squares += more * float(claim.limited_mean(large, 2))
        size = max(large, float(years.std()))
        if order == 2:
            reach = size + float(np.ptp(years))
            squares += count.mean() * float(claim.stop_loss(large, 2))
            return reach**2, 2 * reach * beyond + squares
        return size, beyond

    def _average(self, payoffs: NDArray, unseen: float, beyond: float = 0.0) -> tuple[float, float]:
        sample = Sample().add(payoffs)
        error = NORMAL_QUANTILE * sample.standard_error + sample.skew_allowance(unseen)
        return sample.mean, error + beyond + 1e-11 * abs(sample.mean)

    def _compute(self, report: Report) -> Estimate:
        part, points = report.options.get("part", "gross"), next(iter(report.at.values()), [0.0])
        with np.errstate(all="ignore"):
            figure = getattr(self, f"_{report.of}")
            found = Estimate(*np.array([figure(part, float(point)) for point in points]).T)
        if self._diverges(report):
            warn(f"report.{report.name}: the claims' tail makes it infinite, whatever was drawn.")
            return Estimate(found.value, math.inf)
        return found

    def _sf(self, part: str, x: float) -> tuple[float, float]:
        # A sum that exceeds x only by its rounding is an atom at x.
        return self._average(1.0 * (self._years[part] > x + 1e-14 * abs(x)), 1.0)

    def _stop_loss(self, part: str, x: float) -> tuple[float, float]:
        return self._average(np.maximum(self._years[part] - x, 0.0), *self._unseen(part, 1))

    def _mean(self, part: str, _: float) -> tuple[float, float]:
        return self._stop_loss(part, 0.0)

    def _std(self, part: str, _: float) -> tuple[float, float]:
        mean, its_error = self._mean(part, 0.0)
        variance, error = self._average((self._years[part] - mean) ** 2, *self._unseen(part, 2))
        low, value, high = np.sqrt(
            [max(variance - error, 0), variance, variance + error + its_error**2]
        )
        return value, max(high - value, value - low)

    def _var(self, part: str, tail: float) -> tuple[float, float]:
        """The number of years above the true quantile is binomial, whatever the law."""
        from scipy.stats import binom

        fewest, most = binom.ppf([_ONE_SIDE, 1 - _ONE_SIDE], self.paths, tail).astype(int)
        worst = np.append(np.sort(self._years[part])[::-1], 0.0)
        high, value, low = worst[[max(fewest - 1, 0), int(tail * self.paths), most]]
        return value, max(high - value, value - low) + 1e-11 * value

    def _tvar(self, part: str, tail: float) -> tuple[float, float]:
        at, its_error = self._var(part, tail)
        excess, error = self._stop_loss(part, at)
        # The figure is a minimum over the quantile, so its error there is of second order.
        slope = min(
            (NORMAL_QUANTILE * math.sqrt(tail * self.paths) + UNSEEN) / (tail * self.paths), 1
        )
        return at + excess / tail, error / tail + slope * its_error

    def _premium(self, _: str, __: float) -> tuple[float, float]:
        cover, (ceded, error) = self.problem._cover, self._mean("ceded", 0.0)
        due, its_error = 1.0, 0.0
        if cover.reinstatement_rate and 0 < cover.limit < math.inf:
            limits = np.minimum(self._years["paid"] / cover.limit, cover.reinstatements)
            due, its_error = self._average(
                1 + cover.reinstatement_rate * limits, cover.reinstatement_rate
            )
        highest = (ceded + error) / max(due - its_error, 1.0)
        lowest = max(ceded - error, 0.0) / (due + its_error)
        factor, value = 1 + cover.loading, ceded / due
        return factor * value, factor * max(highest - value, value - lowest)

    @property
    def reports(self) -> Sequence[Report]:
        """The reports that were simulated."""
        return self._kept

    def _vague(self, name: str) -> list[bool]:
        report = next(report for report in self._kept if report.name == name)
        part = "ceded" if report.of == "premium" else report.options.get("part", "gross")
        largest = 1.0 if report.of == "sf" else self._years[part].max()
        return [bool(error > largest) for error in self._result(report).error]

    def to_frame(self) -> "pd.DataFrame":
        """Return a row for each number."""
        return Solution.to_frame(self)

    def sample_paths(self, count: int = 6, until: float | None = None) -> "pd.DataFrame":
        """Return the ``gross``, ``ceded`` and ``net`` loss of the first `count` years."""
        import pandas as pd

        return pd.DataFrame({part: self._years[part][:count] for part in ("gross", "ceded", "net")})

    def end_times(self) -> NoReturn:
        """Refuse, since a year does not end early."""
        raise InputError("A loss problem has no times of ending. See sample_paths for its years.")

    def plot(self, path: Any = None, **options: Any) -> "Figure":
        """Draw the share of the years that exceed each loss; save it to `path`."""
        return Solution.plot(self, path, **options)

    def _curve(self, part: str) -> tuple[NDArray, NDArray]:
        """Return amounts, and the chances of exceeding them."""
        years = np.sort(self._years[part])
        x = np.unique(years[-np.unique(np.geomspace(1, self.paths, 400).astype(int))])
        x = np.union1d(x, np.nextafter(x, -np.inf))
        return x, 1 - years.searchsorted(x, side="right") / self.paths
