"""Tell real changes of action far from the window from those that cuts and coarse cells make."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from hjb._solvers.control.adapt.one_state.accuracy import UNDERFLOW
from hjb._solvers.control.adapt.one_state.control_switches import steady_states
from hjb._solvers.control.adapt.one_state.features import Feature, action_features
from hjb._solvers.control.adapt.one_state.layout import Layout
from hjb._solvers.control.adapt.one_state.level import AxisField
from hjb._solvers.control.discrete.actions import CONTINUE, Obstacle
from hjb._solvers.control.equation.data import coefficients

#: Thresholds are sought until the value has fallen by this factor from the window's.
DEEPEST = 1e-40
#: The nodes of a coarsest grid, beside a cut, whose changes of action may be the cut's doing.
MARGIN = 6
ZONE = 30.0  # core lengths, within which a change is believed without moving the cut
_STEEP = 0.7  # e-folds per cell, beyond which a tail is not resolved


def _fades(field: AxisField, regime: int, side: int, start: float, also: Any = False) -> int | None:
    """Return the first node from `start` toward `side` where the value falls unresolved.

    Nodes where `also` is true count as unresolved too.
    """
    (nodes,) = np.nonzero(side * (field.x - start) >= 0)
    nodes = nodes[::side][:-3]
    size = np.abs(field.v[regime, nodes])
    falls = size[1:] <= size[:-1] * np.exp(-_STEEP)
    falls |= np.broadcast_to(also, field.x.shape)[nodes[1:]]
    falls &= size[:-1] > 0  # where stopping pays 0, there is nothing to fall
    # A value that passes through zero falls as steeply, but only for a cell or two.
    lasting = falls[:-3] & falls[1:-2] & falls[2:-1] & falls[3:]
    return int(nodes[lasting.argmax()]) if lasting.any() else None


def _is_tie(field: AxisField, f: Feature) -> bool:
    """Return whether only rounding prefers the action of a region beside `f`.

    That happens far out, where the payoffs of acting vanish against the value.
    """
    labels = field.labels[f.regime]
    region = np.cumsum(np.diff(labels, prepend=labels[0]) != 0)
    (cells,) = np.nonzero((labels[:-1] == f.left) & (labels[1:] == f.right))
    cell = cells[np.abs(field.x[cells] - f.position).argmin()]
    for node in (cell, cell + 1):
        nodes = f.regime * len(labels) + np.flatnonzero(region == region[node])
        rival = field.gains[field.scheme.labels != labels[node]][:, nodes].max(axis=0)
        # The gain of continuing is the Hamiltonian times a short time, so it gets a wider margin
        # for a tie.
        rounding = 1e-10 if labels[node] == CONTINUE else 1e-14
        if (rival >= -rounding * np.abs(field.v.ravel()[nodes])).all():
            return True
    return False


def _aliased(layout: Layout, f: Feature) -> bool:
    """Return whether the data oscillate too fast for the cell of `f`, which then sees noise."""
    at = {layout.problem.process.names[0]: f.position + f.width * np.array([-0.5, 0.5])}
    at["regime"] = np.array(f.regime)
    waves = (
        node.args[0]
        for c in coefficients(layout.problem)
        for node in c.tree.program.nodes
        if node.kind in ("sin", "cos") and node.names <= at.keys()
    )
    return any(np.ptp(phase.evaluate(at)) > _STEEP for phase in waves)


def credible(
    field: AxisField, layout: Layout, floor: NDArray, margin: int, zone: float = ZONE
) -> list[Feature]:
    """Return the changes of action, less those within `margin` nodes of a cut or in a lost tail."""
    x, (lo, hi) = field.x, layout.inner
    margin = min(margin, len(x) // 3)
    hairs = [1e-9 * min(layout.length_at(end), layout.length) for end in layout.ends]
    first = x[margin] if x[0] > layout.ends[0] else x[0] + hairs[0]
    last = x[-1 - margin] if x[-1] < layout.ends[1] else x[-1] - hairs[1]

    def believed(f: Feature) -> bool:
        side = int(f.position > hi + f.width) - int(f.position < lo - f.width)
        edge = hi if side > 0 else lo
        node = int(np.searchsorted(x, f.position))
        if np.abs(field.v[f.regime, max(node - 4, 0) : node + 4]).max() < UNDERFLOW * 1e20:
            return False  # a tail that has underflowed ties with a payoff of 0
        if side and (abs(f.position - edge) > zone * layout.span or _aliased(layout, f)):
            return False
        if side and np.isinf(layout.ends[side > 0]):
            lost = _fades(field, f.regime, side, edge, field.unresolved)
            size = np.interp(f.position, x, np.abs(field.v[f.regime]))
            if lost is not None and side * (f.position - x[lost]) > -4 * f.width:
                # Upwinding on wide cells overstates the value of continuing in a falling tail. So
                # only the first change from continuing to acting is believed there.
                before = field.labels[f.regime, lost : int(np.searchsorted(x, f.position)) : side]
                if (
                    before[:-1].any()
                    or (f.left, f.right)[side < 0]
                    or size <= DEEPEST * floor[f.regime]
                ):
                    return False
        return layout.window[0] <= f.position <= layout.window[1] or not _is_tie(field, f)

    return [f for f in action_features(field, layout.kinks, believed) if first < f.position < last]


def far_probes(field: AxisField, layout: Layout, floor: NDArray) -> list[float]:
    """Return points to resolve next: further into tails where an action may yet become best."""
    found, hopeful = [], np.zeros(field.v.size, dtype=bool)
    for action in field.scheme.actions:
        if action.label != CONTINUE:
            # Stopping for a payoff of at most 0 is never better than a value of at least 0.
            futile = (
                isinstance(action, Obstacle) & (action.rows.source <= 0) & (field.v.ravel() >= 0)
            )
            hopeful |= action.open & ~futile
    for side, end, edge in zip((-1, 1), layout.ends, layout.inner, strict=True):
        wanted = []
        open_ = hopeful.reshape(field.v.shape)[:, side * (field.x - edge) > 0].any(axis=1)
        for j in np.flatnonzero(open_) if np.isinf(end) else ():
            lost = _fades(field, int(j), side, edge)
            if lost is None or not 1 < lost < len(field.x) - 2:
                continue
            if field.labels[
                j, (side * (field.x - edge) >= 0) & (side * (field.x - field.x[lost]) <= 0)
            ].any():
                continue
            size, behind = np.abs(field.v[j, [lost, lost - side]])
            if behind > size > DEEPEST * floor[j]:
                rate = np.log(behind / size) / abs(field.x[lost] - field.x[lost - side])
                wanted.append(side * field.x[lost] + 25 / rate)
        found += [float(side * max(wanted))] if wanted else []
    return found


def distant_rests(field: AxisField, layout: Layout) -> list[float]:
    """Return the steady states outside the core. All that happens there counts in the window."""
    (lo, hi), reach = layout.core, ZONE * layout.span
    found = steady_states(field, lo - reach, hi + reach)
    return [f.position for f in found if not lo <= f.position <= hi]
