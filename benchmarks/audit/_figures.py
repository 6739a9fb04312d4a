"""Random small figures in a plane, whose integrals against exponentials are known."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import mpmath as mp
import numpy as np


def _disc(p: Any, q: Any) -> Any:
    return mp.pi * mp.hyp0f1(2, (p * p + q * q) / 4)


def _square(p: Any, q: Any) -> Any:
    return 4 * mp.hyp0f1(1.5, p * p / 4) * mp.hyp0f1(1.5, q * q / 4)


def _wedge(p: Any, q: Any) -> Any:
    return mp.quad(lambda u: 2 * u * mp.exp(p * u) * mp.hyp0f1(1.5, (q * u) ** 2 / 4), [0, 1])


def _ring(p: Any, q: Any) -> Any:
    return _disc(p, q) - 0.81 * _disc(0.9 * p, 0.9 * q)


def _bell(p: Any, q: Any) -> Any:
    return mp.pi * mp.exp((p * p + q * q) / 4)


def _sech(p: Any, q: Any) -> Any:
    return 4 / (mp.sinc(mp.pi * p / 2) * mp.sinc(mp.pi * q / 2))


#: Each shape in U and V, its integral against exp(p U + q V), and how far from 0 it reaches.
_SHAPES = [
    ("U**2 + V**2 < 1", _disc, 1),
    ("sqrt(U*U + V*V) <= 1", _disc, 1),
    ("where(abs(V) < sqrt(max(1 - U**2, 0)), 1, 0)", _disc, 1),
    ("exp(-U**2 - V**2) > exp(-1)", _disc, 1),
    ("max(1 - U**2 - V**2, 0)", lambda p, q: mp.pi / 2 * mp.hyp0f1(3, (p * p + q * q) / 4), 1),
    ("abs(sqrt(U**2 + V**2) - 0.95) < 0.05", _ring, 1),
    ("(abs(U) < 1)*(abs(V) < 1)", _square, 1.5),
    ("max(abs(U), abs(V)) < 1", _square, 1.5),
    ("(U > -1)*(U <= 1)*(V > -1)*(V <= 1)", _square, 1.5),
    ("abs(U) + abs(V) < 1", lambda p, q: _square((p + q) / 2, (p - q) / 2) / 2, 1),
    ("(abs(V) < U)*(U < 1)", _wedge, 1.5),
    ("exp(-U**2 - V**2)", _bell, 8),
    ("exp(-U**2)*exp(-V**2)", _bell, 8),
    ("2*U**2*exp(-(U**2 + V**2))", lambda p, q: _bell(p, q) * (1 + p * p / 2), 8),
    ("(1 - tanh(U)**2)*(1 - tanh(V)**2)", _sech, 30),
]


@dataclass(frozen=True)
class Figure:
    """A function of ``A`` and ``B``, and its integral against exp(p A + q B)."""

    text: str
    integral: Callable[[Any, Any], Any]
    #: Its least width, as a share of the `radius` that it was given.
    share: float


def figure(rng: np.random.Generator, centre: tuple[float, float], radius: float) -> Figure:
    """Return a stretched and turned shape that lies within `radius` of `centre`."""
    text, transform, reach = _SHAPES[rng.integers(len(_SHAPES))]
    angle = rng.choice([0, 0, np.pi / 4, rng.uniform(0, np.pi)])
    a, b = radius / reach * np.array([1, rng.choice([1, 10 ** rng.uniform(-1.5, 0)])])
    cos, sin = float(np.cos(angle)), float(np.sin(angle))
    u, v = f"(A - {centre[0]!r})", f"(B - {centre[1]!r})"
    if angle:
        u, v = f"({cos!r}*{u} + {sin!r}*{v})", f"({cos!r}*{v} - {sin!r}*{u})"
    text = text.replace("U", f"({u}/{float(a)!r})").replace("V", f"({v}/{float(b)!r})")

    def integral(p: Any, q: Any) -> Any:
        p, q = mp.mpf(p), mp.mpf(q)
        own = transform(float(a) * (cos * p + sin * q), float(b) * (cos * q - sin * p))
        return float(a) * float(b) * mp.exp(p * centre[0] + q * centre[1]) * own

    return Figure(f"({text})", integral, b / radius * (0.1 if transform is _ring else 1))
