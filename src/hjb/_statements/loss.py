"""`LossProblem`: a year's total loss, and how a treaty divides it."""

import dataclasses
import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from hjb._errors import InputError
from hjb._statements import keys
from hjb._statements.problem import Problem
from hjb._statements.requests import MAX_POINTS, Report
from hjb._statements.retention import read_tail
from hjb._statements.scope import Scope
from hjb._statements.treaty import Cover, read_treaty

if TYPE_CHECKING:
    from hjb._laws import RandomSum

PARTS = ("gross", "ceded", "net")
_POINTS = {"sf": "x", "stop_loss": "x", "var": "tail", "tvar": "tail"}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class LossProblem(Problem):
    """The total of a year's claims: gross, ceded to a treaty, and net of it.

    Parameters
    ----------
    size : law
        Of one claim. Claims are independent of each other and of their number.
    count : law, optional
        Of the number of claims. By default there is one.
    reinsurance : Treaty or mapping, optional
    parameters, laws, solver, report : mapping, optional
        As for every `Problem`.
    """

    kind: ClassVar[str] = "loss"
    _quantities: ClassVar[Mapping[str, Collection[str]]] = {
        **dict.fromkeys(("mean", "std", "sf", "stop_loss"), ("part",)),
        **dict.fromkeys(("var", "tvar"), ("part", "tail")),
        "premium": (),
    }

    size: Any
    count: Any = None
    reinsurance: Any = None

    _total: "RandomSum" = field(init=False)
    _cover: Cover = field(init=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(reports=tuple(map(self._with_tails_as_points, self.reports)))

    def _check(self, scope: Scope) -> None:
        from hjb._laws import RandomSum

        size = scope.law(self.size, "size")
        count = scope.law({"values": [1.0]} if self.count is None else self.count, "count")
        cover = Cover(share=0.0)
        if self.reinsurance is not None:
            cover = read_treaty(scope, self.reinsurance, "reinsurance", yearly=True)
        total = RandomSum.checked(size, count, "size", "count", whole=False)
        self._set(_total=total, _cover=cover)

    def _coordinates(self) -> Collection[str]:
        return ("x", "tail")

    def _check_report(self, report: Report) -> None:
        key = f"report.{report.name}"
        keys.choice(report.options.get("part", "gross"), f"{key}.part", PARTS)
        point = _POINTS.get(report.of)
        if point is None and report.at:
            raise InputError(f"{key}.at: the {report.of} takes no point. Remove it.")
        if "tail" in report.at.keys() & report.options.keys():
            raise InputError(f"{key}.tail is given twice. Remove {key}.at.")
        if point is not None:
            keys.table(report.at, f"{key}.at", (point,), (point,) * (point == "x"))
        if point == "tail":
            keys.table({**report.at, **report.options}, key, None, ("tail",))

    def _tails(self, spec: Any, key: str, of: str) -> NDArray:
        """Return one tail probability, or an array of them, checked."""
        entries = np.array(spec, dtype=object)
        if not 1 <= entries.size <= MAX_POINTS:
            raise InputError(f"{key} must hold 1 to {MAX_POINTS} probabilities.")
        tails = [read_tail(entry, key, self.scope, of == "tvar") for entry in entries.flat]
        return np.reshape(tails, entries.shape)

    def _with_tails_as_points(self, report: Report) -> Report:
        """Tables and plots then say which tail each number belongs to."""
        if report.of not in ("var", "tvar"):
            return report
        options = dict(report.options)
        tails = self._tails(
            options.pop("tail", report.at.get("tail")), f"report.{report.name}.tail", report.of
        )
        return dataclasses.replace(report, at={"tail": tails.ravel()}, options=options)

    @property
    def _net_is_joint(self) -> bool:
        """Whether the net loss depends on two totals: that of the layer, and that of the rest."""
        cover, most = self._cover, self._total.count.support[1]
        limited = cover.limit < math.inf and most > 1 + cover.reinstatements
        yearly = cover.aggregate_deductible > 0 or limited
        return yearly and most > 1 and not (cover.is_void or cover.takes_whole_claims)
