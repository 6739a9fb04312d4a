"""One calling convention for numbers, expressions and NumPy callables."""

import functools
import inspect
import numbers
import unicodedata
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from hjb._errors import InputError, SolveError, suggest
from hjb._expressions.functions import CONSTANTS
from hjb._expressions.parser import Node, parse


class Names(Protocol):
    """Where a coefficient finds parameters and laws. A tuple holds one per regime."""

    @property
    def parameter_names(self) -> Collection[str]:
        """The names of the parameters."""

    @property
    def law_names(self) -> Collection[str]:
        """The names of the laws."""

    def lookup(self, name: str, key: str) -> Any:
        """Return the parameter or law of this name."""


class Coefficient:
    """A function of named variables, with its parameters and laws bound.

    Parameters
    ----------
    spec : float, str or callable
    key : str
        Where the user wrote it, for messages.
    variables : sequence of str
        The variables it may use.
    names : Names, optional
        The parameters and laws it may use.

    Attributes
    ----------
    uses : frozenset of str
        The variables it does use, with ``"regime"`` if it differs between regimes. That one is
        passed as an index, or an array of them.
    """

    def __init__(
        self, spec: Any, key: str, variables: Sequence[str] = (), names: Names | None = None
    ) -> None:
        self.spec, self.key = spec, key
        self._bound: dict[str, Any] = {}
        self._by_regime: dict[str, NDArray] = {}
        self._laws: dict[str, Any] = {}
        self._switches: list[Node] = []
        self._constant: NDArray | None = None
        self._function: Node
        if isinstance(spec, str):
            wanted = self._from_text(spec, variables, names)
        elif isinstance(spec, numbers.Real) and not isinstance(spec, bool):
            wanted = self._from_number(spec)
        elif callable(spec):
            wanted = self._from_callable(spec, variables, names)
        else:
            raise InputError(
                f"{key} must be a number, an expression or a function, not {spec!r:.60}. "
                "A value for each regime belongs in a parameter."
            )
        for name in sorted(wanted - set(variables)):
            self._bind(name, variables, names)
        varies = self._by_regime or any(isinstance(law, tuple) for law in self._laws.values())
        self.uses = frozenset(wanted & set(variables)) | ({"regime"} if varies else set())

    def _from_number(self, spec: Any) -> set[str]:
        try:
            constant = np.float64(spec)
        except OverflowError:
            raise InputError(f"{self.key} is too large for floating point.") from None
        self._constant = np.asarray(constant)
        self._constant.flags.writeable = False
        return set()

    def _from_text(self, text: str, variables: Sequence[str], names: Names | None) -> set[str]:
        expression = parse(text, self.key)
        laws = names.law_names if names else ()
        for name in expression.laws:
            if names is None or name not in laws:
                raise InputError(f"{self.key}: '{name}' is not in [laws]. {suggest(name, laws)}")
            self._laws[name] = names.lookup(name, self.key)
        for name in expression.names.intersection(laws).difference(variables):
            raise InputError(f"{self.key}: '{name}' is a law. Write mean({name}) for its mean.")
        self._function, self._switches = expression.evaluate, expression.switches
        return expression.names

    def _from_callable(
        self, spec: Callable[..., Any], variables: Sequence[str], names: Names | None
    ) -> set[str]:
        known = {*variables, *(names.parameter_names if names else ())}
        laws = names.law_names if names else ()
        try:
            arguments = list(inspect.signature(spec).parameters.values())
        except (TypeError, ValueError):
            arguments = None
        if arguments is None or isinstance(spec, np.ufunc):
            if len(variables) != 1:
                raise InputError(
                    f"{self.key}: this function does not name its arguments. Wrap it in a "
                    f"lambda that names those it needs, from: {', '.join(variables)}."
                )
            self._function = functools.partial(_call, spec, list(variables), [])
            return set(variables)
        ordered = [a.name for a in arguments if a.kind is a.POSITIONAL_ONLY]
        named = [
            unicodedata.normalize("NFKC", a.name)
            for a in arguments
            if a.kind in (a.POSITIONAL_OR_KEYWORD, a.KEYWORD_ONLY)
            and (a.default is a.empty or a.name in known or a.name in laws)
        ]
        if any(a.kind is a.VAR_KEYWORD for a in arguments):
            named = sorted({*named, *known}.difference(ordered))
        self._function = functools.partial(_call, spec, ordered, named)
        return {*ordered, *named}

    def _bind(self, name: str, variables: Sequence[str], names: Names | None) -> None:
        if names is not None and (name in names.parameter_names or name in names.law_names):
            value = names.lookup(name, self.key)
            if not isinstance(value, tuple):
                self._bound[name] = value
            elif name in names.law_names:
                raise InputError(f"{self.key}: '{name}' differs by regime. Use an expression.")
            else:
                self._by_regime[name] = np.array(value)
        elif name in CONSTANTS:
            self._bound[name] = np.float64(CONSTANTS[name])
        else:
            known = [*variables, *(names.parameter_names if names else ())]
            hint = suggest(name, known) if known else "Define it under [parameters]."
            if name == "t":
                hint = "Time is available only in the coefficients of a problem with a horizon."
            raise InputError(f"{self.key}: the name '{name}' is not known here. {hint}")

    def _environment(self, values: Mapping[str, Any]) -> Mapping[str, Any]:
        environment = {**values, **self._bound}
        for name, table in self._by_regime.items():
            environment[name] = table[values["regime"]]
        for name, law in self._laws.items():
            environment[name] = _law_caller(law, values.get("regime"))
        return environment

    def evaluate(self, values: Mapping[str, Any]) -> NDArray:
        """Return the bare result: not broadcast, and possibly infinite or NaN."""
        if self._constant is not None:
            return self._constant
        environment = self._environment(values)
        try:
            result = _quietly(self._function, environment)
        except (InputError, SolveError, MemoryError):
            raise
        except Exception as error:
            advice = (
                " The function is given NumPy arrays: use np.where, np.maximum and np.exp "
                "instead of if, max and math.exp."
            )
            raise InputError(
                f"{self.key} failed with {type(error).__name__}: {error}."
                + (advice if callable(self.spec) else "")
            ) from error
        if callable(self.spec):
            self._check_result(result, values)
        return result if result.dtype == np.float64 else result.astype(float)

    def _check_result(self, result: NDArray, values: Mapping[str, Any]) -> None:
        if result.dtype.kind not in "fiub":
            raise InputError(f"{self.key} must return real numbers, not {result!r:.60}.")
        if result.ndim:
            shape = _common_shape(values[name] for name in self.uses)
            if result.shape != shape and not (result.size == 1 and result.ndim <= len(shape)):
                raise InputError(
                    f"{self.key} returned shape {result.shape} for arguments of shape {shape}. "
                    "It must work element by element."
                )

    def __call__(self, /, **values: Any) -> NDArray:
        """Return finite values, broadcast against all the arguments, or raise `InputError`."""
        shape = _common_shape(values.values())
        result = self.evaluate(values)
        if not (finite := np.isfinite(result)).all():
            self.require(finite, result, values, "a finite number")
        return result if result.shape == shape else np.full(shape, result)

    def require(self, good: Any, result: Any, values: Mapping[str, Any], wanted: str) -> None:
        """Raise an `InputError` that names a point where `good` is false, if there is one."""
        if np.all(good):
            return
        names = sorted(self.uses - {"regime"})
        good, result, *arrays = np.broadcast_arrays(good, result, *[values[n] for n in names])
        bad = np.flatnonzero(~good)
        index = bad[len(bad) // 2]
        point = ", ".join(f"{n} = {a.flat[index]:.6g}" for n, a in zip(names, arrays, strict=True))
        found = "not a number" if np.isnan(result.flat[index]) else f"{result.flat[index]:.6g}"
        raise InputError(
            f"{self.key} is {found}{' at ' + point if point else ''}, but must be {wanted}. "
            "Change it, or the range on which it is used."
        )

    def switches(self, /, **values: Any) -> list[NDArray]:
        """Return arrays whose changes of sign mark kinks and jumps. A callable reveals none."""
        if not self._switches:
            return []
        environment, shape = self._environment(values), _common_shape(values.values())
        with np.errstate(all="ignore"):
            return [np.broadcast_to(switch(environment), shape) for switch in self._switches]

    @property
    def switch_count(self) -> int:
        """How many arrays `switches` returns."""
        return len(self._switches)

    @property
    def is_zero(self) -> bool:
        """Whether it is the constant 0."""
        return not self.uses and float(self.evaluate({})) == 0

    def __repr__(self) -> str:
        return f"Coefficient({self.spec!r}, {self.key!r})"

    def __getstate__(self) -> dict[str, Any]:
        closures = ("_function", "_switches") if isinstance(self.spec, str) else ()
        return {name: value for name, value in vars(self).items() if name not in closures}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if isinstance(self.spec, str):
            expression = parse(self.spec, self.key)
            self._function, self._switches = expression.evaluate, expression.switches


@np.errstate(all="ignore")
def _quietly(function: Node, environment: Mapping[str, Any]) -> NDArray:
    return np.asarray(function(environment))


def _common_shape(values: Iterable[Any]) -> tuple[int, ...]:
    shapes = {value.shape if isinstance(value, np.ndarray) else np.shape(value) for value in values}
    shapes.discard(())
    # NumPy's function takes longer than most expressions, and there is seldom more than one shape.
    return np.broadcast_shapes(*shapes) if len(shapes) > 1 else next(iter(shapes), ())


def _call(
    function: Callable[..., Any], ordered: list[str], named: list[str], values: Mapping[str, Any]
) -> Any:
    return function(*[values[name] for name in ordered], **{name: values[name] for name in named})


def _law_caller(law: Any, regime: Any) -> Callable[..., Any]:
    if not isinstance(law, tuple):
        return lambda function, *args: function(law, *args)
    return lambda function, *args: np.choose(regime, [function(each, *args) for each in law])
