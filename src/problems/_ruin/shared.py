"""What the statements of the ruin models share."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from typing import Any

import hjb

from .stages import Move

MONOGRAPH = "Nie Gaoqin, Jinrong Baoxian Fengxian Moxing Yanjiu (2009), section "
EXPONENTIAL = {"law": "expon", "scale": "mean"}
ERLANG_WAIT = {"law": "erlang", "a": 2, "scale": "1/beta"}

REGIMES = ("low", "high")
SWITCHING = {"names": REGIMES, "generator": [["-rise", "rise"], ["fall", "-fall"]]}
SWITCHING_RATES = {
    "rise": (0.4, "rate of switching from the low regime to the high"),
    "fall": (0.6, "rate of switching from the high regime to the low"),
}

RUIN = {"of": "ruin_probability"}
BOUND = {"of": "lundberg_bound"}
TRANSFORM = {"of": "gerber_shiu", "discount": 0.05}
PENALTY = {**TRANSFORM, "penalty": "(1 + deficit)*exp(-0.2*before)"}
BY_CLAIM = {**RUIN, "cause": "claim"}
BY_OSCILLATION = {**RUIN, "cause": "oscillation"}


def check(parameters: Mapping[str, float], may_be_zero: Collection[str] = ()) -> None:
    """Refuse any parameter that is not positive and finite, except that some may be 0."""
    for name, value in parameters.items():
        zero = name in may_be_zero
        if not (0 < value < math.inf or (zero and value == 0)):
            wanted = "at least 0" if zero else "positive"
            raise hjb.InputError(
                f"parameters.{name} is {value:g}, but must be {wanted} and finite."
            )


def problem(parameters: Mapping[str, float], **statement: Any) -> hjb.RuinProblem:
    """State a model with the usual report; `rate_low` and `rate_high` become `rate` by regime."""
    merged: dict[str, Any] = {}
    for name, value in parameters.items():
        stem, _, regime = name.rpartition("_")
        if regime in REGIMES:
            merged.setdefault(stem, {})[regime] = value
        else:
            merged[name] = value
    at = {"x": [float(f"{k * parameters['mean']:.2g}") for k in (0.5, 1, 2, 5, 10)]}
    report = {
        "ruin": {**RUIN, "at": at},
        "discounted_ruin": {**TRANSFORM, "at": at},
    }
    return hjb.RuinProblem(parameters=merged, report=report, **statement)


def switches(rise: float, fall: float) -> list[Move]:
    """Return the moves between the low and the high regime."""
    return [Move(0, 1, rise), Move(1, 0, fall)]


def erlang_moves(beta: float, mean: float) -> list[Move]:
    """Return the two phases of a wait, the second of which ends in a claim."""
    return [Move(0, 1, beta), Move(1, 0, beta, (mean,))]


def reference(
    label: str,
    report: Mapping[str, Any],
    figures: str,
    x: tuple[float, ...] | None = None,
    regime: str | tuple[str, ...] | None = None,
    **parameters: float,
) -> hjb.Published:
    """Return figures computed independently for the model as stated; none is a quotation."""
    at = {name: value for name, value in (("x", x), ("regime", regime)) if value is not None}
    return hjb.Published(
        label=f"{label} (computed reference)",
        report={**report, "at": at} if at else report,
        parameters=parameters,
        solver={"tol": 1e-8},
        reference=figures.split(),
    )
