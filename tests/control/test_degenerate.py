"""Short regions of continuing, processes that never end, and negative discounts."""

import numpy as np
import pytest
from scipy import integrate, optimize

import hjb
from tests.control.support import DIVIDENDS, HALF_LINE, LINE, assert_covers, claims, problem, roots
from tests.control.test_unseen import value

ENDS = {"lower": hjb.Value(1), "upper": hjb.Value(2)}


@pytest.mark.parametrize(
    ("drift", "sigma", "rate"), [(0.02, 1, 0.1), (1e-3, 1, 0.1), (1, 0.002, 0.1), (1, 1, 1e-7)]
)
@pytest.mark.filterwarnings("ignore:A threshold is less accurate")
def test_a_barrier_that_is_low_or_hard_to_tell(drift, sigma, rate):
    high = 2 * rate / (drift + np.hypot(drift, sigma * np.sqrt(2 * rate)))
    low = -2 * rate / sigma**2 / high
    barrier = 2 * np.log(-low / high) / (high - low)
    solution = hjb.solve(problem("max", HALF_LINE, drift, sigma, discount=rate, **DIVIDENDS))
    assert_covers(solution.thresholds(), [barrier], 1 if rate < 1e-6 else 0.2, 1e-9)
    assert_covers(solution.value(x=2 * barrier), drift / rate + barrier, 1e-5, 1e-9)


def test_waiting_beside_an_end():
    low, high = roots(0.5, 0.01, 0.1)
    edge = optimize.brentq(
        lambda x: np.expm1((high - low) * x) - x * (high * np.exp((high - low) * x) - low), 0.01, 1
    )
    statement = problem("max", HALF_LINE, 0.01, 1, hjb.Value(0), discount=0.1, stop="x")
    assert_covers(hjb.solve(statement).thresholds(), [edge], 1e-3)


@pytest.mark.parametrize("horizon", [None, 1])
def test_waiting_at_a_slight_kink(horizon):
    half = optimize.brentq(lambda d: (1000 + d) * np.tanh(d) - 1, 0, 1, xtol=1e-16)
    stop = "1000 + abs(x - 0.3137)"
    statement = problem("max", LINE, 0, 1, discount=0.5, stop=stop, horizon=horizon)
    assert_covers(value(statement, x=0.3137), (1000 + half) / np.cosh(half), 1e-6)


def test_a_low_barrier_by_a_horizon():
    """Within so low a barrier, ruin comes long before the horizon."""
    statement = problem("max", HALF_LINE, 0.005, 1, discount=0.1, **DIVIDENDS)
    found = value(statement.replace(horizon=5, terminal="x"), 1e-5, x=1)
    assert_covers(found, value(statement, 1e-8, x=1).value, 1e-5, 1e-8)


def test_a_tail_that_underflows_has_no_thresholds():
    put = problem("max", HALF_LINE, "0.05*x", "0.005*x", discount=0.05, stop="max(100 - x, 0)")
    assert_covers(hjb.solve(put).thresholds(), [100 * 4000 / 4001], 1e-4)


@pytest.mark.parametrize(
    ("statement", "true"),
    [
        (problem("max", (-1, 2), 0, "x", **ENDS), 0.5),
        (problem("max", (0, 2), 0, "x", **ENDS), 0.5),
        (problem("max", (0, 2), 0, "sqrt(x)", **ENDS), 1.25),
        (problem("max", (-1, 2), 0, "x", hjb.Value(5), hjb.Value(2), stop="1 - x*x"), 1.25),
        (problem("max", (-1, 2), "-x", 0, **ENDS, running="x"), 0.5),
        (problem("min", (0, 1), 0, "1 - a", **ENDS, controls={"a": (0, 1.5)}), 0),
        (problem("min", (0, 1), 0, "a*a - 2", **ENDS, controls={"a": (0, 1.5)}), 0),
        (
            problem(
                "min", (0, 1), "b - 0.271", "a - 0.31", **ENDS, controls=dict.fromkeys("ab", (0, 1))
            ),
            0,
        ),
    ],
)
def test_a_path_that_never_ends_is_paid_nothing(statement, true):
    assert_covers(value(statement, x=0.5), true, 1e-6)


def test_the_policy_that_avoids_ruin_stands_still_everywhere():
    controls = {"a": {"choices": [0, 1]}}
    statement = problem("min", (0, 5), "0.2*a", "a", hjb.Value(1), hjb.Value(0), controls=controls)
    assert not hjb.solve(statement).control("a", x=[0.5, 2, 4]).value.any()


@pytest.mark.parametrize(
    ("drift", "volatility", "jumps"),
    [
        ("0.5*(1 - x)", 0.02, ()),
        ("1 - x/1e4", 1, ()),
        ("1 + 0.01*x", "sqrt(1 + (0.15*x)**2)", ()),
        ("1.5 + 0.01*x", "0.15*x", claims()),
    ],
)
def test_a_recurrent_process_is_ruined_for_sure(drift, volatility, jumps):
    statement = problem("max", HALF_LINE, drift, volatility, hjb.Value(1), jumps=jumps)
    assert_covers(value(statement, x=[0.001, 1]), 1, 1e-6)


def test_a_distant_well_that_outlasts_floating_point_is_refused():
    statement = problem("max", HALF_LINE, "1 - x/1e4", 1, hjb.Value(0), running=1)
    with pytest.raises(hjb.SolveError, match="ends so seldom"):
        value(statement, x=1)


@pytest.mark.parametrize("volatility", [0, "0.2*x"])
def test_a_negative_discount_that_decay_outweighs(volatility):
    statement = problem("max", HALF_LINE, "-0.1*x", volatility, discount=-0.02, running="x")
    assert_covers(value(statement, x=1), 12.5, 1e-6)


def test_a_consol_under_vasicek_rates():
    speed, level, sigma, start = 0.2, 0.03, 0.01, 0.05

    def bond(t):
        b = -np.expm1(-speed * t) / speed
        long = level - sigma**2 / 2 / speed**2
        return np.exp(long * (b - t) - sigma**2 * b**2 / 4 / speed - b * start)

    statement = problem("max", LINE, f"{speed}*({level} - x)", sigma, discount="x", running=1)
    true = integrate.quad(bond, 0, np.inf, epsrel=1e-12)[0]
    assert_covers(hjb.solve(statement).value(x=start), true, 1e-6, 1e-10)


@pytest.mark.parametrize(
    "statement",
    [
        problem("max", HALF_LINE, 0, "0.3*x", discount="-x", horizon=1, terminal=1),
        problem("max", LINE, "-0.5*(x + 3)", 0.3, discount="-exp(x)", horizon=1, terminal=1),
        problem(
            "max", HALF_LINE, "0.02 - x/2", "sqrt(x)/4", discount="-3*x", horizon=15, terminal=1
        ),
        problem("max", HALF_LINE, 1, 1, hjb.Value("log(x)"), horizon=1, terminal="log(x)"),
        problem("max", LINE, 0, 1, discount="-x**4", horizon=0.1, terminal=1),
        problem(
            "max", LINE, "u", 1, horizon=1, controls={"u": LINE}, running="-u*u", terminal="x**3/99"
        ),
    ],
)
def test_remote_paths_that_make_the_value_infinite(statement):
    with pytest.raises(hjb.SolveError, match="value is infinite"):
        value(statement, 1e-4, x=0.05)


@pytest.mark.parametrize(
    "keys", [{"horizon": 1, "terminal": "-x"}, {"discount": 1, "running": "-x"}]
)
@pytest.mark.parametrize(("index", "tol"), [(1.1, 0.1), (1.5, 0.01), (2.5, 0.1)])
def test_jumps_that_barely_have_the_moment(keys, index, tol):
    statement = problem("max", LINE, 0, 0.5, jumps=claims({"law": "lomax", "c": index}), **keys)
    try:
        found = value(statement, tol, x=0)
    except hjb.SolveError as refusal:
        assert index == 1.1
        found = refusal.partial.value(x=0)
    assert_covers(found, 1 / (index - 1), 0.5)


def test_a_risk_averse_investor_is_not_held_at_the_cut():
    parameters = {"r": 0.0105, "mu": 0.0668, "sigma": 0.227, "rho": 0.1977, "gamma": -2.94}
    merton = hjb.model("merton", **parameters)
    true = merton.model.exact(**merton.model_parameters)["value"](x=2e4)
    assert_covers(value(merton, 3e-4, x=2e4), true, 3e-4)


def test_a_second_state_does_not_hide_a_distant_option():
    states = {"x": hjb.State(HALF_LINE, "0.04*x", "0.3*x"), "y": hjb.State(HALF_LINE, 0, "0.1*y")}
    statement = hjb.ControlProblem(
        sense="max", discount=0.05, running="y", stop="20*y + x - 300", states=states
    )
    power = roots(0.045, -0.005, 0.05)[1]
    edge = 300 * power / (power - 1)
    assert_covers(value(statement, 1e-3, x=1, y=1), 20 + (edge - 300) / edge**power, 1e-3)


@pytest.mark.parametrize(
    ("keys", "true"),
    [({"discount": 0.1, "running": "log(x)"}, 10), ({"horizon": 1, "terminal": "log(x)"}, 0.1)],
)
@pytest.mark.slow
def test_leverage_that_a_remote_jump_would_ruin_is_forbidden(keys, true):
    jumps = claims({"law": "norm", "scale": 0.1}, 0.1, "x*(1 + p*expm1(size))")
    statement = problem(
        "max", HALF_LINE, "x*(0.02 + 0.1*p)", "0.2*p*x", "constrained",
        controls={"p": (0, 3)}, jumps=jumps, **keys,
    )  # fmt: skip
    assert_covers(value(statement, 1e-3, x=1), true, 1e-3)


def test_growth_that_default_ends_is_finite():
    statement = problem(
        "max", HALF_LINE, "0.1*x", "0.2*x", discount=0.05, running="on*x",
        parameters={"on": {"alive": 1, "dead": 0}},
        regimes={"names": ["alive", "dead"], "generator": [[-0.1, 0.1], [0, 0]]},
    )  # fmt: skip
    assert_covers(value(statement, x=1), 20, 1e-6)


def test_a_growing_cost_that_an_impulse_can_end():
    replace = [hjb.Impulse(to={"x": 0}, payoff=3)]
    statement = problem(
        "min", HALF_LINE, "0.1*x", "0.2*x", discount=0.05, running="x", impulses=replace
    )
    assert_covers(value(statement, x=10), 3, 1e-6)


def test_dates_at_the_zeros_of_a_wave():
    statement = problem("max", LINE, 0, 1, horizon=0.7, stop="(sin(2*pi*t) == 0)*max(x, 0)")
    assert_covers(value(statement, 1e-4, x=0), np.sqrt(0.5 / 2 / np.pi), 1e-4)


def test_a_distant_boundary_in_logarithms_that_overflow_further_out():
    def put(domain, drift, volatility, price):
        payoff = f"max(12 - {price}, 0)"
        keys = {"discount": 0.01, "horizon": 0.04, "terminal": payoff, "stop": payoff}
        return problem("max", domain, drift, volatility, **keys, report={"b": {"of": "thresholds"}})

    plain = hjb.solve(put(HALF_LINE, "-0.034*x", "0.2*x", "x"), tol=1e-4).thresholds()
    logs = put(LINE, "-0.054*exp(x)*exp(-x)", 0.2, "exp(x)")
    found = hjb.solve(logs, tol=1e-4).thresholds()
    assert_covers(found, np.log(plain.value), 0.01, float((plain.error / plain.value).max()))


def test_dates_in_a_list():
    statement = problem(
        "max", LINE, 0, 1, horizon=1, stop=lambda x, t: np.isin(t, [0.1, 0.3]) * np.maximum(x, 0)
    )
    assert_covers(value(statement, 1e-4, x=0), np.sqrt(0.3 / 2 / np.pi), 1e-4)
