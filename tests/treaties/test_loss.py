"""A year's loss against series, enumeration and its own restatements."""

import itertools
import math
import pickle

import numpy as np
import pytest
from scipy import optimize, special, stats

import hjb
from benchmarks.audit import _trial

EXPON = {"law": "expon"}


def poisson(mean):
    return {"law": "poisson", "mu": mean}


def solved(size, count=None, tol=1e-7, **treaty):
    problem = hjb.LossProblem(size=size, count=count, reinsurance=treaty or None)
    return hjb.solve(problem, tol=tol)


def assert_covers(found, truth, doubt=1e-13):
    assert np.all(np.abs(found.value - truth) <= found.error + doubt * np.abs(truth)), found


def gamma_tail(shape, count, x):
    mean, spread = count.mean(), count.std()
    n = np.arange(max(int(mean - 12 * spread), 1), mean + 30 * spread + 400)
    weights = count.pmf(n)
    return weights @ special.gammaincc(shape * n, x) * count.sf(0) / weights.sum()


@pytest.mark.parametrize("seed", range(8))
def test_random_problems_of_the_audit(seed):
    assert _trial.run("loss", seed, limit=30).faults == {}


@pytest.mark.parametrize(
    ("shape", "mean", "x"),
    [(0.3, 1e-6, 2.0), (1, 3, 60.0), (2, 1e6, 2.0073e6), (2, 1e6, 1.997e6)],
    ids=["rare", "far tail", "a million claims", "their lower tail"],
)
def test_tail_of_gamma_claims(shape, mean, x):
    found = solved({"law": "gamma", "a": shape}, poisson(mean)).sf(x)
    assert_covers(found, gamma_tail(shape, stats.poisson(mean), x), 1e-9 if mean > 1e3 else 1e-13)


def test_a_million_claims_with_a_count_too_wide_to_list():
    # Geometric many exponential claims add up to an exponential one.
    found = solved(EXPON, {"law": "nbinom", "n": 1, "p": 1e-6}).var(0.001)
    assert_covers(found, 1e6 * math.log((1 - 1e-6) / 0.001), 1e-10)


def test_claims_of_nearly_one_size_make_ripples_that_a_coarse_lattice_hides():
    count, x = stats.nbinom(24, 0.01), 4632.25e4
    found = solved({"law": "gamma", "a": 1e4}, {"law": "nbinom", "n": 24, "p": 0.01}, 1e-3).sf(x)
    assert_covers(found, gamma_tail(1e4, count, x))


def test_round_claims_with_one_odd_amount_make_steps_that_a_coarse_lattice_hides():
    size = {"values": [1, math.sqrt(2)], "weights": [99_999, 1]}
    odd, x = np.arange(12), 100_400.02
    truth = stats.poisson.pmf(odd, 1) @ stats.poisson.sf(x - odd * math.sqrt(2), 99_999)
    assert_covers(solved(size, poisson(1e5), 1e-2).sf(x), truth)


def test_quantile_of_a_tail_without_a_mean():
    n = np.arange(1, 200)
    weights = stats.poisson.pmf(n, 50)
    truth = optimize.brentq(lambda x: weights @ special.erf(n / math.sqrt(2 * x)) - 1e-3, 1, 1e12)
    solution = solved({"law": "levy"}, poisson(50))
    assert_covers(solution.var(1e-3), truth, 1e-11)
    for figure in (solution.mean, solution.std, lambda: solution.tvar(0.01)):
        with pytest.raises(hjb.SolveError, match="value is infinite"):
            figure()


def test_all_terms_of_a_treaty_against_every_outcome():
    claims, count = [1.0, 4.3, 9.0], {"values": [0, 2, 5], "weights": [0.2, 0.5, 0.3]}
    terms = {"attachment": 2, "limit": 5, "share": 0.7, "aggregate_deductible": 1.5}
    solution = solved(claims, count, **terms, reinstatements=1, reinstatement_rate=0.5, loading=0.1)
    years = [
        (chance / 3**n, sum(year), np.clip(np.clip(np.subtract(year, 2), 0, 5).sum() - 1.5, 0, 10))
        for n, chance in zip(*count.values(), strict=True)
        for year in itertools.product(claims, repeat=n)
    ]
    chances, gross, paid = np.array(years).T
    mean = 0.7 * chances @ paid
    assert_covers(solution.mean("ceded"), mean)
    assert_covers(solution.mean("net"), chances @ gross - mean)
    assert_covers(solution.std("ceded"), math.sqrt(chances @ (0.7 * paid - mean) ** 2))
    assert_covers(solution.premium(), 1.1 * mean / (1 + 0.5 * chances @ np.minimum(paid, 5) / 5))
    # Each of these amounts is an atom, which does not count as exceeding itself.
    assert_covers(solution.sf([2.45, 7], "ceded"), [chances @ (paid > 3.51), 0])
    assert_covers(solution.var(0.01, "ceded"), 7)
    with pytest.raises(hjb.InputError, match='"net" has only a mean'):
        solution.var(0.01, "net")


def test_terms_for_the_year_of_one_claim_and_of_a_stop_loss():
    one = solved(EXPON, attachment=1, limit=3, aggregate_deductible=0.5, share=0.5)
    assert_covers(one.var(math.exp(-5), "net"), 5 - 0.5 * 2.5)
    stop_loss = solved({"law": "lomax", "c": 0.8}, aggregate_deductible=9)
    assert_covers(stop_loss.mean("net"), (10**0.2 - 1) / 0.2)
    second = 2 * ((10**1.2 - 1) / 1.2 - (10**0.2 - 1) / 0.2)
    assert_covers(stop_loss.std("net"), math.sqrt(second - ((10**0.2 - 1) / 0.2) ** 2))


def test_a_quantile_at_a_tie_is_the_least_amount():
    assert_covers(solved([1, 2], {"values": [2]}).var([0.25, 0.2499]), [3, 4])
    gap = {"mix": [{"law": "uniform"}, {"law": "uniform", "loc": 2}], "weights": [0.9, 0.1]}
    assert_covers(solved(gap).var(0.1), 1)


def test_a_cover_that_is_surely_used_up():
    solution = solved(EXPON, poisson(1e4), limit=1, reinstatements=3)
    assert_covers(solution.premium(), 1)
    assert solution.std("ceded").value < 1e-12


def test_the_table_of_a_compound_law_of_a_million_claims():
    law = hjb.to_law({"compound": {"law": "invgauss", "mu": 1}, "count": poisson(1e6)})
    n, x = np.arange(985_000.0, 1_015_000), 1_003_000
    tails = special.ndtr((n - x) / x**0.5) - np.exp(2 * n + special.log_ndtr(-(x + n) / x**0.5))
    truth = np.average(tails, weights=stats.poisson.pmf(n, 1e6))
    assert abs(law.sf(x) - truth) <= law.error < 1e-8


def test_the_table_reads_gross_ceded_and_net():
    solution = solved({"law": "pareto", "b": 1.5, "scale": 1e6}, attachment=4e6, limit=5e6)
    header, mean, std = (line.split() for line in str(solution).splitlines()[1:4])
    assert header == ["gross", "ceded", "net"]
    assert mean == ["mean", "3,000,000", "333,333", "2,666,667"]
    assert std[2::2] == ["infinite", "infinite"]
    assert "<td>3,000,000</td>" in solution._repr_html_()
    assert pickle.loads(pickle.dumps(solution)).mean().value == solution.mean().value


def test_a_simulation_agrees_and_gives_the_net_figures(tmp_path):
    solution = solved(EXPON, poisson(5), 1e-4, attachment=1, limit=1, reinstatements=1)
    assert hjb.compare(solution, paths=4000).agrees
    simulation = hjb.simulate(solution, paths=4000)
    assert simulation.report()["net_var"].error.max() < 3
    for result in (solution, simulation):
        assert result.plot().axes[0].get_legend_handles_labels()[1][:2] == ["gross", "ceded"]


def test_a_sweep_of_the_default_reports():
    problem = hjb.LossProblem(size=EXPON, parameters={"a": 1}, reinsurance={"attachment": "a"})
    with pytest.warns(hjb.HJBWarning, match="no .report."):
        table = hjb.sweep(problem, {"a": [1, 2]})
    np.testing.assert_allclose(table["premium"], np.exp([-1, -2]))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"size": {"law": "norm"}}, "size can be negative"),
        ({"count": EXPON}, "count must be a law on 0, 1, 2"),
        ({"reinsurance": {"reinstatements": 1}}, "needs a limit"),
        ({"report": {"r": {"of": "var"}}}, "report.r.tail is missing"),
        ({"report": {"r": {"of": "var", "tail": 99.5}}}, "must be at most 1"),
        ({"report": {"r": {"of": "sf"}}}, "report.r.at.x is missing"),
        ({"report": {"r": {"of": "mean", "part": "nett"}}}, "Did you mean 'net'"),
    ],
)
def test_bad_statements_are_refused(keys, message):
    with pytest.raises(hjb.InputError, match=message):
        hjb.LossProblem(**{"size": EXPON, **keys})


def test_the_best_deductible_of_a_year_is_a_quantile():
    # d + (1 + loading) E[(S - d)+] is least where P(S > d) = 1 / (1 + loading).
    problem = hjb.LossProblem(
        size={"law": "expon"},
        reinsurance={"aggregate_deductible": "d", "loading": 3},
        parameters={"d": 1},
        report={"price": {"of": "premium"}},
    )
    best = hjb.optimize(problem, over={"d": (0.5, 3)}, minimize="d + price", tol=1e-3).report()
    assert abs(best["d"].value - np.log(4)) <= best["d"].error < 0.05


def test_a_few_claims_of_nearly_one_size():
    solution = solved({"law": "gamma", "a": 1e6}, {"values": [2]}, tol=1e-6)
    assert_covers(solution.var([0.5, 0.005]), stats.gamma(2e6).isf([0.5, 0.005]))
    assert_covers(solution.std(), math.sqrt(2e6))
    assert_covers(solved({"values": [1e6, 1e6 + 1]}, {"values": [2]}).sf(2e6 + 1), 0.25)


def test_the_spread_of_a_narrow_or_constant_claim():
    assert_covers(solved({"law": "expon", "loc": 1e5}).std(), 1)
    assert solved({"law": "pareto", "b": 2}, {"values": [3]}, attachment=0.7).std("net").value == 0


def test_a_quantile_that_just_uses_up_the_deductible_is_0():
    found = solved({"values": [0.1]}, poisson(2), aggregate_deductible=0.3).var(0.2, "ceded")
    assert (found.value, found.error) == (0, 0)


def test_amounts_far_from_the_claims():
    solution = solved(EXPON, poisson(2), attachment=1, limit=1, reinstatements=1e4)
    assert_covers(solution.mean("ceded"), 2 * (math.exp(-1) - math.exp(-2)))
    assert_covers(solution.sf([1e-200, 1e9]), np.array([-math.expm1(-2), 0]))
    with pytest.raises(hjb.InputError, match="x must be"):
        solution.sf(10**400)
    with pytest.raises(hjb.InputError, match=r"reinsurance\.limit times"):
        solved(EXPON, poisson(2), limit=1e300, reinstatements=1)
