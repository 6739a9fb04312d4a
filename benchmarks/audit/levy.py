"""Random problems with Levy densities, and ruin with coefficients that depend on the surplus.

Each is made up with jumps and rates of about 1, then stated in random units of money and time.
"""

from collections.abc import Callable
from typing import Any

import mpmath as mp
import numpy as np

import hjb
from benchmarks.audit import _levy_exact as exact
from benchmarks.audit._levy_exact import Levy, Tempered
from benchmarks.audit.ruin import Dice
from benchmarks.harness import Case

#: The keys of a problem, and the truth of each report.
Made = tuple[dict[str, Any], dict[str, list[Any]]]


def _index(dice: Dice) -> float:
    """Gamma and inverse Gaussian processes, the border of finite variation, or any other."""
    return float(dice.rng.choice([0, 0.5, 1, *dice.rng.uniform(-0.5, 1.9, 3).round(2)]))


def _stated(dice: Dice, process: Levy) -> tuple[float, float, list[dict[str, Any]]]:
    """Return the drift, the volatility and the densities, in the units of `dice`."""
    drift, entries = process.mean, []
    for jumps in process.jumps:
        compensated = jumps.index >= 1 or dice.chance(0.3)
        drift -= 0 if compensated else jumps.sign * jumps.moment(1)
        weight, decay = jumps.weight * dice.money**jumps.index / dice.time, jumps.decay / dice.money
        density = f"{weight!r}*exp(-{decay!r}*size)/size**{1 + jumps.index!r}"
        entries.append({"intensity": density, "sizes": [0, np.inf], "compensated": compensated})
    return drift * dice.money / dice.time, process.volatility * dice.money / dice.time**0.5, entries


def _surplus(dice: Dice) -> Levy:
    """A profitable process whose claims have a variance of 1 per unit time."""
    index = _index(dice)
    claims = Tempered(1 / Tempered(1, 1, index).moment(2), 1, index)
    return Levy(dice.between(0.1, 1.5), dice.between(0.1, 1) * dice.chance(0.4), [claims])


def _ruin(dice: Dice) -> Made:
    """Ruin under a density. A common factor on all terms changes only the clock."""
    process, x = _surplus(dice), dice.points(12, zero=False)
    premium, volatility, claims = _stated(dice, process)
    keys: dict[str, Any] = {"premium": premium, "volatility": volatility, "claims": claims}
    discount = dice.between(0.01, 1) * dice.chance(0.4)
    if not discount and dice.chance(0.4):
        clock = f"(1 + x/{dice.money!r})**{dice.rng.uniform(-1, 1.5):.2f}"
        keys |= {"premium": f"{premium!r}*{clock}", "volatility": f"{volatility!r}*sqrt({clock})"}
        claims[0]["intensity"] += f"*{clock}"
    report = {"of": "gerber_shiu", "discount": discount / dice.time, "at": dice.at(x)}
    return {**keys, "report": {"ruin": report}}, {"ruin": [process.ruin(u, discount) for u in x]}


def _invested(dice: Dice) -> Made:
    """Ruin falls as a power, which may be close to 0, or is certain."""
    volatility, x = dice.between(0.1, 1), dice.points(dice.between(10, 1e5), zero=False)
    power = dice.between(0.01, 8) if dice.chance(0.85) else -dice.between(1e-3, 1)
    interest, rate = (1 + power) * volatility**2 / 2, dice.between(0.02, 1)
    keys = dice.model(0, interest=interest / dice.time)
    keys["volatility"] = f"{volatility / dice.time**0.5!r}*x"
    keys["claims"][0]["rate"] = rate / dice.time
    keys["report"] = {"ruin": {"of": "ruin_probability", "at": dice.at(x)}}
    with mp.workdps(80):
        truth = [exact.invested_ruin(u, interest, volatility, rate) if power > 0 else 1 for u in x]
    return keys, {"ruin": truth}


def _control(dice: Dice, process: Levy, state: dict[str, Any], **keys: Any) -> dict[str, Any]:
    drift, volatility, entries = _stated(dice, process)
    for entry, jumps in zip(entries, process.jumps, strict=True):
        entry["to"] = {"x": "x + size" if jumps.sign > 0 else "x - size"}
    states = {"x": {"drift": drift, "volatility": volatility, **state}}
    return {"sense": "max", "states": states, "jumps": entries, **keys}


def _values(dice: Dice, x: list[float]) -> dict[str, Any]:
    return {"value": {"of": "value", "at": dice.at(x)}}


def _european(dice: Dice) -> Made:
    """A put on the exponential of a CGMY process, with a variance of 1 to 20 per cent."""
    index, decays = _index(dice), (dice.between(3, 12), dice.between(5, 25))
    variance, horizon = dice.between(0.01, 0.2), dice.between(0.1, 2)
    weight = variance / sum(Tempered(1, decay, index).moment(2) for decay in decays)
    jumps = [Tempered(weight, decays[0], index), Tempered(weight, decays[1], index, 1)]
    process = Levy(dice.rng.uniform(-0.1, 0.1), dice.between(0.05, 0.3) * dice.chance(0.3), jumps)
    x = [0.0] if dice.chance(0.5) else sorted(dice.rng.uniform(-0.2, 0.2, 3).tolist())
    keys = _control(dice, process, {"domain": [-np.inf, np.inf]}, report=_values(dice, x))
    keys |= {"horizon": horizon * dice.time, "terminal": f"max(1 - exp(x/{dice.money!r}), 0)"}
    return keys, {"value": [process.put(u, horizon) for u in x]}


def _dividends(dice: Dice) -> Made:
    """The best barrier is where the slope of the scale function is least (Loeffen, 2008)."""
    process, discount = _surplus(dice), dice.between(0.01, 0.1)
    scale, lo, hi = process.scale(discount), 1e-3, 1.0
    if scale(lo, 2) > 0:
        return _dividends(dice)  # it would be best to pay everything at once
    while scale(hi, 2) < 0:
        lo, hi = hi, 2 * hi
    barrier = mp.findroot(lambda b: scale(b, 2), (lo, hi), solver="anderson", tol=1e-24)
    x = [float(barrier) * share for share in sorted(dice.rng.uniform(0.1, 1, 2))]
    state = {"domain": [0, np.inf], "lower": {"value": 0}}
    keys = _control(dice, process, state, discount=discount / dice.time)
    keys["singular"] = [{"direction": {"x": -1}, "payoff": 1}]
    keys["report"] = {**_values(dice, x), "barrier": {"of": "thresholds"}}
    values = [dice.money * scale(u) / scale(barrier, 1) for u in x]
    return keys, {"value": values, "barrier": [dice.money * barrier]}


def _perpetual(dice: Dice) -> Made:
    """The American put without a horizon (Mordecki, 2002), if all jumps lead down."""
    index, decay, discount = _index(dice), dice.between(3, 12), dice.between(0.02, 0.1)
    jumps = Tempered(dice.between(0.02, 0.2) / Tempered(1, decay, index).moment(2), decay, index)
    volatility = dice.between(0.05, 0.3) * dice.chance(0.4)
    growth = discount * dice.rng.uniform(0.3, 0.9)
    process = Levy(growth - float(Levy(0, volatility, [jumps]).exponent(1)), volatility, [jumps])
    root = process.root(discount)
    strike = discount / root * (root - 1) / (discount - growth)  # the price at which one stops
    x = sorted(float(mp.log(strike)) + dice.between(0.1, 1) for _ in range(2))
    keys = _control(dice, process, {"domain": [-np.inf, np.inf]}, discount=discount / dice.time)
    keys["stop"] = f"max(1 - exp(x/{dice.money!r}), 0)"
    keys["report"] = {**_values(dice, x), "edge": {"of": "thresholds"}}
    above = [u - mp.log(strike) for u in x]
    values = [process.ruin(u, discount) - strike * process.ruin(u, discount, 1) for u in above]
    return keys, {"value": values, "edge": [dice.money * mp.log(strike)]}


FAMILIES: dict[str, Callable[[Dice], Made]] = {
    "ruin": _ruin,
    "invested": _invested,
    "european": _european,
    "dividends": _dividends,
    "perpetual": _perpetual,
}


def draw(rng: np.random.Generator, family: str | None = None) -> Case:
    """Return a problem of one of the `FAMILIES`."""
    family = family or str(rng.choice(list(FAMILIES)))
    dice = Dice(rng, 10 ** rng.uniform(-4, 6), 10 ** rng.uniform(-2, 2))
    with exact.precise:
        keys, truth = FAMILIES[family](dice)
    if "states" in keys:
        problem: Any = hjb.ControlProblem(**keys, solver={"tol": 10 ** rng.uniform(-5, -3)})
    else:
        problem = hjb.RuinProblem(**keys, solver={"tol": 10 ** rng.uniform(-7, -3)})
    numbers = {name: [float(value) for value in values] for name, values in truth.items()}
    return Case(f"levy: {family}", problem, numbers, 1e-10)
