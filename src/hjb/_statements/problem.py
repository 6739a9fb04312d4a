"""What all kinds of problem have in common."""

import dataclasses
import re
import unicodedata
import warnings
from collections.abc import Collection, Mapping
from dataclasses import MISSING, dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, Self

from hjb._errors import HJBWarning, InputError, suggest, warn
from hjb._statements import keys
from hjb._statements.regimes import regime_names
from hjb._statements.requests import Report, Settings, read_report, read_settings
from hjb._statements.scope import Scope
from hjb._statements.studies import STUDIES, is_study, read_studies

if TYPE_CHECKING:
    from hjb._statements.model import Model


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Problem:
    """Base of the problem statements: immutable, checked when built, with a file's keys.

    Parameters
    ----------
    parameters : mapping, optional
        Numbers, expressions of other parameters, or mappings with a value per regime.
    laws : mapping, optional
        Named laws.
    solver : mapping, optional
        Defaults for the ``tol``, ``atol`` and ``method`` of `hjb.solve`.
    report : mapping, optional
        What `Solution.report` computes.
    """

    # A subclass is a dataclass with these same options. By the time its `_check` runs, its
    # fields are frozen: tables and `keys.Entry` objects are `FrozenTable`s, and lists are tuples.
    kind: ClassVar[str]
    #: Each quantity that may be reported, with its keys besides ``of`` and ``at``.
    _quantities: ClassVar[Mapping[str, Collection[str]]]
    _methods: ClassVar[tuple[str, ...]] = ()

    parameters: Mapping[str, Any] = field(default_factory=dict)
    laws: Mapping[str, Any] = field(default_factory=dict)
    solver: Mapping[str, Any] = field(default_factory=dict)
    report: Mapping[str, Any] = field(default_factory=dict)

    scope: Scope = field(init=False)
    settings: Settings = field(init=False)
    #: The reports that its solver computes, and those that solve it again at other parameters.
    reports: tuple[Report, ...] = field(init=False)
    studies: tuple[Report, ...] = field(init=False)
    #: The catalogue model that built it, and the values of all that model's parameters.
    model: "Model | None" = field(init=False, default=None)
    model_parameters: Mapping[str, Any] = field(init=False, default_factory=dict)
    _own_report: bool = field(init=False, default=False)  # rather than the model's default

    def __new__(cls, /, *args: Any, **given: Any) -> Self:
        """Check the keys first, so that a wrong one gets a suggestion and not a TypeError."""
        if args:
            raise InputError(f"{cls.__name__} takes keywords only: {', '.join(cls._keys())}.")
        required = [
            f.name
            for f in dataclasses.fields(cls)
            if f.init and f.default is MISSING and f.default_factory is MISSING
        ]
        keys.table(given, "", cls._keys(), required)
        return super().__new__(cls)

    @classmethod
    def _keys(cls) -> list[str]:
        return [f.name for f in dataclasses.fields(cls) if f.init]

    def __post_init__(self) -> None:
        self._set(**{name: keys.freeze(getattr(self, name)) for name in self._keys()})
        misplaced = self._misplaced()
        try:
            scope = Scope(self.parameters, self.laws, regime_names(getattr(self, "regimes", None)))
        except InputError as error:
            culprit = [name for name in misplaced if str(error).startswith(f"parameters.{name}")]
            raise (_misplaced_error(culprit[0]) if culprit else error) from None
        self._set(scope=scope)
        self._check(scope)
        quantities = {**self._quantities, **dict.fromkeys(STUDIES, ())}
        reports = [
            read_report(name, spec, scope, quantities, self._coordinates())
            for name, spec in keys.table(self.report, "report").items()
            if not is_study(spec)
        ]
        self._set(studies=tuple(read_studies(self.report, reports)))
        settings = read_settings(self.solver, scope, self._default_tol(), self._methods)
        self._set(reports=tuple(reports), settings=settings)
        for report in reports:
            self._check_report(report)
        self._check_unused(misplaced)

    @property
    def all_reports(self) -> tuple[Report, ...]:
        """Every entry of ``[report]``, in its order."""
        if not self.studies:
            return self.reports
        by_name = {report.name: report for report in (*self.reports, *self.studies)}
        return tuple(by_name[name] for name in self.report)

    def _misplaced(self) -> list[str]:
        top = {*self._keys(), "kind", "model"}
        return [name for name in keys.table(self.parameters, "parameters") if name in top]

    def _check_unused(self, misplaced: list[str]) -> None:
        # The options of a report are resolved only when it is computed.
        asked = [report for report in self.all_reports if report.of != "sensitivity"]
        text = " ".join(str(report.options) for report in asked)
        used = self.scope.used | set(re.findall(r"\w+", unicodedata.normalize("NFKC", text)))
        for name in self.scope.parameter_names:
            if name not in used:
                if name in misplaced:
                    raise _misplaced_error(name)
                warn(f"parameters.{name} is not used.")

    def _set(self, **attributes: Any) -> None:
        for name, value in attributes.items():
            object.__setattr__(self, name, value)

    def _check(self, scope: Scope) -> None:
        """Check the subclass's own keys, and `_set` what its solver needs."""
        raise NotImplementedError

    def _coordinates(self) -> Collection[str]:
        """Return the names that a report's ``at`` may hold."""
        raise NotImplementedError

    def _check_report(self, report: Report) -> None:
        """Refuse, before any work is done, a report that cannot be computed."""

    @property
    def _is_cut(self) -> bool:
        """Whether its process has replaced the small jumps of a Levy density."""
        return False

    def _default_tol(self) -> float:
        return 1e-6

    def to_dict(self) -> dict[str, Any]:
        """Return the keys that differ from their defaults, as a problem file would hold them."""
        given = {}
        for f in dataclasses.fields(self):
            value = getattr(self, f.name, None)
            empty = value is None or (isinstance(value, dict | tuple) and not value)
            same = isinstance(value, str | int | float) and value == f.default
            if f.init and not empty and not same:
                given[f.name] = value
        return given

    def replace(self, **changes: Any) -> Self:
        """Return a copy with some top-level keys changed.

        It stays linked to its catalogue model only if no more than `solver` and `report` change.
        """
        table = {**self.to_dict(), **changes}
        if self.model is None or not set(changes) <= {"solver", "report"}:
            return type(self)(**table)
        # A report may use any parameter of the model, even one that its statement renames.
        named = set(re.findall(r"\w+", repr(table.get("report")))) - set(self.scope.declared)
        extra = {n: v for n, v in self.model_parameters.items() if n in named and type(v) is float}
        with warnings.catch_warnings(action="ignore", category=HJBWarning):
            copy = type(self)(**{**table, "parameters": {**self.parameters, **extra}})
        own = self._own_report or "report" in changes
        copy._set(model=self.model, model_parameters=self.model_parameters, _own_report=own)
        return copy

    def with_parameters(self, /, **changes: Any) -> Self:
        """Return a copy with some parameters changed."""
        changes = keys.named(changes, "parameters")
        if self.model is not None:
            copy: Any = self.model.problem(**{**self.model_parameters, **changes})
            if self._own_report:
                return copy.replace(solver=self.solver, report=self.report)
            return copy if copy.solver == self.solver else copy.replace(solver=self.solver)
        current = keys.named(self.parameters, "parameters")
        for name in changes.keys() - current.keys():
            raise InputError(f"parameters.{name} is not a parameter. {suggest(name, current)}")
        return self.replace(parameters={**current, **changes})

    def __reduce__(self) -> tuple[Any, ...]:
        link = {name: getattr(self, name) for name in ("model", "model_parameters", "_own_report")}
        sources = self.scope.sources
        stated = type(self), self.to_dict(), link, dict(sources.readers), sources.tol
        # A solver's restatement has the user's keys, so the parts that it replaced go along.
        parts = vars(self).get("_restated")
        return _rebuild, stated, parts and {**parts, "_restated": parts}

    def __repr__(self) -> str:
        given = ", ".join(f"{name}={value!r}" for name, value in self.to_dict().items())
        return f"{type(self).__name__}({given})"


def _rebuild(
    kind: type[Problem],
    table: dict[str, Any],
    link: dict[str, Any],
    readers: dict[str, int],
    tol: float,
) -> Problem:
    with warnings.catch_warnings(action="ignore", category=HJBWarning):
        problem = kind(**table)
    problem._set(**link)
    # A solution that comes with it may never call its functions again.
    problem.scope.sources.readers.update(readers)
    problem.scope.sources.tol = max(problem.scope.sources.tol, tol)
    return problem


def _misplaced_error(name: str) -> InputError:
    return InputError(
        f"parameters.{name} is named like a top-level key, but nothing uses it as a parameter. "
        f"Move the line '{name} = ...' above the first [table] of the file."
    )
