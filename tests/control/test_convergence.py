"""The plain scheme is second order, its iterations do not grow, and the residual can tell."""

import numpy as np
import pytest

import grids
import hjb
from tests.control.support import (
    DIVIDENDS,
    HALF_LINE,
    assert_covers,
    assert_solves,
    claims,
    problem,
    solve,
)

METHODS = ["policy-iteration", "penalty"]


def exact(statement):
    return statement.model.exact(**statement.model_parameters)["value"]


def slope_and_error(statement, truth, hi, counts, **options):
    x = np.linspace(0, hi / 4, 11)[1:]
    errors = []
    for cells in counts:
        found = hjb.solve(statement, grid={"x": grids.uniform(0, hi, cells)}, **options).value(x=x)
        assert np.isinf(found.error).all()
        errors.append(np.abs(found.value / truth(x=x) - 1).max())
    return -np.polyfit(np.log(counts), np.log(errors), 1)[0], errors[-1]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("name", "hi", "ceiling"),
    [("technology-investment", 10, 2e-4), ("dividend-barrier", 20, 1e-6)],
)
def test_second_order_on_a_plain_grid(name, hi, ceiling, method):
    statement = hjb.model(name)
    order, error = slope_and_error(
        statement, exact(statement), hi, [200, 400, 800, 1600, 3200, 6400, 12800], method=method
    )
    assert 1.8 < order < 2.2 and error < ceiling


def test_second_order_with_jumps_and_no_diffusion():
    statement = problem("min", HALF_LINE, 2, 0, hjb.Value(1), hjb.Value(0), jumps=claims())
    order, error = slope_and_error(statement, lambda x: np.exp(-x / 2) / 2, 60, [200, 400, 800])
    assert 1.8 < order < 2.2 and error < 5e-3


@pytest.mark.parametrize("method", METHODS)
def test_iterations_do_not_grow_with_the_grid(method):
    grid = {"x": grids.uniform(0, 10, 2**16)}
    levels = hjb.solve(hjb.model("technology-investment"), grid=grid, method=method).levels
    assert levels[-1].nodes > 1000 * levels[0].nodes
    assert max(level.iterations for level in levels[1:]) <= 7


def test_the_solution_tells_how_it_was_reached():
    problem = hjb.model("technology-investment")
    solution = hjb.solve(problem, tol=1e-8, window={"x": (0.2, 2)}, method="policy-iteration")
    *_, before, last = solution.levels
    assert last.nodes == pytest.approx(2 * before.nodes, abs=3)
    assert last.residual < 1e-10 and last.error < 1e-8 and 1.9 < last.order < 2.1


@pytest.mark.parametrize(
    "name", ["technology-investment", "lump-dividends", "capital-injections", "merton"]
)
def test_the_residual_vanishes_on_a_solution(name):
    solution = hjb.solve(hjb.model(name), tol=1e-7)
    ((state, (lo, hi)),) = solution.window.items()
    points = lo + (hi - lo) * np.array([0.13, 0.52, 0.91])
    assert np.abs(solution.residual(**{state: points})).max() < 1e-5


def test_the_residual_shows_a_coarse_grid():
    statement = problem("max", HALF_LINE, 1, 2, discount=0.1, **DIVIDENDS)
    coarse = hjb.solve(statement, grid={"x": grids.uniform(0, 12, 12)})
    assert abs(coarse.residual(x=2.0)) > 1e-3 > 1e-6 > abs(solve(statement, 2.0).residual(x=2.0))


def test_a_point_far_outside_the_window_is_solved_for():
    solution = hjb.solve(hjb.model("proportional-reinsurance"), window={"x": (0, 1)})
    far = solution.value(x=30.0)
    assert abs(far.value - np.exp(-75)) <= far.error <= 1e-6 * np.exp(-75)


def test_a_threshold_inside_a_layer_thinner_than_the_cells():
    statement = hjb.model("perpetual-put", strike=100, r=0.02, q=0.066, sigma=0.04)
    report = {"v": {"of": "value", "at": {"s": [3, 20]}}, "edge": {"of": "thresholds"}}
    found = hjb.solve(statement.replace(report=report), tol=1e-5).thresholds()
    assert_covers(found, statement.model.exact(**statement.model_parameters)["thresholds"](), 1e-3)


def test_the_tail_of_a_layer_at_an_end_is_not_cut_off():
    x, ratio = np.array([0.06, 0.3, 0.6]), 330
    statement = problem("min", (0, 1), 1, (2 / ratio) ** 0.5, hjb.Value(0), hjb.Value(0), running=1)
    assert_solves(statement, x, -np.expm1(-ratio * x) - x, tol=1e-9)


def test_a_control_that_vanishes_at_an_end_is_followed_there():
    statement = hjb.model("dividends-and-reinsurance")
    solution, x = hjb.solve(statement, tol=1e-8), np.array([0.78, 3.1])
    assert_covers(solution.value(x=x), exact(statement)(x=x), 1e-8)
    assert max(level.iterations for level in solution.levels[1:]) <= 8


@pytest.mark.parametrize("method", [None, *METHODS])
def test_a_threshold_in_a_thin_layer_at_a_kink_beyond_the_window(method):
    statement = hjb.model("perpetual-put", strike=1314, r=0.106, q=0, sigma=0.03)
    report = {"v": {"of": "value", "at": {"s": [130, 1192]}}, "edge": {"of": "thresholds"}}
    found = hjb.solve(statement.replace(report=report), tol=1e-4, method=method).thresholds()
    assert_covers(found, statement.model.exact(**statement.model_parameters)["thresholds"](), 1e-2)


@pytest.mark.parametrize("method", [None, *METHODS])
def test_a_value_keeps_its_digits_right_beside_an_end_where_it_vanishes(method):
    x = np.array([1e-13, 0.4, 1 - 2.0**-40])
    statement = problem("min", (0, 1), 0, 1, hjb.Value(0), hjb.Value(0), running=1)
    assert_solves(statement, x, x * (1 - x), method=method)
