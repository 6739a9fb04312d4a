"""The ruin catalogue: closed forms against textbook formulas, references and the solver."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import hjb
from hjb._studies.explicit import explicit_reports
from problems._ruin import MODELS

NAMES = [model.name for model in MODELS]
X = np.array([0, 0.5, 3, 20, 150.0])
MONEY = ("mean", "premium", "sigma", "dividend", "threshold")


def exact(name, **parameters):
    problem = hjb.model(name, **parameters)
    return problem.model.exact(**problem.model_parameters)


@pytest.mark.parametrize("loading", [1e-3, 0.25, 9])
def test_classical_formulas(loading):
    forms = exact("cramer-lundberg", premium=(1 + loading) * 6e6, rate=3, mean=2e6)
    rate = loading / (1 + loading)
    ruin = np.exp(-rate * X) / (1 + loading)
    assert_allclose(forms["ruin_probability"](2e6 * X), ruin, rtol=1e-12)
    assert forms["adjustment_coefficient"]() == pytest.approx(rate / 2e6, rel=1e-12)
    assert forms["cramer_lundberg_constant"]() == pytest.approx(ruin[0], rel=1e-12)
    assert forms["capital"](ruin[3]) == pytest.approx(4e7, rel=1e-11)
    below = (ruin[:3] - ruin[3]) / (1 - ruin[3])
    assert_allclose(forms["ruin_probability"](2e6 * X[:3], maximum=4e7), below, rtol=1e-9)


@pytest.mark.parametrize(("c", "r"), [(1.4, 0.05), (0.5, 0.1), (0.2, 3.0)])
def test_series_gives_segerdahls_formula(c, r):
    forms = exact("cox-interest", premium=c, r=r, rate_low=1, rate_high=1)
    a, z = 1 / r, c / r
    edge = np.exp(a * np.log(z) - z - special.gammaln(a + 1))
    ruin = special.gammaincc(a, z + X) / (special.gammaincc(a, z) + edge)
    assert_allclose(forms["ruin_probability"](X), ruin, rtol=1e-12)


def test_limiting_cases():
    def ruin(name, **parameters):
        return exact(name, **parameters)["ruin_probability"](X)

    free = ruin("erlang-interest", r=0, premium=1.6)
    assert_allclose(ruin("erlang-dividends", dividend=0), free, rtol=1e-12)
    assert_allclose(ruin("erlang-dividends", premium=2, dividend=0.4, threshold=0), free, 1e-12)
    # Without diffusion, R = (3/2 - 1) / (4/2) and the deficit is exponential.
    assert_allclose(ruin("random-premiums", sigma=0), 0.75 * np.exp(-X / 4), rtol=1e-12)
    alone = {
        f"{k}_{r}": k == "common" for k in ("first", "second", "common") for r in ("low", "high")
    }
    together = ruin("common-shock", premium=2.1, **{k: float(v) for k, v in alone.items()})
    assert_allclose(ruin("delayed-by-claims", at_once=1), together, rtol=1e-12)
    assert (ruin("cramer-lundberg", premium=0.9) == 1).all()


@pytest.mark.parametrize("model", MODELS, ids=NAMES)
def test_formulas_give_the_reference_values(model):
    checked = 0
    for entry in model.published:
        problem = model.problem(**entry.parameters).replace(report={"it": entry.report})
        for values in explicit_reports(problem, problem.reports).values():
            assert_allclose(values, np.array(entry.reference, dtype=float), rtol=6e-10)
            checked += 1
    assert checked >= 2


def random_problem(model, rng):
    unit, clock = 10 ** rng.uniform(-3, 9), 10 ** rng.uniform(-2, 2)
    parameters = {}
    for name, (default, _) in model.parameters.items():
        money = unit if any(word in name for word in MONEY) else 1
        timeless = "mean" in name or name in ("threshold", "at_once")
        time = 1 if timeless else np.sqrt(clock) if name == "sigma" else clock
        parameters[name] = default * money * time * 2 ** rng.uniform(-1, 1)
    at = {"x": unit * np.array([0, 0.3, 2, 9, 40])}
    report = {
        "ruin": {"of": "ruin_probability", "at": at},
        "by_claim": {"of": "ruin_probability", "cause": "claim", "at": at},
        "below": {"of": "ruin_probability", "maximum": 12 * unit, "at": at},
        "discounted": {"of": "gerber_shiu", "discount": 0.1 * clock, "penalty": 2, "at": at},
        "bound": {"of": "lundberg_bound", "at": at},
        "exponent": {"of": "adjustment_coefficient", "discount": 0.1 * clock},
    }
    return model.problem(**parameters).replace(report=report)


def check_against_solver(problem, tol):
    known = explicit_reports(problem, problem.reports)
    assert {"ruin", "discounted"} <= known.keys()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hjb.HJBWarning)  # some draws make ruin certain
        problem = problem.replace(report={name: problem.report[name] for name in known})
        results = hjb.solve(problem, tol=tol).report()
    for name, truth in known.items():
        allowed = (
            results[name].error
            + 1e-12 * np.abs(truth)
            + 1e-15 * (problem.report[name].get("cause") == "claim")
        )
        assert (np.abs(results[name].value - truth) <= allowed).all(), (name, results[name], truth)


@pytest.mark.parametrize("model", MODELS, ids=NAMES)
def test_stated_error_covers_the_true_one(model):
    rng = np.random.default_rng(len(model.name))
    for tol in (1e-4, 1e-8):
        check_against_solver(random_problem(model, rng), tol)


@pytest.mark.parametrize(
    ("name", "parameters"),
    [
        ("cramer-lundberg", {"mean": 0}),
        ("erlang-interest", {"r": -0.1}),
        ("erlang-dividends", {"dividend": 2}),
        ("delayed-by-claims", {"at_once": 1.5}),
    ],
)
def test_bad_parameters(name, parameters):
    with pytest.raises(hjb.InputError, match=f"parameters.{next(iter(parameters))} is"):
        hjb.model(name, **parameters)


def test_plot_shows_the_known_laws():
    figure = hjb.solve(hjb.model("cramer-lundberg")).plot(x=0)
    capital, deficit, before = figure.axes
    for line, factor in zip(capital.lines, (0.8, 1), strict=False):
        assert_allclose(line.get_ydata(), factor * np.exp(-0.2 * line.get_xdata()), rtol=1e-2)
    # From 0, both the deficit and the surplus before ruin are exponential.
    for line in (deficit.lines[0], before.lines[0]):
        assert_allclose(line.get_ydata(), np.exp(-line.get_xdata()), atol=5e-3)


def test_plot_options():
    solution = hjb.solve(hjb.model("cox-interest"))
    (axes,) = solution.plot(at_ruin=False, window=(1, 4)).axes
    assert [line.get_label() for line in axes.lines] == ["low", "high"]
    assert axes.lines[0].get_xdata()[[0, -1]].tolist() == [1, 4]
    for options in ({"window": (3, 1)}, {"x": -1}, {"regime": "storm"}):
        with pytest.raises(hjb.InputError):
            solution.plot(**options)
