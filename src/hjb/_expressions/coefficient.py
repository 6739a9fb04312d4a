"""One calling convention for numbers, expressions and NumPy callables."""

import functools
import inspect
import math
import numbers
import unicodedata
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from hjb._errors import InputError, SolveError, suggest
from hjb._expressions.formula import Formula
from hjb._expressions.functions import law_function, opaque
from hjb._expressions.operations import pick
from hjb._expressions.parser import CONSTANTS, UNBOUND_LAW, parse, slope_of
from hjb._expressions.trace import Untraceable, trace
from hjb._expressions.tree import Node, constant, rewrite, substitute, variable
from hjb._sources import Sources

_REGIME = variable("regime")
_ELEMENT_CHECKS = 3  # calls in which an untraced function must show that it works by element


class Names(Protocol):
    """Where a coefficient finds parameters and laws. A tuple holds one per regime."""

    @property
    def parameter_names(self) -> Collection[str]:
        """The names of the parameters."""

    @property
    def law_names(self) -> Collection[str]:
        """The names of the laws."""

    @property
    def sources(self) -> Sources:
        """The record of the solutions that functions read."""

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
        self._constant: NDArray | None = None
        self._function: Callable[[Mapping[str, Any]], Any] | None = None
        self._tree: Node | None = None
        self._advice, self._checks_left = "", 0
        if isinstance(spec, str):
            wanted = self._from_text(spec, variables, names)
        elif isinstance(spec, numbers.Real) and not isinstance(spec, bool):
            wanted = self._from_number(spec)
        elif callable(spec):
            wanted = self._from_callable(spec, variables, names)
            if names is not None and self._function is not None:
                self._function = functools.partial(names.sources.run, key, self._function)
        else:
            raise InputError(
                f"{key} must be a number, an expression or a function, not {spec!r:.60}. "
                "A value for each regime belongs in a parameter."
            )
        for name in sorted(wanted - set(variables)):
            self._bind(name, variables, names)
        self._own = sorted(wanted & set(variables))
        self._law_names = wanted.intersection(names.law_names if names else ()) - set(variables)
        varies = self._by_regime or any(isinstance(law, tuple) for law in self._laws.values())
        self.uses = frozenset(wanted & set(variables)) | ({"regime"} if varies else set())

    def _from_number(self, spec: Any) -> set[str]:
        try:
            constant = np.float64(spec)
        except OverflowError:
            raise InputError(f"{self.key} is too large for floating point.") from None
        if np.isnan(constant):
            raise InputError(f"{self.key} is NaN. Give a number or an expression.")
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
        slopes = [name for name in variables if slope_of(name) in variables]
        if slopes and "derivative" in named:
            self._function = functools.partial(_call_with_slopes, spec, ordered, named, slopes)
            return {*ordered, *named, *slopes, *map(slope_of, slopes)} - {"derivative"}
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
            if name == "value" or name.startswith("derivative("):
                hint = (
                    "value and derivative(a state) may be used in running, discount, a drift and "
                    "a jump's rate of a control problem, unless you have declared those names."
                )
            raise InputError(f"{self.key}: the name '{name}' is not known here. {hint}")

    @classmethod
    def of(cls, tree: Node, key: str) -> "Coefficient":
        """Return the coefficient that evaluates `tree`."""
        new = cls(0.0, key)
        new.spec, new._constant, new.uses = tree, None, tree.names
        return new

    @property
    def tree(self) -> Node:
        """Its tree in the variables that it `uses`. An untraceable function is one opaque node."""
        tree = self._tree
        if tree is None:
            with self._explained():
                tree = self._tree = self._traced() if self._function else self._parsed()
        return tree

    def fixed(self) -> "Coefficient":
        """Return a coefficient that keeps its present tree, whatever a function reads later."""
        return Coefficient.of(self.tree, self.key)

    def retrace(self) -> None:
        """Forget the tree of a function, which may read something that has changed since."""
        if self._function:
            self._tree = None

    def _parsed(self) -> Node:
        if self._constant is not None:
            return constant(self._constant)
        if isinstance(self.spec, Node):
            return self.spec

        def bind(node: Node, args: list[Node]) -> Node | None:
            if node.op is None:
                name = node.value if node.names else None
                return constant(self._bound[name]) if name in self._bound else tables.get(name)
            if node.op is not UNBOUND_LAW.get(node.op.name):
                return None
            law = self._laws[node.args[0].value]
            each = law if isinstance(law, tuple) else (law,)
            return pick(_REGIME, *(law_function(node.kind, one, *args[1:]) for one in each))

        tables: dict[Any, Node] = self._tables()
        return rewrite(parse(self.spec, self.key).tree, bind)

    def _tables(self) -> dict[str, Node]:
        return {name: pick(_REGIME, *table) for name, table in self._by_regime.items()}

    def _traced(self) -> Node:
        assert self._function is not None
        variables = {name: variable(name) for name in self._own} | self._tables()
        regimes = max(map(len, self._by_regime.values()), default=1)
        try:
            return trace(self._function, variables, self._bound, self._law_names, regimes)
        except Untraceable as failure:
            self._advice, self._checks_left = failure.advice, _ELEMENT_CHECKS
        call = functools.partial(self._call_in_order, list(variables))
        return opaque(self.key, call)(*variables.values())

    def formula(self) -> Formula | None:
        """Return its function traced in the parameters too, so that it holds for all their values.

        That is None if the function takes a law, or does anything that a tree does not record.
        """
        assert self._function is not None
        names = [*self._own, *self._bound, *self._by_regime]
        if self._law_names or not all(map(str.isidentifier, names)):
            return None
        try:
            tree = trace(self._function, {name: variable(name) for name in names}, {}, (), 1)
        except Untraceable:
            return None
        # A function may treat a number otherwise than an array, as by asking for its type.
        at_present = substitute(tree, self._bound | self._tables())
        return Formula(tree, names) if not tree.opaque and at_present is self._traced() else None

    def _call_in_order(self, names: Sequence[str], *args: Any) -> NDArray:
        return self._call(dict(zip(names, args, strict=True)))

    @contextmanager
    def _explained(self) -> Iterator[None]:
        """Turn a failure of the user's expression or function into an `InputError`."""
        try:
            yield
        except (InputError, SolveError, MemoryError):
            raise
        except Exception as error:
            advice = (
                " The function is given NumPy arrays: use np.where, np.maximum and np.exp "
                "instead of if, max and math.exp."
            )
            raise InputError(
                f"{self.key} failed with {type(error).__name__}: {error}."
                + (advice if self._function else "")
            ) from error

    def evaluate(self, values: Mapping[str, Any]) -> NDArray:
        """Return the bare result: not broadcast, and possibly infinite or NaN."""
        if self._constant is not None:
            return self._constant
        if self._function is None:
            result = _quietly((self._tree or self.tree).evaluate, values)
            return result if result.dtype == np.float64 else result.astype(float)
        arguments = {name: values[name] for name in self._own}
        arguments |= {name: table[values["regime"]] for name, table in self._by_regime.items()}
        return self._call(arguments)

    def _call(self, arguments: Mapping[str, Any], check: bool = True) -> NDArray:
        assert self._function is not None
        shape = _common_shape(arguments.values())
        if 0 in shape:  # np.vectorize refuses an empty array
            return np.empty(shape)
        with self._explained():
            result = _quietly(self._function, {**self._bound, **arguments})
        if result.dtype.kind not in "fiub":
            raise InputError(f"{self.key} must return real numbers, not {result!r:.60}.")
        result = result.astype(float, copy=False)
        if result.shape != shape and self._tree is None:
            _ = self.tree  # a constant can be traced, and a reduction is named on the way
        if result.shape != shape and not (result.size == 1 and result.ndim <= len(shape)):
            raise self._not_elementwise(f"it returned shape {result.shape} for shape {shape}")
        if check and self._checks_left and math.prod(shape) > 2:
            self._checks_left -= 1
            self._check_elements(arguments, np.broadcast_to(result, shape).ravel(), shape)
        return result

    def _check_elements(
        self, arguments: Mapping[str, Any], whole: NDArray, shape: tuple[int, ...]
    ) -> None:
        """Refuse a function whose value at a point depends on the points that come with it."""
        for part in (
            slice(k, k + 1) for k in {0, len(whole) // 3, len(whole) // 2, len(whole) - 1}
        ):
            alone = {
                name: np.broadcast_to(value, shape).ravel()[part] if np.ndim(value) else value
                for name, value in arguments.items()
            }
            # A quadrature or an earlier solution may adapt to its points, within its tolerance.
            slack = (1e-9 if self._advice else 1e-2) * np.fmax.reduce(np.abs(whole))
            with np.errstate(invalid="ignore"):
                if (np.abs(self._call(alone, False) - whole[part]) > slack).any():
                    self._checks_left = _ELEMENT_CHECKS
                    raise self._not_elementwise("its value at a point depends on the other points")

    def _not_elementwise(self, symptom: str) -> InputError:
        advice = self._advice or "Use functions such as np.maximum and np.where."
        return InputError(f"{self.key} must work element by element, but {symptom}. {advice}")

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

    @property
    def is_zero(self) -> bool:
        """Whether it is the constant 0."""
        return not self.uses and float(self.evaluate({})) == 0

    def __repr__(self) -> str:
        return f"Coefficient({self.spec!r}, {self.key!r})"

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_tree": None}


@np.errstate(all="ignore")
def _quietly(
    function: Callable[[Mapping[str, Any]], Any], environment: Mapping[str, Any]
) -> NDArray:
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


def _call_with_slopes(
    function: Callable[..., Any],
    ordered: list[str],
    named: list[str],
    states: list[str],
    values: Mapping[str, Any],
) -> Any:
    """Call a function whose argument ``derivative`` takes a state, or the name of one."""
    # Two states may be one array, so each gets a view by which it can be recognised.
    own = {n: values[n].view() if type(values[n]) is np.ndarray else values[n] for n in states}

    def derivative(state: Any) -> Any:
        for name in states:
            if state is own[name] or (isinstance(state, str) and state == name):
                return values[slope_of(name)]
        raise InputError(f'derivative takes a state or its name, as in derivative("{states[0]}").')

    return _call(function, ordered, named, {**values, **own, "derivative": derivative})
