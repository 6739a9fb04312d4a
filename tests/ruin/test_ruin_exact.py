"""Each feature against a closed form."""

import numpy as np
import pytest
from scipy import integrate, special

import hjb

EXPON = {"law": "expon"}
UNIT = {"values": [1]}
TWINS = {"names": ["a", "b"], "generator": [[-0.4, 0.4], [0.6, -0.6]]}
X = np.array([0, 0.7, 3, 12])


def solved(size=EXPON, tol=1e-8, **keys):
    return hjb.solve(hjb.RuinProblem(**{"claims": [{"rate": 1, "size": size}], **keys}), tol=tol)


def check(estimate, truth, tol=1e-8):
    assert np.all(abs(estimate - truth) <= estimate.error + 2e-13 * np.abs(truth))
    assert np.all(estimate.error <= tol * np.abs(truth) * 1.001)


def classical(x, c=1.25):
    return np.exp(-(1 - 1 / c) * x) / c


@pytest.mark.parametrize("x", [X, 700.0, np.linspace(0, 40, 200)])
def test_exponential_claims_near_far_and_at_many_points(x):
    check(solved(premium=1.25).ruin_probability(x), classical(x))


def test_a_value_that_underflows_is_zero():
    ruin = solved(premium=2, tol=1e-4).ruin_probability(1e5)
    assert ruin.value <= ruin.error < 1e-200


@pytest.mark.parametrize(
    ("penalty", "mean"),
    [
        ("deficit <= 1", 1 - np.exp(-1)),
        ("abs(deficit - 1) < 1e-4", 2 * np.sinh(1e-4) / np.e),
        ("min(deficit, 2)", 1 - np.exp(-2)),
        ("exp(0.9*deficit)", 10),
        ("sqrt(deficit)", np.pi**0.5 / 2),
        (lambda deficit: deficit > 3, np.exp(-3)),
    ],
)
def test_the_deficit_after_exponential_claims_is_exponential(penalty, mean):
    check(solved(premium=1.25, tol=1e-7).gerber_shiu(X, penalty=penalty), mean * classical(X), 1e-7)


def test_a_growing_penalty_does_not_overflow_where_there_are_no_claims():
    solution = solved({"law": "gamma", "a": 2}, 1e-6, loading=0.25)
    check(solution.gerber_shiu(0, penalty="exp(0.8*deficit)"), (25 - 1) / 0.8 / 2.5, 1e-6)


def test_a_penalty_of_mean_zero_converges():
    result = solved(premium=1.25).gerber_shiu(X, penalty="deficit - 1")
    assert np.all(abs(result) <= result.error)
    assert result.error.max() < 1e-12


@pytest.mark.parametrize(
    ("size", "penalty", "share"),
    [
        ({"law": "lomax", "c": 2.2}, "deficit", 5),
        ({"law": "lomax", "c": 1.5}, "before > 3", 0.5),
        ({"law": "gamma", "a": 0.2}, "deficit > before", 0.5),
        ({"values": [1, 2]}, "before + deficit >= 2", 2 / 3),
        ({"values": [1, 2]}, "before + deficit > 1", 2 / 3),
    ],
)
def test_from_zero_the_joint_density_is_the_claims_own(size, penalty, share):
    check(solved(size, 1e-6, loading=0.25).gerber_shiu(0, penalty=penalty), share / 1.25, 1e-6)


@pytest.mark.parametrize(
    ("size", "keys"),
    [
        (EXPON, {"penalty": "exp(deficit)"}),
        ({"law": "lomax", "c": 2}, {"penalty": "deficit"}),
        ({"law": "lomax", "c": 2}, {"penalty": "deficit**2", "discount": 0.1}),
    ],
)
def test_an_infinite_penalty_is_refused(size, keys):
    with pytest.raises(hjb.SolveError, match="the value is infinite"):
        solved(size, loading=0.1).gerber_shiu(1, **keys)


def test_surplus_density_steps_at_the_start():
    before = np.array([0, 1, 3, 5])
    ruin = classical(3) - np.where(before >= 3, 1, classical(3 - before))
    check(
        solved(premium=1.25).surplus_density(3, before=before[1:]),
        (-4 * np.exp(-before) * ruin)[1:],
    )
    check(solved(premium=1.25).surplus_density(0, before=before), np.exp(-before) / 1.25)


@pytest.mark.parametrize("rate", [1.5, 4])
def test_dividends_that_take_the_whole_premium_are_a_barrier(rate):
    roots, x = np.roots([1.5, 1.5 - 1.05, -0.05]), np.array([0, 2, 5])
    weights = np.linalg.solve([1 / (1 + roots), roots * np.exp(5 * roots)], [1, 0])
    solution = solved(premium=1.5, dividends={"above": 5, "rate": rate})
    with pytest.warns(hjb.HJBWarning, match="certain"):
        check(solution.gerber_shiu(x, discount=0.05), np.exp(np.outer(x, roots)) @ weights)


def test_a_negative_premium_ruins_until_interest_outweighs_it():
    ruin = solved(premium=-0.5, interest=0.1).ruin_probability([0, 3, 12, 30])
    check(ruin, special.gammaincc(10, [0, 0, 7, 25]))


@pytest.mark.parametrize("premium", [lambda x: 1 + 2 / (1 + x), lambda x: 1.5 + np.sin(x) / 4])
def test_any_premium_with_exponential_claims(premium):
    def slopes(x, y):
        return [1 / premium(x) - 1, np.exp(y[0]) / premium(x)]

    x = np.array([0, 3, 300])
    path = integrate.solve_ivp(slopes, (0, 300), [0, 0], "DOP853", x, rtol=1e-12, atol=1e-14)
    survival = 1 + path.y[1]
    total = survival[-1] + (
        9 / 303 - 9 / 303**2 if premium(300) < 1.1 else 0
    )  # the rest of a power tail
    check(solved(premium=premium, tol=1e-5).ruin_probability(x[:2]), 1 - survival[:2] / total, 1e-5)


def test_certain_ruin_is_one_with_a_warning():
    solution = solved(loading=0)
    with pytest.warns(hjb.HJBWarning, match="certain"):
        check(solution.ruin_probability(X), 1.0)
        check(solution.gerber_shiu(X, penalty="deficit < 1"), 1 - np.exp(-1))
    assert solution.warnings
    with pytest.raises(hjb.SolveError, match="the value is infinite"):
        solution.capital(0.01)


def test_a_regime_without_claims_is_safe_once_reached():
    regimes = {"names": ["open", "closed"], "generator": [[-0.05, 0.05], [0, 0]]}
    claims = [{"rate": 1, "size": EXPON, "regime": "open"}]
    solution = solved(premium=1.5, regimes=regimes, claims=claims)
    root = np.roots([1.5, 1.5 - 1.05, -0.05]).min()
    check(solution.ruin_probability(X, "open"), (1 + root) * np.exp(root * X))
    assert solution.ruin_probability(1, "closed").value == 0


def test_gamblers_ruin_is_a_staircase():
    solution, x = solved(UNIT, income=[{"rate": 1.5, "size": UNIT}]), np.array([0, 0.99, 1, 20.5])
    check(solution.ruin_probability(x), 1.5 ** -np.floor(x + 1))
    check(solution.ruin_probability(2, maximum=4.5), (1.5**-3 - 1.5**-6) / (1 - 1.5**-6))


def test_a_staircase_too_fine_to_resolve_has_a_step_for_its_error():
    fine = solved(UNIT, 5e-2, income=[{"rate": 1.001, "size": UNIT}])
    ruin = fine.ruin_probability(2000.9)
    assert abs(ruin - 1.001**-2001) <= ruin.error < 0.01


def test_brownian_motion_within_a_horizon():
    x, solution = np.array([0.1, 1, 5]), solved(claims=[], premium=0.3, volatility=1, tol=1e-6)
    truth = special.ndtr(-x - 0.3) + np.exp(-0.6 * x) * special.ndtr(0.3 - x)
    check(solution.ruin_probability(x, horizon=1), truth, 1e-6)
    assert solution.ruin_probability([0, 1], horizon=0).value.tolist() == [1, 0]


@pytest.mark.parametrize("horizon", [0.2, 3, 80.3])
def test_constant_claims_within_a_horizon(audit, horizon):
    with audit.exact.precise:
        truth = [float(audit.exact.unit_claims_within(x, 1.25, horizon)) for x in (0.3, 2.25)]
    check(solved(UNIT, premium=1.25).ruin_probability([0.3, 2.25], horizon=horizon), truth)


def test_an_oscillation_in_time_is_not_mistaken_for_convergence(audit):
    with audit.exact.precise:
        truth = float(audit.exact.unit_claims_within(2.25, 1.25, 80.3))
    solution = solved(UNIT, 1e-3, premium=1.25)
    check(solution.ruin_probability(2.25, horizon=80.3, maximum=200), truth, 1e-3)


def test_lundberg_quantities_with_and_without_hidden_regimes():
    for keys in ({}, {"regimes": TWINS}):
        solution = solved(premium=1.25, **keys)
        check(solution.adjustment_coefficient(), 0.2)
        check(solution.cramer_lundberg_constant(), 0.8)
        check(solution.lundberg_bound(X), np.exp(-0.2 * X))
    waiting = {"initial": [0.3, 0.7], "generator": [[-0.5, 0], [0, -2]]}
    renewal = solved(premium=1.5, claims=[{"waiting": waiting, "size": EXPON}])
    rate = renewal.adjustment_coefficient().value
    check(renewal.ruin_probability(X), (1 - rate) * np.exp(-rate * X))
    check(renewal.lundberg_bound(X), np.exp(-rate * X))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"size": {"law": "lognorm", "s": 1}, "loading": 0.1}, "heavy tail"),
        ({"size": {"law": "invgauss", "mu": 1}, "loading": 9}, "too heavy"),
        ({"loading": 0.1, "interest": 0.01}, "interest"),
        ({"loading": -0.1}, "net profit"),
    ],
)
def test_a_missing_adjustment_coefficient_is_explained(keys, message):
    with pytest.raises(hjb.SolveError, match=message):
        solved(**keys).adjustment_coefficient()


def test_capital():
    solution = solved(premium=1.25)
    check(solution.capital([0.9, 0.005]), [0, 5 * np.log(160)])
    level = solution.ruin_probability(4, horizon=2).value
    check(solved(premium=1.25, tol=1e-5).capital(level, horizon=2), 4, 1e-5)
    assert "value at risk" in solution.notes[0]


def test_a_tolerance_below_rounding_is_refused_with_the_estimate():
    with pytest.raises(hjb.SolveError, match="rounding") as caught:
        solved(premium=1.25, tol=1e-14).ruin_probability(X)
    check(caught.value.partial, classical(X), 1e-11)


def test_the_size_of_the_ruinous_claim():
    def asked(size, level):
        penalty = f"before + deficit > {level}"
        return solved(size, 1e-10, premium=1.2).gerber_shiu(0, penalty=penalty)

    above = 1.2 / 6.2
    lomax = {"law": "lomax", "c": 2.2, "scale": 1.2}
    check(asked(lomax, 5), (5 * above**2.2 + above**1.2) / 1.2, 1e-10)
    check(asked(EXPON, 77.7), 78.7 * np.exp(-77.7) / 1.2, 1e-10)


@pytest.mark.parametrize("loading", [1e-3, 30])
@pytest.mark.parametrize("size", [{"law": "geom", "p": 0.5}, {"of": EXPON, "map": "2*size"}])
def test_the_exponent_and_constant_next_to_zero_and_to_the_pole(size, loading):
    solution = solved(size, 1e-9, loading=loading)
    rate, constant = solution.adjustment_coefficient(), solution.cramer_lundberg_constant()
    if "of" in size:
        check(rate, loading / (1 + loading) / 2, 1e-9)
        check(constant, 1 / (1 + loading), 1e-9)
    else:
        growth = 2 * np.expm1(rate.value) / (2 - np.exp(rate.value))
        assert growth == pytest.approx(2 * (1 + loading) * rate.value, rel=1e-12)


def test_the_error_covers_the_tail_that_a_law_leaves_out():
    mean = special.zeta(2.5) / special.zeta(3.5)
    check(solved({"law": "zipf", "a": 3.5}, premium=1.5).ruin_probability(0), mean / 1.5)
    far = solved({"sum": [EXPON, {"law": "uniform"}]}, 1e-6, loading=20).ruin_probability(150)
    assert abs(far - 1.289687983e-63) <= far.error  # from the renewal equation
