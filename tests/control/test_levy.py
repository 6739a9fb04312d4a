"""Levy densities in control problems, against transforms and against other statements."""

import math
import pickle

import pytest

import hjb
from benchmarks.audit._levy_exact import Levy, Tempered, precise
from hjb._solvers.control import with_finite_rates
from hjb._statements.intensity import Cutoff

LINE, HALF = [-math.inf, math.inf], [0, math.inf]
AT_ONE = {"v": {"of": "value", "at": {"x": 1}}}


def density(intensity, to="x - size", **more):
    return {"intensity": intensity, "sizes": HALF, "to": {"x": to}, **more}


def problem(jump, state=None, **keys):
    states = {"x": state or {"domain": HALF, "drift": 1.4, "lower": {"value": 1}}}
    keys = {"discount": 0.3, "report": AT_ONE, **keys}
    return hjb.ControlProblem(sense="max", states=states, jumps=[jump], **keys)


def assert_covered(found, truth, tol):
    assert abs(found.value - float(truth)) <= found.error <= tol * abs(truth)


def test_first_passage_of_a_gamma_process_and_a_question_about_it():
    solution = hjb.solve(problem(density("exp(-size)/size")), tol=1e-3)
    with precise:
        process = Levy(0.4, 0, [Tempered(1, 1, 0)])
        assert_covered(solution.value(x=1), process.ruin(1, 0.3), 1e-3)
        assert_covered(solution.expectation(exit=1, discount=1, x=1), process.ruin(1, 1), 0.1)
    assert solution.error_budget.truncation > 0
    assert solution.error_budget.total == pytest.approx(solution.value(x=1).error)
    assert solution.generator()[0].nnz > 10_000


def test_infinite_variation_in_a_price():
    """The mean of a power of the price needs the compensation and the variance to be right."""
    jump = density("exp(-5*size)/size**2.5", "x*exp(-size)", compensated=True)
    stated = problem(jump, {"domain": HALF}, discount=2, running="x**2")
    with precise:
        exponent = Tempered(1, 5, 1.5).exponent
        truth = 1 / (2 - exponent(2) + 2 * exponent(1))
    assert_covered(hjb.solve(stated, tol=1e-3).value(x=1), truth, 1e-3)


def test_a_stable_process_leaves_an_interval():
    """Getoor's mean time. A cutoff beyond the ends once made the levels agree by chance."""
    weight = math.gamma(2.5) * math.sin(0.75 * math.pi) / math.pi
    jump = density(f"{weight!r}/abs(size)**2.5", "x + size", sizes=LINE, compensated=True)
    state = {"domain": [0, 2], "lower": {"value": 0}, "upper": {"value": 0}}
    found = hjb.solve(problem(jump, state, discount=0, running=1), tol=1e-2).value(x=1)
    assert_covered(found, 1 / math.gamma(2.5), 1e-2)


def test_a_density_of_finite_mass_is_a_rate_and_a_law():
    stated = problem(density("2*exp(2*size)", "x + size", sizes=[-math.inf, 0], compensated=True))
    state = {"domain": HALF, "drift": 1.9, "lower": {"value": 1}}
    jump = {"rate": 1, "size": {"law": "expon", "scale": 0.5}, "to": {"x": "x - size"}}
    found, plain = (hjb.solve(p, tol=1e-5).value(x=1) for p in (stated, problem(jump, state)))
    assert found.value == pytest.approx(plain.value, rel=1e-8)


def test_the_restatement_keeps_the_covariance_of_several_states():
    jump = density("exp(-size)/size**2.5", compensated=True) | {
        "to": {"x": "x - size", "y": "y + 2*size"}
    }
    states = {"x": {"domain": LINE, "volatility": 1}, "y": {"domain": LINE, "volatility": 3}}
    stated = hjb.ControlProblem(
        sense="max", states=states, jumps=[jump], correlation=[[1, 0.5], [0.5, 1]], discount=1
    )
    process = with_finite_rates(stated, Cutoff(level=1)).process
    (event,), second = process.jumps, math.gamma(0.5)
    large = event.rate() * event.size.moment(2)
    first, other = (state.volatility() for state in process.states)
    assert first**2 + large == pytest.approx(1 + second)
    assert process.correlation[0, 1]() * first * other - 2 * large == pytest.approx(
        1.5 - 2 * second
    )
    assert process.states[1].drift() == pytest.approx(-2 * event.rate() * event.size.mean())


def test_a_payoff_is_paid_at_every_jump():
    jump = density("exp(-2*size)/size", payoff="size")
    stated = problem(
        jump, {"domain": [0, 2], "drift": 1, "lower": {"slope": 0}, "upper": {"slope": 0}}
    )
    solution = pickle.loads(pickle.dumps(hjb.solve(stated, tol=1e-2)))
    assert_covered(solution.value(x=1), 0.5 / 0.3, 1e-2)


@pytest.mark.parametrize(
    ("jump", "message"),
    [
        (density("exp(-size)/size**2"), r"Set jumps\[0\].compensated = true"),
        (density("exp(-size)/size**3", compensated=True), "no Levy density"),
        (density("exp(-size)/size", "x - 1 - size"), "change nothing as size tends to 0"),
        (density("exp(-size)/size", payoff=1), "change nothing as size tends to 0"),
        (density("exp(-size)/size**2", payoff="size", compensated=True), "payoff is not supported"),
        (density("exp(-size)/size**2", "x - sqrt(size)", compensated=True), "finite slope"),
        (density("exp(-size)/size", "x*exp(2*size)", compensated=True), "large jumps have none"),
        (density("exp(-size)/size", rate=1), "cannot stand with"),
        ({"to": {"x": "x - 1"}}, "rate is missing"),
    ],
)
def test_bad_jumps(jump, message):
    with pytest.raises(hjb.InputError, match=message):
        hjb.solve(problem(jump))


def test_a_density_cannot_move_whole_numbers():
    with pytest.raises(hjb.InputError, match="cannot move the whole number x"):
        problem(density("exp(-size)"), {"domain": [0, 5], "integer": True})
