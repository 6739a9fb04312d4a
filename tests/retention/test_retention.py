import math

import numpy as np
import pytest
from scipy import integrate, optimize, special, stats

import hjb

EXPON = {"law": "expon", "scale": 10}


def joint(weight, insurer=("var", 0.05), reinsurer=("var", 0.01)):
    parties = [dict(zip(("measure", "tail"), p, strict=True)) for p in (insurer, reinsurer)]
    return {"type": "joint-risk", "weight": weight, "insurer": parties[0], "reinsurer": parties[1]}


def target(least, confidence=0.95, **more):
    return {"type": "profit-target", "target": least, "confidence": confidence, **more}


def solve(loss, criterion, loading=0.2, distortion="s", treaty="stop-loss", tol=1e-8):
    premium = {"loading": loading, "distortion": distortion}
    problem = hjb.RetentionProblem(loss=loss, treaty=treaty, premium=premium, criterion=criterion)
    return hjb.solve(problem, tol=tol)


def assert_covered(found, truth):
    assert np.all(abs(found.value - truth) <= found.error + 1e-15 * np.abs(truth))


def test_every_published_figure_is_reproduced_or_a_listed_erratum():
    validation = hjb.validate(["profit-target-retention", "joint-var-stop-loss"])
    frame = validation.to_frame()
    assert validation.passed
    assert frame.label.str.startswith("Table").sum() == 2 * 36
    wrong = set(frame.label[frame.verdict == "erratum"])
    tables = {f"Table {table}, row {row}" for table in (2, 6) for row in range(1, 7)}
    assert wrong == tables | {"Table 5, row 6", "Example, excess of loss"}


@pytest.mark.parametrize("seed", range(25))
def test_the_explicit_solutions_agree_in_any_units(seed):
    rng = np.random.default_rng(seed)
    mean = 10 ** rng.uniform(-6, 9)
    alpha, beta = 10 ** rng.uniform(-4, -0.31, 2)
    shared = {"lam": rng.uniform(), "rho": rng.uniform(0, 2), "power": rng.uniform(0.3, 1)}
    first = hjb.model("joint-var-stop-loss", mean=mean, alpha=alpha, beta=beta, **shared)
    second = hjb.model(
        "profit-target-retention",
        mean=mean,
        variance=mean**2 * rng.uniform(1.1, 20),
        target=-mean * rng.uniform(1.5, 3),
        treaty=("quota-share", "excess-of-loss")[seed % 2],
        bound=seed % 3 == 0,
    )
    for problem in (first, second):
        assert hjb.compare(hjb.solve(problem, tol=1e-9), convergence=False).agrees


LAWS = [
    lambda rng: stats.lognorm(rng.uniform(0.3, 1.5)),
    lambda rng: stats.lomax(rng.uniform(2.5, 5)),
    lambda rng: stats.gamma(rng.uniform(0.4, 4)),
    lambda rng: stats.uniform(1, 3),
    lambda rng: rng.lognormal(size=rng.integers(2, 200)),
    lambda rng: {"mix": [{"values": [0, 2]}, {"law": "expon"}], "weights": [0.5, 0.5]},
    lambda rng: {"compound": {"law": "expon"}, "count": {"law": "poisson", "mu": 3}},
]
DISTORTIONS = ["s", {"power": 0.7}, {"dual_power": 2.5}, {"wang": 0.4}, "min(s/0.4, 1)", "s**2"]


@pytest.mark.parametrize("seed", range(84))
def test_no_retention_on_a_dense_grid_beats_the_optimum(seed):
    rng = np.random.default_rng(seed)
    parties = [(rng.choice(["var", "tvar"]), 10 ** rng.uniform(-3, -0.31)) for _ in range(2)]
    treaty = "quota-share" if seed % 5 == 0 else "stop-loss"
    law, distortion = LAWS[seed % 7](rng), DISTORTIONS[seed % 6]
    solution = solve(law, joint(rng.uniform(), *parties), rng.uniform(0, 1.5), distortion, treaty)
    grid = np.append(np.linspace(0, 10, 1001), np.geomspace(10, 1e4, 500))
    others = solution.objective(np.linspace(0, 1, 101) if treaty == "quota-share" else grid)
    best = solution.objective()
    assert np.all(others.value + others.error >= best.value - best.error)


@pytest.mark.parametrize("seed", range(20))
def test_the_profit_target_on_a_sample_agrees_with_counting(seed):
    rng = np.random.default_rng(seed)
    sample, share = rng.lognormal(size=50), seed % 2
    least = -rng.uniform(0.05, 2)
    solution = solve(sample, target(least, 0.9), treaty="quota-share" if share else "stop-loss")

    def chance(r):
        kept = r * sample if share else np.minimum(sample, r)
        return np.mean(1.2 * kept.mean() - kept >= least - 1e-12)

    best = float(solution.retention())
    assert float(solution.objective()) == pytest.approx(chance(best))
    assert chance(best) >= 0.9
    larger = np.linspace(0, 1 if share else 30, 500)
    assert all(chance(r) < 0.9 for r in larger[larger > best])
    np.testing.assert_allclose(solution.objective(larger), list(map(chance, larger)), atol=1e-12)


@pytest.mark.parametrize(
    ("distortion", "g"),
    [
        ({"wang": 0.5}, lambda s: special.ndtr(special.ndtri(s) + 0.5)),
        ("s*(1 - log(s))", lambda s: s * (1 - np.log(s))),
        (lambda s: np.sqrt(s), np.sqrt),
    ],
)
def test_premium_and_risks_agree_with_quadrature(distortion, g):
    law, d = stats.gamma(2), 3.0
    solution = solve(law, joint(0.7, ("tvar", 0.3), ("tvar", 0.1)), 0.2, distortion)
    price = 1.2 * integrate.quad(lambda x: g(law.sf(x)), d, 120, epsabs=1e-13, epsrel=1e-13)[0]
    kept = law.expect(lambda x: min(x, d), lb=law.isf(0.3), ub=99, points=[d]) / 0.3
    ceded = law.expect(lambda x: x - d, lb=law.isf(0.1)) / 0.1
    assert float(solution.ceded_premium(d)) == pytest.approx(price, rel=1e-11)
    assert float(solution.insurer_risk(d)) == pytest.approx(kept + price, rel=1e-8)
    assert float(solution.reinsurer_risk(d)) == pytest.approx(ceded - price, rel=1e-8)


def test_a_distortion_that_cancels_near_zero_still_prices_a_heavy_tail():
    solution = solve({"law": "lomax", "c": 1.1}, joint(0.7), 0, "1 - (1 - s)**2")
    assert_covered(solution.ceded_premium(0), 2 / 0.1 - 1 / 1.2)


@pytest.mark.parametrize(
    ("loss", "criterion", "loading", "ends"),
    [
        (EXPON, joint(0.5), 0.1, [10 * math.log(100), math.inf]),
        (EXPON, joint(0.5, ("var", 0.01), ("var", 0.05)), 0.1, [0, 10 * math.log(20)]),
        ({"values": [1, 2, 3, 4, 50]}, joint(1), 0.25, [1, 2]),
        ({"law": "uniform", "loc": 2}, joint(1), 0, [0, 2]),
        ({"law": "uniform"}, joint(1, ("var", 0.4)), 5, [1, math.inf]),
    ],
)
def test_a_flat_optimum_is_reported_whole_and_its_least_point_chosen(
    loss, criterion, loading, ends
):
    solution = solve(loss, criterion, loading)
    np.testing.assert_allclose(solution.interval(), ends, rtol=1e-12)
    assert float(solution.retention()) == pytest.approx(ends[0], rel=1e-12)


def test_advice_says_what_to_buy():
    assert "keep the loss up to 1.82322" in solve(EXPON, joint(0.75)).advice
    assert "Buy no reinsurance" in solve(EXPON, target(-100)).advice
    assert "Cede the whole loss" in solve(EXPON, joint(1), treaty="quota-share").advice
    assert "from 1 to 2 is equally good" in solve([1, 2, 3, 4, 50], joint(1), 0.25).advice


def test_an_infinite_premium_means_no_cover_or_no_answer():
    wild = {"law": "lomax", "c": 1.5}
    solution = solve(wild, joint(0.8), distortion="sqrt(s)")
    assert float(solution.retention()) == math.inf
    assert_covered(solution.objective(), 0.8 * (20 ** (1 / 1.5) - 1))
    with pytest.raises(hjb.SolveError, match="value is infinite"):
        solve(wild, joint(0.2), distortion="sqrt(s)")


def test_a_positive_target_needs_some_retention():
    solution = solve({"law": "uniform", "loc": 1}, target(0.2, 0.99))
    # 1.2 (r - (r - 1)**2 / 2) - r = 0.2
    assert_covered(solution.retention(), 4 / 3)
    with pytest.raises(hjb.SolveError, match=r"criterion\.target"):
        solve({"law": "uniform", "loc": 1}, target(0.25, 0.99))


def test_a_confidence_level_given_as_a_tail_is_queried():
    with pytest.warns(hjb.HJBWarning, match="did you mean 0.05"):
        solve(EXPON, joint(0.8, ("var", 0.95)))


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"distortion": "s/2"}, "premium.distortion"),
        ({"distortion": "s + sin(4*pi*s)/4"}, "premium.distortion.*falls"),
        ({"distortion": {"powr": 0.5}}, "Did you mean 'power'"),
        ({"treaty": "surplus"}, "treaty"),
        ({"loss": {"law": "norm"}}, "loss can be negative"),
        ({"criterion": joint(1.5)}, "criterion.weight"),
        ({"criterion": joint(1, ("var", 0))}, "criterion.insurer.tail"),
        ({"criterion": target(-1, 95)}, "criterion.confidence"),
        ({"criterion": target(-1, bound="yes")}, "criterion.bound"),
    ],
)
def test_bad_input_names_its_key(keys, words):
    with pytest.raises(hjb.InputError, match=words):
        solve(**{"loss": EXPON, "criterion": joint(0.8), **keys})


def test_the_plot_marks_the_lowest_point():
    curve, *_, mark = solve(EXPON, joint(0.75)).plot().axes[0].lines
    assert mark.get_xdata()[0] == pytest.approx(10 * math.log(1.2))
    assert mark.get_ydata()[0] == pytest.approx(curve.get_ydata().min())


@pytest.mark.parametrize("power", [1, 0.6])
def test_errors_cover_a_total_that_is_computed_on_a_lattice(power):
    total = {"compound": {"law": "invgauss", "mu": 2}, "count": {"law": "poisson", "mu": 4}}
    solution = solve(total, joint(1, ("var", 0.001)), 0.5, {"power": power}, tol=1e-5)
    n = np.arange(1, 60)

    def sf(x):
        # A sum of inverse Gaussian claims is inverse Gaussian.
        return stats.poisson.pmf(n, 4) @ stats.invgauss.sf(x, 2 / n, scale=n**2)

    d = optimize.brentq(lambda x: 1.5 * sf(x) ** power - 1, 0.1, 50, xtol=1e-14)
    price = 1.5 * integrate.quad(lambda x: sf(x) ** power, d, 600, epsabs=1e-12, epsrel=1e-12)[0]
    assert_covered(solution.retention(), d)
    assert_covered(solution.objective(), d + price)


@pytest.mark.parametrize(("mean", "power", "tail"), [(200, 0.6, 0.01), (8, 1, 1e-6)])
def test_the_noise_in_a_computed_total_is_not_taken_for_its_tail(mean, power, tail):
    def risk(size):
        total = {"compound": size, "count": {"law": "poisson", "mu": mean}}
        criterion = joint(0.8, ("tvar", tail), ("tvar", tail))
        return solve(total, criterion, 2, f"s**{power}", tol=1e-6).objective()

    # The same law, but only the second is known to have a series.
    assert_covered(risk({"law": "weibull_min", "c": 1 + 1e-15}), risk({"law": "expon"}).value)


def test_a_quantile_of_a_total_of_whole_amounts_is_whole_within_its_error():
    claims = np.rint(np.random.default_rng(0).uniform(1e6, 5e6, 300))
    total = {"compound": claims, "count": {"law": "poisson", "mu": 25}}
    assert 0.5 <= solve(total, joint(0.9), tol=1e-6).retention().error < 5


def premium_above(loss, power, retention):
    solution = solve(loss, joint(1), loading=0, distortion=f"s**{power}")
    try:
        return solution.ceded_premium(retention)
    except hjb.SolveError as error:
        return error.partial


@pytest.mark.parametrize(("sizes", "mean"), [([1, 2, 5], 10), ([1, 2, 5, 11, 30, 77], 60)])
@pytest.mark.parametrize("power", [1, 0.5, 0.25])
def test_a_distortion_finds_the_far_tail_of_a_total_of_whole_amounts(sizes, mean, power):
    chances, steps = np.zeros(150 * mean), np.array(sizes)
    chances[0] = math.exp(-mean)
    for k in range(1, len(chances)):  # Panjer's recursion
        some = steps[steps <= k]
        chances[k] = mean / len(steps) * (some @ chances[k - some]) / k
    above = np.cumsum(chances[::-1])[::-1][1:]
    total = {"compound": {"values": sizes}, "count": {"law": "poisson", "mu": mean}}
    found = premium_above(total, power, 30)
    assert_covered(found, math.fsum(above[30:] ** power))
    assert found.error < 1e-8 * found.value


@pytest.mark.parametrize("power", [0.25, 0.1])
def test_the_error_covers_the_tail_that_a_law_leaves_out(power):
    listed = premium_above({"law": "geom", "p": 0.5}, power, 3)
    assert_covered(listed, 2 ** (-3 * power) / (1 - 2**-power))
    tabulated = premium_above({"sum": [{"law": "expon"}, {"law": "uniform"}]}, power, 3)
    assert_covered(tabulated, (math.e - 1) ** power * math.exp(-3 * power) / power)


def test_a_tiny_retention_is_told_from_none():
    tvar, var = {"measure": "tvar", "tail": 0.01}, {"measure": "var", "tail": 0.01}
    problem = hjb.RetentionProblem(
        loss={"law": "weibull_min", "c": 0.4},
        treaty="stop-loss",
        premium={"loading": 1e-5},
        criterion={"type": "joint-risk", "weight": 0.9, "insurer": tvar, "reinsurer": var},
    )
    found = hjb.solve(problem).retention()
    assert found.value == pytest.approx(np.log1p(1e-5) ** 2.5, rel=1e-6, abs=0)
