"""The layers over which the value rounds off a break of the data.

Beside a break the value has terms ``exp(k x)``, where ``a k**2 + b k = q``. Here a is the
diffusion, b the drift, and q the rate at which the state is lost to that place: by the discount, a
jump, a change of regime or the horizon. A layer is ``1 / |k|`` wide. Cells that are much wider miss
it on every grid alike, so that no comparison of grids shows the error.
"""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hjb._solvers.control.equation.data import moderate, motion_of
from hjb._statements.control import ControlProblem

_BESIDE = 1e-13  # relative: far enough from a break for rounding to tell its sides apart
_THINNEST = 30  # times that distance: a layer below it is only the motion dying out at the break


@np.errstate(all="ignore")
def decay_length(a: NDArray, b: NDArray, q: NDArray) -> NDArray:
    """Return ``1 / k`` for the root k > 0 of ``a k**2 + b k = q``."""
    root = np.sqrt(b**2 + 4 * a * q)
    return np.where(b > 0, (root + b) / (2 * q), 2 * a / (root - b))


@np.errstate(all="ignore")
def layer_widths(
    problem: ControlProblem,
    axis: int,
    breaks: NDArray,
    sharp: ArrayLike,
    window: Mapping[str, tuple[float, float]],
    length: float,
) -> NDArray:
    """Return the thinnest layer at each of the `breaks` along a state, or infinity for none.

    Each side and each regime has its own. The thin layer that noise forms against a drift counts
    only at `sharp` breaks, where the equation jumps. The motion is averaged over time and over the
    `window` of the other states. `length` is the scale of the axis.
    """
    process, terms = problem.process, problem.terms
    others = {name: np.linspace(*window[name], 3) for name in process.names if name in window}
    others["t"] = np.nan_to_num(terms.horizon, posinf=0.0) * np.array([0.02, 0.5, 0.98])
    offset = _BESIDE * np.maximum(np.abs(breaks), 1e-2 * length)
    sides = np.concatenate([breaks - offset, breaks + offset])
    others.pop(process.names[axis], None)
    lines = {process.names[axis]: sides, "regime": np.arange(process.regime_count), **others}
    lattice = np.meshgrid(*lines.values(), indexing="ij")
    at = moderate(problem, {name: x.ravel() for name, x in zip(lines, lattice, strict=True)})
    motion = motion_of(process, at)
    lost = np.maximum(terms.discount.evaluate(at), 0) + 1 / terms.horizon
    lost = lost + sum(np.abs(jump.rate.evaluate(at)) for jump in process.jumps)
    lost = lost + np.maximum(process.generator, 0).sum(axis=1)[at["regime"]]
    shape = 2, len(breaks), process.regime_count, 3 ** len(others)
    a, b, q = (
        np.broadcast_to(np.abs(part), at["t"].shape).reshape(shape).mean(axis=-1)
        for part in (motion.diffusion[axis], motion.drift[axis], lost)
    )
    against = np.where(np.reshape(sharp, (-1, 1)), decay_length(a, -b, q), np.inf)
    widths = np.array([decay_length(a, b, q), against])
    return widths.min(axis=(0, 1, 3), where=widths > _THINNEST * offset[:, None], initial=np.inf)
