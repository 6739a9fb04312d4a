"""Find the panels that miss the tolerance, and divide those that their errors come from."""

import numpy as np
from numpy.typing import NDArray

from hjb._solvers.control.adapt.goal import Declined
from hjb._solvers.control.adapt.one_state.accuracy import UNDERFLOW, Accuracy
from hjb._solvers.control.adapt.one_state.layout import Layout
from hjb._solvers.control.methods.collocation.bounds import Bounds
from hjb._solvers.control.methods.collocation.design import Designer, folds, rates
from hjb._solvers.control.methods.collocation.panels import Panels


def scale_of(bounds: Bounds) -> NDArray:
    """Return the size that errors are relative to: the value, or beside a zero those nearby."""
    v, largest = bounds.jets[0], bounds.largest[0]
    size = np.abs(v)
    zero = (v.min(axis=1) * np.sign(v.max(axis=1)) < 0) | (size.min(axis=1) < 1e-6 * largest)
    return np.maximum(size, (0.01 * zero * largest)[:, None])


def in_window(x: NDArray, window: tuple[float, float]) -> NDArray:
    """Return the nodes in the window, and the two around each of its ends."""
    cells = (x[:, 1:] >= window[0]) & (x[:, :-1] <= window[1])
    cells[:, 0] |= np.abs(x[:, 0] - window[1]) <= 1e-4 * (x[:, 1] - x[:, 0])
    cells[:, -1] |= np.abs(x[:, -1] - window[0]) <= 1e-4 * (x[:, -1] - x[:, -2])
    nodes = np.zeros(x.shape, bool)
    nodes[:, 1:] = cells
    nodes[:, :-1] |= cells
    return nodes


def excess_of(
    bounds: Bounds, layout: Layout, accuracy: Accuracy, scale: NDArray, inside: NDArray
) -> NDArray:
    """Return for each panel how many times too large its errors are."""
    allowed = (0.8 * accuracy.tol) * scale + (0.8 * accuracy.atol + UNDERFLOW)
    ratio = inside * bounds.errors[0] / allowed
    excess, panels = ratio.max(axis=1), bounds.panels
    if panels.acts:
        k = panels.before
        aim = 100 * accuracy.tol * np.maximum(np.abs(panels.hi[k]), 1e-2 * layout.span)
        # A threshold's error is that of a linear estimate, which holds only over a short way.
        aim = np.minimum(aim, 0.01 * np.minimum(panels.half[k], panels.half[k + 1]))
        for panel, node in ((k, -1), (k + 1, 0)):
            ratio[panel, node] = np.maximum(ratio[panel, node], bounds.threshold_errors / aim)
        excess = ratio.max(axis=1)
        np.maximum.at(excess, bounds.source[ratio > 1], ratio[ratio > 1])
    return excess


def refined(bounds: Bounds, designer: Designer, excess: NDArray, tol: float) -> Panels | None:
    """Return finer panels, or None if the cuts must move first."""
    panels, failing = bounds.panels, excess > 1
    allowed = np.full(len(panels.edges), np.inf)
    for edges in (panels.left[failing], panels.right[failing]):
        own = (bounds.at_edges[edges] + bounds.local[0, failing]) / excess[failing]
        allowed[edges] = np.minimum(allowed[edges], own)
    shares_of_error, cut = bounds.error_sources(allowed)
    if cut:
        return None
    rate = (rates(bounds.chooser.terms)[0] + 0 * bounds.x).max(axis=1)
    counts = np.ceil(np.fmin(2 * panels.half * rate / folds(tol), 6)).clip(2).astype(int)
    bends = bounds.chooser.bends()
    bends[panels.label > 0] = False
    bends[np.arange(len(bends))[panels.free][bounds.unresolved]] = False
    inner = {}
    for k in np.flatnonzero((shares_of_error | failing) & ~panels.near_cut).tolist():
        (cells,) = bends[k].nonzero()
        if 0 < len(cells) <= 2:
            # The value is less smooth there, so that cell becomes a panel of its own.
            nodes = np.union1d(cells, cells + 1)
            inner[k] = bounds.x[k, nodes[(nodes > 0) & (nodes < len(bends[k]))]]
        else:
            inner[k] = designer.divide(panels.lo[k], panels.hi[k], counts[k])
    if not inner:
        raise Declined("no panel can be divided to reduce the error")
    return panels.divided(inner)
