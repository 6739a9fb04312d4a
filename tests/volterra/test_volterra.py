import math
import pickle

import mpmath
import numpy as np
import pytest
from scipy.special import erfcx, gamma

import hjb


def mittag_leffler(order, z):
    with mpmath.workdps(40):
        factors = [mpmath.rgamma(mpmath.mpf(order) * k + 1) for k in range(int(25 / order) + 30)]
        return np.array([float(mpmath.polyval(factors[::-1], float(one))) for one in z])


def abel(x):
    return erfcx(np.sqrt(np.pi * x))


def delayed(x):
    return sum(np.maximum(x - k, 0) ** k / math.factorial(k) for k in range(6))


def equation(high, kernel, forcing=None, low=0, **keys):
    return hjb.VolterraProblem(domain=(low, high), kernel=kernel, forcing=forcing, **keys)


def assert_covered(found, truth, tol):
    assert np.all(abs(found.value - truth) <= found.error + 4e-16 * abs(truth))
    assert np.all(found.error <= tol * abs(truth))


LOG_FORCING = "x - x**2*log(x)/2 + 3*x**2/4"
KNOWN = {
    "convolution": ((9, "sin(lag)", "x"), {}, lambda x: x + x**3 / 6),
    "general": ((2, "-2*x*s**2", "x"), {}, lambda x: x * np.exp(-(x**4) / 2)),
    "derivative": (
        (3, 2),
        {"coefficient": 1, "initial": 3},
        lambda x: 2 * np.exp(2 * x) + np.exp(-x),
    ),
    "varying coefficient": ((2, 0), {"coefficient": "x", "initial": 1}, lambda x: np.exp(x**2 / 2)),
    "Abel": ((3, "-(x - s)**-0.5", 1), {}, abel),
    "Abel by a function, away from 0": (
        (8, lambda x, s: -1 / np.sqrt(x - s), 1, 5),
        {},
        lambda x: abel(x - 5),
    ),
    "nearly 1/lag": (
        (1, "-lag**-0.95/gamma(0.05)/2", 1),
        {},
        lambda x: mittag_leffler(0.05, -(x**0.05) / 2),
    ),
    "logarithm": ((2, lambda x, s: np.log(x - s), LOG_FORCING), {}, lambda x: x),
    "difference of squares": ((2, "-1/sqrt(x**2 - s**2)", "1 + pi/2 + 2*x"), {}, lambda x: 1 + x),
    "difference of exponentials": (
        (2, "-exp(s)/sqrt(exp(x) - exp(s))", 1),
        {},
        lambda x: abel(np.expm1(x)),
    ),
    "singular in s": ((2, "1/sqrt(s)", 1), {}, lambda x: np.exp(2 * np.sqrt(x))),
    "singular forcing": ((2, "-1/sqrt(lag)", "1/sqrt(x) + pi"), {}, lambda x: x**-0.5),
    "singular derivative": (
        (1, "-1/sqrt(pi*lag)"),
        {"initial": 1},
        lambda x: mittag_leffler(1.5, -(x**1.5)),
    ),
    "delay": ((5, "lag > 1", 1), {}, delayed),
    "delay by a function": ((5, lambda lag: lag > 1, 1), {}, delayed),
    "delay in x and s": ((5, "x > s + 1", 1), {}, delayed),
    "hidden delay in x and s": ((1.7, lambda x, s: x > s + 1, 1), {}, delayed),
    "pantograph": (
        (2, "s < x/2", 1),
        {},
        lambda x: sum(x**k / math.factorial(k) / 2 ** (k * (k + 1) // 2) for k in range(15)),
    ),
    "kinked forcing": (
        (2, 1, lambda x: 1 + np.maximum(x - 0.7, 0)),
        {},
        lambda x: np.exp(x) + np.expm1(np.maximum(x - 0.7, 0)),
    ),
    "narrow bump": (
        (10, 0, "exp(-((x - 3.21)/0.005)**2)"),
        {"initial": 1},
        lambda x: 1 + (x > 3.21) * 0.005 * np.sqrt(np.pi),
    ),
    "thin kernel": ((1, "0.5e8*exp(-1e8*lag)", 1), {}, lambda x: 2 + 0 * x),
    "stiff": ((1, -1e6, "1e6*x"), {}, lambda x: 1 + 0 * x),
    "growth": ((60, 1, 1), {}, np.exp),
    "many periods": (
        (400, "-exp(-lag)", "4 + (3*sin(x) - cos(x) - 3*exp(-x))/2"),
        {},
        lambda x: 2 + np.sin(x),
    ),
}


@pytest.mark.parametrize("name", KNOWN)
def test_known_solutions(name):
    arguments, keys, exact = KNOWN[name]
    problem = equation(*arguments, **keys)
    low, high = problem.domain
    x = low + (high - low) * np.array([0.013, 0.21, 0.5, 0.77, 1])
    assert_covered(hjb.solve(problem, tol=1e-9).value(x), exact(x), 1e-9)


@pytest.mark.parametrize("seed", range(12))
def test_stated_error_covers_the_true_one_in_any_units(seed):
    rng = np.random.default_rng(seed)
    order, rate = rng.uniform(0.15, 1.8), rng.uniform(-1, 1)
    length, size, tol = 10 ** rng.uniform([-6, -6, -9], [9, 9, -3])
    factor = rate / gamma(order) / length**order
    problem = equation(length, lambda lag: factor * lag ** (order - 1), size)
    u = rng.uniform(0, 1, 4)
    truth = size * mittag_leffler(order, rate * u**order)
    assert_covered(hjb.solve(problem, tol=tol).value(length * u), truth, tol)


@pytest.mark.parametrize(
    ("kernel", "exact"),
    [
        ("exp(-lag)", lambda x: 1 + x),
        ("0.999*exp(-lag)", lambda x: 1 - 999 * np.expm1(-(1 - 0.999) * x)),
        ("lag*exp(-lag)", lambda x: 0.75 + x / 2),
        ("exp(-lag)/sqrt(pi*lag)", lambda x: 1.5 + 2 * x),
        ("lag < 1", lambda x: 2 / 3 + 2 * x),
    ],
)
def test_renewal_functions_over_many_mean_lifetimes(kernel, exact):
    x = np.array([30.0, 700, 1e6])
    solution = hjb.solve(equation(1e6, kernel, 1))
    assert_covered(solution.value(x), exact(x), 1e-6)
    assert solution.levels[-1].nodes < 1000


def test_a_thin_kernel_that_rounds_its_own_lag():
    problem = equation(2**20 + 1e5, lambda x, s: (x - s) * np.exp(s - x), 1, low=2**20)
    assert_covered(hjb.solve(problem).value(2**20 + 1e5), 0.75 + 1e5 / 2, 1e-6)


def test_rounding_of_the_lag_is_not_charged_once_it_has_been_undone():
    problem = equation(6e5, lambda x, s: (x - s) * np.exp(s - x), 1)
    x = np.array([2.3e5, 6e5])
    assert_covered(hjb.solve(problem, tol=1e-9).value(x), 0.75 + x / 2, 1e-9)


@pytest.mark.parametrize(("forcing", "on"), [("x >= 1", 1), ("x > 1", 0), (lambda x: x >= 1, 1)])
def test_at_a_jump_the_forcing_says_which_side_counts(forcing, on):
    found = hjb.solve(equation(2, "-1/sqrt(lag)", forcing)).value([0.999, 1, 1 + 2**-30, 2])
    np.testing.assert_allclose(found, [0, on, abel(2**-30), abel(1)], rtol=1e-6, atol=1e-7)


def test_points_at_and_beside_a_singular_start():
    x = np.array([0, 1e-20, 1e-9])
    assert_covered(hjb.solve(equation(1, "-1/sqrt(lag)", 1), tol=1e-9).value(x), abel(x), 1e-9)


def test_a_zero_of_the_solution_converges():
    found = hjb.solve(equation(7, "-lag", "x"), tol=1e-10).value([0, np.pi])
    assert np.all(abs(found.value) <= found.error + 2e-16)
    assert found.error.max() < 1e-11


def test_a_tiny_value_keeps_its_relative_accuracy():
    problem = equation(1, 1, "x**12 - x**13/13")
    assert_covered(hjb.solve(problem).value(0.01), 1e-24, 1e-6)


def test_a_system_with_a_derivative():
    problem = equation(6, [[0, 0], ["-1", 0]], coefficient=[[0, 1], [0, 0]], initial=[3, 0])
    x = np.array([0.5, 6])
    turn = np.sqrt(3) / 2 * x
    solution = hjb.solve(problem, tol=1e-10)
    truth = np.exp(-x) + 2 * np.exp(x / 2) * np.cos(turn)
    assert_covered(solution.value(x, component=0), truth, 1e-10)
    assert solution.value(x).shape == (2, 2)
    assert list(solution.report()) == ["y0", "y1"]


def test_a_solution_can_force_the_next_problem():
    first = pickle.loads(pickle.dumps(hjb.solve(equation(1, 1, 1), tol=1e-10)))
    assert float(hjb.solve(equation(1, 1, first)).value(1)) == pytest.approx(2 * np.e, rel=1e-8)


@pytest.mark.parametrize(
    ("problem", "words"),
    [
        (equation(1, 50, "1 - 50*x"), "tolerance"),
        (equation(1, 1000, "1 + 1e-11 - 1000*x"), "value is infinite"),
        (equation(1, 1, "1/(x - 0.4)"), "value is infinite"),
        (equation(1, "1/(lag - 0.3)", 1), "value is infinite"),
    ],
)
def test_no_trustworthy_answer_is_an_error(problem, words):
    with pytest.raises(hjb.SolveError, match=words):
        hjb.solve(problem, tol=1e-3).value(1)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"domain": (1, 0)}, "domain"),
        ({"domain": (0, np.inf)}, "domain"),
        ({"kernel": "x*lag"}, "kernel mixes"),
        ({"kernel": "1/lag"}, "kernel.*weaker"),
        ({"kernel": "sqrt(s - 0.5)"}, "kernel.*not a finite number"),
        ({"forcing": "s"}, "forcing"),
        ({"forcing": None}, "forcing is missing"),
        ({"coefficient": 1}, "Give initial"),
        ({"kernel": [[1, 2], [3]], "forcing": [1, 1]}, r"kernel\[1\]"),
        ({"parameters": {"x": 1}}, "parameters.x"),
        ({"report": {"y": {"of": "value", "at": {"x": 2}}}}, "report.y.at.x"),
    ],
)
def test_bad_input_names_its_key(keys, words):
    with pytest.raises(hjb.InputError, match=words):
        hjb.solve(hjb.VolterraProblem(**{"domain": (0, 1), "kernel": 1, "forcing": 1, **keys}))


def test_plot_draws_the_solution():
    x, y = hjb.solve(equation(3, "-1/sqrt(lag)", 1)).plot().axes[0].lines[0].get_data()
    np.testing.assert_allclose(y, abel(x), rtol=1e-6)
