"""Payoffs far out, which an unbounded control or a second state can make count."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import logsumexp
from scipy.stats import norm

import hjb
from hjb._solvers.control.infinity.divergence import refuse_infinite
from hjb._solvers.control.infinity.far_field import far_fields

HALF, LINE = (0, np.inf), (-np.inf, np.inf)
WALK = hjb.State(LINE, volatility=0.2)
NORMAL = hjb.State(LINE, "-x/2", 1)  # its stationary law is the standard normal one
DOUBTED_PRICE = hjb.State(HALF, "0.2*x*w", "0.2*x")
OPPONENT = hjb.Opponent(controls={"w": LINE})


def price(name):
    return hjb.State(HALF, volatility=f"0.2*{name}")


def solved(states, start, sense="max", tol=None, **keys):
    at = dict.fromkeys(states, start)
    report = {"v": {"of": "average"} if "criterion" in keys else {"of": "value", "at": at}}
    problem = hjb.ControlProblem(sense=sense, states=states, report=report, **keys)
    return hjb.solve(problem, tol=tol).report()["v"]


@pytest.mark.parametrize(
    "keys",
    [
        {"terminal": "max(x - 1, 0)", "running": "-w**2", "sense": "min"},
        {"terminal": "-1/x", "running": "w**2"},
        {"running": "sqrt(x) - w**2", "sense": "min"},
    ],
)
def test_a_price_has_no_worst_case_under_an_entropy_penalty(keys):
    """A constant w costs w**2, and multiplies the price by exp(w / 5)."""
    with pytest.raises(hjb.SolveError, match="is infinite"):
        solved({"x": DOUBTED_PRICE}, 1, horizon=1, opponent=OPPONENT, **keys)


def test_a_rate_of_jumps_can_be_bought_as_a_drift_can():
    """The rate w costs w log w, and earns w**2 / 100."""
    keys = {"controls": {"w": (1, np.inf)}, "jumps": [hjb.Jump(rate="w", to={"x": "x + 1"})]}
    with pytest.raises(hjb.SolveError, match="is infinite"):
        solved(
            {"x": hjb.State(LINE)}, 0, horizon=1, terminal="x**2/100", running="-w*log(w)", **keys
        )


@pytest.mark.parametrize(
    ("x", "y", "keys"),
    [
        (price("x"), price("y"), {"terminal": "x*exp(y/100)"}),
        (price("x"), price("y"), {"terminal": "x**y"}),
        (WALK, WALK, {"terminal": "exp(x*y**2)"}),
        (WALK, WALK, {"terminal": 1, "discount": "-x**2*y**2"}),
        (
            hjb.State(LINE, "-x", "sqrt(y)"),
            hjb.State(HALF, "0.04 - y", "0.3*sqrt(y)"),
            {"terminal": "exp(x**2/5)"},
        ),
        (WALK, hjb.State((0, 1), 0, 1, hjb.Value("exp(x**4/100)"), hjb.Value(0)), {}),
    ],
)
def test_a_mean_is_infinite_if_it_is_so_with_the_other_state_held(x, y, keys):
    with pytest.raises(hjb.SolveError, match="is infinite"):
        solved({"x": x, "y": y}, 0.1, horizon=1, **keys)


def test_holding_a_state_takes_away_the_noise_that_it_shares():
    """x - y has the variance 0.008, so exp(a (x - y)**2) has a mean while a is below 62.5."""

    def examine(a):
        problem = hjb.ControlProblem(
            sense="max",
            states={"x": WALK, "y": WALK},
            correlation=[[1, 0.9], [0.9, 1]],
            horizon=1,
            terminal=f"exp({a}*(x - y)**2)",
        )
        refuse_infinite(problem, far_fields(problem, {"x": (0, 0), "y": (0, 0)}), {"x": 0, "y": 0})

    examine(62)
    with pytest.raises(hjb.SolveError, match="is infinite"):
        examine(67)


def test_an_average_of_what_outgrows_the_stationary_law_is_infinite():
    with pytest.raises(hjb.SolveError, match="average is infinite"):
        solved({"x": NORMAL}, 0, criterion="average", running="1 + 1e-6*exp(abs(x)**3/100)")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("running", "exact", "tol"),
    [
        ("exp(0.45*x**2)", 10**0.5, 1e-6),
        ("exp(0.48*x**2)", 5, 1e-4),
        ("1 + 1e60*(x > 16)", 1 + 1e60 * norm.sf(16), 1e-4),
    ],
)
def test_an_average_counts_the_rare_climbs_that_pay(running, exact, tol):
    found = solved({"x": NORMAL}, 0, criterion="average", running=running, tol=tol)
    assert abs(found.value - exact) <= found.error


def test_a_disturbance_does_not_profit_from_the_cut():
    """V = p (x**2 + 10), where p is the lesser root of 1 - 2.1 p + 0.9 p**2."""
    keys = {"opponent": OPPONENT, "discount": 0.1, "running": "x**2 - w**2/0.9"}
    found = solved({"x": hjb.State(LINE, "w - x", 1)}, 1, "min", **keys)
    assert abs(found.value - 22 / 3) <= found.error


@pytest.mark.slow
@pytest.mark.parametrize("bound", [10, np.inf])
def test_a_control_seeks_out_a_prize_beyond_the_reach_of_the_noise(bound):
    """By Hopf and Cole's transform, V = log E exp(1000 terminal) / 1000."""
    x = np.linspace(-2, 8, 100_001)
    paid = 1000 * np.exp(-2 * (x - 5) ** 2) + norm.logpdf(x, scale=0.2)
    exact = 1 + logsumexp(paid, b=1e-4) / 1000
    keys = {"controls": {"u": (-bound, bound)}, "horizon": 1, "tol": 1e-2, "running": "-u**2/80"}
    found = solved({"x": hjb.State(LINE, "u", 0.2)}, 0, terminal="1 + exp(-2*(x - 5)**2)", **keys)
    assert abs(found.value - exact) <= found.error


@pytest.mark.slow
def test_a_remote_prize_counts_without_a_horizon():
    """Staying is worth 2, and the top of the bump 4. The value without noise bounds this one.

    Without noise, the Hamiltonian gives V' = sqrt((V/2 - f) / 2000) on the way to the bump.
    """
    keys = {"controls": {"u": LINE}, "discount": 0.5, "tol": 1e-3}
    keys["running"] = "1 + exp(-(x - 50)**2/8) - u**2/8000"
    found = solved({"x": hjb.State(LINE, "u", 0.2)}, 0, **keys)

    def slope(x, v):
        return np.sqrt(np.maximum(v / 2 - 1 - np.exp(-((x - 50) ** 2) / 8), 0) / 2000)

    calm = solve_ivp(slope, (50, 0), [4.0], rtol=1e-8, max_step=0.1).y[0, -1]
    assert calm - 1e-3 - found.error <= found.value <= calm + found.error
