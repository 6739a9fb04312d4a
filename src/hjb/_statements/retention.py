"""The statement of a problem of optimal retention."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from hjb._errors import InputError, warn
from hjb._statements import keys
from hjb._statements.distortion import Distortion
from hjb._statements.problem import Problem
from hjb._statements.requests import Report
from hjb._statements.scope import Scope

if TYPE_CHECKING:
    from hjb._laws import Law


@dataclass(frozen=True)
class Measure:
    """Value at risk, or its mean over the tail."""

    averaged: bool
    tail: float


@dataclass(frozen=True)
class JointRisk:
    """Minimise a weighted sum of both parties' risks."""

    weight: float
    insurer: Measure
    reinsurer: Measure


@dataclass(frozen=True)
class ProfitTarget:
    """Keep as much as still meets a profit target with some confidence."""

    target: float
    confidence: float
    bound: bool


@dataclass(frozen=True)
class Contract:
    """The checked parts of the problem."""

    loss: "Law"
    proportional: bool
    loading: float
    distortion: Distortion
    criterion: JointRisk | ProfitTarget

    def check_retention(self, retention: Any, key: str) -> np.ndarray:
        """Return `retention` as an array, if the treaty allows it."""
        try:
            points = np.asarray(retention, dtype=float)
        except (TypeError, ValueError):
            raise InputError(f"{key} must be a number or a list, not {retention!r:.60}.") from None
        bad = ~((points >= 0) & (points <= (1 if self.proportional else np.inf)))
        if bad.any():
            allowed = "a share from 0 to 1" if self.proportional else "an amount of 0 or more"
            raise InputError(f"{key} is {points[bad].flat[0]:g}, but must be {allowed}.")
        return points

    def check_measured(self, key: str) -> None:
        """Refuse a question about a party's risk if the criterion does not say how to measure."""
        if not isinstance(self.criterion, JointRisk):
            raise InputError(f'{key} needs a risk measure: use criterion.type = "joint-risk".')


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class RetentionProblem(Problem):
    """How much of a loss to keep, and how much to reinsure.

    Parameters
    ----------
    loss : law
    treaty : {"quota-share", "excess-of-loss", "stop-loss"}
        The retention is the share kept for the first, and the amount kept for the others.
    premium : mapping
        ``loading``, and ``distortion``: an expression or function of ``s`` (the default is ``s``),
        or one of ``{"power": r}``, ``{"dual_power": k}`` and ``{"wang": shift}``.
    criterion : mapping
        ``type="profit-target"`` with ``target``, ``confidence`` and optionally ``bound``; or
        ``type="joint-risk"`` with ``weight``, and ``insurer`` and ``reinsurer``, each a mapping
        of ``measure`` (``"var"`` or ``"tvar"``) and ``tail``.
    parameters, laws, solver, report : mapping, optional
        As for every `Problem`.
    """

    kind: ClassVar[str] = "retention"
    _quantities: ClassVar[Mapping[str, Collection[str]]] = dict.fromkeys(
        ("retention", "interval", "objective", "ceded_premium", "insurer_risk", "reinsurer_risk"),
        (),
    )

    loss: Any
    treaty: str
    premium: Mapping[str, Any]
    criterion: Mapping[str, Any]

    _contract: Contract = field(init=False)

    def _check(self, scope: Scope) -> None:
        keys.choice(self.treaty, "treaty", ("quota-share", "excess-of-loss", "stop-loss"))
        premium = keys.table(self.premium, "premium", ("loading", "distortion"))
        loading = scope.number(premium.get("loading", 0), "premium.loading", above=-1)
        if loading < 0:
            warn(f"premium.loading is {loading:g}: cover is sold for less than it is worth.")
        distortion = Distortion(premium.get("distortion", "s"), scope)
        if "distortion" in premium:
            scope.declare("s", "premium.distortion")
        criterion = _criterion(self.criterion, scope)
        loss = scope.law(self.loss, "loss")
        if loss.support[0] < 0:
            raise InputError(
                f"loss can be negative (down to {loss.support[0]:g}). Use a law on [0, inf), or "
                'cut this one off with { of = ..., map = "max(size, 0)" }.'
            )
        proportional = self.treaty == "quota-share"
        self._set(_contract=Contract(loss, proportional, loading, distortion, criterion))

    def _coordinates(self) -> Collection[str]:
        return ("retention",)

    def _check_report(self, report: Report) -> None:
        key = f"report.{report.name}"
        if report.at and report.of in ("retention", "interval"):
            raise InputError(f"{key}.at: the {report.of} is the answer, so takes no point.")
        if report.at:
            self._contract.check_retention(report.at["retention"], f"{key}.at.retention")
        if report.of.endswith("_risk"):
            self._contract.check_measured(f"{key}.of")


def _criterion(spec: Any, scope: Scope) -> JointRisk | ProfitTarget:
    kind = keys.table(spec, "criterion", None, ("type",))["type"]
    if keys.choice(kind, "criterion.type", ("profit-target", "joint-risk")) == "joint-risk":
        wanted = ("type", "weight", "insurer", "reinsurer")
        keys.table(spec, "criterion", wanted, wanted)
        return JointRisk(
            scope.number(spec["weight"], "criterion.weight", least=0, most=1),
            _measure(spec["insurer"], "criterion.insurer", scope),
            _measure(spec["reinsurer"], "criterion.reinsurer", scope),
        )
    keys.table(
        spec, "criterion", ("type", "target", "confidence", "bound"), ("target", "confidence")
    )
    bound = spec.get("bound", False)
    if not isinstance(bound, bool | np.bool_):
        raise InputError(f"criterion.bound must be true or false, not {bound!r:.60}.")
    return ProfitTarget(
        scope.number(spec["target"], "criterion.target"),
        scope.number(spec["confidence"], "criterion.confidence", above=0, most=1),
        bool(bound),
    )


def _measure(spec: Any, key: str, scope: Scope) -> Measure:
    keys.table(spec, key, ("measure", "tail"), ("measure", "tail"))
    averaged = keys.choice(spec["measure"], f"{key}.measure", ("var", "tvar")) == "tvar"
    return Measure(averaged, read_tail(spec["tail"], f"{key}.tail", scope, averaged))


def read_tail(spec: Any, key: str, scope: Scope, averaged: bool) -> float:
    """Return the tail probability of a value at risk, or of its mean if that is `averaged`."""
    tail = scope.number(spec, key, above=0, most=1)
    if tail == 1 and not averaged:
        raise InputError(f"{key} is 1, but must be below 1: a probability such as 0.01.")
    if tail > 0.5:
        warn(
            f"{key} is {tail:g}. It is the probability of a worse loss, not a confidence "
            f"level: did you mean {1 - tail:.6g}?"
        )
    return tail
