"""The keys ``intensity``, ``sizes`` and ``compensated``, in a jump or a stream of claims."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from hjb._errors import InputError
from hjb._expressions import ONE, Coefficient, Node, substitute, variable
from hjb._expressions.separation import separated
from hjb._statements import keys
from hjb._statements.scope import Scope

if TYPE_CHECKING:
    from hjb._laws.levy import LevyMeasure, Reduction

KEYS = ("intensity", "sizes", "compensated")
_SIZE = variable("size")


class Cutoff(NamedTuple):
    """Which jumps count as small.

    At `level` 0, those below a `share` of `length`, or of the density's own scale if that is less.
    Each further level divides that by 4 or more.
    """

    length: float = math.inf
    share: float = 0.25
    level: int = 0


@dataclass(frozen=True)
class Side:
    """The jumps whose size has one `sign`: a measure on their magnitudes, times a `factor`."""

    sign: int
    measure: "LevyMeasure"
    factor: Node

    def typical(self, cutoff: Cutoff) -> float:
        """Return the size of the jumps that matter most, or for a pure power the given length."""
        known = (size for size in (self.measure.scale, cutoff.length) if size < math.inf)
        return next(known, 1.0)

    def below(self, cutoff: Cutoff) -> float:
        """Return the size below which jumps are replaced."""
        first = cutoff.share * min(self.typical(cutoff), cutoff.length)
        return self.measure.cutoff(first, cutoff.level) if self.measure.is_cut else 0.0

    def reduced(self, cutoff: Cutoff) -> "Reduction":
        """Return what stands for the measure, without the factor."""
        return self.measure.reduced(self.below(cutoff))


@dataclass(frozen=True)
class Intensity:
    """A checked Levy density. `sides` has a tuple for each declared regime."""

    key: str
    sides: tuple[tuple[Side, ...], ...]
    compensated: bool

    @property
    def is_cut(self) -> bool:
        """Whether any small jumps are replaced, so that results depend on the `Cutoff`."""
        return any(side.measure.is_cut for sides in self.sides for side in sides)


def read_intensity(
    scope: Scope, spec: Mapping[str, Any], key: str, variables: Sequence[str], least: float
) -> Intensity | None:
    """Check an entry's Levy density, if it has one. No size may be below `least`."""
    if spec.get("intensity") is None:
        for name in ("sizes", "compensated"):
            if spec.get(name) not in (None, False):
                raise InputError(
                    f"{key}.{name} belongs with {key}.intensity, a Levy density. Add that, or "
                    "remove this." + " A law of sizes is called size." * (name == "sizes")
                )
        return None
    for name in ("rate", "size", "waiting", "by_claim"):
        if spec.get(name) is not None:
            raise InputError(
                f"{key}.intensity gives the rate of every size, so it cannot stand with "
                f"{key}.{name}. Remove one of them."
            )
    compensated = False if spec.get("compensated") is None else spec["compensated"]
    if not isinstance(compensated, bool):
        raise InputError(f"{key}.compensated must be true or false, not {compensated!r:.60}.")
    if spec.get("sizes") is None:
        raise InputError(f"{key}.sizes is missing. Give their range, as in sizes = [0, inf].")
    ends = keys.items(spec["sizes"], f"{key}.sizes", 2)
    density = scope.coefficient(spec["intensity"], f"{key}.intensity", (*variables, "size"))
    measures: dict[tuple[Node, float, float], LevyMeasure] = {}
    sides = []
    for regime in range(max(1, len(scope.regimes))):
        number = scope.in_regime(regime).number
        lo, hi = (number(end, f"{key}.sizes", infinite=True, least=least) for end in ends)
        if not lo < hi:
            raise InputError(f"{key}.sizes is [{lo:g}, {hi:g}]. Put the lower end first.")
        tree = substitute(density.tree, {"regime": regime})
        sides.append(_sides(tree, density.key, lo, hi, measures))
    found = Intensity(key, tuple(sides), compensated)
    _check_use(found, spec.get("next") is not None, spec.get("payoff") is not None)
    return found


def _sides(
    tree: Node,
    key: str,
    lo: float,
    hi: float,
    measures: dict[tuple[Node, float, float], "LevyMeasure"],
) -> tuple[Side, ...]:
    """Regimes with the same density share one of `measures`, and so one law."""
    from hjb._laws.levy import LevyMeasure

    terms = separated(tree, "size")
    if terms is None or len(terms) > 1:
        others = " and ".join(sorted(tree.names - {"size"}))
        raise InputError(
            f"{key} must be a function of size times a function of {others}. Give each such term "
            "an entry of its own."
        )
    ((factor, shape),) = terms
    if not factor.names:
        factor, shape = ONE, tree
    sides = []
    for sign, ends in (-1, (max(-hi, 0.0), -lo)), (1, (max(lo, 0.0), hi)):
        own = shape if sign > 0 else substitute(shape, {"size": -_SIZE})
        if ends[0] < ends[1] and not _vanishes(own, *ends):
            if (own, *ends) not in measures:
                name = key if sign > 0 else f"{key}, read at -size,"
                measures[own, *ends] = LevyMeasure(Coefficient.of(own, name), *ends)
            sides.append(Side(sign, measures[own, *ends], factor))
    return tuple(sides)


def _vanishes(tree: Node, lo: float, hi: float) -> bool:
    """Tell whether a density is 0 throughout, as when a parameter switches it off."""
    sizes = np.clip(np.geomspace(1e-60, 1e60, 241), max(lo, 1e-60), hi)
    with np.errstate(all="ignore"):
        bounds = tree.bound({"size": (sizes[:-1], sizes[1:])})
    return not (tree.opaque or np.any(bounds))


def _check_use(intensity: Intensity, switches: bool, pays: bool) -> None:
    key = intensity.key
    for measure in (side.measure for sides in intensity.sides for side in sides):
        power = f"it grows as size**-{1 + measure.index:.6g} toward 0"
        if not (measure.finite_variation or intensity.compensated):
            raise InputError(
                f"{key}.intensity has infinite variation: {power}, so its small jumps have no "
                f"finite sum. Set {key}.compensated = true, which takes their mean off the drift."
            )
        if pays and not measure.finite_variation:
            raise InputError(
                f"{key}.payoff is not supported with an intensity of infinite variation: {power}. "
                "State its mean per unit time as part of running."
            )
        if switches and measure.is_cut:
            raise InputError(
                f"{key}.next changes the regime at every jump, but {key}.intensity has too many to "
                f"count: {power}. Let sizes start above 0."
            )
