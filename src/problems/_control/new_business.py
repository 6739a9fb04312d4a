"""The best share of a second line of business under constant interest, in two readings."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

import hjb

from .shared import Curve, Explicit, explicit, not_negative, points, positive, require


def _problem(volatility: str, parameters: dict[str, float]) -> hjb.ControlProblem:
    r, mu1, sigma1 = (parameters[name] for name in ("r", "mu1", "sigma1"))
    positive(**{name: parameters[name] for name in ("mu1", "mu2", "sigma1", "sigma2")})
    not_negative(r=r)
    at = {"x": points(sigma1 / (2 * mu1 / sigma1 + r**0.5), (0.25, 0.5, 1.5, 2.5, 4))}
    surplus = hjb.State(
        (0, np.inf), "r*x + mu1 + b*mu2", volatility, lower=hjb.Value(1), upper=hjb.Value(0)
    )
    return hjb.ControlProblem(
        sense="min",
        parameters=parameters,
        states={"x": surplus},
        controls={"b": (0, 1)},
        report={
            "ruin": {"of": "value", "at": at},
            "share": {"of": "control", "name": "b", "at": at},
        },
    )


def _build_shares(**parameters: float) -> hjb.ControlProblem:
    require(abs(parameters["rho"]) < 1, "rho", parameters["rho"], "strictly between -1 and 1")
    return _problem("sqrt(sigma1**2 + 2*rho*b*sigma1*sigma2 + (b*sigma2)**2)", parameters)


def _build_policies(**parameters: float) -> hjb.ControlProblem:
    return _problem("sqrt(sigma1**2 + b*sigma2**2)", parameters)


def _ruin_probability(steepness: Curve, kinks: Sequence[float], reach: float) -> Curve:
    """Return the tail share of the integral of ``exp(-I)``, where I' is `steepness`.

    That is increasing, and smooth over distances of `reach` except at the `kinks`.
    """
    nodes, weights = np.polynomial.legendre.leggauss(16)

    def integral(function: Curve, a: NDArray, b: NDArray) -> NDArray:
        half = (b - a) / 2
        return function((a + half)[..., None] + half[..., None] * nodes) @ weights * half

    def piece(a: NDArray, b: NDArray) -> NDArray:
        return integral(lambda y: np.exp(-integral(steepness, a[..., None], y)), a, b)

    marks, depth = [0.0], 0.0
    while depth < 750:  # where exp(-I) underflows
        x = marks[-1]
        slope = float(steepness(np.array(x)))
        marks.append(min([x + min(2 / slope, max(reach, x / 4)), *(k for k in kinks if k > x)]))
        depth += slope * (marks[-1] - x)
    edges = np.array(marks)
    density = np.exp(-np.append(0, np.cumsum(integral(steepness, edges[:-1], edges[1:]))))
    tails = np.append(np.cumsum((density[:-1] * piece(edges[:-1], edges[1:]))[::-1])[::-1], 0)

    def ruin(x: NDArray) -> NDArray:
        x = np.minimum(x, edges[-1])
        i = np.minimum(np.searchsorted(edges, x, "right"), edges.size - 1) - 1
        here = density[i] * np.exp(-integral(steepness, edges[i], x))
        return (here * piece(x, edges[i + 1]) + tails[i + 1]) / tails[0]

    return ruin


def _exact_shares(
    r: float, mu1: float, mu2: float, sigma1: float, sigma2: float, rho: float
) -> Explicit:
    k = mu2 * sigma1 / sigma2

    def share(x: NDArray) -> NDArray:
        a = r * x + mu1
        return np.clip(
            k * (k - 2 * rho * a) / (np.sqrt(a * a - 2 * rho * a * k + k * k) + a) / mu2, 0, 1
        )

    def steepness(x: NDArray) -> NDArray:
        b = share(x)
        variance = sigma1**2 + 2 * rho * b * sigma1 * sigma2 + (b * sigma2) ** 2
        return 2 * (r * x + mu1 + b * mu2) / variance

    ends = [((k * k - mu2 * mu2) / 2, mu2 + rho * k), (k / 2, rho)]  # where b reaches 1, and 0
    kinks = [(top / bottom - mu1) / r for top, bottom in ends if r and bottom]
    reach = max(mu1, k * (1 - rho**2) ** 0.5) / (4 * r) if r else np.inf
    return explicit("x", _ruin_probability(steepness, kinks, reach), {"b": share})


def _exact_policies(r: float, mu1: float, mu2: float, sigma1: float, sigma2: float) -> Explicit:
    level = mu2 * (sigma1 / sigma2) ** 2

    def share(x: NDArray) -> NDArray:
        return np.where(r * x + mu1 < level, 1.0, 0.0)

    def steepness(x: NDArray) -> NDArray:
        return 2 * (r * x + mu1 + share(x) * mu2) / (sigma1**2 + share(x) * sigma2**2)

    kinks, reach = ([(level - mu1) / r], mu1 / r) if r else ([], np.inf)
    return explicit("x", _ruin_probability(steepness, kinks, reach), {"b": share})


def _table(ruin: str, shares: str) -> list[hjb.Published]:
    at = {"x": [0.5, 1, 3, 5, 8]}
    rows: list[tuple[str, dict[str, Any], str]] = [
        ("Ruin probability", {"of": "value", "at": at}, ruin),
        ("Best share", {"of": "control", "name": "b", "at": at}, shares),
    ]
    return [
        hjb.Published(label=label, report=report, solver={"tol": 1e-8}, reference=figures.split())
        for label, report, figures in rows
    ]


_SOURCE = "Chapter 6 of a monograph on insurance risk models, reconstructed from its outline"
_PARAMETERS = {
    "r": (0.05, "force of interest on the surplus"),
    "mu1": (0.2, "margin of the existing business, per unit time"),
    "mu2": (0.2, "margin of the whole of the new business"),
    "sigma1": (2**0.5, "volatility of the existing business"),
    "sigma2": (0.5**0.5, "volatility of the whole of the new business"),
}
_EQUATION = """\
dX = (r X + mu1 + b mu2) dt + sqrt(v(b)) dW,  0 <= b <= 1,  v(b) = {}
min over b of (r x + mu1 + b mu2) V' + v(b) V''/2 = 0,  V(0) = 1,  V(inf) = 0

The best b maximises drift over variance: {}.
V' is proportional to exp(-I), where I' = 2 drift / variance."""

SHARES = hjb.Model(
    name="new-business",
    title="Best share of each claim of a new line of business",
    equation=_EQUATION.format(
        "sigma1^2 + 2 rho b sigma1 sigma2 + (b sigma2)^2",
        "with a = r x + mu1 and k = mu2 sigma1/sigma2,\n"
        "b = (sqrt(a^2 - 2 rho a k + k^2) - a)/mu2, clipped to [0, 1]",
    ),
    source=_SOURCE,
    parameters={**_PARAMETERS, "rho": (0.0, "correlation of the two lines")},
    build=_build_shares,
    exact=_exact_shares,
    published=_table(
        "0.8127754455 0.6547983157 0.2518330332 0.08307714561 0.01157960100",
        "1.000000000 1.000000000 0.9075364532 0.7603986447 0.6055512755",
    ),
    reconstructed=True,
)

POLICIES = hjb.Model(
    name="new-business-policies",
    title="Best share of the policies of a new line of business",
    equation=_EQUATION.format(
        "sigma1^2 + b sigma2^2", "b = 1 where r x + mu1 < mu2 sigma1^2/sigma2^2, and 0 beyond"
    ),
    source=_SOURCE,
    parameters=_PARAMETERS,
    build=_build_policies,
    exact=_exact_policies,
    published=_table(
        "0.8132476060 0.6556688779 0.2537107226 0.08505301924 0.01253242391",
        "1.000000000 1.000000000 1.000000000 1.000000000 1.000000000",
    ),
    reconstructed=True,
)
