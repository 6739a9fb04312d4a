"""Proportional reinsurance with one chance to buy a lower volatility."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

import hjb

from .proportional_reinsurance import SOURCE, decay_and_share, surplus
from .shared import Explicit, dear_reinsurance, not_negative, points, positive, require, root


def _build(
    eta: float, theta: float, sigma1: float, sigma2: float, cost: float, gain: float
) -> hjb.ControlProblem:
    dear_reinsurance(eta, theta)
    positive(sigma1=sigma1, sigma2=sigma2)
    not_negative(cost=cost)
    margin = f"between {-eta:g} and {theta - eta:g}, so that 0 < eta + gain < theta"
    require(0 < eta + gain < theta, "gain", gain, margin)
    useless = f"below sigma1 = {sigma1:g} unless gain is positive, or investing brings nothing"
    require(sigma2 < sigma1 or gain > 0, "sigma2", sigma2, useless)
    length = 1 / decay_and_share(eta, theta, sigma1)[0]
    return hjb.ControlProblem(
        sense="min",
        parameters={
            "eta": {"before": eta, "after": eta + gain} if gain else eta,
            "theta": theta,
            "sigma": {"before": sigma1, "after": sigma2},
            "cost": cost,
        },
        regimes={"names": ["before", "after"]},
        states={"x": surplus()},
        controls={"a": (0, 1)},
        impulses=[hjb.Impulse(name="invest", regime="before", next="after", to={"x": "x - cost"})],
        report={
            "ruin": {"of": "value", "at": {"x": points(length, (0.5, 1, 2, 3, 5))}},
            "retention": {"of": "control", "name": "a", "at": {"x": points(length, (0.5, 1))}},
            "invest_at": {"of": "thresholds"},
        },
    )


def _threshold(k1: float, k2: float, cost: float) -> float:
    if k2 <= k1:
        return math.inf

    def misfit(x: float) -> float:  # the logarithm of the smooth-fit equation: it cannot overflow
        return (k2 - k1) * x - k2 * cost - math.log1p((k1 - k2) / k1 * math.expm1(-k1 * x))

    return root(misfit, cost, cost + 1 / k1) if cost else 0.0


def _exact(
    eta: float, theta: float, sigma1: float, sigma2: float, cost: float, gain: float
) -> Explicit:
    k1, share1 = decay_and_share(eta, theta, sigma1)
    k2, share2 = decay_and_share(eta + gain, theta, sigma2)
    xc = _threshold(k1, k2, cost)

    def derivative(x: Any, order: int = 1, regime: str | None = None, **_: Any) -> NDArray:
        x = np.asarray(x, dtype=float)
        if regime == "after" or math.isinf(xc):
            k = k2 if regime == "after" else k1
            return (-k) ** order * np.exp(-k * x)
        below, above = np.minimum(x, xc), np.maximum(x, xc)
        steep = k2 / k1 * np.exp(k1 * (xc - below) - k2 * (xc - cost))
        waiting = math.exp(-k2 * (xc - cost)) - steep * np.expm1(k1 * (below - xc))
        invested = (-k2) ** order * np.exp(-k2 * (above - cost))
        return np.where(x < xc, (-k1) ** order * steep if order else waiting, invested)

    def control(name: str, x: Any, regime: str | None = None, **_: Any) -> NDArray:
        if regime == "after":
            return np.full(np.shape(x), share2)
        return np.where(np.asarray(x) < xc, share1, np.nan)

    def thresholds(regime: str | None = None, **_: Any) -> NDArray:
        return np.array([xc] if regime != "after" and 0 < xc < math.inf else [])

    return {
        "value": lambda x, regime=None, **_: derivative(x, 0, regime),
        "derivative": derivative,
        "control": control,
        "thresholds": thresholds,
    }


def _figure_1(figure: Any) -> None:
    x, cost = np.linspace(0, 2, 201), MODEL.parameters["cost"][0]
    solution = hjb.solve(MODEL.problem(), window={"x": (0, 2)})
    never = hjb.solve(hjb.model("proportional-reinsurance"), window={"x": (0, 2)})
    at_once = solution.value(x=np.maximum(x - cost, 0), regime="after")
    threshold = float(solution.thresholds())
    axes = figure.subplots()
    axes.plot(x, solution.value(x=x).value, label="$V$: invest at the best time", zorder=3)
    axes.plot(x, never.value(x=x).value, "--", label="$W_1$: never invest")
    axes.plot(x, at_once.value, "-.", label="$V_2$: invest at once")
    axes.axvline(threshold, color="0.5", linestyle=":", label=f"$x_c$ = {threshold:.6f}")
    axes.set(xlabel="surplus $x$", ylabel="probability of ruin", xlim=(0, 2), ylim=(0, 1.03))
    axes.legend()


def _figure_2(figure: Any) -> None:
    costs = [0.01, 0.05, 0.1, 0.2, 0.35, 0.5, 0.75, 1.0]
    axes = figure.subplots()
    for sigma2 in (1.1, 1.0, 0.9):
        problems = [MODEL.problem(sigma1=1.2, sigma2=sigma2, cost=cost) for cost in costs]
        thresholds = [float(hjb.solve(problem, tol=1e-5).thresholds()) for problem in problems]
        axes.plot(costs, thresholds, "o-", markersize=3, label=rf"$\sigma_2$ = {sigma2}")
    axes.set(xlabel="cost $I$", ylabel="investment threshold $x_c$", xlim=(0, 1), ylim=(0, None))
    axes.legend()


def _published(label: str, report: dict[str, Any], *figures: str, **changes: Any) -> hjb.Published:
    solver = {"tol": 1e-8, "method": changes.pop("method", "policy-iteration")}
    return hjb.Published(
        label=label, report=report, parameters=changes, solver=solver, reference=figures
    )


_THRESHOLD = {"of": "thresholds"}

MODEL: hjb.Model = hjb.Model(
    name="technology-investment",
    title="Proportional reinsurance with the option to invest in lower risk",
    equation="""\
dX = (a theta - (theta - eta)) dt + a sigma dW,  0 <= a <= 1
Once, the insurer may pay `cost` to lower sigma from sigma1 to sigma2 (and add `gain` to eta).
With L1 and L2 the generators before and after, the least ruin probabilities V and W solve

  after:   min over a of L2 W = 0,                              W(0) = 1,  W(inf) = 0
  before:  min( min over a of L1 V,  W(x - cost) - V(x) ) = 0,  V(0) = 1,  V(inf) = 0

With k1, k2 as in proportional-reinsurance and nu = k2/k1 > 1, W = exp(-k2 x), and the insurer
invests at x_c, the root above `cost` of exp(k2 (x - cost)) - nu exp(k1 x) = 1 - nu.
Below it V = 1 + nu exp(k1 x_c - k2 (x_c - cost)) (exp(-k1 x) - 1).""",
    source=SOURCE,
    parameters={
        "eta": (1.2, "the insurer's margin: premium less expected claims, per unit time"),
        "theta": (2.0, "the reinsurer's margin on the whole risk"),
        "sigma1": (1.0, "volatility before investing"),
        "sigma2": (0.8, "volatility after investing"),
        "cost": (0.2, "price of the investment"),
        "gain": (0.0, "drift added by investing, which the paper leaves open"),
    },
    build=_build,
    exact=_exact,
    published=[
        _published("Figure 1, threshold", _THRESHOLD, "0.840930633626"),
        _published(
            "Figure 1, threshold by penalty", _THRESHOLD, "0.840930633626", method="penalty"
        ),
        _published(
            "Figure 1, ruin probability",
            {"of": "value", "at": {"x": [0.42, 1.09]}},
            "0.320031462992",
            "0.0309134937334",
        ),
        _published(
            "Figure 1, retention", {"of": "control", "name": "a", "at": {"x": 0.4}}, "0.80000"
        ),
        *(
            _published(f"Figure 2, sigma2 = {s}", _THRESHOLD, xc, sigma1=1.2, sigma2=s)
            for s, xc in ((1.1, "1.75648684227"), (1.0, "1.06767843648"), (0.9, "0.79726292937"))
        ),
        _published("No reinsurance (eta < theta/2)", _THRESHOLD, "0.962133308961", eta=0.8),
        _published(
            "No reinsurance, by penalty", _THRESHOLD, "0.962133308961", eta=0.8, method="penalty"
        ),
    ],
    errata=[
        "Equation (36) prints the obstacle term as V - V2; for a minimum it is V2 - V.",
        "The line after equation (3) leaves the claim rate out of sigma and adds the squared mean "
        "to the second moment; sigma^2 is the claim rate times E[U^2].",
    ],
    figures={
        "Figure 1: ruin probability with and without the option to invest": _figure_1,
        "Figure 2: the investment threshold against its cost": _figure_2,
    },
)
