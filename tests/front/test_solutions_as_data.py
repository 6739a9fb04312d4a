"""A solution that another problem reads passes on its error."""

import contextvars
import threading
from concurrent.futures import ThreadPoolExecutor

import cloudpickle
import numpy as np
import pytest
from scipy.special import eval_laguerre

import hjb
from hjb._results import Solution
from hjb._solvers.inherited import quantity

CLAIMS = [{"rate": 1, "size": {"law": "expon"}}]
DECAY = hjb.VolterraProblem(domain=(0, 3), kernel=-1, forcing=1)


class Rough(Solution):
    """exp(-x), out by as much as it admits."""

    def __init__(self, share=1e-5, pattern=np.ones_like):
        super().__init__(DECAY, hjb.solve(DECAY, tol=share).settings)
        self.share, self.pattern = share, pattern

    @quantity
    def value(self, x):
        exact = np.exp(-np.asarray(x))
        return hjb.Estimate(exact * (1 + 0.8 * self.share * self.pattern(x)), self.share * exact)


def volterra(tol=1e-3, **keys):
    return hjb.solve(hjb.VolterraProblem(**{"domain": (0, 3), "kernel": 1, **keys}), tol=tol)


def control(**keys):
    ends = {"lower": hjb.Value(0), "upper": hjb.Value(0)}
    states = {"x": hjb.State((0, 3), volatility=1, drift=keys.pop("drift", 0), **ends)}
    return hjb.solve(hjb.ControlProblem(sense="max", states=states, **keys), tol=1e-3)


def ruin(premium=2):
    return hjb.solve(hjb.RuinProblem(premium=premium, claims=CLAIMS), tol=1e-3)


USES = {
    "forcing": lambda f: volterra(forcing=lambda x: f(x)).value(3),
    "kernel": lambda f: volterra(forcing=1, kernel=lambda lag: f(lag)).value(3),
    "parameter": lambda f: volterra(forcing="a", parameters={"a": lambda: f(1.0)}).value(3),
    "traced": lambda f: volterra(forcing=lambda x: x * float(f(1.0))).report()["y"],
    "penalty": lambda f: ruin().gerber_shiu(1, penalty=lambda deficit: f(deficit)),
    "premium": lambda f: ruin(lambda x: 1.5 + f(x)).ruin_probability(1),
    "running": lambda f: control(running=lambda x: f(x)).value(x=1),
    "slope": lambda f: control(running=1, drift=lambda x: f(x)).derivative(x=1),
}


@pytest.mark.parametrize("use", USES)
def test_the_error_of_the_data_is_covered(use):
    found, truth = USES[use](Rough().value), USES[use](lambda x: np.exp(-x))
    assert np.all(abs(found - truth) <= found.error)
    assert np.all(found.error < np.maximum(1e-4 * abs(truth), 2 * truth.error))


def test_errors_that_do_not_cancel_in_a_difference():
    f = Rough(pattern=lambda x: np.cos(2 * x)).value
    found = volterra(kernel=0, forcing=lambda x: 1 + f(x) * np.exp(x) - f(x / 2) * np.exp(x / 2))
    y = found.value([1, 2, 3])
    assert (abs(y - 1) > 1e-6).all() and (abs(y - 1) <= y.error).all()


def test_a_control_solution_on_grids_as_a_forcing():
    state = hjb.State((0, np.inf), drift=0.5, volatility=1, lower=hjb.Value(1), upper=hjb.Value(0))
    problem = hjb.ControlProblem(sense="min", states={"x": state})
    first = hjb.solve(problem, tol=1e-3, method="policy-iteration", window={"x": (0, 3)})
    y = volterra(1e-4, forcing=lambda x: first.value(x=x)).value(3)
    assert abs(y - np.cosh(3)) <= y.error


def test_data_that_is_too_rough_misses_the_tolerance():
    problem = DECAY.replace(forcing=Rough().value)
    with pytest.raises(hjb.SolveError, match="reads as data are not accurate enough"):
        hjb.solve(problem, tol=1e-7).value(0.5)
    with pytest.warns(hjb.HJBWarning, match="reads as data"):
        assert 1e-6 < hjb.solve(problem).value(0.5).error < 1e-4


def test_a_penalty_leaves_other_questions_alone():
    solution, f = ruin(), Rough(1e-4).value
    assert solution.gerber_shiu(1, penalty=lambda deficit: f(deficit)).error > 1e-5
    assert solution.ruin_probability(1).error < 1e-9


def test_a_report_that_is_read_as_data_stays_as_it_is():
    first = volterra(forcing=Rough().value, report={"y": {"of": "value", "at": {"x": 1}}})
    y = volterra(kernel=0, forcing=lambda: first.report()["y"][0]).value(1)
    assert y.value == pytest.approx(first.report()["y"].value[0], 1e-12)
    assert y.error == pytest.approx(first.report()["y"].error[0], 0.05)


def test_a_solution_without_errors_gives_none():
    first = hjb.solve(DECAY, grid={"x": np.linspace(0, 3, 4)})
    with pytest.warns(hjb.HJBWarning, match="grid of your own"):
        assert volterra(forcing=first).value(1).error == np.inf


@pytest.mark.parametrize("volatility", [0, 1])
def test_a_function_may_read_a_solution_very_near_zero(volatility):
    problem = hjb.RuinProblem(premium=2, volatility=volatility, claims=CLAIMS)
    found = hjb.solve(problem).ruin_probability([5e-324, 1e-50, 1e-20, 1e-10])
    assert found.value == pytest.approx(0.5 + volatility / 2)


def test_a_pickled_solution_still_inherits():
    solution = control(running=Rough().value)
    copy = cloudpickle.loads(cloudpickle.dumps(solution))
    assert copy.value(x=1).error == pytest.approx(solution.value(x=1).error, 0.1)


def test_a_chain_of_solutions():
    """Each is the Laguerre function of the next degree, and passes through zeros."""
    solution = hjb.solve(DECAY, tol=1e-9)
    for _ in range(5):
        solution = hjb.solve(DECAY.replace(forcing=solution), tol=1e-7)
    found = solution.value(0.5)
    assert abs(found - np.exp(-0.5) * eval_laguerre(5, 0.5)) <= found.error


def test_a_read_in_a_worker_thread_is_not_taken_for_exact():
    rough = Rough()
    with ThreadPoolExecutor(1) as pool, pytest.warns(hjb.HJBWarning, match="another thread"):
        found = volterra(forcing=lambda x: pool.submit(rough.value, x).result().value).value(3)
    assert found.error == np.inf


def test_a_worker_thread_with_the_context_passes_on_the_error():
    rough = Rough()
    with ThreadPoolExecutor(1) as pool:

        def forcing(x):
            return pool.submit(contextvars.copy_context().run, rough.value, x).result().value

        found = volterra(forcing=forcing).value(3)
    assert 1e-5 < abs(found.value - np.cosh(3)) <= found.error < 1e-3


@pytest.mark.parametrize("reads", [False, True])
def test_a_bystander_thread_changes_no_error(reads):
    rough, asked, answered = Rough(), threading.Semaphore(0), threading.Semaphore(0)
    data, done = rough.value if reads else None, threading.Event()

    def bystander():
        while asked.acquire() and not done.is_set():
            rough.value(1.0)
            answered.release()

    def forcing(x):
        asked.release()
        answered.acquire()
        return data(x).value if data else np.exp(-np.asarray(x))

    thread = threading.Thread(target=bystander)
    thread.start()
    try:
        found = volterra(forcing=forcing).value(3)
    finally:
        done.set()
        asked.release()
        thread.join()
    assert abs(found.value - np.cosh(3)) <= found.error < 1e-3


@pytest.mark.parametrize("nested", [False, True])
def test_a_law_that_was_built_first_passes_on_the_error(nested):
    rough = Rough()
    law = hjb.to_law({"of": [0.5, 1], "map": lambda size: rough.value(size).value})
    law = hjb.to_law({"mix": [law, law]}) if nested else law
    problem = hjb.RuinProblem(premium=1, claims=[{"rate": 1, "size": law}])
    found = hjb.solve(problem, tol=1e-3).ruin_probability(0)
    assert 1e-6 < abs(found.value - (np.exp(-0.5) + np.exp(-1)) / 2) <= found.error < 1e-4
