"""Random expressions that use every function of the grammar, and take values in [-1, 1]."""

import numpy as np

from hjb._expressions import parse

#: A range on which each function of one argument is finite. Some have a kink or a jump in it.
RANGES = {
    **dict.fromkeys(["exp", "expm1", "sinh", "cosh", "tanh", "asinh", "atan"], (-2, 1.5)),
    **dict.fromkeys(["sin", "cos", "erf", "erfc", "erfcx", "normal_cdf"], (-1, 3)),
    **dict.fromkeys(["log", "log1p", "log2", "log10", "sqrt", "cbrt"], (0.1, 4)),
    **dict.fromkeys(["gamma", "lgamma"], (0.5, 3)),
    **dict.fromkeys(["asin", "acos", "atanh", "tan"], (-0.9, 0.8)),
    **dict.fromkeys(["abs", "sign", "floor", "ceil"], (-1.3, 1.6)),
    "acosh": (1.1, 4),
    "normal_quantile": (0.02, 0.9),
}
JOINS = [
    "({u} + {v})/2",
    "({u} - {v})/2",
    "{u}*{v}",
    "{u}/(2 + {v})",
    "((2 + {u})**{v} - 2)/2",
    "{u}**3",
    "min({u}, {v})",
    "max({u}, {v})",
    "clip(3*{u}, -1, 0.7)",
    "where({x} > {c}, {u}, {v})",
    "{u}*({x} <= {c})",
]


def pick(rng, options):
    return options[rng.integers(len(options))]


def spread(rng, lo, hi):
    """Return a log-uniform number of four digits."""
    return float(f"{np.exp(rng.uniform(np.log(lo), np.log(hi))):.4g}")


def uniform(rng, lo, hi):
    return round(float(rng.uniform(lo, hi)), 4)


def bounded(rng, names, depth=2):
    """Return an expression in some of `names`, which vary most between -2 and 2."""
    x, c = pick(rng, names), uniform(rng, -1.5, 1.5)
    if depth == 0 or rng.random() < 0.15:
        wide, narrow = spread(rng, 0.3, 3), spread(rng, 1e-4, 0.3)
        leaves = [f"tanh(({x} - {c})/{wide})"] * 4 + [
            f"({x} - {c})/sqrt({wide} + ({x} - {c})**2)",
            f"(2/(1 + (({x} - {c})/{wide})**2) - 1)",
            f"exp(-(({x} - {c})/{narrow})**2)",
            f"({c} < {x} < {c} + {narrow})",
        ]
        return f"({pick(rng, leaves)})"
    u, v = (bounded(rng, names, depth - 1) for _ in "uv")
    if rng.random() < 0.5:
        return f"({pick(rng, JOINS).format(u=u, v=v, x=x, c=c)})"
    name = pick(rng, list(RANGES))
    lo, hi = RANGES[name]
    values = parse(f"{name}(u)", name).tree.evaluate({"u": np.linspace(lo, hi, 999)})
    middle, half = (values.max() + values.min()) / 2, 0.51 * np.ptp(values)
    return f"(({name}({(lo + hi) / 2:.4g} + {(hi - lo) / 2:.4g}*{u}) - {middle:.4g})/{half:.4g})"


def between(rng, names, lo, hi):
    """Return a number, or an expression, that lies between `lo` and `hi`."""
    if rng.random() < 0.25:
        return f"({uniform(rng, lo, hi)})"
    return f"({(lo + hi) / 2:.4g} + {(hi - lo) / 2:.4g}*{bounded(rng, names, rng.integers(3))})"
