"""The examples run, and their numbers are right."""

import json
import runpy
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from scipy import optimize, special

import hjb

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(name):
    return runpy.run_path(str(EXAMPLES / name), run_name="__main__")


def agree(estimate, true):
    return np.all(abs(estimate.value - true) <= estimate.error + 1e-12 * abs(true))


def test_investment(capsys):
    names = run("investment.py")
    assert names["comparison"].agrees and "0.840930633626" in capsys.readouterr().out
    assert names["threshold"] == pytest.approx(0.840930633626, abs=1e-8)
    assert Path("out/figure1.png").stat().st_size > 10_000


def test_investment_questions_agree_with_a_brownian_motion():
    names = run("investment_questions.py")
    # The best share is 0.8, so the surplus has a drift of 0.8 and a variance of 0.64.
    x, threshold = names["x"], 0.840930633626
    chance = np.expm1(-2.5 * x) / np.expm1(-2.5 * threshold)
    assert agree(names["chance"][:-1], chance[:-1])
    assert agree(names["decided"][:-1], ((threshold * chance - x) / 0.8)[:-1])
    assert (names["at_once"].value >= names["best"].value - 1e-6).all()
    assert names["slopes"]["cost"].value > 0
    assert Path("out/investment_questions.png").stat().st_size > 10_000


def test_harvest_agrees_with_kummers_function_and_with_simulation():
    names = run("harvest.py")
    r, capacity, sigma, delta = (
        names["problem"].parameters[n] for n in ["r", "K", "sigma", "delta"]
    )
    ratio = 2 * r / sigma**2
    power = max(np.roots([1, ratio - 1, -2 * delta / sigma**2]))

    def rising(x, order=0):
        # The series of x^power M(power, 2 power + ratio, ratio x / K), differentiated.
        k = np.arange(150)
        series = special.poch(power, k) / special.poch(2 * power + ratio, k) / special.factorial(k)
        falling = special.poch(power + k - order + 1, order)
        return x ** (power - order) * np.sum(series * falling * (ratio * x / capacity) ** k)

    barrier = optimize.brentq(rising, 10, 50, args=(2,), xtol=1e-13)
    report = names["solution"].report()
    assert agree(report["harvest_above"], barrier)
    assert agree(report["worth"], rising(20) / rising(barrier, 1))
    for simulated, level in ((names["best"], barrier), (names["textbook"], capacity / 2)):
        assert agree(simulated, rising(20) / rising(level, 1))
        assert simulated.error < 0.06 * simulated.value


def test_claims_agree_with_simulated_years():
    names = run("claims.py")
    amounts, rate, years = names["amounts"], names["rate"], 100_000
    assert names["claim"].mean() == pytest.approx(amounts.mean(), rel=1e-12)

    rng = np.random.default_rng(0)
    times = rng.exponential(1 / rate, (years, 2 * int(rate))).cumsum(axis=1)
    losses = rng.choice(amounts, times.shape) * (times <= 1)

    def is_about(happened, chance):
        return abs(happened.mean() - chance) < 4 * np.sqrt(chance * (1 - chance) / years)

    # One more unit kept costs 1 in TVaR, and saves 1.5 S^0.7 in premium.
    assert is_about(losses.sum(axis=1) > float(names["cover"].retention()), 1.5 ** (-1 / 0.7))
    for label, cap in (("no cover", np.inf), ("cap 50,000", 50_000)):
        premium = rate * (1.2 * amounts.mean() - 1.4 * np.maximum(amounts - cap, 0).mean())
        deepest = (np.minimum(losses, cap).cumsum(axis=1) - premium * times).max(axis=1)
        assert is_about(deepest > float(names["capital"][label]), 0.005)


def test_sweep_notebook_agrees_with_the_explicit_solution():
    matplotlib.use("agg")
    names = {}
    for cell in json.loads((EXAMPLES / "sweep.ipynb").read_text(encoding="utf-8"))["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), names)
    names["plt"].close("all")

    assert list(names["table"].status) == ["ok"] * 33
    for row in names["table"].itertuples():
        problem = names["problem"].with_parameters(cost=row.cost, sigma2=row.sigma2)
        exact = problem.model.exact(**problem.model_parameters)
        assert agree(hjb.Estimate(row.threshold, row.threshold_error), exact["thresholds"]())
        assert agree(hjb.Estimate(row.ruin, row.ruin_error), exact["value"](x=2.0))
    assert Path("out/sweep.pdf").read_bytes().startswith(b"%PDF")
