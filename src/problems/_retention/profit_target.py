"""The largest retention that meets a profit target, for a Pareto loss fitted by moments."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

import hjb


def pareto_by_moments(mean: float, variance: float) -> tuple[float, float]:
    """Return c and the scale of ``S(x) = (scale / (scale + x))**c`` with this mean and variance."""
    if not 0 < mean < math.inf:
        raise hjb.InputError(f"parameters.mean is {mean:g}, but must be positive and finite.")
    if not mean**2 < variance < math.inf:
        raise hjb.InputError(
            f"parameters.variance is {variance:g}, but a Pareto law needs it finite and above "
            f"mean**2 = {mean**2:g}."
        )
    c = 2 * variance / (variance - mean**2)
    return c, mean * (c - 1)


def _build(treaty: str, bound: Any, **numbers: float) -> hjb.RetentionProblem:
    pareto_by_moments(numbers["mean"], numbers["variance"])
    criterion = {"type": "profit-target", "target": "target", "confidence": "confidence"}
    if bound not in (0, 1, "true", "false"):
        raise hjb.InputError(f"parameters.bound must be true or false, not {bound!r:.60}.")
    return hjb.RetentionProblem(
        parameters={**numbers, "c": "2*variance/(variance - mean**2)"},
        loss={"law": "lomax", "c": "c", "scale": "mean*(c - 1)"},
        treaty=treaty,
        premium={"loading": "loading"},
        criterion={**criterion, "bound": True} if bound in (1, "true") else criterion,
        report={name: {"of": name} for name in ("retention", "objective")},
    )


def _exact(
    mean: float,
    variance: float,
    loading: float,
    target: float,
    confidence: float,
    treaty: str,
    bound: Any,
) -> dict[str, Callable[..., Any]]:
    from scipy.optimize import brentq

    if target >= 0 or confidence >= 1:
        raise NotImplementedError("the formulas are for a negative target and confidence below 1")
    c, scale = pareto_by_moments(mean, variance)
    q, share = scale * math.expm1(-math.log1p(-confidence) / c), treaty == "quota-share"
    bounded = bound in (1, "true") and not share

    def cdf(x: Any) -> Any:
        return -np.expm1(-c * np.log1p(np.maximum(x, 0) / scale))

    def room(r: Any) -> Any:
        return -(1 + loading) * mean * np.expm1((1 - c) * np.log1p(r / scale)) - target

    def probability(r: Any) -> Any:
        if share:
            with np.errstate(divide="ignore"):
                return cdf((1 + loading) * mean - target / r)
        return cdf(2 * room(r) - r) if bounded else np.where(r <= room(r), 1.0, cdf(room(r)))

    def best() -> tuple[float, float]:
        if not bounded and room(math.inf) >= q:
            return 1.0 if share else math.inf, float(cdf(room(math.inf)))
        if share:
            return target / ((1 + loading) * mean - q), confidence
        if not bounded:
            return brentq(lambda r: room(r) - r, 0, q, xtol=1e-300, rtol=1e-15), 1.0
        peak = max(scale * ((2 + 2 * loading) ** (1 / c) - 1), 0)
        if 2 * room(peak) - peak < q:
            raise NotImplementedError("no retention meets the sufficient condition")
        far = 2 * room(math.inf)
        return brentq(lambda r: 2 * room(r) - r - q, peak, far, xtol=1e-300, rtol=1e-15), confidence

    def objective(retention: Any = None) -> Any:
        return best()[1] if retention is None else probability(np.asarray(retention, dtype=float))

    return {"retention": lambda: best()[0], "objective": objective}


_SOLVER = {"tol": 1e-10}
_EXCESS = {"treaty": "excess-of-loss"}

MODEL = hjb.Model(
    name="profit-target-retention",
    title="Largest retention that meets a profit target",
    equation="""\
R = a X (quota share) or min(X, r) (excess of loss);  profit Y = (1 + loading) E[R] - R
the largest retention with P(Y >= target) >= confidence

X is Pareto, fitted by moments: S(x) = (b/(b + x))^c,  c = 2 variance/(variance - mean^2),
b = mean (c - 1). With q its quantile at the confidence, and a negative target:
  quota share:     a = target / ((1 + loading) mean - q), or 1 if keeping all meets the target
  excess of loss:  (1 + loading) E[min(X, r)] - r = target, or infinity if keeping all meets it
  with the bound:  2 (1 + loading) E[min(X, r)] - 2 target - r = q""",
    source=(
        'Tang Guoqiang and Yang Duancui (2006), "Strategy of quota share reinsurance and excess of '
        'loss treaties", article no. 1002-7378(2006)01-0058-02'
    ),
    parameters={
        "mean": (3.0, "mean of the loss"),
        "variance": (27.0, "variance of the loss"),
        "loading": (0.3, "loading of the premium"),
        "target": (-5.0, "least acceptable profit"),
        "confidence": (0.95, "probability with which it must be met"),
        "treaty": ("quota-share", "quota-share or excess-of-loss"),
        "bound": (False, "use the paper's sufficient condition for excess of loss"),
    },
    build=_build,
    exact=_exact,
    published=[
        hjb.Published(
            label="Example, quota share",
            solver=_SOLVER,
            report={"of": "retention"},
            printed=["0.7829"],
            reference=["0.782900734018"],
        ),
        hjb.Published(
            label="Example, excess of loss",
            parameters=_EXCESS,
            solver=_SOLVER,
            report={"of": "retention"},
            printed=["8.4575"],
            reference=["8.20411273875"],
            erratum=(
                "At the printed retention the target is met with probability 0.92501, not 0.95. "
                "The probability is 1 up to 8.20411 and falls below 0.95 with a jump there."
            ),
        ),
        hjb.Published(
            label="Probability at the printed retention",
            parameters=_EXCESS,
            solver=_SOLVER,
            report={"of": "objective", "at": {"retention": 8.4575}},
            reference=["0.92501"],
        ),
        hjb.Published(
            label="Excess of loss, by the sufficient condition",
            parameters={**_EXCESS, "bound": True},
            solver=_SOLVER,
            report={"of": "retention"},
            reference=["5.3236"],
        ),
    ],
    errata=[
        "The expansion of the sufficient condition drops a factor 2, which gives 2.3734 instead of "
        "5.3236. Neither is the printed 8.4575."
    ],
)
