"""Controlled claims and singular ends, in random units: the hard kinds with one state."""

import numpy as np
from scipy import integrate, optimize, stats

import hjb
from benchmarks.audit.control import spread, stated
from benchmarks.harness import Case


def draw(rng, family=None):
    """Return a random case, of the named family or of any."""
    family = family or rng.choice(list(FAMILIES))
    unit, pace = 10 ** rng.uniform(-3, 6), 10 ** rng.uniform(-2, 2)
    (problem, report, truth), doubt = FAMILIES[family](rng, unit, pace)
    solver = {"tol": 10 ** -rng.uniform(3, 5)}
    return Case(f"claims/{family}", problem.replace(solver=solver, report=report), truth, doubt)


def _claims(rng, unit):
    """Return a law with a mean of about `unit`, and that of claim / unit with its limited mean."""
    kind = rng.choice(["gamma", "lognorm", "lomax", "sample"])
    if kind == "sample":
        values = np.sort(rng.lognormal(-0.3, 0.8, rng.integers(200, 2000)))
        below = np.append(0, np.cumsum(values))

        def limited(r):
            count = np.searchsorted(values, r)
            return (below[count] + r * (len(values) - count)) / len(values)

        return {"values": unit * values}, values.mean(), limited
    shape = {"gamma": spread(rng, 0.7, 4), "lognorm": spread(rng, 0.4, 1.2)}.get(kind)
    shape = shape or spread(rng, 2.2, 6)
    family = getattr(stats, kind)
    law = family(shape, scale=1 / family(shape).mean())

    def limited(r):
        edges, (nodes, weights) = np.append(0, r), np.polynomial.legendre.leggauss(4)
        half = np.diff(edges) / 2
        return np.cumsum(half * (weights @ law.sf(edges[:-1] + half * (1 + nodes[:, None]))))

    return family(shape, scale=unit / family(shape).mean()), 1.0, limited


def _march(mean, limited, eta, theta, reach, cells):
    """Return the least ruin probability on a grid, by Hipp and Vogt's Volterra equation.

    The slope s of survival is the least of ``int_0^r s(x - z) sf(z) dz / premium(r)`` over the
    retentions r <= x, and of the same without reinsurance, where a claim above x ruins.
    """
    x = np.linspace(0, reach, cells + 1)
    means = limited(np.append(x, x[-1] + x[1]))
    steps, premium = np.diff(means), (1 + eta) * mean - (1 + theta) * (mean - means[1:-1])
    tails = np.append(1, (steps[1:] + steps[:-1]) / (2 * x[1]))
    slope, full = np.full(cells + 1, 1 / ((1 + eta) * mean)), (1 + eta) * mean
    room = np.where(premium > steps[0], premium - steps[0] / 2, np.nan)
    for k in range(1, cells + 1):
        past = slope[k - 1 :: -1]
        sums = np.cumsum(steps[:k] * (past + np.append(0, past[:-1])) / 2)
        slope[k] = np.fmin.reduce(
            sums / room[:k], initial=(sums[-1] + tails[k]) / (full - steps[0] / 2)
        )
    decay = np.log(slope[-cells // 10 - 1] / slope[-1]) / (x[-1] - x[-cells // 10 - 1])
    survival = 1 + integrate.cumulative_trapezoid(slope, x, initial=0)
    return x, 1 - survival / (survival[-1] + slope[-1] / decay)


def least_ruin(rng, unit, pace):
    """Dynamic excess of loss, whose best retention is none, then the surplus, then a constant."""
    law, mean, limited = _claims(rng, unit)
    eta = spread(rng, 0.1, 0.4)
    theta, reach = eta * spread(rng, 1.4, 2.5), 30.0
    y = np.sort(rng.integers(0, 40, 2)) * reach / 100
    coarse, fine = (
        np.interp(y, *_march(mean, limited, eta, theta, reach, n)) for n in (3000, 6000)
    )
    ceded = "(mean(claim) - limited_mean(claim, r))"
    kept = rng.choice(["min(size, r)", "(size - max(size - r, 0))"])
    drift = f"{pace}*({1 + eta}*mean(claim) - {1 + theta}*{ceded})"
    return stated(
        unit * y,
        fine + (fine - coarse) / 3,
        sense="min",
        laws={"claim": law},
        states={"x": hjb.State((0, np.inf), drift, 0, hjb.Value(1), hjb.Value(0))},
        controls={"r": (0, np.inf)},
        jumps=[hjb.Jump(rate=pace, size="claim", to={"x": f"x - {kept}"})],
    ), float(np.abs(fine / coarse - 1).max()) / 3 + 1e-6


def utility(rng, unit, pace):
    """Exponential utility of the surplus, with a quota share or a retention, and an investment."""
    aversion, theta, discount = spread(rng, 0.1, 0.5), spread(rng, 0.2, 0.6), spread(rng, 0.1, 1)
    gain, capped = spread(rng, 0.05, 0.3) * rng.integers(2), rng.random() < 0.5

    def cost(r):  # of exponential claims: the reinsurance, and what the rest does to the utility
        if capped:
            kept = aversion * -np.expm1((aversion - 1) * r) / (1 - aversion)
            return aversion * (1 + theta) * np.exp(-r) + kept
        return aversion * (1 + theta) * (1 - r) + 1 / (1 - aversion * r) - 1

    top = np.inf if capped else 1
    best = min(np.log1p(theta) if capped else 1 - (1 + theta) ** -0.5, top * aversion) / aversion
    rate, y = discount + 1.5 * aversion - cost(best) + gain**2 / 2, rng.uniform(-2, 4, 2)
    ceded, kept = (f"exp(-r/{unit})", "min(size, r)") if capped else ("(1 - r)", "r*size")
    drift = f"{unit * pace}*(1.5 - {1 + theta}*{ceded})" + f" + {gain * pace}*p" * bool(gain)
    return stated(
        unit * y,
        -np.exp(-aversion * y) / (rate * pace),
        sense="max",
        discount=discount * pace,
        running=f"-exp(-{aversion / unit}*x)",
        states={"x": hjb.State((-np.inf, np.inf), drift, f"{pace**0.5}*p" if gain else 0)},
        controls={"r": (0, top), **({"p": (0, np.inf)} if gain else {})},
        jumps=[hjb.Jump(rate=pace, size={"law": "expon", "scale": unit}, to={"x": f"x - {kept}"})],
    ), 1e-11


def borrowing_limit(rng, unit, pace):
    """Consumption down to the natural limit, with a patient and an impatient regime."""
    gamma, r, income = spread(rng, 1.3, 4), spread(rng, 0.02, 0.06), spread(rng, 0.3, 2)
    discounts, switch = (
        r * np.array([spread(rng, 0.8, 1.5), spread(rng, 1.5, 3)]),
        spread(rng, 0.05, 1),
    )

    def misfit(logs):  # of V = k (x - limit)**(1 - gamma) / (1 - gamma) in each regime
        k = np.exp(logs)
        return gamma * k ** (-1 / gamma) + (1 - gamma) * r + switch * (k[::-1] / k - 1) - discounts

    k = np.exp(optimize.fsolve(misfit, np.full(2, -gamma * np.log(r)), xtol=1e-13)[0])
    above, flow = spread(rng, 0.05, 3) * rng.uniform(0.3, 1, 2) * income / r, unit * pace
    limit = -income * flow / (r * pace)
    return stated(
        limit + unit * above,
        k * above ** (1 - gamma) / (1 - gamma) / pace,
        regime="patient",
        sense="max",
        regimes=hjb.Regimes(
            names=["patient", "hasty"], generator=(switch * pace * (1 - 2 * np.eye(2))).tolist()
        ),
        parameters={"delta": dict(zip(["patient", "hasty"], discounts * pace, strict=True))},
        discount="delta",
        running=f"(c/{flow})**{1 - gamma}/{1 - gamma}",
        states={
            "x": hjb.State((limit, np.inf), f"{income * flow} + {r * pace}*x - c", 0, "constrained")
        },
        controls={"c": (0, np.inf)},
    ), 1e-10


FAMILIES = {family.__name__: family for family in (least_ruin, utility, borrowing_limit)}
