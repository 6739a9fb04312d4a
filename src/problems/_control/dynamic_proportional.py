"""Proportional reinsurance of the claims themselves, with no diffusion limit.

For exponential claims of mean 1 and a survival probability f, ``G(x, a) = f(x) - E f(x - a U)``
obeys ``G_x = f' - G/a``, and the equation says ``f' = min over a of G / income(a)``. The comparison
marches G at Chebyshev points of ``log(a)`` with an ODE solver, and needs no grid in x.
"""

from functools import cache

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import NDArray

import hjb

from .shared import Curve, Explicit, dear_reinsurance, explicit, points, positive


def _build(eta: float, theta: float, rate: float, mean: float) -> hjb.ControlProblem:
    dear_reinsurance(eta, theta)
    positive(rate=rate, mean=mean)
    surplus = hjb.State(
        (0, np.inf),
        drift="rate*mean*(a*(1 + theta) - (theta - eta))",
        lower=hjb.Value(1),
        upper=hjb.Value(0),
    )
    at = {"x": points(mean, (0, 1, 5, 10))}
    return hjb.ControlProblem(
        sense="min",
        parameters={"eta": eta, "theta": theta, "rate": rate, "mean": mean},
        states={"x": surplus},
        controls={"a": (0, 1)},
        jumps=[
            hjb.Jump(rate="rate", size={"law": "expon", "scale": "mean"}, to={"x": "x - a*size"})
        ],
        solver={"tol": 1e-4},
        report={
            "ruin": {"of": "value", "at": at},
            "retention": {"of": "control", "name": "a", "at": at},
        },
    )


def _march(eta: float, theta: float) -> tuple[Curve, Curve]:
    """Return the ruin probability and the retention as functions of surplus over mean claim."""
    from scipy.integrate import solve_ivp

    ceded = (theta - eta) / (1 + theta)  # keeping less leaves no income
    limit = min((theta - eta) / theta * (1 + (1 + theta) ** -0.5), 1.0)  # the retention far out
    decay = 1 / limit - 1 / ((1 + theta) * (limit - ceded))
    marks = chebyshev.chebpts2(41)
    shares = ceded ** ((1 - marks) / 2)
    fit = np.linalg.inv(chebyshev.chebvander(marks, 40))
    fine = np.linspace(-1, 1, 2001)[1:]
    kept = ceded ** ((1 - fine) / 2)
    ratio = chebyshev.chebvander(fine, 40) @ fit / ((1 + theta) * (kept - ceded))[:, None]
    stencil = np.linalg.inv(np.vander(np.arange(-2, 3), increasing=True))

    def best(gap: NDArray) -> tuple[float, float]:
        slopes = ratio @ gap
        least = int(slopes.argmin())
        centre = min(max(least, 2), fine.size - 3)
        c, u = stencil @ slopes[centre - 2 : centre + 3], float(least - centre)
        for _ in range(3):  # Newton's method on the local quartic
            curvature = 2 * c[2] + 6 * c[3] * u + 12 * c[4] * u * u
            if curvature > 0:
                u -= (c[1] + 2 * c[2] * u + 3 * c[3] * u * u + 4 * c[4] * u**3) / curvature
                u = min(max(u, -2.0), 2.0)
        place = fine[centre] + u * (fine[1] - fine[0])
        return float(c @ u ** np.arange(5)), float(ceded ** ((1 - place) / 2))

    # Both marches are scaled by exp(decay x), which tends to a constant.
    far = 60.0
    options = {"method": "LSODA", "rtol": 1e-11, "atol": 1e-14, "dense_output": True}
    gaps = solve_ivp(
        lambda x, g: best(g)[0] + (decay - 1 / shares) * g, (0, far), np.ones(41), **options
    ).sol
    last = best(gaps(far))[0] / decay
    tails = solve_ivp(lambda x, h: decay * h - best(gaps(x))[0], (far, 0), [last], **options).sol

    def ruin(x: NDArray) -> NDArray:
        scaled = tails(np.minimum(x, far).ravel())[0].reshape(x.shape)
        return scaled * np.exp(-decay * x) / (1 + tails(0)[0])

    return ruin, np.vectorize(lambda x: best(gaps(min(x, far)))[1], otypes=[float])


def _exact(eta: float, theta: float, rate: float, mean: float) -> Explicit:
    curves = cache(lambda: _march(eta, theta))
    return explicit("x", lambda x: curves()[0](x / mean), {"a": lambda x: curves()[1](x / mean)})


MODEL = hjb.Model(
    name="dynamic-proportional",
    title="Least ruin probability under proportional reinsurance of exponential claims",
    equation="""\
dX = c(a) dt - a (claims U at `rate`),  c(a) = rate mean (a (1 + theta) - (theta - eta))
min over a of c(a) V' + rate (E V(x - a U) - V) = 0,  V = 1 below 0,  V(inf) = 0

Near 0 the insurer keeps everything. Far out a tends to the share with the largest adjustment
coefficient, min(1, (1 - eta/theta) (1 + 1/sqrt(1 + theta))). There is no closed form; the
comparison integrates an equivalent system of ordinary differential equations, to about 1e-8.""",
    parameters={
        "eta": (0.5, "the insurer's safety loading"),
        "theta": (0.7, "the reinsurer's safety loading"),
        "rate": (1.0, "claims per unit time"),
        "mean": (1.0, "mean claim"),
    },
    build=_build,
    exact=_exact,
)
