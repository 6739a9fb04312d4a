"""What a comparison found.

Two numbers disagree if they differ by more than the sum of their stated errors. If they do not,
they agree, unless an error is so wide that any number would have passed: that is undecided.
"""

import html
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from hjb._results import Estimate, Solution
from hjb._statements.requests import Report, Settings
from hjb._studies.compare.penalties import PenaltyStep, penalty_parts
from hjb._studies.explicit import ROUNDING, distance
from hjb._studies.tables import TextTable, number, place, small

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

AGREES, UNDECIDED, DISAGREES = _VERDICTS = "agrees", "undecided", "disagrees"

#: A stated error is an estimate, which the audit requires to hold at 99.5% of points.
_STRAY_SHARE = 0.005


def _worst(verdicts: Iterable[str]) -> str:
    return max(verdicts, key=_VERDICTS.index)


@dataclass(frozen=True)
class Point:
    """One reported number beside its reference, each with its stated error.

    The reference is `vague` if it is a simulation whose error exceeds all that its paths were paid.
    """

    report: str
    at: Mapping[str, Any]
    value: float
    error: float
    reference: float
    reference_error: float
    vague: bool = False

    @property
    def difference(self) -> float:
        """The absolute difference: the true error, if the reference is exact."""
        return float(distance(self.value, self.reference))

    @property
    def verdict(self) -> str:
        """``"agrees"``, ``"disagrees"`` or ``"undecided"``."""
        rounding = ROUNDING * abs(self.reference) if np.isfinite(self.reference) else 0.0
        allowed = self.error + self.reference_error + rounding
        if self.difference > allowed:
            return DISAGREES
        return AGREES if allowed < np.inf and not self.vague else UNDECIDED

    @property
    def agrees(self) -> bool:
        """Whether finite stated errors cover the difference."""
        return self.verdict == AGREES


@dataclass(frozen=True)
class Curve:
    """The main quantity at many points."""

    report: Report
    computed: Estimate
    reference: NDArray

    @property
    def axes(self) -> list[str]:
        """The coordinates that vary along it."""
        at = self.report.at
        return [name for name in at if name != "regime" and np.min(at[name]) < np.max(at[name])]

    @property
    def differences(self) -> NDArray:
        """The absolute differences; infinite if the two sides have different lengths."""
        if np.size(self.computed.value) != self.reference.size:
            return np.array([np.inf])
        return distance(self.computed.value, self.reference)

    @property
    def uncovered(self) -> int:
        """At how many points the true error exceeds the estimated one."""
        if np.size(self.computed.value) != self.reference.size:
            return 0
        allowed = self.computed.error + ROUNDING * np.abs(self.reference)
        return int(np.sum(self.differences > allowed))

    def verdict(self, settings: Settings) -> str:
        """Return the verdict on an exact curve. A stray point must still meet the tolerance."""
        allowed = np.maximum(
            self.computed.error, settings.atol + settings.tol * abs(self.reference)
        )
        if self.uncovered > _STRAY_SHARE * self.reference.size or (
            self.uncovered and (self.differences > allowed + ROUNDING * abs(self.reference)).any()
        ):
            return DISAGREES
        return AGREES if np.isfinite(self.computed.error).all() else UNDECIDED


@dataclass(frozen=True)
class Step:
    """A row of the convergence table: a plain grid, or the solver's own at the tolerance `tol`."""

    nodes: int
    tol: float | None
    max_error: float
    mean_error: float
    estimated_error: float | None
    order: float | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """The result of `compare`.

    Attributes
    ----------
    solution : Solution
    against : {"exact", "simulation"}
    points : sequence
        For each reported number: `report`, `at`, `value`, `error`, `reference`,
        `reference_error`, `difference`, `agrees` and `verdict`.
    convergence : sequence
        For each resolution: `nodes`, `tol`, `max_error`, `mean_error`, `estimated_error`, `order`.
    notes : sequence of str
    penalties : sequence
        With the penalty method, for each factor and then for policy iteration: `penalty`,
        `max_error`, `estimated_error`, `order`, `iterations` and `history`.
    """

    solution: Solution
    against: str
    points: Sequence[Point]
    _curve: Curve
    convergence: Sequence[Step]
    notes: Sequence[str]
    penalties: Sequence[PenaltyStep] = ()

    @property
    def max_error(self) -> float:
        """The largest absolute difference of the main quantity, across the window."""
        return float(self._curve.differences.max(initial=0.0))

    @property
    def mean_error(self) -> float:
        """The mean absolute difference of the main quantity, across the window."""
        differences = self._curve.differences
        return float(differences.mean()) if differences.size else 0.0

    @property
    def verdict(self) -> str:
        """``"disagrees"`` if any point does, reported or in the window; ``"agrees"`` if all do.

        It is ``"undecided"`` where an error is infinite, or too wide to tell.
        """
        verdicts = [point.verdict for point in self.points]
        if self.against == "exact" and self._curve.axes:
            verdicts.append(self._curve.verdict(self.solution.settings))
        return _worst(verdicts or [UNDECIDED])

    @property
    def agrees(self) -> bool:
        """Whether the `verdict` is ``"agrees"``."""
        return self.verdict == AGREES

    def to_frame(self) -> "pd.DataFrame":
        """Return `points` as a table."""
        import pandas as pd

        axes = list(dict.fromkeys(name for point in self.points for name in point.at))
        fields = ["value", "error", "reference", "reference_error", "difference"]
        fields += ["agrees", "verdict"]
        rows = [
            [point.report, *map(point.at.get, axes), *(getattr(point, name) for name in fields)]
            for point in self.points
        ]
        return pd.DataFrame(rows, columns=["report", *axes, *fields])

    def plot(self, path: Any = None) -> "Figure":
        """Draw both solutions, the errors and the convergence; save to `path` if it is given."""
        from hjb._plots import draw

        return draw("comparison", self, path)

    def _parts(self) -> list[str | TextTable]:
        exact = self.against == "exact"
        other, gap = ("exact", "true error") if exact else ("simulated", "difference")
        header = ("report", "at", "numerical", "estimated error", other, "its error", gap, "agrees")
        rows = [
            (
                p.report,
                place(p.at),
                number(p.value),
                small(p.error),
                number(p.reference, 12 if exact else 6),
                "" if exact else small(p.reference_error),
                small(p.difference),
                {AGREES: "yes", DISAGREES: "NO"}.get(p.verdict, UNDECIDED),
            )
            for p in self.points
        ]
        parts: list[str | TextTable] = [self.solution._heading(), TextTable(header, rows)]
        if self._curve.axes:
            at = self._curve.report.at
            spans = [f"{n} from {at[n].min():g} to {at[n].max():g}" for n in self._curve.axes]
            parts.append(
                f"{self._curve.report.name} at {self._curve.reference.size} points, "
                f"{', '.join(spans)}: maximum {gap} {small(self.max_error)}, "
                f"mean {small(self.mean_error)}"
            )
        timed = bool(self.penalties) and self.solution.levels[-1].steps is not None
        parts += [*self._convergence_parts(), *penalty_parts(self.penalties, timed)]
        return [*parts, *self.notes, f"Verdict: {self.verdict}."]

    def _convergence_parts(self) -> list[str | TextTable]:
        if not self.convergence:
            return []
        header = ("tol", "nodes", "maximum error", "mean error", "estimated error", "order")
        rows = [
            (
                number(step.tol, 3),
                str(step.nodes or ""),
                *map(small, (step.max_error, step.mean_error, step.estimated_error)),
                "" if step.order is None else f"{step.order:.2f}",
            )
            for step in self.convergence
        ]
        plain = self.convergence[0].tol is None
        how = "on plain grids, without extrapolation" if plain else "as the tolerance falls"
        return [f"Convergence {how}:", TextTable(header, rows)]

    def __str__(self) -> str:
        return "\n\n".join(map(str, self._parts())).replace(":\n\n", ":\n")

    def __repr__(self) -> str:
        return f"<Comparison ({self.against}): {self.verdict}, maximum error {self.max_error:.1e}>"

    def _repr_html_(self) -> str:
        return "".join(
            part.html() if isinstance(part, TextTable) else f"<p>{html.escape(part)}</p>"
            for part in self._parts()
        )
