"""Random ruin problems with known answers.

Each is made up with claims and waits of about 1, then stated in random units of money and time.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import mpmath as mp
import numpy as np

import hjb
from benchmarks.audit import _ruin_exact as exact
from benchmarks.audit._ruin_exact import Jump
from benchmarks.harness import Case

Made = tuple[dict[str, Any], dict[str, Any], list[Any]]


@dataclass(frozen=True)
class Dice:
    """The random numbers and the units of one problem."""

    rng: np.random.Generator
    money: float
    time: float

    def between(self, lo: float, hi: float) -> float:
        return float(np.exp(self.rng.uniform(np.log(lo), np.log(hi))))

    def chance(self, p: float) -> bool:
        return bool(self.rng.random() < p)

    def points(self, most: float, zero: bool = True) -> list[float]:
        count = self.rng.integers(1, 5)
        points = sorted(self.between(most / 300, most) for _ in range(count))
        return [0.0] * (zero and self.chance(0.4)) + points

    def loading(self) -> float:
        return self.between(1e-4, 1e-2) if self.chance(0.15) else self.between(0.02, 4)

    def at(self, x: list[float], **more: Any) -> dict[str, Any]:
        return {"x": [u * self.money for u in x], **more}

    def expon(self, rate: float = 1.0) -> dict[str, Any]:
        return {"law": "expon", "scale": self.money / rate}

    def model(self, premium: float, size: Any = None, **more: Any) -> dict[str, Any]:
        claims = [{"rate": 1 / self.time, "size": size or self.expon()}]
        return {"premium": premium * self.money / self.time, "claims": claims, **more}


def _exponential(dice: Dice) -> Made:
    """Every report for exponential claims."""
    c, money = 1 + dice.loading(), dice.money
    discount = dice.between(1e-4, 3) if dice.chance(0.5) else 0.0
    b = c - 1 - mp.mpf(discount)
    rate = (b + mp.sqrt(b * b + 4 * c * discount)) / (2 * c)
    x = dice.points(dice.between(2, 100) / float(rate))
    value = [(1 - rate) * mp.exp(-rate * u) for u in x]
    report: dict[str, Any] = {"of": "gerber_shiu", "discount": discount / dice.time}
    level, kind = dice.between(0.01, 8), dice.rng.integers(6)
    if kind == 0:
        return dice.model(c), {**report, "of": "adjustment_coefficient"}, [rate / money]
    if kind == 1:
        return dice.model(c), {**report, "of": "cramer_lundberg_constant"}, [1 - rate]
    if kind == 2:
        p = dice.between(1e-8, 0.5 / c)
        capital = money * -mp.log(p * mp.mpf(c)) / (1 - 1 / mp.mpf(c))
        return dice.model(c), {"of": "capital", "probability": p}, [capital]
    report["at"] = dice.at(x)
    if kind == 3:
        report["penalty"] = f"deficit <= {level * money!r}"
        return dice.model(c), report, [-mp.expm1(-level) * v for v in value]
    if kind == 4:
        return dice.model(c), {**report, "penalty": "deficit**2"}, [2 * money**2 * v for v in value]
    # Gerber and Shiu's density, from the scale function of the process.
    rho = discount / (c * rate)
    scale = lambda u: ((1 + rho) * mp.exp(rho * u) - (1 - rate) * mp.exp(-rate * u)) * (u >= 0)  # noqa: E731
    with mp.workdps(400):
        rate = (b + mp.sqrt(b * b + 4 * c * mp.mpf(discount))) / (2 * c)
        rho = discount / (c * rate)
        x = [u for u in x if rho * u < 500] or [0.0]
        green = [mp.exp(-rho * level) * scale(u) - scale(mp.mpf(u) - level) for u in x]
    density = [g * mp.exp(-level) / (c * (rho + rate) * money) for g in green]
    report.update(of="surplus_density", before=level * money, at=dice.at(x))
    return dice.model(c), report, density


def _claims(dice: Dice) -> tuple[dict[str, Any], list[Jump], list[float], list[float]]:
    """A way for claims to arrive: its keys, jumps, outgo by state, and stationary weights."""
    kind, time = dice.rng.integers(4), dice.time
    slow, fast = dice.between(0.3, 1), dice.between(1.1, 30)
    if kind == 0:
        share = dice.rng.uniform(0.05, 0.95)
        size = {"mix": [dice.expon(slow), dice.expon(fast)], "weights": [share, 1 - share]}
        jumps = [Jump(0, 0, share, (slow,)), Jump(0, 0, 1 - share, (fast,))]
        return (
            {"claims": [{"rate": 1 / time, "size": size}]},
            jumps,
            [share / slow + (1 - share) / fast],
            [1],
        )
    if kind == 1:
        k = int(dice.rng.integers(2, 4))
        waiting = {"law": "gamma", "a": k, "scale": time / k}
        jumps = [Jump(i, i + 1, k) for i in range(k - 1)] + [Jump(k - 1, 0, k, (slow,))]
        keys = {"claims": [{"waiting": waiting, "size": dice.expon(slow)}]}
        return keys, jumps, [1 / slow] * k, [1] + [0] * (k - 1)
    if kind == 2:
        now = dice.rng.uniform(0.05, 0.95)
        by_claim = {"size": dice.expon(fast), "at_once": now}
        keys = {"claims": [{"rate": 1 / time, "size": dice.expon(slow), "by_claim": by_claim}]}
        jumps = [
            Jump(owed, later, 1 - now if later else now, (slow, *[fast] * (1 + owed - later)))
            for owed in (0, 1)
            for later in (0, 1)
        ]
        return keys, jumps, [1 / slow + 1 / fast] * 2, [1, 0]
    a, b, storm = dice.between(0.01, 30), dice.between(0.01, 30), dice.between(1, 10)
    generator = [[-a / time, a / time], [b / time, -b / time]]
    keys = {
        "regimes": {"names": ["calm", "storm"], "generator": generator},
        "parameters": {"rate": {"calm": 1 / time, "storm": storm / time}},
        "claims": [{"rate": "rate", "size": dice.expon(slow)}],
    }
    jumps = [Jump(0, 1, a), Jump(1, 0, b), Jump(0, 0, 1, (slow,)), Jump(1, 1, storm, (slow,))]
    return keys, jumps, [(b + a * storm) / (a + b) / slow] * 2, [b / (a + b), a / (a + b)]


def _markov(dice: Dice) -> Made:
    """Regimes, waits or by-claims, with any of diffusion, income, dividends and a maximum."""
    keys, jumps, outgo, start = _claims(dice)
    money, time, loading = dice.money, dice.time, dice.loading()
    c, options, most = outgo[0] * (1 + loading), {}, min(dice.between(3, 60) / loading, 3000)
    volatility = dice.between(1e-3, 3) if dice.chance(0.5) else 0.0
    if dice.chance(0.3):
        rate, share = dice.between(0.3, 10), dice.rng.uniform(0.1, 0.9)
        keys["income"] = [{"rate": share * c * rate / time, "size": dice.expon(rate)}]
        jumps += [Jump(i, i, share * c * rate, (rate,), up=True) for i in range(len(outgo))]
        c *= 1 - share
    if dice.chance(0.35):
        level, paid = dice.between(1e-3, 100), dice.between(0.01, 2)
        keys["dividends"] = {"above": level * money, "rate": paid * money / time}
        c, options["steps"] = c + paid, [(level, paid)]
    keys.update(premium=c * money / time, volatility=volatility * money / time**0.5)
    x = dice.points(most)
    report: dict[str, Any] = {"of": "ruin_probability", "at": dice.at(x)}
    if dice.chance(0.4):
        options.update(discount=dice.between(1e-3, 1), decay=dice.between(0.05, 10))
        penalty = f"exp(-deficit*{options['decay'] / money!r})"
        report.update(of="gerber_shiu", discount=options["discount"] / time, penalty=penalty)
    else:
        if volatility and dice.chance(0.5):
            report["cause"] = "claim" if dice.chance(0.5) else "oscillation"
            options["oscillation" if report["cause"] == "claim" else "by_claim"] = 0
        if dice.chance(0.3):
            top = max(x[-1], options.get("steps", [[0]])[0][0]) * dice.between(1.01, 5)
            options["maximum"], report["maximum"] = top, top * money
    value = exact.markov_penalty([c] * len(outgo), volatility, jumps, **options)
    truth = [mp.re(mp.fdot(start, value(u))) for u in x]
    if volatility and x[0] == 0:
        truth[0] = options.get("oscillation", 1)
    return keys, report, truth


def _varying_premium(dice: Dice) -> Made:
    money, time, x = dice.money, dice.time, dice.points(dice.between(3, 60))
    report = {"of": "ruin_probability", "at": dice.at(x)}
    if dice.chance(0.6):
        c, interest = dice.between(0.3, 3), dice.between(1e-3, 1)
        keys = dice.model(c, interest=interest / time)
        return keys, report, [exact.with_interest(u, c, interest) for u in x]
    low, high, level = dice.between(0.7, 4), 1 + dice.loading(), dice.between(0.01, 20)
    step = f"where(x < {level * money!r}, {low * money / time!r}, {high * money / time!r})"
    keys = {**dice.model(low), "premium": step}
    return keys, report, [exact.with_stepped_premium(u, low, high, level) for u in x]


def _other_densities(dice: Dice) -> Made:
    """Heavy tails and poles."""
    loading = dice.loading()
    if dice.chance(0.5):
        a = 1 + dice.between(0.05, 5)
        size, x = {"law": "lomax", "c": a, "scale": (a - 1) * dice.money}, dice.points(1e5, False)
        transform = lambda s: a * mp.exp(s * (a - 1)) * mp.expint(mp.mpf(a) + 1, s * (a - 1))  # noqa: E731
    else:
        a = dice.between(0.03, 8)
        size, x = {"law": "gamma", "a": a, "scale": dice.money / a}, dice.points(8, False)
        transform = lambda s: (1 + s / a) ** -a  # noqa: E731
    keys = {"loading": loading, "claims": [{"rate": 1 / dice.time, "size": size}]}
    if dice.chance(0.5):  # regimes that change nothing, so that the general route is taken
        switch = dice.between(0.01, 10) / dice.time
        keys["regimes"] = {"names": ["a", "b"], "generator": [[-switch, switch], [switch, -switch]]}
    report = {"of": "ruin_probability", "at": dice.at(x)}
    return keys, report, [exact.classical(u, loading, transform) for u in x]


def _atoms(dice: Dice) -> Made:
    count = int(dice.rng.choice([1, 2, 3, 6, 20, 60]))
    values = dice.rng.uniform(0.4, 2, count)
    values = np.unique(np.ceil(4 * values) / 4 if dice.chance(0.4) else values)
    weights = dice.rng.uniform(0.1, 1, len(values))
    c = float(values @ weights / weights.sum()) * (1 + dice.loading())
    x = dice.points(12 if len(values) < 4 else 4 if len(values) < 10 else 1.8)
    size = {"values": list(values * dice.money), "weights": list(weights / weights.sum())}
    truth = [exact.with_atoms(u, c, values.tolist(), weights.tolist()) for u in x]
    return dice.model(c, size), {"of": "ruin_probability", "at": dice.at(x)}, truth


def _horizon(dice: Dice) -> Made:
    c, horizon = dice.between(0.7, 3), dice.between(0.01, 1000)
    x = dice.points(min(5 + horizon**0.5, 20), zero=False)
    report = {"of": "ruin_probability", "horizon": horizon * dice.time, "at": dice.at(x)}
    if horizon < 60 and dice.chance(0.3):
        keys = dice.model(c, {"values": [dice.money]})
        return keys, report, [exact.unit_claims_within(u, c, horizon) for u in x]
    volatility = dice.between(0.03, 2) if dice.chance(0.4) else 0.0

    def transform(s: Any) -> Any:
        value = exact.markov_penalty([c], volatility, [Jump(0, 0, 1, (1,))], s)
        return mp.matrix([value(u)[0] / s for u in x])

    keys = dice.model(c, volatility=volatility * dice.money / dice.time**0.5)
    return keys, report, list(exact.invert(transform, horizon))


FAMILIES: dict[str, Callable[[Dice], Made]] = {
    "exponential": _exponential,
    "markov": _markov,
    "varying premium": _varying_premium,
    "heavy or singular": _other_densities,
    "atoms": _atoms,
    "horizon": _horizon,
}


def draw(rng: np.random.Generator, family: str | None = None) -> Case:
    """Return a problem of one of the `FAMILIES`."""
    family = family or str(rng.choice(list(FAMILIES), p=[0.2, 0.35, 0.1, 0.13, 0.1, 0.12]))
    dice = Dice(rng, 10 ** rng.uniform(-6, 9), 10 ** rng.uniform(-3, 3))
    with exact.precise:
        keys, report, truth = FAMILIES[family](dice)
    solver = {"tol": 10 ** rng.uniform(-9, -3)}
    problem = hjb.RuinProblem(**keys, solver=solver, report={"answer": report})
    # Rounding the inputs into their units moves a small net profit, and with it the answer.
    return Case(f"ruin: {family}", problem, {"answer": [float(v) for v in truth]}, 1e-12)
