"""A statement's parameters, laws and regime names, and everything built from them."""

import copy
import math
from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from hjb._errors import InputError, suggest
from hjb._expressions import Coefficient
from hjb._sources import Sources, solving
from hjb._statements import keys

if TYPE_CHECKING:
    from hjb._laws import Law

MAX_CHAIN = 40


class _DiffersByRegime(InputError):
    pass


class Scope:
    """Resolves numbers, coefficients and laws, and remembers which parameters were used.

    Parameters and laws are resolved on first use, so each may be defined from the other.
    """

    def __init__(
        self, parameters: Mapping[str, Any], laws: Mapping[str, Any], regimes: Sequence[str] = ()
    ) -> None:
        self.regimes = tuple(regimes)
        self.used: set[str] = set()
        # A statement that a solver derives from another reads the same data.
        self.sources = solving() or Sources()
        self._parameters = keys.named(parameters, "parameters")
        self._laws = keys.named(laws, "laws")
        self._owners = {name: f"parameters.{name}" for name in self._parameters}
        self._resolved: dict[str, Any] = {}
        self._pending: list[str] = []
        self._regime: int | None = None
        #: The coefficients that were given as Python functions.
        self.functions: list[Coefficient] = []
        for name in self._laws:
            self.declare(name, f"laws.{name}")
        for name in self._owners:
            self._resolve(name)

    @property
    def parameter_names(self) -> Collection[str]:
        """The names of the parameters."""
        return self._parameters.keys()

    @property
    def law_names(self) -> Collection[str]:
        """The names of the laws."""
        return self._laws.keys()

    @property
    def declared(self) -> Collection[str]:
        """Every name that is taken."""
        return self._owners.keys()

    @property
    def values(self) -> dict[str, Any]:
        """Each parameter as a number, or as a dictionary of one per regime."""
        values = {name: self._resolved[name] for name in self._parameters}
        return {
            name: dict(zip(self.regimes, map(float, v), strict=True))
            if isinstance(v, tuple)
            else float(v)
            for name, v in values.items()
        }

    def declare(self, name: str, key: str) -> None:
        """Claim `name` for the state, control or other variable at `key`."""
        if name in self._owners:
            raise InputError(f"{key}: the name is taken by {self._owners[name]}. Rename one.")
        self._owners[name] = key

    def in_regime(self, regime: int | None) -> "Scope":
        """Return a view in which parameters and laws are those of one regime."""
        view = copy.copy(self)
        view._regime = regime
        return view

    def regime_index(self, name: Any, key: str) -> int:
        """Return the position of the regime called `name`."""
        if not self.regimes:
            raise InputError(f"{key}: the problem has no regimes. Declare them, or remove this.")
        return self.regimes.index(keys.choice(name, key, self.regimes))

    def lookup(self, name: str, key: str) -> Any:
        """Return a parameter or law; a tuple of them if it differs by regime."""
        self.used.add(name)
        value = self._resolve(name)
        if isinstance(value, tuple) and self._regime is not None:
            return value[self._regime]
        return value

    def _resolve(self, name: str) -> Any:
        if name not in self._resolved:
            key = self._owners[name]
            if name in self._pending:
                loop = " -> ".join([*self._pending[self._pending.index(name) :], name])
                raise InputError(f"{key} is defined in terms of itself ({loop}).")
            if len(self._pending) > MAX_CHAIN:
                raise InputError(f"{key}: define names before those that use them.")
            self._pending.append(name)
            whole = self.in_regime(None)
            if name in self._laws:
                laws = whole.laws_by_regime(self._laws[name], key)
                self._resolved[name] = laws[0] if len(set(map(id, laws))) == 1 else laws
            else:
                self._resolved[name] = whole._parameter(self._parameters[name], key)
            self._pending.pop()
        return self._resolved[name]

    def _parameter(self, spec: Any, key: str) -> Any:
        if isinstance(spec, Mapping):
            if not self.regimes:
                raise InputError(
                    f"{key} is a table, which gives a value for each regime, but there are no "
                    "regimes. In a file, top-level keys must come above the first [table]."
                )
            keys.table(spec, key, self.regimes, self.regimes)
            return tuple(
                np.float64(self.in_regime(i).number(spec[r], f"{key}.{r}", infinite=True))
                for i, r in enumerate(self.regimes)
            )
        try:
            return np.float64(self.number(spec, key, infinite=True))
        except _DiffersByRegime:
            return self._parameter(dict.fromkeys(self.regimes, spec), key)

    def coefficient(self, spec: Any, key: str, variables: Sequence[str] = ()) -> Coefficient:
        """Return `spec` as a function of `variables`, which shadow parameters."""
        coefficient = Coefficient(spec, key, variables, self)
        if callable(spec):
            self.functions.append(coefficient)
        return coefficient

    @property
    def reads_solutions(self) -> bool:
        """Whether any of the statement's functions has read a solution."""
        return any(coefficient.key in self.sources.readers for coefficient in self.functions)

    def retrace(self) -> None:
        """Have the statement's functions traced afresh, since what they read may have changed."""
        for coefficient in self.functions:
            coefficient.retrace()

    def number(
        self,
        spec: Any,
        key: str,
        *,
        infinite: bool = False,
        above: float | None = None,
        least: float | None = None,
        most: float | None = None,
    ) -> float:
        """Return `spec` as a number within the given limits; finite unless `infinite`."""
        value = spec
        if type(spec) is not float:
            coefficient = self.coefficient(spec, key)
            if coefficient.uses:
                raise _DiffersByRegime(f"{key} must be the same in every regime.")
            value = float(coefficient.evaluate({}))
        if math.isnan(value) or (math.isinf(value) and not infinite):
            raise InputError(
                f"{key} is {value}, but must be a {'' if infinite else 'finite '}number."
            )
        if above is not None and not value > above:
            raise InputError(f"{key} is {value:g}, but must be above {above:g}.")
        if least is not None and value < least:
            raise InputError(f"{key} is {value:g}, but must be at least {least:g}.")
        if most is not None and value > most:
            raise InputError(f"{key} is {value:g}, but must be at most {most:g}.")
        return float(value)

    def law(self, spec: Any, key: str) -> "Law":
        """Return the law that `spec` states or names."""
        from hjb._laws import make_law

        if isinstance(spec, str):
            return self.named_law(spec, key)
        return make_law(spec, key, _LawResolver(self))

    def named_law(self, name: str, key: str) -> "Law":
        """Return the law of this name in ``[laws]``."""
        name = keys.identifier(name, key)
        if name not in self._laws:
            raise InputError(
                f"{key}: '{name}' is not in [laws]. {suggest(name, self._laws)} "
                f'A law of scipy.stats is written {{ law = "{name}" }}.'
            )
        law = self.lookup(name, key)
        if isinstance(law, tuple):
            raise _DiffersByRegime(f"{key} must be the same in every regime.")
        return law

    def laws_by_regime(self, spec: Any, key: str) -> tuple["Law", ...]:
        """Return the law in each regime: one object, repeated, unless they differ."""
        try:
            return (self.law(spec, key),) * max(1, len(self.regimes))
        except _DiffersByRegime:
            return tuple(self.in_regime(i).law(spec, key) for i in range(len(self.regimes)))


class _LawResolver:
    """What a law sees of a scope. A law belongs to one regime, so nothing in it may vary."""

    def __init__(self, scope: Scope) -> None:
        self._scope = scope
        self.named_law = scope.named_law
        self.perturbed = scope.sources.wave is not None

    def number(self, spec: Any, key: str) -> float:
        return self._scope.number(spec, key, infinite=True)

    def coefficient(self, spec: Any, key: str, variables: Sequence[str]) -> Coefficient:
        coefficient = self._scope.coefficient(spec, key, variables)
        if "regime" in coefficient.uses:
            raise _DiffersByRegime(f"{key} must be the same in every regime.")
        return coefficient
