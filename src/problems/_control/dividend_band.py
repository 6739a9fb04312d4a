"""Dividends with Erlang(2) claims, where no single barrier need be optimal.

With ``J1`` and ``J2`` the value convolved with one and two exponential stages of the claim, the
vector ``(V, J1, J2)`` follows a linear differential equation both where dividends are paid and
where they are not. The solution is pieced together from these exact flows, upward from 0.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

import hjb

from .dividend_barrier import claims_problem
from .shared import Explicit, explicit, root


class _Flows:
    """Lengths are in units of a stage's mean, and time in those of a claim's wait."""

    def __init__(self, premium: float, delta: float) -> None:
        self.premium, self.delta = premium, delta
        system = np.array([[(1 + delta) / premium, 0, -1 / premium], [1, -1, 0], [0, 1, -1]])
        self.rates, self.modes = (part.real for part in np.linalg.eig(system))
        self.marks = np.append(0, np.geomspace(1e-4, 60 / np.abs(self.rates).min(), 4000))
        self.marks = self.marks[self.marks * self.rates.max() < 300]

    def wait(self, start: NDArray, distance: Any, order: int = 0) -> NDArray:
        weights = self.modes * np.linalg.solve(self.modes, start) * self.rates**order
        return np.exp(np.multiply.outer(distance, self.rates)) @ weights.T

    def pay(self, start: NDArray, distance: Any) -> NDArray:
        v, first, second = start[0], start[1] - start[0] + 1, start[2] - start[0] + 2
        fade, line = np.exp(-distance), v + distance
        lagging = line - 2 + (second + first * distance) * fade
        return np.stack([line, line - 1 + first * fade, lagging], axis=-1)

    def flattest(self, start: NDArray, beyond: float = 0.0) -> tuple[float, float]:
        """The distance, `beyond` or more, at which waiting is flattest, and its slope there."""
        marks = np.append(beyond, self.marks[self.marks > beyond])
        curvature = self.wait(start, marks, 2)[:, 0]
        dips = np.flatnonzero((curvature[:-1] < 0) & (curvature[1:] >= 0))
        places = [root(lambda d: self.wait(start, d, 2)[0], *marks[i : i + 2]) for i in dips]
        slope, place = min((self.wait(start, d, 1)[0], d) for d in (beyond, *places))
        return place, slope

    def next_wait(self, start: NDArray) -> tuple[float, float] | None:
        """How far paying lasts, and then how far waiting does; None if paying never ends."""
        paid = self.pay(start, self.marks)
        gain = self.premium + paid[:, 2] - (1 + self.delta) * paid[:, 0]
        if gain.max() <= 1e-11 * start[0]:
            return None
        best = self.marks[gain.argmax()]

        def flattest(a: float) -> tuple[float, float]:
            return self.flattest(self.pay(start, a), best - a)

        length = root(lambda a: flattest(a)[1] - 1, 0, best) if flattest(0)[1] > 1 else 0.0
        return length, flattest(length)[0]


def _exact(premium: float, rate: float, mean: float, delta: float) -> Explicit:
    stage = mean / 2
    flows = _Flows(premium / (rate * stage), delta / rate)
    edge, slope = flows.flattest(np.array([1.0, 0, 0]))
    start = np.array([1 / slope, 0, 0])
    pieces: list[tuple[float, Callable[..., NDArray]]] = [(0.0, partial(flows.wait, start))]
    start = flows.wait(start, edge)
    pieces.append((edge, partial(flows.pay, start)))
    while (band := flows.next_wait(start)) is not None:
        start = flows.pay(start, band[0])
        pieces.append((edge + band[0], partial(flows.wait, start)))
        start, edge = flows.wait(start, band[1]), edge + sum(band)
        pieces.append((edge, partial(flows.pay, start)))
    edges = [edge for edge, _ in pieces]

    def value(x: NDArray) -> NDArray:
        result = np.zeros(x.shape)
        for (lo, flow), hi in zip(pieces, [*edges[1:], np.inf], strict=True):
            result = np.where(
                x >= lo * stage, flow(np.clip(x / stage, lo, hi) - lo)[..., 0], result
            )
        return stage * result

    return explicit("x", value, thresholds=[stage * edge for edge in edges if edge > 0])


MODEL = hjb.Model(
    name="dividend-band",
    title="Dividends with Erlang(2) claims: a band instead of a barrier",
    equation="""\
dX = premium dt - (Erlang(2) claims U at `rate`) - dD, until ruin; maximise the discounted D
max( premium V' + rate (E V(x - U) - V) - delta V,  1 - V' ) = 0,  V = 0 below 0

V is a sum of three exponentials where nothing is paid, and linear elsewhere. With the defaults,
everything is paid below one level and above another, and nothing between them.""",
    parameters={
        "premium": (21.4, "income per unit time"),
        "rate": (10.0, "claims per unit time"),
        "mean": (2.0, "mean claim"),
        "delta": (0.1, "discount rate"),
    },
    build=lambda **p: claims_problem(p, {"law": "gamma", "a": 2, "scale": "mean/2"}, hjb.Value(0)),
    exact=_exact,
    published=[
        hjb.Published(
            label="The band",
            report={"of": "thresholds"},
            solver={"tol": 1e-5},
            reference=["1.80301855", "10.2161074"],
        )
    ],
)
