"""What the one-state control models share: parameter checks and pieces of explicit solutions."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

import hjb

Explicit = dict[str, Callable[..., Any]]
Curve = Callable[[NDArray], Any]


def require(holds: bool, name: str, value: float, wanted: str) -> None:
    """Refuse the parameter `name` unless `holds`."""
    if not holds:
        raise hjb.InputError(f"parameters.{name} is {value:g}, but must be {wanted}.")


def positive(**values: float) -> None:
    """Refuse any parameter that is not positive and finite."""
    for name, value in values.items():
        require(0 < value < math.inf, name, value, "positive and finite")


def not_negative(**values: float) -> None:
    """Refuse any parameter that is negative or infinite."""
    for name, value in values.items():
        require(0 <= value < math.inf, name, value, "at least 0 and finite")


def finite(**values: float) -> None:
    """Refuse any parameter that is infinite."""
    for name, value in values.items():
        require(math.isfinite(value), name, value, "finite")


def dear_reinsurance(eta: float, theta: float) -> None:
    """Refuse reinsurance so cheap that ceding everything is safe."""
    positive(eta=eta, theta=theta)
    reason = "or else ceding the whole risk earns a sure profit"
    require(theta > eta, "theta", theta, f"above eta = {eta:g}, {reason}")


def points(scale: float, multiples: Sequence[float] = (0.5, 1, 2, 4)) -> list[float]:
    """Return round report points at about these multiples of `scale`."""
    return [float(f"{scale * multiple:.2g}") for multiple in multiples]


def quadratic_roots(a: float, b: float, c: float) -> tuple[float, float]:
    """Return the real roots of ``a r^2 + b r + c``, the larger first, without cancellation."""
    half = -(b + math.copysign(math.sqrt(b * b - 4 * a * c), b)) / 2
    return max(half / a, c / half), min(half / a, c / half)


def root(function: Callable[[float], Any], lo: float, hi: float) -> float:
    """Return the root above `lo`, to rounding, moving `hi` out until the sign changes."""
    from scipy.optimize import brentq

    while np.sign(function(hi)) == np.sign(function(lo)) != 0:
        lo, hi = hi, hi + 2 * (hi - lo)
    return float(brentq(function, lo, hi, xtol=1e-300, rtol=1e-15, maxiter=500))


def explicit(
    state: str,
    value: Curve,
    controls: Mapping[str, Curve | float] | None = None,
    thresholds: Sequence[float] | None = None,
) -> Explicit:
    """Wrap functions of the state in the keywords that a solution's methods take."""

    def control(name: str, **at: Any) -> NDArray:
        x, rule = np.asarray(at[state], dtype=float), (controls or {})[name]
        return rule(x) if callable(rule) else np.full(x.shape, rule)

    solution: Explicit = {"value": lambda **at: value(np.asarray(at[state], dtype=float))}
    if controls:
        solution["control"] = control
    if thresholds is not None:
        solution["thresholds"] = lambda **_: np.array(thresholds, dtype=float)
    return solution


def below_barrier(roots: tuple[float, float], distance: Any) -> Any:
    """Return the mix of two exponentials with slope 1 and no curvature at `distance` 0."""
    up, down = roots
    return (up / down * np.exp(down * distance) - down / up * np.exp(up * distance)) / (up - down)
