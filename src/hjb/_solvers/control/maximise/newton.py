"""Newton's step for ``max f`` with ``c >= 0`` in a box: sequential quadratic programming.

The quadratic program of each row is solved by an active-set iteration (Nocedal and Wright, 2006,
chapters 16 and 18). On a kink the step ends exactly there, and its multiplier is the weight at
which the two sides balance.
"""

import numpy as np
from numpy.typing import NDArray

from hjb._solvers.control.maximise.pieces import Jet

#: The curvature added to a linear function, relative to its slope, so that its step is finite.
_FLAT = 1e-7
#: Added to the diagonal at an active constraint, so that dependent constraints can be solved for.
_RIGID = 1e-20


def newton_step(
    jet: Jet, multipliers: NDArray, below: NDArray, above: NDArray, unit: NDArray, margin: NDArray
) -> tuple[NDArray, NDArray]:
    """Return the step (decision, row) and the new multipliers (constraint, row).

    The step lies between `below` and `above`, and `unit` is the size of each decision. Each
    constraint is to hold with the relative `margin`. Where a jet is not finite, there is no step.
    """
    k = len(below)
    # A decision that is pressed against its bound stays, and its curvature must not slow the rest.
    pressed = np.where(jet.gradient[0] > 0, above == 0, (below == 0) & (jet.gradient[0] < 0))
    unit = unit * ((above > below) & ~(pressed & ~jet.gradient[1:].any(axis=0)))
    slope = np.where(unit > 0, jet.gradient * unit, 0.0)
    bend = jet.hessian[0] + np.einsum("jr,jabr->abr", multipliers, np.nan_to_num(jet.hessian[1:]))
    bend = np.where(unit * unit[:, None] > 0, -bend * unit * unit[:, None], 0.0)
    size = np.abs(slope[0]).max(axis=0) + np.abs(bend).max(axis=(0, 1))
    usable = np.isfinite(size + np.abs(slope).sum(axis=(0, 1)) + jet.value.sum(axis=0)) & (size > 0)
    size, norms = np.where(usable, size, 1.0), np.abs(slope[1:]).sum(axis=1) + 1e-300
    matrix = np.where(usable, bend / size, 0.0).transpose(2, 0, 1)
    least = matrix[:, 0, 0] if k == 1 else np.linalg.eigvalsh(matrix)[:, 0]
    g = np.where(usable, slope[0] / size, 0.0).T
    shift = np.maximum(
        _FLAT * np.abs(g).max(axis=1) + 1e-14 - least * np.where(least < 0, 1.01, 1), 0
    )
    matrix = matrix + shift[:, None, None] * np.eye(k)
    lo, hi = (np.where(usable & (unit > 0), end / unit, 0.0).T for end in (below, above))
    normals = np.where(usable, slope[1:] / norms[:, None], 0.0).transpose(2, 0, 1)
    slack = np.clip(np.where(usable, jet.value[1:] / norms - margin, 1.0), -1e30, 1e30).T
    step, duals = _quadratic_program(matrix, g, normals, slack, lo, hi)
    step = np.where(step == lo, below.T, np.where(step == hi, above.T, step * unit.T)).T
    return np.where(usable, step, 0.0), np.nan_to_num(
        np.maximum(duals.T, 0) * size / norms, posinf=0
    )


def _quadratic_program(
    matrix: NDArray, g: NDArray, normals: NDArray, slack: NDArray, lo: NDArray, hi: NDArray
) -> tuple[NDArray, NDArray]:
    """Maximise ``g d - d matrix d / 2`` with ``slack + normals d >= 0``. Rows come first."""
    rows, s, k = normals.shape
    if k == 1 and not s:
        return np.clip(g / matrix[:, 0], lo, hi), slack
    # Each row lists its constraints, then its lower bounds, then its upper bounds.
    active = np.hstack(
        [
            np.zeros((rows, s), bool),
            (lo == hi) | ((lo == 0) & (g < 0)),
            (hi == 0) & (g > 0) & (lo < hi),
        ]
    )
    room = np.hstack([slack, -lo, hi])
    step, duals, open_ = np.zeros((rows, k)), np.zeros((rows, s)), np.arange(rows)
    for _ in range(2 * (k + s) + 2):
        own, a, w = active[open_], normals[open_], matrix[open_]
        fixed = own[:, s : s + k] | own[:, s + k :]
        bound = np.where(own[:, s + k :], hi[open_], lo[open_])
        system = np.zeros((len(open_), k + s, k + s))
        system[:, :k] = np.where(
            fixed[..., None], np.eye(k, k + s), np.concatenate([w, -a.swapaxes(1, 2)], 2)
        )
        system[:, k:, :k] = a * own[:, :s, None]
        system[:, range(k, k + s), range(k, k + s)] = np.where(own[:, :s], _RIGID, 1.0)
        load = np.hstack([np.where(fixed, bound, g[open_]), -slack[open_] * own[:, :s]])
        found = _solved(system, load)
        d, mu = np.where(fixed, bound, found[:, :k]), found[:, k:]
        step[open_], duals[open_] = d, mu
        push = g[open_] - np.einsum("rab,rb->ra", w, d) + np.einsum("rja,rj->ra", a, mu)
        pull = np.where(own, np.hstack([mu, -push, push]), 0.0)
        pull[:, s : s + k] *= (lo < hi)[open_]
        change = np.hstack([np.einsum("rja,ra->rj", a, d), d, -d])
        broken = ~own & (room[open_] + change < -1e-15 * np.abs(change))
        releases, adds = pull.min(axis=1) < -1e-14, broken.any(axis=1)
        active[open_[releases], pull.argmin(axis=1)[releases]] = False
        first = np.where(broken, np.nan_to_num(room[open_] / np.abs(change)), np.inf).argmin(axis=1)
        active[open_[adds & ~releases], first[adds & ~releases]] = True
        if not len(open_ := open_[releases | adds]):
            break
    return np.clip(step, lo, hi), duals


def _solved(system: NDArray, load: NDArray) -> NDArray:
    try:
        return np.linalg.solve(system, load[..., None])[..., 0]
    except np.linalg.LinAlgError:  # two constraints that coincide to the last bit
        return np.einsum("rab,rb->ra", np.linalg.pinv(system), load)
