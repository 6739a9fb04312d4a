"""The keys of a report on a ruin problem, which are also the keywords of a solution's methods."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hjb._errors import InputError
from hjb._expressions import Coefficient, tied, variable
from hjb._expressions.operations import minimum
from hjb._statements import keys
from hjb._statements.ruin_streams import check_magnitude
from hjb._statements.ruin_terms import RuinTerms
from hjb._statements.scope import Scope

#: Keys that may be lists, with their defaults and what they must be.
_LISTS = {
    "x": (0.0, "finite and at least 0"),
    "before": (0.0, "finite and at least 0"),
    "horizon": (np.inf, "at least 0"),
    "maximum": (np.inf, "above 0"),
    "probability": (0.5, "between 0 and 1, ends excluded"),
}
#: Relative. Amounts that differ by less are one amount, reached by different sums.
TIE = 1e-12
_SMALL_CLAIM = 1e-30  # of a typical one: where a penalty is read for its limit at 0


def on_atoms(penalty: Coefficient, unit: float, names: Sequence[str]) -> Coefficient:
    """Return the penalty as read where `names` have atoms, which rounding may move off a step.

    `unit` is a typical amount, of which a surplus near 0 is the remainder.
    """
    before, deficit = variable("before"), variable("deficit")
    slacks = {"before": before + minimum(deficit, unit), "deficit": before + deficit}
    return Coefficient.of(tied(penalty.tree, {n: TIE * slacks[n] for n in names}), penalty.key)


@dataclass(frozen=True)
class Question:
    """Checked keys. The arrays have a row for each number that is asked for.

    `starts` holds the probabilities of the process's regimes at time 0. `penalty` is paid on ruin
    by a claim, and `oscillation`, by regime of the process, on ruin by passing through 0.
    `at_zero` is paid in its place to a path that starts there.
    """

    shape: tuple[int, ...]
    starts: NDArray
    x: NDArray
    before: NDArray
    horizon: NDArray
    maximum: NDArray
    probability: NDArray
    discount: float
    penalty: Coefficient
    oscillation: NDArray
    at_zero: NDArray


def _numbers(spec: Any, key: str, scope: Scope) -> NDArray:
    name = key.rpartition(".")[2]
    try:
        values = np.asarray(spec)
    except ValueError:
        raise InputError(f"{key} must be a number or an array of numbers.") from None
    if values.dtype.kind not in "fiu":
        entries = np.asarray(spec, dtype=object)
        numbers = [scope.number(entry, key, infinite=True) for entry in entries.ravel()]
        values = np.reshape(numbers, entries.shape)
    values = values.astype(float)
    good = values > 0 if name in ("maximum", "probability") else values >= 0
    if name not in ("horizon", "maximum"):
        good &= values < (1 if name == "probability" else np.inf)
    if not good.all():
        raise InputError(f"{key} is {values[~good][0]:g}, but must be {_LISTS[name][1]}.")
    check_magnitude(values, key)
    return values


def _oscillation(
    given: Mapping[str, Any], penalty: Coefficient, scope: Scope, terms: RuinTerms, prefix: str
) -> NDArray:
    if given.get("oscillation") is not None:
        paid = scope.coefficient(given["oscillation"], f"{prefix}oscillation")
        return paid(regime=terms.visible)
    values = penalty.evaluate(
        {"before": np.zeros(1), "deficit": np.zeros(1), "regime": terms.visible}
    )
    values = np.where(terms.creeps, values, 0.0)
    if not np.isfinite(values).all():
        raise InputError(
            f"{prefix}penalty is not finite at before = deficit = 0, where ruin by oscillation "
            f"ends. Set {prefix}oscillation."
        )
    return values


def _with_small_claims(
    oscillation: NDArray, penalty: Coefficient, terms: RuinTerms, prefix: str
) -> tuple[NDArray, NDArray]:
    """Return what is paid on passing through 0, and on starting there.

    Where a diffusion stands for small claims, it ruins in proportion to its variance, and that is
    ruin by a claim. From 0 itself a true Brownian part always comes first.
    """
    own, claims, income = terms.variances
    if not claims.any():
        return oscillation, oscillation
    tiny = np.full(1, _SMALL_CLAIM * min(terms.typical.values()))
    by_claim = penalty(before=tiny, deficit=tiny, regime=terms.visible)
    differs = ~np.isclose(by_claim, oscillation, 1e-6, 1e-12)
    if (differs & (own == 0) & (claims > 0) & (income > 0)).any():
        raise InputError(
            f"{prefix}cause, {prefix}oscillation: claims and income both have infinite variation, "
            "so ruin without a jump cannot be told from ruin by a tiny one. Count both alike."
        )
    share = claims / np.maximum(own + claims + income, 1e-300)
    passing = oscillation + share * (by_claim - oscillation)
    return passing, np.where(own > 0, oscillation, passing)


def read_question(
    scope: Scope, terms: RuinTerms, given: Mapping[str, Any], prefix: str = ""
) -> Question:
    """Check the keys of one report. Those that are missing or None take their defaults."""
    given = {name: value for name, value in given.items() if value is not None}
    at = f"{prefix}at." if prefix else ""
    arrays = {
        name: _numbers(given.get(name, default), f"{at if name == 'x' else prefix}{name}", scope)
        for name, (default, _) in _LISTS.items()
    }
    arrays["regime"] = np.asarray(given.get("regime", ""), dtype=object)
    try:
        shape = np.broadcast_shapes(*[array.shape for array in arrays.values()])
    except ValueError:
        lists = " and ".join(name for name, array in arrays.items() if array.ndim)
        raise InputError(
            f"{prefix}{lists} pair up element by element, so give them one length."
        ) from None
    flat = {name: np.full(shape, array).ravel() for name, array in arrays.items()}
    names = flat.pop("regime")
    starts = np.zeros((len(names), len(terms.visible)))
    if "regime" in given:
        for name in arrays["regime"].ravel():
            if not isinstance(name, str):
                raise InputError(f"{at}regime must be the name of a regime, not {name!r:.60}.")
        for name in set(names):
            starts[names == name] = terms.start(name, f"{at}regime")

    penalty = given.get("penalty", 1)
    if "cause" in given:
        by_claim = (
            keys.choice(given["cause"], f"{prefix}cause", ("claim", "oscillation")) == "claim"
        )
        penalty, given["oscillation"] = int(by_claim), int(not by_claim)
    penalty = Coefficient(penalty, f"{prefix}penalty", ("before", "deficit"), scope)
    oscillation = _oscillation(given, penalty, scope, terms, prefix)
    passing, at_zero = _with_small_claims(oscillation, penalty, terms, prefix)
    if terms.falls.any() and not arrays["x"].all():
        at_once = penalty.evaluate({"before": 0.0, "deficit": 0.0, "regime": terms.visible})
        if "x" in given and not np.isfinite(at_once).all():
            raise InputError(
                f"{prefix}penalty is not finite at before = deficit = 0, where a surplus of 0 is "
                "ruined at once. Start above 0."
            )
        at_zero = np.where(terms.falls & np.isfinite(at_once), at_once, at_zero)
    return Question(
        shape=shape,
        starts=starts,
        discount=scope.number(given.get("discount", 0), f"{prefix}discount", least=0),
        penalty=penalty,
        oscillation=passing,
        at_zero=at_zero,
        **flat,
    )
