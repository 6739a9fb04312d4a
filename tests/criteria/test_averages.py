"""Long-run averages: known values, the relative value, simulation, and refusals."""

import numpy as np
import pytest
from scipy import special

import hjb
from benchmarks.audit import averages
from tests.control.support import HALF_LINE, LINE, assert_covers, claims, problem

AVERAGE = {"criterion": "average", "report": {"g": {"of": "average"}}}
COUNT = hjb.State(HALF_LINE, integer=True)


def average(*motion, sense="min", **keys):
    return problem(sense, *motion, **AVERAGE | keys)


def queue(arrivals, service, state=COUNT, **keys):
    jumps = [
        hjb.Jump(rate=arrivals, to={"n": "n + 1"}, payoff=keys.pop("toll", None)),
        hjb.Jump(rate=service, to={"n": "n - 1"}),
    ]
    return hjb.ControlProblem(sense="min", states={"n": state}, jumps=jumps, **AVERAGE | keys)


@pytest.mark.parametrize("family", ["workload", "band", "reset", "replacement", "plane"])
def test_known_averages(family):
    case = getattr(averages, family)(np.random.default_rng(3))
    tol = 1e-2 if family == "plane" else 1e-4
    for name, found in hjb.solve(case.problem, tol=tol).report().items():
        assert_covers(found, case.truth[name], tol if name == "average" else 100 * tol)


def test_the_relative_value_is_a_parabola_and_the_notes_name_its_zero():
    solution = hjb.solve(average(LINE, "2 - x", 1, running="(x - 2)**2"), window={"x": (0, 3)})
    assert "The value is relative: it is 0 at x = 2." in solution.notes
    assert_covers(solution.average(), 0.5, 1e-6)
    assert_covers(solution.value(x=[0, 2, 3]), [2, 0, 0.5], 1e-5)
    assert "relative value" in solution.plot().axes[0].get_ylabel()


@pytest.mark.parametrize(
    ("drift", "volatility", "running", "true"),
    [
        ("x + 5 + u", 1, "(x + 5)**2 + 10*u**2", 10 + np.sqrt(110)),
        ("x**3 + u", 1, "3*x**2 + 6*x**4 + u**2", 3),  # h = x**4 + 3*x**2
        ("u - x", "sqrt(1 + u**2/4)", "x**2 + u**2", (np.sqrt(145) - 7) / 12),
    ],
)
def test_a_cut_neither_traps_an_unstable_state_nor_rewards_noise(drift, volatility, running, true):
    regulator = average(LINE, drift, volatility, running=running, controls={"u": LINE})
    assert_covers(hjb.solve(regulator, tol=1e-4).average(), true, 1e-4)


@pytest.mark.parametrize(
    ("drift", "volatility", "true"),
    [
        ("-sin(x)", 1, special.i1(2) / special.i0(2)),
        ("2 - sin(x + 1)", 0, np.sin(1) * (2 - 3**0.5)),
    ],
)
def test_a_periodic_state_lies_on_a_circle(drift, volatility, true):
    angle = average(LINE, drift, volatility, running="cos(x)")
    assert_covers(hjb.solve(angle, tol=1e-4).average(), true, 1e-4)


def test_the_running_cost_may_have_a_pole_at_a_constrained_end():
    keys = {"running": "1/x + x + u**2", "controls": {"u": LINE}}
    steered = average(HALF_LINE, "u", 0, "constrained", **keys)
    assert_covers(hjb.solve(steered, tol=1e-3).average(), 2, 1e-3)


def test_harvesting_everything_does_not_restock_the_population():
    harvest = hjb.Impulse(choose={"z": (0, "x")}, to={"x": "x - z"}, payoff="z - 1e-4")
    lumps = average(HALF_LINE, "x*(1 - x)", "0.4*x", sense="max", impulses=[harvest])
    free = hjb.model("sustainable-harvest").model.exact(mu=1, capacity=1, sigma=0.4)["average"]()
    assert 0.97 * free < hjb.solve(lumps, tol=1e-3).average().value < free


def test_a_queue_and_its_relative_value():
    solution = hjb.solve(queue(0.8, 1, running="n"), window={"n": (0, 5)})
    assert_covers(solution.average(), 4, 1e-6)
    assert_covers(solution.value(n=[0, 1, 5]), [0, 5, 75], 1e-5)


def test_admission_to_a_queue_is_by_the_best_limit():
    def cost(limit):
        n = np.arange(limit + 1)
        return np.average(n - 9 * (n < limit), weights=0.9**n)

    gate = queue("0.9*a", 1, running="n", toll=-10, controls={"a": {"choices": [0, 1]}})
    assert_covers(hjb.solve(gate).average(), min(map(cost, range(20))), 1e-6)


def test_a_distant_well_holds_the_law():
    n = np.arange(1, 2000)
    births = 3 + 100 * (n - 1) ** 4 / (40**4 + (n - 1) ** 4)
    law = np.exp(np.cumsum(np.log(births / n)))
    solution = hjb.solve(queue("3 + 100*n**4/(40**4 + n**4)", "n", running="n"))
    assert_covers(solution.average(), n @ law / (1 + law.sum()), 1e-6, 1e-10)


def test_a_control_leads_to_a_distant_peak():
    running, controls = "-exp(-x**2) - 2*exp(-((x - 40)/2)**2)", {"u": (-1, 1)}
    solution = hjb.solve(average(LINE, "u", 0.5, running=running, controls=controls))
    assert_covers(solution.average(), -16 * np.sqrt(np.pi) * special.erfcx(8), 1e-6)


def test_a_whole_number_beside_a_continuous_state():
    states = {"x": hjb.State(LINE, "n - x", 1), "n": hjb.State((0, 1), integer=True)}
    solution = hjb.solve(queue(1, 1).replace(states=states, running="x**2"))
    assert_covers(solution.average(), 5 / 6, 1e-6)


@pytest.mark.parametrize(
    "statement", [queue(0.3, 1, running="n"), hjb.model("sustainable-harvest")]
)
def test_a_time_average_agrees(statement):
    solution = hjb.solve(statement, tol=1e-4)
    (simulated,) = hjb.simulate(solution, paths=400).report().values()
    assert abs(simulated.value - solution.average().value) <= simulated.error < simulated.value


def test_the_catalogue_agrees_with_its_formula():
    assert hjb.compare(hjb.model("sustainable-harvest", sigma=0.9)).agrees


@pytest.mark.parametrize(
    ("statement", "words"),
    [
        (average((-3, 3), "x*(4 - x**2)", running="x"), "depends on the start"),
        (queue("n*(5 - n)", "n*(5 - n)", hjb.State((0, 5), integer=True), running="n"), "start"),
        (queue(1, "4/(1 + n/100)", running="n"), "infinite"),
        (queue("2 + tanh(n)", 2, hjb.State(LINE, integer=True), running="tanh(n)"), "No single"),
        (average(LINE, 0, 1, running="x**2"), "infinite"),
        (
            average(LINE, "-x", running="x**2", jumps=claims({"law": "lomax", "c": 1.5})),
            "infinite",
        ),
    ],
)
def test_an_ill_posed_average_is_refused(statement, words):
    with pytest.raises(hjb.SolveError, match=words):
        hjb.solve(statement)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"discount": 0.1}, "discount"),
        ({"horizon": 1}, "horizon"),
        ({"stop": 0}, "stop"),
        ({"lower": hjb.Value(0)}, "lower.value"),
        ({"opponent": {"controls": {"w": (0, 1)}}, "running": "x + w"}, "an opponent"),
        ({"solver": {"method": "collocation"}}, "solver.method"),
        ({"criterion": "mean"}, "criterion"),
        ({"criterion": None, "discount": 1}, "needs criterion"),
        ({"report": {"g": {"of": "average", "at": {"x": 1}}}}, "report.g.at"),
    ],
)
def test_what_does_not_go_with_an_average_is_named(keys, words):
    with pytest.raises(hjb.InputError, match=words):
        hjb.solve(average(HALF_LINE, "1 - x", "sqrt(x)", **{"running": "x", **keys}))


def test_transaction_costs_with_a_push_that_is_free():
    """Taksar, Klass and Assaf: x is the share in the stock, and selling costs 2%.

    The rate of growth and the band solve the two conditions of smooth fit.
    """
    trades = [
        hjb.Singular(name="buy", direction={"x": 1}, payoff=0),
        hjb.Singular(name="sell", direction={"x": -1}, payoff="-0.02/(1 - 0.02*x)"),
    ]
    motion = (0, 1), "x*(1 - x)*(0.024 - 0.04*x)", "0.2*x*(1 - x)"
    solution = hjb.solve(
        average(*motion, sense="max", running="0.024*x - 0.02*x**2", singular=trades)
    )
    assert_covers(solution.average(), 0.007023207760525246, 1e-6)
    assert_covers(solution.thresholds(), [0.5059807893367654, 0.6982924924236288], 1e-4)
