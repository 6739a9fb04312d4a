"""What the explicit solutions of these models share."""

from collections.abc import Callable
from typing import Any

import numpy as np


def ultimate_ruin(probability: Callable[[float], float]) -> dict[str, Callable[..., Any]]:
    """Return an explicit solution that knows only the probability of ruin at any time."""

    def ruin_probability(x: Any, regime: str = "stationary", **options: Any) -> Any:
        if any(value is not None for value in options.values()):
            raise NotImplementedError
        return np.vectorize(probability, otypes=[float])(x)

    return {"ruin_probability": ruin_probability}


def integral(function: Callable[[float], float], lo: float, hi: float) -> float:
    """Integrate to 12 digits."""
    from scipy.integrate import quad

    return float(quad(function, lo, hi, epsabs=0, epsrel=1e-12, limit=200)[0])
