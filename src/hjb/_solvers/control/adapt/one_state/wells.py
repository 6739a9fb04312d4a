"""Wells: points that the drift keeps the process at, while hardly anything discounts it.

The value then hangs on the rare climbs out of a well, whose chance falls as ``exp(-depth)``, with
``depth = integral(|b| / a)``. The value is all but flat there, so its shape does not ask for the
cells that follow those e-folds. They come from the drift b and the diffusion a instead. Wider
cells never let the process climb, so they go on as far as a payoff makes up for its small chance.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hjb._errors import SolveError

_PECLET = 0.5  # e-folds in a cell
_SHALLOW = 3.0  # e-folds: the value shows a well that is less deep
_FELT = 25.0  # e-folds around a well, within which the process spends all but 1e-11 of its time
#: The range of a well ends before a payoff is this large, which leaves room for the cuts beyond.
_LARGEST = 1e60
_DEEPEST = 650.0  # beyond this the chance of a climb underflows
#: A discount above this share of the rate at which the drift moves the state ends the stay first.
_SLIGHT = 1e-3


class Wells(NamedTuple):
    """The range in which the process stays, and the widest cells that suit it `at` some points."""

    span: tuple[float, float]
    at: NDArray
    spacing: NDArray


def find_wells(
    x: NDArray,
    b: NDArray,
    a: NDArray,
    r: NDArray,
    f: NDArray,
    reflects: Sequence[bool],
    exits: NDArray,
    waits: NDArray,
) -> Wells | None:
    """Return the wells among the samples `x` where the policy `waits`. `exits` may end it.

    `r` is the discount and `f` the running payoff.
    """
    pull = b / a
    if not np.isfinite(pull).all():
        return None
    height = -np.append(0, np.cumsum((pull[1:] + pull[:-1]) / 2 * np.diff(x)))
    walled = np.concatenate(
        [[np.inf if reflects[0] else -np.inf], height, [np.inf if reflects[1] else -np.inf]]
    )
    spans, paying = [], []
    for k in np.flatnonzero(waits & (height < walled[:-2]) & (height <= walled[2:])):
        rise = (
            np.concatenate(
                [np.maximum.accumulate(height[k::-1])[:0:-1], np.maximum.accumulate(height[k:])]
            )
            - height[k]
        )
        sides = [np.inf if reflects[end] else rise[end] for end in (0, -1)]
        floor = np.flatnonzero(rise < _SHALLOW)
        near = slice(max(floor[0] - 1, 0), floor[-1] + 2)
        if min(sides) < _SHALLOW or np.abs(r[k]) * np.ptp(x[near]) ** 2 > _SLIGHT * a[near].max():
            continue
        if not r.any() and len(exits) and np.interp(exits, x, rise).min() > _DEEPEST:
            raise SolveError(
                "The process ends so seldom that the chance is below 1e-280 on each try, and "
                "nothing discounts it. Add a discount, or bring the end nearer."
            )
        climbs = (height - height[k] >= rise) & (rise < _DEEPEST) & np.isfinite(f)
        share = np.where(climbs, np.abs(f) * np.exp(-rise), 0.0)
        pays = share > np.exp(-_FELT) * share.max()
        paying += x[pays].tolist()
        felt = np.flatnonzero((rise < _FELT) | (pays & (np.abs(f) < _LARGEST)))
        spans += [x[max(felt[0] - 1, 0)], x[min(felt[-1] + 1, len(x) - 1)]]
    if not spans:
        return None
    lo, hi = min(spans), max(spans)
    deep = height - height[(x >= lo) & (x <= hi)].min() < _DEEPEST
    kept = (x >= min([lo, *exits, *paying])) & (x <= max([hi, *exits, *paying])) & deep
    kept = np.convolve(kept, np.ones(3), "same") > 0
    return Wells(
        (float(lo), float(hi)), x[kept], _PECLET / np.maximum(np.abs(pull[kept]), 1 / (hi - lo))
    )
