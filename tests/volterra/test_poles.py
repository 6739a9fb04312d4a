"""Poles whose integral lies mostly below the first Gauss point of any panel."""

import math

import numpy as np
import pytest
from scipy.special import erfcx, hyp1f1

import hjb

#: The keys of each problem, and y at the upper end.
POLES = {
    "root": ({"forcing": "x**-0.5"}, 2),
    "strong": ({"forcing": "x**-0.99"}, 100),
    "decaying": ({"forcing": "x**-0.9", "coefficient": -1}, 10 * hyp1f1(1, 1.1, -1)),
    "two powers": ({"forcing": "x**-0.5 + 1e-6*x**-0.9999"}, 2.01),
    "faint": ({"forcing": "1 + 1e-12*x**-0.9999"}, 1 + 1e-8),
    "cut off": ({"forcing": "(x + 1e-30)**-0.9"}, 9.99),
    "inside": ({"forcing": "abs(x - 0.4)**-0.5"}, 2 * (0.4**0.5 + 0.6**0.5)),
    "shifted": ({"forcing": "(x - 1)**-0.7", "domain": (1, 2)}, 1 / 0.3),
    "coefficient": ({"coefficient": "0.1*x**-0.9", "initial": 1}, math.e),
    "system": (
        {"forcing": ["x**-0.9", 0], "coefficient": [[0, 0], [1, 0]], "initial": [0, 0]},
        np.array([10, 10 / 1.1]),
    ),
    "kernel": (
        {"kernel": "0.1*x**-1.5", "initial": 1},
        sum(math.prod(0.4 / ((j + 2) * (j + 1)) for j in range(n)) for n in range(20)),
    ),
}


@pytest.mark.parametrize("name", POLES)
def test_a_derivative_with_a_pole(name):
    keys, exact = POLES[name]
    kernel = [[0, 0], [0, 0]] if name == "system" else 0
    keys = {"domain": (0, 1), "initial": 0, "kernel": kernel, **keys}
    found = hjb.solve(hjb.VolterraProblem(**keys), tol=1e-6).value(keys["domain"][1])
    assert np.all(abs(found.value - exact) <= found.error + 1e-15 * exact)


@pytest.mark.parametrize("power", [1.2, 2, 3])
def test_a_pole_that_only_a_logarithm_makes_integrable(power):
    forcing = f"1/(x*(-log(x))**{power})"
    problem = hjb.VolterraProblem(domain=(0, 0.5), kernel=0, forcing=forcing, initial=0)
    found = hjb.solve(problem, atol=10).value(0.5)
    assert abs(found.value - math.log(2) ** (1 - power) / (power - 1)) <= found.error


def test_a_faint_pole_in_an_equation_without_a_derivative():
    problem = hjb.VolterraProblem(domain=(0, 1), kernel=1, forcing="1 + 1e-9*x**-0.999")
    found = hjb.solve(problem, tol=1e-4).value(1)
    assert abs(found.value - (math.e + 1e-9 + 1e-6 * hyp1f1(1, 1.001, 1))) <= found.error


def test_abel_equation_inside_its_first_panel():
    solution = hjb.solve(hjb.VolterraProblem(domain=(0, 3), kernel="-1/sqrt(lag)", forcing=1))
    x = np.geomspace(1e-20, 1e-7, 27)
    found = solution.value(x)
    assert np.all(abs(found.value - erfcx(np.sqrt(np.pi * x))) <= found.error)


@pytest.mark.parametrize(("power", "message"), [(1, "value is infinite"), (0.9999, "too nearly")])
def test_only_a_pole_without_an_integral_is_called_infinite(power, message):
    problem = hjb.VolterraProblem(domain=(0, 1), kernel=0, forcing=f"x**-{power}", initial=0)
    with pytest.raises(hjb.SolveError, match=message):
        hjb.solve(problem)


def test_a_kernel_with_a_pole_at_the_lower_end():
    problem = hjb.VolterraProblem(domain=(0, 1), kernel="0.1*s**-0.7", forcing=1)
    found = hjb.solve(problem).value(1)
    assert abs(found.value - math.exp(1 / 3)) <= found.error < 1e-6 * found.value


def test_a_singular_forcing_under_a_kernel_that_is_no_convolution():
    problem = hjb.VolterraProblem(domain=(0, 1), kernel="x*s", forcing="x**-0.5 - 2/3*x**2.5")
    found = hjb.solve(problem, tol=1e-8).value(1)
    assert abs(found.value - 1) <= found.error


@pytest.mark.parametrize(
    ("factor", "power"),
    [(0.1, 0.95), pytest.param(-0.1, 0.95, marks=pytest.mark.slow), (0.002, 0.999)],
)
def test_a_strong_pole_of_the_kernel_at_the_lower_end(factor, power):
    problem = hjb.VolterraProblem(domain=(0, 1), kernel=f"{factor}*s**-{power}", forcing=1)
    try:
        found = hjb.solve(problem, atol=1e3).value(1)
    except hjb.SolveError as refusal:
        found = refusal.partial
    assert abs(found.value - math.exp(factor / (1 - power))) <= found.error


def test_a_quantile_in_the_forcing_is_read_only_on_the_domain():
    """The quantile is -log(1 - x), whose argument leaves (0, 1) beyond the domain."""
    problem = hjb.VolterraProblem(
        laws={"claim": {"law": "expon"}},
        domain=(0, 0.9),
        kernel=0,
        forcing="exp(-(quantile(claim, x) - 1)**2) + cosh(quantile(claim, x) - x - 0.1)",
    )
    found = hjb.solve(problem).value(x=0.5)
    true = np.exp(-((np.log(2) - 1) ** 2)) + np.cosh(np.log(2) - 0.6)
    assert abs(found.value - true) <= found.error + 1e-15
