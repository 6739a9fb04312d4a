"""A layer with reinstatements on exponential claims, whose total is a series of gamma laws."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

import hjb

_TERMS = ("attachment", "limit", "loading", "reinstatements", "reinstatement_rate")
_CEDED = {"part": "ceded"}


def _build(**p: float) -> hjb.LossProblem:
    return hjb.LossProblem(
        parameters=p,
        size={"law": "expon", "scale": "mean"},
        count={"law": "poisson", "mu": "claims"},
        reinsurance={name: name for name in _TERMS},
        report={
            "ceded": {"of": "mean", **_CEDED},
            "exceeded": {"of": "sf", **_CEDED, "at": {"x": ["0.4*limit", "1.5*limit"]}},
            "var": {"of": "var", **_CEDED, "tail": 0.05},
            "tvar": {"of": "tvar", **_CEDED, "tail": 0.05},
            "premium": {"of": "premium"},
        },
    )


def _exact(claims: float, mean: float, **terms: float) -> dict[str, Callable[..., Any]]:
    from scipy import optimize, special

    attachment, limit, loading, reinstatements, rate = (terms[name] for name in _TERMS)
    hits, cap = claims * math.exp(-attachment / mean), limit / mean
    if not (0 < hits < 30 and 0 < cap < math.inf and hits * math.exp(-cap) < 2):
        raise NotImplementedError("the series alternates, and would lose its digits")
    cover, m = (1 + reinstatements) * limit, np.arange(150)
    rows = [np.exp(m * math.log(hits) - hits - special.gammaln(m + 1))]
    for k in range(1, 30):
        rows.append(hits * math.exp(-cap) / k * np.diff(rows[-1], prepend=0.0))
    weights, shifts = np.array(rows), cap * np.arange(len(rows))[:, None]

    def above(x: float, order: int) -> float:
        """Return P(S > x), or E[max(S - x, 0)] for order 1."""
        if math.isinf(x):
            return 0.0
        y = x / mean - shifts
        tail, next_tail = (
            special.gammaincc(np.maximum(n, 1), np.maximum(y, 0)) for n in (m, m + 1)
        )
        tail[:, 0] = y[:, 0] < 0
        return float((weights * (mean * (m * next_tail - y * tail) if order else tail)).sum())

    def sf(x: float) -> float:
        return 1.0 if x < 0 else above(x, 0) * (x < cover)

    def stop_loss(x: float) -> float:
        return above(min(x, cover), 1) - above(cover, 1)

    def var(tail: float) -> float:
        if sf(0.0) <= tail:
            return 0.0
        end = min(cover, 200 * limit)
        return optimize.brentq(lambda x: sf(x) - tail, 0, end, xtol=1e-300, rtol=1e-15)

    def ceded(figure: Callable[[float], float]) -> Callable[..., Any]:
        def read(part: str = "gross", x: Any = 0.0, tail: Any = None) -> Any:
            if part != "ceded":
                raise NotImplementedError("the series is for the layer")
            return np.vectorize(figure)(x if tail is None else tail)

        return read

    reinstated = (above(0.0, 1) - above(reinstatements * limit, 1)) / limit
    return {
        "mean": ceded(stop_loss),
        "sf": ceded(sf),
        "stop_loss": ceded(stop_loss),
        "var": ceded(var),
        "tvar": ceded(lambda tail: (v := var(tail)) + stop_loss(v) / tail),
        "premium": lambda: (1 + loading) * stop_loss(0.0) / (1 + rate * reinstated),
    }


MODEL = hjb.Model(
    name="reinstated-layer",
    title="Price and risk of an excess-of-loss layer with reinstatements",
    equation="""\
S = sum over a Poisson number of exponential claims X of min(max(X - attachment, 0), limit)
ceded = min(S, (1 + reinstatements) limit)
premium (1 + reinstatement_rate E[min(S, reinstatements limit)]/limit) = (1 + loading) E[ceded]

In units of the mean claim, n = claims exp(-attachment) of them reach the layer, with an exponential
excess. With f = 1/(1 + s) and q = exp(-limit (1 + s)), S has the Laplace transform
exp(n (f - 1) + n q (1 - f)), which is a series of shifted gamma laws.""",
    parameters={
        "claims": (20.0, "expected claims in a year"),
        "mean": (1.0, "mean claim"),
        "attachment": (3.0, "amount of each claim that is kept first"),
        "limit": (2.0, "most that is ceded of one claim"),
        "loading": (0.2, "the reinsurer's loading"),
        "reinstatements": (2.0, "times that the limit is restored in a year"),
        "reinstatement_rate": (1.0, "share of the base premium due for each limit restored"),
    },
    build=_build,
    exact=_exact,
)
