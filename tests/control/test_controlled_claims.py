"""Reinsurance of single claims, and a natural borrowing limit."""

import numpy as np
import pytest
from scipy import integrate, stats

import hjb
from hjb._solvers.control.discrete.jumps.arrival import Targets
from hjb._solvers.control.discrete.jumps.capped import CappedJump, jump_term
from hjb._solvers.control.discrete.mesh import Mesh

INF = np.inf


def insurer(law, landing="x - min(size, r)", drift="1.3*limited_mean(claim, r) - 0.2", **keys):
    ends = keys.pop("ends", (hjb.Value(1), hjb.Value(0)))
    return hjb.ControlProblem(
        sense=keys.pop("sense", "min"),
        laws={"claim": law},
        states={"x": hjb.State((0, INF), drift, 0, *ends)},
        controls={"r": (0, INF)},
        jumps=[hjb.Jump(rate=keys.pop("rate", 1), size="claim", to={"x": landing})],
        **keys,
    )


def term_of(problem):
    mesh = Mesh(problem.process, [np.linspace(0, 8, 161)])
    targets = Targets(mesh, 1.0, np.zeros(mesh.size, bool), 3)
    return jump_term(problem.process.jumps[0], targets, {"r"}, 10), mesh


@pytest.mark.parametrize("landing", ["x - min(r, size)", "x - size + max(size - r, 0)"])
@pytest.mark.parametrize("law", [stats.gamma(2), stats.lomax(1.5), {"values": [0.3, 1, 1.2, 5]}])
def test_one_cumulative_sum_gives_the_expectation_at_every_retention(law, landing):
    term, mesh = term_of(insurer(law, landing))
    x, node, caps = mesh.axes[0], 60, np.array([0.1, 1.1, 2.999, 3.001, 50])
    v, values = np.exp(-x / 2) / 2, mesh.at(slice(None), 0.0)
    with np.errstate(all="ignore"):
        change = term.expected(v, v, {**values, "r": np.ones(len(x))})
        found = change({**mesh.at([node], 0.0), "r": caps[:, None]}, np.array([node]))[0][:, 0]

    def worth(z):
        return np.where(z > 3, 1.0, np.exp((z - 3) / 2) / 2)

    for r, own in zip(caps, found + v[node], strict=True):
        if isinstance(law, dict):
            exact = worth(np.minimum(law["values"], r)).mean()
        else:
            exact = integrate.quad(lambda z: worth(z) * law.pdf(z), 0, min(r, 3))[0]
            exact += law.sf(min(r, 3)) * worth(r)
        assert own == pytest.approx(exact, rel=1e-3)


@pytest.mark.parametrize("landing", ["x - r*min(size, 2)", "x - min(size, r) - 0.1*size"])
def test_a_landing_with_another_use_of_the_size_or_the_control_has_no_cap(landing):
    assert not isinstance(term_of(insurer({"law": "expon"}, landing))[0], CappedJump)


@pytest.mark.parametrize(
    "kept", ["min(size, r)", pytest.param("min(2*size, 2*r)/2", marks=pytest.mark.slow)]
)
def test_a_retention_between_no_cover_and_the_surplus_is_found(kept):
    """Azcue and Muler's example. The values are from a march of its Volterra equation."""
    problem = insurer(
        stats.gamma(2),
        f"x - {kept}",
        "10.8*limited_mean(claim, r) - 0.2",
        sense="max",
        rate=10,
        discount=0.1,
        ends=(hjb.Value(0),),
        singular=[hjb.Singular(direction={"x": -1}, payoff=1)],
        report={"worth": {"of": "value", "at": {"x": [2, 5]}}},
    )
    solution = hjb.solve(problem, tol=5e-3)
    found = solution.report()["worth"]
    assert (np.abs(found.value - [4.7149906, 7.9401449]) <= found.error).all()
    assert solution.control("r", x=[1, 4]).value == pytest.approx([1, 2.49], rel=0.05)


def test_a_control_of_the_noise_is_not_held_where_it_just_avoids_upwinding():
    gamma, theta, gain, discount = 0.46, 0.28, 0.22, 0.265
    problem = hjb.ControlProblem(
        sense="max",
        discount=discount,
        running=f"-exp(-{gamma}*x)",
        states={"x": hjb.State((-INF, INF), f"1.5 - {1 + theta}*exp(-r) + {gain}*p", "p")},
        controls={"r": (0, INF), "p": (0, INF)},
        jumps=[hjb.Jump(rate=1, size={"law": "expon"}, to={"x": "x - min(size, r)"})],
        report={"utility": {"of": "value", "at": {"x": [1.3, -1.8]}}},
    )
    r = np.log1p(theta) / gamma
    cost = gamma * ((1 + theta) * np.exp(-r) + np.expm1((gamma - 1) * r) / (gamma - 1))
    exact = -np.exp(-gamma * np.array([1.3, -1.8])) / (discount + 1.5 * gamma - cost + gain**2 / 2)
    found = hjb.solve(problem, tol=3e-5).report()["utility"]
    assert (np.abs(found.value - exact) <= found.error).all()


@pytest.mark.parametrize(("limit", "low"), [(-0.5 / 0.03, 0.5), (0, 0.01)])
def test_the_limit_is_singular_only_if_one_regime_has_nothing_to_consume_there(limit, low):
    """The low regime lasts for ever, and in it the household consumes exactly its income."""
    problem = hjb.ControlProblem(
        sense="max",
        discount=0.03,
        running="-1/c",
        regimes=hjb.Regimes(names=["low", "high"], generator=[[0, 0], [0.2, -0.2]]),
        parameters={"income": {"low": low, "high": 1.5}},
        states={"a": hjb.State((limit, INF), "income + 0.03*a - c", 0, "constrained")},
        controls={"c": (0, INF)},
        report={"utility": {"of": "value", "at": {"a": [0, 5]}}},
    )
    found = hjb.solve(problem, tol=1e-3).report()["utility"]
    assert (np.abs(found.value + 1 / (0.03 * (low + 0.03 * np.array([0, 5])))) <= found.error).all()


def test_consumption_does_not_stay_vast_where_the_first_value_is_flat():
    problem = hjb.ControlProblem(
        sense="max",
        discount=0.05,
        running="-1/c",
        controls={"c": (0, INF)},
        states={"x": hjb.State((-1 / 0.03, INF), "0.03*x + 1 - c", lower="constrained")},
        report={"v": {"of": "value", "at": {"x": [-33, 0, 10]}}},
    )
    x = np.array([10, 13, 15])
    found = hjb.solve(problem, tol=1e-4).value(x=x)
    assert np.all(np.abs(found.value + 625 / (x + 1 / 0.03)) <= found.error)
    assert np.all(found.error < 1e-2)
