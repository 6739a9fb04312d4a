"""Questions that rest on rare passages, far tails, singular ends and sharp fronts."""

import numpy as np
import pytest
from scipy import integrate, stats

import hjb

INF = np.inf
WELLS = "x - x**3 + 0.002"


def problem_of(*state, **keys):
    keys = {"sense": "min", "discount": 1, "running": "x", "solver": {"tol": 1e-4}, **keys}
    return hjb.ControlProblem(states={"x": hjb.State(*state)}, **keys)


def solved(*state, **keys):
    return hjb.solve(problem_of(*state, **keys))


def covers(found, true):
    assert abs(found.value - true) <= found.error <= 0.02 * abs(true), (found, true)


def over_wells(lo, hi, power):
    """Integrate a power of the stationary density of `WELLS` under a volatility of 0.1."""
    return integrate.quad(lambda x: np.exp(power * (100 * x**2 - 50 * x**4 + 0.4 * x)), lo, hi)[0]


@pytest.mark.parametrize("regimes", [None, {"names": ["a", "b"], "generator": [[-1, 1], [2, -2]]}])
def test_the_shares_of_two_deep_wells(regimes):
    share = solved((-INF, INF), WELLS, 0.1, regimes=regimes).long_run(running="x < 0")
    covers(share, over_wells(-2, 0, 1) / (over_wells(-2, 0, 1) + over_wells(0, 2, 1)))


def test_the_exit_from_two_deep_wells():
    solution = solved((-1.45, 1.45), WELLS, 0.1, hjb.Value(0), hjb.Value(0))
    below, above = over_wells(-1.45, 1, -1), over_wells(1, 1.45, -1)
    covers(solution.expectation(exit="x > 0", x=1), below / (below + above))


def test_wells_that_no_grid_joins_are_refused():
    with pytest.raises(hjb.SolveError, match="too seldom"):
        solved((-INF, INF), WELLS, 0.005).long_run(running="x < 0")


def test_a_narrow_law_far_from_zero():
    covers(solved((-INF, INF), "2*(1e4 - x)", 0.02).density(x=1e4), stats.norm.pdf(0, 0, 0.01))


def test_a_law_with_poles_at_both_ends():
    solution = solved((0, 1), "0.01 - 0.04*x", "sqrt(x*(1 - x))")
    covers(solution.density(x=0.9999), stats.beta.pdf(0.9999, 0.02, 0.06))


@pytest.mark.slow
def test_a_tail_that_the_coarsest_mesh_misjudges():
    solution = solved((0, INF), "x*(1 - x)", "1.38*x", solver={"tol": 1e-6})
    covers(solution.long_run(running="x"), 1 - 1.38**2 / 2)


def test_paths_rest_at_an_end_that_they_reach():
    claims = [hjb.Jump(rate=0.5, size={"law": "expon"}, to={"x": "x + size"})]
    covers(solved((0, INF), "-1*(x > 0)", 0, jumps=claims).atoms(x=0), 0.5)
    covers(solved((0, 1), 0, "sqrt(x*(1 - x))").long_run(running="x", start={"x": 0.3}), 0.3)


def test_a_dam_that_empties_at_the_square_root_of_its_content():
    # In u = sqrt(x), the law has the density exp(u - u**2) beside an atom of weight 1 at 0.
    def moment(power):
        return integrate.quad(lambda u: u**power * np.exp(u - u**2), 0, 30, epsrel=1e-12)[0]

    rain = hjb.Jump(rate=0.5, size={"law": "expon"}, to={"x": "x + size"})
    dam = solved((0, INF), "-sqrt(x)", jumps=[rain], solver={"tol": 1e-6})
    covers(dam.long_run(running="x"), moment(2) / (1 + moment(0)))


def test_a_moment_that_grows_fast_is_finite():
    solution = solved((0, INF), "0.05*x", "0.5*x", solver={"tol": 2e-4})
    covers(solution.expectation(terminal="x**2", horizon=30, x=1), np.exp(10.5))


def test_a_front_that_comes_many_times_its_width():
    found = solved((-INF, INF), 1, 0.07).expectation(terminal="x > 1", horizon=1, x=0.07)
    covers(found, stats.norm.cdf(1))


def test_a_simulation_that_starts_beside_an_exit():
    report = {"time": {"of": "value", "at": {"x": 1e-6}}}
    ends = hjb.Value(0), hjb.Value(0)
    problem = problem_of((0, 1), 0, 1, *ends, discount=0, running=1, report=report)
    found = hjb.simulate(problem, paths=2000).report()["time"]
    assert abs(found.value - 1e-6) <= found.error < 1e-5


@pytest.mark.slow
def test_a_simulation_does_not_take_one_well_for_the_long_run():
    report = {"share": {"of": "long_run", "running": "x > 0", "start": {"x": 1}}}
    with pytest.warns(hjb.HJBWarning, match="did not forget"):
        found = hjb.simulate(problem_of((-INF, INF), WELLS, 0.1, report=report), paths=200).report()
    assert found["share"].error == INF
