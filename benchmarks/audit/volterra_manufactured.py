"""Volterra equations that belong to no family: the solution is drawn first, and then the equation.

With any formula G(x, s), the kernel G_s / y(s) has the integral G(x, x) - G(x, 0), so the forcing
that makes y the solution is a formula too. That forcing shows where G is rough. So in other
problems only the kernel shows it: a small figure, or the echoes of a pulse.
"""

import re

import mpmath as mp
import numpy as np

import hjb
from benchmarks.audit._figures import figure
from benchmarks.audit._formulas import Formula, as_function, formula
from benchmarks.harness import Case

_OF_S = [Formula("(2*S - 1)", "2"), Formula("(S**2)", "(2*S)")]
_OF_LAG = [Formula("(X - S)", "(-1)"), Formula("(2*(X - S) - 1)", "(-2)")]
_OF_BOTH = [
    Formula("(X*S)", "X"),
    Formula("(S - X/2)", "1"),
    Formula("(2*X - 1)", "0"),
    Formula("(2*((X - 0.7)**2 + (S - 0.3)**2) - 1)/1.1", "(4*(S - 0.3)/1.1)"),
    Formula("(S/(0.1 + X))", "(1/(0.1 + X))"),
]


def draw(rng: np.random.Generator) -> Case:
    maker = [from_the_grammar, from_the_grammar, on_a_figure, echoes][rng.integers(4)]
    keys, u, exact, may_hide = maker(rng)
    # Powers of two stretch and shift without rounding, so that the reference stays exact.
    stretch, size = 2.0 ** int(rng.integers(-20, 30)), 10 ** rng.uniform(-6, 9)
    low = stretch * float(rng.choice([0, 0, 0, 1, -2]))
    per = stretch if "initial" in keys else 1.0
    factors = {"kernel": 1 / stretch / per, "forcing": size / per, "coefficient": 1 / stretch}
    style = rng.choice(["text", "function", "hidden" if may_hide else "text"], p=[0.5, 0.3, 0.2])

    def stated(key, text):
        if key == "initial":
            return size * text
        text = re.sub(r"\b[XS]\b", lambda m: f"(({m[0].lower()} - {low!r})/{stretch!r})", text)
        text, names = f"{factors[key]!r}*({text})", "x, s" if key == "kernel" else "x"
        return text if style == "text" else as_function(text, names, style == "hidden")

    keys = {key: stated(key, text) for key, text in keys.items()}
    problem = hjb.VolterraProblem(
        domain=[low, low + stretch],
        **keys,
        laws={"L": {"law": "expon"}} if "L," in repr(keys) else {},
        solver={"tol": 10 ** rng.uniform(-8, -3)},
        report={"y": {"of": "value", "at": {"x": low + stretch * u}}},
    )
    return Case(maker.__name__.replace("_", " "), problem, {"y": size * exact}, doubt=1e-11)


def _points(rng):
    return np.append(np.round(rng.uniform(0.02, 1, 3) * 2**20) / 2**20, 1.0)


def _put(text, **values):
    return re.sub(r"\b[XS]\b", lambda match: values.get(match[0], match[0]), text)


def from_the_grammar(rng):
    leaves = [_OF_LAG, _OF_S + _OF_LAG + _OF_BOTH, _OF_BOTH][rng.integers(3)]
    leaves = [Formula(f"({leaf.text})", leaf.slope) for leaf in leaves]
    shape, primitive = (
        formula(rng, _OF_S, rng.integers(1, 3)),
        formula(rng, leaves, rng.integers(1, 4)),
    )
    y, derivative = f"(2 + {shape.text})", rng.random() < 0.35
    if not derivative and rng.random() < 0.3:
        y = f"({y} + (S >= {rng.uniform():.6f}))"
    slope, integral = (
        primitive.slope,
        f"{_put(primitive.text, S='X')} - {_put(primitive.text, S='0')}",
    )
    if rng.random() < 0.25:
        order = round(rng.uniform(0.2, 0.9), 2)
        slope, integral = f"{slope} - {order}*(X - S)**({order} - 1)", f"{integral} - X**{order}"
    keys, left = {"kernel": f"({slope})/{y}"}, _put(y, S="X")
    if derivative:
        rate = _put(formula(rng, _OF_S, 1).text, S="X")
        left = f"{_put(shape.slope, S='X')} - {rate}*{left}"
        keys |= {"coefficient": rate, "initial": float(as_function(y, "S")(0.0))}
    keys["forcing"], u = f"{left} - ({integral})", _points(rng)
    if max(len(str(text)) for text in keys.values()) > 2500:
        return from_the_grammar(rng)
    steep = re.search(r"\d\d\d\*\(|e\+0", str(keys))
    return keys, u, as_function(y, "S")(u), not steep


def on_a_figure(rng):
    """The solution is exp(rate * x) where the kernel reads it, and gains the figure's integral."""
    x, rate = rng.uniform(0.55, 0.9), rng.uniform(-2, 2)
    radius = 10 ** rng.uniform(-5, -1.1)
    shape = figure(rng, (x, rng.uniform(0.1, 0.35)), radius)
    with mp.workdps(30):
        height = float(rng.uniform(-0.5, 2) / shape.integral(0, 0))
        gain = height * float(shape.integral(-rate, rate))
    text = shape.text.replace("A", "X").replace("B", "S")
    keys = {"kernel": f"{height!r}*{text}", "coefficient": repr(rate), "initial": 1.0}
    u = np.array([0.25, 1.0])
    return keys, u, np.exp(rate * u) * (1 + gain * (u > x)), radius * shape.share > 0.01


def echoes(rng):
    """A bell in the forcing comes back, ever wider, through a bell in the kernel."""
    start, lag, mass = rng.uniform(0.05, 0.3), rng.uniform(0.05, 0.4), rng.uniform(-1, 1)
    first, second = (10 ** rng.uniform(-5, -2.3, 2)).tolist()

    def bell(z, width):
        return f"exp(-(({z})/{width!r})**2)/({width!r}*sqrt(pi))"

    keys = {
        "kernel": f"{mass!r}*{bell(f'X - S - {lag!r}', second)}",
        "forcing": f"{first!r}*{bell(f'X - {start!r}', first)}",
    }
    counts = np.arange(int((1 - start) / lag) + 1)
    u = np.round((start + lag * rng.choice(counts, 2)) * 2**30) / 2**30
    n = np.arange(len(counts) + 3)[:, None]
    widths = np.hypot(first, second * np.sqrt(n))
    bells = mass**n * np.exp(-(((u - start - n * lag) / widths) ** 2)) / widths
    return keys, u, first / np.sqrt(np.pi) * bells.sum(axis=0), min(first, second) > 2e-3
