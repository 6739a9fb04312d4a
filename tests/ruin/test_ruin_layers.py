"""Thin layers in Markov models, against sums of exponentials in high precision."""

import mpmath as mp
import numpy as np
import pytest

import hjb
from benchmarks.audit._ruin_exact import Jump, markov_penalty, precise


def expon(mean):
    return {"law": "expon", "scale": mean}


def check(found, start, x, tol, *model, **options):
    with precise:
        value = markov_penalty(*model, **options)
        truth = np.array([float(mp.re(mp.fdot(start, value(u)))) for u in x])
    assert np.all(abs(found - truth) <= found.error + 1e-12 * truth)
    assert np.all(found.error <= tol * truth * 1.001)


@pytest.mark.parametrize(
    ("phases", "premium", "volatility", "income", "x", "maximum", "tol"),
    [
        (3, 1.00644, 6.974e-4, None, [8.7585, 826.54], None, 1.8e-8),
        (2, 0.68748, 6.169e-4, (1.4699, 0.22893), [0.8988, 2.5493, 3.9225], None, 1.1e-8),
        (2, 1.13117, 5.084e-4, None, [0.24809], 1.20692, 1.45e-9),
    ],
)
def test_rare_ruin_by_oscillation_under_a_tiny_volatility(
    phases, premium, volatility, income, x, maximum, tol
):
    keys = {
        "claims": [
            {"waiting": {"law": "gamma", "a": phases, "scale": 1 / phases}, "size": expon(1)}
        ],
        "income": [{"rate": income[0], "size": expon(income[1])}] if income else [],
    }
    jumps = [Jump(i, i + 1, phases) for i in range(phases - 1)]
    jumps += [Jump(phases - 1, 0, phases, (1,))]
    jumps += [Jump(i, i, income[0], (1 / income[1],), up=True) for i in range(phases) if income]
    solution = hjb.solve(hjb.RuinProblem(premium=premium, volatility=volatility, **keys), tol=tol)
    found = solution.ruin_probability(x, cause="oscillation", maximum=maximum)
    model, top = ([premium] * phases, volatility, jumps), {"maximum": maximum} if maximum else {}
    check(found, np.eye(phases)[0], x, tol, *model, by_claim=0, **top)


def test_a_tiny_penalty_far_above_a_dividend_threshold():
    problem = hjb.RuinProblem(
        premium=5.377,
        dividends={"above": 12.0756, "rate": 0.4937},
        regimes={"names": ["calm", "storm"], "generator": [[-35.8, 35.8], [1.655, -1.655]]},
        parameters={"rate": {"calm": 3.14, "storm": 9.895}},
        claims=[{"rate": "rate", "size": expon(0.5077)}],
    )
    x, claim = [2.9125, 5.5558, 335.98], (1 / 0.5077,)
    found = hjb.solve(problem, tol=3e-8).gerber_shiu(
        x, discount=0.0773, penalty="exp(-9.5*deficit)"
    )
    jumps = [Jump(0, 1, 35.8), Jump(1, 0, 1.655), Jump(0, 0, 3.14, claim), Jump(1, 1, 9.895, claim)]
    options = {"discount": 0.0773, "decay": 9.5, "steps": [(12.0756, 0.4937)]}
    check(found, np.array([1.655, 35.8]) / 37.455, x, 3e-8, [5.377] * 2, 0, jumps, **options)


def test_a_layer_below_the_maximum_with_by_claims():
    by_claim = {"size": expon(0.23), "at_once": 0.8915}
    claims = [{"rate": 1, "size": expon(1), "by_claim": by_claim}]
    problem = hjb.RuinProblem(premium=1.2583, volatility=2.448e-3, claims=claims)
    found = hjb.solve(problem, tol=2.5e-5).ruin_probability([20.226, 20.576], maximum=28.9)
    jumps = [
        Jump(owed, later, 0.1085 if later else 0.8915, (1, *[1 / 0.23] * (1 + owed - later)))
        for owed in (0, 1)
        for later in (0, 1)
    ]
    check(found, [1, 0], [20.226, 20.576], 2.5e-5, [1.2583] * 2, 2.448e-3, jumps, maximum=28.9)


def test_the_layer_below_a_distant_dividend_threshold():
    problem = hjb.RuinProblem(
        premium=0.54289,
        dividends={"above": 23.089, "rate": 0.022417},
        claims=[{"rate": 1, "size": {"mix": [expon(1), expon(0.01395)], "weights": [0.7, 0.3]}}],
        income=[{"rate": 1.6469, "size": expon(0.12028)}],
    )
    x = [1.4961, 2.124, 3.0181, 5.4822]
    jumps = [Jump(0, 0, 0.7, (1,)), Jump(0, 0, 0.3, (1 / 0.01395,))]
    jumps += [Jump(0, 0, 1.6469, (1 / 0.12028,), up=True)]
    found = hjb.solve(problem, tol=1.4e-8).ruin_probability(x)
    check(found, [1], x, 1.4e-8, [0.54289], 0, jumps, steps=[(23.089, 0.022417)])
