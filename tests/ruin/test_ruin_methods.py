"""The solver against other methods, against its own order, and on random problems."""

import numpy as np
import pytest

import hjb
from grids import series_solve
from hjb._solvers.ruin import lattice
from hjb._solvers.ruin.estimate import Estimator
from hjb._solvers.ruin.system import System

EXPON = {"law": "expon"}
SAMPLE = np.random.default_rng(5).lognormal(-0.3, 0.8, 400)
STORMY = {
    "regimes": {"names": ["calm", "storm"], "generator": [[-0.4, 0.4], [0.6, -0.6]]},
    "parameters": {"lam": {"calm": 0.6, "storm": 1.8}},
}


@pytest.mark.parametrize(
    ("family", "count"),
    [
        ("exponential", 24),
        ("markov", 6),
        ("varying premium", 10),
        ("heavy or singular", 3),
        ("atoms", 10),
        ("horizon", 2),
    ],
)
def test_the_stated_error_covers_the_true_one(audit, family, count):
    for seed in range(count):
        case = audit.draw(np.random.default_rng([7, seed]), family)
        result, truth = hjb.solve(case.problem).report()["answer"], np.array(case.truth["answer"])
        assert np.all(abs(result - truth) <= result.error + case.doubt * truth), case.problem
        assert np.all(result.error <= 1.01 * case.problem.settings.tol * truth + 1e-200)


@pytest.mark.parametrize("volatility", [0, 1])
@pytest.mark.parametrize("size", [2, 3])
def test_values_at_edges_converge_at_twice_the_order(volatility, size):
    problem = hjb.RuinProblem(premium=2, volatility=volatility, claims=[{"rate": 1, "size": EXPON}])
    solution = hjb.solve(problem, tol=1e-11)
    question = solution._ask(x=2.0, regime="stationary", maximum=4.0)
    task = solution._task(question, *next(solution._groups(question)))
    truth, errors = solution.ruin_probability(2, maximum=4).value, []
    for panels in (16, 32):
        system = System(task, np.linspace(0, 4, panels + 1), size)
        primal = Estimator(system)._solver(system.matrix, 0.0, None)(system.loads, False)
        errors.append(abs((system.outputs * primal).sum() - truth))
    assert 2 * size - 1.4 < np.log2(errors[0] / errors[1]) < 2 * size + 0.4
    assert errors[1] < 10.0 ** (-2 * size)


def renewal(values, premium, x, parts):
    """The renewal equation for whole claims, by product trapezoids and a power series."""
    count = parts * max(x) + 1
    masses = np.bincount(values * parts, minlength=count + 1) / len(values)
    kernel = np.cumsum(masses[::-1])[::-1][1:] / (parts * premium)
    forcing, kernel = np.cumsum(kernel[::-1])[::-1], kernel[:count]
    series = np.eye(1, count)[0] - (kernel + np.append(0, kernel[:-1])) / 2
    return series_solve(series, forcing[:count] - kernel * forcing[0] / 2)[parts * np.array(x)]


@pytest.mark.parametrize(
    ("count", "mean", "tol"), [(12, 30, 1e-7), (300, 300, 1e-8), (99_999, 3000, 1e-7)]
)
def test_empirical_claims_against_the_renewal_equation(count, mean, tol):
    values = np.ceil(np.random.default_rng(count).gamma(0.7, mean / 0.7, count)).astype(int)
    x, premium, parts = [mean // 2, 3 * mean, 10 * mean], 1.2 * values.mean(), 3000 // mean
    truth = (4 * renewal(values, premium, x, 2 * parts) - renewal(values, premium, x, parts)) / 3
    problem = hjb.RuinProblem(premium=premium, claims=[{"rate": 1, "size": values}])
    ruin = hjb.solve(problem, tol=tol).ruin_probability(x)
    assert np.all(abs(ruin - truth) <= ruin.error + 1e-11)


def test_marching_against_laplace_inversion():
    size = {"of": EXPON, "map": "min(size, 1.5)"}
    problem = hjb.RuinProblem(loading=0.2, claims=[{"rate": "lam", "size": size}], **STORMY)
    marched = hjb.solve(problem, tol=1e-6).ruin_probability([0, 2.2], horizon=6)
    # A maximum that is out of reach changes the method and nothing else.
    inverted = hjb.solve(problem, tol=1e-4).ruin_probability([0, 2.2], horizon=6, maximum=12)
    assert np.all(abs(marched - inverted) <= marched.error + inverted.error)


def test_marching_with_and_without_the_fft(monkeypatch):
    size = {"mix": [EXPON, {"values": [1]}], "weights": [0.4, 0.6]}
    solution = hjb.solve(hjb.RuinProblem(premium=1.25, claims=[{"rate": 1, "size": size}]))
    results = []
    for costs in ((1.0, 2.0), (lattice._WORK / 5, 1.0)):
        monkeypatch.setattr(lattice, "_work", lambda *_, costs=costs: costs)
        results.append(solution.ruin_probability([0.5, 3], horizon=2).value)
    assert not solution.levels
    assert 0 < abs(results[0] - results[1]).max() < 1e-13


def test_an_atom_at_zero_only_thins_the_claims():
    claims = [{"rate": 2, "size": {"of": EXPON, "map": "max(size - log(2), 0)"}}]
    solution = hjb.solve(hjb.RuinProblem(premium=1.1, claims=claims), tol=1e-7)
    plain = hjb.solve(hjb.RuinProblem(premium=1.1, claims=[{"rate": 1, "size": EXPON}]), tol=1e-7)
    thinned, truth = (s.ruin_probability(10, horizon=10, maximum=15) for s in (solution, plain))
    assert abs(thinned - truth) <= thinned.error + truth.error


def test_the_density_and_the_causes_add_up():
    claims = [{"rate": "lam", "size": {"law": "uniform", "scale": 2}}]
    income = [{"rate": 1, "size": EXPON}]
    problem = hjb.RuinProblem(premium=0.5, volatility=0.6, claims=claims, income=income, **STORMY)
    solution = hjb.solve(problem, tol=1e-7)
    causes = [solution.ruin_probability(1, cause=c).value for c in (None, "claim", "oscillation")]
    assert causes[0] == pytest.approx(causes[1] + causes[2], rel=2e-7)
    nodes, weights = np.polynomial.legendre.leggauss(11)
    density = solution.surplus_density(1, before=np.add.outer([0.5, 1.5], nodes / 2))
    assert (density @ weights).sum() / 2 == pytest.approx(causes[1], rel=1e-6)


COMBINED = {
    "regimes, interest, threshold, empirical": {
        "loading": 0.3,
        "interest": 0.04,
        "dividends": {"above": 3, "rate": 0.3},
        "claims": [{"rate": "lam", "size": SAMPLE}],
        **STORMY,
    },
    "waits, by-claims, income, varying premium": {
        "premium": "1 + min(x, 4)/4",
        "income": [{"rate": 0.5, "size": {"values": [0.7]}}],
        "claims": [
            {
                "waiting": {"law": "gamma", "a": 2, "scale": 0.5},
                "size": {"law": "gamma", "a": 0.6},
                "by_claim": {"size": {"law": "gamma", "a": 0.9}, "at_once": 0.4},
            }
        ],
    },
    "contagion, diffusion in one regime, heavy tail": {
        "premium": "c",
        "volatility": "sigma",
        "regimes": STORMY["regimes"],
        "parameters": {"sigma": {"calm": 0, "storm": 1}, "c": {"calm": 3, "storm": -0.2}},
        "claims": [{"rate": 1, "size": {"law": "lomax", "c": 2.5}, "next": "storm"}],
    },
}


@pytest.mark.parametrize("name", COMBINED)
def test_combinations_against_simulation(name):
    at, penalty = {"x": 2}, "(deficit < 1)*(1 + before)"
    report = {
        "within": {"of": "ruin_probability", "horizon": 3, "at": at},
        "before": {"of": "ruin_probability", "maximum": 6, "at": at},
        "penalty": {"of": "gerber_shiu", "discount": 0.5, "penalty": penalty, "at": at},
    }
    problem = hjb.RuinProblem(**COMBINED[name], report=report)
    solved = hjb.solve(problem, tol=1e-4).report()
    simulated = hjb.simulate(problem, paths=12_000, seed=3).report()
    for key, result in solved.items():
        assert abs(result - simulated[key]) <= simulated[key].error < 0.05, key
