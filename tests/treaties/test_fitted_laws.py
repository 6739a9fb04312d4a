"""Laws that are selected from, or fitted to, a sample."""

import math

import numpy as np
import pytest
from scipy import optimize

import hjb

RNG = np.random.default_rng(0)
CLAIMS = RNG.lognormal(12, 1.2, 400)


def test_between_is_open_below_and_closed_above():
    assert hjb.to_law({"of": [1, 2, 2, 3, 4], "between": [1, 3]}).mean() == pytest.approx(7 / 3)
    assert hjb.to_law({"of": {"law": "expon"}, "between": [50, np.inf]}).mean() == pytest.approx(51)
    count = hjb.to_law({"of": {"law": "poisson", "mu": 2}, "between": [0, np.inf]})
    assert count.mean() == pytest.approx(2 / -math.expm1(-2))


def test_between_keeps_atoms_and_density_in_proportion():
    law = hjb.to_law({"of": {"mix": [{"law": "uniform", "scale": 4}, [1, 9]]}, "between": [0, 2]})
    assert law.cdf([0.5, 1]) == pytest.approx([0.125, 0.75])
    assert law.sample(RNG, 4000).mean() == pytest.approx(1, abs=0.03)


def test_a_lognormal_fit_has_its_explicit_parameters_and_errors():
    law, logs = hjb.to_law({"fit": "lognorm", "to": CLAIMS}), np.log(CLAIMS)
    assert law.mean() == pytest.approx(math.exp(logs.mean() + logs.var() / 2), rel=1e-11)
    assert f"s = {logs.std():.6g} (standard error {logs.std() / 800**0.5:.3g})" in law.notes[0]
    level = -logs.sum() - 200 * (math.log(2 * math.pi * logs.var()) + 1)
    assert f"log-likelihood {level:.8g}" in law.notes[0]
    assert "take the fitted parameters as exact" in law.notes[1]


def test_a_truncated_fit_differs_from_one_that_ignores_the_selection():
    large = CLAIMS[CLAIMS > 2e5]
    truncated = hjb.to_law({"fit": "expon", "to": CLAIMS, "between": [2e5, np.inf]})
    ignoring = hjb.to_law({"fit": "expon", "to": {"of": CLAIMS, "between": [2e5, np.inf]}})
    assert truncated.stop_loss(2e5) == pytest.approx(large.mean() - 2e5, rel=1e-11)
    assert (truncated.support[0], ignoring.support[0]) == (2e5, 0)
    assert ignoring.mean() == pytest.approx(large.mean(), rel=1e-11)


def test_a_parameter_at_the_end_of_the_sample_and_a_count():
    sample = 3 + 3 * RNG.pareto(2.5, 300)
    law = hjb.to_law({"fit": "pareto", "to": sample})
    assert law.tail_index == pytest.approx(1 / np.log(sample / sample.min()).mean(), rel=1e-11)
    years = {"values": [3, 9, 20], "weights": [5, 2, 1]}
    assert hjb.to_law({"fit": "nbinom", "to": years}).mean() == pytest.approx(53 / 8, rel=1e-10)


@pytest.mark.parametrize(
    "sample", [RNG.pareto(2, 500), RNG.beta(2, 4, 500)], ids=["heavy", "short"]
)
def test_a_splice_solves_the_likelihood_equation_of_its_tail(sample):
    threshold = np.quantile(sample, 0.7)
    y = sample[sample > threshold] - threshold

    def slope(t):
        return np.mean(1 / (1 + t * y)) * (1 + np.log1p(t * y).mean()) - 1

    bracket = (0.01, 10) if y.max() > 1 else (-0.99 / y.max(), -0.01)
    t = optimize.brentq(slope, *bracket, xtol=1e-15)
    law = hjb.to_law({"splice": sample, "above": threshold})
    tail = 0.3 * (1 + t * 0.2) ** (-1 / np.log1p(t * y).mean())
    assert law.sf([np.median(sample), threshold + 0.2]) == pytest.approx([0.5, tail], rel=1e-10)


def test_a_tail_without_a_mean_is_said_plainly_and_plotted():
    with pytest.warns(hjb.HJBWarning, match="has no mean"):
        law = hjb.to_law({"splice": RNG.pareto(0.6, 400), "above": 2})
    titles = [axes.get_title() for axes in law.plot().axes]
    assert titles == ["Survival function", "Quantiles", "Mean excess (the law's is infinite)"]


def test_a_fitted_file_is_found_beside_its_problem(tmp_path):
    (tmp_path / "claims.csv").write_text("Loss\n1\n2\n6\n")
    text = 'kind = "loss"\nsize = { fit = "expon", to = { file = "claims.csv" } }'
    (tmp_path / "year.toml").write_text(text)
    solution = hjb.solve(hjb.load(tmp_path / "year.toml"))
    assert solution.mean().value == pytest.approx(3, rel=1e-11)
    assert "Fitted expon to 3 amounts" in solution.notes[1]


@pytest.mark.parametrize(
    ("law", "message"),
    [
        ({"splice": CLAIMS, "above": 1e7}, "too few excesses"),
        ({"fit": "lomax", "to": np.linspace(1, 2, 30)}, "likelihood has no maximum"),
        ({"fit": "lognorm", "to": [0, 1, 2]}, "can give all the amounts"),
        ({"fit": "gamma", "to": [2, 2, 2]}, "too few different amounts"),
        ({"fit": "gamma", "to": {"law": "expon"}}, "must be a sample"),
        ({"fit": "gamma", "to": CLAIMS, "fix": {"shape": 1}}, "not a parameter of gamma"),
        ({"of": CLAIMS, "between": [0, 1]}, "the law has nothing"),
        ({"of": CLAIMS, "between": [2, 1]}, "first end must be the lower"),
    ],
)
def test_bad_fits_are_refused(law, message):
    with pytest.raises(hjb.InputError, match=message):
        hjb.to_law(law)


def test_a_fit_with_a_tiny_shape():
    amounts = 1 + 0.01 * np.random.default_rng(3).normal(size=60)
    law = hjb.to_law({"fit": "invgauss", "to": amounts})
    assert law.mean() == pytest.approx(amounts.mean(), rel=1e-9)
