"""Tails at a finite end, stiff phases, ties, and coefficients that ripple within a panel."""

import math

import numpy as np
import pytest
from scipy import integrate, special

import hjb


def one_claim(law):
    return hjb.solve(hjb.LossProblem(size=law))


def assert_covers(estimate, truth):
    assert abs(estimate.value - truth) <= estimate.error <= 1e-3 * abs(truth)


@pytest.mark.parametrize(
    ("law", "x", "truth"),
    [
        ({"law": "beta", "a": 2, "b": 8}, 1 - 2**-10, special.betainc(8, 2, 2**-10)),
        ({"law": "genpareto", "c": -0.125}, 8 - 2**-5, 2.0**-64),
        ({"sum": [{"law": "uniform"}] * 3}, 3 - 2**-13, 2.0**-39 / 6),
        ({"of": {"law": "beta", "a": 8, "b": 2}, "map": "1/size"}, 1e3, 9e-24 - 8e-27),
        ({"law": "expon", "loc": 1e6, "scale": 0.3}, 1e6 + 3, math.exp(-10)),
    ],
)
def test_a_tail_keeps_its_digits_where_the_density_vanishes(law, x, truth):
    assert_covers(one_claim(law).sf(x), truth)


def test_phases_may_differ_in_speed_by_twelve_orders():
    law = {"initial": [1, 0], "generator": [[-1e6, 1e6], [0, -1e-6]]}
    assert_covers(one_claim(law).sf(3e6), math.exp(-3) / (1 - 1e-12))


def test_a_tie_far_below_the_largest_total_is_reached():
    problem = hjb.LossProblem(size=[1e6], count={"law": "binom", "n": 2, "p": 0.1})
    assert_covers(hjb.solve(problem).var(0.01), 1e6)


def test_a_premium_that_oscillates_acts_by_its_harmonic_mean():
    x = np.linspace(0, 200, 100_001)
    premium = 1.5 + 0.1 * np.sin(8 * x)
    density = np.exp(integrate.cumulative_simpson(1 / premium - 1, x=x, initial=0)) / premium
    truth = integrate.simpson(density[6000:], x=x[6000:]) / (1 + integrate.simpson(density, x=x))
    claims = [{"rate": 1, "size": {"law": "expon"}}]
    problem = hjb.RuinProblem(premium="1.5 + 0.1*sin(8*x)", claims=claims)
    assert_covers(hjb.solve(problem, tol=1e-4).ruin_probability(12), truth)


def test_a_second_table_in_another_order_is_named(tmp_path):
    path = tmp_path / "claims.csv"
    path.write_text("Id,Loss,Fee\na,10.5,1\nb,27.5,1\nId,Fee,Loss\nc,1,33.5\n")
    with pytest.raises(hjb.InputError, match="row 4 is another header"):
        hjb.to_law({"file": str(path), "column": "Loss"})


def test_a_gamma_law_fits_a_sample_of_tiny_spread():
    sample = 1e4 + np.random.default_rng(0).normal(size=50)
    law = hjb.to_law({"fit": "gamma", "to": sample})
    assert law.mean() == pytest.approx(sample.mean(), rel=1e-11)
    assert math.sqrt(law.moment(2) - law.mean() ** 2) == pytest.approx(sample.std(), rel=1e-3)
