"""Problems on which an assumption can fail on every grid alike, against their closed forms."""

import itertools
import pickle

import numpy as np
import pytest
from scipy import integrate, optimize, special, stats

import hjb
from tests.control.support import HALF_LINE, INF, LINE, RUIN, assert_covers, claims, problem, roots

TWO = {"names": ["calm", "storm"], "generator": [[-1, 1], [2, -2]]}
GRIDS = {"method": "policy-iteration"}
VALUE_0, SLOPE_0 = hjb.Value(0), hjb.Slope(0)


def value(statement, tol=1e-6, method=None, **at):
    report = {"v": {"of": "value", "at": at}}
    return hjb.solve(statement.replace(report=report), tol=tol, method=method).report()["v"]


def with_idle_state(statement):
    idle = hjb.State((0, 1), 0, 1, SLOPE_0, SLOPE_0)
    return statement.replace(states={**statement.states, "y": idle})


def resolvent(f, points, x, drift=0.1, sigma=0.8, rate=0.5):
    """The discounted integral of `f`, which lives between `points`, along a Brownian motion."""
    low, high = roots(sigma**2 / 2, drift, rate)

    def green(y):
        return np.exp((low if y < x else high) * (x - y)) * f(y) * 2 / sigma**2 / (high - low)

    pieces = itertools.pairwise(points)
    return sum(integrate.quad(green, a, b, epsabs=0, epsrel=1e-13)[0] for a, b in pieces)


FEATURES = [
    ("abs(x - 3.3) < 1e-5", lambda y: 1.0, [3.3 - 1e-5, 3.3 + 1e-5]),
    (lambda x: (x - 3.3) ** 2 < 1e-10, lambda y: 1.0, [3.3 - 1e-5, 3.3 + 1e-5]),
    ("exp(-((x + 4)/1e-3)**2)", lambda y: np.exp(-(((y + 4) / 1e-3) ** 2)), [-4.01, -4, -3.99]),
    ("1e30*(60 < x < 61)", lambda y: 1e30, [60, 61]),
    (
        lambda x: np.interp(x, [2, 2.001, 2.002], [0, 1, 0]),
        lambda y: 1 - abs(y - 2.001) / 1e-3,
        [2, 2.001, 2.002],
    ),
]


@pytest.mark.parametrize("method", [None, "policy-iteration"])
@pytest.mark.parametrize(("running", "f", "points"), FEATURES)
def test_a_narrow_or_distant_payoff(running, f, points, method):
    statement = problem("max", LINE, 0.1, 0.8, discount=0.5, running=running)
    assert_covers(value(statement, 1e-6, method, x=0), resolvent(f, points, 0), 1e-6, 1e-9)


@pytest.mark.parametrize(("running", "f", "points"), FEATURES[1:3])
def test_a_narrow_payoff_with_two_states(running, f, points):
    statement = with_idle_state(problem("max", LINE, 0.1, 0.8, discount=0.5, running=running))
    assert_covers(value(statement, 3e-3, x=0, y=0.5), resolvent(f, points, 0), 3e-3)


@pytest.mark.parametrize("running", ["abs(x + y - 1) < 1e-4", "1e-12/(1e-8 + (x + y - 1)**2)**1.5"])
def test_a_slanted_strip(running):
    states = {"x": hjb.State(LINE, 0.1, 0.8 * 0.6), "y": hjb.State(LINE, 0, 0.8 * 0.8)}
    statement = hjb.ControlProblem(sense="max", discount=0.5, running=running, states=states)
    true = resolvent(lambda y: 1.0, [1 - 1e-4, 1 + 1e-4], 0)
    assert_covers(value(statement, 1e-2, x=0, y=0), true, 1e-2)


@pytest.mark.parametrize(
    ("running", "area"),
    [
        ("(x - 0.7)**2 + (y + 0.4)**2 < 1e-8", np.pi * 1e-8),
        ("(x - 0.7)**2 + (x - 0.7)*(y + 0.4) + (y + 0.4)**2 < 1e-8", np.pi * 1e-8 / 0.75**0.5),
        ("abs(x - 0.7) + abs(y + 0.4) < 1e-4", 2e-8),
        ("sqrt((x - 0.7)**2 + (y + 0.4)**2) < 1e-4", np.pi * 1e-8),
        ("(x + y > 0.3)*(x - y > 1.1)*(3*x + y/2 < 1.9 + 1e-4)", 1e-8 / 8.75),
        ("1/(1 + ((x - 0.7)**2 + (y + 0.4)**2)/1e-8)**3", np.pi * 1e-8 / 2),
    ],
)
def test_a_small_figure_in_the_plane(running, area):
    states = dict.fromkeys("xy", hjb.State(LINE, 0, 1))
    statement = hjb.ControlProblem(sense="max", discount=0.5, running=running, states=states)
    true = area * special.k0(np.hypot(0.7, 0.4)) / np.pi
    assert_covers(value(statement, 2e-2, x=0, y=0), true, 2e-2, 1e-4)


def test_a_corridor_that_moves():
    statement = problem("max", LINE, 0, 1, horizon=1, running="abs(x - t - 1) < 1e-4")
    true = 2e-4 * integrate.quad(lambda t: stats.norm.pdf(1 + t, 0, np.sqrt(t)), 0, 1)[0]
    assert_covers(value(statement, 1e-3, x=0), true, 1e-3)


def test_a_vast_payoff_far_out_by_a_horizon():
    statement = problem("max", LINE, 0, 1, horizon=1, terminal="1 + 1e22*(x > 10)")
    assert_covers(value(statement, 1e-3, x=0), 1 + 1e22 * stats.norm.sf(10), 1e-3)


@pytest.mark.parametrize("states", [1, 2])
@pytest.mark.parametrize(
    ("keys", "true"),
    [
        ({"running": "abs(t - 0.61) < 1e-6"}, 2e-6),
        pytest.param(
            {"running": "exp(-((t - 0.3)/1e-4)**2)"}, 1e-4 * np.sqrt(np.pi), marks=pytest.mark.slow
        ),
        ({"stop": "max(x, 0)*(t/3 == 0.1)"}, np.sqrt(0.3 / 2 / np.pi)),
        ({"stop": "max(x, 0)*(t == 1)"}, np.sqrt(1 / 2 / np.pi)),
        ({"stop": "(1 + x)*(t == 0)", "terminal": 0.5}, 1),
    ],
)
def test_short_times_and_dates(keys, true, states):
    statement = problem("max", LINE, 0, 1, horizon=1, **keys)
    if states == 1:
        assert_covers(value(statement, 1e-5, x=0), true, 1e-5, 1e-9)
    else:
        assert_covers(value(with_idle_state(statement), 3e-3, x=0, y=0.5), true, 3e-3, 1e-9)


def test_a_penalty_on_a_narrow_range_of_deficits():
    lower = hjb.Value("-2.001 < x < -2")
    statement = problem("max", HALF_LINE, 1.5, 0, lower, VALUE_0, jumps=claims())
    true = np.exp(-1 / 3) / 1.5 * (np.exp(-2) - np.exp(-2.001))
    assert_covers(value(statement, 1e-4, x=1), true, 1e-4)


GAINS = [
    ("(a - 10)*max(20 - a, 0)", {"a": (0, 4e5)}, 25),
    ("a/100 + exp(-((a - 0.377)/1e-4)**2)*(1 - a/100)", {"a": (0, 1)}, 1),
    (
        "3*min(a, 1.3*b, 0.7*c) - a**2 - b**2 - c**2",
        dict.fromkeys("abc", (0, 2)),
        2.25 / (1 + 1.3**-2 + 0.7**-2),
    ),
    ("3*(a*b)**0.4 - a - b", dict.fromkeys("ab", HALF_LINE), 1.24416),
    ("where(a**2 + b**2 <= 1, a + 2*b, -inf)", dict.fromkeys("ab", (-3, 3)), np.sqrt(5)),
    ("a + b - a**2 - b**2 - 0.3*(a != 0) - 0.1*(b != 0)", dict.fromkeys("ab", (-1, 1)), 0.15),
    ("a + 2*b - 5*abs(a - b) - a**2 - b**2", dict.fromkeys("ab", LINE), 9 / 8),
    ("sqrt(a) + 2*sqrt(b)", {"a": (0, 1), "b": (0, "1 - a")}, np.sqrt(5)),
    (lambda a, b: a * b, {"a": (0, 1), "b": {"choices": [0.1, lambda a: 1 - a]}}, 0.25),
    (lambda a: np.maximum(np.asarray(a) - 10, 0) * np.maximum(20 - a, 0), {"a": (0, 400)}, 25),
]


@pytest.mark.parametrize(("running", "controls", "best"), GAINS)
def test_the_best_choice(running, controls, best):
    statement = problem("max", LINE, 0, 1, discount=0.1, running=running, controls=controls)
    assert_covers(value(statement, x=0), 10 * best, 1e-6, 1e-10)


@pytest.mark.parametrize(("running", "controls", "best"), [GAINS[k] for k in (0, 2, 7)])
def test_the_best_choice_by_a_horizon_and_with_two_states(running, controls, best):
    statement = problem("max", (0, 1), 0, 1, SLOPE_0, SLOPE_0, running=running, controls=controls)
    assert_covers(value(statement.replace(horizon=2), 1e-5, x=0.5), 2 * best, 1e-5)
    assert_covers(
        value(with_idle_state(statement.replace(discount=1)), 1e-3, x=0.5, y=0.5), best, 1e-3
    )


def test_choices_that_leave_another_control_no_room_are_forbidden():
    controls = {"a": (0, 3), "b": (0.5, "1 - a/2")}
    statement = problem("max", LINE, 0, 1, discount=0.1, running="a + b", controls=controls)
    assert_covers(value(statement, 1e-3, x=0), 15, 1e-3)


def test_a_smooth_region_of_stopping_between_nodes():
    """Stopping beats the value 1 of continuing only where the parabola is positive."""
    statement = problem("max", LINE, 0, 1, discount=1, running=1, stop="1 + 1e-6 - (x - 0.337)**2")
    for method in (None, "policy-iteration"):
        solution = hjb.solve(statement, window={"x": (0, 1)}, method=method)
        rate = np.sqrt(2)  # of the decay from the edges, where value and slope fit
        half = 1e-6 * rate / (1 + np.sqrt(1 + 1e-6 * rate**2))
        assert_covers(solution.thresholds(), 0.337 + np.array([-half, half]), 1e-4)


def test_a_kink_that_the_controls_follow_with_the_state():
    """On the kink a = b the problem is a regulator with the cost x**2 + 2 a**2 and drift 2 a."""
    statement = problem(
        "min", LINE, "a + b/2 + b/2", 1, discount=1, controls=dict.fromkeys("ab", LINE),
        running="x**2 + 1.5*a**2 + 0.5*b**2 + (9 + 9*x**2)*abs(a - b)",
    )  # fmt: skip
    p = max(np.roots([2, 1, -1]))
    assert_covers(value(statement, x=[0, 1]), p * np.array([1, 2]), 1e-6)


def test_a_bound_that_uses_another_control_is_reported_in_its_own_terms():
    running, controls, _ = GAINS[7]
    statement = problem(
        "max", (0, 1), 0, 1, SLOPE_0, SLOPE_0, discount=1, running=running, controls=controls
    )
    solution = hjb.solve(statement)
    assert solution.problem is statement
    assert_covers(solution.control("b", x=0.5), 0.8, 1e-3)
    assert_covers(pickle.loads(pickle.dumps(solution)).control("a", x=0.5), 0.2, 1e-3)
    assert [axes.get_ylabel() for axes in solution.plot().axes][1:] == ["a", "b"]
    with pytest.raises(hjb.InputError, match=r"controls\.a.*'b'"):
        statement.replace(controls={"a": (0, "1 - b"), "b": (0, 1)})


def test_a_bargain_on_a_narrow_range_of_an_impulse():
    def order(choose, payoff):
        move = hjb.Impulse(choose=choose, to={"x": "x + z"}, payoff=payoff)
        return problem("min", LINE, -1, 0.5, discount=0.2, running="x**2", impulses=[move])

    bargain = order({"z": (0, 9)}, "where(abs(z - 2.3) < 1e-7, 1, 50)")
    found, fixed = value(bargain, 1e-5, x=0), value(order({"z": {"choices": [2.3]}}, 1), x=0)
    assert abs(found.value - fixed.value) <= found.error + fixed.error + 1e-6


@pytest.mark.parametrize("method", [None, "policy-iteration"])
@pytest.mark.parametrize(
    ("statement", "x", "true"),
    [
        (problem("max", LINE, 0.02999, 0.2, discount=0.05, running="exp(x) + 1"), 0, 1e5 + 20),
        (problem("min", HALF_LINE, "0.049*x", "0.2*x", discount=0.05, running="x"), 2, 2000),
        (problem("max", HALF_LINE, "-0.009*x", "0.2*x", discount=0.05, running="1/x"), 2, 500),
        (problem("max", LINE, 0, 0.3, discount=0.046, running="cosh(x)"), 0, 1000),
        (
            problem(
                "max",
                HALF_LINE,
                "0.148*x",
                "0.2*x",
                discount=0.05,
                running="x",
                jumps=claims({"values": [0.25, 0.75]}, 0.2, "x*size"),
            ),
            1,
            500,
        ),
        (
            problem("max", HALF_LINE, "0.049*x", "0.2*x", discount=0.05, running="x", stop="x"),
            1,
            1000,
        ),
    ],
)
def test_growth_almost_as_fast_as_the_discount(statement, x, true, method):
    assert_covers(value(statement, 1e-6, method, x=x), true, 1e-6, 1e-10)


@pytest.mark.parametrize("power", [0.5])
def test_merton_close_to_ill_posed(power):
    """The best share of wealth to consume is 0.002."""
    rate = 0.002 * (1 - power) + power * (0.02 + 0.045 / (1 - power))
    statement = problem(
        "max", HALF_LINE, "0.02*x + 0.06*p - c", "0.2*p", "constrained", discount=rate,
        running=f"c**{power}/{power}", controls={"c": HALF_LINE, "p": LINE},
    )  # fmt: skip
    assert_covers(value(statement, 1e-5, x=1), 0.002 ** (power - 1) / power, 1e-5)


@pytest.mark.parametrize(
    "statement",
    [
        problem("max", LINE, 0.031, 0.2, discount=0.05, running="1 + 1e-20*exp(x)"),
        problem("max", HALF_LINE, "0.05*x", "0.2*x", discount=0.05, running="x"),
        problem("min", HALF_LINE, 0, "0.3*x", discount=0.05, running="1/x"),
        problem(
            "min",
            LINE,
            "0.2*x + u",
            0.3,
            discount=0.1,
            running="x**2 + u**2",
            controls={"u": (-1, 1)},
        ),
        problem("max", LINE, "-x", 1, discount=1, running="exp(1.1*x**2)"),
        problem("max", LINE, "-x", 1, stop="x"),
        problem("min", LINE, "-x", 1, running="x**2"),
        problem("max", HALF_LINE, 0, 1, VALUE_0, running=1),
        problem(
            "max",
            HALF_LINE,
            "m*x",
            "0.1*x",
            discount=0.05,
            running="x",
            regimes=TWO,
            parameters={"m": {"calm": 0.09, "storm": -0.02}},
        ),
        problem("max", HALF_LINE, 0, "0.1*x", horizon=1, terminal="exp(x/100)"),
        problem(
            "max",
            LINE,
            1.5,
            0,
            horizon=1,
            terminal="-exp(-0.1*x)",
            jumps=claims({"law": "lognorm", "s": 0.5}),
        ),
        problem(
            "min",
            LINE,
            "-x",
            0,
            discount=1,
            running="x**2",
            jumps=claims({"law": "pareto", "b": 1.9}),
        ),
        problem("min", HALF_LINE, 2, 0, hjb.Value("exp(-1.1*x)"), discount=0.1, jumps=claims()),
    ],
)
def test_a_value_that_is_shown_to_diverge(statement):
    with pytest.raises(hjb.SolveError, match="value is infinite"):
        value(statement, x=1)


@pytest.mark.parametrize(
    ("statement", "true"),
    [
        (problem("max", LINE, "-x", 1, discount=1, running="exp(0.3*x**2)"), None),
        (
            problem(
                "min",
                LINE,
                "0.2*x + u",
                0.3,
                discount=0.1,
                running="x**2 + u**2",
                controls={"u": LINE},
            ),
            None,
        ),
        (problem("min", LINE, "0.2*x", 0.3, discount=0.1, running="x**2", stop=30), None),
        (problem("max", HALF_LINE, 0, "x**2", horizon=1, terminal="x"), 2 * stats.norm.cdf(1) - 1),
        (problem("max", HALF_LINE, 0, "x**2", discount=0.5, running="x"), 2 * (1 - np.exp(-1))),
        (problem("max", HALF_LINE, "x**2", 0, discount=1, running=1), 1 - np.exp(-1)),
        (problem("max", HALF_LINE, 0, 1, VALUE_0, running="1/(1 + x)**3"), 0.5),
    ],
)
def test_fast_growth_with_a_finite_value(statement, true):
    found = value(statement, 1e-4, x=1)
    assert_covers(found, found.value if true is None else true, 1e-4)


@pytest.mark.slow
def test_a_negative_discount_over_a_long_horizon():
    discount = "1.8*exp(-0.3*d)*(1 - exp(-0.01*d))"
    statement = problem(
        "min", LINE, 0, 1, horizon=600, terminal=1, discount=discount, controls={"d": (-20, 20)}
    )
    best = optimize.minimize_scalar(lambda d: 1.8 * np.exp(-0.3 * d) * np.expm1(-0.01 * d), (1, 5))
    assert_covers(value(statement, 1e-2, x=0), np.exp(600 * best.fun), 1e-2)


@pytest.mark.parametrize(
    ("statement", "x", "true"),
    [
        (problem("max", (0, 50), 0.5, 1, hjb.Value(1), SLOPE_0), 1, 1),
        (
            problem("max", (0, 50), 1, 1, VALUE_0, SLOPE_0, running=1),
            1,
            np.exp(100) * -np.expm1(-2) / 2 - 1,
        ),
        (problem("max", LINE, "-x", 1, discount=1e-14, running="x**2"), 0, 0.5e14 - 0.25),
        (
            problem("max", LINE, "500 - x", 1, discount=1e-9, running="(x - 500)**2"),
            490,
            0.5e9 + 49.75,
        ),
        (problem("max", LINE, "-x", 1, stop="min(x, 7)"), 0, 7),
        (problem("max", LINE, 0, 1, stop="min(x, 7)"), 0, 7),
        (problem("max", (-6, 6), "-x", 1, VALUE_0, hjb.Value(1)), 0, 0.5),
        (problem("max", (0, 150), 1.5, 0, hjb.Value(1), SLOPE_0, jumps=claims()), 1, 1),
        (
            problem(
                "max",
                (0, 50),
                "m",
                1,
                hjb.Value(1),
                SLOPE_0,
                regimes=TWO,
                parameters={"m": {"calm": 2, "storm": -1}},
            ),
            1,
            1,
        ),
    ],
)
def test_little_or_no_discount(statement, x, true):
    assert_covers(value(statement, x=x), true, 1e-6)


@pytest.mark.parametrize("states", [1, 2])
@pytest.mark.parametrize(
    ("drift", "volatility", "controls", "true"),
    [
        ("0.2*a", "a", {"a": {"choices": [0, 1]}}, 0),
        ("0.2*a", "a", {"a": (0, 1)}, 0),
        ("where(a == 0, 2 - x, 0)", "a", {"a": {"choices": [0, 1]}}, 0),
        (0, "max(a, x < 3)", {"a": (0, 1)}, 2 / 3),
    ],
)
def test_never_ending_avoids_ruin(drift, volatility, controls, true, states):
    statement = problem("min", (0, 5), drift, volatility, **RUIN, controls=controls)
    if states == 1:
        assert_covers(value(statement, x=1), true, 1e-6)
    else:
        assert_covers(value(with_idle_state(statement), 1e-2, x=1, y=0.5), true, 1e-2)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_excess_of_loss_in_other_units(unit):
    statement = problem(
        "min", HALF_LINE, "1.3*limited_mean(claim, r) - 0.2*mean(claim)", 0, **RUIN,
        laws={"claim": {"law": "expon", "scale": unit}}, controls={"r": (0, INF)},
        jumps=claims("claim", to="x - min(size, r)"),
    )  # fmt: skip
    assert_covers(value(statement, 1e-2, x=2 * unit), 0.7405423331, 1e-2)


def test_an_untraceable_function_is_named():
    statement = problem("max", LINE, 0, 1, discount=1, running=lambda x: np.cos(np.asarray(x)))
    solution = hjb.solve(statement, window={"x": (0, 1)})
    assert_covers(solution.value(x=0), 2 / 3, 1e-6)
    assert "running is a function that could not be traced" in solution.notes[0]


def test_a_function_is_read_afresh_in_each_solve():
    edge = {"at": 1.0}
    statement = problem(
        "max", LINE, 0.1, 0.8, discount=0.5, running=lambda x: abs(x - edge["at"]) < 1e-5
    )
    for edge["at"] in (1.0, 2.0):
        true = resolvent(lambda y: 1.0, [edge["at"] - 1e-5, edge["at"] + 1e-5], 0)
        assert_covers(value(statement, x=0), true, 1e-6, 1e-9)


@pytest.mark.parametrize("noise", [1e-3, 1e-5, 1.3e-5])
def test_a_thin_layer_at_a_kink_of_the_running_payoff(noise):
    statement = problem("min", LINE, 0, noise, discount=0.5, running="abs(x)")
    assert_covers(value(statement, 1e-4, x=0), 2 * noise, 1e-4)
    assert_covers(value(statement, 1e-4, x=[0, 1]), np.array([2 * noise, 2]), 1e-4)


@pytest.mark.parametrize("uses_slope", [False, True])
def test_weak_noise_rounds_off_a_corner_that_the_policy_makes(uses_slope):
    """By the Hopf-Cole transform, exp(-V / variance) solves a linear equation."""
    keys = {"running": "0.5 + 0.5*u**2", "controls": {"u": LINE}}
    keys = {"running": "0.5 - 0.5*derivative(x)**2"} if uses_slope else keys
    state = hjb.State((-1, 1), 0 if uses_slope else "u", 0.01, VALUE_0, hjb.Value(0.3))
    solution = hjb.solve(hjb.ControlProblem(sense="min", states={"x": state}, **keys))
    assert_covers(solution.value(x=0.15), 1.15 - 1e-4 * np.log(2), 1e-6)


@pytest.mark.parametrize("noise", [1e-2, 1e-4])
def test_weak_noise_rounds_off_a_corner_at_a_threshold(noise):
    state = hjb.State((0, 1), 1, noise, hjb.Value(1), hjb.Value(1))
    statement = hjb.ControlProblem(sense="max", states={"x": state}, running=-1, stop="1 - x")
    assert_covers(value(statement, x=0.5), 0.5 + noise**2 * np.exp(-1), 1e-6)


@pytest.mark.parametrize("where", ["landing", "payoff", "stop"])
def test_rounding_at_a_date_has_more_steps_than_nodes(where):
    step, rounded = 0.037, "0.037*floor(x/0.037)"
    keys = {
        "landing": {"events": [hjb.Event(times=[1], to={"x": rounded})], "terminal": "x**2"},
        "payoff": {"events": [hjb.Event(times=[1], payoff=f"({rounded})**2")]},
        "stop": {"stop": f"({rounded})**2", "stop_times": [1], "terminal": 0.5},
    }[where]
    edges = step * np.arange(-300, 300)
    paid = np.maximum(edges[:-1] ** 2, 0.5 * (where == "stop"))
    statement = problem("max", LINE, 0, 1, horizon=1, **keys)
    assert_covers(value(statement, 1e-5, x=0), paid @ np.diff(special.ndtr(edges)), 1e-5)


def test_a_rare_jump_that_passes_both_cuts_of_a_whole_number():
    moves = [(1, "n + 1"), ("n", "n - 1"), (1e-5, "n + 1000")]
    statement = hjb.ControlProblem(
        sense="min",
        criterion="average",
        running="n",
        states={"n": hjb.State(HALF_LINE, integer=True)},
        jumps=[hjb.Jump(rate=rate, to={"n": to}) for rate, to in moves],
    )
    assert_covers(hjb.solve(statement).average(), 1.01, 1e-6)


def test_an_impulse_whose_first_choice_lands_beyond_the_cut():
    """Miller and Orr's cash policy, with a cost so small that the grid ends below 1."""
    statement = hjb.ControlProblem(
        sense="min",
        criterion="average",
        running="x",
        states={"x": hjb.State(HALF_LINE, 0, 1, "constrained")},
        impulses=[hjb.Impulse(choose={"y": HALF_LINE}, to={"x": "y"}, payoff=1e-5)],
    )
    assert_covers(hjb.solve(statement, tol=1e-3).average(), 2 * 7.5e-6 ** (1 / 3), 1e-3)


def test_a_well_where_the_policy_stops_holds_nothing_back():
    statement = problem("min", LINE, "1 - x", 0.02, running=1, stop="where(x > 0, 0, 100)")
    time = integrate.quad(lambda x: special.erfcx((1 - x) / 0.02), -1, 0)[0] * np.pi**0.5 / 0.02
    assert_covers(value(statement, 1e-4, x=-1), time, 1e-4)


@pytest.mark.parametrize(
    ("payoff", "true"), [("sqrt(size)", np.pi**0.5 / 2), ("log(size)", -np.euler_gamma)]
)
def test_a_jump_payoff_that_is_singular_at_the_size_0(payoff, true):
    jump = hjb.Jump(rate=1, size={"law": "expon"}, payoff=payoff)
    assert_covers(value(problem("max", LINE, 0, 1, discount=1, jumps=[jump]), x=0), true, 1e-6)


def test_a_dated_threshold_within_a_cell_of_the_strike():
    keys = {"horizon": 1, "discount": 0.05, "stop": "max(1 - x, 0)", "stop_times": [0.5, 1]}
    statement = problem("max", HALF_LINE, "0.05*x", "0.01*x", **keys)
    # The mean of the larger of the payoff and Black and Scholes' put, by quadrature to 25 digits.
    assert_covers(value(statement, x=1), 3.545406738347736e-7, 1e-6)
