"""Games against an opponent: known values, both policies, the order of choosing, and refusals."""

import numpy as np
import pytest

import hjb
from hjb._solvers.control.infinity.riccati import quadratic_winner
from tests.control.support import (
    DIVIDENDS,
    HALF_LINE,
    LINE,
    RUIN,
    assert_agree,
    assert_covers,
    claims,
    problem,
    solve,
)

ZERO_ENDS = {"lower": hjb.Value(0), "upper": hjb.Value(0)}


def against(**controls):
    return {"opponent": hjb.Opponent(controls=controls)}


def regulator(price, **keys):
    cost = f"x**2 + u**2 - {price}*w**2"
    players = {"controls": {"u": LINE}, **against(w=LINE)}
    return problem("min", LINE, "u + w", 1, running=cost, **players, **keys)


@pytest.mark.parametrize("name", ["robust-reinsurance", "callable-put"])
def test_the_catalogue_agrees_with_its_explicit_solutions(name):
    game = hjb.model(name)
    found, exact = hjb.solve(game).report(), game.model.exact(**game.model_parameters)
    for report in game.reports:
        assert_covers(found[report.name], exact[report.of](**report.options, **report.at), 1e-3)


@pytest.mark.parametrize("doubt", [0.01, 0.5, 7])
def test_an_entropy_penalty_is_an_exponential_transform(doubt):
    """Without a discount, rounding in the flat tail must not look like a gain."""

    def insurer(tilt, **keys):
        drift = f"2*a - 0.8 + a*{tilt}"
        return problem("min", HALF_LINE, drift, "a", **RUIN, controls={"a": (0, 1)}, **keys)

    after, x = "min(1, exp(-3.9*(x - 0.2)))", [0.1, 0.7]
    plain = solve(insurer(0, stop=after), x, 1e-10)
    stop, penalty = f"log1p(expm1({doubt})*{after})/{doubt}", f"-w**2/{2 * doubt}"
    game = solve(insurer("w", stop=stop, running=penalty, **against(w=LINE)), x)
    true = np.log1p(np.expm1(doubt) * plain.value(x=x).value) / doubt
    assert_covers(game.value(x=x), true, 1e-6, doubt=1e-10)
    assert_agree(game.thresholds(), plain.thresholds())


@pytest.mark.parametrize(
    "action",
    [
        {"singular": DIVIDENDS["singular"]},
        {"impulses": [hjb.Impulse(choose={"z": (0, "x")}, to={"x": "x - z"}, payoff="z - 0.5")]},
    ],
    ids=["singular", "impulses"],
)
def test_the_lowest_drift_of_a_range_counts(action):
    keys = {"lower": hjb.Value(0), "discount": 0.1, **action}
    game = solve(problem("max", HALF_LINE, "w", 2, **keys, **against(w=(0.7, 1.3))), 2, 1e-4)
    plain = solve(problem("max", HALF_LINE, 0.7, 2, **keys), 2, 1e-4)
    assert_agree(game.value(x=2), plain.value(x=2))
    assert_agree(game.thresholds(), plain.thresholds())
    assert game.control("w", x=2).value == pytest.approx(0.7)


def test_the_opponent_sets_the_rate_of_claims():
    game = problem("min", HALF_LINE, 1.5, **RUIN, jumps=claims(rate="w"), **against(w=(0.8, 1.2)))
    assert_covers(solve(game, 2, 1e-3).value(x=2), 0.8 * np.exp(-0.4), 1e-3)


def test_a_horizon_follows_riccati():
    k, found = np.sqrt(3 / 4), solve(regulator(4, horizon=1), 1, 1e-3)
    square = np.tanh(k) / k
    assert_covers(found.value(x=1), square + np.log(np.cosh(k)) / k**2, 1e-3)
    assert_covers(found.control("u", x=1), -square, 0.1)
    assert_covers(found.control("w", x=1), square / 4, 0.1)
    assert any("does not matter" in note for note in found.notes)


def test_both_sides_stop_in_the_plane():
    """Along the diagonal, V = sinh(z)/cosh(2) between the thresholds -2 and 2."""
    z, fee = "(x + y)/sqrt(2)", 2 - np.tanh(2)
    game = hjb.ControlProblem(
        sense="max",
        discount=0.5,
        stop=f"{z} - {fee}",
        opponent=hjb.Opponent(stop=f"{z} + {fee}"),
        states=dict.fromkeys("xy", hjb.State(LINE, 0, 1)),
        report={"v": {"of": "value", "at": {"x": 1, "y": 0.4}}},
    )
    found = hjb.solve(game, tol=1e-2).report()["v"]
    assert_covers(found, np.sinh(1.4 / np.sqrt(2)) / np.cosh(2), 1e-2)


def test_the_opponent_answers_our_choice():
    sides = {"choices": [-1, 1]}
    keys = {"discount": 0.5, "running": "u*w", "controls": {"u": sides}, **against(w=sides)}
    pennies = solve(problem("max", (-1, 1), 0, 1, **ZERO_ENDS, **keys), 0)
    assert_covers(pennies.value(x=0), 2 / np.cosh(1) - 2, 1e-6)
    assert pennies.control("u", x=0).value == -pennies.control("w", x=0).value
    assert any("order of choosing matters" in note for note in pennies.notes)


def test_our_stop_is_paid_if_both_stop():
    game = problem("max", (0, 1), 0, 1, **ZERO_ENDS, stop=2, opponent={"stop": 1})
    found = solve(game, 0.5)
    assert_covers(found.value(x=0.5), 2, 1e-6)
    assert found.action(x=0.5) == "stop"


@pytest.mark.parametrize(
    "keys", [{}, {"horizon": 1, "terminal": "max(strike - s, 0)"}], ids=["perpetual", "horizon"]
)
def test_a_region_of_one_point_is_acted_on(keys):
    report = {"v": {"of": "value", "at": {"s": 105}}}
    put = hjb.model("callable-put", penalty=4).replace(report=report, **keys)
    found = hjb.solve(put, tol=1e-3)
    assert list(found.action(s=[99, 100, 101])) == ["continue", "opponent", "continue"]
    assert_covers(found.thresholds("opponent"), [100.0], 1e-3)
    assert_agree(hjb.simulate(found, paths=500).report()["v"], found.report()["v"])


@pytest.mark.parametrize("keys", [{"discount": 0.1}, {"horizon": 3}], ids=["discount", "horizon"])
def test_a_cheap_disturbance_wins_without_bound(keys):
    with pytest.raises(hjb.SolveError, match="the opponent can win without bound"):
        solve(regulator(0.25, **keys), 1)


def test_a_game_in_the_plane_is_infinite_past_its_conjugate_point():
    """Each state has the value ``tan(k T)/k x^2`` and a constant, with ``k = sqrt(3)``."""
    game = hjb.ControlProblem(
        sense="min",
        running="x**2 + y**2 + u**2 + v**2 - (w**2 + z**2)/4",
        states={"x": hjb.State(LINE, "u + w", 1), "y": hjb.State(LINE, "v + z", 1)},
        controls={"u": LINE, "v": LINE},
        **against(w=LINE, z=LINE),
    )
    last = np.pi / 2 / np.sqrt(3)
    assert not quadratic_winner(game.replace(horizon=0.99 * last))
    for keys in {"horizon": 1.05 * last}, {"discount": 0.1}:
        with pytest.raises(hjb.SolveError, match="the opponent can win without bound"):
            hjb.solve(game.replace(**keys))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"opponent": {"control": {"w": (0, 1)}}}, "opponent.control"),
        ({"opponent": 1}, "opponent"),
        (against(w=(1, 0)), "opponent.controls.w"),
        ({"controls": {"w": (0, 1)}, **against(w=(0, 1))}, "opponent.controls.w"),
        ({"lower": "constrained", "stop": 0, **against(w=(-1, 1))}, "constrained, while w moves"),
    ],
)
def test_bad_opponents_are_named(keys, message):
    with pytest.raises(hjb.InputError, match=message):
        solve(problem("max", (0, 1), "w", discount=1, running="x", **ZERO_ENDS | keys), 0.5)


def test_too_many_controls_are_named():
    with pytest.raises(hjb.InputError, match=r"opponent\.controls has too many"):
        problem("max", LINE, "w0", 1, **against(**{f"w{k}": (0, 1) for k in range(300)}))


def test_an_extrapolated_reply_does_not_make_a_policy_infinite():
    """Our best policy stops at about 0.84, and the first solve knows the tilt only that far."""
    game = problem(
        "min",
        HALF_LINE,
        "2*a - 0.8 + a*w",
        "a",
        running="-w**2/4",
        stop="log1p(expm1(2)*min(1, exp(-4*(x - 0.2))))/2",
        controls={"a": (0, 1)},
        **RUIN,
        **against(w=LINE),
    )
    solution = hjb.solve(game, tol=1e-3, window={"x": (0.42, 0.42)})
    own = solution.policy_value({"a": 0.8}, x=0.42)
    # Never stopping costs more than the value, and less than it would against the best reply.
    assert solution.value(x=0.42).value < own.value < np.log1p(np.expm1(2) * np.exp(-1.05)) / 2
