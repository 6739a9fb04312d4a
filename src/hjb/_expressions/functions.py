"""Everything an expression may call or name, and nothing else."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Function(NamedTuple):
    """An element-wise function and how many arguments it takes."""

    call: Callable[..., Any]
    least: int = 1
    most: int = 1


def _special(name: str) -> Function:
    def call(x: Any) -> Any:
        import scipy.special

        return getattr(scipy.special, name)(x)

    return Function(call)


def _fold(pair: np.ufunc) -> Function:
    return Function(lambda *terms: functools.reduce(pair, terms), 2, 50)


CONSTANTS = {"pi": math.pi, "e": math.e, "inf": math.inf}

_NUMPY = "exp expm1 log log1p log2 log10 sqrt cbrt abs sign floor ceil sin cos tan sinh cosh tanh"

FUNCTIONS: dict[str, Function] = {
    **{name: Function(getattr(np, name)) for name in _NUMPY.split()},
    **{
        prefix + name: Function(getattr(np, "arc" + name))
        for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")
        for prefix in ("a", "arc")
    },
    "min": _fold(np.minimum),
    "max": _fold(np.maximum),
    "clip": Function(lambda x, lo, hi: np.minimum(np.maximum(x, lo), hi), 3, 3),
    "where": Function(lambda test, yes, no: np.where(test != 0, yes, no), 3, 3),
    "erf": _special("erf"),
    "erfc": _special("erfc"),
    "erfcx": _special("erfcx"),
    "gamma": _special("gamma"),
    "lgamma": _special("gammaln"),
    "normal_cdf": _special("ndtr"),
    "normal_quantile": _special("ndtri"),
}

#: Their first argument is the name of a law; the counts leave it out.
LAW_FUNCTIONS: dict[str, Function] = {
    "mean": Function(lambda law: law.mean(), 0, 0),
    "limited_mean": Function(lambda law, r, order=1.0: law.limited_mean(r, _whole(order)), 1, 2),
    "sf": Function(lambda law, r: law.sf(r)),
    "cdf": Function(lambda law, r: law.cdf(r)),
    "quantile": Function(lambda law, p: law.quantile(p)),
}


def _whole(order: Any) -> float:
    if np.ndim(order):
        raise ValueError("the order of limited_mean must be a constant")
    return int(order) if float(order).is_integer() else float(order)
