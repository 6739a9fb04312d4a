"""Expectations and laws of problems with dates or whole-number states."""

import numpy as np
import pytest
from scipy import integrate, linalg, stats

import hjb

NATURAL = hjb.State((0, np.inf), integer=True)
STOCK = hjb.State((0, np.inf), drift="0.05*s", volatility="0.3*s")
UP, DOWN = {"n": "n + 1"}, {"n": "n - 1"}


def covers(found, truth, within=1e-3):
    close = np.all(found.error <= within * np.abs(truth))
    return close and np.all(np.abs(found.value - truth) <= found.error + 1e-13)


def queue(**keys):
    return hjb.ControlProblem(
        sense="min",
        discount=0.1,
        states={"n": NATURAL},
        controls={"speed": {"choices": [0.5, 2]}},
        running="n + 2*speed**2",
        jumps=[hjb.Jump(rate=0.8, to=UP), hjb.Jump(rate="speed", to=DOWN)],
        **keys,
    )


def option(**keys):
    own = {"sense": "max", "horizon": 1, "discount": 0.05, "states": {"s": STOCK}}
    return hjb.ControlProblem(**own | {"report": {"v": {"of": "value", "at": {"s": 100}}}} | keys)


def score(s, t):
    """Return the normal score of the stock's price at a time, from 100."""
    return (np.log(s / 100) - 0.005 * t) / (0.3 * np.sqrt(t))


def test_the_law_of_a_controlled_queue():
    solution, n = hjb.solve(queue()), np.arange(80)
    speed = np.where(n < 2, 0.5, 2)
    assert (solution.control("speed", n=n[:9]).value == speed[:9]).all()
    law = np.cumprod(np.append(1, 0.8 / speed[1:]))
    law /= law.sum()
    assert covers(solution.long_run(running="n"), law @ n)
    listed = solution.atoms()
    assert np.all(np.abs(listed["value"] - law[listed["n"].astype(int)]) <= listed["error"])
    assert listed["value"].sum() == pytest.approx(1)
    rates = np.diag(np.full(79, 0.8), 1) + np.diag(speed[1:], -1)
    later = linalg.expm(3 * (rates - np.diag(rates.sum(axis=1))))[2]
    assert covers(solution.atoms(start={"n": 2, "t": 0}, after=3, n=[0, 3]), later[[0, 3]])
    with pytest.raises(hjb.SolveError, match="no stationary law"):
        solution.long_run(running="n", policy={"speed": 0.5})
    with pytest.raises(hjb.InputError, match="Ask for atoms"):
        solution.density(n=0)


def test_queues_in_tandem_have_a_product_form():
    moves = {1: {"a": "a + 1"}, 2: {"a": "a - 1", "b": "b + 1"}, 3: {"b": "b - 1"}}
    jumps = [hjb.Jump(rate=rate, to=to) for rate, to in moves.items()]
    states = {"a": NATURAL, "b": NATURAL}
    solution = hjb.solve(hjb.ControlProblem(sense="min", discount=1, states=states, jumps=jumps))
    assert covers(solution.atoms(a=[0, 1], b=[0, 2]), np.array([1 / 3, 1 / 54]))


def test_a_price_that_drops_at_some_moment():
    sale = hjb.Jump(rate="where(p == 1, 2, 0.5)", to=DOWN, payoff="p")
    problem = hjb.ControlProblem(
        sense="max",
        horizon=2,
        states={"n": hjb.State((0, 1), integer=True)},
        controls={"p": {"choices": [1, 2]}},
        jumps=[sale],
    )
    low = np.log(3) / 2  # the time left at which the item is worth 2/3
    unsold = hjb.solve(problem, tol=1e-3).expectation(terminal="n", n=1)
    assert covers(unsold, np.exp(-2 * low - 0.5 * (2 - low)), 0.1)


def test_the_exercise_of_a_bermudan_put():
    solution = hjb.solve(option(stop="max(100 - s, 0)", stop_times=[0.5, 1]), tol=1e-5)
    early, late = score(solution.thresholds(t=0.5).value[0], 0.5), score(100, 1)

    def held(then):
        return integrate.quad(lambda z: stats.norm.pdf(z) * then(z), early, 9)[0]

    first, second = stats.norm.cdf(early), held(lambda z: stats.norm.cdf(2**0.5 * late - z))
    assert covers(solution.expectation(stop=1, s=100), first + second)
    assert covers(solution.expectation(running=1, s=100), 1 - first / 2)
    alive = held(lambda z: stats.norm.pdf(3**0.5 * score(90, 0.75) - 2**0.5 * z)) / (0.15 * 90)
    assert covers(solution.density(start={"s": 100}, after=0.75, s=90), alive)
    european = 100 * (np.exp(-0.05) * stats.norm.cdf(late) - stats.norm.cdf(late - 0.3))
    assert covers(solution.policy_value({"stop": "t > 0.9"}, s=100), european)
    with pytest.raises(hjb.InputError, match="density just at a date"):
        solution.density(start={"s": 100}, after=0.5, s=90)


def test_an_american_call_is_exercised_at_the_last_moment():
    solution = hjb.solve(option(stop="max(s - 100, 0)"), tol=1e-4)
    assert covers(solution.expectation(stop=1, s=100), stats.norm.sf(score(100, 1)), 1e-2)


def test_events_move_the_state_and_its_law():
    solution = hjb.solve(option(events=[hjb.Event(times=[0.5], to={"s": "0.9*s"})]), tol=1e-5)
    assert covers(solution.expectation(terminal="s", s=100), 90 * np.exp(0.05))
    found = solution.density(start={"s": 100}, after=1, s=81)
    assert covers(found, stats.norm.pdf(score(90, 1)) / (0.3 * 81))


def test_rights_that_a_rule_uses_at_dates():
    use = hjb.Impulse(name="use", times=[0.5, 1], to=DOWN, payoff="100 - s")
    states = {"s": STOCK, "n": hjb.State((0, 2), integer=True)}
    report = {"v": {"of": "value", "at": {"s": 100, "n": 2}}}
    solution = hjb.solve(option(states=states, impulses=[use], report=report))
    used = solution.expectation(actions={"use": 1}, policy={"use": "s < 90"}, s=100, n=2)
    assert covers(used, stats.norm.cdf(score(90, np.array([0.5, 1]))).sum(), 1e-2)
    now = solution.expectation(actions={"use": 1}, policy={"use": 1}, s=80, n=[0, 2], t=1)
    assert now.value == pytest.approx([0, 1], abs=1e-9)


def test_a_whole_number_beside_a_continuous_state():
    start = {"x": 0, "n": 0}
    problem = hjb.ControlProblem(
        sense="min",
        discount=1,
        states={"x": hjb.State((-np.inf, np.inf), drift="n - x", volatility=1), "n": NATURAL},
        jumps=[hjb.Jump(rate=1, to=UP), hjb.Jump(rate="n", to=DOWN)],
        report={
            "square": {"of": "long_run", "running": "x**2", "start": start},
            "mean": {"of": "expectation", "running": "x", "discount": 1, "at": start},
        },
    )
    found = hjb.solve(problem).report()
    assert covers(found["square"], 2)
    assert covers(found["mean"], 0.25)


def test_simulation_agrees():
    chances = {"of": "atoms", "start": {"n": 2}, "after": 3, "at": {"n": [0, 3]}}
    exercised = {"of": "expectation", "stop": 1, "at": {"s": 100}}
    put = option(stop="max(100 - s, 0)", stop_times=[0.5, 1], report={"p": exercised})
    for problem in (queue(report={"p": chances}), put):
        solution = hjb.solve(problem, tol=1e-4)
        own, paths = solution.report()["p"], hjb.simulate(solution, paths=2000).report()["p"]
        assert np.all(np.abs(own.value - paths.value) <= own.error + paths.error)


def test_each_whole_number_has_its_own_threshold():
    growing = hjb.State((0, np.inf), drift="0.02*s", volatility="0.2*s")
    states, n = {"s": growing, "n": hjb.State((1, 2), integer=True)}, np.array([1, 2])
    report = {"v": {"of": "expectation", "stop": 1, "discount": 0.1, "at": {"s": 60, "n": n}}}
    keys = {"states": states, "stop": "s - 100/n", "report": report}
    solution, power = hjb.solve(option(horizon=None, discount=0.1, **keys)), 5**0.5
    assert covers(solution.report()["v"], (0.6 * n * (power - 1) / power) ** power, 1e-2)
