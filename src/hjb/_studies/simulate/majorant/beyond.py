"""What lies beyond a lattice's reach: whether it is finite, and how much it may add.

Far out, successive shells of nodes add a geometric series to the bound, which is summed. With
several states the chain is coarse, and may spread so much faster than the process that its series
diverges alone. A Lyapunov function for the process itself then decides.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_continuous_lyapunov

from hjb._studies.simulate.majorant.chain import Chain
from hjb._studies.simulate.majorant.series import NEGLIGIBLE, rest_of_series

_LEVEL = 1.5  # Payoffs that rise by less over two shells have levelled off.
_SPARE_POWERS = (4.0, 2.0, 1.0, 0.5, 0.25)


class Occupation(NamedTuple):
    """Where a bound comes from. Each array has an entry for each node.

    Attributes
    ----------
    bound, time, paid : ndarray
        The bound, the discounted time spent there, and what is paid there.
    flow, lump : ndarray
        The size of what is paid in unit time, and at once.
    fading : ndarray of bool
        Whether a discount or the horizon limits the time that counts.
    escaped : ndarray
        The chance of ending there for being out of reach.
    """

    bound: NDArray
    time: NDArray
    paid: NDArray
    flow: NDArray
    lump: NDArray
    fading: NDArray
    escaped: NDArray


def beyond_reach(chain: Chain, occupation: Occupation, most: float) -> float:
    """Return what is missing from a bound. Growth that adds more than `most` has no end."""
    lattice, whole = chain.lattice, float(occupation.paid.sum())
    at_natural_ends, at_infinity, returning = 0.0, 0.0, 0.0
    for i, _, position, sign in chain.experiment.ends:
        if lattice.open_ends[i][sign > 0]:
            count = len(lattice.axes[i])
            depth = lattice.index[i] if sign < 0 else count - 1 - lattice.index[i]
            shell = -(-depth // max(count // 16, 1))
            returning += _by_return(occupation, shell, whole)
            if np.isinf(position):
                at_infinity += _by_growth(occupation, shell, whole, (1, 2) if count > 32 else (1,))
            else:
                # The cells of the first shell are too coarse at a natural end.
                at_natural_ends += _by_growth(occupation, shell, whole, (2,))
            # Jumps may pass over the shells.
            leaps = (
                occupation.paid[(shell == 0) & occupation.fading].sum()
                - 10 * occupation.paid[shell == 1].sum()
            )
            if (
                chain.experiment.process.jumps
                and leaps > whole / 10
                and not _levels(occupation, shell)
            ):
                return np.inf
    most = min(most, whole / 2)
    if at_infinity > most:
        sizes = occupation.lump + occupation.flow * chain.setting.scales.time
        at_infinity = whole * _share_by_lyapunov(chain, sizes) if len(lattice.axes) > 1 else np.inf
    return at_infinity + returning + (at_natural_ends if at_natural_ends <= most else np.inf)


def _levels(occupation: Occupation, shell: NDArray) -> bool:
    """Tell whether payoffs have levelled off, so that what stays at the edge is paid rightly."""
    edge, inner = shell == 0, shell == 2
    level = all(
        size[edge].max() <= _LEVEL * size[inner].max()
        for size in (occupation.flow, occupation.lump)
    )
    return level and not occupation.flow[edge & ~occupation.fading].any()


def _by_growth(
    occupation: Occupation, shell: NDArray, whole: float, lasts: tuple[int, ...]
) -> float:
    """Return what would be paid in the shells beyond the edge, judged from some of the last."""
    if _levels(occupation, shell):
        return 0.0
    sums = np.bincount(shell, occupation.paid)
    if sums[1] <= NEGLIGIBLE * whole and len(lasts) > 1:
        lasts = (1,)  # What the others hold is a feature, and no trend.
    return max(rest_of_series(sums[k + 1], sums[k], whole) for k in lasts)


def _by_return(occupation: Occupation, shell: NDArray, whole: float) -> float:
    """Return what paths would be paid on coming back from the edge, where the chain stays."""
    if not (escaped := occupation.escaped[shell == 0].sum()):
        return 0.0
    means = np.bincount(shell, occupation.time * occupation.bound) / np.bincount(
        shell, occupation.time
    )
    last, before = escaped * np.maximum(np.nan_to_num(np.diff(means[:3])), 0)
    rest = rest_of_series(before, last, whole)
    return rest if occupation.flow.any() else min(rest, escaped * occupation.lump.max())


def _share_by_lyapunov(chain: Chain, payoffs: NDArray) -> float:
    """Return a bound on the share of the value that comes from beyond the reach.

    Let W = (x' P x)^(q/2), where P suits the drift's linear part. If (L - discount) W <= 0 far out,
    and payoffs grow like |x|^p, the share from beyond |x| = R is of the order of R^(p - q).
    """
    experiment, lattice, setting = chain.experiment, chain.lattice, chain.setting
    if any(experiment.actions) or lattice.shape[0] > 1 or chain.times[0] < chain.times[1]:
        return np.inf
    unit = setting.scales.local[:, None]
    x, (lo, hi) = lattice.x / unit, np.array([axis[[0, -1]] for axis in lattice.axes]).T / unit.T
    ends = [(-lo, hi)[sign > 0][i] for i, _, at, sign in experiment.ends if np.isinf(at)]
    reach, size = min(ends), np.abs(x).max(axis=0)
    far, inner = (size > reach / 4) & (size <= reach), (size > reach / 16) & (size <= reach / 4)
    if not inner.any():
        return np.inf
    growth = np.log(payoffs[far].max() / payoffs[inner].max())
    growth = max(growth / np.log(size[far].max() / size[inner].max()), 0.0)
    values = setting.dynamics.controlled(lattice.x, chain.times[0], lattice.regime, False)
    fields, mixing = setting.dynamics.fields(values, False), setting.dynamics.mixing(values)
    drift = np.array([part + 0 * size for part in fields.drift]) / unit
    noise = (
        np.array(
            [
                [s * entry + 0 * size for entry in row]
                for s, row in zip(fields.volatility, mixing, strict=True)
            ]
        )
        / unit[:, None]
    )
    if not (np.isfinite(drift[:, far]).all() and np.isfinite(growth)):
        return np.inf
    linear = np.linalg.lstsq((x / size)[:, far].T, (drift / size)[:, far].T, rcond=None)[0]
    rate = np.linalg.eigvals(linear).real.max()
    shift = (
        rate + max(chain.discount[far].min() / (growth + 1) - rate, 1e-3 * abs(linear).max()) / 2
    )
    form = solve_continuous_lyapunov(linear - shift * np.eye(len(x)), -np.eye(len(x)))
    slope = form @ x
    square = (x * slope).sum(axis=0)
    first = (slope * drift).sum(axis=0) + np.einsum("ij,ikn,jkn->n", form, noise, noise) / 2
    second = (np.einsum("in,ikn->kn", slope, noise) ** 2).sum(axis=0) / square
    for spare in _SPARE_POWERS:
        q = growth + spare
        change = q * (first + (q - 2) / 2 * second) / square - chain.discount
        level = square ** (q / 2)
        for moves in chain.events:
            after = (moves.weights * level[moves.corners]).sum(axis=0) / level[moves.origin]
            change += np.bincount(moves.origin, moves.rate * (after - 1), lattice.size)
        if (change[far] <= 0).all():
            return float(reach**-spare)
    return np.inf
