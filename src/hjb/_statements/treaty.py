"""A reinsurance treaty: what it cedes of each claim, and its terms for a year."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from hjb._errors import InputError, warn
from hjb._expressions import Coefficient
from hjb._statements import keys
from hjb._statements.scope import Scope

if TYPE_CHECKING:
    from hjb._laws import Law

_PER_CLAIM = ("attachment", "limit", "share", "loading")
_LARGEST = 1e280  # a year's cover; the lattices around it must stay within floating point
_PER_YEAR = ("aggregate_deductible", "reinstatements", "reinstatement_rate")


@dataclass(frozen=True, kw_only=True)
class Treaty(keys.Entry):
    """Of each claim X, cede ``share * min(max(X - attachment, 0), limit)``.

    Any number may be an expression of the parameters. The last three keys are for a `LossProblem`.

    Parameters
    ----------
    attachment, limit, share : float, optional
        By default 0, infinite and 1.
    loading : float, optional
        The price is ``1 + loading`` times the expected cession. By default 0.
    aggregate_deductible : float, optional
        Taken off the year's total of the layer, before `share`.
    reinstatements : float, optional
        The year's cover is ``1 + reinstatements`` limits. By default it is unlimited, and
        reinstating is free.
    reinstatement_rate : float, optional
        The share of the base premium that is due for each full limit reinstated. By default 1.
    """

    attachment: Any = None
    limit: Any = None
    share: Any = None
    loading: Any = None
    aggregate_deductible: Any = None
    reinstatements: Any = None
    reinstatement_rate: Any = None


@dataclass(frozen=True)
class Cover:
    """The checked numbers of a `Treaty`."""

    attachment: float = 0.0
    limit: float = math.inf
    share: float = 1.0
    loading: float = 0.0
    aggregate_deductible: float = 0.0
    reinstatements: float = math.inf
    reinstatement_rate: float = 0.0

    @property
    def aggregate_limit(self) -> float:
        """The most that the layer pays in a year, before `share`."""
        return self.limit and (1 + self.reinstatements) * self.limit

    @property
    def is_void(self) -> bool:
        """Whether nothing can be ceded."""
        return self.share == 0 or self.limit == 0 or self.attachment == math.inf

    @property
    def takes_whole_claims(self) -> bool:
        """Whether the layer is the whole of each claim, as in a quota share."""
        return self.attachment == 0 and self.limit == math.inf

    def layer(self, claim: "Law", key: str) -> "Law":
        """Return the law of the part of a claim that lies in the layer, before `share`."""
        if self.is_void:
            return self._mapped(claim, "0", key)
        return claim if self.takes_whole_claims else self._mapped(claim, self._layer, key)

    def kept(self, claim: "Law", key: str) -> "Law":
        """Return the law of the part of a claim that is not ceded."""
        if self.is_void:
            return claim
        # A sum of positive parts: the claim less the cession would cancel for a large claim.
        below = f"min(size, {self.attachment!r})" * (self.attachment > 0)
        within = f"{1 - self.share!r}*{self._layer}" * (self.share < 1)
        above = f"max(size - {self.attachment + self.limit!r}, 0)" * (self.limit < math.inf)
        return self._mapped(claim, " + ".join(filter(None, [below, within, above])) or "0", key)

    @property
    def _layer(self) -> str:
        excess = f"max(size - {self.attachment!r}, 0)" if self.attachment else "size"
        return excess if self.limit == math.inf else f"min({excess}, {self.limit!r})"

    def _mapped(self, claim: "Law", formula: str, key: str) -> "Law":
        from hjb._laws import law_map

        kinks = np.array([self.attachment, self.attachment + self.limit])
        return law_map(claim, Coefficient(formula, key, ["size"]), key, kinks)


def read_treaty(scope: Scope, spec: Any, key: str, yearly: bool) -> Cover:
    """Check a treaty, which may have terms for a year only if it is `yearly`."""
    for name in () if yearly else _PER_YEAR:
        if name in keys.table(spec, key):
            raise InputError(
                f"{key}.{name} is a term for a year, but a ruin problem has no years. Remove it, "
                'or price the layer with kind = "loss".'
            )
    keys.table(spec, key, _PER_CLAIM + _PER_YEAR * yearly)
    limits: dict[str, dict[str, Any]] = {
        "attachment": {"least": 0, "infinite": True},
        "limit": {"least": 0, "infinite": True},
        "share": {"least": 0, "most": 1},
        "loading": {"least": -1},
        "aggregate_deductible": {"least": 0},
        "reinstatements": {"least": 0, "infinite": True},
        "reinstatement_rate": {"least": 0},
    }
    given = {
        name: scope.number(value, f"{key}.{name}", **limits[name])
        for name, value in spec.items()
        if value is not None
    }
    if "reinstatements" in given:
        if "limit" not in given:
            raise InputError(f"{key}.reinstatements needs a limit to reinstate. Add {key}.limit.")
        given.setdefault("reinstatement_rate", 1.0)
    elif given.pop("reinstatement_rate", 0.0):
        warn(
            f"{key}.reinstatement_rate is not used: without {key}.reinstatements they are "
            "unlimited and free. For unlimited ones that are paid for, set reinstatements = inf."
        )
    cover = Cover(**given)
    if _LARGEST < cover.aggregate_limit < math.inf:
        raise InputError(
            f"{key}.limit times 1 + {key}.reinstatements is {cover.aggregate_limit:.3g}, but may "
            f"be at most {_LARGEST:g}. For no bound, write inf."
        )
    return cover
