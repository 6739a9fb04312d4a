"""Whole-number states, and payoffs at jumps."""

import numpy as np
import pytest
from scipy.special import gammaln

import hjb

NATURAL = hjb.State((0, np.inf), integer=True)
UP, DOWN = {"n": "n + 1"}, {"n": "n - 1"}


def covers(found, truth):
    return np.all(np.abs(found.value - truth) <= found.error + 1e-12 * np.abs(truth))


def queue(arrivals=0.8, **keys):
    jumps = [hjb.Jump(rate=arrivals, to=UP), hjb.Jump(rate=1, to=DOWN)]
    return hjb.ControlProblem(**{"sense": "max", "states": {"n": NATURAL}, "jumps": jumps} | keys)


def test_the_price_of_a_stock_of_goods():
    sale = hjb.Jump(rate="20*exp(-p)", to=DOWN, payoff="p")
    states, n = {"n": hjb.State((0, 6), integer=True)}, np.arange(7)
    own = queue(horizon=1, states=states, controls={"p": (0, np.inf)}, jumps=[sale])
    solution = hjb.solve(own, tol=1e-4)
    worth = np.logaddexp.accumulate(n * (np.log(20) - 1) - gammaln(n + 1))
    assert covers(solution.value(n=n), worth)
    assert covers(solution.control("p", n=n[1:]), 1 + np.diff(worth))


def test_an_infinite_range_is_cut_and_widened_on_demand():
    solution = hjb.solve(queue(discount=0.1, running="n", jumps=[hjb.Jump(rate=2, to=UP)]))
    assert covers(solution.value(n=[0, 5000]), np.array([0, 5000]) / 0.1 + 2 / 0.1**2)
    assert "The range of n was cut" in solution.notes[-1]


def test_a_population_that_grows_almost_as_fast_as_it_is_discounted():
    births = [hjb.Jump(rate="0.8*n", to=UP)]
    found = hjb.solve(queue(discount=1, running="n + 2", jumps=births), tol=1e-4).value(n=3)
    assert covers(found, 3 / 0.2 + 2)
    assert found.error < 2e-3


def test_a_process_that_escapes_is_not_turned_back():
    assert covers(hjb.solve(queue(2, stop="n == 0")).value(n=[1, 4]), [1 / 2, 1 / 16])


def test_a_payoff_at_a_jump_uses_its_size():
    claim = hjb.Jump(rate=3, size={"law": "expon"}, payoff="max(size - 2, 0)*(1 + x**2)")
    states = {"x": hjb.State((-np.inf, np.inf), 0, 1)}
    solution = hjb.solve(queue(discount=0.5, states=states, jumps=[claim]))
    assert covers(solution.value(x=0), 3 * np.exp(-2) * (2 + 4))


def test_a_simulation_pays_at_the_jumps_that_happen():
    sale = hjb.Jump(rate=1, to=DOWN, payoff="n")
    own = queue(discount=1, jumps=[sale], report={"v": {"of": "value", "at": {"n": 2}}})
    assert covers(hjb.solve(own).report()["v"], 1.25)
    assert covers(hjb.simulate(own, paths=2000, seed=0).report()["v"], 1.25)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"states": {"n": {"domain": [0, 2.5], "integer": True}}}, "whole numbers"),
        ({"states": {"n": {"domain": [0, 2], "integer": "yes"}}}, "true or false"),
        ({"states": {"n": {"domain": [0, 2], "integer": True, "drift": 1}}}, "does not apply"),
        ({"states": {"n": {"domain": [0, 1e9], "integer": True}}}, "too many"),
        ({"jumps": [{"rate": 1, "to": {"n": "n/2"}}]}, "must give whole numbers"),
        ({"jumps": [{"rate": 1, "size": {"law": "expon"}, "to": {"n": "n + size"}}]}, "discrete"),
        ({"singular": [{"direction": {"n": 1}}]}, "cannot move whole"),
        ({"report": {"v": {"of": "value", "at": {"n": 0.5}}}}, "must be a whole number"),
        ({"report": {"v": {"of": "derivative", "at": {"n": 1}}}}, "no derivative"),
    ],
)
def test_bad_whole_numbers_are_refused(keys, message):
    with pytest.raises(hjb.InputError, match=message):
        queue(discount=1, **keys)


def test_a_life_that_is_alive_or_dead_under_a_rising_mortality():
    death = hjb.Jump(rate="0.1*exp(t)", to=DOWN, payoff=1)
    life = queue(horizon=2, states={"n": hjb.State((0, 1), integer=True)}, jumps=[death])
    assert covers(hjb.solve(life, tol=1e-4).value(n=1), -np.expm1(-0.1 * np.expm1(2)))


def test_a_contagious_count_outgrows_its_first_cuts():
    claim = hjb.Jump(rate="(2 + n)/(1 + t)", to=UP, payoff=1)
    own = queue(horizon=1, jumps=[claim], report={"v": {"of": "value", "at": {"n": 0}}})
    found = hjb.solve(own, tol=1e-3).value(n=0)
    assert covers(found, 2)
    assert found.error <= 2e-3


@pytest.mark.parametrize(
    ("index", "payoff"), [(1.01, "max(size - 50, 0)"), (1.25, "(size > 50)*(size - 50)")]
)
def test_an_unlimited_layer_under_a_heavy_tail(index, payoff):
    claim = hjb.Jump(rate=1, size={"law": "pareto", "b": index}, payoff=payoff)
    found = hjb.solve(queue(discount=1, jumps=[claim])).value(n=0)
    assert covers(found, 50 ** (1 - index) / (index - 1))
