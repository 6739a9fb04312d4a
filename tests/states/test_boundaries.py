"""Boundaries that absorb on a curve or reflect at a slant, against closed forms."""

import pickle

import numpy as np
import pytest
from scipy import special, stats

import hjb
from hjb import Boundary, State
from hjb._expressions import parse
from hjb._expressions.expansion import expanded

LINE, HALF = (-np.inf, np.inf), (0, np.inf)
PLANE = {"x": State(LINE, volatility=1), "y": State(LINE, volatility=1)}
RECORD = {"x": State(LINE, volatility=1), "m": State(LINE)}
MAXIMUM = Boundary(outside="x > m", push={"m": 1})
DISC = Boundary(outside="x**2 + y**2 > 1", value=0)
WAVE = "sin(x + 2*y) + 3"


def stated(at=None, **keys):
    report = {"value": {"of": "value", "at": at}} if at else {}
    return hjb.ControlProblem(**{"sense": "max", "states": PLANE, "report": report, **keys})


def assert_covers(found, exact, rtol):
    assert np.all(np.abs(found.value - exact) <= found.error + 1e-13)
    assert np.all(found.error <= rtol * np.max(np.abs(exact)))


def normal_jumps():
    return [hjb.Jump(rate=2, size={"law": "norm", "scale": 0.5}, to={"x": "x + size"})]


CASES = {
    "a distant disc in large units": (
        {"running": 1, "boundaries": [Boundary(outside="(x - 5e4)**2 + y**2 > 1e8", value=0)]},
        {"x": 5e4, "y": 0},
        5e7,
    ),
    "an annulus, by functions": (
        {
            "boundaries": [
                Boundary(outside=lambda x, y: x**2 + y**2 < 1, value=1),
                Boundary(outside=lambda x, y: ~(np.hypot(x, y) <= 3), value=0),
            ]
        },
        {"x": 1.5, "y": 0},
        np.log(2) / np.log(3),
    ),
    "a hole smaller than a cell": (
        {"discount": 0.5, "boundaries": [Boundary(outside="x**2 + y**2 < 4e-4", value=1)]},
        {"x": 0.6, "y": 0.8},
        special.k0(1) / special.k0(0.02),
    ),
    "a triangle": (
        {
            "states": dict.fromkeys("xy", State((0, 1), volatility=1)),
            "boundaries": [Boundary(outside="max(x < 0, y < 0, x + y > 1)", value="exp(x)*cos(y)")],
        },
        {"x": 0.2, "y": 0.3},
        np.exp(0.2) * np.cos(0.3),
    ),
    "a wedge": (
        {"boundaries": [Boundary(outside="y < 0", value=0), Boundary(outside="y > x", value=1)]},
        {"x": 2, "y": 0.5},
        np.arctan(0.25) / np.arctan(1),
    ),
    "correlated noise in a slanted ellipse": (
        {
            "running": 1,
            "correlation": [[1, 0.5], [0.5, 1]],
            "boundaries": [Boundary(outside="x**2 + x*y + y**2 > 1", value=0)],
        },
        {"x": 0.5, "y": 0.3},
        0.51 / 2.5,
    ),
    "steering out of a disc": (
        {
            "sense": "min",
            "states": {"x": State(LINE, "u", 1), "y": State(LINE, "v", 1)},
            "controls": {"u": LINE, "v": LINE},
            "running": "1 + (u**2 + v**2)/2",
            "boundaries": [DISC],
        },
        {"x": 0.3, "y": 0.4},
        np.log(special.i0(2**0.5) / special.i0(0.5**0.5)),
    ),
    "stopping just before the edge": (
        {"stop": "x + 1 + x**2 + y**2", "boundaries": [DISC]},
        {"x": 0.3, "y": 0.4},
        2.3,
    ),
    "jumps that are paid where they land": (
        {
            "running": 1,
            "jumps": normal_jumps(),
            "boundaries": [Boundary(outside=DISC.outside, value="(1 - x**2 - y**2)/2.5")],
        },
        {"x": 0.2, "y": 0.1},
        0.38,
    ),
    "a circle that reflects correlated noise": (
        {
            "discount": 1,
            "correlation": [[1, 0.6], [0.6, 1]],
            "running": "3 + 4.7*sin(x + 2*y)",
            "boundaries": [
                Boundary(
                    outside=DISC.outside,
                    push={"x": "-x", "y": "-y"},
                    payoff="(x + 2*y)*cos(x + 2*y)",
                )
            ],
        },
        {"x": 0.3, "y": 0.4},
        np.sin(1.1) + 3,
    ),
    "a side that reflects at a slant": (
        {
            "correlation": [[1, 0.6], [0.6, 1]],
            "running": "3.7*sin(x + 2*y)",
            "boundaries": [
                Boundary(
                    outside="x < 0", push={"x": 1, "y": "1 + y"}, payoff="-(3 + 2*y)*cos(x + 2*y)"
                ),
                Boundary(outside="max(x > 1, abs(y - 0.5) > 0.5)", value=WAVE),
            ],
        },
        {"x": 0.3, "y": 0.4},
        np.sin(1.1) + 3,
    ),
    "a target before a drawdown": (
        {
            "states": RECORD,
            "boundaries": [
                MAXIMUM,
                Boundary(outside="m - x > 1.5", value=0),
                Boundary(outside="x > 2", value=1),
            ],
        },
        {"x": 0, "m": 0},
        np.exp(-2 / 1.5),
    ),
    "the time to a relative drawdown": (
        {
            "states": {"x": State(HALF, "0.045*x", "0.3*x"), "m": State(HALF)},
            "running": 1,
            "boundaries": [MAXIMUM, Boundary(outside="(m - x)/m > 0.2", value=0)],
        },
        {"x": 50, "m": 50},
        np.log(0.8) ** 2 / 0.09,
    ),
    "the range of a Brownian motion": (
        {
            "states": {**RECORD, "n": State(LINE)},
            "horizon": 1,
            "terminal": "m - n",
            "boundaries": [MAXIMUM, Boundary(outside="x < n", push={"n": -1})],
        },
        {"x": 0, "m": 0, "n": 0},
        np.sqrt(8 / np.pi),
    ),
    "two barriers that meet before the horizon": (
        {
            "states": {"x": PLANE["x"]},
            "horizon": 1.5,
            "running": "3 - 2*t",
            "boundaries": [Boundary(outside="abs(x) > 1 - t", value=0)],
        },
        {"x": 0.05, "t": [0, 0.9, 1.2]},
        [0.9975, 0.0075, 0],
    ),
    "a barrier in a window of time": (
        {
            "states": {"x": PLANE["x"]},
            "horizon": 1,
            "terminal": 1,
            "boundaries": [Boundary(outside="(x < 0)*(t > 0.5)", value=0)],
        },
        {"x": [0, -1, 1], "t": [0, 0.6, 0.75]},
        [0.25, 0, special.erf(2**0.5)],  # the first is half of the arcsine law
    ),
    "a barrier at one instant": (
        {
            "states": {"x": PLANE["x"]},
            "horizon": 1,
            "terminal": 1,
            "boundaries": [Boundary(outside="(x < 0)*(t >= 1)", value=0)],
        },
        {"x": 1},
        special.ndtr(1),
    ),
    "jumps past the maximum": (
        {
            "states": {"x": State(LINE, drift=-2), "m": State(LINE)},
            "discount": 0.5,
            "jumps": [hjb.Jump(rate=1, size={"law": "expon"}, to={"x": "x + size"})],
            "boundaries": [Boundary(outside="x > m", push={"m": 1}, payoff=1)],
        },
        {"x": 0, "m": 0},
        8 / (1 + np.sqrt(17)) - 1,
    ),
    "an edge that moves": (
        {
            "states": {"x": PLANE["x"]},
            "horizon": 1,
            "boundaries": [Boundary(outside="x < t/2", value=1)],
        },
        {"x": 1},
        stats.norm.cdf(-0.5) + np.exp(1) * stats.norm.cdf(-1.5),
    ),
    "both sides of a gap": (
        {
            "states": {"x": PLANE["x"]},
            "discount": 0.5,
            "boundaries": [Boundary(outside="abs(x) < 1", value=1)],
        },
        {"x": [2, -3]},
        np.exp([-1.0, -2.0]),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_value_is_within_its_error(name):
    keys, at, exact = CASES[name]
    assert_covers(hjb.solve(stated(at, **keys), tol=3e-3).value(**at), exact, 3e-3)


@pytest.mark.parametrize(
    "name",
    [
        "a triangle",
        "a target before a drawdown",
        "a side that reflects at a slant",
        "a barrier in a window of time",
        "a barrier at one instant",
    ],
)
def test_simulation_is_within_its_error(name):
    keys, at, exact = CASES[name]
    assert_covers(hjb.simulate(stated(at, **keys), paths=2000).report()["value"], exact, 0.3)


def test_cut_cells_are_of_second_order():
    problem = stated(
        running="2.5*sin(x + 2*y)", boundaries=[Boundary(outside=DISC.outside, value=WAVE)]
    )
    angle = np.linspace(0, 6, 25)
    x, y = 0.98 * np.cos(angle), 0.98 * np.sin(angle)
    errors = []
    for count in (21, 81):
        axis = np.linspace(-1.05, 1.05, count)
        found = hjb.solve(problem, grid={"x": axis, "y": axis}).value(x=x / 2, y=y / 2)
        errors.append(np.abs(found.value - np.sin(x / 2 + y) - 3).max())
    assert 1.8 < np.log(errors[0] / errors[1]) / np.log(4) < 2.3
    assert errors[1] < 2e-4


def test_a_reflecting_circle_keeps_second_order_under_a_small_discount():
    """The value is then nearly constant, a mode that an iterative solver is slow to find."""
    circle = Boundary(outside=DISC.outside, push={"x": "-x", "y": "-y"}, payoff=1)
    at = {"x": 0.3, "y": 0.4}
    found = hjb.solve(stated(at, discount=0.02, boundaries=[circle])).value(**at)
    exact = special.i0(0.1) / (0.2 * special.i1(0.2))
    assert_covers(found, exact, 1e-3)
    assert found.value == pytest.approx(exact, rel=1e-5)


def test_points_outside_are_paid_by_the_first_boundary():
    second = Boundary(outside="x > 0.9", value=7)
    solution = hjb.solve(stated({"x": 0, "y": 0}, running=1, boundaries=[DISC, second]), tol=1e-2)
    found = solution.value(x=[0.95, 2], y=0)
    assert found.value.tolist() == [7, 0] and not found.error.any()
    assert solution.plot().axes


def test_a_drawdown_is_read_in_the_users_states():
    floor = Boundary(outside="m - x > 1.5", value="m")
    problem = stated({"x": -0.5, "m": 0}, states=RECORD, running=1, boundaries=[MAXIMUM, floor])
    solution = pickle.loads(pickle.dumps(hjb.solve(problem)))
    # The value is x + 1.5 + 1.5**2 - (m - x)**2, and x = 0.25 is pushed back to m = 0.25.
    assert_covers(solution.value(x=[-0.5, 0.25], m=0), [3.0, 4.0], 2e-3)
    assert_covers(solution.derivative("x", x=-0.5, m=0), 2, 0.02)
    assert_covers(solution.derivative("m", x=-0.5, m=0), -1, 0.02)
    assert_covers(solution.derivative(["x", "m"], x=-0.5, m=0), 2, 0.05)
    assert_covers(solution.derivative("m", 2, x=-0.5, m=0), -2, 0.05)
    assert_covers(solution.expectation(running=1, x=-0.5, m=0), 2, 2e-3)


def test_the_russian_option_stops_at_a_share_of_the_maximum():
    low, high = np.sort(np.roots([0.045, 0.02 - 0.045, -0.08]))
    share = ((1 - 1 / low) / (1 - 1 / high)) ** (1 / (low - high))
    states = {"x": State(HALF, "0.02*x", "0.3*x"), "m": State(HALF)}
    problem = stated({"x": 2, "m": 2}, states=states, discount=0.08, stop="m", boundaries=[MAXIMUM])
    solution = hjb.solve(problem, tol=3e-3)
    assert_covers(solution.thresholds(along="x", within=(0.5, 3), m=2), [2 * share], 0.15)
    with pytest.raises(hjb.InputError, match="under the optimal policy"):
        solution.expectation(running=1, x=2, m=2)
    assert solution.action(x=[0.6, 2], m=2).tolist() == ["stop", "continue"]


def test_pooled_lines_are_one_line():
    """An American put on the sum of two states, whose threshold is that of one."""
    both = {"discount": 0.5, "stop": "2 - x - y", "running": 0}
    edge = Boundary(outside="x + y < -5", value=0)
    solution = hjb.solve(stated({"x": 1, "y": 1}, **both, boundaries=[edge]))
    assert_covers(solution.value(x=1, y=1), np.sqrt(2) * np.exp(-1), 1e-3)
    assert_covers(solution.thresholds(along="y", within=(-2, 3), x=1), [1 - np.sqrt(2)], 0.05)
    assert "does not depend on" in solution.notes[0]


def test_expansion_cancels_terms_and_factors():
    tree = parse("exp((x + y) - y) + 0.3*(z*m)/m - (m - (m - 1.5))", "").tree
    assert expanded(tree).names == {"x", "z"}
    at = {"x": 0.3, "y": 2.0, "z": 0.7, "m": 5.0}
    assert expanded(tree).evaluate(at) == pytest.approx(tree.evaluate(at))


@pytest.mark.parametrize(
    ("boundary", "keys", "message"),
    [
        ({"outside": "x > y"}, {}, "needs either value"),
        ({"outside": "x > y", "value": 0, "push": {"y": 1}}, {}, "needs either value"),
        ({"outside": "x + y", "value": 0}, {}, "must be an inequality"),
        ({"outside": "1 > 2", "value": 0}, {}, "must use a state"),
        ({"outside": "x > y", "value": np.inf}, {}, "finite number"),
        ({"outside": "x > y", "push": {}}, {}, "must move a state"),
        ({"outside": "x > y", "push": {"y": -1}}, {}, "does not lead back"),
        ({"outside": "x > y", "push": {"x": 1, "y": 1}}, {}, "does not lead back"),
        ({"outside": DISC.outside, "push": {"x": "x", "y": "y"}}, {}, "does not lead back"),
        ({"outside": "x**2 + y**2 > -1", "value": 0}, {}, "no point inside"),
        ({"outside": "x**2 + y**2 > 1 + t", "value": 0}, {"horizon": 1}, "t in its condition"),
        (DISC, {"singular": [{"direction": {"x": 1}, "payoff": -1}]}, "singular controls"),
        ({"outside": DISC.outside, "push": {"x": "-x"}}, {"jumps": normal_jumps()}, "jumps"),
    ],
)
def test_refusals(boundary, keys, message):
    with pytest.raises(hjb.InputError, match=message):
        hjb.solve(stated(discount=1, running=1, boundaries=[boundary], **keys))


def test_a_barrier_that_starts_to_move_later():
    """The distance to the barrier is a martingale, until the barrier takes 1 per unit time."""
    edge = Boundary(outside="x < max(0, t - 1)", value=0)
    keys = {"horizon": 2, "running": "t > 1", "terminal": "x - 1", "boundaries": [edge]}
    found = hjb.solve(stated({"x": 0.7}, states={"x": PLANE["x"]}, **keys), tol=1e-4)
    assert_covers(found.value(x=0.7), 0.7, 1e-4)


def test_a_state_that_nothing_depends_on_is_left_out_beside_a_curved_edge():
    states = {**PLANE, "z": State(LINE, volatility=1)}
    at = {"x": 0.2, "y": 0, "z": 3}
    solution = hjb.solve(stated(at, states=states, running=1, boundaries=[DISC]))
    assert_covers(solution.value(**at), 0.48, 1e-3)
    assert solution.levels[0].nodes < 4000  # a grid of two axes
