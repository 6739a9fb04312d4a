"""Ruin problems that belong to no family: checked by identities and by restatements.

An identity holds for any premium, penalty or horizon, so those are drawn freely. A restatement
must give the answer of the plain statement, solved to a far tighter tolerance.
"""

import re
import warnings

import mpmath as mp
import numpy as np

import hjb
from benchmarks.audit import _ruin_exact as exact
from benchmarks.audit._figures import figure
from benchmarks.audit._formulas import Formula, as_function, formula
from benchmarks.audit._ruin_quadrature import with_any_premium, with_erlang_waits
from benchmarks.audit.ruin import Dice, _claims
from benchmarks.harness import Case


def draw(rng: np.random.Generator) -> Case:
    makers = [any_premium, losing_stretch, any_figure, regular_waits, lattice, restated]
    maker = makers[rng.choice(len(makers), p=[0.25, 0.12, 0.25, 0.08, 0.08, 0.22])]
    dice = Dice(rng, 10 ** rng.uniform(-6, 9), 10 ** rng.uniform(-3, 3))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hjb.HJBWarning)
        keys, report, truth, doubt = maker(dice)
    solver = {"tol": dice.between(1e-4 if maker is lattice else 1e-7, 1e-3)}
    problem = hjb.RuinProblem(**keys, solver=solver, report={"answer": report})
    return Case(maker.__name__.replace("_", " "), problem, {"answer": truth}, doubt)


def _written(dice, text, names, may_hide):
    """A formula as text, as a function, or as a function that cannot be traced."""
    if "L," not in text and dice.chance(0.5):
        return text
    return as_function(text, names, may_hide and dice.chance(0.5))


def _in_money(dice, text, **names):
    return re.sub(
        r"\b[A-Z]\b", lambda m: f"({names[m[0]]}/{dice.money!r})" if m[0] in names else m[0], text
    )


def any_premium(dice):
    """Stretches of profit and loss, of any shape and width, near and far."""
    rng, far = dice.rng, 1 + dice.between(0.05, 2)
    text, marks, wide = repr(far), [1.0], True
    for _ in range(rng.integers(1, 4)):
        start = dice.between(0.3, 3000)
        width = (
            start * dice.between(1e-5, 0.1) if dice.chance(0.4) else start * dice.between(0.1, 10)
        )
        z = f"((X - {start!r})/{width!r})"
        bumps = [f"({z} > 0)*({z} <= 1)", f"max(1 - abs({z}), 0)", f"exp(-({z})**2)"]
        bumps.append(f"(tanh(8*{z}) - tanh(8*{z} - 8))/2")
        inner = formula(rng, [Formula(f"clip(2*{z} - 1, -1, 1)", "")], rng.integers(1, 3)).text
        bumps.append(f"({z} > 0)*({z} < 1)*(2 + {inner})/3")
        depth = rng.uniform(0.2, 0.9) if dice.chance(0.7) else -rng.uniform(0, 3)
        text += f"*(1 - {depth!r}*{bumps[rng.integers(len(bumps))]})"
        marks += [m for m in start + width * np.arange(-7, 7.1, 0.25) if m > 0]
        wide &= width > 0.05 * start and "e+0" not in inner
    x = dice.points(60) if dice.chance(0.7) else [marks[len(marks) // 2] * rng.uniform(0.5, 2)]
    truth = with_any_premium(lambda x: as_function(text, "X")(x) + 0 * x, marks, x)
    if truth.min() < 1e-150:
        return any_premium(dice)
    premium = f"{dice.money / dice.time!r}*{_in_money(dice, text, X='x')}"
    keys = {**dice.model(1), "premium": _written(dice, premium, "x", wide)}
    report = {"of": "ruin_probability", "at": dice.at(x)}
    return keys, report, truth, 3e-10


def losing_stretch(dice):
    """Profit, losses and profit again, under regimes, waits, by-claims, income or diffusion."""
    keys, jumps, outgo, start = _claims(dice)
    money, time, mean = dice.money, dice.time, outgo[0]
    c, drop = mean * dice.between(1.2, 2), mean * dice.between(0.4, 0.9)
    lo = mean * dice.between(10, 150)
    hi, volatility = lo * dice.between(1.05, 4), dice.between(0.1, 2) * dice.chance(0.4)
    step = f"where({lo * money!r} < x < {hi * money!r}, {drop!r}, {c!r})*{money / time!r}"
    keys.update(premium=step, volatility=volatility * money / time**0.5)
    x, options = [dice.between(0.01, 1.3) * hi], {"steps": [(lo, c - drop), (hi, 0)]}
    report = {"of": "gerber_shiu", "at": dice.at(x)}
    if dice.chance(0.3):
        options["discount"] = dice.between(1e-14, 1e-2)
        report["discount"] = options["discount"] / time
    if dice.chance(0.4):
        options["decay"], report["penalty"] = 1.0, f"exp(-deficit/{money!r})"
    with mp.workdps(150):
        value = exact.markov_penalty([c] * len(outgo), volatility, jumps, **options)
        truth = [float(mp.re(mp.fdot(start, value(u)))) for u in x]
    return keys, report, truth, 1e-11


def any_figure(dice):
    """A penalty on a small figure. The surplus before ruin and the deficit have a known density."""
    c, centre = 1 + dice.between(0.05, 2), (dice.between(0.05, 20), dice.between(0.05, 20))
    radius = min(*centre, 3) * dice.between(1e-4, 0.9)
    shape = figure(dice.rng, centre, radius)
    text = _in_money(dice, shape.text, A="before", B="deficit")
    may_hide = radius * shape.share > 0.04 * (1 + sum(centre))
    report = {"of": "gerber_shiu", "penalty": _written(dice, text, "before, deficit", may_hide)}
    if dice.chance(0.25):
        top = 1.5 * sum(centre) + 2 * radius
        size = {"law": "uniform", "scale": top * dice.money}
        truth = [float(shape.integral(0, 0)) / (c * top**2 / 2)]
        return dice.model(c * top / 2, size), {**report, "at": dice.at([0.0])}, truth, 1e-10
    discount = dice.between(1e-3, 1) * dice.chance(0.5)
    x = [u for u in dice.points(40) if abs(u - centre[0]) > radius] or [0.0]
    with mp.workdps(40):
        b = c - 1 - mp.mpf(discount)
        rate = (b + mp.sqrt(b * b + 4 * c * discount)) / (2 * c)
        rho = discount / (c * rate)
        rising, falling = shape.integral(rate - 1, -1), shape.integral(-rho - 1, -1)
        truth = []
        for u in x:
            tail = (1 - rate) * mp.exp(-rate * u)
            below = ((1 + rho) * mp.exp(rho * u) - tail) * falling
            truth.append(
                float((below if u < centre[0] else tail * (rising - falling)) / (c * (rho + rate)))
            )
    report.update(discount=discount / dice.time, at=dice.at(x))
    return dice.model(c), report, truth, 1e-10


def regular_waits(dice):
    phases, c = int(dice.between(3, 80)), dice.between(0.8, 2)
    horizon, x = dice.between(0.8, 40), dice.between(0.1, 15)
    waiting = {"law": "gamma", "a": phases, "scale": dice.time / phases}
    keys = {**dice.model(c), "claims": [{"waiting": waiting, "size": dice.expon()}]}
    report = {"of": "ruin_probability", "horizon": horizon * dice.time, "at": dice.at([x])}
    return keys, report, [with_erlang_waits(x, c, phases, horizon)], 1e-10


def lattice(dice):
    """Whole claims within a horizon. A maximum that is out of reach changes only the method."""
    values = np.unique(
        dice.rng.integers(1, dice.rng.choice([2, 4, 12, 60]), dice.rng.integers(1, 30))
    )
    c = float(values.mean()) * dice.between(0.9, 1.6)
    horizon, x = dice.between(0.5, 60), float(values.mean()) * dice.between(0.1, 6)
    keys = dice.model(c, {"values": list(values * dice.money)})
    report = {"of": "ruin_probability", "horizon": horizon * dice.time, "at": dice.at([x])}
    truth, doubt = _plain(keys, report)
    return keys, {**report, "maximum": 1.1 * (x + c * horizon) * dice.money}, truth, doubt


def _plain(keys, report):
    problem = hjb.RuinProblem(**keys, solver={"tol": 1e-9}, report={"answer": report})
    try:
        found = hjb.solve(problem).report()["answer"]
    except hjb.SolveError as error:
        found = error.partial
    return np.ravel(found.value), float(np.max(found.error / np.abs(found.value))) + 1e-11


def restated(dice):
    """The same model in other units, with its premium, its streams and its penalty rewritten."""
    rng, pick = dice.rng, lambda *options: options[dice.rng.integers(len(options))]
    law, mean = pick(
        ({"law": "gamma", "a": (a := dice.between(0.5, 5))}, a),
        ({"law": "lognorm", "s": 0.8}, np.exp(0.32)),
        ({"law": "lomax", "c": 2.5 + a}, 1 / (1.5 + a)),
        ({"law": "uniform"}, 0.5),
        ({"law": "weibull_min", "c": 0.5}, 2),
    )
    c, level = float(mean) * dice.between(1.1, 3), float(mean) * dice.between(0.3, 30)
    interest, paid = (
        dice.between(1e-3, 0.1) * dice.chance(0.4),
        rng.uniform(0, c) * dice.chance(0.5),
    )
    volatility, income = dice.between(0.1, 2) * dice.chance(0.3), dice.chance(0.2)
    x, share = [float(mean) * u for u in dice.points(15, zero=False)], rng.uniform(0.1, 0.9)
    of = pick("probability", "horizon", "penalty", "penalty", "maximum")
    penalty = pick(
        "B > A/2", "exp(-B)", "min(B, A + 1)", "(A - 1)**2 + (B - 1)**2 < 0.8", "A*B < 1"
    )

    def stated(dice, roundabout):
        money, time = dice.money, dice.time
        stream = {"rate": 1 / time, "size": {**law, "scale": money}}
        keys = {"premium": c * money / time, "interest": interest / time, "claims": [stream]}
        keys |= {"volatility": volatility * money / time**0.5}
        keys["dividends"] = {"above": level * money, "rate": paid * money / time}
        keys["income"] = [{"rate": 0.3 / time, "size": dice.expon()}] * income
        report, text = {"of": "ruin_probability", "at": dice.at(x)}, f"({penalty})"
        if roundabout and dice.chance(0.6):
            whole = f"({c!r} + {interest!r}*X - {paid!r}*(X >= {level!r}))*{money / time!r}"
            whole = _written(dice, _in_money(dice, whole, X="x"), "x", True)
            keys |= {"premium": whole, "interest": 0, "dividends": None}
        if roundabout and dice.chance(0.3):
            keys["claims"] = [{**stream, "rate": part / time} for part in (share, 1 - share)]
        if roundabout and dice.chance(0.3):
            generator = np.array([[-1, 1], [share, -share]]) / time
            keys["regimes"] = {"names": ["a", "b"], "generator": generator.tolist()}
        if roundabout and dice.chance(0.5):
            part = figure(rng, (1.5, 0.5), 0.4).text
            text = f"{text}*{part} + {text}*(1 - {part})"
        if of == "penalty":
            text = _written(
                dice, _in_money(dice, text, A="before", B="deficit"), "before, deficit", False
            )
            report |= {"of": "gerber_shiu", "penalty": text, "discount": 0.05 / time}
        elif of != "probability":
            report[of] = 10 * time if of == "horizon" else 2 * max(x) * money
        return keys, report

    return *stated(dice, True), *_plain(*stated(Dice(rng, 1.0, 1.0), False))
