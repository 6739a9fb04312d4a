"""The parts that a user can take: the generator, the error budget, the penalty, and a method."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

import hjb

INF = np.inf


def reflected_at_both(**keys):
    """Dividends with capital injections: a Brownian motion between 0 and the best barrier."""
    return hjb.ControlProblem(
        sense="max",
        discount=0.08,
        states={"x": hjb.State((0, INF), 0.5, 1.5, lower=hjb.Slope(1.3))},
        singular=[hjb.Singular(direction={"x": -1}, payoff=1)],
        **keys,
    )


def regulator(**keys):
    """The value is x**2 + 1: with u = -x, it solves V = x**2 + u**2 + (x/2 + u) V' + V''/2."""
    return hjb.ControlProblem(
        sense="min",
        discount=1,
        running="x**2 + u**2",
        states={"x": hjb.State((-INF, INF), "x/2 + u", 1)},
        controls={"u": (-INF, INF)},
        report={"cost": {"of": "value", "at": {"x": [0, 1]}}},
        **keys,
    )


def test_the_generator_of_a_barrier_has_the_exponential_stationary_law():
    solution = hjb.solve(reflected_at_both())
    (matrix, points), (barrier,) = solution.generator(), solution.thresholds().value
    assert (matrix - sparse.diags_array(matrix.diagonal())).min() >= 0
    assert np.abs(matrix.sum(axis=1)).max() < 1e-9 * np.abs(matrix.diagonal()).max()
    system = matrix.T.tolil()
    system[0] = 1
    law, rate = spsolve(system.tocsr(), 1.0 * (np.arange(matrix.shape[0]) == 0)), 1 / 1.5**2
    assert law[points["x"] > barrier + 1e-9].sum() == pytest.approx(0, abs=1e-12)
    assert law @ points["x"] == pytest.approx(barrier / -np.expm1(-rate * barrier) - 1 / rate, 0.01)


@pytest.mark.parametrize("method", [None, "policy-iteration"])
def test_the_generator_gives_back_the_value(method):
    matrix, points = hjb.solve(regulator(), method=method).generator()
    x = points["x"]
    cost = spsolve(sparse.eye_array(len(x), format="csr") - matrix, 2 * x**2)
    assert np.interp([0, 1], x, cost) == pytest.approx([1, 2], rel=1e-3)


def test_the_generator_holds_regimes_jumps_and_the_time():
    problem = hjb.ControlProblem(
        sense="max",
        horizon=2,
        terminal="x",
        discount=0.3,
        regimes=hjb.Regimes(names=["a", "b"], generator=[[-1, 1], [2, -2]]),
        states={"x": hjb.State((-INF, INF), "t", 1)},
        jumps=[hjb.Jump(rate=0.5, size={"law": "uniform"}, to={"x": "x + size"})],
    )
    matrix, points = hjb.solve(problem, tol=1e-3).generator(t=1.5)
    near, second = np.abs(points["x"]) < 1, points["regime"] == "b"
    assert (matrix @ points["x"])[near] == pytest.approx(1.5 + 0.5 * 0.5)
    assert (matrix @ second)[near] == pytest.approx(np.where(second, -2, 1)[near])


@pytest.mark.parametrize(
    ("name", "settings", "part"),
    [
        ("technology-investment", {}, "rounding"),
        ("technology-investment", {"method": "penalty"}, "penalty"),
        ("american-put", {"tol": 1e-3}, "truncation"),
        ("merton", {}, "iteration"),
        ("heston-put", {}, "truncation"),
    ],
)
def test_the_budget_adds_up_to_the_stated_error(name, settings, part):
    solution = hjb.solve(hjb.model(name), **settings)
    budget = solution.error_budget
    assert budget.total == pytest.approx(solution.value(**budget.at).error, rel=1e-9, abs=0)
    assert min(np.min(each) for each in budget.values()) >= 0
    assert budget[part].max() > 0 and budget.discretisation.max() > 0
    first = {key: points[0] for key, points in budget.at.items()}
    assert budget(**first).total == pytest.approx(budget.total[0], rel=1e-6, abs=0)
    assert len(budget.to_frame()) == len(budget.total)


@pytest.mark.filterwarnings("ignore::hjb.HJBWarning")
def test_a_penalty_gives_the_value_of_stopping_at_poisson_times():
    """Stopping pays 1 and is always best, but comes at the rate 50 under a discount of 2."""
    states = {"x": hjb.State((0, 1), 0, 1, hjb.Slope(0), hjb.Slope(0))}
    problem = hjb.ControlProblem(sense="max", discount=2, stop=1, states=states)
    solution = hjb.solve(problem, penalty=50)
    found = solution.value(x=0.5)
    assert found.value == pytest.approx(50 / 52)
    assert found.error >= 2 / 52 == pytest.approx(solution.error_budget(x=0.5).penalty)
    with pytest.raises(hjb.SolveError, match="penalty of 50"):
        hjb.solve(problem, penalty=50, tol=1e-6)
    with pytest.raises(hjb.InputError, match="penalty"):
        hjb.solve(problem, penalty=50, method="collocation")


@pytest.mark.parametrize(("name", "tol"), [("technology-investment", 1e-6), ("american-put", 1e-4)])
def test_the_penalty_s_error_falls_as_its_reciprocal(name, tol):
    found = hjb.compare(hjb.solve(hjb.model(name), method="penalty", tol=tol))
    *penalised, exact = found.penalties
    assert [step.order for step in penalised[2:4]] == pytest.approx([1, 1], abs=0.1)
    assert all(step.max_error <= step.estimated_error for step in found.penalties)
    assert exact.penalty == INF and exact.history != penalised[0].history
    assert "policy iteration" in str(found)


def test_collocation_can_be_demanded():
    assert hjb.solve(regulator(), method="collocation").method == "collocation"
    with pytest.raises(hjb.InputError, match="collocation does not support horizon"):
        hjb.solve(regulator(horizon=1), method="collocation")
    with pytest.raises(hjb.SolveError, match="a grid is given"):
        hjb.solve(regulator(), method="collocation", grid={"x": np.linspace(-5, 5, 50)})


class Howard(hjb.Method):
    name = "Howard"
    supports = ("one state", "no horizon", "controls")

    def solve(self, equation):
        x = equation.points["x"]
        u = -x
        for _ in range(4):
            v = equation.grid.solve(equation.grid.operator(**equation.coefficients(u=u)))
            u = -np.gradient(v, x) / 2
        return v


class BackwardEuler(hjb.Method):
    supports = ("one state", "horizon")

    def solve(self, equation):
        values, operator = [equation.terminal()], equation.operator()
        for step in -np.diff(equation.times):
            rows = operator.with_values(*equation.ends())
            free = np.isin(np.arange(equation.mesh.size), equation.ends()[0], invert=True)
            rows.kill += free / step
            rows.source += free * values[-1] / step
            values.append(equation.grid.solve(rows))
        return values


def test_a_method_of_one_s_own_gets_errors_and_a_policy():
    solution = hjb.solve(regulator(), method=Howard(), tol=1e-4)
    cost, push = solution.report()["cost"], solution.control("u", x=0.7)
    assert solution.method == "Howard"
    assert (np.abs(cost.value - [1, 2]) <= cost.error).all() and cost.error.max() < 2e-4
    assert abs(push.value + 0.7) <= push.error < 1e-2


def test_a_first_order_method_of_one_s_own_with_a_horizon():
    states = {"x": hjb.State((0, np.pi), 0, 1, hjb.Value(0), hjb.Value(0))}
    problem = hjb.ControlProblem(sense="min", horizon=1, terminal="sin(x)", states=states)
    solution = hjb.solve(problem, method=BackwardEuler(), tol=1e-2, window={"x": (1, 2)})
    found = solution.value(x=1, t=[0, 0.5])
    assert (np.abs(found.value - np.sin(1) * np.exp([-0.5, -0.25])) <= found.error).all()
    assert found.error.max() < 1e-2


def test_a_method_of_one_s_own_is_held_to_its_word():
    with pytest.raises(hjb.InputError, match="does not support 'singular controls'"):
        hjb.solve(reflected_at_both(), method=Howard())
    for result, error in (
        (lambda x: x[:3], hjb.InputError),
        (lambda x: x * np.nan, hjb.SolveError),
    ):
        method = Howard()
        method.solve = lambda equation, result=result: result(equation.points["x"])
        with pytest.raises(error, match="Howard returned"):
            hjb.solve(regulator(), method=method)
