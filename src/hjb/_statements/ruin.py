"""`RuinProblem`: an insurer's surplus, and what may be asked about its ruin."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

from hjb._statements import keys
from hjb._statements.intensity import Cutoff
from hjb._statements.problem import Problem
from hjb._statements.process import Process
from hjb._statements.requests import Report
from hjb._statements.ruin_questions import read_question
from hjb._statements.ruin_terms import RuinTerms, Surplus
from hjb._statements.scope import Scope

_PENALTY = ("discount", "penalty", "oscillation")
_WITHOUT_X = {
    "adjustment_coefficient": (),
    "cramer_lundberg_constant": ("regime",),
    "capital": ("regime",),
}
_REQUIRED = {"surplus_density": ("before",), "capital": ("probability",)}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class RuinProblem(Problem):
    """A surplus ``x`` that is ruined the first time it is below 0.

    Any number or law may differ by regime, through the parameters. See `Problem` for the common
    keys.

    Parameters
    ----------
    premium : coefficient, optional
        Income per unit time. It may depend on ``x``.
    loading : float, optional
        Instead of `premium`: that is ``1 + loading`` times the long-run claims per unit time.
    interest : float, optional
        The force of interest on the surplus.
    volatility : coefficient, optional
        The size of its Brownian part. It may depend on ``x``.
    dividends : mapping, optional
        Paid at ``rate`` while the surplus is at or ``above`` a level.
    claims : sequence of mapping
        Each has a ``size`` (a law) and a ``rate``, or a phase-type law of ``waiting`` between
        claims. ``by_claim = {"size": law, "at_once": p}`` adds a claim that is paid with it with
        probability p, and else with the next claim of this entry. With ``regime`` they happen
        only there, and ``next`` changes the regime with each. ``reinsurance``, a `Treaty`,
        nets each claim and takes its price off the premium, which is stated gross. A ``rate`` may
        depend on ``x``. In place of ``rate`` and ``size``, ``intensity`` is a Levy density on the
        range ``sizes``, and ``compensated`` adds its mean to the premium.
    income : sequence of mapping, optional
        Random premiums, each with a ``rate`` and a ``size``, or a Levy density; also ``regime``
        and ``next``.
    regimes : Regimes, optional
    """

    kind: ClassVar[str] = "ruin"
    _quantities: ClassVar[Mapping[str, Collection[str]]] = {
        "ruin_probability": ("horizon", "cause", "maximum"),
        "gerber_shiu": _PENALTY,
        "surplus_density": ("discount", "before"),
        "lundberg_bound": (),
        "adjustment_coefficient": ("discount",),
        "cramer_lundberg_constant": _PENALTY,
        "capital": ("probability", "horizon"),
    }

    premium: Any = None
    loading: Any = None
    interest: Any = 0
    volatility: Any = 0
    dividends: Mapping[str, Any] | None = None
    regimes: Any = None
    claims: Sequence[Mapping[str, Any]] = ()
    income: Sequence[Mapping[str, Any]] = ()

    process: Process = field(init=False)
    terms: RuinTerms = field(init=False)
    _surplus: Surplus = field(init=False)

    def _check(self, scope: Scope) -> None:
        surplus = Surplus(self, scope)
        process, terms = surplus.reduced(Cutoff())
        self._set(_surplus=surplus, process=process, terms=terms)

    @property
    def _is_cut(self) -> bool:
        return self._surplus.is_cut

    def _with_cutoff(self, cutoff: Cutoff) -> "RuinProblem":
        """Return a copy whose process replaces other jumps."""
        process, terms = self._surplus.reduced(cutoff)
        other = object.__new__(RuinProblem)
        other._set(**{**vars(self), "process": process, "terms": terms})
        return other

    def _coordinates(self) -> Collection[str]:
        return ("x", "regime")

    def _check_report(self, report: Report) -> None:
        key = f"report.{report.name}"
        keys.table(report.options, key, None, _REQUIRED.get(report.of, ()))
        if report.of in _WITHOUT_X:
            keys.table(report.at, f"{key}.at", _WITHOUT_X[report.of])
        else:
            keys.table(report.at, f"{key}.at", None, ("x",))
        at = {} if report.of == "adjustment_coefficient" else {"regime": "stationary"}
        read_question(self.scope, self.terms, {**at, **report.at, **report.options}, f"{key}.")
