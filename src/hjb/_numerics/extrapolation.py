"""Richardson extrapolation, with an error that covers the true one.

If results ``u(h) = u + c h**p + ...`` are known at two spacings, `eliminate` removes the power p.
That is trusted only where the differences of the sequence show that power. What is left is taken as
three or more times what the last difference and the order imply, and the difference before guards
against one that is small by chance. The margins are those that cover the audit's problems.

The three rules differ in what a sequence can offer. `extrapolate` takes halving grids with a node
on every kink. `extrapolate_beside` takes halving grids that a kink may cross, and so looks at the
neighbours of each point too. `extrapolate_uneven` takes a few coarse grids of any ratios.
"""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

#: After eliminating a power of the spacing (0 at the start), which may come next.
_NEXT = {0: (2, 1), 1: (2,), 2: (4, 3), 3: (4,), 4: (6, 5)}
#: One-sided differences add odd powers.
_NEXT_ONE_SIDED = {0: (2, 1), 1: (2,), 2: (4, 3), 3: (4,)}
_MIXED = 1.4  # the margin on what is left of the first two powers together
_ROUNDING = 1e-14  # a relative change that shows no order

#: A value is `SMOOTH`; or it kinks along a boundary that is `MOVING` across many cells, which
#: averages out where it falls between nodes; or along one that is `STILL`, which does not.
SMOOTH, MOVING, STILL = range(3)
#: For each kind, once the second order is eliminated: how many times a step may be trusted to
#: shrink, and the factor of safety.
_ONCE = {SMOOTH: (16.0, 0.8), MOVING: (8.0, 1.25), STILL: (3.0, 4.0)}

_ORDERS = np.linspace(0.5, 3, 51)  # among which `extrapolate_uneven` finds the one that is shown


def eliminate(levels: NDArray, power: float, ratio: float = 2.0) -> NDArray:
    """Return each row but the first, freed of this `power` of a spacing that falls by `ratio`."""
    return levels[1:] + np.diff(levels, axis=0) / (ratio**power - 1)


def observed_order(
    levels: NDArray, scale: NDArray, norm: Callable[..., NDArray] = np.max
) -> float | None:
    """Return the order that the last three rows show, at the points that have moved at all.

    The changes are taken relative to `scale`, and summed up over the points by `norm`.
    """
    if len(levels) < 3:
        return None
    steps = np.abs(np.diff(levels[-3:], axis=0)) / scale
    steps = steps[:, (steps > _ROUNDING).any(axis=0)]
    before, last = norm(steps, axis=1) if steps.size else (0.0, 0.0)
    return float(np.log2(before / last)) if min(before, last) > _ROUNDING else None


def extrapolate(
    levels: NDArray, noise: NDArray | float = 0.0, one_sided: bool = False
) -> tuple[NDArray, NDArray]:
    """Return the best value at each point and its error.

    Parameters
    ----------
    levels : ndarray
        One row per grid, coarsest first. With fewer than three the error is infinite.
    noise : float or ndarray
        Rounding in the entries. It is included in the error.
    one_sided : bool
        Whether the scheme is not symmetric, so that a low odd power may hide behind an even one.
    """
    following, highest = (_NEXT_ONE_SIDED, 4) if one_sided else (_NEXT, 6)
    value, error = levels[-1].copy(), np.full(levels.shape[1:], np.inf)
    columns = [(levels[-6:], 0, np.ones(levels.shape[1:], dtype=bool))]
    with np.errstate(all="ignore"):
        while columns:
            column, power, supported = columns.pop()
            if len(column) < 3:
                continue
            last, before = column[-1] - column[-2], column[-2] - column[-3]
            ratio = before / last
            expected = following.get(power, (highest,))[0]
            estimate = _error(np.abs(last), np.abs(before), ratio, expected, noise)
            if power == 0:
                # A jump in a coefficient leaves a first power, which the second cancels for a time.
                estimate = np.maximum(estimate, _MIXED * np.abs(5 * last - before) / 3)
            elif one_sided and len(column) == 3:
                estimate = 1.5 * estimate  # one ratio cannot tell two near powers apart
            if len(levels) == 3:  # nothing shows that the first of them is past the erratic start
                estimate = np.where((ratio > 2.5) & (ratio < 6.5), estimate, estimate + abs(before))
            better = supported & (estimate < error)
            value, error = np.where(better, column[-1], value), np.where(better, estimate, error)
            for order in following.get(power, ()):
                factor = 2**order
                # A sequence on its way up to second order passes the first, so that must be exact.
                low, high = (0.85, 1.17) if order == 1 else (0.75, 1.35)
                shown = supported & (ratio > low * factor) & (ratio < high * factor)
                freed = eliminate(column, order)
                columns += [(freed, order, shown)] if shown.any() else []
                if (power, order) == (0, 2) and len(freed) > 2:
                    estimate = _unmasked_error(freed) + noise
                    better = estimate < error
                    value = np.where(better, freed[-1], value)
                    error = np.where(better, estimate, error)
    return value, error


def _unmasked_error(freed: NDArray) -> NDArray:
    """Return the error once the square is eliminated, where a higher power hid it until then."""
    last, before = freed[-1] - freed[-2], freed[-2] - freed[-3]
    falls = (before / last > 3.5) & (before / last < 22)
    return np.where(falls, np.maximum(np.abs(last), np.abs(before) / 5), np.inf)


def _error(
    last: NDArray, before: NDArray, ratio: NDArray, order: int, noise: NDArray | float
) -> NDArray:
    regular = (ratio > 0) & (ratio < 1.6 * 2**order)
    erratic = np.maximum(1.5 * last, before / np.where(ratio > 0, 4, 2))
    # Below first order, the differences still to come add up to more than the last one.
    tail = np.where((ratio < 2.5) & (last > noise), 1.5 / np.maximum(ratio - 1, 0.1), 1.0)
    if order > 2:
        # Short of its order, the column may be a high power on its way to hiding a low one.
        tail = np.where((ratio >= 2.5) & (ratio <= 6.5), 1.5, tail)
    # Where the order is high and confirmed, that still leaves a margin of five or more.
    tail = np.where(ratio > 6.5, np.maximum(3 / (np.minimum(ratio, 2**order) - 1), 0.8), tail)
    return np.where(regular, np.maximum(last, before / 2**order) * tail, erratic) + noise


def extrapolate_beside(values: NDArray, kind: int) -> tuple[NDArray, NDArray]:
    """Return the limit and its error, from `values` of shape (levels, neighbours, points).

    The first neighbour is the point itself. The others lie beside it, and keep the estimate from
    being small by chance. Unless the value is smooth, its error series ends after the first term.
    """
    weight = _weight(values)
    once = eliminate(values, 2)
    found = []
    if kind == SMOOTH:
        limits, errors = extrapolate(values)
        found.append((limits[0], np.maximum(errors[0], 0.5 * (errors * weight).max(axis=0))))
        twice = eliminate(once, 4)
        columns = [(once, *_ONCE[kind]), (twice, 24.0, 1.0)]
    else:
        columns = [(values, 2.5, 1.0), (once, *_ONCE[kind])]
    found += [(c[-1, 0], _remainder(c, weight, *rule)) for c, *rule in columns if len(c) > 2]
    if kind != SMOOTH and len(values) > 3:
        # A jump of the payoff under a controlled volatility leaves a clean first order.
        steps = np.diff(values[-4:, 0], axis=0)
        halves = (np.abs(steps[:-1] - 2 * steps[1:]) < 0.1 * np.abs(steps[1:])).all(axis=0)
        first = eliminate(values, 1)
        found.append((first[-1, 0], np.where(halves, _remainder(first, weight, 3.0, 2.0), np.inf)))
    limits, errors = np.array(found).swapaxes(0, 1)
    best = errors.argmin(axis=0), np.arange(errors.shape[1])
    return limits[best], errors[best]


def predicted_error(values: NDArray, kind: int) -> NDArray:
    """Return the error that `extrapolate_beside` should give after one more level."""
    once = eliminate(values[-3:], 2)
    fastest, safety = _ONCE[kind]
    return (np.abs(once[1] - once[0]) * _weight(values)).max(axis=0) * safety / fastest


def _weight(values: NDArray) -> NDArray:
    """Discount each neighbour with a much larger value, whose error is larger in proportion."""
    size = np.abs(values[-1])
    return np.maximum(np.minimum(4 * size[0], size) / np.maximum(size, 1e-300), 0.05)


def _remainder(column: NDArray, weight: NDArray, fastest: float, safety: float) -> NDArray:
    """Bound the error of the last entry, trusting no step to shrink more than `fastest`-fold."""
    steps = (np.abs(np.diff(column[-4:], axis=0)) * weight).max(axis=1)
    last = np.maximum(steps[-1], steps[-2] / fastest)
    span = min(len(steps) - 1, 2)
    with np.errstate(over="ignore"):
        ratio = (steps[-1 - span] / np.maximum(last, 1e-300)) ** (1 / span)
    # The steps to come add up to last / (ratio - 1), if they go on shrinking as they have.
    return last * np.maximum(2 / (np.maximum(ratio, 1.25) - 1), safety)


def _norm(change: NDArray) -> NDArray:
    return np.abs(change).max(axis=0)


def _order_by_point(values: Sequence[NDArray], factors: Sequence[int]) -> NDArray:
    """Return the order that three of the last levels show, as far apart as may be, or NaN."""
    a, b = (-5, -3) if len(values) > 4 else (-len(values), -2)
    widths = np.array([factors[a], factors[b], factors[-1]], dtype=float)[:, None] ** -_ORDERS
    expected = (widths[0] - widths[1]) / (widths[1] - widths[2])
    early, late = _norm(values[a] - values[b]), _norm(values[b] - values[-1])
    order = np.interp(early / np.maximum(late, 1e-9 * early + 1e-300), expected, _ORDERS)
    # Changes that turn back show noise, whatever their ratio.
    agree = (np.sign(values[a] - values[b]) * (values[b] - values[-1])).sum(axis=0) >= 0
    return np.where(agree, order, np.nan)


def extrapolate_uneven(
    values: Sequence[NDArray], factors: Sequence[int], powers: Sequence[float]
) -> tuple[NDArray, NDArray, NDArray]:
    """Return the limit, its error and the order, from arrays ``(neighbours, points)`` by level.

    The limit is extrapolated where the order is near one of `powers`.
    """
    order, last = _order_by_point(values, factors), values[-1]

    def correction(i: int, j: int, p: NDArray | float) -> NDArray:
        return (values[j] - values[i]) / ((factors[j] / factors[i]) ** p - 1)

    cautious = np.clip(np.nan_to_num(order, nan=1.0), 0.7, 2)
    error = np.maximum(_norm(correction(-2, -1, 2)), _norm(correction(-3, -1, cautious)))
    # A free boundary may fall well on several grids in a row.
    error = np.maximum(error, _norm(correction(max(len(values) - 4, 0), -1, 2)))
    # Changes that shrink too fast, or turn back, may be two errors that cancel for a while.
    error = np.where(order < 2.4, error, np.maximum(error, _norm(correction(0, -1, 1.5))))
    error = error * {3: 3.0, 4: 2.0}.get(len(values), 1.7)
    best = last[0]
    for p in powers:
        fits, step = np.abs(order - p) < 0.2 * p, correction(-3, -1, p)
        if len(values) > 3:
            # Other pairs of levels must lead to much the same limit.
            apart = 1 if len(values) == 4 else 2
            others = [values[j] + correction(j - apart, j, p) for j in (-2, -3)]
            others.append(last + correction(-2, -1, p))
            drift, size = np.max([_norm(last + step - x) for x in others], axis=0), _norm(step)
            if len(values) == 4:
                fits &= drift < 1.5 * size
                left = 3 * drift + 0.5 * size if p == 2 else error
            else:
                # First order can turn to second as soon as the grids resolve what causes it.
                left = 1.5 * drift + np.maximum(0.3 * size, _norm(step - correction(-3, -1, 2)))
            error = np.where(fits, np.minimum(error, left), error)
        best = np.where(fits, last[0] + step[0], best)
    return best, error, order
