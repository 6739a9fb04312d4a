"""Random formulas from the whole expression grammar, with derivatives written out in full."""

from typing import NamedTuple

import numpy as np
from scipy import special

#: What a formula's text means in NumPy. The law `L` is the unit exponential.
NUMPY = {
    **{name: getattr(np, name) for name in dir(np) if isinstance(getattr(np, name), np.ufunc)},
    **{name: getattr(special, name) for name in ("erf", "erfc", "erfcx", "gamma")},
    **{"min": np.minimum, "max": np.maximum, "clip": np.clip, "where": np.where, "pi": np.pi},
    **{"lgamma": special.gammaln, "normal_cdf": special.ndtr, "normal_quantile": special.ndtri},
    "L": None,
    "sf": lambda _, u: np.exp(-u),
    "cdf": lambda _, u: -np.expm1(-u),
    "limited_mean": lambda _, u: -np.expm1(-u),
    "quantile": lambda _, p: -np.log1p(-p),
}

#: Continuous maps of [-1, 1] into itself, with their derivatives. `k` is large at times.
_MAPS = [
    ("exp(U - 1)", "exp(U - 1)"),
    ("expm1(U)/2", "exp(U)/2"),
    ("log(1.5 + U)", "1/(1.5 + U)"),
    ("log1p(U/2)", "1/(2 + U)"),
    ("log2(2 + U)/2", "1/(2 + U)/log(4)"),
    ("log10(2 + U)", "1/(2 + U)/log(10)"),
    ("sqrt(1.1 + U)/2", "0.25/sqrt(1.1 + U)"),
    ("cbrt(2 + U)/2", "1/cbrt(2 + U)**2/6"),
    ("sin(3*U)", "3*cos(3*U)"),
    ("cos(4*U)", "-4*sin(4*U)"),
    ("tan(U)/2", "0.5/cos(U)**2"),
    ("sinh(U)/2", "cosh(U)/2"),
    ("1/cosh(U)", "-tanh(U)/cosh(U)"),
    ("arcsin(U/1.2)", "1/sqrt(1.44 - U**2)"),
    ("arccos(U/2)/3", "-1/sqrt(4 - U**2)/3"),
    ("arcsinh(U)", "1/sqrt(1 + U**2)"),
    ("arccosh(3 + U)/3", "1/sqrt((3 + U)**2 - 1)/3"),
    ("arctanh(U/2)", "2/(4 - U**2)"),
    ("erfcx(1 + U)", "2*(1 + U)*erfcx(1 + U) - 2/sqrt(pi)"),
    ("normal_quantile(0.5 + U/3)", "sqrt(2*pi)*exp(normal_quantile(0.5 + U/3)**2/2)/3"),
    ("gamma(3 + U)/gamma(2 + U)/3", "1/3"),
    ("lgamma(3 + U) - lgamma(2 + U) - 0.5", "1/(2 + U)"),
    ("limited_mean(L, 1 + U)", "sf(L, 1 + U)"),
    ("cdf(L, 1 + U)", "exp(-1 - U)"),
    ("quantile(L, 0.3 + U/4)", "1/(2.8 - U)"),
    ("2**U/2", "log(2)*2**U/2"),
    ("U**3", "3*U**2"),
    ("abs(U - {c})/2", "sign(U - {c})/2"),
    ("abs(U - {c})**1.5/2", "0.75*sign(U - {c})*sqrt(abs(U - {c}))"),
    ("max(U, {c})", "U > {c}"),
    ("min(U, {c})", "where(U <= {c}, 1, 0)"),
    ("clip({k}*(U - {c}), -1, 1)", "{k}*(abs(U - {c}) < 1/{k})"),
    ("floor(2*U)*(2*U - (floor(2*U) + 1)/2)/3", "2*floor(2*U)/3"),
    ("ceil(U - {c})*(U - {c} - (ceil(U - {c}) - 1)/2)/2", "ceil(U - {c})/2"),
    ("tanh({k}*(U - {c}))", "{k}*(1 - tanh({k}*(U - {c}))**2)"),
    ("erf({k}*(U - {c}))", "2*{k}/sqrt(pi)*exp(-({k}*(U - {c}))**2)"),
    ("erfc({k}*(U - {c}))/2", "-{k}/sqrt(pi)*exp(-({k}*(U - {c}))**2)"),
    ("normal_cdf({k}*(U - {c}))", "{k}/sqrt(2*pi)*exp(-({k}*(U - {c}))**2/2)"),
    ("arctan({k}*(U - {c}))/2", "{k}/(1 + ({k}*(U - {c}))**2)/2"),
]


class Formula(NamedTuple):
    """A function with values in [-1, 1], and its derivative in the variable ``S``."""

    text: str
    slope: str


def formula(rng: np.random.Generator, leaves: list[Formula], depth: int) -> Formula:
    """Return a continuous formula built on some `leaves`."""
    if depth == 0:
        return leaves[rng.integers(len(leaves))]
    u = formula(rng, leaves, depth - 1)
    if rng.random() < 0.3:
        v = formula(rng, leaves, rng.integers(depth))
        if rng.random() < 0.5:
            return Formula(f"(({u.text} - {v.text})/2)", f"(({u.slope} - {v.slope})/2)")
        slope = f"({u.slope}*{v.text} + {u.text}*{v.slope})"
        return Formula(f"({u.text}*{v.text})", slope)
    numbers = {"c": f"({rng.uniform(-0.4, 0.7):.4f})", "k": f"{10 ** rng.uniform(0, 4):.3g}"}
    outer, slope = (
        t.format(**numbers).replace("U", u.text) for t in _MAPS[rng.integers(len(_MAPS))]
    )
    return Formula(f"({outer})", f"(({slope})*{u.slope})")


def as_function(text: str, names: str, hidden: bool = False):
    """Return the Python function of some `names`. If it is `hidden`, it cannot be traced."""
    plain = eval(f"lambda {names}: {text}", dict(NUMPY))
    if not hidden:
        return plain
    call = f"lambda {names}: plain(*map(asarray, ({names},)))"
    return eval(call, {"plain": plain, "asarray": np.asarray})
