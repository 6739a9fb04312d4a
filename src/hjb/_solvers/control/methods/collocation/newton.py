"""Howard's policy iteration on fixed panels, with Newton's method for the thresholds.

A threshold b solves the smooth-fit condition that V' (V'' at a reflecting barrier) is continuous.
Its step is minus the jump in that derivative over the jump in the next. At the solution dV/db = 0,
so the thresholds need no coupling terms, and the convergence is still quadratic.
"""

import itertools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hjb._solvers.control.adapt.goal import Declined
from hjb._solvers.control.methods.collocation.actions import PanelActions
from hjb._solvers.control.methods.collocation.basis import SOLVING
from hjb._solvers.control.methods.collocation.control import PanelControl
from hjb._solvers.control.methods.collocation.panels import Panels
from hjb._solvers.control.methods.collocation.system import Chain

#: The present policy may never visit a region that a better one would. So the iteration must
#: converge far from the window too, if only to this share of the value there.
_FAR_CHANGE = 0.03
_MOST_ITERATIONS = 16
_ORDERS = np.arange(4.0)[:, None, None]


class Iterate(NamedTuple):
    """The last policy's equations, and how far its value may be from the best on these panels.

    It `needs_new_panels` if a threshold has moved too far for these, or it has not converged.
    """

    chain: Chain
    iterations: int
    residual: float
    needs_new_panels: bool


def derivatives(forms: NDArray, matrices: NDArray, half: NDArray) -> NDArray:
    """Return the value and its derivatives on each panel, at the points of `matrices`."""
    return forms @ matrices / half[:, None] ** _ORDERS[: len(matrices)]


def misfits(
    panels: Panels, acting: PanelActions, forms: NDArray
) -> tuple[NDArray, NDArray, NDArray]:
    """Return at each threshold the order of smooth fit, and the jumps of that order and the next.

    The order is 1 for stopping and impulses, and 2 for a barrier that reflects.
    """
    k = panels.before
    ends = derivatives(forms, SOLVING.ends, panels.half)
    jumps, every = ends[:, k, 1] - ends[:, k + 1, 0], np.arange(len(k))
    labels = (panels.label[k] + panels.label[k + 1]).tolist()
    order = np.array([1 + acting.pushes(label) for label in labels], int)
    return order, jumps[order, every], jumps[order + 1, every]


def iterate(
    panels: Panels,
    acting: PanelActions,
    chooser: PanelControl,
    watched: NDArray,
    tol: float,
    cold: bool,
) -> Iterate:
    """Improve the policy until the values at the `watched` edges would change by less than `tol`.

    `panels` and `chooser` are changed in place. From a `cold` start, the first search is wide.
    """
    free, before = panels.free, panels.before
    start, last, stalled = panels.hi[before], np.inf, 0
    pace = np.zeros(len(before))
    for iteration in itertools.count(1):
        chain, half = Chain(panels, acting, chooser.terms), panels.half[free]
        residual, flux = 0.0, None
        if chooser.control:
            jets = derivatives(chain.forms[free], SOLVING.own, half)
            gain = chooser.improve(jets, cold and iteration == 1)
            flux = np.abs(gain / chain.diffusion) @ SOLVING.weights * half
            residual = chain.near_change(flux, watched)
        if len(before):
            pace, width = _steps(panels, acting, chain.forms, pace)
            scale = np.minimum(width, np.abs(panels.hi[before]) + 0.01 * width)
            residual = max(float(np.abs(pace / scale).max()), residual)
        if not residual < np.inf:
            raise Declined("the iteration broke down")
        stalled = stalled + 1 if last / 2 < residual < 1e-4 else 0
        last, spent = residual, iteration == _MOST_ITERATIONS
        if residual <= tol or stalled >= 2 or spent:
            far_converged = flux is None or chain.far_change(flux, watched) <= _FAR_CHANGE
            if far_converged or spent:
                return Iterate(chain, iteration, residual, not far_converged or residual > 1e-2)
        if len(before):
            panels.move(pace)
            chooser.place_at(panels.points(SOLVING.nodes, free), chooser.choice)
            region = np.minimum(*np.abs(panels.room()))
            if (np.abs(panels.hi[before] - start) > np.minimum(4 * width, 3 * region)).any():
                break
    return Iterate(chain, iteration, residual, True)


def _steps(
    panels: Panels, acting: PanelActions, forms: NDArray, last: NDArray
) -> tuple[NDArray, NDArray]:
    """Return a step for each threshold, and the width of its panel of continuing."""
    order, misfit, bend = misfits(panels, acting, forms)
    k, (below, above) = panels.before, panels.room()
    from_below = panels.label[k + 1] > 0
    width = 2 * panels.half[k + ~from_below]
    # Continuing is worth more than acting beside a true threshold, which fixes the sign of `bend`.
    sound = np.where(from_below | (order == 2), 1.0, -1.0)
    step = -misfit * sound / np.maximum(np.abs(bend), np.abs(misfit) / width + 5e-324)
    # On an exponential, Newton's steps are all one e-fold long. Steps that do not shrink are grown.
    creeping = (
        (step * last > 0) & (np.abs(step) > 0.35 * np.abs(last)) & (np.abs(step) > width / 20)
    )
    step = np.where(creeping, np.sign(step) * np.maximum(np.abs(step), np.abs(last)) * 1.5, step)
    allowed = np.minimum(np.maximum(step, 0.45 * below), 0.45 * above)
    cornered = (allowed != step) & (np.abs(allowed) < 0.05 * np.abs(misfit / bend))
    if (cornered & (last * step > 0) & (np.abs(allowed) < np.abs(last))).any():
        raise Declined("a threshold has no smooth fit")
    return allowed, width
