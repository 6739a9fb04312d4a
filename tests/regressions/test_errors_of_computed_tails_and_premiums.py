"""Heavy-tailed compounds, densities that underflow, and net premiums that cancel."""

import math

import pytest

import hjb

LOMAX, POISSON = {"law": "lomax", "c": 2.5}, {"law": "poisson", "mu": 4}
PARETO, NEGATIVE_BINOMIAL = {"law": "pareto", "b": 2.2}, {"law": "nbinom", "n": 5, "p": 0.05}


def ruin(stream, **keys):
    return hjb.solve(hjb.RuinProblem(claims=[stream], **keys), tol=1e-3)


@pytest.mark.parametrize(
    ("size", "count", "shift", "x"),
    [
        (LOMAX, POISSON, 0, 800),
        (LOMAX, POISSON, 2, 800),
        pytest.param(PARETO, NEGATIVE_BINOMIAL, 0, 1700, marks=pytest.mark.slow),
    ],
)
def test_the_stop_loss_of_a_heavy_tailed_compound_is_within_its_error(size, count, shift, x):
    total = {"compound": size, "count": count}
    law = hjb.to_law({"sum": [total, [shift]]} if shift else total)
    exact = hjb.solve(hjb.LossProblem(size=size, count=count), tol=1e-8).stop_loss(x - shift).value
    found = hjb.solve(hjb.LossProblem(size=law), tol=1e-3).stop_loss(x)
    assert abs(found.value - exact) <= found.error
    # From a surplus of 0, the deficit has the density sf / premium.
    solution = ruin({"rate": 1, "size": law}, premium=2 * law.mean())
    found = solution.gerber_shiu(0, penalty=f"deficit > {x}")
    assert abs(found.value - exact / (2 * law.mean())) <= found.error


@pytest.mark.parametrize("rate", [0.98, 0.99999])
def test_an_adjustment_coefficient_that_rests_on_a_density_that_underflows(rate):
    claims = {"intensity": "exp(-size)", "sizes": [0, math.inf]}
    found = ruin(claims, premium=1 / (1 - rate)).adjustment_coefficient()
    assert abs(found.value - rate) <= found.error


@pytest.mark.parametrize("gross", [{"loading": 0.25}, {"premium": 250}])
def test_a_treaty_that_cedes_nearly_everything(gross):
    treaty = {"attachment": 1e-7, "loading": 0.25}
    claims = {"rate": 100, "size": {"law": "lomax", "c": 1.5}, "reinsurance": treaty}
    found = ruin(claims, **gross).ruin_probability(0)
    assert abs(found.value - 0.8) <= found.error


def test_a_sum_of_long_counts_is_a_count():
    count = {"sum": [{"law": "poisson", "mu": 1000}, {"law": "nbinom", "n": 2, "p": 0.02}]}
    found = hjb.solve(hjb.LossProblem(size={"law": "expon"}, count=count)).std()
    assert abs(found.value - math.sqrt(1098 + 1000 + 4900)) <= found.error
