"""Problems whose errors do not shrink as the differences between their grids suggest."""

import numpy as np
import pytest
from scipy import integrate, linalg, optimize, special, stats

import hjb

LINE, POSITIVE = (-np.inf, np.inf), (0, np.inf)


def assert_covered(found, true):
    assert (np.abs(found.value - true) <= found.error + 1e-13 * np.abs(true)).all()


def values_at(x):
    return {"v": {"of": "value", "at": {"x": x}}}


def call(x, strike, r, sigma, years):
    d = (np.log(x / strike) + (r + sigma**2 / 2) * years) / (sigma * years**0.5)
    paid = strike * np.exp(-r * years) * special.ndtr(d - sigma * years**0.5)
    return x * special.ndtr(d) - paid


def test_exercise_just_before_a_dividend_leaves_a_kink_that_stopping_must_not_lift():
    strike, r, sigma, years = 0.1651496188858609, 0.0132363492708, 0.1759431446737, 0.1614974255135
    date, cash, x = 0.0192620583116, 0.0019536002154, [0.17370203, 0.17480498]
    payoff = f"max(x - {strike}, 0)"
    problem = hjb.ControlProblem(
        sense="max",
        states={"x": hjb.State(POSITIVE, f"{r}*x", f"{sigma}*x")},
        discount=r,
        horizon=years,
        terminal=payoff,
        stop=payoff,
        events=[hjb.Event(times=[date], to={"x": f"max(x - {cash}, 0)"})],
        report=values_at(x),
    )

    def held(y):
        return call(y - cash, strike, r, sigma, years - date)

    def price(start):
        law = stats.norm(np.log(start) + (r - sigma**2 / 2) * date, sigma * date**0.5)
        kink = np.log(optimize.brentq(lambda y: held(y) - y + strike, strike, 2 * strike))
        return np.exp(-r * date) * sum(
            integrate.fixed_quad(lambda z, f=f: f(np.exp(z)) * law.pdf(z), *ends, n=80)[0]
            for f, ends in ((held, (kink - 0.3, kink)), (lambda y: y - strike, (kink, kink + 0.3)))
        )

    assert_covered(hjb.solve(problem, tol=1e-4).value(x=x), [price(y) for y in x])


@pytest.mark.parametrize(
    ("sigma", "r", "weight", "cost", "x", "solver"),
    [
        (
            0.05958963389728749,
            0.0462310665169861,
            0.047674335704542624 / 0.395702428332785**2,
            3.4990561792429924,
            [0.8906359, 0.46197182, -0.54679104],
            {"tol": 7.569786800595469e-08, "method": "penalty"},
        ),
        (
            2217.1383214176753,
            7.841894994493772,
            12.45920973390467 / 1936.2302368035998**2,
            0.0012117734506514337,
            [870.56984978, 323.47866455, 3666.20775526],
            {"tol": 1.6602144340179002e-07, "method": "policy-iteration"},
        ),
    ],
)
def test_a_follower_whose_barrier_is_slightly_misplaced_on_one_grid(
    sigma, r, weight, cost, x, solver
):
    problem = hjb.ControlProblem(
        sense="min",
        states={"x": hjb.State(LINE, 0, sigma)},
        discount=r,
        running=f"{weight}*x**2",
        singular=[hjb.Singular(direction={"x": way}, payoff=cost) for way in (-1, 1)],
        report=values_at(x),
        solver=solver,
    )
    k, c = (2 * r) ** 0.5 / sigma, weight / r
    b = optimize.brentq(lambda b: b - np.tanh(k * b) / k - cost / (2 * c), 0, 1e5, xtol=1e-15)
    y = np.minimum(np.abs(x), b)
    true = c * (y**2 + 2 / k**2 * (1 - np.cosh(k * y) / np.cosh(k * b))) + cost * (np.abs(x) - y)
    assert_covered(hjb.solve(problem).value(x=x), true)


def test_differences_that_turn_central_on_the_last_grid():
    k, phase, sigma, r = 0.729789568285566, 1.5350396352484907, 0.2026053498185672, 0.64788401344164
    v, slope = f"(2 + sin({k}*x + {phase}))", f"({k}*cos({k}*x + {phase}))"
    source = f"{r}*{v} + {(sigma * k) ** 2 / 2}*({v} - 2) - {v}*{slope}/20 + abs({slope})"
    x = np.array([1.38326677, 1.82709154, 0.56902782])
    problem = hjb.ControlProblem(
        sense="max",
        states={"x": hjb.State((0, 3), "value/20", sigma, hjb.Value(v), hjb.Value(v))},
        discount=r,
        running=f"-abs(derivative(x)) + {source}",
        report=values_at(x),
    )
    found = hjb.solve(problem, tol=1e-4, method="policy-iteration").value(x=x)
    assert_covered(found, 2 + np.sin(k * x + phase))


def losses(steps, drift=0, **terms):
    """Return the excess over 4 of a sum that grows by each of `steps` at its rate."""
    jumps = [hjb.Jump(rate=rate, to={"x": f"x + {step}"}) for step, rate in steps.items()]
    return hjb.ControlProblem(
        sense="min", states={"x": hjb.State(LINE, drift)}, jumps=jumps, **terms
    )


@pytest.mark.parametrize(
    ("rate", "years", "drift"),
    [(3, 1, 0), *(pytest.param(*p, marks=pytest.mark.slow) for p in [(0.5, 10, 0), (1, 1, -0.3)])],
)
def test_jumps_of_one_size_copy_a_kink_of_the_final_payoff(rate, years, drift):
    problem = losses(
        {0.7: rate}, drift, horizon=years, terminal="max(x - 4, 0)", report=values_at([1.1, 3])
    )
    x, n = np.linspace(0, 4, 41), np.arange(60)
    true = np.maximum(x[:, None] + drift * years + 0.7 * n - 4, 0) @ stats.poisson.pmf(
        n, rate * years
    )
    assert_covered(hjb.solve(problem, tol=1e-4).value(x=x), true)


def test_jumps_of_one_size_copy_a_kink_of_the_running_payoff():
    problem = losses({0.7: 1}, discount=0.5, running="max(x - 4, 0)")
    x, n = np.linspace(0, 4, 41), np.arange(200)
    true = np.maximum(x[:, None] + 0.7 * n - 4, 0) @ 1.5 ** -(n + 1.0)
    assert_covered(hjb.solve(problem, tol=1e-6, window={"x": (0, 4)}).value(x=x), true)


@pytest.mark.slow
def test_a_stop_loss_premium_with_many_claims_in_each_step():
    problem = hjb.ControlProblem(
        sense="min",
        states={"x": hjb.State(POSITIVE)},
        horizon=1,
        terminal="max(x - 60, 0)",
        jumps=[hjb.Jump(rate=50, size={"law": "expon"}, to={"x": "x + size"})],
    )
    n, room = np.arange(1, 300), 60 - np.array([[0], [5]])
    excess = n * special.gammaincc(n + 1, room) - room * special.gammaincc(n, room)
    found = hjb.solve(problem, tol=1e-4, window={"x": (0, 5)}).value(x=[0, 5])
    assert_covered(found, excess @ stats.poisson.pmf(n, 50))


@pytest.mark.parametrize("left", [5e-4, pytest.param(1e-2, marks=pytest.mark.slow)])
def test_a_put_and_its_gamma_just_before_expiry(left):
    r, sigma, years = 0.05, 0.6, 0.1
    problem = hjb.ControlProblem(
        sense="max",
        states={"x": hjb.State(POSITIVE, f"{r}*x", f"{sigma}*x")},
        discount=r,
        horizon=years,
        terminal="max(100 - x, 0)",
        report=values_at([90, 100]),
    )
    solution, left = hjb.solve(problem, tol=1e-5), left * years
    width = sigma * left**0.5
    x = 100 * np.exp(width * np.linspace(-2, 2, 9))
    gamma = stats.norm.pdf((np.log(x / 100) + (r + sigma**2 / 2) * left) / width) / (x * width)
    assert_covered(solution.derivative(order=2, x=x, t=years - left), gamma)
    put = call(x, 100, r, sigma, left) - x + 100 * np.exp(-r * left)
    assert_covered(solution.value(x=x, t=years - left), put)


def test_the_tolerance_holds_between_the_probes_of_a_huge_window():
    state = hjb.State((0, 1e6), 0, 1, hjb.Value(1), hjb.Value(0))
    solution = hjb.solve(hjb.ControlProblem(sense="min", states={"x": state}, horizon=1))
    x = np.array([0.1, 0.5, 1, 2, 3])
    found = solution.value(x=x)
    assert_covered(found, 2 * special.ndtr(-x))
    assert (found.error <= 1e-6 * found.value).all()


@pytest.mark.slow
def test_a_market_maker_whose_order_in_time_passes_the_second():
    orders, decay, penalty, years = 0.8397941935944686, 102.84436586743928, 3.89587074015e-5, 648.87
    problem = hjb.ControlProblem(
        sense="max",
        states={"q": hjb.State((-10, 10), integer=True)},
        controls={"ask": LINE, "bid": LINE},
        running=f"-{penalty}*q**2",
        horizon=years,
        jumps=[
            hjb.Jump(rate=f"{orders}*exp(-{decay}*{quote})", to={"q": to}, payoff=quote)
            for quote, to in (("ask", "q - 1"), ("bid", "q + 1"))
        ],
        report={"v": {"of": "value", "at": {"q": [-2, 3]}}},
    )
    # exp(decay V) solves a linear system.
    q = np.arange(-10, 11)
    trades = orders * np.exp(-1) * (np.eye(21, k=1) + np.eye(21, k=-1))
    true = np.log(linalg.expm(years * (trades - np.diag(decay * penalty * q**2))).sum(axis=1))
    assert_covered(hjb.solve(problem, tol=1e-5).value(q=[-2, 3]), true[[8, 13]] / decay)


@pytest.mark.slow
def test_a_queue_whose_search_ends_before_newton_s_method_does():
    """The true cost is from policy iteration on 4,000 states, with the control in closed form."""
    moves = [(77.03976794192495, "n + 1"), ("u", "n - 1")]
    queue = hjb.ControlProblem(
        sense="min",
        discount=0.7905305345100825,
        running="n + 0.000821366129193202*u**2",
        states={"n": hjb.State((0, np.inf), integer=True)},
        controls={"u": (0, 215.9488965060057)},
        jumps=[hjb.Jump(rate=rate, to={"n": to}) for rate, to in moves],
        report={"v": {"of": "value", "at": {"n": [10, 5]}}},
    )
    found = hjb.solve(queue, tol=1e-7).value(n=10)
    assert abs(found.value - 12.700729623862749) <= found.error
