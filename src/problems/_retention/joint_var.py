"""Stop-loss retention that minimises both parties' weighted VaR, under Wang's premium."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

import hjb
from problems._retention.joint_var_tables import PUBLISHED


def _build(**parameters: float) -> hjb.RetentionProblem:
    for name in ("mean", "power"):
        if not 0 < parameters[name] < math.inf:
            raise hjb.InputError(
                f"parameters.{name} is {parameters[name]:g}, but must be positive and finite."
            )
    return hjb.RetentionProblem(
        parameters=parameters,
        loss={"law": "expon", "scale": "mean"},
        treaty="stop-loss",
        premium={"loading": "rho", "distortion": "s**power"},
        criterion={
            "type": "joint-risk",
            "weight": "lam",
            "insurer": {"measure": "var", "tail": "alpha"},
            "reinsurer": {"measure": "var", "tail": "beta"},
        },
        report={name: {"of": name} for name in ("retention", "objective", "ceded_premium")},
    )


def _exact(
    lam: float, alpha: float, beta: float, rho: float, mean: float, power: float
) -> dict[str, Callable[..., Any]]:
    q_alpha, q_beta = -mean * math.log(alpha), -mean * math.log(beta)

    def premium(d: Any) -> Any:
        return (1 + rho) * mean / power * np.exp(-power * d / mean)

    def h(d: Any) -> Any:
        risks = lam * np.minimum(d, q_alpha) + (1 - lam) * np.maximum(q_beta - d, 0)
        return risks + (2 * lam - 1) * premium(d)

    stationary = [1 + rho] + ([(2 * lam - 1) * (1 + rho) / lam] if lam > 0.5 else [])
    inside = [mean / power * math.log(ratio) for ratio in stationary if ratio > 1]
    candidates = np.sort([0, q_alpha, q_beta, *inside, math.inf])
    values = h(candidates)
    best = candidates[np.argmax(values <= values.min() + 1e-14 * abs(values).max())]

    def at(function: Callable[[Any], Any]) -> Callable[..., Any]:
        return lambda retention=best: function(np.asarray(retention, dtype=float))

    return {
        "retention": lambda: best,
        "objective": at(h),
        "ceded_premium": at(premium),
        "insurer_risk": at(lambda d: np.minimum(d, q_alpha) + premium(d)),
        "reinsurer_risk": at(lambda d: np.maximum(q_beta - d, 0) - premium(d)),
    }


MODEL = hjb.Model(
    name="joint-var-stop-loss",
    title="Stop-loss retention for both parties' VaR, under Wang's premium",
    equation="""\
P(d) = (1 + rho) * integral from d to inf of g(S(x)) dx,  q(p) = inf{x: S(x) <= p}
minimise h(d) = lam min(d, q(alpha)) + (1 - lam) max(q(beta) - d, 0) + (2 lam - 1) P(d)

Here S(x) = exp(-x/mean) and g(s) = s^power.
The minimum is at one of 0, q(alpha), q(beta), infinity,
  d0 = q(g^-1(1/(1 + rho)))  and, for lam > 1/2,  d1 = q(g^-1(lam/((2 lam - 1)(1 + rho))))""",
    source=(
        'Li Kuangya and Li Meiping (2022), "Research on the optimal retention for a loss-stop '
        "reinsurance from the perspectives of both insurers and reinsurers under Wang's premium "
        'principle", doi 10.12677/sa.2022.112034'
    ),
    parameters={
        "lam": (0.75, "weight of the insurer's risk"),
        "alpha": (0.05, "tail probability of the insurer's VaR"),
        "beta": (0.01, "tail probability of the reinsurer's VaR"),
        "rho": (0.2, "loading of the premium"),
        "mean": (10.0, "mean of the exponential loss"),
        "power": (1.0, "exponent of the distortion; 1 is the expected value principle"),
    },
    build=_build,
    exact=_exact,
    published=PUBLISHED,
    errata=[
        "Theorem 2: for lam < 1/2, d0 is a local maximum. The minimum is at q(beta).",
        "Theorem 6: q(beta) is not the minimiser. It is d0, or no reinsurance is best.",
        "Theorem 3 is headed alpha < beta and treats alpha = beta.",
        "At lam = 1/2 the optimum is an interval. Theorem 8 states the minimum as q(alpha)/2 and "
        "Theorem 9 as q(beta); both are q(beta)/2.",
    ],
)
