"""The catalogue's explicit solutions satisfy their own equations, whatever the parameters."""

import numpy as np
import pytest

import hjb
from problems._control import MODELS, diffusion_limit

BY_NAME = {model.name: model for model in MODELS}


def explicit(name, **changes):
    model = BY_NAME[name]
    return model.exact(**({key: value for key, (value, _) in model.parameters.items()} | changes))


def imbalance(problem, solution, x, h):
    """The HJB equation's largest term at x over all actions, by differences and a plain search."""
    (state,), terms = problem.process.states, problem.terms
    at = {"t": 0.3 * terms.horizon} if np.isfinite(terms.horizon) else {}

    def value(y, **when):
        return solution["value"](**{state.name: y}, **(at | when))

    v = value(x + h * np.arange(-2, 3))
    slope, curvature = v @ [1, -8, 0, 8, -1] / (12 * h), v @ [-1, 16, -30, 16, -1] / (12 * h * h)
    here = {state.name: x, "regime": 0, **at}
    for axis, control in enumerate(terms.controls):
        lo, hi = (np.clip(bound.evaluate(here), -20, 20) for bound in control.values)
        count = 20001 if len(terms.controls) == 1 else 1501
        here[control.name] = (lo + (hi - lo) * np.linspace(0.002, 1, count) ** 2).reshape(
            -1, *[1] * axis
        )
    parts = [
        state.drift(**here) * slope,
        state.volatility(**here) ** 2 / 2 * curvature,
        terms.running(**here) - terms.discount(**here) * v[2],
    ]
    if at:
        step = 1e-4 * terms.horizon
        parts.append((value(x, t=at["t"] + step) - value(x, t=at["t"] - step)) / (2 * step))
    for jump in problem.process.jumps:
        sizes = np.linspace(0, x, 4001)
        beyond = jump.size.sf(x) * value(0.0) if state.lower.kind == "slope" else 0
        beyond -= state.lower.data() * jump.size.stop_loss(x)
        inside = np.trapezoid(value(x - sizes) * jump.size.pdf(sizes), sizes)
        parts += [jump.rate() * (inside + beyond), -jump.rate() * v[2]]
    total = terms.sign * sum(parts)
    best = np.argmax(total)
    size = sum(np.abs(np.broadcast_to(part, np.shape(total)).flat[best]) for part in parts)
    options = [np.max(total) / size]
    if terms.singular:
        options.append(1 - slope)
    if terms.stop is not None:
        options.append(terms.stop(**here) / v[2] - 1)
    for move in terms.impulses:
        z = np.linspace(0, x, 4001)
        options.append(np.max(value(x - z) + move.payoff(x=x, z=z)) / v[2] - 1)
    return max(options)


@pytest.mark.parametrize(
    ("name", "changes", "points"),
    [
        ("proportional-reinsurance", {"eta": 1.7}, [0.2, 1]),
        ("proportional-reinsurance", {"eta": 0.4}, [0.2, 3]),
        ("new-business", {"rho": 0.4}, [0.5, 4, 12]),
        ("new-business", {"rho": -0.6, "r": 0.2}, [0.5, 4, 9]),
        ("new-business-policies", {"r": 0.2}, [1, 5]),
        ("browne-investment", {"rho": -0.5, "alpha": -0.1}, [1, 4]),
        ("dynamic-excess-of-loss", {"eta": 0.1, "mean": 2.0, "rate": 3.0}, [1, 9]),
        ("utility-reinsurance", {"risk": 0.3, "r": 0.1}, [-1, 2]),
        ("utility-reinsurance", {"risk": 0.38, "r": -0.1}, [0.5]),
        ("dividend-barrier", {"mu": 0.4, "sigma": 2.0}, [0.3, 2, 9]),
        ("dividend-barrier", {"mu": -0.4}, [0.3]),
        ("dividend-barrier-claims", {"mean": 0.7, "rate": 1.4}, [0.3, 3, 15]),
        ("dividend-barrier-claims", {"delta": 0.9}, [0.3, 3]),
        ("dividends-and-reinsurance", {"mu": 0.5}, [0.5, 2.5, 8]),
        ("lump-dividends", {"fee": 0.05}, [0.5, 4, 12]),
        ("lump-dividends", {"fee": 9.0, "mu": -0.2}, [0.5, 30]),
        ("capital-injections", {"price": 3.0, "mean": 0.8}, [0.2, 2, 12]),
        ("capital-injections", {"price": 1.02}, [0.2, 2]),
        ("dividend-band", {"premium": 21.45}, [0.7, 3, 9, 20]),
        ("dividend-band", {"premium": 25.0}, [0.7, 9, 40]),
        ("firm-cash", {"sigma": 0.12, "liquidation": 0.7}, [0.03, 0.2, 1]),
        ("merton", {"gamma": -2.0, "rho": 0.5}, [0.5, 3]),
        ("perpetual-put", {"q": 0.08}, [20, 90]),
        ("american-put", {"q": 0.12, "years": 2.0}, [40, 90, 130]),
    ],
)
def test_the_equation_holds(name, changes, points):
    problem, solution = BY_NAME[name].problem(**changes), explicit(name, **changes)
    for x in points:
        assert abs(imbalance(problem, solution, float(x), 1e-3 * abs(x))) < 1e-4


def test_investment_threshold_and_values():
    solution = explicit("technology-investment")
    assert solution["thresholds"]() == pytest.approx([0.840930633626], abs=1e-12)
    assert solution["value"](x=0) == pytest.approx(1, abs=1e-15)
    deep = explicit("technology-investment", sigma1=1.2, sigma2=1.1, cost=3.0)
    assert deep["value"](x=18.3) == pytest.approx(1.54852997575e-14, rel=1e-11, abs=0)
    never = explicit("technology-investment", gain=-0.9)
    assert never["thresholds"]().size == 0
    assert never["value"](x=1) == pytest.approx(np.exp(-2.5))


def test_dynamic_proportional_without_useful_reinsurance_is_the_classical_model():
    solution, x = explicit("dynamic-proportional", eta=0.2, theta=0.9, mean=2.0), np.array([0, 150])
    np.testing.assert_allclose(solution["value"](x=x), np.exp(-x / 12) / 1.2, rtol=1e-7)


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("technology-investment", {"theta": 1.0}),
        ("technology-investment", {"sigma2": 1.5}),
        ("technology-investment", {"gain": 1.0}),
        ("technology-investment", {"cost": -1}),
        ("new-business", {"rho": 1}),
        ("capital-injections", {"price": 0.9}),
        ("lump-dividends", {"fee": 0}),
        ("firm-cash", {"fastest": 0.2}),
        ("merton", {"gamma": 1}),
        ("american-put", {"years": 0}),
    ],
)
def test_parameters_outside_the_model_are_named(name, changes):
    with pytest.raises(hjb.InputError, match=f"parameters.{next(iter(changes))}"):
        BY_NAME[name].problem(**changes)


def test_diffusion_limit():
    limit = diffusion_limit(rate=2, mean=1, second_moment=2, premium=3, reinsurance_premium=3.5)
    assert limit == {"eta": 1, "sigma": 2, "theta": 1.5}
    with pytest.raises(hjb.InputError, match="variance"):
        diffusion_limit(rate=2, mean=3, second_moment=2, premium=7)
