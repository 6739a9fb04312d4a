"""Ruin quantities in high precision, by methods that share nothing with the solver."""

import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import mpmath as mp

precise = mp.workdps(70)


@dataclass(frozen=True)
class Jump:
    """From state `source` to `target`: no jump, or a sum of exponentials with these `rates`."""

    source: int
    target: int
    rate: float
    rates: tuple[float, ...] = ()
    up: bool = False


def _modes(drift: Sequence[Any], volatility: float, jumps: Sequence[Jump], discount: Any) -> Any:
    """Eigenpairs of the ODE for values, slopes, and a convolution for each phase of each jump."""
    n = len(drift)
    first = 2 * n if volatility else n
    matrix = mp.zeros(first + sum(len(jump.rates) for jump in jumps))
    rows = [first - n + i for i in range(n)]
    leads = [mp.mpf(volatility) ** 2 / 2 if volatility else mp.mpf(c) for c in drift]
    for i in range(n):
        matrix[rows[i], i] += discount / leads[i]
        if volatility:
            matrix[i, n + i], matrix[n + i, n + i] = 1, -drift[i] / leads[i]
    phase = first
    for jump in jumps:
        row, rate = rows[jump.source], jump.rate / leads[jump.source]
        matrix[row, jump.source] += rate
        matrix[row, phase if jump.rates else jump.target] -= rate
        for k, speed in enumerate(jump.rates):
            # Equal rates would leave the matrix short of eigenvectors.
            signed = (-speed if jump.up else speed) * (1 + mp.mpf(10) ** -20 * phase)
            matrix[phase, phase] -= signed
            matrix[phase, phase + 1 if k + 1 < len(jump.rates) else jump.target] += signed
            phase += 1
    return mp.eig(matrix)


def markov_penalty(
    drift: Sequence[float],
    volatility: float,
    jumps: Sequence[Jump],
    discount: Any = 0,
    decay: float = 0,
    by_claim: float = 1,
    oscillation: float = 1,
    steps: Sequence[tuple[float, float]] = (),
    maximum: float | None = None,
) -> Callable[[float], list[Any]]:
    """The penalty ``by_claim * exp(-decay * deficit)`` as a function of the surplus, by state.

    With exponential phases the equation is an ODE with piecewise constant coefficients. From
    the level of each of the `steps` on, the drift is less by its amount.
    """
    n = len(drift)
    ends = [0.0, *(level for level, _ in steps), mp.inf if maximum is None else maximum]
    drifts = [drift, *([mp.mpf(c) - less for c in drift] for _, less in steps)]
    columns = []
    for piece, (lo, hi) in enumerate(itertools.pairwise(ends)):
        roots, vectors = _modes(drifts[piece], volatility, jumps, discount)
        tiny = 1e-45 * max(map(abs, roots))
        for k, root in enumerate(roots):
            if hi < mp.inf or mp.re(root) < -tiny:
                columns.append((piece, root, hi if mp.re(root) > 0 else lo, vectors[:, k]))

    def row(piece: int, x: Any, entry: int) -> list[Any]:
        return [
            v[entry] * mp.exp(r * (mp.mpf(x) - a)) if p == piece else 0 for p, r, a, v in columns
        ]

    size, last = len(columns[0][3]), len(ends) - 2
    start = dict.fromkeys(range(n), mp.mpf(oscillation)) if volatility else {}
    stop, phase = list(range(n)), 2 * n if volatility else n
    for jump in jumps:
        for k in range(len(jump.rates)):
            if jump.up:
                stop.append(phase)
            else:
                start[phase] = by_claim * mp.fprod(s / (mp.mpf(s) + decay) for s in jump.rates[k:])
            phase += 1
    rows = [row(0, 0, entry) for entry in start]
    for piece, (level, _) in enumerate(steps):
        joins = [(row(piece, level, k), row(piece + 1, level, k)) for k in range(size)]
        rows += [[a - b for a, b in zip(*pair, strict=True)] for pair in joins]
    if maximum is not None:
        rows += [row(last, maximum, entry) for entry in stop]
    right = [*start.values(), *[0] * (len(rows) - len(start))]
    with mp.workdps(1000):  # the columns differ hugely in size
        weights = mp.lu_solve(mp.matrix(rows), mp.matrix(right))
    return lambda x: [
        mp.fdot(row(sum(x >= level for level, _ in steps), x, i), weights) for i in range(n)
    ]


def invert(transform: Callable[[Any], Any], t: float, terms: int = 45) -> Any:
    """Euler inversion of a Laplace transform that returns a column, to 0.6 `terms` digits."""
    total = 0
    for k in range(2 * terms + 1):
        taper = mp.fsum(mp.binomial(terms, j) for j in range(max(k - terms, 0), terms + 1))
        weight = (-1) ** k * taper / 2**terms / (2 if k == 0 else 1)
        total += weight * transform(mp.mpc(terms * mp.log(10) / 3, mp.pi * k) / t).apply(mp.re)
    return total * mp.power(10, mp.mpf(terms) / 3) / t


def with_interest(x: float, premium: float, interest: float) -> Any:
    """Segerdahl's probability of ruin, for unit exponential claims at unit rate."""
    shape, start = 1 / mp.mpf(interest), mp.mpf(premium) / interest
    scale = mp.gammainc(shape, start) + start**shape * mp.exp(-start) / shape
    return mp.gammainc(shape, start + x) / scale


def with_stepped_premium(x: float, low: float, high: float, level: float) -> Any:
    """Unit exponential claims at unit rate, with one premium below a level and one above."""

    def tail(u: Any) -> Any:
        below, above = 1 - 1 / mp.mpf(low), 1 - 1 / mp.mpf(high)
        far = mp.exp(-below * level - above * max(u - level, 0)) / (high * above)
        return far + (mp.exp(-below * min(u, level)) - mp.exp(-below * level)) / (low * below)

    return tail(mp.mpf(x)) / (1 + tail(mp.mpf(0)))


def classical(x: float, loading: float, transform: Callable[[Any], Any]) -> Any:
    """Ruin probability for claims of mean 1 with a smooth density, from their Laplace transform."""
    premium = 1 + mp.mpf(loading)
    survival = lambda s: loading / (premium * s - 1 + transform(s))  # noqa: E731
    return invert(lambda s: mp.matrix([1 / s - survival(s)]), x, 36)[0]


def with_atoms(x: float, premium: float, values: Sequence[float], weights: Sequence[float]) -> Any:
    """Ruin probability for claims at unit rate on finitely many values: a finite sum."""
    c, total = mp.mpf(premium), mp.mpf(0)
    chances = [mp.mpf(w) / mp.fsum(weights) for w in weights]
    sums, count = {mp.mpf(0): mp.mpf(1)}, 0
    while sums:
        for paid, chance in sums.items():
            time = (x - paid) / c
            total += chance * (-time) ** count * mp.exp(time) / mp.factorial(count)
        following: dict[Any, Any] = {}
        for (paid, chance), (value, p) in itertools.product(
            sums.items(), zip(values, chances, strict=True)
        ):
            if paid + value <= x:
                following[paid + value] = following.get(paid + value, 0) + chance * p
        sums, count = following, count + 1
    return 1 - (1 - mp.fdot(values, chances) / c) * total


def unit_claims_within(x: float, premium: float, horizon: float) -> Any:
    """Ruin within a horizon for claims of 1 at unit rate, by Seal's formula."""
    c = mp.mpf(premium)

    @functools.cache
    def poisson(k: int, mean: Any) -> Any:
        return mp.exp(-mean) * mean**k / mp.factorial(k)

    def from_zero(t: Any) -> Any:
        return mp.fsum((1 - k / (c * t)) * poisson(k, t) for k in range(int(c * t) + 1)) if t else 1

    top = int(x + c * horizon)
    total = 1 - mp.fsum(poisson(k, mp.mpf(horizon)) for k in range(top + 1))
    times = [(k, (k - mp.mpf(x)) / c) for k in range(int(x) + 1, top + 1)]
    return total + mp.fsum(poisson(k, t) * from_zero(horizon - t) for k, t in times)
