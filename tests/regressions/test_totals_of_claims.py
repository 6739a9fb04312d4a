"""Totals of claims with no premium, whose steps and ripples nothing smooths."""

import math

import numpy as np
import pytest
from scipy import special, stats

import hjb

HALF, WHOLE = (0, math.inf), (-math.inf, math.inf)
COUNTS = np.arange(1, 6000)


def above(x, rate):
    """P(S > x) for a Poisson number of unit exponential claims."""
    return stats.poisson.pmf(COUNTS, rate) @ special.gammaincc(COUNTS, x)


def year_end(terminal, domains, jumps):
    problem = hjb.ControlProblem(
        sense="max",
        horizon=1,
        terminal=terminal,
        states={name: hjb.State(domain) for name, domain in domains.items()},
        jumps=jumps,
        report={"a": {"of": "value", "at": dict.fromkeys(domains, 0)}},
    )
    return hjb.solve(problem, tol=1e-2).report()["a"]


@pytest.mark.slow
def test_ruin_with_claims_of_nearly_one_size_keeps_its_ripples():
    claims = [{"rate": 100, "size": {"law": "gamma", "a": 1e4, "scale": 0.1}}]
    found = hjb.solve(hjb.RuinProblem(claims=claims), tol=1e-4).gerber_shiu(120_200, discount=1)
    exact = (100 / 101) ** COUNTS / 101 @ stats.gamma.sf(120_200, COUNTS * 1e4, scale=0.1)
    assert abs(found.value - exact) <= found.error


@pytest.mark.slow
@pytest.mark.parametrize(
    ("terminal", "domain", "exact"),
    [
        ("x >= 2", HALF, above(2, 2)),
        ("x >= 2", WHOLE, above(2, 2)),
        ("x > 2", WHOLE, above(2, 2) - 2 * math.exp(-4)),  # less the years of one capped claim
        ("x > 0", WHOLE, 1 - math.exp(-2)),
    ],
)
def test_a_total_of_capped_claims_can_lie_on_a_step_of_the_payoff(terminal, domain, exact):
    claims = hjb.Jump(rate=2, size={"law": "expon"}, to={"x": "x + min(size, 2)"})
    found = year_end(terminal, {"x": domain}, [claims])
    assert abs(found.value - exact) <= found.error


@pytest.mark.slow
def test_the_same_beside_the_ceded_total():
    to = {"x": "x + min(size, 2)", "y": "y + max(size - 2, 0)"}
    claims = hjb.Jump(rate=2, size={"law": "expon"}, to=to)
    found = year_end("x >= 2", {"x": HALF, "y": HALF}, [claims])
    assert abs(found.value - above(2, 2)) <= found.error


@pytest.mark.slow
def test_two_lines_reach_a_payoff_that_is_zero_near_their_start():
    size = {"law": "expon", "scale": 1e4}
    lines = [hjb.Jump(rate=20, size=size, to={n: f"{n} + size"}) for n in "xy"]
    found = year_end("x + y > 5e5", {"x": HALF, "y": HALF}, lines)
    assert abs(found.value - above(50, 40)) <= found.error


@pytest.mark.slow
def test_claims_in_millions_that_run_off_are_not_called_infinite():
    size = {"law": "expon", "scale": 1e6}
    problem = hjb.ControlProblem(
        sense="max",
        discount=0.5,
        running="(x + y)**2",
        states={n: hjb.State(HALF, drift=f"-{n}") for n in "xy"},
        jumps=[hjb.Jump(rate=r, size=size, to={n: f"{n} + size"}) for n, r in (("x", 2), ("y", 1))],
        report={"a": {"of": "value", "at": {"x": 0, "y": 0}}},
    )
    found = hjb.solve(problem, tol=1e-2).report()["a"]
    assert abs(found.value - 14.4e12) <= found.error


def test_a_slanted_step_on_which_whole_claims_can_lie_is_refused():
    lines = [hjb.Jump(rate=2, size=[1.0], to={n: f"{n} + size"}) for n in "xy"]
    with pytest.raises(hjb.InputError, match="terminal steps at x = 1, y = 2"):
        year_end("x + y > 3", {"x": HALF, "y": HALF}, lines)


def test_a_price_that_only_jumps_down_never_lands_above_its_maximum():
    """Its relative drawdown is a surplus under a dividend barrier, in logarithms."""
    problem = hjb.ControlProblem(
        sense="max",
        discount=0.05,
        states={"x": hjb.State(HALF, drift="0.15*x"), "m": hjb.State(HALF)},
        jumps=[hjb.Jump(rate=2, size={"law": "expon", "scale": 0.05}, to={"x": "x*exp(-size)"})],
        boundaries=[{"outside": "x > m", "push": {"m": 1}}, {"outside": "x < 0.7*m", "value": 1}],
        report={"a": {"of": "value", "at": {"x": 100, "m": 100}}},
    )
    found = hjb.solve(problem, tol=1e-2).report()["a"]
    r = np.roots([0.15, 3 - 2.05, -1])
    modes = 0.7**-r
    exact = modes @ np.linalg.solve([r * modes, 1 / (1 + 0.05 * r)], [0, 1])
    assert abs(found.value - exact) <= found.error


@pytest.mark.slow
def test_a_geometric_count_of_a_thousand_exponential_claims_is_exponential():
    problem = hjb.LossProblem(size={"law": "expon"}, count={"law": "geom", "p": 0.001})
    x = np.array([0.1, 6e4])
    found = hjb.solve(problem).sf(x)
    assert (np.abs(found.value - np.exp(-x / 1000)) <= found.error).all()
