import math
import pickle

import numpy as np
import pytest
from scipy import interpolate, special

import hjb
from hjb._expressions import Coefficient, degree, derivative, polynomial, rounding, terms
from hjb._expressions.growth import NOTHING, Growth, Unknown, growth
from hjb._expressions.parser import FUNCTIONS


def tree(spec, *names):
    return Coefficient(spec, "f", names or ("x", "y")).tree


def random_text(rng, depth):
    if not depth:
        return str(rng.choice(["x", "y", "x", f"{rng.normal():.3f}", "2"]))
    a, b, c = (random_text(rng, rng.integers(depth)) for _ in range(3))
    forms = [f"({a}) {op} ({b})" for op in ("+", "-", "*", "/", "**", "<", ">=", "==", "!=")]
    forms += [f"({a})**{p}" for p in (2, 3, -1, -2, 0.5, -1.5)]
    name = rng.choice(sorted(FUNCTIONS))
    call = f"{name}({', '.join([a, b, c][: FUNCTIONS[name][1]])})"
    return call if rng.random() < 0.5 else str(rng.choice(forms))


@np.errstate(all="ignore")
def test_bounds_hold_values_and_slopes_of_random_expressions():
    rng, checked = np.random.default_rng(1), 0
    for _ in range(2000):
        text = random_text(rng, 3)
        f = tree(text)
        lo = rng.normal(size=40) * 10.0 ** rng.integers(-1, 2, 40)
        lo[:4] = 0, -1, 1, -0.5
        hi, y = lo + 10.0 ** rng.uniform(-3, 1, 40), rng.normal(size=40)
        x = lo + (hi - lo) * np.linspace(0.001, 0.999, 9)[:, None]
        values = f.evaluate({"x": x, "y": y}) + 0 * x
        least, most = f.bound({"x": (lo, hi), "y": y})
        parts = [node.evaluate({"x": x, "y": y}) + 0 * x for node in f.program.nodes]
        slack, real = 1e-12 * np.abs(values), np.isfinite(parts).all(axis=0)
        assert ((values >= least - slack) & (values <= most + slack))[real].all(), text
        # The mean value theorem, which must survive jumps and kinks.
        least, most = derivative(f, "x").bound({"x": (lo, hi), "y": y})
        chords = np.diff(values, axis=0) / np.diff(x, axis=0)
        tame = real.all(axis=0) & all_bounded(f, lo, hi, y)
        noise = (rounding(f).evaluate({"x": x, "y": y}) + 0 * x).max(axis=0)
        slack = 1e-9 * np.abs(chords) + 40 * noise / (hi - lo)
        assert not ((chords < least - slack) | (chords > most + slack))[:, tame].any(), text
        checked += tame.sum()
    assert checked > 30_000


def all_bounded(f, lo, hi, y):
    bounds = [node.bound({"x": (lo, hi), "y": y}) for node in f.program.nodes]
    return np.all([np.isfinite(a - b + 0 * lo) for a, b in bounds], axis=0)


@pytest.mark.parametrize("name", [n for n, (_, _, most) in FUNCTIONS.items() if most == 1])
def test_derivatives_match_differences(name):
    f, x = tree(f"{name}(x)"), 1.37 if name.endswith("cosh") else 0.37
    for part in (f, derivative(f, "x")):
        below, above = (part.evaluate({"x": x + step}) for step in (-1e-6, 1e-6))
        assert derivative(part, "x").evaluate({"x": x}) == pytest.approx(
            (above - below) / 2e-6, abs=1e-7
        )


def test_structure():
    f = tree("exp(x)*(y - 1)**2/3 + where(x > 0, y, 2)")
    assert (degree(f, ["y"]), degree(f, ["x"]), degree(f, ["z"])) == (2, math.inf, 0)
    assert [c.evaluate({"x": 0.0}) for c in polynomial(f, "y")] == pytest.approx(
        [7 / 3, -2 / 3, 1 / 3]
    )
    parts = terms(tree("3*(x - y*y)/2 + 7"), ["x", "y"])
    assert [part.evaluate({"x": 2.0, "y": 3.0}) for part in parts] == [3, -13.5]


def test_rounding_shows_cancellation():
    at = {"x": np.float64(1e-12)}
    naive, stable = tree("1 - (1 - x)**3"), tree("-expm1(3*log1p(-x))")
    lost = abs(naive.evaluate(at) - stable.evaluate(at))
    assert rounding(stable).evaluate(at) < 1e-26 < lost < rounding(naive).evaluate(at) < 2e-15


@pytest.mark.parametrize(
    ("function", "text"),
    [
        (lambda x: np.maximum(1 - x, 0), "max(1 - x, 0)"),
        (lambda x, y: ((x > 1) & (y <= 2)).astype(float), "(x > 1)*(y <= 2)"),
        (lambda x: np.clip(x, 0, 1) ** 2, "clip(x, 0, 1)**2"),
        (lambda x: np.where(x < 0, 0.0, special.ndtr(x)), "where(x < 0, 0, normal_cdf(x))"),
        (lambda x: np.select([x < 0, x < 1], [1, x], 2), "where(x < 0, 1, where(x < 1, x, 2))"),
        (lambda x: 3 + np.zeros_like(x), "3"),
    ],
)
def test_a_function_gives_the_tree_of_its_expression(function, text):
    assert tree(function) is tree(text)


def test_a_table_is_traced_and_a_spline_is_opaque():
    table = tree(lambda x: np.interp(x, [0, 1, 3], [0, 5, 1]))
    assert not table.opaque
    assert table.bound({"x": (0.5, 2.0)}) == (2.5, 5)
    assert pickle.loads(pickle.dumps(table)).evaluate({"x": 2.0}) == 3
    spline = interpolate.CubicSpline([0, 1, 2], [0, 1, 4])
    f = tree(lambda x: spline(x))
    assert f.opaque
    assert derivative(f, "x").evaluate({"x": np.array([1.5])}) == pytest.approx(3)


def test_a_function_that_treats_symbols_apart_is_not_trusted():
    assert tree(lambda x: x if isinstance(x, np.ndarray) else 2 * x).opaque


@pytest.mark.parametrize(
    ("function", "advice"),
    [
        (lambda x: np.max(1 - x, 0), "np.maximum"),
        (lambda x: x * (1 - x).min(), "np.minimum"),
        (lambda x: x - np.mean(x), "np.mean combines"),
        (lambda x: np.asarray(x)[::-1], "other points"),
    ],
)
def test_a_function_must_work_by_element(function, advice):
    coefficient = Coefficient(function, "stop", ["x"])
    with pytest.raises(hjb.InputError, match=f"stop must work element by element.*{advice}"):
        coefficient.tree.evaluate({"x": np.linspace(0, 3, 7)})


def test_a_reduction_over_a_stack_works_by_element():
    f = Coefficient(lambda x: np.max([1 - x, 0 * x], axis=0), "stop", ["x"])
    assert f.tree.evaluate({"x": np.arange(-1.0, 3)}).tolist() == [2, 1, 0, 0]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("3*x**2 - x + sin(x)", Growth(3, 3, 2)),
        ("(x + 1)**2 - x**2", Growth(2, 2, 1)),
        ("max(exp(x) - 1, 0)", Growth(1, 1, exponent=((1, 1),))),
        ("2*sqrt(4*exp(abs(x - 1) + 1))/x", Growth(4, 4, -1, exponent=((1, 0.5),))),
        ("exp(x)/(1 + exp(x)) + min(x, 7)", Growth(8, 8)),
        ("-log(x**2 + 1)*(2 + cos(x))", Growth(-6, -2, 0, 1)),
        ("y*x + y**2", Growth(1, 2, 1)),
        ("where(200 < x < 5000, 0.5, 1.5) + tanh(1/x)", Growth(1.5, 1.5)),
        ("max(1 - x, 0)", NOTHING),
        ("2**x", Growth(1, 1, exponent=((1, math.log(2)),))),
        ("cosh(2*x)", Growth(0.5, 0.5, exponent=((1, 2),))),
    ],
)
def test_growth(text, expected):
    assert growth(tree(text), "x", {"y": (1.0, 2.0)}) == expected


def test_growth_admits_what_it_cannot_tell():
    assert growth(tree("sqrt(x**2 + 1) - x"), "x").sign == 0
    with pytest.raises(Unknown):
        growth(tree(lambda x: np.asarray(x)), "x")
