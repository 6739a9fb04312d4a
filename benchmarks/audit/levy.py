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


FAMILIES: dict[str, Callable[[Dice], Made]] = {
    "ruin": _ruin,
    "invested": _invested,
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
