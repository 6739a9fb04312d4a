"""The adjustment coefficient, and the exponential martingale behind Lundberg's bound.

Let K(s) = generator + diag(D s^2 - drift s - discount) + sum over jumps of rates (E exp(sZ) - 1),
with -Z for income. The coefficient R is the positive s at which the Perron root of K(s) is 0. With
its eigenvector e, exp(-discount t) e[state] exp(-R surplus) is a martingale.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import eig

from hjb._errors import SolveError
from hjb._laws import moment_error
from hjb._numerics.arrays import EPS, Array
from hjb._numerics.extrapolation import eliminate
from hjb._numerics.polynomials import gauss

from .chain import Chain
from .tail import Tail

_STEP_RATIO = 1.6  # between the steps of central differences, as in Ridders (1982)


@dataclass(frozen=True)
class Martingale:
    """``weights[state] * exp(-rate * surplus)``, discounted. `uncertainty` is the weights'."""

    rate: float
    error: float
    weights: Array
    uncertainty: float


def _growth(tail: Tail, s: float) -> tuple[float, float]:
    """E exp(s Z) - 1 and its error. For small s it is found without subtracting."""
    law = tail.law
    whole = float(law.mgf(s))
    direct = whole - 1, 20 * EPS * whole + 100 * moment_error(law) * abs(whole - 1)
    inherited = 100 * law.error * abs(whole - 1)
    if abs(whole - 1) > 0.05 or inherited > direct[1]:
        return direct
    reach = min(tail.end, 40 / abs(s) if s < 0 else 600 / s)
    tail.cover(reach)
    reach = min(reach, tail.end)
    if s > 0 and reach < tail.end and tail.at(np.array([reach]))[0] > 1e-280:
        return direct
    # The integral of s exp(s z) times the survival function, over cells where exp is a polynomial.
    cell = np.arange(np.ceil(reach * abs(s) / 2))
    width = reach / len(cell)
    nodes = gauss(16)[0]
    weights = tail.weights(cell * width, np.full(len(cell), width), 16)
    value = s * width * float((weights * np.exp(s * width * (cell[:, None] + nodes))).sum())
    return value, 20 * EPS * abs(value) + inherited


def _exponent(chain: Chain, s: float, discount: float) -> tuple[float, float, Array]:
    """The growth rate of E exp(-s X), its error, and the weights of the states in it."""
    rest = np.diag(chain.diffusion * s**2 - chain.drift.far * s - discount)
    uncertainty = 4 * EPS * np.diag(chain.diffusion * s**2 + np.abs(chain.drift.far) * s + discount)
    uncertainty += np.diag(chain.drift.rounding * s)
    for jumps in chain.jumps:
        growth, error = _growth(jumps.tail, -s if jumps.up else s)
        if not growth < 1e200:
            return np.inf, 0.0, np.ones(chain.count)
        rest, uncertainty = rest + jumps.rates * growth, uncertainty + jumps.rates * error
    if chain.count == 1:
        return float(rest[0, 0]), float(uncertainty[0, 0]), np.ones(1)
    roots, lefts, rights = eig(chain.generator + rest, left=True)
    top = np.argmax(roots.real)
    left, right = np.abs(lefts[:, top]), np.abs(rights[:, top])
    # A Rayleigh quotient in differences, so that fast switching does not drown a slow growth.
    gaps = right - right[:, None]
    value = left @ ((chain.generator * gaps).sum(axis=1) + rest @ right)
    error = left @ (uncertainty @ right + 4 * EPS * np.abs(chain.generator * gaps).sum(axis=1))
    if left @ right < 1e-8:
        return float(roots[top].real), 1e-7 * float(np.abs(chain.generator).max()), right
    return float(value / (left @ right)), float(error / (left @ right)), right / right.max()


def _check_exists(chain: Chain, discount: float) -> float:
    """Return the rate from which a claim's moment generating function is infinite."""
    limit = min((jumps.tail.law.mgf_limit for jumps in chain.claims), default=np.inf)
    if limit == 0:
        raise SolveError(
            "There is no adjustment coefficient: the claims have a heavy tail, so their moment "
            "generating function is infinite and ruin decays more slowly than any exponential."
        )
    if chain.drift.settled == np.inf:
        raise SolveError(
            "There is no adjustment coefficient: with interest, or a premium, volatility or rate "
            "that keeps changing with the surplus, ruin need not decay at one exponential rate. "
            "Report ruin_probability instead."
        )
    if discount == 0 and not (chain.net_drift > 0).all():
        raise SolveError(
            "There is no adjustment coefficient: expected income does not exceed expected claims "
            "(no net profit), so ruin is certain. Raise the premium."
        )
    return limit


def martingale(chain: Chain, discount: float) -> Martingale:
    """Find the positive root of Lundberg's equation, for the drift at a large surplus."""
    from scipy.optimize import brentq

    limit = _check_exists(chain, discount)

    def growth(s: float) -> float:
        return min(_exponent(chain, s, discount)[0], 1e200)

    hi = min(1 / chain.scale, limit / 2)
    for _ in range(400):
        if growth(hi) > 0:
            break
        hi = min(2 * hi, (hi + limit) / 2)
        if hi >= limit * (1 - 4 * EPS):
            raise SolveError(
                "There is no adjustment coefficient: the claims' moment generating function ends "
                f"at {limit:g}, before Lundberg's equation has a root. The tail is too heavy."
            )
    else:
        raise SolveError(
            "There is no adjustment coefficient: ruin is impossible at a large surplus."
        )
    lo = hi / 2
    while growth(lo) >= 0:
        lo, hi = lo / 4, lo
        if lo * chain.scale < 1e-30:
            raise SolveError("The adjustment coefficient cannot be told from 0. Raise the premium.")
    root = brentq(growth, lo, hi, xtol=1e-300, rtol=4 * EPS, maxiter=500)
    value, uncertainty, weights = _exponent(chain, root, discount)
    step = 1e-4 * min(root, limit - root)
    below, _, nearby = _exponent(chain, root - step, discount)
    error = (4 * uncertainty + abs(value)) * step / max(value - below, 1e-300) + 8 * EPS * root
    with np.errstate(all="ignore"):
        moved = np.nan_to_num(np.abs(nearby / weights - 1)).max() * error / step
    rounding = 0.0 if chain.count == 1 else 200 * EPS * chain.count / max(weights.min(), 1e-300)
    return Martingale(root, error, weights, float(moved + rounding))


def decay_rates(chain: Chain, discount: float, x: Array) -> Array:
    """Rough roots of Lundberg's equation with the drift frozen at each `x`; 0 for none."""
    limit = min((jumps.tail.law.mgf_limit for jumps in chain.claims), default=np.inf)
    if limit == 0:
        return np.zeros(len(x))
    s = min(limit, (30 if chain.claims else 1e4) / chain.scale) * np.geomspace(1e-5, 0.999, 48)
    rows = [chain.drift(x), chain.diffusion_at(x), *(jumps.factor(x) for jumps in chain.jumps)]
    _, first, where = np.unique(np.vstack(rows), axis=1, return_index=True, return_inverse=True)
    drift, diffusion, *factors = (row.T[first, None, :, None] for row in rows)
    s_each = s[:, None, None]
    matrices = s_each * (s_each * diffusion - drift) * np.eye(chain.count)
    matrices += chain.generator_at(x[first])[:, None]
    for jumps, factor in zip(chain.jumps, factors, strict=True):
        matrices += jumps.tail.growth(-s if jumps.up else s)[:, None, None] * factor * jumps.rates
    below = np.linalg.eigvals(matrices).real.max(axis=2) < discount
    return (below * s).max(axis=1)[where.ravel()]


def growth_slope(chain: Chain, rate: float) -> tuple[float, float]:
    """The derivative of Lundberg's function at `rate`, and its error."""
    limit = min((jumps.tail.law.mgf_limit for jumps in chain.claims), default=np.inf)
    steps = 0.6 * min(rate, limit - rate) / _STEP_RATIO ** np.arange(12)
    sides = np.array([[_exponent(chain, rate + d, 0.0)[:2] for d in (h, -h)] for h in steps])
    slopes = (sides[:, 0, 0] - sides[:, 1, 0]) / (2 * steps)
    noise, found = (sides[..., 1].max(axis=1) + 2 * EPS * rate * np.abs(slopes)) / steps, []
    # Long steps magnify rounding least, and short ones extrapolate best.
    for order in range(1, 6):
        with np.errstate(invalid="ignore"):
            slopes = eliminate(slopes, 2 * order, _STEP_RATIO)
            errors = np.abs(np.diff(slopes)) + 2 * noise[order + 1 :]
        found += [pair for pair in zip(errors, slopes[1:], strict=True) if pair[0] < np.inf]
    error, slope = min(found, default=(np.inf, 1.0))
    return float(slope), float(error)


def least_weight(chain: Chain, weights: Array) -> float:
    """A lower bound on the martingale's expected weight at the time of ruin."""
    starts = chain.terms.starts[:, chain.states]
    candidates = [starts[starts.sum(axis=1) > 1 - 1e-9] @ weights, weights[chain.creeps]]
    for jumps in chain.claims:
        # Given the law of a claim, the state after it does not depend on its size.
        rates = jumps.rates[jumps.rates.any(axis=1)]
        candidates.append(rates @ weights / rates.sum(axis=1))
    return float(np.concatenate(candidates).min())
