"""From the tables and objects that state a law to the law, with every input checked."""

from __future__ import annotations

import copy
import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol

import numpy as np

from hjb._errors import InputError, suggest
from hjb._expressions import Coefficient
from hjb._sources import Sources, in_function

from . import scipy_laws
from .atoms import Atoms
from .compound import Compound, RandomSum
from .discrete import Discrete, Panjer
from .families import FAMILIES, Gamma
from .law import Law
from .mapped import law_map
from .mix import law_mix, moved
from .phase_type import phase_type_law, reachable
from .sums import law_sum
from .table import Array
from .truncated import law_between

_MOST_TERMS = 100
_MOST_PHASES = 200

Table = Mapping[str, Any]


class Resolver(Protocol):
    """Turns the numbers, functions and names inside a law's table into values."""

    @property
    def perturbed(self) -> bool:
        """Whether the solutions that functions read are moved by their errors."""

    def number(self, spec: Any, key: str) -> float:
        """Evaluate a number or an expression of the parameters."""

    def coefficient(self, spec: Any, key: str, variables: Sequence[str]) -> Coefficient:
        """Build a function of `variables`."""

    def named_law(self, name: str, key: str) -> Law:
        """Look up a law by name."""


class _NoNames:
    """The resolver for a law that stands outside any problem."""

    perturbed = False

    def number(self, spec: Any, key: str) -> float:
        return float(Coefficient(spec, key).evaluate({}))

    def coefficient(self, spec: Any, key: str, variables: Sequence[str]) -> Coefficient:
        return Coefficient(spec, key, variables)

    def named_law(self, name: str, key: str) -> Law:
        raise InputError(f'{key}: a law of scipy.stats is written {{"law": "{name}"}}.')


def to_law(spec: Any) -> Law:
    """Build a law outside a problem, to examine it or to use it in several.

    Parameters
    ----------
    spec : mapping, scipy.stats law or array of losses
        Anything that a problem accepts as a law.
    """
    if isinstance(spec, Law) or in_function():
        return make_law(spec, "law")
    sources = Sources()
    law = sources.run("law", make_law, spec, "law")
    if sources.readers:
        law = copy.copy(law)
        law._statement = _copied(spec)
    return law


def _copied(spec: Any) -> Any:
    """Return a statement that later changes to its tables and lists do not reach."""
    if isinstance(spec, Mapping):
        return {name: _copied(entry) for name, entry in spec.items()}
    return [_copied(entry) for entry in spec] if isinstance(spec, list | tuple) else spec


def make_law(spec: Any, key: str, resolver: Resolver | None = None) -> Law:
    """Return the law that `spec` states; messages call it `key`."""
    resolver = resolver or _NoNames()
    if isinstance(spec, Law):
        if spec._statement is None:
            return spec
        # Stating it again makes its reads those of the problem, which so inherits their errors.
        again = make_law(spec._statement, key, resolver)
        return again if resolver.perturbed else spec
    if isinstance(spec, str):
        return resolver.named_law(spec, key)
    if isinstance(spec, Mapping):
        return _from_table(spec, key, resolver)
    if scipy_laws.is_scipy_law(spec):
        table = scipy_laws.frozen_arguments(spec)
        if table is None or any(np.ndim(value) for value in table.values()):
            return scipy_laws.from_scipy(spec, key)
        return _named({k: np.asarray(v).item() for k, v in table.items()}, key, resolver)
    if isinstance(spec, numbers.Real):
        raise InputError(f"{key} must be a law. For a fixed amount write {{ values = [{spec}] }}.")
    if isinstance(spec, list | tuple) or hasattr(spec, "__array__"):
        return Discrete.of_sample(_numbers(spec, key, resolver))
    raise InputError(
        f'{key} must be a law, such as {{ law = "expon", scale = 2 }}, not {spec!r:.60}.'
    )


def _from_table(spec: Table, key: str, resolver: Resolver) -> Law:
    forms = [name for name in _FORMS if name in spec]
    if len(forms) != 1:
        for name in spec if not forms else ():
            for form, (_, required, optional) in _FORMS.items():
                if name in required or (name in optional and len(spec) == 1):
                    raise InputError(f"{key}.{form} is missing. Add it beside '{name}'.")
        found = " and ".join(forms) or ", ".join(map(str, spec))[:100] or "no key"
        hints = [suggest(name, _FORMS) for name in spec if not forms]
        raise InputError(
            f"{key} must have exactly one of the keys {', '.join(_FORMS)}, but has {found}. "
            + next((hint for hint in hints if hint.startswith("Did")), "")
        )
    build, required, optional = _FORMS[forms[0]]
    if forms[0] != "law":
        _check_keys(spec, key, [forms[0], *required], optional)
    return build(spec, key, resolver)


def _check_keys(spec: Table, key: str, required: Sequence[str], optional: Sequence[str]) -> None:
    allowed = [*required, *optional]
    for name in spec:
        if name not in allowed:
            hint = suggest(name, allowed)
            if name in ("rate", "mean", "lam") and "scale" in allowed:
                hint = f"This law takes {', '.join(allowed[1:])}; a rate is 1/scale."
            raise InputError(f"{key}.{name} is not a known key. {hint}")
    for name in required:
        if spec.get(name) is None:
            raise InputError(f"{key}.{name} is missing. Add it.")


def _items(spec: Any, key: str, most: float = math.inf) -> Any:
    if not (isinstance(spec, list | tuple) or np.ndim(spec)) or not 0 < len(spec) <= most:
        size = "at least one entry" if math.isinf(most) else f"1 to {most} entries"
        raise InputError(f"{key} must be a list of {size}, not {spec!r:.60}.")
    return spec


def _numbers(spec: Any, key: str, resolver: Resolver, length: int | None = None) -> Array:
    entries = _items(spec, key)
    if np.ma.is_masked(entries):
        raise InputError(f"{key} has masked entries. Drop them with .compressed().")
    if not isinstance(entries, list | tuple):
        entries = np.asarray(entries)
        if entries.ndim == 2 and entries.shape[1] == 1:
            entries = entries[:, 0]
        if entries.ndim != 1:
            raise InputError(f"{key} must be one list of numbers, not of shape {entries.shape}.")
    if isinstance(entries, np.ndarray) and entries.dtype.kind in "fiu":
        values = entries.astype(float)
    else:
        values = np.array([
            v if type(v) is float else resolver.number(v, f"{key}[{i}]")
            for i, v in enumerate(entries)
        ])  # fmt: skip
    for i in np.flatnonzero(~np.isfinite(values))[:1]:
        raise InputError(f"{key}[{i}] is {values[i]}, but must be a finite number.")
    if length not in (None, values.size):
        raise InputError(f"{key} has {values.size} entries, but must have {length}.")
    return values


def _weights(spec: Table, key: str, resolver: Resolver, length: int) -> Array:
    if spec.get("weights") is None:
        return np.ones(length)
    weights = _numbers(spec["weights"], f"{key}.weights", resolver, length)
    for i in np.flatnonzero(weights < 0)[:1]:
        raise InputError(f"{key}.weights[{i}] is {weights[i]:g}, but cannot be negative.")
    # Whole numbers are counts of observations. Anything else that misses 1 is a slip.
    total = math.fsum(np.minimum(weights, 1e300 / length))
    if total == 0 or (abs(total - 1) > 1e-6 and (weights % 1).any()):
        raise InputError(
            f"{key}.weights sum to {total:.9g}. Give probabilities that sum to 1 "
            '(a third can be written "1/3"), or whole numbers in proportion to them.'
        )
    return weights


def _named(spec: Table, key: str, resolver: Resolver) -> Law:
    name = spec["law"]
    if not isinstance(name, str):
        raise InputError(f'{key}.law must be a name such as "expon", not {name!r:.60}.')
    if name in FAMILIES:
        shapes, placing = list(filter(None, [FAMILIES[name].shape_name])), ["loc", "scale"]
    elif name in _COUNTS:
        shapes, placing = list(_COUNTS[name]), ["loc"]
    else:
        family = scipy_laws.named_family(name, f"{key}.law")
        shapes, placing = (
            scipy_laws.shape_names(family),
            ["loc", "scale"][: 1 + hasattr(family, "pdf")],
        )
    _check_keys(spec, key, ["law", *shapes], placing)
    if name == "poisson_binom":  # the one family whose parameter is a list
        chances = _numbers(spec["p"], f"{key}.p", resolver)
        loc = resolver.number(spec.get("loc", 0), f"{key}.loc")
        return scipy_laws.from_scipy(family(chances, loc=loc), key, f"{name}, p={chances}")
    given = {n: resolver.number(v, f"{key}.{n}") for n, v in spec.items() if n != "law"}
    for n, value in given.items():
        positive = n == "scale" or (name in FAMILIES and n != "loc")
        if math.isnan(value) or (positive and not 1e-150 < value < 1e150):
            raise InputError(f"{key}.{n} is {value:g}, but must be a positive, finite number.")
        if math.isinf(value) and (n == "loc" or name in _COUNTS):
            raise InputError(f"{key}.{n} is {value:g}, but must be finite.")
    label = ", ".join([name, *(f"{n}={value:g}" for n, value in given.items())])
    if name in FAMILIES:
        shape = given[shapes[0]] if shapes else 1.0
        if name == "erlang" and shape % 1:
            raise InputError(f'{key}.a is {shape:g}, but must be whole. Or use law = "gamma".')
        return FAMILIES[name](shape, given.get("loc", 0.0), given.get("scale", 1.0))
    if name == "chi2" and 1e-150 < given["df"] < 1e150:
        return Gamma(given["df"] / 2, given.get("loc", 0.0), 2 * given.get("scale", 1.0))
    if name == "pearson3" and 1e-2 < (skew := given["skew"]) < 1e50:
        # A translated gamma law, for which SciPy states the whole line as the support.
        loc, scale = given.get("loc", 0.0), given.get("scale", 1.0)
        start = loc - 2 * scale / skew
        return Gamma(4 / skew**2, start * (abs(start) > 1e-15 * abs(loc)), scale * skew / 2)
    if name in _COUNTS:
        count = _count(name, given, key, label)
        return moved(count, given["loc"]) if given.get("loc") else count
    return scipy_laws.from_scipy(scipy_laws.named_family(name, key)(**given), key, label)


_COUNTS = {"poisson": ("mu",), "nbinom": ("n", "p"), "binom": ("n", "p")}


def _count(name: str, given: Mapping[str, float], key: str, label: str) -> Law:
    n, p = given.get("n", given.get("mu", 0.0)), given.get("p", 1.0)
    if n < 0 or (name == "binom" and n % 1):
        kind = "a whole number, " if name == "binom" else ""
        raise InputError(f"{key}.{_COUNTS[name][0]} is {n:g}, but must be {kind}at least 0.")
    if not 0 <= p <= 1 or (p == 0 and name == "nbinom"):
        raise InputError(f"{key}.p is {p:g}, but must be a probability above 0.")
    mean = n * (1 - p) / p if name == "nbinom" else n * p
    if mean == 0 or (name == "binom" and p == 1):
        return Discrete(Atoms([mean], [1.0]))
    if not mean < 1e15:
        raise InputError(
            f"{key}: the law spreads over too many values to list. Use a continuous law."
        )
    return Panjer(mean, {"poisson": 0.0, "nbinom": 1 / n, "binom": -1 / n}[name], label)


def _values(spec: Table, key: str, resolver: Resolver) -> Law:
    values = _numbers(spec["values"], f"{key}.values", resolver)
    weights = _weights(spec, key, resolver, values.size)
    law = Discrete(Atoms(values, weights / weights.max()))
    if not (weights % 1).any() and weights.max() < 1e12:
        law.observations = round(weights.sum())
    return law


def _laws(spec: Table, form: str, key: str, resolver: Resolver) -> list[Law]:
    entries = _items(spec[form], f"{key}.{form}", _MOST_TERMS)
    return [make_law(entry, f"{key}.{form}[{i}]", resolver) for i, entry in enumerate(entries)]


def _mix(spec: Table, key: str, resolver: Resolver) -> Law:
    laws = _laws(spec, "mix", key, resolver)
    weights = _weights(spec, key, resolver, len(laws))
    return law_mix(laws, weights / weights.max())


def _sum(spec: Table, key: str, resolver: Resolver) -> Law:
    return law_sum(_laws(spec, "sum", key, resolver))


def _phase_type(spec: Table, key: str, resolver: Resolver) -> Law:
    initial = _numbers(
        _items(spec["initial"], f"{key}.initial", _MOST_PHASES), f"{key}.initial", resolver
    )
    if (initial < 0).any() or not 0 < initial.sum() <= 1 + 1e-9:
        raise InputError(
            f"{key}.initial must be probabilities that sum to 1, not {initial.tolist()}."
        )
    where, n = f"{key}.generator", initial.size
    rows = _items(spec["generator"], where)
    if len(rows) != n:
        raise InputError(f"{where} has {len(rows)} rows, but {key}.initial has {n} phases.")
    generator = np.array(
        [_numbers(row, f"{where}[{i}]", resolver, n) for i, row in enumerate(rows)]
    )
    rates, exits = -np.diag(generator), -generator.sum(axis=1)
    bad = (rates <= 0) | (generator + np.diag(rates) < 0).any(axis=1) | (exits < -1e-12 * rates)
    for i in np.flatnonzero(bad)[:1]:
        raise InputError(
            f"{where}[{i}] must be negative on the diagonal, not negative elsewhere, "
            "and sum to at most 0."
        )
    if not reachable(exits - 1e-12 * rates, generator.T)[reachable(initial, generator)].all():
        raise InputError(
            f"{where}: from some phase the chain never ends. Leave the absorbing state out, "
            "so that the rows of the phases that lead to it sum to less than 0."
        )
    return phase_type_law(initial, generator)


def _file(spec: Table, key: str, resolver: Resolver) -> Law:
    from .claims import read_claims

    return read_claims(spec, key)


def _derived(spec: Table, key: str, resolver: Resolver) -> Law:
    if (spec.get("map") is None) == (spec.get("between") is None):
        raise InputError(
            f"{key}.map is missing. Add it, or {key}.between."
            if spec.get("map") is None
            else f"{key} has both map and between. Nest two tables, to say which comes first."
        )
    inner = make_law(spec["of"], f"{key}.of", resolver)
    if spec.get("map") is None:
        return law_between(inner, *_range(spec, key, resolver), f"{key}.between")
    return law_map(inner, resolver.coefficient(spec["map"], f"{key}.map", ["size"]), f"{key}.map")


def _range(spec: Table, key: str, resolver: Resolver) -> tuple[float, float]:
    ends, key = spec["between"], f"{key}.between"
    if len(_items(ends, key)) != 2:
        raise InputError(f"{key} must be a list of two ends, such as [10, inf], not {ends!r:.60}.")
    low, high = (resolver.number(end, f"{key}[{i}]") for i, end in enumerate(ends))
    if not low < high:
        raise InputError(f"{key} is [{low:g}, {high:g}], but its first end must be the lower.")
    return low, high


def _finite(spec: Any, key: str, resolver: Resolver) -> float:
    if not math.isfinite(value := resolver.number(spec, key)):
        raise InputError(f"{key} is {value:g}, but must be a finite number.")
    return value


def _fit(spec: Table, key: str, resolver: Resolver) -> Law:
    from .fitted import fitted

    name, fix = spec["fit"], {"loc": 0.0} if spec.get("fix") is None else spec["fix"]
    if not isinstance(name, str):
        raise InputError(f'{key}.fit must be a name such as "lognorm", not {name!r:.60}.')
    if not isinstance(fix, Mapping):
        raise InputError(f"{key}.fix must be a table such as {{ loc = 0 }}, not {fix!r:.60}.")
    fixed = {n: _finite(value, f"{key}.fix.{n}", resolver) for n, value in fix.items()}
    within = None if spec.get("between") is None else _range(spec, key, resolver)
    sample = make_law(spec["to"], f"{key}.to", resolver)
    return fitted(name, sample, fixed, within, key, lambda table: make_law(table, key))


def _splice(spec: Table, key: str, resolver: Resolver) -> Law:
    from .fitted import spliced

    sample = make_law(spec["splice"], f"{key}.splice", resolver)
    threshold = _finite(spec["above"], f"{key}.above", resolver)
    return spliced(sample, threshold, key, lambda table: make_law(table, key))


def _compound(spec: Table, key: str, resolver: Resolver) -> Law:
    size = make_law(spec["compound"], f"{key}.compound", resolver)
    count = make_law(spec["count"], f"{key}.count", resolver)
    total = RandomSum.checked(size, count, f"{key}.compound", f"{key}.count")
    return Discrete(Atoms([0.0], [1.0])) if total.is_zero else Compound(total)


# Each form's builder, then its other required and optional keys.
_FORMS: dict[str, tuple[Callable[[Table, str, Resolver], Law], list[str], list[str]]] = {
    "law": (_named, [], []),
    "values": (_values, [], ["weights"]),
    "mix": (_mix, [], ["weights"]),
    "sum": (_sum, [], []),
    "initial": (_phase_type, ["generator"], []),
    "file": (
        _file,
        [],
        ["column", "sheet", "decimal", "delimiter", "encoding", "totals", "currencies", "skip"],
    ),
    "of": (_derived, [], ["map", "between"]),
    "fit": (_fit, ["to"], ["fix", "between"]),
    "splice": (_splice, ["above"], []),
    "compound": (_compound, ["count"], []),
}
