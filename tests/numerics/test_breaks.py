import numpy as np
import pytest

from hjb._expressions import Coefficient
from hjb._numerics import breaks, roots, spikes


def tree(spec):
    return Coefficient(spec, "f", ("x", "a")).tree


def hidden(function):
    return tree(lambda x: function(np.asarray(x)))


@pytest.mark.parametrize("centre", [1e-90, 0.37, 104.433, 7e12, 3e90])
def test_a_narrow_corridor_is_found_at_any_scale(centre):
    ends = centre * (1 + np.array([-1e-6, 1e-6]))
    for text in (f"abs(x/{centre} - 1) < 1e-6", f"(x/{centre} - 1)**2 < 1e-12"):
        found = breaks(tree(text), "x", -np.inf, np.inf)
        assert found.points[found.jumps] == pytest.approx(ends, rel=1e-12, abs=0)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("max(1 - exp(x), 0)", [0]),
        ("max(exp(-x), 0) + min(tanh(x), 1) + max(sqrt(x**2 + 1) - x, 0)", []),
        ("sqrt(x**2 - 2*x + 1)", [1]),
        ("max(0.403 - abs(x - 124.945), 0)", [124.542, 124.945, 125.348]),
        ("max(a*(x - 2), 0) + max(x - a, 0)", [2]),
        ("log(x - 1) + 1/(x - 3)", [1, 3]),
        ("exp(-(x - 500)**2*1e6) > 0.5", 500 + np.sqrt(np.log(2) / 1e6) * np.array([-1, 1])),
        ("max(max(exp(x), 2) - exp(x), 0)", [np.log(2)]),
        ("1/x > 2", [0, 0.5]),
    ],
)
def test_breaks_on_the_whole_line(text, expected):
    assert breaks(tree(text), "x", -np.inf, np.inf).points == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize(
    "text", ["max(x == 0.1, x == 0.7, x == 1)", "12*x == floor(12*x)", "x/3 == 0.1"]
)
def test_a_date_is_a_number_at_which_its_condition_holds(text):
    dates = breaks(tree(text), "x", 0, 1).points
    assert len(dates) == {"m": 3, "1": 13, "x": 1}[text[0]]
    assert (tree(text).evaluate({"x": dates}) == 1).all()


@pytest.mark.parametrize("text", ["floor(x/pi)", "sin(x) > 0"])
def test_endless_breaks_are_complete_around_the_centre(text):
    found = breaks(tree(text), "x", -np.inf, np.inf, centre=100, most=40)
    lo, hi = np.array(found.within) / np.pi
    assert lo < 100 / np.pi - 3 and hi > 100 / np.pi + 3
    assert found.points / np.pi == pytest.approx(np.arange(np.ceil(lo), hi))


def test_more_narrow_pulses_than_are_divided_at_once():
    pulses = tree("sin(x) > 0.999")
    assert len(breaks(pulses, "x", 0, 5000, most=2000).points) == 1592
    found = breaks(pulses, "x", 0, np.inf)
    assert len(found.points) == pytest.approx(found.within[1] / np.pi, abs=2)
    assert len(found.points) >= 250


def test_roots_in_many_rows():
    levels = np.array([-1.0, 4.0, 1e-20])
    rows, x = roots(tree("x**2 - a"), "x", -10, 10, {"a": levels})
    assert rows.tolist() == [1, 1, 2, 2]
    assert x == pytest.approx([-2, 2, -1e-10, 1e-10], rel=1e-15, abs=0)


def test_an_opaque_function_shows_its_kinks_and_jumps():
    f = hidden(lambda x: np.maximum(40 - x, 0) + np.sin(x / 30) + (x > 71.3))
    found = breaks(f, "x", 0, 200, centre=36, length=10)
    assert found.points == pytest.approx([40, 71.3], rel=1e-11)
    assert found.jumps.tolist() == [False, True]


@pytest.mark.parametrize(
    "text",
    [
        "x**2 + 1e-3*exp(-((x - 700)/0.01)**2)",
        "1/(1e-4 + (x - 700)**2)",
        "tanh(100*(x - 700))",
        "1/(1 + exp(70000 - 100*x))",
        "exp(a - 100*abs(x - 700))",
        "(x/700)**70000/(1 + (x/700)**70000)",
    ],
)
def test_smooth_spikes(text):
    narrowest = spikes(tree(text), "x", 1, np.inf)[0]
    assert narrowest.position == pytest.approx(700, abs=0.03)
    assert 0.003 < narrowest.width < 0.03


def test_plain_formulas_have_no_spike():
    assert spikes(tree("x**3 + sqrt(x) + log(x)/x + max(x - 1, 0)"), "x", 0, np.inf) == []


def test_an_opaque_spike():
    (spike,) = spikes(hidden(lambda x: np.exp(-(((x - 3.3) / 1e-3) ** 2))), "x", 0, 10)[:1]
    assert abs(spike.position - 3.3) < 2e-3 and spike.width < 3e-3
