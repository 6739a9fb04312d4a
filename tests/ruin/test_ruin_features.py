"""Features that samples miss: figures in a penalty, stretches in a premium, ripples in time."""

import mpmath as mp
import numpy as np
import pytest
from scipy.special import i1

import hjb
from benchmarks.audit._ruin_exact import Jump, markov_penalty, unit_claims_within
from benchmarks.audit._ruin_quadrature import with_any_premium, with_erlang_waits

CLAIMS = [{"rate": 1, "size": {"law": "expon"}}]


def assert_covered(found, truth, tol=1e-6):
    assert np.all(abs(found.value - truth) <= found.error + 1e-12 * np.abs(truth))
    assert np.all(found.error <= tol * np.abs(truth))


def disc(radius):
    """The integral of exp(-u - v) over a disc around 0."""
    return np.sqrt(2) * np.pi * radius * i1(np.sqrt(2) * radius)


def untraced_disc(before, deficit):
    return np.hypot(np.asarray(before) - 2, np.asarray(deficit) - 3) < 0.3


#: Each penalty, and its integral against exp(-before - deficit).
FIGURES = {
    "disc": ("(before - 2)**2 + (deficit - 3)**2 < 1e-8", np.exp(-5) * disc(1e-4)),
    "wedge": ("abs(deficit/(before + deficit) - 0.3) < 0.005", 0.01),
    "box": (
        lambda before, deficit: (before > 1) & (before <= 2) & (deficit > 3) & (deficit <= 4),
        np.exp(-4) * np.expm1(-1) ** 2,
    ),
    "spike": (
        lambda before, deficit: np.exp(-((before - 2) ** 2 + (deficit - 3) ** 2) / 1e-6),
        np.pi * 1e-6 * np.exp(-5 + 5e-7),
    ),
    "stairs": ("floor(before + 2*deficit)", 2 / np.expm1(0.5) - 1 / np.expm1(1)),
    "turned": (
        "abs(before - deficit + 1) < sqrt(max(0.02 - (before + deficit - 5)**2, 0))",
        np.exp(-5) * disc(0.1),
    ),
    "untraced": (untraced_disc, np.exp(-5) * disc(0.3)),
}


@pytest.mark.parametrize("name", FIGURES)
def test_a_penalty_on_a_figure(name):
    penalty, integral = FIGURES[name]
    solution = hjb.solve(hjb.RuinProblem(premium=2, claims=CLAIMS))
    assert_covered(solution.gerber_shiu(0, penalty=penalty), integral / 2)
    assert any("could not be traced" in note for note in solution.notes) == (name == "untraced")


@pytest.mark.parametrize(
    ("size", "penalty"),
    [
        ({"law": "weibull_min", "c": 0.5}, "exp(deficit/1000)"),
        ({"law": "weibull_min", "c": 0.5}, "exp(before/1000)"),
        ({"law": "weibull_min", "c": 0.5}, "exp(deficit**0.6/10)"),
        ({"law": "expon"}, "exp(deficit**2/2000)"),
    ],
)
def test_a_penalty_that_outgrows_the_tail_only_after_that_underflows(size, penalty):
    solution = hjb.solve(hjb.RuinProblem(premium=3, claims=[{"rate": 1, "size": size}]))
    with pytest.raises(hjb.SolveError, match="the value is infinite"):
        solution.gerber_shiu(0, penalty=penalty)
    assert solution.gerber_shiu(0, penalty="exp(deficit**0.4/10)") > solution.ruin_probability(0)


@pytest.mark.parametrize(
    ("premium", "marks"),
    [
        (lambda x: np.where((x > 200) & (x < 5000), 0.5, 1.5), [200, 5000]),
        (lambda x: np.where((x > 200) & (x < 265), 0.5, 1.5), [200, 265]),
        (lambda x: 1.5 - 1.49 * np.exp(-(((x - 7) / 0.003) ** 2)), np.linspace(6.98, 7.02, 30)),
    ],
    ids=["never passed", "passed as often as not", "a spike"],
)
def test_a_stretch_of_losses(premium, marks):
    found = hjb.solve(hjb.RuinProblem(premium=premium, claims=CLAIMS)).ruin_probability([5, 150])
    assert_covered(found, with_any_premium(premium, marks, [5, 150]))


def test_a_well_that_is_left_almost_as_often_by_either_side():
    stretches = [(11.74, 21.5), (124.8, 150.2), (210.87, 279)]

    def premium(x):
        return 2.0504 * np.select(
            [(x > lo) & (x < hi) for lo, hi in stretches], [0.68, 0.67, 0.2013], 1
        )

    solution, marks = (
        hjb.solve(hjb.RuinProblem(premium=premium, claims=CLAIMS)),
        np.ravel(stretches),
    )
    for x in (100, 400, 491.5, 600):
        assert_covered(solution.ruin_probability(x), with_any_premium(premium, marks, [x])[0])


def test_a_tiny_discount_counts_over_a_long_stay_under_losses():
    problem = hjb.RuinProblem(premium="where(80 < x < 400, 0.5, 1.5)", claims=CLAIMS)
    with mp.workdps(100):
        steps = [(80, 1), (400, 0)]
        truth = markov_penalty([1.5], 0, [Jump(0, 0, 1, (1,))], 1e-13, steps=steps)(60)[0]
    assert_covered(hjb.solve(problem).gerber_shiu(60, discount=1e-13), float(mp.re(truth)))


def test_a_dividend_of_the_whole_premium_is_a_barrier_only_without_interest():
    keys = {"premium": 2, "claims": CLAIMS, "dividends": {"above": 3, "rate": 2}}
    with pytest.warns(hjb.HJBWarning, match="Ruin is certain"):
        assert hjb.solve(hjb.RuinProblem(**keys)).ruin_probability(1).value == 1
    assert hjb.solve(hjb.RuinProblem(**keys, interest=0.5)).ruin_probability(1) < 0.5


def test_regular_waits_within_a_horizon():
    claims = [{"waiting": {"law": "erlang", "a": 40, "scale": 1 / 40}, "size": {"law": "expon"}}]
    found = hjb.solve(hjb.RuinProblem(premium=1.1, claims=claims)).ruin_probability(5, horizon=15)
    assert_covered(found, with_erlang_waits(5, 1.1, 40, 15))


def test_a_ripple_that_wide_panels_would_flatten():
    problem = hjb.RuinProblem(premium=0.95, claims=[{"rate": 1, "size": [1]}])
    # A maximum that is out of reach changes only the method.
    found = hjb.solve(problem, tol=6e-4).ruin_probability(2.2564, horizon=53.39, maximum=58.3)
    assert_covered(found, float(unit_claims_within(2.2564, 0.95, 53.39)), 6e-4)


def test_a_lattice_whose_ripple_lies_beyond_a_lesser_one():
    problem = hjb.RuinProblem(premium=7.8, claims=[{"rate": 1, "size": list(range(1, 12))}])
    marched = hjb.solve(problem, tol=1e-9).ruin_probability(21.7, horizon=2.3)
    found = hjb.solve(problem, tol=8e-4).ruin_probability(21.7, horizon=2.3, maximum=43.6)
    assert_covered(found, marched.value, 8e-4)


def _penalty_at_zero(size, penalty, premium):
    problem = hjb.RuinProblem(premium=premium, claims=[{"rate": 1, "size": size}])
    return hjb.solve(problem).gerber_shiu(0, penalty=penalty)


@pytest.mark.parametrize(
    ("large", "square"),
    [
        ([1000], 1e6),
        ({"of": {"law": "pareto", "b": 3, "scale": 1000}, "map": "min(size, 2000)"}, 2e6),
    ],
)
def test_a_distant_catastrophe_leaves_the_mean_deficit_finite(large, square):
    size = {"mix": [{"law": "expon"}, large], "weights": [0.99, 0.01]}
    assert_covered(_penalty_at_zero(size, "deficit", 20), (0.99 * 2 + 0.01 * square) / 40)


@pytest.mark.parametrize("penalty", ["deficit > 1e35", "before > 1e35"])
def test_a_penalty_beyond_all_claims_followed_is_bounded_and_not_infinite(penalty):
    problem = hjb.RuinProblem(premium=1.2, claims=[{"rate": 1, "size": {"law": "lomax", "c": 2.5}}])
    found = hjb.solve(problem, atol=1e-20).gerber_shiu(0, penalty=penalty)
    assert abs(found.value - 1e35**-1.5 / 1.8) <= found.error < 1e-20


def test_only_a_penalty_that_diverges_is_called_infinite():
    lomax = {"law": "lomax", "c": 2.5}
    with pytest.raises(hjb.SolveError, match="value is infinite"):
        _penalty_at_zero(lomax, "deficit**1.5", 1.2)
    with pytest.raises(hjb.SolveError) as refusal:
        _penalty_at_zero(lomax, "min(deficit**2, 1e200)", 1.2)
    assert "is infinite" not in str(refusal.value)


@pytest.mark.parametrize(("p", "loading"), [(0.99, 3), (0.5, 5), (0.9, 8)])
def test_an_adjustment_coefficient_near_the_end_of_a_logarithmic_series(p, loading):
    claims = [{"rate": 1, "size": {"law": "logser", "p": p}}]
    found = hjb.solve(hjb.RuinProblem(loading=loading, claims=claims)).adjustment_coefficient()
    with mp.workdps(40):
        q = mp.mpf(p)
        premium, limit = (1 + loading) * -q / (1 - q) / mp.log(1 - q), -mp.log(q)
        exact = mp.findroot(
            lambda r: mp.log(1 - q * mp.exp(r)) / mp.log(1 - q) - 1 - premium * r,
            (limit / 2, limit * (1 - 1e-14)),
            solver="bisect",
            verify=False,
        )
    assert abs(found.value - float(exact)) <= found.error < 1e-12


def test_a_penalty_that_rests_on_the_far_tail_of_a_wide_lognormal_law():
    found = _penalty_at_zero({"law": "lognorm", "s": 4}, "deficit**2", 4000)
    assert_covered(found, np.exp(72) / 3 / 4000)
